import importlib.util
import sys
from pathlib import Path

import boost_histogram as bh
import numpy as np
import pytest
from scipy import stats

AXIS = bh.axis.Regular(100, 20, 120, metadata="dEdx")
PEAKS = {"pi": (50, 4), "K": (68, 4.5), "p": (78, 5)}


class Toy:
    """Gaussian peaks of π, K and p, of which the last two overlap."""

    axis, peaks = AXIS, PEAKS

    @staticmethod
    def shape(mean, width):
        return np.diff(stats.norm.cdf(AXIS.edges, np.asarray(mean)[..., None], width))

    def expected(self, pi=6e4, K=4e4, p=8e4):
        return np.array([pi, K, p]) @ [self.shape(*peak) for peak in PEAKS.values()]

    @staticmethod
    def histogram(counts, *cells, signal=AXIS):
        histogram = bh.Histogram(*cells, signal)
        histogram[...] = counts
        return histogram

    def exact(self, expected, *cells):
        """The expected contents as a spectrum with Poisson variances, so that a fit must return the truth."""
        histogram = bh.Histogram(*cells, AXIS, storage=bh.storage.Weight())
        histogram[...] = np.stack([expected, expected], axis=-1)
        return histogram

    def drawn(self, expected, *cells, seed=0):
        return self.histogram(np.random.default_rng(seed).poisson(expected), *cells)


@pytest.fixture(scope="session")
def toy():
    return Toy()


@pytest.fixture(scope="session")
def detectors():
    """The simulated detectors of the validation scripts."""
    path = Path(__file__).parents[2] / "validation" / "detectors.py"
    spec = importlib.util.spec_from_file_location("detectors", path)
    sys.modules["detectors"] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module.DETECTORS
