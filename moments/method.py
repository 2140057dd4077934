"""The methods by which moments are reconstructed."""

from __future__ import annotations

from dataclasses import dataclass

from idfit.moments.errors import MomentError

METHODS = ("pooled", "robust", "resolved")
MOMENTUM_MODES = 4
"""The default of the robust method. A tilt of the spectra that levels off at both ends needs four."""


@dataclass(frozen=True)
class Method:
    """How the identities of tracks become moments of the multiplicities.

    The pooled method unfolds the moments of the summed identities. The other two sum dual weights over
    distinct tracks, and differ only in the momentum spectra for which these weights are unbiased.

    Attributes
    ----------
    name
        One of `METHODS`.
    momentum_modes
        For the robust method, the number of polynomials in the momentum by which the spectrum of each
        species may differ between events.
    """

    name: str = "robust"
    momentum_modes: int = MOMENTUM_MODES

    def __post_init__(self) -> None:
        if self.name not in METHODS:
            raise MomentError(f"the method is 'pooled', 'robust' or 'resolved', not {self.name!r}")
        if self.momentum_modes < 1:
            raise MomentError(f"momentum_modes must be at least 1, not {self.momentum_modes}")

    def __str__(self) -> str:
        return self.name

    @property
    def uses_duals(self) -> bool:
        """Whether dual weights are summed over distinct tracks."""
        return self.name != "pooled"

    @property
    def by_cell(self) -> bool:
        """Whether the weights are dual in every cell, as far as the bands allow."""
        return self.name == "resolved"

    @property
    def polynomials(self) -> int:
        """The number of polynomials in the momentum within each group of cells that shares its weights."""
        return {"pooled": 1, "robust": self.momentum_modes, "resolved": 2}[self.name]

    @property
    def finer(self) -> Method | None:
        """The method with twice the momentum modes, against which this one is checked, if it has modes."""
        if self.name != "robust":
            return None
        return Method(self.name, max(2 * self.momentum_modes, MOMENTUM_MODES))


POOLED, ROBUST, RESOLVED = (Method(name) for name in METHODS)
