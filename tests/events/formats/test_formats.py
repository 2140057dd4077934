"""The same events in every format and layout."""

import awkward as ak
import boost_histogram as bh
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import uproot

from idfit.events import Binning, InputError, Source, read

NESTED = ["a.root", "a.rntuple", "a.parquet"]
ALL = [*NESTED, "a.csv", "a.tsv"]


@pytest.mark.parametrize("chunk_size", [23, 2**19])
@pytest.mark.parametrize("name", ALL)
def test_one_row_per_track(toy, store, files, binning, contents, name, chunk_size):
    source = files(store(name, toy.flat()), event="gid", events=300)
    tracks = read(source, binning(), chunk_size=chunk_size)
    assert contents(tracks) == toy.expected()
    assert tracks.warnings == ()


@pytest.mark.parametrize("chunk_size", [23, 2**19])
@pytest.mark.parametrize("name", NESTED)
def test_one_entry_per_event(toy, store, files, binning, contents, name, chunk_size):
    tracks = read(files(store(name, toy.jagged())), binning(classes=True), chunk_size=chunk_size)
    assert contents(tracks) == toy.expected(classes=True)
    assert tracks.tally.events_unclassed == np.count_nonzero(toy.events["cent"] >= 80)


def test_events_keep_their_subsample_in_either_layout(toy, binning, contents):
    flat = read(Source.from_arrays(toy.flat(), event="gid", events=300), binning())
    jagged = read(Source.from_arrays(toy.jagged()), binning())
    assert contents(flat, subsamples=True) == contents(jagged, subsamples=True)
    other_seed = read(Source.from_arrays(toy.jagged()), binning(seed=1))
    assert contents(other_seed, subsamples=True) != contents(jagged, subsamples=True)


def test_kinds_of_arrays(toy, binning, contents):
    flat = toy.flat()
    swapped = {name: values.astype(values.dtype.newbyteorder()) for name, values in flat.items()}
    lists = {name: values.tolist() for name, values in flat.items()}
    for arrays in (swapped, lists, np.rec.fromarrays(flat.values(), names=list(flat)), ak.Array(flat)):
        source = Source.from_arrays(arrays, event="gid", events=300)
        assert contents(read(source, binning())) == toy.expected()
    records = ak.unflatten(ak.Array(toy.tracks), toy.counts)
    for arrays in (records, ak.Array(toy.jagged())[::-1]):
        assert contents(read(Source.from_arrays(arrays), binning())) == toy.expected()


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"x": [1, 2], "gid": [1]}, "differ in length"),
        ({"x": ["a", "b"], "gid": [1, 2]}, "'x' does not hold numbers"),
        (np.arange(3), "must have named columns"),
        ({"x": [1, 2], "gid": [1, np.nan]}, "entry 1: the event id 'gid' is missing"),
        ({"x": [1, 2], "gid": [1, 1.5]}, "needs whole numbers, and found 1.5"),
        ({"x": [1, 2], "gid": np.float32([1, 2**25])}, "too large for float32 to hold exactly"),
    ],
)
def test_faulty_arrays(read_signal, arrays, message):
    with pytest.raises(InputError, match=message):
        read_signal(Source.from_arrays(arrays, event="gid"))


@pytest.mark.parametrize("name", NESTED)
def test_empty_event_between_others_counts(store, files, read_signal, name):
    source = files(store(name, {"x": [[1, 2], [], [3]], "cent": [10, 20, 30]}))
    assert read_signal(source) == [[1, 2], [], [3]]
    assert read_signal(source, "x + cent") == [[11, 12], [], [33]]
    assert read_signal(source, select="cent > 15") == [[], [], [3]]
    assert read_signal(source, event_select="cent > 15") == [[], [3]]
    with pytest.raises(InputError, match="'x' has a value for each track, where one for each event"):
        read_signal(source, event_select="x > 1")


@pytest.mark.parametrize("name", NESTED)
def test_elements_of_fixed_arrays(store, files, read_signal, name):
    source = files(store(name, {"x": [[1, 2], [], [3]], "cent": np.array([[0, 10], [0, 20], [0, 30]])}))
    assert read_signal(source, "x + cent[1]") == [[11, 12], [], [33]]
    with pytest.raises(InputError, match=r"pick an element, as in 'cent\[0\]'"):
        read_signal(source, "x + cent")
    with pytest.raises(InputError, match=r"there is no 'cent\[2\]'"):
        read_signal(source, "x + cent[2]")
    with pytest.raises(InputError, match="entry 1: 'x' is too short to have an element 0"):
        read_signal(source, event_select="x[0] > 0")


@pytest.mark.parametrize("name", ["a.rntuple", "a.parquet"])
def test_members_of_records(store, files, read_signal, name):
    tracks = ak.zip({"x": [[1, 2], [], [3]], "y": [[10, 20], [], [30]]})
    source = files(store(name, {"trk": tracks, "header": ak.zip({"cent": [5, 6, 7]})}, step=2))
    assert read_signal(source, "trk.x + trk.y + header.cent") == [[16, 27], [], [40]]
    with pytest.raises(InputError, match=r"did you mean 'trk\.x'"):
        read_signal(source)


def test_parquet_written_by_awkward(tmp_path, files, read_signal):
    tracks = ak.zip({"x": [[1, 2], [], [3]], "y": [[10, 20], [], [30]]})
    ak.to_parquet(ak.Array({"trk": tracks, "cent": [5, 6, 7]}), tmp_path / "a.parquet")
    assert read_signal(files(tmp_path / "a.parquet"), "trk.x + trk.y + cent") == [[16, 27], [], [40]]


def test_collections_of_other_lengths_are_not_mixed(store, files, read_signal):
    source = files(store("a.root", {"x": [[1, 2], [3]], "y": [[1], [2, 3]]}))
    with pytest.raises(InputError, match=r"a\.root:tracks, entry 0: 'y' has 1 values and 'x' has 2"):
        read_signal(source, select="y > 0")


def test_missing_values_in_parquet(tmp_path, files, binning, read_signal):
    pq.write_table(pa.table({"x": [[1, None], None, [3]]}), tmp_path / "a.parquet")
    assert read_signal(files(tmp_path / "a.parquet")) == [[1], [], [3]]
    pq.write_table(pa.table({"x": [1, 2], "gid": [7, None]}), tmp_path / "b.parquet")
    with pytest.raises(InputError, match="entry 1: the event id 'gid' is missing"):
        read_signal(files(tmp_path / "b.parquet", event="gid"))


@pytest.mark.parametrize("name", ALL)
def test_misspelt_column(toy, store, files, binning, name):
    source = files(store(name, toy.flat()), event="gid")
    message = rf"{name}\S* has no column 'etta' \(in 'abs\(etta\) < 1'\); did you mean 'eta'\?$"
    with pytest.raises(InputError, match=message):
        read(source, binning(select="abs(etta) < 1"))


@pytest.mark.parametrize("kind", ["mktree", "mkrntuple"])
def test_only_the_latest_cycle_is_read(tmp_path, files, read_signal, kind):
    with uproot.recreate(tmp_path / "a.root") as file:
        for values in ([1, 2], [3, 4, 5]):
            getattr(file, kind)("tracks", {"x": "int64"}).extend({"x": np.array(values)})
    with uproot.open(tmp_path / "a.root") as file:
        assert file.keys() == ["tracks;1", "tracks;2"]
    assert read_signal(files(tmp_path / "a.root")) == [[3], [4], [5]]


def test_choice_of_tree(store, files, read_signal):
    path = store("run:1.root", {"x": [1, 2]}, **{"qa/other": {"x": [3]}})
    with pytest.raises(InputError, match="several trees, 'tracks', 'qa/other'; choose with `tree`"):
        read_signal(files(path))
    with pytest.raises(InputError, match="has no tree 'trakcs'; did you mean 'tracks'"):
        read_signal(files(path, tree="trakcs"))
    assert read_signal(files(path, tree="qa/other")) == [[3]]


def test_row_aligned_trees(store, files, read_signal):
    path = store(
        "a.root", {"gid": [1, 1, 2], "y": [1, 1, 1]}, more={"x": [4, 5, 6], "y": [2, 2, 2]}, few={"z": [1]}
    )
    source = files(path, tree=["tracks", "more"], event="gid")
    assert read_signal(source, "x + more.y") == [[6, 7], [8]]
    with pytest.raises(InputError, match=r"write one of 'tracks\.y', 'more\.y'"):
        read_signal(source, "y")
    with pytest.raises(InputError, match="'tracks' has 3, 'few' has 1"):
        read_signal(files(path, tree=["tracks", "few"]), "y")


@pytest.mark.parametrize("compression", [None, uproot.LZMA(1), uproot.LZ4(1), uproot.ZSTD(1)], ids=repr)
def test_compressions(tmp_path, files, read_signal, compression):
    with uproot.recreate(tmp_path / "a.root", compression=compression) as file:
        file.mktree("tracks", {"x": np.arange(1000) % 10, "gid": np.arange(1000) // 10})
    assert read_signal(files(tmp_path / "a.root", event="gid")) == [list(range(10))] * 100


def test_a_column_named_like_a_constant(read_signal):
    source = Source.from_arrays({"x": [[1, 2]], "pi": [[0.1, 0.9]]})
    assert read_signal(source, select="`pi` > 0.5") == [[2]]
    with pytest.raises(InputError, match="is a constant and also a column"):
        read_signal(source, select="pi > 0.5")


def test_alice_split_objects(reference_data, files):
    path = reference_data / "layouts/alice-dst.root"
    signal = bh.axis.Regular(100, 0, 1000, metadata="fTracks.fTPCsignal")
    classes = (bh.axis.Variable([0, 50, 1000], metadata="fCentrality[0]"),)
    select = "fTracks.fCharge > 0 and fTracks.fP[0] > 0"
    tracks = read(files(path), Binning((signal,), classes=classes, select=select))
    assert (tracks.tally.events, tracks.tally.tracks_read) == (98, 1421)
    with uproot.open(path) as file:
        tree = file["DstTree"]
        x, charge, p, cent = (
            tree[name].array()
            for name in ("fTracks.fTPCsignal", "fTracks.fCharge", "fTracks.fP[3]", "fCentrality[7]")
        )
    (chunk,) = tracks
    expected = x[(charge > 0) & (p[:, :, 0] > 0) & (x < 1000)] // 10
    assert ak.unflatten(chunk.code, np.diff(chunk.offsets)).tolist() == expected.tolist()
    assert chunk.event_class.tolist() == (cent[:, 0] >= 50).tolist()
    with pytest.raises(InputError, match=r"branch 'fTracks\.fTOFtime' has 0 entries and the tree has 98"):
        read(files(path), Binning((signal,), select="fTracks.fTOFtime > 0"))


def test_alice_ao2d(reference_data, files, read_signal):
    path = reference_data / "layouts/alice-ao2d.root"
    trees = ["O2udtrack", "O2udtrackextra"]
    source = files(path, tree=trees, event="fIndexUDCollisions", event_table="O2udcollision")
    tally = read(source, Binning((bh.axis.Regular(10, 0, 1000, metadata="fTPCSignal"),))).tally
    assert (tally.events, tally.tracks_read) == (225, 551)
    expected = []
    with uproot.open(path) as file:
        for folder in file.keys(recursive=False, filter_name="DF_*"):
            if "O2udcollision" in file[folder]:
                z, index, x = (
                    file[folder][name].array(library="np")
                    for name in (
                        "O2udcollision/fPosZ",
                        "O2udtrack/fIndexUDCollisions",
                        "O2udtrackextra/fTPCSignal",
                    )
                )
                inside = (x >= 0) & (x < 100)
                expected += [x[inside & (index == i)].astype(int).tolist() for i in np.flatnonzero(z > 0)]
    assert sorted(read_signal(source, "fTPCSignal", event_select="fPosZ > 0")) == sorted(expected)
