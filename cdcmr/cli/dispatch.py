"""Parse the arguments, run the subcommand, and report its error and exit status."""

import argparse
import signal
import sys
from importlib import import_module

from cdcmr.cli.arguments import Parser
from cdcmr.errors import Error, JobError
from cdcmr.transport import startup
from cdcmr.utils.interpreter import check_standard_output, wrap_standard_stream
from cdcmr.version import VERSION

# The module in `cdcmr.cli` that has each subcommand's `add_NAME_parser`, in the order of --help.
SUBCOMMANDS = {
    "demo": "compare",
    "run": "run",
    "compare": "compare",
    "plan": "plan",
    "probe": "probe",
    "place": "place",
    "distribute": "filecopy",
    "collect": "filecopy",
    "sweep": "sweep",
    "teragen": "tera",
    "teravalidate": "tera",
}
EXAMPLES = """
  cdcmr demo
  cdcmr run wordcount --input logs/ --output counts
  mpirun -n 6 cdcmr run terasort --input data --replicas 3 --output sorted
  cdcmr plan configs/toy.yaml --explain
"""


def run_command_line() -> int:
    """Run the subcommand that `sys.argv` names, and return the exit status."""
    sys.stdout, sys.stderr = wrap_standard_stream(sys.stdout), wrap_standard_stream(sys.stderr)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        arguments = build_parser(*sys.argv[1:2]).parse_args()
        if arguments.collective or startup.is_reporting_rank():
            arguments.command(arguments)
        check_standard_output()
        _prepare_exit(0)
    except (Error, KeyboardInterrupt) as error:
        return _report_error(error)
    except MemoryError:
        remedy = "raise this process's limit (`ulimit -v`), or give a smaller input"
        return _report_error(JobError(f"ran out of memory; {remedy}"))
    return 0


def build_parser(first_argument: str | None = None) -> argparse.ArgumentParser:
    """Return the parser. If `first_argument` names a subcommand, only that one is imported and added."""
    parser = Parser(prog="cdcmr", description="MapReduce on MPI with a coded shuffle.", examples=EXAMPLES)
    parser.add_argument("--version", action="version", version=f"cdcmr {VERSION}")
    parser.set_defaults(collective=False)  # under mpirun, a collective command runs on all ranks
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in [first_argument] if first_argument in SUBCOMMANDS else SUBCOMMANDS:
        getattr(import_module(f"cdcmr.cli.{SUBCOMMANDS[name]}"), f"add_{name}_parser")(subparsers)
    return parser


def _report_error(error: Error | KeyboardInterrupt) -> int:
    """Print `error` once, and return its exit status. Under mpirun, all ranks call this with the same error."""
    cause = error if isinstance(error, Error) else JobError("interrupted")
    _prepare_exit(cause.status)
    if startup.is_reporting_rank():
        message = "; ".join([str(cause), *getattr(error, "__notes__", ())])
        print(f"cdcmr: error: {message}", file=sys.stderr, flush=True)
    if startup.get_launcher_rank():
        startup.exit_rank(cause.status)
    return cause.status


def _prepare_exit(status: int) -> None:
    """Remove the signal handlers, and send the exit `status` to the supervisor if there is one.

    A later signal must not print a traceback. After a success it is ignored, unless a supervisor can report it.
    """
    for signal_number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(signal_number, signal.SIG_DFL if status or startup.get_launcher_rank() else signal.SIG_IGN)
    if startup.get_launcher_rank():
        from cdcmr.runtime.supervisor_client import announce_exit

        announce_exit(status)
