"""Sums over distinct tracks with weights that are given, such as those of cuts."""

from __future__ import annotations

import numpy as np

from idfit.moments.corrections.efficiency import efficiency_sources, in_window
from idfit.moments.multiplicities import Moments
from idfit.moments.request import Request
from idfit.moments.rounds import Rounds
from idfit.moments.settings import Setup
from idfit.moments.solver.cell_sums import CellSummation, mapped_species
from idfit.moments.solver.cumulants import solved_moments
from idfit.moments.solver.pair_sums import PairSummation
from idfit.moments.solver.sums import Place, Summation


def count_with_weights(
    request: Request, table: np.ndarray, set_of_class: np.ndarray, setup: Setup
) -> Rounds[dict[Place, Moments]]:
    """The moments by (level, class) if `table` (sets, cells × bins, species) holds the dual weights.

    Acceptances, efficiencies and their errors, and k-statistics are as for the other methods.
    """
    k, owners, mapped = len(request.species), setup.owners(request), mapped_species(request, setup)
    efficiencies = {key: np.atleast_2d(each.values) for key, each in setup.efficiencies.items()}
    cells = max((values.shape[1] for values in efficiencies.values()), default=1)
    losses = np.ones((request.classes, request.slots, cells, k))
    for window in range(request.slots):
        for j, key in in_window(request, setup.efficiencies, window).items():
            losses[:, window, :, j] = efficiencies[key]
    classes = np.unique(owners, return_index=True)[1]
    by_cell = (losses != losses[:, :, :1]).any(axis=(0, 1, 2))
    gains = np.where(by_cell, 1 / losses[classes], 1.0)

    duals = np.array([gains[..., None] * np.eye(k)] * request.levels)
    narrow = setup.wide is not None and request.order > 1
    summation = PairSummation if request.bins else Summation
    passes: dict[str, object] = {
        "sums": summation(request, table, set_of_class, duals, owners, setup.factors, narrow)
    }
    if any(each.errors is not None for each in setup.efficiencies.values()):
        passes["cells"] = CellSummation(request, table, cells, set_of_class, owners, setup.factors, mapped)
    found = yield passes
    sums, produced, by_bin = found["sums"], np.broadcast_to(gains, (request.levels, *gains.shape)), {}
    if measured := found.get("cells"):
        counted = measured.by_cell.sum(axis=1).cumsum(axis=1)[..., setup.factors.indices(request), range(k)]
        produced, by_bin = counted.swapaxes(0, 1) * gains, measured.nested(mapped)

    results = {}
    for members in (np.flatnonzero(set_of_class == i) for i in np.unique(set_of_class)):
        ours, owner_of = np.unique(owners[members], return_inverse=True)
        bins = {key: yields[:, ours] for key, yields in by_bin.items()}
        changes = efficiency_sources(request, setup.efficiencies, classes[ours], produced[:, ours], bins)
        for number, owner in zip(members.tolist(), owner_of, strict=True):
            for level in range(request.levels) if sums.has_events(number) else ():
                results[level, number] = solved_moments(
                    sums,
                    (level, number),
                    setup.columns,
                    setup,
                    lambda cumulants: cumulants,
                    np.where(by_cell, 1.0, losses[number, :, 0])[:, :, None],
                    {name: change[level, owner] for name, change in changes.items()},
                )
    return results
