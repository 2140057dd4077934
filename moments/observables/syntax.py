"""The grammar of observables: arithmetic, calls, numbers and the names of multiplicities.

A species may be called anything (``pi+``, ``K-``), so the tokens depend on the names in use, and
Python's own parser cannot serve.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from idfit.moments.errors import MomentError
from idfit.utilities import did_you_mean

MAX_TOKENS = 400
_MAX_DEPTH = 40

Combination = tuple[float, ...]
"""A linear combination: a coefficient for each multiplicity, and then for its sum of each quantity."""
_WITH_QUANTITY = ("sum", "pt_correlator")
"""The functions whose second argument is an expression of a track."""


class Subformula(NamedTuple):
    """A node of an observable's syntax tree."""

    kind: str
    """"number", "name", "call", "list", "quantity", "neg" or an operator."""
    text: str
    """The piece of the source that the node stands for."""
    children: tuple[Subformula, ...] = ()
    function: str = ""

    def walk(self) -> Iterator[Subformula]:
        """This node and all below it."""
        yield self
        for child in self.children:
            yield from child.walk()


def suggestion(name: str, known: Iterable[str]) -> str:
    options = list(known)
    return f"{did_you_mean(name, options)} Known: {', '.join(options)}"


@lru_cache(maxsize=64)
def meanings(names: tuple[str, ...]) -> dict[str, np.ndarray]:
    """The coefficients of each multiplicity, and of each species summed over its windows."""
    exact = dict(zip(names, np.eye(len(names)), strict=True))
    totals: dict[str, np.ndarray] = {}
    for name, unit in exact.items():
        if species := name.rpartition(".")[0]:
            totals[species] = totals.get(species, 0) + unit
    return totals | exact


class _ObservableParser:
    """A recursive-descent parser, with one method for each rule of the grammar.

    From the loosest binding to the tightest, the rules are `sum`, `product`, `signed` and `atom`. `next` is
    the index of the next token.
    """

    def __init__(self, text: str, names: tuple[str, ...]) -> None:
        known = "|".join(re.escape(name) for name in sorted(meanings(names), key=len, reverse=True))
        pattern = (
            rf"(?P<call>[^\W\d]\w*)(?=\s*\()|(?P<name>{known})(?!(?<=\w)[\w.])"
            r"|(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)|(?P<word>\w[\w.]*)|(?P<symbol>\*\*|\S)"
        )
        self.text = text
        self.names = names
        self.next = 0
        self.depth = 0
        self.tokens = list(re.finditer(pattern, text[: 100 * MAX_TOKENS]))
        if len(self.tokens) > MAX_TOKENS or len(text) > 100 * MAX_TOKENS:
            raise MomentError(f"it is too long; the limit is {MAX_TOKENS} tokens")

    def accept(self, *symbols: str) -> str:
        """Take the next token and return it, if it is one of the symbols."""
        if self.next < len(self.tokens) and self.tokens[self.next]["symbol"] in symbols:
            self.next += 1
            return self.tokens[self.next - 1][0]
        return ""

    def unexpected(self, wanted: str) -> MomentError:
        found = f"'{self.tokens[self.next][0]}'" if self.next < len(self.tokens) else "the end"
        return MomentError(f"expected {wanted}, but found {found}")

    def node(self, kind: str, first: int, *children: Subformula, function: str = "") -> Subformula:
        """Make the node that spans the tokens from `first` up to the last one taken."""
        text = self.text[self.tokens[first].start() : self.tokens[self.next - 1].end()]
        return Subformula(kind, text, children, function)

    def sum(self) -> Subformula:
        first = self.next
        left = self.product()
        while operator := self.accept("+", "-", "−"):
            left = self.node(operator.replace("−", "-"), first, left, self.product())
        return left

    def product(self) -> Subformula:
        first = self.next
        left = self.signed()
        while operator := self.accept("*", "/"):
            left = self.node(operator, first, left, self.signed())
        return left

    def signed(self) -> Subformula:
        """Parse a negation or a power, or else a plain atom."""
        first = self.next
        self.depth += 1
        if self.depth > _MAX_DEPTH:
            raise MomentError(f"it is nested more than {_MAX_DEPTH} deep")
        if self.accept("-", "−"):
            result = self.node("neg", first, self.signed())
        else:
            result = self.atom()
            if self.accept("^", "**"):
                result = self.node("^", first, result, self.signed())
        self.depth -= 1
        return result

    def atom(self) -> Subformula:
        """Parse a bracketed formula, a list, a name, a number or a call."""
        first = self.next
        if self.accept("("):
            inner = self.sum()
            self.close(")")
            return inner
        if self.accept("["):
            items = self.sequence("]")
            return self.node("list", first, *items)
        if first == len(self.tokens) or self.tokens[first].lastgroup == "symbol":
            raise self.unexpected("a name or a number")
        kind = self.tokens[first].lastgroup or ""
        word = self.tokens[first][0]
        self.next += 1
        if kind == "word":
            raise MomentError(f"there is no multiplicity '{word}'{suggestion(word, meanings(self.names))}")
        if kind != "call":
            return self.node(kind, first)
        self.accept("(")
        arguments = self.with_quantity(word) if word.lower() in _WITH_QUANTITY else self.sequence(")")
        return self.node("call", first, *arguments, function=word)

    def with_quantity(self, function: str) -> list[Subformula]:
        """Parse the arguments of a function such as ``sum(K, pT)``.

        The second has the syntax of column expressions, so all up to the closing bracket is kept as text.
        """
        counted = self.sum()
        if not self.accept(","):
            raise MomentError(f"write {function}(A, quantity), as in {function}(K, pT)")
        first = self.next
        depth = 0
        while self.next < len(self.tokens) and (depth or self.tokens[self.next][0] != ")"):
            depth += {"(": 1, ")": -1}.get(self.tokens[self.next][0], 0)
            self.next += 1
        if self.next == first:
            raise self.unexpected("a column or an expression")
        quantity = self.node("quantity", first)
        self.close(")")
        return [counted, quantity]

    def sequence(self, bracket: str) -> list[Subformula]:
        """Parse formulae that are separated by commas, and the closing `bracket`."""
        items = [self.sum()]
        while self.accept(","):
            items.append(self.sum())
        self.close(bracket)
        return items

    def close(self, bracket: str) -> None:
        if not self.accept(bracket):
            raise self.unexpected(f"'{bracket}'")


def tree(text: str, names: tuple[str, ...]) -> Subformula:
    """Parse an observable into its syntax tree, given the `names` of the multiplicities."""
    parser = _ObservableParser(text, names)
    root = parser.sum()
    if parser.next < len(parser.tokens):
        raise parser.unexpected("an operator")
    return root


def same_quantity(text: str, quantities: Sequence[str]) -> str | None:
    """Return the quantity that equals `text` apart from white space, or None if there is none."""
    return next((each for each in quantities if "".join(each.split()) == "".join(text.split())), None)


def quantities_in(roots: Iterable[Subformula]) -> tuple[str, ...]:
    """The different expressions that some observables sum."""
    found: list[str] = []
    for node in (node for root in roots for node in root.walk() if node.kind == "quantity"):
        if same_quantity(node.text, found) is None:
            found.append(node.text)
    return tuple(found)


def _sum(node: Subformula, names: tuple[str, ...], quantities: tuple[str, ...]) -> np.ndarray:
    """Return the coefficients of a call such as ``sum(K, pT)``, laid out as a `Combination`."""
    counted, quantity = node.children
    known = same_quantity(quantity.text, quantities)
    if known is None:
        raise MomentError(
            f"sums of '{quantity.text}' were not reconstructed: name one in moments.observables"
        )
    coefficients = np.zeros((1 + len(quantities), len(names)))
    coefficients[1 + quantities.index(known)] = combination(counted.text, names)
    return coefficients.ravel()


def _linear(node: Subformula, names: tuple[str, ...], quantities: tuple[str, ...]) -> np.ndarray | float:
    """Evaluate a node to the coefficients of a `Combination`, or to a float if it is a plain number."""
    if node.kind == "number":
        return float(node.text)
    if node.kind == "name":
        return np.pad(meanings(names)[node.text], (0, len(names) * len(quantities)))
    if node.function.lower() == "sum":
        return _sum(node, names, quantities)
    parts = [_linear(child, names, quantities) for child in node.children]
    is_number = [isinstance(part, float) for part in parts]
    if node.kind == "neg":
        return -parts[0]
    if node.kind in ("+", "-") and is_number[0] == is_number[1]:
        return parts[0] + parts[1] if node.kind == "+" else parts[0] - parts[1]
    if node.kind == "*" and any(is_number):
        return parts[0] * parts[1]
    if node.kind == "/" and is_number[1] and parts[1] != 0:
        return parts[0] / parts[1]
    raise MomentError(f"'{node.text}' is not a linear combination of multiplicities")


@lru_cache(maxsize=1024)
def combination(text: str, names: tuple[str, ...], quantities: tuple[str, ...] = ()) -> Combination:
    """The coefficients of a combination such as ``p.pos - p.neg``, which may hold sums of `quantities`."""
    with np.errstate(all="ignore"):
        coefficients = _linear(tree(text, names), names, quantities)
    if isinstance(coefficients, float) or not all(map(math.isfinite, coefficients)):
        raise MomentError(f"'{text}' is not a multiplicity or a linear combination of them")
    return tuple(coefficients.tolist())


def powers(factors: Sequence[str | int]) -> list[tuple[str, int]]:
    """Pair each multiplicity with the whole number that follows it, or with 1."""
    paired: list[tuple[str, int]] = []
    for previous, factor in zip((None, *factors), factors, strict=False):
        if isinstance(factor, str):
            paired.append((factor, 1))
        elif isinstance(previous, str) and factor >= 1 and factor == int(factor):
            paired[-1] = (previous, int(factor))
        else:
            raise MomentError(
                f"a power is a whole number from 1 that follows a multiplicity, unlike {factor}"
            )
    if not paired:
        raise MomentError("at least one multiplicity is needed")
    return paired
