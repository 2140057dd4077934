"""Running the analyses of a study, each stage at most once."""

from __future__ import annotations

import json
import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from idfit.errors import cause
from idfit.events.errors import InputError
from idfit.fitting.record import SavedFit
from idfit.io import result_files
from idfit.io.json_files import plain
from idfit.pipeline.analysis import analyse
from idfit.pipeline.calibration import Calibration
from idfit.pipeline.stages.fit import fit_tracks
from idfit.progress import stage as progress
from idfit.results.result import Result
from idfit.scaling.cluster import open_sample, result_of, sent
from idfit.studies.execution.cache import Cache
from idfit.studies.execution.digests import digest
from idfit.studies.execution.fits import CountedSample, Quality, StoredFit, fit_stage, for_plots, shifted
from idfit.studies.execution.shared_reads import SharedSample, with_samples
from idfit.studies.execution.tasks import Task
from idfit.templates.axes import axis_to_dict
from idfit.utilities import cores, ordered_map

logger = logging.getLogger(__name__)

# Each analysis in flight holds its spectra and templates in this process.
_MOST_AT_ONCE = 8
# Parts of an analysis use one thread, and a second analysis fills those gaps.
_AT_ONCE_LOCALLY = 2
# A larger fit of a variation takes tens of megabytes, and is seldom needed once its result is stored.
_MOST_STORED_BINS = 200_000
Fits = dict[str, StoredFit]
Group = tuple[list[Task], SharedSample | InputError]


@dataclass(frozen=True)
class Finished:
    """A finished analysis."""

    result: Result
    quality: Quality
    fit_keys: tuple[str, str]
    """The digest of the fit's spectra and model, and the key of the fit's entry in the cache."""
    cached: bool = False


class Runner:
    """Runs the analyses of a study, the nominal first, since the other fits start from its fit.

    Several variations run at a time. With a Dask client, the workers read the tracks, make the passes and
    fit.
    """

    def __init__(self, nominal: Task, cache: Cache, client: Any = None) -> None:
        self._nominal = nominal
        self._cache = cache
        self._client = client
        self._nominal_fit: tuple[str, StoredFit] | None = None

    def run(self, tasks: Sequence[Task]) -> dict[str, Finished | str]:
        """The outcome or the cause of failure, by key. A failure of the nominal is raised."""
        nominal = self._nominal
        distinct = {task.key: task for task in (nominal, *tasks)} | {nominal.key: nominal}
        outcomes: dict[str, Finished | str] = {key: kept for key in distinct if (kept := self._stored(key))}
        if len(outcomes) < len(distinct) and isinstance(done := outcomes.get(nominal.key), Finished):
            if entry := self._cache.find(done.fit_keys[1]):
                self._nominal_fit = done.fit_keys[0], StoredFit.load(entry)
            elif nominal.plan.fit.model:
                del outcomes[nominal.key]
        waiting = [task for key, task in distinct.items() if key not in outcomes]
        with progress("Variations") as advance:
            work = with_samples(waiting, nominal.plan.job.memory, self._client)
            if nominal.key not in outcomes:
                outcomes |= self._analyse_all(*next(work))
            for finished in self._finished(work):
                outcomes |= finished
                advance(len(outcomes), len(distinct))
        return outcomes

    def _finished(self, work: Iterable[Group]) -> Iterator[dict[str, Finished | str]]:
        if self._client is None:
            return ordered_map(
                lambda group: self._analyse_all(*group), work, threads=min(cores(), _AT_ONCE_LOCALLY)
            )
        # These threads mostly wait for the workers, so they need no cores of their own.
        at_once = min(sum(self._client.nthreads().values()), _MOST_AT_ONCE)
        return ordered_map(lambda group: self._analyse_all(*group), work, threads=at_once)

    def _analyse_all(
        self, tasks: Sequence[Task], sample: SharedSample | InputError
    ) -> dict[str, Finished | str]:
        """Analyse tasks that share their tracks, and return each outcome or reason for failure by key."""
        outcomes: dict[str, Finished | str] = {}
        fits: Fits = {}
        for task in tasks:
            try:
                if isinstance(sample, Exception):
                    raise sample
                done = self._analyse(task, sample, fits)
            except Exception as error:
                if task is self._nominal:
                    raise
                outcomes[task.key] = cause(error)
            else:
                outcomes[task.key] = done
                self._store(task.key, done)
        return outcomes

    def _stored(self, key: str) -> Finished | None:
        if (entry := self._cache.find(key)) is None:
            return None
        extra = json.loads((entry / "fits.json").read_bytes())
        return Finished(result_files.load_result(entry), extra["quality"], tuple(extra["keys"]), cached=True)

    def _store(self, key: str, done: Finished) -> None:
        with self._cache.adding(key) as folder:
            result_files.save(done.result, folder)
            result_files.save_fits(done.result, folder)
            extra = {"quality": done.quality, "keys": done.fit_keys}
            (folder / "fits.json").write_text(json.dumps(plain(extra)), encoding="utf-8")

    def _analyse(self, task: Task, sample: SharedSample, fits: Fits) -> Finished:
        plan = task.plan
        calibration = sample.calibration(plan)
        # A cached fit must depend only on the calibration's counts, so its warnings and files are added
        # later.
        counts_only = replace(calibration, warnings=(), files=())
        if task is self._nominal or plan.fit.model is None:
            # The checks need the whole fit, of which the cache has only a part.
            fitted = fit_tracks(plan.fit, sample, counts_only)
            keys = ("", "")
            stored = StoredFit.of(fitted)
            if plan.fit.model is not None:
                content = self._fit_key(task, sample, counts_only)
                self._nominal_fit = content, stored
                keys = content, content
                with self._cache.adding(content) as folder:
                    stored.save(folder)
        else:
            keys, stored = self._fit(task, sample, counts_only, fits)
        if task.shift:
            stored = shifted(stored, task.shift, plan.fit, counts_only)
        if task is not self._nominal:
            fitted = stored.fitted
        fitted = replace(fitted, warnings=(*calibration.warnings, *fitted.warnings), files=calibration.files)
        result = analyse(plan, open_sample(plan, self._client, sample), fitted, checks=task is self._nominal)
        if task is self._nominal:
            kept = [replace(entry, fit=entry.fit and SavedFit.of(entry.fit)) for entry in result.fits]
            result = replace(result, fits=tuple(kept))
        else:
            result = replace(result, fits=tuple(map(for_plots, result.fits)), w_sample=None)
        return Finished(result, stored.quality, keys)

    def _fit_key(self, task: Task, sample: SharedSample, calibration: Calibration) -> str:
        """Hash the model and the spectra, so that analyses which agree in both share their fit."""
        plan, binning = task.plan, task.plan.binning
        return digest(
            task.model_key,
            [axis_to_dict(axis) for axis in (*binning.cells, *binning.signals)],
            plan.fit.labels,
            [plan.fit.errors, binning.subsamples, binning.seed],
            sample.counts(plan),
            calibration.contents,
        )

    def _fit(
        self, task: Task, sample: SharedSample, calibration: Calibration, fits: Fits
    ) -> tuple[tuple[str, str], StoredFit]:
        """Return the fit of a variation with its `Finished.fit_keys`, and fit only if it is not known yet.

        It may be the nominal's fit, the latest fit in `fits`, or an entry of the cache.
        """
        content = self._fit_key(task, sample, calibration)
        if self._nominal_fit and self._nominal_fit[0] == content:
            return (content, content), self._nominal_fit[1]
        # A variation that changes the start values must begin from those, and not from the nominal's fit.
        ours, theirs = task.starts, self._nominal.starts
        warm_start = (
            self._nominal_fit if all(ours[name] == theirs[name] for name in ours.keys() & theirs) else None
        )
        # Only a shift needs the errors of single parameters.
        rough = not task.shift
        key = digest(content, warm_start and warm_start[0], rough)
        if key not in fits:
            fits.clear()
            if entry := self._cache.find(key):
                fits[key] = StoredFit.load(entry)
            else:
                counted = CountedSample(sample.counts(task.plan), sample.tally)
                fits[key] = self._call(
                    fit_stage, task.plan.fit, counted, calibration, warm_start and warm_start[1], rough
                )
                if counted.counts[0].size <= _MOST_STORED_BINS:
                    with self._cache.adding(key) as folder:
                        fits[key].save(folder)
        return (content, key), fits[key]

    def _call(self, function: Any, *arguments: Any) -> Any:
        if self._client is None:
            return function(*arguments)
        return result_of(
            self._client.submit(function, *(sent(self._client, x) for x in arguments), pure=False)
        )
