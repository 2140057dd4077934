"""A systematic study, from a config to its outcome."""

from __future__ import annotations

import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from idfit.config.analysis import Config, ConfigLike, load_table
from idfit.config.section import validate
from idfit.errors import AnalysisWarning, ConfigError, cause
from idfit.io.folder import claimed
from idfit.io.json_files import plain
from idfit.pipeline.output import PathLike
from idfit.results.result import Result
from idfit.scaling.cluster import connected
from idfit.studies.execution.cache import Cache
from idfit.studies.execution.runner import Finished, Runner
from idfit.studies.execution.tasks import Planner, Task
from idfit.studies.systematics.combination import SystematicSource, sources_of
from idfit.studies.systematics.files import write_study
from idfit.studies.systematics.outcome import Study
from idfit.studies.systematics.pairing import partner
from idfit.studies.systematics.track_loss import trivial_shifts
from idfit.studies.variations import Variation, analysis_keys, expand
from idfit.templates import Templates
from idfit.utilities import Message, located, single_threaded_blas


@single_threaded_blas
def study(
    config: ConfigLike,
    output: PathLike | None = None,
    *,
    variations: Mapping[str, Mapping[str, Any]] | None = None,
    report: bool = True,
    templates: PathLike | Templates | None = None,
    data: Any = None,
    client: Any = None,
    prune: bool = False,
    force: bool = False,
) -> Study:
    """Repeat an analysis with each variation, and combine the shifts into systematic errors.

    The error of each shift comes from replicas on the same subsamples as the nominal's, which gives the
    check of R. Barlow, arXiv:hep-ex/0207026, without assuming that one sample is part of the other.
    A variation that fails does not raise an error: it is listed in `failed`, with a warning.

    Parameters
    ----------
    config
        The path of the config file, or its content as a dict.
    report, templates, data, client, force
        These have the same meaning as in `idfit.run`.
    output
        The folder to write to. It keeps the finished stages too, so that a later call computes only
        what is new. Without it nothing is kept.
    variations
        Further variations by name, besides those of the config. Each has the keys of a
        ``[variations.name]`` table, nested or dotted, as in ``{"narrow": {"input.select": "abs(eta) <
        0.7"}}``.
    prune
        Whether to remove from the folder's cache all that this study does not use.

    Returns
    -------
    Study
        The nominal results with their shifts and systematic errors.
    """
    with claimed(output, "study", force=force, files=["study.json", "study.csv", "study.tex"]):
        planner, wanted, tasks, sources = _planned(config, variations, templates, data)
        with _cache(output) as cache, connected(client) as cluster:
            runner = Runner(planner.nominal, cache, cluster)
            outcomes = runner.run([task for task in tasks.values() if isinstance(task, Task)])
            if prune:
                fits = (done.fit_keys[1] for done in outcomes.values() if isinstance(done, Finished))
                cache.prune({*outcomes, *fits})
        if changed := planner.inputs.changed():
            raise ConfigError(
                f"{changed[0]} changed while the study ran, so its results may not match: run it again"
            )
        outcome = _assembled(wanted, tasks, outcomes, sources)
        if output is not None:
            stored = {name: cache.folder / task.key for name, task in tasks.items() if isinstance(task, Task)}
            write_study(outcome, Path(output), report, stored)
    for message in outcome.warnings:
        warnings.warn(message, AnalysisWarning, stacklevel=2)
    return outcome


def _planned(
    config: ConfigLike,
    variations: Mapping[str, Mapping[str, Any]] | None,
    templates: PathLike | Templates | None,
    data: Any,
) -> tuple[Planner, list[Variation], dict[str, Task | str], dict[str, SystematicSource]]:
    """Return the planner, the variations, their tasks by name, and the sources of systematic error.

    The nominal's task has the name "". A variation that cannot be planned has the reason in place of a task.
    """
    table, base, origin = load_table(config)
    checked = validate(Config, table, origin)
    nominal = analysis_keys(table)
    if twice := checked.variations.keys() & (variations or {}):
        raise ConfigError(f"the variation '{min(twice)}' is both in {origin} and in `variations`")
    wanted = expand(nominal, {**checked.variations, **(variations or {})}, base, origin)
    sources = sources_of(wanted, checked.study, origin)
    given = templates if templates is None or isinstance(templates, Templates) else Path(templates).absolute()
    planner = Planner(nominal, base, origin, given, data)
    tasks: dict[str, Task | str] = {"": planner.nominal}
    for variation in wanted:
        try:
            tasks[variation.name] = planner.task(variation)
        except Exception as error:
            tasks[variation.name] = cause(error)
    return planner, wanted, tasks, sources


@contextmanager
def _cache(output: PathLike | None) -> Iterator[Cache]:
    if output is None:
        with tempfile.TemporaryDirectory(prefix="idfit-") as folder:
            yield Cache(Path(folder))
    else:
        cache = Cache(Path(output, "cache"))
        cache.tidy()
        yield cache


def _assembled(
    variations: list[Variation],
    tasks: Mapping[str, Task | str],
    outcomes: Mapping[str, Finished | str],
    sources: Mapping[str, SystematicSource],
) -> Study:
    results = {}
    failed = {}
    quality = {}
    cached = set()
    for name, task in tasks.items():
        done = task if isinstance(task, str) else outcomes[task.key]
        if isinstance(done, str) or isinstance(task, str):
            failed[name] = str(done)
            continue
        # Tasks with one key can differ in the wording of their configs.
        record = {**done.result.record, "config": plain(task.plan.job.table)}
        results[name] = replace(done.result, record=record, warnings=(*task.warnings, *done.result.warnings))
        quality[name] = done.quality
        if done.cached:
            cached.add(name)
        if name and (fault := _unusable(results[name], results[""])):
            failed[name] = fault
    nominal = results.pop("")
    means = (entry[name] for entry in nominal.classes if entry.moments for name in entry.moments.names)
    if not any(mean.error_model for mean in means):
        sources = {name: source for name, source in sources.items() if source.variations}
    outcome = Study(nominal, results, failed, (), sources, quality, frozenset(cached))
    return replace(outcome, warnings=(*_warnings(outcome), *trivial_shifts(outcome, variations)))


def _unusable(result: Result, nominal: Result) -> str | None:
    """Return the reason why a variation cannot be compared with the nominal, or None if it can."""
    if not result.valid:
        return "its fit is not valid"
    pairs = [(entry, other) for entry in nominal.classes if (other := partner(entry, result.classes))]
    if not pairs:
        return "none of its classes is one of the nominal's, so there is nothing to compare"
    if not any(entry.values.keys() & other.values for entry, other in pairs):
        return "it has none of the nominal's results, so there is nothing to compare"
    return None


def _warning_key(warning: Message) -> str:
    """Return what identifies a warning when it is compared with the nominal's.

    For an undefined observable that is its place alone.
    """
    return warning.place if warning.code == "undefined" else warning


def _warnings(outcome: Study) -> Iterator[Message]:
    for name, fault in outcome.failed.items():
        yield Message(
            "incomplete",
            f"the systematic errors are INCOMPLETE: the variation {name} failed: {fault}",
            "Correct it, and run the study again",
            place=name,
        )
    yield from outcome.nominal.warnings
    counted = {name: result for name, result in outcome.variations.items() if name not in outcome.failed}
    known = set(map(_warning_key, outcome.nominal.warnings))
    messages = [
        (name, text)
        for name, result in counted.items()
        for text in result.warnings
        if _warning_key(text) not in known
    ]
    for name in counted:
        messages += [(name, text) for text in _mismatches(outcome, name)]
    yield from (Message(m.code, f"variation {m.statement}", m.remedy, m.place) for m in located(messages, 0))


def _mismatches(outcome: Study, name: str) -> Iterator[Message]:
    """Warn if a variation lacks some of the nominal's results, or has classes with other edges."""
    lacking, moved = [], []
    for entry in (*outcome.classes, *outcome.scan):
        nominal, other = entry.nominal, entry.partners[name]
        absent = np.isnan(entry.full_budget.shifts[list(entry.partners).index(name)])
        keys = [key for key, lacks in zip(entry.keys, absent, strict=True) if lacks]
        lacking += [f"{key} in {nominal.name}" if nominal.name else key for key in keys]
        if other is not None and list(other.label.values()) != list(nominal.label.values()):
            moved.append(f"{other.name} with {nominal.name}")
    if lacking:
        more = ", …" if len(lacking) > 4 else ""
        yield Message(
            "incomplete",
            f"it lacks {len(lacking):,} of the nominal's results "
            f"({', '.join(lacking[:4])}{more}), whose systematic errors go without "
            "it",
        )
    if moved:
        more = "; …" if len(moved) > 3 else ""
        yield Message(
            "other-edges",
            f"its classes have other edges; it compares {'; '.join(moved[:3])}{more}",
        )
