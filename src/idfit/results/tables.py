"""Tables for people, as text and as HTML."""

from __future__ import annotations

import html
from collections.abc import Iterator, Sequence
from typing import NamedTuple


class DisplayTable(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    kept: int = 1
    """The number of leading columns that name a row. They are repeated if the table is split."""


def column_widths(table: DisplayTable, wrapped_at: int | None = None) -> list[int]:
    """Return the width of each column in characters, with the gap to the next.

    No text is wider than `wrapped_at`, if that is given, because a page wraps long texts.
    """
    widths = [max(map(len, column)) for column in zip(table.header, *table.rows, strict=True)]
    return [min(width, wrapped_at or width) + 2 for width in widths]


def in_blocks(table: DisplayTable, width: int, wrapped_at: int | None = None) -> Iterator[DisplayTable]:
    """Split a table between its columns into tables of at most `width` characters."""
    widths = column_widths(table, wrapped_at)
    kept = table.kept
    blocks = [list(range(kept))]
    for i in range(kept, len(widths)):
        if len(blocks[-1]) > kept and sum(widths[j] for j in (*blocks[-1], i)) > width:
            blocks.append(list(range(kept)))
        blocks[-1].append(i)
    for block in blocks:
        header, *rows = ([row[i] for i in block] for row in (table.header, *table.rows))
        yield DisplayTable(table.title if block is blocks[0] else "", header, rows)


def as_text(table: DisplayTable) -> str:
    lines = [table.header, *table.rows]
    widths = [max(len(line[i]) for line in lines) for i in range(len(table.header))]
    aligned = ["  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]) for line in lines]
    header, *rows = aligned
    title = [table.title] if table.title else []
    return "\n".join([*title, header, "-" * len(header), *(row.rstrip() for row in rows)])


def as_html(table: DisplayTable) -> str:
    def row(cells: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = row(table.header, "th") + "".join(row(cells, "td") for cells in table.rows)
    return f"<table><caption>{html.escape(table.title)}</caption>{body}</table>"
