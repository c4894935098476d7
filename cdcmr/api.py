"""The Python API for jobs on files: `run`, `compare`, `Cluster` and `plan`."""

import os
import weakref
from collections.abc import Iterable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, overload

from cdcmr.errors import InputError, check_range
from cdcmr.job.loading import normalize_job
from cdcmr.launcher.driver import Driver
from cdcmr.launcher.execute import execute, reject_hosts, start_mpi
from cdcmr.planning.schemes import DEFAULT_BUDGET, SCHEMES, SchemeChoice, get_scheme_name, parse_scheme_choice
from cdcmr.report.model import Report
from cdcmr.runtime.layout import format_size_mismatch, get_default_node_count, load_network, load_placement
from cdcmr.spec import DEFAULT_NODE_TIMEOUT, OPTIONS, Spec, Timeouts, document_options, parse_path_or_dict, parse_scheme
from cdcmr.topology.host_list import parse_hosts
from cdcmr.topology.placement import MAX_NODES
from cdcmr.transport import startup
from cdcmr.utils.units import format_count, parse_byte_rate, parse_size

if TYPE_CHECKING:
    from cdcmr.planning.analysis import Analysis
    from cdcmr.planning.symmetric import SymmetricAnalysis
    from cdcmr.report.comparison.model import Comparison
    from cdcmr.topology.network import Network

PathLike = str | os.PathLike[str]

# A resumed run cannot be timed, and a trace describes a single run.
_OPTIONS_EXCLUDED_FROM_COMPARE = {"retries", "checkpoint", "trace"}


@document_options()
def run(
    job: object,
    *,
    output: PathLike,
    input: PathLike | Report | Iterable[PathLike | Report] = (),
    placement: PathLike | Mapping[str, Any] | None = None,
    hosts: PathLike | Iterable[str] = (),
    nodes: int | None = None,
    replicas: int | None = None,
    functions: int | None = None,
    reducers: int | None = None,
    exclude: str | int | Iterable[str | int] = (),
    params: Mapping[str, object] | None = None,
    shared: object = None,
    format: str | None = None,
    delimiter: str | None = None,
    header: int | str | None = None,
    quoting: str | None = None,
    ragged: bool = False,
    row_names: bool = False,
    output_format: str | None = None,
    encoding: str | None = None,
    encoding_errors: str | None = None,
    split: str | int | None = None,
    scheme: PathLike | SchemeChoice | None = None,
    uncoded_fallback: bool = False,
    network: PathLike | Mapping[str, Any] | None = None,
    emulate: bool = False,
    assign: str | None = None,
    plan_budget: float = DEFAULT_BUDGET,
    transport: str | None = None,
    waves: int | str | None = None,
    schedule: str | None = None,
    trace: PathLike | None = None,
    compress: str | None = None,
    interface: str | None = None,
    group: str | None = None,
    port: int | None = None,
    max_rate: str | None = None,
    link_rate: str | None = None,
    workers: int | str | None = None,
    memory: str | int | None = None,
    scratch: PathLike | None = None,
    overwrite: bool = False,
    timeout: float | None = None,
    node_timeout: float = DEFAULT_NODE_TIMEOUT,
    retries: int = 0,
    checkpoint: PathLike | None = None,
    progress: bool = False,
    verbose: bool = False,
    comm: Any = None,
) -> Report:
    """Run a MapReduce job, as `cdcmr run` does. Each option is the flag of the same name, with `params` for `--param`.

    The call starts MPI processes of its own, one for each node, and ends them when the job is done. Under mpirun, or
    with `comm`, it uses those processes instead. All of them must then make the call with the same arguments, and all
    get the same report or the same error.

    Args:
        job: The name of a bundled job, the path of a job file, a `Job`, or a module or object with a job's names.
        {options}
        shared: Give the job this object as `context.shared`. It may be anything that can be pickled.
        progress: Print the job's progress to standard error.
        comm: Run on the ranks of this mpi4py communicator.

    Returns:
        The run's `Report`, whose `results` method reads the output.

    Raises:
        InputError: An argument, the job's definition or an input file is wrong.
        JobError: The job started and failed, as when its code raises an exception or a node is lost.

    Example:
        >>> import cdcmr, pathlib
        >>> _ = pathlib.Path("line.txt").write_text("to be or not to be")
        >>> report = cdcmr.run("wordcount", input="line.txt", output="words", nodes=2)
        >>> sorted(report.results(value=int))
        [('be', 2), ('not', 1), ('or', 1), ('to', 2)]
    """
    return execute(_build_spec(locals(), progress="lines" if progress else "none"), comm)


@document_options(excluded=_OPTIONS_EXCLUDED_FROM_COMPARE)
def compare(
    job: object,
    *,
    variants: PathLike | Mapping[str, Any] | Iterable[Mapping[str, Any]] | None = None,
    schemes: Iterable[PathLike | SchemeChoice] | None = None,
    replicas: int | Iterable[int] = (),
    transport: str | Iterable[str] = (),
    waves: int | str | Iterable[int | str] = (),
    repeats: int = 3,
    baseline: str | None = None,
    shared: object = None,
    progress: bool = False,
    comm: Any = None,
    **options: Any,
) -> "Comparison":
    """Time a job under each scheme, with each number of replicas and on each transport, as `cdcmr compare` does.

    Plain MapReduce, which maps the input once and shuffles it uncoded, is always included. The variants are
    interleaved on the same processes, after one run that warms them up.

    Args:
        job: The name of a bundled job, the path of a job file, a `Job`, or a module or object with a job's names.
        variants: Compare these, in place of `schemes`: the path of a variants file, or a list of dicts. Each has a
            "label", and the keywords of `run` that are its own, such as "scheme", "nodes" and "placement".
        schemes: Compare these schemes. Each is a name, the path of a .py file, or a function that takes a `Shuffle`
            (default: the built-in ones).
        scheme: Add this one to `schemes`.
        replicas: Run each scheme with this number of replicas, or with each of several (default: 2).
        transport: Run each scheme on this transport of `run`, or on each of a list of them (default: "mpi").
        waves: Run each scheme, and plain MapReduce, with these `waves` of `run`, or with each of a list (default: 1).
        repeats: Time each variant this many times, and take the median.
        baseline: Give speed-ups over the variant of this name, such as "uncoded" (default: plain MapReduce).
        output: Keep the job's output in this directory (default: discard it).
        shared: Give the job this object as `context.shared`. It may be anything that can be pickled.
        progress: Print a line to standard error after each timed run.
        comm: Run on the ranks of this mpi4py communicator.
        **options: The other keywords of `run`, which are listed below.
        {options}

    Returns:
        A `Comparison`, which prints as a table and can be saved as a file.

    Raises:
        InputError: An argument, the job's definition or an input file is wrong.
        JobError: One of the runs failed.
        TypeError: A keyword is unknown, or is `retries`, `checkpoint` or `trace`.

    Example:
        >>> import cdcmr, pathlib
        >>> _ = pathlib.Path("line.txt").write_text("to be or not to be")
        >>> comparison = cdcmr.compare("wordcount", input="line.txt", nodes=2, schemes=["osct"], repeats=1)
        >>> [run["name"] for run in comparison.to_dict()["runs"]]
        ['uncoded, 1 replica', 'osct']
    """
    from cdcmr.launcher.compare import run_comparison
    from cdcmr.variants import build_variants, list_entries

    if unknown := sorted(options.keys() - OPTIONS.keys() | options.keys() & _OPTIONS_EXCLUDED_FROM_COMPARE):
        raise TypeError(f"compare() got an unexpected keyword argument {unknown[0]!r}")
    choices = None
    if (scheme := options.pop("scheme", None)) or schemes is not None:
        choices = list(map(parse_scheme, [*_to_list(SCHEMES if schemes is None else schemes), *_to_list(scheme)]))
    axes = {"replicas": _to_list(replicas), "transport": _to_list(transport), "waves": _to_list(waves)}
    entries = list_entries(variants, choices, *axes.values())
    compared = build_variants(entries, partial(_build_spec, options | {"job": job, "shared": shared}))
    scheme_names = choices and list(map(get_scheme_name, choices))
    arguments: dict[str, Any] = {**options, "variants": variants, "schemes": scheme_names}
    arguments |= axes | {"repeats": repeats, "baseline": baseline}
    arguments_text = ", ".join(f"{name}={value!r}" for name, value in arguments.items() if value)
    command = f"cdcmr.compare({compared[0].spec.job_name!r}, {arguments_text})"
    return run_comparison(compared, baseline, repeats, command, progress, comm)


def _build_spec(arguments: dict[str, Any], **parsed_fields: Any) -> Spec:
    """Build a spec from the `arguments` of `run`. A `Report` among the inputs is replaced by its output directory."""
    inputs = [
        source._fields["output"] if isinstance(source, Report) else source
        for source in _to_list(arguments.get("input"))
    ]
    job = normalize_job(arguments["job"])
    return Spec.parse(arguments | {"input": inputs}, job=job, shared=arguments.get("shared"), **parsed_fields)


def _to_list(value: Any) -> list[Any]:
    """Return the items of an iterable, a single `value` in a list, or an empty list for None."""
    if value is None:
        return []
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


class Cluster:
    """MPI processes that stay alive from one job to the next, so that a further step need not start them again.

    Use it in a `with` block, or call `close`. Each step runs the caller's present code, module settings and
    environment. Calls from several threads are serialized. Under mpirun the cluster uses those ranks. All of them
    must then make the same calls, from one thread at a time.

    Args:
        nodes: The number of nodes (default: one for each of `hosts` or of mpirun's ranks, and otherwise 4).
            Without `nodes` and `hosts`, a step has one replica by default, as in `run`.
        hosts: The hosts on which to start one node each, through ssh: a list of names, or a file that lists them.

    Attributes:
        nodes: The number of nodes.

    Raises:
        InputError: `nodes` is out of range or disagrees with `hosts` or mpirun, or `hosts` is given under mpirun.
        JobError: The processes cannot be started.

    Example:
        >>> import cdcmr, pathlib
        >>> _ = pathlib.Path("line.txt").write_text("to be or not to be")
        >>> repeated = cdcmr.Job(mapper=lambda pair: [pair] if int(pair[1]) > 1 else [], format="pairs")
        >>> cluster = cdcmr.Cluster(nodes=1)
        >>> counts = cluster.run("wordcount", input="line.txt", output="counts")
        >>> list(cluster.run(repeated, input=counts, output="repeated").results(value=int))
        [('be', 2), ('to', 2)]
        >>> cluster.close()
    """

    def __init__(self, nodes: int | None = None, *, hosts: PathLike | Iterable[str] = ()) -> None:
        self._comm: Any
        host_names = parse_hosts(hosts)
        if startup.get_launcher_rank():
            reject_hosts(host_names)
            self._comm = start_mpi(Timeouts())
            self.nodes: int = self._comm.size
            if nodes not in (None, self.nodes):
                raise InputError(f"the cluster has {format_size_mismatch(nodes, self.nodes)}")
        else:
            self.nodes = (len(host_names) or get_default_node_count()) if nodes is None else nodes
            check_range("nodes", self.nodes, 1, MAX_NODES)
            if host_names and len(host_names) != self.nodes:
                raise InputError(
                    f"the cluster has {format_count(self.nodes, 'node')}, but `hosts` lists {len(host_names)}"
                )
            self._comm = Driver(host_names) if host_names else Driver.create_local(self.nodes)
            self._comm.has_default_nodes = nodes is None and not host_names
        self._close = weakref.finalize(self, self._comm.close if isinstance(self._comm, Driver) else bool)
        if isinstance(self._comm, Driver):
            try:
                self._comm.start(Timeouts())
            except BaseException:
                self.close()
                raise

    @document_options(excluded=["hosts"])
    def run(self, job: object, **options: Any) -> Report:
        """Run a job on this cluster, as `cdcmr.run` does. A job that fails leaves the cluster ready for the next.

        Args:
            job: The name of a bundled job, the path of a job file, a `Job`, or a module or object with a job's names.
            **options: The keywords of `cdcmr.run`, which are listed below. `output` is required.
            nodes: The number of nodes, which is the cluster's and need not be given.
            {options}
            shared: Give the job this object as `context.shared`. It may be anything that can be pickled.
            progress: Print the job's progress to standard error.

        Returns:
            The run's `Report`, which may be the `input` of the next step.

        Raises:
            InputError: The cluster is closed, or an argument, the job's definition or an input file is wrong.
            JobError: The job started and failed.
        """
        if not self._close.alive:
            raise InputError("this cluster is closed")
        return run(job, **options, comm=self._comm)

    def close(self) -> None:
        """End the processes that the cluster started. Closing it again does nothing."""
        self._close()

    def __enter__(self) -> "Cluster":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


@overload
def plan(placement: PathLike | Mapping[str, Any], **options: Any) -> "Analysis": ...
@overload
def plan(placement: None = None, **options: Any) -> "SymmetricAnalysis": ...
def plan(  # type: ignore[misc]
    placement: PathLike | Mapping[str, Any] | None = None,
    *,
    nodes: int | None = None,
    replicas: int | None = None,
    reducers: int | None = None,
    map_rate: float | str | None = None,
    budget: float = DEFAULT_BUDGET,
    network: PathLike | Mapping[str, Any] | None = None,
    bytes: int | str | None = None,
    scheme: PathLike | SchemeChoice | Iterable[PathLike | SchemeChoice] | None = None,
    assign: str = "fixed",
    uncoded_fallback: bool = False,
) -> "Analysis | SymmetricAnalysis":
    """Predict each scheme's load for a placement, as `cdcmr plan` does. It needs neither MPI nor the files.

    A load is the bytes that the shuffle sends, counting each message once, over the bytes of all intermediate values.

    Args:
        placement: Which files each node holds: the path of a YAML file, or a dict of that file's shape.
        nodes: In place of `placement`, use the closed forms for a symmetric placement on this many nodes.
        replicas: With `nodes`, how many nodes map each file (default with `map_rate`: the best number).
        reducers: With `nodes`, how many nodes run each reduce function (default: 1).
        map_rate: With `nodes`, `network` and `bytes`, predict the job for each number of replicas, if a node maps
            this many bytes of values a second, such as 7e6, "50M" or "400mbit".
        budget: Spend about this many seconds at most on planning a shuffle, and then use a cheaper method.
        network: Also predict the shuffle's seconds on this network: the path of a YAML file, or a dict of its shape.
        bytes: The size of all intermediate values, such as 600_000_000 or "2G". It goes with `network`, and its
            default is the sum of the placement's file sizes.
        scheme: Also analyse this scheme of your own, or each of several. A scheme is the path of a .py file, or a
            function that takes a `Shuffle`.
        assign: Say which nodes run each reduce function: "fixed" follows the placement, and "planned" lets cdcmr
            choose for each scheme.
        uncoded_fallback: Let osct and fsct send a round uncoded where that is cheaper.

    Returns:
        An `Analysis`, which computes each of its figures when that is first asked for. With `nodes`, it is a
        `SymmetricAnalysis`.

    Raises:
        InputError: The placement, the network or another argument is wrong.

    Example:
        >>> import cdcmr
        >>> ring = {"nodes": [{"files": ["a", "b"]}, {"files": ["b", "c"]}, {"files": ["c", "a"]}]}
        >>> round(cdcmr.plan(ring).loads["joint"], 4)
        0.1667
        >>> one_medium = {"shared": "80mbit", "multicast": True}
        >>> cdcmr.plan(ring, network=one_medium, bytes=600_000_000).shuffle_seconds["joint"]
        {'mpi': 20.0, 'multicast': 10.0}
    """
    from cdcmr.planning.analysis import Analysis
    from cdcmr.planning.symmetric import SymmetricAnalysis

    def load_links(node_names: Iterable[str]) -> "Network | None":
        return None if network is None else load_network(parse_path_or_dict(network), list(node_names))

    size = None if bytes is None else parse_size(bytes)
    if placement is None:
        if nodes is None:
            raise InputError("give a placement file, or --nodes and --replicas for a symmetric placement")
        if _to_list(scheme) or assign != "fixed":
            raise InputError("--scheme and --assign need a placement file; `cdcmr place symmetric` writes one")
        links = None
        if network is not None:
            check_range("--nodes with --network", nodes, 1, MAX_NODES)
            links = load_links(f"node{rank}" for rank in range(nodes))
        rate = None if map_rate is None else parse_byte_rate(map_rate)
        return SymmetricAnalysis(nodes, replicas, 1 if reducers is None else reducers, budget, links, size, rate)
    if (nodes, replicas, reducers, map_rate) != (None,) * 4:
        raise InputError("--nodes, --replicas, --reducers and --map-rate cannot go with a placement file")
    loaded = load_placement(parse_path_or_dict(placement))
    links = load_links(node.name for node in loaded.nodes)
    user_schemes = [parse_scheme_choice(choice) for choice in _to_list(scheme)]
    return Analysis(loaded, budget, links, size, user_schemes, assign, uncoded_fallback)
