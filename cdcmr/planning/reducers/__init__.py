"""Assign reduce functions to nodes, for `--assign planned`.

In this package a *function* is always a reduce function: a partition of the keys, which is reduced as one unit. The
*fixed* assignment is the one that the placement gives.

A node must receive the values of its functions, and no code can reduce that. So a slow link sets the time of the
shuffle, unless its node reduces less. The choice has three steps:

1. `shares` finds the best share of the work for each node, as though functions were divisible.
2. `bin_packing` assigns indivisible functions by their actual sizes, as close to those shares as possible.
3. The result replaces the fixed assignment only if `shares.predict_cost` shows it to be clearly better.

In this example, node 0 holds 1,000 bytes for each of six functions, and all three nodes reduce two of them. Node 2's
downlink is ten times as slow as node 1's. Node 0 gets twice an equal share, which is the limit, and node 1 the rest:

>>> from math import inf
>>> from cdcmr.topology.network import Network, Rates
>>> links = Links(Network(("a", "b", "c"), (Rates(), Rates(inf, 1000), Rates(inf, 100))))
>>> fixed = [0b001, 0b001, 0b010, 0b010, 0b100, 0b100]
>>> choice = choose_reducers({0b001: [1000] * 6}, fixed, nodes=3, coded=False, links=links, budget=10)
>>> [choice.reducers.count(1 << node) for node in range(3)]
[4, 2, 0]
"""

import time
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cdcmr.planning.reducers.bin_packing import pack_functions
from cdcmr.planning.reducers.problem import AssignmentProblem, from_membership_matrix
from cdcmr.planning.reducers.shares import (
    Cost,
    compute_max_cost,
    compute_min_cost,
    compute_proportional_work,
    optimize_shares,
    predict_cost,
)
from cdcmr.planning.routing.links import Links
from cdcmr.planning.schemes.joint.program import CodingScope
from cdcmr.planning.solver import SolverError
from cdcmr.utils.arrays import BoolArray, FloatArray
from cdcmr.utils.logs import Logger
from cdcmr.utils.nodeset import NodeSet

logger = Logger(__name__)

MIN_GAIN = 1.02  # a smaller speed-up is within the error of the prediction
# If Reduce was not measured, an assignment also wins if it lowers the peak work by this factor at no total cost.
MIN_BALANCE_GAIN = 1.1
HOMOGENEITY_FACTOR = 1.05  # nodes whose rates and data sizes are within this factor get equal shares, with no solver
SHARES_BUDGET_FRACTION = 0.5  # of the remaining time; the rest is for evaluating the result

# More functions are recommended if indivisible functions cost SIGNIFICANT_LOSS times as much as divisible ones, and a
# larger count would cost at most ACCEPTABLE_LOSS times as much.
SIGNIFICANT_LOSS = 1.15
ACCEPTABLE_LOSS = 1.07
MAX_RECOMMENDED_FUNCTIONS_PER_NODE = 64


class ReducerChoice(NamedTuple):
    """The result of `choose_reducers`."""

    reducers: list[NodeSet]  # for each function
    recommended_function_count: int | None  # a larger number of functions that would clearly help


class _Target(NamedTuple):
    """Each node's target work, and how it was computed."""

    work: FloatArray
    cost: Cost | None  # with exactly that work, if a linear program was solved
    coding: CodingScope  # the scope to use in cost predictions


def choose_reducers(
    value_sizes: Mapping[NodeSet, Sequence[int]],
    reducers: Sequence[NodeSet],
    *,
    nodes: int,
    coded: bool,
    links: Links | None,
    budget: float,
    eligible: NodeSet | None = None,
    movable: Collection[int] | None = None,
    reduce_seconds_per_byte: Sequence[float] | None = None,
) -> ReducerChoice:
    """Return the reducer assignment that is predicted to minimize the time of the shuffle and Reduce.

    The result depends only on the arguments, unless the budget runs out. It is the fixed assignment unless another is
    predicted to be clearly better, or a movable function has a reducer that is not eligible.

    Args:
        value_sizes: For each set of holders, its bytes for each function.
        reducers: The fixed assignment. Each function keeps its number of reducers, if that many nodes are eligible.
        nodes: The number of nodes.
        coded: Whether the shuffle may use codes.
        links: The network. Without it, the work is balanced, and functions go to nodes that hold their data.
        budget: The time limit in seconds.
        eligible: The nodes that may be given functions. The default is all.
        movable: The functions that may move. The default is all. If only some may and there are no links, they
            go to a node with neither values nor other functions only if they must.
        reduce_seconds_per_byte: How long each node takes to reduce a byte.
    """
    start_time = time.monotonic()
    deadline = start_time + budget
    problem = AssignmentProblem(value_sizes, reducers, nodes, links, eligible, movable, reduce_seconds_per_byte)
    must_move = bool(problem.fixed[problem.movable][:, ~problem.eligible].any())
    if not problem.eligible.any() or not (must_move or problem.function_bytes[problem.movable].any()):
        return ReducerChoice(list(reducers), None)

    target = _find_target(problem, coded, deadline)
    packed = pack_functions(problem, target.work)
    chosen = packed if must_move or _is_better_than_fixed(problem, packed, target, deadline) else problem.fixed
    recommended_count = _recommend_function_count(problem, chosen, target, deadline) if problem.movable.all() else None
    logger.debug("Choosing reducers took %.3f s, for targets of %s bytes.", time.monotonic() - start_time, target.work)
    logger.debug("%d of %d functions moved.", (chosen != problem.fixed).any(axis=1).sum(), len(reducers))
    return ReducerChoice(from_membership_matrix(chosen), recommended_count)


def _find_target(problem: AssignmentProblem, coded: bool, deadline: float) -> _Target:
    """Return the best work for each node, from the most general program that can be solved by `deadline`."""
    can_code = coded and (problem.is_holder.sum(axis=1) > 1).any()
    codings = [CodingScope.ALL, CodingScope.NONE] if can_code else [CodingScope.NONE]
    if not problem.links or not problem.function_bytes[problem.movable].any() or _is_homogeneous(problem):
        return _Target(compute_proportional_work(problem, 1 / problem.relative_reduce_time), None, codings[0])

    _, downlink_rates = problem.links.compute_finite_node_rates()
    initial_work = compute_proportional_work(problem, downlink_rates)
    for coding in codings:
        shares_deadline = deadline - (1 - SHARES_BUDGET_FRACTION) * (deadline - time.monotonic())
        try:
            return _Target(*optimize_shares(problem, initial_work, coding, shares_deadline), coding)
        except SolverError as reason:
            logger.debug("The program for the shares, with coding %s, %s.", coding.name, reason)
    return _Target(initial_work, None, codings[0])


def _is_homogeneous(problem: AssignmentProblem) -> bool:
    """Return True if all nodes have about equal links, speeds and data sizes, so that equal shares are optimal."""
    assert problem.links
    network = problem.links.network
    if network.groups or not problem.eligible.all() or not problem.movable.all():
        return False
    metrics = [*np.transpose(network.rates), problem.relative_reduce_time, problem.missing_bytes.sum(axis=0)]
    return all(metric.max() <= HOMOGENEITY_FACTOR * metric.min() for metric in metrics)


def _is_better_than_fixed(problem: AssignmentProblem, packed: BoolArray, target: _Target, deadline: float) -> bool:
    """Return True if `packed` is clearly better than the fixed assignment. Bounds are tried before a solver."""
    fixed = problem.fixed
    if _has_negligible_gain(problem, packed, target):
        return False
    packed_cost, fixed_cost = compute_max_cost(problem, packed), compute_min_cost(problem, fixed)
    try:
        if not _is_clearly_better(problem, packed_cost, fixed_cost):
            packed_cost = predict_cost(problem, packed, target.coding, deadline)
        if not _is_clearly_better(problem, packed_cost, fixed_cost):
            fixed_cost = predict_cost(problem, fixed, target.coding, deadline)
    except SolverError as reason:
        logger.debug("Reducers are compared by bounds, because the linear program %s.", reason)
    return _is_clearly_better(problem, packed_cost, fixed_cost)


def _has_negligible_gain(problem: AssignmentProblem, packed: BoolArray, target: _Target) -> bool:
    """Return True if `packed` improves the loads too little to justify a cost prediction."""
    is_symmetric = target.cost is None and (not problem.links or _is_homogeneous(problem))

    def list_loads(assignment: BoolArray) -> FloatArray:
        work, received = problem.compute_work(assignment), problem.compute_received_bytes(assignment)
        if is_symmetric:  # it does not matter which node has which load
            return np.array([problem.compute_reduce_cost(work), received.max(), received.sum()])
        return np.append(work, received)

    return bool((list_loads(problem.fixed) <= list_loads(packed) * MIN_GAIN).all())


def _is_clearly_better(problem: AssignmentProblem, cost: Cost, fixed_cost: Cost) -> bool:
    """Return True if an assignment with `cost` should replace the fixed one."""
    if problem.links and not problem.has_reduce_times:
        is_more_even = cost.reduce * MIN_BALANCE_GAIN < fixed_cost.reduce
        if is_more_even and cost.total <= fixed_cost.total:
            return True
    return cost.total * MIN_GAIN < fixed_cost.total


def _recommend_function_count(
    problem: AssignmentProblem, chosen: BoolArray, target: _Target, deadline: float
) -> int | None:
    """Return a function count that approximates the shares well, if the current count is clearly too small.

    Skew alone does not justify more functions, because a frequent key always stays in one function.
    """
    function_count, node_count = len(problem.fixed), int(problem.eligible.sum())
    if not problem.total_work:
        return None
    shares = target.work / target.work.sum()
    mean_reducer_count = problem.reducer_counts.mean()
    if _compute_rounding_loss(shares, round(function_count * mean_reducer_count)) < SIGNIFICANT_LOSS:
        return None
    if target.cost:
        try:
            if predict_cost(problem, chosen, target.coding, deadline).total < SIGNIFICANT_LOSS * target.cost.total:
                return None
        except SolverError:
            return None
    next_multiple = (function_count // node_count + 1) * node_count
    for count in range(next_multiple, MAX_RECOMMENDED_FUNCTIONS_PER_NODE * node_count + 1, node_count):
        if _compute_rounding_loss(shares, round(count * mean_reducer_count)) <= ACCEPTABLE_LOSS:
            return count
    return None


def _compute_rounding_loss(shares: FloatArray, function_count: int) -> float:
    """Return the minimum factor by which some node exceeds its share, given `function_count` equal functions.

    >>> shares = np.array([0.5, 0.25, 0.25])
    >>> _compute_rounding_loss(shares, function_count=3), _compute_rounding_loss(shares, function_count=4)
    (1.3333333333333333, 1.0)
    """
    quotas = shares[shares > 0] * function_count
    integer_quotas = np.floor(quotas)
    remainder = function_count - int(integer_quotas.sum())
    # Each node gets the integer part of its quota. The rest go where they exceed a quota least (D'Hondt's method).
    factors = (integer_quotas[:, None] + np.arange(1, remainder + 1)) / quotas[:, None]
    return float(np.sort(factors, axis=None)[remainder - 1]) if remainder else 1.0
