"""A `Runner` executes each use of a job's code, a `Call`, in a process that has the job's `JobState`.

`InProcessRunner` does that in the rank itself, and `pool.WorkerPool` in worker processes.
"""

import mmap
import os
import sys
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext, suppress
from math import inf
from typing import TYPE_CHECKING, Any, Concatenate, Generic, ParamSpec, TypeVar

from cdcmr.io.input_file import InputFile
from cdcmr.job.context import context
from cdcmr.job.definition import Job, JobTraits
from cdcmr.runtime.interrupts import call_job_code
from cdcmr.transport.waiting import Coroutine, Wait

if TYPE_CHECKING:
    from cdcmr.runtime.abort import AbortCoordinator
    from cdcmr.runtime.checkpoint.dependencies import Dependency
    from cdcmr.runtime.checkpoint.recorder import DependencyRecorder

P = ParamSpec("P")
T = TypeVar("T")
# Untouched address space that is released on a MemoryError, so that the error can still be reported.
RESERVE_BYTES = 32 << 20
TraceCallback = Callable[[str], None]  # called with each record's location before the job receives it


class Call(Generic[T]):
    """A picklable call of `function` with a `JobState` and `args`. `description` follows "while" in error messages."""

    result: T  # once `Runner.poll` has returned the call

    def __init__(
        self, description: str, function: Callable[Concatenate["JobState", P], T], *args: P.args, **kwargs: P.kwargs
    ) -> None:
        self.description, self.function, self.args, self.kwargs = description, function, args, kwargs
        self.crash_count = 0  # of the workers that have run it


class CallProgress:
    """The progress of the current call. Another thread or a signal handler may read it at any time."""

    def __init__(self, trace: TraceCallback | None = None) -> None:
        self.trace = trace
        self.finished_bytes = 0
        self.file: InputFile | None = None  # that is being read

    def begin_file(self, file: InputFile) -> None:
        self.file = file
        if trace := self.trace:
            trace(self.describe_location())
            file._cursor.before_record = lambda: trace(self.describe_location())

    def end_file(self) -> None:
        assert self.file
        self.finished_bytes, self.file = self.finished_bytes + self.file._stored_bytes, None
        if self.trace:
            self.trace("")

    def get_position(self) -> int:
        """Return a counter that changes as long as the job makes progress."""
        file = self.file
        return self.finished_bytes + (file._cursor.get_position() if file else 0) + context._combined_keys

    def get_done_bytes(self) -> int:
        """Return the stored bytes that have been read. For a compressed file that is an upper estimate."""
        file = self.file
        return self.finished_bytes + (min(file._cursor.get_position(), file._stored_bytes) if file else 0)

    def describe_location(self) -> str:
        """Return the location of the current record, or else the file name, or "" if no file is being read."""
        if not (file := self.file):
            return ""
        describe: Callable[[], str] | None = file._cursor.describe_location
        return describe() if describe else repr(file.name)


class JobState:
    """The state that a process keeps between the calls of one run."""

    job: Job  # this and `traits` are set by `calls.load`
    traits: JobTraits
    shared: object = None  # as passed to the run
    recorder: "DependencyRecorder | None" = None  # if the run has a checkpoint

    def __init__(self) -> None:
        self.progress = CallProgress()
        self._reserve = mmap.mmap(-1, RESERVE_BYTES, mmap.MAP_PRIVATE)
        self._run_directory = self._job_directory = os.getcwd()

    def run(self, call: Call[T], trace: TraceCallback | None = None) -> T:
        """Run `call` in the job's working directory, so that a `chdir` by the job does not affect cdcmr's paths."""
        self.progress = CallProgress(trace)
        if self._job_directory != self._run_directory:
            with suppress(OSError):
                os.chdir(self._job_directory)
        try:
            with self.recorder.observe_call() if self.recorder else nullcontext():
                return call.function(self, *call.args, **call.kwargs)
        except MemoryError:
            self._reserve.close()
            raise
        finally:
            self.progress = CallProgress()
            self._job_directory = _find_working_directory()
            if self._job_directory != self._run_directory:
                os.chdir(self._run_directory)

    def take_dependencies(self) -> list["Dependency"]:
        """Return what the job has read since the last call of this method."""
        return self.recorder.take_dependencies() if self.recorder else []

    def resolve_path(self, path: str) -> str:
        """Return `path`, which is relative to the run's working directory, in a form that is valid in the job's."""
        is_unchanged = _find_working_directory() == self._run_directory
        return path if is_unchanged else os.path.join(self._run_directory, path)  # errors show it as the user typed it


def _find_working_directory() -> str:
    try:
        return os.getcwd()
    except OSError:  # the job has removed it
        return ""


def start_recording() -> "DependencyRecorder":
    """Return this process's recorder of dependencies. A run without a checkpoint does not import its module."""
    from cdcmr.runtime.checkpoint.recorder import DependencyRecorder

    return DependencyRecorder.get_or_start()


class Runner(ABC):
    """Executes calls. An exception in a call ends the run: a method of the runner raises it."""

    def __init__(self, abort: "AbortCoordinator", worker_count: int = 0) -> None:
        self._abort = abort
        self._queue: deque[Call[Any]] = deque()  # submitted, and not yet given to a process
        # The maximum number of workers, or 0 if calls run in the rank. It may be lowered until more have started.
        self.worker_count = worker_count
        # In a run with a checkpoint, what the finished calls have read, in order.
        self.dependencies: dict[Dependency, None] = {}

    def start_workers(self, call_count: int) -> None:  # noqa: B027
        """Start enough workers to run `call_count` calls concurrently."""

    def initialize(self, call: Call[T]) -> T:
        """Run `call` in every process of the job, including those that start later. Return one of the results."""
        return self.run(call)

    @property
    def has_free_slot(self) -> bool:
        return not self._queue

    def submit(self, call: Call[Any]) -> None:
        """Start `call` once there is a free slot. A worker starts its queued calls without the rank's help."""
        self._queue.append(call)

    def cancel(self, call: Call[Any]) -> None:
        """Cancel a `call` that `poll` has not returned."""
        self._queue.remove(call)

    @abstractmethod
    def poll(self) -> list[Call[Any]]:
        """Return the calls that have finished since the last poll. A call that runs in the rank runs now."""

    @abstractmethod
    def get_done_bytes(self) -> int:
        """Return the total progress of the running calls, in bytes."""

    def add_workers_to(self, wait: Wait) -> Wait:
        """Return `wait`, changed so that it also ends when a worker needs a poll."""
        return wait

    def find_stall_location(self, call: Call[Any], seconds: float) -> str | None:
        """Return the record location of `call` if it is known to have made no progress for `seconds`, else None."""
        return None

    def close(self, has_succeeded: bool) -> None:  # noqa: B027
        """Terminate all calls. If the run `has_succeeded`, idle workers are kept for the next run."""

    def run(self, call: Call[T]) -> T:
        ((_, result),) = self.run_all([(None, call)])
        return result

    def run_all(self, calls: Iterable[tuple[Any, Call[T]]]) -> Iterator[tuple[Any, T]]:
        """Run the calls of (key, call) pairs, one in each slot at a time. Yield (key, result) as each finishes."""
        pending, keys = iter(calls), {}
        while True:
            while self.has_free_slot and (entry := next(pending, None)):
                keys[entry[1]] = entry[0]
                self.submit(entry[1])
            if not keys:
                return
            for call in self.poll() or self._abort.world.run(self._poll_until(bool)):
                yield keys.pop(call), call.result

    def _poll_until(self, predicate: Callable[[list[Call[Any]]], bool]) -> Coroutine[list[Call[Any]]]:
        while not predicate(calls := self.poll()):
            yield self.add_workers_to(Wait(inf))
        return calls


class InProcessRunner(Runner):
    """Runs calls in the rank itself, one at a time. Only an abort can interrupt them."""

    # True once a job has been interrupted in this process. That may have left a library in an inconsistent state, so
    # later runs use a worker.
    was_interrupted = False

    def __init__(self, abort: "AbortCoordinator") -> None:
        super().__init__(abort)
        self._state = JobState()

    def poll(self) -> list[Call[Any]]:
        self._abort.raise_if_requested()
        if not self._queue:
            return []
        call, profiler = self._queue.popleft(), sys.getprofile()
        try:
            with self._abort.track_activity(call.description):
                call.result = call_job_code(lambda: self._state.run(call))
                self.dependencies.update(dict.fromkeys(self._state.take_dependencies()))
        finally:
            if self._abort.has_interrupted_hook:
                InProcessRunner.was_interrupted = True
                sys.setprofile(profiler if callable(profiler) else None)
        return [call]

    def get_done_bytes(self) -> int:
        return self._state.progress.get_done_bytes()
