"""How a CSV or TSV file is written: delimiter, header row and decimal mark."""

from __future__ import annotations

import csv
import gzip
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from typing import IO

from idfit.events.errors import InputError
from idfit.events.formats.storage import open_binary
from idfit.utilities import decoded

#: Stands for any run of spaces and tabs.
SPACES = " "
#: Cells that mean "no value", in lower case.
MISSING = ("", "na", "n/a", "#n/a", "null", "none", "nan", "-nan")

_SAMPLE_LINES = 2000
_REQUEST_BYTES = 2**21
_NUMBER = re.compile(
    r"[-+−]?([0-9][0-9.,]*|[.,][0-9]+)(e[-+−]?[0-9]+)?|[-+]?(inf|infinity|nan)|0x[0-9a-f]+", re.IGNORECASE
)
_UNIT = re.compile(r"|[-–%]|[\[(].*[\])]|a\.?u\.?|arb.*|[kMGT]eV\S*|[cm]?m|[np]s|rad|units?")


@dataclass(frozen=True)
class Dialect:
    """How a delimited text file is written.

    `header_line` counts from 1, and `decimal` is None if the first rows do not show the decimal mark. `units`
    says whether a row of units follows the header.
    """

    delimiter: str
    header: tuple[str, ...]
    header_line: int
    decimal: str | None
    units: bool = False


@contextmanager
def open_text(name: str) -> Iterator[IO[str]]:
    """Open a file as text with plain line ends, and decompress it if its name ends in .gz.

    Bytes of a legacy code page are replaced, since they cannot be part of a number.
    """
    with open_binary(name, _REQUEST_BYTES) as stored:
        yield decoded(gzip.GzipFile(fileobj=stored) if name.lower().endswith(".gz") else stored)


def fields_of(line: str, delimiter: str) -> list[str]:
    if delimiter == SPACES:
        line = " ".join(line.split())
    return [
        field.strip() for field in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    ]


def _is_number(field: str) -> bool:
    return _NUMBER.fullmatch(field) is not None


def _is_units(row: list[str]) -> bool:
    return 2 * sum(_UNIT.fullmatch(field) is not None for field in row) > len(row)


def sniff(name: str) -> Dialect:
    """Guess the dialect of a file from its first lines."""
    with open_text(name) as file:
        lines = [
            line.rstrip("\n") for line in islice(iter(lambda: file.readline(100_000), ""), _SAMPLE_LINES)
        ]
    if any("\0" in line for line in lines[:20]):
        hints = {"PK": "; save a spreadsheet as CSV", "\x1f\ufffd": "; name a gzipped table *.csv.gz"}
        hint = hints.get(lines[0][:2], "")
        raise InputError(f"{name} is not a ROOT, Parquet or CSV file{hint}")
    candidates = [found for mark in ("\t", ";", "|", ",", SPACES) if (found := _try_delimiter(lines, mark))]
    if not candidates:
        raise InputError(f"{name} has no header: the row above the numbers must name the columns")
    # A wrong delimiter leaves one column, or cuts numbers and names in different places.
    return max(candidates, key=lambda candidate: candidate[0])[1]


def _try_delimiter(lines: list[str], delimiter: str) -> tuple[tuple[bool, ...], Dialect] | None:
    """Return a score and the dialect that follow from one delimiter, or None if it gives no header.

    Scores are tuples of conditions, the most important first, and the highest score wins.
    """
    rows = {number: fields_of(line, delimiter) for number, line in enumerate(lines, 1)}
    rows = {number: row for number, row in rows.items() if any(row)}
    data = {n: row for n, row in rows.items() if any(map(_is_number, row)) and not row[0].startswith("#")}
    if not data:
        if len(rows) != 1:
            return None
        ((number, row),) = rows.items()
        return (False, len(row) > 1), Dialect(delimiter, tuple(row), number, None)
    # Later rows win a tie, since the first may be a title.
    width = Counter(len(row) for row in reversed(data.values())).most_common(1)[0][0]
    full_rows = {number: row for number, row in data.items() if len(row) == width}
    # A column is numeric if most of its cells are numbers.
    numeric = [
        i for i in range(width) if 2 * sum(_is_number(row[i]) for row in full_rows.values()) > len(full_rows)
    ]
    numeric_rows = (
        n
        for n, row in full_rows.items()
        if all(_is_number(row[i]) or row[i].lower() in MISSING for i in numeric)
    )
    first = next(numeric_rows, min(full_rows))
    text_rows_above = []
    for number in range(first - 1, 0, -1):
        row = fields_of(lines[number - 1].lstrip("# "), delimiter)
        if any(row) and not any(map(_is_number, row)):
            text_rows_above.append((number, row))
    if not text_rows_above:
        return None
    # The header is the nearest row that names every column; a comment or a row of units may stand in between.
    complete = [
        (n, row) for n, row in text_rows_above if len(row) >= width and all(row[i] for i in numeric if i)
    ]
    complete.sort(key=lambda item: (_is_units(item[1]), lines[item[0] - 1].lstrip().startswith("#")))
    number, header = (complete or text_rows_above)[0]
    header_fits = width <= len(header) and not any(header[width:])
    cells = [row[i] for row in full_rows.values() for i in numeric]
    several_columns = width > 1 and len(header) > 1
    units = any(n == number + 1 and _is_units(row) for n, row in text_rows_above)
    dialect = Dialect(delimiter, tuple(header), number, _decimal_mark(cells), units)
    return (True, header_fits and several_columns, several_columns, header_fits), dialect


def _decimal_mark(cells: list[str]) -> str | None:
    """Return the mark that appears most often where it cannot be a thousands separator, or None."""
    votes = Counter(
        re.findall("[.,]", cell)[-1]
        for cell in cells
        if _is_number(cell)
        and re.search("[.,]", cell)
        and not re.fullmatch(r"[-+−]?[1-9]\d{0,2}([.,]\d{3})+", cell)
    )
    return votes.most_common(1)[0][0] if votes else None
