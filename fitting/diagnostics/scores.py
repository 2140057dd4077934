"""The one measure by which warnings, tables and maps rank the cells of a fit."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from idfit.fitting.diagnostics.quality import Quality
from idfit.templates.axes import Array


class Scores(NamedTuple):
    """How well each cell is described; see `idfit.fitting.diagnostics.quality.Quality`."""

    tracks: Array
    chi2: Array
    ndf: Array
    misplaced: Array
    converged: Array
    total_misplaced: float
    noise: Array
    """The standard deviation of `misplaced` under a perfect model."""

    @classmethod
    def of(cls, quality: Quality, weight: float) -> Scores:
        """Take the scores from the `quality` of a fit. The `weight` is what one track adds to a bin."""
        return cls(
            tracks=quality.tracks,
            chi2=quality.chi2,
            ndf=quality.ndf,
            misplaced=quality.misplaced,
            converged=quality.converged,
            total_misplaced=quality.total_misplaced,
            noise=chance_misplaced(quality.tracks, weight),
        )

    @property
    def reduced_chi2(self) -> Array:
        """The χ²/ndf of each cell, or NaN where it has too few tracks for a χ²."""
        return np.divide(self.chi2, self.ndf, out=np.full(len(self.chi2), np.nan), where=self.ndf >= 1)

    @property
    def surely_misplaced(self) -> Array:
        """The share misplaced, less three standard deviations of its noise."""
        return (self.misplaced - 3 * self.noise).clip(0)

    @property
    def badness(self) -> Array:
        """The criteria by which cells are ranked, (3, cells), the most important first.

        They are a failure to converge, the share surely misplaced, and the excess of χ² in standard
        deviations.
        """
        excess = (np.cbrt(self.reduced_chi2) - 1) * np.sqrt(4.5 * self.ndf)
        return np.array([~self.converged, self.surely_misplaced, np.nan_to_num(excess, nan=-1e9)])

    @property
    def worst_first(self) -> Array:
        """The numbers of the cells that have tracks, from the worst described to the best."""
        order = np.lexsort(-self.badness[::-1])
        return order[self.tracks[order] > 0]


def chance_misplaced(tracks: Array, weight: float) -> Array:
    """The standard deviation of the share misplaced among so many tracks, under a perfect model."""
    return 0.3 * np.sqrt(weight / tracks.clip(1e-9 * weight))
