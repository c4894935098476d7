"""Input splits, map tasks, and the assignment of tasks and functions to nodes. All ranks have identical copies."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from math import inf
from typing import NamedTuple

from cdcmr.topology.placement import Placement
from cdcmr.utils.nodeset import NodeSet, get_members, has_node

# Under `auto`, each node gets several tasks, because only a task that has not started can be stolen.
AUTO_TASKS_PER_NODE = 3


class InputSplit(NamedTuple):
    """The records of one of the placement's files that start in the bytes [start, stop) of the file on disk."""

    file_index: int  # in input order
    start: int
    stop: int | None  # None for the end of the file
    name: str
    size: int


class MapTask(NamedTuple):
    """Adjacent splits that are mapped together, so that equal keys are combined before the shuffle."""

    splits: tuple[InputSplit, ...]

    @property
    def size(self) -> int:
        """The input bytes, plus one for each split, because an empty file takes time too."""
        size = 0
        for split in self.splits:  # most tasks have one split, for which a generator would take several times as long
            size += split.size + 1
        return size

    def find_data_local_nodes(self, placement: Placement) -> NodeSet:
        """Return the nodes that have a replica of every file of this task."""
        nodes = -1  # every node
        for split in self.splits:
            nodes &= placement.holders[split.name]
        return nodes

    def __str__(self) -> str:
        return format_file_names(self.splits[0].name, self.splits[-1].name)


def format_file_names(first: str, last: str) -> str:
    return repr(first) if first == last else f"{first!r} to {last!r}"


def group_into_tasks(splits: Iterable[InputSplit], placement: Placement, max_bytes: float = inf) -> list[MapTask]:
    """Group adjacent `splits` that have the same holders into tasks of at most `max_bytes`."""
    groups: list[list[InputSplit]] = []
    group_holders, group_size = 0, 0
    for split in splits:
        holders = placement.holders[split.name]
        if holders == group_holders and group_size + split.size + 1 <= max_bytes:
            groups[-1].append(split)
            group_size += split.size + 1
        else:
            groups.append([split])
            group_holders, group_size = holders, split.size + 1
    return [MapTask(tuple(group)) for group in groups]


@dataclass(frozen=True)
class Assignment:
    """The nodes that hold the values of each map task, and the nodes that reduce each function."""

    node_names: Sequence[str]  # by rank
    tasks: Sequence[MapTask]  # in input order
    holders: Sequence[NodeSet]  # by task
    reducers: Sequence[NodeSet]  # by function
    recommended_function_count: int | None = None  # a larger --functions that would have balanced the reducers better

    @property
    def node_count(self) -> int:
        return len(self.node_names)

    def list_functions(self, rank: int) -> list[int]:
        return [index for index, nodes in enumerate(self.reducers) if has_node(nodes, rank)]

    def format_nodes(self, nodes: NodeSet) -> str:
        return ", ".join(self.node_names[rank] for rank in get_members(nodes))


def select_reporting_holder(holders: NodeSet, offset: int = 0) -> int:
    """Return the one holder that reports a task's sample, sizes and counters. It varies with both arguments."""
    ranks = get_members(holders)
    return ranks[(sum(ranks) + offset) % len(ranks)]
