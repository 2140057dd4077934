"""A user's settings for one parameter: start value, constraint, limits and sharing."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TypeAlias

from idfit.fitting.errors import FitError


@dataclass(frozen=True)
class Parameter:
    """The settings of one fit parameter. A plain number in place of a `Parameter` is a start value.

    Attributes
    ----------
    value
        The start value, the fixed value, or the centre of the constraint.
    fixed
        Whether to keep the parameter at `value`.
    sigma
        The width of a Gaussian constraint around `value`.
    limits
        The lowest and highest allowed values; either may be infinite.
    shared
        A label. Parameters with the same label are fitted as one.
    all_cells
        Whether to use one value for all cells.

    Examples
    --------
    >>> Parameter(4.0, sigma=0.2, limits=(3, 5)).start_only
    False
    >>> Parameter(4.0).start_only
    True
    """

    value: float | None = None
    fixed: bool = False
    sigma: float | None = None
    limits: tuple[float, float] | None = None
    shared: str | None = None
    all_cells: bool = False

    def __post_init__(self) -> None:
        if self.value is None and (self.fixed or self.sigma is not None):
            raise FitError("a fixed or constrained parameter needs a value")
        if self.value is not None and not math.isfinite(self.value):
            raise FitError(f"the value must be finite, not {self.value}")
        if self.sigma is not None and (self.fixed or not 0 < self.sigma < math.inf):
            raise FitError("sigma must be positive, and cannot go with fixed")
        if self.limits is not None:
            low, high = self.limits
            if not low < high:
                raise FitError(f"the limits [{low}, {high}] must be in rising order")
            if self.value is not None and not low <= self.value <= high:
                raise FitError(f"the value {self.value} is outside its limits [{low}, {high}]")

    @property
    def start_only(self) -> bool:
        """Whether nothing but a start value is given."""
        return self == Parameter(self.value)


Setting: TypeAlias = float | Parameter


def as_parameter(setting: Setting) -> Parameter:
    return setting if isinstance(setting, Parameter) else Parameter(float(setting))


def merge_shared(one: Parameter, other: Parameter) -> Parameter:
    """Merge the settings of two parameters that have the same `shared` label.

    A fixed value or a constraint takes precedence over a start value. Of two start values the first counts.
    """
    constrained = [setting for setting in (one, other) if setting.fixed or setting.sigma is not None]
    constraints_differ = len({(setting.value, setting.fixed, setting.sigma) for setting in constrained}) > 1
    limits_differ = one.limits and other.limits and tuple(one.limits) != tuple(other.limits)
    if constraints_differ or limits_differ:
        raise FitError(f"the parameters shared as '{one.shared}' have settings that contradict each other")
    if constrained:
        base = constrained[0]
    elif one.value is not None:
        base = one
    else:
        base = other
    return replace(base, limits=one.limits or other.limits, all_cells=one.all_cells or other.all_cells)
