"""Passes as independent jobs on a batch farm, which meet only in a folder.

The weights come from a fit to all files, so an analysis takes a round of jobs for each pass. `merge`
replays the pipeline on the partial results that are there. At the first pass that has none, it writes
down the orders: what the next round must compute.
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
    pass


def _orders(folder: Path, number: int) -> Path:
    return folder / f"round-{number}.orders.npz"


def plan_in(folder: Path, config: Path, templates: Path | None) -> Plan:
    """The plan of a batch analysis.

    Once a job has measured the edges of percentiles, the folder keeps them.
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
    """The further samples that the passes of a round are on."""
    return list(
        dict.fromkeys(each.sample for each in (job.main, *job.extras.values()) if isinstance(each, On))
    )


def run_part(plan: Plan, part: int, parts: int, folder: Path) -> Path:
    """Compute part `part` of `parts`, counted from 1, of the current round. Returns the file written."""
    if not 1 <= part <= parts:
        raise ConfigError(f"there is no part {part} of {parts}; they count from 1")
    number, source, fingerprint = 1, plan.source, Fingerprint(plan)
    while _orders(folder, number + 1).exists():
        number += 1
    counting = Counting(plan.binning, plan.fit.set_of_class)
    header: dict[str, Any] = {"round": number, "orders": "", "part": part, "parts": parts}
    if number == 1:
        job, sources = Round(counting, {}), placement.surveyed_alone(source, part - 1, parts)
        header["units"] = placement.units_of(placement.stored(source, sources))
    else:
        path = _orders(folder, number)
        orders = part_files.read(path, arrays=False)[0]
        fingerprint.check({path: orders})
        job, header["orders"] = part_files.load(path), orders["orders"]
        if orders["recount"]:
            job = Round(job.main, {**job.extras, _RECOUNT: counting})
        sources = placement.restored(source, orders["placement"], part - 1, parts)
    other_parts = {
        name: share_of(split(plan.others[name].source), part - 1, parts) for name in _other_samples(job)
    }
    read = [*sources, *(each for of_sample in other_parts.values() for each in of_sample)]
    header |= fingerprint.header([name for each in read for name in (*each.files, *each.event_files)])
    share = read_share(sources, plan.binning, plan.job.memory)
    path = folder / f"round-{number}.part-{part}-of-{parts}.npz"
    header["tally"] = tally_of(share).to_dict()
    others = {}
    for name, of_sample in other_parts.items():
        with naming_sample(name):
            others[name] = read_share(of_sample, plan.others[name].binning, plan.job.memory)
    header["other tallies"] = {name: tally_of(tracks).to_dict() for name, tracks in others.items()}
    outcome = job.each(
        lambda each: run_on(others[each.sample], each.job) if isinstance(each, On) else run_on(share, each)
    )
    part_files.write(path, header, part_files.arrays_of(outcome))
    return path


class _MergedSample(SplitSample):
    def __init__(self, plan: Plan, folder: Path) -> None:
        self._source, self._folder, self._fingerprint, self.round = plan.source, folder, Fingerprint(plan), 0
        self._others = plan.others
        paths = sorted(folder.glob("[!.]*.npz"))
        self._headers = {path: part_files.read(path, arrays=False)[0] for path in paths}
        self._fingerprint.check(self._headers)
        self._outcomes: dict[int, RoundOutcome] = {}
        source, first = plan.source, [self._headers[path] for path in self._parts(1)]
        second = self._headers.get(_orders(folder, 2))
        units = [unit for header in first for unit in header["units"]]
        true = placement.units_of(self._placement)
        self._recount, self._joined = units != true, len(units) != len(true)
        self._tally = self._total(self._parts(2 if second else 1))
        if self._joined and not second:
            # An event that runs on into another job's file has counted twice so far.
            source = replace(source, events=None)
        super().__init__(source, plan.binning, self._tally)
        if not self._joined:
            self._check_tracks(1)

    @cached_property
    def _placement(self) -> list[placement.Stored]:
        known = self._headers.get(_orders(self._folder, 2), {}).get("placement")
        return known or placement.stored(self._source, split(self._source))

    def _total(self, paths: list[Path]) -> Tally:
        return merge(*(Tally.from_dict(self._headers[path]["tally"]) for path in paths))

    def _check_tracks(self, number: int) -> None:
        def counts(tally: Tally) -> dict[str, Any]:
            return {**tally.summary(), "skipped": len(tally.skipped)}

        if counts(self._total(self._parts(number))) != counts(self._tally):
            raise ConfigError(
                f"rounds {min(number, 2)} and {max(number, 2)} saw different tracks: the input changed "
                "between them"
            )

    def _parts(self, number: int) -> list[Path]:
        """The files of a round in order, if each part is there exactly once."""
        found: dict[int, Path] = {}
        headers = {path: header for path, header in self._headers.items() if header.get("round") == number}
        if not headers:
            raise ConfigError(
                f"{self._folder} has no partial results of round {number}: run `idfit part` first"
            )
        first = next(iter(headers))
        parts, orders = headers[first]["parts"], self._headers.get(_orders(self._folder, number), {})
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
            for path in self._parts(number):
                total = merge(total, part_files.load(path))
            self._outcomes[number] = total
        return self._outcomes[number]

    def run(self, job: Pass) -> Any:
        self.round += 1
        wanted = _as_round(job)
        if self.round > 1:
            self._order(wanted)
            self._check_tracks(self.round)
        if self.round == 1 and self._recount and _orders(self._folder, 2) in self._headers:
            outcome = RoundOutcome(self._outcome(2).extras[_RECOUNT], {})
        else:
            outcome = self._outcome(self.round)
        self._outcomes.pop(self.round, None)
        outcome = self._with_empty_events(wanted, outcome)
        return outcome if wanted is job else outcome.main

    def _other(self, name: str) -> SplitSample:
        """A further sample, as the jobs of this round have found it."""
        source, binning = self._others[name]
        tallies = (self._headers[path]["other tallies"][name] for path in self._parts(self.round))
        with naming_sample(name):
            sample = SplitSample(source, binning, merge(*map(Tally.from_dict, tallies)))
            require_whole_events(source, sample.tally)
        self.warnings += tuple(
            each.at(name) for each in sample.warnings if not {each, each.at(name)} & {*self.warnings}
        )
        return sample

    def _with_empty_events(self, job: Round, outcome: RoundOutcome) -> RoundOutcome:
        others = {name: self._other(name) for name in _other_samples(job)}

        def completed(each: Pass, found: Any) -> Any:
            return (
                others[each.sample].completed(each.job, found)
                if isinstance(each, On)
                else self.completed(each, found)
            )

        extras = {name: completed(each, outcome.extras[name]) for name, each in job.extras.items()}
        return RoundOutcome(completed(job.main, outcome.main), extras)

    def _order(self, job: Round) -> None:
        """Write the orders of this round and stop, unless its jobs have had them already."""
        path = _orders(self._folder, self.round)
        if header := self._headers.get(path):
            if part_files.alike(part_files.load(path), job):
                return
            if not header.get("provisional") or _orders(self._folder, 3) in self._headers:
                raise ConfigError(
                    f"the weights in {path} are not those of the fit any more; has a calibration or "
                    f"efficiency file changed? Delete the files from round {self.round} on, and merge again"
                )
            for outdated, other in self._headers.items():
                if other.get("round") == self.round:
                    outdated.unlink()
        recount = self._recount and self.round == 2
        orders = {
            **self._fingerprint.header(),
            "orders": uuid.uuid4().hex,
            "placement": self._placement,
            "recount": recount,
            # Should a pass depend on the subsamples of the spectra, this round is ordered once more.
            "provisional": recount and not header,
        }
        part_files.write(path, orders, part_files.arrays_of(job))
        raise _NextRoundError


def merge_parts(plan: Plan, folder: Path) -> Result | int:
    """The result, or the number of the round of jobs that must run first."""
    sample = _MergedSample(plan, folder)
    try:
        return analyse(plan, sample)
    except _NextRoundError:
        return sample.round
