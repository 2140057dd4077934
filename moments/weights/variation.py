"""The yields and the response of templates as they vary from replica to replica."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from idfit.moments.estimate import MODEL
from idfit.moments.replica_layout import STEP, ReplicaLayout
from idfit.moments.weights.identities import TemplateSet
from idfit.templates import Templates
from idfit.templates.components import joined_edges
from idfit.templates.parameter_map import sparse_times
from idfit.utilities import kernel

Variation = np.ndarray | str | None
"""A shift of the parameters, the name of an alternative model, or None for the nominal templates."""
Respond = Callable[[slice, np.ndarray | None, np.ndarray], np.ndarray]
"""A function `respond(cells, bins, spectra)` that sums fixed weights over spectra, giving (cells, rows,
terms).

`spectra` is (cells, rows, bins), and covers only the given cells and bins. `bins` is None for all bins.
"""

_BLOCK_BINS = 40_000


def weights_in(weights: np.ndarray, cells: slice, bins: np.ndarray | None) -> np.ndarray:
    """The part of weights (cells, any, bins) that a `Respond` is asked for."""
    return weights[cells] if bins is None else weights[cells].take(bins, axis=2)


def _variations(chosen: TemplateSet, columns: ReplicaLayout) -> Iterator[tuple[Variation, list[int]]]:
    """Yield each variation of the templates, with the columns that use it."""
    joint, events, fit, sources = (range(len(columns))[columns.block(n)] for n in range(4))
    if chosen.replicas is None:
        yield None, [0, *joint, *events, *fit]
    else:
        yield None, [0, *events]
        for shift, joint_column, fit_column in zip(chosen.replicas.subsamples, joint, fit, strict=True):
            yield shift, [joint_column, fit_column]
    for name, column in zip(columns.sources, sources, strict=True):
        if name in chosen.shifts:
            yield STEP * chosen.shifts[name], [column]
        else:
            yield name.removeprefix(f"{MODEL} "), [column]


def _has_slopes(templates: Templates) -> bool:
    """Whether the shapes depend on their slots alone, and not also on the bins of a table."""
    return all(each.table is None and each.noise is None for each in templates.components)


class _Slopes(NamedTuple):
    """A response (terms, species, cells) and its derivatives (terms, slots, cells).

    A slot is here one parameter of a line shape in a cell. The slots of all species follow each other.
    """

    nominal: np.ndarray
    by_slot: np.ndarray
    species: np.ndarray
    """The species that each slot belongs to."""


class VariedTemplates(NamedTuple):
    """The templates in one variation.

    Attributes
    ----------
    yields, inside
        The tracks inside the signal range, and their share of all: (cells, species).
    response
        The mean of each weight for a track of each species, (cells, species, terms).
    """

    yields: np.ndarray
    inside: np.ndarray
    response: np.ndarray


class VariedResponse:
    """The templates and their response in every variation that the replicas need.

    Call it with the number of a variation to get its `VariedTemplates`. `users` lists the columns of each.

    The small shifts of a jackknife are followed to first order. That is also right for a parameter at its
    limit, beyond which a line shape is not defined.
    """

    def __init__(self, chosen: TemplateSet, respond: Respond, columns: ReplicaLayout) -> None:
        self._chosen = chosen
        self._respond = respond
        self._variations, self.users = zip(*_variations(chosen, columns), strict=True)
        templates = chosen.templates
        self._nominal = respond(slice(None), None, templates.probabilities)
        self._slopes: _Slopes | None = None
        shifts = {i: shift for i, shift in enumerate(self._variations) if isinstance(shift, np.ndarray)}
        if shifts and _has_slopes(templates) and not columns.alone:
            self._slopes, by_slot = self._differentiate(templates)
            steps = _linear_steps(templates, self._slopes.species, by_slot, list(shifts.values()))
            self._steps = dict(zip(shifts, steps, strict=True))

    @property
    def linear(self) -> bool:
        """Whether shifts of the parameters are followed to first order."""
        return self._slopes is not None

    def _differentiate(self, templates: Templates) -> tuple[_Slopes, np.ndarray]:
        """The derivatives of the response by the slots, and those of `inside`: (cells, slots)."""
        cells, species_count, bins = templates.probabilities.shape
        components = templates.components
        edges = [np.array(a.edges) for a in templates.signals]
        cells_per_block = max(1, _BLOCK_BINS // bins)
        species = np.repeat(np.arange(species_count), [len(component.slots) for component in components])
        totals = np.where(templates.inside > 0, templates.inside, np.inf)[:, species, None]
        slopes = np.empty((self._nominal.shape[2], len(species), cells), np.float32)
        inside_slopes = np.empty((cells, len(species)))
        additive = all(c.additive for c in components)
        for start in range(0, cells, cells_per_block):
            block = slice(start, start + cells_per_block)
            middle_bins = None
            coarse_edges = edges
            if additive:  # Where there are no tracks, the derivatives are small and wide bins suffice.
                kept_edges = joined_edges(self._chosen.counts[block])
                middle_bins = (kept_edges[:-1] + kept_edges[1:]) // 2
                coarse_edges = [edges[0][kept_edges]]
            quantities = templates.quantities[block]
            block_cells = np.arange(cells)[block]
            # All species go through together, as the weights of a cell are the same for them.
            shape_derivatives = np.concatenate(
                [c.evaluate(quantities, block_cells, coarse_edges, True)[:, 1:] for c in components], axis=1
            )
            inside_slopes[block] = shape_derivatives.sum(axis=2)
            response = self._respond(block, middle_bins, shape_derivatives)
            # The quotient rule, since the shapes are normalised within the signal range.
            response -= inside_slopes[block, :, None] * self._nominal[block].take(species, axis=1)
            slopes.T[block] = response / totals[block]
        return _Slopes(self._nominal.T.copy(), slopes, species), inside_slopes * np.isfinite(totals[:, :, 0])

    def __call__(self, number: int) -> VariedTemplates:
        templates = self._chosen.templates
        variation = self._variations[number]
        if variation is None:
            yields = templates.yields
            inside = templates.inside
            response = self._nominal
        elif isinstance(variation, str):
            other = templates.alternatives[variation]
            yields = templates.yields + STEP * (other.yields - templates.yields)
            inside = templates.inside
            if other.inside is not None:
                inside = inside + STEP * (other.inside - inside)
            response = self._respond(slice(None), None, other.probabilities)
            response = self._nominal + STEP * (response - self._nominal)
        elif self._slopes is None:
            moved = templates.moved(variation)
            yields = moved.yields
            inside = moved.inside
            response = self._respond(slice(None), None, moved.probabilities)
        else:
            yields, inside, steps = self._steps[number]
            response = _linearised_response(*self._slopes, steps).T
        return VariedTemplates(self._chosen.moved_yields(yields), inside, response)


def _linear_steps(
    templates: Templates, species: np.ndarray, by_slot: np.ndarray, shifts: list[np.ndarray]
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Propagate each shift of the fit parameters to the templates, to first order.

    Each item holds the new yields and `inside`, both (cells, species), and the steps of the slots, (slots,
    cells). `species` is the species of each slot, and `by_slot` the derivatives of `inside`, (cells, slots).
    """
    quantities = templates.quantities
    components = templates.components
    jacobian = templates.parameter_map.jacobian(templates.parameters, quantities)
    shift_columns = np.reshape(shifts, (len(shifts), len(templates.parameters))).T.copy()
    moves = sparse_times(*jacobian, shift_columns)
    moves = moves.reshape(*quantities.shape, len(shifts))
    areas = [c.area for c in components]
    steps = moves.take(np.concatenate([c.slots for c in components]), axis=1)
    slot_of_species = np.arange(len(components))[:, None] == species
    inside = templates.inside[:, :, None] + (slot_of_species * by_slot[:, None]) @ steps
    yields = (quantities[:, areas, None] + moves[:, areas]) * inside
    by_shift = (np.moveaxis(each, 2, 0).copy() for each in (yields, inside))
    return zip(*by_shift, np.ascontiguousarray(steps.astype(np.float32).T), strict=True)


@kernel(fastmath={"contract"})
def _linearised_response(
    nominal: np.ndarray, slopes: np.ndarray, species: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """Return nominal[term, j, cell] + Σ steps[slot, cell] × slopes[term, slot, cell] over the slots of j.

    `species` is the species of each slot.
    """
    out: np.ndarray = np.empty(nominal.shape)
    for term in range(len(out)):
        for j in range(out.shape[1]):
            for c in range(out.shape[2]):
                out[term, j, c] = nominal[term, j, c]
        for slot, j in enumerate(species):
            for c in range(out.shape[2]):
                out[term, j, c] += steps[slot, c] * slopes[term, slot, c]
    return out
