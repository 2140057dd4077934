"""A line shape that a user gives as a function of z = (x − mean) / width."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from idfit.templates.axes import Array
from idfit.templates.formulae import UserFunction, arguments_of, starts_of
from idfit.templates.line_shapes.shape import LineShape, ShapeParameter
from idfit.utilities import cached_property

VARIABLES = ("z", "p")
MOMENTUM = "p"
"""The argument that is not fitted, but holds the momentum of the cell."""


@dataclass(frozen=True)
class OwnShape(LineShape):
    """The density ``function(z, ...)``. Its further arguments are fitted, except for the momentum ``p``."""

    function: UserFunction

    name = "own"
    pieces = 128

    @cached_property
    def parameters(self) -> Mapping[str, ShapeParameter]:
        starts = starts_of(self.function, VARIABLES)
        fitted = {name: ShapeParameter(start, abs(start) or 1.0) for name, start in starts.items()}
        if MOMENTUM in arguments_of(self.function):
            return fitted | {MOMENTUM: ShapeParameter(1.0, 0.0)}
        return fitted

    def density(self, z: Array, *values: Array) -> Array:
        return self.function(z, **dict(zip(self.parameters, values, strict=True)))


def is_standard(function: UserFunction) -> bool:
    """Whether a user's density takes z, and not the signal itself."""
    return arguments_of(function)[:1] == ("z",)


def probed_shape(form: LineShape) -> Array:
    """Return the density at fixed points and parameter values, as a fingerprint of a user's shape."""
    steps = np.array([[0.0], [0.13]])
    values = [each.start + steps * (each.usual or 1.0) for each in form.parameters.values()]
    return np.ascontiguousarray(form.checked_density(np.sinh(np.linspace(-4, 4, 161)), *values))
