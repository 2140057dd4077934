"""The command line. Each command imports what it needs only when it runs."""

from __future__ import annotations

import argparse
import gc
import io
import logging
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from idfit import __version__
from idfit.cli import batch, starter, studies
from idfit.cli.common import (
    Arguments,
    add_analysis,
    add_command,
    add_force,
    add_logging,
    add_strict,
    add_templates,
    show,
    show_result,
    strict_status,
)
from idfit.errors import AnalysisWarning, cause, foreseen
from idfit.utilities import own_process, thread_limit


def _simulate(arguments: Arguments) -> None:
    from idfit.cli.simulate import simulate_file
    from idfit.progress import stage

    with stage("Simulating") as advance:
        text = simulate_file(arguments.config, arguments.output, advance, force=arguments.force)
    show(text)


def _analyse(arguments: Arguments) -> int:
    from idfit import api

    common = {"report": arguments.report, "client": arguments.scheduler, "force": arguments.force}
    if arguments.command == "fit":
        result = api.fit(arguments.config, arguments.output, **common)
    else:
        result = api.run(arguments.config, arguments.output, templates=arguments.templates, **common)
    show_result(result, arguments.output)
    return strict_status(arguments, result.usable)


def _report(arguments: Arguments) -> None:
    from idfit.studies.loading import redraw

    show(f"Written {' and '.join(map(str, redraw(arguments.folder, arguments.force)))}")


def _idhim(arguments: Arguments) -> None:
    from idfit.cli.idhim import solve_files

    text, messages = solve_files(
        types=arguments.types,
        bins=arguments.bins,
        rhos=arguments.rhos,
        mean_w=arguments.meanW,
        out=arguments.out,
        verbose=arguments.verbose,
        force=arguments.force,
    )
    show(text, messages)


def parser_of_commands() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="idfit",
        description="The identity method, from raw spectra to multiplicity moments with joint errors.",
    )
    parser.add_argument("--version", action="version", version=f"idfit {__version__}")
    parser.add_argument("--traceback", action="store_true", help="show where in the code an error arose")
    add_logging(parser)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    starter.add_commands(commands)
    simulate = add_command(commands, "simulate", _simulate, "simulate tracks with known moments")
    simulate.add_argument("config", type=Path, help="the simulation, as TOML")
    simulate.add_argument(
        "-o", "--output", type=Path, default=Path("tracks.root"), help="default: tracks.root"
    )

    fit = add_analysis(commands, "fit", _analyse, "fit the templates only, to tracks or a histogram")
    run = add_analysis(commands, "run", _analyse, "fit the templates and reconstruct the moments")
    for each in (fit, run):
        add_strict(each)
        each.add_argument("--scheduler", metavar="ADDRESS", help="read the files on this Dask cluster")
    add_templates(run)
    studies.add_commands(commands)
    report = add_command(commands, "report", _report, "draw the pages of an output folder again")
    report.add_argument("folder", type=Path, help="the folder of a fit, a run or a study")
    batch.add_commands(commands)
    idhim = add_command(commands, "idhim", _idhim, "solve for moments from Idhim's files")
    idhim.add_argument("-t", "--types", type=Path, default=Path("types.tsv"), help="the species")
    idhim.add_argument("-b", "--bins", type=Path, default=Path("bins.tsv"), help="the cells")
    idhim.add_argument("-r", "--rhos", type=Path, default=Path("rho"), help="the folder of tabulated ρ")
    idhim.add_argument("-W", "--meanW", type=Path, default=Path("meanW.tsv"), help="the moments of W")
    idhim.add_argument("-o", "--out", type=Path, help="the file to write; without it the moments are printed")
    idhim.add_argument("-v", "--verbose", action="store_true", help="also print the moments")
    for each in (simulate, report, idhim):
        add_force(each)
    return parser


@contextmanager
def _logging(verbosity: int) -> Iterator[None]:
    """Print our log while the block runs, and leave the logger as it was."""
    logger = logging.getLogger("idfit")
    handler = logging.StreamHandler()
    level = logger.level
    if verbosity:
        handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%H:%M:%S"))
        logger.addHandler(handler)
        logger.setLevel(logging.INFO if verbosity == 1 else logging.DEBUG)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status. An error is printed as one message."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    arguments = parser_of_commands().parse_args(argv)
    try:
        with (
            warnings.catch_warnings(),
            _logging(getattr(arguments, "log", 0)),
            thread_limit(getattr(arguments, "threads", None)),
        ):
            warnings.simplefilter("ignore", AnalysisWarning)
            return arguments.action(arguments) or 0
    except KeyboardInterrupt:
        print("idfit: interrupted", file=sys.stderr)
        return 130
    except Exception as error:
        if arguments.traceback:
            raise
        hint = "" if foreseen(error) else " (`idfit --traceback …` shows where)"
        print(f"idfit: error: {cause(error)}{hint}", file=sys.stderr)
        return 1


def entry() -> int:
    """Run `main` in a process that is idfit's alone, as the command `idfit` does."""
    own_process()
    status = main()
    gc.freeze()  # The garbage collector need not go through all objects at exit.
    return status
