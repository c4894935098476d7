"""The base class of a job's API levels (record, table and block), and the block level, which is the lowest.

An *API level* is the set of hooks that a job defines, and the data that they work on. Every level produces blocks.
A *block* is a list with one buffer for each reduce function. A map task yields blocks, and a reduce task gets its
reduce function's buffer from each of them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from cdcmr.errors import InputError, JobError
from cdcmr.io.datasets import check_no_copied_header
from cdcmr.io.input_file import InputFile
from cdcmr.job.context import context, get_settings
from cdcmr.job.definition import Job, get_traits, reads_lines
from cdcmr.utils.buffers import Bytes
from cdcmr.utils.units import format_count

T = TypeVar("T")
INVALID_BYTES_COUNTER = "undecodable bytes"  # counts what --encoding-errors replaces or skips


class TaskInput:
    """The files of one map task. Iterating, which is possible once, expands archives and sets `context.file`.

    Attributes:
        first_index: The index of the first file in the run's input.
        combine_all_keys: Whether the combiner must also get the keys that have a single value.
        current_file: The file that is being read, or None before the first and after the last.
    """

    def __init__(self, job: Job, files: Iterable[InputFile], first_index: int, combine_all_keys: bool = False) -> None:
        self.first_index = first_index
        self.combine_all_keys = combine_all_keys
        self.current_file: InputFile | None = None
        self.npy_files: list[InputFile] = []  # those opened so far
        self._job = job
        self._files = files
        self._file_names: set[str] = set()

    @property
    def has_several_files(self) -> bool:
        """Whether the files that were opened so far have more than one name."""
        return len(self._file_names) > 1

    @property
    def map_only_function(self) -> int:
        """The reduce function that gets this task's output if nothing partitions it. Parts keep the input's order."""
        return self.first_index * context.functions // context.files

    def __iter__(self) -> Iterator[InputFile]:
        is_csv = (get_settings().format or self._job.format) == "csv"
        member_names = set()
        for file in self._files:
            self.current_file = file
            self._file_names.add(file.name)
            if self._job.npy:
                self.npy_files.append(file)
            if not is_csv:
                check_no_copied_header(file.name, file._path)
            for member in file._iter_members() if reads_lines(self._job) else [file]:
                member_names.add(member.name)
                context.file = member.name
                yield member
            if file._decoding.invalid_byte_count:
                context.count(INVALID_BYTES_COUNTER, file._decoding.invalid_byte_count)
        self.current_file = None
        if len(member_names) != 1:
            context.file = None


class JobLevel(ABC):
    """Runs a job's hooks in terms of blocks. A buffer that it returns may be `bytes` or a NumPy array of any dtype."""

    def __init__(self, job: Job) -> None:
        self._job = job

    def check_formats(self, input_format: str, output_format: str | None) -> None:
        """Raise InputError if the job cannot read `input_format` or write `output_format`."""
        traits = get_traits(self._job)
        if input_format != "text" and not traits.maps_records:
            raise InputError(
                f"--format {input_format} gives rows to a Python mapper; a command or `map_file` reads the file itself"
            )
        if output_format not in (None, "pairs") and traits.default_output_format is None:
            raise InputError("--output-format writes the pairs of a Python reducer; this job writes its own bytes")

    @abstractmethod
    def map_files(self, files: TaskInput) -> Iterator[Sequence[Any]]:
        """Yield the blocks of one map task."""

    def merge_buffers(self, buffers_by_function: Sequence[Sequence[Bytes]]) -> Sequence[Any] | None:
        """Return one block with the values of all these buffers, or None if they cannot be merged."""
        return None

    @abstractmethod
    def reduce_buffers(self, function_index: int, buffers: Sequence[Bytes]) -> Iterator[Any]:
        """Yield the output buffers of one reduce function."""


class BlockLevel(JobLevel):
    """Runs `map_file` or `map_files`, `combine_function` and `reduce_function`."""

    def map_files(self, files: TaskInput) -> Iterator[Sequence[Any]]:
        hook, arguments = (self._job.map_files, [iter(files)]) if self._job.map_files else (self._job.map_file, files)
        assert hook
        for argument in arguments:
            result = hook(argument)
            for block in result if isinstance(result, Iterator) else [result]:
                self._check_block(block, files)
                yield block
            result = block = None  # free them before the next file is mapped

    def merge_buffers(self, buffers_by_function: Sequence[Sequence[Bytes]]) -> Sequence[Any] | None:
        if not (combine_function := self._job.combine_function):
            return None
        return [
            combine_function(function_index, list(buffers)) if any(map(len, buffers)) else b""
            for function_index, buffers in enumerate(buffers_by_function)
        ]

    def reduce_buffers(self, function_index: int, buffers: Sequence[Bytes]) -> Iterator[Any]:
        assert self._job.reduce_function
        result = self._job.reduce_function(function_index, buffers)
        return iter(result if isinstance(result, Iterator | list) else [result])

    def _check_block(self, block: Any, files: TaskInput) -> None:
        if not isinstance(block, list | tuple | np.ndarray) or len(block) != context.functions:
            actual = len(block) if isinstance(block, list | tuple) else f"a {type(block).__name__}"
            raise JobError(
                f"map_file must give a list of {format_count(context.functions, 'buffer')}, "
                f"one for each function, not {actual}"
            )
        if self._job.npy:
            from cdcmr.io.npy import check_byte_order

            check_byte_order(files.npy_files, block)


def iter_batches(items: Iterable[T], get_size: Callable[[T], int], budget_bytes: float) -> Iterator[list[T]]:
    """Join consecutive `items` while their sizes fit in `budget_bytes`."""
    batch, batch_bytes = list[T](), 0
    for item in items:
        size = get_size(item)
        if batch and batch_bytes + size > budget_bytes:
            yield batch
            batch, batch_bytes = [], 0
        batch.append(item)
        batch_bytes += size
    if batch:
        yield batch
