"""The map stage. It runs in rounds: each node maps what its policy selects, and then all exchange what they hold.

One round suffices unless a replica turns out to be unreadable. The affected tasks are then regrouped around that file,
and mapped in the next round.
"""

import os
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from math import inf
from typing import NamedTuple

from cdcmr.io.versions import ReadRange, verify_ranges
from cdcmr.runtime.arena import Arena
from cdcmr.runtime.checkpoint.base import Checkpoint
from cdcmr.runtime.job_setup import JobSetup
from cdcmr.runtime.map_output import MapOutput
from cdcmr.runtime.replicas import LostReplicas, ReplicaCatalog
from cdcmr.runtime.scheduler import SchedulingPolicy, TaskScheduler
from cdcmr.runtime.session import Session
from cdcmr.runtime.tasks import MapTask, group_into_tasks, select_reporting_holder
from cdcmr.runtime.workers.calls import compress_task, merge_tasks
from cdcmr.runtime.workers.runner import Call, Runner
from cdcmr.transport.waiting import Coroutine
from cdcmr.utils.arrays import IntArray
from cdcmr.utils.nodeset import NodeSet, has_node


@dataclass(frozen=True)
class MapResult:
    """The state of Map after a round. All fields except `output` are equal on all ranks."""

    replicas: ReplicaCatalog
    tasks: Sequence[MapTask]  # in input order
    holders: Sequence[NodeSet]  # the nodes that have finished each task, and so hold its values
    output: MapOutput

    @property
    def readers(self) -> list[NodeSet]:
        """For each task, the nodes that can read its input."""
        return [task.find_data_local_nodes(self.replicas.placement) for task in self.tasks]

    def get_reported_sizes(self, rank: int) -> dict[int, IntArray]:
        """Return the value bytes by function of each task whose reporting holder is `rank`, by task index."""
        return {
            index: self.output.tasks[task].bytes_by_function
            for index, task in enumerate(self.tasks)
            if select_reporting_holder(self.holders[index]) == rank
        }

    def restrict_holders(self, target_holders: Sequence[NodeSet], rank: int) -> "MapResult":
        """Discard each task's replicas outside `target_holders`, unless it has no others."""
        holders = [current & target or current for current, target in zip(self.holders, target_holders, strict=True)]
        local_tasks = [task for task, nodes in zip(self.tasks, holders, strict=True) if has_node(nodes, rank)]
        output = replace(self.output, tasks={task: self.output.tasks[task] for task in local_tasks})
        return replace(self, holders=holders, output=output)


class MapTarget(NamedTuple):
    """What the nodes should map next."""

    holders: Sequence[NodeSet]  # by task
    deadline: float = inf  # the monotonic time at which they give up, if every task has another holder
    uses_waves: bool = False


@dataclass(frozen=True)
class MapStage:
    """Runs rounds of Map, and compresses and merges their values."""

    session: Session
    setup: JobSetup
    checkpoint: Checkpoint
    # If False, a node discards the values of a function if all its reducers are other nodes that map the task too.
    keeps_all_values: bool
    # What this node has read in all rounds, by path.
    read_ranges: dict[str, set[ReadRange]] = field(default_factory=lambda: defaultdict(set))

    @property
    def runner(self) -> Runner:
        return self.setup.loader.runner

    def restore(
        self, replicas: ReplicaCatalog, tasks: Sequence[MapTask], arena: Arena, shared_digest: str
    ) -> MapResult:
        """Return the state before the first round, with any tasks from the checkpoint. Collective if resuming."""
        session = self.session
        with session.abort.track_activity("checking the tasks in its checkpoint"):
            restored = self.checkpoint.restore_tasks(tasks, shared_digest)
        compressed, holders = session.spec.compress == "zstd", [0] * len(tasks)
        if not self.checkpoint.history.is_resuming:
            return MapResult(replicas, tasks, holders, MapOutput(arena, compressed, {}))

        restored_indexes = [task_index for task_index, task in enumerate(tasks) if task in restored]
        has_compressed = any(output.blocks.compressed for output in restored.values())
        reports = session.world.allgather((restored_indexes, has_compressed))
        for rank, (task_indexes, is_peer_compressed) in enumerate(reports):
            compressed |= is_peer_compressed
            for task_index in task_indexes:
                holders[task_index] |= 1 << rank
        result = MapResult(replicas, tasks, holders, MapOutput(arena, False, restored))
        result = self._regroup_tasks(result, replicas, must_redo=[not nodes for nodes in result.readers])
        return self.compress(result, arena) if compressed else result  # `auto` may have compressed only some

    def run_until_complete(
        self, result: MapResult, create_policy: Callable[[MapResult], SchedulingPolicy]
    ) -> MapResult:
        """Collective. Run rounds until every task has a holder."""
        while not all(result.holders):
            result = self.run_round(result, create_policy(result))
        return result

    def run_round(self, previous: MapResult, policy: SchedulingPolicy, *coroutines: Coroutine[None]) -> MapResult:
        """Collective. Map the tasks that `policy` selects, beside `coroutines`, and return the new state."""
        self.checkpoint.record_task_list(previous.tasks)
        world, scheduler = self.session.world, TaskScheduler(self, previous, policy)
        world.run(scheduler.run(), *coroutines)
        reports = world.allgather((scheduler.finished_tasks, scheduler.unreadable, scheduler.modified_paths))
        self._verify_reads(previous.replicas, {path for *_, modified_paths in reports for path in modified_paths})
        holders, lost = list(previous.holders), LostReplicas()
        for rank, (finished_tasks, unreadable, _) in enumerate(reports):
            for task_index in finished_tasks:
                holders[task_index] |= 1 << rank
            lost |= {(rank, name): reason for name, reason in unreadable.items()}
        result = replace(previous, holders=holders)
        if not lost:
            return result
        pairs = zip(holders, result.readers, strict=True)
        must_redo = [not nodes or (bool(readers & ~nodes) and not self.keeps_all_values) for nodes, readers in pairs]
        return self._regroup_tasks(result, result.replicas.drop_replicas(lost, self.session), must_redo)

    def _verify_reads(self, replicas: ReplicaCatalog, modified_paths: Collection[str]) -> None:
        """Raise InputError if tasks have read different versions of one of `modified_paths`.

        No node is reading now. So if each finds the ranges that it read unchanged, all have read the current version.
        """
        for path in sorted(self.read_ranges.keys() & modified_paths):
            ranges = set(self.read_ranges[path])
            if path in replicas.digests:  # it must still equal the other replicas
                ranges.add(ReadRange(0, replicas.versions[path].file.size, replicas.digests[path]))
            with self.session.abort.track_activity(f"reading {path!r} again"):
                verify_ranges(os.path.join(replicas.directory, path), ranges)

    def compress(self, result: MapResult, arena: Arena) -> MapResult:
        """Copy this node's values into `arena`, compressed. Later rounds compress their values too."""
        outputs = dict(result.output.tasks)
        calls = [
            (task, Call("compressing the values", compress_task, output, result.output.arena, arena))
            for task, output in outputs.items()
            if not output.blocks.compressed
        ]
        with self.session.measure_time("map"):
            for task, output in self.runner.run_all(calls):
                self.checkpoint.record_task(task, output, is_new=False)
                outputs[task] = output
        return replace(result, output=MapOutput(arena, True, outputs))

    def merge_tasks(self, result: MapResult) -> MapResult:
        """Merge all tasks that have the same holders, for a job whose values are unordered.

        Every holder merges the same values, so no communication is needed. A checkpoint stores only the original
        tasks, and a resumed run merges them again.
        """
        groups: dict[NodeSet, list[MapTask]] = defaultdict(list)
        for task, holders in zip(result.tasks, result.holders, strict=True):
            groups[holders].append(task)
        merged_tasks, outputs, calls = [], {}, []
        for holders, tasks in groups.items():
            merged_tasks.append(merged := MapTask(tuple(split for task in tasks for split in task.splits)))
            if has_node(holders, self.session.world.rank):
                parts = [result.output.tasks[task] for task in tasks]
                outputs[merged] = parts[0]
                if len(parts) > 1:
                    description = f"combining the values of {merged}"
                    calls.append((merged, Call(description, merge_tasks, parts, result.output.arena)))
        with self.session.measure_time("map"):
            outputs.update(self.runner.run_all(calls))
        return replace(result, tasks=merged_tasks, holders=list(groups), output=replace(result.output, tasks=outputs))

    def _regroup_tasks(self, result: MapResult, replicas: ReplicaCatalog, must_redo: Sequence[bool]) -> MapResult:
        """Regroup the tasks that `must_redo` selects by their holders in `replicas`, and discard their values."""
        holders: dict[MapTask, NodeSet] = {}
        for task, finished, redo in zip(result.tasks, result.holders, must_redo, strict=True):
            holders |= dict.fromkeys(group_into_tasks(task.splits, replicas.placement), 0) if redo else {task: finished}
        valid_outputs = {task: output for task, output in result.output.tasks.items() if holders.get(task)}
        return MapResult(replicas, list(holders), list(holders.values()), replace(result.output, tasks=valid_outputs))
