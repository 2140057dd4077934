"""Plots that go both into the page and into plots/."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from pathlib import Path

from matplotlib.figure import Figure

from idfit.drawing import Kind
from idfit.exports.rows import safe_names
from idfit.painter import Painter
from idfit.report import page


@dataclass(frozen=True)
class Gallery:
    painter: Painter
    _titles: list[str] = field(default_factory=list)
    _files: list[str] = field(default_factory=list)

    def add(self, title: str, plot: Figure, caption: str, *, kind: Kind = "svg") -> page.Html:
        """The part of the page for a plot, which is to be saved under a name made from `title`."""
        shown = page.figure(str(len(self._files)), caption, wide=plot.get_figwidth() > 9)
        self._titles.append(title)
        self._files.append(f"{safe_names(self._titles, 80)[title]}.{kind}")
        self.painter.add(plot, kind)
        return shown

    def completed(self, document: str, folder: Path) -> str:
        """Save the plots in a folder, and return the page with them in their places."""
        images = self.painter.images()
        for name, content in zip(self._files, images, strict=True):
            folder.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(content)
        return re.sub(r'(<img src=")(\d+)', lambda at: at[1] + page.source(images[int(at[2])]), document)
