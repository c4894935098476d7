"""Create the placement of a run that has no placement file.

Input that is distributed over the nodes stays where it is. Input that all nodes can read is split and replicated
evenly. Only rank 0 does that, so the modules for it are imported late.
"""

from dataclasses import replace
from functools import partial

from cdcmr.errors import InputError
from cdcmr.io.datasets import find_manifest
from cdcmr.io.listing import check_no_unlisted_files, list_inputs
from cdcmr.io.manifest import Manifest
from cdcmr.job.definition import STREAMING_SPLIT_BYTES, JobTraits
from cdcmr.job.tasks import is_splittable
from cdcmr.runtime.layout import (
    choose_function_count,
    expand_rank,
    find_excluded_ranks,
    has_per_node_input,
    list_declared_nodes,
    resolve_input_path,
)
from cdcmr.runtime.session import Session
from cdcmr.runtime.tasks import AUTO_TASKS_PER_NODE
from cdcmr.spec import DEFAULT_NODES, DEFAULT_REPLICAS, Spec, format_flag
from cdcmr.topology.discovery import NodeDirectory, build_placement_from_directories, read_node_directory
from cdcmr.topology.placement import MAX_NODES, Placement, build_placement


def place_input(session: Session, traits: JobTraits, job_function_count: int | None) -> Placement:
    """Collective. Return the placement. `job_function_count` is what the job's Hadoop options request, if anything."""
    spec, world = session.spec, session.world
    directories = _gather_node_directories(session)
    function_count = job_function_count if spec.functions is None else spec.functions
    placement = None
    if world.rank == 0:
        with session.abort.track_activity("listing the input"):
            if directories:
                placement = _place_distributed_input(spec, traits, directories, function_count)
            else:
                placement = _place_shared_input(spec, traits, world.size, function_count)
    placement = world.broadcast(placement)
    assert placement
    return placement


def get_split_alignment(spec: Spec, traits: JobTraits) -> int:
    """Return the number of bytes of which every split offset must be a multiple."""
    return spec.split or (STREAMING_SPLIT_BYTES if traits.maps_by_command else 1)


def _gather_node_directories(session: Session) -> list[NodeDirectory]:
    """Collective. On rank 0, return each node's input directory, or an empty list if the input is not distributed."""
    spec, world = session.spec, session.world
    if not has_per_node_input(spec):
        has_manifest = world.rank == 0 and len(spec.input) == 1 and bool(find_manifest(spec.input[0]))
        if not world.broadcast(has_manifest):
            return []
    node_count = spec.nodes or world.size
    node_indexes = list(range(node_count))  # of the running nodes, by rank
    if node_count > world.size:
        excluded = find_excluded_ranks(spec, list_declared_nodes(spec))
        node_indexes = [node_index for node_index in node_indexes if node_index not in excluded]
    if len(node_indexes) != world.size:
        node_indexes = list(range(world.size))  # `fit_to_ranks` reports the mismatch

    node_index = node_indexes[world.rank]
    local_directory = read_node_directory(resolve_input_path(spec, node_index))
    if local_directory.manifest:
        check_no_unlisted_files(
            local_directory.root, local_directory.manifest, spec.output and expand_rank(spec.output, node_index)
        )
    directories = dict(zip(node_indexes, world.gather(local_directory), strict=False))
    are_identical = all(directory.sizes == local_directory.sizes for directory in directories.values())
    if not directories or (are_identical and not has_per_node_input(spec)):
        return []
    manifest = next((directory.manifest for directory in directories.values() if directory.manifest), None)
    return [
        directories.get(node_index) or _read_absent_node_directory(spec, node_index, manifest)
        for node_index in range(node_count)
    ]


def _read_absent_node_directory(spec: Spec, node_index: int, manifest: Manifest | None) -> NodeDirectory:
    """Return the directory of a node without a rank. Without a `manifest`, a resumed run must be able to list it."""
    if manifest or not spec.checkpoint:
        return NodeDirectory("", manifest, {})
    directory = read_node_directory(path := resolve_input_path(spec, node_index))
    if directory.sizes is None:
        raise InputError(
            f"node{node_index} is gone, and its files in {path} cannot be listed; "
            "list the files in a placement, as `cdcmr place scan` does"
        )
    return directory


def _place_distributed_input(
    spec: Spec, traits: JobTraits, directories: list[NodeDirectory], function_count: int | None
) -> Placement:
    from cdcmr.topology.generators import assign_functions

    for name in ("replicas", "split"):
        if getattr(spec, name) is not None:
            raise InputError(
                f"{format_flag(name)} applies to splitting the input, but {spec.input[0]} is spread over the nodes"
            )
    placement, node_count = build_placement_from_directories(directories, spec.input[0]), len(directories)
    reducer_ranks = assign_functions(node_count, _get_reducer_count(spec, traits, node_count), function_count)
    reduced_by_rank = [
        tuple(index for index, group in enumerate(reducer_ranks) if rank in group) for rank in range(node_count)
    ]
    pairs = zip(placement.nodes, reduced_by_rank, strict=True)
    return replace(placement, nodes=tuple(replace(node, reduces=indexes) for node, indexes in pairs))


def _place_shared_input(spec: Spec, traits: JobTraits, rank_count: int, function_count: int | None) -> Placement:
    from cdcmr.topology.generators import assign_functions
    from cdcmr.topology.splits import SplitRules, split_and_place

    node_count = DEFAULT_NODES if spec.is_fitted_to_cores else spec.nodes or rank_count
    replica_count = min(DEFAULT_REPLICAS, node_count) if spec.replicas is None else spec.replicas
    reducer_count = _get_reducer_count(spec, traits, node_count)
    if spec.has_local_defaults and function_count is None:
        function_count = choose_function_count(node_count, spec.reducers or traits.reducers)
    rules = SplitRules(partial(is_splittable, traits), get_split_alignment(spec, traits), in_order=traits.merges_files)
    sizes = list_inputs(spec.input, skip=spec.output)
    placement = split_and_place(sizes, rules, node_count, replica_count, reducer_count, function_count)
    if not spec.is_fitted_to_cores:
        return placement
    # Produce the same parts as with DEFAULT_NODES: keep the functions, and any ranges that could affect the output.
    function_count, rank_count = placement.function_count, spec.nodes or rank_count
    if rank_count > node_count and traits.merges_files and not traits.has_sampler:
        placement = split_and_place(sizes, rules, min(AUTO_TASKS_PER_NODE * rank_count, MAX_NODES), 1)
    holders = dict.fromkeys(placement.holders, range(rank_count))
    reducer_ranks = assign_functions(rank_count, min(reducer_count, rank_count), function_count)
    return replace(placement, nodes=build_placement(rank_count, holders, reducer_ranks).nodes)


def _get_reducer_count(spec: Spec, traits: JobTraits, node_count: int) -> int:
    """Return the number of reducers of each function. --reducers overrides the job's."""
    return min(traits.reducers, node_count) if spec.reducers is None else spec.reducers
