"""The corrections in their order: subtraction, efficiency spread, pile-up, volume, feed-down, bin width.

Unwanted events go first. The efficiency belongs to the event, so it is undone next. What is left is a mixture
of single and double collisions, and only single ones are sums of independent sources. Independent secondaries
are Poissonian at a fixed volume alone. All but the last step act on each narrow class.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from idfit.moments.corrections.bin_width import bin_width_corrected
from idfit.moments.corrections.efficiency_spread import at_constant_efficiency, factor_moments
from idfit.moments.corrections.feed_down import of_primaries, primary_shares
from idfit.moments.corrections.inputs import SMALL_CLASS, Corrections, EfficiencySpread, FeedDown, Volume
from idfit.moments.corrections.pileup_classes import check_direction, without_pileup
from idfit.moments.corrections.shared_efficiency import at_unit_efficiency, joint_moments
from idfit.moments.corrections.subtraction import subtracted
from idfit.moments.corrections.volume import at_fixed_volume, volume_cumulants
from idfit.moments.errors import MomentError
from idfit.moments.estimate import Estimate
from idfit.moments.multiplicities import Moments, widened
from idfit.moments.replica_layout import ReplicaLayout, common_columns
from idfit.utilities import Message

# A narrow class with fewer events, or fewer counts of the reference, takes the volume cumulants of the
# nearest class that has enough.
_FEWEST_EVENTS = 15
_FEWEST_COUNTS = 50
_SIGNIFICANCE = 5.0
# The jackknife leaves a bias of order 1/n², which matters if many events are in small classes.
_SMALL_SHARE = 0.2

Narrow = Mapping[int, Moments]
"""Moments by the number of the narrow class."""


def _with_sources(moments: Moments, sources: tuple[str, ...]) -> Moments:
    """Return the moments with further columns for these independent sources of error."""
    return widened(moments, common_columns([moments.columns, replace(moments.columns, sources=sources)]))


def _without_spread(
    spread: EfficiencySpread, parts: Narrow, histogram: np.ndarray | None
) -> dict[int, Moments]:
    """Correct each narrow class for the spread of the efficiency between events.

    `histogram` holds the events at each value of the count, if the classes share the efficiency.
    """
    corrected = {}
    by_rms: dict[float, np.ndarray] = {}
    for number, part in parts.items():
        rms = spread.rms.in_columns(part.columns)
        if spread.classes is None or histogram is None:
            factors = factor_moments(part.order, rms, spread.beta_mean)
            cumulants = at_constant_efficiency(part.basis, part.coefficients, factors)
        else:
            edges = np.array(spread.classes.edges)
            for value in set(rms) - set(by_rms):
                by_rms[value] = joint_moments(
                    histogram, edges, rms=value, beta_mean=spread.beta_mean, order=part.order
                )
            joint = np.stack([by_rms[value][spread.classes.bins[number]] for value in rms], axis=-1)
            cumulants = at_unit_efficiency(part.basis, part.coefficients, joint)
        corrected[number] = replace(part, coefficients=cumulants)
    return corrected


def _without_feed_down(feed_down: tuple[FeedDown, ...], moments: Moments) -> Moments:
    """Return the moments of the primary particles alone."""
    conserved, independent = primary_shares(feed_down, moments)
    primaries = of_primaries(moments.basis, moments.coefficients, conserved, independent)
    return replace(moments, coefficients=primaries)


def _measures_volume(reference: Moments) -> bool:
    """Whether a narrow class has enough events and counts of the reference to measure its own v_n."""
    means = reference.coefficients[reference.basis.of_degree(1)]
    return bool(
        reference.events >= _FEWEST_EVENTS
        and reference.events * means[:, 0].min() >= _FEWEST_COUNTS
        and (means > 0).all()
    )


def _measured_volume(
    texts: tuple[str, ...], reference: Narrow
) -> dict[int, tuple[np.ndarray, ReplicaLayout]]:
    """The v_n of the narrow classes of one wide class, from their reference multiplicities."""
    text = "' and '".join(texts)
    usable = {
        number: (volume_cumulants(part.basis, part.coefficients), part.columns)
        for number, part in reference.items()
        if _measures_volume(part)
    }
    if not usable:
        raise MomentError(
            f"there are too few events or counts of '{text}' to measure the volume's fluctuation: use wider "
            "classes or another reference"
        )
    weights = {number: reference[number].replica_events for number in usable}
    columns = next(iter(usable.values()))[1]
    total = np.maximum(sum(weights.values()), 1)
    mean_v2 = Estimate(sum(weights[number] * v[0] for number, (v, _) in usable.items()) / total, columns)
    if mean_v2.value < -_SIGNIFICANCE * mean_v2.error:
        fault = "is narrower than a Poisson distribution" if len(texts) == 1 else "are anticorrelated"
        raise MomentError(
            f"'{text}' {fault} (v₂ = {mean_v2}), and so cannot measure the "
            "volume: corrections.volume.reference must count other particles than those that define the class"
        )
    return {number: usable[min(usable, key=lambda other: abs(other - number))] for number in reference}


def _without_volume(volume: Volume, parts: Narrow, reference: Narrow) -> dict[int, Moments]:
    """Correct the narrow classes of one wide class for volume fluctuations, with measured or given v_n."""
    measured = {}
    if volume.references:
        measured = _measured_volume(volume.references, {number: reference[number] for number in parts})
    fixed = {}
    for number, part in parts.items():
        if measured:
            values, columns = measured[number]
            values = columns.widen(values, part.columns)
        else:
            values = np.array([each.in_columns(part.columns) for each in volume.cumulants[number]])
        fixed[number] = replace(part, coefficients=at_fixed_volume(part.basis, part.coefficients, values))
    return fixed


def _mean_replica_shift(moments: Moments) -> np.ndarray:
    """Return the mean of the replicas that vary only the events, minus the nominal value, (terms,)."""
    return moments.coefficients[:, moments.columns.block(1)].mean(axis=1) - moments.coefficients[:, 0]


def _without_bias(corrected: Moments, unbiased: Moments | None) -> Moments:
    """Remove, by the jackknife, the bias of order 1/n that nonlinear corrections add in small classes.

    What the jackknife finds in an `unbiased` average of the same classes is noise, and is left out.
    """
    columns = corrected.columns
    shift = _mean_replica_shift(corrected)
    if unbiased is not None:
        shift = shift - _mean_replica_shift(unbiased)
    # The bias is (n − 1) times the shift of n jackknife replicas, or 1/(n − 1) times that of n subsamples.
    exponent = -1 if columns.alone else 1
    bias = shift * float(columns.subsamples - 1) ** exponent
    return replace(corrected, coefficients=corrected.coefficients - bias[:, None])


@dataclass(frozen=True)
class SingleCollisions:
    """The narrow classes of one acceptance, after subtraction, the efficiency spread and pile-up.

    These steps link the classes. `of_class` applies the remaining corrections to one wide class.

    Attributes
    ----------
    owners
        The wide class of each narrow class.
    measured, narrow
        The moments of the narrow classes before and after these steps.
    reference
        The moments of the volume's reference multiplicity after these steps.
    """

    corrections: Corrections
    owners: np.ndarray
    measured: Narrow
    narrow: Narrow
    reference: Narrow = field(default_factory=dict)
    warnings: tuple[Message, ...] = ()

    def doubts(self, wide: int) -> list[Message]:
        """Warnings about the corrections of a wide class."""
        sizes = np.array([part.events for number, part in self.narrow.items() if self.owners[number] == wide])
        share = sizes[sizes < SMALL_CLASS].sum() / sizes.sum()
        if len(sizes) == 1 or share < _SMALL_SHARE or self.corrections.pileup or not self.corrections.volume:
            return []
        if next(iter(self.narrow.values())).order <= 3:
            return []
        return [
            Message(
                "narrow-classes",
                f"{share:.0%} of the events lie in narrow classes of fewer than {SMALL_CLASS} events, where "
                "the volume correction biases cumulants beyond the third order",
                "Raise narrow_width",
            )
        ]

    def of_class(self, wide: int) -> Moments:
        """The fully corrected moments of a wide class, or a `MomentError` that says why it has none."""
        corrections = self.corrections
        parts = {number: part for number, part in self.narrow.items() if self.owners[number] == wide}
        if not parts:
            raise MomentError("too few of its events are left after the corrections: widen the class")
        if corrections.volume and next(iter(parts.values())).order > 1:
            parts = _without_volume(corrections.volume, parts, self.reference)
        if corrections.feed_down:
            parts = {
                number: _without_feed_down(corrections.feed_down, part) for number, part in parts.items()
            }
        measured = [part for number, part in self.measured.items() if self.owners[number] == wide]
        if len(measured) == 1:
            return next(iter(parts.values()))
        unbiased = None if corrections.pileup or corrections.subtracted else bin_width_corrected(measured)
        return _without_bias(bin_width_corrected(list(parts.values())), unbiased)


def start_chain(
    corrections: Corrections,
    narrow: Narrow,
    owners: np.ndarray,
    reference: Narrow,
    beyond: float = 0.0,
    histogram: np.ndarray | None = None,
    unwanted: Narrow | None = None,
) -> SingleCollisions:
    """Correct the narrow classes of one acceptance for the spread of the efficiency and for pile-up.

    `owners` is the wide class of each narrow one, `reference` holds the moments of the volume's reference
    multiplicity if there is one, and `beyond` is the ratio of the events above the last class to those in
    the classes. `histogram` is the outcome of a `CountHistogram`, if the classes share the spread of the
    efficiency. `unwanted` is the sample to subtract.
    """
    sources = corrections.sources
    spread = corrections.spread
    pileup = corrections.pileup
    # Pile-up joins sparse classes, where k-statistics would only add noise.
    corrected = {number: _with_sources(part.plug_in or part, sources) for number, part in narrow.items()}
    reference = {number: _with_sources(part, sources) for number, part in reference.items()}
    warnings: list[Message] = []
    if corrections.subtracted and unwanted:
        corrected = subtracted(corrected, unwanted, corrections.subtracted)
    if spread:
        corrected = _without_spread(spread, corrected, histogram)
        if spread.in_reference:
            reference = _without_spread(spread, reference, histogram)
    if pileup:
        check_direction(pileup, narrow)
        corrected, warnings = without_pileup(pileup, corrected, owners, beyond)
        reference, _ = without_pileup(pileup, reference, owners, beyond)
    return SingleCollisions(
        corrections=corrections,
        owners=owners,
        measured=narrow,
        narrow=corrected,
        reference=reference,
        warnings=tuple(warnings),
    )
