"""`idfit study` and `idfit closure`."""

from __future__ import annotations

from idfit.cli.common import Arguments, Commands, add_analysis, add_strict, show, strict_status


def _study(arguments: Arguments) -> int:
    from idfit.studies.systematics.api import study

    options = {"report": arguments.report, "client": arguments.scheduler, "prune": arguments.prune}
    outcome = study(arguments.config, arguments.output, **options)
    total, cached = 1 + len(outcome.variations), len(outcome.cached)
    closing = f"Computed {total - cached} analyses and took {cached} from the cache"
    show(f"{outcome.overview()}\n\n{closing}. Written to {arguments.output}", outcome.warnings)
    return strict_status(arguments, outcome.nominal.usable) if outcome.complete else 1


def _closure(arguments: Arguments) -> int:
    from idfit.studies.closure.api import closure

    options = {"report": arguments.report, "client": arguments.scheduler}
    outcome = closure(
        arguments.config, arguments.output, toys=arguments.toys, events=arguments.events, **options
    )
    show(f"{outcome.overview()}\n\nWritten to {arguments.output}", outcome.warnings)
    return 1 if outcome.failed else strict_status(arguments, outcome.record["usable"])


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
