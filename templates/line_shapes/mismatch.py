"""Tracks that were matched to another track's hit, and so carry a signal that is not their own."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from idfit.templates.axes import Array
from idfit.templates.line_shapes.lines import Line
from idfit.utilities import cached_property

_LARGEST_SHARE = 0.98


@dataclass(frozen=True, eq=False)
class Mismatch:
    """On one signal, a share of a species has the shape of a mixture of other lines.

    Attributes
    ----------
    share
        The slot of that share.
    lines
        The peaks under which such tracks fall, and the shapes between the peaks.
    weights
        The slots of the weights of `lines`, relative to their sum.
    hosts
        The species whose lines come first among `lines`.
    """

    signal: int
    share: int
    lines: tuple[Line, ...]
    weights: tuple[int, ...]
    hosts: tuple[str, ...]

    @cached_property
    def _slots(self) -> list[int]:
        return [self.share, *self.weights, *(slot for line in self.lines for slot in line.slots)]

    def slots(self, matched: Line) -> list[int]:
        """List the slots of the `matched` line, and then each further slot of the mismatch once."""
        return list(dict.fromkeys([*matched.slots, *self._slots]))

    def evaluate(self, matched: Line, quantities: Array, cells: Array, edges: Array, slopes: bool) -> Array:
        """Return the bin integrals of all tracks of the species, (cells, 1 or 1 + slots, bins).

            shape = matched + share · (Σ_k w_k line_k − matched),    Σ_k w_k = 1

        With `slopes`, the derivatives follow in the order of `slots`.
        """
        correct, *parts = (
            line.evaluate(quantities[:, line.slots], cells, edges, slopes) for line in (matched, *self.lines)
        )
        share = np.minimum(quantities[:, self.share, None], _LARGEST_SHARE)
        total = quantities[:, self.weights].sum(1, keepdims=True)
        weights = quantities[:, self.weights] / total
        mismatched = sum(weights[:, [k]] * part[:, 0] for k, part in enumerate(parts))
        mixed = correct[:, 0] + share * (mismatched - correct[:, 0])
        if not slopes:
            return np.asarray(mixed[:, None])
        row_of_slot = {slot: i + 1 for i, slot in enumerate(self.slots(matched))}
        out = np.zeros((len(cells), 1 + len(row_of_slot), len(edges) - 1))
        out[:, : correct.shape[1]] = (1 - share[:, :, None]) * correct
        out[:, 0] = mixed
        out[:, row_of_slot[self.share]] = (mismatched - correct[:, 0]) * (share < _LARGEST_SHARE)
        for k, (line, part) in enumerate(zip(self.lines, parts, strict=True)):
            out[:, row_of_slot[self.weights[k]]] += share / total * (part[:, 0] - mismatched)
            out[:, [row_of_slot[slot] for slot in line.slots]] += (share * weights[:, [k]])[
                :, :, None
            ] * part[:, 1:]
        return out
