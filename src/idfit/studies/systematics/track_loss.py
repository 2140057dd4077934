"""A warning for variations that count other tracks, but keep the nominal's efficiencies."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from idfit.studies.overrides import Place
from idfit.studies.systematics.outcome import Study
from idfit.studies.systematics.pairing import estimate_of, paired_shifts
from idfit.studies.variations import Variation
from idfit.utilities import Message

_SIGNIFICANCE = 4.0
_SELECTIONS = (("input", "select"), ("moments", "select"), ("columns",), ("input", "columns"), ("windows",))
_NAMED = 3


def _selects(place: Place) -> bool:
    if place[0] == "species":
        return place[2:3] == ("acceptance",)
    return place[0] in ("cells", "signal", "second_signal") or any(place[: len(s)] == s for s in _SELECTIONS)


def _loss(study: Study, variation: Variation) -> float | None:
    """Return the fraction of particles that a variation loses, or None if that is not significant.

    Only the species whose efficiency the variation leaves unchanged are counted.
    """
    corrected = {
        place[1] for place in variation.changes if place[0] == "species" and "efficiency" in place[2:]
    }
    names = [name for name in study.names if not {name, name.rpartition(".")[0]} & corrected]
    pairs = [
        (entry.nominal[name], other)
        for entry in study.classes
        for name in names
        if entry.nominal.moments and (other := estimate_of(entry.partners[variation.name], name)) is not None
    ]
    if not pairs:
        return None
    before, after = (sum(side[1:], side[0]) for side in zip(*pairs, strict=True))
    (shift,), (error,) = paired_shifts([before], [after])
    # Other cells or signal bins keep the same tracks, and move the sum by no more than the tails.
    if abs(shift) <= _SIGNIFICANCE * error or abs(shift) < 0.3 * before.error:
        return None
    return float(-shift / before.value)


def trivial_shifts(study: Study, variations: Sequence[Variation]) -> Iterator[Message]:
    """A warning for the variations that keep significantly more or fewer tracks without correcting for it."""
    found = [
        f"{variation.name} ({-loss:+.1%})"
        for variation in variations
        if variation.name not in study.failed and any(map(_selects, variation.changes))
        if (loss := _loss(study, variation)) is not None
    ]
    if found:
        listed = ", ".join(found[:_NAMED])
        if len(found) > _NAMED:
            listed += f" and {len(found) - _NAMED} more"
        yield Message(
            "track-loss",
            f"the selection of {listed} changes the number of tracks, but not the efficiencies. The "
            "shifts of the means and cumulants are then only this trivial loss or gain of tracks, and "
            "no systematic error",
            "Give each such variation its own species.X.efficiency, or quote only observables that do "
            "not depend on the efficiency, such as nu_dyn",
        )
