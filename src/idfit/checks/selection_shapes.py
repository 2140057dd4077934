"""`selection-shapes`: whether a window, class or acceptance has the line shapes of the fitted tracks.

If it has, the share of the fitted tracks that it takes from a signal bin is Σ_j θ_j w_j, with one number θ_j
for each species and cell. The test looks for what is left beyond that, in the directions of a shifted or
widened peak. Since it compares the selection with the data and not with the model, a misfit that all
tracks share drops out.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from idfit.checks.common_gain import CommonMode
from idfit.checks.criteria import TOLERATED_BIAS, Bias, some, threshold
from idfit.checks.spectra import ModelSpectra, inverse
from idfit.moments.estimate import Estimate
from idfit.results.findings import Evidence, Finding
from idfit.results.labels import Label
from idfit.templates.axes import describe_cell
from idfit.templates.matching import matched_bins

NAME = "selection-shapes"
# A peak is tested if this many of its tracks are in the selection, and as many outside it.
_FEWEST_TRACKS = 30
# No track counts for more than this many times the rms of a score.
_LARGEST_SCORE = 5.0


class Selection(NamedTuple):
    """Counted tracks: their spectrum (cells, merged bins), and the reported mean of each species in them."""

    name: str
    counts: np.ndarray
    means: Mapping[int, tuple[str, Estimate]]
    events: int


class Comparison(NamedTuple):
    """How the line shapes of one selection differ from those of the fitted tracks.

    Attributes
    ----------
    changes
        The significant differences, in words.
    biases
        The biases of the means that matter, the worst first.
    shift
        The estimated difference in the common gain.
    names, pulls
        The name and the signed significance of each tested difference.
    """

    selection: str
    changes: list[str]
    biases: list[Bias]
    shift: float
    names: list[str]
    pulls: np.ndarray

    @property
    def significance(self) -> float:
        return float(np.abs(self.pulls).max(initial=0.0))


class _Scores(NamedTuple):
    """The score test of one selection in each cell, for k species and their 2k modes."""

    values: np.ndarray
    """The score of each mode, (cells, 2k)."""
    covariance: np.ndarray
    """The covariance of the scores if the line shapes are the same, (cells, 2k, 2k)."""
    slopes: np.ndarray
    """The derivatives of the expected scores by the modes, (cells, 2k, 2k)."""
    sensitivity: np.ndarray
    """The tracks that the method adds to each species for a unit of each mode, (cells, k, 2k)."""
    tracks: np.ndarray
    """The tracks of each species inside the selection or outside it, whichever are fewer, (cells, k)."""


def _merged(spectra: np.ndarray, merging: int) -> np.ndarray:
    """Add up every `merging` neighbouring bins on the last axis."""
    merged = spectra[..., ::merging].copy()
    for part in (spectra[..., first::merging] for first in range(1, merging)):
        merged[..., : part.shape[-1]] += part
    return merged


class FittedSample:
    """The tracks that one set of templates was fitted to, ready to be compared with selections of them.

    For k species there are 2k modes: a shift of each species by the common gain, and then a change of each
    one's width. Every `merging` signal bins of the templates make one bin of `counts`, (cells, merged bins).
    """

    def __init__(self, model: ModelSpectra, counts: np.ndarray, merging: int, mode: CommonMode) -> None:
        self._cells = model.templates.cells
        self._mode = mode
        self._n_species = k = model.yields.shape[1]
        self._counts = counts.astype(float)[:, None]
        density = _merged(model.density, merging)
        self._identities = _merged(model.identities * model.density, merging) / density
        self._yields = (self._identities * self._counts).sum(2)

        # A score is the relative change of the density: here for the 2k modes, and the gain at second order.
        yields = model.yields[:, :, None]
        changes = (model.gain_shapes, model.width_shapes, model.second_shapes)
        scores = np.hstack([_merged(shapes, merging) * yields / density for shapes in changes])
        rms = np.sqrt((scores**2 * density).sum(2, keepdims=True) / np.tile(yields, (1, 3, 1)))
        limit = _LARGEST_SCORE * rms
        scores = scores.clip(-limit, limit)

        # The selection may take its own share of each species, so these shares are nuisance parameters.
        # With two signals, it may also match its own share of each species.
        self._nuisances = self._identities
        if len(model.templates.signals) == 2:
            matched_density = model.identities * model.density * matched_bins(model.templates)
            matched = _merged(matched_density, merging) / density
            self._nuisances = np.hstack([matched, self._identities - matched])
        self._inverse = inverse(self._nuisances * self._counts @ self._nuisances.mT)

        # The rows of the response matrix are the identities and the weights of the common gain's two modes.
        # Its columns are the species and the scores.
        common = scores.reshape(len(scores), 3, k, -1)[:, ::2].sum(2)
        weights = np.hstack([self._identities, common]) * self._counts
        self._responses = weights @ np.hstack([self._identities, scores]).mT

        # The nuisance parameters are projected out of the scores of the 2k modes.
        scores = scores[:, : 2 * k]
        self._scores = scores - scores * self._counts @ self._nuisances.mT @ self._inverse @ self._nuisances
        self._information = self._scores * self._counts @ self._scores.mT
        leverage = ((self._inverse @ self._nuisances) * self._nuisances).sum(1, keepdims=True)
        self._residual_share = np.maximum(1 - leverage, 0.1)

    def _sensitivity(self, shares: np.ndarray) -> np.ndarray:
        """The tracks that the method adds to each species for a unit of each mode, (cells, species, 2k).

        `shares` is the part of each species that the selection takes, (cells, species).
        """
        k = self._n_species
        n_weights = k + 2 if self._mode.absorbed else k
        responses = self._responses[:, :n_weights] * np.tile(shares, 4)[:, None]
        to_species, to_gain, _, to_second_order = np.split(responses.sum(0), 4, axis=1)
        matrix = np.column_stack([to_species, to_gain.sum(1), to_second_order.sum(1)])[:, :n_weights]
        scale = np.sqrt(np.maximum(np.abs(np.diag(matrix)), 1e-300))
        duals = np.linalg.pinv(matrix / np.outer(scale, scale)) / np.outer(scale, scale)
        return (self._yields * shares).sum(0)[:, None] * duals[:k] @ responses[..., k : 3 * k]

    def _score_test(self, selection: Selection, shares: np.ndarray) -> _Scores:
        """Compute the scores of a selection that takes these `shares` of the species, (cells, species)."""
        counts = selection.counts[:, :, None]
        # Each fitted track of a bin is selected with this probability, so the selected ones are binomial.
        probability = np.clip((self._inverse @ self._nuisances @ counts).mT @ self._nuisances, 0, 1)
        variances = self._counts * probability * (1 - probability) / self._residual_share
        return _Scores(
            values=(self._scores @ counts)[..., 0],
            covariance=self._scores * variances @ self._scores.mT,
            slopes=self._information * np.tile(shares, 2)[:, None],
            sensitivity=self._sensitivity(shares),
            tracks=self._yields * np.minimum(shares, 1 - shares),
        )

    def _common_changes(self, name: str, scores: _Scores, trials: int) -> tuple[Comparison, np.ndarray]:
        """Test the changes that all cells have in common, for all species together and for each alone.

        Returned are the comparison, still without biases, and the fitted amplitude of each of the 2k modes.
        """
        k = self._n_species
        mode = self._mode
        tested = scores.tracks.sum(0) >= _FEWEST_TRACKS
        of_all_species = np.kron(np.eye(2), np.ones(k))
        of_one_species = np.eye(2 * k)[np.tile(tested, 2)]
        directions = np.vstack([of_all_species, of_one_species])
        peaks = [species for species, enough in zip(mode.species, tested, strict=True) if enough]
        names = [mode.noun, "width"]
        names += [f"{what} of {species}" for what in ("position", "width") for species in peaks]

        score = directions @ scores.values.sum(0)
        slope = directions @ scores.slopes.sum(0) @ directions.T
        covariance = directions @ scores.covariance.sum(0) @ directions.T
        variances = np.diag(covariance)
        testable = (variances > 1e-9) & tested.any()
        pulls = score / np.sqrt(np.maximum(variances, 1e-300)) * testable
        chosen = _significant(score, covariance, threshold(2 * trials * len(names))) if tested.any() else []
        sizes = np.linalg.pinv(slope[np.ix_(chosen, chosen)]) @ score[chosen]
        changes = []
        for i, size in zip(chosen, sizes, strict=True):
            is_shift = directions[i, :k].any()
            amount = mode.size(size) if is_shift else f"{size:.1%}"
            changes.append(f"the {names[i]} differs by {amount}")
        shift = score[0] / slope[0, 0] if slope[0, 0] > 1e-9 and tested.any() else 0.0
        comparison = Comparison(name, changes=changes, biases=[], shift=shift, names=names, pulls=pulls)
        return comparison, sizes @ directions[chosen]

    def compare(self, selection: Selection, trials: int) -> Comparison:
        """Test a selection for changes of the peaks in all cells, and then for shifts in single cells."""
        k = self._n_species
        selected = self._identities @ selection.counts[:, :, None]
        shares = np.clip(selected[..., 0] / np.maximum(self._yields, 1e-300), 0, 1)
        scores = self._score_test(selection, shares)
        comparison, amplitudes = self._common_changes(selection.name, scores, trials)
        leaked = scores.sensitivity.sum(0) @ amplitudes

        # What the common changes leave of the scores shows the peaks that have moved in single cells.
        residuals = (scores.values - scores.slopes @ amplitudes)[:, :k]
        variances = np.einsum("cjj->cj", scores.covariance)[:, :k]
        testable = (scores.tracks >= _FEWEST_TRACKS) & (variances > 1e-9)
        pulls = residuals / np.sqrt(np.maximum(variances, 1e-300)) * testable
        strongest = np.abs(pulls).argmax(axis=1)
        moved = np.flatnonzero(np.abs(pulls).max(axis=1) > threshold(2 * trials * testable.sum()))
        for cell, j in zip(moved, strongest[moved], strict=True):
            leaked = leaked + scores.sensitivity[cell, :, j] * residuals[cell, j] / scores.slopes[cell, j, j]
        if len(moved) and self._cells:
            cell = moved[np.abs(pulls[moved]).max(axis=1).argmax()]
            place = describe_cell(self._cells, cell)
            if len(moved) > 1:
                place += f" and {len(moved) - 1} more cells"
            species = self._mode.species[strongest[cell]]
            comparison = comparison._replace(
                changes=[*comparison.changes, f"the peak of {species} has moved at {place}"],
                names=[*comparison.names, "worst cell"],
                pulls=np.append(comparison.pulls, pulls[cell, strongest[cell]]),
            )

        if not comparison.changes:
            return comparison
        biases = _biases(selection, leaked, (self._yields * shares).sum(0))
        return comparison._replace(biases=sorted(biases, key=lambda bias: -bias.errors))


def _significant(score: np.ndarray, covariance: np.ndarray, limit: float) -> list[int]:
    """Choose, by forward selection, the directions whose score is significant given those chosen before.

    The first two directions, which change all species together, are slightly preferred.
    """
    chosen: list[int] = []
    floor = 1e-6 * np.diag(covariance) + 1e-9
    preference = np.where(np.arange(len(score)) < 2, 1.1, 1.0)
    while True:
        variances = np.diag(covariance)
        pulls = np.abs(score) / np.sqrt(np.maximum(variances, floor)) * (variances > floor)
        if pulls.max() < limit:
            return chosen
        best = int(np.argmax(pulls * preference))
        chosen.append(best)
        regression = covariance[best] / variances[best]
        score = score - regression * score[best]
        covariance = covariance - np.outer(regression, covariance[best])


def _biases(selection: Selection, leaked: np.ndarray, seen: np.ndarray) -> Iterator[Bias]:
    """Yield the biases of the means that matter, given the tracks `leaked` to and `seen` of each species."""
    for j, (name, mean) in selection.means.items():
        # A mean that is corrected for losses, or cut to an acceptance, is scaled as its tracks are.
        scale = np.clip(mean.value * selection.events / max(seen[j], 1.0), 1.0, 20.0)
        bias = Bias(f"⟨{name}⟩", leaked[j] * scale / selection.events, mean)
        if bias.errors > TOLERATED_BIAS:
            yield bias


def check(label: Label, sample: FittedSample | None, selections: list[Selection], trials: int) -> Finding:
    """Compare the `selections` of one class with the fitted tracks, and report the worst of them."""
    if sample is None or not selections:
        message = "all fitted tracks of a cell are counted together"
        return Finding(NAME, label, passed=True, value=0.0, significance=0.0, message=message)
    outcomes = [sample.compare(selection, trials * len(selections)) for selection in selections]
    failed = [outcome for outcome in outcomes if outcome.biases]
    if failed:
        worst = max(failed, key=lambda outcome: outcome.biases[0].errors)
    else:
        worst = max(outcomes, key=lambda outcome: outcome.significance)

    differs = f"between {worst.selection} and the fitted tracks, {some(worst.changes, 3)}"
    if failed:
        message = f"{differs}. That moves {some(worst.biases, 3)}, and the higher moments with them"
        others = [outcome.selection for outcome in failed if outcome is not worst]
        if others:
            message += f"; likewise in {some(others)}"
        message += (
            ". Make the column that selects these tracks a cell axis (and for the charge, name it in "
            "model.split), or for a class set model.per_class = true"
        )
    elif worst.changes:
        message = f"{differs}, which this method does not feel beyond its errors"
    else:
        message = (
            f"the line shapes are those of the fitted tracks in {some(each.name for each in selections)}"
        )

    evidence = Evidence(
        x_label=worst.selection,
        y_label="difference ÷ its error",
        x=worst.names,
        y=worst.pulls,
        errors=np.ones(len(worst.pulls)),
        marked=(np.abs(worst.pulls) > threshold(trials * len(worst.pulls))) & bool(failed),
    )
    return Finding(
        NAME,
        label,
        passed=not failed,
        value=worst.shift,
        significance=worst.significance,
        message=message,
        evidence=evidence,
    )
