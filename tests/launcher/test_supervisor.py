"""The supervisor's state machine, with fake processes, channels and clock. Only heartbeats use real sockets."""

import signal
import socket
import time
from contextlib import ExitStack
from math import inf

import pytest

from cdcmr import JobError
from cdcmr.launcher.supervisor.failure_detector import HEARTBEATS_PER_TIMEOUT
from cdcmr.launcher.supervisor.state_machine import State, Supervisor
from cdcmr.runtime import protocol
from cdcmr.runtime.heartbeat import HeartbeatConfig
from cdcmr.runtime.protocol import Event, Shutdown
from cdcmr.spec import Timeouts
from cdcmr.utils import timeouts
from cdcmr.utils.channel import wait_readable

RANK_PID, WORKER_PID = 100, 200
NODE_NAMES = ["alpha", "beta", "gamma"]


class FakeProcessTree:
    def __init__(self, is_rank_child):
        self.rank_pid, self.is_rank_child = RANK_PID, is_rank_child
        self.exit_codes, self.stopped_pids, self.workers = {}, set(), set()

    has_workers = property(lambda self: bool(self.workers))

    def poll(self):
        pass

    def start_worker(self, connection, status):
        self.workers.add(WORKER_PID)
        return WORKER_PID

    def kill(self, pid):
        self.exit_codes.setdefault(pid, -signal.SIGKILL)
        self.stopped_pids.discard(pid)
        self.workers.discard(pid)

    def remove_worker(self, pid):
        self.kill(pid)
        return self.exit_codes.pop(pid)

    def kill_workers(self):
        for pid in list(self.workers):
            self.kill(pid)

    def shut_down_workers(self):
        pass


class FakeChannel:
    """Serves as either a `Channel` or an event sink."""

    def __init__(self, is_agent=False):
        self.is_agent, self.is_connected, self.is_open = is_agent, True, True
        self.incoming, self.sent = [], []

    def receive_available(self):
        messages, self.incoming = self.incoming, []
        return messages

    def send_nowait(self, message):
        self.sent.append(message)

    poll_commands, send_event = receive_available, send_nowait

    def get_sent(self, message_type):
        return [message for message in self.sent if isinstance(message, message_type)]


class Node:
    def __init__(self, rank=0, has_agent=False, is_rank_child=True, timeout=None):
        self.processes = FakeProcessTree(is_rank_child)
        self.rank_channel, self.sink = FakeChannel(), FakeChannel(has_agent)
        self.supervisor = Supervisor(rank, self.processes, self.rank_channel, self.sink)
        limits = Timeouts(timeout, node_timeout=10)
        self.send_from_rank(
            protocol.WorkStarted(rank, limits, limits.compute_deadline()), protocol.Progress("map", NODE_NAMES)
        )

    @property
    def has_input(self):
        """True if a message, a heartbeat, a disconnect or SIGCHLD would wake the event loop."""
        detector = self.supervisor.failure_detector
        has_heartbeat = detector and wait_readable([detector.socket], 0)
        return self.sink.incoming or has_heartbeat or self._get_external_state() != self._polled_state

    def _get_external_state(self):
        return set(self.processes.exit_codes), set(self.processes.stopped_pids), self.sink.is_connected

    def poll(self):
        self._polled_state = self._get_external_state()
        self.supervisor.poll()
        self.next_poll_time = self.supervisor.next_poll_time

    def send_from_rank(self, *messages):
        self.rank_channel.incoming += messages
        self.poll()

    def exit_rank(self, exit_code):
        self.processes.exit_codes[RANK_PID] = exit_code
        self.poll()

    @property
    def errors(self):
        """The error messages that reach the user."""
        failures = [event.error for event in self.sink.get_sent(protocol.Failed) if event.is_reporter]
        return list(map(str, failures + [event.loss for event in self.sink.get_sent(protocol.RankEnded) if event.loss]))


@pytest.fixture(autouse=True)
def advance_clock(monkeypatch):
    """A function that advances the fake clock by `seconds`, and polls the supervisors of `nodes` when due."""
    now = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: now[0])

    def advance(seconds, *nodes):
        for _ in range(round(seconds * 10)):
            now[0] += 0.1
            for node in nodes:
                if node.has_input or now[0] >= node.next_poll_time:
                    node.poll()

    return advance


@pytest.fixture
def peers():
    """Three nodes that exchange heartbeats."""
    with ExitStack() as stack:
        sockets = [stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in NODE_NAMES]
        for udp_socket in sockets:
            udp_socket.bind(("127.0.0.1", 0))
        nodes = [Node(rank) for rank in range(3)]
        addresses = [[udp_socket.getsockname()] for udp_socket in sockets]
        for rank, node in enumerate(nodes):
            config = HeartbeatConfig(rank, b"key", addresses, time.monotonic(), timeout_seconds=7)
            node.send_from_rank(protocol.StartHeartbeats(sockets[rank], config))
        assert wait_readable(sockets[:1], 30)
        yield nodes


@pytest.mark.parametrize(
    "announced_status, exit_code, status",
    [(0, 0, 0), (None, 0, 1), (0, -signal.SIGSEGV, 1), (0, -signal.SIGUSR1, 0), (2, 2, 2)],
)
def test_exit_status_is_0_only_after_announced_exit(advance_clock, announced_status, exit_code, status):
    node = Node()
    node.send_from_rank(*[Event.WORK_ENDED, protocol.Exiting(announced_status)] * (announced_status is not None))
    node.exit_rank(exit_code)
    advance_clock(1, node)
    assert (node.supervisor.state, node.supervisor.exit_status) == (State.DONE, status)
    assert len(node.errors) == (status == 1)


def test_idle_supervisor_sleeps_until_next_heartbeat_or_ping(peers):
    assert Node().next_poll_time == inf
    assert Node(has_agent=True).next_poll_time == timeouts.PING_INTERVAL_SECONDS
    assert peers[0].next_poll_time == 7 / HEARTBEATS_PER_TIMEOUT


def test_worker_that_does_not_exit_is_killed(advance_clock):
    node = Node()
    node.send_from_rank(protocol.StartWorker(None, None), Event.WORK_ENDED, protocol.Exiting(0))
    advance_clock(timeouts.EXIT_TIMEOUT_SECONDS + 0.2, node)
    assert not node.processes.workers


def test_rank_that_ignores_deadline_is_killed(advance_clock):
    node = Node(timeout=3)
    advance_clock(3 + timeouts.ABORT_REPLY_TIMEOUT_SECONDS, node)
    assert node.supervisor.state is State.STOPPING and not node.processes.exit_codes
    advance_clock(2, node)
    assert RANK_PID in node.processes.exit_codes
    assert node.errors == ["timed out after 3 s in the map phase: alpha does not answer"]


def test_rank_that_stops_at_deadline_survives(advance_clock):
    node = Node(has_agent=True, timeout=3)
    advance_clock(4, node)
    node.send_from_rank(Event.WORK_ENDED)
    advance_clock(100, node)
    assert node.supervisor.state is State.IDLE and not node.processes.exit_codes


def test_mpi_init_times_out(advance_clock):
    node = Node()
    node.send_from_rank(Event.WORK_ENDED, protocol.MpiStarting(5, time.monotonic() + 5))
    advance_clock(6, node)
    assert (
        node.errors == ["timed out after 5 s while starting: not all ranks came"]
        and RANK_PID in node.processes.exit_codes
    )


def test_frozen_worker_is_killed_and_reported_to_rank(advance_clock):
    node = Node()
    node.send_from_rank(protocol.StartWorker(None, None))
    node.processes.stopped_pids.add(WORKER_PID)
    advance_clock(6, node)
    assert WORKER_PID not in node.processes.exit_codes
    advance_clock(2, node)
    assert WORKER_PID in node.processes.exit_codes and not node.errors
    node.send_from_rank(protocol.KillWorker(WORKER_PID))
    assert "frozen" in node.rank_channel.get_sent(protocol.Reply)[-1].value


def test_stopped_rank_is_reported_unless_resumed_in_time(advance_clock):
    node = Node()
    for _ in range(2):
        node.processes.stopped_pids = {RANK_PID}
        advance_clock(6, node)
        node.processes.stopped_pids = set()
        advance_clock(1, node)
    assert not node.errors
    node.processes.stopped_pids = {RANK_PID}
    advance_clock(8, node)
    assert node.errors == ["alpha (rank 0) is frozen: its process has been stopped, in the map phase"]


def test_suspension_of_whole_job_does_not_count(advance_clock):
    node = Node()
    node.processes.stopped_pids = {RANK_PID}
    advance_clock(1, node)
    advance_clock(1000)
    advance_clock(1, node)
    assert not node.processes.exit_codes


@pytest.mark.parametrize("is_busy", [False, True])
def test_node_exits_after_agent_disconnects(advance_clock, is_busy):
    node = Node(has_agent=True)
    node.send_from_rank(*[] if is_busy else [Event.WORK_ENDED])
    node.sink.is_connected = False
    advance_clock(timeouts.STOP_TIMEOUT_SECONDS + 1, node)
    assert node.supervisor.state is State.DONE and node.rank_channel.sent.count(Shutdown.STOP) == is_busy


def test_supervisor_with_agent_outlives_rank_until_kill_command(advance_clock):
    node = Node(has_agent=True)
    node.send_from_rank(protocol.StartWorker(None, None))
    node.exit_rank(-signal.SIGKILL)
    advance_clock(100, node)
    assert node.supervisor.state is State.ENDED and not node.processes.workers
    node.sink.incoming.append(Shutdown.KILL)
    advance_clock(0.1, node)
    assert node.supervisor.state is State.DONE


def test_user_program_is_not_monitored_between_calls(advance_clock):
    node = Node(is_rank_child=False, timeout=1)
    node.send_from_rank(Event.WORK_ENDED)
    node.processes.stopped_pids = {RANK_PID}
    advance_clock(100, node)
    assert not node.processes.exit_codes
    node.exit_rank(None)
    assert not node.errors


def test_rank_death_is_reported_once_and_ends_all_nodes(advance_clock, peers):
    peers[1].exit_rank(-signal.SIGSEGV)
    advance_clock(0.2, *peers)
    assert all(Event.PEER_LOST in node.rank_channel.sent for node in (peers[0], peers[2]))
    peers[2].exit_rank(1)
    advance_clock(8, *peers)
    assert [node.errors for node in peers] == [[], ["beta (rank 1) was killed by SIGSEGV, in the map phase"], []]
    assert {(node.supervisor.state, node.supervisor.exit_status) for node in peers} == {(State.DONE, 1)}


def test_node_lost_after_commit_is_reported(advance_clock, peers):
    for node in peers:
        node.send_from_rank(protocol.Succeeded(b""), Event.WORK_ENDED, protocol.Exiting(0))
    advance_clock(8, *peers[1:])
    assert [error.split(":")[0] for error in peers[1].errors] == ["alpha (rank 0) is dead, frozen or unreachable"]
    assert not peers[2].errors and all(RANK_PID in node.processes.exit_codes for node in peers[1:])


def test_normal_exit_is_not_reported_as_loss(advance_clock, peers):
    for node in peers:
        node.send_from_rank(Event.WORK_ENDED, protocol.Exiting(0))
    peers[0].exit_rank(0)
    advance_clock(30, *peers[1:])
    assert not any(node.errors for node in peers)


@pytest.mark.parametrize(
    "idle_seconds, expected_prefix", [(5, "alpha (rank 0) is dead, frozen"), (2, "beta (rank 1) was")]
)
def test_rank_killed_after_peer_loss_is_not_reported(advance_clock, peers, idle_seconds, expected_prefix):
    advance_clock(idle_seconds, *peers[1:])
    peers[1].exit_rank(-signal.SIGKILL)
    assert peers[1].errors[0].startswith(expected_prefix)


def test_fatal_failure_is_reported_once(advance_clock, peers):
    peers[0].send_from_rank(protocol.Failed(JobError("beta does not answer"), is_fatal=True))
    advance_clock(8, *peers)
    assert [node.errors for node in peers] == [["beta does not answer"], [], []]
    assert all(node.supervisor.state is State.DONE for node in peers)


def test_success_flag_is_reset_for_next_run():
    node = Node(has_agent=True)
    node.send_from_rank(protocol.Succeeded(b""), Event.WORK_ENDED)
    node.sink.incoming.append(protocol.RegisterCleanup("the next run's cleanup"))
    node.supervisor.poll()
    assert not node.supervisor.has_succeeded
