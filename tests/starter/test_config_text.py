"""`idfit init` on tracks and histograms of our own: each mistake that it could make, and each option."""

from dataclasses import dataclass

import awkward as ak
import numpy as np
import pytest
import uproot

import idfit
from idfit.fitting.laws.registry import LAWS
from idfit.fitting.laws.time_of_flight import InverseBeta

pytestmark = pytest.mark.filterwarnings("ignore::idfit.errors.AnalysisWarning")

WITH_ELECTRONS = {"e": 0.02, "pi": 0.75, "K": 0.1, "p": 0.13}


def momentum_of(keys):
    name = keys["model"]["momentum"]
    return keys.get("columns", {}).get(name, name)


def assert_yields(config, keys, tracks, signal, tolerance=0.03):
    """The unedited config fits, and counts each species as the toy made it."""
    result = idfit.fit(config)
    cells = next(iter(keys["cells"].values()))
    low, *_, high = np.abs(cells.get("range") or cells["edges"])
    inside = (tracks["p"] > low) & (tracks["p"] < high)
    inside &= (signal > keys["signal"]["range"][0]) & (signal < keys["signal"]["range"][1])
    templates = result.fits[0].templates
    assert result.valid and set(templates.species) == set(tracks["species"])
    for name, fitted in zip(templates.species, templates.yields.sum(axis=0), strict=True):
        truth = (tracks["species"][inside] == name).sum()
        assert abs(fitted - truth) < tolerance * truth + 3 * truth**0.5, name


def test_the_config_fits_and_has_the_species_that_are_there(table, init, detector):
    tracks = detector(shares=WITH_ELECTRONS)
    config, keys, text = init(table(tracks, evt="event", q="charge", P="p", dEdx="dedx", beta="beta"))
    assert list(keys["species"]) == ["e", "pi", "K", "p"] and keys["cells"]["q"] == {"values": [-1, 1]}
    assert "method" not in keys["moments"] and keys["input"]["event"] == "evt"
    for said in (text, config.read_text()):
        assert "Chosen: signal dEdx against P" in said and "Second: signal beta against P" in said
    assert "WARNING" not in text
    assert_yields(config, keys, tracks, tracks["dedx"])


@pytest.mark.parametrize(
    "shares",
    [{"pi": 0.75, "K": 0.1, "p": 0.15}, {"pi": 0.8, "p": 0.2}, {"pi": 0.2, "K": 0.02, "p": 0.6, "d": 0.18}],
)
def test_species_that_are_not_there_are_not_listed(table, init, detector, shares):
    assert list(init(table(detector(shares=shares), p="p", dEdx="dedx"))[1]["species"]) == list(shares)


def test_electrons_on_the_flank_of_the_pions_are_found(table, init, detector):
    tracks = detector(100_000, WITH_ELECTRONS, resolution=0.08)
    assert "e" in init(table(tracks, p="p", dEdx="dedx"))[1]["species"]


def test_a_tagged_sample_is_called_one(table, init, detector):
    _, keys, text = init(table(detector(shares={"K": 0.97, "p": 0.03}), p="p", dEdx="dedx"))
    assert list(keys["species"]) == ["K"] and "tagged or selected" in text


def test_hits_lengths_and_discriminators_lose_to_a_signal_whatever_their_names(table, init):
    imposters = {"dEdx": "hits", "dedx_tpc": "length", "TPCsignal": "discriminator", "nHitsDedx": "hits"}
    assert init(table(p="p", **imposters, var7="dedx"))[1]["signal"]["column"] == "var7"


def test_without_any_name_the_bands_tell_signal_from_momentum(table, init, detector):
    _, keys, _ = init(table(detector(10_000), a="length", b="dedx", c="pt", d="p"))
    assert (keys["signal"]["column"], momentum_of(keys), keys["model"]["law"]) == ("b", "d", "bethe-bloch")


@pytest.mark.parametrize(
    ("columns", "momentum"),
    [
        ({"pt": "pt", "ptot": "p"}, "ptot"),
        ({"pT": "pt", "eta": "eta"}, "pT * cosh(eta)"),
        ({"pt": "pt", "fPx": "px", "fPy": "py", "fPz": "pz"}, "hypot(fPx, fPy, fPz)"),
        ({"mom_x": "px", "mom_y": "py", "mom_z": "pz"}, "hypot(mom_x, mom_y, mom_z)"),
        ({"pt": "pt", "pz": "pz"}, "hypot(pt, pz)"),
        ({"qOverP": lambda t: t["charge"] / t["p"]}, "1 / abs(qOverP)"),
        ({"rigidity": lambda t: t["charge"] * t["p"]}, "abs(rigidity)"),
        ({"P": lambda t: 1000 * t["p"]}, "P / 1000"),
    ],
)
def test_the_momentum_is_the_total_one(table, init, columns, momentum):
    _, keys, text = init(table(dEdx="dedx", **columns))
    assert momentum_of(keys) == momentum and "WARNING" not in text
    assert ("sign" in keys["cells"]) == ("abs" in momentum)


def test_pt_alone_is_used_with_a_warning(table, init):
    _, keys, text = init(table(dEdx="dedx", pt="pt"))
    assert momentum_of(keys) == "pt" and "Only pT was found" in text


@pytest.mark.parametrize(
    ("name", "values", "model"),
    [
        ("dEdx", lambda t: np.log(t["dedx"] / 50), {"law": "log-bethe-bloch"}),
        ("tof", "m2", {"law": "mass-squared"}),
        ("TOFsignal", "beta", {"law": "beta"}),
        ("beta", lambda t: 1 / t["beta"], {"law": "inverse-beta"}),
        ("nSigmaPion", "nsigma_pi", {"law": "n-sigma", "hypothesis": "pi", "detector": "dedx"}),
        ("nsigma", "nsigma_tof_K", {"law": "n-sigma", "hypothesis": "K", "detector": "tof"}),
    ],
)
def test_the_contents_decide_the_law(table, init, name, values, model):
    assert init(table(p="p", **{name: values}))[1]["model"] == {**model, "momentum": "p"}


def test_pions_on_the_relativistic_rise_are_not_taken_for_electrons(table, init, detector):
    tracks = detector(resolution=0.04, slope=4)
    fast = {name: values[tracks["p"] > 4] for name, values in tracks.items()}
    _, keys, text = init(table(fast, p="p", dEdx=lambda t: t["dedx"] / 50))
    assert keys["model"]["law"] == "bethe-bloch" and list(keys["species"]) == ["pi", "K", "p"]
    low, *_, high = keys["cells"]["p"].get("range") or keys["cells"]["p"]["edges"]
    assert low == pytest.approx(4, abs=0.2) and high >= 2 * low and "WARNING" in text


def test_prefixed_lists_with_tracks_that_lack_the_signal(tmp_path, init, detector):
    tracks = detector()
    lacking = np.arange(len(tracks["p"])) % 3 == 0
    tracks["m2"] = np.where(lacking, -1, tracks["m2"])
    lengths = np.bincount(tracks["event"])
    columns = {f"Track_{name}": ak.unflatten(tracks[name], lengths) for name in ("pt", "eta", "charge")}
    columns["Track_mass2"] = ak.unflatten(tracks["m2"], lengths)
    with uproot.recreate(tmp_path / "a.root") as file:
        file["Events"] = {"Jet_p": ak.unflatten(np.ones(len(lengths)), 1), **columns}
    config, keys, text = init(tmp_path / "a.root")
    assert (keys["signal"]["column"], momentum_of(keys)) == ("Track_mass2", "Track_pt * cosh(Track_eta)")
    assert keys["input"]["select"] == "Track_mass2 != -1" and "idfit run" in text
    assert_yields(config, keys, tracks, tracks["m2"])


def test_fixed_arrays_get_their_counter(tmp_path, init, detector):
    tracks = detector()
    filled = np.arange(30) < np.random.default_rng(0).integers(0, 31, (1000, 1))
    columns = {name: np.where(filled, tracks[name].reshape(-1, 30), 7.0) for name in ("p", "dedx")}
    with uproot.recreate(tmp_path / "a.root") as file:
        file.mktree("T", {"ntrk": filled.sum(axis=1), **columns})
    _, keys, text = init(tmp_path / "a.root")
    assert (
        keys["input"]["counter"] == "ntrk"
        and list(keys["species"]) == ["pi", "K", "p"]
        and "idfit run" in text
    )


def test_a_signal_signed_by_charge(table, init):
    _, keys, _ = init(table(evtNum="event", myDeDx=lambda t: t["dedx"] * t["charge"], ptot="p"))
    assert (keys["input"]["event"], keys["signal"]["column"]) == ("evtNum", "abs(myDeDx)")
    assert keys["columns"] == {"sign": "sign(myDeDx)"} and "sign" in keys["cells"]


@pytest.mark.parametrize(("name", "layout"), [("a.root", "events"), ("a.csv", "tracks")])
def test_peaks_without_a_momentum_give_the_moments(simulate, tmp_path, init, name, layout):
    simulation = simulate(5000, 0)
    simulation.write(tmp_path / name, layout=layout)
    config, keys, text = init(tmp_path / name)
    assert "model" not in keys and "named by their order" in text
    result = idfit.run(config)
    for key, value in simulation.moments(2).items():
        assert abs(result[key].value - value) < 4 * result[key].error


def test_peaks_that_follow_no_law_get_a_free_fit(table, init):
    def level(tracks):
        return (
            np.select([tracks["species"] == name for name in ("pi", "K")], [50, 68], 90) + tracks["dca"] * 20
        )

    _, keys, _ = init(table(p="p", dEdx=level))
    assert "model" not in keys
    assert [own["mean"] for own in keys["species"].values()] == pytest.approx([50, 68, 90], abs=1)


def test_if_nothing_fits_it_says_so(table, init, command, tmp_path):
    config, _, text = init(table(p="p", u="length", v="dca", nDedx="hits"))
    assert "Nothing in" in text and "not complete" in text
    assert "CHOOSE from: p, u, v" in config.read_text() and "NEEDED for moments" in config.read_text()
    status, text = command("run", config, "-o", tmp_path / "out")
    assert status == 1 and "no column 'SIGNAL'" in text
    assert "exists already" in command("init", tmp_path / "a.parquet", "-o", config)[1]


def test_a_name_that_the_contents_do_not_bear_out_is_doubted(table, init):
    flat = np.random.default_rng(0).uniform(0, 1, 30_000)
    assert "show no bands of particles" in init(table(p="p", dEdx=lambda _: flat))[2]


def test_options_override_each_choice(table, init):
    path = table(event="event", other="event", q="charge", p="p", pt="pt", eta="eta", dEdx="dedx", b="beta")
    options = (
        "--signal 1/b --momentum pt*cosh(eta) --charge none --event other --law inverse-beta "
        "--species pi K p d --range 0.9 2 --bins 55 --momentum-range 0.6 1.2 --cells 6"
    )
    _, keys, _ = init(path, *options.split())
    assert keys["signal"] == {"column": "1/b", "range": [0.9, 2], "bins": 55}
    assert keys["cells"] == {"momentum": {"range": [0.6, 1.2], "bins": 6}}
    assert (momentum_of(keys), keys["model"]["law"]) == ("pt*cosh(eta)", "inverse-beta")
    assert keys["input"]["event"] == "other" and list(keys["species"]) == ["pi", "K", "p", "d"]
    assert "model" not in init(path, "--law", "none")[1]
    assert list(init(path, "--momentum", "none")[1]["cells"]) == ["q"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--signal dedz", "did you mean 'dEdx'"),
        ("--momentum pp", "no column 'pp'"),
        ("--law bethe", "choose from bethe-bloch"),
        ("--law beta --momentum none", "need a momentum"),
        ("--range 3 1", "rising order"),
        ("--momentum-range 50 60", "no tracks are in the momentum range"),
        ("--tree T", "has no tree 'T'"),
        ("--histogram h", "has no histogram 'h'"),
    ],
)
def test_wrong_options_are_refused(table, detector, command, tmp_path, options, message):
    status, text = command(
        "init", table(detector(3000), p="p", dEdx="dedx"), "-o", tmp_path / "a.toml", *options.split()
    )
    assert status == 1 and message in text and not (tmp_path / "a.toml").exists()


def test_among_histograms_bands_beat_names_and_sizes(histograms, init, detector):
    few, many = detector(), detector(60_000, seed=2)
    path = histograms(
        {
            "hDedxHitsVsP": [("p", many["p"], 100, 0, 5), ("dE/dx points", many["hits"], 160, 0, 160)],
            "Ias_dedxVsP": [("", many["p"], 100, 0, 5), ("", many["discriminator"], 200, 0, 1)],
            "hDedxVsPt": [("p_{T}", few["pt"], 200, 0, 4), ("dE/dx", few["dedx"], 400, 0, 600)],
            "hPvsDedx": [("", few["dedx"], 400, 0, 600), ("", few["p"], 200, 0, 4)],
        }
    )
    config, keys, text = init(path)
    assert (keys["input"]["histogram"], keys["input"]["axes"]) == ("hPvsDedx", ["signal", "p"])
    assert "Second: histogram hDedxVsPt" in text and "idfit fit" in text
    assert_yields(config, keys, few, few["dedx"])
    _, keys, text = init(path, "--histogram", "hDedxVsPt", "--signal", "y", "--cells", "5")
    assert (
        keys["input"]["axes"] == ["pT", "signal"]
        and (keys["cells"]["pT"].get("bins") or len(keys["cells"]["pT"]["edges"]) - 1) == 5
        and "Only pT" in text
    )


def test_histograms_of_single_species_are_added(histograms, init, detector):
    tracks = detector()
    named = {}
    for code, name in {211: "pi", 321: "K", 2212: "p"}.items():
        for sign in (1, -1):
            own = (tracks["species"] == name) & (tracks["charge"] == sign)
            signed = sign * tracks["p"][own]
            named[f"m2_{sign * code}"] = [
                ("m^{2}", tracks["m2"][own], 400, -0.5, 1.5),
                ("p/q", signed, 200, -4, 4),
            ]
    _, keys, _ = init(histograms(named))
    assert sorted(keys["input"]["histogram"]) == sorted(named) and list(keys["species"]) == ["pi", "K", "p"]
    edges = keys["cells"]["p"]["edges"]
    assert edges == [-edge for edge in edges[::-1]]
    assert keys["input"]["select"] == f"abs(p) > {edges[len(edges) // 2]}"
    negative = init(histograms(named), "--momentum-range", "-1.6", "-0.4")[1]["cells"]["p"]
    assert negative["range"] == pytest.approx([-1.6, -0.4], abs=0.2)


def test_further_axes_are_a_sign_or_summed(histograms, init, detector):
    tracks = detector()
    spectrum = [("1/#beta", 1 / tracks["beta"], 400, 0, 4), ("p (GeV/c)", tracks["p"], 100, 0, 4)]
    _, keys, _ = init(histograms({"h": [("#eta", tracks["eta"], 30, -1, 1), *spectrum]}))
    assert keys["input"]["axes"] == ["eta", "signal", "p"] and list(keys["cells"]) == ["p"]
    _, keys, _ = init(histograms({"h": [*spectrum, ("charge", tracks["charge"], 3, -1.5, 1.5)]}))
    assert keys["input"]["axes"] == ["signal", "p", "sign"] and keys["cells"]["sign"] == {"values": [-1, 1]}


def test_tracks_filled_at_zero_and_negative_signals_keep_the_range_on_the_bands(histograms, init, detector):
    tracks = detector()
    p = ("p", tracks["p"], 100, 0, 4)
    slowness = np.where(tracks["hits"] % 2, 1 / tracks["beta"], 0)
    assert 0.7 < init(histograms({"h": [p, ("1/#beta", slowness, 200, 0, 4)]}))[1]["signal"]["range"][0] < 1
    low, high = init(histograms({"h": [p, ("dE/dx", -tracks["dedx"], 600, -600, 600)]}))[1]["signal"]["range"]
    assert low < -200 and -40 < high <= 0


def test_mismatched_times_get_a_background(table, init):
    def mismatched(tracks):
        return np.where(
            tracks["hits"] % 10, tracks["beta"], np.random.default_rng(0).uniform(0.2, 1.2, 30_000)
        )

    _, keys, _ = init(table(p="p", beta=mismatched))
    assert keys["model"]["background"] == "flat" and list(keys["species"]) == ["pi", "K", "p"]


def test_a_histogram_that_cannot_be_fitted_is_named(tmp_path, init):
    with uproot.recreate(tmp_path / "a.root") as file:
        file["hDedx"] = np.full(50, np.nan), np.arange(51.0)
    assert "hDedx was passed over" in init(tmp_path / "a.root")[2]


@dataclass(frozen=True, eq=False)
class CherenkovAngle(InverseBeta):
    """The angle in a radiator with n = 3, in radians."""

    name = "cherenkov"

    def signal(self, p, inverse):
        cosine = np.minimum(inverse / 3, 0.99)
        return np.arccos(cosine), -1 / (3 * np.sqrt(1 - cosine**2))


def test_a_new_law_is_recognised_once_it_is_registered(table, init, detector, monkeypatch):
    tracks = detector()
    fast = {name: values[tracks["p"] > 0.5] for name, values in tracks.items()}
    path = table(fast, p="p", ring=lambda t: np.arccos(1 / (3 * t["beta"])))
    assert init(path)[1].get("model", {}).get("law") != "cherenkov"
    monkeypatch.setitem(LAWS, "cherenkov", CherenkovAngle)
    config, keys, _ = init(path)
    assert keys["model"]["law"] == "cherenkov"
    assert_yields(config, keys, fast, np.arccos(1 / (3 * fast["beta"])))
