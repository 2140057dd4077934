"""The robust and resolved methods: dual weights, whose sums over distinct tracks are factorial moments.

The weights stay nominal in every replica. Their response varies, so that a replica mixes the species
slightly. That mixing is unfolded to first order. `idfit.moments.solver` defines the terms in the array
shapes.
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

# A polynomial is dropped if the mean square of a weight exceeds both `pooling.MAX_NOISE` and this multiple of
# its mean square without polynomials.
_MAX_NOISE_GROWTH = 4.0


class DistinctSolver:
    """Builds the dual weights of `selections`, and solves for the moments of their classes.

    Each species has its own weighting of the tracks. Its dual weight is made for the shares of the cells
    that all species have under that weighting. `drift` holds the sums of a `DriftSummation`; without them
    the weights are made fully insensitive to every mode of the features.

    Attributes
    ----------
    duals
        The matrices from features to dual weights, (levels, owners, slots, cells, species, features).
    w_matrices
        The nominal E[w_p | j], (levels, owners, slots, p, j).
    produced
        The yields up to a constant efficiency, (levels, owners, slots, cells, species).
    noise_ratio
        For each species, the largest factor by which protection against the modes raises the mean square
        weight.
    degrees
        For each species, the smallest number of momentum polynomials that its weights use in any selection.
    """

    def __init__(
        self,
        request: Request,
        setup: Setup,
        selections: Selections,
        features: Features,
        drift: np.ndarray | None = None,
    ) -> None:
        self.request = request
        self.setup = setup
        self.selections = selections
        self.features = features
        chosen = selections.chosen
        shares = selections.shares
        self._weightings = setup.factors.indices(request)
        self.poolings = self._make_poolings()
        self._measured = np.array(
            [
                measured(sum_groups(pools.groups, yields), sum_groups(pools.groups, variances))
                for pools, yields, variances in zip(
                    self.poolings, shares.nominal, shares.variance, strict=True
                )
            ]
        )
        self._yields = self._with_fallback(shares.nominal)

        matrices = selections.averaged(self._yields, chosen.w_matrices.swapaxes(1, 2))
        self.w_matrices = selections.of_species(matrices.swapaxes(-1, -2))
        for matrix in self.w_matrices.reshape(-1, *self.w_matrices.shape[3:]):
            linear_system.check_separation(matrix, request.species, request.order)

        # An efficiency that is the same in all cells scales the result, and any other the weights.
        tables = np.stack([table[selections.classes] for table in selections.efficiencies], axis=1)
        self._occupied = np.asarray(selections.unflattened(selections.occupied).any(axis=(0, 1, 3)))
        self._varies_by_cell = np.asarray(extremes(tables, self._occupied)[1].any(axis=(0, 1)))
        self._cell_efficiencies = np.where(self._varies_by_cell, tables, 1.0)
        self._inverse_efficiencies = 1 / (self._cell_efficiencies * setup.inside(chosen.templates))
        self.produced = selections.of_species(self._yields) * self._inverse_efficiencies

        self.noise_ratio = np.ones(len(request.species))
        self.degrees = np.full(len(request.species), request.method.polynomials)
        self.duals = np.zeros((*selections.shape[:3], *features.to_species.mT.shape))
        self._nominal_response = np.zeros((*self.duals.shape[:-1], len(request.species)))
        self._amplitude_slopes = np.zeros(
            (*selections.shape[:3], len(request.species), *features.to_modes.shape[2:])
        )
        owner_of_class = setup.owners(request)
        for number, owner in enumerate(selections.owners):
            drifts = []
            if drift is not None:
                drifts = [measured_drift(sums[owner_of_class == owner]) for sums in drift]
            for level, slot in np.ndindex(request.levels, request.slots):
                self._make_duals((level, number, slot), drifts)

    def _make_poolings(self) -> list[pooling.Pooling]:
        """Return the groups of cells within which the weights are dual, for each selection."""
        chosen = self.selections.chosen
        occupied = self.selections.occupied
        if not self.request.method.by_cell:
            return [pooling.pool_all(chosen)] * len(occupied)
        # Selections that occupy the same cells share one pooling.
        masks, mask_of_selection = np.unique(occupied, axis=0, return_inverse=True)
        by_mask = [pooling.pool_cells(chosen, mask, self.setup.along) for mask in masks]
        return [by_mask[i] for i in mask_of_selection.ravel()]

    def _with_fallback(self, yields: np.ndarray) -> np.ndarray:
        """Replace those yields (selections, cells, species) that are too small to be measured."""
        if not self._measured.all():
            yields = np.where(self._measured, yields, self.selections.shares.fallback)
        return self.selections.filled(yields)

    def _make_duals(self, place: tuple[int, int, int], drifts: Sequence[MeasuredDrift | None]) -> None:
        """Make the weights of all species for one level, owner and slot."""
        selections = self.selections
        shares = self.selections.shares
        inverse_efficiencies = self._inverse_efficiencies[place[1:]]
        # Species whose weightings and efficiencies agree, the latter to a part in 10⁴, share the work.
        species_groups = defaultdict(list)
        for j, weighting in enumerate(self._weightings):
            species_groups[weighting, inverse_efficiencies[:, j].round(4).tobytes()].append(j)
        for (weighting, _), species in species_groups.items():
            selection = int(np.ravel_multi_index((*place, weighting), selections.shape))
            inverse_efficiency = inverse_efficiencies[:, species[:1]]
            yields = self._yields[selection]
            nominal = shares.nominal[selection]
            enough_tracks = nominal.sum() > FEW_TRACKS
            features = self.features.at(shares.amplitudes[selection])
            smooth = np.where(
                self._measured[selection] & enough_tracks, shares.smooth[selection], yields.clip(0)
            )
            spectrum = SelectedTracks(
                features=features,
                yields=yields * inverse_efficiency,
                smooth=smooth * inverse_efficiency,
                drifting=(nominal if enough_tracks else yields) * inverse_efficiency,
            )
            weights = self._protected_weights(
                spectrum=spectrum,
                pools=self.poolings[selection],
                species=species,
                drifts=drifts,
                level=place[0],
            )
            weights *= inverse_efficiencies[:, species, None]
            self.duals[place][:, species] = weights
            self._nominal_response[place][:, species] = weights @ features.to_species
            # The change of Σ u_a per unit amplitude of each mode m, from the tracks of each species i.
            flat_to_modes = features.to_modes.reshape(*features.to_species.shape[:2], -1)
            by_cell = (weights @ flat_to_modes).reshape(*weights.shape[:2], *features.to_modes.shape[2:])
            self._amplitude_slopes[place][species] = np.einsum("cami,ci->ami", by_cell, yields)

    def _protected_weights(
        self,
        spectrum: SelectedTracks,
        pools: pooling.Pooling,
        species: list[int],
        drifts: Sequence[MeasuredDrift | None],
        level: int,
    ) -> np.ndarray:
        """Return the matrices (cells, `species`, features) from features to drift-protected dual weights.

        They are plain − (s × leakage) @ sensors, where s is the fraction of each mode's leakage that is
        cancelled. It follows from the measured drift where there is one, and is 1 otherwise. This also
        updates `noise_ratio`.
        """
        features = self.features
        fitted = self.selections.chosen.yields
        fractions = spectrum.smooth.sum(axis=1) / fitted.sum(axis=1)
        squares = partial(features.sums_of_squares, fractions=fractions)
        weights = np.empty((len(fitted), len(species), features.to_species.shape[1]))
        for duals, members in self._duals_within_noise_limit(spectrum, pools, species, fractions):
            plain = duals.plain[:, members]
            leakage = duals.leakage[members]
            plain_squares = squares(plain)
            sensor_squares = squares(duals.sensors)
            cancelled = np.ones(leakage.shape)
            for mode, drift in enumerate(drifts):
                tracks = spectrum.yields[:, members].sum(axis=0)
                cancelled[:, mode] = protection(
                    drift=drift,
                    leakage=leakage[:, mode],
                    yields=tracks,
                    plain=plain_squares,
                    sensor=sensor_squares[mode],
                )
            protected = plain - (cancelled * leakage) @ duals.sensors
            weights[:, [species.index(j) for j in members]] = protected
            if level == self.request.levels - 1:
                ratio = squares(protected) / np.maximum(plain_squares, 1e-300)
                self.noise_ratio[members] = np.maximum(self.noise_ratio[members], ratio)
        return weights

    def _duals_within_noise_limit(
        self, spectrum: SelectedTracks, pools: pooling.Pooling, species: list[int], fractions: np.ndarray
    ) -> list[tuple[Duals, list[int]]]:
        """Give each species the dual weights with the most polynomials that keep its noise within the limit.

        Returns pairs of the weights and the species that use them, and updates `degrees`.
        """
        make_duals = partial(dual_matrices, spectrum, pools, names=self.request.species)

        def noise(duals: Duals) -> np.ndarray:
            """The mean square of the dual weight of each species, over the selected tracks."""
            return self.features.sums_of_squares(duals.plain, fractions) / max(spectrum.smooth.sum(), 1e-300)

        max_degrees = self.request.method.polynomials
        duals = make_duals(degrees=max_degrees)
        if max_degrees == 1 or (noise(duals)[species] <= pooling.MAX_NOISE).all():
            return [(duals, species)]
        noise_limit = np.maximum(pooling.MAX_NOISE, _MAX_NOISE_GROWTH * noise(make_duals(degrees=1)))
        found = []
        for degrees in range(max_degrees, 0, -1):
            if degrees < max_degrees:
                duals = make_duals(degrees=degrees)
            acceptable = (noise(duals) <= noise_limit) | (degrees == 1)
            members = [j for j in species if acceptable[j]]
            if members:
                found.append((duals, members))
                self.degrees[members] = np.minimum(self.degrees[members], degrees)
            species = [j for j in species if not acceptable[j]]
            if not species:
                break
        return found

    def mixing(self, replica: Replica) -> np.ndarray:
        """Return the mixing matrix of a replica, (levels, owners, slots, a, i).

        It is the mean contribution of one produced particle of species i to Σ u_a, and nominally equals δ_ai.
        """
        selections = self.selections
        species = len(self._weightings)
        yields = self._with_fallback(replica.yields)
        places = int(np.prod(selections.shape[:3]))
        counted = _expected_sums(
            duals=self.duals.reshape(places, *self.duals.shape[3:]),
            nominal=self._nominal_response.reshape(places, *self._nominal_response.shape[3:]),
            change=np.ascontiguousarray(replica.templates.response - self.features.to_species.mT),
            yields=np.ascontiguousarray(yields).reshape(places, selections.shape[3], *yields.shape[1:]),
            weightings=self._weightings,
            species=fixed_length(species),
            features=fixed_length(self.duals.shape[-1]),
        ).reshape(*selections.shape[:3], species, species)
        if replica.amplitude_steps.any():
            steps = selections.unflattened(replica.amplitude_steps)[:, :, :, self._weightings]
            counted += (steps[..., None, :] @ self._amplitude_slopes)[..., 0, :]
        efficiency = self._cell_efficiencies * self.setup.inside(
            selections.chosen.templates, replica.templates.inside
        )
        produced = np.einsum("lowci,owci->lowi", selections.of_species(yields), 1 / efficiency)[:, :, :, None]
        return np.divide(counted, produced, out=np.zeros_like(counted), where=produced != 0)

    def constant_efficiencies(self) -> dict[int, np.ndarray]:
        """Return, by class, the efficiencies (slots, species) that are the same in all cells.

        An efficiency that varies between cells is part of the weights already, and is given as 1.
        """
        found = {}
        for number in self.selections.members.tolist():
            tables = np.array([table[number] for table in self.selections.efficiencies])
            found[number] = np.where(self._varies_by_cell, 1.0, extremes(tables, self._occupied)[0])
        return found

    def solve(
        self, sums: Sums, mixing: np.ndarray, by_bin: Mapping[tuple[int, int], np.ndarray]
    ) -> dict[Place, Moments]:
        """The moments of each (level, class) that has events.

        `mixing` comes from `mixings`. `by_bin` holds the yields in each bin of an efficiency map, by (slot,
        species), each shaped (levels, all owners, bins).
        """
        request = self.request
        setup = self.setup
        selections = self.selections
        owner_yields = {key: yields[:, selections.owners] for key, yields in by_bin.items()}
        changes = efficiency_sources(
            request=request,
            efficiencies=setup.efficiencies,
            classes=selections.classes,
            produced=self.produced,
            by_bin=owner_yields,
        )
        mixing_change = mixing - mixing[:, :, :1]
        results = {}
        efficiencies = self.constant_efficiencies()
        for number, owner in zip(selections.members.tolist(), selections.owner_of, strict=True):
            if not sums.has_events(number):
                continue
            for level in range(request.levels):
                results[level, number] = solved_moments(
                    sums=sums,
                    place=(level, number),
                    columns=selections.columns,
                    setup=setup,
                    identify=partial(_unmix, request.basis, mixing=mixing_change[level, owner]),
                    efficiency=efficiencies[number][:, :, None],
                    changes={name: change[level, owner] for name, change in changes.items()},
                )
        return results


def mixings(solvers: Sequence[DistinctSolver]) -> list[np.ndarray]:
    """Return the mixing matrices of each solver in all replicas, (levels, owners, columns, slots, a, i).

    The solvers must share their selections, so that the templates are varied only once for all of them.
    """
    table = np.ascontiguousarray(solvers[0].features.table)

    def respond(cells: slice, bins: np.ndarray | None, spectra: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(expectations(weights_in(table, cells, bins), spectra).swapaxes(1, 2))

    return solvers[0].selections.vary([solver.mixing for solver in solvers], respond, lambda means: means.mT)


@kernel(fastmath={"reassoc", "contract"})
def _expected_sums(
    duals: np.ndarray,
    nominal: np.ndarray,
    change: np.ndarray,
    yields: np.ndarray,
    weightings: np.ndarray,
    species: tuple[int, ...],
    features: tuple[int, ...],
) -> np.ndarray:
    """Return the expected contribution of all tracks of species i to Σ u_a, (places, a, i).

    A place is a level, an owner and a slot. With c the cell and p the feature,

        mean[c, a, i] = nominal[c, a, i] + Σ_p duals[c, a, p] × change[c, i, p],
        out[a, i] = Σ_c yields[weighting of a, c, i] × mean[c, a, i],

    where `change` is the change of the response from the nominal one. All other arrays have a first axis of
    places.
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
    """Remove a small mixing of the species from a factorial cumulant series C, (terms, columns).

    `mixing` is the change δM of the mixing matrix from the nominal one, (columns, slots, a, i). To first
    order the result is C − Σ_ai δM_ai t_a ∂C/∂t_i, summed over the slots.
    """
    factorial = np.ascontiguousarray(factorial)
    out = factorial.copy()
    by_variable = np.ascontiguousarray(mixing.transpose(1, 2, 3, 0))
    _subtract_mixed(
        exponents=basis.exponents,
        down=basis.down,
        up=basis.up,
        factorial=factorial,
        mixing=by_variable,
        out=out,
    )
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
    """Subtract Σ mixing[slot, a, i, column] t_a ∂C/∂t_i from `out`, where C is the series `factorial`."""
    slots, species = mixing.shape[:2]
    for term in range(len(out)):
        for slot, a, i in np.ndindex(slots, species, species):
            lower = down[term, slot * species + a]
            swapped = up[lower, slot * species + i]
            if lower >= 0 and swapped >= 0:
                power = exponents[swapped, slot * species + i]
                for column in range(out.shape[1]):
                    out[term, column] -= power * factorial[swapped, column] * mixing[slot, a, i, column]
