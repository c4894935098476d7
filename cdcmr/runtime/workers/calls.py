"""The functions of every `Call`, which use a job's code in the rank or in a worker.

They are listed in the order of a run: load and set up, sample and prepare, map, merge, and reduce.
"""

import os
import pickle
import time
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from xxhash import xxh3_64, xxh3_64_hexdigest

from cdcmr.errors import JobError
from cdcmr.io.input_file import InputFile
from cdcmr.io.output import OutputDirectory
from cdcmr.io.streams import UnreadableError
from cdcmr.io.versions import FileReads, InputVersion, ReadLog
from cdcmr.job import tasks
from cdcmr.job.context import Settings, begin_run, context, get_settings, task_scope
from cdcmr.job.definition import Job, JobTraits, get_traits
from cdcmr.job.loading import capture_job_snapshot, get_default_variables, load_job, locate_job
from cdcmr.runtime.arena import PERMANENT, Arena, get_views
from cdcmr.runtime.map_output import ReduceInput, TaskOutput, store_blocks
from cdcmr.runtime.tasks import format_file_names
from cdcmr.runtime.workers import mpi_stub
from cdcmr.runtime.workers.runner import JobState, start_recording
from cdcmr.serialization.snapshot import importer
from cdcmr.serialization.snapshot.model import Snapshot, set_default_variables
from cdcmr.utils.buffers import Bytes
from cdcmr.utils.compression import decompress
from cdcmr.utils.import_hooks import call_after_import, defer_pandas_import

MAX_REDUCE_PROGRESS = 0.95  # the reported progress of a function until it has finished


class LoadedJob(NamedTuple):
    traits: JobTraits
    digest: str  # of its code, if it is a file
    code_digest: str  # if the run has a checkpoint
    function_count: int | None  # if its Hadoop options ask for a number
    imports_mpi: bool
    warnings: list[str]


class JobSource(NamedTuple):
    """What a process needs to load the job. Its objects are pickled as a snapshot."""

    job: str | Job
    shared: object
    settings: Settings
    snapshot: Snapshot | None  # under mpirun there is none, unless a checkpoint or a worker needs it
    has_checkpoint: bool

    def __reduce__(self) -> tuple[Any, ...]:
        snapshot = self.snapshot or capture_job_snapshot(self.job, shared=self.shared, in_rank=True)
        path = self.job if isinstance(self.job, str) else None
        return _restore_job_source, (path, self.settings, snapshot, self.has_checkpoint)

    def compute_code_digest(self) -> str:
        """Return a digest of the job's file or objects. The recorder sees the modules that they import."""
        if not self.snapshot:  # the job cannot be pickled, so a change cannot be detected
            return os.urandom(8).hex()
        text = importer.read_source(locate_job(self.job)) if isinstance(self.job, str) else b""
        return xxh3_64_hexdigest(f"{self.snapshot.digest}{self.snapshot.decimal_context or ''}".encode() + text)


def _restore_job_source(path: str | None, settings: Settings, snapshot: Snapshot, has_checkpoint: bool) -> JobSource:
    begin_run(settings)
    if has_checkpoint:
        start_recording()
    job, _, shared = snapshot.load()
    return JobSource(path or job, shared, settings, snapshot, has_checkpoint)


def load(state: JobState, source: JobSource) -> LoadedJob:
    state.shared = source.shared
    begin_run(source.settings, shared=source.shared)  # a job may read its parameters on import
    code_digest = ""
    if source.has_checkpoint:
        state.recorder = start_recording()
        state.recorder.record_declared_paths()
        code_digest = source.compute_code_digest()
    set_default_variables(get_default_variables(source.job))
    call_after_import("pyarrow", defer_pandas_import)
    job, digest = load_job(source.job)
    state.job, function_count = tasks.configure_job(job, source.settings.params)
    warnings: list[str] = []
    state.traits = get_traits(state.job)
    if state.traits.maps_tables:
        from cdcmr.job.tables.threads import limit_thread_pools

        warnings += limit_thread_pools()
    return LoadedJob(state.traits, digest, code_digest, function_count, mpi_stub.was_imported(), warnings)


def set_up(state: JobState, file_count: int, function_count: int, needs_equal_bytes: bool) -> tasks.Counters:
    begin_run(get_settings(), file_count, function_count, state.shared, needs_equal_bytes)
    return tasks.run_setup(state.job)


class LocalSplit(NamedTuple):
    """The bytes [start, stop) of this node's replica of the file `name`."""

    name: str
    path: str  # in the placement
    disk_path: str
    start: int
    stop: int | None
    version: InputVersion | None  # when the run began

    def open(self, state: JobState) -> InputFile:
        disk_path = state.resolve_path(self.disk_path)
        file = tasks.open_input(state.traits, self.path, disk_path, self.start, self.stop, self.version)
        state.progress.begin_file(file)
        return file


class UnreadableReplica(NamedTuple):
    """The result for an input file that is unreadable on this node. Another holder may succeed."""

    name: str
    reason: str


class OpaqueObject:
    """Wraps an object of the job's, which stays pickled in processes that do not have the job's classes."""

    def __init__(self, item: object, pickled: bytes | None = None) -> None:
        self._item, self._pickled = item, pickled

    def unwrap(self) -> Any:
        return self._item if self._pickled is None else pickle.loads(self._pickled)

    def compute_digest(self) -> str:
        """Return a digest of its pickle, or a random one if it has none."""
        with suppress(Exception):
            return xxh3_64_hexdigest(self.__reduce__()[1][1])
        return os.urandom(8).hex()

    def __reduce__(self) -> tuple[Any, ...]:
        try:
            return OpaqueObject, (None, self._pickled or pickle.dumps(self._item, pickle.HIGHEST_PROTOCOL))
        except (pickle.PicklingError, TypeError, AttributeError) as error:
            raise JobError(
                f"what `sample` and `prepare` return must be picklable: {error}; make such objects in `setup`"
            ) from None


HookResult = tuple[OpaqueObject, tasks.Counters]


def sample_files(state: JobState, splits: Sequence[LocalSplit]) -> dict[str, HookResult | UnreadableReplica]:
    """Sample a batch of files, since a call for each would cost more than a small file's sample."""
    results: dict[str, HookResult | UnreadableReplica] = {}
    for split in splits:
        try:
            sample, counters = tasks.run_sample(state.job, split.open(state))
            state.progress.end_file()
            results[split.name] = OpaqueObject(sample), counters
        except UnreadableError as error:
            results[split.name] = UnreadableReplica(split.name, str(error))
        except Exception as error:
            if len(splits) > 1:
                error.add_note(f"while sampling {split.name!r}")
            raise
    return results


def prepare(state: JobState, samples: Sequence[OpaqueObject]) -> HookResult:
    shared, counters = tasks.run_prepare(state.job, [sample.unwrap() for sample in samples])
    return OpaqueObject(shared), counters


def set_shared(state: JobState, shared: OpaqueObject) -> None:
    context.shared = shared.unwrap()


class TaskRequest(NamedTuple):
    splits: Sequence[LocalSplit]
    first_file_index: int
    lifetimes: Sequence[int]  # of the values of each function


# A task's output, with the path and the reads of each of its files.
TaskResult = tuple[TaskOutput, list[tuple[str, FileReads]]] | UnreadableReplica


def map_tasks(state: JobState, requests: Sequence[TaskRequest], arena: Arena, compressed: bool) -> list[TaskResult]:
    """Map a batch of tasks, so that short ones share the cost of a call."""
    results = []
    for request in requests:
        try:
            results.append(_map_task(state, request, arena, compressed))
        except Exception as error:
            if len(requests) > 1 and not hasattr(error, "__notes__"):  # the call's description names the whole batch
                error.add_note(f"while mapping {format_file_names(request.splits[0].name, request.splits[-1].name)}")
            raise
    return results


def _map_task(state: JobState, request: TaskRequest, arena: Arena, compressed: bool) -> TaskResult:
    splits, first_file_index, lifetimes = request
    start_time, split = time.perf_counter(), splits[0]
    logs: list[tuple[LocalSplit, ReadLog]] = []

    def open_files(selection: slice) -> Iterator[InputFile]:
        nonlocal split
        for split in splits[selection]:
            file = split.open(state)
            logs.append((split, file._read_log))
            yield file
            state.progress.end_file()

    store = partial(store_blocks, arena=arena, lifetimes=lifetimes, compressed=compressed)
    try:
        stored, counters = tasks.run_map_task(state.job, open_files, len(splits), first_file_index, store)
        reads = []
        for split, log in logs:
            reads.append((split.path, log.finish()))
    except UnreadableError as error:
        return UnreadableReplica(split.name, str(error))
    return TaskOutput(stored, counters, time.perf_counter() - start_time), reads


def compress_task(state: JobState, output: TaskOutput, source: Arena, target: Arena) -> TaskOutput:
    """Copy a task's `output`, all of whose values were kept, from `source` into `target`, compressed."""
    blocks, lifetimes = output.blocks.read(source.slabs), [PERMANENT] * len(output.blocks.groups)
    return output._replace(blocks=store_blocks(blocks, target, lifetimes, compressed=True))


def merge_tasks(state: JobState, outputs: Sequence[TaskOutput], arena: Arena) -> TaskOutput:
    """Merge the `outputs` of several tasks, all of whose values were kept."""
    first, total = outputs[0].blocks, Counter[str]()
    with task_scope() as counters:
        merged = tasks.merge_blocks(state.job, _iter_task_blocks(outputs, arena))
        stored = store_blocks(merged, arena, [PERMANENT] * len(first.groups), first.compressed)
    for task_counters in (counters, *(output.counters for output in outputs)):
        total.update(task_counters)
    return TaskOutput(stored, dict(total), sum(output.seconds for output in outputs))


def measure_merge(
    state: JobState, outputs: Sequence[TaskOutput], function_index: int, arena: Arena
) -> tuple[list[int], int]:
    """Return the size of one function's values in each of `outputs`, and their size when merged."""
    # Copy, because the hook may modify its buffers, and these values are merged again later.
    blocks_by_task = (_iter_task_blocks([output], arena, function_index) for output in outputs)
    blocks = [[[value.copy() for value in block] for block in task_blocks] for task_blocks in blocks_by_task]
    with task_scope():
        merged = tasks.merge_blocks(state.job, (block for task_blocks in blocks for block in task_blocks))
        size = sum(len(value) for block in merged for value in block)
    return [sum(len(block[function_index]) for block in task_blocks) for task_blocks in blocks], size


def _iter_task_blocks(
    outputs: Sequence[TaskOutput], arena: Arena, only_function: int | None = None
) -> Iterator[list[Bytes]]:
    """Yield the uncompressed blocks of `outputs`. With `only_function`, the other functions' values are empty."""
    slabs = arena.get_private_slabs()
    for output in outputs:
        for block in output.blocks.read(slabs):
            values = [value if only_function in (None, index) else value[:0] for index, value in enumerate(block)]
            yield list(map(decompress, values)) if output.blocks.compressed else values


class ReducedPart(NamedTuple):
    size: int
    digest: str
    counters: dict[str, int]
    largest_key: tuple[str, int] | None = None  # its text and the bytes of its pairs, if the job's level finds it


def _reduce_values(state: JobState, values: ReduceInput) -> Iterator[Bytes]:
    """Yield the function's output. Its size approximates the progress, since reads of the input are not visible."""
    progress, limit = state.progress, int(MAX_REDUCE_PROGRESS * values.size)
    with values.open_buffers() as buffers:
        for block in tasks.run_reduce_task(state.job, values.function_index, buffers):
            yield block
            progress.finished_bytes = min(progress.finished_bytes + len(block), limit)


def reduce_to_part(state: JobState, values: ReduceInput, output: OutputDirectory | None) -> ReducedPart:
    with task_scope(function=values.function_index) as counters:
        size, digest = write_part(output, values.function_index, _reduce_values(state, values))
    return ReducedPart(size, digest, counters, context._largest_key)


def write_part(output: OutputDirectory | None, function_index: int, blocks: Iterable[Any]) -> tuple[int, str]:
    """Stage `blocks` as a part in `output`, or discard them if that is None. Return their size and digest."""
    digest, size = xxh3_64(), 0

    def hash_block(block: Any) -> Any:
        nonlocal size
        digest.update(memoryview(block))
        size += len(block)
        return block

    if output:
        output.write_part(function_index, map(hash_block, blocks))
    else:
        deque(map(hash_block, blocks), maxlen=0)
    return size, digest.hexdigest()


class ParquetBatches(NamedTuple):
    """A function's output, before the types of the other functions are known."""

    locations: list[tuple[int, int, int]]  # the slab, offset and length of each batch
    type_info: Any
    counters: dict[str, int]
    largest_key: tuple[str, int] | None = None


def serialize_type_info(type_info: Any) -> str:
    """Return the type information of any `PartWriter` as text, for the checkpoint journal."""
    return pickle.dumps(type_info).hex()


def deserialize_type_info(text: str) -> Any:
    return pickle.loads(bytes.fromhex(text))


def reduce_to_batches(state: JobState, values: ReduceInput, arena: Arena) -> ParquetBatches:
    """Reduce one function to batches in `arena`: the first step for parts that share a schema."""
    locations, writer = [], tasks.get_part_writer(state.traits)

    def store_batch(batch: Bytes) -> Any:
        if not _is_reduce_identity(state.job):
            locations.append((*arena.put([batch]), len(batch)))
        return writer.read_type_info(batch)

    with task_scope(function=values.function_index) as counters:
        type_info = writer.merge_type_info(map(store_batch, _reduce_values(state, values)))
    return ParquetBatches(locations, type_info, counters, context._largest_key)


def write_batches(
    state: JobState,
    values: ReduceInput,
    batches: ParquetBatches,
    output: OutputDirectory | None,
    type_info: Any,
    arena: Arena,
) -> ReducedPart:
    """Write one function's `batches` as a part: the second step, once the common `type_info` is known."""
    is_identity = _is_reduce_identity(state.job)
    buffers = list(_reduce_values(state, values)) if is_identity else get_views(arena.slabs, batches.locations)
    blocks = tasks.get_part_writer(state.traits).encode_part(buffers, type_info)
    return ReducedPart(*write_part(output, values.function_index, blocks), batches.counters, batches.largest_key)


def _is_reduce_identity(job: Job) -> bool:
    """Return True if the batches of `job` are its values, which then need not be stored again."""
    return bool(job.map_table) and not (job.reduce_table or job.sort_by)
