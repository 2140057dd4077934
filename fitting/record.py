"""What a fit has found, without the state of its minimiser."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import boost_histogram as bh
import numpy as np

from idfit.fitting.diagnostics.notes import common_notes
from idfit.fitting.diagnostics.quality import Quality, is_asymmetric
from idfit.templates.axes import Array
from idfit.templates.templates import Templates, beyond_estimate, shares_outside
from idfit.utilities import Message


@dataclass(frozen=True, eq=False, repr=False)
class FitRecord:
    """Fitted templates, what they were fitted to, and how well. This much of a `Fit` is stored in a folder.

    Attributes
    ----------
    templates
        The fitted yields and line shapes, with their uncertainty.
    counts
        The spectrum as (cells, bins).
    valid
        Whether the minimum was reached in every cell, misplaces no more than 4% of the tracks, and has every
        species on a peak that is clearly its own. A valid fit can still have warnings.
    warnings
        What needs action before the result is used; `notes` has what does not.
    quality
        χ², misplaced tracks, yields, peaks and widths with errors, cell by cell.
    """

    templates: Templates
    counts: Array
    valid: bool
    warnings: tuple[Message, ...]
    quality: Quality

    @property
    def notes(self) -> tuple[Message, ...]:
        """Facts of the detector, such as where bands cross."""
        return common_notes([self])

    @property
    def expected(self) -> Array:
        """The fitted contents of each component, (cells, components, bins)."""
        return self.templates.yields[:, :, None] * self.templates.probabilities

    @property
    def variances(self) -> Array:
        """The variance of each bin under the model, (cells, bins), with the noise of tables; for pulls."""
        total = np.einsum("ck,ckb->cb", self.templates.yields, self.templates.probabilities)
        return np.asarray(total * self.bin_units(total))

    def bin_units(self, expected: Array) -> Array:
        """The variance of each bin over its `expected` content; 1 for plain counts and exact shapes."""
        raise NotImplementedError

    def hidden_particles(self) -> dict[str, list[str]]:
        """By species, the unlisted particles that lie under its peak."""
        raise NotImplementedError

    def summary(self) -> dict[str, Any]:
        """The outcome in plain JSON types. Yields are in tracks, summed over cells."""
        return summary_of(self) | {"includes": self.hidden_particles()}

    def __repr__(self) -> str:
        quality = self.quality
        lines = [
            f"Fit ({'valid' if self.valid else 'NOT VALID'}): χ²/ndf = {quality.chi2.sum():.1f}/"
            f"{quality.ndf.sum():.1f}, {quality.total_misplaced:.2%} of tracks misplaced "
            f"(± {quality.misplaced_error:.2%} by chance)"
        ]
        for j, name in enumerate(self.templates.species):
            numbers = quality.yields[:, j].sum(), quality.total_errors[j], quality.model_errors[j]
            digits = 1 - int(np.floor(np.log10(numbers[1]))) if 0 < numbers[1] < np.inf else 0
            value, error, left_open, below, above = (
                f"{round(number, digits):,.{max(digits, 0)}f}"
                for number in (*numbers, *quality.asymmetric_errors[j])
            )
            line = f"  {name}: {value} ± {error} tracks"
            if numbers[2] >= 0:
                line += f", model ± {left_open}"
            if is_asymmetric(*quality.asymmetric_errors[j]):
                line += f", in all −{below} +{above}"
            lines.append(line)
        lines += [f"  note: {note}" for note in self.notes]
        return "\n".join(lines + [f"  warning: {warning}" for warning in self.warnings])


@dataclass(frozen=True, eq=False, repr=False)
class SavedFit(FitRecord):
    """A fit that was loaded from a folder, or belongs to a variation of a study. It has no Minuit."""

    units: Array
    includes: dict[str, list[str]]

    @classmethod
    def of(cls, fit: FitRecord, templates: Templates | None = None) -> SavedFit:
        """The record of a fit. Other `templates` may stand in, such as ones without their uncertainty."""
        units = fit.bin_units(np.einsum("ck,ckb->cb", fit.templates.yields, fit.templates.probabilities))
        units = np.ones((1, 1)) if (units == 1).all() else units.astype(np.float32)
        counts = compact(fit.counts)
        return cls(
            templates or fit.templates,
            counts,
            fit.valid,
            fit.warnings,
            fit.quality,
            units,
            fit.hidden_particles(),
        )

    @property
    def spectrum(self) -> bh.Histogram:
        """The histogram that was fitted."""
        axes = (*self.templates.cells, *self.templates.signals)
        histogram = bh.Histogram(*axes, storage=bh.storage.Weight())
        inside = tuple(
            slice(int(axis.traits.underflow), int(axis.traits.underflow) + axis.size) for axis in axes
        )
        if len(self.templates.signals) == 2:  # The tracks that lack a second signal are in its overflow.
            inside = (*inside[:-1], slice(inside[-1].start, None))
        view = histogram.view(flow=True)[inside]
        view["value"] = self.counts.reshape(view.shape)
        view["variance"] = (self.counts * self.units).reshape(view.shape)
        return histogram

    def bin_units(self, expected: Array) -> Array:
        return self.units

    def hidden_particles(self) -> dict[str, list[str]]:
        return self.includes


def compact(counts: Array) -> Array:
    """Whole counts in 32 bits, where they fit."""
    short = counts.astype(np.int32) if counts.max(initial=0) < 2**31 else counts
    return short if np.array_equal(short, counts) else counts


def summary_of(fit: FitRecord) -> dict[str, Any]:
    """`Fit.summary` without the particles that hide under the listed ones, which take long to find."""
    quality, yields = fit.quality, fit.templates.yields
    lost, unknown = shares_outside(fit.templates), beyond_estimate(fit.templates)
    return {
        "valid": fit.valid,
        "warnings": list(fit.warnings),
        "notes": list(fit.notes),
        "yields": {
            name: {
                "value": float(yields[:, j].sum()),
                "error": float(quality.total_errors[j]),
                "error_model": None if np.isnan(quality.model_errors[j]) else float(quality.model_errors[j]),
                "error_total": float(
                    np.hypot(quality.total_errors[j], np.nan_to_num(quality.model_errors[j]))
                ),
                "error_below": float(quality.asymmetric_errors[j, 0]),
                "error_above": float(quality.asymmetric_errors[j, 1]),
                "outside": float(lost[j]),
                "outside_is_lower_limit": bool(unknown[j]),
            }
            for j, name in enumerate(fit.templates.species)
        },
        "parameters": {
            name: {"value": value, "error": error} for name, (value, error) in quality.parameters.items()
        },
        "tracks": float(quality.tracks.sum()),
        "chi2": float(quality.chi2.sum()),
        "ndf": float(quality.ndf.sum()),
        "misplaced": quality.total_misplaced,
        "misplaced_error": quality.misplaced_error,
        "data_weight": quality.data_weight,
        "at_limits": list(quality.at_limits[:100]),
        "crossings": [
            {
                "species": list(c.species),
                "column": c.column or None,
                "range": [c.low, c.high] if c.column else None,
                "separation": c.separation,
            }
            for c in quality.crossings
        ],
        "calibration": {
            name: dict(zip(("chi2", "ndf", "misplaced"), numbers, strict=True))
            for name, numbers in quality.calibration.items()
        },
    }
