"""Inputs for planner tests: Hypothesis strategies for cells and networks, and the cells of the reference placements."""

from collections import Counter
from dataclasses import replace
from math import inf

from helpers import CASES
from hypothesis import strategies as st

from cdcmr.planning.cells import compute_cell_sizes, group_into_rounds
from cdcmr.planning.routing.links import Links
from cdcmr.topology import placement_file
from cdcmr.topology.network import Network, NodeGroup, Rates

UNEVEN_SIZES = st.sampled_from([0, 1, 2, 3]) | st.integers(0, 300) | st.integers(0, 40_000)
RATES = st.sampled_from([1e6, 1e6, 3e6, 1e8, inf])
LINK_RATES = st.builds(Rates, RATES, RATES)


@st.composite
def networks(draw, node_count):
    """Generate `Links` with random rates, up to two racks, and optionally a shared medium and multicast."""
    racks = draw(st.lists(st.integers(0, 2), min_size=node_count, max_size=node_count))
    groups = [NodeGroup(tuple(k for k in range(node_count) if racks[k] == rack), draw(LINK_RATES)) for rack in (1, 2)]
    rates = tuple(draw(st.lists(LINK_RATES, min_size=node_count, max_size=node_count)))
    shared = draw(st.sampled_from([inf, inf, 5e6]))
    network = Network(
        tuple(map(str, range(node_count))), rates, shared, tuple(group for group in groups if group.nodes)
    )
    network = replace(network, multicast=True, multicast_rate=draw(st.sampled_from([inf, inf, 5e5, 3e6])))
    return Links(network, draw(st.booleans()))


@st.composite
def systems(draw, sizes=UNEVEN_SIZES):
    """Generate (node count, cells) for up to 7 nodes, some possibly idle, with any reducer count per function."""
    node_count = draw(st.integers(1, 7))
    sets = st.integers(1, 2**node_count - 1)
    reducers = draw(st.lists(sets | st.sampled_from([1 << k for k in range(node_count)]), min_size=1, max_size=7))
    row = st.lists(sizes, min_size=len(reducers), max_size=len(reducers))
    value_sizes = draw(st.dictionaries(sets, row, min_size=min(node_count, 3), max_size=14))
    return node_count, compute_cell_sizes(value_sizes, reducers)


def load_case(name, value_size):
    """Return the node count, the cells and the total bytes of the placement `name`, with values of `value_size`."""
    placement = placement_file.read_placement(CASES / f"{name}.yaml")
    sizes = {
        holders: [value_size * file_count] * placement.function_count
        for holders, file_count in Counter(placement.holders.values()).items()
    }
    total_bytes = value_size * len(placement.holders) * placement.function_count
    return len(placement.nodes), compute_cell_sizes(sizes, placement.reducers), total_bytes


def compute_formula_cost(scheme, cells):
    """Return the bytes that the module `osct` or `fsct` sends for `cells`, by its formula."""
    return sum(map(scheme.compute_round_cost, group_into_rounds(cells)))


def count_plan_bytes(plan):
    """Return the bytes that `plan` sends, counting each message once."""
    return int(plan.message_sizes.sum())
