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
    """The number of random draws that stand for the independent sources of error.

    A draw costs the moments as much as a subsample does, and the draws need not be more precise than the
    jackknife. So there are as many draws as subsamples, within fixed limits.
    """
    return min(max(subsamples, _LEAST_DRAWS), MOST_DRAWS)


def total_of(parts: Array) -> Array:
    """Sum spectra over their first axis. Integers of up to 16 bits are summed in 32 bits, to save memory."""
    fits_in_32_bits = parts.dtype.kind in "iu" and parts.itemsize <= 2 and len(parts) <= 2**15
    return np.asarray(parts.sum(0, dtype=np.int32 if fits_in_32_bits else None))


@kernel
def _excesses(parts: Array, whole: Array, cells: Array, bins: Array) -> Array:
    """Compute S·n_s − n, the excess of each of S subsamples over the whole when it is scaled to full size.

    `parts` holds the n_s, (subsamples, all cells, all bins), and `whole` their sum n. The result is for the
    chosen `cells` and `bins`: (cells, subsamples, bins).
    """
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
    """Compute how the parameters of a fit shift for each subsample of the events.

    Each replica is scaled back to the size of the full sample, so constraints and smoothness penalties keep
    their weight.

    Parameters
    ----------
    fit
        The fit to the sum of all subsamples.
    counts
        The fitted spectrum by subsample, (subsamples, cells, bins).
    calibration
        The calibration sample of each species by subsample, (subsamples, cells, bins).
    alone
        If false, each subsample is left out in turn and the fit moves by a step of Fisher scoring (the
        jackknife). If true, each subsample is refitted in full on its own (the paper's recipe).

    Returns
    -------
    TemplateReplicas
        The shifts for each subsample, and those from the sources of error that are independent of the events.

    Raises
    ------
    FitError
        If a fitted sample is missing, has fewer than two subsamples, or does not add up to what was fitted;
        or if the fit of a subsample `alone` does not converge.

    Examples
    --------
    Fit one Gaussian peak to the sum of ten subsamples, and leave out each of them in turn:

    >>> import boost_histogram as bh
    >>> import numpy as np
    >>> from idfit.fitting import Model, Species, fit, replicas
    >>> axis = bh.axis.Regular(40, -5, 5)
    >>> signals = np.random.default_rng(1).normal(size=(10, 500))
    >>> counts = np.array([[np.histogram(part, axis.edges)[0]] for part in signals])
    >>> spectrum = bh.Histogram(axis).fill(signals.ravel())
    >>> result = fit(spectrum, Model({"pi": Species(mean=0.0, width=1.0)}))
    >>> len(replicas(result, counts).subsamples)
    10
    """
    response = fit.response
    spectra = response.problem.spectra
    tabulated = [
        name
        for name, species in species_of(fit.model).items()
        if species.tabulated and name not in spectra.smoothed.shapes
    ]
    # The spectrum of the data goes by the empty name, and each calibration sample by that of its species.
    fitted = {"": spectra.data.counts} | {name: sample.counts for name, sample in spectra.tagged.items()}
    fitted |= {name: spectra.tables[name][0] for name in tabulated}
    parts = {name: np.asarray(part) for name, part in {"": counts, **(calibration or {})}.items()}
    n_subsamples = len(parts[""])
    _check_subsamples(parts, fitted, n_subsamples)

    tables = response.tables
    table_excesses = {}
    for name in tabulated:
        entries = parts[name].reshape(n_subsamples, -1)[:, tables[name][0]].astype(float)
        table_excesses[name] = n_subsamples * entries - entries.sum(0)
    shifts = response.table_shifts(table_excesses, n_subsamples)

    n_parameters = len(response.state.values)
    if alone:
        for subsample in range(n_subsamples):
            own_counts = {name: part[subsample] for name, part in parts.items()}
            shifts[subsample, :n_parameters] = _refit(fit, own_counts, subsample, n_subsamples)
    else:

        def excess(channel: Channel, cells: Array, bins: Bins) -> Array:
            bin_numbers = np.arange(channel.sample.counts.shape[1])[bins.first]
            return _excesses(parts[channel.name], channel.sample.counts, cells, bin_numbers).mT

        shifts[:, :n_parameters] += response.shifts(excess, n_subsamples)
        # Leaving out subsample s, and scaling the rest up, changes the counts by (S·n_s − n) / (1 − S).
        shifts /= 1 - n_subsamples
    independent = response.independent(set(tables) - set(tabulated), draws_for(n_subsamples))
    return TemplateReplicas(shifts, independent)


def _check_subsamples(parts: Mapping[str, Array], fitted: Mapping[str, Array], n_subsamples: int) -> None:
    """Raise a `FitError` unless each `fitted` sample is the sum of two or more subsamples in `parts`."""
    for name, total in fitted.items():
        label = f"the calibration sample of {name}" if name else "the spectrum"
        if name not in parts:
            raise FitError(f"replicas need {label} by subsample too")
        if (
            n_subsamples < 2
            or parts[name].shape != (n_subsamples, *total.shape)
            or not np.allclose(total_of(parts[name]), total)
        ):
            raise FitError(f"the subsamples of {label} must be two or more, and add up to what was fitted")


def _refit(fit: Fit, counts: Mapping[str, Array], subsample: int, n_subsamples: int) -> Array:
    """Fit the `counts` of one subsample alone, and return the shifts of the parameters."""
    problem = fit.solution.problem
    nominal = fit.solution.minimum.values
    channels = []
    for channel in problem.channels:
        components = [
            replace(c, table=counts[c.name] * 1.0) if c.table is not None and c.name in counts else c
            for c in channel.components
        ]
        # Each track gets the weight `n_subsamples`, which scales the subsample up to the full size.
        scaled = counts[channel.name] * float(n_subsamples)
        sample = BinContents(scaled, np.broadcast_to(float(n_subsamples), scaled.shape))
        channels.append(replace(channel, sample=sample, components=tuple(components)))
    # The likelihood of the data is scaled by the same factor, to keep its balance with the constraints.
    alone = replace(problem, channels=tuple(channels)).weighted(problem.data_weight * n_subsamples)
    minimum = minimise(alone, nominal, tolerance=1e-4 * n_subsamples, iterations=300)
    if not minimum.converged.all():
        raise FitError(
            f"the fit of subsample {subsample + 1} of {n_subsamples} alone did not converge: use fewer "
            "subsamples, or the jackknife"
        )
    return minimum.values - nominal
