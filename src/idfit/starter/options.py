"""What a user may decide in place of `idfit init`."""

from __future__ import annotations

import math
from dataclasses import dataclass

from idfit.errors import ConfigError

NONE = "none"
"""The value of an option that says to do without."""


@dataclass(frozen=True)
class Options:
    """The choices that a user gives to `idfit init`. Each one that is left empty is made from the data.

    For a histogram, `signal`, `momentum` and `charge` name an axis by its letter, its number from 1 or its
    title. `momentum`, `charge`, `event` and `law` may be `NONE`.
    """

    tree: tuple[str, ...] = ()
    histogram: tuple[str, ...] = ()
    signal: str | None = None
    momentum: str | None = None
    charge: str | None = None
    event: str | None = None
    law: str | None = None
    hypothesis: str | None = None
    detector: str | None = None
    species: tuple[str, ...] = ()
    range: tuple[float, ...] = ()
    bins: int | None = None
    momentum_range: tuple[float, ...] = ()
    cells: int | None = None

    def __post_init__(self) -> None:
        for flag, bounds in (("--range", self.range), ("--momentum-range", self.momentum_range)):
            if bounds and not -math.inf < bounds[0] < bounds[1] < math.inf:
                raise ConfigError(f"{flag} needs two finite numbers in rising order")
        if self.momentum_range and self.momentum_range[0] < 0 < self.momentum_range[1]:
            raise ConfigError("--momentum-range must lie on one side of zero")
        for flag, count in (("--bins", self.bins), ("--cells", self.cells)):
            if count is not None and count < 1:
                raise ConfigError(f"{flag} must be at least 1")
        if self.histogram and (self.tree or self.event):
            raise ConfigError("--histogram cannot go with --tree or --event")
        if len(set(self.species)) < len(self.species):
            raise ConfigError("--species names a species twice")

    @property
    def needs_momentum(self) -> bool:
        return bool(self.momentum_range or self.cells or self.law not in (None, NONE))
