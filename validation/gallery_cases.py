"""Spectra whose true yields are known, each over several momentum ranges."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import boost_histogram as bh
import numpy as np
import uproot
from detectors import DETECTORS, Detector, bethe, energy_loss, random_detector, time_of_flight
from scipy import special

from idfit.fitting import Model

Limits = dict[str, list[tuple[float, float]]]
"""The momentum ranges for each charge or detector."""


@dataclass(frozen=True)
class Case:
    """A spectrum, and what each species adds to it: (species, cells, bins)."""

    name: str
    spectrum: bh.Histogram
    model: Model
    parts: np.ndarray

    @property
    def truth(self) -> np.ndarray:
        """The true yields inside the signal range."""
        return self.parts.sum((1, 2))


def ranges(
    name: str,
    law: str,
    contents: dict[str, np.ndarray],
    axes: tuple[np.ndarray, np.ndarray],
    limits: Sequence[tuple[float, float]],
    *,
    rng: np.random.Generator | None = None,
) -> Iterator[Case]:
    """One case for each momentum range of the contents of each species; drawn anew if `rng` is given.

    The contents are (momenta, bins), or (momenta, 2, bins) for the negative and the positive charge.
    """
    for low, high in limits:
        first, last = (int(np.abs(axes[0] - limit).argmin()) for limit in (low, high))
        parts = np.array([part[first:last] for part in contents.values()], float)
        edges = axes[0][first : last + 1]
        cells = [bh.axis.Variable(edges, metadata="p")]
        if parts.ndim == 4:
            cells.append(bh.axis.IntCategory([-1, 1], metadata="sign"))
        spectrum = bh.Histogram(*cells, bh.axis.Variable(axes[1], metadata="x"))
        spectrum[...] = parts.sum(0) if rng is None else rng.poisson(parts.sum(0))
        label = f"{name}, {edges[0]:.3g}–{edges[-1]:.3g}"
        by_cell = parts.reshape(len(parts), -1, parts.shape[-1])
        yield Case(label, spectrum, Model(list(contents), law=law), by_cell)


def reference() -> Path:
    return Path(os.environ["IDFIT_REFERENCE_DATA"])


def _charges(
    negative: dict[str, np.ndarray], positive: dict[str, np.ndarray]
) -> dict[str, dict[str, np.ndarray]]:
    both = {name: np.stack([negative[name], positive[name]], axis=1) for name in positive}
    return {"+": positive, "−": negative, "±": both}


def mpd() -> Iterator[Case]:
    """The TPC of MPD in a full simulation."""
    with uproot.open(reference() / "mpd-dedx.root") as file:
        histograms = [file[f"fDeDx_{i}"].to_numpy() for i in range(6)]
    names, axes = ["pi", "K", "p"], (histograms[0][1], histograms[0][2][1500:])
    positive = {name: histograms[j][0][:, 1500:] for j, name in enumerate(names)}
    negative = {name: histograms[3 + j][0][:, 1499::-1] for j, name in enumerate(names)}
    limits = {
        "+": [(0.3, 0.8), (0.3, 1.5), (0.6, 1.2), (0.9, 1.5)],
        "−": [(0.3, 0.8), (0.3, 1.5), (0.5, 1.2)],
        "±": [(0.3, 1.5), (0.6, 1.3)],
    }
    for charge, contents in _charges(negative, positive).items():
        yield from ranges(f"MPD dE/dx {charge}", "bethe-bloch", contents, axes, limits[charge])


def _endcap(label: str, key: str, law: str, bins: int, limits: Limits) -> Iterator[Case]:
    by_charge = []
    with uproot.open(reference() / "mpd-tof.root") as file:
        for sign in (-1, 1):
            codes = {"e": -11 * sign, "pi": 211 * sign, "K": 321 * sign, "p": 2212 * sign}
            found = {name: file[f"etof.{key}.{code}"].to_numpy() for name, code in codes.items()}
            tables = {name: h[0][:bins].T[::sign][500:] for name, h in found.items()}
            by_charge.append({name: t.reshape(100, 5, -1, 2).sum((1, 3)) for name, t in tables.items()})
    axes = found["pi"][2][500::5], found["pi"][1][: bins + 1 : 2]
    for charge, contents in _charges(*by_charge).items():
        yield from ranges(f"MPD endcap {label} {charge}", law, contents, axes, limits[charge])


def mpd_endcap() -> Iterator[Case]:
    """dE/dx at forward angles, where some momenta are badly measured."""
    limits = {
        "+": [(0.3, 0.8), (0.3, 1.6), (1.0, 2.0), (2.0, 4.0)],
        "−": [(0.3, 0.8), (0.3, 1.6), (1.0, 2.0)],
        "±": [(0.3, 1.0), (0.4, 2.0)],
    }
    return _endcap("dE/dx", "dEdX_P", "bethe-bloch", 1000, limits)


def mpd_flight() -> Iterator[Case]:
    """m² in the same endcap, where a third of the kaons and protons are mismatched."""
    limits = {
        "+": [(0.4, 1.0), (1.0, 1.6), (1.6, 3.0), (0.3, 2.0)],
        "−": [(0.4, 1.0), (0.3, 2.0)],
        "±": [(0.4, 1.6)],
    }
    return _endcap("m²", "M2_P", "mass-squared", 600, limits)


def _tagged(sizes: dict[str, int], first: int, limits: Limits) -> Iterator[Case]:
    """Real tracks, tagged by their decays, from the track `first` on. The tags are taken for the truth."""
    stems, tracks = {"e": "Electrons", "pi": "Pions", "K": "Kaons", "p": "Protons"}, {}
    for name, size in sizes.items():
        start = min(first, 200_000 - size)
        with uproot.open(reference() / "alice-tagged-tracks" / f"{stems[name]}.root") as file:
            columns = ["p", "dEdxTPC", "dEdxITS"]
            tracks[name] = file["data"].arrays(
                columns, entry_start=start, entry_stop=start + size, library="np"
            )
    mixture = " : ".join(f"{size / 1000:g}k {name}" for name, size in sizes.items())
    for detector, chosen in limits.items():
        axes = np.linspace(0.3, 3.0, 55), np.linspace(20, {"TPC": 500, "ITS": 700}[detector], 321)
        contents = {name: np.histogram2d(t["p"], t[f"dEdx{detector}"], axes)[0] for name, t in tracks.items()}
        yield from ranges(f"ALICE {detector}, {mixture}", "bethe-bloch", contents, axes, chosen)


def alice() -> Iterator[Case]:
    """Mixtures of tagged tracks in the TPC and the silicon tracker of ALICE."""
    limits = {
        "TPC": [(0.3, 0.7), (0.3, 1.5), (0.7, 1.5), (1.5, 3.0)],
        "ITS": [(0.3, 0.6), (0.3, 1.0), (0.6, 1.2)],
    }
    yield from _tagged({"e": 20_000, "pi": 200_000, "K": 40_000, "p": 40_000}, 0, limits)
    limits = {"TPC": [(0.3, 1.0), (0.4, 2.0)], "ITS": [(0.3, 0.8)]}
    yield from _tagged({"e": 4_000, "pi": 200_000, "K": 25_000, "p": 15_000}, 50_000, limits)
    yield from _tagged({"pi": 100_000, "K": 10_000, "p": 100_000}, 100_000, limits)


def unseen() -> Iterator[Case]:
    """Further mixtures and ranges, which had no part in choosing the model or its priors."""
    limits = {"TPC": [(0.35, 0.9), (0.5, 1.3), (0.3, 2.5)], "ITS": [(0.3, 0.7), (0.4, 1.1)]}
    yield from _tagged({"e": 8_000, "pi": 150_000, "K": 15_000, "p": 60_000}, 140_000, limits)
    yield from _tagged({"pi": 200_000, "K": 60_000, "p": 5_000}, 80_000, limits)
    limits = {"+": [(0.5, 1.2), (0.2, 2.5)], "−": [(0.2, 0.6), (0.5, 1.3)], "±": [(0.6, 1.5)]}
    yield from _endcap("dE/dx", "dEdX_P", "bethe-bloch", 1000, limits)
    yield from _endcap(
        "m²", "M2_P", "mass-squared", 600, {"+": [(0.6, 1.4)], "−": [(0.7, 1.8)], "±": [(0.8, 2.4)]}
    )


def drawn(
    name: str, detector: Detector, tracks: float, limits: Sequence[tuple[float, float]], seed: int
) -> Iterator[Case]:
    contents = dict(zip(detector.shares, detector.expected(tracks).transpose(1, 0, 2), strict=True))
    axes, rng = (detector.momentum.edges, detector.signal.edges), np.random.default_rng(seed)
    return ranges(f"{name}, {tracks:.0e} tracks", detector.law, contents, axes, limits, rng=rng)


def clusters(x: np.ndarray, mean: np.ndarray, p: np.ndarray) -> np.ndarray:
    """Split Gaussians whose widths go as 1/√n, for 30 to 230 clusters."""
    z = [(x - mean) / (0.035 * mean * (mean / 1.3) ** -0.375 * np.sqrt(130 / n)) for n in range(40, 230, 20)]
    return np.mean(
        [np.where(t < 0, 0.93 * special.ndtr(t / 0.93), 1.07 * special.ndtr(t / 1.07) - 0.07) for t in z], 0
    )


def overlapping() -> Iterator[Case]:
    """Peaks that overlap at every momentum, with shapes that idfit does not have."""
    rise = Detector(
        "bethe-bloch",
        energy_loss(bethe(9, 100), 1, clusters),
        {"e": 0.8, "pi": 30, "K": 4, "p": 8},
        bh.axis.Regular(20, 5, 80, transform=bh.axis.transform.log),
        bh.axis.Regular(200, 0.6, 2.0),
        temperature=6,
    )
    for tracks in (3e5, 3e6, 3e7):
        yield from drawn("rise, clusters", rise, tracks, [(5, 80), (5, 20), (10, 40)], 1)

    def late(z: np.ndarray) -> np.ndarray:
        return 0.8 * special.ndtr(z) + 0.15 * special.ndtr((z - 0.7) / 1.5) + 0.05 * special.ndtr(z / 3 - 0.5)

    flight = Detector(
        "mass-squared",
        time_of_flight(0.012, late),
        {"pi": 10, "K": 2.5, "p": 4},
        bh.axis.Regular(24, 2, 8),
        bh.axis.Regular(300, -3, 4.5),
        temperature=1.2,
    )
    for tracks in (3e5, 3e7):
        yield from drawn("fast m²", flight, tracks, [(2, 8), (4, 8), (3, 5)], 2)


def simulated() -> Iterator[Case]:
    for seed, (name, detector) in enumerate(DETECTORS.items()):
        low, high = detector.momentum.edges[[0, -1]]
        middle = 0.6 * low + 0.4 * high
        yield from drawn(name, detector, 1e6, [(low, high), (low, middle), (middle, high)], seed)
        yield from drawn(name, detector, 1e8, [(low, high)], seed)


def random(count: int = 150) -> Iterator[Case]:
    """Detectors drawn at random. They had no part in choosing the sizes behind `error_model`."""
    for seed in range(2000, 2000 + count):
        rng = np.random.default_rng(seed)
        detector = random_detector(rng)
        whole = [tuple(detector.momentum.edges[[0, -1]])]
        yield from drawn(f"random {seed}", detector, 10 ** rng.uniform(4, 8), whole, seed)


REAL: dict[str, Callable[[], Iterator[Case]]] = {
    group.__name__: group for group in (mpd, mpd_endcap, mpd_flight, alice, unseen)
}
TOYS: dict[str, Callable[[], Iterator[Case]]] = {
    group.__name__: group for group in (overlapping, simulated, random)
}
