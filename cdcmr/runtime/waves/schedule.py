"""`SliceLayout` orders the tasks, and `WaveSchedule` assigns values to waves. All ranks compute both without MPI.

A value's *cluster* is its holders together with its reducers. The values of one cluster are coded with each other.
So the unit of scheduling is a *bundle*: a cluster's values from
one slice of the input. It is sent once all holders have finished all its tasks. A cluster has as many slices as its
most coarsely sliced holder set, because a value without a coding partner in its wave would be sent uncoded.

Here each pair of three nodes holds two tasks. The first task of each pair is in the first wave:

>>> holders = [0b011, 0b011, 0b101, 0b101, 0b110, 0b110]
>>> layout = SliceLayout([100] * 6, holders, slice_count=2)
>>> layout.task_order
[0, 2, 4, 1, 3, 5]
>>> schedule = WaveSchedule(layout, reducers=[0b001, 0b010, 0b100], wave_count=2)
>>> print(schedule.select_bundles(is_finished=np.array([1, 0, 1, 0, 0, 0], bool)))
None
>>> tasks, mask = schedule.mark_sent(schedule.select_bundles(np.array([1, 0, 1, 0, 1, 0], bool)))
>>> tasks.tolist(), mask.astype(int).tolist()
([0, 2, 4], [[0, 0, 1], [0, 1, 0], [1, 0, 0]])
"""

from collections.abc import Sequence

import numpy as np

from cdcmr.runtime.waves.config import is_symmetric
from cdcmr.utils.arrays import (
    BoolArray,
    FloatArray,
    IntArray,
    compute_group_offsets,
    count_members,
    group_rows,
    sort_unique,
    to_bitsets,
    to_int_array,
)
from cdcmr.utils.nodeset import NodeSet

# While a wave waits for a straggler, ready bundles are sent once those of later waves add up to this many waves.
OVERTAKE_WAVE_FRACTION = 0.5
_EPSILON = 1e-9


class SliceLayout:
    """The position of each task in the input of its holder set.

    Attributes:
        holder_sets: The distinct holder sets, in ascending order.
        set_bytes: The input size of each holder set.
        slice_counts: The number of slices of each holder set.
        set_indexes: The index of each task's holder set.
        midpoints: For each task, the fraction of its holder set's input that precedes its midpoint.
        slice_indexes: The slice of each task.
        task_order: All task indexes, in the order in which every node maps its tasks.
    """

    def __init__(self, sizes: Sequence[int], holders: Sequence[NodeSet], slice_count: int) -> None:
        self.holder_sets = sorted(set(holders))
        index = {nodes: position for position, nodes in enumerate(self.holder_sets)}
        self.set_indexes, size = to_int_array(index[nodes] for nodes in holders), to_int_array(sizes)
        self.set_bytes = np.bincount(self.set_indexes, size)
        by_set, offsets = np.argsort(self.set_indexes, kind="stable"), np.empty_like(size)
        offsets[by_set] = compute_group_offsets(self.set_indexes[by_set], size[by_set])
        self.midpoints: FloatArray = (offsets + size / 2) / self.set_bytes[self.set_indexes]

        occupied = sort_unique(self.set_indexes * slice_count + (self.midpoints * slice_count).astype(np.int64))
        self.slice_counts: IntArray = np.bincount(occupied // slice_count)
        task_slice_counts = self.slice_counts[self.set_indexes]
        self.slice_indexes: IntArray = (self.midpoints * task_slice_counts).astype(np.int64) * (offsets > 0)
        self.task_order: list[int] = np.lexsort([self.set_indexes, self.slice_indexes / task_slice_counts]).tolist()


class WaveSchedule:
    """The bundles of a run, and which of them have been sent.

    Attributes:
        first_wave: For each task, the first wave that is scheduled to carry any of its values.
        value_waves: By task and function, the wave of the values. If no node needs them, it is the task's last wave,
            since a holder that fails may come to need them. It is -1 if the task has no wave at all.
    """

    def __init__(self, layout: SliceLayout, reducers: Sequence[NodeSet], wave_count: int) -> None:
        self._wave_count = wave_count
        reducer_sets = sorted(set(reducers))
        index = {nodes: position for position, nodes in enumerate(reducer_sets)}
        self._column_of_function = to_int_array(index[nodes] for nodes in reducers)
        cluster, is_needed = _compute_clusters(layout.holder_sets, reducer_sets)

        # A cluster's weight is its fraction of the input, as an estimate of its fraction of the values.
        holder_set, column = np.nonzero(is_needed)
        cluster_count = int(cluster.max()) + 1
        function_counts = np.bincount(self._column_of_function)
        weight = np.bincount(cluster[is_needed], layout.set_bytes[holder_set] * function_counts[column], cluster_count)
        weight = weight / (weight.sum() or 1)
        slices = np.full(cluster_count, layout.slice_counts.max())
        np.minimum.at(slices, cluster[is_needed], layout.slice_counts[holder_set])

        # These two have a row for each task and a column for each set of reducers.
        self._is_needed: BoolArray = is_needed[layout.set_indexes]
        task_clusters = cluster[layout.set_indexes]
        slice_index = (layout.midpoints[:, None] * slices[task_clusters]).astype(np.int64)
        bundle, first_rows = group_rows(task_clusters.ravel(), slice_index.ravel())
        self._bundle: IntArray = bundle.reshape(task_clusters.shape)

        # If clusters are coded independently, those of the lowest ranks are ready long before the end of a slice.
        within_slice = np.cumsum(weight) - weight / 2 if is_symmetric(layout.holder_sets) else np.ones(cluster_count)
        bundle_clusters = task_clusters.ravel()[first_rows]
        position = (slice_index.ravel()[first_rows] + within_slice[bundle_clusters]) / slices[bundle_clusters]
        self._wave: IntArray = (np.ceil(position * wave_count - _EPSILON).astype(np.int64) - 1).clip(0, wave_count - 1)
        self._weight: FloatArray = (weight / slices)[bundle_clusters]
        self._is_unsent: BoolArray = np.bincount(self._bundle[self._is_needed], minlength=len(first_rows)) > 0
        self._final_wave = self._wave[self._is_unsent].max(initial=0)
        task_waves = self._wave[self._bundle]
        self.first_wave: IntArray = task_waves.min(axis=1, where=self._is_needed, initial=self._final_wave)
        last_wave = task_waves.max(axis=1, where=self._is_needed, initial=-1, keepdims=True)
        self.value_waves: IntArray = np.where(self._is_needed, task_waves, last_wave)[:, self._column_of_function]

    def select_bundles(self, is_finished: BoolArray, may_merge: bool = False, is_late: bool = False) -> IntArray | None:
        """Return the bundles to send now, or None to wait. `is_finished` marks tasks that all holders have finished.

        The final wave is left for the shuffle after Map. With `may_merge`, all other ready waves are sent as one. If
        the next wave `is_late`, later bundles may overtake it.
        """
        is_ready = self._is_unsent.copy()
        is_ready[self._bundle[~is_finished][self._is_needed[~is_finished]]] = False
        next_wave = self._wave[self._is_unsent].min(initial=self._final_wave)
        first_unready = self._wave[self._is_unsent & ~is_ready].min(initial=self._final_wave)
        if next_wave < first_unready:
            return np.flatnonzero(is_ready & (self._wave < (first_unready if may_merge else next_wave + 1)))
        overtaking_weight = self._weight[is_ready & (self._wave > next_wave)].sum()
        if is_late and overtaking_weight * self._wave_count >= OVERTAKE_WAVE_FRACTION:
            return np.flatnonzero(is_ready)
        return None

    def mark_sent(self, bundles: IntArray) -> tuple[IntArray, BoolArray]:
        """Mark `bundles` as sent. Return their task indexes, and the mask of their values by task and function."""
        self._is_unsent[bundles] = False
        is_chosen = np.zeros_like(self._is_unsent)
        is_chosen[bundles] = True
        mask = is_chosen[self._bundle] & self._is_needed
        tasks = np.flatnonzero(mask.any(axis=1))
        return tasks, mask[tasks][:, self._column_of_function]

    def find_unsent_waves(self) -> list[int]:
        """Return the waves that have bundles left to send."""
        waves: list[int] = sort_unique(self._wave[self._is_unsent]).tolist()
        return waves


def _compute_clusters(holder_sets: Sequence[NodeSet], reducer_sets: Sequence[NodeSet]) -> tuple[IntArray, BoolArray]:
    """Return, by holder set and reducer set, the cluster index and whether some reducer is not a holder.

    Clusters are numbered by their highest node, then by their second highest, and so on.
    """
    node_count = max(holder_sets[-1], reducer_sets[-1]).bit_length()
    holders, reducers = to_bitsets(holder_sets, node_count), to_bitsets(reducer_sets, node_count)
    union = (holders[:, None] | reducers).reshape(-1, holders.shape[1])
    cluster, _ = group_rows(*union.view("<u8").T[::-1])
    shape = len(holders), len(reducers)
    return cluster.reshape(shape), count_members(union).reshape(shape) > count_members(holders)[:, None]
