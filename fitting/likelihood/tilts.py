"""How the tracks of a species are spread inside each cell, judged from its yields in the cells nearby."""

from __future__ import annotations

import numpy as np

from idfit.templates.axes import Array

_STEEPEST = 0.3
"""The mean of a cell's tracks lies at most this many cell widths from its centre."""


def _parabola_derivatives(x: Array, y: Array, at: Array) -> tuple[Array, Array]:
    """Return the first derivative `at` a point, and the second, of parabolas through x and y, (cells, 3)."""
    left_slope, right_slope = (np.diff(y) / np.diff(x)).T
    half_curvature = (right_slope - left_slope) / (x[:, 2] - x[:, 0])
    return left_slope + half_curvature * (2 * at - x[:, 0] - x[:, 1]), 2 * half_curvature


def tilts_in_rows(centres: Array, widths: Array, yields: Array, linked: Array) -> Array:
    """Return the tilt t of the density exp(t·u) in each cell, where u runs from −½ to ½ over its width.

    `centres`, the signed `widths` and `yields` are (cells,), and stand in rows of rising `centres`. `linked`,
    (cells − 1,), says whether a cell and the next one are neighbours.

    The slope of the density comes from two parabolas through three cells: one through the densities, and one
    through their logarithms. The straighter one gets the larger weight. That is the first for a spectrum that
    rises from zero, and the second for an exponential one.
    """
    density = (yields + 1) / np.maximum(np.abs(widths), 1e-12)
    has_previous = np.append(False, linked)
    has_next = np.append(linked, False)

    # A row of only two cells keeps the slope of the straight line through their logarithms.
    log_slopes = np.zeros(len(yields))
    pairs = np.flatnonzero(linked)
    log_slopes[pairs] = log_slopes[pairs + 1] = np.diff(np.log(density))[pairs] / np.diff(centres)[pairs]
    tilts = log_slopes * widths

    # The three cells are centred on the cell itself, except at the ends of a row.
    cells = np.arange(len(yields))
    starts_row = ~has_previous & has_next
    ends_row = has_previous & ~has_next
    middle = cells + starts_row - ends_row
    cells = cells[has_previous[middle] & has_next[middle]]
    three = middle[cells, None] + np.arange(-1, 2)
    slope, curvature = _parabola_derivatives(centres[three], density[three], centres[cells])
    log_slope, log_curvature = _parabola_derivatives(centres[three], np.log(density[three]), centres[cells])
    relative_curvature = curvature / density[middle[cells]]
    linear_weight = log_curvature**2 / (log_curvature**2 + relative_curvature**2 + 1e-100)

    # A linear density has ⟨u⟩ = relative slope / 12, and an exponential one has 2⟨u⟩ = L(t/2), where L is
    # Langevin's function. The tilt with the same mean follows from L⁻¹(x) ≈ x (3 − x²) / (1 − x²).
    twice_mean = (slope / density[cells] * widths[cells] / 6).clip(-2 * _STEEPEST, 2 * _STEEPEST)
    linear_tilt = 2 * twice_mean * (3 - twice_mean**2) / (1 - twice_mean**2)
    tilts[cells] = linear_weight * linear_tilt + (1 - linear_weight) * log_slope * widths[cells]
    return tilts.clip(-5, 5)
