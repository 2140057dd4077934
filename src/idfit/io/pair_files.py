"""Pair correlations in replicas.npz."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from idfit.moments.estimate import Estimate
from idfit.moments.pairs import PairCorrelations
from idfit.moments.replica_layout import ReplicaLayout
from idfit.results.classes import ClassResult


def _pair_series(entry: ClassResult) -> Iterator[tuple[str, list[Estimate | None]]]:
    """Yield the array prefix of each pair observable, and its estimate at each separation."""
    for table_number, table in enumerate(entry.pairs.values()):
        for kind, values in {"values": table.values, "truth": table.truth}.items():
            for number, estimates in enumerate(values.values()):
                yield f"pairs/{table_number}/{kind}/{number}/", estimates


def pair_arrays(number: int, entry: ClassResult) -> dict[str, np.ndarray]:
    """Return the arrays to store for the pair observables of class `number`.

    The replicas of one observable have the shape (separations, replicas), with NaN where it is undefined.
    """
    arrays: dict[str, np.ndarray] = {}
    for prefix, estimates in _pair_series(entry):
        if layout := next((each.columns for each in estimates if each is not None), None):
            replicas = [np.full(len(layout), np.nan) if each is None else each.replicas for each in estimates]
            selected = {"replicas": np.array(replicas), **layout.to_arrays()}
            arrays |= {f"{number}/{prefix}{key}": array for key, array in selected.items()}
    return arrays


def under(prefix: str, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Select the arrays whose names start with `prefix`, and remove the prefix from their names."""
    return {key.removeprefix(prefix): array for key, array in arrays.items() if key.startswith(prefix)}


def read_pairs(content: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> dict[str, PairCorrelations]:
    """The pair correlations of a class, from its "pairs" in results.json and its `pair_arrays`."""

    def estimates(prefix: str, size: int) -> list[Estimate | None]:
        if not (selected := under(prefix, arrays)):
            return [None] * size
        layout = ReplicaLayout.from_arrays(selected)
        return [None if np.isnan(row[0]) else Estimate(row, layout) for row in selected["replicas"]]

    found = {}
    for number, (name, table) in enumerate(content.items()):
        size = len(table["separation"])
        values, truth = (
            {text: estimates(f"{number}/{kind}/{i}/", size) for i, text in enumerate(table["values"])}
            for kind in ("values", "truth")
        )
        found[name] = PairCorrelations(
            tuple(table["separation"]), values, truth if under(f"{number}/truth/", arrays) else {}
        )
    return found
