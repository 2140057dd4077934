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
    """The measured points beside what they should be. Those that fail the check are red."""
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

    marked, drawn = np.broadcast_to(shown.marked, x.shape), (shown.y > 0) | (not shown.logarithmic)
    for chosen, colour in ((drawn & ~marked, style.colour(0)), (drawn & marked, _FAILED)):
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
        panel.plot(x[marked & ~drawn], np.full((marked & ~drawn).sum(), 0.36), "v", color=_FAILED)
    panel.set(xlabel=style.literal(shown.x_label, 60), ylabel=style.literal(shown.y_label, 60))
    style.heading(panel, f"{finding.name} {'passes' if finding.passed else 'FAILS'}", describe(finding.label))
    return figure
