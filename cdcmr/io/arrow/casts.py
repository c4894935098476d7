"""Cast arrays, and parse cells of text or JSON. A conversion that would change a value raises ValueError.

A cast gives the *canonical layout*, whose bytes depend only on the values. Arrow leaves unspecified the bytes under a
null, around a slice and in a NaN, and whether a column without nulls has a validity bitmap.
"""

import base64
import json
from bisect import bisect_left
from collections.abc import Callable, Mapping
from contextlib import suppress
from itertools import chain, permutations
from typing import Any
from uuid import UUID

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pyarrow import types

from cdcmr.errors import InputError
from cdcmr.io.arrow.arrays import (
    flatten_lists,
    get_byte_lengths,
    get_characters,
    get_fixed_width_values,
    make_lists,
    to_numpy,
)
from cdcmr.io.arrow.schemas import (
    get_decoded_type,
    get_plain_type,
    is_binary,
    is_large,
    is_ordered_dictionary,
    is_pandas_type,
    is_text,
    is_text_or_binary,
    normalize_name,
)
from cdcmr.io.input_file import EXCERPT_LENGTH
from cdcmr.io.text import PADDING

CONVERSION_ERRORS = (ValueError, OverflowError, RecursionError, pa.ArrowTypeError, pa.ArrowNotImplementedError)
Converter = Callable[[Any, Any], pa.Array]  # takes cells and their target type
# Parquet has no struct without fields, so that is stored as this type, as is a record-level job's empty dict.
EMPTY_MAP = pa.map_(pa.string(), pa.null())
_VIEW_TYPE_IDS = {
    view.id for view in (pa.string_view(), pa.binary_view(), pa.list_view(pa.null()), pa.large_list_view(pa.null()))
}
# What follows the days is the format of table output. Python and pandas print days.
_DURATION = r"^(?:(?P<days>-?\d+) days?,? )?(?P<sign>[-+]?)(?P<hours>\d+)(?P<rest>:\d\d:\d\d(?:\.\d+)?)$"


class NumberLiteral(str):
    """The source text of a JSON number with a point or an exponent. A float would lose a decimal's digits."""

    def __repr__(self) -> str:
        return str(self)


decode_json_exactly = json.JSONDecoder(parse_float=NumberLiteral).decode


def convert_columns(
    columns: Mapping[str, Any], target_types: Mapping[str, Any], convert: Converter, describe_row: Callable[[int], str]
) -> pa.Table:
    """Return the table of `convert(cells, target_type)` for each of `columns`. A missing target type is None.

    Raise InputError for the first cell that cannot be converted, with its location from `describe_row(index)`.
    """

    def convert_column(name: str, cells: Any, target_type: pa.DataType | None) -> pa.Array:
        try:
            return convert(cells, target_type)
        except CONVERSION_ERRORS as error:
            problem = str(error) if target_type is None else f"does not fit the type {target_type}"
        index = bisect_left(
            range(1, len(cells)), True, key=lambda n: not is_convertible(cells[:n], target_type, convert)
        )
        cell = cells[index] if len(cells) else None
        cell_text = repr(cell.as_py() if isinstance(cell, pa.Scalar) else cell)[:EXCERPT_LENGTH]
        raise InputError(
            f"{describe_row(index)}, column {name!r}: {cell_text} {problem}; "
            "fix the cell, or give the column another type in COLUMNS and convert it in map_table"
        )

    return pa.table({name: convert_column(name, cells, target_types.get(name)) for name, cells in columns.items()})


def is_convertible(cells: Any, target_type: pa.DataType | None, convert: Converter) -> bool:
    try:
        convert(cells, target_type)
    except CONVERSION_ERRORS:
        return False
    return True


def parse_cells(cells: pa.Array | list[str | None], target_type: pa.DataType) -> pa.Array:
    """Parse `cells` as `target_type`. Unless that is a string type, padding is ignored and an empty cell is null.

    >>> parse_cells(["7", " +8 ", ""], pa.int8()).to_pylist()
    [7, 8, None]
    """
    texts = pa.array(cells, pa.string()) if isinstance(cells, list) else cells
    if types.is_dictionary(target_type):
        return cast_exactly(parse_cells(texts, target_type.value_type), target_type)
    if is_text(target_type):
        return texts.cast(target_type)
    if isinstance(target_type, pa.UuidType):
        return pa.array([UUID(text).bytes if text else None for text in texts.to_pylist()], target_type)
    if isinstance(target_type, pa.BaseExtensionType):
        return target_type.wrap_array(parse_cells(texts, target_type.storage_type))
    if is_binary(target_type):
        return pa.array([text and base64.b64decode(text, validate=True) for text in texts.to_pylist()], target_type)
    if types.is_nested(target_type):
        return convert_json([decode_json_exactly(text) if text else None for text in texts.to_pylist()], target_type)
    with suppress(ValueError):  # most columns need no normalization
        return _cast_text(_nullify_empty(texts), target_type)
    texts = _nullify_empty(pc.utf8_trim(texts, PADDING))
    if types.is_integer(target_type):  # pandas writes 7.0 in a column with nulls, but 7.000 may mean 7000
        texts = pc.replace_substring_regex(texts, r"^(?:\+|(-))?(\d+)(?:\.00?)?$", r"\1\2")
    elif types.is_boolean(target_type):  # as PostgreSQL writes them
        texts = pc.replace_substring_regex(pc.replace_substring_regex(texts, "(?i)^t$", "1"), "(?i)^f$", "0")
    return _cast_text(texts, target_type)


def _nullify_empty(texts: pa.Array) -> pa.Array:
    is_filled = pc.binary_length(texts).cast(pa.bool_())
    return pc.if_else(is_filled, texts, None) if is_filled.false_count else texts


def _cast_text(texts: pa.Array, target_type: pa.DataType) -> pa.Array:
    if texts.null_count == len(texts):
        return pa.nulls(len(texts), target_type)
    if types.is_duration(target_type):
        return _parse_durations(texts, target_type.unit)
    if types.is_time(target_type):  # Arrow parses a time only after a date
        instants = pc.utf8_replace_slice(texts, 0, 0, "1970-01-01T").cast(pa.timestamp(target_type.unit))
        return instants.cast(target_type)
    if types.is_integer(target_type) and ord("x") in get_characters(texts)[0] | 0x20:
        raise ValueError("Arrow would read 0xff as a number, and even as -1")
    values = texts.cast(target_type)
    if types.is_floating(target_type):
        infinite = texts.filter(pc.is_inf(values.cast(pa.float64())))
        if pc.any(pc.match_substring_regex(infinite, r"\d")).as_py():
            raise OverflowError("the number is too large")
    elif types.is_decimal(target_type):  # with too many digits, the cast overflows silently
        expected, actual = (array.drop_null().cast(pa.float64()).to_numpy() for array in (texts, values))
        if not np.allclose(actual, expected, rtol=1e-9, atol=0):
            raise OverflowError("the number has too many digits")
    return values


def _parse_durations(texts: pa.Array, unit: str) -> pa.Array:
    parts = pc.extract_regex(texts, _DURATION)
    if parts.null_count > texts.null_count:
        raise ValueError("a duration must have the form [-]H:MM:SS")
    days, signs, hours, rest = parts.flatten()
    ticks = pc.utf8_replace_slice(rest, 0, 0, "1970-01-01T00").cast(pa.timestamp(unit)).view(pa.int64())
    ticks = pc.add_checked(ticks, pc.multiply_checked(hours.cast(pa.int64()), count_ticks("h", unit)))
    day_ticks = pc.multiply_checked(parse_cells(days, pa.int64()).fill_null(0), count_ticks("D", unit))
    return pc.add_checked(day_ticks, pc.if_else(pc.equal(signs, "-"), pc.negate(ticks), ticks)).view(pa.duration(unit))


def count_ticks(period: Any, unit: Any) -> int:
    """Return the number of `unit` in one `period`. Both are NumPy's codes, such as "h" and "us"."""
    return int(np.timedelta64(1, period) // np.timedelta64(1, unit))


def convert_json(values: list[Any], data_type: pa.DataType) -> pa.Array:
    """Return `values`, which are from `decode_json_exactly`, as `data_type`. Raise ValueError if they do not fit.

    pyarrow's own conversion would accept 1.5 as the integer 1, and true as the float 1.0.
    """
    value_types = set(map(type, values)) - {type(None)}
    if not value_types:
        return pa.nulls(len(values), data_type)
    if not types.is_nested(data_type):
        return parse_cells([text if isinstance(text, str | None) else _dump_json(text) for text in values], data_type)
    is_null = pa.array([value is None for value in values], pa.bool_())
    if types.is_struct(data_type) and value_types == {dict}:
        fields = [convert_json([(value or {}).get(field.name) for value in values], field.type) for field in data_type]
        return pa.StructArray.from_arrays(fields, fields=list(data_type), mask=is_null)
    if types.is_map(data_type) and value_types == {dict}:
        values = [value and [{"key": key, "value": item} for key, item in value.items()] for value in values]
    elif types.is_struct(data_type) or value_types != {list}:
        raise ValueError("the value is of another kind")
    items = convert_json(list(chain.from_iterable(filter(None, values))), data_type.field(0).type)
    return cast_exactly(make_lists([len(value or ()) for value in values], items, is_null), data_type)


def _dump_json(value: Any) -> str:
    """Return the JSON text of a value from `decode_json_exactly`."""
    if type(value) is list:
        return f"[{', '.join(map(_dump_json, value))}]"
    if type(value) is dict:
        return "{" + ", ".join(f"{_dump_json(name)}: {_dump_json(item)}" for name, item in value.items()) + "}"
    return str(value) if type(value) in (int, NumberLiteral) else json.dumps(value, ensure_ascii=False)


def cast_exactly(array: pa.Array, target: pa.DataType) -> pa.Array:
    """Like `rebuild_array`, but leave an array alone that has the type `target`."""
    return array if array.type == target else rebuild_array(array, target)


def rebuild_array(array: pa.Array, target: pa.DataType) -> pa.Array:
    """Return `array` as the type `target`, in the canonical layout unless that is a dictionary or a view."""
    if isinstance(target, pa.BaseExtensionType):
        return target.wrap_array(rebuild_array(array, target.storage_type))
    if types.is_dictionary(target) or target.id in _VIEW_TYPE_IDS:
        return pa.nulls(len(array), target) if array.null_count == len(array) else _encode_array(array, target)
    array = _decode_array(array, target)
    if not types.is_nested(array.type):
        array = _cast_scalars(array, target)
    elif not types.is_nested(target) or types.is_struct(array.type) != types.is_struct(target):
        raise ValueError("the types are nested differently")
    valid = to_numpy(array.is_valid()) if array.null_count else None
    buffers, children = list[Any](), None
    if types.is_null(target):
        return array
    if types.is_struct(target):
        children = _rebuild_fields(array, target)
    elif types.is_nested(target):
        buffers, children = _rebuild_items(array, target, valid)
    elif is_text_or_binary(target) and not types.is_fixed_size_binary(target):
        buffers = [_compute_offsets(get_byte_lengths(array), target), get_characters(array.drop_null())[0]]
    elif types.is_boolean(target):
        buffers = [np.packbits(to_numpy(array.fill_null(False)), bitorder="little")]
    else:
        buffers = [get_fixed_width_values(array, valid)]
    bitmap = None if valid is None else pa.py_buffer(np.packbits(valid, bitorder="little"))
    return pa.Array.from_buffers(target, len(array), [bitmap, *map(pa.py_buffer, buffers)], children=children)


def _decode_array(array: pa.Array, target: pa.DataType) -> pa.Array:
    """Return the values of `array` without an extension type or encoding, in a form that can be cast to `target`."""
    source = array.type
    if array.null_count == len(array):
        return pa.nulls(len(array), target)
    if isinstance(source, pa.UuidType) and is_text(target):  # Arrow would interpret the 16 bytes as characters
        return pa.array([uuid and str(uuid) for uuid in array.to_pylist()], target)
    if is_pandas_type(source) and is_text(target):
        indices, values = array.to_pandas().factorize()
        return pa.array(map(str, values), target).take(pa.array(indices, mask=indices < 0))
    if isinstance(array, pa.ExtensionArray):
        return _decode_array(array.storage, target)
    if types.is_dictionary(source):  # an unused category need not fit `target`
        dictionary = cast_exactly(array.dictionary, target if is_large(target) else get_decoded_type(source))
        return _decode_array(dictionary.take(array.indices), target)
    if types.is_run_end_encoded(source):
        return _decode_array(pc.run_end_decode(array), target)
    if types.is_decimal(source) and source != target:  # Arrow rescales narrow decimals incorrectly
        return array.cast(get_plain_type(source))
    if (source, target) in permutations([pa.struct([]), EMPTY_MAP]) and not any(objects := array.to_pylist()):
        return pa.array([None if item is None else {} for item in objects], target)
    return _convert_intervals(array) if types.is_interval(source) and source != target else array


def _convert_intervals(intervals: pa.Array) -> pa.Array:
    """Return `intervals` as durations in microseconds. A day has 24 hours, as in DuckDB's difference of timestamps."""
    valid = to_numpy(intervals.is_valid())
    months, days, nanoseconds = (get_fixed_width_values(intervals, valid).view("i4,i4,i8")[f"f{n}"] for n in range(3))
    if months.any() or (nanoseconds % 1000).any():
        raise ValueError("an interval with months or nanoseconds is no duration in microseconds; cast it to a string")
    microseconds = pc.add_checked(pc.multiply_checked(days, count_ticks("D", "us")), nanoseconds // 1000)
    return pa.array(to_numpy(microseconds), pa.duration("us"), mask=~valid)


def _compute_offsets(lengths: NDArray[Any], target: pa.DataType) -> NDArray[Any]:
    offsets = np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])
    if is_large(target):
        return offsets
    if offsets[-1] > np.iinfo(np.int32).max:
        raise OverflowError("it has over 2 GB in one batch")
    return offsets.astype(np.int32)


def _encode_array(array: pa.Array, target: pa.DataType) -> pa.Array:
    """Return `array` as `target`, which is a dictionary or a view."""
    if not types.is_dictionary(target):
        return cast_exactly(array, get_decoded_type(target)).cast(target)
    if not target.ordered:
        return cast_exactly(array, target.value_type).dictionary_encode().cast(target)
    if not is_ordered_dictionary(array.type):
        raise ValueError("the values define no order of the categories")
    indices, dictionary = array.indices.cast(target.index_type), cast_exactly(array.dictionary, target.value_type)
    return pa.DictionaryArray.from_arrays(indices, dictionary, ordered=True)


def _rebuild_fields(structs: pa.Array, target: pa.DataType) -> list[pa.Array]:
    """An undeclared field is dropped as an undeclared column is, unless it may be a declared one, misspelled."""
    fields = dict(zip(structs.type.names, structs.flatten(), strict=True))
    missing, undeclared = set(target.names) - fields.keys(), fields.keys() - set(target.names)
    is_misspelled = set(map(normalize_name, missing)) & set(map(normalize_name, undeclared))
    if is_misspelled or (undeclared and len(missing) == target.num_fields):
        raise ValueError("the fields have other names")
    children = [rebuild_array(fields.get(field.name, pa.nulls(len(structs))), field.type) for field in target]
    for field, child in zip(target, children, strict=True):
        if not field.nullable and child.null_count > structs.null_count:
            raise ValueError(f"the field {field.name!r} is not nullable")
    return children


def _rebuild_items(lists: pa.Array, target: pa.DataType, valid: Any) -> tuple[list[Any], list[pa.Array]]:
    """Return the buffers and the children of `lists` as `target`, which is a map or any kind of list."""
    (lengths, items), item_type = flatten_lists(lists), target.field(0).type
    if types.is_map(target):
        if not types.is_struct(items.type) or items.type.num_fields != 2 or items.null_count:
            raise ValueError("the items are not pairs of a key and a value")
        items = pa.StructArray.from_arrays(items.flatten(), item_type.names)
    items = rebuild_array(items, item_type)
    if not types.is_fixed_size_list(target):
        return [_compute_offsets(lengths, target)], [items]
    if (lengths != target.list_size * (1 if valid is None else valid)).any():
        raise ValueError(f"a list does not have {target.list_size} items")
    if valid is not None:  # a null list has items too
        is_present = np.repeat(valid, target.list_size)
        items = rebuild_array(items.take(pa.array(np.cumsum(is_present) - 1, mask=~is_present)), item_type)
    return [], [items]


def _cast_scalars(values: pa.Array, target: pa.DataType) -> pa.Array:
    """Even Arrow's safe cast rounds floats and drops times, so the inverse cast must restore the values."""
    source = values.type
    if source == target or is_text(target) or (is_binary(target) and is_text_or_binary(source)):
        return values if source == target else values.cast(target)
    # A float stands for its shortest text: Arrow's direct cast finds more than two decimal places in 0.35.
    if is_text(source) or (types.is_floating(source) and types.is_decimal(target)):
        return parse_cells(values.cast(pa.string()), target)
    if types.is_temporal(source) != types.is_temporal(target):
        raise ValueError("a number has no time unit")
    source_zone, target_zone = getattr(source, "tz", None), getattr(target, "tz", None)
    is_utc_date = "UTC" in (source_zone, target_zone) and (types.is_date(source) or types.is_date(target))
    if bool(source_zone) != bool(target_zone) and not is_utc_date:
        raise ValueError("only one of the types has a time zone")
    if types.is_integer(source) and types.is_decimal(target):  # Arrow would check the width, not the values
        return values.cast(pa.decimal128(20)).cast(target)
    if types.is_decimal(source) and types.is_floating(target):  # Arrow's direct cast gives 0.35000000000000003
        result = _cast_text(values.cast(pa.string()), target)
        # At a large scale the inverse cast exposes the binary fraction, so compare the float's shortest text too.
        is_suspect = pc.not_equal(result.cast(source), values)
        is_changed = pc.not_equal(result.filter(is_suspect).cast(pa.string()).cast(source), values.filter(is_suspect))
    else:
        restored = (result := values.cast(target)).cast(source)
        if types.is_float16(source):  # Arrow cannot compare them
            values, restored = values.cast(pa.float32()), restored.cast(pa.float32())
        is_changed = pc.not_equal(restored, values)
        if types.is_floating(source) and types.is_floating(target):
            is_changed = pc.and_not(is_changed, pc.is_nan(values))
    if is_changed.true_count:
        raise ValueError(f"a value would change as {target}")
    return result
