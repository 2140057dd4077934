"""How the bytes of a branch hold its numbers."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import uproot

from idfit.events.formats.root.packed import Packing

#: The bytes before the elements of an STL collection: its length in bytes, its version, and their number.
COLLECTION_HEADER = 10

_LEAVES = {"O": "?", "B": "i1", "S": "i2", "I": "i4", "L": "i8", "G": "i8", "F": "f4", "D": "f8"}
# ROOT's codes for the type of a class member. A fixed array adds 20, and a counted one 40.
_DOUBLE32, _FLOAT16, _FIXED, _COUNTED = 9, 19, 20, 40
_PACKED_TYPES = {kind + form for kind in (_DOUBLE32, _FLOAT16) for form in (0, _FIXED, _COUNTED)}
# The types of branches that hold one member of all objects in a split collection.
_IN_COLLECTION = (31, 41)
_PACKED_COLLECTION = re.compile(r"[\w:]*(?:vector|list|deque|RVec)<(Float16|Double32)_t ?>")


@dataclass(frozen=True)
class Layout:
    """The layout of a branch: each entry is one item, or if `jagged`, any number after `header` bytes.

    Attributes
    ----------
    item
        The stored type, with the shape of a fixed array. It has fields if it is a record.
    members
        The field of a record for each of its columns; for plain numbers "" and None.
    packings
        The packing of each member that is a Float16_t or a Double32_t.
    objects
        Whether the items are objects, whose layout uproot has inferred from their class.
    """

    item: np.dtype
    jagged: bool = False
    header: int = 0
    members: Mapping[str, str | None] = field(default_factory=lambda: {"": None})
    packings: Mapping[str, Packing] = field(default_factory=dict)
    objects: bool = False

    @property
    def plain(self) -> bool:
        """Whether the items are ordinary numbers."""
        return not (self.packings or self.item.base.names)

    @property
    def interpretation(self) -> Any:
        """The uproot interpretation that gives plain items as numbers, and any others as rows of bytes."""
        items = uproot.AsDtype(self.item if self.plain else np.dtype(("u1", (self.item.itemsize,))))
        return uproot.AsJagged(items, self.header) if self.jagged else items

    def numbers(self, data: np.ndarray, member: str) -> np.ndarray:
        """Decode one member of the items in these bytes."""
        values = np.frombuffer(np.ascontiguousarray(data), self.item)
        if name := self.members[member]:
            values = values[name]
        return self.packings[member].unpacked(values) if member in self.packings else values


def layout_of(branch: Any) -> Layout | None:
    """Return the layout of a branch without sub-branches, or None if it is not a row of items of one size."""
    leaves = list(branch.member("fLeaves"))
    if branch.classname == "TBranch":
        return _of_leaves(leaves)
    if branch.classname != "TBranchElement" or len(leaves) != 1:
        return None
    if branch.member("fStreamerType") in _PACKED_TYPES and branch.member("fID") >= 0:
        return _of_packed_member(branch)
    if packed := _PACKED_COLLECTION.fullmatch(class_of(branch)):
        if branch.member("fType") in _IN_COLLECTION:
            return None
        packing = Packing.of("", single=packed[1] == "Float16")
        return Layout(packing.stored, jagged=True, header=COLLECTION_HEADER, packings={"": packing})
    inner = branch.interpretation
    jagged = type(inner) is uproot.AsJagged
    header = 0
    if jagged:
        header = inner.header_bytes
        inner = inner.content
    if type(inner) is uproot.AsDtype and not inner.from_dtype.base.names:
        return Layout(inner.from_dtype, jagged, header)
    if type(inner) is uproot.AsStridedObjects and not _has_packed_members(branch.file, inner):
        names = (name for name in inner.from_dtype.base.names if "@" not in name)
        members = {
            name.replace("/", "."): name for name in names if not name.endswith(("fUniqueID", "fBits"))
        }
        return (
            Layout(item=inner.from_dtype, jagged=jagged, header=header, members=members, objects=True)
            if members
            else None
        )
    return None


def class_of(branch: Any) -> str:
    """Return the C++ type of a branch of objects, or of the member that it holds."""
    if not branch.has_member("fID") or branch.member("fID") < 0:
        return str(branch.member("fClassName", none_if_missing=True) or "")
    element = _element(branch)
    return str(element.typename) if element is not None else ""


def _element(branch: Any) -> Any:
    """Return the streamer element of a branch's member, in the class version that was written."""
    versions = branch.file.streamers.get(str(branch.member("fClassName")), {})
    described = versions.get(branch.member("fClassVersion"))
    name = re.sub(r"\[.*", "", branch.name).rpartition(".")[2]
    elements = list(described.elements) if described is not None else []
    candidates = elements[branch.member("fID") :]
    if candidates and candidates[0].name == name:
        return candidates[0]
    return branch.streamer


def _of_leaves(leaves: list[Any]) -> Layout | None:
    """Return the layout of a plain TBranch from its list of leaves, or None if it is not supported."""
    fields = {}
    packings = {}
    for leaf in leaves:
        name = leaf.member("fName")
        title = leaf.member("fTitle")
        letter = leaf.classname.removeprefix("TLeaf")
        if letter in ("F16", "D32"):
            packings[name] = Packing.of(re.sub(r"^.*?/(?=[fd]\[)", "", title), single=letter == "F16")
            kind = packings[name].stored
        elif letter in _LEAVES:
            kind = np.dtype(">" + _LEAVES[letter].replace("i", "u" if leaf.member("fIsUnsigned") else "i"))
        else:
            return None
        shape = tuple(map(int, re.findall(r"\[(\d+)\]", title)))
        if np.prod(shape) != leaf.member("fLen"):
            shape = (leaf.member("fLen"),)
        fields[name] = np.dtype((kind, shape))
    counted = any(leaf.member("fLeafCount") is not None for leaf in leaves)
    if len(leaves) == 1:
        return Layout(fields[name], counted, packings={"": packings[name]} if packings else {})
    if counted or not leaves or len(fields) < len(leaves):
        return None
    return Layout(np.dtype(list(fields.items())), members={name: name for name in fields}, packings=packings)


def _of_packed_member(branch: Any) -> Layout | None:
    """Return the layout of a class member of the type Float16_t or Double32_t, or None if not supported."""
    form, kind = divmod(branch.member("fStreamerType"), _FIXED)
    counted = form * _FIXED == _COUNTED
    in_collection = branch.member("fType") in _IN_COLLECTION
    if (element := _element(branch)) is None or (counted and in_collection):
        return None
    packing = Packing.of(str(element.title), single=kind == _FLOAT16)
    shape = tuple(map(int, element.member("fMaxIndex")[: element.member("fArrayDim")]))
    # A counted array starts with a byte that says whether it exists.
    return Layout(
        np.dtype((packing.stored, shape)),
        jagged=counted or in_collection,
        header=1 if counted else 0,
        packings={"": packing},
    )


def _has_packed_members(file: Any, objects: Any) -> bool:
    described = file.streamer_named(uproot.model.classname_decode(objects.model.__name__)[0])
    elements = described.walk_members(file.streamers) if described is not None else ()
    inner = (member for _, member in objects.members if type(member) is uproot.AsStridedObjects)
    return any(element.member("fType") in _PACKED_TYPES for element in elements) or any(
        _has_packed_members(file, member) for member in inner
    )
