"""A sample divided by file into shares, which are read apart and give the result of the whole."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from functools import reduce
from itertools import chain
from typing import Any, TypeVar

from idfit.events.binning import Binning
from idfit.events.reading.completion import finish
from idfit.events.reading.reader import read_part
from idfit.events.source import Source
from idfit.events.store import Tracks
from idfit.events.tally import Tally
from idfit.pipeline.samples import Chunks, Pass, merge

Item = TypeVar("Item")


def share_of(items: Sequence[Item], number: int, shares: int) -> Sequence[Item]:
    """The items of share `number`, counted from 0."""
    return items[number * len(items) // shares : (number + 1) * len(items) // shares]


def read_share(parts: Sequence[Source], binning: Binning, memory: int) -> list[Tracks]:
    return [read_part(part, binning, memory=memory // len(parts)) for part in parts]


def tally_of(share: Sequence[Tracks]) -> Tally:
    return reduce(operator.add, (tracks.tally for tracks in share), Tally())


def run_on(share: Sequence[Tracks], job: Pass) -> Any:
    """None for a share without events, so that no pass need expect one."""
    return job(Chunks(lambda: chain.from_iterable(share))) if tally_of(share).events else None


class SplitSample:
    """What only the whole sample can tell: its checks, and the empty events that no file holds."""

    def __init__(self, source: Source, binning: Binning, tally: Tally) -> None:
        self._padding, self.warnings = finish(source, binning, tally)
        self.tally = tally + Tally(events_added=int(self._padding.counts.sum()))

    def completed(self, job: Pass, outcome: Any) -> Any:
        return merge(outcome, job(self._padding)) if self._padding else outcome
