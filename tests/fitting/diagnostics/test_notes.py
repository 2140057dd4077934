"""Facts of the detector are notes, and the share outside the signal range is whole."""

from dataclasses import replace
from types import SimpleNamespace

import boost_histogram as bh
import numpy as np
import pytest

from idfit.fitting import Model, fit
from idfit.fitting.diagnostics.notes import common_notes
from idfit.fitting.diagnostics.quality import _crossings


def fitted(detector, low, high, cells=12, model=None):
    detector = replace(detector, momentum=bh.axis.Regular(cells, low, high, metadata="p"))
    counts = np.random.default_rng(0).poisson(detector.expected(5e5).sum(1))
    return fit(detector.histogram(counts), model or detector.model())


@pytest.fixture(scope="module")
def gas(detectors):
    return replace(detectors["gas, Gaussian"], shares={"pi": 10, "K": 1.6, "p": 1.2})


def test_a_crossing_is_one_note_for_all_classes_and_no_warning(gas):
    fits = [fitted(gas, 0.4, 1.0), fitted(gas, 0.6, 1.2)]
    assert not fits[0].warnings and fits[0].summary()["notes"] == list(fits[0].notes)
    low = min(result.quality.crossings[0].low for result in fits)
    (note,) = (text for text in common_notes(fits) if text.startswith("pi and K"))
    assert f"cannot be told apart for {low:.4g} < p < 1.2 (" in note


def test_the_share_outside_counts_cells_that_the_peak_has_left(gas):
    wide = replace(
        gas, momentum=bh.axis.Regular(24, 0.25, 0.85), signal=bh.axis.Regular(400, 20, 1020), temperature=0.1
    )
    protons = wide.expected(1.0)[:, 2]
    assert protons[0, :92].sum() < 1e-3 * protons[0].sum()
    narrow = replace(wide, signal=bh.axis.Regular(92, 20, 250, metadata="x"))
    found = fitted(narrow, 0.25, 0.85, 24).summary()["yields"]["p"]
    assert found["outside"] == pytest.approx(protons[:, 92:].sum() / protons.sum(), rel=0.1)
    assert not found["outside_is_lower_limit"]
    free = fitted(narrow, 0.25, 0.85, 24, Model(["pi", "K", "p"])).summary()["yields"]
    assert free["p"]["outside_is_lower_limit"] and not free["pi"]["outside_is_lower_limit"]


def test_a_crossing_ends_at_a_clear_cell_and_not_at_an_empty_one():
    cells, ones = (bh.axis.Regular(6, 0, 6, metadata="p"),), np.ones((6, 2))
    templates = SimpleNamespace(cells=cells, yields=ones, inside=ones, species=("a", "b"))
    separation = np.array([0.5, 9, 0.5, 9, 0.5, 0.5])[:, None, None] * np.ones((2, 2))
    found = _crossings(templates, separation, np.arange(6) != 1, None)
    assert [(crossing.low, crossing.high) for crossing in found] == [(0, 3), (4, 6)]
