"""The program that the driver's mpiexec runs on each node: `python -m cdcmr.launcher.node LAUNCH_ID`.

The process becomes the node's supervisor. The rank that it forks serves the driver's requests, one at a time.
"""

import importlib
import os
import pickle
import signal
import sys
from typing import Any

from cdcmr.errors import Error, JobError
from cdcmr.launcher import sockets
from cdcmr.launcher.environment import restart_as_rank
from cdcmr.launcher.supervisor.event_sinks import AgentSink
from cdcmr.launcher.supervisor.main import fork_rank
from cdcmr.runtime.entry import load_run
from cdcmr.runtime.protocol import Connected, Event, Failed, Request
from cdcmr.runtime.supervisor_client import SupervisorClient, announce_exit
from cdcmr.serialization.snapshot import importer
from cdcmr.spec import Spec
from cdcmr.transport import startup
from cdcmr.utils.channel import Channel
from cdcmr.utils.file_mirror import build_module_path
from cdcmr.utils.interpreter import (
    GarbageCollector,
    flush_standard_streams,
    restore_standard_streams,
    skip_final_collection,
    tune_garbage_collector,
)
from cdcmr.utils.processes import kill_parent_gforker, select_launcher_variables, set_environment


def run_node(launch_id: str) -> None:
    """Connect to the host agent, fork the rank, and serve requests in it."""
    if os.getpgrp() != os.getpid():  # gforker may leave all nodes in its process group
        os.setpgid(0, 0)
    rank, _ = startup.get_launcher_rank() or (0, 1)
    if not (connection := sockets.connect(launch_id, rank)):
        kill_parent_gforker()
        sys.exit(f"rank {rank} cannot reach the process that has launched it")
    agent = Channel(connection)
    agent.send_nowait(Connected(os.getpid()))
    supervisor = fork_rank(rank, AgentSink(agent))
    # mpiexec signals a node's whole process group. A rank that died of that would mask the loss that caused it.
    for signal_number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1):
        signal.signal(signal_number, lambda *_: None)
    try:
        comm = startup.init_mpi()
    except Error as error:
        supervisor.send_event(Failed(error, is_fatal=True))
        sys.exit(error.status)
    supervisor.send_event(Event.MPI_STARTED)
    _serve_requests(supervisor, comm)
    announce_exit(0)
    skip_final_collection()


def _serve_requests(supervisor: SupervisorClient, comm: Any) -> None:
    launcher_variables, garbage_collector = select_launcher_variables(os.environ), GarbageCollector()
    while request := supervisor.wait_for_request():
        restore_standard_streams()
        function, has_failed = None, False
        try:
            function = _load_request(request, launcher_variables, comm.rank)
            result = function(comm)
            flush_standard_streams()
            supervisor.report_success(result)
        except Error as error:
            has_failed = True
            flush_standard_streams()
            # If this rank cannot load the request, the other ranks would wait for it.
            supervisor.send_event(Failed(error, is_fatal=function is None))
        del function  # it refers to the job's modules
        importer.unload_snapshot()
        supervisor.send_event(Event.IDLE)
        garbage_collector.collect(after_failure=has_failed)


def _load_request(request: Request, launcher_variables: dict[str, str], rank: int) -> Any:
    """Adopt the caller's environment, umask, module path and working directory, and return the function to call."""
    set_environment(request.environment | launcher_variables)
    os.umask(request.umask)
    sys.path[:] = build_module_path(request.module_path)
    importlib.invalidate_caches()
    try:
        os.makedirs(request.working_directory, exist_ok=True)  # it may not exist on a remote host
        os.chdir(request.working_directory)
        work = pickle.loads(request.work)
        return load_run(work) if isinstance(work, Spec) else work
    except Exception as error:
        reason = str(error) if isinstance(error, Error) else repr(error)
        raise JobError(f"rank {rank} cannot load the job: {reason}") from None


if __name__ == "__main__":
    signal.signal(signal.SIGUSR1, signal.SIG_IGN)  # MPICH's mpiexec sends it to all nodes when one dies
    restart_as_rank()
    tune_garbage_collector()
    run_node(sys.argv[1])
