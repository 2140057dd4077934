"""The evidence behind a check of the method's assumptions."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from idfit.plots import style
from idfit.results.findings import Finding
from idfit.results.labels import describe

_FAILED = "#c0392b"


def evidence(finding: Finding, *, ax: Axes | None = None) -> Figure:
    """Draw the measured points of a check beside their expected values. Points that fail are red."""
    shown = finding.evidence
    if shown is None:
        raise ValueError(f"the check {finding.name} has nothing to draw")
    figure, (panel,) = style.canvas(ax=ax)
    x = shown.x if isinstance(shown.x, np.ndarray) else np.arange(len(shown.x), dtype=float)
    if not isinstance(shown.x, np.ndarray):
        names = [style.literal(name, 28) for name in shown.x]
        slanted = {"rotation": 35, "ha": "right", "size": 9} if sum(map(len, names)) > 40 else {}
        style.named_ticks(panel.xaxis, x, names, 24, **slanted)
        panel.set_xlim(-0.6, len(x) - 0.4)

    failed = np.broadcast_to(shown.marked, x.shape)
    drawable = shown.y > 0 if shown.logarithmic else np.full(x.shape, True)
    for chosen, colour in ((drawable & ~failed, style.colour(0)), (drawable & failed, _FAILED)):
        panel.errorbar(x[chosen], shown.y[chosen], shown.errors[chosen], fmt="o", ms=4, lw=1, color=colour)
    if not np.isnan(shown.expected).all():
        line = {"color": style.GREY, "ls": "--", "lw": 1.2, "label": "expected", "zorder": 0}
        if isinstance(shown.expected, np.ndarray):
            panel.plot(x, shown.expected, **line)  # type: ignore[arg-type]
        else:
            panel.axhline(shown.expected, **line)  # type: ignore[arg-type]
        style.legend(panel)
    panel.margins(y=0.2)
    if shown.logarithmic:
        panel.set_xlim(x[0] - 0.04 * np.ptp(x) - 0.5, x[-1] + 0.04 * np.ptp(x) + 0.5)
        style.logarithmic(panel, 0.3, 3 * max(shown.y.max(initial=1), 1))
        # A failed point that the logarithmic axis cannot show becomes a triangle at its lower edge.
        below_axis = failed & ~drawable
        panel.plot(x[below_axis], np.full(below_axis.sum(), 0.36), "v", color=_FAILED)
    panel.set(xlabel=style.literal(shown.x_label, 60), ylabel=style.literal(shown.y_label, 60))
    style.heading(panel, f"{finding.name} {'passes' if finding.passed else 'FAILS'}", describe(finding.label))
    return figure
