"""From binned tracks and templates to moments: the passes over the events, in order."""

from __future__ import annotations

import logging
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from idfit.moments.corrections.efficiency import Efficiency, efficiency_table
from idfit.moments.corrections.outside_range import beyond_extrapolation
from idfit.moments.counting_floor import with_counting_floor
from idfit.moments.errors import MomentError, MomentWarning
from idfit.moments.method import MOMENTUM_MODES, Method
from idfit.moments.multiplicities import Moments, withholding
from idfit.moments.replica_layout import ReplicaLayout
from idfit.moments.request import Request
from idfit.moments.rounds import Rounds, alone
from idfit.moments.settings import Setup
from idfit.moments.solver.cell_sums import CellSummation, CellSums, mapped_species
from idfit.moments.solver.classes import Selections, solvers_for
from idfit.moments.solver.distinct import DistinctSolver, mixings
from idfit.moments.solver.linear_system import check_separation
from idfit.moments.solver.pair_sums import PairSummation
from idfit.moments.solver.pooled import PooledSolver
from idfit.moments.solver.sums import Place, Summation, Sums
from idfit.moments.weights.drift import DriftSummation, drift_weights
from idfit.moments.weights.features import Features, feature_table
from idfit.moments.weights.identities import TemplateSet
from idfit.moments.weights.pooling import crossing_notes
from idfit.moments.weights.track_factors import ChunkLike
from idfit.templates import TemplateReplicas, Templates
from idfit.templates.axes import Axis, axis_name, axis_to_dict, is_category
from idfit.templates.modes import Drift
from idfit.utilities import Message, cached_property, in_threads, kernel, single_threaded_blas

logger = logging.getLogger(__name__)

_ASSUMED_SHARE = 0.05
# A longer table outgrows the processor's cache, and is kept in single precision. Its rounding is at most
# 6e-8 of a weight, and averages out over so many rows.
_CACHED_ROWS = 50_000


class Reconstruction(NamedTuple):
    """The results of one method by (level, class). A class without events has no entry.

    Attributes
    ----------
    w_matrices
        E[w_p | j], (windows, p, j).
    withheld
        The species that must get no value, each with the reason.
    occupancy
        Events per (class, subsample).
    with_reference
        As in `Sums`, for the multiplicities.
    w_sample
        W of some events, (events, species).
    notes
        Facts of the detector that bear on all classes.
    noise_ratio
        By how much the protection against the detector's modes raises the mean square of each weight.
    degrees
        For each species, the fewest polynomials in the momentum that its weights could afford.
    accepted
        The yields in each species' acceptance, (cells, species), unless the method is pooled.
    summation, constant_efficiency
        For dual weights: the pass that has summed them, and by class the efficiencies (slots, species) that
        the sums were then divided by.
    """

    moments: dict[Place, Moments]
    w_matrices: dict[Place, np.ndarray]
    withheld: dict[Place, dict[str, Message]]
    occupancy: np.ndarray
    with_reference: np.ndarray
    w_sample: np.ndarray
    notes: list[Message]
    noise_ratio: np.ndarray
    degrees: np.ndarray
    accepted: np.ndarray | None = None
    summation: Summation | None = None
    constant_efficiency: Mapping[int, np.ndarray] = MappingProxyType({})


class Reconstructions(NamedTuple):
    """The outcome of each request, and the sums of a `DriftSummation` if one was made."""

    outcomes: list[Reconstruction]
    drift: np.ndarray | None
    drift_kinds: tuple[str, ...]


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
    table = np.empty(
        (len(sets), cells, bins, species), np.float32 if cells * bins > _CACHED_ROWS else np.float64
    )

    def fill(i: int) -> None:
        _transpose(sets[i].identities(), table[i])

    in_threads(fill, range(len(sets)), solvers_for(sets[0]))
    return table.reshape(len(sets), -1, species)


@dataclass(frozen=True, eq=False)
class PreparedTemplates:
    """The templates of all classes, with the features that all their reconstructions share."""

    sets: Sequence[TemplateSet]
    set_of_class: np.ndarray
    along: str | None = None
    fallback: Drift | None = None

    @cached_property
    def features(self) -> tuple[np.ndarray, list[Features]]:
        return feature_table(self.sets, self.along, self.fallback, solvers_for(self.sets[0]))


def reconstruct_classes(
    requests: Sequence[Request], templates: PreparedTemplates, setup: Setup, *, as_fitted: bool = True
) -> Rounds[Reconstructions]:
    """Reconstruct every class and level by each method. The requests differ only in method and moments.

    A first round over the events measures what dual weights depend on, and a second sums them. The pooled
    method needs only the first. Without `as_fitted`, the events are others than those that were fitted.
    """
    sets, set_of_class = templates.sets, templates.set_of_class
    cells, threads = len(sets[0].counts), solvers_for(sets[0])
    fits = len(sets) if as_fitted and all(chosen.replicas is not None for chosen in sets) else 0
    for request in requests:
        setup.check_size(request, cells, len(sets[0].templates.signals), fits)
        efficiency_table(request, setup.efficiencies, sets[0].templates.cells)
    pooled = next((request for request in requests if not request.method.uses_duals), None)
    distinct = [request for request in requests if request.method.uses_duals]

    passes: dict[str, Any] = {}
    table, features, kinds = np.empty(0), list[Features](), tuple[str, ...]()
    if distinct or setup.checked:
        table, features = templates.features
        kinds = features[0].drifts
        if kinds and (setup.checked or setup.drift == "measured"):
            weights = in_threads(lambda i: drift_weights(sets[i], features[i]), range(len(sets)), threads)
            passes["drift"] = DriftSummation(np.reshape(weights, (*table.shape[:2], -1)), set_of_class)
        if setup.drift == "none":
            features = [each.without_drift() for each in features]
    if (
        distinct
        and (cells > 1 or features[0].modes or setup.factors)
        and not setup.as_fitted(distinct[0], fits)
    ):
        owners, mapped = setup.owners(distinct[0]), mapped_species(distinct[0], setup)
        passes["cells"] = CellSummation(
            distinct[0], table, cells, set_of_class, owners, setup.factors, mapped
        )
    if pooled:
        identities, owners = identity_table(sets), setup.owners(pooled)
        passes["pooled sums"] = Summation(
            pooled, identities, set_of_class, factors=setup.factors, reference=setup.reference
        )
        if cells > 1 and not setup.as_fitted(pooled, fits):
            passes["pooled cells"] = CellSummation(
                pooled, identities, cells, set_of_class, owners, setup.factors
            )
    measured = (yield passes) if passes else {}
    del passes

    classes = {i: members for i in range(len(sets)) if len(members := np.flatnonzero(set_of_class == i))}
    outcomes = {}
    if pooled:
        outcomes[pooled] = _pooled(pooled, sets, classes, setup, measured)
    if distinct:
        solvers = _dual_solvers(distinct, sets, classes, setup, features, measured)
        outcomes |= yield from _by_duals(solvers, table, set_of_class, measured.get("cells"))
    return Reconstructions([outcomes[request] for request in requests], measured.get("drift"), kinds)


def _pooled(
    request: Request,
    sets: Sequence[TemplateSet],
    classes: Mapping[int, np.ndarray],
    setup: Setup,
    measured: Mapping[str, Any],
) -> Reconstruction:
    sums = measured["pooled sums"]
    by_cell = measured["pooled cells"].in_tracks(request) if "pooled cells" in measured else None

    def solve(i: int) -> Reconstruction:
        solver = PooledSolver(request, setup, Selections(request, setup, sets[i], classes[i], by_cell))
        return _outcome(solver, sums, solver.solve(sums))

    outcome = _joined(in_threads(solve, classes, solvers_for(sets[0])))
    for (level, number), matrices in outcome.w_matrices.items():
        if setup.reference and level == request.levels - 1:
            identities = outcome.with_reference[number].reshape(-1, *matrices.shape[:2], 1)
            identities[:] = np.linalg.solve(matrices, identities)
    return outcome


def _dual_solvers(
    requests: Sequence[Request],
    sets: Sequence[TemplateSet],
    classes: Mapping[int, np.ndarray],
    setup: Setup,
    features: Sequence[Features],
    measured: Mapping[str, Any],
) -> list[list[DistinctSolver]]:
    """For each set of templates, the solver of each request. Those of one set share their selections."""
    by_cell = measured["cells"].in_tracks(requests[0]) if "cells" in measured else None
    drift = measured.get("drift") if setup.drift == "measured" else None

    def prepare(i: int) -> list[DistinctSolver]:
        selections = Selections(requests[0], setup, sets[i], classes[i], by_cell, features[i])
        return [DistinctSolver(request, setup, selections, features[i], drift) for request in requests]

    return in_threads(prepare, classes, solvers_for(sets[0]))


def _by_duals(
    solvers: Sequence[Sequence[DistinctSolver]],
    table: np.ndarray,
    set_of_class: np.ndarray,
    cell_sums: CellSums | None,
) -> Rounds[dict[Request, Reconstruction]]:
    """Sum the weights of all requests in one round, and solve them."""
    setup, requests = solvers[0][0].setup, [solver.request for solver in solvers[0]]
    chosen, owners, passes = solvers[0][0].selections.chosen, setup.owners(requests[0]), {}
    for number, request in enumerate(requests):
        duals = np.zeros((request.levels, owners.max() + 1, *solvers[0][number].duals.shape[2:]))
        for of_set in solvers:
            duals[:, of_set[number].selections.owners] = of_set[number].duals
        by_power = setup.wide is not None and request.order > 1
        summation = PairSummation if request.bins else Summation
        passes[f"sums {number}"] = summation(
            request,
            table,
            set_of_class,
            duals,
            owners,
            setup.factors,
            by_power,
            setup.reference if number == 0 else (),
        )
    found = yield passes
    sums = [found[name] for name in passes]
    by_bin = cell_sums.nested(mapped_species(requests[0], setup)) if cell_sums else {}

    def solve(of_set: Sequence[DistinctSolver]) -> list[Reconstruction]:
        return [
            _outcome(solver, own, solver.solve(own, mixing, by_bin))._replace(
                noise_ratio=solver.noise_ratio,
                degrees=solver.degrees,
                accepted=solver.produced[-1, :, : solver.request.window_count].sum(axis=(0, 1)),
                summation=summation,
                constant_efficiency=solver.constant_efficiencies(),
            )
            for solver, summation, own, mixing in zip(
                of_set, passes.values(), sums, mixings(of_set), strict=True
            )
        ]

    by_set, outcomes = in_threads(solve, solvers, solvers_for(chosen)), {}
    for number, request in enumerate(requests):
        outcomes[request] = _joined([parts[number] for parts in by_set])
        poolings = [pooling for of_set in solvers for pooling in of_set[number].poolings]
        outcomes[request].notes.extend(crossing_notes(chosen, poolings, setup.along))
    return outcomes


def _outcome(
    solver: PooledSolver | DistinctSolver, sums: Sums, found: dict[Place, Moments]
) -> Reconstruction:
    """That of the classes which share one set of templates."""
    request, selections = solver.request, solver.selections
    logger.info("solved %d classes and acceptances by the %s method", len(found), request.method)
    owner_of = dict(zip(selections.members.tolist(), selections.owner_of, strict=True))
    withheld = [
        beyond_extrapolation(selections.chosen.templates, selections.counted_cells(level))
        if solver.setup.outside_range
        else {}
        for level in range(request.levels)
    ]
    return Reconstruction(
        moments=found,
        w_matrices={
            place: solver.w_matrices[place[0], owner_of[place[1]], : request.window_count] for place in found
        },
        withheld={place: withheld[place[0]] for place in found},
        occupancy=sums.events.copy(),
        with_reference=sums.with_reference,
        w_sample=sums.w_sample,
        notes=_assumed_notes(request, selections.shares.assumed),
        noise_ratio=np.ones(len(request.species)),
        degrees=np.ones(len(request.species), dtype=int),
    )


def _joined(parts: Sequence[Reconstruction]) -> Reconstruction:
    """The outcomes of all sets of templates as one. Of their notes, the one that names most is kept."""
    accepted = [part.accepted for part in parts if part.accepted is not None]
    return parts[0]._replace(
        moments={place: each for part in parts for place, each in part.moments.items()},
        w_matrices={place: each for part in parts for place, each in part.w_matrices.items()},
        withheld={place: each for part in parts for place, each in part.withheld.items()},
        notes=max((part.notes for part in parts), key=lambda notes: len("".join(notes))),
        noise_ratio=np.max([part.noise_ratio for part in parts], axis=0),
        degrees=np.min([part.degrees for part in parts], axis=0),
        accepted=np.sum(accepted, axis=0) if accepted else None,
        constant_efficiency={n: each for part in parts for n, each in part.constant_efficiency.items()},
    )


def _assumed_notes(request: Request, assumed: np.ndarray) -> list[Message]:
    shares = zip(request.species, assumed.max(axis=0), strict=True)
    if not (names := [name for name, share in shares if share > _ASSUMED_SHARE]):
        return []
    return [
        Message(
            "assumed-spectra",
            f"over {_ASSUMED_SHARE:.0%} of {', '.join(names)} lies where bands cross. There the yields in a "
            "class, window or narrower acceptance cannot be measured, and are taken to follow the momentum "
            "spectra of the templates",
        )
    ]


def doubts(moments: Moments, occupancy: np.ndarray) -> list[Message]:
    """Warnings about a result, given its events per subsample; an error if it cannot have errors."""
    filled, found = np.count_nonzero(occupancy), []
    if filled < (len(occupancy) if moments.columns.alone else 2):
        raise MomentError(
            f"too few events for errors: {moments.events}, in {filled} of {len(occupancy)} subsamples"
        )
    effective = occupancy.sum() ** 2 / np.sum(occupancy**2)
    if effective < min(20, len(occupancy) / 2) or moments.events < 100:
        found.append(
            Message(
                "few-events",
                f"the errors are unreliable: {moments.events} events fill about {effective:.0f} of "
                f"{len(occupancy)} subsamples",
                "Widen the class",
            )
        )
    for name in moments.names:
        mean = moments[name]
        if not np.isfinite(mean.error):
            raise MomentError(f"the moments of {name} are not finite: its line shape is not determined")
        if not mean.value > 3 * mean.error:
            found.append(
                Message(
                    "no-yield",
                    f"{name} has no significant yield (mean {mean}), so its moments say nothing",
                    "Drop the species, or widen the range of the cells",
                )
            )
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


@single_threaded_blas
def reconstruct(
    tracks: TracksLike,
    templates: Templates,
    replicas: TemplateReplicas | None = None,
    *,
    order: int = 4,
    method: str = "robust",
    momentum_modes: int = MOMENTUM_MODES,
    outside_range: Literal["correct", "ignore"] = "correct",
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
        "robust" stays right if the momentum spectra, the gain or the matching rate vary between events.
        "resolved" allows any correlation in momentum, and "pooled" is the paper's method.
    momentum_modes
        For the robust method, the number of polynomials by which the momentum spectra may vary.
    outside_range
        Whether to "correct" each species for its share outside the signal range, or to "ignore" that.
    efficiency
        By species: a number or, unless the method is pooled, one number per cell.
    """
    binning = tracks.binning
    if binning.classes or binning.scan:
        raise MomentError("reconstruct takes tracks without classes or a scan; use idfit.run for those")
    if refusal := getattr(tracks, "why_no_moments", None):
        raise MomentError(refusal)
    check_axes(templates, binning.cells, binning.signals)
    if replicas is not None and len(replicas.subsamples) != binning.subsamples:
        raise MomentError(
            f"there are {len(replicas.subsamples)} replicas for {binning.subsamples} subsamples"
        )
    windows = tuple(name for name, _ in binning.windows)
    if outside_range not in ("correct", "ignore"):
        raise MomentError(f"outside_range is 'correct' or 'ignore', not {outside_range!r}")
    chosen_method = Method(method, momentum_modes)
    request = Request(templates.species, order, chosen_method, windows, subsamples=binning.subsamples)
    shape = templates.probabilities[:, 0].shape
    counts = np.zeros(math.prod(shape))
    for chunk in tracks:
        counts += np.bincount(chunk.code, minlength=len(counts))
    chosen = TemplateSet(templates, counts.reshape(shape), replicas)
    setup = Setup(
        ReplicaLayout(binning.subsamples, seed=binning.seed),
        labelled=bool(windows or binning.count),
        efficiencies={
            name: Efficiency(np.ravel(value) if np.ndim(value) else value)
            for name, value in (efficiency or {}).items()
        },
        outside_range=outside_range == "correct",
    )

    def run(passes: Mapping[str, Any]) -> dict[str, Any]:
        return {name: job(tracks) for name, job in passes.items()}

    prepared = PreparedTemplates([chosen], np.zeros(1, dtype=int))
    (outcome,) = alone(run, reconstruct_classes([request], prepared, setup)).outcomes
    if not outcome.moments:
        raise MomentError("there are no events")
    solved = outcome.moments[0, 0]
    moments = with_counting_floor(withholding(solved, outcome.withheld[0, 0]), [solved])
    messages = [*chosen.warnings, *outcome.notes, *moments.withheld.values()]
    for matrix in outcome.w_matrices[0, 0]:
        messages += check_separation(matrix, request.species, order)
    for message in dict.fromkeys([*messages, *doubts(moments, outcome.occupancy[0])]):
        warnings.warn(message, MomentWarning, stacklevel=2)
    return moments
