"""Binned toy events, made without the reading layer."""

from types import SimpleNamespace

import boost_histogram as bh
import numpy as np
import pytest

from idfit.templates import Templates


class Toy:
    """Tracks drawn from known templates. `counts` is (events, cells, species)."""

    def __init__(self, templates, counts, rng, window_of_cell=None, subsamples=50, chunks=3, counted=None):
        events, cells, species = counts.shape
        probabilities = templates.probabilities
        kind = np.repeat(np.tile(np.arange(cells * species), events), counts.ravel())
        cell, self.species = np.divmod(kind, species)
        bins = probabilities.shape[2]
        cumulative = probabilities.reshape(-1, bins).cumsum(axis=1) + np.arange(cells * species)[:, None]
        drawn = np.searchsorted(cumulative.ravel(), kind + rng.random(len(kind))) - kind * bins
        self.code = (cell * bins + drawn.clip(0, bins - 1)).astype(np.uint32)
        self.offsets = np.append(0, counts.sum(axis=(1, 2)).cumsum())
        self.label, windows = None, ()
        if window_of_cell is not None:
            self.label = (1 + np.asarray(window_of_cell)[cell]).astype(np.uint8)
            windows = (("pos", ""), ("neg", ""))
        if counted is not None:
            self.label = (rng.random(len(kind)) < np.ravel(counted)[kind]).astype(np.uint8)
        self.subsample = rng.integers(subsamples, size=events).astype(np.uint16)
        self.bounds = np.linspace(0, events, chunks + 1).astype(int)
        self.binning = SimpleNamespace(
            signals=templates.signals,
            cells=templates.cells,
            classes=(),
            scan=(),
            windows=windows,
            count=None if counted is None else "narrow",
            subsamples=subsamples,
            seed=0,
        )

    def __iter__(self):
        for first, last in zip(self.bounds, self.bounds[1:], strict=False):
            tracks = slice(self.offsets[first], self.offsets[last])
            yield SimpleNamespace(
                offsets=self.offsets[first : last + 1] - self.offsets[first],
                code=self.code[tracks],
                label=None if self.label is None else self.label[tracks],
                subsample=self.subsample[first:last],
                event_class=np.zeros(last - first, np.uint16),
            )


@pytest.fixture(scope="session")
def toy():
    return Toy


@pytest.fixture(scope="session")
def peaks():
    """Gaussian templates of unit width; each species gives its peak position, per cell or for all."""

    def make(cells=1, bins=80, **means):
        axes = [bh.axis.Regular(cells, 0, cells, metadata="p")] if cells > 1 else []
        shapes = {name: {"mean": mean, "width": 1.0} for name, mean in means.items()}
        top = max(np.max(mean) for mean in means.values()) + 9
        return Templates.from_shapes(bh.axis.Regular(bins, -9, top, metadata="x"), shapes, cells=axes)

    return make
