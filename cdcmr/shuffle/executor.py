"""The executor, which encodes, sends, relays, receives and decodes the packets of any plan.

`planning.routing.schedule` defines batches and turns, and `planning.routing.packets` streams, windows, packets and
pieces. On each node a packet goes through three states. It *waits* until its stream's window has a free slot. It is
then *in flight*: its sender encodes and sends it, and any other node posts a receive, and on arrival relays and decodes
it. Once its transfers and those of all earlier packets of the stream have completed, it is *finished*.
"""

import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from cdcmr.planning.plan import MULTICAST, NodePlan
from cdcmr.shuffle.coding_tables import CellLayout, CodingTables, compile_steps
from cdcmr.shuffle.packet_coder import Action, StepColumn
from cdcmr.transport.base import Transfer, Transport
from cdcmr.transport.control import Mailbox
from cdcmr.transport.waiting import READY, Coroutine, Wait
from cdcmr.utils.arrays import (
    FloatArray,
    IntArray,
    count_members,
    expand_members,
    from_bitsets,
    mark_run_starts,
    to_int_array,
)
from cdcmr.utils.buffers import Bytes
from cdcmr.utils.fault_points import FaultPoint, trigger_fault_point
from cdcmr.utils.nodeset import NodeSet, get_members

# After encoding this much, `advance` stops starting packets: the transports make progress only when they are polled.
MAX_BYTES_BETWEEN_POLLS = 1 << 20


@dataclass
class Traffic:
    """One node's byte counts, taken as the bytes pass to or from a transport."""

    broadcast: int = 0  # each message that it encoded, once
    delivered: int = 0  # the same, once for each receiver
    relayed: int = 0  # what it forwarded for other nodes, once for each receiver
    received: int = 0  # the messages that were addressed to it


class PacketLog(NamedTuple):
    """A table of the packets that one node has finished. Times are seconds on its `time.monotonic`."""

    packet: IntArray
    sent: FloatArray  # when it began to send the packet; NaN if another node sent it
    decoded: FloatArray  # when it had decoded the packet; NaN if it sent the packet itself

    def with_time_origin(self, origin: float) -> "PacketLog":
        return self._replace(sent=self.sent - origin, decoded=self.decoded - origin)


@dataclass
class _Packet:
    id: int
    stream: int
    sender: int
    receivers: NodeSet  # of the pieces that this node knows
    has_uniform_receivers: bool  # every piece is for all those receivers
    via: int
    due_seconds: float  # its earliest start, relative to the start of its turn
    size: int  # the bytes of it that this node handles
    pieces: slice  # its rows in this node's tables of pieces and steps
    delivered_bytes: int  # the size of each piece, once for each of its receivers
    decoded_bytes: int  # the size of the pieces that are addressed to this node
    receive_buffer: Bytes | None = None  # set from when the receive is posted until the data have been used
    pending_transfers: int = 0
    sent: float | None = None  # as in `PacketLog`
    decoded: float | None = None


@dataclass
class _Stream:
    window: int
    waiting: deque[_Packet] = field(default_factory=deque)
    in_flight: deque[_Packet] = field(default_factory=deque)


class Executor:
    """One node's part of a shuffle.

    Streams are independent, so a slow link delays only the streams that cross it. Every node processes a stream's
    packets in order, so the earliest unfinished packet is in flight on all of them, which rules out deadlock.

    Attributes:
        total_bytes: The bytes of all packets that this node handles.
        finished_bytes: The bytes of those that are finished.
        multicast_bytes: The bytes that it has sent on `MULTICAST` routes.
    """

    def __init__(
        self,
        rank: int,
        node_plan: NodePlan,
        layout: CellLayout,
        unicast_transport: Transport,
        group_transport: Transport | None,
        tables: CodingTables | None = None,
    ) -> None:
        """`group_transport` carries the `MULTICAST` routes, and `unicast_transport` all others.

        `tables` saves compiling `node_plan` and `layout` again.
        """
        self._rank, self._unicast_transport, self._group_transport = rank, unicast_transport, group_transport
        tables = tables or compile_steps(rank, node_plan, layout)
        self._coder, self._steps = tables.create_coder(layout), tables.steps

        # These columns have an entry for each piece, as the steps do.
        pieces, messages = node_plan.pieces, node_plan.plan.messages
        self._receivers = messages.receivers[pieces.message]
        self._offsets = self._steps[:, StepColumn.OFFSET]
        self._sizes = messages.rows[pieces.message] * (pieces.stop - pieces.start)

        self._batches, self._packets = node_plan.batches, self._index_packets(node_plan)
        self._streams: dict[int, _Stream] = {}
        self._streams_by_turn: dict[int, list[_Stream]] = defaultdict(list)
        for packet in self._packets.values():
            if packet.stream not in self._streams:
                stream = self._streams[packet.stream] = _Stream(int(pieces.window[packet.pieces.start]))
                self._streams_by_turn[int(pieces.turn[packet.pieces.start])].append(stream)
            self._streams[packet.stream].waiting.append(packet)
        self._free_slots: deque[_Stream] = deque()  # a stream is in it once for each free slot in its window
        self._remaining_packet_count = 0
        self._unicast_packet_count = 0  # of those in flight
        self._turn_start_time = 0.0

        self.total_bytes = sum(packet.size for packet in self._packets.values())
        self.finished_bytes = self.multicast_bytes = 0
        self.traffic = Traffic()
        self.encode_seconds = self.decode_seconds = 0.0
        if group_transport:
            expected = [
                packet for packet in self._packets.values() if packet.via == MULTICAST and packet.sender != rank
            ]
            group_transport.open(list(map(self._make_incoming_transfer, expected)), *node_plan.multicast_path)

    def _index_packets(self, node_plan: NodePlan) -> dict[int, _Packet]:
        """Return this node's packets in order, by the id that their transfers carry too."""
        pieces = node_plan.pieces
        first_piece = np.flatnonzero(mark_run_starts(pieces.packet))
        stop_piece = np.append(first_piece, len(pieces.packet))[1:]
        last_piece = stop_piece - 1
        via = pieces.via[first_piece]
        # A multicast arrives whole. Any other packet ends with the last piece that this node has of it.
        end_of_last_piece = self._offsets[last_piece] + self._sizes[last_piece]
        size = np.where(via == MULTICAST, pieces.packet_size[last_piece], end_of_last_piece)
        receivers = np.bitwise_or.reduceat(self._receivers, first_piece)
        action = self._steps[:, StepColumn.ACTION]
        decoded_bytes = np.where((action == Action.SET) | (action == Action.ADD), self._sizes, 0)
        packets = map(
            _Packet,
            pieces.packet[first_piece].tolist(),
            pieces.stream[first_piece].tolist(),
            node_plan.plan.messages.sender[pieces.message[first_piece]].tolist(),
            from_bitsets(receivers),
            (np.bitwise_and.reduceat(self._receivers, first_piece) == receivers).all(axis=1).tolist(),
            via.tolist(),
            pieces.due_seconds[first_piece].tolist(),
            size.tolist(),
            map(slice, first_piece.tolist(), stop_piece.tolist()),
            np.add.reduceat(count_members(self._receivers) * self._sizes, first_piece).tolist(),
            np.add.reduceat(decoded_bytes, first_piece).tolist(),
        )
        return {packet.id: packet for packet in packets}

    def run(self, connect: Callable[[Sequence[NodeSet]], Coroutine[None]], handoffs: Mailbox) -> Iterator[Wait | None]:
        """Run all turns. After each step, yield how long to wait, or None if it made no progress and cannot tell.

        `connect` creates the communicators of a batch. An empty message on `handoffs` notifies the next sender that
        one node has finished the previous turn.
        """
        for batch in self._batches:
            if batch.groups is not None:
                yield from connect(batch.groups)
            for turn in batch.turns:
                pending_count = turn.expected_handoffs
                while pending_count:
                    received_count = len(handoffs.receive_all())
                    pending_count -= received_count
                    yield READY if self.advance() or received_count else None
                yield from self._run_turn(self._streams_by_turn[turn.number])
                if turn.next_sender is not None:
                    handoffs.send(turn.next_sender, b"")

    def _run_turn(self, streams: list[_Stream]) -> Iterator[Wait | None]:
        slots = sorted((slot, index) for index, stream in enumerate(streams) for slot in range(stream.window))
        self._free_slots = deque(streams[index] for _, index in slots)  # in round-robin order
        self._remaining_packet_count = sum(len(stream.waiting) for stream in streams)
        self._turn_start_time = time.monotonic()
        while self._remaining_packet_count:
            wait = READY if self.advance() else None
            has_other_work = self._unicast_packet_count or self._free_slots or not self._remaining_packet_count
            if self._group_transport and not has_other_work:
                wait = self._group_transport.get_wait() or wait
            yield wait

    def get_packet_log(self) -> PacketLog:
        """Return the time at which this node sent or decoded each packet. Call it after the last turn."""
        times = np.array([(packet.sent, packet.decoded) for packet in self._packets.values()], float)
        return PacketLog(to_int_array(self._packets), *times.reshape(-1, 2).T)

    def advance(self) -> bool:
        """Process completed transfers and start due packets, without blocking. Return True if there was progress."""
        trigger_fault_point(FaultPoint.SHUFFLE)
        completed = self._unicast_transport.poll() + (self._group_transport.poll() if self._group_transport else [])
        for packet_id in completed:
            self._packets[packet_id].pending_transfers -= 1
        for stream_id in {self._packets[packet_id].stream for packet_id in completed}:
            self._process_completions(self._streams[stream_id])
        return self._start_due_packets() or bool(completed)

    def _start_due_packets(self) -> bool:
        """Fill free slots with the packets that are due, and return whether any was started."""
        has_started, encoded_bytes = False, 0
        for _ in range(len(self._free_slots)):
            stream = self._free_slots.popleft()
            if not stream.waiting:
                continue  # the stream has no more use for this slot
            packet = stream.waiting[0]
            if packet.sender == self._rank:
                now = time.monotonic()
                packet.sent = packet.sent or now  # an emulated network's delay counts towards the send time
                if now < self._turn_start_time + packet.due_seconds:
                    self._free_slots.append(stream)
                    continue
                encoded_bytes += packet.size
            stream.in_flight.append(stream.waiting.popleft())
            self._start_packet(packet)
            has_started = True
            if encoded_bytes > MAX_BYTES_BETWEEN_POLLS:
                break
        return has_started

    def _start_packet(self, packet: _Packet) -> None:
        """Encode and send `packet`, or post its receive."""
        buffer = np.empty(packet.size, np.uint8)
        transport = self._group_transport if packet.via == MULTICAST else self._unicast_transport
        assert transport
        self._unicast_packet_count += packet.via != MULTICAST
        if packet.sender != self._rank:
            packet.receive_buffer, packet.pending_transfers = buffer, 1
            transport.receive(self._make_incoming_transfer(packet), buffer)
            return

        self.encode_seconds += self._run_steps(packet, buffer)
        self.traffic.broadcast += len(buffer)
        self.traffic.delivered += packet.delivered_bytes
        if packet.via == self._rank:
            self._send_to_receivers(packet, buffer)
        elif packet.via == MULTICAST:
            self._send(transport, packet, packet.receivers, buffer)
            self.multicast_bytes += len(buffer)
        else:
            self._send(transport, packet, 1 << packet.via, buffer)  # whole, to the relay

    def _process_completions(self, stream: _Stream) -> None:
        """Relay and decode the packets that have arrived, and free the slots of those that are finished.

        Packets are processed strictly in order, because the next node identifies them by their order in the stream.
        """
        for packet in stream.in_flight:
            if packet.receive_buffer is None:
                continue  # this node sent it, or has already used it
            if packet.pending_transfers:
                break
            buffer, packet.receive_buffer = packet.receive_buffer, None
            if packet.via == self._rank:
                self.traffic.relayed += self._send_to_receivers(packet, buffer)
            self.decode_seconds += self._run_steps(packet, buffer)
            packet.decoded = time.monotonic()
            self.traffic.received += packet.decoded_bytes
        while stream.in_flight and not stream.in_flight[0].pending_transfers:
            packet = stream.in_flight.popleft()
            self.finished_bytes += packet.size
            self._remaining_packet_count -= 1
            self._unicast_packet_count -= packet.via != MULTICAST
            self._free_slots.append(stream)

    def _send_to_receivers(self, packet: _Packet, buffer: Bytes) -> int:
        """Send each receiver its own pieces of a whole packet, and return the number of bytes sent."""
        trigger_fault_point(FaultPoint.RELAY)
        data_by_receiver = (
            dict.fromkeys(get_members(packet.receivers), buffer)
            if packet.has_uniform_receivers
            else self._split_by_receiver(packet, buffer)
        )
        data_by_receiver.pop(self._rank, None)  # a relay may be a receiver too
        for node, data in data_by_receiver.items():
            self._send(self._unicast_transport, packet, 1 << node, data)
        return sum(map(len, data_by_receiver.values()))

    def _split_by_receiver(self, packet: _Packet, buffer: Bytes) -> dict[int, Bytes]:
        """Return, for each receiver, the concatenation of its pieces of the packet in `buffer`."""
        views = np.split(buffer, self._offsets[packet.pieces][1:])
        piece, receiver = expand_members(self._receivers[packet.pieces])
        views_by_node: dict[int, list[Bytes]] = {}
        for index, node in zip(piece.tolist(), receiver.tolist(), strict=True):
            views_by_node.setdefault(node, []).append(views[index])
        return {
            node: buffer if len(node_views) == len(views) else np.concatenate(node_views)
            for node, node_views in views_by_node.items()
        }

    def _send(self, transport: Transport, packet: _Packet, receivers: int, data: Bytes) -> None:
        """Start one of the packet's transfers, to a set of nodes."""
        packet.pending_transfers += 1
        data = trigger_fault_point(FaultPoint.SEND, data)
        transport.send(Transfer(packet.id, packet.stream, self._rank, receivers, len(data)), data)

    def _make_incoming_transfer(self, packet: _Packet) -> Transfer:
        """Return the transfer that brings the packet to this node."""
        if packet.via == MULTICAST:
            return Transfer(packet.id, packet.stream, packet.sender, packet.receivers, packet.size)
        source = packet.sender if packet.via == self._rank else packet.via
        return Transfer(packet.id, packet.stream, source, 1 << self._rank, packet.size)

    def _run_steps(self, packet: _Packet, buffer: Bytes) -> float:
        """Encode the packet into `buffer` or decode it from there, and return the seconds that this took."""
        start_time = time.perf_counter()
        self._coder.run_steps(self._steps[packet.pieces], buffer)
        return time.perf_counter() - start_time
