"""An input file, or a byte range of one, as a job sees it.

`InputFile` is public, so the members that only cdcmr's readers and runtime use have a leading underscore.
"""

import copy
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cached_property, partial
from itertools import chain
from operator import length_hint
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from cdcmr.errors import JobError
from cdcmr.io.datasets import is_ambiguous_text_part
from cdcmr.io.streams import PACKED_TYPES, Stream, UnreadableError, detect_file_type, read_head, translate_read_errors
from cdcmr.io.text import Decoding, TextStream
from cdcmr.io.versions import InputVersion, ReadLog, stat_regular_file
from cdcmr.utils.units import format_count

if TYPE_CHECKING:
    from numpy.typing import NDArray

EXCERPT_LENGTH = 200
_MAX_BUFFERED_READ_BYTES = 2048  # with reads that are larger or further apart, a buffer saves less than it costs
PACKED_REASON = "it is compressed or an archive; unpack it, or give several files"
_UNDECLARED_REASON = "the job does not say where it may be; declare TEXT, RECORD_BYTES or NPY, or give several files"
_COMPRESSION_BY_SUFFIX = {".gz": "gzip", ".bz2": "bzip2", ".xz": "xz"}
State = TypeVar("State")
TrackRecords = Callable[[list[Any]], Iterator[Any]]


def is_compressed_or_archive(path: str, as_text: bool) -> bool:
    """Return True if `path` is to be read through decompression or as an archive.

    With `as_text`, its content decides. Otherwise only its suffix does: an .npz file is a zip, and must stay one.
    """
    if not as_text:
        return os.path.splitext(path)[1].lower() in _COMPRESSION_BY_SUFFIX
    head = read_head(path)
    return detect_file_type(head) in PACKED_TYPES and not is_ambiguous_text_part(path, head)


def format_excerpt(text: str) -> str:
    """Return the start of `text`, quoted for an error message."""
    return repr(text) if len(text) <= EXCERPT_LENGTH else f"{text[:EXCERPT_LENGTH]!r} ..."


class ReadCursor:
    """A job's read position, for progress and error messages. An archive shares it with its members."""

    describe_location: Callable[[], str] | None = None  # locates the record that was yielded last
    bytes_read: int = 0
    before_record: Callable[[], None] | None = None
    _count_unconsumed_bytes: Callable[[], float] = float  # of the current batch

    def get_position(self) -> int:
        """Return an estimate of the number of bytes that the job has consumed."""
        return int(self.bytes_read - self._count_unconsumed_bytes())

    def track_records(self, records: list[Any], size: int, describe_record: Callable[[int], str]) -> Iterator[Any]:
        """Return an iterator over `records`, which represent `size` bytes of input.

        There is no cost per record: the current index is computed on demand, and passed to `describe_record`.
        """
        iterator = iter(records)
        self.bytes_read += size
        self._count_unconsumed_bytes = lambda: size * length_hint(iterator) / max(len(records), 1)
        self.describe_location = lambda: describe_record(max(0, len(records) - length_hint(iterator) - 1))
        return _call_before_each(iterator, self.before_record) if self.before_record else iterator


def _call_before_each(records: Iterator[Any], callback: Callable[[], None]) -> Iterator[Any]:
    for record in records:
        callback()
        yield record


class InputFile:
    r"""An input file, or a range of one, as `map_file` and `sample` get it. Jobs do not construct this class.

    A compressed file is read as its contents. Each method raises `InputError` if the file cannot be read or decoded, or
    if it does not hold whole records of the job's `record_bytes`.

    Attributes:
        name: The file's name in the placement.
        size: The number of bytes to read, or None if the file is compressed.
        start: The byte at which the range starts. It is 0 only for the range that has the file's first line. For a job
            with `npy`, it is the number of the range's first row.

    Example:
        >>> import cdcmr
        >>> def map_file(file):
        ...     print(file.name, file.start, file.size, file.read())
        ...     print(list(file.lines()), list(file.text()))
        ...     print(list(file.blocks(8)), file.sample(1))
        ...     with file.open_raw() as stream:
        ...         print(stream.read(3))
        ...     return [b""] * cdcmr.context.functions
        >>> job = cdcmr.Job(map_file=map_file, reduce_function=lambda function, buffers: buffers, record_bytes=4)
        >>> result = cdcmr.run_local(job, {"pets": "cat\ndog\nhen\n"})
        pets 0 12 b'cat\ndog\nhen\n'
        ['cat', 'dog', 'hen'] ['cat\ndog\nhen\n']
        [b'cat\ndog\n', b'hen\n'] (b'dog\n', 3)
        b'cat'

        >>> import io, numpy
        >>> def map_rows(file):
        ...     print(file.start, file.array().tolist(), len(list(file.arrays(16))))
        ...     return [b""] * cdcmr.context.functions
        >>> numpy.save(saved := io.BytesIO(), numpy.eye(3))
        >>> job = cdcmr.Job(map_file=map_rows, reduce_function=lambda function, buffers: buffers, npy=True)
        >>> result = cdcmr.run_local(job, {"eye.npy": saved.getvalue()}, split=160)
        0 [[1.0, 0.0, 0.0], [0.0, 1.0, 0.0]] 2
        2 [[0.0, 0.0, 1.0]] 1
    """

    def __init__(
        self,
        name: str,
        path: str,
        start: int = 0,
        stop: int | None = None,
        record_bytes: int | None = None,
        encoding: str | None = None,
        *,
        errors: str = "strict",
        as_text: bool = False,
        version: InputVersion | None = None,
    ) -> None:
        self.name = name
        self._path, self._decoding, self._cursor = path, Decoding(encoding, errors), ReadCursor()
        self._record_bytes = record_bytes or 1
        self._stream: Stream | None = None  # of a member
        self._read_log = ReadLog(path, version)  # bytes appended since `version` are not read
        with translate_read_errors(path):
            status = stat_regular_file(path)
        if not (version and version.is_unchanged(status)):  # otherwise it has been opened before
            with self._open_stored():
                pass
        self._file_bytes = version.file.size if version else status.st_size
        self._is_plain_text = bool(version and version.is_plain_text)
        may_be_packed = bool(self._file_bytes) and not (as_text and self._is_plain_text)
        self._is_packed = may_be_packed and is_compressed_or_archive(path, as_text)
        self._compression = _COMPRESSION_BY_SUFFIX.get(os.path.splitext(path)[1].lower()) if self._is_packed else None
        self._unsplittable_reason = (
            _UNDECLARED_REASON if not (record_bytes or as_text) else PACKED_REASON if self._is_packed else None
        )
        if not self._is_packed:
            self._check_length(self._file_bytes)
        InputFile._select_range(self, start, stop)

    def _select_range(self, start: int, stop: int | None) -> None:
        """Restrict the file to the records that start in the bytes [start, stop), replacing any earlier range."""
        self.start = start + -start % self._record_bytes
        self._stop = None if stop is None else stop + -stop % self._record_bytes
        self._stored_bytes = max(0, min(self._file_bytes, self._stop or self._file_bytes) - self.start)
        self.size: int | None = None if self._is_packed else self._stored_bytes

    def read(self) -> bytes:
        """Return all the bytes at once."""
        return b"".join(self.blocks(1 << 26))

    def blocks(self, size: int) -> Iterator[bytes]:
        """Read the bytes in order, a block at a time.

        Args:
            size: The number of bytes in a block. It is rounded down to whole records, but to no less than one.

        Yields:
            The blocks. The last may be shorter.
        """
        size = max(1, size // self._record_bytes) * self._record_bytes
        with self._open_decompressed(is_buffered=size <= _MAX_BUFFERED_READ_BYTES) as stream:
            position = stream.seek(self.start)
            while data := stream.read(size if self._stop is None else min(size, self._stop - position)):
                position += len(data)
                self._cursor.bytes_read += len(data)
                self._check_length(position)
                yield data

    def sample(self, count: int) -> tuple[bytes, int]:
        """Read evenly spaced records.

        Args:
            count: The largest number of records to read.

        Returns:
            Those records joined together, and the number of records in the file or range.
        """
        with self._open_decompressed(is_buffered=self._stored_bytes <= count * _MAX_BUFFERED_READ_BYTES) as stream:
            size = stream.seek(0, os.SEEK_END) if self.size is None else self.size
            self._check_length(size)
            record_count = size // self._record_bytes
            count = min(count, record_count)
            samples = []
            for index in range(count):
                stream.seek(self.start + (2 * index + 1) * record_count // (2 * count) * self._record_bytes)
                samples.append(stream.read(self._record_bytes))
        return b"".join(samples), record_count

    def text(self) -> Iterator[str]:
        """Yield the decoded text, in blocks of whole lines that each end with a line feed."""
        for member in self._iter_members():
            for text in member._read_text(member.start, member._stop):
                self._cursor.bytes_read += len(text)
                yield text

    def lines(self) -> Iterator[str]:
        """Return an iterator over the decoded lines, without their line ends."""
        batches = chain.from_iterable(member._iter_line_batches() for member in self._iter_members())
        return chain.from_iterable(track(lines) for lines, track in batches)

    def array(self) -> "NDArray[Any]":
        """Return the rows of a .npy file's range, with the file's dtype. The job must declare `npy`."""
        raise JobError("file.array() is for a job that says NPY = True")

    def arrays(self, size: int) -> "Iterator[NDArray[Any]]":
        """Read the rows of a .npy file's range, some at a time. The job must declare `npy`.

        Args:
            size: The number of bytes in an array. It is rounded down to whole rows, but to no less than one.

        Yields:
            The arrays. One that is stored in Fortran order, or has no dimensions, comes whole.
        """
        raise JobError("file.arrays() is for a job that says NPY = True")

    def open_raw(self) -> AbstractContextManager[Stream]:
        """Open the stored bytes as a seekable binary stream. It is the whole file, and is not decompressed."""
        return self._open_stored()

    def _iter_members(self) -> Iterator["InputFile"]:
        """Yield the members of a packed file, or else the file itself. Each is valid until the next is requested."""
        if self._stream or self._is_plain_text or not is_compressed_or_archive(self._path, as_text=True):
            yield self
            return
        from cdcmr.io.archives import iter_members

        with self._open_stored() as packed_stream:
            for member_path, stream in iter_members(packed_stream, self._path):
                member = copy.copy(self)
                member.name, member._path, member.size = self.name + member_path, self._path + member_path, None
                member._stream, member._compression = stream, None
                yield member

    def _read_text(
        self, start: int, stop: int | None, decoding: Decoding | None = None, keep_line_ends: bool = False
    ) -> Iterator[str]:
        """Yield the lines that start in [start, stop). `decoding` replaces the file's, and counts the invalid bytes."""
        with self._open_stored(is_buffered=False) as stream:
            yield from TextStream(stream, self._path, decoding or self._decoding).read_lines(
                start, stop, keep_line_ends
            )

    def _iter_line_batches(self, max_lines: int = sys.maxsize) -> Iterator[tuple[list[str], TrackRecords]]:
        """Yield the range's lines in batches, each with a function that tracks the position in a record per line."""
        lines_before = 0
        for text in self._read_text(self.start, self._stop):
            block = text[:-1].split("\n")
            for index in range(0, len(block), max_lines):
                lines = block[index : index + max_lines]
                size, describe = len(text) * len(lines) // len(block), partial(self._describe_line, lines_before, lines)
                yield lines, partial(self._cursor.track_records, size=size, describe_record=describe)
                lines_before += len(lines)
        self._cursor.describe_location = None

    def _describe_line(self, lines_before: int, lines: list[str], index: int) -> str:
        """Return the location of `lines[index]`. The range has `lines_before` lines before `lines`."""
        return f"{self._path}, line {self._lines_before + lines_before + index + 1}: {format_excerpt(lines[index])}"

    @cached_property
    def _lines_before(self) -> int:
        if not self.start:
            return 0
        with self.open_raw() as stream:
            text = TextStream(stream, self._path, self._decoding)
            return text.count_lines(text.find_line_start(self.start))

    def _check_length(self, size: int) -> None:
        if size % self._record_bytes:
            raise UnreadableError(
                f"{self._path} has {format_count(size, 'byte')}, "
                f"which is no multiple of {self._record_bytes}, the record size"
            )

    @contextmanager
    def _open_decompressed(self, is_buffered: bool = True) -> Iterator[Stream]:
        with self._open_stored(is_buffered or bool(self._compression)) as stream:
            if self._compression:
                from cdcmr.io.archives import open_decompressed

                stream = open_decompressed(self._compression, stream)
            yield stream

    @contextmanager
    def _open_stored(self, is_buffered: bool = True) -> Iterator[Stream]:
        """Open the file. A member's stream is only rewound."""
        with translate_read_errors(self._path):
            if self._stream:
                self._stream.seek(0)
            with nullcontext(self._stream) if self._stream else self._read_log.open_file(is_buffered) as stream:
                yield stream


class ResumableScan(Generic[State]):
    """Caches the state of the last scan from the start of a file. `initial` is the state at offset 0.

    Only such a scan shows, for example, whether a byte of a CSV file is inside quotes. Ranges are usually read in
    order, so each can resume the scan of the previous one.
    """

    def __init__(self, initial: State) -> None:
        self._initial = initial
        self._last: tuple[object, int, State] = (None, 0, initial)

    def scan_to(self, path: str, position: int, advance: Callable[[int, State], State], rules: str = "") -> State:
        """Return the state at the byte offset `position` of `path`.

        `advance(offset, state)` scans from `offset` to `position`. It starts at 0 unless the last scan was of the same
        unchanged file, under the same `rules`, and did not pass `position`.
        """
        if not position:
            return self._initial
        status = os.stat(path)
        key = (path, status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns, rules)
        last_key, offset, state = self._last
        if last_key != key or offset > position:
            offset, state = 0, self._initial
        if offset < position:
            state = advance(offset, state)
        self._last = key, position, state
        return state


def measure_file_range(file: InputFile, start: int = 0, stop: int | None = None) -> tuple[int, str | None]:
    """Restrict `file` to the records that start in [start, stop). Return their stored size, and why it cannot be split.

    This is not a method, because the public methods of `InputFile` are the API for mappers.
    """
    file._select_range(start, stop)
    return file._stored_bytes, file._unsplittable_reason
