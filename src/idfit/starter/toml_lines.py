"""Lines of TOML with comments."""

from __future__ import annotations

import json
import re

from idfit.starter.contents import printable


def _toml(value: object) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{name} = {_toml(item)}' for name, item in value.items())} }}"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def spelt(name: str) -> str:
    """Return a TOML key, in quotes if it needs them."""
    return name if re.fullmatch(r"[A-Za-z0-9_]+", name) else _toml(name)


def key(name: str, value: object, comment: str = "", active: bool = True) -> str:
    """Return the line of a key with its value. Unless it is `active`, the whole line is a comment."""
    return commented(f"{'' if active else '# '}{spelt(name)} = {_toml(value)}", comment)


def commented(line: str, comment: str) -> str:
    return f"{line:<32}  # {printable(comment)}" if comment else line


def section(name: str, comment: str = "", active: bool = True) -> tuple[str, str]:
    """Return an empty line and the head of a section."""
    return "", commented(f"{'' if active else '# '}[{name}]", comment)
