"""`MapOutputTracker` tells rank 0 which tasks all their holders have finished, and so which waves are ready."""

import pickle
import time
from collections.abc import Callable, Sequence

from cdcmr.transport.control import ControlCommunicator
from cdcmr.transport.waiting import Coroutine, poll_until
from cdcmr.utils.arrays import BoolArray, IntArray, to_int_array
from cdcmr.utils.nodeset import NodeSet

RECHECK_SECONDS = 0.25  # the longest time between two readiness checks, which depend on the clock too


class MapOutputTracker:
    """All ranks send updates, and rank 0 receives them. The attributes are valid only there."""

    def __init__(self, world: ControlCommunicator, pending_holders: Sequence[NodeSet], time_origin: float) -> None:
        """Collective. `pending_holders` has, for each task, the nodes that have yet to map it."""
        self._world, self._mailbox, self._time_origin = world, world.create_mailbox(), time_origin
        self._pending_counts = to_int_array(nodes.bit_count() for nodes in pending_holders)
        self._end_seconds: list[float] = []  # from the origin to the end of Map, of the nodes that have finished
        self._has_failed_task = False  # then its waves will never be ready

    @property
    def is_map_done(self) -> bool:
        return len(self._end_seconds) == self._world.size

    @property
    def is_final(self) -> bool:
        """Whether it is futile to wait for more tasks."""
        return self.is_map_done or self._has_failed_task

    def report(self, finished_tasks: list[int], has_failed: bool = False, end_seconds: float | None = None) -> None:
        self._mailbox.send(0, pickle.dumps((finished_tasks, has_failed, end_seconds)))

    def report_end(self, finished_tasks: list[int]) -> Coroutine[None]:
        """Report this node's last finished tasks, and wait until all its updates have left."""
        self.report(finished_tasks, end_seconds=time.monotonic() - self._time_origin)
        yield from poll_until(self._mailbox.is_flushed)

    def wait_for_selection(self, select: Callable[[BoolArray], IntArray | None]) -> Coroutine[IntArray]:
        """Collective. Broadcast the first result of `select` that is not None, or an empty one once `is_final`.

        Rank 0 calls `select` repeatedly, with the mask of the tasks that all their holders have finished.
        """
        selection = None
        if self._world.rank == 0:
            self._receive_updates()
            while (selection := select(self._pending_counts == 0)) is None and not self.is_final:
                yield from poll_until(self._receive_updates, RECHECK_SECONDS)
        return (yield from self._world.ibroadcast(to_int_array([]) if selection is None else selection))

    def wait_for_end(self) -> Coroutine[float]:
        """On rank 0, wait until all nodes have finished Map. Return how long ago that was when this was called."""
        call_seconds = time.monotonic() - self._time_origin
        while self._world.rank == 0 and not self.is_map_done:
            yield from poll_until(self._receive_updates)
        return max(0, call_seconds - max(self._end_seconds, default=call_seconds))

    def _receive_updates(self) -> bool:
        """Return True if there were any."""
        messages = self._mailbox.receive_all()
        for _, data in messages:
            finished_tasks, has_failed, end_seconds = pickle.loads(data)
            self._pending_counts[finished_tasks] -= 1
            self._has_failed_task |= has_failed
            if end_seconds is not None:
                self._end_seconds.append(end_seconds)
        return bool(messages)
