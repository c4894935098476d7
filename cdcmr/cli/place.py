"""`cdcmr place`: generate a placement, scan the nodes for one, or import one from HDFS."""

import argparse
import os
import sys
from collections.abc import Callable, Iterable
from functools import partial
from itertools import chain

from cdcmr.cli.arguments import (
    Parser,
    Subparsers,
    add_command,
    add_rank_options,
    check_output_file,
    parse_rank_options,
    write_output,
)
from cdcmr.errors import InputError
from cdcmr.io.listing import list_directory
from cdcmr.launcher.execute import run_on_ranks, start_supervisor
from cdcmr.runtime.cluster_commands import scan_directories
from cdcmr.topology import generators
from cdcmr.topology.placement import Placement
from cdcmr.transport import startup

EXAMPLES = """
  cdcmr place symmetric --nodes 6 --replicas 3 --input data --output cluster.yaml
  cdcmr place resolvable --nodes 30 --replicas 3 --output many.yaml
  cdcmr place groups --nodes 8 --replicas 4 --input data --output groups.yaml
  cdcmr place random --nodes 4 --replicas 2 --files 100 --capacities 2 2 1 1
  mpirun -n 6 cdcmr place scan /data/logs --output cluster.yaml
  hdfs fsck /logs -files -blocks -locations | cdcmr place hdfs /dev/stdin --output hdfs.yaml
"""
GENERATOR_SUMMARIES = {
    "symmetric": "give every set of R nodes an equal share of the files",
    "resolvable": "use far fewer sets of nodes than symmetric does, for a coding gain of R - 1 in place of R",
    "groups": "give each of K / R groups of R nodes one share of the files, which suits aggregation jobs",
    "random": "put each file on R random nodes",
    "ring": "put each file on R neighbouring nodes of a ring",
}


def add_place_parser(subparsers: Subparsers) -> None:
    parser = add_command(subparsers, "place", "write a placement, which says which nodes hold each file", EXAMPLES)
    kinds = parser.add_subparsers(title="kinds", metavar="KIND", required=True)

    def add_kind(name: str, summary: str, command: Callable[..., None]) -> Parser:
        """Add the subcommand for a kind of placement, with the examples that use it, and return its parser."""
        examples = "".join(f"\n{line}" for line in EXAMPLES.splitlines() if f"place {name}" in line)
        kind = add_command(kinds, name, summary, examples, command)
        kind.add_flag("--output FILE", "write the placement to this file (default: standard output)")
        kind.add_flag("--overwrite", "replace the output file even if it is not a placement that cdcmr wrote")
        return kind

    for name, summary in GENERATOR_SUMMARIES.items():
        kind = add_kind(name, summary, partial(generate_placement, name))
        add = kind.add_flag
        add("--nodes K", "place the files on this many nodes", type=int, required=True)
        add("--replicas R", "put each file on this many nodes", type=int, required=True)
        add("--reducers S", "run each reduce function on this many nodes", type=int, default=1)
        add("--functions Q", "use this many reduce functions (default: one for each set of S nodes)", type=int)
        add("--capacities C...", "give each node this relative share of the data (default: equal shares)", type=float)
        add("--seed SEED", "seed the choices of a random placement with this number", type=int, default=0)
        files = kind.add_mutually_exclusive_group()
        files.add_argument("--files", type=int, metavar="N", help="place this many synthetic files, named w0, w1, ...")
        files.add_argument("--input", metavar="DIR", help="place the files of this directory, with their sizes")

    summary = "list the files that each node already has, and treat files of the same name as replicas"
    kind = add_kind("scan", summary, scan_placement)
    kind.add_flag(
        "directories DIR...",
        "the directories to list, one for each node; with --hosts or mpirun, give one directory for all nodes, in "
        "which {rank} is replaced by the node's rank",
    )
    add_rank_options(kind)
    kind.set_defaults(collective=True)

    kind = add_kind("hdfs", "import the locations of files that are stored in HDFS", import_hdfs_placement)
    kind.add_flag("fsck FILE", "a file with the output of `hdfs fsck PATH -files -blocks -locations`")


def generate_placement(kind: str, arguments: argparse.Namespace) -> None:
    """Write a symmetric, resolvable, groups, random or ring placement."""
    from cdcmr.planning.cells import check_cell_count

    files = arguments.files if arguments.input is None else list_directory(arguments.input, require_complete=True)
    options = {name: getattr(arguments, name) for name in ("reducers", "functions", "capacities", "seed")}
    placement = generators.generate_placement(kind, arguments.nodes, arguments.replicas, files=files, **options)
    if kind == "groups" and arguments.nodes % arguments.replicas:
        sizes = sorted({len(group) for group in generators.make_groups(arguments.nodes, arguments.replicas)})
        _print_warning(
            f"{arguments.nodes} nodes do not divide into groups of {arguments.replicas}, so the rest join the groups, "
            f"and each file has {' or '.join(map(str, sizes))} replicas"
        )
    if arguments.capacities and (
        warning := generators.describe_unmet_capacities(placement, arguments.capacities, kind)
    ):
        _print_warning(warning)
    if warning := placement.describe_empty_nodes():
        _print_warning(f"{warning}; `cdcmr distribute` splits files")
    try:
        check_cell_count(len(set(placement.holders.values())), len(set(placement.reducers)))
    except InputError as error:
        _print_warning(f"this placement is too large to plan: {error}")
    inputs = [] if arguments.input is None else [os.path.join(arguments.input, name) for name in placement.holders]
    _write_placement(placement, arguments, inputs)


def scan_placement(arguments: argparse.Namespace) -> None:
    """Write the placement of the files that are in the nodes' directories now."""
    from cdcmr.topology.discovery import build_placement_from_listings, list_node_files

    hosts, timeouts = parse_rank_options(arguments)
    start_supervisor(timeouts)
    if hosts or startup.get_launcher_rank():
        listings = run_on_ranks(partial(scan_directories, arguments.directories, timeouts), None, hosts, timeouts)
    else:
        listings = [list_node_files("", os.path.abspath(directory)) for directory in arguments.directories]
    placement = build_placement_from_listings(listings)
    if startup.is_reporting_rank():
        scanned = (os.path.join(listing.root, name) for listing in listings for name in listing.sizes)
        _write_placement(placement, arguments, chain([arguments.hosts], scanned))


def import_hdfs_placement(arguments: argparse.Namespace) -> None:
    """Write the placement of HDFS's blocks, from the output of `hdfs fsck`."""
    from cdcmr.topology.hdfs import parse_fsck
    from cdcmr.utils.documents import read_document

    placement, warnings = parse_fsck(read_document(arguments.fsck), arguments.fsck)
    for warning in warnings:
        _print_warning(warning)
    _write_placement(placement, arguments, [arguments.fsck])


def _write_placement(placement: Placement, arguments: argparse.Namespace, inputs: Iterable[str | None]) -> None:
    """Write a placement to `arguments.output`, which must be none of the `inputs`, or else to standard output."""
    from cdcmr.topology.placement_file import dump_placement

    if arguments.output:
        check_output_file(arguments.output, "placement", inputs, arguments.overwrite)
    write_output(arguments.output, dump_placement(placement))


def _print_warning(message: str) -> None:
    print(f"cdcmr: warning: {message}", file=sys.stderr)
