"""Which axis of a histogram is the signal, and which is each cell axis."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from idfit.events.binning import is_category
from idfit.events.errors import InputError, listed
from idfit.events.histograms.rebinning import described
from idfit.events.histograms.titles import is_titled, kind_of, title_of
from idfit.expressions.definitions import expanded
from idfit.expressions.expression import Expression
from idfit.utilities import Message

SIGNALS = ("signal", "second_signal")
# Written like a formula, but only ever meant as a name.
_LABEL = re.compile(r"de/dx\s*([(\[].*[)\]])?", re.IGNORECASE)


@dataclass(frozen=True)
class Wanted:
    """The axes that an analysis needs, and what its config says about those of the histogram.

    Attributes
    ----------
    cells, signals
        The column of each cell axis and of each signal. The column of a signal may be None.
    axes
        The names of the histogram's axes in order, if they are given.
    select
        A cut on the axes of the histogram.
    columns
        The named expressions that columns and the cut may use.
    ranges
        The range of each signal, where it is given.
    """

    cells: tuple[str, ...]
    signals: tuple[str | None, ...]
    axes: tuple[str, ...] = ()
    select: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    ranges: tuple[tuple[float, float] | None, ...] = ()

    @property
    def roles(self) -> dict[str, str | None]:
        """The column of each wanted axis by its key, in the order of the spectrum."""
        return {cell: cell for cell in self.cells} | dict(zip(SIGNALS, self.signals, strict=False))


@dataclass(frozen=True)
class Roles:
    """The role of each axis of a histogram.

    Attributes
    ----------
    names
        The name of each axis of the histogram.
    keep
        The number of the histogram's axis for each wanted axis, in the order of the spectrum.
    formulae
        The function to apply to an axis, by its number, where one is wanted.
    """

    names: tuple[str, ...]
    keep: tuple[int, ...]
    formulae: Mapping[int, Expression]
    warnings: tuple[Message, ...]


def roles_of(axes: Sequence[Any], wanted: Wanted) -> Roles:
    """Match the axes of a histogram to those that are wanted, by their given names or else by guessing."""
    titles = [title_of(axis, number) for number, axis in enumerate(axes)]
    names = wanted.axes
    warnings: list[Message] = []
    if not names:
        names, warnings = _guess_names(axes, titles, wanted)
    if len(names) != len(axes) or len(set(names)) < len(names):
        raise InputError(
            f"`axes` must have a name of its own for each axis, and there are {_describe_all(axes)}"
        )
    keep = []
    formulae = {}
    for key, column in wanted.roles.items():
        number, formula = _find_axis(key, column, names=names, titles=titles, wanted=wanted)
        if number in keep:
            raise InputError(f"the axis '{names[number]}' cannot serve twice, the second time as '{key}'")
        keep.append(number)
        if formula:
            formulae[number] = formula
        warnings += _formula_warnings(key, formula, axis=axes[number], title=titles[number], wanted=wanted)
    signal = keep[len(wanted.cells)]
    if kind_of(titles[signal]) == "momentum" and "signal" in map(kind_of, titles):
        warnings.append(
            Message(
                "histogram-axes",
                f"the axis that is fitted as the signal has the title '{titles[signal]}', and another looks "
                f"like a signal ({listed(titles)})",
                "Check the order in input.axes",
            )
        )
    return Roles(tuple(names), tuple(keep), formulae, tuple(warnings))


def _formula_warnings(
    key: str, formula: Expression | None, *, axis: Any, title: str, wanted: Wanted
) -> Iterator[Message]:
    """Warn where it was guessed whether an axis already holds the formula for the role `key`."""
    column = wanted.roles[key]
    if formula and formula.columns[0] not in (key, *wanted.axes):
        yield Message(
            "histogram-formula",
            f"{key}.column = '{column}' was applied to the histogram's axis ({described(axis)})",
            f"If the axis holds that already, name it '{column}' in input.axes",
        )
    if not wanted.axes and key in wanted.cells and _is_formula(key) and not is_titled(title, key):
        yield Message(
            "histogram-formula",
            f"the histogram's axis ({described(axis)}) was taken to hold '{key}' already",
            f"To compute that from it, give its own name in input.axes; otherwise name it '{key}' there",
        )


def _describe_all(axes: Sequence[Any]) -> str:
    return f"{len(axes)} axes ({'; '.join(map(described, axes))})"


def _is_bare_name(expression: Expression) -> bool:
    return re.fullmatch(r"\s*(`[^`]+`|[\w.:]+)(\[\d+\])*\s*", expression.text) is not None


def _is_formula(text: str) -> bool:
    """Return whether a text is a function of a single column, and not just its name."""
    try:
        expression = Expression(text)
        return len(expression.references) == 1 and not _is_bare_name(expression)
    except InputError:
        return False


def _find_axis(
    key: str, column: str | None, names: Sequence[str], titles: Sequence[str], wanted: Wanted
) -> tuple[int, Expression | None]:
    """Return the number of the histogram's axis for the role `key`, and any function to apply to it."""
    if column is not None and column in names:
        return names.index(column), None
    number = names.index(key) if key in names else None
    if number is not None and (not column or is_titled(titles[number], column) or _LABEL.fullmatch(column)):
        return number, None
    formula = Expression(expanded(column or key, wanted.columns, keep=names))
    single = len(formula.references) == 1
    if single and formula.columns[0] in names:
        named = names.index(formula.columns[0])
        number = named if number in (None, named) else None
    if number is None:
        raise InputError(f"`axes` must say which axis is '{key}', and has only {listed(names)}")
    if _is_bare_name(formula) and single:
        return number, None
    if not single or formula.references[0][1]:
        raise InputError(
            f"{key}.column = '{column}' cannot be computed from one axis of a histogram. Write it as a "
            f"function of the axis, as in 'abs({key})', or if the axis holds it already, name that "
            f"'{column}' in `axes`"
        )
    return number, formula


def _guess_names(
    axes: Sequence[Any], titles: Sequence[str], wanted: Wanted
) -> tuple[tuple[str, ...], list[Message]]:
    """Guess the names of a histogram's axes, and return them with warnings about the guess.

    The cell axes come in order and the signals last, unless the titles or the signal's range say otherwise.
    """
    roles = wanted.roles
    found: dict[int, str] = {}

    def assign(keys: Sequence[str], numbers: Sequence[int]) -> None:
        """Pair the keys and the axes that are still unassigned, in order, if they are equally many."""
        keys = [k for k in keys if k not in found.values()]
        numbers = [n for n in numbers if n not in found]
        if len(keys) == len(numbers):
            found.update(zip(numbers, keys, strict=True))

    def of_kind(kind: str) -> list[int]:
        return [number for number, title in enumerate(titles) if kind_of(title) == kind]

    for key, column in roles.items():
        assign([key], [number for number, title in enumerate(titles) if is_titled(title, column or key)])
    assign(SIGNALS[: len(wanted.signals)], of_kind("signal"))
    assign([cell for cell in wanted.cells if kind_of(cell) == "momentum"], of_kind("momentum"))
    if len(axes) != len(roles):
        example = json.dumps([found.get(number, "…") for number in range(len(axes))], ensure_ascii=False)
        remedy = (
            f'Name each in order, as in input.axes = {example}: "signal", a key of [cells], or any other '
            "name for one that is summed over. `p = {}` in [cells] keeps an axis with its bins"
            if len(axes) > len(roles)
            else "Each cell axis must be an axis of the histogram"
        )
        raise InputError(
            f"it has {_describe_all(axes)}, but the config has {len(wanted.cells)} in [cells] and "
            f"{len(wanted.signals)} signal(s). {remedy}"
        )
    reason = "their titles"
    warnings = []
    unassigned = [n for n in range(len(axes)) if n not in found]
    if len(wanted.signals) == 1 and "signal" not in found.values():
        bounds = next(iter(wanted.ranges), None) if not _is_formula(wanted.signals[0] or "") else None
        covering = [n for n in unassigned if bounds and _covered_fraction(axes[n], bounds) > 0.999]
        if bounds and len(covering) == 1 and not _covered_fraction(axes[unassigned[-1]], bounds):
            reason = "the signal's range"
            assign(["signal"], covering)
        elif covering and unassigned[-1] not in covering:
            warnings.append(
                Message(
                    "histogram-axes",
                    f"the signal was taken from the last axis ({described(axes[unassigned[-1]])}), although "
                    f"its range fits another ({described(axes[covering[0]])})",
                    "Say which it is in input.axes",
                )
            )
    assign(list(roles), range(len(axes)))
    names = tuple(found[number] for number in range(len(axes)))
    if names != tuple(roles):
        warnings.append(
            Message(
                "histogram-axes",
                f"by {reason}, the histogram's {_describe_all(axes)} were taken as {', '.join(names)}",
                f"Confirm or change that with input.axes = {json.dumps(names, ensure_ascii=False)}",
            )
        )
    return names, warnings


def _covered_fraction(axis: Any, bounds: tuple[float, float]) -> float:
    """Return the fraction of a range that lies on an axis."""
    if is_category(axis):
        return 0.0
    return max(0.0, min(axis.edges[-1], bounds[1]) - max(axis.edges[0], bounds[0])) / (bounds[1] - bounds[0])
