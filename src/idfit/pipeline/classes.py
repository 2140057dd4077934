"""Classes of events: the wide ones that are reported, and the narrow ones that they are made of."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from idfit.config.axes import ClassAxis
from idfit.errors import ConfigError
from idfit.events.binning import MAX_CLASSES, edges_of
from idfit.results.labels import Label
from idfit.templates.axes import Axis, count_cells, is_category


@dataclass(frozen=True)
class Classes:
    """The narrow classes in which moments are solved, and the wide classes in which they are reported."""

    axes: tuple[Axis, ...]
    """The axes of the narrow classes, which are the wide ones unless `narrow_width` is set."""
    owners: np.ndarray
    """The wide class of each narrow one."""
    labels: tuple[Label, ...]
    """The label of each wide class."""
    percentiles: Mapping[str, Mapping[str, list[float]]]
    """By column, the edges of classes that are percentiles, and the share of the events above each."""


def build_classes(
    sections: Mapping[str, ClassAxis], percentiles: Mapping[str, Mapping[str, list[float]]]
) -> Classes:
    """Build the classes from the config's class axes.

    `percentiles` has the edges, in falling order, of each axis that is given by percentiles.
    """
    sections = {
        column: section.model_copy(update={"edges": percentiles[column]["edges"][::-1]})
        if section.percentiles
        else section
        for column, section in sections.items()
    }
    wide = [section.axis(column, f"classes.{column}") for column, section in sections.items()]
    narrow = [section.narrow_axis(column, f"classes.{column}") for column, section in sections.items()]
    axes = tuple(axis for axis, _ in narrow)
    if count_cells(axes) > MAX_CLASSES:
        raise ConfigError(f"{count_cells(axes):,} classes exceed the limit of {MAX_CLASSES:,}")
    owners = np.zeros(1, dtype=np.int64)
    bins = []
    for section, axis, (_, wide_bin) in zip(sections.values(), wide, narrow, strict=True):
        if section.percentiles:  # The first percentile class has the highest values.
            wide_bin = axis.size - 1 - wide_bin
        owners = (owners[:, None] * axis.size + wide_bin).ravel()
        if is_category(axis):
            bins.append(list(axis))
        else:
            edges = section.percentiles or edges_of(axis).tolist()
            bins.append([[low, high] for low, high in itertools.pairwise(edges)])
    labels = tuple(dict(zip(sections, each, strict=True)) for each in itertools.product(*bins))
    return Classes(axes, owners, labels, percentiles)
