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
    """Start values of the peaks as Gaussians. Each array is (cells, species), except `sign`, (cells,).

    Attributes
    ----------
    mean, width
        The values from which the fit starts.
    expected_mean, expected_width
        Where the user, a calibration sample or the nearest clear cell puts the peak.
    stated
        Whether `expected_mean` is known for this very cell, so that a fit far from it is suspect.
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


def _stated_peaks(spectra: Spectra, model: Model) -> tuple[Array, Array, Array]:
    """Collect the means and widths that the settings, tagged tracks or tabulated shapes give.

    Returns the means and the widths, NaN where unknown, and a mask of those that were measured from tagged
    tracks or a table. All are (cells, species). A measurement takes precedence over a setting that is not
    fixed.
    """
    species = species_of(model)
    edges = spectra.edges[0]
    mean, width = np.full((2, len(spectra.data.counts), len(species)), np.nan)
    measured = np.zeros(mean.shape, dtype=bool)
    for j, (name, entry) in enumerate(species.items()):
        settings = {key: as_parameter(value) for key, value in model.parameters.items()} | settings_of(entry)
        if name in spectra.tagged:
            mean[:, j], width[:, j] = robust_peak(edges, spectra.tagged[name].tracks, least=9)
        elif name in spectra.tables:
            mean[:, j], width[:, j] = robust_peak(edges, spectra.tables[name][0], least=0)
        measured[:, j] = np.isfinite(mean[:, j])
        for key, column in (("mean", mean[:, j]), ("width", width[:, j])):
            setting = settings.get(key)
            if setting is None:
                continue
            if setting.value is not None:
                column[~measured[:, j] | setting.fixed] = setting.value
            elif key == "mean" and setting.limits and np.isfinite(setting.limits).all():
                column[~measured[:, j]] = np.mean(setting.limits)
    return mean, width, measured


def _match_in_order(found: Array, expected: Array) -> tuple[float, Array]:
    """Pair expected with found positions so that their order is kept and the summed distance is least.

    Returns that distance and, for each expected peak, the index of its found peak or −1.
    """
    order = np.argsort(expected, kind="stable")
    n_pairs = min(len(found), len(expected))
    distance, of_expected, of_found = min(
        (float(np.abs(found[list(b)] - expected[order[list(a)]]).sum()), a, b)
        for a in itertools.combinations(range(len(expected)), n_pairs)
        for b in itertools.combinations(range(len(found)), n_pairs)
    )
    partners = np.full(len(expected), -1)
    partners[order[list(of_expected)]] = of_found
    return distance, partners


def _assign(peaks: Peaks, expected: Array, unknown: list[int]) -> Array | None:
    """Return the index of each species' peak in one cell, or −1 for a species that gets none.

    Species with an `expected` mean take the nearest peaks. Those in `unknown`, which are listed in rising
    order of the signal, take the remaining ones. The result is None if there are too few peaks for them, or
    if one of them would take a peak at which an unmatched species is expected.
    """
    known = np.flatnonzero(np.isfinite(expected))
    options = []
    for taken in itertools.combinations(range(len(peaks)), len(unknown)):
        remaining = np.delete(np.arange(len(peaks)), taken)
        distance, partners = _match_in_order(peaks.mean[remaining], expected[known])
        chosen = np.full(len(expected), -1)
        chosen[unknown] = taken
        chosen[known] = np.append(remaining, -1)[partners]
        options.append((distance, chosen))
    if not options:
        return None
    chosen = min(options, key=lambda option: option[0])[1]
    unmatched = expected[chosen < 0]
    contested = np.abs(peaks.mean[chosen[unknown], None] - unmatched) < peaks.width[chosen[unknown], None]
    return None if contested.any() else chosen


def _nearest_cells(spectra: Spectra, among: Array) -> Array:
    """Return for each cell the index of the nearest of the cells `among`, with distances counted in bins."""
    bins = cell_bins(spectra.cells).T.astype(np.float32)
    others = bins[among]
    # |a − b|² = |b|² − 2 a·b + |a|², and the last term does not affect which b is nearest.
    squared_norms = (others**2).sum(1)
    chunks = [(squared_norms - 2 * bins[i : i + 512] @ others.T).argmin(1) for i in range(0, len(bins), 512)]
    return among[np.concatenate(chunks)]


def _too_few_peaks(spectra: Spectra, names: list[str], peaks: list[Peaks], total: int) -> FitError:
    """Make the error for the species `names`, for which no peak was found."""
    best = max(peaks, key=len)
    where = f" (at {', '.join(f'{mean:.4g}' for mean in best.mean)})" if len(best) else ""
    noun = "peak" if len(best) == 1 else "peaks"
    return FitError(
        f"the spectrum of {axis_name(spectra.signals[0], 'the signal')} shows {len(best)} distinct "
        f"{noun}{where} for {total} species, so {', '.join(names)} cannot be placed: a "
        "species has no yield or cannot be told from another. Give each a mean, or use a law or calibration"
    )


def _well_resolved_cells(mean: Array, width: Array, complete: Array, tracks: Array) -> Array:
    """Mark the cells that show one peak for each species, all well separated, and have enough tracks.

    `mean` and `width` are (cells, species). `complete` marks the cells with as many peaks as species, and
    `tracks` is the number of tracks in each cell.
    """
    order = np.argsort(mean, axis=1)
    means = np.take_along_axis(mean, order, 1)
    widths = np.take_along_axis(width, order, 1)
    separated = complete & (np.diff(means) > 0.75 * (widths[:, 1:] + widths[:, :-1])).all(1)
    enough = min(50 * mean.shape[1], tracks[separated].max(initial=0))
    return np.asarray(separated & (tracks >= enough))


def _fill_from_nearest_cells(spectra: Spectra, mean: Array, width: Array) -> None:
    """Fill in each species' unknown peaks, (cells, species), from the nearest cell that knows them.

    In place.
    """
    partly_known = np.isnan(mean).any(0) & np.isfinite(mean).any(0)
    for j in np.flatnonzero(partly_known).tolist():
        nearest = _nearest_cells(spectra, np.flatnonzero(np.isfinite(mean[:, j])))
        mean[:, j] = mean[nearest, j]
        width[:, j] = width[nearest, j]


def guess_peaks(spectra: Spectra, model: Model, hint: tuple[Array, Array] | None = None) -> PeakGuess:
    """Find the peaks of one signal in every cell, and assign them to the species.

    `hint` holds means and widths from the other signal or an earlier fit, each (cells, species) and NaN where
    unknown.
    """
    species = species_of(model)
    edges = spectra.edges[0]
    tracks = spectra.data.tracks
    n_cells, n_species = len(tracks), len(species)
    negative_tracks = tracks[:, edges[1:] <= 0].sum(1)
    sign = np.where((negative_tracks > 0.99 * tracks.sum(1)) | (edges[-1] <= 0), -1.0, 1.0)

    # Collect what is known of the peaks beforehand.
    expected, expected_width, measured = _stated_peaks(spectra, model)
    stated = measured | (np.isfinite(expected) & (n_cells == 1))
    hinted = np.zeros_like(stated)
    if hint is not None:
        hint_mean, hint_width = hint
        hinted = np.isnan(expected) & np.isfinite(hint_mean)
        expected = np.where(np.isnan(expected), hint_mean, expected)
        expected_width = np.where(np.isnan(expected_width), hint_width, expected_width)

    # Find the peaks, and decide whether the signal rises or falls with the mass.
    found = find_peaks(edges, tracks, n_species, background=model.background is not None)
    unsigned = [peaks if side > 0 else peaks.mirrored() for peaks, side in zip(found, sign, strict=True)]
    falling = falls_with_mass(model, unsigned, expected * sign[:, None])
    warnings: list[Message | None] = []
    if np.isnan(expected).all() and not falling:
        warnings.append(doubt_of_order(model, unsigned, usual_momentum(spectra.cells)))

    mean, width = np.full((2, n_cells, n_species), np.nan)

    def assign_cell(c: int) -> None:
        order, warning = default_order(model, np.flatnonzero(np.isnan(expected[c])).tolist(), falling)
        chosen = _assign(found[c], expected[c], order if sign[c] > 0 else order[::-1])
        if chosen is not None:
            # The index −1 of a species without a peak picks the NaN.
            mean[c] = np.append(found[c].mean, np.nan)[chosen]
            width[c] = np.append(found[c].width, np.nan)[chosen]
            warnings.append(warning)

    # Start with the cells that show as many peaks as there are species, if there are any.
    complete = np.array([len(peaks) == n_species for peaks in found])
    for c in np.flatnonzero(complete if complete.any() else tracks.any(1)).tolist():
        assign_cell(c)

    # The other cells expect their peaks where the nearest well-resolved cell has them.
    resolved = _well_resolved_cells(mean, width, complete, tracks.sum(1))
    for j in range(n_species):
        sources = resolved if resolved.any() else np.isfinite(mean[:, j])
        if sources.any():
            nearest = _nearest_cells(spectra, np.flatnonzero(sources))
            copied = np.isnan(expected[:, j])
            if resolved.any():
                copied |= ~stated[:, j] & (nearest != np.arange(n_cells))
            copied &= ~hinted[:, j]
            relative_sign = sign * sign[nearest]
            expected[copied, j] = (relative_sign * mean[nearest, j])[copied]
            expected_width[copied, j] = width[nearest, j][copied]
    _fill_from_nearest_cells(spectra, expected, expected_width)

    # A user's function without a `mean` brings its own start values, and so needs no peak.
    unplaced = np.isnan(expected).any(0) & ~np.array([has_own_position(model, name) for name in species])
    if unplaced.any():
        names = [name for name, is_unplaced in zip(species, unplaced, strict=True) if is_unplaced]
        raise _too_few_peaks(spectra, names, found, n_species)
    expected = np.nan_to_num(expected, nan=edges.mean())
    for c in np.flatnonzero(~complete & tracks.any(1)).tolist():
        assign_cell(c)

    # A species without a peak of its own starts where it is expected, by default as wide as the largest peak.
    typical_width = np.nanmedian(width) if np.isfinite(width).any() else np.ptp(edges) / (8 * n_species)
    main_width = np.array(
        [peaks.width[peaks.tracks.argmax()] if len(peaks) else typical_width for peaks in found]
    )
    expected_width = np.where(np.isnan(expected_width), main_width[:, None], expected_width)
    unseen = np.isnan(mean)
    return PeakGuess(
        mean=np.where(unseen, expected, mean),
        width=np.where(unseen, expected_width, width),
        expected_mean=expected,
        expected_width=expected_width,
        stated=stated,
        unseen=unseen & ~measured,
        sign=sign,
        warnings=tuple(dict.fromkeys(warning for warning in warnings if warning)),
    )


def has_own_position(model: Model, name: str) -> bool:
    """Return whether a species' shape is a function of the signal that lacks `mean` or `width`."""
    species = species_of(model)[name]
    shape = species.shape or model.shape
    return (
        callable(shape)
        and not is_standard(shape)
        and not {"mean", "width"} <= set(inspect.signature(shape).parameters)
    )
