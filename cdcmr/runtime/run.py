"""The entry point of a rank: `run_job` runs the stages of a job in order.

Each stage returns a result, and does not modify the results of earlier stages. A function that is documented as
"Collective" must be called by all ranks, in the same order.
"""

from contextlib import ExitStack, closing
from dataclasses import replace
from math import inf
from typing import TYPE_CHECKING

from cdcmr.io.output import compute_output_digest
from cdcmr.planning.schemes import get_scheme_name, preload_planners
from cdcmr.report.model import Report
from cdcmr.runtime.abort import abort_on_failure
from cdcmr.runtime.arena import VALUE_MEMORY_FRACTION, Arena
from cdcmr.runtime.job_setup import ShuffleStrategy
from cdcmr.runtime.layout import has_planned_reducers
from cdcmr.runtime.metrics import StageResults, collect_node_metrics
from cdcmr.runtime.scheduler import FifoPolicy
from cdcmr.runtime.session import PhaseTracker, Session
from cdcmr.runtime.stages.assign import assign_reducers
from cdcmr.runtime.stages.map import MapResult, MapStage, MapTarget
from cdcmr.runtime.stages.reduce import ReduceStage
from cdcmr.runtime.stages.start import StartResult, run_start_stage
from cdcmr.spec import AUTO, Spec
from cdcmr.transport.library import MPI
from cdcmr.utils.logs import enable_verbose_logging

if TYPE_CHECKING:
    from cdcmr.runtime.waves.policy import WavePolicy


def run_job(spec: Spec, comm: "MPI.Intracomm") -> Report:
    """Collective. Run the job of `spec` on `comm`. All ranks return the same report, or raise the same error."""
    with abort_on_failure(comm, spec.timeouts) as abort, ExitStack() as resources:
        world = abort.world
        resources.enter_context(enable_verbose_logging(spec.verbose, lambda: abort.node_names[world.rank]))
        phases = PhaseTracker(abort, spec.progress)
        if spec.is_compared:
            if world.rank == 0:
                preload_planners()
            world.barrier()
        if spec.checkpoint:
            from cdcmr.runtime.checkpoint.state import restore_node_count

            spec = restore_node_count(spec, world)
        return _run_stages(Session(spec, world, abort, phases), resources)


def _run_stages(session: Session, resources: ExitStack) -> Report:
    spec, world, phases = session.spec, session.world, session.phases
    with phases.enter_phase("start", is_synchronized=True):
        start = run_start_stage(session, resources)
    setup, checkpoint, shuffle, committer = start.setup, start.checkpoint, start.shuffle, start.committer

    with phases.enter_phase("map", is_synchronized=not setup.traits.merges_tasks):
        map_stage = MapStage(session, setup, checkpoint, _needs_all_values(spec, start))
        map_result, strategy, waves = _run_map(map_stage, start, resources)

    with phases.enter_phase("plan", is_synchronized=True):
        if waves:
            assignment = replace(waves.assignment, tasks=map_result.tasks, holders=map_result.holders)
        else:
            assignment = world.run(assign_reducers(map_stage, map_result, strategy))
        plan = world.run(shuffle.plan_wave(map_result.output, assignment, strategy))
        shuffle.synchronize()

    with phases.enter_phase("shuffle", is_synchronized=True):
        reduce_inputs, packet_logs = shuffle.run_last_wave(plan)
        map_result.output.arena.end_transient_use()
        directory_ids = world.allgather(committer.output.read_leader_rank())
    traffic = shuffle.get_traffic()
    if waves:
        phases.seconds["map"] -= waves.seconds_after_map
        phases.seconds["shuffle"] += waves.seconds_after_map

    with phases.enter_phase("reduce", is_synchronized=True):
        reduce_stage = ReduceStage(session, setup, checkpoint, committer.output)
        reduce_stage.run(assignment, reduce_inputs, directory_ids)
        phases.status.drain()

    with phases.enter_phase("commit", is_synchronized=True):
        results = StageResults(start, map_result, strategy, assignment, traffic, reduce_stage)
        node_metrics = world.gather(collect_node_metrics(session, results))
        manifest = committer.commit(assignment, reduce_stage)
    phases.seconds["total"] = sum(phases.seconds.values())

    report = None
    if world.rank == 0:
        from cdcmr.runtime.summary import build_report

        shuffle.planner.record_packet_logs(packet_logs)
        report = build_report(session, results, node_metrics, compute_output_digest(manifest))
    report = world.broadcast(report)  # also tells all ranks that every output directory has its manifest
    assert report
    committer.finish(report)
    return report


def _needs_all_values(spec: Spec, start: StartResult) -> bool:
    """Return True if any node may later need any value, or if a task's holders must merge identical values."""
    if spec.scheme == AUTO or has_planned_reducers(spec) or start.checkpoint.is_persistent:
        return True
    if not start.setup.traits.merges_tasks:
        return False
    return len(start.tasks) > len({task.find_data_local_nodes(start.replicas.placement) for task in start.tasks})


def _run_map(
    stage: MapStage, start: StartResult, resources: ExitStack
) -> tuple[MapResult, ShuffleStrategy, "WavePolicy | None"]:
    """Collective. Run the rounds of Map. Also return the policy that has shuffled waves meanwhile, if there is one."""
    spec, setup = stage.session.spec, start.setup

    def open_arena() -> Arena:
        budget = VALUE_MEMORY_FRACTION * (spec.memory or inf)
        arena = start.checkpoint.open_arena() or Arena(budget, setup.settings.scratch, stage.runner.worker_count > 0)
        return resources.enter_context(closing(arena))

    result = stage.restore(start.replicas, start.tasks, open_arena(), start.prepared_digest)
    if spec.scheme == AUTO:
        from cdcmr.runtime.auto.driver import choose_strategy

        result, strategy, target = choose_strategy(stage, result, start.shuffle.client, start.waves, open_arena)
    else:
        scheme_name = get_scheme_name(spec.scheme)
        strategy = ShuffleStrategy(scheme_name, spec.transport or "mpi", setup.scheme or scheme_name, setup.network)
        target = MapTarget(result.readers, uses_waves=start.waves.wave_count > 1)

    waves = None
    if target.uses_waves:
        from cdcmr.runtime.waves.policy import WavePolicy

        waves = WavePolicy(stage, result, target, start.waves, strategy, start.shuffle)
        result = waves.run()
    else:
        result = stage.run_round(result, FifoPolicy(stage, result, target.holders, target.deadline))
    # Further rounds follow if a replica was unreadable.
    result = stage.run_until_complete(result, lambda state: FifoPolicy(stage, state, state.readers, inf))
    if setup.traits.merges_tasks and stage.keeps_all_values:
        if spec.scheme == AUTO:
            result = result.restrict_holders(target.holders, stage.session.world.rank)
        result = stage.merge_tasks(result)
    return result, strategy, waves
