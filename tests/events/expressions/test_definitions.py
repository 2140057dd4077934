"""Named expressions."""

import numpy as np
import pytest

from idfit.events import InputError, Source
from idfit.expressions.definitions import check_definitions, expanded
from idfit.expressions.expression import Expression


@pytest.mark.parametrize(
    ("text", "written_out"),
    [
        ("2 * sum", "2 * (a + b)"),
        ("p + p.x + px + `p`", "(abs(p)) + p.x + px + (abs(p))"),
        ("abs (abs)", "abs ((-(a + b)))"),
        ("cent[1] + 1e3", "fCentrality[1] + 1e3"),
    ],
)
def test_names_are_written_out(text, written_out):
    definitions = {"sum": "a + b", "p": "abs(p)", "abs": "-sum", "cent": "fCentrality", "e3": "7"}
    assert expanded(text, definitions) == written_out


@pytest.mark.parametrize(
    ("definitions", "message"),
    [
        ({"a": "b + 1", "b": "2 * a"}, "a → b → a are defined by each other"),
        ({"pi": "3"}, "cannot name a column"),
        ({"my p": "3"}, "cannot name a column"),
        ({"a": " "}, "needs an expression"),
        ({f"a{i}": f"a{i + 1} + a{i + 1}" for i in range(40)}, "too long"),
    ],
)
def test_faulty_definitions_are_refused(definitions, message):
    with pytest.raises(InputError, match=message):
        check_definitions(definitions)


def test_names_serve_tracks_events_and_ids(read_signal):
    tracks = {"run": [1, 1, 2], "dE/dx": [3, 5, 12], "y": [4, 12, 5]}
    columns = {"id": "run * 10", "x": "dE/dx", "y": "hypot(x, y)", "cent": "cent / 2"}
    events = {"key": [10, 20], "cent": [2, 8]}
    source = Source.from_arrays(tracks, event="id", event_arrays=events, event_key="key", columns=columns)
    assert read_signal(source, "y + cent", event_select="cent < 2") == [[6, 14]]
    with pytest.raises(InputError, match=r"no column 'px' \(in 'p', which by \[columns\] is"):
        read_signal(Source.from_arrays(tracks, columns={"p": "2 * px"}), "p")


def test_a_tagged_sample_may_store_what_the_data_compute(read_signal):
    source = Source.from_arrays({"p": [7]}, columns={"p": "hypot(px, py)"}, tagged=True)
    assert read_signal(source, "p") == [[7]]


def test_momenta_and_rapidities():
    columns = {"pT": 0.5, "eta": 0.7}
    pz, energy = 0.5 * np.sinh(0.7), np.hypot(0.5 * np.cosh(0.7), 0.938)
    assert Expression("rapidity(pT, eta, 0.938)")(columns) == pytest.approx(
        np.log((energy + pz) / (energy - pz)) / 2
    )
    assert Expression("hypot(1, 2, 2)")({}) == 3
    with pytest.raises(InputError, match="elsewhere write rapidity"):
        Expression("rapidity(pT, eta)")(columns)
