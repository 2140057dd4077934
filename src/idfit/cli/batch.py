"""`idfit part` and `idfit merge`."""

from __future__ import annotations

from pathlib import Path

from idfit.cli.common import (
    Arguments,
    Commands,
    add_analysis,
    add_command,
    add_strict,
    add_templates,
    add_threads,
    show,
    show_result,
    strict_status,
)

ANOTHER_ROUND = 3
"""The exit status of `idfit merge` when the parts must run again."""


def _part(arguments: Arguments) -> None:
    from idfit.scaling.batch import plan_in, run_part

    plan = plan_in(arguments.folder, arguments.config, arguments.templates)
    show(f"Wrote {run_part(plan, arguments.part, arguments.of, arguments.folder)}")


def _merge(arguments: Arguments) -> int:
    from idfit.io.folder import claimed
    from idfit.pipeline.output import deliver, main_files
    from idfit.scaling.batch import merge_parts, plan_in

    files = main_files(fitted=arguments.templates is None, moments=True, report=arguments.report)
    with claimed(arguments.output, force=arguments.force, files=files):
        plan = plan_in(arguments.folder, arguments.config, arguments.templates)
        outcome = merge_parts(plan, arguments.folder)
        if isinstance(outcome, int):
            show(f"No result yet: run every `idfit part` again for round {outcome}, then merge again.")
            return ANOTHER_ROUND
        show_result(deliver(outcome, arguments.output, arguments.report), arguments.output)
    return strict_status(arguments, outcome.usable)


def add_commands(commands: Commands) -> None:
    part = add_command(commands, "part", _part, "compute one job's share of the files, on a batch farm")
    part.add_argument("config", type=Path, help="the analysis, as TOML")
    part.add_argument("part", type=int, help="the number of this job, from 1")
    part.add_argument("of", type=int, help="the number of jobs")
    merge = add_analysis(commands, "merge", _merge, "merge the partial results of batch jobs")
    add_threads(part)
    add_strict(merge)
    for each in (part, merge):
        add_templates(each)
        each.add_argument(
            "--folder", type=Path, default=Path("parts"), help="for partial results (default: parts)"
        )
