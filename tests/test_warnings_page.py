"""docs/warnings.md lists every check, and every phrase that it quotes is part of a message in the source."""

import ast
import re
from pathlib import Path

from idfit.config.checks import CHECKS

ROOT = Path(__file__).parent.parent
PACKAGES = ["src/idfit", "fitting", "moments", "templates"]


def modules():
    return [ast.parse(path.read_text("utf-8")) for name in PACKAGES for path in (ROOT / name).rglob("*.py")]


def literals(node):
    """The strings in the code, with split literals joined and f-strings cut at their fields.

    Docstrings and what is raised are left out, since neither reaches the user as a warning.
    """
    if isinstance(node, ast.Raise) or (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)):
        return
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield node.value
    for child in ast.iter_child_nodes(node):
        yield from literals(child)


def column(number, of_checks=False):
    """Of the table of checks, or of all the others."""
    sections = (ROOT / "docs" / "warnings.md").read_text("utf-8").split("\n## ")
    text = "\n".join(section for section in sections if section.startswith("Checks\n") == of_checks)
    cells = [line.split("|")[number].strip() for line in text.splitlines() if line.startswith("|")]
    return [cell for cell in cells if cell not in ("Code", "The message says", "Check", "---")]


def test_every_check_has_a_row():
    assert re.findall(r"`([^`]+)`", " ".join(column(1, of_checks=True))) == list(CHECKS)


def test_each_row_starts_with_quoted_phrases():
    cells = column(2)
    assert cells
    assert [cell for cell in cells if not re.fullmatch(r'"[^"]+"(, "[^"]+")*', cell)] == []


def test_quoted_phrases_occur_in_the_source():
    messages = "\n".join(text for module in modules() for text in literals(module))
    phrases = [phrase for cell in column(2) for phrase in re.findall(r'"([^"]+)"', cell)]
    assert [phrase for phrase in phrases if phrase not in messages] == []


def test_the_codes_are_those_of_the_source():
    calls = [node for module in modules() for node in ast.walk(module) if isinstance(node, ast.Call)]
    firsts = [call.args[0] for call in calls if getattr(call.func, "id", "") == "Message" and call.args]
    codes = {first.value for first in firsts if isinstance(first, ast.Constant)} - {""}
    assert set(re.findall(r"`([^`]+)`", " ".join(column(1)))) == codes
