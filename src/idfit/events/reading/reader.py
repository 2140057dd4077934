"""Reading a source: decompress and bin on all cores, and assemble the events in order."""

from __future__ import annotations

import operator
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from functools import cache, partial

from idfit.events.binning import Binning
from idfit.events.codes import Siblings
from idfit.events.errors import InputError, UnreadableError
from idfit.events.formats.remote import is_remote
from idfit.events.formats.table import Batch, Table
from idfit.events.packing import ArrayStore
from idfit.events.reading.assembly import Assembler
from idfit.events.reading.bin_indices import Binner
from idfit.events.reading.completion import finish, why_no_moments
from idfit.events.reading.containers import Container
from idfit.events.reading.decoding import Decoded, Decoder
from idfit.events.reading.survey import refuse_or_skip, split
from idfit.events.source import Source, Unit
from idfit.events.store import MEMORY, Block, Tracks
from idfit.events.tables.event_counts import count_by_event
from idfit.events.tables.event_table import EventTable
from idfit.events.tables.merged import kept_apart
from idfit.events.tally import Tally
from idfit.utilities import cores, in_threads, ordered_map

CHUNK_SIZE = 2**19
# A thread needs about this much to decompress a batch of tracks and evaluate its expressions.
_BYTES_FOR_A_THREAD = 75_000_000

Progress = Callable[[int, int], None]
Action = Callable[[], object]
Step = Callable[[], Action]
"""Work for any thread. The action that it returns follows in the reader's own thread, in order."""


def read(
    source: Source,
    binning: Binning,
    *,
    chunk_size: int = CHUNK_SIZE,
    memory: int = MEMORY,
    progress: Progress | None = None,
) -> Tracks:
    """Read, select and bin the tracks of a source.

    The input is decompressed once. What is kept takes one to five bytes per track, so the fit and the
    moments can both go through it.

    Parameters
    ----------
    chunk_size
        About how many tracks each thread handles at a time. The result does not depend on it.
    memory
        The bytes of binned tracks to keep in memory. The rest goes to a temporary file.
    progress
        Called with the work done and the total work, in bytes of input.

    Raises
    ------
    InputError
        If the input is damaged or does not fit its description, or if nothing is kept.
    """
    return or_raise(read_many(source, [binning], chunk_size=chunk_size, memory=memory, progress=progress)[0])


def read_many(
    source: Source,
    binnings: Sequence[Binning],
    *,
    chunk_size: int = CHUNK_SIZE,
    memory: int = MEMORY,
    progress: Progress | None = None,
) -> list[Tracks | InputError]:
    """Like `read` for several binnings, which share the decompression and common terms, and divide `memory`.

    A binning that fails has its error in its place in the list. A fault of the source itself is raised.
    """
    results = _Reading(binnings, chunk_size, memory, progress).run(split(source))
    for number, tracks in enumerate(results):
        if isinstance(tracks, Tracks):
            try:
                results[number] = _completed(source, tracks)
            except InputError as error:
                results[number] = error
    return results


def read_part(
    part: Source,
    binning: Binning,
    *,
    chunk_size: int = CHUNK_SIZE,
    memory: int = MEMORY,
    progress: Progress | None = None,
) -> Tracks:
    """Read one of the parts from `split`. Pass the sum of all parts' tallies to `finish` afterwards."""
    return or_raise(_Reading([binning], chunk_size, memory, progress).run(split(part))[0])


def read_part_many(
    part: Source, binnings: Sequence[Binning], *, memory: int = MEMORY
) -> list[Tracks | InputError]:
    """Like `read_part` for several binnings, as `read_many` is for a whole source."""
    return _Reading(binnings, CHUNK_SIZE, memory, None).run(split(part))


def or_raise(result: Tracks | InputError) -> Tracks:
    if isinstance(result, InputError):
        raise result
    return result


def _completed(source: Source, tracks: Tracks) -> Tracks:
    padding, warnings = finish(source, tracks.binning, tracks.tally)
    store = ArrayStore(MEMORY // 10)
    blocks = (*tracks.blocks, *(Block.of_added(store, chunk, tracks.binning) for chunk in padding))
    added = Tally(events_added=int(padding.counts.sum()))
    return Tracks(
        tracks.binning, tracks.tally + added, warnings, blocks, why_no_moments(source, tracks.tally)
    )


def _weight(name: str) -> int:
    return max(1, os.path.getsize(name)) if os.path.exists(name) and not is_remote(name) else 1


@dataclass
class _Part:
    """One file while it is read. What it gives is kept only if all of it turns out to be readable."""

    source: Source
    damage: str | None
    results: list[tuple[int, list[Block], Tally]] = field(default_factory=list)

    def fail(self, error: UnreadableError) -> None:
        if len(self.source.files) > 1:
            raise error
        self.damage = self.damage or refuse_or_skip(self.source, error)


class _Reading:
    """One pass over the parts of a source, for several binnings."""

    def __init__(
        self, binnings: Sequence[Binning], chunk_size: int, memory: int, progress: Progress | None
    ) -> None:
        if chunk_size < 1:
            raise InputError(f"chunk_size must be positive, not {chunk_size}")
        self.binnings, self.chunk_size, self.progress = binnings, chunk_size, progress
        self.memory = memory
        self.stores = [ArrayStore(memory // len(binnings)) for _ in binnings]
        self.blocks: list[list[Block]] = [[] for _ in binnings]
        self.tallies = [Tally() for _ in binnings]
        self.failures: dict[int, InputError] = {}
        self.binners: dict[int, Binner] = {}
        self.open: set[Container] = set()
        self.done, self.total = 0.0, 0
        for number, binning in enumerate(binnings):
            try:
                self.binners[number] = Binner(binning)
            except InputError as error:
                self.failures[number] = error

    def run(self, parts: list[Source]) -> list[Tracks | InputError]:
        self.total = sum(_weight(name) for part in parts for name in part.files or [""])
        steps = (step for part in parts if self.binners for step in self._steps_of_part(part))
        threads = min(cores(), max(2, self.memory // _BYTES_FOR_A_THREAD))
        try:
            with closing(ordered_map(operator.call, steps, threads=threads, ahead=threads + 2)) as actions:
                for action in actions:
                    action()
        finally:
            for container in self.open:
                container.close()
        self._report(self.total)
        return [
            self.failures.get(number) or Tracks(binning, self.tallies[number], (), tuple(self.blocks[number]))
            for number, binning in enumerate(self.binnings)
        ]

    def _report(self, done: float) -> None:
        if self.progress:
            self.progress(min(int(done), self.total), self.total)

    def _drop(self, number: int, error: InputError) -> None:
        self.failures.setdefault(number, error)
        self.binners.pop(number, None)
        self.blocks[number].clear()

    def _steps_of_part(self, source: Source) -> Iterator[Step]:
        assert source.plan is not None
        part = _Part(source, source.plan.damage)
        places = [place for unit in source.plan.units for place in unit.places]
        share = sum(map(_weight, source.files or [""])) / max(1, len(places))
        containers: dict[str, Container] = {}
        try:
            for unit in source.plan.units:
                yield from self._steps_of_unit(part, unit, containers, share)
        except UnreadableError as error:
            part.fail(error)
        yield _only(self._commit, part, containers)

    def _close(self, containers: dict[str, Container]) -> None:
        for container in containers.values():
            container.close()
            self.open.discard(container)

    def _steps_of_unit(
        self, part: _Part, unit: Unit, containers: dict[str, Container], share: float
    ) -> Iterator[Step]:
        source = part.source

        def opened(name: str) -> Container:
            if name not in containers:
                containers[name] = Container(source, name)
                self.open.add(containers[name])
            return containers[name]

        assemblers = {
            number: Assembler(source, unit, binner.binning, self.stores[number], self.chunk_size)
            for number, binner in self.binners.items()
        }
        with ExitStack() as stack:
            tables = [
                stack.enter_context(closing(Container(source, name))).as_event_file()
                for name in unit.event_files
            ]
            for name, folder in unit.places if source.has_event_table and not unit.event_files else ():
                container = (
                    stack.enter_context(closing(Container(source, name))) if unit.places[1:] else opened(name)
                )
                tables += filter(None, [container.events(folder)])
            events = EventTable(source, tables) if tables else None

            def tracks_in(container: Container, folder: str) -> Table:
                table = container.tracks(folder)
                merged = events and events.numbered and len(tables) == 1 and not source.event_scope
                return kept_apart(source, table, events) if events and merged else table

            def all_tracks() -> Iterator[Table]:
                for name, folder in unit.places:
                    with closing(Container(source, name)) as container:
                        yield tracks_in(container, folder)

            count_rows = cache(lambda condition: count_by_event(source, all_tracks(), condition))
            for name, folder in unit.places:
                if earlier := {other: containers.pop(other) for other in list(containers) if other != name}:
                    yield _only(self._close, earlier)
                table = tracks_in(opened(name), folder)
                decoder = Decoder(source, table, events, self.binners, count_rows)
                for number, error in decoder.failures.items():
                    self._drop(number, error)
                for load, fraction in (
                    table.batches(decoder.columns, self.chunk_size) if decoder.binners else ()
                ):
                    if part.damage or not self.binners:
                        return
                    then = partial(self._collect, part, assemblers, self.done + share * fraction)
                    yield partial(_decode, decoder, load, then)
                self.done += share
        yield _only(self._close_unit, part, assemblers, decoder)

    def _collect(
        self,
        part: _Part,
        assemblers: dict[int, Assembler],
        done: float,
        results: dict[int, Decoded | InputError] | UnreadableError,
    ) -> None:
        if isinstance(results, UnreadableError):
            part.fail(results)
            return

        siblings = Siblings()

        def kept(number: int) -> int:
            return 0 if isinstance(decoded := results[number], InputError) else len(decoded.piece.code)

        def added(number: int) -> InputError | None:
            if isinstance(decoded := results[number], InputError):
                return decoded
            try:
                if number in self.binners and not part.damage:
                    assemblers[number].add(decoded, siblings)
            except InputError as error:
                return error
            return None

        # The one with most tracks comes first, as it may hold those of the others. With many binnings, one
        # thread could not store what the others decode.
        numbers = sorted(results, key=kept, reverse=True)
        failures = [*map(added, numbers[:1]), *in_threads(added, numbers[1:])]
        for number, failure in zip(numbers, failures, strict=True):
            if failure:
                self._drop(number, failure)
        self._report(done)

    def _close_unit(self, part: _Part, assemblers: dict[int, Assembler], decoder: Decoder) -> None:
        for number, binner in list(self.binners.items()) if not part.damage else ():
            try:
                rest = decoder.without_tracks(number, binner)
                part.results.append((number, *assemblers.pop(number).close(rest)))
            except InputError as error:
                self._drop(number, error)

    def _commit(self, part: _Part, containers: dict[str, Container]) -> None:
        self._close(containers)
        assert part.source.plan is not None
        common = Tally(notes=part.source.plan.notes)
        if part.damage:
            common = replace(common, skipped={part.source.files[0]: part.damage})
            part.results.clear()
        for number, blocks, tally in part.results:
            if number in self.binners:
                self.blocks[number] += blocks
                self.tallies[number] += tally
        self.tallies = [tally + common for tally in self.tallies]


def _decode(decoder: Decoder, load: Callable[[], Batch], then: Callable[..., None]) -> Action:
    try:
        return partial(then, decoder.decode(load()))
    except UnreadableError as error:
        return partial(then, error)


def _only(action: Callable[..., None], *arguments: object) -> Step:
    """A step without work. Its action waits for those of all earlier steps."""
    return lambda: partial(action, *arguments)
