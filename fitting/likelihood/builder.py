"""From a model and first guesses of its peaks to a likelihood with all its parameters."""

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
    """The peak of one component on one signal: its slots, and the laws that they follow, if any."""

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
    """The problem at its start values, with the yields yet to be shared out. `places` is by signal."""
    assembler = _Assembler(spectra, model, places)
    components = tuple(assembler.component(j, name) for j, name in enumerate(component_names(model)))
    components = with_mismatch(
        components, assembler.lookup.setting, spectra, model, assembler.builder, assembler.priors
    )
    assembler.lookup.refuse_unused()
    assembler.declare_composition(components)
    channels = [Channel("", spectra.data, components)]
    channels += [assembler.tagged(name, sample, components) for name, sample in spectra.tagged.items()]
    parameters, layout = assembler.builder.finish()
    data_weight = np.ones((len(channels), len(parameters.order)))
    problem = Problem(
        spectra, tuple(channels), _hold(parameters, model), layout, data_weight, assembler.priors
    )
    if assembler.bounds:
        problem = replace(problem, bounds=Bounds.of(assembler.bounds, layout))
    return problem, assembler.bands


def _hold(parameters: Parameters, model: Model) -> Parameters:
    position = {name: i for i, name in enumerate(parameters.names)} if model.held else {}
    for name, value in model.held.items():
        if name not in position:
            raise FitError(
                f"cannot hold '{name}': the fit has no such parameter{did_you_mean(name, parameters.names)}"
            )
        i = position[name]
        if not (np.isfinite(value) and parameters.low[i] <= value <= parameters.high[i]):
            limits = f"[{parameters.low[i]:.6g}, {parameters.high[i]:.6g}]"
            raise FitError(f"cannot hold {name} at {value:.6g}, outside its limits {limits}")
        parameters.start[i], parameters.free[i], parameters.sigma[i] = value, False, np.inf
    return parameters


def _yield_spec(sample: BinContents, known: Array | bool = True) -> Spec:
    total, unit = sample.counts.sum(1), sample.cell_unit
    free = (total > 0) & known
    return Spec(total * free, 100 * total + 1000 * unit, 0.0, 1e4 * (total + unit), free)


class _Assembler:
    def __init__(self, spectra: Spectra, model: Model, places: Sequence[PeakGuess | Curves]) -> None:
        self._spectra, self._model, self._places = spectra, model, places
        self._species, self._signals = species_of(model), signals_of(model)
        self._filled, self.priors = spectra.data.filled, scaled_priors(model.prior_scale)
        laws = [place for place in places if isinstance(place, Curves)]
        self.builder = Builder(laws[0].momenta.order(self._filled) if laws else np.arange(len(self._filled)))
        self.bands: list[Band] = []
        self.bounds: list[Bound] = []
        self.lookup = SettingsLookup(model, spectra.cells, self._filled)
        self._terms = {
            i: Terms(
                place.momenta,
                place.filled,
                place.particles,
                place.sign,
                self.priors,
                self.builder,
                "second." * i,
                tuple(model.split),
                self.lookup.own(i, ""),
            )
            for i, place in enumerate(places)
            if isinstance(place, Curves)
        }
        for i, place in enumerate(places):
            if isinstance(place, Curves):
                self.lookup.allow(i, place.law.settable)

    def declare_composition(self, components: Sequence[Component]) -> None:
        """The modes of the curves that rows share: one for each ratio of yields and each missing share."""
        momenta = next((place.momenta for place in self._places if isinstance(place, Curves)), None)
        bases = [] if momenta is None else curve_bases(momenta, self._filled)
        is_bend = [mode >= 2 for basis in bases for mode in range(basis.shape[1])]
        for curve in range(len(components) - 1 + sum(c.missing is not None for c in components)):
            for mode, bends in enumerate(is_bend):
                size = self.priors["roughness"]
                family = f"composition {curve + 1}" * bends
                spec = Spec(0.0, 1e4 * size, sigma=size, family=family, main=False, scope="yields")
                self.builder.number(f"composition_{curve + 1}.{mode + 1}", spec)

    def _declare(
        self, index: int, name: str, key: str, spec: Spec, personal: bool, found: bool = False
    ) -> Term:
        """A parameter outside any law. A start that was `found` has taken the user's into account."""
        label, setting = self.lookup.setting(index, name, key, personal)
        chosen = spec.given(setting, label)
        if found and not (setting and setting.fixed):
            chosen = replace(chosen, start=spec.start)
        if index in self._terms:
            return self.builder.common(label, chosen)
        if overrides := self.lookup.in_cells(index, name, key):
            if setting and (setting.all_cells or setting.shared):
                raise FitError(f"{label} is shared, so it cannot have an override")
            label = full_name(name, index, key)
            chosen = overridden(chosen, spec, overrides, label)
        elif setting and (setting.fixed or setting.all_cells):
            return self.builder.common(label, chosen)
        return self.builder.local(label, replace(chosen, free=self._filled & chosen.free))

    def _with_overrides(self, slot: int, index: int, name: str, key: str, spec: Spec) -> int:
        """A slot under a law. In the cells of each override it becomes a parameter of its own."""
        for number, (cells, setting) in enumerate(self.lookup.in_cells(index, name, key), 1):
            label = f"{full_name(name, index, key)}[override {number}]"
            slot = self.builder.replaced(slot, cells, self.builder.common(label, spec.given(setting, label)))
        return slot

    def _momentum_slot(self, index: int) -> int:
        """The momentum of each cell, for a user's function."""
        place = self._places[index]
        momentum = place.momenta.centre if isinstance(place, Curves) else usual_momentum(self._spectra.cells)
        if momentum is None:
            raise FitError("a shape uses p, so it needs a law, or a cell axis named p")
        return self.builder.slot(offset=momentum)

    def component(self, j: int, name: str) -> Component:
        table = self._spectra.tables[name][0] if name in self._spectra.tables else None
        label, setting = self.lookup.setting(0, name, "yield", True)
        if setting and (setting.all_cells or setting.shared):
            raise FitError(f"the yield of {name} cannot be shared")
        smoothed = self._spectra.smoothed.shapes.get(name)
        # Under a law, smoothness carries a yield through the cells in which its simulation has no shape.
        known = True if table is None or (smoothed and self._terms) else table.sum(1) > 0
        default = _yield_spec(self._spectra.data, known)
        spec = overridden(
            default.given(setting, label), default, self.lookup.in_cells(0, name, "yield"), label
        )
        area = self.builder.slot(self.builder.local(label, replace(spec, start=spec.start * self._filled)))
        if smoothed:
            morphed = simulated_lines(name, self._spectra, self._model, self.builder, self.priors)
            missing = self._missing(name) if len(morphed) == 2 else None
            return Component(name, area, morphed, missing, noise=smoothed.noise)
        if table is not None:
            return Component(name, area, table=table)
        lines = tuple(
            self._background(i) if name == BACKGROUND else self._line(i, j, name)
            for i in range(len(self._places))
        )
        missing = self._missing(name) if len(lines) == 2 else None
        return Component(name, area, lines, missing, admixtures=self._admixtures(j, name, lines))

    def _admixtures(self, j: int, name: str, lines: Sequence[Line]) -> tuple[Admixture, ...]:
        """Those of a species whose peak follows a law. Its bands get what is needed to place them."""
        admixtures = []
        for number, band in enumerate(self.bands):
            if band.component != j or band.curves is None or band.terms is None:
                continue
            law, line, found = band.curves.law, lines[band.signal], []
            learnt = isinstance(line, Peak) and isinstance(line.shape.form, Learnt)
            if learnt and band.laws[0] is not None and band.curves.particles[name][0] > LIGHT:
                found.append(momentum_tail(band.terms, law, band.signal, name))
            if law.time_of_flight:
                label, setting = self.lookup.setting(band.signal, name, "mismatch", False)
                # Unlisted pions would pass for mismatched tracks, and so go unnoticed.
                with_pions = any(abs(mass - PION) < 0.01 for mass, _ in band.curves.particles.values())
                if setting != NO_MISMATCH and (with_pions or setting is not None):
                    found.append(mismatch(band.terms, law, band.signal, name, label, setting))
            admixtures += [admixture for admixture, _ in found]
            self.bands[number] = replace(band, displacements=tuple(each for _, each in found))
        return tuple(admixtures)

    def _missing(self, name: str) -> int:
        grid = self._spectra.data.counts.reshape(len(self._filled), self._spectra.signals[0].size, -1)
        lacking, total = grid[:, :, -1].sum(1), grid.sum((1, 2))
        start = np.divide(lacking, total, out=np.zeros_like(total), where=total > 0)
        label, setting = self.lookup.setting(1, name, "missing", True)
        default = Spec(start.clip(max=0.99), 1.0, 0.0, 1.0, self._filled & lacking.any())
        overrides = self.lookup.in_cells(1, name, "missing")
        spec = overridden(default.given(setting, label), default, overrides, label)
        if overrides:
            label = full_name(name, 1, "missing")
        elif setting and (setting.fixed or setting.all_cells):
            return self.builder.slot(self.builder.common(label, replace(spec, free=not setting.fixed)))
        return self.builder.slot(self.builder.local(label, spec))

    def _background(self, index: int) -> Line:
        if self._model.background == "flat" or (index and callable(self._model.background)):
            return Continuum()
        if callable(function := self._model.background):
            return self._function(index, BACKGROUND, function, ())
        span = np.ptp(self._spectra.edges[index])
        spec = Spec(0.0, 30 / span, -100 / span, 100 / span)
        return Continuum((self.builder.slot(self._declare(index, BACKGROUND, "slope", spec, True)),))

    def _line(self, index: int, j: int, name: str) -> Line:
        signal, place = self._signals[index], self._places[index]
        choice = on_signal(self._species[name], index).shape or signal.shape
        form = form_of(choice or (place.shape if isinstance(place, Curves) else "gaussian"), signal.clusters)
        if form is None:
            assert callable(choice)
            located = {"mean", "width"} <= set(arguments_of(choice))
            if not located and index in self._terms:
                raise FitError(f"under a law, the function of {name} needs arguments named mean and width")
            position = self._position(index, j, name, (0.0, 1.0), False) if located else ()
            return self._function(index, name, choice, position)
        learnt, clustered = isinstance(form, Learnt), isinstance(form, ClusterSum)
        if learnt and not isinstance(place, Curves):
            raise FitError("the shape can be learnt only under a law: set one, or name another shape")
        if clustered and not signal.clusters:
            raise FitError(
                "the cluster sum needs `clusters`: the share of tracks with each number of clusters"
            )
        usual_tail = isinstance(place, Curves) and not learnt and type(form) in BUILT_IN
        shape = Shape(form, usual_tail if signal.tail is None else signal.tail)
        slots: list[int] = []
        if learnt and isinstance(place, Curves):
            terms = self._terms[index]
            variable = place.law.shape_variable(terms.centre, place.particles[name])
            slots = terms.spline_slots(name, variable, name in self._spectra.tagged)
        starts = [0.0] * len(slots)
        for key, usual in list(shape.parameters.items())[len(slots) :]:
            slot, start = self._shape_parameter(index, name, key, usual)
            slots.append(slot)
            starts.append(start)
        standard = centre_and_spread(shape, tuple(starts))
        if not np.isfinite(standard).all():
            raise FitError(f"the line shape of {name} is negative, NaN or infinite at its start values")
        position = self._position(index, j, name, standard, clustered)
        if isinstance(place, Curves):
            mirror, logarithmic = place.sign * place.law.mirror, learnt and place.law.logarithmic
            return Peak((*position, *slots), shape, mirror, logarithmic=logarithmic)
        return Peak((*position, *slots), shape, place.sign)

    def _shape_parameter(self, index: int, name: str, key: str, usual: ShapeParameter) -> tuple[int, float]:
        """Its slot, and its start value."""
        if key == MOMENTUM:
            return self._momentum_slot(index), usual.start
        place, tagged = self._places[index], name in self._spectra.tagged
        # Tagged tracks show the far tail of their own species, with whatever the tag lets in.
        label, setting = self.lookup.setting(
            index, name, key, key in TAIL and tagged and index in self._terms
        )
        _check_range(label, setting, usual.low, usual.high)
        start = usual.start if setting is None or setting.value is None else setting.value
        spec = Spec(usual.start, 5 * usual.usual, usual.low, usual.high, watched=key not in TAIL)
        if not isinstance(place, Curves):
            spec = replace(spec, free=key not in TAIL_OPTIONS or setting is not None)
            return self.builder.slot(self._declare(index, name, key, spec, False)), start
        level = place.law.ionisation(place.momenta.across, place.particles[name])
        slot = self._terms[index].shape_slot(
            name, key, usual, label, setting, tagged, place.shape_starts, level
        )
        return self._with_overrides(slot, index, name, key, spec), start

    def _specs(self, index: int, j: int, standard: tuple[float, float]) -> tuple[Spec, Spec]:
        """Mean and width outside a law, for a shape with this centre and spread in z."""
        place, edges = self._places[index], self._spectra.edges[index]
        span = np.ptp(edges)
        mean, width = (
            (place.mean[:, j], place.width[:, j]) if isinstance(place, PeakGuess) else (np.nan, np.nan)
        )
        width = width / standard[1]
        return (
            Spec(
                mean - place.sign * standard[0] * width, span, edges[0] - span, edges[-1] + span, watched=True
            ),
            Spec(width, span, np.diff(edges).min() / 10, 2 * span, watched=True),
        )

    def _position(
        self, index: int, j: int, name: str, standard: tuple[float, float], clustered: bool
    ) -> tuple[int, int]:
        """The slots of a species' mean and width."""
        specs, place = self._specs(index, j, standard), self._places[index]
        curves, terms = place if isinstance(place, Curves) else None, self._terms.get(index)
        laws = curves.law.peak_and_width(terms, name, clustered) if curves and terms else (None, None)
        slots, followed = [], []
        for key, spec, law in zip(("mean", "width"), specs, laws, strict=True):
            label, setting = self.lookup.setting(index, name, key, True)
            if key == "width":
                _check_range(label, setting, 1e-300, np.inf)
            one_value = setting is not None and (setting.fixed or setting.shared or setting.all_cells)
            if law is not None and curves is not None and not one_value:
                slots.append(
                    self._on_law(law.slot(self.builder, curves.momenta.central), index, name, key, setting)
                )
            elif key == "width" and clustered and not curves and key not in self.lookup.own(index, name):
                slots.append(self._cluster_width(index, j, name, standard))
            else:
                slot = self.builder.slot(self._declare(index, name, key, spec, True, found=not curves))
                slots.append(self._with_overrides(slot, index, name, key, spec) if curves else slot)
                law = None
            followed.append(law)
        self.bands.append(Band(j, index, (slots[0], slots[1]), (followed[0], followed[1]), curves, terms))
        return slots[0], slots[1]

    def _on_law(self, slot: int, index: int, name: str, key: str, setting: Parameter | None) -> int:
        """The slot of a mean or width that follows the law, with what the user has said of it."""
        label, overrides = full_name(name, index, key), self.lookup.in_cells(index, name, key)
        elsewhere = self._filled.copy()
        for number, (cells, own) in enumerate(overrides, 1):
            elsewhere &= ~cells
            if own.start_only:
                raise FitError(f"under a law, an override of {label} needs limits, a sigma, or fixed = true")
            if own.fixed:
                fixed = self.builder.common(f"{label}[override {number}]", Spec(own.value, 1.0, free=False))
                slot = self.builder.replaced(slot, cells, fixed)
        for cells, bounded in (*overrides, (elsewhere, setting)):
            if (
                bounded is not None
                and (bounded.limits or bounded.sigma)
                and not bounded.fixed
                and cells.any()
            ):
                self.bounds.append(Bound(label, slot, np.flatnonzero(cells), bounded))
        return slot

    def _cluster_width(self, index: int, j: int, name: str, standard: tuple[float, float]) -> int:
        """One width for all species, scaled by a power of the peak over that of the pions."""
        names = [other for other, species in self._species.items() if not species.is_table]
        unit = min(
            names, key=lambda other: abs((identify(other, self._species[other]) or (np.inf,))[0] - 0.1396)
        )
        base = self._specs(index, list(self._species).index(unit), standard)
        width = self._declare(index, name, "width", base[1], False, True)
        mean = self._declare(index, name, "mean", self._specs(index, j, standard)[0], True, True)
        reference = self._declare(index, unit, "mean", base[0], True, True)
        terms = (width, mean.times(CLUSTER_POWER), reference.times(-CLUSTER_POWER))
        return self.builder.slot(*(term._replace(logged=True) for term in terms), sign=1.0)

    def _function(self, index: int, name: str, function: UserFunction, position: Sequence[int]) -> Line:
        """A user's density in the signal itself. `position` has the slots of its mean and width, if any."""
        arguments = dict(list(inspect.signature(function).parameters.items())[1:])
        names, slots = ["mean", "width"][: len(position)], list(position)
        steps = [1e-4 * np.diff(self._spectra.edges[index]).min()] * len(position)
        for key in [key for key in arguments if key not in names]:
            setting, default = self.lookup.setting(index, name, key, True)[1], arguments[key].default
            start = setting.value if setting and setting.value is not None else default
            names.append(key)
            if isinstance(start, int | float):
                size = abs(start) or 1.0
                slots.append(
                    self.builder.slot(self._declare(index, name, key, Spec(start, 1e3 * size), True))
                )
                steps.append(1e-6 * size)
            elif key == MOMENTUM:
                slots.append(self._momentum_slot(index))
                steps.append(0.0)
            else:
                raise FitError(
                    f"the argument '{key}' of the function of {name} needs a start value or a default"
                )
        return Function(tuple(slots), function, tuple(names), tuple(steps))

    def tagged(self, name: str, sample: BinContents, components: tuple[Component, ...]) -> Channel:
        """A calibration sample: the species' own shape, and a share of each contaminant's."""
        impurity = self._species.get(name, Species()).impurity
        by_name = {component.name: component for component in components}
        others = [other for other in by_name if other != name] if impurity is True else list(impurity or ())
        members = [replace(by_name[name], area=self.builder.slot(offset=1.0))]
        for other in others:
            label = f"{name}.impurity.{other}"
            if self._terms:
                term = next(iter(self._terms.values())).impurity(label)
            else:
                term = self.builder.local(label, Spec(0.005, 1.0, 0.0, 1.0, sample.filled))
            members.append(replace(by_name[other], area=self.builder.slot(term)))
        total = self.builder.local(f"{name}.tagged", replace(_yield_spec(sample), main=False))
        return Channel(name, sample, tuple(members), self.builder.slot(total))


def _check_range(label: str, setting: Parameter | None, low: float, high: float) -> None:
    if setting is not None and setting.value is not None and not low <= setting.value <= high:
        allowed = "positive" if high == np.inf else f"between {low:g} and {high:g}"
        raise FitError(f"{label} must be {allowed}, not {setting.value:g}")
