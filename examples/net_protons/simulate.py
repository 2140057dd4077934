"""Make the raw tracks of this example, and the truth to compare with. With real data, skip this step.

    python examples/net_protons/simulate.py [--events 1000000] [-o examples/net_protons]

Baryon conservation lowers the net-proton κ₂ below the Skellam value, and pions and kaons that are made
in pairs give a negative ν_dyn. The detector is a TPC with a dE/dx resolution of 6.5%.
"""

from __future__ import annotations

import argparse
import json
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from idfit import events

MASSES = {"pi": 0.1396, "K": 0.4937, "p": 0.9383}
RESOLUTION = 0.065
CLASSES = [0, 10, 20, 40, 60, 80]


def expected_dedx(name: str, p: np.ndarray) -> np.ndarray:
    """The ALEPH form of the Bethe–Bloch curve, with minimum ionisation at 50."""
    beta_gamma = p / MASSES[name]
    power = (beta_gamma / np.hypot(1, beta_gamma)) ** 1.8631
    return 50 * 0.076176 / power * (10.632 - power - np.log(1.3279e-5 + beta_gamma**-1.9479))


def tracks_of(name: str, sign: int | None = None) -> Any:
    def draw(size: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
        p = rng.triangular(0.4, 0.4 + 0.5 * MASSES[name], 1.1, size).clip(max=1.0999)
        return {
            "p": p.astype(np.float32),
            "dEdx": rng.normal(1, RESOLUTION, size).astype(np.float32)
            * expected_dedx(name, p).astype(np.float32),
            "sign": np.full(size, sign, np.int8) if sign else rng.choice(np.array([-1, 1], np.int8), size),
        }

    return draw


def multiplicities(cent: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
    volume = np.exp(-np.floor(cent) / 40)
    pairs, baryons, seen = rng.poisson(1.5 * volume), rng.poisson(16 * volume), 0.25 - 0.002 * np.floor(cent)
    return {
        "pi": rng.poisson(28 * volume) + pairs,
        "K": rng.poisson(4 * volume) + pairs,
        "p": rng.binomial(baryons, seen),
        "pbar": rng.binomial(baryons, seen),
    }


def observables(counts: dict[str, np.ndarray], cent: np.ndarray) -> dict[str, list[float]]:
    """Both observables in each class, from counted tracks, corrected for the width of the classes."""
    found: dict[str, list[float]] = {"net": [], "nu_dyn": []}
    table = np.array([counts["pi"], counts["K"], counts["p"] - counts["pbar"], counts["p"] + counts["pbar"]])
    for low, high in pairwise(CLASSES):
        narrow = [table[:, np.floor(cent) == percent] for percent in range(low, high)]
        weights = [part.shape[1] for part in narrow]
        pi, kaons, _, skellam = np.average([part.mean(axis=1) for part in narrow], axis=0, weights=weights)
        cov = np.average([np.cov(part) for part in narrow], axis=0, weights=weights)
        found["net"].append(cov[2, 2] / skellam)
        found["nu_dyn"].append(
            (cov[0, 0] - pi) / pi**2 + (cov[1, 1] - kaons) / kaons**2 - 2 * cov[0, 1] / (pi * kaons)
        )
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--events", type=int, default=1_000_000)
    parser.add_argument("-o", "--output", type=Path, default=Path(__file__).parent)
    arguments = parser.parse_args()
    rng = np.random.default_rng(1)
    cent = rng.uniform(0, 80, arguments.events)
    counts = multiplicities(cent, rng)
    samplers = {
        "pi": tracks_of("pi"),
        "K": tracks_of("K"),
        "p": tracks_of("p", 1),
        "pbar": tracks_of("p", -1),
    }
    events.simulate({**counts, "cent": cent}, samplers).write(arguments.output / "tracks.root")
    (arguments.output / "truth.json").write_text(json.dumps(observables(counts, cent)))


if __name__ == "__main__":
    main()
