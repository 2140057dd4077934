"""The robust and resolved methods: dual weights, whose sums over distinct tracks are factorial moments.

The weights stay nominal in every replica. What varies is their response, and that is undone to first order.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from functools import partial

import numpy as np

from idfit.moments.corrections.efficiency import efficiency_sources, extremes
from idfit.moments.multiplicities import Moments
from idfit.moments.request import Request
from idfit.moments.series import Basis
from idfit.moments.settings import Setup
from idfit.moments.solver import linear_system
from idfit.moments.solver.classes import Selections, vary
from idfit.moments.solver.cumulants import Place, solved_moments
from idfit.moments.solver.sums import Sums
from idfit.moments.weights import duals
from idfit.moments.weights.features import Features
from idfit.moments.weights.shares import FEW_TRACKS, measured
from idfit.moments.weights.variation import weights_in
from idfit.templates.response import expectations
from idfit.utilities import kernel


class DistinctSolver:
    """Makes the dual weights of `selections`, and solves their classes.

    Each species has its own weighting of the tracks. Its dual weight is made for the shares of the cells
    that all species have under that weighting.
    """

    def __init__(self, request: Request, setup: Setup, selections: Selections, features: Features) -> None:
        self.request, self.setup, self.selections, self.features = request, setup, selections, features
        chosen, shares = selections.chosen, selections.shares
        self._weightings = setup.factors.indices(request)
        self.poolings = [duals.pool_all(chosen)] * len(selections.occupied)
        if request.method == "resolved":
            masks, which = np.unique(selections.occupied, axis=0, return_inverse=True)
            different = [duals.pool_cells(chosen, mask, setup.along) for mask in masks]
            self.poolings = [different[i] for i in which.ravel()]
        each = zip(self.poolings, shares.nominal, shares.variance, strict=True)
        self._measured = np.array(
            [measured(duals.sum_groups(p.groups, y), duals.sum_groups(p.groups, v)) for p, y, v in each]
        )
        self._yields = self._usable(shares.nominal)
        matrices = selections.unflattened(selections.averaged(self._yields, chosen.w_matrices.swapaxes(1, 2)))
        self.w_matrices = self._of_species(matrices.swapaxes(-1, -2))
        """The nominal E[w_p | j], (levels, owners, windows, p, j)."""
        for matrix in self.w_matrices.reshape(-1, *self.w_matrices.shape[3:]):
            linear_system.check_separation(matrix, request.species, request.order)

        # An efficiency that is the same in all cells scales the result, and any other the weights.
        tables = np.stack([table[selections.classes] for table in selections.efficiencies], axis=1)
        self._occupied = np.asarray(selections.unflattened(selections.occupied).any(axis=(0, 1, 3)))
        self._by_cell = np.asarray(extremes(tables, self._occupied)[1].any(axis=(0, 1)))
        self._gains = np.where(self._by_cell, 1 / tables, 1.0)
        self.produced = self._of_species(selections.unflattened(self._yields)) * self._gains
        """The yields up to a constant efficiency, (levels, owners, windows, cells, species)."""
        self.noise_ratio = np.ones(len(request.species))
        """By how much at most being blind raises the mean square of each species' weight."""
        cells = len(chosen.yields) if request.method == "resolved" or self._by_cell.any() else 1
        self.duals = np.zeros((*selections.shape[:3], cells, *features.to_species.shape[:0:-1]))
        """(levels, owners, windows, cells or 1, species, features)"""
        self._fill_duals()

    def _usable(self, yields: np.ndarray) -> np.ndarray:
        return self.selections.filled(np.where(self._measured, yields, self.selections.shares.fallback))

    def _of_species(self, by_weighting: np.ndarray) -> np.ndarray:
        """From (levels, owners, windows, weightings, any, species), each species under its own weighting."""
        return np.stack([by_weighting[:, :, :, g, :, j] for j, g in enumerate(self._weightings)], axis=-1)

    def _fill_duals(self) -> None:
        selections, features = self.selections, self.features
        nominal = selections.shares.nominal
        drifting = np.where(nominal.sum(axis=(1, 2), keepdims=True) > FEW_TRACKS, nominal, self._yields)
        alike = defaultdict(list)
        for j, weighting in enumerate(self._weightings):
            alike[weighting, j if self._by_cell[j] else -1].append(j)
        for place in np.ndindex(selections.shape[:3]):
            for (weighting, _), species in alike.items():
                row = np.ravel_multi_index((*place, weighting), selections.shape)
                gain = self._gains[place[1:]][:, species[:1]]
                both = duals.dual_matrices(
                    features,
                    self.poolings[row],
                    self._yields[row] * gain,
                    drifting[row] * gain,
                    self.request.species,
                )
                self.duals[place][:, species] = both[0][:, species] * gain[: self.duals.shape[3], :, None]
                if place[0] == selections.shape[0] - 1 and features.modes:
                    blind, plain = (features.mean_squares(each, selections.occupied[row]) for each in both)
                    ratio = np.divide(blind, plain, out=np.ones(len(plain)), where=plain > 0)
                    self.noise_ratio[species] = np.maximum(self.noise_ratio, ratio)[species]

    def _mixing(self, yields: np.ndarray, response: np.ndarray) -> np.ndarray:
        """The mean Σ u_a per particle of species i, (levels, owners, windows, a, i); nominally δ_ai."""
        usable = self._usable(yields)
        counted = np.zeros((*self.duals.shape[:3], *[len(self._weightings)] * 2))
        by_place = np.ascontiguousarray(usable).reshape(-1, self.selections.shape[3], *usable.shape[1:])
        matrices = self.duals.reshape(-1, *self.duals.shape[3:])
        response = np.ascontiguousarray(response)
        _add_counted(matrices, response, by_place, self._weightings, counted.reshape(-1, *counted.shape[3:]))
        produced = (self._of_species(self.selections.unflattened(usable)) * self._gains).sum(3, keepdims=True)
        return np.divide(counted, produced, out=np.zeros_like(counted), where=produced != 0)

    def solve(self, sums: Sums, by_bin: Mapping[tuple[int, int], np.ndarray]) -> dict[Place, Moments]:
        """The moments of each (level, class) that has events. `by_bin` is as for `efficiency_sources`."""
        request, setup, selections = self.request, self.setup, self.selections
        ours = {key: yields[:, selections.owners] for key, yields in by_bin.items()}
        changes = efficiency_sources(request, setup.efficiencies, selections.classes, self.produced, ours)
        table = np.ascontiguousarray(self.features.table)

        def respond(cells: slice, bins: np.ndarray | None, spectra: np.ndarray) -> np.ndarray:
            return np.ascontiguousarray(expectations(weights_in(table, cells, bins), spectra).swapaxes(1, 2))

        mixing, results = vary({selections: self._mixing}, respond, lambda means: means.swapaxes(1, 2)), {}
        mixing -= mixing[:, :, :1].copy()
        for number, owner in zip(selections.members.tolist(), selections.owner_of, strict=True):
            if not sums.series[-1, number, :, 0].any():
                continue
            tables = np.array([table[number] for table in selections.efficiencies])
            efficiency = np.where(self._by_cell, 1.0, extremes(tables, self._occupied)[0])
            for level in range(request.levels):
                results[level, number] = solved_moments(
                    sums,
                    (level, number),
                    selections.columns,
                    setup,
                    partial(_unmix, request.basis, mixing=mixing[level, owner]),
                    efficiency,
                    {name: change[level, owner] for name, change in changes.items()},
                )
        return results


@kernel
def _add_counted(
    matrices: np.ndarray, response: np.ndarray, yields: np.ndarray, weightings: np.ndarray, out: np.ndarray
) -> None:
    """out[place, a, i] += matrices[place, cell, a] · response[cell, i] × yields[place, of a, cell, i]."""
    cells, species, features = response.shape
    for place in range(len(out)):
        for cell in range(cells):
            matrix = matrices[place, cell % matrices.shape[1]]
            for a in range(species):
                for i in range(species):
                    mean = 0.0
                    for p in range(features):
                        mean += matrix[a, p] * response[cell, i, p]
                    out[place, a, i] += mean * yields[place, weightings[a], cell, i]


def _unmix(basis: Basis, factorial: np.ndarray, mixing: np.ndarray) -> np.ndarray:
    """Undo, to first order, that a particle of species i adds mixing[column, window, a, i] to Σ u_a."""
    factorial = np.ascontiguousarray(factorial)
    out, by_variable = factorial.copy(), np.ascontiguousarray(mixing.transpose(1, 2, 3, 0))
    _subtract_mixed(basis.exponents, basis.down, basis.up, factorial, by_variable, out)
    return out


@kernel
def _subtract_mixed(
    exponents: np.ndarray,
    down: np.ndarray,
    up: np.ndarray,
    factorial: np.ndarray,
    mixing: np.ndarray,
    out: np.ndarray,
) -> None:
    windows, k = mixing.shape[:2]
    for term in range(len(out)):
        for window, a, i in np.ndindex(windows, k, k):
            lower = down[term, window * k + a]
            swapped = up[lower, window * k + i]
            if lower >= 0 and swapped >= 0:
                power = exponents[swapped, window * k + i]
                for column in range(out.shape[1]):
                    out[term, column] -= power * factorial[swapped, column] * mixing[window, a, i, column]
