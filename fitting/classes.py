"""The joint fit of several classes of events, and its jackknife replicas."""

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
from idfit.fitting.likelihood.data import BinContents, Spectra, gather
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

# In a rough fit with more than `_WORTH_DRAWS` parameters, the errors that serve only the warnings and the
# degrees of freedom are estimated from `_ROUGH_DRAWS` random draws.
_ROUGH_DRAWS = 32
_WORTH_DRAWS = 1000


@contextlib.contextmanager
def naming(name: str) -> Iterator[None]:
    """Re-raise a `FitError` or `TemplateError` as a `FitError` that starts with the name of the class."""
    try:
        yield
    except (FitError, TemplateError) as error:
        raise FitError(f"{name}: {error}" if name else str(error)) from None


def can_share(model: Model, calibration: Collection[str]) -> bool:
    """Return whether classes can be fitted jointly.

    Every signal needs a law. Tagged tracks and tabulated or simulated shapes rule out a joint fit, because
    they do not belong to any one class.
    """
    has_tables = any(species.is_table for species in species_of(model).values())
    return all(signal.law for signal in signals_of(model)) and not has_tables and not calibration


@dataclass(frozen=True, eq=False)
class JointFit:
    """The result of fitting several classes jointly.

    Attributes
    ----------
    names, fits
        The name and the fit of each class. A class that did not converge with the others was fitted alone.
    joint
        How the classes constrain each other's shared parameters.
    tuning
        The tuning of the fit to the sum of all classes, from which a later fit can start.
    """

    names: Sequence[str]
    fits: Sequence[Fit]
    joint: Joint
    tuning: Tuning


def fit_classes(
    spectra: Mapping[str, bh.Histogram],
    model: Model,
    starts: Mapping[str, Templates] | None = None,
    tuning: Tuning | None = None,
    progress: Callable[[int, int], None] = lambda done, steps: None,
    rough: bool = False,
) -> JointFit:
    """Fit named classes that share the curve and the shape, each with its own yields, gain and width.

    The sum of all classes is fitted first, and the classes start from that fit.

    Parameters
    ----------
    spectra
        The spectrum of each class, by name.
    starts
        The templates of each class from an earlier fit, to start from.
    tuning
        The tuning of that earlier fit, if it was a joint one.
    progress
        Called with the number of steps done and the total number of steps.
    rough
        Whether the errors of single cells and parameters may be approximate, because nobody will read them.
    """
    starts = starts or {}
    start: Templates | None
    if tuning:
        start = tuning.templates
    else:
        start = max(starts.values(), key=lambda templates: templates.yields.sum(), default=None)
    n_steps = ROUNDS + 3
    steps_done = itertools.count()

    def report_step() -> None:
        progress(next(steps_done), n_steps)

    report_step()
    class_spectra = []
    for name, spectrum in spectra.items():
        with naming(name):
            class_spectra.append(gather(spectrum, model, {}))
    summed = _sum_of_classes(class_spectra)
    with naming(""):
        seeds = place_signals(summed, model, start)
        report_step()
        pooled = draft(summed, model, seeds, tuning or start, report_step)
    earlier = [(starts[name], tuning.templates) if tuning and name in starts else None for name in spectra]
    with naming(""):
        joint = fit_jointly(pooled, class_spectra, model, earlier)
        tuning = pooled.tuning
        profiles = profile_yields(pooled.problem, pooled.state) if model.error_model else None
    del pooled
    progress(n_steps - 1, n_steps)

    def finish_class(index: int) -> Fit:
        name, spectrum = list(spectra.items())[index]
        preliminary = joint.drafts[index]
        with naming(name):
            solution = finish(preliminary)
            if not solution.minimum.converged.all():
                _log.info("%s did not converge with the other classes, and is fitted by itself", name)
                return fit(spectrum, model)
            is_large = len(preliminary.state.values) > _WORTH_DRAWS
            result = concluded(
                solution,
                preliminary.places,
                spectrum=spectrum,
                model=model,
                calibration={},
                profiles=profiles,
                draws=_ROUGH_DRAWS if rough and is_large else None,
            )
            # To save memory, drop the cached arrays and keep a single state.
            preliminary.state.forget()
            result.response.state.forget()
            minimum = replace(solution.minimum, state=result.response.state)
            return replace(result, solution=replace(solution, minimum=minimum))

    fits = in_threads(finish_class, range(len(class_spectra)), most=3)
    progress(n_steps, n_steps)
    return JointFit(list(spectra), fits, replace(joint, drafts=()), tuning)


def _sum_of_classes(class_spectra: Sequence[Spectra]) -> Spectra:
    counts = sum(spectra.data.counts.astype(float) for spectra in class_spectra)
    variances = sum(spectra.data.counts * spectra.data.unit for spectra in class_spectra)
    return replace(class_spectra[0], data=BinContents.of(np.asarray(counts), np.asarray(variances)))


def joint_replicas(found: JointFit, counts: Callable[[int], Any]) -> list[TemplateReplicas]:
    """Compute the jackknife replicas of all classes of a joint fit.

    `counts(i)` gives the spectrum of class i by subsample, (subsamples, cells, bins). A subsample is left out
    of all classes at once, so the shared parameters of one class also move with the events of the others.

    Each class is first jackknifed alone. Its shifts δ of the shared parameters are turned into pulls P·δ,
    where P is their inverse covariance. The pulls of all classes are then added, and solved for the joint
    shifts. Pulls are (shared parameters, replicas), in units of the priors.
    """
    unit = found.joint.shared.unit
    members = [i for i, class_fit in enumerate(found.fits) if class_fit.response.problem.borrowed is not None]

    separate = in_threads(lambda i: _separate_replicas(found, i, counts), range(len(found.fits)), most=3)
    n_subsamples = len(separate[0].subsamples)
    n_draws = draws_for(n_subsamples)
    draw_names = [f"draw {i + 1}" for i in range(n_draws)]
    own_sources = [source for shifts in separate for source in shifts.independent]
    sources = list(dict.fromkeys(draw_names + own_sources))

    def stacked_shifts(index: int) -> Array:
        """Return the separate shifts of one class as a matrix, (subsamples + sources, parameters)."""
        shifts = separate[index]
        zeros = np.zeros(shifts.subsamples.shape[1])
        return np.vstack([shifts.subsamples, *(shifts.independent.get(source, zeros) for source in sources)])

    precisions = {i: _shared_precision(found.fits[i], found.joint.shared) for i in members}
    joint = _with_final_evidence(found, precisions)

    own_pulls = {}
    pulls_on_mean = {}
    pull_variances = {}
    for i in members:
        positions = joint.shared.at(found.fits[i].response.problem)
        to_mean = joint.lent(i)[1]
        own_pulls[i] = precisions[i] @ (stacked_shifts(i)[:, positions] / unit).T
        pulls_on_mean[i] = joint.weight * to_mean @ own_pulls[i]
        pull_variances[i] = joint.weight * to_mean @ joint.evidence[i].precision @ to_mean.T
    random_signs = (2 * np.random.default_rng(0).integers(0, 2, (len(unit), n_draws)) - 1) / np.sqrt(n_draws)
    summed_pulls = sum(pulls_on_mean.values())
    summed_variances = sum(pull_variances.values())
    constraints = joint.received()

    def with_other_classes(i: int) -> TemplateReplicas:
        if i not in members:
            return separate[i]
        constraint, to_class = constraints[i]
        total_pull = own_pulls[i] + to_class @ (summed_pulls - pulls_on_mean[i])
        # The variance that the other classes' tracks do not account for comes from the priors and from the
        # spread between classes. It is added to the random draws.
        from_other_tracks = to_class @ (summed_variances - pull_variances[i]) @ to_class.T
        eigenvalues, eigenvectors = np.linalg.eigh(constraint.precision - from_other_tracks)
        root = eigenvectors * np.sqrt(eigenvalues.clip(0)) @ eigenvectors.T
        total_pull[:, n_subsamples : n_subsamples + n_draws] += root @ random_signs
        shared_shifts = np.linalg.solve(joint.evidence[i].precision + constraint.precision, total_pull)

        # All parameters of the class follow the part of the pull that its separate replicas lack.
        extra_pull = precisions[i] @ shared_shifts - own_pulls[i]
        shifts = stacked_shifts(i)
        response = found.fits[i].response
        extra_shifts = response.factor.pulled(joint.shared.at(response.problem), extra_pull / unit[:, None])
        shifts[:, : len(extra_shifts)] += extra_shifts.T
        return TemplateReplicas(shifts[:n_subsamples], dict(zip(sources, shifts[n_subsamples:], strict=True)))

    return in_threads(with_other_classes, range(len(separate)), most=3)


def _separate_replicas(found: JointFit, index: int, counts: Callable[[int], Any]) -> TemplateReplicas:
    """Compute the replicas of one class, without varying the constraint from the other classes."""
    class_fit = found.fits[index]
    problem = class_fit.response.problem
    if problem.borrowed is not None:
        problem = replace(problem, borrowed=replace(problem.borrowed, root=0 * problem.borrowed.root))
    with naming(found.names[index]):
        response = replace(class_fit.response, problem=problem)
        shifts = replicas(replace(class_fit, response=response), counts(index))
    class_fit.response.state.forget()
    return shifts


def _with_final_evidence(found: JointFit, precisions: Mapping[int, Array]) -> Joint:
    """Update the information that each class has on the shared parameters to that at its final minimum.

    The joint fit computed it before each class's last steps. Where a shape is barely determined, the
    curvature changes by a large factor over those steps, so pulls and weights must come from the same point.
    `precisions` holds `_shared_precision` for each class that was fitted jointly, by index.
    """
    unit = found.joint.shared.unit
    evidence = list(found.joint.evidence)
    for i, precision in precisions.items():
        constraint = found.fits[i].response.problem.borrowed
        assert constraint is not None
        eigenvalues, eigenvectors = np.linalg.eigh(precision - constraint.precision * unit * unit[:, None])
        evidence[i] = replace(evidence[i], precision=eigenvectors * eigenvalues.clip(0) @ eigenvectors.T)
    return replace(found.joint, evidence=evidence)


def _shared_precision(class_fit: Fit, shared: Shared) -> Array:
    """Return the inverse covariance of the shared parameters in one class's fit, in units of their priors."""
    positions = shared.at(class_fit.response.problem)
    covariance_root = class_fit.response.factor.root_of(positions) / shared.unit[:, None]
    return np.asarray(np.linalg.inv(covariance_root @ covariance_root.T))
