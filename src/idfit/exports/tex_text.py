"""Any text as ASCII that LaTeX sets without a package."""

from __future__ import annotations

import unicodedata

_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma sigma"
_GREEK += " tau upsilon phi chi psi omega"
_CAPITALS = "A B Gamma Delta E Z H Theta I K Lambda M N Xi O Pi P - Sigma T Upsilon Phi X Psi Omega"
_SIGNS = "pm mp times cdot leq geq neq approx sim infty langle rangle rightarrow leftarrow dagger surd"
_SIGNS += " partial propto in perp parallel ell hbar"
_FORMULAE = {
    **{chr(ord("α") + i): name for i, name in enumerate(_GREEK.split())},
    **{chr(ord("Α") + i): name for i, name in enumerate(_CAPITALS.split())},
    **dict(zip("±∓×·≤≥≠≈∼∞⟨⟩→←†√∂∝∈⊥∥ℓℏ", _SIGNS.split(), strict=True)),
}
_ESCAPES = {
    **{c: rf"$\{name}$" if name[1:] else name for c, name in _FORMULAE.items()},
    **{c: rf"\{c}" for c in "&%$#_{}"},
    **{c: f"{{{c}}}" for c in "[]*"},
    **{c: f"${c}$" for c in "<>|"},
    **dict.fromkeys(map(chr, [*range(32), 127]), " "),
    **dict(zip("ßøØæÆłŁ", (rf"\{name}{{}}" for name in ("ss", "o", "O", "ae", "AE", "l", "L")), strict=True)),
    **dict(zip("–—‘’“”…", ("--", "---", "`", "'", "``", "''", r"\ldots{}"), strict=True)),
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "−": "$-$",
    "°": r"$^\circ$",
}
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327",
        "`'^~=u.\"rHvc",
        strict=True,
    )
)
_LONGEST_WORD = 11


def _character(c: str) -> str:
    """Return the LaTeX of one character, from a table or from its Unicode decomposition."""
    if c in _ESCAPES or c.isascii():
        return _ESCAPES.get(c, c)
    kind, _, codes = unicodedata.decomposition(c).rpartition(">")
    if not codes:
        return rf"{{[}}U+{ord(c):04X}{{]}}"
    text = escape("".join(chr(int(code, 16)) for code in codes.split()), composed=False)
    script = {"<super": "^", "<sub": "_"}.get(kind)
    return rf"${script}{{\mathrm{{{text.replace('$', '')}}}}}$" if script else text


def escape(text: str, *, composed: bool = True) -> str:
    """Convert any text to ASCII LaTeX.

    A line may end within a long word, and an unknown character shows as its code. With `composed`, letters
    and their combining accents are first joined where Unicode has one character for them.
    """
    if composed:
        text = unicodedata.normalize("NFC", text)
    pieces: list[str] = []
    word_length = 0
    for c in text:
        if c in _ACCENTS and pieces:
            pieces[-1] = rf"\{_ACCENTS[c]}{{{pieces[-1]}}}"
            continue
        piece = _character(c)
        word_length = 0 if c.isspace() else word_length + 1
        if word_length > 1 and (word_length % _LONGEST_WORD == 1 or "U+" in piece):
            pieces.append(r"\penalty5000{}")  # So high a penalty keeps the word whole if it fits on a line.
        pieces.append(piece)
    return "".join(pieces)
