"""Warnings and notes. They are text to users, and also know their kind, their place and their remedy."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any


class Message(str):
    """A warning or a note. Its text is the statement, followed by the remedy.

    Attributes
    ----------
    code
        The kind of message, such as ``"misfit"``. docs/warnings.md has a row for each.
    place
        The class, cells, file or setting that it is about. It is empty if it holds everywhere.
    remedy
        What the user can do. It is empty if nothing need be done.
    cell
        For a warning of a fit, the number of a cell that shows the trouble, or None.
    """

    code: str
    statement: str
    remedy: str
    place: str
    cell: int | None

    def __new__(
        cls, code: str, statement: str, remedy: str = "", place: str = "", cell: int | None = None
    ) -> Message:
        message = super().__new__(cls, f"{statement}. {remedy}" if remedy else statement)
        message.code = code
        message.statement = statement
        message.remedy = remedy
        message.place = place
        message.cell = cell
        return message

    def __getnewargs__(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.code, self.statement, self.remedy, self.place

    def at(self, place: str) -> Message:
        """Return this message with the class, sample or variation in which it arose put in front."""
        if not place:
            return self
        places = ", ".join(filter(None, [place, self.place]))
        return Message(self.code, f"{place}: {self.statement}", self.remedy, places, self.cell)

    @classmethod
    def of(cls, stored: Iterable[Mapping[str, Any]]) -> tuple[Message, ...]:
        """Rebuild messages from their `vars`, as files hold them."""
        return tuple(cls(**each) for each in stored)


def located(messages: Iterable[tuple[str, Message]], places: int) -> list[Message]:
    """Merge (place, message) pairs into distinct messages, each prefixed with the places where it arose.

    A message gets no prefix if one of its places is empty, or if it arose in all of several `places`.
    """
    found: dict[Message, dict[str, None]] = {}
    for place, message in messages:
        found.setdefault(message, {})[place] = None
    return [
        message if "" in where or len(where) == places > 1 else message.at("; ".join(where))
        for message, where in found.items()
    ]
