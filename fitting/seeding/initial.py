"""Start values for the peaks of each signal: from the spectrum, the other signal or an earlier fit."""

from __future__ import annotations

import contextlib

import numpy as np

from idfit.fitting.errors import FitError
from idfit.fitting.laws.momenta import momenta_of
from idfit.fitting.likelihood.builder import assemble
from idfit.fitting.likelihood.data import Spectra, project
from idfit.fitting.likelihood.nll import Problem
from idfit.fitting.model import Model, known_particles, laws_of, one_signal, signals_of
from idfit.fitting.optimize.fisher_scoring import share_out
from idfit.fitting.seeding.assignment import PeakGuess, guess_peaks
from idfit.fitting.seeding.grid_scan import Candidate
from idfit.fitting.seeding.peak_finder import robust_peak
from idfit.fitting.seeding.prefit import Earlier, Outline, begin, on_outlines, outline
from idfit.templates.axes import Array, axis_name, cell_bins, centres, is_category
from idfit.templates.line_shapes.integrals import centre_and_spread
from idfit.templates.line_shapes.lines import Peak
from idfit.templates.templates import Templates


def _earlier_peaks(start: Templates, name: str, index: int) -> tuple[Array, Array]:
    """Return the Gaussian mean and width of a species on signal `index` in each cell of earlier templates.

    They are NaN where the templates do not determine them.
    """
    unknown = np.full(len(start.yields), np.nan)
    if name not in start.species:
        return unknown, unknown
    j = start.species.index(name)
    lines = start.components[j].lines
    if not lines or not isinstance(line := lines[index], Peak):
        shape = project(start.probabilities[:, j], start.signals, index)
        return robust_peak(start.signals[index].edges, shape, least=0)
    mean, width, *values = start.quantities[:, line.slots].T
    centre, spread = centre_and_spread(line.shape, tuple(float(np.median(column)) for column in values))
    known = np.where(start.yields.any(1), 1.0, np.nan)
    return known * (mean + line.mirror * centre * width), known * spread * width


def _is_comparable(spectra: Spectra, start: Templates | None, index: int) -> bool:
    """Return whether earlier templates have the same signal and the same cell axes, in any binning."""
    if start is None or index >= len(start.signals):
        return False
    old, new = ((*t.cells, t.signals[index]) for t in (start, spectra))
    return [(axis_name(a), is_category(a)) for a in old] == [(axis_name(a), is_category(a)) for a in new]


def _earlier_hint(spectra: Spectra, model: Model, start: Templates, index: int) -> tuple[Array, Array]:
    """Return the means and widths, (cells, species), that the nearest cell of earlier templates has."""
    nearest = [
        np.abs(centres(new)[:, None] - centres(old)).argmin(1)[bins]
        for new, old, bins in zip(spectra.cells, start.cells, cell_bins(spectra.cells), strict=True)
    ]
    cells = np.ravel_multi_index(tuple(nearest), [axis.size for axis in start.cells]) if nearest else [0]
    mean, width = np.array([_earlier_peaks(start, name, index) for name in model.species]).transpose(1, 2, 0)
    return mean[cells], width[cells]


def _earlier_bands(spectra: Spectra, model: Model, start: Templates, index: int) -> Earlier | None:
    """Return the peaks of earlier templates as functions of momentum, with their line shape.

    The result is None unless they cover all species and most of the new momentum range, and leave no doubt
    about the variant of the law or the unit of momentum.
    """
    peaks = np.array([_earlier_peaks(start, name, index) for name in known_particles(model)])
    mean, width = peaks.transpose(1, 2, 0)
    known = np.isfinite(mean).all(1) & (width > 0).all(1)
    momentum, group = np.unique(momenta_of(start.cells, model).centre[known], return_inverse=True)
    laws = laws_of(model, signals_of(model)[0])
    wanted = momenta_of(spectra.cells, model).centre[spectra.data.filled]
    if len(laws) > 1 or len(momentum) < 3:
        return None
    outside_range = wanted.min() < 0.8 * momentum[0] or wanted.max() > 1.3 * momentum[-1]
    maybe_in_mev = momentum[-1] > 50
    if outside_range or maybe_in_mev:
        return None
    if laws[0].signed:
        mean = np.abs(mean)

    def average_by_momentum(table: Array) -> Array:
        return np.stack([np.bincount(group, column) / np.bincount(group) for column in table[known].T], 1)

    bands = Candidate(momentum, average_by_momentum(mean), average_by_momentum(width), laws[0])
    lines = (component.lines[index] for component in start.components if component.lines)
    first_peak = next((line for line in lines if isinstance(line, Peak)), None)
    if first_peak is None or model.tail not in (None, first_peak.shape.tail):
        return Earlier(bands, shape=None, shape_values={})
    medians = np.median(start.quantities[known][:, first_peak.slots[2:]], axis=0)
    return Earlier(bands, first_peak.shape.form, dict(zip(first_peak.shape.parameters, medians, strict=True)))


def _peaks_on_other_signal(
    spectra: Spectra, model: Model, index: int, place: PeakGuess | Outline
) -> tuple[Array, Array]:
    """Estimate each species' mean and width, (cells, species), on the signal that is not `index`.

    The line shapes on signal `index` are taken from `place`. In each bin of the other signal, the yields of
    the species are fitted by expectation–maximisation, which gives each species' spectrum in that other
    signal.
    """
    seed = place if isinstance(place, PeakGuess) else place.curves
    problem, bands = assemble(spectra.marginal(index), one_signal(model, index), [seed])
    if isinstance(place, PeakGuess):
        values = share_out(problem, problem.parameters.start)
    else:
        values = on_outlines(problem, bands, {0: place})
        problem, values = begin(problem, bands, place.curves.momenta, values=values, tracks=np.inf)
    quantities = problem.layout.quantities(values)
    cells = np.arange(problem.n_cells)
    by_component = [c.evaluate(quantities, cells, problem.edges, False) for c in problem.components]
    shapes = np.concatenate(by_component, 1).clip(0)

    # The counts become (cells, bins of this signal, bins of the other), without tracks that lack a second
    # signal.
    counts = spectra.data.tracks.reshape(len(cells), spectra.signals[0].size, -1)[:, :, :-1]
    if index == 1:
        counts = counts.transpose(0, 2, 1)
    yields = quantities[:, [c.area for c in problem.components], None] + 1e-9
    # The unfolded spectra are (cells, components, bins of the other signal).
    unfolded = yields / yields.sum(1, keepdims=True) * counts.sum(1)[:, None, :]
    for _ in range(40):
        unfolded *= shapes @ (counts / (shapes.transpose(0, 2, 1) @ unfolded + 1e-9))
    peaks = [
        robust_peak(spectra.edges[1 - index], unfolded[:, j], least=5) for j in range(len(model.species))
    ]
    mean, width = np.array(peaks).transpose(1, 2, 0)
    unseen = place.unseen if isinstance(place, PeakGuess) else False
    return np.where(unseen, np.nan, mean), np.where(unseen, np.nan, width)


def place_signals(spectra: Spectra, model: Model, start: Templates | None) -> list[PeakGuess | Outline]:
    """Find start values for each signal: an `Outline` under a law, and else a `PeakGuess`.

    With two signals that do not both have a law, the clearer one tells which peak is which on the other.
    """
    signals = signals_of(model)

    def place(index: int, hint: tuple[Array, Array] | None = None) -> PeakGuess | Outline:
        marginal = spectra.marginal(index)
        signal_model = one_signal(model, index)
        earlier = start if _is_comparable(spectra, start, index) else None
        if not marginal.data.counts.any():
            raise FitError("no track has the second signal inside its range: check the column and the range")
        if signal_model.law:
            bands = _earlier_bands(spectra, signal_model, earlier, index) if earlier else None
            return outline(marginal, signal_model, bands)
        if earlier:
            hint = _earlier_hint(spectra, signal_model, earlier, index)
        return guess_peaks(marginal, signal_model, hint)

    if len(signals) == 1 or all(signal.law for signal in signals):
        return [place(index) for index in range(len(signals))]
    places = {index: place(index) for index, signal in enumerate(signals) if signal.law}
    if not places:
        for index in (0, 1):
            with contextlib.suppress(FitError):
                places[index] = place(index)
    if not places:
        return [place(0), place(1)]  # Both have failed, so this raises the error of the first.
    clearer = min(places, key=lambda index: _ambiguity(places[index]))
    other = 1 - clearer
    places[other] = place(other, _peaks_on_other_signal(spectra, model, clearer, places[clearer]))
    return [places[0], places[1]]


def _ambiguity(place: PeakGuess | Outline) -> tuple[float, int, float]:
    """Return a sort key that is smaller for the signal that identifies the species more clearly.

    It holds the share of unseen peaks, the number of warnings, and minus the median separation of the two
    closest peaks.
    """
    if isinstance(place, Outline):
        return 0.0, len(place.warnings), -np.inf
    order = np.argsort(place.mean, axis=1)
    mean, width = (np.take_along_axis(table, order, 1) for table in (place.mean, place.width))
    gaps = (np.diff(mean) / (width[:, 1:] + width[:, :-1])).min(1, initial=1e9)
    return float(place.unseen.mean()), len(place.warnings), -float(np.median(gaps))


def earlier_values(problem: Problem, start: Templates | None) -> Array | None:
    """Return start values from earlier templates, or None unless cells and parameters are the same."""
    parameters = problem.parameters
    if start is None or start.cells != problem.spectra.cells or start.fitted_names != parameters.names:
        return None
    return np.where(parameters.free, start.parameters[: len(parameters.names)], parameters.start)
