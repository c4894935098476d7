"""The network cost model: which links a message loads on each route, and for how long.

A route is identified by its `via`: the sender, a relay node or `MULTICAST`, as in `plan.Routes`.

A hop from a to b loads a's uplink, b's downlink, the shared medium, and the border link of each node group that it
leaves or enters. A multicast loads the sender's side once, and the downlinks of all other nodes. A multicast rate limit
is modeled as one more link, and a multicast occupies the shared medium at that rate.

Delay loads no link, since windows keep the links busy meanwhile. It adds a fixed time to a shuffle.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from cdcmr.planning.plan import MULTICAST, Plan
from cdcmr.topology.network import Network, Rates
from cdcmr.utils.arrays import (
    BitsetArray,
    BoolArray,
    FloatArray,
    IntArray,
    compute_offsets,
    count_members,
    expand_members,
    find_lowest_members,
    max_by_group,
)
from cdcmr.utils.units import format_count, format_delay, format_rate

# `find_cheapest_routes` fills a sends × nodes table, in batches of this many entries (32 MiB).
MAX_PRICE_TABLE_ENTRIES = 1 << 22
# A route replaces a simpler one only below this fraction of its cost, so that rounding errors cannot break ties.
COST_TIE_FACTOR = 1 - 1e-9
# A link that is busy for this fraction of the longest time is also a bottleneck, since the solver is inexact.
BOTTLENECK_FRACTION = 0.995
# The round trips during which links are idle in a shuffle of any size: one for MPI's handshake before the first packet,
# one for the last packet and its acknowledgement, and about two for the slow start of TCP or multicast.
IDLE_ROUND_TRIPS = 4
# Each turn of a serial schedule repeats the first two of those, but not the slow start.
IDLE_ROUND_TRIPS_IN_TURN = 2


class Sends(NamedTuple):
    """A table of sends. A send is a sender and a set of receivers, regardless of size and route."""

    sender: IntArray
    receivers: BitsetArray


class Bottleneck(NamedTuple):
    """The predicted duration of a shuffle, and what limits it."""

    seconds: float
    limit: str | None  # a description of the busiest link or of the delay; None if nothing limits the shuffle


class Links:
    """The links of a network, and what routes cost on them.

    Links are indexed in this order: node uplinks, node downlinks, group uplinks, group downlinks, the multicast rate
    limit, and the shared medium. `rates` has each link's bytes per second, or infinity if it is unlimited.
    """

    def __init__(self, network: Network, multicast: bool = False) -> None:
        self.network, self.multicast = network, multicast
        self.node_count = len(network.names)

        # Ungrouped nodes form one more group, whose border is unlimited.
        group_rates = [*(group.rates for group in network.groups), Rates()]
        group_count = len(group_rates)
        self._group = np.full(self.node_count, group_count - 1)
        for index, group in enumerate(network.groups):
            self._group[list(group.nodes)] = index

        # These map each node to a link index.
        self._uplink = np.arange(self.node_count)
        self._downlink = self.node_count + np.arange(self.node_count)
        self._group_uplink = 2 * self.node_count + self._group
        self._group_downlink = 2 * self.node_count + group_count + self._group

        node_up, node_down = np.transpose(network.rates)
        group_up, group_down = np.transpose(group_rates)
        common = [network.multicast_rate if multicast else np.inf, network.shared]
        self.rates: FloatArray = np.concatenate([node_up, node_down, group_up, group_down, common])
        self._multicast_limit, self._medium = len(self.rates) - 2, len(self.rates) - 1
        self._multicast_weights = np.ones(len(self.rates))
        self._multicast_weights[self._medium] = network.multicast_airtime if multicast else 1
        self._delays: FloatArray = np.array([network.get_delay(node) for node in range(self.node_count)], float)

    @property
    def finite_rates(self) -> FloatArray:
        """The rates of the links that have a limit."""
        return self.rates[np.isfinite(self.rates)]

    def compute_finite_node_rates(self) -> tuple[FloatArray, FloatArray]:
        """Return each node's uplink and downlink rate, with the highest finite rate in place of infinity."""
        uplink_rates, downlink_rates = np.minimum(np.transpose(self.network.rates), self.finite_rates.max())
        return uplink_rates, downlink_rates

    def compute_loads(self, sends: Sends, via: IntArray) -> tuple[IntArray, IntArray, FloatArray]:
        """Return the columns (send, link, seconds per byte), for each time that a send crosses a limited link."""
        hop_send, source, target = _list_hops(sends, via)
        crossings = [(hop_send[hop], link) for hop, link in self._list_crossings(source, target)]
        is_multicast = via == MULTICAST
        if is_multicast.any():
            row, link = np.nonzero(self._is_multicast_link[sends.sender[is_multicast]])
            crossings.append((np.flatnonzero(is_multicast)[row], link))
        send, link = map(np.concatenate, zip(*crossings, strict=True))
        is_limited = np.isfinite(self.rates[link])
        send, link = send[is_limited], link[is_limited]
        return send, link, np.where(is_multicast[send], self._multicast_weights[link], 1.0) / self.rates[link]

    def _list_crossings(self, source: IntArray, target: IntArray) -> list[tuple[IntArray, IntArray]]:
        """Return the columns (hop, link) for each kind of link that the hops from `source` to `target` cross."""
        hop, remote = np.arange(len(source)), np.flatnonzero(self._group[source] != self._group[target])
        return [
            (hop, self._uplink[source]),
            (hop, self._downlink[target]),
            (hop, np.full(len(hop), self._medium)),
            (remote, self._group_uplink[source[remote]]),
            (remote, self._group_downlink[target[remote]]),
        ]

    @cached_property
    def _is_multicast_link(self) -> BoolArray:
        """Whether a multicast from node a loads the finite link b, at [a, b]. It reaches all nodes."""
        sender = np.arange(self.node_count)
        is_remote = self._group[:, None] != self._group
        is_loaded = np.zeros((self.node_count, len(self.rates)), bool)
        is_loaded[:, [self._multicast_limit, self._medium]] = True
        is_loaded[:, self._downlink] = sender[:, None] != sender
        is_loaded[:, self._group_downlink] = is_remote
        is_loaded[sender, self._uplink] = True
        is_loaded[sender, self._group_uplink] = is_remote.any(axis=1)
        return is_loaded & np.isfinite(self.rates)

    def compute_busy_seconds(self, sends: Sends, via: IntArray, sizes: IntArray | FloatArray) -> FloatArray:
        """Return each link's busy time if `sends[i]` carries `sizes[i]` bytes on the route `via[i]`."""
        hop_send, source, target = _list_hops(sends, via)
        link_bytes = np.zeros(len(self.rates))
        for hop, link in self._list_crossings(source, target):
            link_bytes += np.bincount(link, sizes[hop_send[hop]], len(self.rates))
        # A multicast loads the same links whatever its receivers, so those of one sender are added up first.
        sent_bytes = np.bincount(sends.sender, sizes * (via == MULTICAST), self.node_count)
        link_bytes += np.einsum("i,ij->j", sent_bytes, self._is_multicast_link) * self._multicast_weights
        return link_bytes / self.rates

    def compute_bottleneck_seconds(self, plan: Plan, turn: IntArray) -> FloatArray:
        """Return, for each route of `plan`, the busy time of the busiest link on it during the route's `turn`."""
        sends, via, sizes = get_route_sends(plan)
        route, link, seconds_per_byte = self.compute_loads(sends, via)
        link_turn = turn[route] * len(self.rates) + link  # identifies a (turn, link) pair
        link_seconds = np.bincount(link_turn, seconds_per_byte * sizes[route])[link_turn]
        return max_by_group(route, link_seconds, len(via))

    def compute_round_trips(self, sends: Sends, via: IntArray) -> FloatArray:
        """Return the round trip of each send on its route, to the farthest of its receivers and back."""
        if not self.network.delays:
            return np.zeros(len(via))
        send, receiver = expand_members(sends.receivers)
        one_way: FloatArray = max_by_group(send, self._delays[receiver] * (receiver != via[send]), len(via))
        one_way += self._delays[sends.sender]
        is_relayed = mark_relayed(sends, via)
        one_way[is_relayed] += 2 * self._delays[via[is_relayed]]  # the relay's link is crossed in and out
        return 2 * one_way

    def find_cheapest_routes(self, sends: Sends, prices: FloatArray) -> tuple[IntArray, FloatArray]:
        """Return the `via` and the cost of each send's cheapest route. `prices` has the cost per byte on each link.

        In a tie, a direct route wins over a relay, and both win over multicast.
        """
        # hop_cost[a, b] is the cost of sending a byte from node a to node b.
        hop_cost = (self._group[:, None] != self._group) * (
            prices[self._group_uplink, None] + prices[self._group_downlink]
        )
        hop_cost += prices[self._uplink, None] + prices[self._downlink] + prices[self._medium]
        np.fill_diagonal(hop_cost, 0)

        # With one receiver, no route beats the direct one. The other sends are priced below.
        via = sends.sender.copy()
        cost = hop_cost[sends.sender, find_lowest_members(sends.receivers)]
        receiver_counts = count_members(sends.receivers)
        multi_receiver = np.flatnonzero(receiver_counts > 1)

        batch_count = len(multi_receiver) * self.node_count // MAX_PRICE_TABLE_ENTRIES + 1
        for batch in np.array_split(multi_receiver, batch_count):
            sender, row = sends.sender[batch], np.arange(len(batch))
            _, receiver = expand_members(sends.receivers[batch])
            # cost_via[row, k] is the hop from the sender to k, plus the hops from k to each receiver.
            cost_via, first_receiver = hop_cost[sender], compute_offsets(receiver_counts[batch])
            for index in range(receiver_counts[batch].max(initial=0)):
                rows = np.flatnonzero(receiver_counts[batch] > index)
                cost_via[rows] += hop_cost.T[receiver[first_receiver[rows] + index]]
            best = cost_via.argmin(axis=1)
            relay_wins = cost_via[row, best] < cost_via[row, sender] * COST_TIE_FACTOR
            via[batch] = np.where(relay_wins, best, sender)
            cost[batch] = cost_via[row, via[batch]]

        if self.multicast:
            link_prices = prices * self._multicast_weights
            multicast_cost = np.einsum("ij,j->i", self._is_multicast_link, link_prices)[sends.sender]
            multicast_wins = multi_receiver[multicast_cost[multi_receiver] < cost[multi_receiver] * COST_TIE_FACTOR]
            via[multicast_wins] = MULTICAST
            cost[multicast_wins] = multicast_cost[multicast_wins]
        return via, cost

    def predict_time(self, plan: Plan, scale: float = 1.0) -> Bottleneck:
        """Return the duration and the bottleneck of `plan`, with all sizes multiplied by `scale`.

        The duration is the busy time of the busiest link plus `IDLE_ROUND_TRIPS` round trips of the longest route.
        """
        sends, via, sizes = get_route_sends(plan)
        seconds = scale * self.compute_busy_seconds(sends, via, sizes)
        busy_seconds = float(seconds.max())
        round_trip = float(self.compute_round_trips(sends, via).max(initial=0))
        idle_seconds = IDLE_ROUND_TRIPS * round_trip
        limit = None
        if idle_seconds > busy_seconds:
            limit = f"the round trip ({format_delay(round_trip)})"
        elif busy_seconds:
            limit = self._describe_bottleneck(np.flatnonzero(seconds >= busy_seconds * BOTTLENECK_FRACTION))
        return Bottleneck(busy_seconds + idle_seconds, limit)

    def predict_route_seconds(self, plan: Plan, turn: IntArray, is_serial: bool) -> FloatArray:
        """Return how long each route lasts in its `turn`: as long as its busiest link, plus its idle round trips."""
        round_trips = self.compute_round_trips(*get_route_sends(plan)[:2])
        idle_count = IDLE_ROUND_TRIPS_IN_TURN if is_serial else IDLE_ROUND_TRIPS
        return self.compute_bottleneck_seconds(plan, turn) + idle_count * round_trips

    def predict_serial_time(self, plan: Plan, turn: IntArray) -> Bottleneck:
        """Like `predict_time`, but for turns that run sequentially. `turn` has the turn of each route."""
        turn_count = turn.max(initial=-1) + 1
        seconds = float(max_by_group(turn, self.predict_route_seconds(plan, turn, is_serial=True), turn_count).sum())
        return Bottleneck(seconds, f"the serial schedule ({format_count(turn_count, 'turn')})" if seconds else None)

    def _describe_bottleneck(self, busiest: IntArray) -> str:
        """Describe the slowest of the `busiest` links, and count the others with the same direction and rate."""
        names = self.network.names
        groups = [*(f"the group of {names[group.nodes[0]]}" for group in self.network.groups), "the ungrouped nodes"]
        labels = [(f"{way}link of ", owner) for owners in (names, groups) for way in ("up", "down") for owner in owners]
        labels += ("rate of ", "multicast"), ("shared ", "medium")
        slowest = busiest[self.rates[busiest].argmin()]
        (kind, owner), rate = labels[slowest], self.rates[slowest]
        other_count = sum(labels[link][0] == kind and self.rates[link] == rate for link in busiest) - 1
        return f"the {kind}{owner}{f' and {other_count} more' if other_count else ''} ({format_rate(rate)})"


def get_route_sends(plan: Plan) -> tuple[Sends, IntArray, IntArray]:
    """Return the send, the `via` and the number of bytes of each of the plan's routes."""
    message, start, stop, via = plan.routes
    sends = Sends(plan.messages.sender[message], plan.messages.receivers[message])
    return sends, via, plan.messages.rows[message] * (stop - start)


def mark_relayed(sends: Sends, via: IntArray) -> BoolArray:
    """Return a mask of the `sends` whose route `via` goes through a relay node."""
    return np.asarray((via != MULTICAST) & (via != sends.sender))


def _list_hops(sends: Sends, via: IntArray) -> tuple[IntArray, IntArray, IntArray]:
    """Return the columns (send, source, target), with an entry for each point-to-point hop. A multicast has none."""
    # The node `via` has a hop to each receiver but itself. If it is a relay, the sender has a hop to it.
    send, receiver = expand_members(sends.receivers)
    has_last_hop = (via[send] != MULTICAST) & (via[send] != receiver)
    send, receiver = send[has_last_hop], receiver[has_last_hop]
    relayed = np.flatnonzero(mark_relayed(sends, via))
    source = np.concatenate([via[send], sends.sender[relayed]])
    target = np.concatenate([receiver, via[relayed]])
    return np.concatenate([send, relayed]), source, target
