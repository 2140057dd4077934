"""The user's settings for each parameter: for a species, for all species, or for some cells."""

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
    """Return the mask of the filled cells whose centres pass the selection of an override."""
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
    """Finds the settings of each parameter, and remembers which were asked for.

    In all methods, `index` is the number of the signal, `name` the species, and `key` the parameter.
    """

    def __init__(self, model: Model, cells: Sequence[Axis], filled: Array) -> None:
        self._species = species_of(model)
        # Settings by (signal, species); those of the model stand under the species "".
        self._settings: dict[tuple[int, str], dict[str, Parameter]] = {}
        for i, signal in enumerate(signals_of(model)):
            self._settings[i, ""] = {key: as_parameter(given) for key, given in signal.parameters.items()}
            for name, species in self._species.items():
                self._settings[i, name] = settings_of(on_signal(species, i))
        self._asked: dict[tuple[int, str], set[str]] = {}
        # The settings of the parameters that are shared under a label, merged over all that use the label.
        self._shared: dict[str, Parameter] = {}
        for settings in self._settings.values():
            for setting in settings.values():
                if label := setting.shared:
                    self._shared[label] = merge_shared(self._shared.get(label, setting), setting)
        self._overrides = [(override, _cells_of(override, cells, filled)) for override in model.overrides]
        self._overridable: dict[str, set[str]] = {}

    def own(self, index: int, name: str) -> dict[str, Parameter]:
        """Return the settings of one species on a signal, or the settings of the model if `name` is empty."""
        return self._settings[index, name]

    def allow(self, index: int, keys: Iterable[str]) -> None:
        """Mark keys of the model as known, though they are not looked up here."""
        self._asked.setdefault((index, ""), set()).update(keys)

    def setting(self, index: int, name: str, key: str, personal: bool) -> tuple[str, Parameter | None]:
        """Return the full name and the setting of a parameter.

        The setting of the species comes first, and then that of the model. Without either, the parameter
        belongs to this species if it is `personal`, and is otherwise shared by all species.
        """
        owners = [name] if key in ("mean", "yield") else [name, ""]
        for owner in owners:
            self._asked.setdefault((index, owner), set()).add(key)
        default_owner = name if personal else ""
        owner = next((each for each in owners if key in self._settings.get((index, each), {})), default_owner)
        setting = self._settings.get((index, owner), {}).get(key)
        if setting is not None and setting.shared:
            return setting.shared, self._shared[setting.shared]
        return full_name(owner, index, key), setting

    def in_cells(self, index: int, name: str, key: str) -> InCells:
        """Return the overrides of a parameter of one species. Where they overlap, the later one holds."""
        key = full_name("", index, key)
        for owner in (name, ""):
            self._overridable.setdefault(owner, set()).add(key)
        found: InCells = []
        for override, cells in self._overrides:
            given = override.species.get(name, {}).get(key, override.parameters.get(key))
            if given is None:
                continue
            setting = as_parameter(given)
            if setting.shared or setting.all_cells:
                raise FitError(f"in an override, {key} cannot be shared, nor be one for all cells")
            found = [(earlier_cells & ~cells, earlier) for earlier_cells, earlier in found]
            found.append((cells, setting))
        return [(cells, setting) for cells, setting in found if cells.any()]

    def refuse_unused(self) -> None:
        """Raise a `FitError` if a setting or an override names a parameter that was never asked for."""
        self._refuse_unused_settings()
        self._refuse_unused_overrides()

    def _refuse_unused_settings(self) -> None:
        for (index, owner), settings in self._settings.items():
            asked = self._asked.get((index, owner), set())
            for key, setting in settings.items():
                # A start value for the mean or width of a tabulated species only says which peak is which.
                tabulated = owner and self._species[owner].is_table
                only_a_hint = tabulated and key in ("mean", "width") and setting.start_only
                if key in asked or only_a_hint:
                    continue
                where = owner or "the model"
                if index:
                    where += " on the second signal"
                known = ", ".join(sorted(asked)) or "none"
                raise FitError(f"{where} has no parameter '{key}' with its shape and law; it has {known}")

    def _refuse_unused_overrides(self) -> None:
        for override, _ in self._overrides:
            for owner, given in {"": override.parameters, **override.species}.items():
                overridable = self._overridable.get(owner, set())
                unknown = given.keys() - overridable
                if unknown:
                    key = next(iter(unknown))
                    known = ", ".join(sorted(overridable)) or "nothing"
                    raise FitError(
                        f"an override cannot set '{key}' for {owner or 'all species'}; it can set {known}"
                    )


def full_name(species: str, index: int, key: str) -> str:
    """Return the full name of a parameter on signal `index`, such as ``K.second.width``."""
    signal = "second" if index else ""
    return ".".join(part for part in (species, signal, key) if part)


def overridden(spec: Spec, default: Spec, overrides: InCells, label: str) -> Spec:
    """Apply overrides to the `spec` of a per-cell parameter.

    In its cells, an override replaces the user's general setting: it is applied to `default`, not to `spec`.
    """
    per_cell_fields = [each.name for each in fields(Spec) if each.name not in ("family", "scope")]
    for cells, setting in overrides:
        other = default.given(setting, label)
        changes = {key: np.where(cells, getattr(other, key), getattr(spec, key)) for key in per_cell_fields}
        spec = replace(spec, **changes)
    return spec
