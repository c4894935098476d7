"""The assignment of reduce functions to nodes, for `--assign planned`."""

import json
from collections import Counter
from itertools import combinations
from math import inf

import pytest
from helpers import CASES, run_cdcmr, run_python
from hypothesis import given, settings
from hypothesis import strategies as st
from systems import networks

from cdcmr import InputError
from cdcmr import plan as analyze
from cdcmr.planning.cells import compute_cell_sizes
from cdcmr.planning.planner import make_plan
from cdcmr.planning.reducers import choose_reducers
from cdcmr.planning.routing.links import Links
from cdcmr.topology.network import Network, Rates
from cdcmr.utils.nodeset import has_node, to_nodeset

REFERENCE = json.loads((CASES / "networks/assigned.json").read_text())
FAST, SLOW = Rates(1e7, 1e7), Rates(1e6, 1e6)
BUDGET = 60


def make_links(*rates):
    return Links(Network(tuple(map(str, range(len(rates)))), rates))


def make_symmetric_sizes(row, node_count=6, replica_count=3):
    return {to_nodeset(holders): list(row) for holders in combinations(range(node_count), replica_count)}


def assign_round_robin(function_count, node_count=6):
    return [1 << function_index % node_count for function_index in range(function_count)]


def choose(sizes, fixed, links=None, node_count=6, coded=True, budget=BUDGET, **options):
    return choose_reducers(sizes, fixed, nodes=node_count, coded=coded, links=links, budget=budget, **options)


def compute_work(sizes, reducers, node_count=6):
    totals = [sum(column) for column in zip(*sizes.values(), strict=True)]
    return [
        sum(size for size, reducer_set in zip(totals, reducers, strict=True) if has_node(reducer_set, node))
        for node in range(node_count)
    ]


def predict_seconds(sizes, reducers, links, coded=True):
    return links.predict_time(
        make_plan("joint" if coded else "uncoded", compute_cell_sizes(sizes, reducers), BUDGET, links)
    ).seconds


@pytest.mark.parametrize("name", REFERENCE)
def test_predictions_match_the_reference(name):
    expected = REFERENCE[name]
    placement, network = CASES / f"{expected['placement']}.yaml", CASES / f"networks/{name}.yaml"
    actual = analyze(placement, network=network, bytes=expected["bytes"], assign="planned").to_dict()
    for scheme, row in expected["shuffle_seconds"].items():
        assert actual["shuffle_seconds"][scheme] == pytest.approx(row, rel=0.05)
        by_node = actual["reducers"][scheme]["mpi"]
        assert sorted(function_index for functions in by_node for function_index in functions) == list(range(240))
        assert max(map(len, by_node)) <= 80
    assert [node["functions"] for node in actual["nodes"]] == list(map(len, actual["reducers"]["joint"]["mpi"]))
    assert actual["better_functions"] is None


def test_table_shows_reducers_and_recommends_more_functions():
    flags = ["--network", CASES / "networks/one-slow-node.yaml", "--bytes 120e6 --assign planned"]
    output = run_cdcmr("plan", CASES / "symmetric-k6-r3.yaml", *flags).stdout
    assert ["node5", "none"] in [line.split()[:2] for line in output.splitlines()]
    assert "6 functions are too few" in output
    assert "the load may be higher than with --assign fixed" in output


def test_only_planned_assignment_has_reducer_fields():
    fixed, planned = (analyze(CASES / "toy.yaml", assign=assign).to_dict() for assign in ("fixed", "planned"))
    assert set(planned) - set(fixed) == {"assign", "reducers", "better_functions"}
    with pytest.raises(InputError, match="choose from fixed, planned"):
        analyze(CASES / "toy.yaml", assign="best")


def test_recommended_function_count_is_faster_and_sufficient():
    links, few = make_links(*[FAST] * 5, SLOW), make_symmetric_sizes([120_000] * 6)
    first = choose(few, assign_round_robin(6), links, movable=range(6))
    many = make_symmetric_sizes([720_000 // first.recommended_function_count] * first.recommended_function_count)
    second = choose(many, assign_round_robin(first.recommended_function_count), links)
    assert second.recommended_function_count is None
    assert predict_seconds(many, second.reducers, links) < 0.7 * predict_seconds(few, first.reducers, links)


@pytest.mark.parametrize("links", [None, make_links(*[FAST] * 6), make_links(*[Rates()] * 6)])
def test_skewed_functions_are_balanced(links):
    sizes = make_symmetric_sizes([4000, 1000, 1000, 1000, 1000, 1000] * 4)
    assert compute_work(sizes, choose(sizes, assign_round_robin(24), links).reducers) == [120_000] * 6


@pytest.mark.parametrize("links", [None, make_links(*[FAST] * 6)])
def test_slow_cpu_gets_fewer_functions(links):
    choice = choose(
        make_symmetric_sizes([1000] * 48), assign_round_robin(48), links, reduce_seconds_per_byte=[1e-6] * 5 + [8e-6]
    )
    assert choice.reducers.count(1 << 5) == 1


@pytest.mark.parametrize("links", [None, make_links(*[FAST] * 4)])
def test_functions_go_to_the_nodes_that_hold_them(links):
    expected_reducers = [1 << function_index // 3 for function_index in range(12)]
    sizes = {
        1 << node: [9000 if has_node(reducer_set, node) else 100 for reducer_set in expected_reducers]
        for node in range(4)
    }
    assert choose(sizes, assign_round_robin(12, 4), links, node_count=4).reducers == expected_reducers


@pytest.mark.parametrize("coded", [False, True])
@pytest.mark.parametrize("links", [None, make_links(*[Rates(2.5e6, 2.5e7)] * 6, Rates(1e8, 1e8))])
def test_a_lost_nodes_function_goes_to_a_member_and_not_to_the_relay(links, coded):
    sizes = Counter(holders & ~0b100000 for holders in make_symmetric_sizes([]))
    sizes = {holders: [count * 10_000] * 6 for holders, count in sizes.items()}
    fixed = [*assign_round_robin(5), 1 << 6]
    reducers = choose(sizes, fixed, links, node_count=7, coded=coded, eligible=0b1011111, movable=[5]).reducers
    assert reducers[:5] == fixed[:5] and reducers[5] in assign_round_robin(5)


def test_pairs_of_reducers_avoid_a_slow_node():
    sizes, links = make_symmetric_sizes([10_000] * 30), make_links(*[FAST] * 5, SLOW)
    fixed = [to_nodeset(pair) for pair in combinations(range(6), 2)] * 2
    assert predict_seconds(sizes, choose(sizes, fixed, links).reducers, links) < 0.3 * predict_seconds(
        sizes, fixed, links
    )


def test_slow_downlink_gets_fewer_functions_with_zero_budget():
    assert (
        choose(
            make_symmetric_sizes([1000] * 48), assign_round_robin(48), make_links(*[FAST] * 5, SLOW), budget=0
        ).reducers.count(1 << 5)
        <= 1
    )


def test_a_node_that_holds_everything_gets_only_twice_an_equal_share():
    reducers = choose({1: [1000] * 48}, assign_round_robin(48), make_links(SLOW, *[Rates(inf, inf)] * 5)).reducers
    assert reducers.count(1) == 16


def test_homogeneous_case_stays_fixed_without_importing_solver(tmp_path):
    program = tmp_path / "even.py"
    program.write_text(
        "import sys\n"
        "from cdcmr.topology.network import Network, Rates\n"
        "from cdcmr.planning.reducers import choose_reducers\n"
        "from cdcmr.planning.routing.links import Links\n"
        "sizes, fixed = dict.fromkeys([3, 5, 6], [1000, 1004, 998, 1001, 995, 1002]), [1, 2, 4] * 2\n"
        "for links in (None, Links(Network(tuple('abc'), (Rates(1e6, 1e6),) * 3))):\n"
        "    assert choose_reducers(sizes, fixed, nodes=3, coded=True, links=links, budget=9) == (fixed, None)\n"
        "assert 'highspy' not in sys.modules\n"
    )
    run_python(program)


@st.composite
def problems(draw):
    """Generate up to 5 nodes, with functions that may be empty, skewed, or reduced by several nodes."""
    node_count = draw(st.integers(1, 5))
    sets = st.integers(1, 2**node_count - 1)
    fixed = draw(st.lists(sets | st.sampled_from([1 << k for k in range(node_count)]), min_size=1, max_size=10))
    row = st.lists(st.just(0) | st.integers(10_000, 400_000), min_size=len(fixed), max_size=len(fixed))
    return node_count, draw(st.dictionaries(sets, row, max_size=8)), fixed, draw(st.booleans())


@settings(max_examples=50)
@given(problems(), st.data())
def test_any_choice_is_valid_and_deterministic(problem, data):
    node_count, sizes, fixed, coded = problem
    eligible = data.draw(st.just(2**node_count - 1) | st.integers(1, 2**node_count - 1))
    movable = data.draw(st.just(range(len(fixed))) | st.sets(st.integers(0, len(fixed) - 1)))
    speeds = data.draw(st.none() | st.lists(st.sampled_from([0, 1e-8, 1e-6]), min_size=node_count, max_size=node_count))
    links = data.draw(st.none() | networks(node_count))
    options = {"eligible": eligible, "movable": movable, "reduce_seconds_per_byte": speeds}

    choice = choose(sizes, fixed, links, node_count, coded, **options)
    assert choice == choose(dict(reversed(sizes.items())), fixed, links, node_count, coded, **options)
    assert choice.recommended_function_count is None or choice.recommended_function_count > len(fixed)
    for function_index, (before, after) in enumerate(zip(fixed, choice.reducers, strict=True)):
        if function_index in movable:
            assert not after & ~eligible and after.bit_count() == min(before.bit_count(), eligible.bit_count())
        else:
            assert after == before


@settings(max_examples=50)
@given(problems(), st.data())
def test_the_shuffle_is_never_slower_than_the_fixed_one(problem, data):
    node_count, sizes, fixed, coded = problem
    links = data.draw(networks(node_count))
    reducers = choose(sizes, fixed, links, node_count, coded).reducers
    assert predict_seconds(sizes, reducers, links, coded) <= 1.01 * predict_seconds(sizes, fixed, links, coded)
