"""From the config to the list of variations, with scans and shifts written out."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from idfit.config.analysis import Config
from idfit.config.section import validate
from idfit.errors import ConfigError
from idfit.studies.overrides import (
    Place,
    Table,
    builtin,
    differences,
    joined,
    leaves,
    nested,
    overridden,
    undotted,
)
from idfit.studies.settings import ShiftSection, VariationSection

MAX_VARIATIONS = 2000
_PAIRING_KEYS = ("subsamples", "seed", "errors")
_MODEL_KEYS = {"shape", "tail", "prior_scale", "alpha", "beta", "delta", "tau", "nu", "skew", "kurtosis"}
_MODEL_KEYS |= {"tail_share", "tail_width", "tail_shift", "tail_heaviness"}


@dataclass(frozen=True)
class ParameterShift:
    """A move of a fitted parameter by `relative` times its value plus `sigmas` times its error."""

    parameter: str
    relative: float
    sigmas: float
    refit: bool


@dataclass(frozen=True)
class Variation:
    """One variation of a study. Each step of a scan or of a shift is a variation of its own."""

    name: str
    source: str
    table: Table
    """The whole config of the variation, with its overrides applied."""
    templates: Path | None = None
    shift: ParameterShift | None = None
    changes: tuple[Place, ...] = ()
    """The paths of the keys in which this config differs from the nominal one."""

    @property
    def varies_model(self) -> bool:
        """Whether it probes what `error_model` stands for: the line shapes, their tails, or the priors."""
        places = [*self.changes]
        if self.shift:
            # The name "K.alpha[3]", for example, gives the key "alpha".
            without_cell = self.shift.parameter.partition("[")[0]
            places.append(("model", without_cell.rpartition(".")[2]))
        keys: set[str] = set()
        for place in places:
            # The name of the section is skipped, and so is that of a species.
            keys.update(place[2:] if place[0] == "species" else place[1:])
        return all(place[0] in ("model", "species") for place in places) and bool(keys & _MODEL_KEYS)


def analysis_keys(table: Mapping[str, Any]) -> Table:
    """Return the config without the tables that only studies and closure tests use."""
    return {key: value for key, value in table.items() if key not in ("variations", "study", "closure")}


def expand(nominal: Table, given: Mapping[str, Any], base: Path, origin: str) -> list[Variation]:
    """Return all variations that the `given` tables describe, with each scan and shift step by step.

    A mistyped key is refused here. A wrong value fails only its own variation, when that is run.
    """
    if not given:
        raise ConfigError(
            f"{origin}: a study needs variations, such as\n"
            '  [variations.narrow]\n  input.select = "abs(eta) < 0.7"'
        )
    variations: dict[str, Variation] = {}
    for name, keys in given.items():
        place = f"{origin}: variations.{name}"
        if not isinstance(name, str) or not name.strip() or not isinstance(keys, Mapping):
            raise ConfigError(f"{place}: a variation is a table with a name, such as [variations.narrow]")
        section = validate(VariationSection, undotted(builtin(keys)), place)
        for variation in _variations_of(name, section, nominal, base, place):
            if variation.name in variations:
                raise ConfigError(f"{place}: the variation '{variation.name}' comes twice")
            variations[variation.name] = variation
            if len(variations) > MAX_VARIATIONS:
                raise ConfigError(f"{place}: the study exceeds the limit of {MAX_VARIATIONS:,} variations")
    return list(variations.values())


def _variations_of(
    name: str, section: VariationSection, nominal: Table, base: Path, place: str
) -> Iterator[Variation]:
    """Yield the variations of one table: one for each step of its scan and each step of its shift."""
    templates = section.templates and base / section.templates.expanduser()
    for step, scanned in _scan_steps(section.scan, place):
        overrides = validate(VariationSection, joined(section.overrides, scanned), place).overrides
        try:
            table = overridden(nominal, overrides, section.remove)
        except ConfigError as error:
            raise ConfigError(f"{place}: {error}") from None
        _check_keys(table, nominal, place)
        for move, shift in _shifts(section.shift):
            suffix = f"[{', '.join(filter(None, (step, move)))}]" if step or move else ""
            yield Variation(
                name=name + suffix,
                source=section.source or name,
                table=table,
                templates=templates,
                shift=shift,
                changes=differences(nominal, table),
            )


def _scan_steps(scan: Mapping[str, Any], place: str) -> Iterator[tuple[str, Table]]:
    """Yield the label and the overrides of each step of a scan. Several keys step together."""
    if not scan:
        yield "", {}
        return
    lists = dict(leaves(undotted(scan)))
    for key, values in lists.items():
        if not isinstance(values, list) or not values or not key[1:]:
            raise ConfigError(
                f"{place}: scan.{'.'.join(key)} must be a key of the config with a list of values, as in "
                "scan.signal.bins = [100, 400]"
            )
    if len(lengths := {len(values) for values in lists.values()}) > 1:
        raise ConfigError(f"{place}: the keys of a scan step together, but have {sorted(lengths)} values")
    labels = [_label(value) for value in next(iter(lists.values()))]
    if len(set(labels)) < len(labels) or not all(0 < len(label) <= 40 for label in labels):
        labels = [str(number) for number in range(1, len(labels) + 1)]
    for i, label in enumerate(labels):
        overrides: Table = {}
        for key, values in lists.items():
            overrides = joined(overrides, nested(key, values[i]))
        yield label, overrides


def _label(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(_label, value))
    if isinstance(value, Mapping):
        return ", ".join(f"{key} = {_label(item)}" for key, item in value.items())
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:g}" if isinstance(value, float) else str(value)


def _shifts(section: ShiftSection | None) -> Iterator[tuple[str, ParameterShift | None]]:
    """Yield the label and the move of each step of a shift, or one empty step if there is no shift."""
    if section is None:
        yield "", None
        return
    for step in section.relative:
        yield f"{100 * step:+g}%", ParameterShift(section.parameter, step, 0.0, section.refit)
    for step in section.sigmas:
        yield f"{step:+g}σ", ParameterShift(section.parameter, 0.0, step, section.refit)


def _check_keys(table: Table, nominal: Table, place: str) -> None:
    """Refuse a variation that has an unknown key, or that would change the subsamples of the nominal."""
    try:
        validate(Config, table, place)
    except ConfigError as error:
        if "unknown key" in str(error):
            raise
    defaults = Config().moments
    for key in _PAIRING_KEYS:
        varied_value, nominal_value = (
            each.get("moments", {}).get(key, getattr(defaults, key)) for each in (table, nominal)
        )
        if varied_value != nominal_value:
            raise ConfigError(
                f"{place}: moments.{key} cannot vary, since a shift's error needs the same subsamples as the "
                "nominal. It changes only the errors, never a value"
            )
