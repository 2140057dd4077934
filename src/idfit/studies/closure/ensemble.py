"""The analysis of all toys, here or on a cluster, and what is kept of each."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from idfit.fitting import FitError
from idfit.moments.errors import MomentError
from idfit.moments.estimate import independent_errors, records
from idfit.moments.multiplicities import Moments
from idfit.pipeline.analysis import analyse
from idfit.pipeline.calibration import Calibration
from idfit.pipeline.plan import Plan
from idfit.pipeline.stages.fit import fit_tracks
from idfit.progress import stage
from idfit.results.result import ClassResult, Result
from idfit.scaling.cluster import result_of, sent
from idfit.studies.closure.outcome import Check, ClassClosure
from idfit.studies.closure.toys import ToyGenerator
from idfit.studies.systematics.pairing import estimate_of
from idfit.utilities import Message, located

_MIN_TOYS = 3
_WAITING_PER_THREAD = 3


@dataclass
class _ClassToys:
    """The values and errors of one class, toy by toy."""

    truth: Moments | None
    last: ClassResult | None = None
    found: dict[str, list[tuple[float, float]]] = field(default_factory=dict)

    def add(self, entry: ClassResult) -> None:
        if entry.moments or self.last is None:
            self.last = entry
        for key, record in zip(entry.values, records(list(entry.values.values())), strict=True):
            # The toys have exactly the configured efficiency, so its error is no part of their scatter.
            variance = independent_errors(record)["stat"] ** 2
            if variance > 0:
                self.found.setdefault(key, []).append((record["value"], math.sqrt(variance)))

    def summary(self) -> ClassClosure:
        assert self.last is not None
        true = ClassResult({}, 0, self.truth)
        checks = {}
        for key, pairs in self.found.items():
            if len(pairs) >= _MIN_TOYS and (truth := estimate_of(true, key)) is not None:
                checks[key] = Check.of(truth.value, *np.array(pairs).T)
        leading = tuple(dict.fromkeys(key for key in self.last.headline() if key in checks))
        return ClassClosure(self.last.label, self.last.acceptance, checks, leading)


@dataclass
class Ensemble:
    """The results of the toys so far: a series for each class, and then for each step of the scan."""

    series: list[_ClassToys]
    failed: dict[int, str] = field(default_factory=dict)
    warned: list[tuple[str, ...]] = field(default_factory=list)

    def add(self, result: Result) -> None:
        self.warned.append(result.warnings)
        for series, entry in zip(self.series, (*result.classes, *result.scan), strict=True):
            series.add(entry)

    def warnings(self, toys: int, known: Sequence[str]) -> Iterator[Message]:
        """Yield the warnings about the toys, except those in `known`, which the data have too."""
        if self.failed:
            number, why = next(iter(self.failed.items()))
            yield Message(
                "toys-lost",
                f"{len(self.failed)} of {toys} toys failed and are left out, such as toy {number}: {why}",
            )
        if new := [
            texts for of_toy in self.warned if (texts := [text for text in of_toy if text not in known])
        ]:
            yield Message("toy-warnings", f"{len(new)} of {toys} toys have warnings, such as: {new[0][0]}")
        undefined = [
            (
                series.last.name,
                Message(
                    "toys-lost", f"{key} is undefined in {lacking} toys, which its bias and pull leave out"
                ),
            )
            for series in self.series
            if series.last and series.truth
            for key in series.last.observables
            if (lacking := toys - len(self.failed) - len(series.found.get(key, ())))
        ]
        yield from located(undefined, len(self.series))


def _analyse_toy(
    plan: Plan, generator: ToyGenerator, calibration: Calibration, toy: int, events: int
) -> Result | str:
    """Draw and analyse one toy, and return its result or the reason why it has none."""
    sample = generator.sample(toy, events)
    try:
        fitted = fit_tracks(plan.fit, sample, generator.calibration(toy, calibration))
        if not fitted.valid or not fitted.sets:
            return "its fit is not valid" if fitted.sets else "it has no tracks"
        return replace(analyse(plan, sample, fitted, checks=False), fits=(), w_sample=None)
    except (FitError, MomentError) as error:
        return str(error)


def _on_cluster(client: Any, shared: Sequence[Any], toys: int, events: int) -> Iterator[Result | str]:
    """Yield the results of the toys in order. Only a few per thread are submitted ahead, to save memory."""
    arguments = [sent(client, value) for value in shared]
    waiting = deque[Any]()
    for toy in range(1, toys + 1):
        waiting.append(client.submit(_analyse_toy, *arguments, toy, events, pure=False))
        if len(waiting) > _WAITING_PER_THREAD * max(1, sum(client.nthreads().values())):
            yield result_of(waiting.popleft())
    yield from map(result_of, waiting)


def run_toys(
    plan: Plan, generator: ToyGenerator, calibration: Calibration, toys: int, events: int, client: Any = None
) -> Ensemble:
    """Analyse all toys. Each has its own seed, so the outcome does not depend on where it runs."""
    assert plan.moments is not None
    levels = plan.moments.requests[0].levels
    truths: list[Sequence[Moments | None]] = [
        generator.truths(wide) or [None] * levels for wide in range(len(plan.moments.classes.labels))
    ]
    scan = (truth for steps in truths for truth in steps[:-1])
    ensemble = Ensemble([*(_ClassToys(steps[-1]) for steps in truths), *map(_ClassToys, scan)])
    shared = plan, generator, calibration
    if client is None:
        results: Iterator[Result | str] = (_analyse_toy(*shared, toy, events) for toy in range(1, toys + 1))
    else:
        results = _on_cluster(client, shared, toys, events)
    with stage("Toys") as advance:
        for toy, result in enumerate(results, 1):
            if isinstance(result, str):
                ensemble.failed[toy] = result
            else:
                ensemble.add(result)
            advance(toy, toys)
    if toys - len(ensemble.failed) < _MIN_TOYS:
        raise MomentError(
            f"only {toys - len(ensemble.failed)} of {toys} toys of {events:,} events could be analysed: "
            f"{next(iter(ensemble.failed.values()))}"
        )
    return ensemble
