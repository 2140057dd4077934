import numpy as np
import pytest

from idfit.moments import Moments, series
from idfit.moments.replica_layout import ReplicaLayout
from idfit.plots.series import against_acceptance, against_class
from idfit.results.result import ClassResult, Result

BARYONS = (100, 40)


def entry(number, limit=None):
    columns, mean = ReplicaLayout(2), 0.3 * BARYONS[number] * (limit or 1) + number
    values = np.outer([0, mean, mean / 2], np.ones(len(columns)))
    moments = Moments(("p",), series.full_basis(1, 2), values, np.full(len(columns), 1e3), columns, number)
    label, acceptance = {"cent": [10 * number, 10 * number + 10]}, {"abs(y)": limit} if limit else {}
    return ClassResult(label, 1000, moments, (f"canonical(p, 2, {list(BARYONS)})",), acceptance)


def lines(figure):
    return np.array([line.get_ydata() for line in figure.axes[0].lines if line.get_gid() == "canonical"])


def test_the_baseline_is_drawn_against_class_and_acceptance():
    scan = tuple(entry(number, limit) for number in (0, 1) for limit in (0.2, 0.5))
    result = Result(("p",), (entry(0), entry(1)), scan, (), True, (), {})
    figure = against_class(result, "omega(p)")
    assert lines(figure) == pytest.approx(np.array([[0.7, 0.675]]))
    assert "canonical" in figure.axes[0].get_legend_handles_labels()[1]
    expected = np.array([[0.94, 0.85, 0.7], [0.915, 0.825, 0.675]])
    assert lines(against_acceptance(result, "cumulant(p, 2) / mean(p)")) == pytest.approx(expected)
    assert not len(lines(against_class(result, "p")))
