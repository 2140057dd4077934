"""Observables written as text, checked before any data is read."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from idfit.moments.errors import MomentError, UndefinedError
from idfit.moments.estimate import Estimate
from idfit.moments.marks import SumRequest
from idfit.moments.observables import definitions
from idfit.moments.observables.syntax import (
    Combination,
    Subformula,
    combination,
    powers,
    quantities_in,
    suggestion,
    tree,
)
from idfit.moments.request import MAX_ORDER

_MATHS: dict[str, Callable[..., Any]] = {"sqrt": np.sqrt, "abs": np.abs, "log": np.log, "exp": np.exp}
_OPERATORS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "neg": operator.neg,
}
# The arguments of each observable and the order that it needs. The others take any factors.
_SIGNATURES = {
    "mean": ("A", 1),
    "poisson": ("A, n", 1),
    "skellam": ("A, B, n", 1),
    **dict.fromkeys(("variance", "omega"), ("A", 2)),
    **dict.fromkeys(("covariance", "nu_dyn", "sigma", "delta", "phi", "b_corr"), ("A, B", 2)),
}


def _full_phase_space(node: Subformula) -> float | tuple[float, ...]:
    """Read a mean in full phase space, which is a number or a list of one number for each class."""
    items = node.children if node.kind == "list" else (node,)
    if not all(item.kind == "number" and float(item.text) <= definitions.MAX_BARYONS for item in items):
        raise MomentError(
            f"a mean in full phase space is a number up to {definitions.MAX_BARYONS:g}, or a list of one for "
            f"each class, unlike {node.text}"
        )
    return tuple(float(item.text) for item in items) if node.kind == "list" else float(node.text)


def _canonical_arguments(node: Subformula, given: list[Any]) -> list[Any]:
    """Check the arguments of ``canonical``, and return them as `definitions.canonical` takes them."""
    order_index = len(given) // 2
    if len(given) not in (3, 5) or not (
        isinstance(given[order_index], int) and 1 <= given[order_index] <= MAX_ORDER
    ):
        raise MomentError(
            "write canonical(A, B, n, baryons, antibaryons) or canonical(A, n, baryons), with a whole n "
            f"from 1 to {MAX_ORDER} and the means in full phase space"
        )
    a = node.children[0].text
    b = node.children[1].text if len(given) == 5 else None
    return [a, b, given[order_index], *map(_full_phase_space, node.children[order_index + 1 :])]


def _number_for_class(numbers: tuple[float, ...], moments: definitions.Distribution) -> float:
    if moments.class_number is None or moments.class_number >= len(numbers):
        raise UndefinedError("its list has no number for this class")
    return numbers[moments.class_number]


def _argument(node: Subformula) -> str | int:
    """Return a whole number of up to four digits as an integer, and any other argument as its text."""
    if node.kind == "number" and node.text.isdecimal() and len(node.text) < 5:
        return int(node.text)
    return node.text


def _resolve_call(node: Subformula) -> tuple[str, list[Any], int]:
    """The observable that a call names, its arguments, and the order that it needs."""
    name = node.function.lower()
    if name == "sum":
        return "mean", [node.text], 1
    if name == "pt_correlator":
        return name, [child.text for child in node.children], 2
    if name not in definitions.__all__:
        raise MomentError(f"there is no observable '{node.function}'{suggestion(name, definitions.__all__)}")
    arguments = [_argument(child) for child in node.children]
    if name == "canonical":
        return name, _canonical_arguments(node, arguments), 1
    if name == "skellam" and len(arguments) == 2:
        if node.children[0].kind != "-":
            raise MomentError("write skellam(A, B, n) or skellam(A - B, n)")
        name = "poisson"
    if name not in _SIGNATURES:
        return name, arguments, sum(power for _, power in powers(arguments))
    signature, order = _SIGNATURES[name]
    must_be_integer = [letter == "n" for letter in signature.split(", ")]
    if [isinstance(argument, int) for argument in arguments] != must_be_integer or 0 in arguments:
        raise MomentError(
            f"write {name}({signature})" + (" with a whole n from 1" if any(must_be_integer) else "")
        )
    return name, arguments, order


class Need(NamedTuple):
    """What one call of an observable needs.

    Attributes
    ----------
    multiplicities, summed
        All multiplicities that the call names, and those of them over which it sums a quantity.
    sum_order
        The highest power of a sum; 0 without one.
    """

    order: int
    multiplicities: frozenset[str]
    summed: frozenset[str]
    sum_order: int


def _need_of_call(node: Subformula, names: tuple[str, ...]) -> Need:
    name, arguments, order = _resolve_call(node)
    if name == "pt_correlator":
        arguments = [f"sum({arguments[0]}, {arguments[1]})"]
    quantities = quantities_in([node])
    used = np.any(
        [combination(text, names, quantities) for text in arguments if isinstance(text, str)], axis=0
    )
    used = np.reshape(used, (-1, len(names)))
    everything, summed = (frozenset(np.array(names)[rows.any(axis=0)].tolist()) for rows in (used, used[1:]))
    # A Poisson baseline needs only means, but those of a high power of the quantity.
    highest = arguments[-1] if name in ("poisson", "skellam") else order
    return Need(order, everything, summed, highest if summed else 0)


def _needs(node: Subformula, names: tuple[str, ...]) -> list[Need]:
    """Check the formula under a node, and return the `Need` of each observable that it calls."""
    if node.kind == "name":
        raise MomentError(f"a multiplicity has no value of its own: write mean({node.text}), for example")
    if node.kind == "list":
        raise MomentError("a list stands only for the means in full phase space, in canonical(…)")
    if node.kind == "call" and node.function not in _MATHS:
        return [_need_of_call(node, names)]
    if node.kind == "call" and len(node.children) != 1:
        raise MomentError(f"{node.function} takes one argument")
    return [need for child in node.children for need in _needs(child, names)]


def _evaluate(node: Subformula, moments: definitions.Distribution) -> Any:
    """Evaluate the formula under a node, to an `Estimate` or, if it names no observable, a number."""
    if node.kind == "number":
        return np.float64(node.text)
    if node.kind == "call" and node.function not in _MATHS:
        name, arguments, _ = _resolve_call(node)
        arguments = [
            _number_for_class(each, moments) if isinstance(each, tuple) else each for each in arguments
        ]
        return getattr(definitions, name)(moments, *arguments)
    parts = [_evaluate(child, moments) for child in node.children]
    if node.kind == "/" and isinstance(parts[1], Estimate):
        definitions.nonzero(parts[1], f"the denominator {node.children[1].text}")
    operation = _MATHS[node.function] if node.kind == "call" else _OPERATORS[node.kind]
    return operation(*parts)


@dataclass(frozen=True)
class Formula:
    """A checked observable, with the order and the multiplicities that it needs."""

    text: str
    needs: tuple[Need, ...]
    root: Subformula

    @property
    def order(self) -> int:
        return max(need.order for need in self.needs)

    @property
    def multiplicities(self) -> frozenset[str]:
        return frozenset().union(*(need.multiplicities for need in self.needs))

    def check_classes(self, classes: int) -> None:
        """Refuse a list in the formula unless it has one number for each of the `classes`."""
        for node in self.root.walk():
            if node.kind == "list" and len(node.children) != classes:
                raise MomentError(
                    f"observable '{self.text}': {node.text} has {len(node.children)} numbers for {classes} "
                    "class(es); give one for each class, or a single number without brackets"
                )

    def evaluate(self, moments: definitions.Distribution) -> Estimate:
        """The value and errors, or an `UndefinedError` that says why there are none."""
        try:
            with np.errstate(all="ignore"):
                result: Estimate = _evaluate(self.root, moments)
                if not np.isfinite(result.error):
                    raise UndefinedError(
                        "within its errors it takes a root or logarithm of a negative number, or overflows"
                    )
        except UndefinedError as error:
            raise UndefinedError(f"{self.text} is undefined: {error}") from None
        except MomentError as error:
            raise MomentError(f"observable '{self.text}': {error}") from None
        return result


@lru_cache(maxsize=1024)
def parse(text: str, names: tuple[str, ...]) -> Formula:
    """The observable that a text stands for, or a `MomentError` that says what is wrong with it."""
    try:
        root = tree(text, names)
        needs = tuple(_needs(root, names))
        if not needs:
            raise MomentError("it names no multiplicity")
    except MomentError as error:
        raise MomentError(f"observable '{text:.200}': {error}") from None
    return Formula(text, needs, root)


def sums_in(formulae: Sequence[Formula]) -> SumRequest | None:
    """The sums over a species that some observables need, if any do."""
    needs = [need for formula in formulae for need in formula.needs if need.summed]
    if not needs:
        return None
    return SumRequest(
        quantities=quantities_in(formula.root for formula in formulae),
        summed=tuple(sorted({name for need in needs for name in need.summed})),
        beside=tuple(sorted({name for need in needs for name in need.multiplicities})),
        order=max(need.sum_order for need in needs),
    )


def _canonical_forms(
    observables: Iterable[str], names: tuple[str, ...]
) -> dict[Combination, tuple[str, str]]:
    """Find the combinations that have a canonical baseline among the `observables`.

    For each, this gives the text of the arguments of ``canonical`` before the order, and of those after it.
    """
    forms: dict[Combination, tuple[str, str]] = {}
    for text in observables:
        for node in parse(text, names).root.walk():
            if node.function.lower() != "canonical":
                continue
            a, b = _resolve_call(node)[1][:2]
            totals = ", ".join(child.text for child in node.children[len(node.children) // 2 + 1 :])
            if b is None:
                forms.setdefault(combination(a, names), (a, totals))
            else:
                forms.setdefault(combination(f"({a}) - ({b})", names), (f"{a}, {b}", totals))
                forms.setdefault(combination(a, names), (f"{a}, 0 * ({b})", totals))
    return forms


def canonical_baseline(quantity: str, observables: Iterable[str], names: tuple[str, ...]) -> str | None:
    """`quantity` with each cumulant replaced by its canonical baseline; None if it has no such baseline.

    The baryons and antibaryons are those of the calls of ``canonical`` among the `observables`.
    """
    forms = _canonical_forms(observables, names)

    def replaced(node: Subformula) -> str:
        """Write a node with baselines in place of cumulants. A `KeyError` says that one has no baseline."""
        if node.kind == "number":
            return node.text
        if node.kind != "call":
            parts = [f"({replaced(child)})" for child in node.children]
            return f"-{parts[0]}" if node.kind == "neg" else node.kind.join(parts)
        if node.function in _MATHS:
            return f"{node.function}({replaced(node.children[0])})"
        name, arguments, order = _resolve_call(node)
        if order == 1:
            return node.text
        kinds = {combination(text, names) for text in arguments if isinstance(text, str)}
        if name not in ("cumulant", "variance", "omega") or len(kinds) > 1:
            raise KeyError(name)
        counted, totals = forms[kinds.pop()]
        baseline = f"canonical({counted}, {order}, {totals})"
        return f"{baseline} / mean({arguments[0]})" if name == "omega" else baseline

    try:
        formula = parse(quantity, names)
        # A quantity of means alone is its own baseline, and one that is already divided by it needs none.
        compared = any(node.function.lower() == "canonical" for node in formula.root.walk())
        return None if compared or formula.order == 1 else replaced(formula.root)
    except (KeyError, MomentError):
        return None
