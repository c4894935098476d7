"""A supervisor's processes: the rank, the workers, and their descendants. Only this module forks."""

import ctypes
import fcntl
import gc
import os
import signal
import socket
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple, NoReturn

from cdcmr.utils.channel import Channel
from cdcmr.utils.interpreter import flush_standard_streams
from cdcmr.utils.processes import is_stopped, kill_process_tree
from cdcmr.utils.timeouts import KILL_TIMEOUT_SECONDS

if TYPE_CHECKING:
    from cdcmr.runtime.workers.status import SharedWorkerStatus


def fork_with_liveness_pipe(new_process_group: bool) -> tuple[int, int]:
    """Fork, and return the child's pid and a pipe that the parent must keep open. The child gets (0, -1).

    When the pipe closes, as it does if the parent is killed, Linux sends SIGKILL to the child's process group. If
    neither the child nor the parent leads that group, only the child is killed.
    """
    flush_standard_streams()
    gc.freeze()  # otherwise the child's first collection would copy all pages that it shares with the parent
    read_end, write_end = os.pipe()
    parent_pid = os.getpid()
    try:
        pid = os.fork()
    except OSError:
        os.close(read_end)
        os.close(write_end)
        raise
    if new_process_group:
        with suppress(OSError):  # both processes do this, since either may run first
            os.setpgid(pid, pid)
    if pid:
        os.close(read_end)
        return pid, write_end
    if sys.platform == "linux":
        group = os.getpgrp()
        fcntl.fcntl(read_end, fcntl.F_SETOWN, -group if group in (os.getpid(), parent_pid) else os.getpid())
        fcntl.fcntl(read_end, fcntl.F_SETSIG, signal.SIGKILL)
        fcntl.fcntl(read_end, fcntl.F_SETFL, os.O_ASYNC)
    os.close(write_end)
    return 0, -1


def call_prctl(option: int, argument: int | bytes) -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(option, argument)


class _WorkerHandle(NamedTuple):
    connection: socket.socket  # the worker's end of its channel to the rank
    liveness_pipe: int

    def shut_down(self) -> None:
        """Signal end of file to both the worker and the rank, even if a child of the worker has the socket open."""
        with suppress(OSError):
            self.connection.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        self.connection.close()
        os.close(self.liveness_pipe)


class ProcessTree:
    """Tracks the rank and the workers. Each worker leads a process group, so that its children are killed with it.

    Attributes:
        is_rank_child: False in a user's MPI program, which is the supervisor's parent.
        exit_codes: By pid, for the rank and the workers that have terminated. An unknown code is None.
        stopped_pids: The rank and the workers that a signal has stopped.
    """

    def __init__(
        self,
        rank_pid: int,
        is_rank_child: bool,
        before_fork: Callable[[], None],
        after_fork_in_worker: Callable[[], None],
    ) -> None:
        self.rank_pid, self.is_rank_child = rank_pid, is_rank_child
        self._before_fork, self._after_fork_in_worker = before_fork, after_fork_in_worker
        self.exit_codes: dict[int, int | None] = {}
        self.stopped_pids: set[int] = set()
        self._workers: dict[int, _WorkerHandle] = {}  # the live ones, by pid

    @property
    def has_workers(self) -> bool:
        return bool(self._workers)

    def poll(self) -> None:
        """Update `exit_codes` and `stopped_pids`."""
        self._reap_children()
        if not self.is_rank_child and self.rank_pid not in self.exit_codes:
            self._set_stopped(self.rank_pid, is_stopped(self.rank_pid))
            if os.getppid() != self.rank_pid:
                self.exit_codes[self.rank_pid] = None

    def start_worker(self, connection: socket.socket, status: "SharedWorkerStatus") -> int | str:
        """Fork a worker that serves `connection`. Return its pid, or the error message if the fork fails."""
        self._before_fork()
        try:
            pid, liveness_pipe = fork_with_liveness_pipe(new_process_group=True)
        except OSError as error:
            return str(error.strerror)
        if not pid:
            self._run_worker(connection, status)
        status.close()
        self._workers[pid] = _WorkerHandle(connection, liveness_pipe)
        return pid

    def kill(self, pid: int) -> None:
        """Kill the rank, or a worker with its process group."""
        if pid not in self.exit_codes:
            with suppress(OSError):
                (os.kill if pid == self.rank_pid else os.killpg)(pid, signal.SIGKILL)

    def remove_worker(self, pid: int) -> int | None:
        """Kill and reap a worker, and return its exit code."""
        self.kill(pid)
        self._wait_until(lambda: not self._reap_children() or pid in self.exit_codes)
        return self.exit_codes.pop(pid, None)

    def shut_down_workers(self) -> None:
        """Close the workers' channels, so that they exit normally and run their exit handlers."""
        for worker in self._workers.values():
            worker.shut_down()

    def kill_workers(self) -> None:
        for pid in self._workers:
            self.kill(pid)

    def kill_all(self) -> None:
        """Kill every descendant. Orphans get a grace period, for the resource tracker of `multiprocessing` to exit."""
        self.kill_workers()
        if self.is_rank_child:
            self.kill(self.rank_pid)
        if not self._wait_until(lambda: not self._reap_children()):
            kill_process_tree(os.getpid(), include_root=False)
            self._wait_until(lambda: not self._reap_children())

    @staticmethod
    def _wait_until(condition: Callable[[], bool]) -> bool:
        deadline = time.monotonic() + KILL_TIMEOUT_SECONDS
        while not (is_met := condition()) and time.monotonic() < deadline:
            time.sleep(0.001)
        return is_met

    def _reap_children(self) -> bool:
        """Record the children's changes of state, and return True if any child is left."""
        try:
            while (change := os.waitpid(-1, os.WNOHANG | os.WUNTRACED | os.WCONTINUED))[0]:
                if change[0] == self.rank_pid or change[0] in self._workers:
                    self._record_wait_status(*change)
        except ChildProcessError:
            return False
        return True

    def _record_wait_status(self, pid: int, wait_status: int) -> None:
        self._set_stopped(pid, os.WIFSTOPPED(wait_status))
        if os.WIFSTOPPED(wait_status) or os.WIFCONTINUED(wait_status):
            return
        if worker := self._workers.pop(pid, None):
            self.kill(pid)  # the rest of its process group
            worker.shut_down()
            worker.close()
        self.exit_codes[pid] = os.waitstatus_to_exitcode(wait_status)

    def _set_stopped(self, pid: int, value: bool) -> None:
        (self.stopped_pids.add if value else self.stopped_pids.discard)(pid)

    def _run_worker(self, connection: socket.socket, status: "SharedWorkerStatus") -> NoReturn:
        from cdcmr.runtime.workers.worker import Worker

        for sibling in self._workers.values():
            sibling.close()
        self._after_fork_in_worker()
        Worker(Channel(connection), status).serve()
        sys.exit(0)  # not os._exit: the job's files must be flushed, and its exit handlers must run
