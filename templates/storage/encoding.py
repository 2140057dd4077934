"""Whole templates to and from JSON, in every format that was released."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Protocol, TypeVar

import numpy as np

from idfit.templates.axes import (
    Array,
    Axis,
    axis_from_dict,
    axis_to_dict,
    check_size,
    count_bins,
    count_cells,
)
from idfit.templates.components import Component
from idfit.templates.errors import TemplateError
from idfit.templates.line_shapes.morphed import NOISE_NAMES
from idfit.templates.modes import Drift
from idfit.templates.parameter_map import ParameterMap
from idfit.templates.storage.lines import decode_lines, encode_lines
from idfit.templates.storage.packing import Packer, require, unpack
from idfit.utilities import write_text

FORMAT = 3
_MANY_DRAWS = 100_000

Built = TypeVar("Built")


class Storable(Protocol):
    """The part of `Templates` that a file holds, in the order of the constructor's arguments."""

    @property
    def cells(self) -> tuple[Axis, ...]: ...
    @property
    def signals(self) -> tuple[Axis, ...]: ...
    @property
    def parameters(self) -> Array: ...
    @property
    def deviations(self) -> Array: ...
    @property
    def components(self) -> tuple[Component, ...]: ...
    @property
    def parameter_map(self) -> ParameterMap: ...
    @property
    def fitted_names(self) -> tuple[str, ...]: ...
    @property
    def filled_bins(self) -> tuple[Array, ...]: ...
    @property
    def drifts(self) -> tuple[Drift | None, ...]: ...
    @property
    def model_changes(self) -> Mapping[str, Array]: ...


def _encode_deviations(templates: Storable, pack: Packer) -> Any:
    """Convert the deviations to JSON.

    Those of a large fit are packed in three parts: the parameters of each cell, the common parameters, and
    the bins of tables.
    """
    deviations = templates.deviations
    names = templates.fitted_names
    cells = count_cells(templates.cells)
    if not pack.rounding or deviations.size < _MANY_DRAWS:
        return pack.draws(deviations, 0)
    # Per-cell parameters come first, cell by cell, and their names end in the cell's index, such as "[0]".
    first_index = names[0][names[0].rfind("[") :]
    per_cell = 0
    if first_index.endswith("]"):
        per_cell = sum(name.endswith(first_index) for name in names[: len(names) // cells])
    parts = np.split(deviations, [per_cell * cells, len(names)], axis=1)
    blocks = zip(parts, (per_cell, 0, 1), strict=True)
    return {"parts": [pack.draws(part, block, bits=15) for part, block in blocks if part.size]}


def encode(templates: Storable, pack: Packer | None = None) -> dict[str, Any]:
    """Convert templates to plain JSON types. By default only the deviations are rounded, to 7 digits."""
    layout = templates.parameter_map
    pack = pack or Packer()
    quantities = layout.quantities(templates.parameters)
    components = [
        {
            "name": component.name,
            "yield": component.area,
            "missing": component.missing,
            **encode_lines(component, quantities, templates.signals, pack),
            "table": None
            if component.table is None
            else {"rows": len(component.table), "filled": pack.array(filled, steps=True)},
        }
        for component, filled in zip(templates.components, templates.filled_bins, strict=True)
    ]
    return {
        "format": FORMAT,
        "species": [component.name for component in templates.components],
        "cells": [axis_to_dict(axis) for axis in templates.cells],
        "signals": [axis_to_dict(axis) for axis in templates.signals],
        "names": pack.texts(templates.fitted_names),
        "parameters": pack.array(templates.parameters),
        "deviations": _encode_deviations(templates, pack),
        "components": components,
        "layout": {
            "offset": pack.array(layout.offset),
            "sign": pack.array(layout.sign.astype(np.int8)),
            "starts": pack.array(layout.starts, steps=True),
            "columns": pack.array(layout.columns, steps=True),
            "weights": pack.array(layout.weights, bits=23),
        },
        "drifts": [
            drift and {"kind": drift.kind, "polynomial": pack.array(drift.polynomial), "root": drift.root}
            for drift in templates.drifts
        ],
        "model_changes": {
            key: pack.array(change, bits=15) for key, change in templates.model_changes.items()
        },
    }


def _decode_drift(stored: Mapping[str, Any], cells: int) -> Drift:
    polynomial = unpack(stored["polynomial"], -1, 3)
    require(len(polynomial) in (1, cells), "a drift does not fit the cells")
    return Drift(str(stored["kind"]), polynomial, bool(stored["root"]))


def _decode_layout(stored: Mapping[str, Any], cells: int, size: int) -> ParameterMap:
    offset = unpack(stored["offset"], cells, -1)
    starts = unpack(stored["starts"], offset.size + 1, dtype=np.int64)
    columns = unpack(stored["columns"], int(starts[-1]), dtype=np.int64)
    # The compiled kernels do not check their indices.
    require(starts[0] == 0 and (np.diff(starts) >= 0).all(), "the layout is not in order")
    require(((columns >= 0) & (columns < 2 * size)).all(), "the layout names a parameter that is absent")
    weights = unpack(stored["weights"], len(columns))
    return ParameterMap(
        offset=offset,
        sign=unpack(stored["sign"], *offset.shape),
        starts=starts,
        columns=columns,
        weights=weights,
        size=size,
    )


def _check_component(component: Component, *, n_slots: int, n_signals: int) -> None:
    slots = np.append(component.slots, component.area)
    require(((slots >= 0) & (slots < n_slots)).all(), "a slot is absent")
    require(component.table is not None or len(component.lines) == n_signals, "a line shape is absent")
    has_missing_share = isinstance(component.missing, int)
    require(
        has_missing_share == (len(component.lines) == 2), "the share that lacks a second signal is misplaced"
    )


def _decode(build: Callable[..., Built], stored: Mapping[str, Any]) -> Built:
    cells = tuple(axis_from_dict(axis) for axis in stored["cells"])
    signals = tuple(axis_from_dict(axis, overflow=i == 1) for i, axis in enumerate(stored["signals"]))
    require(len(signals) in (1, 2), "there must be one signal or two")
    check_size(cells, signals)
    n_cells = count_cells(cells)
    names = tuple(str(name) for name in stored["names"])
    layout = _decode_layout(stored["layout"], n_cells, len(names))
    parameters = unpack(stored["parameters"], -1)
    components = []
    all_filled = []
    start = len(names)
    for entry in stored["components"]:
        lines, noise, mismatch, admixtures = decode_lines(entry, n_cells, signals)
        require(noise is None or set(NOISE_NAMES) <= set(names), "the noise of a table has no parameters")
        table = None
        filled = np.zeros(0, dtype=np.int64)
        if entry["table"] is not None:
            require(entry["table"]["rows"] in (1, n_cells), "a table has the wrong number of cells")
            filled = unpack(entry["table"]["filled"], -1, dtype=np.int64)
            table = np.zeros((entry["table"]["rows"], count_bins(signals)))
            table.reshape(-1)[filled] = parameters[start : start + len(filled)]
            start += len(filled)
        component = Component(
            name=str(entry["name"]),
            area=int(entry["yield"]),
            lines=lines,
            missing=entry["missing"],
            table=table,
            noise=noise,
            mismatch=mismatch,
            admixtures=admixtures,
        )
        _check_component(component, n_slots=layout.offset.shape[1], n_signals=len(signals))
        components.append(component)
        all_filled.append(filled)
    require(start == len(parameters), "the number of parameters is wrong")
    require([c.name for c in components] == stored["species"], "the species differ from the components")
    deviations = stored["deviations"]
    if isinstance(deviations, Mapping) and "parts" in deviations:
        deviations = np.hstack([unpack(part, -1, -1) for part in deviations["parts"]])
    deviations = unpack(deviations, -1, len(parameters))
    drifts = tuple(entry and _decode_drift(entry, n_cells) for entry in stored.get("drifts", ()))
    require(len(drifts) in (0, len(signals)), "the drifts do not fit the signals")
    changes = {str(key): unpack(change) for key, change in stored.get("model_changes", {}).items()}
    return build(
        cells,
        signals,
        parameters,
        deviations,
        tuple(components),
        layout,
        names,
        tuple(all_filled),
        drifts=drifts,
        model_changes=changes,
    )


def decode(build: Callable[..., Built], stored: Mapping[str, Any]) -> Built:
    """Check the JSON of any format, and hand its contents to `build`."""
    version = stored.get("format") if isinstance(stored, Mapping) else None
    if isinstance(version, int) and version > FORMAT:
        raise TemplateError(f"it has format {version}, and this idfit reads up to {FORMAT}: upgrade idfit")
    if version not in range(1, FORMAT + 1) or "components" not in stored:
        raise TemplateError("it does not hold templates; a fit writes them to templates.json")
    try:
        return _decode(build, stored)
    except TemplateError:
        raise
    except (AttributeError, LookupError, OverflowError, TypeError, ValueError) as error:
        raise TemplateError(f"the templates are damaged: {type(error).__name__}: {error}") from None


def read(path: str | os.PathLike[str]) -> Any:
    try:
        return json.loads(Path(path).read_bytes())
    except OSError as error:
        raise TemplateError(f"cannot be read: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        raise TemplateError(f"not valid JSON: {error}") from None


def write(path: str | os.PathLike[str], content: Mapping[str, Any]) -> None:
    write_text(Path(path), json.dumps(content, ensure_ascii=False, allow_nan=False) + "\n")
