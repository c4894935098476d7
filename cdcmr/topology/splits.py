"""Split input files into byte ranges, and place them so that all replica sets get about equally many bytes.

A *replica set* is a set of nodes that hold the same data, and a *batch* is the data of one replica set. Coding works
best if all batches are equally large, since it combines values from different batches. There are three steps:

1. Choose the replica sets.
2. Assign the files that cannot be split, largest first, each to the smallest batch so far.
3. Fill the batches to an equal size with ranges of the other files.

With 3 nodes and 2 replicas there are 3 replica sets, so 9,000 bytes make batches of 3,000. Here `a.gz` cannot be split.
It goes to the first batch, which then needs only 1,000 bytes of `b.txt`:

>>> rules = SplitRules(is_splittable=lambda path: path.endswith(".txt"))
>>> placement = split_and_place({"a.gz": 2000, "b.txt": 7000}, rules, nodes=3, replicas=2)
>>> for name, holders in placement.holders.items():
...     print(name, "is on", placement.format_node_names(holders))
a.gz is on node0, node1
b.txt [bytes 0:1000] is on node0, node1
b.txt [bytes 1000:4000] is on node0, node2
b.txt [bytes 4000:7000] is on node1, node2
"""

import heapq
import random
from collections import deque
from collections.abc import Callable, Mapping
from math import comb
from typing import NamedTuple

from cdcmr.errors import check_range
from cdcmr.topology import generators
from cdcmr.topology.generators import Ranks
from cdcmr.topology.placement import MAX_NODES, FileRange, Placement, build_placement, divide_range

MAX_CHEAP_BATCHES = 600  # up to this many batches cost little to handle, however small they are
MAX_BATCHES = 5000  # limits the time to plan, which grows with the number of batches
MIN_VALUE_BYTES = 1 << 13  # of one batch for one node; below this, handling it costs more than coding saves
MIN_RANGE_BYTES = 256  # a few lines of text; a shorter range may hold no start of a record
MIN_RESOLVABLE_REPLICAS = 3  # a resolvable design gains a factor of r − 1, which is no gain for fewer replicas
RANDOM_SETS_PER_NODE = 32  # enough that the nodes get similar shares, and still linear in the number of nodes
SMALL_FILES_PER_BATCH = 20  # a file is small, and hardly affects the balance, if more than this many fit in a batch
TOLERANCE_DIVISOR = 200  # a batch may miss its target by 1/200, which avoids tiny ranges


class SplitRules(NamedTuple):
    """The rules for where files may be split."""

    is_splittable: Callable[[str], bool]  # returns whether the file at a path may be split
    granularity: int = 1  # a file is split only at multiples of this many bytes
    in_order: bool = False  # keep small files with neighbouring names in one batch, even if they cannot be split


Batch = list[tuple[str, int, int]]  # (path, start, stop) for each byte range


def split_and_place(
    sizes: Mapping[str, int],
    rules: SplitRules,
    nodes: int,
    replicas: int,
    reducers: int = 1,
    functions: int | None = None,
) -> Placement:
    """Return a placement of the files in `sizes`, which maps each path to its number of bytes.

    A split boundary may fall inside a record. The reader moves it to the next record boundary.
    """
    check_range("--nodes", nodes, 1, MAX_NODES)
    check_range("--replicas", replicas, 1, nodes)
    replica_sets = _choose_replica_sets(sum(sizes.values()), nodes, replicas)
    holders, ranges, range_sizes = {}, {}, {}
    for replica_set, batch in zip(replica_sets, _make_batches(sizes, rules, len(replica_sets)), strict=True):
        for path, start, stop in batch:
            name = path if stop - start == sizes[path] else f"{path} [bytes {start}:{stop}]"
            holders[name], range_sizes[name] = replica_set, stop - start
            if name != path:
                ranges[name] = FileRange(path, start, stop if stop < sizes[path] else None)
    reducer_sets = generators.assign_functions(nodes, reducers, functions)
    return build_placement(nodes, holders, reducer_sets, range_sizes, ranges)


def _choose_replica_sets(total_bytes: int, nodes: int, replicas: int) -> list[Ranks]:
    """Return the replica sets that code best, among the designs whose batches would not be too small.

    The first choice is every set of `replicas` nodes. If those are too many, it is a resolvable design, and then a
    random sample of the sets. Very small inputs use a ring, which at least gives work to every node.
    """
    max_batches = total_bytes // MIN_RANGE_BYTES
    symmetric_count = comb(nodes, replicas)
    has_resolvable_gain = replicas >= MIN_RESOLVABLE_REPLICAS
    has_large_values = total_bytes >= symmetric_count * nodes * MIN_VALUE_BYTES
    if symmetric_count <= (MAX_BATCHES if has_large_values or not has_resolvable_gain else MAX_CHEAP_BATCHES):
        if symmetric_count <= max_batches:
            return generators.make_symmetric_sets(nodes, replicas)
    elif has_resolvable_gain and generators.count_resolvable_sets(nodes, replicas) <= min(MAX_BATCHES, max_batches):
        return generators.make_resolvable_sets(nodes, replicas)
    elif (sample_count := RANDOM_SETS_PER_NODE * nodes) <= max_batches:
        rng = random.Random(0)  # a fixed seed, so that the same input always gets the same placement
        return [generators.sample_nodes([1] * nodes, replicas, rng) for _ in range(sample_count)]
    return generators.make_ring_sets(nodes, replicas)


def _make_batches(sizes: Mapping[str, int], rules: SplitRules, batch_count: int) -> list[Batch]:
    """Return `batch_count` batches of about equal size that hold every byte of every file once."""
    remaining_bytes = sum(sizes.values())  # that belong to the batches that are not yet filled
    small_limit = remaining_bytes / batch_count / SMALL_FILES_PER_BATCH if rules.in_order else 0
    min_splittable_bytes = max(2 * MIN_RANGE_BYTES, rules.granularity + 1)  # enough for two ranges
    whole_files = {
        path
        for path, size in sizes.items()
        if size >= small_limit and not (size >= min_splittable_bytes and rules.is_splittable(path))
    }
    batches: list[Batch] = [[] for _ in range(batch_count)]
    loads = [(0, index) for index in range(batch_count)]  # a heap of (bytes, batch index)
    for path in sorted(whole_files, key=lambda path: (-sizes[path], path)):
        load, index = loads[0]
        heapq.heapreplace(loads, (load + sizes[path], index))
        batches[index].append((path, 0, sizes[path]))

    # The fullest batch is filled first. If it is already over its share, the target of the later ones drops to match.
    loads.sort(key=lambda pair: -pair[0])
    queue = deque((path, 0) for path in sorted(sizes.keys() - whole_files))  # with its first byte that is in no batch
    for position, (load, index) in enumerate(loads):
        remaining_batches = batch_count - position
        is_last = remaining_batches == 1  # the last batch takes all that is left
        target = remaining_bytes // remaining_batches
        tolerance = max(MIN_RANGE_BYTES // 2, target // TOLERANCE_DIVISOR)
        while queue and (target - load >= tolerance or is_last):
            path, start = queue.popleft()
            offset = start + max(target - load, rules.granularity) + 0.25  # the fraction makes a tie round up
            offsets = [] if is_last or sizes[path] < small_limit else [offset]
            stop = divide_range(start, sizes[path], offsets, rules.granularity, min_last_bytes=tolerance)[1]
            if stop < sizes[path]:
                queue.appendleft((path, stop))
            batches[index].append((path, start, stop))
            load += stop - start
        remaining_bytes -= load
    return batches
