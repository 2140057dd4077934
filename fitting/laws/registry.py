"""The laws by name. A new law is a subclass of `Law` that is registered here."""

from __future__ import annotations

from typing import Any, TypeVar

from idfit.fitting.errors import FitError
from idfit.fitting.laws.base import Law
from idfit.fitting.laws.energy_loss import BetheBloch, LogBetheBloch
from idfit.fitting.laws.n_sigma import NSigma
from idfit.fitting.laws.own import Curve
from idfit.fitting.laws.time_of_flight import Beta, InverseBeta, MassSquared
from idfit.templates.line_shapes.forms import BUILT_IN
from idfit.templates.line_shapes.shape import SHAPES, LineShape
from idfit.utilities import Registry

LAWS: Registry[type[Law]] = Registry("law", FitError)
_BUILT_IN: tuple[type[Law], ...] = (BetheBloch, LogBetheBloch, MassSquared, Beta, InverseBeta, NSigma)
OWN_LAWS: dict[str, Curve] = {}
"""The curves that a user has registered."""
LAWS.update({law.name: law for law in _BUILT_IN})


def law_parameters() -> dict[str, str]:
    """Return the meaning of each parameter that a user may set, over all registered laws."""
    return {key: meaning for law in LAWS.values() for key, meaning in law.parameters.items()}


Registered = TypeVar("Registered", bound=type)


def register(kind: Registered) -> Registered:
    """A class decorator that lets a config name your own line shape or law by its attribute `name`.

    A shape is a subclass of `LineShape`. A law is any class with the method ``mean``, and optionally
    ``width`` and the attribute ``corrections``, which mean the same as in a `Curve`.

    Parameters
    ----------
    kind
        The class of the shape or law.

    Returns
    -------
    type
        The same class, unchanged.

    Raises
    ------
    FitError
        If the class has no `name` or that of a built-in shape or law, or is neither a shape nor a law.

    Examples
    --------
    >>> @register
    ... class Power:
    ...     name = "power"
    ...
    ...     def mean(self, beta, a=50.0, k=1.8):
    ...         return a * beta**-k
    """
    name = getattr(kind, "name", None)
    taken = [form.name for form in BUILT_IN] + [law.name for law in _BUILT_IN]
    if not isinstance(name, str) or name in taken:
        raise FitError(f"{kind.__name__} needs a `name` that no built-in shape or law has")
    if issubclass(kind, LineShape):
        SHAPES.register(kind)
    elif hasattr(kind, "mean"):
        law: Any = kind()
        OWN_LAWS[name] = Curve(law.mean, getattr(law, "width", None), getattr(law, "corrections", True))
    else:
        raise FitError(f"{kind.__name__} is neither a LineShape nor a law with the method `mean`")
    return kind
