"""Opening an output folder again."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, overload

from idfit.errors import ConfigError
from idfit.io.folder import claimed, staging
from idfit.io.json_files import read_json
from idfit.io.result_files import load_result, typed_messages
from idfit.pipeline.output import REPORT, write_pages
from idfit.results.result import Result
from idfit.studies.systematics.combination import SystematicSource
from idfit.studies.systematics.files import ANALYSES, PAGES
from idfit.studies.systematics.json_content import FORMAT
from idfit.studies.systematics.outcome import Study

_MARKER_FILES = {"run": ("results.json", "fit.json"), "study": ("study.json",)}


def _kinds(folder: Path) -> list[str]:
    """Return the kinds of output, "run" and "study", that a folder holds."""
    found = [kind for kind, names in _MARKER_FILES.items() if any((folder / name).exists() for name in names)]
    if not found:
        raise ConfigError(
            f"{folder} holds no results.json, fit.json or study.json, so it is no output of idfit"
        )
    return found


@overload
def load(output: str | os.PathLike[str], kind: Literal["run"]) -> Result: ...
@overload
def load(output: str | os.PathLike[str], kind: Literal["study"]) -> Study: ...
@overload
def load(output: str | os.PathLike[str], kind: None = None) -> Result | Study: ...
def load(output: str | os.PathLike[str], kind: Literal["run", "study"] | None = None) -> Result | Study:
    """Open the folder of a fit, a run or a study, to plot it or to compute further observables.

    Parameters
    ----------
    output
        The folder.
    kind
        For a folder that holds both a run and a study, which of them to open. By default it is the run.

    Returns
    -------
    Result or Study
        The stored analysis. Its fits have their spectra and their quality, but no Minuit object.
    """
    folder = Path(output)
    if kind not in (None, *_MARKER_FILES):
        raise ConfigError(f"kind is 'run' or 'study', not {kind!r}")
    if (kind or _kinds(folder)[0]) == "study":
        return _load_study(folder)
    return load_result(folder)


def _with_tuples(stored: dict[str, Any]) -> dict[str, Any]:
    return {key: tuple(value) if isinstance(value, list) else value for key, value in stored.items()}


def _load_study(folder: Path) -> Study:
    content = read_json(folder / "study.json", FORMAT)
    if "analyses" not in content:
        raise ConfigError(
            f"the study in {folder} was written by an earlier release, which did not keep its analyses. Its "
            "numbers are in study.json; run it again to open it here"
        )
    try:
        stored = {"": content["nominal"], **content["variations"]}
        results = {}
        for name, number in content["analyses"].items():
            result = load_result(folder / ANALYSES / str(number))
            record = {**result.record, "config": stored[name]["config"]}
            results[name] = replace(result, record=record, warnings=typed_messages(stored[name], "warnings"))
        sources = {name: SystematicSource(**_with_tuples(keys)) for name, keys in content["sources"].items()}
        return Study(
            nominal=results.pop(""),
            variations=results,
            failed=content["failed"],
            warnings=typed_messages(content, "warnings"),
            sources=sources,
            quality={name: each["fits"] for name, each in stored.items()},
            cached=frozenset(),
        )
    except (KeyError, TypeError) as error:
        raise ConfigError(f"the study in {folder} is damaged ({error!r})") from None


def redraw(folder: Path, force: bool = False) -> list[Path]:
    """Draw the pages of a folder again from its stored files, and return their paths."""
    pages = []
    for kind in _kinds(folder):
        with claimed(folder, kind, force=force):
            if kind == "run":
                write_pages(load_result(folder), folder, REPORT)
                pages.append(folder / "report.html")
            else:
                from idfit.studies.pages import write_study_page

                study = _load_study(folder)
                with staging(folder, PAGES) as scratch:
                    write_study_page(study, scratch, folder.resolve().name)
                pages.append(folder / "study.html")
    return pages
