"""The further freedom that line shapes plausibly have: where it acts, and how large it is expected to be."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from idfit.fitting.laws.base import Law
from idfit.fitting.laws.momenta import Momenta
from idfit.fitting.likelihood.nll import Problem
from idfit.fitting.model import BACKGROUND
from idfit.fitting.optimize.per_cell import Solution, source
from idfit.fitting.seeding.peak_finder import robust_peak
from idfit.fitting.uncertainty.propagation import Response
from idfit.templates.alternatives import CORE, DISTORTIONS, TAILS
from idfit.templates.axes import Array, cell_bins, is_category
from idfit.templates.line_shapes.integrals import centre_and_spread, integrate
from idfit.templates.line_shapes.lines import Line, Peak
from idfit.templates.particles import PARTICLES

_TERMS = 4
_LENGTH = 0.7
"""The distance in ln p over which a smooth random curve changes."""
_FLANK = 4.0
# How far, in widths, a peak that the data do not show may be from where the law puts it. Only electrons
# tell how high the plateau of an energy loss is.
_OFFSETS, _PLATEAU_OFFSETS = (0.0, -1.0, 1.0), (0.0, -1.0, 1.0, -2.0, 2.0, -3.0, 3.0)


@dataclass(frozen=True, eq=False)
class ShapeNuisances:
    """Changes of the model with a Gaussian prior, each a smooth function over the cells.

    The changes are the `DISTORTIONS` by signal and component, and then a further share of each cell's tracks
    for each component. Their amplitudes are ordered by change and then by function of `basis`.

    Attributes
    ----------
    places
        Centre and signed width of each peak, (signals, components, cells, 2).
    hiding
        For each absent component, where on the first signal its further share lies, (cells, 2).
    basis
        (cells, terms): a constant, a slope, and bends.
    root
        A square root of the amplitudes' covariance.
    """

    places: Array
    hiding: dict[int, Array]
    basis: Array
    root: Array

    @property
    def changes(self) -> int:
        return len(self.root) // self.basis.shape[1]


def _basis(problem: Problem, momenta: Momenta | None) -> Array:
    """A constant, and cosines in ln p that make a smooth random curve; without a law, on the longest axis."""
    spectra, x = problem.spectra, np.zeros(problem.n_cells)
    ranged = [i for i, axis in enumerate(spectra.cells) if not is_category(axis)]
    if momenta is not None:
        x = np.log(momenta.centre)
    elif ranged:
        along = max(ranged, key=lambda i: spectra.cells[i].size)
        x = cell_bins(spectra.cells)[along] / spectra.cells[along].size
    low, high = x[spectra.data.filled].min(), x[spectra.data.filled].max()
    frequency = np.pi / (high - low + _LENGTH) * np.arange(1, _TERMS if high > low else 1)
    cosines = np.cos(frequency * (x.clip(low, high)[:, None] - low + _LENGTH / 2))
    return np.column_stack([np.ones_like(x), cosines / (1 + (frequency * _LENGTH / 2) ** 2)])


def _usual_values(line: Peak, quantities: Array, filled: Array) -> Array:
    return np.asarray(np.median(quantities[filled][:, line.slots[2:]], axis=0))


def gaussian_like(line: Peak, quantities: Array, filled: Array, mean: Array, width: Array) -> Array:
    """Centre and signed width, (…, cells, 2), of the Gaussians that the shape with these resembles."""
    centre, spread = centre_and_spread(line.shape, tuple(_usual_values(line, quantities, filled).tolist()))
    signed = line.mirror * np.abs(width)
    return np.stack([mean + centre * signed, spread * signed], axis=-1)


def _places(line: Line, quantities: Array, filled: Array, edges: Array) -> Array:
    """Centre and signed width of a line in each cell, with its motion across the cell."""
    if not isinstance(line, Peak):
        shape = line.evaluate(quantities[:, line.slots], np.arange(len(quantities)), edges, False)[:, 0]
        return np.nan_to_num(np.column_stack(robust_peak(edges, shape.clip(0), 0.5)))
    mean, width = gaussian_like(line, quantities, filled, *quantities[:, line.slots[:2]].T).T
    if line.spread is not None:
        weight, shift, factor = np.moveaxis(line.spread, -1, 0)
        middle = (weight * shift).sum(1)
        squares = (factor * width[:, None]) ** 2 + (shift - middle[:, None]) ** 2
        mean, width = mean + middle, line.mirror * np.sqrt((weight * squares).sum(1))
    return np.column_stack([mean, width])


def _fitted_tails(line: Line, quantities: Array, filled: Array) -> Array:
    """By how many of its tracks a formula differs from a Gaussian near each of `TAILS`."""
    if not isinstance(line, Peak):
        return np.zeros(len(TAILS))
    values = _usual_values(line, quantities, filled)
    centre, spread = centre_and_spread(line.shape, tuple(values.tolist()))
    edges = np.array([[at - half, at + half] for at, half in TAILS])
    standard, order = np.array([[[1.0, -centre / spread, 1 / spread, 1.0]]]), edges.ravel().argsort()
    below = np.zeros(edges.size)
    shares = integrate(line.shape, values[None], standard, np.ones(1), edges.ravel()[order], False)
    below[order[1:]] = shares.cumsum()
    return np.abs(np.diff(below.reshape(-1, 2) - np.vectorize(math.erf)(edges / 2**0.5) / 2)[:, 0])


def _sizes(solution: Solution, signal: int, j: int) -> tuple[Array, Array]:
    """Of one line's distortions: the part that all species have in common, and the part of this one."""
    problem, size = solution.problem, solution.problem.priors
    line, quantities = problem.components[j].lines[signal], solution.minimum.state.quantities
    fitted = _fitted_tails(line, quantities, problem.spectra.data.filled)
    unseen = np.array([size["open_flank" if abs(at) < _FLANK else "open_tail"] for at, _ in TAILS])
    core = np.array([size["open_skewness"], size["open_kurtosis"]])
    # Outside a law, peak and width are free already, or else the user knows them.
    laws = next((b.laws for b in solution.bands if (b.signal, b.component) == (signal, j)), (None, None))
    place = [
        size[key] * (law is not None) for key, law in zip(("open_shift", "open_width"), laws, strict=True)
    ]
    common = np.hypot(unseen, size["open_fitted_tail"] * fitted)
    apart = np.hypot(size["open_tail_by_species"] * unseen, size["open_fitted_tail_by_species"] * fitted)
    return np.concatenate([[0, 0], core, common]), np.concatenate(
        [place, size["open_core_by_species"] * core, apart]
    )


def offsets_of(law: Law, mass: float) -> tuple[float, ...]:
    """The distances from the law's place, in widths, at which to look for an unseen peak."""
    return _PLATEAU_OFFSETS if mass < PARTICLES["mu"][0] / 2 and not law.time_of_flight else _OFFSETS


def _absent(response: Response) -> Array:
    """The components whose smooth yield is within three errors of zero, where its logarithm locks it."""
    problem, values = response.problem, response.state.values
    totals = np.zeros((len(values), len(problem.components)))
    for j, component in enumerate(problem.components):
        totals[source(problem, component.area), j] = problem.smoothness is not None
    return np.asarray((values @ totals) ** 2 < 9 * response.variances_of(totals)[0])


def _best_hidden(solution: Solution, places: Array, j: int) -> Array:
    """In each cell, the plausible place of an absent peak on the first signal where most tracks cover it."""
    problem, law = solution.problem, solution.laws[0]
    curves = next((band.curves for band in solution.bands if (band.signal, band.component) == (0, j)), None)
    if law is None or curves is None:
        return np.asarray(places[j])
    offsets = np.array(offsets_of(law, curves.particles[problem.components[j].name][0]))
    centres, widths = places[j, :, :1] + offsets * places[j, :, 1:], np.abs(places[..., 1:]) + 1e-100
    yields = solution.minimum.state.quantities[:, [c.area for c in problem.components]].T[..., None]
    cover = (yields / widths * np.exp(-0.5 * ((centres - places[..., :1]) / widths).clip(-30, 30) ** 2)).sum(
        0
    )
    return np.column_stack([centres[np.arange(len(centres)), cover.argmax(1)], places[j, :, 1]])


def freedom_of(solution: Solution, response: Response, momenta: Momenta | None) -> ShapeNuisances:
    """The freedom of every peak. A plain table or a background is taken as given."""
    problem, quantities = solution.problem, solution.minimum.state.quantities
    signals, count, basis = len(problem.edges), len(problem.components), _basis(problem, momenta)
    places = np.zeros((signals, count, problem.n_cells, 2))
    common, apart = np.zeros((2, signals, count, len(DISTORTIONS)))
    for j, component in enumerate(problem.components):
        for i, line in enumerate(component.lines if component.name != BACKGROUND else ()):
            places[i, j] = _places(line, quantities, problem.spectra.data.filled, problem.edges[i])
            common[i, j], apart[i, j] = _sizes(solution, i, j)
    places = np.nan_to_num(places, posinf=0, neginf=0)
    absent = _absent(response) & places[0].any((1, 2))
    hiding = {j: _best_hidden(solution, places[0], j) for j in np.flatnonzero(absent).tolist()}

    in_p = np.full(len(DISTORTIONS), problem.priors["open_shape_in_p"])
    in_p[: CORE.index("width") + 1] = problem.priors["open_place_in_p"]
    numbers = np.arange((apart.size + count) * basis.shape[1]).reshape(-1, basis.shape[1])
    of_lines, root = numbers[: apart.size].reshape(*apart.shape, -1), np.zeros((numbers.size, numbers.size))
    root[of_lines[..., 1:], of_lines[..., 1:]] = (apart * in_p)[..., None]
    root[numbers[apart.size :], numbers[apart.size :]] = problem.priors["open_absent"] * absent[:, None]
    for i, m in np.ndindex(signals, len(DISTORTIONS)):
        sizes, vectors = np.linalg.eigh(
            np.outer(common[i, :, m], common[i, :, m]) + np.diag(apart[i, :, m] ** 2)
        )
        root[np.ix_(of_lines[i, :, m, 0], of_lines[i, :, m, 0])] = vectors * np.sqrt(sizes.clip(0))
    return ShapeNuisances(places, hiding, basis, root[:, root.any(0)])
