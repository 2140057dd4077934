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
"""The tracks that each cell expects beside the model, spread evenly. They limit the pull of an outlier."""


class Bins(NamedTuple):
    """The signal bins on which a likelihood is evaluated. Runs of empty bins of the sample may be merged.

    Attributes
    ----------
    edges
        The edges on each signal.
    first
        For each bin, the first bin of the sample that it covers.
    share
        For each bin, the fraction of the sample's bins that it covers.
    """

    edges: list[Array]
    first: Array | slice
    share: Array | float


@kernel
def _weighted_sum(slopes: Array, rows: Array, amounts: Array) -> Array:
    """Return Σ_m amounts[c, m] · slopes[c, rows[m], :] for each cell c, as (cells, bins)."""
    out = np.zeros(slopes.shape[::2])
    for c in range(len(out)):
        for m in range(len(rows)):
            amount = amounts[c, m]
            source, target = slopes[c, rows[m]], out[c]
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
        """The distinct slots that the channel uses, in the order of the derivatives from `expectation`."""
        parts = [np.append(component.area, component.slots) for component in self.components]
        if self.total is not None:
            parts.append(np.array([self.total]))
        return np.unique(np.concatenate(parts))

    @cached_property
    def _rows(self) -> list[Array]:
        """For each component, the positions of its yield and of its other slots within `slots`."""
        return [np.searchsorted(self.slots, np.append(c.area, c.slots)) for c in self.components]

    @cached_property
    def _areas(self) -> Array:
        """The slot of each component's yield. No two share one, so the derivative by it is the shape."""
        return np.array([component.area for component in self.components])

    @property
    def unit(self) -> Array:
        return self.sample.cell_unit

    @cached_property
    def additive(self) -> bool:
        """Whether there is one signal, and the components can be integrated over any bins of it."""
        return all(component.additive for component in self.components)

    def bins(self, edges: list[Array], cells: Array | None = None) -> Bins:
        """Return all signal bins. With `cells`, merge the runs of bins that are empty in all these cells.

        An empty bin adds only its expectation to −ln L, so merging changes neither that nor its gradient.
        """
        n_bins = self.sample.counts.shape[1]
        if cells is None or not self.additive:
            return Bins(edges, slice(None), 1 / n_bins)
        kept_edges = joined_edges(self.sample.counts[cells])
        return Bins([edges[0][kept_edges]], kept_edges[:-1], np.diff(kept_edges) / n_bins)

    def contents(self, cells: Array, bins: Bins) -> tuple[Array, Array]:
        """Return the sample's counts and the content that one track adds, both (cells, bins)."""
        at = (cells, bins.first) if isinstance(bins.first, slice) else (cells[:, None], bins.first)
        return self.sample.counts[at], self.sample.unit[at]

    def parts(self, quantities: Array, cells: Array, edges: list[Array]) -> Array:
        """Return the expected contents of each component, (cells, components, bins)."""
        rows = quantities[cells]
        parts = [rows[:, [c.area], None] * c.evaluate(rows, cells, edges, False) for c in self.components]
        scale = 1 if self.total is None else rows[:, [self.total], None]
        return np.concatenate(parts, 1).clip(0) * scale

    def allowing(self, sizes: Array, quantities: Array, edges: list[Array]) -> Channel:
        """Return the channel with an allowance for a misfit of these `sizes`, (cells, components)."""
        if not sizes.any():
            return replace(self, allowance=None)
        parts = np.nan_to_num(self.parts(quantities, np.arange(len(quantities)), edges))
        strays = STRAYS * self.unit / parts.shape[-1]
        return replace(
            self, allowance=Allowance.of(sizes, quantities, contents=parts, strays=strays, unit=self.unit)
        )

    def weighing(self, cells: Array, bins: Bins) -> tuple[Array | float, Array | None]:
        """Return the `weights` and `roots` of the allowance on these cells and bins, or else 1 and None."""
        if self.allowance is None:
            return 1.0, None
        return self.allowance.weights[cells][:, bins.first], self.allowance.roots[cells][..., bins.first]

    def scores(self, quantities: Array, cells: Array, bins: Bins, least: float) -> tuple[Array, Array]:
        """Return how the score responds to the content of each bin, and the variance of each bin.

        The first is ∂² ln L / ∂slot ∂content, (cells, slots, bins), and the second is (cells, bins). `least`
        is passed to `expectation`.
        """
        _, derivatives, expected_for_variance = self.expectation(quantities, cells, bins, least)
        _, unit = self.contents(cells, bins)
        variances = expected_for_variance * unit
        weights, roots = self.weighing(cells, bins)
        scores = derivatives * (weights / variances)[:, None]
        if roots is not None:
            scores += derivatives @ roots.mT @ roots
        return scores, variances

    def expectation(
        self, quantities: Array, cells: Array, bins: Bins, least: float = 0.0
    ) -> tuple[Array, Array, Array]:
        """Compute the expected bin contents of some cells: (1) in docs/likelihood.md.

        Returns
        -------
        expected
            The expected contents, (cells, bins).
        derivatives
            The derivatives of the contents by the channel's `slots`, (cells, slots, bins).
        expected_for_variance
            The contents with each yield raised to `least` tracks, so that an absent species keeps an error.
        """
        rows = quantities[cells]
        n_bins = len(self.sample.counts[0, bins.first])
        unit = self.unit[cells, None]
        scale = np.ones((len(cells), 1)) if self.total is None else rows[:, [self.total]]
        areas = rows.take(self._areas, axis=1)
        derivatives = np.zeros((len(cells), len(self.slots), n_bins))
        for component, at, area in zip(self.components, self._rows, areas.T.copy(), strict=True):
            component.add_to(Target(derivatives, at, area), rows, cells, bins.edges)

        # The derivative by a yield is the shape of that component.
        shape_rows = np.searchsorted(self.slots, self._areas)
        unscaled = _weighted_sum(derivatives, shape_rows, areas)
        shortfall = least * unit - scale * areas
        padding: Array | float = 0.0
        if least and (shortfall > 0).any():
            padding = _weighted_sum(derivatives, shape_rows, shortfall.clip(0))
        if self.total is not None:
            derivatives *= scale[:, :, None]
            derivatives[:, np.searchsorted(self.slots, self.total)] = unscaled
        expected = np.maximum(unscaled * scale, 0) + STRAYS * bins.share * unit
        expected_for_variance = expected + np.maximum(padding, 0) if least else expected
        return expected, derivatives, expected_for_variance
