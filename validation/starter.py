"""`idfit init` and then `idfit fit`, unedited, on every public file that holds a spectrum.

Usage: python validation/starter.py [FILE ...], with IDFIT_REFERENCE_DATA naming the folder of the data.
Where a file has the truth, the fitted yields are given as shares of it.
"""

from __future__ import annotations

import os
import sys
import tempfile
import tomllib
import warnings
from pathlib import Path

import idfit
from idfit.errors import AnalysisWarning
from idfit.expressions.expression import Expression
from idfit.starter.config_text import starter_config
from idfit.starter.options import Options

FILES = [
    "alice-pbpb-dedx.root",
    "mpd-dedx.root",
    "mpd-tof.root",
    "star-qa.root",
    "alice-tof-qa.root",
    "cms-dedx.root",
    "alice-dedx-wide.root",
    "na61-dedx.root",
    *(f"alice-tagged-tracks/{name}.root" for name in ("Electrons", "Pions", "Kaons", "Protons")),
    "layouts/alice-dst.root",
    "layouts/alice-ao2d.root",
    "layouts/alice-th3.root",
]
CODES = {"e": 11, "pi": 211, "K": 321, "p": 2212}
TRUTH = {
    "mpd-dedx.root": {name: [f"fDeDx_{name}"] for name in ("pi", "K", "p")},
    "mpd-tof.root": {name: [f"etof.dEdX_P.{code}", f"etof.dEdX_P.-{code}"] for name, code in CODES.items()},
}


def true_tracks(path: Path, names: list[str], keys: dict) -> float:
    """The tracks of some histograms within the cells and the signal range of a config."""
    histogram = idfit.events.read_histogram(path, names)
    counts = histogram.values()
    for number, role in enumerate(keys["input"]["axes"]):
        axis = keys["signal"] if role == "signal" else keys["cells"][role]
        edges = axis.get("range") or axis["edges"]
        centres = histogram.axes[number].centers
        inside = (centres > edges[0]) & (centres < edges[-1])
        if role != "signal" and "select" in keys["input"]:
            inside &= Expression(keys["input"]["select"])({role: centres})
        counts = counts.compress(inside, axis=number)
    return float(counts.sum())


def row(data: Path, name: str, folder: Path) -> tuple[str, bool]:
    config = folder / "analysis.toml"
    config.write_text(starter_config(str(data / name), folder, Options()).text, encoding="utf-8")
    keys = tomllib.loads(config.read_text(encoding="utf-8"))
    result = idfit.fit(config)
    templates = result.fits[0].templates
    yields = dict(zip(templates.species, templates.yields.sum(axis=0), strict=True))
    if name in TRUTH:
        shares = [
            f"{s} {yields[s] / true_tracks(data / name, own, keys):.3f}" for s, own in TRUTH[name].items()
        ]
    else:
        shares = [f"{species} {own / sum(yields.values()):.2%}" for species, own in yields.items()]
    spectrum = keys["input"].get("histogram") or keys["signal"]["column"]
    if not isinstance(spectrum, str):
        first, *others = spectrum.values() if isinstance(spectrum, dict) else spectrum
        spectrum = f"{first} and {len(others)} more"
    return (
        f"| {name} | {spectrum} | {keys['model']['law']} | {result.valid} | {', '.join(shares)} |",
        result.valid,
    )


def main() -> int:
    warnings.simplefilter("ignore", AnalysisWarning)
    data, valid = Path(os.environ["IDFIT_REFERENCE_DATA"]), []
    print("| File | Spectrum | Law | Valid | Yields ÷ truth, or shares |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for name in sys.argv[1:] or FILES:
            line, good = row(data, name, Path(folder))
            print(line, flush=True)
            valid.append(good)
    return 0 if all(valid) else 1


if __name__ == "__main__":
    sys.exit(main())
