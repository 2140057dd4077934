"""Wide priors on the abundances of the known particles, relative to the pions.

They decide only where the spectrum does not: how many electrons hide under the pions, or which of two
peaks is the pions'. Their tails are heavy, so a species that is absent or enriched is fitted as such.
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
"""The ratio to the pions at 1 GeV/c, the power of p with which it changes there, and its spread in
e-folds."""

_LEVELS_OFF = 2.0
"""The momentum in GeV/c above which the ratios stop changing."""


def usual_log_ratio(name: str, p: Array) -> Array:
    """ln(yield ÷ that of the pions) of a particle in `USUAL`, at these momenta."""
    level, power, _ = USUAL[name]
    return np.asarray(np.log(level) + power * np.log(p / np.hypot(1, p / _LEVELS_OFF)))


@dataclass(frozen=True, eq=False)
class Abundances:
    """The penalty ½ k ln(1 + Σ_c r_c² / k) for each species.

    The residual in cell c is r_c = (ln(Y_c / Y_πc) − centre_c) / width_c.

    Attributes
    ----------
    names
        The species that have a prior.
    pions, others
        The positions of the yields among the parameters, (cells,) and (cells, species).
    centres, widths
        Of the logarithms of the ratios, (cells, species). The widths share one prior among all cells.
    least
        In each cell, the yield below which a species is as good as absent.
    tail
        k, the squared pull beyond which the prior gives way.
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
        """The weighted residuals, and their slopes by the own yield and by the pions': (cells, species)."""
        residuals, own, pions = self._residuals(values)
        weight = 1 / np.sqrt(1 + (residuals**2).sum(0) / self.tail)
        return weight * residuals, weight / (self.widths * own), -weight / (self.widths * pions)

    def _residuals(self, values: Array) -> tuple[Array, Array, Array]:
        own = values[self.others].clip(0) + self.least[:, None]
        pions = (values[self.pions].clip(0) + self.least)[:, None]
        return (np.log(own / pions) - self.centres) / self.widths, own, pions

    def penalty(self, values: Array) -> float:
        squares = (self._residuals(values)[0] ** 2).sum(0)
        return float(self.tail * np.log1p(squares / self.tail).sum() / 2)

    def _transposed(self, values: Array, amounts: Array) -> Array:
        """The slopes of the residuals times `amounts` (cells, species, m), summed: (parameters, m)."""
        _, by_own, by_pions = self._linearised(values)
        out = np.zeros((len(values), amounts.shape[-1]))
        out[self.others] = by_own[..., None] * amounts
        out[self.pions] = (by_pions[..., None] * amounts).sum(1)
        return out

    def gradient(self, values: Array) -> Array:
        return self._transposed(values, self._linearised(values)[0][..., None])[:, 0]

    def add_curvature(self, values: Array, matrix: Arrowhead) -> None:
        _, by_own, by_pions = self._linearised(values)
        cells, count = self.others.shape
        rows = np.zeros((cells, count, self.per_cell))
        rows[:, np.arange(count), self.others[0] % self.per_cell] = by_own
        rows[:, :, self.pions[0] % self.per_cell] = by_pions
        first = self.pions - self.pions % self.per_cell
        matrix.add_rows(np.repeat(first, count), rows.reshape(cells * count, -1))

    def pulls(self, values: Array, signs: Callable[[Iterable[str]], Array]) -> Array:
        """Random gradients (parameters, draws). A ratio is off in all cells alike, so they share one sign."""
        draws = signs(f"abundance of {name}" for name in self.names)
        cells = len(self.pions)
        return self._transposed(values, np.broadcast_to(draws, (cells, *draws.shape)) / np.sqrt(cells))


def abundances_of(
    parameters: Parameters,
    particles: Mapping[str, Particle],
    momentum: Array,
    least: Array,
    priors: Priors,
    weight: float,
) -> Abundances | None:
    """The priors of those `particles` that are known, if the pions are among them.

    `momentum` and `least` are those of the filled cells, in the order of the parameters. A class of events
    has the `weight` of its share of the tracks, so that the priors count once for all classes.
    """
    listed: dict[str, list[str]] = {known: [] for known in ("pi", *USUAL)}
    for name, (mass, charge) in particles.items():
        for known, names in listed.items():
            if charge == 1 and abs(mass / PARTICLES[known][0] - 1) < 0.03:
                names.append(name)
    single = {known: names[0] for known, names in listed.items() if len(names) == 1}
    if "pi" not in single or len(single) < 2:
        return None
    cells = parameters.order[: len(momentum)]
    at = {known: parameters.local(f"{name}.yield")[cells] for known, name in single.items()}
    pions = at.pop("pi")
    spreads = np.array([USUAL[known][2] for known in at]) * priors["abundance"]
    widths = np.hypot(spreads, priors["abundance_in_p"] * np.log(momentum)[:, None])
    return Abundances(
        names=tuple(single[known] for known in at),
        per_cell=parameters.per_cell,
        pions=pions,
        others=np.column_stack(list(at.values())),
        centres=np.column_stack([usual_log_ratio(known, momentum) for known in at]),
        widths=widths * np.sqrt(len(cells) / weight),
        least=least,
        tail=priors["abundance_tail"],
    )
