"""Shapes from a simulation, and mismatch, against truth.

    python validation/simulated.py [halves] [mismatch] [toys]

All but `toys` need the public data in the folder that IDFIT_REFERENCE_DATA names.
"""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Callable
from pathlib import Path

import boost_histogram as bh
import numpy as np
import uproot
from detectors import MASS, bethe
from scipy import special

from idfit.fitting import Fit, Model, Parameter, Signal, Species, fit

PDG = {"e": -11, "pi": 211, "K": 321, "p": 2212}
M2, DEDX = bh.axis.Regular(200, -0.4, 1.6, metadata="m2"), bh.axis.Regular(200, 0, 1e-5, metadata="dEdx")
Tracks = dict[str, tuple[np.ndarray, np.ndarray]]


def reference() -> Path:
    return Path(os.environ["IDFIT_REFERENCE_DATA"])


def mpd_tracks(signal: str, rng: np.random.Generator) -> Tracks:
    """Momentum and signal of the positive tracks of each species, spread evenly over their bins."""
    tracks = {}
    with uproot.open(reference() / "mpd-tof.root") as file:
        for name, pdg in PDG.items():
            counts, x, p = file[f"etof.{signal}_P.{pdg}"].to_numpy()
            i, k = np.divmod(np.repeat(np.arange(counts.size), counts.astype(int).ravel()), counts.shape[1])
            tracks[name] = tuple(e[n] + rng.random(len(n)) * (e[1] - e[0]) for e, n in ((p, k), (x, i)))
    return tracks


def report(title: str, result: Fit, truth: dict[str, float]) -> None:
    rows = []
    for name, found in result.summary()["yields"].items():
        error = np.hypot(found["error"], found["error_model"])
        rows.append(f"{name} {found['value'] / truth[name]:.3f} ± {error / truth[name]:.3f}")
    chi2 = result.quality.chi2.sum() / result.quality.ndf.sum()
    print(f"  {title:44} {', '.join(rows)}; χ²/ndf {chi2:.2f}, valid {result.valid}")
    sys.stdout.flush()


def halves() -> None:
    """One half of MPD's tracks is the simulation, and the other, shifted and smeared, the data."""
    rng = np.random.default_rng(1)
    changes: dict[str, tuple[str, Callable[[np.ndarray, np.ndarray], np.ndarray]]] = {
        "m² as it is": ("M2", lambda p, x: x),
        "m² + 0.02, smeared by 0.02": ("M2", lambda p, x: rng.normal(x + 0.02, 0.02)),
        "1.03 m² − 0.02 p², by 0.03 p²": ("M2", lambda p, x: rng.normal(1.03 * x - 0.02 * p**2, 0.03 * p**2)),
        "1.05 dE/dx, smeared by 5%": ("dEdX", lambda p, x: x * rng.normal(1.05, 0.05, len(x))),
    }
    changes["1.03 m² − …, with electrons"] = changes["1.03 m² − 0.02 p², by 0.03 p²"]
    print("MPD, shapes from the other half: fitted ÷ true yield")
    for title, (signal, change) in changes.items():
        axis, tracks = M2 if signal == "M2" else DEDX, mpd_tracks(signal, rng)
        if signal == "M2" and "electrons" not in title:
            del tracks["e"]
        wide = bh.axis.Regular(1000, -1, 4) if signal == "M2" else bh.axis.Regular(250, 0, 1e-5)
        for low, high in ((0.3, 1.0), (1.0, 1.6), (1.6, 2.6)) if signal == "M2" else ((0.3, 1.5),):
            cells = bh.axis.Regular(round((high - low) / 0.05), low, high, metadata="p")
            spectra, species = {}, {}
            for name, (p, x) in tracks.items():
                half = rng.random(len(p)) < 0.5
                species[name] = Species(simulation=bh.Histogram(cells, wide).fill(p[half], x[half]))
                spectra[name] = bh.Histogram(cells, axis).fill(p[~half], change(p[~half], x[~half]))
            spectrum = bh.Histogram(cells, axis)
            spectrum[...] = sum(h.values() for h in spectra.values())
            truth = {name: h.values().sum() for name, h in spectra.items()}
            for law in (None, "mass-squared") if signal == "M2" else ("bethe-bloch",):
                name = f"{title}, {low}–{high}{', law' * bool(law)}"
                report(name, fit(spectrum, Model(species, law=law)), truth)


def mismatch() -> None:
    """MPD's m² at 1.0–1.6 GeV/c. Its file has no pairs of signals, so each track draws its dE/dx."""
    rng, cells = np.random.default_rng(2), bh.axis.Regular(12, 1.0, 1.6, metadata="p")
    masses, losses, names = mpd_tracks("M2", rng), mpd_tracks("dEdX", rng), ["pi", "K", "p"]
    axes = (
        bh.axis.Regular(50, 0.8e-6, 3.8e-6, metadata="dEdx"),
        bh.axis.Regular(100, -0.4, 1.6, metadata="m2"),
    )
    alone, both, truth, paired = bh.Histogram(cells, M2), bh.Histogram(cells, *axes), {}, {}
    for name in names:
        (p, m2), (q, loss) = masses[name], losses[name]
        order = np.argsort(q)
        loss = loss[order][
            (np.searchsorted(q[order], p) + rng.integers(-200, 200, len(p))).clip(0, len(q) - 1)
        ]
        before = alone.values().sum(), both.values(flow=True)[1:-1, 1:-1].sum()
        truth[name] = alone.fill(p, m2).values().sum() - before[0]
        paired[name] = both.fill(p, loss, m2).values(flow=True)[1:-1, 1:-1].sum() - before[1]
    print("MPD at 1.0–1.6 GeV/c: fitted ÷ true yield")
    report("m², blind", fit(alone, Model(names, law="mass-squared")), truth)
    given = {"mismatch": Parameter(0.2, sigma=0.05)}
    report(
        "m², mismatch given as 0.2 ± 0.05",
        fit(alone, Model(names, law="mass-squared", parameters=given)),
        truth,
    )
    for title, parameters in (("without mismatch", {"mismatch": Parameter(0, fixed=True)}), ("blind", {})):
        second = Signal(law="mass-squared", parameters=parameters)
        report(f"dE/dx and m², {title}", fit(both, Model(names, law="bethe-bloch", second=second)), paired)


CELLS = bh.axis.Regular(30, 0.3, 1.5, metadata="p")
LOSS = bh.axis.Regular(160, 0.5, 8.5, metadata="dEdx")


def expected(signal: str, real: bool) -> dict[str, np.ndarray]:
    """The share of all tracks in each bin, by species: in a real detector, or in its imperfect simulation."""
    p = (CELLS.edges[:-1, None] + CELLS.widths[:, None] * np.linspace(0.1, 0.9, 5))[:, :, None]
    shares = {}
    for name, abundance in {"pi": 0.7, "K": 0.12, "p": 0.18}.items():
        mass = MASS[name]
        if signal == "dE/dx":
            mean = (1.04 * bethe(9.5, 70)(p / mass)) if real else bethe(10, 90)(p / mass)
            below = special.ndtr(np.log(LOSS.edges / mean) / (0.075 if real else 0.065))
        else:
            x = M2.edges - 0.01 * real * p**2
            timing = (0.045 if real else 0.035) * p * np.hypot(p, [[[[mass]]], [[[MASS["pi"]]]]])
            peak, wrong = (
                special.ndtr((x - mass**2) / np.hypot(timing[0], 0.05 * mass**2)),
                special.ndtr((x - 0.02) / timing[1]),
            )
            below = 0.85 * peak + 0.15 * wrong
        spectrum = p**2 * np.exp(-np.hypot(p, mass) / 0.25)
        shares[name] = abundance * (np.diff(below) * spectrum).sum(1) / spectrum.sum()
    return shares


def toys(count: int = 30) -> None:
    """Data and simulation are both drawn anew. An imperfect one misses gain, curve and resolution."""
    print(f"{count} toys each: mean of fitted ÷ true − 1, and mean and rms of the pulls")
    cases = [
        ("dE/dx", "bethe-bloch", 3e6, 1e5, "exact, not adjusted"),
        ("dE/dx", "bethe-bloch", 3e6, 1e5, "exact"),
        ("dE/dx", "bethe-bloch", 3e6, 1e5, "imperfect"),
        ("dE/dx", "bethe-bloch", 1e6, 1e6, "imperfect"),
        ("m²", None, 3e6, 1e5, "imperfect"),
        ("m²", None, 1e6, 1e6, "imperfect"),
    ]
    for signal, law, tracks, simulated, kind in cases:
        real, axis = expected(signal, True), LOSS if signal == "dE/dx" else M2
        rng, found, valid = np.random.default_rng(3), [], 0

        def drawn(
            mean: np.ndarray, axis: bh.axis.Regular = axis, rng: np.random.Generator = rng
        ) -> bh.Histogram:
            histogram = bh.Histogram(CELLS, axis)
            histogram[...] = rng.poisson(mean)
            return histogram

        for _ in range(count):
            species = {
                name: Species(
                    simulation=drawn(simulated * shares), **({"adjust": ()} if "not" in kind else {})
                )
                for name, shares in expected(signal, kind != "imperfect").items()
            }
            result = fit(drawn(tracks * sum(real.values())), Model(species, law=law))
            found.append(
                [
                    (y["value"], np.hypot(y["error"], y["error_model"]))
                    for y in result.summary()["yields"].values()
                ]
            )
            valid += result.valid
        values, errors = np.transpose(found, (2, 1, 0))
        truth = tracks * np.array([shares.sum() for shares in real.values()])[:, None]
        rows = zip(real, values / truth - 1, (values - truth) / errors, strict=True)
        text = "; ".join(
            f"{n} {d.mean():+.2%}, {x.mean():+.2f}, {np.mean(x**2) ** 0.5:.2f}" for n, d, x in rows
        )
        print(
            f"  {signal}, {tracks:.0e} tracks, {simulated:.0e} simulated ({kind}): {text}; {valid} valid",
            flush=True,
        )


def main() -> None:
    checks = {check.__name__: check for check in (halves, mismatch, toys)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checks", nargs="*", help=", ".join(checks))
    for name in parser.parse_args().checks or checks:
        checks[name]()


if __name__ == "__main__":
    main()
