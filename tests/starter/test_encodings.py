"""`idfit init` on signals and momenta in the forms in which experiments store them."""

import numpy as np
import pytest

import idfit
from idfit.expressions.expression import Expression

pytestmark = pytest.mark.filterwarnings("ignore::idfit.errors.AnalysisWarning")


def decoded(text, **stored):
    return float(Expression(text)(stored))


@pytest.mark.parametrize(
    ("name", "key", "factor", "kind", "law"),
    [
        ("nSigmaPion", "nsigma_pi", 1000, np.int16, "n-sigma"),
        ("fTPCNSigmaStorePi", "nsigma_pi", 20, np.int8, "n-sigma"),
        ("mBTofBeta", "beta", 20_000, np.uint16, "beta"),
    ],
)
def test_scaled_integers_and_their_saturation(table, init, detector, name, key, factor, kind, law):
    tracks, most = detector(60_000), np.iinfo(kind).max
    stored = np.rint(tracks[key] * factor).clip(np.iinfo(kind).min, most).astype(kind)
    path, config, _ = init(table(tracks, p="p", **{name: lambda _: stored}))
    assert decoded(config["signal"]["column"], **{name: factor}) == 1 and config["model"]["law"] == law
    assert config["signal"]["range"][1] < most / factor and {"pi", "K", "p"} <= set(config["species"])
    fit = idfit.fit(path).fits[0].fit
    assert fit.valid and fit.quality.total_misplaced < 0.01


def test_a_mass(table, histograms, init, detector):
    tracks = detector(60_000)
    mass = np.sign(tracks["m2"]) * np.sqrt(np.abs(tracks["m2"]))
    axes = [("p (GeV/c)", tracks["p"], 60, 0, 3), ("TOF mass (MeV)", 1000 * mass, 300, 0, 1500)]
    for path, stored in ((table(tracks, p="p", tofMass=lambda _: mass), 0.5), (histograms({"h": axes}), 500)):
        _, config, _ = init(path)
        assert decoded(config["signal"]["column"], signal=stored, tofMass=stored) == pytest.approx(0.25)
        assert config["model"]["law"] == "mass-squared" and list(config["species"]) == ["pi", "K", "p"]


@pytest.mark.parametrize(
    ("title", "encode", "span", "is_guess"),
    [
        ("log_{10}p", lambda p, q: np.log10(p), (-1, 1), False),
        ("log(p)", lambda p, q: np.log(p), (-2, 2), True),
        ("", lambda p, q: q * np.log(20 * p), (-5, 5), True),
        ("", lambda p, q: q * p, (-3, 3), False),
    ],
)
def test_a_logarithmic_or_signed_momentum_axis(histograms, init, detector, title, encode, span, is_guess):
    tracks = detector(200_000)
    axes = [
        (title, encode(tracks["p"], tracks["charge"]), 200, *span),
        ("dE/dx", tracks["dedx"], 400, 0, 400),
    ]
    path, config, text = init(histograms({"h": axes}))
    assert decoded(config["model"]["momentum"], p=encode(0.7, 1)) == pytest.approx(0.7)
    assert ("No title says how the momentum is stored" in text) == is_guess
    assert idfit.fit(path).fits[0].fit.quality.total_misplaced < 0.01


def test_a_logarithmic_momentum_column_and_a_charge_in_the_hits(table, init):
    columns = {"lnP": lambda t: np.log(t["p"]), "mNHitsFit": lambda t: t["hits"] * t["charge"]}
    _, config, _ = init(table(dEdx="dedx", **columns))
    assert config["columns"] == {"p": "exp(lnP)", "sign": "sign(mNHitsFit)"}


def test_an_unknown_encoding_gives_no_config_that_runs(table, init, command, tmp_path):
    path, _, text = init(table(p="p", nSigmaPion=lambda t: np.cos(t["nsigma_pi"]) * 77 + 500))
    assert "It is not complete" in text and "--signal and --momentum" in text
    assert command("fit", path, "-o", tmp_path / "out")[0] == 1


def test_the_axis_of_na61(reference_data, init):
    assert init(reference_data / "na61-dedx.root")[1]["model"]["momentum"] == "sign(p) * exp(abs(p)) / 10"
