"""Operations on columns that give the mathematical result whatever type a column is stored in.

NumPy wraps ``uint8(3) - 5`` round to 254 and compares a float32 with 0.3 in single precision. Here whole
numbers are exact while they fit into 64 bits and become floats beyond, and floats are doubles.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import partial, reduce

import numpy as np

from idfit.utilities import InputError

_COMPARE = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}


def double(values: np.ndarray) -> np.ndarray:
    return np.asarray(values, dtype=np.float64)


def is_whole(values: np.ndarray) -> bool:
    return values.dtype.kind in "biu"


def truth(values: np.ndarray) -> np.ndarray:
    """Convert numbers to conditions, in which zero and NaN are false."""
    if values.dtype.kind == "b":
        return values
    return values != 0 if is_whole(values) else np.abs(values) > 0


def whole(values: np.ndarray, purpose: str) -> np.ndarray:
    """Convert values to integers. Floats pass only where their precision proves that no digit was lost."""
    if is_whole(values):
        return values
    largest_exact = 2.0 ** (np.finfo(values.dtype).nmant + 1)
    exact = (values == np.floor(values)) & (np.abs(values) <= largest_exact)
    if not exact.all():
        value = np.asarray(values)[~exact].flat[0]
        rounded = np.isfinite(value) and value == np.floor(value)
        detail = f", which is too large for {values.dtype.name} to hold exactly" if rounded else ""
        raise InputError(f"{purpose} needs whole numbers, and found {value}{detail}")
    return values.astype(np.int64)


def _bounds(values: np.ndarray) -> tuple[int, int]:
    return (int(values.min()), int(values.max())) if values.size else (0, 0)


def _without_overflow(operation: Callable, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Add, subtract or multiply: in 64-bit integers if every result must fit, and otherwise in doubles."""
    if is_whole(left) and is_whole(right):
        extremes = [operation(a, b) for a in _bounds(left) for b in _bounds(right)]
        signed = min(extremes) >= -(2**63) and max(extremes) < 2**63
        unsigned = min(extremes) >= 0 and max(extremes) < 2**64
        if signed or unsigned:
            # Arithmetic modulo 2**64 is exact once the result is known to fit.
            result = np.asarray(operation(left.astype(np.uint64), right.astype(np.uint64)))
            return result.view(np.int64) if signed else result
    return operation(double(left), double(right))


def _divide_whole(operation: Callable, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Apply // or % in 64-bit integers if both operands fit and no divisor is 0, and else in doubles."""
    if is_whole(left) and is_whole(right) and right.all():
        low, high = zip(_bounds(left), _bounds(right), strict=True)
        if min(low) >= 0 or (min(low) > -(2**63) and max(high) < 2**63):
            kind = np.uint64 if min(low) >= 0 else np.int64
            return operation(left.astype(kind), right.astype(kind))
    return operation(double(left), double(right))


def _power(base: np.ndarray, exponent: np.ndarray) -> np.ndarray:
    """Raise to a power: exactly for two integer scalars whose result fits 64 bits, else in doubles."""
    if base.ndim == exponent.ndim == 0 and is_whole(base) and is_whole(exponent) and 0 <= exponent <= 64:
        exact = int(base) ** int(exponent)
        if -(2**63) <= exact < 2**64:
            return np.asarray(exact)
    return double(base) ** (float(exponent) if exponent.ndim == 0 else double(exponent))


def _bit_number(values: np.ndarray, purpose: str) -> np.ndarray:
    values = whole(values, purpose)
    low, high = _bounds(values)
    if low < 0 or high > 63:
        raise InputError(f"{purpose} counts bits from 0 to 63, and found {low if low < 0 else high}")
    return values.astype(np.uint64)


def _shift_left(values: np.ndarray, by: np.ndarray) -> np.ndarray:
    values = whole(values, "'<<'")
    factor = np.asarray(np.uint64(1) << _bit_number(by, "'<<'"))
    return _without_overflow(operator.mul, values, factor)


def _shift_right(values: np.ndarray, by: np.ndarray) -> np.ndarray:
    values = whole(values, "'>>'")
    kind = np.uint64 if values.dtype.kind == "u" else np.int64
    return values.astype(kind) >> _bit_number(by, "'>>'").astype(kind)


def bitwise(symbol: str, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    operation = np.bitwise_and if symbol == "&" else np.bitwise_or
    left, right = whole(left, f"'{symbol}'"), whole(right, f"'{symbol}'")
    if right.ndim == 0 and left.dtype.kind != "b" and 0 <= int(right) <= np.iinfo(left.dtype).max:
        return operation(left, right.astype(left.dtype))
    kind = np.uint64 if np.uint64 in (left.dtype, right.dtype) else np.int64
    return operation(left.astype(kind), right.astype(kind))


def invert(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "b" or values.dtype == np.uint64:
        return ~values
    return ~whole(values, "'~'").astype(np.int64)


def _bit(values: np.ndarray, number: np.ndarray) -> np.ndarray:
    mask = np.asarray(np.uint64(1) << _bit_number(number, "bit()"))
    return bitwise("&", whole(values, "bit()"), mask) != 0


def negative(values: np.ndarray) -> np.ndarray:
    return _without_overflow(operator.sub, np.asarray(0), values) if is_whole(values) else -values


def _absolute(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "i":
        # The most negative integer is its own absolute value, which is right when read as unsigned.
        return np.asarray(np.abs(values)).view(f"u{values.itemsize}")
    return np.abs(values)


def compare(symbol: str, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    if is_whole(left) and is_whole(right):
        # NumPy compares any two integer types exactly, and is fastest with a Python integer.
        plain = right.ndim == 0 and left.dtype.kind != "b"
        return _COMPARE[symbol](left, int(right) if plain else right)
    return _COMPARE[symbol](left, right, signature="dd->?")


def _where(condition: np.ndarray, yes: np.ndarray, no: np.ndarray) -> np.ndarray:
    return np.where(truth(condition), yes, no)


def _hypot(*components: np.ndarray) -> np.ndarray:
    return reduce(np.hypot, components)


def _rapidity(pt: np.ndarray, eta: np.ndarray, mass: np.ndarray | None = None) -> np.ndarray:
    """Compute the rapidity, y = arsinh(pT sinh η / √(pT² + m²))."""
    if mass is None:
        raise InputError(
            "rapidity(pT, eta) takes a species' mass only in its acceptance or efficiency and in "
            "moments.scan; elsewhere write rapidity(pT, eta, mass)"
        )
    return np.arcsinh(pt * np.sinh(eta) / np.sqrt(pt * pt + mass * mass))


def _erf(values: np.ndarray) -> np.ndarray:
    from scipy.special import erf

    return erf(values)


def _on_doubles(function: Callable, *arguments: np.ndarray) -> np.ndarray:
    return function(*map(double, arguments))


OPERATORS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "+": partial(_without_overflow, operator.add),
    "-": partial(_without_overflow, operator.sub),
    "*": partial(_without_overflow, operator.mul),
    "/": partial(_on_doubles, np.divide),
    "//": partial(_divide_whole, np.floor_divide),
    "%": partial(_divide_whole, np.remainder),
    "**": _power,
    "<<": _shift_left,
    ">>": _shift_right,
}

_SAME_NAME = ("sqrt", "exp", "log", "log10", "log2", "floor", "ceil", "sign", "isnan", "isfinite")
_ANGLES = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_UFUNCS = {
    **{name: getattr(np, name) for name in _SAME_NAME + _ANGLES},
    **{f"a{name}": getattr(np, f"arc{name}") for name in (*_ANGLES, "tan2")},
    "min": np.minimum,
    "max": np.maximum,
}

#: Every function of the syntax, with the numbers of arguments that it may have.
FUNCTIONS: dict[str, tuple[tuple[int, ...], Callable[..., np.ndarray]]] = {
    **{name: ((ufunc.nin,), partial(_on_doubles, ufunc)) for name, ufunc in _UFUNCS.items()},
    "hypot": ((2, 3), partial(_on_doubles, _hypot)),
    "rapidity": ((2, 3), partial(_on_doubles, _rapidity)),
    "erf": ((1,), partial(_on_doubles, _erf)),
    "abs": ((1,), _absolute),
    "pow": ((2,), _power),
    "bit": ((2,), _bit),
    "where": ((3,), _where),
}
