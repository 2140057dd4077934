"""The layout of the replicas in which every result is evaluated."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from idfit.moments.errors import MomentError

STEP = 0.05
"""Independent sources are moved by this many standard deviations, to stay as linear as the jackknife."""
_OF_DATA_SET = " [data set "


@dataclass(frozen=True)
class ReplicaLayout:
    """The meaning of the columns in which a result is evaluated.

    Column 0 is nominal. Three blocks of one column per subsample follow: events and fit varied
    together, the events alone, the fit alone. Last comes one column per independent source.
    """

    subsamples: int
    sources: tuple[str, ...] = ()
    alone: bool = False
    """Whether a replica is one subsample alone (the paper's recipe), not all but one."""
    seed: int = 0
    origin: frozenset[int] = field(default=frozenset(), repr=False)
    """Digests of the files or arrays that the events come from. Results that share none are independent."""
    joined: tuple[ReplicaLayout, ...] = ()
    """For a combination of independent results, the layout of each data set. Their subsamples follow each
    other within every block, and each source says which data set it belongs to."""

    def __len__(self) -> int:
        return 1 + 3 * self.subsamples + len(self.sources)

    def block(self, number: int) -> slice:
        """Return the columns of one block.

        Block 0 varies the events and the fit together, 1 only the events, 2 only the fit, and 3 the sources.
        """
        start = 1 + number * self.subsamples
        return slice(start, start + self.subsamples if number < 3 else None)

    def vary(self, per_subsample: np.ndarray) -> np.ndarray:
        """Turn sums per subsample (first axis) into their total (row 0) and the sum of each replica.

        A jackknife replica is the total without one subsample. With `alone`, it is that subsample itself.
        """
        total = per_subsample.sum(axis=0, keepdims=True)
        return np.concatenate([total, per_subsample if self.alone else total - per_subsample])

    @property
    def event_rows(self) -> np.ndarray:
        """For each column, its row in the outcome of `vary`."""
        each = np.arange(1, self.subsamples + 1)
        return np.concatenate([[0], each, each, np.zeros(self.subsamples + len(self.sources), dtype=int)])

    def deviations(self, values: np.ndarray, number: int) -> np.ndarray:
        """Return the deviations in one block of `values` (last axis), whose squares add up to the variance.

        For n jackknife replicas x_i they are √((n − 1)/n) (x_i − x̄), and for subsamples `alone` (x_i −
        x̄)/√(n(n − 1)). For the independent sources they are the shifts from the nominal value, divided by
        `STEP`.
        """
        shifts = values[..., self.block(number)] - values[..., :1]
        n = self.subsamples
        if number == 3:
            return shifts / STEP
        variance_factor = 1 / (n * (n - 1)) if self.alone else (n - 1) / n
        return (shifts - shifts.mean(axis=-1, keepdims=True)) * math.sqrt(variance_factor)

    def widen(self, values: np.ndarray, wider: ReplicaLayout) -> np.ndarray:
        """Convert `values` (last axis) from this layout to a `wider` one, with more sources or data sets.

        In the columns of a source that this layout lacks, the values are nominal.
        """
        if wider is self or wider == self:
            return values
        if wider.joined:
            return self._widen_to_combination(values, wider)
        first_source = self.block(3).start
        column_of_source = {source: first_source + i for i, source in enumerate(self.sources)}
        return values[
            ..., [*range(first_source), *(column_of_source.get(source, 0) for source in wider.sources)]
        ]

    @property
    def data_sets(self) -> tuple[ReplicaLayout, ...]:
        """The layout of each independent data set, without sources."""
        return self.joined or (replace(self, sources=()),)

    def shares_events(self, other: ReplicaLayout) -> bool:
        """Whether two data sets may have events in common, which is assumed if an origin is unknown."""
        return not (self.origin and other.origin and self.origin.isdisjoint(other.origin))

    def sources_among(self, data_sets: Sequence[ReplicaLayout]) -> list[str]:
        """The names that our sources have in a combination of these data sets."""
        places = [_index_among(own, data_sets) for own in self.data_sets]
        if not self.joined:
            return [f"{source}{_OF_DATA_SET}{places[0]}]" for source in self.sources]
        split = (source[:-1].rpartition(_OF_DATA_SET) for source in self.sources)
        return [f"{name}{_OF_DATA_SET}{places[int(number)]}]" for name, _, number in split]

    def _widen_to_combination(self, values: np.ndarray, wider: ReplicaLayout) -> np.ndarray:
        """Convert `values` to the layout of a combination of independent data sets.

        They stay nominal in the subsamples of other data sets. In their own, the deviations are rescaled so
        that the jackknife over all subsamples gives the same variance.
        """
        widened = np.repeat(values[..., :1], len(wider), axis=-1)
        starts = np.cumsum([0, *(each.subsamples for each in wider.joined)])
        places = np.concatenate(
            [starts[_index_among(own, wider.joined)] + np.arange(own.subsamples) for own in self.data_sets]
        )
        scale = math.sqrt(wider.subsamples / (wider.subsamples - 1))
        for block in range(3):
            widened[..., wider.block(block).start + places] += scale * self.deviations(values, block)
        sources = [
            wider.block(3).start + wider.sources.index(name) for name in self.sources_among(wider.joined)
        ]
        widened[..., sources] = values[..., self.block(3)]
        return widened

    def to_arrays(self) -> dict[str, np.ndarray]:
        """The layout of one data set, as files store it."""
        return {
            "sources": np.array(self.sources, dtype=str),
            "layout": np.array([self.subsamples, self.alone, self.seed], dtype=np.int64),
            "origin": np.array(sorted(self.origin), dtype=np.uint64),
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> ReplicaLayout:
        subsamples, alone, seed = arrays["layout"].tolist()
        origin = frozenset(np.asarray(arrays.get("origin", [])).tolist())
        return cls(subsamples, tuple(arrays["sources"].tolist()), bool(alone), seed, origin)


def _index_among(data_set: ReplicaLayout, data_sets: Sequence[ReplicaLayout]) -> int:
    """Return the index of the first data set that shares events with `data_set`, or their number if none."""
    return next((i for i, other in enumerate(data_sets) if data_set.shares_events(other)), len(data_sets))


def common_columns(layouts: Sequence[ReplicaLayout]) -> ReplicaLayout:
    """The columns in which results with these layouts can be combined."""
    if all(layout is layouts[0] for layout in layouts):
        return layouts[0]
    distinct = dict.fromkeys(layouts)
    data_sets: list[ReplicaLayout] = []
    for data_set in (data_set for layout in distinct for data_set in layout.data_sets):
        place = _index_among(data_set, data_sets)
        if place == len(data_sets):
            data_sets.append(data_set)
            continue
        known = data_sets[place]
        if (data_set.subsamples, data_set.alone, data_set.seed) != (
            known.subsamples,
            known.alone,
            known.seed,
        ):
            raise MomentError(
                "results from the same events can be combined only if their subsamples, seed and error "
                "recipe are the same"
            )
        data_sets[place] = replace(known, origin=known.origin | data_set.origin)
    if len(data_sets) == 1:
        sources = dict.fromkeys(source for layout in distinct for source in layout.sources)
        return replace(data_sets[0], sources=tuple(sources))
    sources = dict.fromkeys(source for layout in distinct for source in layout.sources_among(data_sets))
    return ReplicaLayout(sum(each.subsamples for each in data_sets), tuple(sources), joined=tuple(data_sets))
