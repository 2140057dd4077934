"""The tables of `[pairs]` as requests whose variables are the bins."""

from __future__ import annotations

from dataclasses import replace

import boost_histogram as bh
import numpy as np

from idfit.config.analysis import Config
from idfit.errors import ConfigError
from idfit.moments.pairs import parse_pair
from idfit.moments.request import Request
from idfit.moments.settings import Setup
from idfit.moments.weights.track_factors import TrackFactors, Weighting
from idfit.pipeline.stages.settings import PairSettings
from idfit.pipeline.track_weights import for_species
from idfit.templates.axes import Axis


def pair_settings(
    config: Config, request: Request, setup: Setup
) -> tuple[dict[str, PairSettings], list[Axis]]:
    """Return the settings of each table of `[pairs]`, and the axes on which they bin the tracks.

    `request` and `setup` are those of the multiplicity moments. In a chunk's `track_bins`, the returned axes
    must follow those of the efficiency and acceptance maps.
    """
    if config.pairs and not request.method.uses_duals:
        raise ConfigError('pair correlations need dual weights: set moments.method = "robust" or "resolved"')
    names = tuple(request.names[v] for v in request.reported)
    tables: dict[str, PairSettings] = {}
    axes: list[Axis] = []
    for key, section in config.pairs.items():
        sides = [side for text in section.observables for side in parse_pair(text, names)[1:]]
        used = np.any(sides, axis=0)
        named = tuple(name for name, wanted in zip(names, used, strict=True) if wanted)
        pair_request = replace(request.plain, order=2, levels=1, named=named, bins=section.bins)
        paired = list(dict.fromkeys(v % len(request.species) for v in pair_request.followed))
        weightings: dict[int, Weighting] = {}
        for j in paired:
            text = for_species(config, section.binned_text, request.species[j], f"pairs.{key}.column")
            axis = bh.axis.Regular(
                section.bins, *section.range, metadata=text, underflow=False, overflow=False
            )
            if axis not in axes:
                axes.append(axis)
            weighting = setup.factors.weightings[setup.factors.indices(request)[j]]
            weightings[j] = replace(weighting, binned=len(setup.factors.maps) + axes.index(axis))
        # The other species matter only as far as they leak into the paired ones, and so share their bins.
        by_species = [weightings.get(j, weightings[paired[0]]) for j in range(len(request.species))]
        distinct = tuple(dict.fromkeys(by_species))
        factors = TrackFactors(
            distinct, tuple(map(distinct.index, by_species)), (), setup.factors.event_weight
        )
        paired_names = {request.species[j] for j in paired}
        efficiencies = {
            name: each
            for name, each in setup.efficiencies.items()
            if {name, name.rpartition(".")[0]} & paired_names
        }
        pair_setup = replace(setup, factors=factors, efficiencies=efficiencies, reference=())
        tables[key] = PairSettings(
            request=pair_request,
            setup=pair_setup,
            bins=section.pair_bins,
            observables=section.observables,
            names=names,
        )
    return tables, axes
