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
    """This table gives one histogram, or one sum of histograms, for each charge."""

    negative: Texts
    """This histogram holds the spectrum of the negative tracks."""
    positive: Texts
    """This histogram holds the spectrum of the positive tracks. `[cells]` refers to its bins."""


class InputKeys(Section):
    """The keys that `[input]` has in common with the sample of a single species."""

    files: Texts = ()
    """These are the input files, relative to the config. Each entry is a path, a glob pattern, a URL, a
    folder of partitioned Parquet, or a text file that lists one file on each line. The format is recognised
    from the content. An HTTP server must support byte ranges, and is read faster if aiohttp is installed;
    other protocols go through fsspec. Partitions such as `run=7/` become columns."""
    tree: Texts = ()
    """This names the TTree or RNTuple to read, and is needed if a file has several. In a list, the further
    names are its friend trees. If a tree has several cycles, only the latest is read."""
    event: str | None = None
    """For input with one row per track, this gives the event id: a column, or an expression such as `run *
    2**32 + number`. Ids are whole numbers of up to 64 bits, and may come in any order."""
    events: Annotated[Count | Literal["listed"], WrapValidator(_count_or_listed)] | None = None
    """This is the number of events in all files together, including those that have no track and therefore no
    row. Write `"listed"` if every event has at least one row."""
    event_table: str | None = None
    """This names the event table, a tree with one row per event."""
    event_files: Texts = ()
    """These files hold the event table, if it is not in the same files as the tracks. If there are as many as
    in `files`, they are paired with those in order. Otherwise they form one table together."""
    event_key: str | None = None
    """This column of the event table holds the event id, if its name differs from `event`. Write `"#"` if the
    id is the row number, counted from 0."""
    event_scope: Literal["file", "all", "adjacent"] | None = None
    """This says which rows with equal ids form one event. With `"file"` they must be in the same file. With
    `"all"` they may be in any file, as when each charge has its own. With `"adjacent"` they must follow each
    other, as is needed after `hadd`. By default they must be in the same file, but an event may continue into
    the next file if the ids ascend or look like hashes."""
    select: str | None = None
    """Only tracks that pass this condition enter the fit and the moments. An event whose tracks all fail
    still counts as an event. If the input is a histogram, this is a cut on the axes that `axes` names."""
    event_select: str | None = None
    """Only events that pass this condition are analysed."""
    histogram: StrictStr | tuple[StrictStr, ...] | ChargeHistograms | None = None
    """To read a histogram instead of tracks, give its path within the files. The histograms of a list, or of
    a pattern such as `"h_*"`, are summed. With `{ negative = "…", positive = "…" }`, both charges are fitted
    together. They then form the cell axis `sign`, or the two sides of a signed momentum if their momentum
    bins differ."""
    decimal: Literal[".", ","] | None = None
    """This is the decimal mark of CSV files. It is needed only if it cannot be told from their content."""
    skip_unreadable: StrictBool = False
    """With `true`, damaged files are left out, with a warning and a record in the results. An intact file
    that cannot be reached or decoded is still an error. This key cannot be combined with `events`."""
    friend_files: Texts = ()
    """These files hold further columns for the same entries, and are paired with `files` in order. Friends
    that are stored with a tree are found without this key."""
    counter: str | None = None
    """If the tracks are stored in arrays of fixed size, such as `dEdx[500]`, this column says how many
    elements are filled."""
    axes: Texts = ()
    """This names the axes of an input histogram, in order. Each is `"signal"`, `"second_signal"`, a key of
    `[cells]`, or any other name for an axis that is summed over. By default the axes are recognised by their
    titles, and failing that the last one is the signal."""
    columns: Definitions = Field(default_factory=dict)
    """These named expressions apply to these files alone, which helps if a sample names its columns
    differently from the data. They add to those of `[columns]`, and replace any of the same name."""


class EventKeys(InputKeys):
    """The keys that `[input]` has in common with other samples of whole events."""

    weight: str | None = None
    """This event column or expression gives each event its weight in all averages over events. The line
    shapes are fitted without weights."""


class InputSection(EventKeys):
    """`[input]` says where the tracks are, how they form events, and which of them are used."""

    def as_tagged(self, inherited: tuple[str, ...]) -> InputSection:
        """Return this input as a sample of tagged tracks.

        The keys in `inherited` were taken over from `[input]`, and apply only if the sample has what they
        name.
        """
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
        """Return the source for tracks that are passed in place of files.

        If `data` is a `Source` already, only the named columns are added to it.
        """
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
