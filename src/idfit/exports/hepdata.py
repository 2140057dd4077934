"""A HEPData submission: submission.yaml and its tables."""

from __future__ import annotations

import copy
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import yaml

from idfit.config.publication import PublicationSection
from idfit.exports.rows import FORMAT, Row, against_acceptance, against_class, safe_names, sides

_DUMPER = getattr(yaml, "CSafeDumper", yaml.SafeDumper)
Variable = dict[str, Any]


def _text(text: str) -> str:
    """Escape dollars and tags, which HEPData's pages would read as mathematics and as HTML."""
    return re.sub("<(?=[A-Za-z/!?])", "&lt;", text.replace("$", r"\$"))


def _point(row: Row) -> dict[str, Any]:
    """Return a row as a HEPData value, rounded to the third digit of its largest error."""
    if not row.defined:
        return {"value": "-"}
    known = {name: sides(error) for name, error in row.errors.items() if math.isfinite(sum(sides(error)))}
    largest = max((size for pair in known.values() for size in pair), default=0.0)
    if not largest:
        return {"value": row.number}
    digits = 2 - math.floor(math.log10(largest))
    errors = []
    for name, pair in known.items():
        down, up = (round(size, digits) for size in pair)
        size = {"symerror": up} if down == up else {"asymerror": {"minus": 0.0 - down, "plus": up}}
        errors.append({**size, "label": _text(name)})
    return {"value": round(row.number, digits), "errors": errors}


def _header(key: str, publication: PublicationSection, suffix: str = "") -> dict[str, str]:
    """Return the name and unit of a variable.

    A name that the user has given may hold TeX, and is not escaped.
    """
    header = {"name": publication.names.get(key, _text(key)) + suffix}
    if key in publication.units:
        header["units"] = publication.units[key]
    return header


def _independent(name: str, values: Sequence[Any], publication: PublicationSection) -> Variable:
    """Return an independent variable. A value that is a list is a bin, [low, high]."""
    entries = [
        {"low": float(value[0]), "high": float(value[1])} if isinstance(value, list) else {"value": value}
        for value in values
    ]
    return {"header": _header(name, publication), "values": entries}


def _dependent(
    name: str, rows: Sequence[Row], publication: PublicationSection, class_name: str = ""
) -> list[Variable]:
    """Return the dependent variables: the rows' values, and the uncorrected ones if there are any."""
    given: list[dict[str, Any]] = [
        {"name": "RE", "value": publication.reaction},
        {"name": "SQRT(S)/NUCLEON", "value": publication.energy, "units": "GeV"},
        {"name": "class", "value": _text(class_name)},
    ]
    qualifiers = [qualifier for qualifier in given if qualifier["value"]]
    series = {"": rows}
    if any("uncorrected" in row.beside for row in rows):
        series[", uncorrected"] = [row.other("uncorrected") for row in rows]
    return [
        {
            "header": _header(name, publication, suffix),
            **({"qualifiers": copy.deepcopy(qualifiers)} if qualifiers else {}),
            "values": list(map(_point, points)),
        }
        for suffix, points in series.items()
    ]


def _tables(
    rows: Sequence[Row], publication: PublicationSection
) -> Iterator[tuple[str, str, list[Variable], list[Variable]]]:
    """Yield the file name, the description, and the independent and dependent variables of each table."""
    names = safe_names(row.quantity for row in rows)

    def shown(key: str) -> str:
        return _header(key, publication)["name"]

    if plain := [row for row in rows if not row.label and not row.acceptance]:
        headers = [_header(row.quantity, publication) for row in plain]
        listed = [each["name"] + (f" [{each['units']}]" if "units" in each else "") for each in headers]
        quantities = _independent("quantity", listed, publication)
        yield "results", "Moments and observables", [quantities], _dependent("value", plain, publication)
    for quantity, points in against_class(row for row in rows if row.label).items():
        keys = list(dict.fromkeys(column for row in points for column in row.label))
        columns = [
            _independent(key, [row.label.get(key, "-") for row in points], publication) for key in keys
        ]
        title = f"{shown(quantity)} against {' and '.join(map(shown, keys))}"
        yield f"class_{names[quantity]}", title, columns, _dependent(quantity, points, publication)
    for quantity, classes in against_acceptance(rows).items():
        steps = {row.limit: row for points in classes.values() for row in points}
        limits = sorted(steps)
        any_row = next(iter(steps.values()))
        column = f"upper limit of {next(iter(any_row.acceptance))}"
        series = []
        for name, points in classes.items():
            by_limit = {row.limit: row for row in points}
            at_each_limit = [by_limit.get(limit, Row(quantity, None)) for limit in limits]
            series += _dependent(quantity, at_each_limit, publication, name)
        title = f"{shown(quantity)} against the {shown(column)}"
        yield f"acceptance_{names[quantity]}", title, [_independent(column, limits, publication)], series


def write_hepdata(
    rows: Sequence[Row],
    folder: Path,
    comment: str = "",
    publication: PublicationSection | None = None,
    energies: Sequence[float] = (),
) -> None:
    """Write submission.yaml and its tables into a folder.

    HEPData adds the errors of a row in quadrature, so give only independent ones. `energies` are the
    collision energies of a series of data sets.
    """

    def dump(name: str, documents: list[dict[str, Any]]) -> None:
        text = yaml.dump_all(documents, Dumper=_DUMPER, sort_keys=False, default_flow_style=None)
        (folder / name).write_text(f"# Written by idfit, format {FORMAT}\n{text}", encoding="utf-8")

    folder.mkdir(parents=True, exist_ok=True)
    publication = publication or PublicationSection()
    opening = [publication.comment, "Reconstructed with the identity method by idfit.", _text(comment)]
    documents: list[dict[str, Any]] = [{"comment": " ".join(filter(None, opening))}]
    keywords: dict[str, list[Any]] = {
        "phrases": ["Multiplicity Fluctuations"],
        "reactions": [publication.reaction] if publication.reaction else [],
        "cmenergies": list(energies) or ([publication.energy] if publication.energy else []),
    }
    for name, description, independent, dependent in _tables(rows, publication):
        dump(f"{name}.yaml", [{"independent_variables": independent, "dependent_variables": dependent}])
        documents.append(
            {
                "name": name,
                "description": description,
                "keywords": [
                    {"name": key, "values": list(values)} for key, values in keywords.items() if values
                ],
                "data_file": f"{name}.yaml",
            }
        )
    dump("submission.yaml", documents)
