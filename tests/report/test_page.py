import base64
import re
from dataclasses import replace

import boost_histogram as bh
import matplotlib
import numpy as np
import pytest

import idfit
from idfit import events
from idfit.report import browser, write_report
from idfit.results.result import ClassFit, Result
from idfit.templates import Templates

ODD, WORSE = "<b>$x_1&", "_</script><!--$粒\\frac$"


def shown(page, fit, cell):
    """Wait for a cell in the browser, and return its data, model and pulls."""
    page.wait_for_selector(f'#cell[data-shown="{fit}:{cell}"]')
    hints = page.locator("#cell circle").all_text_contents()
    return np.array([re.findall(r"-?\d[\d.e+-]*", hint.replace("−", "-")) for hint in hints], dtype=float).T


@pytest.fixture(scope="module")
def odd_run(tmp_path_factory):
    """Odd names, two classes and an empty one, windows, a scan, and momentum cells of which one is empty."""

    def sampler(mean, slope):
        def draw(size, rng):
            p = rng.uniform(0.4, 0.7, size)
            signal = rng.normal(mean - slope * np.floor(10 * p), 4, size)
            return {"dEdx": signal, "p": p, "eta": rng.uniform(-1, 1, size)}

        return draw

    def multiplicities(size, rng):
        return {"a": rng.poisson(6, size), "b": rng.poisson(3, size), "cent": rng.uniform(0, 30, size)}

    data = events.simulate(multiplicities, {"a": sampler(50, 0), "b": sampler(80, 2)}, 9000, seed=1).source()
    config = {
        "signal": {"column": "dEdx", "range": [20, 100], "bins": 80},
        "cells": {"p": {"range": [0.4, 0.8], "bins": 4}},
        "classes": {"cent": {"edges": [0, 10, 30, 40]}},
        "species": {ODD: {"mean": 50}, WORSE: {"mean": 70}},
        "windows": {"<i>": "eta > 0", "back": "eta <= 0"},
        "moments": {
            "order": 2,
            "observables": [f"nu_dyn({ODD}, {WORSE})", f"delta({ODD}.<i>, {ODD}.<i>)"],
            "scan": {"column": "abs(eta)", "limits": [0.3, 0.6]},
        },
    }
    folder = tmp_path_factory.mktemp("odd")
    with pytest.warns(idfit.AnalysisWarning), matplotlib.rc_context({"text.usetex": True}):
        result = idfit.run(config, data=data)
        write_report(result, folder)
        assert matplotlib.rcParams["text.usetex"]
    return result, folder


def test_every_plot_is_saved_under_a_plain_name(odd_run):
    names = [path.name for path in (odd_run[1] / "plots").iterdir()]
    assert all(re.fullmatch(r"\w+\.(png|svg)", name, re.ASCII) for name in names)
    assert {re.split("[_.]", name)[0] for name in names} == {
        *("worst", "fit", "bands", "pulls", "goodness", "yields", "peaks", "widths", "separation"),
        *("correlations", "identities", "identity", "w", "class", "acceptance", "check"),
    }


def test_the_page_embeds_each_saved_plot_in_its_place(odd_run):
    found = re.findall(
        r'<img src="data:image/[^,]+,([^"]+)" alt="([^"]*)"', (odd_run[1] / "report.html").read_text("utf-8")
    )
    captions = {base64.b64decode(content): caption for content, caption in found}
    files = {path.name: path.read_bytes() for path in (odd_run[1] / "plots").iterdir()}
    assert captions.keys() == set(files.values())
    assert captions[files["w_matrix.svg"]].startswith("The ⟨W⟩ matrix")


def test_the_page_opens_with_the_verdict_and_keeps_names_as_text(odd_run, open_report):
    result, folder = odd_run
    page = open_report(folder)
    page.wait_for_selector("#cell svg")
    assert page.locator("h2").all_inner_texts() == [
        "Verdict",
        "Results",
        "Checks",
        "Fit",
        "Cells",
        "Identities",
        "Ranking",
        "Record",
    ]
    listed = page.locator("#verdict .banner.warn li").all_text_contents()
    assert [text.removesuffix(". Show the cell") for text in listed] == list(result.warnings)
    assert page.title() == f"{folder.name}: run · idfit"
    assert page.locator("#cell td:first-child").all_text_contents() == [ODD, WORSE]
    assert page.locator("b").count() == page.locator(".tiles b").count()
    assert page.locator("i:not([class])").count() == 0
    for entry in result.classes[:2]:
        value, error = str(entry[entry.observables[0]]).split(" ± ")
        assert f"\t{value} ± {error}" in page.inner_text("#results")
        assert f"{entry.observables[0]}{value}{error}" in page.text_content("#results details")


def test_the_browser_shows_the_cell_that_is_asked_for(odd_run, open_report):
    result, folder = odd_run
    page = open_report(folder)
    link = page.locator("#worst a").nth(3)
    number, cell = int(link.get_attribute("data-fit")), int(link.get_attribute("data-cell"))
    link.click()
    assert shown(page, number, cell)[0].sum() == result.fits[number].counts[cell].sum()
    assert page.inner_text("#cell h3") == link.inner_text()

    page.select_option("#browser select", "1")
    shown(page, 1, cell)
    page.locator("#browser input[type=range]").fill("2")
    fit, (counts, model, pulls) = result.fits[1].fit, shown(page, 1, 2)
    filled = fit.counts[2] > 0
    expected = fit.expected[2].sum(0)[filled]
    np.testing.assert_array_equal(counts, fit.counts[2, filled])
    np.testing.assert_allclose(model, expected, rtol=0.01, atol=1e-3)
    np.testing.assert_allclose(
        pulls[expected > 100], ((counts - expected) / expected**0.5)[expected > 100], atol=0.2
    )
    peak, error = map(float, page.locator("#cell td").nth(6).inner_text().split(" ± "))
    assert (peak, error) == pytest.approx(
        (fit.quality.peaks[2, 1, 0], fit.quality.peak_errors[2, 1, 0]), abs=0.006
    )

    page.locator("#browser input[type=range]").fill("3")
    shown(page, 1, 3)
    assert "No tracks" in page.inner_text("#cell")


def test_the_ranking_follows_the_chosen_result(odd_run, open_report):
    result, folder = odd_run
    page, key = open_report(folder), f"{WORSE}.back"
    page.get_by_label("result").select_option(label=key)
    page.select_option("#ranking select >> nth=0", "1")
    estimate = result.classes[1][key]
    assert page.text_content("#budget .title").startswith(f"{key} in cent 10–30 = {estimate}")
    sizes = [float(text) for text in page.locator("#budget .value").all_text_contents()]
    panel = idfit.plots.error_budget(result, key, 1).axes[0]
    assert sizes == pytest.approx([bar.get_width() for bar in panel.containers[0]], rel=0.05)
    assert sizes[0] == pytest.approx(estimate.error_events, rel=0.05)
    labels = page.locator("#budget .label").all_text_contents()
    assert labels[0] == "the finite number of events" and any("other line shapes" in text for text in labels)


def test_twenty_thousand_cells_with_templates_from_elsewhere(tmp_path, open_report, monkeypatch):
    cells = [
        bh.axis.Regular(20, -1, 1, metadata="eta"),
        bh.axis.Regular(100, 0.2, 1.2, metadata="p"),
        bh.axis.Regular(10, 0, 6, metadata="phi"),
    ]
    peaks = {"pi": {"mean": 50, "width": 4, "yield": 3000}, "K": {"mean": 75, "width": 4, "yield": 1000}}
    templates = Templates.from_shapes(bh.axis.Regular(40, 20, 100, metadata="dEdx"), peaks, cells=cells)
    counts = np.random.default_rng(1).poisson(
        np.einsum("ck,ckb->cb", templates.yields, templates.probabilities)
    )
    counts[12_345], counts[7_503] = np.roll(counts[12_345], 2), np.roll(counts[7_503], 1)
    monkeypatch.setattr(browser, "MOST_CELLS", 19_999)
    write_report(Result(("pi", "K"), (), (), (ClassFit({}, templates, counts),), True, (), {}), tmp_path)
    assert (tmp_path / "report.html").stat().st_size < 5e6 and len(list((tmp_path / "plots").iterdir())) < 15

    page = open_report(tmp_path)
    assert shown(page, 0, 12_345)[0].sum() == counts[12_345].sum()
    assert page.locator("*").count() < 1000
    page.get_by_role("button", name="better").click()
    assert shown(page, 0, 7_503)[0].sum() == counts[7_503].sum()
    box = page.locator("canvas").bounding_box()
    page.locator("canvas").click(position={"x": 0.255 * box["width"], "y": 0.025 * box["height"]})
    page.wait_for_selector('#cell h3:has-text("0.9 < eta < 1, 0.45 < p < 0.46")')
    best = idfit.plots.view.view_of(ClassFit({}, templates, counts)).scores.worst_first[-1]
    for slider, index in zip(
        page.locator("[type=range]").all(), np.unravel_index(best, (20, 100, 10)), strict=True
    ):
        slider.fill(str(index))
    shown(page, 0, best)
    assert "only the worst cells" in page.inner_text("#cell")


def test_an_invalid_result_says_so_first(odd_run, tmp_path, open_report):
    write_report(replace(odd_run[0], valid=False, fits=(), scan=(), w_sample=None), tmp_path)
    assert "do not use" in open_report(tmp_path).inner_text(".banner.bad strong")


def test_templates_that_miss_the_data_are_flagged(simulate, config, tmp_path, open_report):
    peaks = {"pi": {"mean": 51, "width": 4}, "K": {"mean": 68, "width": 4.5}, "p": {"mean": 78, "width": 5}}
    templates = Templates.from_shapes(bh.axis.Regular(200, 20, 120, metadata="dEdx"), peaks)
    with pytest.warns(idfit.AnalysisWarning):
        idfit.run(config, tmp_path, data=simulate(3000, 1).source(), templates=templates)
    assert "do not describe these tracks" in open_report(tmp_path).inner_text(".banner.warn")
