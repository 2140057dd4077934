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
_NAMED = 10
_UNNAMED = 16
# How many kinds of track in a table are read for either.
_COLLECTIONS = 3
# The tracks that a column without a recognised name needs, and the tracks on which it is first tried.
_FEWEST_TRACKS = 100
_FIRST_TRIAL_TRACKS = 30_000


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
        The selection that leaves out the values that stand for "not measured".
    sign
        An expression that is ±1, if the tracks have both charges.
    step
        The step to which the signal is rounded, or 0.
    missing
        The share of tracks without this signal. It counts heavily, since moments need all of them.
    runner_up
        The next best expression for the momentum.
    columns
        All columns that are used, those of the signal first.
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
        trees = f" in {' + '.join(self.layout.trees)}" if self.layout.trees else ""
        return f"signal {self.signal}{against}{trees}"


def layout_of(
    contents: Contents, rows: SampledRows, columns: Sequence[ColumnInfo], options: Options
) -> TrackLayout:
    """Find how the tracks of these columns form events.

    The first column decides whether the tracks are stored in lists. Without columns, any column of lists
    does.
    """
    previews = (rows.preview(column) for column in columns[:1] or rows.columns)
    jagged = any(preview and preview.lengths is not None for preview in previews)
    event_column = None if jagged else rows.event()
    event = rows.spelt(event_column) if event_column else None
    if options.event == NONE:
        event_column = event = None
    elif options.event:
        formula = _given(rows, options.event)
        event_column = formula.columns[0]
        event = formula.text
    used = {rows.columns[column] for column in (*columns, event_column) if column} or {rows.tables[0]}
    unused = [table for table in contents.tables if table not in used]
    events = event_table(event_column, unused) if event_column else None
    return TrackLayout(
        trees=options.tree or tuple(table.name for table in rows.tables if table in used and table.name),
        jagged=jagged,
        event=event,
        event_table=events.name if events else None,
        centrality=(SampledRows(contents.files, (events,)) if events else rows).centrality(),
        counter=rows.counter,
    )


def _given(rows: SampledRows, text: str) -> ColumnFormula:
    """Resolve the column or expression of an option.

    Raises `InputError` if these rows lack a column of it.
    """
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
        """Yield the columns named like a signal, and the unnamed ones if those show no bands or peaks."""
        if self.options.signal:
            yield from self._by_collection([_given(self.rows, self.options.signal)])
            return
        named = [column for column in self.rows.columns if column.meaning.quantity in SIGNALS]

        def order(column: ColumnInfo) -> float:
            penalty = 0.3 if column.meaning.quantity == "nsigma" else 0.0
            return penalty - column.meaning.score

        named.sort(key=order)
        previews = [(column, self.rows.preview(column)) for column in named[: 10 * _NAMED]]
        spans = {column: preview.span for column, preview in previews if preview and not preview.shape}
        # An empty or constant column is kept only if it has the best name.
        named = [column for i, column in enumerate(spans) if i == 0 or len(set(spans[column] or ())) > 1]
        found = list(self._by_collection([self.rows.plain(column) for column in named[:_NAMED]]))
        yield from found
        if not any(one.evidence.shows_bands or len(one.evidence.peaks) > 1 for one in found):
            yield from self._by_collection(self._unnamed)

    @cached_property
    def _unnamed(self) -> list[ColumnFormula]:
        """The columns of real numbers whose names say nothing. Lists, which hold tracks, come first."""
        unnamed = [column for column in self.rows.columns if not column.meaning.quantity][: 10 * _UNNAMED]
        lengths = {}
        for column in unnamed:
            preview = self.rows.preview(column)
            if preview and preview.span and not (preview.whole or preview.shape):
                lengths[column] = preview.lengths
        entries = self.rows.tables[0].entries
        enough = [column for column in lengths if sum(lengths[column] or [entries]) > _FEWEST_TRACKS]
        enough.sort(key=lambda column: not lengths[column])
        return [self.rows.plain(column) for column in enough[:_UNNAMED]]

    def _chosen(self, option: str | None, found: list[ColumnFormula]) -> list[ColumnFormula]:
        """Return the formulae that were `found`, unless the user's option names another or none."""
        if option is None:
            return found
        return [] if option == NONE else [_given(self.rows, option)]

    def _momenta(self, signal: ColumnFormula) -> list[ColumnFormula]:
        """List the momenta to try with a signal. Unnamed columns are added if no name is convincing."""
        column = signal.columns[0]
        momenta = self.rows.momenta(column)[:3]
        if not any(momentum.score > 0.4 for momentum in momenta):
            momenta += [
                replace(each, score=0.0)
                for each in self._unnamed
                if self.rows.beside(column, each.columns[0])
            ]
        return self._chosen(self.options.momentum, momenta)

    def _by_collection(self, signals: list[ColumnFormula]) -> Iterator[TrackCandidate]:
        """Yield the best candidate for each signal. Signals of the same tracks are read together."""
        rows = self.rows
        options = self.options
        for _ in range(_COLLECTIONS):
            if not signals:
                return
            lead = signals[0].columns[0]
            same = [signals[0], *(signal for signal in signals if rows.beside(lead, signal.columns[0]))]
            signals = [signal for signal in signals if signal not in same]
            momenta = {signal: self._momenta(signal) for signal in same}
            charges = {
                signal: self._chosen(options.charge, rows.charges(signal.columns[0])[:2]) for signal in same
            }
            groups = (same, *momenta.values(), *charges.values())
            texts = [formula.text for group in groups for formula in group]
            trees = [table.name for table in rows.tables if table.name]
            try:
                sample = read_sample(rows.files, trees, rows.counter, texts)
            except InputError as error:
                if options.signal:
                    raise
                _log.info("%s is passed over: %s", lead.name, error)
                self.contents.faults[lead.name] = reason(error)
                continue
            for signal in same:
                if signal.text in sample and (options.signal or not is_count(sample[signal.text])):
                    best = self._best(signal, momenta[signal], charges[signal], sample)
                    if best.evidence.plausible:
                        yield best

    def _decoded_signal(
        self, signal: ColumnFormula, charge: ColumnFormula | None, values: Array
    ) -> tuple[TrackCandidate, Array, Array]:
        """Drop the unmeasured and saturated values of a signal, and undo the way in which it is stored.

        Returns a candidate without a momentum, the decoded values, and the mask of the tracks that remain.
        """
        text = signal.text
        named = signal.columns[0].meaning
        if named.quantity not in SIGNALS:
            named = Meaning("signal", 0.5) if self.options.signal else Meaning()
        saturated = saturation(values)
        missing = [mark for mark in marks(values) if mark not in saturated]
        good = np.isfinite(values) & ~np.isin(values, missing)
        missing_share = float((~good).sum() / max(len(good), 1))
        good &= ~np.isin(values, saturated)
        operand = text if text == self.rows.spelt(signal.columns[0]) else f"({text})"
        select = " and ".join(f"{operand} != {mark:.10g}" for mark in missing) or None
        values = values[good]
        sign = charge.text if charge else None
        if named.quantity == "dedx" and not named.logarithmic and signed_by_charge(values):
            sign = sign or (f"sign({text})" if both_signs(values, 0.02) else None)
            text = f"abs({text})"
            values = np.abs(values)
        encoding = signal_encoding(named, values)
        limits = encoding(np.array(saturated))
        values = encoding(values)
        base = TrackCandidate(
            evidence=BandEvidence(named),
            layout=TrackLayout(trees=(), jagged=False, event=None, event_table=None, centrality=None),
            signal=encoding.text(text),
            momentum=None,
            select=select,
            sign=sign,
            step=step_of(values),
            missing=missing_share,
            limits=(float(limits[0]), float(limits[1])),
        )
        return base, values, good

    def _best(
        self,
        signal: ColumnFormula,
        momenta: list[ColumnFormula],
        charges: list[ColumnFormula],
        sample: dict[str, Array],
    ) -> TrackCandidate:
        """Try a signal against each of the momenta, and return the best candidate."""
        charge = _sign(charges, sample)
        base, values, good = self._decoded_signal(signal, charge, sample[signal.text])
        tried = (
            self._against(base, values, momentum, p)
            for stored in momenta
            if stored.text in sample
            for momentum, p in _decoded_momenta(stored, sample[stored.text][good])
        )
        # Of several momenta, the true one gives the sharpest bands.
        found = sorted(filter(None, tried), key=lambda one: -one.score - one.evidence.sharpness)
        best = found[0] if found else self._weighed(base, values, None)
        used = (
            *signal.columns,
            *(column for part in (best.momentum, charge) if part for column in part.columns),
        )
        second = found[1].momentum if len(found) > 1 else None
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
        """Weigh the signal against the values `p`. Returns None if they cannot be a momentum."""
        measured = ~np.isin(p, [mark for mark in marks(p) if mark < 0]) & np.isfinite(p)
        if both_signs(p[measured], 0.05):
            base = replace(base, sign=base.sign or f"sign({momentum.text})")
            momentum = replace(momentum, text=f"abs({momentum.text})")
            p = np.abs(p)
        good = measured & (p > 0)
        if len(p) and (not good.any() or np.ptp(p[good]) < 0.02 * p[good].min()):
            return None
        base = replace(base, momentum=momentum)
        values, p = values[good], p[good]
        if momentum.score:
            return self._weighed(base, values, p)
        # A momentum that no name speaks for must be confirmed by bands, and first on a few tracks.
        for most in (_FIRST_TRIAL_TRACKS, None):
            candidate = self._weighed(base, values[:most], p[:most])
            if not candidate.evidence.confirms_momentum:
                return None
        return candidate

    def _weighed(self, base: TrackCandidate, values: Array, p: Array | None) -> TrackCandidate:
        """Return the candidate with the evidence of its spectrum."""
        spectrum = of_tracks(values, p) if len(values) and np.ptp(values) else None
        expected = species_named_in(PurePath(self.rows.files[0]).stem)
        evidence = weigh(
            base.evidence.named,
            spectrum,
            against_momentum=p is not None,
            options=self.options,
            expected=expected,
        )
        return replace(base, evidence=evidence)


def _decoded_momenta(momentum: ColumnFormula, stored: Array) -> Iterator[tuple[ColumnFormula, Array]]:
    """Yield each reading of a stored momentum, as its formula and its values.

    A column that is named for a logarithm is read in each way that it may mean.
    """
    finite = stored[np.isfinite(stored) & (stored > -100)]
    if len(momentum.columns) > 1 or not momentum.score or not len(finite):
        yield momentum, stored
        return
    for encoding in momentum_encodings(momentum.text, finite.min(), finite.max()):
        yield replace(momentum, text=encoding.text(momentum.text)), encoding(stored)


def _sign(charges: list[ColumnFormula], sample: dict[str, Array]) -> ColumnFormula | None:
    """Return the first of the charges that has both signs, as an expression that is ±1."""
    for charge in charges:
        values = sample.get(charge.text)
        if values is not None and (not len(values) or both_signs(values, 0.002)):
            plain = np.isin(values, (-1, 0, 1)).all()
            return charge if plain else replace(charge, text=f"sign({charge.text})")
    return None


def chosen_rows(contents: Contents, options: Options) -> list[SampledRows]:
    """Return the tables to search: those that ``--tree`` names, or else all."""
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
    """Yield every plausible signal of every table. A column that an option names must be in one of them."""
    faults = []
    every = chosen_rows(contents, options)
    for rows in every:
        try:
            yield from _Search(contents, rows, options).candidates()
        except InputError as error:
            faults.append(error)
    if faults and len(faults) == len(every):
        raise faults[0]
