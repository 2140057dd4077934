"""Closure on toys with known line shapes. Agreement means within four errors."""

import numpy as np
import pytest
from scipy import stats

from idfit.moments import MomentError, MomentWarning, covariance_matrix, observables, propagate, reconstruct
from idfit.templates import Templates

METHODS = pytest.mark.parametrize("method", ["pooled", "robust", "resolved"])


def agrees(estimate, truth):
    return abs(estimate.value - truth) < 4 * estimate.error


@METHODS
def test_sixth_order_at_2000_tracks_keeps_its_digits(toy, peaks, method):
    """With peaks apart, the sample's own cumulants must come back; raw moments would lose them all."""
    rng = np.random.default_rng(0)
    counts = rng.poisson([2000, 300], size=(1500, 1, 2))
    templates = peaks(pi=0, K=30)
    moments = reconstruct(toy(templates, counts, rng), templates, order=6, method=method)
    m2, m3, m4, m6 = stats.moment(counts[:, 0, 0], [2, 3, 4, 6])
    assert moments["central_moment(pi, 6)"].value == pytest.approx(m6, rel=1e-9)
    assert moments["cumulant(pi, 6)"].value == pytest.approx(
        m6 - 15 * m4 * m2 - 10 * m3**2 + 30 * m2**3, rel=1e-8
    )
    assert moments["pi^4 K^2"].value == pytest.approx(
        np.mean(np.prod(counts[:, 0] ** [4.0, 2], axis=1)), rel=1e-12
    )


@METHODS
def test_rounding_stays_far_below_the_errors_with_overlapping_peaks(toy, peaks, method):
    """Other chunks mean other shifts, and so other rounding throughout."""
    rng = np.random.default_rng(1)
    templates = peaks(pi=0, K=2.5)
    tracks = toy(templates, rng.poisson([2000, 300], size=(1500, 1, 2)), rng)
    first = reconstruct(tracks, templates, order=6, method=method)
    tracks.bounds = [0, 1, 3, 700, 1500]
    second = reconstruct(tracks, templates, order=6, method=method)
    for text in ("cumulant(pi, 6)", "cumulant(K, 6)", "cumulant(pi, 3, K, 3)"):
        assert abs(first[text].value - second[text].value) < 1e-8 * first[text].error


@METHODS
@pytest.mark.parametrize(("scale", "events"), [(1, 100_000), (150, 3000)])
def test_every_observable_against_analytic_truth(toy, peaks, method, scale, events):
    """π = X + Z and K = Y + Z with Poisson X, Y and Z."""
    rng = np.random.default_rng(2)
    x, y, z = np.array([9.0, 2.0, 1.5]) * scale
    shared = rng.poisson(z, events)
    counts = np.stack([rng.poisson(x, events) + shared, rng.poisson(y, events) + shared], axis=1)[:, None]
    templates = peaks(pi=0, K=2.5)
    moments = reconstruct(toy(templates, counts, rng), templates, method=method)
    a, b = x + z, y + z
    sigma = 1 - 2 * z / (a + b)
    truth = {
        "mean(K)": b,
        "variance(pi + K)": a + b + 2 * z,
        "covariance(pi, K)": z,
        "omega(K)": 1,
        "nu_dyn(pi, K)": -2 * z / (a * b),
        "Sigma(pi, K)": sigma,
        "Delta(pi, K)": 1,
        "Phi(pi, K)": np.sqrt(a * b) / (a + b) * (np.sqrt(sigma) - 1),
        "b_corr(pi, K)": z / a,
        "cumulant(pi - K, 3)": x - y,
        "cumulant(pi - K, 4) / cumulant(pi - K, 2)": 1,
        "cumulant(2*K, 2, pi)": 4 * z,
        "factorial_cumulant(K, 3)": 0,
        "factorial_cumulant(pi + K, 2)": 2 * z,
        "factorial_moment(K, 3)": b**3,
        "central_moment(K, 4)": b + 3 * b**2,
        "moment(K, 3)": b**3 + 3 * b**2 + b,
        "skellam(pi, K, 2)": a + b,
        "skellam(pi - K, 3)": a - b,
        "poisson(2*K, 3)": 8 * b,
    }
    assert [text for text, value in truth.items() if not agrees(moments[text], value)] == []
    assert moments["nu_dyn(pi, K)"].error < 0.1 * abs(truth["nu_dyn(pi, K)"]) * np.sqrt(1e5 / events)


@METHODS
@pytest.mark.parametrize(("pions", "events"), [(4, 150_000), (1000, 2500)])
def test_net_protons_with_pairs_and_with_conservation(toy, peaks, method, pions, events):
    rng = np.random.default_rng(3)
    templates = peaks(cells=2, pi=0, p=[3.0, 3.5])

    def net_cumulants(protons, antiprotons):
        counts = rng.poisson(pions, (events, 2, 2))
        counts[:, 0, 1], counts[:, 1, 1] = protons, antiprotons
        moments = reconstruct(toy(templates, counts, rng, [0, 1]), templates, method=method)
        assert moments.names == ("pi.pos", "pi.neg", "p.pos", "p.neg")
        assert moments["mean(p)"].value == pytest.approx((moments["p.pos"] + moments["p.neg"]).value)
        return [observables.cumulant(moments, "p.pos - p.neg", n) for n in (1, 2, 3, 4)]

    n = max(1, pions // 40)
    pairs = rng.poisson(2 * n, events)
    found = net_cumulants(pairs + rng.poisson(3 * n, events), pairs + rng.poisson(n, events))
    assert all(map(agrees, found, n * np.array([2, 4, 2, 4])))
    # Fixed numbers of baryons and antibaryons, each seen with the probability q.
    q = 0.3
    binomial = q * np.array([1, 1 - q, (1 - q) * (1 - 2 * q), (1 - q) * (1 - 6 * q * (1 - q))])
    found = net_cumulants(rng.binomial(20 * n, q, events), rng.binomial(5 * n, q, events))
    assert all(map(agrees, found, n * binomial * [15, 25, 15, 25]))


def test_correlation_in_momentum_biases_only_the_pooled_method(toy, peaks):
    rng, events = np.random.default_rng(4), 200_000
    soft = 0.5 + 0.15 * rng.choice([-1, 1], events)
    counts = rng.poisson(2.0, (events, 2, 2))
    counts[:, :, 0] = rng.poisson(20 * np.stack([soft, 1 - soft], axis=1))
    templates = peaks(cells=2, pi=0, K=[5.0, 1.2])
    tracks = toy(templates, counts, rng)
    pooled, resolved = (
        reconstruct(tracks, templates, order=2, method=m)["nu_dyn(pi, K)"] for m in ("pooled", "resolved")
    )
    assert pooled.value > 10 * pooled.error
    assert agrees(resolved, 0)
    difference = pooled - resolved
    assert difference.value > 5 * difference.error
    assert difference.error < np.hypot(pooled.error, resolved.error)


def test_cells_are_pooled_where_bands_cross(toy, peaks):
    rng = np.random.default_rng(5)
    means = np.array([[2.0, 1.0]] * 7)
    shapes = {"pi": {"mean": 0, "width": 1, "yield": 2}, "K": {"mean": np.linspace(-3, 3, 7), "width": 1}}
    model = peaks(cells=7, pi=0, K=3)
    templates = Templates.from_shapes(model.signals[0], shapes, cells=model.cells)
    tracks = toy(templates, rng.poisson(means, (60_000, 7, 2)), rng)
    with pytest.warns(MomentWarning) as caught:
        moments = reconstruct(tracks, templates, order=3, method="resolved")
    assert any("pooled cells at" in str(w.message) and "pi, K" in str(w.message) for w in caught)
    assert (
        agrees(moments["K"], 7)
        and agrees(moments["cumulant(K, 3)"], 7)
        and agrees(moments["nu_dyn(pi, K)"], 0)
    )


@METHODS
def test_narrow_acceptance_with_other_shares_of_the_cells(toy, peaks, method):
    rng = np.random.default_rng(6)
    templates = peaks(cells=2, pi=0, K=[5.0, 1.2])
    means, counted = np.array([[6.0, 2.0], [6.0, 2.0]]), np.array([[0.9, 0.1], [0.2, 0.8]])
    tracks = toy(templates, rng.poisson(means, (100_000, 2, 2)), rng, counted=counted)
    moments = reconstruct(tracks, templates, order=3, method=method)
    for name, mean in zip(("pi", "K"), (means * counted).sum(axis=0), strict=True):
        assert all(agrees(moments[f"cumulant({name}, {n})"], mean) for n in (1, 2, 3))


def test_the_normalisation_of_templates_does_not_matter(toy, peaks):
    rng, templates = np.random.default_rng(7), peaks(pi=0, K=2)
    tracks = toy(templates, rng.poisson([6, 2], (5000, 1, 2)), rng)
    shapes = {"pi": {"mean": 0, "width": 1, "yield": 1e-6}, "K": {"mean": 2, "width": 1, "yield": 1e9}}
    scaled = reconstruct(tracks, Templates.from_shapes(templates.signals[0], shapes))
    plain = reconstruct(tracks, templates)
    assert [scaled[key].value for key in plain] == pytest.approx(
        [plain[key].value for key in plain], rel=1e-9
    )


@pytest.mark.parametrize(
    ("method", "efficiency"), [("pooled", [[0.8, 0.6], [0.8, 0.6]]), ("resolved", [[0.9, 0.4], [0.5, 0.8]])]
)
def test_efficiency_closure(toy, peaks, method, efficiency):
    rng, events, efficiency = np.random.default_rng(8), 100_000, np.array(efficiency)
    produced = np.stack([rng.multinomial(10, [0.5, 0.5], events), rng.poisson(2, (events, 2))], axis=2)
    templates = peaks(cells=2, pi=0, K=[4.0, 2.0])
    tracks = toy(templates, rng.binomial(produced, efficiency), rng)
    moments = reconstruct(
        tracks, templates, method=method, efficiency={"pi": efficiency[:, 0], "K": efficiency[:, 1]}
    )
    truth = {
        "pi": 10,
        "variance(pi)": 0,
        "cumulant(pi, 3)": 0,
        "K": 4,
        "cumulant(K, 4)": 4,
        "nu_dyn(pi, K)": -0.1,
    }
    assert [text for text, value in truth.items() if not agrees(moments[text], value)] == []


def test_bad_efficiencies_are_refused(toy, peaks):
    rng, templates = np.random.default_rng(9), peaks(cells=2, pi=0, K=3)
    tracks = toy(templates, rng.poisson(2, (200, 2, 2)), rng)
    with pytest.raises(MomentError, match=r"K is 1\.2 in the cell 1 < p < 2"):
        reconstruct(tracks, templates, method="resolved", efficiency={"K": np.array([0.5, 1.2])})
    with pytest.raises(MomentError, match=r"K varies between cells.*resolved"):
        reconstruct(tracks, templates, method="pooled", efficiency={"K": np.array([0.5, 0.6])})


@pytest.mark.parametrize("distance", [3, 20])
def test_an_absent_species_is_flagged_and_keeps_an_error(toy, peaks, distance):
    rng, templates = np.random.default_rng(10), peaks(pi=0, K=distance)
    with pytest.warns(MomentWarning, match="K has no significant yield"):
        moments = reconstruct(toy(templates, rng.poisson([5, 0], (2000, 1, 2)), rng), templates)
    assert moments["K"].error * 2000 > 0.999
    assert agrees(moments["K"], 0)
    with pytest.raises(MomentError, match="undefined: the mean of K"):
        moments["omega(K)"]


def test_any_function_gets_its_joint_error(toy, peaks):
    rng, templates = np.random.default_rng(11), peaks(pi=0, K=1.5)
    moments = reconstruct(toy(templates, rng.poisson([4, 4], (20_000, 1, 2)), rng), templates)
    pi, kaon = moments["pi"], moments["K"]
    gradient = np.array([-kaon.value / pi.value**2, 1 / pi.value])
    linear = np.sqrt(gradient @ covariance_matrix([pi, kaon]) @ gradient)
    assert propagate(lambda a, b: b / a, pi, kaon).error == pytest.approx(linear, rel=1e-2)
    assert (kaon / pi).error == pytest.approx(linear, rel=1e-2)
    assert (pi - pi).error == 0
    with pytest.raises(MomentError, match="Δ needs unequal means"):
        moments["delta(pi, K)"]
    with pytest.raises(MomentError, match="order 5"):
        moments["cumulant(pi, 5)"]
