"""Several data sets, such as those of an energy scan, as one series."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from idfit.config.publication import PublicationSection
from idfit.errors import ConfigError
from idfit.exports.files import leading_quantities, pair_rows, result_rows, with_independent_errors
from idfit.exports.hepdata import write_hepdata
from idfit.exports.latex import with_given_names, write_latex
from idfit.exports.rows import Row, sides
from idfit.exports.tidy import write_csv
from idfit.io.folder import claimed, staging
from idfit.moments.estimate import Estimate, rounded
from idfit.results.frames import place_columns
from idfit.results.result import Result
from idfit.results.tables import DisplayTable, as_html, as_text
from idfit.studies.loading import load
from idfit.studies.systematics.measurements import Measurement
from idfit.studies.systematics.outcome import Study
from idfit.studies.systematics.rows import by_source, caveat, study_pair_rows, study_rows, totals
from idfit.utilities import data_frame, did_you_mean

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Member = Result | Study | str | os.PathLike[str]
ENERGY = "sqrt_s"
_OUTDATED = ("series.html", "series_plots/*.svg", "series_hepdata/*.yaml")


def _nominal(member: Result | Study) -> Result:
    return member.nominal if isinstance(member, Study) else member


def _with_systematic_total(row: Row) -> Row:
    """Add the error "syst" to a row of a run: all of its errors except "stat", in quadrature."""
    if not row.errors:
        return row
    parts = [max(sides(size)) for name, size in row.errors.items() if name != "stat"]
    systematic = sum(part * part for part in parts) ** 0.5
    return replace(row, errors={"stat": row.errors["stat"], "syst": systematic, **row.errors})


@dataclass(frozen=True, eq=False, repr=False)
class Series:
    """The results of several data sets along one axis, as `idfit.collect` returns them.

    With one class, ``series["omega(K)"]`` gives that result in each data set.

    Attributes
    ----------
    axis
        The name of the quantity that differs between the data sets.
    members
        The result or the study of each data set, by its value on the axis.
    """

    axis: str
    members: Mapping[float | str, Result | Study]

    def __getitem__(self, key: str) -> dict[float | str, Estimate | Measurement]:
        return {value: member[key] for value, member in self.members.items()}

    @property
    def publication(self) -> PublicationSection:
        """The `[publication]` settings of the series.

        The reaction and the energy are kept only if all data sets agree on them. Names, units and comments
        are joined.
        """
        sections = [PublicationSection.of(_nominal(member).record) for member in self.members.values()]
        names = {"sqrt_s": r"$\sqrt{s_{NN}}$"}
        units = {"sqrt_s": "GeV"}
        for section in sections:
            names |= section.names
            units |= section.units
        same_reaction = len({section.reaction for section in sections}) == 1
        same_energy = len({section.energy for section in sections}) == 1
        return PublicationSection(
            reaction=sections[0].reaction if same_reaction else None,
            energy=sections[0].energy if same_energy and self.axis != ENERGY else None,
            names=names,
            units=units,
            comment=" ".join(dict.fromkeys(section.comment for section in sections)).strip(),
        )

    @property
    def caveats(self) -> list[str]:
        """A sentence for each data set whose results must not be used, or are incomplete."""
        found = []
        for value, member in self.members.items():
            text = (
                caveat(member, study_rows(member)) if isinstance(member, Study) else "; ".join(member.faults)
            )
            if text:
                found.append(f"{self.axis} = {value}: {text}")
        return found

    def rows(self) -> list[Row]:
        """The leading results and pair correlations of each data set, with the axis first in their labels."""
        rows = []
        for value, member in self.members.items():
            leading = leading_quantities(_nominal(member))
            if isinstance(member, Study):
                own = study_rows(member)
                pairs = study_pair_rows(member)
            else:
                own = [_with_systematic_total(with_independent_errors(row)) for row in result_rows(member)]
                pairs = [_with_systematic_total(with_independent_errors(row)) for row in pair_rows(member)]
            kept = [*(row for row in own if row.quantity in leading), *pairs]
            rows += [replace(row, label={self.axis: value, **row.label}) for row in kept]
        return rows

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each leading result, in each class of each data set."""
        return data_frame(
            [
                {
                    **place_columns(row.label, row.acceptance),
                    "quantity": row.quantity,
                    "value": row.number,
                    **{name: max(sides(size)) for name, size in row.errors.items()},
                }
                for row in self.rows()
            ]
        )

    def plot(self, quantity: str, *, ax: Axes | None = None) -> Figure:
        """Plot one result against the axis for each class, with statistical bars and systematic boxes."""
        from idfit.plots import series, style

        rows = [totals(row) for row in self.rows() if not row.acceptance]
        if not (chosen := [row for row in rows if row.quantity == quantity]):
            hint = did_you_mean(quantity, [row.quantity for row in rows])
            raise ValueError(f"'{quantity}' is not among the means and observables of the series{hint}")
        entry = _nominal(next(iter(self.members.values()))).classes[0]
        names = entry.moments.names if entry.moments else ()
        figure = series.draw(chosen, names, formula=entry.formula(quantity), along=self.axis, ax=ax)
        panel = ax or figure.axes[0]
        publication = self.publication
        for key, axis in ((self.axis, panel.xaxis), (quantity, panel.yaxis)):
            label = axis.get_label_text()
            if key in publication.names:
                label = style.given_label(publication.names[key])
            if key in publication.units:
                label += f" ({style.literal(publication.units[key])})"
            axis.set_label_text(label)
        return figure

    def tables(self) -> list[DisplayTable]:
        """Return one table for each leading result, with a row for each class of each data set."""
        found: dict[str, list[list[str]]] = {}
        for row in (row for row in self.rows() if not row.acceptance):
            sizes = [max(sides(row.errors.get(name, 0.0))) for name in ("stat", "syst")]
            numbers = rounded(row.number, *sizes) if row.defined else ("undefined", "", "")
            found.setdefault(row.quantity, []).append([row.class_name, *numbers])
        return [DisplayTable(key, ["data set", "value", "stat", "syst"], rows) for key, rows in found.items()]

    def __repr__(self) -> str:
        return "\n\n".join([*map(as_text, self.tables()), *(f"WARNING: {text}" for text in self.caveats)])

    def _repr_html_(self) -> str:
        warnings = [DisplayTable("", ["Warnings"], [[text] for text in self.caveats])] if self.caveats else []
        return "".join(map(as_html, [*warnings, *self.tables()]))


def _open_member(member: Member) -> Result | Study:
    """Load a data set that is given as a folder. A study is preferred to a run, for its systematic errors."""
    if not isinstance(member, Result | Study):
        member = load(member, "study" if Path(member, "study.json").exists() else None)
    if not _nominal(member).classes:
        raise ConfigError("a series needs moments, and one of its data sets is a fit alone")
    return member


def collect(
    members: Mapping[float | str, Member] | Iterable[Member],
    output: str | os.PathLike[str] | None = None,
    *,
    axis: str = ENERGY,
    report: bool = True,
    force: bool = False,
) -> Series:
    """Join the results or studies of several data sets, with one set of tables and one HEPData submission.

    Parameters
    ----------
    members
        Each result, study or output folder by its value on the axis, as in ``{7.7: a, 17.3: b}``. In a plain
        list, each goes by the `energy` in its ``[publication]``.
    output
        The folder to write to. Without it nothing is written.
    axis
        The name of what differs, such as "sqrt_s" or "system".
    report
        Whether the output includes the plots and ``series.html``.
    force
        Whether to replace files in `output` that idfit did not write.

    Returns
    -------
    Series
        The data sets in the order given, with methods to tabulate and plot them.
    """
    opened: dict[Any, Result | Study] = {}
    pairs = members.items() if isinstance(members, Mapping) else ((None, member) for member in members)
    for value, given in pairs:
        member = _open_member(given)
        value = PublicationSection.of(_nominal(member).record).energy if value is None else value
        if value is None or value in opened:
            raise ConfigError(
                f"each data set needs its own value of {axis}: give it, or set publication.energy"
            )
        if any(axis in entry.label for entry in _nominal(member).classes):
            raise ConfigError(
                f"'{axis}' is a column of the classes already, so the series needs another name"
            )
        opened[value if isinstance(value, str) else float(value)] = member
    if not opened:
        raise ConfigError("a series needs at least one data set")
    series = Series(axis, opened)
    if output is not None:
        with claimed(output, "series", force=force), staging(Path(output), _OUTDATED) as scratch:
            _write(series, scratch, Path(output).resolve().name if report else None)
    return series


def _write(series: Series, folder: Path, page_name: str | None) -> None:
    """Write the tables of a series, and its page and plots too unless `page_name` is None."""
    rows = series.rows()
    publication = series.publication
    note = " ".join(series.caveats)
    entry = _nominal(next(iter(series.members.values()))).classes[0]
    write_csv(rows, folder / "series.csv")
    tabulated = with_given_names(sorted(map(totals, rows), key=lambda row: bool(row.acceptance)), publication)
    write_latex(tabulated, folder / "series.tex", entry.moments.names if entry.moments else (), note)
    energies = [value for value in series.members if series.axis == ENERGY and not isinstance(value, str)]
    write_hepdata(list(map(by_source, rows)), folder / "series_hepdata", note, publication, energies)
    if page_name is not None:
        from idfit.studies.pages import write_series_page

        tables = series.tables()
        paired = {row.quantity for member in series.members.values() for row in pair_rows(_nominal(member))}
        figures = {
            table.title: partial(series.plot, table.title) for table in tables if table.title not in paired
        }
        write_series_page(tables, figures, series.caveats, folder, page_name)
