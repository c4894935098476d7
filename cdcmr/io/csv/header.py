"""Detect which of a CSV file's first rows is its header, from their widths and the types of their cells."""

import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

from cdcmr.errors import InputError
from cdcmr.io.input_file import format_excerpt
from cdcmr.io.text import PADDING

MAX_TITLE_ROWS = 20  # reports put a few rows above their header; beyond this, the user must pass --header
_NUMBER = re.compile(r"[-+]?[\d.,]*\d(?:[eE][-+]?\d+)?")
_YEAR = re.compile(r"(?:19|20)\d\d")
_MISSING_VALUES = {"", "-", "?", "na", "n/a", "nan", "null", "none", "\\n"}
_AMBIGUOUS_NULLS = {"", "Na"}  # missing values that are also ordinary headings: that of an index column, and sodium
_MAX_VALUE_LENGTH = 200  # characters; a longer cell is text, and is not matched against the patterns below
_MONTH = (
    r"(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|sep(?:t|tember)?|oct(?:ober)?"
    r"|nov(?:ember)?|dec(?:ember)?)\.?"
)
_WEEKDAY = r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +"
_DAY_OR_YEAR = r"\d{1,4}(?:st|nd|rd|th|\.)?"
_DAYS = (
    rf"{_MONTH}(?:[-/, ]+{_DAY_OR_YEAR}){{1,2}}",  # Jan 5, 2024
    rf"{_DAY_OR_YEAR}[-/ ]*{_MONTH}(?:[-/, ]*{_DAY_OR_YEAR})?",  # 5 January 2024
    r"\d\d?\.\d\d?\.\d{4}|\d\d(?:\d\d)?\.\d\d\.\d\d",  # 5.1.2024 or 05.01.24, but not the version 1.0.2
    r"\d{4}[-/]\d\d|\d\d?/\d{4}",  # 2024-01 or 1/2024
)
# The cell types that are far more often data than column names.
_VALUE_KINDS = re.compile(
    rf"(?P<number>[$€£]?{_NUMBER.pattern} ?[%€]?)"
    r"|(?P<date>\d{1,4}[-/](?:\d\d?|[A-Za-z]{3})[-/]\d{1,4}(?:[ T:]\d.*)?"
    rf"|(?i:(?:{_WEEKDAY})?(?:{'|'.join(_DAYS)})(?:[, T:]+\d\d?:\d.*)?))"
    r"|(?P<time>\d\d?:\d\d[\d:.]*(?: ?[AaPp][Mm])?)"
    r"|(?P<address>[^\s@]+@[^\s@]+\.\w+|https?://\S+)"
)
_TEXT = "text"
_DATE = "date"


def is_blank(cells: list[str]) -> bool:
    return not "".join(cells).strip(PADDING)


def get_filled_width(cells: list[str]) -> int:
    """Return the number of `cells` up to the last one that is not blank."""
    return next((width for width in range(len(cells), 0, -1) if cells[width - 1].strip(PADDING + "\r\n")), 0)


@dataclass(frozen=True)
class SampleRow:
    """A non-blank row from the start of a file. It may span lines, which are numbered from 1."""

    line: int
    next_line: int  # the line after its last
    cells: list[str]
    source_lines: list[str]

    @cached_property
    def filled_count(self) -> int:
        """The number of cells that are not blank."""
        return sum(not is_blank([cell]) for cell in self.cells)

    @property
    def numeric_flags(self) -> list[bool]:
        """Whether each cell is a number."""
        return [bool(_NUMBER.fullmatch(cell.strip())) for cell in self.cells]

    @property
    def is_spaced(self) -> bool:
        """Whether a space follows each delimiter."""
        return len(self.cells) > 1 and all(cell.startswith(" ") for cell in self.cells[1:])


def get_modal_width(rows: list[SampleRow]) -> int:
    """Return the most common cell count among `rows`."""
    return Counter(len(row.cells) for row in rows).most_common(1)[0][0]


def find_header_index(rows: list[SampleRow]) -> int:
    """Return the index of the header, which is the first row below any titles.

    A title is a row with only its first cell filled, or a narrow row with an empty line below it. The search goes
    on past other short rows, since a block of titles may have some, but it ends at the first row of the table's width.
    """
    width = get_modal_width(rows)
    has_columns = width > 1 and any(row.filled_count > 1 for row in rows[:MAX_TITLE_ROWS])
    header = 0
    for index in range(min(MAX_TITLE_ROWS, len(rows) - 1)):
        row, following = rows[index], rows[index + 1]
        has_only_first_cell = row.filled_count == 1 and not is_blank(row.cells[:1])
        has_gap_below = following.line > row.next_line
        is_narrow_above_gap = (
            has_gap_below
            and row.filled_count < min(width, following.filled_count)
            and not _is_header_with_empty_names(rows[index:])
        )
        if not (has_only_first_cell or is_narrow_above_gap or len(row.cells) < width):
            break  # this row belongs to the table, so no title can follow
        ends_title_block = is_narrow_above_gap and following.filled_count > 1
        has_only_titles_above = header == index
        is_title_line = has_only_first_cell and has_only_titles_above and (following.filled_count > 1 or has_columns)
        if ends_title_block or is_title_line:
            header = index + 1
    return header


def _is_header_with_empty_names(rows: list[SampleRow]) -> bool:
    """Return True if `rows[0]` is a header, although it has empty cells and an empty line below it."""
    row, following = rows[:2]
    if len(row.cells) != len(following.cells) or is_header_like(rows[1:]):
        return False
    omits_only_index_name = is_blank(row.cells[:1]) and row.filled_count == len(row.cells) - 1
    is_double_spaced = len(rows) > 2 and all(lower.line > upper.next_line for upper, lower in pairwise(rows))
    is_above_values = _classify_cell(following.cells[0]) not in (_TEXT, None)
    return omits_only_index_name or (row.filled_count > 1 and (is_double_spaced or is_above_values))


def skip_delimited_titles(rows: list[SampleRow], index: int) -> int:
    """Return the index of an evident header below `rows[index]` if the table does not match that row, or else `index`.

    This finds the header below a title that contains delimiters, and has no empty line after it.
    """
    width = get_modal_width(rows[index:])
    first = next(later for later in range(index, len(rows)) if len(rows[later].cells) == width)
    table = rows[first:]
    is_clear_header = (
        first <= MAX_TITLE_ROWS
        and not get_filled_width(table[0].cells) <= len(rows[index].cells) <= width  # it would match `rows[index]`
        and len(table) > 2
        and all(len(row.cells) == width for row in table)
        and table[0].filled_count > 1
        and not any(table[0].numeric_flags)
        and is_header_like(table)
    )
    return first if is_clear_header else index


def check_header_unambiguous(rows: list[SampleRow], index: int, path: str) -> None:
    """Raise InputError if another row could equally be the header, or if `rows[index]` could be data."""
    header, *body = rows[index:]
    line = header.line
    if alternative := _find_alternative_header(rows, index):
        raise InputError(
            f"{path}: its header could be line {line} or line {alternative.line}; say which, as with --header {line}, "
            "or pass --header none if it has none"
        )
    remedy = f"pass --header none to number the columns, --header {line} if this is the header, or the header's line"
    has_only_integers = all(cell.strip().isdecimal() for cell in header.cells)  # years can name columns
    if len(header.cells) > 1 and all(header.numeric_flags) and not has_only_integers:
        raise InputError(f"{path}, line {line}: these numbers are no header; {remedy}")
    if _is_data_like(rows[index:]):
        excerpt = format_excerpt(header.source_lines[0].rstrip())
        raise InputError(f"{path}, line {line}: this looks like data and not like a header: {excerpt}; {remedy}")
    is_comment_above_header = header.cells[0].startswith("# ") and len(body) > 1 and is_header_like(body)
    if is_comment_above_header or _has_second_header(rows[index:]):
        excerpt = format_excerpt(body[0].source_lines[0].rstrip())
        raise InputError(
            f"{path}, line {body[0].line}: this row looks like a header: {excerpt}; "
            f"pass --header {body[0].line} if it is the header, or --header {line} to read it as a row"
        )


def _find_alternative_header(rows: list[SampleRow], index: int) -> SampleRow | None:
    """Return the row next to `rows[index]` that could equally be the header, or None."""
    header = rows[index]
    if index and rows[index - 1].next_line == header.line and any(header.numeric_flags):
        return rows[index - 1]  # the presumed title may be a header with one name
    if index + 2 < len(rows):
        below, *body = rows[index + 1 :]
        if below.line > header.next_line and not any(below.numeric_flags):
            columns = zip(*(row.numeric_flags for row in body), strict=False)
            if any(all(column) for column in columns):
                return below  # after a gap, it has words above a column of numbers
    return None


def is_header_like(rows: list[SampleRow]) -> bool:
    """Return True if `rows[0]` has a name above a column of numbers, dates or other values."""
    return any(
        _could_be_name(rows, index) and _has_values(_get_column(rows, index)) for index in range(len(rows[0].cells))
    )


def _has_second_header(rows: list[SampleRow]) -> bool:
    """Return True if `rows[1]` has only names, and one of them is above a column of values."""
    body = rows[3:] if len(rows) > 4 else rows[2:]  # in a longer table, allow for a third row of headings
    if len(body) < 2:
        return False
    table = [rows[1], *body]
    has_only_names = all(
        _could_be_name(table, index) for index, cell in enumerate(rows[1].cells) if _classify_cell(cell)
    )
    return has_only_names and is_header_like(table)


def _is_data_like(rows: list[SampleRow]) -> bool:
    """Return True if `rows[0]` has a value of the same type as those below it, and no evidence of being a header.

    A null marker such as NA matches numbers or any other values below it.
    """
    rows = [rows[0], *(row for row in rows if row.cells != rows[0].cells)]  # concatenated files repeat the header
    if _has_consecutive_years(rows[0]) or is_header_like(rows):
        return False
    for index, cell in enumerate(rows[0].cells):
        kind, column = _classify_cell(cell), _get_column(rows, index)
        if kind == _TEXT:
            if cell in column:
                return True
        elif kind:
            if not column or kind in _classify_cells(column):
                return True
        elif cell.strip(PADDING) not in _AMBIGUOUS_NULLS and (_has_values(column) or cell in column):
            return True
    return False


def _could_be_name(rows: list[SampleRow], index: int) -> bool:
    """Return True if cell `index` of `rows[0]` is a word, or a date with no dates below it."""
    kind = _classify_cell(rows[0].cells[index])
    return kind == _TEXT or (kind == _DATE and _DATE not in _classify_cells(_get_column(rows, index)))


def _has_values(column: list[str]) -> bool:
    """Return True if `column` has numbers, dates or other values, and no words."""
    kinds = _classify_cells(column)
    return bool(kinds) and _TEXT not in kinds


def _has_consecutive_years(row: SampleRow) -> bool:
    """Return True if the values in `row` are consecutive years, which often name columns."""
    values = [cell.strip() for cell in row.cells if _classify_cell(cell) not in (_TEXT, None)]
    if not all(map(_YEAR.fullmatch, values)):
        return False
    return {int(later) - int(earlier) for earlier, later in pairwise(values)} in ({1}, {-1})


def _get_column(rows: list[SampleRow], index: int) -> list[str]:
    """Return the cells below the first row's cell at `index`."""
    return [row.cells[index] for row in rows[1:] if index < len(row.cells)]


def _classify_cells(cells: list[str]) -> set[str]:
    return {kind for cell in set(cells) if (kind := _classify_cell(cell))}


def _classify_cell(cell: str) -> str | None:
    """Return the name of a group in _VALUE_KINDS, or _TEXT, or None for a missing value."""
    cell = cell.strip(PADDING)
    if len(cell) > _MAX_VALUE_LENGTH:
        return _TEXT
    if cell.lower() in _MISSING_VALUES:
        return None
    match = _VALUE_KINDS.fullmatch(cell)
    return match.lastgroup if match else _TEXT
