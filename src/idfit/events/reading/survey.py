"""A first look at every file, which fixes the identity of each event before any is read.

An event's identity is its id, or without ids its entry number over all files. So the same events fall
into the same subsamples however they are stored, and wherever each file is read.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from idfit.events.errors import InputError, UnreadableError
from idfit.events.formats.table import Table
from idfit.events.reading.containers import Container
from idfit.events.reading.decoding import event_column
from idfit.events.source import Placement, Source, Unit
from idfit.events.tables.event_table import key_of
from idfit.events.tables.frame import raw_ids
from idfit.events.tables.names import Names
from idfit.utilities import Message, ordered_map

# The rows at the start of a table whose lowest id shows whether ids start again.
_PREVIEW = 65_536
# Ids that start again in each file are assumed to start below this value.
_NO_RESTART = 1000


@dataclass(frozen=True)
class _Preview:
    """What the first and last rows of one folder show about its event ids.

    Attributes
    ----------
    numbered
        The number of events if they have no ids, and otherwise 0.
    lowest, ascending
        The lowest id in the first rows, and whether the ids there never decrease.
    ends
        The ids of the first and the last row of a table of tracks.
    """

    folder: str
    numbered: int = 0
    lowest: int | None = None
    ends: tuple[int, int] | None = None
    ascending: bool = True


@dataclass(frozen=True)
class _File:
    name: str
    event_files: tuple[str, ...]
    previews: tuple[_Preview, ...] = ()
    identity: str | None = None
    damage: str | None = None


def refuse_or_skip(source: Source, error: UnreadableError) -> str:
    """Return the cause to record for a damaged file, or raise an error unless `skip_unreadable` is set."""
    if not source.skip_unreadable:
        raise UnreadableError(
            f"{error}. To go on without damaged files, set `skip_unreadable = true`"
        ) from None
    return str(error)


def split(source: Source) -> list[Source]:
    """Divide a source into parts that `read_part` can read anywhere, with the same result as the whole.

    There is one part for each file, except that files which share events stay together.
    """
    if source.plan is not None:
        return [source]
    if not source.files:
        return [replace(source, plan=Placement((Unit((("", ""),)),)))]
    paired = len(source.event_files) == len(source.files)
    together = source.event_scope == "all" or (bool(source.event_files) and not paired)
    if together and source.event_scope == "file":
        raise InputError('with `event_scope = "file"`, `event_files` must have one file for each of `files`')
    listed_files = [
        _File(name, source.event_files[number : number + 1] if paired else ())
        for number, name in enumerate(source.files)
    ]
    alone = together or len(source.files) == 1
    files = list(ordered_map(lambda file: _inspect(source, file, alone), listed_files))
    parts = [replace(source, files=(f.name,), plan=Placement(damage=f.damage)) for f in files if f.damage]
    files = [file for file in files if not file.damage]
    if together and parts:
        raise UnreadableError(
            f"{parts[0].files[0]} is damaged, and cannot be skipped since events span files"
        )
    if together:
        places = tuple((file.name, preview.folder) for file in files for preview in file.previews)
        unit = Unit(places, source.event_files)
        return [replace(source, plan=Placement((unit,), notes=_warn_of_copies(files)))]
    chains = _chains(source, files)
    notes = _warn_of_copies([file for file in files if any(map(_has_events, file.previews))])
    notes = notes or _warn_of_shared_ids(source, chains)
    for chain, units in zip(chains, _units_of(chains), strict=True):
        names = tuple(file.name for file in chain)
        plan = Placement(units, notes=notes)
        parts.append(replace(source, files=names, event_files=chain[0].event_files, plan=plan))
    order = {name: number for number, name in enumerate(source.files)}
    return sorted(parts, key=lambda part: order[part.files[0]])


def _units_of(chains: list[list[_File]]) -> Iterator[tuple[Unit, ...]]:
    """Yield the units of each chain: one for a chain of several files, and else one for each folder.

    Events without ids are numbered through all units. A unit whose ids start at the same value as those of
    an earlier one gets a salt of its own.
    """
    events_before = 0
    times_seen: Counter[int] = Counter()
    for chain in chains:
        if len(chain) > 1:
            yield (Unit(tuple((file.name, file.previews[0].folder) for file in chain)),)
            continue
        (file,) = chain
        units = []
        for preview in file.previews:
            unit = Unit(((file.name, preview.folder),), file.event_files)
            if preview.lowest is None:
                units.append(replace(unit, first=events_before))
                events_before += preview.numbered
            else:
                repeats = times_seen[preview.lowest]
                salt = (preview.lowest << 32) + repeats if repeats else 0
                units.append(replace(unit, salt=salt))
                times_seen[preview.lowest] += 1
        yield tuple(units)


def _inspect(source: Source, file: _File, alone: bool) -> _File:
    """Open a file, and return it with its previews and its identity, or with its damage.

    `alone` says that there is no other part from whose ids those of this file must be told apart.
    """
    try:
        with closing(Container(source, file.name)) as container:
            folders = container.folders()
            skip_preview = source.event_scope == "all" or (alone and len(folders) == 1)
            previews = tuple(
                _Preview(name) if skip_preview else _preview(container, name, file) for name in folders
            )
            return replace(file, previews=previews, identity=container.identity)
    except UnreadableError as error:
        if len(source.files) == 1:
            raise
        return replace(file, damage=refuse_or_skip(source, error))


def _preview(container: Container, folder: str, file: _File) -> _Preview:
    source = container.source
    if file.event_files:
        with closing(Container(source, file.event_files[0])) as other:
            return _preview_events(source, other.as_event_file(), folder)
    if (events := container.events(folder)) is not None:
        return _preview_events(source, events, folder)
    table = container.tracks(folder)
    return _preview_ids(source, table, event_column(source, table), folder)


def _preview_events(source: Source, table: Table, folder: str) -> _Preview:
    return replace(_preview_ids(source, table, key_of(source, table), folder), ends=None)


def _preview_ids(source: Source, table: Table, text: str | None, folder: str) -> _Preview:
    if text is None:
        return _Preview(folder, numbered=table.entries)
    names = Names(source, table)
    columns = names.columns([text])
    if (head := table.head(columns, _PREVIEW)) is None:
        return _Preview(folder)
    ids = raw_ids(names, head, text)

    tail = raw_ids(names, table.tail(columns), text)
    ends = (int(ids[0]), int(tail[-1])) if len(tail) else None
    return _Preview(folder, lowest=int(ids.min()), ends=ends, ascending=bool(np.all(ids[1:] >= ids[:-1])))


def _chains(source: Source, files: list[_File]) -> list[list[_File]]:
    """Group the files into chains, within which an event continues from each file into the next.

    Where ids start again in each file, the last id of one may equal the first of the next by chance. So files
    are chained only if the ids ascend through all files, or look like hashes.
    """
    single = [[file] for file in files]
    if source.event_scope == "file" or source.has_event_table or any(f.previews[0].folder for f in files):
        return single
    bounds = [value for file in files for value in file.previews[0].ends or ()]
    if len(set(bounds)) < 2:
        return single
    ascending = all(file.previews[0].ascending for file in files) and all(a <= b for a, b in pairwise(bounds))
    chains: list[list[_File]] = []
    empty: list[list[_File]] = []
    last = None
    for file in files:
        ends = file.previews[0].ends
        if ends is None:
            empty.append([file])
            continue
        if ends[0] != last or not (ascending or _looks_like_hash(ends[0], bounds)):
            chains.append([])
        chains[-1].append(file)
        last = ends[1]
    return chains + empty


def _looks_like_hash(value: int, bounds: list[int]) -> bool:
    """Return whether the ids are too far apart to be counts, and at most one file continues from this id.

    `bounds` has the first and the last id of each file in turn.
    """
    continuing = sum(first == value != last for first, last in zip(bounds[::2], bounds[1::2], strict=True))
    return max(bounds) - min(bounds) >= 2**32 and continuing <= 1


def _has_events(preview: _Preview) -> bool:
    return preview.numbered > 0 or preview.lowest is not None


def _warn_of_copies(files: list[_File]) -> tuple[Message, ...]:
    seen: dict[str, str] = {}
    for file in files:
        if file.identity and seen.setdefault(file.identity, file.name) != file.name:
            return (
                Message(
                    "counted-twice",
                    f"{file.name} looks like a copy of {seen[file.identity]}, so its events count twice",
                    "List each file once",
                    place=file.name,
                ),
            )
    return ()


def _warn_of_shared_ids(source: Source, chains: list[list[_File]]) -> tuple[Message, ...]:
    """Warn of files that are taken to hold different events, but have an id in common that is no accident."""
    if source.event_scope is not None or source.tagged:
        return ()
    starts: dict[int, str] = {}
    last = -1
    previous = ""
    for chain in chains:
        name = chain[0].name
        preview = chain[0].previews[0]
        if preview.ends is None or preview.lowest is None:
            continue
        if preview.ends[0] == last and last > 1:
            other, value = previous, last
        elif preview.lowest >= _NO_RESTART and preview.lowest in starts:
            other, value = starts[preview.lowest], preview.lowest
        else:
            starts[preview.lowest] = name
            last = (chain[-1].previews[0].ends or preview.ends)[1]
            previous = chain[-1].name
            continue
        return (
            Message(
                "event-scope",
                f"{other} and {name} both have rows of event {value}, which were taken as two events",
                'Set `event_scope = "all"` if equal ids mean the same event in all files, or "file" if not',
                place=name,
            ),
        )
    return ()
