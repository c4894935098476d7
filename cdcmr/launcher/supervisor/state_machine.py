"""The supervisor's state machine. It acts only through the objects passed to it, so a test can drive it with fakes.

    STARTING ── IDLE ══ WORKING ── STOPPING ─┐
                  └──── EXITING ─────────────┴─ ENDED ── DONE

The rank can die in any state, which leads to ENDED. Each state has one deadline, which `_on_deadline` handles.
"""

import signal
import time
from enum import Enum, auto
from math import inf
from typing import TYPE_CHECKING

from cdcmr.errors import Error, JobError
from cdcmr.launcher.supervisor.event_sinks import AgentSink, StderrSink
from cdcmr.launcher.supervisor.failure_detector import ABORTED, DIED, FINISHED, DetectorEvent, FailureDetector
from cdcmr.launcher.supervisor.process_tree import ProcessTree
from cdcmr.runtime import protocol
from cdcmr.runtime.protocol import Event, Shutdown
from cdcmr.spec import Timeouts
from cdcmr.utils.channel import Channel
from cdcmr.utils.processes import describe_exit_code
from cdcmr.utils.shared_memory import is_shared_memory_full
from cdcmr.utils.timeouts import (
    EXIT_TIMEOUT_SECONDS,
    FAILED_EXIT_TIMEOUT_SECONDS,
    PING_INTERVAL_SECONDS,
    PROPAGATION_DELAY_SECONDS,
    STOP_TIMEOUT_SECONDS,
    SUPERVISOR_TIMEOUT_SECONDS,
    IdleTimer,
)

if TYPE_CHECKING:
    from cdcmr.launcher.cleanup import CleanupSpec

POLL_SECONDS = 0.05  # while the supervisor waits for a change that no descriptor or signal reports
# MPICH's mpiexec may send SIGUSR1 after another node's exit, when Python has already removed its signal handlers.
NORMAL_EXIT_CODES = (0, -signal.SIGUSR1)
FORWARDED_EVENTS = (Event, protocol.WorkStarted, protocol.Progress, protocol.Succeeded)  # from the rank to the sink
EXIT_TIMEOUT_WARNING = protocol.WarningEvent(
    f"a process of the job had not exited {EXIT_TIMEOUT_SECONDS:g} s after its work, and was killed; "
    "what its threads and exit handlers still had to do is lost"
)


class State(Enum):
    STARTING = auto()  # the rank waits for the others in MPI_Init
    IDLE = auto()
    WORKING = auto()
    STOPPING = auto()  # the work has failed, and the rank has a grace period to clean up
    EXITING = auto()  # the work is over, and the rank and the workers may run their exit handlers
    ENDED = auto()  # the rank has terminated; the supervisor delays its exit, which makes mpiexec kill the other nodes
    DONE = auto()


class Supervisor:
    """Call `poll` after any input and at `next_poll_time`, until `state` is DONE.

    Attributes:
        exit_status: The supervisor's exit status. It is 0 only if the rank has announced and completed a normal exit.
        has_succeeded: True if the current run has committed its output.
        has_lost_peer: True if another node has died, frozen or become unreachable.
        cleanup: What to clean up at exit if the host agent has disconnected.
    """

    def __init__(self, rank: int, processes: ProcessTree, rank_channel: Channel, sink: AgentSink | StderrSink) -> None:
        self._rank, self._processes, self._rank_channel, self._sink = rank, processes, rank_channel, sink
        self.state, self.deadline = State.IDLE, inf
        self.exit_status, self.has_succeeded, self.has_lost_peer = 1, False, False
        self.cleanup: CleanupSpec | None = None
        self.failure_detector: FailureDetector | None = None
        self._timeouts = Timeouts()
        self._progress = protocol.Progress("start", ())
        self._announced_status: int | None = None
        self._deadline_error: Error | None = None  # reported at the deadline, unless another failure comes first
        self._has_failed = self._is_interrupted = self._is_orphaned = self._has_rank_ended = False
        self._worker_exit_deadline = inf
        self._stop_timers: dict[int, IdleTimer] = {}  # by the pid of each stopped process
        self._frozen_pids: set[int] = set()  # killed for having been stopped too long

    @property
    def next_poll_time(self) -> float:
        """The monotonic time at which `poll` has work even without input, or infinity."""
        processes = self._processes
        times = [self.deadline]
        if self.failure_detector:
            times.append(self.failure_detector.next_send_time)
        if self.state is State.EXITING and processes.has_workers:
            times.append(self._worker_exit_deadline)
        if self._stop_timers or not (processes.is_rank_child or self._rank_channel.is_open):
            times.append(time.monotonic() + POLL_SECONDS)  # a dying parent closes its channel before it terminates
        elif self._sink.is_agent or not processes.is_rank_child:  # no SIGCHLD reports a parent's stop or exit
            times.append(time.monotonic() + PING_INTERVAL_SECONDS)
        return min(times)

    def poll(self) -> None:
        processes = self._processes
        processes.poll()  # first, so that all messages of a terminated rank are read before its exit is handled
        for command in self._sink.poll_commands():
            self._on_command(command)
        for message in self._rank_channel.receive_available():
            if isinstance(message, FORWARDED_EVENTS):
                self._sink.send_event(message)
            self._on_rank_message(message)
        if not self._sink.is_connected and not self._is_orphaned:
            self._on_agent_disconnected()
        if processes.rank_pid in processes.exit_codes and not self._has_rank_ended:
            self._on_rank_ended(processes.exit_codes[processes.rank_pid])
        self._kill_frozen_processes()
        self._poll_failure_detector()
        self._poll_exiting_workers()
        if time.monotonic() >= self.deadline:
            self._on_deadline()

    def interrupt(self) -> None:
        """Forward Ctrl-C or SIGTERM to the rank, since the signal may have reached only the supervisor."""
        if self._is_interrupted or self.state in (State.ENDED, State.DONE):
            return
        self._is_interrupted = True
        self._sink.send_event(Event.SIGNALLED)
        self._rank_channel.send_nowait(Shutdown.STOP)
        if self.state is State.EXITING and self._announced_status:
            self._kill_rank()
        elif self.state in (State.STARTING, State.EXITING):  # the rank reads no messages in these states
            self._kill_rank(JobError("interrupted"), is_reporter=self._rank == 0)
        elif self.state is not State.STOPPING:
            self._begin_stop(JobError(f"interrupted in the {self._progress.phase} phase"))

    # Event handlers

    def _on_command(self, command: object) -> None:
        match command:
            case protocol.Request():
                self._timeouts = command.timeouts
                self._rank_channel.send_nowait(command)
            case Shutdown.STOP:
                self.interrupt()
            case Shutdown.QUIT if self.state in (State.STARTING, State.IDLE):
                self._rank_channel.send_nowait(command)
                self._begin_exit(EXIT_TIMEOUT_SECONDS)
            case Shutdown.KILL:
                self._set_state(State.DONE)
            case protocol.RegisterCleanup(cleanup):
                self.cleanup, self.has_succeeded = cleanup, False  # it belongs to the next run

    def _on_rank_message(self, message: object) -> None:
        match message:
            case protocol.MpiStarting(seconds, deadline) if self.state is State.IDLE:
                self._deadline_error = JobError(f"timed out after {seconds:g} s while starting: not all ranks came")
                self._set_state(State.STARTING, deadline - time.monotonic())
            case Event.MPI_STARTED if self.state is State.STARTING:
                self._set_state(State.IDLE)
            case protocol.WorkStarted():
                self._rank, self._timeouts, self.has_succeeded = message.rank, message.timeouts, False
                self._stop_heartbeats()
                if self.state is State.IDLE:
                    self._set_state(State.WORKING, message.deadline - time.monotonic())
            case protocol.StartHeartbeats(udp_socket, config):
                self.failure_detector = FailureDetector(udp_socket, config)
            case protocol.Progress():
                self._progress = message
            case protocol.Succeeded():
                self.has_succeeded = True
            case protocol.Failed(is_fatal=True):
                self._record_failure(message, notify_peers=True)
                self._rank_channel.send_nowait(protocol.Reply(None))
            case protocol.Failed():
                self._sink.send_event(message)
            case Event.WORK_ENDED:
                self._on_work_ended()
            case protocol.Exiting(status):
                self._on_rank_exiting(status)
            case protocol.StartWorker(connection, status):
                self._rank_channel.send_nowait(protocol.Reply(self._processes.start_worker(connection, status)))
            case protocol.KillWorker(pid):
                description = describe_exit_code(self._processes.remove_worker(pid))
                if pid in self._frozen_pids:
                    self._frozen_pids.remove(pid)
                    description = "was frozen, and has been killed,"
                self._rank_channel.send_nowait(protocol.Reply(description))

    def _on_work_ended(self) -> None:
        if self.state in (State.WORKING, State.STOPPING) and not (self._has_failed or self._is_interrupted):
            self._set_state(State.IDLE)
        if not self._processes.is_rank_child:  # a user's program is not monitored between its calls
            self._stop_heartbeats()

    def _on_rank_exiting(self, status: int) -> None:
        self._announced_status = status
        if self._has_failed or self.state in (State.EXITING, State.ENDED, State.DONE):
            return
        if status:  # the ranks have agreed on an error, and mpirun will kill those that are slow to exit
            self._stop_heartbeats()
        if not self._processes.is_rank_child:  # the rank joins the supervisor before it exits
            self._processes.exit_codes[self._processes.rank_pid] = status
        self._begin_exit(FAILED_EXIT_TIMEOUT_SECONDS if status else self._timeouts.rendezvous_timeout)

    def _on_agent_disconnected(self) -> None:
        self._is_orphaned = True
        if self.state in (State.WORKING, State.STOPPING):
            self.interrupt()
        elif self.state is not State.EXITING:
            self._set_state(State.DONE)

    def _on_rank_ended(self, exit_code: int | None) -> None:
        self._has_rank_ended = True
        if self.state is State.DONE:
            return
        loss, detector = None, self.failure_detector
        if self._has_failed or self._announced_status:
            self.exit_status = self._announced_status or self.exit_status
        elif self._announced_status == 0 and exit_code in NORMAL_EXIT_CODES:
            self.exit_status = 0
            self._stop_heartbeats()
        elif self.state is State.IDLE and not self._processes.is_rank_child:
            pass  # a user's program may exit in any way between its calls
        elif detector and (event := detector.find_earlier_loss(self._progress)):
            self._on_detector_event(event)
        else:
            loss = self._progress.create_loss_error([self._rank], self._describe_death(exit_code))
            self._has_failed = True
            self._announce_to_peers(DIED)
        self._sink.send_event(protocol.RankEnded(loss, exit_code == -signal.SIGKILL, time.time()))
        if self._has_failed or self.state is not State.EXITING:
            self._processes.kill_workers()
            if self._sink.is_agent and not self._is_orphaned:
                self._set_state(State.ENDED)  # until the driver sends KILL
            else:
                self._set_state(State.ENDED, PROPAGATION_DELAY_SECONDS if self.failure_detector else 0)

    def _describe_death(self, exit_code: int | None) -> str:
        if self._processes.rank_pid in self._frozen_pids:
            return "is frozen: its process has been stopped"
        if exit_code and is_shared_memory_full():  # MPI then gets SIGBUS or SIGSEGV, or aborts
            return f"{describe_exit_code(exit_code)} while the shared memory in /dev/shm is full"
        return "has died" if exit_code is None else describe_exit_code(exit_code)

    def _on_detector_event(self, event: DetectorEvent) -> None:
        if isinstance(event, protocol.WarningEvent):
            self._rank_channel.send_nowait(event)
            return
        self.has_lost_peer = True
        self._rank_channel.send_nowait(Event.PEER_LOST)
        self._record_failure(event if isinstance(event, protocol.Failed) else None)

    def _on_deadline(self) -> None:
        name, phase = self._progress.get_node_name(self._rank), self._progress.phase
        match self.state:
            case State.STARTING | State.STOPPING:
                self._kill_rank(self._deadline_error)
            case State.WORKING:
                summary = f"timed out after {self._timeouts.timeout:g} s in the {phase} phase"
                self._begin_stop(JobError(f"{summary}: {name} does not answer"))
            case State.EXITING if self._has_rank_ended:
                self._set_state(State.DONE)
            case State.EXITING if self._sink.is_agent:
                self._sink.send_event(EXIT_TIMEOUT_WARNING)
                self._kill_rank()
            case State.EXITING if self._announced_status:
                self._kill_rank()
            case State.EXITING:
                summary = f"{name} had not exited after {self._timeouts.rendezvous_timeout:g} s"
                cause = "the job's threads or exit handlers still run, there or elsewhere"
                self._kill_rank(JobError(f"{summary}: {cause}"))
            case State.ENDED:
                self._set_state(State.DONE)

    # Periodic checks

    def _kill_frozen_processes(self) -> None:
        """Kill the processes that have been stopped for longer than the heartbeat timeout.

        Suspending a whole job does not count: it also stops the supervisor, which is in the rank's process group.
        """
        processes = self._processes
        pids = processes.stopped_pids if processes.is_rank_child else processes.stopped_pids - {processes.rank_pid}
        self._stop_timers = {pid: self._stop_timers.get(pid) or IdleTimer(4 * PING_INTERVAL_SECONDS) for pid in pids}
        for pid, timer in self._stop_timers.items():
            if processes.rank_pid in processes.stopped_pids and pid != processes.rank_pid:
                timer.reset()
            elif timer.get_idle_seconds() > self._timeouts.heartbeat_timeout:
                self._frozen_pids.add(pid)
                processes.kill(pid)

    def _poll_failure_detector(self) -> None:
        if self.failure_detector:
            # A user's program may be suspended on all nodes. If it is not, the other nodes report this one.
            processes = self._processes
            is_suspended = not processes.is_rank_child and processes.rank_pid in processes.stopped_pids
            event = self.failure_detector.poll(self._progress, is_suspended)
            if event and not self._has_failed:
                self._on_detector_event(event)

    def _poll_exiting_workers(self) -> None:
        if self.state is not State.EXITING:
            return
        if self._processes.has_workers and time.monotonic() >= self._worker_exit_deadline:
            self._worker_exit_deadline = inf
            self._processes.kill_workers()
            self._sink.send_event(EXIT_TIMEOUT_WARNING)
        if self._has_rank_ended and not self._processes.has_workers:
            self._set_state(State.DONE)

    # Transitions

    def _set_state(self, state: State, timeout_seconds: float = inf) -> None:
        self.state, self.deadline = state, time.monotonic() + timeout_seconds

    def _begin_stop(self, deadline_error: Error | None) -> None:
        """Give the rank time to stop by itself. Rank 0's deadline is earliest, so it alone reports if all are stuck."""
        self._deadline_error = deadline_error
        self._set_state(State.STOPPING, STOP_TIMEOUT_SECONDS + (PROPAGATION_DELAY_SECONDS if self._rank else 0))

    def _begin_exit(self, timeout_seconds: float) -> None:
        self._processes.shut_down_workers()
        self._worker_exit_deadline = time.monotonic() + EXIT_TIMEOUT_SECONDS
        self._set_state(State.EXITING, timeout_seconds)

    def _record_failure(self, event: protocol.Failed | None, notify_peers: bool = False) -> None:
        """Handle a fatal failure, and report `event` if there is one. Failures after the first are ignored."""
        if self._has_failed:
            return
        self._has_failed = True
        self._processes.kill_workers()
        if event:
            self.exit_status = event.error.status
            self._sink.send_event(event)
        if notify_peers:
            self._announce_to_peers(ABORTED)
        if self.state is State.EXITING:
            self._kill_rank()
        elif self.state in (State.STARTING, State.IDLE, State.WORKING):
            self._begin_stop(None)

    def _kill_rank(self, error: Error | None = None, is_reporter: bool = True) -> None:
        self._set_state(State.ENDED, SUPERVISOR_TIMEOUT_SECONDS)  # a rank in uninterruptible I/O never terminates
        self._processes.kill(self._processes.rank_pid)
        self._record_failure(protocol.Failed(error, True, is_reporter) if error else None, notify_peers=True)

    def _announce_to_peers(self, terminal_value: int) -> None:
        if self.failure_detector:
            self.failure_detector.announce_end(terminal_value)

    def _stop_heartbeats(self) -> None:
        if self.failure_detector and not self._has_failed:
            self._announce_to_peers(FINISHED)
            self.failure_detector.socket.close()
            self.failure_detector = None
