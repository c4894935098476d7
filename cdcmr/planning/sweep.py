"""The random placements of `cdcmr sweep`. Each is seeded by its parameters, so it can be reproduced alone."""

import random
from dataclasses import replace

from cdcmr.topology.generators import generate_placement
from cdcmr.topology.placement import Placement, build_placement

BIAS_STEPS = 64  # files and functions: the smallest count for which every bias gives integers


def make_biased_placement(step: int, seed: str) -> Placement:
    """Return a random placement of four nodes, as in the paper's section VII.

    With d = step / 64, nodes 0 and 1 map 1/2 − d of the files and reduce 1/2 + d of the functions. Nodes 2 and 3
    map 1/2 + d and reduce 1/2 − d.
    """
    rng = random.Random(seed)
    small_quota, large_quota = BIAS_STEPS // 2 - step, BIAS_STEPS // 2 + step
    holders = _fill_quotas([small_quota, small_quota, large_quota, large_quota], rng)
    reducers = _fill_quotas([large_quota, large_quota, small_quota, small_quota], rng)
    return build_placement(4, {f"w{n}": ranks for n, ranks in enumerate(holders)}, reducers)


def make_study_placement(point: dict[str, float], seed: str) -> Placement:
    """Return a random placement at `point`, which has a `bias`, or else `nodes` and `replicas`.

    Its files are named as TeraGen names its parts, so that a run can use it.
    """
    if "bias" in point:
        placement = make_biased_placement(int(point["bias"] * BIAS_STEPS), seed)
    else:
        node_count, replica_count = int(point["nodes"]), int(point["replicas"])
        placement = generate_placement("random", node_count, replica_count, seed=random.Random(seed).getrandbits(32))
    parts = {f"w{n}": f"part-{n:05d}" for n in range(len(placement.holders))}
    nodes = (replace(node, files=tuple(parts[name] for name in node.files)) for node in placement.nodes)
    return replace(placement, nodes=tuple(nodes))


def _fill_quotas(quotas: list[int], rng: random.Random) -> list[list[int]]:
    """Return the nodes of each of `BIAS_STEPS` items, such that node k has `quotas[k]` items and no item has none."""
    # First give each item one node, drawn in proportion to the quotas.
    slots = [rank for rank, quota in enumerate(quotas) for _ in range(quota)]
    nodes_by_item = [[rank] for rank in rng.sample(slots, BIAS_STEPS)]
    # Then let each node take random other items, until it has its quota.
    for rank, quota in enumerate(quotas):
        not_held = [nodes for nodes in nodes_by_item if rank not in nodes]
        held_count = BIAS_STEPS - len(not_held)
        for nodes in rng.sample(not_held, quota - held_count):
            nodes.append(rank)
    return nodes_by_item
