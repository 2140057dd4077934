"""One fitted sample, and what the model expects in its bins."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from idfit.fitting.likelihood.data import BinContents
from idfit.templates.axes import Array
from idfit.templates.components import Component, joined_edges
from idfit.utilities import cached_property, kernel

STRAYS = 0.01
"""Tracks expected anywhere in a cell beside the model. It caps the pull of a far outlier."""


class Bins(NamedTuple):
    """Signal bins on `edges`. Each has the contents of the sample's bin `first`, and this `share` of all."""

    edges: list[Array]
    first: Array | slice
    share: Array | float


@kernel
def _add_component(
    shape: Array, area: Array, scale: Array, at: Array, relative: Array, slopes: Array
) -> None:
    for c in range(len(shape)):
        for m in range(len(at)):
            factor, source, target = scale[c] * (area[c] if m else 1.0), shape[c, m], slopes[c, at[m]]
            for b in range(len(source)):
                target[b] += factor * source[b]
        source, target = shape[c, 0], relative[c]
        for b in range(len(source)):
            target[b] += area[c] * source[b]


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

    @cached_property
    def slots(self) -> Array:
        """The slots in the order of the derivatives that `expectation` gives; each stands once."""
        parts = [np.append(component.area, component.slots) for component in self.components]
        return np.unique(np.concatenate(parts + ([] if self.total is None else [np.array([self.total])])))

    @cached_property
    def _rows(self) -> list[Array]:
        """Where each component's derivatives go among those."""
        return [np.searchsorted(self.slots, np.append(c.area, c.slots)) for c in self.components]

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

    def expectation(
        self, quantities: Array, cells: Array, bins: Bins, least: float = 0.0
    ) -> tuple[Array, Array, Array]:
        """Expected contents, their derivatives (cells, slots, bins), and the contents for variances.

        In the last, no yield is under `least` tracks: an absent species must not seem exactly known.
        """
        rows, edges, n_bins = quantities[cells], bins.edges, len(self.sample.counts[0, bins.first])
        scale = np.ones(len(cells)) if self.total is None else rows[:, self.total].copy()
        slopes = np.zeros((len(cells), len(self.slots), n_bins))
        relative, padding = np.zeros((len(cells), n_bins)), 0.0
        for component, at in zip(self.components, self._rows, strict=True):
            shape, area = component.evaluate(rows, cells, edges, True), rows[:, component.area].copy()
            _add_component(np.ascontiguousarray(shape), area, scale, at, relative, slopes)
            if least and (lacking := (least * self.unit[cells] - scale * area).clip(0)).any():
                padding += shape[:, 0] * lacking[:, None]
        if self.total is not None:
            slopes[:, np.searchsorted(self.slots, self.total)] = relative
        expected = np.maximum(relative * scale[:, None], 0) + STRAYS * bins.share * self.unit[cells, None]
        return expected, slopes, expected + np.maximum(padding, 0) if least else expected
