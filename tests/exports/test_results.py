import csv
import json
import math
from dataclasses import replace

import numpy as np
import pytest
import uproot

import idfit
from idfit.exports import write_exports


def test_all_formats_agree_with_results_json(simulate, config, tmp_path, hepdata_tables):
    def multiplicities(size, rng):
        return {
            "pi": rng.poisson(6, size),
            "K": rng.poisson(4, size),
            "p": rng.poisson(8, size),
            "cent": rng.uniform(0, 30, size),
        }

    config["classes"] = {"cent": {"edges": [0, 10, 30, 40]}}
    config["species"]["pi"]["efficiency"] = {"value": 0.8, "sigma": 0.02}
    observables = ["omega(K)", "omega(K) / (mean(p) - mean(p))"]
    config["moments"] = {
        "order": 2,
        "observables": observables,
        "scan": {"column": "abs(eta)", "limits": [0.2, 0.3, 0.6]},
    }
    with pytest.warns(idfit.AnalysisWarning):
        result = idfit.run(config, tmp_path, report=False, data=simulate(9000, 1, multiplicities).source())
    stored = json.loads((tmp_path / "results.json").read_text("utf-8"))
    with (tmp_path / "results.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 3 * 4 * 11
    for i, entry in enumerate([*stored["results"], *stored["scan"]]):
        for row in rows[11 * i : 11 * (i + 1)]:
            stored_value = entry["values"].get(row["quantity"], {})
            assert float(row["class_cent_low"]) == entry["class"]["cent"][0]
            for key in ("value", "error", "error_events", "error_fit"):
                assert (float(row[key]) if row[key] else None) == stored_value.get(key)
            assert bool(row["note"]) == (stored_value.get("value") is None)

    with uproot.open(tmp_path / "results.root") as file:
        expected = [[entry["omega(K)"].value, entry["omega(K)"].error_total] for entry in result.classes[:2]]
        omega = file["class/omega_K"]
        np.testing.assert_allclose(np.c_[omega.values(), omega.errors()][:2], expected)
        assert np.isnan(omega.values()[2])
        scan = file["acceptance/cent_10_30/pi"]
        assert scan.axis().labels() == ["0.2", "0.3", "0.6"]
        np.testing.assert_allclose(scan.values(), [entry["pi"].value for entry in result.scan[3:6]])
        assert "no moments" in str(file["warnings"])

    pions = result.classes[0]["pi"]
    point, _, empty = hepdata_tables(tmp_path / "hepdata")["class_pi"]["dependent_variables"][0]["values"]
    errors = {error["label"]: error["symerror"] for error in point["errors"]}
    statistical, efficiency = errors["stat"], errors["sys,efficiency"]
    assert efficiency == pytest.approx(pions.value * 0.02 / 0.8, rel=0.01)
    assert math.hypot(statistical, efficiency) == pytest.approx(pions.error, rel=0.01)
    assert empty == {"value": "-"}


def test_without_classes_one_table_holds_all_and_says_if_the_fit_failed(
    simulate, config, tmp_path, hepdata_tables
):
    result = idfit.run(config, data=simulate(5000, 2).source())
    write_exports(replace(result, valid=False, warnings=("the fit is not valid",)), tmp_path)
    values = result.classes[0].values
    with uproot.open(tmp_path / "results.root") as file:
        found = dict(zip(file["values"].axis().labels(), file["values"].values(), strict=True))
    assert found == {key: estimate.value for key, estimate in values.items()}
    (quantities,) = hepdata_tables(tmp_path / "hepdata")["results"]["independent_variables"]
    assert [each["value"] for each in quantities["values"]] == list(values)
    assert (tmp_path / "results.csv").read_text().count("the fit is not valid") == len(values)
    assert "the fit is not valid" in " ".join((tmp_path / "hepdata" / "submission.yaml").read_text().split())

    write_exports(replace(result, classes=()), tmp_path / "fit")
    assert not (tmp_path / "fit").exists()


@pytest.mark.filterwarnings("ignore::idfit.AnalysisWarning")
def test_the_model_error_and_the_uncorrected_and_cut_values(simulate, config, tmp_path, hepdata_tables):
    config["species"]["K"]["cut"] = 1
    config["corrections"] = {"volume": {"cumulants": [0.02]}}
    config["moments"] = {"order": 2, "observables": ["omega(K)"]}
    (entry,) = idfit.run(config, tmp_path, report=False, data=simulate(5000, 2).source()).classes
    omega, before, cut = (each["omega(K)"] for each in (entry, entry.uncorrected, entry.cuts.moments))
    assert before.value - omega.value == pytest.approx(0.02 * entry["K"].value) and entry["K"].error_model > 0

    with (tmp_path / "results.csv").open(encoding="utf-8", newline="") as file:
        row = next(row for row in csv.DictReader(file) if row["quantity"] == "omega(K)")
    columns = ("error_model", "uncorrected", "uncorrected_error", "cuts", "minus_cuts_error")
    expected = (omega.error_model, before.value, before.error, cut.value, (omega - cut).error)
    assert [float(row[name]) for name in columns] == pytest.approx(expected)

    with uproot.open(tmp_path / "results.root") as file:
        assert file["uncorrected"].values()[-1] == before.value
        assert file["values_error_model"].errors()[1] == pytest.approx(entry["K"].error_model)

    corrected, uncorrected = hepdata_tables(tmp_path / "hepdata")["results"]["dependent_variables"]
    assert uncorrected["values"][-1]["value"] == pytest.approx(before.value, abs=1e-3)
    errors = {error["label"]: error["symerror"] for error in corrected["values"][1]["errors"]}
    assert errors["sys,model"] == pytest.approx(entry["K"].error_model, abs=1e-3)
