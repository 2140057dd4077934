"""What the user has said of each parameter: for a species, for all species, or for some cells."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import fields, replace

import numpy as np

from idfit.expressions.expression import Expression
from idfit.fitting.errors import FitError
from idfit.fitting.likelihood.parameters import Spec
from idfit.fitting.model import Model, Override, on_signal, settings_of, signals_of, species_of
from idfit.fitting.settings import Parameter, as_parameter, merge_shared
from idfit.templates.axes import Array, Axis, axis_name, cell_bins, centres
from idfit.utilities import InputError

InCells = list[tuple[Array, Parameter]]
"""Settings of one parameter, each with the cells in which it holds. No cell has two."""


def _cells_of(override: Override, cells: Sequence[Axis], filled: Array) -> Array:
    pairs = zip(cells, cell_bins(cells), strict=True)
    columns = {axis_name(axis, f"axis{i}"): centres(axis)[bins] for i, (axis, bins) in enumerate(pairs)}
    try:
        chosen = np.broadcast_to(Expression(override.cells)(columns), filled.shape) != 0
    except InputError as error:
        raise FitError(f"the cells of an override: {error}") from None
    if not chosen.any():
        raise FitError(f"the override for '{override.cells}' holds the centre of no cell")
    return np.asarray(chosen & filled)


class SettingsLookup:
    """Finds the settings of each parameter, and remembers which were asked for."""

    def __init__(self, model: Model, cells: Sequence[Axis], filled: Array) -> None:
        self._species = species_of(model)
        # Settings by (signal, species); those of the model stand under the species "".
        self._settings: dict[tuple[int, str], dict[str, Parameter]] = {}
        for i, signal in enumerate(signals_of(model)):
            self._settings[i, ""] = {key: as_parameter(given) for key, given in signal.parameters.items()}
            for name, species in self._species.items():
                self._settings[i, name] = settings_of(on_signal(species, i))
        self._asked: dict[tuple[int, str], set[str]] = {}
        self._labels: dict[str, Parameter] = {}
        for settings in self._settings.values():
            for setting in settings.values():
                if label := setting.shared:
                    self._labels[label] = merge_shared(self._labels.get(label, setting), setting)
        self._overrides = [(override, _cells_of(override, cells, filled)) for override in model.overrides]
        self._overridable: dict[str, set[str]] = {}

    def own(self, index: int, name: str) -> dict[str, Parameter]:
        """The settings of one species on a signal, or with an empty name those of the model."""
        return self._settings[index, name]

    def allow(self, index: int, keys: Iterable[str]) -> None:
        """Mark keys of the model as known, though they are not looked up here."""
        self._asked.setdefault((index, ""), set()).update(keys)

    def setting(self, index: int, name: str, key: str, personal: bool) -> tuple[str, Parameter | None]:
        """The name and the settings of a parameter. Unless it is `personal`, species share it by default."""
        owners = [name] if key in ("mean", "yield") else [name, ""]
        for owner in owners:
            self._asked.setdefault((index, owner), set()).add(key)
        owner = next(
            (o for o in owners if key in self._settings.get((index, o), {})), name if personal else ""
        )
        setting = self._settings.get((index, owner), {}).get(key)
        if setting is not None and setting.shared:
            return setting.shared, self._labels[setting.shared]
        return full_name(owner, index, key), setting

    def in_cells(self, index: int, name: str, key: str) -> InCells:
        """The overrides of a parameter of one species."""
        key, found = full_name("", index, key), list[tuple[Array, Parameter]]()
        for owner in (name, ""):
            self._overridable.setdefault(owner, set()).add(key)
        for override, cells in self._overrides:
            given = override.species.get(name, {}).get(key, override.parameters.get(key))
            if given is not None:
                setting = as_parameter(given)
                if setting.shared or setting.all_cells:
                    raise FitError(f"in an override, {key} cannot be shared, nor be one for all cells")
                found = [*((earlier & ~cells, each) for earlier, each in found), (cells, setting)]
        return [(cells, setting) for cells, setting in found if cells.any()]

    def refuse_unused(self) -> None:
        for (index, owner), settings in self._settings.items():
            asked = self._asked.get((index, owner), set())
            for key, setting in settings.items():
                # The mean of a tabulated species only says which peak is which.
                hint = (
                    owner
                    and self._species[owner].is_table
                    and key in ("mean", "width")
                    and setting.start_only
                )
                if key not in asked and not hint:
                    where = (owner or "the model") + " on the second signal" * index
                    known = ", ".join(sorted(asked)) or "none"
                    raise FitError(f"{where} has no parameter '{key}' with its shape and law; it has {known}")
        for override, _ in self._overrides:
            for owner, given in {"": override.parameters, **override.species}.items():
                known = ", ".join(sorted(self._overridable.get(owner, ()))) or "nothing"
                for key in given.keys() - self._overridable.get(owner, set()):
                    raise FitError(
                        f"an override cannot set '{key}' for {owner or 'all species'}; it can set {known}"
                    )


def full_name(species: str, index: int, key: str) -> str:
    """Such as ``K.second.width``."""
    return ".".join(filter(None, (species, "second" * index, key)))


def overridden(spec: Spec, default: Spec, overrides: InCells, label: str) -> Spec:
    """A parameter of each cell. In the cells of an override, that is applied to the `default` instead."""
    for cells, setting in overrides:
        other = default.given(setting, label)
        numbers = (each.name for each in fields(Spec) if each.name not in ("family", "scope"))
        spec = replace(
            spec, **{key: np.where(cells, getattr(other, key), getattr(spec, key)) for key in numbers}
        )
    return spec
