"""Binomial losses: each factorial cumulant is divided by the efficiencies of its factors."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from idfit.moments.errors import MomentError
from idfit.moments.estimate import EFFICIENCY
from idfit.moments.request import Request
from idfit.moments.weights.track_factors import Lookup
from idfit.templates.axes import Axis, count_cells, describe_cell


@dataclass(frozen=True, eq=False)
class Efficiency:
    """The probability that a particle gives an analysed track. Its key is a species or ``species.window``."""

    values: float | np.ndarray = 1.0
    """The efficiencies, as anything that broadcasts to (classes, cells)."""
    relative_error: float = 0.0
    """An error that is common to all its tracks, and independent of every other efficiency."""
    errors: np.ndarray | None = None
    """The absolute errors, shaped like `values` or like those of `lookup`, and independent between `bins`."""
    bins: np.ndarray | None = None
    """A bin number for each of the `values`. Cells with the same number share one error."""
    shared: Mapping[str, float] = field(default_factory=dict)
    """Further relative errors by name. Those of one name vary together in all efficiencies."""
    origin: str = ""
    """The map that it comes from. The `errors` of efficiencies from one map vary together."""
    lookup: Lookup | None = None
    """Takes the place of `values` if the efficiency differs from track to track."""


def in_window(request: Request, efficiencies: Mapping[str, Efficiency], window: int) -> dict[int, str]:
    """The key of the efficiency of each species that has one in this window or slot."""
    count = len(request.species)
    first = (window % request.window_count) * count
    keys_by_species = zip(request.species, request.names[first : first + count], strict=True)
    # The key ``species.window`` comes second, and so overrides that of the species.
    return {j: key for j, keys in enumerate(keys_by_species) for key in keys if key in efficiencies}


def efficiency_table(
    request: Request, efficiencies: Mapping[str, Efficiency], cells: Sequence[Axis], window: int = 0
) -> np.ndarray:
    """The checked efficiencies by cell in one window, (classes, cells, species). It is a read-only view."""
    if unknown := set(efficiencies) - {*request.species, *request.names}:
        raise MomentError(f"there is an efficiency for '{min(unknown)}', which is not a species")
    keys = in_window(request, efficiencies, window)
    shape = np.broadcast_shapes((1, 1), *(np.shape(efficiencies[key].values) for key in keys.values()))
    table = np.ones((*shape, len(request.species)))
    for j, key in keys.items():
        values = np.broadcast_to(efficiencies[key].values, shape)
        table[:, :, j] = values
        bad = np.argwhere(~((values > 0) & (values <= 1)))
        if len(bad):
            varies = np.shape(efficiencies[key].values)[-1:] > (1,)
            place = f" in the cell {describe_cell(cells, bad[0, 1])}" if varies else ""
            raise MomentError(
                f"the efficiency of {key} is {values[tuple(bad[0])]:.4g}{place}; it must lie in (0, 1]"
            )
    if not request.method.uses_duals and not request.windows:
        uniform(request, table, np.ones(shape, dtype=bool))
    return np.broadcast_to(table, (request.classes, count_cells(cells), len(request.species)))


def extremes(table: np.ndarray, occupied: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lowest efficiency of each species in the occupied cells, and whether others are higher."""
    highest = table.max(axis=-2, where=occupied[..., None], initial=0.0)
    lowest = table.min(axis=-2, where=occupied[..., None], initial=1.0)
    return lowest, highest > lowest * (1 + 1e-9)


def uniform(request: Request, table: np.ndarray, occupied: np.ndarray) -> np.ndarray:
    """The one efficiency of each (selection, species) that the pooled method can correct for."""
    lowest, varies = extremes(table, occupied)
    if varies.any():
        raise MomentError(
            f"the efficiency of {request.species[np.nonzero(varies)[-1].min()]} varies between cells, "
            'which the pooled method cannot correct for: set method = "robust" or "resolved" in [moments]'
        )
    return lowest


def efficiency_sources(
    request: Request,
    efficiencies: Mapping[str, Efficiency],
    classes: np.ndarray,
    produced: np.ndarray,
    by_bin: Mapping[tuple[int, int], np.ndarray],
) -> dict[str, np.ndarray]:
    """Return the relative change of the efficiencies by one sigma of each independent uncertainty, by name.

    Each change is shaped (levels, owners, windows, species).

    `classes` holds one class of each owner. `produced` has the corrected yields, (levels, owners, windows,
    cells, species), and `by_bin` has those of (window, species) by bin of their map, (levels, owners, bins).
    """
    shape = (*produced.shape[:3], len(request.species))
    sources: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(shape))
    maps: dict[str, dict[tuple[int, int], np.ndarray]] = defaultdict(dict)
    for window in range(request.slots):
        for j, key in in_window(request, efficiencies, window).items():
            efficiency = efficiencies[key]
            for name, size in {key: efficiency.relative_error, **efficiency.shared}.items():
                if size:
                    sources[f"{EFFICIENCY} {name}"][:, :, window, j] += size
            if efficiency.errors is not None and np.any(efficiency.errors):
                yields = by_bin[window, j] if efficiency.lookup else produced[:, :, window, :, j]
                maps[efficiency.origin or key][window, j] = _changes_by_bin(efficiency, yields, classes)
    for effects in maps.values():
        matrix = np.zeros((*shape[:2], len(effects), max(each.shape[2] for each in effects.values())))
        for place, each in enumerate(effects.values()):
            matrix[:, :, place, : each.shape[2]] = each
        windows, species = np.array(list(effects)).T
        first = in_window(request, efficiencies, windows[0])[species[0]]
        # Thousands of bins act on few selections, so a few singular vectors carry all of their effect.
        left_vectors, singular_values, _ = np.linalg.svd(
            matrix.reshape(-1, matrix.shape[3]), full_matrices=False
        )
        for n in np.flatnonzero(singular_values > 1e-3 * singular_values[0]):
            sign = np.sign(left_vectors[np.argmax(np.abs(left_vectors[:, n])), n])
            change = sign * singular_values[n] * left_vectors[:, n].reshape(matrix.shape[:3])
            sources[f"{EFFICIENCY} {first} bins {n}"][:, :, windows, species] = change
    return dict(sources)


def _changes_by_bin(efficiency: Efficiency, yields: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """Return the relative change of a mean efficiency by the error of each bin, (levels, owners, bins)."""
    shares = yields / np.maximum(yields.sum(axis=2, keepdims=True), 1e-300)
    with np.errstate(all="ignore"):
        values = efficiency.lookup.values if efficiency.lookup else efficiency.values
        relative = np.nan_to_num(np.divide(efficiency.errors, values), posinf=0, neginf=0)  # type: ignore[arg-type]
    if efficiency.lookup:
        return np.asarray(shares * relative)

    def of_owners(table: np.ndarray) -> np.ndarray:
        table = np.atleast_2d(table)
        return np.broadcast_to(table[classes % len(table)], shares.shape[1:])

    bins = np.arange(shares.shape[2]) if efficiency.bins is None else efficiency.bins
    effects = np.zeros((*shares.shape[:2], bins.max() + 1))
    levels, owners, _ = np.indices(shares.shape, sparse=True)
    np.add.at(effects, (levels, owners, of_owners(bins)), shares * of_owners(relative))
    return effects
