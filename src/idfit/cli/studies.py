"""`idfit study`, `idfit closure` and `idfit collect`."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path

from idfit.cli.common import (
    Arguments,
    Commands,
    add_analysis,
    add_command,
    add_force,
    add_strict,
    show,
    strict_status,
)


def _study(arguments: Arguments) -> int:
    from idfit.studies.systematics.api import study

    outcome = study(
        arguments.config,
        arguments.output,
        report=arguments.report,
        client=arguments.scheduler,
        prune=arguments.prune,
        force=arguments.force,
    )
    total = 1 + len(outcome.variations)
    cached = len(outcome.cached)
    closing = f"Computed {total - cached} analyses and took {cached} from the cache"
    show(f"{outcome.overview()}\n\n{closing}. Written to {arguments.output}", outcome.warnings)
    return strict_status(arguments, outcome.nominal.usable) if outcome.complete else 1


def _closure(arguments: Arguments) -> int:
    from idfit.studies.closure.api import closure

    options = {"report": arguments.report, "client": arguments.scheduler, "force": arguments.force}
    outcome = closure(
        arguments.config, arguments.output, toys=arguments.toys, events=arguments.events, **options
    )
    show(f"{outcome.overview()}\n\nWritten to {arguments.output}", outcome.warnings)
    return 1 if outcome.failed else strict_status(arguments, outcome.record["usable"])


def _collect(arguments: Arguments) -> int:
    from idfit.errors import ConfigError
    from idfit.studies.series import Member, collect

    members: dict[float | str, Member] = {}
    named = [text for text in arguments.folders if "=" in text and not Path(text).is_dir()]
    for text, _, folder in (text.partition("=") for text in named):
        value: float | str = text
        with suppress(ValueError):
            value = float(text)
        members[value] = folder
    if named and len(members) < len(arguments.folders):
        raise ConfigError("give every folder its own value, as in 7.7=out_low 17.3=out_high, or give none")
    series = collect(
        members or arguments.folders,
        arguments.output,
        axis=arguments.axis,
        report=arguments.report,
        force=arguments.force,
    )
    show(f"{series!r}\n\nWritten to {arguments.output}")
    return strict_status(arguments, not series.caveats)


def add_commands(commands: Commands) -> None:
    study = add_analysis(
        commands, "study", _study, "run the variations and combine them into systematic errors"
    )
    study.add_argument(
        "--prune", action="store_true", help="remove from the cache what this study does not use"
    )
    closure = add_analysis(
        commands, "closure", _closure, "rerun the chain on toys made from the fitted templates"
    )
    closure.add_argument("--toys", type=int, help="the number of toys")
    closure.add_argument("--events", type=int, help="the events in each toy")
    for each in (study, closure):
        add_strict(each)
        each.add_argument("--scheduler", metavar="ADDRESS", help="do the work on this Dask cluster")
    series = add_command(commands, "collect", _collect, "join the runs or studies of several data sets")
    series.add_argument(
        "folders",
        nargs="+",
        metavar="[VALUE=]FOLDER",
        help="such as 7.7=out; without a value, its publication.energy",
    )
    series.add_argument("--axis", default="sqrt_s", help="the name of what differs (default: sqrt_s)")
    series.add_argument(
        "-o", "--output", type=Path, default=Path("out"), help="the output folder (default: out)"
    )
    series.add_argument("--no-report", dest="report", action="store_false", help="write no plots or page")
    add_force(series)
    add_strict(series)
