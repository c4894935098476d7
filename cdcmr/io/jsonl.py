"""The JSON Lines row reader. Each line has one object."""

import json
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

from cdcmr.errors import InputError
from cdcmr.io.input_file import InputFile
from cdcmr.io.text import PADDING

BATCH_LINES = 64  # parsed at a time, so that their objects are still in the cache when the mapper gets them
Row = dict[str, Any]


def read_batches(file: InputFile) -> Iterator[Iterator[Row]]:
    """Yield the objects on the lines of the file's range, in batches. Blank lines are skipped."""
    for lines, track in file._iter_line_batches(BATCH_LINES):
        if rows := _try_parse_lines(lines):
            yield track(rows)
        else:
            stripped = (line.strip(PADDING) for line in track(lines))
            yield (parse_object(line, file._cursor.describe_location) for line in stripped if line)


def _try_parse_lines(lines: list[str]) -> list[Row] | None:
    """Return the object on each line, or None if any line may have something else.

    One call of the parser is twice as fast as one for each line. The separator is a string that the lines lack, so its
    positions in the result prove that no value spans lines or shares one.
    """
    with suppress(ValueError, RecursionError):
        text = ',"\\u0000",\n'.join(lines)
        values = json.loads(f"[{text}]")
        rows, separators = values[::2], values[1::2]
        if text.count("\\u0000") == len(lines) - 1 == len(rows) - 1 and separators == ["\0"] * (len(lines) - 1):
            return rows if set(map(type, rows)) == {dict} else None
    return None


def parse_object(
    line: str, describe_location: Callable[[], str] | None, decode: Callable[[str], Any] = json.loads
) -> Row:
    """Return the object on `line`. Raise InputError, prefixed with `describe_location()`, if it has none."""
    try:
        row = decode(line)
    except (ValueError, RecursionError) as error:
        problem = f"is not JSON ({getattr(error, 'msg', error)})"
    else:
        if type(row) is dict:
            return row
        problem = "is not a JSON object"
    assert describe_location
    raise InputError(f"{describe_location()} {problem}; --format jsonl needs one whole object on each line")
