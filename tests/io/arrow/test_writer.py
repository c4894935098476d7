"""A table's parts read back as the table, and their text mostly equals that of a record-level job's pairs."""

import datetime as dt
import random
from decimal import Decimal

import pyarrow as pa
import pytest
from helpers import write_data_set

from cdcmr import Job, run_local
from cdcmr.io.csv.options import CsvOptions
from cdcmr.io.input_file import InputFile
from cdcmr.io.readers import read_table_batches

ZONED_TIME = dt.datetime(2020, 1, 1, 12, tzinfo=dt.timezone(dt.timedelta(hours=1)))


def format_as_pair_and_as_row(value, output_format):
    """Return the line that a record-level job writes for ("é", `value`), and the line that a table job writes."""
    pair_job = Job(mapper=lambda row: [("é", value)], format="csv")
    table_job = Job(map_table=lambda table: pa.table({"key": ["é"], "value": [value]}), format="csv")
    lines = []
    for job in (pair_job, table_job):
        (part,) = run_local(job, {"input": "a\nx\n"}, output_format=output_format, functions=1).parts
        lines.append(part.decode().split("\n", 1)[1] if output_format == "csv" else part.decode())
    return lines


@pytest.mark.parametrize("output_format", ["csv", "jsonl"])
@pytest.mark.parametrize(
    "value", [None, -7, 2.0, "", "=1", 'a,"b"\n', b"\xff", Decimal("1.50"), dt.date(2020, 1, 2), [1, 2], {"a": "b"}]
)
def test_pair_and_row_have_same_text(value, output_format):
    pair_line, row_line = format_as_pair_and_as_row(value, output_format)
    assert pair_line == row_line


@pytest.mark.parametrize(
    ("value", "pair_cell", "row_cell"),
    [
        (True, "True", "true"),
        (float("nan"), "", "nan"),
        (1e-5, "1e-05", "0.00001"),
        (ZONED_TIME, '"2020-01-01T12:00:00+01:00"', '"2020-01-01T11:00:00.000000Z"'),
    ],
)
def test_csv_cells_that_differ(value, pair_cell, row_cell):
    assert format_as_pair_and_as_row(value, "csv") == [f'"é",{pair_cell}\n', f'"é",{row_cell}\n']


def test_json_escapes_whole_pair_but_only_one_cell_of_row():
    assert format_as_pair_and_as_row("\u2028", "jsonl") == [
        '{"key": "\\u00e9", "value": "\\u2028"}\n',
        '{"key": "é", "value": "\\u2028"}\n',
    ]


STRINGS = ["", " ", "a", "=1", "'=1", "'", "\u2003+x", "-1", 'a,"b"\r\n', "\\", "\0", "\u2028é😀", "null", "2024-01-01"]
BYTES = [b"", b"\xfb\xff", b"\0"]
FLOATS = [0.0, -0.0, 0.1, -2.0, 1e21, 1e-7, 123456789012.0, float("inf"), float("-inf")]
TICKS = [0, 1, -1, 90, -86_405, 10**9 + 7]
EXAMPLES = {
    pa.null(): [None],
    pa.bool_(): [True, False],
    pa.int8(): [-128, 127],
    pa.int64(): [-(2**63), 2**63 - 1],
    pa.uint64(): [0, 2**64 - 1],
    pa.float16(): [0.1, -2.0],
    pa.float32(): FLOATS,
    pa.float64(): FLOATS,
    pa.decimal32(5, 2): [Decimal("-0.35"), 999],
    pa.decimal128(38, 0): [0, 1 - 10**38],
    pa.decimal256(76, 30): [0, Decimal("1e-30"), 10**45],
    pa.string(): STRINGS,
    pa.large_string(): STRINGS,
    pa.string_view(): STRINGS,
    pa.dictionary(pa.int8(), pa.string()): STRINGS,
    pa.binary(): BYTES,
    pa.large_binary(): BYTES,
    pa.binary(2): [b"\xfb\xff"],
    pa.date32(): [-719_162, 0, 2_932_896],
    pa.date64(): [0, -86_400_000],
    pa.time32("s"): [0, 86_399],
    pa.time64("ns"): [0, 1],
    pa.timestamp("s"): TICKS,
    pa.timestamp("ns", "Asia/Kolkata"): TICKS,
    pa.duration("s"): TICKS,
    pa.duration("ns"): [*TICKS, 2**63 - 1, 1 - 2**63],
    pa.uuid(): [bytes(range(16))],
    pa.json_(): ['{"a": 1}'],
    pa.bool8(): [0, 1],
    pa.fixed_shape_tensor(pa.float32(), [2, 1]): [[0.5, 0.1]],
    pa.struct([]): [{}],
}


def make_column(data_type, nesting, generator):
    """Return 24 rows with random examples of `data_type` and nulls, at both levels of the `nesting`."""
    examples = pa.array([None, *EXAMPLES[data_type]], getattr(data_type, "storage_type", data_type))
    items = pa.concat_arrays([examples[index : index + 1] for index in generator.choices(range(len(examples)), k=24)])
    items = data_type.wrap_array(items) if isinstance(data_type, pa.BaseExtensionType) else items
    is_null = pa.array([index % 5 == 1 for index in range(24)])
    offsets = pa.array(sorted(generator.choices(range(25), k=25)), pa.int32())
    if nesting == "list":
        return pa.ListArray.from_arrays(offsets, items, mask=is_null)
    if nesting == "map":
        return pa.MapArray.from_arrays(offsets, pa.array(range(24)), items)
    return pa.StructArray.from_arrays([items], ['"'], mask=is_null) if nesting == "struct" else items


@pytest.mark.parametrize("output_format", ["csv", "jsonl", "parquet"])
@pytest.mark.parametrize("nesting", ["column", "list", "struct", "map"])
def test_part_reads_back_as_next_input(tmp_path, nesting, output_format):
    generator = random.Random(0)
    columns = {str(data_type): make_column(data_type, nesting, generator) for data_type in EXAMPLES}
    expected = pa.table({"id": range(24)} | columns)
    job = Job(map_table=lambda _: expected, format="csv")
    (part,) = run_local(job, {"input": "a\nx\n"}, output_format=output_format, functions=1).parts
    write_data_set(tmp_path, {"part-00000": part}, output_format)

    def read(columns):
        file = InputFile("part", str(tmp_path / "part-00000"))
        (table,) = read_table_batches(file, output_format, CsvOptions(), None, columns, 1 << 20)
        return table

    assert read(None).shape == expected.shape
    actual = read(dict(zip(expected.column_names, expected.schema.types, strict=True)))
    order = sorted(range(24), key=actual["id"].to_pylist().__getitem__)
    assert actual.schema == expected.schema
    for name in columns:
        assert repr([actual[name][index].as_py() for index in order]) == repr(expected[name].to_pylist()), name


@pytest.mark.parametrize(
    ("values", "cell"),
    [
        (pa.array([-90_500], pa.duration("ms")), '"-00:01:30.500"'),
        (pa.array([0.1], pa.float32()), "0.1"),
        (pa.array([float("-inf")]), "-inf"),
        (pa.array([[(1, 2.0)]], pa.map_(pa.int8(), pa.float64())), '"[{""key"": 1, ""value"": 2.0}]"'),
    ],
)
def test_csv_cell_text(values, cell):
    job = Job(map_table=lambda _: pa.table({"v": values}), format="csv")
    assert run_local(job, {"input": "a\nx\n"}, functions=1).parts == [f'"v"\n{cell}\n'.encode()]
