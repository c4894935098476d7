"""The Hadoop Streaming job API: a job on (key, value) pairs in which at least one hook is a shell command."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from functools import partial
from itertools import chain, islice
from math import inf
from typing import Any

from cdcmr.errors import JobError
from cdcmr.io.pairs import find_builtin_overrides, format_key, format_value
from cdcmr.job.context import context, get_map_budget
from cdcmr.job.definition import Job
from cdcmr.job.level import TaskInput
from cdcmr.job.record_level import RecordLevel, make_map_only_block
from cdcmr.job.streaming.options import HadoopOptions, LineFormat
from cdcmr.job.streaming.process import BLOCK_BYTES, Command, get_base_environment
from cdcmr.serialization import KEY_BYTES
from cdcmr.serialization.codec import LineGroups, merge_line_groups
from cdcmr.serialization.grouping import Group, MapOutputCollector

_BATCH_LINES = 256  # that are encoded and written to a command at a time


class StreamingLevel(RecordLevel):
    """Runs the hooks that are commands as Hadoop does, and leaves the Python hooks to `RecordLevel`."""

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self._options = options = HadoopOptions(context.params)
        variables = {re.sub(r"\W", "_", name): value for name, value in context.params.items()}
        self._job_environment = get_base_environment() | variables
        self._environment = self._job_environment  # with the variables of the current task, once it has begun
        self._key_partitioner = options.partition_fields.compute_partition if options.partition_fields else None
        if (key_partitioner := self._key_partitioner) and not job.partitioner:
            self._partitioner = lambda key, count: key_partitioner(_encode_key(key), count)
        # If no Python code needs a key or a value, the lines are grouped as bytes.
        has_python_hook = any(map(callable, (job.mapper, job.combiner, job.partitioner, job.reducer)))
        self._groups_bytes = not (has_python_hook or options.sort_fields)
        if sort_fields := options.sort_fields:
            self._sort_key = lambda key: sort_fields.make_sort_key(_encode_key(key))
        self._printed_sort_key = self._sort_key or _encode_key  # for keys that a command has printed

    def map_files(self, files: TaskInput) -> Iterator[list[bytes]]:
        command = self._job.mapper
        if not (isinstance(command, str) and (self._job.map_only or self._groups_bytes)):
            yield from super().map_files(files)
            return
        blocks = self._run_on_files(command, files)
        if self._job.map_only:
            for block in self._format_output(blocks, self._options.map_output):
                yield make_map_only_block(block, files)
            return
        for groups in _group_lines(blocks, self._options.map_output, get_map_budget()):
            if isinstance(combiner := self._job.combiner, str):
                lines = self._run_on_buffers(combiner, groups.pack_lines(1, None))
                (groups,) = _group_lines(lines, self._options.reduce_output, inf)
            yield groups.pack_lines(context.functions, self._key_partitioner)

    def reduce_buffers(self, function_index: int, buffers: Sequence[Any]) -> Iterator[Any]:
        is_mapped_by_command = isinstance(self._job.mapper, str)
        if self._job.map_only and is_mapped_by_command:
            return iter(buffers)
        if not isinstance(self._job.reducer, str):
            return super().reduce_buffers(function_index, buffers)
        self._set_task_variables("r", function_index, {})
        if self._groups_bytes:
            blocks = self._run_on_buffers(self._job.reducer, buffers)
        else:
            groups = self._group_by_key(buffers, self._printed_sort_key if is_mapped_by_command else self._sort_key)
            blocks = self._run_on_groups(self._job.reducer, groups, verbatim=is_mapped_by_command)
        return self._format_output(blocks, self._options.reduce_output)

    def _run_mapper(self, files: TaskInput) -> Iterator[Any]:
        if not isinstance(command := self._job.mapper, str):
            return super()._run_mapper(files)
        return self._options.map_output.split_lines(_decode_lines(self._run_on_files(command, files)))

    def _combine_and_partition(self, collector: MapOutputCollector) -> list[bytes]:
        if not isinstance(command := self._job.combiner, str):
            return super()._combine_and_partition(collector)
        if not isinstance(self._job.mapper, str):
            raise JobError("a command can combine only what a command has mapped")
        sorted_groups = iter(sorted(collector.iter_groups(), key=lambda group: self._printed_sort_key(group[0])))
        lines = _decode_lines(self._run_on_groups(command, sorted_groups, verbatim=True))
        return self._partition(self._options.reduce_output.split_lines(lines))

    def _run_on_files(self, command: str, files: TaskInput) -> Iterator[bytes]:
        with closing(Command(command, self._options.checks_exit_status)) as mapper:
            for file in files:
                map_input = {"file": file.name, "start": file.start, "length": file._stored_bytes}
                self._set_task_variables("m", files.first_index, map_input)
                yield from mapper.run(map(_encode_text, file.text()), self._environment)

    def _run_on_buffers(self, command: str, buffers: Sequence[Any]) -> Iterator[bytes]:
        """Write the merged lines of the packed `LineGroups` in `buffers` to `command`, and yield its output."""
        separator = _encode_text(self._options.reduce_input_separator)
        return self._run_unless_empty(command, merge_line_groups(buffers, separator, BLOCK_BYTES))

    def _run_on_groups(self, command: str, groups: Iterator[Group], verbatim: bool) -> Iterator[bytes]:
        """Write one line for each value of `groups` to `command`, and yield its output.

        With `verbatim`, the keys and values are another command's output, and are not quoted.
        """
        separator = self._options.reduce_input_separator

        def iter_lines() -> Iterator[str]:
            for key, values in groups:
                prefix = f"{key if verbatim else format_key(key, find_builtin_overrides(key))}{separator}"
                for value in values:
                    yield f"{prefix}{value if verbatim else format_value(value)}\n"

        lines = iter_lines()
        return self._run_unless_empty(command, iter(lambda: _encode_text("".join(islice(lines, _BATCH_LINES))), b""))

    def _run_unless_empty(self, command: str, blocks: Iterator[bytes]) -> Iterator[bytes]:
        """Yield the output of a combiner or reducer. Hadoop starts it at the first key, so not at all without keys."""
        if first_block := next(blocks, None):
            with closing(Command(command, self._options.checks_exit_status)) as reducer:
                yield from reducer.run(chain([first_block], blocks), self._environment)

    def _format_output(self, blocks: Iterator[bytes], line_format: LineFormat) -> Iterator[bytes]:
        """Return a command's `blocks` as job output. Its lines are unchanged unless the options set a separator."""
        separator = self._options.output_separator
        if separator == line_format.separator == "\t":
            return blocks

        def replace_separator(block: bytes) -> bytes:
            pairs = line_format.split_lines(_decode_lines([block]))
            return _encode_text("".join(f"{key}{separator}{value}\n" for key, value in pairs))

        return (replace_separator(block) for block in blocks)

    def _set_task_variables(self, task_type: str, task_index: int, map_input: Mapping[str, object]) -> None:
        """Set Hadoop's environment variables for a task whose `task_type` is "m" (map) or "r" (reduce).

        The ids are equal on all replicas, because a command must give the same output on each.
        """
        task_id = f"0_0001_{task_type}_{task_index:06d}"
        variables = [  # each under its name, and the deprecated one that Hadoop also sets
            ("mapreduce_job_id", "mapred_job_id", "job_0_0001"),
            ("mapreduce_job_maps", "mapred_map_tasks", context.files),
            ("mapreduce_job_reduces", "mapred_reduce_tasks", context.functions),
            ("mapreduce_task_id", "mapred_tip_id", f"task_{task_id}"),
            ("mapreduce_task_attempt_id", "mapred_task_id", f"attempt_{task_id}_0"),
            ("mapreduce_task_ismap", "mapred_task_is_map", "true" if task_type == "m" else "false"),
            ("mapreduce_task_partition", "mapred_task_partition", task_index),
            *((f"mapreduce_map_input_{name}", f"map_input_{name}", value) for name, value in map_input.items()),
        ]
        self._environment = self._job_environment | {name: str(value) for *names, value in variables for name in names}


def _group_lines(blocks: Iterable[bytes], line_format: LineFormat, budget: float) -> Iterator[LineGroups]:
    """Group the lines of `blocks`. Yield the groups whenever they exceed `budget` bytes, and at the end."""
    create_groups = partial(LineGroups, _encode_text(line_format.separator), line_format.key_field_count)
    groups = create_groups()
    for block in blocks:
        if groups.estimate_size(KEY_BYTES) > budget:
            yield groups
            groups = create_groups()
        groups.add_lines(block)
    yield groups


def _decode_lines(blocks: Iterable[bytes]) -> Iterator[str]:
    """Return the lines of `blocks`, each of which ends with a line feed."""
    texts = (block.decode(errors="surrogateescape").replace("\r\n", "\n") for block in blocks)
    return chain.from_iterable(text[:-1].split("\n") for text in texts)


def _encode_key(key: Any) -> bytes:
    return _encode_text(key if isinstance(key, str) else format_key(key))


def _encode_text(text: str) -> bytes:
    return text.encode(errors="surrogateescape")
