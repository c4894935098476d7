"""`cdcmr plan`: predict the traffic and time of a placement's shuffle."""

import argparse
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout

from cdcmr.cli.arguments import Subparsers, add_command, add_option, add_user_scheme_option
from cdcmr.errors import Error, InputError, JobError
from cdcmr.planning.schemes import DEFAULT_BUDGET
from cdcmr.utils.documents import format_json

EXAMPLES = """
  cdcmr plan configs/example2.yaml --explain
  cdcmr plan cluster.yaml --verify --json
  cdcmr plan configs/hub-k6-r3.yaml --network configs/networks/hub.yaml --bytes 120000000
  cdcmr plan --nodes 200 --replicas 5
  cdcmr plan --nodes 16 --network configs/networks/shared.yaml --bytes 12G --map-rate 10M
"""


def add_plan_parser(subparsers: Subparsers) -> None:
    summary = "predict the traffic and time of a placement's shuffle, without running a job"
    parser = add_command(subparsers, "plan", summary, EXAMPLES, print_plan)
    add = parser.add_flag
    add("placement FILE", "a YAML file that says which nodes hold each input file", nargs="?")
    add("--nodes K", "in place of FILE, use the closed forms for a symmetric placement on K nodes", type=int)
    add("--replicas R", "with --nodes, map each file on R nodes (default with --map-rate: the best R)", type=int)
    add("--reducers S", "with --nodes, run each reduce function on S nodes (default: 1)", type=int)
    add("--network FILE", "read the links' rates from this YAML file, and also predict seconds")
    add("--bytes N", "with --network, assume this size for all intermediate values (default: that of the files)")
    add("--map-rate RATE", "with --nodes and --bytes, predict each R if a node maps values at this rate, such as 50M")
    add("--explain", "show the loads' derivation: each round of osct and fsct, and each group in which joint codes")
    add("--verify", "prove with the galois library that every node can decode its messages")
    add("--json", "print JSON in place of tables")
    add_user_scheme_option(parser, "analyse")
    assign_help = "say which nodes reduce: fixed follows the placement, and planned lets cdcmr choose (default: fixed)"
    add_option(parser, "assign", default="fixed", help=assign_help)
    add_option(parser, "uncoded_fallback")
    add_option(parser, "plan_budget", default=DEFAULT_BUDGET)


def print_plan(arguments: argparse.Namespace) -> None:
    """Print a placement's predicted loads, as tables or as JSON."""
    from cdcmr import api
    from cdcmr.report.plan_view import format_plan_text

    if arguments.placement is None and (arguments.explain or arguments.verify):
        raise InputError("--explain and --verify need a placement file; `cdcmr place symmetric` writes one")
    names = ("nodes", "replicas", "reducers", "map_rate", "network", "bytes", "assign", "uncoded_fallback")
    options = {name: getattr(arguments, name) for name in names}
    # With --json, the output of a user's scheme must not corrupt standard output.
    with translate_scheme_errors(arguments.user_schemes), redirect_stdout(sys.stderr if arguments.json else sys.stdout):
        analysis = api.plan(arguments.placement, budget=arguments.plan_budget, scheme=arguments.user_schemes, **options)
        fields = analysis.to_dict()
        if arguments.verify:
            fields["verified"] = analysis.verify()
        if arguments.explain:
            fields["rounds"] = list(analysis.explain())
            fields["joint"] = analysis.explain_joint()
    if arguments.json:
        print(format_json(fields), end="")
    else:
        print(analysis if arguments.placement is None else format_plan_text(fields))


@contextmanager
def translate_scheme_errors(scheme_files: Sequence[str], location: str = "") -> Iterator[None]:
    """Convert an exception from the user's `scheme_files` to a `JobError`, and add `location` to every error."""
    from cdcmr.planning.scheme_api import format_user_traceback

    try:
        yield
    except Error as error:
        if not location:
            raise
        error_type = InputError if isinstance(error, InputError) else JobError
        raise error_type(f"{error} (at {location})") from None
    except (Exception, SystemExit) as error:
        if traceback := format_user_traceback(error, scheme_files):
            suffix = f" at {location}" if location else ""
            raise JobError(f"a scheme of your own failed{suffix}\n{traceback}") from None
        raise
