"""Named expressions: checking them, and writing them out where their names are used."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping

from idfit.expressions.syntax import MAX_LENGTH, is_name, shortened, with_names_replaced
from idfit.utilities import InputError


def expanded(
    text: str,
    definitions: Mapping[str, str],
    keep: Collection[str] = (),
    quoted: Callable[[str], str] = str,
) -> str:
    """Replace each defined name in an expression by its definition.

    Within its own definition a name means the column of the file, as in ``p = "abs(p)"``.

    Parameters
    ----------
    keep
        Names that stay as they are.
    quoted
        Applied to the text and to each definition first.

    Examples
    --------
    >>> expanded("p > 1", {"p": "pT * cosh(eta)", "pT": "px + py"}, keep=["pT"])
    '(pT * cosh(eta)) > 1'
    """

    def written_out(formula: str, within: tuple[str, ...]) -> str:
        def replacement(name: str) -> str | None:
            if name in keep or name not in definitions or within[-1:] == (name,):
                return None
            if name in within:
                circle = " → ".join((*within[within.index(name) :], name))
                raise InputError(f"the columns {circle} are defined by each other")
            inner = written_out(definitions[name], (*within, name)).strip()
            return inner if is_name(inner) else f"({inner})"

        too_deep = len(within) > 100
        if too_deep or len(result := with_names_replaced(quoted(formula), replacement)) > MAX_LENGTH:
            raise InputError(f"'{shortened(text)}' is too long with its named columns written out")
        return result

    return written_out(text, ()) if definitions else quoted(text)


def check_definitions(definitions: Mapping[str, str]) -> None:
    """Refuse names that an expression cannot use, empty definitions and circular ones."""
    for name, text in definitions.items():
        if not (name.isidentifier() and is_name(name)):
            raise InputError(
                f"'{name}' cannot name a column: use letters, digits and _, and no word of the syntax such "
                "as 'pi' or 'and'"
            )
        if not text.strip():
            raise InputError(f"the column '{name}' needs an expression, as in \"hypot(px, py)\"")
        expanded(name, definitions)
