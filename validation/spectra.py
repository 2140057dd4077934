"""The global fit on real and simulated spectra, with default settings and no start values.

    python validation/spectra.py [mpd] [pbpb] [na61] [tagged] [signals] [choice] [cms]
        [crossings] [detectors] [random]

The first seven need the public data in the folder that IDFIT_REFERENCE_DATA names.
"""

from __future__ import annotations

import argparse
import os
import sys
import tempfile
import warnings
from pathlib import Path

import boost_histogram as bh
import numpy as np
import uproot
from detectors import DETECTORS, Detector, random_detector

import idfit
from idfit import events, fitting
from idfit.fitting import Fit, Model

TAGGED = {"e": "Electrons", "pi": "Pions", "K": "Kaons", "p": "Protons"}


def reference() -> Path:
    return Path(os.environ["IDFIT_REFERENCE_DATA"])


def blind(file: str, name: str, species: list[str], momentum: tuple[float, float]) -> Fit:
    config = {
        "input": {"files": [str(reference() / file)], "histogram": name},
        "cells": {"p": {"range": momentum}},
        "model": {"law": "bethe-bloch"},
        "species": {name: {} for name in species},
    }
    fit = idfit.fit(config).fits[0].fit
    assert fit is not None
    return fit


def headline(fit: Fit) -> str:
    quality = fit.quality
    return (
        f"valid {fit.valid}, χ²/ndf {quality.chi2.sum() / quality.ndf.sum():.2f}, "
        f"misplaced {quality.total_misplaced:.3%}"
    )


def mpd() -> None:
    print("MPD: fitted ÷ true yield")
    with uproot.open(reference() / "mpd-dedx.root") as file:
        truth = np.array([file[f"fDeDx_{i}"].values().sum(1) for i in range(6)])[:, 10:]
    for side, true in (("pos", truth[:3].T), ("neg", truth[3:].T)):
        for top, cells in ((0.8, 50), (1.5, 120)):
            fit = blind("mpd-dedx.root", f"fDeDx_{side}_all", ["pi", "K", "p"], (0.3, top))
            total = true[:cells].sum(0)
            ratios = zip(
                fit.templates.species, fit.quality.yields.sum(0), fit.quality.total_errors, total, strict=True
            )
            text = ", ".join(f"{name} {y / t:.4f} ± {e / t:.4f}" for name, y, e, t in ratios)
            print(f"  {side} 0.3–{top}: {text}; {headline(fit)}")


def pbpb() -> None:
    print("Pb–Pb, both charges in one fit: positive ÷ negative yield")
    names = {side: f"Input/hdEdx_vs_momentum_{side}" for side in ("negative", "positive")}
    config = {
        "input": {"files": [str(reference() / "alice-pbpb-dedx.root")], "histogram": names},
        "signal": {"range": [26, 286]},
        "cells": {"p": {"range": [0.5752, 1.5157], "bins": 19}},
        "model": {"law": "bethe-bloch"},
        "species": {name: {} for name in ("e", "pi", "K", "p", "d")},
    }
    fit = idfit.fit(config).fits[0].fit
    print(f"  {headline(fit)}")
    # The two histograms have different momentum bins, so their densities are interpolated to common momenta.
    axis, momenta = fit.templates.cells[0], np.linspace(0.6, 1.5, 10)
    logs = np.log(fit.quality.yields.clip(1e-9) / axis.widths[:, None])
    filled = fit.quality.tracks > 0
    print("  GeV/c" + "".join(f"{p:7.1f}" for p in momenta))
    for j, name in enumerate(fit.templates.species[:4]):
        negative, positive = (
            np.interp(sign * momenta, axis.centers[side], logs[side, j])
            for sign, side in ((-1, filled & (axis.centers < 0)), (1, filled & (axis.centers > 0)))
        )
        print(f"  {name:5}" + "".join(f"{ratio:7.3f}" for ratio in np.exp(positive - negative)))


def na61() -> None:
    print("NA61, both charges in one fit: millions of e, π, K, p and d, with their total errors")
    for low, high in ((3.6, 6.0), (3.6, 4.8), (4.8, 6.0)):
        edges = np.linspace(low, high, round((high - low) / 0.12) + 1).round(3)
        config = {
            "input": {
                "files": [str(reference() / "na61-dedx.root")],
                "histogram": "hTrackdEdx_allTPC",
                "axes": ["x", "signal"],
                "select": f"abs(x) > {low}",
            },
            "signal": {"range": [0.6, 2.0]},
            "cells": {"x": {"edges": [*-edges[::-1], *edges]}},
            "model": {"law": "bethe-bloch", "momentum": "exp(abs(x)) / 10"},
            "species": {name: {} for name in ("e", "pi", "K", "p", "d")},
        }
        fit = idfit.fit(config).fits[0].fit
        found = fit.summary()["yields"].values()
        texts = [f"{each['value'] / 1e6:.2f} ± {each['error_total'] / 1e6:.2f}" for each in found]
        positive = fit.templates.cells[0].centers > 0
        ratios = [np.divide(*fit.quality.yields[side][:, [2, 1]].sum(0)) for side in (positive, ~positive)]
        print(f"  {low} < |x| < {high}: {', '.join(texts)}; K⁺/π⁺ {ratios[0]:.2f}, K⁻/π⁻ {ratios[1]:.3f}")


def closure(folder: Path, size: int, seed: int, routes: list[str]) -> None:
    """Half of the tagged tracks, chosen at random, fill the events. The other half calibrate."""
    samplers, calibration, rng = {}, {}, np.random.default_rng(seed)
    for name, stem in TAGGED.items():
        with uproot.open(reference() / "alice-tagged-tracks" / f"{stem}.root") as file:
            tracks = file["data"].arrays(["p", "dEdxTPC"], library="np")
        half = rng.random(len(tracks["p"])) < 0.5
        with uproot.recreate(folder / f"{name}.root") as file:
            file["data"] = {key: column[half] for key, column in tracks.items()}
        calibration[name] = {"files": [str(folder / f"{name}.root")]}
        rest = events.Source.from_arrays({key: column[~half] for key, column in tracks.items()})
        select = "p > 0.3 and p < 1.5 and dEdxTPC > 20 and dEdxTPC < 400"
        samplers[name] = events.resample(rest, ["p", "dEdxTPC"], select)
    simulation = events.simulate({"e": 1, "pi": 10, "K": 2, "p": 2}, samplers, size, seed=seed)
    truth, source = simulation.moments(4), simulation.source()
    for route in routes:
        species = {
            name: {} if route == "blind" else {"calibration": entry | {"tabulated": route == "tabulated"}}
            for name, entry in calibration.items()
        }
        config = {
            "signal": {"column": "dEdxTPC", "range": [20, 400]},
            "cells": {"p": {"range": [0.3, 1.5], "bins": 60}},
            "model": {"law": "bethe-bloch"},
            "species": species,
            # The events hold only tracks inside the signal range.
            "moments": {"outside_range": "ignore"},
        }
        result = idfit.run(config, data=source)
        pulls = np.abs([(result[key].value - true) / result[key].error for key, true in truth.items()])
        means = ", ".join(
            f"{name} {result[name].value / truth[name]:.3f} ± {result[name].error / truth[name]:.3f}"
            for name in TAGGED
        )
        print(
            f"  split {seed} {route:10} {means}; valid {result.valid}; pulls of {len(pulls)} moments: "
            f"rms {np.sqrt(np.mean(pulls**2)):.2f}, largest {pulls.max():.2f}"
        )


def tagged(size: int = 30_000) -> None:
    print(f"{size:,} events of tagged ALICE tracks, 0.3–1.5 GeV/c: reconstructed ÷ generated")
    for seed in range(1, 6):
        with tempfile.TemporaryDirectory() as folder:
            closure(Path(folder), size, seed, ["calibrated", "blind", "tabulated"])


def cropped(
    file: str, names: list[str], limits: list[tuple[float, float]], flip: bool = False
) -> bh.Histogram:
    """The sum of some histograms, within limits on the momentum and the signal."""
    with uproot.open(reference() / file) as opened:
        paths = {key.rpartition("/")[2]: key for key in opened.keys(cycle=False)}
        found = [opened[paths[name]].to_numpy() for name in names]
    counts, edges = sum(h[0].astype(float) for h in found), found[0][1:]
    counts, edges = (counts.T, edges[::-1]) if flip else (counts, edges)
    ends = [[int(np.abs(axis - x).argmin()) for x in pair] for axis, pair in zip(edges, limits, strict=True)]
    histogram = bh.Histogram(*(bh.axis.Variable(e[a : b + 1]) for e, (a, b) in zip(edges, ends, strict=True)))
    histogram[...] = counts[slice(*ends[0]), slice(*ends[1])]
    return histogram


def outcome(found: Fit) -> str:
    yields = zip(
        found.templates.species, found.quality.yields.sum(0), found.quality.total_errors, strict=True
    )
    text = ", ".join(f"{name} {value:.4g} ± {error:.2g}" for name, value, error in yields)
    return f"{found.templates.components[0].lines[0].shape.form.name}; {text}; {headline(found)}"


def signals() -> None:
    print("Times of flight")
    alice, star, light = "alice-tof-qa.root", "star-qa.root", ["e", "pi", "K", "p"]
    for file, name, law, limits in (
        (alice, "hMatchedBetaVsP_all", "beta", [(0.6, 2.5), (0.3, 1.2)]),
        (alice, "hMatchedBetaVsP_all", "beta", [(0.4, 2.5), (0.3, 1.2)]),
        (alice, "hMatchedBetaVsP_all", "beta", [(0.9, 1.1), (0.0, 1.5)]),
        (alice, "hNsigmaP_TOF_pion", "n-sigma", [(1.2, 3.0), (-10, 10)]),
        (star, "hPvsInvBeta", "inverse-beta", [(0.3, 2.0), (0.5, 4.0)]),
    ):
        found = fitting.fit(cropped(file, [name], limits), Model(light, law=law, error_model=False))
        print(f"  {name} {limits}, {found.solution.laws[0]}: {outcome(found)}", flush=True)


def choice() -> None:
    print("MPD m², 1.0–1.6 GeV/c: χ² by shape")
    names = [f"etof.M2_P.{code}" for code in (211, 321, 2212)]
    spectrum = cropped("mpd-tof.root", names, [(1.0, 1.6), (-0.4, 1.6)], flip=True)[:: bh.rebin(5), :]
    for shape in ("learnt", "sinh-arcsinh", "long-tail", "double-gaussian", "gaussian"):
        found = fitting.fit(spectrum, Model(["pi", "K", "p"], shape, "mass-squared", error_model=False))
        print(f"  {shape}: {found.quality.chi2.sum():.0f}/{found.quality.ndf.sum():.0f}", flush=True)


def cms() -> None:
    spectrum = cropped("cms-dedx.root", ["Hybr2015_SP_in_noC_CCC_dedxVsP"], [(0.9, 2.0), (0, 15)])
    found = fitting.fit(spectrum[:, :: bh.rebin(4)], Model(["pi", "K", "p", "d"], law="bethe-bloch"))
    quality, cell = found.quality, spectrum.axes[0].index(1.31)
    ratios = (
        table[cell, 1].item() / table[cell, 0].item()
        for table in (quality.peaks, quality.widths, quality.yields)
    )
    print("CMS at 1.3 GeV/c, K ÷ π: peak {:.3f}, width {:.2f}, yield {:.2f}".format(*ratios))
    print(found)


def crossings(toys: int = 200, size: int = 20_000) -> None:
    """Each toy is a whole analysis of Poisson events, whose true moments are known exactly."""
    detector, means = DETECTORS["gas, Gaussian"], {"e": 0.4, "pi": 10.0, "K": 1.6, "p": 1.2}
    momentum, signal = detector.momentum, detector.signal
    print(f"{toys} toys of {size:,} events with crossing bands, 0.3–1.5 GeV/c")

    def sampler(expected: np.ndarray) -> events.samplers.Sampler:
        def sample(count: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
            drawn = rng.permutation(np.repeat(np.arange(expected.size), rng.multinomial(count, shares)))
            return {"p": momentum.centers[drawn // signal.size], "x": signal.centers[drawn % signal.size]}

        shares = expected.ravel() / expected.sum()
        return sample

    expected = detector.expected(1.0)
    samplers = {name: sampler(expected[:, j]) for j, name in enumerate(means)}
    config = {
        "signal": {"column": "x", "range": signal.edges[[0, -1]].tolist(), "bins": signal.size},
        "cells": {"p": {"range": [0.3, 1.5], "bins": 30}},
        "model": {"law": "bethe-bloch"},
        "species": {name: {} for name in means},
    }
    truth = {"pi K": means["pi"] * means["K"], "K p": means["K"] * means["p"], "nu_dyn(pi, K)": 0.0}
    for name, m in means.items():
        truth |= {name: m, f"{name}^2": m + m**2, f"{name}^4": m + 7 * m**2 + 6 * m**3 + m**4}
    found, valid = [], 0
    for seed in range(toys):
        result = idfit.run(config, data=events.simulate(means, samplers, size, seed=seed).source())
        found.append([(result[key].value, result[key].error) for key in truth])
        valid += result.valid
    print(f"  {valid} valid; bias is known to ±{toys**-0.5:.2f}, the ratio to ±{(2 * toys) ** -0.5:.2f}")
    for (key, true), (values, errors) in zip(truth.items(), np.transpose(found, (1, 2, 0)), strict=True):
        bias, ratio = (values.mean() - true) / values.std(), np.sqrt(np.mean(errors**2)) / values.std(ddof=1)
        print(f"  {key:14} bias ÷ scatter {bias:+.2f}   error ÷ scatter {ratio:.2f}")


def blind_pulls(detector: Detector, tracks: float, rng: np.random.Generator) -> tuple[Fit, np.ndarray]:
    expected = detector.expected(tracks)
    config = {
        "cells": {"p": {}},
        "model": {"law": detector.law},
        "species": {name: {} for name in detector.shares},
    }
    fit = idfit.fit(config, data=detector.histogram(rng.poisson(expected.sum(1)))).fits[0].fit
    assert fit is not None
    return fit, (fit.quality.yields.sum(0) - expected.sum((0, 2))) / fit.quality.total_errors


def detectors() -> None:
    print("Simulated detectors: (fitted − true) ÷ true yield, and in brackets ÷ its error")
    for name, detector in DETECTORS.items():
        for tracks in (1e4, 1e6, 1e9):
            fit, pulls = blind_pulls(detector, tracks, np.random.default_rng(1))
            misses = pulls * fit.quality.total_errors
            rows = zip(detector.shares, misses / (fit.quality.yields.sum(0) - misses), pulls, strict=True)
            text = ", ".join(f"{species} {miss:+.1%} ({pull:+.1f})" for species, miss, pull in rows)
            print(f"  {name}, {tracks:.0e}: {text}; {headline(fit)}")


def random(count: int = 100) -> None:
    pulls: list[float] = []
    valid, quiet = 0, 0
    for seed in range(1000, 1000 + count):
        rng = np.random.default_rng(seed)
        detector = random_detector(rng)
        fit, misses = blind_pulls(detector, 10 ** rng.uniform(3.5, 9), rng)
        named = {name for crossing in fit.quality.crossings for name in crossing.species}
        warned = named | set(fit.quality.absent)
        quiet += any(
            abs(pull) > 4 and name not in warned for name, pull in zip(detector.shares, misses, strict=True)
        )
        valid, pulls = valid + fit.valid, [*pulls, *np.abs(misses)]
    shares = ", ".join(f"{np.mean(np.array(pulls) < most):.1%} within {most}σ" for most in (1, 2, 4))
    print(
        f"{count} random detectors, 3e3 to 1e9 tracks: {valid} valid; of their {len(pulls)} yields {shares}"
    )
    print(f"  {quiet} have a yield beyond 4σ of a species that no warning names")


def main() -> None:
    checks = {
        check.__name__: check
        for check in (mpd, pbpb, na61, tagged, signals, choice, cms, crossings, detectors, random)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checks", nargs="*", help=", ".join(checks))
    warnings.simplefilter("ignore", idfit.AnalysisWarning)
    for name in parser.parse_args().checks or checks:
        checks[name]()
        sys.stdout.flush()


if __name__ == "__main__":
    main()
