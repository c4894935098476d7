"""The driver, which owns the life cycle of the ranks that cdcmr launches, on this host or on several.

    run_job:  for each attempt:  start -> submit -> monitor -> result
                                   ^                   |
                                   +---- restart ------+   without the lost nodes, while --retries allows

The driver starts mpiexec, but communicates with the ranks only through one `HostAgent` for each host.
"""

import codecs
import os
import pickle
import sys
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from math import inf
from typing import TYPE_CHECKING, Any, cast

from cdcmr.errors import InputError, JobError
from cdcmr.io.output import generate_run_id
from cdcmr.job.loading import capture_job_snapshot
from cdcmr.launcher.agent import HostAgent
from cdcmr.launcher.cleanup import CleanupSpec
from cdcmr.launcher.environment import build_rank_environment
from cdcmr.launcher.mpiexec import MpiexecProcess
from cdcmr.launcher.state import LAUNCH_PHASE, LaunchError, LaunchState, NodeLoss, NodesLostError, describe_losses
from cdcmr.report.model import Report
from cdcmr.runtime import protocol
from cdcmr.runtime.checkpoint.directory import TEMPORARY_CHECKPOINT_PREFIX
from cdcmr.runtime.entry import strip_snapshot_objects
from cdcmr.runtime.layout import RANK_PLACEHOLDER, find_excluded_ranks
from cdcmr.runtime.protocol import Shutdown
from cdcmr.spec import LostNode, Spec, Timeouts
from cdcmr.topology.host_list import LOCALHOST, is_this_host
from cdcmr.utils.channel import wait_readable
from cdcmr.utils.documents import read_document_bytes
from cdcmr.utils.files import TEMP_DIRECTORY_PLACEHOLDER
from cdcmr.utils.logs import Logger
from cdcmr.utils.processes import get_umask, strip_launcher_variables
from cdcmr.utils.timeouts import (
    AGENT_TIMEOUT_FACTOR,
    EXIT_TIMEOUT_SECONDS,
    FAILURE_WINDOW_SECONDS,
    MIN_SSH_TIMEOUT_SECONDS,
    STOP_TIMEOUT_SECONDS,
    SUPERVISOR_TIMEOUT_SECONDS,
)
from cdcmr.utils.units import format_count

if TYPE_CHECKING:
    from cdcmr.launcher.ssh import SshAgentProxy

POLL_INTERVAL_SECONDS = 0.05

logger = Logger(__name__)


class Driver:
    """Keeps ranks running from their first request until `close`. If one dies, the next request restarts them all.

    A node is identified by its index in `hosts`. Unlike its rank, that does not change when a launch skips other nodes.

    Attributes:
        lock: Held during a request, since the ranks serve one at a time.
    """

    def __init__(self, hosts: Sequence[str]) -> None:
        self.hosts = [LOCALHOST if is_this_host(host) else host for host in hosts]
        self.lock = threading.RLock()
        self.has_default_nodes = False  # True for a `cdcmr.Cluster` without `nodes` and `hosts`
        # The index and the name that each node has in the latest job, which may have further, excluded nodes.
        self._job_nodes = [(node, f"node{node}") for node in range(len(hosts))]
        self._local_agent = HostAgent()
        self._remote_agents: dict[str, SshAgentProxy] = {}
        self._cleanup_commands: dict[str, protocol.RegisterCleanup] = {}  # by host, during a job
        self._mpiexec: MpiexecProcess | None = None  # None between launches
        self._state = LaunchState([])
        self._timeouts = Timeouts()
        self._output_decoders: dict[tuple[int, str], codecs.IncrementalDecoder] = defaultdict(
            partial(codecs.getincrementaldecoder("utf-8"), "replace")
        )
        self._printed_warnings: set[str] = set()

    @classmethod
    def create_local(cls, node_count: int) -> "Driver":
        return cls([LOCALHOST] * node_count)

    @property
    def node_count(self) -> int:
        return len(self.hosts)

    @property
    def is_single_host(self) -> bool:
        return set(self.hosts) == {LOCALHOST}

    @property
    def has_succeeded(self) -> bool:
        """True if the output of the latest request is committed.

        An agent completes the commit for a rank that is lost during it, but an unreachable agent rolls it back.
        """
        state = self._state
        failed_hosts = {host for host, agent in self._remote_agents.items() if agent.failure}
        unconfirmed = {self.hosts[node] for rank, node in enumerate(state.nodes) if rank not in state.succeeded_ranks}
        return state.has_succeeded and not failed_hosts & unconfirmed

    # The life cycle

    def run_job(self, spec: Spec, all_names: list[str], deadline: float) -> Report:
        """Run a job, and restart it from its checkpoint after a failure, at most `spec.retries` times.

        `all_names` has the names of all nodes, including excluded ones. All attempts share the `deadline`.
        """
        start_time = time.monotonic()
        is_checkpoint_temporary = bool(spec.retries and not spec.checkpoint)
        spec, files = _prepare_job(spec, is_checkpoint_temporary, self.is_single_host)
        self._job_nodes = self._select_job_nodes(spec, all_names)
        outputs = {spec.output.replace(RANK_PLACEHOLDER, str(index)) for index in range(len(all_names)) if spec.output}
        node_indices = [index for index, _ in self._job_nodes]
        cleanup = CleanupSpec(os.getcwd(), sorted(outputs), [], spec.checkpoint, is_checkpoint_temporary, node_indices)
        with self.lock:
            self._timeouts = spec.timeouts
            self._state.begin_request()
            try:
                while True:
                    spec = replace(spec, run_id=generate_run_id())
                    # A `cdcmr.Cluster` on one host keeps its ranks running, and those of excluded nodes stay idle.
                    keeps_all_ranks = self.is_single_host and not spec.lost_nodes
                    excluded = () if keeps_all_ranks else find_excluded_ranks(spec, all_names)
                    skipped_nodes = [node for node, index in enumerate(node_indices) if index in excluded]
                    cleanup = cleanup._replace(run_ids=[*cleanup.run_ids, str(spec.run_id)])
                    self._register_cleanup(cleanup, skipped_nodes)
                    try:
                        work = strip_snapshot_objects(spec)
                        return cast(Report, self.run(work, spec.timeouts, deadline, files, skipped_nodes))
                    except NodesLostError as error:
                        spec = _exclude_lost_nodes(spec, error, all_names, time.monotonic() - start_time)
                    except LaunchError as error:
                        if not spec.retries:
                            raise
                        cause = str(error).partition(":\n")[0]  # without mpiexec's log
                        _print_warning(f"{cause}; they start again")
                        spec = replace(spec, retries=spec.retries - 1)
            finally:
                self._cleanup_commands.clear()
                self._broadcast(protocol.CleanUp(self.has_succeeded))
                self._wait_for_acknowledgements()

    def run(
        self, work: object, timeouts: Timeouts, deadline: float, files: Mapping[str, bytes], skipped: Collection[int]
    ) -> Any:
        """Run `work`, a `Spec` or a function of the communicator, on all but the `skipped` nodes. Return its result.

        `files` are mirrored on remote hosts. No rank is still running `work` when this returns or raises.

        Raises:
            NodesLostError: Nodes were lost before `work` had succeeded.
            LaunchError: mpiexec has failed.
        """
        with self.lock:
            try:
                self._state.begin_request()
                self.start(timeouts, skipped, deadline)
                self._submit_request(work, deadline, files)
                self._monitor_request(deadline)
            except (KeyboardInterrupt, SystemExit):
                self._interrupt_ranks()
                raise
            except BaseException:
                self._kill_launch()
                raise
            if self._state.result is None or not self.has_succeeded:
                raise self._state.error or JobError("the ranks have ended their work without a result")
            return pickle.loads(self._state.result)

    def start(self, timeouts: Timeouts, skipped_nodes: Collection[int] = (), deadline: float = inf) -> None:
        """Launch a rank on each node but `skipped_nodes`, unless exactly those are running. Do not wait for them."""
        nodes = [node for node in range(self.node_count) if node not in skipped_nodes]
        self._timeouts = timeouts
        self._poll_events(0)
        if nodes == self._state.nodes and not self._is_broken():
            return
        self._kill_launch()
        launch_id, hosts = f"cdcmr-{os.urandom(8).hex()}", [self.hosts[node] for node in nodes]
        self._mpiexec, self._state = MpiexecProcess(), LaunchState(nodes)
        for host in dict.fromkeys(hosts):
            self._connect_agent(host)
            ranks = [rank for rank, rank_host in enumerate(hosts) if rank_host == host]
            self._agents[host].handle_command(protocol.OpenLaunch(launch_id, ranks))
        if not self._wait_until(self._are_commands_acknowledged, deadline - time.monotonic()):
            late_agent = next(agent for agent in self._remote_agents.values() if agent.is_busy)
            late_agent.mark_failed("does not answer")
            raise JobError(f"timed out after {timeouts.timeout:g} s while starting: {late_agent.host} does not answer")
        self._raise_if_nodes_lost()
        addresses = (self._remote_agents[host].driver_address for host in hosts if host != LOCALHOST)
        self._mpiexec.start(launch_id, hosts, next(addresses, None))

    def close(self) -> None:
        """Let the ranks exit, and close all agents, so that no process is left."""
        with self.lock, ExitStack() as cleanups:  # they run in reverse order, and each even if an earlier one raises
            cleanups.callback(self._remote_agents.clear)
            for agent in self._agents.values():
                cleanups.callback(agent.close)
            cleanups.callback(self._kill_launch)
            if (mpiexec := self._mpiexec) and not self._is_broken():
                self._broadcast(Shutdown.QUIT)
                self._wait_until(
                    lambda: self._state.have_all_disconnected or self._find_lost_nodes() or mpiexec.has_exited,
                    EXIT_TIMEOUT_SECONDS + SUPERVISOR_TIMEOUT_SECONDS,
                )
                self._warn_about_losses_after_commit()

    def _select_job_nodes(self, spec: Spec, all_names: list[str]) -> list[tuple[int, str]]:
        """Return the job's index and name for each of `hosts`, which has all nodes or only those not excluded."""
        excluded = find_excluded_ranks(spec, all_names)
        for nodes in list(enumerate(all_names)), [node for node in enumerate(all_names) if node[0] not in excluded]:
            if len(nodes) == self.node_count:
                return nodes
        raise InputError(f"the run has {format_count(len(all_names), 'node')}, but the cluster has {self.node_count}")

    def _submit_request(self, work: object, deadline: float, files: Mapping[str, bytes]) -> None:
        hosts = [self.hosts[node] for node in self._state.nodes]
        request = protocol.Request(
            work=pickle.dumps(work, pickle.HIGHEST_PROTOCOL),
            working_directory=os.getcwd(),
            module_path=list(map(os.path.abspath, sys.path)),
            environment=strip_launcher_variables(build_rank_environment()),
            umask=get_umask(),
            timeouts=self._timeouts,
            deadline=deadline - time.monotonic(),
            needs_heartbeats=set(hosts) != {LOCALHOST} and len(hosts) > 1,
            files=files,
        )
        for host in dict.fromkeys(hosts):
            self._agents[host].handle_command(request)

    def _monitor_request(self, deadline: float) -> None:
        """Wait until all ranks are idle or the launch is broken.

        The ranks and their supervisors enforce `deadline`. The driver's later timeout covers their all being stuck.
        """
        state, mpiexec = self._state, self._mpiexec
        assert mpiexec
        self._wait_for_mpi_init(mpiexec, deadline)
        final_deadline = deadline + STOP_TIMEOUT_SECONDS + SUPERVISOR_TIMEOUT_SECONDS
        if not self._wait_until(self._is_request_over, final_deadline - time.monotonic()) and not state.has_succeeded:
            raise JobError(f"timed out after {self._timeouts.timeout:g} s in the {state.phase} phase: no node answers")
        if not state.are_all_idle:
            self._handle_broken_launch(mpiexec)

    def _wait_for_mpi_init(self, mpiexec: MpiexecProcess, deadline: float) -> None:
        state = self._state
        startup_timeout = self._timeouts.rendezvous_timeout + len(state.nodes)  # many ranks may share few cores
        startup_deadline = min(deadline, time.monotonic() + startup_timeout)
        if self._wait_until(lambda: self._is_request_over() or state.has_started, startup_deadline - time.monotonic()):
            return
        late_nodes = [node for rank, node in enumerate(state.nodes) if rank not in state.connected_ranks]
        if startup_deadline < deadline and state.connected_ranks and late_nodes:
            reason = f"has not started within {startup_timeout:g} s"
            raise NodesLostError(self._create_losses(dict.fromkeys(late_nodes, reason)))
        seconds = startup_timeout if startup_deadline < deadline else self._timeouts.timeout
        raise JobError(f"timed out after {seconds:g} s while starting: {mpiexec.executable} did not bring the ranks up")

    def _handle_broken_launch(self, mpiexec: MpiexecProcess) -> None:
        """Raise for the lost nodes or the failed mpiexec, unless the output is committed. Then kill the launch."""
        self._wait_until(lambda: False, FAILURE_WINDOW_SECONDS)
        state = self._state
        if state.has_succeeded:
            self._abandon_unreachable_hosts(self._find_lost_nodes())
        if self.has_succeeded:
            self._warn_about_losses_after_commit()
        elif not (mpiexec.has_exited and state.phase == LAUNCH_PHASE and len(state.connected_ranks) < len(state.nodes)):
            self._raise_if_nodes_lost()
        if not self.has_succeeded and not state.error:
            if state.phase != LAUNCH_PHASE or mpiexec.kill_description:
                cause = mpiexec.kill_description or "exited, as it does on MPI_Abort"
                raise LaunchError(f"the ranks were stopped in the {state.phase} phase, after mpiexec {cause}")
            raise LaunchError(f"{mpiexec.executable} could not run the ranks:\n{mpiexec.read_log()}")
        self._kill_launch()

    def _interrupt_ranks(self) -> None:
        """Give the ranks `STOP_TIMEOUT_SECONDS` to unwind, and then kill them. A second Ctrl-C ends the wait."""
        state = self._state
        try:
            self._broadcast(Shutdown.STOP)
            seconds = 0 if state.phase == LAUNCH_PHASE else STOP_TIMEOUT_SECONDS
            self._wait_until(lambda: state.are_all_idle or self._find_lost_nodes() or state.have_all_ended, seconds)
        finally:
            self._kill_launch()

    def _kill_launch(self) -> None:
        if self._mpiexec:
            self._broadcast(Shutdown.KILL)
            self._wait_for_acknowledgements()
            self._poll_events(0)  # the ranks' final output
            self._mpiexec.close()
            self._mpiexec = None

    # Lost nodes

    def _is_request_over(self) -> bool:
        return self._state.are_all_idle or self._is_broken()

    def _is_broken(self) -> bool:
        has_mpiexec_exited = not self._mpiexec or self._mpiexec.has_exited
        return self._state.is_broken or has_mpiexec_exited or bool(self._find_nodes_on_failed_hosts())

    def _find_nodes_on_failed_hosts(self) -> dict[int, str]:
        failures = {host: agent.failure for host, agent in self._remote_agents.items()}
        return {node: reason for node in self._state.nodes if (reason := failures.get(self.hosts[node]))}

    def _find_lost_nodes(self) -> dict[int, str]:
        """Return the reason for each lost node. A failed host takes precedence, as it explains the other reports."""
        return self._find_nodes_on_failed_hosts() or self._state.lost_nodes

    def _raise_if_nodes_lost(self) -> None:
        if not (lost := self._find_lost_nodes()):
            return
        unreachable, is_isolated = self._abandon_unreachable_hosts(lost), self._state.has_isolated_node
        if is_isolated and unreachable and any(self.hosts[node] != LOCALHOST for node in lost):
            lost = unreachable  # the driver still reaches the node that reported itself, so that is the last survivor
        raise NodesLostError(self._create_losses(lost), self._create_losses(unreachable) if is_isolated else ())

    def _abandon_unreachable_hosts(self, lost: Mapping[int, str]) -> dict[int, str]:
        """Mark the unresponsive hosts of `lost` nodes as failed, and return the reason for each of their nodes."""
        unreachable = {}
        for node in self._state.nodes:
            agent = self._remote_agents.get(self.hosts[node])
            if agent and agent.is_unresponsive and (node in lost or self._state.has_isolated_node):
                unreachable[node] = lost.get(
                    node, f"is dead, frozen or unreachable: its host {agent.host} does not answer"
                )
                agent.mark_failed(unreachable[node])
        return unreachable

    def _warn_about_losses_after_commit(self) -> None:
        if self.has_succeeded and (lost := self._find_lost_nodes()):
            self._abandon_unreachable_hosts(lost)
            losses = [loss._replace(phase=LAUNCH_PHASE) for loss in self._create_losses(lost)]
            _print_warning(f"{describe_losses(losses)}, but {protocol.COMMITTED_NOTE}")

    def _create_losses(self, reasons: Mapping[int, str]) -> list[NodeLoss]:
        """Add the host, the phase and any signal that killed mpiexec to the reason of each node."""
        losses = []
        for node, reason in reasons.items():
            if self._mpiexec and (kill_description := self._mpiexec.kill_description):
                reason = f"{reason} after mpiexec {kill_description}"
            if not (self.is_single_host or self.hosts[node] in reason):
                reason = f"on {self.hosts[node]} {reason}"
            losses.append(NodeLoss(*self._job_nodes[node], reason, self._state.phase))
        return losses

    # Host agents

    @property
    def _agents(self) -> "dict[str, HostAgent | SshAgentProxy]":
        """The agent of each host. The local one is last, because it executes commands synchronously."""
        return {**self._remote_agents, LOCALHOST: self._local_agent}

    def _connect_agent(self, host: str) -> None:
        """Start an agent on `host`, unless it has a working one."""
        if host in self._remote_agents and self._remote_agents[host].failure:
            self._remote_agents.pop(host).close()
        if host not in self._agents:
            from cdcmr.launcher.ssh import SshAgentProxy

            agent = self._remote_agents[host] = SshAgentProxy(host, self._timeouts.heartbeat_timeout)
            if host in self._cleanup_commands:
                agent.handle_command(self._cleanup_commands[host])

    def _broadcast(self, command: protocol.Command) -> None:
        for agent in self._agents.values():
            agent.handle_command(command)

    def _register_cleanup(self, cleanup: CleanupSpec, skipped_nodes: Collection[int]) -> None:
        """Send each agent its part of `cleanup`, for an attempt on all nodes but `skipped_nodes`.

        A host that takes no part gets a dummy run id in place of the attempt's. Otherwise, if it lost the driver, it
        would roll the attempt back on a shared file system.
        """
        active_hosts = {LOCALHOST, *(host for node, host in enumerate(self.hosts) if node not in skipped_nodes)}
        driver_timeout = AGENT_TIMEOUT_FACTOR * self._timeouts.heartbeat_timeout
        node_hosts = list(zip(cleanup.node_indices, self.hosts, strict=True))
        for host in dict.fromkeys([LOCALHOST, *self.hosts]):
            run_ids = cleanup.run_ids
            if host not in active_hosts:
                previous = self._cleanup_commands.get(host)
                run_ids = [*(previous.cleanup.run_ids if previous else ()), os.urandom(8).hex()]
            node_indices = [index for index, node_host in node_hosts if node_host == host]
            host_cleanup = cleanup._replace(node_indices=node_indices, run_ids=run_ids)
            self._cleanup_commands[host] = protocol.RegisterCleanup(host_cleanup, driver_timeout)
            if host in self._agents:
                self._agents[host].handle_command(self._cleanup_commands[host])

    def _are_commands_acknowledged(self) -> bool:
        return not any(agent.is_busy for agent in self._remote_agents.values())

    def _wait_for_acknowledgements(self) -> None:
        """An unresponsive agent times out by itself. This timeout covers an ACK that was dropped by a Ctrl-C."""
        self._wait_until(self._are_commands_acknowledged, self._timeouts.node_timeout + MIN_SSH_TIMEOUT_SECONDS)

    def _wait_until(self, condition: Callable[[], object], timeout_seconds: float) -> bool:
        """Dispatch events until `condition` is true. Return False if `timeout_seconds` pass first."""
        deadline = time.monotonic() + timeout_seconds
        while not condition():
            if time.monotonic() >= deadline:
                return False
            self._poll_events(POLL_INTERVAL_SECONDS)
        return True

    def _poll_events(self, timeout_seconds: float) -> None:
        """Dispatch the events of all agents, blocking for at most `timeout_seconds`."""
        agents = self._agents.values()
        wait_readable([file for agent in agents for file in agent.get_readables()], timeout_seconds)
        for rank, event in [rank_event for agent in agents for rank_event in agent.poll_events()]:
            match event:
                case protocol.Printed(stream, data):
                    _print_output(self._output_decoders[rank, stream].decode(data), stream)
                case protocol.WarningEvent(text) if text not in self._printed_warnings:
                    self._printed_warnings.add(text)
                    _print_warning(text)
                case _:
                    self._state.record_event(rank, event)


def _prepare_job(spec: Spec, needs_temporary_checkpoint: bool, is_single_host: bool) -> tuple[Spec, dict[str, bytes]]:
    """Return `spec` with its checkpoint and code snapshot, and the files to mirror on remote hosts by absolute path."""
    if needs_temporary_checkpoint:
        name = TEMPORARY_CHECKPOINT_PREFIX + generate_run_id()
        spec = replace(spec, checkpoint=os.path.join(spec.scratch or TEMP_DIRECTORY_PLACEHOLDER, name))
    snapshot = capture_job_snapshot(
        spec.job, spec.scheme, shared=spec.shared, for_hosts=not is_single_host, for_checkpoint=bool(spec.checkpoint)
    )
    files: dict[str, bytes] = {}
    if not is_single_host:
        paths = [path for path in (spec.placement, spec.network) if isinstance(path, str)]
        files = {**snapshot.texts, **{os.path.abspath(path): read_document_bytes(path) for path in paths}}
    return replace(spec, launcher_removes_state=True, snapshot=snapshot), files


def _exclude_lost_nodes(spec: Spec, error: NodesLostError, all_names: list[str], elapsed_seconds: float) -> Spec:
    """Return the spec of the next attempt. Raise JobError if no retry or no node is left."""
    from datetime import datetime

    losses = (spec.retries and error.unreachable) or error.losses
    description = describe_losses(losses)
    unavailable = find_excluded_ranks(spec, all_names) | {loss.node_index for loss in losses}
    if not spec.retries or len(unavailable) == len(all_names):
        is_resumable = spec.checkpoint and not os.path.basename(spec.checkpoint).startswith(TEMPORARY_CHECKPOINT_PREFIX)
        raise JobError(description + ("; the same command resumes the run" if is_resumable else "")) from None
    logger.debug("The ranks start again without the lost nodes, and %d further retries are left.", spec.retries - 1)
    _print_warning(f"{description}; the others go on")
    timestamp, seconds = datetime.now().astimezone().isoformat(timespec="seconds"), round(elapsed_seconds, 3)
    lost_nodes = [LostNode(name, reason, phase, timestamp, seconds) for _, name, reason, phase in losses]
    exclude = (*spec.exclude, *(lost_node.node for lost_node in lost_nodes))
    return replace(spec, exclude=exclude, lost_nodes=(*spec.lost_nodes, *lost_nodes), retries=spec.retries - 1)


def _print_warning(text: str) -> None:
    _print_output(f"cdcmr: warning: {text}\n", "stderr")


def _print_output(text: str, stream: str) -> None:
    """Print to `sys.stdout` or `sys.stderr`, which have no file descriptors in a notebook."""
    with suppress(OSError):  # a closed pipe must not fail the job
        print(text, end="", file=getattr(sys, stream), flush=True)
