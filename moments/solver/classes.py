"""What every method needs for the classes that share one set of templates: their shares, and the replicas."""

from __future__ import annotations

from collections.abc import Callable, Mapping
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
    With a `window` that is whole cells, these are its selections alone, and their arrays have only its cells.
    """

    def __init__(
        self,
        request: Request,
        setup: Setup,
        chosen: TemplateSet,
        members: np.ndarray,
        by_cell: np.ndarray | None,
        features: Features | None = None,
        window: int | None = None,
    ) -> None:
        self.chosen, self.members = chosen, members
        self.columns = replace(setup.columns, sources=chosen.sources)
        self.owners, first, self.owner_of = np.unique(
            setup.owners(request)[members], return_index=True, return_inverse=True
        )
        self.classes = members[first]
        """One class of each owner."""
        windows = request.window_count if window is None else 1
        self.shape = (request.levels, len(self.owners), windows, len(setup.factors.weightings))
        self.efficiencies = [
            efficiency_table(request, setup.efficiencies, chosen.templates.cells, number)
            for number in range(request.window_count)
        ]
        self.cells = np.arange(len(chosen.yields))
        if window is not None and setup.window_cells is not None:
            self.cells = np.flatnonzero(setup.window_cells[window])
        self._has_shape = np.ascontiguousarray(chosen.w_matrices[self.cells].any(axis=1).T, dtype=float)
        observed, occupied = None, chosen.counts.sum(axis=1) > 0
        if by_cell is not None:
            nested = self._nested(by_cell)
            occupied = np.asarray(nested.any(axis=(0, 2, 5)))[:, None]
            observed = nested.reshape(len(nested), -1, *nested.shape[-2:]).swapaxes(2, 3)
        elif setup.window_cells is not None:
            occupied = occupied & setup.window_cells[:, None]
        self.occupied = np.broadcast_to(occupied, (*self.shape, len(self.cells))).reshape(-1, len(self.cells))
        self._seen = np.asarray(self.occupied.any(axis=1))[:, None, None]
        self.shares = Shares(chosen, observed, self.occupied, self.columns, features, self.cells)

    def _nested(self, by_cell: np.ndarray) -> np.ndarray:
        """Our sums, each level with the rings within it: (subsamples, *`shape`, features, cells)."""
        nested = np.empty((by_cell.shape[1], *self.shape, by_cell.shape[-1], len(self.cells)))
        for number, owner in enumerate(self.owners):
            nested[:, :, number] = np.moveaxis(by_cell[owner].take(self.cells, axis=3), 3, -1)
        for level in range(1, self.shape[0]):
            nested[:, level] += nested[:, level - 1]
        return nested

    def unflattened(self, per_selection: np.ndarray) -> np.ndarray:
        return per_selection.reshape(*self.shape, *per_selection.shape[1:])

    def filled(self, yields: np.ndarray) -> np.ndarray:
        """The yields (selections, cells, species), with the fitted ones for a selection without tracks."""
        return yields if self._seen.all() else np.where(self._seen, yields, self.chosen.yields[self.cells])

    def averaged(self, yields: np.ndarray, by_cell: np.ndarray) -> np.ndarray:
        """Average a response (cells, j, terms) with the yields (selections, cells, j)."""
        weights = _normalised(np.ascontiguousarray(self.filled(yields).swapaxes(1, 2)), self._has_shape)
        return np.asarray(weights @ by_cell.swapaxes(0, 1)).swapaxes(0, 1)


def vary(
    parts: Mapping[Selections, Callable[[np.ndarray, np.ndarray], np.ndarray]],
    respond: Respond,
    first_order: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """What the function of each part makes of its yields and response, in every column.

    The parts are the windows of the same classes, and are joined on their axis. The columns come before it.
    `first_order` takes from a response the means of the summed features, (cells, features, species).
    """
    chosen, columns = next((part.chosen, part.columns) for part in parts)
    rows = columns.event_rows * any(part.shares.solved.any() for part in parts)
    varied = VariedResponse(chosen, respond, columns, [part.cells for part in parts])

    joint, events, fit = (range(len(columns))[columns.block(n)] for n in range(3))
    # To first order, the changes from the events and from the fit add up.
    by_sum = joint if varied.linear and rows.any() else range(0)

    def evaluate(number: int) -> list[tuple[int, np.ndarray]]:
        users = [column for column in varied.users[number] if column not in by_sum]
        results: dict[int, list[np.ndarray]] = {row: [] for row in rows[users]}
        for (part, combine), (yields, response) in zip(parts.items(), varied(number), strict=True):
            first = first_order(response)
            for row, windows in results.items():
                windows.append(combine(part.shares.at(yields, first, row), response))
        return [(column, np.concatenate(results[rows[column]], axis=2)) for column in users]

    tasks = range(len(varied.users))
    found = dict(pair for pairs in in_threads(evaluate, tasks, solvers_for(chosen)) for pair in pairs)
    for column, one, other in zip(by_sum, events, fit, strict=False):
        found[column] = found[one] + (found[other] - found[0])
    return np.stack([found.pop(column) for column in range(len(columns))], axis=2)
