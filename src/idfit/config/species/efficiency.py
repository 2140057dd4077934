"""The `efficiency` key of a species, and whether the titles of a map suit what it is applied to."""

from __future__ import annotations

import re
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, FiniteFloat, model_validator

from idfit.config.section import Section

Sigma = Annotated[FiniteFloat, Field(ge=0)]

# Titles and columns, stripped to letters, by the quantity that they stand for.
_QUANTITIES = {
    "the momentum": "p|ptot|mom|momentum|totalmomentum|ptpc|pz|poverz|rigidity",
    "the transverse momentum": "pt|pperp|perp|transversemomentum",
    "the transverse mass": "mt|mtm0?|transversemass",
    "the pseudorapidity": "(abs)?(eta|η|pseudorapidity)",
    "the rapidity": "(abs)?(y(cm|cms|lab)?|rap|rapidity.*)",
    "the azimuth": "phi|φ|varphi|azimuth",
    "the centrality": "cent(rality)?(percentile|bin|class|[0-9]+)?",
    "the multiplicity": "(ref)?mult(iplicity)?[0-9]?|nch",
    "the charge": "q|sign|charge",
}
_UNTITLED = re.compile(r"[xyz]axis|axis[0-9]*|x|")


def _normalized_name(text: str) -> str:
    """Reduce an axis title or a column to lower-case letters and digits, without units, markup or prefix."""
    text = re.sub(r"^(\w+\.)?([fm](?=[A-Z][a-z]))?", "", text.strip())
    text = re.sub(r"[#\\](it|bf|rm|mathrm|text|left|right)\b", "", text)
    text = re.sub(r"(\s[(\[].*|[(\[,]?\s*[GM]eV.*|[(\[]?%.*)$", "", text)
    return re.sub(r"[\W_]", "", text.lower())


def _quantity(text: str) -> str | None:
    """Return the physical quantity that a title or a column stands for, or None if it is not recognised."""
    bare = re.sub(r"^(track|trk|mc|gen|true|reco?)|(mc|gen|true|reco?)$", "", _normalized_name(text))
    return next((name for name, pattern in _QUANTITIES.items() if re.fullmatch(pattern, bare)), None)


def title_suits(title: str, column: str) -> bool | None:
    """Say whether a histogram axis with this title can stand for a column, or return None if that is unclear.

    An axis without a title suits any column.
    """
    if _UNTITLED.fullmatch(_normalized_name(title)) or _normalized_name(title) == _normalized_name(column):
        return True
    of_title, of_column = _quantity(title), _quantity(column)
    return of_title == of_column if of_title and of_column else None


def _as_table(given: Any) -> Any:
    if isinstance(given, str) and (match := re.fullmatch(r"(.+\.root):(.+)", given)):
        return {"file": match[1], "histogram": match[2]}
    return {"value": given} if isinstance(given, int | float | str) and not isinstance(given, bool) else given


class EfficiencyValue(Section):
    """This table gives the efficiency of a species in one window."""

    value: float | str | None = None
    """The efficiency is this number, or this column or expression evaluated for each track."""
    file: str | None = None
    """This ROOT file holds a map of the efficiency."""
    histogram: str | None = None
    """This is the path of the map within `file`. The map may be a histogram (with errors from `Sumw2`), a
    TEfficiency (passed over total, with half of Wilson's 68% interval as the error), a profile or a TGraph. A
    TGraph is read as bins if its error bars in x touch, and is interpolated otherwise. The errors of
    different bins are propagated as independent."""
    axes: tuple[str, ...] | None = None
    """This lists the column or expression along each axis of the map, as in `["pT", "rapidity(pT, eta)"]`.
    The default is the cell axes."""
    sigma: Sigma = 0.0
    """This is the absolute uncertainty of `value`, which must then be a number."""
    relative_sigma: Sigma = 0.0
    """This relative uncertainty is common to all tracks of the species, and independent of other species."""
    shared: dict[str, Sigma] = Field(default_factory=dict)
    """Each entry is a further relative uncertainty with a name, as in `{ tracking = 0.03 }`. Uncertainties
    with the same name are fully correlated between all species and windows."""

    def _is_given(self) -> bool:
        return (self.value is None) != (self.file is None)

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if (self.file is None) != (self.histogram is None) or not self._is_given():
            raise ValueError("give either value, or file and histogram, or for a whole species windows")
        if self.sigma and not isinstance(self.value, float):
            raise ValueError("sigma goes with a number; give relative_sigma for an expression or a histogram")
        if self.axes and not self.histogram:
            raise ValueError("axes goes with a histogram")
        return self


class EfficiencySection(EfficiencyValue):
    """`[species.X.efficiency]` gives the efficiency of a species and its uncertainties."""

    windows: dict[str, Annotated[EfficiencyValue, BeforeValidator(_as_table)]] = Field(default_factory=dict)
    """Each entry gives the efficiency in one window, instead of one efficiency for all. Uncertainties that
    stand next to this key are common to all windows."""

    def _is_given(self) -> bool:
        alternatives = [self.value is not None, self.file is not None, bool(self.windows)]
        return alternatives.count(True) == 1


EfficiencySetting = Annotated[EfficiencySection, BeforeValidator(_as_table)]
