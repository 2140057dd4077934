"""The files that the benchmarks read, and their configs. Each file is made once."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Any

import awkward as ak
import numpy as np
import uproot

from idfit import events
from idfit.utilities import replacing

TRACKS_PER_EVENT = 18
_MASSES = {"e": 0.000511, "pi": 0.1396, "K": 0.4937, "p": 0.9383, "d": 1.8756}


_PAPER_SHARES = {"e": 0.02, "pi": 0.76, "K": 0.12, "p": 0.10}
_PAPER_TRACKS_PER_EVENT = 65
_EVENTS_PER_BASKET = 10_000


def _dedx(p: np.ndarray, mass: Any) -> np.ndarray:
    power = (p / np.hypot(p, mass)) ** 1.8631
    return 50 * 0.076176 / power * (10.632 - power - np.log(1.3279e-5 + (p / mass) ** -1.9479))


def _band(mass: float) -> Any:
    def draw(size: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
        p = rng.triangular(0.5, 0.5 + 0.4 * mass, 1.5, size)
        return {
            "dEdx": (_dedx(p, mass) * rng.normal(1, 0.06, size)).astype(np.float32),
            "p": p.astype(np.float32),
            "eta": rng.uniform(-0.8, 0.8, size).astype(np.float32),
            "sign": 2 * rng.integers(2, size=size, dtype=np.int32) - 1,
        }

    return draw


def _written(path: Path, means: dict[str, float], samplers: dict[str, Any], tracks: int) -> dict[str, Any]:
    """The [input] of a flat zlib TTree."""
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


def _paper_events(size: int, rng: np.random.Generator) -> dict[str, Any]:
    """Poisson multiplicities whose mean falls tenfold from central to peripheral events."""
    cent, slope = rng.uniform(0, 80, size), np.log(10) / 80
    counts = rng.poisson(_PAPER_TRACKS_PER_EVENT * np.log(10) / 0.9 * np.exp(-slope * cent))
    total = int(counts.sum())
    mass = rng.choice([_MASSES[name] for name in _PAPER_SHARES], total, p=list(_PAPER_SHARES.values()))
    p = rng.triangular(0.3, 0.3 + 0.6 * mass, 1.5, total)
    tracks = {
        "dEdx": (_dedx(p, mass) * rng.normal(1, 0.065, total)).astype(np.float32),
        "p": p.astype(np.float32),
        "eta": rng.uniform(-0.8, 0.8, total).astype(np.float32),
        "sign": 2 * rng.integers(2, size=total, dtype=np.int8) - 1,
        "hits": rng.triangular(60, 150, 160, total).astype(np.uint8),
    }
    return {"cent": cent.astype(np.float32), **{name: ak.unflatten(x, counts) for name, x in tracks.items()}}


def _sweep_events(size: int, tracks_per_event: float, rng: np.random.Generator) -> dict[str, Any]:
    """Events with thermal spectra, a skewed dE/dx, and a time of flight for two tracks in three."""
    cent = rng.uniform(0, 80, size)
    counts = rng.poisson(tracks_per_event * (1.6 - 0.015 * cent) * rng.gamma(30, 1 / 30, size))
    total = int(counts.sum())
    species = rng.choice(3, total, p=[0.68, 0.12, 0.20])
    mass = np.array([_MASSES[name] for name in ("pi", "K", "p")])[species]
    pt, eta = 0.25 + rng.gamma(1.6, 0.16 + 0.15 * mass), rng.uniform(-0.7, 0.7, total)
    p = pt * np.cosh(eta)
    mass_squared = rng.normal(mass**2, np.hypot(0.03 * mass**2, 0.02 * p**2))
    tracks = {
        "dEdx": _dedx(p, mass) * rng.lognormal(0, 0.07, total),
        "m2": np.where(rng.random(total) < 2 / 3, mass_squared, np.nan),
        "pT": pt,
        "eta": eta,
    }
    tracks = {name: column.astype(np.float32) for name, column in tracks.items()}
    tracks["sign"] = 2 * rng.integers(2, size=total, dtype=np.int8) - 1
    tracks["pdg"] = np.array([211, 321, 2212], dtype=np.int32)[species] * tracks["sign"]
    columns = {"cent": cent.astype(np.float32), "w": rng.uniform(0.5, 1.5, size).astype(np.float32)}
    return columns | {name: ak.unflatten(column, counts) for name, column in tracks.items()}


def sweep_file(folder: Path, tracks: int, tracks_per_event: int) -> Path:
    """A zlib tree with one entry per event, for the sweep over all features."""
    path, size = folder / f"sweep-{tracks}-{tracks_per_event}.root", tracks // tracks_per_event
    if not path.exists():
        print(f"Making {path}", file=sys.stderr)
        rng, step = np.random.default_rng(2), 500_000 // tracks_per_event
        with replacing(path) as scratch, uproot.recreate(scratch) as file:
            types = {name: ak.type(column).content for name, column in _sweep_events(1, 5, rng).items()}
            tree = file.mktree("tracks", types, counter_name=lambda _: "ntracks")
            for done in range(0, size, step):
                tree.extend(_sweep_events(min(step, size - done), tracks_per_event, rng))
    return path.absolute()


def paper_job(folder: Path, tracks: int) -> dict[str, Any]:
    """The config of a job as a paper has it, on a ZSTD tree with one entry per event."""
    path, size = folder / f"paper-{tracks}.root", tracks // _PAPER_TRACKS_PER_EVENT
    if not path.exists():
        print(f"Making {path}", flush=True)
        rng = np.random.default_rng(0)
        with replacing(path) as scratch, uproot.recreate(scratch, compression=uproot.ZSTD(5)) as file:
            types = {name: ak.type(column).content for name, column in _paper_events(1, rng).items()}
            tree = file.mktree("tracks", types, counter_name=lambda _: "ntracks")
            for done in range(0, size, _EVENTS_PER_BASKET):
                tree.extend(_paper_events(min(_EVENTS_PER_BASKET, size - done), rng))
    return {
        "input": {"files": [str(path.absolute())]},
        "signal": {"column": "dEdx", "range": [25, 525]},
        "cells": {
            "p": {"range": [0.3, 1.5], "bins": 60},
            "eta": {"range": [-0.8, 0.8], "bins": 8},
            "sign": {"values": [-1, 1]},
        },
        "classes": {"cent": {"edges": [0, 5, *range(10, 81, 10)], "narrow_width": 1}},
        "model": {"law": "bethe-bloch", "momentum": "p"},
        "species": {name: {} for name in _PAPER_SHARES},
        "windows": {"pos": "sign > 0", "neg": "sign < 0"},
        "moments": {
            "order": 4,
            "observables": ["cumulant(p.pos - p.neg, 4) / cumulant(p.pos - p.neg, 2)", "nu_dyn(pi, K)"],
        },
    }
