"""The whole job, from a config to a result."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import boost_histogram as bh

from idfit.config.analysis import ConfigLike
from idfit.io.folder import claimed
from idfit.pipeline.analysis import analyse, analyse_histogram
from idfit.pipeline.job import load_job
from idfit.pipeline.output import PathLike, deliver, main_files
from idfit.pipeline.plan import Plan, make_plan
from idfit.results.labels import describe
from idfit.results.result import Result
from idfit.scaling.cluster import connected, open_sample
from idfit.templates import Templates
from idfit.utilities import single_threaded_blas


@single_threaded_blas
def run(
    config: ConfigLike,
    output: PathLike | None = None,
    *,
    report: bool = True,
    templates: PathLike | Templates | None = None,
    data: Any = None,
    client: Any = None,
    force: bool = False,
) -> Result:
    """Read tracks, fit their spectra, and reconstruct the moments with joint errors.

    Parameters
    ----------
    config
        The path of a TOML file, or its keys as nested dictionaries.
    output
        The folder to write to. Without it nothing is written.
    report
        Whether the output includes the plots and ``report.html``.
    templates
        Templates fitted elsewhere, or their file, in any normalisation. No fit is made then.
    data
        Tracks that stand in for the files of ``[input]``: NumPy or Awkward arrays by column, or an
        `idfit.events.Source`.
    client
        A Dask client, or the address of a scheduler, whose workers are to read the files.
    force
        Whether to replace files in `output` that idfit did not write.
    """
    files = main_files(fitted=templates is None, moments=True, report=report)
    with claimed(output, force=force, files=files):
        plan = make_plan(load_job(config, data), templates)
        return deliver(_read_and_analyse(plan, client), output, report)


@single_threaded_blas
def fit(
    config: ConfigLike,
    output: PathLike | None = None,
    *,
    report: bool = True,
    data: Any = None,
    client: Any = None,
    start: Result | None = None,
    force: bool = False,
) -> Result:
    """Fit the templates only, to tracks or to a histogram.

    The arguments are those of `run`, and `data` may be a boost-histogram too. `start` is an earlier result,
    whose fit gives the start values. That is quicker when you try one setting after another.
    """
    starts = {describe(entry.label): entry.templates for entry in start.fits} if start is not None else {}
    with claimed(output, force=force, files=main_files(fitted=True, moments=False, report=report)):
        job = load_job(config, data)
        if job.config.input.histogram or isinstance(job.data, bh.Histogram):
            result = analyse_histogram(job, starts.get(""))
        else:
            plan = make_plan(job, moments=False)
            result = _read_and_analyse(replace(plan, fit=replace(plan.fit, starts=starts)), client)
        return deliver(result, output, report)


def _read_and_analyse(plan: Plan, client: Any) -> Result:
    with connected(client) as cluster:
        return analyse(plan, open_sample(plan, cluster))
