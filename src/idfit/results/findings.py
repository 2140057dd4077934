"""The outcome of a check of the method's assumptions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from idfit.results.labels import Label, describe
from idfit.utilities import Message


@dataclass(frozen=True, eq=False)
class Evidence:
    """What the plot of a check shows: measured points, and what they should be if the assumption holds.

    Attributes
    ----------
    x
        The position of each point, or its name.
    marked
        The points that fail the check.
    """

    x_label: str
    y_label: str
    x: np.ndarray | Sequence[str]
    y: np.ndarray
    errors: np.ndarray
    expected: np.ndarray | float = 0.0
    marked: np.ndarray | bool = False
    logarithmic: bool = False


@dataclass(frozen=True, eq=False)
class Finding:
    """The outcome of one check in one class, or in all classes if `label` is empty.

    The significance is in standard deviations. A check that could not run has not failed, so `passed` is
    true for it, and `tested` is false.
    """

    name: str
    label: Label
    passed: bool
    value: float | None
    significance: float | None
    message: str
    evidence: Evidence | None = field(default=None, repr=False)
    tested: bool = True

    @classmethod
    def not_tested(cls, name: str, label: Label, reason: str) -> Finding:
        return cls(name, label, passed=True, value=None, significance=None, message=reason, tested=False)

    @property
    def verdict(self) -> str:
        """The outcome in words: "passed", "failed" or "not tested"."""
        if not self.tested:
            return "not tested"
        return "passed" if self.passed else "failed"

    def to_dict(self) -> dict[str, Any]:
        value, significance = (None if x is None else float(x) for x in (self.value, self.significance))
        return {
            "name": self.name,
            "class": self.label,
            "passed": bool(self.passed),
            "verdict": self.verdict,
            "value": value,
            "significance": significance,
            "message": self.message,
        }

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Finding:
        found = cls(
            name=stored["name"],
            label=stored["class"],
            passed=stored["passed"],
            value=stored["value"],
            significance=stored["significance"],
            message=stored["message"],
        )
        # Release 0.2 stored no verdict. A check that it could not run has no significance.
        return replace(found, tested=not found.passed or found.significance is not None)


def worst_first(findings: Sequence[Finding]) -> dict[str, list[Finding]]:
    """Group the findings by check.

    In each group the failed ones come first and the untested ones last, and otherwise the significance falls.
    """
    ranked = sorted(
        findings, key=lambda finding: (finding.passed, not finding.tested, -abs(finding.significance or 0.0))
    )
    names = dict.fromkeys(finding.name for finding in findings)
    return {name: [finding for finding in ranked if finding.name == name] for name in names}


_REMEDY = "If you have understood the failure, list the check in checks.skip"


def as_warnings(findings: Sequence[Finding]) -> list[Message]:
    """Return one warning for each check that fails anywhere, with the message of its worst class."""
    messages = []
    for name, ranked in worst_first(findings).items():
        failed = [finding for finding in ranked if not finding.passed]
        classes = list(dict.fromkeys(describe(each.label) for each in failed if each.label))
        if classes:
            worst = next(finding for finding in failed if finding.label)
            more = f" and {len(classes) - 1} more" if len(classes) > 1 else ""
            statement = f"the check {name} fails in {classes[0]}{more}: {worst.message}"
            messages.append(Message(name, statement, _REMEDY, "; ".join(classes)))
        messages += [
            Message(name, f"the check {name} fails: {each.message}", _REMEDY)
            for each in failed
            if not each.label
        ]
    return messages
