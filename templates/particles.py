"""The particles known by name, and the standard curve of their energy loss."""

from __future__ import annotations

import re

import numpy as np

from idfit.templates.axes import Array

ALEPH = (0.076176, 10.632, 1.3279e-5, 1.8631, 1.9479)
"""ALICE's default parameters of the curve."""

PARTICLES = {
    "e": (0.000510999, 1),
    "mu": (0.105658, 1),
    "pi": (0.139570, 1),
    "K": (0.493677, 1),
    "p": (0.938272, 1),
    "d": (1.875613, 1),
    "t": (2.808921, 1),
    "He3": (2.808392, 2),
    "He4": (3.727379, 2),
}
"""The mass in GeV/c² and the charge of each particle."""

_SPELLINGS = {
    "e": "e el ele elec electron positron",
    "mu": "mu muon μ",
    "pi": "pi pion π",
    "K": "k ka kaon",
    "p": "p pr pro prot proton",
    "d": "d de deu deut deuteron",
    "t": "t tr triton h3 3h",
    "He3": "he3 3he helium3 helion he",
    "He4": "he4 4he helium4 alpha al α",
}
_BY_NAME = {name: PARTICLES[key] for key, names in _SPELLINGS.items() for name in names.split()}


def particle(name: str) -> tuple[float, int] | None:
    """Return the mass and the charge for a name such as ``pi``, ``K+``, ``pbar`` or ``He-3``, or None."""
    plain = re.sub(r"[\s_+\-−⁺⁻]", "", name.lower())
    bare = re.sub(r"^anti|(bar|plus|minus|pos|neg)$", "", plain)
    return _BY_NAME.get(plain) or _BY_NAME.get(bare) or _BY_NAME.get(bare.removesuffix("s"))


def bethe_bloch(beta_gamma: Array) -> Array:
    """Return the energy loss in the ALEPH form with ALICE's defaults, in units of minimum ionisation.

    dE/dx = p₁ / β^p₄ · (p₂ − β^p₄ − ln(p₃ + (βγ)^−p₅))
    """
    p1, p2, p3, p4, p5 = ALEPH
    power = (beta_gamma / np.hypot(1, beta_gamma)) ** p4
    return p1 / power * (p2 - power - np.log(p3 + beta_gamma**-p5))
