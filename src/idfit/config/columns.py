"""The [columns] section, whose names every expression of the config may use."""

from __future__ import annotations

from pydantic import Field, ValidationInfo, field_validator

from idfit.config.input import Definitions, InputSection
from idfit.config.section import Section


class InputTables(Section):
    """The tables `[input]` and `[columns]`. Validation copies the named columns into `input.columns`."""

    columns: Definitions = Field(default_factory=dict)
    """Each entry gives a name to an expression, as in `p = "hypot(px, py, pz)"`. The name can then be used
    wherever a column can. It hides a column of the same name in the file, except within its own
    definition."""
    input: InputSection = Field(default_factory=InputSection, validate_default=True)
    """This table says where the tracks are, how they form events, and which of them are used."""

    @field_validator("input")
    @classmethod
    def _with_columns(cls, section: InputSection, info: ValidationInfo) -> InputSection:
        return section.model_copy(update={"columns": info.data.get("columns", {}) | section.columns})
