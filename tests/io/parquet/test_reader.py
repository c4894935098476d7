"""The Parquet reader: ranges, partition columns, and the conventions of pandas, Spark and Hive."""

import datetime as dt
import io
import json
import struct
from itertools import chain
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from cdcmr import InputError, Job, run_local
from cdcmr.io.input_file import InputFile
from cdcmr.io.parquet import reader
from cdcmr.io.parquet.partitions import find_copy_root

INT96 = {"use_deprecated_int96_timestamps": True, "store_schema": False}
FAR = dt.datetime(9999, 12, 31, 23, 59, 59, 999999)
NEAR = dt.datetime(2021, 5, 6, 7, 8, 9, 10)
FINE = pd.Timestamp("2021-05-06 07:08:09.000000001")


def make_parquet(columns, **options):
    pq.write_table(pa.table(columns), file := io.BytesIO(), **options)
    return file.getvalue()


def read_rows(data, name="f", format="parquet", **options):
    actual = []
    run_local(Job(mapper=actual.append), {name: data}, format=format, **options)
    return actual


def write_and_read_rows(path):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_bytes(make_parquet({"n": [1]}))
    return list(chain.from_iterable(reader.read_batches(InputFile(path, path))))


@pytest.mark.parametrize("split", [None, 300])
def test_file_is_split_by_row_group(split):
    expected = [{"n": n, "day": dt.date(2020, 1, 1), "tags": ["x"] * (n % 3)} for n in range(100)]
    data = make_parquet(pa.Table.from_pylist(expected), row_group_size=7)
    assert read_rows(data, split=split) == expected
    with pytest.raises(InputError, match=r"cannot read .*f as Parquet"):
        read_rows(data[:-9])
    with pytest.raises(InputError, match="pass --format parquet"):
        read_rows(data, format="text")


@pytest.mark.parametrize(
    ("name", "columns"),
    [
        ("sales/year=2024/zip=007/0.parquet", {"year": "2024", "zip": "007"}),
        ("a%20b=x%2Fy%3Dz+%C3%A9%25/more/0.parquet", {"a b": "x/y=z+é%"}),
        ("shop=__HIVE_DEFAULT_PARTITION__/till=/0.parquet", {"shop": None, "till": ""}),
        ("n=9/0.parquet", {}),
        ("=x/shop=east.parquet", {}),
    ],
)
def test_partition_directories_add_columns(name, columns):
    assert read_rows(make_parquet({"n": [1, 2]}), name) == [{"n": 1, **columns}, {"n": 2, **columns}]


@pytest.mark.parametrize("index", [pd.RangeIndex(50, 10, -2), pd.Index(range(20)) ** 2])
def test_named_pandas_index_is_column(index, monkeypatch):
    monkeypatch.setattr(reader, "BATCH_ROWS", 3)
    frame = pd.DataFrame({"n": range(20)}, index=index.rename("id"))
    assert read_rows(frame.to_parquet(row_group_size=7), split=100) == frame.reset_index().to_dict("records")


def read_table_rows(data, columns=None):
    actual = []
    run_local(Job(map_table=actual.append, columns=columns), {"f": data}, format="parquet")
    return [row for table in actual for row in table.to_pylist()]


@pytest.mark.parametrize("read", [read_rows, read_table_rows])
@pytest.mark.parametrize("options", [{}, INT96])
def test_page_with_wrong_checksum_is_rejected(read, options):
    plain = {"compression": "none", "use_dictionary": False, "write_statistics": False}
    data = make_parquet({"s": ["intact"], "at": [NEAR]}, write_page_checksum=True, **plain, **options)
    assert read(data) == [{"s": "intact", "at": NEAR}]
    with pytest.raises(InputError, match="checksum"):
        read(data.replace(b"intact", b"broken"))


def test_unnamed_range_index_is_not_column():
    assert read_rows(pd.DataFrame({"n": [1, 2]}).to_parquet()) == [{"n": 1}, {"n": 2}]


@pytest.mark.parametrize(
    ("drop", "options", "is_lost"), [(True, {}, True), (False, {}, False), (True, {"index": True}, False)]
)
def test_index_missing_from_partitions_is_rejected(drop, options, is_lost):
    frame = pd.DataFrame({"id": [1, 2, 3, 4], "g": list("abab"), "v": [5, 6, 7, 8]})
    frame.set_index("id", drop=drop).to_parquet("P", partition_cols=["g"], **options)
    data = next(Path("P/g=a").iterdir()).read_bytes()
    assert read_table_rows(data, {"v": "int64"}) == [{"v": 5}, {"v": 7}]
    for read in (read_rows, read_table_rows):
        if is_lost:
            with pytest.raises(InputError, match="index 'id' is missing"):
                read(data)
        else:
            assert read(data) == [{"id": 1, "v": 5}, {"id": 3, "v": 7}]


@pytest.mark.parametrize(
    "times",
    [
        [FAR, None, NEAR, dt.datetime(1, 1, 1)],
        [NEAR, dt.datetime(1950, 1, 2, 3, 4, 5)],
        [FAR, dt.datetime(1950, 1, 2, 3)],
    ],
)
def test_int96_preserves_far_and_early_dates(times):
    maps = pa.array([[("a", time)] for time in times], pa.map_(pa.string(), pa.timestamp("us")))
    table = pa.table({"plain": times, "nested": [{"all": [time]} for time in times], "map": maps})
    assert read_rows(make_parquet(table, **INT96)) == table.to_pylist()


@pytest.mark.parametrize("options", [{}, INT96])
def test_timestamps_preserve_nanoseconds(options):
    times = [FINE, pd.Timestamp(-1)]
    assert read_rows(make_parquet({"at": pa.array(times, pa.timestamp("ns"))}, **options)) == [
        {"at": time} for time in times
    ]


def test_int96_preserves_nanoseconds_beside_far_date():
    both = pa.StructArray.from_arrays([pa.array([FINE], pa.timestamp("ns")), pa.array([FAR])], ["since", "until"])
    assert read_rows(make_parquet({"valid": both}, **INT96)) == [{"valid": {"since": FINE, "until": FAR}}]


@pytest.mark.parametrize(
    "column",
    [
        pa.array([FAR], pa.timestamp("us", "Europe/Paris")),
        pa.array([2**63 - 1], pa.timestamp("us")),  # DuckDB's infinity
        pa.array([2**31 - 1], pa.date32()),
        pa.array([2**62], pa.duration("s")),
        pa.array([86_400 * 10**6], pa.time64("us")),  # DuckDB's 24:00:00
        pa.array([[86_400_000]], pa.list_(pa.time32("ms"))),
        pa.array([-1], pa.time64("us")),
        pa.array([1], pa.time64("ns")),
        pa.array([[1]], pa.list_(pa.time64("ns"))),
        pa.array([0], pa.timestamp("us", "Nowhere/Else")),
    ],
)
def test_unrepresentable_value_error_names_column(column):
    with pytest.raises(InputError, match="f as Parquet: column 'until'"):
        read_rows(make_parquet({"n": [1], "until": column}))


@pytest.mark.parametrize("name", ["n", "n" * 100_000], ids=["short", "long"])
def test_duplicate_column_names_are_rejected(name):
    with pytest.raises(InputError, match="more than one column named 'n") as caught:
        read_rows(make_parquet(pa.table([[1], [2]], names=[name, name])))
    assert len(str(caught.value)) < 500


@pytest.mark.parametrize(
    ("log", "name"),
    [("_delta_log/0.json", "Delta Lake"), ("metadata/v1.metadata.json", "Iceberg"), (".hoodie/x", "Hudi")],
)
def test_managed_table_files_are_rejected(log, name):
    Path("table", log).parent.mkdir(parents=True)
    Path("table", log).touch()
    with pytest.raises(InputError, match=f"in the {name} table .*table,"):
        write_and_read_rows("table/data/shop=east/0.parquet")
    with pytest.raises(InputError, match=name):
        find_copy_root("table/data/shop=east", ["table/data/shop=east/0.parquet"])


def test_copy_root_preserves_common_partition():
    directory = "sales/year=2024/shop=east"
    assert write_and_read_rows(f"{directory}/0.parquet") == [{"n": 1, "year": "2024", "shop": "east"}]
    assert find_copy_root(directory, [f"{directory}/0.parquet"]) == "sales"
    Path(directory, "notes").write_text("text")
    assert find_copy_root(directory, [f"{directory}/notes"]) == directory


def test_old_pyarrow_is_rejected(monkeypatch):
    data = make_parquet({"n": [1]})
    monkeypatch.setattr(pa, "__version__", "23.0.1")
    with pytest.raises(InputError, match="pyarrow 24 or later"):
        read_rows(data)


def test_directory_named_metadata_is_not_managed_table():
    Path("table/metadata").mkdir(parents=True)
    assert write_and_read_rows("table/data/0.parquet") == [{"n": 1}]


def test_periods_are_decoded():
    months = list(pd.period_range("2020-01", periods=2, freq="M"))
    data = pd.DataFrame({"month": [*months, pd.NaT]}).to_parquet()
    assert [row["month"] for row in read_rows(data)] == [*months, None]


def test_min_and_max_time_of_day_are_read():
    times = [dt.time.min, None, dt.time.max]
    assert read_rows(make_parquet({"at": times})) == [{"at": time} for time in times]


def make_spark_parquet(columns, footer, int96=False):
    """Return a Parquet file with the entries of `footer`, each key with Spark's prefix."""
    table = pa.table(columns)
    with pq.ParquetWriter(file := io.BytesIO(), table.schema, **(INT96 if int96 else {})) as writer:
        writer.write_table(table)
        writer.add_key_value_metadata({f"org.apache.spark.{key}": value for key, value in footer.items()})
    return file.getvalue()


@pytest.mark.parametrize(
    ("footer", "affected"),
    [
        ({}, ""),
        ({"sql.parquet.row.metadata": "{}"}, "date timestamp int96"),
        ({"version": "2.4.8"}, "date timestamp int96"),
        ({"version": "3.0.3"}, "int96"),
        ({"version": "3.1.0"}, ""),
        ({"version": "10.0.0-preview"}, ""),
        ({"version": "4.0.0", "legacyDateTime": ""}, "date timestamp"),
        ({"version": "4.0.0", "legacyINT96": ""}, "int96"),
    ],
)
@pytest.mark.parametrize(
    ("kind", "old_value"),
    [
        ("date", dt.date(1500, 1, 10)),
        ("timestamp", dt.datetime(1500, 1, 10, tzinfo=dt.UTC)),
        ("int96", dt.datetime(1500, 1, 10)),
        ("without zone", dt.datetime(1500, 1, 10)),
    ],
)
def test_old_values_are_rejected_only_in_spark_legacy_calendar(footer, affected, kind, old_value):
    value = {"all": [None, old_value]}
    data = make_spark_parquet({"born": [value]}, footer, int96=kind == "int96")
    if kind in affected:
        with pytest.raises(InputError, match=r"column 'born': .* legacy calendar"):
            read_rows(data)
    else:
        assert read_rows(data) == [{"born": value}]


@pytest.mark.parametrize(
    ("zone", "first", "int96"),
    [
        ("Europe/Paris", dt.date(1582, 10, 15), False),
        ("Europe/Paris", dt.datetime(1900, 1, 1), True),
        ("Europe/Paris", dt.datetime(1900, 1, 1, tzinfo=dt.UTC), False),
        ("Etc/UTC", dt.datetime(1582, 10, 15), True),
    ],
)
def test_legacy_calendar_is_read_from_cutoff(zone, first, int96):
    footer = {"version": "3.5.0", "legacyDateTime": "", "legacyINT96": "", "timeZone": zone}
    values = [first, None, first.replace(year=9999)]
    assert read_rows(make_spark_parquet({"at": values}, footer, int96)) == [{"at": value} for value in values]
    with pytest.raises(InputError, match=f"column 'at': .* before {first:%Y-%m-%d}"):
        read_rows(make_spark_parquet({"at": [first - first.resolution]}, footer, int96))


def replace_in_footer(data, old_value, new_value):
    footer_size = int.from_bytes(data[-8:-4], "little") + len(new_value) - len(old_value)
    return data[:-8].replace(old_value, new_value) + footer_size.to_bytes(4, "little") + b"PAR1"


@pytest.mark.parametrize(
    ("footer", "value", "is_refused"),
    [
        ({}, dt.date(1500, 1, 10), True),
        ({}, dt.date(1600, 1, 10), False),
        ({"writer.date.proleptic": "true"}, dt.date(1500, 1, 10), False),
        ({"writer.time.zone": "Europe/Paris"}, dt.datetime(1800, 1, 10), True),
        ({"writer.time.zone": "UTC"}, dt.datetime(1800, 1, 10), False),
        ({"writer.time.zone": "UTC"}, dt.datetime(1500, 1, 10), True),
    ],
)
def test_old_values_are_rejected_in_hive_legacy_calendar(footer, value, is_refused):
    table = pa.table({"born": [value]})
    with pq.ParquetWriter(file := io.BytesIO(), table.schema, **INT96) as writer:
        writer.write_table(table)
        writer.add_key_value_metadata(footer)
    data = replace_in_footer(file.getvalue(), b"\x06schema", b"\x0bhive_schema")
    if is_refused:
        with pytest.raises(InputError, match="legacy calendar"):
            read_rows(data)
    else:
        assert read_rows(data) == [{"born": value}]


def test_spark_intervals_are_decoded_unless_nested():
    types = {
        "wait": "interval day to second",
        "term": "interval year",
        "terms": {"type": "array", "elementType": "interval year"},
        "interval day": "long",
        "dropped": "interval day",
    }
    footer = {
        "sql.parquet.row.metadata": json.dumps(
            {"fields": [{"name": name, "type": type_name} for name, type_name in types.items()]}
        )
    }
    columns = {"wait": [-5, None], "term": pa.array([None, 12], pa.int32()), "interval day": [1, 2]}
    data = make_spark_parquet(columns, footer)
    expected = [
        {"wait": dt.timedelta(microseconds=-5), "term": None, "interval day": 1},
        {"wait": None, "term": {"months": 12}, "interval day": 2},
    ]
    assert read_rows(data) == read_table_rows(data) == expected
    data = make_spark_parquet({"terms": [[12]], "n": [1]}, footer)
    with pytest.raises(InputError, match="column 'terms': it has intervals inside"):
        read_rows(data)
    assert read_table_rows(data, {"n": "int64"}) == [{"n": 1}]


def test_interval_type_is_decoded():
    packed = struct.pack("<3I", 1, 2, 3)
    data = make_parquet({"wait": pa.array([packed, None], pa.binary(12))}, store_schema=False)
    assert read_rows(data) == [{"wait": packed}, {"wait": None}]

    # pyarrow cannot write the type, so it is put after the column's name: Thrift's field 6, with INTERVAL as its value.
    data = replace_in_footer(data, b"\x18\x04wait\x00", b"\x18\x04wait\x25\x2a\x00")
    expected = [{"wait": {"months": 1, "days": 2, "milliseconds": 3}}, {"wait": None}]
    assert read_rows(data) == read_table_rows(data) == expected
