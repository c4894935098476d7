"""Read an input file as it was when the run began, even if it has since been touched or appended to."""

import io
import os
import stat
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from xxhash import xxh3_64, xxh3_64_intdigest

from cdcmr.io.streams import HEAD_BYTES, Stream, UnreadableError, is_plain_text, translate_read_errors
from cdcmr.utils.files import FileVersion

_DIGEST_BLOCK_BYTES = 1 << 18  # fits in the L2 cache


class InputVersion(NamedTuple):
    """The identity of an input file at the start of a run."""

    file: FileVersion
    head_tail_digest: int  # of the first and last bytes, which detects most rewrites before the file is read
    device: int
    changed_ns: int  # the ctime, which every write updates
    hard_link: str  # the real path if the file has several hard links, and else empty
    is_plain_text: bool = False  # by its head, so that no reader needs to look for a magic number again

    @classmethod
    def from_path(cls, path: str) -> "InputVersion":
        stat_regular_file(path)
        with open(path, "rb", buffering=0) as stream:
            status = os.fstat(stream.fileno())
            head, digest = _read_head_and_digest(stream.fileno(), status.st_size)
        file = FileVersion(status.st_ino, status.st_size, status.st_mtime_ns)
        hard_link = os.path.realpath(path) if status.st_nlink > 1 else ""
        return cls(file, digest, status.st_dev, status.st_ctime_ns, hard_link, is_plain_text(head))

    def is_unchanged(self, status: os.stat_result) -> bool:
        """Return True if `status` is of this version, and even its permissions and links are the same."""
        file = status.st_ino, status.st_size, status.st_mtime_ns
        return file == self.file and status.st_ctime_ns == self.changed_ns

    def is_prefix_of(self, descriptor: int) -> bool:
        """Return True if the open file `descriptor` still starts with this version, by `head_tail_digest`."""
        current, (inode, size, _) = FileVersion.from_file(descriptor), self.file
        may_have_grown = current.inode == inode and current.size >= size
        return may_have_grown and _read_head_and_digest(descriptor, size)[1] == self.head_tail_digest


def stat_regular_file(path: str) -> os.stat_result:
    """Return the status of `path`. Raise OSError for any other type of file, since opening a pipe blocks forever."""
    if not stat.S_ISREG((status := os.stat(path)).st_mode):
        raise OSError("not a regular file")
    return status


def _read_head_and_digest(descriptor: int, size: int) -> tuple[bytes, int]:
    """Return the head of the file's first `size` bytes, and the digest of their head and tail."""
    head = os.pread(descriptor, min(size, HEAD_BYTES), 0)
    tail = os.pread(descriptor, HEAD_BYTES, size - HEAD_BYTES) if size > HEAD_BYTES else head
    return head, xxh3_64_intdigest(head + tail)


def compute_digest(path: str, start: int, stop: int) -> str:
    """Return the digest of the stored bytes [start, stop) of `path`, in the manifest's format."""
    digest = xxh3_64()
    with open(path, "rb", buffering=0) as stream:
        stream.seek(start)
        while block := stream.read(min(_DIGEST_BLOCK_BYTES, stop - start)):
            digest.update(block)
            start += len(block)
    return digest.hexdigest()


class ReadRange(NamedTuple):
    """Contiguous bytes of a file, with the digest that they had when they were read."""

    start: int
    stop: int
    digest: str


class FileReads(NamedTuple):
    """The result of a `ReadLog`."""

    ranges: set[ReadRange]
    saw_write: bool  # the file has been written to or touched since the run began


class ReadLog:
    """The digests of all ranges read from one file. If it is modified, they distinguish an append from a rewrite."""

    def __init__(self, path: str, version: InputVersion | None) -> None:
        self._path, self._version = path, version
        self._ranges: set[ReadRange] = set()
        self._start, self._stop, self._digest = 0, 0, xxh3_64()
        self._saw_write = False

    @contextmanager
    def open_file(self, is_buffered: bool) -> Iterator[Stream]:
        """Open the file as it was at its version, and check that version before and after the block.

        Replacing an open file is harmless, but writing to it is not.
        """
        if not self._version:
            with open(self._path, "rb") as stream:
                yield stream
            return
        with _PrefixFile(self._path, self._version.file.size, self) as file:
            self._check_version(file.fileno(), self._version)
            buffered = io.BufferedReader(file) if is_buffered else file  # it would close `file` if it were collected
            try:
                yield buffered
            except Exception:
                self._check_version(file.fileno(), self._version)  # a change is the likelier cause
                raise
            self._check_version(file.fileno(), self._version)

    def _check_version(self, descriptor: int, version: InputVersion) -> None:
        """Raise `UnreadableError` unless the open file still starts with `version`, by its `head_tail_digest`."""
        if (current := FileVersion.from_file(descriptor)) == version.file:
            return
        self._saw_write = True
        if not version.is_prefix_of(descriptor):
            raise _make_change_error(self._path, "changed" if current.inode == version.file.inode else "replaced")

    def add(self, start: int, data: bytes | memoryview) -> None:
        if start != self._stop:
            self._end_range()
            self._start, self._digest = start, xxh3_64()
        self._digest.update(data)
        self._stop = start + len(data)

    def finish(self) -> FileReads:
        """Return the ranges read. Raise `UnreadableError` if the file was modified in any of them."""
        self._end_range()
        with suppress(OSError):  # the job may have left the file open, and a writer may have restored its mtime
            status = os.stat(self._path)
            if self._version and status.st_ino == self._version.file.inode:
                self._saw_write |= status.st_ctime_ns != self._version.changed_ns
        if self._saw_write:
            verify_ranges(self._path, self._ranges)
        return FileReads(self._ranges, self._saw_write)

    def _end_range(self) -> None:
        if self._start < self._stop:
            self._ranges.add(ReadRange(self._start, self._stop, self._digest.hexdigest()))


def verify_ranges(path: str, ranges: Iterable[ReadRange]) -> None:
    """Raise `UnreadableError` unless each of `ranges` in `path` still has its digest."""
    with translate_read_errors(path):
        if any(compute_digest(path, start, stop) != digest for start, stop, digest in ranges):
            raise _make_change_error(path, "changed")


def _make_change_error(path: str, change: str) -> UnreadableError:
    return UnreadableError(f"{path} was {change} during the run; run the job again, or on a copy that stays as it is")


class _PrefixFile(io.FileIO):
    """Reads `path` as if it ended after `size` bytes, even if it grows. Each read is recorded in `log`."""

    def __init__(self, path: str, size: int, log: ReadLog) -> None:
        super().__init__(path)
        self._size, self._log = size, log

    def readinto(self, buffer: Any) -> int:
        return self._record_read(self.tell(), memoryview(buffer)[: super().readinto(buffer)])

    def read(self, size: int | None = -1) -> bytes:
        """Return fewer than `size` bytes only at the end of the file, as a buffered stream does."""
        start, data = self.tell(), super().read(size)
        while size and 0 < len(data) < size and (rest := super().read(size - len(data))):
            data += rest
        return data[: self._record_read(start, memoryview(data))]

    readall = read

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return super().seek(self._size + offset) if whence == os.SEEK_END else super().seek(offset, whence)

    def _record_read(self, start: int, data: memoryview) -> int:
        """Log the bytes of `data`, read at `start`, that are in the prefix. Seek past them, and return their count."""
        if self._size < start + len(data) and self._size < os.fstat(self.fileno()).st_size:  # false for a file in /proc
            data = data[: max(0, self._size - start)]
            self.seek(start + len(data))
        self._log.add(start, data)
        return len(data)
