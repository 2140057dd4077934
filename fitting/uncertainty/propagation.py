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
    """A fit linearised at its minimum.

    Attributes
    ----------
    factor
        That of the expected information, whose inverse is the covariance.
    """

    problem: Problem
    state: State
    factor: Factor

    @classmethod
    def at(cls, problem: Problem, minimum: State) -> Response:
        problem, values = problem.for_errors(), minimum.values
        state = minimum if minimum.expected else evaluate(problem, values, errors=True)
        factor = information(problem, state).factor(problem.parameters.free, np.zeros(len(values)))
        return cls(problem, state, factor)

    @property
    def allows_misfit(self) -> bool:
        return any(channel.allowance is not None for channel in self.problem.channels)

    def shifts(self, change: Callable[[Channel, Array, Bins], Array | None], count: int) -> Array:
        """The scoring step (count, parameters) for changes (cells, bins, count) of each channel's counts.

        Only a channel that is not `additive` may change in bins that are empty.
        """
        problem, state = self.problem, self.state
        by_slot = np.zeros((*state.gradient.shape, count))

        def work(cells: Array) -> None:
            for channel in problem.channels:
                if (delta := change(channel, cells, bins := problem.bins(channel, cells))) is not None:
                    scores = channel.scores(state.quantities, cells, bins, problem.least_yield)[0]
                    by_slot[cells[:, None], channel.slots] += scores @ delta

        problem.in_chunks(work, problem.filled)
        return self.factor.solve(to_parameters(problem, state, by_slot)).T

    @property
    def tables(self) -> dict[str, tuple[Array, Array]]:
        """For each tabulated component in turn, its filled entries and their variances."""
        stored = self.problem.spectra.tables
        names = [c.name for c in self.problem.components if c.table is not None]
        filled = {name: np.flatnonzero(stored[name][0]) for name in names}
        return {name: (at, stored[name][1].ravel()[at]) for name, at in filled.items()}

    def table_shifts(self, changes: Mapping[str, Array], count: int) -> Array:
        """Shifts (count, parameters + entries) when filled entries of tables change by (count, entries).

        A shape that changes pulls on the fit like the opposite change of the data.
        """
        tables, quantities = self.tables, self.state.quantities

        def change(channel: Channel, cells: Array, _: Bins) -> Array | None:
            members = [(c, c.table) for c in channel.components if c.table is not None and c.name in changes]
            if not members:
                return None
            n_bins = channel.sample.counts.shape[1]
            delta = np.zeros((len(cells), n_bins, count))
            for component, table in members:
                filled, rows = tables[component.name][0], cells % len(table)
                area = quantities[cells, component.area] * (
                    1 if channel.total is None else quantities[cells, channel.total]
                )
                for i, row in enumerate(rows):
                    in_row = slice(*np.searchsorted(filled, [row * n_bins, (row + 1) * n_bins]))
                    bins, total = filled[in_row] % n_bins, table[row].sum()
                    if total > 0:
                        moved = changes[component.name][:, in_row].T
                        delta[i, bins] -= (
                            area[i] / total * (moved - table[row, bins, None] / total * moved.sum(0))
                        )
            return delta

        fitted = self.shifts(change, count) if changes else np.zeros((count, len(self.state.values)))
        entries = [changes.get(name, np.zeros((count, len(at)))) for name, (at, _) in tables.items()]
        return np.concatenate([fitted, *entries], axis=1)

    @cached_property
    def _smoothed_noise(self) -> Array:
        """The shifts that the statistics of smoothed tables cause, (draws or 0, parameters + entries)."""
        entries = sum(len(at) for at, _ in self.tables.values())
        return np.pad(noise_shifts(self.problem, self.state.quantities, self.shifts), ((0, 0), (0, entries)))

    def deviations(self, most: int | None = None) -> tuple[Array, Array]:
        """Shifts whose outer products give the covariance, and the part of them that the tables cause."""
        factor, n_local, tables = self.factor, self.problem.parameters.n_local, self.tables
        varied = np.append(np.flatnonzero(factor.free[:n_local]), np.arange(n_local, factor.white_size))
        noisy = {name: np.sqrt(variances) for name, (_, variances) in tables.items() if variances.any()}
        sizes = np.cumsum([len(varied), *map(len, noisy.values())])
        most = most or MAX_DEVIATIONS // (1 + (sizes[-1] > 20_000))
        draws, *rest = np.split(unit_draws(sizes[-1], most), sizes[:-1], axis=1)
        changes = {name: part * noisy[name] for name, part in zip(noisy, rest, strict=True)}
        white = np.zeros((factor.white_size, len(draws)))
        white[varied] = draws.T
        fitted = factor.colour(white).T
        if not tables and not len(self._smoothed_noise):
            return fitted, fitted[:0]
        from_tables = self.table_shifts(changes, len(draws))
        total = from_tables.copy()
        total[:, : len(factor.free)] += fitted
        total, from_tables = (np.vstack([rows, self._smoothed_noise]) for rows in (total, from_tables))
        return total, from_tables[:, : len(factor.free)]

    def independent(self, tables: Iterable[str], draws: int = MOST_DRAWS) -> dict[str, Array]:
        """One-sigma shifts from constraints, smoothness, the allowance for misfit and the named tables.

        A few constraints alone have one shift each. Else all sources are mixed in so many `draws`.
        """
        problem, parameters = self.problem, self.problem.parameters
        constrained = np.flatnonzero(parameters.free & np.isfinite(parameters.sigma))
        names = [parameters.names[i] for i in constrained]
        noisy = {name: self.tables[name] for name in tables if self.tables[name][1].any()}
        smoothed = self._smoothed_noise[:draws] * np.sqrt(len(self._smoothed_noise) / draws)
        mixed = problem.penalties or self.allows_misfit or noisy or len(smoothed)
        signs = functools.partial(named_signs, draws=draws)
        if mixed or len(names) > MOST_DRAWS:
            keys, sizes = [f"draw {i + 1}" for i in range(draws)], signs(names) / np.sqrt(draws)
        else:
            keys, sizes = names, np.eye(len(names))
        if not keys:
            return {}
        pulls = np.zeros((len(parameters.names), len(keys)))
        pulls[constrained] = sizes / parameters.sigma[constrained, None]
        changes = {}
        if keys is not names:
            cells = signs(describe_cells(problem.spectra.cells))
            pulls += (penalty_pulls(problem, self.state.values, signs) + self._misfit_pulls(cells)) / np.sqrt(
                draws
            )
            for name, (filled, variances) in noisy.items():
                row, bin_ = np.divmod(filled, problem.spectra.data.counts.shape[1])
                by_bin = signs(f"{name} bin {b}" for b in range(bin_.max() + 1))
                changes[name] = (cells[row] * by_bin[bin_]).T * np.sqrt(variances / draws)
        shifts = self.table_shifts(changes, len(keys))
        shifts[:, : len(pulls)] += self.factor.solve(pulls).T
        shifts[: len(smoothed)] += smoothed
        return dict(zip(keys, shifts, strict=True))

    def variances_of(self, gradients: Array) -> tuple[Array, Array]:
        """The variances of sums with these gradients (parameters, sums), and H⁻¹ times the gradients."""
        following = self.factor.solve(gradients)
        return (gradients * following).sum(0).clip(0), following

    def slot_changes(self, shifts: Array) -> Array:
        """How shifts of the parameters, (parameters, m), move the slots to first order: (cells, slots, m)."""
        state = self.state
        jacobian = state.jacobian(self.problem.layout)
        return sparse_times(*jacobian, np.ascontiguousarray(shifts)).reshape(*state.quantities.shape, -1)

    def _misfit_pulls(self, cells: Array) -> Array | float:
        """Random gradients with the variance that the misfit adds to that of counting. `cells` are signs."""
        problem, state = self.problem, self.state
        if not self.allows_misfit:
            return 0.0
        # The information is the variance of all pulls, so the misfit has what the counts leave of it.
        blocks = state.curvature.copy()

        def work(chunk: Array) -> None:
            for channel in problem.channels:
                bins = problem.bins(channel, chunk)
                scores, variances = channel.scores(state.quantities, chunk, bins, problem.least_yield)
                blocks[np.ix_(chunk, channel.slots, channel.slots)] -= scores * variances[:, None] @ scores.mT

        problem.in_chunks(work, problem.filled)
        slots = named_signs((f"slot {i}" for i in range(blocks.shape[1])), cells.shape[1])
        return to_parameters(problem, state, block_roots(blocks) @ (cells[:, None, :] * slots))


def named_signs(names: Iterable[str], draws: int) -> Array:
    """Random ±1, (names, draws), that depend on nothing but the name: similar fits draw alike."""
    digests = b"".join(hashlib.blake2b(name.encode(), digest_size=16).digest() for name in names)
    return 2.0 * np.unpackbits(np.frombuffer(digests, np.uint8)).reshape(-1, 128)[:, :draws] - 1
