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


def _draw_distributions(
    edges: Array,
    counts: Array,
    names: Sequence[str],
    *,
    title: str,
    xlabel: str,
    ylabel: str,
    ax: Axes | None,
) -> Figure:
    """Draw one histogram for each species on a logarithmic scale. `counts` is (species, bins)."""
    figure, (panel,) = style.canvas(ax=ax)
    for name, histogram, colour in zip(names, counts, style.species_colours(names), strict=True):
        panel.stairs(histogram, edges, color=colour, lw=1.4, label=style.species_label(name))
    style.logarithmic(panel, 0.5 * counts[counts > 0].min(), 2.5 * counts.max())
    panel.set(xlim=edges[[0, -1]], xlabel=xlabel, ylabel=ylabel)
    style.heading(panel, title)
    style.legend_beside(panel)
    return figure


def _subdivided(table: Array, parts: int) -> Array:
    """Interpolate a table (…, bins) linearly at `parts` points within each bin, giving (…, bins · parts)."""
    size = table.shape[-1]
    places = ((np.arange(size * parts) + 0.5) / parts - 0.5).clip(0, size - 1)
    below = places.astype(int)
    above = np.minimum(below + 1, size - 1)
    fraction = places % 1
    return table[..., below] * (1 - fraction) + table[..., above] * fraction


def identities(fit: Fitted, *, ax: Axes | None = None) -> Figure:
    """Draw the distribution over tracks of each identity w. Clean identification leaves only 0 and 1.

    Parameters
    ----------
    fit
        A result with one fit, one of ``result.fits``, or an `idfit.fitting.Fit`.
    ax
        The panel to draw in. By default a new figure is made.

    Returns
    -------
    Figure
        The matplotlib figure that holds the plot.
    """
    view = view_of(fit)
    counts = np.zeros((len(view.templates.species), _W_BINS))
    # With few cells, the steps of w from one signal bin to the next would show as a comb.
    parts = int(np.clip(200_000 // view.counts.size, 1, 50)) if len(view.templates.signals) == 1 else 1
    for cells in view.chunks():
        tracks = np.repeat(view.counts[cells] / parts, parts, axis=1)
        weights = response.identities(view.yields[cells], view.templates.probabilities[cells])
        if parts > 1:
            weights = _subdivided(weights, parts)
        for j, identity in enumerate(weights.swapaxes(0, 1)[:, tracks > 0]):
            bins = (identity * _W_BINS).astype(int).clip(0, _W_BINS - 1)
            counts[j] += np.bincount(bins, tracks[tracks > 0], _W_BINS)
    edges = np.linspace(0, 1, _W_BINS + 1)
    return _draw_distributions(
        edges, counts, view.templates.species, title=view.name, xlabel="identity $w$", ylabel="tracks", ax=ax
    )


def identity_sums(result: Result, *, ax: Axes | None = None) -> Figure:
    """Draw the distribution over the first events of each W, the sum of an identity over an event.

    Parameters
    ----------
    result
        The result of a run.
    ax
        The panel to draw in. By default a new figure is made.

    Returns
    -------
    Figure
        The matplotlib figure that holds the plot.
    """
    sums = result.w_sample
    if sums is None or not len(sums):
        raise ValueError("this plot needs the result of a run: a fit alone has no W")
    highest = max(float(sums.max()), 1.0)
    # Whole numbers lie at bin centres, where well identified species show them as peaks.
    if highest < 25:
        width = 0.2
    elif highest < 40:
        width = 1 / 3
    else:
        width = np.ceil(highest / 120)
    edges = (np.arange(highest // width + 3) - 0.5) * width
    counts = np.array([np.histogram(column, edges)[0] for column in sums.T])
    return _draw_distributions(
        edges,
        counts,
        names=result.fits[0].templates.species,
        title=f"the first {len(sums):,} events",
        xlabel="$W$, the sum of $w$ in an event",
        ylabel="events",
        ax=ax,
    )


def conditioning(matrix: Array) -> tuple[float, float]:
    """Return the smallest absolute eigenvalue of a ⟨W⟩ matrix, and its condition number.

    Both are 1 for perfect identification.
    """
    return float(np.abs(np.linalg.eigvals(matrix)).min()), float(np.linalg.cond(matrix))


def w_matrix(result: Result, index: int | None = None, *, ax: Axes | None = None) -> Figure:
    """Draw the ⟨W⟩ matrix, the mean identities of each species' tracks, in the worst conditioned window.

    Parameters
    ----------
    result
        The result of a run.
    index
        The index of the class in ``result.classes``. It is required if there are several.
    ax
        The panel to draw in. By default a new figure is made.

    Returns
    -------
    Figure
        The matplotlib figure that holds the plot.
    """
    entry = class_of(result, index)
    class_fit = fit_of(result, entry)
    if entry.w_matrix is None or class_fit is None:
        raise ValueError("this result was stored by an earlier release, which kept no spectra: run it again")
    window = int(np.argmin([conditioning(matrix)[0] for matrix in entry.w_matrix]))
    windows = list(result.record.get("config", {}).get("windows", ()))
    figure, (panel,) = style.canvas(ax=ax)
    names = [style.species_label(name) for name in class_fit.templates.species]
    draw_matrix(panel, entry.w_matrix[window], names, digits=3, cmap="Blues", vmin=0, vmax=1)
    panel.set(xlabel="true species $j$", ylabel=r"mean identity $\langle w_i \rangle$ of $i$")
    window_name = f"window {windows[window]}" if window < len(windows) else ""
    place = ", ".join(filter(None, [entry.name, window_name]))
    eigenvalue, condition_number = conditioning(entry.w_matrix[window])
    numbers = f"smallest eigenvalue {eigenvalue:.2g}, condition number {condition_number:.3g}"
    panel.set_title(f"{style.literal(place)}\n{numbers}".strip(), fontsize=11, y=1.0)
    return figure
