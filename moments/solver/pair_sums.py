"""The sums of pair correlations: products of the weights in all pairs of bins, for distinct tracks.

They are the `Sums` of order 2 whose variables are the bins. A track fills only one bin of each species, so
they have a loop of their own, which skips the empty bins.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from idfit.moments.request import check_stored
from idfit.moments.solver import kernels
from idfit.moments.solver.sums import Summation, Sums, count_events
from idfit.moments.weights.track_factors import ChunkLike
from idfit.utilities import accumulate, kernel


@dataclass(frozen=True)
class _Products:
    """Sums over the events of each group, which is a class and a subsample.

    Below, n_v is the sum of the dual weights u_v over the tracks of an event.

    Attributes
    ----------
    first
        n_v, (groups, variables).
    second, self_pairs
        n_r n_v, and Σ u_r u_v over the tracks, (groups, followed variables r, variables).
    tallies
        The number of events, Σw and Σw² of the event weights w: (classes, subsamples, 3).
    """

    first: np.ndarray
    second: np.ndarray
    self_pairs: np.ndarray
    tallies: np.ndarray

    def __add__(self, other: _Products) -> _Products:
        return _Products(
            first=self.first + other.first,
            second=self.second + other.second,
            self_pairs=self.self_pairs + other.self_pairs,
            tallies=self.tallies + other.tallies,
        )


@dataclass(frozen=True)
class PairSummation(Summation):
    """The pass for pair correlations. Call it on chunks to get the `Sums` of a request with bins."""

    title: ClassVar[str] = "Summing pairs"

    def __call__(self, chunks: Iterable[ChunkLike]) -> Sums:
        request = self.request
        groups = request.classes * request.subsamples
        rows = len(request.followed_variables)
        check_stored(subsamples=groups, pairs_of_bins=2 * rows * request.variables)

        def empty() -> _Products:
            second, self_pairs = np.zeros((2, groups, rows, request.variables))
            tallies = np.zeros((request.classes, request.subsamples, 3))
            return _Products(np.zeros((groups, request.variables)), second, self_pairs, tallies)

        return self._as_series(accumulate(chunks, empty, self._add_products))

    def _add_products(self, chunk: ChunkLike, products: _Products) -> None:
        request = self.request
        weights = self.factors.event_weights(chunk)
        assert self.duals is not None and self.owners is not None
        (counted,) = self.factors.by_part(chunk, request)
        groups = chunk.event_class.astype(np.int64) * request.subsamples + chunk.subsample
        count_events(groups, weights, products.tallies)
        row_of = np.full(request.variables, -1)
        row_of[list(request.followed_variables)] = range(len(request.followed_variables))
        _sum_pairs(
            offsets=chunk.offsets,
            code=chunk.code,
            slots=counted.slots,
            factors=counted.factors,
            weightings=self.factors.indices(request),
            order=kernels.by_group(groups),
            groups=groups,
            event_weights=np.ones(len(groups)) if weights is None else weights,
            event_set=self.sets[chunk.event_class],
            event_owner=self.owners[chunk.event_class],
            table=self.table,
            duals=np.ascontiguousarray(self.duals[0]),
            features=kernels.fixed_length(self.duals.shape[-1]),
            row_of=row_of,
            first=products.first,
            second=products.second,
            self_pairs=products.self_pairs,
        )

    def _as_series(self, products: _Products) -> Sums:
        """Convert the products to the `Sums` of the series 1 + L + L²/2.

        To second order, L = Σ log(1 + t·u) = t·n − Σ (t·u)²/2, with the sums over the tracks of an event.
        """
        request = self.request
        basis = self.request.basis
        followed = list(request.followed_variables)
        terms = basis.up[basis.of_degree(1)][followed]
        parts = np.zeros((len(products.first), 2, len(basis)))
        parts[:, 0, 0] = products.tallies[..., 1].ravel()
        parts[:, 0, basis.of_degree(1)] = products.first
        known = terms >= 0
        parts[:, 0, terms[known]] = -products.self_pairs[:, known] / basis.factorials[terms[known]]
        parts[:, 1, terms[known]] = products.second[:, known] / basis.factorials[terms[known]]
        if not self.by_power:
            parts = parts.sum(axis=1, keepdims=True)
        zeros = np.zeros((1, request.classes, request.variables))
        return Sums(
            request=request,
            parts=parts.reshape(1, request.classes, request.subsamples, *parts.shape[1:]),
            tallies=products.tallies,
            shift=zeros,
            squares=zeros.copy(),
            with_reference=np.zeros((request.classes, request.subsamples, 2, 0)),
            w_sample=np.zeros((0, len(request.species))),
        )


@kernel(error_model="numpy", fastmath={"reassoc", "contract"})
def _sum_pairs(
    offsets: np.ndarray,
    code: np.ndarray,
    slots: np.ndarray,
    factors: np.ndarray,
    weightings: np.ndarray,
    order: np.ndarray,
    groups: np.ndarray,
    event_weights: np.ndarray,
    event_set: np.ndarray,
    event_owner: np.ndarray,
    table: np.ndarray,
    duals: np.ndarray,
    features: tuple[int, ...],
    row_of: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    self_pairs: np.ndarray,
) -> None:
    """Add the events, in this `order`, to the arrays of `_Products`.

    `slots` and `factors` are (weightings, tracks), and `duals` is (owners, slots, cells, species, features).
    `row_of` has the row of each followed variable, and −1 for the others.
    """
    species = len(weightings)
    variables = first.shape[1]
    bins = np.uint32(table.shape[1] // duals.shape[2])
    event_sums = np.zeros(variables)
    weights = np.zeros(species)
    places = np.zeros(species, np.int64)
    for event in order:
        group = groups[event]
        event_weight = event_weights[event]
        has_counted_tracks = False
        rows = table[event_set[event]]
        matrices = duals[event_owner[event]]
        for track in range(np.uint64(offsets[event]), np.uint64(offsets[event + 1])):
            row = np.uint32(code[track])
            counted = 0
            for a in range(species):
                factor = factors[weightings[a], track]
                if factor != 0:
                    slot = slots[weightings[a], track]
                    weight = 0.0
                    for p in range(len(features)):
                        weight += matrices[slot, row // bins, a, p] * rows[row, p]
                    weights[counted] = factor * weight
                    places[counted] = np.int64(slot) * species + a
                    counted += 1
            for i in range(counted):
                event_sums[places[i]] += weights[i]
                has_counted_tracks = True
                followed = row_of[places[i]]
                if followed >= 0:
                    for j in range(counted):
                        self_pairs[group, followed, places[j]] += event_weight * weights[i] * weights[j]
        if not has_counted_tracks:
            continue
        for v in range(np.uint64(variables)):
            if event_sums[v] != 0:
                scaled = event_weight * event_sums[v]
                first[group, v] += scaled
                if row_of[v] >= 0:
                    products = second[group, row_of[v]]
                    for other in range(np.uint64(variables)):
                        products[other] += scaled * event_sums[other]
        event_sums[:] = 0.0
