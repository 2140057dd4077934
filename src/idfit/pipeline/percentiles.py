"""The edges of classes that are given as percentiles. They take a read of their own, before all others."""

from __future__ import annotations

import json
import os

import boost_histogram as bh
import numpy as np

from idfit.config.axes import ClassAxis
from idfit.errors import ConfigError
from idfit.events.binning import Binning
from idfit.pipeline.job import Job
from idfit.pipeline.samples import read_sample

Percentiles = dict[str, list[float]]
"""Under "edges" the values at the percentiles, in falling order. Under "percent" the shares above them."""


def _distribution(job: Job, column: str) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values that the selected events have, and the number of events at each."""
    given = job.config.input
    any_signal = bh.axis.Variable([-1e30, 1e30], metadata=job.config.signal.column or "")
    binning = Binning((any_signal,), event_select=given.event_select, event_values=(column,))
    parts = []
    for chunk in read_sample(job.source, binning, job.memory).tracks:
        parts.append(np.unique(chunk.event_values[column], return_counts=True))
    values, which = np.unique(np.concatenate([part[0] for part in parts]), return_inverse=True)
    weights = np.bincount(which, np.concatenate([part[1] for part in parts]))
    if not np.isfinite(values).all():
        raise ConfigError(
            f"classes.{column}: some events have no finite value, so there are no percentiles. Leave them "
            "out with input.event_select, or give events without tracks a row in an event table"
        )
    return values, weights


def _measured(job: Job, column: str, section: ClassAxis) -> Percentiles:
    values, weights = _distribution(job, column)
    width = section.narrow_width or (1.0 if (values == np.rint(values)).all() else 0.0)
    if width:
        # An edge can only lie between two narrow classes, or two whole numbers.
        steps, which = np.unique(np.floor(values / width + 1e-9), return_inverse=True)
        candidates, weights = width * np.append(steps, steps[-1] + 1), np.bincount(which, weights)
    else:
        candidates = np.append(values, np.nextafter(values[-1], np.inf))
    above = 100 * np.append(np.cumsum(weights[::-1])[::-1], 0) / weights.sum()
    chosen = [int(np.abs(above - percent).argmin()) for percent in section.percentiles or ()]
    if len(set(chosen)) < len(chosen):
        raise ConfigError(
            f"classes.{column}: too many events share one value for these percentiles; the nearest that can "
            f"be had are {', '.join(f'{x:.3g}' for x in above[chosen])}. Use wider classes"
        )
    return {"edges": candidates[chosen].tolist(), "percent": above[chosen].tolist()}


def percentiles_of(job: Job) -> dict[str, Percentiles]:
    """Those of each class axis that has percentiles. What `job.percentiles` has already is not read again."""
    found = {}
    for column, section in job.config.classes.items():
        if section.percentiles:
            given = job.config.input.model_dump(exclude={"select", "files", "weight"})
            files = [os.path.basename(name) for name in job.source.files]
            key = json.dumps([column, section.model_dump(), given, files, job.config.input.files])
            if key not in job.percentiles:
                job.percentiles[key] = _measured(job, column, section)
            found[column] = job.percentiles[key]
    return found
