"""Shares of a sample: groups of its files that are read separately, and whose outcomes add up."""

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
    """Divide the items into `shares` consecutive groups, and return group `number`, counted from 0."""
    return items[number * len(items) // shares : (number + 1) * len(items) // shares]


def read_share(parts: Sequence[Source], binning: Binning, memory: int) -> list[Tracks]:
    return [read_part(part, binning, memory=memory // len(parts)) for part in parts]


def tally_of(share: Sequence[Tracks]) -> Tally:
    return reduce(operator.add, (tracks.tally for tracks in share), Tally())


def run_on(share: Sequence[Tracks], job: Pass) -> Any:
    """Run a pass on a share. A share without events gives None, so that no pass has to handle that case."""
    return job(Chunks(lambda: chain.from_iterable(share))) if tally_of(share).events else None


class SplitSample:
    """The base of samples that are read in shares.

    It does what needs the whole sample: it checks the total counts, and adds the events without tracks, which
    no file holds.
    """

    def __init__(self, source: Source, binning: Binning, tally: Tally) -> None:
        self._empty_events, self.warnings = finish(source, binning, tally)
        self.tally = tally + Tally(events_added=int(self._empty_events.counts.sum()))

    def completed(self, job: Pass, outcome: Any) -> Any:
        """Add the contribution of the events without tracks to the outcome of a pass."""
        return merge(outcome, job(self._empty_events)) if self._empty_events else outcome
