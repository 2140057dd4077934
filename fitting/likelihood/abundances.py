"""Wide priors on the abundances of the known particles, relative to the pions.

They matter only where the spectrum is ambiguous: in how many electrons lie under the pion peak, or in which
of two peaks is the pion peak. Their tails are heavy, so that a species can still be fitted as absent or
enriched.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from idfit.fitting.laws.terms import Particle
from idfit.fitting.likelihood.parameters import Parameters
from idfit.fitting.likelihood.priors import Priors
from idfit.fitting.optimize.arrowhead import Arrowhead
from idfit.templates.axes import Array
from idfit.templates.particles import PARTICLES

USUAL = {
    "e": (0.015, -1.0, 1.0),
    "K": (0.15, 1.0, 0.7),
    "p": (0.2, 2.0, 3.0),
    "d": (0.003, 2.0, 3.0),
}
"""For each particle: the ratio to the pions at about 1 GeV/c, the power of p with which it changes at low
momenta, and the width of the prior on its logarithm."""

_LEVELS_OFF = 2.0
"""The momentum in GeV/c above which the ratios stop changing."""


def usual_log_ratio(name: str, p: Array) -> Array:
    """Return the typical ln(yield / pion yield) of a particle in `USUAL` at the momenta p."""
    ratio, power, _ = USUAL[name]
    return np.asarray(np.log(ratio) + power * np.log(p / np.hypot(1, p / _LEVELS_OFF)))


@dataclass(frozen=True, eq=False)
class Abundances:
    """The penalty ½ k ln(1 + Σ_c r_c² / k) for each species.

    The residual in cell c is r_c = (ln(Y_c / Y_πc) − centre_c) / width_c.

    Attributes
    ----------
    names
        The species that have a prior.
    per_cell
        The number of parameters in each cell.
    pions, others
        The positions of the yields among the parameters, (cells,) and (cells, species).
    centres, widths
        The prior of the logarithm of each ratio, (cells, species). The widths are scaled by √cells, so that
        all cells together count as one prior.
    least
        In each cell, a small number that is added to the yields to keep their logarithms finite.
    tail
        k, the squared pull beyond which the penalty grows only logarithmically.
    """

    names: tuple[str, ...]
    per_cell: int
    pions: Array
    others: Array
    centres: Array
    widths: Array
    least: Array
    tail: float

    def _linearised(self, values: Array) -> tuple[Array, Array, Array]:
        """Return the residuals, and their derivatives by the species' yield and by the pion yield.

        All are (cells, species), and are weighted so that a sum of squares has the gradient of the penalty.
        """
        residuals, yields, pion_yields = self._residuals(values)
        weight = 1 / np.sqrt(1 + (residuals**2).sum(0) / self.tail)
        return weight * residuals, weight / (self.widths * yields), -weight / (self.widths * pion_yields)

    def _residuals(self, values: Array) -> tuple[Array, Array, Array]:
        """Return the residuals r and the yields Y, both (cells, species), and the pion yields, (cells, 1)."""
        yields = values[self.others].clip(0) + self.least[:, None]
        pion_yields = (values[self.pions].clip(0) + self.least)[:, None]
        return (np.log(yields / pion_yields) - self.centres) / self.widths, yields, pion_yields

    def penalty(self, values: Array) -> float:
        squares = (self._residuals(values)[0] ** 2).sum(0)
        return float(self.tail * np.log1p(squares / self.tail).sum() / 2)

    def _transposed(self, values: Array, amounts: Array) -> Array:
        """Return Jᵀ · amounts, (parameters, m), for the residuals' Jacobian J and (cells, species, m)."""
        _, by_yield, by_pion_yield = self._linearised(values)
        out = np.zeros((len(values), amounts.shape[-1]))
        out[self.others] = by_yield[..., None] * amounts
        out[self.pions] = (by_pion_yield[..., None] * amounts).sum(1)
        return out

    def gradient(self, values: Array) -> Array:
        residuals, _, _ = self._linearised(values)
        return self._transposed(values, residuals[..., None])[:, 0]

    def add_curvature(self, values: Array, matrix: Arrowhead) -> None:
        """Add the Gauss–Newton curvature JᵀJ of the penalty to the matrix."""
        _, by_yield, by_pion_yield = self._linearised(values)
        n_cells, n_species = self.others.shape
        rows = np.zeros((n_cells, n_species, self.per_cell))
        rows[:, np.arange(n_species), self.others[0] % self.per_cell] = by_yield
        rows[:, :, self.pions[0] % self.per_cell] = by_pion_yield
        first_of_cell = self.pions - self.pions % self.per_cell
        matrix.add_rows(np.repeat(first_of_cell, n_species), rows.reshape(n_cells * n_species, -1))

    def pulls(self, values: Array, signs: Callable[[Iterable[str]], Array]) -> Array:
        """Draw random gradients, (parameters, draws), that carry the uncertainty of the priors.

        The error of a ratio is fully correlated between the cells, so they share one sign.
        """
        draws = signs(f"abundance of {name}" for name in self.names)
        n_cells = len(self.pions)
        return self._transposed(values, np.broadcast_to(draws, (n_cells, *draws.shape)) / np.sqrt(n_cells))


def abundances_of(
    parameters: Parameters,
    particles: Mapping[str, Particle],
    momentum: Array,
    least: Array,
    priors: Priors,
    weight: float,
) -> Abundances | None:
    """Return the priors for the `particles` in `USUAL`, or None without both pions and such a particle.

    Species are recognised by mass and charge. `momentum` and `least` have an entry for each filled cell, in
    the order of the parameters. For a class of events, `weight` is its share of the tracks, so that the
    priors count once for all classes.
    """
    matches: dict[str, list[str]] = {known: [] for known in ("pi", *USUAL)}
    for name, (mass, charge) in particles.items():
        for known, names in matches.items():
            if charge == 1 and abs(mass / PARTICLES[known][0] - 1) < 0.03:
                names.append(name)
    species_name = {known: names[0] for known, names in matches.items() if len(names) == 1}
    if "pi" not in species_name or len(species_name) < 2:
        return None
    cells = parameters.order[: len(momentum)]
    at = {known: parameters.local(f"{name}.yield")[cells] for known, name in species_name.items()}
    pions = at.pop("pi")
    widths_at_1_gev = np.array([USUAL[known][2] for known in at]) * priors["abundance"]
    widths = np.hypot(widths_at_1_gev, priors["abundance_in_p"] * np.log(momentum)[:, None])
    return Abundances(
        names=tuple(species_name[known] for known in at),
        per_cell=parameters.per_cell,
        pions=pions,
        others=np.column_stack(list(at.values())),
        centres=np.column_stack([usual_log_ratio(known, momentum) for known in at]),
        widths=widths * np.sqrt(len(cells) / weight),
        least=least,
        tail=priors["abundance_tail"],
    )
