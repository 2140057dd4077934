"""What a reconstruction needs to know besides its request, the templates and the tracks."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from idfit.moments.corrections.efficiency import Efficiency
from idfit.moments.corrections.outside_range import shares_inside
from idfit.moments.replica_layout import ReplicaLayout
from idfit.moments.request import Request, check_stored
from idfit.moments.weights.track_factors import TrackFactors
from idfit.templates import Templates
from idfit.templates.modes import Drift


@dataclass(frozen=True, eq=False)
class Setup:
    """The settings of a reconstruction that all methods of one analysis share.

    Attributes
    ----------
    labelled
        Whether the tracks have labels, for windows, a scan or a narrower acceptance.
    window_cells
        A mask (windows, cells) of the cells in each window, if the labels depend on the cell alone.
    wide
        The wide class of each class, if some are narrow.
    along
        The cell axis that is the momentum, if the config names it.
    drift
        How far dual weights are made insensitive to a drift that is common to an event: as far as the
        "measured" drift requires, in "full", or "none".
    checked
        Whether the drift is measured for the checks, even if the weights have no need of it.
    outside_range
        Whether each species is corrected for its share outside the signal range.
    reference
        The reference multiplicities of the volume correction, whose correlation with the tracks is tested.
    fallback
        The drift of a signal that has no law, as in `modes_of`.
    sparse
        Narrow classes of fewer events also get `Moments.plug_in`, since pile-up will join them.
    """

    columns: ReplicaLayout
    labelled: bool = False
    efficiencies: Mapping[str, Efficiency] = field(default_factory=dict)
    factors: TrackFactors = field(default_factory=TrackFactors)
    window_cells: np.ndarray | None = None
    wide: np.ndarray | None = None
    along: str | None = None
    drift: Literal["measured", "full", "none"] = "measured"
    checked: bool = False
    outside_range: bool = True
    reference: tuple[str, ...] = ()
    fallback: Drift | None = None
    sparse: int = 0

    def is_narrow(self, number: int) -> bool:
        """Whether a class is one of several in its wide class, and so takes k-statistics."""
        return self.wide is not None and int(np.count_nonzero(self.wide == self.wide[number])) > 1

    def owners(self, request: Request) -> np.ndarray:
        """Return the owner of each class: a number that is the same for classes that share their response.

        Dual weights are made for a wide class, unless the efficiencies of its cells differ within it.
        """
        shapes = [np.shape(np.atleast_2d(each.values)) for each in self.efficiencies.values()]
        if not request.method.uses_duals or self.wide is None or any(min(shape) > 1 for shape in shapes):
            return np.arange(request.classes)
        return self.wide

    def as_fitted(self, request: Request, sets: int) -> bool:
        """Whether each selection consists of whole cells of the tracks that its templates were fitted to.

        `sets` is the number of sets that were fitted to these tracks. The yields of such selections are the
        fitted ones, and need no pass over the events.
        """
        reweighted = self.factors or self.factors.event_weight or request.part_count > 1
        if sets != self.owners(request).max() + 1 or reweighted:
            return False
        return not self.labelled or (request.method.uses_duals and self.window_cells is not None)

    def inside(self, templates: Templates, varied: np.ndarray | None = None) -> np.ndarray:
        """The efficiency of the signal range that is corrected for, (cells, species)."""
        return shares_inside(templates, varied) if self.outside_range else np.ones(templates.inside.shape)

    def check_size(self, request: Request, cells: int, signals: int, fits: int) -> None:
        """Refuse sums that would be too large. `fits` is the number of fits to these tracks."""
        owners = int(self.owners(request).max()) + 1
        features = len(request.species)
        common = {"acceptances": request.levels, "subsamples": request.subsamples}
        if request.method.uses_duals:
            features += 2 if signals == 1 else 6
            weights = features * len(request.species)
            check_stored(
                classes=owners,
                acceptances=request.levels,
                windows=request.slots,
                cells=cells,
                weights=weights,
            )
            if self.wide is not None:
                check_stored(moments=request.size, powers=request.order, classes=request.classes, **common)
        if not self.as_fitted(request, fits):
            weights = features * len(self.factors.weightings)
            check_stored(classes=owners, windows=request.slots, cells=cells, weights=weights, **common)
        for each in self.efficiencies.values():
            if each.lookup and each.errors is not None:
                check_stored(
                    classes=owners, acceptances=request.levels, **{"bins of a map": each.errors.size}
                )
