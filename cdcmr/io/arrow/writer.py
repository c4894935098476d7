"""Write tables as parts in CSV, JSON Lines or Parquet. All parts get one schema, even those without rows.

Arrow's kernels format a column at a time, at any depth. Its own CSV writer would print the float 2.0 as an integer,
leave formulas unescaped and reject nested types. `cdcmr.io.arrow.casts` parses every cell that is written here.

A record-level job uses `cdcmr.io.formats` instead. It must work without pyarrow, and its columns may mix types.
"""

import base64
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from json.encoder import encode_basestring, encode_basestring_ascii
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from cdcmr.errors import JobError
from cdcmr.io.arrow.arrays import flatten_lists, get_characters, make_lists, override_cells
from cdcmr.io.arrow.casts import EMPTY_MAP, count_ticks
from cdcmr.io.arrow.categories import encode_categories, resolve_categories
from cdcmr.io.arrow.schemas import (
    get_plain_type,
    is_text_or_binary,
    make_empty_table,
    replace_types,
    strip_field_metadata,
    unify_schemas,
)
from cdcmr.io.arrow.tables import (
    canonicalize_table,
    concat_tables,
    deserialize_runs,
    estimate_row_sizes,
    translate_column_error,
)
from cdcmr.io.csv.dialect import escape_formula, quote_cell
from cdcmr.utils.buffers import Bytes

ROW_GROUP_BYTES = 16 << 20  # of a Parquet row group, before encoding
# Of all dictionaries in a row group. With Arrow's limit, values that never repeat would take half of the encoding time.
DICTIONARY_BYTES = 1 << 20
TEXT_BATCH_ROWS = 1 << 13  # formatted at a time, so that their text stays in the cache
# The first bytes of a formula, an apostrophe and all whitespace characters in UTF-8.
_MAY_START_FORMULA = np.isin(np.arange(256), [*range(33), *b"'=+-@\xc2\xe1\xe2\xe3"])
_NEEDS_JSON_ESCAPE = r'[\pC\p{Zl}\p{Zp}"\\]'

# Literals and string arrays, whose concatenation is the text of each row. That is null where any array is null.
Fragments = list[Any]


class TablePartWriter:
    """The `PartWriter` of table jobs. A batch is a buffer of serialized runs, and `type_info` is a schema."""

    def __init__(self, output_format: str | None) -> None:
        self._output_format = output_format

    def read_type_info(self, batch: Bytes) -> pa.Schema:
        return pa.ipc.open_stream(pa.py_buffer(batch)).schema

    def merge_type_info(self, type_infos: Iterable[pa.Schema]) -> pa.Schema:
        return unify_schemas(type_infos, "the job")

    def get_schema(self, type_info: pa.Schema) -> pa.Schema:
        return strip_field_metadata(type_info)

    def encode_part(self, batches: Sequence[Bytes], type_info: pa.Schema) -> Iterator[bytes]:
        """Return the blocks of the part that has `batches`. `type_info` is the schema of the whole output."""
        is_parquet = self._output_format == "parquet"
        get_stored_type = partial(replace_types, replace=_replace_empty_struct) if is_parquet else get_plain_type
        schema = pa.schema({field.name: get_stored_type(field.type) for field in type_info})
        tables = (concat_tables([run], schema) for batch in batches for _, run in deserialize_runs(batch) if len(run))
        if is_parquet:
            return _encode_parquet_part(tables, schema, resolve_categories(type_info))
        return _encode_text_part(tables, schema, is_json=self._output_format == "jsonl")


def _replace_empty_struct(leaf_type: pa.DataType) -> pa.DataType:
    return EMPTY_MAP if leaf_type == pa.struct([]) else leaf_type


def _encode_parquet_part(tables: Iterable[pa.Table], schema: pa.Schema, categories: dict[str, Any]) -> Iterator[bytes]:
    from cdcmr.io.parquet.writer import encode_parquet

    def make_row_group(slices: list[pa.Table]) -> pa.Table:
        return encode_categories(canonicalize_table(concat_tables(slices, schema)), categories)

    options = {"dictionary_pagesize_limit": DICTIONARY_BYTES // max(1, len(schema)), "write_batch_size": 256}
    try:
        encoded_schema = encode_categories(make_empty_table(schema), categories).schema
        yield from encode_parquet(map(make_row_group, _iter_row_groups(tables)), encoded_schema, **options)
    except pa.ArrowException as error:
        raise JobError(f"cannot write the table as Parquet: {error}") from None


def _iter_row_groups(tables: Iterable[pa.Table]) -> Iterator[list[pa.Table]]:
    """Yield the table slices of each row group. Its boundaries depend only on the rows, not on their batching."""
    group, remaining_bytes = [], ROW_GROUP_BYTES
    for table in tables:
        sizes = estimate_row_sizes(table)
        while len(table):
            row_count = int(np.searchsorted(np.cumsum(sizes), remaining_bytes)) + 1
            group.append(table[:row_count])
            remaining_bytes -= int(sizes[:row_count].sum())
            table, sizes = table[row_count:], sizes[row_count:]
            if remaining_bytes <= 0:
                yield group
                group, remaining_bytes = [], ROW_GROUP_BYTES
    if group:
        yield group


def _encode_text_part(tables: Iterable[pa.Table], schema: pa.Schema, is_json: bool) -> Iterator[bytes]:
    if is_json:
        prefixes, suffix, null_text = _make_json_prefixes(schema.names), "}\n", "null"
    else:
        yield f"{','.join(map(quote_cell, schema.names))}\n".encode() if schema.names else b""
        # Some programs skip an empty line, so a lone null is quoted, unless that would mean an empty string.
        null_text = '""' if len(schema) == 1 and not is_text_or_binary(schema.field(0).type) else ""
        prefixes, suffix = ["", *"," * (len(schema) - 1)], "\n"
    for batch in (batch for table in tables for batch in table.to_batches(TEXT_BATCH_ROWS)):
        fragments: Fragments = []
        for name, prefix, values in zip(schema.names, prefixes, batch.columns, strict=True):
            with translate_column_error(name):
                fragments += [prefix, *_fill_nulls(_format_json(values) if is_json else _format_csv(values), null_text)]
        yield get_characters(_concatenate([*fragments, suffix]))[0].tobytes()


def _make_json_prefixes(names: list[str]) -> list[str]:
    return [f"{', ' if index else '{'}{encode_basestring(name)}: " for index, name in enumerate(names)]


def _format_csv(values: pa.Array) -> Fragments:
    if types.is_nested(values.type):
        texts = _concatenate(_format_json(values))
    elif is_text_or_binary(values.type):
        texts = _to_strings(values)
        texts = override_cells(texts, pa.array(_MAY_START_FORMULA[_get_first_bytes(texts)]), escape_formula)
    else:
        return _format_scalars(values)
    return ['"', pc.replace_substring(texts, '"', '""') if ord('"') in get_characters(texts)[0] else texts, '"']


def _format_json(values: pa.Array) -> Fragments:
    """A map becomes a list of objects with a key and a value, which keeps the keys' type and any repeated key."""
    if types.is_struct(values.type):
        fragments = [pc.if_else(values.is_valid(), "" if values.type.num_fields else "{", None)]
        for prefix, child in zip(_make_json_prefixes(values.type.names), values.flatten(), strict=True):
            fragments += [prefix, *_fill_nulls(_format_json(child), "null")]
        return [*fragments, "}"]
    if types.is_nested(values.type):
        lengths, items = flatten_lists(values)
        texts = _concatenate(_format_json(items)).fill_null("null")
        return ["[", pc.binary_join(make_lists(lengths, texts, values.is_null()), ", "), "]"]
    if is_text_or_binary(values.type):
        return ['"', _escape_json(_to_strings(values)), '"']
    if types.is_floating(values.type) and pc.is_finite(values).false_count:  # JSON has neither NaN nor infinity
        texts = _concatenate(_format_scalars(pc.if_else(pc.is_nan(values), None, values)))
        return [override_cells(texts, pc.is_inf(values), encode_basestring)]
    return _format_scalars(values)


def _escape_json(texts: pa.Array) -> pa.Array:
    def escape(text: str) -> str:
        escaped = encode_basestring(text)
        return (escaped if escaped.isprintable() else encode_basestring_ascii(text))[1:-1]

    characters = get_characters(texts)[0]
    if ((characters < ord(" ")) | (characters > ord("~")) | (characters == ord('"')) | (characters == ord("\\"))).any():
        return override_cells(texts, pc.match_substring_regex(texts, _NEEDS_JSON_ESCAPE), escape)
    return texts


def _to_strings(values: pa.Array) -> pa.Array:
    """Return strings as they are, and bytes in base64."""
    if types.is_string(values.type):
        return values
    return pa.array([data and base64.b64encode(data) for data in values.to_pylist()], pa.string())


def _format_scalars(values: pa.Array) -> Fragments:
    """Format numbers, booleans and times, whose text needs no escapes and is equal in CSV and JSON."""
    data_type = values.type
    if types.is_duration(data_type):
        return ['"', *_format_durations(values), '"']
    is_zoned = types.is_timestamp(data_type) and data_type.tz  # in UTC: Arrow drops the seconds of a zone's offset
    texts = (values.view(pa.timestamp(data_type.unit)) if is_zoned else values).cast(pa.string())
    if types.is_floating(data_type):
        return [texts, pc.if_else(pc.ascii_is_decimal(pc.ascii_ltrim(texts, "-")).fill_null(False), ".0", "")]
    if types.is_temporal(data_type):
        if np.isin(_get_first_bytes(texts), list(b"-<")).any():
            raise ValueError("it has a date or time that ISO 8601 cannot express")
        if types.is_timestamp(data_type):
            validity, offsets, data = texts.buffers()
            buffers = [validity, offsets, pa.py_buffer(bytes(data or b"").replace(b" ", b"T"))]
            texts = pa.Array.from_buffers(texts.type, len(texts), buffers, offset=texts.offset)
        return ['"', texts, 'Z"' if is_zoned else '"']
    # DuckDB's sums of integers are decimals with scale 0. A JSON parser would round any other decimal to a float.
    return ['"', texts, '"'] if types.is_decimal(data_type) and data_type.scale else [texts]


def _format_durations(values: pa.Array) -> Fragments:
    """Format durations as `[-]HH:MM:SS[.fraction]` with any number of hours, which pandas and SQL databases parse."""
    unit, ticks = values.type.unit, values.view(pa.int64()).fill_null(0).to_numpy()
    hours, rest = np.divmod(np.abs(ticks).view(np.uint64), count_ticks("h", unit))
    instants = pa.array(rest.astype(np.int64), pa.timestamp(unit)).cast(pa.string())
    signs = pc.if_else(pc.less(values.view(pa.int64()), 0), "-", "")
    return [signs, pc.ascii_lpad(pa.array(hours).cast(pa.string()), 2, "0"), pc.utf8_slice_codeunits(instants, 13)]


def _get_first_bytes(texts: pa.Array) -> Any:
    """Return the first byte of each string, or a letter for an empty one."""
    characters, offsets = get_characters(texts)
    return np.where(np.diff(offsets), np.append(characters, np.uint8(0))[offsets[:-1]], ord("a"))


def _fill_nulls(fragments: Fragments, null_text: str) -> Fragments:
    has_nulls = any(not isinstance(fragment, str) and fragment.null_count for fragment in fragments)
    return [_concatenate(fragments).fill_null(null_text)] if has_nulls else fragments


def _concatenate(fragments: Fragments) -> pa.Array:
    return pc.binary_join_element_wise(*fragments, "")
