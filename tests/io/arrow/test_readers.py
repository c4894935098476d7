"""`map_table` gets the cells that a mapper gets, with the declared types."""

import datetime as dt
import gzip
import io
import json
import warnings
from decimal import Decimal

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cdcmr import InputError, Job, context, run_local
from cdcmr.io import text
from cdcmr.io.arrow import csv, jsonl


def read_tables(data, columns=None, format="csv", **options):
    actual = []
    files = data if isinstance(data, dict) else {"f": data}
    run_local(Job(map_table=actual.append, columns=columns), files, format=format, **options)
    return actual


def read_rows(*arguments, **options):
    return [row for table in read_tables(*arguments, **options) for row in table.to_pylist()]


def read_csv_or_error(hook, data, **options):
    """Return the rows, counters and warnings that `hook` gets for the CSV file `data`, or the error message."""
    actual = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            counters = run_local(Job(**{hook: actual.append}), {"f": data}, format="csv", **options).counters
        except InputError as error:
            return str(error)
    if hook == "map_table":
        actual = [
            {name: value for name, value in row.items() if value is not None}
            for table in actual
            for row in table.to_pylist()
        ]
    return actual, counters, [str(warning.message) for warning in caught]


CELLS = st.sampled_from(
    ["1", "x", "a", "b", "", " ", '""', '"q"', '"\t\n"', '"a,\r\n"', '"a"b', 'x"', '"\\""', "\ufeffé", "\0"]
)


@settings(max_examples=200)
@given(
    width=st.integers(1, 2),
    body=st.lists(st.lists(CELLS, min_size=2, max_size=2) | st.lists(CELLS, max_size=3), max_size=5),
    delimiter=st.sampled_from([",", ";", "\t", ", "]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    options=st.fixed_dictionaries(
        {"quoting": st.sampled_from([None, "none", "backslash"]), "ragged": st.booleans()},
        optional={"split": st.integers(3, 20), "memory": st.just(64), "header": st.sampled_from([1, "none"])},
    ),
)
def test_table_and_record_levels_read_equal_csv(monkeypatch, width, body, delimiter, line_end, options):
    monkeypatch.setattr(text, "READ_BYTES", 7)
    data = line_end.join(delimiter.join(cells) for cells in [["a", "b"][:width], *body])
    assert read_csv_or_error("map_table", data, **options) == read_csv_or_error("mapper", data, **options)


def test_arrow_parses_regular_csv_in_any_encoding(monkeypatch):
    monkeypatch.delattr(csv, "_parse_with_row_reader")
    data = gzip.compress('n;skipped;name\r\n1;x;"é;""\r\n"\r\n;y;NA\r\n'.encode("utf-16"))
    assert read_rows(data, {"name": "string", "n": "int8"}) == [
        {"name": 'é;"\r\n', "n": 1},
        {"name": "NA", "n": None},
    ]


def test_blank_row_and_repeated_header_are_detected_in_typed_columns():
    assert read_rows("a,n\nx,1\n,\n,2\ny,\n", {"n": "int64"}) == [{"n": 1}, {"n": 2}, {"n": None}]
    with pytest.raises(InputError, match="line 3: the header stands again"):
        read_rows("a,2024\nx,1\na,2024\n", {"2024": "int64"}, header=1)


@pytest.mark.parametrize(
    ("type_name", "valid_cell", "value", "invalid_cell"),
    [
        ("float64", "1e3", 1000.0, "1.234,5"),
        ("float32", "-inf", float("-inf"), "1e40"),
        ("int64", " +7 ", 7, "1.5"),
        ("int64", "-7.0", -7, "7.000"),
        ("bool", "t", True, "tf"),
        ("duration[ms]", "-1 days +23:58:30.5", dt.timedelta(seconds=-89.5), "90"),
        ("duration[s]", "-100:00:01", -dt.timedelta(hours=100, seconds=1), "0:61:00"),
        ("int8", "-1", -1, "0xff"),
        ("uint8", "255", 255, "256"),
        ("bool", "TRUE", True, "yes"),
        ("decimal(5, 2)", "1.5", Decimal("1.50"), "1.234"),
        ("decimal(5, 2)", "1e2", 100, str(2**128 + 1)),
        ("date32", "2024-02-29", dt.date(2024, 2, 29), "01/02/2024"),
        ("time32[s]", "12:30:00", dt.time(12, 30), "24:00:00"),
        ("timestamp[s, tz=UTC]", "2024-01-01T01:00+01", dt.datetime(2024, 1, 1, tzinfo=dt.UTC), "2024-01-01"),
    ],
)
@pytest.mark.parametrize("split", [None, 16])
def test_cell_is_converted_or_located_in_error(type_name, valid_cell, value, invalid_cell, split):
    data, options = f'a;v\n"x\ny";{valid_cell}\n\nz;\n', {"split": split, "header": 1}
    assert read_rows(data, {"v": type_name}, **options) == [{"v": value}, {"v": None}]
    with pytest.raises(InputError, match=r"^f, line 6, column 'v': '.*' does not fit the type"):
        read_rows(f"{data}z;{invalid_cell}\nz;{valid_cell}\n", {"v": type_name}, **options)


def test_batch_size_is_bounded_and_line_numbers_span_batches():
    data = "n\n" + "".join(f"{n}\n" for n in range(150_000))
    actual = read_tables(data, {"n": "int64"}, memory="1M")
    assert len(actual) > 2
    assert pa.concat_tables(actual)["n"].to_pylist() == list(range(150_000))
    with pytest.raises(InputError, match="line 150002, column 'n'"):
        read_tables(data + "x\n", {"n": "int64"}, memory="1M")


@pytest.mark.parametrize(
    ("columns", "message"),
    [({"a": "float"}, "'float64'"), ({"A": "int8"}, "none of .* it has 'a'")],
)
def test_invalid_column_declaration_is_rejected(columns, message):
    with pytest.raises(InputError, match=message):
        read_tables("a\n1\n", columns)


def test_json_types_are_inferred():
    objects = [{"s": "2024-01-01", "n": 1, "l": [{"x": True}]}, {"s": None, "n": 2.5, "l": None}]
    assert read_rows("\n\n".join(map(json.dumps, objects)), format="jsonl") == objects


@pytest.mark.parametrize(
    "last", [{"n": 0.5}, {"n": 2**64}, {"s": "2024-01-01"}, {"o": {"x": "2024-01-01"}}, {"z": [1]}]
)
def test_json_inference_covers_rows_beyond_the_sample(monkeypatch, last):
    monkeypatch.setattr(jsonl, "SAMPLE_BYTES", 1)
    data = "".join(f"{json.dumps(row)}\n" for row in [{"n": 1, "o": {}, "z": []}, last])
    actual = read_tables(data, format="jsonl")
    monkeypatch.setattr(jsonl, "_try_parse_with_arrow", lambda *_: None)
    assert actual == read_tables(data, format="jsonl")
    assert last.items() <= actual[0].to_pylist()[1].items()


def test_arrow_parses_regular_json(monkeypatch):
    monkeypatch.delattr(jsonl, "_parse_with_row_reader")
    data = '{"day": "2024-01-02", "price": 1.5, "o": {"at": ["10:00:00"], "other": 1}}\n'
    columns = {"day": "date32", "price": "decimal(5, 2)", "o": pa.struct({"at": pa.list_(pa.time32("s"))})}
    assert read_rows(data, columns, "jsonl") == [{"day": dt.date(2024, 1, 2), "price": 1.5, "o": {"at": [dt.time(10)]}}]
    assert read_rows(data, None, "jsonl") == [json.loads(data)]


@pytest.mark.parametrize(
    ("value", "message"),
    [("[" * 70 + "]" * 70, "nested more than 60"), ("9" * 39, "too large"), (f"[0.5, {2**53 + 1}]", "too large")],
)
def test_json_inference_error_names_cause(value, message):
    with pytest.raises(InputError, match=f"line 1, column 'a': .* {message}"):
        read_tables(f'{{"a": {value}}}\n', None, "jsonl")


@pytest.mark.parametrize("separator", ["1", r'"\u0000"'])
def test_json_rows_may_not_span_or_share_lines(separator):
    data = f'{{"a": [{{}}\n{{}}]}}\n{{}},{separator},{{}}\n'
    with pytest.raises(InputError, match=r"line 1: .* is not JSON"):
        run_local(Job(mapper=lambda row: None), {"f": data}, format="jsonl")


def test_parquet_struct_drops_undeclared_fields_unless_misspelled():
    data = make_parquet(pa.table({"v": [{"id": 1, "userName": "a"}]}))
    assert read_rows(data, {"v": pa.struct({"id": pa.int8()})}, "parquet") == [{"v": {"id": 1}}]
    with pytest.raises(InputError, match="row 1, column 'v'"):
        read_rows(data, {"v": pa.struct({"id": pa.int8(), "user_name": pa.string()})}, "parquet")


def test_mixed_json_types_can_be_read_as_strings():
    cells = ["n/a", "1.50", "7", "true", '[1.50, {"é": null}]']
    data = "".join(f'{{"a": {cell}}}\n' for cell in ['"n/a"', *cells[1:]])
    assert read_rows(data, {"a": "string"}, "jsonl") == [{"a": cell} for cell in cells]


@pytest.mark.parametrize("split", [None, 5])
def test_all_json_tables_have_declared_columns(split):
    data = '{"a": 1}\n{"a": "2", "other": {"c": 1}}\n{"\\u0062": 0.12345678901234567891}\n'
    assert read_rows(data, {"a": "int64", "b": "decimal(30, 20)"}, "jsonl", split=split) == [
        {"a": 1, "b": None},
        {"a": 2, "b": None},
        {"a": None, "b": Decimal("0.12345678901234567891")},
    ]


@pytest.mark.parametrize(
    ("line", "columns"),
    [
        ('{"a": 1.5}', {"a": "int64"}),
        ('{"a": true}', {"a": "float64"}),
        ('{"a": 1e999}', {"a": "float64"}),
        ('{"a": "2"}', None),
        ('{"a": 1} {"a": 2}', {"a": "int64"}),
        ('{"a":\n1}', {"a": "int64"}),
    ],
)
def test_unconvertible_json_is_rejected(line, columns):
    with pytest.raises(InputError, match=r"^f, line 2[,:]"):
        read_tables(f'{{"a": 1}}\n{line}\n{{"a": 3}}\n', columns, "jsonl")


def make_parquet(table, **options):
    pq.write_table(table, stream := io.BytesIO(), **options)
    return stream.getvalue()


def test_parquet_tables_match_parquet_rows():
    frame = pd.DataFrame({"when": pd.Series(["9999-01-01", "1000-01-01", None], dtype="M8[us]")}).rename_axis("id")
    data = make_parquet(pa.Table.from_pandas(frame), row_group_size=2, use_deprecated_int96_timestamps=True)
    files, expected = {"year=2024/f": data}, []
    run_local(Job(mapper=expected.append), files, format="parquet")
    assert read_rows(files, None, "parquet", split=50) == expected
    assert read_rows(files, {"year": "int16", "id": "int8"}, "parquet") == [{"year": 2024, "id": n} for n in range(3)]
    assert read_rows(files, {"year": "int16"}, "parquet") == [{"year": 2024}] * 3
    assert [table.column_names for table in read_tables(make_parquet(pa.table({"a": [1]})[:0]), None, "parquet")] == [
        ["a"]
    ]


@pytest.mark.parametrize(
    ("values", "type_name"),
    [([1, 300], "int8"), ([0.5, 0.1], "float32"), ([dt.datetime(2024, 1, 1, hour) for hour in (0, 1)], "date32")],
)
def test_unconvertible_parquet_value_is_rejected(values, type_name):
    with pytest.raises(InputError, match="f, row 2, column 'v'"):
        read_tables(make_parquet(pa.table({"v": values})), {"v": type_name}, "parquet")


@pytest.mark.parametrize("short_rows", [0, 1000])
def test_dictionary_encoded_long_strings_keep_batches_bounded(short_rows):
    actual = read_tables(
        make_parquet(pa.table({"s": [""] * short_rows + ["x" * 4000] * 3000})), None, "parquet", memory="16M"
    )
    assert sum(map(len, actual)) == short_rows + 3000 and max(table.nbytes for table in actual) < 2 << 20


@pytest.mark.parametrize(
    ("values", "type_name"), [([1700000000], "timestamp[ms]"), ([dt.datetime(2024, 1, 1)], "int64")]
)
def test_time_unit_is_not_guessed(values, type_name):
    with pytest.raises(InputError, match="f, row 1, column 'v'"):
        read_tables(make_parquet(pa.table({"v": values})), {"v": type_name}, "parquet")


def test_list_with_nan_can_be_widened():
    data = make_parquet(pa.table({"v": pa.array([[0.5, float("nan")]], pa.list_(pa.float32()))}))
    assert str(read_rows(data, {"v": pa.list_(pa.float64())}, "parquet")) == "[{'v': [0.5, nan]}]"


NESTINGS = {
    "column": (lambda value: value, lambda data_type: data_type),
    "list": (lambda value: [value, None], pa.list_),
    "large_list": (lambda value: [value], pa.large_list),
    "fixed_size_list": (lambda value: [value, value], lambda data_type: pa.list_(data_type, 2)),
    "struct": (lambda value: {"x": value}, lambda data_type: pa.struct({"x": data_type})),
    "map": (lambda value: [("k", value)], lambda data_type: pa.map_(pa.string(), data_type)),
    "map_key": (lambda value: [(value, 1)], lambda data_type: pa.map_(data_type, pa.int8())),
    "list_of_structs": (lambda value: [{"x": value}], lambda data_type: pa.list_(pa.struct({"x": data_type}))),
}


def read_nested(nesting, values, source_type, target_type):
    nest_value, nest_type = NESTINGS[nesting]
    data = make_parquet(pa.table({"v": pa.array([*map(nest_value, values), None], nest_type(source_type))}))
    (table,) = read_tables(data, {"v": nest_type(target_type)}, "parquet")
    assert table["v"].type == nest_type(target_type)
    return table["v"].to_pylist()[:-1]


@pytest.mark.parametrize("nesting", NESTINGS)
@pytest.mark.parametrize("decimal_type", [pa.decimal128(15, 2), pa.decimal128(38, 18), pa.decimal256(50, 30)])
def test_decimal_is_read_as_nearest_float(nesting, decimal_type):
    decimals = [Decimal(cents).scaleb(-2) for cents in range(-200, 200)]
    expected = [NESTINGS[nesting][0](float(value)) for value in decimals]
    assert read_nested(nesting, decimals, decimal_type, pa.float64()) == expected
    expected = list(map(NESTINGS[nesting][0], decimals))
    assert read_nested(nesting, list(map(float, decimals)), pa.float64(), decimal_type) == expected


@pytest.mark.parametrize("nesting", NESTINGS)
@pytest.mark.parametrize(
    ("value", "source_type", "target_type"),
    [
        (2023, pa.int64(), pa.timestamp("s")),
        (dt.date(2024, 1, 1), pa.date32(), pa.int32()),
        (dt.date(2024, 1, 1), pa.date32(), pa.timestamp("s", "America/New_York")),
        (dt.datetime(2024, 1, 1), pa.timestamp("us"), pa.timestamp("us", "UTC")),
        (0.1, pa.float64(), pa.float32()),
        (float("nan"), pa.float64(), pa.bool_()),
        (0.35000000000000003, pa.float64(), pa.decimal128(5, 2)),
        (2**53 + 1, pa.decimal128(20), pa.float64()),
        ("0xff", pa.string(), pa.int8()),
        ("low", pa.string(), pa.dictionary(pa.int8(), pa.string(), ordered=True)),
    ],
)
def test_lossy_cast_is_rejected_at_any_depth(nesting, value, source_type, target_type):
    with pytest.raises(InputError, match="f, row 1, column 'v'"):
        read_nested(nesting, [value], source_type, target_type)


def test_declared_ordered_dictionary_takes_order_from_parquet():
    levels = pd.Categorical(["high", "low"], ["low", "medium", "high"], ordered=True)
    columns = {"v": pa.dictionary(pa.int16(), pa.string(), ordered=True)}
    (table,) = read_tables(make_parquet(pa.table({"v": levels})), columns, "parquet")
    assert table["v"].chunk(0).dictionary.to_pylist() == ["low", "medium", "high"]
    with pytest.raises(InputError, match="does not fit the type dictionary"):
        read_tables("v\nhigh\nlow\n", columns)


@pytest.mark.parametrize(
    ("input_format", "data"),
    [("csv", "a\n1\n"), ("csv", "a\n"), ("jsonl", '{"a": 1}\n'), ("parquet", make_parquet(pa.table({"a": [1]})))],
    ids=["csv", "header", "jsonl", "parquet"],
)
def test_declared_column_missing_from_all_files_is_rejected(input_format, data):
    with pytest.raises(InputError, match="COLUMNS names 'typo', which no input file has"):
        read_tables({"f": data, "g": data, "empty": ""}, {"a": "int8", "typo": "int8"}, input_format)


def test_declared_column_may_be_in_one_file_only():
    files = {"f": "a\n1\n", "g": "a,b\n", "h": "c\n2\n"}
    assert read_rows(files, dict.fromkeys("abc", "int8")) == [{"a": 1}, {"c": 2}]


def test_batch_grows_with_column_count(monkeypatch):
    monkeypatch.setattr("cdcmr.io.arrow.BATCH_BYTES", 8000)
    data = make_parquet(pa.table({f"c{index}": range(1000) for index in range(50)}))
    assert len(read_tables(data, None, "parquet")) == len(read_tables(data, {"c1": "int64"}, "parquet")) == 1
    assert len(read_tables(data, None, "parquet", memory="1M")) > 1


def test_columns_whose_pages_exceed_memory_are_read_in_subsets(monkeypatch):
    monkeypatch.setattr("cdcmr.io.parquet.reader.BATCH_BYTES", 1 << 20)
    numbers = pa.array(range(20_000))
    columns = {f"c{index}": numbers for index in range(60)}
    expected = pa.table(columns | {"text": numbers.cast("string"), "code": numbers.cast("string").dictionary_encode()})
    file_bytes, allocated_bytes = make_parquet(expected), []

    def record_allocation(table):
        allocated_bytes.append(pa.total_allocated_bytes())
        assert table[:1].to_pylist() == expected.slice(table["c0"][0].as_py(), 1).to_pylist()
        context.count("rows", len(table))

    initial_bytes = pa.total_allocated_bytes()
    result = run_local(Job(map_table=record_allocation), {"f": file_bytes}, format="parquet", memory="12M")
    assert result.counters == {"rows": len(expected)}
    assert max(allocated_bytes) - initial_bytes < 4 << 20
