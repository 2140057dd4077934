"""Chunks of whole events with their binned tracks, which are the input of every pass over a sample."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

# Special class numbers for events that are left out, because they lie outside all classes or fail the event
# selection. Each has a variant for events in which a NaN is the cause.
UNCLASSED, UNCLASSED_FOR_NAN, REJECTED, REJECTED_FOR_NAN = range(65532, 65536)


@dataclass(frozen=True)
class Origin:
    """Where events come from, and what their numbers mean there.

    Attributes
    ----------
    place
        The file and the table.
    noun
        "event" if the numbers are ids, and "entry" if they count the entries from 0.
    signed
        Whether an id whose highest bit is set stands for a negative number.
    """

    place: str
    noun: str
    signed: bool = False


#: The origin of the empty events that bring a sample to its stated number of events.
ADDED = Origin("", "")


@dataclass(frozen=True)
class EventNames:
    """Descriptions by which the user can find the events of a chunk.

    ``names[i]`` describes event ``i``, as in "entry 17 of a.root:T".

    Attributes
    ----------
    numbers
        The id or the entry of each event, as uint64.
    origins, ends
        The events before ``ends[k]``, and from ``ends[k - 1]`` on, come from ``origins[k]``.
    """

    numbers: np.ndarray
    origins: tuple[Origin, ...]
    ends: np.ndarray

    def __getitem__(self, event: int) -> str:
        number = int(self.numbers[event])
        origin = self.origins[int(np.searchsorted(self.ends, event % len(self.numbers), "right"))]
        if origin == ADDED:
            return "an empty event that `events` added"
        if origin.signed and number >= 2**63:
            number -= 2**64
        return f"{origin.noun} {number} of {origin.place}"


@dataclass(frozen=True)
class Chunk:
    """Whole events, empty ones included, and their binned tracks.

    Attributes
    ----------
    offsets
        Shape (events + 1,). The tracks of event ``i`` are ``offsets[i]:offsets[i + 1]``.
    code
        Shape (tracks,): the flat index ``cell * n_bins + bin`` of each track.
    label
        None without a counting selection, windows or scan. Otherwise 0 for a track that is fitted but
        not counted, else ``1 + ring * max(1, n_windows) + window``, where the ring is the first step of
        the scan that holds, or the number of steps if none does.
    subsample, event_class
        Shape (events,): the subsample and the class of each event.
    event_values
        For each of the binning's `event_values`, a float64 for each event. It is NaN for an event that
        was added without rows.
    track_values
        For each of the binning's `track_values`, a float32 for each track.
    event_names
        None unless the binning has `name_events`.
    track_bins
        For each group of axes in the binning's `track_bins`, the flat bin of each track in C order, or the
        number of bins for a track outside them. The type is the narrowest unsigned one for that number.
    """

    offsets: np.ndarray
    code: np.ndarray
    label: np.ndarray | None
    subsample: np.ndarray
    event_class: np.ndarray
    event_values: Mapping[str, np.ndarray] = field(default_factory=dict)
    track_values: Mapping[str, np.ndarray] = field(default_factory=dict)
    event_names: EventNames | None = None
    track_bins: tuple[np.ndarray, ...] = ()

    def divided(self, size: int) -> Iterator[Chunk]:
        """Yield the events in smaller chunks of about `size` tracks plus events. None of them is empty."""
        events = len(self.subsample)
        parts = max(1, round((len(self.code) + events) / size))
        for first, stop in pairwise(np.unique(np.linspace(0, events, parts + 1).astype(int))):
            yield self._between(first, stop)

    def _between(self, first: int, stop: int) -> Chunk:
        events = slice(first, stop)
        tracks = slice(self.offsets[first], self.offsets[stop])
        names = self.event_names
        return Chunk(
            offsets=self.offsets[first : stop + 1] - tracks.start,
            code=self.code[tracks],
            label=None if self.label is None else self.label[tracks],
            subsample=self.subsample[events],
            event_class=self.event_class[events],
            event_values={text: values[events] for text, values in self.event_values.items()},
            track_values={text: values[tracks] for text, values in self.track_values.items()},
            event_names=names and EventNames(names.numbers[events], names.origins, names.ends - first),
            track_bins=tuple(bins[tracks] for bins in self.track_bins),
        )


def offsets_of(counts: np.ndarray) -> np.ndarray:
    """Return the offsets of lists with these lengths: 0, followed by the cumulative sum of `counts`."""
    offsets = np.zeros(len(counts) + 1, np.int64)
    offsets[1:] = counts
    return np.cumsum(offsets, out=offsets)


def reordered(values: np.ndarray, offsets: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Return the values of the tracks after sorting their events into `order`.

    The tracks of event ``i`` are ``values[offsets[i]:offsets[i + 1]]``.
    """
    from idfit.events import kernels

    out = np.empty(len(values), values.dtype)
    kernels.take_lists(*map(kernels.frozen, (values, offsets[order], offsets[order + 1])), out)
    return out
