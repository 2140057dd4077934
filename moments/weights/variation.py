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
"""From the spectra (cells, rows, bins) in some cells, and in some bins or all, to sums of fixed weights over
them, (cells, rows, terms)."""

_BLOCK_BINS = 40_000


def weights_in(weights: np.ndarray, cells: slice, bins: np.ndarray | None) -> np.ndarray:
    """The part of weights (cells, any, bins) that a `Respond` is asked for."""
    return weights[cells] if bins is None else weights[cells].take(bins, axis=2)


def _variations(chosen: TemplateSet, columns: ReplicaLayout) -> Iterator[tuple[Variation, list[int]]]:
    """Each change of the templates, and the columns that use it."""
    joint, events, fit, sources = (range(len(columns))[columns.block(n)] for n in range(4))
    if chosen.replicas is None:
        yield None, [0, *joint, *events, *fit]
    else:
        yield None, [0, *events]
        for shift, *both in zip(chosen.replicas.subsamples, joint, fit, strict=True):
            yield shift, both
    for name, column in zip(columns.sources, sources, strict=True):
        yield (
            STEP * chosen.shifts[name] if name in chosen.shifts else name.removeprefix(f"{MODEL} "),
            [column],
        )


def _has_slopes(templates: Templates) -> bool:
    """Whether the shapes depend on their slots alone, and not also on the bins of a table."""
    return all(each.table is None and each.noise is None for each in templates.components)


class _Slopes(NamedTuple):
    """A response and its derivatives by the slots of all species in turn. The cells are the last axis."""

    nominal: np.ndarray
    by_slot: np.ndarray
    species: np.ndarray
    """That of each slot."""


class VariedTemplates(NamedTuple):
    """The templates in one variation.

    Attributes
    ----------
    yields, inside
        The tracks inside the signal range, and their share of all: (cells, species).
    response
        (cells, species, terms).
    """

    yields: np.ndarray
    inside: np.ndarray
    response: np.ndarray


class VariedResponse:
    """Call it with the number of a variation for its `VariedTemplates`. `users` has the columns of each.

    The small shifts of a jackknife are followed to first order. That is also right for a parameter at its
    limit, beyond which a line shape is not defined.
    """

    def __init__(self, chosen: TemplateSet, respond: Respond, columns: ReplicaLayout) -> None:
        self._chosen, self._respond = chosen, respond
        self._wanted, self.users = zip(*_variations(chosen, columns), strict=True)
        templates = chosen.templates
        self._nominal = respond(slice(None), None, templates.probabilities)
        self._slopes: _Slopes | None = None
        shifts = {i: shift for i, shift in enumerate(self._wanted) if isinstance(shift, np.ndarray)}
        if shifts and _has_slopes(templates) and not columns.alone:
            self._slopes, by_slot = self._differentiate(templates)
            steps = _steps(templates, self._slopes.species, by_slot, list(shifts.values()))
            self._steps = dict(zip(shifts, steps, strict=True))

    @property
    def linear(self) -> bool:
        """Whether shifts of the parameters are followed to first order."""
        return self._slopes is not None

    def _differentiate(self, templates: Templates) -> tuple[_Slopes, np.ndarray]:
        """The derivatives of the response by the slots, and those of `inside`: (cells, slots)."""
        (cells, k, bins), components = templates.probabilities.shape, templates.components
        edges, step = [np.array(a.edges) for a in templates.signals], max(1, _BLOCK_BINS // bins)
        species = np.repeat(np.arange(k), [len(component.slots) for component in components])
        totals = np.where(templates.inside > 0, templates.inside, np.inf)[:, species, None]
        slopes = np.empty((self._nominal.shape[2], len(species), cells), np.float32)
        inside, additive = np.empty((cells, len(species))), all(c.additive for c in components)
        for block in (slice(start, start + step) for start in range(0, cells, step)):
            middles, coarse = None, edges
            if additive:  # Where no track lies, the slopes are slight, and wide bins will do for them.
                places = joined_edges(self._chosen.counts[block])
                middles, coarse = (places[:-1] + places[1:]) // 2, [edges[0][places]]
            given = (templates.quantities[block], np.arange(cells)[block], coarse, True)
            # All species go through together, as the weights of a cell are the same for them.
            raw = np.concatenate([c.evaluate(*given)[:, 1:] for c in components], axis=1)
            inside[block], response = raw.sum(axis=2), self._respond(block, middles, raw)
            response -= inside[block, :, None] * self._nominal[block].take(species, axis=1)
            slopes.T[block] = response / totals[block]
        return _Slopes(self._nominal.T.copy(), slopes, species), inside * np.isfinite(totals[:, :, 0])

    def __call__(self, number: int) -> VariedTemplates:
        templates, variation = self._chosen.templates, self._wanted[number]
        if variation is None:
            yields, inside, response = templates.yields, templates.inside, self._nominal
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
            yields, inside = moved.yields, moved.inside
            response = self._respond(slice(None), None, moved.probabilities)
        else:
            yields, inside, steps = self._steps[number]
            response = _stepped(*self._slopes, steps).T
        return VariedTemplates(self._chosen.moved_yields(yields), inside, response)


def _steps(
    templates: Templates, species: np.ndarray, by_slot: np.ndarray, shifts: list[np.ndarray]
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For each shift of the parameters, to first order: yields, `inside`, and the moves (slots, cells)."""
    quantities, components = templates.quantities, templates.components
    jacobian = templates.parameter_map.jacobian(templates.parameters, quantities)
    moves = sparse_times(*jacobian, np.reshape(shifts, (len(shifts), len(templates.parameters))).T.copy())
    moves, areas = moves.reshape(*quantities.shape, len(shifts)), [c.area for c in components]
    steps = moves.take(np.concatenate([c.slots for c in components]), axis=1)
    owns = np.arange(len(components))[:, None] == species
    inside = templates.inside[:, :, None] + (owns * by_slot[:, None]) @ steps
    yields = (quantities[:, areas, None] + moves[:, areas]) * inside
    by_shift = (np.moveaxis(each, 2, 0).copy() for each in (yields, inside))
    return zip(*by_shift, np.ascontiguousarray(steps.astype(np.float32).T), strict=True)


@kernel(fastmath={"contract"})
def _stepped(nominal: np.ndarray, slopes: np.ndarray, species: np.ndarray, steps: np.ndarray) -> np.ndarray:
    out: np.ndarray = np.empty(nominal.shape)
    for term in range(len(out)):
        for j in range(out.shape[1]):
            for c in range(out.shape[2]):
                out[term, j, c] = nominal[term, j, c]
        for slot, j in enumerate(species):
            for c in range(out.shape[2]):
                out[term, j, c] += steps[slot, c] * slopes[term, slot, c]
    return out
