"""The public surface. public_api.txt only ever gains lines, and each of them must still hold.

A line is a name with its arguments, a command with its flags, or a table of the config with its keys. Of a
class, only the members that are listed are public. `python tests/test_api.py` prints what is not listed yet.
"""

import argparse
import inspect
import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest

from idfit.cli.commands import parser_of_commands

PINS = Path(__file__).with_name("public_api.txt").read_text("utf-8").splitlines()
references = SimpleNamespace(**runpy.run_path(str(Path(__file__).parent.parent / "docs" / "references.py")))


def arguments(function):
    def shown(parameter):
        default = parameter.default if parameter.default is parameter.empty else ...
        return parameter.replace(annotation=parameter.empty, default=default)

    given = [
        shown(p) for p in inspect.signature(function).parameters.values() if p.name not in ("self", "cls")
    ]
    return str(inspect.Signature([p for p in given if not p.name.startswith("_")])).replace("Ellipsis", "…")


def spellings(action):
    if isinstance(action, argparse.BooleanOptionalAction):
        return action.option_strings
    return ["/".join(action.option_strings) or action.dest.upper()]


def flags():
    actions = parser_of_commands()._actions
    (commands,) = (action for action in actions if isinstance(action, argparse._SubParsersAction))
    return {
        f"idfit {name}": [flag for action in parser._actions[1:] for flag in spellings(action)]
        for name, parser in commands.choices.items()
    }


def config_keys():
    return {place: list(references.keys_of(section)) for place, section in references.tables()}


def split(line):
    """The command or table of a line, and its flags or keys."""
    match = re.fullmatch(r"(idfit \w+|[\w.]+(?=:)):?(.*)", line)
    return match and (match[1], match[2].split())


def accepts(present, pinned):
    """Whether every call that fits the pinned arguments fits the present ones."""
    (old, _, old_named), (new, _, new_named) = (
        f" {text[1:-1]},".partition(" *,") for text in (pinned, present)
    )
    old, old_named, new, new_named = (
        part.replace(",", " ").split() for part in (old, old_named, new, new_named)
    )
    added = {*new[len(old) :], *new_named} - {*old_named}
    kept = new[: len(old)] == old and {*old_named} <= {*new, *new_named}
    return kept and all("=" in name or name.startswith("*") for name in added)


@pytest.mark.parametrize(
    ("present", "fits"),
    [
        ("(a, b=…, c=…, *, d=…, e=…)", True),
        ("(a, *, d=…)", False),
        ("(a, b=…, *, d=…, e)", False),
        ("(b, a=…)", False),
    ],
)
def test_only_optional_arguments_may_be_added(present, fits):
    assert accepts(present, "(a, b=…, *, d=…)") == fits


def test_every_pinned_line_still_holds():
    tables = flags() | config_keys()
    for line in PINS:
        if found := split(line):
            place, words = found
            assert set(words) <= set(tables[place]), line
            positional = [word for word in words if word.isupper()]
            assert positional in ([], [word for word in tables[place] if word.isupper()]), line
        else:
            name, bracket, rest = line.partition("(")
            item = references.resolve(name)
            assert not bracket or accepts(arguments(item), bracket + rest), line


def unpinned():
    for name in references.exported():
        item = references.resolve(name)
        if (
            not inspect.ismodule(item)
            and (line := name + ("" if inspect.isclass(item) else arguments(item))) not in PINS
        ):
            yield line
    pinned = {}
    for place, words in filter(None, map(split, PINS)):
        pinned.setdefault(place, set()).update(words)
    # A table that occurs in several places, such as that of a parameter, is listed at the first.
    first = {}
    for place, section in references.tables():
        first.setdefault(section, place)
    keys = {place: words for place, words in config_keys().items() if place in first.values()}
    for place, words in (flags() | keys).items():
        if missing := [word for word in words if word not in pinned.get(place, ())]:
            yield place + ":" * (place in keys) + " " + " ".join(missing)


def test_all_that_is_exported_is_pinned():
    assert list(unpinned()) == []


if __name__ == "__main__":
    print("\n".join(unpinned()))
