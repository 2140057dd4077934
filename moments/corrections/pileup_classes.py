"""Pile-up across narrow classes: from their measured moments to those of single collisions."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from idfit.moments.corrections.inputs import Pileup
from idfit.moments.corrections.pileup import group_cumulants, significant_groups, single_collisions
from idfit.moments.errors import MomentError
from idfit.moments.multiplicities import Moments
from idfit.moments.replica_layout import common_columns
from idfit.utilities import Message

_SIGNIFICANCE = 5.0


def _trend(events: np.ndarray, means: np.ndarray) -> np.ndarray:
    """The slope of the means (bins, variables) against the number of the bin."""
    steps = np.arange(len(events)) - np.average(np.arange(len(events)), weights=events)
    return (events * steps) @ means / (events @ steps**2 or np.inf)


def check_direction(pileup: Pileup, narrow: Mapping[int, Moments]) -> None:
    """Refuse a class axis along which the multiplicity falls, as it does with a centrality in per cent."""
    for row in pileup.rows:
        bins = np.array([m for m, number in enumerate(row) if number in narrow])
        if len(bins) < 2:
            continue
        parts = [narrow[row[m]] for m in bins]
        first = slice(1, 1 + len(parts[0].names))
        columns = replace(parts[0].columns, sources=())
        events = np.array([part.replica_events[: len(columns)] for part in parts])
        means = np.array([part.coefficients[first, : len(columns)].sum(axis=0) for part in parts])
        total = np.maximum(events.sum(axis=0), 1)
        covariance = (events * (bins[:, None] - bins @ events / total) * means).sum(axis=0) / total
        error = np.linalg.norm(columns.deviations(covariance, 0))
        if error > 0 and covariance[0] < -_SIGNIFICANCE * error:
            raise MomentError(
                f"corrections.pileup: the multiplicity falls as '{pileup.reference}' rises, so that is no "
                "count to which two collisions add. Make the classes of the reference multiplicity itself"
            )


def _excess_in_tail(pileup: Pileup, singles: np.ndarray, events: np.ndarray) -> Iterator[Message]:
    """Yield a warning if the given pile-up alone predicts more events above some bin than there are."""
    seen, expected = (np.cumsum(counts[::-1])[::-1] for counts in (events, events - singles))
    share = pileup.share
    variance = np.abs(expected) + (expected * share.sigma / (share.value or np.inf)) ** 2 + 1
    pulls = (expected - seen) / np.sqrt(variance)
    m = int(np.argmax(pulls))
    if pulls[m] > _SIGNIFICANCE:
        yield Message(
            "pile-up",
            f"a pile-up share of {share.value:g} predicts {expected[m]:.0f} events at {pileup.reference} "
            f"≥ {m}, but there are {seen[m]:.0f}",
            "Lower corrections.pileup.share, or end the classes where the events were cut",
        )


def without_pileup(
    pileup: Pileup, narrow: Mapping[int, Moments], owners: np.ndarray, beyond: float
) -> tuple[dict[int, Moments], list[Message]]:
    """The moments of the single collisions in each narrow class, and warnings.

    Classes in which these are not significant are joined within their wide class (`owners`), under the number
    of the fullest. `beyond` is the ratio of the events above the last class to those in the classes.
    """
    corrected: dict[int, Moments] = {}
    warnings: list[Message] = []
    for row in pileup.rows:
        parts = {m: narrow[number] for m, number in enumerate(row) if number in narrow}
        if not parts:
            continue
        columns = common_columns([part.columns for part in parts.values()])
        first_part = parts[min(parts)]
        basis = first_part.basis
        first = first_part.basis.of_degree(1)
        events = np.zeros((len(row), len(columns)))
        cumulants = np.zeros((len(row), len(basis), len(columns)))
        for m, part in parts.items():
            events[m] = part.columns.widen(part.replica_events, columns)
            cumulants[m] = part.columns.widen(part.coefficients, columns)
        share = pileup.share.in_columns(columns)
        total = events.sum(axis=0) * (1 + beyond)
        probabilities = events / np.maximum(total, 1)
        singles = single_collisions(
            basis, probabilities, cumulants, share=share, out_of_time=pileup.out_of_time
        )
        single_counts = singles.series[:, 0, 0] * (1 - share[0]) * total[0]
        warnings += _excess_in_tail(pileup, single_counts, events[:, 0])
        wide = owners[list(row)]
        for wide_class in np.unique(wide[list(parts)]):
            bins = np.flatnonzero(wide == wide_class)
            trend = _trend(events[bins, 0], cumulants[bins, first, 0])
            for group in significant_groups(single_counts[bins], events[bins, 0]):
                probability, merged = group_cumulants(basis, singles, bins[group], trend)
                fullest = row[bins[group][np.argmax(events[bins[group], 0])]]
                corrected[fullest] = Moments(
                    names=first_part.names,
                    basis=basis,
                    coefficients=merged,
                    replica_events=probability * (1 - share) * total,
                    columns=columns,
                    parts=first_part.parts,
                )
    return corrected, warnings
