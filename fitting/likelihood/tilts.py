"""How the tracks of a species are spread inside each cell, judged from its yields in the cells nearby."""

from __future__ import annotations

import numpy as np

from idfit.templates.axes import Array

_STEEPEST = 0.3
"""The mean of a cell's tracks lies at most this many cell widths from its centre."""


def _slope_and_bend(places: Array, values: Array, at: Array) -> tuple[Array, Array]:
    """The first derivative `at` a place, and the second, of the parabola through three points, (cells, 3)."""
    left, right = (np.diff(values) / np.diff(places)).T
    half_bend = (right - left) / (places[:, 2] - places[:, 0])
    return left + half_bend * (2 * at - places[:, 0] - places[:, 1]), 2 * half_bend


def tilts_in_rows(centres: Array, widths: Array, yields: Array, linked: Array) -> Array:
    """The t of the density exp(t·u) in each cell, where u runs from −½ to ½ over its signed width.

    The cells stand in rows of rising `centres`, and `linked` says which cell has the next one for a
    neighbour. A parabola through three cells gives the slope of the density. It is drawn through the
    densities where those are the straighter, as for a spectrum that rises from zero, and else through their
    logarithms.
    """
    density, cells = (yields + 1) / np.maximum(np.abs(widths), 1e-12), np.arange(len(yields))
    before, after = np.append(False, linked), np.append(linked, False)
    log_slopes = np.zeros(len(yields))
    pairs = np.flatnonzero(linked)
    log_slopes[pairs] = log_slopes[pairs + 1] = np.diff(np.log(density))[pairs] / np.diff(centres)[pairs]

    # The three cells are centred on this one, except at the ends of a row.
    middle = cells + (~before & after) - (before & ~after)
    cells = cells[before[middle] & after[middle]]
    three = middle[cells, None] + np.arange(-1, 2)
    slope, bend = _slope_and_bend(centres[three], density[three], centres[cells])
    log_slope, log_bend = _slope_and_bend(centres[three], np.log(density[three]), centres[cells])
    share = log_bend**2 / (log_bend**2 + (bend / density[middle[cells]]) ** 2 + 1e-100)

    # A linear density puts the mean at slope/12, and an exponential one at half of Langevin's function of
    # t/2.
    tilts = log_slopes * widths
    doubled = (slope / density[cells] * widths[cells] / 6).clip(-2 * _STEEPEST, 2 * _STEEPEST)
    of_linear = 2 * doubled * (3 - doubled**2) / (1 - doubled**2)
    tilts[cells] = share * of_linear + (1 - share) * log_slope * widths[cells]
    return tilts.clip(-5, 5)
