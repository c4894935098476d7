"""The driver's proxy for a `HostAgent` on another host, which it starts and reaches through ssh."""

import shlex
import shutil
import socket
import subprocess
import sys
from contextlib import suppress
from math import ceil

from cdcmr.errors import Error, InputError, JobError
from cdcmr.runtime import protocol
from cdcmr.runtime.protocol import Event, Shutdown
from cdcmr.utils.channel import Channel, Readable
from cdcmr.utils.files import ScratchFile
from cdcmr.utils.processes import build_python_path
from cdcmr.utils.timeouts import AGENT_TIMEOUT_FACTOR, MIN_SSH_TIMEOUT_SECONDS, STOP_TIMEOUT_SECONDS
from cdcmr.version import VERSION

SSH_ERROR_STATUS = 255  # ssh's exit status for its own errors, as opposed to the remote command's
MAX_STDERR_BYTES = 1 << 20


class SshAgentProxy:
    """Has the interface of `HostAgent`, but executes commands asynchronously.

    Attributes:
        driver_address: The driver's address as seen from `host`, or None until the agent has started.
        failure: Why the host is lost, as a phrase that follows a node's name, or None.
    """

    def __init__(self, host: str, heartbeat_timeout: float) -> None:
        """Start the login. Commands are queued until it has succeeded."""
        if not shutil.which("ssh"):
            raise InputError(f"cannot find ssh, which --hosts needs to reach {host}; install it, or use mpirun")
        self.host, self._heartbeat_timeout = host, heartbeat_timeout
        self.driver_address: str | None = None
        self.failure: str | None = None
        self._pending_ack_count, self._needs_heartbeats = 0, False
        self._idle_timeout = self._login_timeout + 1  # ssh's timeout should expire first, since it reports a reason
        self._stderr = ScratchFile.create_in_memory()
        command = ["env", f"PYTHONPATH={build_python_path()}", sys.executable, "-P", "-m", "cdcmr.launcher.agent"]
        options = ["-T", "-o", "BatchMode=yes", "-o", f"ConnectTimeout={ceil(self._login_timeout)}"]
        self._socket, ssh_socket = socket.socketpair()
        with ssh_socket:
            self._process = subprocess.Popen(
                ["ssh", *options, host, "exec " + shlex.join(command)],
                stdin=ssh_socket.fileno(),
                stdout=ssh_socket.fileno(),
                stderr=self._stderr.file,
                start_new_session=True,
            )
        self._channel = Channel(self._socket)
        self._login_line = b""  # the incomplete last line of the login's output

    @property
    def is_busy(self) -> bool:
        return self._pending_ack_count > 0 and not self.failure

    @property
    def is_unresponsive(self) -> bool:
        """True if the ssh connection confirms a loss that the heartbeats have reported for this host."""
        return bool(self.failure) or self._channel.idle_timer.get_idle_seconds() > self._heartbeat_timeout / 2

    def handle_command(self, command: protocol.Command) -> None:
        match command:
            case protocol.Request():
                self._heartbeat_timeout = command.timeouts.heartbeat_timeout
                self._needs_heartbeats = command.needs_heartbeats
            case Shutdown.KILL | protocol.CleanUp():
                self._idle_timeout = self._login_timeout  # the agent sends no pings while it cleans up
        if not self.failure:
            self._pending_ack_count += 1
            self._channel.send_nowait(command)

    def get_readables(self) -> list[Readable]:
        return [] if self.failure else [self._channel]

    def poll_events(self) -> list[protocol.RankEvent]:
        if self.failure:
            return []
        self._channel.ping()
        events = []
        for message in self._channel.receive_available() if self.driver_address or self._read_banner() else ():
            match message:
                case Error():
                    self.mark_failed(str(message))
                    raise JobError(f"on {self.host}: {message}")
                case Event.ACK:
                    self._pending_ack_count -= 1
                    if not self._pending_ack_count:
                        self._idle_timeout = self._heartbeat_timeout
                case (_, event):
                    events.append(message)
                    if self._needs_heartbeats and isinstance(event, protocol.Progress) and not self.is_busy:
                        self._idle_timeout = AGENT_TIMEOUT_FACTOR * self._heartbeat_timeout
        if not self._channel.is_open:
            self._handle_disconnect()
        elif self._channel.idle_timer.get_idle_seconds() > (timeout := self._idle_timeout):
            self.mark_failed(f"is unreachable or frozen: its host {self.host} has not answered for {timeout:.0f} s")
        return events

    def mark_failed(self, reason: str) -> None:
        """Treat the host as lost, and disconnect. If its agent is alive, it cleans up by itself."""
        self.failure = self.failure or reason
        self._process.kill()

    def close(self) -> None:
        self._channel.close()
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(STOP_TIMEOUT_SECONDS)
        self._process.kill()
        self._process.wait()
        self._stderr.close()

    @property
    def _login_timeout(self) -> float:
        return max(self._heartbeat_timeout, MIN_SSH_TIMEOUT_SECONDS)

    def _read_banner(self) -> bool:
        """Discard the login's output, and return True at the agent's banner or at the end of the file.

        This reads single bytes, so that it never consumes the start of the first message.
        """
        try:
            while byte := self._socket.recv(1):
                line = self._login_line + byte
                self._login_line = b"" if byte == b"\n" else line
                if byte == b"\n" and line.startswith(protocol.AGENT_BANNER):
                    version, _, self.driver_address = (
                        line.removeprefix(protocol.AGENT_BANNER).decode().strip().partition(" ")
                    )
                    self._check_version(version)
                    break
        except OSError as error:
            return not isinstance(error, BlockingIOError)
        return True

    def _check_version(self, version: str) -> None:
        if version != VERSION:
            self.mark_failed("has another version of cdcmr")
            raise InputError(f"{self.host} has cdcmr {version}, and this host has {VERSION}; install the same on both")

    def _handle_disconnect(self) -> None:
        """Mark the host as lost. Raise InputError if the login succeeded but the agent could not start."""
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(1)
        stderr_lines = self._stderr.read(0, MAX_STDERR_BYTES).decode(errors="replace").strip().splitlines()
        last_line = stderr_lines[-1] if stderr_lines else "it gave no reason"
        if self.driver_address:
            self.mark_failed(f"has vanished: the connection to its host {self.host} has ended")
        elif self._process.returncode in (SSH_ERROR_STATUS, None):
            self.mark_failed(
                f"cannot be reached ({last_line}); check that `ssh {self.host} true` works without a prompt, "
                "or leave the host out"
            )
        else:
            self.mark_failed(last_line)
            raise InputError(
                f"{self.host} cannot run cdcmr ({last_line}); install cdcmr {VERSION} there, "
                f"for a Python at the same path as here: {sys.executable}"
            )
