"""The quantities that fluctuation papers publish.

Each takes `Moments` and multiplicities as text: a name (``"K"``, ``"p.pos"``) or a linear combination
(``"p.pos - p.neg"``). The name of a species alone stands for its sum over the windows.
``"sum(K, pT)"``, the sum of a column over the particles of a species, can stand wherever a multiplicity does.
In the general moments and cumulants a number is the power of the multiplicity before it, so that
``cumulant(m, "pi", 2, "K")`` is the mixed third-order cumulant of π, π and K.

Examples
--------
In this toy, kaons and protons are produced only in pairs, so ν_dyn is about −2/⟨K⟩.

>>> import boost_histogram as bh
>>> from idfit import events
>>> from idfit.moments import reconstruct
>>> from idfit.templates import Templates
>>> signal = bh.axis.Regular(60, 20, 100, metadata="dEdx")
>>> peaks = {"K": events.gaussian(50, 4), "p": events.gaussian(68, 4)}
>>> toy = events.simulate({("K", "p"): 2}, peaks, events=2000)
>>> shapes = {"K": {"mean": 50, "width": 4}, "p": {"mean": 68, "width": 4}}
>>> tracks = events.read(toy.source(), events.Binning((signal,)))
>>> m = reconstruct(tracks, Templates.from_shapes(signal, shapes), order=2)
>>> round(mean(m, "K + p").value), round(nu_dyn(m, "K", "p").value)
(4, -1)
"""

from idfit.moments.observables.definitions import (
    b_corr,
    canonical,
    central_moment,
    covariance,
    cumulant,
    delta,
    factorial_cumulant,
    factorial_moment,
    mean,
    moment,
    nu_dyn,
    omega,
    phi,
    poisson,
    pt_correlator,
    sigma,
    skellam,
    variance,
)

__all__ = [
    "b_corr",
    "canonical",
    "central_moment",
    "covariance",
    "cumulant",
    "delta",
    "factorial_cumulant",
    "factorial_moment",
    "mean",
    "moment",
    "nu_dyn",
    "omega",
    "phi",
    "poisson",
    "pt_correlator",
    "sigma",
    "skellam",
    "variance",
]
