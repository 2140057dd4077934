"""UrQMD events with the response of MPD's full simulation, against the generated moments.

    IDFIT_REFERENCE_DATA=FOLDER python validation/urqmd.py

Each π, K and p gets a dE/dx from MPD's truth at its momentum. The fit is blind, with default settings.
"""

from __future__ import annotations

import os
import tempfile
import warnings
from pathlib import Path
from typing import Any

import awkward as ak
import numpy as np
import uproot
from scipy import stats

import idfit

CODES = {"pi": 211, "K": 321, "p": 2212}
PROTON_MASS = 0.938272
Tracks = dict[str, np.ndarray]


def particles(folder: Path, rng: np.random.Generator) -> tuple[Tracks, int]:
    """Those of 0.2 to 1.5 GeV/c with their signals, and the number of events."""
    with uproot.open(folder / "urqmd.root") as file:
        arrays = file["events"].arrays(["pdg", "pT", "eta"])
    tracks = {name: ak.flatten(arrays[name]).to_numpy().astype(float) for name in arrays.fields}
    tracks |= {"event": np.repeat(np.arange(len(arrays)), ak.num(arrays["pdg"]))}
    tracks["p"] = tracks["pT"] * np.cosh(tracks["eta"])
    tracks = {name: values[(tracks["p"] > 0.2) & (tracks["p"] < 1.5)] for name, values in tracks.items()}
    signal = np.zeros(len(tracks["p"]))
    with uproot.open(folder / "mpd-dedx.root") as file:
        # The positive particles serve for both charges: the simulation has few antiprotons.
        for j, code in enumerate(CODES.values()):
            counts, momenta, edges = file[f"fDeDx_{j}"].to_numpy()
            rows = np.where(np.abs(tracks["pdg"]) == code, np.searchsorted(momenta, tracks["p"]) - 1, -1)
            for row in np.unique(rows[rows >= 0]):
                below = np.append(0, counts[row].cumsum(dtype=float))
                signal[rows == row] = np.interp(rng.random(np.sum(rows == row)) * below[-1], below, edges)
    return tracks | {"dEdx": np.abs(signal), "sign": np.sign(tracks["pdg"])}, len(arrays)


def config(events: int, low: float, method: str) -> dict[str, Any]:
    return {
        "input": {"event": "event", "events": events},
        "signal": {"column": "dEdx", "range": [1000, 30_000], "bins": 580},
        "cells": {"p": {"range": [low, 1.5], "bins": round((1.5 - low) / 0.02)}, "sign": {"values": [-1, 1]}},
        "model": {"law": "bethe-bloch"},
        "species": {name: {} for name in CODES},
        "windows": {"pos": "sign > 0", "neg": "sign < 0"},
        "moments": {"method": method},
    }


def cumulant(counts: np.ndarray, order: int) -> float:
    return float(stats.kstat(counts - counts.mean(), order) if order > 1 else counts.mean())


def nu_dyn(a: np.ndarray, b: np.ndarray) -> float:
    return float(np.var(a / a.mean() - b / b.mean()) - 1 / a.mean() - 1 / b.mean())


def show(generated: dict[str, float], results: dict[str, Any]) -> None:
    print(f"  {'':30}{'generated':>10}", *(f"{method:^42}" for method in results))
    for key, value in generated.items():
        cells = []
        for found in (result[key] for result in results.values()):
            pull = (found.value - value) / np.hypot(found.error, found.error_model)
            cells.append(f"{found!s:>22} ± {found.error_model:<8.2g} ({pull:+5.1f}) ")
        print(f"  {key:30}{value:10.4f}", *cells)
    for method, result in results.items():
        print(*(f"  {method}: {text[:200]}\n" for text in result.warnings), end="")


def three_methods(tracks: Tracks, events: int) -> None:
    inside = (tracks["p"] > 0.3) & (tracks["dEdx"] > 1000) & (tracks["dEdx"] < 30_000)

    def count(code: int) -> np.ndarray:
        return np.bincount(tracks["event"], inside & (tracks["pdg"] == code), events)

    pi, kaon, proton = (count(code) + count(-code) for code in CODES.values())
    generated = {f"mean({name})": n.mean() for name, n in zip(CODES, (pi, kaon, proton), strict=True)}
    generated |= {
        f"omega({name})": n.var() / n.mean() for name, n in zip(CODES, (pi, kaon, proton), strict=True)
    }
    generated |= {"nu_dyn(pi, K)": nu_dyn(pi, kaon), "nu_dyn(pi, p)": nu_dyn(pi, proton)}
    generated |= {
        "nu_dyn(K, p)": nu_dyn(kaon, proton),
        "nu_dyn(K.pos, K.neg)": nu_dyn(count(321), count(-321)),
    }
    generated |= {f"cumulant(K, {n})": cumulant(kaon, n) for n in (3, 4)}
    generated |= {f"cumulant(p.pos - p.neg, {n})": cumulant(count(2212) - count(-2212), n) for n in (2, 3, 4)}
    print("0.3 < p < 1.5 GeV/c: value ± error ± error_model (pull with both)")
    methods = ("pooled", "robust", "resolved")
    show(generated, {method: idfit.run(config(events, 0.3, method), data=tracks) for method in methods})


def protons_with_losses(tracks: Tracks, events: int, rng: np.random.Generator) -> None:
    pt, eta = tracks["pT"], tracks["eta"]
    efficiency = 0.9 * (1 - np.exp(-pt / 0.25)) * (1 - 0.2 * eta**2)
    data = tracks | {"efficiency": efficiency, "seen": rng.random(len(pt)) < efficiency}
    rapidity = np.arctanh(pt * np.sinh(eta) / np.hypot(tracks["p"], PROTON_MASS))
    # At most 1.44 GeV/c and |η| = 1.09, so the cells hold the whole acceptance.
    inside = (np.abs(rapidity) < 0.5) & (pt > 0.4) & (pt < 1.2) & (tracks["pdg"] == 2212)
    protons = np.bincount(tracks["event"], inside, events)
    generated = {f"cumulant(p.pos, {n})": cumulant(protons, n) for n in (1, 2, 3, 4)}
    generated |= {"cumulant(p.pos, 4) / cumulant(p.pos, 2)": cumulant(protons, 4) / cumulant(protons, 2)}
    results = {}
    for method in ("robust", "resolved"):
        table = config(events, 0.3, method)
        table["input"]["select"] = "seen"
        acceptance = "abs(rapidity(pT, eta)) < 0.5 and 0.4 < pT < 1.2"
        table["species"]["p"] = {"acceptance": acceptance, "efficiency": "efficiency"}
        results[method] = idfit.run(table, data=data)
    print("Protons at |y| < 0.5 and 0.4 < pT < 1.2 GeV/c, with losses that depend on pT and η")
    show(generated, results)


def truth_sums_and_pairs(tracks: Tracks, events: int, rng: np.random.Generator) -> None:
    """Tracks are lost at random, and the generated particles give the truth."""
    tracks = {name: values[tracks["p"] > 0.3] for name, values in tracks.items()}
    efficiency = 0.9 * (1 - np.exp(-tracks["pT"] / 0.25)) * (1 - 0.2 * np.tanh(tracks["eta"]) ** 2)
    seen = rng.random(len(efficiency)) < efficiency
    table = config(events, 0.3, "robust")
    table["species"] = {
        name: {"truth": f"abs(pdg) == {code}", "efficiency": "efficiency"} for name, code in CODES.items()
    }
    observables = ["mean(K)", "omega(K)", "nu_dyn(pi, K)", "pt_correlator(p, pT)", "sigma(sum(p, pT), p)"]
    table["moments"] |= {"order": 2, "observables": observables}
    balance = "balance(K.pos, K.neg)"
    table["pairs"] = {
        "y": {"column": "rapidity(pT, eta)", "range": [-1, 1], "bins": 5, "observables": [balance]}
    }
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "generated.parquet"
        ak.to_parquet(ak.Array(tracks), path)
        table["generated"] = {"files": [path], "events": events}
        data = {name: values[seen] for name, values in (tracks | {"efficiency": efficiency}).items()}
        (result,) = idfit.run(table, data=data).classes
    print("With losses: value ± error_total, the generated value, and the pull of their paired difference")
    pairs = [(name, result[name], result.truth[name]) for name in observables]
    found = result.pairs["y"]
    pairs += [
        (f"{balance} at {separation:.1f}", *values)
        for separation, *values in zip(found.separation, found[balance], found.truth[balance], strict=True)
    ]
    for name, value, truth in pairs:
        difference = value - truth
        print(f"  {name:30}{value!s:>24}{truth.value:12.5f}{difference.value / difference.error_total:+8.1f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", idfit.AnalysisWarning)
    generator = np.random.default_rng(0)
    sample = particles(Path(os.environ["IDFIT_REFERENCE_DATA"]), generator)
    three_methods(*sample)
    protons_with_losses(*sample, generator)
    truth_sums_and_pairs(*sample, generator)
