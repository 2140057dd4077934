"""What to fit: species, line shapes, laws and what is known of their parameters."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, TypeAlias

import boost_histogram as bh

from idfit.fitting.errors import FitError
from idfit.fitting.laws.base import Law
from idfit.fitting.laws.own import Curve, OwnLaw
from idfit.fitting.laws.registry import LAWS, OWN_LAWS
from idfit.fitting.likelihood.priors import scaled_priors
from idfit.fitting.settings import Parameter, Setting, as_parameter
from idfit.templates.axes import Array, Axis, axis_name
from idfit.templates.errors import TemplateError
from idfit.templates.line_shapes.forms import shape_named
from idfit.templates.line_shapes.own import OwnShape, is_standard
from idfit.templates.line_shapes.shape import LineShape
from idfit.templates.particles import particle
from idfit.utilities import did_you_mean

BACKGROUND = "background"
ADJUSTMENTS = ("shift", "stretch", "smearing")
ShapeChoice: TypeAlias = str | LineShape | Callable[..., Array] | None
LawChoice: TypeAlias = str | Curve | Callable[..., Array] | None


@dataclass(frozen=True)
class Species:
    """The settings of one particle species. All are optional.

    Attributes
    ----------
    mean, width
        The position and width of the peak.
    shape
        A shape's name, a `LineShape`, or a density ``f(z, ...)`` in z = (x − mean) / width, whose further
        arguments are fitted from their defaults. An argument ``p`` gets the momentum of the cell. A density
        ``f(x, mean, width, ...)`` in the signal itself works too, but is slower.
    parameters
        Settings of the shape's other parameters, of ``yield``, and for a second signal of ``missing``.
    mass, charge
        The mass in GeV/c² and the charge in units of e. A law needs them unless the name is a known
        particle's.
    histogram
        A tabulated shape, with or without the cell axes.
    tabulated
        Whether to use the calibration sample itself, smoothed, as the shape.
    impurity
        The species that contaminate the calibration sample; True for all others.
    second
        The mean, width, shape and parameters of this species on the second signal.
    simulation
        Simulated tracks of this species, with or without the cell axes, whose smoothed spectrum is its
        shape. True stands for the calibration sample named like ``"K.simulation"``.
    adjust
        What is fitted on top of the simulation: any of ``"shift"``, ``"stretch"`` and ``"smearing"``.

    Examples
    --------
    >>> kaon = Species(mean=68.0, width=Parameter(4.5, fixed=True))
    >>> helium = Species(mass=2.808, charge=2)
    """

    mean: Setting | None = None
    width: Setting | None = None
    shape: ShapeChoice = None
    parameters: Mapping[str, Setting] = field(default_factory=dict)
    mass: float | None = None
    charge: float | None = None
    histogram: bh.Histogram | None = None
    tabulated: bool = False
    impurity: bool | Sequence[str] = False
    second: Species | None = None
    simulation: bh.Histogram | bool | None = None
    adjust: Sequence[str] = ADJUSTMENTS

    @property
    def is_simulated(self) -> bool:
        return self.simulation is not None and self.simulation is not False

    @property
    def is_table(self) -> bool:
        """Whether the line shape comes from a histogram and not from a formula."""
        return self.tabulated or self.histogram is not None or self.is_simulated


@dataclass(frozen=True)
class Signal:
    """The law and line shape of the second signal, which all species share.

    Attributes
    ----------
    shape, tail, clusters
        The line shape of all species, whether it has a wide tail, and the shares of a cluster sum.
    law, hypothesis, detector
        The law of this signal, as in `Model`.
    parameters
        Settings of parameters that all species share, and ``missing``.
    """

    shape: ShapeChoice = None
    law: LawChoice = None
    tail: bool | None = None
    clusters: Mapping[int, float] | None = None
    parameters: Mapping[str, Setting] = field(default_factory=dict)
    hypothesis: str | None = None
    detector: str | None = None

    def __post_init__(self) -> None:
        if self.law is not None:
            curve_of(self.law)
        elif self.hypothesis is not None or self.detector is not None:
            raise FitError('hypothesis and detector describe a signal in nσ: set law = "n-sigma"')
        _check_shape(self.shape)
        if self.clusters is not None:
            entries_valid = all(count > 0 and share >= 0 for count, share in self.clusters.items())
            if not (entries_valid and sum(self.clusters.values()) > 0):
                raise FitError("clusters must map positive cluster counts to their shares of tracks")


@dataclass(frozen=True)
class Override:
    """Settings of parameters that hold only in some cells. Where overrides overlap, the later one counts.

    Attributes
    ----------
    cells
        A condition on the centres of the cells, such as ``"0.8 < p < 1.1 and sign > 0"``.
    species
        For each species, settings by parameter, such as ``{"K": {"width": Parameter(limits=(3, 5))}}``. Those
        of the second signal are named like ``"second.width"``.
    parameters
        Settings for all species.

    Examples
    --------
    >>> crossing = Override("0.8 < p < 1.1", species={"K": {"width": Parameter(limits=(3, 5))}})
    """

    cells: str
    species: Mapping[str, Mapping[str, Setting]] = field(default_factory=dict)
    parameters: Mapping[str, Setting] = field(default_factory=dict)


@dataclass(frozen=True)
class Model:
    """The model of a spectrum.

    Attributes
    ----------
    species
        The names of the species, or a `Species` for each name.
    shape
        The line shape of all species. The default is a Gaussian, and under a law it is learnt from the
        spectrum.
    law
        ``"bethe-bloch"``, ``"log-bethe-bloch"``, ``"mass-squared"``, ``"beta"``, ``"inverse-beta"`` or
        ``"n-sigma"``; or your own, as a `Curve` or as the function of its mean. Without one, peaks are free
        in each cell.
    momentum
        The cell axis that holds the momentum, or a function of the cell columns that gives it.
    tail
        Whether to add a wide Gaussian to each peak. The default is yes for a named shape under a law, and no
        otherwise.
    clusters
        For the cluster sum, the share of tracks with each number of clusters.
    background
        ``"flat"``, ``"exponential"``, a histogram, or a density ``f(x, ...)`` whose further arguments are
        fitted.
    split
        Under a law, the cell axes whose bins each get their own curve, resolution and shape.
    parameters
        Settings of parameters that all species share.
    second
        The description of the second signal, if the spectrum has two.
    held
        Fitted parameters, by their names in `Fit.summary`, to hold at given values.
    prior_scale
        A factor on the widths of all the fit's priors, or a factor for each prior by name.
    hypothesis, detector
        For nσ, the particle whose signal is zero, and the detector, ``"dedx"`` or ``"tof"``. The fit chooses
        whichever is not given.
    error_model
        Whether to compute the systematic error from the choice of model.
    overrides
        Settings that hold only in some of the cells.

    Examples
    --------
    A free fit with start values, and a global fit in which the peaks follow the Bethe–Bloch curve:

    >>> free = Model({"pi": Species(mean=50), "K": Species(mean=68)})
    >>> with_law = Model(["pi", "K", "p"], law="bethe-bloch", momentum="p")
    """

    species: Mapping[str, Species] | Sequence[str]
    shape: ShapeChoice = None
    law: LawChoice = None
    momentum: str | Callable[[Mapping[str, Array]], Array] | None = None
    tail: bool | None = None
    clusters: Mapping[int, float] | None = None
    background: str | bh.Histogram | Callable[..., Array] | None = None
    split: Sequence[str] = ()
    parameters: Mapping[str, Setting] = field(default_factory=dict)
    second: Signal | None = None
    held: Mapping[str, float] = field(default_factory=dict)
    prior_scale: float | Mapping[str, float] = 1.0
    hypothesis: str | None = None
    detector: str | None = None
    error_model: bool = True
    overrides: Sequence[Override] = ()

    def __post_init__(self) -> None:
        names = list(self.species)
        if isinstance(self.species, str) or not names or len(set(names)) < len(names):
            raise FitError("a model needs a list of species with distinct names")
        if BACKGROUND in names:
            raise FitError(f"'{BACKGROUND}' cannot name a species: set the model's background instead")
        if isinstance(self.background, str) and self.background not in ("flat", "exponential"):
            raise FitError(f"the background is 'flat', 'exponential' or a histogram, not '{self.background}'")
        if not any(signal.law for signal in signals_of(self)) and self.split:
            raise FitError("split needs a law; without one every cell has its own parameters already")
        for name, species in species_of(self).items():
            _check_species(self, name, species)
        for override in self.overrides:
            for name in override.species:
                if name not in component_names(self):
                    raise FitError(f"an override names the species '{name}'{did_you_mean(name, names)}")
        # These calls raise if a prior's name or a law's settings are wrong.
        scaled_priors(self.prior_scale)
        for signal in signals_of(self):
            laws_of(self, signal)


def curve_of(law: str | Curve | Callable[..., Array]) -> Curve | None:
    """Return a user's own law as a `Curve`, or None for a built-in law. An unknown name is an error."""
    if isinstance(law, str):
        if law not in OWN_LAWS:
            LAWS.named(law)  # Raises if the name is unknown.
        return OWN_LAWS.get(law)
    if not isinstance(law, Curve) and not callable(law):
        raise FitError(f"a law is a name, a function or a Curve, not {law!r:.60}")
    return law if isinstance(law, Curve) else Curve(law)


def form_of(shape: ShapeChoice, clusters: Mapping[int, float] | None = None) -> LineShape | None:
    """Return the chosen shape as a density in z = (x − mean) / width.

    The result is None if no shape is chosen, or if the shape is a function of the signal x itself.
    """
    if isinstance(shape, str | LineShape):
        return shape_named(shape, clusters)
    return OwnShape(shape) if shape is not None and is_standard(shape) else None


def _check_shape(shape: ShapeChoice) -> None:
    """Raise a `FitError` if the shape is unknown or its parameters cannot be determined."""
    try:
        if (form := form_of(shape)) is not None:
            dict(form.parameters)
    except TemplateError as error:
        raise FitError(str(error)) from None


def _check_species(model: Model, name: str, species: Species) -> None:
    if species.second is not None and model.second is None:
        raise FitError(f"{name} describes a second signal, but there is only one")
    if species.tabulated and species.histogram is not None:
        raise FitError(f"{name} has both a histogram and a tabulated calibration sample: keep one")
    if species.is_simulated and (species.tabulated or species.histogram is not None):
        raise FitError(f"{name} has both a simulation and a tabulated shape: keep one")
    if not set(species.adjust) <= set(ADJUSTMENTS):
        raise FitError(f"adjust of {name} must be a list of any of {', '.join(ADJUSTMENTS)}")
    if species.tabulated and species.impurity:
        raise FitError(f"the calibration sample of {name} cannot be both tabulated and impure")
    if species.is_table and (species.shape or species.second or set(species.parameters) - {"yield"}):
        raise FitError(f"{name} has a tabulated shape, so it takes no other shape or shape parameters")
    for value in (species.mass, species.charge):
        if value is not None and not 0 < abs(value) < math.inf:
            raise FitError(f"the mass and charge of {name} must be finite and not zero")
    if not isinstance(species.impurity, bool):
        for other in species.impurity:
            if other == name or other not in component_names(model):
                raise FitError(f"the impurity of {name} names '{other}', which is not another species")
    for index, signal in enumerate(signals_of(model)):
        _check_shape(on_signal(species, index).shape)
        if signal.law and not species.is_table and identify(name, species) is None:
            raise FitError(f"the law needs the mass of '{name}': give its mass in GeV/c², and its charge")


def species_of(model: Model) -> dict[str, Species]:
    """Return the settings of each species by name, also if the model lists only names."""
    given = model.species
    return dict(given) if isinstance(given, Mapping) else {name: Species() for name in given}


def component_names(model: Model) -> list[str]:
    """Return the names of the species, followed by that of the background if there is one."""
    return list(model.species) + ([] if model.background is None else [BACKGROUND])


def signals_of(model: Model) -> list[Signal]:
    """Return a `Signal` for each signal. The first is made from the model's own attributes."""
    first = Signal(**{key.name: getattr(model, key.name) for key in fields(Signal)})
    return [first] if model.second is None else [first, model.second]


def on_signal(species: Species, index: int) -> Species:
    """Return the settings of a species on the first (`index` 0) or the second (1) signal."""
    return (species.second or Species()) if index else species


def one_signal(model: Model, index: int) -> Model:
    """Reduce the model to one of its signals, for the search for start values."""
    signal = signals_of(model)[index]
    of_two_signals = ("missing", "mismatch")
    species = {}
    for name, entry in species_of(model).items():
        line = on_signal(entry, index)
        parameters = {
            key: value for key, value in line.parameters.items() if key not in (*of_two_signals, "yield")
        }
        species[name] = replace(
            entry, mean=line.mean, width=line.width, shape=line.shape, parameters=parameters, second=None
        )
    shared = {key: value for key, value in signal.parameters.items() if key not in of_two_signals}
    signal_fields: dict[str, Any] = vars(signal) | {"parameters": shared}
    return replace(model, species=species, split=(), second=None, held={}, overrides=(), **signal_fields)


def identify(name: str, species: Species) -> tuple[float, float] | None:
    """Return the mass and |charge| from the settings or else from the name; None if the mass is unknown."""
    mass, charge = particle(name) or (None, 1)
    mass = species.mass or mass
    return None if mass is None else (abs(mass), abs(species.charge or charge))


def known_particles(model: Model) -> dict[str, tuple[float, float]]:
    """Return the mass and |charge| of each species, leaving out those whose mass is unknown."""
    known = {name: identify(name, species) for name, species in species_of(model).items()}
    return {name: found for name, found in known.items() if found is not None}


def laws_of(model: Model, signal: Signal) -> list[Law]:
    """List the variants of a signal's law among which the fit chooses. Without a law the list is empty."""
    if signal.law is None:
        return []
    if (curve := curve_of(signal.law)) is not None:
        if signal.hypothesis is not None:
            raise FitError("hypothesis describes the law 'n-sigma', and not your own")
        settings = {key: as_parameter(setting) for key, setting in signal.parameters.items()}
        return [OwnLaw.of(curve, settings, signal.detector)]
    return LAWS.named(str(signal.law)).variants(known_particles(model), signal.hypothesis, signal.detector)


def settings_of(species: Species) -> dict[str, Parameter]:
    """Collect all settings that are given for a species, including its mean and width."""
    given = {"mean": species.mean, "width": species.width, **species.parameters}
    return {key: as_parameter(setting) for key, setting in given.items() if setting is not None}


def signal_names(model: Model, axes: Sequence[Axis]) -> tuple[str, ...]:
    """Name each signal after its axis or, if that has only a generic name, after the law's quantity."""
    names = []
    for axis, signal, default in zip(axes, signals_of(model), ("signal", "second signal"), strict=False):
        name = axis_name(axis, default)
        is_generic = name in (default, "signal", "second", "x", "y")
        if is_generic and isinstance(signal.law, str) and signal.law not in OWN_LAWS:
            name = LAWS.named(signal.law).quantity
        names.append(name)
    return tuple(names)
