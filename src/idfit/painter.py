"""Drawing is slow and holds the GIL, so a second process takes a share of the figures."""

from __future__ import annotations

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from queue import Empty, SimpleQueue
from typing import TYPE_CHECKING

from idfit.utilities import Helper

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from idfit.drawing import Kind

logger = logging.getLogger(__name__)

_DRAWER = "idfit.drawing:drawer"
# The seconds to wait for the helper's last figure.
_PATIENCE = 60
_early: list[Helper] = []


@contextmanager
def early_helper(wanted: bool) -> Iterator[None]:
    """Start the helper of the block's first `Painter` at once, while a core waits for our own imports."""
    _early.extend(filter(None, [Helper.started(_DRAWER) if wanted else None]))
    try:
        yield
    finally:
        while _early:
            _early.pop().close()


class Painter:
    """Draws the figures that are added. Whatever its helper process does not deliver, it draws itself."""

    def __init__(self) -> None:
        self._figures: list[tuple[Figure, Kind]] = []
        self._images: dict[int, bytes] = {}
        self._waiting: SimpleQueue[int | None] = SimpleQueue()
        self._helper = _early.pop() if _early else Helper.started(_DRAWER)
        self._feeder = threading.Thread(target=self._feed, daemon=True)
        if self._helper:
            self._feeder.start()

    @property
    def helped(self) -> bool:
        return self._helper is not None

    def add(self, plot: Figure, kind: Kind) -> None:
        """The figure must not be touched afterwards."""
        self._figures.append((plot, kind))
        self._waiting.put(len(self._figures) - 1)

    def _feed(self) -> None:
        assert self._helper
        try:
            self._helper.wait_until_ready()
            for number in iter(self._waiting.get, None):
                self._images[number] = self._helper(*self._figures[number])
        except Exception as error:
            logger.debug("The process that helps to draw has stopped: %r", error)

    def images(self) -> list[bytes]:
        """Those of all figures, in order. Call it once, in `plain_style`."""
        from idfit.drawing import image

        with suppress(Empty):
            for number in iter(self._waiting.get_nowait, None):
                self._images[number] = image(*self._figures[number])
        self._waiting.put(None)
        if self._helper and self._helper.ready:
            self._feeder.join(_PATIENCE)
        self.close()
        return [self._images.get(n) or image(*figure) for n, figure in enumerate(self._figures)]

    def close(self) -> None:
        if self._helper:
            self._helper.close()
            self._waiting.put(None)
            self._feeder.join()
