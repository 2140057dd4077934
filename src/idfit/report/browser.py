"""The data of the cell browser. They are packed in blocks, which the page unpacks only when it shows them."""

from __future__ import annotations

import base64
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from idfit.plots.slices import slices, track_weight
from idfit.plots.view import View
from idfit.report import page
from idfit.templates.axes import Array, Axis, axis_name, describe_bins, is_category
from idfit.utilities import in_threads

MOST_CELLS = 40_000
"""Beyond this many cells in all, the browser holds the spectra of the worst ones only."""

_BINS_IN_ALL = 2_000_000
_FEWEST_BINS = 50
_MOST_BINS = 300
_BLOCK_BINS = 100_000
# A component y is stored as the integer _LOG_STEPS · log(1 + y / (_FLOOR · track weight)), which changes
# little from bin to bin, so its differences compress well.
_LOG_STEPS = 400
_FLOOR = 0.02


def _packed(values: Array, dtype: str) -> str:
    """Compress an array to base64 text.

    The first bytes of all numbers come first, then their second bytes, and so on. That compresses far better.
    """
    planes = np.ascontiguousarray(values, dtype).reshape(-1, 1).view(np.uint8).T
    return base64.b64encode(zlib.compress(planes.tobytes(), 2)).decode()


def _truncated(errors: Array) -> Array:
    """Clear the low bits of single-precision errors, leaving about the three digits that an error needs."""
    return (errors.clip(max=1e30).astype("<f4").view("<u4") & 0xFFFF8000).view("<f4")


def _spectra(view: View, cells: Array, signal: int, bins: int) -> dict[str, Any]:
    """Pack the rebinned data, components and pulls of these cells on one signal."""
    shown = slices(view, cells, signal, bins)
    weight = track_weight(shown.counts.sum(1), shown.variances.sum(1))
    steps = np.rint(_LOG_STEPS * np.log1p(shown.components.clip(0) / (_FLOOR * weight[:, None, None])))
    return {
        "bins": shown.counts.shape[1],
        "frame": _packed(np.c_[shown.start, shown.step, shown.size, weight], "<f4"),
        "counts": _packed(shown.counts, "<f4"),
        "components": _packed(np.diff(steps, prepend=0), "<i2"),
        "pulls": _packed(np.rint(10 * shown.pulls).clip(-32_000, 32_000), "<i2"),
        "truth": _packed(shown.truth, "<f4") if view.truth else None,
    }


def _numbers(view: View, cells: Array) -> Array:
    """Return the values and errors of the yield, the peaks and the widths, (cells, components, numbers, 2).

    Templates from elsewhere have only their yields, (cells, components, 2), whose errors are NaN.
    """
    if view.fit is None:
        return np.stack([view.yields[cells], np.full_like(view.yields[cells], np.nan)], axis=-1)
    quality = view.quality
    values = np.dstack([quality.yields[cells], quality.peaks[cells], quality.widths[cells]])
    errors = np.dstack([quality.yield_errors[cells], quality.peak_errors[cells], quality.width_errors[cells]])
    return np.stack([values, _truncated(errors)], axis=-1)


def _map_axes(view: View) -> dict[str, Any]:
    """Return the titles of the cell map's axes, and their ticks as (fraction of the axis, label)."""
    along = view.templates.cells[view.along]
    others = [axis for i, axis in enumerate(view.templates.cells) if i != view.along]

    def ticks(axis: Axis) -> list[tuple[float, str]]:
        if is_category(axis):
            at_centres = [((i + 0.5) / axis.size, str(value)) for i, value in enumerate(axis)]
            return at_centres[:: 1 + axis.size // 8]
        at_edges = [(i / axis.size, f"{edge:.3g}") for i, edge in enumerate(axis.edges)]
        return at_edges[:: 1 + axis.size // 6]

    return {
        "across": axis_name(along, "cell") + (f" ({view.unit})" if view.unit else ""),
        "acrossTicks": ticks(along),
        "up": ", then ".join(axis_name(axis, "cell") for axis in others),
        "upTicks": ticks(others[0]) if others else [],
    }


def _fit_content(view: View, most_cells: int, bins: int) -> dict[str, Any]:
    """Return the browser's data for one fit: the scores of all cells, and the `most_cells` worst spectra."""
    templates = view.templates
    scores = view.scores
    order = scores.worst_first
    signals = [view.signal_name(i) for i in range(len(templates.signals))]
    stored = np.sort(order[:most_cells])
    block_size = max(1, _BLOCK_BINS // view.counts.shape[1])
    blocks = [
        {
            "signals": [_spectra(view, cells, signal, bins) for signal in range(len(signals))],
            "numbers": _packed(_numbers(view, cells), "<f4"),
        }
        for cells in np.split(stored, range(block_size, len(stored), block_size))
    ]
    columns = ["tracks"]
    if view.fit:
        suffixes = [f" on {name}" for name in signals] if len(signals) > 1 else [""]
        columns += [kind + suffix for kind in ("peak", "width") for suffix in suffixes]
    return {
        "name": view.name,
        "species": templates.species,
        "colours": view.colours,
        "axes": [[describe_bins(axis, i, i) for i in range(axis.size)] for axis in templates.cells],
        "map": _map_axes(view) if templates.cells else None,
        "along": view.along if templates.cells else None,
        "signals": [
            {"name": name, "edges": axis.edges} for name, axis in zip(signals, templates.signals, strict=True)
        ],
        "columns": columns,
        "scores": _packed(
            np.c_[
                scores.tracks,
                scores.chi2,
                scores.ndf,
                scores.misplaced,
                scores.converged,
                scores.surely_misplaced,
            ],
            "<f4",
        ),
        "order": _packed(order, "<i4"),
        "stored": _packed(stored, "<i4"),
        "blockSize": block_size,
        "blocks": blocks,
    }


def section(views: Sequence[View]) -> list[str]:
    """Build the cell browser, with fewer cells and coarser bins where the page would grow too large."""
    if not views:
        return []
    filled = [int(np.count_nonzero(view.scores.tracks)) for view in views]
    share = min(1.0, MOST_CELLS / sum(filled))
    spectra = share * sum(filled) * len(views[0].templates.signals)
    bins = int(np.clip(_BINS_IN_ALL // spectra, _FEWEST_BINS, _MOST_BINS))
    most = [max(10, round(share * n)) for n in filled]
    fits = in_threads(lambda i: _fit_content(views[i], most[i], bins), range(len(views)), most=4)
    return [
        page.data("cell-data", {"logSteps": _LOG_STEPS, "floor": _FLOOR, "fits": fits}),
        page.tag("div", page.tag("noscript", "The cell browser needs JavaScript."), id="browser"),
    ]
