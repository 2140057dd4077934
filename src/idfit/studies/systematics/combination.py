"""From the shifts of the variations to systematic errors and their covariance."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from idfit.config.section import validate
from idfit.errors import ConfigError
from idfit.studies.settings import StudySection
from idfit.studies.variations import Variation
from idfit.utilities import cached_property, did_you_mean

MODEL_SOURCE = "error_model"
"""The name of the source that has no variations, and takes its size from the nominal's fit."""


@dataclass(frozen=True)
class SystematicSource:
    """Variations that probe one effect, and how they give its size."""

    variations: tuple[str, ...]
    rule: str = "largest"
    count_insignificant: bool = True
    threshold: float = 2.0
    model_variations: tuple[str, ...] = ()
    """The variations of this source that change line shapes or priors, as `error_model` does."""


def sources_of(
    variations: list[Variation], settings: Mapping[str, Any], origin: str
) -> dict[str, SystematicSource]:
    """Group the variations into sources, in the order of first appearance, with `error_model` first."""
    study = validate(StudySection, settings, f"{origin}: study")
    members: dict[str, list[str]] = {}
    for variation in variations:
        members.setdefault(variation.source, []).append(variation.name)
    if study.error_model and MODEL_SOURCE in members:
        raise ConfigError(
            f"{origin}: the source '{MODEL_SOURCE}' is the nominal's own: rename yours, or set "
            "study.error_model = false"
        )
    for name in study.sources:
        if name not in members:
            raise ConfigError(
                f"{origin}: study.sources.{name}: no variation has this source{did_you_mean(name, members)}"
            )
    common = study.model_dump(exclude={"sources", "error_model"})
    special = {name: section.model_dump(exclude_none=True) for name, section in study.sources.items()}
    of_model = {variation.name for variation in variations if variation.varies_model}
    sources = {
        name: SystematicSource(
            tuple(names),
            **common | special.get(name, {}),
            model_variations=tuple(n for n in names if n in of_model),
        )
        for name, names in members.items()
    }
    return ({MODEL_SOURCE: SystematicSource((), "excess")} if study.error_model else {}) | sources


@dataclass(frozen=True, eq=False)
class Budget:
    """The systematic error budget of some results, computed from their shifts.

    `shifts` and `errors` have the shape (variations, results), with NaN where a variation lacks a result.
    `model` has the shape (alternative models, results), and its columns add in quadrature to `error_model`.
    """

    sources: Mapping[str, SystematicSource]
    variations: Sequence[str]
    shifts: np.ndarray
    errors: np.ndarray
    model: np.ndarray | None = None

    @cached_property
    def significances(self) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self.shifts == 0, 0.0, np.abs(self.shifts) / self.errors)

    def missing(self, result: int) -> list[str]:
        """The variations that do not have the result with this number."""
        return [self.variations[i] for i in np.flatnonzero(np.isnan(self.shifts[:, result])).tolist()]

    def _rows(self, source: SystematicSource) -> list[int]:
        return [i for i, name in enumerate(self.variations) if name in source.variations]

    @cached_property
    def counted(self) -> np.ndarray:
        """Whether each shift enters its source. One that does not is taken as zero."""
        counted = np.isfinite(self.shifts)
        for source in self.sources.values():
            if not source.count_insignificant:
                counted[self._rows(source)] &= self.significances[self._rows(source)] > source.threshold
        return counted

    @property
    def tables(self) -> tuple[np.ndarray, ...]:
        """The shifts, their errors, their significances, and whether they count."""
        return self.shifts, self.errors, self.significances, self.counted

    def _size(self, source: SystematicSource, only: Sequence[str] | None = None) -> np.ndarray:
        """Apply a source's rule to all of its variations, or `only` to some.

        The outcome has the shape (2, results), for the error upwards and downwards.
        """
        shifts = self._counted_shifts(source, only)
        present = np.isfinite(self.shifts[self._rows(source)]).sum(axis=0)
        up, down = shifts.max(axis=0, initial=0), np.abs(shifts.min(axis=0, initial=0))
        size = {
            "largest": np.maximum(up, down),
            "rms": np.sqrt((shifts**2).sum(axis=0) / np.maximum(present, 1)),
            "half-range": (up + down) / 2,
            "envelope": np.array([up, down]),
        }[source.rule]
        return np.broadcast_to(np.where(present > 0, size, np.nan), (2, len(up)))

    @cached_property
    def _model_excess(self) -> np.ndarray:
        """What `error_model` adds to the variations of line shapes and priors: √max(0, model² − varied²).

        Both estimate the same uncertainty, so together they give the larger of the two. The shape is (3,
        results), for the error upwards, downwards and symmetric.
        """
        varied = np.zeros((3, self.shifts.shape[1]))
        for source in (source for source in self.sources.values() if source.model_variations):
            size = np.nan_to_num(self._size(source, source.model_variations))
            varied += np.vstack([size, size.max(axis=0)]) ** 2
        model_variance = 0 if self.model is None else (self.model**2).sum(axis=0)
        return np.sqrt((model_variance - varied).clip(0))

    @cached_property
    def by_source(self) -> np.ndarray:
        """The size of each source, (sources, up and down, results); NaN if it has no variation left."""
        return np.array(
            [self._size(s) if s.variations else self._model_excess[:2] for s in self.sources.values()]
        )

    @cached_property
    def sizes(self) -> np.ndarray:
        """The symmetric size of each source, (sources, results). An envelope gives its larger side."""
        pairs = zip(self.sources.values(), self.by_source, strict=True)
        return np.array(
            [size.max(axis=0) if source.variations else self._model_excess[2] for source, size in pairs]
        )

    def _counted_shifts(self, source: SystematicSource, only: Sequence[str] | None = None) -> np.ndarray:
        """Return the shifts of a source, (variations, results), with 0 for those that do not count."""
        if not source.variations and self.model is not None:
            return self.model
        rows = [i for i in self._rows(source) if only is None or self.variations[i] in only]
        return np.where(self.counted[rows], self.shifts[rows], 0.0)

    @cached_property
    def sides(self) -> np.ndarray:
        """The quadratic sum of all sources upwards and downwards, of shape (2, results)."""
        return np.sqrt(np.nansum(self.by_source**2, axis=0))

    @cached_property
    def total(self) -> np.ndarray:
        """The quadratic sum of the symmetric sizes of all sources, for each result."""
        return np.sqrt(np.nansum(self.sizes**2, axis=0))

    def covariance(self) -> np.ndarray:
        """Return the systematic covariance, (results, results), whose diagonal is the square of `total`.

        A source with sizes s and shifts δ adds s_a s_b Σδ_aδ_b / √(Σδ_a² Σδ_b²), summed over its variations.
        """
        matrix = np.zeros((self.shifts.shape[1],) * 2)
        for source, size in zip(self.sources.values(), self.sizes, strict=True):
            shifts = self._counted_shifts(source)
            norm = np.linalg.norm(shifts, axis=0)
            scaled = shifts * np.divide(size, norm, out=np.zeros_like(norm), where=norm > 0)
            matrix += scaled.T @ scaled
        return matrix
