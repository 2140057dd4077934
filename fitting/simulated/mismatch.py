"""The parameters of mismatch: the share of tracks that have another one's signal, and where they fall.

Most fall under the peak of the pions, which make most hits, and the rest on long flanks beside it or
anywhere. Where something tells the species of such tracks, their share and their place are both fitted.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from idfit.fitting.errors import FitError
from idfit.fitting.likelihood.admixtures import NO_MISMATCH
from idfit.fitting.likelihood.data import Spectra
from idfit.fitting.likelihood.parameters import Builder, Spec
from idfit.fitting.likelihood.priors import Priors
from idfit.fitting.model import BACKGROUND, Model, identify, species_of
from idfit.fitting.settings import Parameter
from idfit.fitting.simulated.adjustment import series
from idfit.fitting.simulated.rows import Rows
from idfit.templates.components import Component
from idfit.templates.line_shapes.admixture import MISMATCH
from idfit.templates.line_shapes.lines import Continuum, Flank, Function, Peak
from idfit.templates.line_shapes.mismatch import Mismatch

_PION, _LIGHT = 0.1396, 0.01
_START = 0.05
_KNOTS = 3

SettingsLookup = Callable[[int, str, str, bool], tuple[str, Parameter | None]]
"""Gives the name and the setting of a parameter, from its signal, species and key."""


def _hosts(components: Sequence[Component], model: Model) -> list[Component]:
    """The species but electrons, nearest to the pion's mass first; without known masses, as listed."""
    masses = {name: (identify(name, entry) or (np.inf,))[0] for name, entry in species_of(model).items()}
    heavy = [c for c in components if c.name != BACKGROUND and masses[c.name] > _LIGHT] or [components[0]]
    return sorted(heavy, key=lambda c: abs(np.log(masses[c.name] / _PION)))


def _peak_slots(host: Component, index: int, spectra: Spectra, builder: Builder) -> tuple[int, ...]:
    if host.name in spectra.smoothed.shapes:
        ridge = spectra.smoothed.shapes[host.name].ridges[index]
        return builder.slot(offset=ridge.centre), builder.slot(offset=ridge.width)
    line = host.lines[index] if host.lines else None
    if isinstance(line, Peak) or (isinstance(line, Function) and line.names[:2] == ("mean", "width")):
        return line.slots[:2]
    raise FitError(
        f"mismatched tracks fall under the peak of {host.name}, whose shape has no mean and width: give "
        f"{host.name} a built-in shape or a simulation"
    )


def _is_measured(label: str, setting: Parameter, measurable: bool) -> bool:
    if not 0 <= (setting.value or 0) < 1:
        raise FitError(f"{label} is a share of the tracks, from 0 to below 1, and not {setting.value:g}")
    measured = not setting.fixed and setting.sigma is None
    if measured and not measurable:
        raise FitError(
            f"one signal cannot measure {label}, since those tracks look like the species that they fall "
            "under: give it with its uncertainty, as in mismatch = { value = 0.1, sigma = 0.03 }, or add a "
            "second signal or calibration samples"
        )
    return measured


def with_mismatch(
    components: tuple[Component, ...],
    lookup: SettingsLookup,
    spectra: Spectra,
    model: Model,
    builder: Builder,
    priors: Priors,
) -> tuple[Component, ...]:
    """Add mismatch to the species that are set to have it. A shape from a table has its own already."""
    names = [name for name, species in species_of(model).items() if not species.is_table]
    # A time of flight under a law has its mismatch as an admixture.
    handled = {each.signal for c in components for each in c.admixtures if each.cause == MISMATCH}
    found = {
        (i, name): lookup(i, name, "mismatch", False)
        for i in range(len(spectra.signals))
        for name in names
        if i not in handled
    }
    given = {
        place: (label, setting)
        for place, (label, setting) in found.items()
        if setting not in (None, NO_MISMATCH)
    }
    if not given:
        return components
    index, *others = {i for i, _ in given}
    if others:
        raise FitError("mismatch is set on both signals: keep it on the time of flight")
    rows, filled, prefix = Rows.of(spectra.cells, model), spectra.data.filled, "second." * index + "mismatch"
    hosts = _hosts(components, model)
    tagged = set(spectra.tagged) - {hosts[0].name}
    measurable = len(spectra.signals) == 2 or bool(tagged)
    peak = _peak_slots(hosts[0], index, spectra, builder)
    # One signal cannot tell mismatched tracks from the species that they fall under.
    hosts = [host for host in hosts if host.lines] if measurable else hosts[:1]
    weight = Spec(0.1, 10.0, 0.0, sigma=priors["mismatch_elsewhere"], main=False)
    weights = [builder.slot(offset=1.0)]
    weights += [builder.slot(builder.common(f"{prefix}_under_{host.name}", weight)) for host in hosts[1:]]
    hats = rows.hats(filled, _KNOTS)
    weights += [
        builder.slot(series(builder, f"{prefix}_{side}", hats, weight)) for side in ("above", "below")
    ]
    weights.append(builder.slot(builder.common(f"{prefix}_anywhere", weight)))
    spec = Spec(
        np.log(5),
        3.0,
        np.log(1.5),
        np.log(300),
        centre=np.log(5),
        sigma=priors["mismatch_length"],
        main=False,
    )
    length = builder.slot(builder.common(f"{prefix}_log_length", spec), sign=1.0)
    spec = Spec(0.5, 1.0, 0.02, 2.0, centre=0.5, sigma=priors["mismatch_heaviness"], main=False)
    heaviness = builder.slot(builder.common(f"{prefix}_heaviness", spec))
    lines = (
        *(host.lines[index] for host in hosts),
        *(Flank((*peak, length, heaviness), side) for side in (1, -1)),
        Continuum(),
    )

    def share(name: str) -> int:
        label, setting = given[index, name]
        if not _is_measured(label, setting, measurable):
            return builder.slot(builder.common(label, Spec(0.0, 1.0, 0.0, 0.95).given(setting, label)))
        spec = Spec(_START, 1.0, 1e-4, 0.95).given(setting, label)
        terms = [builder.common(label, replace(spec, low=max(spec.low, 1e-4)))._replace(logged=True)]
        curves = rows.curves(filled)
        apart = np.hstack([np.ones((len(curves), 1)), curves])
        for owner, basis, prior in (("", curves, "in_p"), (f"{name}.", apart, "by_species")):
            size = priors[f"mismatch_{prior}"]
            spec = Spec(0.0, 10 * size, sigma=size, family=f"{prefix} {prior}")
            terms.append(series(builder, f"{owner}{prefix}_in_p", basis, spec))
        return builder.slot(*terms, sign=1.0)

    names = [host.name for host in hosts]
    return tuple(
        replace(c, mismatch=Mismatch(index, share(c.name), lines, tuple(weights), tuple(names)))
        if (index, c.name) in given
        else c
        for c in components
    )
