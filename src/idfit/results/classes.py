"""The moments and the fit of one class of events."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from idfit.moments.cut_counting.result import CutCounts
from idfit.moments.errors import MomentError, UndefinedError
from idfit.moments.estimate import ERROR_PARTS, Estimate, records, rounded
from idfit.moments.multiplicities import Moments
from idfit.moments.pairs import PairCorrelations
from idfit.results.frames import place_columns
from idfit.results.labels import Label, describe
from idfit.results.tables import DisplayTable, as_html
from idfit.utilities import cached_property

if TYPE_CHECKING:
    from idfit.fitting import FitRecord
    from idfit.templates import TemplateReplicas, Templates

_NOT_A_SHAPE_PARAMETER = re.compile(r"\.yield(\[\d+\])?$|\.table\[\d+, \d+\]$|^simulation\.noise\.")


def estimate_in(moments: Moments, key: str) -> Estimate | None:
    """Return a moment or an observable, or None if these moments lack it or it is undefined."""
    try:
        return moments[key]
    except MomentError:
        return None


class PairPoint(NamedTuple):
    """One pair observable at one separation."""

    table: str
    observable: str
    separation: float
    estimate: Estimate | None
    truth: Estimate | None

    @property
    def key(self) -> str:
        return f"{self.observable} at Δ{self.table} = {self.separation:g}"


@dataclass(frozen=True, eq=False)
class ClassResult:
    """The moments of one class. Index it with a moment's key or any observable to get an `Estimate`.

    Attributes
    ----------
    label
        The class, by column; empty if there are no classes.
    events
        The number of events, empty ones included.
    moments
        The multiplicity moments; None if the class has too few events or tracks.
    observables
        The keys of the observables that the config asks for.
    acceptance
        For a step of a scan, its column and upper limit.
    other_method
        The moments by the other method, if the config compares them.
    w_matrix
        The ⟨W⟩ matrix E[w_p | j], shaped (windows, p, j).
    uncorrected
        The moments before `[corrections]`; None without any.
    cuts
        The moments from counting with cuts, and the purity and efficiency of each cut; None without cuts.
    truth
        The moments from a simulation's true labels, or of its generated particles; None without `truth`.
    pairs
        The pair correlations, by the name of their table. ``entry.pairs["y"]["r2(K, K)"]`` is a list.
    """

    label: Label
    events: int
    moments: Moments | None
    observables: tuple[str, ...] = ()
    acceptance: Label = field(default_factory=dict)
    other_method: Moments | None = field(default=None, repr=False)
    w_matrix: np.ndarray | None = field(default=None, repr=False)
    uncorrected: Moments | None = field(default=None, repr=False)
    cuts: CutCounts | None = field(default=None, repr=False)
    truth: Moments | None = field(default=None, repr=False)
    pairs: Mapping[str, PairCorrelations] = field(default_factory=dict, repr=False)

    def __getitem__(self, key: str) -> Estimate:
        if self.moments is None:
            raise MomentError(f"the class {self.name} has no moments")
        return self.pair_values[key] if key in self.pair_values else self.moments[key]

    @property
    def pair_points(self) -> list[PairPoint]:
        """Each pair observable at each separation."""
        return [
            PairPoint(
                table=name,
                observable=observable,
                separation=separation,
                estimate=estimates[step],
                truth=table.truth[observable][step] if table.truth else None,
            )
            for name, table in self.pairs.items()
            for observable, estimates in table.values.items()
            for step, separation in enumerate(table.separation)
        ]

    @cached_property
    def pair_values(self) -> dict[str, Estimate]:
        """The pair observables that are defined, by keys such as ``r2(K, K) at Δy = 0.1``."""
        return {point.key: point.estimate for point in self.pair_points if point.estimate is not None}

    def __contains__(self, key: object) -> bool:
        if not isinstance(key, str) or self.moments is None:
            return False
        return key in self.pair_values or estimate_in(self.moments, key) is not None

    def __iter__(self) -> Iterator[str]:
        return iter(self.values)

    def formula(self, key: str) -> str:
        """Return the formula of an observable that has a name of its own.

        Any other key is its own formula.
        """
        return self.moments.named.get(key, key) if self.moments else key

    def with_each(self, change: Callable[[Moments], Moments]) -> ClassResult:
        """Apply `change` to the moments, the uncorrected moments and the cross-checks of this entry."""
        changed: dict[str, Any] = {
            name: change(value) for name, value in vars(self).items() if isinstance(value, Moments)
        }
        if self.cuts:
            changed["cuts"] = replace(self.cuts, moments=change(self.cuts.moments))
        return replace(self, **changed)

    def rows(self) -> list[dict[str, Any]]:
        """Return each result with its class and its errors, as the rows of a DataFrame."""
        place = place_columns(self.label, self.acceptance)
        values = {**self.values, **self.pair_values}
        separations = {point.key: {"separation": point.separation} for point in self.pair_points}
        numbers = records(list(values.values()))
        return [
            {**place, "quantity": key, **separations.get(key, {}), **record}
            for key, record in zip(values, numbers, strict=True)
        ]

    @property
    def name(self) -> str:
        """The class and the acceptance in words."""
        return describe(self.label, self.acceptance)

    @cached_property
    def _evaluated(self) -> tuple[dict[str, Estimate], dict[str, str]]:
        """The value of each moment and observable, and the reason for each one that has none."""
        values = dict(self.moments or {})
        undefined: dict[str, str] = dict(self.moments.withheld if self.moments else {})
        if not self.moments:
            return values, undefined
        for text in self.observables:
            try:
                values[text] = self[text]
            except UndefinedError as error:
                undefined[text] = str(error)
        return values, undefined

    @property
    def values(self) -> Mapping[str, Estimate]:
        """All moments, and the configured observables that are defined."""
        return self._evaluated[0]

    @property
    def undefined(self) -> Mapping[str, str]:
        """The reason why a configured observable, or a whole multiplicity, has no value, by its key."""
        return self._evaluated[1]

    def _repr_html_(self) -> str:
        return as_html(self.table())

    def headline(self, most: int = 40) -> list[str]:
        """List the keys worth showing.

        These are the means and the observables, or without observables the first `most` moments.
        """
        if self.moments is None:
            return []
        shown = [*self.moments.names, *self.observables] if self.observables else list(self.moments)[:most]
        return list(dict.fromkeys([*shown, *self.moments.withheld]))

    @property
    def cross_checks(self) -> dict[str, Moments]:
        """The other ways in which the same events were counted: "other_method", "cuts" and "truth"."""
        found = {
            "other_method": self.other_method,
            "cuts": self.cuts.moments if self.cuts else None,
            "truth": self.truth,
        }
        return {name: moments for name, moments in found.items() if moments is not None}

    def table(self, keys: Sequence[str] | None = None) -> DisplayTable:
        """Tabulate each result with its errors and its difference from each cross-check."""
        keys = self.headline() if keys is None else keys
        defined = [key for key in keys if key in self.values]
        numbers = dict(zip(defined, records([self.values[key] for key in defined]), strict=True))
        parts = [part for part in ERROR_PARTS if any(part.key in record for record in numbers.values())]
        parts.sort(key=lambda part: part.in_error)
        errors = ["error_total", "error", *(part.key for part in parts)]
        header = ["quantity", "value"]
        if self.uncorrected is not None:
            header.append("before corrections")
        header += ["total error", "error"]
        header += [f"from {part.name}" if part.in_error else f"{part.name} error" for part in parts]
        header += [f"− {name.replace('_', ' ')}" for name in self.cross_checks]
        rows = []
        for key in keys:
            cells = [f"⟨{key}⟩" if key in (self.moments or ()) else key]
            if key in numbers:
                value, *rounded_errors = rounded(
                    numbers[key]["value"], *(numbers[key][name] for name in errors)
                )
                cells.append(value)
                if self.uncorrected is not None:
                    cells.append(str(estimate_in(self.uncorrected, key) or ""))
                cells += rounded_errors
                others = (estimate_in(moments, key) for moments in self.cross_checks.values())
                cells += ["" if other is None else str(self.values[key] - other) for other in others]
            else:
                cells.append("undefined")
            rows.append(cells + [""] * (len(header) - len(cells)))
        title = ", ".join(filter(None, [self.name, f"{self.events:,} events"]))
        if hidden := len(self.values) - len(defined):
            title += f" ({hidden:,} further moments not shown)"
        return DisplayTable(title, header, rows)


@dataclass(frozen=True, eq=False)
class ClassFit:
    """The templates of one class, or of all if `label` is empty.

    Attributes
    ----------
    label
        The class, by column.
    templates
        The yields and line shapes.
    counts
        The spectrum, (cells, signal bins).
    fit
        The fit with its quality; None if the templates come from elsewhere. It is a `Fit`, with Minuit,
        unless it was loaded or belongs to a study.
    replicas
        How the parameters move with the subsamples; None unless moments were taken with this fit.
    truth
        In a simulation, the spectrum of the tracks that have each species' label.
    """

    label: Label
    templates: Templates
    counts: np.ndarray = field(repr=False)
    fit: FitRecord | None = field(default=None, repr=False)
    replicas: TemplateReplicas | None = field(default=None, repr=False)
    stored_shape_replicas: TemplateReplicas | None = field(default=None, repr=False)
    truth: Mapping[str, np.ndarray] = field(default_factory=dict, repr=False)

    @property
    def shape_parameters(self) -> np.ndarray:
        """The positions of the parameters that describe line shapes, and not yields."""
        return np.flatnonzero([not _NOT_A_SHAPE_PARAMETER.search(name) for name in self.templates.names])

    @property
    def shape_replicas(self) -> TemplateReplicas | None:
        """The replicas of only the `shape_parameters`, which are those that an output folder stores."""
        if self.replicas is None:
            return self.stored_shape_replicas
        chosen = self.shape_parameters
        independent = self.replicas.independent
        return replace(
            self.replicas,
            subsamples=self.replicas.subsamples[:, chosen],
            independent={name: shift[chosen] for name, shift in independent.items()},
        )

    def table(self) -> DisplayTable | None:
        """Tabulate the yields under a title that gives the quality of the fit. Without a fit, return None."""
        if self.fit is None:
            return None
        summary = self.fit.summary()
        subject = f"Fit of {describe(self.label)}" if self.label else "Fit"
        title = (
            f"{subject}: "
            f"{'valid' if summary['valid'] else 'NOT VALID'}, "
            f"χ²/ndf = {summary['chi2']:.0f}/{summary['ndf']:.0f}, "
            f"{summary['misplaced']:.2%} of tracks misplaced, weight of the data {summary['data_weight']:.2g}"
        )
        return DisplayTable(title, YIELD_COLUMNS, [yield_row(*item) for item in summary["yields"].items()])


YIELD_COLUMNS = ("species", "tracks", "total error", "error", "model error")


def yield_row(name: str, found: Mapping[str, Any]) -> list[str]:
    """Format one of the yields in `Fit.summary` as a row under `YIELD_COLUMNS`."""
    from idfit.fitting.diagnostics.quality import is_asymmetric

    keys = ("value", "error_total", "error", "error_model", "error_below", "error_above")
    value, total, error, model_error, below, above = rounded(*(found[key] or 0.0 for key in keys))
    if is_asymmetric(found["error_below"], found["error_above"]):
        total = f"−{below} +{above}"
    return [name, value, total, error, model_error]
