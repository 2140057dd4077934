"""The momenta, the signal range, the bins and the species with which to fit a spectrum."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from idfit.errors import ConfigError
from idfit.starter.evidence import BandEvidence
from idfit.starter.options import Options
from idfit.starter.species import HADRONS, SPECIES, FilledBands
from idfit.starter.spectrum import Spectrum, quantiles
from idfit.templates.axes import Array

# In GeV/c. Slower protons lose so much energy on their way that no law holds, if they arrive at all.
_SLOWEST = 0.3
# Without bands to go by, the fit stops at the momentum up to which π, K and p are usually separated.
_USUAL_STOP_DEDX = 0.8
_USUAL_STOP_TOF = 1.5
_TRACKS_IN_CELL = 2000
_MOST_CELLS = 25
_MOST_BINS = 600


@dataclass(frozen=True)
class Region:
    """What to fit, in the units of the `Spectrum`, before it is rounded to numbers or to a histogram's edges.

    Attributes
    ----------
    momenta
        The range of momenta, or None if the fit needs no cells.
    bin_width
        The widest signal bins that still resolve every peak.
    background
        Whether many tracks lie between the bands, as those do that have another track's time of flight.
    """

    momenta: tuple[float, float] | None
    cells: int
    signal: tuple[float, float]
    bin_width: float
    species: tuple[str, ...]
    background: bool


def _turn_on(spectrum: Spectrum) -> float:
    """Return the momentum above which the spectrum no longer rises like the edge of a cut."""
    cumulative = np.append(0, np.cumsum(spectrum.counts.sum(axis=1)))
    start = max(quantiles(spectrum.momenta, np.diff(cumulative), [0.005])[0], 0.02)
    for p in start * 1.02 ** np.arange(20):
        # Compare the tracks in two successive steps of 5% in momentum.
        here, above = np.diff(np.interp(p * 1.05 ** np.arange(3), spectrum.momenta, cumulative))
        if above - here < 0.3 * here + 3 * np.sqrt(above):
            return float(p)
    return float(start)


def _inside(bands: FilledBands, spectrum: Spectrum, p: Array) -> Array:
    """Return whether each band lies within the signal axis at the momenta `p`, (momenta, species)."""
    position = bands.at(p)[0]
    return np.asarray((position > spectrum.edges[0]) & (position < spectrum.edges[-1]))


def _peak_over_sidebands(bands: FilledBands, spectrum: Spectrum, rows: Array, name: str) -> float:
    """Return the ratio of a nucleus' band to its sidebands, where it is clear of the protons."""
    species = SPECIES.index(name)
    position, width = (table[:, [species]] for table in bands.at(spectrum.centres))
    rows = rows & (bands.separation(spectrum.centres)[:, species, SPECIES.index("p")] > 4)
    left, middle, right = spectrum.between(position + width * [-3.75, -1.25, 1.25, 3.75])[rows].T
    return float(middle.sum() / (np.sqrt(left * right).sum() + 1))


def _share_off_bands(
    bands: FilledBands, spectrum: Spectrum, rows: Array, bounds: tuple[float, float]
) -> float:
    """Return the share of tracks in these rows and signal `bounds` that lie far from every band."""
    x = (spectrum.edges[1:] + spectrum.edges[:-1]) / 2
    relative_row_width = np.diff(spectrum.momenta) / spectrum.centres
    position, width = bands.at(spectrum.centres[rows], relative_row_width[rows] / 3)
    listed = np.isin(SPECIES, bands.species)
    far = (np.abs(x[:, None] - position[:, None, listed]) > 6 * width[:, None, listed]).all(axis=2)
    counts = spectrum.counts[rows] * ((x > bounds[0]) & (x < bounds[1]))
    return float(counts[far].sum() / max(counts.sum(), 1))


def _separated_momenta(evidence: BandEvidence, spectrum: Spectrum) -> tuple[float, float]:
    """Return the momenta from where the tracks begin to where the hadron bands merge.

    The range spans at least a factor of two, as far as the tracks reach.
    """
    totals = spectrum.counts.sum(axis=1)
    bands = evidence.bands
    is_tof = bool(evidence.law and evidence.law.time_of_flight)
    last = quantiles(spectrum.momenta, totals, [0.99])[0]
    start = _turn_on(spectrum)
    if last > 1.5 * _SLOWEST:
        start = max(start, _SLOWEST)
    p = np.geomspace(start, last, 200)
    stop = _USUAL_STOP_TOF if is_tof else _USUAL_STOP_DEDX
    hadrons = [SPECIES.index(name) for name in HADRONS if bands and name in bands.species]
    if bands and len(hadrons) > 1:
        # A single band on the axis, as at the low momenta of nσ, tells nothing.
        bands_on_axis = _inside(bands, spectrum, p)[:, hadrons].sum(axis=1)
        p = p[bands_on_axis.clip(max=2).argmax() :]
        smallest_separation = bands.separation(p)[:, hadrons[1:], hadrons[:-1]].min(axis=1)
        merged = np.flatnonzero(smallest_separation < (3.0 if is_tof else 1.5))
        start = p[0]
        stop = p[merged[0]] if len(merged) else last
        # Where nσ saturates, the protons come onto the axis only after the others have merged.
        arrivals = _inside(bands, spectrum, p)[:, hadrons].argmax(axis=0)
        stop = max(stop, 1.3 * p[arrivals.max()])
    if stop <= start and not is_tof and start > 2:
        stop = last  # On the relativistic rise the bands never part, and every momentum helps.
    # A small sample needs most of its tracks.
    above = np.cumsum(totals * (spectrum.centres > start))
    enough = spectrum.momenta[1:][np.searchsorted(above, min(0.8 * above[-1], 5000))]
    stop = min(max(stop, 2 * start, enough), last)
    if stop > 1.1 * start:
        return start, stop
    return max(spectrum.momenta[0], 0.02), spectrum.momenta[-1]


def _momentum_range(
    evidence: BandEvidence, spectrum: Spectrum, options: Options
) -> tuple[float, float] | None:
    """Return the momenta to fit in GeV/c, or None if the fit needs no cells."""
    if options.momentum_range:
        low, high = sorted(abs(bound * spectrum.unit) for bound in options.momentum_range)
        return low, high
    if evidence.law:
        return _separated_momenta(evidence, spectrum)
    if options.cells:
        low, high = quantiles(spectrum.momenta, spectrum.counts.sum(axis=1), [0.002, 0.998])
        return low, high
    return None


def _signal_range(edges: Array, counts: Array) -> tuple[float, float]:
    """Return a range that holds nearly all tracks, with a margin. A positive signal stays positive."""
    low, bulk_low, bulk_high, high = quantiles(edges, counts, [0.00001, 0.01, 0.99, 0.99999])
    margin = 0.1 * (bulk_high - bulk_low)
    floor = 0 if low >= 0 else -np.inf
    return max(low - margin, floor), high + margin


def choose_region(evidence: BandEvidence, spectrum: Spectrum, signs: int, options: Options) -> Region:
    """Choose a region in which the species are separated. `signs` is the number of cells at each momentum."""
    bands = evidence.bands if evidence.law else None
    momenta = _momentum_range(evidence, spectrum, options)
    rows = np.ones(len(spectrum.counts), bool)
    if momenta:
        rows = (spectrum.momenta[1:] > momenta[0] * 1.001) & (spectrum.momenta[:-1] < momenta[1] / 1.001)
    counts = spectrum.counts[rows].sum(axis=0)
    if not counts.any():
        filled = sorted(spectrum.momenta[[0, -1]] / spectrum.unit)
        raise ConfigError(
            f"no tracks are in the momentum range; they lie from {filled[0]:.3g} to {filled[1]:.3g}"
        )
    low, high = _signal_range(spectrum.edges, counts)
    species = tuple(evidence.peaks) or HADRONS
    bin_width = (high - low) / 200
    background = False
    if bands and momenta:
        is_tof = bands.law.time_of_flight
        p = np.geomspace(max(momenta[0], 0.02), momenta[1], 50)
        position, widths = bands.at(p)  # (momenta, species)
        shown = (position > low) & (position < high) & np.isin(SPECIES, bands.species)
        # Deuterons are the last species. A faint band of them would only gather mismatched tracks.
        faint = is_tof and _peak_over_sidebands(bands, spectrum, rows, "d") < 1.3
        shown[:, -1] &= shown[:, -1].mean() > 0.25 and not faint
        kept = np.asarray(shown.any(axis=0))
        species = tuple(name for i, name in enumerate(SPECIES) if kept[i] or name == bands.main)
        if shown.any():
            # Beyond the bands lie mismatched and misread tracks, which no peak describes.
            extent = (5 if is_tof else 7) * widths
            always_kept = quantiles(spectrum.edges, counts, [0.3, 0.7] if is_tof else [0.003, 0.997])
            low = max(low, min((position - extent)[shown].min(), always_kept[0]))
            high = min(high, max((position + extent)[shown].max(), always_kept[1]))
            bin_width = max(widths[shown].min() / 3, (high - low) / _MOST_BINS)
            background = is_tof and _share_off_bands(bands, spectrum, rows, (low, high)) > 0.01
    return Region(
        momenta=momenta,
        cells=options.cells or int(np.clip(counts.sum() / signs / _TRACKS_IN_CELL, 4, _MOST_CELLS)),
        signal=(low, high),
        bin_width=bin_width,
        species=options.species or species,
        background=background,
    )


def _round(value: float, within: float = 0.0) -> float:
    """Round to the fewest digits, at most 11, that stay `within` a distance.

    A whole number becomes an int.
    """
    shorter = (0.0, *(float(f"{value:.{digits}g}") for digits in range(1, 12)))
    value = next((rounded for rounded in shorter if abs(rounded - value) <= within), shorter[-1])
    return int(value) if value == int(value) else value


def _round_step(most: float) -> float:
    """Return the greatest of 1, 2 and 5 times a power of ten that is not above `most`."""
    power = 10.0 ** math.floor(math.log10(most))
    return power * max(factor for factor in (1, 2, 5) if factor * power <= most * 1.000001)


def round_signal_axis(
    region: Region, rounded_to: float, limits: tuple[float, float], options: Options
) -> dict[str, object]:
    """Return the signal's `range` and `bins` in round numbers.

    If the signal is stored in coarse steps of `rounded_to`, each bin holds a whole number of them. The range
    leaves out the `limits` at which the signal saturates.
    """
    low, high = options.range or region.signal
    step = _round_step(max(region.bin_width, (high - low) / _MOST_BINS * 1.5))
    offset = 0.0
    steps = step / rounded_to if rounded_to else np.inf
    if steps < 4 or (steps < 30 and abs(steps / round(steps) - 1) > 0.005):
        # Edges between the possible values, so that rounding errors cannot move a track.
        rounded_to = float(f"{rounded_to:.3g}")
        step = rounded_to * max(1, round(step / rounded_to))
        offset = rounded_to / 2
    if not options.range:
        low = math.floor(low / step) * step + offset
        high = math.ceil(high / step) * step + offset
        while low <= limits[0]:
            low += step
        while high >= limits[1]:
            high -= step
    return {"range": [_round(low), _round(high)], "bins": options.bins or max(round((high - low) / step), 1)}


def round_cells(momenta: tuple[float, float], cells: int, options: Options) -> dict[str, object]:
    """Return a cell axis in round numbers, with wider cells at higher momenta if the range is long."""
    low, high = momenta
    if not options.momentum_range:
        step = _round_step(min(low, high - low) / 10)
        low = math.ceil(low / step - 0.2) * step
        high = round(high / step) * step
    if high > 5 * low > 0 and not options.cells:
        inner = sorted({float(f"{edge:.2g}") for edge in np.geomspace(low, high, cells + 1)[1:-1]})
        return {"edges": [_round(edge) for edge in (low, *inner, high)]}
    return {"range": [_round(low), _round(high)], "bins": cells}


def _regular(edges: Array) -> bool:
    return bool(np.allclose(np.diff(edges), np.diff(edges).mean(), rtol=1e-6, atol=0))


def _nearest_edges(edges: Array, bounds: tuple[float, ...]) -> tuple[int, int]:
    """Return the indices of the edges nearest to two bounds, in rising order and at least one bin apart."""
    first, last = sorted(int(np.abs(edges - bound).argmin()) for bound in bounds)
    first = min(first, len(edges) - 2)
    return first, max(last, first + 1)


def _axis(edges: Array, kept: Array) -> dict[str, object]:
    """Return the edges with the indices `kept` in the shortest form that a config has for them."""
    chosen = [_round(edge, 3e-5 * np.diff(edges).min()) for edge in edges[kept]]
    if _regular(edges[kept]):
        return {"range": [chosen[0], chosen[-1]], "bins": len(kept) - 1}
    return {"range": [chosen[0], chosen[-1]]} if (np.diff(kept) == 1).all() else {"edges": chosen}


def histogram_signal_axis(edges: Array, region: Region, side: int, options: Options) -> dict[str, object]:
    """Return the signal's axis on the `edges` of a histogram, merging bins that are needlessly fine."""
    first, last = _nearest_edges(edges, options.range or tuple(side * bound for bound in region.signal))
    size = last - first
    if options.bins:
        if options.bins > size or (options.range and size % options.bins):
            raise ConfigError(
                f"--bins {options.bins} does not divide the histogram's {size} bins in the range"
            )
        merged = min(math.ceil(size / options.bins), (len(edges) - 1) // options.bins)
        first = min(first, len(edges) - 1 - merged * options.bins)
        return _axis(edges, first + merged * np.arange(options.bins + 1))
    merged = int(np.clip(region.bin_width / np.diff(edges).mean(), 1, size)) if _regular(edges) else 1
    while options.range and size % merged:
        merged -= 1
    return _axis(edges, np.arange(first, min(last + merged, len(edges)), merged))


def histogram_cells(
    edges: Array, momenta: Array, region: Region, unit: float, options: Options
) -> dict[str, object]:
    """Return cells on the `edges` of a histogram, which stand for the `momenta`.

    Each cell merges the same number of bins, unless the options fix the range or the number of cells.
    """
    first, last = _nearest_edges(momenta, tuple(bound / unit for bound in region.momenta or ()))
    if options.cells or options.momentum_range:
        return _axis(edges, np.unique(np.rint(np.linspace(first, last, region.cells + 1)).astype(int)))
    merged = math.ceil((last - first) / region.cells)
    return _axis(edges, np.arange(first, min(last + merged // 2 + 1, len(edges)), merged))


def on_both_sides(cells: dict[str, Any], edges: Array) -> tuple[dict[str, Any], float]:
    """Add the mirror images to the cells of one side of a signed momentum.

    Returns the cells and the half-width of the gap between the two sides. The cells stay as they are, with no
    gap, unless the histogram's `edges` include the mirror images.
    """
    if "edges" in cells:
        one_side = np.array(cells["edges"])
    elif "bins" in cells:
        one_side = np.linspace(cells["range"][0], cells["range"][1], cells["bins"] + 1)
    else:
        first, last = _nearest_edges(edges, cells["range"])
        one_side = edges[first : last + 1]
    both_sides = np.unique([-one_side, one_side])
    tolerance = 1e-3 * np.diff(edges).min()
    if np.abs(both_sides[:, None] - edges).min(axis=1).max() > tolerance:
        return cells, 0.0
    gap = _round(np.abs(one_side).min(), tolerance / 30)
    return {"edges": [_round(edge, tolerance / 30) for edge in both_sides]}, gap
