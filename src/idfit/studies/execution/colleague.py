"""A second process for a study. Two analyses in one process lose a fifth of their time to the GIL."""

from __future__ import annotations

import importlib
import logging
import threading
from collections.abc import Callable
from typing import Any, TypeVar

from idfit.pipeline.analysis import loaded_libraries
from idfit.utilities import Helper, cores, thread_limit

logger = logging.getLogger(__name__)
Answer = TypeVar("Answer")


class Colleague:
    """Makes calls of one method in a helper process, which gets the method's object only once."""

    def __init__(self, wanted: bool) -> None:
        self._helper = Helper.started(f"{__name__}:caller") if wanted else None
        self._busy, self._introduced, self._closed = threading.Lock(), False, False

    def call(self, method: Callable[..., Answer], *arguments: Any) -> Answer | None:
        """None if the helper is busy, absent or broken; the caller then does the work itself."""
        if self._helper is None or not self._busy.acquire(blocking=False):
            return None
        try:
            new = None if self._introduced else method
            answer: Answer = self._helper(new, arguments, cores(), list(loaded_libraries()))
        except Exception as error:
            if self._closed:
                raise
            logger.debug("The process that helps with the variations has stopped: %r", error)
            self._helper.close()  # It stays busy for good.
            return None
        self._introduced = True
        self._busy.release()
        return answer

    def close(self) -> None:
        self._closed = True
        if self._helper:
            self._helper.close()


def caller() -> Callable[..., Any]:
    """Prepare the helper's side, while the nominal is analysed."""
    importlib.import_module("idfit.studies.execution.runner")
    methods: list[Callable[..., Any]] = []

    def call(new: Any, arguments: tuple[Any, ...], threads: int, libraries: list[str]) -> Any:
        methods.extend(filter(None, [new]))
        for name in libraries:  # A result records those that are loaded, the readers among them.
            importlib.import_module(name)
        with thread_limit(threads):
            return methods[0](*arguments)

    return call
