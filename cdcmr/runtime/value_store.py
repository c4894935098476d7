"""`ValueStore` locates the values of one wave on one node: those that it has mapped, and those that it receives.

Blocks are numbered across all tasks of the wave, in input order. `planning.cells` defines cells and needers.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from xxhash import xxh3_64_intdigest

from cdcmr.errors import JobError
from cdcmr.planning.plan import Cells
from cdcmr.runtime.arena import DISK_SLAB, get_coder_slabs
from cdcmr.runtime.checkpoint.base import Checkpoint
from cdcmr.runtime.map_output import DISCARDED, Extents, MapOutput, ReduceInput, ValueIndex
from cdcmr.runtime.tasks import Assignment
from cdcmr.shuffle.coding_tables import CellLayout
from cdcmr.utils.arrays import (
    BitsetArray,
    BoolArray,
    IntArray,
    compute_group_offsets,
    compute_offsets,
    concat_tables,
    count_members,
    expand_ranges,
    group_rows,
    has_member,
    make_singletons,
    select_rows,
    sort_unique,
    to_bitsets,
    to_int_array,
)
from cdcmr.utils.buffers import Bytes


class ReceivedRanges(NamedTuple):
    """The byte ranges [start, stop) of values that nodes have received in an earlier attempt, one in each row."""

    block: IntArray
    function_index: IntArray
    start: IntArray
    stop: IntArray
    node: IntArray


NOTHING_RECEIVED = ReceivedRanges(*[to_int_array([])] * 5)


class Ranges(NamedTuple):
    """Consecutive byte ranges of values, with the nodes that need each."""

    value_row: IntArray
    start: IntArray
    length: IntArray
    needers: BitsetArray


def subtract_received(
    block: IntArray, function_index: IntArray, length: IntArray, needers: BitsetArray, received: ReceivedRanges
) -> Ranges:
    """Split values at the boundaries of the `received` ranges, and remove each range's node from its `needers`.

    Nodes 0 and 1 need a value of 10 bytes, and node 1 has its bytes from 4 on:

    >>> from cdcmr.utils.arrays import from_bitsets
    >>> received = ReceivedRanges(*np.array([[0], [0], [4], [10], [1]]))
    >>> ranges = subtract_received(*np.array([[0], [0], [10]]), to_bitsets([0b11], 2), received)
    >>> ranges.length.tolist(), from_bitsets(ranges.needers)
    ([4, 6], [3, 1])
    """
    if not (len(received.block) and len(block)):
        return Ranges(np.arange(len(block)), np.zeros_like(length), length, needers)
    # Find the value of each received range. Some may be of values that are not listed here.
    width = int(max(function_index.max(), received.function_index.max())) + 1
    keys, received_keys = block * width + function_index, received.block * width + received.function_index
    order = np.argsort(keys)
    value = order[np.minimum(np.searchsorted(keys, received_keys, sorter=order), len(keys) - 1)]
    is_listed = keys[value] == received_keys
    received, value = select_rows(received, is_listed), value[is_listed]

    # Treat the values as one concatenated range, and split it at all boundaries.
    offsets = compute_offsets(length)
    starts, stops = offsets[value] + received.start, offsets[value] + received.stop
    boundaries = sort_unique(np.concatenate([offsets, starts, stops]))
    value_of_range = np.searchsorted(offsets, boundaries[:-1], "right") - 1
    remaining_needers = needers[value_of_range].copy()
    row, covered = expand_ranges(np.searchsorted(boundaries, starts), np.searchsorted(boundaries, stops))
    np.bitwise_and.at(remaining_needers, covered, ~make_singletons(received.node[row], remaining_needers))
    return Ranges(value_of_range, boundaries[:-1] - offsets[value_of_range], np.diff(boundaries), remaining_needers)


class ValueStore:
    """An index of the values of one wave, by block and function. The values themselves stay in the arena."""

    def __init__(
        self,
        rank: int,
        assignment: Assignment,
        output: MapOutput,
        checkpoint: Checkpoint,
        mask: BoolArray,
        block_counts: IntArray,
        expected: ValueIndex,
    ) -> None:
        """Allocate the receive buffers. Those of an earlier attempt in `checkpoint` are reused.

        Args:
            mask: Selects the values of this wave, by task and function.
            block_counts: By task.
            expected: Has a row for each block that this node does not hold, and a column for each of its functions.
        """
        self._arena, self._compressed = output.arena, output.compressed
        self._rank, self._assignment = rank, assignment
        self._local_functions = to_int_array(assignment.list_functions(rank))
        self._first_block = compute_offsets(block_counts)
        self.task_of_block, self._block_in_task = expand_ranges(np.zeros_like(block_counts), block_counts)
        self._holders = to_bitsets(assignment.holders, assignment.node_count)
        holds_task = has_member(self._holders, np.arange(len(self._holders)), rank)

        row, column = np.nonzero(expected.sizes)
        block, function_index = np.flatnonzero(~holds_task[self.task_of_block])[row], self._local_functions[column]
        length = expected.sizes[row, column]
        if checkpoint.is_persistent:
            slab = np.full_like(row, DISK_SLAB)
            offset = self._allocate_persistent_buffers(block, function_index, length, checkpoint)
        else:
            slab, offset = self._arena.allocate_all(length)
        rows = self._expected = Extents(block, function_index, slab, offset, length, expected.digests[row, column])
        if holds_task.any():
            rows = concat_tables([rows, self._locate_mapped_values(output, np.flatnonzero(holds_task))])
            rows = select_rows(rows, mask[self.task_of_block[rows.block], rows.function_index])
        self._extents = select_rows(rows, np.lexsort([rows.function_index, rows.block]))

    def _allocate_persistent_buffers(
        self, block: IntArray, function_index: IntArray, length: IntArray, checkpoint: Checkpoint
    ) -> IntArray:
        """Return offsets in the checkpoint's file, reusing the buffers of earlier attempts that still fit."""
        tasks = [self._assignment.tasks[task_index] for task_index in self.task_of_block[block].tolist()]
        keys = list(zip(tasks, self._block_in_task[block].tolist(), function_index.tolist(), strict=True))
        locations = dict(checkpoint.get_receive_extents())
        sizes = dict(zip(keys, length.tolist(), strict=True))
        unallocated = {key: size for key, size in sizes.items() if key not in locations or locations[key][1] != size}
        _, offset = self._arena.allocate(sum(unallocated.values()))
        for key, size in unallocated.items():
            locations[key] = offset, size
            offset += size
        checkpoint.record_receive_extents({key: locations[key] for key in unallocated})
        return to_int_array(locations[key][0] for key in keys)

    def _locate_mapped_values(self, output: MapOutput, tasks: IntArray) -> Extents:
        """Return the extents of all values of `tasks` that were stored."""
        stored = [output.tasks[self._assignment.tasks[task_index]].blocks for task_index in tasks.tolist()]
        indexes, task_groups, slab, offset, _ = zip(*stored, strict=True)
        task_row, blocks = expand_ranges(self._first_block[tasks], self._first_block[tasks + 1])
        index, groups = concat_tables(indexes), np.array(task_groups)[task_row]
        row, function_index = np.nonzero(index.sizes * (groups != DISCARDED))
        group = compute_offsets(groups.max(axis=1) + 1)[row] + groups[row, function_index]
        length, start = index.sizes[row, function_index], np.concatenate(offset)[group]
        by_group = np.argsort(group, kind="stable")
        start[by_group] += compute_group_offsets(group[by_group], length[by_group])
        digest = index.digests[row, function_index]
        return Extents(blocks[row], function_index, np.concatenate(slab)[group], start, length, digest)

    def get_cell_layout(self, received: ReceivedRanges) -> CellLayout:
        """Return the addresses of this node's cells. All nodes order a cell by block, and then by function."""
        assignment, rows = self._assignment, self._extents
        holders = self._holders[self.task_of_block[rows.block]]
        needers = to_bitsets(assignment.reducers, assignment.node_count)[rows.function_index] & ~holders
        ranges = subtract_received(rows.block, rows.function_index, rows.length, needers, received)
        participants = holders[ranges.value_row] | ranges.needers
        is_participant = has_member(participants, np.arange(len(participants)), self._rank)
        row, start, length, needers = select_rows(ranges, is_participant & (count_members(ranges.needers) > 0))
        cell, first = group_rows(holders[row], needers)
        cells, slabs = Cells(holders[row[first]], needers[first]), get_coder_slabs(self._arena.slabs)
        return CellLayout(cells, cell, rows.slab[row], rows.offset[row] + start, length, slabs)

    def iter_receive_buffers(self) -> Iterator[tuple[int, int, Bytes, int]]:
        """Yield the block, function index, buffer and expected digest of each value that this node receives."""
        rows = self._expected
        views = rows.iter_views(self._arena.slabs)
        return zip(rows.block.tolist(), rows.function_index.tolist(), views, rows.digest.tolist(), strict=True)

    def get_view(self, block: int, function_index: int) -> Bytes:
        rows = select_rows(self._extents, slice(*np.searchsorted(self._extents.block, [block, block + 1])))
        return next(select_rows(rows, rows.function_index == function_index).iter_views(self._arena.slabs))

    def verify(self) -> None:
        """Check every value that was received against its digest."""
        for block, function_index, view, digest in self.iter_receive_buffers():
            if xxh3_64_intdigest(view.data) != digest:
                task = self._assignment.tasks[self.task_of_block[block]]
                raise JobError(
                    f"the value of {task} for function {function_index} "
                    "does not match its digest after decoding: it was corrupted in transit or in memory"
                )

    def discard_sent_values(self) -> None:
        """After the wave, keep only the values that this node reduces, and free the disk space of the others."""
        rows = self._extents
        is_local = np.isin(rows.function_index, self._local_functions)
        is_spilled = ~is_local & (rows.slab == DISK_SLAB)
        self._arena.discard_spilled(rows.offset[is_spilled], rows.length[is_spilled])
        self._extents = select_rows(rows, is_local)

    def collect_reduce_inputs(self, earlier_waves: Sequence["ValueStore"]) -> list[ReduceInput]:
        """Return the input of each local function. This must be the last wave, which lists all tasks."""
        first_blocks = dict(zip(self._assignment.tasks, self._first_block.tolist(), strict=False))
        tables = [self._extents]
        for wave in earlier_waves:
            first_block = to_int_array(first_blocks[task] for task in wave._assignment.tasks)
            renumbered = first_block[wave.task_of_block] + wave._block_in_task
            tables.append(wave._extents._replace(block=renumbered[wave._extents.block]))
        rows = concat_tables(tables)
        rows = select_rows(rows, np.lexsort([rows.block, rows.function_index]))
        bounds = np.searchsorted(rows.function_index, self._local_functions[:, None] + [0, 1]).tolist()
        return [
            ReduceInput(index, self._arena, self._compressed, len(self.task_of_block), select_rows(rows, slice(*span)))
            for index, span in zip(self._local_functions.tolist(), bounds, strict=True)
        ]
