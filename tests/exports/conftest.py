import pytest

from idfit.exports.rows import Row


@pytest.fixture
def rows():
    """Two classes and a scan, with asymmetric errors and an undefined value."""
    central, outer = {"cent": [0.0, 5.0]}, {"cent": [5.0, 20.0]}
    return [
        Row("pi^2 K", 168.1234, {"stat": 0.5, "syst": (1.25, 2.5)}, central),
        Row("nu_dyn(pi, K)", -1.234e-5, {"stat": 2e-6, "syst": 1e-6}, central),
        Row("pi^2 K", 99.0, {"stat": 0.25, "syst": 1.0}, outer),
        Row("nu_dyn(pi, K)", None, {}, outer, note="the mean of K is zero"),
        *(
            Row("pi^2 K", 100 * limit, {"stat": limit, "syst": 0.5}, central, {"abs(eta)": limit})
            for limit in (0.25, 0.5)
        ),
    ]
