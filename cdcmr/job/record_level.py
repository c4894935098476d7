"""The record-level job API: `mapper`, `reducer` and the optional hooks, which work on (key, value) pairs."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from inspect import isgeneratorfunction
from itertools import chain, islice
from math import inf
from types import GeneratorType
from typing import Any

from cdcmr.errors import JobError
from cdcmr.io.csv.options import CsvOptions
from cdcmr.io.formats import PAIR_FORMATS, PART_HEADERS, to_json_data
from cdcmr.io.pairs import NO_OVERRIDES, BuiltinOverrides, find_builtin_overrides
from cdcmr.io.readers import read_records
from cdcmr.job.context import PerFileCombineRequired, context, get_map_budget, get_reduce_budget, get_settings
from cdcmr.job.definition import Hook, Job
from cdcmr.job.level import JobLevel, TaskInput
from cdcmr.serialization import codec, keys
from cdcmr.serialization.grouping import Group, MapOutputCollector, ReducerGroups, iter_map_output
from cdcmr.serialization.sort_keys import is_plain

MAP_ONLY_BLOCK_BYTES = 1 << 20
OUTPUT_BLOCK_BYTES = 1 << 16
OUTPUT_BATCH_PAIRS = 1024


class RecordLevel(JobLevel):
    """Runs the Python hooks of a record-level job. `StreamingLevel` extends it to hooks that are commands."""

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self._partitioner = job.partitioner
        self._grouping_key = job.grouping_key
        self._sort_key: Callable[[Any], Any] | None = None  # None gives the default order of keys

    def map_files(self, files: TaskInput) -> Iterator[list[bytes]]:
        """Group the mapper's pairs, and yield a block whenever they fill the memory budget.

        Their size is estimated from the pairs and never measured, so that all replicas flush at the same pair.
        """
        pairs = self._run_mapper(files)
        if self._job.map_only:
            while group := codec.encode_pairs(pairs, int(min(MAP_ONLY_BLOCK_BYTES, get_map_budget()))):
                yield make_map_only_block(group, files)
            return
        has_more = True
        while has_more:
            collector = MapOutputCollector(pairs, get_map_budget(), self._grouping_key)
            has_more = collector.is_full
            block = self._make_block(collector, files)
            del collector  # free it before the next one fills
            yield block

    def merge_buffers(self, buffers_by_function: Sequence[Sequence[Any]]) -> list[bytes] | None:
        """Merge each reduce function's buffers into one, and run the combiner on each key with several values."""
        combiner = self._job.combiner
        merged = [codec.merge_packed(buffers, callable(combiner)) for buffers in buffers_by_function]
        groups = chain.from_iterable(iter_map_output([withheld], bool(self._grouping_key)) for _, withheld in merged)
        with context._hide_file() as was_file_read:
            try:
                block = self._add_combined([packed for packed, _ in merged], groups)
            except Exception as error:
                error.add_note("With ORDERED = False, the combiner gets its own earlier results, and must accept them.")
                raise
        return None if was_file_read() else block  # merged values have no file to give to the combiner

    def reduce_buffers(self, function_index: int, buffers: Sequence[Any]) -> Iterator[Any]:
        if self._job.map_only:
            fields = chain.from_iterable(chain.from_iterable(map(codec.decode_batches, buffers)))
            yield from _format_pairs(zip(fields, fields, strict=True), lambda: NO_OVERRIDES)
            return
        assert callable(self._job.reducer)
        groups = self._group_by_key(buffers, self._sort_key)
        with _apply_hook(self._job.reducer, groups, is_combiner=False) as (pairs, get_overrides):
            yield from _format_pairs(pairs, get_overrides)

    def _run_mapper(self, files: TaskInput) -> Iterator[Any]:
        """Return the pairs of `map_file` for all `files`, or those of the mapper for all their records."""
        if map_file := self._job.map_file:
            return chain.from_iterable(_to_iterable(map_file(file)) for file in files)
        mapper = self._job.mapper
        assert callable(mapper)
        settings = get_settings()
        input_format, csv_options = settings.format or self._job.format, CsvOptions.from_settings(settings)
        records = chain.from_iterable(read_records(file, input_format, csv_options, context.count) for file in files)
        if isgeneratorfunction(mapper):
            return chain.from_iterable(map(mapper, records))
        # map() is faster, but would mistake a StopIteration from a plain function for the end of the input.
        return chain.from_iterable(
            result if type(result := mapper(record)) is GeneratorType else _to_iterable(result) for record in records
        )

    def _make_block(self, collector: MapOutputCollector, files: TaskInput) -> list[bytes]:
        """Return the collected pairs as a block. Raise PerFileCombineRequired if `files` must be mapped one by one."""
        combiner = self._job.combiner
        if callable(combiner) and files.combine_all_keys:
            return self._add_combined([b""] * context.functions, collector.iter_groups())
        if not (callable(combiner) and files.has_several_files):
            return self._combine_and_partition(collector)
        with context._hide_file() as was_file_read:
            block = self._combine_and_partition(collector)
        if was_file_read():
            raise PerFileCombineRequired
        return block

    def _combine_and_partition(self, collector: MapOutputCollector) -> list[bytes]:
        """Return the collected pairs as a block. The combiner gets the mapper's values, and never its own results."""
        combining = bool(self._job.combiner)
        return self._add_combined(*collector.pack_partitions(context.functions, self._partitioner, combining=combining))

    def _partition(self, pairs: Iterator[Any]) -> list[bytes]:
        collector = MapOutputCollector(pairs, inf, self._grouping_key)
        return collector.pack_partitions(context.functions, self._partitioner)[0]

    def _add_combined(self, block: list[bytes], groups: Iterable[Group]) -> list[bytes]:
        """Return `block` with the combiner's pairs for `groups`, whose keys may belong to any reduce function."""
        if not callable(self._job.combiner):
            return block
        with _apply_hook(self._job.combiner, groups, is_combiner=True) as (pairs, _):
            return [first + second for first, second in zip(block, self._partition(pairs), strict=True)]

    def _group_by_key(self, buffers: Sequence[Any], sort_key: Callable[[Any], Any] | None) -> Iterator[Group]:
        scratch = get_settings().scratch
        with closing(ReducerGroups(buffers, get_reduce_budget(), scratch, bool(self._grouping_key))) as groups:
            yield from groups.sort_by(sort_key) if sort_key else groups
            key, size = groups.largest_group
        with suppress(Exception):  # from the key's own __repr__
            context._largest_key = (keys.abbreviate_key(key), size) if size else None


def make_map_only_block(data: bytes, files: TaskInput) -> list[bytes]:
    """Return a block that has `data` for the reduce function of a map-only task, and empty buffers for all others."""
    block = [b""] * context.functions
    block[files.map_only_function] = data
    return block


def _to_iterable(result: Any) -> Iterable[Any]:
    """Return the pairs of a hook that is no generator. It may return an iterable of pairs, or None."""
    if type(result) is list:
        return result
    if isinstance(result, Iterable) and not isinstance(result, str | bytes | Mapping):
        return result
    if not result:
        return ()
    remedy = "; return its .items()" if isinstance(result, Mapping) else ""
    raise JobError(
        f"a job must yield (key, value) pairs, or return a list of them, not a {type(result).__name__}{remedy}"
    )


@contextmanager
def _apply_hook(
    hook: Hook, groups: Iterable[Group], is_combiner: bool
) -> Iterator[tuple[Iterator[Any], Callable[[], BuiltinOverrides]]]:
    """Yield a combiner's or reducer's pairs for `groups`, and a function that returns the current key's overrides.

    An exception that leaves the block gets a note with that key.
    """
    key, is_in_hook = None, False

    def iter_results() -> Iterator[Any]:
        nonlocal key, is_in_hook
        for key, values in groups:
            if is_combiner:
                context._combined_keys += 1
            is_in_hook = True
            result = hook(key, values)
            yield result if type(result) is GeneratorType else _to_iterable(result)
            is_in_hook = False

    try:
        yield (
            chain.from_iterable(iter_results()),
            lambda: NO_OVERRIDES if is_plain(key) else find_builtin_overrides(key),
        )
    except Exception as error:
        if is_in_hook:
            error.add_note(f"while {'combining' if is_combiner else 'reducing'} the key {keys.abbreviate_key(key)}")
        raise


def _format_pairs(pairs: Iterator[Any], get_overrides: Callable[[], BuiltinOverrides]) -> Iterator[bytes]:
    """Yield `pairs` in the output format. Each is converted as it arrives, before the job can mutate it.

    For Parquet this yields serialized batches, from which a `PartWriter` makes the file.
    """
    output_format = get_settings().output_format or "pairs"
    if output_format == "parquet":
        from cdcmr.io.parquet.writer import serialize_batch

        rows = ((to_json_data(key, True), to_json_data(value, True)) for key, value in map(keys.to_pair, pairs))
        while batch := list(islice(rows, OUTPUT_BATCH_PAIRS)):
            yield serialize_batch(batch)
        return
    if output_format in PART_HEADERS:
        yield PART_HEADERS[output_format].encode()
    format_line, template, is_typed = PAIR_FORMATS[output_format]
    while block := codec.format_pair_lines(
        pairs, lambda key, value: format_line(key, value, get_overrides()), template, is_typed, OUTPUT_BLOCK_BYTES
    ):
        yield block
