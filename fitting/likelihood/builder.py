"""The construction of the likelihood and all its parameters, from a model and first guesses of its peaks."""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from idfit.fitting.errors import FitError
from idfit.fitting.laws.base import Curves
from idfit.fitting.laws.momenta import usual_momentum
from idfit.fitting.laws.terms import LIGHT, Sum, Terms
from idfit.fitting.likelihood.admixtures import NO_MISMATCH, PION, Displacement, mismatch, momentum_tail
from idfit.fitting.likelihood.bounds import Bound, Bounds
from idfit.fitting.likelihood.channel import Channel
from idfit.fitting.likelihood.data import BinContents, Spectra
from idfit.fitting.likelihood.lookup import SettingsLookup, full_name, overridden
from idfit.fitting.likelihood.nll import Problem
from idfit.fitting.likelihood.parameters import Builder, Parameters, Spec, Term
from idfit.fitting.likelihood.priors import scaled_priors
from idfit.fitting.likelihood.regularisation import curve_bases
from idfit.fitting.model import (
    BACKGROUND,
    Model,
    Species,
    component_names,
    form_of,
    identify,
    on_signal,
    signals_of,
    species_of,
)
from idfit.fitting.seeding.assignment import PeakGuess
from idfit.fitting.settings import Parameter
from idfit.fitting.simulated.adjustment import simulated_lines
from idfit.fitting.simulated.mismatch import with_mismatch
from idfit.templates.axes import Array
from idfit.templates.components import Component
from idfit.templates.formulae import UserFunction, arguments_of
from idfit.templates.line_shapes.admixture import Admixture
from idfit.templates.line_shapes.forms import BUILT_IN, CLUSTER_POWER, ClusterSum
from idfit.templates.line_shapes.integrals import centre_and_spread
from idfit.templates.line_shapes.learnt import Learnt
from idfit.templates.line_shapes.lines import Continuum, Function, Line, Peak
from idfit.templates.line_shapes.own import MOMENTUM
from idfit.templates.line_shapes.shape import TAIL, TAIL_OPTIONS, Shape, ShapeParameter
from idfit.utilities import did_you_mean


@dataclass(frozen=True, eq=False)
class Band:
    """The peak of one component on one signal, through all cells.

    Attributes
    ----------
    component, signal
        The numbers of the component and of the signal.
    slots
        The slots of the mean and of the width.
    laws
        The law that the mean follows and the law that the width follows, or None for one that follows none.
    curves, terms
        If the signal is under a law: that law with its momenta and particles, and the maker of its
        parameters.
    displacements
        The rules that place the admixtures of the peak.
    """

    component: int
    signal: int
    slots: tuple[int, int]
    laws: tuple[Sum | None, Sum | None]
    curves: Curves | None = None
    terms: Terms | None = None
    displacements: tuple[Displacement, ...] = ()


def assemble(
    spectra: Spectra, model: Model, places: Sequence[PeakGuess | Curves]
) -> tuple[Problem, list[Band]]:
    """Build the problem at its start values, and return it with its bands.

    `places` has for each signal either a guess of its peaks or its law. The yields still need start values
    from `share_out`.
    """
    assembler = _Assembler(spectra, model, places)
    components = tuple(assembler.component(j, name) for j, name in enumerate(component_names(model)))
    components = with_mismatch(
        components,
        lookup=assembler.lookup.setting,
        spectra=spectra,
        model=model,
        builder=assembler.builder,
        priors=assembler.priors,
    )
    assembler.lookup.refuse_unused()
    assembler.declare_composition(components)
    channels = [Channel("", spectra.data, components)]
    channels += [assembler.tagged(name, sample, components) for name, sample in spectra.tagged.items()]
    parameters, layout = assembler.builder.finish()
    _fix_held_parameters(parameters, model)
    problem = Problem(
        spectra=spectra,
        channels=tuple(channels),
        parameters=parameters,
        layout=layout,
        data_weight=np.ones((len(channels), len(parameters.order))),
        priors=assembler.priors,
        bounds=Bounds.of(assembler.bounds, layout) if assembler.bounds else None,
    )
    return problem, assembler.bands


def _fix_held_parameters(parameters: Parameters, model: Model) -> None:
    """Fix the parameters in `model.held` at their values, in place."""
    if not model.held:
        return
    position = {name: i for i, name in enumerate(parameters.names)}
    for name, value in model.held.items():
        if name not in position:
            raise FitError(
                f"cannot hold '{name}': the fit has no such parameter{did_you_mean(name, parameters.names)}"
            )
        i = position[name]
        if not (np.isfinite(value) and parameters.low[i] <= value <= parameters.high[i]):
            limits = f"[{parameters.low[i]:.6g}, {parameters.high[i]:.6g}]"
            raise FitError(f"cannot hold {name} at {value:.6g}, outside its limits {limits}")
        parameters.start[i] = value
        parameters.free[i] = False
        parameters.sigma[i] = np.inf


def _yield_spec(sample: BinContents, has_shape: Array | bool = True) -> Spec:
    """Return the specification of a yield. It is fixed at 0 in cells without tracks or without a shape."""
    total = sample.counts.sum(1)
    unit = sample.cell_unit
    free = (total > 0) & has_shape
    return Spec(
        start=total * free,
        ridge_width=100 * total + 1000 * unit,
        low=0.0,
        high=1e4 * (total + unit),
        free=free,
    )


class _Assembler:
    """Declares the parameters and slots of all components to a `Builder`, and collects bands and bounds.

    In the methods, `signal` is the number of a signal, `name` and `j` are the name and the number of a
    component, and `key` is the short name of a parameter, such as ``"width"``. `standard` is the centre and
    the spread of a line shape in z = (x − mean) / width.
    """

    def __init__(self, spectra: Spectra, model: Model, places: Sequence[PeakGuess | Curves]) -> None:
        self._spectra = spectra
        self._model = model
        self._places = places
        self._species = species_of(model)
        self._signals = signals_of(model)
        self._filled = spectra.data.filled
        self.priors = scaled_priors(model.prior_scale)
        under_law = {signal: place for signal, place in enumerate(places) if isinstance(place, Curves)}
        self._momenta = next((curves.momenta for curves in under_law.values()), None)
        if self._momenta is None:
            self.builder = Builder(order=np.arange(len(self._filled)))
        else:
            self.builder = Builder(order=self._momenta.order(self._filled))
        self.bands: list[Band] = []
        self.bounds: list[Bound] = []
        self.lookup = SettingsLookup(model, spectra.cells, self._filled)
        self._terms: dict[int, Terms] = {}  # Only the signals under a law have an entry.
        for signal, curves in under_law.items():
            self._terms[signal] = Terms(
                momenta=curves.momenta,
                filled=curves.filled,
                particles=curves.particles,
                sign=curves.sign,
                priors=self.priors,
                builder=self.builder,
                prefix="second." if signal else "",
                split=tuple(model.split),
                given=self.lookup.own(signal, ""),
            )
            self.lookup.allow(signal, curves.law.settable)

    def declare_composition(self, components: Sequence[Component]) -> None:
        """Declare the coefficients of the curves that rows share, for each yield ratio and missing share."""
        if self._momenta is None:
            return
        bases = curve_bases(self._momenta, self._filled)
        # The first two modes of a basis are a line and a parabola, whose prior width is not estimated.
        width_is_estimated = [mode >= 2 for basis in bases for mode in range(basis.shape[1])]
        n_curves = len(components) - 1 + sum(component.missing is not None for component in components)
        roughness = self.priors["roughness"]
        for curve in range(1, n_curves + 1):
            for mode, estimated in enumerate(width_is_estimated, 1):
                spec = Spec(
                    start=0.0,
                    ridge_width=1e4 * roughness,
                    sigma=roughness,
                    family=f"composition {curve}" if estimated else "",
                    main=False,
                    scope="yields",
                )
                self.builder.number(f"composition_{curve}.{mode}", spec)

    def _declare(
        self, signal: int, name: str, key: str, spec: Spec, *, personal: bool, keep_start: bool = False
    ) -> Term:
        """Declare a parameter that follows no law, with the user's settings and overrides.

        It is common to all cells if its signal is under a law or if the user says so, and else per cell.
        `personal` is as in `SettingsLookup.setting`. With `keep_start`, the start value in `spec` has already
        taken the user's value into account, and is kept unless the parameter is fixed.
        """
        label, setting = self.lookup.setting(signal, name, key, personal)
        chosen = spec.given(setting, label)
        if keep_start and not (setting and setting.fixed):
            chosen = replace(chosen, start=spec.start)
        if signal in self._terms:
            return self.builder.common(label, chosen)
        if overrides := self.lookup.in_cells(signal, name, key):
            if setting and (setting.all_cells or setting.shared):
                raise FitError(f"{label} is shared, so it cannot have an override")
            label = full_name(name, signal, key)
            chosen = overridden(chosen, spec, overrides, label)
        elif setting and (setting.fixed or setting.all_cells):
            return self.builder.common(label, chosen)
        return self.builder.local(label, replace(chosen, free=self._filled & chosen.free))

    def _with_overrides(self, slot: int, signal: int, name: str, key: str, *, spec: Spec) -> int:
        """Return a slot of a signal under a law, with a separate parameter for the cells of each override."""
        for number, (cells, setting) in enumerate(self.lookup.in_cells(signal, name, key), 1):
            label = f"{full_name(name, signal, key)}[override {number}]"
            slot = self.builder.replaced(slot, cells, self.builder.common(label, spec.given(setting, label)))
        return slot

    def _momentum_slot(self, signal: int) -> int:
        """Declare a slot with the momentum of each cell, for a user's function."""
        place = self._places[signal]
        momentum = place.momenta.centre if isinstance(place, Curves) else usual_momentum(self._spectra.cells)
        if momentum is None:
            raise FitError("a shape uses p, so it needs a law, or a cell axis named p")
        return self.builder.slot(offset=momentum)

    def component(self, j: int, name: str) -> Component:
        """Declare the yield and the shape of a component. The shape is simulated, tabulated or a formula."""
        table = self._spectra.tables[name][0] if name in self._spectra.tables else None
        simulated = self._spectra.smoothed.shapes.get(name)
        # Under a law, the smoothness penalty interpolates a yield where its simulation has no shape.
        has_shape = True if table is None or (simulated and self._terms) else table.sum(1) > 0
        area = self._yield_slot(name, has_shape)
        if simulated:
            morphed = simulated_lines(
                name, spectra=self._spectra, model=self._model, builder=self.builder, priors=self.priors
            )
            missing = self._missing_slot(name) if len(morphed) == 2 else None
            return Component(name, area, morphed, missing, noise=simulated.noise)
        if table is not None:
            return Component(name, area, table=table)
        lines = tuple(
            self._background(signal) if name == BACKGROUND else self._line(signal, j, name)
            for signal in range(len(self._places))
        )
        missing = self._missing_slot(name) if len(lines) == 2 else None
        return Component(name, area, lines, missing, admixtures=self._admixtures(j, name, lines))

    def _yield_slot(self, name: str, has_shape: Array | bool) -> int:
        label, setting = self.lookup.setting(0, name, "yield", personal=True)
        if setting and (setting.all_cells or setting.shared):
            raise FitError(f"the yield of {name} cannot be shared")
        default = _yield_spec(self._spectra.data, has_shape)
        spec = default.given(setting, label)
        spec = overridden(spec, default, self.lookup.in_cells(0, name, "yield"), label)
        return self.builder.slot(self.builder.local(label, replace(spec, start=spec.start * self._filled)))

    def _admixtures(self, j: int, name: str, lines: Sequence[Line]) -> tuple[Admixture, ...]:
        """Declare the admixtures of a species under a law, and store their displacements in its bands."""
        admixtures = []
        for number, band in enumerate(self.bands):
            if band.component != j or band.curves is None or band.terms is None:
                continue
            law = band.curves.law
            line = lines[band.signal]
            declared = []
            learnt = isinstance(line, Peak) and isinstance(line.shape.form, Learnt)
            if learnt and band.laws[0] is not None and band.curves.particles[name][0] > LIGHT:
                declared.append(momentum_tail(band.terms, law, band.signal, name))
            if law.time_of_flight:
                label, setting = self.lookup.setting(band.signal, name, "mismatch", personal=False)
                # Pions that the model lacks would be fitted as mismatched tracks, and so go unnoticed.
                has_pions = any(abs(mass - PION) < 0.01 for mass, _ in band.curves.particles.values())
                if setting != NO_MISMATCH and (has_pions or setting is not None):
                    declared.append(
                        mismatch(band.terms, law, signal=band.signal, name=name, label=label, setting=setting)
                    )
            admixtures += [admixture for admixture, _ in declared]
            displacements = tuple(displacement for _, displacement in declared)
            self.bands[number] = replace(band, displacements=displacements)
        return tuple(admixtures)

    def _missing_slot(self, name: str) -> int:
        """Declare the share of a component's tracks that lack the second signal."""
        grid = self._spectra.data.counts.reshape(len(self._filled), self._spectra.signals[0].size, -1)
        lacking = grid[:, :, -1].sum(1)
        total = grid.sum((1, 2))
        share = np.divide(lacking, total, out=np.zeros_like(total), where=total > 0)
        default = Spec(
            start=share.clip(max=0.99), ridge_width=1.0, low=0.0, high=1.0, free=self._filled & lacking.any()
        )
        label, setting = self.lookup.setting(1, name, "missing", personal=True)
        overrides = self.lookup.in_cells(1, name, "missing")
        spec = overridden(default.given(setting, label), default, overrides, label)
        if overrides:
            label = full_name(name, 1, "missing")
        elif setting and (setting.fixed or setting.all_cells):
            return self.builder.slot(self.builder.common(label, replace(spec, free=not setting.fixed)))
        return self.builder.slot(self.builder.local(label, spec))

    def _background(self, signal: int) -> Line:
        """Declare the background on one signal. A user's function applies to the first signal only."""
        background = self._model.background
        if background == "flat" or (signal > 0 and callable(background)):
            return Continuum()
        if callable(background):
            return self._function(signal, BACKGROUND, background, position=())
        span = np.ptp(self._spectra.edges[signal])
        spec = Spec(start=0.0, ridge_width=30 / span, low=-100 / span, high=100 / span)
        slope = self._declare(signal, BACKGROUND, "slope", spec, personal=True)
        return Continuum((self.builder.slot(slope),))

    def _line(self, signal: int, j: int, name: str) -> Line:
        """Declare the line shape of a species on one signal, with all its parameters."""
        settings = self._signals[signal]
        place = self._places[signal]
        choice = on_signal(self._species[name], signal).shape or settings.shape
        default_choice = place.shape if isinstance(place, Curves) else "gaussian"
        form = form_of(choice or default_choice, settings.clusters)
        if form is None:
            assert callable(choice)
            return self._user_peak(signal, j, name, choice)

        learnt = isinstance(form, Learnt)
        clustered = isinstance(form, ClusterSum)
        if learnt and not isinstance(place, Curves):
            raise FitError("the shape can be learnt only under a law: set one, or name another shape")
        if clustered and not settings.clusters:
            raise FitError(
                "the cluster sum needs `clusters`: the share of tracks with each number of clusters"
            )
        tail_by_default = isinstance(place, Curves) and not learnt and type(form) in BUILT_IN
        shape = Shape(form, tail_by_default if settings.tail is None else settings.tail)
        slots, starts = self._shape_slots(signal, name, shape)
        standard = centre_and_spread(shape, tuple(starts))
        if not np.isfinite(standard).all():
            raise FitError(f"the line shape of {name} is negative, NaN or infinite at its start values")
        position = self._mean_and_width(signal, j, name, standard=standard, clustered=clustered)
        if isinstance(place, Curves):
            mirror = place.sign * place.law.mirror
            return Peak((*position, *slots), shape, mirror, logarithmic=learnt and place.law.logarithmic)
        return Peak((*position, *slots), shape, place.sign)

    def _user_peak(self, signal: int, j: int, name: str, function: UserFunction) -> Line:
        """Declare a species' line shape that is a user's function. It has a band if it has mean and width."""
        if {"mean", "width"} <= set(arguments_of(function)):
            position = self._mean_and_width(signal, j, name, standard=(0.0, 1.0), clustered=False)
            return self._function(signal, name, function, position)
        if signal in self._terms:
            raise FitError(f"under a law, the function of {name} needs arguments named mean and width")
        return self._function(signal, name, function, position=())

    def _shape_slots(self, signal: int, name: str, shape: Shape) -> tuple[list[int], list[float]]:
        """Declare the parameters of a shape other than mean and width, and return their slots and starts."""
        place = self._places[signal]
        slots: list[int] = []
        if isinstance(shape.form, Learnt) and isinstance(place, Curves):
            terms = self._terms[signal]
            variable = place.law.shape_variable(terms.centre, place.particles[name])
            slots = terms.spline_slots(name, variable, name in self._spectra.tagged)
        starts = [0.0] * len(slots)
        for key, declared in list(shape.parameters.items())[len(slots) :]:
            slot, start = self._shape_parameter(signal, name, key, declared)
            slots.append(slot)
            starts.append(start)
        return slots, starts

    def _shape_parameter(
        self, signal: int, name: str, key: str, declared: ShapeParameter
    ) -> tuple[int, float]:
        """Declare one parameter of a line shape, and return its slot and its start value."""
        if key == MOMENTUM:
            return self._momentum_slot(signal), declared.start
        place = self._places[signal]
        tagged = name in self._spectra.tagged
        # Tagged tracks show the far tail of their own species, including whatever the tag lets in.
        has_own_tail = key in TAIL and tagged and signal in self._terms
        label, setting = self.lookup.setting(signal, name, key, personal=has_own_tail)
        _check_range(label, setting, declared.low, declared.high)
        start = declared.start if setting is None or setting.value is None else setting.value
        spec = Spec(
            start=declared.start,
            ridge_width=5 * declared.usual,
            low=declared.low,
            high=declared.high,
            watched=key not in TAIL,
        )
        if not isinstance(place, Curves):
            spec = replace(spec, free=key not in TAIL_OPTIONS or setting is not None)
            return self.builder.slot(self._declare(signal, name, key, spec, personal=False)), start
        slot = self._terms[signal].shape_slot(
            name,
            key,
            usual=declared,
            label=label,
            setting=setting,
            tagged=tagged,
            starts=place.shape_starts,
            level=place.law.ionisation(place.momenta.across, place.particles[name]),
        )
        return self._with_overrides(slot, signal, name, key, spec=spec), start

    def _mean_and_width_specs(self, signal: int, j: int, standard: tuple[float, float]) -> tuple[Spec, Spec]:
        """Return the specifications of a mean and a width that follow no law.

        They start so that the shape has the centre and the spread of the guessed Gaussian. A signal under a
        law has no such guess, so the user must give the start values.
        """
        place = self._places[signal]
        edges = self._spectra.edges[signal]
        span = np.ptp(edges)
        guessed_mean = place.mean[:, j] if isinstance(place, PeakGuess) else np.nan
        guessed_width = place.width[:, j] if isinstance(place, PeakGuess) else np.nan
        centre_in_z, spread_in_z = standard
        width = guessed_width / spread_in_z
        mean = guessed_mean - place.sign * centre_in_z * width
        return (
            Spec(start=mean, ridge_width=span, low=edges[0] - span, high=edges[-1] + span, watched=True),
            Spec(start=width, ridge_width=span, low=np.diff(edges).min() / 10, high=2 * span, watched=True),
        )

    def _mean_and_width(
        self, signal: int, j: int, name: str, *, standard: tuple[float, float], clustered: bool
    ) -> tuple[int, int]:
        """Declare the mean and the width of a species, record its band, and return the two slots."""
        specs = self._mean_and_width_specs(signal, j, standard)
        place = self._places[signal]
        curves = place if isinstance(place, Curves) else None
        terms = self._terms.get(signal)
        laws = curves.law.peak_and_width(terms, name, clustered) if curves and terms else (None, None)
        slots, followed_laws = [], []
        for key, spec, law in zip(("mean", "width"), specs, laws, strict=True):
            label, setting = self.lookup.setting(signal, name, key, personal=True)
            if key == "width":
                _check_range(label, setting, 1e-300, np.inf)
            leaves_law = setting is not None and (setting.fixed or setting.shared or setting.all_cells)
            if law is not None and curves is not None and not leaves_law:
                slot = law.slot(self.builder, curves.momenta.central)
                slot = self._with_bounds(slot, signal, name, key, setting=setting)
            elif key == "width" and clustered and not curves and key not in self.lookup.own(signal, name):
                slot = self._cluster_width(signal, j, name, standard)
            else:
                slot = self.builder.slot(
                    self._declare(signal, name, key, spec, personal=True, keep_start=not curves)
                )
                if curves:
                    slot = self._with_overrides(slot, signal, name, key, spec=spec)
                law = None
            slots.append(slot)
            followed_laws.append(law)
        band = Band(
            component=j,
            signal=signal,
            slots=(slots[0], slots[1]),
            laws=(followed_laws[0], followed_laws[1]),
            curves=curves,
            terms=terms,
        )
        self.bands.append(band)
        return band.slots

    def _with_bounds(self, slot: int, signal: int, name: str, key: str, *, setting: Parameter | None) -> int:
        """Apply the user's setting and overrides to a mean or width that follows a law, and return its slot.

        A fixed override replaces the law in its cells. Limits and constraints are recorded in `bounds`.
        """
        label = full_name(name, signal, key)
        overrides = self.lookup.in_cells(signal, name, key)
        other_cells = self._filled.copy()
        for number, (cells, override) in enumerate(overrides, 1):
            other_cells &= ~cells
            if override.start_only:
                raise FitError(f"under a law, an override of {label} needs limits, a sigma, or fixed = true")
            if override.fixed:
                spec = Spec(start=override.value, ridge_width=1.0, free=False)
                slot = self.builder.replaced(
                    slot, cells, self.builder.common(f"{label}[override {number}]", spec)
                )
        for cells, given in (*overrides, (other_cells, setting)):
            if given is None or given.fixed or not cells.any():
                continue
            if given.limits or given.sigma:
                self.bounds.append(Bound(label, slot, np.flatnonzero(cells), given))
        return slot

    def _cluster_width(self, signal: int, j: int, name: str, standard: tuple[float, float]) -> int:
        """Declare the slot of the width w · (mean / reference mean) ** `CLUSTER_POWER`.

        All species share w. The reference is the species whose mass is nearest to that of the pion.
        """

        def distance_from_pion(other: str) -> float:
            particle = identify(other, self._species[other])
            return abs(particle[0] - 0.1396) if particle else np.inf

        candidates = [other for other, species in self._species.items() if not species.is_table]
        reference = min(candidates, key=distance_from_pion)
        reference_number = list(self._species).index(reference)
        reference_mean_spec, width_spec = self._mean_and_width_specs(signal, reference_number, standard)
        mean_spec, _ = self._mean_and_width_specs(signal, j, standard)
        width = self._declare(signal, name, "width", width_spec, personal=False, keep_start=True)
        mean = self._declare(signal, name, "mean", mean_spec, personal=True, keep_start=True)
        reference_mean = self._declare(
            signal, reference, "mean", reference_mean_spec, personal=True, keep_start=True
        )
        terms = (width, mean.times(CLUSTER_POWER), reference_mean.times(-CLUSTER_POWER))
        return self.builder.slot(*(term._replace(logged=True) for term in terms), sign=1.0)

    def _function(self, signal: int, name: str, function: UserFunction, position: Sequence[int]) -> Line:
        """Declare the arguments of a user's density in the signal as parameters.

        `position` has the slots of its mean and width, or is empty. Each argument also gets a step for the
        numerical derivative.
        """
        arguments = dict(list(inspect.signature(function).parameters.items())[1:])
        names = ["mean", "width"] if position else []
        slots = list(position)
        steps = [1e-4 * np.diff(self._spectra.edges[signal]).min()] * len(position)
        other_keys = [key for key in arguments if key not in names]
        for key in other_keys:
            _, setting = self.lookup.setting(signal, name, key, personal=True)
            start = setting.value if setting and setting.value is not None else arguments[key].default
            names.append(key)
            if isinstance(start, int | float):
                magnitude = abs(start) or 1.0
                spec = Spec(start=start, ridge_width=1e3 * magnitude)
                slots.append(self.builder.slot(self._declare(signal, name, key, spec, personal=True)))
                steps.append(1e-6 * magnitude)
            elif key == MOMENTUM:
                slots.append(self._momentum_slot(signal))
                steps.append(0.0)
            else:
                raise FitError(
                    f"the argument '{key}' of the function of {name} needs a start value or a default"
                )
        return Function(tuple(slots), function, tuple(names), tuple(steps))

    def tagged(self, name: str, sample: BinContents, components: tuple[Component, ...]) -> Channel:
        """Declare the channel of a calibration sample: the tagged species, and a share of each impurity."""
        impurity = self._species.get(name, Species()).impurity
        by_name = {component.name: component for component in components}
        others = [other for other in by_name if other != name] if impurity is True else list(impurity or ())
        members = [replace(by_name[name], area=self.builder.slot(offset=1.0))]
        for other in others:
            label = f"{name}.impurity.{other}"
            if self._terms:
                share = next(iter(self._terms.values())).impurity(label)
            else:
                spec = Spec(start=0.005, ridge_width=1.0, low=0.0, high=1.0, free=sample.filled)
                share = self.builder.local(label, spec)
            members.append(replace(by_name[other], area=self.builder.slot(share)))
        total = self.builder.local(f"{name}.tagged", replace(_yield_spec(sample), main=False))
        return Channel(name, sample, tuple(members), total=self.builder.slot(total))


def _check_range(label: str, setting: Parameter | None, low: float, high: float) -> None:
    if setting is not None and setting.value is not None and not low <= setting.value <= high:
        allowed = "positive" if high == np.inf else f"between {low:g} and {high:g}"
        raise FitError(f"{label} must be {allowed}, not {setting.value:g}")
