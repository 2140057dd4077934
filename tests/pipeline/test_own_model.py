"""A user's own law, line shape and background, on a toy whose curve and shape are none of idfit's."""

import json

import numpy as np
import pytest
import uproot

import idfit
from idfit import events, fitting
from idfit.fitting.laws.registry import OWN_LAWS
from idfit.templates import Templates
from idfit.templates.line_shapes.shape import SHAPES

pytestmark = pytest.mark.filterwarnings("ignore::idfit.AnalysisWarning")
MASSES = {"pi": 0.13957, "K": 0.49368, "p": 0.93827}
MEANS = {"pi": 8, "K": 2, "p": 3}
SHAPE = {"formula": "exp(-abs(z)**b / 2)", "parameters": {"b": 2.0}}
LAW = {"mean": "a * (1 + (m / p)**2)**k", "width": "r * mean", "parameters": {"a": 45, "k": 0.9, "r": 0.07}}


def band(mass):
    def draw(size, rng):
        p = rng.uniform(0.4, 1.2, size)
        z = rng.choice([-1, 1], size) * (2 * rng.gamma(1 / 1.4, size=size)) ** (1 / 1.4)
        return {"p": p, "dEdx": 50 * (1 + (mass / p) ** 2) ** 0.8 * (1 + 0.04 * z)}

    return draw


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    folder = tmp_path_factory.mktemp("own")
    for seed in range(2):
        events.simulate(MEANS, {n: band(m) for n, m in MASSES.items()}, 4000, seed=seed).write(
            folder / f"{seed}.root"
        )
    return {
        "input": {"files": [str(folder / "*.root")]},
        "signal": {"column": "dEdx", "range": [25, 330], "bins": 150},
        "cells": {"p": {"range": [0.4, 1.2], "bins": 12}},
        "model": {"law": LAW, "shape": SHAPE},
        "species": {name: {} for name in MASSES},
        "moments": {"order": 2, "subsamples": 20, "observables": {"scaled": "omega(K)"}},
    }


@pytest.fixture(scope="module")
def written(table):
    return idfit.run(table)


def with_model(table, **keys):
    return table | {"model": table["model"] | keys}


def assert_closes(result):
    assert result.usable
    for key, truth in (MEANS | {"scaled": 1}).items():
        assert abs(result[key].value - truth) < 3.5 * result[key].error < 0.35 * truth


def test_formulae_close_and_measure_their_parameters(table, written):
    assert_closes(written)
    exact = idfit.fit(with_model(table, law=LAW | {"corrections": False}, tail=False)).fits[0].fit
    for name, truth in {"a": 50, "k": 0.8, "r": 0.04, "b": 1.4}.items():
        value, error = exact.quality.parameters[name]
        assert abs(value - truth) < 3.5 * error < 0.1 * truth, name
    assert any("peak_in" in name for name in written.fits[0].templates.names)
    assert not any("peak_in" in name for name in exact.templates.names)


def test_functions_and_registered_classes_equal_the_formulae(table, written, monkeypatch):
    monkeypatch.setitem(OWN_LAWS, "power", None)
    monkeypatch.setitem(SHAPES, "stretched", None)

    @fitting.register
    class Power:
        name = "power"

        def mean(self, p, m, a=45.0, k=0.9):
            return a * (1 + (m / p) ** 2) ** k

        def width(self, mean, r=0.07):
            return r * mean

    @fitting.register
    class Stretched(fitting.LineShape):
        name = "stretched"
        parameters = {"b": fitting.ShapeParameter(2.0, 2.0)}  # noqa: RUF012

        def density(self, z, b):
            return np.exp(-(np.abs(z) ** b) / 2)

    functions = with_model(
        table,
        law=fitting.Curve(Power().mean, Power().width),
        shape=lambda z, b=2.0: np.exp(-(np.abs(z) ** b) / 2),
    )
    for other in (functions, with_model(table, law="power", shape="stretched")):
        assert idfit.run(other)["K"].value == pytest.approx(written["K"].value, abs=0.05 * written["K"].error)


def test_a_graph_is_a_law(table, tmp_path):
    x = np.geomspace(0.3, 20, 60)
    with uproot.recreate(tmp_path / "curve.root") as file:
        file["bb"] = uproot.as_TGraph({"x": x, "y": (1 + x**-2) ** 0.8})
    law = {"file": str(tmp_path / "curve.root"), "name": "bb"}
    assert_closes(idfit.run(with_model(table, law=law)))
    with pytest.raises(ValueError, match="no TGraph 'bc'"):
        idfit.run(with_model(table, law=law | {"name": "bc"}))


def test_stored_templates_need_no_code_of_the_user(table, tmp_path):
    result = idfit.run(
        with_model(table, shape=lambda z, b=2.0: np.exp(-(np.abs(z) ** b) / 2)), tmp_path, report=False
    )
    loaded = idfit.load(tmp_path).fits[0].templates
    np.testing.assert_allclose(
        loaded.probabilities, result.fits[0].templates.probabilities, rtol=1e-4, atol=1e-7
    )
    again = idfit.run(
        {key: table[key] for key in table if key != "model"}, templates=tmp_path / "templates.json"
    )
    assert again["K"].value == pytest.approx(result["K"].value, abs=0.2 * result["K"].error)
    assert again["K"].error_fit == pytest.approx(result["K"].error_fit, rel=0.5)
    assert isinstance(loaded, Templates) and json.loads((tmp_path / "results.json").read_text())["config"]


def test_a_study_and_a_closure_take_an_own_model(table, written):
    variations = {
        "shape": {"model.shape": "gaussian"},
        "width": {"shift": {"parameter": "K.width", "relative": [0.05, -0.05]}},
    }
    study = idfit.study(table, variations=variations)
    assert study.complete and study["scaled"].value == pytest.approx(written["scaled"].value, abs=1e-3)
    up, down = (shift.value for name, shift in study["K"].shifts.items() if name.startswith("width"))
    assert up * down < 0
    nominal, moved = (each.fits[0].templates for each in (study.nominal, study.variations["width[+5%]"]))
    ratios = np.unique(
        (moved.quantities / nominal.quantities)[:, moved.components[1].lines[0].slots[:2]].round(6), axis=0
    )
    assert ratios.tolist() == [[1, 1.05]]
    closure = idfit.closure(table, toys=6)
    assert not closure.failed and closure["scaled"].truth == pytest.approx(written["scaled"].value, abs=0.1)
    assert abs(closure["K"].bias) < 4 * closure["K"].error / np.sqrt(6)


def test_batch_jobs_and_a_cluster_equal_one_process(table, written, write_config, command, tmp_path, client):
    path, parts = write_config(tmp_path / "a.toml", table), tmp_path / "parts"
    for _ in range(3):
        assert [command("part", path, number, 2, "--folder", parts)[0] for number in (1, 2)] == [0, 0]
        status = command("merge", path, "--folder", parts, "-o", tmp_path, "--no-report")[0]
    assert status == 0 and idfit.load(tmp_path)["scaled"].value == pytest.approx(written["scaled"].value)
    assert idfit.run(table, client=client)["scaled"].value == pytest.approx(written["scaled"].value)


def test_an_own_background_is_fitted():
    rng = np.random.default_rng(1)
    signal = np.concatenate(
        [rng.normal(50, 4, 30_000), rng.normal(75, 4, 9000), 20 + 100 * rng.power(3, 6000)]
    )
    config = {
        "input": {"events": "listed", "event": "id"},
        "signal": {"column": "x", "range": [20, 120], "bins": 100},
        "model": {"background": {"formula": "(x - 20)**n", "parameters": {"n": 1}}},
        "species": {"pi": {"mean": 50}, "K": {"mean": 75}},
    }
    found = idfit.fit(config, data={"x": signal, "id": np.arange(len(signal))}).fits[0].fit.summary()
    assert found["yields"]["background"]["value"] == pytest.approx(
        6000, abs=3 * found["yields"]["background"]["error"]
    )
    assert found["parameters"]["background.n"]["value"] == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"shape": {"formula": "__import__('os').getcwd()"}}, "formula|function|expression"),
        ({"shape": {"formula": "exp(-z**2 / c)"}}, "give any other name a start value"),
        ({"shape": SHAPE | {"parameters": {"b": 2, "c": 1}}}, "no formula uses the parameter 'c'"),
        ({"law": {"mean": "log(-p)"}}, "finite mean"),
        ({"law": {"width": "1"}}, "either the formula"),
        ({"override": [{"cells": "p > 5", "width": 3}]}, "no cell"),
        ({"override": [{"cells": "q > 1", "width": 3}]}, "'q'"),
        ({"override": [{"cells": "p > 1", "species": {"k": {"width": 3}}}]}, "'k'"),
    ],
)
def test_faulty_models_are_refused_with_their_cause(table, keys, message):
    with pytest.raises((ValueError, fitting.FitError), match=message):
        idfit.fit(with_model(table, **keys))


def test_a_limit_that_is_not_reached_changes_nothing_under_a_law(table, written):
    species = table["species"] | {"K": {"width": {"value": 4, "limits": [1, 20]}}}
    limited = idfit.run(table | {"species": species})
    assert limited["K"].value == pytest.approx(written["K"].value, abs=0.05 * written["K"].error)
    assert np.ptp(limited.fits[0].fit.quality.widths[:, 1]) > 1


@pytest.mark.parametrize("law", [True, False])
def test_an_override_holds_in_its_cells_alone(table, law):
    settings = {"width": {"value": 2.5, "fixed": True}, "mean": {"limits": [0, 500]}}
    override = [{"cells": "0.6 < p < 0.74", "species": {"K": settings}}]
    table = with_model(table, override=override) if law else table | {"model": {"override": override}}
    table = table | {"cells": {"p": {"range": [0.5, 0.8], "bins": 15}}}
    quality = idfit.fit(table).fits[0].fit.quality
    inside = (np.array(quality.centres["p"]) > 0.6) & (np.array(quality.centres["p"]) < 0.74)
    assert inside.sum() == 7 and (np.isclose(quality.widths[:, 1, 0], 2.5) == inside).all()


def test_a_limit_that_is_reached_holds_and_is_said(table):
    override = [{"cells": "p < 0.6", "species": {"K": {"width": {"limits": [0, 3]}}}}]
    fit = idfit.fit(with_model(table, override=override)).fits[0].fit
    assert fit.quality.widths[:3, 1].max() == pytest.approx(3, abs=0.05)
    assert "at-limit" in [warning.code for warning in fit.warnings]


def test_a_refit_starts_from_the_earlier_fit(table, written, monkeypatch):
    from idfit.fitting import api

    starts, place_signals = [], api.place_signals
    monkeypatch.setattr(api, "place_signals", lambda *given: starts.append(given[2]) or place_signals(*given))
    first = written.fits[0]
    for fit in (
        idfit.fit(with_model(table, tail=True), start=written).fits[0].fit,
        first.fit.refit(tail=True),
    ):
        assert "tail_share" in fit.templates.names
        assert fit.quality.yields.sum(0) == pytest.approx(first.fit.quality.yields.sum(0), rel=0.03)
    assert starts == [first.templates] * 2
