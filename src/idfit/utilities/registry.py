"""Classes that a config can name."""

from __future__ import annotations

from typing import Any, TypeVar

from idfit.utilities.names import did_you_mean

Kind = TypeVar("Kind", bound=type[Any])


def _standard(name: str) -> str:
    return name.lower().replace("_", "-").replace(" ", "-").replace("ized", "ised")


class Registry(dict[str, Kind]):
    """A dictionary of classes by their attribute `name`. A class may also list other `spellings`."""

    def __init__(self, noun: str, error: type[Exception]) -> None:
        super().__init__()
        self._noun = noun
        self._error = error

    def register(self, kind: Kind) -> Kind:
        """Add a class, replacing any class of the same name. This can be used as a decorator."""
        self[kind.name] = kind
        return kind

    def named(self, name: str) -> Kind:
        """Return the class of a name in any usual spelling, or raise an error that suggests the nearest."""
        wanted = _standard(name)
        for kind in self.values():
            if wanted in map(_standard, (kind.name, *getattr(kind, "spellings", ()))):
                return kind
        completions = [known for known in self if known.startswith(wanted)]
        suggestion = did_you_mean(name, completions or self)
        raise self._error(
            f"unknown {self._noun} '{name}'{suggestion} The {self._noun}s are {', '.join(self)}"
        )
