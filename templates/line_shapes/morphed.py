"""A line shape from a smoothed table that can be shifted, stretched and smeared, and the table's noise."""

from __future__ import annotations

import functools
import hashlib
from dataclasses import dataclass

import numpy as np

from idfit.templates.axes import Array
from idfit.utilities import cached_property, kernel

NOISE_DRAWS = 100
NOISE_NAMES = tuple(f"simulation.noise.{i + 1}" for i in range(NOISE_DRAWS))
"""The nuisance parameters that add noise to all tables. Each is 0, with the variance 1 / `NOISE_DRAWS`."""

_POOL = 2**15
_LEAST_STRETCH = 0.1


@kernel(error_model="numpy")
def _integrate(table: Array, change: Array, places: Array, by_shift: Array, by_stretch: Array) -> Array:
    """Integrate a `table`, (cells, bins), between `places`, (cells, edges), which are in units of its bins.

    The cumulative table is interpolated by a monotone cubic. The result is (cells, 1, edges − 1). If `change`
    is not empty, three rows of derivatives follow: by the shift, by the stretch, and along that change of the
    table. `by_shift`, (cells,), and `by_stretch`, (cells, edges), are the derivatives of the places.
    """
    slopes = len(change) > 0
    last = table.shape[1] - 1
    out = np.zeros((len(table), 1 + 3 * slopes, places.shape[1] - 1))
    now = np.zeros(4)
    before = np.zeros(4)
    for c in range(len(table)):
        row = table[c]
        passed = 0
        for e in range(places.shape[1]):
            # Beyond its ends the table keeps its last density.
            place = places[c, e]
            i = min(max(int(place), 0), last) if abs(place) < 1e15 else passed
            s = min(max(place - i, 0.0), 1.0)
            while passed < i:
                before[0] -= row[passed]
                before[3] -= change[c, passed] if slopes else 0.0
                passed += 1
            middle = row[i]
            left = row[max(i - 1, 0)]
            right = row[min(i + 1, last)]
            # The density at an edge is the harmonic mean of its two bins, so it cannot overshoot.
            low = left / (left + middle) if left > 0 and middle > 0 else 0.0
            high = right / (right + middle) if right > 0 and middle > 0 else 0.0
            whole = s * s * (3 - 2 * s) + place - i - s
            first = s * (1 - s) ** 2
            second = s * s * (s - 1)
            now[0] = middle * (whole + 2 * low * first + 2 * high * second)
            if slopes:
                density = 6 * s * (1 - s) + 2 * low * (1 - s) * (1 - 3 * s) + 2 * high * s * (3 * s - 2)
                now[1], now[2] = middle * density * by_shift[c], middle * density * by_stretch[c, e]
                now[3] = change[c, i] * (whole + 2 * low**2 * first + 2 * high**2 * second)
                now[3] += 2 * first * (1 - low) ** 2 * change[c, max(i - 1, 0)] * (low > 0)
                now[3] += 2 * second * (1 - high) ** 2 * change[c, min(i + 1, last)] * (high > 0)
            for m in range(out.shape[1]):
                if e:
                    out[c, m, e - 1] = now[m] - before[m]
                before[m] = now[m]
    return out


@dataclass(frozen=True, eq=False)
class Morphed:
    """A table, smeared by a Gaussian, stretched about its peak and then shifted.

    Attributes
    ----------
    slots
        The slots of the shift, the factor of the stretch, and the variance of the smearing.
    table
        Probabilities in even bins of width `step` from `low` on: (cells, bins), or (1, bins) for all cells.
    centre
        The position of the peak in each row of the table.
    """

    slots: tuple[int, ...]
    table: Array
    low: float
    step: float
    centre: Array

    @cached_property
    def _cosine_series(self) -> Array:
        from scipy import fft

        return np.asarray(fft.dct(self.table))

    def _smeared(self, rows: Array, variance: Array, slopes: bool) -> tuple[Array, Array]:
        """Smear some `rows` of the table by diffusion with this `variance`, which damps each term of a cosine
        series.

        Returns the smeared rows, (rows, bins), and their derivative by the variance, which is empty without
        `slopes`.
        """
        from scipy import fft

        if not slopes and not variance.any():
            return self.table[rows], np.zeros((0, 0))
        rate = (np.cos(np.pi * np.arange(self.table.shape[1]) / self.table.shape[1]) - 1) / self.step**2
        # A negative variance, which only an error can give, continues in a straight line.
        series = self._cosine_series[rows] * np.exp(np.maximum(variance[:, None].clip(0) * rate, -60))
        smeared = fft.idct(series * (1 + variance[:, None].clip(max=0) * rate))
        return smeared, fft.idct(series * rate) if slopes else np.zeros((0, 0))

    def evaluate(self, values: Array, cells: Array, edges: Array, slopes: bool) -> Array:
        rows = cells % len(self.table)
        stretch = np.maximum(values[:, 1:2], _LEAST_STRETCH)
        centre = self.centre[rows, None]
        distance = (edges - centre - values[:, :1]) / (stretch * self.step)
        smeared, by_variance = self._smeared(rows, values[:, 2], slopes)
        places = distance + (centre - self.low) / self.step
        by_shift = -1 / (stretch[:, 0] * self.step)
        by_stretch = -distance / stretch * (values[:, 1:2] > _LEAST_STRETCH)
        return _integrate(smeared, by_variance, places, by_shift, by_stretch)


@functools.cache
def _signs() -> Array:
    """Return random signs ±1, (`_POOL`, draws). Stored templates rely on them, so they come from a hash."""
    bits = np.unpackbits(
        np.frombuffer(hashlib.shake_128(b"idfit").digest(_POOL * NOISE_DRAWS // 8), np.uint8)
    )
    return (2 * bits.astype(np.float32) - 1).reshape(_POOL, NOISE_DRAWS)


@dataclass(frozen=True, eq=False)
class TableNoise:
    """The statistical error of a smoothed table.

    Yields and moments are smooth functions of signal and cell, so smoothing hardly changes their error. It
    is taken from the noise of the histogram before smoothing, which is independent in every bin.

    Attributes
    ----------
    name
        Tables of one name have the same noise, as one simulation has in all classes.
    tracks
        The size of the sample in each row of the table.
    freedom
        The effective number of degrees of freedom that the smoothing leaves in each row.
    """

    name: str
    tracks: Array
    freedom: float

    @cached_property
    def _offsets(self) -> Array:
        return np.frombuffer(hashlib.shake_128(self.name.encode()).digest(4 * len(self.tracks)), "<u4")

    def changes(self, shares: Array, cells: Array, amplitudes: Array | None = None) -> Array:
        """Return the change of the bin probabilities `shares`, (cells, bins), for each of `NOISE_NAMES`.

        The result is (cells, bins, draws). With `amplitudes`, its last axis holds only the sum weighted by
        them.
        """
        rows = cells % len(self.tracks)
        shares = shares.clip(0)
        signs = _signs() if amplitudes is None else _signs() @ amplitudes.astype(np.float32)[:, None]
        # Each row reads the pool of signs from a place and with a stride of its own.
        start, stride = np.divmod(self._offsets[rows, None].astype(np.int64), _POOL)
        noise = signs[(start + (stride | 1) * np.arange(shares.shape[1])) % _POOL]
        noise = noise * np.sqrt(shares / self.tracks[rows, None])[:, :, None]
        relative = shares / np.maximum(shares.sum(1, keepdims=True), 1e-300)
        return np.asarray(noise - relative[:, :, None] * noise.sum(1, keepdims=True))

    def variances(self, shares: Array, cells: Array) -> Array:
        """Return the variance that smoothing leaves in the bin probabilities `shares`, (cells, bins)."""
        roots = np.sqrt(shares.clip(0))
        left = self.freedom * roots / np.maximum(roots.sum(1, keepdims=True), 1e-300)
        return np.asarray(roots**2 * left.clip(max=1) / self.tracks[cells % len(self.tracks), None])
