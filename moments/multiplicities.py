"""The reconstructed joint distribution of multiplicities, known through its cumulants."""

from __future__ import annotations

import html
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from idfit.moments import series
from idfit.moments.errors import MomentError
from idfit.moments.estimate import STEP, Columns, Estimate
from idfit.moments.observables.formula import parse
from idfit.moments.observables.syntax import Combination
from idfit.moments.series import Basis, Exponent, box_basis
from idfit.utilities import cached_property


@dataclass(frozen=True, eq=False, repr=False)
class Moments(Mapping[str, Estimate]):
    """All moments of one class, as a mapping from keys such as ``"pi^2 K"`` to an `Estimate`.

    Any observable works as a key too: ``moments["nu_dyn(pi, K)"]``.
    """

    names: tuple[str, ...]
    """The multiplicities: species, or ``species.window``."""
    basis: Basis
    coefficients: np.ndarray
    """Of the cumulant generating series, (terms of `basis`, `columns`)."""
    replica_events: np.ndarray
    columns: Columns
    class_number: int | None = None
    """Which of the reported classes it is, for observables that take one number for each."""
    plug_in: Moments | None = None
    """Of a sparse narrow class, the sample cumulants in place of k-statistics. They are not stored."""

    @property
    def events(self) -> int:
        """The number of events."""
        return round(self.replica_events[0])

    @property
    def order(self) -> int:
        """The highest order of the moments."""
        return self.basis.order

    def _key(self, alpha: Exponent) -> str:
        factors = zip(self.names, alpha, strict=True)
        return " ".join(name if power == 1 else f"{name}^{power}" for name, power in factors if power)

    @cached_property
    def _raw(self) -> dict[str, Estimate]:
        basis = self.basis
        values = series.exp(basis, self.coefficients) * basis.factorials[:, None]
        return {self._key(basis.terms[i]): Estimate(values[i], self.columns) for i in range(1, len(basis))}

    def __getitem__(self, key: str) -> Estimate:
        if key not in self._raw:
            # The factors of a moment may come in any order.
            place = {name: i for i, name in enumerate(self.names)}
            ordered = " ".join(
                sorted(key.split(), key=lambda factor: place.get(factor.partition("^")[0], -1))
            )
            return self._raw[ordered] if ordered in self._raw else parse(key, self.names).evaluate(self)
        return self._raw[key]

    def joint(
        self, factors: Mapping[Combination, int], *, raw: bool, central: bool, factorial: bool
    ) -> Estimate:
        """One joint cumulant (or, with `raw`, moment) of linear combinations raised to powers."""
        source, box = self.basis, box_basis(tuple(factors.values()))
        if box.order > source.order:
            raise MomentError(
                f"this needs moments of order {box.order}, and they go up to order {source.order}"
            )
        combinations = list(factors)
        # Cumulants are multilinear: expand each product of combinations into the multiplicities.
        polynomials: list[dict[int, float]] = [{0: 1.0}]
        values = np.zeros((len(box), len(self.columns)))
        for term in range(1, len(box)):
            product: dict[int, float] = defaultdict(float)
            for v in np.flatnonzero(combination := combinations[box.factors[term]]):
                for lower, coefficient in polynomials[box.parents[term]].items():
                    product[source.up[lower, v]] += coefficient * combination[v]
            if -1 in product:
                names = [name for v, name in enumerate(self.names) if any(c[v] for c in combinations)]
                raise MomentError(
                    f"these moments of {', '.join(names)} were not reconstructed: only the "
                    "multiplicities that the configured observables name were followed beyond their means"
                )
            polynomials.append(product)
            rows = list(product)
            weights = np.array(list(product.values())) * source.factorials[rows]
            values[term] = weights @ self.coefficients[rows] / box.factorials[term]
        if central:
            values[box.of_degree(1)] = 0.0
        if factorial:
            values = series.to_factorial(box, values)
        if raw:
            values = series.exp(box, values)
        return Estimate(values[-1] * box.factorials[-1], self.columns)

    def __contains__(self, key: object) -> bool:
        return key in self._raw

    def __iter__(self) -> Iterator[str]:
        return iter(self._raw)

    def __len__(self) -> int:
        return len(self.basis) - 1

    def __repr__(self) -> str:
        means = ", ".join(f"⟨{name}⟩ = {self[name]}" for name in self.names)
        return f"Moments(order {self.order}, {self.events} events, {means})"

    def _repr_html_(self) -> str:
        shown = list(self)[:40]
        rows = "".join(f"<tr><td>⟨{html.escape(key)}⟩</td><td>{self[key]}</td></tr>" for key in shown)
        caption = f"{len(shown)} of {len(self)} moments, {self.events} events"
        return f"<table><caption>{caption}</caption>{rows}</table>"


def with_counting_floor(moments: Moments) -> Moments:
    """Give an error of one track to each multiplicity whose subsamples show less than that.

    A species that was never seen has no spread, but its mean is not known to be zero.
    """
    basis, columns = moments.basis, moments.columns
    means = (Estimate(row, columns) for row in moments.coefficients[basis.of_degree(1)])
    unseen = [v for v, m in enumerate(means) if max(m.error, m.value) * moments.events < 1]
    if not unseen:
        return moments
    wider = replace(
        columns, sources=(*columns.sources, *(f"one track of {moments.names[v]}" for v in unseen))
    )
    cumulants = columns.widen(moments.coefficients, wider)
    for column, v in enumerate(unseen, len(columns)):
        pure = (basis.exponents[:, v] == basis.degrees) & (basis.degrees > 0)
        cumulants[pure, column] += STEP / moments.events / basis.factorials[pure]
    events = columns.widen(moments.replica_events, wider)
    return replace(moments, coefficients=cumulants, replica_events=events, columns=wider)


def as_subsamples(moments: Moments) -> Moments:
    """Jackknife replicas as those of each subsample alone, to first order. The errors stay as they are."""
    columns = moments.columns
    left_out, cumulants = slice(1, columns.block(3).start), moments.coefficients.copy()
    cumulants[:, left_out] += columns.subsamples * (cumulants[:, :1] - cumulants[:, left_out])
    events = moments.replica_events
    events = np.where(columns.event_rows > 0, events[0] - events, events)
    return replace(
        moments, coefficients=cumulants, replica_events=events, columns=replace(columns, alone=True)
    )


def to_arrays(moments: Moments) -> dict[str, np.ndarray]:
    """The whole of `moments`, replicas included, as arrays that load without pickle."""
    columns = moments.columns
    return {
        "names": np.array(moments.names, dtype=str),
        "exponents": moments.basis.exponents,
        "cumulants": moments.coefficients,
        "events": moments.replica_events,
        "sources": np.array(columns.sources, dtype=str),
        "layout": np.array([columns.subsamples, columns.alone, columns.seed], dtype=np.int64),
        **({} if moments.class_number is None else {"class_number": np.array(moments.class_number)}),
    }


def from_arrays(arrays: Mapping[str, np.ndarray]) -> Moments:
    subsamples, alone, seed = arrays["layout"].tolist()
    return Moments(
        tuple(arrays["names"].tolist()),
        Basis(map(tuple, arrays["exponents"].tolist())),
        arrays["cumulants"],
        arrays["events"],
        Columns(subsamples, tuple(arrays["sources"].tolist()), bool(alone), seed),
        int(arrays["class_number"]) if "class_number" in arrays else None,
    )
