"""The acceptance of a species, and expressions that depend on its mass through ``rapidity(pT, eta)``."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from idfit.config.section import Section
from idfit.errors import ConfigError

_CALL = re.compile(r"(?<![\w.])rapidity\s*\(")


class AcceptanceMap(Section):
    """A histogram that is 1 where a species is counted, and 0 elsewhere.

    Tracks outside it are not counted.
    """

    file: str
    """The ROOT file."""
    histogram: str
    """The map in that file."""
    axes: tuple[str, ...] | None = None
    """The column or expression along each axis of the map, such as `["p", "pT", "phi"]`. By default they are
    those of the cells."""


def condition_or_map(given: Any) -> Any:
    if isinstance(given, str) and (match := re.fullmatch(r"(.+\.root):(.+)", given)):
        return AcceptanceMap(file=match[1], histogram=match[2])
    return AcceptanceMap.model_validate(given) if isinstance(given, Mapping) else given


def _ends_without_mass(text: str) -> list[int]:
    """Where each call of ``rapidity`` with two arguments closes."""
    ends = []
    for call in _CALL.finditer(text):
        depth, commas = 1, 0
        for place in range(call.end(), len(text)):
            depth += (text[place] in "([") - (text[place] in ")]")
            commas += depth == 1 and text[place] == ","
            if depth == 0:
                ends += [place] * (commas == 1)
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
