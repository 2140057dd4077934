"""The `[corrections]` section, and the combinations with classes that it refuses."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, FiniteFloat, StrictBool, model_validator

from idfit.config.input import Texts
from idfit.config.other_events import SubtractSection
from idfit.config.section import Section
from idfit.errors import ConfigError
from idfit.events.binning import edges_of
from idfit.events.errors import InputError
from idfit.expressions.expression import Expression
from idfit.moments.corrections.inputs import (
    Corrections,
    CountClasses,
    EfficiencySpread,
    FeedDown,
    Pileup,
    Uncertain,
    Volume,
)
from idfit.templates.axes import Axis, cell_bins, is_category
from idfit.utilities import Message, did_you_mean

_Sigma = Annotated[FiniteFloat, Field(ge=0)]


def _as_list_of_lists(given: Any) -> Any:
    flat = isinstance(given, list | tuple) and not any(isinstance(item, list | tuple) for item in given)
    return [given] if flat else given


def _columns_used(text: str, place: str) -> set[Any]:
    try:
        return set(Expression(text).references)
    except InputError as error:
        raise ConfigError(f"{place}: {error}") from None


class VolumeSection(Section):
    """`volume` corrects for fluctuations of the number V of independent sources within a narrow class."""

    reference: Annotated[Texts, Field(min_length=1, max_length=2)] | None = None
    """The volume fluctuations are measured from this event column. It must count particles, be Poissonian at
    fixed volume, and not define the classes. You may instead list two counts from separated regions, which
    need not be Poissonian."""
    cumulants: Annotated[tuple[tuple[FiniteFloat, ...], ...], BeforeValidator(_as_list_of_lists)] | None = (
        None
    )
    """Instead of a `reference`, give the scaled cumulants κ_n(V)/⟨V⟩ⁿ from n = 2 up to `moments.order`. Give
    one list for all classes, or a list of lists with one for each class or for each narrow class."""
    relative_sigma: _Sigma = 0.0
    """This is the relative uncertainty of each of the `cumulants`. Different orders vary independently, and
    all classes vary together. An uncertainty of 2% on the second cumulant is one of 1% on the width of V."""

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if (self.reference is None) == (self.cumulants is None):
            raise ValueError("give either reference or cumulants")
        if self.reference and self.relative_sigma:
            raise ValueError("relative_sigma goes with cumulants; the events give the errors of a reference")
        if any(row and row[0] < 0 for row in self.cumulants or ()):
            raise ValueError("the cumulants start with the relative variance v2, which cannot be negative")
        return self

    def on_classes(
        self, axes: Sequence[Axis], owners: np.ndarray, order: int
    ) -> tuple[Volume, list[Message]]:
        """Return the input of the volume correction, and any warnings.

        `axes` are the axes of the narrow classes, and `owners` gives the wide class of each narrow one.
        """
        if self.reference:
            return self._from_reference(self.reference, axes), []
        return self._from_cumulants(owners, order)

    @staticmethod
    def _from_reference(reference: tuple[str, ...], axes: Sequence[Axis]) -> Volume:
        columns = [_columns_used(text, "corrections.volume.reference") for text in reference]
        for text, used in zip(reference, columns, strict=True):
            if any(used & _columns_used(axis.metadata, "classes") for axis in axes):
                raise ConfigError(
                    f"corrections.volume.reference: '{text}' defines the classes, so it hardly "
                    "varies within one and cannot measure the volume. Name a count of other particles"
                )
        if len(columns) == 2 and columns[0] & columns[1]:
            raise ConfigError(
                "corrections.volume.reference: two references must count different particles, but these "
                "have a column in common"
            )
        return Volume(reference)

    def _from_cumulants(self, owners: np.ndarray, order: int) -> tuple[Volume, list[Message]]:
        rows = self.cumulants or ()
        wide = int(owners.max()) + 1
        if any(len(row) < order - 1 for row in rows):
            raise ConfigError(
                f"corrections.volume.cumulants: moments of order {order} need {order - 1} numbers, v2 to "
                f"v{order}. Write 0 for those that vanish, or lower moments.order"
            )
        # For each allowed number of lists, this gives the list that each narrow class takes.
        choices = {1: np.zeros_like(owners), wide: owners, len(owners): np.arange(len(owners))}
        if len(rows) not in choices:
            raise ConfigError(
                f"corrections.volume.cumulants: there are {len(rows)} lists for {wide} class(es) and "
                f"{len(owners)} narrow one(s); give one for all, or one for each"
            )
        given = [
            tuple(
                Uncertain(f"v{n}", v, self.relative_sigma * abs(v)) for n, v in enumerate(row[: order - 1], 2)
            )
            for row in rows
        ]
        warning = Message(
            "volume-cumulants",
            "corrections.volume.cumulants are applied to each narrow class, so they must not be those of a "
            "wide one, whose width the bin-width average removes",
            "A list for each narrow class confirms that",
        )
        volume = Volume((), tuple(given[row] for row in choices[len(rows)]))
        has_narrow_classes = wide < len(owners)
        if has_narrow_classes and len(rows) != len(owners):
            return volume, [warning]
        return volume, []


def _counts_from_zero(axis: Axis) -> bool:
    """Whether the bins hold the whole numbers 0, 1, 2, …, one each."""
    if is_category(axis):
        return False
    return np.array_equal(np.ceil(edges_of(axis) - 1e-9), np.arange(axis.size + 1))


class PileupSection(Section):
    """`pileup` corrects for events that are the sum of two collisions."""

    share: Annotated[FiniteFloat, Field(ge=0, lt=0.5)]
    """This fraction of all events, before any centrality selection, holds two collisions."""
    sigma: Annotated[FiniteFloat, Field(ge=0, lt=0.5)] = 0.0
    """This is the absolute uncertainty of `share`."""
    out_of_time: Annotated[FiniteFloat, Field(ge=0, le=1)] = 0.0
    """In this fraction of the pile-up events, the second collision adds to the reference multiplicity but
    gives no counted track. `true` means all of them."""
    reference: str | Literal[False] | None = None
    """This names the axis of `[classes]` that is the reference multiplicity. It is needed if there are
    several axes. `false` says that the classes do not depend on the collisions, as for run periods."""

    def _reference_axis(self, axes: Sequence[Axis]) -> int | None:
        """Return the position of the reference multiplicity among the class axes, or None if it is absent."""
        names = [axis.metadata for axis in axes]
        if isinstance(self.reference, str):
            if self.reference not in names:
                raise ConfigError(
                    f"corrections.pileup.reference: '{self.reference}' is not an axis of [classes]"
                    + did_you_mean(self.reference, names)
                )
            return names.index(self.reference)
        if self.reference is False or not axes:
            return None
        if len(axes) > 1 or "cent" in names[0].lower():
            raise ConfigError(
                "corrections.pileup: pile-up moves events between classes, which must be those of the "
                "reference multiplicity itself and not of a centrality. Name that axis of [classes] in "
                "`reference`, or set `reference = false` if the classes do not depend on the collisions"
            )
        return 0

    def on_classes(self, axes: Sequence[Axis]) -> Pileup:
        """Return the input of the pile-up correction, for narrow classes with these axes."""
        share = Uncertain("pileup", self.share, self.sigma)
        reference_axis = self._reference_axis(axes)
        shape = [axis.size for axis in axes]
        numbers = np.arange(math.prod(shape)).reshape(shape)
        if reference_axis is None:
            if self.out_of_time:
                raise ConfigError(
                    "corrections.pileup.out_of_time: such pile-up only moves events between classes of the "
                    "reference multiplicity, and there are none. Add them, or give the share in time alone"
                )
            return Pileup(share, tuple((number,) for number in range(numbers.size)))
        name = axes[reference_axis].metadata
        if not _counts_from_zero(axes[reference_axis]):
            raise ConfigError(
                f"corrections.pileup needs every unit bin of the reference multiplicity from 0: start the "
                f"edges of classes.{name} at 0 and set narrow_width = 1. If the classes do not depend on the "
                "collisions, set `reference = false`"
            )
        rows = np.moveaxis(numbers, reference_axis, -1).reshape(-1, shape[reference_axis]).tolist()
        return Pileup(share, tuple(map(tuple, rows)), name, self.out_of_time)


class EfficiencySpreadSection(Section):
    """`efficiency_spread` corrects for a common factor on all efficiencies that varies between events."""

    value: Annotated[FiniteFloat, Field(ge=0, lt=0.5)]
    """This is the standard deviation of the efficiency between events, divided by its mean."""
    sigma: Annotated[FiniteFloat, Field(ge=0, lt=0.5)] = 0.0
    """This is the absolute uncertainty of `value`."""
    beta_mean: Annotated[FiniteFloat, Field(gt=0, lt=1)] | None = None
    """If this is given, the efficiency follows a beta distribution with this mean. Otherwise it follows a
    Gaussian."""
    in_reference: StrictBool | None = None
    """Set this to `true` if the reference multiplicities are counted with the same varying efficiency, and to
    `false` if they come from another detector. It concerns both `volume.reference` and the count that defines
    the classes, and is required if there is either."""
    in_classes: StrictBool | None = None
    """This replaces `in_reference` for the count that defines the classes. If that count shares the varying
    efficiency, the classes must be bins of the count itself, and not of a centrality."""

    @model_validator(mode="after")
    def _possible(self) -> Self:
        if self.beta_mean and (self.value + self.sigma) ** 2 >= 1 / self.beta_mean - 1:
            raise ValueError(f"no efficiency with the mean {self.beta_mean:g} has so wide a spread")
        return self

    def on_classes(self, axes: Sequence[Axis], has_reference: bool) -> EfficiencySpread:
        """Return the input of the correction for a varying efficiency.

        `axes` are the axes of the narrow classes. `has_reference` says whether a reference multiplicity
        measures the volume.
        """
        place = "corrections.efficiency_spread"
        # An axis of listed values, such as run periods, cannot be a count of particles.
        counts = [i for i, axis in enumerate(axes) if not is_category(axis)]
        in_classes = self.in_reference if self.in_classes is None else self.in_classes
        undecided = ["the reference of the volume"] if has_reference and self.in_reference is None else []
        if counts and in_classes is None:
            undecided.append(f"the classes in '{axes[counts[0]].metadata}'")
        if undecided:
            raise ConfigError(
                f"{place}: say whether the varying efficiency is shared by {' and by '.join(undecided)}, "
                f"since the correction depends on that even in its sign. Write {{ value = {self.value:g}, "
                "in_reference = true } for counts of the same detector, and false for another detector"
            )
        if self.in_reference and not (has_reference or counts):
            raise ConfigError(f"{place}.in_reference needs classes, or corrections.volume.reference")
        classes = None
        if in_classes:
            if len(counts) > 1 or (not counts and self.in_classes):
                raise ConfigError(
                    f"{place}: classes that share the efficiency must have exactly one axis that is a count. "
                    "Cut on any other in input.event_select, or set in_classes = false"
                )
            if counts:
                axis = axes[counts[0]]
                bins = cell_bins(axes)[counts[0]]
                if "cent" in axis.metadata.lower():
                    raise ConfigError(
                        f"{place}: classes that share the efficiency must be those of the count itself, and "
                        f"'{axis.metadata}' looks like a centrality. If another detector gives it, set "
                        "in_classes = false"
                    )
                classes = CountClasses(axis.metadata, tuple(edges_of(axis).tolist()), tuple(bins.tolist()))
        rms = Uncertain("efficiency spread", self.value, self.sigma)
        return EfficiencySpread(rms, self.beta_mean, bool(self.in_reference), classes)


class FeedDownSection(Section):
    """`feed_down.X` corrects for secondaries among the counted particles of a species, or of one window."""

    primary: Annotated[FiniteFloat, Field(gt=0, le=1)]
    """This fraction of the counted particles is primary."""
    kind: Literal["conserved", "independent"]
    """Choose `"conserved"` for secondaries that come from the same conserved baryons as the primaries, as in
    Λ decays. Choose `"independent"` for Poissonian secondaries that are uncorrelated with the primaries, such
    as those from the detector's material."""
    sigma: Annotated[FiniteFloat, Field(ge=0, lt=1)] = 0.0
    """This is the absolute uncertainty of `primary`."""


def _number_as_table(given: Any) -> Any:
    return {"value": given} if isinstance(given, int | float) and not isinstance(given, bool) else given


def _flatten_windows(given: Any) -> Any:
    """Restore dotted names such as ``p.pos``, which TOML reads as a table ``p`` that holds ``pos``."""
    if not isinstance(given, Mapping):
        return given
    if not all(isinstance(table, Mapping) for table in given.values()):
        raise ValueError('name the species, as in feed_down.p = { primary = 0.8, kind = "conserved" }')
    flat: dict[str, Any] = {}
    for name, table in given.items():
        if table and all(isinstance(inner, Mapping) for inner in table.values()):
            flat |= {f"{name}.{window}": inner for window, inner in table.items()}
        else:
            flat[name] = table
    return flat


class CorrectionsSection(Section):
    """`[corrections]` are applied in a fixed order, after identification and efficiency correction."""

    subtract: SubtractSection | None = None
    """This removes background events, such as collisions outside the target, using a second sample that holds
    only such events."""
    efficiency_spread: Annotated[EfficiencySpreadSection, BeforeValidator(_number_as_table)] | None = None
    """This corrects for an efficiency that varies between events. Give its relative standard deviation, or a
    table."""
    pileup: PileupSection | None = None
    """This corrects for events with two collisions."""
    volume: VolumeSection | None = None
    """This corrects for volume fluctuations, using a reference multiplicity or given cumulants."""
    feed_down: Annotated[dict[str, FeedDownSection], BeforeValidator(_flatten_windows)] = Field(
        default_factory=dict
    )
    """This corrects for secondary particles. Each key is a species, or a species in one window, such as
    `p.pos`."""

    def _feed_down(self, names: Sequence[str]) -> tuple[FeedDown, ...]:
        found: list[FeedDown] = []
        for key, section in self.feed_down.items():
            if key in names:
                meant: tuple[str, ...] = (key,)
            else:  # The name of a species stands for all of its windows.
                meant = tuple(name for name in names if name.rpartition(".")[0] == key)
            if not meant:
                raise ConfigError(
                    f"corrections.feed_down: there is no multiplicity '{key}'{did_you_mean(key, names)}"
                )
            if twice := [name for other in found for name in other.multiplicities if name in meant]:
                raise ConfigError(f"corrections.feed_down: {twice[0]} is given twice; name each window once")
            primary = Uncertain(f"feed-down {key}", section.primary, section.sigma)
            found.append(FeedDown(meant, primary, section.kind == "conserved"))
        return tuple(found)

    def on_classes(
        self, axes: Sequence[Axis], owners: np.ndarray, names: Sequence[str], order: int
    ) -> Corrections:
        """Return the inputs of all corrections, or raise `ConfigError` if they do not suit the classes.

        `axes` are the axes of the narrow classes, `owners` gives the wide class of each narrow one, and
        `names` are the names of the multiplicities.
        """
        has_reference = bool(self.volume and self.volume.reference)
        spread = self.efficiency_spread.on_classes(axes, has_reference) if self.efficiency_spread else None
        volume, warnings = self.volume.on_classes(axes, owners, order) if self.volume else (None, [])
        pileup = self.pileup.on_classes(axes) if self.pileup else None
        background_share = None
        if self.subtract:
            background_share = Uncertain("share to subtract", self.subtract.share, self.subtract.sigma)
        return Corrections(
            spread=spread,
            pileup=pileup,
            volume=volume,
            feed_down=self._feed_down(names),
            warnings=tuple(warnings),
            subtracted=background_share,
        )
