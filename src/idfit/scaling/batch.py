"""Passes over the tracks as independent jobs on a batch farm, which communicate only through a folder.

The weights come from a fit to all files, so an analysis needs several rounds of jobs. `idfit merge` runs the
pipeline on the partial results that exist. At the first pass that has none, it writes an "orders" file, which
describes what the next round of jobs must compute, and stops.
"""

from __future__ import annotations

import json
import uuid
from dataclasses import replace
from pathlib import Path
from typing import Any

from idfit.errors import ConfigError
from idfit.events.reading.survey import split
from idfit.events.tally import Tally
from idfit.pipeline.analysis import analyse
from idfit.pipeline.job import load_job
from idfit.pipeline.plan import Plan, make_plan
from idfit.pipeline.samples import (
    Counting,
    On,
    Pass,
    Round,
    RoundOutcome,
    merge,
    naming_sample,
    require_whole_events,
)
from idfit.results.result import Result
from idfit.scaling import part_files, placement
from idfit.scaling.fingerprints import Fingerprint
from idfit.scaling.shares import SplitSample, read_share, run_on, share_of, tally_of
from idfit.utilities import cached_property, replacing

# The extra pass of round 2 that counts the spectra again, if round 1 could not know the subsamples.
_RECOUNT = "spectra"


class _NextRoundError(Exception):
    """Stops the pipeline when another round of jobs must run first."""


def _orders_path(folder: Path, number: int) -> Path:
    return folder / f"round-{number}.orders.npz"


def plan_in(folder: Path, config: Path, templates: Path | None) -> Plan:
    """Make the plan of a batch analysis.

    The class edges of percentiles are measured only once, and then kept in the folder for the other jobs.
    """
    path = folder / "percentiles.json"
    known = json.loads(path.read_bytes()) if path.exists() else {}
    plan = make_plan(replace(load_job(config), percentiles=dict(known)), templates)
    if plan.job.percentiles != known:
        with replacing(path) as scratch:
            Path(scratch).write_text(json.dumps(plan.job.percentiles), encoding="utf-8")
    return plan


def _as_round(job: Pass) -> Round:
    return job if isinstance(job, Round) else Round(job, {})


def _other_samples(job: Round) -> list[str]:
    """Return the names of the samples besides the main one that the passes of a round need."""
    return list(
        dict.fromkeys(each.sample for each in (job.main, *job.extras.values()) if isinstance(each, On))
    )


def _current_round(folder: Path) -> int:
    """Return the number of the last round that has orders. Round 1 needs none."""
    number = 1
    while _orders_path(folder, number + 1).exists():
        number += 1
    return number


def run_part(plan: Plan, part: int, parts: int, folder: Path) -> Path:
    """Compute part `part` of `parts`, counted from 1, of the current round, and return the file written."""
    if not 1 <= part <= parts:
        raise ConfigError(f"there is no part {part} of {parts}; they count from 1")
    source = plan.source
    fingerprint = Fingerprint(plan)
    number = _current_round(folder)
    counting = Counting(plan.binning, plan.fit.set_of_class)
    header: dict[str, Any] = {"round": number, "orders": "", "part": part, "parts": parts}

    # Find out what to compute, and from which files.
    if number == 1:
        job = Round(counting, {})
        sources = placement.surveyed_alone(source, part - 1, parts)
        header["units"] = placement.units_of(placement.stored(source, sources))
    else:
        orders_path = _orders_path(folder, number)
        orders, _ = part_files.read(orders_path, arrays=False)
        fingerprint.check({orders_path: orders})
        job = part_files.load(orders_path)
        header["orders"] = orders["orders"]
        if orders["recount"]:
            job = Round(job.main, {**job.extras, _RECOUNT: counting})
        sources = placement.restored(source, orders["placement"], part - 1, parts)
    other_parts = {
        name: share_of(split(plan.others[name].source), part - 1, parts) for name in _other_samples(job)
    }
    all_sources = [*sources, *(each for of_sample in other_parts.values() for each in of_sample)]
    header |= fingerprint.header([name for each in all_sources for name in (*each.files, *each.event_files)])

    # Read this job's tracks of each sample.
    share = read_share(sources, plan.binning, plan.job.memory)
    header["tally"] = tally_of(share).to_dict()
    others = {}
    for name, of_sample in other_parts.items():
        with naming_sample(name):
            others[name] = read_share(of_sample, plan.others[name].binning, plan.job.memory)
    header["other tallies"] = {name: tally_of(tracks).to_dict() for name, tracks in others.items()}

    def run_pass(each: Pass) -> Any:
        return run_on(others[each.sample], each.job) if isinstance(each, On) else run_on(share, each)

    outcome = job.each(run_pass)
    path = folder / f"round-{number}.part-{part}-of-{parts}.npz"
    part_files.write(path, header, part_files.arrays_of(outcome))
    return path


class _MergedSample(SplitSample):
    """A sample that answers each pass with the merged partial results in a folder, and reads no tracks."""

    def __init__(self, plan: Plan, folder: Path) -> None:
        self._source = plan.source
        self._folder = folder
        self._fingerprint = Fingerprint(plan)
        self.round = 0
        self._others = plan.others
        paths = sorted(folder.glob("[!.]*.npz"))
        self._headers = {path: part_files.read(path, arrays=False)[0] for path in paths}
        self._fingerprint.check(self._headers)
        self._outcomes: dict[int, RoundOutcome] = {}
        first_round = [self._headers[path] for path in self._part_paths(1)]
        second_orders = self._headers.get(_orders_path(folder, 2))
        # The jobs of round 1 saw only their own files, and may have put events into the wrong subsamples.
        assumed_units = [unit for header in first_round for unit in header["units"]]
        true_units = placement.units_of(self._placement)
        self._needs_recount = assumed_units != true_units
        self._events_span_jobs = len(assumed_units) != len(true_units)
        self._tally = self._total_tally(self._part_paths(2 if second_orders else 1))
        source = plan.source
        if self._events_span_jobs and not second_orders:
            # An event that continues into another job's file has been counted twice so far.
            source = replace(source, events=None)
        super().__init__(source, plan.binning, self._tally)
        if not self._events_span_jobs:
            self._check_tracks(1)

    @cached_property
    def _placement(self) -> list[placement.Stored]:
        """The position of each file's events in the whole sample."""
        known = self._headers.get(_orders_path(self._folder, 2), {}).get("placement")
        return known or placement.stored(self._source, split(self._source))

    def _total_tally(self, paths: list[Path]) -> Tally:
        return merge(*(Tally.from_dict(self._headers[path]["tally"]) for path in paths))

    def _check_tracks(self, number: int) -> None:
        """Refuse round `number` if its counts of events and tracks are not those of the sample."""

        def counts(tally: Tally) -> dict[str, Any]:
            return {**tally.summary(), "skipped": len(tally.skipped)}

        if counts(self._total_tally(self._part_paths(number))) != counts(self._tally):
            raise ConfigError(
                f"rounds {min(number, 2)} and {max(number, 2)} saw different tracks: the input changed "
                "between them"
            )

    def _part_paths(self, number: int) -> list[Path]:
        """Return the files of a round in order, after checking that each part is there exactly once."""
        found: dict[int, Path] = {}
        headers = {path: header for path, header in self._headers.items() if header.get("round") == number}
        if not headers:
            raise ConfigError(
                f"{self._folder} has no partial results of round {number}: run `idfit part` first"
            )
        first = next(iter(headers))
        parts = headers[first]["parts"]
        orders = self._headers.get(_orders_path(self._folder, number), {})
        for path, header in headers.items():
            if header["parts"] != parts:
                raise ConfigError(f"{first} and {path} divide the input differently, so they may overlap")
            if header["part"] in found:
                raise ConfigError(
                    f"{found[header['part']]} and {path} are duplicates of part {header['part']}"
                )
            if header["orders"] != orders.get("orders", ""):
                raise ConfigError(f"{path} was computed with other weights; run that part again")
            found[header["part"]] = path
        if missing := [str(part) for part in range(1, parts + 1) if part not in found]:
            raise ConfigError(
                f"round {number} lacks {len(missing)} of {parts} parts: " + ", ".join(missing[:50])
            )
        return [found[part] for part in sorted(found)]

    def _outcome(self, number: int) -> RoundOutcome:
        if number not in self._outcomes:
            total: Any = None
            for path in self._part_paths(number):
                total = merge(total, part_files.load(path))
            self._outcomes[number] = total
        return self._outcomes[number]

    def run(self, job: Pass) -> Any:
        self.round += 1
        wanted = _as_round(job)
        if self.round > 1:
            self._request_round(wanted)
            self._check_tracks(self.round)
        if self.round == 1 and self._needs_recount and _orders_path(self._folder, 2) in self._headers:
            outcome = RoundOutcome(self._outcome(2).extras[_RECOUNT], {})
        else:
            outcome = self._outcome(self.round)
        self._outcomes.pop(self.round, None)
        outcome = self._with_empty_events(wanted, outcome)
        return outcome if wanted is job else outcome.main

    def _other_sample(self, name: str) -> SplitSample:
        """Return a sample other than the main one, with the counts that the jobs of this round found."""
        source, binning = self._others[name]
        tallies = (self._headers[path]["other tallies"][name] for path in self._part_paths(self.round))
        with naming_sample(name):
            sample = SplitSample(source, binning, merge(*map(Tally.from_dict, tallies)))
            require_whole_events(source, sample.tally)
        self.warnings += tuple(
            each.at(name) for each in sample.warnings if not {each, each.at(name)} & {*self.warnings}
        )
        return sample

    def _with_empty_events(self, job: Round, outcome: RoundOutcome) -> RoundOutcome:
        """Add to the outcome of each pass the events without tracks, which no job has seen."""
        others = {name: self._other_sample(name) for name in _other_samples(job)}

        def completed(each: Pass, found: Any) -> Any:
            if isinstance(each, On):
                return others[each.sample].completed(each.job, found)
            return self.completed(each, found)

        extras = {name: completed(each, outcome.extras[name]) for name, each in job.extras.items()}
        return RoundOutcome(completed(job.main, outcome.main), extras)

    def _request_round(self, job: Round) -> None:
        """Write the orders of this round and stop the pipeline, unless the same orders exist already."""
        path = _orders_path(self._folder, self.round)
        if header := self._headers.get(path):
            if part_files.alike(part_files.load(path), job):
                return
            if not header.get("provisional") or _orders_path(self._folder, 3) in self._headers:
                raise ConfigError(
                    f"the weights in {path} are not those of the fit any more; has a calibration or "
                    f"efficiency file changed? Delete the files from round {self.round} on, and merge again"
                )
            for outdated, other in self._headers.items():
                if other.get("round") == self.round:
                    outdated.unlink()
        recount = self._needs_recount and self.round == 2
        orders = {
            **self._fingerprint.header(),
            "orders": uuid.uuid4().hex,
            "placement": self._placement,
            "recount": recount,
            # If the recounted spectra change these passes, the orders may be replaced once.
            "provisional": recount and not header,
        }
        part_files.write(path, orders, part_files.arrays_of(job))
        raise _NextRoundError


def merge_parts(plan: Plan, folder: Path) -> Result | int:
    """Return the result, or the number of the round of jobs that must run first."""
    sample = _MergedSample(plan, folder)
    try:
        return analyse(plan, sample)
    except _NextRoundError:
        return sample.round
