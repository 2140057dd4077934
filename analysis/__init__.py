"""The identity method, from raw spectra to multiplicity moments with joint errors."""

from typing import TYPE_CHECKING

from idfit._lazy import exports

__version__ = "0.1.0"
__all__ = ["AnalysisWarning", "ConfigError", "Result", "closure", "fit", "load", "run", "study"]

if TYPE_CHECKING:
    from idfit.errors import AnalysisWarning, ConfigError
    from idfit.pipeline import fit, run
    from idfit.result import Result
    from idfit.result_files import load
    from idfit.studies.closing import closure
    from idfit.studies.running import study
else:
    __getattr__ = exports(
        AnalysisWarning="errors",
        ConfigError="errors",
        Result="result",
        closure="studies.closing",
        fit="pipeline",
        load="result_files",
        run="pipeline",
        study="studies.running",
    )
