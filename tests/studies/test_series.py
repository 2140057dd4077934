"""Arithmetic across data sets and on the results of studies, and several data sets as one series."""

import math

import numpy as np
import pytest
import yaml

import idfit

pytestmark = pytest.mark.filterwarnings("ignore::idfit.AnalysisWarning")
CONFIG = {
    "signal": {"column": "dEdx", "range": [20, 120]},
    "species": {
        "pi": {"mean": 50},
        "K": {"mean": 68, "efficiency": {"value": 0.8, "sigma": 0.01}},
        "p": {"mean": 78},
    },
    "moments": {"order": 2, "observables": {"nu": "nu_dyn(pi, K)"}},
}
PARTS = ("error", "error_events", "error_fit", "error_model", "error_efficiency", "error_total")


def test_unrelated_results_add_in_quadrature_and_related_ones_do_not(simulate, tmp_path):
    first, second = (simulate(3000, seed).source() for seed in (1, 2))
    a = idfit.run(CONFIG, tmp_path, data=first, report=False)["K"]
    b = idfit.run(CONFIG | {"moments": {"order": 1, "subsamples": 30, "seed": 4}}, data=second)["K"]
    for part in PARTS:
        assert getattr(a, part) > 0
        assert getattr(a - b, part) == pytest.approx(math.hypot(getattr(a, part), getattr(b, part))), part
        assert getattr((a + b) - (b - a), part) == pytest.approx(2 * getattr(a, part)), part
    assert (a / b).error == pytest.approx(
        math.hypot(a.error / a.value, b.error / b.value) * a.value / b.value, rel=0.01
    )
    again = idfit.run(CONFIG | {"moments": {"order": 1}}, data=first)["K"]
    assert (again - idfit.load(tmp_path)["K"]).error_total < 1e-3 * a.error_model


def test_arithmetic_on_a_study_is_done_in_each_variation(simulate):
    means = {"pi": 6, "K": 4, "p": 8, "cent": lambda size, rng: rng.uniform(0, 20, size)}
    config = CONFIG | {"classes": {"cent": {"edges": [0, 10, 20]}}}
    variations = {"efficiency": {"species.K.efficiency.value": 0.72}, "cut": {"input.select": "eta < 0.4"}}
    study = idfit.study(config, variations=variations, data=simulate(4000, 1, means).source())
    central, peripheral = study.classes
    ratio, nominal = central["K"] / peripheral["K"], [entry["K"] for entry in study.nominal.classes]
    assert (ratio.value, ratio.error) == ((nominal[0] / nominal[1]).value, (nominal[0] / nominal[1]).error)
    cut = [entry["K"].value for entry in study.variations["cut"].classes]
    assert ratio.shifts["cut"].value == pytest.approx(cut[0] / cut[1] - ratio.value)
    assert ratio.sources["efficiency"] < 1e-9 < central["K"].sources["efficiency"]
    product, written = 2 * np.sqrt(central["K"]) * central["nu"], central["2 * sqrt(mean(K)) * nu_dyn(pi, K)"]
    assert (product.value, product.systematic) == pytest.approx((written.value, written.systematic))
    for mixed in (central["K"] / nominal[1], nominal[1] ** -1 * central["K"]):
        assert mixed.sources["efficiency"] == pytest.approx(ratio.value / 9, rel=1e-3)


def test_runs_and_studies_form_one_series(simulate, tmp_path, command):
    publication = {
        "reaction": "P P --> CHARGED X",
        "names": {"nu": r"$\nu_{dyn}$"},
        "units": {"K": "1/event"},
    }
    configs = [CONFIG | {"publication": publication | {"energy": energy}} for energy in (7.7, 17.3)]
    run = idfit.run(configs[0], tmp_path / "low", data=simulate(2000, 1).source(), report=False)
    variations = {"efficiency": {"species.K.efficiency.value": 0.72}}
    study = idfit.study(
        configs[1], tmp_path / "high", variations=variations, data=simulate(2000, 2).source(), report=False
    )
    series = idfit.collect({7.7: run, 17.3: study})
    assert series["K"][17.3] == study["K"] and series["K"][7.7] is run["K"]
    assert series.plot("K").axes[0].containers[0][0].get_xydata().tolist() == [
        [7.7, run["K"].value],
        [17.3, study["K"].value],
    ]
    frame = series.to_frame().query("quantity == 'K'")
    assert frame["syst"].tolist() == pytest.approx(
        [math.hypot(run["K"].error_model, run["K"].error_efficiency), study["K"].systematic]
    )

    assert command("collect", tmp_path / "low", tmp_path / "high", "-o", tmp_path / "scan")[0] == 0
    folder = tmp_path / "scan" / "series_hepdata"
    table = yaml.safe_load((folder / "class_K.yaml").read_text())
    assert table["independent_variables"] == [
        {"header": {"name": r"$\sqrt{s_{NN}}$", "units": "GeV"}, "values": [{"value": 7.7}, {"value": 17.3}]}
    ]
    (values,) = table["dependent_variables"]
    assert values["header"] == {"name": "K", "units": "1/event"} and values["qualifiers"] == [
        {"name": "RE", "value": "P P --> CHARGED X"}
    ]
    assert [point["value"] for point in values["values"]] == pytest.approx(
        [run["K"].value, study["K"].value], abs=0.002
    )
    assert {"name": "cmenergies", "values": [7.7, 17.3]} in list(
        yaml.safe_load_all((folder / "submission.yaml").read_text())
    )[1]["keywords"]
    assert (
        r"$\nu_{dyn}$ &" in (tmp_path / "scan" / "series.tex").read_text()
        and (tmp_path / "scan" / "series.html").exists()
    )
    status, text = command("collect", f"Be={tmp_path / 'low'}", tmp_path / "high")
    assert status == 1 and "give every folder its own value" in text
    with pytest.raises(idfit.ConfigError, match="its own value of sqrt_s"):
        idfit.collect([run, run])
