"""The Parquet reader, for rows and for Arrow tables. A row group belongs to the range that contains its midpoint."""

import json
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from itertools import repeat
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from cdcmr.io.arrow import BATCH_BYTES, choose_batch_bytes
from cdcmr.io.arrow.casts import cast_exactly, convert_columns
from cdcmr.io.arrow.schemas import ColumnTypes, make_empty_table, select_present_columns
from cdcmr.io.arrow.tables import spill_table, split_table
from cdcmr.io.input_file import EXCERPT_LENGTH, InputFile, format_excerpt
from cdcmr.io.parquet import temporal
from cdcmr.io.parquet.maps import read_dict_paths, restore_dicts
from cdcmr.io.parquet.partitions import check_not_managed_table, parse_partition_columns
from cdcmr.io.streams import Stream, UnreadableError
from cdcmr.utils.files import ScratchFile

BATCH_ROWS = 2048  # converted to Python objects at a time, since a whole row group may not fit in memory
MAX_ERROR_CHARACTERS = 1000  # pyarrow's errors may quote the file's schema or values
MAX_BATCH_ROWS = 1 << 16  # of an Arrow table
SAMPLE_ROWS = 256  # the footer has only encoded sizes, and dictionary encoding may hide long values
PAGE_BYTES = 1 << 20  # the usual maximum, which the footer does not record
PAGE_MEMORY_FACTOR = 2  # the pages that are open at once may be this much larger than the largest batch


class RowGroup(NamedTuple):
    number: int
    first_row: int  # its index in the file
    row_count: int
    stored_bytes: int


def read_batches(file: InputFile) -> Iterator[Iterator[dict[str, Any]]]:
    """Yield the rows of the row groups in the file's range, in batches, each row as a dict by column name."""

    def describe_row(rows_before: int, columns: dict[str, list[Any]], index: int) -> str:
        row = {name: values[index] for name, values in columns.items()}
        return f"{_describe_row(file, rows_before, index)}: {repr(row)[:EXCERPT_LENGTH]}"

    with _open_reader(file, None) as reader:
        if not (reader and reader.names):
            return
        for group in reader.iter_row_groups(file.start, file._stop):
            next_row = group.first_row
            for columns in reader.iter_columns(group, reader.names, BATCH_ROWS, as_lists=True):
                first, *others = columns.values()
                batch_bytes = group.stored_bytes * len(first) // group.row_count
                tracked = file._cursor.track_records(first, batch_bytes, partial(describe_row, next_row, columns))
                # Each dict is made on demand, in the memory that the previous one has left in the cache.
                yield map(dict, map(zip, repeat(list(columns)), zip(tracked, *others, strict=True)))
                next_row += len(first)


def read_tables(
    file: InputFile, declared: ColumnTypes | None, max_bytes: int, scratch: str | None
) -> Iterator[pa.Table]:
    """Yield a table for each batch of the range. A file without rows gives an empty table."""
    with _open_reader(file, declared) as reader:
        if not (reader and reader.names):
            return
        columns = select_present_columns(declared, reader.names, file._path) if declared else None
        if not reader.metadata.num_rows:
            yield make_empty_table(columns) if columns else reader.make_empty_table()
        for group in reader.iter_row_groups(file.start, file._stop):
            next_row = group.first_row
            for table in _iter_group_tables(reader, group, list(columns or reader.names), max_bytes, scratch):
                file._cursor.bytes_read += group.stored_bytes * len(table) // group.row_count
                location = f"{file._path}, rows {next_row + 1} to {next_row + len(table)}"
                file._cursor.describe_location = partial(str, location)
                if columns:
                    cells = {name: table[name].chunk(0) for name in columns}
                    table = convert_columns(cells, columns, cast_exactly, partial(_describe_row, file, next_row))
                    del cells
                yield table
                next_row += len(table)


def _describe_row(file: InputFile, rows_before: int, index: int) -> str:
    return f"{file._path}, row {rows_before + index + 1}"


def _iter_group_tables(
    reader: "ParquetReader", group: RowGroup, names: list[str], max_bytes: int, scratch: str | None
) -> Iterator[pa.Table]:
    """Yield the columns `names` of one row group, in tables of at most about `max_bytes`.

    Arrow holds a whole page of each column that it reads. If those do not fit, it reads a few columns at a time.
    """

    def read(subset: list[str], max_rows: int) -> Iterator[pa.Table]:
        return map(pa.table, reader.iter_columns(group, subset, max_rows, as_lists=False))

    encoded_bytes = reader.metadata.row_group(group.number).total_byte_size
    page_bytes = min(PAGE_BYTES, encoded_bytes // len(reader.names) + 1)
    pages_fit = page_bytes * len(names) <= max(BATCH_BYTES, PAGE_MEMORY_FACTOR * max_bytes)
    step = len(names) if pages_fit else BATCH_BYTES // page_bytes
    subsets = [names[start : start + step] for start in range(0, len(names), step)]
    row_bytes = sum(reader.number_widths.get(name, 0) for name in names)
    for subset in subsets:
        if sampled_names := [name for name in subset if name not in reader.number_widths]:
            row_bytes += next(read(sampled_names, SAMPLE_ROWS)).nbytes // min(SAMPLE_ROWS, group.row_count)
    if not reader.number_widths.keys() >= set(names):
        row_bytes = max(row_bytes, encoded_bytes // group.row_count, 1)
    batch_bytes = choose_batch_bytes(len(names), max_bytes)
    streams = [read(subset, max(1, min(MAX_BATCH_ROWS, batch_bytes // row_bytes))) for subset in subsets]
    for table in streams[0] if pages_fit else _zip_columns(streams, names, scratch):
        yield from split_table(table, 2 * batch_bytes)  # later rows may be longer than the sample's


def _zip_columns(streams: Iterable[Iterator[pa.Table]], names: list[str], scratch: str | None) -> Iterator[pa.Table]:
    """Spill one of `streams` after another, and then yield their corresponding tables side by side."""
    with closing(ScratchFile(scratch)) as file:
        for loaders in zip(*([spill_table(file, table) for table in stream] for stream in streams), strict=True):
            yield pa.table([column for load in loaders for column in load().columns], names)


@contextmanager
def _open_reader(file: InputFile, columns: Collection[str] | None) -> Iterator["ParquetReader | None"]:
    """Yield a reader, or None for an empty file. Read errors within the block become `UnreadableError`."""
    check_not_managed_table(file._path)
    if file.size == 0 and not file.start:
        yield None
        return
    with file.open_raw() as stream:
        try:
            yield ParquetReader(stream, file.name, columns)
        except (pa.ArrowException, ValueError) as error:
            raise UnreadableError(f"cannot read {file._path} as Parquet: {str(error)[:MAX_ERROR_CHARACTERS]}") from None


class ParquetReader:
    """Reads the stored columns, and adds those from pandas' metadata and from Hive partition directories."""

    def __init__(self, stream: Stream, file_name: str, columns: Collection[str] | None) -> None:
        """`columns` names the columns that will be read, or is None for all."""
        open_file = partial(pq.ParquetFile, page_checksum_verification=True, pre_buffer=False, buffer_size=1 << 16)
        file = open_file(stream)
        self.metadata, schema = file.metadata, file.schema_arrow
        self._stored_names = Counter(schema.names)
        if len(self._stored_names) < len(schema):
            repeated = self._stored_names.most_common(1)[0][0]
            raise ValueError(f"it has more than one column named {format_excerpt(repeated)}")
        self._files = [file]  # the last one reads INT96 as microseconds
        if any(column.physical_type == "INT96" for column in file.schema):
            self._files.append(open_file(stream, coerce_int96_timestamp_unit="us"))
        self._partition = parse_partition_columns(file_name)
        indexes = _read_range_indexes(schema)
        # An index of another length describes the data frame that this file is a partition of. pandas ignores it too.
        self._indexes = {name: index for name, index in indexes.items() if len(index) == self.metadata.num_rows}
        self.names = list(dict.fromkeys([*self._stored_names, *self._indexes, *self._partition]))
        for name in indexes:
            if name not in self.names and (not columns or name in columns):
                raise ValueError(
                    f"the pandas index {format_excerpt(name)} is missing from the rows, since only its range for "
                    "the whole data frame was stored; write the data with index=True or index=False, or leave the "
                    "index out of a table job's COLUMNS"
                )
        self._dict_paths = read_dict_paths(schema)
        self._cutoffs, self._interval_units = temporal.find_calendar_cutoffs(file), temporal.find_interval_units(file)
        # The byte width of each column of plain numbers, which needs neither a check nor a conversion.
        self.number_widths: dict[str, int] = {
            field.name: field.type.byte_width
            for field in schema
            if pa.types.is_integer(field.type) or pa.types.is_floating(field.type)
            if not (field.name in self._interval_units or _get_period_frequency(field))
        }

    def iter_row_groups(self, start: int, stop: int | None) -> Iterator[RowGroup]:
        """Yield each row group that has rows and belongs to the byte range from `start` to `stop`."""
        offset = first_row = 0
        for number in range(self.metadata.num_row_groups):
            group = self.metadata.row_group(number)
            stored_bytes = sum(group.column(column).total_compressed_size for column in range(group.num_columns))
            midpoint = offset + stored_bytes // 2
            if group.num_rows and start <= midpoint and (stop is None or midpoint < stop):
                yield RowGroup(number, first_row, group.num_rows, stored_bytes)
            offset, first_row = offset + stored_bytes, first_row + group.num_rows

    def iter_columns(
        self, group: RowGroup, names: list[str], max_rows: int, as_lists: bool
    ) -> Iterator[dict[str, Any]]:
        """Yield the columns `names` of `group` in batches of at most `max_rows` rows, as lists or as Arrow arrays."""
        selection = None if names == self.names else [name for name in names if name in self._stored_names]
        streams = [file.iter_batches(max_rows, [group.number], selection, use_threads=False) for file in self._files]
        next_row = group.first_row
        for batches in zip(*streams, strict=True):
            columns = {name: self._read_column(name, batches[0], batches[-1], next_row, as_lists) for name in names}
            for name, *path in self._dict_paths if as_lists else ():
                columns[str(name)] = [restore_dicts(value, tuple(path)) for value in columns[str(name)]]
            yield columns
            next_row += len(batches[0])

    def make_empty_table(self) -> pa.Table:
        schema = self._files[-1].schema_arrow
        batch = pa.record_batch([pa.nulls(0, field.type) for field in schema], schema=schema)
        return pa.table({name: self._read_column(name, batch, batch, 0, as_list=False) for name in self.names})

    def _read_column(
        self, name: str, fine: pa.RecordBatch, coarse: pa.RecordBatch, first_row: int, as_list: bool
    ) -> Any:
        """Return one column of a batch, which `fine` has with INT96 as nanoseconds, and `coarse` as microseconds."""
        if name not in self._stored_names:
            if name in self._indexes:
                labels = self._indexes[name][first_row : first_row + len(fine)]
                return list(labels) if as_list else pa.array(labels, pa.int64())
            value = self._partition[name]
            return [value] * len(fine) if as_list else pa.repeat(pa.scalar(value, pa.string()), len(fine))
        column = fine[name]
        if name in self.number_widths and not as_list:
            return column
        try:
            if frequency := _get_period_frequency(fine.schema.field(name)):
                periods = _make_periods(column.to_pylist(), frequency)  # Arrow has no type for them
                return periods if as_list else pa.array([period and str(period) for period in periods], pa.string())
            if unit := self._interval_units.get(name):
                intervals = temporal.decode_intervals(column, unit)
                return intervals.to_pylist() if as_list else intervals
            convert = temporal.to_exact_values if as_list else temporal.to_exact_array
            return convert(column, coarse[name], self._cutoffs)
        except OverflowError as error:
            problem = f"it has a date or a duration beyond Python's range ({error})"
        except MemoryError:  # pyarrow's is an ArrowException too
            raise
        except (ValueError, KeyError, pa.ArrowException) as error:
            problem = str(error)
        raise ValueError(f"column {format_excerpt(name)}: {problem}")


def _get_period_frequency(field: pa.Field) -> str | None:
    """Return the frequency if `field` has pandas periods, which are stored as integers, and otherwise None."""
    if getattr(field.type, "extension_name", None) == "pandas.period":  # pandas has registered its type
        return str(field.type.freq)
    metadata = field.metadata or {}
    if metadata.get(b"ARROW:extension:name") == b"pandas.period":
        return str(json.loads(metadata[b"ARROW:extension:metadata"])["freq"])
    return None


def _make_periods(ordinals: list[int | None], frequency: str) -> list[Any]:
    try:
        import pandas as pd
    except ImportError:
        raise ValueError("it has periods, which need pandas; install it") from None
    return [None if ordinal is None else pd.Period(ordinal=ordinal, freq=frequency) for ordinal in ordinals]


def _read_range_indexes(schema: pa.Schema) -> dict[str, range]:
    """Return the named pandas indexes that are stored only as a range. An unnamed one is just the row number."""
    return {
        str(index["name"]): range(index["start"], index["stop"], index["step"])
        for index in json.loads((schema.metadata or {}).get(b"pandas", "{}")).get("index_columns", ())
        if isinstance(index, dict) and index.get("kind") == "range" and index.get("name") is not None
    }
