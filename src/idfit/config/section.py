"""The base of every config section, and validation with messages that name the key."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from idfit.errors import ConfigError
from idfit.utilities import did_you_mean

SectionType = TypeVar("SectionType", bound="Section")


class Section(BaseModel):
    """A table of the config. Unknown keys are refused with the nearest valid one."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    @classmethod
    def further_keys(cls) -> dict[str, str]:
        """Return the description of each allowed key that is declared by a registry and not by a field."""
        return {}

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: Any) -> Any:
        if isinstance(table, Mapping):
            known = [field.alias or name for name, field in cls.model_fields.items()]
            known += cls.further_keys()
            for key in table:
                if key not in known:
                    raise ValueError(f"unknown key '{key}'{did_you_mean(str(key), known)}")
        return table


def validate(section: type[SectionType], table: Mapping[str, Any], origin: str) -> SectionType:
    """Build a section from a table, or raise `ConfigError` with one line for each fault."""
    try:
        return section.model_validate(table)
    except ValidationError as error:
        lines = []
        for fault in error.errors():
            place = ".".join(str(part) for part in fault["loc"])
            message = fault["msg"].removeprefix("Value error, ")
            if fault["type"] == "missing":
                message = "this key is required"
            elif fault["type"] != "value_error":
                message += f", not {fault['input']!r:.60}"
            lines.append(f"{place}: {message}" if place else message)
        raise ConfigError(f"{origin}: " + "\n  ".join(lines)) from None
