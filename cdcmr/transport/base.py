"""The interface between the shuffle executor and a transport."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from cdcmr.transport.waiting import Coroutine, Wait
from cdcmr.utils.buffers import Bytes
from cdcmr.utils.nodeset import NodeSet


class Transfer(NamedTuple):
    """One buffer that one rank sends to one or more others."""

    id: int  # the same on all ranks
    stream: int  # both ends start a stream's transfers in the same order
    sender: int
    receivers: NodeSet
    size: int  # in bytes


class Transport(ABC):
    """Moves buffers between ranks, without blocking.

    A shuffle calls `open`, any number of `send`, `receive` and `poll`, and `finish`. `close` follows the last shuffle.
    A buffer belongs to the transport until `poll` returns its id. A send completes only once it has been received.
    """

    def open(self, expected: Sequence[Transfer], round_trip: float, rate: float) -> None:  # noqa: B027
        """Register the transfers that this rank will receive. The path's `round_trip` and `rate` are 0 if unknown."""

    @abstractmethod
    def send(self, transfer: Transfer, data: Bytes) -> None:
        """Start to send a transfer."""

    @abstractmethod
    def receive(self, transfer: Transfer, buffer: Bytes) -> None:
        """Start to receive a transfer into a buffer of its size."""

    @abstractmethod
    def poll(self) -> list[int]:
        """Make progress without blocking, and return an id for each transfer that has finished."""

    def get_wait(self) -> Wait | None:
        """After a `poll` without progress, return a wait that costs no throughput, or None if the caller must guess."""
        return None

    def finish(self) -> Coroutine[None]:
        """Complete pending work after this rank's last transfer. This is collective."""
        yield from ()

    @abstractmethod
    def close(self) -> None:
        """Release everything, also after a failure. This never waits for another rank."""
