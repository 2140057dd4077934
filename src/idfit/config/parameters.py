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
    """One parameter: ``{ value, fixed }``, ``{ value, sigma }``, ``{ value, limits }`` or shared."""

    value: float | None = None
    """The start value, the fixed value, or the centre of the constraint."""
    fixed: bool = False
    """Keep the parameter at `value`."""
    sigma: float | None = None
    """Constrain the parameter by a Gaussian of this width around `value`."""
    limits: tuple[float, float] | None = None
    """The lowest and highest allowed values; either may be `inf`."""
    shared: str | None = None
    """A label. Parameters with the same label are one."""
    all_cells: bool = False
    """Use one value for all cells of a free fit."""

    def parameter(self) -> Parameter:
        return Parameter(self.value, self.fixed, self.sigma, self.limits, self.shared, self.all_cells)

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
    return (
        ({} if given else {"value": 0.0, "fixed": True}) if isinstance(given, bool) else _start_value(given)
    )


Setting = Annotated[ParameterSection | None, BeforeValidator(_start_value)]


class _WithParameters(Section):
    parameters: dict[str, Annotated[ParameterSection, BeforeValidator(_start_value)]] = Field(
        default_factory=dict
    )
    """Each parameter of the formula with its start value, or with a table that has a `value`."""

    def written(self, text: str, variables: tuple[str, ...]) -> WrittenFunction:
        starts = {}
        for name, section in self.parameters.items():
            if section.value is None:
                raise ValueError(f"the parameter '{name}' needs a value to start from")
            starts[name] = section.value
        return WrittenFunction.of(text, variables, starts)

    def settings(self) -> dict[str, Parameter]:
        """Those that say more than the start value, which is part of the function."""
        given = {name: section.parameter() for name, section in self.parameters.items()}
        return {name: setting for name, setting in given.items() if not setting.start_only}

    def require_used(self, *functions: WrittenFunction | None) -> None:
        used = {name for function in functions if function for name, _ in function.starts}
        if unused := [name for name in self.parameters if name not in used]:
            raise ValueError(f"no formula uses the parameter '{unused[0]}'")


class ShapeFormula(_WithParameters):
    """Your own line shape."""

    formula: str
    """Its density, in any normalisation, as a formula in `z` = (x − mean) / width and the momentum `p`."""

    @property
    def function(self) -> WrittenFunction:
        return self.written(self.formula, ("z", "p"))

    @model_validator(mode="after")
    def _readable(self) -> Self:
        self.require_used(self.function)
        return self


class BackgroundFormula(_WithParameters):
    """Your own background."""

    formula: str
    """Its density, in any normalisation, as a formula in the signal `x` and the momentum `p`."""

    @property
    def function(self) -> WrittenFunction:
        return self.written(self.formula, ("x", "p"))

    @model_validator(mode="after")
    def _readable(self) -> Self:
        self.require_used(self.function)
        return self


class LawFormula(_WithParameters):
    """Your own law. Give either `mean`, or `file` and `name`."""

    mean: str | None = None
    """The position of a peak, as a formula in the momentum `p`, the mass `m`, the size `q` of the charge,
    `bg` for βγ, and `beta`."""
    width: str | None = None
    """The width of a peak, as a formula in the same variables and `mean`. By default it is `resolution` times
    the mean, or a constant if the mean is not positive throughout."""
    file: str | None = None
    """A ROOT file with a TGraph of the signal against βγ. A factor `scale` on it is fitted."""
    name: str | None = None
    """The path of that graph in the file."""
    corrections: StrictBool = True
    """Whether peaks and widths get the smooth corrections that the built-in laws have."""

    @property
    def functions(self) -> tuple[WrittenFunction | None, WrittenFunction | None]:
        mean = self.written(self.mean, MEAN_VARIABLES) if self.mean else None
        return mean, self.written(self.width, WIDTH_VARIABLES) if self.width else None

    @model_validator(mode="after")
    def _readable(self) -> Self:
        if bool(self.mean) == bool(self.file) or bool(self.file) != bool(self.name):
            raise ValueError("a law needs either the formula `mean`, or the `file` and `name` of a graph")
        self.require_used(*self.functions)
        return self


def own_or(formula: type[Section], *objects: type) -> BeforeValidator:
    """Accepts a name, a table for a `formula`, or from Python a function or one of the `objects`."""

    def chosen(given: Any) -> Any:
        if isinstance(given, Mapping):
            return formula.model_validate(given)
        if given is None or callable(given) or isinstance(given, (str, formula, *objects)):
            return given
        raise ValueError(f"expected a name or a table with a formula, not {given!r:.60}")

    return BeforeValidator(chosen)


def _described(given: Any) -> Any:
    """A setting in plain types.

    A Python function is known by its values, which decide if a cache still holds.
    """
    if isinstance(given, Section):
        return given.model_dump()
    if given is None or isinstance(given, str):
        return given
    return f"own {hashlib.sha256(_probed(given).tobytes()).hexdigest()[:32]}"


def _probed(given: Any) -> Array:
    if isinstance(given, LineShape) or (callable(given) and is_standard(given)):
        return probed_shape(given if isinstance(given, LineShape) else OwnShape(given))
    if (
        isinstance(given, Curve)
        or {*arguments_of(given)} & {*MEAN_VARIABLES} - {"p"}
        or arguments_of(given)[0] == "p"
    ):
        return probed_curve(given if isinstance(given, Curve) else Curve(given))
    # Nothing tells where to probe a density in the signal itself, so no cache is trusted with it.
    return np.frombuffer(uuid.uuid4().bytes, np.uint8)


DESCRIBED = PlainSerializer(_described)
