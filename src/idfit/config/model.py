"""The `[model]` section, and the line-shape keys of each `[species.X]`."""

# The annotations here are not postponed: pydantic 2.11 would look for that of the extra keys in the module of
# each subclass.
from collections.abc import Callable, Collection, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, fields
from typing import Annotated, Any, Literal, TypeVar

import boost_histogram as bh
import numpy as np
from pydantic import (
    BeforeValidator,
    ConfigDict,
    Field,
    SkipValidation,
    StrictBool,
    field_validator,
)

from idfit.config.parameters import (
    DESCRIBED,
    BackgroundFormula,
    LawFormula,
    ParameterSection,
    Setting,
    ShapeFormula,
    own_or,
    switched,
)
from idfit.config.section import Section
from idfit.config.species.samples import SimulatedSample
from idfit.errors import ConfigError
from idfit.fitting import Curve, FitError, LineShape, Model, Override, Parameter, Signal, Species
from idfit.fitting.laws.own import Graph
from idfit.fitting.laws.registry import LAWS, OWN_LAWS, law_parameters
from idfit.fitting.likelihood.priors import scaled_priors
from idfit.fitting.model import ADJUSTMENTS, curve_of
from idfit.templates import TemplateError
from idfit.templates.axes import Array
from idfit.templates.formulae import arguments_of
from idfit.templates.line_shapes.forms import BUILT_IN, shape_named
from idfit.templates.line_shapes.shape import shape_parameters

Built = TypeVar("Built", Model, Signal, Species)

OWN_KEYS: ContextVar[frozenset[str]] = ContextVar("own keys", default=frozenset())
"""While a config is validated, this holds the parameter names of the user's own functions in it."""


def own_keys(table: Any) -> frozenset[str]:
    """Collect the parameter names of the user's own shapes, laws and backgrounds from a raw config."""
    if not isinstance(table, Mapping):
        return frozenset()
    found: set[str] = set()
    for key, given in table.items():
        if key in ("shape", "law", "background"):
            found |= _parameter_names(given)
        else:
            found |= own_keys(given)
    return frozenset(found)


def _parameter_names(given: Any) -> set[str]:
    """Return the arguments and the declared parameters of one shape, law or background."""
    own = OWN_LAWS.get(given, given) if isinstance(given, str) else given
    functions = [own.mean, own.width] if isinstance(own, Curve) else [own]
    names = {name for function in functions if callable(function) for name in arguments_of(function)}
    declared = own.get("parameters") if isinstance(own, Mapping) else getattr(own, "parameters", None)
    if isinstance(declared, Mapping):
        names.update(declared)
    return names


class HistogramSection(Section):
    """This table points to a histogram in a ROOT file."""

    file: str
    """This ROOT file holds the histogram."""
    name: str
    """This is the path of the histogram within the file."""


def _shape_keys() -> dict[str, str]:
    meanings = {key: parameter.meaning for key, parameter in shape_parameters().items()}
    return dict.fromkeys(sorted(OWN_KEYS.get()), "") | meanings


class _Shape(Section):
    """The keys that describe a line shape, wherever they stand."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Setting] = Field(init=False)

    shape: Annotated[
        SkipValidation[str | ShapeFormula | None], own_or(ShapeFormula, LineShape), DESCRIBED
    ] = None
    """This is the name of a [line shape](#line-shapes), or a shape of your own. The shape is mirrored for a
    negative signal and for β. The default is a Gaussian, or `learnt` if the model has a law, which takes the
    shape from the spectrum."""
    width: Setting = None
    """This sets the width of the peak. If the model has a law, `limits` hold in every cell, and `sigma`
    constrains the mean width over the cells. A fixed or shared width does not follow the law, but has one
    value in all cells."""
    mismatch: Annotated[ParameterSection | None, BeforeValidator(switched)] = None
    """This is the fraction of tracks that are matched to another track's time of flight, given as `{ value,
    sigma }`. With a time-of-flight law it is fitted unless you set it to `false`. Without such a law, `true`
    measures it, which needs a second signal or calibration samples."""

    @field_validator("shape")
    @classmethod
    def _known_shape(cls, shape: Any) -> Any:
        """Replace the name of a user's registered shape by the shape, which Dask workers cannot look up."""
        if not isinstance(shape, str):
            return shape
        form = shape_named(shape)
        return form.name if type(form) in BUILT_IN else form

    @classmethod
    def further_keys(cls) -> dict[str, str]:
        return _shape_keys()

    def parameters(self) -> dict[str, Parameter]:
        """The parameters that are set, by key."""
        fields = {field.alias or name: getattr(self, name) for name, field in type(self).model_fields.items()}
        fields |= self.model_extra or {}
        settings: dict[str, Parameter] = {}
        for value in fields.values():
            if isinstance(value, ShapeFormula | LawFormula | BackgroundFormula):
                settings |= value.settings()
        return settings | {
            key: value.parameter() for key, value in fields.items() if isinstance(value, ParameterSection)
        }


class _SignalModel(_Shape):
    """The keys that describe all species on one signal."""

    law: Annotated[SkipValidation[str | LawFormula | None], own_or(LawFormula, Curve), DESCRIBED] = None
    """This is the name of a [law](#laws), or a law of your own. A law gives the position and width of each
    peak as a function of momentum, as Bethe–Bloch does. Without one, the peaks are fitted freely in each
    cell."""
    hypothesis: str | None = None
    """For the law `n-sigma`, this names the particle whose expected signal is zero. By default each species
    is tried."""
    detector: Literal["dedx", "tof"] | None = None
    """For the law `n-sigma`, this says whether the signal comes from dE/dx or from a time of flight. By
    default both are tried. For a law of your own, `"tof"` marks it as a time of flight, which has mismatched
    tracks and a start time."""
    tail: bool | None = None
    """With `true`, each peak gets a wide tail. That is the default only if the model has both a law and a
    named shape."""
    clusters: dict[int, float] | None = None
    """For the cluster-sum shape, this gives the fraction of tracks at each number of clusters l, as in `{ 50
    = 0.2, 150 = 0.8 }`. That shape is a sum of split Gaussians whose widths are proportional to 1/√l. Its
    `width` refers to the mean number of clusters, and scales from the pions' width with the peak position to
    the power 0.625."""
    slope: Setting = None
    """This sets the slope of an exponential background, per unit of the signal."""

    @classmethod
    def further_keys(cls) -> dict[str, str]:
        return super().further_keys() | law_parameters()

    @field_validator("law")
    @classmethod
    def _known_law(cls, law: Any) -> Any:
        return (curve_of(law) or LAWS.named(law).name) if isinstance(law, str) else law


class SecondModel(_SignalModel):
    """`[model.second]` describes the line shapes of all species in the second signal."""

    missing: Setting = None
    """This sets the fraction of tracks that lack the second signal, as one value for all species."""


def _background(given: Any) -> Any:
    if isinstance(given, Mapping):
        return (BackgroundFormula if "formula" in given else HistogramSection).model_validate(given)
    if given is None or callable(given) or isinstance(given, str | BackgroundFormula | HistogramSection):
        return given
    raise ValueError(f"expected a name or a table, not {given!r:.60}")


class _OverrideKeys(Section):
    """Parameters of a line shape in the cells of an override."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Setting] = Field(init=False)

    mean: Setting = None
    """This sets the position of the peak in the selected cells."""
    width: Setting = None
    """This sets the width of the peak in the selected cells."""
    missing: Setting = None
    """This sets the fraction of tracks that lack the second signal in the selected cells."""

    @classmethod
    def further_keys(cls) -> dict[str, str]:
        return _shape_keys()

    def settings(self) -> dict[str, Parameter]:
        """Return the parameters that are set, by key. Keys of the second signal start with "second."."""
        given = {key.removesuffix("_"): value for key, value in self}
        found = {
            key: value.parameter() for key, value in given.items() if isinstance(value, ParameterSection)
        }
        if second := given.get("second"):
            found |= {f"second.{key}": setting for key, setting in second.settings().items()}
        return found


class SecondOverride(_OverrideKeys):
    """This table sets parameters of the second signal in the cells that an override selects."""


class SpeciesOverride(_OverrideKeys):
    """This table sets parameters of one species in the cells that an override selects."""

    yield_: Setting = Field(None, alias="yield")
    """This sets the number of tracks of the species in each selected cell."""
    second: SecondOverride | None = None
    """This table sets the parameters of the species in the second signal."""


class OverrideSection(_OverrideKeys):
    """`[[model.override]]` holds settings that apply only in some cells.

    A key outside `species` applies to all species.
    """

    cells: str
    """This condition selects the cells by their centres, as in `"0.8 < p < 1.1 and sign > 0"`."""
    species: dict[str, SpeciesOverride] = Field(default_factory=dict)
    """Each named table holds the settings for one species."""
    second: SecondOverride | None = None
    """This table sets the parameters of all species in the second signal."""

    def override(self) -> Override:
        by_species = {name: keys.settings() for name, keys in self.species.items()}
        return Override(self.cells, by_species, self.settings())


class ModelSection(_SignalModel):
    """`[model]` describes the line shapes. A parameter that is set here is shared by all species."""

    momentum: str | None = None
    """The law is a function of this momentum, which is a cell axis or an expression in the cell axes, such as
    `"pT * cosh(eta)"`. The default is the only axis with a range, or an axis with a name like `p`."""
    background: Annotated[
        SkipValidation[str | BackgroundFormula | HistogramSection | None],
        BeforeValidator(_background),
        DESCRIBED,
    ] = None
    """This adds a background to the fit: `"flat"`, `"exponential"`, a formula, or the `{ file, name }` of a
    histogram. It enters the moments as the species `background`, so that outliers neither pull the peaks nor
    count as particles."""
    split: tuple[str, ...] = ()
    """If the model has a law, each bin of these cell axes gets its own curve, resolution and shape. Along the
    other axes, all bins share one curve, and each gets only a small shift of peak and width."""
    held: dict[str, float] = Field(default_factory=dict)
    """Each entry fixes a fit parameter, by its name, at the given value, as in `{ "K.width[3]" = 4.6 }`."""
    override: tuple[OverrideSection, ...] = ()
    """Each of these tables holds settings for a range of cells. Where ranges overlap, the later table
    wins."""
    second: SecondModel | None = None
    """This table describes the line shapes in the second signal."""
    per_class: StrictBool | Literal["separate"] = True
    """With `true`, each class of events gets its own templates, and with `false` all classes use the same. If
    the model has a law, `true` lets the classes share the curve and the shape as far as they agree, while
    `"separate"` fits each class alone. Classes are also fitted alone if there are calibration samples,
    measured shapes or a signal without a law."""
    prior_scale: float | dict[str, float] = 1.0
    """The sizes of the fit's [priors](#priors) are multiplied by this factor. A table gives factors by the
    name of the prior, with `all` for the rest, as in `{ all = 2, misfit_modes = 3 }`."""
    error_model: StrictBool = True
    """With `false`, the uncertainty from the choice of the model, `error_model`, is not computed. It is never
    computed for the variations of a study or for closure toys."""

    @field_validator("prior_scale")
    @classmethod
    def _known_priors(cls, scale: float | dict[str, float]) -> float | dict[str, float]:
        scaled_priors(scale)
        return scale


class SecondSpecies(_Shape):
    """`[species.X.second]` describes the peak of one species in the second signal."""

    mean: Setting = None
    """This sets the position of the peak in the second signal."""
    missing: Setting = None
    """This sets the fraction of this species' tracks that lack the second signal."""


class SpeciesModel(_Shape):
    """The line-shape keys of `[species.X]`."""

    mean: Setting = None
    """This sets the position of the peak. A plain number is only a start value, which tells the fit which
    peak is which. If the model has a law, `limits` hold in every cell, `sigma` constrains the mean position
    over the cells, and a fixed or shared position has one value in all cells."""
    yield_: Setting = Field(None, alias="yield")
    """This sets the number of tracks of the species in a cell, including those outside the signal range."""
    mass: float | None = Field(None, gt=0)
    """This is the mass in GeV/c². A law or `rapidity` needs it if the name of the species is not a known one.
    The known names are `e`, `mu`, `pi`, `K`, `p`, `d`, `t`, `He3` and `He4`, and spellings such as `proton`,
    `K+` or `pbar`."""
    charge: float | None = None
    """This is the charge z in units of e. If it is above 1, the measured momentum is taken to be p/z."""
    histogram: HistogramSection | None = None
    """This ROOT histogram is used, bin by bin, as the line shape of the species. It may have the cell axes or
    not, and its edges must include those of the analysis. Contents without variances are taken as exact."""
    simulation: SimulatedSample | None = None
    """This table points to simulated tracks of the species. Their spectrum is smoothed, adjusted to the data,
    and used as the line shape."""
    second: SecondSpecies | None = None
    """This table describes the peak of the species in the second signal."""


@dataclass(frozen=True)
class _Momentum:
    """The momentum as an expression in the cell columns."""

    text: str

    def __call__(self, columns: Mapping[str, Array]) -> Array:
        from idfit.expressions.expression import Expression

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


def _from_section(kind: type[Built], section: _Shape, **converted: Any) -> Built:
    """Build a `Model`, `Signal` or `Species` from the keys of a section that are named like its fields.

    The values in `converted` take precedence over those of the section.
    """
    keys: dict[str, Any] = {
        key.name: getattr(section, key.name) for key in fields(kind) if hasattr(section, key.name)
    }
    parameters = section.parameters()
    if kind is Species:
        keys |= {"mean": parameters.pop("mean", None), "width": parameters.pop("width", None)}
    keys["parameters"] = parameters
    if isinstance(section.shape, ShapeFormula):
        keys["shape"] = section.shape.function
    return kind(**keys | converted)


def build_model(
    model: ModelSection,
    species: Mapping[str, SpeciesModel],
    *,
    signals: int,
    impure: Mapping[str, bool | Sequence[str]],
    tabulated: Collection[str],
    histogram: Callable[[str, str], bh.Histogram],
    graph: Callable[[str, str], tuple[Array, Array]],
) -> Model:
    """Build the fit model that the config describes.

    `signals` is the number of signals. `impure` says for each species which others may contaminate its
    calibration sample, and `tabulated` names the species whose sample is itself the line shape. `histogram`
    and `graph` read a ROOT object, given its file and its name.
    """
    if model.second is not None and signals == 1:
        raise ConfigError("[model.second] describes a second signal, but there is only one")

    def law_of(section: _SignalModel) -> Any:
        if not isinstance(law := section.law, LawFormula):
            return law
        mean, width = law.functions
        return Curve(mean or Graph(*graph(law.file or "", law.name or "")), width, law.corrections)

    def read(given: Any) -> Any:
        if isinstance(given, BackgroundFormula):
            return given.function
        return histogram(given.file, given.name) if isinstance(given, HistogramSection) else given

    def of_species(name: str, entry: SpeciesModel) -> Species:
        return _from_section(
            Species,
            entry,
            histogram=read(entry.histogram),
            tabulated=name in tabulated,
            simulation=entry.simulation is not None,
            adjust=entry.simulation.adjust if entry.simulation else ADJUSTMENTS,
            impurity=impure.get(name) or False,
            second=None if entry.second is None else _from_section(Species, entry.second),
        )

    momentum = model.momentum
    second = model.second or SecondModel()
    try:
        return _from_section(
            Model,
            model,
            species={name: of_species(name, entry) for name, entry in species.items()},
            momentum=momentum if momentum is None or momentum.isidentifier() else _Momentum(momentum),
            background=read(model.background),
            law=law_of(model),
            overrides=tuple(section.override() for section in model.override),
            second=_from_section(Signal, second, law=law_of(second)) if signals == 2 else None,
        )
    except (FitError, TemplateError) as error:
        raise ConfigError(str(error)) from None
