"""The further values that a chunk carries, and the names of its events."""

import awkward as ak
import boost_histogram as bh
import numpy as np
import pytest

from idfit.events import Binning, InputError, Source, read
from idfit.events.reading.reader import read_many, read_part
from idfit.events.reading.survey import split

ASKED = {"event_values": ("cent", "cent > 50"), "track_values": ("p * cent", "sign"), "name_events": True}
X = (bh.axis.Regular(10, 0, 10, metadata="x"),)


def carried(tracks):
    """By the number of each event: its values, and the sorted values of its tracks."""
    found = {}
    for chunk in tracks:
        assert {values.dtype.name for values in chunk.track_values.values()} == {"float32"}
        for i, number in enumerate(chunk.event_names.numbers.tolist()):
            rows = slice(*chunk.offsets[i : i + 2])
            columns = (values[rows].tolist() for values in chunk.track_values.values())
            found[number] = [v[i] for v in chunk.event_values.values()], sorted(zip(*columns, strict=True))
    return found


def expected(toy, empty):
    x, p, eta, sign = (toy.tracks[name].astype(float) for name in ("dEdx", "p", "eta", "sign"))
    keep = (abs(eta) < 0.8) & (x >= 20) & (x < 120) & (p >= 0.25) & (p < 0.75)
    event = np.repeat(np.arange(len(toy.counts)), toy.counts)
    found = {}
    for i, cent in enumerate(toy.events["cent"].tolist()):
        if cent < 80 and (empty or toy.counts[i]):
            rows = keep & (event == i)
            found[i] = [cent, cent > 50], sorted(zip(np.float32(p[rows] * cent), sign[rows], strict=True))
    return found


@pytest.mark.parametrize("memory", [0, 10**9])
@pytest.mark.parametrize("layout", ["entries", "rows", "shuffled", "event table"])
def test_values_stay_with_their_events_and_tracks(toy, binning, layout, memory):
    rows = toy.flat()
    if layout == "shuffled":
        order = np.random.default_rng(0).permutation(toy.counts.sum())
        rows = {name: values[order] for name, values in rows.items()}
    if layout == "entries":
        source = Source.from_arrays(toy.jagged())
    elif layout == "event table":
        del rows["cent"]
        source = Source.from_arrays(rows, event="gid", event_arrays={"gid": np.arange(300), **toy.events})
    else:
        source = Source.from_arrays(rows, event="gid")
    binnings = [binning(classes=True), binning(classes=True, **ASKED)]
    plain, tracks = read_many(source, binnings, chunk_size=50, memory=memory)
    truth = expected(toy, empty=layout in ("entries", "event table"))
    assert carried(tracks) == truth
    assert not any(chunk.event_values or chunk.track_values or chunk.event_names for chunk in plain)


@pytest.mark.parametrize("ids", [[0, 0, 1, 1], [0, 1, 0, 1]])
def test_tracks_carry_their_bin_on_further_axes(ids):
    arrays = {"id": ids, "x": [0, 1, 2, 3], "u": [0.5, 299.5, 300, 7], "v": [1, -1, 1, np.nan]}
    axes = (bh.axis.Regular(300, 0, 300, metadata="u"), bh.axis.IntCategory([1, -1], metadata="v"))
    source = Source.from_arrays(arrays, event="id", events=3)
    (chunk,) = read(source, Binning(X, track_values=("u",), track_bins=(axes,)), chunk_size=1, memory=0)
    assert chunk.track_bins[0].dtype == np.uint16
    assert chunk.track_bins[0][np.argsort(chunk.code)].tolist() == [0, 599, 600, 600]


def test_added_events_have_no_values():
    source = Source.from_arrays(
        {"id": [-4, -4, 7], "x": [1, 2, 3], "run": [2**53, 2**53, 5]}, event="id", events=3
    )
    (chunk,) = read(source, Binning(X, event_values=("run",), track_values=("x",), name_events=True))
    np.testing.assert_array_equal(chunk.event_values["run"], [2**53, 5, np.nan])
    assert chunk.track_values["x"].tolist() == [1, 2, 3]
    assert list(chunk.event_names)[:2] == ["event -4 of the arrays", "event 7 of the arrays"]
    assert "added" in chunk.event_names[2]
    with pytest.raises(InputError, match=r"exceeds 2\*\*53"):
        read(source, Binning(X, event_values=("run + 1",)))


@pytest.mark.parametrize(("ids", "chunk_size"), [([1, 1, 2], 9), ([1, 1, 2], 1), ([1, 2, 1], 9)])
def test_rows_that_disagree_on_an_event_value_are_refused(ids, chunk_size):
    source = Source.from_arrays({"id": ids, "x": [1, 2, 3]}, event="id")
    with pytest.raises(InputError, match="event 1 disagree on 'x'"):
        read(source, Binning(X, event_values=("x",)), chunk_size=chunk_size)


@pytest.mark.parametrize("scope", [None, "all"])
def test_entries_are_named_within_their_file(store, scope):
    paths = [store(name, {"x": ak.Array([[1], [2], [3]]), "ok": [1, 0, 1]}) for name in ("a.root", "b.root")]
    source = Source.from_files(paths, event_scope=scope)
    binning = Binning(X, event_select="ok", name_events=True)
    names = [f"entry {entry} of {path}:tracks" for path in paths for entry in (0, 2)]
    assert [name for chunk in read(source, binning, chunk_size=1) for name in chunk.event_names] == names
    parts = (read_part(part, binning) for part in split(source))
    assert [name for part in parts for chunk in part for name in chunk.event_names] == names


def test_ids_that_start_again_keep_their_names():
    source = Source.from_arrays({"id": [0, 1, 0, 1], "x": [1, 2, 3, 4]}, event="id", event_scope="adjacent")
    (chunk,) = read(source, Binning(X, name_events=True))
    assert chunk.event_names.numbers.tolist() == [0, 1, 0, 1]
