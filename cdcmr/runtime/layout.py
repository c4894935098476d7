"""Derive the nodes, the placement and the input directories of a run from its `Spec`. The launcher uses this too."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import ceil, comb
from typing import TYPE_CHECKING, Any

from cdcmr.errors import InputError
from cdcmr.io.manifest import RANK_PLACEHOLDER as RANK_PLACEHOLDER
from cdcmr.io.manifest import read_manifest
from cdcmr.spec import AUTO, DEFAULT_NODES, Spec
from cdcmr.topology.placement import MAX_NODES, Node, Placement
from cdcmr.utils.cpu import count_usable_cores
from cdcmr.utils.units import format_count

if TYPE_CHECKING:
    from cdcmr.topology.network import Network

MIN_BYTES_PER_RANK = 4 << 20  # less input does not amortize the start of a rank


def expand_rank(pattern: str, node_index: int) -> str:
    """Return the path `pattern` with `{rank}` replaced by `node_index`."""
    return pattern.replace(RANK_PLACEHOLDER, str(node_index))


class InlinePlacement(dict[str, Any]):
    """A placement that is part of another file. Its relative paths start at `directory`, which contains that file."""

    def __init__(self, fields: Mapping[str, Any], directory: str) -> None:
        super().__init__(fields)
        self.directory = directory


def load_placement(source: str | Mapping[str, Any]) -> Placement:
    from cdcmr.topology import placement_file  # late, since it imports YAML

    if isinstance(source, Mapping):
        return placement_file.parse_placement_dict(source)
    return placement_file.read_placement(source)


def load_network(source: str | Mapping[str, Any], names: Sequence[str]) -> "Network":
    from cdcmr.topology import network_file

    return network_file.load_network(source, names)


def has_per_node_input(spec: Spec) -> bool:
    """Return True if --input has `{rank}`, so that each node has a separate input directory."""
    has_placeholder = any(RANK_PLACEHOLDER in path and not os.path.lexists(path) for path in spec.input)
    if has_placeholder and len(spec.input) > 1:
        raise InputError(f"an --input with {RANK_PLACEHOLDER} must be the only one")
    return has_placeholder


def has_planned_reducers(spec: Spec) -> bool:
    """Return True if cdcmr chooses the reducers. `auto` does, unless a placement or `{rank}` in --output fixes them."""
    if spec.assign:
        return spec.assign == "planned"
    return spec.scheme == AUTO and spec.placement is None and RANK_PLACEHOLDER not in (spec.output or "")


def get_default_node_count() -> int:
    """Return the number of nodes that a launcher starts if no option specifies it."""
    return 1 if _is_single_mpi_task() else DEFAULT_NODES


def _is_single_mpi_task() -> bool:
    """Return True under `srun -n1 --mpi=pmi2`, which means one node, as `mpirun -n 1` does."""
    is_single = os.environ.get("SLURM_STEP_NUM_TASKS") == os.environ.get("PMI_SIZE") == "1"
    return is_single and "SLURM_PTY_PORT" not in os.environ


def apply_local_defaults(spec: Spec, are_ranks_running: bool = False) -> Spec:
    """Return `spec` with the node and replica counts that suit ranks which cdcmr starts on this host.

    Such ranks shuffle through memory, so coding cannot repay a second Map. Each option that names the nodes, or that
    only matters with coding, keeps the general defaults. `are_ranks_running` keeps the node count, for a `Cluster`.
    """
    if spec.nodes or spec.hosts or spec.placement is not None or spec.network is not None or has_per_node_input(spec):
        return spec
    has_fixed_nodes = are_ranks_running or spec.exclude or _is_single_mpi_task()
    if spec.scheme == AUTO and not has_fixed_nodes:  # it chooses the replicas itself, and its workers use all cores
        return replace(spec, nodes=max(_count_useful_ranks(spec, 2), spec.reducers or 1), is_fitted_to_cores=True)
    if not spec.has_default_scheme or spec.replicas is not None or spec.transport or spec.link_rate:
        return spec
    spec = replace(spec, replicas=1, has_local_defaults=True)
    # A resumed run and a later step look for each node's directory, so those must not depend on the cores.
    if has_fixed_nodes or spec.checkpoint or RANK_PLACEHOLDER in (spec.output or ""):
        return spec
    if spec.memory or spec.workers:  # these are for each node, so further nodes would multiply them
        node_count = min(count_usable_cores(), DEFAULT_NODES)
    else:
        node_count = _count_useful_ranks(spec, DEFAULT_NODES)
    # --retries goes on without the lost nodes, so it needs some to spare.
    return replace(spec, nodes=max(node_count, spec.reducers or 1, DEFAULT_NODES if spec.retries else 1))


def _count_useful_ranks(spec: Spec, small_input_count: int) -> int:
    """Return one rank for each core, but more than `small_input_count` only if the input is large enough for them."""
    core_count = min(count_usable_cores(), MAX_NODES)
    if core_count <= small_input_count:
        return core_count
    from cdcmr.io.listing import list_inputs

    input_bytes = sum(list_inputs(spec.input, skip=spec.output).values())
    return min(core_count, max(small_input_count, input_bytes // MIN_BYTES_PER_RANK))


def choose_function_count(node_count: int, reducer_count: int) -> int:
    """Return the default number of reduce functions for a run with local defaults.

    It is that of `DEFAULT_NODES` nodes if the nodes can share it evenly, so that the parts rarely depend on the host.

    >>> [choose_function_count(node_count, reducer_count=1) for node_count in (1, 2, 3, 4, 5, 64)]
    [4, 4, 6, 4, 5, 64]
    >>> [choose_function_count(node_count, reducer_count=2) for node_count in (1, 2, 3, 4, 5, 64)]
    [6, 6, 6, 6, 10, 64]
    """
    min_count = max(DEFAULT_NODES, comb(DEFAULT_NODES, max(reducer_count, 0)))
    return ceil(min_count / node_count) * node_count if DEFAULT_NODES % node_count else min_count


def list_declared_nodes(spec: Spec) -> list[str]:
    """Return the names of all nodes, including excluded ones. It reads no input data, so a launcher can call it."""
    if spec.placement is not None:
        return [node.name for node in load_placement(spec.placement).nodes]
    node_count = spec.nodes or get_default_node_count()
    if has_per_node_input(spec):
        directories = [expand_rank(spec.input[0], index) for index in range(MAX_NODES)]
        manifest = next(filter(None, (read_manifest(path, allow_incomplete=True) for path in directories)), None)
        if manifest and spec.nodes in (None, len(manifest.nodes)):
            return [node.name for node in manifest.nodes]
        existing_indexes = [index for index, path in enumerate(directories) if os.path.isdir(path)]
        node_count = spec.nodes or max(existing_indexes, default=0) + 1
    return [f"node{index}" for index in range(node_count)]


def find_excluded_ranks(spec: Spec, names: list[str]) -> set[int]:
    """Return the indexes in `names` of the nodes in --exclude, which takes names or, failing that, ranks."""
    excluded = set()
    for node in spec.exclude:
        if node not in names and not (node.isdecimal() and int(node) < len(names)):
            raise InputError(f"there is no node {node!r} to exclude; the nodes are {', '.join(names)}")
        excluded.add(names.index(node) if node in names else int(node))
    if len(excluded) == len(names):
        raise InputError("every node is excluded")
    return excluded


def format_size_mismatch(node_count: int, rank_count: int) -> str:
    """Return the error text for a launch whose rank count does not match the node count.

    >>> format_size_mismatch(3, 1)
    '3 nodes, but 1 rank was started'
    """
    return f"{format_count(node_count, 'node')}, but {format_count(rank_count, 'rank was', 'ranks were')} started"


def fit_to_ranks(spec: Spec, placement: Placement, rank_count: int) -> Placement:
    """Return `placement` for `rank_count` ranks. Excluded nodes either have no rank, or have one and stay idle."""
    node_count = len(placement.nodes)
    excluded = find_excluded_ranks(spec, [node.name for node in placement.nodes])
    if rank_count not in (node_count, node_count - len(excluded)):
        source = f"{spec.placement_name} has" if spec.placement else "--nodes asks for"
        remedy = f"use `mpirun -n {node_count - len(excluded)}`, or no mpirun at all"
        raise InputError(f"{source} {format_size_mismatch(node_count, rank_count)}; {remedy}")
    if excluded:
        placement = placement.with_idle_nodes(excluded) if rank_count == node_count else placement.drop_nodes(excluded)
    return placement.with_one_replica() if spec.is_single_replica else placement


def get_input_directory(spec: Spec, node: Node, node_index: int) -> str:
    """Return the base directory of the files of `node`: its root, else --input, else that of the placement file."""
    if spec.placement is None:
        return node.root or ""
    placement_directory = os.path.dirname(spec.placement) if isinstance(spec.placement, str) else ""
    if isinstance(spec.placement, InlinePlacement):
        placement_directory = spec.placement.directory
    if node.root is not None:
        return os.path.join(placement_directory, os.path.expanduser(node.root))
    return resolve_input_path(spec, node_index) if spec.input else placement_directory


def resolve_input_path(spec: Spec, node_index: int) -> str:
    """Return the first --input path as the node `node_index` sees it."""
    return expand_rank(spec.input[0], node_index) if has_per_node_input(spec) else spec.input[0]
