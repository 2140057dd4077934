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
"""The parameters of the user's own functions, while the config that has them is validated."""


def own_keys(table: Any) -> frozenset[str]:
    """The parameters of the user's own shapes, laws and backgrounds, in a config that is not yet checked."""
    found: set[str] = set()
    for key, given in table.items() if isinstance(table, Mapping) else ():
        if key in ("shape", "law", "background"):
            own = OWN_LAWS.get(given, given) if isinstance(given, str) else given
            functions = [own.mean, own.width] if isinstance(own, Curve) else [own]
            found.update(name for each in functions if callable(each) for name in arguments_of(each))
            declared = own.get("parameters") if isinstance(own, Mapping) else getattr(own, "parameters", None)
            found.update(declared if isinstance(declared, Mapping) else ())
        else:
            found |= own_keys(given)
    return frozenset(found)


class HistogramSection(Section):
    """A histogram in a ROOT file."""

    file: str
    """The ROOT file."""
    name: str
    """The path of the histogram in it."""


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
    """The name of a [line shape](#line-shapes), or your own. It is mirrored for a negative signal and for β.
    The default is a Gaussian, and under a law it is `learnt` from the spectrum."""
    width: Setting = None
    """The width of the peak. Under a law, `limits` hold in every cell, and `sigma` constrains its mean over
    the cells. A fixed or shared width does not follow the law, but has one value in all cells."""
    mismatch: Annotated[ParameterSection | None, BeforeValidator(switched)] = None
    """The share of tracks that have another track's time of flight, as `{ value, sigma }`. Under a law of a
    time of flight it is fitted unless it is `false`. Without such a law, `true` measures it with a second
    signal or calibration samples."""

    @field_validator("shape")
    @classmethod
    def _known_shape(cls, shape: Any) -> Any:
        """A user's registered shape is looked up here, since a cluster's workers do not know its name."""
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
    """The name of the [law](#laws) by which peaks move with momentum, or your own. Without one, they are free
    in each cell."""
    hypothesis: str | None = None
    """For `n-sigma`, the particle whose signal is zero. By default each species is tried."""
    detector: Literal["dedx", "tof"] | None = None
    """For `n-sigma`, whether it is that of dE/dx or of a time of flight. By default both are tried. For your
    own law, `"tof"` says that it is a time of flight, which has mismatch and a start time."""
    tail: bool | None = None
    """Add a wide tail to each peak. The default is yes for a named shape under a law, and no otherwise."""
    clusters: dict[int, float] | None = None
    """For the cluster sum, the share of tracks by cluster count l: `{ 50 = 0.2, 150 = 0.8 }`. That shape sums
    split Gaussians of widths ∝ 1/√l. Its `width` is that at the mean count, and grows from the pions' as the
    peak to the power 0.625."""
    slope: Setting = None
    """The slope of an exponential background, per unit of the signal."""

    @classmethod
    def further_keys(cls) -> dict[str, str]:
        return super().further_keys() | law_parameters()

    @field_validator("law")
    @classmethod
    def _known_law(cls, law: Any) -> Any:
        return (curve_of(law) or LAWS.named(law).name) if isinstance(law, str) else law


class SecondModel(_SignalModel):
    """`[model.second]`: all species on the second signal."""

    missing: Setting = None
    """The share of tracks that lack the second signal, if it is one for all species."""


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
    """The position of the peak."""
    width: Setting = None
    """Its width."""
    missing: Setting = None
    """For the second signal, the share of tracks that lack it."""

    @classmethod
    def further_keys(cls) -> dict[str, str]:
        return _shape_keys()

    def settings(self) -> dict[str, Parameter]:
        given = {key.removesuffix("_"): value for key, value in self}
        found = {
            key: value.parameter() for key, value in given.items() if isinstance(value, ParameterSection)
        }
        if second := given.get("second"):
            found |= {f"second.{key}": setting for key, setting in second.settings().items()}
        return found


class SecondOverride(_OverrideKeys):
    """Parameters on the second signal in the cells of an override."""


class SpeciesOverride(_OverrideKeys):
    """The parameters of one species in the cells of an override."""

    yield_: Setting = Field(None, alias="yield")
    """The tracks in each of these cells."""
    second: SecondOverride | None = None
    """Its parameters on the second signal."""


class OverrideSection(_OverrideKeys):
    """`[[model.override]]`: settings that hold only in some cells.

    A key outside `species` is for all species.
    """

    cells: str
    """A condition on the centres of the cells, such as `"0.8 < p < 1.1 and sign > 0"`."""
    species: dict[str, SpeciesOverride] = Field(default_factory=dict)
    """The settings of single species."""
    second: SecondOverride | None = None
    """Those of all species on the second signal."""

    def override(self) -> Override:
        by_species = {name: keys.settings() for name, keys in self.species.items()}
        return Override(self.cells, by_species, self.settings())


class ModelSection(_SignalModel):
    """`[model]`. A parameter that is set here is shared by all species."""

    momentum: str | None = None
    """The momentum of a law: a cell axis, or an expression in them such as `"pT * cosh(eta)"`. The default
    is the only axis with a range, or one named like `p`."""
    background: Annotated[
        SkipValidation[str | BackgroundFormula | HistogramSection | None],
        BeforeValidator(_background),
        DESCRIBED,
    ] = None
    """A further component: `"flat"`, `"exponential"`, a formula, or `{ file, name }` of a histogram. It takes
    part in the moments as the species `background`, so that outliers neither pull peaks nor count as
    particles."""
    split: tuple[str, ...] = ()
    """Cell axes whose bins each get their own curve, resolution and shape under a law. Along other axes, bins
    share one curve, each with a small shift of peak and width."""
    held: dict[str, float] = Field(default_factory=dict)
    """Any fitted parameters, by name, to hold at given values: `{ "K.width[3]" = 4.6 }`."""
    override: tuple[OverrideSection, ...] = ()
    """Settings for a range of cells. Where ranges overlap, the later one counts."""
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
    """The position of the peak. A plain number only says which peak is which. Under a law, its other
    settings act as those of `width` do."""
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


def _alike(kind: type[Built], section: _Shape, **converted: Any) -> Built:
    """A `Model`, `Signal` or `Species` from the keys of the same names, and those that are `converted`."""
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
    """The model that the config describes. `histogram` and `graph` read one by its file and name."""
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
        return _alike(
            Species,
            entry,
            histogram=read(entry.histogram),
            tabulated=name in tabulated,
            simulation=entry.simulation is not None,
            adjust=entry.simulation.adjust if entry.simulation else ADJUSTMENTS,
            impurity=impure.get(name) or False,
            second=None if entry.second is None else _alike(Species, entry.second),
        )

    momentum, second = model.momentum, model.second or SecondModel()
    try:
        return _alike(
            Model,
            model,
            species={name: of_species(name, entry) for name, entry in species.items()},
            momentum=momentum if momentum is None or momentum.isidentifier() else _Momentum(momentum),
            background=read(model.background),
            law=law_of(model),
            overrides=tuple(section.override() for section in model.override),
            second=_alike(Signal, second, law=law_of(second)) if signals == 2 else None,
        )
    except (FitError, TemplateError) as error:
        raise ConfigError(str(error)) from None
