"""The default analysis on events with the correlations and the detector effects of real ones.

    python validation/real_events.py gallery [--toys 400] [--signals 1]
    python validation/real_events.py modes [--toys 40]
    python validation/real_events.py cost
    python validation/real_events.py faint [--toys 400]

The events have a volume that varies, radial flow that varies and rises with the volume, and φ and Δ decays.
The detector has a gain that falls with the occupancy, and a time of flight that covers part of η and matches
fewer tracks at a high occupancy. Every toy has its own fit. The truth comes from the true labels of all toys
together.
"""

from __future__ import annotations

import argparse
import os
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import boost_histogram as bh
import numpy as np

import idfit
from idfit.templates import Templates

MASSES = {"pi": 0.13957, "K": 0.49368, "p": 0.93827}
SLOPES = {"pi": 0.22, "K": 0.28, "p": 0.34}
# The mass, the slope and the daughters of each resonance.
DECAYS = {"phi": (1.0195, 0.45, "K", "K"), "Delta": (1.232, 0.42, "p", "pi")}
# By tracks an event: the particles produced at all momenta, the events of a toy, and the spread of the
# volume.
SIZES = {
    65: ({"pi": 76, "K": 7.5, "p": 9.5, "phi": 0.9, "Delta": 2.2}, 10_000, 0.15),
    1200: ({"pi": 1560, "K": 160, "p": 65, "phi": 17, "Delta": 13}, 2_000, 0.04),
}
LOWEST, HIGHEST, SCAN = 0.3, 1.5, 0.3
FAINT_TRUTH = {"omega(K)": 1, "omega(p)": 1, "nu_dyn(K, p)": 0, "cumulant(K, 3)": 4, "cumulant(K, 4)": 4}
Tracks = dict[str, np.ndarray]


def thermal(mass: float, slopes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Momenta with dN/dp ∝ p exp(−E/T), for a slope T of each particle."""
    kinetic = slopes * rng.gamma(1 + (rng.random(len(slopes)) > mass / (mass + slopes)))
    return np.sqrt(kinetic * (kinetic + 2 * mass))


def daughters(
    mass: float, momenta: np.ndarray, masses: list[float], rng: np.random.Generator
) -> list[np.ndarray]:
    """The momenta of both particles from isotropic decays."""
    first, second = masses
    q = np.sqrt((mass**2 - (first + second) ** 2) * (mass**2 - (first - second) ** 2)) / (2 * mass)
    cosine, gamma = rng.uniform(-1, 1, len(momenta)), np.hypot(momenta, mass) / mass
    return [
        np.hypot(momenta / mass * np.hypot(q, own) + side * gamma * q * cosine, q * np.sqrt(1 - cosine**2))
        for own, side in zip(masses, (1, -1), strict=True)
    ]


def particles(size: int, events: int, rng: np.random.Generator) -> Tracks:
    """The π, K and p inside the momentum range, by event."""
    means, _, spread = SIZES[size]
    volume = rng.gamma(spread**-2, spread**2, events)
    flow = volume**0.1 * (1 + 0.05 * rng.normal(size=events))
    parts = []
    for name, mean in means.items():
        event = np.repeat(np.arange(events), rng.poisson(mean * volume))
        sign = rng.choice([-1, 1], len(event))
        if name in MASSES:
            parts.append((name, event, thermal(MASSES[name], SLOPES[name] * flow[event], rng), sign))
            continue
        mass, slope, *names = DECAYS[name]
        momenta = daughters(
            mass, thermal(mass, slope * flow[event], rng), [MASSES[each] for each in names], rng
        )
        parts += [
            (each, event, p, side * sign) for each, p, side in zip(names, momenta, (1, -1), strict=True)
        ]
    species = np.concatenate([np.full(len(event), list(MASSES).index(name)) for name, event, _, _ in parts])
    event, p, sign = (np.concatenate(column) for column in list(zip(*parts, strict=True))[1:])
    kept = np.flatnonzero((p > LOWEST) & (p < HIGHEST))
    kept = kept[np.argsort(event[kept], kind="stable")]
    found = {"event": event[kept], "species": species[kept], "p": p[kept], "sign": sign[kept]}
    return found | {"eta": rng.uniform(-0.8, 0.8, len(kept))}


def detected(tracks: Tracks, rng: np.random.Generator, steady: bool = False) -> Tracks:
    """With dE/dx and m². The gain falls by 0.5% and the matching by 3% for each σ of the occupancy."""
    p, mass = tracks["p"], np.array(list(MASSES.values()))[tracks["species"]]
    sizes = np.bincount(tracks["event"])
    occupancy = 0.0 if steady else ((sizes - sizes.mean()) / sizes.std())[tracks["event"]]
    squared = (p / mass) ** 2
    beta2 = squared / (1 + squared)
    loss = 4.38 * (9 + np.log(squared / (1 + squared / 1e4)) - beta2) / beta2
    x = loss * (1 + 0.065 * rng.normal(size=len(p))) * (1 - 0.005 * occupancy)
    matching = 0.7 * np.exp(-0.15 * mass / p) * (1 - 0.03 * occupancy) * (np.abs(tracks["eta"]) < 0.5)
    m2 = mass**2 + rng.normal(size=len(p)) * np.hypot(0.02 * mass**2, 0.03 * p * np.hypot(p, mass) + 0.01)
    return tracks | {"x": x, "m2": np.where(rng.random(len(p)) < matching, m2, np.nan)}


def config(events: int, signals: int, **moments: Any) -> dict[str, Any]:
    table = {
        "input": {"event": "event", "events": events},
        "signal": {"column": "x", "range": [25, 425]},
        "cells": {"p": {"range": [LOWEST, HIGHEST], "bins": 24}},
        "model": {"law": "bethe-bloch"},
        "species": {name: {} for name in MASSES},
        "windows": {"pos": "sign > 0", "neg": "sign < 0"},
        "moments": {"scan": {"column": "abs(eta)", "limits": [SCAN]}, **moments},
    }
    if signals == 2:
        table["signal"] = {"column": "x", "edges": np.geomspace(25, 425, 81).tolist()}
        table["second_signal"] = {"column": "m2", "range": [-0.4, 1.4], "bins": 45}
        table["model"] = {"law": "bethe-bloch", "second": {"law": "mass-squared"}}
    return table


def cumulant(values: np.ndarray, order: int) -> float:
    central = [np.mean((values - values.mean()) ** n) for n in range(5)]
    return float([0, values.mean(), central[2], central[3], central[4] - 3 * central[2] ** 2][order])


def true_counts(tracks: Tracks, events: int) -> np.ndarray:
    """(whole acceptance and step of the scan, species, charge, events)."""
    place = (tracks["species"] * 2 + (tracks["sign"] < 0)) * events + tracks["event"]
    steps = (place, place[np.abs(tracks["eta"]) < SCAN])
    return np.array(
        [np.bincount(each, minlength=6 * events).reshape(3, 2, events) for each in steps], np.int16
    )


def truth(counts: np.ndarray) -> dict[tuple[int, str], float]:
    """The results that are compared, by 0 for the whole acceptance or 1 for the step of the scan, and key."""
    found = {}
    for step, by_charge in enumerate(counts.astype(float)):
        total = dict(zip(MASSES, by_charge.sum(axis=1), strict=True))
        series = (
            {**total, "K.pos - K.neg": by_charge[1, 0] - by_charge[1, 1]} if step == 0 else {"K": total["K"]}
        )
        for name, values in series.items():
            for order in (2, 4) if " " in name else (1, 2, 3, 4):
                found[step, f"cumulant({name}, {order})"] = cumulant(values, order)
        for a, b in (("pi", "K"), ("pi", "p"), ("K", "p"))[: 1 if step else 3]:
            relative = total[a] / total[a].mean() - total[b] / total[b].mean()
            found[step, f"nu_dyn({a}, {b})"] = relative.var() - 1 / total[a].mean() - 1 / total[b].mean()
    return found


def toy(
    size: int, signals: int, variants: list[dict[str, Any]], number: int
) -> tuple[np.ndarray, list, list]:
    """The true counts, the value and error of each result for each variant of [moments], and any faults."""
    rng, events = np.random.default_rng([size, signals, number]), SIZES[size][1]
    tracks = detected(particles(size, events, rng), rng)
    counts, rows, faults = true_counts(tracks, events), [], []
    for variant in variants:
        result = idfit.run(config(events, signals, **variant), data=tracks)
        estimates = [(result.scan if step else result.classes)[0][key] for step, key in truth(counts)]
        rows.append([(each.value, each.error, each.error_total) for each in estimates])
        faults.append(result.faults)
    return counts, rows, faults


def ensemble(size: int, signals: int, variants: list[dict[str, Any]], toys: int) -> None:
    with ProcessPoolExecutor(initializer=_quietly) as pool:
        counts, rows, faults = zip(*pool.map(partial(toy, size, signals, variants), range(toys)), strict=True)
    expected, every = truth(np.concatenate(counts, axis=-1)), np.array(rows)
    tracks = np.mean([each[0].sum() for each in counts]) / SIZES[size][1]
    print(f"\n{tracks:.0f} tracks an event, {signals} signal(s), {toys} toys of {SIZES[size][1]} events")
    for number, variant in enumerate(variants):
        values, errors, totals = every[:, number].T
        scatter = values.std(axis=1, ddof=1)
        bias = (values.mean(axis=1) - list(expected.values())) / scatter
        ratios = [np.sqrt(np.mean(each**2, axis=1)) / scatter for each in (errors, totals)]
        failed = Counter(text for each in faults for text in each[number])
        print(
            f"{variant or 'default'}: {sum(bool(each[number]) for each in faults)} toys with a fault",
            dict(failed),
        )
        print(
            f"  {'':38} bias ÷ scatter (±{toys**-0.5:.2f}), error and total ÷ scatter "
            f"(±{(2 * toys) ** -0.5:.2f})"
        )
        for (step, key), *numbers in zip(expected, bias, *ratios, scatter, strict=True):
            name = f"{key} at |η| < {SCAN}" if step else key
            print(
                f"  {name:38} {numbers[0]:+6.2f} {numbers[1]:6.2f} {numbers[2]:6.2f}   scatter "
                f"{numbers[3]:.3g}"
            )


def _quietly() -> None:
    os.environ["IDFIT_THREADS"] = "1"
    warnings.simplefilter("ignore", idfit.AnalysisWarning)


def error_ratios(
    title: str, table: dict[str, Any], tracks: list[Tracks], keys: list[str], other: str
) -> None:
    """The default's `error` over that of another method, as the rms over some samples."""
    squares = np.zeros((2, len(keys)))
    for data in tracks:
        (entry,) = idfit.run(table | {"moments": table["moments"] | {"compare": other}}, data=data).classes
        squares += [
            [moments[key].error ** 2 for key in keys] for moments in (entry.moments, entry.other_method)
        ]
    ratios = np.sqrt(squares[0] / squares[1])
    print(
        f"{title}, ÷ {other}:",
        ", ".join(f"{key} {ratio:.2f}" for key, ratio in zip(keys, ratios, strict=True)),
    )


def cost() -> None:
    """What the default costs on a steady detector, from ten samples each."""
    rng, events = np.random.default_rng(0), 50_000
    samples = [detected(particles(65, events, rng), rng, steady=True) for _ in range(10)]
    kaons = ["mean(K)", "omega(K)", "nu_dyn(pi, K)", "cumulant(K, 3)", "cumulant(K, 4)"]
    protons = ["mean(p)", "omega(p)", "cumulant(p, 3)", "cumulant(p, 4)"]
    table = config(events, 1) | {"windows": {}, "moments": {}}
    for other in ("resolved", "pooled"):
        error_ratios("Bands that cross", table, samples, kaons + protons, other)
    error_ratios(
        "The same, a tenth counted",
        table | {"moments": {"select": "abs(eta) < 0.08"}},
        samples,
        kaons,
        "pooled",
    )
    apart = table | {"cells": {"p": {"range": [LOWEST, 0.7], "bins": 16}}}
    error_ratios("Bands apart", apart, samples, kaons + protons, "pooled")

    for title, peaks, moments in (
        ("One cell, peaks 1.5 widths apart", (48, 64, 70), {}),
        ("One cell, a tenth counted", (48, 64, 73), {"select": "u < 0.1"}),
    ):
        samples = []
        for _ in range(10):
            counts = rng.poisson([6, 4, 8], (4 * events, 3))
            event, species = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), 3)
            x = rng.normal(np.take(peaks, species), 4)
            samples.append({"event": event, "x": x, "u": rng.random(len(x))})
        table = {
            "input": {"event": "event", "events": 4 * events},
            "signal": {"column": "x", "range": [20, 120]},
            "species": {name: {"mean": mean} for name, mean in zip(MASSES, peaks, strict=True)},
            "moments": moments,
        }
        keys = ["mean(K)", "omega(K)", "cumulant(K, 4)", "omega(p)", "cumulant(p, 4)"]
        error_ratios(title, table, samples, keys, "pooled")
        full = table | {"moments": moments | {"drift_protection": "full"}}
        error_ratios("  with full protection", full, samples, keys, "pooled")


def faint_toy(gain: float, follows: bool, number: int) -> list[tuple[float, float]]:
    """The miss and the error of each result, for Poissonian species under close peaks in one cell."""
    rng, events = np.random.default_rng([round(1e5 * gain), follows, number]), 30_000
    counts = rng.poisson([6, 4, 8], (events, 3))
    event, species = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), 3)
    pattern = (counts.sum(axis=1) - 19) / np.sqrt(18) if follows else rng.normal(size=events)
    x = rng.normal(np.take((48, 64, 70), species), 4) * (1 + gain * pattern[event])
    signal = bh.axis.Regular(200, 20, 120, metadata="x")
    peaks = {
        name: {"mean": m, "width": np.hypot(4, gain * m)}
        for name, m in zip(MASSES, (48, 64, 70), strict=True)
    }
    table = {
        "input": {"event": "event", "events": events},
        "signal": {"column": "x"},
        "checks": {"enabled": False},
    }
    result = idfit.run(table, data={"event": event, "x": x}, templates=Templates.from_shapes(signal, peaks))
    return [(result[key].value - value, result[key].error) for key, value in FAINT_TRUTH.items()]


def faint_drifts(toys: int) -> None:
    """Drifts at the edge of detection, where protection that follows the measurement is at its weakest."""
    print(
        f"One cell, peaks 1.5 widths apart, {toys} toys each: bias ÷ scatter and error ÷ scatter of",
        *FAINT_TRUTH,
    )
    cases = [(0.0, False), *((gain, False) for gain in (0.003, 0.005, 0.007, 0.01))]
    cases += [(gain, True) for gain in (0.0005, 0.001, 0.002, 0.004)]
    with ProcessPoolExecutor(initializer=_quietly) as pool:
        for gain, follows in cases:
            misses, errors = np.array(list(pool.map(partial(faint_toy, gain, follows), range(toys)))).T
            scatter = misses.std(axis=1, ddof=1)
            pairs = zip(
                misses.mean(axis=1) / scatter, np.sqrt(np.mean(errors**2, axis=1)) / scatter, strict=True
            )
            kind = "with the multiplicity" if follows else "at random"
            print(f"  {gain:.2%} {kind:22}", *(f"{bias:+.2f} {ratio:.2f} |" for bias, ratio in pairs))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("what", choices=["gallery", "modes", "cost", "faint"])
    parser.add_argument("--toys", type=int)
    parser.add_argument("--signals", type=int, choices=[1, 2], help="by default, first one and then two")
    parser.add_argument("--size", type=int, choices=list(SIZES), help="by default, both")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", idfit.AnalysisWarning)
    sizes = [arguments.size] if arguments.size else list(SIZES)
    if arguments.what == "cost":
        cost()
    elif arguments.what == "faint":
        faint_drifts(arguments.toys or 400)
    elif arguments.what == "modes":
        variants = [{"method": "pooled"}, *({"momentum_modes": modes} for modes in (1, 2, 3, 4, 6))]
        ensemble(sizes[-1], 1, variants, arguments.toys or 40)
    else:
        for signals in [arguments.signals] if arguments.signals else [1, 2]:
            for size in sizes:
                ensemble(size, signals, [{}], arguments.toys or 400)


if __name__ == "__main__":
    main()
