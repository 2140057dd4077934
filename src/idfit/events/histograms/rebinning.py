"""Histograms brought onto other axes by cropping and merging their bins."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from idfit.events.binning import MAX_CODES, Axis, edges_of, is_category
from idfit.events.errors import InputError

if TYPE_CHECKING:
    import boost_histogram as bh


def same_edges(one: Any, other: Any) -> bool:
    return one.size == other.size and np.allclose(one.edges, other.edges, rtol=0, atol=1e-4 * min(one.widths))


def filled(axes: Sequence[Any], values: np.ndarray, variances: np.ndarray | None) -> Any:
    """Make a histogram with these contents, which include any flow bins.

    With variances it has weight storage.
    """
    import boost_histogram as bh

    histogram = bh.Histogram(*axes, storage=bh.storage.Double() if variances is None else bh.storage.Weight())
    view: Any = histogram.view(flow=True)
    if variances is None:
        view[...] = values
    else:
        view.value, view.variance = values, variances
    return histogram


def with_flow(axis: Any, overflow: bool) -> Any:
    """Return an axis with the same bins, no underflow bin, and an overflow bin only if `overflow`."""
    import boost_histogram as bh

    if not axis.traits.underflow and axis.traits.overflow == overflow:
        return axis
    if is_category(axis):
        return bh.axis.IntCategory(list(axis), overflow=overflow, metadata=axis.metadata)
    edges = edges_of(axis)
    if isinstance(axis, bh.axis.Regular) and axis.transform is None:
        low, high = edges[0], edges[-1]
        return bh.axis.Regular(
            axis.size, low, high, underflow=False, overflow=overflow, metadata=axis.metadata
        )
    return bh.axis.Variable(edges, underflow=False, overflow=overflow, metadata=axis.metadata)


def require_counts(histogram: bh.Histogram) -> None:
    """Refuse a histogram whose contents or variances are not those of counts."""
    import boost_histogram as bh

    if histogram.kind != bh.Kind.COUNT:
        raise InputError("a profile holds means, and a spectrum needs counts")
    if histogram.variances() is None:
        raise InputError("the histogram was weighted or scaled without keeping variances; use Weight storage")


def rebin(histogram: bh.Histogram, axes: Sequence[Axis | None]) -> bh.Histogram:
    """Crop and merge the bins of a histogram onto other axes.

    Parameters
    ----------
    histogram
        A histogram of counts, which needs weight storage if it is weighted.
    axes
        One for each axis of the histogram, in its order; None keeps an axis. An axis of categories takes
        the bin in which each value lies. An overflow bin without an underflow bin, as a second signal
        has, takes everything outside the new range.

    Returns
    -------
    boost_histogram.Histogram
        A new histogram on these axes, without other flow bins.

    Raises
    ------
    InputError
        If a new edge is not an edge of the histogram, since counts cannot be divided.

    Examples
    --------
    >>> import boost_histogram as bh
    >>> fine = bh.Histogram(bh.axis.Regular(6, 0, 6)).fill([0.5, 1.5, 2.5, 5.5])
    >>> rebin(fine, [bh.axis.Regular(2, 0, 4)]).values().tolist()
    [2.0, 1.0]
    """
    import boost_histogram as bh

    if len(axes) != histogram.ndim:
        raise InputError(
            f"the histogram has {histogram.ndim} axes ({', '.join(map(described, histogram.axes))}), but "
            f"{len(axes)} are described. It needs one cell axis for each but the last, which is the signal"
        )
    require_counts(histogram)
    weighted = histogram.storage_type is bh.storage.Weight
    arrays = [np.asarray(histogram.values(flow=True), np.float64)]
    if weighted:
        arrays.append(np.asarray(histogram.variances(flow=True), np.float64))
    result = []
    for number, (old, new) in enumerate(zip(histogram.axes, axes, strict=True)):
        target: Any = old if new is None else new
        has_overflow = (
            number > 0 and target.traits.ordered and target.traits.overflow and not target.traits.underflow
        )
        first, last = (bounds + int(old.traits.underflow) for bounds in _bin_ranges(old, target, number))
        arrays = [
            _merged(array, axis=number, first=first, last=last, has_overflow=has_overflow) for array in arrays
        ]
        result.append(with_flow(target, overflow=has_overflow))
    if arrays[0].size > MAX_CODES:
        raise InputError(
            f"{arrays[0].size:,} cells × signal bins exceed the limit of {MAX_CODES:,}; use fewer bins"
        )
    return filled(result, arrays[0], arrays[1] if weighted else None)


def _merged(
    array: np.ndarray, axis: int, first: np.ndarray, last: np.ndarray, has_overflow: bool
) -> np.ndarray:
    """Sum the bins ``first[i]:last[i]`` along an axis.

    With `has_overflow`, append the sum of those outside.
    """
    array = np.moveaxis(array, axis, 0)
    bins = [array[low:high].sum(axis=0) for low, high in zip(first, last, strict=True)]
    if has_overflow:
        bins.append(array[: first[0]].sum(axis=0) + array[last[-1] :].sum(axis=0))
    return np.stack(bins, axis=axis)


def described(axis: Any) -> str:
    """Describe an axis in a few words, for a message."""
    bins = (
        f"values {list(axis)}"
        if is_category(axis)
        else f"{axis.size} bins, {axis.edges[0]:g} to {axis.edges[-1]:g}"
    )
    return f"'{axis.metadata}': {bins}" if axis.metadata else bins


def _bin_ranges(old: Any, new: Any, number: int) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each new bin, the first old bin in it and the first beyond it."""
    which = f"axis {number + 1} of the histogram ({described(old)})"
    if is_category(new):
        values = list(new)
        if is_category(old):
            found = np.array([list(old).index(value) if value in list(old) else -1 for value in values])
        else:
            found = np.searchsorted(edges_of(old), values, side="right") - 1
        if found.min() < 0 or found.max() >= old.size or len(set(found.tolist())) < len(values):
            raise InputError(
                f"the values {values} of '{new.metadata}' do not each have their own bin on {which}"
            )
        return found, found + 1
    if is_category(old):
        raise InputError(f"'{new.metadata}' has edges, but {which} has none; give its values")
    old_edges, new_edges = edges_of(old), edges_of(new)
    above = np.clip(np.searchsorted(old_edges, new_edges), 1, len(old_edges) - 1)
    closest = np.where(new_edges - old_edges[above - 1] < old_edges[above] - new_edges, above - 1, above)
    # Edges that passed through single precision are equal to about seven digits.
    width = old_edges[above] - old_edges[above - 1]
    tolerance = np.minimum(1e-4 * width + 3e-7 * np.abs(new_edges), 0.01 * width)
    misaligned = np.flatnonzero(np.abs(old_edges[closest] - new_edges) > tolerance)
    if len(misaligned):
        shown = "; ".join(
            f"{new_edges[i]:.7g} lies between {old_edges[above[i] - 1]:.7g} and {old_edges[above[i]]:.7g}"
            if old_edges[0] < new_edges[i] < old_edges[-1]
            else f"{new_edges[i]:.7g} lies outside"
            for i in misaligned[:4]
        )
        raise InputError(
            f"the edges of '{new.metadata}' miss those of {which}: {shown}"
            + (f"; and {len(misaligned) - 4} more" if len(misaligned) > 4 else "")
            + ". Choose edges that the histogram has"
        )
    return closest[:-1], closest[1:]
