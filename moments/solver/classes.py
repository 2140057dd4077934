"""What every method needs for the classes that share one set of templates: their shares, and the replicas."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from idfit.moments.corrections.efficiency import efficiency_table
from idfit.moments.request import Request
from idfit.moments.settings import Setup
from idfit.moments.weights.features import Features
from idfit.moments.weights.identities import TemplateSet
from idfit.moments.weights.shares import Shares
from idfit.moments.weights.variation import Respond, VariedResponse, VariedTemplates
from idfit.utilities import in_threads, kernel

_BINS_WORTH_THREADS = 50_000
# Solving is partly Python, so more threads would add only memory.
_MOST_SOLVERS = 4


def solvers_for(chosen: TemplateSet) -> int:
    """The most threads that pay. Several sets of templates get one each, and one set divides its replicas."""
    return _MOST_SOLVERS if chosen.templates.probabilities.size > _BINS_WORTH_THREADS else 1


class Replica(NamedTuple):
    """The selections in one column of the results.

    Attributes
    ----------
    templates
        Their response and their shares inside the signal range.
    yields
        (selections, cells, species).
    amplitude_steps
        How far the mean amplitudes of the modes are from the nominal ones, (selections, modes).
    """

    templates: VariedTemplates
    yields: np.ndarray
    amplitude_steps: np.ndarray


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
    """The selections of tracks in the classes `members`: (level, owner, slot, weighting), flattened.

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
        self.shape = (request.levels, len(self.owners), request.slots, len(setup.factors.weightings))
        self.efficiencies = [
            efficiency_table(request, setup.efficiencies, chosen.templates.cells, number)
            for number in range(request.slots)
        ]
        self._weightings, cells = setup.factors.indices(request), len(chosen.yields)
        self._has_shape = np.ascontiguousarray(chosen.w_matrices.any(axis=1).T, dtype=float)
        observed, occupied = None, chosen.counts.sum(axis=1) > 0
        if by_cell is not None:
            nested = self._nested(by_cell)
            # A class has the cells that any class has, so that a sparse one is not taken for a narrow one.
            occupied = np.asarray(nested.any(axis=(0, 2, 5)))[:, None]
            observed = nested.reshape(len(nested), -1, *nested.shape[-2:])
        elif setup.window_cells is not None:
            occupied = occupied & setup.window_cells[:, None]
        self.occupied = np.broadcast_to(occupied, (*self.shape, cells)).reshape(-1, cells)
        self._seen = np.asarray(self.occupied.any(axis=1))[:, None, None]
        self.shares = Shares(chosen, observed, self.occupied, self.columns, features)

    def _nested(self, by_cell: np.ndarray) -> np.ndarray:
        """Our sums, each level with the rings within it: (subsamples, *`shape`, features, cells)."""
        nested = np.empty((by_cell.shape[1], *self.shape, by_cell.shape[-1], by_cell.shape[4]))
        for number, owner in enumerate(self.owners):
            nested[:, :, number] = np.moveaxis(by_cell[owner], 3, -1)
        for level in range(1, self.shape[0]):
            nested[:, level] += nested[:, level - 1]
        return nested

    def unflattened(self, per_selection: np.ndarray) -> np.ndarray:
        return per_selection.reshape(*self.shape, *per_selection.shape[1:])

    def of_species(self, per_selection: np.ndarray) -> np.ndarray:
        """From (selections, any, species) to (levels, owners, slots, any, species), each species under its
        own weighting."""
        by_weighting = self.unflattened(per_selection)
        if self.shape[3] == 1:
            return by_weighting[:, :, :, 0]
        return np.stack([by_weighting[:, :, :, g, :, j] for j, g in enumerate(self._weightings)], axis=-1)

    def counted_cells(self, level: int) -> np.ndarray:
        """Whether any window of a level counts each species in each cell, (cells, species)."""
        return np.asarray(self.unflattened(self.occupied)[level].any(axis=(0, 1))[self._weightings].T)

    def filled(self, yields: np.ndarray) -> np.ndarray:
        """The yields (selections, cells, species), with the fitted ones for a selection without tracks."""
        return yields if self._seen.all() else np.where(self._seen, yields, self.chosen.yields)

    def averaged(self, yields: np.ndarray, by_cell: np.ndarray) -> np.ndarray:
        """Average a response (cells, j, terms) with the yields (selections, cells, j)."""
        weights = _normalised(np.ascontiguousarray(self.filled(yields).swapaxes(1, 2)), self._has_shape)
        return np.asarray(weights @ by_cell.swapaxes(0, 1)).swapaxes(0, 1)

    def vary(
        self,
        functions: Sequence[Callable[[Replica], np.ndarray]],
        respond: Respond,
        first_order: Callable[[np.ndarray], np.ndarray],
    ) -> list[np.ndarray]:
        """What each function gives in every column, as (levels, owners, columns, …).

        `first_order` takes from a response the means of the summed features, (cells, features, species).
        """
        columns = self.columns
        rows = columns.event_rows if self.shares.solved.any() else np.zeros(len(columns), dtype=int)
        varied = VariedResponse(self.chosen, respond, columns)
        joint, events, fit = (range(len(columns))[columns.block(n)] for n in range(3))
        # To first order, the changes from the events and from the fit add up.
        by_sum = joint if varied.linear and rows.any() else range(0)

        def evaluate(number: int) -> dict[int, list[np.ndarray]]:
            users = [column for column in varied.users[number] if column not in by_sum]
            templates, by_row = varied(number), {}
            for row in set(rows[users]):
                shares = self.shares.at(templates.yields, first_order(templates.response), row)
                by_row[row] = [function(Replica(templates, *shares)) for function in functions]
            return {column: by_row[rows[column]] for column in users}

        found: dict[int, list[np.ndarray]] = {}
        for part in in_threads(evaluate, range(len(varied.users)), solvers_for(self.chosen)):
            found |= part
        for column, one, other in zip(by_sum, events, fit, strict=False):
            parts = zip(found[one], found[other], found[0], strict=True)
            found[column] = [by_events + (by_fit - nominal) for by_events, by_fit, nominal in parts]
        in_order = (found[column] for column in range(len(columns)))
        return [np.stack(each, axis=2) for each in zip(*in_order, strict=True)]
