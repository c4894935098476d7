"""Read JSON Lines as Arrow tables.

Arrow parses a chunk if each line is exactly one object, and each value has the JSON type that is usual for its column.
Otherwise the json module parses it, and its values are converted without loss.
"""

import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json
from pyarrow import types

from cdcmr.io.arrow import choose_batch_bytes
from cdcmr.io.arrow.arrays import iter_leaves
from cdcmr.io.arrow.casts import (
    CONVERSION_ERRORS,
    NumberLiteral,
    cast_exactly,
    convert_columns,
    convert_json,
    decode_json_exactly,
)
from cdcmr.io.arrow.schemas import (
    MAX_DECIMAL128_DIGITS,
    MAX_EXACT_FLOAT_INTEGER,
    ColumnTypes,
    is_text,
    replace_types,
    select_present_columns,
)
from cdcmr.io.input_file import InputFile, ResumableScan
from cdcmr.io.jsonl import parse_object
from cdcmr.io.text import PADDING

MAX_DEPTH = 60  # of lists and objects; Arrow's stream format allows only a few more levels
SAMPLE_BYTES = 1 << 16  # from which the types of a chunk are inferred at first
_MAX_BRACKETS = 2000  # in a line; the type inference of pyarrow 24 overflows the stack on deep nesting
_SCALAR_TYPES = {(): pa.null(), (str,): pa.string(), (bool,): pa.bool_()}
_INFINITIES = ("inf", "-inf")  # as cdcmr writes them
_name_scan = ResumableScan[set[str] | None](None)


def read_tables(file: InputFile, declared: ColumnTypes | None, max_bytes: int) -> Iterator[pa.Table]:
    """Yield a table for each batch of the range of `file`."""
    names = _find_present_names(file, declared) if declared else set()
    lines_before = 0
    for data in _iter_chunks(file, choose_batch_bytes(len(names), max_bytes)):
        line_ends = np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n"))
        line_count = len(line_ends)
        file._cursor.bytes_read += len(data)
        file._cursor.describe_location = partial(_describe_lines, file, lines_before, line_count)
        columns = {name: data_type for name, data_type in (declared or {}).items() if name in names}
        table = _try_parse_with_arrow(data, line_ends, columns) if columns or not declared else None
        if table is None:
            table = _parse_with_row_reader(data.decode(errors="surrogatepass"), file, lines_before, declared, names)
        if len(table):
            yield table
        lines_before += line_count


def _describe_lines(file: InputFile, lines_before: int, line_count: int) -> str:
    first = file._lines_before + lines_before + 1
    return f"{file._path}, lines {first} to {first + line_count - 1}"


def _iter_chunks(file: InputFile, batch_bytes: int) -> Iterator[bytes]:
    texts: list[bytes] = []
    for text in file._read_text(file.start, file._stop):
        texts.append(text.encode(errors="surrogatepass"))
        if sum(map(len, texts)) >= batch_bytes:
            yield b"".join(texts)
            texts.clear()
    if texts:
        yield b"".join(texts)


def _find_present_names(file: InputFile, declared: ColumnTypes) -> set[str]:
    """Return the declared names that any object of the whole file has, so that all its tables have the same columns."""

    def scan(*_: object) -> set[str]:
        missing = set(declared)
        for text in file._read_text(0, None, replace(file._decoding)):
            substrings = ["\\", *(f'"{name}"' for name in missing)]  # an escape may spell any name
            for line in text.split("\n") if any(substring in text for substring in substrings) else ():
                if any(substring in line for substring in substrings):
                    with suppress(ValueError, RecursionError, TypeError):  # the line's range reports that
                        missing.difference_update(json.loads(line.strip(PADDING)))
                    if not missing:
                        return set(declared)
        return set(declared) - missing

    if not file.size:  # a compressed file or an archive has only one range
        return scan()
    return _name_scan.scan_to(file._path, 1, scan, rules=repr((list(declared), file._decoding.encoding))) or set()


def _try_parse_with_arrow(data: bytes, line_ends: Any, columns: ColumnTypes) -> pa.Table | None:
    """Return `data` as a table, or None if the row reader might differ. Without `columns`, the types are inferred."""
    characters = np.frombuffer(data, np.uint8)
    line_starts = np.append(0, line_ends[:-1] + 1)
    if (characters[line_starts] != ord("{")).any() or (characters[line_ends - 1] != ord("}")).any():
        return None  # Arrow ignores line boundaries
    long_lines = (data[line_starts[i] : line_ends[i]] for i in np.flatnonzero(line_ends - line_starts > _MAX_BRACKETS))
    if not columns and any(line.count(b"[") + line.count(b"{") > _MAX_BRACKETS for line in long_lines):
        return None
    try:
        if columns:
            table = _read_json(data, columns, "ignore")
            arrays = map(cast_exactly, (column.chunk(0) for column in table.columns), columns.values())
            table = pa.table(list(arrays), list(columns))
        else:
            table = _read_undeclared(data)
    except CONVERSION_ERRORS:
        return None
    limit = np.inf if columns else float(MAX_EXACT_FLOAT_INTEGER)  # a larger float may be a rounded integer
    floats = (leaf for column in table.columns for leaf in iter_leaves(column.chunk(0)) if types.is_floating(leaf.type))
    may_overflow = any(pc.greater_equal(pc.abs(leaf), limit).true_count for leaf in floats)
    return None if may_overflow or len(table) != len(line_ends) else table


def _read_undeclared(data: bytes) -> pa.Table:
    """Arrow's inference turns strings into timestamps, so its schema only serves to declare the types of a new pass."""

    def read(sample: bytes) -> pa.Table:
        schema = _read_json(sample, {}, "infer").schema
        if any(_measure_depth(column_type) > MAX_DEPTH for column_type in schema.types):
            raise ValueError("the values are nested too deeply")
        return _read_json(data, dict(zip(schema.names, schema.types, strict=True)), "error")

    with suppress(ValueError):
        return read(data[: data.find(b"\n", SAMPLE_BYTES) + 1 or None])
    return read(data)


def _measure_depth(data_type: pa.DataType) -> int:
    return max((1 + _measure_depth(data_type.field(index).type) for index in range(data_type.num_fields)), default=0)


def _read_json(data: bytes, columns: ColumnTypes, unexpected_field_behavior: str) -> pa.Table:
    schema = pa.schema({name: replace_types(data_type, _get_parsed_type) for name, data_type in columns.items()})
    table = pyarrow.json.read_json(
        pa.BufferReader(data),
        pyarrow.json.ReadOptions(use_threads=False, block_size=len(data) + 1),
        pyarrow.json.ParseOptions(schema, unexpected_field_behavior=unexpected_field_behavior),
    )
    table.validate(full=True)  # an escape may be a lone surrogate
    return table


def _get_parsed_type(data_type: pa.DataType) -> pa.DataType:
    """Return the type as which Arrow parses a leaf of `data_type`. `cast_exactly` then applies the rules for cells."""
    if is_text(data_type) or types.is_dictionary(data_type) or types.is_temporal(data_type):
        return pa.string()
    if types.is_decimal(data_type):  # the wider type cannot overflow
        return pa.decimal256(data_type.precision, data_type.scale)
    if (types.is_primitive(data_type) and data_type != pa.float16()) or data_type == pa.struct([]):
        return data_type
    raise ValueError(f"Arrow cannot parse {data_type}")


def _parse_with_row_reader(
    chunk: str, file: InputFile, lines_before: int, declared: ColumnTypes | None, names: set[str]
) -> pa.Table:
    lines = chunk.split("\n")
    line_indices = [index for index, line in enumerate(lines) if line.strip(PADDING)]
    rows = [
        parse_object(
            lines[index].strip(PADDING), partial(file._describe_line, lines_before, lines, index), decode_json_exactly
        )
        for index in line_indices
    ]

    def describe_row(row: int) -> str:
        return f"{file._path}, line {file._lines_before + lines_before + line_indices[row] + 1}"

    columns = select_present_columns(declared, names, file._path) if declared and rows else dict.fromkeys(chain(*rows))
    if not columns:
        return pa.table({"": pa.nulls(len(rows))}).select([])  # objects without fields are rows too
    cells = {name: [row.get(name) for row in rows] for name in columns}
    return convert_columns(cells, columns, _convert_json_values, describe_row)


def _convert_json_values(values: list[Any], data_type: pa.DataType | None) -> pa.Array:
    return convert_json(values, _infer_type(values, 0) if data_type is None else data_type)


def _infer_type(values: list[Any], depth: int) -> pa.DataType:
    """Return the type of `values`. The message of a ValueError follows the offending cell in the user's error."""
    if depth > MAX_DEPTH:
        raise ValueError(f"is nested more than {MAX_DEPTH} levels deep")
    values = [value for value in values if value is not None]
    value_types = set(map(type, values))
    if value_types == {dict}:
        names = dict.fromkeys(chain.from_iterable(values))
        return pa.struct({name: _infer_type([value.get(name) for value in values], depth + 1) for name in names})
    if value_types == {list}:
        return pa.list_(_infer_type(list(chain.from_iterable(values)), depth + 1))
    if tuple(value_types) in _SCALAR_TYPES:
        return _SCALAR_TYPES[tuple(value_types)]
    if value_types == {int}:
        if max(map(abs, values)) >= 10**MAX_DECIMAL128_DIGITS:
            raise ValueError(f"is too large: an integer may have {MAX_DECIMAL128_DIGITS} digits")
        return pa.int64() if min(values) >= -(2**63) and max(values) < 2**63 else pa.decimal128(MAX_DECIMAL128_DIGITS)
    if not all(type(value) in (int, float, NumberLiteral) or value in _INFINITIES for value in values):
        raise ValueError("differs in type from the values before it")
    if any(abs(number) > MAX_EXACT_FLOAT_INTEGER for number in values if type(number) is int):
        raise ValueError("mixes floats with an integer that is too large for a float")
    return pa.float64()
