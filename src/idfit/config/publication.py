"""The `[publication]` section."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import Field, FiniteFloat

from idfit.config.section import Section


class PublicationSection(Section):
    """`[publication]`: what HEPData and a paper's tables need to know. It changes no result."""

    reaction: str | None = None
    """The reaction in HEPData's notation, such as `"BE7 BE9 --> CHARGED X"`."""
    energy: Annotated[FiniteFloat, Field(gt=0)] | None = None
    """√s_NN in GeV."""
    names: dict[str, str] = Field(default_factory=dict)
    """Headings for observables and columns, by their keys. TeX between dollars is kept."""
    units: dict[str, str] = Field(default_factory=dict)
    """Their units, as in `{ cent = "%" }`."""
    comment: str = ""
    """The text that opens a submission."""

    @classmethod
    def of(cls, record: Mapping[str, Any]) -> PublicationSection:
        """That of a result, from its record."""
        return cls.model_validate(record.get("config", {}).get("publication", {}))
