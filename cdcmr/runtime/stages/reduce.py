"""The reduce stage. Every reducer of a function computes its part, and one in each output directory writes it."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from functools import partial
from math import inf
from typing import TypeVar

from cdcmr.errors import JobError
from cdcmr.io.output import OutputDirectory
from cdcmr.job.tasks import get_part_writer, needs_one_schema
from cdcmr.runtime.arena import VALUE_MEMORY_FRACTION, Arena
from cdcmr.runtime.checkpoint.base import Checkpoint
from cdcmr.runtime.job_setup import JobSetup
from cdcmr.runtime.map_output import ReduceInput
from cdcmr.runtime.session import Session
from cdcmr.runtime.tasks import Assignment
from cdcmr.runtime.workers import calls
from cdcmr.runtime.workers.runner import Call
from cdcmr.utils.files import FileVersion
from cdcmr.utils.logs import Logger
from cdcmr.utils.nodeset import get_members

logger = Logger(__name__)
T = TypeVar("T")


class ReduceStage:
    """Reduces this node's functions. The dictionaries are keyed by function index."""

    def __init__(self, session: Session, setup: JobSetup, checkpoint: Checkpoint, output: OutputDirectory) -> None:
        self._session, self._setup, self._checkpoint, self._output = session, setup, checkpoint, output
        self._runner = setup.loader.runner
        self._inputs: dict[int, ReduceInput] = {}  # of the parts that are not finished
        self._outputs: dict[int, OutputDirectory] = {}  # of the parts that this node writes
        self.parts: dict[int, calls.ReducedPart] = {}
        self.writers: list[list[int]] = []  # the ranks that write each part
        self.staged_versions: dict[int, FileVersion] = {}  # of the part files that this node has written

    def run(self, assignment: Assignment, inputs: Sequence[ReduceInput], directory_ids: Sequence[int]) -> None:
        """Collective. Ranks with equal `directory_ids` share an output directory."""
        session, rank = self._session, self._session.world.rank
        self.writers = _choose_writers(assignment, directory_ids)
        self._outputs = {index: self._output for index, ranks in enumerate(self.writers) if rank in ranks}
        for values in inputs:
            unused = min(values.arena.unused_budget, VALUE_MEMORY_FRACTION * (session.spec.memory or inf))
            self._inputs[values.function_index] = values._replace(budget=unused / max(1, self._runner.worker_count))
        with session.measure_time("reduce"):
            restored_schemas = self._restore_parts() if self._checkpoint.history.is_resuming else []
            if needs_one_schema(self._setup.traits, session.spec.output_format):
                self._reduce_with_one_schema(restored_schemas)
            else:
                for index, part in self._reduce(self._inputs, calls.reduce_to_part, self._outputs.get):
                    self._record_part(index, part, None)

    def sum_counters(self) -> Counter[str]:
        """Return this node's share of the counters. A function's are counted only by its first writer."""
        total: Counter[str] = Counter()
        for index, part in self.parts.items():
            if self.writers[index][0] == self._session.world.rank:
                total.update(part.counters)
        return total

    def _record_part(self, index: int, part: calls.ReducedPart, schema: str | None) -> None:
        self.parts[index] = part
        if index in self._outputs:
            self.staged_versions[index] = self._output.get_staged_version(index)
        if self._checkpoint.is_persistent and index in self._inputs:
            path = self._output.get_staged_path(index) if index in self._outputs else None
            self._checkpoint.record_part(index, self._inputs[index].compute_digest(), part, path, schema)

    def _restore_parts(self) -> list[str]:
        """Stage the parts that an earlier attempt has finished, and return the schemas of those that have one."""
        schemas = []
        for index, values in list(self._inputs.items()):
            with self._session.abort.track_activity(f"restoring the part of function {index}"):
                if restored := self._checkpoint.restore_part(index, values.compute_digest(), index in self._outputs):
                    del self._inputs[index]
                    if index in self._outputs:
                        self._output.write_part(index, restored.blocks)
                    self._record_part(index, restored.part, restored.schema)
                    schemas.append(restored.schema)
        return list(filter(None, schemas))

    def _reduce(
        self, indexes: Iterable[int], function: Callable[..., T], get_target: Callable[[int], object]
    ) -> Iterator[tuple[int, T]]:
        """Call `function` with the input and the target of each of `indexes`. Yield each index with its result."""
        sizes, finished_bytes = {index: self._inputs[index].size for index in indexes}, 0
        self._session.status.track_progress(lambda: finished_bytes + self._runner.get_done_bytes(), sum(sizes.values()))
        for index, result in self._runner.run_all(
            (index, Call(f"reducing function {index}", function, self._inputs[index], get_target(index)))
            for index in sizes
        ):
            logger.debug("Function %d is reduced.", index)
            finished_bytes += sizes[index]
            yield index, result

    def _reduce_with_one_schema(self, restored_schemas: list[str]) -> None:
        """Collective. Write parts that share one schema. Their batches stay on disk until all types are known."""
        checkpoint, inputs, batches = self._checkpoint, self._inputs, {}
        arena = checkpoint.open_arena() or Arena(0, self._setup.settings.scratch, self._runner.worker_count > 0)
        with closing(arena):
            for index, values in inputs.items() if checkpoint.history.is_resuming else ():
                if restored := checkpoint.restore_batches(index, values.compute_digest(), arena):
                    batches[index] = restored
            remaining = sorted(inputs.keys() - batches.keys())
            for index, reduced in self._reduce(remaining, calls.reduce_to_batches, lambda _: arena):
                batches[index] = reduced
                if checkpoint.is_persistent:  # no part is final before all are
                    checkpoint.record_batches(index, inputs[index].compute_digest(), reduced, arena)

            type_info = self._merge_types(restored_schemas, {index: batches[index].type_info for index in inputs})
            write = partial(calls.write_batches, type_info=type_info, arena=arena)
            writes = (
                (index, Call("writing a part", write, values, batches[index], self._outputs.get(index)))
                for index, values in inputs.items()
            )
            for index, part in self._runner.run_all(writes):
                self._record_part(index, part, calls.serialize_type_info(type_info))

    def _merge_types(self, restored_schemas: list[str], type_infos: dict[int, object]) -> object:
        """Collective. Return the type information of all parts."""
        writer = get_part_writer(self._setup.traits)
        reports = self._session.world.allgather((restored_schemas, type_infos))
        restored = [calls.deserialize_type_info(text) for schemas, _ in reports for text in schemas]
        # The order of a struct's fields, and a column's time zone, must not depend on who reduced which function.
        by_function = {index: type_info for _, type_infos in reports for index, type_info in type_infos.items()}
        merged = writer.merge_type_info([*restored, *(by_function[index] for index in sorted(by_function))])
        schema = writer.get_schema(merged)
        if any(writer.get_schema(type_info) != schema for type_info in restored):
            raise JobError("the parts in the checkpoint have other types than the new ones; remove the checkpoint")
        return merged


def _choose_writers(assignment: Assignment, directory_ids: Sequence[int]) -> list[list[int]]:
    """Return the writers of each part: in each output directory, the reducer with the fewest parts so far."""
    part_counts = [0] * assignment.node_count
    writers = []
    for reducers in assignment.reducers:
        writer_by_directory: dict[int, int] = {}
        for rank in sorted(get_members(reducers), key=part_counts.__getitem__):
            writer_by_directory.setdefault(directory_ids[rank], rank)
        writers.append(list(writer_by_directory.values()))
        for rank in writers[-1]:
            part_counts[rank] += 1
    return writers
