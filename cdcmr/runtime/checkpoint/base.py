"""The interface between the stages and a checkpoint. A run without --checkpoint uses this no-op base class."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from cdcmr.runtime.arena import Arena
from cdcmr.runtime.map_output import TaskOutput
from cdcmr.runtime.tasks import Assignment, MapTask
from cdcmr.runtime.workers.calls import ParquetBatches, ReducedPart

ValueKey = tuple[MapTask, int, int]  # a task, a block index and a function index
Extent = tuple[int, int]  # an offset in the checkpoint's values file, and a length


class AttemptHistory(NamedTuple):
    """What the nodes' journals record about earlier attempts. It is equal on all ranks."""

    run_ids: Sequence[str] = ()
    tasks: Sequence[MapTask] = ()  # as the last attempt split the input
    finished_tasks: frozenset[MapTask] = frozenset()  # by at least one node
    stuck_tasks: frozenset[MapTask] = frozenset()  # those that appear to take longer than an attempt lasts
    output_digests: Sequence[str] = ()  # the digest of each output that an earlier attempt began to commit
    reducers: Sequence[Sequence[str]] = ()  # the node names for each function, if an attempt assigned them
    lost_nodes: Sequence[Mapping[str, Any]] = ()  # for the report: nodes that were excluded since the last attempt

    @property
    def is_resuming(self) -> bool:
        return bool(self.tasks)


class RestoredPart(NamedTuple):
    part: ReducedPart
    blocks: Iterator[bytes]
    schema: str | None  # the serialized type information from which a Parquet part got its schema


@dataclass
class CheckpointCounters:
    """The work that one node has restored, and the map tasks that it has run."""

    restored_tasks: int = 0
    restored_bytes: int = 0
    restored_parts: int = 0
    mapped_tasks: int = 0
    remapped_tasks: int = 0  # the mapped tasks that an earlier attempt had already finished


class Checkpoint:
    """Records and restores nothing. `state.DiskCheckpoint` overrides the methods."""

    is_persistent = False
    history = AttemptHistory()

    def __init__(self) -> None:
        self.counters = CheckpointCounters()

    def begin_attempt(self, run_id: str) -> None:
        """Record an attempt, before it modifies the output directory."""

    def open_arena(self) -> Arena | None:
        """Return an arena whose values outlive the process, or None if values are not persisted."""
        return None

    def restore_tasks(self, tasks: Sequence[MapTask], shared_digest: str) -> dict[MapTask, TaskOutput]:
        """Return the output of those `tasks` that this node has finished, if their input and values are unchanged."""
        return {}

    def record_task_list(self, tasks: Sequence[MapTask]) -> None: ...

    def record_task_start(self, task: MapTask) -> None:
        """Record the start of `task`, so that a later attempt can detect that it was interrupted."""

    def record_job_error(self) -> None:
        """Record that the job's own error, and not a time limit, has ended this attempt's Map."""

    def record_task(self, task: MapTask, output: TaskOutput, is_new: bool = True) -> None:
        """Record a finished task. `is_new` is False if its existing values have only been compressed."""

    def record_reducers(self, assignment: Assignment) -> None: ...

    def get_receive_extents(self) -> Mapping[ValueKey, Extent]:
        """Return the extents that earlier attempts allocated for received values."""
        return {}

    def record_receive_extents(self, extents: Mapping[ValueKey, Extent]) -> None: ...

    def restore_part(self, function_index: int, input_digest: str, with_bytes: bool) -> RestoredPart | None:
        """Return a part that this node has finished, if it was reduced from the same values and is intact."""
        return None

    def record_part(
        self, function_index: int, input_digest: str, part: ReducedPart, path: str | None, schema: str | None
    ) -> None:
        """Record a finished part. `path` is None if another of the function's reducers writes it."""

    def restore_batches(self, function_index: int, input_digest: str, arena: Arena) -> ParquetBatches | None:
        """Return an earlier attempt's batches for a Parquet part, under the conditions of `restore_part`."""
        return None

    def record_batches(self, function_index: int, input_digest: str, batches: ParquetBatches, arena: Arena) -> None: ...

    def record_commit(self, output_digest: str) -> None:
        """Record an output before it is committed, so that a later attempt may replace it."""

    def close(self) -> None: ...
