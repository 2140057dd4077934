"""The plots of the report. Each function returns a matplotlib Figure and saves nothing.

A plot with a single panel takes the argument ``ax``, a panel of your own to draw in.
"""

from idfit.plots.comparison import compare
from idfit.plots.diagnostics import correlations, goodness
from idfit.plots.identity import identities, identity_sums, w_matrix
from idfit.plots.impacts import error_budget, ranking
from idfit.plots.pair_correlations import pairs
from idfit.plots.series import against_acceptance, against_class
from idfit.plots.spectra import bands, cell, pulls
from idfit.plots.trends import peaks, separation, widths, yields

__all__ = [
    "against_acceptance",
    "against_class",
    "bands",
    "cell",
    "compare",
    "correlations",
    "error_budget",
    "goodness",
    "identities",
    "identity_sums",
    "pairs",
    "peaks",
    "pulls",
    "ranking",
    "separation",
    "w_matrix",
    "widths",
    "yields",
]
