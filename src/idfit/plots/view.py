"""Templates beside their spectrum, whether they were fitted to it or come from elsewhere."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from idfit.fitting import FitRecord
from idfit.fitting.diagnostics.goodness import goodness_of_counts
from idfit.fitting.diagnostics.quality import Quality
from idfit.fitting.diagnostics.scores import Scores, chance_misplaced
from idfit.fitting.diagnostics.warnings import MISFIT
from idfit.moments.weights.identities import TemplateSet
from idfit.plots.style import species_colours
from idfit.results.labels import describe
from idfit.results.result import ClassFit, ClassResult, Result
from idfit.templates import Templates
from idfit.templates.axes import Array, axis_name, cell_bins, describe_bins, is_category
from idfit.utilities import cached_property

Place = Mapping[str, float]
"""Values of cell columns, such as ``{"p": 0.6, "sign": 1}``."""

_MOMENTA = ("p", "pt", "ptot", "momentum")
_BINS_AT_ONCE = 500_000


@dataclass(frozen=True, eq=False)
class View:
    """Templates and their spectrum `counts`, (cells, bins), with what the plots derive from them.

    `fit` is None if the templates come from elsewhere.
    """

    name: str
    templates: Templates
    counts: Array
    fit: FitRecord | None
    truth: Mapping[str, Array] = field(default_factory=dict)
    """The spectrum of each true label, in a simulation."""

    @property
    def quality(self) -> Quality:
        if self.fit is None:
            raise ValueError("this plot needs a fit, and these templates come from elsewhere")
        return self.fit.quality

    @cached_property
    def yields(self) -> Array:
        """The yields, (cells, components).

        Templates from elsewhere are adapted to the spectrum, as they are for the identities.
        """
        return self.templates.yields if self.fit else TemplateSet(self.templates, self.counts).yields

    @cached_property
    def expected(self) -> Array:
        """The counts that the model expects, (cells, bins)."""
        return np.einsum("ck,ckb->cb", self.yields, self.templates.probabilities)

    @cached_property
    def variances(self) -> Array:
        return self.fit.variances if self.fit else self.expected

    @cached_property
    def weight(self) -> float:
        """The mean weight of a track, which is 1 unless the histogram is weighted."""
        return float(self.variances.sum() / self.expected.sum()) if self.expected.sum() > 0 else 1.0

    @cached_property
    def scores(self) -> Scores:
        """The goodness of fit in each cell."""
        if self.fit:
            return Scores.of(self.fit.quality, self.weight)
        goodness = goodness_of_counts(self.counts, self.expected)
        tracks = self.counts.sum(1, dtype=float)
        ndf = np.where(tracks > 0, goodness.bins - len(self.templates.species), 0).clip(0)
        shares = np.where(tracks > 0, goodness.misplaced, 0) / tracks.clip(1)
        total = max(float(shares @ tracks / tracks.sum()), 0.0)
        noise = chance_misplaced(tracks, self.weight)
        return Scores(
            tracks=tracks,
            chi2=goodness.chi2,
            ndf=ndf,
            misplaced=shares.clip(0),
            converged=np.ones(len(tracks), dtype=bool),
            total_misplaced=total,
            noise=noise,
        )

    @property
    def misfit(self) -> bool:
        """Whether more tracks are misplaced than a good fit allows, and than noise could fake."""
        noise = 1.2 * np.sqrt(self.weight / self.counts.sum())
        return bool(self.scores.total_misplaced > max(MISFIT, noise))

    @cached_property
    def along(self) -> int:
        """The index of the cell axis that plots run along: the momentum, or else the longest axis."""
        cells = self.templates.cells
        if not cells:
            raise ValueError("this plot needs cells, and the templates have none")
        if self.fit and self.fit.quality.momentum_axis is not None:
            return self.fit.quality.momentum_axis

        def preference(i: int) -> tuple[bool, ...] | tuple[int, ...]:
            named_as_momentum = axis_name(cells[i]).lower() in _MOMENTA
            return cells[i].size > 1, not is_category(cells[i]), named_as_momentum, cells[i].size

        return max(range(len(cells)), key=preference)

    @property
    def unit(self) -> str:
        """The unit of the axis `along`. It is known only under a law, which takes momenta in GeV/c."""
        name = axis_name(self.templates.cells[self.along]).lower()
        under_law = any(drift is not None for drift in self.templates.drifts)
        return "GeV/c" if under_law and name in _MOMENTA else ""

    def inside(self, at: Place | None) -> Array:
        """Return whether each cell contains the values `at`, (cells,)."""
        cells = self.templates.cells
        chosen = np.ones(len(self.counts), dtype=bool)
        columns = [axis_name(axis) for axis in cells]
        for column, value in (at or {}).items():
            if column not in columns:
                raise ValueError(f"'{column}' is not a cell axis; there are: {', '.join(columns) or 'none'}")
            i = columns.index(column)
            axis = cells[i]
            known = value in list(axis) if is_category(axis) else 0 <= axis.index(value) < axis.size
            if not known:
                raise ValueError(f"no cell has {column} = {value}")
            chosen &= cell_bins(cells)[i] == axis.index(value)
        return chosen

    def cell_at(self, at: int | Place | None) -> int:
        """Return the cell with this number, or the fullest one that contains these values."""
        if not isinstance(at, int | np.integer):
            return int(np.where(self.inside(at), self.scores.tracks, -1).argmax())
        if not 0 <= at < len(self.counts):
            raise ValueError(f"there is no cell {at}: they count from 0, and there are {len(self.counts)}")
        return int(at)

    @cached_property
    def grid(self) -> Array:
        """The numbers of all cells, arranged as (rows, bins of the axis `along`)."""
        shape = [axis.size for axis in self.templates.cells]
        numbers = np.arange(len(self.counts)).reshape(shape)
        return np.moveaxis(numbers, self.along, -1).reshape(-1, shape[self.along])

    def rows(self, at: Place | None) -> Array:
        """Return the rows of `grid` that have tracks and contain `at`, the fullest first."""
        tracks = (self.scores.tracks * self.inside(at))[self.grid].sum(1)
        if not tracks.any():
            raise ValueError(f"there are no tracks at {dict(at or {})}")
        return self.grid[np.argsort(-tracks, kind="stable")[: np.count_nonzero(tracks)]]

    def shared_by(self, cells: Array) -> str:
        """Describe the bins that these cells have in common on the axes other than `along`."""
        axes = self.templates.cells
        bins = cell_bins(axes)[:, cells.ravel()]
        fixed = [i for i, indices in enumerate(bins) if i != self.along and not np.ptp(indices)]
        return ", ".join(describe_bins(axes[i], bins[i, 0], bins[i, 0]) for i in fixed)

    def chunks(self) -> Iterator[Array]:
        """Yield all cells, in groups small enough to hold their components in memory."""
        size = max(1, _BINS_AT_ONCE // self.counts.shape[1])
        for start in range(0, len(self.counts), size):
            yield np.arange(start, min(start + size, len(self.counts)))

    def projected(self, table: Array, signal: int) -> Array:
        """Project a table (…, bins) onto one signal.

        Tracks that lack the second signal are left out of the projection onto it.
        """
        signals = self.templates.signals
        if len(signals) == 1:
            return table
        grid = table.reshape(*table.shape[:-1], signals[0].size, -1)
        return grid.sum(-2)[..., :-1] if signal else grid.sum(-1)

    def quantiles(self, row: Array, signal: int) -> Array:
        """Return the 16%, 50% and 84% quantiles of each line shape, (3, components, cells).

        They are NaN in empty cells, and where at most 80% of a line shape lies inside the signal range.
        """
        edges = self.templates.signals[signal].edges
        below = np.cumsum(self.projected(self.templates.probabilities[row], signal).clip(0), axis=-1)
        shown = (
            (self.templates.inside[row] > 0.8) & (self.scores.tracks[row, None] > 0) & (below[..., -1] > 0)
        )
        found = np.full((3, *shown.shape[::-1]), np.nan)
        for c, j in zip(*np.nonzero(shown), strict=True):
            found[:, j, c] = np.interp([0.16, 0.5, 0.84], np.append(0, below[c, j] / below[c, j, -1]), edges)
        return found

    def signal_name(self, signal: int) -> str:
        signals = self.templates.signals
        if signal not in range(len(signals)):
            raise ValueError(f"there is no signal {signal}: they count from 0, and there are {len(signals)}")
        if self.fit:
            return self.fit.quality.signals[signal]
        return axis_name(signals[signal], ("signal", "second signal")[signal])

    @cached_property
    def colours(self) -> list[str]:
        return species_colours(self.templates.species)


Fitted = Result | ClassFit | FitRecord | View


def view_of(source: Fitted) -> View:
    """Return the `View` of anything that the plots accept as a fit."""
    if isinstance(source, Result):
        if not source.fits:
            raise ValueError(
                "this result was stored by an earlier release, which kept no spectra: run it again"
            )
        if len(source.fits) > 1:
            raise ValueError(f"this result has {len(source.fits)} fits: pass one of `result.fits`")
        source = source.fits[0]
    if isinstance(source, ClassFit):
        return View(
            name=describe(source.label),
            templates=source.templates,
            counts=source.counts,
            fit=source.fit,
            truth=source.truth,
        )
    if isinstance(source, FitRecord):
        return View("", source.templates, source.counts, source)
    if not isinstance(source, View):
        raise TypeError(f"expected a result, one of its fits or a Fit, not {type(source).__name__}")
    return source


def class_of(result: Result, index: int | None) -> ClassResult:
    """Return the class that a plot is about, which must have moments."""
    if not result.classes:
        raise ValueError("this plot needs moments, and the result is of a fit alone")
    if index is None and len(result.classes) > 1:
        raise ValueError(f"this result has {len(result.classes)} classes: give the index of one")
    entry = result.classes[index or 0]
    if entry.moments is None:
        raise ValueError(f"the class {entry.name} has no moments")
    return entry


def fit_of(result: Result, entry: ClassResult) -> ClassFit | None:
    """Return the fit whose templates a class was analysed with."""
    return next((each for each in result.fits if each.label in ({}, entry.label)), None)
