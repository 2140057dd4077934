"""Event columns that are counted from the tracks, classes by percentile, and maps of the acceptance."""

import awkward as ak
import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest
import uproot

import idfit

pytestmark = pytest.mark.filterwarnings("ignore::idfit.AnalysisWarning")
EVENTS = 4000
CONFIG = {
    "columns": {"forward": "count(abs(eta) > 0.5 and x < 100)"},
    "signal": {"column": "x", "range": [0, 200], "bins": 100},
    "species": {"pi": {"mean": 50}, "K": {"mean": 150}},
    "moments": {"order": 2, "subsamples": 10, "drift": "none"},
}


@pytest.fixture(scope="module")
def tracks():
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.gamma(2, 0.5, (EVENTS, 1)) * [30, 3])
    event, kaon = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), 2)
    return {
        "event": event,
        "x": rng.normal(50 + 100 * kaon, 4),
        "eta": rng.uniform(-1, 1, len(event)),
        "phi": rng.uniform(0, 6, len(event)),
    }


def per_event(tracks, condition):
    return np.bincount(tracks["event"], condition, EVENTS)


def layout(kind, tracks, folder):
    """The keys of [input] and the data, for the same events in several layouts."""
    if kind == "lists":
        return {}, {
            key: ak.unflatten(tracks[key], per_event(tracks, None).astype(int)) for key in ("x", "eta")
        }
    order = np.random.default_rng(1).permutation(len(tracks["x"]))
    for number, rows in enumerate(np.array_split(order, 2)):
        pyarrow.csv.write_csv(
            pa.table({key: column[rows] for key, column in tracks.items()}), folder / f"t{number}.csv"
        )
    keys = {"files": [str(folder / "t*.csv")], "event": "event", "event_scope": "all"}
    if kind == "shuffled rows":
        return keys | {"events": "listed"}, None
    pyarrow.csv.write_csv(pa.table({"event": np.arange(EVENTS)}), folder / "events.csv")
    return keys | {"event_files": [str(folder / "events.csv")]}, None


@pytest.mark.parametrize("kind", ["lists", "shuffled rows", "event table"])
def test_a_count_sees_all_tracks_of_its_event(tracks, tmp_path, kind):
    keys, data = layout(kind, tracks, tmp_path)
    config = CONFIG | {
        "input": keys | {"select": "abs(eta) < 0.5"},
        "classes": {"forward": {"edges": [0, 10, 500]}},
    }
    forward = per_event(tracks, (np.abs(tracks["eta"]) > 0.5) & (tracks["x"] < 100))
    kaons = per_event(tracks, (np.abs(tracks["eta"]) < 0.5) & (tracks["x"] > 100))
    listed = (per_event(tracks, None) > 0) | (kind != "shuffled rows")
    for entry, members in zip(
        idfit.run(config, data=data).classes, (listed & (forward < 10), forward >= 10), strict=True
    ):
        assert entry.events == members.sum() and entry["K"].value == pytest.approx(
            kaons[members].mean(), rel=1e-6
        )


@pytest.mark.parametrize("narrow", [{}, {"narrow_width": 2}])
def test_percentiles_count_from_the_highest_value(tracks, tmp_path, narrow):
    _, data = layout("lists", tracks, tmp_path)
    result = idfit.run(
        CONFIG | {"classes": {"forward": {"percentiles": [0, 5, 20, 60], **narrow}}}, data=data
    )
    forward = per_event(tracks, (np.abs(tracks["eta"]) > 0.5) & (tracks["x"] < 100))
    kaons, edges = per_event(tracks, tracks["x"] > 100), result.record["percentiles"]["forward"]["edges"]
    assert [entry.label for entry in result.classes] == [
        {"forward": pair} for pair in ([0, 5], [5, 20], [20, 60])
    ]
    candidates = np.arange(0, 200, narrow.get("narrow_width", 1))
    above = 100 * (forward >= candidates[:, None]).mean(axis=1)
    assert edges[1:] == [candidates[np.abs(above - percent).argmin()] for percent in (5, 20, 60)]
    for entry, high, low in zip(result.classes, edges, edges[1:], strict=False):
        members = (forward >= low) & (forward < high)
        assert entry.events == members.sum() and entry["K"].value == pytest.approx(
            kaons[members].mean(), rel=1e-6
        )


def test_percentiles_that_the_values_cannot_give_are_refused(tracks, tmp_path):
    with pytest.raises(idfit.ConfigError, match="too many events share one value"):
        idfit.run(
            CONFIG | {"classes": {"forward > 9": {"percentiles": [0, 5, 10]}}},
            data=layout("lists", tracks, tmp_path)[1],
        )


def test_a_map_of_zeros_and_ones_is_an_acceptance(tracks, tmp_path):
    accepted, edges = np.array([[1.0, 0, 1], [0, 1, 1]]), (np.array([-0.5, 0, 0.8]), np.array([0.0, 2, 4, 6]))
    with uproot.recreate(tmp_path / "map.root") as file:
        file["accepted"], file["other"] = (accepted, *edges), (0.5 * accepted, *edges)
    acceptance = {"file": str(tmp_path / "map.root"), "histogram": "accepted", "axes": ["eta", "phi"]}
    config = CONFIG | {"input": {"event": "event", "events": EVENTS}}
    result = idfit.run(
        config | {"species": {"pi": {"mean": 50}, "K": {"mean": 150, "acceptance": acceptance}}}, data=tracks
    )
    kaon = tracks["x"] > 100
    in_bins = np.histogram2d(tracks["eta"][kaon], tracks["phi"][kaon], edges)[0]
    assert result["K"].value == pytest.approx((in_bins * accepted).sum() / EVENTS, rel=1e-6)
    assert result["pi"].value == pytest.approx((~kaon).sum() / EVENTS, rel=1e-6)
    with pytest.raises(idfit.ConfigError, match="holds only 0 and 1"):
        idfit.run(
            config | {"species": {"K": {"acceptance": acceptance | {"histogram": "other"}}}}, data=tracks
        )
