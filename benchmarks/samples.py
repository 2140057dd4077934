"""The files that the benchmarks read: flat zlib TTrees with 18 tracks an event. They are made once."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from idfit import events

TRACKS_PER_EVENT = 18
_MASSES = {"e": 0.000511, "pi": 0.1396, "K": 0.4937, "p": 0.9383, "d": 1.8756}


def _band(mass: float) -> Any:
    def draw(size: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
        p = rng.triangular(0.5, 0.5 + 0.4 * mass, 1.5, size)
        power = (p / np.hypot(p, mass)) ** 1.8631
        mean = 50 * 0.076176 / power * (10.632 - power - np.log(1.3279e-5 + (p / mass) ** -1.9479))
        return {
            "dEdx": (mean * rng.normal(1, 0.06, size)).astype(np.float32),
            "p": p.astype(np.float32),
            "eta": rng.uniform(-0.8, 0.8, size).astype(np.float32),
            "sign": 2 * rng.integers(2, size=size, dtype=np.int32) - 1,
        }

    return draw


def _written(path: Path, means: dict[str, float], samplers: dict[str, Any], tracks: int) -> dict[str, Any]:
    size = tracks // TRACKS_PER_EVENT
    if not path.exists():
        print(f"Making {path}", flush=True)
        events.simulate(means, samplers, size).write(path, layout="tracks")
    return {"files": [str(path.absolute())], "event": "gid", "events": size}


def three_species(folder: Path, tracks: int) -> dict[str, Any]:
    """The config for one spectrum of three Gaussian peaks."""
    peaks = {"pi": (50, 4), "K": (68, 4.5), "p": (78, 5)}
    samplers = {name: events.gaussian(*peak) for name, peak in peaks.items()}
    return {
        "input": _written(folder / f"three-{tracks}.root", {"pi": 6, "K": 4, "p": 8}, samplers, tracks),
        "signal": {"column": "dEdx", "range": [20, 120]},
        "species": {name: {"mean": mean} for name, (mean, _) in peaks.items()},
        "moments": {"order": 4},
    }


def five_species(folder: Path, tracks: int, method: str) -> dict[str, Any]:
    """The config for five Bethe–Bloch bands in 1,000 cells, with two charge windows."""
    means = {"e": 0.5, "pi": 13, "K": 2.2, "p": 2, "d": 0.3}
    samplers = {name: _band(mass) for name, mass in _MASSES.items()}
    return {
        "input": _written(folder / f"five-{tracks}.root", means, samplers, tracks),
        "signal": {"column": "dEdx", "range": [30, 830]},
        "cells": {"p": {"range": [0.5, 1.5], "bins": 100}, "eta": {"range": [-0.8, 0.8], "bins": 10}},
        "model": {"law": "bethe-bloch", "momentum": "p"},
        "species": {name: {} for name in means},
        "windows": {"pos": "sign > 0", "neg": "sign < 0"},
        "moments": {"order": 4, "method": method, "observables": ["cumulant(p.pos - p.neg, 4)"]},
    }
