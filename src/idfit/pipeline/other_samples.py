"""The part of a plan about its further samples: events to subtract, and a simulation's truth."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import boost_histogram as bh

from idfit.config.analysis import Config
from idfit.errors import ConfigError
from idfit.events.binning import Binning, edges_of
from idfit.pipeline.job import Job
from idfit.pipeline.moment_plan import moment_settings
from idfit.pipeline.samples import Reading
from idfit.pipeline.stages.settings import (
    GENERATED,
    LABELLED,
    SUBTRACTED,
    FitSettings,
    MomentSettings,
    TruthSettings,
)

_ANY_SIGNAL = 1e30


def with_other_samples(
    job: Job, fit: FitSettings, settings: MomentSettings
) -> tuple[MomentSettings, dict[str, Reading]]:
    """Return the settings with their `truth` filled in, and how to read each further sample, by its name."""
    config = job.config
    others = {}
    labels = {name: section.truth for name, section in config.species.items() if section.truth}
    _refuse_combinations(config, settings, bool(labels))
    if section := config.corrections.subtract:
        given = section.resolved(config.input)
        if given.weight != config.input.weight:
            raise ConfigError(
                "corrections.subtract.weight: both samples need one name; define it in its `columns`"
            )
        binning = replace(
            settings.binning, select=given.select, event_select=given.event_select, name_events=False
        )
        others[SUBTRACTED] = Reading(given.source(job.base), binning)
    if not labels:
        return settings, others

    counting = _label_counting_settings(job, fit, settings, config)
    labelled = _with_labels(counting.binning, labels, any_signal=config.moments.outside_range == "correct")
    others[LABELLED] = Reading(job.source, labelled)
    truth = TruthSettings(labels, labelled, LABELLED, replace(counting, binning=labelled))
    if config.generated:
        others[GENERATED], counting = _generated_sample(job, fit, settings, next(iter(labels.values())))
        truth = replace(truth, sample=GENERATED, moments=counting)
    return replace(settings, truth=truth), others


def _refuse_any(key: str, conflicts: Mapping[str, bool]) -> None:
    """Refuse the config key `key` if any of the options that conflict with it is set."""
    for other, is_set in conflicts.items():
        if is_set:
            raise ConfigError(f"{key} cannot be combined with {other}: leave one of them out")


def _refuse_combinations(config: Config, settings: MomentSettings, has_truth: bool) -> None:
    corrections = settings.corrections
    measured_corrections = {
        "corrections.pileup": bool(corrections.pileup),
        "corrections.volume.reference": bool(corrections.references),
        "an efficiency_spread that the classes share": bool(corrections.count_classes),
    }
    if config.input.weight:
        _refuse_any("input.weight", measured_corrections)
    if corrections.subtracted:
        cross_checks = {"a cut": bool(settings.cuts), "truth": has_truth}
        _refuse_any("corrections.subtract", measured_corrections | cross_checks)
    if config.generated:
        in_reference = bool(corrections.spread and corrections.spread.in_reference)
        _refuse_any("[generated]", {"an efficiency_spread that the reference shares": in_reference})
    if config.generated and not has_truth:
        raise ConfigError('[generated] needs the `truth` of each species, such as truth = "abs(pdg) == 321"')


def _label_counting_settings(
    job: Job, fit: FitSettings, settings: MomentSettings, config: Config
) -> MomentSettings:
    """Return the settings that count labelled tracks as this config would count particles."""
    moments = config.moments.model_copy(update={"method": "robust", "compare": False})
    checks = config.checks.model_copy(update={"enabled": False})
    config = config.model_copy(update={"moments": moments, "checks": checks})
    return moment_settings(replace(job, config=config), fit, settings.classes, by_truth=True)


def _with_labels(binning: Binning, labels: dict[str, str], any_signal: bool) -> Binning:
    """Return the binning that also reads the true labels of the tracks.

    With `any_signal`, a further bin on either side keeps the tracks outside the signal range.
    """
    first, *second = binning.signals
    if any_signal:
        edges = [-_ANY_SIGNAL, *edges_of(first), _ANY_SIGNAL]
        first = bh.axis.Variable(edges, metadata=first.metadata, underflow=False, overflow=False)
    values = tuple(dict.fromkeys([*binning.track_values, *labels.values()]))
    return replace(binning, signals=(first, *second), track_values=values)


def _generated_sample(
    job: Job, fit: FitSettings, settings: MomentSettings, label: str
) -> tuple[Reading, MomentSettings]:
    """Return how to read and count the generated particles, which have no signal, losses or secondaries."""
    config = job.config
    assert config.generated is not None
    given = config.generated.resolved(config.input, not_inherited=("select",))
    species = {
        name: section.model_copy(update={"efficiency": None}) for name, section in config.species.items()
    }
    corrections = config.corrections.model_copy(update={"efficiency_spread": None, "feed_down": {}})
    lossless = config.model_copy(update={"input": given, "species": species, "corrections": corrections})
    counting = _label_counting_settings(job, fit, settings, lossless)
    # A label stands in for the signal, which tells the reader what the particles are.
    stand_in = bh.axis.Variable([-_ANY_SIGNAL, _ANY_SIGNAL], metadata=label, underflow=False, overflow=False)
    binning = replace(
        counting.binning,
        signals=(stand_in,),
        second_missing=None,
        select=given.select,
        event_select=given.event_select,
        event_values=(given.weight,) if given.weight else (),
    )
    source = given.source(job.base) if given.files else given.source_of(job.data)
    return Reading(source, binning), replace(counting, binning=binning)
