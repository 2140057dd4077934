"""The robust and resolved methods: dual weights, whose sums over distinct tracks are factorial moments.

The weights stay nominal in every replica. What varies is their response, and that is undone to first order.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from idfit.moments.corrections.efficiency import efficiency_sources, extremes
from idfit.moments.multiplicities import Moments
from idfit.moments.request import Request
from idfit.moments.series import Basis
from idfit.moments.settings import Setup
from idfit.moments.solver import linear_system
from idfit.moments.solver.classes import Replica, Selections
from idfit.moments.solver.cumulants import solved_moments
from idfit.moments.solver.kernels import fixed_length
from idfit.moments.solver.sums import Place, Sums
from idfit.moments.weights import pooling
from idfit.moments.weights.drift import MeasuredDrift, measured_drift, protection
from idfit.moments.weights.duals import Duals, SelectedTracks, dual_matrices
from idfit.moments.weights.features import Features
from idfit.moments.weights.momentum_modes import sum_groups
from idfit.moments.weights.shares import FEW_TRACKS, measured
from idfit.moments.weights.variation import weights_in
from idfit.templates.response import expectations
from idfit.utilities import kernel

# A polynomial is given up if the weights become as noisy as those of cells that the resolved method would
# pool, and also noisier by this factor than without polynomials.
_MOST_COST = 4.0


class DistinctSolver:
    """Makes the dual weights of `selections`, and solves their classes.

    Each species has its own weighting of the tracks. Its dual weight is made for the shares of the cells
    that all species have under that weighting. `drift` holds the sums of a `DriftSummation`; without them
    the weights are wholly blind to every mode of the features.

    Attributes
    ----------
    duals
        From features to weights, (levels, owners, slots, cells, species, features).
    w_matrices
        The nominal E[w_p | j], (levels, owners, slots, p, j).
    produced
        The yields up to a constant efficiency, (levels, owners, slots, cells, species).
    noise_ratio
        By how much at most the protection against the modes raises the mean square of each species' weight.
    degrees
        For each species, the fewest polynomials that its weights could afford in any selection.
    """

    def __init__(
        self,
        request: Request,
        setup: Setup,
        selections: Selections,
        features: Features,
        drift: np.ndarray | None = None,
    ) -> None:
        self.request, self.setup, self.selections, self.features = request, setup, selections, features
        chosen, shares = selections.chosen, selections.shares
        self._weightings = setup.factors.indices(request)
        self.poolings = [pooling.pool_all(chosen)] * len(selections.occupied)
        if request.method.by_cell:
            masks, which = np.unique(selections.occupied, axis=0, return_inverse=True)
            different = [pooling.pool_cells(chosen, mask, setup.along) for mask in masks]
            self.poolings = [different[i] for i in which.ravel()]
        self._measured = np.array(
            [
                measured(sum_groups(each.groups, yields), sum_groups(each.groups, variances))
                for each, yields, variances in zip(
                    self.poolings, shares.nominal, shares.variance, strict=True
                )
            ]
        )
        self._yields = self._usable(shares.nominal)

        matrices = selections.averaged(self._yields, chosen.w_matrices.swapaxes(1, 2))
        self.w_matrices = selections.of_species(matrices.swapaxes(-1, -2))
        for matrix in self.w_matrices.reshape(-1, *self.w_matrices.shape[3:]):
            linear_system.check_separation(matrix, request.species, request.order)

        # An efficiency that is the same in all cells scales the result, and any other the weights.
        tables = np.stack([table[selections.classes] for table in selections.efficiencies], axis=1)
        self._occupied = np.asarray(selections.unflattened(selections.occupied).any(axis=(0, 1, 3)))
        self._by_cell = np.asarray(extremes(tables, self._occupied)[1].any(axis=(0, 1)))
        self._losses = np.where(self._by_cell, tables, 1.0)
        self._gains = 1 / (self._losses * setup.inside(chosen.templates))
        self.produced = selections.of_species(self._yields) * self._gains

        self.noise_ratio = np.ones(len(request.species))
        self.degrees = np.full(len(request.species), request.method.polynomials)
        self.duals = np.zeros((*selections.shape[:3], *features.to_species.mT.shape))
        self._counted = np.zeros((*self.duals.shape[:-1], len(request.species)))
        self._by_amplitude = np.zeros(
            (*selections.shape[:3], len(request.species), *features.to_modes.shape[2:])
        )
        owner_of_class = setup.owners(request)
        for number, owner in enumerate(selections.owners):
            drifts = (
                [] if drift is None else [measured_drift(sums[owner_of_class == owner]) for sums in drift]
            )
            for level, window in np.ndindex(request.levels, request.slots):
                self._fill((level, number, window), drifts)

    def _usable(self, yields: np.ndarray) -> np.ndarray:
        if not self._measured.all():
            yields = np.where(self._measured, yields, self.selections.shares.fallback)
        return self.selections.filled(yields)

    def _fill(self, place: tuple[int, int, int], drifts: Sequence[MeasuredDrift | None]) -> None:
        """Make the weights of all species for one level, owner and slot."""
        selections, shares = self.selections, self.selections.shares
        gains = self._gains[place[1:]]
        # Species whose tracks and gains agree, the latter to a part in 10⁴, share the work.
        alike = defaultdict(list)
        for j, weighting in enumerate(self._weightings):
            alike[weighting, gains[:, j].round(4).tobytes()].append(j)
        for (weighting, _), species in alike.items():
            row, gain = (
                int(np.ravel_multi_index((*place, weighting), selections.shape)),
                gains[:, species[:1]],
            )
            yields, nominal = self._yields[row], shares.nominal[row]
            enough = nominal.sum() > FEW_TRACKS
            features = self.features.at(shares.amplitudes[row])
            spectrum = SelectedTracks(
                features=features,
                yields=yields * gain,
                smooth=np.where(self._measured[row] & enough, shares.smooth[row], yields.clip(0)) * gain,
                drifting=(nominal if enough else yields) * gain,
            )
            weights = self._weights(spectrum, self.poolings[row], species, drifts, place[0])
            weights *= gains[:, species, None]
            self.duals[place][:, species] = weights
            self._counted[place][:, species] = weights @ features.to_species
            by_cell = (weights @ features.to_modes.reshape(*features.to_species.shape[:2], -1)).reshape(
                *weights.shape[:2], *features.to_modes.shape[2:]
            )
            self._by_amplitude[place][species] = np.einsum("cami,ci->ami", by_cell, yields)

    def _weights(
        self,
        spectrum: SelectedTracks,
        pools: pooling.Pooling,
        species: list[int],
        drifts: Sequence[MeasuredDrift | None],
        level: int,
    ) -> np.ndarray:
        """The matrices (cells, `species`, features), with as much protection as the measured drifts need."""
        features, fitted = self.features, self.selections.chosen.yields
        fractions = spectrum.smooth.sum(axis=1) / fitted.sum(axis=1)
        squares = partial(features.sums_of_squares, fractions=fractions)
        weights = np.empty((len(fitted), len(species), features.to_species.shape[1]))
        for duals, members in self._affordable(spectrum, pools, species, fractions):
            plain, leakage = duals.plain[:, members], duals.leakage[members]
            plain_squares, sensor_squares = squares(plain), squares(duals.sensors)
            cancelled = np.ones(leakage.shape)
            for mode, drift in enumerate(drifts):
                tracks = spectrum.yields[:, members].sum(axis=0)
                cancelled[:, mode] = protection(
                    drift, leakage[:, mode], tracks, plain_squares, sensor_squares[mode]
                )
            protected = plain - (cancelled * leakage) @ duals.sensors
            weights[:, [species.index(j) for j in members]] = protected
            if level == self.request.levels - 1:
                ratio = squares(protected) / np.maximum(plain_squares, 1e-300)
                self.noise_ratio[members] = np.maximum(self.noise_ratio[members], ratio)
        return weights

    def _affordable(
        self, spectrum: SelectedTracks, pools: pooling.Pooling, species: list[int], fractions: np.ndarray
    ) -> list[tuple[Duals, list[int]]]:
        """For each species, the duals with the most polynomials that the separation of the bands allows."""
        make = partial(dual_matrices, spectrum, pools, names=self.request.species)

        def noise(duals: Duals) -> np.ndarray:
            return self.features.sums_of_squares(duals.plain, fractions) / max(spectrum.smooth.sum(), 1e-300)

        most = self.request.method.polynomials
        duals = make(degrees=most)
        if most == 1 or (noise(duals)[species] <= pooling.MAX_NOISE).all():
            return [(duals, species)]
        limit = np.maximum(pooling.MAX_NOISE, _MOST_COST * noise(make(degrees=1)))
        found = []
        for degrees in range(most, 0, -1):
            duals = duals if degrees == most else make(degrees=degrees)
            calm = (noise(duals) <= limit) | (degrees == 1)
            if members := [j for j in species if calm[j]]:
                found.append((duals, members))
                self.degrees[members] = np.minimum(self.degrees[members], degrees)
            if not (species := [j for j in species if not calm[j]]):
                break
        return found

    def mixing(self, replica: Replica) -> np.ndarray:
        """The mean Σ u_a per particle of species i, (levels, owners, slots, a, i); nominally δ_ai."""
        selections, species = self.selections, len(self._weightings)
        yields = self._usable(replica.yields)
        places = int(np.prod(selections.shape[:3]))
        counted = _counted(
            duals=self.duals.reshape(places, *self.duals.shape[3:]),
            nominal=self._counted.reshape(places, *self._counted.shape[3:]),
            change=np.ascontiguousarray(replica.templates.response - self.features.to_species.mT),
            yields=np.ascontiguousarray(yields).reshape(places, selections.shape[3], *yields.shape[1:]),
            weightings=self._weightings,
            species=fixed_length(species),
            features=fixed_length(self.duals.shape[-1]),
        ).reshape(*selections.shape[:3], species, species)
        if replica.amplitude_steps.any():
            steps = selections.unflattened(replica.amplitude_steps)[:, :, :, self._weightings]
            counted += (steps[..., None, :] @ self._by_amplitude)[..., 0, :]
        kept = self._losses * self.setup.inside(selections.chosen.templates, replica.templates.inside)
        produced = np.einsum("lowci,owci->lowi", selections.of_species(yields), 1 / kept)[:, :, :, None]
        return np.divide(counted, produced, out=np.zeros_like(counted), where=produced != 0)

    def constant_efficiencies(self) -> dict[int, np.ndarray]:
        """By class, the efficiencies (slots, species) that are the same in all cells; 1 for others."""
        found = {}
        for number in self.selections.members.tolist():
            tables = np.array([table[number] for table in self.selections.efficiencies])
            found[number] = np.where(self._by_cell, 1.0, extremes(tables, self._occupied)[0])
        return found

    def solve(
        self, sums: Sums, mixing: np.ndarray, by_bin: Mapping[tuple[int, int], np.ndarray]
    ) -> dict[Place, Moments]:
        """The moments of each (level, class) that has events.

        `mixing` is that of every column, and `by_bin` is as for `efficiency_sources`.
        """
        request, setup, selections = self.request, self.setup, self.selections
        ours = {key: yields[:, selections.owners] for key, yields in by_bin.items()}
        changes = efficiency_sources(request, setup.efficiencies, selections.classes, self.produced, ours)
        mixing, results = mixing - mixing[:, :, :1], {}
        efficiencies = self.constant_efficiencies()
        for number, owner in zip(selections.members.tolist(), selections.owner_of, strict=True):
            if not sums.has_events(number):
                continue
            for level in range(request.levels):
                results[level, number] = solved_moments(
                    sums,
                    (level, number),
                    selections.columns,
                    setup,
                    partial(_unmix, request.basis, mixing=mixing[level, owner]),
                    efficiencies[number][:, :, None],
                    {name: change[level, owner] for name, change in changes.items()},
                )
        return results


def mixings(solvers: Sequence[DistinctSolver]) -> list[np.ndarray]:
    """For solvers of the same selections, each `mixing` as (levels, owners, columns, slots, a, i)."""
    table = np.ascontiguousarray(solvers[0].features.table)

    def respond(cells: slice, bins: np.ndarray | None, spectra: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(expectations(weights_in(table, cells, bins), spectra).swapaxes(1, 2))

    return solvers[0].selections.vary([solver.mixing for solver in solvers], respond, lambda means: means.mT)


@kernel(fastmath={"reassoc", "contract"})
def _counted(
    duals: np.ndarray,
    nominal: np.ndarray,
    change: np.ndarray,
    yields: np.ndarray,
    weightings: np.ndarray,
    species: tuple[int, ...],
    features: tuple[int, ...],
) -> np.ndarray:
    """What all tracks of species i add to Σ u_a, (places, a, i).

    One of them adds nominal[place, cell, a, i], and more as the response moves by change[cell, i, feature].
    `yields` are (places, weightings, cells, i).
    """
    out: np.ndarray = np.zeros((len(duals), len(species), len(species)))
    for place, a in np.ndindex(out.shape[:2]):
        tracks = yields[place, weightings[a]]
        for i in range(len(species)):
            total = 0.0
            for cell in range(len(change)):
                mean = nominal[place, cell, a, i]
                for p in range(len(features)):
                    mean += duals[place, cell, a, p] * change[cell, i, p]
                total += mean * tracks[cell, i]
            out[place, a, i] = total
    return out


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
