"""The part of a plan that says what is reconstructed."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from idfit.config.analysis import Config
from idfit.config.species.cuts import cuts_of
from idfit.errors import ConfigError
from idfit.events.binning import Binning
from idfit.events.errors import InputError
from idfit.expressions.expression import Expression
from idfit.moments.corrections.efficiency import efficiency_table
from idfit.moments.corrections.inputs import SMALL_CLASS
from idfit.moments.errors import MomentError
from idfit.moments.method import Method
from idfit.moments.observables.formula import parse, sums_in
from idfit.moments.observables.syntax import meanings, quantities_in
from idfit.moments.replica_layout import ReplicaLayout
from idfit.moments.request import Request
from idfit.moments.settings import Setup
from idfit.pipeline.classes import Classes
from idfit.pipeline.job import Job
from idfit.pipeline.pairs import pair_settings
from idfit.pipeline.stages.settings import FitSettings, MomentSettings
from idfit.pipeline.track_weights import (
    TrackWeights,
    track_weights,
    window_cells,
)
from idfit.templates.modes import GAIN, SHIFT

# Up to this many moments, the robust method gives them all, whatever the observables name.
_ALL_MOMENTS = 3_500


def moment_settings(
    job: Job, fit: FitSettings, classes: Classes, *, by_truth: bool = False
) -> MomentSettings:
    """With `by_truth` they count the tracks by their true labels.

    Their binning has all that the passes need.
    """
    config, binning, section = job.config, fit.binning, job.config.moments
    weights = track_weights(config, job.base, fit.species, binning, by_truth=by_truth)
    requests = _requests(config, binning, len(classes.labels), fit.species, weights)
    setup = _setup(config, binning, classes, weights)
    fits = len(fit.labels) if fit.model else 0
    for request in requests:
        setup.check_size(request, binning.n_cells, len(binning.signals), fits)
        for window in range(request.window_count):
            efficiency_table(request, setup.efficiencies, binning.cells, window)
    names = [requests[0].names[v] for v in requests[0].reported]
    corrections = config.corrections.on_classes(classes.axes, classes.owners, names, section.order)
    count = [corrections.count_classes.text] if corrections.count_classes else []
    _require_whole_count(count, config.input.event_select)
    pairs, pair_axes = pair_settings(config, requests[0], setup)
    run = config.checks.run if config.checks.enabled else None
    event_values = [*corrections.references, *count, run, config.input.weight]
    summed = requests[0].sums.quantities if requests[0].sums else ()
    return MomentSettings(
        binning=replace(
            binning,
            event_values=tuple(dict.fromkeys(filter(None, event_values))),
            track_values=tuple(dict.fromkeys([*setup.factors.texts, *summed])),
            track_bins=(*setup.factors.maps, *((axis,) for axis in pair_axes)),
            name_events=config.checks.enabled,
        ),
        classes=classes,
        set_of_class=fit.set_of_class,
        requests=requests,
        setup=setup,
        by_subsamples=section.errors == "subsamples",
        corrections=corrections,
        cuts=cuts_of(config.species, binning.signals),
        observables=section.formulae,
        scan=tuple({section.scan.column: limit} for limit in section.scan.limits) if section.scan else (),
        with_acceptance=tuple(name for name, species in config.species.items() if species.acceptance),
        warnings=weights.warnings,
        pairs=pairs,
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
        columns=ReplicaLayout(binning.subsamples, alone=alone, seed=moments.seed),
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


def _requests(
    config: Config, binning: Binning, classes: int, species: tuple[str, ...], weights: TrackWeights
) -> tuple[Request, ...]:
    """That of the configured method, and that of the one that it is compared with."""
    moments = config.moments

    def planned(name: str, key: str) -> Request:
        request = _request(config, binning, classes, species, Method(name, moments.momentum_modes))
        if not request.method.uses_duals:
            if request.sums:
                raise ConfigError(
                    f'sums over a species need dual weights: set moments.{key} = "robust" or "resolved"'
                )
            if weights.needs_tracks:
                raise ConfigError(
                    f"{weights.needs_tracks[0]}. The pooled method would be biased: set moments.{key} = "
                    '"robust" or "resolved"'
                )
            efficiency_table(request, weights.efficiencies, binning.cells)
        return request

    first = planned(moments.method, "method")
    if moments.compare is False:
        return (first,)
    if moments.compare is not True:
        return (first, planned(moments.compare, "compare"))
    if not first.method.by_cell:
        return (first, planned("resolved", "compare"))
    # Within windows, whether the pooled method can take an efficiency by cell shows only in the data.
    by_cell = any(np.shape(each.values)[-1:] > (1,) for each in weights.efficiencies.values())
    with suppress(ConfigError, MomentError):
        if not by_cell:
            return (first, planned("pooled", "compare"))
    return (first, planned("robust", "compare"))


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
    for text in quantities_in(formula.root for formula in formulae):
        try:
            Expression(text)
        except InputError as error:
            raise ConfigError(f"moments.observables: {error}") from None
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
        sums=sums_in(formulae),
    )
