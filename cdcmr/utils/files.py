"""File versions, temporary files that child processes can open, and scratch files."""

import atexit
import io
import os
import tempfile
from contextlib import AbstractContextManager
from typing import IO, Any, NamedTuple

from cdcmr.errors import translate_os_error


class FileVersion(NamedTuple):
    """Changes when a file is written to or replaced. It omits the ctime, which `link` and `chmod` change too."""

    inode: int
    size: int
    modified_ns: int

    @classmethod
    def from_file(cls, file: str | int) -> "FileVersion":
        """Return the present version of a path, or of an open file's descriptor."""
        status = os.stat(file)
        return cls(status.st_ino, status.st_size, status.st_mtime_ns)


_shared_temp_files: dict[str, IO[bytes]] = {}
atexit.register(_shared_temp_files.clear)


def write_shared_temp_file(name: str, data: bytes) -> str:
    """Return the path of a file with `data`. It exists until this process exits or reuses `name`."""
    with translate_os_error(f"write the job's {name} to a temporary file"):
        file = _shared_temp_files[name] = tempfile.NamedTemporaryFile(prefix=f"cdcmr-{name}-")  # noqa: SIM115
        file.write(data)
        file.flush()
    return file.name


_IN_MEMORY = "<memory>"  # in place of a directory
# At the start of a path, this stands for the temporary directory of the host that uses the path.
TEMP_DIRECTORY_PLACEHOLDER = "<temporary>"


def expand_temp_directory(path: str) -> str:
    return (
        tempfile.gettempdir() + path.removeprefix(TEMP_DIRECTORY_PLACEHOLDER)
        if path.startswith(TEMP_DIRECTORY_PLACEHOLDER)
        else path
    )


class ScratchFile:
    """An unnamed file in `directory`, which the system removes however the process exits, or else the given `file`."""

    def __init__(self, directory: str | None, file: io.FileIO | None = None) -> None:
        self.directory = directory or tempfile.gettempdir()
        self.size, self._has_named_file = 0, file is not None
        with self.translate_errors():
            self.file = file or tempfile.TemporaryFile(prefix="cdcmr-", dir=self.directory, buffering=0)  # noqa: SIM115

    @classmethod
    def create_in_memory(cls) -> "ScratchFile":
        """Return a file that lives in memory, where the system has such files."""
        if not hasattr(os, "memfd_create"):
            return cls(None)
        return cls(_IN_MEMORY, io.FileIO(os.memfd_create("cdcmr"), "r+"))

    def append(self, data: Any) -> int:
        """Write `data` at the end, and return its offset."""
        offset, self.size = self.size, self.size + len(data)
        self.write(offset, data)
        return offset

    def write(self, offset: int, data: Any) -> None:
        view, written_bytes = memoryview(data), 0
        with self.translate_errors():
            while written_bytes < len(view):
                written_bytes += os.pwrite(self.file.fileno(), view[written_bytes:], offset + written_bytes)

    def read(self, offset: int, size: int) -> bytes:
        with self.translate_errors():
            return os.pread(self.file.fileno(), size, offset)

    def resize(self, size: int) -> None:
        with self.translate_errors():
            os.ftruncate(self.file.fileno(), size)

    def preallocate(self, offset: int, size: int) -> None:
        """Allocate disk blocks now, so that a full disk raises an error, not SIGBUS on a store to a mapping."""
        if hasattr(os, "posix_fallocate"):
            with self.translate_errors():
                os.posix_fallocate(self.file.fileno(), offset, size)

    def close(self) -> None:
        self.file.close()

    def translate_errors(self) -> AbstractContextManager[None]:
        if self.directory == _IN_MEMORY:
            return translate_os_error("keep values in shared memory", "set --memory to spill to disk")
        if self._has_named_file:
            return translate_os_error(f"keep values in {self.directory}")
        return translate_os_error(f"spill to {self.directory}", "choose another --scratch")
