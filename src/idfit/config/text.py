"""Reading TOML as editors on any system save it."""

from __future__ import annotations

import re
import tomllib
from pathlib import Path
from typing import Any

from idfit.errors import ConfigError
from idfit.utilities import decoded

MAX_BYTES = 10_000_000


def read_toml(path: Path) -> dict[str, Any]:
    """Read a TOML file in UTF-8 or UTF-16, with or without a byte-order mark, with any line ends."""
    try:
        with decoded(Path(path).open("rb")) as file:
            text = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ConfigError(f"{path} cannot be read: {error.strerror}") from None
    if text.startswith(("root\0", "PAR1")) or len(text) > MAX_BYTES:
        raise ConfigError(f"{path} is a data file, not a config; `idfit init {path}` writes a config for it")
    # A config that was copied from a web page may have kept its Markdown fence.
    unfenced = re.sub(r"(?s)\A(\s*)```\w*(\n.*\n)```\s*\Z", r"\1\2", text)
    content = _parse(unfenced, path)
    # A character that could not be decoded does no harm in a comment.
    if "\ufffd" in repr(content):
        numbered_lines = enumerate(text.split("\n"), 1)
        line = next(number for number, line in numbered_lines if re.match(r"\s*[^#\s].*\ufffd", line))
        raise ConfigError(f"{path}, line {line}: a character is not in UTF-8; save the file as UTF-8")
    return content


def _parse(text: str, path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ConfigError(f"{path} is nested too deeply") from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
        raise ConfigError(f"{path} is not valid TOML: {error}\n  {line.strip()[:200]}{_hint(line)}") from None


def _hint(line: str) -> str:
    """Suggest the likely mistake in a line that is not valid TOML, or return an empty string."""
    for pattern, hint in (
        ("[“”‘’]", 'use straight quotes (")'),
        ("[\u00a0\u200b\ufeff]", "the line has an invisible character or a no-break space; type it again"),
        ("\ufffd", "save the file as UTF-8"),
        ("[−–]", "use a plain hyphen as the minus sign"),
        (r'"[^"]*\\', "write paths with / or inside 'single quotes'"),
        (r"=\s*-?\d+,\d+\s*(#|$)", "write decimals with a point"),
        (r"[=\[,]\s*-?(\.\d|\d+\.(?!\d))", "a number needs a digit on both sides of its point, as in 0.5"),
        (r"=\s*(True|False|TRUE|FALSE)\b", "write true and false in lower case"),
        (r"=\s*(?!true\b|false\b)[A-Za-z_]", "text must be in quotes"),
    ):
        if re.search(pattern, line):
            return f"\n  Hint: {hint}"
    return ""
