"""The account of what was read, kept and left out."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from itertools import zip_longest
from typing import Any

from idfit.utilities import Message


@dataclass(frozen=True)
class Tally:
    """Counts of events and tracks. Tallies of different files add up with ``+``.

    Each track that was read is either kept or counted under the first cause that leaves it out.

    Attributes
    ----------
    events_read, events_added
        Events found in the input, and empty ones added to reach the stated number.
    events_rejected, events_unclassed
        Events that fail the event selection, and events outside all classes.
    tracks_unassigned, tracks_of_dropped_events
        Tracks that belong to no event, and to an event that is left out.
    tracks_cut, tracks_outside_cells, tracks_invalid, tracks_outside_range
        Tracks that fail the selection, lie in no cell, have NaN, inf or -999 as their signal, and have
        a signal outside its range.
    skipped
        Damaged files that were left out, each with the cause.
    ungrouped
        Events that are single rows of a flat table without an event id. Fine for a fit, not for moments.
    """

    events_read: int = 0
    events_added: int = 0
    events_rejected: int = 0
    events_unclassed: int = 0
    tracks_read: int = 0
    tracks_kept: int = 0
    tracks_unassigned: int = 0
    tracks_of_dropped_events: int = 0
    tracks_cut: int = 0
    tracks_outside_cells: int = 0
    tracks_invalid: int = 0
    tracks_outside_range: int = 0
    skipped: Mapping[str, str] = field(default_factory=dict)
    ungrouped: int = 0

    # The rest is evidence for the checks on the whole sample.
    #: Kept tracks that pass the counting selection, each window and each step of the scan.
    passed: tuple[int, ...] = ()
    #: Events read in each subsample, before any selection.
    by_subsample: tuple[int, ...] = ()
    #: For a flat table without an event table: the number of all events, of those with one row, and of those
    #: with two.
    by_rows: tuple[int, ...] = ()
    #: The lowest and highest id, and the number of ids, of each range of ids that was read.
    id_ranges: tuple[tuple[int, int, int], ...] = ()
    #: Events that had to be put together from rows that are not adjacent.
    regrouped: int = 0
    #: Among the rejected and the unclassed events, those that have NaN in a deciding column.
    rejected_for_nan: int = 0
    unclassed_for_nan: int = 0
    #: For each cell column and each condition, the tracks that it loses because of a NaN.
    lost_for_nan: Mapping[str, int] = field(default_factory=dict)
    notes: tuple[Message, ...] = ()

    @property
    def events(self) -> int:
        """The events that are analysed, empty ones included."""
        return self.events_read + self.events_added - self.events_rejected - self.events_unclassed

    def __add__(self, other: Tally) -> Tally:
        merged: dict[str, Any] = {}
        for name, mine in vars(self).items():
            theirs = getattr(other, name)
            if name in ("passed", "by_subsample", "by_rows") and mine and theirs:
                merged[name] = tuple(map(sum, zip_longest(mine, theirs, fillvalue=0)))
            elif name == "lost_for_nan":
                merged[name] = dict(Counter(mine) + Counter(theirs))
            elif name == "skipped":
                merged[name] = {**mine, **theirs}
            else:
                merged[name] = mine + theirs
        merged["notes"] = tuple(dict.fromkeys(merged["notes"]))
        return Tally(**merged)

    def summary(self) -> dict[str, Any]:
        """Return the counts that are stored with a result, as JSON types."""
        counts = {name: value for name, value in vars(self).items() if name.startswith(("events", "tracks"))}
        return {"events": self.events, **counts, "skipped": dict(self.skipped)}

    def to_dict(self) -> dict[str, Any]:
        """Return all fields as JSON types, which `from_dict` reads back."""
        lists = {name: list(value) for name, value in vars(self).items() if isinstance(value, tuple)}
        return {
            **asdict(self),
            **lists,
            "id_ranges": list(map(list, self.id_ranges)),
            "notes": list(map(vars, self.notes)),
        }

    @classmethod
    def from_dict(cls, content: Mapping[str, Any]) -> Tally:
        values: dict[str, Any] = {k: tuple(v) if isinstance(v, list) else v for k, v in content.items()}
        values["id_ranges"] = tuple(map(tuple, content.get("id_ranges", ())))
        values["notes"] = Message.of(content["notes"])
        return cls(**values)
