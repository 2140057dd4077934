"""The selections of tracks in the classes that share one set of templates: their yields and replicas.

All methods need these. `idfit.moments.solver` defines the terms in the array shapes.
"""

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
_MAX_SOLVER_THREADS = 4


def solvers_for(chosen: TemplateSet) -> int:
    """Return the number of threads that are worth using on templates of this size.

    With several sets of templates, each thread takes one set. With one set, the threads divide its replicas.
    """
    return _MAX_SOLVER_THREADS if chosen.templates.probabilities.size > _BINS_WORTH_THREADS else 1


class Replica(NamedTuple):
    """The templates and the yields of all selections in one replica (one column of the results).

    Attributes
    ----------
    templates
        The varied templates: their response, and the fraction of each species inside the signal range.
    yields
        The yield of each species in each cell, (selections, cells, species).
    amplitude_steps
        How far the mean amplitudes of the modes are from the nominal ones, (selections, modes).
    """

    templates: VariedTemplates
    yields: np.ndarray
    amplitude_steps: np.ndarray


@kernel(fastmath={"reassoc"})
def _cell_fractions(yields: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Normalise the yields (selections, species, cells) to a sum of 1 over the `usable` cells.

    `usable` is 0 or 1, (species, cells). The result is (species, selections, cells).
    """
    selections, species, cells = yields.shape
    out: np.ndarray = np.empty((species, selections, cells))
    for s, j in np.ndindex(selections, species):
        total = 0.0
        for c in range(cells):
            total += yields[s, j, c] * usable[j, c]
        scale = 1 / total if total else 0.0
        for c in range(cells):
            out[j, s, c] = yields[s, j, c] * usable[j, c] * scale
    return out


class Selections:
    """The selections of tracks in the classes `members`, which share the templates `chosen`.

    A selection is a level, an owner, a slot and a weighting. These four axes have the lengths `shape`, and
    are flattened into one. `by_cell` is shaped like `CellSums.by_cell`, or is None where the yields in the
    cells need not be measured.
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
        self.chosen = chosen
        self.members = members
        self.columns = replace(setup.columns, sources=chosen.sources)
        self.owners, first, self.owner_of = np.unique(
            setup.owners(request)[members], return_index=True, return_inverse=True
        )
        self.classes = members[first]
        """One representative class for each owner."""
        self.shape = (request.levels, len(self.owners), request.slots, len(setup.factors.weightings))
        self.efficiencies = [
            efficiency_table(request, setup.efficiencies, chosen.templates.cells, number)
            for number in range(request.slots)
        ]
        self._weightings = setup.factors.indices(request)
        cells = len(chosen.yields)
        self._has_shape = np.ascontiguousarray(chosen.w_matrices.any(axis=1).T, dtype=float)
        observed = None
        occupied = chosen.counts.sum(axis=1) > 0
        if by_cell is not None:
            nested = self._sums_by_level(by_cell)
            # A class has the cells that any class has, so that a sparse one is not taken for a narrow one.
            occupied = np.asarray(nested.any(axis=(0, 2, 5)))[:, None]
            observed = nested.reshape(len(nested), -1, *nested.shape[-2:])
        elif setup.window_cells is not None:
            occupied = occupied & setup.window_cells[:, None]
        self.occupied = np.broadcast_to(occupied, (*self.shape, cells)).reshape(-1, cells)
        self._has_tracks = np.asarray(self.occupied.any(axis=1))[:, None, None]
        self.shares = Shares(
            chosen=chosen, observed=observed, occupied=self.occupied, columns=self.columns, features=features
        )

    def _sums_by_level(self, by_cell: np.ndarray) -> np.ndarray:
        """Take the sums of our owners, and add up the rings that each level contains.

        The result is (subsamples, *`shape`, features, cells).
        """
        nested = np.empty((by_cell.shape[1], *self.shape, by_cell.shape[-1], by_cell.shape[4]))
        for number, owner in enumerate(self.owners):
            nested[:, :, number] = np.moveaxis(by_cell[owner], 3, -1)
        for level in range(1, self.shape[0]):
            nested[:, level] += nested[:, level - 1]
        return nested

    def unflattened(self, per_selection: np.ndarray) -> np.ndarray:
        """Reshape a first axis of selections into (levels, owners, slots, weightings)."""
        return per_selection.reshape(*self.shape, *per_selection.shape[1:])

    def of_species(self, per_selection: np.ndarray) -> np.ndarray:
        """Pick for each species the entries of its own weighting.

        This turns (selections, any, species) into (levels, owners, slots, any, species).
        """
        by_weighting = self.unflattened(per_selection)
        if self.shape[3] == 1:
            return by_weighting[:, :, :, 0]
        return np.stack([by_weighting[:, :, :, g, :, j] for j, g in enumerate(self._weightings)], axis=-1)

    def counted_cells(self, level: int) -> np.ndarray:
        """Whether any window of a level counts each species in each cell, (cells, species)."""
        return np.asarray(self.unflattened(self.occupied)[level].any(axis=(0, 1))[self._weightings].T)

    def filled(self, yields: np.ndarray) -> np.ndarray:
        """The yields (selections, cells, species), with the fitted ones for a selection without tracks."""
        return yields if self._has_tracks.all() else np.where(self._has_tracks, yields, self.chosen.yields)

    def averaged(self, yields: np.ndarray, by_cell: np.ndarray) -> np.ndarray:
        """Average a response (cells, j, terms) with the yields (selections, cells, j)."""
        weights = _cell_fractions(np.ascontiguousarray(self.filled(yields).swapaxes(1, 2)), self._has_shape)
        return np.asarray(weights @ by_cell.swapaxes(0, 1)).swapaxes(0, 1)

    def vary(
        self,
        functions: Sequence[Callable[[Replica], np.ndarray]],
        respond: Respond,
        first_order: Callable[[np.ndarray], np.ndarray],
    ) -> list[np.ndarray]:
        """Evaluate each function on the `Replica` of every column, to arrays (levels, owners, columns, …).

        `respond` computes a response from line shapes. `first_order` extracts from such a response the means
        of the summed features, (cells, features, species).
        """
        columns = self.columns
        rows = columns.event_rows if self.shares.solved.any() else np.zeros(len(columns), dtype=int)
        varied = VariedResponse(self.chosen, respond, columns)
        joint, events, fit = (range(len(columns))[columns.block(n)] for n in range(3))
        # To first order, the change in a joint replica is the sum of those from the events and from the fit.
        additive_columns = joint if varied.linear and rows.any() else range(0)

        def evaluate(number: int) -> dict[int, list[np.ndarray]]:
            """Evaluate the functions in the columns that use one variation of the templates."""
            wanted_columns = [column for column in varied.users[number] if column not in additive_columns]
            templates = varied(number)
            by_row = {}
            for row in set(rows[wanted_columns]):
                yields, amplitude_steps = self.shares.at(
                    templates.yields, first_order(templates.response), row
                )
                by_row[row] = [
                    function(Replica(templates, yields, amplitude_steps)) for function in functions
                ]
            return {column: by_row[rows[column]] for column in wanted_columns}

        by_column: dict[int, list[np.ndarray]] = {}
        for part in in_threads(evaluate, range(len(varied.users)), solvers_for(self.chosen)):
            by_column |= part
        for column, events_column, fit_column in zip(additive_columns, events, fit, strict=False):
            parts = zip(by_column[events_column], by_column[fit_column], by_column[0], strict=True)
            by_column[column] = [by_events + (by_fit - nominal) for by_events, by_fit, nominal in parts]
        in_order = (by_column[column] for column in range(len(columns)))
        return [np.stack(each, axis=2) for each in zip(*in_order, strict=True)]
