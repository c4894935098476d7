"""Set up a run before it reads any input: divide the cores, load the job, and determine the placement."""

import os
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

from cdcmr.errors import InputError
from cdcmr.job.context import begin_run
from cdcmr.job.loading import capture_job_snapshot, compute_source_digest
from cdcmr.planning.schemes import ROUND_SCHEMES, Scheme, get_scheme_name, load_scheme
from cdcmr.runtime.consistency import (
    check_equal_properties,
    compute_placement_digest,
    get_required_versions,
    get_run_properties,
)
from cdcmr.runtime.failures import Failure
from cdcmr.runtime.input_placement import place_input
from cdcmr.runtime.layout import find_excluded_ranks, fit_to_ranks, load_network, load_placement
from cdcmr.runtime.session import Session
from cdcmr.runtime.workers.calls import JobSource, LoadedJob, load
from cdcmr.runtime.workers.runner import Call, InProcessRunner, Runner, start_recording
from cdcmr.serialization.snapshot.model import SnapshotError
from cdcmr.spec import AUTO
from cdcmr.topology.network import Network
from cdcmr.topology.placement import Placement
from cdcmr.transport.interfaces import get_host_id, get_machine_id
from cdcmr.utils.cpu import CoreLimits, divide_cores, read_core_limits
from cdcmr.utils.logs import Logger
from cdcmr.utils.nodeset import NodeSet, to_nodeset
from cdcmr.utils.units import format_count

logger = Logger(__name__)
T = TypeVar("T")

MIN_WORKER_MEMORY = 64 << 20  # `auto` starts only as many workers as get this much of --memory each


class NodeResources:
    """The hosts, cores and workers of all nodes. The lists are indexed by rank."""

    def __init__(self, session: Session) -> None:
        """Collective, and the first of a run. Compare the software versions, and divide each machine's cores."""
        spec = session.spec
        # A plain tuple of three fields, the versions first, which any other version of cdcmr can unpickle and compare.
        details = get_machine_id(), tuple(read_core_limits()), spec.workers, InProcessRunner.was_interrupted
        reports = session.world.allgather((get_required_versions(spec), get_host_id(), details))
        check_equal_properties([versions for versions, _, _ in reports])
        machines, limits, requests, interruptions = zip(*(details for *_, details in reports), strict=True)

        self.hosts = [host for _, host, _ in reports]  # equal for ranks that share their network interfaces
        self.is_multi_host = len(set(self.hosts)) > 1
        self.has_explicit_workers = any(request is not None for request in requests)
        self.cores = [0.0] * len(reports)  # each node's share of its machine
        for machine in set(machines):
            ranks = [rank for rank, other in enumerate(machines) if other == machine]
            for rank, cores in zip(ranks, divide_cores([CoreLimits(*limits[rank]) for rank in ranks]), strict=True):
                self.cores[rank] = cores
        self.worker_counts: list[int] = []  # 0 where the rank runs the job itself
        for request, cores, was_interrupted in zip(requests, self.cores, interruptions, strict=True):
            if request == AUTO or (request is None and spec.scheme == AUTO):
                request = max(1, min(round(cores), spec.memory // MIN_WORKER_MEMORY) if spec.memory else round(cores))
            elif request is None:
                request = int(was_interrupted or spec.may_have_waves(on_several_hosts=self.is_multi_host))
            self.worker_counts.append(request)
        self.slot_counts = [max(1, count) for count in self.worker_counts]  # of concurrent tasks
        self.usable_cores = sum(map(min, self.cores, self.slot_counts))  # that all nodes together can keep busy


class JobLoader:
    """Owns the `Runner`, and initializes the job in it.

    Some jobs work only in the rank: they reference an object that cannot be pickled, or call MPI in `setup`. Unless
    --workers is given, such a job falls back to an `InProcessRunner`.
    """

    def __init__(self, session: Session, worker_count: int) -> None:
        self._session = session
        spec = session.spec
        self._recorder = start_recording() if spec.checkpoint else None
        if self._recorder and self._recorder.has_preloaded_libraries and spec.snapshot:
            # An earlier step of a Cluster has imported them. Only in a new worker can their reads be recorded.
            self._recorder.record_unobserved("a library that an earlier step has loaded")
            if spec.workers is None:
                worker_count = max(worker_count, 1)
        if worker_count:
            from cdcmr.runtime.workers.pool import WorkerPool
        self.runner: Runner = WorkerPool(session, worker_count) if worker_count else InProcessRunner(session.abort)
        self._completed_calls: list[Call[Any]] = []

    def initialize(self, call: Call[T]) -> T:
        """Run `call` in every process of the job. After a fallback to the rank, replay the earlier calls first."""
        try:
            result = self.runner.initialize(call)
        except (SnapshotError, Failure) as error:
            can_retry = isinstance(error, SnapshotError) or error.can_retry_in_process
            if not (can_retry and self.runner.worker_count and self._session.spec.workers is None):
                raise
            logger.debug("The job cannot run in a worker: %s", error)
            self._session.warn("the job cannot run in workers, so each rank runs it itself; --verbose says why")
            self.runner.close(has_succeeded=False)
            self.runner = InProcessRunner(self._session.abort)
            for earlier_call in self._completed_calls:
                self.runner.initialize(earlier_call)
            result = self.runner.initialize(call)
        self._completed_calls.append(call)
        return result

    def __enter__(self) -> "JobLoader":
        return self

    def __exit__(self, exception_type: object, *details: object) -> None:
        self.runner.close(has_succeeded=exception_type is None)
        if self._recorder:
            self._recorder.stop()


class JobSetup:
    """The configuration of a run, as known before it reads any input."""

    def __init__(self, session: Session, resources: ExitStack) -> None:
        """Collective. Load the job and the placement, and check that all ranks have the same."""
        spec, world = session.spec, session.world
        self.nodes = NodeResources(session)
        self.loader = resources.enter_context(JobLoader(session, self.nodes.worker_counts[world.rank]))
        # A task's memory limit is equal on all nodes, since it determines block boundaries.
        memory = spec.memory and spec.memory // max(self.nodes.slot_counts)
        self.settings = replace(spec.settings, memory=memory, scratch=spec.scratch and os.path.abspath(spec.scratch))
        begin_run(self.settings)  # the rank opens files too, and so needs their encoding
        loaded = self._load_job(session)
        self.traits, self.code_digest = loaded.traits, loaded.code_digest

        with session.abort.track_activity("reading the placement"):
            given = None if spec.placement is None else load_placement(spec.placement)
        self.placement_digest = compute_placement_digest(given) if given else None
        self.shared_digest = _compute_shared_digest(session)
        job_digest = loaded.digest if isinstance(spec.job, str) or spec.snapshot else compute_source_digest(spec.job)
        shared_digest = None if spec.snapshot else self.shared_digest
        check_equal_properties(world.gather(get_run_properties(spec, job_digest, shared_digest, self.placement_digest)))
        world.broadcast(None)  # rank 0 does not block here, so this message travels together with the placement

        declared = given or place_input(session, loaded.traits, loaded.function_count)
        if loaded.function_count not in (None, declared.function_count):
            actual = format_count(declared.function_count, "function")
            raise InputError(f"mapreduce.job.reduces is {loaded.function_count}, but the run has {actual}")
        # Then cdcmr has split and placed the input, which every node can therefore read.
        self.is_auto_placed = not given and all(node.root is None for node in declared.nodes)
        self._assign_ranks(session, declared)
        if spec.scratch is not None and not os.path.isdir(spec.scratch):
            raise InputError(f"--scratch {spec.scratch} is not a directory on {session.abort.node_names[world.rank]}")
        if spec.uncoded_fallback and spec.scheme not in ROUND_SCHEMES and not spec.is_compared:
            raise InputError(f"--uncoded-fallback needs --scheme osct or fsct, not {get_scheme_name(spec.scheme)}")

        self.network: Network | None = None  # only rank 0, which plans, has these two
        self.scheme: Scheme | None = None
        if world.rank == 0 and spec.network is not None:
            self.network = load_network(spec.network, self.declared_names).select_nodes(session.abort.node_names)
            if spec.emulate:
                self.network.check_emulation(spec.transport, self.nodes.hosts)
        if world.rank == 0 and spec.scheme != AUTO:
            with session.abort.track_activity(f"loading the scheme {get_scheme_name(spec.scheme)}"):
                self.scheme = load_scheme(spec.scheme, world.size, uncoded_fallback=spec.uncoded_fallback)

    def _load_job(self, session: Session) -> LoadedJob:
        spec, snapshot = session.spec, session.spec.snapshot
        if spec.checkpoint and not snapshot:  # under mpirun, each rank captures its own
            with suppress(SnapshotError):
                snapshot = capture_job_snapshot(spec.job, shared=spec.shared, for_checkpoint=True, in_rank=True)
        source = JobSource(spec.job, spec.shared, self.settings, snapshot, bool(spec.checkpoint))
        loaded = self.loader.initialize(Call(f"loading the job {spec.job_name}", load, source))
        if loaded.imports_mpi and spec.workers is None:  # it may name files by its MPI rank, or act once on rank 0
            self.loader.runner.worker_count = min(self.loader.runner.worker_count, 1)
        for warning in dict.fromkeys(loaded.warnings):
            session.warn(warning)
        return loaded

    def _assign_ranks(self, session: Session, declared: Placement) -> None:
        """Fit the `declared` placement, which includes the excluded nodes, to the ranks that are running."""
        self.declared_names = [node.name for node in declared.nodes]
        excluded = find_excluded_ranks(session.spec, self.declared_names)
        if self.is_auto_placed and excluded:
            declared = declared.with_substitute_holders(excluded, self.traits.merges_files)
        self.placement = fit_to_ranks(session.spec, declared, session.world.size)
        session.abort.set_node_names([node.name for node in self.placement.nodes])
        node_indexes = list(map(self.declared_names.index, session.abort.node_names))
        self.node_index = node_indexes[session.world.rank]  # the rank that it would have if no node were excluded
        self.active_nodes = to_nodeset(rank for rank, index in enumerate(node_indexes) if index not in excluded)
        remaining = ~to_nodeset(excluded)
        self.orphaned_functions = [index for index, nodes in enumerate(declared.reducers) if not nodes & remaining]


def _compute_shared_digest(session: Session) -> str | None:
    """Return the digest of `spec.shared` if a checkpoint is keyed by it, or if ranks under mpirun must compare it."""
    spec = session.spec
    if spec.shared is None or (spec.snapshot and not spec.checkpoint):
        return None
    from cdcmr.serialization.snapshot.digests import compute_digest

    with session.abort.track_activity("computing the digest of `shared`"):
        return compute_digest(spec.shared)


class ShuffleStrategy(NamedTuple):
    """How to shuffle the values: as the options specify, or as `auto` has chosen."""

    scheme_name: str
    transport: str
    scheme: Scheme | str  # only rank 0, which plans, needs these two
    network: Network | None
    stragglers: NodeSet = 0
    auto: dict[str, Any] | None = None  # the candidates that `auto` evaluated, for the report
