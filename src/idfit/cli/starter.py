"""`idfit inspect` and `idfit init`."""

from __future__ import annotations

from dataclasses import fields
from pathlib import Path

from idfit.cli.common import Arguments, Commands, add_command, show
from idfit.starter.options import Options

_FILE = "a file, a URL, a glob or a list of files"


def _inspect(arguments: Arguments) -> None:
    from idfit.starter.listing import describe

    show(describe(arguments.file, arguments.all))


def _init(arguments: Arguments) -> None:
    from idfit.errors import ConfigError
    from idfit.starter.config_text import starter_config
    from idfit.utilities import write_text

    output = arguments.output
    if output.exists():
        raise ConfigError(f"{output} exists already; choose another name with -o")
    given = {field.name: getattr(arguments, field.name) for field in fields(Options)}
    given |= {name: tuple(value) for name, value in given.items() if isinstance(value, list)}
    starter = starter_config(arguments.file, output.absolute().parent, Options(**given))
    write_text(output, starter.text)
    step = (
        f"Check it, then: idfit {starter.command} {output} -o out"
        if starter.command
        else "It is not complete."
    )
    show("\n".join([*starter.choices, f"Wrote {output}. {step}"]), starter.warnings)


def add_commands(commands: Commands) -> None:
    inspect = add_command(commands, "inspect", _inspect, "list what a file holds, the likely spectra first")
    inspect.add_argument("file", help=_FILE)
    inspect.add_argument("--all", action="store_true", help="list every column and object")
    init = add_command(
        commands, "init", _init, "choose a spectrum in a file, and write a first config for it"
    )
    init.add_argument("file", help=_FILE)
    init.add_argument(
        "-o", "--output", type=Path, default=Path("analysis.toml"), help="default: analysis.toml"
    )
    add = init.add_argument_group(
        "choices",
        "Each is made from the data unless it is given. An AXIS is x, y, z, a number from 1 or a title.",
    ).add_argument
    add("--tree", nargs="+", default=[], metavar="NAME", help="the tree, or several with aligned rows")
    add("--histogram", nargs="+", default=[], metavar="NAME", help="names or patterns; all are added")
    add("--signal", metavar="COLUMN", help="a column, an expression or an AXIS")
    add("--momentum", metavar="COLUMN", help="a column, an expression, an AXIS or none")
    add("--charge", metavar="COLUMN", help="a column, an expression, an AXIS or none")
    add("--event", metavar="COLUMN", help="the event id, with one row per track; or none")
    add("--law", help="as in [model], or none for a free fit")
    add("--hypothesis", metavar="SPECIES", help="the species from which nσ is counted")
    add("--detector", choices=["dedx", "tof"], help="what nσ is of")
    add("--species", nargs="+", default=[], metavar="NAME", help="such as: e pi K p")
    add("--range", nargs=2, type=float, default=[], metavar=("LOW", "HIGH"), help="of the signal")
    add("--bins", type=int, metavar="N", help="of the signal")
    add(
        "--momentum-range",
        nargs=2,
        type=float,
        default=[],
        metavar=("LOW", "HIGH"),
        help="in the file's unit",
    )
    add("--cells", type=int, metavar="N", help="in momentum")
