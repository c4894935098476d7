"""Generate symmetric, resolvable, groups, random and ring placements.

A *replica set* is a set of nodes that hold the same files. A random placement draws one for each file. The other
kinds list their replica sets first, and then divide the files among them.
"""

import heapq
import random
from collections.abc import Mapping, Sequence
from itertools import combinations, cycle, islice, pairwise, product
from math import comb, isfinite, prod, sqrt

from cdcmr.errors import InputError, check_range
from cdcmr.topology.placement import MAX_FILES, MAX_FUNCTIONS, MAX_NODES, Placement, build_placement, check_counts
from cdcmr.utils.documents import MAX_ENTRIES
from cdcmr.utils.units import format_count

Ranks = tuple[int, ...]

RANDOM_FILES_PER_NODE = 8  # the default for a random placement: enough that a node is unlikely to get none
UNEVEN_FILES_PER_SET = 8  # the default with capacities: uneven shares need more than one file for each replica set
FITTING_ROUNDS = 30  # a fixed number, since the fitting never converges if the capacities cannot be met
CAPACITY_TOLERANCE = 0.1  # the fraction of its share by which a node may miss it, since files are not split
SAMPLING_DEVIATIONS = 3  # the standard deviations by which a random placement may miss a share on top of that


def generate_placement(
    kind: str,
    nodes: int,
    replicas: int,
    *,
    files: int | Mapping[str, int] | None = None,
    reducers: int = 1,
    functions: int | None = None,
    capacities: Sequence[float] | None = None,
    seed: int = 0,
) -> Placement:
    """Return a placement of the given kind, in which each file has `replicas` holders.

    Args:
        kind: "symmetric", "resolvable", "groups", "ring" or "random". Groups have further holders if `replicas` does
            not divide `nodes`: see `make_groups`.
        files: A number of synthetic files, or real names with their sizes. The default depends on the kind.
        reducers: How many nodes compute each reduce function.
        functions: The number of reduce functions. See `assign_functions` for the default.
        capacities: A weight for each node. A node's share of the data follows it as far as possible, given that a node
            holds at most one replica of a file.
        seed: The seed of a random placement.

    >>> [node.files for node in generate_placement("symmetric", nodes=3, replicas=2).nodes]
    [('w0', 'w1'), ('w0', 'w2'), ('w1', 'w2')]
    """
    check_range("--nodes", nodes, 1, MAX_NODES)
    check_range("--replicas", replicas, 1, nodes)
    if capacities and (len(capacities) != nodes or not all(isfinite(weight) and weight > 0 for weight in capacities)):
        raise InputError(f"--capacities must give {format_count(nodes, 'number')} above 0, one for each node")
    if files is None and kind == "random":
        files = RANDOM_FILES_PER_NODE * nodes
    elif files is None:
        set_count = comb(nodes, replicas) if kind == "symmetric" else len(_SET_GENERATORS[kind](nodes, replicas))
        files = UNEVEN_FILES_PER_SET * set_count if capacities else set_count
    if isinstance(files, int):
        check_range("the number of files", files, 1, MAX_FILES)
    weights = {f"w{n}": 1 for n in range(files)} if isinstance(files, int) else files
    check_range("files x replicas", len(weights) * replicas, 0, MAX_ENTRIES)
    reducer_sets = assign_functions(nodes, reducers, functions)
    check_counts(nodes, len(weights), len(reducer_sets))

    capacity = capacities or [1.0] * nodes
    if kind == "random":
        rng = random.Random(seed)
        holders = {name: sample_nodes(capacity, replicas, rng) for name in weights}
    else:
        replica_sets = _SET_GENERATORS[kind](nodes, replicas)
        holders = _assign_files(weights, replica_sets, _fit_shares(replica_sets, capacity))
    return build_placement(nodes, holders, reducer_sets, sizes={} if isinstance(files, int) else files)


def describe_unmet_capacities(placement: Placement, capacities: Sequence[float], kind: str) -> str | None:
    """Return a warning that names the node furthest from its share of the data, or None if all are near theirs.

    >>> placement = generate_placement("groups", 4, 2, capacities=[3, 1, 3, 1])
    >>> describe_unmet_capacities(placement, [3, 1, 3, 1], "groups").split(";")[0]
    '--capacities are not met: node1 holds 25.0% of the stored data, in place of 12.5%'
    """
    stored_amounts = [sum(placement.sizes.get(name, 1) for name in node.files) for node in placement.nodes]
    if not (total := sum(stored_amounts)):
        return None
    total_capacity, stored_files = sum(capacities), sum(len(node.files) for node in placement.nodes)
    deviations = []
    for node, amount, capacity in zip(placement.nodes, stored_amounts, capacities, strict=True):
        share, target_share = amount / total, capacity / total_capacity
        sampling_error = SAMPLING_DEVIATIONS * sqrt(target_share / stored_files) if kind == "random" else 0
        if abs(share - target_share) > CAPACITY_TOLERANCE * target_share + sampling_error:
            deviations.append((abs(share - target_share) / max(share, target_share), node.name, share, target_share))
    if not deviations:
        return None
    _, name, share, target_share = max(deviations, key=lambda deviation: deviation[0])
    remedy = "give neighbours equal capacities" if kind == "groups" else "try fewer replicas"
    return (
        f"--capacities are not met: {name} holds {share:.1%} of the stored data, in place of {target_share:.1%}; "
        f"{remedy}, or use more files or another kind"
    )


def assign_functions(nodes: int, reducers: int, functions: int | None) -> list[Ranks]:
    """Return the reducer nodes of each reduce function. By default, every set of `reducers` nodes has one.

    If the reduce functions cannot be divided evenly among all such sets, they are assigned round-robin on a ring.

    >>> assign_functions(nodes=4, reducers=2, functions=5)
    [(0, 1), (1, 2), (2, 3), (3, 0), (0, 1)]
    """
    check_range("--reducers", reducers, 1, nodes)
    count = comb(nodes, reducers) if functions is None else functions
    check_range("the number of functions", count, 1, MAX_FUNCTIONS)
    divides_evenly = count % comb(nodes, reducers) == 0
    reducer_sets = make_symmetric_sets(nodes, reducers) if divides_evenly else make_ring_sets(nodes, reducers)
    return list(islice(cycle(reducer_sets), count))


def make_symmetric_sets(nodes: int, size: int) -> list[Ranks]:
    """Return every set of `size` nodes."""
    if comb(nodes, size) > MAX_FILES:
        raise InputError(f"there are over {MAX_FILES:,} sets of {size} of {nodes} nodes; use a random placement")
    return list(combinations(range(nodes), size))


def make_ring_sets(nodes: int, size: int) -> list[Ranks]:
    """Return one set for each node: that node and the next `size` − 1, wrapping round after the last."""
    return [tuple((first + step) % nodes for step in range(size)) for first in range(nodes)]


def make_groups(nodes: int, size: int) -> list[Ranks]:
    """Return `nodes // size` disjoint groups of neighbouring nodes, which together contain every node.

    Few replica sets suit a job whose values do not grow with its input, since each set sends a whole table.

    >>> make_groups(nodes=6, size=3)
    [(0, 1, 2), (3, 4, 5)]

    If `size` does not divide `nodes`, the nodes that are left over are spread among the groups, so some groups have
    more than `size` members. A further group would have to borrow nodes, and those would map twice as much as the rest.

    >>> make_groups(nodes=7, size=3)
    [(0, 1, 2), (3, 4, 5, 6)]
    """
    group_count = nodes // size
    boundaries = [group * nodes // group_count for group in range(group_count + 1)]
    return [tuple(range(start, stop)) for start, stop in pairwise(boundaries)]


def count_resolvable_sets(nodes: int, size: int) -> int:
    """Return how many sets `make_resolvable_sets` would make, without making them."""
    return prod(len(range(first, nodes, size)) for first in range(size - 1)) if size > 1 else nodes


def make_resolvable_sets(nodes: int, size: int) -> list[Ranks]:
    """Return the sets of Konstantinidis and Ramamoorthy's design: about (K / r)^(r−1), for a coding gain of r − 1.

    K is `nodes` and r is `size`. Node k is member k // r of class k % r, and a set has one node of each class. Those of
    the first r − 1 classes are chosen freely, and their parity picks the last. So any r − 1 nodes of different classes
    share exactly one set. If r does not divide K, that holds only nearly.

    Here the classes are {0, 3}, {1, 4} and {2, 5}:

    >>> make_resolvable_sets(nodes=6, size=3)
    [(0, 1, 2), (0, 4, 5), (1, 3, 5), (2, 3, 4)]
    """
    if size == 1:
        return make_ring_sets(nodes, 1)
    if count_resolvable_sets(nodes, size) > MAX_FILES:
        raise InputError(f"that design has over {MAX_FILES:,} sets of {size} of {nodes} nodes; use a random placement")
    *free_classes, parity_class = (range(first, nodes, size) for first in range(size))
    modulus = len(free_classes[-1])
    substitutes = cycle(parity_class)  # used where that class has no node with that parity
    sets = []
    for chosen in product(*free_classes):
        parity = sum(node // size for node in chosen) % modulus
        parity_node = parity_class[parity] if parity < len(parity_class) else next(substitutes)
        sets.append(tuple(sorted([*chosen, parity_node])))
    return sets


_SET_GENERATORS = {
    "symmetric": make_symmetric_sets,
    "resolvable": make_resolvable_sets,
    "groups": make_groups,
    "ring": make_ring_sets,
}


def sample_nodes(capacity: Sequence[float], count: int, rng: random.Random) -> Ranks:
    """Return `count` distinct nodes, sampled without replacement with their capacities as weights.

    Each node draws an exponential variate whose rate is its capacity, and the smallest variates win.
    """
    variates = [(rng.expovariate(weight), rank) for rank, weight in enumerate(capacity)]
    return tuple(sorted(rank for _, rank in heapq.nsmallest(count, variates)))


def _fit_shares(replica_sets: list[Ranks], capacity: Sequence[float]) -> list[float]:
    """Return each replica set's relative share of the data, by iterative proportional fitting to the capacities."""
    shares = [1.0] * len(replica_sets)
    if len(set(capacity)) == 1:
        return shares
    for _ in range(FITTING_ROUNDS):
        stored_amounts = [0.0] * len(capacity)
        for ranks, share in zip(replica_sets, shares, strict=True):
            for rank in ranks:
                stored_amounts[rank] += share
        for index, ranks in enumerate(replica_sets):
            for rank in ranks:
                shares[index] *= (capacity[rank] / stored_amounts[rank]) ** (1 / len(ranks))
    return shares


def _assign_files(weights: Mapping[str, int], replica_sets: list[Ranks], shares: list[float]) -> dict[str, Ranks]:
    """Return the holders of each file. Each, largest first, goes to the replica set furthest below its share."""
    scale = sum(weights.values()) / sum(shares)
    excess = [(-share * scale, index) for index, share in enumerate(shares)]
    heapq.heapify(excess)
    holders = {}
    for name in sorted(weights, key=lambda name: -weights[name]):
        smallest_excess, index = excess[0]
        heapq.heapreplace(excess, (smallest_excess + weights[name], index))
        holders[name] = replica_sets[index]
    return holders
