"""The `[checks]` section."""

from __future__ import annotations

from pydantic import StrictBool, field_validator

from idfit.config.section import Section
from idfit.utilities import did_you_mean

CHECKS = (
    "common-gain",
    "momentum-modes",
    "selection-shapes",
    "empty-events",
    "outliers",
    "missing-species",
    "method-agreement",
    "run-multiplicity",
    "run-gain",
)


class ChecksSection(Section):
    """`[checks]` controls the tests of the method's assumptions that every run makes."""

    enabled: StrictBool = True
    """With `false`, no checks are made."""
    run: str | None = None
    """This event column holds the run number. If it is given, runs that differ from the others are
    reported."""
    skip: tuple[str, ...] = ()
    """The checks with these names are left out. Use this for a check whose failure you understand."""

    @field_validator("skip")
    @classmethod
    def _known(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        for name in names:
            if name not in CHECKS:
                raise ValueError(f"there is no check '{name}'{did_you_mean(name, CHECKS)}")
        return names
