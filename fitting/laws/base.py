"""What every law provides, and a law placed on the cells of a spectrum."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from idfit.fitting.errors import FitError
from idfit.fitting.laws.momenta import Momenta
from idfit.fitting.laws.terms import Particle, Sum, Terms
from idfit.fitting.likelihood.parameters import Spec, Term
from idfit.templates.axes import Array
from idfit.templates.line_shapes.shape import LineShape
from idfit.templates.modes import Drift

LEARNT, STIFF = "learnt", "sinh-arcsinh"
"""The default line shape under a law, and the one for a model that sets parameters of a formula."""

ODD_UNIT = 100.0
"""The cost of a scale in no usual unit, which would else let one species take the peak of another."""


class Anchor(NamedTuple):
    """A peak that the spectrum shows, and whether it is the tallest at its momentum."""

    momentum: float
    mean: float
    width: float
    tallest: bool


class Trial(NamedTuple):
    """One curve of the search. Arrays are (momenta, species); `cost` is its prior, in −ln L."""

    mean: Array
    width: Array
    mean_error: Array
    cost: float


@dataclass(frozen=True, eq=False)
class Law(ABC):
    """How the peak and width of each species depend on momentum.

    The fields are start values. Momenta are in GeV/c, and `masses` and `charges` have one entry for each
    species.
    """

    name: ClassVar[str]
    quantity: ClassVar[str] = "signal"
    """What the signal is, for the axes of plots."""
    parameters: ClassVar[Mapping[str, str]] = {
        "scale": "The unit of the signal under a law, such as the dE/dx of minimum ionisation.",
        "resolution": "The factor on all widths under a law; for `bethe-bloch`, the relative width.",
    }
    """The meaning of each parameter that a user may set."""
    signed: ClassVar[bool] = False
    """Whether the signal may carry the sign of the charge."""
    mirror: ClassVar[float] = 1.0
    """−1 if late or highly ionising tracks have the smaller signal, so that line shapes are mirrored."""
    logarithmic: ClassVar[bool] = False
    """Whether the peaks are nearer to Gaussians in the logarithm of the signal."""
    time_of_flight: ClassVar[bool] = False

    scale: float = 1.0
    resolution: float = 1.0

    @classmethod
    def variants(
        cls, particles: Mapping[str, Particle], hypothesis: str | None, detector: str | None
    ) -> list[Law]:
        """The forms of the law that these settings leave open; the search chooses among them."""
        if hypothesis is not None or detector is not None:
            raise FitError(f"hypothesis and detector describe a signal in nσ, which '{cls.name}' is not")
        return [cls()]

    @property
    def settable(self) -> set[str]:
        """The names of the parameters that a user may set."""
        return set(self.parameters)

    def linearised_at(self, fitted: Mapping[str, float], p: Array, particles: Sequence[Particle]) -> Self:
        """The law with its terms taken anew at the `fitted` parameters; itself if they still hold there."""
        return self

    def __str__(self) -> str:
        return self.name

    @abstractmethod
    def trials(
        self, p: Array, masses: Array, charges: Array, anchors: Sequence[Anchor], bin_width: float
    ) -> list[Trial]:
        """A grid of curves at the momenta `p`, in which each anchor is tried as each species."""

    @abstractmethod
    def through(self, p: Array, masses: Array, charges: Array, mean: Array, width: Array) -> Self:
        """The law with the start values that come nearest to these bands, (momenta, species)."""

    @abstractmethod
    def peak_and_width(self, terms: Terms, species: str, clustered: bool) -> tuple[Sum, Sum]:
        """Declare a species' peak and width. `clustered` says that its shape is the cluster sum."""

    @abstractmethod
    def drift(self, p: Array) -> Drift:
        """How the signal at these momenta moves with an event's gain or start time."""

    def ionisation(self, p: Array, particle: Particle) -> Array | None:
        """ln(dE/dx over its minimum), if the signal is an energy loss; width and shape depend on it."""
        return None

    def shape_variable(self, p: Array, particle: Particle) -> Array:
        """A number from 0 to 1 with which the line shape changes, alike for all species."""
        level = self.ionisation(p, particle)
        return np.zeros_like(p) if level is None else np.asarray(-np.expm1(-level.clip(0)))

    def unphysical(self, edges: Array) -> Array:
        """The bins that hold the mark of a missing measurement, if anything."""
        return np.zeros(len(edges) - 1, dtype=bool)

    def finest_detail(self, anchors: Sequence[Anchor]) -> tuple[float, float]:
        """The narrowest peak that the search must resolve: its width, and its width over its signal."""
        return min(anchor.width for anchor in anchors if anchor.tallest), 0.0

    def allows(self, width: float) -> bool:
        """Whether a signal whose main peak has this width could follow the law at all."""
        return True

    def unit_cost(self) -> float:
        """A cost, in −ln L, for a scale in no usual unit."""
        return 0.0

    def scale_spec(self) -> Spec:
        return Spec(self.scale, self.scale, low=self.scale / 100, watched=True)

    def scale_spec_near(self, units: Sequence[float], sigma: float) -> Spec:
        """The scale, constrained to the usual unit of the signal if it starts near one."""
        near = [unit for unit in units if abs(np.log(self.scale / unit)) < 0.35]
        spec = self.scale_spec()
        return replace(spec, centre=near[0], sigma=sigma * near[0], walled=True) if near else spec

    def width_terms(self, terms: Terms, species: str) -> list[Term]:
        """The terms of ln(width) that all laws have: the resolution and its corrections."""
        start, priors = self.resolution, terms.priors
        spec = Spec(start, start, start / 100, start * 100, watched=True)
        level = self.ionisation(terms.p, terms.particles[species])
        return [
            terms.named("resolution", spec, 1.0, True),
            *([] if level is None else [terms.in_signal("width", priors["width_in_signal"], level)]),
            *terms.in_speed(terms.particles[species], "width", priors["width_in_speed"]),
            *terms.corrections(species, "width", "width", np.ones_like(terms.p)),
        ]


def distinct(scales: Array, step: float) -> Array:
    """The positive scales, with one kept in each relative `step`."""
    scales = scales[scales > 0]
    return scales[np.unique(np.rint(np.log(scales) / step), return_index=True)[1]]


@dataclass(frozen=True, eq=False)
class Curves:
    """A law on the cells of one signal.

    Attributes
    ----------
    particles
        Mass and charge of each species that follows the law.
    sign
        −1 in cells whose signal is mirrored, as a dE/dx that is signed by charge.
    shape, shape_starts
        The default shape, and start values of its parameters.
    """

    law: Law
    momenta: Momenta
    filled: Array
    particles: Mapping[str, Particle]
    sign: Array
    shape: str | LineShape = LEARNT
    shape_starts: Mapping[str, float] = field(default_factory=dict)
