"""Select the reader for an input format. A format's module is imported only when a file needs it."""

from collections.abc import Iterator
from itertools import chain
from typing import TYPE_CHECKING, Any

from cdcmr.io.csv.options import CsvOptions, IncrementCounter
from cdcmr.io.datasets import check_input_format, find_output_format
from cdcmr.io.input_file import InputFile

if TYPE_CHECKING:
    import pyarrow as pa

    from cdcmr.io.arrow.schemas import ColumnTypes


def read_records(
    file: InputFile, input_format: str | None, csv_options: CsvOptions, increment_counter: IncrementCounter
) -> Iterator[Any]:
    """Return the records in the range of `file`: lines, pairs, or rows as dicts, depending on `input_format`."""
    if input_format in (None, "text"):
        return file.lines()
    output_format = find_output_format(file._path)
    check_input_format(file._path, output_format, input_format, csv_options.header is not None)
    if input_format == "csv":
        from cdcmr.io.csv.reader import CsvReader

        reader = CsvReader(file, csv_options, output_format == "csv", increment_counter)
        return chain.from_iterable(reader.read_batches())
    if input_format == "jsonl":
        from cdcmr.io import jsonl

        return chain.from_iterable(jsonl.read_batches(file))
    if input_format == "parquet":
        from cdcmr.io.parquet.reader import read_batches

        return chain.from_iterable(read_batches(file))
    from cdcmr.io.pairs import read_pairs

    return read_pairs(filter(None, file.lines()))


def read_table_batches(
    file: InputFile,
    input_format: str | None,
    csv_options: CsvOptions,
    increment_counter: IncrementCounter,
    columns: "ColumnTypes | None",
    max_bytes: int,
    scratch: str | None = None,
) -> "Iterator[pa.Table]":
    """Yield the range of `file` as Arrow tables, each from at most about `max_bytes` of input.

    `columns` has the job's declared types, if any. An empty table is yielded only to carry the schema, if the range is
    the file's first and has no rows.
    """
    output_format = find_output_format(file._path)
    check_input_format(file._path, output_format, input_format, csv_options.header is not None)
    if input_format == "parquet":
        from cdcmr.io.parquet import reader as parquet

        tables = parquet.read_tables(file, columns, max_bytes, scratch)
    elif input_format == "jsonl":
        from cdcmr.io.arrow import jsonl

        tables = jsonl.read_tables(file, columns, max_bytes)
    else:
        from cdcmr.io.arrow import csv
        from cdcmr.io.csv.reader import CsvReader

        reader = CsvReader(file, csv_options, output_format == "csv", increment_counter)
        tables = csv.read_tables(file, reader, columns, max_bytes)

    has_rows, empty_table = False, None
    for table in tables:
        if len(table):
            has_rows = True
            yield table
        else:
            empty_table = table
    if empty_table is not None and not has_rows and not file.start:
        yield empty_table
