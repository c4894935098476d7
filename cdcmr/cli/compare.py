"""`cdcmr compare`, and `cdcmr demo`, which is a preset comparison of TeraSort."""

import argparse
import os
import shlex
import sys
import tempfile
from dataclasses import replace
from functools import partial

from cdcmr.cli.arguments import Subparsers, add_command, add_option, add_user_scheme_option, write_output
from cdcmr.cli.run import add_run_options, build_spec
from cdcmr.errors import InputError, JobError
from cdcmr.launcher.execute import check_report_paths, start_supervisor
from cdcmr.planning.schemes import SCHEMES
from cdcmr.spec import AUTO, TRANSPORTS
from cdcmr.topology.placement import Node
from cdcmr.transport import startup

EXAMPLES = """
  cdcmr compare terasort --input data --variants variants.yaml --latex table.tex
  cdcmr compare terasort --input data --nodes 6 --replicas 3 --link-rate 100mbit --html compare.html
  cdcmr compare terasort --input data --nodes 6 --replicas 1 2 3 4 5 --schemes uncoded joint --plot trade-off.pdf
  mpirun -n 6 cdcmr compare terasort --placement cluster.yaml --scheme mine.py --transport mpi multicast --csv runs.csv
  cdcmr compare terasort --input data --nodes 6 --replicas 3 --schemes osct fsct --transport mpi-broadcast mpi-sends
"""

DEMO_RECORDS = 100_000  # 10 MB, so that the demo is short
DEMO_NODES, DEMO_REPLICAS, DEMO_FILES = 6, 3, 12
# Slow uplinks, as at the edge of a network, and one fast node that stores no files.
DEMO_NETWORK = {"up": "20mbit", "down": "200mbit", "nodes": {"hub": {"up": "1gbit", "down": "1gbit"}}}


def add_compare_parser(subparsers: Subparsers) -> None:
    summary = "time a job under each shuffle scheme, beside plain MapReduce"
    parser = add_command(subparsers, "compare", summary, EXAMPLES)
    add = parser.add_flag
    add("--variants FILE", "compare the variants that this YAML file lists, each with its own options")
    add("--schemes SCHEME...", f"compare these schemes, as `run --scheme` takes them (default: {' '.join(SCHEMES)})")
    add_user_scheme_option(parser, "compare")
    add_axis = partial(add, default=[])
    add_axis("--replicas R...", "run with each of these numbers of replicas (default: 2)", dest="replica_counts")
    add_axis("--transport T...", f"run on each of these, of {', '.join(TRANSPORTS)} (default: mpi)", dest="transports")
    add_axis("--waves N...", "run with each of these numbers of waves, or auto (default: 1)", dest="wave_counts")
    add("--repeats N", "time each variant this many times", type=int, default=3)
    add("--baseline NAME", "give speed-ups over the variant of this name (default: uncoded with 1 replica)")
    add("--html FILE", "also write the comparison to this file, as a self-contained web page")
    add("--csv FILE", "also write the comparison to this CSV file, with a row for each variant")
    add("--latex FILE", "also write the table of times to this file, as a LaTeX tabular")
    add("--plot FILE", "also draw the traffic and times in this .svg, .pdf or .png file", action="append")
    add("--panels", "also save each panel of --plot as a separate file, 3.5 inches wide")
    add_option(parser, "output", help="keep the job's output in this directory (default: discard it)")
    add_run_options(parser, ["output", "scheme", "replicas", "transport", "waves", "retries", "checkpoint", "trace"])
    parser.set_defaults(command=compare_schemes, collective=True)


def compare_schemes(arguments: argparse.Namespace) -> None:
    """Run the job in every variant, then print and save the comparison."""
    from cdcmr.launcher.compare import run_comparison
    from cdcmr.report.comparison.model import check_plot_path, get_panel_paths
    from cdcmr.variants import build_variants, list_entries

    _recover_job_argument(arguments)
    for count in arguments.replica_counts:
        if not count.removeprefix("+").isdecimal():
            raise InputError(f"--replicas takes whole numbers from 1, as in `--replicas 1 2 3`, not {count!r}")
    for path in arguments.plot:
        check_plot_path(path)
    panels = get_panel_paths(arguments.plot) if arguments.panels else {}
    schemes = [*(arguments.schemes or SCHEMES), *arguments.user_schemes]
    axes = list(map(int, arguments.replica_counts)), arguments.transports, arguments.wave_counts
    entries = list_entries(arguments.variants, schemes if arguments.schemes or arguments.user_schemes else None, *axes)
    variants = build_variants(entries, partial(build_spec, arguments))
    specs = [variant.spec for variant in variants]
    start_supervisor(timeouts=None)

    documents = {"JSON": arguments.report, "HTML": arguments.html, "CSV": arguments.csv, "LaTeX": arguments.latex}
    outputs = [(path, f"{file_format} comparison") for file_format, path in documents.items()]
    outputs += [(path, "figure") for path in [*dict.fromkeys(arguments.plot), *panels]]
    sources = [arguments.variants, *(path for spec in specs for path in (spec.scheme, spec.placement, spec.network))]
    check_report_paths(specs[0], outputs, arguments.hosts, sources)

    launcher = f"mpirun -n {rank_and_size[1]} " if (rank_and_size := startup.get_launcher_rank()) else ""
    command = launcher + shlex.join(["cdcmr", *sys.argv[1:]])
    comparison = run_comparison(variants, arguments.baseline, arguments.repeats, command, not arguments.quiet)
    if startup.is_reporting_rank():
        if not arguments.quiet:
            print(comparison)
        for file_format, path in documents.items():
            if path:
                comparison.save(path, file_format.lower())
        for path, panel in (dict.fromkeys(arguments.plot) | panels).items():
            comparison.save(path, panel=panel)


def _recover_job_argument(arguments: argparse.Namespace) -> None:
    """Move JOB out of a list of values: in `--replicas 3 terasort`, argparse parses it as a second value."""
    for values, is_valid in (
        (arguments.replica_counts, str.isdecimal),
        (arguments.transports, TRANSPORTS.__contains__),
        (arguments.wave_counts, lambda value: value.isdecimal() or value.lower() == AUTO),
    ):
        if not (arguments.job or arguments.mapper) and len(values) > 1 and not is_valid(values[-1]):
            arguments.job = values.pop()


def add_demo_parser(subparsers: Subparsers) -> None:
    summary = "sort a small data set with and without coding, and compare the times"
    add_command(subparsers, "demo", summary, "\n  cdcmr demo", run_demo)


def run_demo(arguments: argparse.Namespace) -> None:
    """Sort generated records under each scheme on an emulated network, validate them, and print the comparison."""
    from cdcmr import api, tera
    from cdcmr.io.listing import list_directory
    from cdcmr.topology.generators import generate_placement
    from cdcmr.topology.placement_file import dump_placement

    if startup.get_launcher_rank():
        raise InputError("the demo launches its own ranks; run it without mpirun")
    replication = f"each on {DEMO_REPLICAS} random nodes of {DEMO_NODES}"
    print(f"Sorting {DEMO_RECORDS:,} records in {DEMO_FILES} files, {replication}.")
    print("Their uplinks are emulated at 20 Mbit/s. A hub at 1 Gbit/s can relay. There is no multicast.", flush=True)
    with tempfile.TemporaryDirectory(prefix="cdcmr-demo-") as directory:
        data, placement, output = (os.path.join(directory, name) for name in ("data", "placement.yaml", "sorted"))
        tera.generate(data, DEMO_RECORDS, DEMO_FILES)
        generated = generate_placement("random", DEMO_NODES, DEMO_REPLICAS, files=list_directory(data))
        write_output(placement, dump_placement(replace(generated, nodes=(*generated.nodes, Node("hub")))))
        compare = partial(api.compare, network=DEMO_NETWORK, emulate=True, repeats=1, progress=True)
        comparison = compare("terasort", input=data, placement=placement, output=output)
        expected = tera.Summary(DEMO_RECORDS, sum(map(tera.checksum, tera.make_records(0, DEMO_RECORDS))))
        if tera.validate(output) != expected:
            raise JobError("the sorted output does not have the input's records")
    print(f"\n{comparison}")
    print(f"Validated: {DEMO_RECORDS:,} records in order, with the input's checksum {expected.checksum:x}.")
