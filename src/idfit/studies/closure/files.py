"""The files that a closure test writes."""

from __future__ import annotations

from dataclasses import asdict, astuple, fields
from pathlib import Path
from typing import Any

from idfit.exports.tidy import write_listing
from idfit.io.folder import staging
from idfit.io.json_files import write_json
from idfit.results.labels import describe
from idfit.studies.closure.outcome import Check, ClassClosure, Closure

FORMAT = 1


def _entry(entry: ClassClosure) -> dict[str, Any]:
    acceptance = {"acceptance": entry.acceptance} if entry.acceptance else {}
    return {"class": entry.label, **acceptance, "values": {k: asdict(c) for k, c in entry.values.items()}}


def closure_content(closure: Closure) -> dict[str, Any]:
    """What closure.json holds."""
    return {
        "format": FORMAT,
        "toys": closure.toys,
        "events": closure.events,
        "failed": dict(closure.failed),
        "warnings": closure.warnings,
        "results": list(map(_entry, closure.classes)),
        **({"scan": list(map(_entry, closure.scan))} if closure.scan else {}),
        **closure.record,
    }


def write_closure(closure: Closure, folder: Path, report: bool) -> None:
    rows = (
        [describe(entry.label), describe({}, entry.acceptance), key, *astuple(check)]
        for entry in (*closure.classes, *closure.scan)
        for key, check in entry.values.items()
    )
    with staging(folder, ["closure.html"]) as scratch:
        write_json(scratch / "closure.json", closure_content(closure))
        header = ["class", "acceptance", "quantity", *(field.name for field in fields(Check))]
        write_listing(scratch / "closure.csv", header, rows, FORMAT)
        if report:
            from idfit.studies.pages import write_closure_page

            write_closure_page(closure, scratch, folder.resolve().name)
