"""Initialize and finalize MPI, detect its launcher, and validate a caller's communicator and thread.

Importing this module does not import MPI.
"""

import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from functools import cache
from typing import NoReturn

from cdcmr.errors import InputError
from cdcmr.transport.library import MPI
from cdcmr.utils.cpu import read_core_limits
from cdcmr.utils.interpreter import flush_standard_streams
from cdcmr.utils.timeouts import ERROR_REPORT_DELAY_SECONDS

_mpi_lock = threading.RLock()  # reentrant, because `compare` holds it across its runs


def check_communicator(comm: object) -> None:
    """Raise InputError unless `comm` is a valid intracommunicator that the current thread may use."""
    if not isinstance(comm, MPI.Intracomm) or not comm:
        description = "MPI.COMM_NULL" if isinstance(comm, MPI.Comm) and not comm else repr(comm)
        raise InputError(f"`comm` must be an mpi4py intracommunicator, such as MPI.COMM_WORLD, not {description}")
    if not MPI.Is_initialized() or MPI.Is_finalized():
        raise InputError("`comm` is unusable, because MPI is not running; call cdcmr between MPI.Init and MPI.Finalize")
    check_thread()


def check_thread() -> None:
    """Raise InputError if MPI's thread level forbids calls from the current thread."""
    if not is_thread_permitted():
        raise InputError(
            "MPI's thread level is below THREAD_SERIALIZED, so only the thread that initialized MPI may call cdcmr; "
            'call it from that thread, or set mpi4py.rc.thread_level = "multiple" before importing mpi4py.MPI'
        )


def is_thread_permitted() -> bool:
    """Return True if MPI's thread level allows calls from the current thread. MPI must be running."""
    return MPI.Query_thread() >= MPI.THREAD_SERIALIZED or MPI.Is_thread_main()


def enforce_thread_level() -> AbstractContextManager[None]:
    """Return a context for MPI calls, which raises InputError if they would violate MPI's thread level."""
    check_thread()
    if MPI.Query_thread() == MPI.THREAD_MULTIPLE:
        return nullcontext()
    return exclude_other_threads("that needs MPI's thread level THREAD_MULTIPLE")


@contextmanager
def exclude_other_threads(reason: str = "a rank runs only one job at a time") -> Iterator[None]:
    """Raise InputError if another thread is inside this context.

    It does not block, because the threads of another rank could acquire their lock in a different order.
    """
    if not _mpi_lock.acquire(blocking=False):
        raise InputError(
            f"two threads of one rank called cdcmr at once, but {reason}; "
            "make the calls sequentially, in the same order on all ranks"
        )
    try:
        yield
    finally:
        _mpi_lock.release()


# The environment variables in which each launcher passes a process's rank and the number of ranks.
_LAUNCHER_VARIABLES = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("PMI_ID", "PMI_PORT"),  # MPICH's -pmi-port, which passes the number of ranks only to MPI
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)
MPI_INSTALL_HINT = (
    "To use your site's MPI, load its module or install it, as with `apt-get install mpich`; if cdcmr still does not "
    "find it, set MPI4PY_LIBMPI to its libmpi and CDCMR_MPIEXEC to its mpiexec. "
    "On Linux and macOS, for x86-64 and ARM64, `pip install mpich` also provides one"
)
_INTERACTIVE_STEP = str(2**32 - 6)  # the shell that salloc opens


@cache
def get_launcher_rank() -> tuple[int, int] | None:
    """Return this rank and a lower bound on the number of ranks, or None without mpirun or srun."""
    is_from_mpirun = "OMPI_COMM_WORLD_SIZE" in os.environ or "MPI_LOCALNRANKS" in os.environ
    for rank_variable, size_variable in _LAUNCHER_VARIABLES if is_from_mpirun or not _is_in_slurm_shell() else ():
        if rank_variable in os.environ and size_variable in os.environ:
            rank = int(os.environ[rank_variable])
            if size_variable == "PMI_PORT":
                return rank, max(rank + 1, int(os.environ.get("MPI_LOCALNRANKS", 1)))
            # A single task is how one gets a node from Slurm, whichever protocol the site has srun offer to it.
            is_single_task = (
                not is_from_mpirun and os.environ.get("SLURM_STEP_NUM_TASKS") == os.environ[size_variable] == "1"
            )
            return None if is_single_task else (rank, int(os.environ[size_variable]))
    return None


def is_reporting_rank() -> bool:
    """Return True if this process prints and writes the reports."""
    return (get_launcher_rank() or (0, 1))[0] == 0


def _is_in_slurm_shell() -> bool:
    """Return True if this command was typed at a prompt of `srun --pty`, and so only inherits a task's variables.

    A command that was passed to srun itself is a rank, even with `--pty`. So is a command in such a script.
    """
    if os.environ.get("SLURM_STEP_ID") == _INTERACTIVE_STEP:
        return True
    if "SLURM_PTY_PORT" not in os.environ:
        return False
    if hasattr(sys, "ps1"):  # Python's own prompt
        return True
    import psutil

    for ancestor in psutil.Process().parents():
        if ancestor.name().startswith("slurmstepd"):
            return False
        if _is_interactive_shell(ancestor.pid):
            return True
    return True  # detached from the task, as in tmux


def _is_interactive_shell(pid: int) -> bool:
    """Return True if process `pid` ignores SIGTSTP, as POSIX requires only of an interactive shell."""
    with suppress(OSError), open(f"/proc/{pid}/status", "rb") as status:
        ignored = next(int(line.split()[1], 16) for line in status if line.startswith(b"SigIgn:"))
        return bool(ignored >> (signal.SIGTSTP - 1) & 1)
    return False


def _is_pmix_missing(library_version: str) -> bool:
    """Return True if the launcher supports only PMIx, and the library is an MPICH that was built without it."""
    is_pmix_only = "PMIX_NAMESPACE" in os.environ and not any(name.startswith("PMI_") for name in os.environ)
    if not (is_pmix_only and "MPICH configure:" in library_version) or "pmix" in library_version.lower():
        return False
    # Its build may have detected PMIx automatically.
    with suppress(OSError), open("/proc/self/maps", "rb") as memory_maps:
        return b"/libpmix" not in memory_maps.read()
    return False


def _choose_library_defaults(vendor: str, major_version: int) -> dict[str, str]:
    """Return the environment variables that MPI should find when it is initialized."""
    defaults = {"UCX_TLS": "^sysv"}  # System V segments have mode 660
    if vendor != "MPICH" or major_version not in (4, 5):  # an unknown value would make initialization fail
        return defaults
    # MPICH agrees on one of its first 32 × this many context ids in one allreduce, and on any other in two.
    # Its default of 2 covers only a quarter of the communicators that a batch of broadcasts may have.
    defaults["MPIR_CVAR_CTXID_EAGER_SIZE"] = "10"
    local_rank_count = os.environ.get("MPI_LOCALNRANKS", "1")
    if int(local_rank_count) > _count_shared_cores():
        # Sleep in blocking calls. `sched_yield` is faster on an idle host, but any busy process then keeps the core.
        defaults["MPIR_CVAR_ENABLE_HEAVY_YIELD"] = "1"
    # All ranks must choose the same algorithm, so it cannot depend on their affinities or quotas, which may differ.
    if local_rank_count == os.environ.get("PMI_SIZE") and int(local_rank_count) > (os.cpu_count() or 1):
        # Within one host, a plain tree takes about a third less CPU time than the default algorithm.
        defaults["MPIR_CVAR_IBCAST_INTRA_ALGORITHM"] = "sched_binomial"
    return defaults


def _count_shared_cores() -> float:
    """Return the number of cores that the ranks of this host share."""
    limits = read_core_limits()
    # If mpiexec has bound each rank to its own cores, one rank's affinity says nothing about the total.
    is_bound = os.environ.get("HYDRA_USER_PROVIDED_BINDING") == "1"
    return min((os.cpu_count() or 1) if is_bound else len(limits.allowed), limits.quota)


@contextmanager
def _set_default_variables(defaults: dict[str, str]) -> Iterator[None]:
    """Set each environment variable of `defaults` that the user has not set, for the duration of the context."""
    with ExitStack() as stack:
        for name in defaults.keys() - os.environ.keys():
            os.environ[name] = defaults[name]
            stack.callback(os.environ.pop, name)
        yield


def init_mpi() -> "MPI.Intracomm":
    """Initialize MPI and return COMM_WORLD. Raise InputError if the launcher and the library do not match."""
    import mpi4py

    if "mpi4py.MPI" not in sys.modules:
        # Initialization under another MPI's launcher can crash, so check the library first.
        mpi4py.rc(initialize=False, finalize=True)
    try:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            vendor, version = MPI.get_vendor()
    except (ImportError, RuntimeError) as error:
        raise InputError(f"no MPI library could be loaded ({error}). {MPI_INSTALL_HINT}") from None

    remedy = (
        "Use the mpirun of that library (the mpich wheel puts its own beside `cdcmr`), "
        "or set MPI4PY_LIBMPI to the launcher's libmpi"
    )
    if "SLURM_STEP_NUM_TASKS" in os.environ:
        remedy += ". Under srun, name the library's protocol: --mpi=pmi2 for the mpich wheel"
    if not MPI.Is_initialized():
        if "OMPI_COMM_WORLD_SIZE" in os.environ and vendor != "Open MPI":
            raise InputError(f"Open MPI's mpirun started this process, but the loaded library is {vendor}. {remedy}")
        if _is_pmix_missing(MPI.Get_library_version()):
            raise InputError(f"the launcher speaks PMIx, but the loaded library, {vendor}, was built without. {remedy}")
        with _set_default_variables(_choose_library_defaults(vendor, version[0])):
            # A script's successive calls may come from different threads. Below THREAD_MULTIPLE, MPICH's blocking calls
            # never yield the core, so a collective among more ranks than cores waits a time slice for each message.
            MPI.Init_thread(MPI.THREAD_MULTIPLE if vendor == "MPICH" else MPI.THREAD_SERIALIZED)
    if (launcher_rank := get_launcher_rank()) and launcher_rank[1] > 1 and MPI.COMM_WORLD.size == 1:
        raise InputError(
            f"the launcher started {launcher_rank[1]} processes, but each thinks it is rank 0 of 1: "
            f"the launcher is from another MPI than the loaded library, {vendor}. {remedy}"
        )
    return MPI.COMM_WORLD


def get_library_version() -> dict[str, str]:
    """Return the MPI library's version by its name, as a report lists it."""
    vendor, version = MPI.get_vendor()
    return {vendor: ".".join(map(str, version))}


def exit_rank(status: int) -> NoReturn:
    """Exit with `status` after a failure that all ranks have agreed on."""
    flush_standard_streams()
    mpi = sys.modules.get("mpi4py.MPI")  # MPI must not be imported here
    if mpi and mpi.Is_initialized() and not mpi.Is_finalized() and mpi.COMM_WORLD.size > 1:
        mpi.Finalize()  # avoids the launcher's error messages; if it hangs, the supervisor kills the rank
    elif not is_reporting_rank():
        time.sleep(ERROR_REPORT_DELAY_SECONDS)
    sys.exit(status)  # not os._exit: MPICH disconnects from its launcher in an exit handler
