"""The main job, end to end. Agreement means within four errors."""

import json
import subprocess
import sys

import awkward as ak
import boost_histogram as bh
import numpy as np
import pytest

import idfit
from idfit import events, fitting, moments


def agrees(estimate, truth):
    return abs(estimate.value - truth) < 4 * estimate.error


@pytest.fixture(scope="module")
def sample(tmp_path_factory, simulate):
    simulation = simulate(40_000, 0)
    path = tmp_path_factory.mktemp("sample") / "tracks.root"
    simulation.write(path)
    return simulation, str(path)


@pytest.fixture
def table(config, sample):
    return {"input": {"files": [sample[1]]}, **config}


def test_command_writes_the_documented_results(table, sample, tmp_path, write_config, command):
    table["moments"]["observables"] = ["nu_dyn(pi,  K)"]
    status, text = command(
        "run", write_config(tmp_path / "a.toml", table), "-o", tmp_path / "out", "--no-report"
    )
    assert status == 0
    assert "nu_dyn(pi,  K)" in text
    stored = json.loads((tmp_path / "out" / "results.json").read_text())
    assert (stored["format"], stored["species"], stored["warnings"]) == (1, ["pi", "K", "p"], [])
    assert (stored["config"], stored["seed"], stored["input"]["files"][0]["path"]) == (table, 0, sample[1])
    assert stored["versions"]["idfit"] == idfit.__version__
    (entry,) = stored["results"]
    assert (entry["class"], entry["events"]) == ({}, 40_000)
    generated = sample[0].moments(3) | {"nu_dyn(pi,  K)": 0}
    assert set(entry["values"]) == set(generated)
    assert all(abs(v["value"] - generated[key]) < 4 * v["error"] for key, v in entry["values"].items())
    kaons = entry["values"]["K"]
    assert kaons["error"] > 3 * kaons["error_events"]
    assert kaons["error_fit"] == pytest.approx(kaons["error"], rel=0.15)
    errors = [entry["values"][key]["error"] for key in entry["covariance"]["keys"]]
    assert np.sqrt(np.diag(entry["covariance"]["matrix"])) == pytest.approx(errors)
    yields = json.loads((tmp_path / "out" / "fit.json").read_text())["yields"]
    assert yields["K"]["value"] == pytest.approx(kaons["value"] * 40_000, rel=1e-4)
    assert idfit.load(tmp_path / "out")["cumulant(K, 3)"].error == idfit.run(table)["cumulant(K, 3)"].error


def test_the_stages_give_the_same_as_the_config(table, sample):
    binning = events.Binning((bh.axis.Regular(200, 20, 120, metadata="dEdx"),))
    tracks = events.read(sample[0].source(), binning)
    model = fitting.Model({name: fitting.Species(**keys) for name, keys in table["species"].items()})
    fit = fitting.fit(events.spectrum(tracks), model)
    replicas = fitting.replicas(fit, events.count_tracks(tracks, binning)[:, 0])
    staged, whole = (
        moments.reconstruct(tracks, fit.templates, replicas, order=3)["K^2 p"],
        idfit.run(table)["K^2 p"],
    )
    assert (staged.value, staged.error) == pytest.approx((whole.value, whole.error), rel=1e-6)


def test_arrays_from_python_and_events_without_tracks(config):
    rng = np.random.default_rng(0)
    counts = rng.poisson(0.5, 20_000)
    signal = rng.normal(50, 4, counts.sum())
    config["species"] = {"pi": {}}
    jagged = idfit.run(config, data={"dEdx": ak.unflatten(signal, counts)})
    config["input"] = {"event": "id", "events": 20_000}
    flat = idfit.run(config, data={"dEdx": signal, "id": np.repeat(np.arange(20_000), counts)})
    for result in (jagged, flat):
        assert result["pi^3"].value == pytest.approx(np.mean(counts**3.0), rel=1e-12)
        assert result["pi"].error == pytest.approx(np.sqrt(0.5 / 20_000), rel=0.3)


def test_narrow_acceptance_by_both_routes(table, simulate, tmp_path):
    table["moments"]["select"] = "abs(eta) < 0.2"
    own = idfit.run(table)
    elsewhere = simulate(100_000, 1, {"pi": 1, "K": 9, "p": 3}).source()
    idfit.fit(table, tmp_path, report=False, data=elsewhere)
    foreign = idfit.run(table, templates=tmp_path / "templates.json")
    for result in (own, foreign):
        assert all(
            agrees(result[f"cumulant({name}, {n})"], mean)
            for name, mean in (("K", 1), ("p", 2))
            for n in (1, 2, 3)
        )
        assert result["K"].error_fit > 0.5 * result["K"].error_events
    assert foreign["K"].error == pytest.approx(np.hypot(foreign["K"].error_events, foreign["K"].error_fit))

    table["signal"]["range"] = [30, 120]
    with pytest.raises(moments.MomentError, match="signal bins"):
        idfit.run(table, templates=tmp_path / "templates.json")


@pytest.mark.filterwarnings("ignore::idfit.AnalysisWarning")
@pytest.mark.parametrize(("shift", "valid"), [(0.3, True), (2, False)])
def test_templates_that_miss_the_spectrum_warn_and_a_gross_misfit_is_not_valid(table, shift, valid):
    peaks = zip(table["species"].items(), (4, 4.5, 5), strict=True)
    shapes = {name: {"mean": keys["mean"] + shift, "width": width} for (name, keys), width in peaks}
    moved = idfit.templates.Templates.from_shapes(bh.axis.Regular(200, 20, 120), shapes)
    result = idfit.run(table, templates=moved)
    assert any("templates of pi, K, p do not describe these tracks" in text for text in result.warnings)
    assert result.valid == valid


def test_the_order_of_species_changes_only_the_keys(table, tmp_path):
    first = idfit.run(table, tmp_path, report=False)
    table["species"] = dict(reversed(table["species"].items()))
    for second in (idfit.run(table), idfit.run(table, templates=tmp_path / "templates.json")):
        for key, estimate in first.classes[0].values.items():
            turned = second.classes[0].values[" ".join(reversed(key.split()))]
            assert abs(turned.value - estimate.value) < 0.02 * estimate.error
            assert second[key].value == turned.value


def test_the_recipe_of_the_paper_gives_similar_errors(table):
    table["species"]["K"]["width"] = {"value": 4.5, "fixed": True}
    jackknife = idfit.run(table)
    table["moments"] |= {"errors": "subsamples", "subsamples": 40}
    paper = idfit.run(table)
    for key in ("K", "pi^2", "K^2 p"):
        assert paper[key].value == pytest.approx(jackknife[key].value)
        # The two errors are themselves uncertain by 11% and 7%.
        assert 0.6 < paper[key].error / jackknife[key].error < 1.6


def test_a_constraint_reaches_the_moments(table):
    for name, width in (("K", 4.5), ("p", 5)):
        table["species"][name]["width"] = {"value": width, "sigma": 0.01}
    result = idfit.run(table)
    from_fit = result.fits[0].fit.summary()["yields"]["K"]["error"] / 40_000
    assert result["K"].error == pytest.approx(from_fit, rel=0.25)


def test_errors_cover_the_scatter_of_toys(config, simulate):
    """The small form of validation/errors.py. 60 toys know a ratio to 9%."""
    keys = ["K", "K^2", "p^3", "pi^2", "nu_dyn(K, p)"]
    config["moments"]["subsamples"] = 30
    results = [idfit.run(config, data=simulate(12_000, 100 + toy).source()) for toy in range(60)]
    for key in keys:
        scatter = np.std([result[key].value for result in results], ddof=1)
        assert 0.73 < np.sqrt(np.mean([result[key].error ** 2 for result in results])) / scatter < 1.35, key


def test_tagged_alice_tracks_analysed_blind(reference_data, tmp_path, write_config, command):
    samplers = {}
    for name, file in {"pi": "Pions", "K": "Kaons", "p": "Protons"}.items():
        source = events.Source.from_files(reference_data / "alice-tagged-tracks" / f"{file}.root")
        samplers[name] = events.resample(source, ["dEdxTPC"], select="0.6 < p < 0.64")
    simulation = events.simulate({"pi": 6, "K": 4, "p": 3}, samplers, 50_000)
    simulation.write(tmp_path / "tracks.root")
    table = {
        "input": {"files": ["tracks.root"]},
        "signal": {"column": "dEdxTPC", "range": [20, 260]},
        "species": {"pi": {}, "K": {}, "p": {}},
    }
    status, text = command("run", write_config(tmp_path / "a.toml", table), "-o", tmp_path, "--no-report")
    assert status == 0, text
    result, generated = idfit.load(tmp_path), simulation.moments(2)
    assert {key: result[key].value for key in generated} == pytest.approx(generated, rel=0.04)


@pytest.mark.parametrize(
    ("section", "keys", "message"),
    [
        ("moments", {"ordr": 3}, "moments: unknown key 'ordr'; did you mean 'order'?"),
        ("singal", {}, "unknown key 'singal'; did you mean 'signal'?"),
        ("species", {"pi": {"width": {"value": 4, "fix": True}}}, "did you mean 'fixed'?"),
        ("moments", {"order": 0}, "moments.order"),
        ("moments", {"observables": ["cumulant(K, 4)"]}, "needs moments of order 4, but moments.order is 3"),
        ("moments", {"observables": ["omega(k)"]}, "no multiplicity 'k'"),
        ("moments", {"order": 60}, "needs 39,710 moments"),
        ("signal", {"range": [120, 20]}, "rising order"),
        ("cells", {"p": {"range": [0, 1], "bins": 10**7}}, "exceed the limit"),
        ("cells", {"p": {"range": [0, 1]}}, "cells.p: give range and bins"),
        ("species", {"K": {"efficiency": 1.5}}, "efficiency of K is 1.5"),
        ("moments", {"momentum_modes": 0}, "moments.momentum_modes"),
        ("input", {"events": "all"}, 'or "listed"'),
        ("classes", {"cent": {"edges": [0, 5], "narrow_width": 2}}, "does not divide the class [0, 5]"),
    ],
)
def test_faults_of_the_config_are_found_before_any_data_is_read(
    config, tmp_path, write_config, command, section, keys, message
):
    config["input"] = {"files": ["not-there.root"]}
    config[section] = config.get(section, {}) | keys
    status, text = command("run", write_config(tmp_path / "a.toml", config), "-o", tmp_path / "out")
    assert status == 1
    assert message in text
    assert not (tmp_path / "out").exists()


def test_moments_refuse_a_flat_table_without_event_ids(config):
    config["species"] = {"pi": {}}
    with pytest.raises(ValueError, match="event"):
        idfit.run(config, data={"dEdx": np.random.default_rng(0).normal(50, 4, 5000)})


def test_a_missing_species_is_never_a_quiet_number(config):
    data = events.simulate({"pi": 5}, {"pi": events.gaussian(50, 4)}, 2000).source()
    config["species"] = {"pi": {"mean": 50}, "K": {"mean": 68}}
    with pytest.warns(idfit.AnalysisWarning) as caught:
        result = idfit.run(config, data=data)
    assert any("K has no significant yield" in str(warning.message) for warning in caught)
    assert result["K"].error * 2000 > 0.99
    assert agrees(result["K"], 0)


def test_help_imports_nothing_heavy():
    code = "import sys, idfit.cli; idfit.cli.commands.parser_of_commands()\n"
    code += "print(sorted({'numpy', 'pydantic', 'rich'} & set(sys.modules)))"
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
        == "[]\n"
    )
