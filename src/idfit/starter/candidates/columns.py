"""The columns that describe one kind of track, and the momentum, charge and event among them."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

from idfit.starter.contents import ColumnInfo, Contents, Preview, TableInfo
from idfit.starter.vocabulary import SIGNALS, event_rank, meaning, words
from idfit.utilities import cached_property

_RESERVED = ("pi", "true", "false", "and", "or", "not")
_COUNTER = r"[fm]?(n|num|nb|numberof)(tracks?|trks?|tr|part(icles?)?|ch)?|mult(iplicity)?|size|count"
# A shorter fixed array has an element for each hypothesis or layer, and not for each track.
_SHORTEST_ARRAY = 10


@dataclass(frozen=True)
class ColumnFormula:
    """An expression in some columns, and how much their names speak for it."""

    text: str
    columns: tuple[ColumnInfo, ...]
    score: float
    transverse: bool = False
    """Whether a momentum is only pT."""


@dataclass(frozen=True, eq=False)
class SampledRows:
    """A table, or in an AO2D file all tables that have the same rows."""

    files: tuple[str, ...]
    tables: tuple[TableInfo, ...]

    @cached_property
    def columns(self) -> dict[ColumnInfo, TableInfo]:
        return {column: table for table in self.tables for column in table.columns}

    @cached_property
    def _uses(self) -> Counter[str]:
        return Counter(column.name for column in self.columns)

    def spelt(self, column: ColumnInfo) -> str:
        """Return a column's name as an expression must spell it, with its table and backticks if needed."""
        name = column.name if self._uses[column.name] == 1 else f"{self.columns[column].name}.{column.name}"
        plain = all(part.isidentifier() for part in name.split(".")) and name not in _RESERVED
        return name if plain else f"`{name}`"

    def plain(self, column: ColumnInfo) -> ColumnFormula:
        return ColumnFormula(self.spelt(column), (column,), column.meaning.score)

    @cached_property
    def _counter_and_size(self) -> tuple[str, int] | None:
        """The column that counts the filled elements and the array size, if signals are long fixed arrays."""
        signals = [column.preview for column in self.columns if column.meaning.quantity in SIGNALS][:20]
        if not signals or not all(each is None or (each.lengths is None and each.shape) for each in signals):
            return None
        size = max(each.shape[0] if each else 0 for each in signals)
        if size < _SHORTEST_ARRAY:
            return None
        for column in self.columns:
            if not re.fullmatch(_COUNTER, "".join(words(column.name))):
                continue
            preview = column.preview
            if not preview or preview.lengths is not None or preview.shape:
                continue  # A counter is one number in each entry.
            if preview.whole and preview.span and preview.span[1] <= size:
                return self.spelt(column), size
        return None

    @property
    def counter(self) -> str | None:
        return self._counter_and_size[0] if self._counter_and_size else None

    def preview(self, column: ColumnInfo) -> Preview | None:
        """Return a column's preview, treating a fixed array with a counter as a list of tracks."""
        preview = column.preview
        if preview and self._counter_and_size:
            _, size = self._counter_and_size
            if preview.lengths is None and preview.shape[:1] == (size,):
                return replace(preview, lengths=preview.shape[:1], shape=preview.shape[1:])
        return preview

    def beside(self, column: ColumnInfo, other: ColumnInfo) -> bool:
        """Whether two columns have one number for each of the same tracks."""
        first, second = self.preview(column), self.preview(other)
        if other is column or not (first and second) or second.shape:
            return False
        # Empty lists are all alike, so then the name must tell.
        same = first.lengths is None or any(first.lengths) or _collection(column) == _collection(other)
        return same and first.lengths == second.lengths

    def named(self, quantity: str, signal: ColumnInfo) -> list[ColumnFormula]:
        """List the columns of a quantity for the same tracks as a signal, the likeliest first."""
        found = [c for c in self.columns if c.meaning.quantity == quantity and self.beside(signal, c)]
        found.sort(key=lambda column: -column.meaning.score - _prefix_bonus(signal, column))
        return [self.plain(column) for column in found]

    def _vectors(self, signal: ColumnInfo) -> Iterator[ColumnFormula]:
        """Yield the lengths of vectors that may be the momentum.

        A vector is three columns whose names differ only in x, y and z or in X1, X2 and X3, or an array of 3.
        """
        by_name = {column.name: column for column in self.columns}
        for name, column in by_name.items():
            for place in re.finditer("(?i)x1?", name):
                before, x, after = name[: place.start()], place[0], name[place.end() :]
                if len(x) > 1:
                    letters = [f"{x[0]}2", f"{x[0]}3"]
                else:
                    letters = ["Y", "Z"] if x.isupper() else ["y", "z"]
                siblings = [before + letter + after for letter in letters]
                if not all(sibling in by_name for sibling in siblings):
                    continue
                parts = [column, *(by_name[sibling] for sibling in siblings)]
                stem = meaning(re.sub(r"\.[fm]?$", "", before + after))
                if stem.quantity in ("p", "") and all(self.beside(signal, part) for part in parts):
                    text = f"hypot({', '.join(map(self.spelt, parts))})"
                    yield ColumnFormula(text, tuple(parts), stem.score - 0.05 if stem.quantity else 0.0)
        for column in self.columns:
            array = column.preview if column.meaning.quantity == "p" else None
            if array and array.shape == (3,) and signal.preview and array.lengths == signal.preview.lengths:
                # Such an array may as well hold pT, φ and η, so the contents have to confirm it.
                components = ", ".join(f"{self.spelt(column)}[{i}]" for i in range(3))
                yield ColumnFormula(f"hypot({components})", (column,), score=0.0)

    def momenta(self, signal: ColumnInfo) -> list[ColumnFormula]:
        """List the formulae for the total momentum, the likeliest first. pT alone is the last resort."""
        found = [*self.named("p", signal), *self._vectors(signal)]
        found += [_built("1 / abs({})", curvature) for curvature in self.named("qoverp", signal)[:1]]
        transverse = self.named("pt", signal)[:2]
        transverse += [_built("1 / abs({})", curvature) for curvature in self.named("qoverpt", signal)[:1]]
        forms = {
            "eta": "{} * cosh({})",
            "theta": "{} / sin({})",
            "tgl": "{} * hypot(1, {})",
            "pz": "hypot({}, {})",
        }
        for pt in transverse:
            for quantity, form in forms.items():
                angles = self.named(quantity, signal)
                nearest = max(
                    angles, key=lambda angle: _prefix_bonus(pt.columns[0], angle.columns[0]), default=None
                )
                if nearest:
                    found.append(_built(form, pt, nearest))
        found.sort(key=lambda formula: -formula.score - _prefix_bonus(signal, formula.columns[0]))
        if transverse and not any(formula.score for formula in found):
            found.append(ColumnFormula(transverse[0].text, transverse[0].columns, 0.1, transverse=True))
        return found

    def charges(self, signal: ColumnInfo) -> list[ColumnFormula]:
        """List the columns that have the sign of the charge, the likeliest first."""
        found = [
            each for quantity in ("charge", "qoverp", "qoverpt") for each in self.named(quantity, signal)
        ]
        # STAR signs the number of hits, which cannot be negative by itself.
        for column in self.columns:
            preview = column.preview if {"hits", "nhits"} & set(words(column.name)) else None
            span = preview.span if preview else None
            if span and span[0] < -1 and span[1] > 1 and self.beside(signal, column):
                found.append(self.plain(column))
        return found

    def event(self) -> ColumnInfo | None:
        """Find the event id of a table with one row for each track."""
        ranked = [(rank, column) for column in self.columns if (rank := event_rank(column.name)) is not None]
        ranked.sort(key=lambda pair: pair[0])
        return next((column for _, column in ranked if column.preview and not column.preview.shape), None)

    def centrality(self) -> str | None:
        for column in self.columns:
            preview = column.preview if column.meaning.quantity == "centrality" else None
            if preview and set(preview.lengths or ()) <= {1}:
                # An array has one element for each estimator.
                return self.spelt(column) + "[0]" * len(preview.shape)
        return None


def _built(form: str, *parts: ColumnFormula) -> ColumnFormula:
    """Put formulae into the {} of `form`. The result scores a little below the weakest of them."""
    columns = tuple(column for part in parts for column in part.columns)
    return ColumnFormula(
        form.format(*(part.text for part in parts)), columns, min(part.score for part in parts) - 0.2
    )


def _collection(column: ColumnInfo) -> str:
    """Return the part of a column's name before its first dot or underscore, or "" if it has neither."""
    return re.sub(r"[._].*|^[^._]*$", "", column.name)


def _prefix_bonus(one: ColumnInfo, other: ColumnInfo) -> float:
    """Return a small score for two columns whose names begin with the same object or prefix."""
    prefix = _collection(one)
    return 0.3 if prefix and prefix == _collection(other) else 0.0


def rows_of(contents: Contents) -> list[SampledRows]:
    """List the tables, the longest first. Only in an AO2D file are those of equal length grouped."""
    groups: dict[object, list[TableInfo]] = {}
    for table in sorted(contents.tables, key=lambda table: -table.entries):
        groups.setdefault(table.entries if contents.folders else table.name, []).append(table)
    return [SampledRows(contents.files, tuple(tables)) for tables in groups.values()]


def event_table(event: ColumnInfo, tables: list[TableInfo]) -> TableInfo | None:
    """Find the table that has one row for each event id, if there is one."""
    # In an AO2D file, fIndexUDCollisions points into O2udcollision, or a version like O2udcollision_001.
    target = re.fullmatch("fIndex(.*?)s?", event.name)
    for table in tables:
        if target and re.fullmatch(rf"o2{re.escape(target[1].lower())}(_\d+)?", table.name.lower()):
            return table
        ids = next((column.preview for column in table.columns if column.name == event.name), None)
        if ids and ids.unique and re.search("ev|collision", table.name.lower()):
            return table
    return None
