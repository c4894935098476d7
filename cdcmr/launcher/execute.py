"""Run a job or another collective function, either on the ranks of mpirun or on ranks that a `Driver` launches.

The driver is imported only where it is used, since every rank of mpirun imports this module.
"""

import sys
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from dataclasses import replace
from math import inf
from typing import TYPE_CHECKING, Any

from cdcmr.errors import Error, InputError
from cdcmr.job.loading import locate_job
from cdcmr.report.model import Report
from cdcmr.runtime.auxiliary_outputs import AuxiliaryOutput, check_run_auxiliary_outputs
from cdcmr.runtime.entry import run_on_rank
from cdcmr.runtime.layout import (
    apply_local_defaults,
    find_excluded_ranks,
    format_size_mismatch,
    get_default_node_count,
    list_declared_nodes,
    load_network,
)
from cdcmr.runtime.protocol import COMMITTED_NOTE, Event, MpiStarting
from cdcmr.runtime.supervisor_client import get_supervisor_client, has_supervisor
from cdcmr.spec import Spec, Timeouts
from cdcmr.topology.host_list import LOCALHOST
from cdcmr.transport import startup
from cdcmr.transport.startup import check_communicator, exclude_other_threads
from cdcmr.utils.documents import write_document
from cdcmr.utils.logs import enable_verbose_logging
from cdcmr.utils.units import format_count

if TYPE_CHECKING:
    from cdcmr.launcher.driver import Driver
    from cdcmr.runtime.abort import AbortCoordinator


def execute(spec: Spec, comm: Any = None) -> Report:
    """Run the job of `spec`, and return its report.

    If `comm` is a `Driver`, the job runs on its ranks. If `comm` is a communicator, or this process is under mpirun,
    the call is collective. Otherwise a temporary driver launches the ranks.
    """
    if is_launcher(comm):
        check_run_auxiliary_outputs(spec, [(spec.trace, "trace")])
        with enable_verbose_logging(spec.verbose, lambda: "launcher"):
            report = _run_with_driver(spec, comm)
        _write_trace(spec, report)
        return report
    reject_hosts(spec.hosts)
    if spec.retries:
        raise InputError(
            "--retries needs cdcmr to launch the ranks; use --hosts in place of mpirun, or --checkpoint to resume a run"
        )
    with acquire_communicator(spec.timeouts, comm) as comm:
        report = run_on_rank(spec, comm)
        if comm.rank == 0:
            _write_trace(spec, report)
    return report


@contextmanager
def acquire_communicator(timeouts: Timeouts, comm: Any) -> Iterator[Any]:
    """Yield `comm`, or mpirun's world if it is None, after validating it. No other thread may run a job meanwhile."""
    with exclude_other_threads():
        comm = start_mpi(timeouts) if comm is None else comm
        check_communicator(comm)
        yield comm


def is_launcher(comm: Any) -> bool:
    """Return True if this process controls the ranks, and is not one of them."""
    if comm is None:
        return not startup.get_launcher_rank()
    from cdcmr.launcher.driver import Driver

    return isinstance(comm, Driver)


def check_report_paths(
    spec: Spec, files: Sequence[AuxiliaryOutput], hosts_file: str | None = None, sources: Collection[object] = ()
) -> None:
    """Raise InputError if one of `files` is not writable, or would overwrite a needed file. Collective on ranks."""
    if not any(path for path, _ in files):
        return
    with open_collective_scope(spec.timeouts) if startup.get_launcher_rank() else nullcontext() as coordinator:
        if not (coordinator and coordinator.world.rank):
            check_run_auxiliary_outputs(spec, files, hosts_file, sources)
        if coordinator:
            coordinator.world.barrier()


def _write_trace(spec: Spec, report: Report) -> None:
    if spec.trace and report._trace:
        with annotate_errors_after_commit():
            write_document(spec.trace, report._trace)
    report._trace = None


def _run_with_driver(spec: Spec, cluster_driver: "Driver | None") -> Report:
    """Run the job on the `cluster_driver` of a `cdcmr.Cluster`, or on a temporary driver if that is None."""
    deadline = spec.timeouts.compute_deadline()
    if isinstance(spec.job, str):
        locate_job(spec.job)
    if cluster_driver and spec.hosts:
        raise InputError("a Cluster has its hosts already; pass `hosts` to the Cluster, and not to its runs")
    if not cluster_driver or cluster_driver.has_default_nodes:
        spec = apply_local_defaults(spec, are_ranks_running=bool(cluster_driver))
    if cluster_driver and spec.placement is None:
        spec = replace(spec, nodes=spec.nodes or cluster_driver.node_count)
    spec, names = resolve_nodes(spec)
    if spec.network is not None:
        network = load_network(spec.network, names)  # rejects an invalid file before any rank is started
        if spec.emulate:
            network.check_emulation(spec.transport, spec.hosts)
    driver = cluster_driver or create_driver(spec, names)
    ownership = nullcontext() if cluster_driver else closing(driver)
    with annotate_errors_after_commit(lambda: driver.has_succeeded), ownership:
        return driver.run_job(spec, names, deadline)


def resolve_nodes(spec: Spec) -> tuple[Spec, list[str]]:
    """Return `spec` with its node count resolved, and the names of its nodes."""
    if spec.hosts and spec.placement is None:
        spec = replace(spec, nodes=spec.nodes or len(spec.hosts))
    names = list_declared_nodes(spec)
    if spec.hosts:  # a host name in --exclude stands for all nodes on that host
        node_hosts = [(name, host) for name, host in zip(names, spec.hosts, strict=False) if host not in names]
        groups = ([name for name, host in node_hosts if host == entry] or [entry] for entry in spec.exclude)
        spec = replace(spec, exclude=tuple(name for group in groups for name in group))
    return spec if spec.placement else replace(spec, nodes=len(names)), names


def create_driver(spec: Spec, names: Sequence[str]) -> "Driver":
    """Return a driver for the nodes that `spec` does not exclude. Its ranks start with the first request."""
    from cdcmr.launcher.driver import Driver

    hosts = spec.hosts or [LOCALHOST] * len(names)
    if len(hosts) != len(names):
        source = f"{spec.placement_name} has" if spec.placement else "--nodes asks for"
        raise InputError(
            f"{source} {format_count(len(names), 'node')}, but --hosts lists {len(spec.hosts)}; list one host for each"
        )
    excluded = find_excluded_ranks(spec, list(names))
    return Driver([host for index, host in enumerate(hosts) if index not in excluded])


def run_on_ranks(function: Callable[[Any], Any], nodes: int | None, hosts: Sequence[str], timeouts: Timeouts) -> Any:
    """Return `function(comm)`, called on mpirun's ranks, or else on `hosts`, or on `nodes` local ranks."""
    if startup.get_launcher_rank():
        reject_hosts(hosts)
        comm = start_mpi(timeouts)
        if nodes not in (None, comm.size):
            raise InputError(f"--nodes asks for {format_size_mismatch(nodes, comm.size)}")
        return function(comm)
    if hosts and nodes not in (None, len(hosts)):
        raise InputError(f"--nodes asks for {format_count(nodes, 'node')}, but --hosts lists {len(hosts)}")
    from cdcmr.launcher.driver import Driver

    with closing(Driver(hosts or [LOCALHOST] * (nodes or get_default_node_count()))) as driver:
        return driver.run(function, timeouts, timeouts.compute_deadline(), files={}, skipped=())


def reject_hosts(hosts: Sequence[str]) -> None:
    if hosts:
        raise InputError("with --hosts, cdcmr starts the ranks itself; leave out either mpirun or --hosts")


def start_supervisor(timeouts: Timeouts | None) -> None:
    """Under mpirun, turn this process into the node's supervisor, and return in the forked rank. Call it before MPI.

    The command's deadline starts now. Without `timeouts` it has none, and each run has its own.
    """
    if (rank_and_size := startup.get_launcher_rank()) and not has_supervisor() and "mpi4py.MPI" not in sys.modules:
        from cdcmr.launcher.supervisor.main import fork_rank

        deadline = timeouts.compute_deadline() if timeouts else None
        fork_rank(rank_and_size[0]).deadline = deadline


def open_collective_scope(timeouts: Timeouts) -> "AbstractContextManager[AbortCoordinator]":
    """Return the context for collective work outside a run, on the ranks of mpirun."""
    comm = start_mpi(timeouts)
    from cdcmr.runtime.abort import abort_on_failure

    return abort_on_failure(comm, timeouts)


def start_mpi(timeouts: Timeouts) -> Any:
    """Initialize MPI under a user's mpirun. MPI_Init blocks in C, so only the supervisor can enforce a timeout."""
    supervisor = get_supervisor_client()
    seconds = supervisor.get_rendezvous_timeout(timeouts)
    supervisor.send_event(MpiStarting(seconds, min(time.monotonic() + seconds, supervisor.deadline or inf)))
    try:
        return startup.init_mpi()
    finally:
        supervisor.send_event(Event.MPI_STARTED)


@contextmanager
def annotate_errors_after_commit(has_succeeded: Callable[[], bool] = lambda: True) -> Iterator[None]:
    """Add `COMMITTED_NOTE` to an error or a KeyboardInterrupt if `has_succeeded` returns True."""
    try:
        yield
    except (KeyboardInterrupt, Error) as error:
        if has_succeeded() and not hasattr(error, "__notes__"):
            error.add_note(COMMITTED_NOTE)
        raise
