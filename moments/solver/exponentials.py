"""The compiled loops over events: each event's series is exponentiated and added to its group."""

from __future__ import annotations

import numpy as np

from idfit.utilities import kernel

_BLOCK, _MIXED_BLOCK = 128, 48


@kernel(fastmath={"reassoc", "contract"})
def sum_exponentials(
    inputs: np.ndarray,
    event_group: np.ndarray,
    shifts: np.ndarray,
    starts: np.ndarray,
    steps: np.ndarray,
    scales: np.ndarray,
    stored: int,
    out: np.ndarray,
) -> None:
    """Exponentiate one series per event and add it to out[group of the event].

    Term i is Σ scales[r] × (inputs − shift)[steps[r, 0]] × term[steps[r, 1]] over the rows r from
    `starts[i]`. Only the first `stored` terms feed later ones. Events of one group go through in
    blocks, so that the inner loops run over events and vectorise.
    """
    groups, width = len(out), inputs.shape[1]
    bounds = np.zeros(groups + 1, np.int64)
    for group in event_group:
        bounds[group + 1] += 1
    bounds = np.cumsum(bounds)
    cursor, by_group = bounds.copy(), np.empty(len(event_group), np.int64)
    for event, group in enumerate(event_group):
        by_group[cursor[group]] = event
        cursor[group] += 1

    shifted, terms = np.empty((width, _BLOCK)), np.ones((stored, _BLOCK))
    for group in range(groups):
        shift = shifts[group // (groups // len(shifts))]
        for first in range(bounds[group], bounds[group + 1], _BLOCK):
            size = min(_BLOCK, bounds[group + 1] - first)
            for e in range(size):
                for i in range(width):
                    shifted[i, e] = inputs[by_group[first + e], i] - shift[i]
            out[group, 0] += size
            for term in range(1, out.shape[1]):
                total = 0.0
                if term < stored:
                    for e in range(size):
                        terms[term, e] = 0.0
                for row in range(starts[term], starts[term + 1]):
                    x, lower, scale = steps[row, 0], steps[row, 1], scales[row]
                    if term < stored:
                        for e in range(size):
                            terms[term, e] += scale * shifted[x, e] * terms[lower, e]
                    else:
                        part = 0.0
                        for e in range(size):
                            part += shifted[x, e] * terms[lower, e]
                        total += scale * part
                if term < stored:
                    for e in range(size):
                        total += terms[term, e]
                out[group, term] += total


@kernel(fastmath={"contract"})
def scatter_exponentials(
    inputs: np.ndarray,
    event_group: np.ndarray,
    shifts: np.ndarray,
    starts: np.ndarray,
    steps: np.ndarray,
    scales: np.ndarray,
    out: np.ndarray,
) -> None:
    """As `sum_exponentials`, for groups with too few events to fill its blocks. These blocks mix groups."""
    by_group, per_shift = np.argsort(event_group), len(out) // len(shifts)
    shifted, terms = np.empty((inputs.shape[1], _MIXED_BLOCK)), np.ones((out.shape[1], _MIXED_BLOCK))
    for first in range(0, len(by_group), _MIXED_BLOCK):
        events = by_group[first : first + _MIXED_BLOCK]
        for e, event in enumerate(events):
            shift = shifts[event_group[event] // per_shift]
            for i in range(len(shifted)):
                shifted[i, e] = inputs[event, i] - shift[i]
        for term in range(1, len(terms)):
            value = terms[term]
            value[:] = 0.0
            for row in range(starts[term], starts[term + 1]):
                x, lower, scale = shifted[steps[row, 0]], terms[steps[row, 1]], scales[row]
                for e in range(len(events)):
                    value[e] += scale * x[e] * lower[e]
        for e, event in enumerate(events):
            sums = out[event_group[event]]
            for term in range(len(terms)):
                sums[term] += terms[term, e]
