"""Whether the errors of the yields cover, on spectra with known truth and with default settings.

    python validation/gallery.py [GROUP…]

The groups of real and fully simulated detectors need the public data in the folder that IDFIT_REFERENCE_DATA
names. Each yield is printed as its miss ± error ± error_model, in per cent of the truth, and in brackets its
pull with the total error.
"""

from __future__ import annotations

import argparse
import os
import time
from typing import NamedTuple

import numpy as np
from gallery_cases import REAL, TOYS, Case

from idfit.fitting import fit


class Outcome(NamedTuple):
    """Of one case: the miss and the total error of each yield, relative to the truth, and CPU seconds."""

    law: str | None
    misses: np.ndarray
    errors: np.ndarray
    seconds: float
    valid: bool
    alarm: bool


def examine(case: Case) -> Outcome:
    start = time.process_time()
    result = fit(case.spectrum, case.model)
    seconds, quality = time.process_time() - start, result.quality
    numbers = np.array([quality.yields.sum(0) - case.truth, quality.total_errors, quality.model_errors])
    misses, errors, model_errors = numbers / np.maximum(case.truth, 1)
    totals = np.hypot(errors, model_errors)
    texts = [
        f"{name} {100 * misses[j]:+.2f} ± {100 * errors[j]:.2f} ± {100 * model_errors[j]:.2f} "
        f"({misses[j] / totals[j]:+.1f})"
        for j, name in enumerate(result.templates.species)
    ]
    alarms = [f"missing {test.name}" for test in result.missing_species() if not test.passed]
    remarks = [*([] if result.valid else ["NOT VALID"]), *alarms, *{text.code for text in result.warnings}]
    print(f"{case.name}: {', '.join(texts)}" + "".join(f"; {remark}" for remark in remarks), flush=True)
    return Outcome(case.model.law, misses, totals, seconds, result.valid, bool(alarms))


def row(name: str, outcomes: list[Outcome]) -> str:
    misses = np.abs(np.concatenate([outcome.misses for outcome in outcomes]))
    errors = np.concatenate([outcome.errors for outcome in outcomes])
    pulls = misses / errors
    cells = [
        name,
        len(outcomes),
        len(pulls),
        f"{np.mean(pulls < 2):.0%}",
        np.sum(pulls > 4),
        f"{np.sqrt(np.mean(pulls**2)):.2f}",
        f"{np.median(misses):.2%}",
        f"{np.median(errors):.2%}",
        sum(not outcome.valid for outcome in outcomes),
        sum(outcome.alarm for outcome in outcomes),
        f"{np.mean([outcome.seconds for outcome in outcomes]):.1f}",
    ]
    return "| " + " | ".join(map(str, cells)) + " |"


def table(found: dict[str, list[Outcome]]) -> str:
    """A row for each group, one for all their spectra of dE/dx, and one for all."""
    every = [outcome for outcomes in found.values() for outcome in outcomes]
    rows = found | {
        "all of dE/dx": [outcome for outcome in every if outcome.law == "bethe-bloch"],
        "all": every,
    }
    head = (
        "| Group | Fits | Yields | Within 2 | Beyond 4 | Pulls' rms | Median miss | Median error | Not valid "
        "| False missing species | CPU s |\n" + "|---" * 11 + "|"
    )
    return "\n".join([head, *(row(name, outcomes) for name, outcomes in rows.items() if outcomes)])


def main() -> None:
    groups = REAL | TOYS
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", help=", ".join(groups))
    names = parser.parse_args().groups or list(groups)
    if unknown := set(names) - set(groups):
        parser.error(f"there is no group {', '.join(unknown)}")
    if "IDFIT_REFERENCE_DATA" not in os.environ and set(names) & set(REAL):
        print(f"IDFIT_REFERENCE_DATA is not set, so {', '.join(REAL)} are left out")
        names = [name for name in names if name not in REAL]
    warm = next(TOYS["overlapping"]())
    fit(warm.spectrum, warm.model)  # This loads the compiled kernels.
    found = {name: [examine(case) for case in groups[name]()] for name in names}
    for title, kind in (("Real and fully simulated detectors", REAL), ("Toys", TOYS)):
        if chosen := {name: outcomes for name, outcomes in found.items() if name in kind}:
            print(f"\n{title}\n\n{table(chosen)}")


if __name__ == "__main__":
    main()
