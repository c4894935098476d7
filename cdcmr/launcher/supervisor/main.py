"""The supervisor's entry points and event loop.

cdcmr's own programs call `fork_rank`, and become the parent of the rank. A user's MPI program is already a rank, so it
spawns the supervisor as its child: `python -m cdcmr.launcher.supervisor.main DESCRIPTOR RANK_PID`.
"""

import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from importlib import import_module
from typing import NoReturn

from cdcmr.errors import translate_os_error
from cdcmr.launcher.supervisor.event_sinks import AgentSink, StderrSink
from cdcmr.launcher.supervisor.process_tree import ProcessTree, call_prctl, fork_with_liveness_pipe
from cdcmr.launcher.supervisor.state_machine import POLL_SECONDS, State, Supervisor
from cdcmr.runtime.supervisor_client import SupervisorClient, connect_to_parent
from cdcmr.utils.channel import Channel, Readable, wait_readable
from cdcmr.utils.interpreter import tune_garbage_collector
from cdcmr.utils.processes import set_aslr_disabled
from cdcmr.utils.shared_memory import SegmentTracker

# The rank and the workers share what was imported before their forks. None of these modules loads MPI.
RANK_MODULES = ("cdcmr.runtime.run", "mpi4py")
WORKER_MODULES = ("cdcmr.runtime.workers.calls", "cdcmr.runtime.workers.worker")
MAX_WAIT_SECONDS = 3600.0  # `poll(2)` takes a 32-bit count of milliseconds
_PR_SET_NAME = 15  # which `top` and `pgrep` show
_PR_SET_CHILD_SUBREAPER = 36  # adopt every orphaned descendant, so that none escapes `ProcessTree.kill_all`
_IS_UNDER_NOHUP = signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
_INTERRUPT_SIGNALS = (signal.SIGINT, signal.SIGTERM, *(() if _IS_UNDER_NOHUP else (signal.SIGHUP,)))
# MPICH's mpiexec sends SIGUSR1 to the surviving nodes when one dies. SIGCHLD only wakes the event loop.
_HANDLED_SIGNALS = (*_INTERRUPT_SIGNALS, signal.SIGUSR1, signal.SIGCHLD)


def preload_modules(names: Sequence[str], send_keepalive: Callable[[], object]) -> None:
    """Import modules before a fork. A thread calls `send_keepalive`, so that a slow import is not taken for a loss."""
    is_loaded = threading.Event()

    def send_keepalives() -> None:
        while not is_loaded.wait(POLL_SECONDS):
            send_keepalive()

    thread = threading.Thread(target=send_keepalives)
    thread.start()
    try:
        for name in names:
            import_module(name)
    finally:
        is_loaded.set()
        thread.join()  # no thread may be running at a fork


def fork_rank(rank: int, agent: AgentSink | None = None) -> SupervisorClient:
    """Fork the rank, and become its supervisor. This returns only in the rank. Under mpirun there is no `agent`."""
    preload_modules(RANK_MODULES, agent.channel.ping if agent else lambda: None)
    call_prctl(_PR_SET_NAME, f"cdcmr-rank-{rank}".encode())
    call_prctl(_PR_SET_CHILD_SUBREAPER, 1)
    segments = SegmentTracker()
    supervisor_socket, rank_socket = socket.socketpair()
    previous_mask = signal.pthread_sigmask(signal.SIG_BLOCK, _HANDLED_SIGNALS)
    with translate_os_error("start a rank"):
        pid, liveness_pipe = fork_with_liveness_pipe(new_process_group=False)
    if pid:
        rank_socket.close()
        _EventLoop(rank, pid, Channel(supervisor_socket), agent, liveness_pipe).run(segments)
    supervisor_socket.close()
    if agent:
        agent.close()
    signal.pthread_sigmask(signal.SIG_SETMASK, previous_mask)
    return connect_to_parent(Channel(rank_socket))


class _EventLoop:
    """Drives a `Supervisor` with real processes, sockets and signals."""

    def __init__(
        self, rank: int, rank_pid: int, rank_channel: Channel, agent: AgentSink | None, liveness_pipe: int | None
    ) -> None:
        """`liveness_pipe` is None if the rank is the parent of this process."""
        self._rank_channel, self._agent, self._liveness_pipe = rank_channel, agent, liveness_pipe
        self._sink = agent or StderrSink()
        before_fork = partial(preload_modules, WORKER_MODULES, self._send_keepalive)
        self._processes = ProcessTree(rank_pid, liveness_pipe is not None, before_fork, self._detach_worker)
        self._supervisor = Supervisor(rank, self._processes, rank_channel, self._sink)
        self._signal_reader, self._signal_writer = socket.socketpair()  # carries each signal's number as one byte

    def run(self, segments: SegmentTracker | None = None) -> NoReturn:
        """Run until the process exits. In a forked worker, this raises the worker's SystemExit."""
        supervisor = self._supervisor
        self._signal_writer.setblocking(False)
        signal.set_wakeup_fd(self._signal_writer.fileno(), warn_on_full_buffer=False)
        for number in _HANDLED_SIGNALS:
            signal.signal(number, lambda *_: None)
        signal.signal(signal.SIGTTOU, signal.SIG_IGN)  # outside the foreground group, a print could stop a worker
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _HANDLED_SIGNALS)
        while supervisor.state is not State.DONE:
            if set(self._wait_for_input()) & set(_INTERRUPT_SIGNALS) and self._processes.is_rank_child:
                supervisor.interrupt()
            supervisor.poll()
        self._processes.kill_all()
        if segments and (supervisor.exit_status or not self._sink.is_connected):
            segments.remove_orphaned_segments()
        if supervisor.cleanup and not self._sink.is_connected:
            supervisor.cleanup.execute(supervisor.has_succeeded)
        self._sink.prepare_exit(supervisor.exit_status, supervisor.has_lost_peer)
        os._exit(supervisor.exit_status)

    def _wait_for_input(self) -> bytes:
        """Sleep until an input or the supervisor's next timer, and return the numbers of the signals received."""
        files: list[Readable | int] = [self._signal_reader, self._rank_channel]
        if self._agent:
            files += self._agent.get_readables()
        if detector := self._supervisor.failure_detector:
            files.append(detector.socket)
        seconds = min(max(self._supervisor.next_poll_time - time.monotonic(), 0), MAX_WAIT_SECONDS)
        open_files = (file for file in files if not isinstance(file, Channel) or file.is_open)
        return self._signal_reader.recv(4096) if self._signal_reader in wait_readable(open_files, seconds) else b""

    def _send_keepalive(self) -> None:
        if self._agent:
            self._agent.channel.ping()
        if self._supervisor.failure_detector:
            self._supervisor.failure_detector.send_if_due()

    def _detach_worker(self) -> None:
        """Reset the supervisor's signal handlers and close its descriptors, in a newly forked worker."""
        signal.set_wakeup_fd(-1)
        for number in _HANDLED_SIGNALS:
            signal.signal(number, signal.default_int_handler if number == signal.SIGINT else signal.SIG_DFL)
        udp_socket = self._supervisor.failure_detector and self._supervisor.failure_detector.socket
        for resource in (self._rank_channel, self._agent, self._signal_reader, self._signal_writer, udp_socket):
            if resource:
                resource.close()
        if self._liveness_pipe is not None:
            os.close(self._liveness_pipe)
        # The supervisor keeps the PMI socket open, so that MPICH's mpiexec detects the rank's end only at its exit.
        with suppress(KeyError, ValueError, OSError):
            os.close(int(os.environ["PMI_FD"]))


def _supervise_parent(descriptor: int, rank_pid: int) -> NoReturn:
    set_aslr_disabled(False)
    tune_garbage_collector()
    call_prctl(_PR_SET_CHILD_SUBREAPER, 1)
    os.set_inheritable(descriptor, False)
    _EventLoop(0, rank_pid, Channel(socket.socket(fileno=descriptor)), agent=None, liveness_pipe=None).run()


if __name__ == "__main__":
    _supervise_parent(int(sys.argv[1]), int(sys.argv[2]))
