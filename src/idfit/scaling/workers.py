"""Checks that a Dask cluster has workers, and that they run the same version of idfit."""

from __future__ import annotations

import logging
import time
from typing import Any

import idfit
from idfit.errors import ConfigError

logger = logging.getLogger(__name__)

_FIRST_NOTICE_SECONDS, _NOTICE_SECONDS = 2.0, 120.0


class WorkerWatch:
    """Watches the workers of a cluster.

    Workers come and go, so call `check` before work is handed out, and again while waiting for it.
    """

    def __init__(self, client: Any) -> None:
        self._client = client
        self._checked: set[str] = set()
        self._next_notice = time.monotonic() + _FIRST_NOTICE_SECONDS

    def check(self) -> None:
        """Refuse workers with another version of idfit, and say so if there are none."""
        workers = set(self._client.nthreads())
        if not workers and time.monotonic() > self._next_notice:
            logger.warning("The Dask cluster has no workers yet. Waiting for them; Ctrl-C gives up.")
            self._next_notice = time.monotonic() + _NOTICE_SECONDS

        # A nested function travels as its code, so that a worker with any version can run it.
        def installed_version() -> str:
            try:
                return str(__import__("idfit").__version__)
            except ImportError:
                return "none"

        if new := sorted(workers - self._checked):
            versions = self._client.run(installed_version, workers=new, on_error="ignore")
            for worker, version in versions.items():
                if version != idfit.__version__:
                    raise ConfigError(
                        f"the Dask worker {worker} has another version of idfit ({version}) than this "
                        f"process ({idfit.__version__}). Install the same one on all workers, and restart "
                        "them"
                    )
                self._checked.add(worker)
