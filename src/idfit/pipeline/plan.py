"""A config turned into the arguments of each stage. All that can be checked without data is checked here."""

from __future__ import annotations

import math
import os
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import boost_histogram as bh
import numpy as np

from idfit.config.analysis import Config
from idfit.config.species.cuts import cuts_of
from idfit.errors import ConfigError
from idfit.events.binning import Binning
from idfit.events.counting import MAX_COUNTS
from idfit.events.source import Source
from idfit.expressions.expression import Expression
from idfit.io.template_files import read_templates
from idfit.moments.corrections.efficiency import efficiency_table
from idfit.moments.corrections.inputs import SMALL_CLASS
from idfit.moments.errors import MomentError
from idfit.moments.estimate import Columns
from idfit.moments.method import Method
from idfit.moments.observables.formula import parse
from idfit.moments.observables.syntax import meanings
from idfit.moments.reconstruction import check_axes
from idfit.moments.request import Request, check_stored
from idfit.moments.settings import Setup
from idfit.pipeline.calibration import SampleInput
from idfit.pipeline.classes import Classes, build_classes
from idfit.pipeline.job import Job
from idfit.pipeline.stages.settings import CheckSettings, FitSettings, MomentSettings
from idfit.pipeline.track_weights import (
    TrackWeights,
    scans_by_species,
    track_weights,
    window_cells,
)
from idfit.results.labels import Label
from idfit.templates import Templates
from idfit.templates.modes import GAIN, SHIFT

_SUBSAMPLES, _FEWEST_SUBSAMPLES = 100, 20
# The default number of subsamples falls so that their histograms stay within this many bins.
_SUBSAMPLE_BINS = 50_000_000
# Up to this many moments, the robust method gives them all, whatever the observables name.
_ALL_MOMENTS = 3_500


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

    @property
    def samples(self) -> dict[str, SampleInput]:
        """The tagged and simulated tracks that the fit needs."""
        return self.job.samples if self.fit.model else {}


def make_plan(
    job: Job,
    templates: str | os.PathLike[str] | Templates | None = None,
    *,
    moments: bool = True,
    per_track: bool = True,
) -> Plan:
    """The plan of a fit, and with `moments` of all stages.

    Without `per_track` the tracks need no columns but their cell, signal and label, as in toys.
    """
    config = job.config
    if config.input.histogram or isinstance(job.data, bh.Histogram):
        raise ConfigError("moments need tracks, and a histogram has no events: use `idfit fit` on it")
    classes = build_classes(config.classes)
    fit = _own_fit(job, classes) if templates is None else _given_templates(config, classes, templates)
    templates_file = None
    if isinstance(templates, str | os.PathLike):
        templates_file = str(Path(templates).absolute())
    if not moments:
        return Plan(job, job.source, fit.binning, fit, templates_file=templates_file)

    settings = _moment_settings(job, fit, classes, per_track)
    run = config.checks.run if config.checks.enabled else None
    count = [settings.corrections.count_classes.text] if settings.corrections.count_classes else []
    _require_whole_count(count, config.input.event_select)
    binning = replace(
        fit.binning,
        event_values=tuple(dict.fromkeys([*settings.corrections.references, *count, *filter(None, [run])])),
        track_values=settings.setup.factors.texts,
        track_bins=settings.setup.factors.maps,
        name_events=config.checks.enabled,
    )
    fit = replace(fit, binning=binning, errors=config.moments.errors)
    checks = CheckSettings(run, job.source.events == "listed", config.checks.skip)
    return Plan(job, job.source, binning, fit, replace(settings, binning=binning), checks, templates_file)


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


def _moment_settings(job: Job, fit: FitSettings, classes: Classes, per_track: bool) -> MomentSettings:
    config, binning, section = job.config, fit.binning, job.config.moments
    requests, weights = _methods(job, binning, len(classes.labels), fit.species, per_track)
    setup = _setup(config, binning, classes, weights)
    fits = len(fit.labels) if fit.model else 0
    for request in requests:
        setup.check_size(request, binning.n_cells, len(binning.signals), fits)
        for window in range(request.window_count):
            efficiency_table(request, setup.efficiencies, binning.cells, window)
    names = [requests[0].names[v] for v in requests[0].reported]
    return MomentSettings(
        binning=binning,
        classes=classes,
        set_of_class=fit.set_of_class,
        requests=requests,
        setup=setup,
        by_subsamples=section.errors == "subsamples",
        corrections=config.corrections.on_classes(classes.axes, classes.owners, names, section.order),
        cuts=cuts_of(config.species, binning.signals),
        observables=section.formulae,
        scan=tuple({section.scan.column: limit} for limit in section.scan.limits) if section.scan else (),
        with_acceptance=tuple(name for name, species in config.species.items() if species.acceptance),
        warnings=weights.warnings,
    )


def _require_whole_count(counts: list[str], selection: str | None) -> None:
    """A cut on the count that shares the efficiency would pass for the end of its distribution."""
    for text in counts:
        if selection and {*Expression(selection).references} & {*Expression(text).references}:
            raise ConfigError(
                f"input.event_select cuts on {text}, but corrections.efficiency_spread needs the shape of "
                "its distribution. Drop that cut, and use the edges of the classes"
            )


def _setup(config: Config, binning: Binning, classes: Classes, weights: TrackWeights) -> Setup:
    moments, narrow = config.moments, len(classes.labels) < len(classes.owners)
    volume = config.corrections.volume
    # A subsample of a narrow class has too few events to stand alone, so each is left out instead.
    alone = moments.errors == "subsamples" and not narrow
    return Setup(
        columns=Columns(binning.subsamples, alone=alone, seed=moments.seed),
        labelled=binning.labelled,
        efficiencies=weights.efficiencies,
        factors=weights.factors,
        window_cells=window_cells(config, binning),
        wide=classes.owners if narrow else None,
        along=config.model.momentum,
        drift="none" if moments.drift == "none" else moments.drift_protection,
        outside_range=moments.outside_range == "correct",
        reference=volume.reference if volume and volume.reference and moments.order > 1 else (),
        fallback={"gain": GAIN, "shift": SHIFT}.get(moments.drift),
        sparse=SMALL_CLASS if config.corrections.pileup else 0,
    )


def _methods(
    job: Job, binning: Binning, classes: int, species: tuple[str, ...], per_track: bool
) -> tuple[tuple[Request, ...], TrackWeights]:
    """The request of each method, and the acceptances and efficiencies, which are the same for all."""
    config, moments = job.config, job.config.moments
    if not per_track and any(section.efficiency for section in config.species.values()):
        check_stored(classes=binning.n_classes, cells=binning.n_cells, species=len(species))
    weights = track_weights(config, job.base, species, binning, per_track)

    def planned(name: str, key: str) -> Request:
        request = _request(config, binning, classes, species, Method(name, moments.momentum_modes))
        if not request.method.uses_duals:
            if weights.needs_tracks:
                raise ConfigError(
                    f"{weights.needs_tracks[0]}. The pooled method would be biased: set moments.{key} = "
                    '"robust" or "resolved"'
                )
            efficiency_table(request, weights.efficiencies, binning.cells)
        return request

    first = planned(moments.method, "method")
    if moments.compare is False:
        return (first,), weights
    if moments.compare is not True:
        return (first, planned(moments.compare, "compare")), weights
    if not first.method.by_cell:
        return (first, planned("resolved", "compare")), weights
    # Within windows, whether the pooled method can take an efficiency by cell shows only in the data.
    by_cell = any(np.shape(each.values)[-1:] > (1,) for each in weights.efficiencies.values())
    with suppress(ConfigError, MomentError):
        if not by_cell:
            return (first, planned("pooled", "compare")), weights
    return (first, planned("robust", "compare")), weights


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


def _request(
    config: Config, binning: Binning, classes: int, species: tuple[str, ...], method: Method
) -> Request:
    moments = config.moments
    means = Request(species, 1, method, tuple(config.windows), listed=tuple(config.species) or None)
    formulae = [
        parse(text, tuple(means.names[v] for v in means.reported)) for text in moments.formulae.values()
    ]
    for key, text in moments.formulae.items():
        if key != text and (not key.isidentifier() or key in meanings(means.names)):
            raise ConfigError(
                f"'{key}' cannot name an observable: use one word that is not the name of a species"
            )
    for formula in formulae:
        formula.check_classes(classes)
        if formula.order > moments.order:
            raise ConfigError(
                f"the observable '{formula.text}' needs moments of order {formula.order}, but "
                f"moments.order is {moments.order}"
            )
    named = tuple(sorted({name for formula in formulae for name in formula.multiplicities}))
    if not method.by_cell and math.comb(len(means.names) + moments.order, moments.order) <= _ALL_MOMENTS:
        named = ()
    return replace(
        means,
        order=moments.order,
        levels=len(moments.scan.limits) + 1 if moments.scan else 1,
        classes=binning.n_classes,
        subsamples=binning.subsamples,
        named=named or None,
    )
