"""The cost of a study with 20 variations, in nominal runs.

    python benchmarks/study.py [--folder benchmarks/data] [--tracks 36000000] [--repeats 3]

Each figure is the median wall time of whole processes. Every study starts without a cache.
"""

from __future__ import annotations

import argparse
import shutil
import statistics
from pathlib import Path
from typing import Any

import numpy as np
from samples import TRACKS_PER_EVENT, five_species
from timing import IDFIT, Cost, once, write_config

from idfit import events

PEAKS = {"pi": (50, 4), "K": (68, 4.5), "p": (78, 5)}
CUTS = 14


def _sampler(mean: float, width: float) -> Any:
    def draw(size: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
        # Each bit is one set of track cuts. They are correlated, as they all judge the same track.
        quality, bits = rng.random(size, np.float32), np.zeros(size, np.int32)
        for bit in range(CUTS):
            bits |= (quality + 0.1 * rng.random(size, np.float32) > 0.1 + 0.01 * bit).astype(np.int32) << bit
        return {"dEdx": rng.normal(mean, width, size).astype(np.float32), "cutBit": bits}

    return draw


def nominal(folder: Path, tracks: int) -> dict[str, Any]:
    path, size = folder / f"cuts-{tracks}.root", tracks // TRACKS_PER_EVENT
    if not path.exists():
        print(f"Making {path}", flush=True)
        samplers = {name: _sampler(*peak) for name, peak in PEAKS.items()}
        events.simulate({"pi": 6, "K": 4, "p": 8}, samplers, size).write(path, layout="tracks")
    return {
        "input": {
            "files": [str(path.absolute())],
            "event": "gid",
            "events": size,
            "select": "bit(cutBit, 0)",
        },
        "signal": {"column": "dEdx", "range": [20, 120]},
        "species": {name: {"mean": mean, "efficiency": 0.8} for name, (mean, _) in PEAKS.items()},
        "moments": {"order": 4, "observables": ["nu_dyn(pi, K)", "nu_dyn(K, p)", "omega(K)"]},
    }


def variations() -> dict[str, Any]:
    """13 track cuts, 3 line shapes, 2 ranges and 2 efficiencies."""
    return {
        "cuts": {"scan": {"input": {"select": [f"bit(cutBit, {bit})" for bit in range(1, CUTS)]}}},
        "shape": {"scan": {"model": {"shape": ["split-gaussian", "generalised-gaussian", "student-t"]}}},
        "range": {"scan": {"signal": {"range": [[25, 110], [30, 100]]}}},
        "efficiency": {"scan": {"species": {"K": {"efficiency": [0.78, 0.82]}}}},
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--folder", type=Path, default=Path(__file__).with_name("data"))
    parser.add_argument("--tracks", type=int, default=36_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    folder, output = arguments.folder, arguments.folder / "study-out"
    folder.mkdir(parents=True, exist_ok=True)
    simple = nominal(folder, arguments.tracks)
    bands = five_species(folder, arguments.tracks, "robust") | {
        "cells": {"p": {"range": [0.5, 1.5], "bins": 50}}
    }
    cuts = {"cuts": {"scan": {"input": {"select": [f"abs(eta) < {limit / 100}" for limit in range(60, 80)]}}}}

    def cost(config: dict[str, Any], command: str, varied: dict[str, Any]) -> Cost:
        file = folder / "study.toml"
        write_config(file, {**config, "variations": varied})
        return once([*IDFIT, command, str(file), "-o", str(output), "--no-report"])

    more = {**variations(), "both": {"input": {"select": "bit(cutBit, 0) and bit(cutBit, 1)"}}}
    jobs = {
        "`idfit run`": (simple, "run", {}),
        "`idfit study`, 20 variations": (simple, "study", variations()),
        "The same again": (simple, "study", variations()),
        "With one more cut": (simple, "study", more),
        "`idfit run`: a law, 5 species, 50 cells, 2 windows": (bands, "run", {}),
        "Its study, 20 cuts": (bands, "study", cuts),
    }
    rounds = []
    # The first round fills the caches of the system and the compiler.
    for _ in range(arguments.repeats + 1):
        shutil.rmtree(output, ignore_errors=True)
        rounds.append([cost(*job) for job in jobs.values()])
    costs = list(zip(*rounds[1:], strict=True))
    seconds = [statistics.median(each.seconds for each in repeats) for repeats in costs]
    print(f"| {arguments.tracks / 1e6:g}M tracks | Time | In nominal runs | Peak memory |\n|---|---|---|---|")
    unit = seconds[0]
    for name, time, repeats in zip(jobs, seconds, costs, strict=True):
        unit = time if jobs[name][1] == "run" else unit
        print(f"| {name} | {time:.2f} s | {time / unit:.2f} | {max(c.gigabytes for c in repeats):.2f} GB |")


if __name__ == "__main__":
    main()
