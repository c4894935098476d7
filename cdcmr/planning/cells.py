"""Cells, and the paper's grouping of them into clusters and rounds.

An intermediate *value* is the map output of one file for one reduce function. Its *holders* are the nodes that map the
file, and its *needers* are the other nodes that reduce the function. The union of both is its *cluster*.
"""

from collections import defaultdict
from collections.abc import ItemsView, Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cdcmr.errors import InputError
from cdcmr.utils.arrays import (
    BitsetArray,
    IntArray,
    concat_bitsets,
    count_members,
    find_lowest_members,
    from_bitsets,
    group_rows,
    has_member,
    mark_run_starts,
    sum_by_group,
    to_bitsets,
    to_int_array,
)
from cdcmr.utils.nodeset import NodeSet
from cdcmr.utils.units import format_count

# Some schemes make a Python object of each cell, so many more would take gigabytes before planning starts.
MAX_CELLS = 5_000_000
NO_CELL = -1  # in place of a row of a `CellTable`


class Cell(NamedTuple):
    """All values with the same holders T and needers D: the paper's V_T^D."""

    holders: NodeSet
    needers: NodeSet


CellSizes = Mapping[Cell, int]  # in bytes; omits empty cells and cells without needers


class CellTable(CellSizes):
    """Cell sizes in columns. The dictionary behind the mapping is built on demand, since vectorized code needs none."""

    def __init__(self, holders: BitsetArray, needers: BitsetArray, sizes: IntArray) -> None:
        self.holders, self.needers, self.sizes = holders, needers, sizes

    @classmethod
    def from_mapping(cls, cells: CellSizes) -> "CellTable":
        """Return `cells` as a table, in their order."""
        if isinstance(cells, CellTable):
            return cells
        node_count = max(map(max, cells), default=0).bit_length()
        holders, needers = zip(*cells, strict=True) if cells else ((), ())
        return cls(to_bitsets(holders, node_count), to_bitsets(needers, node_count), to_int_array(cells.values()))

    @classmethod
    def from_values(cls, holders: BitsetArray, needers: BitsetArray, sizes: IntArray) -> "CellTable":
        """Return the cells of the values that have bytes and needers, in the order in which they first occur."""
        values = cls(holders, needers, sizes).select_cells(np.flatnonzero(sizes * count_members(needers)))
        cell, first_values = group_rows(values.holders, values.needers)
        cell_sizes = np.zeros_like(values.sizes)
        cell_sizes[first_values] = sum_by_group(cell, values.sizes, len(first_values))
        return cls(values.holders, values.needers, cell_sizes).select_cells(np.sort(first_values))

    def select_cells(self, rows: IntArray) -> "CellTable":
        """Return the table of the cells with the indices `rows`."""
        return CellTable(self.holders.take(rows, axis=0), self.needers.take(rows, axis=0), self.sizes[rows])

    def find_rows(self, holders: BitsetArray, needers: BitsetArray) -> IntArray:
        """Return the row of the cell with `holders[i]` and `needers[i]` for each i, or `NO_CELL` if there is none."""
        group, first_rows = group_rows(concat_bitsets(self.holders, holders), concat_bitsets(self.needers, needers))
        rows = first_rows[group[len(self) :]]
        return np.where(rows < len(self), rows, NO_CELL)

    def group_by_holders(self) -> tuple[IntArray, BitsetArray]:
        """Return the index of each cell's holder set, and the distinct holder sets."""
        is_first = mark_run_starts(*self.holders.view(np.uint64).T)  # sorting only one cell of each run is far faster
        run_holders = self.holders[is_first]
        holder_set, first_runs = group_rows(run_holders)
        return holder_set[is_first.cumsum() - 1], run_holders[first_runs]

    @cached_property
    def holder_counts(self) -> IntArray:
        """The number of holders of each cell."""
        return count_members(self.holders)

    @cached_property
    def needer_counts(self) -> IntArray:
        """The number of needers of each cell."""
        return count_members(self.needers)

    @cached_property
    def _size_by_cell(self) -> dict[Cell, int]:
        cells = map(Cell, from_bitsets(self.holders), from_bitsets(self.needers))
        return dict(zip(cells, self.sizes.tolist(), strict=True))

    def __getitem__(self, cell: Cell) -> int:
        return self._size_by_cell[cell]

    def __iter__(self) -> Iterator[Cell]:
        return iter(self._size_by_cell)

    def __len__(self) -> int:
        return len(self.sizes)

    def items(self) -> ItemsView[Cell, int]:
        return self._size_by_cell.items()


class Round(NamedTuple):
    """The cells of one cluster that have the same number of holders."""

    cluster: NodeSet
    z: int  # the number of holders, as the paper calls it
    sizes: dict[NodeSet, int]  # the size in bytes of each cell, keyed by its holders

    def get_cell(self, holders: NodeSet) -> Cell:
        """Return this round's cell whose holders are `holders`."""
        return Cell(holders, self.cluster & ~holders)


def compute_cell_sizes(value_sizes: Mapping[NodeSet, Sequence[int]], reducers: Sequence[NodeSet]) -> CellTable:
    """Return each cell's size, given that the nodes `reducers[q]` reduce `value_sizes[holders][q]` bytes.

    Here nodes 0 and 1 hold 10 bytes for node 0, which need not move, and 20 bytes for nodes 1 and 2:

    >>> compute_cell_sizes({0b011: [10, 20]}, reducers=[0b001, 0b110]) == {Cell(holders=0b011, needers=0b100): 20}
    True
    """
    holders = to_bitsets(value_sizes, max([0, *value_sizes, *reducers]).bit_length())
    sizes = np.array(list(value_sizes.values()), np.int64).reshape(len(holders), len(reducers))
    return sum_value_sizes(holders, sizes, reducers)


def sum_value_sizes(holders: BitsetArray, sizes: IntArray, reducers: Sequence[NodeSet]) -> CellTable:
    """Like `compute_cell_sizes`, for the distinct holder sets `holders` and a row of `sizes` for each."""
    reducer_sets = list(dict.fromkeys(reducers))
    check_cell_count(len(holders), len(reducer_sets))
    column_of_set = {nodes: column for column, nodes in enumerate(reducer_sets)}
    totals = sum_by_group(to_int_array(column_of_set[nodes] for nodes in reducers), sizes.T, len(reducer_sets)).T
    reducer_bitsets = to_bitsets(reducer_sets, 8 * holders.shape[1])
    if any(nodes.bit_count() != 1 for nodes in reducer_sets):
        needers = (reducer_bitsets & ~holders[:, None]).reshape(-1, holders.shape[1])
        return CellTable.from_values(holders.repeat(len(reducer_sets), axis=0), needers, totals.ravel())
    # Each function has one reducer, so no two entries are in the same cell, and nothing needs to be sorted.
    is_held = has_member(holders, np.arange(len(holders))[:, None], find_lowest_members(reducer_bitsets))
    row, column = np.nonzero((totals > 0) & ~is_held)
    return CellTable(holders.take(row, axis=0), reducer_bitsets.take(column, axis=0), totals[row, column])


def check_cell_count(holder_set_count: int, reducer_set_count: int) -> None:
    """Raise `InputError` if these numbers of distinct sets could make more than `MAX_CELLS` cells."""
    if holder_set_count * reducer_set_count > MAX_CELLS:
        raise InputError(
            f"{format_count(holder_set_count, 'holder set')} x {format_count(reducer_set_count, 'reducer set')} "
            f"is over the limit of {MAX_CELLS:,} cells; let more files share the same holders"
        )


def group_into_rounds(cells: CellSizes) -> list[Round]:
    """Return all non-empty rounds, sorted by cluster and then by z.

    The paper caps the size of clusters. That would drop values, so there is no cap here.
    """
    sizes_by_round: dict[tuple[NodeSet, int], dict[NodeSet, int]] = defaultdict(dict)
    for (holders, needers), size in cells.items():
        sizes_by_round[holders | needers, holders.bit_count()][holders] = size
    return [Round(cluster, z, sizes) for (cluster, z), sizes in sorted(sizes_by_round.items())]


def condense_rounds(cells: CellSizes) -> list[Round]:
    """Like `group_into_rounds`, but rounds of one cell are added up if they have equally many holders and needers.

    A round's cost is proportional to its size, so every scheme sends the same total for these rounds as for all.
    Nearly every round of a large random placement has one cell.
    """
    table = CellTable.from_mapping(cells)
    # Holders and needers are disjoint, so their hashes add up to the cluster's. A collision only keeps a round apart.
    weights = np.random.default_rng(0).integers(1 << 63, size=table.holders.shape[1] // 4, dtype=np.uint64)
    hashes = [np.einsum("ij,j->i", sets.view(np.uint32), weights) for sets in (table.holders, table.needers)]
    cluster, _ = group_rows(np.add(*hashes))
    is_alone = np.bincount(cluster)[cluster] == 1
    lone_rows = np.flatnonzero(is_alone)
    shape, first_rows = group_rows(table.holder_counts[lone_rows], table.needer_counts[lone_rows])
    totals = table.select_cells(lone_rows[first_rows])
    totals.sizes = sum_by_group(shape, table.sizes[lone_rows], len(first_rows))
    return group_into_rounds(table.select_cells(np.flatnonzero(~is_alone))) + group_into_rounds(totals)
