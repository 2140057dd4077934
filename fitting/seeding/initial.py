"""Where the peaks of each signal start: from the spectrum, the other signal or an earlier fit."""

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
    """Mean and width of a species in the cells of earlier templates; NaN where they do not tell."""
    nothing = np.full(len(start.yields), np.nan)
    if name not in start.species:
        return nothing, nothing
    j = start.species.index(name)
    lines = start.components[j].lines
    if not lines or not isinstance(line := lines[index], Peak):
        shape = project(start.probabilities[:, j], start.signals, index)
        return robust_peak(start.signals[index].edges, shape, 0)
    mean, width, *values = start.quantities[:, line.slots].T
    centre, spread = centre_and_spread(line.shape, tuple(float(np.median(column)) for column in values))
    known = np.where(start.yields.any(1), 1.0, np.nan)
    return known * (mean + line.mirror * centre * width), known * spread * width


def _comparable(spectra: Spectra, start: Templates | None, index: int) -> bool:
    """Whether earlier templates are of the same signal, on cells of the same columns."""
    if start is None or index >= len(start.signals):
        return False
    old, new = ((*t.cells, t.signals[index]) for t in (start, spectra))
    return [(axis_name(a), is_category(a)) for a in old] == [(axis_name(a), is_category(a)) for a in new]


def _earlier_hint(spectra: Spectra, model: Model, start: Templates, index: int) -> tuple[Array, Array]:
    """The earlier peaks of the nearest cell."""
    nearest = [
        np.abs(centres(new)[:, None] - centres(old)).argmin(1)[bins]
        for new, old, bins in zip(spectra.cells, start.cells, cell_bins(spectra.cells), strict=True)
    ]
    cells = np.ravel_multi_index(tuple(nearest), [axis.size for axis in start.cells]) if nearest else [0]
    mean, width = np.array([_earlier_peaks(start, name, index) for name in model.species]).transpose(1, 2, 0)
    return mean[cells], width[cells]


def _earlier_bands(spectra: Spectra, model: Model, start: Templates, index: int) -> Earlier | None:
    """The earlier peaks against momentum, if they cover all species and most of the new range."""
    mean, width = np.array([_earlier_peaks(start, name, index) for name in known_particles(model)]).transpose(
        1, 2, 0
    )
    known = np.isfinite(mean).all(1) & (width > 0).all(1)
    momentum, group = np.unique(momenta_of(start.cells, model).centre[known], return_inverse=True)
    laws = laws_of(model, signals_of(model)[0])
    wanted = momenta_of(spectra.cells, model).centre[spectra.data.filled]
    if (
        len(laws) > 1
        or len(momentum) < 3
        or wanted.min() < 0.8 * momentum[0]
        or wanted.max() > 1.3 * momentum[-1]
        or momentum[-1] > 50
    ):
        return None
    mean = np.abs(mean) if laws[0].signed else mean
    means, widths = (
        np.stack([np.bincount(group, c) / np.bincount(group) for c in t[known].T], 1) for t in (mean, width)
    )
    lines = [c.lines[index] for c in start.components if c.lines and isinstance(c.lines[index], Peak)]
    shape, values = None, {}
    if lines and isinstance(line := lines[0], Peak) and model.tail in (None, line.shape.tail):
        medians = np.median(start.quantities[known][:, line.slots[2:]], axis=0)
        shape, values = line.shape.form, dict(zip(line.shape.parameters, medians, strict=True))
    return Earlier(Candidate(momentum, means, widths, laws[0]), shape, values)


def _unfolded(spectra: Spectra, model: Model, index: int, place: PeakGuess | Outline) -> tuple[Array, Array]:
    """Each species' peak on the other signal, from how its share on signal `index` changes along it."""
    marginal, alone = spectra.marginal(index), one_signal(model, index)
    problem, bands = assemble(marginal, alone, [place if isinstance(place, PeakGuess) else place.curves])
    if isinstance(place, PeakGuess):
        values = share_out(problem, problem.parameters.start)
    else:
        problem, values = begin(
            problem, bands, place.curves.momenta, on_outlines(problem, bands, {0: place}), np.inf
        )
    quantities, cells, k = problem.layout.quantities(values), np.arange(problem.n_cells), len(model.species)
    shapes = np.concatenate(
        [c.evaluate(quantities, cells, problem.edges, False) for c in problem.components], 1
    ).clip(0)
    grid = spectra.data.tracks.reshape(len(cells), spectra.signals[0].size, -1)[:, :, :-1]
    grid = grid.transpose(0, 2, 1) if index else grid
    areas = quantities[:, [c.area for c in problem.components], None] + 1e-9
    other = areas / areas.sum(1, keepdims=True) * grid.sum(1)[:, None, :]
    for _ in range(40):
        other *= shapes @ (grid / (shapes.transpose(0, 2, 1) @ other + 1e-9))
    found = [robust_peak(spectra.edges[1 - index], other[:, j], 5) for j in range(k)]
    mean, width = np.array(found).transpose(1, 2, 0)
    lost = place.unseen if isinstance(place, PeakGuess) else False
    return np.where(lost, np.nan, mean), np.where(lost, np.nan, width)


def place_signals(spectra: Spectra, model: Model, start: Templates | None) -> list[PeakGuess | Outline]:
    """Start values for each signal. Of two, the clearer one tells which peak is which on the other."""
    signals = signals_of(model)

    def place(index: int, hint: tuple[Array, Array] | None = None) -> PeakGuess | Outline:
        marginal, alone = spectra.marginal(index), one_signal(model, index)
        earlier = start if _comparable(spectra, start, index) else None
        if not marginal.data.counts.any():
            raise FitError("no track has the second signal inside its range: check the column and the range")
        if alone.law:
            return outline(
                marginal, alone, _earlier_bands(spectra, alone, earlier, index) if earlier else None
            )
        return guess_peaks(
            marginal, alone, _earlier_hint(spectra, alone, earlier, index) if earlier else hint
        )

    if len(signals) == 1 or all(signal.law for signal in signals):
        return [place(index) for index in range(len(signals))]
    places = {index: place(index) for index, signal in enumerate(signals) if signal.law}
    for index in () if places else (0, 1):
        with contextlib.suppress(FitError):
            places[index] = place(index)
    if not places:
        return [place(0), place(1)]
    leader = min(places, key=lambda i: _doubt(places[i]))
    places[1 - leader] = place(1 - leader, _unfolded(spectra, model, leader, places[leader]))
    return [places[0], places[1]]


def _doubt(place: PeakGuess | Outline) -> tuple[float, int, float]:
    """Peaks that are not seen, warnings, and then how close the closest two peaks usually are."""
    if isinstance(place, Outline):
        return 0.0, len(place.warnings), -np.inf
    rank = np.argsort(place.mean, axis=1)
    mean, width = (np.take_along_axis(table, rank, 1) for table in (place.mean, place.width))
    gaps = (np.diff(mean) / (width[:, 1:] + width[:, :-1])).min(1, initial=1e9)
    return float(place.unseen.mean()), len(place.warnings), -float(np.median(gaps))


def earlier_values(problem: Problem, start: Templates | None) -> Array | None:
    """The parameters of earlier templates, if they have the same cells and the same parameters."""
    parameters = problem.parameters
    if start is None or start.cells != problem.spectra.cells or start.fitted_names != parameters.names:
        return None
    return np.where(parameters.free, start.parameters[: len(parameters.names)], parameters.start)
