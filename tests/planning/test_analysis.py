"""`cdcmr plan` and `cdcmr sweep`, against the reference loads and the paper's closed forms."""

import csv
import json
from itertools import combinations
from math import comb
from pathlib import Path

import pytest
from helpers import CASES, LOADS, ROOT, run_cdcmr, run_python
from hypothesis import given, settings
from hypothesis import strategies as st

from cdcmr import plan
from cdcmr.planning import sweep
from cdcmr.planning.analysis import Analysis
from cdcmr.planning.schemes.joint.greedy import GreedySearch
from cdcmr.topology.placement import build_placement

CODED = ("osct", "fsct", "joint")


@pytest.mark.parametrize("name", LOADS)
def test_loads_match_the_reference(name):
    loads = json.loads(run_cdcmr("plan", CASES / f"{name}.yaml", "--json --plan-budget 100").stdout)["loads"]
    loads.pop("tight_bound", None)  # tested in test_bounds.py
    expected = dict(LOADS[name])
    assert expected["joint"] - 1e-5 <= loads.pop("joint") <= expected.pop("joint") * 1.005
    assert loads == pytest.approx(expected, abs=1e-5)


@settings(max_examples=40)
@given(st.data())
def test_semi_homogeneous_systems_match_the_closed_form_of_appendix_b(data):
    k = data.draw(st.integers(2, 6))
    r = data.draw(st.integers(1, k - 1))
    levels = data.draw(st.lists(st.integers(1, k), min_size=1, max_size=3))  # one level is a homogeneous system
    reducers = [nodes for s in levels for nodes in combinations(range(k), s)]
    placement = build_placement(k, {str(nodes): nodes for nodes in combinations(range(k), r)}, reducers)

    def compute_cdc_load(s):
        sizes = range(max(r + 1, s), min(r + s, k) + 1)
        return sum(n * comb(k, n) * comb(n - 2, r - 1) * comb(r, n - s) for n in sizes) / (r * comb(k, r) * comb(k, s))

    expected = sum(compute_cdc_load(s) * comb(k, s) for s in levels) / len(reducers)
    actual = Analysis(placement).to_dict()
    assert [actual["loads"][name] for name in (*CODED, "lower_bound")] == pytest.approx([expected] * 4, abs=1e-6)
    assert actual["optimal"] == {"theorem_2": True, "theorem_4": True}


@settings(max_examples=60)
@given(st.lists(st.integers(0, 9), min_size=7, max_size=7).filter(any))
def test_three_node_systems_match_lemma_2(files):
    sets = [(0,), (1,), (2,), (0, 1), (0, 2), (1, 2), (0, 1, 2)]
    holders = {f"{nodes}{n}": nodes for nodes, count in zip(sets, files, strict=True) for n in range(count)}
    largest, half = max(files[3:6]), sum(files[3:6]) / 2
    expected = (2 * sum(files[:3]) + (abs(largest + half) + abs(largest - half)) / 2) / (3 * sum(files))
    loads = Analysis(build_placement(3, holders, sets[:3])).loads
    assert [loads[name] for name in CODED] == pytest.approx([expected] * 3, abs=1e-6)


def test_explain_follows_the_toy_example():
    analysis = plan(ROOT / "configs/toy.yaml")
    (round_,) = [entry for entry in analysis.explain() if entry["z"] == 2]
    assert [node["deficit_ratio"] for node in round_["nodes"]] == pytest.approx([1 / 4, 2 / 3, 2 / 3])
    assert [node["alpha"] for node in round_["nodes"]] == [1.5, 0.5, 0.5]
    assert [node["n"] for node in round_["nodes"]] == [3, 1, 1]
    summary = analysis.to_dict()
    assert summary["computation_load"] == 7 / 4
    assert [node["mapping_load"] for node in summary["nodes"]] == [3 / 4, 1 / 2, 1 / 2]
    assert [node["reducing_load"] for node in summary["nodes"]] == [1 / 3, 2 / 3, 2 / 3]


def test_explain_and_verify_follow_example_2():
    text = run_cdcmr("plan", ROOT / "configs/example2.yaml", "--explain --verify").stdout
    assert "cluster {0,1,2,3}, z = 2: sent uncoded 4, osct 4, fsct 8/3" in text
    assert "osct is 4/3 above the lower bound of 8/3: an uncoded remainder" in text
    assert "every round fits exactly) does not hold" in text
    assert "conditions everywhere) holds" in text
    assert "Verified with galois" in text


def test_loads_are_weighted_by_file_sizes():
    nodes = [{"files": ["big", "small"]}, {"files": ["big"]}]
    assert plan({"nodes": nodes}).loads["uncoded"] == 1 / 4
    assert plan({"nodes": nodes, "sizes": {"big": 900, "small": 100}}).loads["uncoded"] == 1 / 20


def test_planning_does_not_load_mpi():
    script = f"import sys, cdcmr; cdcmr.plan({str(CASES / 'toy.yaml')!r}).loads; print('mpi4py' in sys.modules)"
    Path("script.py").write_text(script)
    assert run_python("script.py").stdout == "False\n"


@pytest.mark.parametrize("step", [0, 13, 31])
def test_the_studys_placements_have_the_papers_loads(step):
    placement = sweep.make_biased_placement(step, "seed")
    assert [len(node.files) for node in placement.nodes] == [32 - step] * 2 + [32 + step] * 2
    assert [len(node.reduces) for node in placement.nodes] == [32 + step] * 2 + [32 - step] * 2
    assert len(placement.holders) == 64 and all(placement.reducers)


@pytest.mark.slow
@pytest.mark.parametrize("study, flags, count", [("bias", "", 64), ("replicas", "--nodes 3 5 --replicas 2 4", 6)])
def test_sweep_writes_seeded_rows_and_plots(study, flags, count):
    assert "done in" in run_cdcmr("sweep", study, flags, "--samples 2 --output one").stderr
    rows = list(csv.DictReader(Path(f"one/{study}.csv").read_text().splitlines()))
    assert len(rows) == count
    assert list(rows[0])[-7:] == ["sample", "unicast", "uncoded", "osct", "fsct", "joint", "lower_bound"]
    assert all(float(row["lower_bound"]) - 1e-6 <= float(row["joint"]) <= float(row["fsct"]) + 1e-6 for row in rows)
    assert all(Path(f"one/{study}-{kind}.png").read_bytes().startswith(b"\x89PNG") for kind in ("lines", "boxes"))
    assert (
        sweep.make_biased_placement(5, "same")
        == sweep.make_biased_placement(5, "same")
        != sweep.make_biased_placement(5, "other")
    )


def test_explain_accounts_for_all_that_joint_sends():
    analysis = plan(ROOT / "configs/example2.yaml")
    joint = analysis.explain_joint()
    coded = sum(sender["size"] for cluster in joint["clusters"] for sender in cluster["senders"])
    assert joint["sent"] == pytest.approx(coded + sum(cell["size"] for cell in joint["plain"])) == 42 * 40 / 63
    parts = [cell for cluster in joint["clusters"] for cell in cluster["cells"]] + joint["plain"]
    assert sum(cell["size"] for cell in parts) == pytest.approx(42 * analysis.loads["uncoded"])
    assert "joint sends 80/3 in all" in run_cdcmr("plan", ROOT / "configs/example2.yaml", "--explain").stdout


def test_text_output_for_trivial_placements():
    assert str(plan({"nodes": [{"files": ["a"]}]})).startswith("1 node, 1 file, 1 function,")
    disjoint = {"nodes": [{"files": ["a"]}, {"files": ["b"]}]}
    assert "Coding gains nothing here" in str(plan(disjoint))
    timed = str(plan(disjoint, network={"up": "8mbit"}, bytes=100))
    assert " 0.000025\n" in timed and "no faster than the best uncoded plan" in timed


def test_no_verdict_rests_on_a_search_that_was_cut_short(monkeypatch):
    monkeypatch.setattr(GreedySearch, "run", lambda *arguments: None)
    ring = CASES / "ring-k8-r3.yaml"
    assert "undecided" in str(plan(ring, budget=0))
    analysis = plan(ring, budget=0, network={"shared": "1gbit", "multicast": True}, bytes=10**9)
    assert analysis.to_dict()["coding"]["worth_it"] is None and "undecided" in str(analysis)
    # The lower bound alone shows that coding cannot beat the downlinks.
    analysis = plan(ring, budget=0, network={"down": "1gbit"}, bytes=10**9)
    assert analysis.to_dict()["coding"]["worth_it"] is False


def test_place_warns_of_a_placement_over_the_cell_limit():
    assert "over the limit" in run_cdcmr("place random --nodes 100 --replicas 3 --files 1100 --reducers 2").stderr
