"""What the commands share: their common arguments, and how they print."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from idfit.results.result import Result

NOT_USABLE = 4
"""The exit status if a fit is not valid or a check fails."""

Arguments = argparse.Namespace
Action = Callable[[Arguments], int | None]
Commands = Any
"""What `ArgumentParser.add_subparsers` returns."""


def add_logging(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-v",
        "--verbose",
        dest="log",
        action="count",
        default=argparse.SUPPRESS,
        help="log each stage and the rounds of the fit; -vv gives more detail",
    )


def add_command(commands: Commands, name: str, action: Action, text: str) -> argparse.ArgumentParser:
    added: argparse.ArgumentParser = commands.add_parser(
        name, help=text, description=text[0].upper() + text[1:] + ".", allow_abbrev=False
    )
    added.set_defaults(action=action)
    if name != "idhim":  # There -v prints the moments, as it does in Idhim.
        add_logging(added)
    return added


def add_analysis(commands: Commands, name: str, action: Action, text: str) -> argparse.ArgumentParser:
    """Add a command that takes a config and writes a folder."""
    added = add_command(commands, name, action, text)
    added.add_argument("config", type=Path, help="the analysis, as TOML")
    added.add_argument(
        "-o", "--output", type=Path, default=Path("out"), help="the output folder (default: out)"
    )
    added.add_argument("--no-report", dest="report", action="store_false", help="write no plots or report")
    add_force(added)
    add_threads(added)
    return added


def add_force(command: argparse.ArgumentParser) -> None:
    command.add_argument("--force", action="store_true", help="replace files that idfit did not write")


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number from 1, not '{text}'")
    return int(text)


def add_threads(command: argparse.ArgumentParser) -> None:
    text = "use at most this many threads (default: the cores that this job is allowed)"
    command.add_argument("--threads", type=_positive, metavar="N", help=text)


def add_strict(command: argparse.ArgumentParser) -> None:
    text = (
        f"exit with status {NOT_USABLE} if a fit is not valid or a check fails; the results are written "
        "anyway. This is the default"
    )
    command.add_argument("--strict", action=argparse.BooleanOptionalAction, default=True, help=text)


def strict_status(arguments: Arguments, usable: bool) -> int:
    return NOT_USABLE if arguments.strict and not usable else 0


def add_templates(command: argparse.ArgumentParser) -> None:
    command.add_argument("--templates", type=Path, metavar="FILE", help="use templates fitted elsewhere")


def show(text: str, messages: Iterable[str] = ()) -> None:
    """Print the outcome, and then the warnings, where they are seen last."""
    print(text, flush=True)
    for message in messages:
        label = "\033[1;33mWARNING:\033[0m" if sys.stderr.isatty() else "WARNING:"
        print(label, message, file=sys.stderr)


def show_result(result: Result, output: Path) -> None:
    show(f"{result.overview()}\n\nWritten to {output}", result.warnings)
