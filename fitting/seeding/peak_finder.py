"""Finding peaks without start values: a Gaussian mixture grown one peak at a time.

Each new peak is tried as a split of every present one and at the largest excess of the data, and the
best outcome is kept. The gain in likelihood tells how many peaks the spectrum really shows.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from idfit.templates.axes import Array
from idfit.utilities import in_threads, kernel

# Where the parameters of the peaks are in a mixture's parameter vector. The first two are the background's.
_LOG_YIELDS = slice(2, None, 3)
_MEANS = slice(3, None, 3)
_LOG_WIDTHS = slice(4, None, 3)


@kernel(error_model="numpy")
def _half_deviance(
    x: Array, dx: Array, n: Array, params: Array, mu: Array, gradient: Array, hessian: Array
) -> float:
    """Return half the Poisson deviance of a Gaussian mixture, Σ [μ − n + n ln(n/μ)].

    `x`, `dx` and `n` are the centres, widths and contents of the bins. `params` holds the log level and the
    slope of an exponential background, and then the log yield, the mean and the log width of each peak:

        μ = dx · [exp(level + slope · x) + Σ yield · Gauss(x; mean, width)]

    The function fills `mu` (bins,), `gradient` (parameters,) and the lower triangle of the Gauss–Newton
    `hessian`.
    """
    size = len(params)
    gradient[:] = 0
    hessian[:] = 0
    # For each bin, the first `n_used` entries are the non-zero derivatives of μ and their parameters.
    derivative = np.zeros(size)
    index = np.zeros(size, np.int64)
    loss = 0.0
    scale = np.exp(-params)
    for b in range(len(x)):
        total = np.exp(params[0] + params[1] * x[b]) * dx[b]
        derivative[0] = total
        derivative[1] = total * x[b]
        index[1] = 1
        n_used = 2
        for j in range(2, size, 3):
            z = (x[b] - params[j + 1]) * scale[j + 2]
            if abs(z) < 6.5:
                value = 0.39894228 * np.exp(-0.5 * z * z) * scale[j + 2] / scale[j] * dx[b]
                total += value
                derivative[n_used] = value
                derivative[n_used + 1] = value * z * scale[j + 2]
                derivative[n_used + 2] = value * (z * z - 1)
                index[n_used], index[n_used + 1], index[n_used + 2] = j, j + 1, j + 2
                n_used += 3
        mu[b] = total
        loss += total - n[b] + (n[b] * np.log(n[b] / total) if n[b] > 0 else 0.0)
        weight = max(total, n[b] - 2 * np.sqrt(total)) / (total * total)
        for i in range(n_used):
            gradient[index[i]] += derivative[i] * (1 - n[b] / total)
            for m in range(i + 1):
                hessian[index[i], index[m]] += derivative[i] * derivative[m] * weight
    return loss


@kernel(error_model="numpy")
def _minimise(x: Array, dx: Array, n: Array, params: Array, first: int, iterations: int, mu: Array) -> float:
    """Minimise `_half_deviance` over ``params[first:]`` by Levenberg–Marquardt steps, and return its value.

    `params` and `mu` are updated in place. Each step is solved by a Cholesky decomposition. It moves a mean
    by at most one width, a log width by at most 0.5, and any other parameter by at most 2.
    """
    size = len(params)
    damping = 1e-3
    min_log_width = np.log(0.5 * dx.min())
    gradient = np.zeros(size)
    hessian = np.zeros((size, size))
    cholesky = np.zeros((size, size))
    new_gradient = np.zeros(size)
    new_hessian = np.zeros((size, size))
    step = np.zeros(size)
    trial = params.copy()
    loss = _half_deviance(x, dx, n, params, mu, gradient, hessian)
    for _ in range(iterations):
        for i in range(first, size):
            step[i] = -gradient[i]
            for j in range(first, i + 1):
                rest = hessian[i, j] * (1 + damping) + 0.1 if i == j else hessian[i, j]
                for m in range(first, j):
                    rest -= cholesky[i, m] * cholesky[j, m]
                cholesky[i, j] = np.sqrt(max(rest, 1e-9)) if i == j else rest / cholesky[j, j]
                step[i] = step[i] / cholesky[i, i] if i == j else step[i] - cholesky[i, j] * step[j]
        for i in range(size - 1, first - 1, -1):
            for j in range(i + 1, size):
                step[i] -= cholesky[j, i] * step[j]
            step[i] /= cholesky[i, i]
            max_step = np.exp(params[i + 1]) if i > 1 and i % 3 == 0 else 0.5 if i > 1 and i % 3 == 1 else 2.0
            trial[i] = params[i] + min(max(step[i], -max_step), max_step)
            if i > 1 and i % 3 == 1:
                trial[i] = min(max(trial[i], min_log_width), 0.0)
        new_loss = _half_deviance(x, dx, n, trial, mu, new_gradient, new_hessian)
        if not new_loss < loss:
            damping *= 8
            continue
        gain = loss - new_loss
        loss = new_loss
        damping = damping / 8
        for i in range(size):
            params[i] = trial[i]
        gradient, new_gradient = new_gradient, gradient
        hessian, new_hessian = new_hessian, hessian
        if gain < 0.01 + 1e-4 * loss:
            break
    return _half_deviance(x, dx, n, params, mu, gradient, hessian)


@dataclass(frozen=True, eq=False)
class Peaks:
    """The yields, means and widths of the peaks in one spectrum, in the order of rising mean."""

    tracks: Array
    mean: Array
    width: Array

    def __len__(self) -> int:
        return len(self.mean)

    def mirrored(self) -> Peaks:
        """Return the peaks with the sign of the signal reversed."""
        return Peaks(self.tracks[::-1], -self.mean[::-1], self.width[::-1])


def _peak_at_largest_excess(x: Array, dx: Array, n: Array, mu: Array) -> Array:
    """Return the log yield, mean and log width of a new peak where the data `n` most exceed the model `mu`.

    Windows of 2, 6, 18, … bins are compared by their Poisson deviance.
    """
    cumulative_data = np.append(0, np.cumsum(n))
    cumulative_model = np.append(0, np.cumsum(mu))
    spans = [2 * 3**i for i in range(8) if i == 0 or 2 * 3**i < len(x) / 3]
    best = (-1.0, 0, 1, 1.0)  # The deviance, first bin, number of bins and excess of the best window.
    for span in spans:
        found = cumulative_data[span:] - cumulative_data[:-span] + 1e-9
        expected = np.maximum(cumulative_model[span:] - cumulative_model[:-span], 1e-9)
        deviance = np.where(found > expected, found * np.log(found / expected) - found + expected, 0)
        first = int(deviance.argmax())
        best = max(best, (deviance[first], first, span, max(found[first] - expected[first], 1.0)))
    _, first, span, excess = best
    window = slice(first, first + span)
    mean = np.average(x[window], weights=n[window] + 1e-9)
    width = max(dx[window].sum() / 3, 0.6 * dx[first])
    return np.array([np.log(excess), mean, np.log(width)])


def _width_penalty(params: Array) -> float:
    """Return a mild penalty on peaks of unequal width, which decides between equally good fits."""
    log_widths = params[_LOG_WIDTHS]
    return float(((log_widths - log_widths.mean()) ** 2).sum())


def _is_significant(params: Array, gain: float) -> bool:
    """Decide whether the last peak is real, given the `gain` in ln L from adding it.

    A smaller gain suffices if all peaks are separated, similar in width, and hold over about 20 tracks.
    """
    order = np.argsort(params[_MEANS])
    mean = params[_MEANS][order]
    width = np.exp(params[_LOG_WIDTHS][order])
    separated = (np.diff(mean) > 1.3 * (width[1:] + width[:-1]) / 2).all()
    plausible = separated and width.max() < 2.5 * width.min() and params[_LOG_YIELDS].min() > 3
    return bool(gain > 7 or (gain > 3 and plausible))


def _with_split_peak(params: Array, j: int) -> Array:
    """Return the mixture with the peak at ``params[j : j + 3]`` split into two narrower halves."""
    offset = 0.7 * np.exp(params[j + 2])
    split = np.append(params, params[j : j + 3])
    split[j : j + 3] += [-0.7, -offset, -0.3]
    split[-3:] += [-0.7, offset, -0.3]
    return split


def _find_in_spectrum(edges: Array, counts: Array, most: int, background: bool) -> Peaks:
    """Find up to `most` peaks in one spectrum. The background is fitted only if `background` is true."""
    filled = np.flatnonzero(counts)
    if counts.sum() < 5 or len(counts) < 2 or not most:
        return Peaks(*np.zeros((3, 0)))

    # The fit uses the filled range with a margin, mapped to the interval from 0 to 1.
    margin = 3 + (filled[-1] - filled[0]) // 10
    first, last = max(filled[0] - margin, 0), min(filled[-1] + margin + 1, len(counts))
    origin = edges[first]
    span = edges[last] - edges[first]
    bounds = (edges[first : last + 1] - origin) / span
    x, dx = (bounds[1:] + bounds[:-1]) / 2, np.diff(bounds)
    n = counts[first:last].copy()
    mu = np.empty(len(n))

    level = np.quantile(n / dx, 0.25) if background else 0.0
    params = np.array([np.log(max(1.0, 2e-4 * n.sum(), level)), 0.0])
    first_free = 0 if background else 2
    loss = _minimise(x, dx, n, params, first=2, iterations=0, mu=mu)
    accepted = params
    # One wide peak can cover two that lie far apart, and then never shrinks. So a second mixture is grown
    # from the excesses alone.
    narrow = params
    narrow_mu = mu.copy()
    for n_peaks in range(most):
        narrow = np.append(narrow, _peak_at_largest_excess(x, dx, n, narrow_mu))
        _minimise(x, dx, n, narrow, first=first_free, iterations=8, mu=narrow_mu)

        trials = [np.append(params, _peak_at_largest_excess(x, dx, n, mu))]
        if n_peaks == 0:  # The first peak may also be the whole spectrum.
            low, median, high = np.interp([0.16, 0.5, 0.84], np.append(0, np.cumsum(n)) / n.sum(), bounds)
            trials.append(
                np.append(params, [np.log(n.sum()), median, np.log(max((high - low) / 2, dx.min()))])
            )
        else:
            trials.append(narrow.copy())
        trials += [_with_split_peak(params, j) for j in range(2, len(params), 3)]

        # All trials get a short fit, and the best two a full one.
        for iterations, n_kept in ((8, 2), (50, 1)):
            scores = [
                _minimise(x, dx, n, trial, first=first_free, iterations=iterations, mu=mu)
                + _width_penalty(trial)
                for trial in trials
            ]
            trials = [trials[i] for i in np.argsort(scores)[:n_kept]]
        params = trials[0]
        previous_loss = loss
        loss = _minimise(x, dx, n, params, first=first_free, iterations=0, mu=mu)
        if _is_significant(params, previous_loss - loss):
            accepted = params
        elif len(accepted) < len(params) - 3:  # Two peaks in a row were not significant.
            break
    log_yield, mean, log_width = accepted[2:].reshape(-1, 3)[np.argsort(accepted[_MEANS])].T
    return Peaks(np.exp(log_yield), origin + span * mean, span * np.exp(log_width))


def find_peaks(edges: Array, tracks: Array, most: int, background: bool = False) -> list[Peaks]:
    """Find up to `most` peaks in each row of `tracks` (cells, bins), optionally over a fitted background."""
    chunks = [tracks[i : i + 16] for i in range(0, len(tracks), 16)]
    found = in_threads(lambda rows: [_find_in_spectrum(edges, row, most, background) for row in rows], chunks)
    return [peaks for chunk in found for peaks in chunk]


def robust_peak(edges: Array, counts: Array, least: float) -> tuple[Array, Array]:
    """Return the median of each row of `counts` (rows, bins), and a Gaussian width from its quartiles.

    Both are NaN for rows whose sum is not above `least`.
    """
    centre, width = np.full((2, len(counts)), np.nan)
    for c in np.flatnonzero(counts.sum(1) > least):
        cumulative = np.append(0, np.cumsum(counts[c]))
        low, centre[c], high = np.interp([0.25, 0.5, 0.75], cumulative / cumulative[-1], edges)
        width[c] = (high - low) / 1.349
    return centre, width
