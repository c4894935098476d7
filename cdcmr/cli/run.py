"""`cdcmr run`, and the options that describe a run, which `cdcmr compare` shares."""

import argparse
from collections.abc import Collection
from typing import Any

from cdcmr.cli.arguments import Parser, Subparsers, add_command, add_option, choose_progress_style
from cdcmr.errors import InputError
from cdcmr.job.definition import Job
from cdcmr.launcher.execute import annotate_errors_after_commit, check_report_paths, execute, start_supervisor
from cdcmr.spec import JOB_SECTION, OPTIONS, SECTIONS, Spec
from cdcmr.transport.startup import is_reporting_rank
from cdcmr.utils.documents import format_json, write_document
from cdcmr.utils.interpreter import check_standard_output

EXAMPLES = """
  cdcmr run wordcount --input logs/ --output counts
  cdcmr run my_job.py --input 'logs/*.gz' --nodes 6 --replicas 3 --param level=ERROR --output out
  cdcmr run --mapper 'cut -d " " -f 1' --reducer 'uniq -c' --input access.log --output hosts
  mpirun -n 6 cdcmr run terasort --placement cluster.yaml --transport multicast --output sorted
"""
STREAMING_COMMANDS = ("mapper", "combiner", "reducer")


def add_run_parser(subparsers: Subparsers) -> None:
    parser = add_command(subparsers, "run", "run a MapReduce job, on this host or on a cluster", EXAMPLES)
    add_option(parser, "output", required=True)
    add_run_options(parser, excluded=["output"])
    parser.set_defaults(command=run_job, collective=True)


def run_job(arguments: argparse.Namespace) -> None:
    """Run the job, then write and print its report."""
    spec = build_spec(arguments, progress=choose_progress_style(arguments.quiet, arguments.verbose))
    start_supervisor(spec.timeouts)
    check_report_paths(spec, [(arguments.report, "report"), (spec.trace, "trace")], hosts_file=arguments.hosts)
    report = execute(spec)
    if is_reporting_rank():
        with annotate_errors_after_commit():
            if arguments.report:
                write_document(arguments.report, format_json(report.to_dict()))
            if not arguments.quiet:
                print(report)
            check_standard_output()


def add_run_options(parser: Parser, excluded: Collection[str]) -> None:
    """Add JOB and the flags of a run, except the options named in `excluded`."""
    bundled = "terasort, wordcount, invindex or gram"
    parser.add_flag("job JOB", f"the job to run: the path of a Python file, or a bundled job ({bundled})", nargs="?")
    parser.add_flag("--report FILE", "also write the report to this file, as JSON")
    parser.add_flag("--quiet", "print only warnings and errors")
    sections = {title: parser.add_argument_group(title) for title in SECTIONS}
    for name, option in OPTIONS.items():
        if name not in excluded:
            add_option(sections[option.section] if option.section else parser, name)
    for name in STREAMING_COMMANDS:
        help_text = f"run this shell command as a Hadoop Streaming {name}, in place of JOB"
        sections[JOB_SECTION].add_argument(f"--{name}", metavar="CMD", help=help_text)
    sections[JOB_SECTION].add_argument(
        "--partitioner", dest="params", action="append", type="mapreduce.job.partitioner.class={}".format,
        metavar="CLASS", help="partition a Streaming job's keys with this Hadoop class; KeyFieldBasedPartitioner "
        "and HashPartitioner are supported",
    )  # fmt: skip


def build_spec(arguments: argparse.Namespace, **overrides: Any) -> Spec:
    """Return the `Spec` that the flags of `add_run_options` describe."""
    commands = {name: getattr(arguments, name) for name in STREAMING_COMMANDS}
    if any(commands.values()) if arguments.job else not (arguments.mapper and arguments.reducer):
        raise InputError("give either JOB, as the first argument, or both --mapper and --reducer, which may be NONE")
    return Spec.parse(vars(arguments), job=arguments.job or Job(**commands), **overrides)
