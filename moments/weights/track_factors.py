"""Acceptances and efficiencies that differ from track to track.

The weight of a track for species j is multiplied by a_j/ε_j: 0 outside the acceptance of j, and one over
the efficiency inside. Sums over distinct tracks then give the factorial moments of the particles that
were produced in the acceptance.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from idfit.moments.errors import MomentError
from idfit.moments.request import Request
from idfit.templates.axes import Axis, describe_bins, describe_cell
from idfit.utilities import kernel


class ChunkLike(Protocol):
    """Whole events of binned tracks, as `idfit.events` makes them."""

    @property
    def offsets(self) -> np.ndarray: ...
    @property
    def code(self) -> np.ndarray: ...
    @property
    def label(self) -> np.ndarray | None: ...
    @property
    def subsample(self) -> np.ndarray: ...
    @property
    def event_class(self) -> np.ndarray: ...
    @property
    def event_values(self) -> Mapping[str, np.ndarray]: ...
    @property
    def track_values(self) -> Mapping[str, np.ndarray]: ...
    @property
    def track_bins(self) -> Sequence[np.ndarray]: ...


@dataclass(frozen=True, eq=False)
class Lookup:
    """The efficiency of each track: the value of an expression, or a map.

    Attributes
    ----------
    name
        The name by which messages refer to it.
    text
        The expression, or what a graph is a function of: a key of the chunks' `track_values`.
    axes, number
        For a map, its axes, which have expressions as their metadata, and their place in the chunks'
        `track_bins`.
    values
        The flattened contents of the map.
    points
        For a graph, the points at which the `values` hold. They are interpolated in between.
    """

    name: str
    text: str | None = None
    axes: tuple[Axis, ...] = ()
    number: int = 0
    values: np.ndarray | None = None
    points: np.ndarray | None = None

    def bins(self, chunk: ChunkLike) -> np.ndarray:
        """The bin of the map that each track is in; one beyond the last for a track outside."""
        return chunk.track_bins[self.number]

    def __call__(self, chunk: ChunkLike) -> np.ndarray:
        if self.values is None:
            return chunk.track_values[self.text or ""]
        if self.points is not None:
            x = chunk.track_values[self.text or ""]
            points = self.points.astype(np.float32)
            return np.interp(x, points, self.values, np.nan, np.nan).astype(np.float32)
        return np.append(self.values, np.nan).astype(np.float32).take(self.bins(chunk))

    def refusal(self, chunk: ChunkLike, track: int) -> MomentError:
        """The error for a counted track whose efficiency is not in (0, 1]."""
        value = self(chunk)[track]
        remedy = "Narrow the acceptance or moments.select to where it is known"
        if self.values is None:
            found = f"{value:.4g}"
        elif (index := int(self.bins(chunk)[track])) < len(self.values):
            content = "empty" if np.isnan(value) else format(value, ".4g")
            found = f"{content} at {describe_cell(self.axes, index)}"
        else:
            covered = " and ".join(describe_bins(axis, 0, axis.size - 1) for axis in self.axes)
            return MomentError(
                f"{self.name} covers {covered}, but a counted track lies outside. {remedy}, or extend the map"
            )
        return MomentError(f"{self.name} is {found} for a counted track; it must lie in (0, 1]. {remedy}")


@dataclass(frozen=True)
class Weighting:
    """The factor a/ε of one or more species. Texts are keys of the chunks' `track_values`.

    Attributes
    ----------
    acceptance
        The condition for a track to count.
    scanned
        What the limits of a scan apply to, if that depends on the species.
    efficiencies
        The efficiency in each window. It is empty if there are only efficiencies by cell.
    accepted
        A map that is 1 where a track counts.
    binned
        For pair correlations, the place of their axis in the chunks' `track_bins`.
    """

    acceptance: str | None = None
    scanned: str | None = None
    efficiencies: tuple[Lookup | None, ...] = ()
    accepted: Lookup | None = None
    binned: int | None = None


class Counted(NamedTuple):
    """How the tracks of a chunk count."""

    window: np.ndarray
    """The window of each track."""
    rings: np.ndarray
    """(weightings, tracks): the first level that holds the track, or the number of levels if none does."""
    factors: np.ndarray
    """(weightings, tracks): 1/ε, or 0 if the track is not counted."""


class CountedInPart(NamedTuple):
    """How the tracks of a chunk count in one part.

    `slots` is the slot of each track, (weightings or 1, tracks). `rings` and `factors` are (weightings,
    tracks): the first level that holds the track, and its factor 1/ε times the mark of the part.
    """

    slots: np.ndarray
    rings: np.ndarray
    factors: np.ndarray


class CountedInLevel(NamedTuple):
    """How the tracks of a chunk count within one level."""

    label: np.ndarray | None
    window_of_label: np.ndarray
    """The window of each label, or the number of windows if the label is not counted."""
    factors: np.ndarray | None
    """The factor on each track, (parts × weightings, tracks); None if it is 1 for all counted tracks."""


@dataclass(frozen=True)
class TrackFactors:
    """The distinct weightings of an analysis. The default has one, which changes nothing.

    Attributes
    ----------
    of_species
        The weighting of each species; empty if all have the first.
    limits
        The limits of a scan in a quantity that depends on the species.
    event_weight
        The weight of each event, as a key of the chunks' `event_values`.
    """

    weightings: tuple[Weighting, ...] = (Weighting(),)
    of_species: tuple[int, ...] = ()
    limits: tuple[float, ...] = ()
    event_weight: str | None = None

    @property
    def texts(self) -> tuple[str, ...]:
        """The expressions whose values the chunks must carry."""
        found: list[str | None] = []
        for weighting in self.weightings:
            found += [weighting.acceptance, weighting.scanned]
            found += [lookup.text for lookup in weighting.efficiencies if lookup]
        return tuple(dict.fromkeys(filter(None, found)))

    @property
    def maps(self) -> tuple[tuple[Axis, ...], ...]:
        """The axes on which the chunks must bin their tracks."""
        lookups = (
            each for weighting in self.weightings for each in (*weighting.efficiencies, weighting.accepted)
        )
        found = {each.number: each.axes for each in lookups if each and each.axes}
        return tuple(found[number] for number in sorted(found))

    def __bool__(self) -> bool:
        return self.weightings != (Weighting(),)

    def event_weights(self, chunk: ChunkLike) -> np.ndarray | None:
        """Return the weight of each event of a chunk, or None if the events are not weighted."""
        if self.event_weight is None:
            return None
        weights = chunk.event_values[self.event_weight]
        bad = weights[~(np.isfinite(weights) & (weights >= 0))]
        if len(bad):
            raise MomentError(
                f"input.weight: '{self.event_weight}' is {bad[0]:g} in an event. Every event needs a weight "
                "that is not negative, also one without tracks: give those an entry, or a row in an event "
                "table"
            )
        return weights

    def indices(self, request: Request) -> np.ndarray:
        """The weighting of each species."""
        return np.array(self.of_species or [0] * len(request.species), dtype=np.int64)

    def lookup(self, request: Request, slot: int, species: int) -> Lookup:
        """The efficiency of a species that has one for each track of this slot."""
        found = self.weightings[self.indices(request)[species]].efficiencies[slot % request.window_count]
        assert found is not None
        return found

    def counted(self, chunk: ChunkLike, request: Request) -> tuple[np.ndarray, np.ndarray]:
        """Return the window of each track, and its ring for each species, (species, tracks)."""
        window, rings, _ = self.of(chunk, request)
        return window, rings[self.indices(request)]

    def by_level(self, chunk: ChunkLike, request: Request) -> list[CountedInLevel]:
        """Return how the tracks count in each level, in the form that `sum_dual_powers` takes."""
        windows = request.window_count
        levels = range(request.levels)
        by_track = bool(self or request.marks)
        if by_track:
            window, rings, factors = self.of(chunk, request)
            label = (1 + window + rings.min(axis=0) * np.uint16(windows)).astype(np.uint16)
            by_part = np.array(list(_marked(factors, chunk, request)))
            by_level = [
                (by_part * (rings <= level)).reshape(len(by_part) * len(rings), len(label))
                for level in levels
            ]
        labels = np.arange(1 + windows * (request.levels + 1))
        ring_of_label, window_of_label = np.divmod(labels - 1, windows)
        return [
            CountedInLevel(
                label if by_track else chunk.label,
                np.where((labels > 0) & (ring_of_label <= level), window_of_label, windows).astype(np.uint8),
                by_level[level] if by_track else None,
            )
            for level in levels
        ]

    def by_part(self, chunk: ChunkLike, request: Request) -> Iterator[CountedInPart]:
        """Yield how the tracks count in each part: first the plain count, and then each mark.

        For pair correlations, a single item covers all bins.
        """
        window, rings, factors = self.of(chunk, request)
        windows = np.uint16(request.window_count)
        if request.bins:
            bins = np.array([chunk.track_bins[weighting.binned or 0] for weighting in self.weightings])
            inside = bins < request.bins
            yield CountedInPart(bins * inside * windows + window, rings, factors * inside)
            return
        for part, marked in enumerate(_marked(factors, chunk, request)):
            yield CountedInPart(window[None] + part * windows, rings, marked)

    def of(self, chunk: ChunkLike, request: Request) -> Counted:
        """Evaluate every weighting. A counted track without a valid efficiency is an error."""
        size = len(chunk.code)
        uncounted = np.uint8(request.levels)
        window = label_ring = np.zeros(size, np.uint8)
        if chunk.label is not None:
            label_index = chunk.label - (chunk.label > 0)
            windows = np.uint8(request.window_count)
            label_ring = label_index // windows  # far quicker than divmod
            window = label_index - label_ring * windows
            # A request without the steps of the scan takes the whole acceptance.
            label_ring = np.minimum(label_ring, uncounted - 1) + (chunk.label == 0) * uncounted
        rings = np.tile(label_ring, (len(self.weightings), 1))
        factors = np.empty(rings.shape, np.float32)
        for weighting, ring, factor in zip(self.weightings, rings, factors, strict=True):
            if weighting.scanned:
                for limit in self.limits:
                    ring += (ring < uncounted) & ~(chunk.track_values[weighting.scanned] < np.float32(limit))
            if weighting.acceptance:
                outside = ~(np.abs(chunk.track_values[weighting.acceptance]) > 0)
                np.maximum(ring, outside * uncounted, out=ring)
            if weighting.accepted:
                np.maximum(ring, (weighting.accepted(chunk) != 1) * uncounted, out=ring)
            # The factor starts as 1 for a counted track, and as 0 for any other.
            np.less(ring, uncounted, out=factor)
            _divide_by_efficiencies(factor, weighting, chunk, window)
        return Counted(window, rings, factors)


def _divide_by_efficiencies(
    factors: np.ndarray, weighting: Weighting, chunk: ChunkLike, window: np.ndarray
) -> None:
    """Divide the factor of each counted track by its efficiency in its `window`, in place."""
    lookups = {each.name: each for each in weighting.efficiencies if each}
    for name, lookup in lookups.items():
        applies = np.array([each is not None and each.name == name for each in weighting.efficiencies])
        bad_track = _divide(factors, lookup(chunk), window, applies)
        if bad_track >= 0:
            raise lookup.refusal(chunk, bad_track)


def _marked(factors: np.ndarray, chunk: ChunkLike, request: Request) -> Iterator[np.ndarray]:
    """Yield the factors (weightings, tracks), and then their product with each mark."""
    yield factors
    for mark in request.marks:
        with np.errstate(invalid="ignore"):
            marked = np.where(factors != 0, factors * mark.of(chunk.track_values), 0.0)
        if not np.isfinite(marked).all():
            raise MomentError(
                f"'{mark.factors[0]}' is NaN or infinite for a counted track, so it cannot be summed. "
                "Leave such tracks out with moments.select"
            )
        yield marked


@kernel(error_model="numpy")
def _divide(factors: np.ndarray, efficiency: np.ndarray, window: np.ndarray, applies: np.ndarray) -> int:
    """Divide the nonzero factors by the efficiency of their track, in the windows where it `applies`.

    Returns the index of a counted track whose efficiency is not in (0, 1], or −1 if there is none.
    """
    bad = -1
    for track in range(len(factors)):
        value = efficiency[track] if (factors[track] != 0) & applies[window[track]] else np.float32(1)
        bad = bad if (value > 0) & (value <= 1) else track
        factors[track] /= value
    return bad
