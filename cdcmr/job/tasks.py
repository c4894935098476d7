"""The steps of a job, whichever API level (record, table or block) it uses: setup, sampling, map, merge and reduce.

The runtime and `run_local` run a job's code only through these functions.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import chain
from typing import Any, Protocol, TypeVar

import numpy as np

from cdcmr.errors import Error, InputError, JobError
from cdcmr.io.csv.options import CsvOptions
from cdcmr.io.input_file import InputFile, measure_file_range
from cdcmr.io.text import PASS_THROUGH
from cdcmr.io.versions import InputVersion
from cdcmr.job.context import PerFileCombineRequired, get_map_budget, get_settings, task_scope
from cdcmr.job.definition import Job, JobTraits
from cdcmr.job.level import BlockLevel, JobLevel, TaskInput, iter_batches
from cdcmr.serialization.canonical_pickle import zero_padding
from cdcmr.utils.buffers import Bytes

T = TypeVar("T")
Block = Sequence[Bytes]  # one buffer for each reduce function
Counters = dict[str, int]

_BYTE_DTYPE = np.dtype(np.uint8)


def create_level(job: Job) -> JobLevel:
    """Return the level that runs `job`, for one task. Only the module of that level is imported."""
    if job.map_table:
        from cdcmr.io.arrow import require_pyarrow

        require_pyarrow("map_table")
        from cdcmr.job.tables.level import TableLevel

        return TableLevel(job)
    if job.streams:
        from cdcmr.job.streaming.level import StreamingLevel

        return StreamingLevel(job)
    if not job.reduce_function:
        from cdcmr.job.record_level import RecordLevel

        return RecordLevel(job)
    return BlockLevel(job)


def configure_job(job: Job, params: Mapping[str, str]) -> tuple[Job, int | None]:
    """Apply the Hadoop options among `params` to a Streaming job, and check the run's formats against any job.

    This also imports the job's level, so that its first task is not slower than the others.

    Returns:
        The job, made map-only if the options say so, and the reduce function count that they ask for, or None.
    """
    function_count = None
    if job.streams:
        from cdcmr.job.streaming.options import apply_options

        job, function_count = apply_options(job, params)
    settings = get_settings()
    input_format = settings.format or job.format or "text"
    create_level(job).check_formats(input_format, settings.output_format)
    if any(CsvOptions.from_settings(settings)) and input_format != "csv":
        raise InputError("--delimiter, --header, --quoting, --ragged and --row-names need --format csv")
    if "parquet" in (input_format, settings.output_format):
        from cdcmr.io.arrow import require_pyarrow

        require_pyarrow()
    return job, function_count


def open_input(
    job: JobTraits, name: str, path: str, start: int = 0, stop: int | None = None, version: InputVersion | None = None
) -> InputFile:
    """Return the byte range from `start` to `stop` of the file at `path`, set up as the job reads it."""
    if job.reads_npy:
        from cdcmr.io.npy import NpyFile

        return NpyFile(name, path, start, stop, version)
    settings = get_settings()
    errors = settings.encoding_errors or (PASS_THROUGH if job.maps_by_command else "strict")
    return InputFile(
        name,
        path,
        start,
        stop,
        job.record_bytes,
        settings.encoding,
        errors=errors,
        as_text=job.reads_lines,
        version=version,
    )


def is_splittable(job: JobTraits, path: str) -> bool:
    """Return True if the job can read a byte range of the file at `path`."""
    with suppress(InputError):  # the map task reports why the file cannot be read
        return not measure_file_range(open_input(job, path, path))[1]
    return False


def run_setup(job: Job) -> Counters:
    """Run the job's `setup` hook, if it has one. The counters include those from the import of the job."""
    with task_scope() as counters:
        if job.setup:
            job.setup()
    return counters


def run_sample(job: Job, file: InputFile) -> tuple[Any, Counters]:
    """Run the job's `sample` hook on `file`, and return its result and its counters."""
    assert job.sample
    with task_scope(file=file.name) as counters:
        return job.sample(file), counters


def run_prepare(job: Job, samples: list[Any]) -> tuple[Any, Counters]:
    """Run the job's `prepare` hook on `samples`, and return its result and its counters."""
    assert job.prepare
    with task_scope() as counters:
        return job.prepare(samples), counters


def run_map_task(
    job: Job,
    open_files: Callable[[slice], Iterable[InputFile]],
    file_count: int,
    first_index: int,
    store_blocks: Callable[[Iterator[Block]], T],
) -> tuple[T, Counters]:
    """Map consecutive files of the input as one task. If the combiner reads `context.file`, remap them one by one.

    Args:
        job: The job.
        open_files: Opens a slice of the task's files.
        file_count: The number of the task's files.
        first_index: The index of the first file in the run's input.
        store_blocks: Consumes the blocks. It must copy each one, since the job may reuse its buffers.

    Returns:
        The result of `store_blocks`, and the task's counters.
    """
    with suppress(PerFileCombineRequired), task_scope() as counters:
        return store_blocks(_map_files(job, TaskInput(job, open_files(slice(file_count)), first_index))), counters
    with task_scope() as counters:
        # Such a combiner records the file of each key, so it must also get the keys that have a single value.
        single_files = (
            TaskInput(job, open_files(slice(index, index + 1)), first_index + index, combine_all_keys=True)
            for index in range(file_count)
        )
        return store_blocks(chain.from_iterable(_map_files(job, file) for file in single_files)), counters


def _map_files(job: Job, files: TaskInput) -> Iterator[Block]:
    """Yield the blocks of `files`. An exception gets a note with the file and the line that were being read."""
    try:
        for block in create_level(job).map_files(files):
            yield [to_byte_array(buffer, "map_file") for buffer in block]
    except Exception as error:
        file = files.current_file
        if file and file._cursor.describe_location and not isinstance(error, InputError):
            with suppress(Error, ValueError):  # the file may be closed or unreadable by now
                error.add_note(f"while mapping {file._cursor.describe_location()}")
        raise


def merge_blocks(job: Job, blocks: Iterable[Block]) -> Iterator[Block]:
    """Yield fewer blocks with the same values, for a job with `ORDERED = False`.

    Each map task of an aggregation gives a whole table of sums, and tasks with the same holders need to send only one.
    Each merged block replaces as many of `blocks` as fit in the map task's memory budget.
    """
    level = create_level(job)
    for batch in iter_batches(blocks, lambda block: sum(map(len, block)), get_map_budget()):
        merged = level.merge_buffers(list(zip(*batch, strict=True))) if len(batch) > 1 else None
        yield from batch if merged is None else [[to_byte_array(buffer, "combine_function") for buffer in merged]]
        del batch, merged  # before the next batch fills


def run_reduce_task(job: Job, function_index: int, buffers: Sequence[Bytes]) -> Iterator[Bytes]:
    """Yield the bytes of one reduce function's part file, or its batches if `needs_one_schema` is true."""
    for buffer in create_level(job).reduce_buffers(function_index, buffers):
        yield to_byte_array(buffer, "reduce_function")


def to_byte_array(buffer: Any, hook_name: str) -> Bytes:
    """Return a hook's buffer as a flat `uint8` array. Raise JobError if its bytes do not represent its values."""
    if type(buffer) is np.ndarray and buffer.dtype is _BYTE_DTYPE:  # the usual case, once for each task and function
        return buffer.ravel()
    if hasattr(buffer, "mask") and np.ma.is_masked(buffer):
        raise JobError(f"{hook_name} gave a masked array, whose mask would be lost; use its .filled() or .compressed()")
    if isinstance(buffer, (np.ndarray, np.generic)) and not buffer.dtype.hasobject:
        return np.asarray(zero_padding(buffer)).ravel().view(_BYTE_DTYPE)
    if isinstance(buffer, bytes | bytearray | memoryview):
        return np.frombuffer(buffer, np.uint8)
    actual = "an array of Python objects" if isinstance(buffer, np.ndarray) else f"a {type(buffer).__name__}"
    raise JobError(f"{hook_name} must give bytes or NumPy arrays of numbers, not {actual}")


class PartWriter(Protocol):
    """Makes part files with one schema. `type_info` is picklable, and determines the column types of some batches."""

    def read_type_info(self, batch: Bytes) -> Any: ...

    def merge_type_info(self, type_infos: Iterable[Any]) -> Any: ...

    def get_schema(self, type_info: Any) -> Any: ...

    def encode_part(self, batches: Sequence[Bytes], type_info: Any) -> Iterator[bytes]: ...


def needs_one_schema(job: JobTraits, output_format: str | None) -> bool:
    """Return True if all parts share a schema. Reduce then yields batches, and a `PartWriter` makes the parts."""
    return job.maps_tables or output_format == "parquet"


def get_part_writer(job: JobTraits) -> PartWriter:
    """Return the writer for a job that needs one schema."""
    if job.maps_tables:
        from cdcmr.io.arrow.writer import TablePartWriter

        return TablePartWriter(get_settings().output_format)
    from cdcmr.io.parquet.writer import PairPartWriter

    return PairPartWriter()
