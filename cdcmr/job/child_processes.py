"""Pass the job and its parameters to the processes that it spawns, such as a pool's, and collect their counters.

A forked process inherits the job. But from Python 3.14 on, a pool's processes come from a fork server by default, so
they find it through environment variables.
"""

import json
import os
import sys
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from threading import Thread
from typing import Any, NoReturn

from cdcmr.errors import JobError

JOB_FILE_VARIABLE = "CDCMR_JOB_FILE"
_PARAMS_VARIABLE = "CDCMR_JOB_PARAMS"
_HAS_SHARED_VARIABLE = "CDCMR_JOB_HAS_SHARED"
_COUNTERS_VARIABLE = "CDCMR_JOB_COUNTS"  # the collector's pid, and the label and path of its file
_MAX_VARIABLE_LENGTH = 1 << 16  # with a much longer one, no program could be started


def export_job(job_file: str | None, params: Mapping[str, str]) -> None:
    """Export `job_file` and `params` to processes spawned from now on. A `Job` object has no file."""
    encoded = json.dumps(dict(params))
    os.environ[JOB_FILE_VARIABLE] = job_file or ""
    if len(encoded) >= _MAX_VARIABLE_LENGTH:
        from cdcmr.utils.files import write_shared_temp_file

        encoded = json.dumps(write_shared_temp_file("parameters", encoded.encode()))
    os.environ[_PARAMS_VARIABLE] = encoded
    _detach_fork_server()


def get_inherited_params() -> Mapping[str, str]:
    params = json.loads(os.environ.get(_PARAMS_VARIABLE, "{}"))
    if isinstance(params, str):  # the path of a file with long parameters
        with open(params, "rb") as file:
            params = json.load(file)
    return dict(params)


def export_has_shared(has_shared: bool) -> None:
    """Record for spawned processes whether the run has a `context.shared`, which they do not inherit."""
    os.environ[_HAS_SHARED_VARIABLE] = "1" if has_shared else ""


def get_initial_shared() -> object:
    """Return the value of `context.shared` in a process that has begun no run."""
    return _UnavailableShared() if os.environ.get(_HAS_SHARED_VARIABLE) else None


class _UnavailableShared:
    """Raises JobError at any use, where None could pass for a run without `shared`."""

    def _raise_error(self, *arguments: object) -> NoReturn:
        raise JobError(
            "context.shared does not reach a process that the job spawns; "
            'pass it as an argument, or use multiprocessing.get_context("fork")'
        )

    __getattr__ = __getitem__ = __iter__ = __contains__ = __len__ = __call__ = __str__ = __eq__ = _raise_error


def _detach_fork_server() -> None:
    """Make the next pool start a new fork server, since an earlier run's would pass on that run's environment.

    Python has no public way to do so, and its private `_stop` would wait for every pool that is still open.
    """
    server = getattr(sys.modules.get("multiprocessing.forkserver"), "_forkserver", None)
    if server is None:
        return
    with server._lock:
        if server._forkserver_pid is not None:
            os.close(server._forkserver_alive_fd)  # it exits when its last child has
            Thread(target=_reap_process, args=(server._forkserver_pid,), daemon=True).start()
            server._forkserver_pid = server._forkserver_alive_fd = server._forkserver_address = None


def _reap_process(pid: int) -> None:
    with suppress(ChildProcessError):
        os.waitpid(pid, 0)


class ChildCounters:
    """Carries `context.count` calls from child processes to the *collector*, which is the process that runs the job.

    A child appends each increment to a file. That file is unlinked and opened through /proc, so a killed task leaves
    nothing behind. Without /proc it is a temporary file, which exists from the first increment until the task ends.
    """

    def __init__(self) -> None:
        self._collector_pid, self._label, self._path = json.loads(os.environ.get(_COUNTERS_VARIABLE, '[0, "", ""]'))

    def start_collecting(self, scratch: str | None) -> None:
        """Make this process the collector, and discard pending increments."""
        self.drain()
        # An existing file is reused, since a pool may outlive a run.
        if self._collector_pid != os.getpid() or not self._is_reachable():
            self._collector_pid, self._label = os.getpid(), f"cdcmr-counts-{os.urandom(8).hex()}"
            directories = filter(None, [os.environ.get("TMPDIR"), "/tmp", scratch])
            directory = next((path for path in directories if os.access(path, os.W_OK)), os.curdir)
            self._path = os.path.abspath(os.path.join(directory, self._label))
            with suppress(OSError):
                if os.readlink("/proc/self") == str(os.getpid()):
                    descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o600)
                    os.remove(self._path)
                    self._path = f"/proc/{os.getpid()}/fd/{descriptor}"
        os.environ[_COUNTERS_VARIABLE] = json.dumps([self._collector_pid, self._label, self._path])

    @property
    def is_in_child(self) -> bool:
        return bool(self._collector_pid) and self._collector_pid != os.getpid()

    def send(self, name: str, amount: int) -> None:
        """Append an increment in one write, so that the lines of several children cannot interleave."""
        if self._is_reachable():
            creation_flags = os.O_CREAT | os.O_NOFOLLOW if self._is_temporary_file else 0
            with open(os.open(self._path, os.O_WRONLY | os.O_APPEND | creation_flags, 0o600), "ab") as file:
                file.write(json.dumps([name, amount], default=str).encode() + b"\n")

    def drain(self) -> dict[str, int]:
        """Return the sum of the children's increments since the last call, by counter."""
        counters = Counter[Any]()
        with suppress(FileNotFoundError):
            if self._collector_pid == os.getpid() and self._is_reachable() and os.path.getsize(self._path):
                with open(self._path, "r+b") as file:
                    if self._is_temporary_file:
                        os.remove(self._path)
                    for name, amount in (json.loads(line) for line in file if line.endswith(b"\n")):
                        counters[tuple(name) if isinstance(name, list) else name] += amount  # JSON has no tuples
                    file.truncate(0)
        return counters

    @property
    def _is_temporary_file(self) -> bool:
        return bool(self._path.endswith(self._label))

    def _is_reachable(self) -> bool:
        """Return False if the collector has exited, since its path in /proc may now be another process's file."""
        with suppress(OSError):
            return self._is_temporary_file or self._label in os.readlink(self._path)
        return False
