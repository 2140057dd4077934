"""The numbers by which a fit is judged."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from idfit.fitting.diagnostics.goodness import Goodness, goodness
from idfit.fitting.diagnostics.table_noise import bias_score
from idfit.fitting.laws.momenta import Momenta
from idfit.fitting.likelihood.nll import to_parameters
from idfit.fitting.model import BACKGROUND
from idfit.fitting.optimize.per_cell import Solution
from idfit.fitting.seeding.peak_finder import robust_peak
from idfit.fitting.uncertainty.propagation import Response
from idfit.fitting.uncertainty.refits import asymmetric_errors
from idfit.templates.axes import Array, axis_name, cell_bins, centres, is_category
from idfit.templates.templates import Templates, unit_draws
from idfit.utilities import data_frame

_MOST_LISTED = 200
_MOST_CORRELATED = 60


@dataclass(frozen=True, eq=False)
class Crossing:
    """Neighbouring cells in which the signal does not separate two species.

    Attributes
    ----------
    column, low, high
        The range, on the momentum axis or else the longest one; `column` is empty without cells.
    cells
        The cells in that range where it holds.
    separation
        The smallest separation there, in standard deviations.
    """

    species: tuple[str, str]
    column: str
    low: float
    high: float
    cells: Array
    separation: float


@dataclass(frozen=True, eq=False, repr=False)
class Quality:
    """A fit cell by cell. Arrays have the cells first, then the components.

    Attributes
    ----------
    tracks, chi2, ndf, converged
        By cell. χ² is over groups of bins that expect 5 tracks or more.
    misplaced
        By cell, the share of tracks that the model puts in the wrong bin, beyond statistical noise.
    total_misplaced, misplaced_error
        The same for the whole spectrum, and by how much chance moves it.
    data_weight
        The weight of the average track in the likelihood, as the median over filled cells. It is 1 unless a
        global fit finds χ² beyond chance.
    momentum, momentum_axis
        Under a law, the momentum at each cell's centre, and the number of the cell axis along which it runs;
        else None.
    signals
        The name of each signal. Where its axis has none, it is the quantity of the law, such as dE/dx.
    species, centres
        The names of the components, and the centre of each cell by column.
    yields, yield_errors, total_errors
        Tracks inside the signal range; the last is the error of each component's sum over cells.
    model_errors
        What the choice of model leaves open of that sum, beyond its error; NaN if that is switched off.
    asymmetric_errors
        The total error of that sum below and above its value, (components, 2), from its profile likelihood.
    table_bias
        By component, the estimated bias of that sum from the noise of tabulated shapes.
    peaks, peak_errors, widths, width_errors
        The parameters ``mean`` and ``width``, (cells, components, signals). A shape without them has its
        median and spread and no errors; a background and an empty cell have NaN.
    separation
        (cells, components, components): the distance, in standard deviations, at which two Gaussians
        would overlap as much.
    held
        Where a peak was not visible, and was held at its expected place.
    absent
        The components whose total yield is within three standard deviations of zero.
    parameters
        Value and error of the main parameters, by name.
    correlated, correlation
        The leading free parameters (of many independent cells, the fullest), and their correlation matrix.
    at_limits
        The parameters that ended at a limit.
    calibration
        χ², ndf and the share misplaced of each calibration sample in the likelihood.
    """

    tracks: Array
    chi2: Array
    ndf: Array
    converged: Array
    misplaced: Array
    total_misplaced: float
    misplaced_error: float
    data_weight: float
    momentum: Array | None
    momentum_axis: int | None
    signals: tuple[str, ...]
    species: tuple[str, ...]
    centres: dict[str, list[float]]
    yields: Array
    yield_errors: Array
    total_errors: Array
    model_errors: Array
    asymmetric_errors: Array
    table_bias: Array
    peaks: Array
    peak_errors: Array
    widths: Array
    width_errors: Array
    separation: Array
    crossings: tuple[Crossing, ...]
    held: Array
    absent: tuple[str, ...]
    parameters: dict[str, tuple[float, float]]
    correlated: tuple[str, ...]
    correlation: Array
    at_limits: tuple[str, ...]
    calibration: dict[str, tuple[float, float, float]]

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each cell: its centre, its goodness, and each species in it."""
        columns: dict[str, Any] = dict(self.centres)
        columns |= {key: getattr(self, key) for key in ("tracks", "chi2", "ndf", "misplaced", "converged")}
        for j, name in enumerate(self.species):
            columns |= {f"{name}.yield": self.yields[:, j], f"{name}.yield_error": self.yield_errors[:, j]}
            for i in range(self.peaks.shape[2]):
                prefix = f"{name}.second" if i else name
                columns |= {
                    f"{prefix}.mean": self.peaks[:, j, i],
                    f"{prefix}.mean_error": self.peak_errors[:, j, i],
                }
                columns |= {
                    f"{prefix}.width": self.widths[:, j, i],
                    f"{prefix}.width_error": self.width_errors[:, j, i],
                }
        return data_frame(columns)

    def __repr__(self) -> str:
        return f"Quality({len(self.tracks)} cells: {', '.join(self.__dataclass_fields__)})"


def is_asymmetric(below: float, above: float) -> bool:
    """Whether the errors on the two sides of a yield differ by enough to be shown."""
    return max(below, above) > 1.25 * min(below, above)


def covariance_of(response: Response, chosen: Array) -> Array:
    factor = response.factor
    if (chosen >= len(factor.lower)).all() and factor.free[chosen].all():
        return np.asarray((root := factor.root_of(chosen)) @ root.T)
    units = np.zeros((len(response.state.values), len(chosen)))
    units[chosen, np.arange(len(chosen))] = 1
    return factor.solve(units)[chosen]


def _yield_slopes(response: Response) -> Array:
    """d (tracks inside the range) / d slot, (cells, components, slots)."""
    problem, quantities = response.problem, response.state.quantities
    slopes = np.zeros((problem.n_cells, len(problem.components), quantities.shape[1]))
    edges = [problem.edges[0][[0, -1]]] if problem.channels[0].additive else problem.edges

    def work(cells: Array) -> None:
        for j, component in enumerate(problem.components):
            inside = component.evaluate(quantities[cells], cells, edges, True).sum(-1)
            slopes[cells, j, component.area] = inside[:, 0]
            slopes[cells[:, None], j, component.slots] = (
                inside[:, 1:] * quantities[cells, component.area, None]
            )

    problem.in_chunks(work, problem.filled)
    return slopes


def _positions(solution: Solution, templates: Templates, slot_errors: Array, filled: Array) -> Array:
    """Peaks, their errors, widths and their errors."""
    quantities, signals = solution.minimum.state.quantities, templates.signals
    out = np.full((4, *templates.yields.shape, len(signals)), np.nan)
    for band in solution.bands:
        out[::2, :, band.component, band.signal] = quantities[:, band.slots].T
        out[1::2, :, band.component, band.signal] = slot_errors[:, band.slots].T
    for j, i in zip(*np.nonzero(np.isnan(out[0, 0])), strict=True):
        if templates.species[j] != BACKGROUND:
            grid = templates.probabilities[:, j].reshape(len(quantities), signals[0].size, -1)
            out[::2, :, j, i] = robust_peak(signals[i].edges, grid.sum(1)[:, :-1] if i else grid.sum(2), 0)
    out[:, ~filled] = np.nan
    return out


def _separation(templates: Templates, peaks: Array, widths: Array) -> Array:
    overlap = np.empty((len(peaks), peaks.shape[1], peaks.shape[1]))
    for i in range(0, len(peaks), 32):
        roots = np.sqrt(templates.probabilities[i : i + 32].clip(0))
        overlap[i : i + 32] = roots @ roots.transpose(0, 2, 1)
    separation = np.sqrt(-8 * np.log(overlap.clip(1e-7, 1)) + 0.0)
    # Far apart, or mostly outside the range, the overlap says little.
    steps = 2 * (peaks[:, :, None] - peaks[:, None]) / (widths[:, :, None] + widths[:, None])
    outside = templates.inside < 0.1
    distant = (overlap < 1e-7) | outside[:, :, None] | outside[:, None]
    return np.where(
        distant, np.fmax(np.sqrt((steps**2).sum(-1)), np.where(overlap < 1e-7, separation, 0)), separation
    )


def _crossings(
    templates: Templates, separation: Array, filled: Array, momenta: Momenta | None
) -> list[Crossing]:
    cells, yields, found = templates.cells, templates.yields, []
    ranged = [i for i, axis in enumerate(cells) if not is_category(axis)]
    along = momenta.axis if momenta else max(ranged, key=lambda i: cells[i].size, default=None)
    bins = np.zeros(len(filled), dtype=int) if along is None else cell_bins(cells)[along]
    for i, j in itertools.combinations(range(len(templates.species)), 2):
        # Under a law, a rare species stays hidden in the flank of an abundant one for longer.
        ratio = np.abs(np.log((yields[:, i].clip(0) + 1e-100) / (yields[:, j].clip(0) + 1e-100)))
        needed = np.sqrt(2 * ratio).clip(1.5, 3) if momenta else 1.0
        close = filled & (separation[:, i, j] < needed) & (templates.inside[:, [i, j]] > 0.1).all(1)
        marked = np.unique(bins[close])
        gaps = np.diff(np.searchsorted(np.unique(bins[filled]), marked)) > 1
        for run in np.split(marked, np.flatnonzero(gaps) + 1) if len(marked) else ():
            members = np.flatnonzero(close & np.isin(bins, run))
            column, low, high = "", np.nan, np.nan
            if along is not None:
                column, (low, high) = (
                    axis_name(cells[along], "p" if momenta else "axis"),
                    cells[along].edges[[run[0], run[-1] + 1]],
                )
            pair = (templates.species[i], templates.species[j])
            found.append(
                Crossing(
                    pair, column, float(low), float(high), members, float(separation[members, i, j].min())
                )
            )
    return found


def assess(
    solution: Solution,
    response: Response,
    templates: Templates,
    from_tables: Array,
    model_errors: Array,
    stretches: Array,
    momenta: Momenta | None,
    signals: tuple[str, ...],
    draws: int | None = None,
) -> tuple[Quality, list[Goodness]]:
    """Judge a fit. `from_tables` are the shifts of its parameters that tabulated shapes cause.

    Also returns the goodness of each channel. `stretches` are those of `Profiles`, and `draws` is as for
    `conclude`.
    """
    problem, state, parameters = response.problem, response.state, response.problem.parameters
    tracks, filled = problem.spectra.data.counts.sum(1), problem.spectra.data.filled
    jacobian = state.jacobian(problem.layout)
    factor = response.factor
    inverse = factor.covariance(unit_draws(factor.white_size, draws).T if draws else None)
    variances, covariance = inverse.variances(), inverse.by_cell(jacobian, state.quantities.shape[1])
    used = np.einsum("cab,cab->c", covariance, state.curvature)
    slopes = _yield_slopes(response)
    totals = to_parameters(problem, state, slopes.transpose(0, 2, 1))
    total_variances, following = response.variances_of(totals)
    total_errors = np.sqrt(total_variances + ((from_tables @ totals) ** 2).sum(0))
    drawn = from_tables
    slot_variances, yield_variances = (
        np.einsum("cii->ci", covariance),
        ((slopes @ covariance) * slopes).sum(-1),
    )
    for shifts in np.array_split(drawn, 8) if drawn.any() else ():
        moved = response.slot_changes(shifts.T)
        slot_variances = slot_variances + (moved**2).sum(-1)
        yield_variances += ((slopes @ moved) ** 2).sum(-1)
    errors = np.sqrt(variances + (drawn**2).sum(0))
    peaks, peak_errors, widths, width_errors = _positions(
        solution, templates, np.sqrt(slot_variances.clip(0)), filled
    )
    separation = _separation(templates, peaks, widths)

    data, *tagged = (goodness(problem, channel, state.quantities) for channel in problem.channels)
    # The fitted parameters cost degrees of freedom: one in each tagged cell, the rest in the data.
    calibration = {}
    for channel, found in zip(problem.channels[1:], tagged, strict=True):
        used -= found.bins > 0
        share = max(found.misplaced.sum() / channel.sample.counts.sum(), 0.0)
        calibration[channel.name] = (
            float(found.chi2.sum()),
            float((found.bins - 1).clip(0).sum()),
            float(share),
        )

    main = np.flatnonzero(parameters.main)
    if len(main) > _MOST_LISTED or momenta is not None:
        main = main[main >= parameters.n_local]
    leading = main[parameters.free[main]][:_MOST_CORRELATED]
    if not len(leading):
        fullest = np.flatnonzero(parameters.cell == tracks.argmax())
        leading = fullest[(parameters.main & parameters.free)[fullest]][:_MOST_CORRELATED]
    among = drawn[:, leading].T @ drawn[:, leading] + covariance_of(response, leading)
    margin = 1e-6 * np.minimum(errors, parameters.ridge_width)
    limited = (state.values <= parameters.low + margin) | (state.values >= parameters.high - margin)
    faint = templates.yields.sum(0) <= 3 * total_errors
    quality = Quality(
        tracks=tracks,
        chi2=data.chi2,
        ndf=(data.bins - used.clip(0)).clip(0),
        converged=solution.minimum.converged | ~filled,
        misplaced=np.divide(data.misplaced.clip(0), tracks, out=np.zeros(len(tracks)), where=filled),
        total_misplaced=float(max(data.misplaced.sum() / tracks.sum(), 0)),
        misplaced_error=float(np.sqrt(data.noise.sum()) / tracks.sum()),
        data_weight=float(np.median(problem.mean_weight[0, filled])),
        momentum=None if momenta is None else momenta.centre,
        momentum_axis=None if momenta is None else momenta.axis,
        signals=signals,
        species=templates.species,
        centres={
            axis_name(axis, f"axis{i}"): centres(axis)[bins].tolist()
            for i, (axis, bins) in enumerate(zip(templates.cells, cell_bins(templates.cells), strict=True))
        },
        yields=templates.yields,
        yield_errors=np.sqrt(yield_variances.clip(0)),
        total_errors=total_errors,
        model_errors=model_errors,
        asymmetric_errors=asymmetric_errors(total_errors, model_errors, stretches),
        table_bias=to_parameters(problem, state, bias_score(problem, state.quantities))[:, 0] @ following,
        peaks=peaks,
        peak_errors=peak_errors,
        widths=widths,
        width_errors=width_errors,
        separation=separation,
        crossings=tuple(_crossings(templates, separation, filled, momenta)),
        held=solution.held,
        absent=tuple(itertools.compress(templates.species, faint)),
        parameters={parameters.names[i]: (float(state.values[i]), float(errors[i])) for i in main},
        correlated=tuple(parameters.names[i] for i in leading),
        correlation=among / np.sqrt(np.outer(among.diagonal(), among.diagonal())),
        at_limits=tuple(
            parameters.names[i] for i in np.flatnonzero(limited & solution.problem.parameters.free)
        ),
        calibration=calibration,
    )
    return quality, [data, *tagged]
