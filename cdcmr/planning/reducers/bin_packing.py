"""Assign reduce functions to nodes by bin packing, so that each node's work is close to its target.

A node has two loads, its work and the bytes that it receives, and a target for each. Its *utilization* is the larger of
the two ratios of load to target. The highest utilization is the factor by which the run may exceed the planned time.

Functions are assigned, largest first, to the nodes with the lowest resulting utilization. Pairwise swaps then improve
the balance, and move functions to nodes that hold much of their data. A swap must not raise the highest utilization,
and must lower the sum over all loads of this cost, which is minimal when all ratios are equal:

    target × (load / target) ^ STEEPNESS

Here node 0's target is twice that of node 1, and the functions have 50, 40, 20 and 10 bytes:

>>> problem = AssignmentProblem({0b11: [50, 40, 20, 10]}, reducers=[0b01, 0b10, 0b01, 0b10], node_count=2)
>>> problem.compute_work(pack_functions(problem, target_work=np.array([80.0, 40.0]))).tolist()
[80.0, 40.0]
"""

import numpy as np

from cdcmr.planning.reducers.problem import AssignmentProblem
from cdcmr.utils.arrays import BoolArray, FloatArray, IntArray

STEEPNESS = 8  # the exponent of the cost above
MIN_TARGET = 1e-4  # as a fraction of all work; it replaces a target of zero as a divisor
CAP_TOLERANCE = 1 + 1e-9  # lets a node reach its limit exactly, despite rounding errors
# Swaps are evaluated in a matrix of all pairs, so only this many of the largest functions are candidates.
MAX_SWAP_CANDIDATES = 256
MAX_SWAP_PASSES = 40
MIN_SWAP_GAIN = 1e-3  # of the mean cost of a node


def pack_functions(problem: AssignmentProblem, target_work: FloatArray) -> BoolArray:
    """Return an assignment in which each node's work is near its target, and only movable functions have moved."""
    packer = _BinPacker(problem, target_work)
    movable = np.flatnonzero(problem.movable)
    largest_first = movable[np.argsort(-problem.function_bytes[movable], kind="stable")]
    for function_index in largest_first.tolist():
        packer.assign_function(function_index)
    for _ in range(MAX_SWAP_PASSES):
        if not packer.swap_functions(largest_first):
            break
    return packer.assignment


def _compute_cost(loads: FloatArray, targets: FloatArray) -> FloatArray:
    return np.asarray((targets * (loads / targets) ** STEEPNESS).sum(axis=0))


class _BinPacker:
    """A partial assignment. The first axis of its loads and targets has the work and the received bytes."""

    def __init__(self, problem: AssignmentProblem, target_work: FloatArray) -> None:
        self._problem, self._max_work = problem, problem.max_work * CAP_TOLERANCE
        self.assignment = problem.pinned.copy()
        self._loads = np.array([problem.compute_work(problem.pinned), problem.compute_received_bytes(problem.pinned)])
        # What each function would add to the loads of each node.
        self._demands = np.array(np.broadcast_arrays(problem.function_bytes[:, None], problem.missing_bytes))
        # Assume that a node must receive the same fraction of its target as it is missing of all values.
        missing_fraction = problem.missing_bytes.sum(axis=0) / max(problem.function_bytes.sum(), 1)
        min_target = max(MIN_TARGET * problem.total_work, 1)
        self._targets = np.maximum([target_work, target_work * missing_fraction], min_target)

    def _set_reducer(self, function_index: int, node: int, is_reducer: bool) -> None:
        self.assignment[function_index, node] = is_reducer
        self._loads[:, node] += (1 if is_reducer else -1) * self._demands[:, function_index, node]

    def assign_function(self, function_index: int) -> None:
        """Assign a function to the eligible nodes with the lowest resulting utilization. Ties favor fixed reducers."""
        problem = self._problem
        size, missing = demands = self._demands[:, function_index]
        utilization = ((self._loads + demands) / self._targets).max(axis=0)
        excess = (self._loads[0] + size - self._max_work).clip(0)
        keys = [missing, utilization, excess] if size.any() else []
        best_first = np.lexsort([~problem.fixed[function_index], *keys, ~problem.eligible])
        for node in best_first[: problem.reducer_counts[function_index]].tolist():
            self._set_reducer(function_index, node, is_reducer=True)

    def swap_functions(self, function_indices: IntArray) -> bool:
        """Apply the best swaps among `function_indices`, at most one per node. Return True if any was applied."""
        row, node = (column[:MAX_SWAP_CANDIDATES] for column in np.nonzero(self.assignment[function_indices]))
        function_index = function_indices[row]

        # In these matrices, node[a] replaces function_index[a] with function_index[b].
        loads, targets = self._loads[:, node, None], self._targets[:, node, None]
        added = self._demands[:, function_index, node[:, None]] - self._demands[:, function_index, node, None]
        gain = _compute_cost(loads, targets) - _compute_cost(loads + added, targets)
        is_overfull = (added[0] > 0) & (loads[0] + added[0] > self._max_work)
        is_overfull |= ((loads + added) / targets).max(axis=0) > (self._loads / self._targets).max() * CAP_TOLERANCE
        gain[is_overfull | self.assignment[function_index, node[:, None]]] = -np.inf
        gain = gain + gain.T

        min_gain, swapped = MIN_SWAP_GAIN * _compute_cost(self._loads, self._targets).mean(), False
        while gain.max(initial=0) > min_gain:
            first, second = np.unravel_index(gain.argmax(), gain.shape)
            for removed, added_index in ((first, second), (second, first)):
                self._set_reducer(function_index[removed], node[removed], is_reducer=False)
                self._set_reducer(function_index[added_index], node[removed], is_reducer=True)
            is_stale = (node == node[first]) | (node == node[second])
            gain[is_stale] = gain[:, is_stale] = 0
            swapped = True
        return swapped
