"""What a study returns."""

from __future__ import annotations

import html
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from idfit.moments.errors import MomentError
from idfit.results.result import ClassResult, Result
from idfit.results.tables import DisplayTable, as_html, as_text
from idfit.studies.execution.fits import Quality
from idfit.studies.systematics.combination import SystematicSource
from idfit.studies.systematics.measurements import ClassStudy, Measurement, Shift, joint_covariance
from idfit.studies.systematics.pairing import partner
from idfit.studies.systematics.tables import breakdown, quality_table
from idfit.utilities import Message, cached_property, data_frame

__all__ = ["ClassStudy", "Measurement", "Shift", "Study"]


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """The outcome of `idfit.study`. With one class, ``study["omega(K)"]`` gives a `Measurement`.

    Attributes
    ----------
    nominal, variations
        The analyses, whose fits can be plotted. A variation whose fit is not valid is here and in `failed`.
    failed
        The cause for each variation that is left out of the systematic errors.
    warnings
        The warnings of the study itself, those of the nominal, and those that are new in a variation.
    """

    nominal: Result
    variations: Mapping[str, Result]
    failed: Mapping[str, str]
    warnings: tuple[Message, ...]
    sources: Mapping[str, SystematicSource]
    quality: Mapping[str, Quality]
    """The quality of the fits of each variation by name, and of the nominal under ""."""
    cached: frozenset[str]

    @property
    def complete(self) -> bool:
        """Whether no variation failed."""
        return not self.failed

    @property
    def checks(self) -> list[dict[str, Any]]:
        """The checks of the nominal analysis. The variations are not checked."""
        return self.nominal.checks

    @property
    def notes(self) -> tuple[Message, ...]:
        """The notes of the nominal analysis."""
        return self.nominal.notes

    @cached_property
    def classes(self) -> tuple[ClassStudy, ...]:
        """The results of each class. Index one with a moment's key or any observable."""
        return tuple(map(self._of_class, self.nominal.classes))

    @cached_property
    def scan(self) -> tuple[ClassStudy, ...]:
        """Each class in each step of an acceptance scan."""
        return tuple(map(self._of_class, self.nominal.scan))

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the multiplicities."""
        return next(entry.moments.names for entry in self.nominal.classes if entry.moments)

    def _partner(self, entry: ClassResult, name: str) -> ClassResult | None:
        return partner(entry, (*self.variations[name].classes, *self.variations[name].scan))

    def _of_class(self, entry: ClassResult) -> ClassStudy:
        names = [name for source in self.sources.values() for name in source.variations]
        partners = {name: None if name in self.failed else self._partner(entry, name) for name in names}
        return ClassStudy(entry, partners, self.sources)

    def __getitem__(self, key: str) -> Measurement:
        if len(self.classes) != 1:
            raise MomentError(f"this study has {len(self.classes)} classes: index one of `study.classes`")
        return self.classes[0][key]

    def __contains__(self, key: object) -> bool:
        return key in self.nominal

    def __iter__(self) -> Iterator[str]:
        return iter(self.nominal)

    def to_frame(self) -> Any:
        """Tabulate the results with their systematic errors.

        Returns
        -------
        pandas.DataFrame
            A row for each result in each class, and a column for each source.
        """
        rows = []
        for entry in (*self.classes, *self.scan):
            budget = entry.full_budget
            for k, row in enumerate(entry.nominal.rows()):
                row |= {
                    "systematic": budget.total[k],
                    "systematic_up": budget.sides[0, k],
                    "systematic_down": budget.sides[1, k],
                }
                rows.append(
                    row
                    | {
                        f"source_{name}": size
                        for name, size in zip(budget.sources, budget.sizes[:, k], strict=True)
                    }
                )
        return data_frame(rows)

    def covariance(self, keys: Sequence[str]) -> np.ndarray:
        """Return the systematic covariance of some results in all classes.

        Parameters
        ----------
        keys
            The moments or observables.

        Returns
        -------
        numpy.ndarray
            A square matrix, whose rows are the `keys` in the first class, then in the second, and so on.
        """
        keys = [keys] if isinstance(keys, str) else keys
        return joint_covariance([(entry, keys) for entry in self.classes])

    def fit_table(self) -> DisplayTable:
        """The quality of each variation's fits, summed over the classes."""
        names = [name for source in self.sources.values() for name in source.variations]
        analyses = {"": self.nominal} | {name: self.variations.get(name) for name in names}
        return quality_table(analyses, self.quality, self.failed)

    def _tables(self) -> list[DisplayTable]:
        return [self.fit_table(), *map(breakdown, self.classes)]

    def overview(self) -> str:
        """What is printed: the fits, the errors of each class, the checks and the notes."""
        notes = "\n".join(self.nominal.remarks())
        return "\n\n".join(filter(None, [*map(as_text, self._tables()), notes]))

    def __repr__(self) -> str:
        return "\n\n".join([self.overview(), *(f"WARNING: {text}" for text in self.warnings)])

    def _repr_html_(self) -> str:
        warnings = (f"<p><strong>Warning:</strong> {html.escape(text)}</p>" for text in self.warnings)
        return "".join([*warnings, *map(as_html, self._tables())])
