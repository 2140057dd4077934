"""What drives the error of a result."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from idfit.moments.estimate import Estimate
from idfit.moments.replica_layout import STEP, ReplicaLayout
from idfit.plots import style
from idfit.plots.view import class_of, fit_of
from idfit.results.budget import error_contributions
from idfit.results.labels import describe
from idfit.results.result import ClassFit, Result
from idfit.templates.axes import Array, describe_cell

_MOST_RANKED = 12
KIND_COLOURS = {"statistical": style.colour(0), "model": style.colour(1), "input": style.colour(2)}


class Ranking(NamedTuple):
    """The line-shape parameters with the largest impact on one result, largest first."""

    names: list[str]
    shifts: list[float]
    """The shift of the result when each parameter rises by its error and the others follow."""
    error_fit: float
    noise: float
    """The largest shift that the finite number of replicas is likely to fake."""


def _parameter_shifts(class_fit: ClassFit, columns: ReplicaLayout) -> Array:
    """Return the shift of each line-shape parameter in each replica of a result, (parameters, replicas)."""
    chosen = class_fit.shape_parameters
    sources = {}
    table = np.zeros((len(chosen), len(columns)))
    if (replicas := class_fit.shape_replicas) is not None:
        table[:, columns.block(2)] = replicas.subsamples.T
        sources = replicas.independent
    elif class_fit.fit is None:
        origin = f"templates {describe(class_fit.label)}".strip()
        sources = {f"{origin} {i}": shift[chosen] for i, shift in enumerate(class_fit.templates.deviations)}
    for column, source in enumerate(columns.sources, columns.block(3).start):
        if source in sources:
            table[:, column] = STEP * sources[source]
    return table


def _with_cell(name: str, class_fit: ClassFit) -> str:
    """Put the cell of a name such as ``K.mean[3]`` in words, if the fit has no law."""
    numbered = re.fullmatch(r"(.*)\[(\d+)\]", name)
    if (
        not numbered
        or not class_fit.fit
        or class_fit.fit.quality.momentum is not None
        or int(numbered[2]) >= len(class_fit.counts)
    ):
        return name
    return f"{numbered[1]} at {describe_cell(class_fit.templates.cells, int(numbered[2]))}"


def rankings(class_fit: ClassFit, estimates: Sequence[Estimate]) -> list[Ranking]:
    """Rank the line-shape parameters θ by their impact on each result of one class.

    The impact is Cov(result, θ) / σ(θ), taken over the replicas of the fit.
    """
    if not estimates:
        return []
    names = class_fit.templates.names
    columns = estimates[0].columns

    def deviations(values: Array) -> Array:
        return np.concatenate([columns.deviations(values, block) for block in (2, 3)], axis=-1)

    chosen = class_fit.shape_parameters
    parameter_deviations = deviations(_parameter_shifts(class_fit, columns))  # (parameters, replicas)
    errors = np.linalg.norm(parameter_deviations, axis=1)
    free = errors > 1e-12 * np.abs(class_fit.templates.parameters[chosen])
    chosen = chosen[free]
    normalised = parameter_deviations[free] / errors[free, None]

    # Among m parameters and n replicas, chance correlations reach about √(2 log(2m) / n).
    n_replicas = np.count_nonzero(normalised.any(axis=0))
    exact = class_fit.fit is None and n_replicas >= len(names)
    if exact or not n_replicas:
        noise = 0.0
    else:
        noise = min(1.0, np.sqrt(2 * np.log(2 * len(chosen)) / min(n_replicas, 100)))

    found = []
    for estimate in estimates:
        shifts = normalised @ deviations(estimate.replicas)
        largest = np.argsort(-np.abs(shifts), kind="stable")[:_MOST_RANKED]
        found.append(
            Ranking(
                names=[_with_cell(names[i], class_fit) for i in chosen[largest]],
                shifts=shifts[largest].tolist(),
                error_fit=estimate.error_fit,
                noise=float(noise * estimate.error_fit),
            )
        )
    return found


def ranking(result: Result, quantity: str, index: int | None = None, *, ax: Axes | None = None) -> Figure:
    """Draw how far a moment or an observable moves when each line-shape parameter rises by its error.

    The other parameters follow as the fit correlates them, so the bars do not add in quadrature.

    Parameters
    ----------
    result
        The result of a run.
    quantity
        A moment or an observable, such as ``"nu_dyn(K, p)"``.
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
    estimate = entry[quantity]
    if class_fit is None:
        raise ValueError("this result was stored by an earlier release, which kept no spectra: run it again")
    (ranked,) = rankings(class_fit, [estimate])
    if not ranked.names:
        raise ValueError("no line-shape parameter has an uncertainty, so there is nothing to rank")
    figure, (panel,) = style.canvas(ax=ax)
    places = np.arange(len(ranked.names))
    panel.barh(places, ranked.shifts, 0.65, color=[style.colour(int(shift < 0)) for shift in ranked.shifts])
    panel.set_yticks(places, [style.literal(name, 44) for name in ranked.names], size=10)
    panel.axvspan(-ranked.noise, ranked.noise, color="#e6e9ee", lw=0, zorder=0, label="noise of the replicas")
    panel.axvline(-ranked.error_fit, color=style.INK, ls="--", lw=1, label="")
    panel.axvline(ranked.error_fit, color=style.INK, ls="--", lw=1, label="error from the fit")
    panel.axvline(0, color=style.INK, lw=0.8)
    panel.invert_yaxis()
    panel.tick_params(axis="y", length=0)
    panel.ticklabel_format(axis="x", scilimits=(-2, 4), useMathText=True)
    assert entry.moments is not None
    panel.set_xlabel(rf"shift of {style.quantity_label(quantity, entry.moments.names)} for $+1\sigma$")
    panel.set_title(style.literal(entry.name), loc="left", fontsize=11, y=1.09)
    style.legend(panel, loc="lower right", bbox_to_anchor=(1, 1), ncols=2, fontsize=10)
    return figure


def error_budget(
    result: Result, quantity: str, index: int | None = None, *, ax: Axes | None = None
) -> Figure:
    """Draw the contributions to the total error of a moment or an observable, largest first.

    Parameters
    ----------
    result
        The result of a run.
    quantity
        A moment or an observable, such as ``"nu_dyn(K, p)"``.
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
    estimate = entry[quantity]
    parts = error_contributions(estimate)
    figure, (panel,) = style.canvas(size=(8.4, 1.6 + 0.35 * len(parts)), ax=ax)
    places = np.arange(len(parts))
    panel.barh(places, [part.size for part in parts], 0.65, color=[KIND_COLOURS[part.kind] for part in parts])
    panel.set_yticks(places, [style.literal(part.meaning, 60) for part in parts], size=10)
    panel.axvline(estimate.error_total, color=style.INK, ls="--", lw=1, label="total error")
    panel.invert_yaxis()
    panel.tick_params(axis="y", length=0)
    panel.ticklabel_format(axis="x", scilimits=(-2, 4), useMathText=True)
    assert entry.moments is not None
    panel.set_xlabel(f"error of {style.quantity_label(quantity, entry.moments.names)}")
    style.heading(panel, entry.name)
    style.legend(panel, loc="lower right", bbox_to_anchor=(1, 1), fontsize=10)
    return figure
