"""What a global fit adjusts between its rounds of minimisation.

These are the sizes of the smooth corrections and of the composition's bends, and the weight of the data.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from idfit.fitting.diagnostics.goodness import goodness
from idfit.fitting.laws.momenta import Momenta
from idfit.fitting.likelihood.abundances import abundances_of
from idfit.fitting.likelihood.builder import Band
from idfit.fitting.likelihood.misfit import misfit_sizes
from idfit.fitting.likelihood.nll import Problem, State, gradient_of, information
from idfit.fitting.likelihood.priors import Priors
from idfit.fitting.likelihood.regularisation import Smoothness, curve_bases, differences
from idfit.fitting.optimize.arrowhead import Factor
from idfit.fitting.optimize.fisher_scoring import movable
from idfit.templates.axes import Array, cell_bins
from idfit.templates.templates import unit_draws


def _inside(problem: Problem, values: Array, cells: Array, names: Sequence[str]) -> Array:
    """The share of each of the named yields that lies inside the signal range, (cells, yields)."""
    rows, components = (
        problem.layout.quantities(values)[cells],
        {f"{c.name}.yield": c for c in problem.components},
    )
    shares = [components[name].evaluate(rows, cells, problem.edges, False)[:, 0].sum(-1) for name in names]
    return np.nan_to_num(np.column_stack(shares)).clip(1e-9)


def with_smoothness(
    problem: Problem, values: Array, bands: Sequence[Band], momenta: Momenta, weight: float = 1.0
) -> Problem:
    """Add the penalty on the composition, if there are enough cells in a row.

    It leaves out the cells in which a yield is fixed, and a tabulated shape that is empty in some cell.
    `weight` is that of the priors on the abundances.
    """
    parameters, data = problem.parameters, problem.spectra.data
    cells = parameters.order[: data.filled.sum()]
    first, coefficients = differences(np.log(momenta.centre[cells]), momenta.chain[cells])
    totals = data.counts.sum(1)[cells]
    free = {
        f"{c.name}.yield": parameters.free[parameters.local(f"{c.name}.yield")[cells]]
        for c in problem.components
    }
    tabulated = {f"{c.name}.yield" for c in problem.components if c.table is not None}
    names = [name for name, own in free.items() if (own.all() if name in tabulated else own.any())]

    def rarity(name: str) -> tuple[bool, float]:
        shares = values[parameters.local(name)[cells]] / totals
        return not free[name].all(), -np.log(shares.clip(1e-3, 1)).sum()

    # The reference is the species that is least often rare.
    names.sort(key=rarity)
    missing = [name for name in parameters.local_names if name.endswith("second.missing")]
    if not len(first) or not names or len(names + missing) < 2:
        return problem
    at = np.array([parameters.local_names.index(name) for name in names + missing])
    basis = np.hstack(curve_bases(momenta, data.filled))[cells]
    kind, priors = np.zeros(len(first), int), problem.priors
    if basis.size:
        slopes = differences(np.log(momenta.centre[cells]), momenta.chain[cells], 1)
        kind = np.append(kind, np.ones(len(slopes[0]), int))
        first, coefficients = np.append(first, slopes[0]), np.vstack([coefficients, slopes[1]])
    curves = np.flatnonzero(parameters.scope == "yields")[: (len(at) - 1) * basis.shape[1]]
    bends = np.where(
        np.arange(len(at) - 1) < len(names) - 1, priors["roughness"], priors["missing_roughness"]
    )
    roughness = np.stack([bends, np.full(len(bends), priors["row_slope"])])[: kind.max() + 1]
    start = cells[first + (coefficients != 0).argmax(1)]
    fixed = np.array([~free[name] | ~free[names[0]] for name in names[1:]] + [totals < 0 for _ in missing]).T
    smoothness = Smoothness(
        tuple(names[1:] + missing),
        first,
        coefficients,
        kind,
        np.stack([momenta.chain[start], cell_bins(momenta.cells)[momenta.axis, start]]),
        np.einsum("rn,rnm->rm", coefficients, basis[first[:, None] + np.arange(coefficients.shape[1])]),
        curves.reshape(len(at) - 1, -1),
        parameters.per_cell,
        at[: len(names)],
        at[len(names) :],
        least=0.02 * totals / data.tracks.sum(1).max(),
        idle=np.asarray(fixed[first[:, None] + np.arange(coefficients.shape[1])].any(1)),
        inside=_inside(problem, values, cells, names),
        roughness=roughness,
        default_roughness=roughness,
        kink=priors["kink"],
    )
    particles = next((band.curves.particles for band in bands if band.curves is not None), {})
    smoothed = {
        name: particle
        for name, particle in particles.items()
        if f"{name}.yield" in names and free[f"{name}.yield"].all()
    }
    abundances = abundances_of(parameters, smoothed, momenta.centre[cells], smoothness.least, priors, weight)
    return replace(problem, smoothness=smoothness, abundances=abundances)


def with_capped_weight(problem: Problem, tracks: float) -> Problem:
    """Count no cell for more than so many tracks, which keeps a rough start from going astray."""
    totals = np.array([channel.sample.tracks.sum(1) for channel in problem.channels])
    wall = problem.misfit_features * len(problem.filled) / 2
    return replace(problem, data_weight=1 / (1 + totals / tracks), wall=wall)


def with_measured_weight(problem: Problem, values: Array) -> Problem:
    """Allow for the misfit of each peak, in the samples whose χ² exceeds what chance explains."""
    quantities, sizes = problem.layout.quantities(values), []
    for channel in problem.channels:
        found = goodness(problem, channel, quantities)
        ndf = (found.bins - 1).clip(0).sum()
        if found.chi2.sum() > ndf + 3 * np.sqrt(2 * ndf):
            sizes.append(misfit_sizes(problem, channel, quantities))
        else:
            sizes.append(np.zeros((problem.n_cells, len(channel.components))))
    problem = problem.allowing(sizes, quantities)
    wall = problem.misfit_features * (1 - problem.mean_weight[0]).sum()
    return replace(problem, data_weight=np.ones_like(problem.data_weight), wall=float(wall))


def _resized(priors: Priors, squares: Array, used: Array, size: Array, default: Array) -> Array:
    """A step towards the size of highest evidence: there the squared pulls equal the freedom used."""
    stiffness = np.where(size < default, priors["size_below"], priors["size_above"]) ** -2
    slope = squares - used - np.log(size / default) * stiffness
    return size * np.exp(np.clip(slope / (0.7 * (squares + used) + stiffness), -1, 1))


def _with_roughness(
    priors: Priors, smoothness: Smoothness, values: Array, step: Array, factor: Factor
) -> Smoothness:
    residuals = smoothness.linearised(values).residuals
    squares = (residuals + smoothness.times(values, step[:, None])[..., 0]) ** 2
    # The trace of the hat matrix, by random probes.
    probes = unit_draws(residuals.size, 24).T.reshape(*residuals.shape, -1).copy()
    rest = probes - smoothness.times(values, factor.solve(smoothness.transposed(values, probes)))
    kinds = np.eye(len(smoothness.roughness))[smoothness.kind].T
    used = (kinds @ np.einsum("rfm,rfm->rf", probes, rest)).clip(0)
    roughness = _resized(priors, kinds @ squares, used, smoothness.roughness, smoothness.default_roughness)
    least = priors["row_least"] * smoothness.default_roughness * bool(smoothness.curves.size)
    return replace(smoothness, roughness=np.maximum(roughness, least))


def with_sizes(problem: Problem, state: State, default: Array, steps: int) -> Problem:
    """Estimate the size of each family of corrections, and the roughness of the yields (empirical Bayes).

    The likelihood is taken as quadratic around `state`, so the data are not touched.
    """
    parameters, values = problem.parameters, state.values
    n, priors = parameters.n_local, problem.priors
    free = movable(problem, values, gradient_of(problem, state))
    members = n + np.flatnonzero(parameters.family[n:].astype(bool) & free[n:])
    family = np.unique(parameters.family[members], return_inverse=True)[1]
    rank = np.cumsum(free[n:])[members - n] - 1
    largest = np.where(parameters.scope == "yields", np.inf, priors["size_limit"] * default)[members]
    bending, factors = problem.smoothness is not None, None
    for _ in range(steps):
        parameters, smoothness = problem.parameters, problem.smoothness
        # The sizes change only the diagonal of the common parameters, so most of a factorisation lasts.
        if factors is None:
            factors, included = information(problem, state).factors(free), parameters.stiffness
        factor = factors(parameters.stiffness - included)
        step = -factor.solve(gradient_of(problem, state))
        sigma = parameters.sigma.copy()
        squares = np.bincount(family, ((values + step - parameters.centre)[members] / sigma[members]) ** 2)
        used = np.bincount(family, 1 - (factor.root[rank] ** 2).sum(1) / sigma[members] ** 2)
        sigma[members] = _resized(
            priors, squares[family], used[family].clip(0), sigma[members], default[members]
        )
        sigma[members] = np.minimum(sigma[members], largest)
        problem = replace(problem, parameters=replace(parameters, sigma=sigma))
        if smoothness is not None and bending:
            rougher = _with_roughness(priors, smoothness, values, step, factor)
            if bending := not _alike(rougher.roughness, smoothness.roughness):
                problem, factors = replace(problem, smoothness=rougher), None
        if not bending and _alike(sigma[members], parameters.sigma[members]):
            break
    return problem


def _alike(sizes: Array, before: Array) -> bool:
    return np.allclose(sizes, before, rtol=0.02, atol=0)
