"""When a check fails: its effect must be both certain and large enough to matter.

With enough tracks every blemish is significant, and with few any estimate of a bias is large, so neither
will do alone.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import scipy  # Its parts are slow to import, and load when they are first used.

from idfit.moments.estimate import Estimate
from idfit.moments.multiplicities import Moments
from idfit.results.classes import estimate_in

FALSE_ALARMS = 1e-3
"""The chance that one check finds something significant anywhere in a sound sample."""
TOLERATED_BIAS = 0.5
"""The bias that is tolerated, in units of a result's error. It adds under an eighth to the total error."""
_MOST_NAMED = 4


def threshold(trials: float) -> float:
    """The two-sided significance that a check demands when it looks in this many places (Bonferroni)."""
    return float(-scipy.special.ndtri(FALSE_ALARMS / 2 / max(trials, 1)))


def significance_of(probability: np.ndarray | float) -> np.ndarray:
    """Convert a one-sided tail probability to standard deviations: 0 from one half on, and at most 37."""
    return -scipy.special.ndtri(np.clip(probability, 1e-300, 0.5))


class Bias(NamedTuple):
    """How far a broken assumption moves one result."""

    key: str
    shift: float
    estimate: Estimate

    @property
    def errors(self) -> float:
        """The size of the shift, in units of the result's error."""
        return abs(self.shift) / max(self.estimate.error, 1e-300)

    def __str__(self) -> str:
        return f"{self.key} by about {self.shift:+.2g} ({self.errors:.1f} errors)"


def defined(moments: Moments, keys: Iterable[str]) -> dict[str, Estimate]:
    """Evaluate those of the results named by `keys` that these moments can give."""
    return {key: found for key in keys if (found := estimate_in(moments, key)) is not None}


def intolerable(moments: Moments, shifts: Mapping[str, float]) -> list[Bias]:
    """Select the shifts of results that exceed `TOLERATED_BIAS`, the worst first."""
    biases = (Bias(key, shifts[key], estimate) for key, estimate in defined(moments, shifts).items())
    return sorted((bias for bias in biases if bias.errors > TOLERATED_BIAS), key=lambda bias: -bias.errors)


def some(items: Iterable[object], most: int = _MOST_NAMED) -> str:
    """List the first few items, and say how many more there are."""
    texts = list(map(str, items))
    listed = ", ".join(texts[:most])
    if len(texts) > most:
        listed += f" and {len(texts) - most:,} more"
    return listed
