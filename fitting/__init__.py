"""From spectra to fitted templates, with iminuit, and the quality of the fit."""

from idfit.fitting.api import fit
from idfit.fitting.errors import FitError
from idfit.fitting.laws.own import Curve
from idfit.fitting.laws.registry import register
from idfit.fitting.model import Model, Override, Signal, Species
from idfit.fitting.record import FitRecord
from idfit.fitting.result import Fit
from idfit.fitting.settings import Parameter
from idfit.fitting.uncertainty.jackknife import replicas
from idfit.templates.line_shapes.shape import LineShape, ShapeParameter

__all__ = [
    "Curve",
    "Fit",
    "FitError",
    "FitRecord",
    "LineShape",
    "Model",
    "Override",
    "Parameter",
    "ShapeParameter",
    "Signal",
    "Species",
    "fit",
    "register",
    "replicas",
]
