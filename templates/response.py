"""Identities, and their response to each species, as exact sums over signal bins."""

from __future__ import annotations

import numba
import numpy as np

from idfit.utilities import kernel

# Any fixed weights are valid, so a species with (almost) no yield keeps this share of each cell.
# Its identity is then never identically zero, and its multiplicity is measured rather than assumed.
_SMALLEST_SHARE = 1e-7
# Smaller numbers are set to zero, so that their products do not become subnormal, which is slow.
_TINY = 1e-100
# No line shape reaches a bin whose total density is below this.
_UNREACHED = 1e-290
# Loops over a multiple of so many bins need no slow scalar remainder.
_LANES = 16


def identity_yields(yields: np.ndarray) -> np.ndarray:
    """Return the yields, (cells, species), from which identities are made: those given, kept above zero."""
    positive = np.maximum(yields, 0.0)
    totals = positive.sum(axis=1, keepdims=True)
    totals = np.where(totals > 0, totals, _SMALLEST_SHARE * positive.sum())
    return np.maximum(positive, _SMALLEST_SHARE * totals)


def identities(yields: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Return the identities w_j = ρ_j / Σ ρ, shaped (cells, species, bins) like `probabilities`.

    A bin that no line shape reaches takes the identities of the nearest bin that one does, so that
    every track is counted once. Only a cell with no line shape at all has identities of zero.
    """
    weights = np.empty(probabilities.shape)
    _identities(identity_yields(yields), np.ascontiguousarray(probabilities), weights)
    return weights


@kernel(error_model="numpy")
def _identities(yields: np.ndarray, probabilities: np.ndarray, out: np.ndarray) -> None:
    """Write the identities into `out`, (cells, species, bins), and fill in bins that no shape reaches."""
    cells, species, bins = out.shape
    total = np.empty(bins)
    for c in range(cells):
        total[:] = 0.0
        for j in range(species):
            for b in range(bins):
                total[b] += yields[c, j] * probabilities[c, j, b]
        for j in range(species):
            for b in range(bins):
                weight = yields[c, j] * probabilities[c, j, b] / total[b]
                out[c, j, b] = weight if total[b] > _UNREACHED else 0.0
        below = -1
        for above in range(bins + 1):
            if total[above] > _UNREACHED if above < bins else below >= 0:
                for b in range(below + 1, above):
                    from_below = above == bins or (below >= 0 and b - below <= above - b)
                    for j in range(species):
                        out[c, j, b] = out[c, j, below if from_below else above]
                below = above


@numba.njit(inline="always")
def _flush_tiny(row: np.ndarray, out: np.ndarray) -> tuple[int, int]:
    """Copy a row into `out`, with zeros in place of numbers below `_TINY`.

    Only the range from the first to the last larger number is written, and its start and stop are returned. A
    peak fills only a small part of the bins.
    """
    first, last = 0, len(row)
    while first < last and not abs(row[first]) > _TINY:
        first += 1
    while first < last and not abs(row[last - 1]) > _TINY:
        last -= 1
    source = row[first:last]
    target = out[first:last]
    for b in range(len(source)):
        target[b] = source[b] if abs(source[b]) > _TINY else 0.0
    return first, last


@numba.njit(inline="always")
def _dot(left: np.ndarray, right: np.ndarray) -> float:
    total = 0.0
    for b in range(len(left)):
        total += left[b] * right[b]
    return total


@kernel(fastmath={"reassoc", "contract"})
def _response(
    weights: np.ndarray,
    spectra: np.ndarray,
    parents: np.ndarray,
    factors: np.ndarray,
    terms: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write out[c, j, n] = Σ_b spectra[c, j, b] · w^α(c, b) for the monomial α = terms[n].

    `weights` is (cells, weights, bins), and `spectra` is (cells, species, bins). The monomials are built from
    `parents` and `factors`, as `response` describes.
    """
    (cells, rows, bins) = spectra.shape
    last_term = len(terms) - 1
    powers = np.ones((len(parents), bins + 2 * _LANES))
    flushed_weights = np.zeros((weights.shape[1], bins + 2 * _LANES))
    flushed = np.zeros((rows, bins + _LANES))
    ranges = np.zeros((rows, 2), np.uint64)
    for cell in range(cells):
        low, high = bins, 0
        for j in range(rows):
            first, last = _flush_tiny(spectra[cell, j], flushed[j])
            stop = last + (first - last) % _LANES
            flushed[j, last:stop] = 0.0
            ranges[j, 0], ranges[j, 1] = first, stop
            if first < last:
                low, high = min(low, first), max(high, stop)
        start, end = np.uint64(low), np.uint64(high + (low - high) % _LANES if low < high else low)
        for p in range(len(flushed_weights)):
            for b in range(start, np.uint64(min(high, bins))):
                flushed_weights[p, b] = weights[cell, p, b] if abs(weights[cell, p, b]) > _TINY else 0.0
        for term in range(1, len(parents)):
            power = powers[term]
            parent = powers[parents[term]]
            weight = flushed_weights[factors[term]]
            for b in range(start, end):
                product = parent[b] * weight[b]
                power[b] = product if abs(product) > _TINY else 0.0
        for j in range(rows):
            # Four terms at a time share each load of the spectrum. The last four may repeat one.
            for n in range(0, len(terms), 4):
                n1, n2, n3 = min(n + 1, last_term), min(n + 2, last_term), min(n + 3, last_term)
                t0, t1, t2, t3 = terms[n], terms[n1], terms[n2], terms[n3]
                s0 = s1 = s2 = s3 = 0.0
                for b in range(ranges[j, 0], ranges[j, 1]):
                    value = flushed[j, b]
                    s0, s1 = s0 + powers[t0, b] * value, s1 + powers[t1, b] * value
                    s2, s3 = s2 + powers[t2, b] * value, s3 + powers[t3, b] * value
                out[cell, j, n], out[cell, j, n1], out[cell, j, n2], out[cell, j, n3] = s0, s1, s2, s3


def response(
    weights: np.ndarray,
    probabilities: np.ndarray,
    parents: np.ndarray,
    factors: np.ndarray,
    terms: np.ndarray | None = None,
) -> np.ndarray:
    """Return the response E[w^α | j] in each cell, (cells, species, terms), for all terms or the given ones.

    `weights` is (cells, weights, bins), and `probabilities` is (cells, species, bins). A term is a monomial
    w^α. Term 0 is the constant 1, and term i is the earlier term `parents[i]` times `w[factors[i]]`.
    """
    terms = (np.arange(len(parents)) if terms is None else terms).astype(np.uint32)
    out = np.empty((*probabilities.shape[:2], len(terms)))
    _response(
        np.ascontiguousarray(weights), np.ascontiguousarray(probabilities), parents, factors, terms, out
    )
    return out


@kernel(fastmath={"reassoc", "contract"})
def _expectations(weights: np.ndarray, spectra: np.ndarray, out: np.ndarray) -> None:
    flushed = np.empty(spectra.shape[2])
    for cell in range(len(out)):
        for j in range(out.shape[2]):
            first, last = _flush_tiny(spectra[cell, j], flushed)
            for p in range(out.shape[1]):
                out[cell, p, j] = _dot(weights[cell, p, first:last], flushed[first:last])


def expectations(weights: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    """Return Σ_b weights[c, p, b] · spectra[c, j, b], shaped (cells, p, j)."""
    out = np.empty((*weights.shape[:2], spectra.shape[1]))
    _expectations(np.ascontiguousarray(weights), np.ascontiguousarray(spectra), out)
    return out
