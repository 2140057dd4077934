from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, special, stats

from idfit.moments import MomentError, Moments, series
from idfit.moments.errors import UndefinedError
from idfit.moments.observables.formula import canonical_baseline, parse
from idfit.moments.replica_layout import STEP, ReplicaLayout

NAMES = ("p.pos", "p.neg")


def with_means(*means, error=0.0):
    """Moments that hold only means; the first has an error."""
    columns = ReplicaLayout(2, ("fit",))
    values = np.repeat(np.array([0.0, *means])[:, None], len(columns), axis=1)
    values[1, -1] += STEP * error
    return Moments(NAMES, series.full_basis(2, 1), values, np.full(len(columns), 1000.0), columns)


def test_published_values():
    moments = with_means(370 * 0.068, 20 * 0.106)
    found = [moments[f"canonical(p.pos, p.neg, {n}, 370, 20)"].value for n in range(1, 7)]
    assert found == pytest.approx([23.04, 25.37181, 18.42346, 16.85498, 3.91958, -6.50687], abs=6e-6)


@pytest.mark.parametrize(("baryons", "antibaryons"), [(7.5, 2.5), (1.25, 4.25), (6, 6)])
def test_against_enumeration(baryons, antibaryons):
    net, n = round(baryons - antibaryons), np.arange(60)
    anti = n + max(-net, 0)

    def law(log_z):
        return special.softmax(2 * log_z * anti - special.gammaln(anti + 1) - special.gammaln(anti + net + 1))

    weights = law(optimize.brentq(lambda x: law(x) @ anti - antibaryons, -9, 9, xtol=1e-14))
    counts = np.arange(70)
    table = (weights * stats.binom.pmf(counts[:, None], anti + net, 0.4)) @ stats.binom.pmf(
        counts, anti[:, None], 0.7
    )
    basis, moments = series.full_basis(1, 6), with_means(0.4 * baryons, 0.7 * antibaryons)
    raw = [np.sum(table * np.subtract.outer(counts, counts) ** float(k)) for k in range(7)]
    true = series.log(basis, (raw / basis.factorials)[:, None])[:, 0] * basis.factorials
    found = [moments[f"canonical(p.pos, p.neg, {k}, {baryons}, {antibaryons})"].value for k in range(1, 7)]
    assert found == pytest.approx(true[1:], abs=1e-8)


def test_without_antibaryons_it_is_binomial_and_has_the_error_of_the_mean():
    variance = with_means(30, 0, error=0.01)["canonical(p.pos, 2, 100)"]
    assert variance.value == pytest.approx(100 * 0.3 * 0.7)
    assert variance.error == pytest.approx(0.01 * (1 - 2 * 0.3), rel=1e-3)


def test_a_list_has_one_number_for_each_class():
    text, moments = "canonical(p.pos, 2, [100, 60])", with_means(30, 0)
    assert replace(moments, class_number=1)[text].value == pytest.approx(15)
    with pytest.raises(UndefinedError, match="no number for this class"):
        moments[text]
    with pytest.raises(MomentError, match="2 numbers for 3 class"):
        parse(text, NAMES).check_classes(3)


def test_more_cannot_be_counted_than_there_are():
    with pytest.raises(UndefinedError, match="more than the 20 in full phase space"):
        with_means(25, 2)["canonical(p.pos, p.neg, 4, 20, 370)"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("canonical(p.pos, p.neg, 4)", "write canonical"),
        ("canonical(p.pos, p.neg, 0, 370, 20)", "whole n"),
        ("canonical(p.pos, p.neg, 4, -370, 20)", "is a number up to"),
        ("canonical(p.pos, p.neg, 4, 1e99, 20)", "is a number up to"),
        ("canonical(3, 4, 370)", "not a multiplicity"),
        ("mean(p.pos) * [1, 2]", "a list stands only"),
    ],
)
def test_faults_are_explained(text, message):
    with pytest.raises(MomentError, match=message):
        parse(text, NAMES)


def test_the_baseline_of_a_quantity():
    moments, observables = with_means(370 * 0.068, 20 * 0.106), ["canonical(p.pos, p.neg, 2, 370, 20)"]

    def baseline(quantity):
        text = canonical_baseline(quantity, observables, NAMES)
        return text and moments[text].value

    assert baseline("cumulant(p.pos - p.neg, 4) / variance(p.pos-p.neg)") == pytest.approx(
        16.85498 / 25.37181
    )
    assert baseline("cumulant(p.pos - p.neg, 2) / skellam(p.pos, p.neg, 2)") == pytest.approx(
        25.37181 / 27.28
    )
    # The pairs add to the binomial width of protons alone, and are narrower than Poissonian.
    assert 0.932 < baseline("omega(p.pos)") < 0.932 + 0.068 * 20 / 370
    for other in ("mean(p.pos)", "omega(p)", "nu_dyn(p.pos, p.neg)", "p.pos^2", observables[0]):
        assert baseline(other) is None
