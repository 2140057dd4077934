"""A closure test: the analysis repeated on toys whose true moments are known."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from scipy import special

from idfit.config.analysis import ConfigLike, load_table
from idfit.config.corrections import CorrectionsSection
from idfit.config.section import validate
from idfit.config.species.cuts import SpeciesCut
from idfit.errors import AnalysisWarning, ConfigError
from idfit.io.folder import claimed
from idfit.io.json_files import plain
from idfit.pipeline.analysis import analyse
from idfit.pipeline.calibration import read_calibration
from idfit.pipeline.job import make_job
from idfit.pipeline.output import PathLike
from idfit.pipeline.plan import Plan, make_plan
from idfit.pipeline.stages.fit import fit_tracks
from idfit.scaling.cluster import connected, open_sample
from idfit.studies.closure.ensemble import run_toys
from idfit.studies.closure.files import write_closure
from idfit.studies.closure.outcome import ClassClosure, Closure
from idfit.studies.closure.toys import ToyGenerator
from idfit.studies.overrides import builtin, leaves, overridden, split_key
from idfit.studies.settings import ClosureSection, GenerateSection
from idfit.studies.variations import analysis_keys
from idfit.utilities import Message, single_threaded_blas

DEFAULT_TRACKS = 5_000_000
# The chance that a sound analysis gets a warning of a bias, and likewise of a wrong pull width.
_FALSE_ALARM = 0.005


@single_threaded_blas
def closure(
    config: ConfigLike,
    output: PathLike | None = None,
    *,
    toys: int | None = None,
    events: int | None = None,
    report: bool = True,
    data: Any = None,
    client: Any = None,
    force: bool = False,
) -> Closure:
    """Draw toys from the templates fitted to the data, analyse each, and compare with their truth.

    The toys have the measured means and covariances of the multiplicities. With ``[closure.generate]``
    they follow other line shapes than those that they are fitted with, so that the bias is the error of
    the model.

    Parameters
    ----------
    config, output, report, data, client, force
        These have the same meaning as in `idfit.run`. The workers of a cluster analyse the toys too.
    toys, events
        The number of toys and of events in each, in place of those in ``[closure]``.

    Returns
    -------
    Closure
        The bias and the pull width of each result.
    """
    chosen = builtin({key: value for key, value in (("toys", toys), ("events", events)) if value is not None})
    files = ["closure.json", "closure.csv", *(["closure.html"] if report else [])]
    with claimed(output, "closure test", force=force, files=files), connected(client) as cluster:
        outcome = _closure(config, chosen, data, cluster)
        if output is not None:
            write_closure(outcome, Path(output), report)
    for message in outcome.warnings:
        warnings.warn(message, AnalysisWarning, stacklevel=2)
    return outcome


def _closure(config: ConfigLike, chosen: dict[str, int], data: Any, client: Any) -> Closure:
    table, base, origin = load_table(config)
    job = make_job(table, base, origin, data)
    settings = validate(ClosureSection, builtin(job.config.closure) | chosen, f"{origin}: closure")
    plan = make_plan(replace(job, table=analysis_keys(table)))
    generating = _generating_plan(plan, settings.generate, f"{origin}: closure.generate")
    toy_plan = _for_toys(plan)
    toy_generating = _for_toys(generating)

    sample = open_sample(generating, client)
    calibration = read_calibration(plan.samples, plan.binning, job.memory)
    own = (
        calibration
        if generating is plan
        else read_calibration(generating.samples, generating.binning, job.memory)
    )
    fitted = fit_tracks(generating.fit, sample, own)
    measured = analyse(generating, sample, fitted)
    assert toy_generating.moments is not None and generating.moments is not None
    generator = ToyGenerator(
        toy_generating.moments,
        sample,
        fitted,
        measured,
        sampled=generating.moments,
        seed=settings.seed,
        memory=job.memory,
    )
    del sample, fitted
    size = settings.events or min(generator.events, math.ceil(DEFAULT_TRACKS / generator.tracks_per_event))
    ensemble = run_toys(toy_plan, generator, calibration, settings.toys, size, client)

    entries = [series.summary() for series in ensemble.series]
    classes = len(measured.classes)
    record = {
        "notes": measured.notes,
        "usable": measured.usable,
        "checks": measured.checks,
        "seed": settings.seed,
        "data_events": generator.events,
        "generate": settings.generate.model_dump(exclude_unset=True),
        **{key: measured.record[key] for key in ("input", "versions")},
        "config": plan.job.table,
    }
    messages = (
        *ensemble.warnings(settings.toys, measured.warnings),
        *_findings(entries[:classes], size, generator.events),
        *(message.at("the analysis of the data, which the toys follow") for message in measured.warnings),
        *(
            Message("not-in-toys", f"not in the toys: {text}", "Vary that in a study")
            for text in _not_mimicked(plan)
        ),
    )
    return Closure(
        classes=tuple(entries[:classes]),
        scan=tuple(entries[classes:]),
        toys=settings.toys,
        events=size,
        failed=ensemble.failed,
        warnings=messages,
        names=next(entry.moments.names for entry in measured.classes if entry.moments),
        record=plain(record),
    )


def _for_toys(plan: Plan) -> Plan:
    """The analysis without what toys neither need nor have, such as checks, corrections and `error_model`."""
    job = plan.job
    table = {
        key: value for key, value in job.table.items() if key not in ("corrections", "pairs", "generated")
    }
    table["input"] = {key: value for key, value in table.get("input", {}).items() if key != "weight"}
    table["model"] = {**table.get("model", {}), "error_model": False}
    table["checks"] = {"enabled": False}
    table["moments"] = {**table.get("moments", {}), "compare": False, "subsamples": plan.binning.subsamples}
    table["species"] = {
        name: {key: value for key, value in keys.items() if key not in (*SpeciesCut.model_fields, "truth")}
        for name, keys in table["species"].items()
    }
    return make_plan(replace(make_job(table, job.base, "the toys", job.data), percentiles=job.percentiles))


def _generating_plan(plan: Plan, generate: GenerateSection, place: str) -> Plan:
    """The analysis of the data whose templates the toys are drawn from."""
    if generate == GenerateSection():
        return plan
    job = plan.job
    try:
        if any(split_key(key)[0] not in ("model", "species") for key in generate.remove):
            raise ConfigError("only keys of [model] and [species] can be removed")
        table = overridden(job.table, {"model": generate.model, "species": generate.species}, generate.remove)
    except ConfigError as error:
        raise ConfigError(f"{place}: {error}") from None
    # The default bins depend on the law, and the toys need those of the analysis.
    if not job.config.signal.edges:
        table["signal"] = {**table["signal"], "bins": plan.binning.signals[0].size}
    table["moments"] = {**table.get("moments", {}), "subsamples": plan.binning.subsamples}
    generating = make_plan(replace(make_job(table, job.base, place, job.data), percentiles=job.percentiles))
    if lost := job.config.species.keys() - generating.job.config.species:
        raise ConfigError(f"{place}: the species {min(lost)} is analysed, so the toys must have it")
    return generating


def _findings(entries: Sequence[ClassClosure], events: int, data_events: int) -> Iterator[Message]:
    """The leading results whose bias or pull width is beyond chance, given how many there are."""
    checks = {
        f"{key} in {entry.name}" if entry.name else key: entry[key]
        for entry in entries
        for key in entry.leading
    }
    # The false-alarm probability is divided between both tails of every test (Bonferroni).
    tail = _FALSE_ALARM / 2 / max(len(checks), 1)
    biased = []
    misjudged = []
    for name, check in checks.items():
        ndf = check.toys - 1
        # The bias is tested with Student's t, and the pull width with χ².
        if check.bias_error and special.stdtr(ndf, -abs(check.bias) / check.bias_error) < tail:
            biased.append(f"{name} by {check.bias / check.error:+.2f}")
        if not tail < special.chdtr(ndf, ndf * check.pull_width**2) < 1 - tail:
            misjudged.append(f"{name} has {check.pull_width:.2f}")
    remedy = "Change the model, or quote the bias"
    if events < data_events / 2:
        remedy = (
            f"The toys have only {events:,} of the data's {data_events:,} events, and what comes "
            f"from small samples is weaker in the data: confirm it with events = {data_events}"
        )
    for head, names in (("biased, in errors of one toy", biased), ("pull widths that are not 1", misjudged)):
        if names:
            more = f"; and {len(names) - 8} more" if len(names) > 8 else ""
            yield Message("not-closed", f"{head}: {'; '.join(names[:8])}{more}", remedy)


def _not_mimicked(plan: Plan) -> Iterator[str]:
    config = plan.job.config
    species = {name: section.model_dump(exclude={"efficiency"}) for name, section in config.species.items()}
    given = dict(leaves({"model": config.model.model_dump(), "species": species}))
    if constrained := [".".join(key[:-1]) for key, value in given.items() if key[-1] == "sigma" and value]:
        yield (
            f"the constraints on {', '.join(constrained)} keep their centres, so pulls are narrower than 1, "
            "and the bias includes the distance from each centre to the fitted value"
        )
    if config.corrections != CorrectionsSection():
        yield "the effects that [corrections] removes. The toys test the uncorrected values"
    if config.pairs:
        yield "correlations between the momenta of particles, so [pairs] is left out"
    if config.input.weight:
        yield "the weights of the events"
    if config.model.law:
        yield (
            "departures from the fitted curves. Under a law the errors allow for them, so pulls can be "
            "narrower than 1 where bands cross"
        )
    if any(key[-1] == "file" and value for key, value in given.items()) or any(
        section.simulation for section in config.species.values()
    ):
        yield "histograms and simulations of line shapes are not drawn anew, which narrows the pulls"
    if any(s.calibration and s.calibration.impurity for s in config.species.values()):
        yield "the impurity of calibration samples; those of the toys are pure"
