"""Types of columns in files that ROOT itself has written."""

import shutil

import numpy as np
import pytest
import uproot

from idfit.events import InputError, Source
from idfit.events.errors import UnreadableError
from idfit.events.reading.columns import read_columns


def values(path, text, **layout):
    return read_columns(Source.from_files(path, **layout), [text])[text]


# Each with half the step of its packing, at the largest value.
@pytest.mark.parametrize(
    ("file", "text", "precision"),
    [
        ("leaves", "f_range", 2**-9),
        ("leaves", "f_bits", 2**-3),
        ("leaves", "f_plain", 2**-7),
        ("leaves", "f_grid[1]", 2**-9),
        ("leaves", "d_range", 100 / 2**20),
        ("leaves", "d_bits", 2**-5),
        ("leaves", "d_plain", 2**-18),
        ("leaves", "d_angle * 50", 75 * np.pi / 2**18),
        ("leaves", "d_full", 100 / 2**32),
        ("objects", "Track.x", 2**-9),
        ("objects", "Track.cut", 2**-3),
        ("objects", "Track.pair[1]", 100 / 2**20),
        ("objects", "Track.angle * 100", 75 * np.pi / 2**18),
        ("objects", "Track.plain", 2**-18),
        ("objects", "event.counted", 2**-9),
        ("objects", "event.doubles", 100 / 2**20),
        ("objects", "event.floats", 2**-18),
        ("objects", "event.list", 2**-18),
        ("objects", "event.shorts", 2**-7),
        ("objects", "v3.fZ", 1e-13),
        ("objects", "v4.fP.fY", 1e-13),
        ("objects", "v4.fE / 2", 1e-13),
        ("objects", "abs(split.x) * split.q", 2**-18),
        ("ntuple", "x * q * hits / 200", 1e-13),
    ],
)
def test_columns_of_tracks(made_by_root, small, file, text, precision):
    truth = [x * charge for event in small for x, charge in event]
    np.testing.assert_allclose(values(made_by_root(f"{file}.root"), text), truth, rtol=0, atol=precision)


@pytest.mark.parametrize(
    ("file", "text"),
    [("leaves", text) for text in ("f_one", "f_fixed[1]", "hit.y[1]", "mixed.a", "mixed.b + 0.37", "dE/dx")]
    + [("objects", text) for text in ("event.fixed[1]", "vertex.fZ")],
)
def test_columns_of_events(made_by_root, file, text):
    np.testing.assert_allclose(values(made_by_root(f"{file}.root"), text), np.arange(12) + 0.37, atol=0.01)


def test_a_single_char_is_signed(made_by_root):
    assert values(made_by_root("ntuple.root"), "side").tolist() == [1, -1] * 6


@pytest.mark.parametrize(
    ("file", "text", "message"),
    [
        ("objects", "Unsplit", "unsplit branch of TClonesArray"),
        ("objects", "Unsplit.x", "unsplit branch of TClonesArray"),
        ("objects", "whole.x", "it is unsplit"),
        ("objects", "nested", "not a number per track"),
        ("objects", "v3", "name one of their members: 'v3.fX'"),
        ("leaves", "ragged.v", "list of leaves that varies in length"),
        ("leaves", "fixed", "name the column that says how many in `counter`"),
    ],
)
def test_what_cannot_be_decoded_is_refused_by_name(made_by_root, file, text, message):
    with pytest.raises(InputError, match=message) as caught:
        values(made_by_root(f"{file}.root"), text)
    assert text in str(caught.value) and not isinstance(caught.value, UnreadableError)


def test_fixed_arrays_with_a_counter(made_by_root, files, small, read_signal):
    path = made_by_root("leaves.root")
    truth = [[int(x) for x, charge in event if charge > 0] for event in small[:6]]
    for signal in ("fixed", "wide[1]"):
        assert (
            read_signal(files(path, counter="n"), signal, select="q > 0", event_select="cent[0] < 6") == truth
        )
    with pytest.raises(InputError, match="entry 1: the `counter` is 6, but 'fixed' has room for 5"):
        read_signal(files(path, counter="n + 2"), "fixed")


def test_a_list_of_one_is_an_event_column(made_by_root, files, small, read_signal):
    source = files(made_by_root("objects.root"))
    found = read_signal(source, "floor(Header.cent) + abs(Track.x)", event_select="Header.cent < 6")
    assert found == [[i + int(x) for x, _ in event] for i, event in enumerate(small[:6])]
    with pytest.raises(InputError, match=r"entry 0: .* write 'Track\.x\[0\]'"):
        read_signal(source, "abs(Track.x)", event_select="Track.x > 0")


def test_an_altered_page_of_an_rntuple_fails_its_checksum(made_by_root, tmp_path):
    path = shutil.copy(made_by_root("ntuple.root"), tmp_path)
    with open(path, "r+b") as file:
        file.seek(file.read().index(bytes([200] * 8)))
        file.write(b"\x07")
    with pytest.raises(UnreadableError, match="fails its checksum"):
        values(path, "hits")


@pytest.mark.parametrize("compression", [uproot.ZLIB(1), uproot.LZMA(1), uproot.LZ4(1), uproot.ZSTD(1), None])
def test_every_compression_leaves_uproot_as_it_was(tmp_path, compression):
    # Beyond 16 MB a basket has several compressed blocks.
    x = np.arange(2_200_000 if isinstance(compression, uproot.ZLIB) else 1000) % 7
    with uproot.recreate(tmp_path / "a.root", compression=compression) as file:
        file.mktree("T", {"x": "int64"}).extend({"x": x})
    assert np.array_equal(values(tmp_path / "a.root", "x"), x)
    assert vars(uproot.compression)["_decompress_ZLIB"].library == "zlib"


def test_damaged_descriptions_of_classes_are_damage(made_by_root, tmp_path):
    path = shutil.copy(made_by_root("objects.root"), tmp_path)
    with uproot.open(path) as top, open(path, "r+b") as file:
        file.seek(top.file.fSeekInfo + top.file.fNbytesInfo // 2)
        file.write(b"altered")
    with pytest.raises(UnreadableError):
        values(path, "v3.fZ")
