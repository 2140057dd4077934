"""The warnings of a fit, in words that name the species and the place."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from idfit.fitting.diagnostics.goodness import Goodness
from idfit.fitting.diagnostics.misfit import misfit_remedy, shapes_in_use, worst_region
from idfit.fitting.diagnostics.quality import Quality
from idfit.fitting.diagnostics.scores import Scores
from idfit.fitting.model import BACKGROUND
from idfit.fitting.optimize.per_cell import Solution, source
from idfit.templates.axes import Array, Axis, describe_box, describe_cell
from idfit.templates.particles import particle
from idfit.templates.templates import Templates
from idfit.utilities import Message

MISFIT = 0.005
"""The share of misplaced tracks from which a misfit is a warning."""
GROSS_MISFIT = 0.04
"""The share from which no result can be used. Plain Gaussians misplace about 3% of real dE/dx signals."""
_LARGE_ERROR = 0.13
"""The relative error of a yield from which toys show misses of over three errors to be common."""
_LARGE_MODEL_ERROR = 0.2
"""The relative error of the model from which its estimate to first order is in doubt."""
# A peak this much wider than the one that it lies on, for this share of its tracks, stands in for a tail.
_TOO_WIDE, _STANDS_IN_FOR = 1.3, 0.03


def _where(cells: tuple[Axis, ...], marked: Array) -> str:
    """Name the `marked` cells, such as `` in 3 cells within 0.5 < p < 0.65``, if the fit has several."""
    if len(marked) == 1:
        return ""
    box = describe_box(cells, marked)
    count = int(marked.sum())
    return f" in the cell {box}" if count == 1 else f" in {count} cells within {box}"


def _swapped_leptons(templates: Templates, quality: Quality) -> Iterator[Message]:
    """Warn of leptons that outnumber the pions on whose band they lie. χ² is as good with the two swapped."""
    totals = dict(zip(templates.species, quality.yields.sum(0), strict=True))
    for pair in dict.fromkeys(crossing.species for crossing in quality.crossings):
        if not all(map(particle, pair)):
            continue
        lighter, heavier = sorted(pair, key=lambda name: particle(name) or ())
        is_lepton_and_pion = particle(heavier) == particle("pi") and particle(lighter) != particle("pi")
        if is_lepton_and_pion and totals[lighter] > max(totals[heavier], 0):
            first, second = (templates.species.index(name) for name in pair)
            best_separation = np.nanmax(quality.separation[quality.tracks > 0, first, second])
            yield Message(
                "ambiguous" if best_separation < 1.5 else "swapped",
                f"{lighter} outnumbers {heavier}, on whose band it lies, so the fit has probably exchanged "
                "them",
                f"Unless the sample is rich in {lighter}, leave it out or add momenta at which it "
                "stands apart",
            )


def _species_warnings(solution: Solution, templates: Templates, quality: Quality) -> Iterator[Message]:
    """Warn of each species whose yield, peak or tabulated shape the data do not determine."""
    cells = templates.cells
    filled = quality.tracks > 0
    relative_model_errors = quality.model_errors / np.maximum(quality.yields.sum(0), 1e-100)
    for j, component in enumerate(solution.problem.components):
        name = component.name
        if name in quality.absent and name != BACKGROUND:
            total = f"{quality.yields[:, j].sum():.3g} ± {quality.total_errors[j]:.2g} tracks"
            yield Message(
                "no-yield",
                f"{name} has no significant yield ({total}): its results are limits, not measurements",
                "Drop the species, or widen the range of the cells",
            )
        elif (
            quality.momentum is not None
            and name != BACKGROUND
            and relative_model_errors[j] > _LARGE_MODEL_ERROR
        ):
            yield Message(
                "poorly-determined",
                f"the yield of {name} rests on the line shapes, which leave open "
                f"{relative_model_errors[j]:.0%} or more",
                "Add momenta at which it stands apart, a second signal or calibration",
            )
        if quality.held[:, j].any():
            yield Message(
                "no-peak",
                f"{name} shows no peak of its own{_where(cells, quality.held[:, j])}: its mean and width "
                "were held at their expected values, and its yield depends on those",
                "Check its mean, or use a law",
                place=describe_box(cells, quality.held[:, j]),
                cell=int(np.argmax(quality.held[:, j])),
            )
        if solution.strayed[:, j].any():
            yield Message(
                "swapped",
                f"{name} may have swapped peaks with another "
                f"species{_where(cells, solution.strayed[:, j])}: it ended far from its own start, "
                "towards another's",
                "Check the plot, and limit its mean",
                place=describe_box(cells, solution.strayed[:, j]),
                cell=int(np.argmax(solution.strayed[:, j])),
            )
        unknown = filled & (templates.inside[:, j] == 0)
        if component.table is not None and unknown.any():
            yield Message(
                "sparse-table",
                f"the tabulated shape of {name} is empty{_where(cells, unknown)}, so it got no tracks there",
                "Enlarge the sample, or leave those cells out",
                place=describe_box(cells, unknown),
                cell=int(np.argmax(unknown)),
            )


def _poorly_determined(templates: Templates, quality: Quality, unit: Array) -> Iterator[Message]:
    """Warn of overlapping peaks in a fit without a law. Their likelihood is far from Gaussian.

    `unit` is the weight of a track in each cell.
    """
    if quality.momentum is not None:
        return
    yields = quality.yields.clip(0)
    errors = quality.yield_errors
    counting_errors = np.sqrt(yields * unit[:, None])
    poor = (errors > _LARGE_ERROR * yields) & (errors > 2 * counting_errors) & ~quality.held
    # What one species loses, its nearest neighbour gains. The diagonal keeps it from being its own neighbour.
    separation = np.nan_to_num(quality.separation, nan=np.inf) + np.diag(np.full(yields.shape[1], np.inf))
    cells_of_pair: dict[tuple[int, ...], Array] = {}
    for j in np.flatnonzero((yields * poor).sum(0) > 0.2 * yields.sum(0)).tolist():
        if templates.species[j] != BACKGROUND:
            nearest_by_cell = separation[poor[:, j], j].argmin(1)
            neighbour = int(np.bincount(nearest_by_cell).argmax())
            pair = tuple(sorted({j, neighbour}))
            cells_of_pair[pair] = cells_of_pair.get(pair, False) | poor[:, j]
    for pair, cells in cells_of_pair.items():
        yield Message(
            "poorly-determined",
            f"the yields of {' and '.join(templates.species[j] for j in pair)} are poorly "
            f"determined{_where(templates.cells, cells)}, so they can be off by more than their errors "
            "suggest",
            "Fix, constrain or share widths, or add calibration",
            place=describe_box(templates.cells, cells),
            cell=int(np.argmax(cells)),
        )


def _serving_as_tails(solution: Solution, templates: Templates, quality: Quality) -> Iterator[Message]:
    """Warn of a peak that lies on another and is much wider.

    Particles with the same signal have nearly the same resolution, so such a peak is probably the other's
    tail.
    """
    names = templates.species
    yields = quality.yields.clip(0)
    widths = np.abs(quality.widths)
    free = solution.problem.parameters.free
    with_fitted_width = {
        band.component
        for band in solution.bands
        if particle(names[band.component]) or band.curves is not None
        if band.laws[1] is not None or free[source(solution.problem, band.slots[1])].any()
    }
    for j, other in itertools.permutations(sorted(with_fitted_width), 2):
        ratios = widths[:, j] / widths[:, other]
        relative_errors = np.hypot(*(quality.width_errors[:, i] / widths[:, i] for i in (j, other)))
        lies_on_other = (np.abs(quality.peaks[:, j] - quality.peaks[:, other]) < widths[:, j]).all(1)
        too_wide = (ratios > np.maximum(_TOO_WIDE, 1 + 3 * relative_errors)).any(1)
        cells = lies_on_other & too_wide & (yields[:, j] < 3 * yields[:, other])
        if yields[cells, j].sum() > _STANDS_IN_FOR * yields[:, j].sum() and names[j] not in quality.absent:
            yield Message(
                "serves-as-tail",
                f"{names[j]} may serve as the tail of {names[other]}{_where(templates.cells, cells)}: "
                f"its peak lies on theirs and is up to {ratios[cells].max():.1f} times as wide. Do not "
                "use the yields of either there",
                "End the cells sooner, try another shape, or add calibration",
                place=describe_box(templates.cells, cells),
                cell=int(np.argmax(cells)),
            )


def _at_limits(solution: Solution, quality: Quality) -> Iterator[Message]:
    """Warn of parameters that ended at a limit, with one message for all cells of a parameter."""
    problem = solution.problem
    parameters = problem.parameters
    values = solution.minimum.values
    if problem.bounds:
        for name in problem.bounds.at_limits(values):
            yield Message(
                "at-limit",
                f"{name} is at its limit in some cells, which bends the law in all of them",
                "Widen the limit, or give it only for some cells, in an override",
                place=name,
            )
    if not quality.at_limits:
        return

    index_of = {name: i for i, name in enumerate(parameters.names)}
    indices_by_name: dict[str, list[int]] = {}
    for name in quality.at_limits:
        i = index_of[name]
        if parameters.watched[i]:
            name_without_cell = (
                parameters.local_names[i % parameters.per_cell] if i < parameters.n_local else name
            )
            indices_by_name.setdefault(name_without_cell, []).append(i)
    for name, indices in indices_by_name.items():
        where = ""
        if indices[0] < parameters.n_local:
            marked = np.isin(np.arange(len(quality.tracks)), parameters.cell[indices])
            where = _where(problem.spectra.cells, marked)
        limit = values[indices[0]]
        yield Message(
            "at-limit",
            f"{name} is at its limit of {limit:.4g}{where}: the limit decides it, not the data",
            "Widen the limit, or fix the parameter",
            place=name,
        )


def _beyond_chance(goodness: Goodness, ndf: float) -> bool:
    """Whether the misplaced tracks or χ² show a misfit, which happens by chance in under 1% of fits.

    Among few tracks, χ² is the more sensitive of the two.
    """
    # In the Wilson–Hilferty approximation, the cube root of χ²/ndf is Gaussian with this variance.
    variance = 2 / (9 * max(ndf, 1))
    cube_root = (goodness.chi2.sum() / max(ndf, 1)) ** (1 / 3)
    chi2_significance = (cube_root - 1 + variance) / np.sqrt(variance)
    return bool(goodness.misplaced.sum() > 2.5 * np.sqrt(goodness.noise.sum()) or chi2_significance > 3)


def is_gross(misplaced: float, by_chance: float) -> bool:
    """Whether a share of `misplaced` tracks, with the statistical error `by_chance`, makes a fit invalid."""
    return bool(misplaced - 3 * by_chance > GROSS_MISFIT)


def _misfit(
    templates: Templates, quality: Quality, data: Goodness, *, counts: Array, unit: Array
) -> Iterator[Message]:
    """Warn if the model does not describe the data, or if many tracks lie far from all peaks."""
    total = quality.tracks.sum()
    gross = is_gross(quality.total_misplaced, quality.misplaced_error)
    if gross or (quality.total_misplaced > MISFIT and _beyond_chance(data, quality.ndf.sum())):
        mean_weight = float(unit @ quality.tracks / total)
        worst = int(Scores.of(quality, mean_weight).worst_first[0])
        cell = describe_cell(templates.cells, worst)
        in_worst_cell = f"in the worst cell, {cell}, " if cell else ""
        yield Message(
            "misfit",
            f"the model does not describe the data: {quality.total_misplaced:.1%} of tracks are "
            f"misplaced (χ²/ndf = {quality.chi2.sum():.0f}/{quality.ndf.sum():.0f}). The line shape is "
            f"{shapes_in_use(templates)}, and {in_worst_cell}"
            f"{worst_region(templates, counts, worst, quality.signals[0])}",
            misfit_remedy(templates, counts),
            place=cell,
            cell=worst,
        )
    # Bins that expect next to nothing can still add up to a few tracks.
    if data.strays.sum() > 1e-3 * total and (data.strays / unit).sum() > 5 + 0.3 * len(unit):
        yield Message(
            "stray-tracks",
            f"{data.strays.sum() / total:.2%} of tracks lie far from the peaks of all species",
            misfit_remedy(templates, counts),
        )


def _calibration(templates: Templates, quality: Quality, tagged: Sequence[Goodness]) -> Iterator[Message]:
    """Warn of calibration samples that are fitted badly, and of tables whose noise biases a yield."""
    for (name, (chi2, ndf, share)), goodness in zip(quality.calibration.items(), tagged, strict=True):
        if share > MISFIT and _beyond_chance(goodness, ndf):
            yield Message(
                "calibration-misfit",
                f"the model does not describe the calibration sample of {name}: {share:.1%} of its "
                f"tracks are misplaced (χ²/ndf = {chi2:.0f}/{ndf:.0f})",
                "If the tag lets in other species, set its impurity",
            )
    biases = zip(templates.species, quality.table_bias, quality.total_errors, strict=True)
    biased = [
        f"{name} by {bias:+.3g} tracks ({bias / error:+.1f}σ)"
        for name, bias, error in biases
        if abs(bias) > error / 2
    ]
    if biased:
        yield Message(
            "sparse-table",
            f"the tabulated shapes hold too few tracks: their noise biases {', '.join(biased)} or more",
            "Use fewer signal bins or cells, or fit line shapes to the tagged tracks",
        )


def warnings_of(
    solution: Solution, templates: Templates, quality: Quality, goodness: Sequence[Goodness]
) -> list[Message]:
    """Collect all warnings of a fit.

    `goodness` holds that of the data, and then of each calibration sample.
    """
    unit = solution.problem.channels[0].unit
    failed = []
    if not quality.converged.all():
        failed = [
            Message(
                "not-converged",
                f"the fit of {', '.join(templates.species)} did not "
                f"converge{_where(templates.cells, ~quality.converged)}: do not use its results",
                "Give start values, or fix or constrain what the data cannot determine",
                place=describe_box(templates.cells, ~quality.converged),
                cell=int(np.argmax(~quality.converged)),
            )
        ]
    return [
        *failed,
        *_species_warnings(solution, templates, quality),
        *_poorly_determined(templates, quality, unit),
        *_serving_as_tails(solution, templates, quality),
        *_swapped_leptons(templates, quality),
        *_at_limits(solution, quality),
        *_misfit(templates, quality, goodness[0], counts=solution.problem.spectra.data.counts, unit=unit),
        *_calibration(templates, quality, goodness[1:]),
    ]
