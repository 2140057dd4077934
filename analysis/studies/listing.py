"""CSV files whose numbers are not values with errors."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path

from idfit.exports.tidy import as_cell
from idfit.storage import write_text


def write_listing(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]], version: int) -> None:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow([*header, "format"])
    writer.writerows(map(as_cell, [*row, version]) for row in rows)
    write_text(path, text.getvalue())
