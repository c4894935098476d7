"""`TaskScheduler` is the one driver of Map: it submits this node's tasks to a `Runner`.

A `SchedulingPolicy` selects and cancels them. Fixed schemes use `FifoPolicy`, `auto` begins with `WorkStealingPolicy`,
and `WavePolicy` shuffles during Map.
"""

import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from functools import cache
from itertools import islice
from math import inf
from typing import TYPE_CHECKING

from cdcmr.runtime.arena import PERMANENT
from cdcmr.runtime.map_output import DISCARDED, TaskOutput
from cdcmr.runtime.tasks import format_file_names
from cdcmr.runtime.workers.calls import TaskRequest, TaskResult, UnreadableReplica, map_tasks
from cdcmr.runtime.workers.runner import Call
from cdcmr.transport.waiting import READY, Coroutine, Wait
from cdcmr.utils.logs import Logger
from cdcmr.utils.nodeset import NodeSet, has_node

if TYPE_CHECKING:
    from cdcmr.runtime.stages.map import MapResult, MapStage

logger = Logger(__name__)

POLL_SECONDS = 0.1  # between two checks of a deadline
BATCH_SECONDS = 0.4  # the target duration of a batch of short tasks, whose results arrive together
MIN_PENDING_BATCHES = 32  # for each worker. So batches shrink towards the end, and workers finish together


class SchedulingPolicy(ABC):
    """Decides which tasks this node maps. Tasks are identified by their index."""

    expected_bytes: int  # the input that this node will probably map, for the progress display
    stall_seconds = inf  # a task that makes no progress for this long is cancelled

    @abstractmethod
    def take_tasks(self, has_free_slot: bool) -> Sequence[int]:
        """Return the tasks to submit now as one batch, if any. Without a free slot, the batch is queued."""

    def get_wait(self) -> Wait:
        """Return the wait for the next call of `take_tasks`. A finished task ends it too."""
        return Wait(POLL_SECONDS)

    def adapt_lifetimes(self, task_index: int, lifetimes: Sequence[int]) -> Sequence[int]:
        """Return the lifetime of each function's values, given those of a run without waves."""
        return lifetimes

    @abstractmethod
    def is_done(self, has_running_tasks: bool) -> bool:
        """Return True if scheduling should end. Any running tasks are then cancelled."""

    def is_redundant(self, task_index: int) -> bool:
        """Return True if the running task `task_index` should be cancelled."""
        return False

    def on_task_finished(self, task_index: int, output: TaskOutput) -> None:  # noqa: B027
        """Called when this node has finished a task."""

    def on_task_failed(self, task_index: int, files: Sequence[str]) -> None:  # noqa: B027
        """Called when this node cannot map a task, because it cannot read `files`."""

    def finish(self) -> Coroutine[None]:
        """Runs when this node has no more tasks."""
        yield from ()


class FifoPolicy(SchedulingPolicy):
    """Maps this node's missing tasks of `holders` in order, until the monotonic time `deadline`."""

    def __init__(self, stage: "MapStage", state: "MapResult", holders: Sequence[NodeSet], deadline: float) -> None:
        self._stage, self._deadline, self._sizes = stage, deadline, [task.size for task in state.tasks]
        self._missing_holders = [nodes & ~current for nodes, current in zip(holders, state.holders, strict=True)]
        rank = stage.session.world.rank
        self._pending = deque(index for index, nodes in enumerate(self._missing_holders) if has_node(nodes, rank))
        self.expected_bytes = sum(self._sizes[index] for index in self._pending)
        self._mapped_bytes, self._map_seconds = 0, 0.0

    def take_tasks(self, has_free_slot: bool) -> Sequence[int]:
        if not (has_free_slot and self._pending):
            return []
        worker_count = self._stage.runner.worker_count
        if not worker_count or self._stage.checkpoint.is_persistent:  # it must know which task was interrupted
            return [self._pending.popleft()]
        return self._take_batch(islice(self._pending, 1 + len(self._pending) // (MIN_PENDING_BATCHES * worker_count)))

    def _take_batch(self, candidates: Iterable[int]) -> list[int]:
        """Take as many of `candidates`, the first pending tasks, as should take `BATCH_SECONDS`, but at least one."""
        count, size = 0, 0
        for index in candidates:
            size += self._sizes[index]
            if count and size * self._map_seconds >= BATCH_SECONDS * self._mapped_bytes:
                break
            count += 1
        return [self._pending.popleft() for _ in range(count)]

    def on_task_finished(self, task_index: int, output: TaskOutput) -> None:
        self._mapped_bytes += self._sizes[task_index]
        self._map_seconds += output.seconds

    def is_done(self, has_running_tasks: bool) -> bool:
        return not (self._pending or has_running_tasks) or time.monotonic() > self._deadline


class TaskScheduler:
    """Runs one round of Map on this node, and adds the values to the output of `state`."""

    def __init__(self, stage: "MapStage", state: "MapResult", policy: SchedulingPolicy) -> None:
        self._stage, self._runner, self._state, self._policy = stage, stage.runner, state, policy
        self._running: dict[Call[list[TaskResult]], Sequence[int]] = {}  # the task indexes of each batch
        self._get_lifetimes, self._finished_bytes = cache(self._compute_lifetimes), 0
        self.finished_tasks: list[int] = []
        self.unreadable: dict[str, str] = {}  # the reason, by file name
        self.modified_paths: set[str] = set()  # that were written to or touched while a finished task read them

    def run(self) -> Coroutine[None]:
        """Submit tasks and collect their results until the policy is done."""
        session, policy, runner = self._stage.session, self._policy, self._runner
        session.status.track_progress(lambda: self._finished_bytes + runner.get_done_bytes(), policy.expected_bytes)
        while not policy.is_done(has_running_tasks=bool(self._running)):
            wait = None
            while task_indexes := policy.take_tasks(runner.has_free_slot):
                self._submit(task_indexes)
                wait = READY
            with session.measure_time("map") if self._running else nullcontext():  # else it only waits for others
                yield wait or runner.add_workers_to(policy.get_wait())
                self._collect_results()
        for call in list(self._running):
            self._cancel(call, "it is not needed any more")
        yield from policy.finish()

    def _compute_lifetimes(self, holders: NodeSet) -> list[int]:
        """Keep the values of the functions that this node or a node outside `holders` reduces."""
        rank, reducers = self._stage.session.world.rank, self._state.replicas.placement.reducers
        return [PERMANENT if has_node(nodes, rank) or nodes & ~holders else DISCARDED for nodes in reducers]

    def _submit(self, task_indexes: Sequence[int]) -> None:
        state, replicas, requests = self._state, self._state.replicas, []
        for index in task_indexes:
            task = state.tasks[index]
            logger.debug("Map task %d is submitted: %s, %d bytes.", index, task, task.size)
            self._stage.checkpoint.record_task_start(task)
            holders = 0 if self._stage.keeps_all_values else task.find_data_local_nodes(replicas.placement)
            lifetimes = self._policy.adapt_lifetimes(index, self._get_lifetimes(holders))
            splits = [replicas.locate_split(split.name, split.start, split.stop) for split in task.splits]
            requests.append(TaskRequest(splits, task.splits[0].file_index, lifetimes))
        description = f"mapping {format_file_names(requests[0].splits[0].name, requests[-1].splits[-1].name)}"
        call = Call(description, map_tasks, requests, state.output.arena, state.output.compressed)
        self._running[call] = task_indexes
        self._runner.submit(call)

    def _collect_results(self) -> None:
        try:
            for call in self._runner.poll():
                for task_index, result in zip(self._running.pop(call), call.result, strict=True):
                    self._record_result(task_index, result)
        except Exception:  # a timeout or a signal raises no Exception
            self._stage.checkpoint.record_job_error()
            raise
        for call, (task_index, *_) in list(self._running.items()):  # policies that cancel tasks do not batch them
            task, seconds = self._state.tasks[task_index], self._policy.stall_seconds
            if self._policy.is_redundant(task_index):
                self._cancel(call, "another node has finished it")
            elif seconds < inf and (location := self._runner.find_stall_location(call, seconds)) is not None:
                self._cancel(call, "it has stalled")
                reason = f"the job has not got past {location or task} in {seconds:.0f} s"
                reason += " (with --timeout, it may take as long as that allows)"
                self._fail(task_index, [split.name for split in task.splits], reason)

    def _record_result(self, task_index: int, result: TaskResult) -> None:
        if isinstance(result, UnreadableReplica):
            self._fail(task_index, [result.name], result.reason)
            return
        task, (output, reads) = self._state.tasks[task_index], result
        logger.debug("Map task %d is done after %.2f s.", task_index, output.seconds)
        self._stage.checkpoint.record_task(task, output)
        self._state.output.tasks[task] = output
        for path, (ranges, saw_write) in reads:
            self._stage.read_ranges[path] |= ranges
            if saw_write:
                self.modified_paths.add(path)
        self.finished_tasks.append(task_index)
        self._finished_bytes += task.size
        self._policy.on_task_finished(task_index, output)

    def _cancel(self, call: Call[list[TaskResult]], reason: str) -> None:
        logger.debug("Map task %d is cancelled, because %s.", self._running.pop(call)[0], reason)
        self._runner.cancel(call)

    def _fail(self, task_index: int, files: Sequence[str], reason: str) -> None:
        logger.debug("Map task %d cannot be done here: %s.", task_index, reason)
        self.unreadable.update(dict.fromkeys(files, reason))
        self._policy.on_task_failed(task_index, files)
