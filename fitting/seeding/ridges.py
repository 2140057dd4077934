"""The peaks of a spectrum in slices of momentum, found without any law."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from idfit.templates.axes import Array

_SIGNIFICANCE = 3.5
_MOST_SLICES = 40
_MOST_PEAKS = 5

_WINDOW_SIGMAS = 2.45
"""The width, in σ of a Gaussian peak, of the window that stands out most from the two windows beside it."""

_EXCESS_SHARE = 0.67
"""The share of the peak's tracks by which that window exceeds the mean of the two beside it."""

_FAINT_SHARE = 0.03
"""A peak with less than this share of its slice is faint, and counts for less."""


@dataclass(frozen=True, eq=False)
class Ridges:
    """The peaks in all momentum slices of a spectrum. Each array has one element for each peak.

    Attributes
    ----------
    spread
        The rms of ln p in the peak's slice.
    tracks, weight
        The number of tracks in the peak, and its weight as evidence: 1, or less for a faint peak.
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
        """The number of slices that have a peak."""
        return int(self.main.sum())

    def steady(self) -> tuple[Array, float]:
        """Find the positions at which over half of the slices have a peak, whatever their momentum.

        Returns those positions in rising order, and the weighted share of all peaks that lie at them.
        """
        near = np.abs(self.position[:, None] - self.position) < 0.8 * np.minimum.outer(self.width, self.width)
        remaining = np.ones(len(self), bool)
        positions = []
        while remaining.any():
            neighbours = np.where(remaining, (near & remaining).sum(axis=1), 0)
            members = near[neighbours.argmax()] & remaining
            if members.sum() <= self.slices / 2:
                break
            positions.append(np.median(self.position[members]))
            remaining &= ~members
        share = float(np.average(~remaining, weights=self.weight)) if len(self) else 0.0
        return np.sort(positions), share


def _slices(momenta: Array, totals: Array) -> Iterator[slice]:
    """Yield ranges of momentum bins that are narrow, but hold enough tracks to show a peak.

    `momenta` are the edges of the bins, and `totals` their numbers of tracks.
    """
    log_p = np.log(np.maximum(momenta, 0.02))
    enough_tracks = np.clip(totals.sum() / 25, 50, 1500)
    min_span = max(np.ptp(log_p) / _MOST_SLICES, 0.04)
    start = 0
    for stop in range(1, len(totals) + 1):
        span = log_p[stop] - log_p[start]
        tracks = totals[start:stop].sum()
        is_complete = span >= min_span and tracks >= enough_tracks
        if not tracks or is_complete or span > 0.4 or stop == len(totals):
            if tracks >= 20:
                yield slice(start, stop)
            start = stop


def standing_peaks(edges: Array, counts: Array) -> Iterator[tuple[float, float, float]]:
    """Yield the position, width and number of tracks of each significant peak, the tallest first.

    Windows of many widths slide over the spectrum. A peak is a window that holds significantly more tracks
    than the equally wide windows on its left and right. The tables below are (window widths, first bins).
    """
    n_bins = len(counts)
    widths = np.unique(np.rint(np.geomspace(1, max(n_bins / 4, 1), 24)).astype(int))[:, None]
    starts = np.arange(n_bins)
    cumulative = np.append(0, np.cumsum(counts))
    at_window_edges = [cumulative[(starts + k * widths).clip(0, n_bins)] for k in range(-1, 3)]
    left, middle, right = np.diff(at_window_edges, axis=0)
    excess = middle - (left + right) / 2
    excess_error = np.sqrt(middle + (left + right) / 4)
    is_peak = excess > np.maximum(_SIGNIFICANCE * excess_error, 0.08 * middle)
    # Where the axis or a cut ends the spectrum, what is left of a slope would pass for a peak.
    is_peak &= (middle > np.maximum(left, right)) & (starts >= widths) & (starts + 2 * widths <= n_bins)
    height = np.where(is_peak, excess / widths, 0)
    found: list[tuple[float, float]] = []
    for _ in range(_MOST_PEAKS):
        row, start = np.unravel_index(height.argmax(), height.shape)
        if height[row, start] <= 0:
            return
        width = widths[row, 0]
        low, high = edges[start], edges[start + width]
        shift = (right[row, start] - left[row, start]) / (4 * excess[row, start])
        position = (low + high) / 2 + shift * (high - low)
        sigma = (high - low) / _WINDOW_SIGMAS
        # An asymmetric peak is found with two window widths, and must count only once.
        if all(abs(position - other) > sigma + other_sigma for other, other_sigma in found):
            found.append((position, sigma))
            yield position, sigma, excess[row, start] / _EXCESS_SHARE
        # Discard the windows that overlap this one or, if it is a single bin, touch it.
        margin = 1 if width == 1 else 0
        height[(starts < start + width + margin) & (starts + widths > start - margin)] = 0


def find_ridges(momenta: Array, edges: Array, counts: Array) -> Ridges:
    """Find the significant peaks of `counts` (momentum bins, signal bins) in slices of momentum.

    `momenta` and `edges` are the bin edges of the momentum and of the signal.
    """
    totals = counts.sum(axis=1)
    centres = (momenta[1:] + momenta[:-1]) / 2
    log_p = np.log(centres)
    variance_in_bin = (np.diff(momenta) / centres) ** 2 / 12
    found = []
    for rows in _slices(momenta, totals):
        mean_log_p = np.average(log_p[rows], weights=totals[rows])
        variance = np.average((log_p[rows] - mean_log_p) ** 2 + variance_in_bin[rows], weights=totals[rows])
        peaks = sorted(standing_peaks(edges, counts[rows].sum(axis=0)), key=lambda peak: -peak[2])
        for rank, (peak_position, peak_width, peak_tracks) in enumerate(peaks):
            peak_share = peak_tracks / totals[rows].sum()
            found.append(
                (
                    np.exp(mean_log_p),
                    np.sqrt(variance),
                    peak_position,
                    peak_width,
                    peak_tracks,
                    peak_share,
                    rank,
                )
            )
    momentum, spread, position, width, tracks, share, ranks = np.reshape(found, (-1, 7)).T
    return Ridges(
        momentum=momentum,
        spread=spread,
        position=position,
        width=width,
        tracks=tracks,
        weight=np.sqrt(share / _FAINT_SHARE).clip(max=1),
        main=ranks == 0,
    )
