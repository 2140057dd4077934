"""Line shapes that are stored as one histogram for each cell, as users of TIdentity have them."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from contextlib import closing
from itertools import count, product
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from idfit.events.binning import MAX_CODES, Axis, is_category
from idfit.events.errors import InputError
from idfit.events.formats.files import resolve
from idfit.events.histograms.rebinning import filled, same_edges, with_flow
from idfit.events.histograms.root_histograms import HistogramFile

if TYPE_CHECKING:
    import boost_histogram as bh

_PLACEHOLDER = re.compile(r"\{([0-9]{0,2})\}")


def read_per_cell(file: str, pattern: str, cells: Sequence[Axis], base: Path) -> bh.Histogram:
    """Stack histograms into one that has the cell axes first.

    In the pattern, each ``{}`` stands for the next cell axis, ``{0}`` for the first, and so on. It is
    replaced with the number of the bin, counted from 0, or with the value on an axis of categories.
    """
    next_axis = count()
    parts = _PLACEHOLDER.split(pattern)
    axis_numbers = [int(number) if number else next(next_axis) for number in parts[1::2]]
    if not axis_numbers or set(axis_numbers) != set(range(len(cells))):
        raise InputError(
            f"'{pattern}' must name each of the {len(cells)} cell axes: with {{}} for each in turn, or with "
            "{0} for the first, {1} for the second and so on"
        )
    (name, *others) = resolve([file], base)
    if others:
        raise InputError(f"the histograms '{pattern}' must be in one file, and '{file}' names several")
    labels = [list(axis) if is_category(axis) else range(axis.size) for axis in cells]

    def path_of(cell: Sequence[object]) -> str:
        parts[1::2] = [str(cell[number]) for number in axis_numbers]
        return "".join(parts)

    with closing(HistogramFile(name)) as opened:
        first = path_of([label[0] for label in labels])
        axes = opened.read(first)[0]
        shape = [axis.size for axis in (*cells, *axes)]
        if math.prod(shape) > MAX_CODES:
            raise InputError(f"the histograms '{pattern}' together exceed the limit of {MAX_CODES:,} bins")
        stacked = []
        for path in map(path_of, product(*labels)):
            found, *contents = opened.read(path)
            if len(found) != len(axes) or not all(map(same_edges, found, axes)):
                raise InputError(f"{name}: '{path}' has other bins than '{first}'")
            stacked.append(contents)
    values, variances = (np.reshape(arrays, shape) for arrays in zip(*stacked, strict=True))
    plain = [with_flow(axis, overflow=False) for axis in cells]
    return filled([*plain, *axes], values, None if np.array_equal(values, variances) else variances)
