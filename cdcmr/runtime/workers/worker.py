"""The main loop of a worker process, and its messages. It runs its rank's calls until the rank closes the channel."""

import importlib
import io
import os
import sys
import threading
import time
from contextlib import suppress
from typing import Any, NamedTuple

from cdcmr.runtime.failures import Failure
from cdcmr.runtime.interrupts import remove_launcher_variables
from cdcmr.runtime.workers import mpi_stub
from cdcmr.runtime.workers.runner import Call, CallProgress, JobState
from cdcmr.runtime.workers.status import SharedWorkerStatus
from cdcmr.serialization.snapshot import importer
from cdcmr.utils.channel import Channel, ChannelClosedError, PickledMessage
from cdcmr.utils.interpreter import GarbageCollector, flush_standard_streams, restore_standard_streams
from cdcmr.utils.processes import set_environment

STATUS_INTERVAL_SECONDS = 0.1


class RankEnvironment(NamedTuple):
    """The state of the rank's process. It begins each run of a worker, which may serve several."""

    working_directory: str
    variables: dict[str, str]
    umask: int
    module_path: list[str]
    arguments: list[str]
    mpi_rank: tuple[int, int]  # the rank in, and the size of, MPI_COMM_WORLD
    forwarded: list[str]  # those of "stdout" and "stderr" that the rank redirects, as a notebook does


class StreamOutput(NamedTuple):
    stream: str
    text: str


class _ForwardedStream(io.RawIOBase):
    """A stream whose text the rank prints to its own stream `name`."""

    def __init__(self, worker: "Worker", name: str) -> None:
        self._worker, self._name = worker, name

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        self._worker.send(StreamOutput(self._name, bytes(data).decode(errors="replace")))
        return len(data)


class Worker:
    """Answers each request with a `Failure`, or with its result and the dependencies that the job has read."""

    def __init__(self, channel: Channel, status: SharedWorkerStatus) -> None:
        self._channel, self._status = channel, status
        self._send_lock = threading.Lock()  # a job may print from several threads
        self._state: JobState | None = None
        self._garbage_collector = GarbageCollector()
        self._is_call_running, self._status_lock = threading.Event(), threading.Lock()

    def serve(self) -> None:
        threading.Thread(target=self._update_status_forever, daemon=True).start()
        with suppress(ChannelClosedError):
            while True:
                response = self._handle_request(self._channel.receive(poll_seconds=3600))
                flush_standard_streams()
                self.send(response)
        self._state = None  # the status thread outlives this loop, and must not keep the job's files open

    def send(self, message: object) -> None:
        with self._send_lock:
            self._channel.send(message)

    def _handle_request(self, pickled: PickledMessage) -> PickledMessage | Failure:
        request, pid = None, os.getpid()
        try:
            request = pickled.unpickle()
            response = self._run_call(request) if isinstance(request, Call) else self._begin_run(request)
            mpi_stub.raise_if_misused()
            return PickledMessage.from_object(response)
        except BaseException as error:
            if os.getpid() != pid:  # a process that the job has forked is exiting
                raise
            failure = Failure.from_exception(error)
            failure.can_retry_in_process = request is None or mpi_stub.was_imported()
            return failure

    def _begin_run(self, run: RankEnvironment) -> tuple[Any, list[Any]]:
        if self._state and self._state.recorder:
            self._state.recorder.stop()
        importer.unload_snapshot()
        os.chdir(run.working_directory)
        set_environment(run.variables)
        os.umask(run.umask)
        remove_launcher_variables()
        sys.path[:], sys.argv[:] = run.module_path, run.arguments
        importlib.invalidate_caches()
        mpi_stub.install_stub(*run.mpi_rank)
        restore_standard_streams()
        for name in run.forwarded:
            stream = io.BufferedWriter(_ForwardedStream(self, name))
            setattr(sys, name, io.TextIOWrapper(stream, "utf-8", "backslashreplace", line_buffering=True))
        self._state = JobState()
        self._garbage_collector.collect()
        return None, []

    def _run_call(self, call: Call[Any]) -> tuple[Any, list[Any]]:
        """After a crash, write each record's location to the status page before the job receives the record."""
        assert self._state
        self._status.write_location("")  # the rank clears it only for a call that was not queued
        try:
            self._is_call_running.set()
            result = self._state.run(call, self._status.write_location if call.crash_count else None)
            return result, self._state.take_dependencies()
        finally:
            with self._status_lock:  # a late write must not be taken for the status of the next call
                self._is_call_running.clear()

    def _update_status_forever(self) -> None:
        while self._is_call_running.wait():
            time.sleep(STATUS_INTERVAL_SECONDS)
            with self._status_lock, suppress(Exception):  # the job may be closing the file just now
                if self._is_call_running.is_set() and self._state:
                    self._write_status(self._state.progress)

    def _write_status(self, progress: CallProgress) -> None:
        """Publish `progress`. Locating the record may read the file, so that is done only once the job stalls."""
        position = progress.get_position()
        if position == self._status.read().position and not progress.trace:
            self._status.write_location(progress.describe_location())
        self._status.write_counts(position, progress.get_done_bytes())
