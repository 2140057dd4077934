"""A TGraph of the signal against βγ."""

from __future__ import annotations

from contextlib import closing
from pathlib import Path

import numpy as np

from idfit.events.errors import InputError, reading
from idfit.events.formats.files import resolve
from idfit.events.formats.root.file import RootFile
from idfit.utilities import did_you_mean


def read_graph(file: str, name: str, *, base: Path) -> tuple[np.ndarray, np.ndarray]:
    """Return x and y of the points of a TGraph in rising order of x, which must be positive."""
    path = resolve([file], base)[0]
    with reading(path), closing(RootFile(path)) as opened:
        graphs = [key for key, kind in opened.classes.items() if kind.startswith("TGraph")]
        if name not in graphs:
            raise InputError(f"{path} has no TGraph '{name}'{did_you_mean(name, graphs)}")
        x, y = (np.asarray(opened.get(name).member(axis), dtype=float) for axis in ("fX", "fY"))
    x, first = np.unique(x, return_index=True)
    if len(x) < 3 or not (x[0] > 0 and np.isfinite([x, y[first]]).all()):
        raise InputError(f"the graph '{name}' in {path} needs three or more finite points at positive βγ")
    return x, y[first]
