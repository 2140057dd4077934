"""Sums, pairs, weights, subtraction and truth. With peaks far apart, each equals a loop over labels."""

import itertools
import json
import runpy
from pathlib import Path
from types import SimpleNamespace

import awkward as ak
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import uproot

import idfit
from idfit import plots

pytestmark = pytest.mark.filterwarnings("ignore::idfit.AnalysisWarning")
toys = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[2] / "validation" / "sums_and_pairs.py")))
EVENTS, MASSES = 1500, {211: 0.13957039, 321: 0.493677}
CONFIG = {
    "input": {"event": "event", "events": "listed"},
    "signal": {"column": "x", "range": [0, 200], "bins": 200},
    "species": {"pi": {"mean": 50}, "K": {"mean": 150}},
    "windows": {"pos": "sign > 0", "neg": "sign < 0"},
    "moments": {"order": 4, "subsamples": 10, "drift": "none"},
}


def make_tracks(seed, events=EVENTS, means=(4, 3)):
    rng = np.random.default_rng(seed)
    volume = rng.gamma(5, 0.2, events)
    counts = rng.poisson(volume[:, None] * means) + np.array([1, 0])
    event, kaon = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), 2)
    size = len(event)
    tracks = {
        "pT": rng.gamma(2, 0.3 * volume[event]),
        "eta": rng.uniform(-1, 1, size),
        "phi": rng.uniform(0, 2 * np.pi, size),
    }
    tracks = {name: column.astype(np.float32).astype(float) for name, column in tracks.items()}
    tracks |= {"event": event, "x": rng.normal(50 + 100 * kaon, 4), "sign": rng.choice([-1, 1], size)}
    return tracks | {
        "pdg": np.where(kaon, 321, 211),
        "w": rng.uniform(0, 3, events)[event],
        "volume": volume[event],
    }


@pytest.fixture(scope="module")
def tracks():
    return make_tracks(0)


def with_moments(config=CONFIG, **keys):
    return config | {"moments": config["moments"] | keys}


def summed(tracks, values):
    return np.bincount(tracks["event"], values)


def cumulant(*variables, weights=None):
    """A joint cumulant of up to four variables."""
    mean = lambda x: np.average(x, weights=weights)  # noqa: E731
    centred = [x - mean(x) for x in variables]
    if len(variables) < 4:
        return mean(np.prod(centred, axis=0)) if len(variables) > 1 else mean(variables[0])
    a, b, c, d = centred
    return (
        mean(a * b * c * d)
        - mean(a * b) * mean(c * d)
        - mean(a * c) * mean(b * d)
        - mean(a * d) * mean(b * c)
    )


@pytest.mark.parametrize(
    "keys", [{}, {"method": "resolved"}, {"scan": {"column": "abs(eta)", "limits": [0.5]}}]
)
@pytest.mark.parametrize(
    "words", [("a", "aa", "aaa", "aaaa", "cccc", "aacd"), ("b", "bbb", "bbbb"), ("abd",)]
)
def test_sums_equal_the_loop_to_order_four(tracks, keys, words):
    kaon, pt, eta = tracks["pdg"] == 321, tracks["pT"], tracks["eta"]
    variables = {
        "sum(K, pT)": kaon * pt,
        "sum(K.pos - K.neg, eta)": kaon * eta * tracks["sign"],
        "sum(pi, pT) - 2 * K": ~kaon * pt - 2 * kaon,
        "pi.pos": ~kaon & (tracks["sign"] > 0),
    }
    wanted = [[dict(zip("abcd", variables, strict=True))[letter] for letter in word] for word in words]
    texts = [f"cumulant({', '.join(factors)})" for factors in wanted]
    config = with_moments(observables=texts, **keys) | {"cells": {"eta": {"range": [-1, 1], "bins": 2}}}
    result = idfit.run(config, data=tracks)
    entry, inside = (result.scan[0], np.abs(eta) < 0.5) if "scan" in keys else (result.classes[0], 1)
    for text, factors in zip(texts, wanted, strict=True):
        true = cumulant(*(summed(tracks, variables[name] * inside) for name in factors))
        assert entry[text].value == pytest.approx(true, rel=2e-5, abs=1e-5), text


def test_the_observables_of_pt_equal_their_definitions(tracks, tmp_path):
    names = [
        "pt_correlator(K, pT)",
        "sigma(sum(K, pT), K)",
        "delta(sum(K, pT), K)",
        "phi(sum(K, pT), K)",
        "poisson(sum(K, pT), 3)",
    ]
    idfit.run(with_moments(observables=names, order=2), tmp_path, data=tracks, report=False)
    kaon = tracks["pdg"] == 321
    pt, event = tracks["pT"][kaon], tracks["event"][kaon]
    pairs = [a * b for e in range(EVENTS) for a, b in itertools.permutations(pt[event == e] - pt.mean(), 2)]
    n, q = np.bincount(event, minlength=EVENTS), np.bincount(event, pt, EVENTS)
    norm, of_q, of_n = n.mean() * pt.var() / pt.mean(), q.var() / q.mean(), n.var() / n.mean()
    true = [
        np.mean(pairs) / pt.mean() ** 2,
        (n.mean() * of_q + q.mean() * of_n - 2 * cumulant(n, q)) / norm,
        (n.mean() * of_q - q.mean() * of_n) / norm,
        np.sqrt(np.mean((q - n * pt.mean()) ** 2) / n.mean()) - pt.std(),
        (pt**3).sum() / EVENTS,
    ]
    loaded = idfit.load(tmp_path)
    assert [loaded[name].value for name in names] == pytest.approx(true, rel=1e-5)
    assert loaded["sum(K.pos,pT)"].value == pytest.approx(pt[tracks["sign"][kaon] > 0].sum() / EVENTS)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"observables": ["sum(K)"]}, r"write sum\(A, quantity\)"),
        ({"observables": ["sum(K, pT +)"]}, "ends too early"),
        ({"observables": ["sum(K, pt)"]}, "no column 'pt'"),
        ({"observables": ["sum(K, log(eta))"]}, "NaN or infinite"),
        ({"observables": ["sum(K, pT)"], "method": "pooled"}, "need dual weights"),
        ({"observables": ["sigma(sum(K, pT), pi)"]}, "the sum first and its multiplicity second"),
    ],
)
def test_faulty_sums_are_refused(tracks, keys, message):
    with pytest.raises(ValueError, match=message):
        idfit.run(with_moments(**keys), data=tracks)


def pair_truth(tracks, first, second, coordinate, edges, periodic=False, weights=None):
    """r2 and the balance function from loops over the pairs of each event."""
    bins, weights = len(edges) - 1, np.ones(EVENTS) if weights is None else weights
    place = np.digitize(coordinate, edges) - 1
    chosen = [np.flatnonzero(mask & (place >= 0) & (place < bins)) for mask in (first, second)]
    singles = [
        np.bincount(place[rows], weights[tracks["event"][rows]], bins) / weights.sum() for rows in chosen
    ]
    pairs = np.zeros((2, 2, bins, bins))
    for (x, ours), (z, theirs) in itertools.product(enumerate(chosen), repeat=2):
        i, j = np.nonzero(
            (tracks["event"][ours, None] == tracks["event"][theirs]) & (ours[:, None] != theirs)
        )
        np.add.at(
            pairs[x, z], (place[ours[i]], place[theirs[j]]), weights[tracks["event"][ours[i]]] / weights.sum()
        )
    apart = np.abs(np.subtract.outer(range(bins), range(bins)))
    apart = np.minimum(apart, bins - apart) if periodic else apart
    r2 = pairs[0, 1] / np.outer(*singles) - 1
    balance = (
        sum((pairs[0, 1] - pairs[x, x]) / singles[x].sum() for x in range(2)) / 2 / (edges[1] - edges[0])
    )
    steps = range(apart.max() + 1)
    return [r2[apart == step].mean() for step in steps], [balance[apart == step].sum() for step in steps]


PAIRS = {
    "y": {
        "column": "rapidity(pT, eta)",
        "range": [-0.5, 0.5],
        "bins": 5,
        "observables": ["r2(K.pos, pi)", "balance(K.pos, pi)"],
    },
    "phi": {
        "column": "phi",
        "range": [-np.pi, np.pi],
        "bins": 6,
        "observables": ["r2(K, K)", "balance(K.pos, K.neg)"],
    },
}


@pytest.mark.parametrize("weighted", [False, True])
def test_pairs_equal_the_loop(tracks, tmp_path, weighted):
    config = with_moments(order=2) | {
        "pairs": PAIRS,
        "input": CONFIG["input"] | ({"weight": "w"} if weighted else {}),
    }
    idfit.run(config, tmp_path, data=tracks, report=False)
    weights = tracks["w"][np.unique(tracks["event"], return_index=True)[1]] if weighted else None
    kaon, positive, pt = tracks["pdg"] == 321, tracks["sign"] > 0, tracks["pT"]
    y = np.arcsinh(pt * np.sinh(tracks["eta"]) / np.hypot(pt, np.where(kaon, MASSES[321], MASSES[211])))
    in_y = pair_truth(tracks, kaon & positive, ~kaon, y, np.linspace(-0.5, 0.5, 6), False, weights)
    angles = (tracks["phi"], np.linspace(0, 2 * np.pi, 7), True, weights)
    in_phi = (
        pair_truth(tracks, kaon, kaon, *angles)[0],
        pair_truth(tracks, kaon & positive, kaon & ~positive, *angles)[1],
    )
    stored = json.loads((tmp_path / "results.json").read_text())["results"][0]["pairs"]
    loaded = idfit.load(tmp_path).classes[0].pairs
    assert stored["y"]["separation"] == [0, 0.2, 0.4, 0.6, 0.8] and len(stored["phi"]["separation"]) == 4
    for name, true in {"y": in_y, "phi": in_phi}.items():
        for text, values in zip(PAIRS[name]["observables"], true, strict=True):
            assert [each["value"] for each in stored[name]["values"][text]] == pytest.approx(values, abs=1e-5)
            assert [each.error for each in loaded[name][text]] == pytest.approx(
                [each["error"] for each in stored[name]["values"][text]]
            )
    with uproot.open(tmp_path / "results.root") as file:
        assert file["pairs/all/r2_K_K_in_phi"].values() == pytest.approx(in_phi[0], abs=1e-5)
    assert plots.pairs(idfit.load(tmp_path), "y", "r2(K.pos, pi)").axes[0].containers[0][
        0
    ].get_ydata() == pytest.approx(in_y[0], abs=1e-5)


@pytest.mark.parametrize("method", ["robust", "pooled"])
def test_weights_give_weighted_averages_in_any_unit(tracks, method):
    first = np.unique(tracks["event"], return_index=True)[1]
    config = with_moments(method=method) | {"input": CONFIG["input"] | {"weight": "1e-6 * w * volume"}}
    result, kaons = idfit.run(config, data=tracks), summed(tracks, tracks["pdg"] == 321)
    true = [cumulant(*[kaons] * n, weights=(tracks["w"] * tracks["volume"])[first]) for n in (1, 2, 3, 4)]
    assert [result[f"cumulant(K, {n})"].value for n in (1, 2, 3, 4)] == pytest.approx(true, rel=1e-5)
    assert result.classes[0].events == EVENTS
    with pytest.raises(ValueError, match="not negative"):
        idfit.run(config | {"input": CONFIG["input"] | {"weight": "w - 1"}}, data=tracks)


def test_narrow_classes_are_averaged_with_their_weights(tracks):
    narrow = {"classes": {"volume > 1": {"edges": [0, 2], "narrow_width": 1}}}
    result = idfit.run(
        CONFIG | narrow | {"input": CONFIG["input"] | {"weight": "where(volume > 1, 0.003, 0.001)"}},
        data=tracks,
    )
    kaons, high = summed(tracks, tracks["pdg"] == 321), summed(tracks, tracks["volume"] > 1) > 0
    true = np.average(
        [kaons[high].var(ddof=1), kaons[~high].var(ddof=1)], weights=[3 * high.sum(), (~high).sum()]
    )
    assert result["variance(K)"].value == pytest.approx(true, rel=1e-6)


def test_subtraction_restores_the_wanted_events_in_each_class(tracks, tmp_path):
    """The second sample holds exactly the unwanted events, so nothing is left of them."""
    unwanted = make_tracks(1, 300, (9, 1))
    unwanted["volume"] = unwanted["volume"] * 1.4
    pq.write_table(pa.table(unwanted), tmp_path / "out.parquet")
    config = with_moments(observables=["variance(sum(K, pT))", "cumulant(pi, 4)", "nu_dyn(pi, K)"])
    config |= {"classes": {"volume": {"edges": [0, 1, 20]}}, "pairs": {"y": PAIRS["y"]}}
    subtract = {"files": [tmp_path / "out.parquet"], "share": 300 / 1800, "sigma": 0.01}
    result = idfit.run(config | {"corrections": {"subtract": subtract}}, data=toys.joined(tracks, unwanted))
    for entry, clean in zip(result.classes, idfit.run(config, data=tracks).classes, strict=True):
        for key in (*entry.observables, *entry.pair_values):
            assert entry[key].value == pytest.approx(clean[key].value, rel=1e-4, abs=1e-5), key
        assert entry["pi"].error_corrections > 0 and entry.uncorrected["pi"].value > entry["pi"].value


def write_jagged(path, **trees):
    with uproot.recreate(path) as file:
        for name, (table, events) in trees.items():
            counts = np.bincount(table["event"], minlength=events)
            columns = {key: ak.unflatten(column, counts) for key, column in table.items() if key != "event"}
            file.mktree(name, {key: column.type.content for key, column in columns.items()}).extend(columns)


@pytest.fixture(scope="module")
def simulation(tmp_path_factory):
    """Two files of generated and detected particles, and the config with all that this file tests."""
    folder, rng, parts = tmp_path_factory.mktemp("simulation"), np.random.default_rng(5), []
    for number in range(2):
        particles = toys.generated(3000, rng)
        parts.append((particles, toys.detected(particles, rng)))
        write_jagged(folder / f"{number}.root", gen=(parts[-1][0], 3000), tracks=(parts[-1][1], 3000))
    species = {
        name: {"efficiency": toys.EFFICIENCY, "truth": f"abs(pdg) == {code}"}
        for name, code in zip(toys.NAMES, toys.CODES, strict=True)
    }
    config = toys.CONFIG | {
        "input": {"files": [str(folder / "*.root")], "tree": "tracks"},
        "species": species,
    }
    config |= {"generated": {"tree": "gen"}, "moments": config["moments"] | {"subsamples": 30}}
    particles, detected = (toys.joined(*each) for each in zip(*parts, strict=True))
    return config, particles, detected, idfit.run(config, folder / "out"), folder / "out"


def test_results_close_on_the_generated_particles(simulation):
    _, particles, detected, result, folder = simulation
    entry, true = result.classes[0], toys.truth(particles)
    found = [
        *(entry.truth[key] for key in toys.OBSERVABLES),
        *(each for key in toys.PAIRS for each in entry.pairs["y"].truth[key]),
    ]
    assert [each.value for each in found] == pytest.approx(true, rel=1e-4, abs=1e-6)
    pulls = np.array(
        [
            (ours - theirs).value / (ours - theirs).error_total
            for ours, theirs in zip(toys.estimates(result), found, strict=True)
        ]
    )
    assert (
        np.abs(pulls).max() < 3.5
        and pulls.std() > 0.4
        and "truth" not in [each.code for each in result.warnings]
    )
    stored = json.loads((folder / "results.json").read_text())["results"][0]["values"]["p.pos"]
    assert stored["truth_difference"] == pytest.approx(stored["value"] - stored["truth"]["value"])
    assert stored["truth_difference_error"] < 0.8 * stored["error"]
    loaded = idfit.load(folder)
    assert loaded.classes[0].truth["K"].value == entry.truth["K"].value
    in_cell = (np.abs(detected["pdg"]) == 321) & (np.digitize(detected["p"], np.linspace(0.4, 1.3, 19)) == 4)
    drawn = [patch for patch in plots.cell(loaded, 3).axes[0].patches if patch.get_gid() == "truth"]
    assert drawn[1].get_data().values.sum() == in_cell.sum() == loaded.fits[0].truth["K"][3].sum()


def test_a_wrong_efficiency_shows_only_against_the_generated_particles(simulation):
    config, _, detected, *_ = simulation
    config = with_moments(config, observables=[]) | {"pairs": {}}
    config["species"] = {name: keys | {"efficiency": 0.5} for name, keys in config["species"].items()}
    assert "truth" in [each.code for each in idfit.run(config).warnings]
    labelled = idfit.run({key: config[key] for key in config if key != "generated"})
    assert "truth" not in [each.code for each in labelled.warnings]
    assert labelled.classes[0].truth["K"].value == pytest.approx(
        (np.abs(detected["pdg"]) == 321).sum() / 0.5 / 6000
    )


def all_numbers(result):
    entry = result.classes[-1]
    estimates = [*entry.values.values(), *entry.pair_values.values(), *(entry.truth or {}).values()]
    return np.array([(each.value, each.error) for each in estimates])


@pytest.mark.parametrize("extra", ["truth", "others"])
def test_batch_jobs_and_a_cluster_equal_one_process(
    simulation, extra, write_config, command, tmp_path, client
):
    config, *_, result, _ = simulation
    if extra == "others":
        write_jagged(
            tmp_path / "out.root",
            tracks=(
                toys.detected(toys.generated(900, np.random.default_rng(1)), np.random.default_rng(2)),
                900,
            ),
        )
        config = {key: config[key] for key in config if key != "generated"} | {
            "input": config["input"] | {"weight": "1 + count(pT > 1)"},
            "species": toys.CONFIG["species"],
            "classes": {"count(eta > 0)": {"percentiles": [0, 90]}},
            "corrections": {"subtract": {"files": [str(tmp_path / "out.root")], "share": 0.1}},
        }
        result = idfit.run(config)
    path, parts = write_config(tmp_path / "a.toml", config), tmp_path / "parts"
    for _ in range(3):
        assert [command("part", path, number, 3, "--folder", parts)[0] for number in (1, 2, 3)] == [0, 0, 0]
        status, text = command("merge", path, "--folder", parts, "-o", tmp_path, "--no-report", "--no-strict")
    assert status == 0, text
    np.testing.assert_allclose(all_numbers(idfit.load(tmp_path)), all_numbers(result), rtol=1e-4, atol=1e-7)
    np.testing.assert_allclose(
        all_numbers(idfit.run(config, client=client)), all_numbers(result), rtol=1e-4, atol=1e-7
    )


def test_closure_takes_an_acceptance_in_rapidity_with_losses_and_sums(simulation):
    config = with_moments(simulation[0], observables=["sum(p, pT)", "variance(sum(p, pT))", "omega(p)"])
    config["species"] = config["species"] | {
        "p": config["species"]["p"] | {"acceptance": "abs(rapidity(pT, eta)) < 0.3"}
    }
    closure, data = idfit.closure(config, toys=8), idfit.run(config | {"pairs": {}})
    for key in ("p.pos", "sum(p, pT)", "variance(sum(p, pT))", "omega(p)"):
        assert closure[key].truth == pytest.approx(data[key].value, rel=0.06)
        assert abs(closure[key].bias) < 3.5 * closure[key].error / np.sqrt(8)


def test_a_study_gives_pairs_their_systematic_errors(tracks, tmp_path):
    config = with_moments(order=2) | {"pairs": {"y": PAIRS["y"]}}
    study = idfit.study(config, tmp_path, variations={"cut": {"input.select": "phi > 1"}}, data=tracks)
    cut = idfit.run(config | {"input": config["input"] | {"select": "phi > 1"}}, data=tracks).classes[0]
    found, text = study.classes[0].pairs["y"]["balance(K.pos, pi)"][2], "balance(K.pos, pi)"
    assert found.systematic == pytest.approx(abs(cut.pairs["y"][text][2].value - found.value), rel=1e-4)
    stored = json.loads((tmp_path / "study.json").read_text())["nominal"]["results"][0]["pairs"]["y"][
        "values"
    ]
    assert stored[text][2]["systematic"] == pytest.approx(found.systematic)
    assert "sys,cut" in (tmp_path / "study_pairs.csv").read_text() and list(
        tmp_path.glob("study_plots/pairs*")
    )


def test_the_weights_of_single_tracks_add_up_to_the_results(simulation):
    config = with_moments(simulation[0], observables=[]) | {"pairs": {}}
    config["species"] = config["species"] | {"p": {"efficiency": 0.5}}
    arrays, result = idfit.tracks(config, ["pdg"]), idfit.run(config)
    for name in ("K", "p"):
        weights = arrays[f"weight.{name}"]
        pairs = (np.bincount(arrays["event"], weights) ** 2).sum() - (weights**2).sum()
        assert weights[arrays["window"] == 0].sum() / arrays["events"] == pytest.approx(
            result[f"{name}.pos"].value, rel=1e-5
        )
        assert pairs / arrays["events"] == pytest.approx(
            result[f"factorial_moment({name}, 2)"].value, rel=1e-5
        )
    assert arrays["identity.p"][np.abs(arrays["pdg"]) == 2212].mean() > 0.95
