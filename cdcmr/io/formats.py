"""Format values and pairs in each text format of `--output-format`, and read the pairs of a part back."""

import base64
import dataclasses
import datetime as dt
import json
import math
from collections.abc import Callable, Iterator, Mapping
from decimal import Decimal
from enum import Enum
from itertools import chain
from typing import Any
from uuid import UUID

import numpy as np

from cdcmr.errors import InputError
from cdcmr.io.arrow import require_pyarrow
from cdcmr.io.csv.dialect import quote_cell
from cdcmr.io.csv.options import CsvOptions
from cdcmr.io.input_file import InputFile
from cdcmr.io.pairs import (
    BuiltinOverrides,
    format_object,
    format_pair_line,
    format_value,
    parse_value,
    raise_unwritable,
    read_pairs,
    unwrap_array,
)
from cdcmr.serialization.grouping import SpilledValues
from cdcmr.serialization.keys import to_builtin

_PANDAS_NULLS = ("NAType", "NaTType")  # by name, so that pandas need not be imported
_encode_json = json.JSONEncoder(ensure_ascii=False).encode  # `json.dumps` would construct an encoder for each call


def to_json_data(item: Any, typed: bool = False) -> Any:
    """Return `item` as JSON's dicts, lists and scalars. With `typed`, keep the scalar types that Parquet has."""
    if item is None or type(item) in (str, int, bool) or (type(item) is float and math.isfinite(item)):
        return item
    if typed and type(item).__name__ in _PANDAS_NULLS:
        return None
    if typed and isinstance(item, np.datetime64 | np.timedelta64) and np.datetime_data(item.dtype) == ("ns", 1):
        return None if np.isnat(item) else item
    item = unwrap_array(item)
    if isinstance(item, Enum):
        return to_builtin(item) if isinstance(item, str | int) else item.name
    if isinstance(item, float):
        if typed or math.isfinite(item):
            return item
        return None if math.isnan(item) else str(item)  # JSON has neither NaN nor infinity
    if item is None or isinstance(item, str | int):
        return item
    if isinstance(item, bytes | bytearray):
        return bytes(item) if typed else base64.b64encode(item).decode()
    if typed and isinstance(item, Decimal | dt.date | dt.time | dt.timedelta):
        return item
    if isinstance(item, dt.date | dt.time):
        return item.isoformat()
    if isinstance(item, tuple) and hasattr(item, "_fields"):
        item = dict(zip(item._fields, item, strict=True))
    elif dataclasses.is_dataclass(item) and not isinstance(item, type):
        item = {field.name: getattr(item, field.name) for field in dataclasses.fields(item)}
    if isinstance(item, Mapping):
        fields = {format_field_name(name): to_json_data(element, typed) for name, element in item.items()}
        if len(fields) < len(item):
            raise_unwritable(item, "two of its keys are the same as text")
        return dict(zip(map(_convert_map_key, item, fields), fields.values(), strict=True)) if typed else fields
    if isinstance(item, list | tuple | SpilledValues | set | frozenset):
        elements = [to_json_data(element, typed) for element in item]
        return sorted(elements, key=repr) if isinstance(item, set | frozenset) else elements
    return str(item) if isinstance(item, Decimal | UUID) else format_object(item, top=True)


def format_field_name(key: Any) -> str:
    """Return the dict key `key` as a field name."""
    return key if type(key) is str else _to_text(to_json_data(key))


def _convert_map_key(key: Any, text: str) -> Any:
    """Return `key` with its type if a Parquet map supports that, and otherwise its `text`."""
    if type(key) is str:
        return key
    data = to_json_data(key, typed=True)
    return text if isinstance(data, list | dict | None) or format_field_name(data) != text else data


def _to_text(data: Any) -> str:
    return data if isinstance(data, str) else _format_json_data(data)


def _format_json_data(data: Any) -> str:
    """Return a result of `to_json_data` as JSON. For a number, `repr` takes a tenth of the encoder's time."""
    return repr(data) if type(data) is int or (type(data) is float and math.isfinite(data)) else _encode_json(data)


def _format_jsonl_line(key: Any, value: Any, overrides: BuiltinOverrides) -> str:
    """Return a pair as one line of JSON. If any character is unprintable, all non-ASCII characters are escaped."""
    text = f'{{"key": {_format_json_data(to_json_data(key))}, "value": {_format_json_data(to_json_data(value))}}}'
    return (text if text.isprintable() else json.dumps(json.loads(text))) + "\n"


def format_csv_cell(item: Any) -> str:
    """Return `item` as a CSV cell. Everything but numbers and None is quoted."""
    data = to_json_data(item)
    if data is None or isinstance(data, (int, float)):
        return "" if data is None else str(data)
    return quote_cell(_to_text(data))


# The arguments of `codec.format_pair_lines`: a function that formats any pair, a template, and whether that is typed.
PAIR_FORMATS: dict[str, tuple[Callable[[Any, Any, BuiltinOverrides], str], bytes, bool]] = {
    "pairs": (format_pair_line, b"KEY\tVALUE\n", False),
    "values": (lambda key, value, overrides: f"{format_value(value, overrides)}\n", b"VALUE\n", False),
    "jsonl": (_format_jsonl_line, b'{"key": KEY, "value": VALUE}\n', True),
    "csv": (lambda key, value, overrides: f"{format_csv_cell(key)},{format_csv_cell(value)}\n", b"KEY,VALUE\n", True),
}
PART_HEADERS = {"csv": "key,value\n"}


def read_part(path: str, output_format: str) -> Iterator[tuple[str, str]]:
    """Yield the pairs of the part at `path` as text. In the format `values`, the keys are empty."""
    if output_format == "csv":
        from cdcmr.io.csv.reader import CsvReader

        reader = CsvReader(InputFile(path, path), CsvOptions(), is_part=True)
        yield from map(_unpack_pair, chain.from_iterable(reader.read_batches()))
    elif output_format == "parquet":
        require_pyarrow()
        from cdcmr.io.parquet.reader import read_batches

        yield from map(_unpack_pair, chain.from_iterable(read_batches(InputFile(path, path))))
    else:
        with open(path, encoding="utf-8", errors="surrogateescape", newline="\n") as lines:
            if output_format == "values":
                yield from (("", parse_value(line.removesuffix("\n"))) for line in lines)
            else:
                yield from read_pairs(lines) if output_format == "pairs" else map(_unpack_pair, map(json.loads, lines))


def _unpack_pair(row: dict[str, Any]) -> tuple[str, str]:
    if len(row) != 2:
        raise InputError("results() gives pairs, but this table does not have two columns; read its parts instead")
    key, value = row.values()
    return _to_text(to_json_data(key)), _to_text(to_json_data(value))
