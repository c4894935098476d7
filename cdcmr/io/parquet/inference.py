"""Infer the Arrow type that holds a column of Python values exactly, or explain why there is none.

Arrow's own inference loses data, depending on which value it sees first. Nor can the types of batches be unified: an
int64 batch and a uint64 batch fit uint64 only if no integer is negative, and dicts make a struct or a map depending on
whether their keys vary. `TypeStatistics` merge without loss, so the division into batches and parts has no effect.
"""

import datetime as dt
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from cdcmr.errors import JobError
from cdcmr.io.arrow.schemas import MAX_EXACT_FLOAT_INTEGER, NANOSECONDS_PER_UNIT, make_decimal_type
from cdcmr.io.formats import format_field_name
from cdcmr.io.parquet.maps import ITEM, FieldPath

# Dicts with varying keys are tracked per key only up to this count, to bound the statistics of a large Counter.
MAX_OPTIONAL_FIELDS = 256
MAX_DECIMAL256_DIGITS = 76
EPOCH = dt.datetime(1970, 1, 1)
# A value's *kind* is the name of its first type here. There are two kinds of datetimes, and NumPy's times count too.
_BASE_TYPES = (bool, int, float, Decimal, str, bytes, dt.date, dt.time, dt.timedelta, list, dict)
_NAIVE, _AWARE = "datetime without a time zone", "datetime with a time zone"
_FIXED_TYPES = {"null": "null", "bool": "bool", "float": "float64", "str": "utf8", "bytes": "binary", "date": "date32"}


class TypeStatistics:
    """The statistics that determine a column's type. Nulls do not affect them, so the initial ones mean all nulls."""

    def __init__(self) -> None:
        self.kinds: set[str] = set()
        self.maxima = Counter[str]()  # of quantities and flags, by name; each is at least 0
        self.zone: str | None = None  # of the first datetime that has one
        # Of nested values by role ("items", "keys", "values"), or of a batch's columns by name.
        self.nested = defaultdict[str, TypeStatistics](TypeStatistics)
        self.fields: dict[str, TypeStatistics] | None = {}  # of dicts; None if they are too many

    def add(self, other: "TypeStatistics") -> None:
        """Merge `other` into these statistics. `other` is neither modified nor aliased."""
        self.maxima |= other.maxima
        if "dict" in other.kinds:
            self._add_fields(other)
        self.kinds |= other.kinds
        self.zone = self.zone or other.zone
        for role, stats in other.nested.items():
            self.nested[role].add(stats)

    def _add_fields(self, other: "TypeStatistics") -> None:
        fields, other_fields = self.fields or {}, other.fields or {}
        self.maxima["keys vary"] |= "dict" in self.kinds and fields.keys() != other_fields.keys()
        for name, stats in other_fields.items():
            fields.setdefault(name, TypeStatistics()).add(stats)
        if None in (self.fields, other.fields) or (self.maxima["keys vary"] and len(fields) > MAX_OPTIONAL_FIELDS):
            self.nested["values"].add(merge_statistics(fields.values()))
            self.fields = None
        else:
            self.fields = fields


def merge_statistics(all_stats: Iterable[TypeStatistics]) -> TypeStatistics:
    total = TypeStatistics()
    for stats in all_stats:
        total.add(stats)
    return total


def compute_statistics(values: Sequence[Any]) -> TypeStatistics:
    """Return the statistics of `values`, which `to_json_data` has converted with `typed`."""
    value_types = dict.fromkeys(map(type, values))
    groups = ([value for value in values if type(value) is value_type] for value_type in value_types)
    return merge_statistics(_compute_uniform_statistics(group) for group in groups if group[0] is not None)


def _compute_uniform_statistics(values: list[Any]) -> TypeStatistics:
    stats, first = TypeStatistics(), values[0]
    stats.kinds = {next((base.__name__ for base in _BASE_TYPES if isinstance(first, base)), "timedelta")}
    if isinstance(first, dt.datetime | dt.timedelta | np.datetime64 | np.timedelta64):
        stats.maxima["nanoseconds"] = any(map(_count_extra_nanoseconds, values))
    if isinstance(first, dt.datetime | np.datetime64):
        zones = [value.tzinfo for value in values if isinstance(value, dt.datetime) and value.utcoffset() is not None]
        stats.kinds = {kind for kind, count in ((_AWARE, len(zones)), (_NAIVE, len(values) - len(zones))) if count}
        stats.zone = _get_zone_name(zones[0]) if zones else None
    elif isinstance(first, int):
        stats.maxima.update(positive=int(max(values)), negative=-int(min(values)))
    elif isinstance(first, Decimal):
        finite = [value for value in values if value.is_finite()]  # the encoder rejects the others
        stats.maxima["integer digits"] = max((value.adjusted() + 1 for value in finite), default=0)
        stats.maxima["scale"] = max((-value.as_tuple().exponent for value in finite), default=0)
    elif isinstance(first, list):
        stats.nested["items"] = compute_statistics(items := list(chain.from_iterable(values)))
        stats.maxima["is no map"] = not all(map(_is_map, values))
        if not stats.maxima["is no map"]:
            stats.nested["keys"] = compute_statistics([key for key, _ in items])
            stats.nested["values"] = compute_statistics([value for _, value in items])
    elif isinstance(first, dict):
        _record_fields(stats, values)
    return stats


def _count_extra_nanoseconds(value: Any) -> int:
    """Return what a NumPy or pandas time has beyond its microseconds."""
    if isinstance(value, np.generic):
        return int(value.astype(np.int64)) % 1000
    return int(getattr(value, "nanosecond", 0) or getattr(value, "nanoseconds", 0))


def _get_zone_name(zone: dt.tzinfo | None) -> str:
    """Return Arrow's name for `zone`, or "UTC" if it has none that a reader could resolve."""
    try:
        example = pa.scalar(dt.datetime(2000, 1, 1, tzinfo=zone))
        example.as_py()
    except Exception:  # a user-defined tzinfo, or the time zone library, may raise anything
        return "UTC"
    return str(example.type.tz or "UTC")


def _is_map(items: list[Any]) -> bool:
    """Return True if `items` are key-value pairs with distinct scalar keys, as pyarrow returns for a map."""
    are_pairs = all(
        type(item) is list and len(item) == 2 and not isinstance(item[0], list | dict | None) for item in items
    )
    return are_pairs and len({key for key, _ in items}) == len(items)


def _record_fields(stats: TypeStatistics, dicts: list[dict[Any, Any]]) -> None:
    by_name = defaultdict(list)
    for mapping in dicts:
        for key, value in mapping.items():
            by_name[format_field_name(key)].append(value)
    stats.nested["keys"] = compute_statistics(list(chain.from_iterable(dicts)))
    stats.maxima["keys vary"] = any(len(values) < len(dicts) for values in by_name.values())
    if stats.maxima["keys vary"] and len(by_name) > MAX_OPTIONAL_FIELDS:
        stats.fields = None
        stats.nested["values"] = compute_statistics(list(chain.from_iterable(by_name.values())))
    else:
        stats.fields = {name: compute_statistics(values) for name, values in by_name.items()}


class ColumnEncoder(NamedTuple):
    """The Arrow type of a column or nested field, and the conversion of its values."""

    type: pa.DataType
    convert: Callable[[Any], Any] | None = None  # converts a non-null value for Arrow, if necessary
    dict_paths: tuple[FieldPath, ...] = ()  # the paths of the maps that were dicts

    def encode(self, value: Any) -> Any:
        return value if value is None or self.convert is None else self.convert(value)


def make_column_encoder(stats: TypeStatistics, path: FieldPath) -> ColumnEncoder:
    """Return the encoder for the values at `path`. Raise JobError if no Arrow type holds them all exactly."""
    kind, *other_kinds = stats.kinds - {"int"} if stats.kinds & {"float", "Decimal"} else stats.kinds or {"null"}
    maxima = stats.maxima
    max_abs_int = max(maxima["positive"], maxima["negative"])
    if other_kinds:
        raise _make_error(path, f"it must be of one type, but has {' and '.join(sorted(stats.kinds))}")
    if kind == "float" and max_abs_int > MAX_EXACT_FLOAT_INTEGER:
        raise _make_error(path, "it must be of one type, but has floats, and integers that a float would round")
    if kind in _FIXED_TYPES:
        return ColumnEncoder(pa.type_for_alias(_FIXED_TYPES[kind]))
    if kind in ("list", "dict"):
        return _make_list_encoder(stats, path) if kind == "list" else _make_dict_encoder(stats, path)
    if kind == "int":
        if maxima["negative"] <= 2**63 and maxima["positive"] < 2**63:
            return ColumnEncoder(pa.int64())
        if maxima["negative"] or maxima["positive"] >= 2**64:
            raise _make_error(path, "its integers fit no 64-bit type, signed or unsigned; yield them as Decimal or str")
        return ColumnEncoder(pa.uint64())
    if kind == "Decimal":
        integer_digits = max(maxima["integer digits"], Decimal(max_abs_int).adjusted() + 1 if max_abs_int else 0)
        if (digits := integer_digits + maxima["scale"]) > MAX_DECIMAL256_DIGITS:
            raise _make_error(path, f"its decimals need {digits} digits, over {MAX_DECIMAL256_DIGITS}; round them")
        return ColumnEncoder(make_decimal_type(max(1, digits), maxima["scale"]), partial(_to_finite_decimal, path))
    if kind == "time":
        return ColumnEncoder(pa.time64("us"), partial(_require_naive_time, path))
    unit = "ns" if maxima["nanoseconds"] else "us"
    data_type = pa.duration(unit) if kind == "timedelta" else pa.timestamp(unit, stats.zone)
    return ColumnEncoder(data_type, partial(_to_ticks, path, data_type))


def _make_error(path: FieldPath, reason: str) -> JobError:
    subscripts = "".join("[*]" if step is ITEM else f"[{step!r}]" for step in path[1:])
    return JobError(f"cannot write {path[0]}{subscripts} as Parquet: {reason}")


def _to_finite_decimal(path: FieldPath, value: Decimal | int) -> Decimal:
    if not (number := Decimal(value)).is_finite():
        raise _make_error(path, f"a decimal type cannot hold {number!r}; yield None")
    return number


def _require_naive_time(path: FieldPath, value: dt.time) -> dt.time:
    if value.tzinfo is not None:
        raise _make_error(path, f"the time of day {value} would lose its time zone; yield a datetime or a str")
    return value


def _to_ticks(path: FieldPath, data_type: pa.DataType, value: Any) -> int:
    """Return a duration, or a datetime's distance from 1970, after checking that a reader can convert it back."""
    ticks = _to_nanoseconds(value) // NANOSECONDS_PER_UNIT[data_type.unit]
    if abs(ticks) >= 2**63:
        cause = "the nanoseconds that the column also has" if data_type.unit == "ns" else "microseconds"
        raise _make_error(path, f"{value} is out of range for a 64-bit count of {cause}")
    if isinstance(value, dt.datetime) and not dt.MINYEAR < value.year < dt.MAXYEAR:
        try:
            pa.scalar(ticks, data_type).as_py()
        except (OverflowError, ValueError, NotImplementedError):
            raise _make_error(path, f"{value} is outside the years 1 to 9999 in UTC or the column's zone") from None
    return ticks


def _to_nanoseconds(value: Any) -> int:
    """Python's integers cannot overflow, unlike pandas'."""
    if isinstance(value, np.generic):
        return int(value.astype(np.int64))
    if isinstance(value, dt.timedelta):
        seconds = value.days * 86_400 + value.seconds
        return seconds * 10**9 + value.microseconds * 1000 + int(getattr(value, "nanoseconds", 0))
    naive = dt.datetime(value.year, value.month, value.day, value.hour, value.minute, value.second, value.microsecond)
    return _to_nanoseconds(naive - EPOCH - (value.utcoffset() or dt.timedelta())) + int(getattr(value, "nanosecond", 0))


def _make_list_encoder(stats: TypeStatistics, path: FieldPath) -> ColumnEncoder:
    try:
        encoder = make_column_encoder(stats.nested["items"], (*path, ITEM))
    except JobError:
        if stats.maxima["is no map"]:
            raise
        return _make_map_encoder(stats, path)  # a map of the input reaches the job as a list of pairs
    convert = (lambda items: list(map(encoder.encode, items))) if encoder.convert else None
    return ColumnEncoder(pa.list_(encoder.type), convert, encoder.dict_paths)


def _make_dict_encoder(stats: TypeStatistics, path: FieldPath) -> ColumnEncoder:
    def convert(record: dict[Any, Any]) -> dict[str, Any]:
        named = zip(map(format_field_name, record), record.values(), strict=True)
        return {name: encoders[name].encode(value) for name, value in named}

    has_string_keys = stats.nested["keys"].kinds == {"str"}
    if stats.maxima["keys vary"] or not has_string_keys:
        try:
            encoder = _make_map_encoder(stats, path)
            return encoder._replace(dict_paths=(path, *encoder.dict_paths))
        except JobError as error:
            if stats.fields is None:  # otherwise these are records with optional fields
                reason = f"Its dicts have over {MAX_OPTIONAL_FIELDS} keys that vary, so they must make a map"
                raise JobError(f"{error}. {reason}") from None
    encoders = {name: make_column_encoder(field, (*path, name)) for name, field in (stats.fields or {}).items()}
    struct = pa.struct({name: encoder.type for name, encoder in encoders.items()})
    needs_conversion = not has_string_keys or any(encoder.convert for encoder in encoders.values())
    dict_paths = tuple(chain.from_iterable(encoder.dict_paths for encoder in encoders.values()))
    return ColumnEncoder(struct, convert if needs_conversion else None, dict_paths)


def _make_map_encoder(stats: TypeStatistics, path: FieldPath) -> ColumnEncoder:
    def convert(entries: dict[Any, Any] | list[Any]) -> list[tuple[Any, Any]]:
        pairs = entries.items() if isinstance(entries, dict) else entries
        return [(key_encoder.encode(key), value_encoder.encode(value)) for key, value in pairs]

    keys, values = stats.nested["keys"], merge_statistics([stats.nested["values"], *(stats.fields or {}).values()])
    key_encoder = make_column_encoder(keys, (*path, ITEM)) if keys.kinds else ColumnEncoder(pa.string())
    value_encoder = make_column_encoder(values, (*path, ITEM))
    return ColumnEncoder(pa.map_(key_encoder.type, value_encoder.type), convert, value_encoder.dict_paths)
