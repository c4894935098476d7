"""`WorkerPool` runs a job's code in worker processes, so that the rank only coordinates and shuffles.

A worker that is cancelled or has crashed is killed and replaced, so interrupted code never continues.
"""

import os
import signal
import socket
import sys
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any, TypeVar

from cdcmr.errors import JobError, translate_os_error
from cdcmr.runtime.failures import Failure
from cdcmr.runtime.protocol import KillWorker, StartWorker
from cdcmr.runtime.supervisor_client import get_supervisor_client
from cdcmr.runtime.workers.runner import Call, Runner
from cdcmr.runtime.workers.status import SharedWorkerStatus
from cdcmr.runtime.workers.worker import STATUS_INTERVAL_SECONDS, RankEnvironment, StreamOutput
from cdcmr.transport.waiting import Wait
from cdcmr.utils.channel import Channel, ChannelClosedError, PickledMessage, wait_readable
from cdcmr.utils.logs import Logger
from cdcmr.utils.processes import describe_exit_code, get_umask, strip_mpi_connection_variables
from cdcmr.utils.timeouts import FAILURE_WINDOW_SECONDS, SUPERVISOR_TIMEOUT_SECONDS, IdleTimer

if TYPE_CHECKING:
    from cdcmr.runtime.session import Session

logger = Logger(__name__)
T = TypeVar("T")

MAX_ATTEMPTS = 3
MAX_SENT_CALLS = 16  # for each worker; each call has descriptors, and Linux limits how many may be in flight
_INTERRUPT_STATUSES = {describe_exit_code(-signum) for signum in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)}
FLUSH_SECONDS = 0.002  # between two attempts to send queued calls that did not fit the socket
MAX_CHECK_GAP_SECONDS = 0.5  # a longer gap between checks means that the job was suspended, not stalled


class WorkerHandle:
    """The rank's handle of one worker process."""

    def __init__(self, check: Callable[[], None]) -> None:
        with translate_os_error("start a worker", "pass a smaller --workers"):
            self.status = SharedWorkerStatus()
            rank_socket, worker_socket = socket.socketpair()
            with worker_socket:
                self._supervisor = get_supervisor_client()
                response = self._supervisor.call(StartWorker(worker_socket, self.status), check=check)
        if isinstance(response, str):
            raise JobError(f"cannot start a worker: {response}; pass a smaller --workers")
        self.pid: int | None = response  # None if the supervisor has died. Then the channel is closed, as after a crash
        self.channel = Channel(rank_socket)
        self.initializer: str | None = None  # the description of the initializing request that it is running
        self.initialized_count = 0  # the number of the run's initializing requests that it has finished
        self.failed_starts = 0  # of the workers that it replaces
        self.calls: deque[Call[Any]] = deque()  # the one that it is running, and those queued behind that
        self.position, self.last_check_time = 0, 0.0
        self.idle_timer = IdleTimer(MAX_CHECK_GAP_SECONDS)  # since its position last changed

    @property
    def activity(self) -> str | None:
        return self.calls[0].description if self.calls else self.initializer

    def send(self, request: object) -> None:
        """If the worker has died, the next poll will notice."""
        if len(self.calls) > 1:
            self.channel.send_nowait(request)  # a busy worker does not read
            return
        self.status.clear()
        self.position = 0
        self.idle_timer.reset()
        self.channel.send(request)

    def fileno(self) -> int:
        return self.channel.fileno()

    def kill(self) -> str:
        """Kill the process, and return a description of its exit status."""
        exit_status = self._supervisor.call(KillWorker(self.pid), SUPERVISOR_TIMEOUT_SECONDS) if self.pid else None
        self.disconnect()
        return exit_status or describe_exit_code(None)

    def disconnect(self) -> None:
        """Close the channel. An idle worker then exits normally."""
        self.channel.close()
        self.status.close()


# Workers are reused after a successful run, so that the next step finds the job's libraries imported.
_idle_workers: list[WorkerHandle] = []


class WorkerPool(Runner):
    def __init__(self, session: "Session", worker_count: int) -> None:
        super().__init__(session.abort, worker_count)
        if session.spec.checkpoint:  # their libraries may have cached what an earlier job has read
            while _idle_workers:
                _idle_workers.pop().disconnect()
        self._workers: list[WorkerHandle] = []
        self._initializers = [("starting a worker", PickledMessage.from_object(_capture_environment(session)))]
        self._initial_results: list[Any] = []
        self._finished: list[Call[Any]] = []
        session.abort.workers = self._workers

    def initialize(self, call: Call[T]) -> T:
        self._initializers.append((call.description, PickledMessage.from_object(call)))
        self._abort.world.run(self._poll_until(lambda _: not self._is_initializing))
        call.result = self._initial_results[-1]
        return call.result

    def start_workers(self, call_count: int) -> None:
        while len(self._workers) < min(call_count, self.worker_count):
            self._add_worker()

    @property
    def has_free_slot(self) -> bool:
        return self._unfinished_count < self.worker_count

    def submit(self, call: Call[Any]) -> None:
        super().submit(call)
        self._dispatch()

    def cancel(self, call: Call[Any]) -> None:
        if worker := self._find_worker(call):
            logger.debug("Worker %s is ended while %s.", worker.pid, worker.activity)
            self._remove(worker)
        super().cancel(call)

    def poll(self) -> list[Call[Any]]:
        for _ in range(MAX_SENT_CALLS):  # enough for all results, but a job that prints a lot cannot block the rank
            if not (workers := wait_readable(self._workers, 0)):
                break
            for worker in workers:
                self._receive(worker)
        self._dispatch()
        finished, self._finished = self._finished, []
        return finished

    def get_done_bytes(self) -> int:
        return sum(worker.status.read().bytes_done for worker in self._workers if worker.calls)

    def add_workers_to(self, wait: Wait) -> Wait:
        has_backlog = any(worker.channel.backlog_bytes for worker in self._workers)
        return Wait(FLUSH_SECONDS if has_backlog else wait.seconds, [*wait.files, *self._workers], wait.condition)

    def find_stall_location(self, call: Call[Any], seconds: float) -> str | None:
        worker, now = self._find_worker(call), time.monotonic()
        if not worker or now < worker.last_check_time + STATUS_INTERVAL_SECONDS:
            return None
        status, worker.last_check_time = worker.status.read(), now
        if status.position != worker.position:
            worker.position = status.position
            worker.idle_timer.reset()
        return status.location if worker.idle_timer.get_idle_seconds() > seconds else None

    def close(self, has_succeeded: bool) -> None:
        for worker in self._workers:
            if has_succeeded and not worker.activity:
                _idle_workers.append(worker)
            else:
                worker.kill()
        self._workers.clear()

    @property
    def _is_initializing(self) -> bool:
        return len(self._initial_results) < len(self._initializers)

    @property
    def _unfinished_count(self) -> int:
        return len(self._queue) + sum(len(worker.calls) for worker in self._workers)

    def _find_worker(self, call: Call[Any]) -> WorkerHandle | None:
        return next((worker for worker in self._workers if call in worker.calls), None)

    def _add_worker(self, failed_starts: int = 0) -> None:
        while _idle_workers and wait_readable(_idle_workers[-1:], 0):  # it has died meanwhile
            _idle_workers.pop().kill()
        worker = _idle_workers.pop() if _idle_workers else WorkerHandle(self._abort.raise_if_requested)
        logger.debug("Worker %s joins the run.", worker.pid)
        worker.initialized_count, worker.failed_starts = 0, failed_starts
        worker.channel.on_wait = self._abort.raise_if_requested
        self._workers.append(worker)

    def _remove(self, worker: WorkerHandle) -> str:
        """Kill `worker`, put its unfinished calls back in the queue, and return its exit status."""
        self._workers.remove(worker)
        self._queue.extendleft(reversed(worker.calls))
        return worker.kill()

    def _dispatch(self) -> None:
        """Send the queued calls to the workers that have the fewest. One is kept for each worker that is starting."""
        self.start_workers(max(self._unfinished_count, self._is_initializing))
        ready_workers = []
        for worker in self._workers:
            worker.channel.flush()
            if worker.initialized_count == len(self._initializers):
                ready_workers.append(worker)
            elif not worker.initializer:
                worker.initializer, request = self._initializers[worker.initialized_count]
                worker.send(request)
        while ready_workers and self._queue:
            worker = min(ready_workers, key=lambda worker: len(worker.calls))
            is_reserved = len(self._queue) <= len(self._workers) - len(ready_workers)
            if worker.calls and (is_reserved or len(worker.calls) == MAX_SENT_CALLS):
                break
            worker.calls.append(self._queue.popleft())
            worker.send(worker.calls[-1])

    def _receive(self, worker: WorkerHandle) -> None:
        try:
            response = worker.channel.receive().unpickle()
        except ChannelClosedError:
            self._handle_crash(worker)
            return
        if isinstance(response, StreamOutput):
            with suppress(OSError):
                print(response.text, end="", file=getattr(sys, response.stream), flush=True)
            return
        if isinstance(response, Failure):
            if response.kind == "interrupt":
                self._wait_for_signal()
            response.activity = worker.activity
            raise response
        result, dependencies = response
        self.dependencies.update(dict.fromkeys(dependencies))
        if worker.calls:
            worker.calls[0].result = result
            self._finished.append(worker.calls.popleft())
        else:
            if worker.initialized_count == len(self._initial_results):
                self._initial_results.append(result)
            worker.initializer, worker.initialized_count = None, worker.initialized_count + 1

    def _wait_for_signal(self) -> None:
        """Wait for this rank's signal, which raises. Slurm signals processes in turn, so a worker's may come first."""
        self._abort.world.wait_until(lambda: False, FAILURE_WINDOW_SECONDS)

    def _handle_crash(self, worker: WorkerHandle) -> None:
        """Retry the call that the crashed `worker` was running, up to `MAX_ATTEMPTS` times in all."""
        location = worker.status.read().location
        exit_status = self._remove(worker)
        if not worker.activity:
            return
        if exit_status in _INTERRUPT_STATUSES:
            self._wait_for_signal()
        attempts = 1 + (worker.calls[0].crash_count if worker.calls else worker.failed_starts)
        if attempts == MAX_ATTEMPTS:
            suffix = f", at {location}" if location else ""
            failure = Failure("job", f"a worker {exit_status}, in the last of {MAX_ATTEMPTS} attempts{suffix}")
            failure.activity = worker.activity
            raise failure
        self._abort.status.warn_on_node(f"a worker {exit_status} while {worker.activity}; trying that again")
        if worker.calls:
            worker.calls[0].crash_count = attempts
        else:
            self._add_worker(failed_starts=attempts)


def _capture_environment(session: "Session") -> RankEnvironment:
    forwarded = ["stdout", "stderr"]
    for descriptor, name in enumerate(list(forwarded), 1):
        with suppress(AttributeError, OSError, ValueError):
            if getattr(sys, name).fileno() == descriptor:
                forwarded.remove(name)
    variables, mpi_rank = strip_mpi_connection_variables(os.environ), session.world.world_rank_and_size
    return RankEnvironment(os.getcwd(), variables, get_umask(), sys.path, sys.argv, mpi_rank, forwarded)
