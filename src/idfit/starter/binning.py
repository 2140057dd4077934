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
# Where no bands tell: up to where π, K and p are usually apart, by whether the signal is timed.
_USUAL_STOP = {False: 0.8, True: 1.5}
_TRACKS_IN_CELL, _MOST_CELLS, _MOST_BINS = 2000, 25, 600


@dataclass(frozen=True)
class Region:
    """What to fit, in the units of the `Spectrum`, before it is rounded to numbers or to a histogram's edges.

    Attributes
    ----------
    momenta
        None if the fit needs no cells.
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
    """The momentum above which the spectrum no longer rises like the edge of a cut."""
    below = np.append(0, np.cumsum(spectrum.counts.sum(axis=1)))
    start = max(quantiles(spectrum.momenta, np.diff(below), [0.005])[0], 0.02)
    for p in start * 1.02 ** np.arange(20):
        here, above = np.diff(np.interp(p * 1.05 ** np.arange(3), spectrum.momenta, below))
        if above - here < 0.3 * here + 3 * np.sqrt(above):
            return float(p)
    return float(start)


def _inside(bands: FilledBands, spectrum: Spectrum, p: Array) -> Array:
    """Whether each band is on the signal axis, (momenta, species)."""
    position = bands.at(p)[0]
    return np.asarray((position > spectrum.edges[0]) & (position < spectrum.edges[-1]))


def _contrast(bands: FilledBands, spectrum: Spectrum, rows: Array, name: str) -> float:
    """The tracks on the band of a nucleus, where it is clear of the protons, over those on its sides."""
    position, width = (table[:, [SPECIES.index(name)]] for table in bands.at(spectrum.centres))
    rows = rows & (bands.separation(spectrum.centres)[:, SPECIES.index(name), SPECIES.index("p")] > 4)
    left, middle, right = spectrum.between(position + width * [-3.75, -1.25, 1.25, 3.75])[rows].T
    return float(middle.sum() / (np.sqrt(left * right).sum() + 1))


def _astray(bands: FilledBands, spectrum: Spectrum, rows: Array, bounds: tuple[float, float]) -> float:
    """The share of the tracks in some rows and a range of the signal that lie far from every band."""
    x = (spectrum.edges[1:] + spectrum.edges[:-1]) / 2
    position, width = bands.at(
        spectrum.centres[rows], (np.diff(spectrum.momenta) / spectrum.centres)[rows] / 3
    )
    listed = np.isin(SPECIES, bands.species)
    far = (np.abs(x[:, None] - position[:, None, listed]) > 6 * width[:, None, listed]).all(axis=2)
    counts = spectrum.counts[rows] * ((x > bounds[0]) & (x < bounds[1]))
    return float(counts[far].sum() / max(counts.sum(), 1))


def _momenta(evidence: BandEvidence, spectrum: Spectrum) -> tuple[float, float]:
    """From where the tracks begin to where the hadrons run together, but at least over a factor of two."""
    totals, bands, timed = (
        spectrum.counts.sum(axis=1),
        evidence.bands,
        bool(evidence.law and evidence.law.time_of_flight),
    )
    last = quantiles(spectrum.momenta, totals, [0.99])[0]
    start = _turn_on(spectrum)
    start = max(start, _SLOWEST) if last > 1.5 * _SLOWEST else start
    p = np.geomspace(start, last, 200)
    stop = _USUAL_STOP[timed]
    hadrons = [SPECIES.index(name) for name in HADRONS if bands and name in bands.species]
    if bands and len(hadrons) > 1:
        # A single band on the axis, as at the low momenta of nσ, tells nothing.
        p = p[_inside(bands, spectrum, p)[:, hadrons].sum(axis=1).clip(max=2).argmax() :]
        worst = bands.separation(p)[:, hadrons[1:], hadrons[:-1]].min(axis=1)
        merged = np.flatnonzero(worst < (3.0 if timed else 1.5))
        start, stop = p[0], p[merged[0]] if len(merged) else last
        # Where nσ saturates, the protons come onto the axis only after the others have merged.
        arrivals = _inside(bands, spectrum, p)[:, hadrons].argmax(axis=0)
        stop = max(stop, 1.3 * p[arrivals.max()])
    if stop <= start and not timed and start > 2:
        stop = last  # On the relativistic rise the bands never part, and every momentum helps.
    # A small sample needs most of its tracks.
    above = np.cumsum(totals * (spectrum.centres > start))
    enough = spectrum.momenta[1:][np.searchsorted(above, min(0.8 * above[-1], 5000))]
    stop = min(max(stop, 2 * start, enough), last)
    return (start, stop) if stop > 1.1 * start else (max(spectrum.momenta[0], 0.02), spectrum.momenta[-1])


def choose_region(evidence: BandEvidence, spectrum: Spectrum, signs: int, options: Options) -> Region:
    """The region in which the species are apart. `signs` is the number of cells at each momentum."""
    bands, momenta, rows = evidence.bands if evidence.law else None, None, np.ones(len(spectrum.counts), bool)
    if options.momentum_range:
        low, high = sorted(abs(bound * spectrum.unit) for bound in options.momentum_range)
        momenta = low, high
    elif evidence.law:
        momenta = _momenta(evidence, spectrum)
    elif options.cells:
        low, high = quantiles(spectrum.momenta, spectrum.counts.sum(axis=1), [0.002, 0.998])
        momenta = low, high
    if momenta:
        rows = (spectrum.momenta[1:] > momenta[0] * 1.001) & (spectrum.momenta[:-1] < momenta[1] / 1.001)
    counts = spectrum.counts[rows].sum(axis=0)
    if not counts.any():
        filled = sorted(spectrum.momenta[[0, -1]] / spectrum.unit)
        raise ConfigError(
            f"no tracks are in the momentum range; they lie from {filled[0]:.3g} to {filled[1]:.3g}"
        )
    low, first, third, high = quantiles(spectrum.edges, counts, [0.00001, 0.01, 0.99, 0.99999])
    margin = 0.1 * (third - first)
    low, high = max(low - margin, 0 if low >= 0 else -np.inf), high + margin
    species, width = tuple(evidence.peaks) or HADRONS, (high - low) / 200
    background = False
    if bands and momenta:
        p = np.geomspace(max(momenta[0], 0.02), momenta[1], 50)
        position, widths = bands.at(p)
        shown = (position > low) & (position < high) & np.isin(SPECIES, bands.species)
        # A faint band of deuterons would only gather the mismatched tracks that lie around it.
        faint = bands.law.time_of_flight and _contrast(bands, spectrum, rows, "d") < 1.3
        shown[:, -1] &= shown[:, -1].mean() > 0.25 and not faint
        kept = shown.any(axis=0)
        species = tuple(name for i, name in enumerate(SPECIES) if kept[i] or name == bands.main)
        if shown.any():
            # Beyond the bands lie mismatched and misread tracks, which no peak describes.
            extent = (5 if bands.law.time_of_flight else 7) * widths
            inner = quantiles(
                spectrum.edges, counts, [0.3, 0.7] if bands.law.time_of_flight else [0.003, 0.997]
            )
            low = max(low, min((position - extent)[shown].min(), inner[0]))
            high = min(high, max((position + extent)[shown].max(), inner[1]))
            width = max(widths[shown].min() / 3, (high - low) / _MOST_BINS)
            background = bands.law.time_of_flight and _astray(bands, spectrum, rows, (low, high)) > 0.01
    cells = options.cells or int(np.clip(counts.sum() / signs / _TRACKS_IN_CELL, 4, _MOST_CELLS))
    return Region(momenta, cells, (low, high), width, options.species or species, background)


def _round(value: float, within: float = 0.0) -> float:
    """With the fewest digits that keep it `within` a distance, and whole if it is."""
    shorter = (0.0, *(float(f"{value:.{digits}g}") for digits in range(1, 12)))
    value = next((own for own in shorter if abs(own - value) <= within), shorter[-1])
    return int(value) if value == int(value) else value


def _round_step(most: float) -> float:
    """The greatest of 1, 2 and 5 times a power of ten that is not above `most`."""
    power = 10.0 ** math.floor(math.log10(most))
    return power * max(factor for factor in (1, 2, 5) if factor * power <= most * 1.000001)


def round_signal_axis(
    region: Region, rounded_to: float, limits: tuple[float, float], options: Options
) -> dict[str, object]:
    """`range` and `bins` in round numbers. A bin holds whole steps of a signal that is `rounded_to` them.

    The range leaves out the `limits` at which the signal saturates.
    """
    low, high = options.range or region.signal
    step = _round_step(max(region.bin_width, (high - low) / _MOST_BINS * 1.5))
    offset = 0.0
    steps = step / rounded_to if rounded_to else np.inf
    if steps < 4 or (steps < 30 and abs(steps / round(steps) - 1) > 0.005):
        # Edges between the possible values, so that rounding errors cannot move a track.
        rounded_to = float(f"{rounded_to:.3g}")
        step, offset = rounded_to * max(1, round(step / rounded_to)), rounded_to / 2
    if not options.range:
        low, high = math.floor(low / step) * step + offset, math.ceil(high / step) * step + offset
        while low <= limits[0]:
            low += step
        while high >= limits[1]:
            high -= step
    return {"range": [_round(low), _round(high)], "bins": options.bins or max(round((high - low) / step), 1)}


def round_cells(momenta: tuple[float, float], cells: int, options: Options) -> dict[str, object]:
    """A cell axis in round numbers, with wider cells at higher momenta if the range is long."""
    low, high = momenta
    if not options.momentum_range:
        step = _round_step(min(low, high - low) / 10)
        low, high = math.ceil(low / step - 0.2) * step, round(high / step) * step
    if high > 5 * low > 0 and not options.cells:
        inner = sorted({float(f"{edge:.2g}") for edge in np.geomspace(low, high, cells + 1)[1:-1]})
        return {"edges": [_round(edge) for edge in (low, *inner, high)]}
    return {"range": [_round(low), _round(high)], "bins": cells}


def _regular(edges: Array) -> bool:
    return bool(np.allclose(np.diff(edges), np.diff(edges).mean(), rtol=1e-6, atol=0))


def _nearest_edges(edges: Array, bounds: tuple[float, ...]) -> tuple[int, int]:
    first, last = sorted(int(np.abs(edges - bound).argmin()) for bound in bounds)
    first = min(first, len(edges) - 2)
    return first, max(last, first + 1)


def _axis(edges: Array, kept: Array) -> dict[str, object]:
    """Some edges of a histogram, by their numbers, in the shortest form that a config has for them."""
    chosen = [_round(edge, 3e-5 * np.diff(edges).min()) for edge in edges[kept]]
    if _regular(edges[kept]):
        return {"range": [chosen[0], chosen[-1]], "bins": len(kept) - 1}
    return {"range": [chosen[0], chosen[-1]]} if (np.diff(kept) == 1).all() else {"edges": chosen}


def histogram_signal_axis(edges: Array, region: Region, side: int, options: Options) -> dict[str, object]:
    """The signal's range on the `edges` of a histogram, with its bins merged if they are needlessly fine."""
    first, last = _nearest_edges(edges, options.range or tuple(side * bound for bound in region.signal))
    size = last - first
    if options.bins:
        if options.bins > size or (options.range and size % options.bins):
            raise ConfigError(
                f"--bins {options.bins} does not divide the histogram's {size} bins in the range"
            )
        merged = min(-(-size // options.bins), (len(edges) - 1) // options.bins)
        first = min(first, len(edges) - 1 - merged * options.bins)
        return _axis(edges, first + merged * np.arange(options.bins + 1))
    merged = int(np.clip(region.bin_width / np.diff(edges).mean(), 1, size)) if _regular(edges) else 1
    while options.range and size % merged:
        merged -= 1
    return _axis(edges, np.arange(first, min(last + merged, len(edges)), merged))


def histogram_cells(
    edges: Array, momenta: Array, region: Region, unit: float, options: Options
) -> dict[str, object]:
    """Cells on the `edges` of a histogram. They are equal, unless the options leave no freedom for that.

    `momenta` are those that the edges stand for.
    """
    first, last = _nearest_edges(momenta, tuple(bound / unit for bound in region.momenta or ()))
    if options.cells or options.momentum_range:
        return _axis(edges, np.unique(np.rint(np.linspace(first, last, region.cells + 1)).astype(int)))
    merged = -(-(last - first) // region.cells)
    return _axis(edges, np.arange(first, min(last + merged // 2 + 1, len(edges)), merged))


def on_both_sides(cells: dict[str, Any], edges: Array) -> tuple[dict[str, Any], float]:
    """The cells of one side of a signed momentum with their mirror images, and the half-width of the gap.

    They stay as they are, with no gap, unless the histogram's `edges` have those images.
    """
    if "edges" in cells:
        own = np.array(cells["edges"])
    elif "bins" in cells:
        own = np.linspace(cells["range"][0], cells["range"][1], cells["bins"] + 1)
    else:
        own = edges[slice(*np.add(_nearest_edges(edges, cells["range"]), (0, 1)))]
    both, slack = np.unique([-own, own]), 1e-3 * np.diff(edges).min()
    if np.abs(both[:, None] - edges).min(axis=1).max() > slack:
        return cells, 0.0
    return {"edges": [_round(edge, slack / 30) for edge in both]}, _round(np.abs(own).min(), slack / 30)
