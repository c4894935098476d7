"""Each round's lower bound, the reasons for its gap, and the uncoded fallback."""

from collections import Counter, defaultdict
from fractions import Fraction
from itertools import combinations

import numpy as np
import pytest
from helpers import CASES, ROOT
from hypothesis import given, settings
from hypothesis import strategies as st
from systems import count_plan_bytes, load_case, systems

from cdcmr import plan
from cdcmr.planning.analysis import Analysis
from cdcmr.planning.bounds import compute_tight_bound
from cdcmr.planning.cells import Cell, compute_cell_sizes, group_into_rounds
from cdcmr.planning.schemes import ROUND_SCHEMES, SCHEMES, fsct, load_scheme
from cdcmr.planning.sweep import make_biased_placement
from cdcmr.shuffle.executor import PacketLog
from cdcmr.shuffle.global_plan import ShuffleOptions, plan_shuffle
from cdcmr.shuffle.timeline import Timeline
from cdcmr.utils.arrays import from_bitsets
from cdcmr.utils.nodeset import get_members, to_nodeset


def build_timeline(scheme, waves, node_count):
    """Return the timeline of a shuffle for each of the cell tables `waves`, and their plans."""
    timeline, plans = Timeline(keeps_messages=False), []
    for cells in waves:
        global_plan = plan_shuffle(cells, ShuffleOptions(list(map(str, range(node_count))), scheme), 20)
        packets = np.unique(global_plan.packets.pieces.packet)
        timeline.add_shuffle(global_plan, [PacketLog(packets, *np.zeros((2, len(packets))))])
        plans.append(global_plan.plan)
    return timeline, plans


def collect_delivered_cells(plans):
    """Return the bytes of each cell that the codes of `plans` deliver, by the report's (cluster, z)."""
    delivered = defaultdict(Counter)
    for wave in plans:
        cells = list(map(Cell, *map(from_bitsets, wave.cells)))
        participants = defaultdict(int)
        for code, sender, receivers in zip(*wave.messages[:2], from_bitsets(wave.messages.receivers), strict=True):
            participants[code] |= 1 << int(sender) | receivers
        for symbol, index, _, length in zip(*wave.spans, strict=True):
            holders, needers = cell = cells[index]
            key = (participants[wave.symbol_codes[symbol]], None)
            delivered[(holders | needers, holders.bit_count()) if wave.has_rounds else key][cell] += int(length)
    return delivered


@pytest.mark.parametrize("scheme", SCHEMES)
@settings(max_examples=12)
@given(systems(), systems())
def test_each_round_has_lemma_1_of_what_it_delivers_in_all_waves(scheme, first, second):
    timeline, plans = build_timeline(scheme, [first[1], second[1], first[1]], node_count=7)
    delivered = collect_delivered_cells(plans)
    for entry in timeline.summarize_rounds():
        expected = sum(
            Fraction(size * needers.bit_count(), (holders | needers).bit_count() - 1)
            for (holders, needers), size in delivered[to_nodeset(entry["cluster"]), entry["z"]].items()
        )
        assert entry["lower_bound_bytes"] == pytest.approx(float(expected), abs=0.5001)
        assert entry["lower_bound_bytes"] <= min(entry["bytes"], entry["uncoded_bytes"])


@pytest.mark.parametrize("scheme", ["fsct", "joint"])
@pytest.mark.parametrize("case", ["example2", "ring-k5-r2"])
def test_round_bound_is_at_most_the_entropy_bound(scheme, case):
    node_count, cells, _ = load_case(case, 60_000)
    timeline, plans = build_timeline(scheme, [cells, cells], node_count)
    delivered = collect_delivered_cells(plans)
    for entry in timeline.summarize_rounds():
        entropy_bound = compute_tight_bound(delivered[to_nodeset(entry["cluster"]), entry["z"]], 20)
        assert entry["lower_bound_bytes"] - 1 <= entropy_bound <= entry["bytes"] + 1


def test_round_bound_counts_bytes_once_if_each_needer_gets_them_separately():
    def send_to_each_needer(shuffle):
        for node in (2, 3):
            shuffle.xor(0, shuffle.cells, to=[node])

    timeline, _ = build_timeline(load_scheme(send_to_each_needer, 4), [{Cell(0b0011, 0b1100): 900}], node_count=4)
    assert [entry["lower_bound_bytes"] for entry in timeline.summarize_rounds()] == [300, 300]


@settings(max_examples=30)
@given(systems())
def test_failed_conditions_match_their_definitions(system):
    _, cells = system
    expected = Counter()
    for round_ in group_into_rounds(cells):
        rows, nodes = fsct.compute_row_counts(round_), get_members(round_.cluster)
        expected["deficit"] += min(rows.values()) < 0
        expected["feasible"] += any(  # Hall's condition, for every proper subset of the senders
            sum(max(0, rows[node]) for node in senders)
            < (len(nodes) - 1)
            * sum(size for holders, size in round_.sizes.items() if not holders & ~to_nodeset(senders))
            for count in range(len(nodes))
            for senders in combinations(nodes, count)
        )
    assert fsct.plan(cells, 20).failed_conditions == expected


@pytest.mark.parametrize("extra_bytes", [0, 1])
def test_deficit_condition_turns_on_one_byte_and_counts_in_each_wave(extra_bytes):
    cells = {Cell(0b011, 0b100): 2_000_000 + extra_bytes, Cell(0b101, 0b010): 1_000_000, Cell(0b110, 0b001): 1_000_000}
    timeline, _ = build_timeline("fsct", [cells, cells], node_count=3)
    assert dict(timeline.failed_conditions) == {"deficit": 2 * extra_bytes, "feasible": 0}


def test_explain_sorts_by_gap_and_gives_a_reason_for_each():
    all_reasons = set()
    for path in (CASES / "infeasible-round.yaml", CASES / "random-k8-n32-r3.yaml", ROOT / "configs/example2.yaml"):
        rounds = list(plan(path).explain())
        gaps = [max(entry["gaps"].values()) for entry in rounds]
        assert gaps == sorted(gaps, reverse=True)
        for entry in rounds:
            for name, reasons in entry["reasons"].items():
                assert entry["gaps"][name] == pytest.approx(entry["sent"][name] - entry["lower_bound"], abs=1e-8)
                assert bool(reasons) == (entry["gaps"][name] > 0)
                all_reasons.update(reasons)
    assert all_reasons == {"padding", "remainder", "deficit", "feasible"}


@pytest.mark.parametrize("name", ROUND_SCHEMES)
@settings(max_examples=25)
@given(systems() | systems(st.just(0) | st.integers(10**6, 10**8)))
def test_fallback_sends_the_cheaper_of_coded_and_uncoded_in_each_round(name, system):
    node_count, cells = system
    coded, actual = (
        build_timeline(load_scheme(name, uncoded_fallback=uncoded_fallback), [cells], node_count)[0].summarize_rounds()
        for uncoded_fallback in (False, True)
    )
    assert [entry["bytes"] for entry in actual] == [min(entry["bytes"], entry["uncoded_bytes"]) for entry in coded]


@pytest.mark.parametrize("name", ROUND_SCHEMES)
def test_fallback_plan_has_the_predicted_load(name):
    placement = make_biased_placement(18, seed="0")
    default, fallback = (Analysis(placement, uncoded_fallback=flag).to_dict() for flag in (False, True))
    cells = compute_cell_sizes(
        {holders: [720_720 * count] * 64 for holders, count in Counter(placement.holders.values()).items()},
        placement.reducers,
    )
    actual = count_plan_bytes(load_scheme(name, uncoded_fallback=True).plan(cells, 20)) / (720_720 * 64 * 64)
    assert default["loads"][name] > fallback["loads"][name] == pytest.approx(actual, rel=1e-3)
    assert fallback["uncoded_fallback"] and not default["uncoded_fallback"]
