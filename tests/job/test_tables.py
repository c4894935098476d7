"""`map_table` and `reduce_table`, without MPI."""

import csv
import datetime as dt
import io
import json
import sys
from collections import Counter
from decimal import Decimal
from pathlib import Path
from types import SimpleNamespace
from uuid import UUID
from zoneinfo import ZoneInfo

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import run_subprocess, write_data_set

from cdcmr import InputError, Job, JobError, context, run_local
from cdcmr.io.arrow.schemas import parse_columns
from cdcmr.io.csv.options import CsvOptions
from cdcmr.io.input_file import InputFile
from cdcmr.io.readers import read_records, read_table_batches
from cdcmr.job.context import Settings, begin_run, task_scope
from cdcmr.job.level import TaskInput
from cdcmr.job.tables.hashing import hash_rows
from cdcmr.job.tables.level import TableLevel

EXAMPLES = Path(__file__).parents[2] / "examples"
SALES = {"sales": "shop,amount\n" + "".join(f"{n % 50},{n}\n" for n in range(2000))}
SUMS = {
    "pyarrow": lambda table: table.group_by("shop").aggregate([("amount", "sum")]).rename_columns(["shop", "amount"]),
    "pandas": lambda table: table.to_pandas().groupby("shop").sum(),
    "polars": lambda table: pl.from_arrow(table).group_by("shop").sum(),
    "duckdb": lambda table: duckdb.from_arrow(table).aggregate("shop, sum(amount) as amount"),
}


def identity(table):
    return table


def run_with_results(results, reduce_table=identity, key="k", **options):
    """Run a job whose map_table gives these results, one for each file."""
    job = Job(map_table=lambda table: results[int(context.file)], reduce_table=reduce_table, key=key, format="csv")
    return run_local(job, {str(index): "a\nx\n" for index in range(len(results))}, **options)


@pytest.mark.parametrize("library", SUMS)
def test_sums_with_any_library(library):
    columns = {"shop": "int64", "amount": "int64"}
    job = Job(map_table=SUMS[library], reduce_table=SUMS[library], key=["shop"], columns=columns, format="csv")
    result = run_local(job, SALES, split=5000)
    assert sorted(result.results(int, int)) == [(shop, sum(range(shop, 2000, 50))) for shop in range(50)]
    assert result.parts == run_local(job, SALES, memory=16_000).parts
    assert b'{"shop": 0, "amount": 39000}\n' in b"".join(run_local(job, SALES, output_format="jsonl").parts)


def test_join_example_equals_record_level_join():
    files = {name: (EXAMPLES / name).read_bytes() for name in ("customers.csv", "orders.csv")}
    by_rows = run_local(EXAMPLES / "join.py", files, output_format="jsonl")
    expected = [json.loads(row) | {"customer": customer} for customer, row in by_rows.results()]
    result = run_local(EXAMPLES / "join_tables.py", files, functions=5)
    actual = [row for part in result.parts for row in csv.DictReader(io.StringIO(part.decode(), newline=""))]
    assert sorted(actual, key=lambda row: row["order"]) == sorted(expected, key=lambda row: row["order"])
    assert result.counters == by_rows.counters
    assert all(part.startswith(b'"customer","order","item","city"\n') for part in result.parts)

    without_customers = run_local(EXAMPLES / "join_tables.py", files | {"customers.csv": "customer,city\n"})
    assert without_customers.counters == {"orders without a customer": 4}


def map_to_blocks(result):
    Path("f").write_text("a\nx\n")
    job = Job(map_table=lambda table: result, key="k", format="csv")
    begin_run(Settings(), functions=2, needs_equal_bytes=True)
    return [list(map(bytes, block)) for block in TableLevel(job).map_files(TaskInput(job, [InputFile("f", "f")], 0))]


def test_equal_rows_give_equal_bytes():
    table = pa.table(
        {
            "k": ["a", "a", "a", "a", None, "é"],
            "f": [0.0, -0.0, 0.0, 0.0, np.nan, None],
            "n": [1, 1, 1, 1, None, 3],
            "b": [True, True, True, True, None, False],
            "l": [["x"], ["x"], ["x", None], [None, "x"], None, []],
            "s": [{"d": Decimal(1)}] * 4 + [None, {"d": None}],
        }
    )
    bitmap = table["n"].chunk(0).buffers()[0]
    other = pa.table(
        {
            "k": table["k"].dictionary_encode(),
            "f": pa.array(np.array([0.0, -0.0, 0, 0, -np.nan, 9]), mask=np.arange(6) == 5),
            "n": pa.Array.from_buffers(pa.int64(), 6, [bitmap, pa.py_buffer(np.array([1, 1, 1, 1, 99, 3]))]),
            "b": pa.Array.from_buffers(pa.bool_(), 6, [bitmap, pa.py_buffer(b"\xdf")]),
            "l": pa.array(table["l"].to_pylist(), pa.list_view(pa.string_view())),
            "s": table["s"],
        },
        metadata={"made": "otherwise"},
    )
    reversed_in_chunks = pa.concat_tables(other.slice(row, 1) for row in reversed(range(6)))
    assert map_to_blocks(table) == map_to_blocks(other) == map_to_blocks(reversed_in_chunks)
    assert map_to_blocks(pl.from_arrow(table)) == map_to_blocks(pl.from_arrow(table).reverse())
    assert map_to_blocks(table) != map_to_blocks(table[1:])


INSTANTS = [dt.datetime(1960 + n, 1, 1, tzinfo=dt.UTC) for n in range(20)]


@pytest.mark.parametrize(
    ("values", "types"),
    [
        (range(-10, 10), [pa.int8(), pa.int64(), pa.float32(), pa.float64()]),
        (range(20), [pa.uint64(), pa.int16(), pa.decimal128(9, 3)]),
        ([Decimal(n) / 10 for n in range(20)], [pa.decimal32(3, 1), pa.decimal128(38, 25), pa.decimal256(50, 2)]),
        ([10**24 + n for n in range(20)], [pa.decimal128(25), pa.decimal256(50, 2)]),
        (["", *"abcdé"], [pa.string(), pa.large_string(), pa.string_view(), pa.dictionary(pa.int8(), pa.string())]),
        (INSTANTS, [pa.timestamp("s", "UTC"), pa.timestamp("ns", "Asia/Tokyo")]),
        ([instant.date() for instant in INSTANTS], [pa.date32(), pa.date64()]),
        ([dt.time(n) for n in range(20)], [pa.time32("s"), pa.time64("us")]),
    ],
)
def test_equal_keys_of_different_types_are_grouped(values, types):
    results = [*(pa.table({"k": pa.array([*values, None], data_type)}) for data_type in types), pa.table({"k": [None]})]
    result = run_with_results(
        results, lambda table: table.group_by("k").aggregate([([], "count_all")]), functions=7, memory=999
    )
    assert Counter(count for _, count in result.results(value=int)) == {len(types): len(values), len(types) + 1: 1}


def test_signed_zeros_and_nans_are_grouped():
    results = [pa.table({"k": np.array([0.0, np.nan], "f4")}), pa.table({"k": [-0.0, -np.nan, None]})]
    result = run_with_results(
        results, lambda table: table.group_by("k").aggregate([([], "count_all")]), functions=7, memory=8
    )
    assert sorted(result.results()) == [("", "1"), ("0.0", "2"), ("nan", "2")]


@pytest.mark.parametrize("output_format", ["csv", "jsonl", "parquet"])
def test_memory_limits_each_call_without_changing_output(output_format):
    random, calls = np.random.default_rng(0), []
    keys = [{"k": random.integers(0, 40, 2000), "j": random.choice(["a", "b", None], 2000)} for _ in range(3)]
    results = [{name: pa.table(columns)} for name, columns in zip(["left", "right", "left"], keys, strict=True)]

    def stack(tables):
        calls.append(pa.concat_tables([tables["left"], tables["right"]]))
        return calls[-1]

    bounded_result = run_with_results(results, stack, ["j", "k"], memory=320_000, output_format=output_format)
    assert max(table.nbytes for table in calls) < 10_000
    assert sum(map(len, calls)) == 6000
    assert sum(len(table.group_by(["j", "k"]).aggregate([])) for table in calls) == 120
    assert bounded_result.parts == run_with_results(results, stack, ["j", "k"], output_format=output_format).parts


@pytest.mark.parametrize(
    ("results", "message"),
    [
        ([pa.table({"k": [1], "v": [1]}), pa.table({"k": [2], "v": ["x"]})], "'v' both as int64 and as string"),
        ([{"a": pa.table({"k": [1]})}, {"b": pa.table({"k": ["1"]})}], "'k' both as int64 and as string"),
        ([pa.table({"k": [2**53 + 1]}), pa.table({"k": [0.5]})], "cannot use the column 'k'"),
        ([{"a": pa.table({"k": [1]})}, pa.table({"k": [1]})], "always give a dict"),
        ([pa.table({"v": [1]})], "KEY names the column 'k'"),
        ([pa.table([[1], [2]], names=["k", "k"])], "two columns named 'k'"),
        ([{"k": [1]}], r"stream interface.*pyarrow.table\(columns\)"),
        ([pl.LazyFrame({"k": [1]})], "collect"),
        ([pd.DataFrame({"k": [1, "a"]})], "map_table gave a table that Arrow cannot take.*column k"),
        ([pd.DataFrame({"k": [1, 2]}).describe()], "labels such as 'count'"),
    ],
)
def test_invalid_result_is_rejected(results, message):
    with pytest.raises(JobError, match=message):
        run_with_results(results)


def test_redundant_pandas_index_is_dropped():
    frame = pd.DataFrame({"k": ["a", "b"]}, index=[7, 3])
    [part] = run_with_results([frame, frame.set_index("k", drop=False)], functions=1).parts
    assert sorted(part.split()) == [b'"a"', b'"a"', b'"b"', b'"b"', b'"k"']


@pytest.mark.parametrize("reduce_table", [identity, None])
@pytest.mark.parametrize("value", [2**60 + 1, "x", [1], {"a": True}, dt.date(2020, 1, 1)])
def test_all_null_column_takes_type_from_other_results(value, reduce_table):
    empty_results = [pd.DataFrame({"k": [], "v": []}), pd.DataFrame({"k": ["b"], "v": [np.nan]})]
    results = [*empty_results, pa.table({"k": ["a"], "v": [value]}), *empty_results]
    parts = run_with_results(results, reduce_table, functions=3, output_format="parquet").parts
    actual = pa.concat_tables(pq.read_table(io.BytesIO(part)) for part in parts).sort_by("k")
    assert actual == pa.table({"k": ["a", "b", "b"], "v": [value, None, None]})
    assert not any(field.metadata for field in actual.schema)


def test_uuid_equals_its_text():
    uuids, text = pa.table({"k": pa.array([UUID(int=255).bytes], pa.uuid())}), str(UUID(int=255))
    result = run_with_results(
        [uuids, pa.table({"k": [text]})], lambda table: table.group_by("k").aggregate([([], "count_all")])
    )
    assert result.results() == [(text, "2")]
    pq.write_table(uuids, stored := io.BytesIO())
    job = Job(map_table=identity, columns={"k": "string"}, format="parquet")
    assert run_local(job, {"f": stored.getvalue()}, functions=1).parts == [f'"k"\n"{text}"\n'.encode()]


def test_column_with_similar_name_is_reported():
    files = {"old": "k,unit_price\na,1\n", "new": "k,Unit Price\nb,2\n"}
    columns = {"k": "string", "unit_price": "int8"}
    with pytest.raises(InputError, match="new has the column 'Unit Price', but COLUMNS names 'unit_price'"):
        run_local(Job(map_table=identity, columns=columns, format="csv"), files)
    job = Job(map_table=lambda table: table.rename_columns(list(columns)), columns=columns | {"Unit Price": "int8"})
    assert sorted(run_local(job, files, format="csv").results()) == [("a", "1"), ("b", "2")]


SPECIAL_VALUES = pa.table(
    {
        "=k": ["=1+1", "'-x", 'a"\r\n', "", "\u2028é", "-5"],
        "f": [1.0, -np.inf, 1e300, None, 0.1, -2.0],
        "t": pa.array([INSTANTS[0], None] * 3, pa.timestamp("ms", "Asia/Tokyo")),
        "d": [Decimal("-1.50"), None] * 3,
        "b": [True, False, None] * 2,
        "s": ["", "x", None] * 2,
    }
).sort_by("=k")
SPECIAL_COLUMNS = dict(zip(SPECIAL_VALUES.schema.names, SPECIAL_VALUES.schema.types, strict=True))


@pytest.mark.parametrize("table_format", ["jsonl", "parquet"])
def test_output_round_trips(table_format):
    (part,), actual = run_with_results([SPECIAL_VALUES], None, None, functions=1, output_format=table_format).parts, []
    run_local(Job(map_table=actual.append, columns=SPECIAL_COLUMNS), {"part": part}, format=table_format)
    assert actual == [SPECIAL_VALUES]


def read_part_rows(file):
    return read_records(file, "csv", CsvOptions(), context.count)


def read_part_tables(file, columns, batch_bytes):
    return read_table_batches(file, "csv", CsvOptions(), context.count, columns, batch_bytes)


def test_csv_escapes_formulas_and_round_trips_at_both_levels():
    (part,) = run_with_results([SPECIAL_VALUES], None, None, functions=1).parts
    assert part.startswith(b'"\'=k",') and b'\n"\'=1+1",1.0,' in part
    write_data_set("out", {"part-00000": part}, "csv")
    ranges = [InputFile("part", "out/part-00000", start, start + 30) for start in range(0, len(part), 30)]
    assert (
        pa.concat_tables(table for file in ranges for table in read_part_tables(file, SPECIAL_COLUMNS, 9))
        == SPECIAL_VALUES
    )
    assert [row["=k"] for file in ranges for row in read_part_rows(file)] == SPECIAL_VALUES["=k"].to_pylist()
    with pytest.raises(InputError, match=r"line 3, column 'f'"):
        list(read_part_tables(InputFile("part", "out/part-00000"), parse_columns({"f": "int8"}), 1000))


@pytest.mark.parametrize("values", [["", "x", None, None], [None, None]])
def test_csv_of_one_column_distinguishes_null_from_empty_string(values):
    (part,) = run_with_results([pa.table({"s": pa.array(values, pa.string())})], None, None, functions=1).parts
    assert pl.read_csv(part)["s"].to_list() == values
    write_data_set("out", {"part-00000": part}, "csv")
    ranges = [InputFile("part", "out/part-00000", start, start + 2) for start in range(0, len(part), 2)]
    tables = [table for file in ranges for table in read_part_tables(file, None, 9)]
    assert pa.concat_tables(tables)["s"].to_pylist() == values
    assert [row["s"] for file in ranges for row in read_part_rows(file)] == [value or "" for value in values]


def test_nested_columns_round_trip():
    maps = pa.array([[("a", [1])], None, []], pa.map_(pa.string(), pa.list_(pa.int8())))
    table = pa.table({"k": [1, 2, 3], "m": maps, "s": [{"x": b"\0"}, None, {"x": None}]})
    (part,) = run_with_results([table[1:], table[:1]], functions=1, output_format="parquet").parts
    assert pq.read_table(io.BytesIO(part)).sort_by("k").to_pylist() == table.to_pylist()
    (part,) = run_with_results([table], functions=1, output_format="jsonl").parts
    assert b'{"k": 1, "m": [{"key": "a", "value": [1]}], "s": {"x": "AA=="}}\n' in part


def test_none_gives_no_rows_and_empty_key_groups_all_rows():
    assert (
        run_with_results([None]).parts
        == run_with_results([SPECIAL_VALUES], lambda table: None, "=k").parts
        == [b"", b""]
    )
    assert run_with_results([None], output_format="parquet").results() == []
    assert run_with_results(
        [SPECIAL_VALUES, SPECIAL_VALUES], lambda table: pa.table({"n": [len(table)]}), []
    ).parts == [b'"n"\n12\n', b'"n"\n']


@pytest.mark.parametrize(
    ("names", "options", "message"),
    [
        ({"reduce_table": identity}, {}, "KEY"),
        ({"SORT_BY": ("amount", "descending")}, {}, "SORT_BY must list"),
        ({"SORT_BY": [("amount", "desc")]}, {}, "SORT_BY must list"),
        ({"SORT_BY": ["amount", "amount"]}, {}, "SORT_BY must list"),
        ({"SORTBY": ["amount"]}, {}, "did you mean `SORT_BY`"),
        ({"KEY": 1}, {}, "KEY must be"),
        ({"COLUMNS": ["a"]}, {}, "COLUMNS must give"),
        ({"reduce_tables": lambda table: table}, {}, "would never run"),
        ({}, {"format": "text"}, "set the job's FORMAT"),
        ({}, {"output_format": "pairs"}, "csv, jsonl or parquet"),
    ],
)
def test_invalid_job_is_rejected(names, options, message):
    with pytest.raises(InputError, match=message):
        run_local(SimpleNamespace(map_table=identity, FORMAT="csv", **names), SALES, **options)


def test_record_level_job_may_define_key_and_columns():
    job = SimpleNamespace(mapper=lambda line: [(line, 1)], KEY=3, COLUMNS=["a"])
    assert run_local(job, {"f": "x"}).results() == [("x", "1")]
    job = SimpleNamespace(mapper=job.mapper, map_table=identity)
    with pytest.raises(InputError, match="defines `mapper` and `map_table`"):
        run_local(job, {"f": "x"})


def test_missing_pyarrow_error_names_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(InputError, match=r"map_table needs pyarrow.*`parquet` extra"):
        run_with_results([None])


def test_missing_named_table_is_reported():
    with pytest.raises(JobError, match="asks for the table 'b', but map_table gave only 'a'"):
        run_with_results([{"a": pa.table({"k": [1]})}], lambda tables: tables["b"])


def test_sign_of_nan_does_not_affect_order():
    first, second = (pa.table({"k": [1, 1], "f": [nan, -nan], "l": [[1], [2]]}) for nan in (np.nan, -np.nan))
    assert map_to_blocks(first) == map_to_blocks(second)


def test_long_decimal_keys_are_balanced_across_partitions():
    keys = pa.array([10**24 + n for n in range(200)], pa.decimal128(25))
    assert all(part.count(b"\n") > 20 for part in run_with_results([pa.table({"k": keys})], functions=4).parts)


def test_duckdb_is_limited_to_one_thread_on_late_import():
    program = (
        "from cdcmr.job.tables.threads import limit_thread_pools; limit_thread_pools(); import duckdb; "
        "print(duckdb.sql(\"select current_setting('threads')\").fetchall()[0][0])"
    )
    assert run_subprocess([sys.executable, "-c", program]).stdout == "1\n"


def test_join_accepts_empty_file_in_place_of_declared_columns():
    def map_table(table):
        return {context.file: table}

    job = Job(map_table=map_table, reduce_table=lambda tables: tables["a"], key="k", columns={"k": "int8", "v": "int8"})
    assert run_local(job, {"a": "k\n1\n", "b": ""}, format="csv", functions=1).parts == [b'"k"\n1\n']
    with pytest.raises(InputError, match="'v', which no input file has"):
        run_local(job, {"a": "k\n1\n", "b": "k\n"}, format="csv")


@pytest.mark.parametrize(
    ("input_format", "data"), [("csv", "n\n1\n"), ("csv", "n\n"), ("csv", ""), ("jsonl", "\n"), ("parquet", "")]
)
def test_global_aggregate_of_no_rows_gives_one_row(input_format, data):
    job = Job(
        map_table=lambda table: pl.from_arrow(table).filter(pl.col("n") > 9).select(pl.col("n").alias(context.file)),
        reduce_table=lambda table: duckdb.from_arrow(table).aggregate("count(*) as n, sum(f) as total"),
        key=[],
        columns={"n": "int64"},
    )
    result = run_local(job, {"f": data}, format=input_format, output_format="jsonl", functions=3)
    assert result.parts == [b'{"n": 0, "total": null}\n', b"", b""]


def test_global_aggregate_without_schema_gets_table_without_columns():
    assert run_with_results([None], lambda table: pa.table({"n": [len(table)]}), []).parts == [b'"n"\n0\n', b'"n"\n']
    with pytest.raises(KeyError, match="called even if map_table gave no rows"):
        run_with_results([None], lambda table: table["n"], [])


LEVELS = ["low", "médium", "high"]


def make_levels(values, categories=LEVELS):
    return pd.DataFrame({"k": 1, "level": pd.Categorical(values, categories, ordered=True)})


@pytest.mark.parametrize(
    "reduce_table",
    [
        lambda table: table.to_pandas().groupby("k").max(),
        lambda table: pl.from_arrow(table).group_by("k").max(),
    ],
)
def test_ordered_dictionary_keeps_its_order(reduce_table):
    results = [
        make_levels(["high", None]),
        make_levels(["low"], ["low"]),
        make_levels([], []),
        pl.DataFrame({"k": [1], "level": pl.Series(["médium"], dtype=pl.Enum(LEVELS))}),
        pa.table({"k": [1], "level": ["low"]}),
    ]
    assert run_with_results(results, reduce_table).results() == [("1", "high")]


def test_ordered_key_keeps_its_order_in_parquet_output():
    parts = run_with_results([make_levels(LEVELS)], key="level", functions=4, memory=8, output_format="parquet").parts
    table = pa.concat_tables(pq.read_table(io.BytesIO(part)) for part in parts)
    assert table.to_pandas()["level"].sort_values().tolist() == LEVELS


def test_sorted_categories_are_merged():
    results = [make_levels(["a", "c"], ["a", "c"]), make_levels(["b", "d"], ["b", "d"])]
    arguments = []
    run_with_results(results, arguments.append)
    assert arguments[0]["level"].chunk(0).dictionary.to_pylist() == ["a", "b", "c", "d"]


@pytest.mark.parametrize(
    ("results", "message"),
    [
        ([make_levels(["low"]), make_levels(["low"], LEVELS[::-1])], "categories differ"),
        ([make_levels(["low"]), pa.table({"k": [1], "level": ["other"]})], "outside those categories"),
        ([pl.DataFrame({"k": [1], "level": pl.Series([["low"]], dtype=pl.List(pl.Enum(LEVELS)))})], "inside a list"),
    ],
)
def test_order_that_cannot_be_kept_is_refused_unless_unobservable(results, message):
    with pytest.raises(JobError, match=f"'level'.*{message}"):
        run_with_results(results)
    assert len(run_with_results(results, None).results()) == len(results)


NOON = dt.datetime(2024, 1, 2, 12)


@pytest.mark.parametrize("nest", [lambda value: value, lambda value: [value], lambda value: {"x": value}])
@pytest.mark.parametrize(
    "objects",
    [
        [NOON.date(), NOON],
        [NOON, NOON.replace(tzinfo=dt.UTC)],
        [NOON.replace(tzinfo=dt.UTC), NOON],
        [NOON, 5],
        [pd.Timestamp(1)],
        [pd.Timedelta(1)],
        [dt.time(12, tzinfo=dt.UTC)],
        ["a", b"b"],
        [1.5, True],
    ],
)
def test_lossy_pandas_objects_are_refused(objects, nest):
    frame = pd.DataFrame({"k": 1, "v": pd.Series([None, *map(nest, objects)], dtype=object)})
    for result in (frame, frame.set_index("v")):
        with pytest.raises(JobError, match=r"column '?v"):
            run_with_results([result])


@pytest.mark.parametrize(
    "objects",
    [
        [NOON.date(), None, np.nan, pd.NaT],
        [pd.Timestamp(NOON), NOON],
        [dt.datetime(2024, 10, 27, 2, 30, fold=1, tzinfo=ZoneInfo("Europe/Paris")), NOON.replace(tzinfo=dt.UTC)],
        [1, 2.5],
        [np.datetime64(1, "ns")],
        [UUID(int=1)],
        [np.array([1.5, np.nan]), np.array([2.0])],
        [np.array(["a"], object), ["b", None], (), {"c"}],
        [{"x": [Decimal(1), 2]}, {"y": np.True_}],
    ],
)
def test_exact_pandas_objects_are_accepted(objects):
    frame = pd.DataFrame({"k": 1, "v": pd.Series(objects, dtype=object)})
    assert len(run_with_results([frame]).results()) == len(objects)


@pytest.mark.parametrize(
    "expression", ["'12:00:00+02'::timetz", "{'x': ['101'::bit]}", "1::variant", f"[{2**127}::uhugeint]"]
)
def test_lossy_duckdb_export_is_refused(expression):
    with pytest.raises(JobError, match=r"'v'.*cast it to VARCHAR"):
        run_with_results([duckdb.sql(f"select 1 as k, {expression} as v")])


def test_exact_duckdb_export_is_accepted():
    assert run_with_results([duckdb.sql("select 7::uhugeint as k, [-1]::int[1] as v")]).results() == [("7", "[-1]")]


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (pl.DataFrame({"k": [1], "v": pl.Series([object()], dtype=pl.Object)}), "'v'.*memory addresses"),
        (pa.table({"k": [1, 2]}).select([]), "2 rows without columns"),
    ],
)
def test_result_that_would_lose_values_is_refused(result, message):
    with pytest.raises(JobError, match=message):
        run_with_results([result])


def read_parquet_parts(result):
    return pa.concat_tables(pq.read_table(io.BytesIO(part)) for part in result.parts)


def count_by_key(table):
    return duckdb.from_arrow(table).aggregate("k::varchar as k, count(*) as n")


TYPED_COLUMNS = {
    "tensor": pa.FixedShapeTensorArray.from_numpy_ndarray(np.arange(12.0).reshape(3, 2, 2)),
    "vector": pa.array([[1, None], None, [3, 4]], pa.list_(pa.int8(), 2)),
    "uuid": pa.array([bytes(16), None, b"x" * 16], pa.uuid()),
    "json": pa.array(["{}", None, "[]"], pa.json_()),
    "digest": pa.array([b"ab", None, b"cd"], pa.binary(2)),
    "half": pa.array(np.array([1.5, -0.0, 2], "f2")),
    "text": pa.array(["a", None, "b" * 99], pa.large_string()),
    "price": pa.array([1, None, 2], pa.decimal256(9, 2)),
    "level": pa.DictionaryArray.from_arrays(pa.array([2, None, 0], pa.int8()), LEVELS, ordered=True),
}


@pytest.mark.parametrize("key", ["k", list(TYPED_COLUMNS)])
def test_types_on_which_results_agree_reach_reduce_and_output(key):
    table, types = pa.table({"k": [1, 2, 3], **TYPED_COLUMNS}), []

    def record_types(rows):
        types.append(rows.schema.types)
        return rows

    result = run_with_results([table[:1], table[:0], table[1:]], record_types, key, memory=999, output_format="parquet")
    assert all(actual == table.schema.types for actual in types)
    assert read_parquet_parts(result).schema.types == table.schema.types
    assert sorted(read_parquet_parts(result).to_pylist(), key=lambda row: row["k"]) == table.to_pylist()
    text = b"".join(run_with_results([table], key=key, output_format="jsonl").parts)
    assert b'"vector": [3, 4], "uuid": "78787878-7878-7878-7878-787878787878"' in text


def test_only_columns_that_differ_are_unified():
    vectors = TYPED_COLUMNS["vector"]
    results = [pa.table({"k": [1] * 3, "a": vectors, "b": column}) for column in (vectors, pa.array([[2.5]] * 3))]
    schema = read_parquet_parts(run_with_results(results, output_format="parquet")).schema
    assert schema.types == [pa.int64(), vectors.type, pa.list_(pa.float64())]


def test_nested_keys_meet_whatever_the_order_and_width_of_their_fields():
    first = pa.table({"k": [{"x": n, "y": [str(n)]} for n in range(30)]})
    second = pa.table({"k": [{"z": None, "y": [str(n)], "x": float(n)} for n in range(30)]})
    result = run_with_results([first, second], count_by_key, functions=5, memory=16_000)
    assert [count for _, count in result.results()] == ["2"] * 30


def test_string_hash_depends_on_every_byte_and_on_no_neighbour():
    texts = ["a" * n + suffix for n in range(80) for suffix in ("b", "c", "b\0")]
    hashes = hash_rows(pa.table({"s": texts})).tolist()
    assert len(set(hashes)) == len(texts)
    assert hash_rows(pa.table({"s": texts[::-7]})).tolist() == hashes[::-7]


def test_pandas_periods_and_intervals_become_text():
    months = pd.PeriodIndex(["2024-01", None], freq="M")
    frame = pd.DataFrame({"k": months, "bin": pd.cut([15, 5], [0, 10, 20])})
    assert sorted(run_with_results([frame]).results()) == [("", "(0, 10]"), ("2024-01", "(10, 20]")]


def test_interval_becomes_duration_unless_it_has_months():
    spans = duckdb.sql("select 1 as k, unnest([interval '-2 days 3 microseconds', null]) as span")
    table = read_parquet_parts(run_with_results([spans], output_format="parquet"))
    assert set(table["span"].to_pylist()) == {dt.timedelta(days=-2, microseconds=3), None}
    with pytest.raises(JobError, match=r"'span'.*months"):
        run_with_results([duckdb.sql("select 1 as k, interval 1 month as span")])


@pytest.mark.parametrize("data", ["shop,amount\n", ""])
def test_output_without_rows_has_columns_of_reduce_table(data):
    def run_empty(reduce_table):
        job = Job(map_table=identity, reduce_table=reduce_table, key="shop", columns={"shop": "int8", "amount": "int8"})
        return run_local(job, {"f": data}, format="csv").parts

    assert run_empty(lambda table: pa.table({"n": [len(table)]})) == [b'"n"\n'] * 2
    assert run_empty(lambda table: table["shop"][0]) == [b""] * 2


def test_job_that_only_maps_keeps_row_order_with_one_holder():
    numbers = np.random.default_rng(0).permutation(50)
    result = run_with_results([pa.table({"n": numbers})], None, None, output_format="parquet")
    assert read_parquet_parts(result)["n"].to_pylist() == numbers.tolist()


@pytest.mark.parametrize("reduce_table", [identity, None])
def test_sort_by_orders_each_part_within_memory(reduce_table):
    random = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "k": random.integers(0, 500, 3000) * (random.random(3000) < 0.5),
            "level": pd.Categorical(random.choice(LEVELS, 3000), LEVELS, ordered=True),
            "revenue": random.choice([1.5, 2.5, 10.0, np.nan], 3000),
        }
    )
    sort_by = [("level", "descending"), "revenue"]
    job = Job(map_table=lambda table: frame, reduce_table=reduce_table, key="k", sort_by=sort_by, format="csv")
    result = run_local(job, {"f": "a\nx\n"}, output_format="parquet")
    assert len(read_parquet_parts(result)) == len(frame)
    for part in (pd.read_parquet(io.BytesIO(part)) for part in result.parts):
        assert part.equals(part.sort_values(["level", "revenue"], ascending=[False, True], kind="stable"))
    assert run_local(job, {"f": "a\nx\n"}, memory=32_000).parts == run_local(job, {"f": "a\nx\n"}).parts


@pytest.mark.parametrize(("column", "message"), [("x", "SORT_BY names the column 'x'.*only 'n'"), ("n", "nested")])
def test_invalid_sort_by_column_is_reported(column, message):
    with pytest.raises(JobError, match=message):
        run_local(Job(map_table=lambda table: pa.table({"n": [[1]]}), sort_by=column, format="csv"), SALES)


@pytest.mark.parametrize("is_replicated", [False, True])
def test_nans_of_either_sign_are_one_key(is_replicated, monkeypatch):
    monkeypatch.setattr("cdcmr.job.tables.level.needs_equal_bytes", lambda: is_replicated)
    keys = pa.table({"k": [np.nan, -np.nan]})
    result = run_with_results([keys], lambda table: table.group_by("k").aggregate([([], "count_all")]))
    assert result.results() == [("nan", "2")]


@pytest.mark.parametrize(("frequent_count", "expected_key"), [(3000, "('a', 7)"), (0, None)])
def test_largest_key_is_estimated(frequent_count, expected_key):
    numbers = [7] * frequent_count + list(range(1000))
    table = pa.table({"v": numbers, "n": numbers, "s": ["a"] * len(numbers)})
    Path("f").write_text("a\nx\n")
    job = Job(map_table=lambda _: table, reduce_table=identity, key=["s", "n"], format="csv")
    begin_run(Settings())
    with task_scope():
        [block] = TableLevel(job).map_files(TaskInput(job, [InputFile("f", "f")], 0))
        list(TableLevel(job).reduce_buffers(0, block))
    assert context._largest_key == (expected_key and (expected_key, pytest.approx(0.75 * table.nbytes, rel=0.1)))


def test_parquet_output_keeps_categories_beyond_dictionary_limit(monkeypatch):
    monkeypatch.setattr("cdcmr.io.arrow.writer.DICTIONARY_BYTES", 100)
    names = [f"level {index}" for index in range(2000)]
    frame = pd.DataFrame({"k": 1, "v": pd.Categorical(names, names[::-1], ordered=True)})
    [part] = run_with_results([frame], functions=1, output_format="parquet").parts
    assert pq.read_table(io.BytesIO(part))["v"].chunk(0).dictionary.to_pylist() == names[::-1]


def test_polars_type_that_arrow_lacks_names_its_column():
    frame = pl.DataFrame({"k": [1], "total": pl.Series([1], dtype=pl.Int128)})
    with pytest.raises(JobError, match="the column 'total' as Int128"):
        run_with_results([frame])
