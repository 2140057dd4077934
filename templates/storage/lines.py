"""The lines of a component, its noise, its mismatch and its admixtures, to and from JSON."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from idfit.templates.axes import Array, Axis
from idfit.templates.components import Component
from idfit.templates.formulae import WrittenFunction
from idfit.templates.line_shapes.admixture import MISMATCH, MOMENTUM, Admixture
from idfit.templates.line_shapes.forms import BUILT_IN, shape_named
from idfit.templates.line_shapes.lines import Continuum, Flank, Line, Linearised, Peak
from idfit.templates.line_shapes.mismatch import Mismatch
from idfit.templates.line_shapes.morphed import Morphed, TableNoise
from idfit.templates.line_shapes.own import VARIABLES, OwnShape
from idfit.templates.line_shapes.shape import LineShape, Shape
from idfit.templates.storage.packing import Packer, require, unpack


def _formula_of(form: LineShape) -> dict[str, Any] | None:
    """Return what a file needs of a shape besides its name, or None for Python code, which no file holds."""
    if isinstance(form, OwnShape) and isinstance(form.function, WrittenFunction):
        return {"formula": form.function.text, "starts": dict(form.function.starts)}
    return {} if type(form) in BUILT_IN else None


def _encode_line(line: Line, quantities: Array, signal: Axis, pack: Packer) -> dict[str, Any]:
    """Convert a line to JSON. Python code is stored to first order, as a `Linearised` table."""
    slots = {"slots": list(line.slots)}
    if isinstance(line, Continuum):
        return {"kind": "continuum", **slots}
    if isinstance(line, Flank):
        return {"kind": "flank", **slots, "side": line.side}
    if isinstance(line, Morphed):
        grid = {"low": line.low, "step": line.step, "centre": pack.array(line.centre)}
        return {"kind": "morphed", **slots, **grid, "table": pack.array(line.table, bits=12, steps=True)}
    if isinstance(line, Peak) and (formula := _formula_of(line.shape.form)) is not None:
        clusters = [list(pair) for pair in getattr(line.shape.form, "clusters", ())]
        shape = {"shape": line.shape.form.name, "tail": line.shape.tail, "clusters": clusters, **formula}
        spread = None if line.spread is None else pack.array(line.spread, bits=15)
        placement = {"mirror": pack.array(line.mirror), "spread": spread, "logarithmic": line.logarithmic}
        return {"kind": "peak", **slots, **shape, **placement}
    origin = quantities[:, line.slots]
    table = line.evaluate(origin, np.arange(len(origin)), np.array(signal.edges), slopes=True)
    return {"kind": "table", **slots, "table": pack.array(table, bits=15), "origin": pack.array(origin)}


def _decode_line(stored: Mapping[str, Any], cells: int, bins: int) -> Line:
    slots = tuple(int(slot) for slot in stored["slots"])
    kind = stored["kind"]
    if kind == "continuum":
        return Continuum(slots)
    if kind == "table":
        table = unpack(stored["table"], cells, 1 + len(slots), bins)
        return Linearised(slots, table, unpack(stored["origin"], cells, len(slots)))
    if kind == "flank":
        require(len(slots) == 4 and stored["side"] in (-1, 1), "a flank has no side or the wrong parameters")
        return Flank(slots, stored["side"])
    if kind == "morphed":
        table = unpack(stored["table"], -1, -1)
        (low, step) = unpack([stored["low"], stored["step"]], 2)
        fits = len(slots) == 3 and len(table) in (1, cells) and table.size and step > 0
        require(fits, "a smoothed table does not fit the cells")
        return Morphed(
            slots, table, low=float(low), step=float(step), centre=unpack(stored["centre"], len(table))
        )
    return _decode_peak(stored, slots, cells)


def _decode_peak(stored: Mapping[str, Any], slots: tuple[int, ...], cells: int) -> Peak:
    clusters = {count: float(weight) for count, weight in stored["clusters"]}
    form: LineShape
    if "formula" in stored:
        form = OwnShape(WrittenFunction.of(str(stored["formula"]), VARIABLES, stored["starts"]))
    else:
        form = shape_named(stored["shape"], clusters)
    shape = Shape(form, bool(stored["tail"]))
    require(len(slots) == 2 + len(shape.parameters), "a shape has the wrong number of parameters")
    spread = None if stored["spread"] is None else unpack(stored["spread"], cells, -1, 3)
    return Peak(
        slots,
        shape,
        mirror=unpack(stored["mirror"], cells),
        spread=spread,
        logarithmic=bool(stored.get("logarithmic")),
    )


def encode_lines(
    component: Component, quantities: Array, signals: Sequence[Axis], pack: Packer
) -> dict[str, Any]:
    """Return the key `lines` of a component, and `noise`, `mismatch` and `admixtures` if it has them."""
    stored: dict[str, Any] = {
        "lines": [_encode_line(line, quantities, signals[i], pack) for i, line in enumerate(component.lines)]
    }
    if noise := component.noise:
        stored["noise"] = {"name": noise.name, "tracks": pack.array(noise.tracks), "freedom": noise.freedom}
    if mismatch := component.mismatch:
        stored["mismatch"] = {
            "signal": mismatch.signal,
            "share": mismatch.share,
            "lines": [
                _encode_line(line, quantities, signals[mismatch.signal], pack) for line in mismatch.lines
            ],
            "weights": list(mismatch.weights),
            "hosts": list(mismatch.hosts),
        }
    if component.admixtures:
        stored["admixtures"] = [
            {
                "cause": each.cause,
                "signal": each.signal,
                "slots": list(each.slots),
                "log_weights": pack.array(each.log_weights),
                "mixing": pack.array(each.mixing),
                "places": pack.array(each.places, bits=15),
            }
            for each in component.admixtures
        ]
    return stored


def _decode_admixture(stored: Mapping[str, Any], cells: int, signals: int) -> Admixture:
    cause = str(stored["cause"])
    slots = tuple(map(int, stored["slots"]))
    require(cause in (MOMENTUM, MISMATCH), "an admixture has an unknown cause")
    require(stored["signal"] in range(signals), "an admixture is on a signal that is absent")
    log_weights = unpack(stored["log_weights"], -1)
    amplitudes = len(slots) - (2 if cause == MISMATCH else 1)
    mixing = unpack(stored["mixing"], len(log_weights), amplitudes)
    places = unpack(stored["places"], cells, len(log_weights), 3)
    require((places[..., 1] > 0).all(), "an admixture has no width")
    return Admixture(
        cause=cause,
        signal=stored["signal"],
        slots=slots,
        log_weights=log_weights,
        mixing=mixing,
        places=places,
    )


def decode_lines(
    stored: Mapping[str, Any], cells: int, signals: Sequence[Axis]
) -> tuple[tuple[Line, ...], TableNoise | None, Mismatch | None, tuple[Admixture, ...]]:
    """Check and rebuild what `encode_lines` wrote: the lines, the noise, the mismatch and the admixtures."""
    lines = tuple(_decode_line(line, cells, signals[i].size) for i, line in enumerate(stored["lines"]))
    noise = mismatch = None
    if entry := stored.get("noise"):
        noise = TableNoise(str(entry["name"]), unpack(entry["tracks"], -1), float(entry["freedom"]))
        require(len(noise.tracks) in (1, cells) and (noise.tracks > 0).all(), "a table has no tracks")
    if entry := stored.get("mismatch"):
        require(entry["signal"] in range(len(lines)), "the mismatch is on a signal that is absent")
        others = tuple(_decode_line(line, cells, signals[entry["signal"]].size) for line in entry["lines"])
        weights = tuple(map(int, entry["weights"]))
        hosts = tuple(map(str, entry["hosts"]))
        require(len(others) == len(weights) > 0, "the mismatch lacks a line or a weight")
        mismatch = Mismatch(
            signal=entry["signal"], share=int(entry["share"]), lines=others, weights=weights, hosts=hosts
        )
    admixtures = tuple(_decode_admixture(entry, cells, len(lines)) for entry in stored.get("admixtures", ()))
    return lines, noise, mismatch, admixtures
