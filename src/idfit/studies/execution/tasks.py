"""Each variation made ready to run: its plan, and the keys that tell which work it shares."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from idfit.config.analysis import Config
from idfit.config.moments import SpeciesCounting
from idfit.config.species.cuts import SpeciesCut
from idfit.errors import ConfigError
from idfit.events.reading.survey import split
from idfit.events.source import Placement, Source
from idfit.pipeline.calibration import calibration_reads
from idfit.pipeline.job import Job, make_job
from idfit.pipeline.plan import Plan, make_plan
from idfit.studies.execution.digests import Inputs, code_identity, digest, memory_identity
from idfit.studies.overrides import Table, joined
from idfit.studies.variations import ParameterShift, Variation
from idfit.templates import Templates
from idfit.utilities import Message

# The keys of [input] that apply to tracks in memory too.
_APPLY_TO_DATA = {"select", "event_select", "columns", "counter", "weight"}
_NOT_FITTED = {*SpeciesCounting.model_fields, *SpeciesCut.model_fields, "calibration"}


@dataclass(frozen=True, eq=False)
class Task:
    """One analysis of a study.

    Attributes
    ----------
    key
        The cache key of the result. It covers the config, the inputs, the code and the nominal.
    source_key
        A key that is equal for tasks whose input can be read together.
    model_key
        A key that is equal for tasks whose fits are the same if their spectra are.
    starts
        The start values of each species' peaks.
    """

    plan: Plan
    shift: ParameterShift | None
    key: str
    source_key: str
    model_key: str
    starts: dict[str, Any]
    warnings: tuple[Message, ...] = ()


def source_key(source: Source) -> str:
    """Return a key that is equal for equal sources of one study, which has at most one set of arrays."""
    return digest({name: value for name, value in vars(source).items() if not name.endswith("arrays")})


def _model_settings(config: Config) -> Table:
    """What the fit depends on besides the spectra."""
    species = {
        name: {
            **section.model_dump(exclude=_NOT_FITTED),
            "tagged": section.calibration and (section.calibration.impurity, section.calibration.tabulated),
        }
        for name, section in config.species.items()
    }
    return {"model": config.model.model_dump(), "species": species}


def calibration_settings(job: Job) -> Table:
    """Return the keys that each species' sample sets itself, and does not take from [input]."""
    return {key: sample.section.model_dump(exclude_unset=True) for key, sample in job.samples.items()}


def _starts(config: Config) -> dict[str, Any]:
    return {
        name: [peak and peak.value for peak in (section.mean, section.second and section.second.mean)]
        for name, section in config.species.items()
    }


class Planner:
    """Plans the nominal, and then any variation of it. No tracks are read."""

    def __init__(
        self, table: Table, base: Path, origin: str, templates: Path | Templates | None, data: Any
    ) -> None:
        self._base = base
        self._templates = templates
        self._data = data
        self.inputs = Inputs(base)
        plan = make_plan(make_job(table, base, origin, data), templates)
        self._data_identity = None if data is None else self._identify(plan.source)
        self.nominal = self._task(plan, None, templates, "")

    def _identify(self, source: Source) -> Any:
        files = [self.inputs.of_file(name) for name in (*source.files, *source.event_files)]
        return [files, memory_identity((source.arrays, source.event_arrays))]

    def task(self, variation: Variation) -> Task:
        nominal = self.nominal.plan
        templates = variation.templates or self._templates
        # The default number of subsamples depends on the grid, and shifts need the nominal's.
        table = joined(variation.table, {"moments": {"subsamples": nominal.binning.subsamples}})
        job = make_job(table, self._base, "its config")
        if self._data is not None and job.config.input.files == nominal.job.config.input.files:
            self._check_data(job.config)
            job = make_job(table, self._base, "its config", self._data)
        plan = make_plan(replace(job, percentiles=nominal.job.percentiles), templates)
        warnings: list[Message] = []
        # The truth is compared with the nominal alone.
        plan = replace(plan, moments=plan.moments and replace(plan.moments, truth=None))
        if plan.fit.model is not None:
            plan = replace(plan, fit=replace(plan.fit, model=replace(plan.fit.model, error_model=False)))
        if plan.source.files != nominal.source.files:
            source, warnings = _on_nominal_subsamples(plan.source, nominal.source)
            plan = replace(plan, source=source)
        task = replace(
            self._task(plan, variation.shift, templates, self.nominal.key), warnings=tuple(warnings)
        )
        if templates and _model_settings(job.config) != _model_settings(nominal.job.config):
            raise ConfigError("its templates are given, so nothing is fitted and the model cannot vary")
        return task

    def _check_data(self, config: Config) -> None:
        free = _APPLY_TO_DATA | (set() if isinstance(self._data, Source) else {"event", "events"})
        ours, theirs = (
            each.input.model_dump(exclude=free) for each in (config, self.nominal.plan.job.config)
        )
        if changed := [key for key in ours if ours[key] != theirs[key]]:
            raise ConfigError(f"input.{changed[0]} cannot apply to the tracks that were passed as `data`")

    def _task(
        self, plan: Plan, shift: ParameterShift | None, templates: Path | Templates | None, nominal_key: str
    ) -> Task:
        config, inputs = plan.job.config, self.inputs
        given = (
            inputs.of_file(templates) if isinstance(templates, Path) else templates and templates.to_dict()
        )
        model = _model_settings(config)
        model_key = digest(code_identity(), model, list(inputs.named_in(model)), given)
        settings = config.model_dump(
            exclude={"resources": True, "publication": True, "moments": {"subsamples"}}
        )
        samples = [source for source, _ in calibration_reads(plan.samples, plan.binning).values()]
        key = digest(
            model_key,
            settings,
            calibration_settings(plan.job),
            list(inputs.named_in(settings)),
            [inputs.of_friends(source) for source in (plan.source, *samples)],
            plan.job.data and self._data_identity,
            source_key(plan.source),
            plan.binning.subsamples,
            shift,
        )
        key = key if nominal_key in ("", key) else digest(key, nominal_key)
        return Task(plan, shift, key, source_key(plan.source), model_key, _starts(config))


def _on_nominal_subsamples(source: Source, nominal: Source) -> tuple[Source, list[Message]]:
    """A source whose events fall into the subsamples that they have in the nominal.

    An event's number counts the files before its own, so it changes when the list of files does.
    """
    if not set(source.files) & set(nominal.files):
        return source, []
    theirs = {unit.places: unit for part in split(nominal) if part.plan for unit in part.plan.units}
    plans = [part.plan for part in split(source) if part.plan]
    placed = [unit for plan in plans for unit in plan.units]
    units = [
        replace(unit, first=theirs[unit.places].first, salt=theirs[unit.places].salt)
        if unit.places in theirs
        else unit
        for unit in placed
    ]
    if units == placed:
        return source, []
    if source.skip_unreadable:
        return source, [
            Message(
                "unpaired",
                "with skip_unreadable its events leave the nominal's subsamples, so its shift_error is too "
                "large",
                "Turn off skip_unreadable",
            )
        ]
    notes = tuple(dict.fromkeys(note for plan in plans for note in plan.notes))
    return replace(source, plan=Placement(tuple(units), notes=notes)), []
