"""Simulated detectors for checks of the global fit. They share no code and no curve with idfit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import boost_histogram as bh
import numpy as np
from scipy import special, stats

from idfit.fitting import Model

MASS = {"e": 0.000511, "mu": 0.10566, "pi": 0.13957, "K": 0.49368, "p": 0.93827, "d": 1.87561, "He3": 2.80839}
CHARGE = {"He3": 2}


def aleph(p1, p2, p3, p4, p5):
    def curve(beta_gamma):
        beta = beta_gamma / np.sqrt(1 + beta_gamma**2)
        return p1 / beta**p4 * (p2 - beta**p4 - np.log(p3 + beta_gamma**-p5))

    return curve


def bethe(constant, saturation):
    """The restricted energy loss with a density effect, 1 at its minimum."""

    def loss(beta_gamma):
        square = beta_gamma**2 / (1 + beta_gamma**2)
        return (constant + np.log(beta_gamma**2 / (1 + (beta_gamma / saturation) ** 2)) - square) / square

    return lambda beta_gamma: loss(beta_gamma) / loss(3.6)


def energy_loss(curve, unit, below):
    """A response whose distribution is ``below(x, mean, p)``, with x and the mean in minimum ionisation."""

    def response(x, name, p):
        z = CHARGE.get(name, 1)
        return below(x / unit, z**2 * curve(z * p / MASS[name]), p)

    return response


def time_of_flight(timing, below=stats.norm.cdf, unit=1.0):
    def response(x, name, p):
        square = MASS[name] ** 2
        width = np.sqrt((timing * p) ** 2 * (square + p**2) + (0.02 * square) ** 2 * (1 + square / p**2 + p**2))
        return below((x / unit - square) / width)

    return response


def skew_normal(z, skew):
    return special.ndtr(z) - 2 * special.owens_t(z, skew)


def late_tail(z):
    """A Gaussian, and 15% of tracks that come late."""
    return 0.85 * stats.norm.cdf(z) + 0.15 * stats.exponnorm.cdf(z, 1.5)


@dataclass(frozen=True)
class Detector:
    """`response(x, species, p)` is the share of tracks below x; spectra are thermal at `temperature`."""

    law: str
    response: Callable
    shares: dict[str, float]
    momentum: bh.axis.Regular
    signal: bh.axis.Regular
    temperature: float = 0.25
    options: dict = field(default_factory=dict)

    def model(self, **options):
        return Model(list(self.shares), law=self.law, **(self.options | options))

    def expected(self, tracks):
        """The mean contents by cell, species and bin, integrated over 16 momenta in each cell."""
        edges, parts = self.momentum.edges, []
        p = edges[:-1, None] + np.diff(edges)[:, None] * (np.arange(16) + 0.5) / 16
        for name, share in self.shares.items():
            slope = self.temperature * (1 + MASS[name])
            spectrum = p**1.5 * np.exp(-np.hypot(p, MASS[name]) / slope) * np.diff(edges)[:, None]
            spectrum = spectrum / p**2 if name == "e" else spectrum
            shape = np.abs(np.diff(self.response(self.signal.edges, name, p[..., None])))
            parts.append(share * np.einsum("cs,csb->cb", spectrum / spectrum.sum(), shape))
        return np.stack(parts, axis=1) * tracks / sum(self.shares.values())

    def histogram(self, counts):
        histogram = bh.Histogram(self.momentum, self.signal)
        histogram[...] = counts
        return histogram


def axes(cells, low, high, bins, lowest, highest):
    return bh.axis.Regular(cells, low, high, metadata="p"), bh.axis.Regular(bins, lowest, highest, metadata="x")


def gaussian(resolution):
    return lambda x, mean, p: special.ndtr((x / mean - 1) / resolution)


ALICE = aleph(0.076176, 10.632, 1.3279e-5, 1.8631, 1.9479)
OTHER = aleph(0.0283, 26.3, 5.04e-11, 2.125, 4.887)
LIGHT = {"e": 0.4, "pi": 10, "K": 1.6, "p": 1.2}
HADRONS = {"pi": 10, "K": 1.6, "p": 1.2}

DETECTORS = {
    "gas, Gaussian": Detector(
        "bethe-bloch", energy_loss(ALICE, 50, gaussian(0.07)), LIGHT, *axes(60, 0.3, 1.5, 280, 20, 440)
    ),
    "gas, other curve, 50 MeV/c cells": Detector(
        "bethe-bloch", energy_loss(OTHER, 1, gaussian(0.06)), LIGHT, *axes(26, 0.2, 1.5, 400, 0, 12)
    ),
    "gas, log-normal, GeV/cm": Detector(
        "bethe-bloch",
        energy_loss(bethe(9.5, 60), 2.4e-6, lambda x, mean, p: special.ndtr(np.log(x / mean) / 0.08)),
        LIGHT,
        *axes(34, 0.3, 2.0, 400, 1e-6, 2.1e-5),
    ),
    "gas, skewed, rich in baryons": Detector(
        "bethe-bloch",
        energy_loss(
            bethe(11, 100),
            900,
            lambda x, mean, p: skew_normal((x - mean) / (0.08 * mean**0.8 * (1 + 0.1 * p)), 1.5),
        ),
        {"pi": 3, "K": 0.3, "p": 6, "d": 1, "He3": 0.05},
        *axes(32, 0.4, 2.0, 600, 0, 24000),
    ),
    "gas, signed, wide tail": Detector(
        "bethe-bloch",
        energy_loss(OTHER, -3000, lambda *at: 0.96 * gaussian(0.06)(*at) + 0.04 * gaussian(0.16)(*at)),
        {"pi": 10, "K": 0.6, "p": 0.05},
        *axes(48, 0.3, 1.5, 400, -30000, 0),
    ),
    "silicon": Detector(
        "bethe-bloch",
        energy_loss(bethe(12, 5), 80, lambda x, mean, p: stats.moyal.cdf(x, mean, 0.07 * mean)),
        HADRONS,
        *axes(16, 0.2, 1.0, 300, 0, 900),
    ),
    "relativistic rise": Detector(
        "bethe-bloch",
        energy_loss(bethe(10, 130), 1, gaussian(0.035)),
        {"e": 0.3, "pi": 10, "K": 1.5, "p": 4},
        *axes(30, 5, 50, 200, 0.7, 2.0),
        temperature=6,
    ),
    "time of flight": Detector(
        "mass-squared", time_of_flight(0.04), HADRONS, *axes(50, 0.5, 3.0, 400, -0.5, 1.5), temperature=0.35
    ),
    "time of flight, late tail, MeV²": Detector(
        "mass-squared",
        time_of_flight(0.025, late_tail, 1e6),
        {"pi": 10, "K": 1.6, "p": 2, "d": 0.03},
        *axes(52, 0.4, 3.0, 1000, -0.5e6, 4.5e6),
        temperature=0.35,
    ),
    "time of flight, Student t": Detector(
        "mass-squared",
        time_of_flight(0.07, lambda z: special.stdtr(4, z)),
        LIGHT,
        *axes(34, 0.3, 2.0, 500, -0.5, 1.5),
    ),
}
