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
    """The purity and efficiency of one cut, each (levels, windows), and NaN where there are no tracks."""

    purity: np.ndarray
    efficiency: np.ndarray
    uncounted: np.ndarray
    """The share of the species in cells that are not counted."""


def _ratio(numerator: np.ndarray, denominator: np.ndarray, otherwise: float) -> np.ndarray:
    """Divide, with the value `otherwise` wherever the denominator is not positive."""
    return np.divide(
        numerator,
        denominator,
        out=np.full(np.broadcast(numerator, denominator).shape, otherwise),
        where=denominator > 0,
    )


class CutSet:
    """The cuts on one set of templates, and their response in every replica.

    `cuts` is keyed by the index of the species. The bins that a cut keeps stay nominal in all replicas.
    """

    def __init__(self, cuts: Mapping[int, Cut], chosen: TemplateSet, setup: Setup) -> None:
        self.species = list(cuts)
        templates = chosen.templates
        identities = chosen.identities()
        kept = np.array([kept_bins(cut, templates, j, identities[:, j]) for j, cut in cuts.items()])
        self.passing = np.einsum("ncb,cib->nci", kept, templates.probabilities)
        """The probability that a cut keeps a track of each species, (cuts, cells, species)."""
        efficiency = self.passing[range(len(cuts)), :, self.species]
        self.counted = efficiency >= LEAST_EFFICIENCY
        self.passing *= self.counted[..., None]
        self.weights = np.zeros(identities.swapaxes(1, 2).shape)
        """One over the efficiency inside a cut, (cells, bins, species)."""
        inside = setup.inside(templates)
        cut_weights = (
            kept * _ratio(self.counted * 1.0, efficiency * inside[:, self.species].T, 0.0)[..., None]
        )
        self.weights[..., self.species] = cut_weights.transpose(1, 2, 0)

        self.columns = replace(setup.columns, sources=tuple(chosen.sources))
        self.responses = np.empty((*efficiency.shape, len(self.columns)))
        """The mean weight of a particle of the cut's species, (cuts, cells, columns); nominally 1 or 0."""

        def respond(cells: slice, bins: np.ndarray | None, spectra: np.ndarray) -> np.ndarray:
            return np.asarray(spectra @ weights_in(cut_weights.swapaxes(0, 1), cells, bins).mT)

        varied = VariedResponse(chosen, respond, self.columns)
        for number, columns in enumerate(varied.users):
            moved = varied(number)
            response = moved.response * setup.inside(templates, moved.inside)[:, :, None]
            self.responses[..., columns] = response[:, self.species, range(len(cuts))].T[..., None]

    def quality(self, number: int, yields: np.ndarray) -> CutQuality:
        """Return the quality of one cut, given the yields before it, (levels, windows, cells, species)."""
        j = self.species[number]
        passed = np.sum(yields * self.passing[number], axis=-2)
        before_cut = yields[..., j].sum(axis=-1)
        return CutQuality(
            _ratio(passed[..., j], passed.sum(axis=-1), np.nan),
            _ratio(passed[..., j], before_cut, np.nan),
            _ratio(yields[..., j] @ ~self.counted[number], before_cut, np.nan),
        )

    def drift(self, number: int, yields: np.ndarray) -> np.ndarray:
        """Return the efficiency of a cut in each replica over the nominal one, (levels, windows, columns)."""
        responses = yields[..., self.species[number]] @ self.responses[number]
        return _ratio(responses, responses[..., :1], 1.0)


def of_cut_species(moments: Moments, drifts: Mapping[str, np.ndarray], columns: ReplicaLayout) -> Moments:
    """Return the moments of the multiplicities in `drifts`, with the errors of the cut efficiencies.

    `drifts` holds each efficiency relative to its nominal value, in the replicas `columns`.
    """
    moments = restricted_to(moments, drifts)
    wider = common_columns([columns, moments.columns])
    factors = columns.widen(np.array([drifts[name] for name in moments.names]), wider)
    moments = widened(moments, wider)
    # Losses are binomial, so the correction has the same form as that for conserved feed-down.
    cumulants = of_primaries(moments.basis, moments.coefficients, 1 / factors, np.ones_like(factors))
    return replace(moments, coefficients=cumulants, plug_in=None)
