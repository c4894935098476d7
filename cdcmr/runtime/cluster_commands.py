"""Rank-side entry points of the commands that run on a cluster without a job: probe, place scan, distribute, collect.

The command binds all parameters but `comm`, and sends the result to the ranks as `Work`. Every function is collective.
Imports are deferred, because the command's process imports this module and needs none of the ranks' code.
"""

import os
import socket
import sys
from typing import TYPE_CHECKING, Any

from cdcmr.errors import InputError
from cdcmr.runtime.filecopy import CollectRequest, DistributeRequest
from cdcmr.spec import Timeouts
from cdcmr.utils.units import format_count

if TYPE_CHECKING:
    from cdcmr.topology.discovery import NodeDirectory
    from cdcmr.topology.network import Network


def probe_network(
    node_names: list[str] | None, interface: str | None, quiet: bool, timeouts: Timeouts, comm: Any
) -> "Network":
    """Measure the network between the ranks. Only rank 0's `node_names` are used."""
    from cdcmr.runtime.abort import abort_on_failure
    from cdcmr.runtime.probe import run_full_probe

    def print_progress(line: str) -> None:
        if comm.rank == 0 and not quiet:
            print(line, file=sys.stderr, flush=True)

    with abort_on_failure(comm, timeouts) as abort:
        abort.set_node_names(abort.world.broadcast(node_names or abort.node_names))
        abort.begin_phase("probe")
        return run_full_probe(abort.world, abort.node_names, interface, print_progress)


def scan_directories(directories: list[str], timeouts: Timeouts, comm: Any) -> list["NodeDirectory"]:
    """Return every rank's file listing. `directories` has one entry per rank, or a single entry for all ranks."""
    from cdcmr.runtime.abort import abort_on_failure
    from cdcmr.runtime.layout import RANK_PLACEHOLDER
    from cdcmr.topology.discovery import list_node_files

    with abort_on_failure(comm, timeouts) as abort:
        world = abort.world
        abort.begin_phase("scan")
        if len(directories) not in (1, world.size):
            raise InputError(
                "give one directory, or one for each rank, "
                f"not {len(directories)} for {format_count(world.size, 'rank')}"
            )
        directory = directories[world.rank % len(directories)].replace(RANK_PLACEHOLDER, str(world.rank))
        return world.allgather(list_node_files(socket.gethostname(), os.path.abspath(directory)))


def copy_files(request: DistributeRequest | CollectRequest, comm: Any) -> str:
    """Run `distribute` or `collect`, and return the summary line that the command prints."""
    if isinstance(request, DistributeRequest):
        from cdcmr.runtime.filecopy.distribute import distribute_input

        return distribute_input(request, comm)
    from cdcmr.runtime.filecopy.collect import collect_output

    return collect_output(request, comm)
