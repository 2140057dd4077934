"""Time every feature through the command line and Python, at two sizes a factor of ten apart.

    python benchmarks/sweep.py [FEATURE…] [--folder benchmarks/data] [--tracks 20000000]

Each ratio is the CPU time of one whole process over that of a process which only reads the same columns.
The growth is the CPU time at the larger size over that at the smaller. Python is timed at the smaller size,
where any difference from the command line weighs most.
"""

from __future__ import annotations

import argparse
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from samples import sweep_file
from timing import IDFIT, READ_ONLY, Cost, once, write_config

COLUMNS = ("dEdx", "pT", "eta", "sign")
CODES = {"pi": 211, "K": 321, "p": 2212}
BASE: dict[str, Any] = {
    "columns": {"p": "pT * cosh(eta)"},
    "signal": {"column": "dEdx", "range": [25, 700], "bins": 450},
    "cells": {"p": {"range": [0.3, 1.5], "bins": 40}},
    "model": {"law": "bethe-bloch"},
    "species": {name: {} for name in CODES},
    "windows": {"pos": "sign > 0", "neg": "sign < 0"},
    "moments": {"order": 4},
}
CLASSES = {"classes": {"cent": {"edges": [0, 20, 40, 80], "narrow_width": 5}}}
NARROW = {"classes": {"cent": {"edges": [0, 10, 20, 40, 60, 80], "narrow_width": 1}}}
RAPIDITY = "rapidity(pT, eta)"
SCAN = {
    "species": {"p": {"efficiency": "0.9 - 0.1 * eta**2", "acceptance": f"abs({RAPIDITY}) < 0.5"}},
    "moments": {"scan": {"column": f"abs({RAPIDITY})", "limits": [0.1, 0.2, 0.3, 0.4]}},
}
PAIRS = {"column": RAPIDITY, "range": [-0.6, 0.6], "bins": 20, "observables": ["balance(K.pos, K.neg)"]}
TIME_OF_FLIGHT = {"column": "m2", "range": [-0.3, 1.4], "bins": 85}
OWN_SHAPE = {"formula": "exp(-(z * (1 - s * tanh(z / 8)))**2 / 2)", "parameters": {"s": 0.25}}


@dataclass(frozen=True)
class Feature:
    """A row of the table: the tables that are laid over `BASE`, and what else differs from a plain run."""

    title: str
    tables: dict[str, Any] = field(default_factory=dict)
    further_columns: tuple[str, ...] = ()
    command: str = "run"
    report: bool = False
    tracks_per_event: int = 20


FEATURES = {
    "plain": Feature("A run to order 4 in two windows"),
    "fit": Feature("The fit alone", command="fit"),
    "report": Feature("With the report", report=True),
    "pooled": Feature("The pooled method", {"moments": {"method": "pooled"}}),
    "resolved": Feature("The resolved method", {"moments": {"method": "resolved"}}),
    "classes": Feature("3 classes of 16 narrow ones", CLASSES, ("cent",)),
    "sparse": Feature("The same at 1 track an event", CLASSES, ("cent",), tracks_per_event=1),
    "order": Feature("Order 6 in 80 narrow classes", NARROW | {"moments": {"order": 6}}, ("cent",)),
    "scan": Feature("A rapidity scan with efficiencies by track", SCAN),
    "tof": Feature(
        "A second signal",
        {
            "signal": {"bins": 225},
            "second_signal": TIME_OF_FLIGHT,
            "model": {"second": {"law": "mass-squared"}},
        },
        ("m2",),
    ),
    "own": Feature("An own line shape", {"model": {"shape": OWN_SHAPE}}),
    "corrections": Feature(
        "Pile-up and feed-down",
        {
            "corrections": {
                "pileup": {"share": 0.002},
                "feed_down": {"p": {"primary": 0.9, "kind": "conserved"}},
            }
        },
    ),
    "cuts": Feature("Counting with cuts", {"species": {"p": {"cut": {"n_sigma": 2}}}}),
    "weights": Feature("Event weights", {"input": {"weight": "w"}}, ("w",)),
    "percentiles": Feature(
        "Percentiles of a counted column",
        {
            "columns": {"refmult": "count(abs(eta) > 0.5)"},
            "classes": {"refmult": {"percentiles": [0, 30, 80]}},
        },
    ),
    "truth": Feature(
        "True labels",
        {"species": {name: {"truth": f"abs(pdg) == {code}"} for name, code in CODES.items()}},
        ("pdg",),
    ),
    "sum": Feature("A sum over a species", {"moments": {"observables": ["pt_correlator(p, pT)"]}}),
    "pairs": Feature("Pairs in 20 bins", {"pairs": {"y": PAIRS}}),
    "study": Feature(
        "A study of 4 cuts",
        {
            "variations": {
                "cuts": {"scan": {"input": {"select": [f"abs(eta) < 0.6{n}" for n in (2, 4, 6, 8)]}}}
            }
        },
        command="study",
    ),
}


def costs(feature: Feature, folder: Path, tracks: int, with_python: bool) -> list[Cost]:
    """The costs of the read, of the command line, and optionally of Python."""
    data = sweep_file(folder, tracks, feature.tracks_per_event)
    base = BASE | {"input": {"files": [str(data)]}}
    config, output = folder / "sweep.toml", folder / "out"
    write_config(config, base | {key: base.get(key, {}) | table for key, table in feature.tables.items()})

    options = [] if feature.report else ["--no-report"]
    commands = [
        [sys.executable, str(READ_ONLY), str(data), *COLUMNS, *feature.further_columns],
        [*IDFIT, feature.command, str(config), "-o", str(output), *options],
    ]
    if with_python:
        # The first run compiles whatever this feature needs.
        once(commands[1], output)
        call = f"idfit.{feature.command}({str(config)!r}, {str(output)!r}, report={feature.report})"
        commands.append([sys.executable, "-c", f"import idfit; {call}"])
    return [once(command, output) for command in commands]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("features", nargs="*", metavar="FEATURE", help=", ".join(FEATURES))
    parser.add_argument("--folder", type=Path, default=Path(__file__).with_name("data"))
    parser.add_argument("--tracks", type=int, default=20_000_000, help="the larger size")
    arguments = parser.parse_args()
    small, large = arguments.tracks // 10, arguments.tracks
    print(
        f"| Feature | Ratio at {small / 1e6:g}M | Ratio at {large / 1e6:g}M | CPU time | Growth | Memory | "
        "Python ÷ command |"
    )
    print("|---" * 7 + "|")
    for name in arguments.features or FEATURES:
        feature = FEATURES[name]
        read_small, command_small, python = costs(feature, arguments.folder, small, with_python=True)
        read_large, command_large = costs(feature, arguments.folder, large, with_python=False)
        cells = [
            feature.title,
            f"{command_small.cpu_seconds / read_small.cpu_seconds:.1f}",
            f"{command_large.cpu_seconds / read_large.cpu_seconds:.1f}",
            f"{command_large.cpu_seconds:.1f} s",
            f"{command_large.cpu_seconds / command_small.cpu_seconds:.1f}",
            f"{command_small.gigabytes:.2f} → {command_large.gigabytes:.2f} GB",
            f"{python.cpu_seconds / command_small.cpu_seconds:.2f}",
        ]
        print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
