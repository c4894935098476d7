"""The send rates that a scheme has chosen, and their conversion to a plan.

An `Allocation` specifies how many bytes of each cell are coded in each cluster (its *shares*), and how many bytes each
node sends there (its *rates*). A *cluster* is a set of nodes that exchange messages, and a *part* is all its shares
with the same needers. The sizes are fractional and inexact, so the plan is built in four steps:

1. `round_shares` rounds the shares to byte ranges of their cells that do not overlap.
2. `_make_xor_terms` codes the clusters in which every part has one needer. XOR is enough for them.
3. `_make_matrix_clusters` prepares the other clusters for `data_exchange`.
4. `_make_uncoded_sends` sends the remainder of each cell uncoded.

The example is the paper's toy placement with values of 1,000 bytes, which `joint.program` solves. Three of its
cells are coded in the cluster {0,1,2}. A fourth, which only node 0 holds, is here to show step 4.

>>> from cdcmr.planning.plan import to_cell_table
>>> from cdcmr.utils.arrays import to_bitsets
>>> cells, sizes = to_cell_table({
...     Cell(holders=0b011, needers=0b100): 2000,  # A
...     Cell(holders=0b101, needers=0b010): 2000,  # B
...     Cell(holders=0b110, needers=0b001): 1000,  # C
...     Cell(holders=0b001, needers=0b110): 1000,  # D
... })
>>> allocation = Allocation(
...     cells,
...     sizes,
...     clusters=to_bitsets([0b111], node_count=3),
...     shares=CellShares(cluster=np.zeros(3, int), cell=np.arange(3), size=np.array([2000.0, 2000.0, 1000.0])),
...     rates=SendRates(group=np.zeros(3, int), sender=np.arange(3), size=np.array([1500.0, 500.0, 500.0])),
... )

The holders of a part send consecutive ranges of it, each as long as its rate allows:

    node 0 sends   A[0:1500]     XOR  B[0:1500]
    node 1 sends   A[1500:2000]  XOR  C[0:500]
    node 2 sends   B[1500:2000]  XOR  C[500:1000]
    node 0 sends   D             uncoded

>>> plan = allocation.build_plan()
>>> list(zip(plan.messages.sender.tolist(), plan.widths.tolist()))
[(0, 1500), (1, 500), (2, 500), (0, 1000)]
>>> allocation.compute_cost()
3500.0
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from cdcmr.planning.cells import Cell
from cdcmr.planning.codes import CellCursor, PartCursors, Span
from cdcmr.planning.data_exchange import make_exchange_codes, make_feasible
from cdcmr.planning.plan import Cells, Plan, concat_plans
from cdcmr.planning.plan_builder import (
    UncodedSends,
    XorTerms,
    build_uncoded_plan,
    build_xor_plan,
    split_among_holders,
)
from cdcmr.utils.arrays import (
    BitsetArray,
    FloatArray,
    IntArray,
    apportion,
    argsort_rows,
    compute_group_offsets,
    compute_offsets,
    concat_tables,
    count_members,
    find_lowest_members,
    from_bitsets,
    group_rows,
    has_member,
    join_sorted,
    max_by_group,
    select_rows,
    split_consecutive,
    sum_by_group,
)
from cdcmr.utils.nodeset import NodeSet, get_members

FLOAT_ERROR = 1e-12  # a size that exceeds an integer by at most this relative error is not rounded up


class CellShares(NamedTuple):
    """Bytes of a cell that are coded in a cluster, as if only its holders in that cluster held it."""

    cluster: IntArray
    cell: IntArray
    size: FloatArray


class SendRates(NamedTuple):
    """Bytes that a node sends for a group, which is a cluster or a pool of cells. The rows are sorted by group."""

    group: IntArray
    sender: IntArray
    size: FloatArray


NO_RATES = SendRates(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))


class ShareRanges(NamedTuple):
    """Shares as byte ranges [start, start + length) of their cells. The rows are sorted by cell."""

    cluster: IntArray
    cell: IntArray
    start: IntArray
    length: IntArray


@dataclass(frozen=True)
class Allocation:
    """Which bytes are coded in which cluster, and who sends them.

    Bytes that are in no share are sent uncoded: according to the `uncoded_rates` of their pool if it has any, and
    otherwise evenly from their holders. Shares and rates are only targets. For any values of them, the plan delivers
    each byte exactly once.
    """

    cells: Cells
    sizes: IntArray  # the bytes of each cell
    clusters: BitsetArray  # the nodes of each cluster
    shares: CellShares
    rates: SendRates  # grouped by cluster
    pools: IntArray | None = None  # the pool of each cell; the cells of a pool have the same holders
    uncoded_rates: SendRates = NO_RATES  # grouped by pool
    is_from_solver: bool = False  # whether it is a solution of the linear program

    def compute_cost(self) -> float:
        """Return the bytes sent, with each cluster's rates raised to what its shares need."""
        xor_ranges, matrix_ranges = self._partition_ranges()
        terms = self._make_xor_terms(xor_ranges)
        operand, first_term = group_rows(terms.xor, terms.operand)
        operand_length = sum_by_group(operand, terms.length, len(first_term))
        xor_bytes = max_by_group(terms.xor[first_term], operand_length, len(self.rates.size)).sum()
        matrix_bytes = sum(sum(rates.values()) for _, _, rates in self._make_matrix_clusters(matrix_ranges))
        uncoded_bytes = self.sizes.sum() - xor_ranges.length.sum() - matrix_ranges.length.sum()
        return float(xor_bytes + matrix_bytes + uncoded_bytes)

    def build_plan(self) -> Plan:
        """Return a plan on direct routes: the XORs, then the uncoded sends, and then the matrix codes."""
        xor_ranges, matrix_ranges = self._partition_ranges()
        ranges = concat_tables([xor_ranges, matrix_ranges])
        coded_bytes = sum_by_group(ranges.cell, ranges.length, len(self.sizes))
        uncoded_sends = self._make_uncoded_sends(self.sizes - coded_bytes)
        clusters = self._make_matrix_clusters(matrix_ranges)
        plans = [
            build_xor_plan(self.cells, self.rates.sender, self._make_xor_terms(xor_ranges)),
            *(build_uncoded_plan(self.cells, sends, coded_bytes) for sends in uncoded_sends),
            Plan.from_codes(code for cluster in clusters for code in make_exchange_codes(*cluster)),
        ]
        return reduce(concat_plans, plans)

    def round_shares(self) -> ShareRanges:
        """Return the shares as consecutive byte ranges of their cells, without those that no node would send."""
        shares = self.shares
        rates = select_rows(self.rates, self.rates.size > 0)
        share, rate = join_sorted(shares.cluster, rates.group)
        # A node of the cluster that does not need a share holds it.
        sender_holds = ~has_member(self.cells.needers, shares.cell[share], rates.sender[rate])
        has_sender = np.bincount(share[sender_holds], minlength=len(shares.size)) > 0
        shares = select_rows(shares, has_sender & (shares.size > 0))
        shares = select_rows(shares, argsort_rows(shares.cell))

        # The shares may add up to more than their cell. The last ones are then truncated.
        rounded_size = _round_up(shares.size)
        cell_size = self.sizes[shares.cell]
        start = np.minimum(compute_group_offsets(shares.cell, rounded_size), cell_size)
        length = np.minimum(rounded_size, cell_size - start)
        return select_rows(ShareRanges(shares.cluster, shares.cell, start, length), length > 0)

    def _partition_ranges(self) -> tuple[ShareRanges, ShareRanges]:
        """Return the ranges of the clusters that need only XOR, and of those where some share has several needers."""
        ranges = self.round_shares()
        needer_counts = count_members(self.cells.needers)[ranges.cell]
        needs_matrix = max_by_group(ranges.cluster, needer_counts, len(self.clusters))[ranges.cluster] > 1
        return select_rows(ranges, ~needs_matrix), select_rows(ranges, needs_matrix)

    def _make_xor_terms(self, ranges: ShareRanges) -> XorTerms:
        """Return one XOR for each row of `rates`, whose operands are the next bytes of each part that its sender holds.

        No receiver needs two parts of these clusters, so each can cancel all operands except the one that it needs.
        """
        part_of_range, first_range = group_rows(ranges.cluster, find_lowest_members(self.cells.needers)[ranges.cell])
        part_count = len(first_range)
        part_size = sum_by_group(part_of_range, ranges.length, part_count)

        # There is an operand for each part and each sender that holds it.
        part, rate = join_sorted(ranges.cluster[first_range], self.rates.group)
        sender_holds = ~has_member(self.cells.needers, ranges.cell[first_range][part], self.rates.sender[rate])
        operands = np.flatnonzero(sender_holds & (self.rates.size > 0)[rate])
        part, rate = part[operands], rate[operands]

        # The senders consume the part in sequence. If their rates are too low, all are increased proportionally.
        capacity = _round_up(self.rates.size)[rate]
        operand_length = (part_size[part] - compute_group_offsets(part, capacity)).clip(0, capacity)
        rates_too_low = sum_by_group(part, capacity, part_count) < part_size
        raised = np.flatnonzero(rates_too_low[part])
        operand_length[raised] = apportion(part[raised], capacity[raised], part_size)

        # Concatenate the ranges, ordered by part, and split them at the operand boundaries.
        by_part = np.argsort(part_of_range, kind="stable")
        position, operand, start, stop = split_consecutive(ranges.length[by_part], compute_offsets(operand_length))
        source = by_part[position]
        return XorTerms(
            xor=rate[operand],
            operand=part[operand],
            cell=ranges.cell[source],
            start=ranges.start[source] + start,
            length=stop - start,
        )

    def _make_matrix_clusters(self, ranges: ShareRanges) -> Iterator[tuple[NodeSet, PartCursors, dict[int, int]]]:
        """Yield each cluster's nodes, its parts, and its rates increased to cover any deficit from solver tolerance."""
        cells = map(Cell, *map(from_bitsets, select_rows(self.cells, ranges.cell)))
        spans = map(Span, cells, ranges.start.tolist(), ranges.length.tolist())
        spans_by_cluster: dict[int, dict[NodeSet, list[Span]]] = defaultdict(lambda: defaultdict(list))
        for cluster, span in zip(ranges.cluster.tolist(), spans, strict=True):
            spans_by_cluster[cluster][span.cell.needers].append(span)

        for cluster, spans_by_needers in spans_by_cluster.items():
            (nodes,) = from_bitsets(self.clusters[[cluster]])
            parts = {nodes & ~needers: CellCursor(*part_spans) for needers, part_spans in spans_by_needers.items()}
            rows = slice(*np.searchsorted(self.rates.group, [cluster, cluster + 1]))
            rates = dict.fromkeys(get_members(nodes), 0)
            rates.update(zip(self.rates.sender[rows].tolist(), _round_up(self.rates.size[rows]).tolist(), strict=True))
            # With twice its rate as each node's target, a shortfall goes to a node that already sends much.
            targets = {node: 2 * rate for node, rate in rates.items()}
            yield (
                nodes,
                parts,
                make_feasible({part: cursor.remaining for part, cursor in parts.items()}, rates, targets),
            )

    def _make_uncoded_sends(self, uncoded_bytes: IntArray) -> tuple[UncodedSends, UncodedSends]:
        """Return the sends for each cell's `uncoded_bytes`: those for pools without rates, and for pools with rates."""
        rates = select_rows(self.uncoded_rates, self.uncoded_rates.size > 0)
        pool_of_cell = np.zeros_like(uncoded_bytes) if self.pools is None else self.pools
        pool_count = pool_of_cell.max(initial=0) + 1
        has_rates = np.bincount(rates.group, minlength=pool_count)[pool_of_cell] > 0
        even_sends = split_among_holders(self.cells.holders, np.where(has_rates, 0, uncoded_bytes))

        # Concatenate the cells, ordered by pool, and split them at the boundaries of the senders' quotas.
        quotas = apportion(rates.group, rates.size, sum_by_group(pool_of_cell, uncoded_bytes, pool_count))
        by_pool = np.argsort(pool_of_cell, kind="stable")
        pooled_bytes = np.where(has_rates, uncoded_bytes, 0)[by_pool]
        position, rate, start, stop = split_consecutive(pooled_bytes, compute_offsets(quotas))
        return even_sends, UncodedSends(cell=by_pool[position], sender=rates.sender[rate], size=stop - start)


def _round_up(sizes: FloatArray) -> IntArray:
    """Return `sizes` rounded up, so that no leftover byte needs a separate message."""
    return np.ceil(sizes * (1 - FLOAT_ERROR)).astype(np.int64)
