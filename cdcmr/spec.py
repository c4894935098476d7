"""`Spec`, the immutable description of a run, which the command line, the launcher and the ranks all read.

Each option is declared once, as a field of `Spec`. Its flag, its keyword, their help texts and the check that all ranks
agree on it are derived from that declaration. This module is light to import: a launcher needs no NumPy.
"""

import codecs
import inspect
import os
import re
import time
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, fields
from functools import cache, partial
from math import inf
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from cdcmr.errors import InputError, check_choice, check_minimum, check_range
from cdcmr.io.csv.options import QUOTING_STYLES, parse_header_option
from cdcmr.job.context import Settings
from cdcmr.job.definition import ENCODING_ERRORS, FORMATS, OUTPUT_FORMATS, Job
from cdcmr.job.parameters import format_parameter
from cdcmr.planning.schemes import DEFAULT_BUDGET, DEFAULT_SCHEME, SCHEMES, SchemeChoice, parse_scheme_choice
from cdcmr.serialization.snapshot.model import Snapshot
from cdcmr.topology.host_list import parse_hosts
from cdcmr.topology.placement import MAX_NODES
from cdcmr.utils.timeouts import HEARTBEAT_TIMEOUT_FRACTION, MIN_STARTUP_TIMEOUT_SECONDS
from cdcmr.utils.units import format_count, parse_delimiter, parse_rate, parse_size

AUTO = "auto"
TRANSPORTS = ("mpi", "mpi-broadcast", "mpi-sends", "multicast")
MULTICAST_OPTIONS = ("interface", "group", "port", "max_rate")
DEFAULT_NODES = 4  # `runtime.layout.apply_local_defaults` replaces these two where coding cannot pay
DEFAULT_REPLICAS = 2
MIN_MEMORY = 1 << 20
MAX_WORKERS = 1024
MAX_WAVES = 256
DEFAULT_NODE_TIMEOUT = 30.0
MIN_NODE_TIMEOUT, MAX_NODE_TIMEOUT = 1, 10**6

# The sections of the command's help.
INPUT_SECTION = "input and placement"
JOB_SECTION = "the job"
SHUFFLE_SECTION = "the shuffle"
LIMITS_SECTION = "limits"
FAILURES_SECTION = "failures"
SECTIONS = (INPUT_SECTION, JOB_SECTION, SHUFFLE_SECTION, LIMITS_SECTION, FAILURES_SECTION)

_OPTIONS_PLACEHOLDER = "    {options}\n"  # a line of the docstring's Args section
_DOCSTRING_WIDTH = 110  # help() indents a method's docstring further

Function = TypeVar("Function", bound=Callable[..., object])


class Timeouts(NamedTuple):
    """The timeouts of a run or another command on ranks, in seconds."""

    timeout: float | None = None  # of the whole command
    node_timeout: float = DEFAULT_NODE_TIMEOUT  # a lost node is reported within this time

    @property
    def heartbeat_timeout(self) -> float:
        """The seconds after which a node without heartbeats, or a stopped process, counts as lost."""
        return HEARTBEAT_TIMEOUT_FRACTION * self.node_timeout

    @property
    def rendezvous_timeout(self) -> float:
        """The seconds that cdcmr's processes wait for each other where there are no heartbeats."""
        return max(self.node_timeout, MIN_STARTUP_TIMEOUT_SECONDS)

    def compute_deadline(self) -> float:
        """Return the `time.monotonic` deadline of a command that starts now."""
        return time.monotonic() + (self.timeout or inf)

    def validate(self) -> None:
        if self.timeout is not None:
            check_minimum("--timeout", self.timeout, 0.1)
        if not MIN_NODE_TIMEOUT <= self.node_timeout <= MAX_NODE_TIMEOUT:
            raise InputError(
                f"--node-timeout must be from {MIN_NODE_TIMEOUT} to {MAX_NODE_TIMEOUT:,} s, not {self.node_timeout}"
            )


class LostNode(NamedTuple):
    """A node that an earlier attempt has lost. The field names are keys of the report."""

    node: str
    how: str
    phase: str
    time: str
    seconds: float  # since the run began


class Option(NamedTuple):
    """The declaration of a field of `Spec` that users set."""

    help: str  # a phrase that suits both the flag's --help and the keyword's docstring
    section: str | None  # of the command's help
    argparse: Mapping[str, Any]  # keywords of `add_argument`
    keyword_help: str = ""  # a further sentence for the docstring, if the keyword takes more than the flag does
    parse: Callable[[Any], Any] | None = None  # converts the flag's or the keyword's argument
    must_match: bool = False  # all ranks must have the same value. Paths are compared separately
    flags: tuple[str, ...] = ()  # if they are not the option's own name


def declare_option(help: str, section: str | None = None, default: Any = None, **keywords: Any) -> Any:
    """Return a dataclass field with an `Option` in its metadata. `keywords` are its fields, or go to `add_argument`."""
    own_fields = {name: keywords.pop(name) for name in Option._field_defaults if name in keywords}
    argparse = keywords | ({"action": "store_true"} if default is False else {})
    metadata = {"option": Option(help, section, argparse, **own_fields)}
    if default == {}:
        return field(default_factory=dict, metadata=metadata)
    return field(default=default, metadata=metadata)


def format_flag(name: str) -> str:
    """Return the flag of an option, such as `--max-rate` for `max_rate`."""
    return "--" + name.replace("_", "-")


def _parse_paths(value: Any) -> tuple[str, ...]:
    return tuple(str(os.fspath(path)) for path in ([value] if isinstance(value, str | os.PathLike) else value))


def _parse_names(value: Any) -> tuple[str, ...]:
    return tuple(map(str, [value] if isinstance(value, str | int) else value))


def parse_path_or_dict(value: Any) -> str | dict[str, Any]:
    return dict(value) if isinstance(value, Mapping) else str(os.fspath(value))


def _parse_params(value: Mapping[str, object] | Iterable[str]) -> dict[str, str]:
    if isinstance(value, Mapping):
        return {name: format_parameter(value) for name, value in value.items()}
    params = {}
    for text in value:
        key, equals, params[key] = text.partition("=")
        if not (key and equals):
            raise InputError(f"--param must be KEY=VALUE, not {text!r}")
    return params


def parse_scheme(value: Any) -> SchemeChoice:
    return parse_scheme_choice(value, (*SCHEMES, AUTO))


def _parse_auto_or_count(name: str, minimum: int, maximum: int, value: Any) -> int | str:
    text = str(value).strip().lower()
    if text == AUTO:
        return AUTO
    if not (text.isdecimal() and len(text) < 10 and minimum <= int(text) <= maximum):
        raise InputError(f"{name} must be auto, or a whole number from {minimum} to {maximum:,}, not {value!r}")
    return int(text)


parse_workers = partial(_parse_auto_or_count, "--workers", 0, MAX_WORKERS)
parse_waves = partial(_parse_auto_or_count, "--waves", 1, MAX_WAVES)


@dataclass(frozen=True, kw_only=True)
class Spec:
    """All that a run is asked to do: the fields that cdcmr sets, and then the options that users set."""

    job: str | Job
    shared: object = field(default=None, repr=False, compare=False)  # for `context.shared`
    snapshot: Snapshot | None = None  # of the job, the scheme and `shared`, if a launcher has sent them
    is_single_replica: bool = False  # the baseline of `compare`
    is_compared: bool = False  # import what any scheme needs before the clock starts, and report the run's setting
    timed_runs: str | None = None  # in the warm-up of `compare`: its repeats and variants, for the ranks to agree on
    is_fitted_to_cores: bool = False  # by `auto`: one rank for each core, with the input split as for DEFAULT_NODES
    has_default_scheme: bool = False  # the user has not given `scheme`
    has_local_defaults: bool = False  # `runtime.layout.apply_local_defaults` has chosen one replica
    progress: str = "none"  # or "lines" or "terminal"
    run_id: str | None = None  # names the attempt's staging directory. Without one, the ranks generate it
    lost_nodes: tuple[LostNode, ...] = ()  # in earlier attempts. They are among `exclude`
    launcher_removes_state: bool = False  # it needs the checkpoint if a node is lost at the very end

    # fmt: off
    # Without an output, a run is only measured, and writes to a temporary directory.
    output: str | None = declare_option(
        "write the result to this directory, as part-00000, part-00001, ... and then _SUCCESS; with {rank} in its "
        "name, each node writes to a directory of its own", parse=os.fspath, metavar="DIR")
    output_format: str | None = declare_option(
        "write the output in this format (default: pairs, which is a key<TAB>value line for each pair, or csv for a "
        "job with map_table)", must_match=True, choices=OUTPUT_FORMATS)
    overwrite: bool = declare_option(
        "replace an earlier result in the output directory, and an unrelated file at the path of a report",
        default=False, must_match=True)
    verbose: bool = declare_option(
        "log what each node does, with the time, to standard error", default=False)

    input: tuple[str, ...] = declare_option(
        "read these files, directories or globs. A single directory with {rank} in its name stands for each node's "
        "own directory. With --placement, give the directory that has the placement's files",
        INPUT_SECTION, default=(), parse=_parse_paths, nargs="+", action="extend", metavar="PATH",
        keyword_help="A `Report` stands for that run's output.")
    placement: str | Mapping[str, Any] | None = declare_option(
        "read from this YAML file which nodes hold each input file (default: split the input and place it evenly)",
        INPUT_SECTION, parse=parse_path_or_dict, metavar="FILE",
        keyword_help="A dict of the file's shape may stand for the file.")
    hosts: tuple[str, ...] = declare_option(
        "start one node on each host that this file lists, through ssh",
        INPUT_SECTION, default=(), parse=parse_hosts, metavar="FILE",
        keyword_help="A list of host names may stand for the file.")
    nodes: int | None = declare_option(
        "use this many nodes, each of which is one MPI process (default: one for each of --hosts or of mpirun's "
        f"ranks; otherwise up to one for each core, or {DEFAULT_NODES} if an option asks for coding)",
        INPUT_SECTION, must_match=True, type=int, metavar="K")
    replicas: int | None = declare_option(
        "map each part of the input on this many nodes; more replicas cost map time and shrink the shuffle (default: "
        f"{DEFAULT_REPLICAS}, or 1 on one host if no option names nodes, a scheme, a network or a transport)",
        INPUT_SECTION, must_match=True, type=int, metavar="R")
    functions: int | None = declare_option(
        "divide the keys among this many reduce functions, each of which writes one output file (default: one for "
        f"each node, or for each set of --reducers nodes; at least {DEFAULT_NODES} if cdcmr chooses the nodes)",
        INPUT_SECTION, must_match=True, type=int, metavar="Q")
    reducers: int | None = declare_option(
        "run each reduce function on this many nodes (default: 1, unless the job sets its own)",
        INPUT_SECTION, must_match=True, type=int, metavar="S")
    exclude: tuple[str, ...] = declare_option(
        "run without this node, given by its name or its rank",
        INPUT_SECTION, default=(), parse=_parse_names, must_match=True, action="append", metavar="NODE",
        keyword_help="A list excludes several nodes.")
    format: str | None = declare_option(
        "read the input in this format. The mapper gets lines from text, dicts from csv, jsonl and parquet, and an "
        "earlier job's keys and values from pairs (default: text, unless the job sets its own)",
        INPUT_SECTION, must_match=True, choices=FORMATS)
    delimiter: str | None = declare_option(
        "split CSV rows at this delimiter: comma, semicolon, tab or any one character (default: detect it in each "
        "file)", INPUT_SECTION, parse=parse_delimiter, must_match=True)
    header: int | str | None = declare_option(
        "take a CSV file's column names from the line with this number, or give none to number the columns (default: "
        "the first line below any title)", INPUT_SECTION, parse=parse_header_option, must_match=True, metavar="LINE")
    quoting: str | None = declare_option(
        "read CSV quotes in this way: doubled expects a quote inside a cell to be written twice, backslash expects a "
        "backslash before it, and none reads quotes as text (default: doubled, but stop if they look unescaped)",
        INPUT_SECTION, must_match=True, choices=QUOTING_STYLES)
    ragged: bool = declare_option(
        "accept CSV rows of the wrong length: fill short ones, keep the extra cells of long ones, and count both "
        "(default: stop with an error)", INPUT_SECTION, default=False, must_match=True)
    row_names: bool = declare_option(
        "read CSV whose header has no cell for the first column, as R writes row names",
        INPUT_SECTION, default=False, must_match=True)
    encoding: str | None = declare_option(
        "decode text with this encoding, unless it starts with a byte-order mark (default: utf-8)",
        INPUT_SECTION, must_match=True)
    encoding_errors: str | None = declare_option(
        "replace or skip bytes that cannot be decoded, and count them (default: strict, which stops with an error)",
        INPUT_SECTION, must_match=True, choices=ENCODING_ERRORS)
    split: int | None = declare_option(
        "split input files only at multiples of this size, such as 64M (default: anywhere, or at multiples of 128M "
        "for a Hadoop Streaming mapper)", INPUT_SECTION, parse=parse_size, must_match=True, metavar="SIZE")

    params: Mapping[str, str] = declare_option(
        "pass settings to the job, which finds them in cdcmr.context.params; Hadoop Streaming's options are set in "
        "this way too",
        JOB_SECTION, default={}, parse=_parse_params, flags=("--param", "-D"), action="append", metavar="KEY=VALUE",
        keyword_help="Give a dict, whose values reach the job as strings.")

    scheme: SchemeChoice = declare_option(
        f"shuffle with this scheme: {', '.join(SCHEMES)}, or a .py file of your own. Or give auto, which also chooses "
        "the replicas, the transport and compression, and the number of nodes if nothing else sets it (default: "
        f"{DEFAULT_SCHEME})",
        SHUFFLE_SECTION, default=DEFAULT_SCHEME, parse=parse_scheme,
        keyword_help="A function that takes a `Shuffle` is a scheme too.")
    uncoded_fallback: bool = declare_option(
        "let osct and fsct send a round uncoded where that is cheaper (default: follow the paper's formulas)",
        SHUFFLE_SECTION, default=False, must_match=True)
    network: str | Mapping[str, Any] | None = declare_option(
        "read the links' rates from this YAML file, and plan for the shortest shuffle on that network (default: plan "
        "for the fewest bytes)",
        SHUFFLE_SECTION, parse=parse_path_or_dict, metavar="FILE",
        keyword_help="A dict of the file's shape may stand for the file.")
    emulate: bool = declare_option(
        "slow the shuffle down to the rates and delays of --network, on one host and without IP multicast",
        SHUFFLE_SECTION, default=False, must_match=True)
    assign: str | None = declare_option(
        "say which nodes run each reduce function: fixed follows the placement, and planned lets cdcmr choose "
        "(default: fixed, although --scheme auto may plan them)",
        SHUFFLE_SECTION, must_match=True, choices=("fixed", "planned"))
    plan_budget: float = declare_option(
        "spend about this many seconds at most on planning a shuffle, and then use a cheaper method (default: "
        f"{DEFAULT_BUDGET:g})", SHUFFLE_SECTION, default=DEFAULT_BUDGET, type=float, metavar="SECONDS")
    transport: str | None = declare_option(
        "send a message that has several receivers in this way: by MPI's broadcast, by a send to each, or by IP "
        "multicast (default: mpi, which broadcasts for osct and fsct without --network, and otherwise sends)",
        SHUFFLE_SECTION, must_match=True, choices=TRANSPORTS)
    waves: int | str | None = declare_option(
        "shuffle in this many waves, while workers map the later ones; auto takes what suits the input and the "
        "memory (default: 1, although --scheme auto uses waves where they pay)",
        SHUFFLE_SECTION, parse=parse_waves, must_match=True, metavar="N")
    schedule: str | None = declare_option(
        "with serial, let only one coding cluster (a set of nodes), round and sender send at a time (default: "
        "parallel)", SHUFFLE_SECTION, must_match=True, choices=("parallel", "serial"))
    trace: str | None = declare_option(
        "write a CSV row for each message to this file, with its round, nodes, bytes and times",
        SHUFFLE_SECTION, parse=os.fspath, metavar="FILE")
    interface: str | None = declare_option(
        "send multicast through this network interface (default: the one that routes to the group, or loopback on "
        "one host)", SHUFFLE_SECTION, metavar="NAME")
    group: str | None = declare_option(
        "send multicast to this IPv4 group address (default: a random one in 239.255.0.0/16)",
        SHUFFLE_SECTION, metavar="ADDRESS")
    port: int | None = declare_option(
        "send multicast to this UDP port (default: a free one)", SHUFFLE_SECTION, type=int)
    compress: str | None = declare_option(
        "compress the intermediate values with this method before the shuffle (default: none)",
        SHUFFLE_SECTION, must_match=True, choices=("none", "zstd"))
    max_rate: float | None = declare_option(  # bytes a second, as all rates
        "limit each multicast sender to this rate, such as 200mbit", SHUFFLE_SECTION, parse=parse_rate, metavar="RATE")
    link_rate: float | None = declare_option(
        "slow the shuffle down as if all nodes shared one link of this rate, such as 100mbit",
        SHUFFLE_SECTION, parse=parse_rate, must_match=True, metavar="RATE")

    workers: int | str | None = declare_option(
        "map and reduce in this many processes on each node; auto uses the node's share of the host's cores, and 0 "
        "uses the node's own process (default: 0, or 1 with waves, or auto with --scheme auto)",
        LIMITS_SECTION, parse=parse_workers, metavar="N")
    memory: int | None = declare_option(
        "keep the data of each node and its workers within this much memory, such as 512M, and spill the rest to "
        "disk", LIMITS_SECTION, parse=parse_size, must_match=True, metavar="SIZE")
    scratch: str | None = declare_option(
        "spill data that does not fit in memory to this directory (default: the system's temporary directory)",
        LIMITS_SECTION, parse=os.fspath, metavar="DIR")
    timeout: float | None = declare_option(
        "stop after this many seconds, and name the node that has stalled (default: no limit)",
        LIMITS_SECTION, type=float, metavar="SECONDS")
    node_timeout: float = declare_option(
        "report a node that is dead, frozen or unreachable within this many seconds (default: "
        f"{DEFAULT_NODE_TIMEOUT:g})",
        FAILURES_SECTION, default=DEFAULT_NODE_TIMEOUT, must_match=True, type=float, metavar="SECONDS")
    retries: int = declare_option(
        "after losing nodes, continue without them up to this many times, and keep what the others have done "
        "(default: 0)", FAILURES_SECTION, default=0, type=int, metavar="N")
    checkpoint: str | None = declare_option(
        "keep each node's state in this directory, so that repeating an interrupted run resumes it",
        FAILURES_SECTION, parse=os.fspath, metavar="DIR")
    # fmt: on

    @classmethod
    def parse(cls, values: Mapping[str, Any], **parsed_fields: Any) -> "Spec":
        """Build a spec from the unparsed options among `values`, in which None means the default."""
        return cls(**_parse_options(values) | parsed_fields, has_default_scheme=values.get("scheme") is None)

    def __post_init__(self) -> None:
        if self.placement is None and not self.input:
            raise InputError("give the input, with --input PATH or --placement FILE")
        for name, kind in ("output", "directory"), ("trace", "file"), ("checkpoint", "directory"):
            if getattr(self, name) == "":
                raise InputError(f"{format_flag(name)} must name a {kind}")
        checkpoint = self.checkpoint and Path(os.path.abspath(self.checkpoint))
        if checkpoint and self.output and checkpoint.is_relative_to(os.path.abspath(self.output)):
            raise InputError(f"--checkpoint must be outside the output directory {self.output}")
        if self.placement is not None:
            for name in ("nodes", "replicas", "functions", "reducers", "split"):
                if getattr(self, name) is not None:
                    raise InputError(f"{format_flag(name)} is for making a placement, and cannot go with --placement")
            if len(self.input) > 1:
                raise InputError("with --placement, --input is one directory in which to look up the files")
        _check_choices(vars(self))
        if self.link_rate and self.network is not None:
            raise InputError("--link-rate emulates a network of its own, and cannot go with --network")
        if self.emulate and self.network is None:
            raise InputError("--emulate needs --network FILE, which describes the links to emulate")
        if self.nodes is not None:
            check_range("--nodes", self.nodes, 1, MAX_NODES)
        for name, minimum in ("split", 1), ("retries", 0), ("plan_budget", 0):
            if getattr(self, name) is not None:
                check_minimum(format_flag(name), getattr(self, name), minimum)
        self.timeouts.validate()
        check_memory(self.memory)
        check_encoding(self.encoding)
        self._check_multicast()

    def _check_multicast(self) -> None:
        network_decides = self.transport is None and self.scheme == AUTO and self.network is not None
        for flag in (format_flag(name) for name in MULTICAST_OPTIONS if getattr(self, name) is not None):
            if self.transport != "multicast" and not network_decides:
                raise InputError(f"{flag} needs --transport multicast")
            if self.is_emulated:
                raise InputError(f"{flag} is for IP multicast, which an emulated run does not send")
        if self.port is not None:
            check_range("--port", self.port, 1, 65535)
        if self.group is not None and not _is_multicast_address(self.group):
            raise InputError(f"--group must be an IPv4 multicast address such as 239.255.7.7, not {self.group}")

    @property
    def is_emulated(self) -> bool:
        return bool(self.emulate or self.link_rate)

    def may_have_waves(self, on_several_hosts: bool) -> bool:
        """Return True if the run may use waves. Without a count, that needs a network to overlap or a memory limit."""
        if isinstance(self.waves, int):
            return self.waves > 1
        has_network = on_several_hosts or self.is_emulated
        return has_network and self.scheme == AUTO if self.waves is None else has_network or bool(self.memory)

    @property
    def timeouts(self) -> Timeouts:
        return Timeouts(self.timeout, self.node_timeout)

    @property
    def settings(self) -> Settings:
        return Settings(**{setting.name: getattr(self, setting.name) for setting in fields(Settings)})

    @property
    def placement_name(self) -> str:
        return f"the placement {self.placement}" if isinstance(self.placement, str) else "the placement"

    @property
    def job_name(self) -> str:
        return self.job if isinstance(self.job, str) else "streaming" if isinstance(self.job.mapper, str) else "job"


OPTIONS: dict[str, Option] = {field.name: field.metadata["option"] for field in fields(Spec) if field.metadata}


def parse_settings(values: Mapping[str, Any]) -> Settings:
    """Parse and check those of `values` that affect a job, for a run that has no `Spec`."""
    values = {setting.name: values.get(setting.name) for setting in fields(Settings)}
    _check_choices(values)
    return Settings(**_parse_options(values))


def _parse_options(values: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name: option.parse(values[name]) if option.parse else values[name]
        for name, option in OPTIONS.items()
        if values.get(name) is not None
    }


def _check_choices(values: Mapping[str, Any]) -> None:
    for name, option in OPTIONS.items():
        if "choices" in option.argparse:
            check_choice(name, values.get(name), option.argparse["choices"])


def check_encoding(encoding: str | None) -> None:
    """Raise InputError unless `encoding` is None or the name of a text encoding."""
    try:
        "".encode(codecs.lookup(encoding or "utf-8").name)
    except LookupError:
        raise InputError(f"--encoding {encoding} is not a text encoding that Python knows") from None


def check_memory(memory: int | None) -> None:
    """Raise InputError if `memory`, in bytes, is below `MIN_MEMORY`."""
    if memory is not None and memory < MIN_MEMORY:
        raise InputError(f"--memory must be at least 1M, not {format_count(memory, 'byte')}")


def _is_multicast_address(address: str) -> bool:
    import ipaddress

    try:
        return ipaddress.IPv4Address(address).is_multicast
    except ValueError:
        return False


def document_options(excluded: Collection[str] = ()) -> Callable[[Function], Function]:
    """Return a decorator that replaces a docstring's `{options}` line with an entry for each option.

    A function with `**keywords` accepts all options but the `excluded`, and any other accepts those in its
    signature. An option that the docstring already has is skipped. So `help()` and `--help` have the same text.
    """

    def decorate(function: Function) -> Function:
        if function.__doc__ is None:  # python -OO drops docstrings
            return function
        text = inspect.cleandoc(function.__doc__)
        parameters = inspect.signature(function).parameters
        has_var_keyword = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
        accepted = [name for name in OPTIONS if name not in excluded and (has_var_keyword or name in parameters)]
        entries = "".join(_format_docstring_entry(name) for name in accepted if f"\n    {name}: " not in text)
        function.__doc__ = text.replace(_OPTIONS_PLACEHOLDER, entries)
        return function

    return decorate


@cache
def _format_docstring_entry(name: str) -> str:
    """Return an option's help as an entry of an Args section, with keywords in place of the flags that it mentions."""
    import textwrap

    option = OPTIONS[name]
    text = option.help.replace("--scheme auto", '`scheme="auto"`')
    text = re.sub(r"--([a-z-]+)", lambda flag: f"`{flag[1].replace('-', '_')}`", text)
    sentences = [f"{text[0].upper()}{text[1:]}."]
    if choices := option.argparse.get("choices"):
        *others, last = (f'"{choice}"' for choice in choices)
        sentences.append(f"The choices are {', '.join(others)} and {last}.")
    if option.keyword_help:
        sentences.append(option.keyword_help)
    wrapper = textwrap.TextWrapper(_DOCSTRING_WIDTH, " " * 4, subsequent_indent=" " * 8, break_on_hyphens=False)
    return wrapper.fill(f"{name}: {' '.join(sentences)}") + "\n"
