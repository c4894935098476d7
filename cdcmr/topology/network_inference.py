"""Find the simplest network that explains what a probe measured."""

from collections.abc import Mapping, Sequence
from math import inf, sqrt
from statistics import median

import numpy as np

from cdcmr.topology.network import Network, Rates

# Ranks share a medium only if, all at once, they get less than this fraction of the sum of what each gets alone.
SHARING_FRACTION = 0.7
# Measurements are up to about 12% off, so a rate above this fraction of a known limit is taken to be that limit.
SAME_LIMIT_FRACTION = 0.87
# Multicast has a limit of its own only if less than this fraction of the datagrams arrives. Random loss is smaller.
SLOW_MULTICAST_FRACTION = 0.7
# Links within this fraction of the median rate are taken to be alike.
NOISE_FRACTION = 0.05
# A brief measurement on a busy host can be off by half, so only rates this many times apart are known to differ.
QUICK_PROBE_ERROR_FACTOR = 2
# A delay below this many seconds, or below `NOISE_FRACTION` of the longest, is the time that ranks take to answer.
MIN_DELAY_SECONDS = 0.0005
DELAY_DECIMALS = 4  # of a second; further ones are noise


def infer_network(
    names: Sequence[str], up: Sequence[float], down: Sequence[float], half: float, together: float, multicast: bool
) -> Network:
    """Return the network with the fewest limits that would give these measurements.

    A link that the rest of the network cannot saturate has no rate that can be measured, so it gets no limit.
    All rates are in bytes per second, and `inf` means that no limit is known.

    Args:
        names: The name of each node.
        up: The rate at which each node sent, while no other did.
        down: The rate at which each node received, while the others sent to it alone.
        half: The total rate from one half of the nodes to the other half.
        together: The total rate while all nodes sent at once.
        multicast: Whether multicast arrives everywhere.
    """
    has_contention = together < SHARING_FRACTION * min(sum(up), sum(down))
    # A medium would have limited every other measurement too. If one was faster, then all at once were slow only
    # because their acknowledgements were stuck in full uplinks.
    shared = together if has_contention and not _is_clearly_below(together, max(*up, *down, half)) else inf
    uplinks = [rate if _is_clearly_below(rate, shared) else inf for rate in up]
    downlinks = []
    for node_up, node_down in zip(up, down, strict=True):
        offered = min(shared, sum(up) - node_up)  # the most that the other nodes could have sent to this one
        downlinks.append(node_down if _is_clearly_below(node_down, offered) else inf)
    rates = tuple(map(Rates, _snap_to_median(uplinks), _snap_to_median(downlinks)))
    return Network(tuple(names), rates, shared=shared, multicast=multicast)


def infer_delays(node_count: int, round_trips: Mapping[tuple[int, int], float]) -> tuple[float, ...]:
    """Return the delay of each node's link that best explains the round trips between some pairs of nodes.

    A round trip is twice the sum of its ends' delays. This is the least-squares fit, so two nodes get half each.

    >>> infer_delays(3, {(0, 1): 0.040, (0, 2): 0.020, (1, 2): 0.020})
    (0.01, 0.01, 0.0)
    """
    if not any(round_trips.values()):
        return (0.0,) * node_count
    # The normal equations have a row for each node, however many pairs there are.
    pair_counts, sums = np.zeros((node_count, node_count)), np.zeros(node_count)
    for pair, round_trip in round_trips.items():
        pair_counts[np.ix_(pair, pair)] += 1
        sums[list(pair)] += round_trip / 2
    fitted = np.linalg.lstsq(pair_counts, sums, rcond=None)[0]
    fitted[fitted < max(MIN_DELAY_SECONDS, NOISE_FRACTION * fitted.max())] = 0
    return tuple(round(delay, DELAY_DECIMALS) for delay in _snap_to_median(fitted.tolist()))


def is_shared_medium(alone: float, together: float, node_count: int) -> bool:
    """Return whether two brief measurements fit a shared medium better than they fit separate links.

    All nodes `together` carry what one carries `alone` on a medium, and `node_count` times that on separate links. The
    threshold is the geometric mean of the two, but at most `QUICK_PROBE_ERROR_FACTOR`.
    """
    return together < alone * min(sqrt(node_count), QUICK_PROBE_ERROR_FACTOR)


def estimate_downlinks(up: Sequence[float], measured_node: int, measured_rate: float) -> list[float]:
    """Return a rate for every node's downlink, from a brief measurement of one."""
    offered = sum(up) - up[measured_node]
    if not _is_clearly_below(measured_rate, offered):  # the senders were the limit, so this says nothing of downlinks
        return [inf] * len(up)
    # A node that sends far faster than the measured one sends or receives has a better link, whose rate is unknown.
    faster_link_threshold = QUICK_PROBE_ERROR_FACTOR * max(up[measured_node], measured_rate)
    return [inf if uplink > faster_link_threshold else measured_rate for uplink in up]


def infer_multicast_rate(sent: float, received: float) -> float:
    """Return multicast's own limit, from datagrams that were sent no faster than the links carry unicast.

    >>> infer_multicast_rate(sent=100, received=10), infer_multicast_rate(sent=100, received=85)
    (10, inf)
    """
    return received if received < SLOW_MULTICAST_FRACTION * sent else inf


def _is_clearly_below(rate: float, limit: float) -> bool:
    """Return whether a measured rate is so far below a limit that it must have another bottleneck."""
    return rate < SAME_LIMIT_FRACTION * limit


def _snap_to_median(rates: list[float]) -> list[float]:
    """Return the rates, with those near the median set to it. Otherwise plans would be fitted to the noise."""
    typical = median(rates)
    return [typical if abs(rate - typical) < NOISE_FRACTION * typical else rate for rate in rates]
