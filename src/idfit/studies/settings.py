"""The `[variations]`, `[study]` and `[closure]` sections of the config."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, FiniteFloat, StrictBool, StrictInt, StrictStr, model_validator

from idfit.config.input import Count, Texts
from idfit.config.section import Section

Rule = Literal["largest", "rms", "half-range", "envelope"]
Threshold = Annotated[FiniteFloat, Field(gt=0)]


def _both_ways(given: Any) -> Any:
    return [given, -given] if isinstance(given, int | float) and not isinstance(given, bool) else given


Steps = Annotated[tuple[FiniteFloat, ...], BeforeValidator(_both_ways)]


class ShiftSection(Section):
    """`shift` makes a variation that moves a fitted parameter away from its fitted value."""

    parameter: str
    """This is the name of the parameter in the fit, such as `K.width` or `resolution`. It is moved in every
    cell and class, while `K.width[3]` moves one cell only. If the model has a law, `K.mean` and `K.width`
    move the fitted peaks or widths of one species, `resolution` moves all widths, and `scale` moves all peaks
    with their widths."""
    relative: Steps = ()
    """The parameter is moved by this fraction of its fitted value. A number such as 0.02 gives two
    variations, `name[+2%]` and `name[-2%]`. A list gives exactly the listed steps."""
    sigmas: Steps = ()
    """The parameter is moved by this many times its error. A number gives a variation in each direction, and
    a list gives exactly the listed steps."""
    refit: StrictBool = True
    """With `true`, the other parameters are fitted again. With `false` they keep their values, which ignores
    their correlations with the moved one. If a peak or a width is moved in a model with a law, only the
    yields are fitted again."""

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if bool(self.relative) == bool(self.sigmas):
            raise ValueError("give either relative, as in relative = 0.02, or sigmas")
        return self


Overrides = dict[str, Any]


class VariationSection(Section):
    """`[variations.name]` is one change of the analysis, which `idfit study` compares with the nominal."""

    source: Annotated[StrictStr, Field(min_length=1)] | None = None
    """The variation belongs to this source of systematic error. By default it is a source of its own, with
    the name of the variation."""
    remove: Texts = ()
    """These keys are taken out of the config before the overrides apply, as in `["species.K.calibration"]`.
    Put a name that contains a dot in quotes: `'model.held."K.width"'`."""
    scan: Overrides = Field(default_factory=dict)
    """Each entry is a key of the config with a list of values. Every value makes one variation, named
    `name[value]`. If there are several keys, they step through their lists together."""
    shift: ShiftSection | None = None
    """This table moves a fitted parameter."""
    templates: Path | None = None
    """The variation takes its templates from this file instead of fitting them."""
    # The remaining tables are validated after they are merged into the nominal config.
    input: Overrides | None = None
    """These keys override those of `[input]`."""
    signal: Overrides | None = None
    """These keys override those of `[signal]`."""
    second_signal: Overrides | None = None
    """These keys override those of `[second_signal]`."""
    cells: Overrides | None = None
    """These keys override those of `[cells]`."""
    classes: Overrides | None = None
    """These keys override those of `[classes]`."""
    model: Overrides | None = None
    """These keys override those of `[model]`."""
    species: Overrides | None = None
    """These keys override those of `[species]`."""
    windows: Overrides | None = None
    """These keys override those of `[windows]`."""
    pairs: Overrides | None = None
    """These keys override those of `[pairs]`."""
    moments: Overrides | None = None
    """These keys override those of `[moments]`. `seed`, `subsamples` and `errors` cannot be varied."""
    columns: Overrides | None = None
    """These keys override those of `[columns]`."""
    corrections: Overrides | None = None
    """These keys override those of `[corrections]`."""

    @property
    def overrides(self) -> Overrides:
        directives = ("source", "remove", "scan", "shift", "templates")
        return {key: value for key, value in self if key not in directives and value is not None}


class SourceSection(Section):
    """`[study.sources.name]` holds the settings of one source, where they differ from those of `[study]`."""

    rule: Rule | None = None
    """This rule turns the shifts of this source into its systematic error, in place of `study.rule`."""
    count_insignificant: StrictBool | None = None
    """With `false`, a shift of this source counts as 0 unless its significance exceeds `threshold`."""
    threshold: Threshold | None = None
    """A shift of this source is significant if |shift| / `shift_error` exceeds this value."""


class StudySection(Section):
    """`[study]` says how the shifts of the variations become systematic errors."""

    rule: Rule = "largest"
    """This rule turns the shifts of a source into its systematic error. `"largest"` takes the largest
    absolute shift, and `"rms"` the root mean square of the shifts. `"half-range"` takes half of the range
    that the variations and the nominal span. `"envelope"` takes the largest shift upwards and the largest
    downwards, as an asymmetric error."""
    count_insignificant: StrictBool = True
    """With `false`, a shift counts as 0 unless its significance exceeds `threshold`."""
    threshold: Threshold = 2.0
    """A shift is significant if |shift| / `shift_error` exceeds this value (Barlow's test)."""
    sources: dict[str, SourceSection] = Field(default_factory=dict)
    """Each named table gives one source its own `rule`, `count_insignificant` or `threshold`."""
    error_model: StrictBool = True
    """With `true`, the `error_model` of the nominal analysis is a further source. Variations of line shapes
    and priors estimate the same uncertainty, so their size is first subtracted from it in quadrature, down to
    zero."""


class GenerateSection(Section):
    """`[closure.generate]` changes the model that is fitted to the data in order to generate the toys."""

    remove: Texts = ()
    """These keys of `[model]` and `[species]` are taken out before the overrides apply."""
    model: Overrides = Field(default_factory=dict)
    """These keys override those of `[model]`."""
    species: Overrides = Field(default_factory=dict)
    """These keys override those of `[species]`."""


class ClosureSection(Section):
    """`[closure]` sets up the toy samples of `idfit closure`."""

    toys: Annotated[StrictInt, Field(ge=3, le=100_000)] = 30
    """This many toy samples are generated and analysed."""
    events: Count | None = None
    """Each toy has this many events, in all classes together. By default a toy is as large as the data, up to
    5 million tracks."""
    seed: Annotated[StrictInt, Field(ge=0)] = 0
    """This is the random seed of the toys."""
    generate: GenerateSection = Field(default_factory=GenerateSection)
    """With this table, the toys are drawn from another model than the one that they are fitted with."""
