"""The part of `selection-shapes` that needs no data: limits of a selection that cut through a cell."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from idfit.checks.criteria import some
from idfit.checks.selection_shapes import NAME
from idfit.events.binning import Binning, edges_of, is_category
from idfit.expressions.syntax import Node, parse
from idfit.results.findings import Finding


def _bare(node: Node) -> Node:
    """Without brackets."""
    if node.operation == "group":
        return _bare(node.operands[0])
    return Node(node.operation, tuple(map(_bare, node.operands)), node.value)


def _number(node: Node) -> float | None:
    if node.operation == "negative" and (inner := _number(node.operands[0])) is not None:
        return -inner
    return float(node.value[0]) if node.operation == "constant" else None


def _limits(selection: str, variable: Node) -> Iterator[float]:
    """The numbers that a selection compares a variable with, or its absolute value."""
    for node in _bare(parse(selection)).walk():
        for pair in itertools.pairwise(node.operands) if node.operation == "compare" else ():
            for side, other in (pair, pair[::-1]):
                if (limit := _number(other)) is None:
                    continue
                if side == variable:
                    yield limit
                elif side == Node("call", (variable,), "abs"):
                    yield from (-limit, limit)


def check(binning: Binning) -> list[Finding]:
    """A failed finding if the counting selection, a window or a step of the scan ends inside a cell."""
    selections = list(filter(None, [binning.count, *(text for _, text in binning.windows), *binning.scan]))
    cuts: dict[str, None] = {}
    for axis in (axis for axis in binning.cells if not is_category(axis)):
        edges, variable = edges_of(axis), _bare(parse(axis.metadata))
        for limit in (limit for text in selections for limit in _limits(text, variable)):
            cell = int(np.searchsorted(edges, limit)) - 1
            if 0 <= cell < axis.size and 0.01 < (limit - edges[cell]) / np.diff(edges)[cell] < 0.99:
                cuts[f"{axis.metadata} = {limit:g} (between {edges[cell]:g} and {edges[cell + 1]:g})"] = None
    message = (
        f"a selection of the counted tracks cuts through a cell at {some(cuts)}. The peaks of a part of a "
        "cell differ from those of the whole, which biases the moments of that window or acceptance. "
        "Put each limit on an edge of the cells"
    )
    return [Finding(NAME, {}, False, None, None, message)] if cuts else []
