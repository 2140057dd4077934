"""The choices for other people's files. `validation/starter.py` fits them all."""

import re
import subprocess
import sys

import pytest

from idfit.events import read
from idfit.pipeline.job import load_job
from idfit.pipeline.plan import make_plan

MPD_PARTS = [f"etof.dEdX_P.{code}" for code in (-2212, -321, -211, -11, 11, 211, 321, 2212)]
PBPB_CHARGES = {charge: f"Input/hdEdx_vs_momentum_{charge}" for charge in ("negative", "positive")}


@pytest.mark.parametrize(
    ("name", "histogram", "axes", "law", "species"),
    [
        ("alice-pbpb-dedx", PBPB_CHARGES, "p signal", "bethe-bloch", "e pi K p d"),
        ("mpd-dedx", "fDeDx_AllTracks", "p signal", "bethe-bloch", "pi K p"),
        ("mpd-tof", MPD_PARTS, "signal p", "bethe-bloch", "e pi K p"),
        ("star-qa", "hDedxVsP", "p signal", "bethe-bloch", "e pi K p"),
        ("alice-tof-qa", "hMatchedBetaVsP_all", "p signal", "beta", "pi K p"),
        ("cms-dedx", "Hybr2015_SP_in_noC_CCC_dedxVsP", "p signal", "bethe-bloch", "pi K p d"),
    ],
)
def test_histograms(reference_data, init, name, histogram, axes, law, species):
    _, keys, text = init(reference_data / f"{name}.root")
    assert (keys["input"]["histogram"], keys["input"]["axes"]) == (histogram, axes.split())
    assert (keys["model"]["law"], list(keys["species"])) == (law, species.split())
    assert ("WARNING" in text) == ("No band of K" in text) == (name == "cms-dedx")


@pytest.mark.parametrize(
    ("name", "signal", "momentum", "species", "events", "tracks"),
    [
        ("layouts/alice-dst", "fTracks.fTPCsignal", "fTracks.fMomentumInner", "pi", 98, 1421),
        ("layouts/alice-ao2d", "fTPCSignal", "hypot(fPx, fPy, fPz)", "pi", 225, 551),
        *(
            (f"alice-tagged-tracks/{name}", "dEdxTPC", "p", species, 200_000, 200_000)
            for name, species in {"Electrons": "e", "Pions": "pi", "Kaons": "K", "Protons": "p"}.items()
        ),
    ],
)
def test_tracks(reference_data, init, name, signal, momentum, species, events, tracks):
    config, keys, text = init(reference_data / f"{name}.root")
    axis = keys["model"]["momentum"]
    assert (keys["signal"]["column"], keys.get("columns", {}).get(axis, axis)) == (signal, momentum)
    assert keys["model"]["law"] == "bethe-bloch" and species in keys["species"]
    assert (
        (f"lie on the band of {species}." in text) == ("NEEDED" in config.read_text()) == ("tagged" in name)
    )
    plan = make_plan(load_job(config))
    tally = read(plan.source, plan.binning).tally
    assert (tally.events, tally.tracks_read) == (events, tracks)
    assert tally.tracks_outside_range < 0.01 * tally.tracks_kept


def test_a_layout_without_tracks_and_tracks_without_a_signal(reference_data, init):
    _, keys, text = init(reference_data / "layouts/star-mudst.root")
    assert keys["signal"]["column"] == "PrimaryTracks.mdEdx" and "no tracks to look at" in text
    assert keys["columns"]["p"] == "hypot({0}1, {0}2, {0}3)".format("PrimaryTracks.mP.mX")
    assert "Nothing in" in init(reference_data / "urqmd.root")[2]


@pytest.mark.skipif(sys.platform != "linux", reason="limits the address space")
def test_inspect_is_short_and_small(reference_data):
    code = (
        "import resource, sys; from idfit.cli import main;"
        "resource.setrlimit(resource.RLIMIT_AS, (3 << 30, 3 << 30)); main(['inspect', sys.argv[1]]);"
        "print(open('/proc/self/status').read())"
    )
    path = reference_data / "layouts/atlas-xaod.root"
    text = subprocess.run(
        [sys.executable, "-c", code, path], capture_output=True, text=True, check=True
    ).stdout
    assert "CollectionTree: TTree, 3 entries" in text and text.partition("\nName:")[0].count("\n") < 100
    assert int(re.search(r"VmHWM:\s+(\d+) kB", text)[1]) < 1_000_000
