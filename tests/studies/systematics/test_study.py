import csv
import json
import re
from dataclasses import replace

import numpy as np
import pytest

import idfit
from idfit import events, fitting
from idfit.config.analysis import Config
from idfit.studies.overrides import overridden, undotted
from idfit.studies.settings import VariationSection

OVERRIDES = {
    "cut": {"input.select": "cutBit & 2"},
    "events": {"input.event_select": "cent < 15"},
    "shape": {"model.shape": "split-gaussian"},
    "fixed": {"species.K.width": {"value": 4.4, "fixed": True}},
    "range": {"signal.range": [40, 95]},
    "bins": {"signal.bins": 40},
    "cells": {"cells.sign": {"values": [-1, 1]}},
    "efficiency": {"species.K.efficiency": 0.9},
    "other efficiency": {"species.K.efficiency": 0.8},
    "method": {"moments.method": "resolved"},
    "acceptance": {"moments.select": "abs(eta) < 0.5"},
}


def test_each_variation_is_the_analysis_that_its_config_gives_alone(study, nominal, quietly):
    outcome = study(OVERRIDES)
    assert outcome.complete
    for name, overrides in OVERRIDES.items():
        alone = quietly(idfit.run, overridden(nominal, undotted(overrides)))
        for key in ("K", "pi K", "nu_dyn(pi, K)"):
            shift, difference = outcome[key].shifts[name], alone[key] - outcome.nominal[key]
            assert shift.value == pytest.approx(difference.value, abs=0.02 * alone[key].error), name
            assert shift.error == pytest.approx(difference.error, rel=0.02, abs=1e-3 * alone[key].error), name
    found = outcome["K"]
    assert found.systematic == pytest.approx(np.linalg.norm([s.value for s in found.shifts.values()]))
    assert outcome.covariance(["K", "p"])[0, 0] == pytest.approx(found.systematic**2)


def test_a_variation_that_changes_nothing_shifts_nothing(study):
    same = {
        "empty": {},
        "repeated": {"signal.bins": 100},
        "loose": {"input.select": "abs(eta) < 5"},
        "all events": {"input.event_select": "cent < 100"},
        "all counted": {"moments.select": "abs(eta) < 5"},
        "perfect": {"species.K.efficiency": 1},
        "order": {"moments.order": 3},
        "unmoved": {"shift": {"parameter": "K.width", "relative": [0]}},
    }
    outcome = study(same)
    for key in outcome.nominal.classes[0].values:
        assert outcome[key].systematic == 0
        assert [(s.value, s.error, s.significance) for s in outcome[key].shifts.values()] == [(0, 0, 0)] * 8


def test_shift_errors_of_random_losses_are_those_of_the_binomial(study, nominal):
    """A cut loses Poisson(0.1 ⟨π⟩) pions in each event, and pions are told apart almost surely."""
    nominal["moments"]["subsamples"] = 400
    nominal["species"]["pi"]["efficiency"] = {"value": 1.0, "sigma": 0.05}
    outcome = study({"cut": {"input.select": "cutBit & 1", "species.pi.efficiency": 0.9}})
    shift = outcome["pi"].shifts["cut"]
    assert shift.error == pytest.approx(np.sqrt(7 * 0.1 / 0.9 / 8000), rel=0.12)
    assert shift.significance == abs(shift.value) / shift.error < 3


def test_a_subset_of_the_files_keeps_its_subsamples(study, nominal, make_tracks, tmp_path):
    files = [str(tmp_path / f"{part}.root") for part in "ab"]
    for file, size in zip(files, (500, 8000), strict=True):
        make_tracks(size, seed=size).write(file)
    nominal["input"]["files"], nominal["moments"]["subsamples"] = files, 200
    outcome = study({"late": {"input.files": files[1:]}})
    assert outcome.variations["late"].classes[0].events == 8000
    assert outcome["pi"].shifts["late"].error == pytest.approx(np.sqrt(7 / 8000 - 7 / 8500), rel=0.2)


def test_variations_get_the_subsamples_of_the_nominal_whatever_their_grid(study, nominal, monkeypatch):
    # On its own, the finer grid would get 30 subsamples by default.
    monkeypatch.setattr("idfit.pipeline.plan._SUBSAMPLE_BINS", 6000)
    del nominal["moments"]["subsamples"]
    outcome = study({"fine": {"signal.bins": 200}})
    assert outcome.nominal.record["subsamples"] == outcome.variations["fine"].record["subsamples"] == 60
    assert 0 < outcome["K"].shifts["fine"].error < 0.1 * outcome["K"].error


def test_a_calibration_sample_is_paired_too(study, nominal, tmp_path):
    def kaons(size, rng):
        return {"dEdx": rng.normal(68, 4.5, size), "cutBit": (rng.random(size) < 0.99).astype(np.int32)}

    events.simulate({"K": 1}, {"K": kaons}, 5000).write(tmp_path / "kaons.root")
    nominal["species"]["K"]["calibration"] = {"files": [str(tmp_path / "kaons.root")]}
    outcome = study(
        {
            "purer": {"species.K.calibration.select": "cutBit & 1"},
            "none": {"remove": "species.K.calibration"},
            "lost": {"species.K.calibration.select": "cutBit & 8"},
        }
    )
    shifts = outcome["K"].shifts
    assert 0 < shifts["purer"].error < 0.25 * shifts["none"].error < 0.25 * outcome["K"].error
    assert "calibration sample of K" in outcome.failed["lost"]


def test_a_shifted_parameter_is_held_and_the_others_refitted(study, nominal, quietly):
    nominal["classes"] = {"cent": {"edges": [0, 10, 20]}}
    outcome = study(
        {
            "relative": {"shift": {"parameter": "K.width", "relative": [0.03]}},
            "sigmas": {"shift": {"parameter": "K.width", "sigmas": 2}},
            "alone": {"shift": {"parameter": "K.mean", "sigmas": [1], "refit": False}},
            "typo": {"shift": {"parameter": "K.widht", "sigmas": [1]}},
        }
    )
    for number, entry in enumerate(quietly(idfit.run, nominal).fits):
        value, error = entry.fit.quality.parameters["K.width"]
        shifts = outcome.classes[number]["K"].shifts
        for name, width in (("relative[+3%]", 1.03 * value), ("sigmas[-2σ]", value - 2 * error)):
            fixed = overridden(nominal, {"species": {"K": {"width": {"value": width, "fixed": True}}}})
            expected = quietly(idfit.run, fixed).classes[number]["K"] - outcome.nominal.classes[number]["K"]
            assert shifts[name].value == pytest.approx(expected.value, rel=0.01)
            assert shifts[name].significance > 10
        assert shifts["alone[+1σ]"].value != 0
    assert "did you mean 'K.width'" in outcome.failed["typo[+1σ]"]


def test_failures_are_listed_and_the_others_finish(study, nominal):
    variations = {
        "column": {"input.select": "etta < 1"},
        "nothing": {"input.select": "eta > 5"},
        "file": {"input.files": ["absent.root"]},
        "shape": {"model.shape": "gausian"},
        "order": {"moments.order": 1},
        "good": {"input.select": "cutBit & 1"},
    }
    with pytest.warns(idfit.AnalysisWarning) as raised:
        outcome = idfit.study(nominal, variations=variations)
    assert "INCOMPLETE" in str(raised[0].message)
    causes = ("did you mean 'eta'", "keeps none", "does not exist", "gaussian", "needs moments of order 2")
    assert all(cause in text for cause, text in zip(causes, outcome.failed.values(), strict=True))
    found = outcome["K"]
    assert not outcome.complete and set(found.missing) == set(outcome.failed) and "incomplete" in str(found)
    assert found.systematic == abs(found.shifts["good"].value) > 0


def test_a_failure_of_the_nominal_is_raised(study, nominal):
    nominal["input"]["select"] = "etta < 1"
    with pytest.raises(events.InputError, match="etta"):
        study({"good": {"input.select": "eta < 1"}})


def test_a_fit_that_is_not_valid_does_not_count(study, monkeypatch):
    real = fitting.fit

    def fit(spectrum, model, **options):
        return replace(real(spectrum, model, **options), valid=model.shape != "student-t")

    monkeypatch.setattr(fitting, "fit", fit)
    outcome = study({"bad": {"model.shape": "student-t"}})
    assert outcome.failed == {"bad": "its fit is not valid"} and not outcome.variations["bad"].valid
    assert outcome["K"].systematic == 0 and outcome["K"].missing == ("bad",)


def test_variations_of_classes_species_and_order(study, nominal):
    nominal["classes"] = {"cent": {"edges": [0, 10, 20]}}
    outcome = study(
        {
            "estimator": {"remove": "classes.cent", "classes.cent2": {"edges": [0, 10, 20]}},
            "edges": {"classes.cent.edges": [0, 11, 20]},
            "central": {"classes.cent.edges": [0, 10]},
            "merged": {"classes.cent.edges": [0, 20]},
            "means": {"moments.order": 1, "moments.observables": []},
            "background": {"model.background": "flat"},
            "no protons": {"remove": "species.p", "signal.range": [20, 70], "moments.observables": []},
        }
    )
    assert list(outcome.failed) == ["merged"]
    central, peripheral = outcome.classes
    assert central["pi"].shifts["central"].value == pytest.approx(0, abs=0.01 * central["pi"].error)
    assert central["pi"].shifts["estimator"].error > 0
    assert set(central["pi"].missing) == {"merged"}
    assert set(central["nu_dyn(pi, K)"].missing) == {"merged", "means"}
    assert set(peripheral["p"].missing) == {"merged", "central", "no protons"}
    text = "\n".join(outcome.warnings)
    assert "edges: its classes have other edges" in text and "means: it lacks 16 of" in text
    assert outcome.covariance(["pi", "K"]).shape == (4, 4)


def test_insignificant_shifts_can_be_left_out(study, nominal):
    nominal["study"] |= {"count_insignificant": False, "threshold": 4}
    outcome = study({"cut": {"input.select": "cutBit & 1"}})
    assert outcome["pi"].systematic > 0.5 and outcome["nu_dyn(pi, K)"].systematic == 0
    assert not outcome["nu_dyn(pi, K)"].shifts["cut"].counted


def test_tracks_in_memory_and_templates_from_elsewhere(study, nominal, make_tracks, quietly, tmp_path):
    from_file = study({"cut": {"input.select": "cutBit & 1"}})
    templates = quietly(idfit.fit, nominal).fits[0].templates
    templates.save(tmp_path / "templates.json")
    del nominal["input"]
    data = make_tracks(8000).source()
    variations = {
        "cut": {"input.select": "cutBit & 1"},
        "given": {"templates": tmp_path / "templates.json"},
        "tree": {"input.tree": "other"},
    }
    outcome = study(variations, data=data)
    assert outcome["K"].shifts["cut"].value == pytest.approx(from_file["K"].shifts["cut"].value)
    assert abs(outcome["K"].shifts["given"].value) < 0.05 * outcome["K"].error
    assert "cannot apply" in outcome.failed["tree"]

    moved = {"shift": {"parameter": "K.mean", "relative": [0.01], "refit": False}}
    outcome = study({"shape": {"model.shape": "student-t"}, "moved": moved}, data=data, templates=templates)
    assert "nothing is fitted" in outcome.failed["shape"] and outcome["K"].shifts["moved[+1%]"].value != 0


def test_a_cut_without_its_efficiencies_is_warned_of(study, nominal):
    def warned(variation):
        return [text for text in study({"v": variation}).warnings if "trivial" in text]

    corrected = {f"species.{name}.efficiency": 0.875 for name in nominal["species"]}
    (text,) = warned({"input.select": "abs(eta) < 0.7"})
    assert float(re.search(r"v \((.*?)%\)", text)[1]) == pytest.approx(-12.5, abs=0.4)
    assert warned({"moments.select": "abs(eta) < 0.7", "species.K.efficiency": 0.875})
    assert not warned({"input.select": "abs(eta) < 0.7", **corrected})
    assert not warned({"signal.range": [25, 115]}) and not warned({"input.event_select": "cent < 10"})


def test_every_section_of_the_analysis_can_vary():
    fixed = {"checks", "resources", "variations", "study", "closure", "generated", "publication"}
    assert Config.model_fields.keys() - fixed <= VariationSection.model_fields.keys()


def test_the_inputs_of_corrections_and_named_columns_vary(study, nominal, quietly, tmp_path):
    nominal["columns"] = {"signal": "dEdx"}
    nominal["signal"]["column"] = "signal"
    nominal["corrections"] = {
        "volume": {"cumulants": [0.01]},
        "pileup": {"share": 0.002},
        "efficiency_spread": 0.02,
        "feed_down": {"p": {"primary": 0.9, "kind": "independent"}},
    }
    variations = {
        "volume": {"corrections.volume.cumulants": [0.02]},
        "pileup": {"corrections.pileup.share": 0.004},
        "spread": {"corrections.efficiency_spread.sigma": 0.01, "corrections.efficiency_spread.value": 0.05},
        "feed": {"corrections.feed_down.p.primary": 0.8},
        "none": {"remove": ["corrections"]},
    }
    outcome = study(variations | {"gain": {"columns.signal": "dEdx * 1.01"}}, tmp_path)
    assert outcome.complete and len(list(tmp_path.glob("cache/*/fit.npz"))) == 2
    found = outcome["omega(p)"]
    for name, keys in variations.items():
        table = overridden(
            nominal, undotted({k: v for k, v in keys.items() if k != "remove"}), keys.get("remove", ())
        )
        alone = quietly(idfit.run, table)["omega(p)"].value
        assert (
            found.shifts[name].value == pytest.approx(alone - found.value) and abs(alone - found.value) > 1e-3
        )
    with (tmp_path / "study.csv").open(encoding="utf-8") as file:
        row = next(row for row in csv.DictReader(file) if row["quantity"] == "omega(p)")
    assert float(row["uncorrected"]) == pytest.approx(outcome.variations["none"]["omega(p)"].value)
    assert "Uncorrected" in (tmp_path / "study.tex").read_text()


def test_the_checks_of_the_nominal_are_carried(nominal, make_tracks, write_config, command, tmp_path):
    make_tracks(4000).write(tmp_path / "flat.root", layout="tracks")
    nominal["input"] = {"files": ["flat.root"], "event": "gid", "events": 4200}
    nominal["variations"] = {"bins": {"signal": {"bins": 80}}}
    arguments = "study", write_config(tmp_path / "a.toml", nominal), "-o", tmp_path, "--no-report", "--strict"
    # The second study comes from the cache.
    for _ in range(2):
        assert command(*arguments)[0] == 4
        content = json.loads((tmp_path / "study.json").read_bytes())
        assert "empty-events" in [check["name"] for check in content["checks"] if not check["passed"]]
        assert not content["variations"]["bins"]["checks"]


def test_the_model_error_is_a_source_and_counts_once(study, nominal, quietly):
    del nominal["study"]
    model = quietly(idfit.run, nominal)["K"].error_model
    efficiency = {"efficiency": {"species.K.efficiency": 0.999}}
    found = study(efficiency)["K"]
    assert found.sources["error_model"] == pytest.approx(model) and model > 0
    assert found.systematic == pytest.approx(np.hypot(model, found.shifts["efficiency"].value))
    found = study({"shape": {"model.shape": "split-gaussian"}})["K"]
    assert found.systematic == pytest.approx(max(model, abs(found.shifts["shape"].value)))
    nominal["study"] = {"error_model": False}
    assert list(study(efficiency)["K"].sources) == ["efficiency"]
