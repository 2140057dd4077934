"""Spectra of binned tracks."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from idfit.events.binning import Binning
from idfit.events.chunk import Chunk
from idfit.events.errors import InputError
from idfit.events.histograms.rebinning import with_flow
from idfit.events.store import Tracks
from idfit.utilities import accumulate, cores, in_threads

if TYPE_CHECKING:
    import boost_histogram as bh

MAX_COUNTS = 2_000_000_000
# Up to this many counters, every thread can afford its own copy.
_MAX_COUNTS_PER_THREAD = 2_000_000
_MAX_THREADS = 8


def count_tracks(chunks: Iterable[Chunk], binning: Binning, groups: np.ndarray | None = None) -> np.ndarray:
    """Histogram the tracks of each subsample, for groups of classes.

    Parameters
    ----------
    chunks
        The binned tracks, such as the `Tracks` that `read` returns.
    binning
        The binning with which the tracks were read.
    groups
        The group of each class, or -1 to leave it out. By default all classes form one group.

    Returns
    -------
    numpy.ndarray
        Signed integers of shape (subsamples, groups, cells, signal bins).

    Examples
    --------
    >>> import boost_histogram as bh
    >>> from idfit.events import Source, read
    >>> source = Source.from_arrays({"dEdx": [[45.0, 52.0], [], [55.0]]})
    >>> binning = Binning(signals=(bh.axis.Regular(2, 40, 60, metadata="dEdx"),), subsamples=5)
    >>> count_tracks(read(source, binning), binning).shape
    (5, 1, 1, 2)
    """
    counts = narrow_counts(chunks, binning, groups)
    needs_int64 = counts.size <= _MAX_COUNTS_PER_THREAD or counts.sum(dtype=np.int64) >= 2**31
    return counts.astype(np.int64 if needs_int64 else np.int32, copy=False)


def narrow_counts(chunks: Iterable[Chunk], binning: Binning, groups: np.ndarray | None) -> np.ndarray:
    """Return the counts of `count_tracks` in the smallest signed integer type that holds them."""
    group = np.zeros(binning.n_classes, np.int64) if groups is None else np.asarray(groups, np.int64)
    if group.shape != (binning.n_classes,):
        raise InputError(f"groups must have one entry for each of the {binning.n_classes} classes")
    n_groups = max(int(group.max()) + 1, 1)
    shape = (binning.subsamples, n_groups, binning.n_cells, binning.n_bins)
    if np.prod(shape, dtype=float) > MAX_COUNTS:
        raise InputError(
            "{:,} subsamples × {:,} sets of templates × {:,} cells × {:,} signal bins ".format(*shape)
            + f"exceed the limit of {MAX_COUNTS:,}; use fewer of one of them"
        )

    def rows(chunk: Chunk) -> np.ndarray:
        row = np.multiply(chunk.subsample, n_groups, dtype=np.int64)
        if binning.n_classes > 1 or group[0]:
            # The row of a class that is left out is negative in any subsample.
            row += np.where(group < 0, -shape[0] * n_groups, group).take(chunk.event_class)
        return row

    counts = _count(chunks, rows, (shape[0] * n_groups, shape[2] * shape[3])).reshape(shape)
    kind = np.min_scalar_type(-1 - int(counts.max()))
    return counts.view(kind) if kind.itemsize == counts.itemsize else counts.astype(kind)


def spectrum(tracks: Tracks) -> bh.Histogram:
    """Histogram all kept tracks, summed over subsamples and classes.

    Parameters
    ----------
    tracks
        The binned tracks that `read` returns.

    Returns
    -------
    boost_histogram.Histogram
        The counts, with the cell axes first and the signal axes last.
    """
    binning = tracks.binning
    shape = (1, binning.n_cells * binning.n_bins)
    counts = _count(tracks, lambda chunk: np.zeros(len(chunk.subsample), np.int64), shape)
    return as_histogram(binning, counts)


def as_histogram(binning: Binning, counts: np.ndarray) -> bh.Histogram:
    """Convert counts of shape (cells, signal bins) to a histogram.

    The only flow bin is the overflow of a second signal, which holds the tracks that lack that signal.
    """
    import boost_histogram as bh

    axes = [with_flow(axis, overflow=False) for axis in (*binning.cells, binning.signals[0])]
    histogram = bh.Histogram(*axes, *(with_flow(axis, overflow=True) for axis in binning.signals[1:]))
    view = histogram.view(flow=True)
    view[...] = np.reshape(counts, view.shape)
    return histogram


def _count(
    chunks: Iterable[Chunk], rows: Callable[[Chunk], np.ndarray], shape: tuple[int, int]
) -> np.ndarray:
    """Histogram the tracks into an array of `shape`, which is (rows, codes).

    `rows` gives the row of each event of a chunk. Events with a negative row are left out.
    """
    # The codes of stored tracks are known to lie within their binning.
    codes_in_range = isinstance(chunks, Tracks) and chunks.binning.n_cells * chunks.binning.n_bins <= shape[1]

    def checked_rows(chunk: Chunk) -> np.ndarray:
        row = rows(chunk)
        if row.max(initial=0) >= shape[0] or (not codes_in_range and chunk.code.max(initial=0) >= shape[1]):
            raise InputError("these tracks were read with another binning")
        return row

    count = _count_in_copies if shape[0] * shape[1] <= _MAX_COUNTS_PER_THREAD else _count_by_rows
    return count(chunks, checked_rows, shape)


def _count_by_rows(
    chunks: Iterable[Chunk], rows: Callable[[Chunk], np.ndarray], shape: tuple[int, int]
) -> np.ndarray:
    """Count into one shared array. Each thread takes its own rows, so no two write to the same counter."""
    # The tracks spread over millions of counters here, so none of them reaches 2³².
    counts = np.zeros(shape, np.uint32)
    threads = min(cores(), shape[0], _MAX_THREADS)
    for chunk in chunks:
        row = rows(chunk)
        events = np.argsort(row.astype(np.min_scalar_type(-shape[0])), kind="stable")
        events = events[np.count_nonzero(row < 0) :]
        # Give each thread about equally many events, but cut only where the row changes.
        n_parts = threads if len(events) else 1
        first_rows = row[events[np.arange(1, n_parts) * len(events) // threads]]
        parts = np.split(events, np.searchsorted(row[events], first_rows))
        in_threads(partial(_add, chunk, row, counts), parts)
    return counts


def _count_in_copies(
    chunks: Iterable[Chunk], rows: Callable[[Chunk], np.ndarray], shape: tuple[int, int]
) -> np.ndarray:
    """Count into a separate array in each thread, and add the arrays up."""

    def add(chunk: Chunk, counts: np.ndarray) -> None:
        row = rows(chunk)
        _add(chunk, row, counts, np.flatnonzero(row >= 0))

    return accumulate(chunks, lambda: np.zeros(shape, np.int64), add)


def _add(chunk: Chunk, rows: np.ndarray, counts: np.ndarray, events: np.ndarray) -> None:
    from idfit.events import kernels

    kernels.count_codes(*map(kernels.frozen, (chunk.offsets, chunk.code)), events, rows, counts)
