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
_LOOSE = 0.13
"""The relative error of a yield from which toys show misses of over three errors to be common."""
_OPEN = 0.2
"""The relative error of the model from which its estimate to first order is in doubt."""
# A peak this much wider than the one that it lies on, for this share of its tracks, stands in for a tail.
_TOO_WIDE, _STANDS_IN_FOR = 1.3, 0.03


def _where(cells: tuple[Axis, ...], marked: Array) -> str:
    """Such as `` in 3 cells within 0.5 < p < 0.65``."""
    if len(marked) == 1:
        return ""
    box, count = describe_box(cells, marked), int(marked.sum())
    return f" in the cell {box}" if count == 1 else f" in {count} cells within {box}"


def _swapped(templates: Templates, quality: Quality) -> Iterator[Message]:
    """Leptons that outnumber the pions on whose band they lie. χ² is as good with the two exchanged."""
    totals = dict(zip(templates.species, quality.yields.sum(0), strict=True))
    for pair in dict.fromkeys(crossing.species for crossing in quality.crossings):
        if all(map(particle, pair)):
            lepton, pion = sorted(pair, key=lambda name: particle(name) or ())
            if particle(pion) == particle("pi") != particle(lepton) and totals[lepton] > max(totals[pion], 0):
                first, second = (templates.species.index(name) for name in pair)
                apart = np.nanmax(quality.separation[quality.tracks > 0, first, second])
                yield Message(
                    "ambiguous" if apart < 1.5 else "swapped",
                    f"{lepton} outnumbers {pion}, on whose band it lies, so the fit has probably exchanged "
                    "them",
                    f"Unless the sample is rich in {lepton}, leave it out or add momenta at which it "
                    "stands apart",
                )


def _species(solution: Solution, templates: Templates, quality: Quality) -> Iterator[Message]:
    cells, filled = templates.cells, quality.tracks > 0
    left_open = quality.model_errors / np.maximum(quality.yields.sum(0), 1e-100)
    for j, component in enumerate(solution.problem.components):
        name = component.name
        if name in quality.absent and name != BACKGROUND:
            total = f"{quality.yields[:, j].sum():.3g} ± {quality.total_errors[j]:.2g} tracks"
            yield Message(
                "no-yield",
                f"{name} has no significant yield ({total}): its results are limits, not measurements",
                "Drop the species, or widen the range of the cells",
            )
        elif quality.momentum is not None and name != BACKGROUND and left_open[j] > _OPEN:
            yield Message(
                "poorly-determined",
                f"the yield of {name} rests on the line shapes, which leave open {left_open[j]:.0%} or more",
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


def _loose(templates: Templates, quality: Quality, unit: Array) -> Iterator[Message]:
    """Free peaks that overlap make a curved likelihood, whose far ends the errors understate."""
    yields, errors = quality.yields.clip(0), quality.yield_errors
    loose = (errors > _LOOSE * yields) & (errors > 2 * np.sqrt(yields * unit[:, None])) & ~quality.held
    # What one species loses, its nearest neighbour gains.
    apart = np.nan_to_num(quality.separation, nan=np.inf) + np.diag(np.full(yields.shape[1], np.inf))
    found: dict[tuple[int, ...], Array] = {}
    for j in np.flatnonzero((yields * loose).sum(0) > 0.2 * yields.sum(0)).tolist():
        if quality.momentum is None and templates.species[j] != BACKGROUND:
            pair = tuple(sorted({j, int(np.bincount(apart[loose[:, j], j].argmin(1)).argmax())}))
            found[pair] = found.get(pair, False) | loose[:, j]
    for pair, cells in found.items():
        yield Message(
            "poorly-determined",
            f"the yields of {' and '.join(templates.species[j] for j in pair)} are poorly "
            f"determined{_where(templates.cells, cells)}, so they can be off by more than their errors "
            "suggest",
            "Fix, constrain or share widths, or add calibration",
            place=describe_box(templates.cells, cells),
            cell=int(np.argmax(cells)),
        )


def _stand_ins(solution: Solution, templates: Templates, quality: Quality) -> Iterator[Message]:
    """Particles with one signal have nearly one resolution, so a wider peak on another is rather its tail."""
    yields, names, parameters = quality.yields.clip(0), templates.species, solution.problem.parameters
    fitted = {
        band.component
        for band in solution.bands
        if particle(names[band.component]) or band.curves is not None
        if band.laws[1] is not None or parameters.free[source(solution.problem, band.slots[1])].any()
    }
    widths = np.abs(quality.widths)
    for j, other in itertools.permutations(sorted(fitted), 2):
        ratios = widths[:, j] / widths[:, other]
        doubts = np.hypot(*(quality.width_errors[:, i] / widths[:, i] for i in (j, other)))
        inside = (np.abs(quality.peaks[:, j] - quality.peaks[:, other]) < widths[:, j]).all(1)
        cells = (
            inside
            & (ratios > np.maximum(_TOO_WIDE, 1 + 3 * doubts)).any(1)
            & (yields[:, j] < 3 * yields[:, other])
        )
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


def _limits(solution: Solution, quality: Quality) -> Iterator[Message]:
    parameters, values = solution.problem.parameters, solution.minimum.values
    index = {name: i for i, name in enumerate(parameters.names)} if quality.at_limits else {}
    found: dict[str, list[int]] = {}
    for i in (index[name] for name in quality.at_limits if parameters.watched[index[name]]):
        name = (
            parameters.local_names[i % parameters.per_cell] if i < parameters.n_local else parameters.names[i]
        )
        found.setdefault(name, []).append(i)
    for name in solution.problem.bounds.at_limits(values) if solution.problem.bounds else ():
        yield Message(
            "at-limit",
            f"{name} is at its limit in some cells, which bends the law in all of them",
            "Widen the limit, or give it only for some cells, in an override",
            place=name,
        )
    for name, positions in found.items():
        where = ""
        if positions[0] < parameters.n_local:
            where = _where(
                solution.problem.spectra.cells,
                np.isin(np.arange(len(quality.tracks)), parameters.cell[positions]),
            )
        limit = values[positions[0]]
        yield Message(
            "at-limit",
            f"{name} is at its limit of {limit:.4g}{where}: the limit decides it, not the data",
            "Widen the limit, or fix the parameter",
            place=name,
        )


def _beyond_chance(found: Goodness, ndf: float) -> bool:
    """By the misplaced tracks, or by χ², which sees more among few tracks; by chance in under 1% of fits."""
    spread = 2 / (9 * max(ndf, 1))
    by_chi2 = ((found.chi2.sum() / max(ndf, 1)) ** (1 / 3) - 1 + spread) / np.sqrt(spread)  # Wilson–Hilferty
    return bool(found.misplaced.sum() > 2.5 * np.sqrt(found.noise.sum()) or by_chi2 > 3)


def is_gross(misplaced: float, by_chance: float) -> bool:
    """Whether a share of misplaced tracks, whose chance part has this size, makes a fit invalid."""
    return bool(misplaced - 3 * by_chance > GROSS_MISFIT)


def _misfit(
    templates: Templates, quality: Quality, data: Goodness, counts: Array, unit: Array
) -> Iterator[Message]:
    total = quality.tracks.sum()
    gross = is_gross(quality.total_misplaced, quality.misplaced_error)
    if gross or (quality.total_misplaced > MISFIT and _beyond_chance(data, quality.ndf.sum())):
        worst = int(Scores.of(quality, float(unit @ quality.tracks / total)).worst_first[0])
        cell = describe_cell(templates.cells, worst)
        yield Message(
            "misfit",
            f"the model does not describe the data: {quality.total_misplaced:.1%} of tracks are "
            f"misplaced (χ²/ndf = {quality.chi2.sum():.0f}/{quality.ndf.sum():.0f}). The line shape is "
            f"{shapes_in_use(templates)}, and {f'in the worst cell, {cell}, ' if cell else ''}"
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
    for (name, (chi2, ndf, share)), found in zip(quality.calibration.items(), tagged, strict=True):
        if share > MISFIT and _beyond_chance(found, ndf):
            yield Message(
                "calibration-misfit",
                f"the model does not describe the calibration sample of {name}: {share:.1%} of its "
                f"tracks are misplaced (χ²/ndf = {chi2:.0f}/{ndf:.0f})",
                "If the tag lets in other species, set its impurity",
            )
    biases = zip(templates.species, quality.table_bias, quality.total_errors, strict=True)
    biased = [
        f"{name} by {bias:+.3g} tracks ({bias / e:+.1f}σ)" for name, bias, e in biases if abs(bias) > e / 2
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
    """`goodness` is that of the data, then of each calibration sample."""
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
        *_species(solution, templates, quality),
        *_loose(templates, quality, unit),
        *_stand_ins(solution, templates, quality),
        *_swapped(templates, quality),
        *_limits(solution, quality),
        *_misfit(templates, quality, goodness[0], solution.problem.spectra.data.counts, unit),
        *_calibration(templates, quality, goodness[1:]),
    ]
