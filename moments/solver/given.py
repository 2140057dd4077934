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


def _efficiencies_by_cell(request: Request, setup: Setup) -> np.ndarray:
    """Tabulate the efficiencies as (classes, slots, cells or 1, species), with 1 where none is given."""
    by_key = {key: np.atleast_2d(each.values) for key, each in setup.efficiencies.items()}
    cells = max((values.shape[1] for values in by_key.values()), default=1)
    table = np.ones((request.classes, request.slots, cells, len(request.species)))
    for slot in range(request.slots):
        for j, key in in_window(request, setup.efficiencies, slot).items():
            table[:, slot, :, j] = by_key[key]
    return table


def count_with_weights(
    request: Request, table: np.ndarray, set_of_class: np.ndarray, setup: Setup
) -> Rounds[dict[Place, Moments]]:
    """Compute the moments by (level, class), with the given weights `table` (sets, cells × bins, species).

    The weights take the place of dual weights. Acceptances, efficiencies and their errors, and k-statistics
    are treated as in the other methods.
    """
    species = len(request.species)
    owners = setup.owners(request)
    mapped = mapped_species(request, setup)
    efficiencies = _efficiencies_by_cell(request, setup)
    cells = efficiencies.shape[2]
    classes = np.unique(owners, return_index=True)[1]
    # An efficiency that varies between cells goes into the weights, and any other scales the result.
    varies_by_cell = (efficiencies != efficiencies[:, :, :1]).any(axis=(0, 1, 2))
    inverse_efficiencies = np.where(varies_by_cell, 1 / efficiencies[classes], 1.0)

    duals = np.array([inverse_efficiencies[..., None] * np.eye(species)] * request.levels)
    narrow = setup.wide is not None and request.order > 1
    summation = PairSummation if request.bins else Summation
    passes: dict[str, object] = {
        "sums": summation(
            request=request,
            table=table,
            sets=set_of_class,
            duals=duals,
            owners=owners,
            factors=setup.factors,
            by_power=narrow,
        )
    }
    if any(each.errors is not None for each in setup.efficiencies.values()):
        passes["cells"] = CellSummation(
            request=request,
            table=table,
            cells=cells,
            sets=set_of_class,
            owners=owners,
            factors=setup.factors,
            mapped=mapped,
        )
    found = yield passes
    sums = found["sums"]
    produced = np.broadcast_to(inverse_efficiencies, (request.levels, *inverse_efficiencies.shape))
    by_bin = {}
    if cell_sums := found.get("cells"):
        by_level = cell_sums.by_cell.sum(axis=1).cumsum(axis=1)
        # Each species takes its own weight, under its own weighting.
        counted = by_level[..., setup.factors.indices(request), range(species)]
        produced = counted.swapaxes(0, 1) * inverse_efficiencies
        by_bin = cell_sums.nested(mapped)

    results = {}
    for template_set in np.unique(set_of_class):
        members = np.flatnonzero(set_of_class == template_set)
        set_owners, owner_of = np.unique(owners[members], return_inverse=True)
        bins = {key: yields[:, set_owners] for key, yields in by_bin.items()}
        changes = efficiency_sources(
            request=request,
            efficiencies=setup.efficiencies,
            classes=classes[set_owners],
            produced=produced[:, set_owners],
            by_bin=bins,
        )
        for number, owner in zip(members.tolist(), owner_of, strict=True):
            if not sums.has_events(number):
                continue
            for level in range(request.levels):
                results[level, number] = solved_moments(
                    sums=sums,
                    place=(level, number),
                    columns=setup.columns,
                    setup=setup,
                    identify=lambda cumulants: cumulants,
                    efficiency=np.where(varies_by_cell, 1.0, efficiencies[number, :, 0])[:, :, None],
                    changes={name: change[level, owner] for name, change in changes.items()},
                )
    return results
