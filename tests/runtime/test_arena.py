"""The arena, its mappings, and the reuse of transient memory."""

import os
import pickle
import sys
from contextlib import closing
from math import inf
from pathlib import Path

import numpy as np
import psutil
import pytest

from cdcmr.runtime.arena import DISK_SLAB, PERMANENT, Arena, get_views
from cdcmr.runtime.map_output import DISCARDED, store_blocks
from cdcmr.utils import mappings
from cdcmr.utils.channel import PickledMessage

MB = 1 << 20


def make_value(size, byte=1):
    return np.full(size, byte, np.uint8)


def copy_for_worker(arena):
    data, descriptors = PickledMessage.from_object(arena)
    return PickledMessage(data, list(map(os.dup, descriptors))).unpickle()


def get_address_space():
    return psutil.Process().memory_info().vms


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("budget, spilled", [(100_000, 0), (7000, 6000), (100, 12_000)])
def test_values_beyond_budget_spill_and_read_back_unchanged(budget, spilled, shared):
    arena, values = Arena(budget, shared=shared), [make_value(6000, byte) for byte in b"ab"]
    addresses = [arena.put([value[:10], value[10:]]) for value in values]
    for (slab, offset), value in zip(addresses, values, strict=True):
        assert np.array_equal(arena.slabs[slab][offset : offset + 6000], value)
    assert arena.spilled_bytes == spilled
    arena.close()


def test_copies_of_a_shared_arena_append_to_the_same_slabs():
    with closing(Arena(20 * MB, shared=True)) as arena, closing(copy_for_worker(arena)) as copy:
        sizes = [100, 3 * MB, 200_000, 9 * MB, 1, 5 * MB + 1, 200_000, 4 * MB, 7]
        locations = [(*(arena, copy)[n % 2].put([make_value(size, n)]), size) for n, size in enumerate(sizes)]
        for view in get_views(copy.get_private_slabs(), locations):
            view[:] = 255
        views = get_views(arena.slabs, locations)
        assert (arena.unused_budget, arena.spilled_bytes) == (24 * MB - sum(sizes), 4 * MB)
    assert all(np.array_equal(view, make_value(sizes[n], n)) for n, view in enumerate(views))


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")
def test_shared_memory_has_huge_pages():
    probe = mappings.map_array(descriptor := os.memfd_create("probe"), 0, 2 * MB)
    os.ftruncate(descriptor, 2 * MB)
    os.close(descriptor)
    probe[0] = 1
    if mappings._libc.madvise(probe.ctypes.data, 2 * MB, mappings._MADV_COLLAPSE):
        pytest.skip("needs MADV_COLLAPSE and a free huge page")
    with closing(Arena(shared=True)) as arena:
        slab, _ = arena.put([make_value(4 * MB)])
        arena.slabs[slab][::4096].sum()
        entry = Path("/proc/self/smaps").read_text().split(f"{arena.slabs[slab].ctypes.data:x}-")[1]
        assert entry.split("ShmemPmdMapped:")[1].split()[0] == "4096"


def test_allocate_all_fills_the_budget_and_spills_the_rest():
    with closing(Arena(250)) as arena:
        slab, offset = arena.allocate_all(np.array([100, 0, 120, 50, 60]))
        assert (slab.tolist(), offset.tolist()) == ([1, 1, 1, 0, 0], [0, 100, 100, 0, 50])
        assert (arena.unused_budget, arena.spilled_bytes) == (30, 110)


def test_spill_file_takes_address_space_only_for_the_views():
    with closing(Arena(0)) as arena:
        locations = []
        for byte in range(100):
            locations.append((*arena.put([make_value(5000, byte)]), 5000))
            arena._get_spill_file().append_zeros(10 * MB)
        baseline = get_address_space()
        views = get_views(arena.get_private_slabs(), locations[::-1])[::-1]
        for byte, (slab, offset, length) in enumerate(locations):
            assert arena.slabs[slab][offset : offset + length].tolist() == views[byte].tolist() == [byte] * 5000
        assert get_address_space() < baseline + 100 * MB
        assert len(arena.slabs[0][arena.spilled_bytes - 3 : arena.spilled_bytes + MB]) == 3


def test_views_share_mappings_beyond_the_limit(monkeypatch):
    monkeypatch.setattr(mappings, "MAX_MAPPINGS", 3)
    with closing(Arena(0)) as arena:
        locations = [(*arena.put([make_value(20_000 + 10 * byte, byte)]), 10) for byte in range(10)]
        views = get_views(arena.slabs, locations)
    assert [view.tolist() for view in views] == [[byte] * 10 for byte in range(10)]
    assert len({id(view.base) for view in views}) == 3


def test_exhausted_address_space_raises_memory_error():
    with pytest.raises(MemoryError):
        mappings.map_array(mappings.ANONYMOUS, 0, 1 << 60)


@pytest.mark.parametrize("budget, spilled", [(inf, 0), (3000, 1000)])
def test_later_lifetime_reuses_the_memory_of_a_released_one(budget, spilled):
    with closing(Arena(budget, shared=True)) as arena:
        arena.transient_budget = budget / 2
        slab, offset = arena.put([make_value(1000)], lifetime=1)
        arena.put([make_value(1000)], lifetime=1)
        live_location = *arena.put([make_value(500, 3)], lifetime=2), 500
        arena.release(live_lifetimes=[2])
        assert arena.put([make_value(600, 2)], lifetime=3) == (slab, offset)
        assert arena.spilled_bytes == spilled and get_views(arena.slabs, [live_location])[0].tolist() == [3] * 500


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")
def test_discarded_range_frees_disk_space_and_keeps_its_neighbors():
    with closing(Arena(0)) as arena:
        locations = [(*arena.put([make_value(size)]), size) for size in (5000, MB, 5000)]
        arena.discard_spilled(np.array([5000]), np.array([MB]))
        assert os.fstat(arena.slabs[DISK_SLAB].scratch.file.fileno()).st_blocks * 512 < MB / 4
        assert all(view.all() for view in get_views(arena.slabs, locations[::2]))


def test_allocation_in_released_memory_is_zero():
    with closing(Arena(shared=True)) as arena:
        address = arena.put([make_value(1000)], lifetime=1)
        arena.release(())
        assert arena.allocate(2000) == address and not get_views(arena.slabs, [(*address, 2000)])[0].any()


def test_permanent_values_get_the_transient_budget_only_at_the_end():
    with closing(Arena(2000, shared=True)) as arena:
        arena.transient_budget = 1000
        arena.put([make_value(1000)], lifetime=1)
        arena.release(())
        location = *arena.put([make_value(1000, 7)]), 1000
        assert arena.put([make_value(1)])[0] == DISK_SLAB
        arena.end_transient_use()
        assert arena.put([make_value(1000)])[0] != DISK_SLAB
        assert get_views(arena.slabs, [location])[0].tolist() == [7] * 1000


@pytest.mark.parametrize("block_count", [0, 1, 3])
def test_stored_blocks_survive_pickling(block_count):
    blocks = [[make_value(size + n, n) for size in (0, 5, 9)] for n in range(block_count)]
    with closing(Arena()) as arena:
        stored = store_blocks(blocks, arena, [1, DISCARDED, PERMANENT], compressed=False)
        assert repr(pickle.loads(pickle.dumps(stored))) == repr(stored)
        copy = pickle.loads(pickle.dumps(store_blocks(blocks, arena, [PERMANENT] * 3, compressed=False)))
        actual = [[value.tolist() for value in block] for block in copy.read(arena.slabs)]
    assert actual == [[value.tolist() for value in block] for block in blocks]
