"""`cdcmr probe`: measure the network between the hosts."""

import argparse
from functools import partial

from cdcmr.cli.arguments import Subparsers, add_command, add_option, add_rank_options, parse_rank_options, write_output
from cdcmr.errors import InputError
from cdcmr.launcher.execute import open_collective_scope, run_on_ranks, start_supervisor
from cdcmr.runtime.auxiliary_outputs import check_auxiliary_output, check_overwrite, check_writable
from cdcmr.runtime.cluster_commands import probe_network
from cdcmr.runtime.layout import format_size_mismatch, load_placement
from cdcmr.transport import startup

EXAMPLES = """
  cdcmr probe --hosts hosts --output network.yaml
  mpirun -n 6 cdcmr probe --placement cluster.yaml --output network.yaml
"""
HEADER = """\
# Measured by `cdcmr probe`. Rates count payload, without headers.
# A link that the rest of the network could not saturate has no limit here. Racks are not detected: add `groups`.
# Unless `multicast` is false, `--scheme auto` may send multicast, which every host on the subnet can read.
"""


def add_probe_parser(subparsers: Subparsers) -> None:
    summary = "measure the network between the hosts, and write a file for --network"
    parser = add_command(subparsers, "probe", summary, EXAMPLES)
    parser.add_flag("--output FILE", "write the network's description to this file (default: standard output)")
    parser.add_flag("--placement FILE", "take the nodes' names from this placement (default: node0, node1, ...)")
    parser.add_flag("--quiet", "do not show progress")
    add_option(parser, "overwrite", help="replace the output file even if it is not an earlier result of the probe")
    add_option(parser, "interface")
    add_rank_options(parser)
    parser.set_defaults(command=run_probe, collective=True)


def run_probe(arguments: argparse.Namespace) -> None:
    """Measure the network between the hosts, and write it as a network file."""
    from cdcmr.topology.network_file import dump_network

    hosts, timeouts = parse_rank_options(arguments)
    start_supervisor(timeouts)
    if startup.get_launcher_rank():
        # Only rank 0 needs the placement file, but its error must reach all ranks.
        with open_collective_scope(timeouts) as abort:
            node_names = _load_node_names(arguments, abort.world.size) if startup.is_reporting_rank() else None
            abort.world.barrier()
    else:
        node_names = _load_node_names(arguments, len(hosts))
    work = partial(probe_network, node_names, arguments.interface, arguments.quiet, timeouts)
    network = run_on_ranks(work, None, hosts, timeouts)
    if startup.is_reporting_rank():
        write_output(arguments.output, HEADER + dump_network(network))


def _load_node_names(arguments: argparse.Namespace, rank_count: int) -> list[str]:
    """Return each rank's node name. Also validate --output, so that a bad path fails before the measurements."""
    if rank_count < 2:
        raise InputError("the probe measures between ranks; start one on each host, with --hosts FILE or with mpirun")
    if arguments.output:
        check_writable(arguments.output)
        check_auxiliary_output(arguments.output, [arguments.placement, arguments.hosts])
        check_overwrite(arguments.output, "probe result", arguments.overwrite)
    if not arguments.placement:
        return [f"node{rank}" for rank in range(rank_count)]
    node_names = [node.name for node in load_placement(arguments.placement).nodes]
    if len(node_names) != rank_count:
        raise InputError(f"{arguments.placement} has {format_size_mismatch(len(node_names), rank_count)}")
    return node_names
