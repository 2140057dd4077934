"""The errors of classes that are fitted together under a law."""

import numpy as np
import pytest

import idfit

MASSES = np.array([0.13957, 0.49368, 0.93827])


@pytest.mark.filterwarnings("ignore::idfit.AnalysisWarning")
def test_a_slight_change_of_the_priors_changes_the_errors_slightly():
    """Tracks of mixed resolution have tails, which this sample barely determines."""
    rng, events = np.random.default_rng(13), 30_000
    counts = rng.poisson([10, 2, 3], (events, 3))
    event, species = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), 3)
    p = 0.4 + 0.8 * rng.beta(1, 1.6, len(event))
    squared = (p / MASSES[species]) ** 2
    beta2, resolution = squared / (1 + squared), 0.06 * np.sqrt(100 / rng.integers(50, 160, len(p)))
    x = 4 * (10 + np.log(squared) - beta2) / beta2**0.93 * rng.normal(1, resolution)
    table = {
        "input": {"event": "event", "events": events},
        "signal": {"column": "x", "range": [25, 330], "bins": 150},
        "cells": {"p": {"range": [0.4, 1.2], "bins": 16}},
        "classes": {"cent": {"values": [0, 1, 2]}},
        "species": {"pi": {}, "K": {}, "p": {}},
        "moments": {"order": 2, "subsamples": 30},
        "checks": {"enabled": False},
    }
    data = {"event": event, "p": p, "x": x, "cent": event % 3}
    first, second = (
        idfit.run(table | {"model": {"law": "bethe-bloch", "prior_scale": scale}}, data=data)
        for scale in (1, 1.01)
    )
    for one, other in zip(first.classes, second.classes, strict=True):
        assert one["K"].error == pytest.approx(other["K"].error, rel=0.02)
        assert (one["K"] - other["K"]).error < 0.05 * one["K"].error
