"""Measure the network between the ranks.

`_Prober` takes the measurements, and `topology.network_inference` turns them into a `Network`. `run_full_probe`
measures every link, for `cdcmr probe`. `run_quick_probe` measures a few links briefly, for `--scheme auto`, and assumes
that the others are similar. Both measure the round trips first, and saturate a link for longer the higher its latency
is. Multicast is measured last, against the unicast rates.
"""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from math import inf
from statistics import median
from typing import TYPE_CHECKING, NamedTuple

from cdcmr.errors import Error, InputError
from cdcmr.topology.network import Network
from cdcmr.topology.network_inference import (
    estimate_downlinks,
    infer_delays,
    infer_multicast_rate,
    infer_network,
    is_shared_medium,
)
from cdcmr.transport.bandwidth_probe import (
    MESSAGE_GROWTH_DIVISOR,
    Flow,
    Throughput,
    measure_round_trips,
    measure_throughput,
)
from cdcmr.transport.control import ControlCommunicator
from cdcmr.transport.interfaces import get_host_id
from cdcmr.utils.logs import Logger

if TYPE_CHECKING:
    from cdcmr.transport.multicast.transport import MulticastTransport

logger = Logger(__name__)


class _ProbeSettings(NamedTuple):
    """How long each measurement takes."""

    seconds: float  # where there is no delay
    ramp_round_trips: int  # that are added, for the flows to speed up
    attempts: int  # each with twice the round trips of the last, until the links are saturated
    growth_divisor: int = MESSAGE_GROWTH_DIVISOR


# The full probe lets TCP and token buckets settle. The quick one only distinguishes the usual kinds of network.
FULL_PROBE = _ProbeSettings(seconds=0.35, ramp_round_trips=6, attempts=3)
QUICK_PROBE = _ProbeSettings(seconds=0.05, ramp_round_trips=3, attempts=2)
# Ranks that share cores take turns slowly, so their messages must grow fast to fill a fast link in that time.
THRESHOLD_PROBE = QUICK_PROBE._replace(growth_divisor=3)
WARM_UP_FRACTION = 0.25  # of the seconds is not counted: token buckets are still full then, and TCP is still slow
# A shuffle that is shorter than this has less to gain than further measurements would cost.
NEGLIGIBLE_SHUFFLE_SECONDS, NEGLIGIBLE_SHUFFLE_ROUND_TRIPS = 0.4, 10
# A rank whose share of the traffic is within these multiples of the median differs from the others only by noise.
LOWEST_TYPICAL_SHARE, HIGHEST_TYPICAL_SHARE = 0.6, 1.6
ALL_TO_ALL = "all ranks sending at once"
MAX_PEERS = 15  # that one rank sends to at once; this bounds the memory for receive buffers
BYTES_PER_MEGABIT = 125e3
MAX_MULTICAST_PROBE_RATE = 1000 * BYTES_PER_MEGABIT  # a higher rate would measure the receivers' cores


def run_full_probe(
    world: ControlCommunicator, names: Sequence[str], interface: str | None, show_progress: Callable[[str], None]
) -> Network:
    """Measure every uplink, downlink and delay, test for a shared medium and for multicast, and return the network.

    This is collective, and takes about a second and 22 round trips for each rank.
    """
    from cdcmr.transport.multicast.transport import MulticastTransport

    try:
        multicast = MulticastTransport(world, world.allgather(get_host_id()), interface)
    except Error as error:
        if interface and isinstance(error, InputError):  # the user named an interface that is not there
            raise
        show_progress(f"no multicast: {error}")
        return _probe_every_link(world, names, show_progress)
    with closing(multicast):
        network = _probe_every_link(world, names, show_progress)
        try:
            multicast.prepare()  # a switch may have expired the membership meanwhile
        except Error as error:
            show_progress(f"no multicast: {error}")
            return network
        network = probe_multicast(network, multicast, FULL_PROBE)
    if network.multicast_rate < inf:
        show_progress(f"multicast carried only {network.multicast_rate / BYTES_PER_MEGABIT:.1f} Mbit/s")
    return network


def probe_multicast(
    network: Network, multicast: "MulticastTransport", settings: _ProbeSettings = QUICK_PROBE
) -> Network:
    """Return a probed network with its multicast, which has a rate of its own if it is slower than unicast.

    This is collective. The node with the fastest uplink multicasts as fast as it could send to any one other node.
    """
    sender = max(range(len(network.rates)), key=lambda rank: network.rates[rank].up)
    best_downlink = max(rates.down for rank, rates in enumerate(network.rates) if rank != sender)
    unicast_rate = min(network.rates[sender].up, network.shared, best_downlink, MAX_MULTICAST_PROBE_RATE)
    limits: list[float] = []
    # Busy receivers lose datagrams too, but not in every attempt. On one host, no rate can be measured.
    while len(limits) < settings.attempts and inf not in limits:
        sent_rate, received_rate = multicast.measure_rate(sender, unicast_rate, settings.seconds)
        limits.append(infer_multicast_rate(sent_rate, received_rate) if received_rate else inf)
    return replace(network, multicast=True, multicast_rate=max(limits))


def _probe_every_link(
    world: ControlCommunicator, names: Sequence[str], show_progress: Callable[[str], None]
) -> Network:
    """Return the network as unicast finds it. This is collective."""
    prober = _Prober(world, names, FULL_PROBE)
    prober.warm_up()
    up, down = [], []
    for rank, name in enumerate(names):
        up.append(prober.measure_uplink(rank))
        down.append(prober.measure_downlink(rank))
        show_progress(
            f"[{rank + 1}/{len(names)}] {name} sent {up[rank] / BYTES_PER_MEGABIT:.1f} Mbit/s, "
            f"and received {down[rank] / BYTES_PER_MEGABIT:.1f}"
        )
    faster_half = sorted(range(world.size), key=up.__getitem__)[world.size // 2 :]
    bisection = [flow for flow in prober.flows if flow[0] in faster_half and flow[1] not in faster_half]
    half = prober.measure("the faster half of the ranks sending to the others", bisection).rate
    # Acknowledgements now wait behind data, which with delay keeps a flow from speeding up. So each starts with its
    # share of the known rates. Many flows also settle slowly.
    peer_count = len(prober.flows) // world.size
    rates = {(sender, receiver): min(up[sender], down[receiver]) / peer_count for sender, receiver in prober.flows}
    together = prober.measure(ALL_TO_ALL, prober.flows, duration_factor=2, min_rates=rates).rate
    return prober.build_network(up, down, half, together)


def run_quick_probe(world: ControlCommunicator, names: Sequence[str], value_bytes: int) -> Network:
    """Return a rough model of the network, for a shuffle of `value_bytes`. `probe_multicast` adds multicast.

    This is collective. It takes from one to five short measurements, and stops as soon as more would not matter.
    """
    prober = _Prober(world, names, QUICK_PROBE)
    together, shares, _ = prober.measure(ALL_TO_ALL, prober.flows)
    medium = prober.build_network([together] * world.size, [together] * world.size, together, together)
    negligible_seconds = NEGLIGIBLE_SHUFFLE_SECONDS + NEGLIGIBLE_SHUFFLE_ROUND_TRIPS * prober.longest_round_trip
    if value_bytes < negligible_seconds * together:
        return medium

    by_share = sorted(range(world.size), key=shares.__getitem__)
    slowest, typical, fastest = by_share[0], by_share[(world.size - 1) // 2], by_share[-1]
    up = [prober.measure_uplink(typical)] * world.size
    if is_shared_medium(up[typical], together, world.size):
        return medium

    for rank in (slowest, fastest):
        if not LOWEST_TYPICAL_SHARE < shares[rank] / median(shares) < HIGHEST_TYPICAL_SHARE:
            up[rank] = prober.measure_uplink(rank)
    down = estimate_downlinks(up, typical, prober.measure_downlink(typical))
    # Senders do not compete for a medium, so nothing is known to limit half of them.
    return prober.build_network(up, down, half=inf, together=together)


def is_network_faster_than(rate: float, world: ControlCommunicator, names: Sequence[str]) -> bool:
    """Return True if all ranks together can send more than `rate`. This is collective, and quick on a slow network."""
    prober = _Prober(world, names, THRESHOLD_PROBE)
    return prober.measure_uplink(0) > rate / world.size and prober.measure(ALL_TO_ALL, prober.flows).rate > rate


class _Prober:
    """Measures the round trips, and then saturates chosen links. Measurements are collective. Rates are in bytes/s."""

    def __init__(self, world: ControlCommunicator, names: Sequence[str], settings: _ProbeSettings) -> None:
        self._world, self._names, self._settings = world, names, settings
        steps = range(1, min(world.size - 1, MAX_PEERS) + 1)
        self.flows = [(rank, (rank + step) % world.size) for rank in range(world.size) for step in steps]
        self._round_trips = measure_round_trips(world, self.flows, settings.seconds)
        self._delays = infer_delays(world.size, self._round_trips)
        if not any(self._delays):  # a few pairs were slow to answer
            self._round_trips = dict.fromkeys(self.flows, 0.0)
        self.longest_round_trip = max(self._round_trips.values())
        if world.rank == 0:
            logger.debug("The probe measured round trips of up to %.1f ms.", self.longest_round_trip * 1000)

    def build_network(self, up: Sequence[float], down: Sequence[float], half: float, together: float) -> Network:
        """Return the network that `infer_network` finds for these rates, with the measured delays."""
        return replace(infer_network(self._names, up, down, half, together, multicast=False), delays=self._delays)

    def warm_up(self) -> None:
        """Send briefly on every flow, so that no measurement includes what MPI does for its first large messages."""
        paths = {flow: (round_trip, 0.0) for flow, round_trip in self._round_trips.items()}
        measure_throughput(self._world, paths, 0, WARM_UP_FRACTION * self._settings.seconds)

    def measure_uplink(self, rank: int) -> float:
        """Return the rate at which a rank sends while no other does."""
        return self.measure(f"the uplink of {self._names[rank]}", [flow for flow in self.flows if flow[0] == rank]).rate

    def measure_downlink(self, rank: int) -> float:
        """Return the rate at which a rank receives while the others send to it alone."""
        flows = [flow for flow in self.flows if flow[1] == rank]
        return self.measure(f"the downlink of {self._names[rank]}", flows).rate

    def measure(
        self, description: str, flows: list[Flow], duration_factor: int = 1, min_rates: dict[Flow, float] | None = None
    ) -> Throughput:
        """Saturate `flows`. Those with delay keep enough in flight for their `min_rates` from the start."""
        seconds = duration_factor * self._settings.seconds
        paths = {flow: (self._round_trips[flow], min_rates[flow] if min_rates else 0.0) for flow in flows}
        for attempt in range(self._settings.attempts):
            ramp = 2**attempt * self._settings.ramp_round_trips * self.longest_round_trip
            warm_up = ramp + WARM_UP_FRACTION * seconds
            throughput = measure_throughput(self._world, paths, warm_up, ramp + seconds, self._settings.growth_divisor)
            if throughput.is_saturated:
                break
        if self._world.rank == 0:  # all ranks have the same result
            megabits = throughput.rate / BYTES_PER_MEGABIT
            logger.debug("The probe measured %.1f Mbit/s for %s, in %g s.", megabits, description, ramp + seconds)
        return throughput
