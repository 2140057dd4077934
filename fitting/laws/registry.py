"""The laws by name. A new law is a subclass of `Law` that is registered here."""

from __future__ import annotations

from idfit.fitting.errors import FitError
from idfit.fitting.laws.base import Law
from idfit.fitting.laws.energy_loss import BetheBloch, LogBetheBloch
from idfit.fitting.laws.n_sigma import NSigma
from idfit.fitting.laws.time_of_flight import Beta, InverseBeta, MassSquared
from idfit.utilities import Registry

LAWS: Registry[type[Law]] = Registry("law", FitError)
_BUILT_IN: tuple[type[Law], ...] = (BetheBloch, LogBetheBloch, MassSquared, Beta, InverseBeta, NSigma)
LAWS.update({law.name: law for law in _BUILT_IN})


def law_parameters() -> dict[str, str]:
    """The meaning of each parameter that a user may set, of all registered laws."""
    return {key: meaning for law in LAWS.values() for key, meaning in law.parameters.items()}
