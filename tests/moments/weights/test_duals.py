"""Dual weights against the conditions that define them."""

from types import SimpleNamespace

import boost_histogram as bh
import numpy as np
import pytest

import idfit
from idfit.moments.weights.duals import SelectedTracks, dual_matrices
from idfit.moments.weights.features import make_features
from idfit.moments.weights.identities import TemplateSet
from idfit.moments.weights.momentum_modes import momentum_axis, momentum_of_cells, polynomials
from idfit.moments.weights.pooling import pool_all, pool_cells
from idfit.templates import Templates

SIGNAL = bh.axis.Regular(200, 20, 110, metadata="x")
MOMENTUM = bh.axis.Regular(20, 0.3, 1.5, metadata="p")


def crossing_bands(cells, momentum, gain=1.0):
    """The kaons' band falls through that of the pions at 1.1 GeV/c."""
    means = {"pi": np.full(len(momentum), 50.0), "K": 50 + 30 * (1.1 - momentum)}
    shapes = {name: {"mean": gain * mean, "width": gain * 3.5} for name, mean in means.items()}
    templates = Templates.from_shapes(SIGNAL, shapes, cells=cells)
    yields = 1e5 * np.exp(-np.outer(momentum, [3.0, 1.5])) * [1, 0.1]
    return TemplateSet(templates, np.einsum("cj,cjb->cb", yields, templates.probabilities))


@pytest.fixture(scope="module")
def chosen():
    return crossing_bands([MOMENTUM], MOMENTUM.centers)


def weights(chosen, degrees, pooling=None, blind=False):
    """The weight of each species in each cell and bin, (cells, species, bins)."""
    features, yields = make_features(chosen), chosen.yields
    selected = SelectedTracks(features, yields, yields, yields)
    duals = dual_matrices(selected, pooling or pool_all(chosen), degrees, ("pi", "K"))
    matrices = duals.plain - duals.leakage @ duals.sensors if blind else duals.plain
    return matrices @ features.table


def counted(u, yields, templates):
    return np.einsum("cab,cj,cjb->a", u, yields, templates.probabilities)


@pytest.mark.parametrize("degrees", [1, 2, 4])
@pytest.mark.parametrize("blind", [False, True])
def test_any_spectrum_within_the_modes_is_counted_rightly(chosen, degrees, blind):
    u, rng = weights(chosen, degrees, blind=blind), np.random.default_rng(degrees)
    powers = (MOMENTUM.centers[:, None] - 0.9) ** np.arange(degrees + 1)
    for _ in range(5):
        yields = chosen.yields * (1 + powers[:, :degrees] @ rng.normal(0, 0.3, (degrees, 2)))
        assert counted(u, yields, chosen.templates) == pytest.approx(yields.sum(axis=0), rel=1e-4)
    beyond = chosen.yields * (1 + 3 * powers[:, [degrees]])
    assert counted(u, beyond, chosen.templates)[1] != pytest.approx(beyond.sum(axis=0)[1], rel=1e-3)


def test_resolved_weights_count_any_spectrum_outside_the_pools(chosen):
    pooling = pool_cells(chosen, np.ones(20, dtype=bool), None)
    alone = np.bincount(pooling.groups)[pooling.groups] == 1
    assert 5 < alone.sum() < 20
    factors = np.where(alone[:, None], np.random.default_rng(0).random((20, 2)), MOMENTUM.centers[:, None])
    yields = chosen.yields * factors
    found = counted(weights(chosen, 2, pooling), yields, chosen.templates)
    assert found == pytest.approx(yields.sum(axis=0), rel=1e-4)


def test_blind_weights_do_not_feel_a_gain(chosen):
    moved, kaons = crossing_bands([MOMENTUM], MOMENTUM.centers, gain=1.01), chosen.yields.sum(axis=0)[1]
    plain, blind = (counted(weights(chosen, 4, blind=b), chosen.yields, moved.templates)[1] for b in (0, 1))
    assert abs(plain / kaons - 1) > 0.05
    assert abs(blind / kaons - 1) < 0.002


def test_polynomials_are_orthonormal_in_each_group():
    rng = np.random.default_rng(0)
    momentum, yields = np.sort(rng.uniform(0.2, 3, 12)), rng.exponential(size=(12, 3))
    groups = np.repeat([0, 1], [10, 2])
    basis = polynomials(momentum, yields, 4, groups)
    for group, independent in ((0, 4), (1, 2)):
        own, shares = basis[groups == group], yields[groups == group] / yields[groups == group].sum(axis=0)
        products = np.einsum("cj,cjm,cjn->jmn", shares, own, own)
        assert products == pytest.approx(
            np.tile(np.diag(1.0 * (np.arange(4) < independent)), (3, 1, 1)), abs=1e-9
        )


def test_the_momentum_is_the_axis_along_which_peaks_move():
    eta = bh.axis.Regular(4, -0.8, 0.8, metadata="eta")
    chosen = crossing_bands([eta, MOMENTUM], np.tile(MOMENTUM.centers, 4))
    assert (momentum_axis(chosen, None), momentum_axis(chosen, "eta")) == (1, 0)


def test_a_momentum_with_the_sign_of_the_charge_loses_it_and_a_logarithm_keeps_it():
    signed = bh.axis.Regular(20, -1.5, 1.5, metadata="p")
    found = momentum_of_cells(crossing_bands([signed], np.abs(signed.centers)), None)
    assert found == pytest.approx(np.abs(signed.centers))
    logarithm = bh.axis.Regular(20, -1.0, 0.4, metadata="log_p")
    found = momentum_of_cells(crossing_bands([logarithm], np.exp(logarithm.centers)), None)
    assert found == pytest.approx(logarithm.centers)


@pytest.fixture(scope="module")
def two_signals():
    """Fitted close peaks in dE/dx, with an m² for 60% of the tracks, a tenth of it mismatched."""
    rng, size = np.random.default_rng(0), 200_000
    kaon = rng.random(size) < 0.2
    m2 = rng.normal(np.where(kaon & (rng.random(size) > 0.1), 0.24, 0.02), 0.03)
    data = {"x": rng.normal(np.where(kaon, 58, 50), 3.5), "m2": np.where(rng.random(size) < 0.6, m2, np.nan)}
    table = {
        "signal": {"column": "x", "range": [30, 80], "bins": 25},
        "second_signal": {"column": "m2", "range": [-0.2, 0.5], "bins": 28},
        "model": {"shape": "gaussian", "second": {"shape": "gaussian", "mismatch": True}},
        "species": {
            "pi": {"mean": 50, "second": {"mean": 0.02}},
            "K": {"mean": 58, "second": {"mean": 0.24}},
        },
    }
    with pytest.warns(idfit.AnalysisWarning):
        templates = idfit.fit(table, data=data).fits[0].templates
    return TemplateSet(templates, np.einsum("cj,cjb->cb", templates.yields, templates.probabilities))


@pytest.mark.parametrize("effect", ["matching", "mismatch"])
def test_blind_weights_do_not_feel_the_matching_or_the_mismatch(two_signals, effect):
    shapes = two_signals.templates.probabilities.reshape(1, 2, 25, 29).copy()
    matched = shapes[..., :-1]
    if effect == "matching":
        shapes[..., -1] += 0.2 * matched.sum(axis=-1)
        matched *= 0.8
    else:
        of_pions = matched[0, 0].sum(axis=0) / matched[0, 0].sum()
        matched[:] = 0.9 * matched + 0.1 * matched.sum(axis=-1, keepdims=True) * of_pions
    changed, kaons = SimpleNamespace(probabilities=shapes.reshape(1, 2, -1)), two_signals.yields[0, 1]
    plain, blind = (counted(weights(two_signals, 1, blind=b), two_signals.yields, changed)[1] for b in (0, 1))
    assert abs(blind / kaons - 1) < 0.15 * abs(plain / kaons - 1)
