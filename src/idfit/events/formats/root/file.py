"""An open ROOT file and the objects in it."""

from __future__ import annotations

import re
import struct
from collections.abc import Iterator
from functools import partial
from typing import Any

import uproot

from idfit.events.errors import InputError, UnreadableError, decoding, listed, reading
from idfit.events.formats.root.ntuple import NTupleTable
from idfit.events.formats.root.source import CheckedSource
from idfit.events.formats.root.tree import TreeTable
from idfit.events.formats.storage import open_storage
from idfit.events.formats.table import Table
from idfit.utilities import cached_property, nearest

_COUNT = struct.Struct(">i")
# The compressions that would notice altered bytes: zlib, LZMA and LZ4.
_WITH_CHECKSUM = (b"ZL", b"XZ", b"L4")
_TREES = ("TTree", "TNtuple", "TNtupleD")
_RNTUPLES = ("ROOT::RNTuple", "ROOT::Experimental::RNTuple")
_DIRECTORIES = ("TDirectory", "TDirectoryFile")


def _keys(directory: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    """Yield the path and the key of every object.

    uproot's own look-up would split a name such as dE/dx at its slash.
    """
    file = directory.file
    start = directory.fSeekKeys
    latest: dict[str, Any] = {}
    if start:
        chunk = file.chunk(start, min(start + directory.fNbytesKeys + 8, file.fEND))
        cursor = uproot.source.cursor.Cursor(start)
        next_key = partial(uproot.reading.ReadOnlyKey, chunk, cursor, {}, file, directory, read_strings=True)
        next_key()  # Skip the key of the list itself.
        n_keys = cursor.field(chunk, _COUNT, {})
        for _ in range(n_keys):
            key = next_key()
            if key.fName not in latest or key.fCycle > latest[key.fName].fCycle:
                latest[key.fName] = key
    for name, key in latest.items():
        yield prefix + name, key
        if key.fClassName in _DIRECTORIES:
            yield from _keys(key.get(), f"{prefix}{name}/")


class Model_TMethodCall(uproot.models.TObject.Model_TObject):
    """A TMethodCall, which ROOT 5 stores as a bare TObject in the functions attached to a histogram."""


uproot.classes.setdefault("TMethodCall", Model_TMethodCall)


def _other_version(name: str, known: list[str]) -> str:
    """Return the only version of an AO2D table in `known`, such as O2trackextra_001 for O2trackextra_002.

    If there is none, or more than one, return `name`.
    """

    def stem(text: str) -> str:
        return re.sub(r"_[0-9]{3}$", "", text)

    versions = [other for other in known if stem(other) == stem(name)]
    return versions[0] if len(versions) == 1 else name


class RootFile:
    """An open ROOT file. Of an object that was saved in several cycles, only the latest is seen."""

    def __init__(self, name: str) -> None:
        self.name = name
        self._storage = open_storage(name)
        try:
            with reading(name):
                self._file = self._opened()
                size = self._storage.size
                expected = self._file.fEND
                if size < expected:
                    raise UnreadableError(f"{name} is truncated: it has {size:,} of its {expected:,} bytes")
                self._keys = dict(_keys(self._file.root_directory, ""))
                #: The class of every object, by its path.
                self.classes: dict[str, str] = {path: key.classname() for path, key in self._keys.items()}
            # A file that was closed has written the list of its free bytes.
            if not self.classes and not self._file.fSeekFree:
                raise UnreadableError(
                    f"{name} was not closed when it was written, so it has no list of its contents. ROOT "
                    f"recovers what was saved, if you copy it with `hadd recovered.root {name}`"
                )
        except BaseException:
            self.close()
            raise

    def _opened(self, **options: Any) -> Any:
        # Unlike uproot.open, this does not take a colon in the name for the start of an object's path.
        return uproot.ReadOnlyFile(
            self.name,
            object_cache=None,
            array_cache=None,
            handler=CheckedSource,
            storage=self._storage,
            **options,
        )

    def close(self) -> None:
        self._storage.close()

    @property
    def identity(self) -> str:
        """A fingerprint that is equal for copies of one file."""
        return f"{self._file.hex_uuid} {self._file.fEND}"

    def size_of(self, path: str) -> int:
        """Return the bytes of an object once it is decompressed."""
        return int(self._keys[path].fObjlen)

    def get(self, path: str) -> Any:
        """Return the object at a path of `classes`, as uproot reads it."""
        key = self._keys[path]
        place = f"{self.name}:{path}"
        try:
            return key.get()
        except (InputError, MemoryError):
            raise
        except Exception:
            with reading(place):
                key.get_uncompressed_chunk_cursor()
                self._verify_class_descriptions()
                start = key.data_cursor.index
                (compression,) = self._storage.read([(start, start + 2)])
            # uproot knows every version of a tree, so without a checksum its bytes are the likely fault.
            likely_damaged = path in self.tables and not (
                key.is_compressed and bytes(compression) in _WITH_CHECKSUM
            )
            with reading(place) if likely_damaged else decoding(f"{place}, a {self.classes[path]},"):
                raise

    def _verify_class_descriptions(self) -> None:
        """Decompress the streamer info, since damage to it would otherwise pass for an unsupported class."""
        start, size = self._file.fSeekInfo, self._file.fNbytesInfo
        if size:
            chunk = self._file.chunk(start, start + size)
            cursor = uproot.source.cursor.Cursor(start)
            uproot.reading.ReadOnlyKey(
                chunk, cursor, {}, self._file, self._file
            ).get_uncompressed_chunk_cursor()

    @cached_property
    def tables(self) -> list[str]:
        return [path for path, kind in self.classes.items() if kind in _TREES + _RNTUPLES]

    @cached_property
    def data_frames(self) -> dict[str, list[str]]:
        """The tables in each ``DF_*`` folder of an AO2D file."""
        frames: dict[str, list[str]] = {}
        for path in self.tables:
            folder, _, name = path.partition("/")
            if name and re.fullmatch("DF_[0-9]+", folder):
                frames.setdefault(folder, []).append(name)
        return frames

    def tables_in(self, folder: str) -> list[str]:
        return self.data_frames[folder] if folder else self.tables

    def table(self, folder: str, name: str) -> Table:
        known = self.tables_in(folder)
        if folder and name not in known:
            name = _other_version(name, known)
        if name not in known:
            where = f"{self.name}:{folder}" if folder else self.name
            remedy = (
                f"did you mean '{nearest(name, known)}'? It has {listed(known)}" if known else "it has none"
            )
            raise InputError(f"{where} has no tree '{name}'; {remedy}")
        path = f"{folder}/{name}" if folder else name
        place = f"{self.name}:{path}"
        if "Experimental" in self.classes[path]:
            raise InputError(
                f"{place} is an RNTuple from before ROOT 6.34, which cannot be read; write it again"
            )
        item = self.get(path)
        with reading(place):
            if self.classes[path] in _RNTUPLES:
                return NTupleTable(item, place)
            metadata = item.chunk.raw_data.tobytes()
            if b"TBranchElement\0" in metadata:
                self._verify_class_descriptions()
        with decoding(place):
            table = TreeTable(item, place)
        if b"TFriendElement\0" in metadata:
            table.friends = self._friends(path)
        return table

    def _friends(self, path: str) -> tuple[tuple[str, str, str], ...]:
        """Return the alias, the file and the tree of each friend of a tree.

        This opens the file again, because uproot reads friends only with all of a tree's metadata, which is
        slow to parse.
        """
        with decoding(f"{self.name}:{path}, which has friends,"):
            key = dict(_keys(self._opened(minimal_ttree_metadata=False).root_directory, ""))[path]
            return tuple(
                (str(friend.member("fName")), str(friend.member("fTitle")), str(friend.member("fTreeName")))
                for friend in key.get().member("fFriends") or ()
            )
