"""How changes in the data, in tabulated shapes and in the constraints move the parameters."""

from __future__ import annotations

import functools
import hashlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from idfit.fitting.likelihood.channel import Bins, Channel
from idfit.fitting.likelihood.nll import (
    Problem,
    State,
    evaluate,
    information,
    penalty_pulls,
    to_parameters,
)
from idfit.fitting.optimize.arrowhead import Factor
from idfit.fitting.simulated.noise import noise_shifts
from idfit.fitting.uncertainty.misfit import block_roots
from idfit.templates.axes import Array, describe_cells
from idfit.templates.parameter_map import sparse_times
from idfit.templates.templates import MAX_DEVIATIONS, unit_draws
from idfit.utilities import cached_property

MOST_DRAWS = 100


@dataclass(frozen=True, eq=False)
class Response:
    """The linear response of a fit's parameters to changes of its inputs.

    A change δs of the score moves the parameters by H⁻¹ δs, where H is the expected information matrix.

    Attributes
    ----------
    factor
        The factorisation of H, whose inverse is the covariance of the parameters.
    """

    problem: Problem
    state: State
    factor: Factor

    @classmethod
    def at(cls, problem: Problem, minimum: State) -> Response:
        """Linearise a fit at its `minimum`."""
        problem = problem.for_errors()
        values = minimum.values
        state = minimum if minimum.expected else evaluate(problem, values, errors=True)
        factor = information(problem, state).factor(problem.parameters.free, np.zeros(len(values)))
        return cls(problem, state, factor)

    @property
    def allows_misfit(self) -> bool:
        return any(channel.allowance is not None for channel in self.problem.channels)

    def shifts(self, change: Callable[[Channel, Array, Bins], Array | None], count: int) -> Array:
        """Compute the shifts of the parameters, (count, parameters), for `count` changes of the bin contents.

        Each shift is one step of Fisher scoring. `change` gives the changes of one channel in some cells,
        (cells, bins, count), or None if there are none. Empty bins may change only in a channel that is not
        `additive`.
        """
        problem, state = self.problem, self.state
        score_changes = np.zeros((*state.gradient.shape, count))

        def add_cells(cells: Array) -> None:
            for channel in problem.channels:
                bins = problem.bins(channel, cells)
                delta = change(channel, cells, bins)
                if delta is not None:
                    scores = channel.scores(state.quantities, cells, bins, problem.least_yield)[0]
                    score_changes[cells[:, None], channel.slots] += scores @ delta

        problem.in_chunks(add_cells, problem.filled)
        return self.factor.solve(to_parameters(problem, state, score_changes)).T

    @property
    def tables(self) -> dict[str, tuple[Array, Array]]:
        """The flat indices of the filled entries of each tabulated shape, and their variances."""
        stored = self.problem.spectra.tables
        names = [c.name for c in self.problem.components if c.table is not None]
        filled = {name: np.flatnonzero(stored[name][0]) for name in names}
        return {name: (at, stored[name][1].ravel()[at]) for name, at in filled.items()}

    def table_shifts(self, changes: Mapping[str, Array], count: int) -> Array:
        """Compute the shifts that follow when the filled entries of tabulated shapes change.

        `changes` holds an array (count, entries) for each table that changes. The result, (count, parameters
        + entries), has the shifts of the parameters and then the changes of all tables. A change of a shape
        acts on the fit like the opposite change of the data.
        """
        tables = self.tables
        quantities = self.state.quantities

        def equivalent_change(channel: Channel, cells: Array, _: Bins) -> Array | None:
            changed = [(c, c.table) for c in channel.components if c.table is not None and c.name in changes]
            if not changed:
                return None
            n_bins = channel.sample.counts.shape[1]
            normalisation = 1 if channel.total is None else quantities[cells, channel.total]
            delta = np.zeros((len(cells), n_bins, count))
            for component, table in changed:
                filled = tables[component.name][0]
                tracks = quantities[cells, component.area] * normalisation
                for i, row in enumerate(cells % len(table)):
                    in_row = slice(*np.searchsorted(filled, [row * n_bins, (row + 1) * n_bins]))
                    bins = filled[in_row] % n_bins
                    total = table[row].sum()
                    if total > 0:
                        # The shape is t / Σt, so it changes by (δt − t · Σδt / Σt) / Σt.
                        moved = changes[component.name][:, in_row].T
                        at_fixed_total = moved - table[row, bins, None] / total * moved.sum(0)
                        delta[i, bins] -= tracks[i] / total * at_fixed_total
            return delta

        if changes:
            of_parameters = self.shifts(equivalent_change, count)
        else:
            of_parameters = np.zeros((count, len(self.state.values)))
        of_entries = [changes.get(name, np.zeros((count, len(at)))) for name, (at, _) in tables.items()]
        return np.concatenate([of_parameters, *of_entries], axis=1)

    @cached_property
    def _smoothed_noise(self) -> Array:
        """The shifts that the statistics of smoothed tables cause, (draws or 0, parameters + entries)."""
        n_entries = sum(len(at) for at, _ in self.tables.values())
        of_parameters = noise_shifts(self.problem, self.state.quantities, self.shifts)
        return np.pad(of_parameters, ((0, 0), (0, n_entries)))

    def deviations(self, most: int | None = None) -> tuple[Array, Array]:
        """Compute shifts whose outer products add up to the covariance.

        With more than `most` sources of error, the shifts are random draws, and the sum holds on average.
        Returned are the shifts, (draws, parameters + entries of tables), and the part of the parameters'
        shifts that the noise of tables causes, (draws or 0, parameters).
        """
        factor = self.factor
        tables = self.tables
        n_local = self.problem.parameters.n_local
        n_parameters = len(factor.free)

        # The sources are the whitened parameters that vary, and then the entries of each noisy table.
        varied = np.append(np.flatnonzero(factor.free[:n_local]), np.arange(n_local, factor.white_size))
        table_errors = {
            name: np.sqrt(variances) for name, (_, variances) in tables.items() if variances.any()
        }
        ends = np.cumsum([len(varied), *map(len, table_errors.values())])
        n_sources = ends[-1]
        if not most:
            most = MAX_DEVIATIONS // 2 if n_sources > 20_000 else MAX_DEVIATIONS
        draws, *table_draws = np.split(unit_draws(n_sources, most), ends[:-1], axis=1)

        whitened = np.zeros((factor.white_size, len(draws)))
        whitened[varied] = draws.T
        from_fit = factor.colour(whitened).T
        if not tables and not len(self._smoothed_noise):
            return from_fit, from_fit[:0]

        changes = {
            name: part * table_errors[name] for name, part in zip(table_errors, table_draws, strict=True)
        }
        from_tables = self.table_shifts(changes, len(draws))
        total = from_tables.copy()
        total[:, :n_parameters] += from_fit
        total = np.vstack([total, self._smoothed_noise])
        from_tables = np.vstack([from_tables, self._smoothed_noise])
        return total, from_tables[:, :n_parameters]

    def independent(self, tables: Iterable[str], draws: int = MOST_DRAWS) -> dict[str, Array]:
        """Compute one-sigma shifts from the sources of error that are independent of the events.

        These are constraints, smoothness penalties, the allowance for misfit, smoothed tables and the named
        `tables`. If there is nothing but a few constraints, each has one shift under its parameter's name.
        Otherwise all sources are mixed with random signs in `draws` shifts. Each shift is an array
        (parameters + entries of tables).
        """
        problem = self.problem
        parameters = problem.parameters
        constrained = np.flatnonzero(parameters.free & np.isfinite(parameters.sigma))
        names = [parameters.names[i] for i in constrained]
        noisy_tables = {name: self.tables[name] for name in tables if self.tables[name][1].any()}
        smoothed = self._smoothed_noise[:draws] * np.sqrt(len(self._smoothed_noise) / draws)
        other_sources = problem.penalties or self.allows_misfit or noisy_tables or len(smoothed)
        mixed = other_sources or len(names) > MOST_DRAWS
        signs = functools.partial(named_signs, draws=draws)
        if mixed:
            keys = [f"draw {i + 1}" for i in range(draws)]
            constraint_moves = signs(names) / np.sqrt(draws)
        else:
            keys = names
            constraint_moves = np.eye(len(names))
        if not keys:
            return {}

        scores = np.zeros((len(parameters.names), len(keys)))
        scores[constrained] = constraint_moves / parameters.sigma[constrained, None]
        table_changes = {}
        if mixed:
            cell_signs = signs(describe_cells(problem.spectra.cells))
            from_penalties = penalty_pulls(problem, self.state.values, signs)
            scores += (from_penalties + self._misfit_scores(cell_signs)) / np.sqrt(draws)
            for name, (filled, variances) in noisy_tables.items():
                rows, bins = np.divmod(filled, problem.spectra.data.counts.shape[1])
                bin_signs = signs(f"{name} bin {b}" for b in range(bins.max() + 1))
                table_changes[name] = (cell_signs[rows] * bin_signs[bins]).T * np.sqrt(variances / draws)
        shifts = self.table_shifts(table_changes, len(keys))
        shifts[:, : len(scores)] += self.factor.solve(scores).T
        shifts[: len(smoothed)] += smoothed
        return dict(zip(keys, shifts, strict=True))

    def variances_of(self, gradients: Array) -> tuple[Array, Array]:
        """Return the variances gᵀH⁻¹g of functions with the gradients g, (parameters, m), and also H⁻¹g."""
        solved = self.factor.solve(gradients)
        return (gradients * solved).sum(0).clip(0), solved

    def slot_changes(self, shifts: Array) -> Array:
        """How shifts of the parameters, (parameters, m), move the slots to first order: (cells, slots, m)."""
        state = self.state
        jacobian = state.jacobian(self.problem.layout)
        return sparse_times(*jacobian, np.ascontiguousarray(shifts)).reshape(*state.quantities.shape, -1)

    def _misfit_scores(self, cell_signs: Array) -> Array | float:
        """Draw random scores, (parameters, draws), with the variance that the misfit adds to counting.

        `cell_signs` holds random ±1, (cells, draws).
        """
        problem, state = self.problem, self.state
        if not self.allows_misfit:
            return 0.0
        # The information is the whole variance of the score. Less that of counting, it leaves the misfit's.
        blocks = state.curvature.copy()

        def subtract_counting(cells: Array) -> None:
            for channel in problem.channels:
                bins = problem.bins(channel, cells)
                scores, variances = channel.scores(state.quantities, cells, bins, problem.least_yield)
                blocks[np.ix_(cells, channel.slots, channel.slots)] -= scores * variances[:, None] @ scores.mT

        problem.in_chunks(subtract_counting, problem.filled)
        slot_signs = named_signs((f"slot {i}" for i in range(blocks.shape[1])), cell_signs.shape[1])
        return to_parameters(problem, state, block_roots(blocks) @ (cell_signs[:, None, :] * slot_signs))


def named_signs(names: Iterable[str], draws: int) -> Array:
    """Draw random ±1, (names, draws), from a hash of each name, so that similar fits get the same signs."""
    digests = b"".join(hashlib.blake2b(name.encode(), digest_size=16).digest() for name in names)
    return 2.0 * np.unpackbits(np.frombuffer(digests, np.uint8)).reshape(-1, 128)[:, :draws] - 1
