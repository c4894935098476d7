"""Run a job in this process, without MPI, to test it."""

import os
import re
import tempfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import Any, TypeVar

from cdcmr.errors import Error, InputError, check_minimum
from cdcmr.io.input_file import InputFile
from cdcmr.io.streams import HEAD_BYTES, is_binary_part
from cdcmr.job import tasks
from cdcmr.job.context import begin_run, context, task_scope
from cdcmr.job.definition import Job, JobTraits, get_traits
from cdcmr.job.loading import load_job, normalize_job
from cdcmr.job.tasks import Block
from cdcmr.serialization.snapshot.local_runs import track_changes
from cdcmr.spec import check_encoding, check_memory, document_options, parse_settings
from cdcmr.utils.buffers import Bytes
from cdcmr.utils.units import parse_size

T = TypeVar("T")
OpenSplit = Callable[[], InputFile]  # opens one range of an input file


@dataclass(frozen=True)
class LocalResult:
    r"""What `run_local` returns.

    Attributes:
        parts: The bytes of each output file.
        counters: The job's own counters, from `context.count`.

    Example:
        >>> result = run_local("wordcount", {"a.txt": "no no"}, functions=1)
        >>> result.parts, result.results(value=int)
        ([b'no\t2\n'], [('no', 2)])
    """

    parts: list[bytes]
    counters: dict[str, int]
    _output_format: str = field(default="pairs", repr=False, compare=False)

    def results(self, key: Callable[[str], Any] = str, value: Callable[[str], Any] = str) -> list[tuple[Any, Any]]:
        """Read the output's pairs.

        Args:
            key: The function that converts each key from text, such as `int`.
            value: The function that converts each value from text.

        Returns:
            The (key, value) pairs, one output file after another.

        Raises:
            InputError: The job has written binary data.
        """
        from cdcmr.io.formats import read_part

        pairs: list[tuple[str, str]] = []
        for index, part in enumerate(self.parts):
            if self._output_format == "pairs" and is_binary_part(part[:HEAD_BYTES], part[-1:]):
                raise InputError(f"part {index} is binary data, and not lines of pairs; its bytes are in `parts`")
            with tempfile.NamedTemporaryFile(prefix="cdcmr-") as file:
                file.write(part)
                file.flush()
                pairs += read_part(file.name, self._output_format)
        return [(key(key_text), value(value_text)) for key_text, value_text in pairs]


@document_options()
def run_local(
    job: object,
    files: Mapping[str, str | bytes],
    *,
    params: Mapping[str, object] | None = None,
    shared: object = None,
    functions: int = 2,
    encoding: str | None = None,
    encoding_errors: str | None = None,
    format: str | None = None,
    delimiter: str | None = None,
    header: int | str | None = None,
    quoting: str | None = None,
    ragged: bool = False,
    row_names: bool = False,
    memory: str | int | None = None,
    split: str | int | None = None,
    output_format: str | None = None,
) -> LocalResult:
    """Run a job in this process, without MPI, to test it. The job's own exceptions pass through, so a debugger works.

    Args:
        job: The name of a bundled job, the path of a job file, a `Job`, or a module or object with a job's names.
        files: The contents of each input file, by its name.
        shared: Give the job this object as `context.shared`. It may be anything that can be pickled.
        functions: Divide the keys among this many reduce functions, each of which gives one output file.
        memory: Give the job this much memory for its data, such as "512M" and at least "1M". It sees the size as
            `context.memory`.
        split: Split the files into ranges of this many bytes, as a real run may. That exposes a job that depends on
            reading a whole file.
        {options}

    Returns:
        The output, with the bytes of each file in `parts`, the pairs from `results()`, and the job's `counters`.

    Raises:
        InputError: An argument, the job's definition or an input file is wrong.
        JobError: The job gave something that cdcmr cannot use, or a Hadoop Streaming command failed.

    Example:
        >>> import cdcmr
        >>> sorted(cdcmr.run_local("wordcount", {"a.txt": "to be or not to be"}).results(value=int))
        [('be', 2), ('not', 1), ('or', 1), ('to', 2)]
    """
    _check_files(files)
    if params and not hasattr(params, "items"):
        raise InputError(f"`params` must be a dict of values by name, not a {type(params).__name__}")
    check_minimum("functions", functions, 1)
    split_bytes = None if split is None else parse_size(split)
    if split_bytes is not None:
        check_minimum("split", split_bytes, 1)
    params = dict(params.items()) if params else None
    delimiter, header = delimiter or None, header if header or header is False else None
    settings = parse_settings(locals())
    check_encoding(settings.encoding)
    check_memory(settings.memory)
    begin_run(settings, shared=shared)  # a job may read its parameters on import
    loaded_job, configured_functions = tasks.configure_job(load_job(normalize_job(job))[0], settings.params)
    traits = get_traits(loaded_job)
    counters: Counter[str] = Counter()

    def collect_result(outcome: tuple[T, Mapping[str, int]]) -> T:
        """Add a task's counters to the job's, and return its result."""
        counters.update(outcome[1])
        return outcome[0]

    with track_changes(loaded_job):
        with _create_input_directory() as directory:
            splits = list(_write_splits(traits, files, directory, split_bytes))
            # Reduced tables get the row order of a replicated run. A job that only maps keeps its own, as on one node.
            begin_run(settings, len(splits), configured_functions or functions, shared, bool(loaded_job.reduce_table))
            counters.update(tasks.run_setup(loaded_job))
            if traits.has_sampler:
                samples = [collect_result(tasks.run_sample(loaded_job, open_split())) for open_split in splits]
                context.shared = collect_result(tasks.run_prepare(loaded_job, samples))
            blocks = [block for outcome in _map_splits(loaded_job, splits) for block in collect_result(outcome)]
        outputs = _reduce_blocks(loaded_job, blocks, counters)
    parts = _assemble_parts(traits, outputs, output_format)
    return LocalResult(parts, dict(counters), output_format or traits.default_output_format or "pairs")


def _check_files(files: Mapping[str, str | bytes]) -> None:
    """Raise InputError unless `files` gives text or bytes for each name."""
    expected = "`files` must be a dict of each file's text or bytes by its name, as in {'a.txt': 'some text'}"
    if not hasattr(files, "items"):
        raise InputError(f"{expected}, not a {type(files).__name__}; `cdcmr.run` takes paths")
    for name, contents in files.items():
        try:
            os.fspath(name)
            if not isinstance(contents, str):
                memoryview(contents)
        except TypeError:
            raise InputError(f"{expected}, but it has {type(contents).__name__} under {name!r}") from None


@contextmanager
def _create_input_directory() -> Iterator[str]:
    """Yield a temporary directory. An error that names a file in it gets the name that the user gave instead."""
    with tempfile.TemporaryDirectory(prefix="cdcmr-") as directory:
        try:
            yield directory
        except Error as error:
            error.args = (re.sub(re.escape(os.path.join(directory, "")) + r"\d+-", "", str(error)),)
            raise


def _write_splits(
    job: JobTraits, files: Mapping[str, str | bytes], directory: str, split_bytes: int | None
) -> Iterator[OpenSplit]:
    """Write `files` into `directory`, and yield their ranges of `split_bytes` in the order of their names."""
    for index, (name, contents) in enumerate(sorted(files.items())):
        path = os.path.join(directory, f"{index}-{os.path.basename(name)}")
        with open(path, "wb") as stream:
            size = stream.write(contents.encode() if isinstance(contents, str) else contents)
        offsets = range(split_bytes, size, split_bytes) if split_bytes and tasks.is_splittable(job, path) else ()
        for start, stop in pairwise([0, *offsets, None]):
            yield partial(tasks.open_input, job, name, path, start or 0, stop)


def _map_splits(job: Job, splits: Sequence[OpenSplit]) -> Iterator[tuple[list[Block], Mapping[str, int]]]:
    """Yield the blocks and the counters of each map task. As in a run, consecutive files may share a task."""
    merges_files = get_traits(job).merges_files
    starts = [index for index, open_split in enumerate(splits) if not (index and merges_files) or open_split().start]
    for start, stop in pairwise([*starts, len(splits)]):
        yield tasks.run_map_task(job, partial(_open_splits, splits[start:stop]), stop - start, start, _copy_blocks)


def _reduce_blocks(job: Job, blocks: list[Block], counters: Counter[str]) -> list[list[Bytes]]:
    """Merge `blocks` if the job allows it, return each reduce function's output buffers, and add to `counters`."""
    if get_traits(job).merges_tasks:
        with task_scope() as task_counters:
            blocks = _copy_blocks(tasks.merge_blocks(job, blocks))
        counters.update(task_counters)
    outputs = []
    for function_index in range(context.functions):
        with task_scope(function=function_index) as task_counters:
            output = tasks.run_reduce_task(job, function_index, [block[function_index] for block in blocks])
            outputs.append([buffer.copy() for buffer in output])
        counters.update(task_counters)
    return outputs


def _open_splits(splits: Sequence[OpenSplit], selection: slice) -> Iterator[InputFile]:
    return (open_split() for open_split in splits[selection])


def _copy_blocks(blocks: Iterable[Block]) -> list[Block]:
    """Copy each block as it arrives, since a job may reuse its buffers for the next."""
    return [[buffer.copy() for buffer in block] for block in blocks]


def _assemble_parts(job: JobTraits, outputs: list[list[Bytes]], output_format: str | None) -> list[bytes]:
    """Return the bytes of each part file, given the output buffers of each reduce task."""
    if not tasks.needs_one_schema(job, output_format):
        return [b"".join(buffer.data for buffer in output) for output in outputs]
    writer = tasks.get_part_writer(job)
    type_info = writer.merge_type_info(writer.read_type_info(batch) for output in outputs for batch in output)
    return [b"".join(writer.encode_part(output, type_info)) for output in outputs]
