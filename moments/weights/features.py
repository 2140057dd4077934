"""The functions of the signal that dual weights are made of: the identities, and a weight for each mode.

A mode is a way in which the detector changes all line shapes of an event together: a drift of a signal to
first and to second order, and with two signals the matching rate and the share of mismatch. A selection
of tracks may also have its own matching rate for each species, as the species differ in their angles.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from idfit.moments.weights.identities import TemplateSet
from idfit.moments.weights.momentum_modes import momentum_of_cells, polynomials
from idfit.templates.matching import matched_bins, matching_mode, mismatch_mode
from idfit.templates.modes import Drift, modes_of
from idfit.templates.response import expectations
from idfit.utilities import in_threads, kernel

# The weight of a mode fades where a line shape falls below this share of its peak. Real tails are heavier
# than fitted ones, and a few stray tracks would otherwise weigh hundreds.
_TAPER = 3e-3
# The matching rate and the mismatch of an event or a selection may differ by so many polynomials in the
# momentum. An acceptance in rapidity, for one, covers other angles at each momentum.
_MATCHING_POLYNOMIALS = 4
_MISMATCH_POLYNOMIALS = 2
_SPECIES_POLYNOMIALS = 3
# Subnormal numbers slow the event loop a hundredfold, and weigh nothing.
_NEGLIGIBLE = 1e-20


@dataclass(frozen=True, eq=False)
class Features:
    """The features of one set of templates, and their response to the species and to the modes.

    Any functions of the signal are valid features, as long as their response is known.

    Attributes
    ----------
    table
        The value of each feature in each signal bin, (cells, features, bins), in single precision.
    to_species
        The mean of each feature for a track of each species, (cells, features, species).
    to_modes
        The change of `to_species` with each mode, (cells, features, modes, species).
    by_matching
        The change of `to_modes` with the relative matching rate of each species, shaped alike.
    matching_rates
        What each mode adds to that rate, (cells, modes, species).
    sensors
        The combination of features that is most sensitive to each mode, (cells, modes, features).
    products
        The sum of each product of two features over the fitted spectrum, (cells, features, features).
    momentum
        The momentum of each cell.
    drifts
        The kind of each signal's drift. Two modes for each come first among the modes.
    common_modes
        The number of modes that act on all species. They come before those that act on one.
    """

    table: np.ndarray
    to_species: np.ndarray
    to_modes: np.ndarray
    by_matching: np.ndarray
    matching_rates: np.ndarray
    sensors: np.ndarray
    products: np.ndarray
    momentum: np.ndarray
    drifts: tuple[str, ...]
    common_modes: int

    @property
    def modes(self) -> int:
        return int(self.to_modes.shape[2])

    @property
    def drift_modes(self) -> int:
        return 2 * len(self.drifts)

    def _with_modes(self, kept: slice) -> Features:
        return replace(
            self,
            to_modes=self.to_modes[:, :, kept],
            by_matching=self.by_matching[:, :, kept],
            matching_rates=self.matching_rates[:, kept],
            sensors=self.sensors[:, kept],
        )

    def without_drift(self) -> Features:
        """Return the features without the drift modes, for weights that assume a stable detector."""
        rest = self._with_modes(slice(self.drift_modes, None))
        return replace(rest, drifts=(), common_modes=self.common_modes - self.drift_modes)

    def common(self) -> Features:
        """Return the features with only the modes that act on all species, and so vary between events."""
        return self._with_modes(slice(self.common_modes))

    def at(self, amplitudes: np.ndarray) -> Features:
        """The same features, with their response to tracks whose modes have these mean amplitudes."""
        if not amplitudes.any():
            return self
        to_modes = self.to_modes + (amplitudes @ self.matching_rates)[:, None, None] * self.by_matching
        return replace(self, to_species=self.to_species + amplitudes @ to_modes, to_modes=to_modes)

    def modes_on(self, yields: np.ndarray) -> np.ndarray:
        """What a unit of each mode adds to the summed features of these yields: (cells, features, modes)."""
        return np.asarray(np.einsum("cpmj,cj->cpm", self.to_modes, yields))

    def sums_of_squares(self, matrices: np.ndarray, fractions: np.ndarray) -> np.ndarray:
        """Σ u² for each row of matrices (cells, rows, features), over `fractions` of each cell's tracks."""
        return np.asarray(fractions @ ((matrices @ self.products) * matrices).sum(axis=2))


@kernel(error_model="numpy", fastmath={"contract"})
def _sensitive_weight(identities: np.ndarray, shapes: np.ndarray, mode: np.ndarray) -> np.ndarray:
    """The tapered weight D/ρ, (cells, bins), for a mode that changes the shapes (cells, species, bins)."""
    weight: np.ndarray = np.zeros((shapes.shape[0], shapes.shape[2]))
    for c, j in np.ndindex(shapes.shape[:2]):
        floor = _TAPER * shapes[c, j].max() + 1e-300
        for b in range(shapes.shape[2]):
            weight[c, b] += identities[c, j, b] * mode[c, j, b] / (abs(shapes[c, j, b]) + floor)
    return weight


class _ModeFamily(NamedTuple):
    """Modes that differ only by a polynomial in the momentum.

    Attributes
    ----------
    change
        The change of the line shapes, (cells, species, bins).
    features
        The places of the features whose sum is most sensitive to it.
    profiles
        The factor of each mode on each species, (cells, species or 1, modes).
    """

    change: np.ndarray
    features: list[int]
    profiles: np.ndarray
    is_matching: bool = False


def make_features(chosen: TemplateSet, along: str | None = None, fallback: Drift | None = None) -> Features:
    """Build the features of one set of templates: the identities, and then the weights of the modes.

    `along` names the momentum axis, and `fallback` is the drift of a signal that has no law.
    """
    templates = chosen.templates
    identities = chosen.identities()
    shapes = templates.probabilities
    momentum = momentum_of_cells(chosen, along)
    cells, species, _ = shapes.shape
    common_polynomials = polynomials(
        momentum, chosen.yields.sum(axis=1, keepdims=True), _MATCHING_POLYNOMIALS
    )
    weights = list(identities.swapaxes(0, 1))
    families = []

    def add_family(change: np.ndarray, degrees: int) -> None:
        """Add a feature that is sensitive to this change of the line shapes, and `degrees` modes for it."""
        weight = _sensitive_weight(identities, shapes, change)
        families.append(_ModeFamily(change, [len(weights)], common_polynomials[:, :, :degrees]))
        weights.append(weight / max(np.abs(weight).max(), 1e-300))

    drifts = modes_of(templates, fallback)
    for signal in drifts:
        add_family(signal.first, 1)
        add_family(signal.second, 1)
    if (mismatch := mismatch_mode(templates)) is not None:
        add_family(mismatch, _MISMATCH_POLYNOMIALS)
    single_species_families = []
    if len(templates.signals) == 2:
        matching = matching_mode(templates, shapes)
        feature_indices = list(range(len(weights), len(weights) + species))
        weights += list((identities * matched_bins(templates)).swapaxes(0, 1))
        families.append(_ModeFamily(matching, feature_indices, common_polynomials, is_matching=True))
        species_polynomials = polynomials(momentum, chosen.yields, _SPECIES_POLYNOMIALS)
        for j, feature in enumerate(feature_indices):
            profiles = species_polynomials * (np.arange(species) == j)[:, None]
            single_species_families.append(_ModeFamily(matching, [feature], profiles, is_matching=True))

    table = np.stack(weights, axis=1, dtype=np.float32)
    table *= np.abs(table) >= _NEGLIGIBLE
    families += single_species_families
    starts = np.cumsum([0, *(family.profiles.shape[2] for family in families)])
    to_modes, by_matching = np.zeros((2, cells, len(weights), starts[-1], species))
    rates = np.zeros((cells, starts[-1], species))
    sensors = np.zeros((cells, starts[-1], len(weights)))
    for family, start, stop in zip(families, starts, starts[1:], strict=False):
        modes = slice(start, stop)
        profiles = family.profiles.mT[:, None]
        to_modes[:, :, modes] = expectations(table, family.change)[:, :, None] * profiles
        sensors[:, modes, family.features] = family.profiles.sum(axis=1)[:, :, None]
        if family.is_matching:
            rates[:, modes] = family.profiles.mT
        elif len(templates.signals) == 2:
            change = matching_mode(templates, family.change)
            by_matching[:, :, modes] = expectations(table, change)[:, :, None] * profiles
    return Features(
        table=table,
        to_species=expectations(table, shapes),
        to_modes=to_modes,
        by_matching=by_matching,
        matching_rates=rates,
        sensors=sensors,
        products=expectations(table, table * (chosen.yields[:, None] @ shapes)),
        momentum=momentum,
        drifts=tuple(signal.kind for signal in drifts),
        common_modes=int(starts[len(families) - len(single_species_families)]),
    )


def feature_table(
    sets: Sequence[TemplateSet], along: str | None, fallback: Drift | None, threads: int
) -> tuple[np.ndarray, list[Features]]:
    """The look-up table (sets, cells × bins, features), and each set's features with a view of it."""
    first = make_features(sets[0], along, fallback)
    table = np.empty((len(sets), *first.table.mT.shape), np.float32)

    def make_and_store(number: int) -> Features:
        features = make_features(sets[number], along, fallback) if number else first
        table[number] = features.table.mT
        return replace(features, table=table[number].mT)

    features = in_threads(make_and_store, range(len(sets)), threads)
    return table.reshape(len(sets), -1, table.shape[-1]), features
