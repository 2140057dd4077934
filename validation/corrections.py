"""Are the results unbiased, and their errors right, with all of `[corrections]` at once?

    python validation/corrections.py [--toys 400] [--events 40000]

A collision is a varying number of independent sources of pions and protons. The toys add secondaries of both
kinds, pile-up in and out of time, and losses that vary between events. Each goes through `idfit.run` with its
own fit, and is told inputs that are off by their stated uncertainties. The truth is enumerated. The exit
status is 1 if a value is biased or a ratio of error to scatter leaves 0.88–1.12.
"""

from __future__ import annotations

import argparse
import sys
import warnings
from typing import Any

import numpy as np
from scipy import stats

import idfit
from idfit import events

# The chance that a source gives (primary pions, protons); a proton is a primary with the chance PRIMARY["p"].
SOURCE = np.array([[0.25, 0.15, 0.03], [0.15, 0.15, 0.05], [0.12, 0.05, 0.05]])
SOURCES = np.arange(1, 9)
CHANCES = 0.8**SOURCES / np.sum(0.8**SOURCES)
PER_SOURCE = {"refmult": 1.5, "refmult2": 4.0}
PRIMARY = {"pi": 0.9, "p": 0.8}
EFFICIENCY, SPREAD, PILEUP, OUT_OF_TIME = 0.8, 0.06, 0.03, 0.3
EDGES = [0, 3, 7, 45]
PEAKS = {"pi": (50, 4), "p": (68, 5)}
POWERS = [(a, b) for a in range(5) for b in range(5) if 0 < a + b <= 4]


def key(a: int, b: int) -> str:
    return f"cumulant({', '.join(f'{name}, {n}' for name, n in (('pi', a), ('p', b)) if n)})"


def of_one_source() -> dict[str, float]:
    """The cumulants of the primaries, as Taylor coefficients of their generating function on a circle."""
    radius, points = 0.3, 32
    circle = np.exp(radius * np.exp(2j * np.pi * np.arange(points) / points))
    protons = 1 + PRIMARY["p"] * (circle - 1)
    generating = np.log(np.polynomial.polynomial.polygrid2d(circle, protons, SOURCE))
    taylor, factorial = np.fft.fft2(generating).real / points**2, np.cumprod([1, 1, 2, 3, 4])
    return {key(a, b): taylor[a, b] * factorial[a] * factorial[b] / radius ** (a + b) for a, b in POWERS}


def truth() -> list[dict[str, float]]:
    """In each class, the cumulants at the mean number of sources of its single collisions."""
    below = stats.poisson.cdf(np.array(EDGES)[:, None] - 1, PER_SOURCE["refmult"] * SOURCES)
    weights = np.diff(below, axis=0) * CHANCES
    sources = weights @ SOURCES / weights.sum(axis=1)
    return [{name: mean * value for name, value in of_one_source().items()} for mean in sources]


def collisions(size: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    sources = rng.choice(SOURCES, size, p=CHANCES)
    pions, protons = np.indices(SOURCE.shape).reshape(2, -1)
    outcomes = rng.multinomial(sources, SOURCE.ravel())
    secondaries = rng.poisson(sources * (SOURCE.ravel() @ pions) * (1 / PRIMARY["pi"] - 1))
    references = {name: rng.poisson(mean * sources) for name, mean in PER_SOURCE.items()}
    return {"pi": outcomes @ pions + secondaries, "p": outcomes @ protons, **references}


def toy(size: int, seed: int) -> Any:
    """The tracks of one toy, for the `data` of `idfit.run`."""
    rng = np.random.default_rng([seed, 13])
    first, second = collisions(size, rng), collisions(size, rng)
    piled = rng.random(size) < PILEUP
    in_time = piled & (rng.random(size) >= OUT_OF_TIME)
    counts = {name: first[name] + second[name] * (piled if name == "refmult" else in_time) for name in first}
    weight = (1 / EFFICIENCY - 1) / SPREAD**2 - 1
    efficiency = rng.beta(EFFICIENCY * weight, (1 - EFFICIENCY) * weight, size)
    counts |= {name: rng.binomial(counts[name], efficiency) for name in PEAKS}
    samplers = {name: events.gaussian(*peak) for name, peak in PEAKS.items()}
    return events.simulate(counts, samplers, seed=seed).source()


def config(rng: np.random.Generator | None = None) -> dict[str, Any]:
    """The analysis. With a generator, each input of the corrections is off by its uncertainty."""

    def told(name: str, value: float, sigma: float) -> dict[str, float]:
        return {name: value + (rng.normal(0, sigma) if rng else 0.0), "sigma": sigma}

    return {
        "signal": {"column": "dEdx", "range": [20, 100], "bins": 80},
        "classes": {"refmult": {"edges": EDGES, "narrow_width": 1}},
        "model": {"per_class": False},
        "species": {name: {"mean": mean, "efficiency": EFFICIENCY} for name, (mean, _) in PEAKS.items()},
        "moments": {"order": 4},
        "corrections": {
            "feed_down": {
                "pi": {**told("primary", PRIMARY["pi"], 0.005), "kind": "independent"},
                "p": {**told("primary", PRIMARY["p"], 0.005), "kind": "conserved"},
            },
            "volume": {"reference": "refmult2"},
            "pileup": {**told("share", PILEUP, 0.003), "out_of_time": OUT_OF_TIME},
            "efficiency_spread": {
                **told("value", SPREAD, 0.005),
                "beta_mean": EFFICIENCY,
                "in_reference": False,
            },
        },
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--toys", type=int, default=400)
    parser.add_argument("--events", type=int, default=40_000)
    arguments = parser.parse_args()
    true, rng, found = truth(), np.random.default_rng(0), []
    for seed in range(arguments.toys):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", idfit.AnalysisWarning)
            result = idfit.run(config(rng), data=toy(arguments.events, seed))
        found.append(
            [
                [
                    (e[name].value - t, e[name].error, e.uncorrected[name].value - t)
                    for name, t in each.items()
                ]
                for e, each in zip(result.classes, true, strict=True)
            ]
        )
    offsets, errors, uncorrected = np.moveaxis(np.array(found), -1, 0)
    scatter = offsets.std(axis=0, ddof=1)
    bias, ratio = offsets.mean(axis=0) / scatter, np.sqrt(np.mean(errors**2, axis=0)) / scatter
    before, orders = uncorrected.mean(axis=0) / scatter, np.sum(POWERS, axis=1)
    noise = 1 / np.sqrt(arguments.toys)
    print(f"{arguments.toys} toys of {arguments.events:,} events; bias ÷ scatter, ± {noise:.2f}")
    print("order  cumulants  largest bias  uncorrected  error ÷ scatter: mean, range")
    for order in range(1, 5):
        chosen = ratio[:, orders == order]
        largest = (np.abs(each[:, orders == order]).max() for each in (bias, before))
        print(
            "{:5d}{:11d}{:14.2f}{:13.1f}".format(order, chosen.size, *largest),
            f"{chosen.mean():23.2f}, {chosen.min():.2f}–{chosen.max():.2f}",
        )
    return int(np.abs(bias).max() > 3.5 * noise or np.abs(ratio - 1).max() > 0.12)


if __name__ == "__main__":
    sys.exit(main())
