"""The allowance for misfit: extra variance under each peak whose shape does not describe the data.

At 1e8 tracks the smallest fault of a line shape would otherwise outweigh the law, and errors would shrink far
below what the model can deliver. A wrong shape moves the tracks of a species between bins, but makes and
loses none. With the contents μ_j of species j, their sum Y_j and the size s_j of its misfit, the counts of a
cell therefore have the covariance

    C = D − Σ_j s_j μ_j μ_jᵀ / Y_j,    D = diag(Σ_j (1 + s_j) μ_j)

Its inverse is D⁻¹ + RᵀR, where R has one row for each species. So each bin enters the likelihood with the
weight μ / D, and ½ |R (n − μ)|² is added. That term keeps the full weight on the yield of a peak that stands
apart, and on the total of each cell.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from idfit.templates.axes import Array


@dataclass(frozen=True, eq=False)
class Allowance:
    """The allowance for misfit in one sample.

    Attributes
    ----------
    sizes
        s, the variance of the misfit over the Poisson one, (cells, components).
    quantities
        The values of the slots at which the weights and roots were computed, (cells, slots).
    weights, roots
        μ / D, (cells, bins), and R, (cells, components, bins).
    mean_weight
        The weight of the average track in each cell.
    """

    sizes: Array
    quantities: Array
    weights: Array
    roots: Array
    mean_weight: Array

    @classmethod
    def of(cls, sizes: Array, quantities: Array, contents: Array, strays: Array, unit: Array) -> Allowance:
        """Compute the allowance for a misfit of these `sizes`.

        `contents` is μ_j, (cells, components, bins). `strays` is the flat content that each bin expects
        beside the model, and `unit` the content that one track adds; both are (cells,).
        """
        expected = contents.sum(1) + strays[:, None]
        variances = expected + np.einsum("cj,cjb->cb", sizes, contents)
        weights = expected / variances
        # By Woodbury's identity, with U_j = μ_j √(s_j / Y_j): RᵀR = D⁻¹ Uᵀ (1 − U D⁻¹ Uᵀ)⁻¹ U D⁻¹.
        u = contents * np.sqrt(sizes / (contents.sum(-1) + 1e-100))[..., None]
        u_over_d = u / variances[:, None]
        eigenvalues, eigenvectors = np.linalg.eigh(np.eye(sizes.shape[1]) - u_over_d @ u.mT)
        roots = (eigenvectors.mT @ u_over_d) / np.sqrt(eigenvalues.clip(1e-12) * unit[:, None])[..., None]
        mean_weight = (weights * expected).sum(1) / expected.sum(1)
        return cls(sizes=sizes, quantities=quantities, weights=weights, roots=roots, mean_weight=mean_weight)
