"""Sparse histograms over events, which merge with `+` whatever bins each has filled."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from idfit.events.chunk import EventNames, Origin
from idfit.utilities import kernel

# The key of a bin is (variable × _CLASSES + class) × _VALUES + value.
_VALUES, _CLASSES = 2**32, 2**16
# The events of a bin are remembered by name while there are no more than this.
_FEW = 3
_DENSE_BINS = 4_000_000


@dataclass(frozen=True)
class SparseSums:
    """Sums of rows, (keys, columns), grouped by `keys` of two numbers each, (keys, 2), in rising order."""

    keys: np.ndarray
    sums: np.ndarray

    @classmethod
    def of(cls, keys: np.ndarray, rows: np.ndarray) -> SparseSums:
        """Add up the `rows` that have the same key."""
        firsts, i = np.unique(keys[:, 0], return_inverse=True)
        seconds, j = np.unique(keys[:, 1], return_inverse=True)
        pairs, pair_of_row = np.unique(i * len(seconds) + j, return_inverse=True)
        sums = np.column_stack([np.bincount(pair_of_row, column, len(pairs)) for column in rows.T])
        i, j = np.divmod(pairs, max(len(seconds), 1))
        return cls(np.column_stack([firsts[i], seconds[j]]), sums)

    def __add__(self, other: SparseSums) -> SparseSums:
        return SparseSums.of(np.vstack([self.keys, other.keys]), np.vstack([self.sums, other.sums]))


@kernel
def _count_densely(
    classes: np.ndarray, values: np.ndarray, span: int, n_classes: int
) -> tuple[np.ndarray, np.ndarray]:
    """Count the events in each bin, class × `span` + value, and list those in bins of at most `_FEW`."""
    counts = np.zeros(span * n_classes, np.int64)
    few = np.empty(len(values), np.int64)
    n_few = 0
    for event in range(len(values)):
        place = np.uint64(classes[event] * span + values[event])
        counts[place] += 1
        if counts[place] <= _FEW:
            few[n_few] = event
            n_few = n_few + 1
    few = few[:n_few]
    return counts, few[counts[classes[few] * span + values[few]] <= _FEW]


@dataclass(frozen=True)
class EventHistograms:
    """Histograms of the events by variable, class and integer value. Events in sparse bins can be named."""

    keys: np.ndarray
    counts: np.ndarray
    named: np.ndarray
    """For each event in a sparse bin: the bin's key, the event's number and its index in `origins`."""
    origins: tuple[Origin, ...]

    @classmethod
    def empty(cls) -> EventHistograms:
        return cls(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros((0, 3), np.uint64), ())

    @classmethod
    def of(
        cls, classes: np.ndarray, values: np.ndarray, names: EventNames | None, events: np.ndarray
    ) -> EventHistograms:
        """Histogram some `events` of a chunk, given their `classes` and `values`, (variables, events)."""
        keys = []
        counts = []
        named = [np.zeros((0, 3), np.uint64)]
        n_classes = int(classes.max(initial=0)) + 1
        for variable, row in enumerate(values):
            span = int(row.max(initial=0)) + 1
            if span * n_classes < _DENSE_BINS:
                dense, few = _count_densely(classes, row, span, n_classes)
                filled = np.flatnonzero(dense)
                contents = dense[filled]
            else:
                bins = classes * span + row
                filled, bin_of_event, contents = np.unique(bins, return_inverse=True, return_counts=True)
                few = np.flatnonzero(contents[bin_of_event] <= _FEW)
            keys.append((variable * _CLASSES + filled // span) * _VALUES + filled % span)
            counts.append(contents)
            if names is not None:
                key = (variable * _CLASSES + classes[few]) * _VALUES + row[few]
                columns = (key, names.numbers[events[few]], np.searchsorted(names.ends, events[few], "right"))
                named.append(np.column_stack([column.astype(np.uint64) for column in columns]))
        return cls(
            np.concatenate(keys), np.concatenate(counts), np.vstack(named), names.origins if names else ()
        )

    def __add__(self, other: EventHistograms) -> EventHistograms:
        keys, place = np.unique(np.concatenate([self.keys, other.keys]), return_inverse=True)
        counts = np.bincount(place, np.concatenate([self.counts, other.counts]), len(keys)).astype(np.int64)
        origins = {origin: i for i, origin in enumerate(dict.fromkeys((*self.origins, *other.origins)))}
        named = np.vstack([self.named, other.named])
        # The indices of the origins are renumbered for the merged list.
        for rows, part in zip(np.split(named, [len(self.named)]), (self, other), strict=True):
            rows[:, 2] = np.array([origins[origin] for origin in part.origins], np.uint64)[rows[:, 2]]
        few = counts[np.searchsorted(keys, named[:, 0].astype(np.int64))] <= _FEW
        return EventHistograms(keys, counts, named[few], tuple(origins))

    def select(self, variable: int, classes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The class, the value and the number of events of each filled bin of some classes."""
        part = slice(*np.searchsorted(self.keys, np.array([variable, variable + 1]) * _CLASSES * _VALUES))
        bin_classes, values = np.divmod(self.keys[part] % (_CLASSES * _VALUES), _VALUES)
        wanted = np.isin(bin_classes, classes)
        return bin_classes[wanted], values[wanted], self.counts[part][wanted]

    def names(self, variable: int, event_class: int, value: int) -> list[str]:
        """The names of the events in one bin, or an empty list if the bin holds more than a few."""
        rows = self.named[self.named[:, 0] == (variable * _CLASSES + int(event_class)) * _VALUES + int(value)]
        return sorted(EventNames(row[1:2], (self.origins[row[2]],), np.ones(1))[0] for row in rows)
