"""Run the analysis, and draw its results beside the truth and beside nσ counting.

python examples/net_protons/figure.py [FOLDER]

The folder holds analysis.toml, and tracks.root and truth.json from simulate.py.
"""

from __future__ import annotations

import json
import sys
from pathlib import Path

import awkward as ak
import numpy as np
import uproot
from matplotlib.figure import Figure
from simulate import RESOLUTION, expected_dedx, observables

import idfit

LABELS = {"net": r"$\kappa_2(p - \bar{p})$ / Skellam", "nu_dyn": r"$\nu_{\rm dyn}(\pi, K)$"}


def n_sigma_counting(path: Path) -> dict[str, list[float]]:
    """A track counts as a species if it lies within 2σ of that band and of no other."""
    with uproot.open(path) as file:
        data = file["tracks"].arrays(["p", "dEdx", "sign", "cent"])
    near = {
        name: abs(data.dEdx / expected_dedx(name, data.p) - 1) < 2 * RESOLUTION for name in ("pi", "K", "p")
    }
    unique = sum(1 * mask for mask in near.values()) == 1
    near |= {"p": near["p"] & (data.sign > 0), "pbar": near["p"] & (data.sign < 0)}
    counts = {name: ak.to_numpy(ak.sum(mask & unique, axis=1)) for name, mask in near.items()}
    return observables(counts, ak.to_numpy(data.cent))


def main(folder: Path) -> None:
    result = idfit.run(folder / "analysis.toml", output=folder / "out")
    truth, counted = json.loads((folder / "truth.json").read_text()), n_sigma_counting(folder / "tracks.root")
    centres = [np.mean(entry.label["cent"]) for entry in result.classes]

    figure = Figure(figsize=(10, 4), layout="constrained")
    for axes, name, key in zip(figure.subplots(1, 2), LABELS, result.classes[0].observables, strict=True):
        estimates = [entry[key] for entry in result.classes]
        axes.plot(centres, truth[name], color="0.4", label="generated")
        axes.plot(centres, counted[name], "s", color="C1", fillstyle="none", label="2σ counting")
        values, errors = [e.value for e in estimates], [e.error for e in estimates]
        axes.errorbar(centres, values, errors, fmt="o", color="C0", label="identity method")
        axes.set(xlabel="centrality (%)", ylabel=LABELS[name], xlim=(0, 80))
        print(key)
        for entry, estimate, true, simple in zip(
            result.classes, estimates, truth[name], counted[name], strict=True
        ):
            print(f"  {entry.name:12}{estimate!s:>20}   generated {true:.4f}   counting {simple:.4f}")
    figure.axes[0].legend(frameon=False)
    figure.savefig(folder / "out" / "figure.png", dpi=150)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)
