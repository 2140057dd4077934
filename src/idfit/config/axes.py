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
    """The lowest and the highest edge. A bin holds its lower edge and not its upper one."""
    bins: Annotated[int, Field(gt=0, le=MAX_CODES), NOT_BOOLEAN] | None = None
    """The number of equal bins in `range`. A histogram keeps its own by default."""
    edges: Annotated[tuple[_Number, ...], Field(min_length=2)] | None = None
    """All edges in rising order, instead of `range` and `bins`."""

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
        """The axis for a histogram that has `existing`, and warnings. What is not given is as it has it."""
        if self.edges or (self.range and self.bins):
            return self.axis(column, place), []
        edges, warnings = edges_of(existing), []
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
    """`[signal]`: what tells the species apart, and its bins. Tracks get 200 by default, 400 under a law, and
    80 if there are two signals."""

    column: str | None = None
    """The column or expression. For a histogram it is optional, and a function of one name, such as
    `abs(signal)`, transforms the axis."""


class SecondSignalSection(SignalSection):
    """`[second_signal]`: a further signal, which some tracks may lack."""

    missing: str | None = None
    """True for tracks that lack this signal, besides those with NaN, −999 or a value outside its range."""


class CellAxis(_Bins):
    """An entry of `[cells]`, whose key is a column or an expression of each track."""

    values: (
        Annotated[tuple[Annotated[int, Field(ge=-(2**31), lt=2**31), NOT_BOOLEAN], ...], Field(min_length=1)]
        | None
    ) = None
    """Whole numbers with one bin each, as for the charge, instead of edges."""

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
    """An entry of `[classes]`, whose key is a column or an expression of each event."""

    bins: Annotated[int, Field(gt=0, le=MAX_CLASSES), NOT_BOOLEAN] | None = None
    """The number of equal classes in `range`."""
    narrow_width: Annotated[FiniteFloat, Field(gt=0), NOT_BOOLEAN] | None = None
    """Compute the moments in bins of this width and average them within each class: the centrality bin-width
    correction."""
    percentiles: (
        Annotated[tuple[Annotated[_Number, Field(ge=0, le=100)], ...], Field(min_length=2)] | None
    ) = None
    """Classes by the share of the selected events, in per cent and without any weights, instead of edges.
    They count from the highest value, so 0–5 is the most central. `narrow_width` stays in the unit of the
    column."""

    @model_validator(mode="after")
    def _percentiles_alone(self) -> Self:
        if self.percentiles and (self.values or self.edges or self.range or self.bins):
            raise ValueError("give either percentiles, or values, edges or a range")
        if np.any(np.diff(self.percentiles or ()) <= 0):
            raise ValueError(f"{list(self.percentiles or ())} must be in rising order")
        return self

    def narrow_axis(self, column: str, place: str) -> tuple[Any, np.ndarray]:
        """The axis on which events are binned, and for each of its bins the class that it is part of."""
        wide = self.axis(column, place)
        if self.narrow_width is None:
            return wide, np.arange(wide.size)
        if self.values:
            raise ConfigError(f"{place}: narrow_width needs edges, not values")
        edges = edges_of(wide)
        if (edges[-1] - edges[0]) / self.narrow_width > MAX_CLASSES:
            raise ConfigError(f"{place}: narrow_width makes more than the limit of {MAX_CLASSES:,} classes")
        parts = np.diff(edges) / self.narrow_width
        for i, part in enumerate(parts):
            if not math.isclose(part, round(part), rel_tol=1e-6):
                raise ConfigError(
                    f"{place}: narrow_width = {self.narrow_width:g} does not divide the class "
                    f"[{edges[i]:g}, {edges[i + 1]:g}]"
                )
        owners = np.repeat(np.arange(wide.size), np.rint(parts).astype(int))
        narrow = edges_of(bh.axis.Regular(len(owners), edges[0], edges[-1]))
        return bh.axis.Variable(narrow, metadata=column, **_NO_FLOW), owners
