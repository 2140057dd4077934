"""Other templates that describe the same spectrum about as well. They give the error of the model.

Each alternative is either a refit with one yield pulled away from its best value, or a small distortion of
the line shapes that the fit parameters follow. A distortion is a sum of fixed functions of z, the distance
from a peak in units of its width. Their amplitudes change smoothly from cell to cell.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from idfit.templates.axes import Array, Axis
from idfit.templates.errors import TemplateError
from idfit.utilities import kernel

CORE = ("shift", "width", "skewness", "kurtosis")
"""The first distortions: the terms of the Gram–Charlier series."""
TAILS = tuple(
    (side * place, width)
    for place, width in ((2.2, 0.7), (3.5, 1.0), (5.5, 1.5), (9.0, 2.7), (15.0, 5.0))
    for side in (-1, 1)
)
"""The other distortions each move tracks from the core to a Gaussian of this place and width in z."""
ASPECTS = ("yield", "momentum spectrum", "purity", "profile", "hidden mismatch")
"""What an alternative mainly changes for its species. The first three are linear, and the others refits."""

# Integrals are tabulated on an even grid in u = z / (_KNEE + |z|), which reaches far into both tails.
_KNEE = 4.0
_PIECES = 256
_U = np.linspace(-1, 1, _PIECES + 1).clip(-0.999, 0.999)
_Z = _KNEE * _U / (1 - np.abs(_U))
# The step of the finite difference along a shift of the parameters.
_STEP = 1e-4
_LARGEST_GROWTH = 1e3


def _cumulative_distortions() -> Array:
    """Return the integral of each distortion up to each point of the grid `_Z`, (distortions, grid)."""
    z = _Z
    density = np.exp(-z * z / 2) / math.sqrt(2 * math.pi)
    erfc = np.vectorize(math.erfc)
    core = [-density * hermite for hermite in (1, z, (z * z - 1) / 6, (z**3 - 3 * z) / 24)]
    tails = [(erfc((centre - z) / width / 2**0.5) - erfc(-z / 2**0.5)) / 2 for centre, width in TAILS]
    return np.array(core + tails)


DISTORTIONS = _cumulative_distortions()
GAUSSIAN = np.vectorize(math.erfc)(-_Z / 2**0.5)[None, None] / 2


@kernel(error_model="numpy")
def _bin_integrals(tables: Array, places: Array, edges: Array) -> Array:
    """Interpolate cumulative `tables`, (cells or 1, m, grid), and return bin integrals, (cells, m, bins).

    `places`, (cells, 2), holds the centre and the width that turn the `edges` into z. Each step is a loop of
    its own over the edges, with unsigned indices, so that it vectorises.
    """
    out = np.zeros((len(places), tables.shape[1], len(edges) - 1))
    count = np.uint64(len(edges))
    one = np.uint64(1)
    pieces = np.empty(count, np.uint32)
    fractions = np.empty(count)
    cumulative = np.empty(count)
    for c in range(len(places)):
        centre = places[c, 0]
        width = places[c, 1]
        t = c % len(tables)
        if width == 0:
            continue
        for e in range(count):
            distance = edges[e] - centre
            position = (np.sign(width) * distance / (_KNEE * abs(width) + abs(distance)) + 1) * (_PIECES / 2)
            piece = min(max(np.floor(position), 0.0), _PIECES - 1.0)
            pieces[e] = min(np.uint32(np.int32(piece)), np.uint32(_PIECES - 1))
            fractions[e] = position - piece
        for m in range(tables.shape[1]):
            for e in range(count):
                left = tables[t, m, pieces[e]]
                cumulative[e] = left + fractions[e] * (tables[t, m, pieces[e] + one] - left)
            for e in range(count - one):
                out[c, m, e] = (cumulative[e + one] - cumulative[e]) * np.sign(width)
    return out


def gaussian_integrals(places: Array, edges: Array) -> Array:
    """Return the bin integrals, (cells, bins), of Gaussians with these centres and widths, (cells, 2)."""
    return _bin_integrals(GAUSSIAN, np.ascontiguousarray(places), edges)[:, 0]


def distorted(tables: Array, places: Array, edges: Sequence[Array], signal: int, shape: Array) -> Array:
    """Return what distortions on one signal add to the bin integrals `shape`, (cells, bins), as (cells, m,
    bins).

    `tables` (cells or 1, m, grid) are sums of `DISTORTIONS`. `places` (cells, 2) are the centre and width of
    the peak; the width is negative for a mirrored one, and 0 for one that is not to be distorted.
    """
    change = _bin_integrals(tables, np.ascontiguousarray(places), edges[signal])
    if len(edges) == 1:
        return change
    grid = shape.reshape(len(shape), len(edges[0]) - 1, -1)
    second_marginal = grid.sum(1) / np.maximum(grid.sum((1, 2)), 1e-100)[:, None]
    if signal == 0:
        product = change[:, :, :, None] * second_marginal[:, None, None, :]
    else:
        # The last bin takes the tracks that leave the range of the second signal.
        matched_share = 1 - second_marginal[:, -1, None, None]
        change = np.concatenate([change, -change.sum(-1, keepdims=True)], -1) * matched_share
        product = grid.sum(2)[:, None, :, None] * change[:, :, None, :]
    return product.reshape(*change.shape[:2], -1)


@kernel
def _extrapolate(nominal: Array, factors: Array, moved: Array) -> None:
    """Replace `moved` by nominal + factors · (moved − nominal).

    `nominal` and `moved` are (cells, species, bins), and `factors` is (cells, species).
    """
    for c, j in np.ndindex(factors.shape):
        for b in range(moved.shape[2]):
            moved[c, j, b] = nominal[c, j, b] + factors[c, j] * (moved[c, j, b] - nominal[c, j, b])


@kernel(fastmath={"reassoc"})
def _add_distortion(nominal: Array, j: int, change: Array, probabilities: Array) -> Array:
    """Add `change`, (cells, bins), to the `probabilities` of species j, and keep their normalisation.

    Returns the sum of the change in each cell, (cells,), which is the relative change of the yield.
    """
    gains = np.empty(len(change))
    for c in range(len(change)):
        gain = 0.0
        for b in range(change.shape[1]):
            gain += change[c, b]
        for b in range(change.shape[1]):
            probabilities[c, j, b] += change[c, b] - gain * nominal[c, j, b]
        gains[c] = gain
    return gains


@dataclass(frozen=True, eq=False)
class Alternative:
    """Templates after one independent change of the model by one standard deviation.

    The change is taken to first order, so a small yield or a bin in a tail may turn negative.

    Attributes
    ----------
    yields
        Tracks inside the signal range, (cells, species).
    probabilities
        Bin integrals that sum to 1 inside the signal range, (cells, species, bins).
    inside
        The share of each line shape inside the signal range, (cells, species); None if it is unchanged.
    """

    yields: Array
    probabilities: Array
    inside: Array | None = None


class Movable(Protocol):
    """The part of `Templates` that the alternatives depend on."""

    @property
    def species(self) -> tuple[str, ...]: ...
    @property
    def signals(self) -> tuple[Axis, ...]: ...
    @property
    def parameters(self) -> Array: ...
    @property
    def yields(self) -> Array: ...
    @property
    def inside(self) -> Array: ...
    @property
    def probabilities(self) -> Array: ...
    @property
    def model_changes(self) -> Mapping[str, Array]: ...
    def moved(self, delta: Array) -> Self: ...


def check_changes(changes: Mapping[str, Array], cells: int, species: int, signals: int, size: int) -> None:
    """Refuse arrays that cannot be the `model_changes` of templates with these sizes.

    `size` is the number of fitted parameters. The arrays are:

    - ``aspects``, which numbers each alternative by `ASPECTS` and then by species;
    - ``shifts`` of the parameters;
    - ``amplitudes`` of the distortions, for each smooth function of the cell in ``basis``;
    - ``places``, the centre and the width of each peak;
    - only if there are refits, ``steps``: the multiple of each shift that leads to its refit, or else 0.
    """
    found = {key: np.shape(array) for key, array in changes.items()}
    count = (found.get("aspects") or (0,))[0]
    terms = (found.get("basis") or (0,))[-1]
    shapes = {
        "aspects": (count,),
        "shifts": (count, size),
        "amplitudes": (count, signals, species, len(DISTORTIONS), terms),
        "basis": (cells, terms),
        "places": (signals, species, cells, 2),
    }
    if "steps" in found:
        shapes["steps"] = (count,)
    if found and (found != shapes or not np.isin(changes["aspects"], range(len(ASPECTS) * species)).all()):
        raise TemplateError("the templates are damaged: the changes of the model do not fit them")


class Alternatives(Mapping[str, Alternative]):
    """The alternatives of some templates by name, each computed when it is looked up."""

    def __init__(self, templates: Movable) -> None:
        self._templates = templates
        species = templates.species
        numbers = (divmod(int(n), len(species)) for n in templates.model_changes.get("aspects", ()))
        self._rows = {f"{ASPECTS[aspect]} of {species[j]}": i for i, (aspect, j) in enumerate(numbers)}

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def __contains__(self, name: object) -> bool:
        return name in self._rows

    def __getitem__(self, name: str) -> Alternative:
        row = self._rows[name]
        alternative = self._shifted(row)
        self._distort(alternative, row)
        return alternative

    def _shifted(self, row: int) -> Alternative:
        """Return the templates after the parameter shift of one alternative, to first order."""
        nominal = self._templates
        changes = nominal.model_changes
        shift = np.pad(changes["shifts"][row], (0, len(nominal.parameters) - changes["shifts"].shape[1]))
        step_to_refit = changes["steps"][row] if "steps" in changes else 0.0
        step = step_to_refit or _STEP
        moved = nominal.moved(step * shift)
        yields = nominal.yields + (moved.yields - nominal.yields) / step
        inside = nominal.inside + (moved.inside - nominal.inside) / step
        factors = ((moved.inside > 0) & (nominal.inside > 0)) / step
        if step_to_refit:
            # With this factor, yield times shape is interpolated linearly towards the refit.
            factors *= (moved.yields / np.maximum(nominal.yields, 1e-100)).clip(0, _LARGEST_GROWTH)
        probabilities = moved.probabilities  # They are large, and so are changed in place.
        _extrapolate(nominal.probabilities, factors, probabilities)
        return Alternative(yields, probabilities, inside)

    def _distort(self, alternative: Alternative, row: int) -> None:
        """Add the distortions of the line shapes of one alternative to its arrays, in place."""
        assert alternative.inside is not None
        nominal = self._templates
        changes = nominal.model_changes
        edges = [np.array(axis.edges) for axis in nominal.signals]
        for signal, j in np.argwhere(changes["amplitudes"][row].any((2, 3))):
            tables = changes["basis"] @ (changes["amplitudes"][row, signal, j].T @ DISTORTIONS)
            inside = nominal.inside[:, [j]]
            tables /= np.where(inside > 0, inside, np.inf)
            shape = nominal.probabilities[:, j]
            if len(edges) > 1:  # With one signal, `distorted` does not read the shape.
                shape = shape * inside
            places = changes["places"][signal, j]
            change = distorted(tables[:, None], places, edges, signal=signal, shape=shape)[:, 0]
            gain = _add_distortion(
                nominal.probabilities, j, np.ascontiguousarray(change), alternative.probabilities
            )
            alternative.yields[:, j] += nominal.yields[:, j] * gain
            alternative.inside[:, j] += nominal.inside[:, j] * gain
