"""The order in which species are assigned to the peaks of a free fit when no means are given."""

from __future__ import annotations

import itertools

import numpy as np

from idfit.fitting.model import Model, identify, species_of
from idfit.fitting.seeding.peak_finder import Peaks
from idfit.templates.axes import Array
from idfit.utilities import Message

_OUTNUMBERED = 2.0
"""If the heaviest species would be this many times as abundant as the lightest, their order is in doubt."""


def masses_of(model: Model) -> Array:
    """Return the mass of each species.

    It is NaN if it is unknown, and for electrons, whose dE/dx has no fixed order relative to the others.
    """
    found = [identify(name, species) for name, species in species_of(model).items()]
    return np.array([known[0] if known and known[0] > 0.01 else np.nan for known in found])


def _peaks_are_speeds(peaks: Peaks, masses: Array) -> bool:
    """Return whether the peaks fit β = p/√(p² + m²) at one momentum, for some of these rising masses.

    Peaks over five times as wide as the narrowest are taken for a continuum, and ignored.
    """
    narrow = peaks.width < 5 * peaks.width.min()
    speed = peaks.mean[narrow][::-1]
    width = peaks.width[narrow][::-1]
    if len(speed) < 2 or not 0.05 < speed[-1] < 1 or speed[0] > 1.05:
        return False
    for chosen in itertools.combinations(masses, len(speed)):
        # The slowest peak and the largest mass fix the momentum.
        p = chosen[-1] * speed[-1] / np.sqrt(1 - speed[-1] ** 2)
        if (np.abs(speed - p / np.hypot(p, chosen)) < 2 * width + 0.01).all():
            return True
    return False


def falls_with_mass(model: Model, found: list[Peaks], expected: Array) -> bool:
    """Decide whether heavier species have the smaller signal, from the given means or because it is β.

    Each cell votes with its number of tracks. The peaks `found` in each cell and the `expected` means
    (cells, species) refer to the absolute value of the signal.
    """
    masses = masses_of(model)
    if np.isnan(masses).any() or len(masses) < 2:
        return False
    mass_rank = np.argsort(np.argsort(masses))
    votes = 0.0
    for peaks, stated in zip(found, expected, strict=True):
        known = np.isfinite(stated)
        if known.sum() > 1:
            votes -= peaks.tracks.sum() * np.sign(np.cov(masses[known], stated[known])[0, 1])
        elif len(peaks) == len(masses):
            # At most one mean is given. Its peak may have the rank of its mass, or the opposite rank.
            peak_rank = np.abs(peaks.mean[:, None] - stated[known]).argmin(0)
            as_if_falling = np.count_nonzero(peak_rank == len(masses) - 1 - mass_rank[known])
            as_if_rising = np.count_nonzero(peak_rank == mass_rank[known])
            vote = int(as_if_falling - as_if_rising)
            if vote == 0:
                vote = 1 if _peaks_are_speeds(peaks, np.sort(masses)) else -1
            votes += peaks.tracks.sum() * vote
    return bool(votes > 0)


def default_order(model: Model, among: list[int], falling: bool) -> tuple[list[int], Message | None]:
    """Order the species `among` by the size of their signal: by mass if possible, and else as listed.

    `falling` says that heavier species have the smaller signal. A warning is returned too if the order is a
    guess.
    """
    names = list(model.species)
    masses = masses_of(model)[among]
    by_mass = bool(np.isfinite(masses).all()) and len(set(masses)) == len(among)
    order = [among[i] for i in np.argsort(masses)] if by_mass else among
    if len(among) < 2 or (by_mass and (falling or order == among)):
        return order[::-1] if falling else order, None
    rule = "by mass, not in the order listed" if by_mass else "in the order listed"
    return order, (
        Message(
            "swapped",
            f"no mean is given for {', '.join(names[j] for j in among)}, so they took the peaks {rule}: "
            f"{' < '.join(names[j] for j in order)} in the size of the signal",
            "Give each a mean to be sure",
        )
    )


def doubt_of_order(model: Model, found: list[Peaks], momentum: Array | None) -> Message | None:
    """Return a warning if peaks that were assigned in the order of mass seem to have the opposite order."""
    names = list(model.species)
    masses = masses_of(model)
    complete = [c for c, peaks in enumerate(found) if len(peaks) == len(names)]
    if len(names) < 2 or np.isnan(masses).any() or not complete:
        return None
    lightest, heaviest = names[masses.argmin()], names[masses.argmax()]
    tracks = np.sum([found[c].tracks for c in complete], axis=0)
    fullest = max(complete, key=lambda c: found[c].tracks.sum())
    low, high = found[fullest].mean[[0, -1]]
    if momentum is not None and 3 < momentum[fullest] < 200 and 1.1 * low < high < 1.7 * low:
        reason = "on the relativistic rise of dE/dx it is the reverse"
    elif tracks[-1] > _OUTNUMBERED * tracks[0]:
        reason = f"that gives {tracks[-1] / tracks[0]:.2g} {heaviest} for each {lightest}"
    else:
        return None
    return Message(
        "swapped",
        f"{lightest} and {heaviest} may be swapped: no mean is given, so the heavier species took the larger "
        f"signal, but {reason}",
        "Give each a mean, or use a law",
    )
