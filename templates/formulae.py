"""Functions that a user writes: as a formula in a config, or in Python."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass

import numpy as np

from idfit.expressions.expression import Expression
from idfit.templates.axes import Array
from idfit.templates.errors import TemplateError
from idfit.utilities import InputError, cached_property, did_you_mean

UserFunction = Callable[..., Array]


@dataclass(frozen=True)
class WrittenFunction:
    """A formula that behaves like a Python function with keyword arguments. It cannot run code.

    Attributes
    ----------
    variables
        The names that it takes besides its parameters, such as ``z`` and ``p``.
    starts
        The name and the start value of each parameter.
    """

    text: str
    variables: tuple[str, ...]
    starts: tuple[tuple[str, float], ...]

    @classmethod
    def of(cls, text: str, variables: Collection[str], starts: Mapping[str, float]) -> WrittenFunction:
        """Parse and check a formula.

        The function takes the first of the `variables` in any case, and the other variables and the
        parameters in `starts` only if the formula uses them.
        """
        try:
            used = Expression(text).columns
        except InputError as error:
            raise TemplateError(str(error)) from None
        for name in starts:
            if name in variables or not name.isidentifier() or name == "pi":
                raise TemplateError(
                    f"'{name}' cannot name a parameter, as it has another meaning in '{text}'"
                )
        for name in used:
            if name not in variables and name not in starts:
                known = [*variables, *starts]
                raise TemplateError(
                    f"the formula '{text}' uses '{name}'{did_you_mean(name, known)} Its variables are "
                    f"{', '.join(variables)}; give any other name a start value in `parameters`"
                )
        first, *others = variables
        kept = (first, *(name for name in others if name in used))
        return cls(text, kept, tuple((name, float(start)) for name, start in starts.items() if name in used))

    @cached_property
    def _expression(self) -> Expression:
        return Expression(self.text)

    @property
    def __signature__(self) -> inspect.Signature:
        defaults = dict.fromkeys(self.variables, inspect.Parameter.empty) | dict(self.starts)
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        return inspect.Signature([inspect.Parameter(name, kind, default=x) for name, x in defaults.items()])

    def __call__(self, *first: Array, **values: Array | float) -> Array:
        columns = dict(self.starts) | dict(zip(self.variables, first, strict=False)) | values
        result = np.asarray(self._expression(columns), dtype=float)
        return np.broadcast_to(result, np.broadcast_shapes(*map(np.shape, columns.values())))


def arguments_of(function: UserFunction) -> tuple[str, ...]:
    return tuple(inspect.signature(function).parameters)


def starts_of(function: UserFunction, variables: Collection[str]) -> dict[str, float]:
    """Return the default of each parameter of a function, which is any argument not among the `variables`."""
    starts = {}
    for name, argument in inspect.signature(function).parameters.items():
        if name not in variables:
            if not isinstance(argument.default, int | float):
                raise TemplateError(
                    f"the argument '{name}' is none of {', '.join(variables)}, so it is a parameter, and "
                    "needs a default to start from"
                )
            starts[name] = float(argument.default)
    return starts
