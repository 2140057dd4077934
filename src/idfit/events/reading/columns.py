"""Unbinned columns of a source, for samples that are small enough to hold in memory."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import closing

import numpy as np

from idfit.events.reading.containers import Container
from idfit.events.source import Source
from idfit.events.tables.frame import entry_frame, first_jagged, track_frame
from idfit.events.tables.names import Names

_BATCH = 2**18


def read_columns(
    source: Source, texts: Sequence[str], select: str | None = None, most: int | None = None
) -> dict[str, np.ndarray]:
    """Evaluate each expression for the selected tracks, or for the first `most` of them."""
    parts: list[list[np.ndarray]] = []
    for part in _parts(source, texts, select):
        parts.append(part)
        if most is not None and sum(len(part[0]) for part in parts) >= most:
            break
    if not parts:
        return {text: np.empty(0) for text in texts}
    columns = (np.concatenate(column)[:most] for column in zip(*parts, strict=True))
    return dict(zip(texts, columns, strict=True))


def _parts(source: Source, texts: Sequence[str], select: str | None) -> Iterator[list[np.ndarray]]:
    """Yield the values of the expressions for the selected tracks, one batch at a time."""
    for file in source.files or [""]:
        with closing(Container(source, file)) as container:
            for folder in container.folders():
                table = container.tracks(folder)
                names = Names(source, table)
                for load, _ in table.batches(names.columns(filter(None, [*texts, select])), _BATCH):
                    batch = load()
                    frame = entry_frame(names, batch)
                    jagged_columns = (first_jagged(names, batch, text) for text in texts)
                    if jagged := next(filter(None, jagged_columns), None):
                        frame = track_frame(frame, batch, jagged)
                    rows = frame.holds(select) if select else slice(None)
                    yield [frame.values(text)[rows] for text in texts]
