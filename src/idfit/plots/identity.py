"""The identities w, their sums W, and the matrix that links ⟨W⟩ to ⟨N⟩."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from idfit.plots import style
from idfit.plots.diagnostics import draw_matrix
from idfit.plots.view import Fitted, class_of, fit_of, view_of
from idfit.results.result import Result
from idfit.templates import response
from idfit.templates.axes import Array

_W_BINS = 40


def _distributions(
    edges: Array, counts: Array, names: Sequence[str], title: str, x: str, y: str, ax: Axes | None
) -> Figure:
    figure, (panel,) = style.canvas(ax=ax)
    for name, histogram, colour in zip(names, counts, style.species_colours(names), strict=True):
        panel.stairs(histogram, edges, color=colour, lw=1.4, label=style.species_label(name))
    style.logarithmic(panel, 0.5 * counts[counts > 0].min(), 2.5 * counts.max())
    panel.set(xlim=edges[[0, -1]], xlabel=x, ylabel=y)
    style.heading(panel, title)
    style.legend_beside(panel)
    return figure


def _subdivided(table: Array, parts: int) -> Array:
    """Interpolate the last axis linearly, at `parts` points within each bin."""
    size = table.shape[-1]
    places = ((np.arange(size * parts) + 0.5) / parts - 0.5).clip(0, size - 1)
    below, share = places.astype(int), places % 1
    return table[..., below] * (1 - share) + table[..., np.minimum(below + 1, size - 1)] * share


def identities(fit: Fitted, *, ax: Axes | None = None) -> Figure:
    """The distribution over tracks of each identity w. Clean identification leaves only 0 and 1."""
    view = view_of(fit)
    counts = np.zeros((len(view.templates.species), _W_BINS))
    # With few cells, the steps of w from one signal bin to the next would show as a comb.
    parts = int(np.clip(200_000 // view.counts.size, 1, 50)) if len(view.templates.signals) == 1 else 1
    for cells in view.chunks():
        tracks = np.repeat(view.counts[cells] / parts, parts, axis=1)
        weights = response.identities(view.yields[cells], view.templates.probabilities[cells])
        weights = _subdivided(weights, parts) if parts > 1 else weights
        for j, identity in enumerate(weights.swapaxes(0, 1)[:, tracks > 0]):
            bins = (identity * _W_BINS).astype(int).clip(0, _W_BINS - 1)
            counts[j] += np.bincount(bins, tracks[tracks > 0], _W_BINS)
    edges = np.linspace(0, 1, _W_BINS + 1)
    return _distributions(edges, counts, view.templates.species, view.name, "identity $w$", "tracks", ax)


def identity_sums(result: Result, *, ax: Axes | None = None) -> Figure:
    """The distribution over events of each W, the sum of an identity, for the first events."""
    sums = result.w_sample
    if sums is None or not len(sums):
        raise ValueError("this plot needs the result of a run: a fit alone has no W")
    highest = max(float(sums.max()), 1.0)
    # Whole numbers lie at bin centres, where well identified species show them as peaks.
    width = 0.2 if highest < 25 else 1 / 3 if highest < 40 else np.ceil(highest / 120)
    edges = (np.arange(highest // width + 3) - 0.5) * width
    counts = np.array([np.histogram(column, edges)[0] for column in sums.T])
    names, title = result.fits[0].templates.species, f"the first {len(sums):,} events"
    return _distributions(edges, counts, names, title, "$W$, the sum of $w$ in an event", "events", ax)


def conditioning(matrix: Array) -> tuple[float, float]:
    """The smallest eigenvalue of a ⟨W⟩ matrix (1 for perfect identification) and its condition number."""
    return float(np.abs(np.linalg.eigvals(matrix)).min()), float(np.linalg.cond(matrix))


def w_matrix(result: Result, index: int | None = None, *, ax: Axes | None = None) -> Figure:
    """The mean identities of each species' tracks, in the class `index` and its worst conditioned window."""
    entry = class_of(result, index)
    class_fit = fit_of(result, entry)
    if entry.w_matrix is None or class_fit is None:
        raise ValueError("this result was stored by an earlier release, which kept no spectra: run it again")
    window = int(np.argmin([conditioning(matrix)[0] for matrix in entry.w_matrix]))
    windows = list(result.record.get("config", {}).get("windows", ()))
    figure, (panel,) = style.canvas(ax=ax)
    names = [style.species_label(name) for name in class_fit.templates.species]
    draw_matrix(panel, entry.w_matrix[window], names, 3, cmap="Blues", vmin=0, vmax=1)
    panel.set(xlabel="true species $j$", ylabel=r"mean identity $\langle w_i \rangle$ of $i$")
    place = ", ".join(
        filter(None, [entry.name, *(f"window {name}" for name in windows[window : window + 1])])
    )
    numbers = "smallest eigenvalue {:.2g}, condition number {:.3g}".format(
        *conditioning(entry.w_matrix[window])
    )
    panel.set_title(f"{style.literal(place)}\n{numbers}".strip(), fontsize=11, y=1.0)
    return figure
