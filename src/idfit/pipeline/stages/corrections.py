"""From the moments of narrow classes to the corrected moments of each reported class."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from idfit.expressions.expression import Expression
from idfit.moments.corrections.bin_width import bin_width_corrected
from idfit.moments.corrections.chain import start_chain
from idfit.moments.corrections.inputs import Corrections
from idfit.moments.corrections.reference import ReferenceSums
from idfit.moments.corrections.shared_efficiency import LARGEST_COUNT, CountHistogram
from idfit.moments.corrections.volume_sharing import not_following
from idfit.moments.counting_floor import with_counting_floor
from idfit.moments.errors import MomentError
from idfit.moments.multiplicities import Moments, withholding
from idfit.moments.observables import variance
from idfit.moments.reconstruction import Reconstruction
from idfit.pipeline.samples import Sample, WithPasses
from idfit.pipeline.stages.settings import MomentSettings
from idfit.results.classes import ClassResult
from idfit.utilities import Message

logger = logging.getLogger(__name__)

ByPlace = Mapping[tuple[int, int], Moments]
"""Moments by (scan level, narrow class)."""
Messages = list[tuple[str, Message]]
"""Warnings, each after the name of its class. The name is empty for a warning about all classes."""

# A corrected variance gets a warning if it lies this many standard deviations below zero.
_SIGNIFICANCE = 4.0
# The pile-up correction warns if more than this share of the events lies outside the classes.
_UNCLASSED_SHARE = 0.01


def with_reference(settings: MomentSettings, sample: Sample) -> WithPasses:
    """Wrap a sample so that its next round also measures what the corrections need. `corrected` takes it."""
    corrections = settings.corrections
    binning = settings.binning
    reference = None
    histogram = None
    if corrections.references:
        order = settings.requests[0].order
        reference = ReferenceSums(corrections.references, order, binning.n_classes, binning.subsamples)
    if classes := corrections.count_classes:
        histogram = CountHistogram(classes.text, min(math.ceil(classes.edges[-1]), LARGEST_COUNT))
    return WithPasses(sample, reference=reference, histogram=histogram)


@dataclass(frozen=True)
class Corrector:
    """A callable that takes the narrow classes of any method through the corrections and the bin-width
    average.

    Attributes
    ----------
    reference
        The moments of the volume's reference multiplicities in each narrow class.
    histogram
        The events at each value of the count that defines the classes, if that shares a varying efficiency.
    beyond
        The events above the last class of pile-up's reference multiplicity, relative to those in classes.
    """

    settings: MomentSettings
    reference: Mapping[int, Moments]
    histogram: np.ndarray | None
    beyond: float

    def __call__(
        self, narrow: ByPlace, entries: Sequence[ClassResult], unwanted: ByPlace | None = None
    ) -> tuple[list[Moments | None], Messages]:
        """Return the corrected moments of each entry, or None where it has none, and the warnings.

        `narrow` holds the moments of the narrow classes, and `unwanted` those of the sample to subtract. The
        acceptance must vary fastest among the `entries`.
        """
        settings = self.settings
        owners = self.settings.classes.owners
        levels = len(entries) // len(settings.classes.labels)
        results: list[Moments | None] = [None] * len(entries)
        messages: Messages = []
        for level in range(levels):
            parts = {number: part for (at, number), part in narrow.items() if at == level}
            chain = None
            if settings.corrections:
                others = {number: part for (at, number), part in (unwanted or {}).items() if at == level}
                chain = start_chain(
                    settings.corrections,
                    narrow=parts,
                    owners=owners,
                    reference=self.reference,
                    beyond=self.beyond,
                    histogram=self.histogram,
                    unwanted=others,
                )
                messages += [("", text) for text in chain.warnings]
            for wide, entry in enumerate(entries[level::levels]):
                members = [part for number, part in parts.items() if owners[number] == wide]
                if entry.moments is None or not members:
                    continue
                if all(name in entry.moments.withheld for name in members[0].owners):
                    continue
                try:
                    if chain:
                        moments = chain.of_class(wide)
                        messages += [(entry.name, text) for text in chain.doubts(wide)]
                    else:
                        moments = members[0] if len(members) == 1 else bin_width_corrected(members)
                    moments = withholding(replace(moments, class_number=wide), entry.moments.withheld)
                    feed_down = settings.corrections.feed_down
                    results[wide * levels + level] = with_counting_floor(moments, members, feed_down)
                except MomentError as error:
                    if len(settings.classes.labels) == 1:
                        raise
                    messages.append((entry.name, Message("no-moments", f"no moments: {error}")))
        return results, messages


def prepare(settings: MomentSettings, sample: WithPasses) -> Corrector:
    """Build the `Corrector` for a sample that was wrapped by `with_reference`."""
    sums = sample.outcome("reference")
    pileup = settings.corrections.pileup
    tally = sample.tally
    setup = settings.setup
    narrow_classes = set(filter(setup.is_narrow, range(len(settings.classes.owners))))
    one_axis = pileup and pileup.reference and len(pileup.rows) == 1
    return Corrector(
        settings=settings,
        reference=sums.moments(setup.columns, narrow_classes, setup.sparse) if sums else {},
        histogram=sample.outcome("histogram"),
        beyond=tally.events_unclassed / max(tally.events, 1) if one_axis else 0.0,
    )


def _pileup_warnings(settings: MomentSettings, sample: Sample) -> Iterator[Message]:
    pileup = settings.corrections.pileup
    tally = sample.tally
    selection = settings.binning.event_select
    if not (pileup and pileup.reference):
        return
    if selection and {*Expression(selection).references} & {*Expression(pileup.reference).references}:
        yield Message(
            "pile-up",
            f"input.event_select cuts on {pileup.reference}, but the pile-up correction needs all of its "
            "distribution, since any collision can be the second one",
            "Drop that cut, and use the classes",
        )
    if len(pileup.rows) > 1 and tally.events_unclassed > _UNCLASSED_SHARE * tally.events:
        yield Message(
            "pile-up",
            f"{tally.events_unclassed:,} events lie outside the classes. If that is by their "
            f"{pileup.reference}, pile-up is overestimated",
            "Extend its classes, and cut on the other axes in input.event_select",
        )


def _overcorrection_warnings(moments: Moments) -> Iterator[Message]:
    for name in moments.names:
        if f"{name}^2" not in moments:
            continue
        spread = variance(moments, name)
        if spread.value < -_SIGNIFICANCE * spread.error:
            yield Message(
                "overcorrected",
                f"the corrected variance of {name} is negative ({spread}), so [corrections] removes more "
                "than is there",
                "Check its inputs",
            )


def _withhold_not_following_volume(
    corrector: Corrector, outcome: Reconstruction, entries: Sequence[ClassResult]
) -> tuple[list[ClassResult], Messages]:
    """Withhold the species to which the reference's volume fluctuation does not apply.

    Returns the entries and the warnings.
    """
    settings = corrector.settings
    request = corrector.settings.requests[0]
    results = list(entries)
    messages = []
    for wide in range(len(settings.classes.labels)):
        steps = range(wide * request.levels, (wide + 1) * request.levels)
        whole = entries[steps[-1]].moments
        if whole is None:
            continue
        narrow = np.flatnonzero(settings.classes.owners == wide).tolist()
        references = {
            number: corrector.reference[number] for number in narrow if number in corrector.reference
        }
        sums = outcome.with_reference.reshape(*outcome.with_reference.shape[:3], -1, len(request.species))
        by_species = dict(zip(request.species, np.moveaxis(sums.sum(axis=3), -1, 0), strict=True))
        reasons = not_following(settings.corrections.references, references, by_species, whole)
        for number in steps:
            try:
                if reasons and (moments := entries[number].moments):
                    results[number] = replace(entries[number], moments=withholding(moments, reasons))
            except MomentError as error:
                if len(settings.classes.labels) == 1:
                    raise
                results[number] = replace(entries[number], moments=None)
                messages.append((entries[number].name, Message("no-moments", f"no moments: {error}")))
    return results, messages


def corrected(
    settings: MomentSettings,
    sample: WithPasses,
    entries: Sequence[ClassResult],
    outcomes: Sequence[Reconstruction],
    unwanted: Sequence[ByPlace | None],
) -> tuple[list[ClassResult], Messages]:
    """Return the entries with their corrected moments, and the warnings.

    `outcomes` holds the narrow classes by the configured method, and then by any other. `unwanted` holds the
    moments of the sample to subtract, by the same methods.
    """
    corrector = prepare(settings, sample)
    corrections = settings.corrections
    messages = Messages()
    if settings.setup.reference:
        entries, messages = _withhold_not_following_volume(corrector, outcomes[0], entries)
    nothing: list[Moments | None] = [None] * len(entries)
    uncorrected = nothing
    if corrections:
        logger.info("correcting %d narrow classes", len(settings.classes.owners))
        without_corrections = replace(corrector, settings=replace(settings, corrections=Corrections()))
        uncorrected, _ = without_corrections(outcomes[0].moments, entries)
    moments, warnings = corrector(outcomes[0].moments, entries, unwanted[0])
    messages += warnings
    others = nothing
    if len(outcomes) > 1:
        others, _ = corrector(outcomes[1].moments, entries, unwanted[1])
    messages += [("", text) for text in (*corrections.warnings, *_pileup_warnings(settings, sample))]
    results = []
    for entry, final, other, before in zip(entries, moments, others, uncorrected, strict=True):
        if corrections and final is not None:
            messages += [(entry.name, text) for text in _overcorrection_warnings(final)]
        results.append(replace(entry, moments=final, other_method=other, uncorrected=final and before))
    return results, messages
