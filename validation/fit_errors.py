"""The errors of a free fit against the true scatter, from 1e3 to 1e11 tracks.

    python validation/fit_errors.py [toys]

Three Gaussians at 50, 68 and 78 with widths 4, 4.5 and 5 hold π, K and p as 6 : 4 : 8. The last two overlap.
"""

from __future__ import annotations

import sys

import boost_histogram as bh
import numpy as np
from scipy.special import ndtr

from idfit.fitting import Model, Parameter, Species, fit

AXIS = bh.axis.Regular(200, 20, 120)
PEAKS = {"pi": (6 / 18, 50, 4), "K": (4 / 18, 68, 4.5), "p": (8 / 18, 78, 5)}
SHOWN = ("pi.yield", "K.yield", "p.yield", "K.mean", "p.mean")


def study(tracks: float, toys: int, *, fixed: bool = False, weighted: bool = False) -> None:
    model = Model({name: Species(mean, Parameter(width, fixed)) for name, (_, mean, width) in PEAKS.items()})
    shares, means, widths = np.transpose(list(PEAKS.values()))
    expected = tracks * shares @ np.diff(ndtr((AXIS.edges - means[:, None]) / widths[:, None]))
    truth, rng, found, valid = [*tracks * shares, *means[1:]], np.random.default_rng(0), [], 0
    # A fifth of the weighted tracks weigh six times as much as the others.
    weights, parts = ([0.5, 3.0], [0.8, 0.2]) if weighted else ([1.0], [1.0])
    for _ in range(toys):
        spectrum, counts = (
            bh.Histogram(AXIS, storage=bh.storage.Weight()),
            rng.poisson(np.outer(parts, expected)),
        )
        spectrum[...] = np.stack([weights @ counts, np.square(weights) @ counts], axis=-1)
        result = fit(spectrum, model)
        found.append([result.quality.parameters[name] for name in SHOWN])
        valid += result.valid
    values, errors = np.transpose(found, (2, 0, 1))
    ratios, covered = np.median(errors, axis=0) / values.std(0), (np.abs(values - truth) < errors).mean(0)
    label = f"{tracks:.0e}" + ", widths fixed" * fixed + ", weighted" * weighted
    columns = "".join(f"{ratio:8.2f} {share:4.0%}" for ratio, share in zip(ratios, covered, strict=True))
    print(f"{label:20}{valid:6}{columns}", flush=True)


def main() -> None:
    toys = int(sys.argv[1]) if len(sys.argv) > 1 else 300
    print(
        f"Median error ÷ scatter, and the share of {toys} toys within one error of the truth (68% is right)"
    )
    print(f"{'tracks':20}{'valid':>6}" + "".join(f"{name:>13}" for name in SHOWN))
    study(1e3, toys, fixed=True)
    for tracks in (1e3, 1e4, 1e5, 1e8, 1e11):
        study(tracks, toys)
    study(1e6, toys, weighted=True)


if __name__ == "__main__":
    main()
