"""Slicing the input and assigning values to waves, without MPI."""

from collections import Counter
from itertools import combinations
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from systems import compute_formula_cost

from cdcmr.planning.cells import compute_cell_sizes
from cdcmr.planning.schemes import osct
from cdcmr.runtime.splitting import list_file_splits, slice_tasks
from cdcmr.runtime.tasks import group_into_tasks
from cdcmr.runtime.waves.config import choose_waves
from cdcmr.runtime.waves.schedule import SliceLayout, WaveSchedule
from cdcmr.spec import Spec
from cdcmr.topology.placement import build_placement
from cdcmr.utils.nodeset import has_node, to_nodeset


def make_symmetric_schedule(node_count, replica_count, slice_count, wave_count):
    holders = [
        to_nodeset(ranks) for ranks in combinations(range(node_count), replica_count) for _ in range(slice_count)
    ]
    layout = SliceLayout([1200] * len(holders), holders, slice_count)
    return holders, layout, WaveSchedule(layout, [1 << rank for rank in range(node_count)], wave_count)


def send_all_ready(schedule, is_finished):
    while (bundles := schedule.select_bundles(is_finished, is_late=True)) is not None:
        yield schedule.mark_sent(bundles)


@given(
    st.lists(st.tuples(st.integers(0, 10**6), st.booleans(), st.booleans()), min_size=1, max_size=9), st.integers(2, 9)
)
def test_slicing_preserves_all_bytes_in_order(files, slice_count):
    sizes = {f"f{index}": size for index, (size, _, _) in enumerate(files)}
    placement = build_placement(
        2, {name: [int(node)] for name, (_, node, _) in zip(sizes, files, strict=True)}, [[0], [1]]
    )
    unsplittable = {name for name, (_, _, is_unsplittable) in zip(sizes, files, strict=True) if is_unsplittable}
    tasks = group_into_tasks(list_file_splits(placement, sizes), placement)
    splits = [
        split
        for task in slice_tasks(tasks, placement, slice_count, lambda split: split.name not in unsplittable, 1)
        for split in task.splits
    ]
    covered = Counter()
    for split in splits:
        assert split.start == covered[split.name] and split.stop in (None, split.start + split.size)
        covered[split.name] += split.size
    assert covered == sizes and [split.file_index for split in splits] == sorted(split.file_index for split in splits)
    assert all(split.size == sizes[split.name] for split in splits if split.name in unsplittable)


def test_slices_are_equal_for_unequal_files():
    sizes = {"a": 7000, "b": 500, "c": 4500}
    placement = build_placement(1, {name: [0] for name in sizes}, [[0]])
    tasks = slice_tasks(
        group_into_tasks(list_file_splits(placement, sizes), placement), placement, 4, lambda _: True, 1
    )
    assert [sum(split.size for split in task.splits) for task in tasks] == [3000] * 4


@pytest.mark.parametrize("slice_count, wave_count", [(4, 4), (1, 4), (2, 5)])
def test_waves_send_each_value_once_at_the_cost_of_one_shuffle(slice_count, wave_count):
    holders, _, schedule = make_symmetric_schedule(7, 3, slice_count, wave_count)
    sent = np.zeros((len(holders), 7), int)
    masks = []
    for tasks, mask in send_all_ready(schedule, np.ones(len(holders), bool)):
        masks.append(np.zeros_like(sent))
        masks[-1][tasks] = mask
        sent += masks[-1]
    assert len(masks) == wave_count - 1 and sent.max() == 1

    def compute_cost(mask):
        by_holders = {nodes: 1200 * mask[np.array(holders) == nodes].sum(axis=0) for nodes in set(holders)}
        return compute_formula_cost(osct, compute_cell_sizes(by_holders, [1 << rank for rank in range(7)]))

    assert sum(map(compute_cost, [*masks, 1 - sent])) == pytest.approx(compute_cost(np.ones_like(sent)))


def test_unsliced_tasks_give_early_first_wave_with_many_holder_sets():
    holders, layout, schedule = make_symmetric_schedule(12, 4, slice_count=1, wave_count=8)
    by_node = [[task for task in layout.task_order if has_node(holders[task], rank)] for rank in range(12)]
    unfinished = {task for node_tasks in by_node for task in node_tasks[len(node_tasks) * 2 // 5 :]}
    is_finished = np.array([task not in unfinished for task in range(len(holders))])
    assert schedule.select_bundles(is_finished) is not None


def test_straggler_delays_only_its_clusters():
    holders, _, schedule = make_symmetric_schedule(6, 3, slice_count=4, wave_count=4)
    ((tasks, mask),) = send_all_ready(schedule, np.array([not has_node(nodes, 2) for nodes in holders]))
    assert len(tasks) == len(holders) // 2 and not mask[:, 2].any() and mask.sum() == 2 * len(tasks)


@pytest.mark.parametrize(
    ("maps_records", "waves", "expected_count"), [(True, None, 2), (False, None, 8), (True, "auto", 8)]
)
def test_auto_slices_records_little_unless_waves_are_requested(maps_records, waves, expected_count):
    spec = Spec.parse({"input": ["a"], "scheme": "auto", "link_rate": "1mbit", "waves": waves}, job="job.py")
    session = SimpleNamespace(spec=spec, world=SimpleNamespace(size=2, allgather=lambda item: [item]))
    setup = Mock(traits=Mock(maps_records=maps_records, merges_tasks=False, has_combiner=False))
    setup.loader.runner.worker_count = 1
    replicas = SimpleNamespace(placement=SimpleNamespace(holders={"a": 0b11}), sizes={"a": 1 << 30})
    assert choose_waves(session, setup, replicas, Mock(is_resuming=False)).slice_count == expected_count
