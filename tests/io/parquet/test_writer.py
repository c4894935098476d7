"""Pairs that are written as Parquet read back equal, or are rejected."""

import datetime as dt
import io
import pickle
import random
from collections import Counter
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from cdcmr import Job, JobError, run_local
from cdcmr.io.formats import to_json_data
from cdcmr.io.parquet import writer
from cdcmr.io.parquet.inference import MAX_OPTIONAL_FIELDS

NOON = dt.datetime(2021, 5, 6, 12)
WINTER, SUMMER = map(dt.datetime.fromisoformat, ["2021-01-06T12:00+01:00", "2021-07-06T12:00+02:00"])
FINE = pd.Timestamp("2021-05-06 07:08:09.000000001")
MANY = range(MAX_OPTIONAL_FIELDS + 1)
WRITER = writer.PairPartWriter()


class CustomZone(dt.tzinfo):
    def utcoffset(self, when):
        return dt.timedelta(minutes=90)

    def dst(self, when):
        return None

    def tzname(self, when):
        return "Nowhere"


def write_parts(values_by_part):
    """Return the files of an output. `values_by_part` has a list of batches of values for each part."""
    batches = [
        [
            np.frombuffer(writer.serialize_batch([(0, to_json_data(item, True)) for item in batch]), np.uint8)
            for batch in part
        ]
        for part in values_by_part
    ]
    type_info = WRITER.merge_type_info(WRITER.read_type_info(batch) for part in batches for batch in part)
    type_info = pickle.loads(pickle.dumps(type_info))
    return [b"".join(WRITER.encode_part(part, type_info)) for part in batches]


def read_back(files):
    """Return the values as a downstream job reads them, and the type that all `files` share."""
    rows = []
    run_local(Job(mapper=rows.append), {f"{n:03}": file for n, file in enumerate(files)}, format="parquet")
    (data_type,) = {pq.read_schema(io.BytesIO(file)).field("value").type for file in files}
    return [row["value"] for row in rows], data_type


def make_one_batch(values):
    return [[values]]


def make_one_part_per_value(values):
    return [[], *([[value]] for value in values)]


@pytest.mark.parametrize("layout", [make_one_batch, make_one_part_per_value])
@pytest.mark.parametrize(
    ("values", "data_type"),
    [
        ([1, None, -(2**63)], pa.int64()),
        ([1, 2**64 - 1], pa.uint64()),
        ([2**53, 0.5], pa.float64()),
        ([Decimal("0.001"), 10**20, Decimal("-1E+3")], pa.decimal128(24, 3)),
        ([Decimal(10**40)], pa.decimal256(41, 0)),
        ([WINTER, SUMMER], pa.timestamp("us", "+01:00")),
        ([NOON.replace(tzinfo=ZoneInfo("Asia/Tokyo")), WINTER], pa.timestamp("us", "Asia/Tokyo")),
        ([NOON.replace(tzinfo=CustomZone())], pa.timestamp("us", "UTC")),
        ([dt.datetime.min, dt.datetime.max], pa.timestamp("us")),
        ([NOON, FINE, FINE.to_datetime64()], pa.timestamp("ns")),
        ([dt.timedelta(-1), pd.Timedelta(-1), np.timedelta64(1, "ns")], pa.duration("ns")),
        ([{"b": 1, "a": None}, {"a": "x", "b": 2}], pa.struct([("b", pa.int64()), ("a", pa.string())])),
        ([Counter("aab"), Counter("c"), {}], pa.map_(pa.string(), pa.int64())),
        ([{1: 2}, {1: 3}], pa.map_(pa.int64(), pa.int64())),
        ([{1: 0.5}, {2: None}], pa.map_(pa.int64(), pa.float64())),
        ([{"a": dt.timedelta(1)}, {}], pa.map_(pa.string(), pa.duration("us"))),
        ([{}], pa.map_(pa.string(), pa.null())),
        ([dict.fromkeys(MANY, 1), {-1: 2}], pa.map_(pa.int64(), pa.int64())),
        ([[("nails", 4)], []], pa.map_(pa.string(), pa.int64())),
        ([[["a", "b"]], []], pa.list_(pa.list_(pa.string()))),
    ],
)
def test_values_round_trip(values, data_type, layout):
    assert read_back(write_parts(layout(values))) == (values, data_type)


def test_missing_values_are_null():
    assert read_back(write_parts(make_one_part_per_value(["a", pd.NA, pd.NaT, np.datetime64("NaT", "ns")])))[0] == [
        "a",
        None,
        None,
        None,
    ]
    assert read_back(write_parts(make_one_batch([[NOON, pd.NaT]])))[0] == [[NOON, None]]


def test_heterogeneous_records_have_null_for_missing_fields():
    assert read_back(write_parts(make_one_part_per_value([{"n": 1, "name": "a"}, {"n": 2}])))[0] == [
        {"n": 1, "name": "a"},
        {"n": 2, "name": None},
    ]


@pytest.mark.parametrize("layout", [make_one_batch, make_one_part_per_value])
@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([NOON.date(), NOON], "one type, but has date and datetime"),
        ([NOON, WINTER], "with a time zone and datetime without"),
        ([NOON, 5], "datetime without a time zone and int"),
        (["a", b"a"], "bytes and str"),
        ([1.5, True], "bool and float"),
        ([{"a": [Decimal(1)]}, {"a": [0.1]}], r"value\['a'\]\[\*\] .* Decimal and float"),
        ([0.5, 2**53 + 1], "would round"),
        ([0.5, 2**64], "would round"),
        (["a", 2**64], "int and str"),
        ([-1, 2**63], "64-bit"),
        ([Decimal("NaN")], "NaN"),
        ([Decimal("1E+70"), Decimal("1E-10")], "81 digits"),
        ([dt.time(1, tzinfo=dt.UTC)], "would lose its time zone"),
        ([FINE, dt.datetime(3000, 1, 1)], "nanoseconds"),
        ([WINTER, dt.datetime.max.replace(tzinfo=dt.UTC)], "years 1 to 9999"),
        ([dt.timedelta.max], "out of range"),
        (["\udcff"], "valid Unicode"),
        ([dict.fromkeys(MANY, 1), {0: "a"}], "keys that vary"),
        ([[("a", 1), ("a", 2)]], "int and str"),
    ],
)
def test_lossy_values_are_rejected(values, message, layout):
    with pytest.raises(JobError, match=message):
        write_parts(layout(values))


def test_plain_records_match_pyarrow_bytes():
    values = [{"n": n, "x": n / 2, "at": WINTER, "price": Decimal("1.50"), "tags": ["a"] * n} for n in range(3)]
    pq.write_table(pa.table({"key": [0] * 3, "value": values}), file := io.BytesIO())
    assert write_parts(make_one_batch(values)) == [file.getvalue()]


SCALARS = [
    [0, -1, 7, 2**53 + 1, 2**63],
    [0.5, -1e300, 3],
    [True, False],
    [Decimal("1.25"), Decimal("-1E+30"), Decimal("1E-12"), 4],
    ["", "é", "a\0b"],
    [b"", b"\xff"],
    [dt.date.min, dt.date.max],
    [NOON, FINE, dt.datetime(1900, 1, 1, 1), dt.datetime.max],
    [WINTER, SUMMER, FINE.tz_localize("America/Lima")],
    [dt.time(), dt.time.max],
    [dt.timedelta(-3, 4, 5), pd.Timedelta(7)],
]


def make_value_generator(rng, depth):
    """Return a function that makes values of one random structure, with an occasional scalar of another type."""
    structure = rng.choice(["scalar", "list", "record", "dict"]) if depth else "scalar"
    scalars = rng.choice(SCALARS)
    inner = [make_value_generator(rng, depth - 1) for _ in range(2 if depth else 0)]

    def generate_value():
        if rng.random() < 0.1:
            return rng.choice(rng.choice(SCALARS)) if rng.random() < 0.2 else None
        if structure == "list":
            return [inner[0]() for _ in range(rng.randrange(3))]
        if structure == "record":
            return {"a": inner[0](), "b.c": inner[1]()}
        if structure == "dict":
            return {key: inner[0]() for key in rng.sample("xyz", rng.randrange(3))}
        return rng.choice(scalars)

    return generate_value


def split_randomly(rng, items):
    boundaries = sorted(rng.sample(range(1, len(items)), rng.randrange(len(items))))
    return [items[start:stop] for start, stop in zip([0, *boundaries], [*boundaries, None], strict=True)]


def is_equal(actual, value):
    """Compare values, but allow null in `actual` for the optional fields that `value` omits."""
    if isinstance(value, dict):
        return actual.keys() >= value.keys() and all(is_equal(item, value.get(key)) for key, item in actual.items())
    if isinstance(value, list):
        return len(actual) == len(value) and all(map(is_equal, actual, value))
    return actual == value


def try_round_trip(values_by_part):
    try:
        return read_back(write_parts(values_by_part))
    except JobError:
        return None


def test_result_is_independent_of_parts_and_batches():
    accepted_count = 0
    for seed in range(100):
        rng = random.Random(seed)
        generate_value = make_value_generator(rng, depth=rng.randrange(4))
        values = [generate_value() for _ in range(6)]
        expected = try_round_trip(make_one_batch(values))
        assert try_round_trip(split_randomly(rng, split_randomly(rng, values))) == expected, seed
        if expected:
            accepted_count += 1
            assert is_equal(expected[0], values), seed
    assert 50 < accepted_count < 100
