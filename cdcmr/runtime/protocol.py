"""The control protocol between the driver, the host agents, the supervisors and the ranks.

Commands travel down this chain and events travel up, as pickles on a `Channel`:

    Driver <-> HostAgent <-> Supervisor <-> rank

Each hop handles the messages that concern it and forwards the rest unchanged. Deadlines are `time.monotonic` values of
the local host.
"""

from collections.abc import Mapping, Sequence
from enum import Enum, auto
from math import inf
from typing import TYPE_CHECKING, Any, NamedTuple

from cdcmr.errors import Error, JobError
from cdcmr.spec import Timeouts

if TYPE_CHECKING:
    import socket

    from cdcmr.runtime.heartbeat import HeartbeatConfig
    from cdcmr.runtime.workers.status import SharedWorkerStatus

COMMITTED_NOTE = "the work is complete, and its result is in place"
# After any output of a login script, an agent prints a line with this, its version, and the driver's address.
AGENT_BANNER = b"cdcmr agent "


class RanksLostError(JobError):
    """Some ranks have died, are frozen, or are unreachable.

    Attributes:
        reasons: What happened to each lost rank, as a phrase that follows the node's name.
        is_isolated: True if the lost rank has reported itself, because it receives no heartbeats at all.
    """

    def __init__(self, message: str, reasons: Mapping[int, str] | None = None, is_isolated: bool = False) -> None:
        super().__init__(message)
        self.reasons = dict(reasons or {})
        self.is_isolated = is_isolated


class Event(Enum):
    """The events that have no fields."""

    # From a rank
    MPI_STARTED = auto()  # MPI_Init has returned
    WORK_ENDED = auto()  # the rank has left the work that `WorkStarted` announced
    IDLE = auto()  # the rank has finished a `Request`
    # From a supervisor
    PEER_LOST = auto()  # another node is lost or has aborted; a supervisor reports that, so the rank must not
    SIGNALLED = auto()  # the node was interrupted; mpiexec may be about to kill it because another node was lost
    # From a host agent
    DISCONNECTED = auto()  # a supervisor has closed its channel
    TIMED_OUT = auto()  # a supervisor has exceeded the heartbeat timeout
    ACK = auto()  # a remote agent has executed one command


# Commands from the driver


class OpenLaunch(NamedTuple):
    """Make the agent accept connections from the supervisors of `ranks`."""

    launch_id: str
    ranks: Sequence[int]


class Request(NamedTuple):
    """Make every rank run a job or call a function, in the caller's working directory and environment."""

    work: bytes  # a pickled `Spec`, or a pickled function of the communicator
    working_directory: str
    module_path: list[str]
    environment: dict[str, str]
    umask: int
    timeouts: Timeouts
    deadline: float  # relative until it reaches the agent, since hosts do not share a clock
    needs_heartbeats: bool  # False on a single host, where one agent monitors every supervisor
    files: Mapping[str, bytes]  # for the agent to mirror on a remote host, by absolute path


class Shutdown(Enum):
    STOP = auto()  # interrupt the current request; no further one follows
    QUIT = auto()  # make the ranks and the workers exit normally
    KILL = auto()  # kill all processes of the launch immediately


class RegisterCleanup(NamedTuple):
    """Set what to clean up after the run. The agent or its supervisors do it unasked if they lose the driver."""

    cleanup: Any  # the launcher's `CleanupSpec`, or None
    driver_timeout: float = inf  # the seconds without a message after which the driver counts as lost


class CleanUp(NamedTuple):
    """Make the agent perform the registered cleanup."""

    has_succeeded: bool


Command = OpenLaunch | Request | Shutdown | RegisterCleanup | CleanUp


# Commands and events from a supervisor to its rank


class Reply(NamedTuple):
    """The result of `SupervisorClient.call`."""

    value: Any


class WarningEvent(NamedTuple):
    """A warning. It goes to the rank if it belongs in the run's report, and otherwise to the event sink."""

    text: str


# Calls from a rank to its supervisor


class StartHeartbeats(NamedTuple):
    """Exchange heartbeats on `udp_socket`. This replaces any earlier configuration."""

    udp_socket: "socket.socket"
    config: "HeartbeatConfig"


class StartWorker(NamedTuple):
    """Fork a worker. The reply is its pid, or an error message."""

    connection: "socket.socket"  # the worker's end of its channel to the rank
    status: "SharedWorkerStatus"


class KillWorker(NamedTuple):
    """Kill and reap a worker. The reply describes how it ended."""

    pid: int


# Events from a rank


class MpiStarting(NamedTuple):
    """The rank is about to block in MPI_Init until all ranks have called it."""

    timeout_seconds: float
    deadline: float


class WorkStarted(NamedTuple):
    """The rank has entered collective work, such as a run."""

    rank: int
    timeouts: Timeouts
    deadline: float


class Progress(NamedTuple):
    """The rank's current phase."""

    phase: str
    node_names: Sequence[str]
    are_heartbeats_confirmed: bool = False  # a collective has proved that every rank has sent its first heartbeat

    def get_node_name(self, rank: int) -> str:
        return self.node_names[rank] if self.node_names else f"node{rank}"

    def create_loss_error(self, ranks: list[int], reason: str, is_isolated: bool = False) -> RanksLostError:
        description = "; ".join(f"{self.get_node_name(rank)} (rank {rank}) {reason}" for rank in ranks)
        return RanksLostError(f"{description}, in the {self.phase} phase", dict.fromkeys(ranks, reason), is_isolated)


class Succeeded(NamedTuple):
    """All output is committed. Only this event counts as proof of success."""

    result: bytes  # pickled


class Failed(NamedTuple):
    error: Error
    is_fatal: bool = False  # the ranks cannot continue together, and must be terminated
    is_reporter: bool = True  # of all nodes that know of this error, this one prints it


class Exiting(NamedTuple):
    """The rank is about to exit deliberately."""

    status: int


# Events from a supervisor


class Connected(NamedTuple):
    """A supervisor's first event."""

    pid: int


class Printed(NamedTuple):
    """Output of the node's processes."""

    stream: str  # "stdout" or "stderr"
    data: bytes


class RankEnded(NamedTuple):
    """The rank's process has terminated."""

    loss: RanksLostError | None  # None if it exited normally, or the work had already failed
    was_killed: bool  # by an external SIGKILL or for being frozen, which is never a side effect of another rank's death
    timestamp: float  # by `time.time`


RankEvent = tuple[int, Any]  # an agent tags each event with the rank of its node
