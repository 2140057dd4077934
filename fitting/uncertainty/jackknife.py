"""How the templates change when a subsample of the events is left out, or taken alone."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from idfit.fitting.errors import FitError
from idfit.fitting.likelihood.channel import Bins, Channel
from idfit.fitting.likelihood.data import BinContents
from idfit.fitting.model import species_of
from idfit.fitting.optimize.fisher_scoring import minimise
from idfit.fitting.result import Fit
from idfit.fitting.uncertainty.propagation import MOST_DRAWS
from idfit.templates.axes import Array
from idfit.templates.templates import TemplateReplicas
from idfit.utilities import kernel

_LEAST_DRAWS = 25


def draws_for(subsamples: int) -> int:
    """Random draws cost the moments as much as the subsamples, and need be no more precise."""
    return min(max(subsamples, _LEAST_DRAWS), MOST_DRAWS)


def total_of(parts: Array) -> Array:
    """The sum of spectra over their first axis. Short integers are not widened further than they need."""
    short = parts.dtype.kind in "iu" and parts.itemsize <= 2 and len(parts) <= 2**15
    return np.asarray(parts.sum(0, dtype=np.int32 if short else None))


@kernel
def _excesses(parts: Array, whole: Array, cells: Array, bins: Array) -> Array:
    """Each of the parts scaled up to the whole, less the whole: (cells, parts, bins)."""
    out = np.empty((len(cells), len(parts), len(bins)))
    for c in range(len(cells)):
        cell = np.uint64(cells[c])
        for s in range(len(parts)):
            for b in range(len(bins)):
                at = np.uint64(bins[b])
                out[c, s, b] = float(len(parts)) * parts[s, cell, at] - whole[cell, at]
    return out


def replicas(
    fit: Fit, counts: Array, calibration: Mapping[str, Array] | None = None, *, alone: bool = False
) -> TemplateReplicas:
    """The shifts of the fit's parameters for each subsample.

    Each sample is scaled back to its full size, so constraints and smoothness keep their weight.

    Parameters
    ----------
    counts
        The fitted spectrum by subsample, (subsamples, cells, bins).
    calibration
        Each calibration sample likewise.
    alone
        If false, each subsample is left out in turn and the fit moves by a step of Fisher scoring (the
        jackknife). If true, each subsample is refitted in full on its own (the paper's recipe).
    """
    response, spectra = fit.response, fit.response.problem.spectra
    tabulated = [name for name, species in species_of(fit.model).items() if species.tabulated]
    tabulated = [name for name in tabulated if name not in spectra.smoothed.shapes]
    whole = {"": spectra.data.counts} | {name: sample.counts for name, sample in spectra.tagged.items()}
    whole |= {name: spectra.tables[name][0] for name in tabulated}
    parts = {name: np.asarray(part) for name, part in {"": counts, **(calibration or {})}.items()}
    size = len(parts[""])
    for name, total in whole.items():
        label = f"the calibration sample of {name}" if name else "the spectrum"
        if name not in parts:
            raise FitError(f"replicas need {label} by subsample too")
        if (
            size < 2
            or parts[name].shape != (size, *total.shape)
            or not np.allclose(total_of(parts[name]), total)
        ):
            raise FitError(f"the subsamples of {label} must be two or more, and add up to what was fitted")
    tables = response.tables
    entries = {name: parts[name].reshape(size, -1)[:, tables[name][0]].astype(float) for name in tabulated}
    changes = {name: size * part - part.sum(0) for name, part in entries.items()}
    if alone:
        shifts = response.table_shifts(changes, size)
        for s in range(size):
            shifts[s, : len(response.state.values)] = _refit(
                fit, {name: part[s] for name, part in parts.items()}, s, size
            )
    else:

        def change(channel: Channel, cells: Array, bins: Bins) -> Array:
            places = np.arange(channel.sample.counts.shape[1])[bins.first]
            return _excesses(parts[channel.name], channel.sample.counts, cells, places).mT

        shifts = response.table_shifts(changes, size)
        shifts[:, : len(response.state.values)] += response.shifts(change, size)
        shifts /= 1 - size
    return TemplateReplicas(shifts, response.independent(set(tables) - set(tabulated), draws_for(size)))


def _refit(fit: Fit, counts: Mapping[str, Array], subsample: int, size: int) -> Array:
    problem, nominal = fit.solution.problem, fit.solution.minimum.values
    channels = []
    for channel in problem.channels:
        scaled = counts[channel.name] * float(size)
        members = [
            replace(c, table=counts[c.name] * 1.0) if c.table is not None and c.name in counts else c
            for c in channel.components
        ]
        # Tracks weigh `size` each, and the data that much more, to keep the balance with constraints.
        channels.append(
            replace(
                channel,
                sample=BinContents(scaled, np.broadcast_to(float(size), scaled.shape)),
                components=tuple(members),
            )
        )
    part = replace(problem, channels=tuple(channels)).weighted(problem.data_weight * size)
    minimum = minimise(part, nominal, tolerance=1e-4 * size, iterations=300)
    if not minimum.converged.all():
        raise FitError(
            f"the fit of subsample {subsample + 1} of {size} alone did not converge: use fewer subsamples, "
            "or the jackknife"
        )
    return minimum.values - nominal
