"""An RNTuple as a table."""

from __future__ import annotations

import re
import threading
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np

from idfit.events.errors import InputError, decoding
from idfit.events.formats.table import Column, Table, column_from_awkward


class NTupleTable(Table):
    """An RNTuple. Members of records and of collections of records have dotted names."""

    def __init__(self, ntuple: Any, place: str) -> None:
        self.place = place
        self._ntuple = ntuple
        self._fields = {path: field for path, field in ntuple.iteritems(recursive=True) if not field.fields}
        self.names = self._fields
        self._pages = ntuple.page_link_list if self.entries else []
        self._already_read: set[str] = set()
        self._lock = threading.Lock()
        pages = (page for cluster in self._pages for column in cluster for page in column.pages)
        checked = (page.locator for page in pages if page.has_checksum)
        ntuple.file.source.verify_when_read([(at.offset, at.offset + at.num_bytes) for at in checked])
        self._misaligned = self._correct_late_fields()

    def _correct_late_fields(self) -> set[str]:
        """Correct the start of the fields that were added after the first entry.

        The earlier values of such a field are not stored, and are read as zero. hadd stores those zeros, but
        still says that the field begins later, so all its values would be shifted. Return the names of the
        fields that cannot be corrected.
        """
        misaligned = set()
        for number, column in enumerate(self._ntuple.column_records):
            field = self._ntuple.field_records[column.field_id]
            if (
                not self.entries
                or column.first_element_index <= 0
                or field.parent_field_id != column.field_id
            ):
                continue
            clusters = (cluster[number] for cluster in self._pages if number < len(cluster))
            stored = sum(page.num_elements for cluster in clusters for page in cluster.pages)
            if stored == self.entries:
                column.first_element_index = 0
            elif stored + column.first_element_index != self.entries:
                misaligned.add(field.field_name)
        return misaligned

    @property
    def entries(self) -> int:
        return int(self._ntuple.num_entries)

    def type_of(self, name: str) -> str:
        return str(self._fields[name].typename)

    def title_of(self, name: str) -> str:
        return str(self._fields[name].description)

    def boundaries(self, names: Sequence[str]) -> Sequence[int]:
        clusters = self._ntuple.cluster_summaries
        return [0, *(cluster.num_first_entry + cluster.num_entries for cluster in clusters)]

    def width(self, name: str) -> float:
        longest = max(sum(page.num_elements for page in column.pages) for column in self._pages[0])
        return longest / max(1, self._ntuple.cluster_summaries[0].num_entries)

    def column(self, name: str, start: int, stop: int) -> Column:
        what = f"{self.place}: column '{name}'"
        if name.partition(".")[0] in self._misaligned:
            raise InputError(
                f"{what} was added after the first entry, and its values no longer match the entries, as "
                "happens when such files are merged. List the files as they were before"
            )
        # uproot fills its description of a field on first use, and another thread would see it half done.
        with decoding(what), nullcontext() if name in self._already_read else self._lock:
            array = self._fields[name].array(entry_start=start, entry_stop=stop, array_cache=None)
            self._already_read.add(name)
        column = column_from_awkward(array, what)
        # uproot takes a char as unsigned. An unsigned one is stored as std::uint8_t.
        if column.values.dtype == np.uint8 and re.search(r"(?<!unsigned )\bchar\b", self.type_of(name)):
            return Column(column.values.view(np.int8), column.offsets)
        return column
