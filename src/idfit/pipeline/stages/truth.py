"""The results from a simulation's true labels, beside those of the identity method."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from idfit.checks.comparison import compared
from idfit.checks.criteria import some
from idfit.events.chunk import Chunk
from idfit.moments.multiplicities import Moments
from idfit.moments.request import Request
from idfit.moments.rounds import Rounds
from idfit.moments.settings import Setup
from idfit.moments.solver.given import count_with_weights
from idfit.moments.solver.sums import Place
from idfit.pipeline.samples import on_sample
from idfit.pipeline.stages.settings import LABELLED, MomentSettings, TruthSettings
from idfit.results.classes import ClassResult
from idfit.utilities import Message


def true_moments(truth: TruthSettings, request: Request, setup: Setup) -> Rounds[dict[Place, Moments]]:
    """Set up the calculation of the true moments of each narrow class.

    Each track has the weight 1 for every species, and the acceptances keep the tracks with the right label.
    """
    binning = truth.moments.binning
    table = np.ones((1, binning.n_cells * binning.n_bins, len(request.species)), np.float32)
    counting = count_with_weights(request, table, np.zeros(binning.n_classes, dtype=np.int64), setup)
    return on_sample(truth.sample, counting)


@dataclass(frozen=True)
class TrueSpectra:
    """The pass that makes the spectrum of each label, (sets of templates, labels, cells × bins)."""

    title: ClassVar[str] = "Counting the true labels"

    labels: tuple[str, ...]
    set_of_class: np.ndarray
    codes: int

    def __call__(self, chunks: Iterable[Chunk]) -> np.ndarray:
        sets = int(self.set_of_class.max()) + 1
        counts = np.zeros((len(self.labels), sets * self.codes), dtype=np.int64)
        for chunk in chunks:
            places = np.repeat(self.set_of_class[chunk.event_class] * self.codes, np.diff(chunk.offsets))
            places += chunk.code
            for total, label in zip(counts, self.labels, strict=True):
                total += np.bincount(places[np.abs(chunk.track_values[label]) > 0], minlength=len(total))
        return counts.reshape(len(self.labels), sets, self.codes).swapaxes(0, 1)


def true_spectra(settings: MomentSettings) -> Rounds[list[dict[str, np.ndarray]]]:
    """Calculate, for each set of templates, the spectrum (cells, bins) of each species that has a label."""
    assert settings.truth is not None
    labels = settings.truth.labels
    binning = settings.truth.labelled
    job = TrueSpectra(tuple(labels.values()), settings.set_of_class, binning.n_cells * binning.n_bins)

    def counting() -> Rounds[np.ndarray]:
        found = yield {"spectra": job}
        return np.asarray(found["spectra"])

    counts = yield from on_sample(LABELLED, counting())
    counts = counts.reshape(*counts.shape[:2], binning.n_cells, binning.signals[0].size, -1)
    # The labelled tracks may have a further bin on either side of the signal range.
    margin = (binning.signals[0].size - settings.binning.signals[0].size) // 2
    inside = counts[:, :, :, margin : counts.shape[3] - margin].reshape(*counts.shape[:3], -1)
    return [dict(zip(labels, of_set, strict=True)) for of_set in inside]


def differences(entries: Sequence[ClassResult]) -> list[tuple[str, Message]]:
    """Return a warning for each class whose means or observables differ from the simulation's truth."""
    messages = []
    for entry in entries:
        if entry.moments is None or entry.truth is None:
            continue
        comparison = compared(
            entry.moments, entry.truth, [*entry.moments.names, *entry.observables], len(entries)
        )
        if comparison and comparison.failures:
            statement = f"the results differ from the simulation's truth in {some(comparison.failures)}"
            messages.append(
                (entry.name, Message("truth", statement, "Change the model, or quote the difference"))
            )
    return messages
