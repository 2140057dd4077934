"""The sections of a first config, as lines."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from idfit.errors import ConfigError
from idfit.fitting.laws.n_sigma import NSigma
from idfit.starter.binning import (
    Region,
    choose_region,
    histogram_cells,
    histogram_signal_axis,
    on_both_sides,
    round_cells,
    round_signal_axis,
)
from idfit.starter.candidates.histograms import HistogramCandidate, both_charges
from idfit.starter.candidates.tracks import TrackCandidate, TrackLayout, chosen_rows, layout_of
from idfit.starter.contents import Contents
from idfit.starter.evidence import BandEvidence
from idfit.starter.options import Options
from idfit.starter.species import HADRONS
from idfit.starter.toml_lines import commented, key, section, spelt
from idfit.starter.vocabulary import meaning, words


def _events(layout: TrackLayout) -> Iterator[str]:
    """Yield the keys of `[input]` that say how rows form events."""
    if len(layout.trees) > 1:
        yield key("tree", list(layout.trees), "their rows are aligned")
    elif layout.trees:
        yield key("tree", layout.trees[0])
    if layout.counter:
        yield key("counter", layout.counter, "says how much of each fixed array is filled")
    if layout.event:
        yield key("event", layout.event, "rows with the same id form an event")
    elif not layout.jagged:
        yield key("event", "gid", "NEEDED for moments: the column with the event id", active=False)
    if layout.event_table:
        yield key("event_table", layout.event_table, "one row per event, so that empty events count")
    elif not layout.jagged:
        yield key("events", 100_000, "the number of events, counting those without rows", active=False)


def skeleton(contents: Contents, options: Options) -> Iterator[str]:
    """Yield the lines of a config in which the signal is left for the user to choose."""
    if contents.tables and not options.histogram:
        rows = chosen_rows(contents, options)[0]
        yield from _events(layout_of(contents, rows, (), options))
        yield from section("signal")
        yield key(
            "column", "SIGNAL", f"CHOOSE from: {', '.join(column.name for column in rows.columns)[:300]}"
        )
    elif contents.histograms:
        yield key(
            "histogram", "HISTOGRAM", f"CHOOSE from: {', '.join(h.name for h in contents.histograms)[:300]}"
        )
        yield from section("signal")
    else:
        raise ConfigError(f"{contents.files[0]} has neither a table nor a histogram")
    yield key("range", list(options.range or (0, 200)), "CHOOSE")
    yield from _species(options.species or HADRONS, None)
    yield from _moments(options.species or HADRONS)


def _track_cells(best: TrackCandidate, region: Region | None, options: Options) -> dict[str, object] | None:
    """Return the momentum axis in the file's unit, or None if the fit needs none."""
    spectrum = best.evidence.spectrum
    if best.momentum and region and region.momenta and spectrum:
        low, high = (bound / spectrum.unit for bound in region.momenta)
        return round_cells((low, high), region.cells, options)
    if best.momentum and not region:
        return {"range": list(options.momentum_range or (0.3, 0.8)), "bins": options.cells or 25}
    return None


def _track_signal(best: TrackCandidate, region: Region | None, options: Options) -> Iterator[str]:
    yield from section("signal")
    yield key("column", best.signal, "a column or an expression")
    if region:
        axis = round_signal_axis(region, best.step, best.limits, options)
    else:
        axis = {"range": list(options.range or (0, 200)), "bins": options.bins or 200}
    yield key(
        "range", axis["range"], "tracks outside are not counted" if region or options.range else "CHOOSE"
    )
    yield key("bins", axis["bins"])


def for_tracks(best: TrackCandidate, contents: Contents, options: Options) -> Iterator[str]:
    """Yield all lines that follow `files` in a config for tracks."""
    evidence = best.evidence
    spectrum = evidence.spectrum
    yield from _events(best.layout)
    if best.select:
        yield key("select", best.select, "leaves out tracks without this signal; add your own cuts")
    else:
        yield key("select", "abs(eta) < 0.8", "the tracks that enter the fit and the moments", active=False)

    region = choose_region(evidence, spectrum, 2 if best.sign else 1, options) if spectrum else None
    cells = _track_cells(best, region, options)

    # An expression gets a name that no column has.
    taken = {
        name
        for table in contents.tables
        for c in table.columns
        for name in (c.name, c.name.rpartition(".")[2])
    }
    defined = {}

    def named(text: str | None, *names: str) -> str:
        """Define an expression under the first free one of the `names`, and return what to call it."""
        free = next((name for name in names if name not in taken), None)
        if text and free and not text.replace(".", "_").isidentifier():
            defined[free] = text
            return free
        return text or ""

    momentum = named(best.momentum.text if best.momentum and cells else None, "p", "momentum", "p_total")
    sign = named(best.sign, "sign", "charge_sign")
    if defined:
        yield from section("columns")
        yield from (key(name, text) for name, text in defined.items())
    yield from _track_signal(best, region, options)
    if cells or sign:
        yield from section("cells", "each has its own spectrum")
    if cells:
        yield key(momentum, cells, f"second: {best.runner_up}" if best.runner_up else "")
    if sign:
        yield key(sign, {"values": [-1, 1]}, "the two charges seldom have quite the same signal")
    yield from _model(evidence, momentum, region, options)
    yield from section("classes", "events that are analysed on their own", active=False)
    yield key(best.layout.centrality or "cent", {"edges": [0, 5, 10]}, active=False)
    species = region.species if region else options.species or HADRONS
    yield from _species(species, evidence)
    yield from section("windows", "multiplicities are then p.pos, p.neg and so on", active=False)
    yield key("pos", f"{sign or 'sign'} > 0", active=False)
    yield key("neg", f"{sign or 'sign'} < 0", active=False)
    yield from _moments(species)


def _axis_names(best: HistogramCandidate) -> list[str]:
    """Name each axis of a histogram for `input.axes`: by its role, or else by its title or its number."""
    roles = {
        best.charge: "sign",
        best.momentum: "pT" if best.transverse else "p",
        best.signal: "signal",
    }
    names: list[str] = []
    for number, title in enumerate(best.parts[0].titles):
        from_title = "_".join(words(title)[:2])
        taken = from_title in (*names, *roles.values(), "pi")
        usable = from_title.isidentifier() and not taken and meaning(from_title).quantity != "p"
        names.append(roles.get(number) or (from_title if usable else f"axis{number + 1}"))
    return names


def for_histogram(best: HistogramCandidate, contents: Contents, options: Options) -> Iterator[str]:
    """Yield all lines that follow `files` in a config for a histogram.

    Both charges are fitted where the file has them.
    """
    evidence = best.evidence
    spectrum = evidence.spectrum
    assert spectrum is not None
    charge_is_open = options.charge is None and best.charge is None
    charges = both_charges(best, contents) if charge_is_open and not options.histogram else None
    region = choose_region(evidence, spectrum, 1 if best.charge is None else 2, options)
    edges = best.parts[0].edges
    unit = spectrum.unit
    if charges:
        # The cells are given for the positive tracks, and the negative ones follow.
        edges = next(item.edges for item in contents.histograms if item.name == charges["positive"][0])
        unit = abs(unit)
        pair = {charge: each if len(each) > 1 else each[0] for charge, each in charges.items()}
        yield key("histogram", pair, "the two charges are fitted together")
    elif len(best.parts) > 1:
        yield key("histogram", [part.name for part in best.parts], "these are added")
    else:
        yield key("histogram", best.parts[0].name)

    names = _axis_names(best)
    fitted_axes = {"signal", "sign", "p", "pT"} if region.momenta else {"signal", "sign"}
    comment = "in the histogram's order"
    if set(names) - fitted_axes:
        comment += "; those that are no cells are summed"
    yield key("axes", names, comment)

    momentum = names[best.momentum] if best.momentum is not None and region.momenta else ""
    cells = None
    if best.momentum is not None and region.momenta:
        stored = edges[best.momentum]
        cells = histogram_cells(
            edges=stored, momenta=best.momentum_encoding(stored), region=region, unit=unit, options=options
        )
        if charge_is_open and best.mirrored and not (charges or options.momentum_range):
            cells, gap = on_both_sides(cells, edges[best.momentum])
            if gap:
                yield key("select", f"abs({momentum}) > {gap}", "the sign of the momentum is the charge")
    yield from section("signal")
    side = best.side
    reaches_negative = edges[best.signal][0] < -edges[best.signal][-1] / 2
    if charges and evidence.law and evidence.law.signed and reaches_negative:
        side = 1
        yield key("column", "abs(signal)", "it is signed by the charge")
    if best.signal_encoding:
        yield key("column", best.signal_encoding.text("signal"), "from the axis to the signal")
    first, stop = best.signal_bins
    signal_edges = best.signal_encoding(edges[best.signal][first : None if stop is None else stop + 1])
    for name, value in histogram_signal_axis(signal_edges, region, side, options).items():
        yield key(name, value, "on edges of the histogram" if name == "range" else "")
    if cells or best.charge is not None:
        yield from section("cells", "each has its own spectrum")
    if cells:
        yield key(momentum, cells)
    if best.charge is not None:
        yield key("sign", _charge_cells(edges[best.charge]))
    yield from _model(evidence, momentum and best.momentum_encoding.text(momentum), region, options)
    yield from _species(region.species, evidence, side)
    yield from _moments(region.species, "for `idfit run`, which needs tracks in [input]")


def _charge_cells(edges: np.ndarray) -> dict[str, object]:
    """Return the cells of the charges −1 and +1, or the axis' own bins if it ends there, as from −1 to 1."""
    return {"values": [-1, 1]} if edges[0] <= -1 and edges[-1] > 1 else {"edges": edges.tolist()}


def _model(evidence: BandEvidence, momentum: str, region: Region | None, options: Options) -> Iterator[str]:
    law = evidence.law
    if not (law and momentum):
        return
    yield from section("model")
    yield key("law", law.name, "ties the peaks of all cells together")
    if isinstance(law, NSigma):
        known = evidence.bands is not None
        yield key("hypothesis", options.hypothesis or law.hypothesis_name, "" if known else "CHECK")
        yield key("detector", "tof" if law.time_of_flight else "dedx", "" if known else "CHECK")
    in_mev = evidence.spectrum is not None and abs(evidence.spectrum.unit) < 1
    yield key("momentum", f"{momentum} / 1000" if in_mev else momentum, "in GeV/c")
    if region and region.background:
        yield key("background", "flat", "many tracks lie between the bands")


def _species(species: Sequence[str], evidence: BandEvidence | None, side: int = 1) -> Iterator[str]:
    """Yield a table for each species, with a start value for its mean if its peak was seen without a law."""
    yield ""
    bands = evidence.bands if evidence else None
    peaks = evidence.peaks if evidence else {}
    places = peaks if set(species) <= set(peaks) else {}
    if len(species) == len(peaks) and not (bands and places):
        # Species that the user names take the peaks in their order.
        places = dict(zip(species, peaks.values(), strict=True))
    for name in species:
        unseen = bands is not None and name in bands.hidden
        yield commented(
            f"[species.{spelt(name)}]", "shows no band of its own, but may be there" if unseen else ""
        )
        if name in places:
            yield key("mean", float(f"{side * places[name]:.4g}"), "where its peak was seen")


def _moments(species: Sequence[str], comment: str = "") -> Iterator[str]:
    yield from section("moments", comment)
    yield key("order", 2)
    pair = [name for name in HADRONS if name in species][:2]
    observables = [f"nu_dyn({pair[0]}, {pair[1]})"] if len(pair) == 2 else []
    if pair:
        yield key("observables", [*observables, f"omega({pair[-1]})"])
