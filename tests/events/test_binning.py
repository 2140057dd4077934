"""Bin edges, what is left out, labels and limits."""

from dataclasses import replace

import boost_histogram as bh
import numpy as np
import pytest

from idfit.events import Binning, InputError, Source, count_tracks, read, spectrum
from idfit.events.counting import narrow_counts
from idfit.events.reading.reader import read_many
from idfit.fitting.uncertainty.jackknife import total_of


def one_event(**columns):
    return Source.from_arrays({"gid": np.zeros(len(columns["x"]), int), **columns}, event="gid", events=1)


def axis(bins, low, high, name="x"):
    return bh.axis.Regular(bins, low, high, metadata=name)


@pytest.mark.parametrize("kind", ["f4", "f8", "i1", "i2", "i4", "u8", ">f4", ">f8", ">i2", ">i4"])
def test_bins_hold_their_lower_edge_and_not_their_upper(kind):
    tracks = read(one_event(x=np.array([19, 20, 21, 119, 120], kind)), Binning((axis(100, 20, 120),)))
    assert next(iter(tracks)).code.tolist() == [0, 1, 99]
    assert tracks.tally.tracks_outside_range == 2


def test_edges_are_the_decimals_that_were_typed():
    values = np.array([float(f"0.{i}") for i in range(30, 80)])
    assert next(iter(read(one_event(x=values), Binning((axis(50, 0.3, 0.8),))))).code.tolist() == [*range(50)]


def test_single_precision_is_binned_and_selected_like_the_same_double():
    values = np.arange(30, 80, dtype=np.float32) / 100
    binning = Binning((axis(50, 0.3, 0.8),), select="x < 0.7 and x * 3 > 1.05")
    single, double = (next(iter(read(one_event(x=x), binning))).code for x in (values, values.astype(float)))
    assert single.tolist() == double.tolist()
    assert single[-1] == 39  # float32(0.7) is just below 0.7


def test_every_track_is_accounted_for():
    x = np.array([1, np.nan, np.inf, -np.inf, -999, 50, 1, 1, 1, 2])
    source = one_event(x=x, q=[1, 1, 1, 1, 1, 1, 0, 1, 1, -1], ok=[1, 1, 1, 1, 1, 1, 1, 0, 0, 1])
    cells = (bh.axis.IntCategory([1, -1], metadata="q"),)
    tracks = read(source, Binning((axis(1010, -1000, 10),), cells, select="ok"))
    tally = tracks.tally
    assert (tally.tracks_read, tally.tracks_cut, tally.tracks_outside_cells) == (10, 2, 1)
    assert (tally.tracks_invalid, tally.tracks_outside_range, tally.tracks_kept) == (4, 1, 2)
    assert next(iter(tracks)).code.tolist() == [1001, 1010 + 1002]
    assert "NaN, inf or -999 for 4 tracks (57.1%)" in tracks.warnings[0]


def test_a_few_missing_signals_are_counted_without_a_warning():
    tracks = read(one_event(x=np.r_[np.ones(999), np.nan]), Binning((axis(10, 0, 10),)))
    assert (tracks.tally.tracks_invalid, tracks.warnings) == (1, ())


def test_a_signal_computed_from_a_missing_one_is_missing(read_signal):
    source = one_event(x=[-999.0, -20], y=[5.0, 6])
    assert read_signal(source, "abs(x) / 10") == [[2]]
    assert read_signal(source, "where(x == -999, y, -x)") == [[5, 20]]


def test_tracks_without_the_second_signal_get_their_own_bin():
    source = one_event(x=[0, 1, 1, 1, 1], y=[1, 0, np.nan, -999, 1], hit=[1, 1, 1, 1, 0])
    tracks = read(source, Binning((axis(2, 0, 2), axis(2, 0, 2, "y")), second_missing="not hit"))
    assert spectrum(tracks).values(flow=True).tolist() == [[0, 1, 0], [1, 0, 3]]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"select": "p > 5"}, "the selection 'p > 5' keeps none of the"),
        ({"event_select": "cent < 0"}, "the event selection 'cent < 0' keeps none of the 300 events"),
        ({"count": "p > 5"}, "the counting selection 'p > 5' keeps none"),
        (
            {"windows": (("pos", "sign > 0"), ("neg", "sign < -1"))},
            r"the window 'neg' \(sign < -1\) keeps none",
        ),
        ({"cells": (axis(2, 300, 800, "p"),)}, r"is in a cell \('p' from 300 to 800\)"),
        ({"signals": (axis(2, 500, 600, "dEdx"),)}, r"in the signal range \('dEdx' from 500 to 600\)"),
        ({"classes": (axis(2, -5, -1, "cent"),)}, "is in a class: 'cent' from -5 to -1"),
        ({"windows": (("a", "sign > 0"), ("b", "eta > 0"))}, r"'a' \(sign > 0\) and 'b' \(eta > 0\) overlap"),
        ({"scan": ("eta < 0.5", "eta < 0.1")}, "the scan is not nested"),
    ],
)
def test_a_selection_that_cannot_be_meant_is_named(toy, binning, changes, message):
    with pytest.raises(InputError, match=message):
        read(Source.from_arrays(toy.jagged()), replace(binning(), **changes))


def test_labels_give_window_and_ring():
    source = one_event(x=[1] * 6, q=[1, -1, 1, -1, 0, 1], y=[0, 0, 1, 2, 0, 9])
    settings = {"windows": (("pos", "q > 0"), ("neg", "q < 0")), "scan": ("y < 1", "y < 2"), "count": "y < 5"}
    (chunk,) = tracks = read(source, Binning((axis(2, 0, 2),), **settings))
    assert chunk.label.tolist() == [1, 2, 3, 6, 0, 0]
    assert tracks.tally.passed == (5, 2, 2, 3, 4)


@pytest.mark.parametrize("bins", [50, 100_000], ids=["a copy for each thread", "one shared array"])
def test_spectra_equal_numpy_histograms(toy, binning, bins):
    settings = binning(classes=True, signals=(axis(bins, 20, 120, "dEdx"),))
    tracks = read(Source.from_arrays(toy.jagged()), settings)
    flat = toy.flat()
    points = np.column_stack([flat["cent"], flat["p"], flat["dEdx"]])[abs(flat["eta"]) < 0.8]
    expected = np.histogramdd(points, [[0, 30, 80], [0.25, 0.5, 0.75], np.linspace(20, 120, bins + 1)])[0]
    counts = count_tracks(tracks, settings, np.array([1, 0]))
    assert np.array_equal(counts.sum(0), expected[::-1])
    assert np.array_equal(spectrum(tracks).values(), expected.sum(0))
    (chunk,) = tracks
    by_subsample = np.bincount(chunk.subsample, np.diff(chunk.offsets) * (chunk.event_class == 1), 7)
    assert np.array_equal(count_tracks(tracks, settings, np.array([-1, 0])).sum((1, 2, 3)), by_subsample)


@pytest.mark.parametrize("most", [127, 128, 2**15, 2**16, 3 * 2**16 + 5])
def test_short_counters_lose_no_track(most):
    tracks = read(
        one_event(x=np.r_[np.full(most, 7.5), 9.5]), Binning((axis(30_000, 0, 30_000),), subsamples=100)
    )
    for counts in (count_tracks(tracks, tracks.binning), narrow_counts(tracks, tracks.binning, None)):
        assert counts.dtype.kind == "i" and counts[counts != 0].tolist() == [most, 1]
        assert total_of(counts).ravel()[[7, 9]].tolist() == [most, 1]
    assert spectrum(tracks).values()[[7, 9]].tolist() == [most, 1]


@pytest.mark.parametrize("chunks", [lambda tracks: tracks, list])
def test_tracks_of_a_larger_binning_are_not_counted(chunks):
    tracks = read(one_event(x=np.array([90.5])), Binning((axis(100, 0, 100),)))
    with pytest.raises(InputError, match="another binning"):
        count_tracks(chunks(tracks), Binning((axis(10, 0, 100),)))


def test_binnings_together_keep_to_the_memory():
    source = Source.from_arrays({"x": np.full(200_000, 7.5), "gid": np.arange(200_000) // 50}, event="gid")
    binnings = [Binning((axis(bins, 0, 10),)) for bins in (10, 20, 30)]
    results = read_many(source, binnings, chunk_size=10_000, memory=300_000)
    assert 250_000 < sum(tracks.bytes_in_memory for tracks in results) <= 300_000
    first, *alike = read_many(source, binnings[:1] * 3, chunk_size=10_000, memory=300_000)
    assert 80_000 < first.bytes_in_memory <= 100_000
    assert all(200_000 / 8 < tracks.bytes_in_memory < 50_000 for tracks in alike)


def test_many_binnings_equal_single_reads(toy, store, files, binning, contents):
    source = files(store("a.root", toy.flat()), event="gid")
    good = [binning(), binning(select="abs(eta) < 0.5"), binning(classes=True), binning(cells=(), seed=3)]
    *results, misspelt, empty = read_many(
        source, [*good, binning(select="etta < 1"), binning(select="eta > 1")], chunk_size=100
    )
    for tracks, settings in zip(results, good, strict=True):
        alone = read(source, settings)
        assert (contents(tracks, True), tracks.tally) == (contents(alone, True), alone.tally)
    assert "no column 'etta'" in str(misspelt) and "keeps none" in str(empty)


def test_limits():
    x = axis(1000, 0, 1)
    for settings, message in [
        ({"cells": (x, x, x)}, "1,000,000,000 cells × 1,000 signal bins exceed the limit of 20,000,000"),
        ({"classes": (x, x)}, "1,000,000 classes exceed the limit of 10,000"),
        ({"subsamples": 10**6}, "subsamples must be from 1 to 10,000"),
        ({"scan": ("x < 1",) * 255}, "must not exceed 255"),
    ]:
        with pytest.raises(InputError, match=message):
            Binning((x,), **settings)
    with pytest.raises(InputError, match="exceed the limit of 2,000,000,000"):
        count_tracks([], Binning((x,), (x,), subsamples=10_000))
