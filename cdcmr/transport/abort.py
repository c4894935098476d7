"""The abort protocol that runs and `Exchange` share, by which a failed rank cancels the waits of the others.

A rank that fails sends a notice to every other rank. Each rank polls for notices while it waits on its
`ControlCommunicator`, and raises if there is one. Subclasses define the notice, and any further reasons to abort.
"""

import pickle
import time
from abc import ABC, abstractmethod
from contextlib import suppress
from math import inf
from typing import Generic, NoReturn, TypeVar

from cdcmr.transport.control import ControlCommunicator
from cdcmr.transport.library import MPI
from cdcmr.transport.waiting import POLL_INTERVAL_SECONDS

Notice = TypeVar("Notice")
Cause = TypeVar("Cause")


class AbortProtocol(ABC, Generic[Notice, Cause]):
    """One rank's endpoint of the protocol. All ranks must create theirs at the same point."""

    def __init__(self, world: ControlCommunicator) -> None:
        self.world = world
        self._mailbox = world.create_mailbox()
        self._notices: dict[int, Notice] = {}  # by sender
        self._next_poll_time = 0.0

    def raise_if_requested(self) -> None:
        """Raise if the work must be aborted. Polls are rate-limited, so a loop may call this in every iteration."""
        now = time.monotonic()
        if now < self._next_poll_time:
            return
        self._next_poll_time = inf  # a poll may be slow, and a signal handler must not re-enter it
        try:
            cause = self._poll(now)
        finally:
            self._next_poll_time = now + POLL_INTERVAL_SECONDS
        if cause is not None:
            self._raise_abort(cause, now)

    @abstractmethod
    def _poll(self, now: float) -> Cause | None:
        """Call `_receive_notices`, and return the reason to abort at the monotonic time `now`, if there is one."""

    @abstractmethod
    def _raise_abort(self, cause: Cause, now: float) -> NoReturn:
        """Raise the exception that unwinds this rank."""

    def _broadcast_notice(self, notice: Notice) -> None:
        """Send `notice` to all other ranks without blocking. A failed send is ignored, since its peer may be dead."""
        data = pickle.dumps(notice)
        for rank in range(self.world.size):
            if rank != self.world.rank:
                with suppress(MPI.Exception):
                    self._mailbox.send(rank, data)
        with suppress(MPI.Exception):
            self._mailbox.is_flushed()  # lets MPI make progress

    def _receive_notices(self) -> None:
        for rank, data in self._mailbox.receive_all():
            self._notices[rank] = pickle.loads(data)
