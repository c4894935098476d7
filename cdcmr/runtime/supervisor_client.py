"""The rank's connection to its supervisor, which is in `cdcmr.launcher.supervisor`."""

import atexit
import os
import pickle
import socket
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from math import inf
from typing import Any

from cdcmr.errors import translate_os_error
from cdcmr.runtime.protocol import Event, Exiting, Reply, Request, Shutdown, Succeeded
from cdcmr.spec import Timeouts
from cdcmr.utils.channel import POLL_SECONDS, Channel, wait_readable
from cdcmr.utils.processes import build_python_path, disable_aslr, strip_mpi_connection_variables


class SupervisorClient:
    """Sends events to the supervisor, and tracks the commands received from it.

    Attributes:
        is_child: True if the supervisor has forked this process, and False in a user's own MPI program.
        request: The driver's latest request, or None if no driver has started this process.
        deadline: The deadline of the whole command, if it has one.
        is_stop_requested: True once `STOP` has arrived.
        has_lost_peer: True once `PEER_LOST` has arrived.
    """

    def __init__(self, channel: Channel, is_child: bool) -> None:
        self._channel, self.is_child = channel, is_child
        self.request: Request | None = None
        self.deadline: float | None = None
        self.is_stop_requested = self.has_lost_peer = False
        self._inbox: list[Any] = []
        self._last_reply: Any = None
        self._pending_call_count = 0
        self._has_reported_success = False
        os.register_at_fork(after_in_child=channel.close)

    @property
    def is_alive(self) -> bool:
        return self._channel.is_open

    def get_rendezvous_timeout(self, timeouts: Timeouts) -> float:
        """Return the seconds to wait for the other ranks. In a user's program they may have other work to do first."""
        return min(timeouts.timeout or inf, timeouts.rendezvous_timeout if self.is_child else inf)

    def send_event(self, event: object) -> None:
        if self.is_alive:
            self._channel.send(event)

    def report_success(self, result: object) -> None:
        """Report that all output is committed. Only a driver needs `result`, and only once for each request."""
        if not self._has_reported_success:
            self.send_event(Succeeded(pickle.dumps(result) if self.request else b""))
        self._has_reported_success = self.request is not None

    def call(self, message: object, timeout_seconds: float = inf, check: Callable[[], None] = lambda: None) -> Any:
        """Send `message` and return the reply's value, or None on timeout. `check` may raise to cancel the wait."""
        self.send_event(message)
        self._pending_call_count += 1
        deadline = time.monotonic() + timeout_seconds
        while self._pending_call_count and self.is_alive and time.monotonic() < deadline:
            if not wait_readable([self._channel], POLL_SECONDS):
                check()
            self.poll()
        return self._last_reply if self.is_alive and not self._pending_call_count else None

    def wait_for_request(self) -> Request | None:
        """Block until the driver sends a request. Return None if no further request will come."""
        while (
            (command := self.pop_message((Request, Shutdown))) is None and self.is_alive and not self.is_stop_requested
        ):
            wait_readable([self._channel], 3600)
            self.poll()
        if not isinstance(command, Request):
            return None
        self.request, self.deadline, self._has_reported_success = command, command.deadline, False
        return command

    def poll(self) -> None:
        """Process the messages that have arrived. Requests and warnings are queued for `pop_message`."""
        for message in self._channel.receive_available():
            match message:
                case Reply(value):
                    self._last_reply = value
                    self._pending_call_count -= 1
                case Shutdown.STOP:
                    self.is_stop_requested = True
                case Event.PEER_LOST:
                    self.has_lost_peer = True
                case _:
                    self._inbox.append(message)

    def pop_message(self, message_types: type | tuple[type, ...]) -> Any:
        """Remove and return the first queued message of one of `message_types`, or None."""
        for index, message in enumerate(self._inbox):
            if isinstance(message, message_types):
                return self._inbox.pop(index)
        return None


_client: SupervisorClient | None = None


def has_supervisor() -> bool:
    return _client is not None


def connect_to_parent(channel: Channel) -> SupervisorClient:
    """Set up the client in a rank that its supervisor has just forked."""
    global _client
    _client = SupervisorClient(channel, is_child=True)
    return _client


def get_supervisor_client() -> SupervisorClient:
    """Return this process's client. In a user's program, spawn a supervisor if there is none or it was killed."""
    global _client
    if not (_client and (_client.is_alive or _client.is_child)):
        _client = _spawn_supervisor()
    return _client


def announce_exit(status: int) -> None:
    """Notify the supervisor that has forked this process, if any, that the exit with `status` is deliberate."""
    if _client and _client.is_child:
        _client.send_event(Exiting(status))


def _spawn_supervisor() -> SupervisorClient:
    """Start a supervisor as a child of this process. MPI may be running, so this must not fork."""
    rank_socket, supervisor_socket = socket.socketpair()
    environment = {"PYTHONHASHSEED": "0", **strip_mpi_connection_variables(os.environ)}
    environment["PYTHONPATH"] = build_python_path()
    descriptor = 4 if supervisor_socket.fileno() == 3 else 3
    command = [sys.executable, "-P", "-m", "cdcmr.launcher.supervisor.main", str(descriptor), str(os.getpid())]
    file_actions: list[tuple[Any, ...]] = [
        (os.POSIX_SPAWN_DUP2, supervisor_socket.fileno(), descriptor),
        (os.POSIX_SPAWN_OPEN, 0, os.devnull, os.O_RDONLY, 0),
    ]
    with supervisor_socket, disable_aslr(), translate_os_error("start a supervisor"):
        # In a separate process group it survives a signal to the rank's group, and can report the rank's death.
        pid = os.posix_spawn(sys.executable, command, environment, file_actions=file_actions, setpgroup=0)
    client = SupervisorClient(Channel(rank_socket), is_child=False)
    atexit.register(_join_supervisor, client, pid)
    return client


def _join_supervisor(client: SupervisorClient, pid: int) -> None:
    """Let the workers exit normally. In a fork of this process the client is closed, and there is no child to join."""
    client.send_event(Exiting(0))
    with suppress(ChildProcessError):
        os.waitpid(pid, 0)
