"""The connection between the ranks of an `Exchange`: calls to rank 0, timeouts, and the propagation of failures."""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from math import inf
from typing import Any, NoReturn, TypeVar

from cdcmr.errors import Error, JobError, get_result_or_error
from cdcmr.shuffle.client import ShuffleClient
from cdcmr.transport.abort import AbortProtocol
from cdcmr.transport.control import ControlCommunicator
from cdcmr.transport.library import MPI
from cdcmr.transport.startup import check_communicator, enforce_thread_level, is_thread_permitted

RequestT = TypeVar("RequestT")
ReplyT = TypeVar("ReplyT")

CONCURRENT_USE_MESSAGE = "two threads have used one exchange at once; give each thread an exchange of its own"


class _DisconnectRequest:
    """Sent in place of a call's first request by a rank that closes the exchange."""


class ExchangeSession(AbortProtocol[str, JobError]):
    """Cancels an exchange's waits on a timeout or a peer's failure, without any signal handler or extra process.

    Attributes:
        client: The transports, once they are open.
        failure: Why the ranks are no longer synchronized, or None.
        collective_error: The latest error that all ranks have raised together. It leaves the exchange usable.
    """

    def __init__(self, comm: Any, timeout_seconds: float | None) -> None:
        check_communicator(comm)
        with enforce_thread_level():
            super().__init__(ControlCommunicator(comm, timeout_seconds))
        self.client: ShuffleClient | None = None
        self.failure: str | None = None
        self.collective_error: Error | None = None
        self._timeout_seconds, self._deadline = timeout_seconds or inf, inf
        self._step_lock, self._was_used_concurrently = threading.Lock(), False
        self.world.check = self.raise_if_requested

    @contextmanager
    def run_step(self) -> Iterator[None]:
        """Run collective work within the timeout. If only this rank fails, notify the others."""
        if self.failure:
            raise JobError(f"this exchange has failed before, so make a new one: {self.failure}")
        with ExitStack() as stack:
            if not self._step_lock.acquire(blocking=False):
                # Blocking would be wrong, since another rank's threads may acquire their lock in a different order.
                self._was_used_concurrently = True
                raise JobError(CONCURRENT_USE_MESSAGE)
            stack.callback(self._step_lock.release)
            stack.enter_context(enforce_thread_level())
            self._deadline = time.monotonic() + self._timeout_seconds
            try:
                self._raise_if_used_concurrently()
                yield
            except BaseException as error:
                if error is not self.collective_error:
                    is_explained = isinstance(error, JobError)
                    self._fail(str(error) if is_explained else f"rank {self.world.rank} has failed with {error!r}")
                raise

    def call_root(
        self, build_request: Callable[[], RequestT], handle_requests: Callable[[list[RequestT]], Sequence[ReplyT]]
    ) -> ReplyT:
        """Gather all ranks' requests, handle them on rank 0, and return the reply to this rank.

        If either function raises an `Error`, all ranks raise it.
        """
        requests: list[Any] = self.world.gather(get_result_or_error(build_request))
        is_closing = [isinstance(request, _DisconnectRequest) for request in requests]
        if any(is_closing) and not all(is_closing):
            raise JobError(
                f"rank {is_closing.index(True)} has closed the exchange, while rank {is_closing.index(False)} calls it "
                "again; all ranks must make the same number of calls"
            )

        def compute_replies() -> Sequence[ReplyT]:
            for rank, request in enumerate(requests):
                if isinstance(request, Error):
                    raise type(request)(f"on rank {rank}, {request}")
            return handle_requests(requests) if requests else []

        replies = get_result_or_error(compute_replies)
        outcomes: Sequence[ReplyT | Error] = [replies] * len(requests) if isinstance(replies, Error) else replies
        reply = self.world.scatter(outcomes)
        if isinstance(reply, Error):
            self.collective_error = reply
            raise reply
        return reply

    def disconnect(self) -> None:
        """Wait for all ranks to disconnect. A rank that makes another call instead gets an error; this one does not."""
        if not MPI.Is_finalized():
            with suppress(JobError), self.run_step():
                self.call_root(_DisconnectRequest, list)

    def close(self, failure: str | None = None) -> None:
        """Free the communicators without waiting for other ranks. Notify them of `failure`, if given."""
        if MPI.Is_finalized() or not is_thread_permitted():  # the garbage collector may call this from any thread
            return
        if failure:
            self._fail(f"rank {self.world.rank} has {failure}")
        if self.client:
            self.client.close()
        self.world.close(not self.failure)

    def _fail(self, failure: str) -> None:
        if not self.failure:
            self.failure = failure
            self._broadcast_notice(failure)

    def raise_if_requested(self) -> None:
        self._raise_if_used_concurrently()
        super().raise_if_requested()

    def _raise_if_used_concurrently(self) -> None:
        if self._was_used_concurrently:
            raise JobError(CONCURRENT_USE_MESSAGE)

    def _poll(self, now: float) -> JobError | None:
        self._receive_notices()
        if self._notices:
            self.failure = next(iter(self._notices.values()))
            return JobError(self.failure)
        if now > self._deadline:
            timeout = self._timeout_seconds
            return JobError(f"timed out after {timeout:g} s: some rank has not made the call, or is too slow")
        return None

    def _raise_abort(self, cause: JobError, now: float) -> NoReturn:
        raise cause
