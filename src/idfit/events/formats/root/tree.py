"""A TTree as a table."""

from __future__ import annotations

import re
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import uproot

from idfit.events.errors import InputError, decoding, listed
from idfit.events.formats.root.layouts import COLLECTION_HEADER, Layout, class_of, layout_of
from idfit.events.formats.table import Column, Table, column_from_awkward
from idfit.utilities import cached_property

# The types that are known to have no members that could be columns.
_NO_MEMBERS = re.compile(
    r"(.*<)?(unsigned |u?int|U?Int|[Ff]loat|[Dd]ouble|[Bb]ool|short|long|char|string)\w* ?>*"
)
_MEMBERWISE = 0x40
_ENTRIES_RESHUFFLED = 1 << 19
_CONTAINERS = (uproot.containers.AsVector, uproot.containers.AsRVec, uproot.containers.AsSet)


@dataclass(frozen=True)
class _Leaf:
    """A column: a branch, or one member of the records in it."""

    branch: Any
    member: str = ""


class TreeTable(Table):
    """A TTree. Columns are named as ROOT shows them, without the sizes of fixed arrays."""

    def __init__(self, tree: Any, place: str) -> None:
        self.place = place
        self._tree = tree
        self._layouts: dict[int, Layout | None] = {}
        found: dict[str, list[tuple[str, _Leaf]]] = {}
        for path, branch in _branches(tree, ""):
            for member in self._members(branch):
                name, whole = (
                    ".".join(filter(None, (_without_sizes(text), member))) for text in (branch.name, path)
                )
                found.setdefault(name, []).append((whole, _Leaf(branch, member)))
        # Members of different objects can share a name; they then go by their whole path.
        self._leaves = {
            name if len(same) == 1 else path: leaf for name, same in found.items() for path, leaf in same
        }
        self._paths = {same[0][0]: name for name, same in found.items() if len(same) == 1}
        self._offsets: dict[str, list[int]] = {}
        self.names = self._leaves
        self.reshuffled = bool(tree.member("@fBits") & _ENTRIES_RESHUFFLED)
        # In ROOT's formulae, ^ is the power.
        aliases = tree.aliases.items()
        self.aliases = {name: text.replace("^", "**") for name, text in aliases if name not in self.names}

    def _members(self, branch: Any) -> list[str]:
        """Return the names of the members that a branch gives as columns, or ``[""]`` if it is one column."""
        leaves = branch.member("fLeaves")
        if len(leaves) > 1:
            return [leaf.member("fName") for leaf in leaves]
        # Only a branch of objects has members, and working out a layout takes time.
        if branch.classname == "TBranchElement" and not 0 < branch.member("fStreamerType") < 60:
            with suppress(Exception):
                if not _NO_MEMBERS.fullmatch(class_of(branch)) and (layout := self._layout(branch)):
                    return list(layout.members)
        return [""]

    def _layout(self, branch: Any) -> Layout | None:
        if id(branch) not in self._layouts:
            try:
                self._layouts[id(branch)] = layout_of(branch)
            except (InputError, MemoryError):
                raise
            except Exception:  # uproot fails in many ways on a class that it does not know.
                self._layouts[id(branch)] = None
        return self._layouts[id(branch)]

    @property
    def entries(self) -> int:
        return int(self._tree.num_entries)

    @cached_property
    def index(self) -> tuple[str, ...]:
        """The expressions of the tree's index, parsed from the bytes since no file describes a TTreeIndex."""
        data = self._tree.chunk.raw_data.tobytes()
        marker = b"\xff\xff\xff\xffTTreeIndex\0"
        if (at := data.find(marker)) < 0:
            return ()
        # Its length and version come first, and then its base class, which starts with its own length.
        at += len(marker) + 6
        at += 4 + (int.from_bytes(data[at : at + 4]) & 0x3FFFFFFF)
        names = []
        for _ in range(2):
            # A TString starts with its length in one byte, or with 255 and then the length in four bytes.
            size = data[at]
            at += 1
            if size == 255:
                size = int.from_bytes(data[at : at + 4])
                at += 4
            names.append(data[at : at + size].decode(errors="replace"))
            at += size
        return tuple(name for name in names if name not in ("", "0"))

    def find(self, name: str) -> str | None:
        return name if name in self._leaves else self._paths.get(name)

    def hint(self, name: str) -> str:
        if members := [column for column in self._leaves if column.startswith(f"{name}.")]:
            return f"it holds objects, so name one of their members: {listed(members)}"
        owner = self.find(name.partition(".")[0])
        if owner and "." in name and not self._layout(self._leaves[owner].branch):
            return self._unsupported(owner)
        return super().hint(name)

    def type_of(self, name: str) -> str:
        leaf = self._leaves[name]
        kind = "unknown"
        if (layout := self._layout(leaf.branch)) and (leaf.member or layout.packings):
            values = layout.numbers(np.empty(0, np.uint8), leaf.member)
            kind = values.dtype.name
            if layout.jagged:
                kind += "[]"
            kind += "".join(f"[{n}]" for n in values.shape[1:])
        else:
            with suppress(Exception):
                kind = class_of(leaf.branch) or kind
                if leaf.branch.classname != "TBranchObject":
                    kind = str(leaf.branch.typename)
        return f"{kind}, not filled" if self.entries and not leaf.branch.num_entries else kind

    def title_of(self, name: str) -> str:
        return str(self._leaves[name].branch.title)

    def _basket_offsets(self, name: str) -> list[int]:
        """Return the first entry of each basket of a column, and then the number of entries."""
        if name not in self._offsets:
            offsets = self._leaves[name].branch.entry_offsets
            if offsets[-1] != self.entries:
                raise InputError(
                    f"{self.place}: branch '{name}' has {offsets[-1]:,} entries and the tree has "
                    f"{self.entries:,}, so its values cannot be matched to the others"
                )
            self._offsets[name] = [int(offset) for offset in offsets]
        return self._offsets[name]

    def boundaries(self, names: Sequence[str]) -> Sequence[int]:
        return min(map(self._basket_offsets, names), key=len)

    def width(self, name: str) -> float:
        branch = self._leaves[name].branch
        if (layout := self._layout(branch)) and not layout.jagged:
            return float(np.prod(layout.item.shape))
        return float(branch.member("fTotBytes") / 4 / self.entries)

    def column(self, name: str, start: int, stop: int) -> Column:
        leaf = self._leaves[name]
        what = f"{self.place}: column '{name}'"
        layout = self._layout(leaf.branch)
        if not (layout or _holds_numbers(leaf.branch)):
            raise InputError(f"{self.place}: {self._unsupported(name)}")
        offsets = self._basket_offsets(name)
        basket_numbers = range(bisect_right(offsets, start) - 1, bisect_left(offsets, stop))
        if layout and layout.objects and layout.header == COLLECTION_HEADER:
            _refuse_memberwise(leaf.branch.basket(basket_numbers[0]))
        options = {"entry_start": start, "entry_stop": stop, "array_cache": None}
        try:
            if layout is None:
                return column_from_awkward(_unnested(leaf.branch.array(library="ak", **options)), what)
            if layout.jagged:
                lists = leaf.branch.array(layout.interpretation, library="ak", **options).layout
                column = Column(np.asarray(lists.content.to_backend_array()), np.asarray(lists.offsets))
            else:
                column = Column(leaf.branch.array(layout.interpretation, library="np", **options))
        except Exception:
            # Damage shows when the baskets are decompressed. If they are sound, their form is unsupported.
            baskets = [leaf.branch.basket(number) for number in basket_numbers]
            if layout and not layout.objects and not all(map(_has_checksum, baskets)):
                raise
            with decoding(what):
                raise
        return column if layout.plain else Column(layout.numbers(column.values, leaf.member), column.offsets)

    def _unsupported(self, name: str) -> str:
        """Explain why a column cannot be read as numbers."""
        branch = self._leaves[name].branch
        kind = self.type_of(name)
        if re.search(r"string|char\*", kind, re.IGNORECASE):
            return f"column '{name}' holds text, not numbers"
        if len(branch.member("fLeaves")) > 1:
            return (
                f"column '{name}' is in a list of leaves that varies in length, which idfit cannot decode; "
                "write each leaf as a branch"
            )
        if _NO_MEMBERS.fullmatch(kind.rstrip("*[]")) or "[" in kind or "*" in kind:
            return f"column '{name}' has the type {kind}, which is not a number per track"
        return (
            f"'{name}' is an unsplit branch of {kind}, whose members idfit cannot decode; write the tree "
            "again with split level 99, or with the numbers as branches"
        )


def _branches(parent: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    """Yield the branches that have no sub-branches, with their dotted paths."""
    # uproot gives rare kinds, such as TBranchSTL, none of the methods of a branch.
    for branch in parent.branches:
        if not isinstance(branch, uproot.TBranch):
            continue
        if branch.branches:
            yield from _branches(branch, f"{prefix}{branch.name}.")
        else:
            yield prefix + branch.name, branch


def _has_checksum(basket: Any) -> bool:
    return any(block[0] != "ZSTD" for block in basket.block_compression_info or ())


def _refuse_memberwise(basket: Any) -> None:
    """Refuse objects that are written member by member, for which uproot would give wrong numbers."""
    if (basket.data[basket.byte_offsets[:-1] + 4] & _MEMBERWISE).any():
        raise NotImplementedError("it is unsplit, and its objects are written member by member")


def _unnested(array: Any) -> Any:
    """Remove the outer of two nested lists if it always has one element, as for STAR's triggers."""
    import awkward as ak

    if array.ndim == 3 and ak.all(ak.num(array, axis=1) == 1):
        return array[:, 0]
    return array


def _without_sizes(name: str) -> str:
    return re.sub(r"\[\w*\]", "", name)


def _holds_numbers(branch: Any) -> bool:
    """Return whether uproot sees one container of numbers.

    On any other object, uproot may allocate memory without bounds.
    """
    with suppress(Exception):
        model = branch.interpretation.model
        if isinstance(model, uproot.containers.AsArray):
            # A member of the objects in a collection.
            model = model.values if isinstance(model.values, _CONTAINERS) else None
        if isinstance(model, _CONTAINERS):
            elements = model.keys if isinstance(model, uproot.containers.AsSet) else model.values
            return isinstance(elements, np.dtype)
        return isinstance(model, type) and issubclass(model, uproot.models.TArray.Model_TArray)
    return False
