"""Ready-made ingredients for a simulation. Any function with the same signature serves as well."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from idfit.events.errors import InputError
from idfit.events.reading.columns import read_columns
from idfit.events.source import Source

#: Draws the columns of a number of tracks.
Sampler = Callable[[int, np.random.Generator], Mapping[str, Any]]
#: Draws a multiplicity for each of a number of events.
Distribution = Callable[[int, np.random.Generator], np.ndarray]


def negative_binomial(mean: float, k: float) -> Distribution:
    """Make a negative binomial distribution of multiplicities, with the variance ``mean + mean**2 / k``.

    Parameters
    ----------
    mean
        The mean multiplicity.
    k
        The shape parameter. For large k the distribution tends to a Poisson distribution.

    Returns
    -------
    callable
        A function ``(size, rng) -> counts`` for the `multiplicities` of `simulate`.
    """
    if not (0 <= mean < math.inf and 0 < k < math.inf):
        raise InputError(f"a negative binomial needs mean ≥ 0 and k > 0, not {mean} and {k}")
    return lambda size, rng: rng.negative_binomial(k, k / (k + mean), size)


def gaussian(mean: float, width: float, column: str = "dEdx") -> Sampler:
    """Make a sampler of tracks with a Gaussian signal, in single precision as detectors store it.

    Parameters
    ----------
    mean, width
        The mean and the standard deviation of the signal.
    column
        The name of the signal's column.

    Returns
    -------
    callable
        A function ``(size, rng) -> {column: values}`` for the `samplers` of `simulate`.

    Examples
    --------
    >>> pions = gaussian(50, 4)
    >>> pions(3, np.random.default_rng(0))["dEdx"].shape
    (3,)
    """
    if not (math.isfinite(mean) and 0 <= width < math.inf):
        raise InputError(f"a Gaussian needs a finite mean and width ≥ 0, not {mean} and {width}")
    return lambda size, rng: {column: rng.normal(mean, width, size).astype(np.float32)}


def resample(source: Source, columns: Sequence[str], select: str | None = None) -> Sampler:
    """Make a sampler that draws with replacement from a tagged sample, with its real detector response.

    Parameters
    ----------
    source
        The tagged tracks of one species.
    columns
        The columns or expressions to copy. They stay together, so their correlations are kept.
    select
        The tracks to draw from. Keep them apart from those that calibrate the fit.

    Returns
    -------
    callable
        A function ``(size, rng) -> {column: values}`` for the `samplers` of `simulate`.
    """
    columns = [columns] if isinstance(columns, str) else list(columns)
    if not columns:
        raise InputError("name the columns to draw from the tagged tracks")
    pool = read_columns(source, columns, select)
    available = len(pool[columns[0]])
    if not available:
        cause = f"the selection '{select}' keeps none of the tracks" if select else "there are no tracks"
        raise InputError(f"{cause} in {source.name}")

    def sample(size: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
        rows = rng.integers(available, size=size)
        return {name: values[rows] for name, values in pool.items()}

    return sample
