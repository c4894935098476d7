"""The environment variables of mpiexec and the ranks. Python reads most of them only at start-up."""

import os
import re
import resource
import sys
from collections.abc import Mapping

from cdcmr.utils.processes import build_python_path, set_aslr_disabled, strip_launcher_variables

_DEFAULT_VARIABLES = {
    # The ranks provide the parallelism, and threads would make sums differ between replicas on different hardware.
    "OPENBLAS_NUM_THREADS": "1",
    # Keep freed blocks for reuse: glibc would return each to the kernel and fault it in again.
    "MALLOC_MMAP_THRESHOLD_": str(32 << 20),
    "MALLOC_TRIM_THRESHOLD_": str(64 << 20),
}
# With these, mpiexec would ask the batch system to start the ranks, and wait for it.
_SCHEDULER_VARIABLES = re.compile(
    r"SLURM_|PBS_|LSB_|LSF_|SGE_|PE_HOSTFILE$|LOADL_|COBALT_|HYDRA_(BOOTSTRAP|LAUNCHER|RMK|HOST_FILE)"
)
_OPEN_MPI_SETTINGS = re.compile(r"(OMPI|PRTE|PMIX)_MCA_")
# The variables that the dynamic loader, Python, NumPy and MPI read before a rank receives its first request.
RANK_STARTUP_VARIABLES = re.compile(
    r"LD_(LIBRARY_PATH|PRELOAD)|DYLD_\w*LIBRARY_PATH|GLIBC_TUNABLES|MALLOC_\w+_|MALLOC_ARENA_MAX|LANG|LC_(ALL|CTYPE)"
    r"|PYTHON(PATH|HOME|USERBASE|NOUSERSITE|PLATLIBDIR|HASHSEED|UTF8|IOENCODING|COERCECLOCALE|OPTIMIZE|UNBUFFERED)"
    r"|PYTHON(DONTWRITEBYTECODE|PYCACHEPREFIX|WARNINGS|DEVMODE|FAULTHANDLER|MALLOC|INTMAXSTRDIGITS|TRACEMALLOC|_GIL)"
    r"|(OPENBLAS|OMP|MKL|NPY|MPI4PY|MPIR|MPICH|I_MPI|UCX|FI|PSM[23]?|HWLOC)_\w+"
)
# The variables that mpiexec reads, and the ssh processes that it starts.
_LAUNCHER_VARIABLES = re.compile(
    r"PATH|HOME|USER|LOGNAME|SHELL|TMPDIR|XDG_RUNTIME_DIR|SSH_AUTH_SOCK|KRB5CCNAME|KRB5_CONFIG"
    r"|(HYDRA|MPIEXEC|OMPI|OPAL|PRTE|PMIX)_\w+"
)
_CREDENTIAL_NAME = re.compile(r"TOKEN|SECRET|PASSW|CREDENTIAL|_KEY$", re.IGNORECASE)
_LOGIN_VARIABLES = re.compile(r"HOME|USER|LOGNAME|HOST(NAME)?|TMPDIR|DISPLAY|(SSH|XDG|DBUS|KRB5|SLURM_CPUS)\w*")


def build_rank_environment() -> dict[str, str]:
    """Return this process's environment with a fixed hash seed, so that sets iterate alike on all replicas."""
    defaults = dict(_DEFAULT_VARIABLES)
    if resource.getrlimit(resource.RLIMIT_AS)[0] != resource.RLIM_INFINITY:
        defaults["MALLOC_ARENA_MAX"] = "1"  # glibc would reserve 64 MB of address space for each thread
    return {**defaults, **os.environ, "PYTHONHASHSEED": "0"}


def use_one_blas_thread() -> None:
    """Keep NumPy from starting threads, which only delay the command. Call this before importing NumPy."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", _DEFAULT_VARIABLES["OPENBLAS_NUM_THREADS"])


def build_mpiexec_environment() -> dict[str, str]:
    """Return the environment for the driver's mpiexec."""
    environment = build_rank_environment()
    settings = {name: value for name, value in environment.items() if _OPEN_MPI_SETTINGS.match(name)}
    inherited = {name: value for name, value in environment.items() if not _SCHEDULER_VARIABLES.match(name)}
    # The ranks must import the same modules as this process, and not whatever is in the working directory.
    return strip_launcher_variables(inherited) | settings | {"PYTHONPATH": build_python_path()}


def select_startup_variables(environment: Mapping[str, str]) -> dict[str, str]:
    """Return the part of `environment` that mpiexec needs to start ranks on other hosts.

    Hydra sends its entire environment over unencrypted TCP, even with `-genvnone`. All other variables reach the
    ranks in the `Request`, through ssh.
    """
    return {
        name: value
        for name, value in environment.items()
        if (RANK_STARTUP_VARIABLES.fullmatch(name) or _LAUNCHER_VARIABLES.fullmatch(name))
        and not _CREDENTIAL_NAME.search(name)
    }


def merge_host_environment(caller: Mapping[str, str], host: Mapping[str, str]) -> dict[str, str]:
    """Return the `caller` environment, with the login-specific variables taken from the `host` environment."""
    forwarded = {name: value for name, value in caller.items() if not _LOGIN_VARIABLES.fullmatch(name)}
    return forwarded | {name: value for name, value in host.items() if _LOGIN_VARIABLES.fullmatch(name)}


def restart_as_rank() -> None:
    """Under mpirun, re-execute this program in the rank environment if it differs, unless MPI is imported."""
    environment = build_rank_environment()
    can_restart = "mpi4py.MPI" not in sys.modules and not os.environ.pop("CDCMR_RESTARTED", None)
    if can_restart and (set_aslr_disabled(True) or environment != os.environ):
        os.execve(sys.executable, [sys.executable, *sys.orig_argv[1:]], environment | {"CDCMR_RESTARTED": "1"})
    set_aslr_disabled(False)
