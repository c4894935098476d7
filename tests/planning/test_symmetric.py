"""`cdcmr plan --nodes`: the closed forms, against the planners and against exact binomials."""

import json
from math import comb

import pytest
from helpers import ROOT

import cdcmr
from cdcmr.cli.dispatch import build_parser
from cdcmr.planning.analysis import Analysis
from cdcmr.topology.generators import generate_placement
from cdcmr.topology.network_file import load_network

MEDIUM = {"shared": "100mbit", "multicast": True}


@pytest.mark.parametrize("k, r, s", [(k, r, s) for k in (1, 5) for r in range(1, k + 1) for s in range(1, k + 1)])
def test_loads_equal_those_of_the_planners(k, r, s):
    expected = Analysis(generate_placement("symmetric", k, r, reducers=s)).loads
    expected.pop("tight_bound")
    assert cdcmr.plan(nodes=k, replicas=r, reducers=s).loads == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("k, r, s", [(10**9, 7, 1), (900, 400, 300), (900, 890, 600), (10**6, 3, 40)])
def test_large_loads_follow_theorem_2_of_li_et_al(k, r, s):
    sizes = range(max(r + 1, s), min(r + s, k) + 1)
    sent = sum(size * comb(k, size) * comb(size - 2, r - 1) * comb(r, size - s) for size in sizes)
    loads = cdcmr.plan(nodes=k, replicas=r, reducers=s).loads
    assert loads["joint"] == pytest.approx(sent / (r * comb(k, r) * comb(k, s)), rel=1e-9)
    assert loads["uncoded"] == pytest.approx(1 - comb(r, s) / comb(k, s), rel=1e-9)


@pytest.mark.parametrize("r, s", [(1, 1), (3, 1), (2, 2)])
@pytest.mark.parametrize(
    "network",
    [
        MEDIUM,
        {"shared": "60mbit", "multicast": "25mbit"},
        {"up": "20mbit", "down": "30mbit", "multicast": True},
        {"up": "20mbit", "delay": "100ms"},
        {"up": "20mbit", "nodes": {"node4": {"up": "1gbit"}}},
    ],
)
def test_seconds_equal_those_of_the_planners(network, r, s):
    links = load_network(network, [f"node{rank}" for rank in range(5)])
    expected = Analysis(generate_placement("symmetric", 5, r, reducers=s), 20, links, 10**8).shuffle_seconds
    predicted = cdcmr.plan(nodes=5, replicas=r, reducers=s, network=network, bytes=10**8).shuffle_seconds
    for scheme in ("uncoded", "joint"):
        assert predicted[scheme] == pytest.approx(expected[scheme], rel=0.02)


@pytest.mark.parametrize("map_rate", [7e6, "7e6", "56mbit"])
def test_the_best_replica_count_minimizes_map_plus_shuffle(map_rate):
    analysis = cdcmr.plan(nodes=6, network=MEDIUM, bytes=120_000_000, map_rate=map_rate)
    totals = [row["total_seconds"] for row in analysis.to_dict()["predicted"]]
    assert totals == pytest.approx([r * 20 / 7 + 9.6 * (1 - r / 6) / r for r in range(1, 7)])
    assert analysis.best_replicas == 2 and analysis.loads["joint"] == pytest.approx(1 / 3)
    assert "predicted to be --replicas 2 with --transport multicast" in str(analysis)


def test_a_large_uneven_network_gets_a_note(capsys):
    flags = ["--nodes", "100", "--bytes", "1G", "--map-rate", "1M", "--json", "--network"]
    arguments = build_parser("plan").parse_args(["plan", *flags, str(ROOT / "configs/networks/racks.yaml")])
    arguments.command(arguments)
    fields = json.loads(capsys.readouterr().out)
    assert len(fields["predicted"]) == 100 and "a run may be faster" in fields["note"]


@pytest.mark.parametrize(
    "options, message",
    [
        ({}, "give a placement file, or --nodes"),
        ({"nodes": 4}, "--nodes needs --replicas"),
        ({"nodes": 4, "replicas": 5}, "--replicas must be from 1 to 4"),
        ({"nodes": 4, "replicas": 2, "reducers": 0}, "--reducers must be from 1 to 4"),
        ({"nodes": 4, "replicas": 2, "assign": "planned"}, "need a placement file"),
        ({"nodes": 4, "map_rate": "1M"}, "both --network and --bytes"),
        ({"nodes": 4, "map_rate": 0}, "not a rate"),
        ({"nodes": 10**9, "replicas": 2, "network": MEDIUM}, "--nodes with --network"),
        ({"placement": "p.yaml", "replicas": 2}, "cannot go with a placement file"),
    ],
)
def test_wrong_arguments_are_refused(options, message):
    with pytest.raises(cdcmr.InputError, match=message):
        cdcmr.plan(**options)
