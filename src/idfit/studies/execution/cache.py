"""Finished stages on disk. An entry is a folder that is there whole or not at all."""

from __future__ import annotations

import contextlib
import hashlib
import re
import shutil
import tempfile
import time
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path

from idfit.studies.execution.digests import digest

_CHECKSUM = "checksum"
_ABANDONED_SECONDS = 3600


def _checksum(entry: Path, key: str) -> str:
    def content(path: Path) -> str:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()

    return digest(
        key, {path.name: content(path) for path in sorted(entry.iterdir()) if path.name != _CHECKSUM}
    )


@dataclass(frozen=True)
class Cache:
    """A folder of finished results and fits. Keys include a hash of the code, so versions never mix."""

    folder: Path

    def find(self, key: str) -> Path | None:
        """The folder of an entry, unless it is absent or damaged."""
        entry = self.folder / key
        with contextlib.suppress(OSError):
            if (entry / _CHECKSUM).read_bytes() == _checksum(entry, key).encode():
                return entry
        return None

    @contextlib.contextmanager
    def adding(self, key: str) -> Iterator[Path]:
        """Yield a scratch folder that becomes the entry if the block ends without an error."""
        self.folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".writing-", dir=self.folder) as parent:
            scratch, entry = Path(parent, key), self.folder / key
            scratch.mkdir()
            yield scratch
            (scratch / _CHECKSUM).write_text(_checksum(scratch, key))
            if self.find(key) is None:
                with contextlib.suppress(FileNotFoundError):
                    entry.rename(Path(parent, "damaged"))
                try:
                    scratch.rename(entry)
                except OSError:
                    if self.find(key) is None:  # Otherwise another study has just written the same.
                        raise

    def prune(self, used: Collection[str]) -> None:
        """Remove every entry but those with the keys `used`."""
        for entry in self.folder.glob("[!.]*"):
            if entry.name not in used and re.fullmatch("[0-9a-f]{32}", entry.name):
                shutil.rmtree(entry, ignore_errors=True)

    def tidy(self) -> None:
        """Remove what a killed study was writing."""
        for scratch in self.folder.glob(".writing-*"):
            with contextlib.suppress(OSError):
                if time.time() - scratch.stat().st_mtime > _ABANDONED_SECONDS:
                    shutil.rmtree(scratch)
