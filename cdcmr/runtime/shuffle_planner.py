"""Rank 0's side of the plan stage. The other ranks import neither this module nor the planners behind it.

`planning.cells` defines cells and needers.
"""

import platform
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np

from cdcmr.errors import JobError
from cdcmr.planning import bounds
from cdcmr.planning.cells import CellTable, sum_value_sizes
from cdcmr.planning.plan import NodePlan
from cdcmr.planning.planner import make_plan
from cdcmr.planning.routing.links import Bottleneck, Links
from cdcmr.runtime.job_setup import JobSetup, ShuffleStrategy
from cdcmr.runtime.map_output import ValueIndex
from cdcmr.runtime.session import Session
from cdcmr.runtime.tasks import Assignment, MapTask
from cdcmr.runtime.value_store import ReceivedRanges, subtract_received
from cdcmr.shuffle.executor import PacketLog
from cdcmr.shuffle.global_plan import GlobalPlan, PlanTemplate, ShuffleOptions, plan_shuffle
from cdcmr.shuffle.timeline import Timeline
from cdcmr.topology.network import Network, make_shared_medium
from cdcmr.transport.startup import get_library_version
from cdcmr.utils.arrays import (
    BitsetArray,
    BoolArray,
    IntArray,
    compute_offsets,
    concat_tables,
    from_bitsets,
    group_rows,
    has_member,
    sum_by_group,
    to_bitsets,
    to_int_array,
)
from cdcmr.utils.nodeset import get_members

MULTICAST_HINT_BUDGET_SECONDS = 0.5  # for predicting whether multicast would have been faster
PACKET_MEMORY_FRACTION = 1 / 8  # of --memory, for packets in flight
DIAGRAM_COLUMNS = 240  # in the diagram of a placement
HASH_SEED_HINT = (
    "Sets iterate in a different order on these ranks, so sort any set that the job goes through, or start the ranks "
    "with PYTHONHASHSEED=0 (and Python 3.12, if a set holds None). Else: "
)

# What a rank reports of its tasks that no earlier wave had, by task index: the digests of all, and the value indexes
# of those for which it is the reporting holder. The third field identifies its hash seed.
TaskReport = tuple[dict[int, int], dict[int, ValueIndex], int]


class ValueTable:
    """The sizes, digests and holders of all values of one wave's tasks, by block."""

    def __init__(self, assignment: Assignment, indexes: Sequence[ValueIndex], mask: BoolArray) -> None:
        self.assignment, self.value_index = assignment, concat_tables(indexes)
        self.block_counts = to_int_array(len(index.raw) for index in indexes)
        self.holders = np.repeat(to_bitsets(assignment.holders, assignment.node_count), self.block_counts, axis=0)
        self.has_all_values = bool(mask.all())
        self.selected_sizes = self.value_index.sizes * np.repeat(mask, self.block_counts, axis=0)

    def iter_expected_values(self) -> Iterator[tuple[IntArray, ValueIndex]]:
        """Yield the arguments from which each rank's `ValueStore` allocates its receive buffers."""
        index, blocks = self.value_index, np.arange(len(self.holders))
        for rank in range(self.assignment.node_count):
            remote = np.flatnonzero(~has_member(self.holders, blocks, rank))
            entries = np.ix_(remote, to_int_array(self.assignment.list_functions(rank)))
            yield self.block_counts, ValueIndex(index.raw[remote], self.selected_sizes[entries], index.digests[entries])

    def sum_by_holders(self, sizes: IntArray) -> tuple[BitsetArray, IntArray]:
        """Return the distinct holder sets, and for each the sum of its rows of `sizes`."""
        groups, first_rows = group_rows(self.holders)
        return self.holders[first_rows], sum_by_group(groups, sizes, len(first_rows))

    def compute_cells(self, sizes: IntArray) -> CellTable:
        """Return the cell sizes for values of `sizes`, by block and function."""
        return sum_value_sizes(*self.sum_by_holders(sizes), self.assignment.reducers)

    def compute_missing_cells(self, received: ReceivedRanges) -> CellTable:
        """Return the cell sizes for the bytes that some reducer neither holds nor has `received`."""
        sizes, assignment = self.value_index.sizes, self.assignment
        blocks, function_indexes = np.nonzero(sizes)
        needers = to_bitsets(assignment.reducers, assignment.node_count)[function_indexes] & ~self.holders[blocks]
        ranges = subtract_received(blocks, function_indexes, sizes[blocks, function_indexes], needers, received)
        return CellTable.from_values(self.holders[blocks[ranges.value_row]], ranges.needers, ranges.length)


class ShufflePlanner:
    """Plans each wave, and accumulates what the report shows of all waves.

    Attributes:
        timeline: The rounds and messages of the waves so far.
        report_fields: Those that describe the values and their plans, once the last wave is planned.
    """

    def __init__(self, session: Session, setup: JobSetup) -> None:
        self._session, self._setup = session, setup
        self._running_plans: deque[GlobalPlan] = deque()
        self._template: PlanTemplate | None = None
        self._predicted_seconds = 0.0
        self._note: str | None = None  # the first note of any plan
        self._value_indexes: dict[MapTask, ValueIndex] = {}
        self.timeline = Timeline(keeps_messages=bool(session.spec.trace))
        self.report_fields: dict[str, Any] = {}

    def build_value_table(self, assignment: Assignment, mask: BoolArray, reports: Sequence[TaskReport]) -> ValueTable:
        """Raise JobError unless replicas are identical, since decoding subtracts one replica's bytes from another's."""
        new_indexes = {index: entry for _, value_indexes, _ in reports for index, entry in value_indexes.items()}
        for index in sorted(new_indexes):
            task, holders = assignment.tasks[index], assignment.holders[index]
            self._value_indexes[task], ranks = new_indexes[index], get_members(holders)
            if len({reports[rank][0][index] for rank in ranks}) > 1:
                names = assignment.format_nodes(holders)
                hint = HASH_SEED_HINT if len({reports[rank][2] for rank in ranks}) > 1 else ""
                raise JobError(
                    f"{names} mapped identical copies of {task} to different values. {hint}The mapper or combiner is "
                    "not deterministic: look for random numbers, the clock, object ids, or state kept between files"
                )
        return ValueTable(assignment, [self._value_indexes[task] for task in assignment.tasks], mask)

    def plan_wave(
        self, table: ValueTable, strategy: ShuffleStrategy, received: ReceivedRanges, budget: float, is_last: bool
    ) -> list[NodePlan]:
        """Plan the shuffle of the selected values of `table`, except for `received`. Return each rank's part."""
        with self._session.abort.track_activity("planning the shuffle"):
            if len(received.block):
                cells = table.compute_missing_cells(received)
            else:
                cells = table.compute_cells(table.selected_sizes)
            plan = plan_shuffle(cells, self._get_options(strategy, table.assignment), budget, self._template)
            prediction = plan.predict_bottleneck()
            self._running_plans.append(plan)
            self._template = None if is_last else plan.template
            self._predicted_seconds += prediction.seconds if prediction else 0
            self._note = self._note or plan.plan.note
            if is_last:
                all_cells = cells if table.has_all_values else table.compute_cells(table.value_index.sizes)
                self.report_fields = self._compute_report_fields(table, strategy, all_cells, prediction)
            return list(plan.split_by_node())

    def record_packet_logs(self, packet_logs: Sequence[PacketLog]) -> None:
        """Add the wave that has just ended to the timeline. Waves end in the order in which they were planned."""
        self.timeline.add_shuffle(self._running_plans.popleft(), packet_logs)

    def _get_options(self, strategy: ShuffleStrategy, assignment: Assignment) -> ShuffleOptions:
        spec, scheme = self._session.spec, strategy.scheme
        if hasattr(scheme, "with_placement"):  # a user's scheme
            # `assignment` has only this wave's tasks, but omits the replicas that have proved unreadable.
            tasks = zip(assignment.tasks, assignment.holders, strict=True)
            mapped = ((split.name, holders) for task, holders in tasks for split in task.splits)
            scheme = scheme.with_placement(chain(self._setup.placement.holders.items(), mapped), assignment.reducers)
        return ShuffleOptions(
            self._session.abort.node_names,
            scheme,
            strategy.transport,
            strategy.network,
            serial=spec.schedule == "serial",
            emulated=self._get_emulated_network(strategy.network),
            buffer_bytes=spec.memory and int(PACKET_MEMORY_FRACTION * spec.memory),
            on_one_host=not self._setup.nodes.is_multi_host,
        )

    def _get_emulated_network(self, network: Network | None) -> Network | None:
        spec, names = self._session.spec, self._session.abort.node_names
        if spec.is_emulated and spec.timed_runs:  # the warm-up of `compare` is not timed, so nothing limits it
            return make_shared_medium(names, np.inf)
        if spec.link_rate:
            return make_shared_medium(names, spec.link_rate)
        return network if spec.emulate else None

    def _compute_report_fields(
        self, table: ValueTable, strategy: ShuffleStrategy, cells: CellTable, prediction: Bottleneck | None
    ) -> dict[str, Any]:
        """Return the totals of all waves. `cells` covers all of them, and `prediction` is that of the last."""
        function_bytes = table.value_index.sizes.sum(axis=0)
        value_bytes, is_compared = int(function_bytes.sum()), self._session.spec.is_compared
        return {
            **({"setting": self._describe_environment(table, strategy.network)} if is_compared else {}),
            "bytes": {"values": value_bytes, "uncompressed": int(table.value_index.raw.sum())},
            "uncoded_load": int(cells.sizes.sum()) / max(value_bytes, 1),
            "lower_bound": bounds.compute_lower_bound(cells) / max(value_bytes, 1),
            "largest_function": {"function": int(function_bytes.argmax()), "bytes": int(function_bytes.max())},
            "plan_note": self._note,
            "predicted": prediction
            and {
                "shuffle_seconds": self._predicted_seconds,
                "limit": prediction.limit,
                "by_multicast": self._predict_multicast_seconds(strategy, cells),
            },
        }

    def _predict_multicast_seconds(self, strategy: ShuffleStrategy, cells: CellTable) -> float | None:
        """Predict the time of `joint` over multicast, for a run that could have used multicast and did not."""
        spec, network = self._session.spec, strategy.network
        may_gain = strategy.transport != "multicast" and strategy.scheme_name != "uncoded" and not strategy.auto
        if not (network and network.multicast and may_gain and spec.schedule != "serial"):
            return None
        links, budget = Links(network, multicast=True), min(MULTICAST_HINT_BUDGET_SECONDS, spec.plan_budget)
        return links.predict_time(make_plan("joint", cells, budget, links)).seconds

    def _describe_environment(self, table: ValueTable, network: Network | None) -> dict[str, Any]:
        """Return the versions, network and placement that a comparison shows for this run."""
        spec = self._session.spec
        holder_sets, sizes = table.sum_by_holders(table.value_index.sizes)
        network_lines = []
        if described := self._get_emulated_network(network) or network:
            origin = "only planned for, and not emulated or measured:" if spec.network is not None else "probed:"
            network_lines = ["emulated:" if spec.is_emulated else origin, *described.describe()]
        return {
            "versions": {"Python": platform.python_version(), "NumPy": np.__version__, **get_library_version()},
            "network": network_lines,
            "replicas": spec.replicas,
            "held": _compute_held_ranges(holder_sets, sizes.sum(axis=1), self._session.world.size),
        }


def _compute_held_ranges(holders: BitsetArray, sizes: IntArray, node_count: int) -> list[list[list[float]]]:
    """Map all values, sorted by holder set, to the interval [0, 1]. Return the subranges that each node holds."""
    ranks = list(map(get_members, from_bitsets(holders)))
    order = np.array(sorted(range(len(ranks)), key=ranks.__getitem__), int)
    boundaries = compute_offsets(sizes[order]) / max(sizes.sum(), 1)
    if len(order) > DIAGRAM_COLUMNS and sizes.any():  # too many sets to draw: sample the middle of each column
        order = order[np.searchsorted(boundaries, (np.arange(DIAGRAM_COLUMNS) + 0.5) / DIAGRAM_COLUMNS) - 1]
        boundaries = np.linspace(0, 1, DIAGRAM_COLUMNS + 1)
    ranges = []
    for node in range(node_count):
        starts_and_ends = np.flatnonzero(np.diff(has_member(holders, order, node), prepend=False, append=False))
        ranges.append(boundaries[starts_and_ends].round(4).reshape(-1, 2).tolist())
    return ranges
