"""The `[model]` section, and the line-shape keys of each `[species.X]`."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal

import boost_histogram as bh
import numpy as np
from pydantic import BeforeValidator, Field, StrictBool, field_validator, model_validator

from idfit.config.section import Section
from idfit.config.species.samples import SimulatedSample
from idfit.errors import ConfigError
from idfit.fitting import FitError, Model, Parameter, Signal, Species
from idfit.fitting.laws.registry import law_named
from idfit.fitting.likelihood.priors import scaled_priors
from idfit.fitting.model import ADJUSTMENTS
from idfit.templates import TemplateError
from idfit.templates.axes import Array
from idfit.templates.line_shapes.forms import shape_name


class ParameterSection(Section):
    """One parameter: ``{ value, fixed }``, ``{ value, sigma }``, ``{ value, limits }`` or shared."""

    value: float | None = None
    """The start value, the fixed value, or the centre of the constraint."""
    fixed: bool = False
    """Keep the parameter at `value`."""
    sigma: float | None = None
    """Constrain the parameter by a Gaussian of this width around `value`."""
    limits: tuple[float, float] | None = None
    """The lowest and highest allowed values; either may be `inf`."""
    shared: str | None = None
    """A label. Parameters with the same label are one."""
    all_cells: bool = False
    """Use one value for all cells of a free fit."""

    def parameter(self) -> Parameter:
        return Parameter(self.value, self.fixed, self.sigma, self.limits, self.shared, self.all_cells)

    @model_validator(mode="after")
    def _consistent(self) -> ParameterSection:
        self.parameter()
        return self


def _start_value(given: Any) -> Any:
    if isinstance(given, int | float) and not isinstance(given, bool):
        return {"value": given}
    if given is None or isinstance(given, Mapping | ParameterSection):
        return given
    raise ValueError(f"expected a number or a table such as {{ value = 4, fixed = true }}, not {given!r:.60}")


def _switched(given: Any) -> Any:
    return ({} if given else None) if isinstance(given, bool) else _start_value(given)


Setting = Annotated[ParameterSection | None, BeforeValidator(_start_value)]


class HistogramSection(Section):
    """A histogram in a ROOT file."""

    file: str
    """The ROOT file."""
    name: str
    """The path of the histogram in it."""


class _Shape(Section):
    """The keys that describe a line shape, wherever they stand."""

    shape: str | None = None
    """The line shape, a function of z = (x − `mean`) / `width`: `gaussian`, `generalised-gaussian`,
    `split-gaussian`, `cluster-sum`, `exponential-tail`, `student-t`, `sinh-arcsinh`, `double-gaussian` or
    `long-tail`. It is mirrored for a negative signal and for β. The default is a Gaussian, or under a law the
    shape that fits best."""
    width: Setting = None
    """The width of the peak. Under a law, one that is fixed, limited or constrained leaves the law, and has
    one value for all cells."""
    alpha: Setting = None
    """The skew α of the generalised Gaussian, exp(−|z|^β) (1 + erf(αz/√2))."""
    beta: Setting = None
    """The power β of the generalised Gaussian. At β = 2 and α = 0 it is a Gaussian whose `width` is √2
    standard deviations."""
    delta: Setting = None
    """The asymmetry δ of the split Gaussian and of the cluster sum: `width` is multiplied by 1 + δ above the
    peak and by 1 − δ below."""
    tau: Setting = None
    """Where the Gaussian of `exponential-tail` turns into an exponential, in widths above the peak."""
    nu: Setting = None
    """The degrees of freedom ν of the Student shape, (1 + z²/ν)^(−(ν+1)/2)."""
    skew: Setting = None
    """The skew s of the sinh-arcsinh and long-tail shapes. Their peak is a unit Gaussian in t = 3 (sinh(k
    asinh(z/3) − s) + sinh s) / (k cosh s), so `mean` is its median."""
    kurtosis: Setting = None
    """The weight of the flanks of those two shapes, with k = exp(−`kurtosis`); 0 is a Gaussian's."""
    broad_share: Setting = None
    """The share of the broader part of the double Gaussian."""
    broad_width: Setting = None
    """The width of that part over the narrower one's."""
    broad_shift: Setting = None
    """The distance of that part from the narrower one, in widths."""
    long_share: Setting = None
    """The share of tracks in the one-sided exponential tail of the long-tail shape. For a time of flight that
    tail changes with momentum."""
    long_length: Setting = None
    """The length over which that tail falls by a factor e, in widths."""
    long_onset: Setting = None
    """Where that tail sets in, in widths from the peak."""
    long_edge: Setting = None
    """How gradually that tail sets in, in widths."""
    tail_share: Setting = None
    """The share of each species in the wide tail."""
    tail_width: Setting = None
    """The width of the wide tail over the peak's."""
    tail_shift: Setting = None
    """The distance of the wide tail from the peak, in widths. In a free fit it stays at 0 unless it is
    set."""
    tail_heaviness: Setting = None
    """Turns the flanks of the wide tail from Gaussian, at 0, to exponential. In a free fit it stays at 0
    unless it is set."""
    mismatch: Annotated[ParameterSection | None, BeforeValidator(_switched)] = None
    """The share of tracks that have another track's time of flight, as `{ value, sigma }`. With a second
    signal or calibration samples, `true` measures it."""

    @field_validator("shape")
    @classmethod
    def _known_shape(cls, shape: str | None) -> str | None:
        return None if shape is None else shape_name(shape)

    def parameters(self) -> dict[str, Parameter]:
        """The parameters that are set, by key."""
        fields = {field.alias or name: getattr(self, name) for name, field in type(self).model_fields.items()}
        return {
            key: value.parameter() for key, value in fields.items() if isinstance(value, ParameterSection)
        }


class _SignalModel(_Shape):
    """The keys that describe all species on one signal."""

    law: str | None = None
    """How peaks move with momentum: `bethe-bloch`, `log-bethe-bloch`, `mass-squared`, `beta`,
    `inverse-beta` or `n-sigma`. Without a law, peaks are free in each cell."""
    hypothesis: str | None = None
    """For `n-sigma`, the particle whose signal is zero. By default each species is tried."""
    detector: Literal["dedx", "tof"] | None = None
    """For `n-sigma`, whether it is that of dE/dx or of a time of flight. By default both are tried."""
    tail: bool | None = None
    """Add a wide tail to each peak. The default is yes under a law and no otherwise."""
    clusters: dict[int, float] | None = None
    """For the cluster sum, the share of tracks by cluster count l: `{ 50 = 0.2, 150 = 0.8 }`. That shape sums
    split Gaussians of widths ∝ 1/√l. Its `width` is that at the mean count, and grows from the pions' as the
    peak to the power 0.625."""
    scale: Setting = None
    """The unit of the signal under a law, such as the dE/dx of minimum ionisation."""
    resolution: Setting = None
    """The factor on all widths under a law; for `bethe-bloch`, the relative width."""
    steepness: Setting = None
    """The power to which the 1/β² fall of the standard dE/dx curve is raised."""
    rise: Setting = None
    """The power to which its relativistic rise is raised."""
    slope: Setting = None
    """The slope of an exponential background, per unit of the signal."""

    @field_validator("law")
    @classmethod
    def _known_law(cls, law: str | None) -> str | None:
        return None if law is None else law_named(law).name


class SecondModel(_SignalModel):
    """`[model.second]`: all species on the second signal."""

    missing: Setting = None
    """The share of tracks that lack the second signal, if it is one for all species."""


class ModelSection(_SignalModel):
    """`[model]`. A parameter that is set here is shared by all species."""

    momentum: str | None = None
    """The momentum of a law: a cell axis, or an expression in them such as `"pT * cosh(eta)"`. The default
    is the only axis with a range, or one named like `p`."""
    background: str | HistogramSection | None = None
    """A further component: `"flat"`, `"exponential"`, or `{ file, name }` of a histogram. It takes part in
    the moments as the species `background`, so that outliers neither pull peaks nor count as particles."""
    split: tuple[str, ...] = ()
    """Cell axes whose bins each get their own curve, resolution and shape under a law. Along other axes, bins
    share one curve, each with a small shift of peak and width."""
    held: dict[str, float] = Field(default_factory=dict)
    """Any fitted parameters, by name, to hold at given values: `{ "K.width[3]" = 4.6 }`."""
    second: SecondModel | None = None
    """The model of the second signal."""
    per_class: StrictBool | Literal["separate"] = True
    """Whether each class has its own templates. Under a law, classes then share the curve and the shape as
    far as they agree, unless it is `"separate"`. They are fitted one by one also if there are calibration
    samples, measured shapes or a signal without a law."""
    prior_scale: float | dict[str, float] = 1.0
    """A factor on the sizes of the [priors](#priors) of the fit, or a table of factors by name, with `all`
    for the rest: `{ all = 2, misfit_modes = 3 }`."""
    error_model: StrictBool = True
    """Whether to compute `error_model`. Variations of a study and closure toys switch it off."""

    @field_validator("prior_scale")
    @classmethod
    def _known_priors(cls, scale: float | dict[str, float]) -> float | dict[str, float]:
        scaled_priors(scale)
        return scale


class SecondSpecies(_Shape):
    """`[species.X.second]`: one species on the second signal."""

    mean: Setting = None
    """The position of the peak on the second signal."""
    missing: Setting = None
    """The share of this species' tracks that lack the second signal."""


class SpeciesModel(_Shape):
    """The line-shape keys of `[species.X]`."""

    mean: Setting = None
    """The position of the peak. A plain number only says which peak is which. Under a law, one that is fixed,
    limited or constrained leaves the law, like `width`."""
    yield_: Setting = Field(None, alias="yield")
    """The tracks in a cell, with those outside the signal range."""
    mass: float | None = Field(None, gt=0)
    """The mass in GeV/c², if a law or `rapidity` needs it and the name does not tell it. The known names are
    `e`, `mu`, `pi`, `K`, `p`, `d`, `t`, `He3` and `He4`, and spellings such as `proton`, `K+` or `pbar`."""
    charge: float | None = None
    """The charge in units of e. Above 1, the momentum is taken as p/z."""
    histogram: HistogramSection | None = None
    """A ROOT histogram that is this species' shape bin by bin, with or without the cell axes. Its edges must
    include those of the analysis. Contents without variances count as exact."""
    simulation: SimulatedSample | None = None
    """Simulated tracks of this species, whose spectrum is smoothed and adjusted to the data as its shape."""
    second: SecondSpecies | None = None
    """This species on the second signal."""


@dataclass(frozen=True)
class _Momentum:
    """The momentum as an expression in the cell columns."""

    text: str

    def __call__(self, columns: Mapping[str, Array]) -> Array:
        from idfit.events.expressions.expression import Expression

        if self.text in columns:
            return columns[self.text]
        expression = Expression(self.text)
        for name in expression.columns:
            if name not in columns:
                raise ConfigError(
                    f"model.momentum uses '{name}', but the cells have only {', '.join(columns)}"
                )
        flat = {name: np.ravel(column) for name, column in columns.items()}
        return np.reshape(expression(flat), np.shape(next(iter(columns.values()))))


def _line(section: _Shape) -> Species:
    parameters = section.parameters()
    return Species(parameters.pop("mean", None), parameters.pop("width", None), section.shape, parameters)


def build_model(
    model: ModelSection,
    species: Mapping[str, SpeciesModel],
    *,
    signals: int,
    impure: Mapping[str, bool | Sequence[str]],
    tabulated: Collection[str],
    histogram: Callable[[str, str], bh.Histogram],
) -> Model:
    """The model that the config describes. `histogram` reads one by its file and name."""
    if model.second is not None and signals == 1:
        raise ConfigError("[model.second] describes a second signal, but there is only one")
    second, background, momentum = model.second or SecondModel(), model.background, model.momentum
    try:
        return Model(
            {
                name: replace(
                    _line(entry),
                    mass=entry.mass,
                    charge=entry.charge,
                    histogram=None
                    if entry.histogram is None
                    else histogram(entry.histogram.file, entry.histogram.name),
                    tabulated=name in tabulated,
                    simulation=entry.simulation is not None,
                    adjust=entry.simulation.adjust if entry.simulation else ADJUSTMENTS,
                    impurity=impure.get(name) or False,
                    second=None if entry.second is None else _line(entry.second),
                )
                for name, entry in species.items()
            },
            shape=model.shape,
            law=model.law,
            momentum=momentum if momentum is None or momentum.isidentifier() else _Momentum(momentum),
            tail=model.tail,
            clusters=model.clusters,
            background=histogram(background.file, background.name)
            if isinstance(background, HistogramSection)
            else background,
            split=model.split,
            parameters=model.parameters(),
            second=Signal(
                second.shape,
                second.law,
                second.tail,
                second.clusters,
                second.parameters(),
                second.hypothesis,
                second.detector,
            )
            if signals == 2
            else None,
            held=model.held,
            prior_scale=model.prior_scale,
            error_model=model.error_model,
            hypothesis=model.hypothesis,
            detector=model.detector,
        )
    except (FitError, TemplateError) as error:
        raise ConfigError(str(error)) from None
