"""Tracks of a species that lie away from its peak, since their momentum or their time is wrong."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from idfit.templates.axes import Array
from idfit.utilities import kernel

MOMENTUM, MISMATCH = "momentum", "mismatch"
"""The causes of an admixture."""

_REACH = 6.0
_POINTS = 1536
_Z = np.linspace(-_REACH, _REACH, _POINTS + 1)


def _gaussian_cdf() -> Array:
    """Return the integral of a unit Gaussian up to each point of `_Z`."""
    areas = np.exp(-0.125 * (_Z[1:] + _Z[:-1]) ** 2)
    return np.append(0, np.cumsum(areas)) / areas.sum()


_GAUSSIAN_CDF = _gaussian_cdf()


@dataclass(frozen=True, eq=False)
class Admixture:
    """On one signal, a share of a species is taken from its peak and put into Gaussians at fixed places.

        shape = peak + Σ_k a_k (Gaussian_k − peak),    a_k = s · v_k · softmax_k(ln w + A · q)

    Attributes
    ----------
    cause
        ``"momentum"`` or ``"mismatch"``.
    slots
        The slot of the share s, and then those of the amplitudes q that redistribute it. Mismatch has one
        more, for a further share that lies wholly in the last Gaussian, under the peak of the pions.
    log_weights, mixing
        ln w, (Gaussians,), and A, (Gaussians, amplitudes).
    places
        For each Gaussian its centre, its width and v, (cells, Gaussians, 3). v falls from 1 to 0 as the
        Gaussian merges with the peak, whose own shape then describes these tracks.
    """

    cause: str
    signal: int
    slots: tuple[int, ...]
    log_weights: Array
    mixing: Array
    places: Array

    def only_in(self, cells: Array) -> Admixture:
        """Return the admixture without any tracks outside the mask `cells`."""
        places = self.places.copy()
        places[~cells, :, 2] = 0
        return replace(self, places=places)

    def mixed(self, peak: Array, quantities: Array, cells: Array, edges: Array, slopes: bool) -> Array:
        """Add the admixture to the bin integrals `peak`, (cells, rows, bins).

        With `slopes`, the rows of `peak` after the first are derivatives, and the derivatives by the
        admixture's own slots are appended to them.
        """
        n_amplitudes = self.mixing.shape[1]
        share = quantities[:, self.slots[0]]
        amplitudes = quantities[:, self.slots[1 : 1 + n_amplitudes]]
        # This factor keeps the share below 1, and changes it by under 0.2% up to 0.6.
        saturation = (1 + share.clip(max=1e6) ** 8) ** -0.125
        logits = self.log_weights + amplitudes @ self.mixing.T
        weights = np.exp(logits - logits.max(1, keepdims=True))
        weights /= weights.sum(1, keepdims=True)
        places = self.places[cells]
        visible = weights * places[..., 2]
        rows = [(share * saturation)[:, None] * visible]
        if slopes:
            rows.append(saturation[:, None] ** 9 * visible)
            rows += [rows[0] * (column - (weights @ column)[:, None]) for column in self.mixing.T]
        if self.cause == MISMATCH:
            last = np.broadcast_to(np.eye(visible.shape[1])[-1], visible.shape)
            rows[0] = rows[0] + quantities[:, self.slots[-1:]] * last
            if slopes:
                rows.append(last)
        return _mixed(peak, np.stack(rows, axis=1), places, edges, _GAUSSIAN_CDF)


@kernel(error_model="numpy", fastmath={"contract"})
def _mixed(peak: Array, shares: Array, places: Array, edges: Array, table: Array) -> Array:
    """Return peak + Σ_k a_k (Gaussian_k − peak) and its derivatives, (cells, rows + derivatives, bins).

    `peak` is (cells, rows, bins). `shares`, (cells, 1 + derivatives, Gaussians), has the a_k and then their
    derivatives. `table` is the cumulative Gaussian on the grid `_Z`.
    """
    n_cells, n_rows, n_bins = peak.shape
    out = np.empty((n_cells, n_rows + shares.shape[1] - 1, n_bins))
    cumulative = np.empty(n_bins + 1)
    for c in range(n_cells):
        kept = 1 - shares[c, 0].sum()
        for row in range(n_rows):
            for b in range(n_bins):
                out[c, row, b] = kept * peak[c, row, b]
        for m in range(1, shares.shape[1]):
            taken = shares[c, m].sum()
            for b in range(n_bins):
                out[c, n_rows + m - 1, b] = -taken * peak[c, 0, b]
        for k in range(places.shape[1]):
            centre, width = places[c, k, 0], places[c, k, 1]
            if places[c, k, 2] == 0:
                continue
            first = np.uint64(max(np.searchsorted(edges, centre - _REACH * width) - 1, 0))
            last = np.uint64(min(np.searchsorted(edges, centre + _REACH * width), n_bins))
            scale = _POINTS / (2 * _REACH * width)
            for e in range(first, last + np.uint64(1)):
                position = min(max((edges[e] - centre) * scale + _POINTS / 2, 0.0), _POINTS - 1e-9)
                i = np.uint64(position)
                cumulative[e] = table[i] + (position - i) * (table[i + np.uint64(1)] - table[i])
            for m in range(shares.shape[1]):
                share = shares[c, m, k]
                target = out[c, n_rows + m - 1 if m else 0]
                for b in range(first, last):
                    target[b] += share * (cumulative[b + np.uint64(1)] - cumulative[b])
    return out
