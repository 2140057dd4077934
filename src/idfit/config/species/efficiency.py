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


def _bare(text: str) -> str:
    """A title without its units and ROOT's markup, or a column without its prefix."""
    text = re.sub(r"^(\w+\.)?([fm](?=[A-Z][a-z]))?", "", text.strip())
    text = re.sub(r"[#\\](it|bf|rm|mathrm|text|left|right)\b", "", text)
    text = re.sub(r"(\s[(\[].*|[(\[,]?\s*[GM]eV.*|[(\[]?%.*)$", "", text)
    return re.sub(r"[\W_]", "", text.lower())


def _quantity(text: str) -> str | None:
    bare = re.sub(r"^(track|trk|mc|gen|true|reco?)|(mc|gen|true|reco?)$", "", _bare(text))
    return next((name for name, pattern in _QUANTITIES.items() if re.fullmatch(pattern, bare)), None)


def title_suits(title: str, column: str) -> bool | None:
    """Whether an axis with this title, or none, can be that of a column. None if there is no telling."""
    if _UNTITLED.fullmatch(_bare(title)) or _bare(title) == _bare(column):
        return True
    theirs, ours = _quantity(title), _quantity(column)
    return theirs == ours if theirs and ours else None


def _as_table(given: Any) -> Any:
    if isinstance(given, str) and (match := re.fullmatch(r"(.+\.root):(.+)", given)):
        return {"file": match[1], "histogram": match[2]}
    return {"value": given} if isinstance(given, int | float | str) and not isinstance(given, bool) else given


class EfficiencyValue(Section):
    """An efficiency, for a species or for one of its windows."""

    value: float | str | None = None
    """A number, or a column or expression that is evaluated for each track."""
    file: str | None = None
    """The ROOT file with a map of the efficiency."""
    histogram: str | None = None
    """The map in that file: a histogram (with errors from `Sumw2`), a TEfficiency (passed over total, with
    half of Wilson's 68% interval), a profile, or a TGraph (bins if its bars in x touch, and interpolated
    otherwise). The errors of its bins are propagated as independent."""
    axes: tuple[str, ...] | None = None
    """The column or expression along each axis of the map, such as `["pT", "rapidity(pT, eta)"]`. By default
    they are those of the cells."""
    sigma: Sigma = 0.0
    """The absolute uncertainty of a number."""
    relative_sigma: Sigma = 0.0
    """A relative uncertainty, common to all tracks and independent of other species."""
    shared: dict[str, Sigma] = Field(default_factory=dict)
    """Further relative uncertainties by name, as in `{ tracking = 0.03 }`. Those of one name vary together
    in all species and windows."""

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
    """`[species.X.efficiency]`."""

    windows: dict[str, Annotated[EfficiencyValue, BeforeValidator(_as_table)]] = Field(default_factory=dict)
    """An efficiency for each window, in place of one for all. Uncertainties beside this key are
    common to them."""

    def _is_given(self) -> bool:
        return (self.value is not None) + (self.file is not None) + bool(self.windows) == 1


EfficiencySetting = Annotated[EfficiencySection, BeforeValidator(_as_table)]
