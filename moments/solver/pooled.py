"""The pooled method: the moments of W are unfolded with the response, averaged over the cells."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from idfit.moments.corrections.efficiency import efficiency_sources, uniform
from idfit.moments.multiplicities import Moments
from idfit.moments.request import Request
from idfit.moments.series import Basis, full_basis
from idfit.moments.settings import Setup
from idfit.moments.solver import linear_system
from idfit.moments.solver.classes import Selections, vary
from idfit.moments.solver.cumulants import Place, solved_moments
from idfit.moments.solver.sums import Sums
from idfit.moments.weights.identities import first_order
from idfit.moments.weights.shares import measured
from idfit.moments.weights.variation import weights_in
from idfit.templates.response import response


def _needed_terms(basis: Basis) -> tuple[np.ndarray, np.ndarray]:
    """The terms of the response that are computed cell by cell, and the matrix that makes all from them.

    The identities add up to 1, so a term is the sum of those that have one more power of any of them.
    """
    needed = (basis.degrees <= 1) | (basis.degrees == basis.order)
    to_all = np.eye(len(basis))[needed]
    for term in np.flatnonzero(~needed)[::-1]:
        to_all[:, term] = to_all[:, basis.up[term]].sum(axis=1)
    return np.flatnonzero(needed), to_all


class _Pool:
    """Averages over the cells of some selections, by the shares of each species."""

    def __init__(self, selections: Selections) -> None:
        self._selections, shares = selections, selections.shares
        self._measured = measured(
            *(each.sum(axis=1, keepdims=True) for each in (shares.nominal, shares.variance))
        )

    def usable(self, yields: np.ndarray) -> np.ndarray:
        if self._measured.all():
            return yields
        return np.where(self._measured, yields, self._selections.shares.fallback)

    def __call__(self, yields: np.ndarray, by_cell: np.ndarray) -> np.ndarray:
        selections = self._selections
        return selections.unflattened(selections.averaged(self.usable(yields), by_cell))[:, :, :, 0]


class PooledSolver:
    """Solves classes, each of which is its own owner. The `parts` are all windows at once, or one by one."""

    def __init__(self, request: Request, setup: Setup, parts: Sequence[Selections]) -> None:
        self.request, self.setup, self.parts, self.selections = request, setup, parts, parts[0]
        self._pools = {part: _Pool(part) for part in parts}
        nominal = self.selections.chosen.w_matrices.swapaxes(1, 2)
        pooled = [pool(part.shares.nominal, nominal[part.cells]) for part, pool in self._pools.items()]
        self.w_matrices = np.concatenate(pooled, axis=2).swapaxes(-1, -2)
        """The nominal E[w_p | j], (levels, owners, windows, p, j)."""

    def _joined(self, by_part: Sequence[np.ndarray]) -> np.ndarray:
        """From (selections, cells of the part, …) to (levels, owners, windows, all cells, …)."""
        shape = (*self.w_matrices.shape[:3], len(self.selections.chosen.yields), *by_part[0].shape[2:])
        joined = np.zeros(shape, by_part[0].dtype)
        for part, windows, values in zip(self.parts, np.split(joined, len(by_part), 2), by_part, strict=True):
            windows[:, :, :, part.cells] = part.unflattened(values)[:, :, :, 0]
        return joined

    def _responses(self) -> np.ndarray:
        """The pooled response in every column, (levels, owners, columns, windows, j, terms)."""
        basis = full_basis(len(self.request.species), self.request.order)
        identities, (terms, to_all) = self.selections.chosen.identities(), _needed_terms(basis)

        def respond(cells: slice, bins: np.ndarray | None, spectra: np.ndarray) -> np.ndarray:
            return response(weights_in(identities, cells, bins), spectra, basis.parents, basis.factors, terms)

        return vary(self._pools, respond, first_order) @ to_all

    def solve(self, sums: Sums) -> dict[Place, Moments]:
        """The moments of each (level, class) that has events."""
        request, setup, selections = self.request, self.setup, self.selections
        tables = np.stack([table[selections.members] for table in selections.efficiencies], axis=1)
        occupied = self._joined([part.occupied for part in self.parts])
        efficiency = [uniform(request, tables, each) for each in occupied]
        produced = (
            self._joined([self._pools[part].usable(part.shares.nominal) for part in self.parts]) / tables
        )
        changes = efficiency_sources(request, setup.efficiencies, selections.members, produced, {})
        responses, results = self._responses(), {}
        for level, member in np.ndindex(selections.shape[:2]):
            place = (level, int(selections.members[member]))
            if sums.series[place][:, 0].any():
                for matrix in self.w_matrices[level, member]:
                    linear_system.check_separation(matrix, request.species, request.order)
                results[place] = solved_moments(
                    sums,
                    place,
                    selections.columns,
                    setup,
                    partial(linear_system.unfold, response=responses[level, member], order=request.order),
                    efficiency[level][member],
                    {name: change[level, member] for name, change in changes.items()},
                )
        return results
