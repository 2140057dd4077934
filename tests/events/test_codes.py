"""Stored codes and labels."""

import numpy as np
import pytest

from idfit.events.codes import Codes, MarkedCodes, Siblings, unpacked_codes
from idfit.events.packing import ArrayStore


@pytest.mark.parametrize("memory", [0, 10**9])
@pytest.mark.parametrize("tracks", [3000, 3001])
@pytest.mark.parametrize(
    ("bins", "labels", "size"),
    [
        (2**16, range(4), 3),
        (2**22, range(4), 3),
        (2**22 + 1, range(4), 5),
        (2**24, range(0), 3),
        (2**24, range(2), 5),
        (2**20, range(0), 2.5),
        (2**19, range(1, 3), 2.5),
        (2**19 + 1, range(1, 3), 3),
        (2**19, range(3), 3),
    ],
)
def test_codes_and_labels_share_their_bytes_where_they_fit(memory, tracks, bins, labels, size):
    rng = np.random.default_rng(0)
    code = np.r_[bins - 1, rng.integers(0, bins, tracks - 1)].astype(np.uint32)
    label = rng.choice(labels or [0], tracks * bool(labels)).astype(np.uint8)
    codes = Codes.of(ArrayStore(memory), code, label)
    for ours, given in zip(unpacked_codes([codes] * 2, np.uint32, bool(labels)), (code, label), strict=True):
        assert np.array_equal(ours, np.tile(given, 2))
    assert codes.low.bytes_in_memory + codes.high.bytes_in_memory == np.ceil(tracks * size) * bool(memory)


def after(first, second, memory=10**9):
    """The `second` codes and labels as they are stored after the `first`."""
    siblings, store = Siblings(), ArrayStore(memory)
    siblings.stored(store, *first)
    return siblings.stored(store, *second)


@pytest.mark.parametrize("memory", [0, 10**9])
@pytest.mark.parametrize(("bins", "windows"), [(3, 2), (2**20, 2), (2**20, 0), (2**24, 1)])
@pytest.mark.parametrize("size", [1, 64, 1000])
def test_the_tracks_of_a_further_cut_take_a_bit_each(memory, bins, windows, size):
    rng = np.random.default_rng(0)
    code, label = rng.integers(0, bins, size, np.uint32), rng.integers(0, windows + 1, size, np.uint8)
    kept = rng.random(size) < 0.9
    kept[0], kept[120:330] = True, False
    first, second = ((code[at], label[at][: size * bool(windows)]) for at in (slice(None), kept))
    stored, count = after(first, second, memory), kept.sum()
    assert isinstance(stored, MarkedCodes) and stored.size == count
    assert stored.marks.bytes_in_memory <= size / 8 + 8
    found = unpacked_codes([stored], np.uint32, bool(windows))
    assert [each.tolist() for each in found] == [each.tolist() for each in second]


@pytest.mark.parametrize("change", ["code", "label", "order", "more", "few", "type", "no labels"])
def test_other_tracks_are_stored_in_full(change):
    first = np.arange(100, dtype=np.uint16), np.ones(100, np.uint8)
    code, label = {
        "code": (np.r_[first[0][:90], 100].astype(np.uint16), first[1][:91]),
        "label": (first[0], np.r_[first[1][:99], 2].astype(np.uint8)),
        "order": (first[0][::-1], first[1]),
        "more": (np.tile(first[0], 2), np.tile(first[1], 2)),
        "few": (first[0][:10], first[1][:10]),
        "type": (first[0].astype(np.uint32), first[1]),
        "no labels": (first[0], first[1][:0]),
    }[change]
    stored = after(first, (code, label))
    assert isinstance(stored, Codes)
    found = unpacked_codes([stored], code.dtype, len(label) > 0)
    assert np.array_equal(found[0], code) and np.array_equal(found[1], label)
