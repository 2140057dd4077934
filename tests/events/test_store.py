"""The memory budget."""

import tempfile
import tracemalloc
from dataclasses import replace
from itertools import pairwise

import boost_histogram as bh
import numpy as np
import pytest
import uproot

from idfit.events import Binning, InputError, Source, count_tracks, read, store
from idfit.events.codes import MarkedCodes
from idfit.events.packing import ArrayStore, Packed
from idfit.events.reading.reader import read_many
from idfit.utilities import cores


@pytest.mark.parametrize("memory", [0, 500])
@pytest.mark.parametrize("shuffled", [False, True])
def test_spilling_to_disk_changes_nothing(toy, binning, contents, memory, shuffled):
    order = np.random.default_rng(0).permutation(toy.counts.sum()) if shuffled else slice(None)
    source = Source.from_arrays({name: values[order] for name, values in toy.flat().items()}, event="gid")
    settings = binning(classes=True, windows=(("pos", "sign > 0"), ("neg", "sign < 0")))
    spilled, held = (read(source, settings, chunk_size=100, memory=size) for size in (memory, 10**9))
    for _ in range(2):
        assert contents(spilled, True) == contents(held, True)
    assert np.array_equal(next(iter(spilled)).label, next(iter(held)).label)


def test_the_parts_of_a_chunk_name_the_files_of_their_events(toy, binning, store, files):
    paths = [store(name, toy.jagged()) for name in ("a.root", "b.root")]
    (chunk,) = read(files(paths), binning(name_events=True))
    names = [part.event_names[i] for part in chunk.divided(100) for i in range(len(part.subsample))]
    assert names == [f"entry {i} of {path}:tracks" for path in paths for i in range(len(toy.counts))]


def listed(chunks):
    """All that the chunks say of each event."""
    return [
        (
            chunk.event_names[i],
            *(int(column[i]) for column in (chunk.event_class, chunk.subsample)),
            float(chunk.event_values["cent"][i]),
            *(
                column[start:stop].tolist()
                for column in (chunk.code, chunk.label, chunk.track_values["p"], *chunk.track_bins)
            ),
        )
        for chunk in chunks
        for i, (start, stop) in enumerate(pairwise(chunk.offsets))
    ]


@pytest.mark.parametrize("memory", [0, 10**9])
@pytest.mark.parametrize("layout", ["jagged", "flat", "shuffled"])
def test_small_chunks_hold_the_same_events(toy, binning, monkeypatch, memory, layout):
    order = np.random.default_rng(0).permutation(toy.counts.sum()) if layout == "shuffled" else slice(None)
    rows = {name: values[order] for name, values in toy.flat().items()}
    source = Source.from_arrays(toy.jagged()) if layout == "jagged" else Source.from_arrays(rows, event="gid")
    settings = replace(
        binning(windows=(("pos", "sign > 0"), ("neg", "sign < 0"))),
        classes=(bh.axis.Regular(13, 10, 75, metadata="cent"),),
        event_values=("cent",),
        track_values=("p",),
        track_bins=((bh.axis.Regular(5, -1, 1, metadata="eta"),),),
        name_events=True,
    )
    plain = read(source, settings, chunk_size=100)
    whole = listed(plain)
    monkeypatch.setattr(store, "_SMALLEST_CHUNK", 30)
    monkeypatch.setattr(store, "_IN_FLIGHT", 0)
    tracks = read(source, settings, chunk_size=100, memory=memory)
    assert len(list(tracks)) > len(tracks.blocks) > 1
    if layout == "shuffled":  # the rows of an event have no order
        assert [event[:4] for event in listed(tracks)] == [event[:4] for event in whole]
    else:
        assert listed(tracks) == whole
    assert np.array_equal(
        count_tracks(tracks, settings, np.arange(13)), count_tracks(iter(plain), settings, np.arange(13))
    )


def test_long_arrays_leave_room_for_short_ones():
    space = ArrayStore(1_000_000)
    arrays = [Packed(space, np.ones(size, np.uint8)) for size in [100_000] * 10 + [1000] * 101]
    assert [array.bytes_in_memory for array in arrays] == [100_000] * 9 + [0] + [1000] * 100 + [0]


def test_a_spill_that_fails_says_what_to_do(toy, binning, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    with pytest.raises(InputError, match="set TMPDIR"):
        read(Source.from_arrays(toy.jagged()), binning(), memory=0)


def test_memory_does_not_grow_with_the_events(tmp_path):
    binning = Binning((bh.axis.Regular(1000, 0, 1000, metadata="x"),), subsamples=2)
    # Enough batches to keep every thread busy, in the smaller file too.
    size, few = 100_000, max(30, 4 * min(cores(), 16))

    def peak(baskets):
        with uproot.recreate(tmp_path / f"{baskets}.root", compression=None) as file:
            tree = file.mktree("tracks", {"gid": "int32", "x": "int16"})
            for start in range(0, baskets * size, size):
                rows = np.arange(start, start + size, dtype=np.int32)
                tree.extend({"gid": rows // 10, "x": (rows % 1000).astype(np.int16)})
        source = Source.from_files(tmp_path / f"{baskets}.root", event="gid")
        tracemalloc.start()
        try:
            tracks = read(source, binning, chunk_size=size, memory=100_000)
            kept = tracemalloc.get_traced_memory()[0]
            assert sum(len(chunk.code) for chunk in tracks) == baskets * size
            return kept, tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    count_tracks(
        read(Source.from_arrays({"x": np.int16([1]), "gid": np.int32([1])}, event="gid"), binning), binning
    )
    (_, small), (kept, large) = peak(few), peak(5 * few)
    # The further tracks would take two bytes each even when binned.
    assert kept < 0.1 * 2 * size * 5 * few
    assert large - small < 0.25 * 2 * size * 4 * few


@pytest.mark.parametrize("memory", [0, 10**9])
@pytest.mark.parametrize("layout", ["jagged", "flat", "shuffled"])
def test_cuts_that_are_read_together_keep_their_own_tracks(toy, binning, monkeypatch, memory, layout):
    order = np.random.default_rng(0).permutation(toy.counts.sum()) if layout == "shuffled" else slice(None)
    rows = {name: values[order] for name, values in toy.flat().items()}
    source = Source.from_arrays(toy.jagged()) if layout == "jagged" else Source.from_arrays(rows, event="gid")
    plain = binning(classes=True, windows=(("pos", "sign > 0"), ("neg", "sign < 0")))
    plain = replace(plain, event_values=("cent",), track_values=("p",), name_events=True)
    settings = [replace(plain, select=cut) for cut in ("eta < 0.5", None, "eta > -0.7", "eta > 0.5")]
    settings.append(replace(plain, windows=plain.windows[::-1]))
    monkeypatch.setattr(store, "_SMALLEST_CHUNK", 0)
    together = read_many(source, settings, chunk_size=300, memory=memory)
    for tracks, each in zip(together, settings, strict=True):
        alone = read(source, each, chunk_size=300)
        assert listed(tracks) == listed(alone)
    marked = [any(isinstance(block.codes, MarkedCodes) for block in each.blocks) for each in together]
    assert layout == "shuffled" or marked == [True, False, True, False, False]
