"""The control plane of a run: non-blocking mailboxes, and collectives on Python objects that are built on them.

MPI's blocking calls spin on a core, and never return if a peer has failed. These collectives poll and sleep instead, so
they can be cancelled. Large messages are compressed, since a plan crosses the same slow links as the data.
"""

from __future__ import annotations

import copy
import io
import os
import pickle
import time
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from math import inf
from typing import Any, NoReturn, TypeVar, cast

import numpy as np

from cdcmr.errors import Error, JobError, get_result_or_error
from cdcmr.transport.library import MPI
from cdcmr.transport.waiting import Coroutine, poll_until, run_event_loop
from cdcmr.utils.buffers import Bytes
from cdcmr.utils.interpreter import flush_standard_streams

# MPI may still use the buffers of a failed job's pending transfers, so they are never freed.
retained_objects: list[object] = []


class Mailbox:
    """Sends and receives byte strings with one MPI tag, without blocking."""

    def __init__(self, comm: MPI.Intracomm, tag: int) -> None:
        self._comm, self._tag = comm, tag
        self._pending_sends: deque[MPI.Request] = deque()
        self._pending_receives: deque[tuple[int, bytearray, MPI.Request]] = deque()
        self._status = MPI.Status()
        self.sent_counts = [0] * comm.size  # messages, by destination
        self.received_count = 0
        self.bytes_sent = 0

    def send(self, destination: int, data: bytes) -> None:
        self._pending_sends.append(self._comm.Isend(data, destination, self._tag))
        self.sent_counts[destination] += 1
        self.bytes_sent += len(data) if destination != self._comm.rank else 0

    def receive_all(self) -> list[tuple[int, bytearray]]:
        """Return each message that has arrived, after its source rank. The order per source is preserved."""
        self.is_flushed()
        # MPI makes progress only after a probe has failed, so one failed probe does not prove that nothing arrived.
        while message := self._probe() or self._probe():
            data = bytearray(self._status.Get_count())
            self._pending_receives.append((self._status.source, data, message.Irecv(data)))
        messages = []
        while self._pending_receives and self._pending_receives[0][2].Test():
            messages.append(self._pending_receives.popleft()[:2])
        self.received_count += len(messages)
        return messages

    @property
    def is_receiving(self) -> bool:
        return bool(self._pending_receives)

    def _probe(self) -> MPI.Message | None:
        return self._comm.Improbe(MPI.ANY_SOURCE, self._tag, self._status)

    def is_flushed(self) -> bool:
        """Return True if all sends have completed."""
        while self._pending_sends and self._pending_sends[0].Test():
            self._pending_sends.popleft()
        return not self._pending_sends

    def close(self) -> None:
        if not self.is_flushed() or self._pending_receives:
            retained_objects.append(self)


MIN_COMPRESSED_BYTES = 1 << 14  # a smaller message crosses even a slow link quickly
PICKLE_PROTOCOL = 5  # it writes arrays without a further copy
ZSTD_LEVEL = 1  # the fastest ordinary level, since other ranks are waiting
INT64_BYTES = 8


class _ColumnPickler(pickle.Pickler):
    """Pickles large int64 columns in a form that compresses well.

    A plan's columns mostly increase in small steps, so a non-decreasing column is delta-encoded. The numbers
    are then split into byte planes: all their lowest bytes, then all their second bytes, and so on. High planes that
    hold only zeros are left out.
    """

    def reducer_override(self, obj: Any) -> Any:
        if type(obj) is not np.ndarray or obj.dtype != np.int64 or obj.ndim != 1 or obj.nbytes < MIN_COMPRESSED_BYTES:
            return NotImplemented
        differences = np.diff(obj, prepend=0)
        is_delta_encoded = bool(differences.min() >= 0)
        numbers = differences if is_delta_encoded else np.ascontiguousarray(obj)
        plane_count = INT64_BYTES if numbers.min() < 0 else (int(numbers.max()).bit_length() + 7) // 8
        bytes_by_number = numbers.astype("<i8").view(np.uint8).reshape(-1, INT64_BYTES)
        planes = bytes_by_number[:, :plane_count].T.copy()
        return _restore_column, (planes, is_delta_encoded)


def _restore_column(planes: Bytes, is_delta_encoded: bool) -> Any:
    """Return the int64 column that `_ColumnPickler` split into these byte planes."""
    plane_count, length = planes.shape
    bytes_by_number = np.zeros((length, INT64_BYTES), np.uint8)
    bytes_by_number[:, :plane_count] = planes.T
    numbers = bytes_by_number.view("<i8")[:, 0]
    return numbers.cumsum() if is_delta_encoded else numbers


def serialize_message(item: object) -> bytes:
    """Return an object's pickle, compressed if it is large."""
    file = io.BytesIO()
    _ColumnPickler(file, PICKLE_PROTOCOL).dump(item)
    data = file.getvalue()
    if len(data) < MIN_COMPRESSED_BYTES:
        return data
    from cdcmr.utils.zstd import zstd

    return zstd.compress(data, ZSTD_LEVEL)


def deserialize_message(data: bytearray) -> Any:
    """Invert `serialize_message`. The first byte distinguishes a plain pickle from a compressed one."""
    if data.startswith(pickle.PROTO):
        return pickle.loads(data)
    from cdcmr.utils.zstd import zstd

    return pickle.loads(zstd.decompress(data))


T = TypeVar("T")

GROUP_TAG = 99  # for making communicators; the tags below it are for mailboxes
FIRST_STREAM_TAG = 100
# A control message is sent in fragments of this size, which MPICH and Open MPI send over TCP without a handshake.
EAGER_BYTES, MAX_EAGER_FRAGMENTS = 7000, 32
_MORE_FRAGMENTS, _LAST_FRAGMENT = b"+", b"."  # the last byte of each fragment


class ControlCommunicator:
    """A private duplicate of `comm`, with cancellable collectives that are rooted at rank 0.

    As in MPI, a collective whose name begins with "i" does not block: it is a coroutine for `run`. Only one coroutine
    at a time may use collectives, so that all ranks start them in the same order. Another one needs a `branch`.
    """

    def __init__(self, comm: MPI.Intracomm, timeout: float | None = None) -> None:
        self.rank, self.size = comm.rank, comm.size
        self.world_rank_and_size = MPI.COMM_WORLD.rank, MPI.COMM_WORLD.size
        self.check: Callable[[], None] = lambda: None  # called while waiting; raises to cancel the wait
        self.comm, request = comm.Idup()  # isolates our messages from the calling program's
        if not self.wait_until(request.Test, timeout or inf):
            retained_objects.append((self.comm, request))
            raise JobError(f"timed out after {timeout:g} s while starting: not all ranks came")
        self.collective_count = 0  # the completed collectives that depended on every rank
        self._mailboxes: list[Mailbox] = []
        self._begin_collectives()

    def _begin_collectives(self) -> None:
        self._collective_mailbox = self.create_mailbox()
        self._inbox: dict[int, deque[bytearray]] = defaultdict(deque)
        self._partial_messages: dict[int, bytearray] = {}  # the fragments received so far, by source rank

    def branch(self) -> ControlCommunicator:
        """Return a view whose collectives are ordered only among themselves. All ranks must call this together."""
        view = copy.copy(self)
        view._begin_collectives()
        return view

    def create_mailbox(self) -> Mailbox:
        """Return a mailbox with a new tag. All ranks must create their mailboxes in the same order."""
        self._mailboxes.append(Mailbox(self.comm, len(self._mailboxes)))
        return self._mailboxes[-1]

    @property
    def control_bytes(self) -> int:
        return sum(mailbox.bytes_sent for mailbox in self._mailboxes)

    def run(self, main: Coroutine[T], *others: Coroutine[None]) -> T:
        """Run the coroutines in this rank's event loop, and return the result of `main`."""
        return run_event_loop(main, *others, check=self.check)

    def wait_until(self, predicate: Callable[[], object], seconds: float = inf) -> bool:
        return self.run(poll_until(predicate, seconds))

    def igather(self, item: T) -> Coroutine[list[T]]:
        """Return every rank's `item` on rank 0, and an empty list on the others."""
        if self.rank != 0:
            self._send(0, serialize_message(item))
            yield from poll_until(self._collective_mailbox.is_flushed)
            return []
        items = [item]
        for rank in range(1, self.size):
            items.append((yield from self._receive(rank)))
        return items

    def iscatter(self, items: Sequence[T]) -> Coroutine[T]:
        """Return rank 0's `items[k]` on rank k. The argument is ignored on the other ranks."""
        if self.rank != 0:
            item: T = yield from self._receive(0)
            return item
        for rank in range(1, self.size):
            self.check()
            if rank == 1 or items[rank] is not items[rank - 1]:
                data = serialize_message(items[rank])
            self._send(rank, data)
        yield from poll_until(self._collective_mailbox.is_flushed)
        return items[0]

    def ibroadcast(self, item: T) -> Coroutine[T]:
        return self.iscatter([item] * self.size)

    def iallgather(self, item: T) -> Coroutine[list[T]]:
        items = yield from self.ibroadcast((yield from self.igather(item)))
        self.collective_count += 1
        return items

    def gather(self, item: T) -> list[T]:
        return self.run(self.igather(item))

    def scatter(self, items: Sequence[T]) -> T:
        return self.run(self.iscatter(items))

    def broadcast(self, item: T) -> T:
        return self.run(self.ibroadcast(item))

    def allgather(self, item: T) -> list[T]:
        return self.run(self.iallgather(item))

    def barrier(self) -> None:
        self.allgather(None)

    def synchronize_clocks(self) -> float:
        """Enter a barrier, and return the time at which rank 0 left it, by this rank's `time.monotonic`.

        Ranks on one host share that clock. On another host, the result is late by the latency of one message.
        """
        entry_time = time.monotonic()
        self.gather(None)
        root_time = self.broadcast(time.monotonic())
        self.collective_count += 1
        return root_time if entry_time <= root_time <= time.monotonic() else time.monotonic()

    def call_on_all_ranks(self, action: Callable[[], T]) -> list[T]:
        """Return the result of `action` from every rank. If one raises an `Error`, all ranks raise it."""
        results = []
        for outcome in self.allgather(get_result_or_error(action)):
            if isinstance(outcome, Error):
                raise outcome
            results.append(outcome)
        return results

    def call_on_root(self, action: Callable[[], T]) -> T:
        """Return the result of `action` on rank 0. If it raises an `Error`, all ranks raise it."""
        outcome = self.broadcast(get_result_or_error(action) if self.rank == 0 else None)
        if isinstance(outcome, Error):
            raise outcome
        return cast(T, outcome)

    def idrain(self, mailbox: Mailbox) -> Coroutine[None]:
        """Receive the messages of `mailbox` that are still in flight. Collective; no rank may send any more."""
        sent_counts = yield from self.igather(mailbox.sent_counts)
        expected_count = yield from self.iscatter([sum(column) for column in zip(*sent_counts, strict=True)])

        def is_drained() -> bool:
            mailbox.receive_all()
            return mailbox.received_count == expected_count and mailbox.is_flushed()

        yield from poll_until(is_drained)

    def try_barrier(self, seconds: float) -> bool:
        """Return False if a barrier times out after `seconds`. It works even if other collectives were interrupted."""
        return self.wait_until(self.comm.Ibarrier().Test, seconds)

    def _send(self, destination: int, data: bytes) -> None:
        """Send `data`, in fragments if it has medium size. That avoids the round trip of MPI's rendezvous protocol."""
        fragment_bytes = EAGER_BYTES if len(data) <= MAX_EAGER_FRAGMENTS * EAGER_BYTES else len(data)
        for start in range(0, len(data), fragment_bytes):
            stop = start + fragment_bytes
            marker = _MORE_FRAGMENTS if stop < len(data) else _LAST_FRAGMENT
            self._collective_mailbox.send(destination, data[start:stop] + marker)

    def _receive(self, source: int) -> Coroutine[Any]:
        def has_message() -> bool:
            if self._inbox[source]:
                return True
            for sender, data in self._collective_mailbox.receive_all():
                is_last = data.endswith(_LAST_FRAGMENT)
                del data[-1]
                message = self._partial_messages.pop(sender) + data if sender in self._partial_messages else data
                if is_last:
                    self._inbox[sender].append(message)
                else:
                    self._partial_messages[sender] = message
            return bool(self._inbox[source])

        # A large message moves only while MPI is polled, so the backoff starts anew once one begins to arrive.
        yield from poll_until(lambda: has_message() or self._collective_mailbox.is_receiving)
        yield from poll_until(has_message)
        return deserialize_message(self._inbox[source].popleft())

    def close(self, clean: bool) -> None:
        for mailbox in self._mailboxes:
            mailbox.close()
        if clean:
            self.comm.Free()
        else:
            retained_objects.append(self.comm)  # a reused context id could match stale messages

    @staticmethod
    def abort(status: int) -> NoReturn:
        """Terminate all ranks. MPI's own message is suppressed, since the caller has reported the cause."""
        flush_standard_streams()
        if "OMPI_COMM_WORLD_SIZE" in os.environ:  # Open MPI's mpirun would print it, and terminates all ranks anyway
            os._exit(status)
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
        MPI.COMM_WORLD.Abort(status)  # on another communicator, MPICH loses the status
        time.sleep(3)  # MPICH's call only requests termination from the launcher
        os._exit(status)
