"""What tells one batch analysis from another: its config, and the content of its files."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Collection, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

from idfit.errors import ConfigError
from idfit.events.errors import InputError
from idfit.events.formats.files import is_remote
from idfit.events.formats.storage import open_binary
from idfit.events.reading.containers import friend_files
from idfit.io.json_files import plain
from idfit.pipeline.plan import Plan

_IRRELEVANT = ("resources", "variations", "study", "closure", "publication")
_BLOCK_BYTES = 2**16
_LOCAL_BLOCKS, _REMOTE_BLOCKS = 64, 2
_OPEN_AT_ONCE = 8
_REMEDY = "Use a new folder when the config or the input changes"


def _short(value: Any) -> str:
    return hashlib.sha256(json.dumps(plain(value)).encode()).hexdigest()[:16]


def _sampled(file: IO[bytes], blocks: int) -> list[str]:
    """Digests of the size with both ends, and of blocks spread between them."""
    size = file.seek(0, os.SEEK_END)
    last, digests = max(0, size - _BLOCK_BYTES), []
    for count in dict.fromkeys([_REMOTE_BLOCKS, blocks]):
        state, count = hashlib.sha256(str(size).encode()), min(count, size // _BLOCK_BYTES + 2)
        for number in range(count):
            file.seek(last * number // (count - 1))
            state.update(file.read(min(size, _BLOCK_BYTES)))
        digests.append(state.hexdigest()[:16])
    return digests


def content_identity(name: str) -> list[str] | None:
    """Digests that a copy of a file shares, wherever it lies; None if the file cannot be read.

    The ends hold the UUID of a ROOT file and the footer of a Parquet file. A local file has a second
    digest, which covers all of it up to 4 MB and samples it beyond.
    """
    try:
        with open_binary(name, _BLOCK_BYTES) as file:
            return _sampled(file, _REMOTE_BLOCKS if is_remote(name) else _LOCAL_BLOCKS)
    except (InputError, OSError):  # The reader reports these properly.
        return None


def _agree(then: Sequence[list[str] | None], now: Sequence[list[str] | None]) -> bool:
    """By the digests that both have, since a file may be local for one machine and remote for another."""
    pairs = (pair for a, b in zip(then, now, strict=False) for pair in zip(a or (), b or (), strict=False))
    return len(then) == len(now) and all(a == b for a, b in pairs)


class Fingerprint:
    """What all files in the folder of one analysis must agree on. It does not depend on the machine."""

    def __init__(self, plan: Plan) -> None:
        table = plan.job.table
        # The order of keys matters: it is that of the species, cells and windows.
        self._digests = {f"[{key}]": _short(table[key]) for key in table if key not in _IRRELEVANT}
        self._source = plan.source
        sources = [plan.source, *(reading.source for reading in plan.others.values())]
        self.files = tuple(
            dict.fromkeys(name for each in sources for name in (*each.files, *each.event_files))
        )
        names = [*self.files, *filter(None, [plan.templates_file])]
        self._digests["the input files"] = _short([os.path.basename(name) for name in names])

    def header(self, read: Sequence[str] = ()) -> dict[str, Any]:
        """For a file that was computed from the input files `read`."""
        place = {name: number for number, name in enumerate(self.files)}
        contents = self._contents({place[name] for name in read}).items()
        return {"analysis": self._digests, "contents": list(contents)}

    def _contents(self, numbers: Collection[int]) -> dict[int, list[list[str] | None]]:
        """The identities of each of these files and of its friends."""

        def identities(number: int) -> list[list[str] | None]:
            name, has_tracks = self.files[number], number < len(self._source.files)
            friends = friend_files(replace(self._source, files=(name,))) if has_tracks else ()
            return [content_identity(each) for each in (name, *friends)]

        with ThreadPoolExecutor(_OPEN_AT_ONCE) as pool:
            return dict(zip(sorted(numbers), pool.map(identities, sorted(numbers)), strict=True))

    def check(self, headers: Mapping[Path, Mapping[str, Any]]) -> None:
        """Refuse a file of another analysis. This opens the input files that the headers say were read."""
        for path, header in headers.items():
            ours, theirs = self._digests, header.get("analysis", {})
            if differences := sorted({key for key in (*theirs, *ours) if theirs.get(key) != ours.get(key)}):
                raise ConfigError(
                    f"{path} belongs to another analysis: it differs in {', '.join(differences)}. {_REMEDY}"
                )
        read = [(path, n, then) for path, header in headers.items() for n, then in header.get("contents", ())]
        now = self._contents({number for _, number, _ in read})
        for path, number, then in read:
            if all(then) and not all(now[number]):
                raise ConfigError(
                    f"cannot open {self.files[number]} to see whether {path} was computed from it. Merge "
                    "where the input can be read"
                )
            if not _agree(then, now[number]):
                raise ConfigError(
                    f"{path} belongs to another analysis: it differs in the input files, as it was computed "
                    f"from another file than {self.files[number]}. {_REMEDY}"
                )
