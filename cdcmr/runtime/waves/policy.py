"""`WavePolicy` shuffles all waves but the last during Map. The last is the run's regular shuffle of what remains."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice, takewhile
from math import inf

import numpy as np

from cdcmr.runtime.arena import PERMANENT
from cdcmr.runtime.job_setup import ShuffleStrategy
from cdcmr.runtime.layout import has_planned_reducers
from cdcmr.runtime.map_output import DISCARDED, TaskOutput
from cdcmr.runtime.scheduler import FifoPolicy
from cdcmr.runtime.stages.assign import assign_reducers
from cdcmr.runtime.stages.map import MapResult, MapStage, MapTarget
from cdcmr.runtime.stages.shuffle import ShuffleManager, WavePlan
from cdcmr.runtime.tasks import Assignment
from cdcmr.runtime.waves.config import WAVES_IN_MEMORY, WaveConfig
from cdcmr.runtime.waves.schedule import SliceLayout, WaveSchedule
from cdcmr.runtime.waves.tracker import MapOutputTracker
from cdcmr.transport.waiting import Coroutine, Wait, wait_for
from cdcmr.utils.arrays import BoolArray, IntArray, to_int_array
from cdcmr.utils.interpreter import ignore_import_time
from cdcmr.utils.logs import Logger
from cdcmr.utils.nodeset import has_node
from cdcmr.utils.timeouts import IdleTimer

logger = Logger(__name__)

MIN_QUEUE_SECONDS = 1.0  # of tasks that are queued for each worker, so that it goes on while its rank is busy
LATE_SECONDS = 1.0  # that the links may idle for a straggler, before values that do not involve it go first
MAX_TRANSIENT_FRACTION = 0.5  # of the memory for values
DEFAULT_LEAD_BYTES = 1 << 30  # of input by which Map may run ahead of the shuffle without --memory
SHARED_CORE_LEAD_BYTES = 64 << 20  # the same if nodes share cores, where Map would take them from the shuffle
MIN_LEAD_WAVES = 2  # one is mapped while the other is sent
_FIRST_LIFETIME = PERMANENT + 1  # that of wave 0 in the arena, so that values without a wave are permanent


class WavePolicy(FifoPolicy):
    """Maps tasks in the order of their waves, and holds Map back when it outruns the shuffle.

    Attributes:
        assignment: The reducers, which apply to the last wave too.
        seconds_after_map: On rank 0, how long these waves went on after all nodes had finished Map.
    """

    assignment: Assignment

    def __init__(
        self,
        stage: MapStage,
        previous: MapResult,
        target: MapTarget,
        config: WaveConfig,
        strategy: ShuffleStrategy,
        shuffle: ShuffleManager,
    ) -> None:
        """Collective."""
        super().__init__(stage, previous, target.holders, target.deadline)
        world, self._config, self._strategy, self._shuffle = stage.session.world, config, strategy, shuffle
        self._holders = [nodes | current for nodes, current in zip(target.holders, previous.holders, strict=True)]
        self._layout = SliceLayout(self._sizes, self._holders, config.slice_count)
        self._pending = deque(filter(set(self._pending).__contains__, self._layout.task_order))
        time_origin = shuffle.synchronize(config.wave_count)
        self._tracker = MapOutputTracker(shuffle.planning_world, self._missing_holders, time_origin)
        self._previous, self._arena = previous, previous.output.arena
        if self._arena.budget < inf:
            required_bytes = WAVES_IN_MEMORY * self.expected_bytes / config.slice_count
            max_bytes = min(MAX_TRANSIENT_FRACTION * self._arena.budget, self._arena.unused_budget)
            self._arena.transient_budget = min(required_bytes, max_bytes)
        self.seconds_after_map = 0.0

        # Each plan, with the scheduled waves that still have values to send after it. The first is being sent.
        self._planned_waves: deque[tuple[WavePlan, list[int]]] = deque()
        self._is_planning = True
        self._unreported_tasks: list[int] = []
        self._queued_bytes = 0
        plan_seconds = stage.session.spec.plan_budget / config.wave_count if world.rank == 0 else 0
        self._queue_seconds = MIN_QUEUE_SECONDS + plan_seconds
        self._wave_limit = inf  # tasks wait until a wave below this one needs them
        self._due_waves = self._layout.slice_indexes.tolist()  # by task; provisional until there is a schedule
        self._lifetimes: IntArray | None = None  # by task and function

    def run(self) -> MapResult:
        """Collective. Run one round of Map, and the waves beside it."""
        return self._stage.run_round(self._previous, self, self._plan_waves(), self._send_waves())

    # Selecting tasks

    def get_wait(self) -> Wait:
        wait = super().get_wait()
        return wait._replace(condition=lambda: not self._is_held_back) if self._is_held_back else wait

    @property
    def _is_held_back(self) -> bool:
        return bool(self._pending) and self._due_waves[self._pending[0]] >= self._wave_limit

    def take_tasks(self, has_free_slot: bool) -> Sequence[int]:
        if self._unreported_tasks:
            self._tracker.report(self._unreported_tasks)
            self._unreported_tasks = []
        pending, slot_count = self._pending, self._stage.runner.worker_count
        bytes_per_second = self._mapped_bytes / self._map_seconds if self._map_seconds else 0
        is_queue_full = self._queued_bytes >= self._queue_seconds * bytes_per_second * slot_count
        if not pending or self._is_held_back or (is_queue_full and not has_free_slot):
            return []
        share = islice(pending, 1 + (len(pending) - 1) // slot_count)  # leave the other workers theirs
        batch = self._take_batch(takewhile(lambda index: self._due_waves[index] == self._due_waves[pending[0]], share))
        self._queued_bytes += sum(self._sizes[index] for index in batch)
        return batch

    def adapt_lifetimes(self, task_index: int, lifetimes: Sequence[int]) -> Sequence[int]:
        """Keep the values that this node does not reduce only until their wave has been sent."""
        if self._lifetimes is None:
            return lifetimes
        pairs = zip(lifetimes, self._lifetimes[task_index].tolist(), strict=True)
        return [old if old == DISCARDED else new for old, new in pairs]

    def on_task_finished(self, task_index: int, output: TaskOutput) -> None:
        self._unreported_tasks.append(task_index)
        self._queued_bytes -= self._sizes[task_index]
        super().on_task_finished(task_index, output)

    def on_task_failed(self, task_index: int, files: Sequence[str]) -> None:
        self._queued_bytes -= self._sizes[task_index]
        self._tracker.report([], has_failed=True)

    def finish(self) -> Coroutine[None]:
        return self._tracker.report_end(self._unreported_tasks)

    # Running waves

    def _plan_waves(self) -> Coroutine[None]:
        """Collective. Plan each wave once it is ready, but only one ahead of the wave that is being sent."""
        with ignore_import_time():
            self.assignment = yield from self._assign_reducers()
            schedule = WaveSchedule(self._layout, self.assignment.reducers, self._config.wave_count)
            self._apply_schedule(schedule)
            while len(bundles := (yield from self._wait_for_wave(schedule))):
                tasks, mask = schedule.mark_sent(bundles)
                logger.debug("A wave is ready, with values of %d tasks.", len(tasks))
                result = self._select_tasks(tasks)
                assignment = replace(self.assignment, tasks=result.tasks, holders=result.holders)
                plan = yield from self._shuffle.plan_wave(result.output, assignment, self._strategy, mask)
                self._planned_waves.append((plan, schedule.find_unsent_waves()))
                yield from wait_for(lambda: len(self._planned_waves) <= 1)
        self._is_planning = False

    def _send_waves(self) -> Coroutine[None]:
        """Collective. Send the planned waves in order, and free their values."""
        while True:
            yield from wait_for(lambda: self._planned_waves or not self._is_planning)
            if not self._planned_waves:
                break
            plan, unsent_waves = self._planned_waves[0]
            yield from self._shuffle.run_wave(plan)
            self._planned_waves.popleft()
            self._free_sent_values(unsent_waves)
        self._wave_limit = inf
        self.seconds_after_map = yield from self._tracker.wait_for_end()

    def _free_sent_values(self, unsent_waves: list[int]) -> None:
        """Free the values of all waves except `unsent_waves`, and let Map advance accordingly."""
        stage, arena = self._stage, self._arena
        arena.release([wave + _FIRST_LIFETIME for wave in unsent_waves])
        if stage.checkpoint.is_persistent or self._deadline < inf:
            return  # waiting would free no memory, or would lose replicas
        has_own_core = stage.setup.nodes.cores[stage.session.world.rank] >= 1
        default_bytes = DEFAULT_LEAD_BYTES if has_own_core else SHARED_CORE_LEAD_BYTES
        lead_bytes = arena.transient_budget if arena.budget < inf else default_bytes
        lead_waves = max(MIN_LEAD_WAVES, lead_bytes * self._config.wave_count // max(self.expected_bytes, 1))
        self._wave_limit = min(unsent_waves, default=inf) + lead_waves

    def _assign_reducers(self) -> Coroutine[Assignment]:
        """Collective. Assign the reducers. If they are planned, the first slice of each holder set is the sample.

        This precedes the first wave, so it may use the collectives of both branches.
        """
        layout, sample, is_first_slice = self._layout, to_int_array([]), self._layout.slice_indexes == 0

        def select_sample(is_finished: BoolArray) -> IntArray | None:
            is_ready = is_finished[is_first_slice].all() or self._tracker.is_final
            return np.flatnonzero(is_finished & is_first_slice) if is_ready else None

        if has_planned_reducers(self._stage.session.spec):
            sample = yield from self._tracker.wait_for_selection(select_sample)
        holder_set = layout.set_indexes[sample]
        sampled_bytes = np.bincount(holder_set, [self._sizes[task_index] for task_index in sample])
        weights = layout.set_bytes[holder_set] / sampled_bytes[holder_set]
        return (yield from assign_reducers(self._stage, self._select_tasks(sample), self._strategy, weights.tolist()))

    def _apply_schedule(self, schedule: WaveSchedule) -> None:
        # Tasks start in order, so each is due as soon as a later one is needed. Otherwise a wave could deadlock.
        order, due_waves = self._layout.task_order[::-1], np.empty_like(schedule.first_wave)
        due_waves[order] = np.minimum.accumulate(schedule.first_wave[order])
        self._due_waves = due_waves.tolist()
        is_local = [has_node(nodes, self._stage.session.world.rank) for nodes in self.assignment.reducers]
        if not self._stage.checkpoint.is_persistent:
            self._lifetimes = np.where(is_local, PERMANENT, schedule.value_waves + _FIRST_LIFETIME)
        self._free_sent_values(schedule.find_unsent_waves())

    def _wait_for_wave(self, schedule: WaveSchedule) -> Coroutine[IntArray]:
        """Collective. Return the bundles of the next wave, or none to leave all unsent values to the last wave."""
        may_merge, idle_timer = self._config.may_merge, IdleTimer(LATE_SECONDS)

        def select_next(is_finished: BoolArray) -> IntArray | None:
            if self._planned_waves:
                idle_timer.reset()
            elif may_merge and self._tracker.is_map_done:  # there is nothing left to overlap
                return None
            return schedule.select_bundles(is_finished, may_merge, is_late=idle_timer.get_idle_seconds() > LATE_SECONDS)

        return self._tracker.wait_for_selection(select_next)

    def _select_tasks(self, task_indexes: IntArray) -> MapResult:
        """Return the state of Map, restricted to `task_indexes`. All their holders must have finished them."""
        tasks = [self._previous.tasks[index] for index in task_indexes]
        return replace(self._previous, tasks=tasks, holders=[self._holders[index] for index in task_indexes])
