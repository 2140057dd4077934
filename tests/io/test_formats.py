"""What users have stored must open whole. The samples are never rewritten; a new format adds a folder."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import idfit

pytestmark = pytest.mark.filterwarnings("ignore::idfit.AnalysisWarning")


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(Path(__file__).parent / "samples" / "format-1", tmp_path / "stored")


def assert_like_stored(result, stored, **tolerance):
    content = json.loads((stored / "results" / "results.json").read_text("utf-8"))
    entries = zip((*result.classes, *result.scan), (*content["results"], *content["scan"]), strict=True)
    for entry, written in entries:
        assert (entry.label, entry.events) == (written["class"], written["events"])
        assert entry.acceptance == written.get("acceptance", {})
        assert {*entry.values, *entry.undefined} == set(written["values"])
        for key, estimate in entry.values.items():
            assert estimate.value == pytest.approx(written["values"][key]["value"], **tolerance)
    return content


def test_results_open_with_their_replicas(stored):
    result = idfit.load(stored / "results")
    content = assert_like_stored(result, stored, rel=1e-12)
    assert (result.warnings, result.record["config"]) == (tuple(content["warnings"]), content["config"])
    for key, estimate in result.classes[1].values.items():
        written = content["results"][1]["values"][key]
        for part in ("error", "error_events", "error_fit", "error_efficiency"):
            assert getattr(estimate, part) == pytest.approx(written[part], abs=1e-12)
        difference = estimate - result.classes[1].other_method[key]
        assert difference.error == pytest.approx(written["difference_error"])


def test_stored_spectra_open_and_hold_the_tracks_of_their_input(stored):
    result = idfit.load(Path(__file__).parent / "samples" / "with-spectra-1")
    tracks = np.vstack([np.loadtxt(path, delimiter=",", skiprows=1) for path in stored.glob("tracks-*.csv")])
    for centrality, entry in enumerate(result.fits):
        signals = tracks[tracks[:, 1] == centrality, 3]
        assert entry.counts.ravel() == pytest.approx(np.histogram(signals, 30, (-5, 10))[0])
    assert len(result.fits) == 2


def test_templates_of_each_class_still_serve(stored):
    config = stored / "analysis.toml"
    config.write_text(
        config.read_text("utf-8") + 'method = "pooled"  # the default of that release\n', "utf-8"
    )
    result = idfit.run(config, templates=stored / "results" / "templates.json")
    assert_like_stored(result, stored, abs=0.02)
    fits = json.loads((stored / "results" / "fit.json").read_text("utf-8"))["fits"]
    for entry, written in zip(result.fits, fits, strict=True):
        yields = [written["yields"][name]["value"] for name in entry.templates.species]
        assert entry.templates.yields.sum(axis=0) == pytest.approx(yields)


def test_batch_parts_of_earlier_releases_are_refused_as_such(stored, command):
    for folder in (stored / "parts", Path(__file__).parents[1] / "scaling" / "samples" / "format-2"):
        status, text = command("merge", stored / "analysis.toml", "--folder", folder, "-o", stored / "out")
        assert status == 1 and "Batch parts serve one version only" in text


@pytest.mark.parametrize("name", ["results.json", "templates.json", "replicas.npz"])
def test_a_newer_format_is_refused(stored, name):
    path = stored / "results" / name
    if name.endswith(".json"):
        path.write_text(json.dumps(json.loads(path.read_text("utf-8")) | {"format": 99}))
    else:
        np.savez(path, format=99)
    with pytest.raises(idfit.ConfigError, match=rf"{name} has format 99.*upgrade idfit"):
        idfit.run(stored / "analysis.toml", templates=path) if "templates" in name else idfit.load(
            path.parent
        )


def test_pickles_are_not_opened(stored):
    np.savez(stored / "results" / "replicas.npz", format=1, other=np.array([{}], dtype=object))
    with pytest.raises(idfit.ConfigError, match="damaged"):
        idfit.load(stored / "results")
