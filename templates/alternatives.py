"""Other templates that describe the same spectrum about as well: what the choice of model leaves open.

Each is a refit with one yield drawn away, or a small distortion of the line shapes with the parameters of the
fit following it. A distortion is a sum of fixed functions of z, the distance from a peak in its widths, whose
amplitudes change smoothly from cell to cell.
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
"""The others move tracks from the core to a Gaussian of this place and width in z."""
ASPECTS = ("yield", "momentum spectrum", "purity", "profile", "hidden mismatch")
"""What an alternative moves first, for one species. The first three are of first order, the others refits."""

_KNEE, _PIECES = 4.0, 256
_U = np.linspace(-1, 1, _PIECES + 1).clip(-0.999, 0.999)
_Z = _KNEE * _U / (1 - np.abs(_U))
_STEP = 1e-4
_LARGEST_GROWTH = 1e3


def _cumulative() -> Array:
    """The integral of each distortion up to the points of a grid in z / (4 + |z|), (distortions, grid)."""
    z = _Z
    density, below = np.exp(-z * z / 2) / math.sqrt(2 * math.pi), np.vectorize(math.erfc)
    core = [-density * hermite for hermite in (1, z, (z * z - 1) / 6, (z**3 - 3 * z) / 24)]
    tails = [(below((at - z) / width / 2**0.5) - below(-z / 2**0.5)) / 2 for at, width in TAILS]
    return np.array(core + tails)


DISTORTIONS = _cumulative()
GAUSSIAN = np.vectorize(math.erfc)(-_Z / 2**0.5)[None, None] / 2


@kernel(error_model="numpy")
def _bin_integrals(tables: Array, places: Array, edges: Array) -> Array:
    """Each step is a loop of its own over the edges, and its indices are unsigned, so that it vectorises."""
    out, count, one = (
        np.zeros((len(places), tables.shape[1], len(edges) - 1)),
        np.uint64(len(edges)),
        np.uint64(1),
    )
    pieces, fractions, below = np.empty(count, np.uint32), np.empty(count), np.empty(count)
    for c in range(len(places)):
        centre, width, t = places[c, 0], places[c, 1], c % len(tables)
        if width == 0:
            continue
        for e in range(count):
            distance = edges[e] - centre
            position = (np.sign(width) * distance / (_KNEE * abs(width) + abs(distance)) + 1) * (_PIECES / 2)
            piece = min(max(np.floor(position), 0.0), _PIECES - 1.0)
            pieces[e], fractions[e] = (
                min(np.uint32(np.int32(piece)), np.uint32(_PIECES - 1)),
                position - piece,
            )
        for m in range(tables.shape[1]):
            for e in range(count):
                left = tables[t, m, pieces[e]]
                below[e] = left + fractions[e] * (tables[t, m, pieces[e] + one] - left)
            for e in range(count - one):
                out[c, m, e] = (below[e + one] - below[e]) * np.sign(width)
    return out


def gaussian_integrals(places: Array, edges: Array) -> Array:
    """Bin integrals (cells, bins) of Gaussians with these centres and widths, (cells, 2)."""
    return _bin_integrals(GAUSSIAN, np.ascontiguousarray(places), edges)[:, 0]


def distorted(tables: Array, places: Array, edges: Sequence[Array], signal: int, shape: Array) -> Array:
    """What distortions on one signal add to the bin integrals `shape` (cells, bins); (cells, m, bins).

    `tables` (cells or 1, m, grid) are sums of `DISTORTIONS`. `places` (cells, 2) are the centre and width of
    the peak; the width is negative for a mirrored one, and 0 for one that is not to be distorted.
    """
    change = _bin_integrals(tables, np.ascontiguousarray(places), edges[signal])
    if len(edges) == 1:
        return change
    grid = shape.reshape(len(shape), len(edges[0]) - 1, -1)
    second = grid.sum(1) / np.maximum(grid.sum((1, 2)), 1e-100)[:, None]
    if signal == 0:
        product = change[:, :, :, None] * second[:, None, None, :]
    else:  # the last bin takes the tracks that leave the range of the second signal
        change = np.concatenate([change, -change.sum(-1, keepdims=True)], -1) * (
            1 - second[:, -1, None, None]
        )
        product = grid.sum(2)[:, None, :, None] * change[:, :, None, :]
    return product.reshape(*change.shape[:2], -1)


@kernel
def _extrapolate(nominal: Array, factors: Array, moved: Array) -> None:
    """Multiply the distance of each row of `moved` from the nominal one."""
    for c, j in np.ndindex(factors.shape):
        for b in range(moved.shape[2]):
            moved[c, j, b] = nominal[c, j, b] + factors[c, j] * (moved[c, j, b] - nominal[c, j, b])


@kernel(fastmath={"reassoc"})
def _add_distortion(nominal: Array, j: int, change: Array, probabilities: Array) -> Array:
    """Change the shape of one species, and keep its normalisation. Returns what each cell gains."""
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
    """Templates, as far as their alternatives depend on them."""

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
    """Refuse arrays that cannot be the `model_changes` of such templates, with `size` fitted parameters.

    These are ``aspects``, which numbers each alternative by `ASPECTS` and then by species; ``shifts`` of the
    parameters; ``amplitudes`` of the distortions for each function in ``basis``; and the peaks' ``places``.
    If there are refits, ``steps`` has the multiple of each shift that leads to its refit, and 0 for the
    others.
    """
    found = {key: np.shape(array) for key, array in changes.items()}
    count, terms = (found.get("aspects") or (0,))[0], (found.get("basis") or (0,))[-1]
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
        self._templates, species = templates, templates.species
        numbers = (divmod(int(n), len(species)) for n in templates.model_changes.get("aspects", ()))
        self._rows = {f"{ASPECTS[aspect]} of {species[j]}": i for i, (aspect, j) in enumerate(numbers)}

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def __contains__(self, name: object) -> bool:
        return name in self._rows

    def __getitem__(self, name: str) -> Alternative:
        row, nominal, changes = self._rows[name], self._templates, self._templates.model_changes
        shift = np.pad(changes["shifts"][row], (0, len(nominal.parameters) - changes["shifts"].shape[1]))
        to_refit = changes["steps"][row] if "steps" in changes else 0.0
        step = to_refit or _STEP
        moved, edges = nominal.moved(step * shift), [np.array(axis.edges) for axis in nominal.signals]
        yields = nominal.yields + (moved.yields - nominal.yields) / step
        shares = nominal.inside + (moved.inside - nominal.inside) / step
        factors = ((moved.inside > 0) & (nominal.inside > 0)) / step
        if to_refit:  # With this factor, yield times shape is interpolated linearly towards the refit.
            factors *= (moved.yields / np.maximum(nominal.yields, 1e-100)).clip(0, _LARGEST_GROWTH)
        probabilities = moved.probabilities  # changed in place, as these are large
        _extrapolate(nominal.probabilities, factors, probabilities)
        for signal, j in np.argwhere(changes["amplitudes"][row].any((2, 3))):
            tables = changes["basis"] @ (changes["amplitudes"][row, signal, j].T @ DISTORTIONS)
            inside, shape = nominal.inside[:, [j]], nominal.probabilities[:, j]
            whole = shape * inside if len(edges) > 1 else shape  # one signal has no use for it
            tables /= np.where(inside > 0, inside, np.inf)
            change = distorted(tables[:, None], changes["places"][signal, j], edges, signal, whole)[:, 0]
            gain = _add_distortion(nominal.probabilities, j, np.ascontiguousarray(change), probabilities)
            yields[:, j] += nominal.yields[:, j] * gain
            shares[:, j] += nominal.inside[:, j] * gain
        return Alternative(yields, probabilities, shares)
