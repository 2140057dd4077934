"""The parameters that shift, stretch and smear a simulation to match the data.

Most of a difference is the same for all species: an offset, a gain, a worse resolution. Smooth corrections
along the momentum, in βγ, along the other axes and for each species are constrained to zero.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from idfit.fitting.likelihood.data import Spectra
from idfit.fitting.likelihood.parameters import Builder, Spec, Term
from idfit.fitting.likelihood.priors import Priors
from idfit.fitting.model import Model, identify, species_of
from idfit.fitting.simulated.alignment import narrowest_width, resolution
from idfit.fitting.simulated.ridge import Ridge
from idfit.fitting.simulated.rows import Rows, slow_curves
from idfit.templates.axes import Array
from idfit.templates.line_shapes.morphed import NOISE_NAMES, Morphed

_LIGHT = 0.01
"""The mass in GeV up to which a particle, in practice the electron, gets no correction in βγ."""
_KNOTS = 4


def series(builder: Builder, name: str, basis: Array, spec: Spec) -> Term:
    """Declare a coefficient for each function of a `basis`, (cells, functions), and return the series."""
    numbers = [builder.number(f"{name}.{m + 1}", replace(spec, main=False)) for m in range(basis.shape[1])]
    return Term(np.tile(np.array(numbers, dtype=int), (len(basis), 1)), basis)


class _Adjustment:
    """Declares to a builder the parameters that adjust the smoothed shapes on the signal `index`."""

    def __init__(
        self, index: int, *, spectra: Spectra, model: Model, builder: Builder, priors: Priors
    ) -> None:
        filled = spectra.data.filled
        self._index = index
        self._shapes = spectra.smoothed.shapes
        self._start = spectra.smoothed.starts[index]
        self._builder = builder
        self._priors = priors
        self._prefix = "second.simulation." if index else "simulation."
        self._narrowest = narrowest_width(list(self._shapes.values()), index)
        self._typical_width = float(np.median(self._narrowest[filled]))

        # These are the bases of the smooth corrections, each (cells, functions).
        rows = Rows.of(spectra.cells, model)
        self._in_momentum = rows.curves(filled)
        self._hats = rows.hats(filled, _KNOTS)
        polynomials, axis, _ = rows.polynomials(filled)
        self._in_other_axes = polynomials[:, axis > 0]
        log_beta_gamma = {}
        for name in self._shapes:
            particle = identify(name, species_of(model)[name])
            if particle and particle[0] > _LIGHT:
                mass, charge = particle
                log_beta_gamma[name] = rows.position - np.log(mass / charge)
        self._in_beta_gamma = {}
        if len(log_beta_gamma) > 1 and self._in_momentum.shape[1]:
            covered = np.concatenate([x[filled] for x in log_beta_gamma.values()])
            self._in_beta_gamma = {name: slow_curves(x, covered) for name, x in log_beta_gamma.items()}

        for name in NOISE_NAMES:
            builder.number(name, Spec(0.0, 1.0, free=False, main=False))

    def _common(self, key: str, start: float, sigma: float, low: float = -np.inf) -> Term:
        """Declare a parameter that all species and cells share, with a Gaussian prior of width `sigma`."""
        return self._builder.common(self._prefix + key, Spec(start, 10 * sigma, low, sigma=sigma))

    def _corrections(self, name: str, key: str, unit: Array) -> list[Term]:
        """Declare the smooth corrections to a species' "shift" or "stretch", in multiples of `unit`."""
        # Each entry has the key of the prior, the prefix and suffix of the parameters' names, and the basis.
        bases = [
            ("in_p", "", "in_p", self._in_momentum),
            ("by_axis", "", "by_axis", self._in_other_axes),
            ("by_species", f"{name}.", "offset", np.ones((len(unit), 1))),
            ("by_species", f"{name}.", "in_p", self._in_momentum),
        ]
        if name in self._in_beta_gamma:
            bases.append(("in_speed", "", "in_βγ", self._in_beta_gamma[name]))
        terms = []
        for prior, owner, kind, basis in bases:
            sigma = self._priors[f"simulation_{prior}"] * (1.0 if key == "shift" else 0.3)
            spec = Spec(0.0, 100 * sigma, sigma=sigma, family=f"{self._prefix}{key} {prior} {kind}")
            label = f"{owner}{self._prefix}{key}_{kind}"
            terms.append(series(self._builder, label, basis * unit[:, None], spec))
        return terms

    def _shift(self, name: str, ridge: Ridge, width: Array) -> list[Term]:
        """Declare the terms of a species' shift. `width` is its `resolution` in each cell."""
        constant = self._common(
            "shift", self._start.offset, self._priors["simulation_shift"] * self._typical_width
        )
        sigma = self._priors["simulation_in_p"]
        relative = self._common("relative_shift", 0.0, 2 * sigma)
        spec = Spec(0.0, 100 * sigma, sigma=sigma, family=f"{self._prefix}offset in p")
        basis = self._in_momentum * (ridge.mirror * self._narrowest)[:, None]
        return [
            constant.times(ridge.mirror),
            relative.times(ridge.mirror * width),
            series(self._builder, f"{self._prefix}offset_in_p", basis, spec),
            *self._corrections(name, "shift", ridge.mirror * width),
        ]

    def _stretch(self, name: str, ridge: Ridge, width: Array) -> list[Term]:
        """Declare the terms of a species' stretch. `width` is its `resolution` in each cell."""
        unit = width / ridge.width
        constant = self._common("stretch", 0.0, self._priors["simulation_stretch"])
        return [constant.times(unit), *self._corrections(name, "stretch", unit)]

    def _smearing(self, name: str, width: Array) -> list[Term]:
        """Declare the terms of the variance by which a species is smeared.

        One is constant, one follows the narrowest peak, and two follow this species' resolution `width`.
        """
        builder = self._builder
        prefix = self._prefix
        start = self._start
        sigma = self._priors["simulation_smearing"]
        spec = Spec(0.0, 10 * sigma, 0.0, sigma=sigma)
        own_spec = replace(spec, sigma=self._priors["simulation_by_species"])
        own_variance = width[:, None] ** 2
        narrow_basis = self._hats * self._narrowest[:, None] ** 2
        relative_basis = self._hats * own_variance
        return [
            self._common("variance", start.variance, 3 * sigma * self._typical_width**2, low=0.0),
            series(builder, f"{prefix}variance_in_p", narrow_basis, replace(spec, start=start.narrow)),
            series(
                builder, f"{prefix}relative_variance", relative_basis, replace(spec, start=start.relative)
            ),
            series(builder, f"{name}.{prefix}relative_variance", own_variance, own_spec),
        ]

    def line(self, name: str) -> Morphed:
        """The line of one species, with slots for its shift, its stretch and the variance of its smearing."""
        shape = self._shapes[name]
        ridge = shape.ridges[self._index]
        width = resolution(shape, self._index, self._narrowest)
        shift = self._shift(name, ridge, width) if "shift" in shape.adjust else []
        stretch = self._stretch(name, ridge, width) if "stretch" in shape.adjust else []
        if shift and stretch:
            # A gain both moves a peak in proportion to its centre and stretches it.
            gain = self._common("gain", self._start.gain, self._priors["simulation_gain"])
            shift.append(gain.times(ridge.centre))
            stretch.append(gain)
        smearing = self._smearing(name, width) if "smearing" in shape.adjust else []
        slot = self._builder.slot
        slots = (slot(*shift), slot(*stretch, offset=1.0), slot(*smearing))
        return replace(shape.lines[self._index], slots=slots)


def simulated_lines(
    name: str, spectra: Spectra, model: Model, builder: Builder, priors: Priors
) -> tuple[Morphed, ...]:
    """The line of a smoothed species on each signal, with its parameters declared to `builder`."""
    return tuple(
        _Adjustment(i, spectra=spectra, model=model, builder=builder, priors=priors).line(name)
        for i in range(len(spectra.signals))
    )
