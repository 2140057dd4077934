import json
from dataclasses import replace
from pathlib import Path

import boost_histogram as bh
import numpy as np
import pytest
from scipy import stats

from idfit.io.template_files import read_templates, write_templates
from idfit.templates import TemplateError, Templates
from idfit.templates.modes import GAIN

SAMPLES = Path(__file__).parent / "samples"


def histogram(values, *axes):
    made = bh.Histogram(*axes)
    made[...] = values
    return made


def test_format_1_opens_with_its_shapes_yields_and_errors():
    """A fit of the exact contents of: a Gaussian, a user's logistic, a table and a flat background."""
    templates = Templates.load(SAMPLES / "templates-1.json")
    edges = np.linspace(30, 90, 21)
    assert templates.species == ("pi", "K", "p", "background")
    assert [axis.metadata for axis in (*templates.cells, *templates.signals)] == ["sign", "dEdx"]
    shapes = [stats.norm(45, 3), stats.logistic(60, 2), stats.norm(75, 4), stats.uniform(30, 60)]
    for j, (shape, tracks) in enumerate(zip(shapes, (8e5, 2e5, 4e5, 1e5), strict=True)):
        assert templates.yields[1, j] * templates.probabilities[1, j] == pytest.approx(
            tracks * np.diff(shape.cdf(edges)), abs=3
        )
    error = np.linalg.norm(templates.deviations[:, templates.names.index("pi.yield[1]")])
    assert np.sqrt(8e5) < error < 1.2 * np.sqrt(8e5)


def test_format_1_of_a_law_with_two_signals_opens():
    templates = Templates.load(SAMPLES / "law-1.json")
    assert templates.yields.sum(0) == pytest.approx([4e5, 2e5], rel=1e-3)
    lacking = templates.probabilities.reshape(2, 2, 12, 9)[..., -1].sum(-1)
    assert lacking == pytest.approx(0.25, abs=1e-3)


def test_format_2_opens_with_a_simulation_mismatch_drifts_and_alternatives():
    """A fit of exact contents, with a tenth of the tracks under the pions' peak and simulated kaons."""
    templates = Templates.load(SAMPLES / "templates-2.json")
    peaks = np.diff(stats.norm.cdf(np.linspace(-0.3, 1.3, 41), np.array([[0.02], [0.24], [0.88]]), 0.05))
    assert templates.yields[1] == pytest.approx([6e5, 1e5, 3e5], rel=5e-3)
    assert templates.probabilities[1] == pytest.approx(0.9 * peaks + 0.1 * peaks[0], abs=2e-3)
    moved = [templates.moved(row) for row in templates.deviations]
    protons = np.linalg.norm([t.yields[1, 2] - templates.yields[1, 2] for t in moved])
    assert protons == pytest.approx(3e5 * 0.02 / 0.9, rel=0.15)
    under = np.linalg.norm([(t.probabilities - templates.probabilities)[1, 1, :10].sum() for t in moved])
    assert under == pytest.approx(np.sqrt(0.1 * 0.9 / 2e4), rel=0.25)
    assert templates.drifts[0].kind == "start time"
    assert any((other.yields != templates.yields).any() for other in templates.alternatives.values())


def test_format_3_opens_with_a_learnt_shape_admixtures_and_a_refit():
    """A default fit of the exact contents of three Gaussians in m²."""
    templates = Templates.load(SAMPLES / "templates-3.json")
    means = np.array([[0.0195], [0.2437], [0.8804]])
    peaks = np.diff(stats.norm.cdf(np.linspace(-0.3, 1.3, 41), means, 0.05))
    assert templates.yields[1] == pytest.approx([6e5, 1e5, 3e5], rel=5e-3)
    assert templates.probabilities[1] == pytest.approx(peaks, abs=2e-3)
    hidden = templates.alternatives["hidden mismatch of p"]
    assert hidden.yields[1, 2] == pytest.approx(1.01 * templates.yields[1, 2], rel=1e-3)


def test_format_2_of_classes_opens():
    """170 cells with Poisson yields, and a mean that is uncertain by 0.1 in all together."""
    (first, _), (second, templates) = read_templates(SAMPLES / "classes-2.json")
    assert (first, second) == ({"cent": [0, 5]}, {"cent": [5, 10]})
    assert templates.yields[:, 0] == pytest.approx(np.arange(170), rel=1e-5)
    deviations = templates.deviations.reshape(200, 170, 3)
    assert (deviations[:, :, 0] ** 2).sum(0) == pytest.approx(np.arange(170), rel=1e-3)
    assert np.linalg.norm(deviations[:, :, 1].mean(1)) == pytest.approx(0.1, rel=1e-3)


@pytest.mark.parametrize("cells", [1, 300])
def test_tables_and_their_errors_survive_a_file(tmp_path, cells):
    counts = np.random.default_rng(0).poisson(30, (2, cells, 12))
    axes = bh.axis.Regular(cells, 0, 1, metadata="p"), bh.axis.Variable(np.arange(13) ** 2, metadata="x")
    saved = Templates.from_histograms({"π": histogram(counts[0], *axes), "K": histogram(counts[1], *axes)})
    saved.save(tmp_path / "t.json")
    loaded = Templates.load(tmp_path / "t.json")
    assert (loaded.species, loaded.names, loaded.cells) == (("π", "K"), saved.names, saved.cells)
    assert loaded.yields[:, :, None] * loaded.probabilities == pytest.approx(counts.transpose(1, 0, 2))
    shifts = np.array([loaded.moved(row).yields - loaded.yields for row in loaded.deviations])
    assert (shifts**2).sum() == pytest.approx(counts.sum(), rel=0.02)


@pytest.fixture(scope="module")
def large():
    """Of 500 cells, in each of which two shifts of the yields cancel to a thousandth."""
    rng, cells = np.random.default_rng(0), [bh.axis.Regular(500, 0, 1, metadata="p")]
    peaks = {name: {"mean": rng.normal(mean, 1, 500), "width": 4} for name, mean in (("a", 50), ("b", 55))}
    templates = Templates.from_shapes(bh.axis.Regular(20, 30, 80), peaks, cells=cells)
    deviations = rng.normal(size=(200, 500, 6)) * [1, 1e-5, 1e-5, 1e-3, 1e-5, 0]
    deviations[:, :, 3] -= deviations[:, :, 0]
    return replace(templates, deviations=deviations.reshape(200, -1), drifts=(GAIN,))


def test_large_templates_are_stored_small_with_every_error_and_shared_between_classes(large, tmp_path):
    write_templates(tmp_path / "one.json", [({}, large)])
    write_templates(tmp_path / "three.json", [({"cent": [i, i + 1]}, large) for i in range(3)])
    one, three = ((tmp_path / name).stat().st_size for name in ("one.json", "three.json"))
    assert one < large.deviations.size and three < 1.1 * one
    for loaded in (Templates.load(tmp_path / "one.json"), read_templates(tmp_path / "three.json")[2][1]):
        assert (loaded.probabilities == large.probabilities).all() and loaded.drifts[0].kind == "gain"
        for combination in (*np.eye(6), [1, 0, 0, 1, 0, 0]):
            found, true = (t.deviations.reshape(200, 500, 6) @ combination for t in (loaded, large))
            assert np.linalg.norm(found, axis=0) == pytest.approx(np.linalg.norm(true, axis=0), rel=0.01)
            assert np.linalg.norm(found - true) <= 0.08 * np.linalg.norm(true)


def test_a_damaged_compressed_array_is_refused(large):
    stored = large.to_dict()
    text = stored["parameters"]["zlib"]
    for damaged in (text[:-8], text[:400] + text[400:408][::-1] + text[408:]):
        with pytest.raises(TemplateError, match="damaged"):
            Templates.from_dict(stored | {"parameters": stored["parameters"] | {"zlib": damaged}})


def test_a_newer_format_is_refused(tmp_path):
    stored = json.loads((SAMPLES / "templates-1.json").read_text(encoding="utf-8"))
    (tmp_path / "t.json").write_text(json.dumps(stored | {"format": 4}))
    with pytest.raises(TemplateError, match=r"t\.json: it has format 4.*upgrade"):
        Templates.load(tmp_path / "t.json")


@pytest.mark.parametrize(
    "damage",
    [
        lambda stored: stored.pop("layout"),
        lambda stored: stored["parameters"].pop(),
        lambda stored: stored["parameters"].__setitem__(0, None),
        lambda stored: stored["layout"]["columns"].__setitem__(0, 10**6),
        lambda stored: stored["layout"]["starts"].reverse(),
        lambda stored: stored["components"][0]["lines"][0].update(slots=[0, 999]),
        lambda stored: stored["components"][0].update(missing=1),
        lambda stored: stored["species"].reverse(),
        lambda stored: stored["signals"].clear(),
    ],
)
def test_damaged_files_are_refused(damage):
    stored = json.loads((SAMPLES / "templates-1.json").read_text(encoding="utf-8"))
    damage(stored)
    with pytest.raises(TemplateError, match="damaged"):
        Templates.from_dict(stored)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"format": 1, "spec', "not valid JSON"),
        ('{"format": 1}', "does not hold templates"),
        (None, "be read"),
    ],
)
def test_other_files_are_refused(tmp_path, text, message):
    if text:
        (tmp_path / "t.json").write_text(text)
    with pytest.raises(TemplateError, match=message):
        Templates.load(tmp_path / "t.json")


def test_histograms_with_other_edges_are_merged_or_named():
    coarse = histogram([1, 2], bh.axis.Regular(2, 0, 4, metadata="x"))
    fine = histogram([1, 2, 3, 4, 9], bh.axis.Regular(5, 0, 5))
    assert Templates.from_histograms({"a": coarse, "b": fine}).probabilities[0, 1] == pytest.approx(
        [0.3, 0.7]
    )
    with pytest.raises(TemplateError, match="histogram of b has no bin edge at 2 on x"):
        Templates.from_histograms({"a": coarse, "b": histogram([1, 2, 3], bh.axis.Regular(3, 0, 4))})
