"""A shuffle reuses the previous shuffle's plan if its cells are similar. `plan_shuffle` verifies every plan."""

import random
from itertools import combinations

import numpy as np
import pytest

from cdcmr.planning.cells import Cell, compute_cell_sizes
from cdcmr.shuffle import global_plan
from cdcmr.shuffle.exchange_planner import ExchangePlanner
from cdcmr.shuffle.global_plan import ShuffleOptions, plan_shuffle
from cdcmr.topology.network_file import parse_network
from cdcmr.utils.nodeset import to_nodeset

NAMES = [f"node{rank}" for rank in range(7)]
HOLDER_SETS = random.Random(0).sample([to_nodeset(ranks) for ranks in combinations(range(7), 3)], 14)
BUDGET = 60
OPTIONS = ShuffleOptions(NAMES, "joint")
NETWORK = parse_network({"up": "20mbit", "down": "200mbit", "nodes": {"node6": {"up": "1gbit"}}}, "network", NAMES)


def make_cells(seed, value_bytes=100_000, noise=0.02):
    sizes = np.random.default_rng(seed).normal(value_bytes, noise * value_bytes, (len(HOLDER_SETS), len(NAMES)))
    return compute_cell_sizes(
        dict(zip(HOLDER_SETS, sizes.clip(1).astype(int).tolist(), strict=True)), [1 << rank for rank in range(7)]
    )


@pytest.fixture
def scheme_calls(monkeypatch):
    """A list with the arguments of each call of a scheme."""
    calls, make_plan = [], global_plan.make_plan
    monkeypatch.setattr(global_plan, "make_plan", lambda *arguments: calls.append(arguments) or make_plan(*arguments))
    return calls


@pytest.mark.parametrize(("scheme", "network"), [("joint", None), ("joint", NETWORK), ("uncoded", NETWORK)])
def test_similar_cells_reuse_the_plan_at_nearly_the_same_cost(scheme, network, scheme_calls):
    options = ShuffleOptions(NAMES, scheme, network=network)
    template = plan_shuffle(make_cells(0), options, BUDGET).template
    cells = dict(reversed(make_cells(1, value_bytes=300_000).items()))
    refitted = plan_shuffle(cells, options, BUDGET, template)
    assert len(scheme_calls) == 1 and refitted.template is template

    expected = plan_shuffle(cells, options, BUDGET)
    assert refitted.plan.message_sizes.sum() <= 1.01 * expected.plan.message_sizes.sum()
    assert not network or refitted.predict_bottleneck().seconds <= 1.01 * expected.predict_bottleneck().seconds


def test_other_cells_or_options_are_planned_anew(scheme_calls):
    cells = make_cells(0)
    template = plan_shuffle(cells, OPTIONS, BUDGET).template
    cases = [
        (make_cells(1, noise=0.5), OPTIONS),
        (make_cells(1, noise=0.08), OPTIONS),  # similar enough to try, but the load is too high
        (make_cells(1, value_bytes=1, noise=0), OPTIONS),  # fewer bytes than spans
        (dict(list(cells.items())[1:]), OPTIONS),
        ({**cells, Cell(0b1, 0b10): 1}, OPTIONS),
        ({}, OPTIONS),
        (cells, OPTIONS._replace(network=NETWORK)),
    ]
    for index, (other_cells, options) in enumerate(cases):
        assert plan_shuffle(other_cells, options, BUDGET, template).template is not template, index
    assert len(scheme_calls) == 1 + len(cases)


def test_plan_with_matrix_codes_is_refitted():
    holder_sets = [to_nodeset(ranks) for ranks in combinations(range(4), 2)]
    cells = {Cell(holders, 0b1111 & ~holders): 90_000 + 1000 * holders for holders in holder_sets}
    template = plan_shuffle(cells, OPTIONS, BUDGET).template
    refitted = plan_shuffle({cell: 2 * size + 7 for cell, size in cells.items()}, OPTIONS, BUDGET, template)
    assert refitted.template is template and refitted.plan.messages.rows.max() > 1


@pytest.mark.parametrize("scheme", ["osct", "fsct"])
def test_schemes_of_the_paper_are_never_refitted(scheme):
    assert plan_shuffle(make_cells(0), ShuffleOptions(NAMES, scheme, network=NETWORK), BUDGET).template is None


def test_exchange_refits_its_plan_to_similar_sizes(scheme_calls):
    cells = list(make_cells(0))
    holds = [[index for index, cell in enumerate(cells) if cell.holders >> rank & 1] for rank in range(7)]
    wants = [[index for index, cell in enumerate(cells) if cell.needers >> rank & 1] for rank in range(7)]
    planner = ExchangePlanner(holds, wants, "joint", OPTIONS)
    for seed in range(3):
        planner._update_plan(dict(make_cells(seed)))
    assert len(scheme_calls) == 1
