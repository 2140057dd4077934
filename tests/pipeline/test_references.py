"""Corrections whose reference multiplicity shares the efficiency, or is not Poissonian."""

import awkward as ak
import numpy as np
import pytest

import idfit

pytestmark = pytest.mark.filterwarnings("ignore::idfit.AnalysisWarning")

EVENTS = 150_000


def analyse(protons, corrections, efficiency=1.0, classes=None, **columns):
    table = {
        "signal": {"column": "x", "range": [60, 140], "bins": 40},
        "species": {"p": {"efficiency": efficiency}},
        "moments": {"order": 2},
        "classes": classes or {},
        "corrections": corrections,
        "checks": {"enabled": False},
    }
    signals = np.random.default_rng(0).normal(100, 5, protons.sum())
    return idfit.run(table, data={"x": ak.unflatten(signals, protons), **columns})


def pull(estimate, truth):
    return (estimate.value - truth) / estimate.error


@pytest.mark.parametrize("shared", [True, False])
def test_classes_may_share_the_varying_efficiency_or_not(shared):
    rng = np.random.default_rng(1)
    volume, factor = rng.uniform(150, 300, EVENTS), 1 + 0.05 * rng.normal(size=EVENTS)
    ref, made = rng.poisson(1.5 * volume * (factor if shared else 1)), rng.poisson(0.15 * volume)
    seen, inside = rng.binomial(made, 0.7 * factor), (ref >= 300) & (ref < 400)
    variances = [np.sum(ref == i) * made[ref == i].var(ddof=1) for i in range(300, 400)]
    truth = sum(variances) / made[inside].sum()

    def omega(spread):
        classes = {"ref": {"edges": [300, 400], "narrow_width": 1}}
        return analyse(seen, {"efficiency_spread": spread}, 0.7, classes, ref=ref)["omega(p)"]

    assert abs(pull(omega({"value": 0.05, "in_reference": shared}), truth)) < 3.5
    assert abs(pull(omega({"value": 0.05, "in_reference": not shared}), truth)) > 8
    with pytest.raises(
        idfit.ConfigError, match="say whether the varying efficiency is shared by the classes"
    ):
        omega(0.05)


@pytest.fixture(scope="module")
def with_pairs():
    """Protons, and two counts of which 30% come in pairs."""
    rng = np.random.default_rng(2)
    volume = rng.gamma(100, 2, EVENTS)
    a, b = (rng.poisson(0.35 * volume) + 2 * rng.poisson(0.075 * volume) for _ in range(2))
    return rng.poisson(0.15 * volume), {"a": a, "b": b, "plain": rng.poisson(volume)}


@pytest.mark.parametrize("reference", ["plain", ["a", "b"]])
def test_two_references_need_not_be_poissonian(with_pairs, reference):
    protons, columns = with_pairs
    omega = analyse(protons, {"volume": {"reference": reference}}, **columns)["omega(p)"]
    assert abs(pull(omega, 1)) < 3.5 and omega.error < 0.01


def test_one_reference_with_pairs_gives_no_value(with_pairs):
    protons, columns = with_pairs
    with pytest.raises(
        idfit.moments.MomentError, match=r"p has no value, since it does not follow the volume"
    ):
        analyse(protons, {"volume": {"reference": "a + b"}}, **columns)
