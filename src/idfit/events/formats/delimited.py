"""CSV and TSV files as tables. pyarrow splits blocks of lines into cells, which are converted here."""

from __future__ import annotations

import re
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from idfit.events.errors import InputError, UnreadableError, listed, reading
from idfit.events.formats.dialect import MISSING, SPACES, fields_of, open_text, sniff
from idfit.events.formats.storage import open_binary
from idfit.events.formats.table import Batch, Column, Table

_CHARACTERS_PER_TRACK = 8
_PREVIEW = 2**20


class TextTable(Table):
    """A delimited text file. Column names are matched whatever their case or padding."""

    seekable = False

    def __init__(self, name: str, decimal: str | None) -> None:
        self.place = name
        with reading(name), open_binary(name) as file:
            self._dialect = sniff(name)
            self._bytes = file.seek(0, 2)
        self._decimal = decimal or self._dialect.decimal
        self._entries: int | None = None
        self.names = [name for name in self._dialect.header if name]

    @property
    def entries(self) -> int:
        if self._entries is None:
            self._entries = sum(load().size for load, _ in self.batches([], _PREVIEW))
        return self._entries

    def type_of(self, name: str) -> str:
        try:
            batch = self.head([name], 1000)
        except InputError:
            return "text"
        return batch.columns[name].values.dtype.name if batch else "empty"

    def find(self, name: str) -> str | None:
        found = [column for column in self.names if column == name]
        found = found or [column for column in self.names if column.casefold() == name.casefold()]
        if len(found) > 1:
            raise InputError(
                f"{self.place}, line {self._dialect.header_line}: '{name}' may mean {listed(found)}"
            )
        return found[0] if found else None

    def batches(self, names: Sequence[str], size: int) -> Iterator[tuple[Callable[[], Batch], float]]:
        with reading(self.place), open_text(self.place) as file:
            line = self._dialect.header_line + 1
            if self._dialect.units:
                line += 1
            done = 0
            for _ in range(line - 1):
                file.readline()
            while text := file.read(size * _CHARACTERS_PER_TRACK) + file.readline():
                text = _with_quotes_closed(text, file)
                done += len(text)
                yield partial(self._parse, names, text, line), min(1.0, done / self._bytes)
                line += text.count("\n")

    def head(self, names: Sequence[str], size: int) -> Batch | None:
        for load, _ in self.batches(names, 16 * size):
            if (batch := load()).size:
                columns = {name: column.slice(0, size) for name, column in batch.columns.items()}
                return Batch(columns, min(size, batch.size), self.place, batch.locate)
        return None

    def tail(self, names: Sequence[str], size: int = 1) -> Batch:
        # The very last blocks may hold nothing but blank rows.
        for load, _ in reversed(deque(self.batches(names, _PREVIEW), maxlen=3)):
            if (batch := load()).size:
                break
        return batch

    def _lines(self, text: str, first_line: int) -> Iterator[tuple[int, list[str]]]:
        """Yield the line number and the cells of each row of a block. This is slow, and only for messages."""
        record = ""
        start = first_line
        for number, line in enumerate(text.split("\n"), first_line):
            if record:
                record = f"{record} {line}"
            else:
                record = line
                start = number
            if record.count('"') % 2 == 0:
                if not re.fullmatch(self._blank_pattern, record):
                    yield start, fields_of(record, self._dialect.delimiter)
                record = ""

    @property
    def _blank_pattern(self) -> str:
        """A pattern for lines without data: comments, Markdown fences, and rows of empty cells."""
        mark = re.escape(self._dialect.delimiter)
        return rf'(?:[ \t\xa0\x1a{mark}]|"")*|[ \t]*#(?![A-Z/0]+[!?]?(?:{mark}|$)).*|```\w*'

    def _cleaned(self, text: str) -> str:
        """Empty the lines without data, and remove the spaces that pyarrow would misread."""
        delimiter = self._dialect.delimiter
        # Replacing line by line is slow, so first see whether any line may need it.
        clean = text
        if re.search(rf'\n[ \t\xa0\x1a"#`{re.escape(delimiter)}]', "\n" + text):
            clean = re.sub(f"(?m)^(?:{self._blank_pattern})$", "", text)
        if delimiter == SPACES:
            clean = re.sub(r"(?m)^ | $", "", re.sub(r"[ \t]+", " ", clean))
        elif ' "' in clean:
            clean = re.sub(rf'(?m)(^|{re.escape(delimiter)}) +"', r'\1"', clean)
        return clean

    def _cells(self, text: str, first_line: int) -> Any:
        """Split a block into a pyarrow table of strings, or return None if it has no rows."""
        delimiter = self._dialect.delimiter
        width = len(self._dialect.header)
        clean = self._cleaned(text)
        if not (first := re.search("[^\n]+", clean)):
            return None
        # Rows may end in a delimiter that the header lacks, or the other way round.
        row = fields_of(first[0], delimiter)
        if not any(row[width:]) and not any(self._dialect.header[len(row) :]):
            width = len(row)
        keys = [str(number) for number in range(width)]
        data = clean.encode()
        try:
            cells = pyarrow.csv.read_csv(
                pa.BufferReader(data),
                pyarrow.csv.ReadOptions(column_names=keys, use_threads=False, block_size=len(data) + 1),
                pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=True),
                pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(keys, pa.string())),
            )
        except pa.ArrowInvalid as error:
            for line, row in self._lines(text, first_line):
                if len(row) != width:
                    message = f"{self.place}, line {line}: the row has {len(row)} of {width} cells"
                    if len(row) > width:
                        raise InputError(f"{message}; is a delimiter inside a value?") from None
                    raise UnreadableError(f"{message}; is the file cut short?") from None
            raise UnreadableError(
                f"{self.place}, after line {first_line}: a quote is not closed ({error})"
            ) from None
        if clean.count('"') % 2 and re.search(rf'(?m)(^|{re.escape(delimiter)})"[^"]*\Z', clean):
            line = first_line + text.count("\n", 0, text.rindex('"'))
            if "\n" in cells.column(width - 1)[-1].as_py().strip():
                raise UnreadableError(f"{self.place}, line {line}: a quote is not closed")
        for extra in cells.columns[len(self._dialect.header) :]:
            if (row_number := pc.index(pc.equal(pc.utf8_trim_whitespace(extra), ""), False).as_py()) >= 0:
                raise InputError(
                    f"{self._locate(text, first_line, row_number)}: the row has more cells than the header"
                )
        return cells

    def _locate(self, text: str, first_line: int, row: int) -> str:
        line, _ = next(islice(self._lines(text, first_line), row, None), (first_line, None))
        return f"{self.place}, line {line}"

    def _parse(self, names: Sequence[str], text: str, first_line: int) -> Batch:
        locate = partial(self._locate, text, first_line)
        cells = self._cells(text, first_line)
        if cells is None:
            return Batch({name: Column(np.empty(0, np.int64)) for name in names}, 0, self.place, locate)
        columns = {}
        for name in names:
            written = cells.column(self._dialect.header.index(name)).combine_chunks()
            values = self._numbers(written, name, locate)
            columns[name] = Column(values, rounded=_rounded_whole_number(written, values))
        return Batch(columns, cells.num_rows, self.place, locate)

    def _numbers(self, cells: Any, name: str, locate: Callable[[int], str]) -> np.ndarray:
        """Convert cells to numbers.

        Whole numbers stay integers, so that ids and bit masks keep all digits.
        """
        cells = pc.utf8_trim_whitespace(cells)
        for kind in (pa.int64(), pa.uint64()):
            # A cast that fails on most cells is slow, so try it on a few first.
            values = None if _cast(cells[:64], kind) is None else _cast(cells, kind)
            # pyarrow takes hexadecimal digits for the bits of a signed number.
            if values is not None and not pc.any(pc.starts_with(cells.filter(values < 0), "0")).as_py():
                return values
        return self._floats(cells, name, locate)

    def _floats(self, cells: Any, name: str, locate: Callable[[int], str]) -> np.ndarray:
        """Convert trimmed cells to float64. Missing values become NaN, and true and false become 1 and 0."""

        def refuse(wrong: Any, cause: str) -> None:
            if (row := pc.index(wrong, True).as_py()) >= 0:
                raise InputError(f"{locate(row)}: '{cells[row].as_py()[:40]}' in column '{name}' {cause}")

        text = cells
        refuse(
            pc.match_substring_regex(cells[:64], "^0[xX][0-9a-fA-F]+$"),
            "is hexadecimal, which needs a whole number from 0 to 2**64 - 1 in every row",
        )
        if self._decimal == ",":
            refuse(
                pc.match_substring(cells, "."), "has a point, but the decimal mark of this file is a comma"
            )
            text = pc.replace_substring(cells, ",", ".")
        if _cast(text[:64], pa.float64()) is not None and (values := _cast(text, pa.float64())) is not None:
            return values
        if self._decimal is None:
            remedy = 'set `decimal = ","` if that is a decimal comma, or else remove thousands separators'
            refuse(pc.match_substring_regex(cells, r"^[-+−]?[0-9]*,[0-9]+$"), f"is ambiguous; {remedy}")
        text = pc.replace_substring(pc.utf8_lower(text), "−", "-")
        for words, number in ((MISSING, "nan"), (("true",), "1"), (("false",), "0")):
            text = pc.if_else(pc.is_in(text, pa.array(words)), number, text)
        valid = pc.match_substring_regex(
            text, r"^[-+]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?|inf|infinity|nan)$"
        )
        refuse(pc.invert(valid), "is not a number")
        return np.asarray(text.cast(pa.float64()))


def _with_quotes_closed(text: str, file: IO[str]) -> str:
    """Extend a block by up to 1,000 lines, so that it does not end inside a quoted cell with line breaks."""
    quotes = text.count('"')
    if quotes % 2 == 0:
        return text
    for line in islice(iter(file.readline, ""), 1000):
        text += line
        quotes += line.count('"')
        if quotes % 2 == 0:
            break
    return text


def _rounded_whole_number(cells: Any, values: np.ndarray) -> str | None:
    """Return a cell such as 1.23401e+06 if the column's whole numbers have lost their last digits that way.

    R writes an exact 100000 as 1e+05 too, but only here and there among numbers that have all their digits.
    Such a column gives None.
    """
    if values.dtype.kind != "f" or (values[:64] != np.rint(values[:64])).any():
        return None
    found = pc.extract_regex(cells, r"[0-9][.,]?(?P<decimals>[0-9]*)[eE]\+?(?P<exponent>[0-9]+)")
    decimals = pc.utf8_length(pc.struct_field(found, "decimals")).fill_null(0).to_numpy()
    exponents = pc.struct_field(found, "exponent").cast(pa.int64()).fill_null(0).to_numpy()
    truncated = decimals < exponents
    if not truncated.any():
        return None
    as_large = np.abs(values) >= np.abs(values[truncated]).min()
    one_round_number = decimals[truncated].max() < 2 and np.ptp(values[truncated]) == 0
    if one_round_number or truncated.sum() < as_large.sum() / 2:
        return None
    return str(cells[int(np.argmax(np.where(truncated, decimals, -1)))].as_py()).strip()


def _cast(cells: Any, kind: Any) -> np.ndarray | None:
    """Convert cells to the pyarrow type `kind`, or return None if any cannot be converted."""
    try:
        return np.asarray(cells.cast(kind))
    except pa.ArrowInvalid:
        return None
