"""Transfer files between ranks in fixed-size chunks, with a sliding window for each sender and receiver."""

from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from itertools import islice
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from cdcmr.errors import JobError
from cdcmr.runtime.filecopy.destination import CHUNK_BYTES, Destination
from cdcmr.runtime.session import PhaseTracker
from cdcmr.transport.control import FIRST_STREAM_TAG, ControlCommunicator, retained_objects
from cdcmr.transport.interfaces import read_longest_round_trip
from cdcmr.transport.waiting import READY, Coroutine, poll_until

# The window is the number of chunks in flight on one stream. Its minimum keeps the link busy during disk I/O.
MIN_WINDOW_SIZE = 4
# It grows by the bandwidth-delay product of a fast link, over the two round trips that one chunk takes.
ASSUMED_BYTES_PER_SECOND, ROUND_TRIPS_PER_CHUNK = 125e6, 2
MAX_LATENCY_BUFFER_BYTES = 64 << 20  # limits that growth, summed over all streams of a rank


class FileCopy(NamedTuple):
    """A file to transfer from rank `sender` to rank `receiver`, which may be the same rank."""

    sender: int
    receiver: int
    name: str


def copy_parts(
    world: ControlCommunicator,
    phases: PhaseTracker,
    copies: list[FileCopy],
    read_blocks: Callable[[str], Iterator[bytes]],
    destination: Destination,
) -> None:
    """Execute `copies`, and commit the data set on all ranks. `read_blocks` yields the contents of a part. Collective.

    There is one coroutine for each pair of sender and receiver, so that all links are in use concurrently.
    """
    names_by_pair = defaultdict(list)
    for sender, receiver, name in copies:
        if world.rank in (sender, receiver):
            names_by_pair[sender, receiver].append(name)
    remote_stream_count = sum(sender != receiver for sender, receiver in names_by_pair)
    buffer_bytes = ASSUMED_BYTES_PER_SECOND * ROUND_TRIPS_PER_CHUNK * read_longest_round_trip()
    extra_chunks = min(buffer_bytes, MAX_LATENCY_BUFFER_BYTES) / max(remote_stream_count, 1) / CHUNK_BYTES
    window_size, parts = MIN_WINDOW_SIZE + ceil(extra_chunks), destination.manifest.parts

    def copy_locally(names: list[str]) -> Coroutine[None]:
        for name in names:
            with destination.open_part(name) as write:
                for chunk in _iter_chunks(name, read_blocks(name), parts[name].size):
                    write(chunk)
                    yield READY

    def send(receiver: int, names: list[str]) -> Coroutine[None]:
        requests: deque[Any] = deque()
        retained_objects.append(requests)  # after an abort, MPI may still use their buffers
        for name in names:
            for chunk in _iter_chunks(name, read_blocks(name), parts[name].size):
                requests.append(world.comm.Issend(chunk, receiver, FIRST_STREAM_TAG))
                yield READY
                if len(requests) == window_size:
                    yield from poll_until(requests[0].Test)
                    requests.popleft()
        yield from poll_until(lambda: all(request.Test() for request in requests))

    def receive(sender: int, names: list[str]) -> Coroutine[None]:
        # Receives are posted ahead across file boundaries; otherwise each file would cost a round trip.
        buffers = (np.empty(CHUNK_BYTES, np.uint8)[:size] for name in names for size in list_remaining_bytes(name))
        posted: deque[tuple[Any, memoryview]] = deque()
        retained_objects.append(posted)
        for name in names:
            with destination.open_part(name) as write:
                for _ in list_remaining_bytes(name):
                    for buffer in islice(buffers, window_size - len(posted)):
                        posted.append((world.comm.Irecv(buffer, sender, FIRST_STREAM_TAG), buffer.data))
                    yield READY
                    yield from poll_until(posted[0][0].Test)
                    write(posted.popleft()[1])

    def list_remaining_bytes(name: str) -> range:
        """Return the bytes of the part `name` that remain before each of its chunks."""
        return range(parts[name].size, 0, -CHUNK_BYTES)

    def create_stream(sender: int, receiver: int, names: list[str]) -> Coroutine[None]:
        if sender == receiver:
            return copy_locally(names)
        return send(receiver, names) if sender == world.rank else receive(sender, names)

    with destination.commit(world), phases.enter_phase("copy"):
        total_bytes = sum(parts[copy.name].size for copy in copies if copy.receiver == world.rank)
        phases.status.track_progress(lambda: destination.bytes_written, total_bytes)
        if names_by_pair:
            world.run(*(create_stream(*pair, names) for pair, names in names_by_pair.items()))


def _iter_chunks(name: str, blocks: Iterator[bytes], size: int) -> Iterator[bytes]:
    """Yield the `size` bytes of `blocks` in the chunks that the receiver expects: all but the last are full."""
    pending = bytearray()
    for block in blocks:
        if (size := size - len(block)) < 0:  # never send more than the receiver expects
            break
        if len(block) == CHUNK_BYTES and not pending:
            yield block
            continue
        pending += block
        while len(pending) >= CHUNK_BYTES:
            yield bytes(pending[:CHUNK_BYTES])
            del pending[:CHUNK_BYTES]
    if size != 0:
        raise JobError(f"{name} changed while it was being copied; run this again")
    if pending:
        yield bytes(pending)
