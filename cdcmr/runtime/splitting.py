"""Divide the input into map tasks.

The result depends only on data that all ranks share. So all create identical tasks, whose replicas produce equal bytes.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import groupby, pairwise
from math import ceil, inf

from cdcmr.runtime.checkpoint.base import AttemptHistory
from cdcmr.runtime.input_placement import get_split_alignment
from cdcmr.runtime.job_setup import JobSetup
from cdcmr.runtime.replicas import ReplicaCatalog
from cdcmr.runtime.session import Session
from cdcmr.runtime.tasks import AUTO_TASKS_PER_NODE, InputSplit, MapTask, group_into_tasks
from cdcmr.spec import AUTO, Spec
from cdcmr.topology.placement import Placement, divide_range
from cdcmr.utils.nodeset import NodeSet, get_members
from cdcmr.utils.units import format_count

TASKS_PER_WORKER = 2  # so that workers finish at about the same time; more tasks would combine less well
RESUMED_TASKS_PER_WORKER = 16  # in a resumed run, because an interruption loses the running task
SIZE_MARGIN = 1.01  # so that rounding does not leave a small extra task
MIN_SPLIT_BYTES = 64  # about one line
MIN_SPLIT_FRACTION = 0.02  # of a slice; slicing creates no smaller split
MIN_BYTES_PER_NODE = 1024  # idle nodes cause no warning if each would get less of the file


class TaskSplitter:
    """Creates the map tasks for the files of `replicas`."""

    def __init__(self, spec: Spec, setup: JobSetup, replicas: ReplicaCatalog) -> None:
        self.replicas = replicas
        self._spec, self._setup, self._traits = spec, setup, setup.traits
        self._placement, self._slot_counts = replicas.placement, setup.nodes.slot_counts
        self._alignment = get_split_alignment(spec, setup.traits)

    def create_tasks(self, history: AttemptHistory) -> Sequence[MapTask]:
        """Return the tasks in input order. A resumed run reuses those of `history`, even if its nodes have changed.

        Small tasks lose less work on an interruption, but produce more bytes to shuffle and can affect the output. So
        a run with a checkpoint starts with the default tasks, and subdivides them only after an interruption.
        """
        if not (history.is_resuming and self._are_splits_current(history.tasks)):
            return self._create_default_tasks()
        # Regrouping must be invisible to the job, and the checkpoint would store merged tasks twice.
        may_regroup = self._traits.maps_records and not (self._traits.has_combiner or self._traits.merges_tasks)
        if history.stuck_tasks or (may_regroup and not self._spec.lost_nodes):
            return list(self._subdivide_unfinished_tasks(history))
        return history.tasks

    def slice_for_waves(self, tasks: Sequence[MapTask], slice_count: int) -> Sequence[MapTask]:
        """Divide `tasks` at slice boundaries. An explicit --waves allows files to be split, as --workers does."""
        if slice_count == 1:
            return tasks
        may_split_files = self._spec.waves is not None or self._may_split_files()

        def is_splittable(split: InputSplit) -> bool:
            return may_split_files and split.name not in self.replicas.unsplittable

        return list(slice_tasks(tasks, self._placement, slice_count, is_splittable, self._alignment))

    def _create_default_tasks(self) -> list[MapTask]:
        splits = list(list_file_splits(self._placement, self.replicas.sizes))
        parallel_ranks = [rank for rank, count in enumerate(self._slot_counts) if count > 1]
        max_bytes = self._compute_task_size(splits, parallel_ranks, TASKS_PER_WORKER) if parallel_ranks else inf
        if max_bytes < inf and self._may_split_files():
            splits = list(self._divide_splits(splits, max_bytes))
        if self._spec.scheme == AUTO:
            # Work stealing needs several tasks per node. Ranks that were fitted to the cores of one host are equally
            # fast, so one task for each is best there.
            node_bytes = MapTask(tuple(splits)).size / len(self._slot_counts)
            is_fitted = self._spec.is_fitted_to_cores
            max_bytes = min(max_bytes, node_bytes * SIZE_MARGIN if is_fitted else node_bytes / AUTO_TASKS_PER_NODE)
        return self._group_splits(splits, max_bytes)

    def _compute_task_size(self, splits: Iterable[InputSplit], ranks: Iterable[int], tasks_per_slot: int) -> float:
        """Return the largest task size at which each of `ranks` has `tasks_per_slot` tasks."""
        slot_counts = self._slot_counts
        node_bytes = [0.0] * len(slot_counts)
        for split in splits:
            holders = get_members(self._placement.holders[split.name])
            total_slots = sum(slot_counts[rank] for rank in holders)
            for rank in holders:  # under `auto`, the holders of a file share its first Map pass
                fraction = slot_counts[rank] / total_slots if self._spec.scheme == AUTO else 1
                node_bytes[rank] += (split.size + 1) * fraction
        sizes = [node_bytes[rank] / slot_counts[rank] / tasks_per_slot for rank in ranks if node_bytes[rank]]
        if not sizes:
            return inf
        min_size = max(sizes) / max(slot_counts) / TASKS_PER_WORKER  # a nearly idle node must not make all tasks tiny
        return max(min(sizes), min_size) * SIZE_MARGIN

    def _are_splits_current(self, tasks: Sequence[MapTask]) -> bool:
        """Return True if each file with several splits is still splittable, and has the sum of their sizes."""
        sizes_by_name = defaultdict(list)
        for task in tasks:
            for split in task.splits:
                sizes_by_name[split.name].append(split.size)
        return all(
            sum(sizes) == self.replicas.sizes[name] and name not in self.replicas.unsplittable
            for name, sizes in sizes_by_name.items()
            if len(sizes) > 1
        )

    def _subdivide_unfinished_tasks(self, history: AttemptHistory) -> Iterator[MapTask]:
        """Files are split only once a task is stuck, and those of a placement file only with --workers."""
        may_split = history.stuck_tasks and self._may_split_files()
        all_splits = (split for task in history.tasks for split in task.splits)
        default_bytes = self._compute_task_size(all_splits, range(len(self._slot_counts)), RESUMED_TASKS_PER_WORKER)
        for task in history.tasks:
            if task in history.finished_tasks and task not in history.stuck_tasks:
                yield task
                continue
            stuck_bytes = task.size / RESUMED_TASKS_PER_WORKER * SIZE_MARGIN
            max_bytes = stuck_bytes if task in history.stuck_tasks else default_bytes
            splits = self._divide_splits(task.splits, max_bytes) if may_split else task.splits
            yield from self._group_splits(splits, max_bytes)

    def _may_split_files(self) -> bool:
        """Return True if cdcmr has placed the input. The files of a placement file are split only with --workers."""
        return self._setup.is_auto_placed or self._setup.nodes.has_explicit_workers

    def _divide_splits(self, splits: Iterable[InputSplit], max_bytes: float) -> Iterator[InputSplit]:
        for split in splits:
            if split.name in self.replicas.unsplittable:
                yield split
            else:
                count = ceil(split.size / max(max_bytes, MIN_SPLIT_BYTES))
                targets = (split.start + split.size * index / count for index in range(1, count))
                yield from _divide_split(split, targets, self._alignment)

    def _group_splits(self, splits: Iterable[InputSplit], max_bytes: float) -> list[MapTask]:
        return group_into_tasks(splits, self._placement, max_bytes if self._traits.merges_files else 0)


def list_file_splits(placement: Placement, sizes: Mapping[str, int]) -> Iterator[InputSplit]:
    """Yield one split for each file of `placement`, in input order."""
    for index, name in enumerate(placement.holders):
        file_range = placement.get_file_range(name)
        yield InputSplit(index, file_range.start, file_range.stop, name, sizes[name])


def _divide_split(
    split: InputSplit, targets: Iterable[float], alignment: int, min_bytes: float = 1
) -> list[InputSplit]:
    """Divide `split` near the file offsets `targets`, into splits of at least `min_bytes`.

    >>> [(split.stop, split.size) for split in _divide_split(InputSplit(0, 0, None, "log", 9000), [1000], alignment=1)]
    [(1000, 1000), (None, 8000)]
    """
    *starts, end = divide_range(split.start, split.start + split.size, targets, alignment, min_bytes, min_bytes)
    leading = [split._replace(start=start, stop=stop, size=stop - start) for start, stop in pairwise(starts)]
    return [*leading, split._replace(start=starts[-1], size=end - starts[-1])] if leading else [split]


def slice_tasks(
    tasks: Sequence[MapTask],
    placement: Placement,
    slice_count: int,
    is_splittable: Callable[[InputSplit], bool],
    alignment: int,
) -> Iterator[MapTask]:
    """Divide the input of each holder set into `slice_count` equal slices, since coding needs values of equal size.

    Yield the same input in the same order. No task spans two slices, unless it is a single unsplittable split.
    """
    task_holders = [task.find_data_local_nodes(placement) for task in tasks]
    total_bytes, positions = Counter[NodeSet](), Counter[NodeSet]()
    for task, holders in zip(tasks, task_holders, strict=True):
        total_bytes[holders] += sum(split.size for split in task.splits)
    for task, holders in zip(tasks, task_holders, strict=True):
        slice_bytes = max(total_bytes[holders], 1) / slice_count
        min_bytes = max(MIN_SPLIT_BYTES, MIN_SPLIT_FRACTION * slice_bytes)
        indexed_splits = []
        for original in task.splits:
            start = positions[holders]
            slice_ends = range(int(start / slice_bytes) + 1, int((start + original.size) / slice_bytes) + 1)
            targets = [original.start + index * slice_bytes - start for index in slice_ends if is_splittable(original)]
            for split in _divide_split(original, targets, alignment, min_bytes):
                slice_index = min(int((positions[holders] + split.size / 2) / slice_bytes), slice_count - 1)
                indexed_splits.append((slice_index, split))
                positions[holders] += split.size
        for _, group in groupby(indexed_splits, lambda pair: pair[0]):
            yield MapTask(tuple(split for _, split in group))


def warn_of_idle_nodes(session: Session, setup: JobSetup, replicas: ReplicaCatalog) -> None:
    """Warn if some nodes have nothing to map, because input that cdcmr placed could not be split finely enough."""
    if session.world.rank != 0 or not setup.is_auto_placed:
        return
    placement, sizes, node_count = replicas.placement, replicas.sizes, setup.active_nodes.bit_count()
    largest_name = max(sizes, key=sizes.__getitem__)
    path = placement.get_file_range(largest_name).path
    paths = placement.group_by_path(sizes)
    range_sizes = [sizes[name] for name in paths[path]]
    replica_count = 1 if session.spec.scheme == AUTO else placement.holders[largest_name].bit_count()
    busy_count = sum(any(sizes[name] for name in node.files) for node in placement.nodes)
    piece_count = sum(map(bool, sizes.values()))
    if (is_parquet := (session.spec.format or setup.traits.format) == "parquet") and len(paths) < node_count:
        with session.abort.track_activity(f"opening {largest_name!r}"):
            piece_count = min(piece_count, sum(map(_count_row_groups, paths)))
    idle_count = node_count - min(busy_count, replica_count * piece_count)
    if idle_count <= 0 or sum(range_sizes) < MIN_BYTES_PER_NODE * node_count:
        return
    if reason := replicas.unsplittable.get(largest_name):
        reason = f"is not split, because {reason}"
    elif is_parquet:
        reason = "is split only between row groups, and has too few"
    elif get_split_alignment(session.spec, setup.traits) > 1:
        reason = "is split only at multiples of --split; pass a smaller one"
    elif not all(range_sizes):
        reason = f"is split only between {'rows' if setup.traits.reads_npy else 'records'}, and has too few"
    if reason:
        subject = f"{idle_count} of {format_count(node_count, 'node')} {'is' if idle_count == 1 else 'are'}"
        session.warn(f"{subject} idle during Map: {path} {reason}")


def _count_row_groups(path: str) -> int:
    from cdcmr.io.arrow import require_pyarrow

    arrow = require_pyarrow()
    try:
        return int(arrow.parquet.read_metadata(path).num_row_groups)
    except (arrow.ArrowException, OSError):  # Map reports why it cannot be read
        return 1
