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
from idfit.templates.axes import Array
from idfit.templates.components import Component
from idfit.templates.line_shapes.admixture import MISMATCH
from idfit.templates.line_shapes.lines import Continuum, Flank, Function, Peak
from idfit.templates.line_shapes.mismatch import Mismatch

_PION_MASS = 0.1396
_LIGHT = 0.01
"""The mass in GeV up to which a particle counts as an electron."""
_START_SHARE = 0.05
_KNOTS = 3

SettingsLookup = Callable[[int, str, str, bool], tuple[str, Parameter | None]]
"""Gives the name and the setting of a parameter, from its signal, species and key."""


def _hosts(components: Sequence[Component], model: Model) -> list[Component]:
    """The species under whose peaks mismatched tracks may fall: all but the electrons.

    The one nearest to the pion's mass comes first. Those of unknown mass come last, in the order of the
    model.
    """
    masses = {name: (identify(name, entry) or (np.inf,))[0] for name, entry in species_of(model).items()}
    heavy = [c for c in components if c.name != BACKGROUND and masses[c.name] > _LIGHT] or [components[0]]
    return sorted(heavy, key=lambda c: abs(np.log(masses[c.name] / _PION_MASS)))


def _peak_slots(host: Component, index: int, spectra: Spectra, builder: Builder) -> tuple[int, ...]:
    """The slots of the mean and the width of a host's peak on the signal `index`."""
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
    """Whether a share of mismatch is left to the data. Raises a `FitError` if they cannot measure it."""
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


def _settings(
    components: Sequence[Component], lookup: SettingsLookup, n_signals: int, model: Model
) -> dict[tuple[int, str], tuple[str, Parameter]]:
    """The label and the setting of each share of mismatch to add, by signal and species."""
    names = [name for name, species in species_of(model).items() if not species.is_table]
    # A time of flight under a law has its mismatch as an admixture.
    handled = {each.signal for c in components for each in c.admixtures if each.cause == MISMATCH}
    settings = {}
    for signal in range(n_signals):
        if signal in handled:
            continue
        for name in names:
            label, setting = lookup(signal, name, "mismatch", False)
            if setting is not None and setting != NO_MISMATCH:
                settings[signal, name] = (label, setting)
    return settings


def _weight_slots(
    builder: Builder, prefix: str, *, hosts: Sequence[Component], hats: Array, priors: Priors
) -> tuple[int, ...]:
    """Declare how many mismatched tracks fall in each place, relative to those under the first host.

    The places are the peak of each host, the flanks above and below the first of them, and anywhere.
    """
    spec = Spec(0.1, 10.0, 0.0, sigma=priors["mismatch_elsewhere"], main=False)
    slots = [builder.slot(offset=1.0)]
    slots += [builder.slot(builder.common(f"{prefix}_under_{host.name}", spec)) for host in hosts[1:]]
    slots += [builder.slot(series(builder, f"{prefix}_{side}", hats, spec)) for side in ("above", "below")]
    slots.append(builder.slot(builder.common(f"{prefix}_anywhere", spec)))
    return tuple(slots)


def _flank_slots(builder: Builder, prefix: str, priors: Priors) -> tuple[int, int]:
    """Declare the length of the flanks and the heaviness of their tails, and return the two slots."""
    spec = Spec(
        np.log(5),
        3.0,
        low=np.log(1.5),
        high=np.log(300),
        centre=np.log(5),
        sigma=priors["mismatch_length"],
        main=False,
    )
    length = builder.slot(builder.common(f"{prefix}_log_length", spec), sign=1.0)
    spec = Spec(0.5, 1.0, low=0.02, high=2.0, centre=0.5, sigma=priors["mismatch_heaviness"], main=False)
    heaviness = builder.slot(builder.common(f"{prefix}_heaviness", spec))
    return length, heaviness


def with_mismatch(
    components: tuple[Component, ...],
    lookup: SettingsLookup,
    spectra: Spectra,
    model: Model,
    builder: Builder,
    priors: Priors,
) -> tuple[Component, ...]:
    """Add mismatch to the species that are set to have it. A shape from a table has its own already."""
    settings = _settings(components, lookup, len(spectra.signals), model)
    if not settings:
        return components
    index, *other_signals = {signal for signal, _ in settings}
    if other_signals:
        raise FitError("mismatch is set on both signals: keep it on the time of flight")
    rows = Rows.of(spectra.cells, model)
    filled = spectra.data.filled
    prefix = "second.mismatch" if index else "mismatch"

    hosts = _hosts(components, model)
    tagged = set(spectra.tagged) - {hosts[0].name}
    measurable = len(spectra.signals) == 2 or bool(tagged)
    peak = _peak_slots(hosts[0], index, spectra, builder)
    # One signal cannot tell mismatched tracks from the species that they fall under.
    hosts = [host for host in hosts if host.lines] if measurable else hosts[:1]
    host_names = tuple(host.name for host in hosts)
    weights = _weight_slots(builder, prefix, hosts=hosts, hats=rows.hats(filled, _KNOTS), priors=priors)
    length, heaviness = _flank_slots(builder, prefix, priors)
    lines = (
        *(host.lines[index] for host in hosts),
        *(Flank((*peak, length, heaviness), side) for side in (1, -1)),
        Continuum(),
    )

    def share_slot(name: str) -> int:
        """Declare the share of a species' tracks that are mismatched, and return its slot."""
        label, setting = settings[index, name]
        if not _is_measured(label, setting, measurable):
            return builder.slot(builder.common(label, Spec(0.0, 1.0, 0.0, 0.95).given(setting, label)))
        # The logarithm of a measured share has two smooth corrections: a common one, and one for the species.
        spec = Spec(_START_SHARE, 1.0, 1e-4, 0.95).given(setting, label)
        terms = [builder.common(label, replace(spec, low=max(spec.low, 1e-4)))._replace(logged=True)]
        curves = rows.curves(filled)
        own_curves = np.hstack([np.ones((len(curves), 1)), curves])
        for owner, basis, prior in (("", curves, "in_p"), (f"{name}.", own_curves, "by_species")):
            sigma = priors[f"mismatch_{prior}"]
            spec = Spec(0.0, 10 * sigma, sigma=sigma, family=f"{prefix} {prior}")
            terms.append(series(builder, f"{owner}{prefix}_in_p", basis, spec))
        return builder.slot(*terms, sign=1.0)

    return tuple(
        replace(c, mismatch=Mismatch(index, share_slot(c.name), lines, weights, host_names))
        if (index, c.name) in settings
        else c
        for c in components
    )
