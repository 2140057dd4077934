import io

import boost_histogram as bh
import numpy as np
import pytest
from scipy import stats

import idfit
from idfit import plots
from idfit.exports.rows import Row
from idfit.plots.series import draw
from idfit.templates import Templates


def bars(figure):
    panel = figure.axes[0]
    names = [label.get_text() for label in panel.get_yticklabels()]
    return dict(zip(names, (bar.get_width() for bar in panel.containers[0]), strict=True))


def test_the_ranking_gives_the_shift_that_moved_templates_cause(simulate, config):
    templates = idfit.fit(config, data=simulate(20_000, 1).source()).fits[0].templates
    data = simulate(20_000, 2).source()
    result = idfit.run(config, data=data, templates=templates)
    found, covariance = bars(plots.ranking(result, "K")), templates.deviations.T @ templates.deviations
    assert set(found) == {f"{name}.{key}" for name in result.species for key in ("mean", "width")}
    assert list(map(abs, found.values())) == sorted(map(abs, found.values()), reverse=True)
    for name in ("K.mean", "p.width"):
        i = templates.names.index(name)
        moved = idfit.run(
            config, data=data, templates=templates.moved(covariance[i] / covariance[i, i] ** 0.5)
        )
        assert found[name] == pytest.approx(moved["K"].value - result["K"].value, rel=0.1)


def test_the_ranking_of_an_own_fit_follows_its_correlations(simulate, config):
    result = idfit.run(config, data=simulate(20_000, 1).source())
    quality, error = result.fits[0].fit.quality, result["K"].error_fit
    with_yield = dict(
        zip(quality.correlated, quality.correlation[quality.correlated.index("K.yield")], strict=True)
    )
    for name, shift in bars(plots.ranking(result, "K")).items():
        assert shift / error == pytest.approx(with_yield[name], abs=0.3)


def test_w_and_its_matrix_agree_with_the_line_shapes(simulate, config):
    result = idfit.run(config, data=simulate(20_000, 1).source())
    x = np.linspace(20, 120, 2001)
    shapes = stats.norm.pdf(x, [[50], [68], [78]], [[4], [4.5], [5]])
    densities = np.array([[6], [4], [8]]) * shapes
    expected = densities / densities.sum(0) @ shapes.T * (x[1] - x[0])
    np.testing.assert_allclose(plots.w_matrix(result).axes[0].images[0].get_array(), expected, atol=0.03)
    counts, edges, _ = plots.identity_sums(result).axes[0].patches[0].get_data()
    assert counts.sum() == 20_000
    assert np.average((edges[1:] + edges[:-1]) / 2, weights=counts) == pytest.approx(6, abs=0.07)


def test_observables_against_class_and_acceptance(simulate, config, tmp_path):
    def multiplicities(size, rng):
        cent = rng.uniform(0, 30, size)
        return {
            "pi": rng.poisson(np.where(cent < 10, 9, 3)),
            "K": rng.poisson(4, size),
            "p": rng.poisson(8, size),
            "cent": cent,
        }

    config["classes"] = {"cent": {"edges": [0, 10, 30, 40]}}
    config["moments"]["scan"] = {"column": "abs(eta)", "limits": [0.2, 0.4]}
    with pytest.warns(idfit.AnalysisWarning, match="no moments"):
        result = idfit.run(config, tmp_path, report=False, data=simulate(9000, 1, multiplicities).source())
    panel = plots.against_class(idfit.load(tmp_path), "pi").axes[0]
    np.testing.assert_allclose(panel.containers[0][0].get_xydata(), [[5, 9], [20, 3]], atol=0.2)
    assert [(text.get_text(), text.get_position()[0]) for text in panel.texts] == [("undefined", 35)]
    steps = {
        each.get_label(): each[0].get_xydata()
        for each in plots.against_acceptance(result, "pi").axes[0].containers
    }
    np.testing.assert_allclose(steps["cent 0–10"], [[0.2, 2.25], [0.4, 4.5], [0.6, 9]], rtol=0.04)

    with pytest.raises(ValueError, match="pass one of `result"):
        plots.cell(result)
    with pytest.raises(ValueError, match="give the index"):
        plots.ranking(result, "pi")
    (tmp_path / "spectra.npz").unlink()
    with pytest.raises(ValueError, match="kept no spectra"):
        plots.cell(idfit.load(tmp_path))


def test_exact_templates_leave_nothing_to_rank(simulate, config):
    peaks = {"pi": {"mean": 50, "width": 4}, "K": {"mean": 68, "width": 4.5}, "p": {"mean": 78, "width": 5}}
    templates = Templates.from_shapes(bh.axis.Regular(200, 20, 120, metadata="dEdx"), peaks)
    with pytest.raises(ValueError, match="nothing to rank"):
        plots.ranking(idfit.run(config, data=simulate(2000, 1).source(), templates=templates), "K")


def test_a_second_error_is_a_box_and_many_classes_fit_the_page():
    rows = [
        Row("$x_", float(i), {"stat": 0.1, "syst": (0.2, 0.5)}, {"$run_": i, "_kind": kind})
        for i in range(30)
        for kind in range(2)
    ]
    figure = draw(rows, ["$x_"])
    figure.savefig(io.BytesIO(), format="svg")
    box = figure.axes[0].patches[3]
    assert (box.get_y(), box.get_height()) == pytest.approx((2.8, 0.7))
    assert [text.get_text().strip() for text in figure.axes[0].get_legend().texts] == [
        "_kind = 0",
        "_kind = 1",
    ]


@pytest.mark.parametrize(
    ("quantity", "baseline"),
    [
        ("nu_dyn(pi, K)", [0]),
        ("cumulant(p - K, 2) / skellam(p, K, 2)", [1]),
        ("cumulant(p - K, 3) / skellam(p, K, 2)", []),
        ("nu_dyn(p, p.pos)", []),
        ("omega(2 * K)", []),
    ],
)
def test_the_poisson_baseline_is_drawn_only_where_it_holds(quantity, baseline):
    lines = draw([Row(quantity, 0.5, {"stat": 0.1})], ()).axes[0].lines
    assert [line.get_ydata()[0] for line in lines if line.get_label() == "Poisson"] == baseline
