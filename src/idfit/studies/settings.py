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
    """`shift`: a fitted parameter that a variation moves."""

    parameter: str
    """Its name in the fit, such as `K.width` or `resolution`. It moves in every cell and class; `K.width[3]`
    moves one cell. Under a law, `K.mean` and `K.width` move the fitted peaks or widths of one species,
    `resolution` moves all widths, and `scale` all peaks with their widths."""
    relative: Steps = ()
    """By this share of its fitted value. A number gives two variations, `name[+2%]` and `name[-2%]`, and a
    list gives those steps."""
    sigmas: Steps = ()
    """By this many of its errors, as a number or a list like `relative`."""
    refit: StrictBool = True
    """Whether the other parameters are fitted again. Without that, their correlations are ignored. When a
    peak or a width moves under a law, only the yields follow."""

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if bool(self.relative) == bool(self.sigmas):
            raise ValueError("give either relative, as in relative = 0.02, or sigmas")
        return self


Overrides = dict[str, Any]


class VariationSection(Section):
    """`[variations.name]`: one change of the analysis, which `idfit study` compares with the nominal."""

    source: Annotated[StrictStr, Field(min_length=1)] | None = None
    """The source of systematic error that it belongs to; by default its own name."""
    remove: Texts = ()
    """Keys to take out before the overrides apply, as in `["species.K.calibration"]`. Quote a name with a
    dot: `'model.held."K.width"'`."""
    scan: Overrides = Field(default_factory=dict)
    """Keys with a list of values. Each step is a variation, named `name[value]`. Several keys step
    together."""
    shift: ShiftSection | None = None
    """Moves a fitted parameter."""
    templates: Path | None = None
    """A file of templates to use instead of a fit."""
    # These are checked once they are merged over the nominal.
    input: Overrides | None = None
    """Overrides of `[input]`."""
    signal: Overrides | None = None
    """Overrides of `[signal]`."""
    second_signal: Overrides | None = None
    """Overrides of `[second_signal]`."""
    cells: Overrides | None = None
    """Overrides of `[cells]`."""
    classes: Overrides | None = None
    """Overrides of `[classes]`."""
    model: Overrides | None = None
    """Overrides of `[model]`."""
    species: Overrides | None = None
    """Overrides of `[species]`."""
    windows: Overrides | None = None
    """Overrides of `[windows]`."""
    pairs: Overrides | None = None
    """Overrides of `[pairs]`."""
    moments: Overrides | None = None
    """Overrides of `[moments]`, other than `seed`, `subsamples` and `errors`."""
    columns: Overrides | None = None
    """Overrides of `[columns]`."""
    corrections: Overrides | None = None
    """Overrides of `[corrections]`."""

    @property
    def overrides(self) -> Overrides:
        directives = ("source", "remove", "scan", "shift", "templates")
        return {key: value for key, value in self if key not in directives and value is not None}


class SourceSection(Section):
    """`[study.sources.name]`: the settings of one source, where they differ from those of `[study]`."""

    rule: Rule | None = None
    """How its shifts give its size."""
    count_insignificant: StrictBool | None = None
    """Whether shifts below the threshold count."""
    threshold: Threshold | None = None
    """The significance that a shift must exceed to count."""


class StudySection(Section):
    """`[study]`: how the shifts of the variations become systematic errors."""

    rule: Rule = "largest"
    """The size of a source: its `"largest"` absolute shift, their `"rms"`, the `"half-range"` of the
    variations and the nominal, or an `"envelope"` with a size for each side."""
    count_insignificant: StrictBool = True
    """With `false`, a shift counts as 0 unless its significance exceeds `threshold`."""
    threshold: Threshold = 2.0
    """The significance, |shift| / `shift_error`, above which a shift is significant."""
    sources: dict[str, SourceSection] = Field(default_factory=dict)
    """Other settings for single sources, by name."""
    error_model: StrictBool = True
    """Whether the nominal's `error_model` is a source. It adds only what exceeds the variations of line
    shapes and priors."""


class GenerateSection(Section):
    """`[closure.generate]`: another model for the fit of the data that the toys are drawn from."""

    remove: Texts = ()
    """Keys of `[model]` and `[species]` to take out first."""
    model: Overrides = Field(default_factory=dict)
    """Overrides of `[model]`."""
    species: Overrides = Field(default_factory=dict)
    """Overrides of `[species]`."""


class ClosureSection(Section):
    """`[closure]`: the toys of `idfit closure`."""

    toys: Annotated[StrictInt, Field(ge=3, le=100_000)] = 30
    """The number of toys."""
    events: Count | None = None
    """The events in each toy, over all classes. By default those of the data, up to 5 million tracks."""
    seed: Annotated[StrictInt, Field(ge=0)] = 0
    """The seed of the toys."""
    generate: GenerateSection = Field(default_factory=GenerateSection)
    """Draws the toys from another model than the one that they are fitted with."""
