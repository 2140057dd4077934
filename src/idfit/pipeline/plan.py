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
from idfit.pipeline.track_weights import scans_by_species
from idfit.results.labels import Label
from idfit.templates import Templates
from idfit.templates.axes import Axis

_MOST_SUBSAMPLES = 100
_FEWEST_SUBSAMPLES = 20
# The default number of subsamples falls so that their histograms stay within this many bins.
_SUBSAMPLE_BINS = 50_000_000


@dataclass(frozen=True)
class Plan:
    """The arguments of each stage of an analysis of tracks.

    `moments` and `checks` are None for a fit alone.
    """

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
    """Plan the fit and, with `moments`, all later stages. Given `templates` take the place of the fit.

    No tracks are read, unless classes are defined by percentiles.
    """
    config = job.config
    if config.input.histogram or isinstance(job.data, bh.Histogram):
        raise ConfigError("moments need tracks, and a histogram has no events: use `idfit fit` on it")
    classes = build_classes(config.classes, percentiles_of(job))
    if templates is None:
        fit = _settings_for_fit(job, classes)
    else:
        fit = _settings_for_given_templates(config, classes, templates)
    templates_file = None
    if isinstance(templates, str | os.PathLike):
        templates_file = str(Path(templates).absolute())
    if not moments:
        return Plan(job, job.source, fit.binning, fit, templates_file=templates_file)

    settings, others = with_other_samples(job, fit, moment_settings(job, fit, classes))
    fit = replace(fit, binning=settings.binning, errors=config.moments.errors)
    checks = CheckSettings(
        run=config.checks.run if config.checks.enabled else None,
        all_events_listed=job.source.events == "listed",
        skip=config.checks.skip,
    )
    return Plan(
        job=job,
        source=job.source,
        binning=settings.binning,
        fit=fit,
        moments=settings,
        checks=checks,
        templates_file=templates_file,
        others=others,
    )


def _template_sets(classes: Classes, per_class: bool) -> tuple[tuple[Label, ...], np.ndarray]:
    """Return the label of each set of templates, and the number of the set that each narrow class uses."""
    if per_class:
        return classes.labels, classes.owners
    return ({},), np.zeros_like(classes.owners)


def _settings_for_fit(job: Job, classes: Classes) -> FitSettings:
    model = job.model
    per_class = job.config.model.per_class
    labels, set_of_class = _template_sets(classes, bool(per_class))
    binning = _binning(job.config, classes, len(labels), given=None)
    return FitSettings(binning, labels, set_of_class, model=model, jointly=per_class != "separate")


def _settings_for_given_templates(
    config: Config, classes: Classes, templates: str | os.PathLike[str] | Templates
) -> FitSettings:
    """Check templates from elsewhere against the config, and assign them to its classes."""
    given = [({}, templates)] if isinstance(templates, Templates) else read_templates(Path(templates))
    first_label, first = given[0]
    if config.species and {*config.species} != {*first.species} - {"background"}:
        raise ConfigError(
            f"the templates are of {', '.join(first.species)}, but the config has {', '.join(config.species)}"
        )
    labels, set_of_class = _template_sets(classes, bool(first_label))
    binning = _binning(config, classes, len(labels), first)
    for label, each in given:
        check_axes(each, binning.cells, binning.signals)
        if label not in labels:
            raise ConfigError(f"the templates are for the class {label}, which the config does not have")
    by_set = tuple(next((each for known, each in given if known == label), None) for label in labels)
    return FitSettings(binning, labels, set_of_class, templates=by_set)


def _default_signal_bins(config: Config) -> int:
    if config.second_signal:
        return 80
    return 400 if config.model.law else 200


def _signal_axes(config: Config, given: Templates | None) -> tuple[Axis, ...]:
    """Return the axis of each signal. Where the config sets no bins, the `given` templates do."""
    axes = []
    for i, (place, section) in enumerate(config.signals.items()):
        column = section.column
        if not column:
            raise ConfigError(f'{place}.column: this key is required, as in column = "dEdx"')
        if given is not None and i < len(given.signals) and not (section.bins or section.edges):
            # A range that differs from that of the templates is refused later.
            edges = np.array(given.signals[i].edges)
            if not section.range or np.allclose(section.range, edges[[0, -1]]):
                section = section.model_copy(update={"range": None, "edges": tuple(edges.tolist())})
        axes.append(section.axis(column, place, _default_signal_bins(config)))
    return tuple(axes)


def _default_subsamples(errors: str, bins_per_subsample: int) -> int:
    if errors != "jackknife":
        return _FEWEST_SUBSAMPLES
    affordable = _SUBSAMPLE_BINS // bins_per_subsample
    return max(_FEWEST_SUBSAMPLES, min(_MOST_SUBSAMPLES, affordable))


def _binning(config: Config, classes: Classes, sets: int, given: Templates | None) -> Binning:
    """Return how tracks and events are selected and binned, for this number of `sets` of templates."""
    signals = _signal_axes(config, given)
    moments = config.moments
    scan_cuts: tuple[str, ...] = ()
    if moments.scan and not scans_by_species(config):
        scan_cuts = tuple(f"({moments.scan.column}) < {limit!r}" for limit in moments.scan.limits)
    binning = Binning(
        signals=signals,
        cells=tuple(section.axis(column, f"cells.{column}") for column, section in config.cells.items()),
        classes=classes.axes,
        select=config.input.select,
        event_select=config.input.event_select,
        second_missing=config.second_signal.missing if config.second_signal else None,
        count=moments.select,
        windows=tuple(config.windows.items()),
        scan=scan_cuts,
        seed=moments.seed,
    )
    bins_per_subsample = sets * binning.n_cells * binning.n_bins
    default = _default_subsamples(moments.errors, bins_per_subsample)
    binning = replace(binning, subsamples=moments.subsamples or default)
    if binning.subsamples * bins_per_subsample > MAX_COUNTS:
        raise ConfigError(
            f"{binning.subsamples:,} subsamples × {sets:,} sets of templates × {binning.n_cells:,} cells × "
            f"{binning.n_bins:,} signal bins exceed the limit of {MAX_COUNTS:,}; use fewer of one of them"
        )
    return binning
