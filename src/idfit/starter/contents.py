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

# The entries of a column that are looked at, if it has a list in each and if it has one number.
_EVENTS, _ROWS = 100, 5000
# A branch of any other type is never decoded: a class that is misread can ask for any amount of memory.
_NUMBER_WORD = re.compile(
    r"(?i)std|root|vecops|vector|rvec|array|(un)?signed|bool|byte|[fiub]\d|"
    r"u?(char|short|int|long|float|double|size)\d*(_t)?"
)


def printable(text: str) -> str:
    """Names come from the file, and must not steer the terminal or end a comment."""
    return "".join(character if character.isprintable() else "?" for character in text)


def _release() -> None:
    """Free the histograms that were read last. Their objects refer to each other, and so would pile up."""
    gc.collect(0)


def reason(error: Exception) -> str:
    """The cause of a fault, in one short line."""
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
        """By the name, or else by a title that is more than a list of leaves."""
        named = meaning(self.name)
        title = "" if named.quantity else self.table.title_of(self.name)
        return meaning(title) if title and not title.startswith(self.name) else named

    @cached_property
    def preview(self) -> Preview | None:
        """None if the column is not one of numbers, cannot be read, or has no entries."""
        parts = re.findall(r"[A-Za-z_]\w*", self.type)
        nested = sum(part.lower() in ("vector", "rvec") for part in parts) > 1
        if self.typed and (nested or "*" in self.type or not all(map(_NUMBER_WORD.fullmatch, parts))):
            return None
        try:
            batch = self.table.head([self.name], _EVENTS)
            if batch and batch.size == _EVENTS and batch.columns[self.name].values.shape == (_EVENTS,):
                longer = batch.columns[self.name].offsets is None
                batch = self.table.head([self.name], _ROWS) if longer else batch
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
    """Of the axes; empty where there is none."""
    file: HistogramFile = field(repr=False)

    def projected(self, keep: tuple[int, ...]) -> tuple[Array, Array]:
        """Contents and variances on the axes `keep`, in that order, summed over the others."""
        _release()
        return self.file.read(self.name, keep)[1:]

    def read(self, keep: tuple[int, ...]) -> tuple[Array, Array]:
        """The same, if they are fit to be a spectrum."""
        values, variances = self.projected(keep)
        if np.array_equal(values, variances) and not np.array_equal(values, np.rint(values)):
            raise InputError(f"'{self.name}' was weighted or scaled without Sumw2, so it cannot be fitted")
        return values, variances


@dataclass(frozen=True)
class Contents:
    """`folders` counts the ``DF_*`` folders of an AO2D file, and `others` has the class of all else."""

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
    """The contents of a file or a URL; of a list, a glob or a folder, those of its first file.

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
            source.files, "ROOT", tables, histograms, tuple(others), len(container.root.data_frames)
        )


def _table(table: Table, name: str, kind: str, entries: int) -> TableInfo:
    return TableInfo(name, kind, entries, tuple(ColumnInfo(own, table, bool(name)) for own in table.names))


def _tables(root: Any, others: list[tuple[str, str]], stack: ExitStack) -> tuple[TableInfo, ...]:
    fullest: dict[str, tuple[Table, str]] = {}
    entries: dict[str, int] = {}
    for path in root.tables:
        folder, _, inner = path.partition("/")
        key, kind = inner if folder in root.data_frames else path, root.classes[path].removeprefix("ROOT::")
        try:
            table = root.table("", path)
            if table.friends:
                own = stack.enter_context(closing(Container(Source((root.name,), tree=path), root.name)))
                table = own.tracks("")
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
    found = []
    for path, kind in file.objects(most).items():
        if path in root.tables:
            continue
        if not HISTOGRAM.fullmatch(kind):
            others.append((path, kind))
            continue
        _release()
        try:
            axes, title = file.axes(path), file.title(path)
        except Exception as error:
            others.append((path, f"{kind}, unreadable: {reason(error)}"))
            continue
        titles = tuple(title_of(axis, number) for number, axis in enumerate(axes))
        found.append(HistogramInfo(path, kind, title, tuple(map(edges_of, axes)), titles, file))
    return tuple(found)
