"""Further samples of events, which take their defaults from [input]."""

from __future__ import annotations

from typing import Annotated, Any

from pydantic import Field, FiniteFloat

from idfit.config.input import EventKeys, InputSection, Texts


class _OtherEvents(EventKeys):
    def resolved(self, nominal: InputSection, not_inherited: tuple[str, ...] = ()) -> InputSection:
        """This sample as an input, with the keys that it leaves unset taken from `nominal`."""
        keys: dict[str, Any] = {
            key: getattr(self, key) for key in self.model_fields_set & {*EventKeys.model_fields}
        }
        own = {*keys, *not_inherited, *(("event_files", "friend_files") if self.files else ())}
        if self.files and isinstance(nominal.events, int):
            own.add("events")
        inherited = {key: getattr(nominal, key) for key in EventKeys.model_fields if key not in own}
        keys["columns"] = nominal.columns | self.columns
        return InputSection(**inherited | keys)


class SubtractSection(_OtherEvents):
    """`[corrections.subtract]`: a second sample, such as target-out events, whose kind is removed from the
    first. Keys that it leaves out are those of `[input]`, except for a number of `events` and further
    files."""

    files: Annotated[Texts, Field(min_length=1)]
    """The files of that sample."""
    share: Annotated[FiniteFloat, Field(ge=0, lt=1)]
    """The share of the analysed events, in all classes together, that are of its kind."""
    sigma: Annotated[FiniteFloat, Field(ge=0, lt=1)] = 0.0
    """The uncertainty of that share."""


class GeneratedSection(_OtherEvents):
    """`[generated]`: the particles that a simulation has generated, which give the truth before any loss.

    Keys
    that it leaves out are those of `[input]`, except for `select`."""
