"""Finding peaks without start values: a Gaussian mixture grown one peak at a time.

Each new peak is tried as a split of every present one and at the largest excess of the data, and the
best outcome is kept. The gain in likelihood tells how many peaks the spectrum really shows.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from idfit.templates.axes import Array
from idfit.utilities import in_threads, kernel


@kernel(error_model="numpy")
def _mixture(x: Array, dx: Array, n: Array, p: Array, mu: Array, slope: Array, curvature: Array) -> float:
    """Half the deviance. `p` is a background's log level and slope, then log yield, mean, log width."""
    size = len(p)
    slope[:], curvature[:] = 0, 0
    row, at, loss = np.zeros(size), np.zeros(size, np.int64), 0.0
    scale = np.exp(-p)
    for b in range(len(x)):
        total = np.exp(p[0] + p[1] * x[b]) * dx[b]
        row[0], row[1], at[1], used = total, total * x[b], 1, 2
        for j in range(2, size, 3):
            z = (x[b] - p[j + 1]) * scale[j + 2]
            if abs(z) < 6.5:
                value = 0.39894228 * np.exp(-0.5 * z * z) * scale[j + 2] / scale[j] * dx[b]
                total += value
                row[used], row[used + 1], row[used + 2] = value, value * z * scale[j + 2], value * (z * z - 1)
                at[used], at[used + 1], at[used + 2] = j, j + 1, j + 2
                used += 3
        mu[b] = total
        loss += total - n[b] + (n[b] * np.log(n[b] / total) if n[b] > 0 else 0.0)
        weight = max(total, n[b] - 2 * np.sqrt(total)) / (total * total)
        for i in range(used):
            slope[at[i]] += row[i] * (1 - n[b] / total)
            for m in range(i + 1):
                curvature[at[i], at[m]] += row[i] * row[m] * weight
    return loss


@kernel(error_model="numpy")
def _descend(x: Array, dx: Array, n: Array, p: Array, first: int, rounds: int, mu: Array) -> float:
    """Levenberg–Marquardt on ``p[first:]``, in place."""
    size, damping, floor = len(p), 1e-3, np.log(0.5 * dx.min())
    slope, curvature, lower = np.zeros(size), np.zeros((size, size)), np.zeros((size, size))
    new_slope, new_curvature, step, trial = np.zeros(size), np.zeros((size, size)), np.zeros(size), p.copy()
    loss = _mixture(x, dx, n, p, mu, slope, curvature)
    for _ in range(rounds):
        for i in range(first, size):
            step[i] = -slope[i]
            for j in range(first, i + 1):
                rest = curvature[i, j] * (1 + damping) + 0.1 if i == j else curvature[i, j]
                for m in range(first, j):
                    rest -= lower[i, m] * lower[j, m]
                lower[i, j] = np.sqrt(max(rest, 1e-9)) if i == j else rest / lower[j, j]
                step[i] = step[i] / lower[i, i] if i == j else step[i] - lower[i, j] * step[j]
        for i in range(size - 1, first - 1, -1):
            for j in range(i + 1, size):
                step[i] -= lower[j, i] * step[j]
            step[i] /= lower[i, i]
            most = np.exp(p[i + 1]) if i > 1 and i % 3 == 0 else 0.5 if i > 1 and i % 3 == 1 else 2.0
            trial[i] = p[i] + min(max(step[i], -most), most)
            if i > 1 and i % 3 == 1:
                trial[i] = min(max(trial[i], floor), 0.0)
        new = _mixture(x, dx, n, trial, mu, new_slope, new_curvature)
        if not new < loss:
            damping *= 8
            continue
        gain, loss, damping = loss - new, new, damping / 8
        for i in range(size):
            p[i] = trial[i]
        slope, new_slope, curvature, new_curvature = new_slope, slope, new_curvature, curvature
        if gain < 0.01 + 1e-4 * loss:
            break
    return _mixture(x, dx, n, p, mu, slope, curvature)


@dataclass(frozen=True, eq=False)
class Peaks:
    """The peaks that a spectrum shows, in rising order."""

    tracks: Array
    mean: Array
    width: Array

    def __len__(self) -> int:
        return len(self.mean)

    def mirrored(self) -> Peaks:
        """The peaks of minus the signal."""
        return Peaks(self.tracks[::-1], -self.mean[::-1], self.width[::-1])


def _excess(x: Array, dx: Array, n: Array, mu: Array) -> Array:
    """A peak where the data stand highest above the model, on any scale."""
    data, model, best = np.append(0, np.cumsum(n)), np.append(0, np.cumsum(mu)), (-1.0, 0, 1, 1.0)
    for span in (2 * 3**i for i in range(8) if i == 0 or 2 * 3**i < len(x) / 3):
        found, expected = data[span:] - data[:-span] + 1e-9, np.maximum(model[span:] - model[:-span], 1e-9)
        score = np.where(found > expected, found * np.log(found / expected) - found + expected, 0)
        i = int(score.argmax())
        best = max(best, (score[i], i, span, max(found[i] - expected[i], 1.0)))
    _, i, span, tracks = best
    inside = slice(i, i + span)
    centre = np.average(x[inside], weights=n[inside] + 1e-9)
    return np.array([np.log(tracks), centre, np.log(max(dx[inside].sum() / 3, 0.6 * dx[i]))])


def _oddness(p: Array) -> float:
    """A mild preference for peaks of similar width, which decides between equally good fits."""
    return float(((p[4::3] - p[4::3].mean()) ** 2).sum())


def _evident(p: Array, gain: float) -> bool:
    """Whether the last peak is real. One that looks like the others needs less evidence."""
    order = np.argsort(p[3::3])
    mean, width = p[3::3][order], np.exp(p[4::3][order])
    apart = (np.diff(mean) > 1.3 * (width[1:] + width[:-1]) / 2).all()
    return bool(gain > 7 or (gain > 3 and apart and width.max() < 2.5 * width.min() and p[2::3].min() > 3))


def _find(edges: Array, counts: Array, most: int, background: bool) -> Peaks:
    filled = np.flatnonzero(counts)
    if counts.sum() < 5 or len(counts) < 2 or not most:
        return Peaks(*np.zeros((3, 0)))
    margin = 3 + (filled[-1] - filled[0]) // 10
    first, last = max(filled[0] - margin, 0), min(filled[-1] + margin + 1, len(counts))
    origin, span, n = edges[first], edges[last] - edges[first], counts[first:last].copy()
    bounds = (edges[first : last + 1] - origin) / span
    x, dx, mu = (bounds[1:] + bounds[:-1]) / 2, np.diff(bounds), np.empty(len(n))
    level = np.quantile(n / dx, 0.25) if background else 0.0
    p, moving = np.array([np.log(max(1.0, 2e-4 * n.sum(), level)), 0.0]), 0 if background else 2
    loss, shown = _descend(x, dx, n, p, 2, 0, mu), p
    # One wide peak can cover two that lie far apart, and then never shrinks. So a second mixture is grown
    # from the excesses alone.
    narrow, of_narrow = p, mu.copy()
    for count in range(most):
        narrow = np.append(narrow, _excess(x, dx, n, of_narrow))
        _descend(x, dx, n, narrow, moving, 8, of_narrow)
        trials = [np.append(p, _excess(x, dx, n, mu)), *([narrow.copy()] if count else [])]
        if not count:
            low, middle, high = np.interp([0.16, 0.5, 0.84], np.append(0, np.cumsum(n)) / n.sum(), bounds)
            trials.append(np.append(p, [np.log(n.sum()), middle, np.log(max((high - low) / 2, dx.min()))]))
        for j in range(2, len(p), 3):
            trial = np.append(p, p[j : j + 3])
            trial[j : j + 3] += [-0.7, -0.7 * np.exp(p[j + 2]), -0.3]
            trial[-3:] += [-0.7, 0.7 * np.exp(p[j + 2]), -0.3]
            trials.append(trial)
        for rounds, keep in ((8, 2), (50, 1)):
            scores = [_descend(x, dx, n, trial, moving, rounds, mu) + _oddness(trial) for trial in trials]
            trials = [trials[i] for i in np.argsort(scores)[:keep]]
        p, before = trials[0], loss
        loss = _descend(x, dx, n, p, moving, 0, mu)
        if _evident(p, before - loss):
            shown = p
        elif len(shown) < len(p) - 3:
            break
    tracks, mean, width = shown[2:].reshape(-1, 3)[np.argsort(shown[3::3])].T
    return Peaks(np.exp(tracks), origin + span * mean, span * np.exp(width))


def find_peaks(edges: Array, tracks: Array, most: int, background: bool = False) -> list[Peaks]:
    """Up to `most` peaks in each row of `tracks`."""
    pieces = [tracks[i : i + 16] for i in range(0, len(tracks), 16)]
    found = in_threads(lambda rows: [_find(edges, row, most, background) for row in rows], pieces)
    return [peaks for piece in found for peaks in piece]


def robust_peak(edges: Array, counts: Array, least: float) -> tuple[Array, Array]:
    """Median and width from the quartiles of each row; NaN where it holds less than `least`."""
    centre, width = np.full((2, len(counts)), np.nan)
    for c in np.flatnonzero(counts.sum(1) > least):
        below = np.append(0, np.cumsum(counts[c]))
        low, centre[c], high = np.interp([0.25, 0.5, 0.75], below / below[-1], edges)
        width[c] = (high - low) / 1.349
    return centre, width
