"""What an analysis returns."""

from __future__ import annotations

import html
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from idfit.moments.errors import MomentError
from idfit.moments.estimate import Estimate
from idfit.results.classes import ClassFit, ClassResult
from idfit.results.findings import Finding
from idfit.results.frames import place_columns
from idfit.results.overview import checks_line, cut_tables, fit_tables, pair_table, results_tables
from idfit.results.tables import DisplayTable, as_html, as_text, in_blocks
from idfit.utilities import Message, data_frame

__all__ = ["ClassFit", "ClassResult", "Result"]

_TEXT_WIDTH = 130


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The outcome of `idfit.run` or `idfit.fit`. With one class, ``result["pi^2 K"]`` gives an `Estimate`.

    Attributes
    ----------
    species
        The names of the species, in the order of the config.
    classes
        The moments of each class; empty after a fit alone.
    scan
        The moments of each class in each step of an acceptance scan.
    fits
        The templates of each class, with their spectrum and their fit.
    valid
        Whether every fit converged, without a gross misfit. `usable` asks for the checks as well.
    warnings
        What needs action before the result is used. Every failed check is among them.
    notes
        Facts of the detector and the analysis, such as where bands cross.
    record
        The config, versions, seed, input files and track counts.
    w_sample
        The identity sums W of the first events, (events, components).
    """

    species: tuple[str, ...]
    classes: tuple[ClassResult, ...]
    scan: tuple[ClassResult, ...]
    fits: tuple[ClassFit, ...]
    valid: bool
    warnings: tuple[Message, ...]
    record: Mapping[str, Any]
    w_sample: np.ndarray | None = None
    notes: tuple[Message, ...] = ()
    findings: tuple[Finding, ...] = ()

    @property
    def faults(self) -> list[str]:
        """Why the result must not be used, in a few words for each reason."""
        failed = dict.fromkeys(finding.name for finding in self.findings if not finding.passed)
        faults = [] if self.valid else ["the fit is not valid"]
        return faults + [f"the check {name} fails" for name in failed]

    @property
    def usable(self) -> bool:
        """Whether every fit is valid and no check has failed. If not, the commands exit with status 4."""
        return not self.faults

    @property
    def checks(self) -> list[dict[str, Any]]:
        """Each check of the assumptions: name, class, passed, verdict, value, significance and message."""
        return [finding.to_dict() for finding in self.findings]

    @property
    def _only_class(self) -> ClassResult:
        if len(self.classes) != 1:
            raise MomentError(f"this result has {len(self.classes)} classes: index one of `result.classes`")
        return self.classes[0]

    def __getitem__(self, key: str) -> Estimate:
        return self._only_class[key]

    def __contains__(self, key: object) -> bool:
        return any(key in entry for entry in self.classes)

    def __iter__(self) -> Iterator[str]:
        return iter(dict.fromkeys(key for entry in self.classes for key in entry))

    def to_frame(self) -> Any:
        """Return the results as a pandas DataFrame.

        Returns
        -------
        pandas.DataFrame
            A row for each result in each class and acceptance. After a fit alone, it has a row for the yield
            of each species in each class.
        """
        if self.classes:
            return data_frame([row for entry in (*self.classes, *self.scan) for row in entry.rows()])
        return data_frame(
            [
                {**place_columns(entry.label, {}), "species": name, **numbers}
                for entry in self.fits
                if entry.fit
                for name, numbers in entry.fit.summary()["yields"].items()
            ]
        )

    def tables(self) -> list[DisplayTable]:
        """Return the tables of the results and the fits.

        Pairs and cuts are shown for the first class only.
        """
        pairs = [pair_table(entry, name) for entry in self.classes[:1] for name in entry.pairs]
        return [*results_tables(self.classes), *pairs, *cut_tables(self.classes[:1]), *fit_tables(self.fits)]

    def remarks(self) -> list[str]:
        """Return the lines below the tables: the verdict of the checks, the notes and the faults."""
        remarks = [*checks_line(self.findings).splitlines(), *(f"Note: {text}" for text in self.notes)]
        if self.faults:
            remarks.append(f"DO NOT USE THESE RESULTS: {'; '.join(self.faults)}")
        return remarks

    def overview(self) -> str:
        """Return the tables, the verdict of the checks and the notes as text."""
        blocks = (block for table in self.tables() for block in in_blocks(table, _TEXT_WIDTH))
        return "\n\n".join(filter(None, [*map(as_text, blocks), "\n".join(self.remarks())]))

    def __repr__(self) -> str:
        return "\n\n".join([self.overview(), *(f"WARNING: {text}" for text in self.warnings)])

    def _repr_html_(self) -> str:
        warnings = (f"<p><strong>Warning:</strong> {html.escape(text)}</p>" for text in self.warnings)
        remarks = (f"<p>{html.escape(text)}</p>" for text in self.remarks())
        return "".join([*warnings, *map(as_html, self.tables()), *remarks])
