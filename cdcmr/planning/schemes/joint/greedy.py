"""The first allocation of `joint`: XORs of the cells that have one needer, in time and memory linear in the cells.

The *gain* of an XOR is its number of receivers. An XOR of gain g belongs to a cluster of g + 1 nodes, in which at least
g nodes need a part. A cell can join as if only a subset of g of its holders held it. The XORs of the highest gain are
formed first. That is optimal on symmetric and resolvable placements, and no step costs more than sending uncoded.
`program` defines candidates and parts.
"""

import time
from collections.abc import Iterator
from itertools import combinations
from math import comb

import numpy as np

from cdcmr.planning.allocation import NO_RATES, Allocation, CellShares, SendRates
from cdcmr.planning.bounds import compute_lower_bound
from cdcmr.planning.cells import CellTable
from cdcmr.planning.plan import Cells
from cdcmr.utils import arrays
from cdcmr.utils.arrays import BitsetArray, FloatArray, IntArray, count_members, group_rows, mark_run_starts

MIN_GAIN = 2
BATCH_CANDIDATES = 1 << 19  # bounds the temporary memory, and the time between two checks of the deadline
# A set of r holders has up to 2^r subsets. A gain is skipped if its subsets take more steps than the larger of these.
MAX_SUBSET_STEPS = 10_000_000
MAX_SUBSET_STEPS_PER_CELL = 8


class GreedySearch:
    """An allocation that `run` extends.

    Attributes:
        cost: The bytes that the allocation sends.
        lower_bound: A lower bound on the cost of any allocation.
    """

    def __init__(self, cells: CellTable) -> None:
        self._cells, self._unsent_bytes = cells, cells.sizes.copy()
        self.cost, self.lower_bound = float(cells.sizes.sum()), compute_lower_bound(cells)
        self._clusters, self._rates = [cells.holders[:0]], [NO_RATES]
        self._shares = [CellShares(*NO_RATES)]

        # Index the cells that have one needer by a key that combines their holder set and that needer.
        holder_set, self._holder_sets = cells.group_by_holders()
        self._stride = 8 * cells.holders.shape[1]
        keys = holder_set * self._stride + arrays.find_lowest_members(cells.needers)
        rows = np.flatnonzero(cells.needer_counts == 1)
        self._cell_of_key = rows[np.argsort(keys[rows], kind="stable")]
        self._keys = keys[self._cell_of_key]
        self._pending_needers = np.zeros_like(self._holder_sets)  # those whose cell has unsent bytes
        self._toggle_pending(self._keys)

    def run(self, deadline: float, tolerance: float) -> None:
        """Form XORs until none is left, `cost` is within the factor `tolerance` of the bound, or `deadline` passes."""
        cells = self._cells
        halfway = (time.monotonic() + deadline) / 2  # the lowest gain saves the most in a sparse placement
        is_gain_excluded = len(self._keys) == len(cells)  # whether no XOR has this gain or a higher one
        for gain in range(cells.holder_counts.max(initial=0), MIN_GAIN - 1, -1):
            if self.cost <= tolerance * self.lower_bound:
                return
            is_complete = self._code_gain(gain, deadline if gain == MIN_GAIN else halfway)
            is_gain_excluded &= is_complete and len(self._shares) == 1
            if is_gain_excluded:
                self.lower_bound = float((cells.sizes / cells.holder_counts.clip(max=gain - 1)).sum())

    def to_allocation(self) -> Allocation:
        """Return the XORs formed so far. All other bytes are sent uncoded."""
        cells, clusters = self._cells, np.concatenate(self._clusters)
        shares, rates = arrays.concat_tables(self._shares), arrays.concat_tables(self._rates)
        return Allocation(Cells(cells.holders, cells.needers), cells.sizes, clusters, shares, rates)

    def _toggle_pending(self, keys: IntArray) -> None:
        np.bitwise_xor.at(self._pending_needers.reshape(-1), keys >> 3, (1 << (keys & 7)).astype(np.uint8))

    def _code_gain(self, gain: int, deadline: float) -> bool:
        """Form the XORs of `gain`. Return False if `deadline` or the number of subsets prevents a complete search."""
        holder_counts = count_members(self._holder_sets) * self._pending_needers.any(axis=1)
        subset_count = sum(comb(count, gain) * sets for count, sets in enumerate(np.bincount(holder_counts).tolist()))
        max_steps = max(MAX_SUBSET_STEPS, MAX_SUBSET_STEPS_PER_CELL * len(self._cells))
        if time.monotonic() > deadline or (gain > MIN_GAIN and subset_count * gain**2 > max_steps):
            return False
        if not subset_count:
            return True
        holder_set, subsets = _list_subsets(self._holder_sets, holder_counts, gain)
        for needers in _find_codable_needers(subsets, self._holder_sets):
            for subset, needer in self._iterate_batches(holder_set, subsets, needers):
                if time.monotonic() > deadline:
                    return False
                self._code_batch(holder_set[subset] * self._stride + needer, subsets.take(subset, axis=0), needer)
        return True

    def _iterate_batches(
        self, holder_set: IntArray, subsets: IntArray, needers: BitsetArray
    ) -> Iterator[tuple[IntArray, IntArray]]:
        """Yield the pending candidates as columns (subset, needer). A hash of the cluster selects their batch."""
        candidate_count = int(count_members(needers & self._pending_needers[holder_set]).sum())
        batch_count = -(-candidate_count // BATCH_CANDIDATES)
        node_hash = np.random.default_rng(0).permutation(self._stride) if batch_count > 1 else np.arange(self._stride)
        subset_hash = node_hash[subsets].sum(axis=1)
        for batch in range(batch_count):
            is_in_batch = (np.arange(batch_count)[:, None] + node_hash) % batch_count == batch
            batch_needers = np.packbits(is_in_batch, axis=1, bitorder="little")[subset_hash % batch_count]
            yield arrays.expand_members(needers & batch_needers & self._pending_needers[holder_set])

    def _code_batch(self, keys: IntArray, subsets: IntArray, needer: IntArray) -> None:
        """Form the XORs of the candidates (subset, needer), whose cells have `keys`."""
        gain = subsets.shape[1]
        nodes = np.sort(np.column_stack([subsets, needer.astype(subsets.dtype)]))
        cluster, first_candidate = group_rows(*nodes.T)
        part = cluster * (gain + 1) + (subsets < needer[:, None]).sum(axis=1)
        order = arrays.argsort_rows(part)
        key_rows, cell = arrays.renumber_indices(np.searchsorted(self._keys, keys)[order], len(self._keys))
        rows = self._cell_of_key[key_rows]
        unsent_bytes = self._unsent_bytes[rows]
        share_sizes = _match_candidates(part[order], cell, unsent_bytes, gain)
        self._unsent_bytes[rows] = unsent_bytes
        self._toggle_pending(self._keys[key_rows[unsent_bytes == 0]])

        used = np.flatnonzero(share_sizes)
        if len(used):
            used_clusters, cluster = arrays.renumber_indices(cluster[order[used]], len(first_candidate))
            shares = CellShares(cluster, rows[cell[used]], share_sizes[used].astype(float))
            self._add_clusters(nodes[first_candidate[used_clusters]], shares, part[order[used]] % (gain + 1))

    def _add_clusters(self, nodes: IntArray, shares: CellShares, needer_column: IntArray) -> None:
        """Add a cluster for each row of `nodes`. `needer_column` locates each share's needer in that row."""
        cluster_count, node_count = nodes.shape
        needed_bytes = np.bincount(shares.cluster * node_count + needer_column, shares.size, nodes.size)
        rates = _compute_rates(np.asarray(needed_bytes, float).reshape(nodes.shape))
        self.cost -= shares.size.sum() - rates.sum()

        first_cluster = sum(map(len, self._clusters))
        cluster, column = np.nonzero(rates)
        self._rates.append(SendRates(first_cluster + cluster, nodes[cluster, column].astype(int), rates[rates > 0]))
        self._shares.append(shares._replace(cluster=first_cluster + shares.cluster))
        row = np.arange(cluster_count).repeat(node_count)
        self._clusters.append(arrays.collect_members(row, nodes.ravel(), cluster_count, like=self._holder_sets))


def _list_subsets(sets: BitsetArray, member_counts: IntArray, size: int) -> tuple[IntArray, IntArray]:
    """Return each subset of `size` members as the index of its set, and as a row of ascending nodes."""
    indices, subsets = [], []
    for count in arrays.sort_unique(member_counts[member_counts >= size]).tolist():
        rows = np.flatnonzero(member_counts == count)
        members = arrays.expand_members(sets[rows])[1].astype(np.min_scalar_type(8 * sets.shape[1]))
        indices.append(rows.repeat(comb(count, size)))
        subsets.append(members.reshape(-1, count)[:, list(combinations(range(count), size))].reshape(-1, size))
    return np.concatenate(indices), np.concatenate(subsets)


def _find_codable_needers(subsets: IntArray, like: BitsetArray) -> tuple[BitsetArray, BitsetArray]:
    """Return for each subset the needers with which its cluster may have all its parts, and all but one.

    In the cluster U ∪ {d}, a node of U can only need a part if replacing it by d gives another of `subsets`. Testing
    that on bitsets avoids listing the other candidates, which are the large majority.
    """
    size = subsets.shape[1]
    remainders = np.concatenate([np.delete(subsets, column, axis=1) for column in range(size)])
    remainder, first_rows = group_rows(*remainders.T)
    replacements = arrays.collect_members(remainder, subsets.T.ravel(), len(first_rows), like)
    replaces_all = replaces_most = ~np.zeros_like(like[:1])
    for rows in remainder.reshape(size, -1):
        replaces_node = replacements.take(rows, axis=0)
        replaces_all, replaces_most = replaces_all & replaces_node, replaces_most & replaces_node | replaces_all
    return replaces_all, replaces_most & ~replaces_all


def _match_candidates(part: IntArray, cell: IntArray, unsent_bytes: IntArray, gain: int) -> IntArray:
    """Return the bytes that each candidate codes, and subtract them from its cell's `unsent_bytes`.

    `part` is sorted, and cluster c has the `gain` + 1 parts from c · (`gain` + 1). In each iteration, every cell offers
    its bytes to one cluster. It prefers the cluster whose cells have the fewest alternatives, as in greedy matching.
    """
    share_sizes, candidate = np.zeros_like(part), np.arange(len(part))
    while True:
        cluster = part // (gain + 1)
        is_pending = unsent_bytes[cell] > 0
        part_counts = np.bincount(cluster[is_pending][mark_run_starts(part[is_pending])], minlength=len(share_sizes))
        kept = np.flatnonzero(is_pending & (part_counts[cluster] >= gain))
        if not len(kept):
            return share_sizes
        candidate, part, cell = candidate[kept], part[kept], cell[kept]

        cluster = mark_run_starts(cluster[kept]).cumsum() - 1
        priority = np.bincount(cluster, 1 / np.bincount(cell)[cell]) / np.bincount(cluster)
        priority = (priority * (1 + arrays.make_low_discrepancy_keys(len(priority)) / 100))[cluster]  # breaks ties
        offers = np.flatnonzero(priority == arrays.max_by_group(cell, priority, len(unsent_bytes))[cell])
        offers = offers[arrays.max_by_group(cell[offers], offers, len(unsent_bytes))[cell[offers]] == offers]

        offered_bytes, column = unsent_bytes[cell[offers]], part[offers] % (gain + 1)
        part_sizes = np.bincount(cluster[offers] * (gain + 1) + column, offered_bytes, (cluster[-1] + 1) * (gain + 1))
        full_gain_bytes = _compute_full_gain_bytes(np.asarray(part_sizes, float).reshape(-1, gain + 1))
        limit = np.ceil(full_gain_bytes).astype(int)[cluster[offers]]
        taken_bytes = (limit - arrays.compute_group_offsets(part[offers], offered_bytes)).clip(0, offered_bytes)
        share_sizes[candidate[offers]] += taken_bytes
        unsent_bytes[cell[offers]] -= taken_bytes


def _compute_full_gain_bytes(part_sizes: FloatArray) -> FloatArray:
    """Return for each row of g + 1 `part_sizes` the most bytes that can be sent if each byte serves g receivers.

    That is the largest c with Σ min(size, c) = g · c. Here the part of 9 can only use 3:

    >>> _compute_full_gain_bytes(np.array([[1.0, 9.0, 2.0]])).tolist()
    [3.0]
    """
    return np.asarray((np.sort(part_sizes).cumsum(axis=1)[:, 1:] / np.arange(1, part_sizes.shape[1])).min(axis=1))


def _compute_rates(needed_bytes: FloatArray) -> FloatArray:
    """Return the lowest rates at which the g + 1 nodes of each row receive their `needed_bytes`.

    A cluster must send at least 1 / g of its parts' bytes, and at least its largest part. A node receives only what
    the others send, which limits its own rate. The rates are these limits, scaled down to the total.
    """
    total = np.maximum(needed_bytes.sum(axis=1) / (needed_bytes.shape[1] - 1), needed_bytes.max(axis=1))[:, None]
    max_rates = total - needed_bytes
    return np.asarray(max_rates * (total / max_rates.sum(axis=1, keepdims=True)))
