"""The acceptance of a species, and expressions that depend on its mass through ``rapidity(pT, eta)``."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from idfit.config.section import Section
from idfit.errors import ConfigError

_CALL = re.compile(r"(?<![\w.])rapidity\s*\(")


class AcceptanceMap(Section):
    """This table points to a histogram that is 1 where a species is counted, and 0 elsewhere.

    Tracks outside the range of the histogram are not counted.
    """

    file: str
    """This ROOT file holds the acceptance map."""
    histogram: str
    """This is the path of the map within the file."""
    axes: tuple[str, ...] | None = None
    """This lists the column or expression along each axis of the map, as in `["p", "pT", "phi"]`. The default
    is the cell axes."""


def condition_or_map(given: Any) -> Any:
    if isinstance(given, str) and (match := re.fullmatch(r"(.+\.root):(.+)", given)):
        return AcceptanceMap(file=match[1], histogram=match[2])
    return AcceptanceMap.model_validate(given) if isinstance(given, Mapping) else given


def _ends_without_mass(text: str) -> list[int]:
    """Find the position of the closing bracket of each call of ``rapidity`` that has two arguments."""
    ends = []
    for call in _CALL.finditer(text):
        depth = 1
        commas = 0
        for position in range(call.end(), len(text)):
            character = text[position]
            if character in "([":
                depth += 1
            elif character in ")]":
                depth -= 1
            elif character == "," and depth == 1:
                commas += 1
            if depth == 0:
                if commas == 1:
                    ends.append(position)
                break
    return sorted(ends)


def needs_mass(text: str) -> bool:
    """Whether the value of an expression depends on the species."""
    return bool(_ends_without_mass(text))


def with_mass(text: str, species: str, mass: float | None) -> str:
    """The expression for one species, whose mass becomes the third argument of ``rapidity``."""
    for end in reversed(_ends_without_mass(text)):
        if mass is None:
            raise ConfigError(
                f"rapidity(pT, eta) needs the mass of {species}, which is not a known particle: set "
                f"species.{species}.mass, in the units of pT"
            )
        text = f"{text[:end]}, {mass!r}{text[end:]}"
    return text
