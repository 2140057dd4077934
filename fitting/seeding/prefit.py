"""Rough fits of a law to merged cells, which give the start values of the global fit."""

from __future__ import annotations

import itertools
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from idfit.fitting.errors import FitError
from idfit.fitting.laws.base import LEARNT, ODD_UNIT, STIFF, Curves, Law
from idfit.fitting.laws.momenta import Momenta, momenta_of
from idfit.fitting.likelihood import hyperparameters
from idfit.fitting.likelihood.builder import Band, assemble
from idfit.fitting.likelihood.data import Spectra
from idfit.fitting.likelihood.nll import Problem, State, evaluate, gradient_of, information, objective
from idfit.fitting.likelihood.spread import with_spread
from idfit.fitting.model import Model, form_of, known_particles, laws_of, settings_of, signals_of, species_of
from idfit.fitting.optimize.fisher_scoring import minimise, share_out
from idfit.fitting.seeding import grid_scan
from idfit.fitting.seeding.grid_scan import Candidate
from idfit.templates.axes import Array
from idfit.templates.line_shapes.forms import shape_named
from idfit.templates.line_shapes.integrals import centre_and_spread
from idfit.templates.line_shapes.shape import LineShape, Shape, shape_parameters
from idfit.utilities import Message

_log = logging.getLogger(__name__)

_ROUGH_TRACKS = 5e3
"""In a rough fit, no cell counts for more than this number of tracks."""

_AMBIGUOUS_WITHIN = 2.0
"""The difference in −ln L within which the spectrum does not decide between two fits."""

_MEANS_DECIDE_WITHIN = 20.0
"""The difference in −ln L within which the means that the user has given decide between two fits."""

_FEWEST_EXCHANGED = 30
"""Two fits differ in the assignment of a peak only if over this number of tracks change their species."""

_ODD_FACTOR = 5.0
"""The factor on the −ln L of a fit whose scale matches no usual unit."""


@dataclass(frozen=True, eq=False)
class Outline:
    """The start of a global fit for one signal: the law with its start values, and the bands to begin on."""

    curves: Curves
    bands: Candidate
    warnings: tuple[Message, ...] = ()


@dataclass(frozen=True, eq=False)
class Earlier:
    """What a new fit takes from an earlier one.

    That is its bands and, if usable, the line shape of its first species with the medians of its parameters.
    """

    bands: Candidate
    shape: LineShape | None
    shape_values: Mapping[str, float]


def _curves(model: Model, spectra: Spectra, momenta: Momenta, *, sign: Array, bands: Candidate) -> Curves:
    """Set the start values of the law from the `bands`, and apply it to the cells of the spectra."""
    particles = known_particles(model)
    masses, charges = np.array(list(particles.values())).T
    law = bands.law.through(bands.momentum * bands.unit, masses, charges, mean=bands.mean, width=bands.width)
    return Curves(law, momenta.scaled(bands.unit), filled=spectra.data.filled, particles=particles, sign=sign)


def on_outlines(problem: Problem, bands: Sequence[Band], outlines: Mapping[int, Outline]) -> Array:
    """Return the parameter values whose peaks and widths best match the `outlines`, given by signal."""
    peaks = []
    for band in bands:
        if band.signal not in outlines:
            continue
        curves = outlines[band.signal].curves
        candidate = outlines[band.signal].bands
        j = list(curves.particles).index(problem.components[band.component].name)
        mean, width = candidate.at(curves.momenta.centre / candidate.unit)
        peaks.append((band, np.stack([curves.sign * mean[:, j], width[:, j]], axis=1)))
    return nearest(problem, problem.parameters.start, peaks, tracks=2e4)


def nearest(problem: Problem, values: Array, peaks: Sequence[tuple[Band, Array]], tracks: float) -> Array:
    """Fit the common parameters to target peaks by a few Gauss–Newton steps, starting from `values`.

    `peaks` pairs each band with its target mean and width, (cells, 2). Against the priors, each band weighs
    as much as if `tracks` tracks, spread over its cells, had measured it.
    """
    parameters = problem.parameters
    filled = problem.spectra.data.filled
    target, weight = np.zeros((2, *problem.layout.offset.shape))
    for band, wanted in peaks:
        known = np.flatnonzero(filled & np.isfinite(wanted).all(1))
        target[known[:, None], band.slots] = wanted[known]
        weight[known[:, None], band.slots] = tracks / max(len(known), 1) / wanted[known, 1:] ** 2
    free = parameters.free & (np.arange(len(values)) >= parameters.n_local)
    blocks = weight[:, :, None] * np.eye(weight.shape[1])
    for _ in range(4):
        quantities = problem.layout.quantities(values)
        # A quantity that is the exponential of its terms is compared in the logarithm, where it is linear.
        logged = (problem.layout.sign != 0) & (weight > 0)
        ratio = np.divide(quantities, target, out=np.ones_like(target), where=logged)
        residuals = np.where(logged, target * np.log(np.abs(ratio)), quantities - target)
        if (weight * residuals**2).sum() < 1:
            break
        state = State(
            values=values,
            quantities=quantities,
            loss=np.zeros(0),
            gradient=weight * residuals / ratio,
            curvature=blocks / ratio[:, :, None] ** 2,
        )
        factor = information(problem, state).factor(free, np.zeros(len(values)))
        step = factor.solve(gradient_of(problem, state))
        step = step.clip(-parameters.ridge_width / 2, parameters.ridge_width / 2)
        values = (values - step).clip(parameters.low, parameters.high)
    return values


def begin(
    problem: Problem, bands: Sequence[Band], momenta: Momenta, values: Array, tracks: float
) -> tuple[Problem, Array]:
    """Prepare a problem for minimisation, from `values` that hold the start values of the line shapes.

    This finds start values for the yields, and adds the momentum spread within cells and the smoothness
    penalty. No cell counts for more than `tracks` tracks. Returns the new problem and the new values.
    """
    for _ in range(2):
        problem = with_spread(problem, values, bands, momenta)
        values = share_out(problem, values)
    problem = hyperparameters.with_smoothness(problem, values, bands, momenta)
    return hyperparameters.with_capped_weight(problem, tracks), values


def descend(problem: Problem, values: Array, tolerance: float, iterations: int) -> State:
    """Minimise the problem from `values`.

    Under a smoothness penalty the yields are fitted alone first. Otherwise the large gain from smoothing them
    would make the line search accept any step in the line shapes.
    """
    parameters = problem.parameters
    start = evaluate(problem, values)
    if problem.smoothness is not None:
        is_local = np.arange(len(values)) < parameters.n_local
        free = parameters.free & (is_local | (parameters.scope == "yields"))
        yields_only = replace(problem, parameters=replace(parameters, free=free))
        start = minimise(yields_only, start, tolerance=100 * len(problem.filled), iterations=6).state
    return minimise(problem, start, tolerance=tolerance, iterations=iterations).state


@dataclass(frozen=True, eq=False)
class _RoughFit:
    """A fit of the merged cells.

    Attributes
    ----------
    nll
        The −ln L at the minimum, with the penalty for an unusual scale.
    good_nll
        The −ln L that a correct model would stay below.
    tracks
        The number of tracks of each species inside the signal range.
    """

    nll: float
    good_nll: float
    outline: Outline
    tracks: Array


def _convert_to_shape(bands: Candidate, form: LineShape, values: Mapping[str, float]) -> Candidate:
    """Convert Gaussian bands to the mean and width with which the shape `form` resembles them."""
    shape = Shape(form)
    shape_values = tuple(values.get(key, usual.start) for key, usual in shape.parameters.items())
    centre, spread = centre_and_spread(shape, shape_values)
    mean = bands.mean - bands.law.mirror * centre * bands.width / spread
    return replace(bands, mean=mean, width=bands.width / spread)


def _fitted_bands(
    problem: Problem,
    state: State,
    bands: Sequence[Band],
    *,
    curves: Curves,
    momenta: Momenta,
    start: Candidate,
) -> Candidate:
    """Evaluate the fitted peaks and widths at the momenta of the filled cells.

    A species that has no band in the fit keeps its values from `start`.
    """
    common = state.values[problem.parameters.n_local :]
    filled = np.flatnonzero(curves.filled)
    momentum, first = np.unique(momenta.across[filled].round(12), return_index=True)
    mean, width = start.at(momentum)
    for band in bands:
        j = list(curves.particles).index(problem.components[band.component].name)
        for table, law, slot in zip((mean, width), band.laws, band.slots, strict=True):
            if law is None:
                table[:, j] = state.quantities[0, slot]
            else:
                table[:, j] = law.across(common)[filled].ravel()[first]
    return replace(
        start,
        momentum=momentum,
        mean=np.where(np.isnan(mean), np.nanmedian(mean, 0), mean),
        width=np.where(np.isnan(width), np.nanmedian(width, 0), width),
    )


def _rough_fit(
    spectra: Spectra,
    model: Model,
    start: Candidate,
    *,
    shape: LineShape,
    shape_starts: Mapping[str, float],
    iterations: int = 40,
) -> _RoughFit:
    """Fit the merged cells with one line shape, starting from the Gaussian bands `start`."""
    start = _convert_to_shape(start, shape, shape_starts)
    momenta = momenta_of(spectra.cells, model)
    curves = _curves(model, spectra, momenta, sign=np.ones(len(momenta.centre)), bands=start)
    curves = replace(curves, shape=shape, shape_starts=shape_starts)
    problem, bands = assemble(spectra, model, [curves])
    problem = replace(problem, bounds=None)
    values = on_outlines(problem, bands, {0: Outline(curves, start)})
    problem, values = begin(problem, bands, curves.momenta, values=values, tracks=_ROUGH_TRACKS)
    state = descend(problem, values, tolerance=0.1, iterations=iterations)

    fitted_bands = _fitted_bands(problem, state, bands, curves=curves, momenta=momenta, start=start)
    shape_keys = {*shape_parameters(), *(shape.parameters if shape.settable else ())}
    fitted = zip(problem.parameters.names, state.values, strict=True)
    shape_values = {name: value for name, value in fitted if name.rpartition(".")[2] in shape_keys}
    curves = replace(curves, shape_starts=shape_values)
    by_component = problem.channels[0].parts(state.quantities, problem.filled, problem.edges).sum((0, 2))
    tracks = by_component[[component.name in curves.particles for component in problem.components]]

    filled_bins = np.array([np.count_nonzero(channel.sample.counts, axis=1) for channel in problem.channels])
    good_nll = 0.6 * float((problem.data_weight * filled_bins).sum()) + 30
    nll = objective(problem, state) + curves.law.unit_cost()
    # A scale in no usual unit must describe the spectrum far better than a usual one.
    if curves.law.unit_cost() >= ODD_UNIT:
        nll = ODD_UNIT + _ODD_FACTOR * (nll - ODD_UNIT)
    _log.info("rough fit: −ln L = %.1f, of %.1f by chance; tracks %s", nll, good_nll, tracks.round())
    return _RoughFit(nll, good_nll, Outline(curves, fitted_bands), tracks)


def _exchanged_species(best: _RoughFit, other: _RoughFit) -> tuple[int, int] | None:
    """Find species (i, j) such that the peak of i in `best` is that of j in `other`, or return None."""
    gains = other.tracks - best.tracks
    fewest = max(_FEWEST_EXCHANGED, 1e-3 * best.tracks.sum())
    best_bands, other_bands = best.outline.bands, other.outline.bands
    for i, j in itertools.permutations(range(len(gains)), 2):
        lost, gained = -gains[i], gains[j]
        most_tracks_move = lost > 0.7 * best.tracks[i] and gained > 0.7 * other.tracks[j]
        if most_tracks_move and 0.5 < gained / lost < 2 and lost > fewest:
            distance = np.abs(best_bands.mean[:, i] - other_bands.mean[:, j]) / best_bands.width[:, i]
            shift_of_j = np.abs(best_bands.mean[:, j] - other_bands.mean[:, j]) / best_bands.width[:, j]
            # Where two peaks merely overlap, the errors cover their exchange.
            if distance.min() < 1 and np.median(shift_of_j) > 2:
                return i, j
    return None


def _best_fit(fits: list[_RoughFit], model: Model) -> tuple[_RoughFit, tuple[Message, ...]]:
    """Choose the best rough fit, with a warning if another assignment of the peaks is as good.

    Among fits that are about as good, the means that the user has given decide.
    """
    names = list(known_particles(model))
    species = species_of(model)
    fits = sorted(fits, key=lambda fit: fit.nll)
    means = {j: settings_of(species[name]).get("mean") for j, name in enumerate(names)}
    stated = {j: abs(mean.value) for j, mean in means.items() if mean is not None and mean.value is not None}
    if stated:
        close = [fit for fit in fits if fit.nll < fits[0].nll + _MEANS_DECIDE_WITHIN]
        distances = [
            sum(np.abs(fit.outline.bands.mean[:, j] - mean).min() for j, mean in stated.items())
            for fit in close
        ]
        return close[int(np.argmin(distances))], ()
    for other in fits[1:]:
        if other.nll < fits[0].nll + _AMBIGUOUS_WITHIN and (pair := _exchanged_species(fits[0], other)):
            warning = Message(
                "ambiguous",
                f"a peak was taken for {names[pair[0]]}, but the law fits as well with it as "
                f"{names[pair[1]]}",
                "Give the mean of one of them, or fit a wider range of momentum or of the signal",
            )
            return fits[0], (warning,)
    return fits[0], ()


def _rough_fits(
    merged: Spectra, model: Model, starts: Sequence[Candidate], shape: LineShape
) -> list[_RoughFit]:
    """Fit the merged cells from each start, and return the fits among which to choose."""
    model = replace(model, momentum="p")
    fits: list[_RoughFit] = []
    for start in starts:
        # Once a start has led to a good fit, another matters only if it gets there as easily.
        iterations = 12 if any(fit.nll < fit.good_nll for fit in fits) else 40
        fits.append(_rough_fit(merged, model, start, shape=shape, shape_starts={}, iterations=iterations))
    # A fit keeps the momentum spread of its start, so close rivals that are all poor are fitted once more.
    best_nll = min(fit.nll for fit in fits)
    rivals = [fit for fit in fits if fit.nll < 2 * best_nll]
    if len(rivals) > 1 and all(fit.nll > fit.good_nll for fit in rivals):
        refits = [
            _rough_fit(
                merged, model, fit.outline.bands, shape=shape, shape_starts=fit.outline.curves.shape_starts
            )
            for fit in rivals
        ]
        return rivals + refits
    return fits


def outline(spectra: Spectra, model: Model, earlier: Earlier | None) -> Outline:
    """Find the start values of the law of one signal.

    An `earlier` fit with the same line shape gives them directly. Otherwise they come from rough fits of
    merged cells, which start from the earlier bands or else from a grid search.
    """
    momenta = momenta_of(spectra.cells, model)
    particles = known_particles(model)
    if not particles:
        raise FitError("the law needs a species with a known mass")
    laws = laws_of(model, signals_of(model)[0])
    law = laws[0]
    sign = grid_scan.signs(spectra, momenta) if law.signed else np.ones(len(momenta.centre))
    shape = form_of(model.shape, model.clusters) or shape_named(default_shape(model))
    if earlier is not None and earlier.shape is not None and earlier.shape.name == shape.name:
        bands = _convert_to_shape(earlier.bands, shape, earlier.shape_values)
        curves = _curves(model, spectra, momenta, sign=sign, bands=bands)
        return Outline(replace(curves, shape=shape, shape_starts=earlier.shape_values), bands)

    merged = grid_scan.coarsen(spectra, momenta, sign)
    anchors = grid_scan.probe(merged)
    merged = grid_scan.rebin(merged, *law.finest_detail(anchors))
    starts = grid_scan.candidates(merged, laws, particles, anchors) if earlier is None else [earlier.bands]
    best, warnings = _best_fit(_rough_fits(merged, model, starts, shape), model)
    rough = best.outline
    curves = _curves(model, spectra, momenta, sign=sign, bands=rough.bands)
    curves = replace(curves, shape=shape, shape_starts=rough.curves.shape_starts)
    return Outline(curves, rough.bands, (*warnings, *_missing_signal_warnings(spectra, rough.curves.law)))


def default_shape(model: Model) -> str:
    """Name the default line shape: the learnt one, unless the model sets parameters of an analytic shape."""
    given = [model.parameters, *(species.parameters for species in species_of(model).values())]
    shape_keys = shape_parameters().keys() - laws_of(model, signals_of(model)[0])[0].settable
    return STIFF if any(key in shape_keys for settings in given for key in settings) else LEARNT


def _missing_signal_warnings(spectra: Spectra, law: Law) -> list[Message]:
    """Warn if over 0.1% of the tracks have a signal that stands for a missing measurement."""
    counts = spectra.data.counts.sum(0)
    share = counts[law.unphysical(spectra.edges[0])].sum() / counts.sum()
    if share > 1e-3:
        return [
            Message(
                "stray-tracks",
                f"{share:.1%} of tracks have a signal of zero or less, which marks a missing measurement",
                "Start the signal range above it",
            )
        ]
    return []
