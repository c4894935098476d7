"""The table level: `map_table` and `reduce_table`, which work on Arrow tables.

A map task partitions each result of `map_table` into one *run* for each function. A reduce task splits its runs into
ranges of the key's hash that fit in memory, and calls `reduce_table` for each range.
"""

import json
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from cdcmr.errors import InputError, JobError
from cdcmr.io.arrow.casts import CONVERSION_ERRORS
from cdcmr.io.arrow.categories import encode_categories, resolve_categories
from cdcmr.io.arrow.schemas import is_tentative, make_empty_table, parse_columns, strip_field_metadata, unify_schemas
from cdcmr.io.arrow.tables import TableName, canonicalize_table, deserialize_runs, serialize_run, split_table
from cdcmr.io.csv.options import CsvOptions
from cdcmr.io.readers import read_table_batches
from cdcmr.job.context import context, get_reduce_budget, get_settings, needs_equal_bytes
from cdcmr.job.definition import TABLE_FORMATS, Job, parse_sort_keys
from cdcmr.job.level import JobLevel, TaskInput
from cdcmr.job.tables import ranges
from cdcmr.job.tables.hashing import argsort_by_function, argsort_by_key, choose_functions, compute_key_positions
from cdcmr.job.tables.results import check_columns_exist, convert_result, normalize_key
from cdcmr.serialization.keys import abbreviate_key

MAX_CALL_BYTES = 1 << 28
CALL_COPIES = 8  # the hook's hash tables and its result are several times as large as its argument
INPUT_BATCH_BYTES = 64 << 20  # at most; only a wide table gets batches that large
# --memory over the size of a batch, which exists as text, as cells, as a table and as the result, and is partitioned.
TEXT_BATCH_DIVISOR, PARQUET_BATCH_DIVISOR = 64, 24
OUTPUT_BATCH_BYTES = 1 << 22
KEY_SAMPLE_ROWS = 256  # from which the largest key is estimated
MIN_LARGEST_KEY_FRACTION = 1 / 16  # of a function's bytes; the sample cannot rank smaller keys
_NO_ROWS_NOTE = (
    "with KEY = [], reduce_table is called even if map_table gave no rows, and then gets only the columns of "
    "map_table's empty results; return None from reduce_table if it has no result for an empty table"
)

IPC_ALIGNMENT_BYTES = 8  # the size of every run is a multiple of it

NamedRun = tuple[TableName, pa.Table]


class TableLevel(JobLevel):
    """Runs `map_table` and `reduce_table`."""

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        key = [job.key] if isinstance(job.key, str) else job.key
        self._key = None if key is None else list(dict.fromkeys(key))
        self._budget_bytes = max(1, int(min(MAX_CALL_BYTES, get_reduce_budget() / CALL_COPIES)))
        self._sort_keys = parse_sort_keys(job.sort_by)

    def check_formats(self, input_format: str, output_format: str | None) -> None:
        if input_format not in TABLE_FORMATS:
            raise InputError(
                f"map_table reads csv, jsonl or parquet, not {input_format}; set the job's FORMAT, or pass --format"
            )
        if output_format not in (None, *TABLE_FORMATS):
            raise InputError(
                f"a table is written as csv, jsonl or parquet, not as {output_format}; change --output-format"
            )
        parse_columns(self._job.columns)

    def map_files(self, files: TaskInput) -> Iterator[list[Any]]:
        """Yield a block for each table of `files`.

        A job with COLUMNS ends with a block of the task's *summary*: the JSON of the columns that its files have, and
        of a file without even a header, if any. Only the reducers see the summaries of all tasks.
        """
        column_types = parse_columns(self._job.columns)
        settings = get_settings()
        input_format, csv_options = settings.format or self._job.format, CsvOptions.from_settings(settings)
        divisor = PARQUET_BATCH_DIVISOR if input_format == "parquet" else TEXT_BATCH_DIVISOR
        batch_bytes = min(INPUT_BATCH_BYTES, context.memory // divisor) if context.memory else INPUT_BATCH_BYTES
        found_columns, empty_file = set(), None
        for file in files:
            is_empty = not file.start and file._stop is None
            for table in read_table_batches(
                file, input_format, csv_options, context.count, column_types, batch_bytes, settings.scratch
            ):
                is_empty = False
                found_columns.update(table.column_names)
                if results := self._call_map_table(table):
                    blocks = [
                        _partition_table(result, name, self._key, files.map_only_function)
                        for name, result in results.items()
                    ]
                    yield blocks[0] if len(blocks) == 1 else [b"".join(runs) for runs in zip(*blocks, strict=True)]
            if is_empty:
                empty_file = empty_file or file.name
        if column_types:
            summary = json.dumps([sorted(found_columns), empty_file]).encode()
            # Blocks are stored end to end, and Arrow needs the later ones to stay aligned.
            yield [summary + b" " * (-len(summary) % IPC_ALIGNMENT_BYTES)] * context.functions

    def reduce_buffers(self, function_index: int, buffers: Sequence[Any]) -> Iterator[Any]:
        """Yield the function's output as runs, from which a `PartWriter` makes the file once all schemas are known."""
        if context.memory:  # joins and aggregations run on Arrow's thread, whose heap cannot reuse what Map has freed
            pa.default_memory_pool().release_unused()
        # A summary is a JSON array, and an Arrow stream starts with 0xFF.
        summaries = [json.loads(bytes(buffer)) for buffer in buffers if len(buffer) and buffer[0] == ord("[")]
        buffers = [buffer for buffer in buffers if len(buffer) and buffer[0] != ord("[")]
        found_columns = {name for names, _ in summaries for name in names}
        empty_file = next((name for _, name in summaries if name), None)
        named_runs = [run for buffer in buffers for run in deserialize_runs(buffer)] if self._job.reduce_table else []
        # The inputs of a join have different columns, so there an empty file may be the input that has a missing one.
        if found_columns and not (empty_file and any(name is not None for name, _ in named_runs)):
            self._check_columns_found(found_columns)
        if not (self._job.reduce_table or self._sort_keys):
            yield from buffers
            return
        tables: Iterable[pa.Table] = (table for buffer in buffers for _, table in deserialize_runs(buffer))
        if any(len(table) for _, table in named_runs):
            tables = self._reduce_runs(named_runs)
        elif self._job.reduce_table and function_index == 0:
            tables = self._reduce_without_rows(named_runs, bool(found_columns), empty_file)
        elif self._job.reduce_table:
            return
        for table in ranges.sort_tables(tables, self._sort_keys, self._budget_bytes) if self._sort_keys else tables:
            yield from map(serialize_run, list(split_table(table, OUTPUT_BATCH_BYTES)) or [table])
            del table  # free it before the next rows are gathered

    def _reduce_runs(self, named_runs: list[NamedRun]) -> Iterator[pa.Table]:
        """Yield the result of `reduce_table` for each range of keys."""
        key = self._key or []
        schemas, key_schema = _unify_run_schemas(named_runs, key)
        categories = {name: resolve_categories(schema) for name, schema in schemas.items()}
        schemas = {name: strip_field_metadata(schema) for name, schema in schemas.items()}
        runs = [run for name, table in named_runs for run in ranges.iter_runs(name, table, self._budget_bytes)]
        if key and runs:
            context._largest_key = _estimate_largest_key(runs, key_schema)
        splitter = ranges.RangeSplitter(
            schemas, key_schema, partial(compute_key_positions, key=key), self._budget_bytes
        )
        for range_runs in splitter.iter_ranges(runs) if key else [runs]:
            yield self._call_reduce_table(
                _NamedTables(
                    (name, encode_categories(ranges.load_runs(range_runs, name, schema), categories[name]))
                    for name, schema in schemas.items()
                )
            )

    def _reduce_without_rows(self, named_runs: list[NamedRun], has_header: bool, file: str | None) -> list[pa.Table]:
        """Return the output of function 0 if it has no rows: a global aggregate as in SQL, or else only the columns.

        Unless some input `has_header`, `map_table` derives the schemas from COLUMNS, as if for the empty `file`.
        """
        if self._key and not all(is_tentative(field) for _, run in named_runs for field in run.schema):
            return []  # another function has values
        try:
            if not (named_runs or has_header) and (column_types := parse_columns(self._job.columns)):
                context.file = file
                named_runs = list(self._call_map_table(make_empty_table(column_types)).items())
                context.file = None
            [result] = self._reduce_runs(named_runs or [(None, pa.table({}))])
            return [convert_result(result[:0], "reduce_table") if self._key else result]
        except Exception as error:
            if self._key:  # the hooks need not support empty input
                return []
            error.add_note(_NO_ROWS_NOTE)
            raise

    def _check_columns_found(self, found_columns: set[str]) -> None:
        if missing_columns := [name for name in self._job.columns or () if name not in found_columns]:
            raise InputError(
                f"COLUMNS names {', '.join(map(repr, missing_columns))}, which no input file has; "
                "correct the name, or remove it from COLUMNS"
            )

    def _call_reduce_table(self, tables: "_NamedTables") -> pa.Table:
        assert self._job.reduce_table
        result = convert_result(self._job.reduce_table(tables.pop(None, tables)), "reduce_table")
        if self._sort_keys or len(result) < 2 or not needs_equal_bytes():
            return result
        return result.take(argsort_by_key(result, [name for name in self._key or () if name in result.column_names]))

    def _call_map_table(self, table: pa.Table) -> dict[TableName, pa.Table]:
        """Return the tables that `map_table` gives for `table`, by name."""
        assert self._job.map_table
        result = self._job.map_table(table)
        if not isinstance(result, Mapping):
            return {} if result is None else {None: convert_result(result, "map_table")}
        if not self._job.reduce_table:
            raise JobError(
                "map_table gave a dict, which names several tables and so needs a reduce_table; "
                "if it holds columns, return pyarrow.table(columns)"
            )
        if not all(isinstance(name, str) for name in result):
            raise JobError(f"map_table must name its tables with strings, not with {list(result)!r}")
        return {name: convert_result(result[name], f"map_table, under {name!r},") for name in sorted(result)}


def _partition_table(table: pa.Table, name: TableName, key: Sequence[str] | None, default_function: int) -> list[Any]:
    """Return the serialized run of each function. Without a `key`, all rows go to `default_function`."""
    if key is None or not table.num_columns:
        function_indices = np.full(len(table), default_function)
    else:
        check_columns_exist(
            table.schema, key, "KEY", "the result of map_table" if name is None else f"the table {name!r}"
        )
        table = normalize_key(table, key)
        function_indices = choose_functions(table, key, context.functions)
    if needs_equal_bytes():
        order = argsort_by_function(table, function_indices, context.functions)
        table = canonicalize_table(table.take(order) if len(table) else table)
        function_indices = function_indices[order]
    empty_run = serialize_run(table[:0], name)
    runs = ranges.partition_table(table, function_indices, context.functions)
    return [serialize_run(rows, name) if len(rows) else empty_run for rows in runs]


def _estimate_largest_key(runs: Sequence[ranges.Run], key_schema: pa.Schema) -> tuple[str, int] | None:
    """Return the text and the bytes of the most frequent key in a sample of `runs`, if it stands out."""
    sample = ranges.sample_rows(runs, KEY_SAMPLE_ROWS, key_schema)
    positions = compute_key_positions(sample, key_schema.names).tolist()
    [(position, row_count)] = Counter(positions).most_common(1)
    if (fraction := row_count / KEY_SAMPLE_ROWS) >= MIN_LARGEST_KEY_FRACTION:
        with suppress(*CONVERSION_ERRORS):  # a date, for example, may be beyond Python's range
            key = tuple(column[positions.index(position)].as_py() for column in sample.columns)
            return abbreviate_key(key[0] if len(key) == 1 else key), int(fraction * ranges.sum_sizes(runs))
    return None


class _NamedTables(dict[TableName, pa.Table]):
    def __missing__(self, name: TableName) -> pa.Table:
        raise JobError(
            f"reduce_table asks for the table {name!r}, but map_table gave only {', '.join(map(repr, self))}; "
            f"if its input may be empty, without even a header, use tables.get({name!r})"
        )


def _unify_run_schemas(named_runs: list[NamedRun], key: Sequence[str]) -> tuple[dict[TableName, pa.Schema], pa.Schema]:
    """Return the schema of each name, and that of the key. The key has the same types under all names."""
    names = sorted({name for name, _ in named_runs}, key=str)
    if None in names and len(names) > 1:
        raise JobError("map_table gave both a dict of tables and a table without a name; always give a dict")
    key_schema = unify_schemas((run.select(key).schema for _, run in named_runs if run.num_columns), "map_table")
    schemas = {name: [run.schema for run_name, run in named_runs if run_name == name] for name in names}
    return {name: unify_schemas([*schemas[name], key_schema], "map_table") for name in names}, key_schema
