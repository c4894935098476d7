"""A scheduling policy that maps each task once, on whichever of its holders starts it first.

There is no coordinator, since any rank may be the straggler. Each rank works through its queue, and broadcasts which
tasks it starts and finishes. Then it steals tasks that others have not started, and finally runs speculative copies of
tasks that are late.
"""

import pickle
import time
from collections import deque
from collections.abc import Callable, Sequence
from math import inf
from statistics import median

from cdcmr.runtime.map_output import TaskOutput
from cdcmr.runtime.scheduler import SchedulingPolicy
from cdcmr.runtime.session import Session
from cdcmr.runtime.tasks import MapTask
from cdcmr.topology.placement import Placement, add_holders
from cdcmr.transport.waiting import Coroutine, Wait
from cdcmr.utils.logs import Logger
from cdcmr.utils.nodeset import get_members, has_node

logger = Logger(__name__)

SPECULATION_FACTOR = 1.5  # a task that takes this many times its expected duration gets a speculative copy
EVENT_POLL_SECONDS = 0.005
EVENT_LATENCY_SECONDS = 0.04  # that the event of a finished task may be in flight
INITIAL_SPECULATION_SECONDS = 2.0  # after which a task is late, as long as none has finished
STALL_FACTOR = 20  # times the longest task's duration, after which a task counts as stalled


class WorkStealingPolicy(SchedulingPolicy):
    def __init__(
        self,
        session: Session,
        placement: Placement,
        tasks: dict[int, MapTask],
        slot_counts: Sequence[int],
        stall_seconds: float,
    ) -> None:
        """Collective. Schedule `tasks`, by index. One that makes no progress for `stall_seconds` is cancelled."""
        self._session, self._world, self._rank = session, session.world, session.world.rank
        self._mailbox = self._world.create_mailbox()
        self.stall_seconds = stall_seconds
        self._sizes = {task_index: task.size for task_index, task in tasks.items()}
        self._readers = {task_index: task.find_data_local_nodes(placement) for task_index, task in tasks.items()}
        self._replicas = dict(placement.holders)  # by file, without those that have failed

        self._relative_costs = [1 / count for count in slot_counts]
        readers, sizes = list(self._readers.values()), list(self._sizes.values())
        owners = add_holders([0] * len(tasks), readers, sizes, self._relative_costs, 1)
        self._owner = {task_index: get_members(nodes)[0] for task_index, nodes in zip(tasks, owners, strict=True)}
        # For each owner, its tasks that this node can read, and its bytes that no node has started.
        self._queues: list[deque[int]] = [deque() for _ in slot_counts]
        self._pending_bytes = [0] * len(slot_counts)
        for task_index, owner in self._owner.items():
            self._pending_bytes[owner] += self._sizes[task_index]
            if has_node(self._readers[task_index], self._rank):
                self._queues[owner].append(task_index)
        self.expected_bytes = self._pending_bytes[self._rank]
        self.has_started_local_task = False

        self._open = set(tasks)  # not finished, and some node can still map them
        self._unstarted = set(tasks)  # by any node
        self._start_times: dict[int, float] = {}  # the start of the latest attempt at each open task
        self._attempted: set[int] = set()  # by this node
        self._seconds_per_byte: list[float] = []  # of each finished task
        self._is_file_lost = False

    def take_tasks(self, has_free_slot: bool) -> Sequence[int]:
        if not has_free_slot:  # a queued task could not be stolen
            return []
        self._poll_events()
        for take in (self._take_local_task, self._steal_task, self._take_speculative_task):
            if (task_index := take()) is not None:
                self._attempted.add(task_index)
                self._call_on_all_ranks(self._record_start, task_index)
                return [task_index]
        return []

    def get_wait(self) -> Wait:
        return Wait(EVENT_POLL_SECONDS)

    def _take_local_task(self) -> int | None:
        queue = self._queues[self._rank]
        while queue:
            if (task_index := queue.popleft()) in self._unstarted:
                self.has_started_local_task = True
                return task_index
        return None

    def _steal_task(self) -> int | None:
        """Steal from the tail of the longest queue, which its owner would reach last."""
        for queue in self._queues:
            while queue and queue[-1] not in self._unstarted:
                queue.pop()
        if not (owners := [rank for rank, queue in enumerate(self._queues) if queue]):
            return None
        owner = max(owners, key=lambda rank: self._pending_bytes[rank] * self._relative_costs[rank])
        task_index = self._queues[owner].pop()
        logger.debug("Stealing map task %d from %s.", task_index, self._session.abort.node_names[owner])
        return task_index

    def _take_speculative_task(self) -> int | None:
        candidates = [
            index
            for index in self._start_times
            if index not in self._attempted and has_node(self._readers[index], self._rank)
        ]
        typical = median(self._seconds_per_byte) if candidates and self._seconds_per_byte else None
        for task_index in candidates:
            allowed_seconds = (
                INITIAL_SPECULATION_SECONDS
                if typical is None
                else SPECULATION_FACTOR * typical * self._sizes[task_index] + EVENT_LATENCY_SECONDS
            )
            if time.monotonic() - self._start_times[task_index] > allowed_seconds:
                logger.debug("Speculatively starting map task %d, which is late or has failed elsewhere.", task_index)
                return task_index
        return None

    def is_done(self, has_running_tasks: bool) -> bool:
        self._poll_events()
        return self._is_file_lost or not self._open

    def is_redundant(self, task_index: int) -> bool:
        return task_index not in self._open

    def on_task_finished(self, task_index: int, output: TaskOutput) -> None:
        self._call_on_all_ranks(self._record_finish, task_index, output.seconds)

    def on_task_failed(self, task_index: int, files: Sequence[str]) -> None:
        self._call_on_all_ranks(self._record_failure, task_index, self._rank, files)

    def finish(self) -> Coroutine[None]:
        return self._world.idrain(self._mailbox)

    def _call_on_all_ranks(self, method: Callable[..., None], *arguments: object) -> None:
        """Call a method of this policy now, and on each other rank when it next polls."""
        data = pickle.dumps((method.__name__, arguments))
        for rank in range(self._world.size):
            if rank != self._rank:
                self._mailbox.send(rank, data)
        method(*arguments)

    def _poll_events(self) -> None:
        for _, data in self._mailbox.receive_all():
            method_name, arguments = pickle.loads(data)
            getattr(self, method_name)(*arguments)

    def _record_start(self, task_index: int) -> None:
        if task_index in self._unstarted:
            self._unstarted.remove(task_index)
            self._pending_bytes[self._owner[task_index]] -= self._sizes[task_index]
        if task_index in self._open:
            self._start_times[task_index] = time.monotonic()

    def _record_finish(self, task_index: int, seconds: float) -> None:
        self._close_task(task_index)
        self._seconds_per_byte.append(seconds / self._sizes[task_index])
        self.stall_seconds = max(self.stall_seconds, STALL_FACTOR * seconds)

    def _record_failure(self, task_index: int, rank: int, files: Sequence[str]) -> None:
        for name in files:
            self._replicas[name] &= ~(1 << rank)
            self._is_file_lost |= not self._replicas[name]
        self._readers[task_index] &= ~(1 << rank)
        if not self._readers[task_index]:  # its files may each have a readable replica, so the next round regroups it
            self._close_task(task_index)
        elif task_index in self._open:
            self._start_times[task_index] = -inf  # it is late at once

    def _close_task(self, task_index: int) -> None:
        self._open.discard(task_index)
        self._start_times.pop(task_index, None)
