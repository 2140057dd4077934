"""Simulate three energies, each with a target-in and a target-out sample, and note the true Σ and Δ."""

from __future__ import annotations

import argparse
import json
from pathlib import Path

import awkward as ak
import numpy as np
import uproot

ENERGIES = (6.3, 8.8, 17.3)
MASSES = np.array([0.13957, 0.493677, 0.938272])
SHARE = 0.08


def collisions(
    events: int, means: list[float], spread: float, rng: np.random.Generator
) -> dict[str, ak.Array]:
    """The π, K and p of 0.4 to 1.3 GeV/c. The slope of their spectra varies between events by `spread`."""
    counts = rng.poisson(rng.gamma(10, 0.1, (events, 1)) * means)
    event, species = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), len(means))
    slope = 0.25 * rng.lognormal(0, spread, events)[event] * (1 + 0.3 * species)
    pt, eta = rng.gamma(2, slope), rng.uniform(-0.8, 0.8, len(event))
    p, mass = pt * np.cosh(eta), MASSES[species]
    power = (p / np.hypot(p, mass)) ** 1.8631
    signal = 3.8088 / power * (10.632 - power - np.log(1.3279e-5 + (p / mass) ** -1.9479))
    columns = {"p": p, "pT": pt, "dEdx": signal * rng.normal(1, 0.06, len(p)), "species": species}
    kept = (p > 0.4) & (p < 1.3)
    sizes = np.bincount(event[kept], minlength=events)
    return {name: ak.unflatten(column[kept], sizes) for name, column in columns.items()}


def strongly_intensive(a: np.ndarray, b: np.ndarray, of_sigma: float, of_delta: float) -> list[float]:
    """Σ[A, B] and Δ[A, B], with these denominators."""
    first, second = b.mean() * a.var() / a.mean(), a.mean() * b.var() / b.mean()
    return [(first + second - 2 * np.cov(a, b)[0, 1]) / of_sigma, (first - second) / of_delta]


def truth(tracks: dict[str, ak.Array]) -> dict[str, float]:
    pions, kaons = (ak.sum(tracks["species"] == j, axis=1).to_numpy() for j in range(2))
    pt = tracks["pT"][tracks["species"] == 0]
    norm = pions.mean() * ak.var(pt) / ak.mean(pt)
    values = strongly_intensive(pions, kaons, pions.mean() + kaons.mean(), kaons.mean() - pions.mean())
    values += strongly_intensive(ak.sum(pt, axis=1).to_numpy(), pions, norm, norm)
    return dict(zip(("sigma_pi_K", "delta_pi_K", "sigma_pt", "delta_pt"), map(float, values), strict=True))


def write(path: Path, *samples: dict[str, ak.Array]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    columns = {name: ak.concatenate([sample[name] for sample in samples]) for name in ("p", "pT", "dEdx")}
    with uproot.recreate(path) as file:
        file.mktree("tracks", {name: column.type.content for name, column in columns.items()}).extend(columns)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, default=200_000, help="the target-in events at each energy")
    parser.add_argument("-o", "--output", type=Path, default=Path(__file__).parent)
    options, rng, true = parser.parse_args(), np.random.default_rng(1), {}
    for energy in ENERGIES:
        unwanted = rng.binomial(options.events, SHARE)
        wanted = collisions(
            options.events - unwanted, [3 * energy, 0.4 * energy, 5], 0.06 * np.log(energy), rng
        )
        outside = [
            collisions(size, [1.5 * energy, 0.1 * energy, 8], 0.0, rng)
            for size in (unwanted, options.events // 10)
        ]
        write(options.output / f"{energy}" / "target_in.root", wanted, outside[0])
        write(options.output / f"{energy}" / "target_out.root", outside[1])
        true[energy] = truth(wanted)
    (options.output / "truth.json").write_text(json.dumps(true, indent=1))


if __name__ == "__main__":
    main()
