"""Checks that need the whole sample, and the empty events that have no rows in the input."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from idfit.events.binning import Binning, edges_of, is_category
from idfit.events.chunk import ADDED, Chunk, EventNames
from idfit.events.errors import InputError, listed
from idfit.events.formats.files import partition_of
from idfit.events.reading.binned_batch import spread
from idfit.events.source import Source
from idfit.events.tally import Tally
from idfit.utilities import Message

# The share of tracks without a signal from which the user is warned.
_MANY_INVALID = 0.01
_MOST_EMPTY_EVENTS = 10**10
_STEP = 2**20
# Missing events matter if they move a scaled variance by this share of its error.
_TOLERATED_BIAS = 0.3
_MAX_EMPTY_PER_ONE_TRACK_EVENT = 20


@dataclass(frozen=True, eq=False)
class Padding:
    """Empty events to add to a sample.

    `counts` has their number in each subsample, and iterating gives chunks.
    """

    binning: Binning
    counts: np.ndarray

    def __bool__(self) -> bool:
        return bool(self.counts.any())

    def __iter__(self) -> Iterator[Chunk]:
        binning = self.binning
        ends = np.cumsum(self.counts)
        code = np.empty(0, binning.code_type)
        label = np.empty(0, np.uint8) if binning.labelled else None
        for done in range(0, ends[-1], _STEP):
            size = min(_STEP, ends[-1] - done)
            per_subsample = np.diff(np.clip(ends, done, done + size), prepend=done)
            subsample = np.repeat(np.arange(binning.subsamples, dtype=np.uint16), per_subsample)
            names = EventNames(np.zeros(size, np.uint64), (ADDED,), np.array([size]))
            yield Chunk(
                offsets=np.zeros(size + 1, np.int64),
                code=code,
                label=label,
                subsample=subsample,
                event_class=np.zeros(size, np.uint16),
                event_values={text: np.full(size, np.nan) for text in binning.event_values},
                track_values={text: np.empty(0, np.float32) for text in binning.track_values},
                event_names=names if binning.name_events else None,
                track_bins=tuple(np.empty(0, kind) for kind in binning.track_bin_types),
            )


def finish(source: Source, binning: Binning, tally: Tally) -> tuple[Padding, tuple[Message, ...]]:
    """Check the merged tally of all parts of a source.

    Returns
    -------
    padding
        The empty events that bring the sample to ``source.events``.
    warnings
        Warnings about the input.

    Raises
    ------
    InputError
        If nothing is kept, or the stated number of events cannot be right.
    """
    _require_tracks(source, binning, tally)
    missing = _missing_events(source, binning, tally)
    padding = Padding(binning, _empty_events(binning, tally, missing))
    return padding, (*tally.notes, *_warnings(source, binning, tally))


def _describe_range(axis: object) -> str:
    name = getattr(axis, "metadata", "")
    if is_category(axis):
        return f"'{name}' in {list(axis)}"  # type: ignore[call-overload]
    edges = edges_of(axis)
    return f"'{name}' from {edges[0]:g} to {edges[-1]:g}"


def _require_tracks(source: Source, binning: Binning, tally: Tally) -> None:
    """Raise an error that names the cause if no tracks are kept, or if a counting selection keeps none."""
    where = source.name
    if not tally.tracks_read:
        cause = (
            f"; {len(tally.skipped)} skipped: {next(iter(tally.skipped.values()))}" if tally.skipped else ""
        )
        raise InputError(f"there are no tracks in {where}{cause}")
    if tally.events_rejected == tally.events_read > 0:
        raise InputError(
            f"the event selection '{binning.event_select}' keeps none of the {tally.events_read:,} events in "
            f"{where}"
        )
    if tally.events_unclassed and not tally.events:
        raise InputError(
            f"no event in {where} is in a class: {', '.join(map(_describe_range, binning.classes))}"
        )
    left = tally.tracks_read - tally.tracks_unassigned - tally.tracks_of_dropped_events
    signal = binning.signals[0]
    # Go through the cuts in their order, and name the one that removes all the tracks that are left.
    for lost, cause in (
        (0, "the kept events have no tracks"),
        (tally.tracks_cut, f"the selection '{binning.select}' keeps none of the {{}} tracks"),
        (
            tally.tracks_outside_cells,
            f"none of the {{}} tracks is in a cell ({', '.join(map(_describe_range, binning.cells))})",
        ),
        (tally.tracks_invalid, f"the signal '{signal.metadata}' is NaN, inf or -999 for all {{}} tracks"),
        (
            tally.tracks_outside_range,
            f"none of the {{}} tracks is in the signal range ({_describe_range(signal)})",
        ),
    ):
        if lost == left:
            raise InputError(f"{where}: {cause.replace('{}', f'{left:,}')}")
        left -= lost
    selections = [
        f"the counting selection '{binning.count}'",
        *(f"the window '{name}' ({text})" for name, text in binning.windows),
        *(f"the scan step '{text}'" for text in binning.scan),
    ]
    for selection, passed in zip(selections, tally.passed, strict=False):
        if not passed:
            raise InputError(f"{where}: {selection} keeps none of the {tally.tracks_kept:,} tracks")


def _missing_events(source: Source, binning: Binning, tally: Tally) -> int:
    """Return how many empty events must be added to reach ``source.events``, after checking that number."""
    if not isinstance(source.events, int):
        return 0
    missing = source.events - tally.events_read
    stated = f"`events` is {source.events:,}"
    if tally.skipped:
        raise InputError(
            f"{stated}, but {listed(tally.skipped)} had to be skipped, and its events would pass for empty "
            "ones. Remove it from `files`, and give the number of events in the others"
        )
    if missing < 0:
        remedy = ""
        if not source.event or tally.ungrouped:
            remedy = "; if rows are tracks, name the id column in `event`"
        if len(tally.id_ranges) > 1:
            remedy = "; it counts the events of all files together"
            if source.event_scope is None and _partitioned(source):
                remedy += '. If the partitions hold tracks of the same events, set `event_scope = "all"`'
        raise InputError(f"{stated}, but there are {tally.events_read:,} events in {source.name}{remedy}")
    if missing > _MOST_EMPTY_EVENTS:
        raise InputError(
            f"{stated}, but only {tally.events_read:,} events have rows, and at most {_MOST_EMPTY_EVENTS:,} "
            "empty ones can be added"
        )
    if missing and source.has_event_table:
        raise InputError(f"{stated}, but the event table has {tally.events_read:,}; remove `events`")
    if missing and binning.event_texts:
        raise InputError(
            f"{stated}, so {missing:,} events have no rows, and nothing gives {listed(binning.event_texts)} "
            "for them. Give a table with one row per event as `event_table` or `event_files`"
        )
    return missing


def _count_ids(binning: Binning, start: int, count: int, salt: int) -> np.ndarray:
    """Return how many of `count` consecutive ids from `start` on fall into each subsample."""
    total = np.zeros(binning.subsamples, np.int64)
    for done in range(0, count, _STEP):
        ids = np.arange(min(_STEP, count - done), dtype=np.uint64) + np.uint64(start + done)
        total += np.bincount(
            spread(ids, binning.subsamples, binning.seed, salt), minlength=binning.subsamples
        )
    return total


def _empty_events(binning: Binning, tally: Tally, missing: int) -> np.ndarray:
    """Return how many of the `missing` events, which have no rows, go into each subsample."""
    events = tally.events_read + missing
    if missing and tally.id_ranges:
        # If the ids simply count the events, the absent ones go where they would be had they been stored.
        start = max(0, max(high for _, high, _ in tally.id_ranges) - events + 1)
        if start <= min(low for low, _, _ in tally.id_ranges):
            counts = _count_ids(binning, start=start, count=events, salt=0) - tally.by_subsample
            if counts.min() >= 0:
                return counts
    return _count_ids(binning, start=0, count=missing, salt=-1)


def _warnings(source: Source, binning: Binning, tally: Tally) -> Iterator[Message]:
    for cause in tally.skipped.values():
        yield Message(
            "skipped-file", f"A file was skipped: {cause}", "Replace it, since its events are missing"
        )
    measurable = tally.tracks_invalid + tally.tracks_outside_range + tally.tracks_kept
    if tally.tracks_invalid > _MANY_INVALID * measurable:
        yield Message(
            "no-signal",
            f"{source.name}: the signal '{binning.signals[0].metadata}' is NaN, inf or -999 for "
            f"{tally.tracks_invalid:,} tracks ({tally.tracks_invalid / measurable:.1%}). They are left "
            "out, so the multiplicities count only tracks with a signal",
            "Include that loss in the efficiencies",
            place=source.name,
        )
    yield from _losses_for_nan(source, binning, tally)
    if source.tagged:
        return
    if tally.ungrouped:
        yield Message(
            "no-event-id",
            f"{source.name} has one value per entry and no event id is given, so each row counts as an "
            "event of one track. That suits a fit, but not moments",
            "Name the column with the event id in `event`",
            place=source.name,
        )
    if missing := _signs_of_missing_events(source, tally):
        yield missing.message
    yield from _event_id_warnings(source, binning, tally)


def _event_id_warnings(source: Source, binning: Binning, tally: Tally) -> Iterator[Message]:
    """Warn of ids that several files share, and of ids that repeat enough to unbalance the subsamples."""
    ranges = sorted(tally.id_ranges)
    ids_overlap = source.event_scope is None and any(a[1] >= b[0] for a, b in pairwise(ranges))
    if ids_overlap and (tally.regrouped or _partitioned(source)):
        sign = "the rows of an event are not adjacent" if tally.regrouped else "the data set is partitioned"
        yield Message(
            "event-scope",
            f"{source.name}: {sign}, and the files have ids in common. Equal ids in different files were "
            "taken as different events",
            'Set `event_scope = "all"` if they are the same event, or "file" if not',
            place=source.name,
        )
    mean_size = tally.events_read / binning.subsamples
    if max(tally.by_subsample) > 2 * mean_size + 8 * math.sqrt(mean_size) + 8:
        yield Message(
            "uneven-subsamples",
            f"{source.name}: the ids in '{source.event}' repeat so often that the subsamples are very "
            "uneven, which makes the errors unreliable",
            "With one entry per event, leave `event` out",
            place=source.name,
        )


def _losses_for_nan(source: Source, binning: Binning, tally: Tally) -> Iterator[Message]:
    class_columns = " or ".join(axis.metadata for axis in binning.classes)
    losses = [(text, count, tally.tracks_read, "tracks") for text, count in tally.lost_for_nan.items()]
    losses.append((class_columns, tally.unclassed_for_nan, tally.events_read, "events"))
    losses.append((binning.event_select or "", tally.rejected_for_nan, tally.events_read, "events"))
    for text, count, total, noun in losses:
        if count:
            yield Message(
                "nan-column",
                f"{source.name}: {count:,} {noun} ({100 * count / total:.2g}%) are left out because of NaN "
                f"in '{text}'",
                f"Mend the column. If these {noun} are not meant to count, say so with isfinite() in "
                f"`{'select' if noun == 'tracks' else 'event_select'}`",
                place=source.name,
            )


def _partitioned(source: Source) -> bool:
    return len({tuple(partition_of(name).items()) for name in source.files}) > 1


class _MissingEvents(NamedTuple):
    """A warning that a flat table lacks its empty events.

    It is `certain` if nothing else explains the signs.
    """

    message: Message
    certain: bool


def _signs_of_missing_events(source: Source, tally: Tally) -> _MissingEvents | None:
    """Estimate whether enough empty events are missing from a flat table to bias the moments.

    The evidence is gaps in the ids, and the numbers of events with one and with two rows.
    """
    if source.events is not None or not tally.by_rows or tally.ungrouped:
        return None
    events, singles, doubles = tally.by_rows
    span = sum(high - low + 1 for low, high, _ in tally.id_ranges)
    # Absent ids are evidence only if the ids are dense enough to be a running count.
    gaps = span - events if 0.6 * span < events else 0
    # For Poisson multiplicities P(0) = P(1)² / 2 P(2), and wider distributions have more empty events.
    expected = singles**2 / (2 * (doubles + 1))
    # The lower bound moves both counts by two standard deviations.
    fewest_singles = max(singles - 2 * math.sqrt(singles), 0)
    most_doubles = doubles + 2 * math.sqrt(doubles)
    lower_bound = fewest_singles**2 / (2 * (most_doubles + 1))
    # A share f of missing events moves the scaled variance by f⟨N⟩, and its error is √(2 / events).
    significant = max(_TOLERATED_BIAS * math.sqrt(2 * events) * events / tally.tracks_read, 1.0)
    # Gaps in the ids may also be events that a skim dropped. Truly empty events are plausible only in
    # proportion to the events with a single track.
    empty = min(gaps, _MAX_EMPTY_PER_ONE_TRACK_EVENT * singles)
    if gaps >= significant:
        evidence = f"{gaps:,} of {span:,} consecutive ids do not appear"
    elif expected >= significant:
        evidence = (
            f"{singles:,} of {events:,} events have a single row, which suggests {expected:,.0f} with none"
        )
    else:
        return None
    return _MissingEvents(
        Message(
            "missing-events",
            f"{source.name}: events without tracks have no row and are probably missing, which biases every "
            f"moment: {evidence}",
            "Give the true number of events as `events` in [input], or a table with one row "
            'per event as `event_table` or `event_files`. If no event is missing, set events = "listed"',
            place=source.name,
        ),
        certain=max(empty, lower_bound) >= significant,
    )


def why_no_moments(source: Source, tally: Tally) -> str | None:
    """Return why these tracks serve for a fit but not for moments, or None if they serve for both."""
    if tally.ungrouped:
        return (
            f"{source.name} has one row per track, so moments need the event id: set input.event to its "
            "column"
        )
    missing = _signs_of_missing_events(source, tally)
    return missing.message if missing and missing.certain else None
