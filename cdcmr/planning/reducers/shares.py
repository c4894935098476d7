"""Optimize each node's share of the reduce work, with reduce functions treated as divisible, and predict costs.

If the nodes R reduce the share w of the functions, the cell (T, R∖T) has w of the bytes that T holds. That is linear
in w, so the shares are additional variables of `joint`'s program, which replace the constant cell sizes:

    minimize   the seconds of the busiest link + the seconds of the node that reduces longest
    such that  what is sent of a cell ≥ its bytes under these shares,
               the shares add up to 1, and no node has more than twice an equal share.

Functions with the same number of reducers form a *class*, which has separate shares. An *option* is a set of nodes
that may reduce a share of a class. Where each function has one reducer, the options are the nodes.

`predict_cost` evaluates an assignment of indivisible functions. `compute_min_cost` and `compute_max_cost` bound that
cost without a solver.
"""

import time
from itertools import chain, combinations
from math import comb
from typing import NamedTuple

import numpy as np

from cdcmr.planning.plan import Cells, to_cell_table
from cdcmr.planning.reducers.problem import AssignmentProblem
from cdcmr.planning.routing.links import Sends
from cdcmr.planning.routing.router import PostShuffleWork
from cdcmr.planning.schemes import joint
from cdcmr.planning.schemes.joint.program import CodingScope, ShuffleProgram
from cdcmr.planning.solver import LinearProgram, SolverError
from cdcmr.utils.arrays import (
    BoolArray,
    FloatArray,
    IntArray,
    concat_tables,
    expand_members,
    group_rows,
    select_rows,
    sort_unique,
    to_bitsets,
    unpack_bitsets,
)
from cdcmr.utils.nodeset import NodeSet, to_nodeset

MAX_OPTIONS = 32  # a class with more possible reducer sets gets only one option per eligible node


class Cost(NamedTuple):
    """The cost of the shuffle and of Reduce: in seconds, or in bytes per node if no network is known."""

    shuffle: float
    reduce: float

    @property
    def total(self) -> float:
        """The cost of both phases."""
        return self.shuffle + self.reduce


def compute_proportional_work(problem: AssignmentProblem, speeds: FloatArray) -> FloatArray:
    """Return each node's work if the eligible nodes share it in proportion to `speeds`, within their limits."""
    pinned = problem.compute_work(problem.pinned)
    upper = np.where(problem.eligible, np.maximum(pinned, problem.max_work), pinned)
    # Each node works for the same time, within its bounds. The total is piecewise linear in that time.
    times = np.sort(np.concatenate([pinned / speeds, upper / speeds]))
    totals = np.clip(times[:, None] * speeds, pinned, upper).sum(axis=1)
    return np.asarray(np.clip(np.interp(problem.total_work, totals, times) * speeds, pinned, upper))


def optimize_shares(
    problem: AssignmentProblem, initial_work: FloatArray, coding: CodingScope, deadline: float
) -> tuple[FloatArray, Cost]:
    """Return the work of each node that minimizes the total time of the shuffle and Reduce, and its cost.

    `problem` must have links. `initial_work` is an estimate, used only for scaling. Raises `SolverError` if the program
    is not solved by `deadline`.
    """
    counts = sort_unique(problem.reducer_counts[problem.movable]).tolist()
    sets_by_class = [_list_reducer_sets(problem, count) for count in counts]
    function_class = np.repeat(range(len(counts)), list(map(len, sets_by_class)))
    options = to_bitsets(chain.from_iterable(sets_by_class), problem.node_count)
    is_member = unpack_bitsets(options, problem.node_count)
    # The variables are the shares times the number of options, so that they are about 1. This has the bytes of each
    # holder set (rows) for one unit of each variable (columns).
    is_in_class = problem.movable[:, None] & (problem.reducer_counts[:, None] == counts)
    option_sizes = (problem.sizes @ is_in_class)[:, function_class] / len(options)
    model = LinearProgram(deadline, low_precision=True)
    if option_sizes.size > model.max_variables:
        raise SolverError("has too many cells for the time budget")

    # A cell's size is a constant for the pinned functions, plus a term for each pair of a holder set and an option.
    holder_set, option = np.nonzero(~problem.is_holder @ is_member.T)
    pair_cells = Cells(problem.holders[holder_set], options[option] & ~problem.holders[holder_set])
    pinned_cells, pinned_sizes = to_cell_table(problem.compute_cells(problem.pinned))
    all_cells = concat_tables([pair_cells, pinned_cells])
    cell, first_rows = group_rows(*all_cells)
    if not len(cell):
        return initial_work, Cost(0, problem.compute_reduce_cost(initial_work))
    unit = problem.function_bytes.sum() / len(first_rows)
    pair_cell, pair_sizes = cell[: len(option)], option_sizes[holder_set, option] / unit
    constant_sizes = np.bincount(cell[len(option) :], pinned_sizes / unit, len(first_rows)).astype(float)
    program = ShuffleProgram(model, select_rows(all_cells, first_rows), constant_sizes, problem.links, coding)
    shares = model.add_variables(len(options))
    model.add_entries(program.cover_rows[pair_cell], shares[option], -pair_sizes)
    model.add_entries(model.add_rows(np.full(len(counts), len(options), float))[function_class], shares)
    work_per_share = is_member * option_sizes.sum(axis=0)[:, None]
    peak_work = _add_work_rows(problem, model, shares, work_per_share / unit, unit)

    estimated_shares = is_member @ (initial_work + 1)  # the extra byte keeps every sum positive
    estimated_shares *= len(options) / np.bincount(function_class, estimated_shares)[function_class]
    estimated_sizes = constant_sizes + np.bincount(pair_cell, pair_sizes * estimated_shares[option], len(first_rows))
    solution, seconds = program.minimize_seconds(estimated_sizes, PostShuffleWork(peak_work, problem.mean_reduce_cost))
    solution.require_convergence()
    work = problem.compute_work(problem.pinned) + solution.values[shares] @ work_per_share
    return work, Cost(seconds * unit, problem.compute_reduce_cost(work))


def _add_work_rows(
    problem: AssignmentProblem, model: LinearProgram, shares: IntArray, work_per_share: FloatArray, unit: float
) -> IntArray:
    """Add the rows that bound each node's work, and return a variable for the work of the last node to finish."""
    option, node = np.nonzero(work_per_share)
    pinned = problem.compute_work(problem.pinned) / unit
    limit_rows = model.add_rows(-(problem.max_work / unit - pinned).clip(0))  # − new work ≥ − remaining capacity
    model.add_entries(limit_rows[node], shares[option], -work_per_share[option, node])

    peak_work = model.add_variables(1)
    # Each node has the row: peak work − new work ≥ pinned work, in bytes at the mean speed.
    peak_rows = model.add_rows(pinned * problem.relative_reduce_time)
    model.add_entries(peak_rows, peak_work)
    model.add_entries(peak_rows[node], shares[option], -(work_per_share * problem.relative_reduce_time)[option, node])
    return peak_work


def _list_reducer_sets(problem: AssignmentProblem, count: int) -> list[NodeSet]:
    """Return all sets of `count` eligible nodes or, if there are too many, those adjacent in downlink rate."""
    assert problem.links
    eligible = np.flatnonzero(problem.eligible).tolist()
    if comb(len(eligible), count) <= MAX_OPTIONS:
        return [to_nodeset(nodes) for nodes in combinations(eligible, count)]
    rates = problem.links.network.rates
    ring = sorted(eligible, key=lambda node: rates[node].down) * 2
    return [to_nodeset(ring[first : first + count]) for first in range(len(eligible))]


def predict_cost(problem: AssignmentProblem, assignment: BoolArray, coding: CodingScope, deadline: float) -> Cost:
    """Return the cost of `assignment` under its optimal plan. Raises `SolverError` if `deadline` is exceeded."""
    cells, cost = problem.compute_cells(assignment), compute_max_cost(problem, assignment)
    if cells and problem.links:
        table, unit = Cells(cells.holders, cells.needers), cells.sizes.mean()
        model = LinearProgram(deadline, low_precision=True)
        program = ShuffleProgram(model, table, cells.sizes / unit, problem.links, coding)
        solution, seconds = program.minimize_seconds(cells.sizes / unit)
        solution.require_convergence()
        return cost._replace(shuffle=seconds * unit)
    if cells and coding is not CodingScope.NONE:
        allocation, note = joint.find_allocation(cells, deadline - time.monotonic())
        if note:
            raise SolverError("ran past the time budget")
        return cost._replace(shuffle=allocation.compute_cost() / problem.node_count)
    return cost


def compute_max_cost(problem: AssignmentProblem, assignment: BoolArray) -> Cost:
    """Return an upper bound: each cell is sent uncoded and directly, by its holders in proportion to their uplinks."""
    cells = problem.compute_cells(assignment)
    shuffle_cost = cells.sizes.sum() / problem.node_count
    if cells and problem.links:
        cell, sender = expand_members(cells.holders)
        weight = problem.links.compute_finite_node_rates()[0][sender]
        sent = cells.sizes[cell] * weight / np.bincount(cell, weight)[cell]
        shuffle_cost = problem.links.compute_busy_seconds(Sends(sender, cells.needers[cell]), sender, sent).max()
    return Cost(float(shuffle_cost), problem.compute_reduce_cost(problem.compute_work(assignment)))


def compute_min_cost(problem: AssignmentProblem, assignment: BoolArray) -> Cost:
    """Return a lower bound, from the bytes that each node must receive under any code."""
    rates = [rates.down for rates in problem.links.network.rates] if problem.links else [problem.node_count]
    shuffle_cost = (problem.compute_received_bytes(assignment) / rates).max()
    return Cost(float(shuffle_cost), problem.compute_reduce_cost(problem.compute_work(assignment)))
