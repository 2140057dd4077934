"""A config turned into the arguments of each stage. All that can be checked without data is checked here."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import boost_histogram as bh
import numpy as np

from idfit.config.analysis import Config
from idfit.errors import ConfigError
from idfit.events.binning import Binning
from idfit.events.counting import MAX_COUNTS
from idfit.events.source import Source
from idfit.io.template_files import read_templates
from idfit.moments.reconstruction import check_axes
from idfit.pipeline.calibration import SampleInput
from idfit.pipeline.classes import Classes, build_classes
from idfit.pipeline.job import Job
from idfit.pipeline.moment_plan import moment_settings
from idfit.pipeline.other_samples import with_other_samples
from idfit.pipeline.percentiles import percentiles_of
from idfit.pipeline.samples import Reading
from idfit.pipeline.stages.settings import CheckSettings, FitSettings, MomentSettings
from idfit.pipeline.track_weights import (
    scans_by_species,
)
from idfit.results.labels import Label
from idfit.templates import Templates

_SUBSAMPLES, _FEWEST_SUBSAMPLES = 100, 20
# The default number of subsamples falls so that their histograms stay within this many bins.
_SUBSAMPLE_BINS = 50_000_000


@dataclass(frozen=True)
class Plan:
    """The arguments of each stage, for tracks. `moments` is None for a fit alone, and so is `checks`."""

    job: Job
    source: Source
    binning: Binning
    fit: FitSettings
    moments: MomentSettings | None = None
    checks: CheckSettings | None = None
    templates_file: str | None = None
    others: Mapping[str, Reading] = field(default_factory=dict)
    """The further samples by name: events to subtract, and a simulation's truth."""

    @property
    def samples(self) -> dict[str, SampleInput]:
        """The tagged and simulated tracks that the fit needs."""
        return self.job.samples if self.fit.model else {}


def make_plan(
    job: Job,
    templates: str | os.PathLike[str] | Templates | None = None,
    *,
    moments: bool = True,
) -> Plan:
    """The plan of a fit, and with `moments` of all stages.

    Only classes by percentile need the data for it.
    """
    config = job.config
    if config.input.histogram or isinstance(job.data, bh.Histogram):
        raise ConfigError("moments need tracks, and a histogram has no events: use `idfit fit` on it")
    classes = build_classes(config.classes, percentiles_of(job))
    fit = _own_fit(job, classes) if templates is None else _given_templates(config, classes, templates)
    templates_file = None
    if isinstance(templates, str | os.PathLike):
        templates_file = str(Path(templates).absolute())
    if not moments:
        return Plan(job, job.source, fit.binning, fit, templates_file=templates_file)

    settings, others = with_other_samples(job, fit, moment_settings(job, fit, classes))
    fit = replace(fit, binning=settings.binning, errors=config.moments.errors)
    run = config.checks.run if config.checks.enabled else None
    checks = CheckSettings(run, job.source.events == "listed", config.checks.skip)
    return Plan(job, job.source, settings.binning, fit, settings, checks, templates_file, others)


def _sets(classes: Classes, per_class: bool) -> tuple[tuple[Label, ...], np.ndarray]:
    """The label of each set of templates, and the set of each narrow class."""
    return (classes.labels, classes.owners) if per_class else (({},), np.zeros_like(classes.owners))


def _own_fit(job: Job, classes: Classes) -> FitSettings:
    model, per_class = job.model, job.config.model.per_class
    labels, set_of_class = _sets(classes, bool(per_class))
    binning = _binning(job.config, classes, len(labels), None)
    return FitSettings(binning, labels, set_of_class, model=model, jointly=per_class != "separate")


def _given_templates(
    config: Config, classes: Classes, templates: str | os.PathLike[str] | Templates
) -> FitSettings:
    given = [({}, templates)] if isinstance(templates, Templates) else read_templates(Path(templates))
    first_label, first = given[0]
    if config.species and {*config.species} != {*first.species} - {"background"}:
        raise ConfigError(
            f"the templates are of {', '.join(first.species)}, but the config has {', '.join(config.species)}"
        )
    labels, set_of_class = _sets(classes, bool(first_label))
    binning = _binning(config, classes, len(labels), first)
    for label, each in given:
        check_axes(each, binning.cells, binning.signals)
        if label not in labels:
            raise ConfigError(f"the templates are for the class {label}, which the config does not have")
    by_set = tuple(next((each for known, each in given if known == label), None) for label in labels)
    return FitSettings(binning, labels, set_of_class, templates=by_set)


def _binning(config: Config, classes: Classes, sets: int, given: Templates | None) -> Binning:
    signals = []
    for i, (place, section) in enumerate(config.signals.items()):
        if not (column := section.column):
            raise ConfigError(f'{place}.column: this key is required, as in column = "dEdx"')
        if given is not None and i < len(given.signals) and not (section.bins or section.edges):
            # The templates fix the bins; a range that differs from theirs is refused later.
            edges = np.array(given.signals[i].edges)
            if not section.range or np.allclose(section.range, edges[[0, -1]]):
                section = section.model_copy(update={"range": None, "edges": tuple(edges.tolist())})
        default = 80 if config.second_signal else 400 if config.model.law else 200
        signals.append(section.axis(column, place, default))
    moments, scan = config.moments, config.moments.scan
    binning = Binning(
        signals=tuple(signals),
        cells=tuple(section.axis(column, f"cells.{column}") for column, section in config.cells.items()),
        classes=classes.axes,
        select=config.input.select,
        event_select=config.input.event_select,
        second_missing=config.second_signal.missing if config.second_signal else None,
        count=moments.select,
        windows=tuple(config.windows.items()),
        scan=tuple(f"({scan.column}) < {limit!r}" for limit in scan.limits)
        if scan and not scans_by_species(config)
        else (),
        seed=moments.seed,
    )
    affordable = _SUBSAMPLE_BINS // (sets * binning.n_cells * binning.n_bins)
    default = max(_FEWEST_SUBSAMPLES, min(_SUBSAMPLES, affordable) if moments.errors == "jackknife" else 0)
    binning = replace(binning, subsamples=moments.subsamples or default)
    if binning.subsamples * sets * binning.n_cells * binning.n_bins > MAX_COUNTS:
        raise ConfigError(
            f"{binning.subsamples:,} subsamples × {sets:,} sets of templates × {binning.n_cells:,} cells × "
            f"{binning.n_bins:,} signal bins exceed the limit of {MAX_COUNTS:,}; use fewer of one of them"
        )
    return binning
