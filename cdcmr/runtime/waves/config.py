"""Decide how many waves a run has, and into how many slices its input is divided."""

from collections.abc import Sequence
from functools import reduce
from math import ceil, comb
from operator import or_
from typing import NamedTuple

from cdcmr.runtime.arena import VALUE_MEMORY_FRACTION
from cdcmr.runtime.checkpoint.base import AttemptHistory
from cdcmr.runtime.job_setup import JobSetup
from cdcmr.runtime.layout import has_planned_reducers
from cdcmr.runtime.replicas import ReplicaCatalog
from cdcmr.runtime.session import Session
from cdcmr.spec import AUTO
from cdcmr.utils.nodeset import NodeSet, get_members

# The first wave's Map and the last wave's shuffle overlap nothing, so N waves hide all but 1/N of the shorter stage.
DEFAULT_WAVE_COUNT = 8
# `--scheme auto` slices the input before it knows whether it will use waves, and each slice names its keys anew.
SPECULATIVE_WAVE_COUNT = 2
MIN_WAVE_BYTES = 1 << 20  # of the busiest node's input; `auto` makes no smaller waves, since each must be planned
WAVES_IN_MEMORY = 4  # that fit the memory for values; half of it is for those that are mapped and not yet sent
BUSY_BYTES_PER_CORE = 140e6  # a second, just above 1 Gbit/s. A faster shuffle leaves Map too little of a core
MAX_TASKS = 20_000  # after slicing, unless they have at least MIN_WAVE_BYTES each
MAX_SLICED_HOLDER_SETS = 200  # with more, planning each set again in every wave would cost more than it saves


class WaveConfig(NamedTuple):
    wave_count: int = 1
    slice_count: int = 1  # per holder set
    may_merge: bool = False  # True if cdcmr chose the count; waves that are ready together are then sent as one
    note: str | None = None  # why there is a single wave, although more were asked for


def choose_waves(session: Session, setup: JobSetup, replicas: ReplicaCatalog, history: AttemptHistory) -> WaveConfig:
    """Return the number of waves and slices. Collective if the spec allows waves."""
    spec = session.spec
    if not spec.may_have_waves(on_several_hosts=setup.nodes.is_multi_host):
        return WaveConfig(note="on one host there is no network to keep busy" if spec.waves == AUTO else None)
    all_have_workers = all(session.world.allgather(setup.loader.runner.worker_count > 0))
    obstacles = {
        "the job's tasks are merged after Map, so no value is final before Map has ended": setup.traits.merges_tasks,
        "the job's combiner works on whole tasks, and smaller ones would give other and larger values": (
            setup.traits.has_combiner
        ),
        "the job runs in the ranks themselves, which cannot map and shuffle at once": not all_have_workers,
        "a resumed run sends all missing values at once": history.is_resuming,
    }
    if reason := next(filter(obstacles.get, obstacles), None):
        return WaveConfig(note=reason if spec.waves else None)

    node_bytes = [0] * session.world.size
    for name, holders in replicas.placement.holders.items():
        for rank in get_members(holders):
            node_bytes[rank] += replicas.sizes[name]
    max_bytes = max(node_bytes)
    memory_wave_count = ceil(WAVES_IN_MEMORY * max_bytes / (VALUE_MEMORY_FRACTION * spec.memory)) if spec.memory else 1
    if isinstance(spec.waves, int):
        wave_count = spec.waves
    else:
        is_speculative = spec.waves is None and setup.traits.maps_records
        default_count = SPECULATIVE_WAVE_COUNT if is_speculative else DEFAULT_WAVE_COUNT
        wave_count = max(1, min(max(default_count, memory_wave_count), max_bytes // MIN_WAVE_BYTES))
    if wave_count == 1:
        return WaveConfig(note="the input is too small to gain from more" if spec.waves else None)
    if spec.waves == AUTO and not spec.memory and _are_cores_the_bottleneck(session, setup):
        return WaveConfig(note="the network is so fast that the shuffle would only take the cores from Map")

    holder_sets = list(set(replicas.placement.holders.values()))
    max_task_count = max(MAX_TASKS, sum(replicas.sizes.values()) // MIN_WAVE_BYTES)
    slice_count = min(wave_count, max(1, max_task_count // len(holder_sets)))
    if is_symmetric(holder_sets) and not has_planned_reducers(spec):  # new reducers are chosen from the first slice
        useful_count = max(1, MAX_SLICED_HOLDER_SETS // len(holder_sets), memory_wave_count)
        slice_count = min(slice_count, useful_count)
    return WaveConfig(wave_count, slice_count, may_merge=not isinstance(spec.waves, int))


def _are_cores_the_bottleneck(session: Session, setup: JobSetup) -> bool:
    """Collective. Return True if no node has a core to spare for the shuffle, and the network would keep them busy."""
    world, nodes = session.world, setup.nodes
    if not nodes.is_multi_host or session.spec.is_emulated or max(nodes.cores) >= 2:
        return False
    busy_rate = BUSY_BYTES_PER_CORE * sum(nodes.cores)
    if network := world.broadcast(setup.network):
        return min(network.shared, world.size * min(map(min, network.rates))) > busy_rate
    from cdcmr.runtime.probe import is_network_faster_than

    return is_network_faster_than(busy_rate, world, session.abort.node_names)


def is_symmetric(holder_sets: Sequence[NodeSet]) -> bool:
    """Return True if `holder_sets` are all subsets of one size of some nodes. Each cluster then codes best alone."""
    nodes = reduce(or_, holder_sets, 0)
    sizes = {holders.bit_count() for holders in holder_sets}
    return len(sizes) == 1 and len(holder_sets) == comb(nodes.bit_count(), sizes.pop())
