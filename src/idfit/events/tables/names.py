"""Resolving the names in expressions to the columns of tables."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import lru_cache

import numpy as np

from idfit.events.errors import InputError
from idfit.events.formats.table import Table
from idfit.events.source import Source
from idfit.expressions.definitions import expanded
from idfit.expressions.expression import Expression, Reference
from idfit.expressions.syntax import Derived, shortened
from idfit.utilities import cached_property, nearest

parsed = lru_cache(maxsize=1024)(Expression)


def as_text(reference: Reference) -> str:
    return reference[0] + "".join(f"[{index}]" for index in reference[1])


class Names:
    """The columns that expressions mean in a table of tracks and its event table.

    A name is looked up among the named columns of the source, and then in the order of the tables. A text
    that is itself the name of a column means that column, even if it looks like a formula.
    """

    def __init__(self, source: Source, *tables: Table) -> None:
        self.source = source
        self.tables = tables
        #: The columns that are made from lists, by name.
        self.derived: dict[str, Derived] = {}
        #: For counts over the rows of an event: the function from event ids to counts, by name.
        self.event_counts: dict[str, Callable[[np.ndarray], np.ndarray]] = {}
        self._expressions: dict[str, Expression] = {}
        #: For each reference: the number of its table, the column there, and the indices that remain.
        self.origins: dict[Reference, tuple[int, str, tuple[int, ...]]] = {}
        aliases = {name: text for table in reversed(tables) for name, text in table.aliases.items()}
        self._definitions = aliases | dict(source.columns)
        # A tagged sample may lack the inputs of a named column, but store the column itself.
        if source.tagged:
            for name in list(self._definitions):
                if not self.has(name) and self._is_stored(name):
                    del self._definitions[name]

    @cached_property
    def stored(self) -> Names:
        """The names of the first table alone, for expressions whose named columns are already expanded."""
        return Names(replace(self.source, columns=()), self.tables[0])

    def _is_stored(self, name: str) -> bool:
        return any(table.find(name) for table in self.tables)

    def _quoted(self, text: str) -> str:
        """Put a text in backticks if it is the name of a stored column but no identifier."""
        return f"`{text}`" if "`" not in text and not text.isidentifier() and self._is_stored(text) else text

    def expression(self, text: str) -> Expression:
        """Parse a text with its named columns expanded, and record the `origins` of its references."""
        if text not in self._expressions:
            expression = parsed(expanded(text, self._definitions, quoted=self._quoted))
            for name in expression.constants:
                if any(name in table.names for table in self.tables):
                    raise InputError(
                        f"{self.tables[0].place}: '{name}' (in '{shortened(text)}') is a constant and also a "
                        f"column; write `{name}` in backticks for the column, or a number for the constant"
                    )
            for reference in expression.references:
                self.origins[reference] = self._origin(reference, text, expression)
            self._expressions[text] = expression
        return self._expressions[text]

    def has(self, text: str) -> bool:
        """Return whether a text is a valid expression whose columns all exist."""
        try:
            self.expression(text)
        except InputError:
            return False
        return True

    def columns(self, texts: Iterable[str], table: int = 0) -> list[str]:
        """Return the stored columns that these expressions need from the table with the number `table`."""
        origins = [
            self.origins[reference] for text in texts for reference in self.expression(text).references
        ]
        needed = []
        for number, name, _ in origins:
            if number != table or name in self.event_counts:
                continue
            if name in self.derived:
                needed += self.stored.columns(self.derived[name].texts)
            else:
                needed.append(name)
        return list(dict.fromkeys(needed))

    def _origin(
        self, reference: Reference, text: str, expression: Expression
    ) -> tuple[int, str, tuple[int, ...]]:
        """Return the number of a reference's table, its column there, and the indices that remain."""
        name, indices = reference
        for number, table in enumerate(self.tables):
            if found := table.find(name):
                return number, found, indices
            if indices and (found := table.find(as_text(reference))):
                return number, found, ()
        if name in self.event_counts:
            return 0, name, ()
        if derived := Derived.of(name):
            self.stored.columns(derived.texts)
            self.derived[name] = derived
            return 0, name, ()
        raise self._unknown_column(name, text, expression)

    def _unknown_column(self, name: str, text: str, expression: Expression) -> InputError:
        known = [column for table in self.tables for column in table.names]
        known += [defined for defined in self._definitions if defined != name]
        guess = nearest(name, known) or ""
        if not guess.replace(".", "_").isidentifier():
            guess = f"`{guess}`"
        within = f" (in '{shortened(text)}')" if text != name else ""
        if expression.text != self._quoted(text):
            within = f" (in '{shortened(text)}', which by [columns] is '{shortened(expression.text)}')"
        remedy = f"; did you mean '{guess}'?" if known else ""
        if hint := self.tables[0].hint(name):
            remedy = f"; {hint}"
        return InputError(f"{self.tables[0].place} has no column '{name}'{within}{remedy}")
