"""Whether a user's own law and line shape close, on a toy whose curve and shape are none of idfit's.

Prints the bias and error ÷ scatter of `run` over independent samples, those of `closure`, and the times
beside those of the built-in model.
"""

from __future__ import annotations

import argparse
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import idfit
from idfit import events

MASSES = {"pi": 0.13957, "K": 0.49368, "p": 0.93827}
MEANS = {"pi": 8.0, "K": 2.0, "p": 3.0}
TRUTH = {**MEANS, "omega(K)": 1.0, "nu_dyn(pi, K)": 0.0}
POWER = 1.4
OWN = {
    "shape": {"formula": "exp(-abs(z)**b / 2)", "parameters": {"b": 2.0}},
    "law": {
        "mean": "a * (1 + (m / p)**2)**k",
        "width": "r * mean",
        "parameters": {"a": 45, "k": 0.9, "r": 0.07},
    },
}
CONFIG: dict[str, Any] = {
    "signal": {"column": "dEdx", "range": [25, 330], "bins": 200},
    "cells": {"p": {"range": [0.4, 1.2], "bins": 20}},
    "species": {name: {} for name in MASSES},
    "moments": {"order": 2, "observables": ["omega(K)", "nu_dyn(pi, K)"]},
}


def band(mass: float) -> Callable[[int, np.random.Generator], dict[str, np.ndarray]]:
    def draw(size: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
        p = rng.uniform(0.4, 1.2, size)
        z = rng.choice([-1, 1], size) * (2 * rng.gamma(1 / POWER, size=size)) ** (1 / POWER)
        return {"p": p, "dEdx": 50 * (1 + (mass / p) ** 2) ** 0.8 * (1 + 0.04 * z)}

    return draw


def sample(size: int, seed: int) -> Any:
    return events.simulate(
        MEANS, {name: band(mass) for name, mass in MASSES.items()}, size, seed=seed
    ).source()


def coverage(model: dict[str, Any], toys: int, size: int) -> None:
    found = []
    for seed in range(toys):
        result = idfit.run(CONFIG | {"model": model | {"error_model": False}}, data=sample(size, seed))
        found.append([(result[key].value, result[key].error) for key in TRUTH])
    for (key, truth), (values, errors) in zip(TRUTH.items(), np.transpose(found, (1, 2, 0)), strict=True):
        error = np.sqrt(np.mean(errors**2))
        bias, ratio = (values.mean() - truth) / error, error / values.std(ddof=1)
        print(f"  {key:14} bias / error {bias:+.2f}, error ÷ scatter {ratio:.2f}")


def seconds(model: dict[str, Any], data: Any) -> float:
    times = []
    for _ in range(3):
        start = time.perf_counter()
        idfit.run(CONFIG | {"model": model}, data=data)
        times.append(time.perf_counter() - start)
    return min(times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--toys", type=int, default=150)
    parser.add_argument("--events", type=int, default=10_000)
    options = parser.parse_args()
    warnings.simplefilter("ignore", idfit.AnalysisWarning)
    exact = OWN | {"law": OWN["law"] | {"corrections": False}, "tail": False}
    for name, model in {"the own model": OWN, "the same without corrections and tail": exact}.items():
        print(f"run, {name}:")
        coverage(model, options.toys, options.events)
    data = sample(options.events, options.toys)
    print(idfit.closure(CONFIG | {"model": OWN}, toys=options.toys, data=data).overview())
    print(f"own model {seconds(OWN, data):.2f} s, built-in {seconds({'law': 'bethe-bloch'}, data):.2f} s")


if __name__ == "__main__":
    main()
