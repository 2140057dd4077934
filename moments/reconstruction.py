"""From binned tracks and templates to moments: the passes over the events, in order."""

from __future__ import annotations

import logging
import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from idfit.moments.corrections.efficiency import Efficiency, efficiency_table
from idfit.moments.errors import MomentError, MomentWarning
from idfit.moments.estimate import Columns
from idfit.moments.multiplicities import Moments
from idfit.moments.request import Request
from idfit.moments.settings import Setup
from idfit.moments.solver.cell_sums import CellSummation, mapped_species
from idfit.moments.solver.classes import Selections, solvers_for
from idfit.moments.solver.cumulants import Place
from idfit.moments.solver.distinct import DistinctSolver
from idfit.moments.solver.kernels import aligned_zeros
from idfit.moments.solver.linear_system import check_separation
from idfit.moments.solver.pooled import PooledSolver
from idfit.moments.solver.sums import Summation, Sums
from idfit.moments.weights.duals import crossing_notes
from idfit.moments.weights.features import feature_table, make_features
from idfit.moments.weights.identities import TemplateSet
from idfit.moments.weights.track_factors import ChunkLike
from idfit.templates import TemplateReplicas, Templates
from idfit.templates.axes import Axis, axis_name, axis_to_dict, is_category
from idfit.templates.modes import modes_of
from idfit.utilities import in_threads, kernel

logger = logging.getLogger(__name__)

Run = Callable[[Any], Any]
"""Makes one pass over the events, wherever they are."""

_ASSUMED_SHARE = 0.05
# A longer table outgrows the processor's cache, and is kept in single precision. Its rounding is at most
# 6e-8 of a weight, and averages out over so many rows.
_CACHED_ROWS = 50_000


class Reconstruction(NamedTuple):
    """The results of one method by (level, class). A class without events has no entry."""

    moments: dict[Place, Moments]
    w_matrices: dict[Place, np.ndarray]
    """E[w_p | j], (windows, p, j)."""
    occupancy: np.ndarray
    """Events per (class, subsample)."""
    w_sample: np.ndarray
    """W of some events, (events, species)."""
    notes: list[str]
    """Facts of the detector that bear on all classes."""
    noise_ratio: np.ndarray
    """By how much being blind to a common drift raises the mean square of each species' weight."""
    accepted: np.ndarray | None = None
    """The yields in each species' acceptance, (cells, species), unless the method is pooled."""


@kernel
def _transpose(identities: np.ndarray, out: np.ndarray) -> None:
    for cell in range(len(out)):
        for j in range(out.shape[2]):
            for b in range(out.shape[1]):
                # Subnormal numbers slow the event loop a hundredfold, and weigh nothing.
                out[cell, b, j] = identities[cell, j, b] if identities[cell, j, b] > 1e-20 else 0.0


def identity_table(sets: Sequence[TemplateSet]) -> np.ndarray:
    """The look-up table of identities, (sets, cells × bins, species)."""
    cells, species, bins = sets[0].templates.probabilities.shape
    table = aligned_zeros(
        (len(sets), cells, bins, species), np.float32 if cells * bins > _CACHED_ROWS else np.float64
    )

    def fill(i: int) -> None:
        _transpose(sets[i].identities(), table[i])

    in_threads(fill, range(len(sets)), solvers_for(sets[0]))
    return table.reshape(len(sets), -1, species)


def reconstruct_classes(
    run: Run, requests: Sequence[Request], sets: Sequence[TemplateSet], set_of_class: np.ndarray, setup: Setup
) -> list[Reconstruction]:
    """Reconstruct every class and level by each method. The requests are otherwise alike."""
    fits = len(sets) * all(chosen.replicas is not None for chosen in sets)
    for request in requests:
        setup.check_size(request, len(sets[0].counts), len(sets[0].templates.signals), fits)
        efficiency_table(request, setup.efficiencies, sets[0].templates.cells)
    classes = {i: members for i in range(len(sets)) if len(members := np.flatnonzero(set_of_class == i))}
    distinct = [request for request in requests if request.method != "pooled"]
    by_duals = _by_duals(run, distinct, sets, set_of_class, classes, setup, fits)
    return [
        next(by_duals)
        if request in distinct
        else _pooled(run, request, sets, set_of_class, classes, setup, fits)
        for request in requests
    ]


def _pooled(
    run: Run,
    request: Request,
    sets: Sequence[TemplateSet],
    set_of_class: np.ndarray,
    classes: Mapping[int, np.ndarray],
    setup: Setup,
    fits: int,
) -> Reconstruction:
    cells = len(sets[0].counts)
    measure = cells > 1 and not setup.as_fitted(request, fits)
    whole = measure and setup.window_cells is not None and bool(setup.window_cells.any(axis=1).all())
    sums = run(Summation(request, identity_table(sets), cells, set_of_class, measure, whole_cells=whole))
    shape = (request.classes, request.subsamples, request.levels, -1, cells, 1, len(request.species))
    by_cell = sums.by_cell.reshape(shape) if measure else None
    outcome, windows = _empty(sums), range(request.window_count) if whole else [None]

    def solve(i: int) -> tuple[PooledSolver, dict[Place, Moments]]:
        parts = [Selections(request, setup, sets[i], classes[i], by_cell, window=w) for w in windows]
        solver = PooledSolver(request, setup, parts)
        return solver, solver.solve(sums)

    assumed = []
    for solver, found in in_threads(solve, classes, solvers_for(sets[0])):
        _enter(outcome, solver, found)
        assumed += [part.shares.assumed for part in solver.parts]
    return outcome._replace(notes=_assumed_notes(request, assumed))


def _by_duals(
    run: Run,
    requests: Sequence[Request],
    sets: Sequence[TemplateSet],
    set_of_class: np.ndarray,
    classes: Mapping[int, np.ndarray],
    setup: Setup,
    fits: int,
) -> Iterator[Reconstruction]:
    """The robust and resolved methods, which share the pass that measures the cells."""
    first, cells = requests[0], len(sets[0].counts)
    table, features = feature_table(
        (make_features(c, modes_of(c.templates, setup.fallback) if setup.blind else []) for c in sets),
        len(sets),
    )
    owners, mapped, by_cell, by_bin = setup.owners(first), mapped_species(first, setup), None, {}
    if (cells > 1 or features[0].modes or setup.factors) and not setup.as_fitted(first, fits):
        measured = run(CellSummation(first, table, cells, set_of_class, owners, setup.factors, mapped))
        by_cell, by_bin = measured.by_cell, measured.nested(mapped)
    selections = {
        i: Selections(first, setup, sets[i], each, by_cell, features[i]) for i, each in classes.items()
    }
    for request in requests:
        solvers = [DistinctSolver(request, setup, each, features[i]) for i, each in selections.items()]
        shape = np.max([solver.duals.shape[2:] for solver in solvers], axis=0)
        duals = np.zeros((request.levels, owners.max() + 1, *shape))
        for solver in solvers:
            duals[:, solver.selections.owners] = solver.duals
        narrow = setup.wide is not None and request.order > 1
        sums = run(
            Summation(request, table, cells, set_of_class, False, duals, owners, setup.factors, narrow)
        )
        outcome = _empty(sums)
        solved = in_threads(
            partial(DistinctSolver.solve, sums=sums, by_bin=by_bin), solvers, solvers_for(sets[0])
        )
        for solver, found in zip(solvers, solved, strict=True):
            _enter(outcome, solver, found)
        poolings = [pooling for solver in solvers for pooling in solver.poolings]
        yield outcome._replace(
            notes=[
                *_assumed_notes(request, [each.shares.assumed for each in selections.values()]),
                *crossing_notes(sets[0].templates, poolings, setup.along),
            ],
            noise_ratio=np.max([solver.noise_ratio for solver in solvers], axis=0),
            accepted=np.sum([solver.produced[-1].sum(axis=(0, 1)) for solver in solvers], axis=0),
        )


def _empty(sums: Sums) -> Reconstruction:
    ratios = np.ones(len(sums.request.species))
    return Reconstruction({}, {}, sums.series[-1, :, :, 0].copy(), sums.w_sample, [], ratios)


def _enter(
    outcome: Reconstruction, solver: PooledSolver | DistinctSolver, found: dict[Place, Moments]
) -> None:
    owner_of = dict(zip(solver.selections.members.tolist(), solver.selections.owner_of, strict=True))
    logger.info("solved %d classes and acceptances by the %s method", len(found), solver.request.method)
    outcome.moments.update(found)
    outcome.w_matrices.update({place: solver.w_matrices[place[0], owner_of[place[1]]] for place in found})


def _assumed_notes(request: Request, assumed: Sequence[np.ndarray]) -> list[str]:
    shares = zip(request.species, np.concatenate(assumed).max(axis=0), strict=True)
    if not (names := [name for name, share in shares if share > _ASSUMED_SHARE]):
        return []
    return [
        f"over {_ASSUMED_SHARE:.0%} of {', '.join(names)} lies where bands cross. There the yields in a "
        "class, window or narrower acceptance cannot be measured, and are taken to follow the momentum "
        "spectra of the templates"
    ]


def doubts(moments: Moments, occupancy: np.ndarray) -> list[str]:
    """Warnings about a result, given its events per subsample; an error if it cannot have errors."""
    filled, found = np.count_nonzero(occupancy), []
    if filled < (len(occupancy) if moments.columns.alone else 2):
        raise MomentError(
            f"too few events for errors: {moments.events}, in {filled} of {len(occupancy)} subsamples"
        )
    effective = occupancy.sum() ** 2 / np.sum(occupancy**2)
    if effective < min(20, len(occupancy) / 2) or moments.events < 100:
        found.append(
            f"the errors are unreliable: {moments.events} events fill about {effective:.0f} of "
            f"{len(occupancy)} subsamples"
        )
    for name in moments.names:
        mean = moments[name]
        if not np.isfinite(mean.error):
            raise MomentError(f"the moments of {name} are not finite: its line shape is not determined")
        if not mean.value > 3 * mean.error:
            found.append(f"{name} has no significant yield (mean {mean}), so its moments say nothing")
    return found


def check_axes(templates: Templates, cells: Sequence[Axis], signals: Sequence[Axis]) -> None:
    """Refuse templates that are binned otherwise than the tracks."""

    def same(a: Axis, b: Axis) -> bool:
        if is_category(a) or is_category(b):
            return list(a) == list(b)
        return a.size == b.size and np.allclose(a.edges, b.edges, rtol=0, atol=1e-4 * np.min(a.widths))

    names = [[axis_name(axis) for axis in axes] for axes in (templates.cells, cells)]
    swapped = names[0] != names[1] and sorted(names[0]) == sorted(names[1])
    for kind, theirs, ours in (
        ("cells", templates.cells, cells),
        ("signal bins", templates.signals, signals),
    ):
        if len(theirs) != len(ours) or not all(map(same, theirs, ours)) or (swapped and kind == "cells"):
            raise MomentError(
                f"the templates have the {kind} {[axis_to_dict(axis) for axis in theirs]}, but the "
                f"tracks have {[axis_to_dict(axis) for axis in ours]}: they must be the same"
            )


class TracksLike(Protocol):
    """Binned tracks, as `idfit.events.read` returns them."""

    @property
    def binning(self) -> Any: ...
    def __iter__(self) -> Iterator[ChunkLike]: ...


def reconstruct(
    tracks: TracksLike,
    templates: Templates,
    replicas: TemplateReplicas | None = None,
    *,
    order: int = 4,
    method: str = "pooled",
    efficiency: Mapping[str, float | np.ndarray] | None = None,
) -> Moments:
    """All moments of the multiplicities up to `order`, with joint errors.

    The method is that of Rustamov and Gorenstein, Phys. Rev. C 86, 044906 (2012), for any order.

    Parameters
    ----------
    tracks
        From `idfit.events.read`, without classes or a scan; `idfit.run` handles those.
    templates
        The line shapes, in any normalisation.
    replicas
        From `idfit.fitting.replicas`, if the templates were fitted to these tracks. Without them the
        templates count as fitted elsewhere, and their own uncertainty is added independently.
    method
        "pooled" is the paper's. "robust" is blind to a gain or start time that is common to an event, and
        "resolved" stays unbiased too when tracks are correlated in momentum.
    efficiency
        By species: a number or, unless the method is pooled, one number per cell.
    """
    binning = tracks.binning
    if binning.classes or binning.scan:
        raise MomentError("reconstruct takes tracks without classes or a scan; use idfit.run for those")
    check_axes(templates, binning.cells, binning.signals)
    if replicas is not None and len(replicas.subsamples) != binning.subsamples:
        raise MomentError(
            f"there are {len(replicas.subsamples)} replicas for {binning.subsamples} subsamples"
        )
    windows = tuple(name for name, _ in binning.windows)
    request = Request(templates.species, order, method, windows, subsamples=binning.subsamples)
    shape = templates.probabilities[:, 0].shape
    counts = np.zeros(math.prod(shape))
    for chunk in tracks:
        counts += np.bincount(chunk.code, minlength=len(counts))
    chosen = TemplateSet(templates, counts.reshape(shape), replicas)
    setup = Setup(
        Columns(binning.subsamples, seed=binning.seed),
        labelled=bool(windows or binning.count),
        efficiencies={
            name: Efficiency(np.ravel(value) if np.ndim(value) else value)
            for name, value in (efficiency or {}).items()
        },
    )
    (outcome,) = reconstruct_classes(
        lambda job: job(tracks), [request], [chosen], np.zeros(1, dtype=int), setup
    )
    if not outcome.moments:
        raise MomentError("there are no events")
    moments, messages = outcome.moments[0, 0], [*chosen.warnings, *outcome.notes]
    for matrix in outcome.w_matrices[0, 0]:
        messages += check_separation(matrix, request.species, order)
    for message in dict.fromkeys([*messages, *doubts(moments, outcome.occupancy[0])]):
        warnings.warn(message, MomentWarning, stacklevel=2)
    return moments
