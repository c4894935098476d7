"""Plan the paper's rounds: all at once where XOR suffices, and otherwise one at a time.

An *XOR round* is a round whose cells have one needer each, so that its cluster has z + 1 nodes. Each node sends the XOR
of the next bytes of the cells that it holds, and a scheme only chooses how many bytes: the node's *rate*. Unless a
function has several reducers, all rounds are of this kind. There may be thousands, so they are planned in arrays.

Here the nodes 0, 1 and 2 need 1,000, 2,000 and 2,000 bytes, as in `allocation`:

>>> from cdcmr.planning.cells import Cell
>>> cells = CellTable.from_mapping({Cell(0b011, 0b100): 2000, Cell(0b101, 0b010): 2000, Cell(0b110, 0b001): 1000})
>>> rounds = XorRounds(cells)
>>> rounds.needed_bytes.tolist(), rounds.compute_exact_rates().tolist()
([1000, 2000, 2000], [1500.0, 500.0, 500.0])
>>> rounds.allocate(rounds.compute_exact_rates(), cells.sizes).compute_cost()
2500.0
"""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from cdcmr.planning.allocation import Allocation, CellShares, SendRates
from cdcmr.planning.cells import NO_CELL, CellSizes, CellTable, Round, group_into_rounds
from cdcmr.planning.codes import Code, count_sent_bytes, make_round_cursors, send_remainders_uncoded
from cdcmr.planning.plan import Cells, Plan, concat_plans
from cdcmr.utils.arrays import BoolArray, FloatArray, IntArray, count_members, expand_members, group_rows, select_rows


class XorRounds:
    """The XOR rounds of a table of cells. The columns have a row for each node of each round, sorted by round.

    Attributes:
        round_index: The round.
        node: The node's rank.
        cell: The row of the cell that the node needs in that round, or `NO_CELL` if that cell is empty.
        needed_bytes: The size of that cell.
        z: The number of holders of the round's cells.
    """

    def __init__(self, cells: CellTable) -> None:
        self._cells = Cells(cells.holders, cells.needers)
        rows = np.flatnonzero(count_members(cells.needers) == 1)
        clusters = (cells.holders | cells.needers).take(rows, axis=0)
        round_of_cell, first_cells = group_rows(clusters)
        self._clusters = clusters[first_cells]
        self.round_index, self.node = expand_members(self._clusters)
        self.z = count_members(self._clusters)[self.round_index] - 1

        _, needer = expand_members(cells.needers.take(rows, axis=0))
        stride = 8 * clusters.shape[1]
        self.cell = np.full(len(self.node), NO_CELL)
        self.cell[np.searchsorted(self.round_index * stride + self.node, round_of_cell * stride + needer)] = rows
        self.needed_bytes = np.where(self.cell == NO_CELL, 0, cells.sizes[self.cell])

    def sum_by_round(self, values: FloatArray | IntArray | BoolArray) -> FloatArray:
        """Return, for each row, the sum of `values` over the rows of its round."""
        return np.bincount(self.round_index, values).astype(float)[self.round_index]

    def compute_exact_rates(self) -> FloatArray:
        """Return the rates at which each node receives just what it needs. They may be negative."""
        return (self.sum_by_round(self.needed_bytes) - self.z * self.needed_bytes) / self.z

    def allocate(self, rates: FloatArray, sizes: IntArray) -> Allocation:
        """Return the allocation that sends XORs at `rates`, and all other bytes of each cell's `sizes` uncoded."""
        share_sizes = np.minimum(self.needed_bytes, self.sum_by_round(np.ceil(rates)) - np.ceil(rates))
        shares = select_rows(CellShares(self.round_index, self.cell, share_sizes), share_sizes > 0)
        return Allocation(self._cells, sizes, self._clusters, shares, SendRates(self.round_index, self.node, rates))


def build_plan_by_rounds(
    cells: CellSizes,
    compute_xor_rates: Callable[[XorRounds], tuple[FloatArray, BoolArray]],
    make_codes: Callable[[Round], Iterable[Code]],
    uncoded_fallback: bool,
) -> Plan:
    """Return the plan of a scheme that codes each round of `cells` separately.

    Args:
        cells: The size of each cell in bytes.
        compute_xor_rates: Returns a rate for each row, and a mask of the rows whose round those rates describe.
        make_codes: Yields the codes of any other round.
        uncoded_fallback: Whether to send a round uncoded if its codes are longer than its cells. The rounds with rates
            never are, because an XOR is no longer than its operands together.
    """

    def choose_codes(round_: Round) -> Iterable[Code]:
        codes = list(make_codes(round_))
        if uncoded_fallback and count_sent_bytes(codes).total() > sum(round_.sizes.values()):
            return send_remainders_uncoded(make_round_cursors(round_))
        return codes

    table = CellTable.from_mapping(cells)
    rounds = XorRounds(table)
    rates, has_rate = compute_xor_rates(rounds)
    other_sizes = table.sizes.copy()
    other_sizes[rounds.cell[has_rate & (rounds.cell != NO_CELL)]] = 0
    other_rounds = group_into_rounds(table.select_cells(np.flatnonzero(other_sizes)))
    xor_allocation = rounds.allocate(rates * has_rate, table.sizes - other_sizes)
    other_plan = Plan.from_codes(code for round_ in other_rounds for code in choose_codes(round_))
    return replace(concat_plans(xor_allocation.build_plan(), other_plan), has_rounds=True)
