"""The placement: which nodes hold each file, and which nodes run each reduce function. It is immutable."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

from cdcmr.errors import InputError, check_range
from cdcmr.utils.nodeset import NodeSet, get_members, to_nodeset

# These limits turn a mistyped number into an error before it exhausts memory.
MAX_NODES = 1024
MAX_FILES = 1_000_000
MAX_FUNCTIONS = 100_000
MAX_VALUES = 100_000_000  # files x reduce functions

BALANCING_PASSES = 4  # the first pass places a file without knowing the later ones, and the others correct that


class FileRange(NamedTuple):
    """The bytes behind a file name: all of `path`, or the records that start in [start, stop)."""

    path: str
    start: int = 0
    stop: int | None = None


def divide_range(
    start: int, stop: int, targets: Iterable[float], alignment: int, min_bytes: float = 1, min_last_bytes: float = 1
) -> list[int]:
    """Return the boundaries of the ranges into which [start, stop) is divided, including `start` and `stop`.

    Each of the ascending `targets` is rounded to the nearest multiple of `alignment`. It is then dropped if the range
    before it would have less than `min_bytes`, or if less than `min_last_bytes` would remain after it.

    >>> divide_range(0, 9000, [2990.5, 6020, 8940], alignment=100)
    [0, 3000, 6000, 8900, 9000]
    >>> divide_range(0, 9000, [2990.5, 3100, 8940], alignment=100, min_bytes=500, min_last_bytes=500)
    [0, 3000, 9000]
    """
    boundaries = [start]
    for target in targets:
        offset = round(target / alignment) * alignment
        if boundaries[-1] + min_bytes <= offset <= stop - min_last_bytes:
            boundaries.append(offset)
    return [*boundaries, stop]


@dataclass(frozen=True)
class Node:
    """One node's files and reduce functions. `root` is the base directory of its files."""

    name: str
    files: tuple[str, ...] = ()
    reduces: tuple[int, ...] = ()
    root: str | None = None


@dataclass(frozen=True)
class Placement:
    """The nodes of a run, in rank order."""

    nodes: tuple[Node, ...]
    sizes: Mapping[str, int] = field(default_factory=dict)  # for all files or for none
    ranges: Mapping[str, FileRange] = field(default_factory=dict)  # names that stand for part of a file

    def __post_init__(self) -> None:
        check_counts(len(self.nodes), len(self.holders), self.function_count)

    @cached_property
    def holders(self) -> dict[str, NodeSet]:
        """The nodes that hold each file. Files are ordered by path and start, whoever holds them."""
        holders: dict[str, NodeSet] = {}
        for rank, node in enumerate(self.nodes):
            for name in node.files:
                holders[name] = holders.get(name, 0) | 1 << rank
        return {name: holders[name] for name in sorted(holders, key=lambda name: self.get_file_range(name)[:2])}

    @cached_property
    def function_count(self) -> int:
        return 1 + max((max(node.reduces, default=-1) for node in self.nodes), default=-1)

    @cached_property
    def reducers(self) -> list[NodeSet]:
        """The nodes that compute each reduce function."""
        reducers = [0] * self.function_count
        for rank, node in enumerate(self.nodes):
            for function_index in node.reduces:
                reducers[function_index] |= 1 << rank
        return reducers

    def get_file_range(self, name: str) -> FileRange:
        """Return the path and byte range that a file name stands for."""
        return self.ranges.get(name) or FileRange(name)

    def group_by_path(self, names: Iterable[str]) -> dict[str, list[str]]:
        """Return `names` by the path that each stands for. Thousands of ranges may share a few paths."""
        groups: dict[str, list[str]] = {}
        for name in names:
            groups.setdefault(self.get_file_range(name).path, []).append(name)
        return groups

    def format_node_names(self, nodes: NodeSet) -> str:
        """Return the names of these nodes, joined with commas for a message."""
        return ", ".join(self.nodes[rank].name for rank in get_members(nodes))

    def describe_empty_nodes(self) -> str | None:
        """Return a warning that names the nodes without files, or None if every node has one."""
        if empty := to_nodeset(rank for rank, node in enumerate(self.nodes) if not node.files):
            names = self.format_node_names(empty)
            return f"there are too few files ({len(self.holders)}) for all nodes, so none is on {names}"
        return None

    def drop_replicas(self, dropped_replicas: Collection[tuple[int, str]]) -> "Placement":
        """Return a copy without these (rank, file) replicas. Raise InputError if a file would have none left."""
        nodes = tuple(
            replace(node, files=tuple(name for name in node.files if (rank, name) not in dropped_replicas))
            for rank, node in enumerate(self.nodes)
        )
        remaining = replace(self, nodes=nodes)
        for name, holders in self.holders.items():
            if name not in remaining.holders:
                raise InputError(f"no replica of {name!r} is left: it was only on {self.format_node_names(holders)}")
        return remaining

    def with_substitute_holders(self, ranks: Collection[int], keep_together: bool) -> "Placement":
        """Return a copy in which each file that only these nodes hold is on one other node as well.

        That is for input that all nodes can read. With `keep_together`, files with equal holders go to the same node.
        """
        excluded_nodes = to_nodeset(ranks)
        batches: dict[object, list[str]] = {}
        for name, holders in self.holders.items():
            if not holders & ~excluded_nodes:
                batches.setdefault(holders if keep_together else name, []).append(name)
        sizes = [sum(self.sizes.get(name, 1) for name in names) for names in batches.values()]
        other_nodes = to_nodeset(range(len(self.nodes))) & ~excluded_nodes
        substitutes = add_holders([0] * len(sizes), [other_nodes] * len(sizes), sizes, [1.0] * len(self.nodes), 1)
        files = [list(node.files) for node in self.nodes]
        for names, substitute in zip(batches.values(), substitutes, strict=True):
            files[get_members(substitute)[0]] += names
        return replace(
            self, nodes=tuple(replace(node, files=tuple(files[rank])) for rank, node in enumerate(self.nodes))
        )

    def with_idle_nodes(self, ranks: Collection[int]) -> "Placement":
        """Return a copy in which these nodes have no work. Unassigned reduce functions go to the least busy nodes."""
        reduces = {rank: list(node.reduces) for rank, node in enumerate(self.nodes) if rank not in ranks}
        for function_index, reducers in enumerate(self.reducers):
            if not any(rank in reduces for rank in get_members(reducers)):
                min(reduces.values(), key=len).append(function_index)
        remaining = self.drop_replicas({(rank, name) for rank in ranks for name in self.nodes[rank].files})
        nodes = (replace(node, reduces=tuple(reduces.get(rank, ()))) for rank, node in enumerate(remaining.nodes))
        return replace(remaining, nodes=tuple(nodes))

    def drop_nodes(self, ranks: Collection[int]) -> "Placement":
        """Return a copy without `ranks`. Reduce functions move as in `with_idle_nodes`; later ranks shift down."""
        idle = self.with_idle_nodes(ranks)
        return replace(idle, nodes=tuple(node for rank, node in enumerate(idle.nodes) if rank not in ranks))

    def with_one_replica(self) -> "Placement":
        """Return a copy that keeps each file on only one of its holders, with the bytes spread evenly."""
        sizes = [self.sizes.get(name, 1) for name in self.holders]
        kept = add_holders([0] * len(sizes), list(self.holders.values()), sizes, [1.0] * len(self.nodes), replicas=1)
        pairs = zip(self.holders.items(), kept, strict=True)
        return self.drop_replicas({(rank, name) for (name, old), new in pairs for rank in get_members(old & ~new)})


def add_holders(
    current: Sequence[NodeSet],
    eligible: Sequence[NodeSet],
    sizes: Sequence[int],
    seconds_per_byte: Sequence[float],
    replicas: int,
) -> list[NodeSet]:
    """Return each file's holders, extended so that all nodes take about equally long over their added files.

    Args:
        current: The nodes that hold each file already. They stay, and count as no work.
        eligible: The nodes that may be added to each file.
        sizes: The bytes of each file.
        seconds_per_byte: The time that each node takes for a byte.
        replicas: How many holders a file should have. It gets fewer if too few nodes are eligible.

    Node 1 is half as fast as node 0 here, so it gets one file of the three:

    >>> [get_members(nodes) for nodes in add_holders([0, 0, 0], [0b11] * 3, [10] * 3, [1.0, 2.0], replicas=1)]
    [(0,), (0,), (1,)]
    """
    added = [0] * len(sizes)
    busy_seconds = [0.0] * len(seconds_per_byte)
    largest_first = sorted(range(len(sizes)), key=lambda file: -sizes[file])
    for _ in range(BALANCING_PASSES):
        for file in largest_first:
            size = sizes[file]
            for rank in get_members(added[file]):  # undo the choice of the previous pass
                busy_seconds[rank] -= size * seconds_per_byte[rank]
            candidates = get_members(eligible[file] & ~current[file])
            by_finish_time = sorted(candidates, key=lambda rank: busy_seconds[rank] + size * seconds_per_byte[rank])
            missing = max(0, replicas - current[file].bit_count())
            added[file] = to_nodeset(by_finish_time[:missing])
            for rank in get_members(added[file]):
                busy_seconds[rank] += size * seconds_per_byte[rank]
    return [old | new for old, new in zip(current, added, strict=True)]


def check_counts(nodes: int, files: int, functions: int) -> None:
    """Raise InputError if a placement of this size would be empty or over the limits."""
    check_range("the number of nodes", nodes, 1, MAX_NODES)
    check_range("the number of files", files, 1, MAX_FILES)
    check_range("the number of functions", functions, 1, MAX_FUNCTIONS)
    check_range("files x functions", files * functions, 1, MAX_VALUES)


def build_placement(
    nodes: int,
    holders: Mapping[str, Iterable[int]],
    reducers: Iterable[Iterable[int]],
    sizes: Mapping[str, int] | None = None,
    ranges: Mapping[str, FileRange] | None = None,
) -> Placement:
    """Return the placement that has these holders for each file and these reducers for each reduce function."""
    files: list[list[str]] = [[] for _ in range(nodes)]
    reduces: list[list[int]] = [[] for _ in range(nodes)]
    for name, ranks in holders.items():
        for rank in ranks:
            files[rank].append(name)
    for function_index, ranks in enumerate(reducers):
        for rank in ranks:
            reduces[rank].append(function_index)
    node_list = [Node(f"node{rank}", tuple(files[rank]), tuple(reduces[rank])) for rank in range(nodes)]
    return Placement(tuple(node_list), sizes or {}, ranges or {})
