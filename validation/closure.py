"""Closure of the moments: on real tracks in one momentum slice, and with correlations in momentum.

IDFIT_REFERENCE_DATA=FOLDER python validation/closure.py
"""

from __future__ import annotations

import os
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import idfit
from idfit import events


def tagged_tracks(folder: Path) -> None:
    """Events filled with tagged ALICE tracks go through a ROOT file, and are analysed without their tags."""
    samplers = {
        name: events.resample(
            events.Source.from_files(folder / f"{file}.root"), ["dEdxTPC"], "0.6 < p < 0.64"
        )
        for name, file in {"pi": "Pions", "K": "Kaons", "p": "Protons"}.items()
    }
    simulation = events.simulate({"pi": 6, "K": 4, "p": 3}, samplers, 200_000)
    config = {"signal": {"column": "dEdxTPC", "range": [20, 260]}, "species": {name: {} for name in samplers}}
    with tempfile.TemporaryDirectory() as scratch:
        result = idfit.run(config, data=simulation.write(Path(scratch) / "tracks.root"))
    print("Tagged ALICE tracks, 0.60 < p < 0.64 GeV/c: reconstructed ÷ generated − 1")
    for key, generated in simulation.moments(2).items():
        print(f"  {key:6}{result[key].value / generated - 1:+.2%}")


def correlated_momenta(size: int = 1_000_000) -> None:
    """The soft share of pions is 0.4 or 0.6 in each event. K lies 5σ from π when soft, 1.2σ when hard."""
    rng = np.random.default_rng(0)
    soft = rng.choice([0.4, 0.6], size)
    counts = {
        "soft pi": rng.poisson(20 * soft),
        "hard pi": rng.poisson(20 * (1 - soft)),
        "soft K": 2,
        "hard K": 2,
    }

    def sampler(peak: float, hard: int) -> Any:
        return lambda size, rng: {"x": rng.normal(peak, 1, size), "hard": hard}

    samplers = dict(zip(counts, map(sampler, (0, 0, 5, 1.2), (0, 1, 0, 1)), strict=True))
    config = {
        "signal": {"column": "x", "range": [-7, 12]},
        "cells": {"hard": {"values": [0, 1]}},
        "model": {"width": {"value": 1, "all_cells": True}},
        "species": {"pi": {"mean": {"value": 0, "all_cells": True}}, "K": {"mean": 3}},
        "moments": {"order": 2, "method": "pooled", "compare": True},
    }
    (entry,) = idfit.run(config, data=events.simulate(counts, samplers).source()).classes
    print("Correlated momenta: ν_dyn(π, K), whose true value is 0")
    print(f"  pooled   {entry['nu_dyn(pi, K)']}\n  resolved {entry.other_method['nu_dyn(pi, K)']}")


if __name__ == "__main__":
    correlated_momenta()
    tagged_tracks(Path(os.environ["IDFIT_REFERENCE_DATA"]) / "alice-tagged-tracks")
