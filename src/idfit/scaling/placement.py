"""The files of one batch job, and the position of their events in the whole sample.

An event's subsample can depend on the files before its own. A job of the first round opens only its own
files, and so numbers their events as if there were no others. `idfit merge` then looks at all files once, and
hands the true positions to the later rounds.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from idfit.events.errors import UnreadableError
from idfit.events.reading.survey import refuse_or_skip, split
from idfit.events.source import Placement, Source, Unit
from idfit.scaling.shares import share_of
from idfit.utilities import Message

Stored = dict[str, Any]
"""One part of a source in JSON types. Its files are given by number, since paths differ between machines."""


def surveyed_alone(source: Source, job: int, jobs: int) -> list[Source]:
    """Return the parts of the source that job `job`, counted from 0, reads in the first round.

    Only the job's own files are opened. If events cannot be divided by file, one job gets all of them.
    """
    files = share_of(source.files, job, jobs)
    paired = len(source.event_files) == len(source.files)
    if source.event_scope == "all" or (source.event_files and not paired):
        return split(source) if source.files[0] in files else []
    if not files:
        return []
    event_files = share_of(source.event_files, job, jobs)
    share = replace(source, files=tuple(files), event_files=tuple(event_files))
    try:
        return split(share)
    except UnreadableError as error:
        # `split` never skips the only file of a source. This job's only file is one of many, so it may be.
        if len(files) > 1 or len(source.files) == 1:
            raise
        return [replace(share, plan=Placement(damage=refuse_or_skip(source, error)))]


def stored(source: Source, parts: Sequence[Source]) -> list[Stored]:
    """Convert the parts of a source to JSON types, from which `restored` rebuilds them."""
    number = {name: i for i, name in enumerate(source.files)}
    event_number = {name: i for i, name in enumerate(source.event_files)}

    def of_unit(unit: Unit) -> Stored:
        places = [[number[name], *rest] for name, *rest in unit.places]
        return {**vars(unit), "places": places, "event_files": [event_number[n] for n in unit.event_files]}

    return [
        {
            **vars(part.plan),
            "files": [number[name] for name in part.files],
            "event_files": [event_number[name] for name in part.event_files],
            "notes": list(map(vars, part.plan.notes)),
            "units": [of_unit(unit) for unit in part.plan.units],
        }
        for part in parts
        if part.plan
    ]


def restored(source: Source, parts: Sequence[Stored], job: int, jobs: int) -> list[Source]:
    """Rebuild those stored parts that begin in a file of job `job`, counted from 0."""

    def event_files(content: Mapping[str, Any]) -> tuple[str, ...]:
        return tuple(source.event_files[i] for i in content["event_files"])

    def unit(content: Stored) -> Unit:
        places = tuple((source.files[i], folder) for i, folder in content["places"])
        return Unit(**{**content, "places": places, "event_files": event_files(content)})

    numbers = share_of(range(len(source.files)), job, jobs)
    return [
        replace(
            source,
            files=tuple(source.files[i] for i in part["files"]),
            event_files=event_files(part),
            plan=Placement(tuple(map(unit, part["units"])), part["damage"], Message.of(part["notes"])),
        )
        for part in parts
        if part["files"][0] in numbers
    ]


def units_of(parts: Sequence[Stored]) -> list[Stored]:
    """Return the units of all parts, which decide what events there are and which subsample each is in."""
    return [unit for part in parts for unit in part["units"]]
