"""Every prior of the fit, in one table. docs/likelihood.md shows where each enters."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

from idfit.fitting.errors import FitError
from idfit.utilities import did_you_mean


class Prior(NamedTuple):
    """The size of a prior, which is usually the width of a Gaussian, and the reason for that size.

    A `hyperprior` governs other priors. `scaled_priors` scales it only if it is named.
    """

    size: float
    reason: str
    hyperprior: bool = False


PRIORS = {
    # The curve of dE/dx. Sizes are relative.
    "steepness": Prior(0.4, "Truncation and saturation change the power of the 1/β² fall"),
    "rise": Prior(0.4, "The relativistic rise depends on the gas, and silicon has next to none"),
    "plateau": Prior(0.15, "Only electrons reach the plateau, whose height depends on the density"),
    "charge_power": Prior(0.2, "The signal grows with the charge to a power between 2 and 2.4"),
    "narrowing": Prior(0.3, "The width grows as the peak to a power between 0.5 and 1"),
    "loss_in_speed": Prior(0.02, "Published curves differ by a few per cent in βγ"),
    "loss_in_p": Prior(0.005, "Track length and curvature move all species alike at one momentum"),
    "loss_by_species": Prior(0.003, "Energy lost before the detector breaks the scaling in βγ a little"),
    "loss_by_axis": Prior(0.01, "A calibrated gain is uniform in η, φ and charge to about 1%"),
    # The curve of a time of flight.
    "mass_offset": Prior(0.005, "m² is calibrated to a fraction of the pion's, in GeV²"),
    "delay": Prior(0.02, "An error of the start time moves m² by this times p·E, and 1/β by half of it"),
    "mass_scale": Prior(0.04, "Momenta are right to 2%, so m² to 4%"),
    "speed_scale": Prior(0.01, "The length of a track is known to 1%"),
    "flight_in_speed": Prior(0.01, "Energy loss makes slow particles late, relative to their mass term"),
    "flight_in_p": Prior(0.05, "Errors of the track length move all species alike, in widths"),
    "flight_by_species": Prior(0.05, "Tracking assumes one mass for all species, in widths"),
    "flight_by_axis": Prior(0.1, "Timing is calibrated in η, φ and charge to a tenth of a width"),
    "width_mix": Prior(0.3, "The shares of timing and tracking in the variance start from a rough fit"),
    # A signal in nσ.
    "n_sigma_offset": Prior(0.5, "The hypothesis' own peak is calibrated to a fraction of a width"),
    "n_sigma_bend": Prior(0.2, "nσ of dE/dx is a difference or a logarithm, but its σ may follow the track"),
    "divisor_in_p": Prior(0.15, "The σ by which a time was divided changes with momentum, relatively"),
    "own_law": Prior(1.0, "A parameter of a user's law is of the size of its start value; this is relative"),
    # Widths under any law. Sizes are relative.
    "width_in_signal": Prior(0.1, "A power of the peak describes the width of dE/dx only roughly"),
    "width_in_speed": Prior(0.02, "The resolution follows the ionisation or the speed only roughly"),
    "width_in_p": Prior(0.05, "The number of samples and the path change with momentum"),
    "width_by_species": Prior(0.03, "Decays and interactions shorten the tracks of some species"),
    "width_by_axis": Prior(0.05, "The number of samples changes with η and φ"),
    # The learnt line shape. A size of 1 is a tenth of the density in the core, and e-folds in the far tails.
    "spline": Prior(1.5, "Real peaks are skewed, and have tails on either side"),
    "spline_detail": Prior(0.5, "The finer features of real peaks are small"),
    "spline_in_signal": Prior(1.0, "The shape changes with the ionisation, or as timing ceases to dominate"),
    "spline_in_p": Prior(0.25, "Tagged tracks show a change of the shape with each e-fold of momentum"),
    "spline_by_species": Prior(0.05, "One detector gives all species nearly one shape"),
    "spline_tagged": Prior(
        0.3, "Tagged tracks show the shape of their own species, and what the tag lets in"
    ),
    # The tail of the error of the momentum, in e-folds.
    "momentum_tail": Prior(
        2.0, "Some 4% of the momenta are off by a tenth or more, depending on the tracker"
    ),
    "momentum_tail_in_p": Prior(0.5, "The share of badly measured momenta changes with momentum"),
    "momentum_tail_in_speed": Prior(1.0, "Slow particles scatter more, so more of their momenta are off"),
    "momentum_tail_by_species": Prior(
        0.5, "The spectra from which badly measured tracks come differ between species"
    ),
    "momentum_tail_form": Prior(
        1.0, "The tail falls about as an inverse square, more on one side or the other"
    ),
    # Named line shapes, in units of each parameter's usual range.
    "shape": Prior(1.0, "Keeps a shape that the data do not show near the Gaussian"),
    "shape_by_species": Prior(0.05, "One detector gives all species nearly one shape"),
    "shape_in_signal": Prior(0.1, "The more a track ionises, the nearer its peak is to a Gaussian"),
    "shape_in_p": Prior(0.1, "Tagged tracks show a slow change of the shape with momentum"),
    "impurity": Prior(0.1, "A useful tag is at least 90% pure"),
    # Peaks that a free fit cannot see, in widths.
    "held_mean": Prior(0.5, "A peak borrowed from another cell may be off by half a width"),
    "held_width": Prior(0.2, "A width borrowed from another cell may be off by a fifth"),
    # A simulation against the data. Shifts are in widths; the stretch has 0.3 of their corrections.
    "simulation_gain": Prior(0.1, "A simulation that is not tuned misses the gain by several per cent"),
    "simulation_shift": Prior(2.0, "An offset, in widths of the narrowest peak, as from a wrong start time"),
    "simulation_stretch": Prior(0.1, "Simulated peaks have about the right width"),
    "simulation_smearing": Prior(
        0.5, "Simulated peaks lack some noise; this is a variance, in squared widths"
    ),
    "simulation_in_p": Prior(0.2, "Material and track length are simulated only approximately"),
    "simulation_in_speed": Prior(0.1, "The curve of the signal in βγ is simulated only approximately"),
    "simulation_by_axis": Prior(0.1, "A real detector is less uniform than a simulated one"),
    "simulation_by_species": Prior(0.05, "One detector differs from its simulation alike for all species"),
    # Mismatch.
    "mismatch": Prior(2.0, "In e-folds: some 2% of the tracks are mismatched, depending on the occupancy"),
    "mismatch_form": Prior(
        0.8, "In e-folds: the times of the hits are only roughly those of the fitted tracks"
    ),
    "mismatch_in_p": Prior(0.7, "In e-folds: slow tracks scatter more, and so miss their hit more often"),
    "mismatch_by_species": Prior(0.25, "In e-folds: heavy and decaying tracks miss their hit more often"),
    "mismatch_hidden": Prior(
        0.01, "Even a clean detector can hide this share of heavy tracks under the pions"
    ),
    "mismatch_elsewhere": Prior(
        2.0, "About as many mismatched tracks fall beside the pions' peak as under it"
    ),
    "mismatch_heaviness": Prior(
        0.5, "The flank of the mismatch is between an exponential (0) and an inverse square (1)"
    ),
    "mismatch_length": Prior(1.0, "In e-folds: the flank of the mismatch is some five pion widths long"),
    # The composition.
    "roughness": Prior(5.0, "The third derivative in ln p of the log ratio of two thermal spectra"),
    "abundance": Prior(1.0, "A factor on the e-folds by which the ratios of e, K, p and d to pions vary"),
    "abundance_in_p": Prior(
        0.5, "Far from 1 GeV/c the ratios are known less well, by this much for each e-fold"
    ),
    "abundance_tail": Prior(
        4.0, "Beyond this squared pull an abundance prior flattens, as for an enriched sample", True
    ),
    "missing_roughness": Prior(2.0, "The third derivative in ln p of the share that lacks a second signal"),
    "row_slope": Prior(0.5, "Rows in η, φ or charge have nearly the same slope of a log ratio in ln p"),
    "row_least": Prior(
        0.02, "With several rows, the estimated roughness is at least this share of its default", True
    ),
    "kink": Prior(
        8.0, "Beyond this squared pull the smoothness penalty flattens, as at an acceptance edge", True
    ),
    # The nuisance parameters of error_model. Sizes are in widths, or in shares of a species' tracks.
    "open_shift": Prior(0.06, "A peak may be a little off its law, unseen where another covers it"),
    "open_width": Prior(0.03, "A width may be a little off its law, too"),
    "open_place_in_p": Prior(
        0.3, "The shift and the width change with momentum by this fraction of their priors", True
    ),
    "open_skewness": Prior(0.3, "The formula may miss the skewness of all peaks by this much"),
    "open_kurtosis": Prior(0.6, "The formula may miss the excess kurtosis of all peaks by this much"),
    "open_core_by_species": Prior(
        0.2, "Species differ by this fraction of open_skewness and open_kurtosis", True
    ),
    "open_flank": Prior(0.015, "Tracks that the formula may miss 2 to 4 widths from the peak"),
    "open_tail": Prior(0.002, "Tracks that the formula may miss in each stretch of the far tails"),
    "open_tail_by_species": Prior(0.1, "Species differ by this fraction of open_flank and open_tail", True),
    "open_fitted_tail": Prior(1.0, "A fitted tail may have the wrong form altogether"),
    "open_fitted_tail_by_species": Prior(0.6, "Decays, interactions and merged tracks depend on the species"),
    "open_shape_in_p": Prior(0.05, "A shape changes with momentum by this fraction of its priors", True),
    "open_absent": Prior(0.05, "A species that is found absent could be this share of the tracks, if hidden"),
    # Classes.
    "class_spread": Prior(4.0, "Classes differ in curve and shape by at most this many default sizes", True),
    # How the sizes above are estimated, and the weight of the data.
    "size_above": Prior(1.5, "The e-folds by which an estimated size may exceed its default", True),
    "size_below": Prior(
        1.0,
        "The e-folds by which a size may fall below its default; unneeded corrections should not inflate "
        "errors",
        True,
    ),
    "size_limit": Prior(4.0, "Corrections stay small: no size exceeds this times its default", True),
    "wall": Prior(
        4.0, "A difference between species of this many sizes costs as much χ² as the whole misfit", True
    ),
    "misfit_modes": Prior(10.0, "A misfit is not noise in every bin, but has this many features in a cell"),
    "misfit_cells": Prior(10.0, "Under a law, about this many cells have the same features", True),
}

Priors: TypeAlias = Mapping[str, float]
"""The size of each prior, by name."""


def scaled_priors(scale: float | Mapping[str, float] = 1.0) -> Priors:
    """Return the size of each prior, multiplied by `scale`.

    `scale` is one factor, or a factor for each name. A single factor, like the name ``all``, applies to every
    prior that is neither named nor a hyperprior.
    """
    factors = dict(scale) if isinstance(scale, Mapping) else {"all": scale}
    for name, factor in factors.items():
        if name != "all" and name not in PRIORS:
            raise FitError(f"prior_scale names the unknown prior '{name}'{did_you_mean(name, PRIORS)}")
        if not 0 < factor < math.inf:
            raise FitError(f"prior_scale must be positive and finite, not {factor}")
    common_factor = factors.get("all", 1.0)
    return {
        name: prior.size * factors.get(name, 1.0 if prior.hyperprior else common_factor)
        for name, prior in PRIORS.items()
    }
