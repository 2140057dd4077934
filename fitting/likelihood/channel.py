"""One fitted sample, and what the model expects in its bins."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from idfit.fitting.likelihood.allowance import Allowance
from idfit.fitting.likelihood.data import BinContents
from idfit.templates.axes import Array
from idfit.templates.components import Component, joined_edges
from idfit.templates.line_shapes.integrals import Target
from idfit.utilities import cached_property, kernel

STRAYS = 0.01
"""Tracks expected anywhere in a cell beside the model. It caps the pull of a far outlier."""


class Bins(NamedTuple):
    """Signal bins on `edges`. Each has the contents of the sample's bin `first`, and this `share` of all."""

    edges: list[Array]
    first: Array | slice
    share: Array | float


@kernel
def _summed(slopes: Array, rows: Array, amounts: Array) -> Array:
    """The sum of some `rows` of each cell, times their `amounts` (cells, rows)."""
    out = np.zeros(slopes.shape[::2])
    for c in range(len(out)):
        for m in range(len(rows)):
            amount, source, target = amounts[c, m], slopes[c, rows[m]], out[c]
            for b in range(len(source)):
                target[b] += amount * source[b]
    return out


@dataclass(frozen=True, eq=False)
class Channel:
    """A sample and the components in it.

    In a tagged sample, `total` is the slot of the tagged species' yield, and the yields of the
    components are relative to it.
    """

    name: str
    sample: BinContents
    components: tuple[Component, ...]
    total: int | None = None
    allowance: Allowance | None = None

    @cached_property
    def slots(self) -> Array:
        """The slots in the order of the derivatives that `expectation` gives; each stands once."""
        parts = [np.append(component.area, component.slots) for component in self.components]
        return np.unique(np.concatenate(parts + ([] if self.total is None else [np.array([self.total])])))

    @cached_property
    def _rows(self) -> list[Array]:
        """Where each component's derivatives go among those."""
        return [np.searchsorted(self.slots, np.append(c.area, c.slots)) for c in self.components]

    @cached_property
    def _areas(self) -> Array:
        """The slot of each component's yield. It is no other's, so the derivative by it is the shape."""
        return np.array([component.area for component in self.components])

    @property
    def unit(self) -> Array:
        return self.sample.cell_unit

    @cached_property
    def additive(self) -> bool:
        """Whether there is one signal, and the components can be integrated over any bins of it."""
        return all(component.additive for component in self.components)

    def bins(self, edges: list[Array], cells: Array | None = None) -> Bins:
        """All bins; or with those joined that are empty in all of some `cells`.

        An empty bin adds only its expectation to −ln L, so joining changes neither that nor its gradient.
        """
        size = self.sample.counts.shape[1]
        if cells is None or not self.additive:
            return Bins(edges, slice(None), 1 / size)
        places = joined_edges(self.sample.counts[cells])
        return Bins([edges[0][places]], places[:-1], np.diff(places) / size)

    def contents(self, cells: Array, bins: Bins) -> tuple[Array, Array]:
        """The sample's counts and units, (cells, bins)."""
        at = (cells, bins.first) if isinstance(bins.first, slice) else (cells[:, None], bins.first)
        return self.sample.counts[at], self.sample.unit[at]

    def parts(self, quantities: Array, cells: Array, edges: list[Array]) -> Array:
        """The expected contents of each component, (cells, components, bins)."""
        rows = quantities[cells]
        parts = [rows[:, [c.area], None] * c.evaluate(rows, cells, edges, False) for c in self.components]
        return np.concatenate(parts, 1).clip(0) * (1 if self.total is None else rows[:, [self.total], None])

    def allowing(self, sizes: Array, quantities: Array, edges: list[Array]) -> Channel:
        """The channel with an allowance for a misfit of these `sizes`, (cells, components)."""
        if not sizes.any():
            return replace(self, allowance=None)
        parts = np.nan_to_num(self.parts(quantities, np.arange(len(quantities)), edges))
        strays = STRAYS * self.unit / parts.shape[-1]
        return replace(self, allowance=Allowance.of(sizes, quantities, parts, strays, self.unit))

    def weighing(self, cells: Array, bins: Bins) -> tuple[Array | float, Array | None]:
        """The `weights` and `roots` of the allowance on these cells and bins; 1 and None without one."""
        if self.allowance is None:
            return 1.0, None
        return self.allowance.weights[cells][:, bins.first], self.allowance.roots[cells][..., bins.first]

    def scores(self, quantities: Array, cells: Array, bins: Bins, least: float) -> tuple[Array, Array]:
        """The pull on the slots of a unit more in each bin, (cells, slots, bins), and the bins' variances."""
        _, slopes, padded = self.expectation(quantities, cells, bins, least)
        variances = padded * self.contents(cells, bins)[1]
        weights, roots = self.weighing(cells, bins)
        scores = slopes * (weights / variances)[:, None]
        if roots is not None:
            scores += slopes @ roots.mT @ roots
        return scores, variances

    def expectation(
        self, quantities: Array, cells: Array, bins: Bins, least: float = 0.0
    ) -> tuple[Array, Array, Array]:
        """Expected contents, their derivatives (cells, slots, bins), and the contents for variances.

        In the last, no yield is under `least` tracks: an absent species must not seem exactly known.
        """
        rows, edges, n_bins = quantities[cells], bins.edges, len(self.sample.counts[0, bins.first])
        scale = np.ones((len(cells), 1)) if self.total is None else rows[:, [self.total]]
        slopes, areas = np.zeros((len(cells), len(self.slots), n_bins)), rows.take(self._areas, axis=1)
        for component, at, area in zip(self.components, self._rows, areas.T.copy(), strict=True):
            component.add_to(Target(slopes, at, area), rows, cells, edges)
        shapes, lacking = (
            np.searchsorted(self.slots, self._areas),
            least * self.unit[cells, None] - scale * areas,
        )
        relative = _summed(slopes, shapes, areas)
        padding = _summed(slopes, shapes, lacking.clip(0)) if least and (lacking > 0).any() else 0.0
        if self.total is not None:
            slopes *= scale[:, :, None]
            slopes[:, np.searchsorted(self.slots, self.total)] = relative
        expected = np.maximum(relative * scale, 0) + STRAYS * bins.share * self.unit[cells, None]
        return expected, slopes, expected + np.maximum(padding, 0) if least else expected
