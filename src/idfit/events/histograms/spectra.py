"""Histograms as people keep them, arranged as a spectrum: the cell axes first, and the signals last."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from idfit.events.errors import InputError, listed
from idfit.events.histograms.axis_expressions import cut, transformed
from idfit.events.histograms.bins import FilledBins
from idfit.events.histograms.rebinning import filled, require_counts, with_flow
from idfit.events.histograms.roles import Roles, Wanted, roles_of
from idfit.events.histograms.root_histograms import Contents, projection, summed
from idfit.expressions.definitions import expanded
from idfit.expressions.expression import Expression
from idfit.utilities import Message

if TYPE_CHECKING:
    import boost_histogram as bh


@dataclass(frozen=True)
class Arranged:
    """A histogram on the wanted axes, each with the bins that it was stored with.

    Attributes
    ----------
    paths
        The paths of the histograms that were summed.
    """

    histogram: bh.Histogram
    warnings: tuple[Message, ...]
    paths: tuple[str, ...] = ()


class _Arranger:
    """Brings histograms with equal axes onto the wanted ones. The first decides which axis is which."""

    def __init__(self, wanted: Wanted, optional_select: bool) -> None:
        self._wanted = wanted
        self._optional_select = optional_select
        self._roles: Roles | None = None
        self.condition: Expression | None = None
        self.warnings: list[Message] = []

    def roles(self, axes: Sequence[Any]) -> Roles:
        if self._roles is None:
            self._roles = roles_of(axes, self._wanted)
            self.warnings += self._roles.warnings
            self.condition = self._condition(self._roles)
        return self._roles

    def _condition(self, roles: Roles) -> Expression | None:
        if not (select := self._wanted.select):
            return None
        condition = Expression(expanded(select, self._wanted.columns, keep=roles.names))
        summed_over = {name for number, name in enumerate(roles.names) if number not in roles.keep}
        if self._optional_select and not summed_over & set(condition.columns):
            return None
        if unknown := [name for name in condition.columns if name not in roles.names]:
            raise InputError(
                f"a histogram has no tracks or events, so input.select cannot apply to {listed(unknown)}; it "
                f"can cut on the axes, which are {listed(roles.names)}"
            )
        return condition

    def applied(self, bins: FilledBins) -> FilledBins:
        """Apply the selection and the functions of the axes to filled bins."""
        roles = self.roles(bins.axes)
        if self.condition:
            bins = cut(bins, roles.names, self.condition)
        for number, formula in roles.formulae.items():
            bins, incomplete = transformed(bins, number, formula)
            if incomplete:
                self.warnings.append(
                    Message(
                        "histogram-range",
                        f"tracks beyond the histogram's axis are lost, though '{formula.text}' would bring "
                        "some into its range",
                        "Keep the range to where both sides were filled",
                    )
                )
        return bins

    def __call__(self, bins: FilledBins) -> Contents:
        return projection(self.applied(bins), self.roles(bins.axes).keep)

    def result(self, histogram: Any, paths: Sequence[str] = ()) -> Arranged:
        if self.condition and not histogram.values().any():
            raise InputError(f"the selection '{self._wanted.select}' keeps no filled bin of the histogram")
        return Arranged(histogram, tuple(dict.fromkeys(self.warnings)), tuple(paths))


def read_arranged(
    files: Sequence[str],
    name: str | Sequence[str],
    wanted: Wanted,
    skipped: dict[str, str] | None = None,
    *,
    optional_select: bool = False,
) -> Arranged:
    """Read and sum histograms, with their other axes cut and summed over.

    Parameters
    ----------
    name
        The path of a histogram in each file. A pattern, or a list of paths, is summed.
    skipped
        If given, damaged files are left out, and recorded here with the cause.
    optional_select
        Whether the selection is also meant for tracks. It then applies only if it uses an axis that is
        summed over.
    """
    arranger = _Arranger(wanted, optional_select)
    histogram, totals = summed(files, name, arranger, skipped)
    largest = max(totals, key=totals.__getitem__)
    others = sum(total > 0 for total in totals.values()) - 1
    if others > 1 and math.isclose(2 * totals[largest], sum(totals.values()), rel_tol=1e-9):
        arranger.warnings.append(
            Message(
                "counted-twice",
                f"the histogram '{largest}' holds as much as all others that are summed, and if it is their "
                "sum every track counts twice",
                "Name either it or them",
            )
        )
    return arranger.result(histogram, list(totals))


def arranged(histogram: bh.Histogram, wanted: Wanted, *, optional_select: bool = False) -> Arranged:
    """Bring a histogram in memory onto the wanted axes, with its other axes cut and summed over.

    Both flow bins of a second signal are kept, summed into its overflow bin.
    """
    import boost_histogram as bh

    arranger = _Arranger(wanted, optional_select)
    roles = arranger.roles(histogram.axes)
    if roles.keep == tuple(range(histogram.ndim)) and not (roles.formulae or arranger.condition):
        return arranger.result(histogram)
    require_counts(histogram)
    padding = [(int(not axis.traits.underflow), int(not axis.traits.overflow)) for axis in histogram.axes]
    values, variances = (np.pad(get(flow=True), padding) for get in (histogram.values, histogram.variances))  # type: ignore[arg-type]
    bins = arranger.applied(FilledBins.of_arrays(list(histogram.axes), values, variances))
    axes = [with_flow(bins.axes[k], overflow=False) for k in roles.keep]
    if len(wanted.signals) > 1:
        # Move the underflow of the second signal into its overflow, and make that an ordinary bin, so that
        # the projection keeps it.
        last = roles.keep[-1]
        size = axes[-1].size
        index = np.where(bins.index[last] == 0, size + 1, bins.index[last])
        longer = (*bins.axes[:last], bh.axis.Integer(0, size + 1), *bins.axes[last + 1 :])
        bins = replace(bins, axes=longer, index=(*bins.index[:last], index, *bins.index[last + 1 :]))
        axes[-1] = with_flow(axes[-1], overflow=True)
    _, values, variances = projection(bins, roles.keep)
    return arranger.result(filled(axes, values, None if np.array_equal(values, variances) else variances))
