"""Start values without a law, and the decision of which species gets which peak."""

from __future__ import annotations

import inspect
import itertools
from dataclasses import dataclass

import numpy as np

from idfit.fitting.errors import FitError
from idfit.fitting.laws.momenta import usual_momentum
from idfit.fitting.likelihood.data import Spectra
from idfit.fitting.model import Model, settings_of, species_of
from idfit.fitting.seeding.order import default_order, doubt_of_order, falls_with_mass
from idfit.fitting.seeding.peak_finder import Peaks, find_peaks, robust_peak
from idfit.fitting.settings import as_parameter
from idfit.templates.axes import Array, axis_name, cell_bins
from idfit.templates.line_shapes.own import is_standard
from idfit.utilities import Message


@dataclass(frozen=True, eq=False)
class PeakGuess:
    """Peaks as Gaussians, each (cells, species).

    Attributes
    ----------
    mean, width
        Where the fit starts.
    expected_mean, expected_width
        Where the user, a calibration sample or the nearest clear cell puts the peak.
    stated
        Whether `expected_mean` is known for this very cell, so that straying from it is suspect.
    unseen
        Whether the spectrum shows no peak of its own for the species.
    sign
        −1 in cells whose signal is negative, where asymmetric shapes are mirrored.
    """

    mean: Array
    width: Array
    expected_mean: Array
    expected_width: Array
    stated: Array
    unseen: Array
    sign: Array
    warnings: tuple[Message, ...] = ()


def _stated(spectra: Spectra, model: Model) -> tuple[Array, Array, Array]:
    """Means and widths from the settings and tagged tracks, and where the latter gave them."""
    species, edges = species_of(model), spectra.edges[0]
    mean, width = np.full((2, len(spectra.data.counts), len(species)), np.nan)
    measured = np.zeros(mean.shape, dtype=bool)
    for j, (name, entry) in enumerate(species.items()):
        settings = {key: as_parameter(value) for key, value in model.parameters.items()} | settings_of(entry)
        if name in spectra.tagged or name in spectra.tables:
            tagged = name in spectra.tagged
            counts = spectra.tagged[name].tracks if tagged else spectra.tables[name][0]
            mean[:, j], width[:, j] = robust_peak(edges, counts, 9 * tagged)
            measured[:, j] = np.isfinite(mean[:, j])
        for key, column in (("mean", mean[:, j]), ("width", width[:, j])):
            setting = settings.get(key)
            if setting is not None and setting.value is not None:
                column[~measured[:, j] | setting.fixed] = setting.value
            elif (
                setting is not None and setting.limits and key == "mean" and np.isfinite(setting.limits).all()
            ):
                column[~measured[:, j]] = np.mean(setting.limits)
    return mean, width, measured


def _match(found: Array, expected: Array) -> tuple[float, Array]:
    """The closest pairing that keeps the order: for each expected peak its found one, or −1."""
    rank, pairs = np.argsort(expected, kind="stable"), np.full(len(expected), -1)
    count = min(len(found), len(expected))
    cost, ours, theirs = min(
        (float(np.abs(found[list(b)] - expected[rank[list(a)]]).sum()), a, b)
        for a in itertools.combinations(range(len(expected)), count)
        for b in itertools.combinations(range(len(found)), count)
    )
    pairs[rank[list(ours)]] = theirs
    return cost, pairs


def _assign(peaks: Peaks, expected: Array, rest: list[int]) -> Array | None:
    """The peak of each species. Those in `rest`, in rising order, take what the others leave."""
    known, options = np.flatnonzero(np.isfinite(expected)), []
    for taken in itertools.combinations(range(len(peaks)), len(rest)):
        left = np.delete(np.arange(len(peaks)), taken)
        cost, pairs = _match(peaks.mean[left], expected[known])
        chosen = np.full(len(expected), -1)
        chosen[rest], chosen[known] = taken, np.append(left, -1)[pairs]
        options.append((cost, chosen))
    if not options:
        return None
    chosen = min(options, key=lambda option: option[0])[1]
    unmatched = expected[chosen < 0]
    claimed = np.abs(peaks.mean[chosen[rest], None] - unmatched) < peaks.width[chosen[rest], None]
    return None if claimed.any() else chosen


def _nearest(spectra: Spectra, among: Array) -> Array:
    """For each cell, the nearest one of `among`."""
    bins = cell_bins(spectra.cells).T.astype(np.float32)
    others = bins[among]
    lengths = (others**2).sum(1)
    parts = [(lengths - 2 * bins[i : i + 512] @ others.T).argmin(1) for i in range(0, len(bins), 512)]
    return among[np.concatenate(parts)]


def _unplaced(spectra: Spectra, names: list[str], peaks: list[Peaks], total: int) -> FitError:
    best = max(peaks, key=len)
    where = f" (at {', '.join(f'{mean:.4g}' for mean in best.mean)})" if len(best) else ""
    return FitError(
        f"the spectrum of {axis_name(spectra.signals[0], 'the signal')} shows {len(best)} distinct "
        f"peak{'s' * (len(best) != 1)}{where} for {total} species, so {', '.join(names)} cannot be placed: a "
        "species has no yield or cannot be told from another. Give each a mean, or use a law or calibration"
    )


def guess_peaks(spectra: Spectra, model: Model, hint: tuple[Array, Array] | None = None) -> PeakGuess:
    """Find the peaks of one signal in every cell. `hint` holds means and widths from elsewhere, or NaN."""
    species, edges, tracks = species_of(model), spectra.edges[0], spectra.data.tracks
    k, negative = len(species), tracks[:, edges[1:] <= 0].sum(1)
    sign = np.where((negative > 0.99 * tracks.sum(1)) | (edges[-1] <= 0), -1.0, 1.0)
    expected, expected_width, measured = _stated(spectra, model)
    stated = measured | (np.isfinite(expected) & (len(tracks) == 1))
    hinted = np.zeros_like(stated)
    if hint is not None:
        hinted = np.isnan(expected) & np.isfinite(hint[0])
        expected, expected_width = (
            np.where(np.isnan(a), b, a) for a, b in zip((expected, expected_width), hint, strict=True)
        )
    found = find_peaks(edges, tracks, k, model.background is not None)
    mean, width = np.full((2, len(tracks), k), np.nan)
    sizes = [peaks if side > 0 else peaks.mirrored() for peaks, side in zip(found, sign, strict=True)]
    falling = falls_with_mass(model, sizes, expected * sign[:, None])
    blind = np.isnan(expected).all() and not falling
    doubt = doubt_of_order(model, sizes, usual_momentum(spectra.cells)) if blind else None
    warnings: dict[Message, None] = {doubt: None} if doubt else {}

    def place(c: int) -> None:
        order, warning = default_order(model, np.flatnonzero(np.isnan(expected[c])).tolist(), falling)
        chosen = _assign(found[c], expected[c], order[:: int(sign[c])])
        if chosen is not None:
            mean[c], width[c] = (
                np.append(found[c].mean, np.nan)[chosen],
                np.append(found[c].width, np.nan)[chosen],
            )
            warnings.update({warning: None} if warning else {})

    complete = np.array([len(peaks) == k for peaks in found])
    for c in np.flatnonzero(complete if complete.any() else tracks.any(1)).tolist():
        place(c)
    # Cells with fewer peaks borrow positions from the nearest cell in which all stand apart.
    rank = np.argsort(mean, axis=1)
    means, widths = np.take_along_axis(mean, rank, 1), np.take_along_axis(width, rank, 1)
    apart = complete & (np.diff(means) > 0.75 * (widths[:, 1:] + widths[:, :-1])).all(1)
    full = apart & (tracks.sum(1) >= min(50 * k, tracks.sum(1)[apart].max(initial=0)))
    for j in range(k):
        donors = full if full.any() else np.isfinite(mean[:, j])
        if donors.any():
            nearest = _nearest(spectra, np.flatnonzero(donors))
            borrow = np.isnan(expected[:, j]) | (
                ~stated[:, j] & full.any() & (nearest != np.arange(len(donors)))
            )
            borrow &= ~hinted[:, j]
            flip = sign * sign[nearest]
            expected[borrow, j] = (flip * mean[nearest, j])[borrow]
            expected_width[borrow, j] = width[nearest, j][borrow]
    for j in np.flatnonzero(np.isnan(expected).any(0) & np.isfinite(expected).any(0)).tolist():
        nearest = _nearest(spectra, np.flatnonzero(np.isfinite(expected[:, j])))
        expected[:, j], expected_width[:, j] = expected[nearest, j], expected_width[nearest, j]
    # A user's function without a `mean` brings its own start values.
    needed = np.isnan(expected).any(0) & ~np.array([has_own_position(model, name) for name in species])
    if needed.any():
        raise _unplaced(spectra, [name for name, lost in zip(species, needed, strict=True) if lost], found, k)
    expected = np.nan_to_num(expected, nan=edges.mean())
    for c in np.flatnonzero(~complete & tracks.any(1)).tolist():
        place(c)
    usual = np.nanmedian(width) if np.isfinite(width).any() else np.ptp(edges) / (8 * k)
    in_cell = np.array([peaks.width[peaks.tracks.argmax()] if len(peaks) else usual for peaks in found])
    unseen = np.isnan(mean)
    expected_width = np.where(np.isnan(expected_width), in_cell[:, None], expected_width)
    mean, width = np.where(unseen, expected, mean), np.where(unseen, expected_width, width)
    return PeakGuess(mean, width, expected, expected_width, stated, unseen & ~measured, sign, tuple(warnings))


def has_own_position(model: Model, name: str) -> bool:
    species = species_of(model)[name]
    shape = species.shape or model.shape
    return (
        callable(shape)
        and not is_standard(shape)
        and not {"mean", "width"} <= set(inspect.signature(shape).parameters)
    )
