"""Detect a file's type from its first bytes, and report errors from reading it."""

import codecs
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

from cdcmr.errors import InputError

Stream = IO[bytes]

READ_ERRORS: list[type[Exception]] = [OSError, EOFError]  # `archives` adds those of its libraries

HEAD_BYTES = 4096  # covers a tar header, every magic number, and enough text to detect its encoding
PARQUET = "a Parquet file"
COMPRESSION_TYPES = ("gzip", "bzip2", "xz", "zstd")
PACKED_TYPES = (*COMPRESSION_TYPES, "zip", "tar")

# The pattern at the start of each file type. Types that cannot be unpacked are named as in an error message.
_MAGIC_NUMBERS = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9](1AY&SY|\x17rE8P\x90)",
    "xz": rb"\xfd7zXZ\0",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
    "zip": rb"PK(\x03\x04|\x05\x06|\x07\x08)",
    PARQUET: rb"PAR1\x15",
    "an ORC file": rb"ORC[\0-\x1f].*\0",
    "an Avro file": rb"Obj\x01",
    "an Arrow file": rb"ARROW1\0",
    "a Hadoop SequenceFile": rb"SEQ[\x01-\x06]",
    "a NumPy array": rb"\x93NUMPY",
    "an HDF5 file": rb"\x89HDF",
    "a SQLite database": rb"SQLite format 3\0",
    "a Python pickle": rb"\x80[\x04\x05]\x95",
    "a PDF document": rb"%PDF-\d",
    "an Office document": rb"\xd0\xcf\x11\xe0",
    "a PNG image": rb"\x89PNG",
    "a JPEG image": rb"\xff\xd8\xff",
    "a GIF image": rb"GIF8[79]a.*\0",
    "a sound or video file": rb"(RIFF|OggS|ID3|....ftyp).*\0",
    "a program": rb"\x7fELF",
    "a 7-Zip archive": rb"7z\xbc\xaf",
    "a RAR archive": rb"Rar!\x1a",
    "compressed with LZ4": rb"\x04\x22\x4d\x18",
    "compressed with LZO": rb"\x89LZO",
    "compressed with Snappy": rb"\xff\x06\0\0sNaPpY|\x82SNAPPY",
    "compressed with `compress`": rb"\x1f\x9d",
}
_TAR_MAGIC_FIELD = slice(257, 265)  # of a tar header
_TAR_MAGIC = (b"ustar\x0000", b"ustar  \0")  # POSIX and GNU
_CONTROL_CHARACTERS = bytes([*range(0x09), *range(0x0E, 0x1B)])  # those that text does not use
_TEXT_BYTES_PER_CONTROL = 50  # text may have an occasional control character; random bytes have one in 12


def detect_file_type(head: bytes) -> str | None:
    """Return the type of the file that starts with `head`, or None if it may be text.

    The type is one of `PACKED_TYPES`, or the description of another binary format, such as `PARQUET`.
    """
    if is_plain_text(head):  # a text may start with the letters of a magic number
        return None
    import tarfile

    try:
        tarfile.TarInfo.frombuf(head[: tarfile.BLOCKSIZE], "utf-8", "replace")  # checks the header's checksum
    except tarfile.HeaderError:
        if head[_TAR_MAGIC_FIELD] in _TAR_MAGIC:  # a corrupt archive, which its reader will report
            return "tar"
        return next((name for name, magic in _MAGIC_NUMBERS.items() if re.match(magic, head, re.DOTALL)), None)
    return "tar"


def is_plain_text(head: bytes) -> bool:
    """Return True if `head` is UTF-8 without control characters."""
    return (head.isascii() or is_utf8(head)) and not _count_control_characters(head)


def is_binary_data(head: bytes) -> bool:
    """Return True if `head` has too many control characters to be text in any byte-oriented encoding."""
    return _count_control_characters(head) > len(head) / _TEXT_BYTES_PER_CONTROL


def _count_control_characters(head: bytes) -> int:
    """Return the number of control characters in `head`. A regular expression would take ten times as long."""
    return len(head) - len(head.translate(None, _CONTROL_CHARACTERS))


def is_binary_part(head: bytes, last_byte: bytes) -> bool:
    """Return True if a part is not lines of text, which may have control characters or a non-UTF-8 encoding."""
    if not is_utf8(head) and is_binary_data(head):
        return True
    return last_byte not in (b"\n", b"") and (b"\0" in head or not (is_utf8(head) or b"\t" in head))


def is_utf8(head: bytes) -> bool:
    try:
        codecs.utf_8_decode(head, "strict", False)  # the last character may be truncated
    except UnicodeDecodeError:
        return False
    return True


class UnreadableError(InputError):
    """This replica of a file cannot be read, but another replica may be readable."""


@contextmanager
def translate_read_errors(path: str) -> Iterator[None]:
    """Convert any error from reading or unpacking the file `path` to `UnreadableError`."""
    try:
        yield
    except tuple(READ_ERRORS) as error:
        raise UnreadableError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from None


def read_head(path: str) -> bytes:
    """Return the first `HEAD_BYTES` of the file `path`."""
    with translate_read_errors(path), open(path, "rb") as stream:
        return stream.read(HEAD_BYTES)
