"""Measure a network's throughput by saturating it, and its round-trip times while it is idle."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Collection, Generator, Mapping
from contextlib import suppress
from math import inf
from typing import NamedTuple, TypeAlias

import numpy as np

from cdcmr.transport.control import FIRST_STREAM_TAG, ControlCommunicator, retained_objects
from cdcmr.transport.interfaces import NEGLIGIBLE_ROUND_TRIP
from cdcmr.transport.library import MPI
from cdcmr.transport.waiting import Backoff
from cdcmr.utils.buffers import EAGER_MESSAGE_BYTES

DATA_TAG, PING_TAG, ECHO_TAG = range(FIRST_STREAM_TAG, FIRST_STREAM_TAG + 3)
MAX_SLEEP_SECONDS = 0.001  # between polls; it limits the precision of all times
MIN_PINGS = 3  # the first waits for MPI to connect, and another may meet a busy rank

MESSAGES_IN_FLIGHT = 3  # for each flow, so that a link stays busy between polls
# A message is this fraction of what its flow has carried so far, within these bounds, so that it suits any rate.
MESSAGE_GROWTH_DIVISOR = 32
MIN_MESSAGE_BYTES, MAX_MESSAGE_BYTES = 1 << 12, 1 << 20
MIN_ARRIVALS_TO_FIT = 8  # a line through fewer points is mostly noise

# A flow with delay keeps in flight what it carries in this many round trips. So it speeds up faster than TCP does,
# until its messages wait in a queue for the rest of that time.
WINDOW_ROUND_TRIPS = 4
UNQUEUED_ROUND_TRIPS = 2.4  # a message that takes less, even with a handshake, was not queued at any link
MAX_WINDOW_BYTES = 1 << 26  # of one flow; MPI may have to buffer this much for a slow receiver
# That window is cut into many messages, so that they arrive evenly, and are small enough to need no handshake.
MIN_MESSAGES_PER_WINDOW, MAX_MESSAGES_PER_WINDOW = 8, 512
SLOW_START_GROWTH = 1.4  # TCP was still speeding up if the later half of the time carried this many times the earlier

Flow = tuple[int, int]  # the sender and the receiver
_Task: TypeAlias = "Generator[MPI.Request, MPI.Status, None]"  # is resumed with the status of each request
_ZEROS = np.zeros(MAX_MESSAGE_BYTES, np.uint8)


class Throughput(NamedTuple):
    rate: float  # bytes per second, of all flows together
    shares: list[float]  # the fraction of the bytes that each rank sent
    is_saturated: bool  # false if the flows were still speeding up at the end, so that the links may carry more


def _run_tasks(world: ControlCommunicator, tasks: list[_Task], max_sleep_seconds: float = MAX_SLEEP_SECONDS) -> None:
    retained_objects.append(tasks)  # if we fail midway, MPI may still use their buffers, so they must stay alive
    requests, backoff = list(map(next, tasks)), Backoff(max_sleep_seconds)
    while any(requests):  # a finished request becomes null
        world.check()
        statuses: list[MPI.Status] = []
        finished = MPI.Request.Testsome(requests, statuses) or []
        for index, status in zip(finished, statuses, strict=False):
            with suppress(StopIteration):
                requests[index] = tasks[index].send(status)
        if finished:
            backoff.reset()
        else:
            backoff.pause()
    retained_objects.pop()


def measure_round_trips(world: ControlCommunicator, flows: Collection[Flow], seconds: float) -> dict[Flow, float]:
    """Return on every rank the shortest round trip of each flow, or 0 where it is negligible. This is collective.

    Each sender pings its receiver for `seconds`, and at least `MIN_PINGS` times. It stops as soon as it has seen a
    negligible round trip, so a local network takes next to no time. All the flows' connections are open afterwards.
    """
    round_trips = {flow: inf for flow in flows if flow[0] == world.rank}
    comm, deadline = world.comm, time.monotonic() + seconds

    def ping(flow: Flow) -> _Task:
        ping_count, receiver = 0, flow[1]
        while round_trips[flow] and (ping_count < MIN_PINGS or time.monotonic() < deadline):
            start_time = time.monotonic()
            yield comm.Isend(b"?", receiver, PING_TAG)
            yield comm.Irecv(bytearray(1), receiver, ECHO_TAG)
            elapsed = time.monotonic() - start_time
            round_trips[flow] = min(round_trips[flow], elapsed) if elapsed > NEGLIGIBLE_ROUND_TRIP else 0.0
            ping_count += 1
        yield comm.Isend(b"", receiver, PING_TAG)

    def echo(sender: int) -> _Task:
        while (yield comm.Irecv(bytearray(1), sender, PING_TAG)).Get_count():
            yield comm.Isend(b"!", sender, ECHO_TAG)

    tasks = [*map(ping, round_trips), *(echo(sender) for sender, rank in flows if rank == world.rank)]
    _run_tasks(world, tasks, MAX_SLEEP_SECONDS / 2)  # both ends sleep within one round trip
    return {flow: value for rank_results in world.allgather(round_trips) for flow, value in rank_results.items()}


def measure_throughput(
    world: ControlCommunicator,
    paths: Mapping[Flow, tuple[float, float]],
    warm_up: float,
    seconds: float,
    growth_divisor: int = MESSAGE_GROWTH_DIVISOR,
) -> Throughput:
    """Send on all flows of `paths` for `seconds`, and return on every rank what they carried after `warm_up`.

    A path is a round trip, and a rate for which enough is always in flight. Either may be 0.
    This is collective. It must directly follow another collective that ends on all ranks together, as it does itself.
    """
    comm, start_time = world.comm, time.monotonic()
    arrivals: list[tuple[float, int, int, int]] = []  # the time, size, sender and receiver of each message
    unqueued_sizes: list[int] = []  # of the flows whose last message was delayed only by propagation

    def send(receiver: int, round_trip: float, min_rate: float) -> _Task:
        in_flight: deque[tuple[MPI.Request, float, int, int]] = deque()
        sent_bytes = finished_bytes = 0
        now, rate, end_markers = start_time, 0.0, list[MPI.Request]()
        while True:
            if now <= start_time + seconds:
                size, window = _choose_sizes(sent_bytes // growth_divisor, round_trip, max(rate, min_rate))
                while sent_bytes - finished_bytes < window or len(in_flight) < MESSAGES_IN_FLIGHT:
                    in_flight.append((comm.Issend(_ZEROS[:size], receiver, DATA_TAG), now, size, finished_bytes))
                    sent_bytes += size
            elif not end_markers:  # one for each posted receive
                end_markers = [comm.Isend(b"", receiver, DATA_TAG) for _ in range(MESSAGES_IN_FLIGHT)]
            if not in_flight:
                break
            request, sent_at, size, finished_before = in_flight.popleft()
            yield request
            now, finished_bytes = time.monotonic(), finished_bytes + size
            rate = (finished_bytes - finished_before) / max(now - sent_at, round_trip)
        if now - sent_at < UNQUEUED_ROUND_TRIPS * round_trip:
            unqueued_sizes.append(sent_bytes)
        while end_markers:
            yield end_markers.pop()

    def receive(sender: int) -> _Task:
        buffer = np.empty(MAX_MESSAGE_BYTES, np.uint8)
        while size := (yield comm.Irecv(buffer, sender, DATA_TAG)).Get_count():
            arrivals.append((time.monotonic() - start_time, size, sender, world.rank))

    tasks = [receive(sender) for sender, rank in paths if rank == world.rank for _ in range(MESSAGES_IN_FLIGHT)]
    tasks += [send(receiver, *path) for (rank, receiver), path in paths.items() if rank == world.rank]
    _run_tasks(world, tasks)
    throughput = Throughput(0.0, [], True)
    if reports := world.gather((arrivals, sum(unqueued_sizes))):
        arrivals = sorted(arrival for rank_arrivals, _ in reports for arrival in rank_arrivals)
        times, sizes, senders, _ = np.array(arrivals).T
        shares = np.bincount(senders.astype(int), weights=sizes, minlength=world.size) / sizes.sum()
        end, is_saturated = seconds, True
        # With delay much is still in flight then, and the links stay full until the first flow has ended.
        if any(round_trip for round_trip, _ in paths.values()):
            end = max(end, min({arrival[2:]: arrival[0] for arrival in arrivals}.values()))
            is_mostly_unqueued = sum(unqueued for _, unqueued in reports) > sizes.sum() / 2
            is_saturated = not (is_mostly_unqueued or _is_in_slow_start(times, sizes, warm_up, end))
        throughput = Throughput(estimate_steady_rate(times, sizes, warm_up, end), shares.tolist(), is_saturated)
    return world.broadcast(throughput)


def _choose_sizes(preferred_size: int, round_trip: float, rate: float) -> tuple[int, int]:
    """Return the size of a flow's next message, and the bytes to keep in flight because of its `round_trip`."""
    size = min(max(preferred_size, MIN_MESSAGE_BYTES), MAX_MESSAGE_BYTES)
    if not round_trip:
        return size, 0
    min_window = max(MESSAGES_IN_FLIGHT * size, MIN_MESSAGES_PER_WINDOW * MIN_MESSAGE_BYTES)
    window = min(max(int(WINDOW_ROUND_TRIPS * round_trip * rate), min_window), MAX_WINDOW_BYTES)
    return max(min(window // MIN_MESSAGES_PER_WINDOW, EAGER_MESSAGE_BYTES), window // MAX_MESSAGES_PER_WINDOW), window


def _is_in_slow_start(times: np.ndarray, sizes: np.ndarray, start: float, end: float) -> bool:
    """Return True if far more bytes arrived in the second half of [`start`, `end`] than in the first."""
    counts, _ = np.histogram(times, bins=2, range=(start, end))
    (earlier, later), _ = np.histogram(times, bins=2, range=(start, end), weights=sizes)
    return bool(counts.sum() >= MIN_ARRIVALS_TO_FIT and later > SLOW_START_GROWTH * earlier)


def estimate_steady_rate(times: np.ndarray, sizes: np.ndarray, start: float, end: float) -> float:
    """Return the slope of the bytes received over time, after the warm-up and while all flows were running."""
    received = sizes.cumsum()
    steady = (times > start) & (times < end)
    if steady.sum() < MIN_ARRIVALS_TO_FIT:  # the link is so slow that the first few messages took all the time
        return float(received[-1] / times[-1])
    slope, _ = np.polyfit(times[steady], received[steady], deg=1)
    return max(float(slope), 1.0)  # callers divide by the rate
