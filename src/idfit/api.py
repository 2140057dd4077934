"""The entry points `run` and `fit`, which take a config to a result."""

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

    Returns
    -------
    Result
        The moments of each class, with the fits, the checks and the warnings. If there is one class, index
        the result with a moment or an observable to get an `Estimate`.

    Examples
    --------
    Simulate events with 10 pions and 3 kaons on average, and reconstruct their moments.

    >>> import idfit
    >>> from idfit.events import gaussian, simulate
    >>> sample = simulate({"pi": 10, "K": 3}, {"pi": gaussian(50, 4), "K": gaussian(68, 5)}, events=2000)
    >>> config = {
    ...     "signal": {"column": "dEdx", "range": [20, 100], "bins": 80},
    ...     "species": {"pi": {"mean": 50}, "K": {"mean": 68}},
    ...     "moments": {"order": 2, "subsamples": 20},
    ... }
    >>> result = idfit.run(config, data=sample.source())
    >>> round(result["K"].value), round(result["omega(K)"].value)
    (3, 1)
    """
    files = main_files(fitted=templates is None, moments=True, report=report)
    with claimed(output, force=force, files=files):
        plan = make_plan(load_job(config, data), templates)
        result = _read_and_analyse(plan, client)
        return deliver(result, output, report)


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
    """Fit only the templates, to tracks or to a histogram.

    Parameters
    ----------
    config
        The path of a TOML file, or its keys as nested dictionaries.
    output
        The folder to write to. Without it nothing is written.
    report
        Whether the output includes the plots and ``report.html``.
    data
        What stands in for the files of ``[input]``: NumPy or Awkward arrays by column, an
        `idfit.events.Source`, or a boost-histogram.
    client
        A Dask client, or the address of a scheduler, whose workers are to read the files.
    start
        An earlier result, whose fit gives the start values. That is quicker when you try one setting after
        another.
    force
        Whether to replace files in `output` that idfit did not write.

    Returns
    -------
    Result
        A result without moments. Its `fits` hold the templates and the quality of each fit.

    Examples
    --------
    Fit two peaks, and read off the number of pions and of kaons per event.

    >>> import idfit
    >>> from idfit.events import gaussian, simulate
    >>> sample = simulate({"pi": 10, "K": 3}, {"pi": gaussian(50, 4), "K": gaussian(68, 5)}, events=2000)
    >>> config = {
    ...     "signal": {"column": "dEdx", "range": [20, 100], "bins": 80},
    ...     "species": {"pi": {"mean": 50}, "K": {"mean": 68}},
    ... }
    >>> result = idfit.fit(config, data=sample.source())
    >>> result.valid
    True
    >>> (result.fits[0].templates.yields / 2000).round().tolist()
    [[10.0, 3.0]]
    """
    starts: dict[str, Templates] = {}
    if start is not None:
        starts = {describe(entry.label): entry.templates for entry in start.fits}
    files = main_files(fitted=True, moments=False, report=report)
    with claimed(output, force=force, files=files):
        job = load_job(config, data)
        if job.config.input.histogram or isinstance(job.data, bh.Histogram):
            result = analyse_histogram(job, starts.get(""))
        else:
            plan = make_plan(job, moments=False)
            plan = replace(plan, fit=replace(plan.fit, starts=starts))
            result = _read_and_analyse(plan, client)
        return deliver(result, output, report)


def _read_and_analyse(plan: Plan, client: Any) -> Result:
    with connected(client) as cluster:
        return analyse(plan, open_sample(plan, cluster))
