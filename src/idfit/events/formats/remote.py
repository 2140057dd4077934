"""Servers: how long to wait for them, when to ask again, and which files a pattern matches on them."""

from __future__ import annotations

import logging
import os
import re
import time
from collections.abc import Callable
from typing import Any, TypeVar
from urllib.parse import urlsplit

from idfit.events.errors import InputError, cause_of

logger = logging.getLogger(__name__)

Answer = TypeVar("Answer")

_PACKAGES = {"root": "fsspec-xrootd xrootd", "s3": "s3fs", "gs": "gcsfs", "gcs": "gcsfs"}
_SILENCE_SECONDS = 20.0
_PAUSES = (1.0, 2.0, 4.0, 8.0)
# The HTTP status codes below 500 after which a request is worth repeating.
_TRANSIENT_STATUS = (408, 429)
# The time at which each server was given up, and the cause. Other threads then need not wait for it again.
_given_up: dict[str, tuple[float, str]] = {}
_REMEMBERED_SECONDS = 2.0


def is_remote(name: str) -> bool:
    return re.match(r"[a-z][a-z0-9+]+://", name) is not None


def _timeout() -> float:
    """Return the seconds for which a server may stay silent. A slow transfer is not limited."""
    text = os.environ.get("IDFIT_TIMEOUT", "")
    return float(text) if text.isdecimal() and int(text) > 0 else _SILENCE_SECONDS


def _options(protocol: str) -> dict[str, Any]:
    """Set the timeout in the client of a protocol, and return the options for its file system."""
    if protocol in ("http", "https"):
        from aiohttp import ClientTimeout

        return {"client_kwargs": {"timeout": ClientTimeout(sock_connect=_timeout(), sock_read=_timeout())}}
    if protocol == "root":
        from XRootD.client import EnvPutInt

        # The user's XRD_* variables take precedence over these.
        settings = {
            "ConnectionWindow": round(_timeout()),
            "StreamTimeout": round(_timeout()),
            "ConnectionRetry": 1,
            "StreamErrorWindow": 0,
            "TimeoutResolution": 1,
        }
        for key, value in settings.items():
            EnvPutInt(key, value)
    return {}


def file_system(url: str) -> tuple[Any, str]:
    """Return the fsspec file system of a URL, and the path on it."""
    import fsspec

    protocol = url.partition("://")[0]
    if protocol in ("roots", "xroots", "xroot"):
        raise InputError(
            f"{url}: fsspec-xrootd does not know {protocol}://. Write root://, which also uses TLS if the "
            "server demands it, or copy the file with xrdcp"
        )
    try:
        fsspec.get_filesystem_class(protocol)
    except (ImportError, ValueError) as error:
        packages = _PACKAGES.get(protocol)
        remedy = f"`pip install {packages}`" if packages else f"fsspec says: {cause_of(error)}"
        raise InputError(f"{url} needs a package for {protocol}:// that is missing; {remedy}") from None
    return fsspec.core.url_to_fs(url, **_options(protocol))


def _is_transient(error: BaseException) -> bool:
    """Return whether a failure comes from the connection or a busy server, and not from the file."""
    status = getattr(error, "status", None)
    if isinstance(status, int):
        return status >= 500 or status in _TRANSIENT_STATUS
    permanent = InputError | MemoryError | FileNotFoundError | PermissionError | ValueError
    return not isinstance(error, permanent) and "Server responded with an error" not in str(error)


def retried(url: str, request: Callable[[], Answer]) -> Answer:
    """Make a request and return its answer.

    After a transient failure it is repeated, until the pauses are used up or 1.5 timeouts have passed.
    """
    server = urlsplit(url).netloc.rpartition("@")[2]
    start = time.monotonic()
    when, cause = _given_up.get(server, (-float("inf"), ""))
    if start - when < _REMEMBERED_SECONDS:
        raise ConnectionError(cause)
    pauses = iter(_PAUSES)
    while True:
        try:
            return request()
        except Exception as raised:
            # fsspec reports every failure to find a file's size as a missing file.
            error = (raised.__cause__ or raised) if isinstance(raised, FileNotFoundError) else raised
            if not _is_transient(error):
                raise
            cause = "it does not answer" if isinstance(error, TimeoutError) else cause_of(error)
        pause = next(pauses, None)
        if pause is None or time.monotonic() - start > 1.5 * _timeout():
            _given_up[server] = time.monotonic(), cause
            raise ConnectionError(cause)
        logger.warning("The server %s failed (%s). Trying again in %g s.", server, cause, pause)
        time.sleep(pause)


def has_wildcard(url: str) -> bool:
    """Return whether a URL is a pattern. A question mark starts the query of a URL, and so is no wildcard."""
    return re.search(r"[*[]", urlsplit(url).path) is not None


def matching(url: str) -> list[str]:
    """Return the URLs of the files that a pattern matches, each with the pattern's query, such as a token."""
    pattern, mark, query = url.partition("?")
    system, path = file_system(pattern)
    system.dircache.clear()  # Files may have been added since an earlier run in this process.
    found = retried(url, lambda: system.glob(path, detail=True))
    names = [name for name, details in found.items() if details["type"] != "directory"]
    return [system.unstrip_protocol(name) + mark + query for name in names]
