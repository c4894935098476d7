"""The start stage: load the job, open the checkpoint and the output, check the input, and create the map tasks.

Every failure that can be detected without mapping is raised here.
"""

import os
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, closing
from typing import NamedTuple

from cdcmr.io.output import ResolvedInputs
from cdcmr.runtime.checkpoint.base import Checkpoint
from cdcmr.runtime.job_setup import JobSetup
from cdcmr.runtime.layout import expand_rank, get_input_directory
from cdcmr.runtime.replicas import LostReplicas, ReplicaCatalog, find_replicas
from cdcmr.runtime.session import Session
from cdcmr.runtime.splitting import TaskSplitter, warn_of_idle_nodes
from cdcmr.runtime.stages.commit import OutputCommitter
from cdcmr.runtime.stages.shuffle import ShuffleManager, get_multicast_options
from cdcmr.runtime.tasks import MapTask, format_file_names, select_reporting_holder
from cdcmr.runtime.waves.config import WaveConfig, choose_waves
from cdcmr.runtime.workers import calls
from cdcmr.runtime.workers.runner import Call, Runner
from cdcmr.shuffle.client import ShuffleClient
from cdcmr.utils.nodeset import has_node

SAMPLE_BATCHES_PER_WORKER = 8  # so that workers finish at about the same time


class StartResult(NamedTuple):
    setup: JobSetup
    checkpoint: Checkpoint
    committer: OutputCommitter
    shuffle: ShuffleManager
    replicas: ReplicaCatalog
    tasks: Sequence[MapTask]
    waves: WaveConfig
    prepared_digest: str  # of the result of the job's `prepare`, if the run has a checkpoint


def run_start_stage(session: Session, resources: ExitStack) -> StartResult:
    """Collective, and a barrier. Whatever must be closed at the end of the run is pushed on `resources`."""
    spec, world = session.spec, session.world
    setup = JobSetup(session, resources)
    if spec.trace and world.rank == 0 and not spec.snapshot:  # a launcher checks and writes the trace file itself
        from cdcmr.runtime.auxiliary_outputs import check_run_auxiliary_outputs

        check_run_auxiliary_outputs(spec, [(spec.trace, "trace")])

    placement, node = setup.placement, setup.placement.nodes[world.rank]
    replicas = ReplicaCatalog(placement, get_input_directory(spec, node, setup.node_index))
    checkpoint = resources.enter_context(closing(_open_checkpoint(session, setup, replicas)))
    searched_paths = [] if spec.placement else [expand_rank(path, setup.node_index) for path in spec.input]
    node_paths = placement.group_by_path(node.files)
    inputs = ResolvedInputs([*(os.path.join(replicas.directory, path) for path in node_paths), *searched_paths])
    committer = OutputCommitter(session, setup, checkpoint, inputs)
    client = resources.enter_context(closing(ShuffleClient(world, setup.nodes.hosts)))
    uses_ip_multicast = spec.transport == "multicast" and not spec.is_emulated
    if uses_ip_multicast and (error := client.try_multicast(get_multicast_options(spec))):
        raise error

    replicas = find_replicas(session, setup, replicas)
    warn_of_idle_nodes(session, setup, replicas)
    splitter = TaskSplitter(spec, setup, replicas)
    tasks = splitter.create_tasks(checkpoint.history)
    readers = (task.find_data_local_nodes(replicas.placement) for task in tasks)
    setup.loader.runner.start_workers(sum(has_node(nodes, world.rank) for nodes in readers))
    is_replicated = any(nodes.bit_count() > 1 for nodes in (*placement.holders.values(), *placement.reducers))
    needs_equal_bytes = is_replicated or spec.is_compared or bool(spec.checkpoint)
    arguments = len(placement.holders), placement.function_count, needs_equal_bytes
    session.start_counters.update(setup.loader.initialize(Call("running the job's setup", calls.set_up, *arguments)))

    prepared_digest = ""
    if setup.traits.has_sampler:
        replicas, prepared = _sample_and_prepare(session, setup, replicas)
        prepared_digest = prepared.compute_digest() if checkpoint.is_persistent else ""
    else:
        world.barrier()
    if replicas is not splitter.replicas:  # some were dropped
        splitter = TaskSplitter(spec, setup, replicas)
        tasks = splitter.create_tasks(checkpoint.history)

    waves = choose_waves(session, setup, replicas, checkpoint.history)
    tasks = splitter.slice_for_waves(tasks, waves.slice_count)
    committer.output.check_inputs_preserved(inputs)  # again, since the other ranks' directories exist now
    shuffle = ShuffleManager(session, setup, client, checkpoint)
    return StartResult(setup, checkpoint, committer, shuffle, replicas, tasks, waves, prepared_digest)


def _open_checkpoint(session: Session, setup: JobSetup, replicas: ReplicaCatalog) -> Checkpoint:
    if not session.spec.checkpoint:
        return Checkpoint()
    from cdcmr.runtime.checkpoint.state import DiskCheckpoint

    return DiskCheckpoint(session, setup, replicas)


def _sample_and_prepare(
    session: Session, setup: JobSetup, replicas: ReplicaCatalog
) -> tuple[ReplicaCatalog, calls.OpaqueObject]:
    """Collective. Run the job's `sample` on one replica of each file, and `prepare` on rank 0.

    Return `replicas` without the unreadable ones, and the result of `prepare`, which becomes `context.shared`.
    """
    world, runner, shared = session.world, setup.loader.runner, None
    samples: dict[str, calls.HookResult] = {}
    while not shared:  # if a replica is unreadable, another holder samples that file in the next iteration
        local_lost = LostReplicas()
        for _, results in runner.run_all(enumerate(_create_sample_calls(world.rank, runner, replicas, samples))):
            for name, result in results.items():
                if isinstance(result, calls.UnreadableReplica):
                    local_lost[world.rank, name] = result.reason
                else:
                    samples[name] = result
        reports = world.gather((samples, local_lost))
        lost = {replica: reason for _, peer_lost in reports for replica, reason in peer_lost.items()}
        if world.rank == 0 and not lost:
            all_samples = {name: sample for peer_samples, _ in reports for name, sample in peer_samples.items()}
            values, counters = zip(*(all_samples[name] for name in replicas.placement.holders), strict=True)
            shared, prepare_counters = runner.run(Call("running the job's prepare", calls.prepare, values))
            for hook_counters in (*counters, prepare_counters):
                session.start_counters.update(hook_counters)
        shared, lost = world.broadcast((shared, lost))
        replicas = replicas.drop_replicas(lost, session)
    runner.initialize(Call("loading what the job's prepare returned", calls.set_shared, shared))
    return replicas, shared


def _create_sample_calls(
    rank: int, runner: Runner, replicas: ReplicaCatalog, skipped_names: Collection[str]
) -> Iterator[Call[dict[str, calls.HookResult | calls.UnreadableReplica]]]:
    """Batch the files whose reporting holder is `rank`, in input order, so that a scan of a file can resume."""
    splits, path_indexes = [], dict[str, int]()  # files with the same holders are spread over them
    for name, holders in replicas.placement.holders.items():
        path, start, stop = replicas.placement.get_file_range(name)
        path_index = path_indexes.setdefault(path, len(path_indexes))
        is_pending = has_node(holders, rank) and name not in skipped_names
        if is_pending and select_reporting_holder(holders, path_index) == rank:
            splits.append(replicas.locate_split(name, start, stop))
    batch_size = max(1, len(splits) // (SAMPLE_BATCHES_PER_WORKER * max(1, runner.worker_count)))
    for first in range(0, len(splits), batch_size):
        batch = splits[first : first + batch_size]
        yield Call(f"sampling {format_file_names(batch[0].name, batch[-1].name)}", calls.sample_files, batch)
