"""Names that are imported on first use, so that `idfit --help` need not wait for NumPy and numba."""

import importlib
from collections.abc import Callable
from typing import Any

_PACKAGES = ("events", "fitting", "moments", "plots", "templates")


def exports(**modules: str) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """The `__getattr__` and the `__dir__` of the package, given the module of each name."""

    def find(name: str) -> Any:
        if name in _PACKAGES:
            return importlib.import_module(f"idfit.{name}")
        if name not in modules:
            raise AttributeError(f"module 'idfit' has no attribute '{name}'")
        return getattr(importlib.import_module(f"idfit.{modules[name]}"), name)

    return find, lambda: sorted([*modules, *_PACKAGES, "__version__"])
