"""What a file holds. Columns and histograms are read on demand, and a fault in one spoils no other."""

from __future__ import annotations

import gc
import re
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from idfit.events.binning import edges_of
from idfit.events.errors import InputError
from idfit.events.formats.files import format_of
from idfit.events.formats.table import Table
from idfit.events.histograms.root_histograms import HISTOGRAM, HistogramFile
from idfit.events.histograms.titles import title_of
from idfit.events.reading.containers import Container
from idfit.events.source import Source
from idfit.starter.vocabulary import Meaning, meaning
from idfit.templates.axes import Array
from idfit.utilities import cached_property

# How many entries of a column are looked at: _EVENTS in general, and _ROWS if each is a single number.
_EVENTS = 100
_ROWS = 5000
# A branch of any other type is never decoded: a class that is misread can ask for any amount of memory.
_NUMBER_WORD = re.compile(
    r"(?i)std|root|vecops|vector|rvec|array|(un)?signed|bool|byte|[fiub]\d|"
    r"u?(char|short|int|long|float|double|size)\d*(_t)?"
)


def printable(text: str) -> str:
    """Replace unprintable characters, so that no name can steer the terminal or end a comment."""
    return "".join(character if character.isprintable() else "?" for character in text)


def _release() -> None:
    """Free the histograms that were read last. Their objects refer to each other, and so would pile up."""
    gc.collect(0)


def reason(error: Exception) -> str:
    """Return the cause of an error in one short line."""
    return " ".join(str(error).split())[:200] or type(error).__name__


@dataclass(frozen=True)
class Preview:
    """The first entries of a column.

    Attributes
    ----------
    lengths
        The length of each entry's list, or None if an entry is one number or a fixed array.
    shape
        The sizes of a fixed array.
    whole
        Whether the type is an integer or a boolean.
    unique
        Whether no finite value occurs twice.
    span
        The least and the greatest finite value, if there is any.
    """

    lengths: tuple[int, ...] | None
    shape: tuple[int, ...]
    whole: bool
    span: tuple[float, float] | None
    unique: bool


@dataclass(eq=False)
class ColumnInfo:
    name: str
    table: Table = field(repr=False)
    typed: bool
    """Whether the format has classes, so that the type must be checked before anything is decoded."""
    unreadable: bool = False

    @cached_property
    def type(self) -> str:
        try:
            return self.table.type_of(self.name)
        except Exception:
            return "unknown type"

    @cached_property
    def meaning(self) -> Meaning:
        """What the column holds, by its name, or else by a title that is more than a list of leaves."""
        named = meaning(self.name)
        title = "" if named.quantity else self.table.title_of(self.name)
        return meaning(title) if title and not title.startswith(self.name) else named

    @cached_property
    def preview(self) -> Preview | None:
        """The first entries, or None if the column does not hold numbers, cannot be read, or is empty."""
        parts = re.findall(r"[A-Za-z_]\w*", self.type)
        nested = sum(part.lower() in ("vector", "rvec") for part in parts) > 1
        if self.typed and (nested or "*" in self.type or not all(map(_NUMBER_WORD.fullmatch, parts))):
            return None
        try:
            batch = self.table.head([self.name], _EVENTS)
            if batch and batch.size == _EVENTS and batch.columns[self.name].values.shape == (_EVENTS,):
                one_number_each = batch.columns[self.name].offsets is None
                if one_number_each:
                    batch = self.table.head([self.name], _ROWS)
        except Exception:
            self.unreadable = self.type != "text"
            return None
        if batch is None:
            return None
        column = batch.columns[self.name]
        finite = column.values[np.isfinite(column.values)]
        return Preview(
            lengths=None if column.offsets is None else tuple(np.diff(column.offsets).tolist()),
            shape=column.values.shape[1:],
            whole=finite.dtype.kind != "f",
            span=(finite.min().item(), finite.max().item()) if len(finite) else None,
            unique=len(np.unique(finite)) == len(finite),
        )


@dataclass(frozen=True, eq=False)
class TableInfo:
    """A table. In an AO2D file `entries` is the sum over all folders, with the fullest one's columns."""

    name: str
    kind: str
    entries: int
    columns: tuple[ColumnInfo, ...]


@dataclass(eq=False)
class HistogramInfo:
    name: str
    kind: str
    title: str
    edges: tuple[Array, ...]
    titles: tuple[str, ...]
    """The titles of the axes, which are empty where there is none."""
    file: HistogramFile = field(repr=False)

    def projected(self, keep: tuple[int, ...]) -> tuple[Array, Array]:
        """Return the contents and variances on the axes `keep`, in that order, summed over the others."""
        _release()
        return self.file.read(self.name, keep)[1:]

    def read(self, keep: tuple[int, ...]) -> tuple[Array, Array]:
        """Return the projection onto the axes `keep`, refusing a weighted histogram that lacks variances."""
        values, variances = self.projected(keep)
        if np.array_equal(values, variances) and not np.array_equal(values, np.rint(values)):
            raise InputError(f"'{self.name}' was weighted or scaled without Sumw2, so it cannot be fitted")
        return values, variances


@dataclass(frozen=True)
class Contents:
    """The tables, histograms and other objects of a file.

    `folders` counts the ``DF_*`` folders of an AO2D file. `others` has the path and class of each other
    object.
    """

    files: tuple[str, ...]
    format: str
    tables: tuple[TableInfo, ...]
    histograms: tuple[HistogramInfo, ...] = ()
    others: tuple[tuple[str, str], ...] = ()
    folders: int = 0
    faults: dict[str, str] = field(default_factory=dict)
    """Why each promising histogram or column had to be passed over. The search fills it in."""


@contextmanager
def opened(path: str, most: int | None = None) -> Iterator[Contents]:
    """Open a file or a URL, and yield its contents. Of a list, a glob or a folder, the first file is opened.

    An object of more than `most` bytes is not opened.
    """
    source = Source.from_files(path)
    name = source.files[0]
    with ExitStack() as stack:
        container = stack.enter_context(closing(Container(source, name)))
        if container.root is None:
            kind = {"text": "CSV"}.get(format_of(name), "Parquet")
            table = container.tracks("")
            yield Contents(source.files, kind, (_table(table, "", kind, table.entries),))
            return
        others: list[tuple[str, str]] = []
        tables = _tables(container.root, others, stack)
        file = stack.enter_context(closing(HistogramFile(name)))
        histograms = _histograms(file, container.root, others, most)
        yield Contents(
            files=source.files,
            format="ROOT",
            tables=tables,
            histograms=histograms,
            others=tuple(others),
            folders=len(container.root.data_frames),
        )


def _table(table: Table, name: str, kind: str, entries: int) -> TableInfo:
    columns = tuple(ColumnInfo(column, table, typed=bool(name)) for column in table.names)
    return TableInfo(name, kind, entries, columns)


def _tables(root: Any, others: list[tuple[str, str]], stack: ExitStack) -> tuple[TableInfo, ...]:
    """List the tables of a ROOT file, merging those of the AO2D folders. Unreadable ones go into `others`."""
    fullest: dict[str, tuple[Table, str]] = {}
    entries: dict[str, int] = {}
    for path in root.tables:
        folder, _, inner = path.partition("/")
        key = inner if folder in root.data_frames else path
        kind = root.classes[path].removeprefix("ROOT::")
        try:
            table = root.table("", path)
            if table.friends:
                with_friends = Container(Source((root.name,), tree=path), root.name)
                table = stack.enter_context(closing(with_friends)).tracks("")
            entries[key] = entries.get(key, 0) + table.entries
        except Exception as error:
            others.append((path, f"{kind}, unreadable: {reason(error)}"))
            continue
        if key not in fullest or table.entries > fullest[key][0].entries:
            fullest[key] = table, kind
    return tuple(_table(table, key, kind, entries[key]) for key, (table, kind) in fullest.items())


def _histograms(
    file: HistogramFile, root: Any, others: list[tuple[str, str]], most: int | None
) -> tuple[HistogramInfo, ...]:
    """List the histograms of a ROOT file. Objects that are neither these nor tables go into `others`."""
    found = []
    for path, kind in file.objects(most).items():
        if path in root.tables:
            continue
        if not HISTOGRAM.fullmatch(kind):
            others.append((path, kind))
            continue
        _release()
        try:
            axes = file.axes(path)
            title = file.title(path)
        except Exception as error:
            others.append((path, f"{kind}, unreadable: {reason(error)}"))
            continue
        titles = tuple(title_of(axis, number) for number, axis in enumerate(axes))
        edges = tuple(map(edges_of, axes))
        found.append(HistogramInfo(name=path, kind=kind, title=title, edges=edges, titles=titles, file=file))
    return tuple(found)
