"""Tracks and events that are lost to a NaN are counted, and the user is told."""

from dataclasses import replace

import numpy as np
import pytest

from idfit.events import read
from idfit.expressions.expression import Expression


def spoilt(toy, name):
    """The toy with NaN in every third value of a column."""
    part = "events" if name in toy.events else "tracks"
    columns = dict(getattr(toy, part))
    columns[name] = np.where(np.arange(len(columns[name])) % 3 == 0, np.nan, columns[name])
    return replace(toy, **{part: columns})


def messages(tracks):
    return [each for each in tracks.warnings if each.code == "nan-column"]


@pytest.mark.parametrize(
    "changes",
    [
        {"select": "eta < 2"},
        {"select": "not eta >= 2 and eta < 2 or eta > 5"},
        {"count": "eta < 2"},
        {"windows": (("all", "eta < 2"),)},
        {"scan": ("eta < 2",)},
        {"track_values": ("eta < 2",)},
    ],
)
def test_a_condition_that_loses_tracks(toy, binning, store, files, changes):
    settings = binning(**{"select": None} | changes)
    assert not messages(read(files(store("sound.root", toy.jagged())), settings))
    x, p, eta = (spoilt(toy, "eta").tracks[name] for name in ("dEdx", "p", "eta"))
    lost = np.sum(np.isnan(eta) & (x >= 20) & (x < 120) & (p >= 0.25) & (p < 0.75))
    (message,) = messages(read(files(store("a.root", spoilt(toy, "eta").jagged())), settings, chunk_size=100))
    assert f": {lost} tracks" in message


def test_a_cell_column_that_loses_tracks_unless_the_user_drops_them(toy, binning, store, files):
    source = files(store("a.root", spoilt(toy, "p").jagged()))
    (message,) = messages(read(source, binning(select=None)))
    assert f": {-(-toy.counts.sum() // 3)} tracks" in message and "'p'" in message
    assert not messages(read(source, binning(select="isfinite(p) and p > 0.3")))


@pytest.mark.parametrize("changes", [{"classes": True}, {"event_select": "cent < 200"}])
@pytest.mark.parametrize("layout", ["jagged", "flat"])
def test_events_that_are_lost(toy, binning, store, files, changes, layout):
    columns = getattr(spoilt(toy, "cent"), layout)()
    keys, lost = {}, 100
    if layout == "flat":
        keys, lost = {"event": "gid", "events": "listed"}, np.count_nonzero(toy.counts[::3])
    (message,) = messages(read(files(store("a.root", columns), **keys), binning(**changes)))
    assert f": {lost} events" in message


@pytest.mark.parametrize(
    ("text", "undefined"),
    [
        ("a > 0 and b > 0", [True, False]),
        ("a > 0 or b > 0", [False, True]),
        ("isnan(a) or a > 0", [False, False]),
    ],
)
def test_a_nan_matters_only_where_nothing_else_settles_a_condition(text, undefined):
    columns = {"a": np.full(2, np.nan), "b": np.array([1.0, -1.0])}
    assert Expression(text).undefined(lambda reference: columns[reference[0]], {}).tolist() == undefined
