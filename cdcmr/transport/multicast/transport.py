"""The multicast transport, which connects the protocol's sender and receiver to the sockets and to MPI."""

import os
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from itertools import count
from math import inf

import numpy as np

from cdcmr.errors import JobError
from cdcmr.transport import interfaces
from cdcmr.transport.bandwidth_probe import estimate_steady_rate
from cdcmr.transport.base import Transfer, Transport
from cdcmr.transport.control import ControlCommunicator
from cdcmr.transport.multicast import wire_format
from cdcmr.transport.multicast.congestion_window import CongestionWindow
from cdcmr.transport.multicast.receiver import Receiver
from cdcmr.transport.multicast.sender import Sender
from cdcmr.transport.multicast.sockets import Address, Sockets
from cdcmr.transport.multicast.wire_format import BurstHeader, ControlKind, ControlMessage, Fragment
from cdcmr.transport.waiting import READY, Coroutine, Wait
from cdcmr.utils.buffers import Bytes
from cdcmr.utils.logs import Logger
from cdcmr.utils.nodeset import NodeSet, get_members, has_node, to_nodeset

logger = Logger(__name__)

TEST_TIMEOUT_SECONDS = 3.0  # a switch may take a moment to learn of a group's members
TEST_WAIT_SECONDS = 0.005  # for test datagrams to cross a local network
TEST_ROUND_TRIPS = 4  # that are added to the timeout, so that a long path gets a second round of tests
MIN_TEST_ROUNDS = 3  # or a rank that stalled for the whole timeout would count as unreachable
RATE_POLL_SECONDS = 0.001
# A measurement of the rate ends when no datagram has come for this long, or else after the second time.
DRAINED_SECONDS, MAX_DRAIN_SECONDS = 0.05, 2.0
REJOIN_INTERVAL_SECONDS = 1.0  # leaving the group loses datagrams itself, so it must be rare
# A shuffle needs no new membership and test if datagrams arrived this recently, and the last test is this young.
MAX_IDLE_SECONDS, MAX_MEMBERSHIP_SECONDS = 1.0, 30.0
MAX_MTU = 9000  # loopback's is 64 kB, which would make one datagram a burst
IDS_PER_SHUFFLE = 1 << 32  # disjoint ranges keep a late datagram from matching the next shuffle's message
# MPI cannot wake a rank that blocks on its sockets. So a rank polls it often after a control message, and else rarely.
MIN_POLL_SECONDS, MAX_POLL_SECONDS = 0.0003, 0.005
MAX_IDLE_POLL_SECONDS = 0.025  # for a rank that expects no report, but may be sent a query
POLL_BACKOFF_FRACTION = 1 / 8  # of the time since the last control message
ACK_DELAY_VALID_SECONDS = 0.06  # how long the shortest delay that a sender has asked for overrides longer ones

_ACKS = BurstHeader(wire_format.ACK_MESSAGE_ID, start=0, length=1)


def _compute_max_round_trip(round_trips: Sequence[float], hosts: Sequence[str]) -> float:
    """Return an upper bound on the round trip between any two ranks, by way of rank 0, or infinity if it is unknown.

    The ranks on the host of rank 0 do not count, because they may reach it without TCP.
    """
    remote_round_trips = (seconds for seconds, host in zip(round_trips, hosts, strict=True) if host != hosts[0])
    return 2 * max(remote_round_trips, default=0.0)


class MulticastTransport(Transport):
    """Sends data and acknowledgements as UDP datagrams, and repairs over MPI."""

    def __init__(
        self,
        world: ControlCommunicator,
        hosts: Sequence[str],
        interface: str | None = None,
        group: str | None = None,
        port: int | None = None,
        max_rate: float | None = None,
    ) -> None:
        """Agree on a group, a port and a datagram size, open the sockets, and test them. This is collective.

        Args:
            world: The ranks.
            hosts: The identity of each rank's host.
            interface: A name or an address. By default it is the interface of the group's route.
            group: The multicast address. By default it is random.
            port: The group's port. By default it is one that is free on rank 0's host.
            max_rate: A cap on each sender, in bytes per second.

        Raises:
            InputError: Some host has no such interface.
            JobError: The group cannot be joined, or datagrams do not arrive.
        """
        self._world = world
        self._max_rate = max_rate
        self._mailbox = world.create_mailbox()
        self._outbox: dict[int, list[ControlMessage]] = defaultdict(list)  # by rank, until the end of a poll
        self._acks: dict[int, list[ControlMessage]] = defaultdict(list)  # likewise
        self._ranks_on_this_host = to_nodeset(rank for rank, host in enumerate(hosts) if host == hosts[world.rank])
        self._rejoin_after = 0.0
        self._last_test_time = self._last_use_time = -inf
        self._first_id = 0
        self._has_new_send = False  # whether the sender had no backlog, and has got one since the last poll
        self._busy_senders: set[int] = set()  # whose last burst announced a backlog
        self._last_control_time = -inf  # when a control message last came or went over MPI
        self._ack_delay, self._ack_delay_expiry = 0.0, -inf

        with ExitStack() as on_failure:

            def open_sockets(group: str, port: int) -> tuple[int, Address]:
                chosen = interfaces.choose_interface(interface, group, one_host=len(set(hosts)) == 1)
                self._sockets = Sockets(chosen, group, port, loop=self._ranks_on_this_host.bit_count() > 1)
                on_failure.callback(self.close)
                return int.from_bytes(os.urandom(8)), self._sockets.group

            def describe_endpoint() -> tuple[Address, int, int, float]:
                if world.rank != 0:
                    open_sockets(*group_address)
                sockets, round_trip = self._sockets, interfaces.read_longest_round_trip(inf)
                return sockets.address, sockets.interface.mtu, sockets.buffer_bytes, round_trip

            # Rank 0 opens its sockets first, and the others take its key, group and port.
            self._key, group_address = world.call_on_root(lambda: open_sockets(group or _draw_group(), port or 0))
            endpoints = world.call_on_all_ranks(describe_endpoint)
            self._addresses, mtus, buffer_sizes, round_trips = zip(*endpoints, strict=True)
            self._ranks_by_address = {address: rank for rank, address in enumerate(self._addresses)}
            self._payload_bytes = min(*mtus, MAX_MTU) - wire_format.IP_AND_UDP_BYTES - wire_format.HEADER_BYTES
            self.check_delivery()
            on_failure.pop_all()

        self._sockets.drop_flagged_datagrams(8 * wire_format.SKIP_MASK_OFFSET + world.rank % wire_format.SKIP_MASK_BITS)
        self._window = CongestionWindow(min(buffer_sizes) // world.size, _compute_max_round_trip(round_trips, hosts))
        self._sender = Sender(
            self._key, self._payload_bytes, self._window, max_rate, self._send_datagrams, self._send_control
        )
        self._receiver = Receiver(self._payload_bytes, self._send_control)
        logger.debug(
            "Joined the multicast group %s:%d on %s. A datagram carries %d bytes, and the window at most %d.",
            *group_address,
            self._sockets.interface.name,
            self._payload_bytes,
            self._window.max_bytes,
        )

    def check_delivery(self) -> None:
        """Raise `JobError` unless full-size datagrams get from every rank to every other, by the group and directly.

        This is collective. Test datagrams are sent again on each path until one arrives, or the timeout has passed.
        """
        world, round_trip = self._world, interfaces.read_longest_round_trip()
        deadline = time.monotonic() + TEST_TIMEOUT_SECONDS + TEST_ROUND_TRIPS * round_trip
        peers = [rank for rank in range(world.size) if rank != world.rank]
        # A path is (is_direct, receiver, sender). Each rank tracks those that end at it.
        incoming = {(is_direct, world.rank, sender) for sender in peers for is_direct in (0, 1)}
        untested = [(is_direct, receiver, world.rank) for receiver in peers for is_direct in (0, 1)]

        def has_received_all() -> bool:
            for sender, (burst, _, _) in self._receive_fragments():
                if burst.message_id == wire_format.TEST_MESSAGE_ID:
                    incoming.discard((burst.start, world.rank, sender))
            return not incoming

        def run_test_round() -> tuple[set[tuple[int, int, int]], bool]:
            paths = [(is_direct, receiver) for is_direct, receiver, sender in untested if sender == world.rank]
            sends = {(is_direct, 1 << rank if is_direct else to_nodeset(peers)) for is_direct, rank in paths}
            for is_direct, receivers in sends:
                header = BurstHeader(wire_format.TEST_MESSAGE_ID, start=is_direct, length=1)
                burst = wire_format.pack_burst(self._key, header, bytes(self._payload_bytes), self._payload_bytes)
                self._send_datagrams(receivers, burst, by_group=not is_direct)
            # Ranks start up to half a round trip apart, and a datagram takes another half.
            world.wait_until(has_received_all, TEST_WAIT_SECONDS + round_trip)
            return incoming, time.monotonic() > deadline

        for round_count in count(1):
            incoming_by_rank, timed_out = zip(*world.call_on_all_ranks(run_test_round), strict=True)
            if not (untested := [path for paths in incoming_by_rank for path in paths]):
                break
            if timed_out[0] and round_count >= MIN_TEST_ROUNDS:  # rank 0's clock decides, so all ranks raise together
                is_direct, receiver, sender = min(untested)
                raise JobError(
                    f"{'UDP' if is_direct else 'multicast'} from rank {sender} ({self._addresses[sender][0]}) does not "
                    f"reach rank {receiver} ({self._addresses[receiver][0]}) within {TEST_TIMEOUT_SECONDS:g} s. "
                    "Most clouds, and many firewalls, drop it. Use --transport mpi, or name the right --interface"
                )
        self._last_test_time = self._last_use_time = time.monotonic()
        logger.debug("Test datagrams from every rank have reached every other.")

    def measure_rate(self, sender: int, rate: float, seconds: float) -> tuple[float, float]:
        """Multicast from `sender` at `rate` for `seconds`, between shuffles. This is collective.

        Return the rate that was offered, and the highest that reached another host. Nothing is retransmitted, since
        repairs use unicast, and would hide a slow multicast.
        """
        world, start_time = self._world, time.monotonic()
        offered_rates: list[float] = []
        arrivals: list[tuple[float, int]] = []  # the time and the bytes

        def send() -> Coroutine[None]:
            sent_count, elapsed, datagram = 0, 0.0, bytes(self._payload_bytes)
            datagram_rate = min(rate, self._max_rate or inf) / len(datagram)
            peers = to_nodeset(range(world.size)) & ~(1 << sender)
            while world.rank == sender and elapsed < seconds:
                if due_count := min(1 + int(elapsed * datagram_rate) - sent_count, self._sender.max_burst_length):
                    self._send_datagrams(peers, [datagram] * due_count, by_group=True)
                    sent_count += due_count  # also if the socket is full, which means that the network is slower
                yield READY if due_count else Wait(RATE_POLL_SECONDS)
                elapsed = time.monotonic() - start_time
            offered_rates.extend((yield from world.iallgather(sent_count * len(datagram) / (elapsed or 1))))

        def receive() -> Coroutine[None]:
            now = last_arrival = 0.0
            deadline = inf
            while not offered_rates or now < min(last_arrival + DRAINED_SECONDS, deadline):
                yield Wait(RATE_POLL_SECONDS)
                now = time.monotonic() - start_time
                deadline = min(deadline, now + MAX_DRAIN_SECONDS) if offered_rates else inf
                if size := sum(len(data) for source, data, _ in self._sockets.receive() if source == sender_address):
                    arrivals.append((last_arrival := now, size))

        sender_address, received_rate = self._addresses[sender], 0.0
        world.run(send(), receive())
        if arrivals and not has_node(self._ranks_on_this_host, sender):
            times, sizes = np.array(arrivals).T
            received_rate = estimate_steady_rate(times, sizes, times[0], times[-1])
        return offered_rates[sender], max(world.allgather(received_rate))

    def prepare(self) -> None:
        """Join the group anew and test it again, unless it has just been in use. This is collective.

        A snooping switch with no IGMP querier expires a membership, and Map may have taken longer than that.
        A host announces its membership only when its first socket joins, so all ranks leave before any joins.
        """
        now = time.monotonic()
        is_stale = now > min(self._last_use_time + MAX_IDLE_SECONDS, self._last_test_time + MAX_MEMBERSHIP_SECONDS)
        if is_stale:
            self._sockets.leave()
        stale_count = sum(self._world.allgather(is_stale))
        if not stale_count:
            return
        if not is_stale:
            self._sockets.leave()
        if stale_count < self._world.size:
            self._world.barrier()
        self._sockets.join()
        self.check_delivery()

    def open(self, expected: Sequence[Transfer], round_trip: float, rate: float) -> None:
        self._first_id += IDS_PER_SHUFFLE
        self._window.set_path_estimate(round_trip, rate)
        self._window.restart()
        self._busy_senders.clear()
        for transfer in expected:
            self._receiver.expect(self._first_id + transfer.id, transfer.sender, transfer.size)

    def send(self, transfer: Transfer, data: Bytes) -> None:
        self._has_new_send |= not self._sender.has_backlog
        self._sender.add(self._first_id + transfer.id, transfer.receivers, data.data)

    def receive(self, transfer: Transfer, buffer: Bytes) -> None:
        self._receiver.add(self._first_id + transfer.id, buffer.data, time.monotonic())

    def _send_datagrams(self, receivers: NodeSet, datagrams: list[bytes], by_group: bool = False) -> bool:
        """Send a burst, or return False if the socket is full.

        Unless `by_group` is set, a burst for one receiver uses unicast, which keeps it off the other ranks' links.
        """
        is_direct = receivers.bit_count() == 1 and not by_group
        destination = self._addresses[get_members(receivers)[0]] if is_direct else self._sockets.group
        return self._sockets.send(destination, datagrams, leave_host=bool(receivers & ~self._ranks_on_this_host))

    def _receive_fragments(self) -> Iterator[tuple[int, Fragment]]:
        """Yield the intact fragments that have arrived, each after the rank that sent it."""
        for address, data, datagram_bytes in self._sockets.receive():
            if (rank := self._ranks_by_address.get(address)) is not None:
                for fragment in wire_format.unpack_fragments(self._key, data, datagram_bytes):
                    yield rank, fragment

    def _send_control(self, rank: int, control: ControlMessage) -> None:
        """Queue a control message until `_flush_controls`."""
        (self._acks if control.kind == ControlKind.ACK else self._outbox)[rank].append(control)

    def _flush_controls(self, now: float) -> None:
        """Send each rank its acknowledgements in one datagram, if they fit, and its other messages in one of MPI."""
        max_count = self._payload_bytes // wire_format.CONTROL_HEADER_BYTES
        while self._acks:
            rank, acks = self._acks.popitem()
            for start in range(0, len(acks), max_count):
                packed = wire_format.pack_controls(acks[start : start + max_count])
                if not self._send_datagrams(1 << rank, wire_format.pack_burst(self._key, _ACKS, packed, len(packed))):
                    self._outbox[rank] += acks[start:]  # the socket is full of this rank's own bursts
                    break
        while self._outbox:
            rank, controls = self._outbox.popitem()
            self._mailbox.send(rank, wire_format.pack_controls(controls))
            self._last_control_time = now

    @property
    def repair_bytes(self) -> int:
        return self._sender.repair_bytes

    def poll(self) -> list[int]:
        sender, receiver, now = self._sender, self._receiver, time.monotonic()
        for rank, fragment in self._receive_fragments():
            if fragment.burst.message_id == wire_format.ACK_MESSAGE_ID:
                for ack in wire_format.unpack_controls(fragment.payload):
                    sender.on_report(rank, ack, time.monotonic())
            else:
                receiver.on_fragment(rank, fragment, now)
                self._limit_ack_delay(rank, fragment.burst, now)
        now = time.monotonic()
        for rank, packed in self._mailbox.receive_all():
            self._last_control_time = now
            for control in wire_format.unpack_controls(packed):
                if control.kind == ControlKind.QUERY:
                    receiver.on_query(rank, control, now)
                elif control.kind == ControlKind.REPAIR:
                    receiver.on_repair(control)
                elif control.kind == ControlKind.DONE:
                    sender.on_done(rank, now)
                else:
                    sender.on_report(rank, control, now)
        has_lost_whole_burst = receiver.advance(now)
        if has_lost_whole_burst and now > self._rejoin_after:  # a switch may have expired the membership
            logger.debug("A whole burst was lost, so this rank joins the multicast group again.")
            self._rejoin_after = now + REJOIN_INTERVAL_SECONDS
            self._sockets.leave()
            self._sockets.join()
        self._flush_controls(now)  # ahead of the new bursts in the queues
        sender.advance(time.monotonic())
        self._has_new_send = False
        self._flush_controls(now)

        finished = [message_id - self._first_id for message_id in sender.finished + receiver.finished]
        sender.finished, receiver.finished = [], []
        return finished

    def _limit_ack_delay(self, rank: int, burst: BurstHeader, now: float) -> None:
        """Track the senders that have a backlog, and the shortest delay that any sender has recently allowed."""
        if burst.has_backlog:
            self._busy_senders.add(rank)
        else:
            self._busy_senders.discard(rank)
        seconds = burst.ack_delay_ms / 1000
        if seconds <= self._ack_delay or now > self._ack_delay_expiry:
            self._ack_delay, self._ack_delay_expiry = seconds, now + ACK_DELAY_VALID_SECONDS

    def get_wait(self) -> Wait:
        """Block on the sockets, unless all active senders have queues that keep the links busy during a sleep.

        A sleep lets one poll process many bursts, where the sockets would wake this rank for each.
        """
        if self._has_new_send or self._acks or self._sockets.has_backlog:
            return READY
        now = time.monotonic()
        pause = self._sender.get_pause_seconds(now)
        ack_delay = min(self._ack_delay if now < self._ack_delay_expiry else 0.0, self._sender.max_ack_delay)
        if ack_delay >= MIN_POLL_SECONDS and self._busy_senders:
            return Wait(min(pause, ack_delay))
        backoff = MIN_POLL_SECONDS + POLL_BACKOFF_FRACTION * (now - self._last_control_time)
        is_sending = self._sender.has_backlog or self._sender.max_ack_delay < inf
        return Wait(min(pause, backoff, MAX_POLL_SECONDS if is_sending else MAX_IDLE_POLL_SECONDS), self._sockets.files)

    def finish(self) -> Coroutine[None]:
        logger.debug("This rank sent %d bytes of repairs in all.", self.repair_bytes)
        self._receiver.finish()
        self._flush_controls(time.monotonic())
        yield from self._world.idrain(self._mailbox)
        self._last_use_time = time.monotonic()

    def close(self) -> None:
        self._sockets.close()


def _draw_group() -> str:
    """Return an address in 239.255/16, which is for local use. Switches flood those that end in .0.x, so avoid them."""
    high, low = divmod(int.from_bytes(os.urandom(8)) % (254 * 256), 256)
    return f"239.255.{1 + high}.{low}"
