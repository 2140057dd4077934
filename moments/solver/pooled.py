"""The pooled method: the moments of W are unfolded with the response, averaged over the cells."""

from __future__ import annotations

from functools import partial

import numpy as np

from idfit.moments.corrections.efficiency import efficiency_sources, uniform
from idfit.moments.multiplicities import Moments
from idfit.moments.request import Request
from idfit.moments.series import Basis, full_basis
from idfit.moments.settings import Setup
from idfit.moments.solver import linear_system
from idfit.moments.solver.classes import Replica, Selections
from idfit.moments.solver.cumulants import solved_moments
from idfit.moments.solver.sums import Place, Sums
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


class PooledSolver:
    """Solves the classes of some selections by the pooled method, in which each class has its own response.

    Attributes
    ----------
    w_matrices
        The nominal E[w_p | j], (levels, owners, windows, p, j).
    """

    def __init__(self, request: Request, setup: Setup, selections: Selections) -> None:
        self.request = request
        self.setup = setup
        self.selections = selections
        shares = selections.shares
        totals, variances = (each.sum(axis=1, keepdims=True) for each in (shares.nominal, shares.variance))
        self._measured = measured(totals, variances)
        self.w_matrices = self._averaged(shares.nominal, selections.chosen.w_matrices.mT).mT

    def _with_fallback(self, yields: np.ndarray) -> np.ndarray:
        """Replace the yields (selections, cells, species) of a species that is too rare to be measured."""
        if self._measured.all():
            return yields
        return np.where(self._measured, yields, self.selections.shares.fallback)

    def _averaged(self, yields: np.ndarray, by_cell: np.ndarray) -> np.ndarray:
        """The mean of (cells, j, terms) over the tracks of j: (levels, owners, windows, j, terms)."""
        selections = self.selections
        return selections.unflattened(selections.averaged(self._with_fallback(yields), by_cell))[:, :, :, 0]

    def _pooled_response(self, replica: Replica) -> np.ndarray:
        """Average the response of a replica over the cells: (levels, owners, windows, j, terms + 1).

        The extra last term is the mean of 1/ε, where ε is the efficiency of the signal range.
        """
        inside = self.setup.inside(self.selections.chosen.templates, replica.templates.inside)
        by_cell = np.concatenate([replica.templates.response, 1 / inside[:, :, None]], axis=2)
        return self._averaged(replica.yields, by_cell)

    def _responses(self) -> tuple[np.ndarray, np.ndarray]:
        """In every column, the pooled response and the efficiency of the signal range.

        They are shaped (levels, owners, columns, windows, j, terms), and likewise without the terms.
        """
        basis = full_basis(len(self.request.species), self.request.order)
        identities = self.selections.chosen.identities()
        terms, to_all = _needed_terms(basis)

        def respond(cells: slice, bins: np.ndarray | None, spectra: np.ndarray) -> np.ndarray:
            weights = weights_in(identities, cells, bins)
            return response(weights, spectra, basis.parents, basis.factors, terms)

        (pooled,) = self.selections.vary([self._pooled_response], respond, first_order)
        all_terms = np.tensordot(pooled[..., :-1], to_all, axes=1)
        return all_terms, 1 / np.where(pooled[..., -1] > 0, pooled[..., -1], 1.0)

    def solve(self, sums: Sums) -> dict[Place, Moments]:
        """The moments of each (level, class) that has events."""
        request = self.request
        setup = self.setup
        selections = self.selections
        tables = np.stack([table[selections.members] for table in selections.efficiencies], axis=1)
        occupied = selections.unflattened(selections.occupied)[:, :, :, 0]
        efficiency = [uniform(request, tables, each) for each in occupied]
        produced = selections.of_species(self._with_fallback(selections.shares.nominal)) / tables
        changes = efficiency_sources(
            request=request,
            efficiencies=setup.efficiencies,
            classes=selections.members,
            produced=produced,
            by_bin={},
        )
        responses, inside = self._responses()
        results = {}
        # Subsamples that were fitted on their own differ too much for a step of first order.
        unfold = linear_system.unfold if selections.columns.alone else linear_system.unfold_replicas
        for level, member in np.ndindex(selections.shape[:2]):
            place = (level, int(selections.members[member]))
            if not sums.has_events(place[1]):
                continue
            for matrix in self.w_matrices[level, member]:
                linear_system.check_separation(matrix, request.species, request.order)
            range_efficiency = np.moveaxis(inside[level, member], 0, -1)
            results[place] = solved_moments(
                sums=sums,
                place=place,
                columns=selections.columns,
                setup=setup,
                identify=partial(unfold, response=responses[level, member], order=request.order),
                efficiency=efficiency[level][member][:, :, None] * range_efficiency,
                changes={name: change[level, member] for name, change in changes.items()},
            )
        return results
