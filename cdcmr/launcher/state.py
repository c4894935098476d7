"""The state of a launch, derived from its events: whether the ranks have finished, and how, or which are lost."""

from collections.abc import Sequence
from typing import NamedTuple

from cdcmr.errors import Error, JobError
from cdcmr.runtime import protocol
from cdcmr.runtime.protocol import Event

LAUNCH_PHASE = "launch"  # lasts until the first rank starts its work


class NodeLoss(NamedTuple):
    node_index: int  # among all nodes of the job, as --exclude accepts it
    name: str
    reason: str  # a phrase that follows the node's name
    phase: str


class NodesLostError(JobError):
    """Nodes were lost before the output was committed.

    Attributes:
        losses: The nodes to report.
        unreachable: If the driver's host is the isolated one, the nodes that a retry must exclude instead.
    """

    def __init__(self, losses: Sequence[NodeLoss], unreachable: Sequence[NodeLoss] = ()) -> None:
        self.losses, self.unreachable = list(losses), list(unreachable)
        super().__init__(describe_losses(losses))


class LaunchError(JobError):
    """mpiexec exited before the work was complete, and no node is known to be the cause."""


def describe_losses(losses: Sequence[NodeLoss]) -> str:
    description = "; ".join(f"{name} (rank {index}) {reason}" for index, name, reason, _ in losses)
    return description if losses[0].phase == LAUNCH_PHASE else f"{description}, in the {losses[0].phase} phase"


class LaunchState:
    """The accumulated events of one launch. Events of different ranks may arrive in any order.

    Attributes:
        nodes: The node index of each rank.
        connected_ranks: The ranks whose supervisors have connected to their agents.
        is_broken: True if the ranks can do no further work together.
        phase: The latest phase of the current request.
        succeeded_ranks: The ranks that have reported success for it.
        result: Its pickled result, once any rank has reported success.
        error: The first error reported for it.
    """

    def __init__(self, nodes: Sequence[int]) -> None:
        self.nodes = list(nodes)
        self.connected_ranks: set[int] = set()
        self._initialized_ranks: set[int] = set()
        self._disconnected_ranks: set[int] = set()
        self.is_broken = False
        self._rank_exits: dict[int, protocol.RankEnded] = {}
        self._unexpected_disconnects: dict[int, str] = {}  # the reason by rank, in the order of arrival
        self._signalled_ranks: set[int] = set()
        self._heartbeat_loss: protocol.RanksLostError | None = None
        self.begin_request()

    def begin_request(self) -> None:
        self.phase = LAUNCH_PHASE
        self.succeeded_ranks: set[int] = set()
        self.result: bytes | None = None
        self.error: Error | None = None
        self._has_nonfatal_failure = False
        self._idle_ranks: set[int] = set()

    def record_event(self, rank: int, event: object) -> None:
        match event:
            case protocol.Connected():
                self.connected_ranks.add(rank)
            case Event.MPI_STARTED:
                self._initialized_ranks.add(rank)
            case protocol.Progress(phase) if not self.is_broken:
                self.phase = phase
            case protocol.Succeeded(result):
                self.result = result
                self.succeeded_ranks.add(rank)
            case Event.IDLE:
                self._idle_ranks.add(rank)
            case protocol.Failed(protocol.RanksLostError() as loss):
                self._heartbeat_loss = self._heartbeat_loss or loss
                self.is_broken = True
            case protocol.Failed(error, is_fatal):
                self.error = self.error or error
                self._has_nonfatal_failure |= not is_fatal
                self.is_broken |= is_fatal
            case Event.SIGNALLED:
                self._signalled_ranks.add(rank)
            case protocol.RankEnded():
                self._rank_exits[rank], self.is_broken = event, True
            case Event.DISCONNECTED | Event.TIMED_OUT:
                self._disconnected_ranks.add(rank)
                self.is_broken = True
                if rank not in self._rank_exits and rank not in self._signalled_ranks:
                    reason = "is frozen: it does not answer" if event is Event.TIMED_OUT else "has vanished"
                    self._unexpected_disconnects.setdefault(rank, reason)

    @property
    def has_started(self) -> bool:
        return len(self._initialized_ranks) == len(self.nodes)

    @property
    def have_all_disconnected(self) -> bool:
        return len(self._disconnected_ranks) == len(self.nodes)

    @property
    def are_all_idle(self) -> bool:
        return len(self._idle_ranks) == len(self.nodes)

    @property
    def have_all_ended(self) -> bool:
        return len(self._rank_exits.keys() | self._disconnected_ranks) == len(self.nodes)

    @property
    def has_succeeded(self) -> bool:
        """True once the output is committed, despite any later loss, timeout or signal.

        A rank's error revokes the success, unless a node is lost, since the error may then be a side effect.
        """
        return self.result is not None and (not self._has_nonfatal_failure or bool(self.lost_nodes))

    @property
    def has_isolated_node(self) -> bool:
        """True if a node has reported itself as lost, because it receives no heartbeats at all."""
        return bool(self._heartbeat_loss and self._heartbeat_loss.is_isolated)

    @property
    def lost_nodes(self) -> dict[int, str]:
        """The reason for each lost node, without the ranks that crashed or that mpiexec killed as a consequence."""
        reasons = self._find_primary_deaths()
        # MPICH's mpiexec kills all nodes without warning, whereas Open MPI's sends a signal first.
        if self._signalled_ranks or len(self._unexpected_disconnects.keys() | self._rank_exits) < len(self.nodes):
            reasons |= self._unexpected_disconnects
        if not reasons and self._heartbeat_loss:
            reasons = self._heartbeat_loss.reasons
        if not reasons:  # the order of the events is the only evidence left
            reasons = dict(list(self._unexpected_disconnects.items())[:1])
        return {self.nodes[rank]: reason for rank, reason in sorted(reasons.items())}

    def _find_primary_deaths(self) -> dict[int, str]:
        """Return the reasons of the ranks that were killed externally, or else of the first rank that died."""
        deaths = sorted((event for event in self._rank_exits.values() if event.loss), key=lambda event: event.timestamp)
        causes = [death for death in deaths if death.was_killed] or deaths[:1]
        return {rank: reason for death in causes if death.loss for rank, reason in death.loss.reasons.items()}
