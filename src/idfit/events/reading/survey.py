"""A first look at every file, which fixes the identity of each event before any is read.

An event's identity is its id, or without ids its entry number over all files. So the same events fall
into the same subsamples however they are stored, and wherever each file is read.
"""

from __future__ import annotations

from collections import Counter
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
# A count that starts again does so below this.
_NO_RESTART = 1000


@dataclass(frozen=True)
class _Preview:
    """Of one folder: its events if they go by number, else its lowest early id, and its first and last."""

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
    """The cause to record for a damaged file, if the source may do without it."""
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
    files = list(ordered_map(lambda file: _look(source, file, alone), listed_files))
    parts = [replace(source, files=(f.name,), plan=Placement(damage=f.damage)) for f in files if f.damage]
    files = [file for file in files if not file.damage]
    if together and parts:
        raise UnreadableError(
            f"{parts[0].files[0]} is damaged, and cannot be skipped since events span files"
        )
    if together:
        unit = Unit(tuple((f.name, g.folder) for f in files for g in f.previews), source.event_files)
        return [replace(source, plan=Placement((unit,), notes=_copies(files)))]
    chains = _chains(source, files)
    notes = _copies([file for file in files if any(map(_has_events, file.previews))])
    notes = notes or _shared_ids(source, chains)
    first = 0
    uses: Counter[int] = Counter()
    for chain in chains:
        units = []
        if len(chain) > 1:
            units.append(Unit(tuple((file.name, file.previews[0].folder) for file in chain)))
        for preview in chain[0].previews if len(chain) == 1 else ():
            unit = Unit(((chain[0].name, preview.folder),), chain[0].event_files)
            if preview.lowest is None:
                units.append(replace(unit, first=first))
                first += preview.numbered
            else:
                again = uses[preview.lowest]
                units.append(replace(unit, salt=(preview.lowest << 32) + again if again else 0))
                uses[preview.lowest] += 1
        names = tuple(file.name for file in chain)
        plan = Placement(tuple(units), notes=notes)
        parts.append(replace(source, files=names, event_files=chain[0].event_files, plan=plan))
    order = {name: number for number, name in enumerate(source.files)}
    return sorted(parts, key=lambda part: order[part.files[0]])


def _look(source: Source, file: _File, alone: bool) -> _File:
    try:
        with closing(Container(source, file.name)) as container:
            folders = container.folders()
            needless = source.event_scope == "all" or (alone and len(folders) == 1)
            previews = tuple(
                _Preview(name) if needless else _preview(container, name, file) for name in folders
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
    """Join files where one was cut off in the middle of an event.

    Where ids start again in each file, the last of one may equal the first of the next by chance. So this
    is believed only if ids ascend through all files, or look like hashes.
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
        if ends[0] != last or not (ascending or _is_unique(ends[0], bounds)):
            chains.append([])
        chains[-1].append(file)
        last = ends[1]
    return chains + empty


def _is_unique(value: int, bounds: list[int]) -> bool:
    """Whether the files' ends are too far apart for counts, and at most one file goes on from this id."""
    onward = sum(first == value != last for first, last in zip(bounds[::2], bounds[1::2], strict=True))
    return max(bounds) - min(bounds) >= 2**32 and onward <= 1


def _has_events(preview: _Preview) -> bool:
    return preview.numbered > 0 or preview.lowest is not None


def _copies(files: list[_File]) -> tuple[Message, ...]:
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


def _shared_ids(source: Source, chains: list[list[_File]]) -> tuple[Message, ...]:
    """Warn of files that are taken to hold different events, but have an id in common that is no accident."""
    if source.event_scope is not None or source.tagged:
        return ()
    starts: dict[int, str] = {}
    last, previous = -1, ""
    for chain in chains:
        name, preview = chain[0].name, chain[0].previews[0]
        if preview.ends is None or preview.lowest is None:
            continue
        if preview.ends[0] == last and last > 1:
            other, value = previous, last
        elif preview.lowest >= _NO_RESTART and preview.lowest in starts:
            other, value = starts[preview.lowest], preview.lowest
        else:
            starts[preview.lowest] = name
            last, previous = (chain[-1].previews[0].ends or preview.ends)[1], chain[-1].name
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
