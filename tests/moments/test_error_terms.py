"""Each term of the errors against the analysis made again, with the one input changed."""

from dataclasses import replace
from types import SimpleNamespace

import boost_histogram as bh
import numpy as np
import pytest

from idfit.moments import reconstruct
from idfit.moments.replica_layout import ReplicaLayout
from idfit.moments.weights import variation
from idfit.moments.weights.identities import TemplateSet
from idfit.templates import TemplateReplicas, Templates

KEYS = ("K", "variance(K)", "covariance(pi, K)", "cumulant(K, 3)")


@pytest.mark.parametrize("method", ["pooled", "robust", "resolved"])
def test_the_uncertainty_of_foreign_templates_reaches_the_errors(toy, peaks, method):
    rng, exact = np.random.default_rng(0), peaks(pi=0, K=2.5)
    tracks = toy(exact, rng.poisson([6, 3], (400_000, 1, 2)), rng)
    shift = 0.05 * (np.array(exact.names) == "K.mean")
    found = reconstruct(tracks, replace(exact, deviations=shift[None]), order=3, method=method)
    up, down = (reconstruct(tracks, exact.moved(s * shift), order=3, method=method) for s in (1, -1))
    for key in KEYS:
        # New weights also move the result by chance, by a small share of its statistical error.
        change, chance = abs(up[key].value - down[key].value) / 2, 0.05 * found[key].error_events
        assert found[key].error_fit == pytest.approx(change, rel=0.1, abs=chance)
        assert found[key].error == pytest.approx(np.hypot(found[key].error_events, found[key].error_fit))


def without(tracks, subsample):
    """The same toy with one subsample left out."""

    class Rest:
        binning = tracks.binning

        def __iter__(self):
            for chunk in tracks:
                kept, sizes = chunk.subsample != subsample, np.diff(chunk.offsets)
                yield SimpleNamespace(
                    offsets=np.append(0, sizes[kept].cumsum()),
                    code=chunk.code[np.repeat(kept, sizes)],
                    label=chunk.label[np.repeat(kept, sizes)],
                    subsample=chunk.subsample[kept],
                    event_class=chunk.event_class[kept],
                )

    return Rest()


def test_the_shares_of_the_cells_vary_with_the_events(toy, peaks):
    """Templates that are far apart in one cell and close in the other make the shares matter."""
    rng, model = np.random.default_rng(1), peaks(cells=2, pi=0, K=[6.0, 0.7])
    shapes = {"pi": {"mean": 0, "width": 1}, "K": {"mean": [6.0, 0.7], "width": 1}}
    templates = Templates.from_shapes(model.signals[0], shapes, cells=model.cells)
    counted = np.array([[0.9, 0.1], [0.2, 0.8]])
    tracks = toy(templates, rng.poisson(3, (20_000, 2, 2)), rng, subsamples=25, counted=counted)
    whole = reconstruct(tracks, templates, order=1, method="pooled")["K"]
    again = [
        reconstruct(without(tracks, i), templates, order=1, method="pooled")["K"].value for i in range(25)
    ]
    assert whole.error_events == pytest.approx(np.std(again) * np.sqrt(24), rel=0.03)


@pytest.mark.parametrize("method", ["pooled", "robust"])
@pytest.mark.parametrize("bins", [40, 400])
def test_first_order_replicas_equal_the_exact_ones(toy, method, bins, monkeypatch):
    """The range cuts the kaons' peak, so their yield moves with their shape too. It may be mostly empty."""
    rng, cells = np.random.default_rng(2), [bh.axis.Regular(3, 0, 3, metadata="p")]
    shapes = {
        "pi": {"mean": 0, "width": 1},
        "K": {"mean": [4, 3, 2], "width": 1, "shape": "student-t", "nu": 5},
    }
    exact = Templates.from_shapes(bh.axis.Regular(bins, 5 - bins / 4, 5, metadata="x"), shapes, cells=cells)
    templates = replace(exact, deviations=0.03 * rng.normal(size=(4, len(exact.parameters))))
    tracks = toy(exact, rng.poisson(2, (5000, 3, 2)), rng, [0, 0, 1])
    found = reconstruct(tracks, templates, order=3, method=method)
    monkeypatch.setattr(variation, "_has_slopes", lambda _: False)
    expected = reconstruct(tracks, templates, order=3, method=method)
    ratios = np.array([found[key].error_fit / expected[key].error_fit for key in expected])
    assert 1e-9 < np.abs(ratios - 1).max() < 0.01


def test_first_order_yields_follow_the_share_of_a_peak_that_is_in_range():
    shapes = {"pi": {"mean": 0, "width": 1}, "K": {"mean": 4.5, "width": 1}}
    templates = Templates.from_shapes(bh.axis.Regular(40, -5, 5, metadata="x"), shapes)
    templates = templates.moved(np.array([1e4 * ("yield" in name) for name in templates.names]))
    shifts = 1e-4 * np.random.default_rng(0).normal(size=(2, len(templates.parameters)))
    chosen = TemplateSet(templates, 1e4 * templates.probabilities.sum(axis=1), TemplateReplicas(shifts, {}))
    varied = variation.VariedResponse(
        chosen, lambda cells, bins, rows: rows.sum(2, keepdims=True), ReplicaLayout(2)
    )
    assert varied.linear
    for number, shift in enumerate(shifts, 1):
        exact = templates.moved(shift).yields - templates.yields
        assert varied(number).yields - chosen.yields == pytest.approx(exact, rel=0.01)
        exact = templates.moved(shift).inside - templates.inside
        assert varied(number).inside - templates.inside == pytest.approx(exact, rel=0.01, abs=1e-10)


@pytest.mark.parametrize("method", ["pooled", "robust"])
def test_joint_replicas_are_the_sum_of_their_parts(toy, method, monkeypatch):
    """Windows share the cells unequally, so the response moves with the events as well as with the fit."""
    rng, cells = np.random.default_rng(3), [bh.axis.Regular(2, 0, 2, metadata="p")]
    shapes = {"pi": {"mean": 0, "width": 1}, "K": {"mean": [5.0, 1.5], "width": 1}}
    exact = Templates.from_shapes(bh.axis.Regular(40, -5, 10, metadata="x"), shapes, cells=cells)
    counted = np.array([[0.9, 0.1], [0.2, 0.8]])
    tracks = toy(exact, rng.poisson(3, (5000, 2, 2)), rng, subsamples=20, counted=counted)
    exact = exact.moved(np.array([15_000.0 * ("yield" in name) for name in exact.names]))
    replicas = TemplateReplicas(0.003 * rng.normal(size=(20, len(exact.parameters))), {})
    found = reconstruct(tracks, exact, replicas, order=2, method=method, momentum_modes=1)
    monkeypatch.setattr(variation, "_has_slopes", lambda _: False)
    expected = reconstruct(tracks, exact, replicas, order=2, method=method, momentum_modes=1)
    for key in expected:
        ours, theirs = (each[key].replicas - each[key].value for each in (found, expected))
        assert 0 < np.abs(ours - theirs).max() < 0.01 * np.abs(theirs).max()
