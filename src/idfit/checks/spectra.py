"""The templates of a sample as the checks need them, with the ways in which their shapes may change."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from idfit.templates import Templates
from idfit.utilities import cached_property


def inverse(overlaps: np.ndarray) -> np.ndarray:
    """The inverse of overlaps (…, k, k), leaving out directions in which the species cannot be told apart."""
    scale = np.sqrt(np.maximum(np.einsum("...jj->...j", overlaps), 1e-300))
    scales = scale[..., :, None] * scale[..., None, :]
    return np.linalg.pinv(overlaps / scales, rcond=1e-9, hermitian=True) / scales


@dataclass(frozen=True, eq=False)
class ModelSpectra:
    """One set of templates with positive `yields`, (cells, species). Spectra are (cells, species, bins)."""

    templates: Templates
    yields: np.ndarray
    identities: np.ndarray
    gain_shapes: np.ndarray
    """The change of each line shape for each unit of the common gain, or of the like drift of one signal."""
    second_shapes: np.ndarray
    """The second derivative of each line shape by the same gain or drift."""

    @cached_property
    def density(self) -> np.ndarray:
        """The tracks in each bin, (cells, 1, bins), kept away from zero."""
        return self.yields[:, None] @ self.templates.probabilities + 1e-6

    @property
    def width_shapes(self) -> np.ndarray:
        """The change of each line shape as its width on the first signal grows, for each unit of ln σ."""
        edges = np.array(self.templates.signals[0].edges)
        shapes = self.templates.probabilities
        shapes = shapes.reshape(*shapes.shape[:2], len(edges) - 1, -1)
        centres = (edges[1:] + edges[:-1]) / 2
        from_mean = edges[1:-1] - (shapes.sum(-1) @ centres)[..., None]
        densities = shapes / np.diff(edges)[:, None]
        # Widening carries the probability (x − mean)·f(x) across each inner edge.
        flow = from_mean[..., None] * (densities[:, :, 1:] + densities[:, :, :-1]) / 2
        return -np.diff(flow, axis=2, prepend=0, append=0).reshape(self.templates.probabilities.shape)

    def gain_leakage(self, absorbed: bool) -> np.ndarray:
        """The matrix (i, j) of the tracks that pooled weights add to species i for each track of species j.

        It is for a unit of the first mode of the gain. If the weights are blind to the first two modes
        (`absorbed`), it is for a unit of the third, which follows from them as for a Gaussian.
        """
        shapes = self.templates.probabilities
        first, second = self.gain_shapes, self.second_shapes
        weights = self.identities
        components = shapes * self.yields[:, :, None]
        mode = first
        if absorbed:
            # The first two modes of the whole spectrum are solved for like two further species.
            common = np.hstack([self.yields[:, None] @ each for each in (first, second)])
            weights = np.hstack([weights, common / self.density])
            components = np.hstack([components, common])
            score = np.divide(first, shapes, out=np.zeros(shapes.shape), where=shapes > 1e-12)
            mode = score * (3 * second - 2 * score * first)
        response = (weights @ components.mT).sum(axis=0)
        diagonal = np.maximum(np.diag(response), 1e-300)
        scale = np.sqrt(np.outer(diagonal, diagonal))
        inverse_response = np.linalg.pinv(response / scale) / scale
        totals = self.yields.sum(axis=0)
        change = (weights @ mode.mT * (self.yields / totals)[:, None]).sum(axis=0)
        return totals[:, None] * (inverse_response @ change)[: len(totals)]
