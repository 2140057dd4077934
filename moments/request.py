"""What is to be reconstructed, and the limits on its size."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

from idfit.moments.errors import MomentError
from idfit.moments.marks import Mark, Part, SumRequest
from idfit.moments.method import ROBUST, Method
from idfit.moments.series import Basis, Exponent, exponents_up_to, full_basis

BACKGROUND = "background"
# The factorials of higher orders do not fit into 64 bits.
MAX_ORDER = 20
MAX_MOMENTS = 20_000
MAX_MOMENTS_PER_WINDOW = 3_500
MAX_STORED_SUMS = 200_000_000


def check_stored(**sizes: int) -> None:
    """Refuse an array of sums with these sizes along its axes, if it is too large."""
    stored = math.prod(sizes.values())
    if stored > MAX_STORED_SUMS:
        factors = " × ".join(f"{size:,} {name.replace('_', ' ')}" for name, size in sizes.items() if size > 1)
        raise MomentError(
            f"{factors} make {stored:,} sums; the limit is {MAX_STORED_SUMS:,}. Use fewer of these"
        )


@dataclass(frozen=True)
class Request:
    """The shape of a reconstruction.

    Its variables are part × window × species, with the species varying fastest. A part and a window make a
    *slot*. The first part is the plain count, and any others are the marks of `sums`. For pair correlations
    the parts are the `bins`.
    """

    species: tuple[str, ...]
    order: int
    method: Method = ROBUST
    windows: tuple[str, ...] = ()
    levels: int = 1
    """The number of nested acceptances, of which the last is the whole."""
    classes: int = 1
    subsamples: int = 100
    named: tuple[str, ...] | None = None
    """The multiplicities that dual weights reconstruct beyond their means; None for all."""
    listed: tuple[str, ...] | None = None
    """The species in the order of the result, if that is not the order of the templates."""
    sums: SumRequest | None = None
    bins: int = 0

    def __post_init__(self) -> None:
        if self.order < 1:
            raise MomentError(f"the order must be at least 1, not {self.order}")
        if len(set(self.names)) < len(self.names):
            raise MomentError(f"the names of the multiplicities are ambiguous: {', '.join(self.names)}")
        self._check_size()

    def _check_size(self) -> None:
        order = self.order
        size = self.size
        asked = f"order {order} for {len(self.species)} components in {self.window_count} window(s)"
        remedy = "Lower the order, or list only the observables that you need, and use no pooled method"
        if size > MAX_MOMENTS or order > MAX_ORDER:
            raise MomentError(
                f"{asked} needs {size:,} moments; the limits are {MAX_MOMENTS:,} moments and "
                f"order {MAX_ORDER}. {remedy}"
            )
        in_window = math.comb(len(self.species) + order, order) - 1
        if not self.method.uses_duals and in_window > MAX_MOMENTS_PER_WINDOW:
            raise MomentError(
                f"{asked} needs {size:,} moments, {in_window:,} of them within one window; the limit "
                f"there is {MAX_MOMENTS_PER_WINDOW:,}. {remedy}"
            )
        check_stored(moments=size, classes=self.classes, acceptances=self.levels, subsamples=self.subsamples)

    @property
    def window_count(self) -> int:
        return max(1, len(self.windows))

    @property
    def marks(self) -> tuple[Mark, ...]:
        return self.sums.marks if self.sums else ()

    @property
    def part_count(self) -> int:
        return self.bins or 1 + len(self.marks)

    @property
    def slots(self) -> int:
        return self.part_count * self.window_count

    @property
    def variables(self) -> int:
        return self.slots * len(self.species)

    @property
    def plain(self) -> Request:
        """The same request for the multiplicities alone."""
        return replace(self, sums=None)

    @property
    def names(self) -> tuple[str, ...]:
        """The multiplicities, which are the variables of one part."""
        return tuple(f"{s}.{window}" for window in self.windows for s in self.species) or self.species

    @property
    def reported(self) -> tuple[int, ...]:
        """The variables of the result, in the config's order of species and then of windows."""
        species_count = len(self.species)
        without_background = [
            self.species.index(name) for name in self.listed or self.species if name != BACKGROUND
        ]
        return tuple(
            window * species_count + j for j in without_background for window in range(self.window_count)
        )

    @property
    def followed(self) -> tuple[int, ...]:
        """The reported variables that are reconstructed to the full order."""
        names = self.names
        everything = not self.method.uses_duals or self.named is None
        return tuple(v for v in self.reported if everything or names[v] in (self.named or ()))

    @property
    def reported_parts(self) -> dict[int, Part]:
        """The further variables of the result: the marked ones, or those in the bins."""
        names = self.names
        size = len(self.names)
        if self.bins:
            return {b * size + v: Part(names[v], bin=b) for v in self.followed for b in range(self.bins)}
        summed = [v for v in self.reported if self.sums and names[v] in self.sums.summed]
        return {n * size + v: Part(names[v], mark) for v in summed for n, mark in enumerate(self.marks, 1)}

    @property
    def reported_variables(self) -> tuple[int, ...]:
        """All variables of the result, in its order."""
        return (*(() if self.bins else self.reported), *self.reported_parts)

    @property
    def followed_variables(self) -> tuple[int, ...]:
        """The variables of which all terms are reconstructed, up to the order."""
        return tuple(self.reported_parts) if self.bins else self.followed

    @property
    def size(self) -> int:
        """The number of moments that are accumulated. With sums it is an estimate."""
        order = self.order
        species_count = len(self.species)
        if not self.method.uses_duals:
            return math.comb(self.variables + order, order) - 1
        followed = len(self.followed_variables)
        # The other species in the slots of the followed variables, which a change of the templates mixes in.
        others_in_slots = (
            species_count * len({v // species_count for v in self.followed_variables}) - followed
        )
        followed_terms = math.comb(followed + order, order) - 1
        mixed_terms = others_in_slots * math.comb(followed + order - 1, order - 1)
        only_means = self.variables - followed - others_in_slots
        terms_with_sums = sum(1 for _ in itertools.islice(_terms_with_sums(self), MAX_MOMENTS))
        return followed_terms + mixed_terms + only_means + species_count * terms_with_sums

    @property
    def basis(self) -> Basis:
        """The terms that are accumulated."""
        return _accumulated_basis(self) if self.method.uses_duals else full_basis(self.variables, self.order)


def _terms_with_sums(request: Request) -> Iterator[Exponent]:
    """The terms that hold a mark, in which a mark of n factors counts as of order n."""
    if request.sums is None:
        return
    orders = {v: len(part.mark.factors) for v, part in request.reported_parts.items() if part.mark}
    marked_count = len(orders)
    orders |= {v: 1 for v in request.reported if request.names[v] in request.sums.beside}
    variables = list(orders)

    def extended(chosen: tuple[int, ...], start: int, order_left: int) -> Iterator[Exponent]:
        """Yield the terms that add variables from `start` on to `chosen`. The first must be a marked one."""
        for place in range(start, len(variables) if chosen else marked_count):
            remaining = order_left - orders[variables[place]]
            if remaining >= 0:
                longer = (*chosen, variables[place])
                yield tuple(map(longer.count, range(request.variables)))
                yield from extended(longer, place, remaining)

    yield from extended((), 0, min(request.sums.order, request.order))


def wanted_terms(request: Request) -> list[Exponent]:
    """The terms of the result beyond the means."""
    followed = exponents_up_to(request.variables, request.order, request.followed_variables)
    return [*followed, *_terms_with_sums(request)]


def _with_other_species(terms: Sequence[Exponent], species: int) -> Iterator[Exponent]:
    """Each term with one factor replaced by another species in the same slot."""
    for alpha in terms:
        for v in (v for v, power in enumerate(alpha) if power):
            first_in_slot = v - v % species
            for other in range(first_in_slot, first_in_slot + species):
                swapped = list(alpha)
                swapped[v] -= 1
                swapped[other] += 1
                yield tuple(swapped)


@lru_cache(maxsize=32)
def _accumulated_basis(request: Request) -> Basis:
    """All means, the wanted terms, and those that a change of the templates mixes into them."""
    wanted = wanted_terms(request)
    mixed = _with_other_species(wanted, len(request.species))
    return Basis([*exponents_up_to(request.variables, 1), *wanted, *mixed])
