"""templates.json: one set of templates in the format of `Templates.save`, or one set for each class."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from idfit.errors import ConfigError
from idfit.io.json_files import plain, read_json
from idfit.results.labels import Label
from idfit.templates import TemplateError, Templates
from idfit.templates.storage.encoding import FORMAT, encode, write
from idfit.templates.storage.packing import Packer, resolved


def write_templates(path: Path, sets: Sequence[tuple[Label, Templates]]) -> None:
    """Write the templates of each class to a JSON file.

    Large arrays are rounded to well below their errors, and arrays that classes have in common are stored
    once.
    """
    has_no_classes = len(sets) == 1 and not sets[0][0]
    if has_no_classes:
        write(path, encode(sets[0][1], Packer(rounding=True)))
    else:
        pack = Packer(rounding=True, shared=[])
        classes = [{"class": plain(label), "templates": encode(templates, pack)} for label, templates in sets]
        write(path, {"format": FORMAT, "classes": classes, "shared": pack.shared})


def read_templates(path: Path) -> list[tuple[Label, Templates]]:
    content = read_json(path, FORMAT)
    try:
        entries = resolved(content.get("classes"), content.get("shared", ())) or [
            {"class": {}, "templates": content}
        ]
        return [(dict(entry["class"]), Templates.from_dict(entry["templates"])) for entry in entries]
    except TemplateError as error:
        raise ConfigError(f"{path}: {error}") from None
    except (LookupError, TypeError, ValueError) as error:
        raise ConfigError(f"{path} does not hold templates ({error!r})") from None
