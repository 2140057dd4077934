"""The cuts on one set of templates: the weights that count with them, and what the templates say of them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from idfit.moments.corrections.feed_down import of_primaries
from idfit.moments.cut_counting.cuts import Cut, kept_bins
from idfit.moments.multiplicities import Moments, restricted_to, widened
from idfit.moments.replica_layout import ReplicaLayout, common_columns
from idfit.moments.settings import Setup
from idfit.moments.weights.identities import TemplateSet
from idfit.moments.weights.variation import VariedResponse, weights_in

LEAST_EFFICIENCY = 0.05
"""A cell in which a cut keeps less of its species is not counted: its weight would swamp the others."""


class CutQuality(NamedTuple):
    """Of one cut, each (levels, windows); NaN where there are no tracks."""

    purity: np.ndarray
    efficiency: np.ndarray
    uncounted: np.ndarray
    """The share of the species in cells that are not counted."""


def _ratio(above: np.ndarray, below: np.ndarray, otherwise: float) -> np.ndarray:
    return np.divide(above, below, out=np.full(np.broadcast(above, below).shape, otherwise), where=below > 0)


class CutSet:
    """The `cuts`, by the number of their species, on one set of templates. Their bins stay nominal."""

    def __init__(self, cuts: Mapping[int, Cut], chosen: TemplateSet, setup: Setup) -> None:
        self.species, templates = list(cuts), chosen.templates
        identities = chosen.identities()
        kept = np.array([kept_bins(cut, templates, j, identities[:, j]) for j, cut in cuts.items()])
        self.passing = np.einsum("ncb,cib->nci", kept, templates.probabilities)
        """The chance that a cut keeps a track of each species, (cuts, cells, species)."""
        efficiency = self.passing[range(len(cuts)), :, self.species]
        self.counted = efficiency >= LEAST_EFFICIENCY
        self.passing *= self.counted[..., None]
        self.weights = np.zeros(identities.swapaxes(1, 2).shape)
        """One over the efficiency inside a cut, (cells, bins, species)."""
        inside = setup.inside(templates)
        inverse = kept * _ratio(self.counted * 1.0, efficiency * inside[:, self.species].T, 0.0)[..., None]
        self.weights[..., self.species] = inverse.transpose(1, 2, 0)

        self.columns = replace(setup.columns, sources=tuple(chosen.sources))
        self.responses = np.empty((*efficiency.shape, len(self.columns)))
        """The mean weight of a particle of the cut's species, (cuts, cells, columns); nominally 1 or 0."""

        def respond(cells: slice, bins: np.ndarray | None, spectra: np.ndarray) -> np.ndarray:
            return np.asarray(spectra @ weights_in(inverse.swapaxes(0, 1), cells, bins).mT)

        varied = VariedResponse(chosen, respond, self.columns)
        for number, where in enumerate(varied.users):
            moved = varied(number)
            response = moved.response * setup.inside(templates, moved.inside)[:, :, None]
            self.responses[..., where] = response[:, self.species, range(len(cuts))].T[..., None]

    def quality(self, number: int, yields: np.ndarray) -> CutQuality:
        """Of a cut that is offered these yields, (levels, windows, cells, species)."""
        j, passed = self.species[number], np.sum(yields * self.passing[number], axis=-2)
        offered = yields[..., j].sum(axis=-1)
        return CutQuality(
            _ratio(passed[..., j], passed.sum(axis=-1), np.nan),
            _ratio(passed[..., j], offered, np.nan),
            _ratio(yields[..., j] @ ~self.counted[number], offered, np.nan),
        )

    def drift(self, number: int, yields: np.ndarray) -> np.ndarray:
        """By what factor the efficiency of a cut moves with the templates, (levels, windows, columns)."""
        responses = yields[..., self.species[number]] @ self.responses[number]
        return _ratio(responses, responses[..., :1], 1.0)


def of_cut_species(moments: Moments, drifts: Mapping[str, np.ndarray], columns: ReplicaLayout) -> Moments:
    """The moments of the multiplicities in `drifts`, whose efficiencies move by those factors."""
    moments = restricted_to(moments, drifts)
    wider = common_columns([columns, moments.columns])
    factors = columns.widen(np.array([drifts[name] for name in moments.names]), wider)
    moments = widened(moments, wider)
    # Losses are binomial, as the choice of primaries is.
    cumulants = of_primaries(moments.basis, moments.coefficients, 1 / factors, np.ones_like(factors))
    return replace(moments, coefficients=cumulants, plug_in=None)
