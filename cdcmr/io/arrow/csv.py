"""Read CSV as Arrow tables. The row reader detects the layout and divides the text into chunks, one for each table.

Arrow parses a chunk unless it may contain something that the row reader treats specially: unbalanced quotes, a blank,
short or long row, or a repeated header. Such a chunk falls back to the row reader, which also reports all errors.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import islice

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from cdcmr.io.arrow import choose_batch_bytes
from cdcmr.io.arrow.arrays import override_cells
from cdcmr.io.arrow.casts import CONVERSION_ERRORS, convert_columns, is_convertible, parse_cells
from cdcmr.io.arrow.schemas import ColumnTypes, is_text, make_empty_table, select_present_columns
from cdcmr.io.csv.dialect import unescape_formula
from cdcmr.io.csv.layout import Layout
from cdcmr.io.csv.options import BACKSLASH, NO_QUOTING
from cdcmr.io.csv.reader import CsvReader
from cdcmr.io.input_file import InputFile
from cdcmr.io.text import PADDING

BATCH_ROWS = 1024  # held as dicts at a time


def read_tables(file: InputFile, reader: CsvReader, declared: ColumnTypes | None, max_bytes: int) -> Iterator[pa.Table]:
    """Yield a table for each batch of the range. A header alone gives an empty table."""
    if not (layout := reader.layout):
        return
    if declared is None:
        columns = dict.fromkeys(layout.names, pa.string())
    else:
        columns = select_present_columns(declared, layout.names, file._path)
    if not file.start:
        yield make_empty_table(columns)
    for chunk, line_count in reader.iter_chunks(choose_batch_bytes(len(columns), max_bytes)):
        file._cursor.bytes_read += len(chunk)
        file._cursor.describe_location = partial(reader.describe_lines, line_count)
        if layout.dialect.is_part:
            yield _parse_part_chunk(chunk, reader, layout, columns)
        else:
            table = _try_parse_with_arrow(chunk, line_count, layout, columns)
            yield _parse_with_row_reader(chunk, reader, columns, declared) if table is None else table


def _split_cells(data: bytes, layout: Layout, columns: ColumnTypes) -> dict[str, pa.Array]:
    """Return the text of the cells in `columns`. `data` must consist of whole rows in valid UTF-8."""
    dialect = layout.dialect
    table = csv.read_csv(
        pa.BufferReader(data),
        csv.ReadOptions(column_names=layout.names, use_threads=False, block_size=len(data) + 1),
        csv.ParseOptions(
            delimiter=dialect.delimiter,
            quote_char=dialect.quoting != NO_QUOTING and '"',
            newlines_in_values=True,
            ignore_empty_lines=not dialect.is_part,
        ),
        csv.ConvertOptions(
            check_utf8=False,
            column_types=dict.fromkeys(columns, pa.string()),
            include_columns=list(columns),
            null_values=[""],
            strings_can_be_null=dialect.is_part,
            quoted_strings_can_be_null=False,
        ),
    )
    return {
        name: table[name].chunk(0) if table[name].num_chunks == 1 else table[name].combine_chunks() for name in columns
    }


def _try_parse_with_arrow(chunk: str, line_count: int, layout: Layout, columns: ColumnTypes) -> pa.Table | None:
    """Return `chunk` as a table, or None if the row reader might give a different result."""
    dialect = layout.dialect
    has_quotes = dialect.quoting != NO_QUOTING and '"' in chunk
    has_escapes = has_quotes and dialect.quoting == BACKSLASH and "\\" in chunk
    if dialect.spaced or has_escapes or "\0" in chunk or chunk.startswith("\ufeff"):  # Arrow drops a BOM
        return None
    try:
        data = chunk.encode()
        if has_quotes and not _has_balanced_quotes(data, dialect.delimiter):
            return None
        cells = _split_cells(data, layout, columns)
        table = pa.table({name: parse_cells(cells[name], data_type) for name, data_type in columns.items()})
    except CONVERSION_ERRORS:
        return None
    may_merge_rows = has_quotes and dialect.delimiter == "\t" and len(table) != line_count
    return None if may_merge_rows or _may_have_blank_row_or_header(cells, table, layout) else table


def _has_balanced_quotes(data: bytes, delimiter: str) -> bool:
    """Return True if every quoted cell is closed before a delimiter or line break. Arrow does not check that."""
    separators = rf"\x{ord(delimiter):02x}\r\n"
    pattern = rf'\A(?:(?:"(?:[^"]|"")*"|[^"{separators}][^{separators}]*)?[{separators}])*\z'
    buffers = [None, pa.array([0, len(data)], pa.int64()).buffers()[1], pa.py_buffer(data)]  # a scalar would copy it
    return bool(pc.match_substring_regex(pa.Array.from_buffers(pa.large_binary(), 1, buffers), pattern).true_count)


def _may_have_blank_row_or_header(cells: dict[str, pa.Array], table: pa.Table, layout: Layout) -> bool:
    headings = dict.fromkeys(layout.names, "") | dict(zip(layout.names, layout.header, strict=False))
    for name, column in zip(table.column_names, table.columns, strict=True):
        if is_text(column.type) or pa.types.is_dictionary(column.type) or column.null_count:
            continue
        if not (headings[name] and is_convertible([headings[name]], column.type, parse_cells)):
            return False  # every row has a value in this column, and the heading is not such a value
    is_suspect = pa.scalar(True)
    for name, texts in cells.items():
        is_suspect = pc.and_(
            is_suspect, pc.is_in(pc.utf8_trim(texts, PADDING), pa.array(["", headings[name]], pa.string()))
        )
        if not pc.any(is_suspect).as_py():
            return False
    return True


def _parse_with_row_reader(
    chunk: str, reader: CsvReader, columns: ColumnTypes, declared: ColumnTypes | None
) -> pa.Table:
    """Return `chunk` as a table. A long row may add columns, which are null in the other rows."""
    tables = [make_empty_table(columns)]
    numbered_rows = ((row, reader.row_offset) for row in reader.parse_chunk(chunk))
    while batch := list(islice(numbered_rows, BATCH_ROWS)):
        rows, offsets = zip(*batch, strict=True)
        names = [name for name in max(rows, key=len) if declared is None or name in declared]
        cells = {name: [row.get(name) for row in rows] for name in names}
        target_types = declared or dict.fromkeys(names, pa.string())
        tables.append(convert_columns(cells, target_types, parse_cells, partial(_describe_row, reader, offsets)))
    return pa.concat_tables(tables, promote_options="default").combine_chunks()


def _describe_row(reader: CsvReader, offsets: Sequence[int], index: int) -> str:
    return reader.describe_line(offsets[index] + 1)


def _parse_part_chunk(chunk: str, reader: CsvReader, layout: Layout, columns: ColumnTypes) -> pa.Table:
    """Parse rows of a part. Arrow always does that, because only it distinguishes a null from a quoted empty string."""

    def describe_row(index: int) -> str:
        return _describe_row(reader, [reader.row_offset for _ in reader.parse_chunk(chunk)], index)

    try:
        cells = _split_cells(chunk.encode(), layout, columns)
    except ValueError as error:
        raise reader.make_modified_part_error(error) from None
    cells = {name: override_cells(texts, pc.starts_with(texts, "'"), unescape_formula) for name, texts in cells.items()}
    return convert_columns(cells, columns, parse_cells, describe_row)
