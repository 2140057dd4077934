"""The reconstructed joint distribution of multiplicities, known through its cumulants."""

from __future__ import annotations

import html
import json
from collections.abc import Collection, Iterator, Mapping
from dataclasses import astuple, dataclass, field, replace

import numpy as np

from idfit.moments import series
from idfit.moments.errors import MomentError, UndefinedError
from idfit.moments.estimate import Estimate
from idfit.moments.marks import Mark, Part
from idfit.moments.observables.formula import parse
from idfit.moments.observables.joint import joint_cumulants
from idfit.moments.observables.syntax import Combination, meanings
from idfit.moments.replica_layout import ReplicaLayout
from idfit.moments.series import Basis, box_basis
from idfit.utilities import Message, cached_property


@dataclass(frozen=True, eq=False, repr=False)
class Moments(Mapping[str, Estimate]):
    """All moments of one class, as a mapping from keys such as ``"pi^2 K"`` to an `Estimate`.

    Any observable works as a key too: ``moments["nu_dyn(pi, K)"]``.
    """

    names: tuple[str, ...]
    """The multiplicities: species, or ``species.window``."""
    basis: Basis
    coefficients: np.ndarray
    """The coefficients κ_α/α! of the cumulant generating series, (terms of `basis`, `columns`)."""
    replica_events: np.ndarray
    """The number of events in each column."""
    columns: ReplicaLayout
    class_number: int | None = None
    """Which of the reported classes it is, for observables that take one number for each."""
    plug_in: Moments | None = None
    """For a sparse narrow class, the sample cumulants in place of k-statistics. They are not stored."""
    squares: np.ndarray | None = None
    """For a class as it was solved, the mean Σu² per event of each variable. It is not stored."""
    withheld: Mapping[str, Message] = field(default_factory=dict)
    """The multiplicities that have no value, and so are not among `names`, each with the reason."""
    named: Mapping[str, str] = field(default_factory=dict)
    """The formula of each observable that has a name of its own."""
    parts: tuple[Part, ...] = ()
    """The variables of the basis that follow the multiplicities: those that sums or pairs need."""
    replica_weights: np.ndarray | None = None
    """If events have weights, their sum in each column. `events` is then their effective number."""

    @property
    def weights(self) -> np.ndarray:
        """The weight of this class in an average over classes, in each column."""
        return self.replica_events if self.replica_weights is None else self.replica_weights

    @property
    def owners(self) -> tuple[str, ...]:
        """The multiplicity that each variable of the basis belongs to."""
        return (*self.names, *(part.multiplicity for part in self.parts))

    @property
    def quantities(self) -> tuple[str, ...]:
        """The expressions whose sums over a species are known."""
        return tuple(dict.fromkeys(text for part in self.parts if part.mark for text in part.mark.factors))

    @property
    def events(self) -> int:
        """The number of events."""
        return round(self.replica_events[0])

    @property
    def order(self) -> int:
        """The highest order of the moments."""
        return self.basis.order

    def key(self, term: int) -> str:
        """The name of the moment that belongs to a term of the basis."""
        factors = zip(self.names, self.basis.terms[term], strict=False)
        return " ".join(name if power == 1 else f"{name}^{power}" for name, power in factors if power)

    @cached_property
    def _raw_moments(self) -> dict[str, Estimate]:
        """The raw moments of the multiplicities, by their keys."""
        basis = self.basis
        values = series.exp(basis, self.coefficients) * basis.factorials[:, None]
        terms = np.flatnonzero(~basis.exponents[:, len(self.names) :].any(axis=1))[1:]
        return {self.key(i): Estimate(values[i], self.columns) for i in terms}

    def __getitem__(self, key: str) -> Estimate:
        key = self.named.get(key, key)
        if key in self._raw_moments:
            return self._raw_moments[key]

        # The factors of a moment may come in any order.
        position = {name: i for i, name in enumerate(self.names)}
        factors = sorted(key.split(), key=lambda factor: position.get(factor.partition("^")[0], -1))
        ordered = " ".join(factors)
        if ordered in self._raw_moments:
            return self._raw_moments[ordered]

        key = self._as_observable(key)
        if self.withheld:
            self._require_values(key)
        return parse(key, self.names).evaluate(self)

    def _as_observable(self, key: str) -> str:
        """Rewrite a key such as ``K^2`` as ``moment(K, 2)``, which also sums a species over its windows.

        Any other key is returned unchanged.
        """
        factors = [factor.partition("^")[::2] for factor in key.split()]
        known = meanings((*self.names, *self.withheld))
        if not factors or not all(name in known and (power or "1").isdecimal() for name, power in factors):
            return key
        return f"moment({', '.join(f'{name}, {power or 1}' for name, power in factors)})"

    def _require_values(self, key: str) -> None:
        """Refuse a moment or an observable of a multiplicity that is withheld."""
        needed = [factor.partition("^")[0] for factor in key.split()]
        if not {*needed} <= {*self.names, *self.withheld}:
            needed = list(parse(key, (*self.names, *self.withheld)).multiplicities)
        for name in needed:
            if name in self.withheld:
                raise UndefinedError(self.withheld[name])

    def joint(
        self,
        factors: Mapping[Combination, int],
        *,
        raw: bool = False,
        central: bool = False,
        factorial: bool = False,
        independent: bool = False,
    ) -> Estimate:
        """One joint cumulant (or, with `raw`, moment) of linear combinations raised to powers.

        With `independent`, it is the one that uncorrelated particles with the same means would give.
        """
        box = box_basis(tuple(factors.values()))
        values = joint_cumulants(self, box, list(factors), independent)
        if central:
            values[box.of_degree(1)] = 0.0
        if factorial:
            values = series.to_factorial(box, values)
        if raw:
            values = series.exp(box, values)
        return Estimate(values[-1] * box.factorials[-1], self.columns)

    def __contains__(self, key: object) -> bool:
        return key in self._raw_moments

    def __iter__(self) -> Iterator[str]:
        return iter(self._raw_moments)

    def __bool__(self) -> bool:
        return True

    def __len__(self) -> int:
        return len(self._raw_moments)

    def __repr__(self) -> str:
        means = ", ".join(f"⟨{name}⟩ = {self[name]}" for name in self.names)
        return f"Moments(order {self.order}, {self.events} events, {means})"

    def _repr_html_(self) -> str:
        shown = list(self)[:40]
        rows = "".join(f"<tr><td>⟨{html.escape(key)}⟩</td><td>{self[key]}</td></tr>" for key in shown)
        caption = f"{len(shown)} of {len(self)} moments, {self.events} events"
        return f"<table><caption>{caption}</caption>{rows}</table>"


def restricted_to(moments: Moments, names: Collection[str]) -> Moments:
    """Return the moments of only the multiplicities `names`."""
    variables = [v for v, name in enumerate(moments.owners) if name in names]
    exponents = moments.basis.exponents[:, variables]
    terms = exponents.sum(axis=1) == moments.basis.degrees
    return replace(
        moments,
        names=tuple(name for name in moments.names if name in names),
        parts=tuple(part for part in moments.parts if part.multiplicity in names),
        basis=Basis(map(tuple, exponents[terms].tolist())),
        coefficients=moments.coefficients[terms],
        squares=None if moments.squares is None else moments.squares[variables],
        plug_in=moments.plug_in and restricted_to(moments.plug_in, names),
    )


def widened(moments: Moments, wider: ReplicaLayout) -> Moments:
    """Return the moments in a `wider` layout of replicas, which has more sources or data sets."""
    widen = moments.columns.widen
    weights = moments.replica_weights
    return replace(
        moments,
        coefficients=widen(moments.coefficients, wider),
        replica_events=widen(moments.replica_events, wider),
        replica_weights=None if weights is None else widen(weights, wider),
        columns=wider,
    )


def withholding(moments: Moments, reasons: Mapping[str, Message]) -> Moments:
    """Return the moments without the species or multiplicities that `reasons` names.

    The reasons are kept in `Moments.withheld`. It is an error if no multiplicity is left.
    """
    lost = {
        name: reasons[species]
        for name in moments.owners
        for species in reasons
        if species in (name, name.rpartition(".")[0])
    }
    if not lost:
        return moments
    if len(lost) == len(set(moments.owners)):
        raise MomentError(next(iter(lost.values())))
    return replace(
        restricted_to(moments, set(moments.owners) - set(lost)), withheld={**moments.withheld, **lost}
    )


def as_subsamples(moments: Moments) -> Moments:
    """Convert jackknife replicas into the results of each subsample alone, to first order.

    The errors stay as they are.
    """
    columns = moments.columns
    left_out = slice(1, columns.block(3).start)
    cumulants = moments.coefficients.copy()
    cumulants[:, left_out] += columns.subsamples * (cumulants[:, :1] - cumulants[:, left_out])
    events = moments.replica_events
    events = np.where(columns.event_rows > 0, events[0] - events, events)
    return replace(
        moments, coefficients=cumulants, replica_events=events, columns=replace(columns, alone=True)
    )


def to_arrays(moments: Moments) -> dict[str, np.ndarray]:
    """The whole of `moments`, replicas included, as arrays that load without pickle."""
    arrays = {
        "names": np.array(moments.names, dtype=str),
        "exponents": moments.basis.exponents,
        "cumulants": moments.coefficients,
        "events": moments.replica_events,
        **moments.columns.to_arrays(),
    }
    if moments.class_number is not None:
        arrays["class_number"] = np.array(moments.class_number)
    if moments.withheld:
        arrays["withheld"] = np.array(list(moments.withheld.items()), dtype=str)
    if moments.named:
        arrays["named"] = np.array(list(moments.named.items()), dtype=str)
    if moments.parts:
        arrays["parts"] = np.array(json.dumps([astuple(part) for part in moments.parts]))
    return arrays


def from_arrays(arrays: Mapping[str, np.ndarray]) -> Moments:
    """Rebuild the moments that `to_arrays` has converted."""
    withheld = np.asarray(arrays.get("withheld", [])).tolist()
    parts = json.loads(arrays["parts"].item()) if "parts" in arrays else []
    return Moments(
        names=tuple(arrays["names"].tolist()),
        basis=Basis(map(tuple, arrays["exponents"].tolist())),
        coefficients=arrays["cumulants"],
        replica_events=arrays["events"],
        columns=ReplicaLayout.from_arrays(arrays),
        class_number=int(arrays["class_number"]) if "class_number" in arrays else None,
        withheld={name: Message("withheld", reason) for name, reason in withheld},
        named=dict(np.asarray(arrays.get("named", [])).tolist()),
        parts=tuple(Part(name, Mark(tuple(factors), sign)) for name, (factors, sign), _ in parts),
    )
