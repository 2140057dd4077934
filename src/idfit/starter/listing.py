"""What a file holds as text, with the likely spectra and columns first."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence

from idfit.starter.candidates.histograms import HistogramCandidate
from idfit.starter.candidates.ranking import Candidate, rank
from idfit.starter.candidates.tracks import TrackCandidate
from idfit.starter.contents import ColumnInfo, Contents, HistogramInfo, TableInfo, opened, printable, reason
from idfit.starter.options import Options
from idfit.starter.vocabulary import SIGNALS, event_rank, meaning, meaning_in_title

# The most rows of each part, unless all are asked for.
_SPECTRA = 5
_TABLES = 6
_COLUMNS = 20
_HISTOGRAMS = 20
_OTHERS = 8
# In bytes. A list can only be read whole, which takes twice its size.
_LARGEST = 380_000_000


def describe(path: str, everything: bool = False) -> str:
    """List the likely spectra, tables and histograms of a file.

    Long lists are cut short unless `everything`.
    """
    with opened(path, None if everything else _LARGEST) as contents:
        files = contents.files
        lines = [f"{path} names {len(files):,} files. The first:"] if len(files) > 1 else []
        folders = f", {contents.folders} DF_* folders with the tables below" if contents.folders else ""
        lines += [f"{files[0]}: {contents.format}{folders}", ""]
        ranked: list[Candidate] = []
        try:
            ranked = rank(contents, Options())[:_SPECTRA]
            lines += _spectra(ranked)
        except Exception as error:
            lines.append(f"The search for spectra failed: {reason(error)}")
        lines += _tables(contents, [one for one in ranked if isinstance(one, TrackCandidate)], everything)
        lines += _histograms(
            contents, [one for one in ranked if isinstance(one, HistogramCandidate)], everything
        )
        lines += _others(contents.others, everything)
    return "\n".join(map(printable, lines))


def _aligned(rows: Sequence[tuple[str, ...]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [("  " + "  ".join(map(str.ljust, row, widths))).rstrip() for row in rows]


def _rest(total: int, shown: int, what: str) -> list[str]:
    return [f"  and {total - shown:,} more {what}; --all lists them"] if total > shown else []


def _spectra(ranked: list[Candidate]) -> Iterator[str]:
    if not ranked:
        yield "Nothing here looks like a signal that identifies particles."
        return
    yield "Likely spectra; `idfit init` writes a config for the first"
    yield from (f"  {i}. {one.label}: {one.evidence.summary}" for i, one in enumerate(ranked, 1))
    if isinstance(best := ranked[0], TrackCandidate):
        layout = best.layout
        roles = {"charge": best.sign, "event id": layout.event, "centrality": layout.centrality}
        found = "".join(f", {role} {name}" for role, name in roles.items() if name)
        yield f"  The first has {'one entry per event' if layout.jagged else 'one row per track'}{found}."


def _tables(contents: Contents, ranked: list[TrackCandidate], everything: bool) -> Iterator[str]:
    trees = [name for one in ranked for name in (*one.layout.trees, one.layout.event_table)]
    used = [column for one in ranked for column in one.columns]
    tables = sorted(
        contents.tables, key=lambda t: (trees.index(t.name) if t.name in trees else len(trees), -t.entries)
    )
    shown = tables if everything else tables[:_TABLES]
    for table in shown:
        yield from ("", f"{table.name or 'Table'}: {table.kind}, {table.entries:,} entries")
        columns = table.columns if everything or len(table.columns) <= _COLUMNS else _likely(table, used)
        yield from _aligned([("column", "type", "", "first entries"), *map(_column_row, columns)])
        yield from _rest(len(table.columns), len(columns), "columns")
    if rest := tables[len(shown) :]:
        yield from (
            "",
            f"{len(rest):,} more tables, which --all lists: {', '.join(t.name for t in rest)[:200]}",
        )


def _likely(table: TableInfo, used: list[ColumnInfo]) -> list[ColumnInfo]:
    """Choose the columns to list: those of the best spectra, and then those with recognised names.

    Among the latter, columns of the same object as the best signal come first.
    """
    objects = {column.name.partition(".")[0] for column in used[:1]}

    def place(column: ColumnInfo) -> tuple[float, ...]:
        named = column.meaning
        recognised = named.quantity not in ("", "other") or event_rank(column.name) is not None
        same_object = "." not in column.name or column.name.partition(".")[0] in objects
        return (
            used.index(column) if column in used else len(used),
            not recognised,
            not same_object,
            named.quantity not in SIGNALS,
        )

    return sorted(table.columns, key=place)[:_COLUMNS]


def _column_row(column: ColumnInfo) -> tuple[str, ...]:
    preview = column.preview
    span = ""
    if preview and preview.span:
        span = " to ".join(f"{bound:{'d' if preview.whole else '.5g'}}" for bound in preview.span)
    elif column.unreadable and "not filled" not in column.type:
        span = "cannot be read"
    elif preview is None and column.table.entries and "not filled" not in column.type:
        span = "not numbers"
    kind = column.type if len(column.type) < 32 else f"{column.type[:30]}…"
    return column.name, kind, "jagged" if preview and preview.lengths is not None else "", span


def _histograms(contents: Contents, ranked: list[HistogramCandidate], everything: bool) -> Iterator[str]:
    used = [part for one in ranked for part in one.parts]

    def place(item: HistogramInfo) -> tuple[float, ...]:
        named = [meaning_in_title(item.name), *map(meaning, item.titles)]
        score = max(one.score if one.quantity in SIGNALS else 0.0 for one in named)
        return used.index(item) if item in used else len(used), -score, len(item.edges) == 1

    items = contents.histograms
    shown = items if everything or len(items) <= _HISTOGRAMS else sorted(items, key=place)[:_HISTOGRAMS]
    if shown:
        # A list is read whole, so the rows are made in the order of the file.
        rows = {item: _histogram_row(item) for item in items if item in shown}
        yield from ("", "Histograms", *_aligned([rows[item] for item in shown]))
        yield from _rest(len(items), len(shown), "histograms")


def _histogram_row(item: HistogramInfo) -> tuple[str, ...]:
    axes = " × ".join(
        f"{title} {len(edges) - 1} bins, {edges[0]:g} to {edges[-1]:g}".strip()
        for title, edges in zip(item.titles, item.edges, strict=True)
    )
    try:
        contents, _ = item.projected((0, 1)[: len(item.edges)])
        return item.name, item.kind, f"sum {contents.sum():.6g}", axes
    except Exception as error:
        return item.name, item.kind, "", f"{axes}; {reason(error)}"


def _others(others: tuple[tuple[str, str], ...], everything: bool) -> Iterator[str]:
    if not others:
        return
    if everything or len(others) <= _OTHERS:
        yield from ("", "Other objects", *_aligned(others))
        return
    for name, kind in others:
        if "not opened" in kind:
            yield from ("", f"{name}: {kind}")
    kinds = Counter(kind.partition(":")[0] for _, kind in others).most_common(_OTHERS)
    yield from (
        "",
        f"{len(others):,} other objects, which --all lists: {', '.join(f'{n} {kind}' for kind, n in kinds)}",
    )
