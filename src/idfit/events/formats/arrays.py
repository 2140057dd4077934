"""NumPy and Awkward arrays as a table."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from idfit.events.errors import InputError
from idfit.events.formats.table import Column, Table, column_from_awkward, numbers


class ArrayTable(Table):
    """Columns in memory. They are converted when first used, so unused ones may hold anything."""

    def __init__(self, arrays: Any, place: str) -> None:
        self.place = place
        self._arrays = dict(_leaves(arrays, ""))
        self._columns: dict[str, Column] = {}
        self.names = self._arrays
        if not self._arrays or "" in self._arrays:
            raise InputError(f"{place} must have named columns, as a dict of arrays has")
        try:
            lengths = {name: len(array) for name, array in self._arrays.items()}
        except TypeError:
            raise InputError(f"{place}: every column must be an array") from None
        if len(set(lengths.values())) > 1:
            sizes = ", ".join(f"'{name}' has {length:,}" for name, length in lengths.items())
            raise InputError(f"{place} differ in length: {sizes}")

    @property
    def entries(self) -> int:
        return len(next(iter(self._arrays.values())))

    def _whole_column(self, name: str) -> Column:
        if name not in self._columns:
            self._columns[name] = _converted(self._arrays[name], f"{self.place}: column '{name}'")
        return self._columns[name]

    def column(self, name: str, start: int, stop: int) -> Column:
        return self._whole_column(name).slice(start, stop)

    def width(self, name: str) -> float:
        return self._whole_column(name).values.size / self.entries


def _leaves(arrays: Any, name: str) -> Iterator[tuple[str, Any]]:
    """Yield the columns of nested records, under dotted names."""
    if isinstance(arrays, np.ndarray):
        fields = arrays.dtype.names
    elif hasattr(arrays, "layout"):
        fields = arrays.fields
    else:
        # A one-dimensional pandas Series has keys too, but they are its rows.
        fields = list(arrays.keys()) if hasattr(arrays, "keys") and getattr(arrays, "ndim", 2) > 1 else None
    if not fields:
        yield name, arrays
        return
    for field in fields:
        yield from _leaves(arrays[field], f"{name}.{field}" if name else str(field))


def _converted(array: Any, what: str) -> Column:
    """Convert an array or a list to a column. `what` names it in messages."""
    if isinstance(array, Column):
        return array
    if hasattr(array, "layout"):
        return column_from_awkward(array, what)
    is_list = isinstance(array, list | tuple)
    is_nested = is_list and len(array) > 0 and np.ndim(array[0]) > 0
    if not is_nested:
        if is_list and all(type(item) is int and item >= 0 for item in array):
            array = np.array(array, np.uint64)  # NumPy would turn a mix with ids above 2**63 into floats
        array = np.asanyarray(array)
        if array.dtype != object:
            return Column(numbers(array, what))
    import awkward as ak

    return column_from_awkward(ak.from_iter(array), what)
