"""What counting with cuts gives in one class."""

from __future__ import annotations

from dataclasses import dataclass

from idfit.moments.multiplicities import Moments


@dataclass(frozen=True, eq=False)
class CutCounts:
    """The species that have a cut, counted with it on the same events.

    Attributes
    ----------
    moments
        The moments, corrected for the efficiency of the cut and for all that the identity result is
        corrected for, but not for impurity.
    purity
        By multiplicity, the share of the tracks in the cut that are of its species.
    efficiency
        By multiplicity, the share of its tracks that the cut keeps.
    """

    moments: Moments
    purity: dict[str, float]
    efficiency: dict[str, float]
