"""The sections that describe axes: signals, cells and classes."""

from __future__ import annotations

import math
from typing import Annotated, Any, Self

import boost_histogram as bh
import numpy as np
from pydantic import Field, FiniteFloat, model_validator

from idfit.config.input import NOT_BOOLEAN
from idfit.config.section import Section
from idfit.errors import ConfigError
from idfit.events.binning import MAX_CLASSES, MAX_CODES, edges_of
from idfit.utilities import Message

_NO_FLOW: dict[str, Any] = {"underflow": False, "overflow": False}


_Number = Annotated[FiniteFloat, NOT_BOOLEAN]


class _Bins(Section):
    range: tuple[_Number, _Number] | None = None
    """These are the lowest and the highest bin edge. A bin includes its lower edge and excludes its upper
    one."""
    bins: Annotated[int, Field(gt=0, le=MAX_CODES), NOT_BOOLEAN] | None = None
    """The `range` is divided into this many equal bins. If the input is a histogram, its own bins are the
    default."""
    edges: Annotated[tuple[_Number, ...], Field(min_length=2)] | None = None
    """This lists all bin edges in rising order. Give it instead of `range` and `bins`."""

    @property
    def bounds(self) -> tuple[float, float] | None:
        """The lowest and the highest edge, if they are given."""
        return (self.edges[0], self.edges[-1]) if self.edges else self.range

    @model_validator(mode="after")
    def _rising(self) -> Self:
        if self.edges and (self.range or self.bins):
            raise ValueError("give either edges, or range and bins")
        if np.any(np.diff(self.edges or self.range or ()) <= 0):
            raise ValueError(f"{list(self.edges or self.range or ())} must be in rising order")
        return self

    def axis(self, column: str, place: str, default_bins: int | None = None) -> Any:
        """The boost-histogram axis. `place` is the key in the config, for messages."""
        if self.edges:
            return bh.axis.Variable(self.edges, metadata=column, **_NO_FLOW)
        bins = self.bins or default_bins
        if not (self.range and bins):
            raise ConfigError(f"{place}: give {'range' if default_bins else 'range and bins'}, or edges")
        return bh.axis.Regular(bins, *self.range, metadata=column, **_NO_FLOW)

    def axis_within(self, column: str, place: str, existing: Any) -> tuple[Any, list[Message]]:
        """Return the axis to use for an input histogram whose own axis is `existing`, and any warnings.

        A range or bins that the config does not give are taken from the histogram. A range without bins is
        moved to the histogram's nearest edges.
        """
        if self.edges or (self.range and self.bins):
            return self.axis(column, place), []
        edges = edges_of(existing)
        warnings = []
        if self.range:
            first, last = (int(np.argmin(np.abs(edges - bound))) for bound in self.range)
            if first == last:
                raise ConfigError(
                    f"{place}: the range {list(self.range)} holds no bin of the histogram's axis, which runs "
                    f"from {edges[0]:g} to {edges[-1]:g}. Say which axis is which in input.axes"
                )
            edges = edges[first : last + 1]
            if not np.allclose(edges[[0, -1]], self.range, rtol=0, atol=1e-3 * np.diff(edges).min()):
                warnings.append(
                    Message(
                        "histogram-range",
                        f"{place}: the range {list(self.range)} misses the histogram's edges; "
                        f"[{edges[0]:.7g}, {edges[-1]:.7g}] is used",
                        "Put the range on its edges",
                        place=place,
                    )
                )
        if self.bins:
            return bh.axis.Regular(self.bins, edges[0], edges[-1], metadata=column, **_NO_FLOW), warnings
        return bh.axis.Variable(edges, metadata=column, **_NO_FLOW), warnings


class SignalSection(_Bins):
    """`[signal]` names the quantity that tells the species apart, and gives its bins.

    For tracks the default is 200 bins, or 400 if the model has a law, or 80 if there are two signals.
    """

    column: str | None = None
    """This column or expression holds the signal. If the input is a histogram, the key is optional, and a
    function of one name, such as `abs(signal)`, transforms the signal axis."""


class SecondSignalSection(SignalSection):
    """`[second_signal]` adds a second identifying quantity, which some tracks may lack."""

    missing: str | None = None
    """This condition is true for the tracks that lack the second signal. Tracks with NaN, −999 or a value
    outside the range count as lacking it in any case."""


class CellAxis(_Bins):
    """Each entry of `[cells]` is one axis of phase space. Its key is a track column or an expression."""

    values: (
        Annotated[tuple[Annotated[int, Field(ge=-(2**31), lt=2**31), NOT_BOOLEAN], ...], Field(min_length=1)]
        | None
    ) = None
    """Each of these whole numbers gets one bin, as in `[-1, 1]` for the charge. Give them instead of edges or
    a range."""

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if self.values and (self.range or self.bins or self.edges):
            raise ValueError("give either values, or edges, or range and bins")
        if self.values and len(set(self.values)) < len(self.values):
            raise ValueError(f"{list(self.values)} has a value twice")
        return self

    def axis(self, column: str, place: str, default_bins: int | None = None) -> Any:
        if self.values:
            return bh.axis.IntCategory(self.values, metadata=column, overflow=False)
        return super().axis(column, place, default_bins)

    def axis_within(self, column: str, place: str, existing: Any) -> tuple[Any, list[Message]]:
        if self.values:
            return self.axis(column, place), []
        if not existing.traits.ordered:
            return bh.axis.IntCategory(list(existing), metadata=column, overflow=False), []
        return super().axis_within(column, place, existing)


class ClassAxis(CellAxis):
    """Each entry of `[classes]` divides the events into classes.

    Its key is an event column or an expression.
    """

    bins: Annotated[int, Field(gt=0, le=MAX_CLASSES), NOT_BOOLEAN] | None = None
    """The `range` is divided into this many classes of equal width."""
    narrow_width: Annotated[FiniteFloat, Field(gt=0), NOT_BOOLEAN] | None = None
    """The cumulants are computed in narrow classes of this width, and then averaged within each class. This
    is the centrality-bin-width correction."""
    percentiles: (
        Annotated[tuple[Annotated[_Number, Field(ge=0, le=100)], ...], Field(min_length=2)] | None
    ) = None
    """These are the class edges as percentiles of the selected events, which are counted without weights.
    Give them instead of `edges`. They count from the highest value of the column, so 0–5 is the most central
    class. `narrow_width` stays in the unit of the column."""

    @model_validator(mode="after")
    def _percentiles_alone(self) -> Self:
        if self.percentiles and (self.values or self.edges or self.range or self.bins):
            raise ValueError("give either percentiles, or values, edges or a range")
        if np.any(np.diff(self.percentiles or ()) <= 0):
            raise ValueError(f"{list(self.percentiles or ())} must be in rising order")
        return self

    def narrow_axis(self, column: str, place: str) -> tuple[Any, np.ndarray]:
        """Return the axis of the narrow classes, and the number of the wide class that each belongs to."""
        wide = self.axis(column, place)
        if self.narrow_width is None:
            return wide, np.arange(wide.size)
        if self.values:
            raise ConfigError(f"{place}: narrow_width needs edges, not values")
        edges = edges_of(wide)
        if (edges[-1] - edges[0]) / self.narrow_width > MAX_CLASSES:
            raise ConfigError(f"{place}: narrow_width makes more than the limit of {MAX_CLASSES:,} classes")
        narrow_per_class = np.diff(edges) / self.narrow_width
        for i, count in enumerate(narrow_per_class):
            if not math.isclose(count, round(count), rel_tol=1e-6):
                raise ConfigError(
                    f"{place}: narrow_width = {self.narrow_width:g} does not divide the class "
                    f"[{edges[i]:g}, {edges[i + 1]:g}]"
                )
        owners = np.repeat(np.arange(wide.size), np.rint(narrow_per_class).astype(int))
        narrow = edges_of(bh.axis.Regular(len(owners), edges[0], edges[-1]))
        return bh.axis.Variable(narrow, metadata=column, **_NO_FLOW), owners
