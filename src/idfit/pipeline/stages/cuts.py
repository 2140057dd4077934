"""The cross-check that counts species with cuts, through the same acceptances and corrections."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from idfit.moments.cut_counting.counting import LEAST_EFFICIENCY, CutSet, of_cut_species
from idfit.moments.cut_counting.purity import OfferedTracks, unfolded_yields
from idfit.moments.cut_counting.result import CutCounts
from idfit.moments.method import ROBUST
from idfit.moments.reconstruction import identity_table
from idfit.moments.request import Request
from idfit.moments.rounds import alone
from idfit.moments.solver.given import count_with_weights
from idfit.moments.weights.identities import TemplateSet
from idfit.pipeline.samples import WithPasses, run_together
from idfit.pipeline.stages.corrections import Messages, prepare
from idfit.pipeline.stages.settings import MomentSettings
from idfit.results.classes import ClassResult
from idfit.utilities import Message

logger = logging.getLogger(__name__)

_UNCOUNTED_SHARE = 0.002


def _request(first: Request, species: Sequence[int]) -> Request:
    """Follow to the full order only those multiplicities with a cut that the identity method follows."""
    named = tuple(first.names[v] for v in first.followed if v % len(first.species) in species)
    return replace(first.plain, method=ROBUST, named=named or None, order=first.order if named else 1)


def with_cuts(
    settings: MomentSettings,
    sample: WithPasses,
    sets: Sequence[TemplateSet],
    set_of_class: np.ndarray,
    entries: Sequence[ClassResult],
) -> tuple[list[ClassResult], Messages]:
    """The entries with their `cuts`, and warnings. `sample` is that of `corrections.with_reference`."""
    if not settings.cuts:
        return list(entries), []
    logger.info("counting %s with cuts", ", ".join(settings.cuts))
    setup, owners, k = settings.setup, settings.classes.owners, len(settings.requests[0].species)
    cuts = {settings.requests[0].species.index(name): cut for name, cut in settings.cuts.items()}
    request, cut_sets = _request(settings.requests[0], list(cuts)), [CutSet(cuts, s, setup) for s in sets]
    cells = len(sets[0].counts)
    job = OfferedTracks(request, identity_table(sets), cells, set_of_class, owners, setup.factors, (*cuts,))
    shared = WithPasses(sample, offered=job)
    table = np.array([each.weights.reshape(-1, k) for each in cut_sets])
    counted = alone(partial(run_together, shared), count_with_weights(request, table, set_of_class, setup))
    offered = shared.outcome("offered").cumsum(axis=2)

    qualities: list[dict[str, list[float]]] = []
    for wide in range(len(settings.classes.labels)):
        members = np.flatnonzero(owners == wide).tolist()
        cut_set, chosen = cut_sets[set_of_class[members[0]]], sets[set_of_class[members[0]]]
        yields = unfolded_yields(offered[:, wide], chosen.w_matrices)
        quality = [np.stack(cut_set.quality(n, each), axis=-1) for n, each in enumerate(yields)]
        drift = [cut_set.drift(n, each) for n, each in enumerate(yields)]
        places = {
            request.names[v]: (v // k, list(cuts).index(v % k)) for v in request.reported if v % k in cuts
        }
        for level in range(request.levels):
            qualities.append({name: quality[n][level, w].tolist() for name, (w, n) in places.items()})
            drifts = {name: drift[n][level, w] for name, (w, n) in places.items()}
            for place in counted.keys() & {(level, number) for number in members}:
                counted[place] = of_cut_species(counted[place], drifts, cut_set.columns)

    results, messages = [], []
    corrected, _ = prepare(settings, sample)(counted, entries)
    for entry, moments, found in zip(entries, corrected, qualities, strict=True):
        purity, efficiency, uncounted = (
            {name: row[i] for name, row in found.items() if not math.isnan(row[i])} for i in range(3)
        )
        results.append(
            entry if moments is None else replace(entry, cuts=CutCounts(moments, purity, efficiency))
        )
        messages += [
            (
                entry.name,
                Message(
                    "cut-loss",
                    f"{share:.1%} of {name} lies in cells where its cut keeps under {LEAST_EFFICIENCY:.0%}, "
                    "and is missing from the count with cuts",
                    "Loosen the cut, or narrow the acceptance",
                ),
            )
            for name, share in uncounted.items()
            if share > _UNCOUNTED_SHARE
        ]
    return results, messages
