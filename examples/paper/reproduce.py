"""Tables I and II and Fig. 2 of Rustamov and Gorenstein, Phys. Rev. C 86, 044906 (2012).

    python examples/paper/reproduce.py [--events 15000000] [--figure-events 6000000] [-o out/paper]

The paper does not give its line shapes. Ours are Gaussians at 50, 68 and 78 with widths 4, 4.5 and 5
for π, K and p. They only generate the tracks: every analysis fits its templates, all nine parameters
free. Nor does it list the means of Fig. 2; ours are 1 to 10 for pions and for protons.
The pulls use `error` alone, since the fitted Gaussians are the true shapes. The model error is what a fit
that did not know this would have to add.
The tracks are held in memory, which takes about 4 GB at the full size.
"""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import idfit
from idfit import events

PEAKS = {"p": (78, 5), "pi": (50, 4), "K": (68, 4.5)}
CONFIG = {
    "signal": {"column": "dEdx", "range": [20, 120]},
    # Rough start values, which say no more than which peak is which.
    "species": {"p": {"mean": 80}, "pi": {"mean": 48}, "K": {"mean": 66}},
    "moments": {"method": "pooled", "order": 3},
}


def analyse(multiplicities: dict[Any, float], size: int, seed: int) -> tuple[idfit.Result, dict[str, float]]:
    """The result and the generated moments."""
    samplers = {name: events.gaussian(*peak) for name, peak in PEAKS.items()}
    simulation = events.simulate(multiplicities, samplers, size, seed=seed)
    return idfit.run(CONFIG, data=simulation.source()), simulation.moments(3)


def expectation(key: str, means: dict[Any, float]) -> float:
    """The Poisson value of a moment. The species of a tuple have one and the same multiplicity."""
    powers = {name: int(power or 1) for name, _, power in (factor.partition("^") for factor in key.split())}
    return np.prod(
        [
            stats.poisson(mean).moment(sum(powers.get(name, 0) for name in np.atleast_1d(names)))
            for names, mean in means.items()
        ]
    ).item()


def table(title: str, means: dict[Any, float], size: int, seed: int) -> str:
    result, generated = analyse(means, size, seed)
    lines = [
        f"{title}, {size:,} events",
        f"{'moment':10}{'reconstructed':>14}{'error':>8}{'model error':>13}"
        f"{'generated':>12}{'Poisson':>9}  pull",
    ]
    for key in list(generated)[len(PEAKS) :]:
        found, poisson = result[key], expectation(key, means)
        pull = (found.value - poisson) / found.error
        measured = f"{found.value:14.3f}{found.error:8.3f}{found.error_model:13.2f}"
        lines.append(f"{f'<{key}>':10}{measured}{generated[key]:12.4f}{poisson:9.0f} {pull:+5.1f}")
    return "\n".join(lines)


def figure(size: int, most: int) -> tuple[Figure, str]:
    means = np.arange(1, most + 1)
    ratios, errors = np.empty((2, most, most))
    for seed, (row, column) in enumerate(np.ndindex(most, most), 3):
        result, _ = analyse({"pi": means[row], ("K", "p"): means[column]}, size, seed)
        ratio = result["p^3"] / stats.poisson(means[column]).moment(3)
        ratios[row, column], errors[row, column] = ratio.value, ratio.error

    drawing = Figure(figsize=(7.5, 6), layout="constrained")
    axes, reach = drawing.subplots(), 1.5 * np.abs(ratios - 1).max()
    mesh = axes.pcolormesh(means, means, ratios, cmap="RdBu_r", vmin=1 - reach, vmax=1 + reach)
    for (row, column), value in np.ndenumerate(ratios):
        axes.text(means[column], means[row], f"{value:.3f}", ha="center", va="center", fontsize=9)
    axes.set(
        xlabel="⟨p⟩ = ⟨K⟩", ylabel="⟨π⟩", xticks=means, yticks=means, title=f"{size:,} events in each box"
    )
    drawing.colorbar(mesh, label="reconstructed ⟨p³⟩ ÷ Poisson value")
    pulls = (ratios - 1) / errors
    return drawing, (
        f"Fig. 2: {ratios.size} ratios from {ratios.min():.4f} to {ratios.max():.4f}; "
        f"pulls have the mean {pulls.mean():+.2f} and the width {pulls.std():.2f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--events", type=int, default=15_000_000, help="for each table")
    parser.add_argument("--figure-events", type=int, default=6_000_000, help="for each box of the figure")
    parser.add_argument("--most", type=int, default=10, help="the largest mean in the figure")
    parser.add_argument("-o", "--output", type=Path, default=Path("out/paper"))
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)

    tables = "\n\n".join(
        [
            table(
                "Table I: independent Poisson multiplicities", {"p": 8, "pi": 6, "K": 4}, arguments.events, 1
            ),
            table("Table II: K = p in every event", {"pi": 6, ("K", "p"): 8}, arguments.events, 2),
        ]
    )
    print(tables, end="\n\n", flush=True)
    (arguments.output / "tables.txt").write_text(tables + "\n", encoding="utf-8")
    drawing, summary = figure(arguments.figure_events, arguments.most)
    drawing.savefig(arguments.output / "figure2.png", dpi=150)
    print(summary)


if __name__ == "__main__":
    main()
