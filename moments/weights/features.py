"""The functions of the signal that dual weights are made of: the identities, and a weight for each mode."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from idfit.moments.weights.identities import TemplateSet
from idfit.templates.modes import Modes
from idfit.templates.response import expectations

# The weight of a mode fades where a line shape falls below this share of its peak. Real tails are heavier
# than fitted ones, and a few stray tracks would otherwise weigh hundreds.
_TAPER = 3e-3


@dataclass(frozen=True, eq=False)
class Features:
    """Of one set of templates. Any functions are valid, as long as their response is known.

    Attributes
    ----------
    table
        (cells, features, bins), in single precision.
    to_species
        The mean of each feature for a track of each species, (cells, features, species).
    to_modes
        Its change with each mode, (cells, features, modes, species).
    products
        The sum of each product of two features over the fitted spectrum, (cells, features, features).
    """

    table: np.ndarray
    to_species: np.ndarray
    to_modes: np.ndarray
    products: np.ndarray

    @property
    def modes(self) -> int:
        return int(self.to_modes.shape[2])

    def mean_squares(self, matrices: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Σ u_a² over the fitted spectrum in some cells, for the matrices (cells or 1, a, features)."""
        return np.asarray(((matrices @ self.products) * matrices)[cells].sum(axis=(0, 2)))


def make_features(chosen: TemplateSet, modes: Sequence[Modes]) -> Features:
    """The identities and, for each mode D, the weight D/ρ that is the most sensitive to it."""
    shapes, identities = chosen.templates.probabilities, chosen.identities()
    cells, k, bins = shapes.shape
    spectra = [spectrum for signal in modes for spectrum in (signal.first, signal.second)]
    table = np.empty((cells, k + len(spectra), bins), np.float32)
    table[:, :k] = identities
    if spectra:
        scale = identities / (np.abs(shapes) + _TAPER * shapes.max(axis=2, keepdims=True) + 1e-300)
        for place, spectrum in enumerate(spectra, k):
            weight = np.einsum("cjb,cjb->cb", scale, spectrum)
            table[:, place] = weight / max(np.abs(weight).max(), 1e-300)
    # Subnormal numbers slow the event loop a hundredfold, and weigh nothing.
    table[np.abs(table) < 1e-20] = 0
    to_modes = np.empty((*table.shape[:2], len(spectra), k))
    for place, spectrum in enumerate(spectra):
        to_modes[:, :, place] = expectations(table, spectrum)
    density = np.einsum("cj,cjb->cb", chosen.yields, shapes)
    products = expectations(table, table * density[:, None])
    return Features(table, expectations(table, shapes), to_modes, products)


def feature_table(sets: Iterable[Features], size: int) -> tuple[np.ndarray, list[Features]]:
    """The look-up table (sets, cells × bins, features), and the features with views of it as their tables."""
    table, kept = np.empty(0), []
    for i, features in enumerate(sets):
        if i == 0:
            table = np.empty((size, *features.table.swapaxes(1, 2).shape), np.float32)
        table[i] = features.table.swapaxes(1, 2)
        kept.append(replace(features, table=table[i].swapaxes(1, 2)))
    return table.reshape(size, -1, table.shape[-1]), kept
