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
from idfit.fitting.likelihood.parameters import Parameters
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
        The range of these cells on the momentum axis, or without one on the axis with the most bins. `column`
        is empty if there is no such axis.
    cells
        The cells in that range in which the two species are not separated.
    separation
        The smallest separation in those cells, in standard deviations.
    """

    species: tuple[str, str]
    column: str
    low: float
    high: float
    cells: Array
    separation: float


@dataclass(frozen=True, eq=False, repr=False)
class Quality:
    """The quality of a fit, cell by cell. Arrays have the cells first, then the components.

    Attributes
    ----------
    tracks, chi2, ndf, converged
        Each has one entry for each cell. χ² is over groups of bins that expect 5 tracks or more.
    misplaced
        By cell, the share of tracks that the model puts in the wrong bin, beyond statistical noise.
    total_misplaced, misplaced_error
        The share of misplaced tracks in the whole spectrum, and its statistical error.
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
    yields, yield_errors
        The tracks inside the signal range and their errors, (cells, components).
    total_errors
        The error of each component's total yield, which is its sum over the cells.
    model_errors
        The further error of each total yield from the choice of model; NaN if that is switched off.
    asymmetric_errors
        The full error of each total yield below and above its value, (components, 2), from its profile
        likelihood.
    table_bias
        The estimated bias of each total yield from the noise of tabulated shapes.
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
        The names of the leading free parameters, and their correlation matrix. If many independent cells
        share no parameter, these are the parameters of the cell with the most tracks.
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
        """Tabulate the fit cell by cell.

        Returns
        -------
        pandas.DataFrame
            One row for each cell, with its centre, its goodness of fit, and the yield, mean and width of each
            species with their errors.
        """
        columns: dict[str, Any] = dict(self.centres)
        columns |= {key: getattr(self, key) for key in ("tracks", "chi2", "ndf", "misplaced", "converged")}
        for j, name in enumerate(self.species):
            columns[f"{name}.yield"] = self.yields[:, j]
            columns[f"{name}.yield_error"] = self.yield_errors[:, j]
            for signal in range(self.peaks.shape[2]):
                prefix = f"{name}.second" if signal else name
                columns[f"{prefix}.mean"] = self.peaks[:, j, signal]
                columns[f"{prefix}.mean_error"] = self.peak_errors[:, j, signal]
                columns[f"{prefix}.width"] = self.widths[:, j, signal]
                columns[f"{prefix}.width_error"] = self.width_errors[:, j, signal]
        return data_frame(columns)

    def __repr__(self) -> str:
        return f"Quality({len(self.tracks)} cells: {', '.join(self.__dataclass_fields__)})"


def is_asymmetric(below: float, above: float) -> bool:
    """Whether the errors on the two sides of a yield differ by enough to be shown."""
    return max(below, above) > 1.25 * min(below, above)


def covariance_of(response: Response, chosen: Array) -> Array:
    """The covariance matrix of the parameters with the indices `chosen`."""
    factor = response.factor
    if (chosen >= len(factor.lower)).all() and factor.free[chosen].all():
        root = factor.root_of(chosen)
        return np.asarray(root @ root.T)
    unit_vectors = np.zeros((len(response.state.values), len(chosen)))
    unit_vectors[chosen, np.arange(len(chosen))] = 1
    return factor.solve(unit_vectors)[chosen]


def _yield_slopes(response: Response) -> Array:
    """The derivatives of the tracks inside the signal range by the slots, (cells, components, slots)."""
    problem = response.problem
    quantities = response.state.quantities
    slopes = np.zeros((problem.n_cells, len(problem.components), quantities.shape[1]))
    edges = [problem.edges[0][[0, -1]]] if problem.channels[0].additive else problem.edges

    def fill_cells(cells: Array) -> None:
        for j, component in enumerate(problem.components):
            # The first column is the share inside the range, and the others are its derivatives.
            inside = component.evaluate(quantities[cells], cells, edges, True).sum(-1)
            area = quantities[cells, component.area, None]
            slopes[cells, j, component.area] = inside[:, 0]
            slopes[cells[:, None], j, component.slots] = inside[:, 1:] * area

    problem.in_chunks(fill_cells, problem.filled)
    return slopes


def _peaks_and_widths(solution: Solution, templates: Templates, slot_errors: Array, filled: Array) -> Array:
    """The peaks, their errors, the widths and their errors, stacked as (4, cells, components, signals)."""
    quantities = solution.minimum.state.quantities
    signals = templates.signals
    stacked = np.full((4, *templates.yields.shape, len(signals)), np.nan)
    values, errors = stacked[::2], stacked[1::2]
    for band in solution.bands:
        values[:, :, band.component, band.signal] = quantities[:, band.slots].T
        errors[:, :, band.component, band.signal] = slot_errors[:, band.slots].T
    # A shape without the parameters mean and width is measured from its bin probabilities.
    for j, signal in zip(*np.nonzero(np.isnan(values[0, 0])), strict=True):
        if templates.species[j] != BACKGROUND:
            grid = templates.probabilities[:, j].reshape(len(quantities), signals[0].size, -1)
            marginal = grid.sum(1)[:, :-1] if signal else grid.sum(2)
            values[:, :, j, signal] = robust_peak(signals[signal].edges, marginal, 0)
    stacked[:, ~filled] = np.nan
    return stacked


def _separation(templates: Templates, peaks: Array, widths: Array) -> Array:
    """The separation of each pair of components in standard deviations, (cells, components, components).

    It is √(−8 ln B), with the Bhattacharyya overlap B = Σ_b √(p_ib p_jb). For two Gaussians of one width,
    that is their distance in widths.
    """
    overlap = np.empty((len(peaks), peaks.shape[1], peaks.shape[1]))
    for i in range(0, len(peaks), 32):
        roots = np.sqrt(templates.probabilities[i : i + 32].clip(0))
        overlap[i : i + 32] = roots @ roots.transpose(0, 2, 1)
    from_overlap = np.sqrt(-8 * np.log(overlap.clip(1e-7, 1)) + 0.0)  # Adding 0.0 turns −0.0 into 0.0.

    # For peaks far apart, or mostly outside the range, the overlap says little, so their distance is used.
    by_signal = 2 * (peaks[:, :, None] - peaks[:, None]) / (widths[:, :, None] + widths[:, None])
    distance = np.sqrt((by_signal**2).sum(-1))
    far_apart = overlap < 1e-7
    outside = templates.inside < 0.1
    from_distance = np.fmax(distance, np.where(far_apart, from_overlap, 0))
    return np.where(far_apart | outside[:, :, None] | outside[:, None], from_distance, from_overlap)


def _crossings(
    templates: Templates, separation: Array, filled: Array, momenta: Momenta | None
) -> list[Crossing]:
    """Find, for each pair of species, the runs of neighbouring momentum bins in which they are too close."""
    cells = templates.cells
    yields = templates.yields
    numeric_axes = [i for i, axis in enumerate(cells) if not is_category(axis)]
    along = momenta.axis if momenta else max(numeric_axes, key=lambda i: cells[i].size, default=None)
    bins = np.zeros(len(filled), dtype=int) if along is None else cell_bins(cells)[along]
    crossings = []
    for i, j in itertools.combinations(range(len(templates.species)), 2):
        # Under a law, a rare species stays hidden in the flank of an abundant one for longer.
        log_ratio = np.abs(np.log((yields[:, i].clip(0) + 1e-100) / (yields[:, j].clip(0) + 1e-100)))
        needed = np.sqrt(2 * log_ratio).clip(1.5, 3) if momenta else 1.0
        close = filled & (separation[:, i, j] < needed) & (templates.inside[:, [i, j]] > 0.1).all(1)
        close_bins = np.unique(bins[close])
        if not len(close_bins):
            continue
        # A bin without tracks does not end a run.
        gaps = np.diff(np.searchsorted(np.unique(bins[filled]), close_bins)) > 1
        for run in np.split(close_bins, np.flatnonzero(gaps) + 1):
            members = np.flatnonzero(close & np.isin(bins, run))
            if along is None:
                column = ""
                low, high = np.nan, np.nan
            else:
                column = axis_name(cells[along], "p" if momenta else "axis")
                low, high = cells[along].edges[[run[0], run[-1] + 1]]
            crossing = Crossing(
                species=(templates.species[i], templates.species[j]),
                column=column,
                low=float(low),
                high=float(high),
                cells=members,
                separation=float(separation[members, i, j].min()),
            )
            crossings.append(crossing)
    return crossings


def _cell_errors(
    response: Response, covariance: Array, slopes: Array, from_tables: Array
) -> tuple[Array, Array]:
    """The errors of the slots, (cells, slots), and of the yields, (cells, components), with table noise.

    `covariance` is that of the slots in the fit, (cells, slots, slots), and `slopes` are the `_yield_slopes`.
    """
    slot_variances = np.einsum("cii->ci", covariance)
    yield_variances = ((slopes @ covariance) * slopes).sum(-1)
    if from_tables.any():
        for shifts in np.array_split(from_tables, 8):
            slot_changes = response.slot_changes(shifts.T)
            slot_variances = slot_variances + (slot_changes**2).sum(-1)
            yield_variances += ((slopes @ slot_changes) ** 2).sum(-1)
    return np.sqrt(slot_variances.clip(0)), np.sqrt(yield_variances.clip(0))


def _reported_parameters(parameters: Parameters, tracks: Array, under_law: bool) -> tuple[Array, Array]:
    """The indices of the parameters whose values are listed, and of those whose correlations are."""
    listed = np.flatnonzero(parameters.main)
    if len(listed) > _MOST_LISTED or under_law:
        listed = listed[listed >= parameters.n_local]
    correlated = listed[parameters.free[listed]][:_MOST_CORRELATED]
    if not len(correlated):
        of_fullest_cell = np.flatnonzero(parameters.cell == tracks.argmax())
        correlated = of_fullest_cell[(parameters.main & parameters.free)[of_fullest_cell]][:_MOST_CORRELATED]
    return listed, correlated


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
    """Compute the `Quality` of a fit, and the `Goodness` of each channel, starting with the data.

    Parameters
    ----------
    from_tables
        The shifts of the parameters that the noise of tabulated shapes causes, (draws, parameters).
    stretches
        The lengths of each yield's profile interval, as in `Profiles`.
    draws
        If given, the covariance is estimated from at most this many random draws.
    """
    problem, state = response.problem, response.state
    parameters = problem.parameters
    tracks = problem.spectra.data.counts.sum(1)
    filled = problem.spectra.data.filled

    factor = response.factor
    covariance = factor.covariance(unit_draws(factor.white_size, draws).T if draws else None)
    errors = np.sqrt(covariance.variances() + (from_tables**2).sum(0))
    slot_covariance = covariance.by_cell(state.jacobian(problem.layout), state.quantities.shape[1])
    slopes = _yield_slopes(response)
    slot_errors, yield_errors = _cell_errors(response, slot_covariance, slopes, from_tables)

    total_gradients = to_parameters(problem, state, slopes.transpose(0, 2, 1))
    total_variances, total_by_score = response.variances_of(total_gradients)
    total_errors = np.sqrt(total_variances + ((from_tables @ total_gradients) ** 2).sum(0))
    table_score = to_parameters(problem, state, bias_score(problem, state.quantities))[:, 0]
    insignificant = templates.yields.sum(0) <= 3 * total_errors

    peaks, peak_errors, widths, width_errors = _peaks_and_widths(solution, templates, slot_errors, filled)
    separation = _separation(templates, peaks, widths)

    data, *tagged = (goodness(problem, channel, state.quantities) for channel in problem.channels)
    # The effective number of parameters in a cell is the trace of covariance × information. Each calibration
    # sample loses one degree of freedom in each cell that it fills, and the data lose the rest.
    effective_parameters = np.einsum("cab,cab->c", slot_covariance, state.curvature)
    calibration = {}
    for channel, sample in zip(problem.channels[1:], tagged, strict=True):
        effective_parameters -= sample.bins > 0
        ndf = (sample.bins - 1).clip(0).sum()
        misplaced = max(sample.misplaced.sum() / channel.sample.counts.sum(), 0.0)
        calibration[channel.name] = (float(sample.chi2.sum()), float(ndf), float(misplaced))

    listed, leading = _reported_parameters(parameters, tracks, under_law=momenta is not None)
    leading_covariance = from_tables[:, leading].T @ from_tables[:, leading] + covariance_of(
        response, leading
    )
    leading_variances = leading_covariance.diagonal()
    margin = 1e-6 * np.minimum(errors, parameters.ridge_width)
    limited = (state.values <= parameters.low + margin) | (state.values >= parameters.high - margin)

    quality = Quality(
        tracks=tracks,
        chi2=data.chi2,
        ndf=(data.bins - effective_parameters.clip(0)).clip(0),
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
        yield_errors=yield_errors,
        total_errors=total_errors,
        model_errors=model_errors,
        asymmetric_errors=asymmetric_errors(total_errors, model_errors, stretches),
        table_bias=table_score @ total_by_score,
        peaks=peaks,
        peak_errors=peak_errors,
        widths=widths,
        width_errors=width_errors,
        separation=separation,
        crossings=tuple(_crossings(templates, separation, filled, momenta)),
        held=solution.held,
        absent=tuple(itertools.compress(templates.species, insignificant)),
        parameters={parameters.names[i]: (float(state.values[i]), float(errors[i])) for i in listed},
        correlated=tuple(parameters.names[i] for i in leading),
        correlation=leading_covariance / np.sqrt(np.outer(leading_variances, leading_variances)),
        at_limits=tuple(
            parameters.names[i] for i in np.flatnonzero(limited & solution.problem.parameters.free)
        ),
        calibration=calibration,
    )
    return quality, [data, *tagged]
