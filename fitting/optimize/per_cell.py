"""The fit without a law, in which every peak is a parameter of its cell.

The fit is repeated from other start values in doubtful cells. A peak that the data do not determine is
*held*: its mean and width are fixed at their expected values, but keep an uncertainty.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from idfit.fitting.laws.base import Law
from idfit.fitting.likelihood.builder import Band
from idfit.fitting.likelihood.lookup import full_name
from idfit.fitting.likelihood.nll import Problem, evaluate, information
from idfit.fitting.optimize.fisher_scoring import Minimum, better, merged, minimise, share_out
from idfit.fitting.optimize.minuit import confirm
from idfit.fitting.seeding.assignment import PeakGuess
from idfit.templates.axes import Array
from idfit.templates.line_shapes.forms import ClusterSum
from idfit.templates.line_shapes.lines import Peak

_SPARSE = 50
"""With fewer tracks than this, a cell cannot fit more than peak positions and widths."""


@dataclass(frozen=True, eq=False)
class Solution:
    """A problem with its minimum.

    Attributes
    ----------
    held
        The peaks that were fixed because the data do not determine them, (cells, components).
    strayed
        The peaks that ended nearer to the expected place of another species than to their own, or changed
        places with a larger peak, (cells, components).
    pinned
        The mask of the parameters that `pin` has fixed. Their uncertainty still counts in all errors.
    """

    problem: Problem
    minimum: Minimum
    bands: Sequence[Band]
    held: Array
    strayed: Array
    pinned: Array

    @property
    def loosened(self) -> Problem:
        """The problem with the pinned parameters free, whose information matrix gives the errors."""
        parameters = self.problem.parameters
        return replace(self.problem, parameters=replace(parameters, free=parameters.free | self.pinned))

    @property
    def laws(self) -> list[Law | None]:
        """The law of each signal, or None for a signal without one."""
        found = {band.signal: band.curves.law for band in self.bands if band.curves is not None}
        return [found.get(i) for i in range(len(self.problem.edges))]

    def predicted(self, mass: float, charge: float) -> list[tuple[Array, Array] | None]:
        """Predict the peak of a species that is not in the model, from the fitted law of each signal.

        Each entry is the mean and the width at five momenta across each cell, both (cells, 5), or None for a
        signal without a law.
        """
        parameters = self.problem.parameters
        n_local = parameters.n_local
        fitted = dict(zip(parameters.names[n_local:], self.minimum.values[n_local:].tolist(), strict=True))
        one_band_by_signal = {band.signal: band for band in self.bands}
        peaks = {}
        for signal, band in one_band_by_signal.items():
            if band.curves is not None and band.terms is not None:
                line = self.problem.components[band.component].lines[signal]
                clustered = isinstance(line, Peak) and isinstance(line.shape.form, ClusterSum)
                unlisted = band.terms.guest(band.curves.law.peak_and_width, (mass, charge), clustered)
                peaks[signal] = unlisted.at(fitted)
        return [peaks.get(signal) for signal in range(len(self.problem.edges))]


def source(problem: Problem, slot: int) -> Array:
    """Return the position of the first parameter that enters a slot, for each cell."""
    layout = problem.layout
    n_slots = layout.offset.shape[1]
    first_entries = layout.starts[slot:-1:n_slots]
    return layout.columns[first_entries] % layout.size


def _mean_and_width_positions(problem: Problem, band: Band) -> list[Array | None]:
    """Return the positions, (cells,), of the parameters for a band's mean and for its width.

    An entry is None unless it is a per-cell parameter of this species alone.
    """
    parameters = problem.parameters
    species = problem.components[band.component].name
    names = [full_name(species, band.signal, key) for key in ("mean", "width")]
    return [parameters.local(name) if name in parameters.local_names else None for name in names]


def _expected_start(problem: Problem, bands: Sequence[Band], guesses: dict[int, PeakGuess]) -> Array:
    """Return the start values with every peak where it is expected, and not where a peak was found."""
    parameters = problem.parameters
    values = parameters.start.copy()
    for band in bands:
        if band.signal not in guesses:
            continue
        guess = guesses[band.signal]
        j = band.component
        mean_at, width_at = _mean_and_width_positions(problem, band)
        if mean_at is not None:
            values[mean_at] += guess.expected_mean[:, j] - guess.mean[:, j]
        if width_at is not None:
            values[width_at] *= guess.expected_width[:, j] / guess.width[:, j]
    return np.where(parameters.free, values.clip(parameters.low, parameters.high), parameters.start)


def _pairs_of_bands(bands: Sequence[Band]) -> list[tuple[Band, Band]]:
    """Return all ordered pairs of different bands on the same signal."""
    return [
        (one, other) for one in bands for other in bands if other.signal == one.signal and other is not one
    ]


def _separation(quantities: Array, bands: Sequence[Band], n_components: int) -> Array:
    """Return the distance from each peak to its nearest neighbour, in widths, (cells, components).

    The distances on two signals add in quadrature. Without a neighbour, the distance is infinite.
    """
    squares = np.full((len(quantities), n_components, n_components), np.nan)
    for band, other in _pairs_of_bands(bands):
        mean, width = quantities[:, band.slots].T
        other_mean, other_width = quantities[:, other.slots].T
        distance = 2 * (mean - other_mean) / (width + other_width)
        pair = np.s_[:, band.component, other.component]
        squares[pair] = np.nan_to_num(squares[pair]) + distance**2
    return np.sqrt(np.nan_to_num(squares, nan=np.inf).min(-1))


def _strayed(quantities: Array, yields: Array, bands: Sequence[Band], guesses: dict[int, PeakGuess]) -> Array:
    """Mark the peaks that may have taken the place of another species, (cells, components).

    Such a peak is clearly nearer to the stated place of another species than to its own. With one signal, a
    peak also counts if it has changed order with a peak of at least its yield.
    """
    strayed = np.zeros(yields.shape, dtype=bool)
    for band in bands:
        guess = guesses[band.signal]
        j = band.component
        mean, width = quantities[:, band.slots].T
        distances = np.abs(mean[:, None] - guess.expected_mean)
        nearer_to_another = np.where(guess.stated, distances, np.inf).min(1) < distances[:, j] - 0.3 * width
        strayed[:, j] |= guess.stated[:, j] & nearer_to_another
    if len(guesses) == 1:
        for band, other in _pairs_of_bands(bands):
            guess = guesses[band.signal]
            j, k = band.component, other.component
            fitted_gap = quantities[:, band.slots[0]] - quantities[:, other.slots[0]]
            swapped = fitted_gap * (guess.mean[:, j] - guess.mean[:, k]) < 0
            strayed[:, j] |= swapped & (yields[:, j] <= yields[:, k])
    return strayed


def _examine(
    problem: Problem, minimum: Minimum, bands: Sequence[Band], guesses: dict[int, PeakGuess]
) -> tuple[Array, Array]:
    """Return masks (cells, components) of the peaks that are undetermined, and of those that strayed."""
    state = evaluate(problem, minimum.values, errors=True)
    factor = information(problem, state).factor(problem.parameters.free, np.zeros(len(state.values)))
    errors = np.sqrt(factor.covariance().variances())
    yields_at = np.stack([source(problem, component.area) for component in problem.components], axis=1)
    yields = state.values[yields_at]

    unseen = np.zeros(yields.shape, dtype=bool)  # The search for start values found no such peak.
    implausible = np.zeros(yields.shape, dtype=bool)
    for band in bands:
        guess = guesses[band.signal]
        j = band.component
        mean, width = state.quantities[:, band.slots].T
        width_ratio = width / guess.expected_width[:, j]
        far_off = np.abs(mean - guess.expected_mean[:, j]) > 3 * guess.expected_width[:, j]
        implausible[:, j] |= (width_ratio < 0.4) | (width_ratio > 3) | far_off
        unseen[:, j] |= guess.unseen[:, j]
    strayed = _strayed(state.quantities, yields, bands, guesses)
    separation = _separation(state.quantities, bands, len(problem.components))
    insignificant = yields < 2 * errors[yields_at]
    under_three_tracks = yields < 3 * problem.channels[0].unit[:, None]
    failed = ~minimum.converged[:, None]

    undetermined = unseen & (failed | insignificant | strayed | implausible | (separation < 1))
    undetermined |= strayed & ((separation < 1.5) | insignificant)
    undetermined |= insignificant & (failed | under_three_tracks)
    # Ten tagged tracks determine a peak, and a shape from a simulation has no free peak.
    names = [component.name for component in problem.components]
    for name, sample in problem.spectra.tagged.items():
        undetermined[:, names.index(name)] &= sample.tracks.sum(1) < 10
    for j, component in enumerate(problem.components):
        if component.noise:
            undetermined[:, j] = False
    filled = problem.spectra.data.filled[:, None]
    return undetermined & filled, strayed & filled


def pin(
    problem: Problem, bands: Sequence[Band], guesses: dict[int, PeakGuess], held: Array, at: Array
) -> tuple[Problem, Array]:
    """Fix the means and widths of the `held` peaks, and the shape parameters of sparse cells.

    Each gets a Gaussian constraint around its value in `at`, through which its uncertainty reaches the
    errors. Returns the new problem, and the mask of the parameters that were fixed.
    """
    parameters = problem.parameters
    pinned = np.zeros(len(at), dtype=bool)
    sigma = parameters.sigma.copy()
    sparse = sum(channel.sample.tracks.sum(1) for channel in problem.channels) < _SPARSE
    relative_errors = problem.priors["held_mean"], problem.priors["held_width"]
    for band in bands:
        if band.signal not in guesses:
            continue
        width = guesses[band.signal].expected_width[:, band.component]
        for index, relative_error in zip(
            _mean_and_width_positions(problem, band), relative_errors, strict=True
        ):
            if index is not None:
                pinned[index] = held[:, band.component]
                sigma[index] = np.minimum(sigma[index], relative_error * width)
        shape_slots = problem.components[band.component].lines[band.signal].slots[2:]
        for slot in shape_slots:
            index = source(problem, slot)
            if index[0] < parameters.n_local:
                pinned[index] |= sparse
                sigma[index] = np.minimum(sigma[index], parameters.ridge_width[index] / 10)
    pinned &= parameters.free
    changed = replace(
        parameters,
        free=parameters.free & ~pinned,
        sigma=np.where(pinned, sigma, parameters.sigma),
        centre=np.where(pinned, at, parameters.centre),
    )
    return replace(problem, parameters=changed), pinned


def _mirrored_skew(problem: Problem, values: Array) -> tuple[Array, Array]:
    """Return start values with the opposite sign of the skew α, and the mask of the cells that need them.

    These are the cells whose α ended near zero, since the minimiser cannot take α through zero.
    """
    parameters = problem.parameters
    trial = parameters.start.copy()
    cells = np.zeros(problem.n_cells, bool)
    for component in problem.components:
        for line in component.lines:
            if isinstance(line, Peak) and "alpha" in line.shape.parameters:
                mean, width, alpha = (source(problem, slot) for slot in line.slots[:3])
                cells |= parameters.free[alpha] & (np.abs(values[alpha]) < 0.5)
                trial[alpha] = -parameters.start[alpha]
                trial[mean] = parameters.start[mean] + 0.5 * line.mirror * parameters.start[width]
    return np.where(parameters.free, trial, parameters.start), cells


def fit_freely(
    problem: Problem, bands: Sequence[Band], guesses: dict[int, PeakGuess], earlier: Array | None
) -> Solution:
    """Fit without a law, from several start values, and hold the peaks that the data do not determine.

    `guesses` has the first guess of the peaks by signal, and `earlier` the values of an earlier fit, if any.
    """
    expected = _expected_start(problem, bands, guesses)
    held = np.zeros((problem.n_cells, len(problem.components)), dtype=bool)
    current, pinned = pin(problem, bands, guesses, held=held, at=expected)

    def fit_from(values: Array, cells: Array | None = None) -> Minimum:
        start = share_out(current, np.where(pinned, expected, values))
        return minimise(current, start, cells=cells, iterations=80)

    # Start from the peaks that were found, from the opposite skew, and from the earlier fit.
    best = fit_from(problem.parameters.start)
    mirrored, nearly_symmetric = _mirrored_skew(problem, best.values)
    if nearly_symmetric.any():
        best = better(current, best, fit_from(mirrored, nearly_symmetric))
    if earlier is not None:
        best = better(current, best, fit_from(earlier))

    # Refit doubtful cells from the expected peaks. A sound fit replaces one with a bad peak even if it is
    # higher.
    undetermined, strayed = _examine(current, best, bands, guesses)
    has_bad_peak = (undetermined | strayed).any(1)
    doubtful = np.logical_or(has_bad_peak, ~best.converged)
    for guess in guesses.values():
        doubtful |= guess.unseen.any(1) & problem.spectra.data.filled
    if doubtful.any():
        refit = fit_from(expected, doubtful)
        refit_has_bad_peak = np.any(_examine(current, refit, bands, guesses), axis=(0, 2))
        sound = doubtful & refit.converged & ~refit_has_bad_peak
        best = merged(current, better(current, best, refit), refit, sound & has_bad_peak)
        undetermined, strayed = _examine(current, best, bands, guesses)

    # Hold the peaks that are still undetermined, and refit their cells.
    for _ in problem.components:
        candidates = undetermined & ~held
        if not candidates.any():
            break
        cells = candidates.sum(1) > 0
        held = held | _first_to_hold(candidates, guesses)
        current, pinned = pin(problem, bands, guesses, held=held, at=expected)
        refit = better(current, fit_from(expected, cells), fit_from(problem.parameters.start, cells))
        best = merged(current, best, refit, cells)
        undetermined, strayed = _examine(current, best, bands, guesses)

    if not best.converged.all():
        best = minimise(current, best.values, iterations=300)
    return Solution(
        problem=current,
        minimum=confirm(current, best),
        bands=bands,
        held=held,
        strayed=strayed & ~held,
        pinned=pinned,
    )


def _first_to_hold(undetermined: Array, guesses: dict[int, PeakGuess]) -> Array:
    """Choose which undetermined peaks to hold first, (cells, components).

    Peaks that the search for start values did not find come first, as they may be what disturbs the others.
    """
    unseen = np.zeros_like(undetermined)
    for guess in guesses.values():
        unseen[:, : guess.unseen.shape[1]] |= guess.unseen
    preferred = undetermined & unseen
    return np.where(preferred.any(1, keepdims=True), preferred, undetermined)


def hold_unseen(
    problem: Problem, bands: Sequence[Band], guesses: dict[int, PeakGuess]
) -> tuple[Problem, Array, Array]:
    """In a global fit, hold the peaks that were not found on a signal without a law.

    Returns the new problem, the held peaks (cells, components), and the mask of the fixed parameters.
    """
    held = np.zeros((problem.n_cells, len(problem.components)), dtype=bool)
    for guess in guesses.values():
        held[:, : guess.unseen.shape[1]] |= guess.unseen & problem.spectra.data.filled[:, None]
    problem, pinned = pin(problem, bands, guesses, held=held, at=problem.parameters.start)
    return problem, held, pinned
