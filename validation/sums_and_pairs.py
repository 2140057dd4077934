"""Sums, pair correlations, event weights and the subtraction of a second sample, on toys with known truth.

The toys have crossing bands, a radial flow that varies between events, kaons in pairs, and losses that depend
on pT. The truth is counted directly from the generated particles. Prints bias ÷ error and error ÷ scatter.
"""

from __future__ import annotations

import argparse
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import idfit

MASSES = np.array([0.13957, 0.493677, 0.938272])
NAMES, CODES = ("pi", "K", "p"), np.array([211, 321, 2212])
EFFICIENCY = "0.9 - 0.4 * exp(-pT / 0.4)"
BINS, LIMIT, SHARE = 4, 0.5, 0.15
Tracks = dict[str, np.ndarray]


def generated(events: int, rng: np.random.Generator, size: float = 1.0) -> Tracks:
    """One row for each particle of 0.4 to 1.3 GeV/c."""
    volume, slope = size * rng.gamma(20, 1 / 20, events), 0.25 * np.exp(rng.normal(0, 0.15, events))
    counts = rng.poisson(volume[:, None] * [24, 3, 7, 2])
    event, kind = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), 4)
    eta, sign = rng.uniform(-0.9, 0.9, len(event)), rng.choice([-1, 1], len(event))
    paired = np.flatnonzero(kind == 3)
    event, kind = (np.append(column, column[paired]) for column in (event, np.where(kind == 3, 1, kind)))
    eta, sign = np.append(eta, eta[paired] + rng.normal(0, 0.2, len(paired))), np.append(sign, -sign[paired])
    pt = rng.gamma(2, slope[event] * (1 + 0.3 * kind))
    weight = rng.uniform(0.5, 1.5, events) * volume**2
    tracks = {"event": event, "pdg": CODES[kind] * sign, "sign": sign, "pT": pt, "eta": eta}
    tracks |= {"p": pt * np.cosh(eta), "mass": MASSES[kind], "w": weight[event]}
    kept = np.flatnonzero((tracks["p"] > 0.4) & (tracks["p"] < 1.3))
    return {name: column[kept[np.argsort(event[kept], kind="stable")]] for name, column in tracks.items()}


def detected(particles: Tracks, rng: np.random.Generator) -> Tracks:
    seen = rng.random(len(particles["p"])) < 0.9 - 0.4 * np.exp(-particles["pT"] / 0.4)
    tracks = {name: column[seen] for name, column in particles.items()}
    power = (tracks["p"] / np.hypot(tracks["p"], tracks["mass"])) ** 1.8631
    logarithm = np.log(1.3279e-5 + (tracks["p"] / tracks["mass"]) ** -1.9479)
    mean = 50 * 0.076176 / power * (10.632 - power - logarithm)
    return tracks | {"dEdx": mean * rng.normal(1, 0.06, len(mean))}


OBSERVABLES = [
    "sum(K, pT)",
    "pt_correlator(K, pT)",
    "pt_correlator(p, pT)",
    "sigma(sum(p, pT), p)",
    "omega(K)",
]
PAIRS = ["r2(K.pos, K.neg)", "balance(K.pos, K.neg)"]
CONFIG: dict[str, Any] = {
    "input": {"event": "event", "events": "listed"},
    "signal": {"column": "dEdx", "range": [30, 380], "bins": 200},
    "cells": {"p": {"range": [0.4, 1.3], "bins": 18}},
    "model": {"law": "bethe-bloch"},
    "species": {name: {"efficiency": EFFICIENCY} for name in NAMES},
    "windows": {"pos": "sign > 0", "neg": "sign < 0"},
    "moments": {"order": 2, "observables": OBSERVABLES},
    "pairs": {
        "y": {"column": "rapidity(pT, eta)", "range": [-LIMIT, LIMIT], "bins": BINS, "observables": PAIRS}
    },
}


def truth(particles: Tracks, weighted: bool = False) -> np.ndarray:
    """The `OBSERVABLES`, and then the `PAIRS` at each separation."""
    _, first, event = np.unique(particles["event"], return_index=True, return_inverse=True)
    mean = partial(np.average, axis=0, weights=particles["w"][first] if weighted else None)

    def sums(code: int) -> list[np.ndarray]:
        return [
            np.bincount(event, (np.abs(particles["pdg"]) == code) * particles["pT"] ** n) for n in range(3)
        ]

    def correlator(n: np.ndarray, q: np.ndarray, squares: np.ndarray) -> float:
        average = mean(q) / mean(n)
        pairs = q * q - squares - 2 * average * q * (n - 1) + average**2 * n * (n - 1)
        return mean(pairs) / mean(n * (n - 1)) / average**2

    (kaons, kaon_pt, _), (n, q, squares) = sums(321), sums(2212)
    sigma = mean((q - n * mean(q) / mean(n)) ** 2) / (mean(squares) - mean(q) ** 2 / mean(n))
    values = [mean(kaon_pt), correlator(*sums(321)), correlator(*sums(2212)), sigma]
    values.append(mean((kaons - mean(kaons)) ** 2) / mean(kaons))

    y = np.arcsinh(particles["pT"] * np.sinh(particles["eta"]) / np.hypot(particles["pT"], particles["mass"]))
    bins = [np.arange(len(first) + 1), np.linspace(-LIMIT, LIMIT, BINS + 1)]
    a, b = (np.histogram2d(event, y, bins, weights=particles["pdg"] == code)[0] for code in (321, -321))
    ab, aa, bb = (mean(x[:, :, None] * z[:, None]) for x, z in ((a, b), (a, a), (b, b)))
    aa, bb = aa - np.diag(mean(a)), bb - np.diag(mean(b))
    balance = ((ab - aa) / mean(a).sum() + (ab - bb) / mean(b).sum()) / 2 * BINS / (2 * LIMIT)
    apart = np.abs(np.subtract.outer(range(BINS), range(BINS)))
    values += [(ab / np.outer(mean(a), mean(b)) - 1)[apart == step].mean() for step in range(BINS)]
    return np.array(values + [balance[apart == step].sum() for step in range(BINS)])


def estimates(result: Any) -> list[Any]:
    entry = result.classes[0]
    return [*(entry[key] for key in OBSERVABLES), *(each for key in PAIRS for each in entry.pairs["y"][key])]


def joined(first: Tracks, second: Tracks) -> Tracks:
    second = second | {"event": second["event"] + first["event"].max() + 1}
    return {name: np.append(first[name], second[name]) for name in first}


def toy(kind: str, events: int, seed: int) -> np.ndarray:
    """The values, their errors and the truth of one toy: "plain", "weights" or "subtract"."""
    warnings.simplefilter("ignore", idfit.AnalysisWarning)
    rng = np.random.default_rng(seed)
    config = CONFIG | {"checks": {"enabled": False}, "model": CONFIG["model"] | {"error_model": False}}
    unwanted = rng.binomial(events, SHARE) if kind == "subtract" else 0
    particles = generated(events - unwanted, rng)
    tracks = detected(joined(particles, generated(unwanted, rng, 2.0)) if unwanted else particles, rng)
    if kind == "weights":
        config["input"] = config["input"] | {"weight": "w"}
    with tempfile.TemporaryDirectory() as folder:
        if unwanted:
            pq.write_table(
                pa.table(detected(generated(events // 4, rng, 2.0), rng)), Path(folder, "out.parquet")
            )
            config["corrections"] = {"subtract": {"files": f"{folder}/out.parquet", "share": SHARE}}
        found = estimates(idfit.run(config, data=tracks))
    return np.array(
        [[each.value for each in found], [each.error for each in found], truth(particles, kind == "weights")]
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--toys", type=int, default=150)
    parser.add_argument("--events", type=int, default=10_000)
    parser.add_argument("kinds", nargs="*", default=["plain", "weights", "subtract"])
    options = parser.parse_args()
    names = [
        *OBSERVABLES,
        *(f"{key} at {step * 2 * LIMIT / BINS:g}" for key in PAIRS for step in range(BINS)),
    ]
    with ProcessPoolExecutor() as pool:
        for kind in options.kinds:
            found = np.array(list(pool.map(partial(toy, kind, options.events), range(options.toys))))
            print(f"{kind}: {options.toys} toys of {options.events:,} events")
            for name, (values, errors, true) in zip(names, found.T, strict=True):
                error = np.sqrt(np.mean(errors**2))
                bias, ratio = (values - true).mean() / error, error / values.std(ddof=1)
                print(
                    f"  {name:32} truth {true.mean():8.4f}, bias ÷ error {bias:+.2f}, error ÷ scatter "
                    f"{ratio:.2f}"
                )


if __name__ == "__main__":
    main()
