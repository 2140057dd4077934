"""What a physicist does with the pages: follow a warning, share a cell, save a chart, and print."""

import subprocess
import xml.etree.ElementTree as ET
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

import idfit
from idfit import events, plots
from idfit.plots.style import species_colours
from idfit.results.classes import yield_row
from idfit.studies import plots as study_plots
from idfit.studies.pages import write_closure_page
from idfit.utilities import Message

pytestmark = pytest.mark.filterwarnings("ignore::idfit.AnalysisWarning")
MASSES = {"pi": 0.1396, "K": 0.4937, "p": 0.9383}


def band(mass):
    """A time of flight. Some of the pions are early, at β > 1.05, which no model has."""

    def draw(size, rng):
        p = rng.uniform(0.5, 1.3, size)
        beta = p / np.hypot(p, mass) * rng.normal(1, 0.012, size)
        early = (rng.random(size) < 0.07 * (p < 0.9)) & (mass < 0.2)
        return {
            "p": p,
            "signal": np.where(early, rng.normal(1.09, 0.01, size), beta),
            "eta": rng.uniform(-1, 1, size),
        }

    return draw


CONFIG = {
    "input": {"select": "abs(eta) < 0.9"},
    "signal": {"column": "signal", "range": [0.4, 1.14], "bins": 148},
    "cells": {"p": {"range": [0.5, 1.3], "bins": 8}},
    "classes": {"cent": {"edges": [0, 10, 20]}},
    "model": {"law": "beta", "shape": "gaussian", "tail": False, "mismatch": False, "per_class": False},
    "species": {"pi": {"efficiency": 0.9}, "K": {}, "p": {}},
    "moments": {
        "order": 2,
        "subsamples": 20,
        "observables": {
            "nu": "nu_dyn(pi, K)",
            "wide": "omega(pi) + 0 * (omega(K) + omega(p) + nu_dyn(K, p))",
        },
        "scan": {"column": "abs(eta)", "limits": [0.4]},
    },
    "corrections": {"pileup": {"share": 0.02, "reference": False}},
}


@pytest.fixture(scope="module")
def data():
    means = {"pi": 8, "K": 2, "p": 3, "cent": lambda size, rng: rng.uniform(0, 20, size)}
    return events.simulate(
        means, {name: band(mass) for name, mass in MASSES.items()}, 12_000, seed=3
    ).source()


@pytest.fixture(scope="module")
def run(data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    return idfit.run(CONFIG, folder, data=data), folder


@pytest.fixture(scope="module")
def study(data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    variations = {
        "range": {"signal": {"range": [0.4, 1.04], "bins": 128}},
        "peak": {"shift": {"parameter": "K.mean", "relative": 0.002}},
    }
    config = CONFIG | {
        "classes": {"cent": {"edges": [0, 7, 14, 20]}},
        "moments": CONFIG["moments"] | {"scan": None},
    }
    return idfit.study(config, folder, variations=variations, data=data), folder


def wait_for_cell(page, cell):
    page.wait_for_selector(f'#cell[data-shown="0:{cell}"]')


def test_a_misfit_names_its_cell_its_region_its_shape_and_a_remedy_that_works(run, data, open_report):
    result, folder = run
    warning = next(each for each in result.warnings if each.code == "misfit")
    assert "The line shape is gaussian" in warning and "exceed the model at 1.0" in warning and "β" in warning
    page = open_report(folder)
    assert page.locator("#worst a").first.inner_text() == warning.place
    page.locator("#browser input[type=range]").fill("6")
    page.get_by_role("link", name="Show the cell").first.click()
    wait_for_cell(page, warning.cell)
    end = float(warning.remedy.partition("range at ")[2].partition(":")[0])
    signal = {"column": "signal", "range": [0.4, end], "bins": 130}
    assert "misfit" not in [each.code for each in idfit.fit(CONFIG | {"signal": signal}, data=data).warnings]


def test_the_page_shows_total_errors_corrections_and_whose_fit_it_is(run, open_report):
    result, folder = run
    page = open_report(folder)
    assert "\t".join(yield_row("K", result.fits[0].fit.summary()["yields"]["K"])) in page.inner_text("#fit")
    assert "All 2 classes share this one fit" in page.inner_text("#fit")
    entry, text = result.classes[1], page.inner_text("#results")
    assert f"{entry.uncorrected['nu']}\t{entry['nu']}" in text
    assert "are for pile-up" in text and "already corrected for the efficiency" in text
    assert not page.evaluate(
        "[...document.querySelectorAll('.table')].some((t) => t.scrollWidth > t.clientWidth)"
    )
    page.get_by_label("check", exact=True).select_option(label="empty-events")
    for name in ("cent 0–10", "cent 10–20"):
        page.get_by_label("class of the check").select_option(label=name)
        finding = next(
            f for f in result.findings if f.name == "empty-events" and f"{f.label['cent'][1]:g}" == name[-2:]
        )
        assert finding.message in page.inner_text("#check-chart")


def test_a_chosen_cell_survives_a_reload_and_follows_the_arrow_keys(run, open_report):
    page = open_report(run[1])
    page.locator("#browser input[type=range]").fill("5")
    wait_for_cell(page, 5)
    page.reload()
    wait_for_cell(page, 5)
    page.wait_for_function("() => document.getElementById('cells').getBoundingClientRect().top < 200")
    page.keyboard.press("ArrowRight")
    wait_for_cell(page, 6)
    assert page.url.endswith("#cell-0-6")
    assert page.inner_text("#browser .across") == "p (GeV/c)" and page.locator(".map small").count() > 3


def test_dragging_zooms_and_the_axis_starts_at_the_data(run, open_report):
    page = open_report(run[1])
    page.locator("#browser input[type=range]").fill("7")
    wait_for_cell(page, 7)
    page.locator("#cell svg").scroll_into_view_if_needed()
    points, box = page.locator("#cell circle").count(), page.locator("#cell svg").bounding_box()
    page.mouse.move(box["x"] + 0.80 * box["width"], box["y"] + 150)
    page.mouse.down()
    page.mouse.move(box["x"] + 0.86 * box["width"], box["y"] + 150)
    page.mouse.up()
    page.get_by_role("button", name="Show the whole range").wait_for()
    page.wait_for_function(f"() => document.querySelectorAll('#cell circle').length < {points / 3}")
    assert float(page.locator("#cell .count").first.text_content()) > 10


@pytest.mark.parametrize(
    ("place", "words"), [("#cell", {"data", "model", "K", "β"}), ("#budget", {"statistical"})]
)
def test_a_chart_is_saved_with_its_title_and_legend(run, open_report, place, words):
    page = open_report(run[1])
    title = page.text_content(f"{place} .title")
    with page.expect_download() as download:
        page.locator(f"{place} .save").click()
    texts = {node.text for node in ET.parse(download.value.path()).iter("{http://www.w3.org/2000/svg}text")}
    assert texts >= {title, *words}


def test_printing_opens_the_folds(run, open_report, tmp_path):
    page = open_report(run[1])
    page.pdf(path=tmp_path / "page.pdf")
    assert page.locator("details:not([open])").count() > 2
    try:
        text = subprocess.run(
            ["pdftotext", tmp_path / "page.pdf", "-"], capture_output=True, text=True
        ).stdout
    except FileNotFoundError:
        pytest.skip("pdftotext is not on PATH")
    assert '"subsamples": 20' in text and "the finite number of events" in text


def test_a_study_draws_every_shift_with_the_model_error(study, open_report):
    outcome, folder = study
    page = open_report(folder, "study.html")
    assert page.locator("#shifts img").count() == 3 * 5 and page.title() == f"{folder.name}: study · idfit"
    panel = study_plots.shifts(outcome, "K", 1).axes[0]
    assert panel.get_yticklabels()[-1].get_text() == "error_model"
    assert panel.containers[-1][0].get_width() == pytest.approx(
        2 * outcome.nominal.classes[1]["K"].error_model
    )


def test_a_failed_check_and_a_biased_closure_are_red(run, data, tmp_path, open_report):
    from idfit.report import write_report

    failed = replace(run[0].findings[-1], passed=False)
    write_report(replace(run[0], findings=(failed,), fits=(), w_sample=None, scan=()), tmp_path)
    assert f"check {failed.name} fails" in open_report(tmp_path).inner_text(".banner.bad strong")
    closure = idfit.closure(CONFIG | {"moments": {"order": 1}}, toys=3, events=1000, data=data)
    write_closure_page(
        replace(closure, warnings=(Message("not-closed", "biased: K by +32"),)), tmp_path, "out"
    )
    assert "K by +32" in open_report(tmp_path, "closure.html").inner_text(".banner.bad strong")


ONE_PANEL = (
    "bands",
    "pulls",
    "peaks",
    "widths",
    "yields",
    "separation",
    "correlations",
    "identities",
    "identity_sums",
)


def drawn_numbers(panel):
    arrays = [line.get_ydata() for line in panel.lines] + [
        each.get_array() for each in (*panel.collections, *panel.images)
    ]
    arrays += [patch.get_path().vertices for patch in panel.patches] + [
        [bar.get_width() for bar in c] for c in panel.containers if hasattr(c[0], "get_width")
    ]
    return np.concatenate(
        [np.ma.filled(np.ma.asarray(each, float), 0).ravel() for each in arrays if each is not None]
    )


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        *((name, ()) for name in ONE_PANEL),
        ("w_matrix", (1,)),
        ("ranking", ("K", 1)),
        ("error_budget", ("nu", 1)),
        ("against_class", ("nu",)),
        ("against_acceptance", ("nu",)),
    ],
)
def test_a_loaded_run_draws_the_same_into_a_panel_of_ones_own(run, name, arguments):
    result, folder = run
    figure = Figure()
    panel = figure.subplots(1, 2)[1]
    assert getattr(plots, name)(idfit.load(folder), *arguments, ax=panel) is figure
    expected = drawn_numbers(getattr(plots, name)(result, *arguments).axes[0])
    assert len(expected)
    np.testing.assert_allclose(drawn_numbers(panel), expected, rtol=1e-3, atol=1e-4)


def test_plots_show_the_nominal_acceptance_and_the_uncorrected_values(run):
    entry, panel = run[0].classes[0], plots.against_acceptance(run[0], "nu").axes[0]
    assert panel.containers[0][0].get_xydata()[-1] == pytest.approx([0.9, entry["nu"].value], abs=0.01)
    before = next(line for line in panel.lines if line.get_gid() == "uncorrected")
    assert before.get_ydata()[-1] == entry.uncorrected["nu"].value


def test_a_loaded_study_has_its_numbers_and_the_fits_of_its_variations(study):
    outcome, loaded = study[0], idfit.load(study[1])
    assert str(loaded.classes[1]["nu"]) == str(outcome.classes[1]["nu"])
    assert loaded.to_frame().equals(outcome.to_frame())
    moved = next(result for name, result in loaded.variations.items() if name.startswith("peak"))
    peaks = [plots.peaks(each).axes[0].containers[1][0].get_ydata() for each in (loaded.nominal, moved)]
    np.testing.assert_allclose(peaks[1] / peaks[0], 1.002, atol=1e-3)
    first, second = loaded.nominal.fits[0], loaded.variations["range"].fits[0]
    ratios = plots.compare(first, second).axes[1].lines[0].get_ydata()
    np.testing.assert_allclose(ratios, second.templates.yields[:, 0] / first.templates.yields[:, 0])


def test_the_pages_are_drawn_again_from_the_folder(run, study, command):
    for folder, name in ((run[1], "report.html"), (study[1], "study.html")):
        before = (folder / name).read_text("utf-8")
        (folder / name).unlink()
        assert command("report", folder)[0] == 0
        after = (folder / name).read_text("utf-8")
        assert after.count("<img") == before.count("<img") and after.count("<td") == before.count("<td")


def test_pythons_habits(run):
    result = run[0]
    entry, frame = result.classes[1], result.to_frame()
    row = frame[(frame["quantity"] == "nu") & (frame["cent_low"] == 10) & frame["acceptance_limit"].isna()]
    assert row["value"].item() == entry["nu_dyn(pi, K)"].value
    assert f"{entry['K']:.1f}" == f"{entry['K'].value:.1f} ± 0.0"
    assert "nu" in result and "omega(p)" in result and "d" not in result and "nu" in list(result)
    assert {"run", "load", "plots"} <= set(dir(idfit))
    cells = result.fits[0].fit.quality.to_frame()
    assert cells["K.yield"].sum() == pytest.approx(result.fits[0].templates.yields[:, 1].sum())


def test_a_species_keeps_its_colour():
    assert species_colours(["e", "pi", "K", "X"])[1:] == species_colours(["X", "kaon", "pi"])[::-1]
    assert len(set(species_colours(["K+", "K-", "pi", "p"]))) == 4


def test_two_threads_write_reports_and_leave_the_settings_alone(simulate, config, tmp_path):
    data = simulate(500, 1).source()
    with matplotlib.rc_context({"font.size": 17}), ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda name: idfit.run(config, tmp_path / name, data=data), "ab"))
        assert matplotlib.rcParams["font.size"] == 17
    assert {path.name: path.read_bytes() for path in (tmp_path / "a/plots").iterdir()} == {
        path.name: path.read_bytes() for path in (tmp_path / "b/plots").iterdir()
    }
