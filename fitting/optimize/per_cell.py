"""The fit without a law: retries, and holding the peaks that the data do not show."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from idfit.fitting.laws.base import Law
from idfit.fitting.likelihood.builder import Band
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
    """A minimised problem.

    Attributes
    ----------
    held
        Where the peak of a component was held, as the data do not show it: (cells, components).
    strayed
        Where a peak ended nearer to the expected place of another species than to its own.
    pinned
        The parameters so held. They are not free, but their uncertainty counts in all errors.
    """

    problem: Problem
    minimum: Minimum
    bands: Sequence[Band]
    held: Array
    strayed: Array
    pinned: Array

    @property
    def loosened(self) -> Problem:
        """The problem whose information gives the errors."""
        parameters = self.problem.parameters
        return replace(self.problem, parameters=replace(parameters, free=parameters.free | self.pinned))

    @property
    def laws(self) -> list[Law | None]:
        """The law of each signal, or None."""
        found = {band.signal: band.curves.law for band in self.bands if band.curves is not None}
        return [found.get(i) for i in range(len(self.problem.edges))]

    def predicted(self, mass: float, charge: float) -> list[tuple[Array, Array] | None]:
        """By signal, the mean and width (cells, 5) that its fitted law gives a species outside the model."""
        parameters, found = self.problem.parameters, {}
        n = parameters.n_local
        fitted = dict(zip(parameters.names[n:], self.minimum.values[n:].tolist(), strict=True))
        for band in {band.signal: band for band in self.bands}.values():
            if band.curves is not None and band.terms is not None:
                line = self.problem.components[band.component].lines[band.signal]
                clustered = isinstance(line, Peak) and isinstance(line.shape.form, ClusterSum)
                guest = band.terms.guest(band.curves.law.peak_and_width, (mass, charge), clustered)
                found[band.signal] = guest.at(fitted)
        return [found.get(i) for i in range(len(self.problem.edges))]


def source(problem: Problem, slot: int) -> Array:
    """In each cell, the first parameter that a slot is made from."""
    layout = problem.layout
    return layout.columns[layout.starts[slot : -1 : layout.offset.shape[1]]] % layout.size


def _positions(problem: Problem, band: Band) -> list[Array | None]:
    """The per-cell parameters of a band's mean and width, where no other band uses them."""
    names, prefix = (
        problem.parameters.local_names,
        problem.components[band.component].name + ".second" * band.signal,
    )
    return [
        problem.parameters.local(f"{prefix}.{key}") if f"{prefix}.{key}" in names else None
        for key in ("mean", "width")
    ]


def _expected_start(problem: Problem, bands: Sequence[Band], guesses: dict[int, PeakGuess]) -> Array:
    """The start values with every peak where it is expected rather than where one was found."""
    parameters, values = problem.parameters, problem.parameters.start.copy()
    for band in (band for band in bands if band.signal in guesses):
        guess, j, (mean, width) = guesses[band.signal], band.component, _positions(problem, band)
        if mean is not None:
            values[mean] += guess.expected_mean[:, j] - guess.mean[:, j]
        if width is not None:
            values[width] *= guess.expected_width[:, j] / guess.width[:, j]
    return np.where(parameters.free, values.clip(parameters.low, parameters.high), parameters.start)


def _examine(
    problem: Problem, minimum: Minimum, bands: Sequence[Band], guesses: dict[int, PeakGuess]
) -> tuple[Array, Array]:
    """Which peaks the data do not hold in place, and which have strayed; (cells, components)."""
    state, parameters, k = (
        evaluate(problem, minimum.values, errors=True),
        problem.parameters,
        len(problem.components),
    )
    factor = information(problem, state).factor(parameters.free, np.zeros(len(state.values)))
    errors = np.sqrt(factor.covariance().variances())
    areas = np.stack([source(problem, component.area) for component in problem.components], axis=1)
    faint = state.values[areas] < 2 * errors[areas]
    unseen, strayed, odd = np.zeros((3, problem.n_cells, k), dtype=bool)
    distance = np.full((problem.n_cells, k, k), np.nan)
    for band in bands:
        guess, j = guesses[band.signal], band.component
        mean, width = state.quantities[:, band.slots].T
        away = np.abs(mean[:, None] - guess.expected_mean)
        nearer = np.where(guess.stated, away, np.inf).min(1) < away[:, j] - 0.3 * width
        strayed[:, j] |= guess.stated[:, j] & nearer
        unseen[:, j] |= guess.unseen[:, j]
        ratio = width / guess.expected_width[:, j]
        odd[:, j] |= (ratio < 0.4) | (ratio > 3) | (away[:, j] > 3 * guess.expected_width[:, j])
        for other in (b for b in bands if b.signal == band.signal and b is not band):
            their_mean, their_width = state.quantities[:, other.slots].T
            step = (2 * (mean - their_mean) / (width + their_width)) ** 2
            distance[:, j, other.component] = np.nan_to_num(distance[:, j, other.component]) + step
            crossed = (mean - their_mean) * (guess.mean[:, j] - guess.mean[:, other.component]) < 0
            strayed[:, j] |= (
                crossed
                & (len(guesses) == 1)
                & (state.values[areas[:, j]] <= state.values[areas[:, other.component]])
            )
    nearest = np.sqrt(np.nan_to_num(distance, nan=np.inf).min(-1))
    failed = ~minimum.converged[:, None]
    loose = unseen & (failed | faint | strayed | odd | (nearest < 1))
    loose |= (strayed & ((nearest < 1.5) | faint)) | (
        faint & (failed | (state.values[areas] < 3 * problem.channels[0].unit[:, None]))
    )
    filled = problem.spectra.data.filled[:, None]
    for name, sample in problem.spectra.tagged.items():
        loose[:, [c.name for c in problem.components].index(name)] &= sample.tracks.sum(1) < 10
    loose[:, [j for j, c in enumerate(problem.components) if c.noise]] = False  # no peak of theirs is free
    return loose & filled, strayed & filled


def pin(
    problem: Problem, bands: Sequence[Band], guesses: dict[int, PeakGuess], held: Array, at: Array
) -> tuple[Problem, Array]:
    """Fix the `held` peaks at the values `at`, with an uncertainty; and the shapes of sparse cells."""
    parameters = problem.parameters
    pinned, sigma = np.zeros(len(at), dtype=bool), parameters.sigma.copy()
    sparse = sum(channel.sample.tracks.sum(1) for channel in problem.channels) < _SPARSE
    for band in (band for band in bands if band.signal in guesses):
        width = guesses[band.signal].expected_width[:, band.component]
        for index, share in zip(
            _positions(problem, band),
            (problem.priors["held_mean"], problem.priors["held_width"]),
            strict=True,
        ):
            if index is not None:
                pinned[index] = held[:, band.component]
                sigma[index] = np.minimum(sigma[index], share * width)
        for slot in problem.components[band.component].lines[band.signal].slots[2:]:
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
    """A start with α of the other sign, and the cells that need it: α cannot be led through zero."""
    parameters, trial, cells = (
        problem.parameters,
        problem.parameters.start.copy(),
        np.zeros(problem.n_cells, bool),
    )
    for component in problem.components:
        for line in component.lines:
            if isinstance(line, Peak) and "alpha" in line.shape.parameters:
                alpha, mean, width = (source(problem, line.slots[i]) for i in (2, 0, 1))
                cells |= parameters.free[alpha] & (np.abs(values[alpha]) < 0.5)
                trial[alpha] = -parameters.start[alpha]
                trial[mean] = parameters.start[mean] + 0.5 * line.mirror * parameters.start[width]
    return np.where(parameters.free, trial, parameters.start), cells


def fit_freely(
    problem: Problem, bands: Sequence[Band], guesses: dict[int, PeakGuess], earlier: Array | None
) -> Solution:
    """Minimise from the found peaks, and where in doubt from the expected ones or an `earlier` fit."""
    expected = _expected_start(problem, bands, guesses)
    held = np.zeros((problem.n_cells, len(problem.components)), dtype=bool)
    current, pinned = pin(problem, bands, guesses, held, expected)

    def attempt(values: Array, cells: Array | None = None) -> Minimum:
        return minimise(
            current, share_out(current, np.where(pinned, expected, values)), cells=cells, iterations=80
        )

    best = attempt(problem.parameters.start)
    mirrored, skewed = _mirrored_skew(problem, best.values)
    if skewed.any():
        best = better(current, best, attempt(mirrored, skewed))
    if earlier is not None:
        best = better(current, best, attempt(earlier))
    loose, strayed = _examine(current, best, bands, guesses)
    doubt = np.logical_or((loose | strayed).any(1), ~best.converged)
    for guess in guesses.values():
        doubt |= guess.unseen.any(1) & problem.spectra.data.filled
    if doubt.any():
        other = attempt(expected, doubt)
        sound = doubt & other.converged & ~np.any(_examine(current, other, bands, guesses), axis=(0, 2))
        best = merged(current, better(current, best, other), other, sound & (loose | strayed).any(1))
        loose, strayed = _examine(current, best, bands, guesses)
    for _ in problem.components:
        if not (loose & ~held).any():
            break
        again, held = (loose & ~held).sum(1) > 0, held | _weakest(loose & ~held, guesses)
        current, pinned = pin(problem, bands, guesses, held, expected)
        anew = better(current, attempt(expected, again), attempt(problem.parameters.start, again))
        best = merged(current, best, anew, again)
        loose, strayed = _examine(current, best, bands, guesses)
    if not best.converged.all():
        best = minimise(current, best.values, iterations=300)
    return Solution(current, confirm(current, best), bands, held, strayed & ~held, pinned)


def _weakest(loose: Array, guesses: dict[int, PeakGuess]) -> Array:
    """The loose peaks to hold first: those never seen, as the others may only be disturbed by them."""
    unseen = np.zeros_like(loose)
    for guess in guesses.values():
        unseen[:, : guess.unseen.shape[1]] |= guess.unseen
    return np.where((loose & unseen).any(1, keepdims=True), loose & unseen, loose)


def hold_unseen(
    problem: Problem, bands: Sequence[Band], guesses: dict[int, PeakGuess]
) -> tuple[Problem, Array, Array]:
    """For a free signal beside one under a law: hold the peaks that it does not show.

    Returns the problem, where components are held, and which parameters.
    """
    held = np.zeros((problem.n_cells, len(problem.components)), dtype=bool)
    for guess in guesses.values():
        held[:, : guess.unseen.shape[1]] |= guess.unseen & problem.spectra.data.filled[:, None]
    problem, pinned = pin(problem, bands, guesses, held, problem.parameters.start)
    return problem, held, pinned
