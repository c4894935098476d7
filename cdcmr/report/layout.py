"""Render tables and paragraphs as text for a terminal, or as HTML for a notebook."""

import sys
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain, repeat, zip_longest
from typing import NamedTuple

COLUMN_GAP = "  "
_CONTROL_CODES = dict.fromkeys(map(ord, "\a\b\v\f\r"))  # removed, because a terminal would interpret them
# These classes stop MathJax 2 and 3 from rendering the text between two dollar signs as a formula.
NOTEBOOK_DIV = '<div class="tex2jax_ignore mathjax_ignore">'


class Table(NamedTuple):
    """The contents of a table, independent of the output format."""

    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    left_column_count: int = 1  # these first columns are left-aligned; the rest are numeric and right-aligned

    @classmethod
    def from_columns(cls, columns: Mapping[str, Sequence[object]]) -> "Table":
        return cls(list(columns), list(zip(*columns.values(), strict=True)))


def render_text(title: str, blocks: Iterable[str | Table]) -> str:
    """Return `title` and `blocks`, which are paragraphs and tables, as text."""
    return "\n\n".join(
        [title, *(_render_text_table(*block) if isinstance(block, Table) else block for block in blocks)]
    )


def render_html(title: str, blocks: Iterable[str | Table]) -> str:
    """Return `title` and `blocks` as HTML. All text is escaped, since users name jobs, nodes, schemes and counters."""
    return f"{NOTEBOOK_DIV}<p><strong>{_escape_html(title)}</strong></p>\n{render_html_blocks(blocks)}</div>"


def render_html_blocks(blocks: Iterable[str | Table]) -> str:
    return "".join(
        _render_html_table(*block) if isinstance(block, Table) else f"<p>{_escape_html(block)}</p>" for block in blocks
    )


def _render_html_table(header: Sequence[str], rows: Iterable[Sequence[object]], left_column_count: int) -> str:
    def render_row(tag: str, cells: Sequence[object]) -> str:
        styles = chain(repeat(' style="text-align:left"', left_column_count), repeat(""))
        return f"<tr>{''.join(f'<{tag}{next(styles)}>{_escape_html(str(cell))}</{tag}>' for cell in cells)}</tr>"

    body = "".join(render_row("td", row) for row in rows)
    return f'<table style="text-align:right"><thead>{render_row("th", header)}</thead><tbody>{body}</tbody></table>\n'


def _escape_html(text: str) -> str:
    from html import escape

    return escape(text).replace("\n", "<br>")


def _render_text_table(header: Sequence[str], rows: Iterable[Sequence[object]], left_column_count: int) -> str:
    """Return a table as text, with the first `left_column_count` columns left-aligned and the rest right-aligned."""
    header_lines = _split_row(header)
    lines = [*header_lines, *(line for row in rows for line in _split_row(row))]
    widths = [max(map(_measure_width, column)) for column in zip_longest(*lines, fillvalue="")]

    def align_cell(column: int, cell: str) -> str:
        padding = " " * (widths[column] - _measure_width(cell))
        return cell + padding if column < left_column_count else padding + cell

    texts = [COLUMN_GAP.join(align_cell(column, cell) for column, cell in enumerate(line)).rstrip() for line in lines]
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    rule = "─" if "─".encode(encoding, "ignore") else "-"  # some terminals cannot encode U+2500
    texts.insert(len(header_lines), rule * (sum(widths) + len(COLUMN_GAP) * (len(widths) - 1)))
    return "\n".join(texts)


def _split_row(row: Sequence[object]) -> list[tuple[str, ...]]:
    """Split a row with multi-line cells into lines, each with one string per column."""
    cells = (str(cell).translate(_CONTROL_CODES).expandtabs().split("\n") for cell in row)
    return list(zip_longest(*cells, fillvalue=""))


def _measure_width(text: str) -> int:
    """Return the display width of `text` in terminal columns."""
    if text.isascii():
        return len(text)
    from rich.cells import cell_len

    return cell_len(text)
