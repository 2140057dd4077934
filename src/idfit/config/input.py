"""The [input] section."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    StrictBool,
    StrictStr,
    ValidationError,
    WrapValidator,
)

from idfit.config.section import Section
from idfit.errors import ConfigError
from idfit.events.source import Source
from idfit.expressions.definitions import check_definitions


def _one_or_many(value: Any) -> Any:
    return [value] if isinstance(value, str | Path) else value


def _as_text(value: Any) -> Any:
    return str(value) if isinstance(value, Path) else value


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("a number is needed, not true or false")
    return value


def _count_or_listed(value: Any, validate: Callable[[Any], Any]) -> Any:
    try:
        return validate(value)
    except ValidationError:
        raise ValueError(f'expected a whole number from 1 to 10¹², or "listed", not {value!r}') from None


def _usable(definitions: dict[str, str]) -> dict[str, str]:
    check_definitions(definitions)
    return definitions


#: Annotates a number, for which pydantic would take `true` as 1.
NOT_BOOLEAN = BeforeValidator(_not_boolean)

Texts = Annotated[tuple[Annotated[StrictStr, BeforeValidator(_as_text)], ...], BeforeValidator(_one_or_many)]
Count = Annotated[int, Field(gt=0, le=10**12), NOT_BOOLEAN]
Definitions = Annotated[dict[str, StrictStr], AfterValidator(_usable)]


class ChargeHistograms(Section):
    """One histogram, or one sum of histograms, for each charge."""

    negative: Texts
    """The spectrum of the negative tracks."""
    positive: Texts
    """That of the positive tracks. `[cells]` refers to its bins."""


class InputKeys(Section):
    """The keys of `[input]`, which a sample of one species has too."""

    files: Texts = ()
    """Paths, globs, URLs, folders of partitioned Parquet, or text files that list them one a line, relative
    to the config. The content decides the format. An HTTP server must send byte ranges, and is read faster
    with aiohttp installed; other protocols go through fsspec. Partitions such as `run=7/` become columns."""
    tree: Texts = ()
    """The TTree or RNTuple, if a file has several. Further names in a list are its friends. Of several
    cycles, only the latest is read."""
    event: str | None = None
    """With one row per track: the event id, a column or an expression such as `run * 2**32 + number`. Ids are
    whole numbers of up to 64 bits, in any order."""
    events: Annotated[Count | Literal["listed"], WrapValidator(_count_or_listed)] | None = None
    """The number of events in all files together, counting those without rows. `"listed"` says that no event
    lacks rows."""
    event_table: str | None = None
    """The tree with one row per event."""
    event_files: Texts = ()
    """The files of the event table, if it is not beside the tracks. With as many as `files` they pair up in
    order; otherwise they form one table."""
    event_key: str | None = None
    """The id column of the event table, if it is not named like `event`; `"#"` for the row number, from 0."""
    event_scope: Literal["file", "all", "adjacent"] | None = None
    """Which rows with equal ids are one event: those in one `"file"`; those in `"all"` files, as with one
    file for each charge; or only `"adjacent"` ones, as after `hadd`. By default it is those in one file, and
    an event may run on into the next file if ids ascend or look like hashes."""
    select: str | None = None
    """The tracks that enter the fit and the moments; an event whose tracks all fail is still an event. For a
    histogram, a cut on the axes that `axes` names."""
    event_select: str | None = None
    """The events that are analysed."""
    histogram: StrictStr | tuple[StrictStr, ...] | ChargeHistograms | None = None
    """Instead of tracks: the path of a histogram in the files. A list, or a pattern such as `"h_*"`, is
    summed. `{ negative = "…", positive = "…" }` fits both charges together. They become the cell axis
    `sign`, or the two sides of a signed momentum if their bins of momentum differ."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, for CSV files that do not show it."""
    skip_unreadable: StrictBool = False
    """Leave out damaged files, with a warning and a record in the results. A file that is sound but cannot be
    reached or decoded is still an error. It cannot be combined with `events`."""
    friend_files: Texts = ()
    """Files with further columns for the same entries, paired in order with `files`. Friends that a tree
    has stored are found without this."""
    counter: str | None = None
    """For tracks in arrays of fixed size, such as `dEdx[500]`: the column that says how many are filled."""
    axes: Texts = ()
    """The histogram's axes in order: `"signal"`, `"second_signal"`, a key of `[cells]`, or any other name
    for an axis that is summed over. By default their titles decide, or else the signal is last."""
    columns: Definitions = Field(default_factory=dict)
    """Named expressions for these files alone, as for a sample whose columns are named otherwise than
    those of the data. By default those of `[columns]`."""


class EventKeys(InputKeys):
    """The keys of `[input]`, which another sample of whole events has too."""

    weight: str | None = None
    """The weight of each event in all averages over events, as an event column or an expression. The line
    shapes are fitted without it."""


class InputSection(EventKeys):
    """Where the tracks are, how they form events, and which of them are used."""

    def as_tagged(self, inherited: tuple[str, ...]) -> InputSection:
        """This input as a sample of tagged tracks, which need not have what the `inherited` keys name."""
        return _TaggedInput(**dict(self), inherited=inherited)

    def _sample_settings(self) -> dict[str, Any]:
        return {}

    def source(self, base: Path) -> Source:
        """Find the files, relative to the folder `base`."""
        if not self.files:
            raise ConfigError('input.files: this key is required, as in files = ["data/*.root"]')
        return Source.from_files(
            self.files,
            base=base,
            tree=self.tree,
            event=self.event or None,
            events=self.events,
            event_table=self.event_table or None,
            event_files=self.event_files,
            event_key=self.event_key or None,
            event_scope=self.event_scope,
            decimal=self.decimal,
            skip_unreadable=self.skip_unreadable,
            friend_files=self.friend_files,
            counter=self.counter or None,
            columns=tuple(self.columns.items()),
            **self._sample_settings(),
        )

    def source_of(self, data: Any) -> Source:
        """The source for arrays that stand in for the files. A `Source` only gains the named columns."""
        if isinstance(data, Source):
            return replace(data, columns=tuple((dict(data.columns) | self.columns).items()))
        return Source.from_arrays(
            data,
            event=self.event,
            events=self.events,
            event_scope=self.event_scope,
            counter=self.counter or None,
            columns=tuple(self.columns.items()),
        )


class _TaggedInput(InputSection):
    inherited: tuple[str, ...] = ()

    def _sample_settings(self) -> dict[str, Any]:
        return {"tagged": True, "optional": self.inherited}
