"""The identity method, from raw spectra to multiplicity moments with joint errors."""

from typing import TYPE_CHECKING

from idfit._lazy import exports

__version__ = "0.3.0"
__all__ = ["AnalysisWarning", "ConfigError", "Result", "closure", "fit", "load", "run", "study"]

if TYPE_CHECKING:
    from idfit.api import fit, run
    from idfit.errors import AnalysisWarning, ConfigError
    from idfit.results.result import Result
    from idfit.studies.closure.api import closure
    from idfit.studies.loading import load
    from idfit.studies.systematics.api import study
else:
    __getattr__, __dir__ = exports(
        AnalysisWarning="errors",
        ConfigError="errors",
        Result="results.result",
        closure="studies.closure.api",
        fit="api",
        load="studies.loading",
        run="api",
        study="studies.systematics.api",
    )
