"""From the files that people have to moments. Agreement means within four errors."""

import tempfile
import tracemalloc
from itertools import pairwise, product
from pathlib import Path

import boost_histogram as bh
import numpy as np
import pytest
import uproot
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import stats

import idfit
from idfit import events, fitting, moments
from idfit.config.input import InputSection
from idfit.config.species.samples import CalibrationSection
from idfit.config.text import read_toml
from idfit.errors import ConfigError

PEAKS = {"pi": (50, 4), "K": (66, 4.5), "p": (84, 5)}
EDGES = np.linspace(20, 120, 101)
EVENTS = 3000
SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=8, phases=[Phase.generate])
CONFIG = {
    "signal": {"column": "dEdx", "range": [20, 120], "bins": 100},
    "species": {name: {"mean": mean} for name, (mean, _) in PEAKS.items()},
    "moments": {"order": 3, "subsamples": 20},
}


def draw(size, means=(2, 1, 1)):
    """The event and the species of each track."""
    counts = np.random.default_rng(0).poisson(means, (size, len(means)))
    return np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), len(means))


def write_tree(path, columns, kind="mktree"):
    with uproot.recreate(path) as file:
        getattr(file, kind)("tracks", columns)
    return str(path)


def numbers(result):
    """Values and errors, in an order that does not depend on that of the species."""
    values = sorted(result.classes[0].values.items(), key=lambda item: sorted(item[0].split()))
    return np.array([(estimate.value, estimate.error) for _, estimate in values])


@pytest.fixture(scope="module")
def flat():
    event, species = draw(EVENTS)
    rng, (mean, width) = np.random.default_rng(1), np.transpose(list(PEAKS.values()))
    signal = rng.normal(mean[species], width[species]).astype(np.float32)
    return {"gid": event.astype(np.uint64), "dEdx": signal, "eta": rng.uniform(-1, 1, len(event))}


@pytest.fixture(scope="module")
def clean(flat):
    return idfit.run({**CONFIG, "input": {"event": "gid", "events": EVENTS}}, data=flat)


def test_ttree_and_rntuple_give_equal_results(flat, tmp_path):
    results = []
    for kind in ("mktree", "mkrntuple"):
        given = {"files": write_tree(tmp_path / f"{kind}.root", flat, kind), "event": "gid", "events": EVENTS}
        results.append(idfit.run({**CONFIG, "input": {**given, "select": "abs(eta) < 0.5"}}))
    assert np.array_equal(*map(numbers, results))
    assert abs(results[0]["pi"].value - 1) < 4 * results[0]["pi"].error


@SEEDED
@given(
    cuts=st.lists(st.integers(0, 11_000), max_size=3),
    shuffle=st.none() | st.integers(0, 99),
    species=st.permutations(list(PEAKS)),
)
def test_files_and_order_of_tracks_and_species_change_nothing(flat, clean, cuts, shuffle, species):
    size = len(flat["gid"])
    order = np.arange(size) if shuffle is None else np.random.default_rng(shuffle).permutation(size)
    with tempfile.TemporaryDirectory() as folder:
        files = [
            write_tree(Path(folder, f"{i}.root"), {name: flat[name][order[a:b]] for name in flat})
            for i, (a, b) in enumerate(pairwise([0, *sorted(cuts), size]))
        ]
        given = {"files": files, "event": "gid", "events": EVENTS}
        given |= {} if shuffle is None else {"event_scope": "all"}
        result = idfit.run({**CONFIG, "input": given, "species": {s: CONFIG["species"][s] for s in species}})
    # The fit stops within a small share of its error, at a point that depends on the order of parameters.
    assert np.all(abs(numbers(result) - numbers(clean)) < 1e-2 * numbers(clean)[:, 1:])
    if species == list(PEAKS):
        assert np.allclose(numbers(result), numbers(clean), rtol=1e-9)


@SEEDED
@given(chunk_size=st.integers(200, 20_000), memory=st.integers(0, 20_000))
def test_chunk_size_and_memory_change_nothing(flat, clean, chunk_size, memory):
    source = events.Source.from_arrays(flat, event="gid", events=EVENTS)
    binning = events.Binning((bh.axis.Regular(100, 20, 120, metadata="dEdx"),), subsamples=20)
    tracks = events.read(source, binning, chunk_size=chunk_size, memory=memory)
    fit = clean.fits[0].fit
    replicas = fitting.replicas(fit, events.count_tracks(tracks, binning)[:, 0])
    found = moments.reconstruct(tracks, fit.templates, order=3, replicas=replicas)
    for key, estimate in clean.classes[0].values.items():
        assert (found[key].value, found[key].error) == pytest.approx(
            (estimate.value, estimate.error), rel=1e-9
        )


@pytest.mark.parametrize("layout", ["gid", "evtNum"])
def test_tidentity_trees_with_line_shapes_as_histograms(tmp_path, write_config, layout):
    event, species = draw(10_000, (6, 3, 3))
    rng, (mean, width) = np.random.default_rng(2), np.transpose(list(PEAKS.values()))
    sign = rng.choice(np.int32([-1, 1]), len(event))
    cell = rng.integers(0, [2, 1, 3], (len(event), 3), np.int32)
    signal = rng.normal(mean[species] + 3 * cell[:, 2], width[species]).astype(np.float32)
    good = rng.random(len(event)) < 0.9

    def shape(name, p_bin):
        return 7.5 * np.diff(stats.norm.cdf(EDGES, PEAKS[name][0] + 3 * p_bin, PEAKS[name][1]))

    if layout == "gid":
        ids = rng.integers(2**64, size=10_000, dtype=np.uint64)
        columns = {
            "gid": ids[event],
            "dEdx": signal,
            "sign": sign,
            "cutBit": np.where(good, 6, 2).astype("u4"),
        }
        columns["ptot"] = (0.3 + 0.1 * (cell[:, 2] + rng.uniform(0.01, 0.99, len(event)))).astype(np.float32)
        table = {"cells": {"ptot": {"range": [0.3, 0.6], "bins": 3}}}
        select, column, pattern = "bit(cutBit, 2)", "dEdx", "{}"
        shapes = {
            n: (np.array([shape(n, i) for i in range(3)]), np.linspace(0.3, 0.6, 4), EDGES) for n in PEAKS
        }
    else:
        cell[:, 1] = ~good
        columns = {"evtNum": event.astype(np.int32), "myDeDx": signal * sign, "sign": sign, "myBin": cell}
        table = {"cells": {"myBin[0]": {"values": [0, 1]}, "myBin[2]": {"values": [0, 1, 2]}}}
        select, column, pattern = "myBin[1] == 0", "abs(myDeDx)", "{}_eta{{}}_p{{}}"
        shapes = {f"{n}_eta{i}_p{j}": (shape(n, j), EDGES) for n, i, j in product(PEAKS, range(2), range(3))}
    with uproot.recreate(tmp_path / "shapes.root") as file:
        file.update(shapes)
    write_tree(tmp_path / "tree.root", columns)
    (tmp_path / "files.list").write_text("tree.root\n")
    table |= {
        "input": {"files": "files.list", "event": layout, "events": 10_000, "select": select},
        "signal": {**CONFIG["signal"], "column": column},
        "species": {n: {"histogram": {"file": "shapes.root", "name": pattern.format(n)}} for n in PEAKS},
        "windows": {"pos": "sign > 0", "neg": "sign < 0"},
        "moments": {"order": 2},
    }
    result = idfit.run(write_config(tmp_path / "a.toml", table))
    true = {
        f"{name}.{window}": np.bincount(event[good & (species == j) & (sign == q)], minlength=10_000)
        for j, name in enumerate(PEAKS)
        for window, q in (("pos", 1), ("neg", -1))
    }
    truth = {name: counts.mean() for name, counts in true.items()}
    truth |= {"K.pos^2": np.mean(true["K.pos"] ** 2), "K.neg p.pos": np.mean(true["K.neg"] * true["p.pos"])}
    for key, value in truth.items():
        # The generated moments share the events, so only misidentification sets them apart.
        assert abs(result[key].value - value) < 2 * result[key].error


def test_what_was_skipped_or_left_out_is_in_the_results(flat, clean, tmp_path, write_config, command):
    spoilt = {name: np.concatenate([values, values[-3:]]) for name, values in flat.items()}
    spoilt["dEdx"][-3:] = np.nan, np.inf, -999
    write_tree(tmp_path / "a.root", spoilt)
    (tmp_path / "b.root").write_bytes((tmp_path / "a.root").read_bytes()[:5000])
    table = {**CONFIG, "input": {"files": ["*.root"], "event": "gid"}}
    arguments = "run", tmp_path / "a.toml", "-o", tmp_path / "out", "--no-report"
    write_config(tmp_path / "a.toml", table)
    status, text = command(*arguments)
    assert status == 1 and "b.root is truncated" in text and not (tmp_path / "out" / "results.json").exists()
    table["input"]["skip_unreadable"] = True
    write_config(tmp_path / "a.toml", table)
    status, text = command(*arguments)
    assert status == 1 and "events without tracks" in text
    table["input"]["events"] = "listed"
    write_config(tmp_path / "a.toml", table)
    status, text = command(*arguments)
    assert status == 0 and "A file was skipped" in text
    record = idfit.load(tmp_path / "out").record["input"]
    assert (record["tracks_invalid"], list(record["skipped"])) == (3, [str(tmp_path / "b.root")])
    assert record["tracks_kept"] == clean.record["input"]["tracks_kept"]


def test_a_calibration_sample_takes_only_the_keys_that_it_has(tmp_path):
    (tmp_path / "K.csv").write_text("dEdx,eta\n66,0\n67,0\n68,0.9\n")
    nominal = InputSection(
        files="a.root", tree="tracks", event="gid", events=9, select="abs(eta) < 0.5", event_select="cent < 5"
    )
    section = CalibrationSection(files="K.csv").resolved(nominal)
    signal = bh.axis.Regular(100, 20, 120, metadata="dEdx")
    binning = events.Binning((signal,), select=section.select, event_select=section.event_select)
    tracks = events.read(section.source(tmp_path), binning)
    assert (tracks.tally.events, tracks.tally.tracks_kept, tracks.warnings) == (3, 2, ())


def fit_histogram(path, histogram):
    with uproot.recreate(path) as file:
        file["h"] = histogram
    return idfit.fit({"input": {"files": str(path), "histogram": "h"}, "species": CONFIG["species"]})


def test_a_scaled_histogram_has_scaled_errors(flat, tmp_path):
    histogram = bh.Histogram(bh.axis.Variable(EDGES), storage=bh.storage.Weight()).fill(flat["dEdx"])
    yields = []
    for scale in (1, 0.01, 300):
        fitted = fit_histogram(tmp_path / "a.root", histogram * scale).fits[0].fit.summary()["yields"]
        yields.append([(entry["value"] / scale, entry["error"] / scale) for entry in fitted.values()])
    assert np.allclose(yields[1:], yields[0], rtol=1e-2)


@pytest.mark.parametrize("fault", ["scaled", "negative"])
def test_contents_that_are_no_counts_need_variances(flat, tmp_path, fault):
    counts = np.histogram(flat["dEdx"], EDGES)[0]
    with pytest.raises(ValueError, match=r"variances|negative"):
        fit_histogram(tmp_path / "a.root", (counts * 0.37 if fault == "scaled" else counts - 5.0, EDGES))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cells": {name: {"range": [0, 1], "bins": 1000} for name in "abc"}}, "limit of 20,000,000"),
        ({"cells": {"a": {"range": [0, 1], "bins": 10**12}}}, "less than or equal to 20000000"),
        ({"cells": {"a": {"range": [0, 1], "bins": 15_000_000}}}, "limit of 20,000,000"),
        ({"classes": {name: {"range": [0, 1], "bins": 1000} for name in "abc"}}, "limit of 10,000"),
        ({"moments": {"order": 500}}, "order"),
        ({"moments": {"subsamples": 10**9}}, "subsamples must be from 1 to 10,000"),
        ({"input": {"event": "gid", "select": "eta+" * 10**5 + "1"}}, "the limit is 20,000"),
        ({"input": {"event": "gid", "events": 10**11}}, "events"),
    ],
)
def test_limits_are_refused_before_memory_is_taken(flat, clean, changes, message):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            idfit.run({**CONFIG, "input": {"event": "gid"}, **changes}, data=flat)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


TOML = '# Größe\n[input]\nfiles = ["é.root"]\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("end", ["\r\n", "\r"])
def test_toml_as_editors_save_it(tmp_path, encoding, end):
    (tmp_path / "a.toml").write_bytes(TOML.replace("\n", end).encode(encoding))
    assert read_toml(tmp_path / "a.toml") == {"input": {"files": ["é.root"]}}


def test_a_code_page_is_harmless_only_in_comments(tmp_path):
    (tmp_path / "a.toml").write_bytes(TOML.replace("é", "e").encode("cp1252"))
    assert read_toml(tmp_path / "a.toml") == {"input": {"files": ["e.root"]}}
    (tmp_path / "a.toml").write_bytes(TOML.encode("cp1252"))
    with pytest.raises(ConfigError, match="line 3: a character is not in UTF-8"):
        read_toml(tmp_path / "a.toml")


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ("a = “b”", "straight quotes"),
        (r'a = "C:\data\x.root"', "write paths with /"),
        ("a = 0,5", "decimals with a point"),
        ("a = [.3, .8]", "a digit on both sides"),
        ("a = True", "lower case"),
        ("a = dEdx", "must be in quotes"),
    ],
)
def test_faulty_toml_gets_its_line_and_a_hint(tmp_path, line, hint):
    (tmp_path / "a.toml").write_text(f"[input]\n{line}\n", encoding="utf-8")
    with pytest.raises(ConfigError, match=rf"(?s)a\.toml.*line 2.*{hint}"):
        read_toml(tmp_path / "a.toml")


def test_a_data_file_given_as_the_config(flat, tmp_path, command):
    status, text = command("run", write_tree(tmp_path / "a.root", flat))
    assert status == 1 and "is a data file, not a config" in text


@pytest.mark.filterwarnings("ignore::idfit.AnalysisWarning")
def test_named_columns_serve_wherever_a_column_does(flat, tmp_path):
    species = draw(EVENTS)[1]
    stored = {
        "id": flat["gid"] // 10,
        "digit": flat["gid"] % 10,
        "raw": flat["dEdx"] / 2,
        "theta": flat["eta"],
    }
    columns = {
        "gid": "10 * id + digit",
        "dEdx": "2 * raw",
        "eta": "theta",
        "cent": "gid % 100",
        "forward": "eta > 0",
        "eff": "0.9 - 0.1 * abs(eta)",
    }
    written_out = flat | {
        "cent": flat["gid"] % 100,
        "forward": flat["eta"] > 0,
        "eff": 0.9 - 0.1 * abs(flat["eta"]),
    }

    def run(name, tracks, **more):
        tagged = write_tree(
            tmp_path / f"{name}-K.root", {key: column[species == 1] for key, column in tracks.items()}
        )
        config = CONFIG | {
            "input": {
                "event": "gid",
                "events": "listed",
                "select": "abs(eta) < 0.9",
                "event_select": "cent < 90",
            },
            "cells": {"eta": {"edges": [-1, 0, 1]}},
            "classes": {"cent": {"edges": [0, 100]}},
            "windows": {"a": "forward", "b": "not forward"},
            "species": {
                "pi": {"mean": 50, "efficiency": "eff"},
                "K": {"calibration": {"files": tagged}},
                "p": {"mean": 84, "acceptance": "eff > 0.85"},
            },
            "moments": {"order": 2, "subsamples": 20, "method": "resolved"},
        }
        return numbers(idfit.run(config | more, data=tracks))

    np.testing.assert_allclose(run("named", stored, columns=columns), run("plain", written_out), rtol=1e-9)
