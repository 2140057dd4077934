"""What every method needs for the classes that share one set of templates: their shares, and the replicas."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from idfit.moments.corrections.efficiency import efficiency_table
from idfit.moments.request import Request
from idfit.moments.settings import Setup
from idfit.moments.weights.features import Features
from idfit.moments.weights.identities import TemplateSet
from idfit.moments.weights.shares import Shares
from idfit.moments.weights.variation import Respond, VariedResponse
from idfit.utilities import in_threads, kernel

_BINS_WORTH_THREADS = 50_000
# Solving is partly Python, so more threads would add only memory.
_MOST_SOLVERS = 4


def solvers_for(chosen: TemplateSet) -> int:
    """The most threads that pay. Several sets of templates get one each, and one set divides its replicas."""
    return _MOST_SOLVERS if chosen.templates.probabilities.size > _BINS_WORTH_THREADS else 1


@kernel(fastmath={"reassoc"})
def _normalised(yields: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """The shares (j, selections, cells) that the `usable` cells have of yields (selections, j, cells)."""
    selections, k, cells = yields.shape
    out: np.ndarray = np.empty((k, selections, cells))
    for s, j in np.ndindex(selections, k):
        total = 0.0
        for c in range(cells):
            total += yields[s, j, c] * usable[j, c]
        scale = 1 / total if total else 0.0
        for c in range(cells):
            out[j, s, c] = yields[s, j, c] * usable[j, c] * scale
    return out


class Selections:
    """The selections of tracks in the classes `members`: (level, owner, window, weighting), flattened.

    `by_cell` is shaped as in `CellSums`, or None where the shares of the cells need not be measured.
    """

    def __init__(
        self,
        request: Request,
        setup: Setup,
        chosen: TemplateSet,
        members: np.ndarray,
        by_cell: np.ndarray | None,
        features: Features | None = None,
    ) -> None:
        self.chosen, self.members = chosen, members
        self.columns = replace(setup.columns, sources=chosen.sources)
        self.owners, first, self.owner_of = np.unique(
            setup.owners(request)[members], return_index=True, return_inverse=True
        )
        self.classes = members[first]
        """One class of each owner."""
        self.shape = (request.levels, len(self.owners), request.window_count, len(setup.factors.weightings))
        self.efficiencies = [
            efficiency_table(request, setup.efficiencies, chosen.templates.cells, window)
            for window in range(request.window_count)
        ]
        cells = len(chosen.yields)
        self._has_shape = np.ascontiguousarray(chosen.w_matrices.any(axis=1).T, dtype=float)
        observed, occupied = None, chosen.counts.sum(axis=1) > 0
        if by_cell is not None:
            rings = by_cell[self.owners]
            for level in range(1, request.levels):
                rings[:, :, level] += rings[:, :, level - 1]
            nested = rings.transpose(1, 2, 0, 3, 5, 4, 6)
            occupied = np.asarray(rings.any(axis=(0, 1)).any(axis=-1)).swapaxes(2, 3)[:, None]
            observed = nested.reshape(request.subsamples, -1, cells, nested.shape[-1])
        elif setup.window_cells is not None:
            occupied = occupied & setup.window_cells[:, None]
        self.occupied = np.broadcast_to(occupied, (*self.shape, cells)).reshape(-1, cells)
        self._seen = np.asarray(self.occupied.any(axis=1))[:, None, None]
        self.shares = Shares(chosen, observed, self.occupied, self.columns, features)

    def unflattened(self, per_selection: np.ndarray) -> np.ndarray:
        return per_selection.reshape(*self.shape, *per_selection.shape[1:])

    def filled(self, yields: np.ndarray) -> np.ndarray:
        """The yields (selections, cells, species), with the fitted ones for a selection without tracks."""
        return yields if self._seen.all() else np.where(self._seen, yields, self.chosen.yields)

    def averaged(self, yields: np.ndarray, by_cell: np.ndarray) -> np.ndarray:
        """Average a response (cells, j, terms) with the yields (selections, cells, j)."""
        weights = _normalised(np.ascontiguousarray(self.filled(yields).swapaxes(1, 2)), self._has_shape)
        return np.asarray(weights @ by_cell.swapaxes(0, 1)).swapaxes(0, 1)

    def vary(
        self,
        respond: Respond,
        first_order: Callable[[np.ndarray], np.ndarray],
        combine: Callable[[np.ndarray, np.ndarray], np.ndarray],
    ) -> np.ndarray:
        """`combine(yields, response)` in every column, which becomes its third axis.

        `first_order` takes from a response the means of the summed features, (cells, features, species).
        """
        chosen, rows = self.chosen, self.columns.event_rows * self.shares.solved.any()
        varied = VariedResponse(chosen, respond, self.columns)

        joint, events, fit = (range(len(self.columns))[self.columns.block(n)] for n in range(3))
        # To first order, the changes from the events and from the fit add up.
        by_sum = joint if varied.linear and rows.any() else range(0)

        def evaluate(number: int) -> list[tuple[int, np.ndarray]]:
            yields, response = varied(number)
            users = [column for column in varied.users[number] if column not in by_sum]
            first = first_order(response)
            results = {row: combine(self.shares.at(yields, first, row), response) for row in set(rows[users])}
            return [(column, results[rows[column]]) for column in users]

        tasks = range(len(varied.users))
        found = dict(pair for pairs in in_threads(evaluate, tasks, solvers_for(chosen)) for pair in pairs)
        for column, one, other in zip(by_sum, events, fit, strict=False):
            found[column] = found[one] + (found[other] - found[0])
        return np.stack([found.pop(column) for column in range(len(self.columns))], axis=2)
