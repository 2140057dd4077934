"""A histogram of any kind as the list of its bins that are filled."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from idfit.events.binning import MAX_CODES
from idfit.events.errors import InputError


@dataclass(frozen=True)
class FilledBins:
    """Bins with their contents. One may appear several times, and then its contents add up.

    Attributes
    ----------
    index
        For each axis, the index of each bin on it: 0 is the underflow, and ``size + 1`` the overflow.
    values, variances
        Shape (filled bins,). `variances` is None if they equal the values.
    """

    axes: tuple[Any, ...]
    index: tuple[np.ndarray, ...]
    values: np.ndarray
    variances: np.ndarray | None

    @classmethod
    def of_arrays(cls, axes: Sequence[Any], values: np.ndarray, variances: np.ndarray | None) -> FilledBins:
        """Collect the filled bins of dense arrays that include both flow bins of each axis."""
        where = np.nonzero(values if variances is None else (values != 0) | (variances != 0))
        index = tuple(
            i.astype(np.min_scalar_type(axis.size + 1)) for i, axis in zip(where, axes, strict=True)
        )
        squares = None if variances is None else variances[where].astype(np.float64)
        return cls(tuple(axes), index, values[where].astype(np.float64), squares)

    def chosen(self, mask: np.ndarray) -> FilledBins:
        variances = None if self.variances is None else self.variances[mask]
        return FilledBins(self.axes, tuple(i[mask] for i in self.index), self.values[mask], variances)

    def inside(self, axes: Sequence[int]) -> np.ndarray:
        """Return the mask of the bins that are flow bins on none of these axes."""
        within = [(self.index[k] > 0) & (self.index[k] <= self.axes[k].size) for k in axes]
        return np.logical_and.reduce(within)

    def projected(self, keep: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """Project onto the axes `keep`, and return dense values and variances without flow bins.

        The other axes are summed including their flow bins, since no cut is made on them.
        """
        shape = [self.axes[k].size for k in keep]
        if math.prod(shape) > 8 * MAX_CODES:
            raise InputError(
                f"its axes have {math.prod(shape):,} bins together, which is too many; use fewer axes"
            )
        bins = self.chosen(self.inside(keep))
        flat = np.ravel_multi_index([bins.index[k] - 1 for k in keep], shape)

        def summed(weights: np.ndarray) -> np.ndarray:
            return np.bincount(flat, weights, math.prod(shape)).astype(np.float64, copy=False).reshape(shape)

        values = summed(bins.values)
        return values, values if bins.variances is None else summed(bins.variances)
