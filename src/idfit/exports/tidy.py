"""CSV files. The file of results has one row for each class, acceptance and quantity."""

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
    """Leave NaN and infinity empty, and quote a text that a spreadsheet would take for a formula."""
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(_FORMULA_SIGNS) else value


def write_listing(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]], version: int) -> None:
    """Write any table as CSV, with the version of its format as the last column."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_cell, [*header, "format"]))
    writer.writerows(map(_cell, [*row, version]) for row in rows)
    write_text(path, text.getvalue())


def write_csv(rows: Sequence[Row], path: Path) -> None:
    """Write the rows as CSV.

    An error that is asymmetric in any row has the two columns ``name_down`` and ``name_up``.
    """
    asymmetric: dict[str, bool] = {}
    for row in rows:
        for name, error in row.errors.items():
            asymmetric[name] = asymmetric.get(name, False) or isinstance(error, tuple | list)
    others = dict.fromkeys(name for row in rows for name in row.beside)
    ranged = {column: isinstance(bin_, list) for row in rows for column, bin_ in row.label.items()}
    scanned = any(row.acceptance for row in rows)

    header = ["class", "acceptance", "quantity", "value"]
    for name, is_asymmetric in asymmetric.items():
        header += [f"{name}_down", f"{name}_up"] if is_asymmetric else [name]
    for column, is_range in ranged.items():
        header += [f"class_{column}_low", f"class_{column}_high"] if is_range else [f"class_{column}"]
    if scanned:
        header.append("acceptance_limit")
    for name in others:
        header += [name, f"{name}_error"]

    lines = []
    for row in rows:
        cells: list[object] = [row.class_name, describe({}, row.acceptance), row.quantity, row.number]
        for name, is_asymmetric in asymmetric.items():
            down, up = sides(row.errors.get(name, math.nan))
            cells += [down, up] if is_asymmetric else [down]
        for column, is_range in ranged.items():
            cells += row.label.get(column, [None, None]) if is_range else [row.label.get(column)]
        if scanned:
            cells.append(row.limit if row.acceptance else None)
        cells += [number for name in others for number in row.beside.get(name, (None, None))]
        lines.append([*cells, row.note])
    write_listing(path, [*header, "note"], lines, FORMAT)
