"""`--emulate` and `--link-rate`: packets are paced as predicted, and none is sent by IP multicast."""

import json
import sys
from itertools import combinations
from pathlib import Path

import pytest
from helpers import ROOT, build_mpirun_prefix, count_input_words, read_word_counts, run_cdcmr, run_subprocess

import cdcmr
from cdcmr.planning.cells import compute_cell_sizes
from cdcmr.planning.plan import MULTICAST
from cdcmr.shuffle.global_plan import ShuffleOptions, plan_shuffle
from cdcmr.topology.network import make_shared_medium
from cdcmr.topology.network_file import load_network
from cdcmr.utils.arrays import max_by_group
from cdcmr.utils.nodeset import to_nodeset

NAMES = [f"node{rank}" for rank in range(7)]  # the last one only relays
CELLS = compute_cell_sizes(
    {to_nodeset(ranks): [60_000] * 6 for ranks in combinations(range(6), 3)}, [1 << rank for rank in range(6)]
)
DISABLE_IP_MULTICAST = "from cdcmr.shuffle.client import ShuffleClient; del ShuffleClient.try_multicast"
MEDIUM = {"shared": "2mbit", "multicast": True}


@pytest.mark.parametrize("serial", [False, True])
@pytest.mark.parametrize("transport", ["mpi", "mpi-broadcast", "multicast"])
@pytest.mark.parametrize("name", ["far-hub", "one-slow-uplink", "racks", "shared", "wifi"])
def test_the_last_packet_is_due_at_the_predicted_time(name, transport, serial):
    network = load_network(ROOT / f"configs/networks/{name}.yaml", NAMES)
    plan = plan_shuffle(CELLS, ShuffleOptions(NAMES, "osct", transport, network, serial, emulated=network), 20)
    pieces = plan.packets.pieces
    turn_seconds = max_by_group(pieces.turn, pieces.due_seconds, pieces.turn.max() + 1)
    assert turn_seconds.sum() == pytest.approx(plan.predict_bottleneck().seconds, rel=0.02)
    assert (MULTICAST in pieces.via) == (transport == "mpi-broadcast")


@pytest.mark.parametrize("transport", ["mpi-sends", "multicast"])
def test_a_link_rate_counts_each_message_once(transport):
    plan = plan_shuffle(CELLS, ShuffleOptions(NAMES, "osct", transport, emulated=make_shared_medium(NAMES, 1e6)), 20)
    assert plan.packets.pieces.due_seconds.max() == pytest.approx(1.2)
    assert MULTICAST not in plan.packets.pieces.via


@pytest.mark.parametrize(
    "options, message",
    [({"hosts": ["127.0.0.1", "127.0.0.2"]}, "on one host"), ({"transport": "multicast"}, "`multicast: true`")],
)
def test_an_impossible_emulation_is_refused(texts, options, message):
    with pytest.raises(cdcmr.InputError, match=message):
        cdcmr.run("wordcount", input="texts", output="out", network={"up": "1mbit"}, emulate=True, **options)


@pytest.mark.mpi
def test_a_comparison_emulates_multicast_with_auto_and_waves(texts):
    Path("medium.yaml").write_text(json.dumps(MEDIUM))
    Path("program.py").write_text(f"{DISABLE_IP_MULTICAST}\nfrom cdcmr.cli import main\nmain()")
    flags = "--network medium.yaml --emulate --schemes auto --transport multicast --waves 2 --repeats 1 --report c.json"
    result = run_cdcmr("compare wordcount --input texts --output out", flags, ranks=3, program="program.py")
    row = json.loads(Path("c.json").read_text())["runs"][-1]
    assert row["emulated"] and row["setting"]["network"][0] == "emulated:" and "EMULATED" in result.stdout
    assert row["seconds"]["total"] >= row["predicted"]["shuffle_seconds"] > 0
    assert read_word_counts("out") == count_input_words(texts)


@pytest.mark.mpi
def test_an_exchange_emulates_multicast():
    Path("program.py").write_text(f"""
import json, cdcmr, pytest
from mpi4py import MPI
{DISABLE_IP_MULTICAST}
world = MPI.COMM_WORLD
with pytest.raises(cdcmr.InputError, match="`emulate` needs `network`"):
    cdcmr.Exchange(world, emulate=True)
values = {{item: bytes([item]) * 10_000 for item in range(3) if item != world.rank}}
options = dict(network={MEDIUM}, emulate=True, transport="multicast", timeout=60)
with cdcmr.Exchange(world, holds=values, wants=[world.rank], **options) as exchange:
    assert exchange(values) == {{world.rank: bytes([world.rank]) * 10_000}}
if world.rank == 0:
    print(json.dumps(exchange.report.to_dict()))
""")
    report = json.loads(run_subprocess([*build_mpirun_prefix(3), sys.executable, "program.py"]).stdout)
    assert report["emulated"] and report["load"] == 0.5 and report["seconds"]["total"] >= 0.06
