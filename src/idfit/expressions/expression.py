"""Selections and column expressions, evaluated by walking their tree."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np

from idfit.expressions import arithmetic
from idfit.expressions.syntax import Node, parse, shortened
from idfit.utilities import InputError, did_you_mean

#: A column's name and the indices that follow it: ``fCentrality[0]`` is ``("fCentrality", (0,))``.
Reference = tuple[str, tuple[int, ...]]
Fetch = Callable[[Reference], np.ndarray]


@dataclass(frozen=True)
class Expression:
    """A formula over columns, in a small syntax that cannot run code.

    Parameters
    ----------
    text
        Arithmetic, comparisons, logic in Python or C spelling, bit tests and the usual functions.

    Raises
    ------
    InputError
        If the text is outside the syntax, or can be read in two ways.

    Examples
    --------
    >>> Expression("sign == 1 & p > 0.3")({"sign": [1, 1, -1], "p": [0.2, 0.4, 0.4]}).tolist()
    [False, True, False]
    """

    text: str
    _tree: Node = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_tree", parse(self.text))

    @property
    def references(self) -> tuple[Reference, ...]:
        """The columns that the expression reads, each with its indices."""
        return tuple(dict.fromkeys(node.value for node in self._tree.walk() if node.operation == "column"))

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the columns that the expression reads, in order of appearance."""
        return tuple(dict.fromkeys(name for name, _ in self.references))

    @property
    def constants(self) -> tuple[str, ...]:
        """The names, such as ``pi``, that the expression takes for constants."""
        values = (node.value for node in self._tree.walk() if node.operation == "constant")
        return tuple(name for _, _, name in values if name)

    @property
    def is_column(self) -> bool:
        """Whether the expression is just one column, or an element of one."""
        return self._tree.operation == "column"

    @property
    def chooses(self) -> bool:
        """Whether the expression uses ``where``, so that a column may not matter for some rows."""
        return any(node.operation == "call" and node.value == "where" for node in self._tree.walk())

    def __call__(self, columns: Mapping[str, Any]) -> np.ndarray:
        """Evaluate on arrays that broadcast together. Indices pick from their last dimensions."""

        def fetch(reference: Reference) -> np.ndarray:
            name, indices = reference
            if name not in columns:
                raise InputError(f"there is no column '{name}'{did_you_mean(name, columns)}")
            values: Any = np.asarray(columns[name])
            if values.dtype.kind not in "biuf":
                raise InputError(f"column '{name}' does not hold numbers")
            try:
                return values.astype(values.dtype.newbyteorder("="), copy=False)[(..., *indices)]
            except IndexError:
                raise InputError(f"column '{name}' has no element {list(indices)}") from None

        result = self.evaluate(fetch, {})
        return arithmetic.double(result) if result.dtype.kind == "f" else result

    def evaluate(self, fetch: Fetch, known: dict[Node, np.ndarray], condition: bool = False) -> np.ndarray:
        """Evaluate on fetched columns, as true or false if it is a `condition`.

        The values of comparisons and calls are kept in `known`, for other expressions to reuse.
        """
        evaluation = _Evaluation(fetch, known)
        try:
            with np.errstate(all="ignore"):
                return evaluation.truth(self._tree) if condition else evaluation.value(self._tree)
        except InputError as error:
            raise type(error)(f"expression '{shortened(self.text)}': {error}") from None

    def undefined(self, fetch: Fetch, known: dict[Node, np.ndarray]) -> np.ndarray:
        """Mark where the value is NaN, or where a NaN leaves the outcome of a condition open."""
        with np.errstate(all="ignore"):
            return _Evaluation(fetch, known).undefined(self._tree)


@dataclass(frozen=True)
class _Evaluation:
    """The evaluation of trees on one set of columns, with `known` as the cache of comparisons and calls."""

    fetch: Fetch
    known: dict[Node, np.ndarray]

    def value(self, node: Node) -> np.ndarray:
        if node.operation not in ("compare", "call"):
            return np.asarray(self.compute(node))
        if node not in self.known:
            self.known[node] = np.asarray(self.compute(node))
        return self.known[node]

    def truth(self, node: Node) -> np.ndarray:
        return self.as_condition(node, self.value(node))

    def undefined(self, node: Node) -> np.ndarray:
        value = self.value(node)
        if value.dtype.kind != "b":
            return np.asarray(np.isnan(value))
        if node.operation in ("call", "column", "constant"):
            return np.zeros((), bool)
        of_operands = [self.undefined(operand) for operand in node.operands]
        undefined = reduce(np.logical_or, of_operands)
        if node.operation in ("and", "&", "or", "|"):
            # One operand that is false settles an "and", and one that is true an "or".
            deciding_value = node.operation in ("or", "|")
            for operand, operand_undefined in zip(node.operands, of_operands, strict=True):
                undefined = undefined & (operand_undefined | (self.truth(operand) != deciding_value))
        return np.asarray(undefined)

    def as_condition(self, node: Node, values: np.ndarray) -> np.ndarray:
        if values.dtype.kind != "b" and _flips_bits(node):
            raise InputError("'~' flips the bits of a number, which leaves it true; write 'not' to negate")
        return np.asarray(arithmetic.truth(values))

    def compute(self, node: Node) -> np.ndarray:
        operation = node.operation
        if operation == "constant":
            return np.asarray(node.value[0])
        if operation == "column":
            return self.fetch(node.value)
        if operation == "not":
            return ~self.truth(node.operands[0])
        if operation in ("and", "or"):
            logical = np.logical_and if operation == "and" else np.logical_or
            return reduce(logical, map(self.truth, node.operands))
        if operation in ("&", "|"):
            return self.join(node)
        values = [self.value(operand) for operand in node.operands]
        if operation == "compare":
            return reduce(np.logical_and, map(arithmetic.compare, node.value, values, values[1:]))
        if operation == "call":
            _, function = arithmetic.FUNCTIONS[node.value]
            return function(*values)
        if operation == "group":
            return values[0]
        if operation == "negative":
            return arithmetic.negative(values[0])
        if operation == "~":
            return arithmetic.invert(values[0])
        return arithmetic.OPERATORS[operation](*values)

    def join(self, node: Node) -> np.ndarray:
        """Apply '&' or '|', which is logical as soon as one operand is a condition, and bitwise otherwise."""
        values = [self.value(operand) for operand in node.operands]
        if any(operand.dtype.kind == "b" for operand in values):
            logical = np.logical_and if node.operation == "&" else np.logical_or
            return reduce(logical, map(self.as_condition, node.operands, values))
        return reduce(lambda a, b: np.asarray(arithmetic.bitwise(node.operation, a, b)), values)


def _flips_bits(node: Node) -> bool:
    """Whether a '~' on a number sets high bits that nothing masks away."""
    if node.operation in ("group", "|"):
        return any(map(_flips_bits, node.operands))
    if node.operation == "&":
        return all(map(_flips_bits, node.operands))
    return node.operation == "~"
