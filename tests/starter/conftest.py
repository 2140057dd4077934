"""Tracks of a toy detector, which shares no curve with the code under test."""

import tomllib

import boost_histogram as bh
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import uproot

MASSES = {"e": 0.000511, "pi": 0.1396, "K": 0.4937, "p": 0.9383, "d": 1.8756}
HADRONS = {"pi": 0.75, "K": 0.1, "p": 0.15}


def energy_loss(p, mass):
    """Bethe's formula with a plateau, at 1 near its minimum."""
    speed = p / mass
    beta2 = speed**2 / (1 + speed**2)
    return (9.5 + np.log(1 / (speed**-2 + 1 / 2500)) - beta2) / beta2 / 12


@pytest.fixture(scope="session")
def detector():
    def tracks(size=30_000, shares=HADRONS, seed=1, resolution=0.06, slope=0.25):
        rng = np.random.default_rng(seed)
        kind = rng.choice(len(shares), size, p=np.divide(list(shares.values()), sum(shares.values())))
        mass = np.array([MASSES[name] for name in shares])[kind]
        pt = 0.15 + rng.gamma(2, slope * (1 + mass / 2))
        eta, phi = rng.uniform(-0.9, 0.9, size), rng.uniform(-np.pi, np.pi, size)
        p = pt * np.cosh(eta)
        slowness = np.hypot(1, mass / p) + rng.normal(0, 0.008, size)
        dedx = 50 * energy_loss(p, mass) * rng.lognormal(0, resolution, size)
        return {
            "species": np.array(list(shares))[kind],
            "event": np.sort(rng.integers(0, size // 20, size)),
            "charge": rng.choice([-1, 1], size),
            "p": p,
            "pt": pt,
            "eta": eta,
            "phi": phi,
            "px": pt * np.cos(phi),
            "py": pt * np.sin(phi),
            "pz": pt * np.sinh(eta),
            "dedx": dedx,
            "beta": 1 / slowness,
            "m2": (p * rng.lognormal(0, 0.01, size)) ** 2 * (slowness**2 - 1),
            "nsigma_pi": (dedx / (50 * energy_loss(p, MASSES["pi"])) - 1) / resolution,
            "nsigma_tof_K": (slowness - np.hypot(1, MASSES["K"] / p)) / 0.008,
            "hits": rng.binomial(159, 0.85 - 0.2 * np.exp(-pt / 0.3)),
            "length": rng.normal(160, 6, size) * np.cosh(eta) * (1 + 0.01 / pt**2),
            "discriminator": rng.beta(1 + 6 * (dedx > 80), 12),
            "dca": rng.standard_t(4, size) * 0.02 * np.hypot(1, 0.5 / pt),
        }

    return tracks


@pytest.fixture
def init(tmp_path, command):
    """Run `idfit init`; returns the path of the config, its keys, and what was printed."""

    def run(path, *options):
        folder = tmp_path / "configs"
        config = folder / f"{len(list(folder.glob('*')))}.toml"
        status, text = command("init", path, "-o", config, *options)
        assert status == 0, text
        return config, tomllib.loads(config.read_text(encoding="utf-8")), text

    return run


@pytest.fixture
def table(tmp_path, detector):
    """A Parquet file whose columns are given as the detector's keys, or as functions of its tracks."""

    def write(tracks=None, **columns):
        tracks = tracks or detector()
        values = {name: own(tracks) if callable(own) else tracks[own] for name, own in columns.items()}
        pq.write_table(pa.table(values), tmp_path / "a.parquet")
        return tmp_path / "a.parquet"

    return write


@pytest.fixture
def histograms(tmp_path):
    """A ROOT file of histograms, each given as (title, values, bins, low, high) for every axis."""

    def write(named):
        with uproot.recreate(tmp_path / "h.root") as file:
            for name, axes in named.items():
                histogram = bh.Histogram(*(bh.axis.Regular(*axis[2:]) for axis in axes))
                for own, axis in zip(histogram.axes, axes, strict=True):
                    own.label = axis[0]
                file[name] = histogram.fill(*(axis[1] for axis in axes))
        return tmp_path / "h.root"

    return write
