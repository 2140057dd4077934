"""Samples of one species, which take their defaults from [input]."""

from __future__ import annotations

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, StrictBool, StrictStr, model_validator

from idfit.config.input import InputKeys, InputSection, Texts
from idfit.config.section import Section


def _as_adjustments(value: Any) -> Any:
    if isinstance(value, bool):
        return ("shift", "stretch", "smearing") if value else ()
    return [value] if isinstance(value, str) else value


class _Sample(InputKeys):
    """Tracks of one species, or a histogram of them."""

    signal: str | None = None
    """This column holds the signal in the sample, if its name differs from that in the data."""

    def _given(self) -> dict[str, Any]:
        keys = (key for key in InputKeys.model_fields if key in self.model_fields_set)
        return {key: getattr(self, key) for key in keys if getattr(self, key) is not None}

    def _completed(self, given: dict[str, Any], nominal: InputSection) -> InputSection:
        """Fill up the `given` keys with those of `[input]`.

        A sample is often a bare list of tracks. So an inherited tree, event id, event table or event
        selection applies only if the sample has it, and the number of events is never inherited.
        """
        not_inherited = {"events", *given}
        if given.get("files"):
            not_inherited |= {"event_files", "friend_files"}
            if nominal.event_files:
                not_inherited |= {"event_table", "event_key"}
        if given.get("event") == "":
            not_inherited |= {"event_table", "event_files", "event_key"}
        if given.get("event_table") == "":
            not_inherited.add("event_key")
        inherited = {key: getattr(nominal, key) for key in InputKeys.model_fields if key not in not_inherited}
        optional = ("tree", "event", "event_table", "event_select")
        keys: dict[str, Any] = inherited | given | {"columns": nominal.columns | self.columns}
        return InputSection(**keys).as_tagged(tuple(key for key in optional if inherited.get(key)))


class CalibrationSection(_Sample):
    """`calibration` points to tagged tracks of one species, such as pions from K⁰ decays.

    Keys that are left out here are taken from `[input]`.
    """

    impurity: StrictBool | tuple[str, ...] = False
    """These other species may contaminate the sample, and their fractions are fitted. `true` allows all other
    species."""
    tabulated: StrictBool = False
    """With `true`, the smoothed spectrum of the sample is itself the line shape, and no formula is fitted to
    it. It is not adjusted to the data. With two signals it is not smoothed either, so that it keeps their
    correlation."""

    def resolved(self, nominal: InputSection) -> InputSection:
        """This sample as an input, with the keys that it leaves unset taken from `nominal`."""
        return self._completed(self._given(), nominal)


class SimulatedSample(_Sample):
    """`simulation` points to the simulated signal of one species.

    Give a histogram by `file` and `name`, or tracks by the same keys as in `[input]`.
    """

    file: StrictStr | None = None
    """This ROOT file holds the simulated histogram."""
    name: Texts = ()
    """This is the path of the histogram within `file`. The histograms of a list or a pattern are summed. The
    histogram has either no cell axes, or all of them with edges that include those of the cells. Its signal
    axis may have any bins, but must be in the unit of the data and cover the signal range. A weighted
    histogram must have its variances."""
    select: str | None = None
    """This condition picks the tracks of this species, as in `"pdg == 2212"`. They must also pass
    `input.select`."""
    input_select: StrictBool = True
    """With `false`, `input.select` is not applied to the simulation. Use this if the simulation lacks the
    columns that it needs."""
    adjust: Annotated[
        tuple[Literal["shift", "stretch", "smearing"], ...], BeforeValidator(_as_adjustments)
    ] = (
        "shift",
        "stretch",
        "smearing",
    )
    """These adjustments of the simulated shape are fitted to the data. By default all three are, and `false`
    takes the simulation as it is."""

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if (self.file and self.files) or (self.name and self.histogram):
            raise ValueError("file and name stand for files and histogram: give one of each")
        if self.file and not (self.name or self.histogram):
            raise ValueError('a histogram needs its name too; for tracks, write files = ["…"]')
        if not (self.name or self.histogram or self.files or self.select):
            raise ValueError("give file and name of a histogram, or files and select of tracks")
        return self

    def resolved(self, nominal: InputSection) -> InputSection:
        """This sample as an input, with the keys that it leaves unset taken from `nominal`."""
        given = self._given() | ({"files": (self.file,)} if self.file else {})
        names = self.name[0] if len(self.name) == 1 else self.name
        given["histogram"] = names or self.histogram
        # A selection of tracks cannot apply to a histogram, nor one of a histogram's axes to tracks.
        inherited = self.input_select and bool(given["histogram"]) == bool(nominal.histogram)
        selections = [text for text in (nominal.select if inherited else None, self.select) if text]
        given["select"] = " and ".join(f"({text})" for text in selections) or None
        return self._completed(given, nominal)


class SpeciesSamples(Section):
    """The keys of `[species.X]` that name a sample of it."""

    calibration: CalibrationSection | None = None
    """This table points to tagged tracks of the species, which are fitted together with the data."""
