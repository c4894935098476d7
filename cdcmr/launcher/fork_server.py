"""The program that mpiexec runs for each node on one Linux host: `python -m cdcmr.launcher.fork_server LAUNCH_ID`.

Importing NumPy and the runtime takes ten times as long as starting Python, so only the first of these processes does
it. That one becomes the *server*, and forks every node. Each other process is a *client*: it passes its MPI identity
to the server, and then waits for its node to exit, because mpiexec ends a launch whose processes have exited.

    mpiexec ─┬─ server ─┬─ node 0
             │          └─ node 1
             └─ client ┄┄┄┄┄┘

A client imports only this module, `environment` and `sockets`, so they must stay cheap to import.
"""

import marshal
import os
import signal
import socket
import sys
import time
from contextlib import suppress

from cdcmr.launcher import sockets
from cdcmr.launcher.environment import restart_as_rank
from cdcmr.utils.processes import set_environment

_SOCKET_NAME = "fork-server"
_CONNECT_TIMEOUT_SECONDS = 10  # a client may find the server between `bind` and `listen`
_FORWARDED_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
_PMI_VARIABLE = "PMI_FD"  # the descriptor of a rank's socket to MPICH's mpiexec; Open MPI's ranks connect by name


def main(launch_id: str) -> None:
    signal.signal(signal.SIGUSR1, signal.SIG_IGN)  # MPICH's mpiexec sends it to all processes when a node dies
    restart_as_rank()  # a restart of the server would drop the clients that have connected
    try:
        listener = sockets.create_listener(launch_id, _SOCKET_NAME)
    except OSError:
        _run_client(launch_id)
        return
    from cdcmr.launcher import node
    from cdcmr.launcher.supervisor.main import RANK_MODULES, preload_modules
    from cdcmr.utils.interpreter import tune_garbage_collector

    tune_garbage_collector()
    preload_modules([*RANK_MODULES, "cdcmr.launcher.cleanup"], send_keepalive=lambda: None)
    _fork_nodes(listener)
    node.run_node(launch_id)


def _run_client(launch_id: str) -> None:
    """Send this process's environment, affinity and PMI socket to the server, and wait until the node has exited."""
    deadline = time.monotonic() + _CONNECT_TIMEOUT_SECONDS
    while not (connection := sockets.connect(launch_id, _SOCKET_NAME)):
        if time.monotonic() > deadline:
            sys.exit("a rank cannot reach the fork server of its launch")
        time.sleep(0.01)
    for signal_number in _FORWARDED_SIGNALS:  # mpiexec sends them to the server too
        signal.signal(signal_number, signal.SIG_IGN)
    descriptors = [int(os.environ[_PMI_VARIABLE])] if _PMI_VARIABLE in os.environ else []
    with connection, suppress(ConnectionError):  # the driver reports a node that has not started
        socket.send_fds(connection, [b"\0"], descriptors)
        for descriptor in descriptors:
            os.close(descriptor)
        connection.sendall(marshal.dumps((dict(os.environb), os.sched_getaffinity(0))))
        connection.recv(1)


def _fork_nodes(listener: socket.socket) -> None:
    """Fork a node for this process and for each client. This returns only in those nodes.

    The server forwards mpiexec's signals to them, and exits after the last. If it is killed, Linux kills them too.
    """
    from cdcmr.launcher.supervisor.process_tree import fork_with_liveness_pipe

    liveness_pipes: dict[int, int] = {}  # by the pid of each running node

    def handle_signal(signal_number: int, frame: object) -> None:
        for pid in list(liveness_pipes):
            with suppress(ProcessLookupError, ChildProcessError):  # a nested handler has reaped it
                if signal_number != signal.SIGCHLD:
                    os.kill(pid, signal_number)
                elif os.waitpid(pid, os.WNOHANG)[0]:
                    os.close(liveness_pipes.pop(pid))
        if not liveness_pipes:
            os._exit(0)

    handled_signals = [signal.SIGCHLD, *(n for n in _FORWARDED_SIGNALS if signal.getsignal(n) != signal.SIG_IGN)]
    connection = None  # the first node has the server's own identity
    while True:
        previous_mask = signal.pthread_sigmask(signal.SIG_BLOCK, handled_signals)
        pid, liveness_pipe = fork_with_liveness_pipe(new_process_group=True)
        liveness_pipes[pid] = liveness_pipe
        for signal_number in handled_signals:
            signal.signal(signal_number, handle_signal if pid else signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_SETMASK, previous_mask)
        if not pid:
            break
        if connection:
            connection.close()
        elif _PMI_VARIABLE in os.environ:
            os.close(int(os.environ[_PMI_VARIABLE]))
        while not (connection := sockets.accept_connection(listener)):
            pass  # it belonged to another user
    listener.close()
    for pipe in set(liveness_pipes.values()) - {-1}:
        os.close(pipe)
    if connection:
        _adopt_identity(connection)


def _adopt_identity(connection: socket.socket) -> None:
    """Take over what `_run_client` sends. The connection stays open until the node exits."""
    _, descriptors, _, _ = socket.recv_fds(connection, 1, 1)
    with open(connection.detach(), "rb", closefd=False) as stream:
        environment, cores = marshal.load(stream)
    set_environment({os.fsdecode(name): os.fsdecode(value) for name, value in environment.items()})
    os.environ.update((_PMI_VARIABLE, str(descriptor)) for descriptor in descriptors)
    os.sched_setaffinity(0, cores)


if __name__ == "__main__":
    main(sys.argv[1])
