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
    """The leading columns that say what a row is about. They are repeated if the table is cut."""


def column_widths(table: DisplayTable, wrapped_at: int | None = None) -> list[int]:
    """In characters, with the gap to the next column. In a page, long texts are wrapped."""
    widths = [max(map(len, column)) for column in zip(table.header, *table.rows, strict=True)]
    return [min(width, wrapped_at or width) + 2 for width in widths]


def in_blocks(table: DisplayTable, width: int, wrapped_at: int | None = None) -> Iterator[DisplayTable]:
    """A table cut into ones of at most `width` characters."""
    widths, kept = column_widths(table, wrapped_at), table.kept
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
    return "\n".join(
        [
            *filter(None, [table.title]),
            aligned[0],
            "-" * len(aligned[0]),
            *(line.rstrip() for line in aligned[1:]),
        ]
    )


def as_html(table: DisplayTable) -> str:
    def row(cells: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = row(table.header, "th") + "".join(row(cells, "td") for cells in table.rows)
    return f"<table><caption>{html.escape(table.title)}</caption>{body}</table>"
