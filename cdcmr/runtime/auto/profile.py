"""The measurements from the first pass of Map, on which all predictions of `auto` are based."""

from collections.abc import Sequence
from statistics import median
from typing import NamedTuple

import numpy as np

from cdcmr.utils.arrays import IntArray
from cdcmr.utils.nodeset import NodeSet, has_node, to_nodeset

STRAGGLER_FACTOR = 2.5  # a straggler takes more than this many times the median seconds per byte
UNFINISHED_SLOWDOWN = 10  # the assumed slowdown of a node that has finished none of its tasks
REDUCE_TO_MAP_RATIO = 0.5  # the assumed cost of Reduce relative to Map for the same values, as in TeraSort


def _compute_median(measured: Sequence[float | None]) -> float:
    """Return the median of `measured`, ignoring the None of nodes that have finished no task."""
    return median(seconds for seconds in measured if seconds is not None)


def estimate_seconds_per_byte(measured: Sequence[float | None], slow: NodeSet) -> list[float]:
    """Return `measured` with each None replaced by the median, or by a multiple of it for a node in `slow`.

    >>> estimate_seconds_per_byte([1.0, 3.0, None, None], slow=to_nodeset([1, 3]))
    [1.0, 3.0, 2.0, 20.0]
    """
    typical = _compute_median(measured)
    return [
        seconds or (UNFINISHED_SLOWDOWN * typical if has_node(slow, rank) else typical)
        for rank, seconds in enumerate(measured)
    ]


def estimate_reduce_seconds_per_byte(
    measured: Sequence[float | None], stragglers: NodeSet, slot_counts: Sequence[int], input_to_value_ratio: float
) -> list[float] | None:
    """Estimate each node's Reduce time per byte of values from its `measured` Map time, or None if all are alike."""
    typical = _compute_median(measured)
    # A mapper that turns much input into few values spends its time on the input, which Reduce never sees.
    ratio = REDUCE_TO_MAP_RATIO * min(input_to_value_ratio, 1)
    estimates = []
    for seconds, slot_count in zip(estimate_seconds_per_byte(measured, stragglers), slot_counts, strict=True):
        is_significant = seconds > STRAGGLER_FACTOR * typical  # smaller differences are noise
        estimates.append(ratio * (seconds if is_significant else typical) / slot_count)
    return estimates if max(estimates) > STRAGGLER_FACTOR * min(estimates) else None


class MapProfile(NamedTuple):
    # By task:
    sizes: list[int]  # of the input
    readers: list[NodeSet]  # the nodes that could map it
    holders: list[NodeSet]  # the nodes that have mapped it
    values: IntArray  # its bytes for each function
    # By function:
    reducers: list[NodeSet]
    # By node:
    seconds_per_byte: list[float]  # the Map time of one slot per byte of input
    slots: list[int]
    # For the whole run:
    cores: float  # that all nodes together can keep busy
    compression_ratio: float  # compressed size / raw size
    compress_seconds: float  # per byte, on one core
    decompress_seconds: float
    elapsed: float
    # Merged tasks' values grow as their input to this power: 0 for a table of sums, and 1 if nothing merges.
    growth: float = 1.0
    can_map_anywhere: bool = False  # any node may map any task, although `readers` lists only --replicas of them
    eligible_reducers: NodeSet = 0  # the nodes among which functions may move; none if the reducers are fixed
    waves: int = 1  # in which the shuffle could overlap the Map of further replicas
    must_have_waves: bool = False  # --waves specifies their number

    @property
    def stragglers(self) -> NodeSet:
        limit = STRAGGLER_FACTOR * np.median(self.seconds_per_byte)
        return to_nodeset(rank for rank, seconds in enumerate(self.seconds_per_byte) if seconds > limit)

    @property
    def node_seconds_per_byte(self) -> list[float]:
        """Each node's Map time per byte when all its slots are busy."""
        return [seconds / slots for seconds, slots in zip(self.seconds_per_byte, self.slots, strict=True)]
