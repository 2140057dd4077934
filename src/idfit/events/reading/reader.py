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
    source
        Where the tracks are, and how they form events.
    binning
        The axes and the selections.
    chunk_size
        About how many tracks each thread handles at a time. The result does not depend on it.
    memory
        The bytes of binned tracks to keep in memory. The rest goes to a temporary file.
    progress
        Called with the work done and the total work, in bytes of input.

    Returns
    -------
    Tracks
        The binned tracks, with the tally of what was left out.

    Raises
    ------
    InputError
        If the input is damaged or does not fit its description, or if nothing is kept.

    Examples
    --------
    >>> import boost_histogram as bh
    >>> source = Source.from_arrays({"dEdx": [[45.0, 52.0], [], [55.0, 300.0]]})
    >>> tracks = read(source, Binning(signals=(bh.axis.Regular(20, 40, 60, metadata="dEdx"),)))
    >>> tracks
    <Tracks: 3 tracks in 3 events>
    >>> tracks.tally.tracks_outside_range
    1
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
    """Read a source once for several binnings, and return the `Tracks` of each.

    The binnings share the decompression and common subexpressions, and divide `memory` among them. A binning
    that fails has its error in its place in the list. A fault of the source itself is raised.
    """
    results = _Reader(binnings, chunk_size, memory, progress).run(split(source))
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
    return or_raise(_Reader([binning], chunk_size, memory, progress).run(split(part))[0])


def read_part_many(
    part: Source, binnings: Sequence[Binning], *, memory: int = MEMORY
) -> list[Tracks | InputError]:
    """Read one of the parts from `split` for several binnings, and return the tracks or the error of each."""
    return _Reader(binnings, CHUNK_SIZE, memory, None).run(split(part))


def or_raise(result: Tracks | InputError) -> Tracks:
    if isinstance(result, InputError):
        raise result
    return result


def _completed(source: Source, tracks: Tracks) -> Tracks:
    """Check the whole sample, and add its warnings and the empty events that have no rows."""
    padding, warnings = finish(source, tracks.binning, tracks.tally)
    store = ArrayStore(MEMORY // 10)
    blocks = (*tracks.blocks, *(Block.of_added(store, chunk, tracks.binning) for chunk in padding))
    added = Tally(events_added=int(padding.counts.sum()))
    return Tracks(
        binning=tracks.binning,
        tally=tracks.tally + added,
        warnings=warnings,
        blocks=blocks,
        why_no_moments=why_no_moments(source, tracks.tally),
    )


def _file_size(name: str) -> int:
    """Return the weight of a file in the progress report: its bytes, or 1 if it is not on a local disk."""
    return max(1, os.path.getsize(name)) if os.path.exists(name) and not is_remote(name) else 1


@dataclass
class _Part:
    """A part of the source, usually one file, while it is read.

    Its results count only if all of it is readable.
    """

    source: Source
    damage: str | None
    results: list[tuple[int, list[Block], Tally]] = field(default_factory=list)

    def fail(self, error: UnreadableError) -> None:
        """Record that the part is damaged, or raise the error if the part cannot be skipped."""
        if len(self.source.files) > 1:
            raise error
        self.damage = self.damage or refuse_or_skip(self.source, error)


class _Reader:
    """One pass over the parts of a source, for several binnings."""

    def __init__(
        self, binnings: Sequence[Binning], chunk_size: int, memory: int, progress: Progress | None
    ) -> None:
        if chunk_size < 1:
            raise InputError(f"chunk_size must be positive, not {chunk_size}")
        self.binnings = binnings
        self.chunk_size = chunk_size
        self.progress = progress
        self.memory = memory
        self.stores = [ArrayStore(memory // len(binnings)) for _ in binnings]
        self.blocks: list[list[Block]] = [[] for _ in binnings]
        self.tallies = [Tally() for _ in binnings]
        self.failures: dict[int, InputError] = {}
        self.binners: dict[int, Binner] = {}
        self.open_containers: set[Container] = set()
        self.done = 0.0
        self.total = 0
        for number, binning in enumerate(binnings):
            try:
                self.binners[number] = Binner(binning)
            except InputError as error:
                self.failures[number] = error

    def run(self, parts: list[Source]) -> list[Tracks | InputError]:
        self.total = sum(_file_size(name) for part in parts for name in part.files or [""])
        steps = (step for part in parts if self.binners for step in self._steps_of_part(part))
        threads = min(cores(), max(2, self.memory // _BYTES_FOR_A_THREAD))
        try:
            with closing(ordered_map(operator.call, steps, threads=threads, ahead=threads + 2)) as actions:
                for action in actions:
                    action()
        finally:
            for container in self.open_containers:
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
        """Record the error of a binning, and stop reading for it."""
        self.failures.setdefault(number, error)
        self.binners.pop(number, None)
        self.blocks[number].clear()

    def _steps_of_part(self, source: Source) -> Iterator[Step]:
        assert source.plan is not None
        part = _Part(source, source.plan.damage)
        places = [place for unit in source.plan.units for place in unit.places]
        share = sum(map(_file_size, source.files or [""])) / max(1, len(places))
        containers: dict[str, Container] = {}
        try:
            for unit in source.plan.units:
                yield from self._steps_of_unit(part, unit, containers, share)
        except UnreadableError as error:
            part.fail(error)
        yield _action_step(self._commit, part, containers)

    def _close(self, containers: dict[str, Container]) -> None:
        for container in containers.values():
            container.close()
            self.open_containers.discard(container)

    def _steps_of_unit(
        self, part: _Part, unit: Unit, containers: dict[str, Container], share: float
    ) -> Iterator[Step]:
        """Yield a step for each batch of a unit, and a last one that closes the unit.

        `containers` holds the open files of the part, and `share` is the weight of one table in the progress
        report.
        """
        source = part.source

        def opened(name: str) -> Container:
            if name not in containers:
                containers[name] = Container(source, name)
                self.open_containers.add(containers[name])
            return containers[name]

        assemblers = {
            number: Assembler(
                source, unit, binning=binner.binning, store=self.stores[number], chunk_size=self.chunk_size
            )
            for number, binner in self.binners.items()
        }
        with ExitStack() as stack:
            tables = _event_tables(source, unit, stack, opened)
            events = EventTable(source, tables) if tables else None

            def tracks_in(container: Container, folder: str) -> Table:
                table = container.tracks(folder)
                # Row numbers of events start again with each input if the file was merged with hadd.
                if events and events.numbered and len(tables) == 1 and not source.event_scope:
                    return kept_apart(source, table, events)
                return table

            def all_tracks() -> Iterator[Table]:
                for name, folder in unit.places:
                    with closing(Container(source, name)) as container:
                        yield tracks_in(container, folder)

            count_rows = cache(lambda condition: count_by_event(source, all_tracks(), condition))
            for name, folder in unit.places:
                if earlier := {other: containers.pop(other) for other in list(containers) if other != name}:
                    yield _action_step(self._close, earlier)
                table = tracks_in(opened(name), folder)
                decoder = Decoder(source, table, events=events, binners=self.binners, count_rows=count_rows)
                for number, error in decoder.failures.items():
                    self._drop(number, error)
                if decoder.binners:
                    for load, fraction in table.batches(decoder.columns, self.chunk_size):
                        if part.damage or not self.binners:
                            return
                        collect = partial(self._collect, part, assemblers, self.done + share * fraction)
                        yield partial(_decode, decoder, load, collect)
                self.done += share
        yield _action_step(self._close_unit, part, assemblers, decoder)

    def _collect(
        self,
        part: _Part,
        assemblers: dict[int, Assembler],
        done: float,
        results: dict[int, Decoded | InputError] | UnreadableError,
    ) -> None:
        """Hand one decoded batch to the assembler of each binning, and report the progress `done`."""
        if isinstance(results, UnreadableError):
            part.fail(results)
            return

        siblings = Siblings()

        def kept_tracks(number: int) -> int:
            return 0 if isinstance(decoded := results[number], InputError) else len(decoded.batch.code)

        def store(number: int) -> InputError | None:
            if isinstance(decoded := results[number], InputError):
                return decoded
            try:
                if number in self.binners and not part.damage:
                    assemblers[number].add(decoded, siblings)
            except InputError as error:
                return error
            return None

        # The binning with the most tracks is stored first, since the others may be subsets of it. The rest
        # are stored in parallel, because one thread could not keep up with the threads that decode.
        numbers = sorted(results, key=kept_tracks, reverse=True)
        failures = [*map(store, numbers[:1]), *in_threads(store, numbers[1:])]
        for number, failure in zip(numbers, failures, strict=True):
            if failure:
                self._drop(number, failure)
        self._report(done)

    def _close_unit(self, part: _Part, assemblers: dict[int, Assembler], decoder: Decoder) -> None:
        if part.damage:
            return
        for number, binner in list(self.binners.items()):
            try:
                empty_events = decoder.without_tracks(number, binner)
                blocks, tally = assemblers.pop(number).close(empty_events)
                part.results.append((number, blocks, tally))
            except InputError as error:
                self._drop(number, error)

    def _commit(self, part: _Part, containers: dict[str, Container]) -> None:
        """Close the files of a part, and add its results to the totals unless it is damaged."""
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


def _event_tables(
    source: Source, unit: Unit, stack: ExitStack, opened: Callable[[str], Container]
) -> list[Table]:
    """Open the tables with one row per event of a unit.

    A unit with one table of tracks shares its file through `opened`. Any other file is closed by `stack`.
    """

    def open_on_stack(name: str) -> Container:
        return stack.enter_context(closing(Container(source, name)))

    if unit.event_files:
        return [open_on_stack(name).as_event_file() for name in unit.event_files]
    tables = []
    if source.has_event_table:
        for name, folder in unit.places:
            container = open_on_stack(name) if len(unit.places) > 1 else opened(name)
            if table := container.events(folder):
                tables.append(table)
    return tables


def _decode(decoder: Decoder, load: Callable[[], Batch], collect: Callable[..., None]) -> Action:
    """Load and bin a batch, and return the action that collects the result or the damage."""
    try:
        return partial(collect, decoder.decode(load()))
    except UnreadableError as error:
        return partial(collect, error)


def _action_step(action: Callable[..., None], *arguments: object) -> Step:
    """Return a step that does no parallel work. Its action runs after those of all earlier steps."""
    return lambda: partial(action, *arguments)
