"""The inputs of the assignment of reduce functions to nodes, as arrays."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from cdcmr.planning.cells import CellTable, sum_value_sizes
from cdcmr.planning.routing.links import Links
from cdcmr.utils.arrays import BoolArray, FloatArray, to_bitsets, unpack_bitsets
from cdcmr.utils.nodeset import NodeSet, has_node

MAX_SHARE = 2  # a node's limit as a multiple of an equal share of the work, since Reduce takes time and memory
# If Reduce was not measured, a node is assumed to reduce this many times as fast as the median link rate. That is too
# fast to trade against shuffle time, but breaks ties in favor of the most even shares.
ASSUMED_REDUCE_SPEEDUP = 200


class AssignmentProblem:
    """The arguments of `choose_reducers`, as arrays.

    An *assignment* is a boolean matrix whose entry [q, j] is True if node j reduces function q. A node's *work* is the
    bytes that it reduces, and it *receives* those of them that it does not hold.
    """

    def __init__(
        self,
        value_sizes: Mapping[NodeSet, Sequence[int]],
        reducers: Sequence[NodeSet],
        node_count: int,
        links: Links | None = None,
        eligible: NodeSet | None = None,
        movable: Collection[int] | None = None,
        reduce_seconds_per_byte: Sequence[float] | None = None,
    ) -> None:
        self.node_count = node_count
        self.links = links if links and len(links.finite_rates) else None  # without a limit, no time can be saved
        holders = sorted(holder_set for holder_set, sizes in value_sizes.items() if any(sizes))
        self.holders, self.is_holder = to_bitsets(holders, node_count), to_membership_matrix(holders, node_count)
        # The bytes of each holder set (rows) for each function (columns).
        self.sizes = np.array([value_sizes[nodes] for nodes in holders], float).reshape(len(holders), len(reducers))
        self.function_bytes: FloatArray = self.sizes.sum(axis=0)
        self.missing_bytes: FloatArray = self.sizes.T @ ~self.is_holder  # [q, j]: what node j lacks of function q

        self.fixed = to_membership_matrix(reducers, node_count)
        self.movable = np.isin(range(len(reducers)), list(range(len(reducers)) if movable is None else movable))
        self.pinned: BoolArray = self.fixed & ~self.movable[:, None]  # the assignment of the other functions
        self.eligible = np.array([eligible is None or has_node(eligible, node) for node in range(node_count)])
        counts = self.fixed.sum(axis=1)
        if not self.links and not self.movable.all():
            # Exclude relay-only nodes: they would have to receive every value, over links of unknown rate.
            participants = self.eligible & (self.is_holder.any(axis=0) | self.pinned.any(axis=0))
            if participants.sum() >= counts[self.movable].max(initial=1):
                self.eligible = participants
        self.reducer_counts = np.where(self.movable, np.minimum(counts, self.eligible.sum()), counts)
        self.total_work = float(self.function_bytes @ self.reducer_counts)
        self.max_work = MAX_SHARE * self.total_work / max(int(self.eligible.sum()), 1)  # of one node

        # Reducing a byte costs `mean_reduce_cost` × `relative_reduce_time`: in seconds, or without links in bytes.
        seconds = np.array(np.zeros(node_count) if reduce_seconds_per_byte is None else reduce_seconds_per_byte, float)
        is_measured = np.isfinite(seconds) & (seconds > 0)
        self.has_reduce_times = bool(is_measured.any())
        if self.has_reduce_times:
            seconds[~is_measured] = np.median(seconds[is_measured])
        else:
            rates = np.sort(self.links.finite_rates) if self.links else np.ones(1)
            seconds[:] = 1 / (ASSUMED_REDUCE_SPEEDUP * rates[len(rates) // 2])
        self.relative_reduce_time: FloatArray = seconds / seconds.mean()
        self.mean_reduce_cost = float(seconds.mean()) if self.links else 1.0

    def compute_work(self, assignment: BoolArray) -> FloatArray:
        """Return the bytes that each node reduces."""
        return self.function_bytes @ assignment

    def compute_received_bytes(self, assignment: BoolArray) -> FloatArray:
        """Return the bytes that each node must receive."""
        return np.asarray((self.missing_bytes * assignment).sum(axis=0))

    def compute_reduce_cost(self, work: FloatArray) -> float:
        """Return the cost of the node that finishes its `work` last."""
        return float((work * self.relative_reduce_time).max()) * self.mean_reduce_cost

    def compute_cells(self, assignment: BoolArray) -> CellTable:
        """Return the cells that the shuffle must deliver."""
        return sum_value_sizes(self.holders, self.sizes.astype(np.int64), from_membership_matrix(assignment))


def to_membership_matrix(sets: Sequence[NodeSet], node_count: int) -> BoolArray:
    """Return the matrix whose entry [i, j] is True if `sets[i]` contains node j.

    >>> to_membership_matrix([0b011, 0b100], node_count=3).tolist()
    [[True, True, False], [False, False, True]]
    """
    return unpack_bitsets(to_bitsets(sets, node_count), node_count)


def from_membership_matrix(matrix: BoolArray) -> list[NodeSet]:
    """Return each row as a node set. This is the inverse of `to_membership_matrix`."""
    return [int.from_bytes(row.tobytes(), "little") for row in np.packbits(matrix, axis=1, bitorder="little")]
