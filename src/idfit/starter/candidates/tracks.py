"""The spectra that the columns of a file's tables could make."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import PurePath

import numpy as np

from idfit.errors import ConfigError
from idfit.events import InputError, Source
from idfit.events.tables.names import Names
from idfit.starter.candidates.columns import ColumnFormula, SampledRows, event_table, rows_of
from idfit.starter.candidates.sample import (
    both_signs,
    is_count,
    marks,
    read_sample,
    saturation,
    signed_by_charge,
)
from idfit.starter.contents import ColumnInfo, Contents, reason
from idfit.starter.encodings import momentum_encodings, signal_encoding
from idfit.starter.evidence import BandEvidence, weigh
from idfit.starter.options import NONE, Options
from idfit.starter.spectrum import of_tracks, step_of
from idfit.starter.vocabulary import SIGNALS, Meaning, species_named_in
from idfit.templates.axes import Array
from idfit.utilities import cached_property, did_you_mean

_log = logging.getLogger(__name__)

# How many columns are tried as the signal for their name, and how many whose names say nothing.
_NAMED, _UNNAMED = 10, 16
# How many kinds of track in a table are read for either.
_COLLECTIONS = 3
# The tracks that a column without a telling name needs, and those on which it is first tried.
_FEWEST, _GLANCE = 100, 30_000


@dataclass(frozen=True, eq=False)
class TrackLayout:
    """How the rows of some tables form events, in the keys of `[input]`."""

    trees: tuple[str, ...]
    jagged: bool
    event: str | None
    event_table: str | None
    centrality: str | None
    counter: str | None = None


@dataclass(frozen=True, eq=False)
class TrackCandidate:
    """A signal and the expressions that go with it.

    Attributes
    ----------
    select
        Leaves out the values that stand for "not measured".
    sign
        An expression that is ±1, if the tracks have both charges.
    step
        To which the signal is rounded, or 0.
    missing
        The share of tracks without this signal. It counts heavily, since moments need all of them.
    runner_up
        The next best expression for the momentum.
    columns
        All that are used, the signal's first.
    limits
        The values at which the signal saturates.
    """

    evidence: BandEvidence
    layout: TrackLayout
    signal: str
    momentum: ColumnFormula | None
    select: str | None = None
    sign: str | None = None
    step: float = 0.0
    missing: float = 0.0
    runner_up: str | None = None
    columns: tuple[ColumnInfo, ...] = ()
    limits: tuple[float, float] = (-np.inf, np.inf)

    @property
    def score(self) -> float:
        return self.evidence.score + (self.momentum.score if self.momentum else -0.5) - 8 * self.missing

    @property
    def transverse(self) -> bool:
        return bool(self.momentum and self.momentum.transverse)

    @property
    def label(self) -> str:
        against = f" against {self.momentum.text}" if self.momentum else ""
        return f"signal {self.signal}{against}" + (
            f" in {' + '.join(self.layout.trees)}" if self.layout.trees else ""
        )


def layout_of(
    contents: Contents, rows: SampledRows, columns: Sequence[ColumnInfo], options: Options
) -> TrackLayout:
    """The layout in which these columns, the first of which leads, describe tracks."""
    jagged = any(
        (own := rows.preview(column)) and own.lengths is not None for column in columns[:1] or rows.columns
    )
    found = None if jagged else rows.event()
    event = rows.spelt(found) if found else None
    if options.event:
        formula = None if options.event == NONE else _given(rows, options.event)
        found, event = (formula.columns[0], formula.text) if formula else (None, None)
    used = {rows.columns[column] for column in (*columns, found) if column} or {rows.tables[0]}
    events = found and event_table(found, [table for table in contents.tables if table not in used])
    trees = options.tree or tuple(table.name for table in rows.tables if table in used and table.name)
    centrality = (SampledRows(contents.files, (events,)) if events else rows).centrality()
    return TrackLayout(trees, jagged, event, events.name if events else None, centrality, rows.counter)


def _given(rows: SampledRows, text: str) -> ColumnFormula:
    """An option's column or expression. Raises `InputError` if these rows lack a column of it."""
    for column in rows.columns:
        if text in (column.name, rows.spelt(column)):
            return replace(rows.plain(column), score=1.0)
    names = Names(
        Source((rows.tables[0].name or "table",)),
        *(table.columns[0].table for table in rows.tables if table.columns),
    )
    origins = [names.origins[reference] for reference in names.expression(text).references]
    wanted = {(names.tables[number], name) for number, name, _ in origins}
    columns = tuple(column for column in rows.columns if (column.table, column.name) in wanted)
    if not columns:
        raise ConfigError(f"'{text}' uses no column")
    return ColumnFormula(text, columns, 1.0)


@dataclass(frozen=True, eq=False)
class _Search:
    """The search for a signal among some rows."""

    contents: Contents
    rows: SampledRows
    options: Options

    def candidates(self) -> Iterator[TrackCandidate]:
        """Those with a telling name, and if none of them shows bands, those whose names say nothing."""
        if self.options.signal:
            yield from self._by_collection([_given(self.rows, self.options.signal)])
            return
        named = [column for column in self.rows.columns if column.meaning.quantity in SIGNALS]
        named.sort(key=lambda column: 0.3 * (column.meaning.quantity == "nsigma") - column.meaning.score)
        previews = [(column, self.rows.preview(column)) for column in named[: 10 * _NAMED]]
        usable = {column: own.span for column, own in previews if own and not own.shape}
        # Of columns that are empty or constant, the best name is enough.
        named = [column for i, column in enumerate(usable) if len(set(usable[column] or ())) > 1 or not i]
        found = list(self._by_collection([self.rows.plain(column) for column in named[:_NAMED]]))
        yield from found
        if not any(one.evidence.shows_bands or len(one.evidence.peaks) > 1 for one in found):
            yield from self._by_collection(self._unnamed)

    @cached_property
    def _unnamed(self) -> list[ColumnFormula]:
        """Columns of real numbers whose names say nothing; lists, which are tracks, go first."""
        silent = [column for column in self.rows.columns if not column.meaning.quantity][: 10 * _UNNAMED]
        real = {
            c: own.lengths
            for c in silent
            if (own := self.rows.preview(c)) and own.span and not (own.whole or own.shape)
        }
        enough = [c for c in real if sum(real[c] or [self.rows.tables[0].entries]) > _FEWEST]
        return [self.rows.plain(column) for column in sorted(enough, key=lambda c: not real[c])[:_UNNAMED]]

    def _chosen(self, option: str | None, found: list[ColumnFormula]) -> list[ColumnFormula]:
        return found if option is None else [] if option == NONE else [_given(self.rows, option)]

    def _momenta(self, signal: ColumnFormula) -> list[ColumnFormula]:
        lead, ways = signal.columns[0], self.rows.momenta(signal.columns[0])[:3]
        if not any(way.score > 0.4 for way in ways):
            ways += [
                replace(way, score=0.0) for way in self._unnamed if self.rows.beside(lead, way.columns[0])
            ]
        return self._chosen(self.options.momentum, ways)

    def _by_collection(self, signals: list[ColumnFormula]) -> Iterator[TrackCandidate]:
        """The best candidate for each signal. Signals of the same tracks are read together."""
        rows, options = self.rows, self.options
        for _ in range(_COLLECTIONS):
            if not signals:
                return
            lead = signals[0].columns[0]
            same = [signals[0], *(signal for signal in signals if rows.beside(lead, signal.columns[0]))]
            signals = [signal for signal in signals if signal not in same]
            momenta = {signal: self._momenta(signal) for signal in same}
            charges = {s: self._chosen(options.charge, rows.charges(s.columns[0])[:2]) for s in same}
            texts = [f.text for group in (same, *momenta.values(), *charges.values()) for f in group]
            try:
                sample = read_sample(
                    self.rows.files, [t.name for t in rows.tables if t.name], rows.counter, texts
                )
            except InputError as error:
                if options.signal:
                    raise
                _log.info("%s is passed over: %s", lead.name, error)
                self.contents.faults[lead.name] = reason(error)
                continue
            for signal in same:
                if signal.text in sample and (options.signal or not is_count(sample[signal.text])):
                    best = self._best(signal, momenta[signal], charges[signal], sample)
                    yield from [best] if best.evidence.plausible else []

    def _best(
        self,
        signal: ColumnFormula,
        momenta: list[ColumnFormula],
        charges: list[ColumnFormula],
        sample: dict[str, Array],
    ) -> TrackCandidate:
        text, values, named = signal.text, sample[signal.text], signal.columns[0].meaning
        if named.quantity not in SIGNALS:
            named = Meaning("signal", 0.5) if self.options.signal else Meaning()
        saturated = saturation(values)
        missing = [mark for mark in marks(values) if mark not in saturated]
        good = np.isfinite(values) & ~np.isin(values, missing)
        missing_share = float((~good).sum() / max(len(good), 1))
        good &= ~np.isin(values, saturated)
        operand = text if text == self.rows.spelt(signal.columns[0]) else f"({text})"
        select = " and ".join(f"{operand} != {mark:.10g}" for mark in missing) or None
        values, charge = values[good], _sign(charges, sample)
        sign = charge.text if charge else None
        if named.quantity == "dedx" and not named.logarithmic and signed_by_charge(values):
            sign = sign or (f"sign({text})" if both_signs(values, 0.02) else None)
            text, values = f"abs({text})", np.abs(values)
        encoding = signal_encoding(named, values)
        limits = encoding(np.array(saturated))
        values = encoding(values)
        base = TrackCandidate(
            evidence=BandEvidence(named),
            layout=TrackLayout((), False, None, None, None),
            signal=encoding.text(text),
            momentum=None,
            select=select,
            sign=sign,
            step=step_of(values),
            missing=missing_share,
            limits=(float(limits[0]), float(limits[1])),
        )
        tried = (
            self._against(base, values, way, decoded)
            for stored in momenta
            if stored.text in sample
            for way, decoded in _decoded(stored, sample[stored.text][good])
        )
        # Of several momenta, the true one gives the sharpest bands.
        found = sorted(filter(None, tried), key=lambda one: -one.score - one.evidence.sharpness)
        best = found[0] if found else self._weighed(base, values, None)
        used = (
            *signal.columns,
            *(column for part in (best.momentum, charge) if part for column in part.columns),
        )
        second = found[1].momentum if found[1:] else None
        return replace(
            best,
            layout=layout_of(self.contents, self.rows, used, self.options),
            sign=None if self.options.charge == NONE else best.sign,
            runner_up=second.text if second else None,
            columns=used,
        )

    def _against(
        self, base: TrackCandidate, values: Array, momentum: ColumnFormula, p: Array
    ) -> TrackCandidate | None:
        """The signal against a momentum; None if that cannot be one."""
        measured = ~np.isin(p, [mark for mark in marks(p) if mark < 0]) & np.isfinite(p)
        if both_signs(p[measured], 0.05):
            base = replace(base, sign=base.sign or f"sign({momentum.text})")
            momentum, p = replace(momentum, text=f"abs({momentum.text})"), np.abs(p)
        good = measured & (p > 0)
        if len(p) and (not good.any() or np.ptp(p[good]) < 0.02 * p[good].min()):
            return None
        base, values, p = replace(base, momentum=momentum), values[good], p[good]
        if momentum.score:
            return self._weighed(base, values, p)
        # A momentum that no name speaks for must be confirmed by bands, and first on a few tracks.
        for most in (_GLANCE, None):
            candidate = self._weighed(base, values[:most], p[:most])
            if not candidate.evidence.confirms_momentum:
                return None
        return candidate

    def _weighed(self, base: TrackCandidate, values: Array, p: Array | None) -> TrackCandidate:
        spectrum = of_tracks(values, p) if len(values) and np.ptp(values) else None
        expected = species_named_in(PurePath(self.rows.files[0]).stem)
        return replace(
            base, evidence=weigh(base.evidence.named, spectrum, p is not None, self.options, expected)
        )


def _decoded(momentum: ColumnFormula, stored: Array) -> Iterator[tuple[ColumnFormula, Array]]:
    """A momentum and its values.

    A column that is named for a logarithm is read in each way that it may mean.
    """
    finite = stored[np.isfinite(stored) & (stored > -100)]
    if len(momentum.columns) > 1 or not momentum.score or not len(finite):
        yield momentum, stored
        return
    for encoding in momentum_encodings(momentum.text, finite.min(), finite.max()):
        yield replace(momentum, text=encoding.text(momentum.text)), encoding(stored)


def _sign(charges: list[ColumnFormula], sample: dict[str, Array]) -> ColumnFormula | None:
    """The first of the charges that has both signs, as an expression that is ±1."""
    for charge in charges:
        values = sample.get(charge.text)
        if values is not None and (not len(values) or both_signs(values, 0.002)):
            plain = np.isin(values, (-1, 0, 1)).all()
            return charge if plain else replace(charge, text=f"sign({charge.text})")
    return None


def chosen_rows(contents: Contents, options: Options) -> list[SampledRows]:
    """The tables that the options leave."""
    known = {table.name: table for table in contents.tables}
    for name in options.tree:
        if name not in known:
            raise ConfigError(
                f"{contents.files[0]} has no tree '{name}'{did_you_mean(name, filter(None, known))}"
            )
    if not options.tree:
        return rows_of(contents)
    whole = [rows for rows in rows_of(contents) if {table.name for table in rows.tables} == set(options.tree)]
    return whole or [SampledRows(contents.files, tuple(known[name] for name in options.tree))]


def track_candidates(contents: Contents, options: Options) -> Iterator[TrackCandidate]:
    """Every plausible signal of every table. A column that an option names must be in one of them."""
    faults = []
    every = chosen_rows(contents, options)
    for rows in every:
        try:
            yield from _Search(contents, rows, options).candidates()
        except InputError as error:
            faults.append(error)
    if faults and len(faults) == len(every):
        raise faults[0]
