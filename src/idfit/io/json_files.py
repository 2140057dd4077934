"""Writing JSON files atomically, and reading them back with a check of their format version."""

from __future__ import annotations

import json
import math
from dataclasses import is_dataclass
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter

from idfit.errors import ConfigError
from idfit.utilities import write_text


def plain(value: Any) -> Any:
    """Convert to the types of strict JSON. A number that is not finite becomes null."""
    if type(value) is float:
        return value if math.isfinite(value) else None
    if type(value) is str:
        return value
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if callable(value) or is_dataclass(value):  # A user's own function or shape is recorded by its name.
        return getattr(value, "__qualname__", type(value).__qualname__)
    return str(value) if isinstance(value, Path) else value


def write_json(path: Path, content: Any, indent: int | None = 1) -> None:
    # The standard library indents in pure Python, which is far slower.
    text = TypeAdapter(Any).dump_json(content, indent=indent, fallback=lambda array: array.tolist())
    write_text(path, text.decode() + "\n")


def check_format(content: Any, newest: int, path: Path) -> None:
    """Refuse the content of a file if it has no format version, or one above `newest`."""
    version = content.get("format") if isinstance(content, dict) else None
    if not isinstance(version, int) or version < 1:
        raise ConfigError(f"{path} was not written by idfit: it has no format version")
    if version > newest:
        raise ConfigError(f"{path} has format {version}, and this idfit reads up to {newest}: upgrade idfit")


def read_json(path: Path, newest: int) -> dict[str, Any]:
    """Read a JSON file that idfit wrote, and refuse it if its format version is above `newest`."""
    try:
        content: dict[str, Any] = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise ConfigError(f"{path} is not valid JSON: {error}") from None
    check_format(content, newest, path)
    return content
