"""Drawing is slow and holds the GIL, so a second process takes a share of the figures."""

from __future__ import annotations

import logging
import pickle
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from queue import Empty, SimpleQueue
from typing import TYPE_CHECKING, Any

from idfit.utilities import OWN_PROCESS, cores

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from idfit.drawing import Kind

logger = logging.getLogger(__name__)

_HELPER = (
    "import gc, sys; gc.set_threshold(1_000_000); sys.path[:] = sys.argv[1:]; "
    "from idfit.drawing import serve; serve()"
)
# The seconds to wait for the helper's last figure.
_PATIENCE = 60
_early: list[subprocess.Popen[bytes]] = []


def _started_helper() -> subprocess.Popen[bytes] | None:
    """Only the command line has one, since in a user's program `sys.executable` may be no Python."""
    with suppress(OSError):
        if OWN_PROCESS.is_set() and cores() > 1 and sys.executable:
            pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
            return subprocess.Popen(
                [sys.executable, "-c", _HELPER, *sys.path], stderr=subprocess.DEVNULL, **pipes
            )
    return None


@contextmanager
def early_helper(wanted: bool) -> Iterator[None]:
    """Start the helper of the block's first `Painter` at once, while a core waits for our own imports."""
    _early.extend(filter(None, [_started_helper() if wanted else None]))
    try:
        yield
    finally:
        while _early:
            with suppress(OSError), _early.pop() as unused:
                unused.kill()


class Painter:
    """Draws the figures that are added. Whatever its helper process does not deliver, it draws itself."""

    def __init__(self) -> None:
        self._figures: list[tuple[Figure, Kind]] = []
        self._images: dict[int, bytes] = {}
        self._waiting: SimpleQueue[int | None] = SimpleQueue()
        self._helper = _early.pop() if _early else _started_helper()
        self._feeder = threading.Thread(target=self._feed, daemon=True)
        self._ready = False
        if self._helper:
            self._feeder.start()

    def add(self, plot: Figure, kind: Kind) -> None:
        """The figure must not be touched afterwards."""
        self._figures.append((plot, kind))
        self._waiting.put(len(self._figures) - 1)

    def _feed(self) -> None:
        assert self._helper and self._helper.stdin and self._helper.stdout
        try:
            pickle.load(self._helper.stdout)
            self._ready = True
            for number in iter(self._waiting.get, None):
                self._helper.stdin.write(pickle.dumps(self._figures[number]))
                self._helper.stdin.flush()
                self._images[number] = pickle.load(self._helper.stdout)
        except Exception as error:
            logger.debug("The process that helps to draw has stopped: %r", error)

    def images(self) -> list[bytes]:
        """Those of all figures, in order. Call it once, in `plain_style`."""
        from idfit.drawing import image

        with suppress(Empty):
            for number in iter(self._waiting.get_nowait, None):
                self._images[number] = image(*self._figures[number])
        self._waiting.put(None)
        if self._ready:
            self._feeder.join(_PATIENCE)
        self.close()
        return [self._images.get(n) or image(*figure) for n, figure in enumerate(self._figures)]

    def close(self) -> None:
        if self._helper and self._helper.returncode is None:
            with suppress(OSError), self._helper:
                self._helper.kill()
                self._waiting.put(None)
                self._feeder.join()
