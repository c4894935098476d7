"""The built-in schemes: their loads, and their plans run on real bytes by the executor."""

import logging
from itertools import combinations
from math import comb

import numpy as np
import pytest
from cython_modules import import_uncompiled
from helpers import LOADS
from hypothesis import given, settings
from hypothesis import strategies as st
from in_process import run_shuffle
from systems import compute_formula_cost, count_plan_bytes, load_case, systems

from cdcmr.planning import bounds, data_exchange, solver
from cdcmr.planning.cells import Cell, compute_cell_sizes, condense_rounds, group_into_rounds
from cdcmr.planning.check import check_plan
from cdcmr.planning.codes import Span, make_xor_codes
from cdcmr.planning.data_exchange import MAX_SYMBOLS
from cdcmr.planning.plan import Plan
from cdcmr.planning.schemes import SCHEMES, fsct, joint, load_scheme, osct
from cdcmr.planning.schemes.joint import greedy
from cdcmr.shuffle import coding_tables
from cdcmr.topology.generators import generate_placement
from cdcmr.utils.arrays import from_bitsets
from cdcmr.utils.nodeset import get_members, to_nodeset


@pytest.mark.parametrize("name", SCHEMES)
@settings(max_examples=60)
@given(systems(), st.sampled_from([1 << 16, 1 << 24]), st.sampled_from([20_000, float("inf")]))
def test_every_needer_recovers_every_byte(name, system, buffer_bytes, memory_budget):
    node_count, cells = system
    plan = load_scheme(name).plan(cells, 20)
    traffic = run_shuffle(plan, cells, node_count, buffer_bytes, memory_budget)
    assert sum(node.broadcast for node in traffic) == count_plan_bytes(plan)
    assert sum(node.delivered for node in traffic) == sum(node.received for node in traffic)


@settings(max_examples=60)
@given(systems(st.just(0) | st.integers(10**5, 10**8) | st.just(10**6)))
def test_joint_cost_is_between_lower_bound_and_other_schemes(system):
    _, cells = system
    best_other_cost = min(compute_formula_cost(osct, cells), compute_formula_cost(fsct, cells), sum(cells.values()))
    assert (
        bounds.compute_lower_bound(cells) * (1 - 1e-6)
        <= joint.find_allocation(cells, 20)[0].compute_cost()
        <= best_other_cost * (1 + 1e-5)
    )
    plan_bytes = count_plan_bytes(joint.plan(cells, 20))
    assert bounds.compute_lower_bound(cells) - 1 <= plan_bytes <= min(best_other_cost * 1.01, sum(cells.values()))


@settings(max_examples=60)
@given(systems(st.just(0) | st.integers(10**6, 10**8)))
def test_osct_and_fsct_plan_costs_match_formulas(system):
    _, cells = system
    for module in (osct, fsct):
        assert count_plan_bytes(module.plan(cells, 20)) == pytest.approx(compute_formula_cost(module, cells), rel=0.01)


@settings(max_examples=100)
@given(systems(st.integers(0, 3000) | st.integers(10**5, 10**8)))
def test_fsct_sends_no_less_than_its_formula(system):
    _, cells = system
    for round_ in group_into_rounds(cells):
        sent = count_plan_bytes(
            fsct.plan({round_.get_cell(holders): size for holders, size in round_.sizes.items()}, 20)
        )
        rounding = round_.cluster.bit_count() / 2  # each sender's share is rounded to whole bytes
        assert sent >= fsct.compute_round_cost(round_) - max(1, rounding)


def test_fsct_pads_a_single_cell_to_four_thirds_of_its_size():
    assert count_plan_bytes(fsct.plan({Cell(0b0011, 0b1100): 3000}, 20)) == 4000


@settings(max_examples=60)
@given(systems())
def test_joint_with_zero_budget_is_valid_and_no_worse_than_uncoded(system):
    node_count, cells = system
    plan = joint.plan(cells, 0)
    run_shuffle(plan, cells, node_count)
    assert count_plan_bytes(plan) <= sum(cells.values())


def test_a_large_program_is_solved_to_three_digits_with_balanced_senders():
    node_count, cells, total_bytes = load_case("random-k32-n512-r3", 10_000)
    plan = joint.plan(cells, 100)
    assert check_plan(plan, cells, node_count) and plan.note is None
    assert count_plan_bytes(plan) / total_bytes == pytest.approx(LOADS["random-k32-n512-r3"]["joint"], rel=2e-3)
    assert np.bincount(plan.messages.sender, plan.message_sizes).max() < 1.5 * count_plan_bytes(plan) / node_count


def test_joint_codes_with_zero_budget_and_notes_the_timeout():
    _, cells, _ = load_case("random-k8-n32-r3", 1000)
    first, best = joint.plan(cells, 0), joint.plan(cells, 20)
    assert "cut short" in first.note and best.note is None
    assert count_plan_bytes(first) < 1.15 * count_plan_bytes(best)


@pytest.mark.parametrize("batch_candidates", [3000, greedy.BATCH_CANDIDATES])
@pytest.mark.parametrize(("node_count", "replicas", "max_ratio"), [(70, 2, 1), (70, 3, 0.8), (16, 6, 0.4)])
def test_greedy_plan_is_decodable_in_any_batches(monkeypatch, batch_candidates, node_count, replicas, max_ratio):
    monkeypatch.setattr(greedy, "BATCH_CANDIDATES", batch_candidates)
    placement = generate_placement("random", node_count, replicas, files=300)
    sizes = np.random.default_rng(0).integers(10_000, 30_000, (300, node_count)).tolist()
    cells = compute_cell_sizes(dict(zip(placement.holders.values(), sizes, strict=True)), placement.reducers)
    search = greedy.GreedySearch(cells)
    search.run(deadline=float("inf"), tolerance=1)
    plan = search.to_allocation().build_plan()
    check_plan(plan, cells, node_count)
    assert count_plan_bytes(plan) == pytest.approx(search.cost, rel=1e-3)
    assert search.lower_bound <= search.cost < max_ratio * cells.sizes.sum()


@given(systems())
def test_condensed_rounds_cost_the_same(system):
    _, cells = system
    for module in (osct, fsct):
        condensed_cost = sum(map(module.compute_round_cost, condense_rounds(cells)))
        assert condensed_cost == pytest.approx(compute_formula_cost(module, cells))


@pytest.mark.parametrize("error", [0.0, 0.5, 1.7])
def test_plan_is_decodable_for_perturbed_solver_output(monkeypatch, error):
    solve = solver.LinearProgram.solve
    monkeypatch.setattr(
        solver.LinearProgram,
        "solve",
        lambda program: solve(program)._replace(
            values=solve(program).values * error ** (np.arange(program.variable_count) % 2)
        ),
    )
    for name in ("lopsided", "random-k8-n32-r3"):
        node_count, cells, _ = load_case(name, 1001)
        plan = joint.plan(cells, 20)
        run_shuffle(plan, cells, node_count)


def test_solver_timeout_uses_cheaper_of_partial_and_greedy_solutions(monkeypatch):
    _, cells, _ = load_case("random-k8-n32-r3", 1000)
    optimum, greedy_cost = (count_plan_bytes(joint.plan(cells, budget)) for budget in (20, 0))
    solve = solver.LinearProgram.solve
    monkeypatch.setattr(solver.LinearProgram, "solve", lambda program: solve(program)._replace(converged=False))
    assert count_plan_bytes(joint.plan(cells, 20)) == optimum < greedy_cost
    monkeypatch.setattr(
        solver.LinearProgram, "solve", lambda program: solver.Solution(np.zeros(program.variable_count), None, False)
    )
    assert count_plan_bytes(joint.plan(cells, 20)) == greedy_cost


@pytest.mark.parametrize("name", ["ring-k8-r3", "random-k16-n128-r3"])
def test_joint_balances_senders(name):
    node_count, cells, _ = load_case(name, 60_000)
    plan = joint.plan(cells, 20)
    assert np.bincount(plan.messages.sender, plan.message_sizes).max() <= 1.005 * count_plan_bytes(plan) / node_count


def test_uncoded_spreads_a_cell_over_its_holders():
    plan = load_scheme("uncoded").plan({Cell(0b0111, 0b1000): 30_000}, 0)
    assert np.bincount(plan.messages.sender, plan.message_sizes).tolist() == [10_000] * 3


@pytest.mark.parametrize("name", ["osct", "fsct", "joint"])
def test_one_reducer_per_function_needs_only_xor(name):
    _, cells, _ = load_case("random-k8-n32-r3", 999)
    plan = load_scheme(name).plan(cells, 20)
    assert set(plan.messages.rows) == set(b"".join(plan.matrices)) == {1}


def test_the_tail_of_an_xor_goes_to_fewer_receivers():
    cells = {Cell(0b011, 0b100): 90_000, Cell(0b101, 0b010): 10_000}
    traffic = run_shuffle(joint.plan(cells, 20), cells, 3)
    assert [node.received for node in traffic] == [0, 10_000, 90_000]
    assert sum(node.broadcast for node in traffic) == 90_000


def test_xor_segments_keep_code_order_and_receivers():
    short, long = (Span(Cell(0b101, 0b010), 0, 10_000),), (Span(Cell(0b011, 0b100), 0, 90_000),)
    calls = [(0, [short, long]), (2, [short]), (0, [short, long], 0b010)]
    plan = Plan.from_codes(code for arguments in calls for code in make_xor_codes(*arguments))
    assert plan.widths.tolist() == plan.routes.stop.tolist() == [10_000, 80_000, 10_000, 10_000]
    assert from_bitsets(plan.messages.receivers) == [0b110, 0b100, 0b010, 0b010]
    assert plan.messages.sender.tolist() == [0, 0, 2, 0]


@pytest.mark.parametrize(
    "budget, expected_log", [(20, "interior-point method, because"), (0, "ends its search, because")]
)
def test_debug_log_reports_method_and_reason(caplog, budget, expected_log):
    _, cells, _ = load_case("lopsided", 1000)
    with caplog.at_level(logging.DEBUG, "cdcmr.planning"):
        joint.plan(cells, budget)
    assert expected_log in caplog.text
    assert {record.levelno for record in caplog.records} == {logging.DEBUG}


def test_matrices_do_not_grow_with_the_data():
    _, cells, _ = load_case("semi-homogeneous-k5-r2", 10**12)
    uneven = {cell: size + number * 10**10 + number for number, (cell, size) in enumerate(cells.items())}
    assert 1 < np.bincount(fsct.plan(uneven, 20).symbol_codes).max() <= MAX_SYMBOLS


@pytest.mark.parametrize("name", ["osct", "fsct"])
def test_a_round_with_more_cells_than_field_elements(name):
    all_nodes = 2**25 - 1
    cells = {Cell(to_nodeset(t), all_nodes & ~to_nodeset(t)): 3 for t in combinations(range(25), 3) if 0 in t}
    plan = load_scheme(name).plan(cells, 20)
    assert len(cells) == comb(24, 2) > 256
    assert check_plan(plan, cells, 25) >= 24


@settings(max_examples=150)
@given(
    st.dictionaries(st.integers(1, 30), st.integers(0, 9), max_size=8),
    st.lists(st.integers(0, 12), min_size=5, max_size=5),
)
def test_flow_feasibility_matches_subset_condition(sizes, rates):
    def compute_deficit(nodes):
        return sum(size for part, size in sizes.items() if not part & ~nodes) - sum(
            rates[k] for k in get_members(nodes)
        )

    assert data_exchange.is_feasible(sizes, dict(enumerate(rates))) == all(
        compute_deficit(nodes) <= 0 for nodes in range(31)
    )


def test_fsct_update_decodes_infeasible_round():
    _, cells, _ = load_case("infeasible-round", 600)
    (round_,) = [
        candidate for candidate in group_into_rounds(cells) if candidate.cluster == 0b1111 and candidate.z == 2
    ]
    assert fsct.find_infeasible_receivers(round_)
    assert data_exchange.is_feasible(
        round_.sizes, {k: int(rate) for k, rate in fsct.compute_send_rates(round_).items()}
    )


@pytest.mark.parametrize("name", [name for name in SCHEMES if name in LOADS["toy"]])
@pytest.mark.parametrize("placement", [name for name in LOADS if "k32" not in name])
def test_built_plans_have_the_reference_loads(placement, name):
    _, cells, total_bytes = load_case(placement, 1_000_003)
    assert count_plan_bytes(load_scheme(name).plan(cells, 20)) / total_bytes == pytest.approx(
        LOADS[placement][name], rel=1e-3
    )


@pytest.mark.parametrize("name", SCHEMES)
def test_the_uncompiled_coder_decodes_too(monkeypatch, name):
    monkeypatch.setattr(coding_tables, "PacketCoder", import_uncompiled("cdcmr.shuffle.packet_coder").PacketCoder)
    node_count, cells, _ = load_case("lopsided", 5003)
    plan = load_scheme(name).plan(cells, 20)
    assert sum(node.broadcast for node in run_shuffle(plan, cells, node_count, 1 << 15)) == count_plan_bytes(plan)
