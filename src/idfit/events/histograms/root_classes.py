"""The axes and contents of ROOT's histogram classes: TH1, TH2, TH3, THn and THnSparse."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from idfit.events.errors import InputError
from idfit.events.histograms.bins import FilledBins

HISTOGRAM = re.compile(r"TH[123][CSILFD]|THn(Sparse)?T<.*>")
# The content at which ROOT stops counting in a histogram of each type.
_SATURATION = {"i1": 127, "i2": 32767, "i4": 2**31 - 1, "f4": 2**24}
# A larger share of the filled weight cannot be lost by rounding.
_ROUNDING = 1e-4


def axes_of(item: Any) -> list[Any]:
    """Return the axes of a histogram or a profile, with their titles as metadata."""
    if item.classname.startswith("THn"):
        return [_axis(axis, str(axis.member("fName"))) for axis in item.member("fAxes")]
    buffered = _buffer(item)
    return [
        _axis(axis, letter, buffered[:, number + 1])
        for number, (axis, letter) in enumerate(zip(item.axes, "xyz", strict=False))
    ]


def _axis(axis: Any, name: str, buffered: Any = ()) -> Any:
    """Convert a TAxis. `buffered` has the coordinates of the entries that are still in the buffer."""
    import boost_histogram as bh

    options: dict[str, Any] = {"underflow": False, "overflow": False}
    options["metadata"] = str(axis.member("fTitle")) or name
    if len(axis.member("fXbins")):
        return bh.axis.Variable(np.asarray(axis.member("fXbins"), np.float64), **options)
    low, high = axis.member("fXmin"), axis.member("fXmax")
    if low >= high:
        # The range was left to be taken from the entries.
        finite = np.asarray(buffered)[np.isfinite(buffered)]
        low, high = (finite.min(), finite.max()) if len(finite) else (0.0, 0.0)
        margin = 1e-6 * (high - low)
        high += margin if margin else 1.0
    return bh.axis.Regular(axis.member("fNbins"), low, high, **options)


def _buffer(item: Any) -> np.ndarray:
    """Return the entries that ROOT has not yet filled into the bins, as rows of a weight and coordinates."""
    buffer = np.asarray(item.member("fBuffer", none_if_missing=True), np.float64)
    width = len(item.axes) + 1
    if item.classname.startswith("TProfile"):
        width += 1  # The profiled value follows the coordinates.
    # A negative count says that the entries are in the bins too.
    count = max(0, int(buffer[0])) if buffer.ndim and len(buffer) else 0
    return buffer.ravel()[1 : 1 + count * width].reshape(count, width)


def with_flow_bins(item: Any, member: str | None = None) -> np.ndarray | None:
    """Return the contents of a TH1, TH2 or TH3, or its array `member`, or None if that is empty.

    The dimensions are in the order of the axes, and include both flow bins.
    """
    import uproot

    stored = (
        item.member(member, none_if_missing=True)
        if member
        else item.base(uproot.models.TArray.Model_TArray)[0]
    )
    if stored is None or not len(stored):
        return None
    return np.asarray(stored).reshape([axis.member("fNbins") + 2 for axis in item.axes][::-1]).T


def filled_bins(item: Any, place: str) -> FilledBins:
    """Return the contents of a histogram. One that has stopped counting is refused."""
    axes = axes_of(item)
    if item.classname.startswith("THnSparse"):
        bins, kind = _sparse(item, axes)
    elif item.classname.startswith("THn"):
        shape = [axis.size + 2 for axis in axes]
        values, squares = (np.asarray(item.member(name).member("fData")) for name in ("fArray", "fSumw2"))
        values = values.reshape(shape) if values.size else np.zeros(shape)
        bins = FilledBins.of_arrays(axes, values, squares.reshape(shape) if squares.size else None)
        kind = values.dtype
    else:
        contents = with_flow_bins(item)
        assert contents is not None
        bins = FilledBins.of_arrays(axes, contents, with_flow_bins(item, "fSumw2"))
        kind = contents.dtype
    _refuse_saturated(item, bins, kind, place)
    return bins if item.classname.startswith("THn") else _with_buffer(bins, _buffer(item))


def _sparse(item: Any, axes: list[Any]) -> tuple[FilledBins, np.dtype]:
    """Return the filled bins of a THnSparse, and the type of its contents.

    ROOT packs the indices of each bin into as few bits as each axis needs, the lowest bits first.
    """
    coordinates = []
    values = []
    squares = []
    for chunk in filter(None, item.member("fBinContent")):
        stored = np.asarray(chunk.member("fCoordinates")).view(np.uint8)[: chunk.member("fCoordinatesSize")]
        coordinates.append(stored.reshape(-1, chunk.member("fSingleCoordinateSize")))
        values.append(np.asarray(chunk.member("fContent"))[: len(coordinates[-1])])
        if chunk.member("fSumw2") is not None:
            squares.append(np.asarray(chunk.member("fSumw2"), np.float64)[: len(coordinates[-1])])
    if not coordinates:
        empty = FilledBins(tuple(axes), tuple(np.empty(0, int) for _ in axes), np.empty(0), None)
        return empty, np.dtype(float)
    packed = np.concatenate(coordinates)
    index = []
    first_bit = 0
    for axis in axes:
        bits = (axis.size + 2).bit_length()
        covering = packed[:, first_bit // 8 : (first_bit + bits + 7) // 8]
        number = sum(column.astype(np.int64) << (8 * i) for i, column in enumerate(covering.T))
        index.append(((number >> first_bit % 8) & (2**bits - 1)).astype(np.min_scalar_type(2**bits)))
        first_bit += bits
    variances = np.concatenate(squares) if squares else None
    bins = FilledBins(tuple(axes), tuple(index), np.concatenate(values, dtype=np.float64), variances)
    return bins, values[0].dtype


def _with_buffer(bins: FilledBins, entries: np.ndarray) -> FilledBins:
    """Add buffered entries, as `_buffer` returns them, to the filled bins."""
    if not len(entries):
        return bins
    weights = entries[:, 0]
    variances = bins.values if bins.variances is None else bins.variances
    coordinates = (
        np.asarray(axis.index(column)) + 1 for axis, column in zip(bins.axes, entries.T[1:], strict=True)
    )
    index = tuple(np.concatenate(both) for both in zip(bins.index, coordinates, strict=True))
    return FilledBins(bins.axes, index, np.append(bins.values, weights), np.append(variances, weights**2))


def _refuse_saturated(item: Any, bins: FilledBins, kind: np.dtype, place: str) -> None:
    """Refuse a histogram in which a bin has reached the limit of its type `kind`.

    A saturated bin stays at the limit, and hadd adds such bins up to multiples of it. The stored sum of
    weights goes on counting, so it shows what was lost.
    """
    limit = _SATURATION.get(f"{kind.kind}{kind.itemsize}")
    values = bins.values[bins.inside(range(len(bins.axes)))]
    if limit is None or not len(values) or not np.isfinite(values).all():
        return
    at_limit = ((values >= limit) & (values % limit == 0)).any()
    # Scaling moves the limit, but leaves a flat top.
    flat_top = np.count_nonzero(values == values.max()) > 2 and values.max() % 1 != 0
    may_be_saturated = values.max() >= limit or flat_top
    sum_of_weights = item.member("fTsumw")
    lost = may_be_saturated and sum_of_weights - bins.values.sum() > _ROUNDING * abs(sum_of_weights)
    if item.classname.startswith("THn"):
        # A THn sums its weights only with Sumw2, and its whole numbers wrap round instead of stopping.
        unweighted = item.member("fTsumw2") < 0
        missing = (item.member("fEntries") if unweighted else sum_of_weights) - bins.values.sum()
        if kind.kind == "i":
            lost = missing > limit
        elif unweighted:
            lost = values.max() >= limit and abs(missing) > _ROUNDING * bins.values.sum()
    if at_limit or lost:
        wider = re.sub(r"^(TH[123]|THnSparse|THn).*", r"\1D", item.classname)
        raise InputError(
            f"{place} is saturated, or is a sum of histograms that were: a {item.classname} stops counting "
            f"at {limit:,}. Fill a {wider} instead"
        )
