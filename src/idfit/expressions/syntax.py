"""The grammar of expressions: text to a tree of whitelisted operations.

Python's own parser is not used, because users type both C and Python, and because Python reads
``sign == 1 & p > 0.3`` as ``sign == (1 & p) > 0.3``.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, NoReturn

from idfit.expressions.arithmetic import FUNCTIONS
from idfit.utilities import InputError, did_you_mean

MAX_LENGTH = 20_000
MAX_NESTING = 32
MAX_DEPTH = 128

COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_CONSTANTS = {"pi": math.pi, "true": True, "True": True, "false": False, "False": False}
_KEYWORDS = ("and", "or", "not")
_ALIASES = {"fabs": "abs", "power": "pow", "ln": "log", "minimum": "min", "maximum": "max"}
_PRECEDENCE = {"<<": 1, ">>": 1, "+": 2, "-": 2, "*": 3, "/": 3, "//": 3, "%": 3}
_REMEDIES = {
    "=": "write '==' to compare",
    "^": "'^' means a power to some and exclusive or to others; write '**' for a power",
    "'": "text is not supported; put an unusual column name in `backticks`",
    '"': "text is not supported; put an unusual column name in `backticks`",
    ",": "join conditions with 'and', and write decimals with a point",
}
_TOKEN = re.compile(
    r"""(?P<number>0[xX][0-9a-fA-F]+|0[bB][01]+|(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
      | (?P<name>[^\W\d]\w*(?:(?:\.|::)[^\W\d]\w*)*)
      | `(?P<quoted>[^`]+)`
      | (?P<symbol>\*\*|//|<<|>>|<=|>=|==|!=|&&|\|\||\S)""",
    re.VERBOSE,
)


@dataclass(frozen=True)
class Node:
    """An operation and its operands. Equal trees compare equal, so that their values can be shared.

    `value` is (number, type, name) for a constant, (name, indices) for a column, the function's name for a
    call, and the symbols for a chain of comparisons.
    """

    operation: str
    operands: tuple[Node, ...] = ()
    value: Any = None
    depth: int = field(default=0, compare=False)

    def walk(self) -> Iterator[Node]:
        yield self
        for operand in self.operands:
            yield from operand.walk()

    @property
    def is_condition(self) -> bool:
        """Whether the text alone shows that this is true or false, and not a number."""
        if self.operation in ("group", "~", "&", "|"):
            return any(operand.is_condition for operand in self.operands)
        if self.operation == "call":
            return self.value in ("bit", "isnan", "isfinite")
        return self.operation in ("compare", "and", "or", "not")


class Derived(NamedTuple):
    """A column that the parser has named after the lists that it is made from.

    It is the number of values that meet the condition `argument`, or with `looked_up` the element of that
    column to which the index `argument` points.
    """

    argument: str
    looked_up: str | None = None

    @classmethod
    def of(cls, name: str) -> Derived | None:
        """Read a name such as ``count(p > 1)``. Returns None for the name of an ordinary column."""
        if match := re.fullmatch(r"count\((.+)\)", name, re.DOTALL):
            return cls(match[1])
        match = re.fullmatch(r"(`[^`]+`)\[(.+)\]", name, re.DOTALL)
        return cls(match[2], match[1]) if match else None

    @property
    def texts(self) -> tuple[str, ...]:
        return (self.argument, self.looked_up) if self.looked_up else (self.argument,)


def shortened(text: str) -> str:
    return text if len(text) <= 200 else text[:200] + "…"


def is_name(text: str) -> bool:
    """Whether the text is nothing but the name of a column."""
    match = _TOKEN.fullmatch(text)
    return bool(match and match.lastgroup in ("name", "quoted") and text not in (*_CONSTANTS, *_KEYWORDS))


def with_names_replaced(text: str, replacement: Callable[[str], str | None]) -> str:
    """Replace the name of each column in the text by `replacement(name)`, unless that is None or empty."""

    def replace(match: re.Match[str]) -> str:
        name = match["name"] or match["quoted"]
        called = text[match.end() :].lstrip().startswith("(")
        return (replacement(name) if name and not called else None) or match[0]

    return _TOKEN.sub(replace, text)


def parse(text: str) -> Node:
    """Parse an expression, or raise `InputError` with the place and the remedy."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"an expression has {len(text):,} characters, and the limit is {MAX_LENGTH:,}")
    parser = _Parser(text)
    tree = parser.disjunction()
    if parser.kind != "end":
        parser.unexpected()
    return tree


class _Parser:
    """A recursive-descent parser, with one method for each precedence from the lowest to the highest."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.matches = _TOKEN.finditer(text.replace("−", "-"))
        self.nesting = 0
        self.kind = self.token = ""
        self.position = 0
        self.advance()

    def advance(self) -> str:
        """Move on to the next token, and return the one that was passed."""
        previous = self.token
        match = next(self.matches, None)
        if match is None:
            self.kind = "end"
            self.token = ""
            self.position = len(self.text)
        else:
            self.kind = str(match.lastgroup)
            self.token = match[self.kind]
            self.position = match.start()
        return previous

    def at(self, *tokens: str) -> bool:
        return self.kind != "quoted" and self.token in tokens

    def expect(self, token: str) -> None:
        if self.kind == "end":
            self.refuse(f"a '{token}' is missing at the end")
        if not self.at(token):
            self.unexpected()
        self.advance()

    def refuse(self, cause: str) -> NoReturn:
        raise InputError(f"expression '{shortened(self.text)}': {cause}")

    def unexpected(self) -> NoReturn:
        if self.kind == "end":
            self.refuse("it ends too early" if self.text.strip() else "it is empty")
        remedy = f"; {_REMEDIES[self.token]}" if self.token in _REMEDIES else ""
        self.refuse(f"unexpected '{self.token[:40]}' at character {self.position + 1}{remedy}")

    def node(self, operation: str, *operands: Node, value: Any = None) -> Node:
        depth = 1 + max((operand.depth for operand in operands), default=0)
        if depth > MAX_DEPTH:
            self.refuse(f"it chains more than {MAX_DEPTH} operations")
        return Node(operation, operands, value, depth)

    def nested(self, rule: Callable[[], Node]) -> Node:
        """Parse by a rule one level deeper, within the limit on nesting."""
        self.nesting += 1
        if self.nesting > MAX_NESTING:
            self.refuse(f"it is nested more than {MAX_NESTING} deep")
        inner = rule()
        self.nesting -= 1
        return inner

    def series(self, rule: Callable[[], Node], *separators: str) -> list[Node]:
        """Parse one or more operands by a rule, with any of the separators between them."""
        operands = [rule()]
        while self.at(*separators):
            self.advance()
            operands.append(rule())
        return operands

    def disjunction(self) -> Node:
        operands = self.series(self.conjunction, "or", "||")
        return self.node("or", *operands) if len(operands) > 1 else operands[0]

    def conjunction(self) -> Node:
        operands = self.series(self.negation, "and", "&&")
        return self.node("and", *operands) if len(operands) > 1 else operands[0]

    def negation(self) -> Node:
        if not self.at("not"):
            return self.bitwise("|", self.series(self.bit_and, "|"))
        self.advance()
        operand = self.nested(self.negation)
        if operand.operation in ("&", "|") and operand.is_condition:
            self.refuse(f"it is unclear how far 'not' reaches across '{operand.operation}'; add parentheses")
        return self.node("not", operand)

    def bit_and(self) -> Node:
        return self.bitwise("&", self.series(self.comparison, "&"))

    def bitwise(self, symbol: str, operands: list[Node]) -> Node:
        """Join operands with '&' or '|', refusing the forms that can be read in two ways."""
        if len(operands) == 1:
            return operands[0]
        comparisons = [operand for operand in operands if operand.operation == "compare"]
        # In `cutBit & 4 != 0`, the comparison `4 != 0` has no column.
        constant = any(all(node.operation != "column" for node in each.walk()) for each in comparisons)
        if comparisons and (constant or not all(operand.is_condition for operand in operands)):
            word = "and" if symbol == "&" else "or"
            self.refuse(
                f"'{symbol}' beside a comparison can be read in two ways; write '{word}' to join conditions, "
                f"or add parentheses to test bits, as in '(cutBit {symbol} 4) != 0'"
            )
        return self.node(symbol, *operands)

    def comparison(self) -> Node:
        operands = [self.arithmetic()]
        symbols = []
        while self.at(*COMPARISONS):
            symbols.append(self.advance())
            operands.append(self.arithmetic())
        if not symbols:
            return operands[0]
        if operands[0].operation in ("not", "~"):
            self.refuse("it is unclear what is negated; add parentheses, as in '!(p > 0.3)'")
        if len(symbols) > 1 and {symbol[0] for symbol in symbols} not in ({"<"}, {">"}, {"="}):
            self.refuse("a chain of comparisons must run one way, as in '0.3 < p <= 0.8'; use 'and'")
        return self.node("compare", *operands, value=tuple(symbols))

    def arithmetic(self, lowest: int = 1) -> Node:
        """Parse the binary operators whose precedence is at least `lowest`, from left to right."""
        left = self.unary()
        while self.at(*_PRECEDENCE) and _PRECEDENCE[self.token] >= lowest:
            symbol = self.advance()
            left = self.node(symbol, left, self.arithmetic(_PRECEDENCE[symbol] + 1))
        return left

    def unary(self) -> Node:
        if self.at("-", "+", "~", "!"):
            operation = {"-": "negative", "+": "group", "~": "~", "!": "not"}[self.advance()]
            return self.node(operation, self.nested(self.unary))
        base = self.atom()
        if not self.at("**"):
            return base
        self.advance()
        return self.node("**", base, self.nested(self.unary))

    def atom(self) -> Node:
        if self.kind == "number":
            return self.number(self.advance())
        if self.at("("):
            self.advance()
            inner = self.nested(self.disjunction)
            self.expect(")")
            return self.node("group", inner)
        if self.kind not in ("name", "quoted") or self.at(*_KEYWORDS):
            self.unexpected()
        plain = self.kind == "name"
        name = self.advance()
        if plain and self.at("("):
            return self.call(name)
        if plain and name in _CONSTANTS:
            return self.constant(_CONSTANTS[name], name)
        return self.column(name)

    def column(self, name: str) -> Node:
        """Parse the indices after the name of a column: whole numbers, or one expression to look up."""
        indices: list[int] = []
        while self.at("["):
            self.advance()
            if self.kind in ("name", "quoted") and not indices:
                return self.node("column", value=(f"`{name}`[{self.enclosed(']')}]", ()))
            if not re.fullmatch("[0-9]{1,9}", self.token):
                self.refuse(f"the index of '{name}' must be a whole number, counted from 0, or a column")
            indices.append(int(self.advance()))
            self.expect("]")
        return self.node("column", value=(name, tuple(indices)))

    def enclosed(self, bracket: str) -> str:
        """Return the text up to a closing bracket, for an expression that is evaluated on other rows."""
        start = self.position
        self.nested(self.disjunction)
        text = self.text[start : self.position].strip()
        self.expect(bracket)
        return text

    def constant(self, value: float, name: str = "") -> Node:
        # The type is part of the value because 1 == 1.0 == True.
        return self.node("constant", value=(value, type(value), name))

    def number(self, token: str) -> Node:
        base = {"0x": 16, "0b": 2}.get(token[:2].lower(), 10)
        if base == 10 and not token.isdigit():
            return self.constant(float(token))
        if len(token) > 70 or int(token, base) >= 2**64:
            self.refuse(f"the whole number {token[:30]} needs more than 64 bits")
        return self.constant(int(token, base))

    def call(self, typed: str) -> Node:
        name = re.sub(r"^(TMath::|std::|np\.|numpy\.|math\.)", "", typed).lower()
        name = _ALIASES.get(name, re.sub("^arc", "a", name))
        if name in ("count", "any"):
            self.advance()
            counted = self.node("column", value=(f"count({self.enclosed(')')})", ()))
            if name == "count":
                return counted
            return self.node("compare", counted, self.constant(0), value=(">",))
        if name not in FUNCTIONS:
            self.refuse(f"unknown function '{typed[:40]}'{did_you_mean(name[:40], FUNCTIONS)}")
        self.advance()
        arguments = self.series(lambda: self.nested(self.disjunction), ",")
        self.expect(")")
        allowed = FUNCTIONS[name][0]
        if len(arguments) not in allowed:
            needed = " or ".join(map(str, allowed))
            noun = "argument" if needed == "1" else "arguments"
            self.refuse(f"'{typed}' takes {needed} {noun}, not {len(arguments)}")
        return self.node("call", *arguments, value=name)
