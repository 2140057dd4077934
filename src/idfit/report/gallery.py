"""Plots that go both into the page and into a folder."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path

from matplotlib.figure import Figure

from idfit.exports.rows import safe_names
from idfit.plots.images import Kind, image
from idfit.report import page


@dataclass(frozen=True)
class Gallery:
    folder: Path
    _titles: list[str] = field(default_factory=list)

    def add(self, title: str, plot: Figure, caption: str, *, kind: Kind = "svg") -> page.Html:
        """Save a plot under a name made from `title`, and return its part of the page."""
        self._titles.append(title)
        content = image(plot, kind)
        self.folder.mkdir(parents=True, exist_ok=True)
        (self.folder / f"{safe_names(self._titles, 80)[title]}.{kind}").write_bytes(content)
        return page.figure(page.source(content), caption, wide=plot.get_figwidth() > 9)
