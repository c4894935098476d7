"""Lower bounds on the bytes and the duration of a shuffle, and the unicast baseline. None of them needs a plan.

`compute_lower_bound` is the paper's Lemma 1. `compute_tight_bound` is never lower, and is far higher on uneven
placements.

The tight bound is the optimum of a linear program, which docs/schemes.md derives. For each node set S and each j in S
there is a variable n[S, j]: the entropy of node j's messages, conditioned on the messages of the nodes before j and on
all values that the nodes outside S map or reduce. Every shuffle satisfies two constraints for all A ⊂ S:

1. n[S, j] ≥ n[A, j] ≥ 0 for each j in A, because conditioning cannot increase entropy.
2. Σ n[S, j] ≥ need(S, A) + Σ n[A, j], with both sums over A. Here need(S, A) is the size of the cells that have all
   their holders in A and all their needers in S, and some needer outside A.

So no shuffle sends less than the minimum of Σ n[all nodes, j] under these constraints.

In this example node 0 holds a cell for node 2, and nodes 0 and 1 hold another for node 2. Lemma 1 counts half of the
second cell, as though it could be coded with something. But node 2 must receive all 20 bytes:

>>> from cdcmr.planning.cells import Cell
>>> cells = {Cell(holders=0b001, needers=0b100): 10, Cell(holders=0b011, needers=0b100): 10}
>>> compute_lower_bound(cells), round(compute_tight_bound(cells, budget=60), 6)
(15.0, 20.0)
"""

import time
from math import ceil

import numpy as np

from cdcmr.planning.cells import CellSizes, CellTable
from cdcmr.planning.solver import LinearProgram, SolverError
from cdcmr.topology.network import Network
from cdcmr.utils.arrays import FloatArray, IntArray, expand_members, has_member, sum_by_group

# With more nodes than this, the program has too many variables for the solver's exact method.
MAX_TIGHT_BOUND_NODES = 11
# An estimate of the solver's run time, to skip programs that cannot finish within the budget. It is about twice the
# time measured on random placements of 8 to 10 nodes.
SECONDS_FOR_EIGHT_NODES = 0.6
SLOWDOWN_PER_NODE = 5.0

_NO_VARIABLE = -1


def count_unicast_bytes(cells: CellSizes) -> int:
    """Return the bytes that it takes to send every value once to each of its needers."""
    table = CellTable.from_mapping(cells)
    return int(table.sizes @ table.needer_counts)


def compute_lower_bound(cells: CellSizes) -> float:
    """Return a lower bound on the bytes that any shuffle of `cells` broadcasts.

    By the paper's Lemma 1, a byte with t holders and d needers costs at least d / (t + d − 1).
    """
    table = CellTable.from_mapping(cells)
    return float((table.sizes * (table.needer_counts / (table.holder_counts + table.needer_counts - 1))).sum())


def compute_lower_bound_seconds(cells: CellSizes, network: Network) -> float:
    """Return a lower bound on the duration of any shuffle of `cells` on `network`.

    Under any code, a node's needed bytes cross its downlink, and Lemma 1's bytes cross the shared medium. A slow
    multicast occupies the medium for longer, and serves at most all other nodes in that time.
    """
    max_receivers = max(len(network.names) - 1, 1)
    min_airtime = min(1.0, network.multicast_airtime / max_receivers)  # per needed byte
    medium_bytes = max(compute_lower_bound(cells), min_airtime * count_unicast_bytes(cells))
    table = CellTable.from_mapping(cells)
    cell, needer = expand_members(table.needers)
    needed_bytes = sum_by_group(needer, table.sizes[cell], len(network.rates))
    return max(medium_bytes / network.shared, float((needed_bytes / [rates.down for rates in network.rates]).max()))


def compute_tight_bound(cells: CellSizes, budget: float) -> float:
    """Return the tight lower bound in bytes. It assumes that values are neither compressed nor forwarded.

    Raises:
        SolverError: If it cannot be found in `budget` seconds. The message completes "the linear program ...".
    """
    if not cells:
        return 0.0
    deadline = time.monotonic() + budget
    table = CellTable.from_mapping(cells)
    # Nodes that neither hold nor need a cell would only make the program larger.
    _, nodes = expand_members(
        np.bitwise_or.reduce((table.holders | table.needers).view(np.uint64)).view(np.uint8)[None]
    )
    _check_budget(len(nodes), budget)

    # From here on, a set is a bit mask of indices into `nodes`. `variables[S, j]` is n[S, j].
    program = LinearProgram(deadline)
    is_member = (np.arange(1 << len(nodes))[:, None] >> np.arange(len(nodes))) & 1 == 1
    variables = np.full(is_member.shape, _NO_VARIABLE)
    variables[is_member] = program.add_variables(int(is_member.sum()))
    _add_monotonicity_rows(program, variables)
    _add_decoding_rows(program, variables, _compute_enclosed_fractions(table, nodes))
    program.add_costs(variables[-1], 1)  # the last set has all nodes
    solution = program.solve()
    if not solution.converged:  # an unconverged objective may exceed the optimum, so it is not a valid bound
        raise SolverError(f"ran past the time budget of {budget:g} s")
    return float(solution.values[variables[-1]].sum() * table.sizes.sum())


def _check_budget(node_count: int, budget: float) -> None:
    """Raise `SolverError` if the program for this many nodes is not expected to finish within the budget."""
    if node_count > MAX_TIGHT_BOUND_NODES:
        raise SolverError(
            f"can be solved for at most {MAX_TIGHT_BOUND_NODES} nodes, and {node_count} take part in this shuffle"
        )
    seconds = SECONDS_FOR_EIGHT_NODES * SLOWDOWN_PER_NODE ** (node_count - 8)
    if seconds > budget:
        raise SolverError(f"for {node_count} nodes needs a --plan-budget of at least {ceil(seconds)} s")


def _compute_enclosed_fractions(cells: CellTable, nodes: IntArray) -> FloatArray:
    """Return a table whose entry [A, S] is the fraction of all bytes with holders within A and needers within S."""
    row, bits = np.arange(len(cells))[:, None], 1 << np.arange(len(nodes))
    fractions = np.zeros((1 << len(nodes), 1 << len(nodes)))
    holders, needers = (has_member(sets, row, nodes) @ bits for sets in (cells.holders, cells.needers))
    fractions[holders, needers] = cells.sizes / cells.sizes.sum()
    # Sum over subsets (zeta transform). With an axis for each bit of both indices, that is a prefix sum along each.
    for axis in range(2 * len(nodes)):
        halves = fractions.reshape(-1, 2, 1 << axis)
        halves[:, 1] += halves[:, 0]
    return fractions


def _add_monotonicity_rows(program: LinearProgram, variables: IntArray) -> None:
    """Add n[S, j] ≥ n[A, j] where S has one node more than A. The rows for smaller A follow from those."""
    subsets, senders = np.nonzero(variables != _NO_VARIABLE)
    for added_node in range(variables.shape[1]):
        is_absent = ((subsets >> added_node) & 1) == 0
        subset, sender = subsets[is_absent], senders[is_absent]
        rows = program.add_rows(np.zeros(len(subset)))
        program.add_entries(rows, variables[subset | (1 << added_node), sender])
        program.add_entries(rows, variables[subset, sender], -1)


def _add_decoding_rows(program: LinearProgram, variables: IntArray, enclosed: FloatArray) -> None:
    """Add Σ n[S, j] − Σ n[A, j] ≥ need(S, A), with both sums over A, for all non-redundant pairs A ⊂ S."""
    set_count, node_count = variables.shape
    sets = np.arange(set_count)
    subset, superset = np.nonzero(sets[:, None] & ~sets == 0)

    # If a node of S∖A adds nothing to the need, the row follows from the one without that node, by monotonicity.
    is_needed = subset != superset
    for node in range(node_count):
        is_receiver = (((superset & ~subset) >> node) & 1) == 1
        is_redundant = enclosed[subset, superset] == enclosed[subset, superset & ~(1 << node)]
        is_needed &= ~(is_receiver & is_redundant)
    subset, superset = subset[is_needed], superset[is_needed]

    rows = program.add_rows(enclosed[subset, superset] - enclosed[subset, subset])
    pair, sender = np.nonzero(variables[subset] != _NO_VARIABLE)
    program.add_entries(rows[pair], variables[superset[pair], sender])
    program.add_entries(rows[pair], variables[subset[pair], sender], -1)
