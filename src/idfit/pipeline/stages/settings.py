"""The arguments of each stage. `idfit.pipeline.plan` makes them from a config."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from idfit.events.binning import Binning
from idfit.fitting.model import Model, component_names
from idfit.moments.corrections.inputs import Corrections
from idfit.moments.cut_counting.cuts import Cut
from idfit.moments.pairs import PairBins
from idfit.moments.request import Request
from idfit.moments.settings import Setup
from idfit.pipeline.classes import Classes
from idfit.results.labels import Label
from idfit.templates import Templates
from idfit.utilities import Message

# The names of the further samples: the events to subtract, the same tracks with their labels and in any
# signal range, and the generated particles.
SUBTRACTED = "corrections.subtract"
LABELLED = "truth"
GENERATED = "generated"


@dataclass(frozen=True)
class FitSettings:
    """The arguments of the fit stage, which has either a `model` to fit or `templates` from elsewhere."""

    binning: Binning
    labels: tuple[Label, ...]
    """The class of each set of templates. There is one empty label if the classes share their templates."""
    set_of_class: np.ndarray
    """The number of the set of templates that each narrow class uses."""
    model: Model | None = None
    templates: tuple[Templates | None, ...] = ()
    jointly: bool = True
    """Whether the classes share their curves, where the model allows that."""
    errors: Literal["jackknife", "subsamples"] | None = None
    """The kind of replicas that the moments need, or None for a fit alone."""
    starts: Mapping[str, Templates] = field(default_factory=dict)
    """The templates of an earlier fit to start from, by the name of their class."""

    @property
    def species(self) -> tuple[str, ...]:
        if self.model is not None:
            return tuple(component_names(self.model))
        return next(templates.species for templates in self.templates if templates is not None)


@dataclass(frozen=True)
class PairSettings:
    """The arguments for one table of `[pairs]`. `names` lists all reported multiplicities."""

    request: Request
    setup: Setup
    bins: PairBins
    observables: tuple[str, ...]
    names: tuple[str, ...]


@dataclass(frozen=True)
class TruthSettings:
    """How a simulation's true labels are counted."""

    labels: Mapping[str, str]
    """The condition that selects the true tracks of each species that has one."""
    labelled: Binning
    """The binning of the sample `LABELLED`."""
    sample: str
    """The sample whose moments are the truth: `LABELLED` or `GENERATED`."""
    moments: MomentSettings
    """The settings with which the tracks of `sample` are counted."""


@dataclass(frozen=True)
class MomentSettings:
    """What is reconstructed, and how it is corrected."""

    binning: Binning
    classes: Classes
    set_of_class: np.ndarray
    """The number of the set of templates that each narrow class uses."""
    requests: tuple[Request, ...]
    """The request for the configured method, and then any for the method that it is compared with."""
    setup: Setup
    by_subsamples: bool
    """Whether the errors follow the paper's recipe, and not the jackknife."""
    corrections: Corrections
    cuts: Mapping[str, Cut]
    """The cut of each species that is also counted with one."""
    observables: Mapping[str, str]
    """The formula of each observable, by its key in the results."""
    scan: tuple[Label, ...]
    """The narrower acceptances of a scan."""
    with_acceptance: tuple[str, ...]
    """The species that have an acceptance of their own."""
    warnings: tuple[Message, ...]
    """The warnings about the config."""
    pairs: Mapping[str, PairSettings]
    truth: TruthSettings | None = None


@dataclass(frozen=True)
class CheckSettings:
    """The arguments of the checks. `skip` names those whose findings are left out."""

    run: str | None
    """The event column with the run number."""
    all_events_listed: bool
    """Whether the user has said that no event is missing."""
    skip: tuple[str, ...]
