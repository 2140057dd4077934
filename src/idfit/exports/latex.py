"""Tables for a paper, which need no package and fit on the page."""

from __future__ import annotations

import math
import re
import textwrap
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from idfit.config.publication import PublicationSection
from idfit.exports.notation import typeset
from idfit.exports.rows import FORMAT, Row, sides
from idfit.exports.tex_text import escape
from idfit.moments.estimate import rounded
from idfit.results.labels import describe
from idfit.utilities import write_text

# A larger table is set as several tabulars, between which the page may break.
_MOST_LINES = 30
_LINES_OF_A_PART = 10
_MOST_COLUMNS = 7
_COLUMNS_OF_A_PART = 5
_LONGEST_HEADING = 11
_LONGEST_NOTE = 600
# LaTeX first tries columns of their natural width. If those overflow the line, it takes small type, measures
# the numbers, and breaks the texts to fit beside them. It calls \sloppy in each such cell, to make it ragged.
_FITTED = r"""{\def\idfitTable#1{%%
%(tabular)s}%%
\sbox0{\idfitTable{l}}\ifdim\wd0>\linewidth
\footnotesize\tabcolsep=2pt\def\sloppy{\rightskip=0pt plus 1fil}\sbox0{\hfuzz=\maxdimen\idfitTable{p{0pt}}}%%
\edef\idfitWidth{\the\dimexpr(\linewidth-\wd0)/%(texts)d-1pt}\idfitTable{p{\idfitWidth}}\else\usebox0\fi}%%"""


class Line(NamedTuple):
    """One row of a table: its place and quantity as plain text, and its numbers as LaTeX."""

    place: tuple[str, ...]
    quantity: str
    cells: Sequence[str]


def _measurement(row: Row) -> str:
    """Typeset a value with its errors.

    They are rounded to the second digit of the largest error, or up to two digits further so that the
    smallest error shows. A power of ten that all numbers share is written once.
    """
    if not row.defined:
        return "---"
    pairs = [sides(error) for error in row.errors.values()]
    sizes = [size for pair in pairs for size in pair]
    known = [size for size in sizes if 0 < size < math.inf] or [0.0]
    precision = min(max(known), max(10 * min(known), max(known) / 100))
    value, _, *shown = rounded(row.number, precision, *sizes)
    power = value.partition("e")[2]
    if not all(number.partition("e")[2] == power for number in shown):
        power = ""

    def number(text: str) -> str:
        digits, _, exponent = text.partition("e")
        if not math.isfinite(float(text)):
            return "?"
        return rf"{digits} \times 10^{{{int(exponent)}}}" if exponent and not power else digits

    text = number(value)
    for down, up in zip(map(number, shown[::2]), map(number, shown[1::2]), strict=True):
        text += rf" \pm {up}" if down == up else rf"\,{{}}^{{+{up}}}_{{-{down}}}"
    return rf"$({text}) \times 10^{{{int(power)}}}$" if power else f"${text}$"


class GivenName(str):
    """A heading that the user has written, in which TeX between dollars is kept."""

    __slots__ = ()


def with_given_names(rows: Sequence[Row], publication: PublicationSection) -> list[Row]:
    """Return the rows with the names and units that the config gives their quantities."""

    def heading(key: str) -> str:
        if key not in publication.names and key not in publication.units:
            return key
        unit = f" ({publication.units[key]})" if key in publication.units else ""
        return GivenName(publication.names.get(key, key) + unit)

    return [replace(row, quantity=heading(row.quantity)) for row in rows]


def _quantity(text: str, names: Sequence[str]) -> str:
    """Typeset a quantity: as the user has named it, or else as a formula, or else as plain text."""
    if isinstance(text, GivenName) and text.count("$") % 2 == 0:
        return "$".join(part if i % 2 else escape(part) for i, part in enumerate(text.split("$")))
    if not (formula := typeset(text, names)):
        return escape(text)
    if len(text) > 30:
        formula = re.sub(r"(/\\,|, | (?=N_))", r"\1\\allowbreak ", formula)
    return f"${formula}$"


def _heading(title: str) -> str:
    """Typeset a column title.

    A long one is stacked, since the columns of numbers keep their natural width.
    """
    lines = textwrap.wrap(title, 3 * _LONGEST_HEADING if "±" in title else _LONGEST_HEADING)
    parts = list(map(escape, lines))
    return parts[0] if len(parts) == 1 else r"\shortstack{\strut " + r"\\".join(parts) + "}"


def _tabular(
    places: Sequence[str],
    header: Sequence[str],
    lines: Sequence[Line],
    *,
    names: Sequence[str],
    note: str,
    side: str,
) -> str:
    """Return one tabular, wrapped in the TeX that fits it to the line."""
    columns = "#1" * (len(places) + 1) + side * len(
        header
    )  # `_FITTED` fills in #1, the type of text columns.
    width = len(places) + 1 + len(header)
    across = rf"\multicolumn{{{width}}}{{l}}{{\rlap{{\parbox[t]{{0.8\linewidth}}{{%s\strut}}}}}} \\"
    body = [" & ".join([*places, "Quantity", *map(_heading, header)]) + r" \\"]
    previous = None
    for line in lines:
        place = [""] * len(places)
        if line.place != previous:
            body.append(r"\hline")
            if places:
                place = list(map(escape, line.place))
            elif any(line.place):
                body.append(across % escape(", ".join(filter(None, line.place))))
        body.append(" & ".join([*place, _quantity(line.quantity, names), *line.cells]) + r" \\")
        previous = line.place
    body.append(r"\hline")
    if note:
        body.append(across % escape(textwrap.shorten(note, _LONGEST_NOTE, placeholder=" …")))
    tabular = "\n".join([rf"\begin{{tabular}}{{{columns}}}", r"\hline", *body, r"\end{tabular}"])
    return _FITTED % {"tabular": tabular, "texts": len(places) + 1}


def write_table(
    path: Path,
    places: Sequence[str],
    header: Sequence[str],
    lines: Sequence[Line],
    names: Sequence[str] = (),
    note: str = "",
    side: str = "l",
) -> None:
    r"""Write tabulars for ``\input``: one if it fits on a page, and otherwise several.

    `places` and `header` are the titles of the columns before and after the quantity; without
    `places`, each place is a heading. With the `names` of the multiplicities, quantities are set as
    formulae. `note` goes below the rows, and `side` is the alignment of the numbers.
    """
    rows = _MOST_LINES if len(lines) <= _MOST_LINES else _LINES_OF_A_PART
    width = _MOST_COLUMNS if len(header) <= _MOST_COLUMNS else _COLUMNS_OF_A_PART
    tabulars = []
    for column in range(0, len(header), width):
        columns = slice(column, column + width)
        for row in range(0, max(len(lines), 1), rows):
            part = [line._replace(cells=line.cells[columns]) for line in lines[row : row + rows]]
            tabulars.append(_tabular(places, header[columns], part, names=names, note=note, side=side))
    text = "\n\\par\\medskip\\noindent\n".join(tabulars)
    write_text(path, f"% Written by idfit, format {FORMAT}\n{text}\n")


def _places(rows: Sequence[Row]) -> tuple[list[str], list[tuple[str, ...]]]:
    """Return the titles of the class and acceptance columns that are needed, and their text for each row."""
    places = {
        "Class": [row.class_name for row in rows],
        "Acceptance": [describe({}, row.acceptance) for row in rows],
    }
    places = {title: column for title, column in places.items() if any(column)}
    return list(places), [tuple(column[i] for column in places.values()) for i in range(len(rows))]


def write_latex(rows: Sequence[Row], path: Path, names: Sequence[str] = (), note: str = "") -> None:
    """Write each row as its value ± its errors, with the uncorrected value beside it if there is one."""
    errors = dict.fromkeys(name for row in rows for name in row.errors)
    header = [" ± ".join(["Value", *errors])]
    if any("uncorrected" in row.beside for row in rows):
        header.append("Uncorrected")
    titles, places = _places(rows)
    lines = []
    for row, place in zip(rows, places, strict=True):
        complete = Row(row.quantity, row.value, {name: row.errors.get(name, math.nan) for name in errors})
        cells = [_measurement(each) for each in (complete, row.other("uncorrected"))]
        lines.append(Line(place, row.quantity, cells[: len(header)]))
    if len(header) > 1:  # Two columns of numbers leave no room, so the places become headings.
        titles = []
    write_table(path, places=titles, header=header, lines=lines, names=names, note=note)
