"""The checks of a run: the pass that they need, and their findings class by class."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from idfit.checks import (
    common_gain,
    empty_events,
    method_agreement,
    momentum_modes,
    outliers,
    runs,
    selection_shapes,
)
from idfit.checks.check_sums import CheckSummation, CheckSums
from idfit.checks.spectra import ModelSpectra
from idfit.moments.reconstruction import identity_table
from idfit.moments.solver.classes import solvers_for
from idfit.moments.weights.drift import drift_weights
from idfit.moments.weights.features import make_features
from idfit.moments.weights.identities import TemplateSet
from idfit.moments.weights.track_factors import TrackFactors
from idfit.pipeline.stages.fit import Fitted
from idfit.pipeline.stages.moments import Solved
from idfit.pipeline.stages.settings import CheckSettings, MomentSettings
from idfit.results.classes import ClassResult
from idfit.results.findings import Finding
from idfit.results.labels import describe
from idfit.templates.modes import modes_of
from idfit.utilities import in_threads

# Signal bins are merged until the spectra of all selections have no more than this many.
_MOST_BINS = 10_000_000
_FEW_BINS = "the signal has too few bins to show a change of the line shapes"


def _acceptances(settings: MomentSettings) -> TrackFactors:
    factors = settings.setup.factors
    by_species = [
        replace(factors.weightings[i], efficiencies=()) for i in factors.indices(settings.requests[0])
    ]
    distinct = tuple(dict.fromkeys(by_species))
    return TrackFactors(distinct, tuple(map(distinct.index, by_species)), factors.limits)


class EventChecks:
    """The checks that look at events. Run `census_pass` over them, and hand its outcome to `findings`."""

    def __init__(self, checks: CheckSettings, settings: MomentSettings, fitted: Fitted) -> None:
        self._settings, self._sets = settings, list(fitted.sets.values())
        self._all_events_listed = checks.all_events_listed
        binning, run, wide = settings.binning, checks.run, len(settings.classes.labels)
        request, acceptances = settings.requests[0].plain, _acceptances(settings)
        within_cells = binning.labelled and settings.setup.window_cells is None
        selected = within_cells or bool(acceptances) or wide > settings.set_of_class.max() + 1
        labels = 1 + request.window_count * request.levels if selected else 0
        bins = wide * len(acceptances.weightings) * labels * binning.n_cells * binning.n_bins
        self.census_pass = CheckSummation(
            table=identity_table(self._sets),
            set_of_class=fitted.positions(settings.set_of_class),
            wide_of_class=settings.classes.owners,
            cells=binning.n_cells,
            request=request,
            acceptances=acceptances,
            labels=labels,
            merging=max(1, math.ceil(bins / _MOST_BINS)),
            run=run,
            gain_table=self._gain_table() if run else None,
        )

    def _gain_table(self) -> np.ndarray | None:
        setup = self._settings.setup
        weights = [
            drift_weights(each, make_features(each, setup.along, setup.fallback)) for each in self._sets
        ]
        return np.array(weights)[..., :1].reshape(len(weights), -1, 1) if weights[0].size else None

    def _spectra(self, chosen: TemplateSet, signal: int) -> ModelSpectra:
        mode = modes_of(chosen.templates, self._settings.setup.fallback)[signal]
        return ModelSpectra(chosen.templates, chosen.yields, chosen.identities(), mode.first, mode.second)

    def _modes(self, chosen: TemplateSet, kinds: Sequence[str]) -> list[common_gain.CommonMode]:
        """The common mode of each signal."""
        absorbed = self._settings.requests[0].method.uses_duals and self._settings.setup.drift != "none"

        @cache
        def leakage(signal: int) -> np.ndarray:
            return self._spectra(chosen, signal).gain_leakage(absorbed)

        return [
            common_gain.CommonMode(kind, absorbed, chosen.templates.species, partial(leakage, signal))
            for signal, kind in enumerate(kinds)
        ]

    def findings(self, census: CheckSums, solved: Solved) -> list[Finding]:
        """Those of each class that has moments, and then those of the runs."""
        threads = solvers_for(self._sets[0])
        by_set = in_threads(partial(self._of_set, census, solved), range(len(self._sets)), threads)
        found = [finding for findings in by_set for finding in findings]
        if self.census_pass.run:
            found += runs.check(census.runs, next(iter(self._modes(self._sets[0], solved.drift_kinds)), None))
        return found

    def _of_set(self, census: CheckSums, solved: Solved, number: int) -> list[Finding]:
        """The findings of the classes that use one set of templates."""
        settings, chosen, trials = self._settings, self._sets[number], len(solved.classes)
        request, modes = settings.requests[0], self._modes(chosen, solved.drift_kinds)
        members = np.unique(settings.classes.owners[self.census_pass.set_of_class == number])
        species, pileup, sample = chosen.templates.species, settings.corrections.pileup, None
        if census.spectra.size and modes:
            counts = census.spectra[members, 0].sum((0, 1))
            model, merging = self._spectra(chosen, 0), self.census_pass.merging
            sample = selection_shapes.FittedSample(model, counts, merging, modes[0])

        found = []
        for wide in members:
            entry, narrow = solved.classes[wide], np.flatnonzero(settings.classes.owners == wide)
            if (moments := entry.moments) is None:
                continue
            steps = [*(step for step in solved.scan if step.label == entry.label), entry]
            if solved.drift is None:
                found.append(Finding.not_tested(common_gain.NAME, entry.label, _FEW_BINS))
            else:
                for sums, mode in zip(solved.drift[::2], modes, strict=True):
                    found.append(common_gain.check(entry.label, sums[narrow], moments, mode, trials))

            if finer := request.method.finer:
                pairs = [
                    (describe({}, step.acceptance), step.uncorrected or step.moments, solved.finer[step.name])
                    for step in steps
                    if step.moments is not None and step.name in solved.finer
                ]
                found.append(momentum_modes.check(entry.label, pairs, species, finer.momentum_modes, trials))

            if census.spectra.size and not modes:
                found.append(Finding.not_tested(selection_shapes.NAME, entry.label, _FEW_BINS))
            else:
                selections = list(self._selections(census.spectra[wide], steps, species)) if sample else []
                found.append(selection_shapes.check(entry.label, sample, selections, trials))

            _, values, events = census.multiplicities.select(0, narrow)
            listed = self._all_events_listed
            found.append(
                empty_events.check(entry.label, np.bincount(values, events), moments, trials, listed)
            )
            names = enumerate(request.names, 1)
            variables = {0: "the number of tracks", **{i: name for i, name in names if name in moments.names}}
            corrected = pileup.share.value if pileup else 0.0
            found.append(
                outliers.check(
                    entry.label, census.multiplicities, narrow, variables, moments.order, corrected, trials
                )
            )

            if entry.other_method is not None:
                methods = [each.method.name for each in settings.requests]
                found.append(method_agreement.check(entry, species, methods, trials))
        return found

    def _selections(
        self, spectra: np.ndarray, steps: list[ClassResult], species: tuple[str, ...]
    ) -> Iterator[selection_shapes.Selection]:
        """Each window in each step of a scan, for each species' acceptance. `spectra` is of one class."""
        census, windows = self.census_pass, self._settings.requests[0].windows or ("",)
        owners = census.acceptances.indices(census.request)
        shape = (len(spectra), len(steps), len(windows))
        nested = spectra[:, 1:].reshape(*shape, *spectra.shape[2:]).cumsum(axis=1)
        for acceptance, level, w in np.ndindex(shape):
            step, window, members = steps[level], windows[w], np.flatnonzero(owners == acceptance).tolist()
            names = {j: ".".join(filter(None, [species[j], window])) for j in members}
            means = {j: (name, step[name]) for j, name in names.items() if name in (step.moments or ())}
            weighting = census.acceptances.weightings[acceptance]
            restricted = weighting.acceptance or weighting.accepted
            parts = [
                f"the acceptance of {', '.join(species[j] for j in members)}" * bool(restricted),
                f"the window {window}" * bool(window),
                describe({}, step.acceptance),
            ]
            whole = "the counted tracks" if self._settings.binning.count else "this class"
            counts = nested[acceptance, level, w].astype(float)
            if means:
                yield selection_shapes.Selection(
                    " in ".join(filter(None, parts)) or whole, counts, means, step.events
                )
