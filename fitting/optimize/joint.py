"""The joint fit of classes that share the curve and the shape.

Each class is minimised by itself, under a Gaussian that sums up what the others say of the shared
parameters. That is the joint minimum as far as each likelihood is quadratic in them, so a few sweeps do.
"""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from idfit.fitting.likelihood import hyperparameters
from idfit.fitting.likelihood.builder import assemble
from idfit.fitting.likelihood.data import Spectra
from idfit.fitting.likelihood.merging import with_merged_bins
from idfit.fitting.likelihood.nll import (
    Problem,
    State,
    constraint_slopes,
    evaluate,
    gradient_of,
    information,
)
from idfit.fitting.likelihood.parameters import Parameters
from idfit.fitting.likelihood.shared_constraints import (
    Quadratic,
    SharedConstraint,
    class_spread,
    through_spread,
)
from idfit.fitting.likelihood.spread import with_spread
from idfit.fitting.model import Model
from idfit.fitting.optimize.fisher_scoring import minimise, movable
from idfit.fitting.optimize.global_fit import Draft
from idfit.fitting.seeding.prefit import Outline
from idfit.templates.axes import Array
from idfit.templates.templates import Templates
from idfit.utilities import in_threads

_log = logging.getLogger(__name__)

_SWEEPS = 6
_SETTLED = 0.3
"""The squared move of the shared parameters, in errors and for each of them, at which the sweeps end."""


@dataclass(frozen=True, eq=False)
class Shared:
    """The parameters that classes share, measured from their pooled values in units of their priors."""

    names: tuple[str, ...]
    origin: Array
    unit: Array

    def at(self, problem: Problem) -> Array:
        """Their positions among the parameters of a class."""
        n = problem.parameters.n_local
        position = {name: n + i for i, name in enumerate(problem.parameters.names[n:])}
        return np.array([position[name] for name in self.names])

    def of(self, problem: Problem, state: State) -> Array:
        """Their values in a class."""
        return np.asarray((state.values[self.at(problem)] - self.origin) / self.unit)

    def released(self, problem: Problem) -> Problem:
        """The problem without their priors, which count once for all classes."""
        parameters, at = problem.parameters, self.at(problem)
        sigma, walled = parameters.sigma.copy(), parameters.walled.copy()
        sigma[at], walled[at] = np.inf, False
        return replace(problem, parameters=replace(parameters, sigma=sigma, walled=walled), borrowed=None)

    def evidence(self, problem: Problem, state: State) -> Quadratic:
        """What a class says of them, with all its other parameters profiled."""
        problem, at = self.released(problem), self.at(problem)
        matrix, gradient = information(problem, state), gradient_of(problem, state)
        others = movable(problem, state.values, gradient)
        others[at] = False
        curvature, slope = matrix.profiled(others, at, gradient)
        sizes, vectors = np.linalg.eigh(curvature * self.unit * self.unit[:, None])
        precision = vectors * sizes.clip(0) @ vectors.T
        return Quadratic(precision, precision @ self.of(problem, state) - slope * self.unit)

    def borrowed(self, problem: Problem, evidence: Quadratic) -> SharedConstraint:
        sizes, vectors = np.linalg.eigh(evidence.precision)
        centre = self.origin + self.unit * (vectors @ (evidence.pull @ vectors / sizes))
        root = vectors * np.sqrt(sizes) @ vectors.T / self.unit[:, None]
        return SharedConstraint(self.names, self.at(problem), centre, root @ root.T, root)


@dataclass(frozen=True, eq=False)
class Joint:
    """The drafts of all classes, and how they bear on each other.

    Attributes
    ----------
    evidence, prior
        What each class says of the shared parameters, and what the priors do.
    spread
        By how many of those priors' sizes the classes differ.
    weight
        Below 1 if the classes' evidence is cut to the weight that a misfit leaves to their sum.
    """

    drafts: Sequence[Draft]
    shared: Shared
    evidence: Sequence[Quadratic]
    prior: Quadratic
    spread: float
    weight: float

    def lent(self, index: int) -> tuple[Quadratic, Array]:
        """What a class says of the mean of all classes, and the matrix that takes a pull there."""
        return through_spread(self.evidence[index].times(self.weight), self.spread)

    def received(self) -> list[tuple[Quadratic, Array]]:
        """For each class, what the others and the priors say of it, and the matrix that carries a pull."""
        lent = [self.lent(i)[0] for i in range(len(self.evidence))]
        return [
            through_spread(sum(lent[:i] + lent[i + 1 :], self.prior), self.spread) for i in range(len(lent))
        ]


def _departed(parameters: Parameters, values: Array, own: Templates, pooled: Templates) -> Array:
    """The values of a class, apart from the pooled ones as far as they were in an earlier fit."""
    position = {name: i for i, name in enumerate(pooled.fitted_names)}
    if own.fitted_names != parameters.names or position.keys() != set(parameters.names):
        return values
    before = pooled.parameters[[position[name] for name in parameters.names]]
    moved, share = values + own.parameters - before, own.yields.sum(1) / (pooled.yields.sum(1) + 1e-100)
    for at in (parameters.local(name) for name in parameters.local_names if name.endswith(".yield")):
        expected = share * before[at]
        ratio = np.divide(own.parameters[at], expected, out=np.ones(len(at)), where=expected > 0)
        moved[at] = values[at] * ratio.clip(0.1, 10)
    return moved


def _started(
    pooled: Draft, spectra: Spectra, model: Model, earlier: tuple[Templates, Templates] | None
) -> Draft:
    """A class at the pooled shapes, composition and sizes of priors; see `_departed` for `earlier`."""
    if (
        spectra.data.filled == pooled.spectra.data.filled
    ).all():  # the same parameters, and much memory saved
        plain = pooled.problem.allowing([np.zeros(1)], pooled.state.quantities)
        problem, bands = replace(plain.on(spectra), smoothness=None, abundances=None, wall=0.0), pooled.bands
    else:
        problem, bands = assemble(spectra, model, [p.curves for p in pooled.places if isinstance(p, Outline)])
    new, old = problem.parameters, pooled.problem.parameters
    values, sigma = new.start.copy(), new.sigma.copy()
    position = {name: i for i, name in enumerate(old.names[old.n_local :], old.n_local)}
    for i, name in enumerate(new.names[new.n_local :], new.n_local):
        values[i], sigma[i] = pooled.state.values[position[name]], old.sigma[position[name]]
    share = spectra.data.counts.sum(1) / np.maximum(pooled.spectra.data.counts.sum(1), 1e-300)
    for name in new.local_names:
        values[new.local(name)] = pooled.state.values[old.local(name)] * (
            share if name.endswith(".yield") else 1
        )
    # The merged bins and the ranking of the species follow the pooled values, so that the end does not depend
    # on the start. The pooled sizes apply in that ranking only.
    alike, values = (
        np.where(new.free, each.clip(new.low, new.high), new.start)
        for each in (values, _departed(new, values, *earlier) if earlier else values)
    )
    problem = with_merged_bins(replace(problem, parameters=replace(new, sigma=sigma)), alike, bands)
    problem = with_spread(problem, values, bands, pooled.momenta)
    weight = spectra.data.counts.sum() / pooled.spectra.data.counts.sum()
    problem, before = (
        hyperparameters.with_smoothness(problem, alike, bands, pooled.momenta, weight),
        pooled.problem.smoothness,
    )
    if (smoothness := problem.smoothness) is not None:
        if before is not None and (before.names, len(before.roughness)) == (
            smoothness.names,
            len(smoothness.roughness),
        ):
            smoothness = replace(smoothness, roughness=before.roughness)
        values = smoothness.centred(values, sigma)
        problem = replace(problem, smoothness=replace(smoothness, robust=True))
    if (allowance := pooled.problem.channels[0].allowance) is not None:
        problem = problem.allowing([allowance.sizes * share[:, None]], problem.layout.quantities(values))
    held, pinned = np.zeros_like(pooled.held), np.zeros(len(values), dtype=bool)
    return Draft(spectra, problem, evaluate(problem, values), bands, pooled.places, held, pinned)


def _weighted_tracks(found: Draft) -> float:
    return float(found.problem.mean_weight[0] @ found.spectra.data.tracks.sum(1))


def fit_jointly(
    pooled: Draft,
    spectra: Sequence[Spectra],
    model: Model,
    earlier: Sequence[tuple[Templates, Templates] | None],
) -> Joint:
    """The classes' drafts, from that of their sum. Every signal must be under a law.

    `earlier` has for each class its templates in an earlier fit and the pooled ones, if there are any.
    """
    problem, values, parameters = pooled.problem, pooled.state.values, pooled.problem.parameters
    at = np.flatnonzero(
        parameters.free & (parameters.scope == "shared") & np.isfinite(parameters.default_sigma)
    )
    at = at[at >= parameters.n_local]
    shared = Shared(tuple(parameters.names[i] for i in at), values[at], parameters.default_sigma[at])
    slope, curvature = (column[at] for column in constraint_slopes(problem, values))
    prior, most = (
        Quadratic(np.diag(curvature * shared.unit**2), -slope * shared.unit),
        problem.priors["class_spread"],
    )
    first = through_spread(prior + shared.evidence(problem, pooled.state), 1e-3 * most)[0]

    def swept(task: tuple[Draft, Quadratic, bool]) -> tuple[Draft, Quadratic]:
        found, given, again = task
        problem, state = shared.released(found.problem), found.state
        if again:
            problem = with_spread(problem, state.values, found.bands, found.momenta)
            state = evaluate(problem, state.values, like=state)
        problem = replace(problem, borrowed=shared.borrowed(problem, given))
        # The evidence holds the gradient, so a last small step can be left to the fit on all bins.
        state = minimise(problem, state, tolerance=_SETTLED * len(at) / 4, iterations=30).state
        weighed = hyperparameters.with_measured_weight(problem, state.values)
        if not np.allclose(weighed.mean_weight, problem.mean_weight, rtol=0.05):
            problem, state = weighed, evaluate(weighed, state.values)
        return replace(found, problem=problem, state=state), shared.evidence(problem, state)

    drafts = in_threads(lambda i: _started(pooled, spectra[i], model, earlier[i]), range(len(spectra)))
    # In the first sweep, the pooled evidence holds the shared parameters of each class near their start.
    given = [
        Quadratic(first.precision, first.pull + first.precision @ shared.of(d.problem, d.state))
        for d in drafts
    ]
    for sweep in range(_SWEEPS):
        tasks = [(found, told, sweep > 0) for found, told in zip(drafts, given, strict=True)]
        drafts, evidence = map(list, zip(*in_threads(swept, tasks), strict=True))
        weight = min(1.0, _weighted_tracks(pooled) / sum(map(_weighted_tracks, drafts)))
        joint = Joint(drafts, shared, evidence, prior, class_spread(evidence, prior, most), weight)
        given, moves = [told for told, _ in joint.received()], []
        for found, said, told in zip(drafts, evidence, given, strict=True):
            both, now = said + told, shared.of(found.problem, found.state)
            # A parameter at its limit does not follow.
            limits, ours = found.problem.parameters, found.state.values
            inside = ((ours > limits.low) & (ours < limits.high))[shared.at(found.problem)]
            miss = (both.pull - both.precision @ now)[inside]
            moves.append(miss @ np.linalg.solve(both.precision[np.ix_(inside, inside)], miss) / len(now))
        _log.info(
            "sweep %d: classes differ by %.3g of the priors, and move by %.2g",
            sweep + 1,
            joint.spread,
            max(moves),
        )
        if max(moves) < _SETTLED:
            break

    def settled(i: int) -> Draft:
        found = drafts[i]
        problem = with_spread(found.problem, found.state.values, found.bands, found.momenta)
        return replace(found, problem=replace(problem, borrowed=shared.borrowed(problem, given[i])))

    return replace(joint, drafts=in_threads(settled, range(len(drafts))))
