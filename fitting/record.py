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
    """The part of a `Fit` that is stored in a folder: the templates, the spectrum and the fit quality.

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
        Problems that need action before the result is used. Remarks that need none are in `notes`.
    quality
        The χ², misplaced tracks, yields, peaks and widths with errors, cell by cell.
    """

    templates: Templates
    counts: Array
    valid: bool
    warnings: tuple[Message, ...]
    quality: Quality

    @property
    def notes(self) -> tuple[Message, ...]:
        """Remarks on the detector that need no action, such as where bands cross."""
        return common_notes([self])

    @property
    def expected(self) -> Array:
        """The fitted contents of each component, (cells, components, bins)."""
        return self.templates.yields[:, :, None] * self.templates.probabilities

    @property
    def variances(self) -> Array:
        """The expected variance of each bin, (cells, bins), including the noise of tabulated shapes."""
        total = np.einsum("ck,ckb->cb", self.templates.yields, self.templates.probabilities)
        return np.asarray(total * self.bin_units(total))

    def bin_units(self, expected: Array) -> Array:
        """Return the variance of each bin divided by its `expected` content, (cells, bins).

        The ratio is 1 for unweighted counts and exact shapes.
        """
        raise NotImplementedError

    def hidden_particles(self) -> dict[str, list[str]]:
        """List for each species the unlisted particles that lie under its peak."""
        raise NotImplementedError

    def summary(self) -> dict[str, Any]:
        """Summarise the fit in plain JSON types.

        Returns
        -------
        dict
            Among others ``valid``, ``warnings``, ``yields``, ``parameters``, ``chi2`` and ``ndf``. The yields
            are numbers of tracks, summed over cells.
        """
        return summary_of(self) | {"includes": self.hidden_particles()}

    def __repr__(self) -> str:
        quality = self.quality
        lines = [
            f"Fit ({'valid' if self.valid else 'NOT VALID'}): χ²/ndf = {quality.chi2.sum():.1f}/"
            f"{quality.ndf.sum():.1f}, {quality.total_misplaced:.2%} of tracks misplaced "
            f"(± {quality.misplaced_error:.2%} by chance)"
        ]
        lines += [f"  {name}: {self._describe_yield(j)}" for j, name in enumerate(self.templates.species)]
        lines += [f"  note: {note}" for note in self.notes]
        lines += [f"  warning: {warning}" for warning in self.warnings]
        return "\n".join(lines)

    def _describe_yield(self, j: int) -> str:
        """Format the total yield of species j and its errors, rounded to two digits of the fit's error."""
        quality = self.quality
        error = quality.total_errors[j]
        model_error = quality.model_errors[j]
        below, above = quality.asymmetric_errors[j]
        digits = 1 - int(np.floor(np.log10(error))) if 0 < error < np.inf else 0

        def rounded(number: float) -> str:
            return f"{round(number, digits):,.{max(digits, 0)}f}"

        text = f"{rounded(quality.yields[:, j].sum())} ± {rounded(error)} tracks"
        if model_error >= 0:  # It is NaN if it was not computed.
            text += f", model ± {rounded(model_error)}"
        if is_asymmetric(below, above):
            text += f", in all −{rounded(below)} +{rounded(above)}"
        return text


@dataclass(frozen=True, eq=False, repr=False)
class SavedFit(FitRecord):
    """A fit that was loaded from a folder, or belongs to a variation of a study. It has no Minuit.

    `units` and `includes` store the results of `bin_units` and `hidden_particles`.
    """

    units: Array
    includes: dict[str, list[str]]

    @classmethod
    def of(cls, fit: FitRecord, templates: Templates | None = None) -> SavedFit:
        """Make the record of a fit.

        `templates` can replace the fit's own, for example to drop their errors.
        """
        expected = np.einsum("ck,ckb->cb", fit.templates.yields, fit.templates.probabilities)
        units = fit.bin_units(expected)
        return cls(
            templates=templates or fit.templates,
            counts=compact(fit.counts),
            valid=fit.valid,
            warnings=fit.warnings,
            quality=fit.quality,
            units=np.ones((1, 1)) if (units == 1).all() else units.astype(np.float32),
            includes=fit.hidden_particles(),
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
    """Convert counts to 32-bit integers if that loses nothing, and else return them unchanged."""
    short = counts.astype(np.int32) if counts.max(initial=0) < 2**31 else counts
    return short if np.array_equal(short, counts) else counts


def summary_of(fit: FitRecord) -> dict[str, Any]:
    """Build `Fit.summary` without its list of hidden particles, which takes long to compute."""
    quality = fit.quality
    yields = fit.templates.yields
    outside = shares_outside(fit.templates)
    is_lower_limit = beyond_estimate(fit.templates)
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
                "outside": float(outside[j]),
                "outside_is_lower_limit": bool(is_lower_limit[j]),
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
                "species": list(crossing.species),
                "column": crossing.column or None,
                "range": [crossing.low, crossing.high] if crossing.column else None,
                "separation": crossing.separation,
            }
            for crossing in quality.crossings
        ],
        "calibration": {
            name: dict(zip(("chi2", "ndf", "misplaced"), numbers, strict=True))
            for name, numbers in quality.calibration.items()
        },
    }
