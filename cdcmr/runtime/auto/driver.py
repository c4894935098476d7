"""How `auto` chooses: it maps each task once, profiles that pass, and predicts the time of each strategy."""

import time
from collections.abc import Callable
from dataclasses import replace
from math import inf, log
from statistics import median
from typing import NamedTuple

import numpy as np

from cdcmr.runtime.arena import Arena
from cdcmr.runtime.auto.cost_model import (
    DEADLINE_FACTOR,
    Candidate,
    assign_holders,
    generate_candidates,
    predict_extra_map_seconds,
    select_fastest,
)
from cdcmr.runtime.auto.profile import MapProfile, estimate_seconds_per_byte
from cdcmr.runtime.auto.work_stealing import WorkStealingPolicy
from cdcmr.runtime.job_setup import JobSetup, ShuffleStrategy
from cdcmr.runtime.layout import has_planned_reducers
from cdcmr.runtime.probe import probe_multicast, run_quick_probe
from cdcmr.runtime.scheduler import SchedulingPolicy
from cdcmr.runtime.session import Session
from cdcmr.runtime.stages.map import MapResult, MapStage, MapTarget
from cdcmr.runtime.stages.shuffle import get_multicast_options
from cdcmr.runtime.waves.config import WaveConfig
from cdcmr.runtime.workers.calls import measure_merge
from cdcmr.runtime.workers.runner import Call
from cdcmr.shuffle.client import ShuffleClient
from cdcmr.topology.network import Network, make_shared_medium
from cdcmr.utils.compression import measure_compression
from cdcmr.utils.logs import Logger
from cdcmr.utils.nodeset import NodeSet, get_members, has_node, to_nodeset
from cdcmr.utils.zstd import zstd

logger = Logger(__name__)

RECORD_STALL_SECONDS = 30.0  # that a mapper may spend on one record
OTHER_STALL_SECONDS = 600.0  # that a block-level or Streaming job may go without reading
DEADLINE_SLACK_SECONDS = 0.3  # added to the deadline for extra replicas, because short predictions are imprecise

TRIAL_TASKS = 4  # that a node merges to measure the growth exponent
MIN_GROWTH = 0.02  # predictions divide by it


class _Observation(NamedTuple):
    """One node's measurements from the first pass."""

    elapsed: float
    values: dict[int, np.ndarray]  # bytes by function, for the tasks that it reports
    seconds_per_byte: float | None  # None if it finished no task
    has_started_local_task: bool
    compression: tuple[int, int, float, float]  # see `measure_compression`
    zstd_version: str
    growth: float | None  # see `MapProfile`; None if it could not be measured


def choose_strategy(
    stage: MapStage, start: MapResult, client: ShuffleClient, waves: WaveConfig, open_arena: Callable[[], Arena]
) -> tuple[MapResult, ShuffleStrategy, MapTarget]:
    """Collective. Map each task once. Return that result, the fastest strategy, and the replicas that it needs."""
    session, spec = stage.session, stage.session.spec
    result, observations = _map_once(stage, start)
    profile = _build_profile(stage, result, observations, waves)
    compressions = ["none", "zstd"] if len({entry.zstd_version for entry in observations}) == 1 else ["none"]
    if spec.compress or result.output.compressed:  # perhaps by an earlier attempt
        compressions = [spec.compress or "zstd"]
    link_source, network = _find_network(session, stage.setup, profile)
    candidates, network = _predict_candidates(session, client, profile, compressions, network, link_source == "probe")
    chosen = select_fastest(candidates)

    if chosen.compress == "zstd" and not result.output.compressed:
        result = _compress(stage, result, open_arena())
    holders, deadline = assign_holders(profile, chosen.replicas, chosen.slow_too, chosen.groups), inf
    if chosen.groups:
        result = replace(result, replicas=result.replicas.add_holders(result.tasks, holders))
    if chosen.replicas > 1:
        gain = min(candidate.seconds for candidate in candidates if candidate.replicas == 1) - chosen.seconds
        deadline = _compute_deadline(session, result, profile, holders, gain)

    details = {
        "replicas": chosen.replicas,
        "seconds": chosen.seconds,
        "links": link_source,
        "why": _explain_choice(chosen, candidates),
        "slow": [session.abort.node_names[rank] for rank in get_members(profile.stragglers)],
        "alternatives": [candidate._asdict() for candidate in candidates],
    }
    if session.world.rank == 0:
        logger.debug("auto chose %s.", details["why"])
    strategy = ShuffleStrategy(
        chosen.scheme, chosen.transport, chosen.scheme, network, profile.stragglers, auto=details
    )
    return result, strategy, MapTarget(holders, deadline, uses_waves=chosen.replicas > 1 and chosen.waves > 1)


def _map_once(stage: MapStage, start: MapResult) -> tuple[MapResult, list[_Observation]]:
    """Collective. Map each task once, with work stealing. Also return each node's measurements."""
    session, setup, start_time = stage.session, stage.setup, time.perf_counter()
    stall_seconds = RECORD_STALL_SECONDS if setup.traits.maps_records else OTHER_STALL_SECONDS
    if session.spec.timeout is not None:
        stall_seconds = inf
    policies: list[WorkStealingPolicy] = []

    def create_policy(result: MapResult) -> SchedulingPolicy:
        unfinished = {index: task for index, task in enumerate(result.tasks) if not result.holders[index]}
        placement, slot_counts = result.replicas.placement, setup.nodes.slot_counts
        policies.append(WorkStealingPolicy(session, placement, unfinished, slot_counts, stall_seconds))
        return policies[-1]

    result = stage.run_until_complete(start, create_policy)
    observation = _Observation(
        time.perf_counter() - start_time,
        result.get_reported_sizes(session.world.rank),
        result.output.seconds_per_byte,
        any(policy.has_started_local_task for policy in policies),
        measure_compression([] if session.spec.compress or result.output.compressed else result.output.sample_values()),
        zstd.zstd_version,
        _measure_growth(stage, result) if setup.traits.merges_tasks else None,
    )
    return result, session.world.allgather(observation)


def _build_profile(
    stage: MapStage, result: MapResult, observations: list[_Observation], waves: WaveConfig
) -> MapProfile:
    spec, setup = stage.session.spec, stage.setup
    values = {index: sizes for entry in observations for index, sizes in entry.values.items()}
    compressions = [entry.compression for entry in observations]
    raw, compressed, compress_seconds, decompress_seconds = np.sum(compressions, axis=0)
    # A node that started a task of its queue and finished none is slow. One that started none may not be.
    started_nodes = to_nodeset(node for node, entry in enumerate(observations) if entry.has_started_local_task)
    return MapProfile(
        sizes=[task.size for task in result.tasks],
        readers=result.readers,
        holders=list(result.holders),
        values=np.array([values[index] for index in range(len(result.tasks))]),
        reducers=setup.placement.reducers,
        seconds_per_byte=estimate_seconds_per_byte([entry.seconds_per_byte for entry in observations], started_nodes),
        slots=setup.nodes.slot_counts,
        cores=setup.nodes.usable_cores,
        compression_ratio=compressed / raw if raw else 1.0,
        compress_seconds=compress_seconds / raw if raw else 0.0,
        decompress_seconds=decompress_seconds / raw if raw else 0.0,
        elapsed=max(entry.elapsed for entry in observations),
        growth=median([entry.growth for entry in observations if entry.growth is not None] or [1.0]),
        can_map_anywhere=setup.is_auto_placed and not spec.exclude,
        eligible_reducers=setup.active_nodes if has_planned_reducers(spec) else 0,
        waves=waves.wave_count,
        must_have_waves=not waves.may_merge,
    )


def _measure_growth(stage: MapStage, result: MapResult) -> float | None:
    """Merge a few local tasks as a trial. If n tasks give s times the values of one, the exponent is log s / log n."""
    outputs = sorted(result.output.tasks.values(), key=lambda output: -output.blocks.value_index.raw.sum())
    outputs = outputs[:TRIAL_TASKS]
    if len(outputs) < 2:
        return None
    function_index = int(np.sum([output.bytes_by_function for output in outputs], axis=0).argmax())
    call = Call("trying to combine values", measure_merge, outputs, function_index, result.output.arena)
    sizes, merged = stage.runner.run(call)
    if not merged or sum(sizes) <= max(sizes):
        return None
    return min(max(log(merged / max(sizes)) / log(sum(sizes) / max(sizes)), MIN_GROWTH), 1.0)


def _predict_candidates(
    session: Session,
    client: ShuffleClient,
    profile: MapProfile,
    compressions: list[str],
    network: Network | None,
    is_probed: bool,
) -> tuple[list[Candidate], Network | None]:
    """Collective. Return the candidates, and the network to plan for.

    Rank 0 evaluates them, and again if multicast wins but is then unavailable or slow.
    """
    spec, world = session.spec, session.world
    if spec.link_rate:  # that medium carries each message once, as multicast does
        transports = ["multicast"]
    elif spec.transport:
        transports = ["multicast" if spec.transport == "multicast" else "mpi"]
    elif network and network.multicast:  # the whole subnet can read multicast, so only the network file enables it
        transports = ["mpi", "multicast"]
    else:
        transports = ["mpi"]

    while True:
        candidates = []
        if world.rank == 0:
            with session.abort.track_activity("choosing the scheme"):
                candidates = list(generate_candidates(profile, network, transports, compressions, spec.plan_budget / 2))
            for candidate in candidates:
                prefix = "over " if candidate.at_least else ""  # its seconds are a lower bound
                logger.debug("auto predicts %s%.3f s for %s.", prefix, candidate.seconds, candidate)
        candidates = world.broadcast(candidates)
        if spec.link_rate or spec.transport:
            candidates = [candidate._replace(transport=spec.transport or "mpi") for candidate in candidates]
        if select_fastest(candidates).transport != "multicast" or spec.is_emulated:
            return candidates, None if spec.link_rate else network
        if error := client.try_multicast(get_multicast_options(spec)):
            session.warn(f"going on without multicast: {error}")
            transports = ["mpi"]
            continue
        if is_probed and network and not network.multicast:
            network = probe_multicast(network, client.multicast)
            if network.multicast_rate < inf:
                continue
        return candidates, network


def _find_network(session: Session, setup: JobSetup, profile: MapProfile) -> tuple[str, Network | None]:
    """Collective. Return the source of the link rates, as the report names it, and the network, if there is one."""
    world, names = session.world, session.abort.node_names
    if declared_network := world.broadcast(setup.network):
        return "emulated" if session.spec.emulate else "file", declared_network
    if session.spec.link_rate:
        return "emulated", make_shared_medium(names, session.spec.link_rate)
    if not setup.nodes.is_multi_host:
        return "one host", None
    return "probe", run_quick_probe(world, names, int(profile.values.sum()))


def _compute_deadline(
    session: Session, result: MapResult, profile: MapProfile, holders: list[NodeSet], gain: float
) -> float:
    """Return the deadline for this node's extra replicas. They are optional, since each task has a holder.

    `gain` is the time that the replicas should save. The larger it is, the longer a late node is worth waiting for.
    """
    rank = session.world.rank
    task_indexes = [index for index, current in enumerate(result.holders) if has_node(holders[index] & ~current, rank)]
    predicted = predict_extra_map_seconds(profile, holders)
    if result.output.compressed:
        node_cores = profile.cores / len(profile.slots)
        predicted += profile.compress_seconds * profile.values[task_indexes].sum() / node_cores
    allowed_seconds = max(DEADLINE_FACTOR * predicted + DEADLINE_SLACK_SECONDS, gain / session.world.size)
    return time.monotonic() + allowed_seconds


def _compress(stage: MapStage, result: MapResult, arena: Arena) -> MapResult:
    """Compress the values into `arena`, which gets only the unused budget until the raw values are freed."""
    raw, budget = result.output.arena, arena.budget
    arena.budget = raw.unused_budget
    result = stage.compress(result, arena)
    raw.close()
    arena.budget = budget
    return result


def _explain_choice(chosen: Candidate, candidates: list[Candidate]) -> str:
    """Explain the choice by comparing it with the best candidate that has a different replica count."""
    alternatives = [candidate for candidate in candidates if candidate.replicas != chosen.replicas]
    alternatives = alternatives or [candidate for candidate in candidates if candidate != chosen]
    if not alternatives:
        return f"{chosen}: there was no other choice"
    runner_up = min(alternatives, key=lambda candidate: candidate.seconds)
    prefix = "over " if runner_up.at_least else ""  # its seconds are a lower bound
    reason = f"{chosen}: Map and shuffle predicted at {chosen.seconds:.2f} s, "
    reason += f"against {prefix}{runner_up.seconds:.2f} s for {runner_up}"
    if runner_up.seconds < chosen.seconds and not runner_up.at_least:
        reason += ", which is too small a gain to count on"
    return reason
