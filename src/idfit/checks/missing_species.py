"""`missing-species`: whether a known species that the config lacks would improve the fit."""

from __future__ import annotations

import numpy as np

from idfit.fitting import Fit
from idfit.results.findings import Evidence, Finding
from idfit.results.labels import Label

NAME = "missing-species"


def check(label: Label, fit: Fit) -> Finding:
    """Report the worst unlisted species of a fit.

    The finding's value is the share of tracks that it would take.
    """
    candidates = fit.missing_species()
    if not candidates:
        message = "no unlisted species can be tested: that needs a law, and room for its band in the spectrum"
        return Finding.not_tested(NAME, label, message)
    worst = candidates[0]
    evidence = Evidence(
        x_label="unlisted species",
        y_label="significance of its yield",
        x=[candidate.name for candidate in candidates],
        y=np.array([candidate.significance for candidate in candidates]),
        errors=np.ones(len(candidates)),
        marked=np.array([not candidate.passed for candidate in candidates]),
    )
    return Finding(
        NAME,
        label,
        passed=worst.passed,
        value=worst.share,
        significance=worst.significance,
        message=worst.message,
        evidence=evidence,
    )
