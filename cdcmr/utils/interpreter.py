"""Control the interpreter's global state in cdcmr's processes: garbage collection, import time and standard streams.

Python flushes an open file when it frees it. A job's globals are part of a reference cycle, so with infrequent
collections a file among them may never be freed. Even if it is, the collector may close its descriptor before its
buffer is flushed. So open files are flushed explicitly.
"""

import atexit
import gc
import io
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, TextIO
from weakref import WeakSet

from cdcmr.errors import JobError

_BUFFERING_TYPES = (io.TextIOWrapper, io.BufferedWriter, io.BufferedRandom)
USER_MODULE = "cdcmr.job.user"  # a job file runs under this name
_known_files: WeakSet[io.IOBase] = WeakSet()  # `gc.get_objects` does not list them once they are frozen
_retained_modules: list[object] = []


def tune_garbage_collector() -> None:
    """Collect seldom, and shorten the exit. Call this only in our own programs, before any job is loaded.

    Plans and groups are millions of small objects without cycles, so frequent collections would only cost time.
    """
    gc.set_threshold(500_000, 50, 50)
    atexit.register(_retain_library_modules)  # handlers run in reverse order, so these come after the job's own
    atexit.register(_flush_open_files)


def _retain_library_modules() -> None:
    """Exempt our own libraries from interpreter shutdown, which still finalizes the modules of a job.

    Shutdown frees the contents of every module in `sys.modules`. In a forked process, that copies almost every page
    that it shares with its parent, which takes longer than a short job.
    """
    packages = (sys.stdlib_module_names | {"cdcmr", "numpy", "psutil"}) - {"sys", "builtins"}
    for name in list(sys.modules):
        if name.partition(".")[0] in packages and name != USER_MODULE:
            _retained_modules.append(sys.modules.pop(name))


def skip_final_collection() -> None:
    """Skip the garbage collection at interpreter shutdown."""
    _flush_open_files()
    gc.freeze()


class GarbageCollector:
    """Frees a finished run's reference cycles, such as the job's module, which automatic collection may never reach."""

    def __init__(self) -> None:
        self._module_count = 0

    def collect(self, after_failure: bool = False) -> None:
        """Collect, but skip the objects of libraries, because walking through them would take longer than a short run.

        `gc.freeze` exempts all that exists now. It is called only after a run that has imported something new, so
        only those few runs keep their garbage. A failed run never does, as its traceback holds the checkpoint's lock.
        """
        _flush_open_files()
        if len(sys.modules) > self._module_count and not after_failure:
            self._module_count = len(sys.modules)
            gc.freeze()
        gc.collect()


def _flush_open_files() -> None:
    _known_files.update(instance for instance in gc.get_objects() if issubclass(type(instance), _BUFFERING_TYPES))
    for file in list(_known_files):
        with suppress(Exception):  # it may be closed, and a job's own kind of stream can raise anything
            if file.seekable():  # a pipe could block
                file.flush()


_import_seconds = 0.0


@contextmanager
def track_import_time() -> Iterator[None]:
    """Time a block of lazy imports, so that no phase of a run is charged for it. Such blocks may nest."""
    global _import_seconds
    start_time, previous_seconds = time.perf_counter(), _import_seconds
    try:
        yield
    finally:
        _import_seconds = previous_seconds + time.perf_counter() - start_time


@contextmanager
def ignore_import_time() -> Iterator[None]:
    """Discard the import time of this block, which delays nothing because workers run meanwhile."""
    global _import_seconds
    previous_seconds = _import_seconds
    try:
        yield
    finally:
        _import_seconds = previous_seconds


def get_import_seconds() -> float:
    """Return how long this process has spent in `track_import_time` blocks."""
    return _import_seconds


# Streams that jobs have opened on our descriptors, as with `os.fdopen`. Freeing one would close the descriptor.
_retained_job_streams: list[TextIO] = []


class _ErrorRecordingFile(io.FileIO):
    """Records a write error and does not raise it, so that a closed pipe or a full disk does not stop the run."""

    failure: OSError | None = None  # other than a closed pipe

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except OSError as error:
            self.failure = self.failure if isinstance(error, BrokenPipeError) else error
            return len(data)


class _UnclosableStream(io.TextIOWrapper):
    """A stream that only flushes when it is closed, because both cdcmr and the job may still print to it.

    A job may close `sys.stdout` itself. Python also closes it if the job puts another stream in its place.
    """

    def close(self) -> None:
        with suppress(ValueError):  # the job has detached or closed the buffer itself
            self.flush()


def wrap_standard_stream(stream: TextIO | None) -> TextIO:
    """Return a line-buffered stream on the descriptor of `stream`, which ignores a broken pipe.

    It always has a buffer. Under PYTHONUNBUFFERED, Python drops the rest of a write that a signal has interrupted.
    """
    if stream is None:  # it was closed from the start
        return open(os.devnull, "w")
    if id(stream) not in (id(sys.__stdout__), id(sys.__stderr__)):  # a host program has put its own in place
        return stream
    try:
        raw = io.BufferedWriter(_ErrorRecordingFile(stream.fileno(), "w", closefd=False))
    except (OSError, ValueError):  # a job has closed the stream or its descriptor
        return open(os.devnull, "w")
    # A file name that the locale cannot encode must not prevent the report of a finished job.
    return _UnclosableStream(raw, stream.encoding, "backslashreplace", line_buffering=True)


def check_standard_output() -> None:
    """Flush standard output, and raise JobError if a write to it has failed."""
    sys.stdout.flush()
    raw = getattr(getattr(sys.stdout, "buffer", None), "raw", None)
    if isinstance(raw, _ErrorRecordingFile) and raw.failure:
        raise JobError(f"cannot write to standard output: {raw.failure.strerror}")


def restore_standard_streams() -> None:
    """For a process that serves several runs: undo what the last job has done to `sys.stdout` and `sys.stderr`."""
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError, AttributeError):  # it has no descriptor
            if not isinstance(stream, _UnclosableStream) and stream.fileno() in (1, 2):
                _retained_job_streams.append(stream)
    sys.stdout, sys.stderr = wrap_standard_stream(sys.__stdout__), wrap_standard_stream(sys.__stderr__)


def flush_standard_streams() -> None:
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError):  # a job may have put a file of its own there, and closed it
            stream.flush()
