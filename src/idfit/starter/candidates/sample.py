"""A sample of a file's tracks, and the conventions with which their values were stored."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence

import numpy as np

from idfit.events import InputError, Source
from idfit.events.reading.columns import read_columns
from idfit.starter.encodings import without_spikes
from idfit.templates.axes import Array

_log = logging.getLogger(__name__)

# The most numbers that are read from a table in all, the tracks that are kept of them, and the files.
_NUMBERS = 12_000_000
_TRACKS = 400_000
_FILES = 4
_NOT_MEASURED = (-999, -9999)


def read_sample(
    files: Sequence[str], trees: Sequence[str], counter: str | None, texts: Sequence[str]
) -> dict[str, Array]:
    """Evaluate expressions for the same tracks, in random order, from the start of files all over the list.

    An expression that cannot be read together with the first one is left out.
    """
    texts = list(dict.fromkeys(texts))
    files = files[:: math.ceil(len(files) / _FILES)]
    most = min(_NUMBERS // len(texts), 5 * _TRACKS) // len(files)

    def read(some: list[str]) -> dict[str, Array]:
        parts = [
            read_columns(Source((file,), tree=trees, counter=counter), some, most=most) for file in files
        ]
        kept = np.random.default_rng(0).permutation(sum(len(part[some[0]]) for part in parts))[:_TRACKS]
        return {text: np.concatenate([part[text] for part in parts])[kept].astype(float) for text in some}

    try:
        return read(texts)
    except InputError:
        values = read(texts[:1])
    for text in texts[1:]:
        try:
            values |= read([texts[0], text])
        except InputError as error:
            _log.info("%s is passed over: %s", text, error)
    return values


def marks(values: Array) -> list[float]:
    """Find the sentinel values that stand for "not measured": −999, −9999, and whole numbers that pile up."""
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    if not len(counts):
        return []
    sixth_largest = np.sort(counts)[-min(len(counts), 6)]
    piled = (counts > 10 * sixth_largest) & (distinct == np.rint(distinct))
    return [float(mark) for mark in distinct[piled | np.isin(distinct, _NOT_MEASURED)]]


def saturation(values: Array) -> list[float]:
    """Return the lowest and the highest value of a column if tracks pile up at them, and otherwise ∓inf."""
    distinct, counts = np.unique(
        values[np.isfinite(values) & ~np.isin(values, _NOT_MEASURED)], return_counts=True
    )
    kept = without_spikes(counts)
    limits = [-np.inf, np.inf]
    if len(distinct) < 20:
        return limits
    # A mark for "not measured" stands apart from all other values, or is zero.
    near = 0.1 * (distinct[-2] - distinct[1])
    if kept.start and distinct[1] - distinct[0] < near and distinct[0] != 0:
        limits[0] = float(distinct[0])
    if kept.stop < len(counts) and distinct[-1] - distinct[-2] < near:
        limits[1] = float(distinct[-1])
    return limits


def both_signs(values: Array, least: float) -> bool:
    """Whether more than the share `least` of the values is on either side of zero."""
    return bool(min((values < 0).sum(), (values > 0).sum()) > least * len(values))


def is_count(values: Array) -> bool:
    """Whether a column takes so few values that it is a count of hits or a code, whatever it is called."""
    return len(np.unique(values[:20_000])) < min(len(values) / 4, 30)


def signed_by_charge(values: Array) -> bool:
    """Whether a dE/dx has negative values, and a gap around zero that its logarithm would not leave."""
    if (values < 0).sum() <= 0.02 * len(values):
        return False
    low, middle = np.quantile(np.abs(values), [0.02, 0.5])
    return bool(low > 0.3 * middle)
