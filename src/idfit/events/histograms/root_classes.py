"""The axes and contents of ROOT's histogram classes: TH1, TH2, TH3, THn and THnSparse."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from idfit.events.errors import InputError
from idfit.events.histograms.bins import FilledBins

HISTOGRAM = re.compile(r"TH[123][CSILFD]|THn(Sparse)?T<.*>")
# The content at which ROOT stops counting in a histogram of each type.
_FULL = {"i1": 127, "i2": 32767, "i4": 2**31 - 1, "f4": 2**24}
# A larger share of the filled weight cannot be lost by rounding.
_ROUNDING = 1e-4


def axes_of(item: Any) -> list[Any]:
    """The axes of a histogram or a profile, with their titles as metadata."""
    if item.classname.startswith("THn"):
        return [_axis(axis, str(axis.member("fName"))) for axis in item.member("fAxes")]
    buffered = _buffer(item)
    return [
        _axis(axis, letter, buffered[:, number + 1])
        for number, (axis, letter) in enumerate(zip(item.axes, "xyz", strict=False))
    ]


def _axis(axis: Any, name: str, waiting: Any = ()) -> Any:
    import boost_histogram as bh

    options: dict[str, Any] = {"underflow": False, "overflow": False}
    options["metadata"] = str(axis.member("fTitle")) or name
    if len(axis.member("fXbins")):
        return bh.axis.Variable(np.asarray(axis.member("fXbins"), np.float64), **options)
    low, high = axis.member("fXmin"), axis.member("fXmax")
    if low >= high:
        # The range was left to be taken from the entries.
        finite = np.asarray(waiting)[np.isfinite(waiting)]
        low, high = (finite.min(), finite.max()) if len(finite) else (0.0, 0.0)
        high += 1e-6 * (high - low) or 1.0
    return bh.axis.Regular(axis.member("fNbins"), low, high, **options)


def _buffer(item: Any) -> np.ndarray:
    """The weight and the coordinates of each entry that ROOT has not yet filled into the bins."""
    buffer, width = np.asarray(item.member("fBuffer", none_if_missing=True), np.float64), len(item.axes) + 1
    width += item.classname.startswith("TProfile")
    # A negative count says that the entries are in the bins too.
    count = max(0, int(buffer[0])) if buffer.ndim and len(buffer) else 0
    return buffer.ravel()[1 : 1 + count * width].reshape(count, width)


def with_flow_bins(item: Any, member: str | None = None) -> np.ndarray | None:
    """The contents of a TH1, or its other array `member`, in the order of its axes. None if that is empty."""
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
    """The contents of a histogram. One that has stopped counting is refused."""
    axes = axes_of(item)
    if item.classname.startswith("THnSparse"):
        bins, kind = _sparse(item, axes)
    elif item.classname.startswith("THn"):
        shape = [axis.size + 2 for axis in axes]
        values, squares = (np.asarray(item.member(name).member("fData")) for name in ("fArray", "fSumw2"))
        values = values.reshape(shape) if values.size else np.zeros(shape)
        bins, kind = (
            FilledBins.of_arrays(axes, values, squares.reshape(shape) if squares.size else None),
            values.dtype,
        )
    else:
        contents = with_flow_bins(item)
        assert contents is not None
        bins, kind = FilledBins.of_arrays(axes, contents, with_flow_bins(item, "fSumw2")), contents.dtype
    _refuse_saturated(item, bins, kind, place)
    return bins if item.classname.startswith("THn") else _with_buffer(bins, _buffer(item))


def _sparse(item: Any, axes: list[Any]) -> tuple[FilledBins, np.dtype]:
    """A THnSparse packs the places of each bin into as few bits as each axis needs, the lowest bits first."""
    places, values, squares = [], [], []
    for chunk in filter(None, item.member("fBinContent")):
        stored = np.asarray(chunk.member("fCoordinates")).view(np.uint8)[: chunk.member("fCoordinatesSize")]
        places.append(stored.reshape(-1, chunk.member("fSingleCoordinateSize")))
        values.append(np.asarray(chunk.member("fContent"))[: len(places[-1])])
        if chunk.member("fSumw2") is not None:
            squares.append(np.asarray(chunk.member("fSumw2"), np.float64)[: len(places[-1])])
    if not places:
        return FilledBins(tuple(axes), tuple(np.empty(0, int) for _ in axes), np.empty(0), None), np.dtype(
            float
        )
    packed, index, first = np.concatenate(places), [], 0
    for axis in axes:
        bits = (axis.size + 2).bit_length()
        covering = packed[:, first // 8 : (first + bits + 7) // 8]
        number = sum(column.astype(np.int64) << 8 * i for i, column in enumerate(covering.T))
        index.append(((number >> first % 8) & (2**bits - 1)).astype(np.min_scalar_type(2**bits)))
        first += bits
    variances = np.concatenate(squares) if squares else None
    return FilledBins(tuple(axes), tuple(index), np.concatenate(values, dtype=np.float64), variances), values[
        0
    ].dtype


def _with_buffer(bins: FilledBins, entries: np.ndarray) -> FilledBins:
    if not len(entries):
        return bins
    weights, variances = entries[:, 0], bins.values if bins.variances is None else bins.variances
    places = (
        np.asarray(axis.index(column)) + 1 for axis, column in zip(bins.axes, entries.T[1:], strict=True)
    )
    index = tuple(np.concatenate(both) for both in zip(bins.index, places, strict=True))
    return FilledBins(bins.axes, index, np.append(bins.values, weights), np.append(variances, weights**2))


def _refuse_saturated(item: Any, bins: FilledBins, kind: np.dtype, place: str) -> None:
    """A full bin stays at the limit, and hadd adds such limits up. The sum of weights goes on counting."""
    full = _FULL.get(f"{kind.kind}{kind.itemsize}")
    values = bins.values[bins.inside(range(len(bins.axes)))]
    if full is None or not len(values) or not np.isfinite(values).all():
        return
    at_limit = ((values >= full) & (values % full == 0)).any()
    # Scaling moves the limit, but leaves a flat top.
    may_be_full = values.max() >= full or (np.count_nonzero(values == values.max()) > 2 and values.max() % 1)
    counted = item.member("fTsumw")
    lost = may_be_full and counted - bins.values.sum() > _ROUNDING * abs(counted)
    if item.classname.startswith("THn"):
        # A THn sums its weights only with Sumw2, and its whole numbers wrap round instead of stopping.
        unweighted = item.member("fTsumw2") < 0
        missing = (item.member("fEntries") if unweighted else counted) - bins.values.sum()
        if kind.kind == "i":
            lost = missing > full
        elif unweighted:
            lost = values.max() >= full and abs(missing) > _ROUNDING * bins.values.sum()
    if at_limit or lost:
        wider = re.sub(r"^(TH[123]|THnSparse|THn).*", r"\1D", item.classname)
        raise InputError(
            f"{place} is saturated, or is a sum of histograms that were: a {item.classname} stops counting "
            f"at {full:,}. Fill a {wider} instead"
        )
