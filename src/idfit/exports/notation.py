"""Quantities as physicists write them, in the TeX that both LaTeX and matplotlib read."""

from __future__ import annotations

import re
from collections.abc import Sequence

from idfit.moments.errors import MomentError
from idfit.moments.observables.syntax import Subformula, powers, tree

_PLAIN_NAME = re.compile(r"[A-Za-z][A-Za-z0-9]*[+-]?(\.[A-Za-z0-9]+)?")
_GREEK = {"pi": r"\pi", "mu": r"\mu", "alpha": r"\alpha", "Lambda": r"\Lambda"}
_FUNCTIONS = {
    "variance": r"\mathrm{Var}(%s)",
    "covariance": r"\mathrm{Cov}(%s)",
    "omega": r"\omega(%s)",
    "nu_dyn": r"\nu_{\mathrm{dyn}}(%s)",
    "sigma": r"\Sigma[%s]",
    "delta": r"\Delta[%s]",
    "phi": r"\Phi(%s)",
    "b_corr": r"b_{\mathrm{corr}}(%s)",
    "sqrt": r"\sqrt{%s}",
    "abs": "|%s|",
    "log": r"\ln(%s)",
    "exp": r"\exp(%s)",
}
_PRECEDENCE = {"+": 1, "-": 1, "neg": 1, "*": 2, "/": 2, "^": 3}


def symbol(name: str) -> str | None:
    r"""Return the TeX of a species or multiplicity, or None for a name beyond letters, digits and a charge.

    Examples
    --------
    >>> print(symbol("pi+"))
    \pi^{+}
    """
    if not _PLAIN_NAME.fullmatch(name):
        return None
    species, _, window = name.partition(".")
    stem = species.rstrip("+-")
    charge = species.removeprefix(stem)
    tex = _GREEK.get(stem, rf"\mathrm{{{stem}}}")
    if charge:
        tex += f"^{{{charge}}}"
    if window:
        tex += rf"_{{\mathrm{{{window}}}}}"
    return tex


def _quantity(text: str) -> str:
    """Typeset the name of a column. Raises ValueError for an expression, which must stay text."""
    if not text.isalnum():
        raise ValueError(text)
    return r"p_{\mathrm{T}}" if text.lower() == "pt" else rf"\mathrm{{{text}}}"


def _operand(node: Subformula, precedence: int) -> str:
    """Typeset an operand, in parentheses if its own operator has a lower precedence than the given one."""
    return f"({_tex(node)})" if _PRECEDENCE.get(node.kind, 4) < precedence else _tex(node)


def _power(base: str, power: int) -> str:
    return base if power == 1 else f"{base}^{{{power}}}"


def _moment_or_cumulant(node: Subformula) -> str:
    """Typeset a moment, a cumulant, or a Poisson or Skellam baseline."""
    name = node.function.lower()
    by_text = {child.text: child for child in node.children}
    given = powers([int(child.text) if child.kind == "number" else child.text for child in node.children])
    bodies = [_tex(by_text[text]) for text, _ in given]
    orders = [power for _, power in given]
    if name in ("mean", "moment"):
        variables = [f"({body})" if "\\Sigma_" in body else f"N_{{{body}}}" for body in bodies]
        counts = (_power(variable, n) for variable, n in zip(variables, orders, strict=True))
        return rf"\langle {' '.join(counts)}\rangle"
    if name in ("skellam", "poisson"):
        net = " - ".join([bodies[0], *(_operand(by_text[text], 2) for text, _ in given[1:])])
        return rf"\kappa_{{{orders[-1]}}}^{{\mathrm{{{name.title()}}}}}({net})"
    letter, above = {
        "cumulant": (r"\kappa", ""),
        "central_moment": (r"\mu", ""),
        "factorial_cumulant": (r"\kappa", r"^{\mathrm{fact}}"),
        "factorial_moment": ("F", ""),
    }[name]
    return f"{letter}_{{{','.join(map(str, orders))}}}{above}({', '.join(bodies)})"


def _canonical(node: Subformula) -> str:
    """Typeset a canonical baseline without its last arguments, the means in full phase space."""
    first, *second, order = node.children[: len(node.children) // 2 + 1]
    net = " - ".join([_tex(first), *(_operand(each, 2) for each in second)])
    return rf"\kappa_{{{order.text}}}^{{\mathrm{{CE}}}}({net})"


def _call(node: Subformula) -> str:
    function = node.function.lower()
    if function == "sum":
        counted, x = map(_tex, node.children)
        return rf"\Sigma_{{{counted}}}\,{x}"
    if function == "pt_correlator":
        counted, x = map(_tex, node.children)
        return rf"\langle\delta {x}\,\delta {x}\rangle_{{{counted}}}/\langle {x}\rangle^{{2}}"
    if function == "canonical":
        return _canonical(node)
    if function in _FUNCTIONS:
        return _FUNCTIONS[function] % ", ".join(map(_tex, node.children))
    return _moment_or_cumulant(node)


def _tex(node: Subformula) -> str:
    parts = node.children
    kind = node.kind
    if kind == "number":
        return rf"\mathrm{{{node.text}}}"
    if kind == "name":
        return symbol(node.text) or ""
    if kind == "quantity":
        return _quantity(node.text)
    if kind == "call":
        return _call(node)
    if kind == "neg":
        return f"-{_operand(parts[0], 2)}"
    if kind == "^":
        return f"{{{_operand(parts[0], 4)}}}^{{{_tex(parts[1])}}}"
    sign = {"*": r" \cdot ", "/": r"\,/\,"}.get(kind, f" {kind} ")
    return _operand(parts[0], _PRECEDENCE[kind]) + sign + _operand(parts[1], _PRECEDENCE[kind] + 1)


def typeset(quantity: str, names: Sequence[str]) -> str | None:
    """Typeset a moment's key or an observable of these multiplicities. Returns None if it must stay text."""
    if not names or not quantity.isascii() or not all(map(symbol, names)):
        return None
    # A key such as "pi^2 K" is first rewritten as "moment(pi, 2, K, 1)".
    factors = [factor.partition("^") for factor in quantity.split(" ")]
    if all(name in names and (power.isdecimal() or not hat) for name, hat, power in factors):
        quantity = f"moment({', '.join(f'{name}, {power or 1}' for name, _, power in factors)})"
    try:
        return _tex(tree(quantity, tuple(names)))
    except (MomentError, KeyError, ValueError):
        return None
