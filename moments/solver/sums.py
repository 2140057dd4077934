"""One pass over the events: per class and subsample, the sums that the moments are solved from.

Every method sums exp(L(t) − shift·t) over events, as a series in t. In the pooled method L = t·W,
which gives the moments of W about the shift. In the others L = Σ_tracks log(1 + t·u): expanding the
exponential is the inclusion–exclusion that leaves sums over distinct tracks. The shift lies near the
mean, so that no digits are lost at large multiplicity.
"""

from __future__ import annotations

import copy
import math
import operator
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cache, partial, reduce
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from idfit.moments import series
from idfit.moments.request import Request
from idfit.moments.series import Basis
from idfit.moments.solver import kernels
from idfit.moments.solver.exponentials import sum_exponentials
from idfit.moments.solver.intrinsics import width_of
from idfit.moments.solver.lanes import accumulate, by_class
from idfit.moments.weights.track_factors import ChunkLike, TrackFactors
from idfit.utilities import cores

_SLICE_NUMBERS = 1 << 20
_SAMPLE_EVENTS = 50_000
# With so many classes for each thread, their shares of the work are about equal.
_CLASSES_FOR_A_THREAD = 8


@dataclass(frozen=True)
class Sums:
    """The outcome of a pass. Sums over different events merge with `+`."""

    request: Request
    series: np.ndarray
    """(levels, classes, subsamples, terms); term 0 counts the events."""
    shift: np.ndarray
    """(levels, classes, variables); NaN for a class that has had no event."""
    by_cell: np.ndarray
    """Summed identities, (classes, subsamples, rings × windows or 1, cells, species); may have no cells."""
    w_sample: np.ndarray
    """W of the first events, (events, species), for plots."""
    higher: np.ndarray | None = None
    """Like `series`, for the second and each higher power of the exponential (first axis)."""

    @property
    def powers(self) -> list[np.ndarray]:
        """`series`, and then those of `higher`."""
        return [self.series, *([] if self.higher is None else self.higher)]

    def __add__(self, other: Sums) -> Sums:
        return copy.deepcopy(self, {id(self.request): self.request}).__iadd__(other)

    def __iadd__(self, other: Sums) -> Sums:
        basis = self.request.basis
        np.copyto(self.shift, other.shift, where=np.isnan(self.shift))
        np.add(self.by_cell, other.by_cell, out=self.by_cell)
        for place in np.ndindex(self.shift.shape[:2]):
            step = np.zeros((len(basis), 1))
            step[basis.of_degree(1), 0] = np.nan_to_num(other.shift[place] - self.shift[place])
            moved = series.exp(basis, step).repeat(self.request.subsamples, axis=1)
            for power, (ours, theirs) in enumerate(zip(self.powers, other.powers, strict=True), 1):
                factor = moved * float(power) ** basis.degrees[:, None]
                ours[place] += series.multiply(basis, theirs[place].T, factor).T
        return replace(self, w_sample=np.concatenate([self.w_sample, other.w_sample])[:_SAMPLE_EVENTS])


class Rider(Protocol):
    """Another pass that needs the identities summed by event, and has them from a pooled `Summation`.

    Its `table` has the identities and then any further columns that it wants summed.
    """

    @property
    def table(self) -> np.ndarray: ...
    def empty(self) -> Any: ...
    def add_summed(self, chunk: Any, summed: kernels.EventSums, total: Any) -> None: ...


@dataclass
class _Totals:
    """What one thread adds to: sums, and the outcome of a rider if there is one."""

    sums: Sums
    riding: Any

    def __iadd__(self, other: _Totals) -> _Totals:
        if other.sums is not self.sums:
            self.sums += other.sums
        self.riding = self.riding and self.riding + other.riding
        return self


class _Program(NamedTuple):
    """Index tables that steer the kernels; see their docstrings."""

    means: np.ndarray
    window_starts: np.ndarray
    parents: np.ndarray
    factors: np.ndarray
    starts: np.ndarray
    steps: np.ndarray
    scales: np.ndarray


@cache
def _program(basis: Basis, species: int, distinct: bool) -> _Program:
    windows = basis.variables // species
    in_window = basis.exponents.reshape(len(basis), windows, species).sum(axis=2)
    highest = basis.order if distinct else 1
    per_window = [
        np.flatnonzero((in_window[:, w] == basis.degrees) & (basis.degrees > 0) & (basis.degrees <= highest))
        for w in range(windows)
    ]
    inputs = np.concatenate(per_window)
    place = np.full(len(basis), -1)
    place[inputs] = np.arange(len(inputs))
    means = place[basis.of_degree(1)]

    # For f = exp(L) and any variable v of α: α_v f_α = Σ_β β_v L_β f_(α−β). The rarest v needs the fewest β.
    pivot = np.argmin(np.where(basis.exponents > 0, basis.exponents, basis.order + 1), axis=1)
    a, b, c = basis.products[place[basis.products[:, 0]] >= 0].T
    used = basis.exponents[a, pivot[c]] > 0
    a, b, c = a[used], b[used], c[used]
    # The coefficient of u^β t^β in log(1 + t·u).
    logarithm = np.array([0, *(-((-1) ** n) * float(math.factorial(n - 1)) for n in range(1, highest + 1))])
    scales = logarithm[basis.degrees[a]] / basis.factorials[a]
    scales *= basis.exponents[a, pivot[c]] / basis.exponents[c, pivot[c]]
    return _Program(
        means,
        np.cumsum([0, *map(len, per_window)]),
        np.maximum(place[basis.parents[inputs]], 0).astype(np.uint32),
        means[basis.factors[inputs]].astype(np.uint32),
        np.searchsorted(c, np.arange(len(basis) + 1)),
        np.column_stack([place[a], len(inputs) + b]).astype(np.uint32),
        scales,
    )


@dataclass(frozen=True)
class Summation:
    """Everything that a pass needs, as plain arrays. Call it on chunks to get their `Sums`."""

    title: ClassVar[str] = "Summing identities"

    request: Request
    table: np.ndarray
    """The identities and then any further features, (sets of templates, cells × bins, features)."""
    cells: int
    sets: np.ndarray
    """The set of templates of each class."""
    by_cell: bool = False
    duals: np.ndarray | None = None
    """For sums over distinct tracks, features to dual weights: (levels, owners, windows, cells or 1,
    species, features)."""
    owners: np.ndarray | None = None
    """Where each class has its `duals`, unless each has its own."""
    factors: TrackFactors = field(default_factory=TrackFactors)
    higher: bool = False
    """Whether the powers of the exponential are summed too, up to the order. The k-statistics need them."""
    whole_cells: bool = False
    """Whether all tracks of a cell have one label, so that the sums by cell need not tell labels apart."""

    def _empty(self) -> Sums:
        r, k = self.request, len(self.request.species)
        labels = 1 if self.whole_cells else r.levels * r.window_count
        shape = (r.levels, r.classes, r.subsamples, len(r.basis))
        return Sums(
            r,
            np.zeros(shape),
            np.full((r.levels, r.classes, len(r.names)), np.nan),
            kernels.aligned_zeros((r.classes, r.subsamples, labels, self.cells * self.by_cell, k)),
            np.zeros((0, k)),
            np.zeros((r.order - 1, *shape)) if self.higher else None,
        )

    def __call__(self, chunks: Iterable[ChunkLike]) -> Sums:
        return self.with_rider(chunks, None)[0]

    def with_rider(self, chunks: Iterable[ChunkLike], rider: Rider | None) -> tuple[Sums, Any]:
        """The sums and the outcome of a rider, from one look-up for each track."""
        samples: list[np.ndarray] = []

        def sampled() -> Iterable[ChunkLike]:
            for chunk in chunks:
                if not samples:
                    samples.append(self._w_sample(chunk))
                yield chunk

        def empty(shared: Sums | None = None) -> _Totals:
            return _Totals(shared or self._empty(), rider and rider.empty())

        table = rider.table if rider else self.table
        if table.dtype != self.table.dtype:
            table = np.concatenate([self.table, table[..., self.table.shape[2] :]], axis=2)
        add = partial(self._add_identities, table, rider)
        threads = min(cores(), self.request.classes // _CLASSES_FOR_A_THREAD)
        if self.duals is not None:
            total = accumulate(
                sampled(), empty, partial(self._add_duals, np.ascontiguousarray(self.duals.mT))
            )
        elif self.by_cell and threads > 1:
            totals = list(map(empty, [self._empty()] * threads))
            by_class(sampled(), [partial(add, total=each) for each in totals])
            total = reduce(operator.iadd, totals)
        else:
            total = accumulate(sampled(), empty, lambda chunk, each: add(chunk, None, each))
        return replace(total.sums, w_sample=samples[0]) if samples else total.sums, total.riding

    def _w_sample(self, chunk: ChunkLike) -> np.ndarray:
        sets, r = self.sets[chunk.event_class[:_SAMPLE_EVENTS]], self.request
        events, sums = kernels.by_group(sets), np.empty((len(sets), len(r.species)))
        summed = kernels.sum_identities(chunk, chunk.label, events, sets[events], self.table, r)
        sums[events] = summed.identities.sum(axis=1)
        return sums

    def _slices(self, chunk: ChunkLike, width: int) -> Iterable[tuple[int, np.ndarray, np.ndarray]]:
        """The start, classes and groups of as many events at a time as keep `width` numbers each small."""
        step = max(1024, _SLICE_NUMBERS // (width * self.request.levels))
        for start in range(0, len(chunk.subsample), step):
            classes = chunk.event_class[start : start + step].astype(np.int64)
            yield start, classes, classes * self.request.subsamples + chunk.subsample[start : start + step]

    def _add_identities(
        self, table: np.ndarray, rider: Rider | None, chunk: ChunkLike, own: np.ndarray | None, total: _Totals
    ) -> None:
        """Add the events that `own` marks, or all."""
        r, sums = self.request, total.sums
        program = _program(r.basis, len(r.species), False)
        by_cell = sums.by_cell.reshape(r.classes * r.subsamples, *sums.by_cell.shape[2:])
        for start, classes, groups in self._slices(chunk, len(program.parents)):
            chosen = np.arange(len(classes)) if own is None else np.flatnonzero(own[start:][: len(classes)])
            chosen = chosen[kernels.by_group((groups if by_cell.size else self.sets[classes])[chosen])]
            events, sets, groups = start + chosen, self.sets[classes[chosen]], groups[chosen]
            cells = (groups, by_cell) if by_cell.size else None
            summed = kernels.sum_identities(chunk, chunk.label, events, sets, table, r, cells)
            if rider and len(events):
                rider.add_summed(chunk, summed, total.riding)
            nested = summed.identities.reshape(len(events), r.levels, len(r.names))
            order = np.arange(len(events)) if cells else kernels.by_group(groups)
            for level in range(r.levels):
                if level:
                    nested[:, level] += nested[:, level - 1]
                _add_events(program, nested[:, level], order, groups, sums, level)

    def _add_duals(self, transposed: np.ndarray, chunk: ChunkLike, total: _Totals) -> None:
        r, table, sums = self.request, np.ascontiguousarray(self.table), total.sums
        program = _program(r.basis, len(r.species), True)
        tracks = (chunk.code, *self.factors.of(chunk, r), self.factors.indices(r))
        monomials = (program.window_starts, program.parents, program.factors)
        for start, classes, groups in self._slices(chunk, len(program.parents)):
            offsets = chunk.offsets[start : start + len(classes) + 1]
            events = (self.sets[classes], classes if self.owners is None else self.owners[classes])
            for level, duals in enumerate(transposed):
                inputs = np.zeros((len(classes), len(program.parents)))
                weights = (table, width_of(table), level, duals, width_of(duals))
                kernels.sum_dual_powers(offsets, *tracks, *events, *weights, *monomials, inputs)
                _add_events(program, inputs, kernels.by_group(groups), groups, sums, level)


class WithRider(NamedTuple):
    """The pass that gives the outcomes of both."""

    summation: Summation
    rider: Rider
    title: str = Summation.title

    def __call__(self, chunks: Iterable[ChunkLike]) -> tuple[Sums, Any]:
        return self.summation.with_rider(chunks, self.rider)


def _add_events(
    program: _Program, inputs: np.ndarray, order: np.ndarray, groups: np.ndarray, sums: Sums, level: int
) -> None:
    """Add the events in `order`, which is by group."""
    shift = sums.shift[level]
    if (unset := np.flatnonzero(np.isnan(shift[:, 0]))).size:
        bounds = np.searchsorted(groups[order], (unset[:, None] + [0, 1]) * sums.request.subsamples)
        for first_seen, (start, stop) in zip(unset, bounds, strict=True):
            if start < stop:
                shift[first_seen] = inputs[order[start:stop, None], program.means].mean(axis=0)
    shifts = np.zeros((len(shift), inputs.shape[1]))
    shifts[:, program.means] = shift
    for power, out in enumerate(sums.powers, 1):
        steps = (program.starts, program.steps, power * program.scales)
        sum_exponentials(inputs, order, groups, shifts, *steps, out[level].reshape(-1, out.shape[-1]))
