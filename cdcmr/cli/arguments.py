"""The argument parser, and the options and output helpers that several subcommands share."""

import argparse
import re
import sys
from collections.abc import Callable, Iterable
from typing import Any, NoReturn, TypeAlias

from cdcmr.errors import InputError
from cdcmr.runtime.auxiliary_outputs import check_auxiliary_output, check_overwrite
from cdcmr.spec import DEFAULT_NODE_TIMEOUT, OPTIONS, Timeouts, format_flag
from cdcmr.topology.host_list import parse_hosts
from cdcmr.utils.documents import write_document

Subparsers: TypeAlias = "argparse._SubParsersAction[Parser]"


class Parser(argparse.ArgumentParser):
    """An argument parser that shows `examples` in its help, and raises `InputError` instead of exiting."""

    def __init__(self, examples: str = "", **options: Any) -> None:
        options["allow_abbrev"] = False  # a new flag would make a script's short form ambiguous
        options["formatter_class"] = argparse.RawDescriptionHelpFormatter
        super().__init__(epilog=examples and "examples:" + examples, **options)

    def add_flag(self, usage: str, help: str, **options: Any) -> None:
        """Add a switch such as `--json`, a flag with a value such as `--csv FILE`, or with several, `--nodes K...`.

        `options` go to `add_argument`. The help gains the default, or says that the flag may be repeated.
        """
        name, _, metavar = usage.partition(" ")
        if (default := options.get("default")) not in (None, []):
            help += f" (default: {' '.join(map(str, default)) if isinstance(default, list) else default})"
        if options.get("action") == "append":
            help += " (may be repeated)"
            options["default"] = []
        if metavar.endswith("..."):
            options["nargs"] = "+"
        options |= {"metavar": metavar.removesuffix("...")} if metavar else {"action": "store_true"}
        self.add_argument(name, help=help, **options)

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Parse `args`, with a specific error for several values after a flag that takes one value per use."""
        parsed, unrecognized = super().parse_known_args(args, namespace)
        if unrecognized and not unrecognized[0].startswith("-"):
            actions = self._option_string_actions
            for name, first, second in reversed(re.findall(r"(-\S+) ([^-\s]\S*) ([^-\s]\S*)", " ".join(args or ()))):
                if isinstance(actions.get(name), argparse._AppendAction) and not actions[name].nargs:
                    remedy = f"repeat the flag for each, as in `{name} {first} {name} {second}`"
                    self.error(f"unrecognized arguments: {' '.join(unrecognized)}; {name} takes one value, so {remedy}")
        return parsed, unrecognized

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see `{self.prog} --help`)")


def add_command(
    subparsers: Subparsers, name: str, summary: str, examples: str, command: Callable[..., None] | None = None
) -> Parser:
    """Add the subcommand `name`, and return its parser. `command` is called with the parsed arguments."""
    parser = subparsers.add_parser(name, help=summary, examples=examples)
    parser.description = f"{summary[0].upper()}{summary[1:]}."
    parser.set_defaults(command=command)
    return parser


def add_option(parser: Any, name: str, **overrides: Any) -> None:
    """Add the flag of `OPTIONS[name]`. `overrides` replace its keyword arguments to `add_argument`."""
    option = OPTIONS[name]
    help_text = f"{option.help} (may be repeated)" if option.argparse.get("action") == "append" else option.help
    parser.add_argument(
        *option.flags or [format_flag(name)], **{"dest": name, "help": help_text, **option.argparse, **overrides}
    )


def add_rank_options(parser: Any) -> None:
    """Add the flags of every command that starts ranks."""
    for name in ("hosts", "timeout", "node_timeout"):
        add_option(parser, name)


def parse_rank_options(arguments: argparse.Namespace) -> tuple[tuple[str, ...], Timeouts]:
    """Return the hosts and the timeouts, from the flags of `add_rank_options`."""
    node_timeout = DEFAULT_NODE_TIMEOUT if arguments.node_timeout is None else arguments.node_timeout
    timeouts = Timeouts(arguments.timeout, node_timeout)
    timeouts.validate()
    return parse_hosts(() if arguments.hosts is None else arguments.hosts), timeouts


def add_user_scheme_option(parser: Parser, verb: str) -> None:
    """Add `--scheme FILE`, which appends to `user_schemes`. `verb` says in its help what is done with the scheme."""
    help_text = f"also {verb} your own scheme from this .py file"
    parser.add_flag("--scheme FILE", help_text, dest="user_schemes", action="append")


def choose_progress_style(quiet: bool, verbose: bool = False) -> str:
    """Return the style for `Progress`. A redrawn progress bar would garble the log lines of --verbose."""
    if quiet:
        return "none"
    return "terminal" if sys.stderr.isatty() and not verbose else "lines"


def check_output_file(path: str, kind: str, inputs: Iterable[str | None], overwrite: bool) -> None:
    """Raise `InputError` if writing an output of this `kind` to `path` would replace `inputs` or the user's data."""
    check_auxiliary_output(path, inputs)
    check_overwrite(path, kind, overwrite)


def write_output(path: str | None, text: str) -> None:
    """Write `text` to `path`, or to standard output if there is none. It is UTF-8 regardless of the locale."""
    if path:
        write_document(path, text)
    else:
        sys.stdout.buffer.write(text.encode())
