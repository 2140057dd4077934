"""CSV files; that of results has one row for each class, acceptance and quantity."""

from __future__ import annotations

import csv
import io
import math
from collections.abc import Iterable, Sequence
from pathlib import Path

from idfit.exports.rows import FORMAT, Row, sides
from idfit.results.labels import describe
from idfit.utilities import write_text

# A spreadsheet would run a text that starts with one of these.
_FORMULA_SIGNS = tuple("=+-@")


def _cell(value: object) -> object:
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(_FORMULA_SIGNS) else value


def write_listing(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]], version: int) -> None:
    """Any table, with the version of its format as the last column."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_cell, [*header, "format"]))
    writer.writerows(map(_cell, [*row, version]) for row in rows)
    write_text(path, text.getvalue())


def write_csv(rows: Sequence[Row], path: Path) -> None:
    """An error that is asymmetric in any row has the two columns ``name_down`` and ``name_up``."""
    split: dict[str, bool] = {}
    for row in rows:
        for name, error in row.errors.items():
            split[name] = split.get(name, False) or isinstance(error, tuple | list)
    others = dict.fromkeys(name for row in rows for name in row.beside)
    ranged = {column: isinstance(bin_, list) for row in rows for column, bin_ in row.label.items()}
    scanned = any(row.acceptance for row in rows)

    header = ["class", "acceptance", "quantity", "value"]
    header += [name + end for name, both in split.items() for end in (("_down", "_up") if both else ("",))]
    header += [
        f"class_{column}{end}"
        for column, both in ranged.items()
        for end in (("_low", "_high") if both else ("",))
    ]
    header += ["acceptance_limit"] * scanned + [name + end for name in others for end in ("", "_error")]
    lines = []
    for row in rows:
        cells: list[object] = [row.class_name, describe({}, row.acceptance), row.quantity, row.number]
        for name, both in split.items():
            cells += sides(row.errors.get(name, math.nan))[: 1 + both]
        for column, both in ranged.items():
            cells += row.label.get(column, [None, None]) if both else [row.label.get(column)]
        cells += [row.limit if row.acceptance else None] * scanned
        cells += [number for name in others for number in row.beside.get(name, (None, None))]
        lines.append([*cells, row.note])
    write_listing(path, [*header, "note"], lines, FORMAT)
