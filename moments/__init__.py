"""Moments of the multiplicities, their joint errors, and observables."""

from idfit.moments import observables
from idfit.moments.errors import MomentError, MomentWarning
from idfit.moments.estimate import Estimate, covariance_matrix, propagate
from idfit.moments.multiplicities import Moments
from idfit.moments.reconstruction import reconstruct

__all__ = [
    "Estimate",
    "MomentError",
    "MomentWarning",
    "Moments",
    "covariance_matrix",
    "observables",
    "propagate",
    "reconstruct",
]
