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
""""edges" holds the values at the percentiles, falling, and "percent" the share of events above each."""


def _distribution(job: Job, column: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct values of an event column among the selected events, and the events at each."""
    given = job.config.input
    any_signal = bh.axis.Variable([-1e30, 1e30], metadata=job.config.signal.column or "")
    binning = Binning((any_signal,), event_select=given.event_select, event_values=(column,))
    parts = []
    for chunk in read_sample(job.source, binning, job.memory).tracks:
        parts.append(np.unique(chunk.event_values[column], return_counts=True))
    values, inverse = np.unique(np.concatenate([part[0] for part in parts]), return_inverse=True)
    events = np.bincount(inverse, np.concatenate([part[1] for part in parts]))
    if not np.isfinite(values).all():
        raise ConfigError(
            f"classes.{column}: some events have no finite value, so there are no percentiles. Leave them "
            "out with input.event_select, or give events without tracks a row in an event table"
        )
    return values, events


def _measure_edges(job: Job, column: str, section: ClassAxis) -> Percentiles:
    """Choose, among the possible edges, those that come nearest to the wanted percentiles."""
    values, events = _distribution(job, column)
    whole_numbers = (values == np.rint(values)).all()
    width = section.narrow_width or (1.0 if whole_numbers else 0.0)
    if width:
        # An edge can only lie between two narrow classes, or two whole numbers.
        steps, inverse = np.unique(np.floor(values / width + 1e-9), return_inverse=True)
        candidates = width * np.append(steps, steps[-1] + 1)
        events = np.bincount(inverse, events)
    else:
        candidates = np.append(values, np.nextafter(values[-1], np.inf))
    percent_above = 100 * np.append(np.cumsum(events[::-1])[::-1], 0) / events.sum()
    chosen = [int(np.abs(percent_above - percent).argmin()) for percent in section.percentiles or ()]
    if len(set(chosen)) < len(chosen):
        raise ConfigError(
            f"classes.{column}: too many events share one value for these percentiles; the nearest that can "
            f"be had are {', '.join(f'{x:.3g}' for x in percent_above[chosen])}. Use wider classes"
        )
    return {"edges": candidates[chosen].tolist(), "percent": percent_above[chosen].tolist()}


def percentiles_of(job: Job) -> dict[str, Percentiles]:
    """Return the edges of each class axis that has percentiles. They are cached in `job.percentiles`."""
    found = {}
    for column, section in job.config.classes.items():
        if section.percentiles:
            given = job.config.input.model_dump(exclude={"select", "files", "weight"})
            files = [os.path.basename(name) for name in job.source.files]
            key = json.dumps([column, section.model_dump(), given, files, job.config.input.files])
            if key not in job.percentiles:
                job.percentiles[key] = _measure_edges(job, column, section)
            found[column] = job.percentiles[key]
    return found
