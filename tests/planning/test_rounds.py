"""XOR rounds are planned in arrays, and give the loads of the general methods without their solvers."""

import time
from itertools import combinations

import numpy as np
import pytest
from systems import count_plan_bytes

from cdcmr.planning.cells import Cell, compute_cell_sizes, group_into_rounds
from cdcmr.planning.check import InvalidPlanError, check_plan
from cdcmr.planning.codes import Code, Message, Span
from cdcmr.planning.plan import Plan, to_cell_table
from cdcmr.planning.schemes import fsct, joint, osct
from cdcmr.planning.schemes.joint.program import solve_allocation
from cdcmr.topology.generators import make_resolvable_sets
from cdcmr.utils.arrays import argsort_rows
from cdcmr.utils.nodeset import to_nodeset


def make_symmetric_cells(ranks, noise):
    holder_sets = [to_nodeset(holders) for holders in combinations(ranks, 3)]
    sizes = np.random.default_rng(0).normal(20_000, noise * 20_000, (len(holder_sets), len(ranks))).clip(0).astype(int)
    return compute_cell_sizes(dict(zip(holder_sets, sizes.tolist(), strict=True)), [1 << rank for rank in ranks])


@pytest.mark.parametrize("noise", [0, 0.1, 0.6])
@pytest.mark.parametrize("scheme", [osct, fsct])
def test_vectorized_rounds_send_the_same_bytes_as_single_rounds(scheme, noise):
    cells = make_symmetric_cells([0, 1, 2, 3, 63, 64, 70], noise)
    plan = scheme.plan(cells, budget=1)
    check_plan(plan, cells, node_count=71)
    expected = Plan.from_codes(code for round_ in group_into_rounds(cells) for code in scheme._make_codes(round_))
    assert count_plan_bytes(plan) == count_plan_bytes(expected)


def test_joint_needs_no_solver_if_full_clusters_reach_the_lower_bound(monkeypatch):
    cells = make_symmetric_cells(range(6), noise=0.05)
    expected, _ = solve_allocation(*to_cell_table(cells), time.monotonic() + 60, links=None)
    monkeypatch.delattr(joint, "solve_allocation")
    plan = joint.plan(cells, budget=60)
    check_plan(plan, cells, node_count=6)
    assert count_plan_bytes(plan) == expected.compute_cost() and not plan.is_refittable


@pytest.mark.parametrize("replicas", [4, 8])
def test_joint_reaches_the_load_of_a_resolvable_design_without_a_solver(replicas, monkeypatch):
    sizes = {to_nodeset(holders): [21_000] * 16 for holders in make_resolvable_sets(16, replicas)}
    cells = compute_cell_sizes(sizes, [1 << rank for rank in range(16)])
    monkeypatch.delattr(joint, "solve_allocation")
    plan = joint.plan(cells, budget=60)
    check_plan(plan, cells, node_count=16)
    assert count_plan_bytes(plan) == sum(cells.values()) / (replicas - 1)


@pytest.mark.parametrize(
    ("second_cell", "receivers", "matrix"), [(Cell(0b001, 0b100), 0b100, b"\1\1"), (Cell(0b101, 0b010), 0b110, b"\1\0")]
)
def test_check_plan_rejects_xor_with_two_unknowns_or_zero_coefficient(second_cell, receivers, matrix):
    cells = {Cell(0b011, 0b100): 10, second_cell: 10}
    code = Code(10, tuple((Span(cell, 0, 10),) for cell in cells), (Message(0, receivers, 1, matrix),))
    with pytest.raises(InvalidPlanError, match="cannot solve"):
        check_plan(Plan.from_codes([code]), cells, node_count=3)


@pytest.mark.parametrize("lowest", [-50, 2**63 - 50])
@pytest.mark.parametrize("spread", [1, 2**55])
def test_packed_sort_equals_lexsort(lowest, spread):
    first, second = np.random.default_rng(0).integers(0, 100, (2, 5000))
    first = first + lowest if lowest < 0 else first.astype(np.uint64) + np.uint64(lowest)
    assert (argsort_rows(first, second * spread) == np.lexsort([second, first])).all()
