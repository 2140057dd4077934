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

_IGNORED_SECTIONS = ("resources", "variations", "study", "closure", "publication")
_BLOCK_BYTES = 2**16
_LOCAL_BLOCKS, _REMOTE_BLOCKS = 64, 2
_OPEN_AT_ONCE = 8
_REMEDY = "Use a new folder when the config or the input changes"


def _short_digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(plain(value)).encode()).hexdigest()[:16]


def _sampled_digests(file: IO[bytes], blocks: int) -> list[str]:
    """Hash the size of a file together with evenly spaced blocks, which include both of its ends.

    The first digest uses as many blocks as for a remote file. If `blocks` is another number, a second
    digest uses that many.
    """
    size = file.seek(0, os.SEEK_END)
    last_start = max(0, size - _BLOCK_BYTES)
    digests = []
    for wanted in dict.fromkeys([_REMOTE_BLOCKS, blocks]):
        state = hashlib.sha256(str(size).encode())
        count = min(wanted, size // _BLOCK_BYTES + 2)
        for number in range(count):
            file.seek(last_start * number // (count - 1))
            state.update(file.read(min(size, _BLOCK_BYTES)))
        digests.append(state.hexdigest()[:16])
    return digests


def content_identity(name: str) -> list[str] | None:
    """Return digests that are the same for every copy of a file, or None if it cannot be read.

    The first covers the two ends, which hold the UUID of a ROOT file and the footer of a Parquet file. A
    local file has a second digest, which covers all of it up to 4 MB and samples it beyond.
    """
    try:
        with open_binary(name, _BLOCK_BYTES) as file:
            return _sampled_digests(file, _REMOTE_BLOCKS if is_remote(name) else _LOCAL_BLOCKS)
    except (InputError, OSError):  # The reader reports these properly.
        return None


def _agree(recorded: Sequence[list[str] | None], current: Sequence[list[str] | None]) -> bool:
    """Compare two lists of file identities.

    Only the digests that both sides have count, since a file may be local for one machine and remote for
    another.
    """
    pairs = (
        pair for a, b in zip(recorded, current, strict=False) for pair in zip(a or (), b or (), strict=False)
    )
    return len(recorded) == len(current) and all(a == b for a, b in pairs)


class Fingerprint:
    """The digests of the config and the input, on which all files of one batch analysis must agree.

    They do not depend on the machine.
    """

    def __init__(self, plan: Plan) -> None:
        table = plan.job.table
        # The order of keys matters: it is that of the species, cells and windows.
        self._digests = {
            f"[{key}]": _short_digest(table[key]) for key in table if key not in _IGNORED_SECTIONS
        }
        self._source = plan.source
        sources = [plan.source, *(reading.source for reading in plan.others.values())]
        self.files = tuple(
            dict.fromkeys(name for each in sources for name in (*each.files, *each.event_files))
        )
        names = [*self.files, *filter(None, [plan.templates_file])]
        self._digests["the input files"] = _short_digest([os.path.basename(name) for name in names])

    def header(self, read: Sequence[str] = ()) -> dict[str, Any]:
        """Return the header entries for a partial result that was computed from the input files `read`."""
        place = {name: number for number, name in enumerate(self.files)}
        contents = self._contents({place[name] for name in read}).items()
        return {"analysis": self._digests, "contents": list(contents)}

    def _contents(self, numbers: Collection[int]) -> dict[int, list[list[str] | None]]:
        """Return the identities of the input files with these numbers, and of their friend files."""

        def identities(number: int) -> list[list[str] | None]:
            name = self.files[number]
            has_tracks = number < len(self._source.files)
            friends = friend_files(replace(self._source, files=(name,))) if has_tracks else ()
            return [content_identity(each) for each in (name, *friends)]

        with ThreadPoolExecutor(_OPEN_AT_ONCE) as pool:
            return dict(zip(sorted(numbers), pool.map(identities, sorted(numbers)), strict=True))

    def check(self, headers: Mapping[Path, Mapping[str, Any]]) -> None:
        """Refuse a file of another analysis. This opens the input files that the headers say were read."""
        for path, header in headers.items():
            ours = self._digests
            theirs = header.get("analysis", {})
            if differences := sorted({key for key in (*theirs, *ours) if theirs.get(key) != ours.get(key)}):
                raise ConfigError(
                    f"{path} belongs to another analysis: it differs in {', '.join(differences)}. {_REMEDY}"
                )
        read = [
            (path, number, recorded)
            for path, header in headers.items()
            for number, recorded in header.get("contents", ())
        ]
        current = self._contents({number for _, number, _ in read})
        for path, number, recorded in read:
            if all(recorded) and not all(current[number]):
                raise ConfigError(
                    f"cannot open {self.files[number]} to see whether {path} was computed from it. Merge "
                    "where the input can be read"
                )
            if not _agree(recorded, current[number]):
                raise ConfigError(
                    f"{path} belongs to another analysis: it differs in the input files, as it was computed "
                    f"from another file than {self.files[number]}. {_REMEDY}"
                )
