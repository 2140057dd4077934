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
from idfit.moments.multiplicities import Moments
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
from idfit.results.labels import Label, describe
from idfit.templates.modes import modes_of
from idfit.utilities import in_threads

# Signal bins are merged until the spectra of all selections have no more than this many.
_MOST_BINS = 10_000_000
_FEW_BINS = "the signal has too few bins to show a change of the line shapes"


def _acceptances(settings: MomentSettings) -> TrackFactors:
    """Return the track factors with only the acceptances, and without the efficiencies."""
    factors = settings.setup.factors
    by_species = [
        replace(factors.weightings[i], efficiencies=()) for i in factors.indices(settings.requests[0])
    ]
    distinct = tuple(dict.fromkeys(by_species))
    return TrackFactors(distinct, tuple(map(distinct.index, by_species)), factors.limits)


class EventChecks:
    """The checks that look at events. Run `census_pass` over them, and hand its outcome to `findings`."""

    def __init__(self, checks: CheckSettings, settings: MomentSettings, fitted: Fitted) -> None:
        self._settings = settings
        self._sets = list(fitted.sets.values())
        self._all_events_listed = checks.all_events_listed
        binning = settings.binning
        run = checks.run
        n_classes = len(settings.classes.labels)
        request = settings.requests[0].plain
        acceptances = _acceptances(settings)
        within_cells = binning.labelled and settings.setup.window_cells is None
        shared_templates = n_classes > settings.set_of_class.max() + 1
        counts_a_selection = within_cells or bool(acceptances) or shared_templates
        n_labels = 1 + request.window_count * request.levels if counts_a_selection else 0
        n_bins = n_classes * len(acceptances.weightings) * n_labels * binning.n_cells * binning.n_bins
        self.census_pass = CheckSummation(
            table=identity_table(self._sets),
            set_of_class=fitted.positions(settings.set_of_class),
            wide_of_class=settings.classes.owners,
            cells=binning.n_cells,
            request=request,
            acceptances=acceptances,
            labels=n_labels,
            merging=max(1, math.ceil(n_bins / _MOST_BINS)),
            run=run,
            gain_table=self._gain_table() if run else None,
        )

    def _gain_table(self) -> np.ndarray | None:
        """Return the weight that measures a drift of the first signal, (sets, cells × bins, 1), or None."""
        setup = self._settings.setup
        weights = [
            drift_weights(each, make_features(each, setup.along, setup.fallback)) for each in self._sets
        ]
        return np.array(weights)[..., :1].reshape(len(weights), -1, 1) if weights[0].size else None

    def _model_spectra(self, template_set: TemplateSet, signal: int) -> ModelSpectra:
        mode = modes_of(template_set.templates, self._settings.setup.fallback)[signal]
        return ModelSpectra(
            template_set.templates, template_set.yields, template_set.identities(), mode.first, mode.second
        )

    def _common_modes(self, template_set: TemplateSet, kinds: Sequence[str]) -> list[common_gain.CommonMode]:
        """Describe the common drift of each signal, whose kinds are `kinds`."""
        absorbed = self._settings.requests[0].method.uses_duals and self._settings.setup.drift != "none"

        @cache
        def leakage(signal: int) -> np.ndarray:
            return self._model_spectra(template_set, signal).gain_leakage(absorbed)

        return [
            common_gain.CommonMode(kind, absorbed, template_set.templates.species, partial(leakage, signal))
            for signal, kind in enumerate(kinds)
        ]

    def findings(self, check_sums: CheckSums, solved: Solved) -> list[Finding]:
        """Return the findings of each class that has moments, and then those of the check of the runs."""
        threads = solvers_for(self._sets[0])
        by_set = in_threads(
            partial(self._findings_of_set, check_sums, solved), range(len(self._sets)), threads
        )
        found = [finding for findings in by_set for finding in findings]
        if self.census_pass.run:
            modes = self._common_modes(self._sets[0], solved.drift_kinds)
            found += runs.check(check_sums.runs, modes[0] if modes else None)
        return found

    def _findings_of_set(self, check_sums: CheckSums, solved: Solved, number: int) -> list[Finding]:
        """Return the findings of the classes that use the set of templates with this number."""
        settings = self._settings
        template_set = self._sets[number]
        species = template_set.templates.species
        trials = len(solved.classes)
        modes = self._common_modes(template_set, solved.drift_kinds)
        members = np.unique(settings.classes.owners[self.census_pass.set_of_class == number])
        sample = None
        if check_sums.spectra.size and modes:
            counts = check_sums.spectra[members, 0].sum((0, 1))
            model = self._model_spectra(template_set, 0)
            sample = selection_shapes.FittedSample(model, counts, self.census_pass.merging, modes[0])

        found = []
        for wide in members:
            entry = solved.classes[wide]
            moments = entry.moments
            if moments is None:
                continue
            narrow = np.flatnonzero(settings.classes.owners == wide)
            steps = [*(step for step in solved.scan if step.label == entry.label), entry]
            if solved.drift is None:
                found.append(Finding.not_tested(common_gain.NAME, entry.label, _FEW_BINS))
            else:
                for sums, mode in zip(solved.drift[::2], modes, strict=True):
                    found.append(common_gain.check(entry.label, sums[narrow], moments, mode, trials))

            if finer := settings.requests[0].method.finer:
                pairs = [
                    (describe({}, step.acceptance), step.uncorrected or step.moments, solved.finer[step.name])
                    for step in steps
                    if step.moments is not None and step.name in solved.finer
                ]
                found.append(momentum_modes.check(entry.label, pairs, species, finer.momentum_modes, trials))

            if check_sums.spectra.size and not modes:
                found.append(Finding.not_tested(selection_shapes.NAME, entry.label, _FEW_BINS))
            else:
                selections = (
                    list(self._selections(check_sums.spectra[wide], steps, species)) if sample else []
                )
                found.append(selection_shapes.check(entry.label, sample, selections, trials))

            found += self._multiplicity_findings(
                check_sums, entry.label, moments, narrow=narrow, trials=trials
            )

            if entry.other_method is not None:
                methods = [each.method.name for each in settings.requests]
                found.append(method_agreement.check(entry, species, methods, trials))
        return found

    def _multiplicity_findings(
        self, check_sums: CheckSums, label: Label, moments: Moments, *, narrow: np.ndarray, trials: int
    ) -> list[Finding]:
        """Check one class, which consists of the `narrow` classes, for missing empty events and outliers."""
        _, track_counts, events = check_sums.multiplicities.select(0, narrow)
        distribution = np.bincount(track_counts, events)
        of_empty_events = empty_events.check(label, distribution, moments, trials, self._all_events_listed)

        variables = {0: "the number of tracks"}
        for i, name in enumerate(self._settings.requests[0].names, 1):
            if name in moments.names:
                variables[i] = name
        pileup = self._settings.corrections.pileup
        of_outliers = outliers.check(
            label,
            check_sums.multiplicities,
            classes=narrow,
            variables=variables,
            order=moments.order,
            pileup=pileup.share.value if pileup else 0.0,
            trials=trials,
        )
        return [of_empty_events, of_outliers]

    def _selections(
        self, spectra: np.ndarray, steps: list[ClassResult], species: tuple[str, ...]
    ) -> Iterator[selection_shapes.Selection]:
        """Yield the spectrum of each window in each step of a scan, for each distinct acceptance.

        `spectra` belongs to one class. Its first axis is the acceptance. On its second, all fitted tracks
        come first, and then what each step of the scan adds to each window.
        """
        summation = self.census_pass
        windows = self._settings.requests[0].windows or ("",)
        owners = summation.acceptances.indices(summation.request)
        shape = (len(spectra), len(steps), len(windows))
        cumulative = spectra[:, 1:].reshape(*shape, *spectra.shape[2:]).cumsum(axis=1)
        for acceptance, level, w in np.ndindex(shape):
            step = steps[level]
            window = windows[w]
            members = np.flatnonzero(owners == acceptance).tolist()
            names = {j: ".".join(filter(None, [species[j], window])) for j in members}
            means = {j: (name, step[name]) for j, name in names.items() if name in (step.moments or ())}
            weighting = summation.acceptances.weightings[acceptance]
            parts = []
            if weighting.acceptance or weighting.accepted:
                parts.append(f"the acceptance of {', '.join(species[j] for j in members)}")
            if window:
                parts.append(f"the window {window}")
            if step.acceptance:
                parts.append(describe({}, step.acceptance))
            whole = "the counted tracks" if self._settings.binning.count else "this class"
            counts = cumulative[acceptance, level, w].astype(float)
            if means:
                yield selection_shapes.Selection(" in ".join(parts) or whole, counts, means, step.events)
