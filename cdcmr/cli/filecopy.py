"""`cdcmr distribute` and `cdcmr collect`."""

import argparse
from dataclasses import fields
from functools import partial
from typing import Any

from cdcmr.cli.arguments import (
    Parser,
    Subparsers,
    add_command,
    add_option,
    add_rank_options,
    choose_progress_style,
    parse_rank_options,
)
from cdcmr.errors import check_minimum, check_range
from cdcmr.io.csv.options import parse_header_option
from cdcmr.launcher.execute import run_on_ranks, start_supervisor
from cdcmr.runtime.auxiliary_outputs import check_auxiliary_output, check_writable
from cdcmr.runtime.cluster_commands import copy_files
from cdcmr.runtime.filecopy import CollectRequest, DistributeRequest
from cdcmr.runtime.layout import RANK_PLACEHOLDER, list_declared_nodes
from cdcmr.spec import Spec
from cdcmr.topology.placement import MAX_NODES
from cdcmr.transport import startup
from cdcmr.utils.units import parse_delimiter

DISTRIBUTE_EXAMPLES = """
  mpirun -n 6 cdcmr distribute --input logs --replicas 3 --output /data/logs --placement logs.yaml
  cdcmr distribute --input records --record-bytes 100 --nodes 4 --output 'disk{rank}' --placement disks.yaml
"""
COLLECT_EXAMPLES = """
  mpirun -n 6 cdcmr collect --input /data/counts --output counts
  cdcmr collect --input 'counts{rank}' --output counts
"""
# The help of the options that mean something else here than in `cdcmr run`.
DISTRIBUTE_HELP = {
    "input": "copy these files, directories or globs, which are on the first node's host",
    "output": "write to this directory on each node; {rank} in its name is replaced by the node's rank",
    "placement": "also write the placement to this file, on every host",
    "replicas": "copy each part of the input to this many nodes (default: 2)",
    "format": "assume this format when splitting files (default: split only plain text, between lines)",
}
COLLECT_HELP = {
    "input": "read from this directory on each node; {rank} in its name is replaced by the node's rank",
    "output": "write to this directory on the first node's host; it may be the input directory",
    "nodes": "collect from this many nodes (default: one for each of --hosts or of mpirun's ranks, and otherwise "
    "for each node's directory)",
}


def add_distribute_parser(subparsers: Subparsers) -> None:
    summary = "copy input from the first host to the nodes' local directories, with replicas"
    parser = add_command(subparsers, "distribute", summary, DISTRIBUTE_EXAMPLES)
    for name, help_text in DISTRIBUTE_HELP.items():
        add_option(parser, name, help=help_text, required=name in ("input", "output"))
    parser.add_argument("--record-bytes", type=int, metavar="N", help="split files between records of this many bytes")
    add_option(parser, "delimiter", type=parse_delimiter)
    add_option(parser, "header", type=parse_header_option)
    for name in ("quoting", "ragged", "row_names", "encoding", "nodes"):
        add_option(parser, name)
    _add_copy_options(parser)
    parser.set_defaults(command=distribute_input)


def add_collect_parser(subparsers: Subparsers) -> None:
    summary = "copy all parts of a job's output from the nodes to the first host"
    parser = add_command(subparsers, "collect", summary, COLLECT_EXAMPLES)
    parser.add_argument("--input", required=True, metavar="DIR", help=COLLECT_HELP["input"])
    add_option(parser, "output", required=True, help=COLLECT_HELP["output"])
    add_option(parser, "nodes", help=COLLECT_HELP["nodes"])
    _add_copy_options(parser)
    parser.set_defaults(command=collect_output)


def _add_copy_options(parser: Parser) -> None:
    add_option(parser, "overwrite", help="replace the data set in the output directory, and conflicting files")
    add_rank_options(parser)
    parser.add_argument("--quiet", action="store_true", help="print only warnings and errors")
    parser.set_defaults(collective=True)


def distribute_input(arguments: argparse.Namespace) -> None:
    if arguments.record_bytes is not None:
        check_minimum("--record-bytes", arguments.record_bytes, 1)
    if arguments.placement and not startup.get_launcher_rank():
        check_writable(arguments.placement)
        check_auxiliary_output(arguments.placement, [arguments.hosts])  # rank 0 checks it against the data
    _run_copy(DistributeRequest, arguments, arguments.nodes)


def collect_output(arguments: argparse.Namespace) -> None:
    node_count = arguments.nodes
    if not (node_count or arguments.hosts or startup.get_launcher_rank()):
        is_per_rank = RANK_PLACEHOLDER in arguments.input
        node_count = len(list_declared_nodes(Spec(job="", input=(arguments.input,)))) if is_per_rank else 1
    _run_copy(CollectRequest, arguments, node_count)


def _run_copy(
    request_type: type[DistributeRequest | CollectRequest], arguments: argparse.Namespace, node_count: int | None
) -> None:
    """Build a request from the flags that are named like its fields, run it on the ranks, and print its summary."""
    if node_count is not None:
        check_range("--nodes", node_count, 1, MAX_NODES)
    hosts, timeouts = parse_rank_options(arguments)
    options: dict[str, Any] = dict(vars(arguments), progress=choose_progress_style(arguments.quiet), timeouts=timeouts)
    start_supervisor(timeouts)
    request = request_type(**{field.name: options[field.name] for field in fields(request_type)})
    summary = run_on_ranks(partial(copy_files, request), node_count, hosts, timeouts)
    if startup.is_reporting_rank() and not arguments.quiet:
        print(summary)
