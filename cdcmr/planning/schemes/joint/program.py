"""The linear program of `joint`, which chooses each cell's clusters and each node's rates together.

    minimize   all bytes sent  +  a little × the bytes of the busiest sender
               or, where the links are known, the seconds of the busiest link
    such that  each cell is divided among clusters and uncoded sends, and
               in each cluster every receiver's flow (see `data_exchange`) is feasible.

A cell with holders T and needers D may be coded as if only some U ⊆ T held it, in the *cluster* of nodes U ∪ D.
Each such (cell, U) is a *candidate*, with a variable for its bytes. The candidates of a cluster that
have the same U form a *part*. A *sender slot* is a node in a cluster, with a variable for its rate.

The example is the paper's toy placement, with values of 1,000 bytes:

>>> import time
>>> from cdcmr.planning.cells import Cell
>>> from cdcmr.planning.plan import to_cell_table
>>> cells, sizes = to_cell_table({
...     Cell(holders=0b011, needers=0b100): 2000,  # A
...     Cell(holders=0b101, needers=0b010): 2000,  # B
...     Cell(holders=0b110, needers=0b001): 1000,  # C
...     Cell(holders=0b001, needers=0b010): 1000,
...     Cell(holders=0b001, needers=0b100): 1000,
...     Cell(holders=0b001, needers=0b110): 1000,
... })

Only node 0 holds the last three cells, so they are sent uncoded. A, B and C are candidates in the cluster
{0,1,2}, with shares a, b and c. Each node holds two of them, so each has a slot, with rates n0, n1, n2:

    minimize   n0 + n1 + n2 + the bytes sent uncoded
    such that  a + uncoded A ≥ 2000     b + uncoded B ≥ 2000     c + uncoded C ≥ 1000
               n0 + n1 ≥ a              n0 + n2 ≥ b              n1 + n2 ≥ c

The last row says that node 2 can decode A, node 1 B, and node 0 C. The optimum codes all of them:

>>> allocation, converged = solve_allocation(cells, sizes, deadline=time.monotonic() + 60, links=None)
>>> allocation.rates.sender.tolist(), allocation.rates.size.round().tolist()
([0, 1, 2], [1500.0, 500.0, 500.0])
>>> allocation.compute_cost(), converged
(5500.0, True)

That is 11/24 of the 12,000 bytes of all values, as in the paper. `allocation` continues the example.
"""

from enum import Enum, auto
from itertools import combinations
from typing import NamedTuple

import numpy as np

from cdcmr.planning.allocation import Allocation, CellShares, SendRates
from cdcmr.planning.plan import Cells
from cdcmr.planning.routing.links import Links, Sends
from cdcmr.planning.routing.router import PostShuffleWork, minimize_shuffle_time
from cdcmr.planning.solver import LinearProgram, Solution, SolverError
from cdcmr.utils.arrays import (
    BitsetArray,
    FloatArray,
    IntArray,
    argsort_rows,
    count_members,
    expand_members,
    group_rows,
    join_sorted,
    make_singletons,
    mark_run_starts,
    renumber_indices,
    select_rows,
    sort_unique,
    union_by_group,
)

MAX_CANDIDATES = 3_000_000  # more take too much time and memory even to list
CANDIDATES_PER_VARIABLE = 2  # many candidates are pruned, so more may be listed than the solver can take
MIN_CODING_HOLDERS = 2  # what a single node holds costs its full size, coded or not
MAX_COUNTED_HOLDERS = 60  # 2^60 subsets are already over any limit, and a larger power could overflow
BALANCE_COST = 1e-3  # per byte of the busiest sender; only large enough to break ties


class CodingScope(Enum):
    """The clusters in which the program may code a cell."""

    ALL = auto()  # its full cluster T ∪ D, and every subcluster U ∪ D
    FULL_CLUSTERS = auto()  # only T ∪ D
    NONE = auto()  # every cell is sent uncoded, and the program only chooses senders and routes


class _Parts(NamedTuple):
    """A table of the parts of all clusters, sorted by cluster."""

    cluster: IntArray
    holders: BitsetArray
    needers: BitsetArray


def solve_allocation(
    cells: Cells, sizes: IntArray, deadline: float, links: Links | None, coding: CodingScope = CodingScope.ALL
) -> tuple[Allocation, bool]:
    """Return the allocation of the fewest bytes, or seconds on `links`, and whether the solver converged by `deadline`.

    Raises `SolverError` if the program is too large for the remaining time, or the solver fails.
    """
    model = LinearProgram(deadline, well_scaled=not links)
    unit = sizes.mean()  # scale by the mean cell size, so that the solution values are about 1
    program = ShuffleProgram(model, cells, sizes / unit, links, coding)
    solution = program.minimize_seconds(sizes / unit)[0] if links else program.minimize_bytes()
    return program.to_allocation(solution, sizes, unit), solution.converged


class ShuffleProgram:
    """The variables and constraints that make every cell reach its needers.

    Each cell has a row in `cover_rows`: its shares + its uncoded bytes ≥ its size. To make the cell sizes variable, a
    caller subtracts additional variables from these rows, as `planning.reducers` does.

    `sizes` must be in a unit that makes them about 1. `links` is the network if seconds are to be minimized.
    """

    def __init__(
        self, model: LinearProgram, cells: Cells, sizes: FloatArray, links: Links | None, coding: CodingScope
    ) -> None:
        self._model, self._cells, self._links = model, cells, links
        max_candidates = min(MAX_CANDIDATES, CANDIDATES_PER_VARIABLE * model.max_variables)
        self._parts, self._candidate_part, self._candidate_cell = _find_candidates(cells, max_candidates, coding)
        self._share_variables = model.add_variables(len(self._candidate_cell))
        self.cover_rows = model.add_rows(sizes)
        model.add_entries(self.cover_rows[self._candidate_cell], self._share_variables)

        # A node has a slot if it holds two parts of a cluster. With only one, an uncoded send costs the same.
        part, holder = expand_members(self._parts.holders)
        slot, first_rows = group_rows(self._parts.cluster[part], holder)
        can_code = np.bincount(slot)[slot] > 1
        slots, self._held_slot = renumber_indices(slot[can_code], len(first_rows))
        self._held_part = part[can_code]  # with `_held_slot`, a row for each part and each slot that holds it
        self._slot_cluster, slot_sender = self._parts.cluster[part[first_rows[slots]]], holder[first_rows[slots]]
        rate_variables = model.add_variables(len(slots))
        self._add_decoding_rows(rate_variables)

        # Uncoded bytes come from pools, and each holder of a pool has a variable. With links, each cell is a pool.
        # Without, the receivers do not matter, so cells with the same holders share a pool, which saves variables.
        self._pool_of_cell, first_cells = group_rows(np.arange(len(sizes)) if links else cells.holders)
        self._uncoded_pool, uncoded_sender = expand_members(cells.holders[first_cells])
        uncoded_variables, pool_rows = model.add_variables(len(uncoded_sender)), self.cover_rows
        if not links:  # the senders of a pool must send the sum of its cells' uncoded bytes
            cell_variables, pool_rows = model.add_variables(len(sizes)), model.add_rows(np.zeros(len(first_cells)))
            model.add_entries(self.cover_rows, cell_variables)
            model.add_entries(pool_rows[self._pool_of_cell], cell_variables, -1)
        model.add_entries(pool_rows[self._uncoded_pool], uncoded_variables)

        self._senders = np.append(slot_sender, uncoded_sender)
        self._sent_variables = np.append(rate_variables, uncoded_variables)

    def _add_decoding_rows(self, rate_variables: IntArray) -> None:
        """Add the constraints that let every receiver decode every part that it needs."""
        model, parts = self._model, self._parts
        # A demand is a part with one of its needers. Its row is: bytes received for the part − its shares ≥ 0.
        demanded_part, needer = expand_members(parts.needers)
        demand_rows = model.add_rows(np.zeros(len(demanded_part)))
        demand, candidate = join_sorted(demanded_part, self._candidate_part)
        model.add_entries(demand_rows[demand], self._share_variables[candidate], -1)

        # Pair each demand with the rate of each sender that holds its part. A receiver is a needer in one cluster.
        receiver_of_demand, _ = group_rows(parts.cluster[demanded_part], needer)
        demand, holding = join_sorted(demanded_part, self._held_part)
        rate = rate_variables[self._held_slot[holding]]

        # A receiver that needs only one part can use all that the part's holders send.
        needs_one_part = np.bincount(receiver_of_demand)[receiver_of_demand[demand]] == 1
        model.add_entries(demand_rows[demand[needs_one_part]], rate[needs_one_part])

        # Other receivers must divide each sender's bytes among their parts. A supply row is: rate − those flows ≥ 0.
        demand, rate = demand[~needs_one_part], rate[~needs_one_part]
        flow_variables = model.add_variables(len(demand))
        model.add_entries(demand_rows[demand], flow_variables)
        supply_of_flow, first_flow = group_rows(receiver_of_demand[demand], rate)
        supply_rows = model.add_rows(np.zeros(len(first_flow)))
        model.add_entries(supply_rows, rate[first_flow])
        model.add_entries(supply_rows[supply_of_flow], flow_variables, -1)

    def minimize_bytes(self) -> Solution:
        """Return the solution that sends the fewest bytes, and among those the one with the most even senders."""
        model = self._model
        model.add_costs(self._sent_variables, 1)
        if model.is_exact:  # a first-order method balances symmetric senders anyway
            max_sent = model.add_variables(1)
            sender_rows = model.add_rows(np.zeros(self._senders.max() + 1))  # max_sent − all that this node sends ≥ 0
            model.add_costs(max_sent, BALANCE_COST)
            model.add_entries(sender_rows, max_sent)
            model.add_entries(sender_rows[self._senders], self._sent_variables, -1)
        return model.solve()

    def minimize_seconds(
        self, estimated_sizes: FloatArray, post_shuffle_work: PostShuffleWork | None = None
    ) -> tuple[Solution, float]:
        """Return the fastest solution, and its busiest link's time, which is in seconds if the size unit is one byte.

        `estimated_sizes` of the cells are used only for scaling. The time of `post_shuffle_work` is minimized too.
        """
        links, cell = self._links, self._uncoded_pool
        assert links
        # The receivers of a sender slot are the needers of the parts that it holds.
        coded_receivers = union_by_group(self._held_slot, self._parts.needers[self._held_part], len(self._slot_cluster))
        sends = Sends(self._senders, np.concatenate([coded_receivers, self._cells.needers[cell]]))
        # An evenly split, uncoded shuffle gives the time scale.
        even_uncoded_rates = (estimated_sizes / count_members(self._cells.holders))[cell]
        estimated_amounts = np.append(np.zeros(len(coded_receivers)), even_uncoded_rates)
        solution, flows = minimize_shuffle_time(
            self._model, links, sends, self._sent_variables, estimated_amounts, post_shuffle_work
        )
        busy_seconds = links.compute_busy_seconds(select_rows(sends, flows.send), flows.via, flows.amount)
        return solution, float(busy_seconds.max())

    def to_allocation(self, solution: Solution, sizes: IntArray, unit: float) -> Allocation:
        """Convert `solution` to bytes, given each cell's bytes in `sizes` and the program's size `unit` in bytes."""
        parts, cell = self._parts, self._candidate_cell
        # The solver covers a cell only to within its tolerance, or more than once where that is free. So the shares of
        # a fully coded cell are scaled to exactly its size.
        share_sizes = solution.values[self._share_variables] * unit
        coded_bytes = np.bincount(cell, share_sizes, len(sizes))
        is_fully_coded = coded_bytes > sizes * (1 - self._model.noise)
        share_sizes *= np.divide(sizes, coded_bytes, out=np.ones(len(sizes)), where=is_fully_coded)[cell]
        groups = np.append(self._slot_cluster, self._uncoded_pool)
        rates = SendRates(groups, self._senders, solution.values[self._sent_variables] * unit)
        return Allocation(
            self._cells,
            sizes,
            clusters=(parts.holders | parts.needers)[mark_run_starts(parts.cluster)],
            shares=CellShares(parts.cluster[self._candidate_part], cell, share_sizes),
            rates=select_rows(rates, slice(len(self._slot_cluster))),
            pools=self._pool_of_cell,
            uncoded_rates=select_rows(rates, slice(len(self._slot_cluster), None)),
            is_from_solver=True,
        )


def _find_candidates(cells: Cells, limit: float, coding: CodingScope) -> tuple[_Parts, IntArray, IntArray]:
    """Return the parts, and the columns (part, cell) of their candidates, sorted by part.

    The only part of a cluster cannot be coded with anything, and omitting it keeps the program small.
    """
    cell, holders = _list_holder_subsets(cells, limit, coding)
    nodes = holders | cells.needers[cell]
    part, first_candidate = group_rows(nodes, holders)
    cluster, _ = group_rows(nodes[first_candidate])
    order = argsort_rows(part)
    kept = order[(np.bincount(cluster)[cluster] > 1)[part[order]]]
    kept_parts, part = renumber_indices(part[kept], len(cluster))
    first = first_candidate[kept_parts]
    parts = _Parts(mark_run_starts(cluster[kept_parts]).cumsum() - 1, holders[first], cells.needers[cell[first]])
    return parts, part, cell[kept]


def _list_holder_subsets(cells: Cells, limit: float, coding: CodingScope) -> tuple[IntArray, BitsetArray]:
    """Return (cell, U) for each set U of two or more of a cell's holders. Raises `SolverError` above `limit`."""
    if coding is CodingScope.NONE:
        return np.zeros(0, np.int64), cells.holders[:0]
    holder_counts = count_members(cells.holders)
    # All subsets except the singletons and the empty set.
    subset_counts = 2.0 ** holder_counts.clip(0, MAX_COUNTED_HOLDERS) - holder_counts - 1
    candidate_count = subset_counts.sum() if coding is CodingScope.ALL else len(holder_counts)
    if candidate_count > limit:
        raise SolverError(f"is too large for {'memory' if candidate_count > MAX_CANDIDATES else 'the time budget'}")

    # The lists start with empty arrays, so that they can be concatenated even if no cell has two holders.
    cell_blocks, subset_blocks = [np.zeros(0, np.int64)], [cells.holders[:0]]
    for count in sort_unique(holder_counts).tolist():
        # Take all cells with this many holders at once. nth_holder[n] has the n-th holder of each, as a set.
        cell = np.flatnonzero(holder_counts == count)
        _, holder = expand_members(cells.holders[cell])
        nth_holder = [make_singletons(column, cells.holders) for column in holder.reshape(-1, count).T]
        smallest = max(MIN_CODING_HOLDERS, count) if coding is CodingScope.FULL_CLUSTERS else MIN_CODING_HOLDERS
        for size in range(smallest, count + 1):
            for chosen in combinations(nth_holder, size):
                cell_blocks.append(cell)
                subset_blocks.append(np.bitwise_or.reduce(chosen))
    return np.concatenate(cell_blocks), np.concatenate(subset_blocks)
