"""Planning for minimum time on a network, and relayed routes run by the executor."""

import json
import logging
from dataclasses import replace
from itertools import combinations
from math import inf

import numpy as np
import pytest
from helpers import CASES, run_cdcmr
from hypothesis import given, settings
from hypothesis import strategies as st
from in_process import SimulatedCluster, run_shuffle
from systems import count_plan_bytes, load_case, networks, systems

from cdcmr import plan as analyze
from cdcmr.planning.bounds import compute_lower_bound_seconds
from cdcmr.planning.cells import Cell
from cdcmr.planning.plan import MULTICAST
from cdcmr.planning.planner import make_plan
from cdcmr.planning.routing import router
from cdcmr.planning.routing.links import IDLE_ROUND_TRIPS, Links
from cdcmr.planning.routing.packets import SHARED_MULTICAST_PACKET_BYTES, make_node_plans, split_into_packets
from cdcmr.planning.schemes import SCHEMES
from cdcmr.topology import network_file
from cdcmr.topology.network import Rates

REFERENCE = json.loads((CASES / "networks/seconds.json").read_text())


def load_reference(name):
    node_count, cells, total_bytes = load_case(REFERENCE[name]["placement"], 60_000)
    network = network_file.load_network(CASES / f"networks/{name}.yaml", [f"node{k}" for k in range(node_count)])
    return cells, Links(network), REFERENCE[name]["bytes"] / total_bytes


@pytest.mark.parametrize("name", REFERENCE)
def test_predictions_match_the_reference(name):
    expected = REFERENCE[name]
    flags = ["--network", CASES / f"networks/{name}.yaml", f"--bytes {expected['bytes']} --json --plan-budget 100"]
    actual = json.loads(run_cdcmr("plan", CASES / f"{expected['placement']}.yaml", *flags).stdout)
    for scheme, row in expected["shuffle_seconds"].items():
        assert actual["shuffle_seconds"][scheme] == pytest.approx(row, rel=0.02)
    assert actual["coding"]["worth_it"] == (name not in ("switch", "racks-k16"))


def test_table_shows_bottleneck_and_recommendation():
    flags = ["--network", CASES / "networks/one-slow-uplink.yaml", "--bytes 120e6"]
    output = run_cdcmr("plan", CASES / "symmetric-k6-r3.yaml", *flags).stdout
    assert "the uplink of node0 (10 Mbit/s)" in output and "worth it here: joint with --transport multicast" in output


def test_the_bytes_default_to_the_placements_sizes():
    placement = {"nodes": [{"files": ["a"]}, {"files": []}], "sizes": {"a": 4 * 10**15}}
    assert analyze(placement, network={"up": "8tbit"}).shuffle_seconds["uncoded"] == {"mpi": 2000}


@pytest.mark.parametrize(
    "network, seconds, limit",
    [
        ({"shared": "100mbit", "multicast": "1gbit"}, 1.6, "the shared medium (100 Mbit/s)"),
        ({"shared": "100mbit", "multicast": "50mbit"}, 3.2, "the rate of multicast (50 Mbit/s)"),
        # Multicast takes its airtime from unicast, so not even a part of the messages gains by it.
        ({"shared": "100mbit", "multicast": "10mbit"}, 4.8, "the shared medium (100 Mbit/s)"),
        # Without a medium the two run side by side: x MB of multicast take x s, and the uplinks (60 − 2x) / 6 s.
        ({"up": "8mbit", "multicast": "8mbit"}, 7.5, None),
    ],
)
def test_a_slow_multicast_is_used_only_if_faster(network, seconds, limit):
    """Uncoded, 60 MB must move. Coded, they are 20 MB, with three receivers each."""
    node_count, cells, total_bytes = load_case("symmetric-k6-r3", 60_000)
    links = Links(network_file.load_network(network, [f"node{k}" for k in range(node_count)]), multicast=True)
    actual = links.predict_time(make_plan("joint", cells, 20, links), 120e6 / total_bytes)
    assert actual.seconds == pytest.approx(seconds, rel=0.01) and limit in (None, actual.limit)


def test_lower_bound_accounts_for_slow_multicast_airtime():
    node_count, cells, total_bytes = load_case("symmetric-k6-r3", 60_000)
    wifi = network_file.load_network(
        {"shared": "100mbit", "multicast": "10mbit"}, [f"node{k}" for k in range(node_count)]
    )
    assert compute_lower_bound_seconds(cells, wifi) * 120e6 / total_bytes == pytest.approx(4.8)


def compute_expected_seconds(plan, network):
    """Return the busiest link's time, computed hop by hop and independently of `Links`."""
    rack = {k: group for group in network.groups for k in group.nodes}
    busy = {}
    for message, start, stop, via in zip(*plan.routes, strict=True):
        sender, size = plan.messages.sender[message], plan.messages.rows[message] * (stop - start)
        receivers = np.flatnonzero(np.unpackbits(plan.messages.receivers[message], bitorder="little"))
        hops = [(sender, [via])] + [(via, [k]) for k in receivers]
        for a, targets in [(sender, range(len(network.names)))] if via == MULTICAST else hops:
            if targets := [b for b in targets if b != a]:
                links = {("up", a, network.rates[a].up)}
                multicast_rate = network.multicast_rate if via == MULTICAST else inf
                busy["multicast"] = busy.get("multicast", 0) + size / multicast_rate
                if network.shared < inf:
                    busy["medium"] = busy.get("medium", 0) + size / min(network.shared, multicast_rate)
                for b in targets:
                    links.add(("down", b, network.rates[b].down))
                    if rack.get(a) != rack.get(b):
                        links |= {("out", rack[a], rack[a].rates.up)} if a in rack else set()
                        links |= {("in", rack[b], rack[b].rates.down)} if b in rack else set()
                for link in links:
                    busy[link] = busy.get(link, 0) + size / link[2]
    return max(busy.values(), default=0)


@pytest.mark.parametrize("name", SCHEMES)
@settings(max_examples=40)
@given(systems(), st.data())
def test_every_byte_arrives_on_any_network_in_the_time_predicted(name, system, data):
    node_count, cells = system
    links = data.draw(networks(node_count + 1))
    plan = make_plan(name, cells, 20, links)
    assert links.predict_time(plan).seconds == pytest.approx(compute_expected_seconds(plan, links.network))
    assert links.predict_time(plan).seconds >= compute_lower_bound_seconds(cells, links.network) * (1 - 1e-9)
    traffic = run_shuffle(plan, cells, node_count + 1, buffer_bytes=data.draw(st.sampled_from([1 << 16, 1 << 24])))
    assert sum(node.broadcast for node in traffic) == count_plan_bytes(plan)
    assert sum(node.delivered for node in traffic) == sum(node.received for node in traffic)


@settings(max_examples=30)
@given(systems(st.just(0) | st.integers(10**6, 10**8)), st.data())
def test_network_aware_plan_is_never_slower(monkeypatch, system, data):
    monkeypatch.setattr(router, "MIN_SOLVER_SECONDS", 60)  # a busy host must not cause a solver timeout
    node_count, cells = system
    links = data.draw(networks(node_count))
    seconds = {name: links.predict_time(make_plan(name, cells, 20, links)).seconds for name in SCHEMES}
    assert seconds["joint"] <= seconds["uncoded"]
    assert links.predict_time(make_plan("joint", cells, 0, links)).seconds <= seconds["uncoded"] * 1.001
    for name in SCHEMES:
        assert seconds[name] <= links.predict_time(make_plan(name, cells, 20)).seconds * 1.02


@pytest.mark.parametrize("name", ["hub-k16", "racks-k16"])
def test_without_the_solver_plans_are_still_near_the_best(monkeypatch, name):
    monkeypatch.setattr(router, "MIN_SOLVER_SECONDS", 0)
    cells, links, scale = load_reference(name)
    uncoded, coded = (make_plan(scheme, cells, 0, links) for scheme in ("uncoded", "joint"))
    assert "cut short" in coded.note
    assert links.predict_time(coded).seconds <= links.predict_time(uncoded).seconds
    assert links.predict_time(uncoded).seconds * scale < 1.15 * REFERENCE[name]["shuffle_seconds"]["uncoded"]["mpi"]


@pytest.mark.parametrize("limits", [{"rates": (Rates(down=1e6),) * 6}, {"rates": (Rates(),) * 6, "shared": 1e6}])
def test_joint_does_not_search_if_uncoded_meets_the_lower_bound(limits):
    cells, links, _ = load_reference("switch")
    assert make_plan("joint", cells, 0, Links(replace(links.network, **limits))).note is None


def test_a_second_relay_is_used_when_the_first_is_saturated():
    cells, links, _ = load_reference("hub")
    network = replace(links.network, names=tuple("abcdefgh"), rates=(*[Rates(1e6)] * 6, Rates(9e6), Rates(9e6)))
    plan = make_plan("osct", cells, 20, Links(network))
    assert Links(network).predict_time(plan).seconds == pytest.approx(count_plan_bytes(plan) / 6e6, rel=0.01)


def test_a_relay_needs_no_more_memory_for_more_data():
    cells, links, _ = load_reference("hub")
    cluster = SimulatedCluster(make_plan("joint", cells, 20, links), cells, 7, buffer_bytes=1 << 17)
    relayed = cluster.finish()[6].relayed
    assert relayed > 0.95 * sum(cells.values()) and cluster.transports[6][0].peak_buffer_bytes < relayed / 6


def plan_delayed_hub(scheme, delay, size=120e6, multicast=False):
    """Return a plan for `size` bytes of values, its links and its cells, with `delay` on the slow links."""
    cells, links, scale = load_reference("hub")
    cells = {cell: int(cell_size * scale * size / 120e6) for cell, cell_size in cells.items()}
    network = replace(links.network, delays=(*[delay] * 6, 0))
    if multicast:  # make the hub too slow to be a relay
        network = replace(network, rates=network.rates[:1] * 7)
    links = Links(network, multicast)
    return make_plan(scheme, cells, 20, links), links, cells


def count_window_bytes(node_plan):
    """Return the maximum bytes in flight that the windows of `node_plan` allow."""
    pieces, total = node_plan.pieces, 0
    for stream in set(pieces.stream.tolist()):
        in_stream = pieces.stream == stream
        sizes = dict(zip(pieces.packet[in_stream].tolist(), pieces.packet_size[in_stream].tolist(), strict=True))
        total += sum(list(sizes.values())[: pieces.window[in_stream][0]])
    return total


def test_predictions_count_the_delay_once_for_any_size():
    plan, links, _ = plan_delayed_hub("uncoded", 0.01)
    idle = IDLE_ROUND_TRIPS * 0.04
    assert (
        links.predict_time(plan).seconds == pytest.approx(4 + idle, rel=0.001)
        and "uplink" in links.predict_time(plan).limit
    )
    assert links.predict_time(plan, scale=0.01) == (pytest.approx(0.04 + idle, rel=0.001), "the round trip (40 ms)")


def test_relay_delay_counts_in_both_directions():
    plan, links, _ = plan_delayed_hub("joint", 0.01)
    farther = Links(replace(links.network, delays=(0.01,) * 7))
    assert farther.predict_time(plan).seconds - links.predict_time(plan).seconds == pytest.approx(
        IDLE_ROUND_TRIPS * 0.04
    )


@pytest.mark.parametrize("budget", [8 << 20, 256 << 20])
def test_windows_cover_rate_times_round_trip_within_the_budget(budget):
    plan, links, _ = plan_delayed_hub("joint", 0.25, size=1.2e9)
    packets = split_into_packets(plan, 7, 4 << 20, links=links, delay_buffer_bytes=budget)
    at_relay = count_window_bytes(list(make_node_plans(plan, packets, 7))[6])
    assert min(6 * 2.5e6 * 1.0, 0.7 * budget) < at_relay <= budget


def test_without_delay_the_packets_do_not_depend_on_the_links():
    plan, links, _ = plan_delayed_hub("joint", 0)
    assert all(map(np.array_equal, split_into_packets(plan, 7, links=links).pieces, split_into_packets(plan, 7).pieces))


def test_a_multicast_sender_gets_path_estimates():
    plan, links, _ = plan_delayed_hub("joint", 0.04, multicast=True)
    first = next(make_node_plans(plan, split_into_packets(plan, 7, links=links), 7, links))
    assert first.multicast_path == pytest.approx((0.16, 2.5e6), rel=0.1)


def test_a_multicast_packet_has_messages_for_few_receivers():
    holder_sets = [sum(1 << node for node in nodes) for nodes in combinations(range(10), 3)]
    cells = {Cell(holders, 1 << k): 27_000 for holders in holder_sets for k in range(10) if not holders >> k & 1}
    plan = make_plan("joint", cells, 20).with_multicast_routes()
    packets = split_into_packets(plan, 10)
    counts = [len(set(node_plan.pieces.packet.tolist())) for node_plan in make_node_plans(plan, packets, 10)]
    assert sum(counts) < 8.5 * len(set(packets.pieces.packet.tolist()))
    assert packets.pieces.packet_size.max() == SHARED_MULTICAST_PACKET_BYTES


def test_stalled_link_blocks_no_other_link():
    cells = {Cell(0b0001, 1 << k): 10**6 for k in (1, 2, 3)}
    cluster = SimulatedCluster(make_plan("uncoded", cells, 20), cells, 4, buffer_bytes=1 << 17)
    cluster.stalled_hops.add((0, 1))
    cluster.run()
    assert [node.finished_bytes == node.total_bytes for node in cluster.nodes] == [False, False, True, True]
    cluster.stalled_hops.clear()
    cluster.finish()


def test_debug_log_reports_routes_and_packets(caplog):
    cells, links, _ = load_reference("hub")
    with caplog.at_level(logging.DEBUG, "cdcmr.planning"):
        plan = make_plan("joint", cells, 20, links)
        pieces = split_into_packets(plan, links.node_count).pieces
        split_into_packets(make_plan("joint", {}, 20, links), links.node_count)
    message, start, stop, via = plan.routes
    relayed = (plan.messages.rows[message] * (stop - start))[via == 6].sum()
    assert (
        f"{count_plan_bytes(plan) - relayed} bytes directly, {relayed} through relays and 0 by multicast."
        in caplog.text
    )
    assert f"node6 relays {relayed} bytes from 6 of the other nodes." in caplog.text
    assert f"split into {len(set(pieces.packet))} packets" in caplog.text
    assert "split into 0 packets" in caplog.text
    assert {record.levelno for record in caplog.records} == {logging.DEBUG}
