"""The identity method, from raw spectra to multiplicity moments with joint errors."""

from typing import TYPE_CHECKING

from idfit._lazy import exports

__version__ = "0.3.0"
__all__ = [
    "AnalysisWarning",
    "ConfigError",
    "Result",
    "closure",
    "collect",
    "fit",
    "load",
    "run",
    "study",
    "tracks",
]

if TYPE_CHECKING:
    from idfit.api import fit, run
    from idfit.errors import AnalysisWarning, ConfigError
    from idfit.pipeline.track_arrays import tracks
    from idfit.results.result import Result
    from idfit.studies.closure.api import closure
    from idfit.studies.loading import load
    from idfit.studies.series import collect
    from idfit.studies.systematics.api import study
else:
    __getattr__, __dir__ = exports(
        AnalysisWarning="errors",
        ConfigError="errors",
        Result="results.result",
        closure="studies.closure.api",
        collect="studies.series",
        fit="api",
        load="studies.loading",
        run="api",
        study="studies.systematics.api",
        tracks="pipeline.track_arrays",
    )
