"""Files as experiments keep them are read rightly, or refused with the cause."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import uproot

from idfit.events import InputError, read_histogram


@pytest.fixture
def signals(small):
    return [[int(x) for x, _ in event] for event in small]


def test_aliases_are_columns_unless_the_config_defines_them(made_by_root, files, read_signal, signals):
    source = files(made_by_root("pitfalls.root"), tree="T")
    assert read_signal(source, "calibrated") == [[x + 1 for x in event] for event in signals]
    source = files(made_by_root("pitfalls.root"), tree="T", columns={"calibrated": "x"})
    assert read_signal(source, "calibrated") == signals


def test_reshuffled_entries_are_not_matched_by_their_number(made_by_root, files, read_signal):
    path = made_by_root("pitfalls.root")
    with pytest.raises(InputError, match="'shuffled' were reshuffled"):
        read_signal(files(path, tree=["T", "shuffled"]), "x + cent")
    with pytest.raises(InputError, match=r"reshuffled .* cannot refer to them by number"):
        read_signal(files(path, tree="T", event="count(x > 0)", event_table="shuffled", event_key="#"))


@pytest.mark.parametrize(("name", "copies"), [("late_field.root", 1), ("late_field_hadd.root", 2)])
def test_a_field_that_was_added_late_stays_with_its_entries(
    made_by_root, files, read_signal, small, name, copies
):
    expected = [[i * (i >= 5)] * len(event) for i, event in enumerate(small)]
    assert read_signal(files(made_by_root(name)), "late + 0 * x") == expected * copies


def test_sparse_histograms_that_have_lost_tracks_are_refused(made_by_root):
    assert read_histogram(made_by_root("pitfalls.root"), "sound").sum() == 60_000
    for name in ("wrapped", "full"):
        with pytest.raises(InputError, match="is saturated"):
            read_histogram(made_by_root("pitfalls.root"), name)


def test_the_layout_of_a_pico_dst(made_by_root, files, read_signal, small):
    found = read_signal(
        files(made_by_root("pico.root")),
        "Tof.mBeta[Track.mTofIndex] / 100",
        event_select="any(Event.mTriggerIds == 450001)",
    )
    assert found == [[i + j for j in range(0, len(event), 2)] for i, event in enumerate(small) if i % 4 >= 2]


def test_versions_of_an_ao2d_table_go_into_one_run(tmp_path, files, read_signal):
    for version, x in (("001", 4.0), ("002", 7.0)):
        with uproot.recreate(tmp_path / f"{version}.root") as file:
            tables = {
                f"O2trackextra_{version}": {"x": np.array([x]), "fIndexCollisions": np.array([1], np.int32)},
                f"O2collision_{version}": {"fPosZ": np.zeros(2)},
            }
            for name, columns in tables.items():
                file.mktree(f"DF_1/{name}", {key: each.dtype for key, each in columns.items()}).extend(
                    columns
                )
    keys = {"tree": "O2trackextra_002", "event": "fIndexCollisions", "event_table": "O2collision_001"}
    assert sorted(read_signal(files(tmp_path / "*.root", **keys))) == [[], [], [4], [7]]


def test_a_column_of_nulls_and_the_range_index_of_pandas(tmp_path, files, read_signal):
    pq.write_table(pa.table({"id": [10, 10, 14], "x": [4, 5, 6], "m2": pa.nulls(3)}), tmp_path / "a.parquet")
    pd.DataFrame({"cent": [1, 2, 3]}, index=pd.RangeIndex(10, 16, 2, name="id")).to_parquet(
        tmp_path / "e.parquet"
    )
    source = files(tmp_path / "a.parquet", event="id", event_files=tmp_path / "e.parquet")
    assert sorted(read_signal(source, "x + cent", select="isnan(m2)")) == [[], [5, 6], [9]]


@pytest.mark.parametrize(
    ("first", "form", "sound"),
    [
        (1_234_000, "{:g}", False),
        (123 * 10**10, "{:.5E}", False),
        (1_234_000, "{:.6e}", True),
        (5, "{:.18e}", True),
    ],
)
def test_ids_that_have_lost_digits_are_refused(tmp_path, files, read_signal, first, form, sound):
    (tmp_path / "a.csv").write_text("id,x\n" + "".join(f"{form.format(first + i)},5\n" for i in range(40)))
    source = files(tmp_path / "a.csv", event="id", events=40)
    if sound:
        assert read_signal(source) == [[5]] * 40
    else:
        with pytest.raises(InputError, match="has lost its last digits"):
            read_signal(source)


@pytest.mark.parametrize("last", [100_000, 100_020])
def test_the_round_ids_of_r_are_exact(tmp_path, files, read_signal, last):
    ids = ["1e+05" if i == 100_000 else str(i) for i in range(99_990, last + 1)]
    (tmp_path / "a.csv").write_text("id,x\n" + "".join(f"{i},5\n" for i in ids))
    assert read_signal(files(tmp_path / "a.csv", event="id", events=len(ids))) == [[5]] * len(ids)


def test_an_unclosed_file_says_how_it_is_recovered(made_by_root, files, read_signal, tmp_path):
    with uproot.recreate(tmp_path / "a.root"):
        pass
    content = bytearray((tmp_path / "a.root").read_bytes())
    content[16:20] = bytes(4)  # The place of the list of free bytes, which is written on closing.
    (tmp_path / "a.root").write_bytes(content)
    with pytest.raises(InputError, match=r"was not closed .* `hadd recovered\.root"):
        read_signal(files(tmp_path / "a.root"))


def test_a_histogram_of_root_5_with_attached_functions(reference_data):
    assert read_histogram(reference_data / "layouts" / "mpd-root5.root", "dedx_pi").sum() == 40_105
