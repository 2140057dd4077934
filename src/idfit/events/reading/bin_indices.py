"""Computing the codes and labels of tracks, and the classes of events, from the columns of a frame."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial, reduce
from itertools import combinations, pairwise

import numpy as np

from idfit.events.binning import Binning, Grid
from idfit.events.chunk import REJECTED, REJECTED_FOR_NAN, UNCLASSED, UNCLASSED_FOR_NAN
from idfit.events.errors import InputError
from idfit.events.reading.binned_batch import INVALID, OUTSIDE_CELLS, OUTSIDE_RANGE, BinnedBatch
from idfit.events.tables.frame import Frame
from idfit.events.tally import Tally

#: The value that experiments store for a signal that was not measured.
NOT_MEASURED = -999.0
# Columns of other types are converted, since the kernel would be compiled again for each.
_COMPILED_TYPES = ("f4", "f8", "i1", "i4")


class _TrackCodes:
    """The code of each track, with masks that say why a track has none.

    All arrays have the shape (tracks,). `code` is valid only where `inside` is true. The masks
    `outside_cells` and `invalid` are None if all tracks are inside.
    """

    def __init__(self, signed: np.ndarray, kind: np.dtype) -> None:
        self.code = signed.view(kind) if kind.itemsize == signed.itemsize else signed.astype(kind)
        self.inside = signed >= 0
        all_inside = self.inside.all()
        self.outside_cells = None if all_inside else signed == OUTSIDE_CELLS
        self.invalid = None if all_inside else signed == INVALID


class Binner:
    """Applies one binning to frames."""

    def __init__(self, binning: Binning) -> None:
        self.binning = binning
        self._cells = [Grid.of(axis) for axis in binning.cells]
        self._signals = [Grid.of(axis) for axis in binning.signals]
        self._classes = [Grid.of(axis) for axis in binning.classes]
        self._maps = [[Grid.of(axis) for axis in axes] for axes in binning.track_bins]
        self._code_key = (
            "code",
            binning.second_missing,
            len(self._cells),
            *(g.key for g in self._cells + self._signals),
        )
        self._code_type = np.min_scalar_type(binning.n_cells * binning.n_bins - 1)

    def classes(self, frame: Frame, event_select: str | None) -> np.ndarray:
        """Return the class of each row, or a special class such as `REJECTED` if its event is left out."""
        code = np.zeros(frame.size, np.int32)
        for grid in self._classes:
            _add_axis(code, frame.values(grid.text), grid, outside=-1, invalid=-1)
        classes = code.astype(np.uint16)
        classes[code < 0] = UNCLASSED
        for grid in self._classes:
            if (undefined := frame.undefined(grid.text)) is not None:
                classes[undefined] = UNCLASSED_FOR_NAN
        if event_select:
            rejected = ~frame.holds(event_select)
            classes[rejected] = REJECTED
            if (undefined := frame.undefined(event_select)) is not None:
                classes[rejected & undefined] = REJECTED_FOR_NAN
        return classes

    def class_key(self, event_select: str | None) -> tuple[object, ...]:
        """Return the key under which a frame caches the result of `classes`."""
        return ("classes", event_select, *(grid.key for grid in self._classes))

    def event_values(self, frame: Frame) -> tuple[np.ndarray, ...]:
        """Evaluate the binning's event values for each row of a frame."""
        return tuple(
            frame.shared(("exact", text), partial(_exact_values, frame, text))
            for text in self.binning.event_values
        )

    def without_tracks(
        self, ids: np.ndarray, classes: np.ndarray, values: tuple[np.ndarray, ...]
    ) -> BinnedBatch:
        """Return a batch of empty events with these ids, classes and event values."""
        zeros = np.zeros(len(ids), np.int64)
        code = np.empty(0, self._code_type)
        track_values = tuple(np.empty(0, np.uint8) for _ in (*self.binning.track_values, *self._maps))
        return BinnedBatch(
            ids=ids,
            rows=zeros,
            counts=zeros,
            classes=classes,
            code=code,
            label=np.empty(0, np.uint8),
            event_values=values,
            track_values=track_values,
        )

    def bin_tracks(
        self,
        frame: Frame,
        offsets: np.ndarray,
        ids: np.ndarray,
        classes: np.ndarray,
        event_values: tuple[np.ndarray, ...],
        locate: Callable[[int], str],
    ) -> tuple[BinnedBatch, Tally]:
        """Select and bin the tracks of a frame, and return them with their tally.

        `offsets`, of shape (runs + 1,), divides the tracks into runs. `ids`, `classes` and `event_values`
        describe the runs. `locate` gives the place of a track in the input, for messages.
        """
        binning = self.binning
        rows = frame.shared("rows", lambda: np.diff(offsets))
        codes = frame.shared(self._code_key, lambda: _TrackCodes(self._signed_codes(frame), self._code_type))
        # In both masks, None stands for all tracks.
        in_kept_events = None
        if classes.max(initial=0) >= UNCLASSED:
            in_kept_events = np.repeat(classes < UNCLASSED, rows)
        n_in_kept_events = frame.size if in_kept_events is None else int(np.count_nonzero(in_kept_events))
        selected, lost_for_nan = self._select(frame, codes.inside, in_kept_events)

        def count_selected(mask: np.ndarray | None) -> int:
            if mask is None:
                return 0
            return int(np.count_nonzero(mask if selected is None else mask & selected))

        keep = codes.inside if selected is None else codes.inside & selected
        label: np.ndarray = np.empty(0, np.uint8)
        passed: tuple[int, ...] = ()
        if binning.labelled:
            passed = self._check_labels(frame, keep, locate)
            label = frame.shared(
                ("label", binning.count, binning.windows, binning.scan), lambda: self._labels(frame)
            )
        for grid in self._cells:
            lost_for_nan |= _count_undefined(frame, grid.text, selected)
        lost_for_nan |= self._uncounted_for_nan(frame, keep)
        counts, code, label = _compacted(offsets, rows, keep, codes.code, label)
        n_selected = frame.size if selected is None else int(np.count_nonzero(selected))
        outside = count_selected(codes.outside_cells)
        invalid = count_selected(codes.invalid)
        tally = Tally(
            tracks_read=frame.size,
            tracks_kept=len(code),
            tracks_of_dropped_events=frame.size - n_in_kept_events,
            tracks_cut=n_in_kept_events - n_selected,
            tracks_outside_cells=outside,
            tracks_invalid=invalid,
            tracks_outside_range=n_selected - outside - invalid - len(code),
            passed=passed,
            lost_for_nan=lost_for_nan,
        )
        with np.errstate(over="ignore"):
            track_values = tuple(frame.values(text)[keep].astype(np.float32) for text in binning.track_values)
        track_values += tuple(_map_bins(frame, grids)[keep] for grids in self._maps)
        return BinnedBatch(
            ids=ids,
            rows=rows,
            counts=counts,
            classes=classes,
            code=code,
            label=label,
            event_values=event_values,
            track_values=track_values,
        ), tally

    def _select(
        self, frame: Frame, inside: np.ndarray, in_kept_events: np.ndarray | None
    ) -> tuple[np.ndarray | None, dict[str, int]]:
        """Apply the track selection to the tracks of the kept events.

        Return the mask of the tracks that pass, or None for all. Also return how many tracks `inside` the
        axes fail because of a NaN, under the text of the selection.
        """
        select = self.binning.select
        if not select:
            return in_kept_events, {}
        passes = frame.values(select, condition=True)
        lost_for_nan: dict[str, int] = {}
        if frame.undefined(select) is not None:
            rejected = inside & ~passes
            if in_kept_events is not None:
                rejected = rejected & in_kept_events
            lost_for_nan = _count_undefined(frame, select, rejected)
        selected = passes if in_kept_events is None else in_kept_events & passes
        return selected, lost_for_nan

    def _uncounted_for_nan(self, frame: Frame, kept: np.ndarray) -> dict[str, int]:
        """Count the kept tracks that a NaN excludes from each counting condition and each map axis."""
        binning = self.binning
        found: dict[str, int] = {}
        conditions = [binning.count, *(text for _, text in binning.windows), *binning.scan[-1:]]
        for text in filter(None, [*conditions, *binning.track_values]):
            if frame.undefined(text) is None:
                continue
            # Boolean track values are acceptance cuts. A NaN in any other track value is refused where that
            # value is used.
            if text in conditions or frame.values(text).dtype.kind == "b":
                found |= _count_undefined(frame, text, kept & ~frame.holds(text))
        for grid in (grid for grids in self._maps for grid in grids):
            found |= _count_undefined(frame, grid.text, kept)
        return found

    def _signed_codes(self, frame: Frame) -> np.ndarray:
        """Return ``cell * n_bins + bin`` for each track, or a negative code that says why it is left out."""
        code = np.zeros(frame.size, np.int32)
        for grid in self._cells:
            _add_axis(code, frame.values(grid.text), grid, outside=OUTSIDE_CELLS, invalid=OUTSIDE_CELLS)
        grid = self._signals[0]
        _add_axis(
            code,
            _signal(frame, grid.text),
            grid,
            outside=OUTSIDE_RANGE,
            invalid=INVALID,
            sentinel=NOT_MEASURED,
        )
        for grid in self._signals[1:]:
            values = _signal(frame, grid.text)
            if self.binning.second_missing:
                values = np.where(frame.holds(self.binning.second_missing), np.nan, values)
            # Tracks without a second signal in its range go into one extra bin.
            _add_axis(
                code, values, grid, extra_bins=1, outside=grid.size, invalid=grid.size, sentinel=NOT_MEASURED
            )
        return code

    def _labels(self, frame: Frame) -> np.ndarray:
        """Return the label of each track, as `Chunk.label` defines it."""
        binning = self.binning
        label = np.full(frame.size, 0 if binning.windows else 1, np.uint8)
        for number, (_, text) in enumerate(binning.windows):
            label += frame.holds(text) * np.uint8(number + 1)
        if binning.count:
            label *= frame.holds(binning.count)
        # The steps are nested, so a track's ring is the number of steps that it fails.
        for text in binning.scan:
            label += ((label > 0) & ~frame.holds(text)) * np.uint8(max(1, len(binning.windows)))
        return label

    def _check_labels(self, frame: Frame, kept: np.ndarray, locate: Callable[[int], str]) -> tuple[int, ...]:
        """Refuse windows that overlap and scan steps that are not nested.

        Return the number of counted tracks: in total, in each window and in each step of the scan.
        """
        binning = self.binning
        counted = kept & frame.holds(binning.count) if binning.count else kept
        windows = [frame.holds(text) & kept for _, text in binning.windows]
        passed = list(map(np.count_nonzero, windows))
        if windows and sum(passed) > np.count_nonzero(reduce(np.logical_or, windows)):
            for (one, first), (other, second) in combinations(zip(binning.windows, windows, strict=True), 2):
                if (both := first & second).any():
                    raise InputError(
                        f"the windows '{one[0]}' ({one[1]}) and '{other[0]}' ({other[1]}) overlap: a track "
                        f"at {locate(int(both.argmax()))} is in both. Windows must be disjoint"
                    )
        for narrow, wide in pairwise(binning.scan):
            if (stray := kept & frame.holds(narrow) & ~frame.holds(wide)).any():
                raise InputError(
                    f"the scan is not nested: a track at {locate(int(stray.argmax()))} passes '{narrow}' but "
                    f"not '{wide}'. List the selections from the narrowest to the widest"
                )
        if binning.count:
            passed = [np.count_nonzero(mask & counted) for mask in windows]
        passed += [np.count_nonzero(frame.holds(text) & counted) for text in binning.scan]
        return tuple(map(int, (np.count_nonzero(counted), *passed)))


def _count_undefined(frame: Frame, text: str, among: np.ndarray | None) -> dict[str, int]:
    """Count the tracks in the mask `among` for which a NaN leaves an expression undefined.

    The result is ``{text: count}``, or empty if there are no such tracks.
    """
    if (undefined := frame.undefined(text)) is None:
        return {}
    count = int(np.count_nonzero(undefined if among is None else undefined & among))
    return {text: count} if count else {}


def _compacted(
    offsets: np.ndarray, rows: np.ndarray, keep: np.ndarray, code: np.ndarray, label: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the number of kept tracks in each run, and the codes and labels of the kept tracks."""
    from idfit.events import kernels

    if (kept := np.count_nonzero(keep)) == len(keep):
        return rows, code, label
    counts = np.empty(len(rows), np.int64)
    kept_code = np.empty(kept + 1, code.dtype)
    kept_label = np.empty(kept + 1 if len(label) else 0, np.uint8)
    kernels.compact(*map(kernels.frozen, (offsets, keep, code, label)), counts, kept_code, kept_label)
    return counts, kept_code[:kept], kept_label[:kept]


def _map_bins(frame: Frame, grids: list[Grid]) -> np.ndarray:
    """Return the flat bin of each track on the axes of a map, or the number of bins for a track outside."""
    code = np.zeros(frame.size, np.int32)
    size = math.prod(grid.size for grid in grids)
    for grid in grids:
        _add_axis(code, frame.values(grid.text), grid, outside=-1, invalid=-1)
    return np.where(code < 0, size, code).astype(np.min_scalar_type(size))


def _exact_values(frame: Frame, text: str) -> np.ndarray:
    """Evaluate an expression as float64, and refuse integers that would be rounded."""
    values = frame.values(text)
    if values.dtype.kind in "iu" and len(values) and max(int(values.max()), -int(values.min())) > 2**53:
        raise InputError(
            f"{frame.place}: '{text}' exceeds 2**53, beyond which the value of an event is not kept exactly; "
            "subtract an offset"
        )
    return values.astype(np.float64)


def _signal(frame: Frame, text: str) -> np.ndarray:
    """Evaluate a signal. Where it is computed from a column that was not measured, it is NaN."""
    values = frame.values(text)
    expression = frame.names.expression(text)
    # With where() the user picks between columns, usually to avoid the one that was not measured.
    if not (expression.chooses or expression.is_column):
        for column in map(frame.column, expression.references):
            if (absent := column == NOT_MEASURED).any():
                values = np.where(absent, np.nan, values)
    return values


def _add_axis(
    code: np.ndarray,
    values: np.ndarray,
    grid: Grid,
    *,
    outside: int,
    invalid: int,
    sentinel: float = np.nan,
    extra_bins: int = 0,
) -> None:
    """Extend the flat bin index `code` by the axis `grid`, in place. See `kernels.add_axis`."""
    from idfit.events import kernels

    single = np.can_cast(values.dtype, np.float32)
    if values.dtype.str[1:] not in _COMPILED_TYPES:
        values = values.astype(np.float32 if single else np.float64)
    edges, margin = grid.single if single else (grid.edges, grid.margin)
    size = grid.size + extra_bins
    kernels.add_axis(code, kernels.frozen(values), edges, grid.bins, margin, size, outside, invalid, sentinel)
