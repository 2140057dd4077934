"""The built-in line shapes."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from idfit.templates.axes import Array
from idfit.templates.line_shapes.learnt import Learnt
from idfit.templates.line_shapes.shape import SHAPES, Density, LineShape, ShapeParameter
from idfit.utilities import kernel

CLUSTER_POWER = 0.625
"""In the cluster sum, widths grow as this power of the peak position."""


@kernel
def _erfc(x: Array) -> Array:
    out = np.empty_like(x)
    for i in range(x.size):
        out[i] = math.erfc(x[i])
    return out


@SHAPES.register
class Gaussian(LineShape):
    """The Gaussian, exp(−z²/2)."""

    name = "gaussian"
    spellings = ("gauss",)

    def with_slopes(self, z: Array, *values: Array) -> Density:
        return np.exp(-0.5 * z * z), []


@SHAPES.register
class GeneralisedGaussian(LineShape):
    """The skewed generalised Gaussian, exp(−|z|^β) (1 + erf(αz/√2))."""

    name = "generalised-gaussian"
    spellings = ("generalised",)
    parameters: ClassVar = {
        "alpha": ShapeParameter(
            0.7, 1.0, -10.0, 10.0, "The skew α of the generalised Gaussian.", by_species=True
        ),
        "beta": ShapeParameter(
            2.0,
            0.3,
            0.7,
            6.0,
            "The power β of the generalised Gaussian. At β = 2 and α = 0 it is a Gaussian whose `width` is "
            "√2 standard deviations.",
            by_species=True,
        ),
    }

    def with_slopes(self, z: Array, *values: Array) -> Density:
        alpha, beta = values
        abs_z = np.maximum(np.abs(z), 1e-300)
        power = abs_z**beta
        core = np.exp(-power)
        t = alpha * z
        density = core * _erfc(-t.ravel() / math.sqrt(2)).reshape(t.shape)
        by_alpha = core * z * math.sqrt(2 / math.pi) * np.exp(-0.5 * t * t)
        return density, [by_alpha, -density * power * np.log(abs_z)]


@SHAPES.register
class SplitGaussian(LineShape):
    """A Gaussian whose width is multiplied by 1 + δ above the peak and by 1 − δ below."""

    name = "split-gaussian"
    spellings = ("split",)
    parameters: ClassVar = {
        "delta": ShapeParameter(
            0.0,
            0.2,
            -0.9,
            0.9,
            "The asymmetry δ of the split Gaussian and of the cluster sum.",
            by_species=True,
        ),
    }

    def with_slopes(self, z: Array, *values: Array) -> Density:
        (delta,) = values
        width = 1 + delta * np.sign(z)
        t = z / width
        density = np.exp(-0.5 * t * t)
        return density, [density * t * t * np.sign(z) / width]


@SHAPES.register
@dataclass(frozen=True)
class ClusterSum(SplitGaussian):
    """A sum of split Gaussians whose widths fall as 1/√l with the number of clusters l; see `clusters`."""

    name = "cluster-sum"
    spellings = ("cluster-sum",)

    clusters: tuple[tuple[float, float], ...] = ((1, 1),)
    """Pairs of a number of clusters and its share of the tracks."""

    def with_slopes(self, z: Array, *values: Array) -> Density:
        counts, weights = np.array(self.clusters).T
        narrowing = np.sqrt(counts / np.average(counts, weights=weights))
        total = np.zeros((2, *np.broadcast_shapes(z.shape, values[0].shape)))
        for factor, weight in zip(narrowing, weights, strict=True):
            density, (by_delta,) = super().with_slopes(z * factor, *values)
            total += weight * factor * np.stack([density, by_delta])
        return total[0], [total[1]]


@SHAPES.register
class ExponentialTail(LineShape):
    """A Gaussian that turns into an exponential above the peak."""

    name = "exponential-tail"
    parameters: ClassVar = {
        "tau": ShapeParameter(
            1.5,
            1.0,
            0.1,
            8.0,
            "Where the Gaussian of `exponential-tail` turns into an exponential, in widths above the peak.",
            by_species=True,
        ),
    }

    def with_slopes(self, z: Array, *values: Array) -> Density:
        (tau,) = values
        beyond = np.maximum(z - tau, 0)
        density = np.exp(-0.5 * (z - beyond) ** 2 - tau * beyond)
        return density, [-density * beyond]


@SHAPES.register
class Student(LineShape):
    """Student's t, (1 + z²/ν)^(−(ν+1)/2)."""

    name = "student-t"
    spellings = ("student",)
    parameters: ClassVar = {
        "nu": ShapeParameter(8.0, 20.0, 1.2, 1000.0, "The degrees of freedom ν of the Student shape."),
    }

    def with_slopes(self, z: Array, *values: Array) -> Density:
        (nu,) = values
        log = np.log1p(z * z / nu)
        density = np.exp(-0.5 * (nu + 1) * log)
        return density, [0.5 * density * ((nu + 1) / nu * z * z / (nu + z * z) - log)]


@SHAPES.register
class SinhArcsinh(LineShape):
    """A unit Gaussian in t = 3 (sinh(k asinh(z/3) − s) + sinh s) / (k cosh s), so that `mean` is the median.

    The skew s can be measured even on a symmetric peak. The α of the generalised Gaussian cannot, because
    near 0 it only shifts the peak.
    """

    name = "sinh-arcsinh"
    parameters: ClassVar = {
        "skew": ShapeParameter(
            0.0, 0.7, -2.0, 2.0, "The skew s of the sinh-arcsinh and long-tail shapes.", by_species=True
        ),
        "kurtosis": ShapeParameter(
            0.0,
            0.7,
            -1.0,
            2.0,
            "The weight of the flanks of those two shapes, with k = exp(−`kurtosis`); 0 is a Gaussian's.",
            by_species=True,
        ),
    }

    def with_slopes(self, z: Array, *values: Array) -> Density:
        skew, kurtosis = values
        knee = 3.0
        power = np.exp(-kurtosis)
        s = np.arcsinh(z / knee)
        angle = np.clip(power * s - skew, -40, 40)
        sinh = np.sinh(angle)
        cosh = np.cosh(angle)
        unit = knee / (power * np.cosh(skew))
        t = unit * (sinh + np.sinh(skew))
        density = np.exp(-0.5 * t * t) * cosh / np.hypot(knee, z)
        t_by_skew = unit * (np.cosh(skew) - cosh) - t * np.tanh(skew)
        t_by_kurtosis = t - unit * cosh * power * s
        return density, [
            density * (-t * t_by_skew - sinh / cosh),
            density * (-t * t_by_kurtosis - power * s * sinh / cosh),
        ]


@SHAPES.register
class DoubleGaussian(LineShape):
    """A narrow and a broad Gaussian, as tracks with many and with few samples give."""

    name = "double-gaussian"
    parameters: ClassVar = {
        "broad_share": ShapeParameter(
            0.4, 0.3, 0.05, 0.9, "The share of the broader part of the double Gaussian.", by_species=True
        ),
        "broad_width": ShapeParameter(1.5, 0.5, 1.0, 4.0, "The width of that part over the narrower one's."),
        "broad_shift": ShapeParameter(
            0.0,
            0.7,
            -2.0,
            2.0,
            "The distance of that part from the narrower one, in widths.",
            by_species=True,
        ),
    }

    def with_slopes(self, z: Array, *values: Array) -> Density:
        share, width, shift = values
        t = (z - shift) / width
        narrow = np.exp(-0.5 * z * z)
        broad = np.exp(-0.5 * t * t) / width
        by_shift = share * broad * t / width
        by_share = broad - narrow
        by_width = by_shift * t - share * broad / width
        return (1 - share) * narrow + share * broad, [by_share, by_width, by_shift]


@SHAPES.register
class LongTail(SinhArcsinh):
    """A sinh-arcsinh peak with a one-sided exponential tail."""

    name = "long-tail"
    parameters: ClassVar = {
        **SinhArcsinh.parameters,
        "long_share": ShapeParameter(
            0.03,
            0.1,
            1e-4,
            0.6,
            "The share of tracks in the tail of the long-tail shape. For a time of flight that tail changes "
            "with momentum.",
        ),
        "long_length": ShapeParameter(
            5.0, 20.0, 0.5, 300.0, "The length over which that tail falls by a factor e, in widths."
        ),
        "long_onset": ShapeParameter(
            0.0, 2.0, -15.0, 5.0, "Where that tail sets in, in widths from the peak."
        ),
        "long_edge": ShapeParameter(1.0, 1.0, 0.3, 10.0, "How gradually that tail sets in, in widths."),
    }

    def with_slopes(self, z: Array, *values: Array) -> Density:
        skew, kurtosis, share, length, onset, edge = values
        peak, (by_skew, by_kurtosis) = super().with_slopes(z, skew, kurtosis)
        norm = 3 / (np.cosh(skew) * math.sqrt(2 * math.pi))
        t = (z - onset) / edge
        softplus = np.logaddexp(0, t)
        sigmoid = np.exp(t - softplus)
        tail = sigmoid * np.exp(-edge * softplus / length) / length
        by_t = share * tail * (1 - sigmoid - edge * sigmoid / length)
        density = (1 - share) * norm * peak + share * tail
        # The derivatives are in the order of `parameters`.
        return density, [
            (1 - share) * norm * (by_skew - peak * np.tanh(skew)),
            (1 - share) * norm * by_kurtosis,
            tail - norm * peak,
            share * tail * (edge * softplus / length - 1) / length,
            -by_t / edge,
            -by_t * t / edge - share * tail * softplus / length,
        ]


SHAPES.register(Learnt)


BUILT_IN = tuple(SHAPES.values())


def shape_named(name: str | LineShape, clusters: Mapping[int, float] | None = None) -> LineShape:
    """Return a registered shape.

    Only the cluster sum uses `clusters`, the share of the tracks with each number of clusters.
    """
    if isinstance(name, LineShape):
        return name
    kind = SHAPES.named(name)
    if kind is ClusterSum and clusters:
        return ClusterSum(tuple(sorted(clusters.items())))
    return kind()
