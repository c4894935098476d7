"""The shuffle's turns, communicator batches and rounds, tested on real bytes in one process."""

from collections import Counter, deque
from itertools import combinations, pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from in_process import SimulatedCluster
from systems import count_plan_bytes, systems

from cdcmr.planning.cells import compute_cell_sizes, group_into_rounds
from cdcmr.planning.routing.schedule import compute_reference_costs, find_rounds
from cdcmr.planning.schemes import SCHEMES, load_scheme, osct
from cdcmr.shuffle.global_plan import ShuffleOptions, plan_shuffle
from cdcmr.topology.network import Network, Rates
from cdcmr.utils.nodeset import get_members, to_nodeset


@pytest.mark.parametrize("name", SCHEMES)
@settings(max_examples=25)
@given(systems(), st.booleans(), st.booleans())
def test_every_schedule_delivers_every_byte(name, system, broadcast, serial):
    node_count, cells = system
    plan = load_scheme(name).plan(cells, 20)
    cluster = SimulatedCluster(plan, cells, node_count, 1 << 16, broadcast=broadcast, serial=serial)
    assert sum(metrics.broadcast for metrics in cluster.finish()) == count_plan_bytes(plan)
    if serial:
        assert_turns_do_not_overlap(cluster)


def assert_turns_do_not_overlap(cluster):
    pieces = cluster.packets.pieces
    turn_by_packet = dict(zip(pieces.packet.tolist(), pieces.turn.tolist(), strict=True))
    events = [
        (np.fmax(sent, decoded), turn_by_packet[packet])
        for node in cluster.nodes
        for packet, sent, decoded in zip(*node.get_packet_log(), strict=True)
    ]
    assert all(earlier <= later for (_, earlier), (_, later) in pairwise(sorted(events)))


def make_symmetric_cluster(buffer_bytes, serial):
    node_count = 8
    reducers = [1 << rank for rank in range(node_count)]
    cells = compute_cell_sizes(
        {to_nodeset(holders): [90] * node_count for holders in combinations(range(node_count), 3)}, reducers
    )
    return SimulatedCluster(osct.plan(cells, 20), cells, node_count, buffer_bytes, broadcast=True, serial=serial)


@pytest.mark.parametrize("serial", [False, True])
def test_communicator_batches_are_bounded_and_ordered_alike_on_all_nodes(serial):
    cluster = make_symmetric_cluster(1 << 20, serial)
    cluster.finish()
    batches = list(zip(*cluster.groups, strict=True))
    assert len({group for batch in batches for groups in batch for group in groups}) == 70
    for groups_by_node in batches:
        batch_groups = {group for groups in groups_by_node for group in groups}
        assert len(batch_groups) <= 16
        for rank, groups in enumerate(groups_by_node):
            assert sorted(groups) == sorted(group for group in batch_groups if rank in get_members(group))
        assert count_creation_steps(groups_by_node) <= len(batch_groups)


def count_creation_steps(groups_by_node):
    """Simulate blocking collectives: a step creates each group that is next on all its members. Fail on a deadlock."""
    queues, step_count = list(map(deque, groups_by_node)), 0
    while heads := Counter(queue[0] for queue in queues if queue):
        ready_nodes = [node for group in heads if heads[group] == group.bit_count() for node in get_members(group)]
        assert ready_nodes
        for node in ready_nodes:
            queues[node].popleft()
        step_count += 1
    return step_count


def test_disjoint_communicators_are_created_concurrently():
    """Each of the 70 groups of four nodes is disjoint from one other, its complement."""
    cluster = make_symmetric_cluster(buffer_bytes=1 << 24, serial=False)
    cluster.finish()
    assert count_creation_steps([groups for (groups,) in cluster.groups]) == 35


@pytest.mark.parametrize("delay", [0, 0.01])
def test_a_serial_shuffle_is_predicted_turn_by_turn(delay):
    """Each of three nodes sends 500 bytes to both others, which keeps its uplink busy for a second."""
    names, round_trip = ("a", "b", "c"), 4 * delay
    network = Network(names, (Rates(up=1000),) * 3, delays=(delay,) * 3)
    cells = compute_cell_sizes({holders: [1000] * 3 for holders in (0b011, 0b101, 0b110)}, [0b001, 0b010, 0b100])

    def predict_shuffle(cells, serial):
        return plan_shuffle(
            cells, ShuffleOptions(names, "osct", "mpi-broadcast", network, serial), 20
        ).predict_bottleneck()

    assert predict_shuffle(cells, serial=False).seconds == pytest.approx(1 + 4 * round_trip)
    assert predict_shuffle(cells, serial=True) == (
        pytest.approx(3 * (1 + 2 * round_trip)),
        "the serial schedule (3 turns)",
    )
    assert predict_shuffle({}, serial=True) == (0, None)


@pytest.mark.parametrize("name", ["osct", "fsct"])
@given(systems())
def test_rounds_of_a_plan_match_the_papers_definition(name, system):
    _, cells = system
    plan = load_scheme(name).plan(cells, 20)
    rounds = find_rounds(plan)
    clusters = [int.from_bytes(row, "little") for row in rounds.cluster]
    uncoded_bytes, _ = compute_reference_costs(plan, rounds).round().tolist()
    measured = dict(zip(zip(clusters, rounds.z.tolist(), strict=True), uncoded_bytes, strict=True))
    assert measured == {(round_.cluster, round_.z): sum(round_.sizes.values()) for round_ in group_into_rounds(cells)}
