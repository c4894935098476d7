"""The destinations of a supervisor's events: standard error under a user's mpirun, or else the host agent."""

import os
import time
from contextlib import suppress
from typing import Any

from cdcmr.runtime.protocol import COMMITTED_NOTE, Failed, Printed, RankEnded, Succeeded, WarningEvent, WorkStarted
from cdcmr.utils.channel import Channel, Readable, wait_readable
from cdcmr.utils.processes import kill_parent_gforker
from cdcmr.utils.timeouts import SUPERVISOR_TIMEOUT_SECONDS

MAX_PIPE_READ_BYTES = 1 << 20


class StderrSink:
    """Prints fatal errors and warnings. It issues no commands, and never disconnects."""

    is_agent, is_connected = False, True
    _has_succeeded = False

    def send_event(self, event: object) -> None:
        with suppress(OSError):
            match event:
                case Succeeded() | WorkStarted():
                    self._has_succeeded = isinstance(event, Succeeded)
                case Failed(error, is_fatal=True, is_reporter=True) | RankEnded(Exception() as error):
                    note = f"; {COMMITTED_NOTE}" if self._has_succeeded else ""
                    os.write(2, f"cdcmr: error: {error}{note}\n".encode(errors="backslashreplace"))
                case WarningEvent(text):
                    os.write(2, f"cdcmr: warning: {text}\n".encode(errors="backslashreplace"))

    def poll_commands(self) -> list[Any]:
        return []

    def prepare_exit(self, status: int, has_lost_peer: bool) -> None:
        """After a loss, send the PMI command of MPI_Abort, which a rank inside MPI_Finalize could not call.

        MPICH's mpirun would otherwise wait forever for a lost host. Only that launcher sets MPI_LOCALNRANKS.
        """
        if has_lost_peer and "MPI_LOCALNRANKS" in os.environ:
            with suppress(KeyError, ValueError, OSError):
                os.write(int(os.environ["PMI_FD"]), f"cmd=abort exitcode={status}\n".encode())


class AgentSink:
    """Sends events to the host agent. It also forwards the node's output, which mpiexec would interleave."""

    is_agent = True

    def __init__(self, channel: Channel) -> None:
        """Redirect this process's standard streams to pipes, which its children inherit."""
        self.channel = channel
        self._stream_names: dict[int, str] = {}  # by the read end of the pipe
        for name, descriptor in (("stdout", 1), ("stderr", 2)):
            read_end, write_end = os.pipe()
            os.dup2(write_end, descriptor)
            os.close(write_end)
            self._stream_names[read_end] = name
        with open(os.devnull) as devnull:
            os.dup2(devnull.fileno(), 0)

    @property
    def is_connected(self) -> bool:
        return self.channel.is_open

    def send_event(self, event: object) -> None:
        self._forward_output()  # output that precedes an event must arrive before it
        self.channel.send_nowait(event)

    def poll_commands(self) -> list[Any]:
        if self.channel.has_capacity:
            self._forward_output()
        self.channel.ping()
        return self.channel.receive_available()

    def get_readables(self) -> list[Readable | int]:
        """Return the files to wait on before the next `poll_commands`."""
        return [self.channel, *(self._stream_names if self.channel.has_capacity else ())]

    def prepare_exit(self, status: int, has_lost_peer: bool) -> None:
        """Deliver the buffered events. The driver ends the launch, unless it is lost itself."""
        deadline = time.monotonic() + SUPERVISOR_TIMEOUT_SECONDS
        self.poll_commands()
        while self.channel.backlog_bytes and time.monotonic() < deadline:
            time.sleep(0.005)
            self.channel.flush()
        if not self.is_connected:
            kill_parent_gforker()

    def close(self) -> None:
        """Close the descriptors that a forked child has inherited."""
        self.channel.close()
        for pipe in self._stream_names:
            os.close(pipe)

    def _forward_output(self) -> None:
        for pipe in wait_readable(self._stream_names, 0):
            self.channel.send_nowait(Printed(self._stream_names[pipe], os.read(pipe, MAX_PIPE_READ_BYTES)))
