import io
import subprocess
import sys

import boost_histogram as bh
import numpy as np
import pytest
from scipy import stats

from idfit import fitting, plots
from idfit.plots import style
from idfit.plots.slices import _central, _merged, pulls_of
from idfit.plots.view import view_of
from idfit.results.result import ClassFit
from idfit.templates import Templates


def points(panel, label):
    """x, y and the half-length of the error bars."""
    line, _, bars = next(each for each in panel.containers if each.get_label() == label)
    return *line.get_data(), np.array(
        [np.ptp(bar[:, 1]) / 2 if len(bar) else np.nan for bar in bars[-1].get_segments()]
    )


def line(panel, label):
    return next(each for each in panel.lines if each.get_label() == label).get_data()


def test_the_public_functions_are_pinned_and_leave_matplotlib_alone():
    assert plots.__all__ == [
        *(
            "against_acceptance",
            "against_class",
            "bands",
            "cell",
            "compare",
            "correlations",
            "error_budget",
            "goodness",
            "identities",
        ),
        *(
            "identity_sums",
            "pairs",
            "peaks",
            "pulls",
            "ranking",
            "separation",
            "w_matrix",
            "widths",
            "yields",
        ),
    ]
    code = (
        "import sys, idfit.exports; assert 'matplotlib' not in sys.modules; "
        "import idfit.report; assert 'matplotlib.pyplot' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_cell_shows_its_own_counts_and_components(fit, spectrum, true_peak):
    figure = plots.cell(fit, {"sign": 1, "p": 0.72})
    assert "sign = 1, 0.7 < p < 0.8" in figure.get_suptitle()
    x, counts, errors = points(figure.axes[0], "data")
    np.testing.assert_array_equal(counts, spectrum.values()[1, 2, (x - 20).astype(int)])
    np.testing.assert_allclose(errors, np.sqrt(counts))
    assert counts.sum() >= 48_000 - 2
    x, kaons = line(figure.axes[0], "K")
    np.testing.assert_allclose(kaons, 8000 * stats.norm.pdf(x, true_peak("K", 2), 4), atol=30)
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_an_empty_cell_is_drawn_as_such(fit):
    figure = plots.cell(fit, 4)
    figure.savefig(io.BytesIO(), format="svg")
    assert "no tracks" in figure.get_suptitle()


@pytest.mark.parametrize(("mean", "weight"), [(30.0, 1.0), (1e4, 1.0), (400.0, 0.01)])
def test_pulls_are_standard_normal_under_the_model(mean, weight):
    counts, expected = weight * np.random.default_rng(1).poisson(mean, 20_000), np.full(20_000, weight * mean)
    pulls = pulls_of(counts, expected, weight * expected)
    assert (pulls.mean(), pulls.std()) == pytest.approx((0, 1), abs=0.05)


def test_the_stray_bump_stands_out_in_the_ranking_and_both_maps(fit):
    order = view_of(fit).scores.worst_first
    assert (order[0], len(order)) == (1, 8)
    for panel in plots.goodness(fit).axes[:2]:
        values = panel.collections[0].get_array()
        assert np.unravel_index(values.argmax(), values.shape) == (0, 1)
        assert values.mask[:, 4].all()
    mesh = plots.pulls(fit, {"sign": -1}).axes[0].collections[0]
    corner = mesh.get_coordinates()[np.unravel_index(mesh.get_array().argmax(), mesh.get_array().shape)]
    assert tuple(corner) == pytest.approx((0.6, 53))


def test_trends_show_the_truth_within_their_errors(fit, true_peak):
    peaks = np.array([true_peak("K", i) for i in range(4)])
    for plot, truth in ((plots.peaks, peaks), (plots.widths, 4), (plots.yields, 8000)):
        x, values, errors = (each[:4] for each in points(plot(fit).axes[0], "K"))
        np.testing.assert_allclose(x.astype(float), [0.55, 0.65, 0.75, 0.85])
        assert (np.abs(values - truth) < 4 * errors).all() and (errors < 0.02 * values).all()
    assert points(plots.yields(fit, {"sign": -1}).axes[0], "K")[1][0] == pytest.approx(4000, rel=0.02)
    assert line(plots.separation(fit).axes[0], r"$\pi$ – K")[1][:4] == pytest.approx(
        (peaks - 50) / 4, rel=0.03
    )
    panel = plots.bands(fit).axes[0]
    assert line(panel, "K")[1][:4] == pytest.approx(peaks, abs=0.2)
    assert panel.collections[0].get_array().sum() == pytest.approx(fit.counts.sum(), rel=1e-4)


def test_identities_average_to_the_share_of_each_species(fit):
    for patch, share in zip(plots.identities(fit).axes[0].patches, (5 / 6, 1 / 6), strict=True):
        counts, edges, _ = patch.get_data()
        assert counts.sum() == pytest.approx(fit.counts.sum())
        assert np.average(edges[:-1] + edges[1] / 2, weights=counts) == pytest.approx(share, abs=edges[1] / 2)


def test_templates_from_elsewhere_are_judged_in_any_normalisation(fit, spectrum, true_peak):
    def judged(shift):
        kaons = {"mean": [true_peak("K", i % 5) for i in range(10)], "width": 4, "yield": 1e6}
        species = {"pi": {"mean": 50 + shift, "width": 4, "yield": 1e-3}, "K": kaons}
        templates = Templates.from_shapes(fit.templates.signals[0], species, cells=fit.templates.cells)
        return ClassFit({}, templates, fit.counts)

    right, wrong = view_of(judged(0)), view_of(judged(1))
    assert not right.misfit and wrong.misfit
    # Two Gaussians a quarter of a width apart differ by this share.
    assert wrong.scores.total_misplaced == pytest.approx(5 / 6 * (2 * stats.norm.cdf(1 / 8) - 1), abs=0.01)
    assert line(plots.cell(right, 5).axes[0], "K")[1].sum() == pytest.approx(8000, rel=0.01)
    with pytest.raises(ValueError, match="come from elsewhere"):
        plots.correlations(judged(0))


def test_two_signals_are_drawn_side_by_side():
    rng = np.random.default_rng(2)
    histogram = bh.Histogram(
        bh.axis.Regular(40, 30, 90, metadata="dEdx"), bh.axis.Regular(30, -0.2, 0.5, metadata="m2")
    )
    for first, second in ((50, 0.02), (65, 0.25)):
        histogram.fill(rng.normal(first, 4, 5000), np.append(rng.normal(second, 0.04, 4000), [9.0] * 1000))
    species = {
        name: fitting.Species(mean=first, second=fitting.Species(mean=second))
        for name, first, second in (("pi", 50, 0.02), ("K", 65, 0.25))
    }
    figure = plots.cell(fitting.fit(histogram, fitting.Model(species, second=fitting.Signal())))
    for panel, tracks in zip(figure.axes, (10_000, 8000), strict=False):
        assert points(panel, "data")[1].sum() == pytest.approx(tracks, abs=2)
        assert line(panel, "fit")[1].sum() == pytest.approx(tracks, rel=0.01)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda fit: plots.cell(fit, 10), "no cell 10"),
        (lambda fit: plots.cell(fit, {"p": 2.0}), "no cell has p = 2.0"),
        (lambda fit: plots.cell(fit, {"sign": 0}), "no cell has sign = 0"),
        (lambda fit: plots.bands(fit, {"eta": 0}), "there are: sign, p"),
        (lambda fit: plots.bands(fit, {"p": 0.95}), "no tracks"),
        (lambda fit: plots.bands(fit, signal=1), "no signal 1"),
        (lambda fit: plots.widths(fit, signal=1), "no signal 1"),
    ],
)
def test_a_wrong_argument_is_named(fit, draw, message):
    with pytest.raises(ValueError, match=message):
        draw(fit)


def test_decades_are_labelled_with_their_powers():
    assert [style.power_of_ten(value, 0) for value in (1e-12, 1, 1e3)] == ["10⁻¹²", "10⁰", "10³"]


def test_the_range_and_the_merged_bins_of_a_spectrum():
    row = np.array([[-9.0, 0, 1, 48, 50, 0, 1, 0]])
    assert [[int(end[0]) for end in _central(row, share)] for share in (0.001, 0.02)] == [[2, 7], [3, 5]]
    assert _merged(row[None], np.array([[2, 4, 7, 7]])).tolist() == [[[49, 51, 0]]]
