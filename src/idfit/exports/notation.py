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
_STRENGTH = {"+": 1, "-": 1, "neg": 1, "*": 2, "/": 2, "^": 3}


def symbol(name: str) -> str | None:
    """The TeX of a species or multiplicity; None if its name is more than letters, digits and a charge."""
    if not _PLAIN_NAME.fullmatch(name):
        return None
    species, _, window = name.partition(".")
    stem = species.rstrip("+-")
    charge = species.removeprefix(stem)
    return (
        _GREEK.get(stem, rf"\mathrm{{{stem}}}")
        + f"^{{{charge}}}" * bool(charge)
        + rf"_{{\mathrm{{{window}}}}}" * bool(window)
    )


def _quantity(text: str) -> str:
    """Only a plain column is typeset."""
    if not text.isalnum():
        raise ValueError(text)
    return r"p_{\mathrm{T}}" if text.lower() == "pt" else rf"\mathrm{{{text}}}"


def _inner(node: Subformula, strength: int) -> str:
    return f"({_tex(node)})" if _STRENGTH.get(node.kind, 4) < strength else _tex(node)


def _power(base: str, power: int) -> str:
    return base if power == 1 else f"{base}^{{{power}}}"


def _product(node: Subformula) -> str:
    """A moment, a cumulant or a baseline."""
    name, by_text = node.function.lower(), {child.text: child for child in node.children}
    given = powers([int(c.text) if c.kind == "number" else c.text for c in node.children])
    bodies, orders = [_tex(by_text[text]) for text, _ in given], [power for _, power in given]
    if name in ("mean", "moment"):
        variables = [f"({body})" if "\\Sigma_" in body else f"N_{{{body}}}" for body in bodies]
        counts = (_power(variable, n) for variable, n in zip(variables, orders, strict=True))
        return rf"\langle {' '.join(counts)}\rangle"
    if name in ("skellam", "poisson"):
        net = " - ".join([bodies[0], *(_inner(by_text[text], 2) for text, _ in given[1:])])
        return rf"\kappa_{{{orders[-1]}}}^{{\mathrm{{{name.title()}}}}}({net})"
    letter, above = {
        "cumulant": (r"\kappa", ""),
        "central_moment": (r"\mu", ""),
        "factorial_cumulant": (r"\kappa", r"^{\mathrm{fact}}"),
        "factorial_moment": ("F", ""),
    }[name]
    return f"{letter}_{{{','.join(map(str, orders))}}}{above}({', '.join(bodies)})"


def _canonical(node: Subformula) -> str:
    """Its last arguments, the means in full phase space, are left out."""
    first, *second, order = node.children[: len(node.children) // 2 + 1]
    net = " - ".join([_tex(first), *(_inner(each, 2) for each in second)])
    return rf"\kappa_{{{order.text}}}^{{\mathrm{{CE}}}}({net})"


def _tex(node: Subformula) -> str:
    parts, kind = node.children, node.kind
    if kind == "number":
        return rf"\mathrm{{{node.text}}}"
    if kind == "name":
        return symbol(node.text) or ""
    if kind == "quantity":
        return _quantity(node.text)
    if kind == "call" and node.function.lower() in ("sum", "pt_correlator"):
        counted, x = map(_tex, parts)
        correlator = rf"\langle\delta {x}\,\delta {x}\rangle_{{{counted}}}/\langle {x}\rangle^{{2}}"
        return rf"\Sigma_{{{counted}}}\,{x}" if node.function.lower() == "sum" else correlator
    if kind == "call" and node.function.lower() == "canonical":
        return _canonical(node)
    if kind == "call":
        form = _FUNCTIONS.get(node.function.lower())
        return form % ", ".join(map(_tex, parts)) if form else _product(node)
    if kind == "neg":
        return f"-{_inner(parts[0], 2)}"
    if kind == "^":
        return f"{{{_inner(parts[0], 4)}}}^{{{_tex(parts[1])}}}"
    sign = {"*": r" \cdot ", "/": r"\,/\,"}.get(kind, f" {kind} ")
    return _inner(parts[0], _STRENGTH[kind]) + sign + _inner(parts[1], _STRENGTH[kind] + 1)


def typeset(quantity: str, names: Sequence[str]) -> str | None:
    """The TeX of a moment's key or an observable of these multiplicities; None if it must stay text."""
    if not names or not quantity.isascii() or not all(map(symbol, names)):
        return None
    factors = [factor.partition("^") for factor in quantity.split(" ")]
    if all(name in names and (power.isdecimal() or not hat) for name, hat, power in factors):
        quantity = f"moment({', '.join(f'{name}, {power or 1}' for name, _, power in factors)})"
    try:
        return _tex(tree(quantity, tuple(names)))
    except (MomentError, KeyError, ValueError):
        return None
