"""The broadcast transport, which creates a communicator for each group of a sender and its receivers."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Sequence

from cdcmr.errors import JobError
from cdcmr.transport.base import Transfer
from cdcmr.transport.control import GROUP_TAG, ControlCommunicator
from cdcmr.transport.library import MPI
from cdcmr.transport.mpi import RequestTransport
from cdcmr.transport.waiting import Coroutine
from cdcmr.utils.buffers import Bytes
from cdcmr.utils.fault_points import FaultPoint, trigger_fault_point
from cdcmr.utils.nodeset import NodeSet, get_members

# A broadcast may finish at its root before any receiver has posted it, and MPI would then buffer without limit for a
# slow receiver. So a group enters a barrier after this many broadcasts.
BROADCASTS_BETWEEN_BARRIERS = 8
MAX_LEAKED_COMMUNICATORS = 1024  # half of MPICH's context ids

# Those of failed shuffles. If they were freed, their context ids would be reused, and could match stale messages.
_leaked_communicators: list[MPI.Intracomm] = []


class BroadcastTransport(RequestTransport):
    """Sends each transfer by `Ibcast`. All members of a group must start its transfers in the same order."""

    def __init__(self, world: ControlCommunicator) -> None:
        super().__init__()
        self._world = world
        self._groups: Sequence[NodeSet] | None = None
        self._communicators: dict[NodeSet, MPI.Intracomm] = {}
        self._broadcast_counts: Counter[NodeSet] = Counter()
        self._with_barrier: set[int] = set()  # transfers of which neither the broadcast nor the barrier has finished
        self._is_in_shuffle = False

    def connect(self, groups: Sequence[NodeSet]) -> Coroutine[float]:
        """Replace the communicators with those of `groups`, and return the elapsed seconds. This is collective.

        No transfer may be pending. If `groups` is the previous call's object, the communicators are reused.
        """
        trigger_fault_point(FaultPoint.CONNECT)
        self._is_in_shuffle = True
        if groups is self._groups:
            return 0.0
        # `Create_group` cannot be cancelled, so the ranks first synchronize in a collective that can.
        if max((yield from self._world.iallgather(len(_leaked_communicators)))) > MAX_LEAKED_COMMUNICATORS:
            raise JobError(
                "earlier shuffles that failed have used up the communicators of these processes; "
                "start new ones, or use --transport mpi-sends"
            )
        start_time = time.perf_counter()
        self._free_communicators()
        error_message = self._create_communicators(groups)
        seconds = time.perf_counter() - start_time
        if error_messages := list(filter(None, (yield from self._world.iallgather(error_message)))):
            self._free_communicators()  # nothing has been sent on them
            raise JobError(
                f"MPI cannot make the communicators for broadcasts ({error_messages[0]}); "
                "free some that your program holds, or use --transport mpi-sends"
            )
        self._groups = groups
        return seconds

    def _create_communicators(self, groups: Sequence[NodeSet]) -> str | None:
        """Attempt every group, and return MPI's error message if any fails.

        An error reaches only the members of its group. If they stopped there, the members of later groups would hang.
        """
        error_message = None
        world_group = self._world.comm.Get_group()
        for nodes in groups:
            group = world_group.Incl(get_members(nodes))
            try:
                self._communicators[nodes] = self._world.comm.Create_group(group, GROUP_TAG)
            except MPI.Exception as error:
                error_message = str(error).splitlines()[-1].split(": ", 1)[-1].strip()  # the end of MPICH's error stack
            group.Free()
        world_group.Free()
        return error_message

    def send(self, transfer: Transfer, data: Bytes) -> None:
        self._broadcast(transfer, data)

    def receive(self, transfer: Transfer, buffer: Bytes) -> None:
        self._broadcast(transfer, buffer)

    def _broadcast(self, transfer: Transfer, buffer: Bytes) -> None:
        group = transfer.receivers | 1 << transfer.sender
        communicator, root = self._communicators[group], get_members(group).index(transfer.sender)
        self._track(transfer, communicator.Ibcast(buffer, root))
        self._broadcast_counts[group] += 1
        if self._broadcast_counts[group] % BROADCASTS_BETWEEN_BARRIERS == 0:
            self._track(transfer, communicator.Ibarrier())
            self._with_barrier.add(transfer.id)

    def poll(self) -> list[int]:
        finished = []
        for transfer_id in super().poll():
            if transfer_id in self._with_barrier:
                self._with_barrier.remove(transfer_id)
            else:
                finished.append(transfer_id)
        return finished

    def finish(self) -> Coroutine[None]:
        self._is_in_shuffle = False
        return super().finish()

    def _free_communicators(self) -> None:
        for communicator in self._communicators.values():
            communicator.Free()
        self._communicators.clear()
        self._broadcast_counts.clear()
        self._groups = None

    def close(self) -> None:
        super().close()
        if self._is_in_shuffle:
            _leaked_communicators.extend(self._communicators.values())
        else:
            self._free_communicators()
