"""The error of this package."""

import difflib
from collections.abc import Iterable


class FitError(ValueError):
    """The spectrum cannot be fitted with this model."""


def suggest(name: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name."""
    nearest = difflib.get_close_matches(name, list(known), n=1, cutoff=0)
    return f"; did you mean '{nearest[0]}'?" if nearest else ""
