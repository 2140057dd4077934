"""The peaks of a spectrum in slices of momentum, found without any law."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from idfit.templates.axes import Array

_SIGNIFICANCE = 3.5
_MOST_SLICES, _MOST_PEAKS = 40, 5
# A window stands out most from the two beside it when it is this many standard deviations of a peak wide.
# It then exceeds their mean by the second share of the peak.
_WINDOW, _CAUGHT = 2.45, 0.67
# A peak with less than this share of its slice is faint.
_FAINT = 0.03


@dataclass(frozen=True, eq=False)
class Ridges:
    """One element for each peak of each slice.

    Attributes
    ----------
    spread
        The rms of ln p in the peak's slice.
    tracks, weight
        What the peak holds, and how much it counts as evidence: 1, or less for a faint one.
    main
        Whether the peak is the fullest of its slice.
    """

    momentum: Array
    spread: Array
    position: Array
    width: Array
    tracks: Array
    weight: Array
    main: Array

    def __len__(self) -> int:
        return len(self.position)

    @property
    def slices(self) -> int:
        return int(self.main.sum())

    def steady(self) -> tuple[Array, float]:
        """The places of the peaks that stay put in most slices, and the share of all peaks that they are."""
        near = np.abs(self.position[:, None] - self.position) < 0.8 * np.minimum.outer(self.width, self.width)
        free, places = np.ones(len(self), bool), []
        while free.any():
            members = near[np.argmax((near & free).sum(axis=1) * free)] & free
            if members.sum() <= self.slices / 2:
                break
            places.append(np.median(self.position[members]))
            free &= ~members
        return np.sort(places), float(np.average(~free, weights=self.weight)) if len(self) else 0.0


def _slices(momenta: Array, totals: Array) -> Iterator[slice]:
    """Groups of rows that are narrow in momentum, but hold enough tracks to show a peak."""
    log = np.log(np.maximum(momenta, 0.02))
    enough, narrowest = np.clip(totals.sum() / 25, 50, 1500), max(np.ptp(log) / _MOST_SLICES, 0.04)
    start = 0
    for stop in range(1, len(totals) + 1):
        span, tracks = log[stop] - log[start], totals[start:stop].sum()
        if not tracks or (span >= narrowest and tracks >= enough) or span > 0.4 or stop == len(totals):
            if tracks >= 20:
                yield slice(start, stop)
            start = stop


def standing_peaks(edges: Array, counts: Array) -> Iterator[tuple[float, float, float]]:
    """Position, width and tracks of each window that holds more than both of its neighbours."""
    size = len(counts)
    widths = np.unique(np.rint(np.geomspace(1, max(size / 4, 1), 24)).astype(int))[:, None]
    below, starts = np.append(0, np.cumsum(counts)), np.arange(size)
    left, middle, right = np.diff([below[(starts + k * widths).clip(0, size)] for k in range(-1, 3)], axis=0)
    excess = middle - (left + right) / 2
    stands = excess > np.maximum(_SIGNIFICANCE * np.sqrt(middle + (left + right) / 4), 0.08 * middle)
    # Where the axis or a cut ends the spectrum, what is left of a slope would pass for a peak.
    stands &= (middle > np.maximum(left, right)) & (starts >= widths) & (starts + 2 * widths <= size)
    height = np.where(stands, excess / widths, 0)
    found: list[tuple[float, float]] = []
    for _ in range(_MOST_PEAKS):
        scale, start = np.unravel_index(height.argmax(), height.shape)
        if height[scale, start] <= 0:
            return
        width = widths[scale, 0]
        first, last = edges[start], edges[start + width]
        sides = left[scale, start], right[scale, start]
        shift = (sides[1] - sides[0]) / (4 * excess[scale, start])
        tracks = excess[scale, start] / _CAUGHT
        position, sigma = (first + last) / 2 + shift * (last - first), (last - first) / _WINDOW
        # A lopsided peak is found at two scales.
        if all(abs(position - other) > sigma + wide for other, wide in found):
            found.append((position, sigma))
            yield position, sigma, tracks
        height[(starts < start + width + (width == 1)) & (starts + widths > start - (width == 1))] = 0


def find_ridges(momenta: Array, edges: Array, counts: Array) -> Ridges:
    """Every clear peak of `counts` (rows, bins), whose rows have the edges `momenta`."""
    totals, centres = counts.sum(axis=1), (momenta[1:] + momenta[:-1]) / 2
    log, within = np.log(centres), (np.diff(momenta) / centres) ** 2 / 12
    found = []
    for rows in _slices(momenta, totals):
        mean = np.average(log[rows], weights=totals[rows])
        spread = np.sqrt(np.average((log[rows] - mean) ** 2 + within[rows], weights=totals[rows]))
        peaks = sorted(standing_peaks(edges, counts[rows].sum(axis=0)), key=lambda peak: -peak[2])
        found += [
            (np.exp(mean), spread, *peak, peak[2] / totals[rows].sum(), not i) for i, peak in enumerate(peaks)
        ]
    momentum, spreads, position, width, tracks, share, main = np.reshape(found, (-1, 7)).T
    return Ridges(momentum, spreads, position, width, tracks, np.sqrt(share / _FAINT).clip(max=1), main > 0)
