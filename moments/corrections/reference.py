"""The pass that measures the reference multiplicities of the volume correction."""

from __future__ import annotations

from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from idfit.moments import series
from idfit.moments.corrections.bin_width import k_statistics
from idfit.moments.errors import MomentError
from idfit.moments.multiplicities import Moments
from idfit.moments.replica_layout import ReplicaLayout
from idfit.moments.series import Basis, full_basis


class EventValues(Protocol):
    """Events with values of expressions, as in `idfit.events.Chunk`."""

    @property
    def subsample(self) -> np.ndarray: ...
    @property
    def event_class(self) -> np.ndarray: ...
    @property
    def event_values(self) -> Mapping[str, np.ndarray]: ...


@dataclass(frozen=True)
class PowerSums:
    """The sums of exp(t·(M − shift)) over events, for one or two reference multiplicities M.

    Attributes
    ----------
    sums
        The coefficients of the summed series, (classes, terms, subsamples).
    shift
        A whole number near the mean of each M, which avoids a loss of digits: (classes, references).
    """

    sums: np.ndarray
    shift: np.ndarray
    order: int

    @property
    def _basis(self) -> Basis:
        return full_basis(self.shift.shape[1], self.order)

    def __add__(self, other: PowerSums) -> PowerSums:
        basis = self._basis
        shift = np.where(self.sums[:, :1].any(axis=2), self.shift, other.shift)
        total = self.sums.copy()
        for number in np.flatnonzero(other.sums[:, 0].any(axis=1)):
            # Multiplying by exp(t·step) brings the other sums to the common shift.
            step = other.shift[number] - shift[number]
            exp_step = np.prod(step**basis.exponents, axis=1) / basis.factorials
            in_subsamples = np.outer(exp_step, np.ones(total.shape[2]))
            total[number] += series.multiply(basis, other.sums[number], in_subsamples)
        return PowerSums(total, shift, self.order)

    def moments(
        self, columns: ReplicaLayout, narrow: Container[int] = (), sparse: int = 0
    ) -> dict[int, Moments]:
        """The cumulants of M in each class that has events; k-statistics in the `narrow` ones.

        Classes of fewer than `sparse` events keep their sample cumulants, as `Moments.plug_in` does.
        """
        basis = self._basis
        found = {}
        names = ("reference", "second reference")[: basis.variables]
        for number in np.flatnonzero(self.sums[:, 0].any(axis=1)):
            totals = columns.vary(self.sums[number].T).T[:, columns.event_rows]
            # A replica without events carries no weight; nominal values keep it finite.
            filled = np.where(totals[0] > 0, totals, totals[:, :1])
            cumulants = series.log(basis, filled / filled[0])
            if number in narrow and totals[0, 0] >= sparse:
                degrees = basis.degrees[:, None]
                powers = [filled * float(m) ** degrees for m in range(1, basis.order + 1)]
                cumulants = np.where(degrees <= filled[0], k_statistics(basis, powers), cumulants)
            cumulants[basis.of_degree(1)] += self.shift[number, :, None]
            found[int(number)] = Moments(
                names=names, basis=basis, coefficients=cumulants, replica_events=totals[0], columns=columns
            )
        return found


@dataclass(frozen=True)
class ReferenceSums:
    """Call it on chunks to get the `PowerSums` of one or two event values."""

    title: ClassVar[str] = "Measuring the reference multiplicity"

    texts: tuple[str, ...]
    order: int
    classes: int
    subsamples: int

    def __call__(self, chunks: Iterable[EventValues]) -> PowerSums:
        empty = np.zeros((self.classes, len(full_basis(len(self.texts), self.order)), self.subsamples))
        start = PowerSums(empty, np.zeros((self.classes, len(self.texts))), self.order)
        return sum(map(self._of_chunk, chunks), start)

    def _counts(self, chunk: EventValues, text: str) -> np.ndarray:
        """Return the checked values of one reference multiplicity in each event.

        A single reference must be Poissonian, and so a whole number. Two references may be calibrated.
        """
        values = chunk.event_values[text]
        whole = (values == np.rint(values)) | (len(self.texts) > 1)
        bad = values[~(np.isfinite(values) & (values >= 0) & whole)]
        if len(bad):
            raise MomentError(
                f"corrections.volume.reference: '{text}' is {bad[0]:g} in an event, and must be a plain "
                "count of particles in every event, also in those without tracks. Use the uncalibrated "
                "count, and give empty events an entry or a row in an event table"
            )
        return values

    def _of_chunk(self, chunk: EventValues) -> PowerSums:
        basis = full_basis(len(self.texts), self.order)
        classes = chunk.event_class.astype(np.int64)
        values = np.array([self._counts(chunk, text) for text in self.texts])
        events = np.maximum(np.bincount(classes, minlength=self.classes), 1)
        shift = np.rint([np.bincount(classes, each, self.classes) / events for each in values])
        groups = classes * self.subsamples + chunk.subsample
        steps = values - shift[:, classes]
        powers = [np.ones(len(classes))]
        for parent, factor in zip(basis.parents[1:], basis.factors[1:], strict=True):
            powers.append(powers[parent] * steps[factor])
        sums = np.array([np.bincount(groups, power, self.classes * self.subsamples) for power in powers])
        sums = (sums / basis.factorials[:, None]).reshape(len(basis), self.classes, self.subsamples)
        return PowerSums(np.ascontiguousarray(sums.swapaxes(0, 1)), shift.T, self.order)
