"""The line shape that a fit learns from the spectrum: a spline in the logarithm of the density.

    f(z) = f₀(z) · exp(Σ_m θ_m φ_m(z))

f₀ is Student's t with 20 degrees of freedom plus a faint floor, scaled to resemble a unit Gaussian. Each φ_m
is a cubic B-spline. A few broad splines carry what changes with the species, the ionisation and the momentum.
The narrow ones carry the detail that all share. Stored templates hold the θ_m, so the functions here must
never change.
"""

from __future__ import annotations

import functools
from typing import ClassVar

import numpy as np

from idfit.templates.axes import Array
from idfit.templates.line_shapes.shape import Density, LineShape, ShapeParameter

# The centres of the splines and their spacing, in the coordinate of `_compressed`.
_BROAD, _BROAD_SPACING = (-6.0, -4.0, -2.0, 2.0, 4.0, 6.0), 2.0
_NARROW, _NARROW_SPACING = tuple(np.arange(-4.5, 7.0, 0.9)), 0.9

BROAD = tuple(f"broad_spline_{m + 1}" for m in range(len(_BROAD)))
NARROW = tuple(f"narrow_spline_{m + 1}" for m in range(len(_NARROW)))


def _compressed(z: Array) -> Array:
    """Return a coordinate that is z in the core and grows as √|z| in the tails, which need few splines."""
    return np.asarray(z / (1 + z**2 / 12) ** 0.25)


def _log_base(z: Array) -> Array:
    """Return ln f₀."""
    return np.log((1 + z**2 / 18.2) ** -10.5 + 2e-3 * (1 + z**2 / 16) ** -2.5)


def _splines(u: Array, centres: tuple[float, ...], spacing: float) -> Array:
    """Return cubic B-splines of height 1, (splines, points).

    Beyond the outermost centres they stay constant.
    """
    distance = np.abs(u.clip(centres[0], centres[-1]) - np.array(centres)[:, None]) / spacing
    return np.asarray(((2 - distance).clip(0) ** 3 - 4 * (1 - distance).clip(0) ** 3) / 4)


def _scaled_splines(z: Array) -> Array:
    """Return all splines, (splines, points), scaled to how far detectors usually differ from f₀ at each z."""
    u = _compressed(z)
    splines = np.vstack([_splines(u, _BROAD, _BROAD_SPACING), _splines(u, _NARROW, _NARROW_SPACING)])
    return splines * np.minimum(0.1 + 0.15 * u**2, 2.5)


def _trivial_changes(z: Array) -> Array:
    """Return the change of ln f₀ with its normalisation, its position and its width, (3, points)."""
    slope = (_log_base(z + 1e-4) - _log_base(z - 1e-4)) / 2e-4
    return np.stack([np.ones_like(z), slope, z * slope])


@functools.cache
def _projection() -> Array:
    """Return the least-squares coefficients of the `_trivial_changes` in each spline, (splines, 3)."""
    z = np.linspace(-8, 8, 1601)
    weighted = _trivial_changes(z) * np.exp(_log_base(z))
    return np.linalg.solve(weighted @ _trivial_changes(z).T, weighted @ _scaled_splines(z).T).T


@functools.lru_cache(maxsize=4)
def _basis(points: bytes) -> tuple[Array, Array]:
    """Return ln f₀, (points,), and the φ_m, (splines, points), at points z that are given as bytes.

    The `_trivial_changes` are projected out, so to first order no φ_m moves or widens the peak.
    """
    z = np.frombuffer(points)
    return _log_base(z), _scaled_splines(z) - _projection() @ _trivial_changes(z)


class Learnt(LineShape):
    """A spline that is fitted to the spectrum. It needs a law, under which it is the default."""

    name = "learnt"
    spellings = ("learned", "spline")
    settable = False
    pieces = 64
    parameters: ClassVar = {key: ShapeParameter(0.0, 1.0, -8.0, 8.0) for key in BROAD + NARROW}

    def density(self, z: Array, *values: Array) -> Array:
        base, modes = _basis(z.tobytes())
        return np.exp((base + np.hstack(values) @ modes).clip(max=50))

    def with_slopes(self, z: Array, *values: Array) -> Density:
        density = self.density(z, *values)
        return density, density * _basis(z.tobytes())[1][:, None]
