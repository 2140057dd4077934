"""What is to be reconstructed, and the limits on its size."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache

from idfit.moments.errors import MomentError
from idfit.moments.method import ROBUST, Method
from idfit.moments.series import Basis, exponents_up_to, full_basis

BACKGROUND = "background"
MAX_ORDER = 24
MAX_MOMENTS = 20_000
MAX_MOMENTS_PER_WINDOW = 3_500
MAX_STORED_SUMS = 200_000_000


def check_stored(**sizes: int) -> None:
    """Refuse an array of sums with these sizes along its axes, if it is too large."""
    if (stored := math.prod(sizes.values())) > MAX_STORED_SUMS:
        factors = " × ".join(f"{size:,} {name}" for name, size in sizes.items() if size > 1)
        raise MomentError(
            f"{factors} make {stored:,} sums; the limit is {MAX_STORED_SUMS:,}. Use fewer of these"
        )


@dataclass(frozen=True)
class Request:
    """The shape of a reconstruction. Its variables are window × species, species varying fastest."""

    species: tuple[str, ...]
    order: int
    method: Method = ROBUST
    windows: tuple[str, ...] = ()
    levels: int = 1
    """Nested acceptances; the last is the whole."""
    classes: int = 1
    subsamples: int = 100
    named: tuple[str, ...] | None = None
    """The multiplicities that sums over distinct tracks follow beyond their means; None for all."""
    listed: tuple[str, ...] | None = None
    """The species in the order of the result, if that is not the order of the templates."""

    def __post_init__(self) -> None:
        if self.order < 1:
            raise MomentError(f"the order must be at least 1, not {self.order}")
        if len(set(self.names)) < len(self.names):
            raise MomentError(f"the names of the multiplicities are ambiguous: {', '.join(self.names)}")
        self._check_size()

    def _check_size(self) -> None:
        order, size = self.order, self.size
        asked = f"order {order} for {len(self.species)} components in {self.window_count} window(s)"
        mend = "Lower the order, or list only the observables that you need, and use no pooled method"
        if size > MAX_MOMENTS or order > MAX_ORDER:
            raise MomentError(
                f"{asked} needs {size:,} moments; the limits are {MAX_MOMENTS:,} moments and "
                f"order {MAX_ORDER}. {mend}"
            )
        in_window = math.comb(len(self.species) + order, order) - 1
        if not self.method.uses_duals and in_window > MAX_MOMENTS_PER_WINDOW:
            raise MomentError(
                f"{asked} needs {size:,} moments, {in_window:,} of them within one window; the limit "
                f"there is {MAX_MOMENTS_PER_WINDOW:,}. {mend}"
            )
        check_stored(moments=size, classes=self.classes, acceptances=self.levels, subsamples=self.subsamples)

    @property
    def window_count(self) -> int:
        return max(1, len(self.windows))

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each variable."""
        return tuple(f"{s}.{window}" for window in self.windows for s in self.species) or self.species

    @property
    def reported(self) -> tuple[int, ...]:
        """The variables of the result, in the config's order of species and then of windows."""
        k = len(self.species)
        real = [self.species.index(name) for name in self.listed or self.species if name != BACKGROUND]
        return tuple(window * k + j for j in real for window in range(self.window_count))

    @property
    def followed(self) -> tuple[int, ...]:
        """The reported variables that are reconstructed to the full order."""
        names, everything = self.names, not self.method.uses_duals or self.named is None
        return tuple(v for v in self.reported if everything or names[v] in (self.named or ()))

    @property
    def _companions(self) -> tuple[int, ...]:
        """Other species in the followed windows. A change of templates mixes them in, to first order."""
        k, followed = len(self.species), self.followed
        windows = {v // k for v in followed}
        return tuple(v for v in range(len(self.names)) if v // k in windows and v not in followed)

    @property
    def size(self) -> int:
        """The number of moments that are accumulated."""
        variables, order = len(self.names), self.order
        if not self.method.uses_duals:
            return math.comb(variables + order, order) - 1
        followed, companions = len(self.followed), len(self._companions)
        pure = math.comb(followed + order, order) - 1
        mixed = companions * math.comb(followed + order - 1, order - 1)
        return pure + mixed + variables - followed - companions

    @property
    def basis(self) -> Basis:
        if not self.method.uses_duals:
            return full_basis(len(self.names), self.order)
        return partial_basis(len(self.names), self.order, self.followed, self._companions)


@cache
def partial_basis(
    variables: int, order: int, followed: tuple[int, ...], companions: tuple[int, ...] = ()
) -> Basis:
    """All means, all terms in the `followed` variables, and those with a single power of one companion."""
    pure = exponents_up_to(variables, order, followed)
    mixed = [(*alpha[:v], 1, *alpha[v + 1 :]) for alpha in pure if sum(alpha) < order for v in companions]
    return Basis([*exponents_up_to(variables, 1), *pure, *mixed])
