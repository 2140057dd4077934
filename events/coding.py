"""From the columns of a frame to codes, labels and classes."""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations, pairwise

import numpy as np

from idfit.events.binning import Binning, Grid
from idfit.events.errors import InputError
from idfit.events.frame import Frame
from idfit.events.piece import INVALID, OUTSIDE_CELLS, OUTSIDE_RANGE, REJECTED, UNCLASSED, Piece
from idfit.events.tally import Tally

#: The value that experiments store for a signal that was not measured.
NOT_MEASURED = -999.0


class Coder:
    """Applies one binning to frames."""

    def __init__(self, binning: Binning) -> None:
        self.binning = binning
        self._cells = [Grid.of(axis) for axis in binning.cells]
        self._signals = [Grid.of(axis) for axis in binning.signals]
        self._classes = [Grid.of(axis) for axis in binning.classes]
        self._code_key = (
            "code",
            binning.second_missing,
            len(self._cells),
            *(g.key for g in self._cells + self._signals),
        )
        self._code_type = np.min_scalar_type(binning.n_cells * binning.n_bins - 1)

    def classes(self, frame: Frame, event_select: str | None) -> np.ndarray:
        """The class of each row of a frame, or why its event is left out."""
        code = np.zeros(frame.size, np.int32)
        for grid in self._classes:
            _add_axis(code, frame.values(grid.text), grid, grid.size, -1, -1, np.nan)
        classes = code.astype(np.uint16)
        classes[code < 0] = UNCLASSED
        if event_select:
            classes[~frame.holds(event_select)] = REJECTED
        return classes

    def class_key(self, event_select: str | None) -> tuple[object, ...]:
        return ("classes", event_select, *(grid.key for grid in self._classes))

    def without_tracks(self, ids: np.ndarray, classes: np.ndarray) -> Piece:
        none = np.zeros(len(ids), np.int64)
        return Piece(ids, none, none, classes, np.empty(0, self._code_type), np.empty(0, np.uint8))

    def piece(
        self,
        frame: Frame,
        offsets: np.ndarray,
        ids: np.ndarray,
        classes: np.ndarray,
        locate: Callable[[int], str],
    ) -> tuple[Piece, Tally]:
        """Bin the tracks of a frame, which `offsets` divides into runs."""
        from idfit.events import kernels

        binning = self.binning
        rows = frame.shared("rows", lambda: np.diff(offsets))
        code = frame.shared(self._code_key, lambda: self._codes(frame))
        selected = frame.values(binning.select, condition=True) if binning.select else np.empty(0, bool)
        label: np.ndarray = np.empty(0, np.uint8)
        passed: tuple[int, ...] = ()
        if binning.labelled:
            kept = code >= 0
            if binning.select:
                kept &= selected
            if classes.max(initial=0) >= UNCLASSED:
                kept &= np.repeat(classes < UNCLASSED, rows)
            passed = self._check_labels(frame, kept, locate)
            label = frame.shared(
                ("label", binning.count, binning.windows, binning.scan), lambda: self._labels(frame)
            )
        counts = np.empty(len(classes), np.int64)
        kept_code, kept_label = np.empty(frame.size, self._code_type), np.empty(len(label), np.uint8)
        inputs = map(kernels.frozen, (offsets, classes, selected, code, label))
        seen, chosen, outside, invalid, n_kept = kernels.compact(*inputs, counts, kept_code, kept_label)
        tally = Tally(
            tracks_read=frame.size,
            tracks_kept=n_kept,
            tracks_of_dropped_events=frame.size - seen,
            tracks_cut=seen - chosen,
            tracks_outside_cells=outside,
            tracks_invalid=invalid,
            tracks_outside_range=chosen - outside - invalid - n_kept,
            passed=passed,
        )
        return Piece(ids, rows, counts, classes, kept_code[:n_kept], kept_label[:n_kept]), tally

    def _codes(self, frame: Frame) -> np.ndarray:
        code = np.zeros(frame.size, np.int32)
        for grid in self._cells:
            _add_axis(code, frame.values(grid.text), grid, grid.size, OUTSIDE_CELLS, OUTSIDE_CELLS, np.nan)
        grid = self._signals[0]
        _add_axis(code, _signal(frame, grid.text), grid, grid.size, OUTSIDE_RANGE, INVALID, NOT_MEASURED)
        for grid in self._signals[1:]:
            values = _signal(frame, grid.text)
            if self.binning.second_missing:
                values = np.where(frame.holds(self.binning.second_missing), np.nan, values)
            _add_axis(code, values, grid, grid.size + 1, grid.size, grid.size, NOT_MEASURED)
        return code

    def _labels(self, frame: Frame) -> np.ndarray:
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
        """Refuse windows that overlap and steps that are not nested. Returns how many tracks each has."""
        binning = self.binning
        counted = kept & frame.holds(binning.count) if binning.count else kept
        windows = [frame.holds(text) & kept for _, text in binning.windows]
        if len(windows) > 1 and sum(map(np.count_nonzero, windows)) > np.count_nonzero(
            np.any(windows, axis=0)
        ):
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
        masks = [counted, *(mask & counted for mask in (*windows, *map(frame.holds, binning.scan)))]
        return tuple(int(np.count_nonzero(mask)) for mask in masks)


def _signal(frame: Frame, text: str) -> np.ndarray:
    """A signal's values. One that is computed from a column that was not measured is NaN."""
    values = frame.values(text)
    expression = frame.names.expression(text)
    # With where() the user picks between columns, usually to avoid the one that was not measured.
    if not expression.chooses:
        for column in map(frame.column, expression.references):
            if column is not values and (absent := column == NOT_MEASURED).any():
                values = np.where(absent, np.nan, values)
    return values


def _add_axis(
    code: np.ndarray, values: np.ndarray, grid: Grid, size: int, outside: int, invalid: int, sentinel: float
) -> None:
    from idfit.events import kernels

    exact = values.astype(np.float32 if np.can_cast(values.dtype, np.float32) else np.float64, copy=False)
    kernels.add_axis(code, kernels.frozen(exact), grid.edges, grid.bins, size, outside, invalid, sentinel)
