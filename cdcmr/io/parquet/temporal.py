"""Read Parquet's dates, times and intervals exactly, or reject them.

pyarrow silently truncates the nanoseconds of a time of day, turns 24:00 into 00:00, and ignores the legacy calendar of
Spark and Hive, which the footer reveals. Such values are rejected. It returns intervals in their stored form, as
integers or as 12 bytes, and those are decoded here.

It reads INT96, the timestamp type of Spark, Hive and Impala, either as nanoseconds, which overflow outside the years
1677 to 2262, or as truncated microseconds. So an INT96 column is read in both units, and each value comes from the one
that is exact.
"""

import datetime as dt
import json
import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray
from pyarrow import types

from cdcmr.io.arrow.arrays import iter_leaves
from cdcmr.io.arrow.casts import count_ticks

# For each of "date", "timestamp" and "int96" that a file has in the legacy calendar, the first day that is correct.
Cutoffs = dict[str, dt.date]

GREGORIAN_START = dt.date(1582, 10, 15)  # the legacy calendar is Julian before this day
STANDARD_TIME_START = dt.date(1900, 1, 1)  # before this day, it also gives time zones other offsets
_SCHEMA_KEY = b"org.apache.spark.sql.parquet.row.metadata"
_VERSION_KEY = b"org.apache.spark.version"  # early versions wrote only the schema
_HIVE_ZONE_KEY = b"writer.time.zone"  # early versions wrote no keys, and show only by the schema's name
_UTC_NAMES = (b"UTC", b"Etc/UTC", b"GMT", b"Etc/GMT", b"Z")
_INTERVAL_TYPE = re.compile(r'[tT]ype": "interval (year|month|day|hour|minute|second)')


def find_calendar_cutoffs(file: pq.ParquetFile) -> Cutoffs:
    """Hive writes the legacy calendar by default. Spark did so before 3.0, for INT96 before 3.1, and still can."""
    footer = file.metadata.metadata or {}
    schema_name = repr(file.schema).split("\n", 2)[1].split()[-2]  # pyarrow has no attribute for it
    if _HIVE_ZONE_KEY in footer or schema_name == "hive_schema":
        is_utc = footer.get(_HIVE_ZONE_KEY) in _UTC_NAMES or footer.get(b"writer.zone.conversion.legacy") == b"false"
        is_legacy = {"date": footer.get(b"writer.date.proleptic") != b"true", "int96": True}
    elif _SCHEMA_KEY in footer or _VERSION_KEY in footer:
        version = tuple(map(int, re.findall(rb"\d+", footer.get(_VERSION_KEY, b""))))
        is_utc = footer.get(b"org.apache.spark.timeZone") in _UTC_NAMES
        is_legacy = {"int96": version < (3, 1) or b"org.apache.spark.legacyINT96" in footer}
        is_legacy["date"] = is_legacy["timestamp"] = version < (3, 0) or b"org.apache.spark.legacyDateTime" in footer
    else:
        return {}
    kinds = [kind for kind in is_legacy if is_legacy[kind]]
    return {kind: GREGORIAN_START if is_utc or kind == "date" else STANDARD_TIME_START for kind in kinds}


def to_exact_array(fine: pa.Array, coarse: pa.Array, cutoffs: Cutoffs) -> pa.Array:
    """Return the exact one of a column's two readings, which have INT96 as nanoseconds and as microseconds."""
    has_far_dates, has_nanoseconds = _check_timestamps(fine, coarse, cutoffs)
    if has_far_dates and has_nanoseconds:
        raise ValueError("it has both nanoseconds and dates outside the years 1677 to 2262, which no Arrow type holds")
    return fine if has_nanoseconds else coarse


def to_exact_values(fine: pa.Array, coarse: pa.Array, cutoffs: Cutoffs) -> Any:
    """Like `to_exact_array`, but return a list. Raise ValueError or OverflowError if Python would change a value."""
    has_far_dates, has_nanoseconds = _check_timestamps(fine, coarse, cutoffs)
    for leaf in iter_leaves(fine):
        if types.is_time(leaf.type):
            ticks, unit = _get_ticks(leaf), leaf.type.unit
            if ((ticks < 0) | (ticks >= count_ticks("D", unit))).any() or (unit == "ns" and (ticks % 1000).any()):
                raise ValueError("it has a time with nanoseconds or outside the day, which Python's `time` cannot hold")
    if has_far_dates and has_nanoseconds:
        return _merge_int96_values(fine.to_pylist(), coarse.to_pylist())
    column = coarse if has_far_dates else fine
    if column.type in (pa.date32(), pa.timestamp("ms"), pa.timestamp("us")):
        values = column.to_numpy(zero_copy_only=False).tolist()  # 15 times as fast, but gives integers if out of range
        if int not in map(type, values) and values.count(None) == column.null_count:
            return values
    return column.to_pylist()


def _check_timestamps(fine: pa.Array, coarse: pa.Array, cutoffs: Cutoffs) -> tuple[bool, bool]:
    """Check all leaves against `cutoffs`. Return whether dates overflow in `fine`, and `coarse` drops nanoseconds."""
    has_far_dates = has_nanoseconds = False
    for fine_leaf, leaf in zip(iter_leaves(fine), iter_leaves(coarse), strict=True):
        if types.is_date32(leaf.type):
            _check_calendar(leaf, "D", cutoffs.get("date"))
        elif fine_leaf.type != leaf.type:
            _check_calendar(leaf, "us", cutoffs.get("int96"))
            nanoseconds, microseconds = _get_ticks(fine_leaf), _get_ticks(leaf)
            is_far = nanoseconds // 1000 != microseconds
            is_truncated = nanoseconds != microseconds * 1000  # this product overflows exactly as `fine` did
            if (is_far & is_truncated).any():
                raise ValueError("it has an INT96 timestamp with nanoseconds outside the years 1677 to 2262")
            has_far_dates |= bool(is_far.any())
            has_nanoseconds |= bool(is_truncated.any())
        elif types.is_timestamp(leaf.type) and leaf.type.tz:  # Spark never writes the others in the legacy calendar
            _check_calendar(leaf, leaf.type.unit, cutoffs.get("timestamp"))
    return has_far_dates, has_nanoseconds


def _check_calendar(times: pa.Array, unit: str, cutoff: dt.date | None) -> None:
    if cutoff and (_get_ticks(times) // count_ticks("D", unit) < (cutoff - dt.date(1970, 1, 1)).days).any():
        raise ValueError(
            f"it has a value before {cutoff} in the legacy calendar of Spark or Hive, which would be read as another "
            "day or time; write the file again with Spark 3.2 or later, and with "
            "spark.sql.parquet.datetimeRebaseModeInWrite and spark.sql.parquet.int96RebaseModeInWrite set to CORRECTED"
        )


def _merge_int96_values(fine: Any, coarse: Any) -> Any:
    """Select each timestamp from `fine` or `coarse`. One that has overflowed is off by centuries."""
    if isinstance(fine, dt.datetime):
        return fine if fine.year == coarse.year else coarse
    if isinstance(fine, dict):
        return {name: _merge_int96_values(value, coarse[name]) for name, value in fine.items()}
    if isinstance(fine, list | tuple):
        return type(fine)(map(_merge_int96_values, fine, coarse))
    return fine


def _get_ticks(times: pa.Array) -> NDArray[np.int64]:
    """Return the integers that represent `times`, without the nulls."""
    return np.asarray(times.view(f"int{times.type.bit_width}").drop_null(), np.int64)


def find_interval_units(file: pq.ParquetFile) -> dict[str, str]:
    """Return the unit of each top-level column that has intervals at any depth, or "packed" for Parquet's own type."""
    units = {}
    spark_schema = (file.metadata.metadata or {}).get(_SCHEMA_KEY, b"")
    for field in json.loads(spark_schema)["fields"] if b'"interval ' in spark_schema else ():
        for largest_unit in _INTERVAL_TYPE.findall(json.dumps(field)):
            units[field["name"]] = "months" if largest_unit in ("year", "month") else "microseconds"
    for column in file.schema:
        if column.converted_type == "INTERVAL":
            units |= {name: "packed" for name in file.schema_arrow.names if f"{column.path}.".startswith(f"{name}.")}
    return units


def decode_intervals(column: pa.Array, unit: str) -> Any:
    """Return `column` as durations, or as structs if it counts months. Raise ValueError if it is nested.

    Other tools copy Spark's metadata while they change columns, so a column of another type is returned as it is.
    """
    if column.type.num_fields:
        raise ValueError("it has intervals inside a list, map or struct; write them as top-level columns or as numbers")
    if unit == "microseconds" and column.type == pa.int64():
        return column.view(pa.duration("us"))
    if unit == "months" and column.type == pa.int32():
        return pa.StructArray.from_arrays([column], ["months"], mask=column.is_null())
    if unit == "packed" and column.type == pa.binary(12):
        data = b"".join(value or bytes(12) for value in column.to_pylist())
        fields = np.frombuffer(data, "<u4").reshape(-1, 3).T.astype(np.int64, order="C")
        return pa.StructArray.from_arrays(list(fields), ["months", "days", "milliseconds"], mask=column.is_null())
    return column
