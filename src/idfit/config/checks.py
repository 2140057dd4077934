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
    """`[checks]`: the tests of the method's assumptions that every run makes."""

    enabled: StrictBool = True
    """Whether the checks are made at all."""
    run: str | None = None
    """The event column with the run number. With it, runs that stand out are named."""
    skip: tuple[str, ...] = ()
    """The names of checks that are left out, because their failure is understood."""

    @field_validator("skip")
    @classmethod
    def _known(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        for name in names:
            if name not in CHECKS:
                raise ValueError(f"there is no check '{name}'{did_you_mean(name, CHECKS)}")
        return names
