"""The yields and the response of templates as they vary from replica to replica."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np

from idfit.moments.estimate import MODEL, STEP, Columns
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

# In templates with more bins, the small shifts of a jackknife are followed to first order.
_BINS_WORTH_SLOPES = 10_000
_BLOCK_BINS = 40_000


def weights_in(weights: np.ndarray, cells: slice, bins: np.ndarray | None) -> np.ndarray:
    """The part of weights (cells, any, bins) that a `Respond` is asked for."""
    return weights[cells] if bins is None else weights[cells].take(bins, axis=2)


def _variations(chosen: TemplateSet, columns: Columns) -> Iterator[tuple[Variation, list[int]]]:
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


class VariedResponse:
    """Call it with the number of a variation for its yields and its response.

    They are (cells, species) and (cells, species, terms). `users` has the columns of each variation.
    """

    def __init__(self, chosen: TemplateSet, respond: Respond, columns: Columns) -> None:
        self._chosen, self._respond = chosen, respond
        self._wanted, self.users = zip(*_variations(chosen, columns), strict=True)
        templates = chosen.templates
        self._nominal = respond(slice(None), None, templates.probabilities)
        self._slopes = None
        by_slots = all(c.table is None and c.noise is None for c in templates.components)
        if not columns.alone and by_slots and templates.probabilities.size > _BINS_WORTH_SLOPES:
            self._slopes = self._differentiate(templates)
            shifts = {i: shift for i, shift in enumerate(self._wanted) if isinstance(shift, np.ndarray)}
            self._steps = dict(zip(shifts, _slot_steps(templates, list(shifts.values())), strict=True))

    @property
    def linear(self) -> bool:
        """Whether shifts of the parameters are followed to first order."""
        return self._slopes is not None

    def _differentiate(self, templates: Templates) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The slots of each species, and the derivatives by them of the response and of `inside`."""
        cells, k, bins = templates.probabilities.shape
        edges = [np.array(a.edges) for a in templates.signals]
        most = 4 * math.ceil(max(len(c.slots) for c in templates.components) / 4)
        used = np.arange(most) < np.array([[len(c.slots)] for c in templates.components])
        slots, inside = np.zeros((k, most), dtype=np.int64), np.zeros((cells, k, most))
        slots[used] = np.concatenate([c.slots for c in templates.components])
        response, step = np.zeros((cells, k, most, self._nominal.shape[2])), max(1, _BLOCK_BINS // bins)
        additive = all(component.additive for component in templates.components)
        for block in (slice(start, start + step) for start in range(0, cells, step)):
            middles, coarse = None, edges
            if additive:  # Where no track lies, the slopes are slight, and wide bins will do for them.
                places = joined_edges(self._chosen.counts[block])
                middles, coarse = (places[:-1] + places[1:]) // 2, [edges[0][places]]
            given = (templates.quantities[block], np.arange(cells)[block], coarse, True)
            # All species go through together, as the weights of a cell are the same for them.
            raw = np.concatenate([c.evaluate(*given)[:, 1:] for c in templates.components], axis=1)
            inside[block, used], response[block, used] = raw.sum(axis=2), self._respond(block, middles, raw)
        known = templates.inside[:, :, None] > 0
        response -= inside[..., None] * self._nominal[:, :, None]
        response /= np.where(known, templates.inside[:, :, None], np.inf)[..., None]
        return slots, response.astype(np.float32), inside * known

    def __call__(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        templates, variation = self._chosen.templates, self._wanted[number]
        if variation is None:
            yields, response = templates.yields, self._nominal
        elif isinstance(variation, str):
            other = templates.alternatives[variation]
            yields = templates.yields + STEP * (other.yields - templates.yields)
            response = self._nominal + STEP * (
                self._respond(slice(None), None, other.probabilities) - self._nominal
            )
        elif self._slopes is None:
            moved = templates.moved(variation)
            yields, response = moved.yields, self._respond(slice(None), None, moved.probabilities)
        else:
            (slots, slopes, inside), moves = self._slopes, self._steps[number]
            steps = moves.take(slots, axis=1)
            areas = (templates.quantities + moves)[:, [component.area for component in templates.components]]
            yields = areas * (templates.inside + np.einsum("cjs,cjs->cj", inside, steps))
            response = _stepped(self._nominal, slopes, steps.astype(np.float32))
        return self._chosen.moved_yields(yields), response


def _slot_steps(templates: Templates, shifts: list[np.ndarray]) -> np.ndarray:
    """How shifts of the parameters move the slots to first order, (shifts, cells, slots)."""
    jacobian = templates.parameter_map.jacobian(templates.parameters, templates.quantities)
    steps = sparse_times(*jacobian, np.reshape(shifts, (len(shifts), len(templates.parameters))).T.copy())
    return steps.T.copy().reshape(len(shifts), *templates.quantities.shape)


@kernel(fastmath={"contract"})
def _stepped(nominal: np.ndarray, slopes: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The slots are taken four at a time, as their number is a multiple of that."""
    out: np.ndarray = np.empty(nominal.shape)
    for c in range(len(out)):
        for j in range(out.shape[1]):
            for t in range(out.shape[2]):
                out[c, j, t] = nominal[c, j, t]
            for s in range(0, steps.shape[2], 4):
                a, b, d, e = steps[c, j, s], steps[c, j, s + 1], steps[c, j, s + 2], steps[c, j, s + 3]
                for t in range(out.shape[2]):
                    first = a * slopes[c, j, s, t] + b * slopes[c, j, s + 1, t]
                    out[c, j, t] += first + (d * slopes[c, j, s + 2, t] + e * slopes[c, j, s + 3, t])
    return out
