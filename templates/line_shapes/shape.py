"""What every line shape provides, and the registry of shapes.

A shape is a density in the standard variable z = (x − mean) / width, in any normalisation.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from idfit.templates.axes import Array
from idfit.templates.errors import TemplateError
from idfit.utilities import Registry

Density = tuple[Array, Sequence[Array] | Array]
"""A density, and its derivative by each parameter."""


@dataclass(frozen=True)
class ShapeParameter:
    """One parameter of a line shape.

    Attributes
    ----------
    start
        The start value, and under a law the centre of the prior.
    usual
        The typical distance of the parameter from `start`.
    low, high
        The range in which the shape is defined.
    meaning
        The description in the config reference.
    by_species
        Whether the parameter may differ a little between species and with the ionisation, under a law.
    """

    start: float
    usual: float
    low: float = -np.inf
    high: float = np.inf
    meaning: str = ""
    by_species: bool = False


@dataclass(frozen=True)
class LineShape:
    """A line shape: a density in z = (x − mean) / width, in any normalisation.

    A subclass has a `name`, declares its `parameters`, and gives its `density`. After
    `idfit.fitting.register`, a config can name it.
    """

    name: ClassVar[str]
    parameters: ClassVar[Mapping[str, ShapeParameter]] = {}
    settable: ClassVar[bool] = True
    """Whether the parameters are keys of a config."""
    pieces: ClassVar[int] = 512
    """The number of cubic pieces in the table of its integral."""

    def density(self, z: Array, *values: Array) -> Array:
        """Evaluate the density, in any normalisation.

        Parameters
        ----------
        z
            The points, (points,).
        *values
            The values of each of the `parameters` in turn, as a column (variants, 1). A variant is one set of
            values.

        Returns
        -------
        array
            The density, which must broadcast to (variants, points).
        """
        return self.with_slopes(z, *values)[0]

    def with_slopes(self, z: Array, *values: Array) -> Density:
        """Evaluate the density and its derivative by each parameter, by default with finite differences.

        Parameters
        ----------
        z
            The points, (points,).
        *values
            The values of each of the `parameters` in turn, as a column (variants, 1).

        Returns
        -------
        density, derivatives
            The density, (variants, points), and a sequence with one such array for each parameter.
        """
        if type(self).density is LineShape.density:
            raise NotImplementedError(f"{type(self).__name__} needs the method `density`")
        density = self.checked_density(z, *values)
        slopes = []
        for i, parameter in enumerate(self.parameters.values()):
            step = 1e-6 * parameter.usual
            moved = density
            if step:
                moved = self.checked_density(z, *values[:i], values[i] + step, *values[i + 1 :])
            slopes.append((moved - density) / (step or 1))
        return density, slopes

    def checked_density(self, z: Array, *values: Array) -> Array:
        """Return the density as (variants, points), with NaN where it is negative and 0 where a far tail
        overflows.
        """
        with np.errstate(all="ignore"):
            density = np.asarray(self.density(z, *values), dtype=float)
        density = np.broadcast_to(density, (len(values[0]) if values else 1, len(z)))
        overflows = (np.abs(z) > 30) & ~np.isfinite(density)
        return np.where(overflows, 0.0, np.where(density < 0, np.nan, density))


SHAPES: Registry[type[LineShape]] = Registry("shape", TemplateError)

TAIL = {
    "tail_share": ShapeParameter(0.005, 0.03, 0.0, 0.4, "The share of each species in the wide tail."),
    "tail_width": ShapeParameter(3.0, 1.0, 1.0, 30.0, "The width of the wide tail over the peak's."),
    "tail_shift": ShapeParameter(
        0.0,
        1.5,
        -10.0,
        10.0,
        "The distance of the wide tail from the peak, in widths. In a free fit it stays at 0 unless it is "
        "set.",
    ),
    "tail_heaviness": ShapeParameter(
        0.0,
        3.0,
        0.0,
        100.0,
        "Turns the flanks of the wide tail from Gaussian, at 0, to exponential. In a free fit it stays at 0 "
        "unless it is set.",
    ),
}
"""The parameters of the wide tail that any shape may have."""
TAIL_OPTIONS = ("tail_shift", "tail_heaviness")


def wide_tail(z: Array, width: Array, shift: Array, heaviness: Array) -> Density:
    """Return the density of the wide tail, and its derivatives by `width`, `shift` and `heaviness`.

        f = exp(−t² / (1 + √(1 + |h| t²))),    t = (z − shift) / width

    Its flanks turn from exp(−t²/2) to exp(−|t|) as the heaviness h goes from 0 to 1.
    """
    t = (z - shift) / width
    root = np.sqrt(1 + np.abs(heaviness) * t * t)
    exponent = t * t / (1 + root)
    density = np.exp(-exponent)
    by_shift = density * t / (root * width)
    return density, [by_shift * t, by_shift, density * exponent**2 / (2 * root)]


def shape_parameters() -> dict[str, ShapeParameter]:
    """Return the parameters that a config may set, of all registered shapes and of the wide tail, by name."""
    shapes = [shape for shape in SHAPES.values() if shape.settable]
    return {key: parameter for shape in shapes for key, parameter in shape.parameters.items()} | TAIL


@dataclass(frozen=True)
class Shape:
    """A line shape, with or without a wide tail."""

    form: LineShape
    tail: bool = False

    @property
    def parameters(self) -> dict[str, ShapeParameter]:
        return {**self.form.parameters, **(TAIL if self.tail else {})}
