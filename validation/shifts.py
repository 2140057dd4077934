"""The error of each shift against the scatter of that shift over toys.

python validation/shifts.py [--toys 300] [--events 20000]
"""

from __future__ import annotations

import argparse
import tempfile
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import idfit
from idfit import events

PEAKS = {"pi": (50, 4), "K": (68, 4.5), "p": (80, 5)}
KEYS = ("K", "K^2", "pi K p", "omega(K)", "nu_dyn(pi, K)", "nu_dyn(K, p)")
CONFIG = {
    "input": {"select": "quality > 0.1"},
    "signal": {"column": "dEdx", "range": [30, 110]},
    "species": {name: {"mean": mean, "efficiency": 0.9} for name, (mean, _) in PEAKS.items()},
    "moments": {"order": 3},
}


def variations(tagged: Path) -> dict[str, dict[str, Any]]:
    return {
        "tighter cut": {"input.select": "quality > 0.2"},
        "other cut": {"input.select": "quality < 0.9"},
        "event cut": {"input.event_select": "abs(vz) < 7"},
        "acceptance": {"moments.select": "quality > 0.3"},
        "fit range": {"signal.range": [42, 88]},
        "binning": {"signal.bins": 25},
        "line shape": {"model.shape": "split-gaussian"},
        "fixed width": {"species.K.width": {"value": 4.6, "fixed": True}},
        "constraint": {"species.K.width": {"value": 4.6, "sigma": 0.03}},
        "calibration": {"species.K.calibration": {"files": [str(tagged)]}},
        "efficiency": {"species.K.efficiency": {"value": 0.85, "sigma": 0.02}},
        "width": {"shift": {"parameter": "K.width", "relative": [0.02]}},
        "width, no refit": {"shift": {"parameter": "K.width", "relative": [0.02], "refit": False}},
    }


def tracks(name: str, size: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    return {"dEdx": rng.normal(*PEAKS[name], size), "quality": rng.random(size)}


def toy(seed: int, size: int, tagged: Path) -> dict[str, Any]:
    """The shift and its error for each key, by variation."""
    samplers = {name: partial(tracks, name) for name in PEAKS}
    multiplicities: dict[Any, Any] = {"pi": 6, "K": events.negative_binomial(3, 4), "p": 8, ("pi", "K"): 1}
    multiplicities["vz"] = lambda size, rng: rng.uniform(-10, 10, size)
    data = events.simulate(multiplicities, samplers, size, seed=2 * seed).source()
    events.simulate({"K": 1}, {"K": samplers["K"]}, size // 2, seed=2 * seed + 1).write(tagged)
    study = idfit.study(CONFIG, variations=variations(tagged), data=data)
    shifts = [study[key].shifts for key in KEYS]
    return {name: [(own[name].value, own[name].error) for own in shifts] for name in shifts[0]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--toys", type=int, default=300)
    parser.add_argument("--events", type=int, default=20_000)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", idfit.AnalysisWarning)
    with tempfile.TemporaryDirectory() as folder:
        toys = [toy(seed, arguments.events, Path(folder, "kaons.root")) for seed in range(arguments.toys)]
    precision = 1 / np.sqrt(2 * (len(toys) - 1))
    print(
        f"shift_error ÷ scatter over {len(toys)} toys of {arguments.events:,} events, each ±{precision:.0%}\n"
    )
    print(f"| Variation | {' | '.join(KEYS)} | Toys |\n|{'---|' * (len(KEYS) + 2)}")
    for name in dict.fromkeys(name for one in toys for name in one):
        shifts, errors = np.array([one[name] for one in toys if name in one]).transpose(2, 1, 0)
        ratios = [
            f"{np.sqrt(np.mean(error**2)) / shift.std(ddof=1):.2f}" if shift.any() else "no shift"
            for shift, error in zip(shifts, errors, strict=True)
        ]
        print(f"| {name} | {' | '.join(ratios)} | {shifts.shape[1]} |")


if __name__ == "__main__":
    main()
