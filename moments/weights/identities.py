"""Templates made ready for one sample of tracks: their identities, and how they may vary."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from idfit.moments.errors import MomentError
from idfit.moments.estimate import MODEL
from idfit.moments.series import full_basis
from idfit.templates import TemplateReplicas, Templates
from idfit.templates.axes import describe_cell
from idfit.templates.response import identities, identity_yields, response
from idfit.utilities import Message, cached_property

_PRIOR_TRACKS = 20.0
_ABSENT_TRACKS = 25.0
_ITERATIONS = 30
_UNCOVERED_SHARE = 1e-3


@dataclass(frozen=True, eq=False)
class TemplateSet:
    """Templates, and the spectrum of the tracks that they are applied to.

    With `replicas` the templates were fitted to this very spectrum. Without, they come from
    elsewhere: their normalisation means nothing, and their uncertainty is independent of the events.
    """

    templates: Templates
    counts: np.ndarray
    """The spectrum of the tracks, (cells, bins), before any narrower acceptance or window."""
    replicas: TemplateReplicas | None = None
    origin: str = "templates"
    """Names the uncertainty of templates from elsewhere; sets with one origin vary together."""

    def __post_init__(self) -> None:
        shapeless = (self.counts.sum(axis=1) > 0) & ~self.templates.probabilities.any(axis=(1, 2))
        if shapeless.any():
            raise MomentError(
                f"there are tracks but no line shape in {shapeless.sum()} cell(s), the first being "
                f"{describe_cell(self.templates.cells, int(np.argmax(shapeless))) or 'the only one'}"
            )

    @property
    def warnings(self) -> list[Message]:
        covered = (self.templates.probabilities > 1e-15).any(axis=1)
        uncovered = self.counts[~covered].sum() / self.counts.sum()
        if not uncovered > _UNCOVERED_SHARE:
            return []
        return [
            Message(
                "stray-tracks",
                f"{uncovered:.2%} of the tracks lie where no line shape reaches, and count as the nearest "
                "species",
                "Add a species or a background, or narrow the signal range",
            )
        ]

    @cached_property
    def yields(self) -> np.ndarray:
        """The yields behind the identities, (cells, species), all positive.

        Any yields give unbiased moments. Those of templates from elsewhere are adapted to the spectrum, which
        gives the smallest errors and makes the result independent of their normalisation.
        """
        yields = (
            identity_yields(self.templates.yields) if self.replicas is not None else self._adapted_yields()
        )
        # The identity of an absent species must still reach bins with tracks, or it would have no error.
        absent = yields.sum(axis=0) < _ABSENT_TRACKS
        return yields + absent * yields.sum(axis=1, keepdims=True) / np.sqrt(max(yields.sum(), 1.0))

    def _adapted_yields(self) -> np.ndarray:
        """Fit the yields (cells, species) to the spectrum by expectation–maximisation, at fixed shapes.

        The first stage fits only one factor for each cell and one for each species on the templates' yields.
        The second frees all yields, with the first stage's composition as a prior that weighs `_PRIOR_TRACKS`
        tracks in each cell.
        """
        shapes = self.templates.probabilities
        tracks = self.counts.sum(axis=1, keepdims=True)

        def summed_identities(current: np.ndarray) -> np.ndarray:
            """Return Σ w_j over the tracks of each cell, for the identities that these yields give."""
            density = np.einsum("cj,cjb->cb", current, shapes)
            ratio = np.divide(self.counts, density, out=np.zeros_like(density), where=density > 1e-200)
            return current * np.einsum("cjb,cb->cj", shapes, ratio)

        pattern = np.maximum(self.templates.yields, 0)
        totals = pattern.sum(axis=0)
        yields = identity_yields(
            np.divide(pattern, totals, out=np.full_like(pattern, 1e-6), where=totals > 0)
        )
        for _ in range(_ITERATIONS):
            yields *= (tracks + 1e-6) / yields.sum(axis=1, keepdims=True)
            yields *= (summed_identities(yields).sum(axis=0) + 1e-6) / yields.sum(axis=0)
        prior = _PRIOR_TRACKS * yields / yields.sum(axis=1, keepdims=True)
        for _ in range(_ITERATIONS):
            yields = (summed_identities(yields) + prior) * (tracks + 1e-6) / (tracks + _PRIOR_TRACKS)
        return identity_yields(yields)

    def identities(self) -> np.ndarray:
        """Compute the identities w_j, (cells, species, bins).

        They stay nominal in every replica. They are large, and so are not cached.
        """
        return identities(self.yields, self.templates.probabilities)

    @cached_property
    def w_matrices(self) -> np.ndarray:
        """The nominal E[w_p | j] of each cell, (cells, p, j)."""
        basis = full_basis(len(self.templates.species), 1)
        return first_order(
            response(self.identities(), self.templates.probabilities, basis.parents, basis.factors)
        )

    def moved_yields(self, moved: np.ndarray) -> np.ndarray:
        """Return what `yields` becomes if the templates' own yields change to `moved`, (cells, species)."""
        if self.replicas is not None:
            return self.yields + (moved - self.templates.yields)
        ratio = identity_yields(moved) / identity_yields(self.templates.yields)
        return self.yields * np.clip(ratio, 0.5, 2.0)

    @cached_property
    def shifts(self) -> dict[str, np.ndarray]:
        """The independent one-sigma shifts of the parameters, by name."""
        if self.replicas is not None:
            return self.replicas.independent
        return {f"{self.origin} {i}": shift for i, shift in enumerate(self.templates.deviations)}

    @property
    def sources(self) -> tuple[str, ...]:
        """The names of the uncertainties that do not vary with the subsamples."""
        return (*self.shifts, *(f"{MODEL} {name}" for name in self.templates.alternatives))


def first_order(by_cell: np.ndarray) -> np.ndarray:
    """The ⟨W⟩ matrices (…, p, j) within a response (…, j, terms)."""
    return np.swapaxes(by_cell[..., 1 : by_cell.shape[-2] + 1], -1, -2)
