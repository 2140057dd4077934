"""Finding the tables of a source in its files."""

from __future__ import annotations

import hashlib
import json
import os
import posixpath
from collections.abc import Sequence
from contextlib import closing, suppress
from functools import partial
from typing import TYPE_CHECKING

from idfit.events.errors import InputError, UnreadableError, listed, reading
from idfit.events.formats.arrays import ArrayTable
from idfit.events.formats.files import format_of
from idfit.events.formats.friends import Friends
from idfit.events.formats.remote import is_remote
from idfit.events.formats.storage import open_binary
from idfit.events.formats.table import Table
from idfit.events.source import Source
from idfit.events.tables.counted import with_counter

if TYPE_CHECKING:
    from idfit.events.formats.root import RootFile

_FINGERPRINT_BYTES = 2**16
# No more trees of a file are opened to look for friends.
_MOST_TREES = 20


class Container:
    """An open file, or the arrays of a source if `name` is empty."""

    def __init__(self, source: Source, name: str) -> None:
        self.source = source
        self.name = name
        self.root: RootFile | None = None
        self._single_table: Table | None = None
        self._others: dict[str, Container] = {}
        kind = format_of(name) if name else None
        if kind == "ROOT":
            from idfit.events.formats import root

            self.root = root.RootFile(name)
        elif kind == "Parquet":
            from idfit.events.formats.parquet import ParquetTable

            self._single_table = ParquetTable(name)
        elif kind == "text":
            from idfit.events.formats.delimited import TextTable

            self._single_table = TextTable(name, source.decimal)
        else:
            self._single_table = ArrayTable(source.arrays, "the arrays")

    def close(self) -> None:
        for other in self._others.values():
            other.close()
        if self.root:
            self.root.close()

    @property
    def identity(self) -> str:
        """A fingerprint that is equal for copies of one file, and in practice differs between any others."""
        if self.root:
            return self.root.identity
        with reading(self.name), open_binary(self.name) as file:
            start = file.read(_FINGERPRINT_BYTES)
            size = file.seek(0, 2)
            file.seek(max(0, size - _FINGERPRINT_BYTES))
            return f"{hashlib.blake2b(start + file.read()).hexdigest()} {size}"

    def folders(self) -> list[str]:
        """Return the ``DF_*`` folders of an AO2D file, or ``[""]`` for the top level of any other file."""
        if self.root is None or not self.root.data_frames:
            return [""]
        trees = self.source.trees
        return [""] if trees and trees[0] in self.root.tables else list(self.root.data_frames)

    def tracks(self, folder: str) -> Table:
        """Return the table of tracks, with the columns of its friends."""
        tables = self._named_tables(folder)
        key, main = next(iter(tables.items()))
        stored = {
            alias: partial(self._stored_friend, folder, key, file, tree)
            for alias, file, tree in main.friends
            if not {alias, tree} & set(tables)
        }
        main.neighbours = partial(self._hint_at_other_tree, folder, tuple(tables))
        if len(tables) > 1 or stored:
            place = main.place if len(tables) == 1 else ":".join(filter(None, (self.name, folder)))
            main = Friends(tables, stored, place)
        return with_counter(self.source, main)

    def _hint_at_other_tree(self, folder: str, used: tuple[str, ...], column: str) -> str:
        """Return a hint if a tree that is not `used` has a missing column, and otherwise ""."""
        for name in [name for name in self.trees(folder) if name not in used][:_MOST_TREES]:
            with suppress(InputError):
                if name != self.source.event_table and self.table(folder, name).find(column):
                    return (
                        f"the tree '{name}' has one. If its entries are the same, write tree = "
                        f"{json.dumps([*used, name])}; if it lists the events, name it as `event_table`"
                    )
        return ""

    def _named_tables(self, folder: str) -> dict[str, Table]:
        """Open the tables that the source names in `tree` and `friends`, the main one first."""
        source = self.source
        friends = [self._open_other(friend) for name, friend in source.friends if name == self.name]
        trees: Sequence[str] = source.trees
        known = self.trees(folder)
        elsewhere = {name for friend in friends for name in friend.trees(folder)}
        if "tree" in source.optional and not set(trees) <= {*known, *elsewhere}:
            trees = ()
        tables = {
            name: self.table(folder, name)
            for name in trees
            if self.root and (name in known or name not in elsewhere)
        }
        if not tables:
            tables = self._main_table(folder)
        for friend in friends:
            wanted = [name for name in trees if name in friend.trees(folder) and name not in tables]
            if not wanted:
                wanted = [friend.single(friend.trees(folder), "tree") if friend.root else ""]
            for name in wanted:
                key = name if name and name not in tables else f"friend{len(tables)}"
                tables[key] = friend.table(folder, name)
                if not tables[key].seekable:
                    raise InputError(
                        f"{friend.name}: a friend must be a ROOT or Parquet file; give CSV as `event_files`"
                    )
        if friends and not next(iter(tables.values())).seekable:
            raise InputError(f"{self.name}: only ROOT and Parquet files can have `friend_files`")
        return tables

    def _main_table(self, folder: str) -> dict[str, Table]:
        """Find the tracks if no tree is named: the only tree, or the one whose friends all others are."""
        if self.root is None:
            return {"tracks": self.table(folder, "")}
        names = [name for name in self.trees(folder) if name != self.source.event_table]
        if 1 < len(names) <= _MOST_TREES:
            for name in names:
                if set(names) <= {name, *self._friend_trees(folder, name)}:
                    return {name: self.table(folder, name)}
        name = self.single(names, "tree")
        return {name: self.table(folder, name)}

    def _friend_trees(self, folder: str, name: str) -> list[str]:
        try:
            return [tree for _, _, tree in self.table(folder, name).friends]
        except UnreadableError:
            raise
        except InputError:
            return []

    def trees(self, folder: str) -> list[str]:
        """Return the names of the tables in a folder of a ROOT file."""
        known = self.root and (not folder or folder in self.root.data_frames)
        return self.root.tables_in(folder) if self.root and known else []

    def table(self, folder: str, name: str) -> Table:
        """Return a tree of a ROOT file, or the only table of any other."""
        if self.root is None:
            assert self._single_table is not None
            return self._single_table
        return self.root.table(folder, name)

    def _open_other(self, name: str) -> Container:
        if name not in self._others:
            self._others[name] = Container(self.source, name)
        return self._others[name]

    def friend_file(self, stored: str) -> str:
        """Return the present path of a friend's file, whose path was `stored` in a tree.

        Files are usually moved together, so it is looked for in the folder of this file.
        """
        if is_remote(stored) or is_remote(self.name):
            beside = posixpath.join(posixpath.dirname(self.name), posixpath.basename(stored))
            return stored if is_remote(stored) else beside
        folder = os.path.dirname(self.name)
        places = [os.path.join(folder, stored), os.path.join(folder, os.path.basename(stored))]
        return next((place for place in places if os.path.isfile(place)), places[0])

    def _stored_friend(self, folder: str, main: str, file: str, tree: str) -> Table:
        if file:
            other = self._open_other(self.friend_file(file))
            if other.identity != self.identity:
                return other.table("", tree)
        # A friend in the same file is stored without its folder.
        beside = posixpath.join(posixpath.dirname(main), tree)
        return self.table(folder, beside if beside in self.trees(folder) else tree)

    def events(self, folder: str) -> Table | None:
        """Return the event table beside the tracks, if there is one."""
        source = self.source
        if source.event_arrays is not None:
            return ArrayTable(source.event_arrays, "the event arrays")
        if not source.event_table or source.event_files:
            return None
        if "event_table" in source.optional and source.event_table not in self.trees(folder):
            return None
        if self.root is None:
            raise InputError(f"{source.name}: only ROOT files hold several tables; use `event_files`")
        return self.root.table(folder, source.event_table)

    def as_event_file(self) -> Table:
        """Return the event table, if this is one of the source's `event_files`."""
        if self.root is None:
            return self.table("", "")
        return self.table("", self.source.event_table or self.single(self.root.tables, "event_table"))

    def single(self, names: list[str], key: str) -> str:
        """Return the only tree among `names`, or ask the user to choose one with the config key `key`."""
        if not names:
            raise InputError(f"{self.name} has no tree; to fit a histogram in it, give `histogram`")
        if len(names) > 1:
            raise InputError(f"{self.name} has several trees, {listed(names)}; choose with `{key}`")
        return names[0]


def friend_files(source: Source) -> tuple[str, ...]:
    """Return the files besides `files` and `event_files` that may give columns. This opens each ROOT file."""
    names = set(source.files)
    found = [friend for name, friend in source.friends if name in names]
    for name in source.files:
        # Whoever reads the file reports its faults.
        with suppress(InputError), closing(Container(source, name)) as container:
            trees = container.trees("") if container.root and not container.root.data_frames else []
            main_trees = [tree for tree in trees if tree in source.trees[:1]]
            for tree in main_trees or trees:
                found += [
                    container.friend_file(file) for _, file, _ in container.table("", tree).friends if file
                ]
    return tuple(name for name in dict.fromkeys(found) if name not in names)
