r"""CSV dialects: the delimiter and quoting that divide text into cells, and the quoting of cdcmr's own output.

A quote opens a field only at the field's start. Anywhere else it is an ordinary character.

>>> list(Dialect(",", BACKSLASH).make_reader([r'C:\new,"a \"b\" c"' + "\n"]))
[['C:\\new', 'a "b" c']]
"""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from functools import cache
from typing import TYPE_CHECKING, NamedTuple

from cdcmr.io.csv.options import BACKSLASH, DOUBLED, NO_QUOTING

if TYPE_CHECKING:
    from _csv import Reader

_ESCAPE = re.compile(r'\\(["\\])')  # as in Spark, a backslash before any other character stands for itself
# A formula is escaped with a leading apostrophe. One that already has apostrophes gets another, so that the reader can
# always remove exactly one.
_FORMULA = re.compile(r"'*(?:[\t\r]|\s*[=+\-@])")
_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")


class Dialect(NamedTuple):
    """The lexical rules of a CSV file."""

    delimiter: str
    quoting: str | None = None  # by default, a quote inside quotes is written twice
    spaced: bool = False  # a space follows each delimiter
    is_part: bool = False  # cdcmr's own output: all text is quoted, formulas are escaped, and every row is data

    def make_reader(self, lines: Iterable[str], strict: bool = False) -> "Reader":
        """Return a `csv.reader` of `lines`, which must start outside quotes."""
        return csv.reader(
            self._rewrite_escapes(lines) if self.quoting == BACKSLASH else lines,
            delimiter=self.delimiter,
            quoting=csv.QUOTE_NONE if self.quoting == NO_QUOTING else csv.QUOTE_MINIMAL,
            skipinitialspace=self.spaced,
            strict=strict,
        )

    def has_balanced_quotes(self, lines: list[str]) -> bool:
        """Return True if every quoted field in `lines` is closed, and followed by a delimiter or a line break."""
        try:
            list(self.make_reader(lines, strict=True))
        except csv.Error:
            return False
        return True

    def has_open_quote(self, text: str, is_in_quotes: bool) -> bool:
        """Return True if the lines in `text` end inside quotes. `is_in_quotes` is the state at their start."""
        if self.quoting == NO_QUOTING or '"' not in text:
            return is_in_quotes
        patterns = _compile_patterns(self)
        closing = patterns.to_last_closing_quote.match(text) or (
            patterns.to_closing_quote.match(text) if is_in_quotes else None
        )
        if is_in_quotes and not closing:
            return True
        match = patterns.to_open_quote.match(text, closing.end() if closing else 0)
        return bool(match and match.end() < len(text))

    def find_row_end(self, text: str) -> int:
        """Return the index after the first row of `text`, which starts inside quotes, or 0 if that row does not end."""
        lines = io.StringIO(text if '"' in text else "", newline="")
        return next((lines.tell() for line in lines if not self.has_open_quote(line, is_in_quotes=True)), 0)

    def _rewrite_escapes(self, lines: Iterable[str]) -> Iterator[str]:
        r"""Yield `lines` with doubled quotes in place of backslash escapes.

        The csv module's `escapechar` is unsuitable, because it would turn C:\new into C:new.
        """
        quoted_field = _compile_patterns(self).quoted_field
        is_in_quotes = False
        for line in lines:
            if "\\" in line:
                prefix = '"' if is_in_quotes else ""  # makes a field from an earlier line match like any other
                yield quoted_field.sub(_convert_to_doubled_quotes, prefix + line).removeprefix(prefix)
            else:
                yield line
            is_in_quotes = self.has_open_quote(line, is_in_quotes)


PART_DIALECT = Dialect(",", DOUBLED, is_part=True)


def quote_cell(text: str) -> str:
    """Return `text` as a quoted cell of `PART_DIALECT`, escaped if a spreadsheet would evaluate it as a formula."""
    return '"' + escape_formula(text).replace('"', '""') + '"'


def escape_formula(text: str) -> str:
    return "'" + text if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text


def unescape_formula(text: str) -> str:
    """Return a cell's text without the apostrophe that `quote_cell` puts before a formula."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def _convert_to_doubled_quotes(field: re.Match[str]) -> str:
    return _ESCAPE.sub(lambda escape: '""' if escape[1] == '"' else "\\", field[0])


class _Patterns(NamedTuple):
    # A lone quote after an ordinary character closes a field or is plain text, so the text before it is irrelevant.
    to_last_closing_quote: re.Pattern[str]
    to_closing_quote: re.Pattern[str]  # from inside quotes, the rest of that field
    to_open_quote: re.Pattern[str]  # from outside quotes, up to a quoted field that does not end, or to the end
    quoted_field: re.Pattern[str]  # a quoted field, whether it ends or not


@cache
def _compile_patterns(dialect: Dialect) -> _Patterns:
    separators, padding = re.escape(dialect.delimiter) + r"\r\n", " " if dialect.spaced else ""
    opening = rf"(?<![^{separators}])" + (' *+"' if dialect.spaced else '"')  # at the start of a field
    contents = r'(?:[^"\\]++|\\[\s\S]|"")*+' if dialect.quoting == BACKSLASH else r'(?:[^"]++|"")*+'
    return _Patterns(
        to_last_closing_quote=re.compile(rf'(?s).*"(?<=[^{separators} "\\]")(?!")'),
        to_closing_quote=re.compile(f'{contents}"'),
        to_open_quote=re.compile(f'(?:[^"{padding}]++|{opening}{contents}"|(?!{opening})["{padding}])*+'),
        quoted_field=re.compile(f'{opening}{contents}"?'),
    )
