"""Child processes: their environment, their exit codes, and killing them."""

import ctypes
import os
import re
import signal
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress

# Excludes the variables that give Open MPI's installation paths, or allow root to run it.
_NOT_INSTALLATION_SETTING = r"(?!ALLOW_RUN|PRTERUN$|[A-Z_]*PREFIX$|[A-Z]+(?<!TMP)DIR$)"
_LAUNCHER_VARIABLES = re.compile(
    rf"(OMPI|ORTE|PRTE|PMIX)_{_NOT_INSTALLATION_SETTING}"
    r"|PMI_|HYDI_|HYDRA_(PROXY|CONTROL)|MPI_LOCAL|MPIR_CVAR_CH3_INTERFACE"
    r"|SLURM_(STEP_|PROCID|LOCALID)|CDCMR_JOB"
)
# The launcher variables that only identify a rank, and give no access to MPI.
_RANK_NUMBER_VARIABLES = re.compile(r"PMI_(RANK|SIZE)$|MPI_LOCAL|OMPI_COMM_WORLD_|SLURM_")
_ADDR_NO_RANDOMIZE = 0x0040000


def describe_exit_code(code: int | None) -> str:
    """Describe an exit code, which is negative for a signal.

    >>> describe_exit_code(-11), describe_exit_code(3)
    ('was killed by SIGSEGV', 'exited with status 3')
    """
    if code is None:
        return "has vanished"
    if code == -signal.SIGKILL:
        return "was killed by SIGKILL (perhaps for lack of memory)"
    with suppress(ValueError):
        return f"was killed by {signal.Signals(-code).name}"
    return f"exited with status {code}"


def kill_process_tree(pid: int, include_root: bool = True) -> None:
    """Kill all descendants of the process `pid`, and that process too if `include_root`."""
    import psutil

    with suppress(psutil.Error):
        root = psutil.Process(pid)
        for process in [*[root] * include_root, *root.children(recursive=True)]:
            with suppress(psutil.Error):
                process.kill()


def kill_parent_gforker() -> None:
    """Kill gforker, which may spin forever after the driver has died, if it started this node or its fork server."""
    import psutil

    with suppress(psutil.Error):
        for ancestor in psutil.Process().parents()[:2]:
            if os.path.basename(ancestor.exe()) == "mpiexec.gforker":
                ancestor.kill()


def strip_launcher_variables(environment: Mapping[str, str]) -> dict[str, str]:
    """Return `environment` without mpiexec's variables, with which a child would identify as its parent's rank."""
    return {name: value for name, value in environment.items() if not _LAUNCHER_VARIABLES.match(name)}


def strip_mpi_connection_variables(environment: Mapping[str, str]) -> dict[str, str]:
    """Like `strip_launcher_variables`, but keep the rank numbers, by which a job may select a GPU."""
    return {
        name: value
        for name, value in environment.items()
        if not _LAUNCHER_VARIABLES.match(name) or _RANK_NUMBER_VARIABLES.match(name)
    }


def set_aslr_disabled(is_disabled: bool) -> bool:
    """Disable or enable address randomization for the programs started from now on. Return True if that is a change.

    Before Python 3.12 the hash of None is its address, so a set that contains None would iterate differently on each
    replica.
    """
    if sys.version_info >= (3, 12) or sys.platform != "linux":
        return False
    personality = ctypes.CDLL(None).personality
    current = personality(0xFFFFFFFF)
    requested = current | _ADDR_NO_RANDOMIZE if is_disabled else current & ~_ADDR_NO_RANDOMIZE
    return bool(current not in (-1, requested) and personality(requested) != -1)


@contextmanager
def disable_aslr() -> Iterator[None]:
    """Disable address randomization for the programs started inside the block."""
    has_changed = set_aslr_disabled(True)
    try:
        yield
    finally:
        if has_changed:
            set_aslr_disabled(False)


def set_environment(variables: Mapping[str, str]) -> None:
    """Replace this process's environment with `variables`, and apply their time zone."""
    current = dict(os.environ)
    for name in current.keys() - variables.keys():
        del os.environ[name]
    os.environ.update(variables.items() - current.items())
    time.tzset()


def build_python_path() -> str:
    """Return a PYTHONPATH with which a child process imports the same modules as this one."""
    return os.pathsep.join(map(os.path.abspath, sys.path))


def get_umask() -> int:
    """Return this process's umask. On Linux it is read without a change that other threads could observe."""
    with suppress(OSError, StopIteration), open("/proc/self/status", "rb") as status:
        return next(int(line.split()[1], 8) for line in status if line.startswith(b"Umask:"))
    os.umask(umask := os.umask(0o077))
    return umask


def select_launcher_variables(environment: Mapping[str, str]) -> dict[str, str]:
    """Return the variables that `strip_launcher_variables` removes."""
    return {name: value for name, value in environment.items() if _LAUNCHER_VARIABLES.match(name)}


def is_stopped(pid: int) -> bool:
    """Return True if a signal has stopped the process `pid`. For a child process, use `waitpid` instead."""
    try:  # this is called often, and importing psutil takes 20 ms
        with open(f"/proc/{pid}/stat", "rb") as status:
            return status.read().rpartition(b")")[2].split()[0] == b"T"
    except (OSError, IndexError):
        import psutil

        with suppress(psutil.Error):
            return psutil.Process(pid).status() == psutil.STATUS_STOPPED
        return False
