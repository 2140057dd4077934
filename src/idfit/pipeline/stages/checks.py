"""The checks of a run: the pass that they need, and their findings class by class."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from idfit.checks import (
    common_gain,
    empty_events,
    method_agreement,
    outliers,
    runs,
    selection_shapes,
)
from idfit.checks.census import Census, CensusPass
from idfit.checks.spectra import ModelSpectra
from idfit.moments.solver.classes import solvers_for
from idfit.moments.weights.identities import TemplateSet
from idfit.moments.weights.track_factors import TrackFactors
from idfit.pipeline.plan import Plan
from idfit.pipeline.stages.fit import Fitted
from idfit.pipeline.stages.moments import Solved
from idfit.results.classes import ClassResult
from idfit.results.findings import Finding
from idfit.results.labels import describe
from idfit.templates.modes import FEWEST_BINS, modes_of
from idfit.utilities import in_threads

# Signal bins are merged until the spectra of all selections have no more than this many.
_MOST_BINS = 10_000_000


def _acceptances(plan: Plan) -> TrackFactors:
    factors = plan.setup.factors
    by_species = [replace(factors.weightings[i], efficiencies=()) for i in factors.indices(plan.requests[0])]
    distinct = tuple(dict.fromkeys(by_species))
    return TrackFactors(distinct, tuple(map(distinct.index, by_species)), factors.limits)


class EventChecks:
    """The checks that look at events. Run `census_pass` over them, and hand its outcome to `findings`."""

    def __init__(self, plan: Plan, fitted: Fitted) -> None:
        self._plan, self._sets = plan, list(fitted.sets.values())
        binning = plan.binning
        signals = sum(axis.size >= FEWEST_BINS for axis in binning.signals)
        shape = (len(self._sets), binning.n_cells * binning.n_bins, len(plan.requests[0].species) + signals)
        table, self._threads = np.empty(shape, np.float32), solvers_for(self._sets[0])
        self._modes = in_threads(partial(self._prepare, table), range(len(table)), self._threads)

        present, wide = list(fitted.sets), len(plan.classes.labels)
        request, acceptances = plan.requests[0], _acceptances(plan)
        within_cells = binning.labelled and plan.setup.window_cells is None
        selected = within_cells or bool(acceptances) or wide > len(plan.set_labels)
        labels = (1 + request.window_count * request.levels) * selected
        bins = wide * len(acceptances.weightings) * labels * binning.n_cells * binning.n_bins
        self.census_pass = CensusPass(
            table,
            signals,
            np.array([present.index(i) if i in present else 0 for i in plan.set_of_class]),
            plan.classes.owners,
            binning.n_cells,
            request,
            acceptances,
            labels,
            max(1, math.ceil(bins / _MOST_BINS)),
            plan.job.config.checks.run,
        )

    def _spectra(self, chosen: TemplateSet, identities: np.ndarray) -> dict[ModelSpectra, str]:
        """For each signal, with the kind of its drift."""
        return {
            ModelSpectra(chosen.templates, chosen.yields, identities, mode.first, mode.second): mode.kind
            for mode in modes_of(chosen.templates, self._plan.setup.fallback)
        }

    def _prepare(self, tables: np.ndarray, number: int) -> list[common_gain.CommonMode]:
        """Fill in the census's table of one set of templates, and give the common mode of each signal."""
        chosen = self._sets[number]
        absorbed = self._plan.requests[0].method != "pooled" and self._plan.job.config.moments.drift != "none"
        spectra = self._spectra(chosen, identities := chosen.identities())
        gains = (each.gain_weights()[:, None] for each in spectra)
        weights = np.concatenate([identities, *gains], axis=1, dtype=np.float32)
        weights *= np.abs(weights) >= 1e-20  # Subnormal numbers are slow.
        tables[number].reshape(weights.mT.shape)[:] = weights.mT
        return [
            common_gain.CommonMode(kind, absorbed, chosen.templates.species, each.gain_leakage(absorbed))
            for each, kind in spectra.items()
        ]

    def findings(self, census: Census, solved: Solved) -> list[Finding]:
        """Those of each class that has moments, and then those of the runs."""
        by_set = in_threads(partial(self._of_set, census, solved), range(len(self._sets)), self._threads)
        found = [finding for findings in by_set for finding in findings]
        if self.census_pass.run and self._modes[0]:
            found += runs.check(census.runs, self._modes[0][0])
        return found

    def _of_set(self, census: Census, solved: Solved, number: int) -> list[Finding]:
        """The findings of the classes that use one set of templates."""
        plan, chosen, modes, trials = self._plan, self._sets[number], self._modes[number], len(solved.classes)
        members = np.unique(plan.classes.owners[self.census_pass.set_of_class == number])
        species, pileup, sample = chosen.templates.species, plan.job.config.corrections.pileup, None
        if census.spectra.size and modes:
            model = next(iter(self._spectra(chosen, chosen.identities())))
            counts = census.spectra[members, 0].sum((0, 1))
            sample = selection_shapes.FittedSample(model, counts, self.census_pass.merging, modes[0])

        found = []
        for wide in members:
            entry, narrow = solved.classes[wide], np.flatnonzero(plan.classes.owners == wide)
            if (moments := entry.moments) is None:
                continue
            for sums, mode in zip(census.gain, modes, strict=True):
                found.append(common_gain.check(entry.label, sums[narrow], moments, mode, trials))

            steps = [*(step for step in solved.scan if step.label == entry.label), entry]
            selections = list(self._selections(census.spectra[wide], steps, species)) if sample else []
            found.append(selection_shapes.check(entry.label, sample, selections, trials))

            _, values, events = census.multiplicities.select(0, narrow)
            found.append(empty_events.check(entry.label, np.bincount(values, events), moments, trials))
            names = enumerate(plan.requests[0].names, 1)
            variables = {0: "the number of tracks", **{i: name for i, name in names if name in moments.names}}
            corrected = pileup.share if pileup else 0.0
            found.append(
                outliers.check(
                    entry.label, census.multiplicities, narrow, variables, moments.order, corrected, trials
                )
            )

            if entry.other_method is not None:
                methods = [request.method for request in plan.requests[:2]]
                found.append(method_agreement.check(entry, species, methods, trials))
        return found

    def _selections(
        self, spectra: np.ndarray, steps: list[ClassResult], species: tuple[str, ...]
    ) -> Iterator[selection_shapes.Selection]:
        """Each window in each step of a scan, for each species' acceptance. `spectra` is of one class."""
        census, windows = self.census_pass, self._plan.requests[0].windows or ("",)
        owners = census.acceptances.indices(census.request)
        shape = (len(spectra), len(steps), len(windows))
        nested = spectra[:, 1:].reshape(*shape, *spectra.shape[2:]).cumsum(axis=1)
        for acceptance, level, w in np.ndindex(shape):
            step, window, members = steps[level], windows[w], np.flatnonzero(owners == acceptance).tolist()
            names = {j: ".".join(filter(None, [species[j], window])) for j in members}
            means = {j: (name, step[name]) for j, name in names.items() if name in (step.moments or ())}
            restricted = census.acceptances.weightings[acceptance].acceptance
            parts = [
                f"the acceptance of {', '.join(species[j] for j in members)}" * bool(restricted),
                f"the window {window}" * bool(window),
                describe({}, step.acceptance),
            ]
            whole = "the counted tracks" if self._plan.binning.count else "this class"
            counts = nested[acceptance, level, w].astype(float)
            if means:
                yield selection_shapes.Selection(
                    " in ".join(filter(None, parts)) or whole, counts, means, step.events
                )
