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


def _without_brackets(node: Node) -> Node:
    if node.operation == "group":
        return _without_brackets(node.operands[0])
    return Node(node.operation, tuple(map(_without_brackets, node.operands)), node.value)


def _number(node: Node) -> float | None:
    """The value of a node that is a number, with or without a minus sign; otherwise None."""
    if node.operation == "negative" and (inner := _number(node.operands[0])) is not None:
        return -inner
    return float(node.value[0]) if node.operation == "constant" else None


def _limits(selection: str, variable: Node) -> Iterator[float]:
    """Yield the numbers that a selection compares a variable with.

    A limit on abs(variable) has both signs.
    """
    for node in _without_brackets(parse(selection)).walk():
        if node.operation != "compare":
            continue
        for left, right in itertools.pairwise(node.operands):
            for side, other in ((left, right), (right, left)):
                limit = _number(other)
                if limit is None:
                    continue
                if side == variable:
                    yield limit
                elif side == Node("call", (variable,), "abs"):
                    yield from (-limit, limit)


def check(binning: Binning) -> list[Finding]:
    """Return a failed finding if the counting selection, a window or a scan step ends inside a cell."""
    selections = list(filter(None, [binning.count, *(text for _, text in binning.windows), *binning.scan]))
    cuts = []
    for axis in binning.cells:
        if is_category(axis):
            continue
        edges = edges_of(axis)
        variable = _without_brackets(parse(axis.metadata))
        limits = [limit for text in selections for limit in _limits(text, variable)]
        for limit in limits:
            cell = int(np.searchsorted(edges, limit)) - 1
            if 0 <= cell < axis.size and 0.01 < (limit - edges[cell]) / np.diff(edges)[cell] < 0.99:
                cuts.append(f"{axis.metadata} = {limit:g} (between {edges[cell]:g} and {edges[cell + 1]:g})")
    if not cuts:
        return []
    message = (
        f"a selection of the counted tracks cuts through a cell at {some(dict.fromkeys(cuts))}. The peaks of "
        "a part of a cell differ from those of the whole, which biases the moments of that window or "
        "acceptance. Put each limit on an edge of the cells"
    )
    return [Finding(NAME, {}, passed=False, value=None, significance=None, message=message)]
