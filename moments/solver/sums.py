"""One pass over the events: per class and subsample, the sums that the moments are solved from.

Every method sums exp(L(t) − shift·t) over events, as a series in t. In the pooled method L = t·W,
which gives the moments of W about the shift. In the others L = Σ_tracks log(1 + t·u): expanding the
exponential is the inclusion–exclusion that leaves sums over distinct tracks. The shift lies near the
mean, so that no digits are lost at large multiplicity.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from idfit.moments import series
from idfit.moments.request import Request
from idfit.moments.solver import kernels
from idfit.moments.solver.exponentials import Monomials, monomials_of, recurrence_of, sum_exponentials
from idfit.moments.weights.track_factors import ChunkLike, TrackFactors
from idfit.utilities import accumulate, cached_property, kernel

# Events go through in slices whose monomials stay in the processor's cache.
_SLICE_NUMBERS = 1 << 16
_MIN_SLICE_EVENTS = 256
_SAMPLE_EVENTS = 50_000
_EVENTS_FOR_A_SHIFT = 200

Place = tuple[int, int]
"""The index of one result: its level (acceptance) and its class."""


@dataclass(frozen=True)
class Sums:
    """The outcome of a pass. Sums over different events merge with `+`.

    Attributes
    ----------
    parts
        (levels, classes, subsamples, parts, terms). The parts add up to the sum of the exponentials. There
        is either one, or one for each L^r/r! from r = 1 to the order. Term 0 of the first sums the weights.
    tallies
        The number of events, Σw and Σw² of the event weights w: (classes, subsamples, 3).
    shift
        What is subtracted from the linear terms of L, (levels, classes, variables). It is NaN for a class
        that has had no event.
    squares
        The squared dual weights summed over all tracks, shaped like `shift`; 0 where they are not needed.
    with_reference
        For the whole acceptance, the sum of each variable and that of its product with the `reference`:
        (classes, subsamples, 2, variables). It has no variables without a reference.
    w_sample
        W of the first events, (events, species), for plots.
    """

    request: Request
    parts: np.ndarray
    tallies: np.ndarray
    shift: np.ndarray
    squares: np.ndarray
    with_reference: np.ndarray
    w_sample: np.ndarray

    @property
    def events(self) -> np.ndarray:
        """The number of events, (classes, subsamples)."""
        return self.tallies[..., 0]

    def has_events(self, number: int) -> bool:
        """Whether a class has any event with a positive weight."""
        return bool(self.tallies[number, :, 1].any())

    def power(self, place: Place, power: int = 1) -> np.ndarray:
        """The sum of this power of the exponential in each subsample, (subsamples, terms).

        A power above the first needs a linear L, or its powers as separate parts.
        """
        parts = self.parts[place]
        if parts.shape[1] == 1:
            return np.asarray(parts[:, 0] * float(power) ** self.request.basis.degrees)
        total = float(power) ** np.arange(1, parts.shape[1] + 1) @ parts
        total[:, 0] = parts[:, 0, 0]
        return np.asarray(total)

    def __add__(self, other: Sums) -> Sums:
        return copy.deepcopy(self, {id(self.request): self.request}).__iadd__(other)

    def __iadd__(self, other: Sums) -> Sums:
        np.copyto(self.shift, other.shift, where=np.isnan(self.shift))
        np.add(self.tallies, other.tallies, out=self.tallies)
        np.add(self.squares, other.squares, out=self.squares)
        np.add(self.with_reference, other.with_reference, out=self.with_reference)
        for place in np.ndindex(self.shift.shape[:2]):
            step = np.nan_to_num(other.shift[place] - self.shift[place])
            if step.any():
                self.parts[place] += self._shifted(other.parts[place], step)
            else:
                self.parts[place] += other.parts[place]
        w_sample = np.concatenate([self.w_sample, other.w_sample])[:_SAMPLE_EVENTS]
        return replace(self, w_sample=w_sample)

    def _shifted(self, parts: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Return the parts (subsamples, parts, terms) with step·t added to the L of every event.

        This brings sums that were taken about different shifts to a common one.
        """
        basis = self.request.basis
        subsamples, part_count, _ = parts.shape
        linear = np.zeros((len(basis), subsamples))
        linear[basis.of_degree(1)] = step[:, None]
        exp_step = series.exp(basis, linear)
        if part_count == 1:
            return series.multiply(basis, parts[:, 0].T, exp_step).T[:, None]
        # (L + s)^r/r! is the sum of L^(r−j)/(r−j)! × s^j/j!, and s^j/j! is the part of exp(s) of degree j.
        constant = basis.degrees == 0
        # powers[r] is the sum of L^r/r! over the events. The first part holds both r = 0 and r = 1.
        powers = [parts[:, 0] * constant, parts[:, 0] * ~constant, *parts.swapaxes(0, 1)[1:]]
        shifted = np.zeros(parts.shape)
        shifted[:, 0] = powers[0]
        for r in range(1, part_count + 1):
            for j in range(r + 1):
                factor = exp_step * (basis.degrees == j)[:, None]
                shifted[:, r - 1] += series.multiply(basis, powers[r - j].T, factor).T
        return shifted


@dataclass(frozen=True)
class Summation:
    """The pass over the events that sums exp(L). Call it on chunks to get their `Sums`.

    Attributes
    ----------
    table
        The identities and then any further features, (sets of templates, cells × bins, features).
    sets
        The set of templates of each class.
    duals
        For sums over distinct tracks, the matrices from features to dual weights: (levels, owners, slots,
        cells or 1, species, features).
    owners
        The index of each class along the owners axis of `duals`; None if each class has its own.
    by_power
        Whether the powers of L are summed apart. The k-statistics of dual weights need that.
    reference
        The event values that add up to the reference multiplicity of the volume correction.
    """

    title: ClassVar[str] = "Summing identities"

    request: Request
    table: np.ndarray
    sets: np.ndarray
    duals: np.ndarray | None = None
    owners: np.ndarray | None = None
    factors: TrackFactors = field(default_factory=TrackFactors)
    by_power: bool = False
    reference: tuple[str, ...] = ()

    @property
    def _monomials(self) -> Monomials:
        request = self.request
        return monomials_of(request.basis, len(request.species), request.window_count, self.duals is not None)

    def __call__(self, chunks: Iterable[ChunkLike]) -> Sums:
        request = self.request
        shift = np.full((request.levels, request.classes, request.variables), np.nan)
        shape = (request.subsamples, request.order if self.by_power else 1, len(request.basis))
        no_sample = np.zeros((0, len(request.species)))
        samples: list[np.ndarray] = []

        def chunks_with_shifts_fixed() -> Iterator[ChunkLike]:
            """Yield the chunks, and fix the shift of each class before any thread sees one of its events."""
            for chunk in chunks:
                if not samples:
                    samples.append(self._w_sample(chunk))
                self._fix_shifts(chunk, shift)
                yield chunk

        def empty() -> Sums:
            parts = np.zeros((*shift.shape[:2], *shape))
            variables = len(request.names) if self.reference else 0
            with_reference = np.zeros((request.classes, request.subsamples, 2, variables))
            tallies = np.zeros((request.classes, request.subsamples, 3))
            return Sums(
                request=request,
                parts=parts,
                tallies=tallies,
                shift=shift,
                squares=np.zeros(shift.shape),
                with_reference=with_reference,
                w_sample=no_sample,
            )

        sums = accumulate(chunks_with_shifts_fixed(), empty, self._add)
        return replace(sums, w_sample=samples[0] if samples else no_sample)

    def _identities(self, chunk: ChunkLike, events: np.ndarray, event_set: np.ndarray) -> np.ndarray:
        """The summed identities W of the given events in each ring, (events, rings, variables)."""
        request = self.request
        columns = kernels.fixed_length(len(request.species))
        labels = request.levels * request.window_count
        sums = kernels.sum_by_label(
            offsets=chunk.offsets,
            code=chunk.code,
            label=chunk.label,
            events=events,
            event_set=event_set,
            table=self.table,
            columns=columns,
            labels=labels,
        )
        return np.asarray(sums[:, 1:].reshape(len(events), request.levels, len(request.names)))

    def _w_sample(self, chunk: ChunkLike) -> np.ndarray:
        """The summed identities W of the first events of a chunk, (events, species), for plots."""
        events = np.arange(min(_SAMPLE_EVENTS, len(chunk.subsample)))
        identities = self._identities(chunk, events, self.sets[chunk.event_class])
        return np.asarray(identities.reshape(len(events), -1, len(self.request.species)).sum(axis=1))

    @cached_property
    def _duals_by_window(self) -> np.ndarray:
        """The `duals`, regrouped because a track lies in one window but has a weight in every part.

        The shape is (levels, owners, windows, cells, parts × species, features).
        """
        assert self.duals is not None
        by_part = np.split(self.duals, self.request.part_count, axis=2)
        return np.concatenate(by_part, axis=4) if len(by_part) > 1 else np.ascontiguousarray(self.duals)

    def _monomial_summer(self, chunk: ChunkLike) -> Callable[[np.ndarray], list[np.ndarray]]:
        """Return a function that sums the monomials over the tracks of some events of this chunk.

        It takes the indices of the events, and returns an array (monomials, events) for each level.
        """
        request = self.request
        monomials = self._monomials
        event_set = self.sets[chunk.event_class]
        if self.duals is None:

            def identities_by_level(events: np.ndarray) -> list[np.ndarray]:
                by_ring = self._identities(chunk, events, event_set)
                return list(by_ring.cumsum(1).transpose(1, 2, 0))

            return identities_by_level

        owner_of_class = np.arange(request.classes) if self.owners is None else self.owners
        event_owner = owner_of_class[chunk.event_class]
        by_level = list(zip(self._duals_by_window, self.factors.by_level(chunk, request), strict=True))
        first_rows = len(self.factors.weightings) * np.arange(request.part_count)
        weightings = np.add.outer(first_rows, self.factors.indices(request)).ravel()

        def dual_powers_by_level(events: np.ndarray) -> list[np.ndarray]:
            return [
                kernels.sum_dual_powers(
                    offsets=chunk.offsets,
                    code=chunk.code,
                    label=counted.label,
                    window_of_label=counted.window_of_label,
                    track_factors=counted.factors,
                    weightings=weightings,
                    events=events,
                    event_set=event_set,
                    event_owner=event_owner,
                    table=self.table,
                    features=kernels.fixed_length(duals.shape[-1]),
                    duals=duals,
                    species=kernels.fixed_length(duals.shape[-2]),
                    starts=monomials.window_starts,
                    parents=monomials.parents,
                    factors=monomials.factors,
                )
                for duals, counted in by_level
            ]

        return dual_powers_by_level

    def _fix_shifts(self, chunk: ChunkLike, shift: np.ndarray) -> None:
        """Give each class that appears for the first time the mean of its first events as its shift."""
        unset = np.isnan(shift[0, :, 0])
        new_classes = np.flatnonzero(unset & (np.bincount(chunk.event_class, minlength=len(unset)) > 0))
        if not len(new_classes):
            return
        sum_monomials = self._monomial_summer(chunk)
        order = np.argsort(chunk.event_class, kind="stable")
        starts, stops = np.searchsorted(chunk.event_class[order], [new_classes, new_classes + 1])
        for number, start, stop in zip(new_classes, starts, stops, strict=True):
            by_level = sum_monomials(order[start : min(stop, start + _EVENTS_FOR_A_SHIFT)])
            shift[:, number] = [inputs[self._monomials.means].mean(axis=1) for inputs in by_level]

    def _add(self, chunk: ChunkLike, sums: Sums) -> None:
        """Add the events of one chunk to `sums`, in place."""
        request = self.request
        monomials = self._monomials
        basis = self.request.basis
        recurrence = recurrence_of(
            basis, len(request.species), request.window_count, self.duals is not None, self.by_power
        )
        # Find the monomials u_v², whose sums are also kept on their own.
        squared_terms = basis.up[basis.of_degree(1)].diagonal()
        squared_variables, square_places = np.nonzero(squared_terms[:, None] == monomials.terms)

        classes = chunk.event_class.astype(np.int64)
        groups = classes * request.subsamples + chunk.subsample
        weights = self.factors.event_weights(chunk)
        count_events(groups, weights, sums.tallies)
        order = kernels.by_group(groups)
        sum_monomials = self._monomial_summer(chunk)
        slice_length = max(_MIN_SLICE_EVENTS, _SLICE_NUMBERS // len(monomials.terms))
        for start in range(0, len(order), slice_length):
            events = order[start : start + slice_length]
            slice_weights = None if weights is None else weights[events]
            slice_groups = groups[events]
            slice_classes = slice_groups // request.subsamples
            for level, inputs in enumerate(sum_monomials(events)):
                inputs = np.ascontiguousarray(inputs)
                if self.reference and level == request.levels - 1:
                    self._add_with_reference(chunk, events, slice_classes, inputs, sums)
                _subtract_shift(inputs, slice_classes, monomials.means, sums.shift[level])
                _add_squares(
                    inputs=inputs,
                    classes=slice_classes,
                    places=square_places,
                    variables=squared_variables,
                    out=sums.squares[level],
                )
                out = sums.parts[level].reshape(request.classes * request.subsamples, -1)
                sum_exponentials(inputs, slice_groups, slice_weights, *recurrence, out)

    def _add_with_reference(
        self, chunk: ChunkLike, events: np.ndarray, classes: np.ndarray, inputs: np.ndarray, sums: Sums
    ) -> None:
        """Add each multiplicity N of `events`, and M·N for the reference M, to `sums.with_reference`.

        `inputs` holds the summed monomials of these events, (monomials, events), before the shift.
        """
        reference = sum(chunk.event_values[text][events] for text in self.reference)
        one_and_reference = np.stack([np.ones(len(events)), reference], axis=1)[:, :, None]
        multiplicities = inputs[self._monomials.means[: len(self.request.names)]].T[:, None]
        np.add.at(sums.with_reference, (classes, chunk.subsample[events]), one_and_reference * multiplicities)


def count_events(groups: np.ndarray, weights: np.ndarray | None, tallies: np.ndarray) -> None:
    """Add events to the `tallies` of `Sums`. A group is a class and a subsample."""
    flat = tallies.reshape(-1, 3)
    if weights is None:
        flat += np.bincount(groups, minlength=len(flat))[:, None]
    else:
        flat += np.transpose([np.bincount(groups, weights**power, len(flat)) for power in range(3)])


@kernel
def _subtract_shift(inputs: np.ndarray, classes: np.ndarray, means: np.ndarray, shift: np.ndarray) -> None:
    """Subtract shift[class, variable] from the rows `means` of `inputs` (monomials, events), in place."""
    for event, number in enumerate(classes):
        for variable, place in enumerate(means):
            inputs[place, event] -= shift[number, variable]


@kernel
def _add_squares(
    inputs: np.ndarray, classes: np.ndarray, places: np.ndarray, variables: np.ndarray, out: np.ndarray
) -> None:
    """Add the rows `places` of `inputs` (monomials, events) to out[class of the event, `variables`]."""
    for event, number in enumerate(classes):
        for i, place in enumerate(places):
            out[number, variables[i]] += inputs[place, event]
