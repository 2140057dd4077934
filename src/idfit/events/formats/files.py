"""From what the user typed to a list of distinct files, and the format of each."""

from __future__ import annotations

import glob
import os
import posixpath
import re
from collections.abc import Iterable, Iterator
from itertools import takewhile
from pathlib import Path
from urllib.parse import unquote, urlsplit

from idfit.events.errors import InputError, UnreadableError, reading
from idfit.events.formats.remote import has_wildcard, is_remote, matching
from idfit.events.formats.storage import accessing, open_binary
from idfit.utilities import decoded, nearest

_SUFFIXES = {".root": "ROOT", ".parquet": "Parquet", ".pq": "Parquet"}
_TABLES = (".csv", ".tsv", ".csv.gz", ".tsv.gz")
_LISTS = (".txt", ".list", ".lst")
# What the writers of a Parquet data set leave beside its files.
_MARKERS = ("_SUCCESS", "_metadata", "_common_metadata")


def resolve(patterns: Iterable[str | os.PathLike[str]], base: Path) -> tuple[str, ...]:
    """Expand globs and list files, and refuse a file that appears twice under any name."""
    seen: dict[object, str] = {}
    for pattern in patterns:
        for name in _expand(os.fspath(pattern), base, ()):
            identity: object = name
            if not is_remote(name):
                status = os.stat(name)
                identity = (status.st_dev, status.st_ino) if status.st_ino else os.path.realpath(name)
            if identity in seen:
                alias = f", the second time as {name}" if name != seen[identity] else ""
                raise InputError(f"{seen[identity]} is listed twice{alias}; its events would count double")
            seen[identity] = name
    if not seen:
        raise InputError("no input files are given")
    return tuple(seen.values())


def _expand(pattern: str, base: Path, lists: tuple[Path, ...]) -> Iterator[str]:
    """Yield the files that a pattern stands for. `lists` has the list files that are being expanded."""
    if is_remote(pattern):
        yield from _expand_remote(pattern, ())
        return
    for path in _matches(os.path.expanduser(pattern), base):
        entries = _list_entries(str(path))
        if entries is None:
            # A plainer name for messages, unless '..' after a link makes it another file.
            plain = os.path.normpath(path)
            yield plain if os.path.realpath(plain) == os.path.realpath(path) else str(path)
            continue
        if path.resolve() in lists:
            raise InputError(f"the list {path} includes itself")
        for line, entry in entries:
            # Lists are often written from the folder of the analysis, and not from their own.
            folder = base if not (path.parent / entry).exists() and (base / entry).exists() else path.parent
            try:
                yield from _expand(entry, folder, (*lists, path.resolve()))
            except InputError as error:
                raise InputError(f"{path}, line {line}: {error}") from None


def _expand_remote(pattern: str, lists: tuple[str, ...]) -> Iterator[str]:
    """Yield the URLs that a pattern stands for. `lists` has the list files that are being expanded.

    A remote list file is recognised by its suffix, and its entries are relative to its folder.
    """
    with accessing(pattern):
        urls = sorted(matching(pattern), key=_natural_key) if has_wildcard(pattern) else [pattern]
    if not urls:
        raise InputError(f"no file matches {pattern}, or its server does not list folders")
    for url in urls:
        if url in lists:
            raise InputError(f"the list {url} includes itself")
        entries = _list_entries(url) if urlsplit(url).path.lower().endswith(_LISTS) else None
        if entries is None:
            yield url
            continue
        folder = posixpath.dirname(url.partition("?")[0])
        for _, entry in entries:
            yield from _expand_remote(entry if is_remote(entry) else f"{folder}/{entry}", (*lists, url))


def _matches(pattern: str, base: Path) -> list[Path]:
    """Return the files of a path, a glob or the folder of a Parquet data set, in natural order."""
    path = (base / pattern).absolute()
    if os.path.isdir(path):
        if found := [match for match in path.rglob("*") if _is_partition(match, path)]:
            return sorted(found, key=_natural_key)
        raise InputError(f"{path} is a folder; name the files in it, as in '{Path(pattern, '*.root')}'")
    if os.path.exists(path):
        return [path]
    if not re.search(r"[*?[]", pattern):
        guess = nearest(path.name, os.listdir(path.parent)) if os.path.isdir(path.parent) else None
        raise InputError(f"{path} does not exist" + (f"; did you mean '{guess}'?" if guess else ""))
    found = [(base / name).absolute() for name in glob.glob(pattern, root_dir=base, recursive=True)]
    for match in found:
        if not match.exists():
            raise InputError(f"{match} is a link to a file that does not exist")
    if not (found := [match for match in found if not (match.is_dir() or match.name in _MARKERS)]):
        raise InputError(f"no file matches {path}")
    return sorted(found, key=_natural_key)


def _is_partition(path: Path, folder: Path) -> bool:
    """Return whether a file belongs to the Parquet data set in a folder.

    Writers hide their own files with a leading underscore or dot.
    """
    hidden = any(part.startswith(("_", ".")) and "=" not in part for part in path.relative_to(folder).parts)
    return not hidden and _SUFFIXES.get(path.suffix.lower()) == "Parquet" and not path.is_dir()


def partition_of(name: str) -> dict[str, str]:
    """Return the values that the folders of a partitioned data set give a file: ``run=7/sign=-1/``."""
    folders = takewhile(lambda part: "=" in part[1:], reversed(re.split(r"[/\\]", name)[:-1]))
    pairs = [unquote(folder).split("=", 1) for folder in folders]
    return dict(reversed(pairs))


def _natural_key(path: Path | str) -> list[str | int]:
    """Return a key that sorts part2 before part10, so that events keep the order of their writing."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split("([0-9]+)", str(path)))]


def _list_entries(path: str) -> list[tuple[int, str]] | None:
    """Return the line numbers and entries of a text file that lists files, or None for any other file."""
    if path.lower().endswith((*_SUFFIXES, *_TABLES, ".gz")):
        return None
    entries: list[tuple[int, str]] = []
    with reading(path):
        if format_of(path) != "text":
            return None
        with decoded(open_binary(path)) as lines:
            for number, line in enumerate(lines, 1):
                entry = line.strip().strip("\"'")
                if not entry or entry.startswith("#"):
                    continue
                named = entry.lower().endswith((*_SUFFIXES, *_TABLES, *_LISTS)) or is_remote(entry)
                if not (entries or named or os.path.isfile(Path(path).parent / entry)):
                    return None
                entries.append((number, entry))
    if not entries:
        raise InputError(f"{path} is empty")
    return entries


def format_of(name: str) -> str:
    """Return "ROOT", "Parquet" or "text", judging by the first bytes of the file."""
    if is_remote(name) and name.endswith(".root"):
        return "ROOT"
    with reading(name), open_binary(name) as file:
        start = file.read(5)
    if start == b"root\0":
        return "ROOT"
    if start[:4] == b"PAR1":
        return "Parquet"
    if not start:
        raise UnreadableError(f"{name} is empty")
    if expected := _SUFFIXES.get(Path(name).suffix.lower()):
        if start.startswith((b"versi", b"/anne", b"PARE")):
            raise InputError(
                f"{name} is encrypted, or only points to a file in Git LFS or git-annex; fetch the plain file"
            )
        raise UnreadableError(f"{name} does not start like a {expected} file, and may be damaged")
    return "text"
