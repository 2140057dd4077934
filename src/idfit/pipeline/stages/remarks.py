"""The notes and warnings that go with the moments."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

import numpy as np

from idfit.moments.reconstruction import Reconstruction
from idfit.pipeline.stages.corrections import Messages
from idfit.pipeline.stages.fit import Fitted, outside_range
from idfit.pipeline.stages.settings import MomentSettings
from idfit.results.classes import ClassResult
from idfit.templates.axes import cell_bins, is_category
from idfit.utilities import Message, located

# Being blind to a drift is worth a note if it raises the mean square of a weight by this factor.
_COSTLY = 1.5
# The share of an acceptance from which the last bin of a cell axis counts as filled.
_FILLED = 1e-3
# The share of a species outside the signal range from which it is worth a note.
_NOTED_OUTSIDE = 0.002


def once(messages: Messages, places: int) -> Iterator[Message]:
    """Yield each warning once for all classes, of which there are `places`.

    Of warnings that differ only in their numbers, the first is given, with a list of the other classes.
    """
    kinds: dict[str, Messages] = {}
    for place, message in messages:
        without_numbers = re.sub(r"(?<![\w.])[-−]?\d[\d.,]*(e[-+]?\d+)?", "", message)
        kinds.setdefault(without_numbers, []).append((place, message))
    for alike in kinds.values():
        first_place, first = alike[0]
        if all(message == first for _, message in alike):
            yield from located(alike, places)
            continue
        others = "; ".join(dict.fromkeys(place for place, _ in alike if place != first_place))
        statement = f"{first.statement} (likewise in {others})" if others else first.statement
        yield Message(first.code, statement, first.remedy, first.place).at(first_place)


def notes_on_weights(settings: MomentSettings, outcomes: Sequence[Reconstruction]) -> Iterator[Message]:
    """Yield the notes of the reconstruction, and notes on costly drift protection and on too few modes."""
    # Where two methods give a note with the same code, that of the configured method is kept.
    by_code = {note.code: note for outcome in reversed(outcomes) for note in outcome.notes}
    yield from by_code.values()
    request = settings.requests[0]
    ratios = outcomes[0].noise_ratio
    reported = sorted({v % len(ratios) for v in request.reported})
    costly = [f"{request.species[j]} ({ratios[j]:.1f} times)" for j in reported if ratios[j] > _COSTLY]
    if costly:
        yield Message(
            "drift-cost",
            "a common drift looks much like a change of the species here, so protection against it "
            f"raises the mean square weight, and with it the errors, of {', '.join(costly)}",
            'If the detector is known to be steady, moments.drift = "none" saves that',
        )
    degrees = outcomes[0].degrees
    fewer = [
        f"{request.species[j]} ({degrees[j]})" for j in reported if degrees[j] < request.method.polynomials
    ]
    if fewer:
        yield Message(
            "fewer-modes",
            "the bands cross over so much of the counted momenta that fewer momentum modes were used "
            f"for {', '.join(fewer)}; finer correlations in momentum are not resolved",
        )


def outside_notes(
    settings: MomentSettings, fitted: Fitted, entries: Sequence[ClassResult]
) -> Iterator[Message]:
    """Yield a note on the species that leave the signal range, with each one's largest share in any class."""
    withheld = {
        name.partition(".")[0] for entry in entries if entry.moments for name in entry.moments.withheld
    }
    by_set = [outside_range(chosen.templates) for chosen in fitted.sets.values()]
    largest = {name: max(shares[name] for shares in by_set) for name in by_set[0] if name not in withheld}
    listed = [f"{share:.1%} of {name}" for name, share in largest.items() if share > _NOTED_OUTSIDE]
    if listed:
        effect = "the moments are corrected for that" if settings.setup.outside_range else "it is not counted"
        yield Message(
            "outside-range", f"the share outside the signal range is {', '.join(listed)}, and {effect}"
        )


def cut_by_cells(settings: MomentSettings, outcome: Reconstruction) -> Iterator[Message]:
    """Yield a note for each acceptance that still holds many tracks where the cells end."""
    cells = settings.binning.cells
    for j, name in enumerate(settings.requests[0].species):
        if outcome.accepted is None or name not in settings.with_acceptance:
            continue
        ends = []
        for axis, bins in zip(cells, cell_bins(cells), strict=True):
            if is_category(axis) or axis.size < 2:
                continue
            yields = np.bincount(bins, outcome.accepted[:, j])
            density = yields / axis.widths
            ends += [
                f"{axis.metadata} = {axis.edges[end]:g}"
                for end, inner in ((0, 1), (-1, -2))
                if density[end] > density[inner] / 2 and yields[end] > _FILLED * yields.sum()
            ]
        if ends:
            yield Message(
                "acceptance-end",
                f"the acceptance of {name} reaches the end of the cells at {' and '.join(ends)}. Tracks "
                "beyond are not counted, even if they meet it",
                "Extend the cells",
                place=" and ".join(ends),
            )


def undefined_observables(entries: list[ClassResult]) -> Iterator[Message]:
    """Yield one warning for each observable that is undefined in any entry. The results give every cause."""
    for text in entries[0].observables:
        # An observable of a withheld multiplicity has its warning already.
        affected = [
            entry
            for entry in entries
            if entry.moments
            and text in entry.undefined
            and entry.undefined[text] not in entry.moments.withheld.values()
        ]
        if not affected:
            continue
        first = affected[0]
        where = first.name
        if len(affected) > 1:
            where += f" (and {len(affected) - 1} more)"
        remedy = "Add events, or quote its parts"
        yield Message("undefined", first.undefined[text], remedy, text).at(where.strip())


def percentile_notes(settings: MomentSettings) -> Iterator[Message]:
    for column, found in settings.classes.percentiles.items():
        pairs = zip(found["edges"][1:], found["percent"][1:], strict=True)
        listed = ", ".join(f"{percent:.3g}% have {column} ≥ {edge:g}" for edge, percent in pairs)
        yield Message("percentiles", f"the classes of {column} are percentiles: of the events, {listed}")
