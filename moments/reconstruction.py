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

# A note is given if more than this fraction of a species cannot be unfolded, and follows the templates.
_ASSUMED_SHARE = 0.05
# A longer table outgrows the processor's cache, and is kept in single precision. Its rounding is at most
# 6e-8 of a weight, and averages out over so many rows.
_CACHED_ROWS = 50_000


class Reconstruction(NamedTuple):
    """The results of one method by (level, class). A class without events has no entry.

    Attributes
    ----------
    w_matrices
        The ⟨W⟩ matrices E[w_p | j], (windows, p, j).
    withheld
        The species that must get no value, each with the reason.
    occupancy
        The number of events, (classes, subsamples).
    with_reference
        The sums ΣN and ΣMN of each multiplicity N with the reference M, (classes, subsamples, 2, variables).
    w_sample
        W of some events, (events, species).
    notes
        Messages about the detector that concern all classes.
    noise_ratio
        The factor by which protection against the detector's modes raises the mean square of each weight.
    degrees
        For each species, the smallest number of momentum polynomials that its weights use.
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
    """Copy identities (cells, species, bins) into `out` (cells, bins, species), with tiny values as 0."""
    for cell in range(len(out)):
        for j in range(out.shape[2]):
            for b in range(out.shape[1]):
                # Subnormal numbers slow the event loop a hundredfold, and weigh nothing.
                out[cell, b, j] = identities[cell, j, b] if identities[cell, j, b] > 1e-20 else 0.0


def identity_table(sets: Sequence[TemplateSet]) -> np.ndarray:
    """The look-up table of identities, (sets, cells × bins, species)."""
    cells, species, bins = sets[0].templates.probabilities.shape
    dtype = np.float32 if cells * bins > _CACHED_ROWS else np.float64
    table = np.empty((len(sets), cells, bins, species), dtype)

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
    sets = templates.sets
    set_of_class = templates.set_of_class
    cells = len(sets[0].counts)
    fits = len(sets) if as_fitted and all(chosen.replicas is not None for chosen in sets) else 0
    for request in requests:
        setup.check_size(request, cells, len(sets[0].templates.signals), fits)
        efficiency_table(request, setup.efficiencies, sets[0].templates.cells)
    pooled = next((request for request in requests if not request.method.uses_duals), None)
    distinct = [request for request in requests if request.method.uses_duals]

    passes: dict[str, Any] = {}
    table = np.empty(0)
    features: list[Features] = []
    drift_kinds: tuple[str, ...] = ()
    if distinct or setup.checked:
        table, features = templates.features
        drift_kinds = features[0].drifts
        if drift_kinds and (setup.checked or setup.drift == "measured"):
            passes["drift"] = _drift_pass(templates)
        if setup.drift == "none":
            features = [each.without_drift() for each in features]
    if distinct:
        yields_matter = cells > 1 or features[0].modes or setup.factors
        if yields_matter and not setup.as_fitted(distinct[0], fits):
            passes["cells"] = CellSummation(
                request=distinct[0],
                table=table,
                cells=cells,
                sets=set_of_class,
                owners=setup.owners(distinct[0]),
                factors=setup.factors,
                mapped=mapped_species(distinct[0], setup),
            )
    if pooled:
        passes |= _pooled_passes(pooled, templates, setup, fits)
    measured = (yield passes) if passes else {}
    del passes

    # The classes that use each set of templates.
    classes = {i: np.flatnonzero(set_of_class == i) for i in range(len(sets)) if i in set_of_class}
    outcomes = {}
    if pooled:
        outcomes[pooled] = _solve_pooled(pooled, sets=sets, classes=classes, setup=setup, measured=measured)
    if distinct:
        solvers = _dual_solvers(
            distinct, sets=sets, classes=classes, setup=setup, features=features, measured=measured
        )
        outcomes |= yield from _sum_and_solve_duals(solvers, table, set_of_class, measured.get("cells"))
    return Reconstructions([outcomes[request] for request in requests], measured.get("drift"), drift_kinds)


def _drift_pass(templates: PreparedTemplates) -> DriftSummation:
    """Build the pass that measures the drift, with the drift weights of every set of templates."""
    sets = templates.sets
    table, features = templates.features
    weights = in_threads(
        lambda i: drift_weights(sets[i], features[i]), range(len(sets)), solvers_for(sets[0])
    )
    return DriftSummation(np.reshape(weights, (*table.shape[:2], -1)), templates.set_of_class)


def _pooled_passes(request: Request, templates: PreparedTemplates, setup: Setup, fits: int) -> dict[str, Any]:
    """Build the passes of the pooled method, by name. `fits` is the number of fits to these tracks."""
    identities = identity_table(templates.sets)
    cells = len(templates.sets[0].counts)
    passes: dict[str, Any] = {
        "pooled sums": Summation(
            request=request,
            table=identities,
            sets=templates.set_of_class,
            factors=setup.factors,
            reference=setup.reference,
        )
    }
    if cells > 1 and not setup.as_fitted(request, fits):
        passes["pooled cells"] = CellSummation(
            request=request,
            table=identities,
            cells=cells,
            sets=templates.set_of_class,
            owners=setup.owners(request),
            factors=setup.factors,
        )
    return passes


def _solve_pooled(
    request: Request,
    sets: Sequence[TemplateSet],
    classes: Mapping[int, np.ndarray],
    setup: Setup,
    measured: Mapping[str, Any],
) -> Reconstruction:
    """Solve all classes by the pooled method, given the outcomes `measured` of the first round."""
    sums = measured["pooled sums"]
    by_cell = measured["pooled cells"].in_tracks(request) if "pooled cells" in measured else None

    def solve(i: int) -> Reconstruction:
        selections = Selections(request, setup, chosen=sets[i], members=classes[i], by_cell=by_cell)
        solver = PooledSolver(request, setup, selections)
        return _reconstruction_of_set(solver, sums, solver.solve(sums))

    outcome = _merge_sets(in_threads(solve, classes, solvers_for(sets[0])))
    # The sums with the reference are those of the identities W. Unfold them to the multiplicities N, in
    # place.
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
        selections = Selections(
            requests[0], setup, chosen=sets[i], members=classes[i], by_cell=by_cell, features=features[i]
        )
        return [
            DistinctSolver(request, setup, selections, features=features[i], drift=drift)
            for request in requests
        ]

    return in_threads(prepare, classes, solvers_for(sets[0]))


def _sum_and_solve_duals(
    solvers: Sequence[Sequence[DistinctSolver]],
    table: np.ndarray,
    set_of_class: np.ndarray,
    cell_sums: CellSums | None,
) -> Rounds[dict[Request, Reconstruction]]:
    """Sum the dual weights of all requests in one round over the events, and solve for their moments.

    `solvers` is indexed by the set of templates, and then by the request.
    """
    setup = solvers[0][0].setup
    requests = [solver.request for solver in solvers[0]]
    chosen = solvers[0][0].selections.chosen
    owners = setup.owners(requests[0])
    passes = {}
    for number, request in enumerate(requests):
        duals = np.zeros((request.levels, owners.max() + 1, *solvers[0][number].duals.shape[2:]))
        for set_solvers in solvers:
            duals[:, set_solvers[number].selections.owners] = set_solvers[number].duals
        by_power = setup.wide is not None and request.order > 1
        summation = PairSummation if request.bins else Summation
        passes[f"sums {number}"] = summation(
            request=request,
            table=table,
            sets=set_of_class,
            duals=duals,
            owners=owners,
            factors=setup.factors,
            by_power=by_power,
            reference=setup.reference if number == 0 else (),
        )
    pass_outcomes = yield passes
    sums = [pass_outcomes[name] for name in passes]
    by_bin = cell_sums.nested(mapped_species(requests[0], setup)) if cell_sums else {}

    def solve(set_solvers: Sequence[DistinctSolver]) -> list[Reconstruction]:
        return [
            _reconstruction_of_set(solver, request_sums, solver.solve(request_sums, mixing, by_bin))._replace(
                noise_ratio=solver.noise_ratio,
                degrees=solver.degrees,
                accepted=solver.produced[-1, :, : solver.request.window_count].sum(axis=(0, 1)),
                summation=summation,
                constant_efficiency=solver.constant_efficiencies(),
            )
            for solver, summation, request_sums, mixing in zip(
                set_solvers, passes.values(), sums, mixings(set_solvers), strict=True
            )
        ]

    by_set = in_threads(solve, solvers, solvers_for(chosen))
    outcomes = {}
    for number, request in enumerate(requests):
        outcomes[request] = _merge_sets([parts[number] for parts in by_set])
        poolings = [pooling for set_solvers in solvers for pooling in set_solvers[number].poolings]
        outcomes[request].notes.extend(crossing_notes(chosen, poolings, setup.along))
    return outcomes


def _reconstruction_of_set(
    solver: PooledSolver | DistinctSolver, sums: Sums, found: dict[Place, Moments]
) -> Reconstruction:
    """Collect the solved moments `found` of the classes that share one set of templates."""
    request = solver.request
    selections = solver.selections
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


def _merge_sets(parts: Sequence[Reconstruction]) -> Reconstruction:
    """Merge the reconstructions of all sets of templates.

    Of their lists of notes, the longest text is kept.
    """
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
    """Return a note on any species whose yields in the cells had to follow the templates."""
    shares = zip(request.species, assumed.max(axis=0), strict=True)
    names = [name for name, share in shares if share > _ASSUMED_SHARE]
    if not names:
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
    """Return the warnings about a result, given its number of events in each subsample.

    Raises a `MomentError` if the result cannot have errors.
    """
    filled_subsamples = np.count_nonzero(occupancy)
    messages = []
    if filled_subsamples < (len(occupancy) if moments.columns.alone else 2):
        raise MomentError(
            f"too few events for errors: {moments.events}, in {filled_subsamples} of {len(occupancy)} "
            "subsamples"
        )
    effective_subsamples = occupancy.sum() ** 2 / np.sum(occupancy**2)
    if effective_subsamples < min(20, len(occupancy) / 2) or moments.events < 100:
        messages.append(
            Message(
                "few-events",
                f"the errors are unreliable: {moments.events} events fill about {effective_subsamples:.0f} "
                f"of {len(occupancy)} subsamples",
                "Widen the class",
            )
        )
    for name in moments.names:
        mean = moments[name]
        if not np.isfinite(mean.error):
            raise MomentError(f"the moments of {name} are not finite: its line shape is not determined")
        if not mean.value > 3 * mean.error:
            messages.append(
                Message(
                    "no-yield",
                    f"{name} has no significant yield (mean {mean}), so its moments say nothing",
                    "Drop the species, or widen the range of the cells",
                )
            )
    return messages


def check_axes(templates: Templates, cells: Sequence[Axis], signals: Sequence[Axis]) -> None:
    """Refuse templates that are binned otherwise than the tracks."""

    def same_binning(a: Axis, b: Axis) -> bool:
        if is_category(a) or is_category(b):
            return list(a) == list(b)
        return a.size == b.size and np.allclose(a.edges, b.edges, rtol=0, atol=1e-4 * np.min(a.widths))

    names = [[axis_name(axis) for axis in axes] for axes in (templates.cells, cells)]
    swapped = names[0] != names[1] and sorted(names[0]) == sorted(names[1])
    for kind, of_templates, of_tracks in (
        ("cells", templates.cells, cells),
        ("signal bins", templates.signals, signals),
    ):
        if (
            len(of_templates) != len(of_tracks)
            or not all(map(same_binning, of_templates, of_tracks))
            or (swapped and kind == "cells")
        ):
            raise MomentError(
                f"the templates have the {kind} {[axis_to_dict(axis) for axis in of_templates]}, but the "
                f"tracks have {[axis_to_dict(axis) for axis in of_tracks]}: they must be the same"
            )


class TracksLike(Protocol):
    """Binned tracks, as `idfit.events.read` returns them."""

    @property
    def binning(self) -> Any: ...
    def __iter__(self) -> Iterator[ChunkLike]: ...


def _check_inputs(
    tracks: TracksLike, templates: Templates, replicas: TemplateReplicas | None, outside_range: str
) -> None:
    """Refuse arguments of `reconstruct` that it cannot use, or that do not match each other."""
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
    if outside_range not in ("correct", "ignore"):
        raise MomentError(f"outside_range is 'correct' or 'ignore', not {outside_range!r}")


def _spectrum(tracks: TracksLike, templates: Templates) -> np.ndarray:
    """Count the tracks in the bins of the templates, (cells, bins)."""
    shape = templates.probabilities[:, 0].shape
    counts = np.zeros(math.prod(shape))
    for chunk in tracks:
        counts += np.bincount(chunk.code, minlength=len(counts))
    return counts.reshape(shape)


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
    order
        The highest total order of the moments.
    method
        "robust" stays right if the momentum spectra, the gain or the matching rate vary between events.
        "resolved" allows any correlation in momentum, and "pooled" is the paper's method.
    momentum_modes
        For the robust method, the number of polynomials by which the momentum spectra may vary.
    outside_range
        Whether to "correct" each species for its share outside the signal range, or to "ignore" that.
    efficiency
        By species: a number or, unless the method is pooled, one number per cell.

    Returns
    -------
    Moments
        A mapping from moments such as ``"pi^2 K"``, and from observables, to an `Estimate`.

    Examples
    --------
    >>> import boost_histogram as bh
    >>> from idfit import events
    >>> signal = bh.axis.Regular(60, 20, 100, metadata="dEdx")
    >>> peaks = {"pi": events.gaussian(50, 4), "K": events.gaussian(68, 4)}
    >>> toy = events.simulate({"pi": 6, "K": 2}, peaks, events=2000)
    >>> shapes = {"pi": {"mean": 50, "width": 4}, "K": {"mean": 68, "width": 4}}
    >>> tracks = events.read(toy.source(), events.Binning((signal,)))
    >>> moments = reconstruct(tracks, Templates.from_shapes(signal, shapes), order=2)
    >>> round(moments["K"].value)
    2
    """
    _check_inputs(tracks, templates, replicas, outside_range)
    binning = tracks.binning
    windows = tuple(name for name, _ in binning.windows)
    chosen_method = Method(method, momentum_modes)
    request = Request(templates.species, order, chosen_method, windows, subsamples=binning.subsamples)
    chosen = TemplateSet(templates, _spectrum(tracks, templates), replicas)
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
