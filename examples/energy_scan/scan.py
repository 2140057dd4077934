"""Make the study of analysis.toml at each energy, join them in one series, and compare with the truth."""

from __future__ import annotations

import argparse
import json
import tomllib
from pathlib import Path

import idfit


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "folder", nargs="?", type=Path, default=Path(__file__).parent, help="that of simulate.py"
    )
    folder = parser.parse_args().folder
    truth = json.loads((folder / "truth.json").read_text())

    studies = []
    for energy in truth:
        config = tomllib.loads(Path(__file__).with_name("analysis.toml").read_text("utf-8"))
        config["input"]["files"] = [folder / energy / "target_in.root"]
        config["corrections"]["subtract"]["files"] = [folder / energy / "target_out.root"]
        config["publication"]["energy"] = float(energy)
        studies.append(idfit.study(config, folder / "out" / energy, report=False))
    series = idfit.collect(studies, folder / "out" / "scan")

    for energy, values in truth.items():
        for name, true in values.items():
            found = series[name][float(energy)]
            pull = (found.value - true) / (found.error**2 + found.systematic**2) ** 0.5
            print(f"{energy:>5} GeV  {name:11} {found!s:50} true {true:.3f}   pull {pull:+.1f}")


if __name__ == "__main__":
    main()
