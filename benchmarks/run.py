"""Make the data and print the tables of docs/performance.md.

    python benchmarks/run.py [JOB…] [--folder benchmarks/data] [--repeats 3] [--tracks N] [--prepare]

JOB is any of the following; without one, all are run. The full set needs about 11 GB of disk.

    paper     a paper's job on 39M tracks, with and without the report
    tenfold   the same on 390M tracks
    cuts      a study of 20 cuts on the paper's job
    simple    one spectrum, on 36M and on 360M tracks
    cells     1,000 cells without classes, on 360M tracks
    methods   the paper's job by each method, and with an efficiency for each track

Each figure is the median wall time of whole processes, after one run that fills the caches. This runs
on Linux and macOS.
"""

from __future__ import annotations

import argparse
import sys
from pathlib import Path
from typing import Any, NamedTuple

from samples import five_species, paper_job, three_species
from timing import IDFIT, READ_ONLY, measure, write_config

JOBS = ("paper", "tenfold", "cuts", "simple", "cells", "methods")
METHODS = ("pooled", "resolved")


class Case(NamedTuple):
    """One row of a table: its name, its config, and the command with its options."""

    name: str
    config: dict[str, Any]
    command: tuple[str, ...] = ("run", "--no-report")


def _with_method(config: dict[str, Any], method: str) -> dict[str, Any]:
    return config | {"moments": config["moments"] | {"method": method}}


def tables(job: str, folder: Path, tracks: int | None) -> list[tuple[list[str], list[Case]]]:
    """The branches that are read and the cases, for each file of a job."""
    if job == "simple":
        return [
            (["gid", "dEdx"], [Case(f"{size / 1e6:g}M tracks, 3 species", three_species(folder, size))])
            for size in ([tracks] if tracks else [36_000_000, 360_000_000])
        ]
    size = tracks or {"cells": 360_000_000, "tenfold": 390_000_000}.get(job, 39_000_000)
    if job == "cells":
        name = f"{size / 1e6:g}M tracks, 5 species, 1,000 cells, 2 windows"
        cases = [Case(f"{name}, {m}", five_species(folder, size, m)) for m in ("robust", "resolved")]
        return [(["gid", "dEdx", "p", "eta", "sign"], cases)]
    config = paper_job(folder, size)
    cases = [Case(f"The paper's job, {size / 1e6:g}M tracks", config, ("run",))]
    if job in ("paper", "tenfold"):
        cases.append(Case("The same without the report", config))
    if job == "methods":
        cases = [Case("The paper's job without the report, robust", config)]
        cases += [Case(f"The same, {method}", _with_method(config, method)) for method in METHODS]
        species = {
            name: {"efficiency": "0.9 - 0.1 * eta**2 + (hits - 160) / 1000"} for name in config["species"]
        }
        cases.append(
            Case("Resolved, with an efficiency for each track", cases[-1].config | {"species": species})
        )
    if job == "cuts":
        cuts = {"cuts": {"scan": {"input": {"select": [f"hits > {hits}" for hits in range(70, 90)]}}}}
        cases.append(Case("Its study of 20 cuts", config | {"variations": cuts}, ("study",)))
    return [(["cent", "dEdx", "p", "eta", "sign"], cases)]


def commands_of(job: str, folder: Path, cases: list[Case]) -> list[list[str]]:
    """Write the configs, and return the command for each."""
    commands = []
    for number, (_, config, (command, *options)) in enumerate(cases):
        file = folder / f"{Path(config['input']['files'][0]).stem}-{job}-{number}.toml"
        write_config(file, config)
        commands.append([*IDFIT, command, str(file), "-o", str(folder / "out"), *options])
    return commands


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("jobs", nargs="*", metavar="JOB")
    parser.add_argument("--folder", type=Path, default=Path(__file__).with_name("data"))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--tracks", type=int, help="in place of the job's number")
    parser.add_argument("--small", action="store_true", help="leave out what reads more than 39M tracks")
    parser.add_argument("--prepare", action="store_true", help="make the data, and print the commands")
    arguments = parser.parse_args()
    if unknown := set(arguments.jobs) - set(JOBS):
        parser.error(f"there is no job {min(unknown)}; choose from {', '.join(JOBS)}")
    folder, repeats = arguments.folder, arguments.repeats
    rows = []
    for job in arguments.jobs or JOBS:
        if arguments.small and job in ("tenfold", "cells"):
            continue
        tracks = arguments.tracks or (36_000_000 if arguments.small and job == "simple" else None)
        rows += [(job, *table) for table in tables(job, folder, tracks)]
    if arguments.prepare:
        for job, _, cases in rows:
            print(*map(" ".join, commands_of(job, folder, cases)), sep="\n")
        return
    print("| Job | Read only | idfit | Ratio | In runs | Peak memory | Written |\n" + "|---" * 7 + "|")
    for job, branches, cases in rows:
        reading = [sys.executable, str(READ_ONLY), cases[0].config["input"]["files"][0], *branches]
        read, *costs = measure([reading, *commands_of(job, folder, cases)], repeats, folder / "out")
        for case, (seconds, _, gigabytes, written) in zip(cases, costs, strict=True):
            print(
                f"| {case.name} | {read.seconds:.2f} s | {seconds:.2f} s | {seconds / read.seconds:.2f} | "
                f"{seconds / costs[0].seconds:.2f} | {gigabytes:.2f} GB | {written:.1f} MB |",
                flush=True,
            )
    print(f"\n`idfit --help`: {measure([[*IDFIT, '--help']], repeats)[0].seconds:.2f} s")


if __name__ == "__main__":
    main()
