r"""Decode a byte range of a text file into whole lines.

A line belongs to the range in which it starts, so a split at any byte yields each line exactly once:

>>> text = TextStream(io.BytesIO(b"one\r\ntwo\r\nthree"), "example", Decoding(None, "strict"))
>>> for start, stop in [(0, 6), (6, None)]:
...     print("".join(text.read_lines(start, stop)).splitlines())
['one', 'two']
['three']
"""

import codecs
import io
import os
import re
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO

from cdcmr.errors import InputError
from cdcmr.io.datasets import is_ambiguous_text_part
from cdcmr.io.streams import HEAD_BYTES, PARQUET, detect_file_type, is_binary_data
from cdcmr.utils import documents

READ_BYTES = 1 << 18  # decoded at a time: enough that the work for each block is negligible
SCAN_BYTES = 1 << 12  # read at a time in search of a line break, which is usually near
MAX_LINE_LENGTH = 1 << 28  # characters; a file without line breaks must not fill memory
LONG_LINE_LENGTH = 1 << 24  # characters; from this length on, a line is named as the cause of a MemoryError
PASS_THROUGH = "pass"  # a value of `errors`: invalid UTF-8 passes through, unless an encoding is named
# The characters that readers strip from cells and lines. Concatenated files have a byte-order mark in the middle.
PADDING = " \t\xa0\x1a\ufeff"
_WIDE_ENCODINGS = ("utf-16-", "utf-32-")  # their code units are wider than a byte
_BINARY_REMEDY = "convert it, leave it out, or read it with a block-level job"
_STATEFUL_ENCODINGS = ("iso2022", "hz", "utf-7")  # in these encodings the meaning of a byte depends on earlier ones
_invalid_byte_count = 0  # bytes replaced or skipped; global because codec error handlers are


def _count_and_replace(error: UnicodeError, replacement: str) -> tuple[str, int]:
    global _invalid_byte_count
    assert isinstance(error, UnicodeDecodeError)
    _invalid_byte_count += error.end - error.start
    return replacement, error.end


codecs.register_error("cdcmr-replace", lambda error: _count_and_replace(error, "\ufffd"))
codecs.register_error("cdcmr-skip", lambda error: _count_and_replace(error, ""))


@dataclass
class Decoding:
    """The options for decoding a file, and its count of invalid bytes. `encoding` is None unless the user set it."""

    encoding: str | None
    errors: str  # "strict", "replace", "skip" or PASS_THROUGH
    invalid_byte_count: int = 0  # replaced or skipped so far


class TextStream:
    """Decodes ranges of the file `path`. `stream` has its bytes, and must be at its start."""

    def __init__(self, stream: IO[bytes], path: str, decoding: Decoding) -> None:
        self._stream, self._path, self._decoding = stream, path, decoding
        self._head = stream.read(HEAD_BYTES)
        self._encoding, self.bom_bytes = _choose_encoding(self._head, path, decoding.encoding)

    def read_lines(self, start: int, stop: int | None, keep_line_ends: bool = False) -> Iterator[str]:
        r"""Yield the lines that start in [start, stop), in blocks. Each ends with "\n" unless `keep_line_ends`."""
        pending: list[str] = []  # the fragments of a line whose end has not been read yet
        pending_length = pending_offset = 0  # its length so far, and an offset inside it
        try:
            for text, offset in self._decode_blocks(start, stop, keep_line_ends):
                if lines_end := max(text.rfind("\n"), text.rfind("\r")) + 1:
                    yield "".join([*pending, text[:lines_end]])
                    pending, pending_length = [], 0
                pending.append(text[lines_end:])
                pending_length, pending_offset = pending_length + len(text) - lines_end, offset
                if pending_length > MAX_LINE_LENGTH:
                    problem = f"over {MAX_LINE_LENGTH:,} characters, the limit for one line"
                    break
            else:
                if any(pending):
                    yield "".join([*pending, "\n"])
                return
        except MemoryError:
            if pending_length < LONG_LINE_LENGTH:
                raise
            problem = f"over {pending_length:,} characters and exceeds this process's memory"
        pending.clear()
        raise InputError(f"{self._path}, line {self.count_lines(pending_offset) + 1}: it has {problem}")

    def _decode_blocks(self, start: int, stop: int | None, keep_line_ends: bool) -> Iterator[tuple[str, int]]:
        """Yield the text of `read_lines` in blocks, each with its offset. No block ends inside a CRLF."""
        if (file_type := detect_file_type(self._head)) and not is_ambiguous_text_part(self._path, self._head):
            remedy = "pass --format parquet" if file_type == PARQUET else _BINARY_REMEDY
            raise InputError(f"{self._path} is {file_type}, not text; {remedy}")
        position = self.find_line_start(start)
        end = sys.maxsize if stop is None else self.find_line_start(stop)
        self._stream.seek(position)
        errors = self._decoding.errors
        if errors == PASS_THROUGH:
            errors = "strict" if self.bom_bytes or self._decoding.encoding else "surrogateescape"
        elif errors != "strict":
            errors = f"cdcmr-{errors}"
        decoder = self._make_decoder(errors, translate=not keep_line_ends)
        is_final = False
        while not is_final:
            data, previous_count = self._stream.read(min(READ_BYTES, end - position)), _invalid_byte_count
            try:
                text = decoder.decode(data, is_final := not data)
            except UnicodeDecodeError as error:
                raise self._make_decode_error(error, position + len(data)) from None
            self._decoding.invalid_byte_count += _invalid_byte_count - previous_count
            yield text, position
            position += len(data)

    def _make_decode_error(self, error: UnicodeDecodeError, end: int) -> InputError:
        """Return the error for the block that ends at the offset `end`."""
        if not self._encoding.startswith(_WIDE_ENCODINGS) and is_binary_data(self._head):
            return InputError(f"{self._path} is binary data, not text; {_BINARY_REMEDY}")
        line = self.count_lines(end - len(error.object) + error.start) + 1
        return InputError(
            f"{self._path}, line {line}: the byte 0x{error.object[error.start]:02x} is not valid {self._encoding}; "
            "name the file's encoding with --encoding, such as --encoding cp1252 or --encoding latin-1, "
            "or go on past such bytes with --encoding-errors replace"
        )

    def _make_decoder(self, errors: str, translate: bool) -> io.IncrementalNewlineDecoder:
        return io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(self._encoding)(errors), translate)

    def find_line_start(self, offset: int) -> int:
        """Return the offset of the first line that starts at or after `offset`, or else the end of the file."""
        if offset == 0:
            return self.bom_bytes
        stream, encoding = self._stream, self._encoding
        carriage_return, line_feed = "\r".encode(encoding), "\n".encode(encoding)
        is_ascii_compatible = carriage_return + line_feed == b"\r\n" and not encoding.startswith(_STATEFUL_ENCODINGS)
        if not (is_ascii_compatible or encoding.startswith(_WIDE_ENCODINGS)):
            return stream.seek(0, os.SEEK_END)  # not seekable: the first range takes all lines
        # Start one code unit early: if that unit ends a line, the next line starts at `offset` itself.
        width = len(line_feed)
        position = stream.seek(max(self.bom_bytes, (offset - 1) // width * width))
        while data := stream.read(SCAN_BYTES):
            for match in re.finditer(carriage_return + b"|" + line_feed, data):
                if match.start() % width == 0:
                    position = stream.seek(position + match.end())
                    is_inside_crlf = match[0] == carriage_return and stream.read(width) == line_feed
                    return position + width if is_inside_crlf else position
            position += len(data)
        return stream.seek(0, os.SEEK_END)

    def count_lines(self, offset: int) -> int:
        """Return the number of line ends before `offset`. This reads the file from its start."""
        self._stream.seek(0)
        decoder, line_count = self._make_decoder("replace", translate=True), 0
        while offset and (data := self._stream.read(min(READ_BYTES, offset))):
            offset -= len(data)
            line_count += decoder.decode(data, final=not offset).count("\n")
        return line_count


def _choose_encoding(head: bytes, path: str, encoding_option: str | None) -> tuple[str, int]:
    """Return a file's encoding and the length of its byte-order mark, which overrides `encoding_option`."""
    declared, bom_bytes = documents.detect_bom(head)
    if encoding_option is None and (not (declared or b"\0" in head) or is_ambiguous_text_part(path, head)):
        return "utf-8", 0
    if declared:
        return declared, bom_bytes
    if encoding_option is None:
        # ASCII in UTF-16 is valid UTF-8 too, and would silently give other words.
        for order, high_bytes, low_bytes in (("le", head[1::2], head[::2]), ("be", head[::2], head[1::2])):
            half = len(high_bytes) / 2
            is_mostly_ascii = high_bytes.count(0) > half and low_bytes.count(0) < half
            if is_mostly_ascii and not is_binary_data(low_bytes.replace(b"\0", b" ")):
                raise InputError(
                    f"{path}, line 1: this looks like UTF-16 without a byte-order mark; "
                    f"pass --encoding utf-16-{order} if it is, or --encoding utf-8 if it is not"
                )
    encoding = codecs.lookup(encoding_option or "utf-8").name.removesuffix("-sig")
    if encoding in ("utf-16", "utf-32") and head:
        raise InputError(f"{path} has no byte-order mark; pass --encoding {encoding}-le or {encoding}-be")
    return encoding, 0
