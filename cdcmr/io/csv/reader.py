"""The CSV row reader. It defines what a CSV file means, and `cdcmr.io.arrow.csv` is its fast path.

A row belongs to the range in which it starts, although quoted line breaks may carry it further. Suppose that a range
ends after line 2 of this file:

    1  id,note
    2  7,"first half
    3  second half"
    4  8,short

That range ends inside quotes, so it reads on through line 3. The next range starts inside quotes, so it skips line 3.

For other programs' files, the reader detects the layout, skips blank rows, and rejects a repeated header. That would
alter a job's own output, so parts are read in `PART_DIALECT`, with exactly the cells that the job yielded.
"""

import csv
import io
import sys
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice, repeat, zip_longest

from cdcmr.errors import InputError
from cdcmr.io.csv.dialect import PART_DIALECT, unescape_formula
from cdcmr.io.csv.header import get_filled_width, is_blank
from cdcmr.io.csv.layout import (
    HEAD_LINES,
    MERGED_ROWS_MESSAGE,
    Layout,
    check_column_count,
    detect_layout,
    get_quoting_remedy,
    make_column_names,
    may_have_merged_rows,
)
from cdcmr.io.csv.options import BACKSLASH, DOUBLED, NO_HEADER, NO_QUOTING, CsvOptions, IncrementCounter
from cdcmr.io.datasets import check_split_header, find_part
from cdcmr.io.input_file import InputFile, ResumableScan, format_excerpt
from cdcmr.io.manifest import SPLIT_NAME
from cdcmr.io.text import MAX_LINE_LENGTH, PADDING, Decoding
from cdcmr.utils.units import format_count

Row = dict[str, str]
_line_scan = ResumableScan((0, False))  # the number of lines before an offset, and whether that is inside quotes


class CsvReader:
    """Reads the rows of one range of a CSV file. `layout` is None if the file has no rows."""

    def __init__(
        self,
        file: InputFile,
        options: CsvOptions,
        is_part: bool = False,
        increment_counter: IncrementCounter = lambda name, amount: None,
    ) -> None:
        """If `is_part`, a job wrote `file` as CSV, and neither `options` nor the file's decoding apply."""
        csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_LENGTH))
        self._file, self._options, self._increment_counter = file, options, increment_counter
        self._decoding = Decoding("utf-8", "strict") if is_part else file._decoding
        self.layout = self._read_part_layout() if is_part else self._detect_layout()
        if self.layout and self.layout.title_line_count and not file.start:
            increment_counter("skipped CSV title lines", self.layout.title_line_count)
        self._lines_before = 0  # the file's lines before the current chunk
        self.row_offset = 0  # the lines of the current chunk before the row that `_split_rows` is at
        self._names_by_width: dict[int, list[str]] = {}  # for rows that have more cells than the layout has names

    def _detect_layout(self) -> Layout | None:
        path, options = self._file._path, self._options
        check_split_header(path, has_header=options.header != NO_HEADER)
        head, lines = [], _split_lines(self._peek_text(0))
        try:
            for line in lines:  # empty rows at the start do not count towards HEAD_LINES
                head.append(line)
                if line.strip(PADDING + ',;"\r\n' + (options.delimiter or "")) and "sep=" not in line:
                    break
            head += islice(lines, min(HEAD_LINES + (options.header_line or 0), sys.maxsize))
            layout = detect_layout(head, path, options, _has_copied_header(path))
        except MemoryError:
            raise InputError(f"{path}: its first lines exceed this process's memory; check that it is CSV") from None
        if layout and options.header != NO_HEADER:
            check_split_header(path, has_header=True, header_lines=layout.first_line - 1)
        return layout

    def _read_part_layout(self) -> Layout | None:
        """Return the layout of a part, whose first row is always its header."""
        reader = PART_DIALECT.make_reader(_split_lines(self._peek_text(0)), strict=True)
        try:
            names = list(map(unescape_formula, next(reader, [])))
        except csv.Error as error:
            raise self.make_modified_part_error(error) from None
        return Layout(PART_DIALECT, names, names, reader.line_num + 1, depends_on_rows=False) if names else None

    def make_modified_part_error(self, cause: object) -> InputError:
        """Return the error for a part that cannot be parsed. A job writes only well-formed parts."""
        return InputError(f"{self._file._path} has changed since a job wrote it ({cause}); copy it again")

    def get_preamble(self) -> str:
        """Return the text that must precede `iter_lines()` to make the range a self-contained file."""
        assert self.layout
        text = "".join(islice(_split_lines(self._peek_text(0)), self.layout.first_line - 1))
        if not (text or self._options.delimiter):  # without a header, a few rows might suggest another delimiter
            return f"sep={self.layout.dialect.delimiter}\n"
        return text

    def count_preamble_lines(self) -> int:
        return count_lines(self.get_preamble())

    def read_batches(self) -> Iterator[Iterator[Row]]:
        """Yield the rows in batches, each row as a dict by column name. Consume each before requesting the next."""
        if not self.layout:
            return
        dialect = self.layout.dialect

        def describe_row(index: int) -> str:
            offset = index if is_plain else min(index, self.row_offset)
            return self.describe_line(offset + 1, lines[offset].rstrip("\r\n"))

        for chunk, _ in self.iter_chunks(1):
            text = chunk.replace("\r\n", "\n") if "\r" in chunk else chunk
            is_plain = not (dialect.spaced or '"' in text or "\r" in text)
            lines = text[:-1].split("\n") if is_plain else list(_split_lines([chunk]))
            tracked = self._file._cursor.track_records(lines, len(chunk), describe_row)
            if is_plain:  # `str.split` is three times as fast as the csv module
                yield self._make_rows(enumerate(map(str.split, tracked, repeat(dialect.delimiter))), chunk, lines)
            else:
                yield self._make_rows(self._split_rows(tracked), chunk, lines)

    def iter_chunks(self, chunk_length: int) -> Iterator[tuple[str, int]]:
        """Yield the range's text in chunks of whole rows with about `chunk_length` characters, and their line counts.

        Until the next chunk is requested, `parse_chunk` can parse it, and `describe_line` counts from its first line.
        """
        blocks, is_in_quotes = self._iter_blocks(), False
        while not is_in_quotes:
            texts, length = [], 0
            try:
                for text, is_in_quotes in blocks:
                    texts.append(text)
                    length += len(text)
                    # A cell within the limit may consist of doubled quotes.
                    if length >= chunk_length + (2 * MAX_LINE_LENGTH if is_in_quotes else 0):
                        break
            except MemoryError:
                if not is_in_quotes:
                    raise
            if not texts:
                return
            if not is_in_quotes:
                line_count = sum(map(count_lines, texts))
                yield "".join(texts), line_count
                self._lines_before += line_count
        texts.clear()
        for _ in self._split_rows(self.iter_lines()):  # this raises the error that names the row
            pass
        raise InputError(
            f"{self._file._path} has a row that exceeds {2 * MAX_LINE_LENGTH:,} characters or this process's memory"
        )

    def parse_chunk(self, chunk: str) -> Iterator[Row]:
        """Yield the rows of `chunk`, and keep `row_offset` current."""
        lines = list(_split_lines([chunk]))
        return self._make_rows(self._split_rows(lines), chunk, lines)

    def _split_rows(self, lines: Iterable[str]) -> Iterator[tuple[int, list[str]]]:
        """Yield the cells of each row, after the number of `lines` before it."""
        assert self.layout
        dialect, self.row_offset = self.layout.dialect, 0
        reader = dialect.make_reader(lines, strict=True)
        try:
            for cells in reader:
                offset, end = self.row_offset, reader.line_num
                if end > offset + 1 and may_have_merged_rows(cells, dialect.delimiter, self._options):
                    raise InputError(f"{self.describe_line(offset + 1)}: {MERGED_ROWS_MESSAGE}")
                yield offset, cells
                self.row_offset = end
        except (csv.Error, MemoryError) as error:
            if isinstance(error, MemoryError) and reader.line_num <= self.row_offset + 1:
                raise  # no quoted cell is being accumulated
            if dialect.is_part:
                raise self.make_modified_part_error(error) from None
            cause = str(error) or "the cell exceeds this process's memory"
            raise InputError(
                f"{self.describe_line(self.row_offset + 1)}: the quotes of this row do not pair up ({cause}); "
                + (self._get_split_remedy() or f"escape the quotes inside a cell, or {get_quoting_remedy(dialect)}")
            ) from None

    def _make_rows(self, rows: Iterator[tuple[int, list[str]]], chunk: str, lines: list[str]) -> Iterator[Row]:
        """Yield a dict for each of `rows`, which has the index in `lines` and the cells of each row of `chunk`."""
        layout = self.layout
        assert layout
        names, width, is_part = layout.names, len(layout.names), layout.dialect.is_part
        first_name = layout.header[0] if layout.header else None
        regular_width = -1 if is_part and "'" in chunk else width  # a formula may be escaped
        for offset, cells in rows:
            if len(cells) == regular_width and (first := cells[0].strip(PADDING)) and first != first_name:
                yield dict(zip(names, cells))  # noqa: B905 (the keyword would make this a third slower)
            elif is_part:
                if len(cells := cells or [""]) != width:  # an empty line is one null cell
                    raise self.make_modified_part_error(f"a row has {format_count(len(cells), 'field')}, not {width}")
                yield dict(zip(names, map(unescape_formula, cells), strict=False))
            elif not is_blank(cells):
                yield self._make_irregular_row(cells, layout, offset + 1)
            elif width == len(cells) == 1 and '"' in lines[offset]:  # a missing value, and not an empty line
                yield {names[0]: cells[0]}

    def _make_irregular_row(self, cells: list[str], layout: Layout, line: int) -> Row:
        """Return the row for `cells` that may be short, long or a repeated header."""
        names, width = layout.names, len(layout.names)
        pairs = zip_longest(cells, layout.header, fillvalue="")
        if width > 1 and all(cell.strip(PADDING) == name for cell, name in pairs):
            raise InputError(
                f"{self.describe_line(line)}: the header stands again, as where files were joined; "
                "remove it, or pass --header none to read all lines as rows"
            )
        if len(cells) < width:
            self._count_ragged("short CSV rows", cells, layout, line)
            cells = cells + [""] * (width - len(cells))
        elif len(cells) > width and (filled_width := get_filled_width(cells)) > width:
            if filled_width > len(layout.header):
                self._count_ragged("long CSV rows", cells, layout, line)
            if filled_width not in self._names_by_width:
                check_column_count(filled_width, self.describe_line(line))
                self._names_by_width[filled_width] = make_column_names(layout.header, filled_width)
            names = self._names_by_width[filled_width]
        return dict(zip(names, cells, strict=False))

    def _count_ragged(self, counter: str, cells: list[str], layout: Layout, line: int) -> None:
        """Increment `counter` for a row with too few or too many cells. Raise InputError unless --ragged is set."""
        if self._options.ragged:
            self._increment_counter(counter, 1)
            return
        text = layout.dialect.delimiter.join(cells)
        expected = "the header has" if layout.header else "the first rows mostly have"
        message = (
            f"{self.describe_line(line, text)} has {format_count(len(cells), 'field')}, "
            f"but {expected} {len(layout.names)}; "
            "pass --ragged to read such rows, or use --header or --delimiter if the header was misread"
        )
        if len(cells) == len(layout.header) + 1 and layout.header and not self._options.row_names:
            message += "; pass --row-names if the header lacks a cell for the first column, as R writes it"
        if remedy := self._get_split_remedy():
            message += f"; or else {remedy}"
        elif self._options.quoting in (None, DOUBLED) and any(character in text for character in '"\r\n'):
            message += f"; or else {get_quoting_remedy(layout.dialect)}"
        raise InputError(message)

    def _get_split_remedy(self) -> str | None:
        """Return the remedy if `distribute` split the file under rules that may cut a row, or else None."""
        part, quoting = find_part(self._file._path), self._options.quoting or DOUBLED
        if not part or part.quoting in (None, quoting, BACKSLASH) or quoting == NO_QUOTING:
            return None
        command = f"`cdcmr distribute --overwrite` again with --format csv --quoting {quoting}"
        return f"this split may start or end inside a row, so run {command}"

    def describe_line(self, line: int, text: str | None = None) -> str:
        """Return the path, line number and `text` for an error message. `line` is 1-based within the current chunk."""
        suffix = "" if text is None else f": {format_excerpt(text)}"
        return f"{self._file._path}, line {self._lines_before + line}{suffix}"

    def describe_lines(self, line_count: int) -> str:
        return f"{self._file._path}, lines {self._lines_before + 1} to {self._lines_before + line_count}"

    def iter_lines(self) -> Iterator[str]:
        """Yield the lines of the rows that start in the file's range."""
        return _split_lines(text for text, _ in self._iter_blocks())

    def _iter_blocks(self) -> Iterator[tuple[str, bool]]:
        """Yield the text of `iter_lines()` in blocks of whole lines, each with whether it ends inside quotes."""
        assert self.layout
        file, dialect, header_lines = self._file, self.layout.dialect, self.layout.first_line - 1

        def advance_scan(offset: int, state: tuple[int, bool]) -> tuple[int, bool]:
            line_count, is_in_quotes = state
            for text in self._peek_text(offset, file.start):
                is_in_quotes = dialect.has_open_quote(_drop_lines(text, header_lines - line_count), is_in_quotes)
                line_count += count_lines(text)
            return line_count, is_in_quotes

        line_count, is_in_quotes = _line_scan.scan_to(file._path, file.start, advance_scan, rules=repr(self.layout))
        self._lines_before = max(line_count, header_lines)
        is_skipping = is_in_quotes  # the range starts within a row that belongs to an earlier range
        for text in file._read_text(file.start, file._stop, self._decoding, keep_line_ends=True):
            body = _drop_lines(text, header_lines - line_count)
            if line_count < header_lines:  # below the header, the count no longer matters
                line_count += count_lines(text)
            row_end = dialect.find_row_end(body) if is_in_quotes else 0
            for block in filter(None, (body[:row_end], body[row_end:])):
                is_in_quotes = dialect.has_open_quote(block, is_in_quotes)
                if is_skipping:
                    self._lines_before += count_lines(block)
                    is_skipping = is_in_quotes
                else:
                    yield block, is_in_quotes
        if is_in_quotes and not is_skipping and file._stop is not None:  # finish the last row beyond the range
            for text in self._peek_text(file._stop):
                if row_end := dialect.find_row_end(text):
                    yield text[:row_end], False
                    return
                yield text, True

    def _peek_text(self, start: int, stop: int | None = None) -> Iterator[str]:
        """Read text that may be outside the range, without counting its invalid bytes."""
        return self._file._read_text(start, stop, replace(self._decoding), keep_line_ends=True)


def _has_copied_header(path: str) -> bool:
    """Return True if `distribute` split `path` from the middle of a CSV file, and copied the file's header to it.

    Its first rows are arbitrary, so they are no evidence for the header. `check_split_header` verifies the header's
    line.
    """
    match = SPLIT_NAME.fullmatch(path)
    if not match or not int(path[match.end(1) :].split(".")[1]):
        return False
    part = find_part(path)
    return bool(part and part.has_header and part.header_lines)


def _drop_lines(text: str, line_count: int) -> str:
    """Return `text` without its first `line_count` lines."""
    return "".join(islice(_split_lines([text]), line_count, None)) if line_count > 0 else text


def count_lines(text: str) -> int:
    """Return the number of LF, CRLF and CR line ends in `text`. NumPy is many times as fast as `str.count`."""
    import numpy as np  # a command that only launches ranks should not wait for it

    characters = np.frombuffer(text.encode(errors="surrogatepass"), np.uint8)
    ends_line = characters == ord("\n")
    if "\r" not in text:
        return int(np.count_nonzero(ends_line))
    is_return = characters == ord("\r")
    return int(np.count_nonzero(ends_line | is_return) - np.count_nonzero(is_return[:-1] & ends_line[1:]))


def _split_lines(texts: Iterable[str]) -> Iterator[str]:
    """Return the lines of `texts`, each with its original LF, CRLF or CR."""
    return chain.from_iterable(io.StringIO(text, newline="") for text in texts)
