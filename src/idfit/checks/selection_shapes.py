"""`selection-shapes`: whether a window, class or acceptance has the line shapes of the fitted tracks.

If it has, the share of the fitted tracks that it takes from a signal bin is Σ_j θ_j w_j, with one number θ_j
for each species and cell. The test looks for what is left beyond that, in the directions of a shifted or
widened peak. Since it compares the selection with the data and not with the model, a misfit that all
tracks share drops out.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from idfit.checks.common_gain import CommonMode
from idfit.checks.criteria import TOLERATED_BIAS, Bias, some, threshold
from idfit.checks.spectra import ModelSpectra, inverse
from idfit.moments.estimate import Estimate
from idfit.results.findings import Evidence, Finding
from idfit.results.labels import Label
from idfit.templates.axes import describe_cell
from idfit.templates.matching import matched_bins

NAME = "selection-shapes"
# A peak is tested if this many of its tracks are in the selection, and as many outside it.
_FEWEST_TRACKS = 30
# No track counts for more than this many times the rms of a score.
_LARGEST_SCORE = 5.0


class Selection(NamedTuple):
    """Counted tracks: their spectrum (cells, merged bins), and the reported mean of each species in them."""

    name: str
    counts: np.ndarray
    means: Mapping[int, tuple[str, Estimate]]
    events: int


class Comparison(NamedTuple):
    selection: str
    changes: list[str]
    """The significant ones, in words."""
    biases: list[Bias]
    shift: float
    names: list[str]
    pulls: np.ndarray

    @property
    def significance(self) -> float:
        return float(np.abs(self.pulls).max(initial=0.0))


def _merged(spectra: np.ndarray, merging: int) -> np.ndarray:
    merged = spectra[..., ::merging].copy()
    for part in (spectra[..., first::merging] for first in range(1, merging)):
        merged[..., : part.shape[-1]] += part
    return merged


class FittedSample:
    """The tracks that one set of templates was fitted to, ready to be compared with selections of them.

    Its 2k modes are a shift of each species by the common gain, and then a change of each one's width.
    Every `merging` signal bins of the templates make one bin of `counts`.
    """

    def __init__(self, model: ModelSpectra, counts: np.ndarray, merging: int, mode: CommonMode) -> None:
        self._cells, self._mode, self._k = model.templates.cells, mode, model.yields.shape[1]
        self._counts = counts.astype(float)[:, None]
        density, yields = _merged(model.density, merging), model.yields[:, :, None]
        self._identities = _merged(model.identities * model.density, merging) / density
        changes = (model.gain_shapes, model.width_shapes, model.second_shapes)
        scores = np.hstack([_merged(shapes, merging) * yields / density for shapes in changes])
        limit = _LARGEST_SCORE * np.sqrt(
            (scores**2 * density).sum(2, keepdims=True) / np.tile(yields, (1, 3, 1))
        )
        scores = scores.clip(-limit, limit)

        self._yields = (self._identities * self._counts).sum(2)
        # With two signals, the selection may also match its own share of each species.
        self._free = self._identities
        if len(model.templates.signals) == 2:
            matched = (
                _merged(model.identities * model.density * matched_bins(model.templates), merging) / density
            )
            self._free = np.hstack([matched, self._identities - matched])
        self._inverse = inverse(self._free * self._counts @ self._free.mT)
        # The identities, and the weights of the common gain's two modes, against species and modes.
        common = scores.reshape(len(scores), 3, self._k, -1)[:, ::2].sum(2)
        weights = np.hstack([self._identities, common]) * self._counts
        self._responses = weights @ np.hstack([self._identities, scores]).mT
        scores = scores[:, : 2 * self._k]
        self._scores = scores - scores * self._counts @ self._free.mT @ self._inverse @ self._free
        self._information = self._scores * self._counts @ self._scores.mT
        leverage = ((self._inverse @ self._free) * self._free).sum(1, keepdims=True)
        self._freedom = np.maximum(1 - leverage, 0.1)

    def _sensitivity(self, shares: np.ndarray) -> np.ndarray:
        """(cells, species, 2k): the tracks that the method adds to each species for a unit of each mode."""
        k, size = self._k, self._k + 2 * self._mode.absorbed
        responses = self._responses[:, :size] * np.tile(shares, 4)[:, None]
        species, shifts, _, second = np.split(responses.sum(0), 4, axis=1)
        matrix = np.column_stack([species, shifts.sum(1), second.sum(1)])[:, :size]
        scale = np.sqrt(np.maximum(np.abs(np.diag(matrix)), 1e-300))
        duals = np.linalg.pinv(matrix / np.outer(scale, scale)) / np.outer(scale, scale)
        return (self._yields * shares).sum(0)[:, None] * duals[:k] @ responses[..., k : 3 * k]

    def compare(self, selection: Selection, trials: int) -> Comparison:
        k, mode = self._k, self._mode
        taken = self._identities @ selection.counts[:, :, None]
        shares = np.clip(taken[..., 0] / np.maximum(self._yields, 1e-300), 0, 1)
        expected = np.clip((self._inverse @ self._free @ selection.counts[:, :, None]).mT @ self._free, 0, 1)
        covariance = (
            self._scores * (self._counts * expected * (1 - expected) / self._freedom) @ self._scores.mT
        )
        scores = (self._scores @ selection.counts[:, :, None])[..., 0]
        slopes, sensitivity = self._information * np.tile(shares, 2)[:, None], self._sensitivity(shares)
        tracks = self._yields * np.minimum(shares, 1 - shares)

        # First the changes that all cells have in common, the most significant first.
        tested = tracks.sum(0) >= _FEWEST_TRACKS
        directions = np.vstack([np.kron(np.eye(2), np.ones(k)), np.eye(2 * k)[np.tile(tested, 2)]])
        peaks = [name for name, enough in zip(mode.species, tested, strict=True) if enough]
        names = [
            mode.noun,
            "width",
            *(f"{what} of {name}" for what in ("position", "width") for name in peaks),
        ]
        score, slope = directions @ scores.sum(0), directions @ slopes.sum(0) @ directions.T
        variance = directions @ covariance.sum(0) @ directions.T
        pulls = (
            score / np.sqrt(np.maximum(np.diag(variance), 1e-300)) * (np.diag(variance) > 1e-9) * tested.any()
        )
        chosen = _significant(score, variance, threshold(2 * trials * len(names))) if tested.any() else []
        sizes = np.linalg.pinv(slope[np.ix_(chosen, chosen)]) @ score[chosen]
        change = sizes @ directions[chosen]
        leaked = sensitivity.sum(0) @ change
        changes = [
            f"the {names[i]} differs by {mode.size(size) if directions[i, :k].any() else f'{size:.1%}'}"
            for i, size in zip(chosen, sizes, strict=True)
        ]

        # Then peaks that have moved in single cells.
        left, spread = (scores - slopes @ change)[:, :k], np.einsum("cjj->cj", covariance)[:, :k]
        enough = (tracks >= _FEWEST_TRACKS) & (spread > 1e-9)
        local = left / np.sqrt(np.maximum(spread, 1e-300)) * enough
        strongest = np.abs(local).argmax(axis=1)
        moved = np.flatnonzero(np.abs(local).max(axis=1) > threshold(2 * trials * enough.sum()))
        for cell, j in zip(moved, strongest[moved], strict=True):
            leaked = leaked + sensitivity[cell, :, j] * left[cell, j] / slopes[cell, j, j]
        if len(moved) and self._cells:
            cell = moved[np.abs(local[moved]).max(axis=1).argmax()]
            place = describe_cell(self._cells, cell) + f" and {len(moved) - 1} more cells" * (len(moved) > 1)
            changes.append(f"the peak of {mode.species[strongest[cell]]} has moved at {place}")
            names, pulls = [*names, "worst cell"], np.append(pulls, local[cell, strongest[cell]])

        biases = list(_biases(selection, leaked, (self._yields * shares).sum(0))) if changes else []
        shift = score[0] / slope[0, 0] if slope[0, 0] > 1e-9 and tested.any() else 0.0
        return Comparison(
            selection.name, changes, sorted(biases, key=lambda b: -b.errors), shift, names, pulls
        )


def _significant(score: np.ndarray, variance: np.ndarray, limit: float) -> list[int]:
    """The directions that stand out once those before them are allowed for. The first two are preferred."""
    chosen: list[int] = []
    floor, preference = 1e-6 * np.diag(variance) + 1e-9, np.where(np.arange(len(score)) < 2, 1.1, 1.0)
    while True:
        spread = np.diag(variance)
        pulls = np.abs(score) / np.sqrt(np.maximum(spread, floor)) * (spread > floor)
        if pulls.max() < limit:
            return chosen
        chosen.append(best := int(np.argmax(pulls * preference)))
        gain = variance[best] / spread[best]
        score, variance = score - gain * score[best], variance - np.outer(gain, variance[best])


def _biases(selection: Selection, leaked: np.ndarray, seen: np.ndarray) -> Iterator[Bias]:
    for j, (name, mean) in selection.means.items():
        # A mean that is corrected for losses, or cut to an acceptance, is scaled as its tracks are.
        scale = np.clip(mean.value * selection.events / max(seen[j], 1.0), 1.0, 20.0)
        if (bias := Bias(f"⟨{name}⟩", leaked[j] * scale / selection.events, mean)).errors > TOLERATED_BIAS:
            yield bias


def check(label: Label, sample: FittedSample | None, selections: list[Selection], trials: int) -> Finding:
    """The selections of one class; the finding is that of the worst."""
    if sample is None or not selections:
        return Finding(NAME, label, True, 0.0, 0.0, "all fitted tracks of a cell are counted together")
    outcomes = [sample.compare(selection, trials * len(selections)) for selection in selections]
    failed = [outcome for outcome in outcomes if outcome.biases]
    worst = (
        max(failed, key=lambda o: o.biases[0].errors)
        if failed
        else max(outcomes, key=lambda o: o.significance)
    )
    differs = f"between {worst.selection} and the fitted tracks, {some(worst.changes, 3)}"
    message = f"the line shapes are those of the fitted tracks in {some(each.name for each in selections)}"
    if failed:
        others = [outcome.selection for outcome in failed if outcome is not worst]
        message = (
            f"{differs}. That moves {some(worst.biases, 3)}, and the higher moments with them"
            + f"; likewise in {some(others)}" * bool(others)
            + ". Make the column that selects these tracks a cell axis (and for the charge, name it in "
            "model.split), or for a class set model.per_class = true"
        )
    elif worst.changes:
        message = f"{differs}, which this method does not feel beyond its errors"
    marked = (np.abs(worst.pulls) > threshold(trials * len(worst.pulls))) & bool(failed)
    ones = np.ones(len(worst.pulls))
    evidence = Evidence(
        worst.selection, "difference ÷ its error", worst.names, worst.pulls, ones, marked=marked
    )
    return Finding(NAME, label, not failed, worst.shift, worst.significance, message, evidence)
