"""Nuisance parameters of the line shapes, and their priors."""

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
"""Within this many widths of a peak, a distortion has the prior of a flank, and beyond it that of a tail."""
# How far, in widths, a peak that the data do not show may be from where the law puts it. Only electrons
# tell how high the plateau of an energy loss is.
_OFFSETS, _PLATEAU_OFFSETS = (0.0, -1.0, 1.0), (0.0, -1.0, 1.0, -2.0, 2.0, -3.0, 3.0)


@dataclass(frozen=True, eq=False)
class ShapeNuisances:
    """Changes of the model that have a Gaussian prior. The size of each is a smooth function over the cells.

    The changes are the `DISTORTIONS`, by signal and component, and then for each component an extra share of
    the cell's tracks. Each change has one amplitude for each function of `basis`. The amplitudes are ordered
    by change, and then by function.

    Attributes
    ----------
    places
        The centre and signed width of each peak, (signals, components, cells, 2).
    hiding
        For each absent component, the centre and width of its extra tracks on the first signal, (cells, 2).
    basis
        The smooth functions, (cells, terms): a constant, and cosines of rising frequency.
    root
        A square root of the prior covariance. The amplitudes are ``root @ θ``, where each θ has a unit prior.
    """

    places: Array
    hiding: dict[int, Array]
    basis: Array
    root: Array

    @property
    def changes(self) -> int:
        """The number of changes."""
        return len(self.root) // self.basis.shape[1]


def _basis(problem: Problem, momenta: Momenta | None) -> Array:
    """A constant and cosines, (cells, terms), whose sum with random coefficients is a smooth curve.

    They are functions of ln p under a law, and otherwise of the place on the cell axis with the most bins.
    """
    spectra = problem.spectra
    numeric_axes = [i for i, axis in enumerate(spectra.cells) if not is_category(axis)]
    if momenta is not None:
        x = np.log(momenta.centre)
    elif numeric_axes:
        longest = max(numeric_axes, key=lambda i: spectra.cells[i].size)
        x = cell_bins(spectra.cells)[longest] / spectra.cells[longest].size
    else:
        x = np.zeros(problem.n_cells)
    low, high = x[spectra.data.filled].min(), x[spectra.data.filled].max()
    n_terms = _TERMS if high > low else 1
    frequency = np.pi / (high - low + _LENGTH) * np.arange(1, n_terms)
    cosines = np.cos(frequency * (x.clip(low, high)[:, None] - low + _LENGTH / 2))
    return np.column_stack([np.ones_like(x), cosines / (1 + (frequency * _LENGTH / 2) ** 2)])


def _median_shape_parameters(line: Peak, quantities: Array, filled: Array) -> Array:
    """The median over the filled cells of each parameter of a peak other than its mean and width."""
    return np.asarray(np.median(quantities[filled][:, line.slots[2:]], axis=0))


def gaussian_like(line: Peak, quantities: Array, filled: Array, mean: Array, width: Array) -> Array:
    """The centre and signed width, (…, cells, 2), of the Gaussians that resemble a line shape.

    `mean` and `width`, (…, cells), are the parameters of the shape. Its others are at their median.
    """
    shape_parameters = _median_shape_parameters(line, quantities, filled)
    centre, spread = centre_and_spread(line.shape, tuple(shape_parameters.tolist()))
    signed_width = line.mirror * np.abs(width)
    return np.stack([mean + centre * signed_width, spread * signed_width], axis=-1)


def _places(line: Line, quantities: Array, filled: Array, edges: Array) -> Array:
    """The centre and signed width of a line, (cells, 2). They include the peak's motion across the cell."""
    if not isinstance(line, Peak):
        shape = line.evaluate(quantities[:, line.slots], np.arange(len(quantities)), edges, False)[:, 0]
        return np.nan_to_num(np.column_stack(robust_peak(edges, shape.clip(0), 0.5)))
    mean, width = quantities[:, line.slots[:2]].T
    mean, width = gaussian_like(line, quantities, filled, mean=mean, width=width).T
    if line.spread is not None:
        # These are the mean and the variance of the mixture over the momenta inside the cell.
        weight, shift, width_factor = np.moveaxis(line.spread, -1, 0)
        mean_shift = (weight * shift).sum(1)
        squares = (width_factor * width[:, None]) ** 2 + (shift - mean_shift[:, None]) ** 2
        mean = mean + mean_shift
        width = line.mirror * np.sqrt((weight * squares).sum(1))
    return np.column_stack([mean, width])


def _fitted_tails(line: Line, quantities: Array, filled: Array) -> Array:
    """The share of its tracks by which a fitted peak differs from a Gaussian in each region of `TAILS`."""
    if not isinstance(line, Peak):
        return np.zeros(len(TAILS))
    values = _median_shape_parameters(line, quantities, filled)
    centre, spread = centre_and_spread(line.shape, tuple(values.tolist()))
    edges = np.array([[place - half_width, place + half_width] for place, half_width in TAILS])
    order = edges.ravel().argsort()
    # This mean and width give the peak the centre 0 and the spread 1.
    standardised = np.array([[[1.0, -centre / spread, 1 / spread, 1.0]]])
    shares = integrate(line.shape, values[None], standardised, np.ones(1), edges.ravel()[order], False)
    # Both cumulative distributions lack a constant, which drops out of the difference between two edges.
    cumulative = np.zeros(edges.size)
    cumulative[order[1:]] = shares.cumsum()
    gaussian_cumulative = np.vectorize(math.erf)(edges / 2**0.5) / 2
    return np.abs(np.diff(cumulative.reshape(-1, 2) - gaussian_cumulative)[:, 0])


def _prior_widths(solution: Solution, signal: int, j: int) -> tuple[Array, Array]:
    """The prior widths of the `DISTORTIONS` of component `j` on one signal.

    Returned are the part that is fully correlated between the species, and the part that is this one's own.
    """
    problem = solution.problem
    priors = problem.priors
    line = problem.components[j].lines[signal]
    fitted_tails = _fitted_tails(line, solution.minimum.state.quantities, problem.spectra.data.filled)
    unseen_tails = np.array([priors["open_flank" if abs(at) < _FLANK else "open_tail"] for at, _ in TAILS])
    common_tails = np.hypot(unseen_tails, priors["open_fitted_tail"] * fitted_tails)
    own_tails = np.hypot(
        priors["open_tail_by_species"] * unseen_tails, priors["open_fitted_tail_by_species"] * fitted_tails
    )
    core = np.array([priors["open_skewness"], priors["open_kurtosis"]])

    # Outside a law, peak and width are free already, or else the user knows them.
    peak_law, width_law = next(
        (band.laws for band in solution.bands if (band.signal, band.component) == (signal, j)), (None, None)
    )
    shift = 0.0 if peak_law is None else priors["open_shift"]
    width = 0.0 if width_law is None else priors["open_width"]

    common = np.concatenate([[0, 0], core, common_tails])
    own = np.concatenate([[shift, width], priors["open_core_by_species"] * core, own_tails])
    return common, own


def offsets_of(law: Law, mass: float) -> tuple[float, ...]:
    """The distances from the law's place, in widths, at which to look for an unseen peak."""
    is_electron = mass < PARTICLES["mu"][0] / 2
    return _PLATEAU_OFFSETS if is_electron and not law.time_of_flight else _OFFSETS


def _absent(response: Response) -> Array:
    """Mark the components whose total yield is within three errors of zero, in a fit with smooth yields.

    The smoothness penalty acts on the logarithm of a yield, and so holds one that is near zero in place.
    """
    problem = response.problem
    values = response.state.values
    gradients = np.zeros((len(values), len(problem.components)))
    if problem.smoothness is not None:
        for j, component in enumerate(problem.components):
            gradients[source(problem, component.area), j] = 1
    variances, _ = response.variances_of(gradients)
    return np.asarray((values @ gradients) ** 2 < 9 * variances)


def _hiding_place(solution: Solution, places: Array, j: int) -> Array:
    """Find where the absent component `j` could hide best: its centre and width, (cells, 2).

    Of the plausible places on the first signal, it is the one with the highest density of fitted tracks.
    `places` holds the centre and signed width of all peaks on that signal, (components, cells, 2).
    """
    problem = solution.problem
    law = solution.laws[0]
    curves = next((band.curves for band in solution.bands if (band.signal, band.component) == (0, j)), None)
    if law is None or curves is None:
        return np.asarray(places[j])
    mass = curves.particles[problem.components[j].name][0]
    candidates = places[j, :, :1] + np.array(offsets_of(law, mass)) * places[j, :, 1:]
    widths = np.abs(places[..., 1:]) + 1e-100
    yields = solution.minimum.state.quantities[:, [c.area for c in problem.components]].T[..., None]
    z = ((candidates - places[..., :1]) / widths).clip(-30, 30)
    density = (yields / widths * np.exp(-0.5 * z**2)).sum(0)
    centres = candidates[np.arange(len(candidates)), density.argmax(1)]
    return np.column_stack([centres, places[j, :, 1]])


def _prior_root(problem: Problem, common: Array, own: Array, *, absent: Array, n_terms: int) -> Array:
    """A square root of the prior covariance of the amplitudes, without its columns of zeros.

    `common` and `own` are the `_prior_widths`, (signals, components, distortions).
    """
    n_signals, n_components, n_distortions = own.shape
    indices = np.arange((own.size + n_components) * n_terms).reshape(-1, n_terms)
    of_distortions = indices[: own.size].reshape(*own.shape, -1)
    of_extra_shares = indices[own.size :]
    root = np.zeros((indices.size, indices.size))

    # The terms that vary with the momentum are independent between the species.
    in_p = np.full(n_distortions, problem.priors["open_shape_in_p"])
    in_p[: CORE.index("width") + 1] = problem.priors["open_place_in_p"]
    varying = of_distortions[..., 1:]
    root[varying, varying] = (own * in_p)[..., None]
    root[of_extra_shares, of_extra_shares] = problem.priors["open_absent"] * absent[:, None]

    # The constant terms have a part that all species share.
    for signal, m in np.ndindex(n_signals, n_distortions):
        covariance = np.outer(common[signal, :, m], common[signal, :, m]) + np.diag(own[signal, :, m] ** 2)
        eigenvalues, eigenvectors = np.linalg.eigh(covariance)
        constant = of_distortions[signal, :, m, 0]
        root[np.ix_(constant, constant)] = eigenvectors * np.sqrt(eigenvalues.clip(0))
    return root[:, root.any(0)]


def freedom_of(solution: Solution, response: Response, momenta: Momenta | None) -> ShapeNuisances:
    """Set up the nuisance parameters of every peak. A plain table or a background is taken as given."""
    problem = solution.problem
    quantities = solution.minimum.state.quantities
    n_signals = len(problem.edges)
    n_components = len(problem.components)
    places = np.zeros((n_signals, n_components, problem.n_cells, 2))
    common, own = np.zeros((2, n_signals, n_components, len(DISTORTIONS)))
    for j, component in enumerate(problem.components):
        if component.name == BACKGROUND:
            continue
        for signal, line in enumerate(component.lines):
            places[signal, j] = _places(line, quantities, problem.spectra.data.filled, problem.edges[signal])
            common[signal, j], own[signal, j] = _prior_widths(solution, signal, j)
    places = np.nan_to_num(places, posinf=0, neginf=0)
    absent = _absent(response) & places[0].any((1, 2))
    hiding = {j: _hiding_place(solution, places[0], j) for j in np.flatnonzero(absent).tolist()}
    basis = _basis(problem, momenta)
    root = _prior_root(problem, common, own, absent=absent, n_terms=basis.shape[1])
    return ShapeNuisances(places, hiding, basis, root)
