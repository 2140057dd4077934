"""The joint fit of classes of events that share the parameters of the law and of the line shape.

Each class is minimised by itself, under a Gaussian constraint that stands for the likelihoods of the other
classes and for the priors. A *sweep* does this once for every class, and then updates the constraints. The
result is the joint minimum as far as each likelihood is quadratic in the shared parameters, so a few sweeps
suffice. See "Classes" in docs/likelihood.md.
"""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from idfit.fitting.likelihood import hyperparameters
from idfit.fitting.likelihood.builder import Band, assemble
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
from idfit.fitting.likelihood.regularisation import Smoothness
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

_MAX_SWEEPS = 6
_SWEEP_TOLERANCE = 0.3
"""The sweeps end when a further sweep would lower no class's χ² by this much per shared parameter."""


@dataclass(frozen=True, eq=False)
class Shared:
    """The parameters that the classes share.

    They are handled in the scaled form x = (value − `origin`) / `unit`, where `origin` is the value in the
    pooled fit of all classes and `unit` is the default width of the prior.
    """

    names: tuple[str, ...]
    origin: Array
    unit: Array

    def at(self, problem: Problem) -> Array:
        """Return the positions of the shared parameters among the parameters of a class."""
        n_local = problem.parameters.n_local
        position = {name: n_local + i for i, name in enumerate(problem.parameters.names[n_local:])}
        return np.array([position[name] for name in self.names])

    def of(self, problem: Problem, state: State) -> Array:
        """Return the scaled values x of the shared parameters in a class."""
        return np.asarray((state.values[self.at(problem)] - self.origin) / self.unit)

    def released(self, problem: Problem) -> Problem:
        """Return the problem without any constraint on the shared parameters.

        Their priors must count only once for all classes together.
        """
        at = self.at(problem)
        sigma = problem.parameters.sigma.copy()
        sigma[at] = np.inf
        walled = problem.parameters.walled.copy()
        walled[at] = False
        parameters = replace(problem.parameters, sigma=sigma, walled=walled)
        return replace(problem, parameters=parameters, borrowed=None)

    def evidence(self, problem: Problem, state: State) -> Quadratic:
        """Return the profile likelihood of x in one class, in the Gaussian approximation around `state`."""
        problem = self.released(problem)
        at = self.at(problem)
        matrix = information(problem, state)
        gradient = gradient_of(problem, state)
        nuisance = movable(problem, state.values, gradient)
        nuisance[at] = False
        hessian, profile_gradient = matrix.profiled(nuisance, at, gradient)
        eigenvalues, eigenvectors = np.linalg.eigh(hessian * self.unit * self.unit[:, None])
        precision = eigenvectors * eigenvalues.clip(0) @ eigenvectors.T
        return Quadratic(precision, precision @ self.of(problem, state) - profile_gradient * self.unit)

    def borrowed(self, problem: Problem, evidence: Quadratic) -> SharedConstraint:
        """Turn a Gaussian likelihood of x into a constraint on the unscaled parameters of a class."""
        eigenvalues, eigenvectors = np.linalg.eigh(evidence.precision)
        scaled_centre = eigenvectors @ (evidence.pull @ eigenvectors / eigenvalues)
        root = eigenvectors * np.sqrt(eigenvalues) @ eigenvectors.T / self.unit[:, None]
        return SharedConstraint(
            names=self.names,
            at=self.at(problem),
            centre=self.origin + self.unit * scaled_centre,
            precision=root @ root.T,
            root=root,
        )


@dataclass(frozen=True, eq=False)
class Joint:
    """The preliminary fits of all classes, and the constraints that they put on each other.

    Attributes
    ----------
    evidence
        The profile likelihood of the shared parameters in each class.
    prior
        The prior of the shared parameters.
    spread
        The standard deviation of a shared parameter between classes, in default widths of its prior.
    weight
        A factor of at most 1 on the evidence. With it, the classes together weigh no more than the pooled
        spectrum does after its allowance for misfit.
    """

    drafts: Sequence[Draft]
    shared: Shared
    evidence: Sequence[Quadratic]
    prior: Quadratic
    spread: float
    weight: float

    def lent(self, index: int) -> tuple[Quadratic, Array]:
        """Return the likelihood that one class gives the mean of all, with the matrix of `through_spread`."""
        return through_spread(self.evidence[index].times(self.weight), self.spread)

    def received(self) -> list[tuple[Quadratic, Array]]:
        """Return the constraint that the other classes and the prior put on each class.

        Each comes with the matrix of `through_spread`.
        """
        likelihoods = [self.lent(i)[0] for i in range(len(self.evidence))]
        constraints = []
        for i in range(len(likelihoods)):
            others = likelihoods[:i] + likelihoods[i + 1 :]
            constraints.append(through_spread(sum(others, start=self.prior), self.spread))
        return constraints


def _with_earlier_offsets(parameters: Parameters, values: Array, own: Templates, pooled: Templates) -> Array:
    """Move the start values of a class by as much as it differed from the pooled fit in an earlier fit.

    `own` and `pooled` are the templates of that fit. Yields move by a factor, and the rest by a difference.
    """
    position = {name: i for i, name in enumerate(pooled.fitted_names)}
    if own.fitted_names != parameters.names or position.keys() != set(parameters.names):
        return values
    pooled_values = pooled.parameters[[position[name] for name in parameters.names]]
    moved = values + own.parameters - pooled_values
    share_of_tracks = own.yields.sum(1) / (pooled.yields.sum(1) + 1e-100)
    for name in parameters.local_names:
        if name.endswith(".yield"):
            at = parameters.local(name)
            expected = share_of_tracks * pooled_values[at]
            ratio = np.divide(own.parameters[at], expected, out=np.ones(len(at)), where=expected > 0)
            moved[at] = values[at] * ratio.clip(0.1, 10)
    return moved


def _class_problem(pooled: Draft, spectra: Spectra, model: Model) -> tuple[Problem, Sequence[Band]]:
    """Return the problem and bands of one class, with no allowance for misfit or penalty on the yields."""
    if (spectra.data.filled == pooled.spectra.data.filled).all():
        # The class has the same parameters as the pooled fit, and sharing them saves much memory.
        without_allowance = pooled.problem.allowing([np.zeros(1)], pooled.state.quantities)
        problem = replace(without_allowance.on(spectra), smoothness=None, abundances=None, wall=0.0)
        return problem, pooled.bands
    return assemble(spectra, model, [place.curves for place in pooled.places if isinstance(place, Outline)])


def _pooled_values(pooled: Draft, parameters: Parameters, share_of_tracks: Array) -> tuple[Array, Array]:
    """Return the values of the pooled fit and the widths of its priors, for the `parameters` of a class.

    The yields are scaled by the class's share of the tracks in each cell.
    """
    of_pooled = pooled.problem.parameters
    values = parameters.start.copy()
    sigma = parameters.sigma.copy()
    position = {name: i for i, name in enumerate(of_pooled.names[of_pooled.n_local :], of_pooled.n_local)}
    for i, name in enumerate(parameters.names[parameters.n_local :], parameters.n_local):
        values[i] = pooled.state.values[position[name]]
        sigma[i] = of_pooled.sigma[position[name]]
    for name in parameters.local_names:
        by_cell = pooled.state.values[of_pooled.local(name)]
        if name.endswith(".yield"):
            by_cell = by_cell * share_of_tracks
        values[parameters.local(name)] = by_cell
    return values, sigma


def _within_limits(parameters: Parameters, values: Array) -> Array:
    """Clip the free parameters to their limits, and reset the fixed ones to their own values."""
    return np.where(parameters.free, values.clip(parameters.low, parameters.high), parameters.start)


def _with_pooled_roughness(smoothness: Smoothness, pooled: Smoothness | None) -> Smoothness:
    """Return the penalty with the roughness of the pooled fit, if both penalties have the same terms."""
    if (
        pooled is None
        or pooled.names != smoothness.names
        or len(pooled.roughness) != len(smoothness.roughness)
    ):
        return smoothness
    return replace(smoothness, roughness=pooled.roughness)


def _start_class(
    pooled: Draft, spectra: Spectra, model: Model, earlier: tuple[Templates, Templates] | None
) -> Draft:
    """Return the draft of one class at the shapes, composition and hyperparameters of the pooled fit.

    `earlier` has the templates of the class and the pooled templates from an earlier fit, if there is one.
    """
    problem, bands = _class_problem(pooled, spectra, model)
    parameters = problem.parameters
    share_of_tracks = spectra.data.counts.sum(1) / np.maximum(pooled.spectra.data.counts.sum(1), 1e-300)
    pooled_values, sigma = _pooled_values(pooled, parameters, share_of_tracks)
    values = _with_earlier_offsets(parameters, pooled_values, *earlier) if earlier else pooled_values
    values = _within_limits(parameters, values)
    pooled_values = _within_limits(parameters, pooled_values)

    # The merging of bins and the smoothness penalty are set up at the pooled values, so that the result does
    # not depend on an earlier fit.
    problem = replace(problem, parameters=replace(parameters, sigma=sigma))
    problem = with_merged_bins(problem, pooled_values, bands)
    problem = with_spread(problem, values, bands, pooled.momenta)
    weight = spectra.data.counts.sum() / pooled.spectra.data.counts.sum()
    problem = hyperparameters.with_smoothness(problem, pooled_values, bands, pooled.momenta, weight=weight)
    if problem.smoothness is not None:
        smoothness = _with_pooled_roughness(problem.smoothness, pooled.problem.smoothness)
        values = smoothness.centred(values, sigma)
        problem = replace(problem, smoothness=replace(smoothness, robust=True))
    allowance = pooled.problem.channels[0].allowance
    if allowance is not None:
        misfit_sizes = allowance.sizes * share_of_tracks[:, None]
        problem = problem.allowing([misfit_sizes], problem.layout.quantities(values))
    return Draft(
        spectra=spectra,
        problem=problem,
        state=evaluate(problem, values),
        bands=bands,
        places=pooled.places,
        held=np.zeros_like(pooled.held),
        pinned=np.zeros(len(values), dtype=bool),
    )


def _weighted_tracks(found: Draft) -> float:
    """Return the number of tracks, each with the weight that the allowance for misfit leaves to it."""
    return float(found.problem.mean_weight[0] @ found.spectra.data.tracks.sum(1))


def _shared_and_prior(pooled: Draft) -> tuple[Shared, Quadratic]:
    """Return the parameters that the classes share, and their prior expanded around the pooled values."""
    parameters = pooled.problem.parameters
    values = pooled.state.values
    is_shared = parameters.free & (parameters.scope == "shared") & np.isfinite(parameters.default_sigma)
    at = np.flatnonzero(is_shared)
    at = at[at >= parameters.n_local]
    shared = Shared(tuple(parameters.names[i] for i in at), values[at], parameters.default_sigma[at])
    gradient, curvature = constraint_slopes(pooled.problem, values)
    return shared, Quadratic(np.diag(curvature[at] * shared.unit**2), -gradient[at] * shared.unit)


def _refit_class(
    shared: Shared, task: tuple[Draft, Quadratic], *, update_spread: bool
) -> tuple[Draft, Quadratic]:
    """Minimise the draft of a class under a constraint, and return the new draft and its evidence.

    With `update_spread`, the spread of the momenta inside the cells is first computed again.
    """
    found, constraint = task
    problem = shared.released(found.problem)
    state = found.state
    if update_spread:
        problem = with_spread(problem, state.values, found.bands, found.momenta)
        state = evaluate(problem, state.values, like=state)
    problem = replace(problem, borrowed=shared.borrowed(problem, constraint))
    # The evidence includes the gradient, so a last small step can be left to the fit on all bins.
    tolerance = _SWEEP_TOLERANCE * len(shared.names) / 4
    state = minimise(problem, state, tolerance=tolerance, iterations=30).state
    reweighted = hyperparameters.with_measured_weight(problem, state.values)
    if not np.allclose(reweighted.mean_weight, problem.mean_weight, rtol=0.05):
        problem = reweighted
        state = evaluate(problem, state.values)
    return replace(found, problem=problem, state=state), shared.evidence(problem, state)


def _remaining_chi2(shared: Shared, found: Draft, posterior: Quadratic) -> float:
    """Return the χ² per shared parameter that a class would gain by moving to the mode of `posterior`."""
    parameters = found.problem.parameters
    values = found.state.values
    # A parameter at its limit cannot move.
    inside_limits = ((values > parameters.low) & (values < parameters.high))[shared.at(found.problem)]
    x = shared.of(found.problem, found.state)
    gradient = (posterior.pull - posterior.precision @ x)[inside_limits]
    precision = posterior.precision[np.ix_(inside_limits, inside_limits)]
    return float(gradient @ np.linalg.solve(precision, gradient) / len(x))


def fit_jointly(
    pooled: Draft,
    spectra: Sequence[Spectra],
    model: Model,
    earlier: Sequence[tuple[Templates, Templates] | None],
) -> Joint:
    """Make the preliminary fits of all classes, starting from the `pooled` fit of their sum.

    Every signal must be under a law. For each class, `earlier` has its templates and the pooled templates
    from an earlier fit, or None.
    """
    shared, prior = _shared_and_prior(pooled)
    max_spread = pooled.problem.priors["class_spread"]
    pooled_posterior = prior + shared.evidence(pooled.problem, pooled.state)
    first = through_spread(pooled_posterior, 1e-3 * max_spread)[0]

    drafts = in_threads(lambda i: _start_class(pooled, spectra[i], model, earlier[i]), range(len(spectra)))
    # In the first sweep, the pooled fit holds the shared parameters of each class near their start values.
    constraints = [
        Quadratic(first.precision, first.pull + first.precision @ shared.of(found.problem, found.state))
        for found in drafts
    ]
    for sweep in range(_MAX_SWEEPS):
        refit = partial(_refit_class, shared, update_spread=sweep > 0)
        refitted = in_threads(refit, list(zip(drafts, constraints, strict=True)))
        drafts = [found for found, _ in refitted]
        evidence = [likelihood for _, likelihood in refitted]
        joint = Joint(
            drafts=drafts,
            shared=shared,
            evidence=evidence,
            prior=prior,
            spread=class_spread(evidence, prior, max_spread),
            weight=min(1.0, _weighted_tracks(pooled) / sum(map(_weighted_tracks, drafts))),
        )
        constraints = [constraint for constraint, _ in joint.received()]
        remaining = max(
            _remaining_chi2(shared, found, likelihood + constraint)
            for found, likelihood, constraint in zip(drafts, evidence, constraints, strict=True)
        )
        _log.info(
            "sweep %d: classes differ by %.3g of the priors, and move by %.2g",
            sweep + 1,
            joint.spread,
            remaining,
        )
        if remaining < _SWEEP_TOLERANCE:
            break

    def with_final_constraint(i: int) -> Draft:
        found = drafts[i]
        problem = with_spread(found.problem, found.state.values, found.bands, found.momenta)
        return replace(found, problem=replace(problem, borrowed=shared.borrowed(problem, constraints[i])))

    return replace(joint, drafts=in_threads(with_final_constraint, range(len(drafts))))
