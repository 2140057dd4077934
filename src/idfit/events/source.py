"""Where the tracks are, and how they form events."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import cycle
from pathlib import Path
from typing import Any, Literal

from idfit.events.errors import InputError
from idfit.events.formats.files import resolve
from idfit.expressions.definitions import check_definitions
from idfit.utilities import Message

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]

#: The value of `event_key` for tracks that refer to their event by its row number.
ROW_NUMBER = "#"


@dataclass(frozen=True)
class Unit:
    """A set of tables within which event ids are unique: usually a file, or a folder of an AO2D file.

    Attributes
    ----------
    places
        The file and the folder of each table.
    first
        The number of events before this unit, where events are identified by their entry number.
    salt
        A key for the hash that assigns subsamples. It differs between units that use the same ids, so that
        their events are assigned independently.
    """

    places: tuple[tuple[str, str], ...]
    event_files: tuple[str, ...] = ()
    first: int = 0
    salt: int = 0


@dataclass(frozen=True)
class Placement:
    """The place of one part in the whole sample, as `split` found it.

    `damage` is the cause if the part's file is damaged and skipped, and `notes` are warnings about the files.
    """

    units: tuple[Unit, ...] = ()
    damage: str | None = None
    notes: tuple[Message, ...] = ()


@dataclass(frozen=True, eq=False)
class Source:
    """Tracks in files or in memory. Build one with `from_files` or `from_arrays`.

    Attributes
    ----------
    files
        The paths or URLs, with globs and list files resolved.
    tree
        The TTree or RNTuple, if a file has several; or several whose rows are aligned.
    event
        For one row per track: the column with the event id. None for one entry per event.
    events
        The number of events, counting those without rows; or "listed" if no event lacks rows.
    event_table, event_files, event_arrays
        A table with one row per event: its tree, its files if it is not beside the tracks, or its arrays.
    event_key
        The id column of the event table, if it is not named like `event`; "#" for the row number.
    event_scope
        Which rows with equal ids form one event: those in one "file", in "all" files, or only
        "adjacent" ones. By default those in one file, and an event that runs on into the next file.
    decimal
        The decimal mark of CSV files, where they do not show it.
    skip_unreadable
        Whether to leave out damaged files and record them, instead of stopping.
    friends
        Pairs of a file and another that has further columns for its entries.
    counter
        The column or expression that says how many elements of a fixed-size array hold tracks.
    columns
        Pairs of a name and the expression that it stands for.
    tagged
        Whether the tracks serve as a calibration sample, so events do not matter.
    optional
        Which of "tree", "event", "event_table" and "event_select" to ignore where a file lacks them.
    """

    files: tuple[str, ...] = ()
    arrays: Any = field(default=None, repr=False)
    tree: str | Sequence[str] | None = None
    event: str | None = None
    events: int | Literal["listed"] | None = None
    event_table: str | None = None
    event_files: tuple[str, ...] = ()
    event_arrays: Any = field(default=None, repr=False)
    event_key: str | None = None
    event_scope: Literal["file", "all", "adjacent"] | None = None
    decimal: Literal[".", ","] | None = None
    skip_unreadable: bool = False
    friends: tuple[tuple[str, str], ...] = ()
    counter: str | None = None
    columns: tuple[tuple[str, str], ...] = ()
    tagged: bool = False
    optional: tuple[str, ...] = ()
    plan: Placement | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if isinstance(self.files, str | os.PathLike) or bool(self.files) == (self.arrays is not None):
            raise InputError("build a source with Source.from_files or Source.from_arrays")
        object.__setattr__(self, "columns", tuple(dict(self.columns).items()))
        check_definitions(dict(self.columns))
        if self.events not in (None, "listed"):
            if isinstance(self.events, str) or self.events < 1:
                raise InputError(f'`events` must be a positive number or "listed", not {self.events!r}')
            object.__setattr__(self, "events", int(self.events))
        if self.event_scope not in (None, "file", "all", "adjacent"):
            raise InputError(f"`event_scope` must be 'file', 'all' or 'adjacent', not {self.event_scope!r}")
        if self.has_event_table and not self.event:
            raise InputError("an event table needs `event`, the column that gives each track's event")
        if self.has_event_table and self.event_scope == "adjacent":
            raise InputError("with an event table ids must be unique, so `event_scope` cannot be 'adjacent'")
        if self.event_key and not self.has_event_table:
            raise InputError("`event_key` needs `event_table` or `event_files`")

    @classmethod
    def from_files(
        cls, files: Paths, *, base: str | os.PathLike[str] = ".", event_files: Paths = (), **layout: Any
    ) -> Source:
        """Describe tracks in ROOT, Parquet or CSV files.

        Parameters
        ----------
        files
            Paths, globs, or text files that list them.
        base
            The folder in which relative paths start.
        event_files
            The files of a table with one row per event, given in the same ways as `files`.
        **layout
            Any other attribute of `Source`. `friend_files` gives the `friends` in the order of `files`.
            If each file has several friends, list the first friend of every file, then the second, and so on.

        Returns
        -------
        Source
            The description of the input, to be passed to `read`.
        """

        def resolved(paths: Paths) -> tuple[str, ...]:
            return resolve([paths] if isinstance(paths, str | os.PathLike) else paths, Path(base))

        names = resolved(files)
        if friends := layout.pop("friend_files", ()):
            friends = resolved(friends)
            if len(friends) % len(names):
                raise InputError(
                    f"`friend_files` needs one file for each of {len(names)} `files`, not {len(friends)}"
                )
            layout["friends"] = tuple(zip(cycle(names), friends))
        return cls(files=names, event_files=resolved(event_files) if event_files else (), **layout)

    @classmethod
    def from_arrays(cls, arrays: Any, **layout: Any) -> Source:
        """Describe tracks that are in memory.

        Parameters
        ----------
        arrays
            A mapping of names to NumPy or Awkward arrays, a structured array, or an Awkward array of
            records. Flat arrays need `event`; jagged ones have one entry per event.
        **layout
            Any other attribute of `Source`.

        Returns
        -------
        Source
            The description of the input, to be passed to `read`.

        Examples
        --------
        The same three events, of which the second is empty, with one entry per event and one row per track:

        >>> by_event = Source.from_arrays({"dEdx": [[45.0, 52.0], [], [55.0]]})
        >>> by_track = Source.from_arrays({"dEdx": [45.0, 52.0, 55.0], "id": [0, 0, 2]}, event="id", events=3)
        """
        return cls(arrays=arrays, **layout)

    @property
    def trees(self) -> tuple[str, ...]:
        return (self.tree,) if isinstance(self.tree, str) else tuple(self.tree or ())

    @property
    def has_event_table(self) -> bool:
        return bool(self.event_table or self.event_files or self.event_arrays is not None)

    @property
    def name(self) -> str:
        """A short name for messages."""
        if len(self.files) > 1:
            others = len(self.files) - 1
            noun = "file" if others == 1 else "files"
            return f"{self.files[0]} and {others} more {noun}"
        return self.files[0] if self.files else "the arrays"
