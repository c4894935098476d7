"""Convert a hook's result to an Arrow table, from pyarrow, pandas, Polars, DuckDB or any Arrow stream.

Some libraries change a value without an error when they export it to Arrow. Such a result is refused.
"""

import datetime as dt
import re
import reprlib
import sys
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, compress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from cdcmr.errors import JobError
from cdcmr.io.arrow.arrays import iter_leaves, to_numpy
from cdcmr.io.arrow.casts import CONVERSION_ERRORS, rebuild_array
from cdcmr.io.arrow.categories import make_category_metadata
from cdcmr.io.arrow.schemas import get_decoded_type, get_plain_type, make_field
from cdcmr.io.arrow.tables import cast_column, translate_column_error

_UNNAMED_INDEX = re.compile(r"__index_level_\d+__")
_EXACT_PANDAS_KINDS = ("empty", "string", "bytes", "boolean", "integer", "floating", "decimal")  # of `infer_dtype`
_LOSSY_DUCKDB_TYPES = ("time with time zone", "bit", "variant")


def convert_result(result: Any, hook_name: str) -> pa.Table:
    """Return `result` as a table with one chunk and decoded types. None gives a table without columns."""
    try:
        table = pa.table({}) if result is None else _import_table(result, hook_name)
    except CONVERSION_ERRORS as error:
        raise JobError(f"{hook_name} gave a table that Arrow cannot take: {'; '.join(map(str, error.args))}") from error
    if len(table) and not table.num_columns:
        raise JobError(
            f"{hook_name} gave {len(table)} rows without columns, which would be lost; keep at least one column"
        )
    fields, columns = {}, []
    for name, column in zip(table.column_names, table.columns, strict=True):
        if name in fields:
            raise JobError(f"{hook_name} gave two columns named {name!r}; rename one")
        with translate_column_error(name):
            columns.append(array := _decode_column(column))
            fields[name] = make_field(name, array.type, array.null_count < len(array), make_category_metadata(column))
    return pa.table(columns, schema=pa.schema(fields.values()))


def _decode_column(column: pa.ChunkedArray) -> pa.Array:
    data_type = get_decoded_type(column.type)
    try:
        chunks = cast_column(column, data_type).chunks or [pa.nulls(0, data_type)]
        return chunks[0] if len(chunks) == 1 else pa.concat_arrays(chunks)
    except (pa.ArrowInvalid, pa.ArrowCapacityError, OverflowError):  # it may have too many bytes for 32-bit offsets
        return pa.concat_arrays(cast_column(column, get_plain_type(data_type, large=True)).chunks)


def _import_table(result: Any, hook_name: str) -> pa.Table:
    if isinstance(result, pa.Table):
        return result
    if (pandas := sys.modules.get("pandas")) and isinstance(result, pandas.DataFrame):
        return _import_pandas_frame(result, hook_name)
    if (polars := sys.modules.get("polars")) and isinstance(result, polars.DataFrame):
        return _import_polars_frame(result, polars.Object, hook_name)
    if hasattr(result, "__arrow_c_stream__") and types.is_struct((rows := pa.chunked_array(result)).type):
        table = pa.table(rows.flatten(), names=rows.type.names)
        if (duckdb := sys.modules.get("duckdb")) and isinstance(result, duckdb.DuckDBPyRelation):
            _check_duckdb_export(result, table)
        return table
    raise JobError(
        f"{hook_name} must return None or a table with Arrow's stream interface, not a {type(result).__name__}; "
        "make one with pyarrow.table(columns), or collect a lazy frame"
    )


def _import_polars_frame(frame: Any, object_type: Any, hook_name: str) -> pa.Table:
    """Import each column by itself. Polars has types that Arrow lacks, and Arrow's error would name no column."""
    columns = {}
    for column in frame.get_columns():
        problem = f"{hook_name} gave the column {column.name!r} as {column.dtype}"
        if column.dtype == object_type:
            raise JobError(f"{problem}, which Polars exports as memory addresses; convert it to another type")
        try:
            columns[column.name] = pa.chunked_array(column)
        except pa.ArrowInvalid:
            raise JobError(f"{problem}, which Arrow lacks; cast it to another type") from None
    return pa.table(columns)


def _import_pandas_frame(frame: Any, hook_name: str) -> pa.Table:
    """Convert `frame`, and keep its named index levels as columns.

    Its Arrow stream would drop an index of evenly spaced keys, and make a column of the row numbers after a filter.
    """
    table = pa.Table.from_pandas(frame, preserve_index=True, nthreads=1)
    _check_pandas_export(frame, table)
    column_count, index_columns = len(frame.columns), []
    for column_index in range(column_count, table.num_columns):  # the index's columns come last
        field, labels = table.field(column_index), table.column(column_index)
        if not _UNNAMED_INDEX.fullmatch(field.name):
            index_columns.append(column_index)
        elif len(table) and not (types.is_integer(field.type) or any(map(labels.equals, table.columns[:column_count]))):
            raise JobError(
                f"{hook_name} gave a DataFrame whose index has labels such as {labels[0].as_py()!r}, but no name "
                "of its own; keep them with rename_axis(NAME), or drop them with reset_index(drop=True)"
            )
    return table.select([*index_columns, *range(column_count)])


def check_columns_exist(schema: pa.Schema, names: Iterable[str], constant: str, source: str) -> None:
    """Raise JobError unless `schema`, which is that of `source`, has the columns that the job's `constant` names."""
    for name in names:
        if schema.get_field_index(name) < 0:
            raise JobError(
                f"{constant} names the column {name!r}, but {source} has only {', '.join(map(repr, schema.names))}"
            )


def normalize_key(table: pa.Table, key: Sequence[str]) -> pa.Table:
    """Give the `key` columns one zero and one NaN, since Arrow groups floats by their bits."""
    for name in key:
        if types.is_floating((column := table[name]).type):
            unsigned_zeros = pc.add(column.cast(pa.float64()), 0.0).cast(column.type)
            one_nan = rebuild_array(unsigned_zeros.combine_chunks(), column.type)
            table = table.set_column(table.schema.get_field_index(name), table.field(name), one_nan)
    return table


def _check_pandas_export(frame: Any, table: pa.Table) -> None:
    """Raise JobError if an object of `frame` differs in `table`, which has its columns and then its index levels.

    Arrow infers one type for a column of objects, and coerces them to it: a datetime after a date becomes a date.
    """
    import pandas as pd

    index_levels = map(frame.index.get_level_values, range(frame.index.nlevels))
    sources = chain((series for _, series in frame.items()), index_levels)
    for source, name, column in zip(sources, table.column_names, table.columns, strict=True):
        is_categorical = source.dtype == "category"
        values = source.dtype.categories if is_categorical else source
        if values.dtype == object and pd.api.types.infer_dtype(values) not in _EXACT_PANDAS_KINDS:
            with translate_column_error(name):
                array = column.combine_chunks()
                _check_objects(values.tolist(), array.dictionary if is_categorical else array)


def _check_objects(objects: Sequence[Any], array: pa.Array) -> None:
    """Raise ValueError unless each valid item of `array` equals the object at its index."""
    if array.null_count:  # only None, NaN, NaT and NA become null
        objects, array = list(compress(objects, to_numpy(array.is_valid()))), array.drop_null()
    if types.is_struct(array.type):
        for name, child in zip(array.type.names, array.flatten(), strict=True):
            _check_objects([item.get(name, item.get(name.encode())) for item in objects], child)
    elif types.is_list(array.type):
        if not all(isinstance(item, np.ndarray) and item.dtype == objects[0].dtype != object for item in objects):
            _check_objects(list(chain.from_iterable(objects)), array.flatten())
    else:
        for original, exported in zip(objects, array.to_pylist(), strict=True):
            if _make_comparable(original) != _make_comparable(exported):
                raise ValueError(
                    f"Arrow infers the type {array.type} for its Python objects, and would change "
                    f"{reprlib.repr(str(original))} ({type(original).__name__}) to {reprlib.repr(str(exported))}; "
                    "convert them to one dtype, for example with astype or pandas.to_datetime"
                )


def _make_comparable(value: Any) -> tuple[bool, Any]:
    """Return a key by which True differs from 1, NumPy's numbers compare exactly, and equal instants are equal."""
    if isinstance(value, np.number | np.bool_) and not isinstance(value, np.timedelta64):
        value = value.item()
    elif isinstance(value, dt.datetime) and value.tzinfo:
        value = value - dt.datetime(1970, 1, 1, tzinfo=dt.UTC)
    return isinstance(value, bool), value if value == value else None


def _check_duckdb_export(relation: Any, table: pa.Table) -> None:
    """Raise JobError if `table` misrepresents a column. A UHUGEINT becomes a signed decimal, which wraps at 2**127."""
    for name, data_type, column in zip(table.column_names, relation.types, table.columns, strict=True):
        for type_id in _iter_duckdb_type_ids(data_type):
            leaves = chain.from_iterable(map(iter_leaves, column.chunks)) if type_id == "uhugeint" else ()
            has_wrapped = any(types.is_decimal(leaf.type) and (pc.min(leaf).as_py() or 0) < 0 for leaf in leaves)
            if has_wrapped or type_id in _LOSSY_DUCKDB_TYPES:
                raise JobError(f"DuckDB changes the {type_id.upper()} of {name!r} on export; cast it to VARCHAR")


def _iter_duckdb_type_ids(data_type: Any) -> Iterator[str]:
    yield data_type.id
    if data_type.id in ("list", "array", "struct", "map"):
        for _, child in data_type.children:
            if not isinstance(child, int):  # the size of an array
                yield from _iter_duckdb_type_ids(child)
