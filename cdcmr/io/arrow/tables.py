"""Concatenate, serialize, measure and split Arrow tables."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from pyarrow import types

from cdcmr.errors import JobError
from cdcmr.io.arrow.arrays import flatten_lists, get_byte_lengths, sum_by_list
from cdcmr.io.arrow.casts import CONVERSION_ERRORS, rebuild_array
from cdcmr.io.arrow.schemas import is_text_or_binary
from cdcmr.utils.files import ScratchFile

TableName = str | None  # None if `map_table` returned a table and not a dict
CELL_BYTES = 8  # of a number, or of the offset of a string or a list


@contextmanager
def translate_column_error(name: str) -> Iterator[None]:
    """Convert a failed conversion inside the block to a JobError that names the column."""
    try:
        yield
    except CONVERSION_ERRORS as error:
        raise JobError(f"cannot use the column {name!r}: {error}") from None


def concat_tables(tables: Sequence[pa.Table], schema: pa.Schema) -> pa.Table:
    """Return `tables` as one table with `schema`, and one chunk if that can hold it. A missing column is null."""
    tables = [table if table.schema == schema else _cast_table(table, schema) for table in tables]
    return pa.Table.from_batches([batch for table in tables for batch in table.to_batches()], schema).combine_chunks()


def _cast_table(table: pa.Table, schema: pa.Schema) -> pa.Table:
    columns, by_name = [], dict(zip(table.column_names, table.columns, strict=True))
    for field in schema:
        with translate_column_error(field.name):
            columns.append(cast_column(by_name.get(field.name, pa.chunked_array([pa.nulls(len(table))])), field.type))
    return pa.table(columns, schema=schema)


def cast_column(column: pa.ChunkedArray, target: pa.DataType) -> pa.ChunkedArray:
    if column.type == target:
        return column
    return pa.chunked_array([rebuild_array(chunk, target) for chunk in column.chunks], target)


def canonicalize_table(table: pa.Table) -> pa.Table:
    """Return `table`, whose types must be decoded, with the canonical layout."""
    arrays = [column.chunk(0) if column.num_chunks == 1 else column.combine_chunks() for column in table.columns]
    return pa.table([rebuild_array(array, array.type) for array in arrays], schema=table.schema)


def serialize_run(table: pa.Table, name: TableName = None) -> memoryview:
    """Return a *run*, which is some rows of a table, in Arrow's stream format. A buffer has one for each table name.

    A table without rows is serialized too, since each reducer needs all schemas.
    """
    table = table.replace_schema_metadata(None if name is None else {"name": name})
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        if len(table):
            writer.write_table(table)
    return memoryview(sink.getvalue()).cast("B")


def deserialize_runs(buffer: Any) -> Iterator[tuple[TableName, pa.Table]]:
    """Yield each run in `buffer` with its name. The tables are views of the buffer."""
    source = pa.BufferReader(pa.py_buffer(buffer))
    while source.tell() < source.size():
        table = pa.ipc.open_stream(source).read_all()
        metadata = table.schema.metadata
        yield metadata[b"name"].decode() if metadata else None, table


def spill_table(file: ScratchFile, table: pa.Table) -> Callable[[], pa.Table]:
    """Append `table` to `file`, and return a function that reads it back."""
    data = serialize_run(table)
    offset, size = file.append(data), len(data)
    return lambda: pa.ipc.open_stream(file.read(offset, size)).read_all()


def estimate_row_sizes(table: pa.Table) -> NDArray[np.int64]:
    """Return each row's size in bytes. It is computed from the values, so that all nodes get the same."""
    columns = [column for column in table.columns if not types.is_primitive(column.type)]
    sizes = np.full(len(table), CELL_BYTES * (table.num_columns - len(columns)), np.int64)
    for column in columns if len(table) else ():
        sizes += np.concatenate([_estimate_cell_sizes(chunk) for chunk in column.chunks])
    return sizes


def _estimate_cell_sizes(array: pa.Array) -> NDArray[np.int64]:
    if isinstance(array, pa.ExtensionArray):
        return _estimate_cell_sizes(array.storage)
    sizes = np.full(len(array), CELL_BYTES, np.int64)
    if is_text_or_binary(array.type):
        sizes += get_byte_lengths(array)
    elif types.is_decimal(array.type):
        sizes[:] = array.type.byte_width
    elif types.is_struct(array.type):
        sizes += sum(map(_estimate_cell_sizes, array.flatten()))
    elif types.is_nested(array.type):
        lengths, items = flatten_lists(array)
        sizes += sum_by_list(_estimate_cell_sizes(items), lengths)
    return sizes


def split_table(table: pa.Table, limit_bytes: int) -> Iterator[pa.Table]:
    """Yield views of `table`, none without rows, that have at most `limit_bytes` unless a single row has more."""
    if len(table) > 1 and table.get_total_buffer_size() > limit_bytes and table.nbytes > limit_bytes:
        yield from split_table(table[: len(table) // 2], limit_bytes)
        yield from split_table(table[len(table) // 2 :], limit_bytes)
    elif len(table):
        yield table
