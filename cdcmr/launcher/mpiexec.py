"""Find and run mpiexec, for MPICH or Open MPI.

A launch on a single host is restricted to loopback, so that other hosts cannot reach its sockets.
"""

import os
import shutil
import subprocess
import sys
import sysconfig
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import groupby
from typing import Literal

from cdcmr.errors import InputError, translate_os_error
from cdcmr.launcher.environment import RANK_STARTUP_VARIABLES, build_mpiexec_environment, select_startup_variables
from cdcmr.transport.startup import MPI_INSTALL_HINT
from cdcmr.utils.files import ScratchFile
from cdcmr.utils.processes import describe_exit_code, disable_aslr, kill_process_tree
from cdcmr.utils.timeouts import MPIEXEC_EXIT_TIMEOUT_SECONDS

MAX_LOG_BYTES = 1 << 16
PRELOAD_LIBRARY = os.path.join(os.path.dirname(os.path.abspath(__file__)), "_loopback.abi3.so")
_LOOPBACK_INTERFACE = "lo" if sys.platform == "linux" else "lo0"
# These override the caller's values, which select the transports between hosts.
_LOCAL_TRANSPORTS = {
    "UCX_TLS": "self,posix",  # "sm" would include System V segments, which have mode 660
    "UCX_POSIX_SHM_MIN_SIZE": "0",  # or a small /dev/shm would leave no transport
    "UCX_MEM_EVENTS": "n",  # only RDMA needs these hooks, and installing them takes longer than MPI_Init
    "UCX_WARN_UNUSED_ENV_VARS": "n",
    "UCX_NET_DEVICES": "all",
    "FI_PROVIDER": "tcp,sockets",
    "FI_TCP_IFACE": _LOOPBACK_INTERFACE,
    "FI_SOCKETS_IFACE": _LOOPBACK_INTERFACE,
    "MPIR_CVAR_NOLOCAL": "0",
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self,vader",  # Open MPI 5 accepts "vader" as an alias of "sm"
    "OMPI_MCA_osc": "^ucx",
}
_OPEN_MPI_DEFAULTS = {
    # By default, Open MPI 4 and 5 reject more ranks than cores, and pin each rank to one core.
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
}


class MpiexecProcess:
    """The mpiexec process of one launch. Before `start`, it counts as exited."""

    def __init__(self) -> None:
        self.executable, self._exit_timeout = "mpiexec", MPIEXEC_EXIT_TIMEOUT_SECONDS
        self._process: subprocess.Popen[bytes] | None = None
        self._log = ScratchFile.create_in_memory()

    @property
    def has_exited(self) -> bool:
        return not self._process or self._process.poll() is not None

    @property
    def kill_description(self) -> str | None:
        """A phrase that names the signal that has killed mpiexec, and with it the nodes, or None."""
        exit_code = self._process.poll() if self._process else None
        return describe_exit_code(exit_code) if exit_code and exit_code < 0 else None

    def start(self, launch_id: str, hosts: Sequence[str], driver_address: str | None) -> None:
        """Start mpiexec in a new session, so that Ctrl-C reaches only the driver, which stops the ranks cleanly."""
        command, environment = build_command(hosts, driver_address, [launch_id])
        self.executable = command[0]
        if identify_launcher(self.executable) == "gforker":
            self._exit_timeout = 0
        with disable_aslr(), translate_os_error(f"start {self.executable}"):
            self._process = subprocess.Popen(
                command,
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=self._log.file,
                stderr=self._log.file,
                start_new_session=True,
                umask=0o077,  # for MPI's files; each request sets the caller's umask
            )

    def read_log(self) -> str:
        """Return the output of mpiexec itself."""
        return self._log.read(0, MAX_LOG_BYTES).decode(errors="replace").strip()

    def close(self) -> None:
        """Give mpiexec time to exit after the supervisors, and then kill it together with its ssh processes."""
        if self._process:
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(self._exit_timeout)
            if not self.has_exited:
                kill_process_tree(self._process.pid)
                self._process.wait()
        self._log.close()


def restrict_to_loopback(environment: Mapping[str, str], launcher: str, has_listener: bool) -> dict[str, str]:
    """Return `environment` with the variables that keep `launcher` and the MPI library off external interfaces.

    `has_listener` is True if `launcher` itself opens a TCP listener, which only `_loopback.c` can restrict.
    """
    restricted = {"UCX_LOG_FILE": "stderr", **environment, **_LOCAL_TRANSPORTS}
    restricted.pop("MPIEXEC_USE_PORT", None)  # makes gforker listen on TCP
    if os.path.exists(PRELOAD_LIBRARY):
        restricted["CDCMR_BIND_LOOPBACK"] = "1"
        # LD_PRELOAD splits paths at spaces, so the directory goes in LD_LIBRARY_PATH.
        for name, value in zip(("LD_LIBRARY_PATH", "LD_PRELOAD"), os.path.split(PRELOAD_LIBRARY), strict=True):
            restricted[name] = os.pathsep.join(filter(None, [environment.get(name), value]))
    elif has_listener:
        raise InputError(
            f"{launcher} would accept connections from other hosts, and {os.path.basename(PRELOAD_LIBRARY)}, which "
            "prevents that, was not built; install cdcmr on Linux with a C compiler, use the mpich wheel "
            "(unset CDCMR_MPIEXEC and MPI4PY_LIBMPI), or start the ranks with your own mpirun"
        )
    return restricted


def find_mpiexec(prefers_gforker: bool = False) -> str:
    """Return the mpiexec of the MPI library that mpi4py will load, which prefers that of this Python environment.

    With `prefers_gforker`, MPICH's gforker replaces Hydra where it is installed. It opens no network socket, but it
    often spins instead of exiting after its last child, so its owner must kill it.
    """
    # With two MPIs in one environment, `mpiexec` is the last installed. mpi4py loads MPICH, unless `libmpi` is a link.
    links = (os.path.join(sys.prefix, "lib", name) for name in ("libmpi.so", "libmpi.dylib"))
    is_open_mpi = any(".40" in os.path.basename(os.path.realpath(link)) for link in links)
    scripts_directory = sysconfig.get_path("scripts")
    hydra = None if is_open_mpi else shutil.which("mpiexec.hydra", path=scripts_directory)
    bundled = None if "MPI4PY_LIBMPI" in os.environ else hydra or shutil.which("mpiexec", path=scripts_directory)
    name = os.environ.get("CDCMR_MPIEXEC") or bundled or "mpiexec"
    if not (path := shutil.which(name)):
        raise InputError(f"cannot find {name}. {MPI_INSTALL_HINT}")
    if prefers_gforker and not os.environ.get("CDCMR_MPIEXEC") and identify_launcher(path) == "hydra":
        return shutil.which("mpiexec.gforker", path=os.path.dirname(os.path.realpath(path))) or path
    return path


def build_command(
    hosts: Sequence[str], driver_address: str | None, arguments: Sequence[str]
) -> tuple[list[str], dict[str, str]]:
    """Return the command that starts node k on `hosts[k]`, and its environment.

    `driver_address` is this host's address as seen by the others, or None if all ranks are local.
    """
    launcher = find_mpiexec(prefers_gforker=driver_address is None and not os.path.exists(PRELOAD_LIBRARY))
    launcher_type, environment = identify_launcher(launcher), build_mpiexec_environment()
    if driver_address is None:
        environment = restrict_to_loopback(environment, launcher, has_listener=launcher_type != "gforker")
        options = [] if launcher_type == "gforker" else ["-host", "localhost"]
        if launcher_type == "hydra":
            options += ["-localhost", "127.0.0.1"]
    elif launcher_type == "gforker":
        raise InputError(f"{launcher} cannot start ranks on other hosts; set CDCMR_MPIEXEC to mpiexec.hydra")
    else:
        environment = select_startup_variables(environment)
        slots = ",".join(f"{host}:{len(list(ranks))}" for host, ranks in groupby(hosts))
        options = ["-host", slots, "-wdir", "/"]
        if launcher_type == "hydra":
            options += ["-launcher", "ssh", "-localhost", driver_address]
        else:
            # Without a tree, only this host needs to be able to log in to the others.
            options += ["--mca", "plm_rsh_no_tree_spawn", "1", "--mca", "routed", "direct", "--map-by", "slot"]
            options += [
                argument for name in environment if RANK_STARTUP_VARIABLES.fullmatch(name) for argument in ("-x", name)
            ]
    if launcher_type == "hydra":  # the other ranks must survive a dead one, or the failed rank could not be identified
        options.append("-disable-auto-cleanup")
    module = "fork_server" if driver_address is None and len(hosts) > 1 and sys.platform == "linux" else "node"
    program = [sys.executable, "-P", "-m", f"cdcmr.launcher.{module}", *arguments]
    return [launcher, *options, "-n", str(len(hosts)), *program], _OPEN_MPI_DEFAULTS | environment


def identify_launcher(launcher: str) -> Literal["hydra", "gforker", "other"]:
    """Identify a launcher by its contents, since all are installed as `mpiexec` and may share a directory."""
    with open(launcher, "rb") as file:
        program = file.read()
    if b"hydra_pmi_proxy" in program or b"mpiexec.hydra" in program:  # the second is in a script that wraps it
        return "hydra"
    return "gforker" if b"MPIEXEC_USE_PORT" in program or b"mpiexec.gforker" in program else "other"
