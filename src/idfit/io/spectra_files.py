"""spectra.npz, which holds the spectra of a result and all that its plots need besides the templates."""

from __future__ import annotations

import json
import zipfile
from collections.abc import Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from idfit.fitting.diagnostics.quality import Crossing, Quality
from idfit.fitting.record import SavedFit, compact
from idfit.io.json_files import check_format, plain
from idfit.results.classes import ClassFit
from idfit.results.findings import Evidence
from idfit.results.labels import Label
from idfit.templates import TemplateReplicas, Templates
from idfit.templates.axes import count_bins, count_cells
from idfit.utilities import Message

FORMAT = 1
_MAX_DOUBLE_PRECISION_SIZE = 2000
"""Arrays of real numbers that are larger than this are kept in single precision."""


class _Arrays(dict[str, np.ndarray]):
    """The arrays of the file by name. The file's JSON description refers to each as ``{"array": name}``."""

    def packed(self, value: Any) -> Any:
        """Return the JSON form of a value.

        An array is added to this collection and replaced by a reference.
        """
        if not isinstance(value, np.ndarray):
            return plain(value)
        name = str(len(self))
        self[name] = value
        return {"array": name}

    def pack_fields(self, record: Any) -> dict[str, Any]:
        def in_single_precision_if_large(value: Any) -> Any:
            long = (
                isinstance(value, np.ndarray)
                and value.dtype == float
                and value.size > _MAX_DOUBLE_PRECISION_SIZE
            )
            return value.clip(-1e38, 1e38).astype(np.float32) if long else value

        return {
            each.name: self.packed(in_single_precision_if_large(getattr(record, each.name)))
            for each in fields(record)
        }

    def unpacked(self, value: Any) -> Any:
        """Undo `packed`. Arrays return to double precision, and JSON's null becomes NaN."""
        if isinstance(value, dict) and "array" in value:
            array = self[value["array"]]
            return array.astype(float) if array.dtype == np.float32 else array
        return np.nan if value is None else value

    def unpack_fields(self, stored: dict[str, Any]) -> dict[str, Any]:
        return {key: self.unpacked(value) for key, value in stored.items()}


def _fit_content(entry: ClassFit, arrays: _Arrays) -> dict[str, Any]:
    content = {"counts": arrays.packed(compact(entry.counts))}
    if entry.truth:
        content["truth"] = {name: arrays.packed(compact(counts)) for name, counts in entry.truth.items()}
    if (shifts := entry.shape_replicas) is not None:
        table = np.vstack([shifts.subsamples, *shifts.independent.values()]).astype(np.float32)
        content["shape_replicas"] = {"shifts": arrays.packed(table), "sources": list(shifts.independent)}
    if entry.fit is not None:
        fit = entry.fit if isinstance(entry.fit, SavedFit) else SavedFit.of(entry.fit)
        content["fit"] = {
            "valid": fit.valid,
            "warnings": [vars(message) for message in fit.warnings],
            "quality": arrays.pack_fields(replace(fit.quality, crossings=())),
            "crossings": [arrays.pack_fields(crossing) for crossing in fit.quality.crossings],
            "units": arrays.packed(fit.units),
            "includes": fit.includes,
        }
    return content


def write_spectra(
    path: Path,
    fits: Sequence[ClassFit],
    evidence: Sequence[Evidence | None] = (),
    w_sample: np.ndarray | None = None,
) -> None:
    """Write the spectra and fit quality of each class, the evidence of the checks, and a sample of W."""
    arrays = _Arrays()
    content = {
        "format": FORMAT,
        "fits": [_fit_content(entry, arrays) for entry in fits],
        "evidence": [each and arrays.pack_fields(each) for each in evidence],
        "w_sample": arrays.packed(None if w_sample is None else w_sample.astype(np.float32)),
    }
    arrays["content"] = np.frombuffer(json.dumps(content).encode(), np.uint8)
    # This is what np.savez_compressed writes, at a level of compression that is several times as fast.
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def _read_quality(stored: dict[str, Any], arrays: _Arrays) -> Quality:
    crossings = [arrays.unpack_fields(each) for each in stored["crossings"]]
    numbers = arrays.unpack_fields(stored["quality"])
    numbers |= {
        key: tuple(numbers[key]) for key in ("signals", "species", "absent", "correlated", "at_limits")
    }
    numbers |= {key: None for key in ("momentum", "momentum_axis") if stored["quality"][key] is None}
    for key in ("parameters", "calibration"):
        numbers[key] = {name: tuple(np.array(each, float).tolist()) for name, each in numbers[key].items()}
    for crossing in crossings:
        crossing["species"] = tuple(crossing["species"])
    numbers["crossings"] = tuple(Crossing(**crossing) for crossing in crossings)
    return Quality(**numbers)


def _read_class_fit(label: Label, templates: Templates, stored: dict[str, Any], arrays: _Arrays) -> ClassFit:
    counts = arrays.unpacked(stored["counts"])
    fit = None
    shifts = None
    if counts.shape != (count_cells(templates.cells), count_bins(templates.signals)):
        raise ValueError("the spectra and the templates come from different runs")
    if found := stored.get("fit"):
        fit = SavedFit(
            templates=templates,
            counts=counts,
            valid=found["valid"],
            warnings=Message.of(found["warnings"]),
            quality=_read_quality(found, arrays),
            units=arrays.unpacked(found["units"]),
            includes=found["includes"],
        )
    if found := stored.get("shape_replicas"):
        table = arrays.unpacked(found["shifts"])
        sources = found["sources"]
        subsamples, independent = np.split(table, [len(table) - len(sources)])
        shifts = TemplateReplicas(subsamples, dict(zip(sources, independent, strict=True)))
    return ClassFit(
        label,
        templates,
        counts,
        fit,
        stored_shape_replicas=shifts,
        truth=arrays.unpack_fields(stored.get("truth", {})),
    )


class StoredSpectra(NamedTuple):
    """The arguments of `write_spectra`, as they were read."""

    fits: tuple[ClassFit, ...]
    evidence: tuple[Evidence | None, ...]
    w_sample: np.ndarray | None


def read_spectra(path: Path, templates: Sequence[tuple[Label, Templates]]) -> StoredSpectra:
    with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
        arrays = _Arrays(stored)
    content = json.loads(arrays["content"].tobytes())
    check_format(content, FORMAT, path)
    pairs = zip(templates, content["fits"], strict=True)
    return StoredSpectra(
        tuple(_read_class_fit(label, each, stored, arrays) for (label, each), stored in pairs),
        tuple(each and Evidence(**arrays.unpack_fields(each)) for each in content["evidence"]),
        content["w_sample"] and arrays.unpacked(content["w_sample"]),
    )
