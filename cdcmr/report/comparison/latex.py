"""Render a comparison's table of times as a LaTeX tabular that needs no package."""

import re
import textwrap
import unicodedata
from collections.abc import Iterable, Iterator
from typing import Any

from cdcmr.report.comparison.summary import group_by_setting
from cdcmr.report.comparison.table import build_time_table, generate_time_notes
from cdcmr.report.run_view import describe_shuffle_options
from cdcmr.utils.units import format_rate

GREEK_LETTERS = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"  # the others look like Latin ones, and have no command
SYMBOLS = {
    **{character: rf"\{character}" for character in "#%&_{}"},
    "$": r"$\$$", "\\": r"$\backslash$", "~": r"$\sim$", "^": r"\^{}", "`": r"\`{}", '"': r"\texttt{\char34}",
    "<": "$<$", ">": "$>$", "|": "$|$", "±": r"$\pm$", "×": r"$\times$", "−": "$-$", "≤": r"$\le$", "≥": r"$\ge$",
    "\N{EN DASH}": "--{}", "—": "---{}", "\u2018": "`{}", "\u2019": "'{}", "“": "``{}", "”": "''{}",
    "ß": r"\ss{}", "æ": r"\ae{}", "Æ": r"\AE{}", "ø": r"\o{}", "Ø": r"\O{}", "ł": r"\l{}", "Ł": r"\L{}",
}  # fmt: skip
ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0308\u030a\u030b\u030c\u0327", "`'^~=u\"rHvc", strict=True))
LIGATURE = re.compile(r"(?<=[-',])(?=[-',])")  # the middle of a pair such as --, which would print as a dash
NOTE_WIDTH = 100  # characters. A longer row would widen the table


def render_latex(comparison: dict[str, Any]) -> str:
    """Return a `tabular` for `\\input`, with the notes in its last rows."""
    header, rows, _ = build_time_table(comparison)
    sentences = [*generate_time_notes(comparison, "\u2018{}\u2019".format), *_describe_emulation(comparison)]
    sentences += dict.fromkeys(note for row in comparison["runs"] for note in describe_shuffle_options(row))
    notes = [escape_latex(line) for sentence in sentences for line in textwrap.wrap(sentence, NOTE_WIDTH)]
    lines = [
        "% Written by `cdcmr compare`.",
        rf"\begin{{tabular}}{{l{'r' * (len(header) - 1)}}}",
        r"\hline",
        _render_row(header),
        r"\hline",
        *(_render_row([*row[:-1], re.sub("x$", "×", str(row[-1]))]) for row in rows),
        r"\hline",
        *(rf"\multicolumn{{{len(header)}}}{{l}}{{\footnotesize {note}}} \\" for note in notes),
        r"\end{tabular}",
    ]
    return "".join(f"{line}\n" for line in lines)


def _describe_emulation(comparison: dict[str, Any]) -> Iterator[str]:
    """Yield a sentence for each network that was emulated, with its variants unless it is that of all."""
    networks = group_by_setting(comparison["runs"], "network")
    for labels, row in networks.items():
        if row["emulated"]:
            bits = row["emulated_link_bits"]
            limits = [f"a shared medium of {format_rate(bits / 8)}"] if bits else row["setting"]["network"][1:]
            yield f"Emulated network{f' ({labels})' * (len(networks) > 1)}: {'; '.join(limits)}."


def _render_row(cells: Iterable[object]) -> str:
    """Return a row. Its braces keep a leading `[` or `*` from becoming an argument of the previous line break."""
    return "{}" + " & ".join(escape_latex(str(cell)) for cell in cells) + r" \\"


def escape_latex(text: str) -> str:
    r"""Return LaTeX source that prints `text`.

    >>> print(escape_latex("50% of é_1"))
    50\% of \'{e}\_1
    """
    parts = LIGATURE.split(unicodedata.normalize("NFC", text))
    return "{}".join("".join(map(_escape_character, part)) for part in parts)


def _escape_character(character: str) -> str:
    if character in SYMBOLS or character.isascii():
        return SYMBOLS.get(character, character)
    if character in GREEK_LETTERS:
        name = unicodedata.name(character).split()[-1].lower().replace("lamda", "lambda")
        return rf"$\{name.title() if character.isupper() else name}$"
    decomposed = unicodedata.normalize("NFD", character)
    if decomposed[0].isascii() and decomposed[1:] in ACCENTS:
        return rf"\{ACCENTS[decomposed[1:]]}{{{decomposed[0]}}}"
    # pdfLaTeX stops at a character that its fonts lack. XeLaTeX and LuaLaTeX, which define \Umathcode, do not.
    return rf"\ifdefined\Umathcode {character}\else [U+{ord(character):04X}]\fi{{}}"
