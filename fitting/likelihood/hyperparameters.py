"""The hyperparameters that a global fit estimates between its rounds of minimisation.

They are the widths ("sizes") of the priors on the smooth corrections, the roughness of the composition, and
the weight of the data. See (7) to (9) in docs/likelihood.md.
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


def _share_in_range(problem: Problem, values: Array, cells: Array, names: Sequence[str]) -> Array:
    """Return the share of each of the named yields that lies inside the signal range, (cells, yields)."""
    rows = problem.layout.quantities(values)[cells]
    components = {f"{component.name}.yield": component for component in problem.components}
    shares = [components[name].evaluate(rows, cells, problem.edges, False)[:, 0].sum(-1) for name in names]
    return np.nan_to_num(np.column_stack(shares)).clip(1e-9)


def _yields_to_smooth(problem: Problem, values: Array, cells: Array) -> dict[str, Array]:
    """Return the names of the yields to smooth, each with a mask of the `cells` in which it is free.

    The first is the reference for the ratios: the species that is least often rare, and preferably one whose
    yield is free in all cells.
    """
    parameters = problem.parameters
    totals = problem.spectra.data.counts.sum(1)[cells]
    free = {}
    for component in problem.components:
        name = f"{component.name}.yield"
        is_free = parameters.free[parameters.local(name)[cells]]
        smoothed = is_free.any() if component.table is None else is_free.all()
        if smoothed:
            free[name] = is_free

    def rarity(name: str) -> tuple[bool, float]:
        shares = values[parameters.local(name)[cells]] / totals
        return not free[name].all(), -np.log(shares.clip(1e-3, 1)).sum()

    return {name: free[name] for name in sorted(free, key=rarity)}


def _default_roughness(priors: Priors, n_ratios: int, n_missing: int) -> Array:
    """Return the expected size of the third and of the first derivative of each feature, (2, features)."""
    is_ratio = np.arange(n_ratios + n_missing) < n_ratios
    third = np.where(is_ratio, priors["roughness"], priors["missing_roughness"])
    return np.stack([third, np.full(len(third), priors["row_slope"])])


def _smoothness(problem: Problem, values: Array, momenta: Momenta, cells: Array) -> Smoothness | None:
    """Build the penalty on the composition of the filled `cells`; None if there is nothing to smooth."""
    parameters = problem.parameters
    data = problem.spectra.data
    log_momentum = np.log(momenta.centre[cells])
    first, coefficients = differences(log_momentum, momenta.chain[cells])
    free = _yields_to_smooth(problem, values, cells)
    yields = list(free)
    missing = [name for name in parameters.local_names if name.endswith("second.missing")]
    if not len(first) or not yields or len(yields + missing) < 2:
        return None
    reference, *others = yields
    features = others + missing
    position_in_cell = np.array([parameters.local_names.index(name) for name in yields + missing])

    # If several rows share a curve, the first derivative of a row's deviation from it is also penalised.
    basis = np.hstack(curve_bases(momenta, data.filled))[cells]
    kind = np.zeros(len(first), int)
    if basis.size:
        slope_first, slope_coefficients = differences(log_momentum, momenta.chain[cells], order=1)
        kind = np.append(kind, np.ones(len(slope_first), int))
        first = np.append(first, slope_first)
        coefficients = np.vstack([coefficients, slope_coefficients])
    cells_of_run = first[:, None] + np.arange(coefficients.shape[1])
    first_used_cell = cells[first + (coefficients != 0).argmax(1)]
    momentum_bin = cell_bins(momenta.cells)[momenta.axis, first_used_cell]
    curves = np.flatnonzero(parameters.scope == "yields")[: len(features) * basis.shape[1]]
    roughness = _default_roughness(problem.priors, len(others), len(missing))[: kind.max() + 1]

    ratio_fixed = [~free[name] | ~free[reference] for name in others]
    never_fixed = [np.zeros(len(cells), dtype=bool) for _ in missing]
    fixed = np.array(ratio_fixed + never_fixed).T  # (cells, features)
    return Smoothness(
        names=tuple(features),
        first=first,
        coefficients=coefficients,
        kind=kind,
        labels=np.stack([momenta.chain[first_used_cell], momentum_bin]),
        shared=np.einsum("rn,rnm->rm", coefficients, basis[cells_of_run]),
        curves=curves.reshape(len(features), -1),
        per_cell=parameters.per_cell,
        yields=position_in_cell[: len(yields)],
        missing=position_in_cell[len(yields) :],
        least=0.02 * data.counts.sum(1)[cells] / data.tracks.sum(1).max(),
        idle=np.asarray(fixed[cells_of_run].any(1)),
        inside=_share_in_range(problem, values, cells, yields),
        roughness=roughness,
        default_roughness=roughness,
        kink=problem.priors["kink"],
    )


def with_smoothness(
    problem: Problem, values: Array, bands: Sequence[Band], momenta: Momenta, weight: float = 1.0
) -> Problem:
    """Add the smoothness penalty and the priors on the abundances, if a row has enough cells.

    The penalty leaves out the cells in which a yield is fixed, and a tabulated shape that is empty in any
    cell. `weight` is the weight of the priors on the abundances.
    """
    parameters = problem.parameters
    cells = parameters.order[: problem.spectra.data.filled.sum()]
    smoothness = _smoothness(problem, values, momenta, cells)
    if smoothness is None:
        return problem
    smoothed_yields = {parameters.local_names[i] for i in smoothness.yields}
    particles = next((band.curves.particles for band in bands if band.curves is not None), {})
    free_in_all_cells = {
        name: particle
        for name, particle in particles.items()
        if f"{name}.yield" in smoothed_yields
        and parameters.free[parameters.local(f"{name}.yield")[cells]].all()
    }
    abundances = abundances_of(
        parameters,
        particles=free_in_all_cells,
        momentum=momenta.centre[cells],
        least=smoothness.least,
        priors=problem.priors,
        weight=weight,
    )
    return replace(problem, smoothness=smoothness, abundances=abundances)


def with_capped_weight(problem: Problem, tracks: float) -> Problem:
    """Weight the data so that no cell counts for more than `tracks`, which stabilises a rough start."""
    totals = np.array([channel.sample.tracks.sum(1) for channel in problem.channels])
    wall = problem.misfit_features * len(problem.filled) / 2
    return replace(problem, data_weight=1 / (1 + totals / tracks), wall=wall)


def with_measured_weight(problem: Problem, values: Array) -> Problem:
    """Allow for the misfit of each peak, in the samples whose χ² is over three standard deviations high.

    This replaces the weight from `with_capped_weight`.
    """
    quantities = problem.layout.quantities(values)
    sizes = []
    for channel in problem.channels:
        quality = goodness(problem, channel, quantities)
        ndf = (quality.bins - 1).clip(0).sum()
        if quality.chi2.sum() > ndf + 3 * np.sqrt(2 * ndf):
            sizes.append(misfit_sizes(problem, channel, quantities))
        else:
            sizes.append(np.zeros((problem.n_cells, len(channel.components))))
    problem = problem.allowing(sizes, quantities)
    wall = problem.misfit_features * (1 - problem.mean_weight[0]).sum()
    return replace(problem, data_weight=np.ones_like(problem.data_weight), wall=float(wall))


def _updated_width(
    priors: Priors, squares: Array, effective_ndf: Array, width: Array, default: Array
) -> Array:
    """Take one step in ln(width) towards the maximum of the marginal likelihood, (9) in docs/likelihood.md:

        squares − effective_ndf = ln(width / default) / λ²

    `squares` is the sum of the squared pulls of the terms that share the width, and `effective_ndf` is their
    effective number of degrees of freedom.
    """
    hyperprior_precision = np.where(width < default, priors["size_below"], priors["size_above"]) ** -2
    slope = squares - effective_ndf - np.log(width / default) * hyperprior_precision
    curvature = 0.7 * (squares + effective_ndf) + hyperprior_precision
    return width * np.exp(np.clip(slope / curvature, -1, 1))


def _with_updated_roughness(
    priors: Priors, smoothness: Smoothness, values: Array, *, step: Array, factor: Factor
) -> Smoothness:
    """Update the roughness once. `step` leads to the minimum, and `factor` is the factorised Hessian H."""
    residuals = smoothness.linearised(values).residuals
    squares = (residuals + smoothness.times(values, step[:, None])[..., 0]) ** 2
    # The degrees of freedom are the trace of 1 − J H⁻¹ Jᵀ, which is estimated with random probe vectors.
    probes = unit_draws(residuals.size, 24).T.reshape(*residuals.shape, -1).copy()
    projected = probes - smoothness.times(values, factor.solve(smoothness.transposed(values, probes)))
    sum_by_kind = np.eye(len(smoothness.roughness))[smoothness.kind].T  # (kinds, runs)
    roughness = _updated_width(
        priors,
        squares=sum_by_kind @ squares,
        effective_ndf=(sum_by_kind @ np.einsum("rfm,rfm->rf", probes, projected)).clip(0),
        width=smoothness.roughness,
        default=smoothness.default_roughness,
    )
    if smoothness.curves.size:
        roughness = np.maximum(roughness, priors["row_least"] * smoothness.default_roughness)
    return replace(smoothness, roughness=roughness)


def with_sizes(problem: Problem, state: State, default: Array, steps: int) -> Problem:
    """Estimate the prior width of each family of corrections, and the roughness, by empirical Bayes.

    The likelihood is taken as quadratic around `state`, so it is not evaluated again. `default` has the
    default width for each parameter, and `steps` is the largest number of updates.
    """
    parameters = problem.parameters
    priors = problem.priors
    values = state.values
    n_local = parameters.n_local
    free = movable(problem, values, gradient_of(problem, state))
    members = n_local + np.flatnonzero(parameters.family[n_local:].astype(bool) & free[n_local:])
    family = np.unique(parameters.family[members], return_inverse=True)[1]
    max_width = np.where(parameters.scope == "yields", np.inf, priors["size_limit"] * default)[members]

    roughness_changing = problem.smoothness is not None
    factorise = None
    for _ in range(steps):
        parameters = problem.parameters
        smoothness = problem.smoothness
        # The widths change only the diagonal of the common parameters, so most of a factorisation is reused.
        if factorise is None:
            factorise = information(problem, state).factors(free)
            stiffness_in_matrix = parameters.stiffness
        factor = factorise(parameters.stiffness - stiffness_in_matrix)
        step = -factor.solve(gradient_of(problem, state))

        width = parameters.sigma[members]
        pulls = (values + step - parameters.centre)[members] / width
        variances = (factor.root_of(members) ** 2).sum(1)
        new_width = _updated_width(
            priors,
            squares=np.bincount(family, pulls**2)[family],
            effective_ndf=np.bincount(family, 1 - variances / width**2)[family].clip(0),
            width=width,
            default=default[members],
        )
        sigma = parameters.sigma.copy()
        sigma[members] = np.minimum(new_width, max_width)
        problem = replace(problem, parameters=replace(parameters, sigma=sigma))

        if smoothness is not None and roughness_changing:
            updated = _with_updated_roughness(priors, smoothness, values, step=step, factor=factor)
            roughness_changing = not _nearly_equal(updated.roughness, smoothness.roughness)
            if roughness_changing:
                problem = replace(problem, smoothness=updated)
                factorise = None
        if not roughness_changing and _nearly_equal(sigma[members], width):
            break
    return problem


def _nearly_equal(new: Array, old: Array) -> bool:
    return np.allclose(new, old, rtol=0.02, atol=0)
