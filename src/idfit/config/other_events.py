"""Further samples of events, which take their defaults from [input]."""

from __future__ import annotations

from typing import Annotated, Any

from pydantic import Field, FiniteFloat

from idfit.config.input import EventKeys, InputSection, Texts


class _OtherEvents(EventKeys):
    def resolved(self, nominal: InputSection, not_inherited: tuple[str, ...] = ()) -> InputSection:
        """Return this sample as an input, with the keys that it leaves unset taken from `nominal`."""
        given: dict[str, Any] = {
            key: getattr(self, key) for key in self.model_fields_set & {*EventKeys.model_fields}
        }
        excluded = {*given, *not_inherited}
        if self.files:
            # These keys describe the nominal's files, so they cannot apply to other ones.
            excluded |= {"event_files", "friend_files"}
            if isinstance(nominal.events, int):
                excluded.add("events")
        inherited = {key: getattr(nominal, key) for key in EventKeys.model_fields if key not in excluded}
        given["columns"] = nominal.columns | self.columns
        return InputSection(**inherited | given)


class SubtractSection(_OtherEvents):
    """`[corrections.subtract]` removes background events, which a second sample shows alone.

    An example is a sample of target-out events. Keys that are left out here are taken from `[input]`, except
    for `event_files`, `friend_files` and a number in `events`.
    """

    files: Annotated[Texts, Field(min_length=1)]
    """These files hold the sample of background events."""
    share: Annotated[FiniteFloat, Field(ge=0, lt=1)]
    """This fraction of the analysed events, in all classes together, is background."""
    sigma: Annotated[FiniteFloat, Field(ge=0, lt=1)] = 0.0
    """This is the absolute uncertainty of `share`."""


class GeneratedSection(_OtherEvents):
    """`[generated]` reads the generated particles of a simulation, which give the truth before any loss.

    Keys that are left out here are taken from `[input]`, except for `select`.
    """
