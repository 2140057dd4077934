"""The files of a batch analysis: arrays and a JSON header in NumPy's zip format, without pickle.

A pass or its outcome is stored as a JSON tree whose leaves name the arrays. These are working files of one
version of idfit, and those of another are refused.
"""

from __future__ import annotations

import json
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import boost_histogram as bh
import numpy as np

import idfit
from idfit.checks.check_sums import CheckSummation, CheckSums
from idfit.checks.histograms import EventHistograms, SparseSums
from idfit.errors import ConfigError
from idfit.events.binning import Binning
from idfit.events.chunk import Origin
from idfit.io.json_files import plain
from idfit.moments.corrections.reference import PowerSums, ReferenceSums
from idfit.moments.corrections.shared_efficiency import CountHistogram
from idfit.moments.cut_counting.purity import OfferedTracks
from idfit.moments.marks import SumRequest
from idfit.moments.method import Method
from idfit.moments.request import Request
from idfit.moments.solver.cell_sums import CellSummation, CellSums
from idfit.moments.solver.pair_sums import PairSummation
from idfit.moments.solver.sums import Summation, Sums
from idfit.moments.weights.drift import DriftSummation
from idfit.moments.weights.track_factors import Lookup, TrackFactors, Weighting
from idfit.pipeline.samples import Counting, On, Round, RoundOutcome
from idfit.pipeline.stages.truth import TrueSpectra
from idfit.templates.axes import axis_from_dict, axis_to_dict
from idfit.utilities import replacing

FORMAT = 3
_TREE = "structure"

RECORDS: dict[str, type] = {
    "round": Round,
    "round outcome": RoundOutcome,
    "on another sample": On,
    "counting": Counting,
    "true spectra": TrueSpectra,
    "pair summation": PairSummation,
    "sum request": SumRequest,
    "binning": Binning,
    "summation": Summation,
    "sums": Sums,
    "request": Request,
    "method": Method,
    "track factors": TrackFactors,
    "weighting": Weighting,
    "efficiency lookup": Lookup,
    "cell summation": CellSummation,
    "cell sums": CellSums,
    "drift summation": DriftSummation,
    "reference summation": ReferenceSums,
    "reference sums": PowerSums,
    "count histogram": CountHistogram,
    "offered tracks": OfferedTracks,
    "check summation": CheckSummation,
    "check sums": CheckSums,
    "event histograms": EventHistograms,
    "sparse sums": SparseSums,
    "event origin": Origin,
}
"""The dataclasses that a file may hold, by their tag there. No other class is ever built from a file."""


def write(path: Path, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    with replacing(path) as scratch:
        header = {"format": FORMAT, "idfit": idfit.__version__, **header}
        np.savez_compressed(scratch, header=json.dumps(plain(header)), **arrays)


def read(path: Path, *, arrays: bool = True) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return the header of a file and, unless `arrays` is false, its arrays."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            header = json.loads(stored["header"].item())
            contents = {key: stored[key] for key in stored if arrays and key != "header"}
    except (KeyError, ValueError, TypeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise ConfigError(f"{path} is damaged, or is not a partial result of idfit ({error})") from None
    if (header.get("format"), header.get("idfit")) != (FORMAT, idfit.__version__):
        raise ConfigError(
            f"{path} was written by idfit {header.get('idfit', 'of an earlier release')}, and this is "
            f"{idfit.__version__}. Batch parts serve one version only: run all jobs again in a new folder"
        )
    return header, contents


def load(path: Path) -> Any:
    """Read the pass or the outcome that a file holds."""
    arrays = read(path)[1]
    try:
        return from_arrays(arrays)
    except (KeyError, TypeError, ValueError) as error:
        raise ConfigError(
            f"{path} holds what this idfit does not know ({error}). Use one installation for all jobs"
        ) from None


def arrays_of(value: Any) -> dict[str, np.ndarray]:
    """Convert a pass or an outcome to named arrays for `write`. One of them holds its structure as JSON."""
    arrays: dict[str, np.ndarray] = {}
    names: dict[int, str] = {}
    tags = {kind: tag for tag, kind in RECORDS.items()}

    def encode(item: Any) -> Any:
        kind = type(item)
        if isinstance(item, np.ndarray) and not item.dtype.hasobject:
            name = names.setdefault(id(item), str(len(names)))  # An array that occurs twice is stored once.
            arrays[name] = item
            return {"array": name}
        if isinstance(item, np.generic):
            return item.item()
        if item is None or isinstance(item, bool | int | float | str):
            return item
        if kind in tags:
            members = {field.name: encode(getattr(item, field.name)) for field in fields(item) if field.init}
            return {"record": tags[kind], "fields": members}
        if kind in (tuple, list):
            return {kind.__name__: list(map(encode, item))}
        if isinstance(item, Mapping):
            return {"dict": [[encode(key), encode(each)] for key, each in item.items()]}
        if isinstance(item, bh.axis.Axis):
            return {"axis": axis_to_dict(item)}
        raise TypeError(f"a pass or its outcome holds a {kind.__qualname__}, which batch jobs cannot store")

    structure = json.dumps(encode(value))
    return {_TREE: np.array(structure), **arrays}


def from_arrays(arrays: Mapping[str, np.ndarray]) -> Any:
    """Rebuild the pass or the outcome that `arrays_of` converted."""

    def decode(node: Any) -> Any:
        match node:
            case {"array": name}:
                return arrays[name]
            case {"tuple": items}:
                return tuple(map(decode, items))
            case {"list": items}:
                return list(map(decode, items))
            case {"dict": pairs}:
                return {decode(key): decode(each) for key, each in pairs}
            case {"axis": stored}:
                return axis_from_dict(stored)
            case {"record": tag, "fields": members}:
                return RECORDS[tag](**{key: decode(each) for key, each in members.items()})
        return node

    return decode(json.loads(arrays[_TREE].item()))


def alike(first: Any, second: Any) -> bool:
    """Whether two passes are the same, but for the rounding of a fit on another machine."""
    if type(first) is type(second) and is_dataclass(first):
        return all(alike(getattr(first, f.name), getattr(second, f.name)) for f in fields(first) if f.init)
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        return first.keys() == second.keys() and all(alike(first[key], second[key]) for key in first)
    if isinstance(first, tuple | list) and isinstance(second, tuple | list):
        return len(first) == len(second) and all(map(alike, first, second))
    if isinstance(first, bh.axis.Axis) and isinstance(second, bh.axis.Axis):
        return axis_to_dict(first) == axis_to_dict(second)
    numbers = np.ndarray | np.number | float
    if not (isinstance(first, numbers) or isinstance(second, numbers)):
        return bool(first == second)
    a, b = np.asarray(first), np.asarray(second)
    if a.shape == b.shape and a.dtype.kind == b.dtype.kind == "f":
        return bool(np.allclose(a, b, rtol=1e-6, atol=1e-7, equal_nan=True))
    return bool(np.array_equal(a, b))
