"""`[corrections]` from the config to the stored result. The toy is that of validation/corrections.py."""

import json
import pickle
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import idfit
from idfit import events
from idfit.errors import ConfigError
from idfit.moments import MomentError
from idfit.moments.corrections.reference import ReferenceSums
from idfit.moments.replica_layout import ReplicaLayout

pytestmark = pytest.mark.filterwarnings("ignore::idfit.AnalysisWarning")

TOY = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[2] / "validation" / "corrections.py")))
UNIT_BINS = {"edges": [0, 5, 60], "narrow_width": 1}


def analysis(corrections, classes=None, order=2, **moments):
    return TOY.config() | {
        "corrections": corrections,
        "classes": classes or {},
        "moments": {"order": order, "subsamples": 30, **moments},
    }


def tracks(counts):
    return events.simulate(
        counts, {name: events.gaussian(*peak) for name, peak in TOY.PEAKS.items()}
    ).source()


@pytest.fixture(scope="module")
def data():
    return TOY.toy(10_000, 1)


def test_all_together_find_the_truth_and_are_stored(tmp_path):
    idfit.run(TOY.config(), tmp_path, data=TOY.toy(150_000, 0), report=False)
    stored = json.loads((tmp_path / "results.json").read_text())["results"]
    for entry, true, content in zip(idfit.load(tmp_path).classes, TOY.truth(), stored, strict=True):
        for key, value in true.items():
            assert abs(entry[key].value - value) < 4 * np.hypot(
                entry[key].error_events, entry[key].error_fit
            ), key
        key = "cumulant(p, 2)"
        assert entry.uncorrected[key].value - true[key] > 10 * entry[key].error
        assert content["values"]["p^2"]["uncorrected"] == entry.uncorrected["p^2"].value
        assert content["values"]["p^2"]["error_corrections"] > 0


@pytest.mark.parametrize(
    ("section", "step"),
    [
        (lambda x, sigma: {"pileup": {"share": 0.03 + x, "sigma": sigma}}, 0.001),
        (lambda x, sigma: {"efficiency_spread": {"value": 0.1 + x, "sigma": sigma}}, 0.001),
        (lambda x, sigma: {"volume": {"cumulants": [0.2 * (1 + x)], "relative_sigma": sigma}}, 0.02),
        (lambda x, s: {"feed_down": {"p": {"primary": 0.8 + x, "sigma": s, "kind": "conserved"}}}, 0.001),
    ],
    ids=["pileup", "spread", "volume", "feed-down"],
)
def test_an_inputs_error_is_the_shift_that_it_gives(data, section, step):
    nominal, moved = (
        idfit.run(analysis(section(x, sigma)), data=data)["variance(p)"]
        for x, sigma in ((0, step), (step, 0))
    )
    assert nominal.error_corrections == pytest.approx(abs(moved.value - nominal.value), rel=0.02)
    statistical = np.linalg.norm(nominal.columns.deviations(nominal.replicas, 0))
    assert nominal.error >= np.hypot(statistical, nominal.error_corrections) * (1 - 1e-9)
    assert moved.error_corrections == 0


def test_given_cumulants_of_each_class(data):
    classes = {"refmult": {"edges": [0, 5, 60]}}
    result = idfit.run(analysis({"volume": {"cumulants": [[0.1], [0.05]]}}, classes), data=data)
    for entry, v2 in zip(result.classes, (0.1, 0.05), strict=True):
        expected = entry.uncorrected["variance(p)"] - v2 * entry.uncorrected["p"] ** 2
        np.testing.assert_allclose(entry["variance(p)"].replicas, expected.replicas)


def test_small_classes_gain_no_bias():
    rng, size = np.random.default_rng(2), 6000
    sources = rng.poisson(6, size)
    counts = {
        "pi": rng.poisson(sources),
        "p": 3 * sources,
        "M": rng.poisson(2 * sources),
        "run": np.arange(size),
    }
    classes = {"run": {"edges": [0, size], "narrow_width": 20}}
    table = analysis({"volume": {"reference": "M"}}, classes, subsamples=10)
    table["species"]["p"]["efficiency"] = 1.0
    variance = idfit.run(table, data=tracks(counts))["variance(p)"]
    # Plain sample cumulants of the reference would leave 81 / 20 = 4.
    assert abs(variance.value) < 3 * variance.error < 3.5


@pytest.fixture(scope="module")
def periods():
    """Events of two periods with 10% of pile-up, and how many single collisions have m = 1 or 2."""
    rng, size = np.random.default_rng(5), 30_000
    period, piled = rng.integers(2, size=size), rng.random(size) < 0.1
    first, second = rng.poisson(3, (2, size))
    m = first + piled * second
    counts = {"pi": rng.poisson(3, size), "p": rng.binomial(m * (1 + period), 0.8), "period": period, "m": m}
    return tracks(counts), np.sum(~piled & (first > 0) & (first < 3))


def test_pileup_within_classes_that_do_not_depend_on_the_collisions(periods):
    table = analysis({"pileup": {"share": 0.1, "reference": False}}, {"period": {"values": [0, 1]}})
    for entry, mean in zip(idfit.run(table, data=periods[0]).classes, (3, 6), strict=True):
        assert abs(entry["p"].value - mean) < 4 * entry["p"].error


def test_pileup_counts_the_events_beyond_the_classes(periods):
    (data, singles), classes = periods, {"m": {"edges": [0, 1, 3], "narrow_width": 1}}
    result = idfit.run(analysis({"pileup": {"share": 0.1}}, classes), data=data)
    assert result.classes[1].moments.events == pytest.approx(singles, abs=60)
    classes = {"period": {"values": [0, 1]}} | classes
    result = idfit.run(analysis({"pileup": {"share": 0.1, "reference": "m"}}, classes), data=data)
    assert any("lie outside the classes" in text for text in result.warnings)
    assert result.classes[3]["p"].value == pytest.approx(2 * result.classes[1]["p"].value, rel=0.03)


@pytest.mark.parametrize(("share", "loud"), [(0.1, False), (0.3, True)])
def test_a_share_that_the_tail_contradicts_is_loud(share, loud):
    rng, size = np.random.default_rng(8), 10_000
    m = rng.integers(10, size=size) + (rng.random(size) < 0.1) * rng.integers(10, size=size)
    data = tracks({"pi": rng.poisson(m), "p": rng.poisson(m / 2), "m": m})
    result = idfit.run(analysis({"pileup": {"share": share}}, {"m": UNIT_BINS}), data=data)
    assert any("Lower corrections.pileup.share" in text for text in result.warnings) == loud


def test_small_classes_under_the_volume_correction_are_loud():
    rng, size = np.random.default_rng(9), 600
    data = tracks({"pi": rng.poisson(3, size), "p": rng.poisson(3, size), "run": np.arange(size)})
    classes = {"run": {"edges": [0, size], "narrow_width": 30}}
    warnings = idfit.run(analysis({"volume": {"cumulants": [0.01, 0, 0]}}, classes, 4), data=data).warnings
    assert any("volume correction biases cumulants" in text for text in warnings)
    assert any("must not be those of a wide one" in text for text in warnings)


def test_a_spread_that_the_reference_shares_is_removed_once():
    rng, size = np.random.default_rng(10), 20_000
    factor = rng.normal(1, 0.15, size).clip(0) * rng.gamma(50, 1 / 50, size)
    data = tracks({"pi": rng.poisson(3, size), "p": rng.poisson(8 * factor), "M": rng.poisson(40 * factor)})
    corrections = {
        "volume": {"reference": "count"},
        "efficiency_spread": {"value": 0.15, "in_reference": True},
    }
    table = analysis(corrections, errors="subsamples", subsamples=20) | {"columns": {"count": "M"}}
    omega = idfit.run(table, data=data)["omega(p)"]
    # Removed twice, it would lower ω by 10 × 0.15².
    assert abs(omega.value - 1) < 4 * omega.error < 0.1


def test_a_study_varies_the_inputs(data):
    table = analysis({"pileup": {"share": 0.03}, "volume": {"reference": "refmult2"}}, {"refmult": UNIT_BINS})
    study = idfit.study(table, data=data, variations={"more": {"corrections.pileup.share": 0.04}})
    table["corrections"]["pileup"]["share"] = 0.04
    shift = idfit.run(table, data=data).classes[1]["p"].value - study.nominal.classes[1]["p"].value
    assert study.classes[1]["p"].shifts["more"].value == pytest.approx(shift, rel=1e-3)
    assert shift < -0.005


def test_a_negative_variance_is_loud(data):
    result = idfit.run(analysis({"volume": {"cumulants": [2.0]}}), data=data)
    assert any("corrected variance of p is negative" in text for text in result.warnings)


def test_what_only_the_events_show_is_refused():
    rng, size = np.random.default_rng(6), 4000
    m = rng.poisson(20, size)
    counts = {"pi": rng.poisson(m / 4), "p": rng.poisson(m / 8), "m": m, "copy": m, "rank": 59 - m}
    data = tracks(counts)
    for corrections, classes, message in (
        ({"pileup": {"share": 0.01}}, {"rank": UNIT_BINS}, "falls as 'rank' rises"),
        ({"volume": {"reference": "m"}}, {"copy": {"edges": [18, 23]}}, "narrower than a Poisson"),
        ({"volume": {"reference": "m * 1.1"}}, {}, "must be a plain count"),
    ):
        with pytest.raises(MomentError, match=message):
            idfit.run(analysis(corrections, classes), data=data)


@pytest.mark.parametrize(
    ("corrections", "classes", "message"),
    [
        ({"volume": {"reference": "refmult"}}, {"refmult": UNIT_BINS}, "defines the classes"),
        ({"volume": {"reference": "m", "cumulants": [0.1]}}, {}, "either reference or cumulants"),
        ({"volume": {"cumulants": [0.1]}}, {}, "need 3 numbers"),
        ({"volume": {"cumulants": [[0.1, 0, 0]] * 3}}, {"refmult": UNIT_BINS}, "3 lists for 2 class"),
        ({"volume": {"cumulants": [-0.1, 0, 0]}}, {}, "cannot be negative"),
        ({"pileup": {"share": 0.01}}, {"cent": UNIT_BINS}, "not of a centrality"),
        ({"pileup": {"share": 0.01}}, {"refmult": {"edges": [0, 5, 60]}}, "narrow_width = 1"),
        ({"pileup": {"share": 0.01}}, {"refmult": {"edges": [2, 9], "narrow_width": 1}}, "from 0"),
        ({"pileup": {"share": 0.01, "reference": "refmul"}}, {"refmult": UNIT_BINS}, "did you mean"),
        ({"pileup": {"share": 0.01, "out_of_time": True}}, {}, "only moves events between classes"),
        ({"feed_down": {"p": {"primary": 0.8}}}, {}, "kind: this key is required"),
        ({"feed_down": {"primary": 0.8, "kind": "conserved"}}, {}, "name the species"),
        ({"feed_down": {"p": {"pos": {"primary": 0.8, "kind": "conserved"}}}}, {}, "no multiplicity 'p.pos'"),
        ({"efficiency_spread": {"value": 0.2, "beta_mean": 0.99}}, {}, "so wide a spread"),
        (
            {"efficiency_spread": {"value": 0.02, "in_reference": True}},
            {},
            "needs classes, or corrections.volume",
        ),
    ],
)
def test_wrong_combinations_are_refused(data, corrections, classes, message):
    with pytest.raises(ConfigError, match=message):
        idfit.run(analysis(corrections, classes, order=4), data=data)


def test_sums_of_the_reference_merge_and_keep_their_digits():
    rng = np.random.default_rng(7)
    values = rng.poisson(50, 900) + 1e5
    chunks = [
        SimpleNamespace(
            event_values={"M": part}, event_class=np.ones(len(part), int), subsample=np.arange(len(part)) % 3
        )
        for part in np.split(np.sort(values), 3)
    ]
    job = pickle.loads(pickle.dumps(ReferenceSums("M", 4, 2, 3)))
    (number, moments), *others = (job(chunks[:1]) + job(chunks[1:])).moments(ReplicaLayout(3)).items()
    assert (number, others) == (1, [])
    assert moments["central_moment(reference, 4)"].value == pytest.approx(stats.moment(values, 4), rel=1e-10)
