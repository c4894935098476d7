"""The cost model of `auto`: predict the completion time of each candidate strategy from a `MapProfile`. No MPI.

`planning.cells` defines cells.
"""

import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import product
from statistics import median
from typing import NamedTuple

import numpy as np

from cdcmr.planning.bounds import compute_lower_bound_seconds
from cdcmr.planning.cells import CellSizes, compute_cell_sizes
from cdcmr.planning.plan import MULTICAST
from cdcmr.planning.planner import make_plan
from cdcmr.planning.reducers import choose_reducers
from cdcmr.planning.routing.links import Links, get_route_sends
from cdcmr.runtime.auto.profile import MapProfile
from cdcmr.runtime.tasks import select_reporting_holder
from cdcmr.topology.generators import make_groups
from cdcmr.topology.network import Network
from cdcmr.topology.placement import add_holders
from cdcmr.utils.arrays import count_members
from cdcmr.utils.nodeset import NodeSet, get_members, to_nodeset
from cdcmr.utils.units import format_count

# Transport overheads, as measured on the test bed. Measuring them in a run would take longer than a short job.
CORE_BYTES_PER_SECOND = {"mpi": 8e8, "multicast": 1.5e8}  # bytes that one core moves in a second
START_SECONDS = {"mpi": 0.02, "multicast": 0.12}  # until a transport has reached its rate
LINK_OVERHEAD_FACTOR = 1.1  # a shuffle takes this many times what its links alone would need
CODING_OVERHEAD_FACTOR = 1.5  # on one host, a coded shuffle takes this many times the work of an uncoded one

WAVE_SECONDS = 0.02  # that the ranks take to agree on a wave, beyond planning it

DEADLINE_FACTOR = 2  # a node abandons its extra replicas after this many times their predicted time
MIN_GAIN = 1.03  # a candidate must be this much faster than a simpler one, which comes earlier in the list
MAX_GROWTH_FOR_GROUPS = 0.9  # above this growth exponent, groups cannot beat a coded shuffle
MIN_PLAN_SECONDS = 0.3  # that a candidate may take to plan
# For a shuffle shorter than this, choosing other reducers would take about as long as it could save.
SHORT_SHUFFLE_SECONDS = 0.3
PLAN_TIME_FRACTION = 1 / 4  # of a candidate's largest possible gain, to spend on planning it


class Candidate(NamedTuple):
    """A strategy and its predicted time. The field names are keys of the report."""

    replicas: int
    scheme: str
    transport: str
    compress: str
    slow_too: bool  # stragglers map extra replicas too
    seconds: float  # from the start of Map to the end of the shuffle
    at_least: bool  # `seconds` is a lower bound without a plan: it loses even so, or the budget ran out
    groups: bool = False  # the nodes form groups, each of which maps one share of the input
    waves: int = 1

    def __str__(self) -> str:
        text = format_count(self.replicas, "replica")
        if self.groups:
            text += " in groups"
        if self.slow_too:
            text += " (on slow nodes too)"
        compressed = "" if self.compress == "none" else ", compressed"
        return f"{text}, {self.scheme} over {self.transport}{compressed}" + ", in waves" * (self.waves > 1)


def generate_candidates(
    profile: MapProfile, network: Network | None, transports: Sequence[str], compressions: Sequence[str], budget: float
) -> Iterator[Candidate]:
    """Yield the candidates, simplest first. `network` is None if the ranks share a host.

    A candidate's shuffle is planned only if it could still win, within `budget` seconds in total. After that,
    candidates get a quick plan as long as the time spent stays small relative to their possible gain.
    """
    best_seconds, start_time = np.inf, time.monotonic()
    deadline = start_time + budget
    for replicas, slow_too, groups, holders in _generate_replications(profile):
        # A straggler may be slower than measured, so using it must pay off even if it runs until its deadline.
        margin = DEADLINE_FACTOR if slow_too else 1
        extra_map_seconds = predict_extra_map_seconds(profile, holders) * margin
        map_seconds = profile.elapsed + extra_map_seconds
        overlap_seconds = extra_map_seconds if profile.waves > 1 else 0.0  # that a shuffle could overlap
        # For each compression: the time at which the shuffle can start, and the compression ratio.
        starts = {name: _predict_shuffle_start(profile, holders, name, map_seconds) for name in compressions}
        values = _predict_value_sizes(profile, holders)
        cells: CellSizes = compute_cell_sizes(values, profile.reducers)
        ideal_seconds = _predict_ideal_seconds(cells, network)
        if profile.eligible_reducers and network:
            # The lower bound leaves uplinks out, so estimate their time for a well-coded shuffle.
            total_uplink = len(network.rates) * median(rates.up for rates in network.rates)
            rough_seconds = max(ideal_seconds, sum(cells.values()) / replicas / total_uplink)
            if map_seconds > best_seconds:
                ideal_seconds = 0.0  # other reducers might beat the bound, but the candidate loses anyway
            elif rough_seconds * min(ratio for _, ratio in starts.values()) > SHORT_SHUFFLE_SECONDS:
                cells = _optimize_reducers(profile, values, Links(network, "multicast" in transports), deadline)
                ideal_seconds = _predict_ideal_seconds(cells, network)
        earliest_end = min(start + max(0, ideal_seconds * ratio - overlap_seconds) for start, ratio in starts.values())

        for scheme, transport in _generate_shuffles(profile, replicas, transports):
            useful_plan_seconds = PLAN_TIME_FRACTION * (best_seconds - map_seconds)
            is_over_budget = replicas > 1 and time.monotonic() - start_time > max(budget, useful_plan_seconds)
            is_pruned = bool(is_over_budget or (START_SECONDS[transport] + earliest_end) * MIN_GAIN > best_seconds)
            plan_budget = min(max(deadline - time.monotonic(), 0), max(MIN_PLAN_SECONDS, useful_plan_seconds))
            cost = _ShuffleCost(link_seconds=ideal_seconds)
            if not is_pruned:
                cost = _predict_shuffle_cost(profile, cells, scheme, transport, network, plan_budget)
            for compress, (start, ratio) in starts.items():
                waves, shuffle_seconds = _predict_shuffle_seconds(profile, cost, ratio, overlap_seconds)
                seconds = float(start + START_SECONDS[transport] + shuffle_seconds)
                best_seconds = best_seconds if is_pruned else min(best_seconds, seconds)
                yield Candidate(
                    replicas, scheme, transport, compress, slow_too, round(seconds, 3), is_pruned, groups, waves
                )


def select_fastest(candidates: Sequence[Candidate]) -> Candidate:
    """Return the fastest planned candidate. An earlier, simpler one is preferred within `MIN_GAIN`."""
    fastest = candidates[0]
    for candidate in candidates:
        # With `at_least`, the seconds are only a lower bound.
        if not candidate.at_least and candidate.seconds * MIN_GAIN < fastest.seconds:
            fastest = candidate
    return fastest


def assign_holders(profile: MapProfile, replicas: int, slow_too: bool, groups: bool = False) -> list[NodeSet]:
    """Return the holders of each task at `replicas` replicas, with the extra work balanced over the nodes.

    Stragglers get extra replicas only if `slow_too` is true.
    """
    if groups:  # each task goes to the group of a node that has it
        group_of = {rank: to_nodeset(ranks) for ranks in make_groups(len(profile.slots), replicas) for rank in ranks}
        return [group_of[select_reporting_holder(nodes)] for nodes in profile.holders]
    if replicas == 1 and profile.growth < 1:  # a task that two nodes happened to map would not be merged with others
        return [1 << select_reporting_holder(nodes) for nodes in profile.holders]
    excluded = 0 if slow_too else profile.stragglers
    readers = [nodes & ~excluded for nodes in profile.readers]
    return add_holders(profile.holders, readers, profile.sizes, profile.node_seconds_per_byte, replicas)


def predict_extra_map_seconds(profile: MapProfile, holders: Sequence[NodeSet]) -> float:
    """Predict the Map time until each task has `holders`."""
    per_byte = profile.node_seconds_per_byte
    seconds = [0.0] * len(per_byte)
    for size, current, target in zip(profile.sizes, profile.holders, holders, strict=True):
        for rank in get_members(target & ~current):
            seconds[rank] += size * per_byte[rank]
    if profile.cores >= sum(profile.slots):
        return max(seconds)
    # Nodes that share cores get those of the nodes that finish early, so all end near the mean.
    return float(np.average([max(seconds), np.mean(seconds)], weights=[1, 3]))


def _generate_replications(profile: MapProfile) -> Iterator[tuple[int, bool, bool, list[NodeSet]]]:
    """Yield the `replicas`, `slow_too` and `groups` of a `Candidate`, and the holders of each task."""
    max_replicas = max(nodes.bit_count() for nodes in profile.readers)
    groups_may_win = profile.can_map_anywhere and profile.growth < MAX_GROWTH_FOR_GROUPS
    for replicas in range(1, max_replicas + 1):
        group_sizes = list(map(len, make_groups(len(profile.slots), replicas)))
        if groups_may_win and 1 < replicas == min(group_sizes) and max(group_sizes) <= max_replicas:
            yield replicas, bool(profile.stragglers), True, assign_holders(profile, replicas, False, groups=True)
        without_stragglers = assign_holders(profile, replicas, slow_too=False)
        yield replicas, False, False, without_stragglers
        if profile.stragglers:
            with_stragglers = assign_holders(profile, replicas, slow_too=True)
            if sum(_count_nodes(with_stragglers)) > sum(_count_nodes(without_stragglers)):
                yield replicas, True, False, with_stragglers


def _generate_shuffles(profile: MapProfile, replicas: int, transports: Sequence[str]) -> Iterator[tuple[str, str]]:
    """Yield the (scheme, transport) pairs to evaluate."""
    schemes = ["uncoded"] if replicas == 1 else ["uncoded", "joint"]
    for scheme, transport in product(schemes, transports):
        one_receiver = scheme == "uncoded" and max(_count_nodes(profile.reducers)) == 1
        if not (one_receiver and transport == "multicast" and "mpi" in transports):
            yield scheme, transport


def _count_nodes(sets: Sequence[NodeSet]) -> list[int]:
    return [nodes.bit_count() for nodes in sets]


def _predict_value_sizes(profile: MapProfile, holders: Sequence[NodeSet]) -> dict[NodeSet, list[int]]:
    """Predict the bytes that each set of holders has for each function, once its tasks have been merged.

    If values grow as the input to the power g, then tasks with values v merge into (Σ v^(1/g))^g.
    """
    rows: dict[NodeSet, list[int]] = defaultdict(list)
    for index, nodes in enumerate(holders):
        rows[nodes].append(index)
    if profile.growth == 1:
        return {nodes: profile.values[indexes].sum(axis=0).tolist() for nodes, indexes in rows.items()}
    scale = np.maximum(profile.values.max(axis=0), 1)  # or the powers would overflow
    powers = (profile.values / scale) ** (1 / profile.growth)
    merged = {nodes: powers[indexes].sum(axis=0) ** profile.growth * scale for nodes, indexes in rows.items()}
    return {nodes: sizes.round().astype(int).tolist() for nodes, sizes in merged.items()}


def _predict_ideal_seconds(cells: CellSizes, network: Network | None) -> float:
    return LINK_OVERHEAD_FACTOR * compute_lower_bound_seconds(cells, network) if network else 0.0


def _optimize_reducers(
    profile: MapProfile, values: dict[NodeSet, list[int]], links: Links, deadline: float
) -> CellSizes:
    """Return the cells of `values` with the best reducers, assuming the best scheme and transport."""
    choice = choose_reducers(
        values,
        profile.reducers,
        nodes=len(profile.slots),
        coded=max(_count_nodes(list(values))) > 1,
        links=links,
        budget=min(max(deadline - time.monotonic(), 0), MIN_PLAN_SECONDS),
        eligible=profile.eligible_reducers,
    )
    return compute_cell_sizes(values, choice.reducers)


def _predict_shuffle_start(
    profile: MapProfile, holders: Sequence[NodeSet], compress: str, map_seconds: float
) -> tuple[float, float]:
    """Return the time at which the shuffle can start with compression `compress`, and the compression ratio."""
    if compress == "none":
        return map_seconds, 1.0
    compressed_bytes = profile.values.sum(axis=1) @ _count_nodes(holders)
    decompressed_bytes = profile.values.sum(axis=0) @ _count_nodes(profile.reducers)
    core_seconds = compressed_bytes * profile.compress_seconds + decompressed_bytes * profile.decompress_seconds
    return map_seconds + float(core_seconds) / profile.cores, profile.compression_ratio


class _ShuffleCost(NamedTuple):
    """The times of an uncompressed shuffle."""

    link_seconds: float = 0.0  # of the busiest link
    delay_seconds: float = 0.0  # in which the links are idle
    core_seconds: float = 0.0  # CPU time that is not available to Map
    plan_seconds: float = 0.0


def _predict_shuffle_cost(
    profile: MapProfile, cells: CellSizes, scheme: str, transport: str, network: Network | None, budget: float
) -> _ShuffleCost:
    cores = min(profile.cores, len(profile.slots))  # a node shuffles on one core
    if not network:
        work = sum(cells.values()) * (1 if scheme == "uncoded" else CODING_OVERHEAD_FACTOR)
        return _ShuffleCost(core_seconds=work / CORE_BYTES_PER_SECOND[transport] / cores)
    links, start_time = Links(network, transport == "multicast"), time.perf_counter()
    plan = make_plan(scheme, cells, budget, links)
    plan_seconds = 0 if scheme == "uncoded" else time.perf_counter() - start_time
    sends, via, sizes = get_route_sends(plan)
    rates = np.where(via == MULTICAST, CORE_BYTES_PER_SECOND["multicast"], CORE_BYTES_PER_SECOND["mpi"])
    core_seconds = float((sizes * count_members(sends.receivers) / rates).sum()) / cores
    total, delay = (LINK_OVERHEAD_FACTOR * links.predict_time(plan, scale).seconds for scale in (1, 0))
    return _ShuffleCost(total - delay, delay, core_seconds, plan_seconds)


def _predict_shuffle_seconds(
    profile: MapProfile, cost: _ShuffleCost, ratio: float, overlap_seconds: float
) -> tuple[int, float]:
    """Return the wave count, and the seconds to plan and shuffle after Map, at the compression `ratio`."""
    seconds = max(ratio * cost.link_seconds + cost.delay_seconds, ratio * cost.core_seconds)
    overlap = min(overlap_seconds, seconds - ratio * cost.core_seconds) * (1 - 1 / profile.waves)
    saved = overlap - (profile.waves - 1) * (cost.plan_seconds + WAVE_SECONDS)  # each further wave costs a plan
    if overlap_seconds and (saved > 0 or profile.must_have_waves):
        return profile.waves, cost.plan_seconds + seconds - saved
    return 1, cost.plan_seconds + seconds
