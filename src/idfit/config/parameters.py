"""The settings of one parameter, and the user's own formulae with their parameters."""

from __future__ import annotations

import hashlib
import uuid
from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, PlainSerializer, StrictBool, model_validator

from idfit.config.section import Section
from idfit.fitting import Curve, LineShape, Parameter
from idfit.fitting.laws.own import MEAN_VARIABLES, WIDTH_VARIABLES, probed_curve
from idfit.templates.axes import Array
from idfit.templates.formulae import WrittenFunction, arguments_of
from idfit.templates.line_shapes.own import OwnShape, is_standard, probed_shape


class ParameterSection(Section):
    """This table starts, fixes, constrains, limits or shares one fit parameter.

    Examples are ``{ value, fixed }``, ``{ value, sigma }`` and ``{ value, limits }``.
    """

    value: float | None = None
    """This is the start value, the fixed value, or the centre of the constraint."""
    fixed: bool = False
    """With `true`, the parameter is kept at `value`."""
    sigma: float | None = None
    """The parameter is constrained by a Gaussian of this width around `value`."""
    limits: tuple[float, float] | None = None
    """These are the lowest and the highest allowed value. Either may be infinite (`-inf` or `inf`)."""
    shared: str | None = None
    """All parameters that are given the same label here are fitted as one."""
    all_cells: bool = False
    """In a fit without a law, `true` gives the parameter one common value in all cells."""

    def parameter(self) -> Parameter:
        return Parameter(
            value=self.value,
            fixed=self.fixed,
            sigma=self.sigma,
            limits=self.limits,
            shared=self.shared,
            all_cells=self.all_cells,
        )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.parameter()
        return self


def _start_value(given: Any) -> Any:
    if isinstance(given, int | float) and not isinstance(given, bool):
        return {"value": given}
    if given is None or isinstance(given, Mapping | ParameterSection):
        return given
    raise ValueError(f"expected a number or a table such as {{ value = 4, fixed = true }}, not {given!r:.60}")


def switched(given: Any) -> Any:
    """Read a setting that may also be `true` (a free parameter) or `false` (fixed at zero)."""
    if isinstance(given, bool):
        return {} if given else {"value": 0.0, "fixed": True}
    return _start_value(given)


Setting = Annotated[ParameterSection | None, BeforeValidator(_start_value)]


class _WithParameters(Section):
    parameters: dict[str, Annotated[ParameterSection, BeforeValidator(_start_value)]] = Field(
        default_factory=dict
    )
    """Each entry names a parameter of the formula, and gives its start value or a table that has a
    `value`."""

    def written(self, text: str, variables: tuple[str, ...]) -> WrittenFunction:
        """Turn the formula `text` into a function of the `variables` and of this table's parameters."""
        starts = {}
        for name, section in self.parameters.items():
            if section.value is None:
                raise ValueError(f"the parameter '{name}' needs a value to start from")
            starts[name] = section.value
        return WrittenFunction.of(text, variables, starts)

    def settings(self) -> dict[str, Parameter]:
        """Return the parameters that have more than a start value, which the function holds already."""
        given = {name: section.parameter() for name, section in self.parameters.items()}
        return {name: setting for name, setting in given.items() if not setting.start_only}

    def require_used(self, *functions: WrittenFunction | None) -> None:
        used = {name for function in functions if function for name, _ in function.starts}
        if unused := [name for name in self.parameters if name not in used]:
            raise ValueError(f"no formula uses the parameter '{unused[0]}'")


class ShapeFormula(_WithParameters):
    """This table defines a line shape of your own."""

    formula: str
    """This formula gives the density of the line shape, in any normalisation. It may use `z` = (x − mean) /
    width and the momentum `p`."""

    @property
    def function(self) -> WrittenFunction:
        return self.written(self.formula, ("z", "p"))

    @model_validator(mode="after")
    def _readable(self) -> Self:
        self.require_used(self.function)
        return self


class BackgroundFormula(_WithParameters):
    """This table defines a background of your own."""

    formula: str
    """This formula gives the density of the background, in any normalisation. It may use the signal `x` and
    the momentum `p`."""

    @property
    def function(self) -> WrittenFunction:
        return self.written(self.formula, ("x", "p"))

    @model_validator(mode="after")
    def _readable(self) -> Self:
        self.require_used(self.function)
        return self


class LawFormula(_WithParameters):
    """This table defines a law of your own. Give either `mean`, or `file` and `name`."""

    mean: str | None = None
    """This formula gives the position of a peak. It may use the momentum `p`, the mass `m`, the absolute
    charge `q`, `bg` for βγ, and `beta`."""
    width: str | None = None
    """This formula gives the width of a peak. It may use `p`, `m`, `q`, `bg`, `beta` and the peak position
    `mean`. By default the width is `resolution` times the mean, or a constant if the mean is not positive
    everywhere."""
    file: str | None = None
    """This ROOT file holds a TGraph of the signal against βγ. The graph is multiplied by a fitted factor,
    `scale`."""
    name: str | None = None
    """This is the path of the TGraph within `file`."""
    corrections: StrictBool = True
    """With `true`, the peaks and widths get the same smooth corrections as in the built-in laws."""

    @property
    def functions(self) -> tuple[WrittenFunction | None, WrittenFunction | None]:
        mean = self.written(self.mean, MEAN_VARIABLES) if self.mean else None
        width = self.written(self.width, WIDTH_VARIABLES) if self.width else None
        return mean, width

    @model_validator(mode="after")
    def _readable(self) -> Self:
        if bool(self.mean) == bool(self.file) or bool(self.file) != bool(self.name):
            raise ValueError("a law needs either the formula `mean`, or the `file` and `name` of a graph")
        self.require_used(*self.functions)
        return self


def own_or(formula: type[Section], *objects: type) -> BeforeValidator:
    """Make a validator that accepts a name, a table for `formula`, a function, or one of `objects`."""

    def chosen(given: Any) -> Any:
        if isinstance(given, Mapping):
            return formula.model_validate(given)
        if given is None or callable(given) or isinstance(given, (str, formula, *objects)):
            return given
        raise ValueError(f"expected a name or a table with a formula, not {given!r:.60}")

    return BeforeValidator(chosen)


def _serialized(given: Any) -> Any:
    """Convert a shape, law or background to plain types.

    A Python function is represented by a hash of its values at test points, so that a cache notices when it
    changes.
    """
    if isinstance(given, Section):
        return given.model_dump()
    if given is None or isinstance(given, str):
        return given
    return f"own {hashlib.sha256(_probe_values(given).tobytes()).hexdigest()[:32]}"


def _probe_values(given: Any) -> Array:
    """Evaluate a user's shape or law at fixed test points."""
    if isinstance(given, LineShape) or (callable(given) and is_standard(given)):
        return probed_shape(given if isinstance(given, LineShape) else OwnShape(given))
    if isinstance(given, Curve):
        return probed_curve(given)
    arguments = arguments_of(given)
    law_only_variables = set(MEAN_VARIABLES) - {"p"}
    if law_only_variables.intersection(arguments) or arguments[0] == "p":
        return probed_curve(Curve(given))
    # A density in the signal itself has no known range to test, so random bytes keep it out of any cache.
    return np.frombuffer(uuid.uuid4().bytes, np.uint8)


DESCRIBED = PlainSerializer(_serialized)
