"""The network model: rate limits of nodes, node groups and a shared medium, and the latency of each node's link.

Rates are in bytes per second, and delays in seconds.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from math import inf
from typing import NamedTuple

from cdcmr.errors import InputError
from cdcmr.utils.units import format_delay, format_rate


class Rates(NamedTuple):
    """The uplink and downlink rate of a node or a group. `inf` means no limit."""

    up: float = inf
    down: float = inf

    def __str__(self) -> str:
        return ", ".join(f"{direction} {format_rate(rate)}" for direction, rate in self._asdict().items() if rate < inf)


class NodeGroup(NamedTuple):
    """A rack or a site. Its rates limit what crosses its border."""

    nodes: tuple[int, ...]
    rates: Rates


@dataclass(frozen=True)
class Network:
    """The limits on the traffic between some nodes, which are numbered by rank."""

    names: tuple[str, ...]
    rates: tuple[Rates, ...]  # of each node
    shared: float = inf  # of a medium that all traffic crosses
    groups: tuple[NodeGroup, ...] = ()  # no node is in two
    multicast: bool = False
    delays: tuple[float, ...] = ()  # one way, on each node's own link; empty if no node has any
    multicast_rate: float = inf  # of all multicasts together, such as the basic rate of Wi-Fi

    def __post_init__(self) -> None:
        if not any(self.delays):  # a network without delay has one form, so that equal networks compare equal
            object.__setattr__(self, "delays", ())

    def get_delay(self, rank: int) -> float:
        """Return the delay of a node's own link, one way. A hop takes the delays of both its ends."""
        return self.delays[rank] if self.delays else 0.0

    @property
    def longest_round_trip(self) -> float:
        """Return the round trip between the two nodes that are farthest apart."""
        return 2 * sum(sorted(self.delays)[-2:])

    @property
    def multicast_airtime(self) -> float:
        """Return how many times as long as any other byte a multicast byte keeps the shared medium busy.

        A radio sends a multicast slowly, so that every station can decode it, and blocks the medium meanwhile.
        """
        return self.shared / self.multicast_rate if self.multicast_rate < self.shared < inf else 1.0

    def describe(self) -> Iterator[str]:
        """Yield a line for each limit and delay, and one on multicast. Nodes that are alike share a line."""
        if self.shared < inf:
            yield f"a shared medium of {format_rate(self.shared)}"
        for rates in dict.fromkeys(self.rates):
            if rates != Rates():  # which has no limit
                yield f"{self._format_nodes([node_rates == rates for node_rates in self.rates])}: {rates}"
        for delay in filter(None, dict.fromkeys(self.delays)):
            names = self._format_nodes([node_delay == delay for node_delay in self.delays])
            yield f"{names}: a delay of {format_delay(delay)} each way"
        for nodes, rates in self.groups:
            yield f"the border of the group {', '.join(self.names[rank] for rank in nodes)}: {str(rates) or 'no limit'}"
        if self.multicast_rate < inf:
            yield f"multicast is carried at {format_rate(self.multicast_rate)}"
        else:
            yield "multicast is carried" if self.multicast else "no multicast"

    def _format_nodes(self, is_selected: Sequence[bool]) -> str:
        return "each node" if all(is_selected) else ", ".join(compress(self.names, is_selected))

    def check_emulation(self, transport: str | None, hosts: Sequence[str]) -> None:
        """Raise InputError unless ranks on `hosts` can emulate a shuffle by `transport` on this network."""
        if (host_count := len(set(hosts))) > 1:
            raise InputError(f"--emulate needs all nodes on one host, but they are on {host_count}, with real links")
        if transport == "multicast" and not self.multicast:
            raise InputError("--transport multicast needs `multicast: true` in the network that --emulate is given")

    def select_nodes(self, names: Sequence[str]) -> "Network":
        """Return the network of these nodes alone, ranked in the given order."""
        new_rank = {self.names.index(name): rank for rank, name in enumerate(names)}  # by old rank
        groups = []
        for group in self.groups:
            if nodes := tuple(new_rank[old] for old in group.nodes if old in new_rank):
                groups.append(NodeGroup(nodes, group.rates))
        rates, delays = tuple(self.rates[old] for old in new_rank), tuple(map(self.get_delay, new_rank))
        return replace(self, names=tuple(names), rates=rates, groups=tuple(groups), delays=delays)


def make_equidistant_network(names: Sequence[str], round_trip: float) -> Network:
    """Return a network with no known limit, in which any two nodes have this round trip."""
    return Network(tuple(names), (Rates(),) * len(names), delays=(round_trip / 4,) * len(names))


def make_shared_medium(names: Sequence[str], rate: float) -> Network:
    """Return a network whose only limit is a medium that all traffic shares, and which carries multicast."""
    return Network(tuple(names), (Rates(),) * len(names), shared=rate, multicast=True)
