"""The host agent, which owns the supervisors on one host. It forwards the driver's commands and their events.

On the driver's host the agent is an object in the driver's process. On any other host it is a process started through
ssh, `python -m cdcmr.launcher.agent`, which an `SshAgentProxy` represents. If that process loses the driver, it kills
its ranks and performs the registered cleanup.
"""

import os
import socket
import time
from collections.abc import Sequence
from contextlib import closing, suppress
from math import inf
from typing import TYPE_CHECKING

from cdcmr.errors import Error, translate_os_error
from cdcmr.launcher import sockets
from cdcmr.launcher.cleanup import CleanupSpec
from cdcmr.launcher.environment import merge_host_environment
from cdcmr.runtime import protocol
from cdcmr.runtime.protocol import Event, RankEvent, Shutdown
from cdcmr.utils.channel import Channel, Readable, wait_readable
from cdcmr.utils.processes import kill_process_tree
from cdcmr.utils.shared_memory import SegmentTracker
from cdcmr.utils.timeouts import PING_INTERVAL_SECONDS, SUPERVISOR_TIMEOUT_SECONDS
from cdcmr.version import VERSION

if TYPE_CHECKING:
    import psutil

MPI_DAEMON_NAMES = ("hydra_pmi_proxy", "orted", "prted")


class HostAgent:
    """Serves one launch at a time. `is_remote` is True if the driver runs on another host."""

    def __init__(self, is_remote: bool = False) -> None:
        self._is_remote = is_remote
        self._cleanup: CleanupSpec | None = None
        self._has_succeeded = False
        self._final_events: list[RankEvent] = []  # of the last killed launch, until the next poll
        self._reset_launch()

    def _reset_launch(self) -> None:
        self._ranks: Sequence[int] = ()  # empty between launches
        self._listeners: dict[socket.socket, int] = {}  # the ranks that have not connected yet
        self._queued_commands: list[protocol.Command] = []  # to replay to those ranks
        self._channels: dict[int, Channel] = {}
        self._supervisor_pids: dict[int, int] = {}
        self._mpi_daemons: set[psutil.Process] = set()  # they would wait a long time for an unreachable mpiexec
        self._segments: SegmentTracker | None = None
        self._initialized_ranks: set[int] = set()
        self._timed_out_ranks: set[int] = set()
        self._heartbeat_timeout = inf
        self._has_lost_rank = False

    @property
    def are_all_ranks_alive(self) -> bool:
        return bool(self._ranks) and len(self._initialized_ranks) == len(self._ranks) and not self._has_lost_rank

    def handle_command(self, command: protocol.Command) -> None:
        match command:
            case protocol.OpenLaunch(launch_id, ranks):
                self._kill_launch()
                self._open_launch(launch_id, ranks)
            case protocol.Request() if self._ranks:
                self._heartbeat_timeout = command.timeouts.heartbeat_timeout
                self._broadcast(self._localize_request(command))
            case Shutdown.STOP | Shutdown.QUIT:
                self._broadcast(command)
            case Shutdown.KILL:
                self._kill_launch()
            case protocol.RegisterCleanup(cleanup):
                self._has_succeeded = False
                self._set_cleanup(cleanup.localize(self._cleanup, has_mirror=self._is_remote))
            case protocol.CleanUp(has_succeeded):
                self._clean_up(has_succeeded)

    def get_readables(self) -> list[Readable]:
        """Return the files to wait on before the next `poll_events`."""
        return [*self._listeners, *self._channels.values()]

    def poll_events(self) -> list[RankEvent]:
        """Return the events since the last call, without blocking."""
        events, self._final_events = [*self._final_events, *self._receive_events()], []
        self._has_succeeded |= any(isinstance(event, protocol.Succeeded) for _, event in events)
        return events

    def close(self) -> None:
        self._kill_launch()
        self.poll_events()
        self._clean_up(self._has_succeeded)

    # Commands

    def _open_launch(self, launch_id: str, ranks: Sequence[int]) -> None:
        with translate_os_error("open a socket for each rank"):
            self._listeners = {sockets.create_listener(launch_id, rank): rank for rank in ranks}
        self._ranks, self._segments = ranks, SegmentTracker()
        self._broadcast(protocol.RegisterCleanup(self._cleanup))

    def _localize_request(self, request: protocol.Request) -> protocol.Request:
        """Convert `request` to this host's clock. On a remote host, also adapt its environment and mirror its files."""
        deadline, environment = time.monotonic() + request.deadline, request.environment
        if self._is_remote:
            from cdcmr.utils.file_mirror import create_mirror

            os.umask(request.umask)  # the agent writes to the output directory if it completes a commit
            environment = merge_host_environment(environment, os.environ)
            if self._cleanup:
                with translate_os_error("copy the job to a temporary directory"):
                    environment |= create_mirror(dict(request.files), self._cleanup.mirror_directory)
        return request._replace(deadline=deadline, environment=environment, files={})

    def _broadcast(self, command: protocol.Command) -> None:
        if self._listeners:
            self._queued_commands.append(command)
        for channel in self._channels.values():
            channel.send_nowait(command)

    def _set_cleanup(self, cleanup: CleanupSpec | None) -> None:
        """The supervisors get a copy, in case this agent is killed."""
        self._cleanup = cleanup
        self._broadcast(protocol.RegisterCleanup(cleanup))

    def _clean_up(self, has_succeeded: bool) -> None:
        if self._cleanup:
            self._cleanup.execute(has_succeeded)
            self._set_cleanup(None)

    def _kill_launch(self) -> None:
        """Make the supervisors kill their processes, and kill the supervisors that do not exit in time."""
        if not self._ranks:
            return
        self._accept_connections()
        while self._listeners:  # a supervisor that starts later fails to connect, and exits
            sockets.close_listener(self._listeners.popitem()[0])
        self._broadcast(Shutdown.KILL)
        events = self._wait_for_disconnects(ignored_ranks=self._timed_out_ranks)
        pids = [self._supervisor_pids[rank] for rank in self._channels if rank in self._supervisor_pids]
        pids += [daemon.pid for daemon in self._mpi_daemons if daemon.is_running()]
        for pid in pids:
            kill_process_tree(pid)
        events += self._wait_for_disconnects(ignored_ranks=set())
        while self._channels:
            self._channels.popitem()[1].close()
        if self._segments:
            self._segments.remove_orphaned_segments()
        self._final_events = [item for item in events if isinstance(item[1], protocol.Printed | protocol.Succeeded)]
        self._reset_launch()

    # Events

    def _wait_for_disconnects(self, ignored_ranks: set[int]) -> list[RankEvent]:
        events, deadline = [], time.monotonic() + SUPERVISOR_TIMEOUT_SECONDS
        while self._channels.keys() - ignored_ranks and time.monotonic() < deadline:
            wait_readable(self._channels.values(), 0.02)
            events += self._receive_events()
        return events

    def _accept_connections(self) -> None:
        for listener in wait_readable(self._listeners, 0) if self._listeners else ():
            if connection := sockets.accept_connection(listener):
                channel = self._channels[self._listeners.pop(listener)] = Channel(connection)
                sockets.close_listener(listener)
                for command in self._queued_commands:
                    channel.send_nowait(command)
        if not self._listeners:
            self._queued_commands.clear()

    def _receive_events(self) -> list[RankEvent]:
        self._accept_connections()
        rank_events = []
        for rank, channel in list(self._channels.items()):
            events = channel.receive_available()
            if not channel.is_open:
                self._channels.pop(rank).close()
                events.append(Event.DISCONNECTED)
            elif channel.idle_timer.get_idle_seconds() > self._heartbeat_timeout and rank not in self._timed_out_ranks:
                self._timed_out_ranks.add(rank)
                events.append(Event.TIMED_OUT)
            for event in events:
                self._record_event(rank, event)
                rank_events.append((rank, event))
        return rank_events

    def _record_event(self, rank: int, event: object) -> None:
        match event:
            case protocol.Connected(pid):
                self._supervisor_pids[rank] = pid
                if self._is_remote:
                    self._record_mpi_daemon(pid)
            case Event.MPI_STARTED:
                self._initialized_ranks.add(rank)
                if self._segments and len(self._initialized_ranks) == len(self._ranks):
                    self._segments.record_new_segments()
            case protocol.RankEnded() | Event.DISCONNECTED | Event.TIMED_OUT:
                self._has_lost_rank = True

    def _record_mpi_daemon(self, supervisor_pid: int) -> None:
        import psutil

        with suppress(psutil.Error):
            if (parent := psutil.Process(supervisor_pid).parent()) and parent.name() in MPI_DAEMON_NAMES:
                self._mpi_daemons.add(parent)


def _serve_driver(driver: Channel, agent: HostAgent) -> None:
    """Relay commands and events until the `driver` channel closes or times out."""
    driver_timeout = inf  # outside a run, such as between the runs of a `cdcmr.Cluster`, the driver sends nothing
    while driver.is_open:
        has_capacity = driver.has_capacity
        wait_readable([driver, *(agent.get_readables() if has_capacity else ())], PING_INTERVAL_SECONDS)
        for command in driver.receive_available():
            if isinstance(command, protocol.RegisterCleanup):
                driver_timeout = command.driver_timeout
            elif isinstance(command, protocol.CleanUp):
                driver_timeout = inf
            try:
                agent.handle_command(command)
            except Error as error:
                driver.send_nowait(error)
            driver.send_nowait(Event.ACK)
        for event in agent.poll_events() if has_capacity else ():
            driver.send_nowait(event)
        driver.ping()
        # Live ranks detect failures by their heartbeats, and the driver may merely be suspended.
        if driver.idle_timer.get_idle_seconds() > driver_timeout and not agent.are_all_ranks_alive:
            return


def main() -> None:
    driver_address = os.environ.get("SSH_CONNECTION", "localhost").split()[0]
    os.write(1, b"\n" + protocol.AGENT_BANNER + f"{VERSION} {driver_address}\n".encode())
    driver = Channel((0, os.dup(1)))
    os.dup2(2, 1)  # writes to stdout must not corrupt the channel
    with closing(HostAgent(is_remote=True)) as agent:
        _serve_driver(driver, agent)


if __name__ == "__main__":
    main()
