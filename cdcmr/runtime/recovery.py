"""Determine which bytes an interrupted shuffle has delivered, so that a resumed run sends only the rest.

A value that matches its digest is complete. Most others are partly complete, because a value's bytes arrive from
several senders at once. The receiver hashes such a value in chunks, and a holder of the value reports which chunks
match.
"""

from collections import defaultdict
from itertools import chain, pairwise

import numpy as np
from xxhash import xxh3_64_intdigest

from cdcmr.runtime.session import Session
from cdcmr.runtime.tasks import Assignment, select_reporting_holder
from cdcmr.runtime.value_store import ReceivedRanges, ValueStore
from cdcmr.utils.buffers import Bytes

# The digests of a value take at most 1 kB, and 1% of its size.
MAX_CHUNKS, MIN_CHUNK_BYTES = 128, 1024


def recover_received_ranges(session: Session, assignment: Assignment, values: ValueStore) -> ReceivedRanges:
    """Collective. Return the ranges that all nodes have received, and zero the rest of this node's receive buffers."""
    world, rows = session.world, []
    requests: list[list[tuple[int, int, int, np.ndarray]]] = [[] for _ in range(world.size)]  # by holder
    with session.abort.track_activity("checking the values that it has received before"):
        for block, function_index, view, digest in values.iter_receive_buffers():
            if xxh3_64_intdigest(view.data) == digest:
                rows.append((block, function_index, 0, len(view), world.rank))
            elif view.any():
                holder = select_reporting_holder(assignment.holders[values.task_of_block[block]])
                requests[holder].append((world.rank, block, function_index, _compute_chunk_digests(view)[1]))

    incoming = world.scatter(list(zip(*world.gather(requests), strict=True)))
    with session.abort.track_activity("checking the values that others have received"):
        for node, block, function_index, digests in chain.from_iterable(incoming):
            boundaries, expected = _compute_chunk_digests(values.get_view(block, function_index))
            runs = boundaries[np.diff(digests == expected, prepend=False, append=False)].reshape(-1, 2)
            rows += [(block, function_index, start, stop, node) for start, stop in runs.tolist()]
    rows = list(chain.from_iterable(world.allgather(rows)))

    kept_offsets: dict[tuple[int, int], list[int]] = defaultdict(list)
    for block, function_index, start, stop, node in rows:
        if node == world.rank:
            kept_offsets[block, function_index] += start, stop
    with session.abort.track_activity("clearing its receive buffers"):  # interrupted decoding leaves partial sums
        for block, function_index, view, _ in values.iter_receive_buffers():
            for gap in np.split(view, kept_offsets[block, function_index])[::2]:
                if gap.any():  # most are still zero, and a write would dirty their pages
                    gap[:] = 0
    return ReceivedRanges(*np.array(rows, np.int64).reshape(-1, len(ReceivedRanges._fields)).T)


def _compute_chunk_digests(value: Bytes) -> tuple[np.ndarray, np.ndarray]:
    """Return the boundaries of the chunks of `value`, and their digests."""
    boundaries = [*range(0, len(value), max(MIN_CHUNK_BYTES, -(-len(value) // MAX_CHUNKS))), len(value)]
    digests = [xxh3_64_intdigest(value[start:stop].data) for start, stop in pairwise(boundaries)]
    return np.array(boundaries), np.array(digests, np.uint64)
