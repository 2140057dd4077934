"""The part of a plan that says what is reconstructed."""

from __future__ import annotations

import math
from collections.abc import Sequence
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
from idfit.moments.observables.formula import Formula, parse, sums_in
from idfit.moments.observables.syntax import meanings, quantities_in
from idfit.moments.replica_layout import ReplicaLayout
from idfit.moments.request import Request
from idfit.moments.settings import Setup
from idfit.pipeline.classes import Classes
from idfit.pipeline.job import Job
from idfit.pipeline.pairs import pair_settings
from idfit.pipeline.stages.settings import FitSettings, MomentSettings
from idfit.pipeline.track_weights import TrackWeights, track_weights, window_cells
from idfit.templates.modes import GAIN, SHIFT

# Up to this many moments, the robust method gives them all, whatever the observables name.
_ALL_MOMENTS = 3_500


def moment_settings(
    job: Job, fit: FitSettings, classes: Classes, *, by_truth: bool = False
) -> MomentSettings:
    """Plan the reconstruction of the moments, and check that it can be done.

    The binning of the returned settings includes every column that the passes over the events need. With
    `by_truth`, the settings count tracks by their true labels.
    """
    config = job.config
    binning = fit.binning
    section = job.config.moments
    weights = track_weights(config, job.base, fit.species, binning, by_truth=by_truth)
    requests = _requests(config, binning, n_classes=len(classes.labels), species=fit.species, weights=weights)
    setup = _setup(config, binning, classes, weights)
    n_fits = len(fit.labels) if fit.model else 0
    for request in requests:
        setup.check_size(request, binning.n_cells, len(binning.signals), n_fits)
        for window in range(request.window_count):
            efficiency_table(request, setup.efficiencies, binning.cells, window)
    names = [requests[0].names[v] for v in requests[0].reported]
    corrections = config.corrections.on_classes(classes.axes, classes.owners, names, section.order)
    class_counts = [corrections.count_classes.text] if corrections.count_classes else []
    _require_whole_count(class_counts, config.input.event_select)
    pairs, pair_axes = pair_settings(config, requests[0], setup)
    run_column = config.checks.run if config.checks.enabled else None
    event_values = [*corrections.references, *class_counts, run_column, config.input.weight]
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
    """Refuse an event selection that cuts on a count which shares the varying efficiency.

    Such a cut would be mistaken for the end of the distribution of that count.
    """
    for text in counts:
        if selection and {*Expression(selection).references} & {*Expression(text).references}:
            raise ConfigError(
                f"input.event_select cuts on {text}, but corrections.efficiency_spread needs the shape of "
                "its distribution. Drop that cut, and use the edges of the classes"
            )


def _setup(config: Config, binning: Binning, classes: Classes, weights: TrackWeights) -> Setup:
    moments = config.moments
    has_narrow_classes = len(classes.labels) < len(classes.owners)
    volume = config.corrections.volume
    # A subsample of a narrow class has too few events to stand alone, so each is left out instead.
    alone = moments.errors == "subsamples" and not has_narrow_classes
    return Setup(
        columns=ReplicaLayout(binning.subsamples, alone=alone, seed=moments.seed),
        labelled=binning.labelled,
        efficiencies=weights.efficiencies,
        factors=weights.factors,
        window_cells=window_cells(config, binning),
        wide=classes.owners if has_narrow_classes else None,
        along=config.model.momentum,
        drift="none" if moments.drift == "none" else moments.drift_protection,
        outside_range=moments.outside_range == "correct",
        reference=volume.reference if volume and volume.reference and moments.order > 1 else (),
        fallback={"gain": GAIN, "shift": SHIFT}.get(moments.drift),
        sparse=SMALL_CLASS if config.corrections.pileup else 0,
    )


def _requests(
    config: Config, binning: Binning, *, n_classes: int, species: tuple[str, ...], weights: TrackWeights
) -> tuple[Request, ...]:
    """Return the request for the configured method, and then any for the method that it is compared with."""
    moments = config.moments

    def checked_request(name: str, key: str) -> Request:
        """Return the request for the method `name`. `key` is the config key that errors point to."""
        method = Method(name, moments.momentum_modes)
        request = _request(config, binning, n_classes=n_classes, species=species, method=method)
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

    first = checked_request(moments.method, "method")
    if moments.compare is False:
        return (first,)
    if moments.compare is not True:
        return (first, checked_request(moments.compare, "compare"))
    if not first.method.by_cell:
        return (first, checked_request("resolved", "compare"))
    # Within windows, whether the pooled method can take an efficiency by cell shows only in the data.
    efficiency_by_cell = any(np.shape(each.values)[-1:] > (1,) for each in weights.efficiencies.values())
    if not efficiency_by_cell:
        with suppress(ConfigError, MomentError):
            return (first, checked_request("pooled", "compare"))
    return (first, checked_request("robust", "compare"))


def _request(
    config: Config, binning: Binning, *, n_classes: int, species: tuple[str, ...], method: Method
) -> Request:
    """Return which moments one method is to reconstruct."""
    moments = config.moments
    means = Request(species, 1, method, tuple(config.windows), listed=tuple(config.species) or None)
    reported = tuple(means.names[v] for v in means.reported)
    formulae = [parse(text, reported) for text in moments.formulae.values()]
    _check_observables(config, formulae, means.names, n_classes)
    named = tuple(sorted({name for formula in formulae for name in formula.multiplicities}))
    n_moments = math.comb(len(means.names) + moments.order, moments.order)
    if not method.by_cell and n_moments <= _ALL_MOMENTS:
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


def _check_observables(
    config: Config, formulae: Sequence[Formula], names: tuple[str, ...], n_classes: int
) -> None:
    """Refuse observables that have a bad name or expression, or that need more than is reconstructed."""
    moments = config.moments
    for key, text in moments.formulae.items():
        if key != text and (not key.isidentifier() or key in meanings(names)):
            raise ConfigError(
                f"'{key}' cannot name an observable: use one word that is not the name of a species"
            )
    for text in quantities_in(formula.root for formula in formulae):
        try:
            Expression(text)
        except InputError as error:
            raise ConfigError(f"moments.observables: {error}") from None
    for formula in formulae:
        formula.check_classes(n_classes)
        if formula.order > moments.order:
            raise ConfigError(
                f"the observable '{formula.text}' needs moments of order {formula.order}, but "
                f"moments.order is {moments.order}"
            )
