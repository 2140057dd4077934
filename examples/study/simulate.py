"""Write tracks.root for this example: three centralities, track cuts as bits, and slightly skewed peaks.

python simulate.py [events]
"""

from __future__ import annotations

import sys
from functools import partial

import numpy as np

from idfit import events

# Mean multiplicity in the most central events, peak, width, and the efficiency of each set of cuts.
SPECIES = {
    "pi": (30, 50, 3.5, (0.85, 0.90, 0.80, 0.83)),
    "K": (6, 68, 4.5, (0.70, 0.76, 0.63, 0.69)),
    "p": (5, 86, 5.5, (0.80, 0.85, 0.74, 0.79)),
}


def multiplicities(size: int, rng: np.random.Generator) -> dict[str | tuple[str, str], np.ndarray]:
    cent = rng.uniform(0, 60, size)
    volume = 0.6 ** (cent // 20) * rng.gamma(50, 1 / 50, size)
    counts = {name: rng.poisson(own[0] * volume) for name, own in SPECIES.items()}
    # K* decays give a pion and a kaon together.
    return {"cent": cent, **counts, ("pi", "K"): rng.poisson(volume)}


def tracks(name: str, size: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    _, peak, width, efficiencies = SPECIES[name]
    z, quality = rng.normal(size=size), rng.random(size)
    bits = sum((quality < efficiency).astype(np.int32) << bit for bit, efficiency in enumerate(efficiencies))
    return {"dEdx": (peak + width * (z + 0.01 * z**2)).astype(np.float32), "cutBit": np.asarray(bits)}


if __name__ == "__main__":
    size = int(sys.argv[1]) if sys.argv[1:] else 300_000
    events.simulate(multiplicities, {name: partial(tracks, name) for name in SPECIES}, size).write(
        "tracks.root"
    )
