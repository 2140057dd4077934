"""Writes the references of the config and the Python API from the code: `make docs`.

The config's come from its schema and the table of priors. The API's come from the docstrings of what
tests/public_api.txt lists.
"""

import ast
import functools
import importlib
import inspect
import itertools
import json
import re
import textwrap
import types
import typing
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pydantic.fields import FieldInfo

from idfit.config.analysis import Config
from idfit.config.section import Section
from idfit.config.simulation import SimulationConfig
from idfit.fitting.laws.registry import LAWS
from idfit.fitting.likelihood import priors
from idfit.moments.estimate import ErrorPart
from idfit.moments.pairs import PairCorrelations
from idfit.results.classes import ClassFit, ClassResult
from idfit.studies import settings
from idfit.studies.closure import outcome as closure
from idfit.studies.series import Series
from idfit.studies.systematics import outcome as study
from idfit.templates.line_shapes.forms import BUILT_IN

DOCS = Path(__file__).parent
NOTICE = "<!-- Written by `make docs`. Edit the docstrings in the code instead. -->"
MODULES = (
    "idfit",
    "idfit.events",
    "idfit.templates",
    "idfit.fitting",
    "idfit.moments",
    "idfit.moments.observables",
    "idfit.plots",
    "idfit.studies.plots",
    "idfit.exports",
    "idfit.report",
)
# Never imported by users, but handed to them.
RETURNED = (
    ClassResult,
    ClassFit,
    PairCorrelations,
    Series,
    study.Study,
    study.Measurement,
    study.Shift,
    closure.Closure,
    closure.Check,
)
CONFIGS = {
    "analysis": Config,
    "variations": settings.VariationSection,
    "study": settings.StudySection,
    "closure": settings.ClosureSection,
    "simulation": SimulationConfig,
}
_TITLES = {"analysis": "An analysis", "simulation": "simulate"}
_TYPES = {bool: "true or false", int: "whole number", float: "number", str: "text"}


@functools.cache
def _attribute_docs(kind: type) -> dict[str, str]:
    """From the string below each attribute, and from the "Attributes" of the class's docstring."""
    found: dict[str, str] = {}
    for base in (base for base in reversed(kind.__mro__) if base.__module__.startswith("idfit")):
        listed = inspect.cleandoc(base.__doc__ or "").partition("Attributes\n----------\n")[2]
        for names, text in re.findall(r"(?m)^(\S.*)\n((?: {4}.*\n?)+)", listed):
            found |= dict.fromkeys(names.split(", "), text)
        (definition,) = ast.parse(textwrap.dedent(inspect.getsource(base))).body
        for line, below in itertools.pairwise(definition.body):
            if isinstance(line, ast.AnnAssign) and isinstance(below, ast.Expr):
                found[line.target.id] = below.value.value
    return found


def _cell(text: str) -> str:
    return " ".join(text.replace("``", "`").split()).replace("|", "\\|")


def _require(text: str | None, name: str) -> str:
    if not text:
        raise ValueError(f"{name} has no docstring")
    return text


def _table(header: str, rows: list[list[str]]) -> str:
    lines = [header.split(", "), ["---"] * len(rows[0]), *rows]
    return "\n".join("| " + " | ".join(map(_cell, line)) + " |" for line in lines)


def _sections_in(annotation: Any) -> Iterator[type[Section]]:
    if inspect.isclass(annotation) and not typing.get_args(annotation) and issubclass(annotation, Section):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from _sections_in(argument)


def keys_of(section: type[Section]) -> dict[str, tuple[str, FieldInfo]]:
    """By key, the name and the field."""
    section.model_rebuild()
    declared = {field.alias or name: (name, field) for name, field in section.model_fields.items()}
    return declared | {key: (key, section.model_fields["width"]) for key in section.further_keys()}


def tables() -> Iterator[tuple[str, type[Section]]]:
    """Every table of every config, by its dotted place."""

    def below(place: str, section: type[Section]) -> Iterator[tuple[str, type[Section]]]:
        yield place, section
        for key, (_, field) in keys_of(section).items():
            for inner in _sections_in(field.annotation):
                yield from below(f"{place}.{key}", inner)

    for place, section in CONFIGS.items():
        yield from below(place, section)


def _title(place: str) -> str:
    return _TITLES.get(place) or place.removeprefix("analysis.").replace(
        "simulation.", "simulate: ", place.startswith("simulation.")
    )


def _type(annotation: Any, places: dict[type, str]) -> str:
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is typing.Annotated:
        return _type(arguments[0], places)
    if origin in (typing.Union, types.UnionType):
        return ", or ".join(
            dict.fromkeys(_type(each, places) for each in arguments if each is not type(None))
        )
    if origin is typing.Literal:
        return ", ".join(f"`{json.dumps(value)}`" for value in arguments)
    if origin is dict:
        return "by name" + f": {_type(arguments[1], places)}" * (arguments[1] is not Any)
    if origin in (tuple, list):
        return (
            f"{'list' if origin is list or arguments[-1] is ... else 'pair'} of {_type(arguments[0], places)}"
        )
    if annotation in places:
        anchor = re.sub(r"[^\w\- ]", "", _title(places[annotation]).lower()).replace(" ", "-")
        return f"[table](#{anchor})"
    return _TYPES.get(annotation, "any")


def _registered(title: str, registry: dict[str, Any]) -> list[str]:
    rows = [
        [f"`{name}`", ", ".join(f"`{key}`" for key in kind.parameters), kind.__doc__.partition("\n\n")[0]]
        for name, kind in registry.items()
    ]
    return [f"## {title}", _table("Name, Parameters, Meaning", rows)]


def _priors() -> list[str]:
    """A table for each group of priors. In the source, a comment opens each group and gives its unit."""
    parts = [
        "## Priors",
        "`model.prior_scale` multiplies these sizes; those marked † only where it names them. "
        "[The likelihood](likelihood.md) shows where they enter.",
    ]
    _, *groups = re.split(r"(?m)^    # (.*)$", inspect.getsource(priors).partition("\n}\n")[0])
    for title, source in zip(groups[::2], groups[1::2], strict=True):
        rows = [
            [f"`{name}`{' †' * prior.hyperprior}", f"{prior.size:g}", prior.reason]
            for name, prior in priors.PRIORS.items()
            if f'"{name}": Prior(' in source
        ]
        parts += [f"**{title}**", _table("Prior, Size, Reason", rows)]
    return parts


def config_reference() -> str:
    places: dict[type, str] = {}
    for place, section in tables():
        places.setdefault(section, place)
    parts = [
        "# Config reference",
        NOTICE,
        "Every key of every config. [The config](config.md) shows how they are used.",
    ]
    described: dict[tuple[str, str], str] = {}
    for section, place in places.items():
        docs, rows, shared = _attribute_docs(section) | section.further_keys(), [], dict[str, list[str]]()
        for key, (name, field) in keys_of(section).items():
            text = _require(docs.get(name), f"{place}.{key}")
            # Tables that inherit a key describe it once.
            if (first := described.setdefault((key, text), place)) != place:
                shared.setdefault(first, []).append(f"`{key}`")
                continue
            plain = isinstance(field.default, bool | int | float | str)
            default = "required" if field.is_required() else f"`{json.dumps(field.default)}`" if plain else ""
            rows.append([f"`{key}`", _type(field.annotation, places), default, text])
        summary = _require(vars(section).get("__doc__"), place)
        parts += [f"{'###' if '.' in place else '##'} {_title(place)}", _cell(summary)]
        parts += [f"As in {_title(first)}: {', '.join(keys)}." for first, keys in shared.items()]
        parts += [_table("Key, Takes, Default, Meaning", rows)] if rows else []
    return (
        "\n\n".join(
            [
                *parts,
                *_registered("Line shapes", {form.name: form for form in BUILT_IN}),
                *_registered("Laws", LAWS),
                *_priors(),
            ]
        )
        + "\n"
    )


def exported() -> list[str]:
    return [
        f"{module}.{name}" for module in MODULES for name in sorted(importlib.import_module(module).__all__)
    ]


def resolve(name: str) -> Any:
    """What a dotted name stands for; None for a field of a class. Raises if there is no such thing."""
    owner, _, last = name.rpartition(".")
    if not owner:
        return {kind.__name__: kind for kind in RETURNED}[name]
    if owner in MODULES:
        return getattr(importlib.import_module(owner), last)
    kind = resolve(owner)
    return None if last in getattr(kind, "__dataclass_fields__", ()) else getattr(kind, last)


def _call(name: str, function: Any) -> str:
    parameters = inspect.signature(function).parameters.values()
    shown = [p.replace(annotation=p.empty) for p in parameters if p.name != "self" and p.name[0] != "_"]
    return f"{name}{inspect.Signature(shown)}"


def _prose(docstring: str) -> str:
    """A docstring as Markdown, without its attributes and examples."""
    text, *rest = re.split(r"(?m)^(\w+)\n-{4,}\n", inspect.cleandoc(docstring).replace("``", "`"))
    for heading, body in zip(rest[::2], rest[1::2], strict=True):
        items = (
            re.findall(r"(?m)^(\S.*)\n((?: {4}.*\n?)+)", body)
            if heading in ("Parameters", "Returns", "Raises")
            else ()
        )
        lead = "" if heading == "Parameters" else f"{heading} "
        text += "".join(f"- {lead}`{names}`: {' '.join(meaning.split())}\n" for names, meaning in items)
    return text.strip()


def _member(kind: type, name: str, place: str) -> list[str]:
    item = resolve(place)
    text = item.description if isinstance(item, ErrorPart) else item and inspect.getdoc(item)
    text = _require(_attribute_docs(kind).get(name) or text, place)
    return [f"`{_call(name, item) if callable(item) else name}`", text.partition("\n\n")[0]]


def api_reference() -> str:
    pins = (DOCS.parent / "tests" / "public_api.txt").read_text("utf-8").splitlines()
    names = list(
        dict.fromkeys(match[1] for line in pins if (match := re.fullmatch(r"([\w.]+)(\(.*)?", line)))
    )
    parts = [
        "# API reference",
        NOTICE,
        "All that is public in Python. [The Python API](api.md) shows how it is used.",
    ]
    for module in (*MODULES, ""):
        parts.append(f"## {module or 'Values that are handed to you'}")
        for place in sorted(name for name in names if name.rpartition(".")[0] == module):
            item, name = resolve(place), place.rpartition(".")[2]
            title = f"class {name}" if inspect.isclass(item) else _call(name, item)
            parts.append(f"**`{title}`** {_prose(_require(item.__doc__, place))}")
            members = sorted(each for each in names if each.rpartition(".")[0] == place)
            if members:
                parts.append(
                    _table("Member, Meaning", [_member(item, m.rpartition(".")[2], m) for m in members])
                )
    return "\n\n".join(parts) + "\n"


def pages() -> dict[str, str]:
    return {"config-reference.md": config_reference(), "api-reference.md": api_reference()}


if __name__ == "__main__":
    for page, content in pages().items():
        (DOCS / page).write_text(content, "utf-8")
