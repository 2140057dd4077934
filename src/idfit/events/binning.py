"""The axes, selections and subsamples by which tracks and events are binned."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import chain
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from idfit.events.errors import InputError

if TYPE_CHECKING:
    import boost_histogram as bh

Axis: TypeAlias = "bh.axis.Regular | bh.axis.Variable | bh.axis.IntCategory"

# The fit and the weights take about 300 bytes for each cell and signal bin.
MAX_CODES = 20_000_000
MAX_CLASSES = 10_000
MAX_SUBSAMPLES = 10_000
MAX_LABELS = 255


@dataclass(frozen=True)
class Binning:
    """How tracks and events are selected and binned.

    Each axis is a boost-histogram axis whose ``metadata`` is a column or an expression. Bins are
    ``[low, high)``.

    Attributes
    ----------
    signals
        One or two signal axes. Tracks that lack the second signal get an extra bin on it.
    cells, classes
        The axes over tracks that define the cells, and those over events that define the classes. Cells
        and classes are numbered in C order.
    select, event_select
        The selections of tracks and of events. An event whose tracks all fail is still an event.
    second_missing
        A condition that is true for tracks that lack the second signal.
    count
        The selection of the kept tracks that enter the moments. All kept tracks enter the fit.
    windows
        Pairs of a name and a selection. No track may pass two of these selections.
    scan
        Nested selections, narrowest first.
    subsamples, seed
        The number of subsamples, and the seed of the hash that assigns each event to one by its id.
    event_values, track_values
        Expressions whose values the chunks carry: exactly for each event, and in single precision for
        each kept track.
    track_bins
        Groups of axes, such as those of an efficiency map. For each group, the chunks carry the bin of
        each kept track.
    name_events
        Whether the chunks can name their events for a message.

    Examples
    --------
    >>> import boost_histogram as bh
    >>> dedx = bh.axis.Regular(200, 0, 200, metadata="dEdx")
    >>> momentum = bh.axis.Regular(10, 0.3, 1.3, metadata="p")
    >>> binning = Binning(signals=(dedx,), cells=(momentum,), select="abs(eta) < 0.8")
    >>> binning.n_cells, binning.n_bins
    (10, 200)
    """

    signals: tuple[Axis, ...]
    cells: tuple[Axis, ...] = ()
    classes: tuple[Axis, ...] = ()
    select: str | None = None
    event_select: str | None = None
    second_missing: str | None = None
    count: str | None = None
    windows: tuple[tuple[str, str], ...] = ()
    scan: tuple[str, ...] = ()
    subsamples: int = 100
    seed: int = 0
    event_values: tuple[str, ...] = ()
    track_values: tuple[str, ...] = ()
    name_events: bool = False
    track_bins: tuple[tuple[Axis, ...], ...] = ()

    def __post_init__(self) -> None:
        if len(self.signals) not in (1, 2):
            raise InputError(f"there must be one or two signals, not {len(self.signals)}")
        for axes in self.track_bins:
            if math.prod(axis.size for axis in axes) > MAX_CODES:
                raise InputError(f"the axes of a map exceed the limit of {MAX_CODES:,} bins")
        for axis in chain(self.signals, self.cells, self.classes, *self.track_bins):
            if not isinstance(axis.metadata, str) or not axis.size:
                raise InputError(f"{axis!r} needs bins, and a column or expression as its metadata")
        if self.n_cells * self.n_bins > MAX_CODES:
            raise InputError(
                f"{self.n_cells:,} cells × {self.n_bins:,} signal bins exceed the limit of {MAX_CODES:,}; "
                "use fewer bins"
            )
        if self.n_classes > MAX_CLASSES:
            raise InputError(f"{self.n_classes:,} classes exceed the limit of {MAX_CLASSES:,}")
        if not 1 <= self.subsamples <= MAX_SUBSAMPLES:
            raise InputError(f"subsamples must be from 1 to {MAX_SUBSAMPLES:,}, not {self.subsamples}")
        if (len(self.scan) + 1) * max(1, len(self.windows)) > MAX_LABELS:
            raise InputError(f"windows × (scan steps + 1) must not exceed {MAX_LABELS}")

    @property
    def n_cells(self) -> int:
        return math.prod(axis.size for axis in self.cells)

    @property
    def n_classes(self) -> int:
        return math.prod(axis.size for axis in self.classes)

    @property
    def n_bins(self) -> int:
        """The number of signal bins in a cell, including those for a missing second signal."""
        return self.signals[0].size * math.prod(axis.size + 1 for axis in self.signals[1:])

    @property
    def code_type(self) -> type[np.unsignedinteger]:
        """The integer type of a track's code, which is ``cell * n_bins + bin``."""
        return np.uint16 if self.n_cells * self.n_bins <= 2**16 else np.uint32

    @property
    def track_bin_types(self) -> tuple[np.dtype, ...]:
        return tuple(np.min_scalar_type(math.prod(axis.size for axis in axes)) for axes in self.track_bins)

    @property
    def labelled(self) -> bool:
        """Whether tracks need a label, which says in which window and scan step they are counted."""
        return bool(self.count or self.windows or self.scan)

    @property
    def track_texts(self) -> tuple[str, ...]:
        """Every expression that is evaluated for each track, the first signal first."""
        axes = (axis.metadata for axis in chain(self.signals, self.cells, *self.track_bins))
        windows = (text for _, text in self.windows)
        selections = (self.select, self.second_missing, self.count, *windows, *self.scan)
        return tuple(filter(None, (*axes, *selections, *self.track_values)))

    @property
    def event_texts(self) -> tuple[str, ...]:
        """The expressions that decide the class of an event, and whether it is kept."""
        return tuple(filter(None, (*(axis.metadata for axis in self.classes), self.event_select)))


def is_category(axis: Any) -> bool:
    """Return whether an axis lists values instead of having edges."""
    return not axis.traits.ordered


def edges_of(axis: Any) -> np.ndarray:
    """Return the edges of an axis as a user would type them.

    Computed edges are off by a rounding error (0.30000000000000004), which would put a value of 0.3
    into the bin below. They are rounded to 14 digits.
    """
    import boost_histogram as bh

    edges = np.array(axis.edges, dtype=np.float64)
    if isinstance(axis, bh.axis.Regular) and axis.transform is None:
        digits = 13 - math.floor(math.log10(np.abs(edges).max()))
        rounded = np.round(edges, digits) if 0 <= digits <= 22 else edges
        if np.abs(rounded - edges).max() < 1e-6 * abs(edges[1] - edges[0]):
            return rounded
    return edges


@dataclass(frozen=True, eq=False)
class Grid:
    """An axis as plain arrays, which the numba kernels can use.

    Attributes
    ----------
    bins
        Shape (edges - 1,): the bin of each interval between edges, or -1 for the gaps between categories.
    margin
        The largest deviation of an edge from even spacing, in bins. The bin of a value that is further
        than this from the evenly spaced edges is computed directly, and any other is found by bisection.
        With a margin of 0.5, all bins are found by bisection.
    single
        The edges and the margin for float32 values. Each edge is rounded up, so no value changes sides.
    key
        A cache key that is equal for equal axes, so that binnings can share their work.
    """

    text: str
    size: int
    edges: np.ndarray
    bins: np.ndarray
    margin: float
    single: tuple[np.ndarray, float]
    key: tuple[str, bytes, bytes]

    @classmethod
    def of(cls, axis: Any) -> Grid:
        if is_category(axis):
            # Each category is an interval that holds a single float, with a gap before the next.
            values = np.array(list(axis), dtype=np.float64)
            order = np.argsort(values)
            edges = np.column_stack([values[order], np.nextafter(values[order], np.inf)]).ravel()
            bins = np.column_stack([order, np.full(len(order), -1)]).ravel()[:-1]
        else:
            edges = edges_of(axis)
            bins = np.arange(axis.size)
            if not (edges[1:] > edges[:-1]).all():
                raise InputError(f"the edges of '{axis.metadata}' must increase")
        bins = bins.astype(np.int32)
        key = (axis.metadata, edges.tobytes(), bins.tobytes())
        with np.errstate(over="ignore"):
            single = edges.astype(np.float32)
            single = np.where(single < edges, np.nextafter(single, np.float32(np.inf)), single)
        return cls(
            text=axis.metadata,
            size=axis.size,
            edges=edges,
            bins=bins,
            margin=_margin(axis, edges),
            single=(single, _margin(axis, single)),
            key=key,
        )


def _margin(axis: Any, edges: np.ndarray) -> float:
    """Return the `Grid.margin` of these edges, allowing for rounding errors in their floating-point type."""
    with np.errstate(all="ignore"):
        span = edges[-1] - edges[0]
        exact = edges.astype(float)
        positions = (exact - exact[0]) * (axis.size / (exact[-1] - exact[0]))
        if is_category(axis) or not np.isfinite(np.append(positions, [span, axis.size / span])).all():
            return 0.5
    rounding = 1e-6 + 2 * float(np.finfo(edges.dtype).eps) * axis.size
    return min(0.5, float(np.abs(positions - np.arange(len(edges))).max()) + rounding)
