"""The output of Map on one node: the values of its finished tasks, with their sizes, digests and addresses.

A task produces one or more blocks, and a block has one value for each reduce function.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_64_hexdigest, xxh3_64_intdigest

from cdcmr.runtime.arena import Arena, Slab, get_views
from cdcmr.runtime.tasks import MapTask
from cdcmr.utils.arrays import IntArray
from cdcmr.utils.buffers import Bytes
from cdcmr.utils.compression import compress, decompress

DISCARDED = -1  # in place of a lifetime, for values that a node never uses
SAMPLED_VALUES = 4
SAMPLE_BYTES = 1 << 17  # of each sampled value


class ValueIndex(NamedTuple):
    """The sizes and digests of values, with a row for each block and a column for each function."""

    raw: IntArray  # the size of each whole block before compression
    sizes: IntArray
    digests: NDArray[np.uint64]

    def compute_digest(self) -> int:
        return xxh3_64_intdigest(self.sizes.tobytes() + self.digests.tobytes())


class StoredBlocks(NamedTuple):
    """Blocks in an arena. The values of a block that have the same lifetime form a contiguous *group*."""

    value_index: ValueIndex
    groups: IntArray  # by function: the index of its group, or DISCARDED
    slab: IntArray  # by block, and then by group
    offset: IntArray
    compressed: bool

    def read(self, slabs: Sequence[Slab]) -> Iterable[list[Bytes]]:
        """Yield the values of each block. All of them must have been stored in one group."""
        assert not self.groups.any()
        for sizes, slab, offset in zip(self.value_index.sizes, self.slab, self.offset, strict=True):
            ends = np.cumsum(sizes)
            yield np.split(slabs[slab][offset : offset + ends[-1]], ends[:-1])

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle all columns as one string. Six small arrays would cost about as much as mapping a short task."""
        data = b"".join([column.tobytes() for column in (*self.value_index, self.groups, self.slab, self.offset)])
        return _unpickle_blocks, (data, *self.value_index.sizes.shape, self.compressed)


def _unpickle_blocks(data: bytes, block_count: int, function_count: int, compressed: bool) -> StoredBlocks:
    numbers, index_end = np.frombuffer(data, np.int64), block_count * (1 + 2 * function_count)
    values = numbers[block_count:index_end].reshape(2, block_count, function_count)
    index = ValueIndex(numbers[:block_count], values[0], values[1].view(np.uint64))
    addresses = numbers[index_end + function_count :].reshape(2, -1)
    return StoredBlocks(index, numbers[index_end : index_end + function_count], addresses[0], addresses[1], compressed)


class TaskOutput(NamedTuple):
    blocks: StoredBlocks
    counters: dict[str, int]
    seconds: float

    @property
    def bytes_by_function(self) -> IntArray:
        """The size of each function's values, over all of the task's blocks."""
        return np.asarray(self.blocks.value_index.sizes.sum(axis=0))


@dataclass(frozen=True)
class MapOutput:
    """The outputs of the tasks that this node has finished."""

    arena: Arena
    compressed: bool
    tasks: dict[MapTask, TaskOutput]

    @property
    def seconds_per_byte(self) -> float | None:
        """The mean time in which one slot has mapped a byte of input, or None if no task is finished."""
        if not self.tasks:
            return None
        return sum(output.seconds for output in self.tasks.values()) / sum(task.size for task in self.tasks)

    def sample_values(self) -> list[Bytes]:
        """Return prefixes of a few values, evenly spaced over all stored values."""
        slabs, tasks = self.arena.slabs, list(self.tasks.values())
        sampled_tasks = tasks[:: len(tasks) // SAMPLED_VALUES + 1]
        value_count = sum(np.count_nonzero(task.blocks.value_index.sizes) for task in sampled_tasks)
        values = (value for task in sampled_tasks for block in task.blocks.read(slabs) for value in block if len(value))
        sampled = itertools.islice(values, 0, None, int(value_count) // SAMPLED_VALUES + 1)
        return [value[:SAMPLE_BYTES].copy() for value in sampled]


def store_blocks(
    blocks: Iterable[Sequence[Bytes]], arena: Arena, lifetimes: Sequence[int], compressed: bool
) -> StoredBlocks:
    """Store the values of `blocks` with the `lifetimes` of their functions. Discarded values are indexed too."""
    members, groups = _group_by_lifetime(tuple(lifetimes))
    raw_sizes, sizes, digests, addresses = [], [], [], list[int]()
    for block in blocks:
        raw_sizes.append(sum(map(len, block)))
        values = list(map(compress, block)) if compressed else block
        sizes.append(list(map(len, values)))
        digests.append(list(map(xxh3_64_intdigest, values)))  # type: ignore[arg-type]
        for lifetime, function_indexes in members.items():
            addresses += arena.put([values[index] for index in function_indexes], lifetime)
    shape = (len(raw_sizes), len(lifetimes))
    index = ValueIndex(
        np.array(raw_sizes, np.int64),
        np.array(sizes, np.int64).reshape(shape),
        np.array(digests, np.uint64).reshape(shape),
    )
    table = np.array(addresses, np.int64)
    return StoredBlocks(index, groups, table[::2], table[1::2], compressed)


@lru_cache(maxsize=64)
def _group_by_lifetime(lifetimes: tuple[int, ...]) -> tuple[dict[int, list[int]], IntArray]:
    """Return the functions of each lifetime, and the group of each function. Most tasks share the result."""
    members: dict[int, list[int]] = {}
    for function_index, lifetime in enumerate(lifetimes):
        if lifetime != DISCARDED:
            members.setdefault(lifetime, []).append(function_index)
    group_indexes = {lifetime: group for group, lifetime in enumerate(members)}
    return members, np.array([group_indexes.get(lifetime, DISCARDED) for lifetime in lifetimes], np.int64)


class Extents(NamedTuple):
    """The addresses of values in an arena, with a row for each non-empty value."""

    block: IntArray
    function_index: IntArray
    slab: IntArray
    offset: IntArray
    length: IntArray
    digest: NDArray[np.uint64]

    def iter_views(self, slabs: Sequence[Slab]) -> Iterator[Bytes]:
        """Yield the views one at a time, so that only a window of the spill file is mapped."""
        for slab, offset, length in zip(self.slab.tolist(), self.offset.tolist(), self.length.tolist(), strict=True):
            yield slabs[slab][offset : offset + length]


class ReduceInput(NamedTuple):
    """The values of one reduce function, by address, so that they are cheap to send to a worker."""

    function_index: int
    arena: Arena
    compressed: bool
    block_count: int  # in the whole job
    extents: Extents
    budget: float = 0  # bytes of memory for decompressed values, beyond which they spill

    @property
    def size(self) -> int:
        return int(self.extents.length.sum())

    def compute_digest(self) -> str:
        return xxh3_64_hexdigest(
            self.extents.block.tobytes() + self.extents.digest.tobytes() + b"%d" % self.block_count
        )

    @contextmanager
    def open_buffers(self) -> Iterator[list[Bytes]]:
        """Yield a list with one buffer per block."""
        rows = self.extents
        with closing(Arena(self.budget, self.arena.spill_directory)) as temporary:
            if self.compressed:
                values = map(decompress, rows.iter_views(self.arena.slabs))
                locations = [(*temporary.put([value]), len(value)) for value in values]
                views = get_views(temporary.slabs, locations)
            else:
                views = get_views(self.arena.get_private_slabs(), np.stack([rows.slab, rows.offset, rows.length], 1))
            buffers = [np.empty(0, np.uint8)] * self.block_count
            for block, view in zip(rows.block.tolist(), views, strict=True):
                buffers[block] = view
            yield buffers
