"""The fits of several classes of events, and their replicas."""

from __future__ import annotations

import contextlib
import itertools
import logging
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import boost_histogram as bh
import numpy as np

from idfit.fitting.api import concluded, fit
from idfit.fitting.errors import FitError
from idfit.fitting.likelihood.data import BinContents, gather
from idfit.fitting.model import Model, signals_of, species_of
from idfit.fitting.optimize.global_fit import Tuning, draft, finish
from idfit.fitting.optimize.joint import Joint, Shared, fit_jointly
from idfit.fitting.optimize.rounds import ROUNDS
from idfit.fitting.result import Fit
from idfit.fitting.seeding.initial import place_signals
from idfit.fitting.uncertainty.jackknife import draws_for, replicas
from idfit.fitting.uncertainty.refits import profile_yields
from idfit.templates.axes import Array
from idfit.templates.errors import TemplateError
from idfit.templates.templates import TemplateReplicas, Templates
from idfit.utilities import in_threads

_log = logging.getLogger(__name__)

# Errors that serve only the warnings and the degrees of freedom come from few draws, in so large a fit.
_ROUGH_DRAWS, _WORTH_DRAWS = 32, 1000


@contextlib.contextmanager
def naming(name: str) -> Iterator[None]:
    """Put the name of a class before the errors of its fit."""
    try:
        yield
    except (FitError, TemplateError) as error:
        raise FitError(f"{name}: {error}" if name else str(error)) from None


def can_share(model: Model, calibration: Collection[str]) -> bool:
    """Whether classes can be fitted jointly. Tagged or simulated tracks are not of any one class."""
    tables = any(species.is_table for species in species_of(model).values())
    return all(signal.law for signal in signals_of(model)) and not tables and not calibration


@dataclass(frozen=True, eq=False)
class JointFit:
    """The fit of each class. One that did not converge with the others has been fitted by itself."""

    names: Sequence[str]
    fits: Sequence[Fit]
    joint: Joint
    tuning: Tuning
    """That of the sum of all classes."""


def fit_classes(
    spectra: Mapping[str, bh.Histogram],
    model: Model,
    starts: Mapping[str, Templates] | None = None,
    tuning: Tuning | None = None,
    progress: Callable[[int, int], None] = lambda done, steps: None,
    rough: bool = False,
) -> JointFit:
    """Fit named classes that share the curve and the shape, each with its own yields, gain and width.

    It begins at the `starts` of an earlier fit of classes, and at its `tuning` if that fit was joint.
    `rough` says that nobody will read the errors of single cells and parameters.
    """
    starts = starts or {}
    start = tuning.templates if tuning else max(starts.values(), key=lambda t: t.yields.sum(), default=None)
    steps, done = ROUNDS + 3, itertools.count()

    def tick() -> None:
        progress(next(done), steps)

    tick()
    parts = []
    for name, spectrum in spectra.items():
        with naming(name):
            parts.append(gather(spectrum, model, {}))
    counts, variances = (sum(p.data.counts * p.data.unit**power for p in parts) for power in (0, 1))
    whole = replace(parts[0], data=BinContents.of(np.asarray(counts), np.asarray(variances)))
    with naming(""):
        places = place_signals(whole, model, start)
        tick()
        pooled = draft(whole, model, places, tuning or start, tick)
    earlier = [(starts[name], tuning.templates) if tuning and name in starts else None for name in spectra]
    with naming(""):
        joint, tuning = fit_jointly(pooled, parts, model, earlier), pooled.tuning
        profiles = profile_yields(pooled.problem, pooled.state) if model.error_model else None
    del pooled
    progress(steps - 1, steps)

    def finished(index: int) -> Fit:
        (name, spectrum), found = list(spectra.items())[index], joint.drafts[index]
        with naming(name):
            solution = finish(found)
            if solution.minimum.converged.all():
                draws = _ROUGH_DRAWS if rough and len(found.state.values) > _WORTH_DRAWS else None
                result = concluded(solution, found.places, spectrum, model, {}, profiles, draws)
                for state in (found.state, result.response.state):
                    state.forget()
                minimum = replace(solution.minimum, state=result.response.state)
                return replace(result, solution=replace(solution, minimum=minimum))
            _log.info("%s did not converge with the other classes, and is fitted by itself", name)
            return fit(spectrum, model)

    fits = in_threads(finished, range(len(parts)), most=3)
    progress(steps, steps)
    return JointFit(list(spectra), fits, replace(joint, drafts=()), tuning)


def joint_replicas(found: JointFit, counts: Callable[[int], Any]) -> list[TemplateReplicas]:
    """The jackknife of all classes, whose spectra by subsample `counts` gives by their index.

    A subsample is left out of all classes at once, so what one class borrows moves with the others' events.
    """
    joint, unit = found.joint, found.joint.shared.unit
    members = [i for i, one in enumerate(found.fits) if one.response.problem.borrowed is not None]

    def alone(index: int) -> TemplateReplicas:
        one, problem = found.fits[index], found.fits[index].response.problem
        if problem.borrowed is not None:
            problem = replace(problem, borrowed=replace(problem.borrowed, root=0 * problem.borrowed.root))
        with naming(found.names[index]):
            shifts = replicas(replace(one, response=replace(one.response, problem=problem)), counts(index))
        one.response.state.forget()
        return shifts

    each = in_threads(alone, range(len(found.fits)), most=3)
    draws = draws_for(size := len(each[0].subsamples))
    keys = list(
        dict.fromkeys([*(f"draw {i + 1}" for i in range(draws)), *(k for r in each for k in r.independent)])
    )

    def rows_of(index: int) -> Array:
        nothing = np.zeros(each[index].subsamples.shape[1])
        return np.vstack(
            [each[index].subsamples, *(each[index].independent.get(key, nothing) for key in keys)]
        )

    # The sweeps left evidence from before each class's last steps. Where a shape is barely determined, its
    # curvature changes manifold over those steps, so pulls and their weights must come from the same point.
    precisions = {i: _shared_precision(found.fits[i], joint.shared) for i in members}
    evidence = list(joint.evidence)
    for i in members:
        borrowed = found.fits[i].response.problem.borrowed
        assert borrowed is not None
        sizes, vectors = np.linalg.eigh(precisions[i] - borrowed.precision * unit * unit[:, None])
        evidence[i] = replace(evidence[i], precision=vectors * sizes.clip(0) @ vectors.T)
    joint = replace(joint, evidence=evidence)

    own_pulls, pulls, variances = {}, {}, {}
    for i in members:
        at, carry = joint.shared.at(found.fits[i].response.problem), joint.lent(i)[1]
        own_pulls[i] = precisions[i] @ (rows_of(i)[:, at] / unit).T
        pulls[i] = joint.weight * carry @ own_pulls[i]
        variances[i] = joint.weight * carry @ evidence[i].precision @ carry.T
    signs = (2 * np.random.default_rng(0).integers(0, 2, (len(unit), draws)) - 1) / np.sqrt(draws)
    all_pulls, all_variances, received = sum(pulls.values()), sum(variances.values()), joint.received()

    def with_others(i: int) -> TemplateReplicas:
        if i not in members:
            return each[i]
        told, carry = received[i]
        total = own_pulls[i] + carry @ (all_pulls - pulls[i])
        # What the other classes' tracks do not account for comes from the priors and the spread of classes.
        sizes, vectors = np.linalg.eigh(told.precision - carry @ (all_variances - variances[i]) @ carry.T)
        total[:, size : size + draws] += vectors * np.sqrt(sizes.clip(0)) @ vectors.T @ signs
        shared_shifts = np.linalg.solve(evidence[i].precision + told.precision, total)
        missing = precisions[i] @ shared_shifts - own_pulls[i]
        rows, response = rows_of(i), found.fits[i].response
        answer = response.factor.pulled(joint.shared.at(response.problem), missing / unit[:, None])
        rows[:, : len(answer)] += answer.T
        return TemplateReplicas(rows[:size], dict(zip(keys, rows[size:], strict=True)))

    return in_threads(with_others, range(len(each)), most=3)


def _shared_precision(one: Fit, shared: Shared) -> Array:
    """The inverse covariance of the shared parameters in the fit of one class, in units of their priors."""
    root = one.response.factor.root_of(shared.at(one.response.problem)) / shared.unit[:, None]
    return np.asarray(np.linalg.inv(root @ root.T))
