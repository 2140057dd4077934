"""The `[publication]` section."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import Field, FiniteFloat

from idfit.config.section import Section


class PublicationSection(Section):
    """`[publication]` holds what HEPData and the tables of a paper need to know. It changes no result."""

    reaction: str | None = None
    """This is the reaction in HEPData's notation, such as `"BE7 BE9 --> CHARGED X"`."""
    energy: Annotated[FiniteFloat, Field(gt=0)] | None = None
    """This is the collision energy √s_NN, in GeV."""
    names: dict[str, str] = Field(default_factory=dict)
    """Each entry gives the heading to print for an observable or a column. TeX between dollar signs is
    kept."""
    units: dict[str, str] = Field(default_factory=dict)
    """Each entry gives the unit of an observable or a column, as in `{ cent = "%" }`."""
    comment: str = ""
    """The HEPData submission opens with this text."""

    @classmethod
    def of(cls, record: Mapping[str, Any]) -> PublicationSection:
        """Return the `[publication]` section of the config that is stored in a result's record."""
        return cls.model_validate(record.get("config", {}).get("publication", {}))
