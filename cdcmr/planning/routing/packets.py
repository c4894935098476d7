"""Split a plan's routes into packets, and extract each node's part of the result.

A *stream* is a sequence of packets from one sender via one node, or by multicast. It has a few packets in flight at a
time, its *window*, and never waits for another stream. A *piece* is the byte range of one message within one packet. A
large message fills many packets. Small messages share a packet, which saves a send and a Python call for each. These
pieces are unrelated to the `Piece` of user-defined schemes.

Example: node 0 sends one XOR of 100,000 bytes to nodes 1 and 2, as in `planning.plan`.

>>> from cdcmr.planning.cells import Cell
>>> from cdcmr.planning.codes import Code, Message, Span
>>> a, b = Cell(holders=0b011, needers=0b100), Cell(holders=0b101, needers=0b010)
>>> xor = Message(sender=0, receivers=0b110, rows=1, matrix=bytes([1, 1]))
>>> plan = Plan.from_codes([Code(100_000, ((Span(a, 0, 100_000),), (Span(b, 0, 80_000),)), (xor,))])
>>> packets = split_into_packets(plan, node_count=4)
>>> pieces = packets.pieces

The one route makes one stream, which gets the sender's whole window:

>>> pieces.stream.tolist(), pieces.window.tolist()
([0, 0, 0, 0], [8, 8, 8, 8])

1/32 of the stream is below `MIN_PACKET_BYTES`, so it is split at that size, into four packets of one piece each:

>>> pieces.packet.tolist(), pieces.start.tolist(), pieces.stop.tolist()
([0, 1, 2, 3], [0, 32768, 65536, 98304], [32768, 65536, 98304, 100000])

`make_node_plans` gives each node the pieces that it sends, relays or receives. Node 3 has none:

>>> [len(node_plan.pieces.packet) for node_plan in make_node_plans(plan, packets, node_count=4)]
[4, 4, 4, 0]
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cdcmr.planning.plan import MULTICAST, MulticastPath, NodePlan, PacketPieces, Plan, Routes
from cdcmr.planning.routing.links import Links, get_route_sends
from cdcmr.planning.routing.schedule import (
    MAX_GROUPS_PER_BATCH,
    ScheduleOptions,
    TurnSchedule,
    assign_turns,
    make_node_batches,
)
from cdcmr.utils.arrays import (
    FloatArray,
    IntArray,
    argsort_rows,
    compute_group_offsets,
    compute_offsets,
    concat_bitsets,
    count_members,
    expand_members,
    expand_ranges,
    group_rows,
    make_low_discrepancy_keys,
    make_singletons,
    mark_run_starts,
    max_by_group,
    select_rows,
    sort_unique,
    split_consecutive,
    sum_by_group,
    to_bitsets,
    union_by_group,
)
from cdcmr.utils.buffers import EAGER_MESSAGE_BYTES
from cdcmr.utils.logs import Logger

logger = Logger(__name__)

# Packets in flight per sender. More would only fill its send queue, and delay its acknowledgements too.
WINDOW = 8
# Every stream may have this many packets in flight, so that one can be coded while another travels.
MIN_STREAM_WINDOW = 2
# The default budget for the packets that are in flight on one node.
DEFAULT_BUFFER_BYTES = 16 << 20
# A packet is coded in one call, during which the transports are not polled, so it must not be very large.
MAX_PACKET_BYTES = 1 << 20
# Below this size, the fixed cost of a send and of its Python calls outweighs the cost of the bytes.
MIN_PACKET_BYTES = 1 << 15
# A stream has at least this many packets, unless they would be too small, since a relay forwards only whole packets.
PACKETS_PER_STREAM = 32
# Within one host the per-packet calls are the main cost, so packets are larger. This size still fits a CPU cache.
LOCAL_PACKET_BYTES = 1 << 18
# A receiver set gets a dedicated stream if it receives this fraction of the sender's bytes, and at least two packets.
# The fraction bounds the number of such streams, each of which needs buffers.
DEDICATED_STREAM_FRACTION = 1 / 64
DEDICATED_STREAM_BYTES = 2 * MIN_PACKET_BYTES
# A shared packet is split among its receivers. It grows so that each part has 1 / this of `MIN_PACKET_BYTES`.
MAX_PARTS_OF_MIN_PACKET = 4
# Every receiver of a multicast packet processes all of it, so a shared one should be small. But each burst of
# datagrams has a fixed cost. This size fills one burst at any usual MTU.
SHARED_MULTICAST_PACKET_BYTES = 60_000
# The minimum packet size is reduced if necessary, so that the buffer budget holds this many packets.
MIN_PACKETS_IN_BUDGET = 32
# A packet keeps its slot for a round trip, or for two if MPI begins with a handshake. Wider windows would let a
# sender's streams share its uplink equally, where they should share it by their sizes.
ROUND_TRIPS_IN_WINDOW = 2
# A stream that would have more packets than this in flight uses larger ones, since each poll tests them all.
MAX_EAGER_PACKETS = 256
# The default budget for the packets in flight on one node, where delay calls for more than `DEFAULT_BUFFER_BYTES`.
DEFAULT_DELAY_BUFFER_BYTES = 256 << 20

_SHARED_STREAM = -1  # a sentinel in a stream's key, for a field in which its routes differ
_PARALLEL_SCHEDULE = ScheduleOptions()


class Packets(NamedTuple):
    """The packets of a plan, and their turns."""

    pieces: PacketPieces
    schedule: TurnSchedule


class Emulation(NamedTuple):
    """A network to emulate, and the plan with the routes that it would take there."""

    plan: Plan
    links: Links


def split_into_packets(
    plan: Plan,
    node_count: int,
    buffer_bytes: int = DEFAULT_BUFFER_BYTES,
    emulated: Emulation | None = None,
    links: Links | None = None,
    delay_buffer_bytes: int = DEFAULT_DELAY_BUFFER_BYTES,
    schedule: ScheduleOptions = _PARALLEL_SCHEDULE,
    on_one_host: bool = False,
) -> Packets:
    """Return the pieces of all the plan's packets, and their turn schedule.

    Args:
        buffer_bytes: The budget for the packets that are in flight on one node.
        emulated: A network whose speed the shuffle emulates by delaying packets.
        links: The real network. If it has delay, the windows cover its rates times its round trips.
        delay_buffer_bytes: The budget up to which they may grow for that, instead of `buffer_bytes`.
        schedule: Whether to use MPI's broadcast, and whether only one node sends at a time.
        on_one_host: Whether all nodes run on one host.
    """
    # Each group that broadcasts takes the buffers of a stream on all its nodes.
    max_streams = max(buffer_bytes // MIN_PACKET_BYTES, MIN_PACKETS_IN_BUDGET) // MIN_STREAM_WINDOW
    turn_schedule = assign_turns(plan, schedule, min(max_streams, MAX_GROUPS_PER_BATCH))
    streams = _Streams(plan, turn_schedule, node_count, buffer_bytes, on_one_host and not emulated)
    if links and links.network.delays:
        streams.adjust_for_delay(links, delay_buffer_bytes)
    route_seconds = np.zeros(len(turn_schedule.turn))
    if emulated:
        route_seconds = emulated.links.predict_route_seconds(emulated.plan, turn_schedule.turn, schedule.serial)
    pieces = streams.split_into_pieces(route_seconds)
    if turn_schedule.is_broadcast.any():
        pieces = streams.merge_broadcasts(pieces)
    logger.debug(
        "The plan was split into %d packets of up to %d bytes, in %d streams with windows of up to %d packets.",
        mark_run_starts(pieces.packet).sum(),
        pieces.packet_size.max(initial=0),
        len(streams.size),
        pieces.window.max(initial=0),
    )
    return Packets(pieces, turn_schedule)


class _Streams:
    """The streams of a plan, each with its `size` in bytes, its `window` and its `packet_size`.

    Routes with the same turn, sender, `via` and receivers get a dedicated stream if they are large, have a single
    receiver, or are broadcasts. All other routes with that turn, sender and `via` share one stream. A sender's `WINDOW`
    is divided among its streams by their sizes.
    """

    def __init__(self, plan: Plan, schedule: TurnSchedule, node_count: int, buffer_bytes: int, is_local: bool) -> None:
        self._plan, self._schedule, self._node_count = plan, schedule, node_count
        self._sends, self._via, self._route_bytes = sends, via, sizes = get_route_sends(plan)
        sender_turn, _ = group_rows(schedule.turn, sends.sender)
        route_group, _ = group_rows(sender_turn, via, sends.receivers)
        sender_bytes, group_bytes = (sum_by_group(key, sizes, len(key))[key] for key in (sender_turn, route_group))
        is_large = group_bytes >= np.maximum(DEDICATED_STREAM_FRACTION * sender_bytes, DEDICATED_STREAM_BYTES)
        is_dedicated = is_large | (count_members(sends.receivers) == 1) | schedule.is_broadcast
        key = np.where(is_dedicated, route_group, _SHARED_STREAM)
        self._route_stream, self._first_route = group_rows(sender_turn, via, key)
        self.size = sum_by_group(self._route_stream, sizes, len(self._first_route))
        self.window = np.maximum(MIN_STREAM_WINDOW, WINDOW * self.size // sender_bytes[self._first_route])
        self.packet_size = self._choose_packet_sizes(buffer_bytes, is_local)

    def _max_by_stream(self, route_values: FloatArray) -> FloatArray:
        return max_by_group(self._route_stream, route_values, len(self.size))

    def _choose_packet_sizes(self, buffer_bytes: int, is_local: bool) -> IntArray:
        """Return the size at which each stream is split into packets."""
        route, node = _list_route_nodes(self._plan, self._plan.routes)
        busiest_node_bytes = sum_by_group(node, self._route_bytes[route], self._node_count).max(initial=1)
        # If no stream has more than this in a packet, even the busiest node stays within the budget.
        limit = self.size * (buffer_bytes / self.window / busiest_node_bytes)
        preferred = (self.size / PACKETS_PER_STREAM).clip(LOCAL_PACKET_BYTES * is_local, MAX_PACKET_BYTES)

        # Each receiver is sent only the pieces addressed to it, which on average are 1 / `parts_per_packet` of it.
        receivers = self._sends.receivers
        receiver_count = count_members(union_by_group(self._route_stream, receivers, len(self.size)))
        delivered_bytes = sum_by_group(self._route_stream, self._route_bytes * count_members(receivers), len(self.size))
        parts_per_packet = receiver_count * self.size / delivered_bytes
        efficient_size = MIN_PACKET_BYTES * np.maximum(1, parts_per_packet / MAX_PARTS_OF_MIN_PACKET)

        is_shared_multicast = (self._via[self._first_route] == MULTICAST) & (parts_per_packet > 1)
        minimum = np.where(is_shared_multicast, SHARED_MULTICAST_PACKET_BYTES, efficient_size)
        minimum = np.minimum(minimum, buffer_bytes / MIN_PACKETS_IN_BUDGET)
        return np.asarray(np.maximum(np.minimum(preferred, limit) * ~is_shared_multicast, minimum), np.int64)

    def adjust_for_delay(self, links: Links, budget_bytes: int) -> None:
        """Make packets smaller and windows wider to cover each bandwidth-delay product, within `budget_bytes`."""
        covered_seconds = ROUND_TRIPS_IN_WINDOW * self._max_by_stream(links.compute_round_trips(self._sends, self._via))
        is_delayed = covered_seconds > 0
        # A stream's rate is its size over its duration. If it crosses no limited link, all of it may be in flight.
        duration = self._max_by_stream(links.compute_bottleneck_seconds(self._plan, self._schedule.turn))
        covering_bytes = self.size * (covered_seconds / np.where(is_delayed, np.maximum(duration, covered_seconds), 1))

        uses_mpi = ((self._via != MULTICAST) | self._schedule.is_broadcast)[self._first_route]
        eager_size = np.maximum(EAGER_MESSAGE_BYTES, covering_bytes // MAX_EAGER_PACKETS).astype(np.int64)
        self.packet_size = np.where(is_delayed & uses_mpi, np.minimum(self.packet_size, eager_size), self.packet_size)
        used_bytes = np.minimum(self.window * self.packet_size, self.size)
        extra_packets = np.ceil(np.minimum(covering_bytes, self.size - used_bytes) / self.packet_size)

        # A stream needs buffers on its sender, its relay and its receivers. The most constrained of them limits it.
        route, node = _list_route_nodes(self._plan, self._plan.routes)
        stream, node = np.divmod(sort_unique(self._route_stream[route] * self._node_count + node), self._node_count)
        free_bytes = np.maximum(budget_bytes - np.bincount(node, used_bytes[stream]), 0)
        requested_bytes = np.bincount(node, (extra_packets * self.packet_size)[stream])
        granted_fraction = np.ones(len(self.size))
        np.minimum.at(granted_fraction, stream, (free_bytes / np.maximum(requested_bytes, 1))[node])
        self.window += (granted_fraction * extra_packets).astype(np.int64)

    def split_into_pieces(self, emulated_route_seconds: FloatArray) -> PacketPieces:
        """Concatenate the routes of each stream, split them into packets, and return the resulting pieces."""
        # Within a stream the routes are scattered, so that each packet has its share for each receiver.
        # But every receiver of a multicast packet gets all of it, so there similar sets of receivers stay together.
        multicast_key = np.where(self._via == MULTICAST, group_rows(self._sends.receivers)[0], 0)
        route_order = np.lexsort([make_low_discrepancy_keys(len(self._via)), multicast_key, self._route_stream])
        stream_offsets = compute_offsets(self.size)
        packet_stream, index_in_stream = expand_ranges(np.zeros_like(self.size), -(-self.size // self.packet_size))
        packet_starts = stream_offsets[packet_stream] + index_in_stream * self.packet_size[packet_stream]
        boundaries = np.append(packet_starts, stream_offsets[-1])

        # A packet is due when the emulated network would have carried its stream up to the packet's end.
        fraction_sent = (boundaries[1:] - stream_offsets[packet_stream]) / self.size[packet_stream]
        packet_due = fraction_sent * self._max_by_stream(emulated_route_seconds)[packet_stream]

        # A piece takes the same bytes from every row of its message, so offsets are rounded down to whole columns.
        position, packet, byte_start, byte_stop = split_consecutive(self._route_bytes[route_order], boundaries)
        route = route_order[position]
        message, route_start, _, via = select_rows(self._plan.routes, route)
        rows, stream = self._plan.messages.rows[message], self._route_stream[route]
        start, stop = route_start + byte_start // rows, route_start + byte_stop // rows
        sizes = rows * (stop - start)
        offset, packet_size = compute_group_offsets(packet, sizes), sum_by_group(packet, sizes, len(boundaries))[packet]
        turn, window, due = self._schedule.turn[route], self.window[stream], packet_due[packet]
        pieces = PacketPieces(message, start, stop, via, turn, stream, window, packet, offset, packet_size, due)
        return select_rows(pieces, sizes > 0)  # the rounding can leave a piece empty

    def merge_broadcasts(self, pieces: PacketPieces) -> PacketPieces:
        """Return `pieces` with one stream for each group, in which its senders' packets alternate.

        All members of a communicator must start its broadcasts in the same order, which a single stream guarantees.
        """
        route, schedule = self._first_route, self._schedule
        stream_key = np.where(schedule.is_broadcast[route], _SHARED_STREAM, np.arange(len(route)))
        merged = group_rows(schedule.turn[route], schedule.group[route], stream_key)[0][pieces.stream]
        windows = max_by_group(merged, pieces.window, len(route))

        # Order the packets by their sender's relative progress, so that all senders finish together.
        first_piece = mark_run_starts(pieces.packet)
        stream, size = pieces.stream[first_piece], pieces.packet_size[first_piece]
        progress = (compute_group_offsets(stream, size) + size) / self.size[stream]
        packet = np.argsort(np.lexsort([progress, merged[first_piece]]))[np.cumsum(first_piece) - 1]
        return select_rows(pieces._replace(stream=merged, window=windows[merged], packet=packet), argsort_rows(packet))


def _list_route_nodes(plan: Plan, routes: Routes | PacketPieces) -> tuple[IntArray, IntArray]:
    """Return the columns (row, node) of the nodes that send, relay or receive each of `routes`."""
    message, via = routes.message, routes.via
    sender = plan.messages.sender[message]
    relay = np.where(via == MULTICAST, sender, via)
    # A relay may be beyond the width of the plan's sets.
    nodes = concat_bitsets(plan.messages.receivers, to_bitsets([], int(via.max(initial=0)) + 1)).take(message, axis=0)
    return expand_members(nodes | make_singletons(sender, like=nodes) | make_singletons(relay, like=nodes))


def make_node_plans(plan: Plan, packets: Packets, node_count: int, links: Links | None = None) -> Iterator[NodePlan]:
    """Yield each node's part of the plan, in order of rank. `links` is the real network, if it is known."""
    pieces, schedule = packets
    piece, node = _list_route_nodes(plan, pieces)
    pieces_by_node = np.split(piece[argsort_rows(node)], np.cumsum(np.bincount(node, minlength=node_count))[:-1])
    batches_by_node = make_node_batches(plan, schedule, [sort_unique(pieces.turn[rows]) for rows in pieces_by_node])
    paths = _compute_multicast_paths(plan, node_count, links)
    new_message = np.empty_like(plan.messages.code)
    for rows, batches, path in zip(pieces_by_node, batches_by_node, paths, strict=True):
        node_pieces = select_rows(pieces, rows)
        subplan, original_messages = plan.extract_codes(sort_unique(plan.messages.code[node_pieces.message]))
        new_message[original_messages] = np.arange(len(original_messages))
        node_pieces = node_pieces._replace(message=new_message[node_pieces.message])
        yield NodePlan(subplan, node_pieces, batches, schedule.is_serial, path)


def _compute_multicast_paths(plan: Plan, node_count: int, links: Links | None) -> list[MulticastPath]:
    """Return each node's multicast path estimates, which are needed only if the network has delay."""
    if not links or not links.network.delays:
        return [MulticastPath()] * node_count
    sends, via, sizes = get_route_sends(plan)
    is_multicast = via == MULTICAST
    route_seconds = links.compute_bottleneck_seconds(plan, turn=np.zeros_like(via))
    sender = sends.sender[is_multicast]
    round_trips = max_by_group(sender, links.compute_round_trips(sends, via)[is_multicast], node_count)
    seconds = max_by_group(sender, route_seconds[is_multicast], node_count)
    sent_bytes = sum_by_group(sender, sizes[is_multicast], node_count)
    rates = np.divide(sent_bytes, seconds, out=np.zeros(node_count), where=seconds > 0)
    return list(map(MulticastPath, round_trips.tolist(), rates.tolist()))
