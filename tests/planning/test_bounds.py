"""The tight bound, and what `cdcmr plan` concludes from it."""

import json
import re

import pytest
from helpers import CASES
from hypothesis import given, settings
from systems import load_case, systems

from cdcmr import plan
from cdcmr.planning.analysis import Analysis
from cdcmr.planning.bounds import compute_lower_bound, compute_tight_bound
from cdcmr.planning.cells import Cell, group_into_rounds
from cdcmr.planning.schemes import fsct, joint, osct
from cdcmr.planning.solver import LinearProgram, SolverError
from cdcmr.report.plan_view import format_plan_text
from cdcmr.topology.generators import generate_placement

BOUNDS = json.loads((CASES / "bounds.json").read_text())


@pytest.mark.parametrize("name", BOUNDS)
def test_tight_bound_matches_the_reference(name):
    _, cells, total_bytes = load_case(name, 1000)
    assert compute_tight_bound(cells, 60) / total_bytes == pytest.approx(BOUNDS[name], abs=1e-6)


@settings(max_examples=30)
@given(systems())
def test_tight_bound_is_between_lemma_1_and_every_scheme(system):
    _, cells = system
    costs = [sum(cells.values()), joint.find_allocation(cells, 60)[0].compute_cost()]
    costs += [sum(map(scheme.compute_round_cost, group_into_rounds(cells))) for scheme in (osct, fsct)]
    assert compute_lower_bound(cells) * (1 - 1e-6) <= compute_tight_bound(cells, 60) <= min(costs) * (1 + 1e-6)


def test_tight_bound_ignores_idle_nodes():
    assert compute_tight_bound({Cell(1 << 70, 1 << 3): 10, Cell(1 << 70 | 1 << 20, 1 << 3): 10}, 60) == pytest.approx(
        20
    )


def test_unconverged_solution_raises_solver_error(monkeypatch):
    solve = LinearProgram.solve
    monkeypatch.setattr(LinearProgram, "solve", lambda program: solve(program)._replace(converged=False))
    with pytest.raises(SolverError, match="ran past the time budget of 60 s"):
        compute_tight_bound(load_case("toy", 1)[1], 60)


def test_tight_bound_proves_optimal_what_lemma_1_cannot():
    fields = plan(CASES / "lopsided.yaml").to_dict()
    assert list(fields["loads"]) == ["unicast", "uncoded", "osct", "fsct", "joint", "lower_bound", "tight_bound"]
    assert list(fields["gaps"]) == list(fields["loads"]) and fields["gaps"]["joint"] > 0.6
    assert fields["loads"]["tight_bound"] == fields["loads"]["joint"] == pytest.approx(BOUNDS["lopsided"], abs=1e-6)
    assert fields["proved_optimal"] == ["joint"] and fields["tight_bound_note"] is None
    assert "Proved optimal by tight_bound: joint." in format_plan_text(fields)


def test_remaining_gap_is_shown_consistently_and_rounded_up():
    fields = plan(CASES / "ring-k5-r2.yaml").to_dict()
    assert fields["proved_optimal"] == [] and fields["gaps_at_most"]["joint"] == pytest.approx(1 / 7)
    assert re.search(r"\njoint +0.400000 +\+33.3% +\+14.3%\n", format_plan_text(fields))
    fields["gaps_at_most"]["joint"] = 0.0001
    assert "By tight_bound, joint is at most 0.1% above" in format_plan_text(fields)
    fields["gaps_at_most"] = {"joint": 1 / 3}
    assert "+33.4%\n" in format_plan_text(fields) and "joint is at most 33.4% above" in format_plan_text(fields)


@pytest.mark.parametrize("node_count, budget, reason", [(9, 1, "--plan-budget of at least"), (12, 1e9, "12 take part")])
def test_tight_bound_over_budget_is_omitted_with_a_reason(node_count, budget, reason):
    fields = Analysis(generate_placement("ring", node_count, 2), budget).to_dict()
    assert "tight_bound" not in fields["loads"] and reason in fields["tight_bound_note"]
    assert fields["gaps_at_most"]["joint"] == pytest.approx(fields["gaps"]["joint"])
    assert reason in format_plan_text(fields) and "By lower_bound, joint is at most" in format_plan_text(fields)


@pytest.mark.parametrize("replicas", [1, 12])
def test_tight_bound_has_no_node_limit_if_a_scheme_meets_lemma_1(replicas):
    fields = Analysis(generate_placement("ring", 12, replicas)).to_dict()
    assert fields["loads"]["tight_bound"] == fields["loads"]["lower_bound"] and "joint" in fields["proved_optimal"]
