r"""Detect a CSV file's delimiter and header from its first lines, and name its columns.

The lines are parsed once for each candidate delimiter. In each result, title rows are skipped to find the header. The
delimiter whose rows best match their header wins. An ambiguous file is rejected, and the error names a flag for each
interpretation.

>>> layout = detect_layout(["Sales in May\n", "\n", "item;price\n", "tea;1,50\n"], "sales.csv", CsvOptions())
>>> layout.dialect.delimiter, layout.names, layout.first_line
(';', ['item', 'price'], 4)
"""

import re
from collections import Counter
from itertools import chain, pairwise
from typing import NamedTuple

from cdcmr.errors import InputError
from cdcmr.io.csv.dialect import Dialect
from cdcmr.io.csv.header import (
    SampleRow,
    check_header_unambiguous,
    find_header_index,
    get_filled_width,
    get_modal_width,
    is_blank,
    is_header_like,
    skip_delimited_titles,
)
from cdcmr.io.csv.options import BACKSLASH, NO_HEADER, CsvOptions
from cdcmr.io.text import PADDING

DELIMITERS = {",": "comma", ";": "semicolon", "\t": "tab"}
HEAD_LINES = 300  # the sample for detection: enough for any titles and a fair number of rows
MAX_NAME_WORDS = 2  # a line with more words than this is far more often a title than the name of a lone column
MAX_COLUMNS = 1 << 22
MERGED_ROWS_MESSAGE = (
    "a quoted cell holds several lines with tabs, which may be rows of their own; "
    "pass --quoting none if quotes are plain text in this file, or --quoting doubled if they enclose cells"
)
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t]*[\r\n]+')  # as Excel reads and writes it


class Layout(NamedTuple):
    """The dialect, header and column names of a CSV file."""

    dialect: Dialect
    header: list[str]  # the header's cells without padding, or [] if there is no header
    names: list[str]  # the keys that every row has
    first_line: int  # the line after the header, counted from 1
    depends_on_rows: bool  # other rows of the same file, put first, could give another layout
    title_line_count: int = 0  # the lines that were skipped as a title, although --header did not say so


def detect_layout(lines: list[str], path: str, options: CsvOptions, is_header_checked: bool = False) -> Layout | None:
    """Return the layout of the file `path`, which starts with `lines`, or None if they have no header and no row.

    `is_header_checked` means that the header was copied from another file, whose first rows have confirmed it.
    """
    declared = _DECLARATION.fullmatch(lines[0]) if lines else None
    skipped_lines = options.header_line - 1 if options.header_line else int(bool(declared))
    delimiter = options.delimiter or (declared[1] if declared else None)
    candidates = [delimiter] if delimiter else list(DELIMITERS)
    tables = {option: _parse_sample(lines, skipped_lines, Dialect(option, options.quoting)) for option in candidates}
    for row in chain.from_iterable(tables.values()):
        check_column_count(len(row.cells), f"{path}, line {row.line}")
    if not all(tables.values()):
        if options.header_line and lines:
            raise InputError(f"{path} has no header at line {options.header_line}; give another line with --header")
        return None

    is_header_given = bool(options.header_line or options.row_names)
    chosen = delimiter or _choose_delimiter(tables, options.quoting, is_header_given, path)
    dialect, rows = Dialect(chosen, options.quoting), tables[chosen]
    index = 0
    if not (is_header_given or options.header == NO_HEADER):
        first_guess = find_header_index(rows)
        index = skip_delimited_titles(rows, first_guess)
        if index and not delimiter:
            _check_not_pipe_delimited(lines, rows[index - 1], dialect, path)
        if first_guess and chosen == ";" and not delimiter:
            _check_not_single_column(lines, rows, first_guess, path)
    if rows[index].is_spaced:  # only now is it known that a quote may follow a space
        dialect = dialect._replace(spaced=True)
        rows = rows[:index] + (_parse_sample(lines, rows[index].line - 1, dialect) or rows[index:])

    if options.header == NO_HEADER:
        names = make_column_names([], get_modal_width(rows))
        return Layout(dialect, [], names, skipped_lines + 1, depends_on_rows=options.ragged or dialect.spaced)
    layout = _make_header_layout(rows[index:], dialect, path, options)
    if not (is_header_given or is_header_checked):
        check_header_unambiguous(rows, index, path)
    return layout._replace(title_line_count=rows[index - 1].next_line - rows[0].line if index else 0)


def make_column_names(header: list[str], width: int) -> list[str]:
    """Return unique names for `width` columns, the first of which have the cells in `header`.

    The first empty cell names its column "". Other unnamed columns get their 1-based number. A duplicate gets the first
    free suffix among .1, .2 and so on. A greater `width` changes no earlier name.

    >>> make_column_names(["", "x", "x", "", "x.1"], 6)
    ['', 'x', 'x.2', '4', 'x.1', '6']
    """
    header_cells = set(header)
    names: dict[str, None] = {}  # an ordered set
    suffixes: Counter[str] = Counter()
    for index in range(width):
        cell = header[index] if index < len(header) else None
        if cell is not None and cell not in names:
            names[cell] = None
            continue
        name = stem = cell or str(index + 1)
        while name in names or name in header_cells:
            suffixes[stem] += 1
            name = f"{stem}.{suffixes[stem]}"
        names[name] = None
    return list(names)


def get_quoting_remedy(dialect: Dialect) -> str:
    """Return the advice to try other values of --quoting, for a file that could not be read in `dialect`."""
    if dialect.quoting == BACKSLASH:
        return 'leave out --quoting if the file writes a quote as "", or pass --quoting none if quotes are plain text'
    return 'pass --quoting backslash if the file writes a quote as \\", or --quoting none if quotes are plain text'


def may_have_merged_rows(cells: list[str], delimiter: str, options: CsvOptions) -> bool:
    """Return True if `cells` may be several rows of unquoted TSV, merged because two literal quotes enclose them.

    Merging rows of equal width leaves at least one row's tabs inside the cell.
    """
    if delimiter != "\t" or options.quoting:
        return False
    min_tab_count = 1 if options.ragged else max(1, len(cells) - 1)
    return any(("\n" in cell or "\r" in cell) and cell.count("\t") >= min_tab_count for cell in cells)


def check_column_count(column_count: int, location: str) -> None:
    """Raise InputError if the row at `location` exceeds MAX_COLUMNS."""
    if column_count > MAX_COLUMNS:
        raise InputError(f"{location}: it has over {MAX_COLUMNS:,} cells, the limit for one row; check --delimiter")


def _parse_sample(lines: list[str], skipped_lines: int, dialect: Dialect) -> list[SampleRow]:
    """Return the non-blank rows of `lines`, after the first `skipped_lines`."""
    reader = dialect.make_reader(lines[skipped_lines:])
    rows = []
    line = skipped_lines + 1
    for cells in reader:
        next_line = skipped_lines + reader.line_num + 1
        if not is_blank(cells):
            rows.append(SampleRow(line, next_line, cells, lines[line - 1 : next_line - 1]))
        line = next_line
    may_be_truncated = len(lines) >= HEAD_LINES and len(rows) > 1 and rows[-1].next_line > len(lines)
    return rows[:-1] if may_be_truncated else rows


def _make_header_layout(rows: list[SampleRow], dialect: Dialect, path: str, options: CsvOptions) -> Layout:
    """Return the layout of a file whose header is `rows[0]`."""
    row, location = rows[0], f"{path}, line {rows[0].line}"
    if dialect.has_open_quote("".join(row.source_lines), is_in_quotes=False):
        raise InputError(f"{location}: a quote in the header is never closed; {get_quoting_remedy(dialect)}")
    if may_have_merged_rows(row.cells, dialect.delimiter, options):
        raise InputError(f"{location}: {MERGED_ROWS_MESSAGE}")
    # Jobs refer to columns by name, so names must not depend on the file's line endings.
    header = [re.sub(r"\r\n?", "\n", cell).strip(PADDING) for cell in row.cells]
    if options.row_names:
        header.insert(0, "")

    # Spreadsheets pad rows with empty columns. Those at the end count only if they have a name or a value.
    named_width = get_filled_width(header)
    width = max([named_width, *(get_filled_width(body_row.cells[: len(header)]) for body_row in rows[1:])])
    # A one-column header shows no delimiter, so rows with semicolons could make it look like a title.
    depends_on_rows = width > named_width or width == 1
    return Layout(dialect, header, make_column_names(header, width), row.next_line, depends_on_rows)


def _choose_delimiter(tables: dict[str, list[SampleRow]], quoting: str | None, is_header_given: bool, path: str) -> str:
    """Return the delimiter with the most rows as wide as the header, and the fewest title rows."""
    scores = {}
    for delimiter, rows in tables.items():
        title_rows = 0 if is_header_given else find_header_index(rows)
        header, *body = rows[title_rows:]
        width = len(header.cells)
        omits_index_name = is_blank(header.cells[:1]) and any(row.filled_count > 1 for row in body)
        if header.filled_count > 1 or (width > 1 and (omits_index_name or not title_rows)):
            matching_fraction = sum(len(row.cells) == width for row in body) / len(body) if body else 1
            # Unbalanced quotes suggest that the delimiter occurs inside a quoted cell.
            is_balanced = Dialect(delimiter, quoting, header.is_spaced).has_balanced_quotes(header.source_lines)
            # The fraction is rounded, so that near ties are reported as ambiguous.
            scores[delimiter] = is_balanced, matching_fraction > 0.5, -title_rows, round(matching_fraction, 1)
    best = [delimiter for delimiter, score in scores.items() if score == max(scores.values())]
    if len(best) > 1:
        raise InputError(
            f"{path}: its columns could be separated by {' or by '.join(DELIMITERS[candidate] for candidate in best)}; "
            f"say which, as with --delimiter {DELIMITERS[best[0]]}"
        )
    if not best and all("|" in row.cells[0] for row in tables[","]):
        raise _make_pipe_error(path, ",")
    return best[0] if best else ","


def _check_not_pipe_delimited(lines: list[str], title: SampleRow, dialect: Dialect, path: str) -> None:
    """Raise InputError if the presumed `title` has as many pipes as most rows below it."""
    piped = _parse_sample(lines, title.line - 1, dialect._replace(delimiter="|"))
    if len(piped) > 1 and len(piped[0].cells) == get_modal_width(piped[1:]) > 1:
        raise _make_pipe_error(path, dialect.delimiter)


def _make_pipe_error(path: str, delimiter: str) -> InputError:
    return InputError(
        f"{path}: if its columns are separated by |, pass --delimiter '|'; if not, --delimiter {DELIMITERS[delimiter]}"
    )


def _check_not_single_column(lines: list[str], rows: list[SampleRow], index: int, path: str) -> None:
    """Raise InputError if a title above semicolons could equally be the name of a single column of lists."""
    title, header = rows[0], rows[index]
    could_be_name = len(title.cells) == 1 and len(title.cells[0].split()) <= MAX_NAME_WORDS
    has_gap = any(lower.line > upper.next_line for upper, lower in pairwise(rows[: index + 1]))
    # A file of one column would have quoted whole cells that hold a comma or a quote.
    has_commas = any(len(row.cells) > 1 for row in _parse_sample(lines, 0, Dialect(",")))
    if could_be_name and not (has_gap or has_commas or ';"' in "".join(lines) or is_header_like(rows[index:])):
        raise InputError(
            f"{path}: line {title.line} could be a title, or the header of a single column; "
            f"pass --header {header.line} if it is a title, or --header {title.line} if it is the header"
        )
