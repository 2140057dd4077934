"""How rows form events, and events that have no rows."""

import boost_histogram as bh
import numpy as np
import pytest
import uproot

from idfit.events import InputError, Source, read
from idfit.events.reading.completion import finish
from idfit.events.reading.reader import read_part
from idfit.events.reading.survey import split


def rows(columns, which):
    return {name: values[which] for name, values in columns.items()}


def with_rows(toy):
    return np.count_nonzero(toy.counts)


@pytest.mark.parametrize("chunk_size", [5, 100, 2**19])
def test_rows_that_are_not_adjacent(toy, binning, contents, chunk_size):
    shuffled = rows(toy.flat(), np.random.default_rng(0).permutation(toy.counts.sum()))
    tracks = read(Source.from_arrays(shuffled, event="gid", events=300), binning(), chunk_size=chunk_size)
    assert contents(tracks, True) == contents(read(Source.from_arrays(toy.jagged()), binning()), True)


@pytest.mark.parametrize("name", ["a.root", "a.rntuple", "a.parquet", "a.csv"])
def test_ids_above_2_to_the_63(toy, store, files, binning, contents, name):
    ids = np.uint64(2**64 - 301) + np.arange(300, dtype=np.uint64)
    ids[:100] -= np.uint64(2**63)
    source = files(store(name, toy.flat(ids)), event="gid", events=300)
    assert contents(read(source, binning(), chunk_size=50)) == toy.expected()


@pytest.mark.parametrize("kind", ["i2", "i4", "i8", "f4", "f8"])
def test_negative_ids_of_any_type(toy, binning, contents, kind):
    source = Source.from_arrays(toy.flat(np.arange(-150, 150).astype(kind)), event="gid", events=300)
    assert contents(read(source, binning())) == toy.expected()


def test_an_id_made_of_two_columns(read_signal):
    arrays = {"run": np.int32([529399, 529399, 529400]), "number": np.uint32([7, 7, 7]), "x": [1, 2, 3]}
    assert read_signal(Source.from_arrays(arrays, event="run * 2**32 + number")) == [[1, 2], [3]]


def test_ids_that_restart_in_each_file(toy, store, files, binning, contents):
    flat, part = toy.flat(np.arange(300) % 100), toy.flat()["gid"] // 100
    paths = [store(f"{i}.root", rows(flat, part == i)) for i in range(3)]
    tracks = read(files(paths, event="gid", events=300), binning())
    assert (contents(tracks), tracks.warnings) == (toy.expected(), ())


def test_ids_that_restart_within_a_file(toy, binning, contents):
    flat = toy.flat(np.arange(300) % 100)
    tracks = read(Source.from_arrays(flat, event="gid", events=300, event_scope="adjacent"), binning())
    assert (contents(tracks), tracks.warnings) == (toy.expected(), ())
    (warning,) = read(Source.from_arrays(flat, event="gid", events=300), binning()).warnings
    assert "start again 2 times" in warning and 'event_scope = "adjacent"' in warning
    with pytest.raises(InputError, match=r"the rows of event \d+ disagree on 'cent'"):
        read(Source.from_arrays(flat, event="gid"), binning(classes=True))


@pytest.mark.parametrize("hashed", [False, True])
def test_a_file_that_ends_in_the_middle_of_an_event(toy, store, files, binning, contents, hashed):
    flat = toy.flat(np.random.default_rng(0).integers(2**63, size=300) if hashed else None)
    cut = np.cumsum(toy.counts)[toy.counts.argmax()] - 2
    parts = [slice(cut), slice(cut, cut + 1), slice(0), slice(cut + 1, None)]
    paths = [store(f"{i}.root", rows(flat, part)) for i, part in enumerate(parts)]
    tracks = read(files(paths, event="gid", events=300), binning())
    assert (contents(tracks), tracks.warnings) == (toy.expected(), ())


def test_an_id_on_both_sides_of_a_cut_is_not_split_quietly(store, files, read_signal, binning):
    paths = [store("a.csv", {"gid": [9, 3, 5], "x": [1, 2, 3]}), store("b.csv", {"gid": [5, 4], "x": [4, 5]})]
    signal = bh.axis.Regular(10, 0, 10, metadata="x")
    tracks = read(files(paths, event="gid", events=100), binning(signals=(signal,), cells=(), select=None))
    assert "both have rows of event 5" in tracks.warnings[0]
    assert sorted(read_signal(files(paths, event="gid", event_scope="all"))) == [[1], [2], [3, 4], [5]]


def test_one_file_for_each_charge(toy, store, files, binning, contents):
    flat = toy.flat(np.arange(300) + 59887314799)
    flat["sign"] = np.resize([-1, 1], len(flat["gid"]))
    flat["gid"][:2] = flat["gid"][0]
    paths = [store(f"{sign}.root", rows(flat, flat["sign"] == sign)) for sign in (-1, 1)]
    assert 'event_scope = "all"' in read(files(paths, event="gid"), binning()).warnings[0]
    together = read(files(paths, event="gid", events=300, event_scope="all"), binning())
    whole = read(Source.from_arrays(flat, event="gid", events=300), binning())
    assert contents(together, True) == contents(whole, True)


def test_rows_shuffled_over_files_are_not_split_quietly(toy, store, files, binning):
    halves = np.array_split(np.random.default_rng(0).permutation(toy.counts.sum()), 2)
    paths = [store(f"{i}.parquet", rows(toy.flat(), half)) for i, half in enumerate(halves)]
    assert any('event_scope = "all"' in text for text in read(files(paths, event="gid"), binning()).warnings)


def test_missing_events_are_pointed_out(toy, binning):
    gaps = read(Source.from_arrays(toy.flat(), event="gid"), binning())
    assert gaps.tally.events == with_rows(toy)
    assert "consecutive ids do not appear" in gaps.warnings[0] and "`events`" in gaps.warnings[0]
    renumbered = toy.flat(np.cumsum(toy.counts > 0))
    assert "have a single row" in read(Source.from_arrays(renumbered, event="gid"), binning()).warnings[0]


def test_no_warning_where_no_event_is_empty(toy, binning):
    ids = np.arange(toy.counts.sum()) // 20
    assert read(Source.from_arrays({**toy.tracks, "gid": ids}, event="gid"), binning()).warnings == ()


def test_a_flat_table_without_an_id(toy, binning):
    assert "Name the column with the event id" in read(Source.from_arrays(toy.tracks), binning()).warnings[0]


def test_an_event_count_that_cannot_be_right(toy, binning):
    with pytest.raises(InputError, match=f"`events` is 100, but there are {with_rows(toy)} events"):
        read(Source.from_arrays(toy.flat(), event="gid", events=100), binning())
    with pytest.raises(InputError, match="events have no rows, and nothing gives 'cent' for them"):
        read(Source.from_arrays(toy.flat(), event="gid", events=300), binning(classes=True))


@pytest.mark.parametrize("where", ["beside", "file", "arrays", "row number", "other key"])
def test_event_table_puts_empty_events_into_their_class(toy, store, files, binning, contents, where):
    ids = np.arange(300) if where == "row number" else np.random.default_rng(0).permutation(300) * 7
    tracks = {"gid": np.repeat(ids, toy.counts), **toy.tracks}
    events = {"gid": ids, **toy.events}
    if where == "arrays":
        source = Source.from_arrays(tracks, event="gid", event_arrays=events)
    elif where == "file":
        source = files(store("t.parquet", tracks), event="gid", event_files=store("e.csv", events))
    else:
        key = {"beside": None, "row number": "#", "other key": "id"}[where]
        path = store("a.root", tracks, events={"id": ids, **toy.events} if key else events)
        source = files(path, event="gid", event_table="events", event_key=key)
    result = read(source, binning(classes=True), chunk_size=50)
    assert (contents(result), result.warnings) == (toy.expected(classes=True), ())


def test_one_event_table_for_many_files_or_for_each(toy, store, files, binning, contents):
    flat, events = {"gid": toy.flat()["gid"], **toy.tracks}, {"gid": np.arange(300), **toy.events}
    paths = [store(f"t{i}.csv", rows(flat, flat["gid"] // 150 == i)) for i in range(2)]
    each = [store(f"e{i}.csv", rows(events, events["gid"] // 150 == i)) for i in range(2)]
    for tables in (each, store("e.csv", events)):
        tracks = read(files(paths, event="gid", event_files=tables), binning(classes=True))
        assert contents(tracks) == toy.expected(classes=True)
    with pytest.raises(InputError, match=r"t0\.csv, line 2: the track's event \d+ is not in the event table"):
        read(files(paths, event="gid", event_files=each[::-1]), binning())


def test_faults_of_an_event_table(read_signal):
    tracks = {"gid": [1, 2], "x": [1, 2]}
    for events, message in [
        ({"gid": [1, 2, 2]}, "the event id 2 has more than one row"),
        ({"gid": [1]}, "entry 1: the track's event 2 is not in the event table"),
        ({"id": [1, 2]}, "Set `event_key`"),
    ]:
        with pytest.raises(InputError, match=message):
            read_signal(Source.from_arrays(tracks, event="gid", event_arrays=events))


def test_data_frames_have_their_own_events(tmp_path, files, read_signal):
    frames = {"DF_1": ([1, 2], [-1, 0, 0], [9, 1, 2]), "DF_2": ([], [], []), "DF_3": ([3, 4], [0, 1], [3, 4])}
    with uproot.recreate(tmp_path / "AO2D.root") as file:
        for folder, (z, index, x) in frames.items():
            tables = {"collision": {"z": z}, "track": {"fIndexCollisions": index}, "extra": {"x": x}}
            for name, columns in tables.items():
                tree = file.mktree(f"{folder}/{name}", dict.fromkeys(columns, "int32"))
                if z:
                    tree.extend({key: np.int32(values) for key, values in columns.items()})
    layout = {"tree": ["track", "extra"], "event": "fIndexCollisions"}
    source = files(tmp_path / "AO2D.root", event_table="collision", **layout)
    assert read_signal(source, "x + 10 * z") == [[11, 12], [], [33], [44]]
    assert read_signal(files(tmp_path / "AO2D.root", **layout)) == [[1, 2], [3], [4]]


def test_parts_read_apart_equal_the_whole(toy, store, files, binning, contents):
    flat = toy.flat()
    paths = [store(f"{i}.root", rows(flat, flat["gid"] // 100 == i)) for i in range(3)]
    source = files(paths, event="gid", events=300)
    parts = [read_part(part, binning()) for part in split(source)]
    padding, warnings = finish(source, binning(), parts[0].tally + parts[1].tally + parts[2].tally)
    chunks = [*(chunk for part in parts for chunk in part), *padding]
    assert (contents(chunks, True), warnings) == (contents(read(source, binning()), True), ())
