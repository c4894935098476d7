"""The point-to-point transport, which uses MPI's non-blocking sends."""

from itertools import islice

from cdcmr.errors import JobError
from cdcmr.transport.base import Transfer, Transport
from cdcmr.transport.control import FIRST_STREAM_TAG, ControlCommunicator, retained_objects
from cdcmr.transport.library import MPI
from cdcmr.utils.buffers import Bytes
from cdcmr.utils.nodeset import get_members

GUARANTEED_MAX_TAG = 32767  # by the MPI standard. That is enough for about 180 nodes, all sending at once
# A call of MPICH's progress engine takes only one message from shared memory, and `Testsome` makes at most one call
# while it scans all requests. Open MPI takes many messages at once, and may yield the core in each idle call.
EXTRA_PROGRESS_CALLS = 16
MAX_SMALL_TRANSFER_BYTES = 1 << 16  # larger ones get no extra calls: they would leave the cache before they are decoded


def _get_max_tag() -> int:
    """Return MPI_TAG_UB, an attribute that only COMM_WORLD is guaranteed to have."""
    return int(MPI.COMM_WORLD.Get_attr(MPI.TAG_UB) or GUARANTEED_MAX_TAG)


class RequestTransport(Transport):
    """A transport whose transfers are MPI's non-blocking requests."""

    def __init__(self) -> None:
        self._requests: list[MPI.Request] = []
        self._transfer_ids: list[int] = []  # one for each request
        self._is_newest_small = False
        self._extra_call_count = 0 if MPI.get_vendor()[0] == "Open MPI" else EXTRA_PROGRESS_CALLS

    def _track(self, transfer: Transfer, request: "MPI.Request") -> None:
        self._requests.append(request)
        self._transfer_ids.append(transfer.id)
        self._is_newest_small = transfer.size <= MAX_SMALL_TRANSFER_BYTES

    def poll(self) -> list[int]:
        if not self._requests:
            return []
        for request in islice(reversed(self._requests), self._extra_call_count if self._is_newest_small else 0):
            request.Get_status()  # drives MPI's progress engine if the request is pending, as the newest usually are
        finished = []
        # Delete in descending order, so that the remaining indices stay valid.
        for index in sorted(MPI.Request.Testsome(self._requests) or (), reverse=True):
            del self._requests[index]
            finished.append(self._transfer_ids.pop(index))
        return finished

    def close(self) -> None:
        if self._requests:
            retained_objects.append(self)  # MPI may still use the buffers, so they must stay alive


class MpiTransport(RequestTransport):
    """Sends each transfer, which must have a single receiver, as one MPI message with its stream's tag."""

    def __init__(self, world: ControlCommunicator) -> None:
        super().__init__()
        self._comm = world.comm
        self._max_tag = _get_max_tag()

    def send(self, transfer: Transfer, data: Bytes) -> None:
        (receiver,) = get_members(transfer.receivers)
        # Synchronous, or MPI would buffer without limit for a slow receiver.
        self._track(transfer, self._comm.Issend(data, receiver, self._get_tag(transfer)))

    def receive(self, transfer: Transfer, buffer: Bytes) -> None:
        self._track(transfer, self._comm.Irecv(buffer, transfer.sender, self._get_tag(transfer)))

    def _get_tag(self, transfer: Transfer) -> int:
        """Return the tag of the transfer's stream."""
        tag = FIRST_STREAM_TAG + transfer.stream
        if tag > self._max_tag:
            raise JobError(
                f"the shuffle needs more than the {self._max_tag:,} message tags that this MPI has; "
                "use fewer nodes with more --workers, no --schedule serial, or an MPI with a larger MPI_TAG_UB"
            )
        return tag
