"""Abort a run on all ranks, with one error message, when any rank fails.

This extends the protocol of `cdcmr.transport.abort`. A waiting rank polls for notices itself, and a rank inside job
code is made to poll by a periodic signal, the tick. Each rank answers a notice with a notice of its own, so that all
have the same set and select the same error. If a rank does not answer or a node is lost, the ranks cannot continue
together, and all are terminated.

The tick only polls, and neither schedules nor prints anything.
An abort is irrevocable. It is the only exception that is ever raised asynchronously into job code.
"""

import os
import signal
import socket
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from enum import Enum, auto
from math import inf
from types import FrameType, TracebackType
from typing import TYPE_CHECKING, NamedTuple, NoReturn

from cdcmr.errors import Error, JobError
from cdcmr.runtime.failures import Failure
from cdcmr.runtime.interrupts import TICK_SIGNAL, block_running_hook, remove_launcher_variables, send_ticks
from cdcmr.runtime.protocol import Event, Failed, Progress, StartHeartbeats, WarningEvent, WorkStarted
from cdcmr.runtime.status import StatusReporter
from cdcmr.runtime.supervisor_client import get_supervisor_client
from cdcmr.spec import Timeouts
from cdcmr.transport.abort import AbortProtocol
from cdcmr.transport.control import ControlCommunicator
from cdcmr.transport.library import MPI
from cdcmr.utils.fault_points import FaultPoint, trigger_fault_point
from cdcmr.utils.timeouts import ABORT_REPLY_TIMEOUT_SECONDS, PROPAGATION_DELAY_SECONDS, SUPERVISOR_TIMEOUT_SECONDS

if TYPE_CHECKING:
    from cdcmr.io.output import OutputDirectory
    from cdcmr.runtime.workers.pool import WorkerHandle

UNWIND_TIMEOUT_SECONDS = 1.0  # for `finally` blocks to run before the abort is raised again


class _Cause(Enum):
    LOCAL_ERROR = auto()
    PEER_NOTICE = auto()
    SIGNAL = auto()
    TIMEOUT = auto()
    MPI_ERROR = auto()  # may be the first symptom of a lost node
    NODE_LOST = auto()


class _Notice(NamedTuple):
    cause: _Cause
    phase: str
    activity: str | None  # None if the rank was waiting for others
    error: Error | None = None


class _Aborted(BaseException):
    """Unwinds a rank that has no error of its own. It passes through a job's `except Exception`."""


class AbortCoordinator(AbortProtocol[_Notice, _Cause]):
    """The context of collective work. On an exception it aborts all ranks, and raises the error that they agree on.

    Attributes:
        phase: The current phase, for error messages.
        status: The progress and the warnings, which are polled together with the notices.
        workers: This rank's workers, whose activities appear in error messages.
        output: The directory to roll back after an abort.
        has_interrupted_hook: Whether the abort was raised inside one of the job's hooks.
    """

    def __init__(self, world: ControlCommunicator, timeouts: Timeouts, deadline: float) -> None:
        super().__init__(world)
        self._timeouts, self._supervisor = timeouts, get_supervisor_client()
        self._timeout_seconds, self._deadline = timeouts.timeout or inf, deadline
        self._work_started = WorkStarted(world.rank, timeouts, deadline)
        self._heartbeats: StartHeartbeats | None = None
        self._collectives_before_heartbeats = inf
        self._are_heartbeats_confirmed = False
        self._activity: str | None = None
        self._failed_activity: str | None = None  # remains set if the activity ends with an exception
        self._is_signalled, self._is_interruptible = False, True
        self._abort_notice: _Notice | None = None
        self._abort_time = inf
        self._exit_stack = ExitStack()

        self.phase = "start"
        self.status = StatusReporter(world)
        self.workers: Sequence[WorkerHandle] = ()
        self.output: OutputDirectory | None = None
        self.has_interrupted_hook = False

    def __enter__(self) -> "AbortCoordinator":
        self.world.check = self.raise_if_requested
        self._send_state_to_supervisor()
        self._exit_stack.callback(self.status.close)
        self._exit_stack.callback(os.environ.update, remove_launcher_variables())
        if threading.current_thread() is threading.main_thread():
            handlers = {signal.SIGINT: self._on_signal, signal.SIGTERM: self._on_signal, TICK_SIGNAL: self._on_tick}
            for number, handler in handlers.items():
                previous = signal.signal(number, handler)
                self._exit_stack.callback(signal.signal, number, signal.SIG_DFL if previous is None else previous)
            self._exit_stack.enter_context(send_ticks(lambda: bool(self._activity)))
        return self

    def __exit__(self, error_type: object, error: BaseException | None, traceback: TracebackType | None) -> None:
        with self._exit_stack:
            self._exit_stack.callback(lambda: self._supervisor.send_event(Event.WORK_ENDED))
            if error is not None:
                raise self._abort_all_ranks(self._abort_notice or self._create_notice(error)) from None

    @property
    def is_aborting(self) -> bool:
        return self._abort_notice is not None

    @property
    def node_names(self) -> list[str]:
        return self.status.node_names

    def start_heartbeats(self) -> None:
        """Start failure detection. Until then, only a timeout or the driver can detect a lost node. Collective."""
        request = self._supervisor.request
        if self.world.size == 1 or (request and not request.needs_heartbeats):
            self._are_heartbeats_confirmed = True
            return
        from cdcmr.runtime.heartbeat import set_up_heartbeats

        run_limits = self._timeout_seconds, self._deadline
        setup_timeout = max(self._timeouts.node_timeout, 2 * ABORT_REPLY_TIMEOUT_SECONDS)
        if time.monotonic() + setup_timeout < self._deadline:
            self._timeout_seconds, self._deadline = setup_timeout, time.monotonic() + setup_timeout
        self._heartbeats = StartHeartbeats(*set_up_heartbeats(self.world, self._timeouts.heartbeat_timeout))
        self._exit_stack.callback(self._heartbeats.udp_socket.close)
        self._supervisor.send_event(self._heartbeats)
        self._timeout_seconds, self._deadline = run_limits
        self._collectives_before_heartbeats = self.world.collective_count

    def begin_phase(self, name: str) -> None:
        self.phase = name
        self.status.begin_phase(name)
        self._report_progress()

    def set_node_names(self, names: list[str]) -> None:
        self.status.node_names = names
        self._report_progress()

    @contextmanager
    def track_activity(self, description: str) -> Iterator[None]:
        """Mark a block without MPI calls, which a tick may interrupt. `description` appears in error messages."""
        self._activity = self._failed_activity = description
        try:
            yield
        finally:
            self._activity = None
        if self._abort_notice:  # the job has swallowed the abort, and may have dropped a record with it
            raise _Aborted
        self._failed_activity = None

    def disable_interrupts(self) -> None:
        """Ignore signals and the deadline from now on, because another rank may already have committed."""
        self._is_interruptible = False

    def report_success(self, result: object) -> None:
        """Report that all output is committed, so that no later failure counts as a failed run."""
        self._supervisor.report_success(result)

    # Detecting an abort

    def _poll(self, now: float) -> _Cause | None:
        self._poll_supervisor()
        self._receive_notices()
        cause = self._find_abort_cause(now)
        if cause is None:
            self.status.exchange_progress()
        return cause

    def _find_abort_cause(self, now: float) -> _Cause | None:
        if self._supervisor.has_lost_peer:
            return _Cause.NODE_LOST
        if self._notices:
            return _Cause.PEER_NOTICE
        if not self._is_interruptible:
            return None
        if self._is_signalled or self._supervisor.is_stop_requested:
            return _Cause.SIGNAL
        return _Cause.TIMEOUT if trigger_fault_point(FaultPoint.DEADLINE, now) > self._deadline else None

    def _raise_abort(self, cause: _Cause, now: float) -> NoReturn:
        self._next_poll_time = now + UNWIND_TIMEOUT_SECONDS
        if not self._abort_notice:
            activities = (self._activity, *(worker.activity for worker in self.workers))
            notice = _Notice(cause, self.phase, next(filter(None, activities), None))
            self._abort_notice, self._abort_time = notice, now
        exception = _Aborted()
        self.has_interrupted_hook |= block_running_hook(exception)
        raise exception

    def _on_tick(self, signal_number: int, frame: FrameType | None) -> None:
        is_overdue = time.monotonic() > self._abort_time + ABORT_REPLY_TIMEOUT_SECONDS / 2
        if self._activity and self._abort_notice and is_overdue:
            self._activity = None
            self._abort_all_ranks(self._abort_notice, must_terminate=True)  # the job swallows every `_Aborted`
        if self._activity:
            self.raise_if_requested()

    def _on_signal(self, signal_number: int, frame: FrameType | None) -> None:
        self._is_signalled = True

    # The supervisor

    def _poll_supervisor(self) -> None:
        self._supervisor.poll()
        if not self._supervisor.is_alive and not self._supervisor.is_child:
            # It was killed. Without a replacement that sends heartbeats, this node would be reported as lost.
            self._supervisor = get_supervisor_client()
            self._send_state_to_supervisor()
        if not self._are_heartbeats_confirmed and self.world.collective_count > self._collectives_before_heartbeats:
            self._report_progress()
        if not self._activity and (warning := self._supervisor.pop_message(WarningEvent)):
            self.status.warn_on_node(warning.text)

    def _send_state_to_supervisor(self) -> None:
        self._supervisor.send_event(self._work_started)
        if self._heartbeats:
            self._supervisor.send_event(self._heartbeats)
        self._report_progress()

    def _report_progress(self) -> None:
        # One more completed collective proves that every rank has sent its first heartbeat.
        self._are_heartbeats_confirmed |= self.world.collective_count > self._collectives_before_heartbeats
        self._supervisor.send_event(Progress(self.phase, self.node_names, self._are_heartbeats_confirmed))

    # Agreeing on one error

    def _create_notice(self, error: BaseException) -> _Notice:
        rank = self.world.rank
        node = f"{self.node_names[rank]} (rank {rank} on {socket.gethostname()})"
        failure = error if isinstance(error, Failure) else Failure.from_exception(error)
        activity = failure.activity or self._failed_activity
        cause = _Cause.MPI_ERROR if isinstance(error, MPI.Exception) else _Cause.LOCAL_ERROR
        return _Notice(cause, self.phase, activity, failure.to_error(node, self.phase, activity))

    def _abort_all_ranks(self, notice: _Notice, must_terminate: bool = False) -> Error:
        """Send `notice` to all ranks, clean up, and return the agreed error.

        This does not return if `must_terminate` is set, a node is lost, or a rank does not answer.
        """
        world = self.world
        world.check = lambda: None
        if not must_terminate:  # which a signal handler sets, so the job may hold the lock of standard error
            self.status.close()
        if not self._supervisor.has_lost_peer:
            self._exchange_notices(notice)
        if self._supervisor.has_lost_peer:
            if self._is_interruptible or not self._supervisor.request:  # otherwise the driver decides on the commit
                self._roll_back()
            self._terminate(status=1)
        unresponsive_ranks = [rank for rank in range(world.size) if rank not in self._notices]
        error, is_reporter = self._select_error(unresponsive_ranks), world.rank == min(self._notices)
        self._roll_back(for_all_ranks=is_reporter and bool(unresponsive_ranks))
        # The first exit may make mpiexec kill the other ranks, so no rank exits before all have cleaned up.
        if unresponsive_ranks or not world.try_barrier(ABORT_REPLY_TIMEOUT_SECONDS) or must_terminate:
            time.sleep(0 if is_reporter else SUPERVISOR_TIMEOUT_SECONDS)  # others report only if the reporter cannot
            self._supervisor.call(Failed(error, is_fatal=True), SUPERVISOR_TIMEOUT_SECONDS)
            self._terminate(error.status)
        self._roll_back()  # the rank that created a directory can remove it only after the others have emptied it
        return error

    def _roll_back(self, for_all_ranks: bool = False) -> None:
        if self.output:
            with suppress(OSError):
                self.output.roll_back(even_if_not_leader=for_all_ranks)

    def _exchange_notices(self, local_notice: _Notice) -> None:
        self._notices[self.world.rank] = local_notice
        self._broadcast_notice(local_notice)

        def is_complete() -> bool:
            self._poll_supervisor()
            with suppress(MPI.Exception):
                self._receive_notices()
            return self._supervisor.has_lost_peer or len(self._notices) == self.world.size

        self.world.wait_until(is_complete, ABORT_REPLY_TIMEOUT_SECONDS)
        if any(notice.cause is _Cause.MPI_ERROR for notice in self._notices.values()):
            self.world.wait_until(is_complete, self._timeouts.node_timeout)

    def _select_error(self, unresponsive_ranks: list[int]) -> Error:
        """Return the error of the lowest rank that has one, or else describe the interruption or the timeout."""
        notices, names = sorted(self._notices.items()), self.node_names
        for _, notice in notices:
            if notice.error:
                return notice.error
        phase = notices[0][1].phase
        if any(notice.cause is _Cause.SIGNAL for _, notice in notices):
            return JobError(f"interrupted in the {phase} phase")
        details = [f"{names[rank]} does not answer" for rank in unresponsive_ranks]
        details += [f"{names[rank]} was still {notice.activity}" for rank, notice in notices if notice.activity]
        if not details:
            waiting_nodes = ", ".join(names[rank] for rank, _ in notices)
            details = [f"{waiting_nodes} {'was' if len(notices) == 1 else 'were'} waiting for the network"]
            if not (self._heartbeats or self._are_heartbeats_confirmed):
                details.append("check that all hosts have the same version of cdcmr")
        return JobError(f"timed out after {self._timeout_seconds:g} s in the {phase} phase: {'; '.join(details)}")

    def _terminate(self, status: int) -> NoReturn:
        """Terminate all ranks with MPI_Abort. A driver terminates them more cleanly, so wait for it if there is one."""
        driver_delay = ABORT_REPLY_TIMEOUT_SECONDS + SUPERVISOR_TIMEOUT_SECONDS
        time.sleep(driver_delay if self._supervisor.request else PROPAGATION_DELAY_SECONDS)
        self.world.abort(status)


@contextmanager
def abort_on_failure(comm: "MPI.Intracomm", timeouts: Timeouts) -> Iterator[AbortCoordinator]:
    """Run collective work on a duplicate of `comm`. Either all ranks complete it, or all raise the same error."""
    supervisor = get_supervisor_client()
    deadline = supervisor.deadline or timeouts.compute_deadline()
    try:
        world = ControlCommunicator(comm, supervisor.get_rendezvous_timeout(timeouts))
    except JobError as error:  # without a communicator, no other rank can be notified
        supervisor.call(Failed(error, is_fatal=True), SUPERVISOR_TIMEOUT_SECONDS)
        ControlCommunicator.abort(error.status)
    has_completed = False
    try:
        with AbortCoordinator(world, timeouts, deadline) as coordinator:
            coordinator.start_heartbeats()
            yield coordinator
        has_completed = True
    finally:
        world.close(has_completed)
