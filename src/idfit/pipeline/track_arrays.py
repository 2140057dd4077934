"""The identities and the weights of single tracks, for analyses that idfit does not make itself."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from idfit.config.analysis import ConfigLike
from idfit.errors import ConfigError
from idfit.events.chunk import Chunk
from idfit.moments.errors import MomentError
from idfit.moments.reconstruction import Reconstruction, reconstruct_classes
from idfit.moments.rounds import alone
from idfit.pipeline.calibration import read_calibration
from idfit.pipeline.job import load_job
from idfit.pipeline.output import PathLike, issue_warnings
from idfit.pipeline.plan import make_plan
from idfit.pipeline.samples import read_sample, run_together
from idfit.pipeline.stages.fit import fit_tracks
from idfit.pipeline.stages.moments import prepared_templates
from idfit.templates import Templates
from idfit.utilities import single_threaded_blas


@single_threaded_blas
def tracks(
    config: ConfigLike,
    columns: Sequence[str] = (),
    *,
    templates: PathLike | Templates | None = None,
    data: Any = None,
) -> dict[str, np.ndarray]:
    """Fit the templates as `run` does, and return each analysed track's identities and weights.

    The sum of a species' weights over an event estimates its multiplicity without bias, and so does their
    product over distinct tracks for pairs and higher tuples. Weights can be negative. They include the
    acceptance and the efficiency, but not `[corrections]` or the weight of the event. They are made for all
    counted tracks of a window together, so to count a part of those, make that a window.

    Parameters
    ----------
    config
        The path of a TOML file, or its keys as nested dictionaries.
    columns
        Columns or expressions to return as well, in single precision.
    templates
        Templates fitted elsewhere, or their file, in any normalisation. No fit is made then.
    data
        Tracks that stand in for the files of ``[input]``: NumPy or Awkward arrays by column, or an
        `idfit.events.Source`.

    Returns
    -------
    dict of arrays
        Arrays with one entry for each track: "identity.K" and "weight.K" for each species, the `columns`,
        and the numbers of its "event", "class", "window" and "cell". Events count from 0, also those without
        tracks, and "events" holds their number.
    """
    plan = make_plan(load_job(config, data), templates)
    settings = plan.moments
    assert settings is not None
    request = replace(settings.requests[0].plain, order=1)
    if not request.method.uses_duals:
        raise ConfigError('the pooled method has no weights for single tracks: set moments.method = "robust"')
    texts = [columns] if isinstance(columns, str) else list(columns)
    binning = replace(plan.binning, track_values=tuple(dict.fromkeys([*plan.binning.track_values, *texts])))
    sample = read_sample(plan.source, binning, plan.job.memory)
    calibration = read_calibration(plan.samples, binning, plan.job.memory)
    fitted = fit_tracks(plan.fit, sample, calibration)
    issue_warnings([*sample.warnings, *fitted.warnings])
    if not fitted.valid:
        raise MomentError("the fit is not valid, so its weights mean nothing: look at it with idfit.fit")
    calculation = reconstruct_classes([request], prepared_templates(settings, fitted), settings.setup)
    (outcome,) = alone(partial(run_together, sample), calculation).outcomes

    parts = []
    events = 0
    for chunk in sample.tracks:
        event = np.repeat(np.arange(len(chunk.subsample)), np.diff(chunk.offsets))
        narrow = chunk.event_class[event]
        cell = chunk.code // binning.n_bins
        part = {"event": events + event, "class": settings.classes.owners[narrow], "cell": cell}
        part |= _identities_and_weights(outcome, chunk, narrow, cell)
        part |= {text: chunk.track_values[text] for text in texts}
        parts.append(part)
        events += len(chunk.subsample)
    arrays = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
    return arrays | {"events": np.array(events)}


def _identities_and_weights(
    outcome: Reconstruction, chunk: Chunk, narrow: np.ndarray, cell: np.ndarray
) -> dict[str, np.ndarray]:
    """Return the window, the identities and the weights of a chunk's tracks, each as (tracks,).

    `narrow` and `cell` hold the narrow class and the cell of each track.
    """
    summation = outcome.summation
    assert summation is not None and summation.duals is not None and summation.owners is not None
    request = summation.request
    window, _, factors = summation.factors.of(chunk, request)
    features = summation.table[summation.sets[narrow], chunk.code]
    efficiency = np.ones((request.classes, request.window_count, len(request.species)))
    for number, values in outcome.constant_efficiency.items():
        efficiency[number] = values
    arrays = {"window": window}
    for j, (name, weighting) in enumerate(
        zip(request.species, summation.factors.indices(request), strict=True)
    ):
        dual = np.einsum("tf,tf->t", summation.duals[-1, summation.owners[narrow], window, cell, j], features)
        arrays[f"identity.{name}"] = features[:, j]
        arrays[f"weight.{name}"] = dual * factors[weighting] / efficiency[narrow, window, j]
    return arrays
