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

# A warning is given if more than this share of a species lies in cells where its cut keeps too little.
_UNCOUNTED_SHARE = 0.002


def _request(first: Request, species: Sequence[int]) -> Request:
    """Return the request for counting with cuts on these `species`.

    Of their multiplicities, it takes to the full order only those that the identity method's request `first`
    does.
    """
    named = tuple(first.names[v] for v in first.followed if v % len(first.species) in species)
    return replace(first.plain, method=ROBUST, named=named or None, order=first.order if named else 1)


def with_cuts(
    settings: MomentSettings,
    sample: WithPasses,
    sets: Sequence[TemplateSet],
    set_of_class: np.ndarray,
    entries: Sequence[ClassResult],
) -> tuple[list[ClassResult], Messages]:
    """Return the entries with their `cuts` filled in, and the warnings.

    `sample` must have been wrapped by `corrections.with_reference`.
    """
    if not settings.cuts:
        return list(entries), []
    logger.info("counting %s with cuts", ", ".join(settings.cuts))
    setup = settings.setup
    owners = settings.classes.owners
    n_species = len(settings.requests[0].species)
    cuts = {settings.requests[0].species.index(name): cut for name, cut in settings.cuts.items()}
    request = _request(settings.requests[0], list(cuts))
    cut_sets = [CutSet(cuts, s, setup) for s in sets]
    cells = len(sets[0].counts)
    purity_pass = OfferedTracks(
        request=request,
        table=identity_table(sets),
        cells=cells,
        sets=set_of_class,
        owners=owners,
        factors=setup.factors,
        species=tuple(cuts),
    )
    with_purity = WithPasses(sample, offered=purity_pass)
    table = np.array([each.weights.reshape(-1, n_species) for each in cut_sets])
    counted = alone(
        partial(run_together, with_purity), count_with_weights(request, table, set_of_class, setup)
    )
    offered = with_purity.outcome("offered").cumsum(axis=2)

    # For each entry and multiplicity: the purity, the efficiency and the share that is not counted.
    qualities: list[dict[str, list[float]]] = []
    for wide in range(len(settings.classes.labels)):
        members = np.flatnonzero(owners == wide).tolist()
        cut_set = cut_sets[set_of_class[members[0]]]
        template_set = sets[set_of_class[members[0]]]
        yields = unfolded_yields(offered[:, wide], template_set.w_matrices)
        quality = [np.stack(cut_set.quality(n, each), axis=-1) for n, each in enumerate(yields)]
        drift = [cut_set.drift(n, each) for n, each in enumerate(yields)]
        # For each multiplicity with a cut: its window, and the number of its cut.
        places = {
            request.names[v]: (v // n_species, list(cuts).index(v % n_species))
            for v in request.reported
            if v % n_species in cuts
        }
        for level in range(request.levels):
            qualities.append({name: quality[n][level, w].tolist() for name, (w, n) in places.items()})
            drifts = {name: drift[n][level, w] for name, (w, n) in places.items()}
            for place in counted.keys() & {(level, number) for number in members}:
                counted[place] = of_cut_species(counted[place], drifts, cut_set.columns)

    results = []
    messages = []
    corrected, _ = prepare(settings, sample)(counted, entries)
    for entry, moments, found in zip(entries, corrected, qualities, strict=True):
        purity, efficiency, uncounted = (
            {name: row[i] for name, row in found.items() if not math.isnan(row[i])} for i in range(3)
        )
        if moments is None:
            results.append(entry)
        else:
            results.append(replace(entry, cuts=CutCounts(moments, purity, efficiency)))
        for name, share in uncounted.items():
            if share > _UNCOUNTED_SHARE:
                messages.append((entry.name, _cut_loss_warning(name, share)))
    return results, messages


def _cut_loss_warning(name: str, share: float) -> Message:
    return Message(
        "cut-loss",
        f"{share:.1%} of {name} lies in cells where its cut keeps under {LEAST_EFFICIENCY:.0%}, "
        "and is missing from the count with cuts",
        "Loosen the cut, or narrow the acceptance",
    )
