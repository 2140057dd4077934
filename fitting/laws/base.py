"""The interface that every law implements, and `Curves`, which applies a law to the cells of a spectrum."""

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

LEARNT = "learnt"
"""The default line shape under a law."""

STIFF = "sinh-arcsinh"
"""The default line shape under a law if the model sets parameters of an analytic shape."""

ODD_UNIT = 100.0
"""The penalty, in −ln L, for a scale that matches no usual unit of the signal.

Without it, a wrong scale would let one species take the peak of another.
"""


class Anchor(NamedTuple):
    """A peak found in the spectrum. `tallest` says whether it is the tallest peak at its momentum."""

    momentum: float
    mean: float
    width: float
    tallest: bool


class Trial(NamedTuple):
    """One trial curve of the grid search.

    `mean`, `width` and `mean_error` are (momenta, species). `mean_error` is how far the true peak may lie
    from this curve, and `cost` is the curve's prior penalty in −ln L.
    """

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
    """The name of the signal, for the axes of plots."""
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
    """Whether the peaks are more nearly Gaussian in the logarithm of the signal than in the signal."""
    time_of_flight: ClassVar[bool] = False

    scale: float = 1.0
    resolution: float = 1.0

    @classmethod
    def variants(
        cls, particles: Mapping[str, Particle], hypothesis: str | None, detector: str | None
    ) -> list[Law]:
        """List the variants of the law that these settings leave open. The grid search chooses among them."""
        if hypothesis is not None or detector is not None:
            raise FitError(f"hypothesis and detector describe a signal in nσ, which '{cls.name}' is not")
        return [cls()]

    @property
    def settable(self) -> set[str]:
        """The names of the parameters that a user may set."""
        return set(self.parameters)

    def linearised_at(self, fitted: Mapping[str, float], p: Array, particles: Sequence[Particle]) -> Self:
        """Linearise the law again at the `fitted` parameters. Return `self` if that is not needed."""
        return self

    def __str__(self) -> str:
        return self.name

    @abstractmethod
    def trials(
        self, p: Array, masses: Array, charges: Array, anchors: Sequence[Anchor], bin_width: float
    ) -> list[Trial]:
        """Return the trial curves at the momenta `p`, in which each anchor is tried as each species."""

    @abstractmethod
    def through(self, p: Array, masses: Array, charges: Array, mean: Array, width: Array) -> Self:
        """Return the law with the start values that best match the bands `mean` and `width`.

        Both are (momenta, species), at the momenta `p`.
        """

    @abstractmethod
    def peak_and_width(self, terms: Terms, species: str, clustered: bool) -> tuple[Sum, Sum]:
        """Declare the parameters of one species to `terms`, and return its peak position and its width.

        `clustered` says that the species' line shape is the cluster sum.
        """

    @abstractmethod
    def drift(self, p: Array) -> Drift:
        """Describe how the signal at these momenta moves with an event's gain or start time."""

    def ionisation(self, p: Array, particle: Particle) -> Array | None:
        """Return ln(dE/dx over its minimum), on which the width and the shape depend.

        The result is None if the signal is not an energy loss.
        """
        return None

    def shape_variable(self, p: Array, particle: Particle) -> Array:
        """Return the variable, from 0 to 1, with which the line shape changes alike for all species.

        For an energy loss it is 1 − (minimum dE/dx) / (dE/dx).
        """
        level = self.ionisation(p, particle)
        return np.zeros_like(p) if level is None else np.asarray(-np.expm1(-level.clip(0)))

    def unphysical(self, edges: Array) -> Array:
        """Return a mask of the signal bins whose values can only stand for a missing measurement."""
        return np.zeros(len(edges) - 1, dtype=bool)

    def finest_detail(self, anchors: Sequence[Anchor]) -> tuple[float, float]:
        """Return the absolute and the relative width of the narrowest peak that the search must resolve."""
        return min(anchor.width for anchor in anchors if anchor.tallest), 0.0

    def allows(self, width: float) -> bool:
        """Return whether a signal whose main peak has this width could follow the law at all."""
        return True

    def unit_cost(self) -> float:
        """Return the penalty, in −ln L, if `scale` matches no usual unit of the signal."""
        return 0.0

    def scale_spec(self) -> Spec:
        return Spec(self.scale, self.scale, low=self.scale / 100, watched=True)

    def scale_spec_near(self, units: Sequence[float], sigma: float) -> Spec:
        """Specify the scale, with a constraint to one of the usual `units` if it starts near one.

        `sigma` is the relative width of that constraint.
        """
        near = [unit for unit in units if abs(np.log(self.scale / unit)) < 0.35]
        spec = self.scale_spec()
        return replace(spec, centre=near[0], sigma=sigma * near[0], walled=True) if near else spec

    def width_terms(self, terms: Terms, species: str) -> list[Term]:
        """Return the terms of ln(width) that all laws have: first the resolution, then its corrections."""
        start = self.resolution
        priors = terms.priors
        particle = terms.particles[species]
        resolution = Spec(start, ridge_width=start, low=start / 100, high=start * 100, watched=True)
        ionisation = self.ionisation(terms.p, particle)
        summands = [terms.named("resolution", resolution, 1.0, logged=True)]
        if ionisation is not None:
            summands.append(terms.in_signal("width", priors["width_in_signal"], ionisation))
        summands += terms.in_speed(particle, "width", priors["width_in_speed"])
        summands += terms.corrections(species, "width", "width", np.ones_like(terms.p))
        return summands


def distinct(scales: Array, step: float) -> Array:
    """Thin out the positive `scales`, keeping one in each interval `step` of their logarithm."""
    scales = scales[scales > 0]
    _, first_in_interval = np.unique(np.rint(np.log(scales) / step), return_index=True)
    return scales[first_in_interval]


@dataclass(frozen=True, eq=False)
class Curves:
    """A law applied to the cells of one signal.

    Attributes
    ----------
    filled
        Whether each cell has tracks.
    particles
        The mass and charge of each species that follows the law.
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
