"""Samples of one species, which take their defaults from [input]."""

from __future__ import annotations

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, StrictBool, StrictStr, model_validator

from idfit.config.input import InputKeys, InputSection, Texts
from idfit.config.section import Section


def _listed(value: Any) -> Any:
    if isinstance(value, bool):
        return ("shift", "stretch", "smearing") * value
    return [value] if isinstance(value, str) else value


class _Sample(InputKeys):
    """Tracks of one species, or a histogram of them."""

    signal: str | None = None
    """The column of the signal, if it is named otherwise than in the data."""

    def _given(self) -> dict[str, Any]:
        keys = (key for key in InputKeys.model_fields if key in self.model_fields_set)
        return {key: getattr(self, key) for key in keys if getattr(self, key) is not None}

    def _completed(self, given: dict[str, Any], nominal: InputSection) -> InputSection:
        """A sample is often a bare list of tracks. So an inherited tree, event id, event table or event
        selection applies only if the sample has it, and the number of events is never inherited.
        """
        left = {"events", *given}
        if given.get("files"):
            left |= {
                "event_files",
                "friend_files",
                *(("event_table", "event_key") if nominal.event_files else ()),
            }
        if given.get("event") == "":
            left |= {"event_table", "event_files", "event_key"}
        if given.get("event_table") == "":
            left.add("event_key")
        inherited = {key: getattr(nominal, key) for key in InputKeys.model_fields if key not in left}
        optional = ("tree", "event", "event_table", "event_select")
        keys: dict[str, Any] = inherited | given | {"columns": nominal.columns | self.columns}
        return InputSection(**keys).as_tagged(tuple(key for key in optional if inherited.get(key)))


class CalibrationSection(_Sample):
    """`calibration` of a species: tagged tracks. Keys that it leaves out are those of `[input]`."""

    impurity: StrictBool | tuple[str, ...] = False
    """The other species that the tag lets in, whose shares are fitted; `true` for all."""
    tabulated: StrictBool = False
    """Take the sample itself, smoothed, as the shape, instead of fitting a formula to it. It is not adjusted.
    With two signals it is not smoothed either, and so keeps their correlation."""

    def resolved(self, nominal: InputSection) -> InputSection:
        """This sample as an input, with the keys that it leaves unset taken from `nominal`."""
        return self._completed(self._given(), nominal)


class SimulatedSample(_Sample):
    """`simulation` of a species: a histogram by `file` and `name`, or tracks by the keys of `[input]`."""

    file: StrictStr | None = None
    """The ROOT file of a histogram."""
    name: Texts = ()
    """The histogram in that file. A list or a pattern is summed. It has the cell axes, with the edges of the
    cells among its own, or none. Its signal may have any bins, but must be in the unit of the data and cover
    the signal range. Weights need their variances."""
    select: str | None = None
    """The tracks of this species, such as `"pdg == 2212"`. They must pass the `select` of `[input]` too."""
    input_select: StrictBool = True
    """Whether the `select` of `[input]` applies. Turn it off if the simulation lacks those columns."""
    adjust: Annotated[tuple[Literal["shift", "stretch", "smearing"], ...], BeforeValidator(_listed)] = (
        "shift",
        "stretch",
        "smearing",
    )
    """What is fitted on top of the simulation; `false` takes it as it is."""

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
    """Tagged tracks of this species, which are fitted together with the data."""
