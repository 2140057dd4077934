"""The last algebra step alone, on the files of Idhim (Eur. Phys. J. C 78, 391)."""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np

from idfit.errors import ConfigError
from idfit.io.folder import staging_named
from idfit.moments.solver.linear_system import solve
from idfit.utilities import Message, decoded, write_text


def _lines(path: Path) -> list[str]:
    try:
        with decoded(path.open("rb")) as file:
            return file.read().splitlines()
    except OSError as error:
        raise ConfigError(f"{path} cannot be read: {error.strerror}") from None


def _names(path: Path) -> list[str]:
    names = ["_".join(line.split()) for line in _lines(path) if line.strip()]
    if not names or len(set(names)) < len(names):
        raise ConfigError(f"{path} must list at least one name, and none twice")
    return names


def _rows(path: Path) -> tuple[list[tuple[float, ...]], list[float]]:
    """Read the leading numbers and the last number of each row. One file may mix 1-D and 2-D points."""
    keys, values = [], []
    for number, line in enumerate(_lines(path), 1):
        try:
            row = tuple(map(float, line.split()))
        except ValueError:
            row = (math.nan,)
        if len(row) == 1 or not math.isfinite(sum(row)):
            raise ConfigError(
                f"{path}, line {number}: expected two or more finite numbers with decimal points, "
                f"not {line!r:.80}"
            )
        if row:
            keys.append(row[:-1])
            values.append(row[-1])
    return keys, values


def _densities(folder: Path, species: list[str], cell: str) -> np.ndarray:
    """Read the tabulated ρ of each species in one cell, (species, points)."""
    paths = [folder / f"rho_{name}_{cell}.tsv" for name in species]
    tables = [_rows(path) for path in paths]
    for path, (points, values) in zip(paths, tables, strict=True):
        if points != tables[0][0]:
            raise ConfigError(f"the points of {path} do not align with those of {paths[0]}")
        if min(values, default=0) < 0:
            raise ConfigError(f"{path}, row {values.index(min(values)) + 1}: ρ is negative")
    return np.array([values for _, values in tables])


def _w_moments(path: Path, species: list[str]) -> dict[tuple[int, ...], float]:
    """Read the moments of W, by their exponents α, one for each species."""
    moments: dict[tuple[int, ...], float] = {}
    for powers, value in zip(*_rows(path), strict=True):
        alpha = tuple(map(int, powers))
        if len(alpha) != len(species) or min(alpha) < 0 or alpha != powers:
            raise ConfigError(
                f"{path}: each row needs {len(species)} whole exponents ({', '.join(species)}) and a value"
            )
        if moments.setdefault(alpha, value) != value:
            raise ConfigError(f"{path} has two values for the exponents {alpha}")
    return moments


def solve_files(
    types: Path, bins: Path, rhos: Path, mean_w: Path, out: Path | None, verbose: bool, *, force: bool = False
) -> tuple[str, list[Message]]:
    """Solve for the moments of N and write them to `out`. Returns the text to print, and the warnings."""
    species = _names(types)
    densities = np.hstack([_densities(rhos, species, cell) for cell in _names(bins)])
    given = _w_moments(mean_w, species)
    moments, warnings = solve(given, densities, species)
    if unused := [alpha for alpha in given if any(alpha) and alpha not in moments]:
        order = max(map(sum, moments))
        warnings.append(
            Message(
                "incomplete-order",
                f"order {order + 1} is incomplete in {mean_w}, so {len(unused)} of its rows are not used",
                "Complete that order",
            )
        )
    table = "".join("\t".join(map(repr, (*alpha, value))) + "\n" for alpha, value in moments.items())
    if out is not None:
        with staging_named(out.parent, [out.name], force) as scratch:
            write_text(scratch / out.name, table)
    text = ""
    if verbose or out is None:
        text += "\t".join([*species, "moment"]) + "\n" + table
    if out is not None:
        text += f"Wrote {len(moments)} moments to {out}"
    return text.rstrip(), warnings
