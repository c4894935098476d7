"""The plan and shuffle stages, on every rank. `ShuffleManager` runs both once for each wave.

To plan a wave, the ranks send the sizes and digests of their values to rank 0, whose `ShufflePlanner` sends each its
part of the plan. The last wave, which is often the only one, delivers all values that are still missing.
"""

import time
from collections import Counter
from dataclasses import asdict
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cdcmr.planning.plan import NodePlan
from cdcmr.runtime.checkpoint.base import Checkpoint
from cdcmr.runtime.job_setup import JobSetup, ShuffleStrategy
from cdcmr.runtime.map_output import MapOutput, ReduceInput
from cdcmr.runtime.session import Session
from cdcmr.runtime.tasks import Assignment, MapTask, select_reporting_holder
from cdcmr.runtime.value_store import NOTHING_RECEIVED, ReceivedRanges, ValueStore
from cdcmr.shuffle.client import MulticastOptions, ProgressCallback, ShuffleClient
from cdcmr.shuffle.executor import PacketLog
from cdcmr.spec import Spec
from cdcmr.transport.waiting import Coroutine
from cdcmr.utils.arrays import BoolArray
from cdcmr.utils.fault_points import FaultPoint, trigger_fault_point
from cdcmr.utils.interpreter import track_import_time

if TYPE_CHECKING:
    from cdcmr.runtime.shuffle_planner import ShufflePlanner, TaskReport


class WavePlan(NamedTuple):
    """All that one rank needs to shuffle one wave."""

    node_plan: NodePlan
    values: ValueStore  # with receive buffers for the values of this wave
    received: ReceivedRanges  # the ranges that an earlier attempt has delivered


def get_multicast_options(spec: Spec) -> MulticastOptions:
    return MulticastOptions(spec.interface, spec.group, spec.port, spec.max_rate)


class ShuffleManager:
    """Plans and runs the waves of a run, and accumulates their time and traffic.

    Attributes:
        planning_world: For the collectives that choose and plan a wave, which may overlap those of a running one.
        plan_seconds: The planning time of each wave so far.
        timeline_offset: The time from the start of the run to the origin of the timeline, in seconds.
    """

    def __init__(self, session: Session, setup: JobSetup, client: ShuffleClient, checkpoint: Checkpoint) -> None:
        self._session, self._setup, self.client, self._checkpoint = session, setup, client, checkpoint
        self.planning_world = session.world.branch()
        self._planned_masks: dict[MapTask, BoolArray] = {}  # by function: whether an earlier wave had the values
        self._earlier_waves: list[ValueStore] = []
        self._traffic = Counter[str]()
        self._time_origin: float | None = None
        self._plan_budget = session.spec.plan_budget
        self.plan_seconds: list[float] = []
        self.timeline_offset = 0.0

    @cached_property
    def planner(self) -> "ShufflePlanner":
        """The planner. Only rank 0 may use it, so that the other ranks do not import the planning code."""
        with track_import_time():
            from cdcmr.runtime.shuffle_planner import ShufflePlanner

        return ShufflePlanner(self._session, self._setup)

    def synchronize(self, wave_count: int = 1) -> float:
        """Collective, and a barrier. Return the origin of the timeline, as a monotonic time.

        The first call sets that origin, and divides the plan budget by `wave_count`.
        """
        now = self.client.synchronize()
        if self._time_origin is None:
            self._time_origin = now
            self.timeline_offset = self._session.phases.get_elapsed_seconds() - (time.monotonic() - now)
            self._plan_budget /= wave_count
        return self._time_origin

    def plan_wave(
        self, output: MapOutput, assignment: Assignment, strategy: ShuffleStrategy, mask: BoolArray | None = None
    ) -> Coroutine[WavePlan]:
        """Collective. Plan the values that `mask` selects by task and function, or else the last wave.

        All holders must have finished the tasks of `assignment`. An earlier wave may be running meanwhile.
        """
        start_time, is_last = time.perf_counter(), mask is None
        trigger_fault_point(FaultPoint.PLAN)
        session, world, planned = self._session, self.planning_world, self._planned_masks
        reports = yield from world.igather(self._describe_new_tasks(output, assignment))
        if mask is None:
            mask = np.ones((len(assignment.tasks), len(assignment.reducers)), bool)
            for index, task in enumerate(assignment.tasks):
                if task in planned:
                    mask[index] = ~planned[task]
        else:
            planned |= {task: row | planned.get(task, False) for task, row in zip(assignment.tasks, mask, strict=True)}

        table = self.planner.build_value_table(assignment, mask, reports) if world.rank == 0 else None
        expected = yield from world.iscatter(list(table.iter_expected_values()) if table else [])
        with session.abort.track_activity("allocating receive buffers"):
            values = ValueStore(world.rank, assignment, output, self._checkpoint, mask, *expected)
        received = NOTHING_RECEIVED
        if self._checkpoint.history.is_resuming:  # the plan depends on what the receive buffers already contain
            from cdcmr.runtime.recovery import recover_received_ranges

            received = recover_received_ranges(session, assignment, values)
            is_local = received.node == world.rank
            self._checkpoint.counters.restored_bytes = int((received.stop - received.start)[is_local].sum())

        node_plans = self.planner.plan_wave(table, strategy, received, self._plan_budget, is_last) if table else []
        node_plan = yield from world.iscatter(node_plans)
        self.plan_seconds.append(time.perf_counter() - start_time)
        return WavePlan(node_plan, values, received)

    def _describe_new_tasks(self, output: MapOutput, assignment: Assignment) -> "TaskReport":
        digests, value_indexes = {}, {}
        for index, task in enumerate(assignment.tasks):
            if task not in self._planned_masks and (task_output := output.tasks.get(task)):
                digests[index] = task_output.blocks.value_index.compute_digest()
                if select_reporting_holder(assignment.holders[index]) == self.planning_world.rank:
                    value_indexes[index] = task_output.blocks.value_index
        return digests, value_indexes, hash(("set", None))

    def run_wave(self, plan: WavePlan) -> Coroutine[None]:
        """Collective. Run the earliest planned wave."""
        packet_logs = yield from self._execute(plan)
        yield from self._session.world.ibroadcast(None)  # handoffs and emulated links assume that waves do not overlap
        if packet_logs:
            self.planner.record_packet_logs(packet_logs)
        plan.values.discard_sent_values()
        self._earlier_waves.append(plan.values)

    def run_last_wave(self, plan: WavePlan) -> tuple[list[ReduceInput], list[PacketLog]]:
        """Collective. Return the input of this node's functions, and on rank 0 all nodes' packet logs."""
        packet_logs = self._session.world.run(self._execute(plan, self._session.status.track_progress))
        return plan.values.collect_reduce_inputs(self._earlier_waves), packet_logs

    def get_traffic(self) -> dict[str, Any]:
        """Return this node's byte counts for the report. They are final once all ranks have finished the last wave."""
        return {**self._traffic, **self.client.get_wire_bytes()}

    def _execute(self, plan: WavePlan, track_progress: ProgressCallback | None = None) -> Coroutine[list[PacketLog]]:
        """Collective. Receive and verify this node's values of one wave. On rank 0, return all nodes' packet logs."""
        session = self._session
        with session.measure_time("shuffle"):
            layout = plan.values.get_cell_layout(plan.received)
            result = yield from self.client.run_shuffle(plan.node_plan, layout, track_progress)
            with session.abort.track_activity("checking the values received"):
                plan.values.verify()
        for name, seconds in result.seconds.items():
            session.local_seconds[name] += seconds
        self._traffic.update(asdict(result.traffic), by_mpi_broadcast=result.mpi_broadcast_bytes)
        assert self._time_origin is not None
        return (yield from session.world.igather(result.log.with_time_origin(self._time_origin)))
