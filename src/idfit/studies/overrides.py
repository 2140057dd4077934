"""Merging the overrides of a variation into the nominal config."""

from __future__ import annotations

import tomllib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from idfit.errors import ConfigError
from idfit.utilities import did_you_mean

Table = dict[str, Any]
Place = tuple[str, ...]
"""The path of a key in a config, such as ("species", "K", "width")."""

# An override of one of these keys drops the listed keys of the nominal, which would contradict it.
_CONFLICTING_KEYS = {
    "edges": ("range", "bins", "values"),
    "range": ("edges", "values"),
    "bins": ("edges", "values"),
    "values": ("range", "bins", "edges", "narrow_width"),
    "file": ("value", "sigma", "files", "select"),
    "files": ("file", "name"),
    "reference": ("cumulants", "relative_sigma"),
    "cumulants": ("reference",),
    "value": ("file", "histogram", "axes"),
    "fixed": ("sigma",),
    "sigma": ("fixed",),
}
# In these tables the user chooses the keys, so a key such as "range" has no special meaning.
_NAMED_BY_USER = {
    ("cells",),
    ("classes",),
    ("species",),
    ("windows",),
    ("columns",),
    ("model", "held"),
    ("corrections", "feed_down"),
}


def split_key(dotted: str) -> Place:
    """Split a dotted key into its parts as TOML does, so that quotes keep a name with a dot whole."""
    if '"' not in dotted and "'" not in dotted:
        return tuple(part.strip() for part in dotted.split("."))
    try:
        ((place, _),) = leaves(tomllib.loads(f"{dotted} = 0"))
    except ValueError:
        raise ConfigError(f"'{dotted}' is not a key, such as species.K.efficiency") from None
    return place


def leaves(table: Mapping[str, Any]) -> Iterator[tuple[Place, Any]]:
    """Yield the path and the value of every entry of nested tables. An empty table counts as a value."""
    for key, value in table.items():
        if isinstance(value, Mapping) and value:
            yield from (((key, *place), leaf) for place, leaf in leaves(value))
        else:
            yield (key,), value


def differences(first: Mapping[str, Any], second: Mapping[str, Any]) -> tuple[Place, ...]:
    """Return the paths of the keys in which two configs differ."""
    ours, theirs = (dict(leaves(builtin(table))) for table in (first, second))
    return tuple(place for place in {**ours, **theirs} if ours.get(place, {}) != theirs.get(place, {}))


def nested(place: Place, value: Any) -> Table:
    """Return nested tables that hold only `value`, at the path `place`."""
    return {place[0]: nested(place[1:], value) if place[1:] else value}


def builtin(value: Any) -> Any:
    """Copy a value, with NumPy numbers, arrays, tuples and ranges converted to the plain types of TOML."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: builtin(item) for key, item in value.items()}
    return [builtin(item) for item in value] if isinstance(value, list | tuple | range) else value


def undotted(table: Mapping[str, Any]) -> Table:
    """Expand dotted keys, as in ``{"input.select": …}``, into the nested tables that they stand for."""
    outcome: Table = {}
    for key, value in table.items():
        outcome = joined(outcome, nested(split_key(str(key)), value))
    return outcome


def joined(first: Mapping[str, Any], second: Mapping[str, Any]) -> Table:
    """Merge two tables at every depth. Where both have a value, the second wins."""
    outcome = dict(first)
    for key, value in second.items():
        both = isinstance(value, Mapping) and isinstance(first.get(key), Mapping)
        outcome[key] = joined(first[key], value) if both else value
    return outcome


def overridden(nominal: Mapping[str, Any], overrides: Mapping[str, Any], remove: Sequence[str] = ()) -> Table:
    """Return the nominal config without the keys in `remove`, and then with the overrides applied.

    Keys keep their order, which matters for the species.
    """
    table = dict(nominal)
    for dotted in remove:
        table = _without(table, split_key(dotted), dotted)
    return _in_nominal_order(_merged(table, overrides, ()), nominal)


def _without(table: Any, place: Place, dotted: str) -> Table:
    """Return a copy of a table without the key at `place`. `dotted` is that key as written, for messages."""
    if not isinstance(table, Mapping) or place[0] not in table:
        hint = f"{did_you_mean(place[0], table)}" if isinstance(table, Mapping) and table else ""
        raise ConfigError(f"cannot remove {dotted}: the config has no '{place[0]}' there{hint}")
    if place[1:]:
        return {**table, place[0]: _without(table[place[0]], place[1:], dotted)}
    return {key: value for key, value in table.items() if key != place[0]}


def _merged(nominal: Mapping[str, Any], overrides: Mapping[str, Any], place: Place) -> Table:
    """Merge overrides into the table at `place`, and drop the nominal's keys that they contradict."""
    given = () if place in _NAMED_BY_USER else [key for key, value in overrides.items() if value is not False]
    dropped = {conflicting for key in given for conflicting in _CONFLICTING_KEYS.get(key, ())}
    outcome = {key: value for key, value in nominal.items() if key not in dropped}
    # In these sections, a plain number is short for the table { value = number }.
    has_shorthand = place[:1] in (("species",), ("model",), ("corrections",))
    for key, value in overrides.items():
        before = outcome.get(key)
        if has_shorthand and type(before) in (int, float):
            before = {"value": before}
        if isinstance(value, Mapping) and isinstance(before, Mapping):
            outcome[key] = _merged(before, value, (*place, key))
        else:
            outcome[key] = value
    return outcome


def _in_nominal_order(table: Any, nominal: Any) -> Any:
    """Put the keys of nested tables into the order that they have in the nominal config."""
    if not (isinstance(table, Mapping) and isinstance(nominal, Mapping)):
        return table
    # A key that takes another's place, as a second estimator of the centrality does, takes its position too.
    new = (key for key in table if key not in nominal)
    keys = [key if key in table else next(new, None) for key in nominal]
    return {key: _in_nominal_order(table[key], nominal.get(key)) for key in (*keys, *new) if key is not None}
