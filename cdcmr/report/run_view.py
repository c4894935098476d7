"""The tables, notes and tuning advice of a run's report.

`run` is always the report's JSON fields, which docs/report.md defines.
"""

from collections.abc import Iterator
from statistics import fmean, median
from typing import Any

from cdcmr.report import PHASES, group_by, is_skewed
from cdcmr.report.layout import Table
from cdcmr.utils.units import format_bytes, format_count, format_rate, format_seconds

# Thresholds for advice.
STRAGGLER_RATIO = 2  # of a node's time to the median of the other nodes
MIN_ADVICE_SECONDS = 0.5
MIN_MULTICAST_SPEEDUP = 1.2

ROUND_COLUMNS = {"bytes": "broadcast", "uncoded_bytes": "uncoded", "lower_bound_bytes": "lower bound"}


def build_run_view(run: dict[str, Any]) -> tuple[str, list[str | Table]]:
    """Return the title, and the tables of phases, nodes, rounds and counters, followed by the notes."""
    nodes = format_count(len(run["nodes"]), "node")
    title = f"{run['job']} on {nodes}: scheme {run['scheme']}, transport {run['transport']}, kernel {run['kernel']}"
    phases, unit = [*PHASES, "total", "encode", "decode"], "emulated s" if is_emulated(run) else "seconds"
    tables = [
        Table(["", *phases], [[unit, *(f"{run['seconds'][name]:.2f}" for name in phases)]]),
        _build_node_table(run),
        _build_rounds_table([entry for entry in run.get("rounds", []) if entry["z"]]),
        Table(["counter", "value"], [(name, f"{count:,}") for name, count in run["counters"].items()]),
    ]
    notes = [*_describe_shuffle(run), *generate_advice(run), *generate_caveats(run)]
    return title, [*(table for table in tables if table.rows), "\n".join(notes)]


def _build_node_table(run: dict[str, Any]) -> Table:
    """Return a row of seconds and bytes for each node, and a row of totals."""
    phases, columns = ["map", "shuffle", "reduce"], ["mapped", "broadcast", "delivered", "received"]
    columns += [name for name in ("relayed", "repair", "interface", "spilled") if run["bytes"].get(name)]
    totals = dict(run, name="all", seconds=None, bytes=dict(run["bytes"], received=run["bytes"]["delivered"]))
    nodes: list[dict[str, Any]] = [*run["nodes"], totals]
    rows = []
    for node in nodes:
        seconds = [f"{node['seconds'][name]:.2f}" if node["seconds"] else "" for name in phases]
        sizes = [format_bytes(node["bytes"][name]) for name in columns]
        rows.append([node["name"], node["files"], node["functions"], *seconds, *sizes])
    return Table(["node", "files", "functions", *(f"{name} s" for name in phases), *columns], rows)


def _build_rounds_table(rounds: list[dict[str, Any]]) -> Table:
    """Return a table with a row per (cluster size, z). Older reports lack some of its columns."""
    columns = {field: title for field, title in ROUND_COLUMNS.items() if rounds and field in rounds[0]}
    rows = []
    for key, group in sorted(group_by(rounds, lambda entry: (len(entry["cluster"]), entry["z"])).items()):
        sizes = [format_bytes(sum(entry[field] for entry in group)) for field in columns]
        seconds = [entry["seconds"] for entry in group]
        rows.append([*key, f"{len(group):,}", *sizes, f"{fmean(seconds):.3f}", f"{max(seconds):.3f}"])
    return Table(["cluster size", "z", "rounds", *columns.values(), "mean s", "longest s"], rows, left_column_count=0)


def _describe_shuffle(run: dict[str, Any]) -> Iterator[str]:
    """Yield the lines on the load, the broadcasts, compression, any prediction and the waves."""
    sizes = {name: format_bytes(count) for name, count in run["bytes"].items() if count is not None}
    bounds = f"uncoded {run['uncoded_load']:.4f}, lower bound {run['lower_bound']:.4f}"
    yield f"load {run['load']:.4f} of {sizes['values']} of values ({bounds})"
    if failures := [
        f"the {condition} condition failed in {format_count(count, 'round')}"
        for condition, count in (run.get("failed_conditions") or {}).items()
        if count
    ]:
        yield f"fsct is not proved optimal: {', and '.join(failures)}{', over all waves' * has_waves(run)}."
    if run.get("local_defaults"):
        yield "Coding cannot pay on one host, so the input was mapped once. For a coded run, pass --replicas 2."
    if run["bytes"].get("by_mpi_broadcast"):
        seconds = run["seconds"]["communicators"]
        yield f"{sizes['by_mpi_broadcast']} left by MPI's broadcast; making its communicators took {seconds:.2f} s"
    if run.get("compress", "none") != "none":
        yield f"{run['compress']} shrank the values from {sizes['uncompressed']}, which is not in the load"
    # With waves, the shuffle phase covers only the part of the transfer after Map.
    seconds = sum(wave["seconds"] for wave in run["waves"]) if has_waves(run) else run["seconds"]["shuffle"]
    if predicted := run.get("predicted"):
        actual = f"{'emulated' if is_emulated(run) else 'measured'} {seconds:.2f} s"
        limit = f"; the predicted limit is {predicted['limit']}" if predicted["limit"] else ""
        yield f"shuffle predicted {format_seconds(predicted['shuffle_seconds'])} s, {actual}{limit}"
    if has_waves(run):
        waves, map_end = run["waves"], run["seconds"]["start"] + run["seconds"]["map"]
        overlap_seconds = sum(min(wave["seconds"], max(0, map_end - wave["start"])) for wave in waves if wave["bytes"])
        yield f"{len(waves)} waves moved values for {seconds:.2f} s, {overlap_seconds:.2f} s of it during Map"
    elif run.get("waves_note"):
        yield f"There was a single wave: {run['waves_note']}."


def has_waves(run: dict[str, Any]) -> bool:
    """Return True if the run shuffled in more than one wave."""
    return len(run.get("waves", ())) > 1


def is_emulated(report: dict[str, Any]) -> bool:
    """Return True if the times of a run or a comparison are those of an emulated network."""
    return bool(report.get("emulated") or report["emulated_link_bits"])


def generate_caveats(run: dict[str, Any]) -> Iterator[str]:
    """Yield the notes that qualify a run's measurements, such as that its network was emulated."""
    yield "broadcast counts each message once; delivered counts it once a receiver, as point-to-point links carry it."
    if is_emulated(run):
        bits = run["emulated_link_bits"]
        network = f"a shared {format_rate(bits / 8)} medium" if bits else "the network of --network"
        yield f"EMULATED: times are paced as on {network}, not measured on one."
    elif run.get("predicted") and (run.get("auto") or {}).get("links") != "probe":
        yield "--network was only planned for: the times are of the real links. On one host, --emulate paces it."
    multicast_seconds = (run.get("predicted") or {}).get("by_multicast")
    if multicast_seconds and multicast_seconds * MIN_MULTICAST_SPEEDUP < run["predicted"]["shuffle_seconds"]:
        yield f"With --transport multicast, joint is predicted to take {format_seconds(multicast_seconds)} s."
    yield from describe_shuffle_options(run)
    if "numpy" in run["kernel"]:
        yield "Coding ran on the NumPy fallback. Install with a C compiler for the fast kernel."
    if run["plan_note"]:
        yield f"Note: {run['plan_note']}."


def describe_shuffle_options(run: dict[str, Any]) -> Iterator[str]:
    """Yield a sentence for each option that changes the times of a scheme, but not its name."""
    if run.get("schedule") == "serial":
        yield f"The schedule of {run['scheme']} was serial: one cluster, round and sender at a time."
    if run.get("uncoded_fallback"):
        yield f"With --uncoded-fallback, {run['scheme']} sent uncoded any round for which that was cheaper."


def generate_advice(run: dict[str, Any]) -> Iterator[str]:
    """Yield a sentence for each notable event, bottleneck or better setting."""
    if recovery := run.get("recovery"):
        yield from _describe_recovery(recovery)
    if auto := run.get("auto"):
        yield f"auto chose {auto['why']}."
        if auto["slow"]:
            yield f"Straggler: {', '.join(auto['slow'])} mapped slowly, and others took over."
    yield from _describe_stragglers(run)
    yield from _describe_skew(run)
    if function_count := run.get("better_functions"):
        yield f"With --functions {function_count} in place of {run['functions']}, the work could be shared out better."
    yield from _suggest_faster_map(run)


def _describe_recovery(recovery: dict[str, Any]) -> Iterator[str]:
    for lost in recovery["lost"]:
        when = f"after {lost['seconds']:.1f} s, in the {lost['phase']} phase" if lost["phase"] else f"at {lost['time']}"
        yield f"Lost {when}: {lost['node']} {lost['how']}."
    yield (
        f"Kept from before: {format_count(recovery['tasks_kept'], 'map task')}, "
        f"{format_bytes(recovery['bytes_kept'])} received, and {format_count(recovery['parts_kept'], 'part')}. "
        f"The figures above are of the last attempt, which mapped {format_count(recovery['tasks_mapped'], 'task')}, "
        f"received {format_bytes(recovery['bytes_received'])} "
        f"and reduced {format_count(recovery['parts_reduced'], 'part')}."
    )


def _describe_stragglers(run: dict[str, Any]) -> Iterator[str]:
    for phase, unit in (("map", "files"), ("reduce", "functions")):
        nodes = [node for node in run["nodes"] if node[unit]]
        for node in sorted(nodes, key=lambda node: -node["seconds"][phase]):
            others = [other for other in nodes if other is not node] or [node]
            seconds, typical = node["seconds"][phase], median(other["seconds"][phase] for other in others)
            expected = median(other["seconds"][phase] * _compute_work_ratio(node, other, unit) for other in others)
            if seconds > max(STRAGGLER_RATIO * expected, expected + MIN_ADVICE_SECONDS):
                yield f"Straggler: {node['name']} took {seconds:.2f} s to {phase}, the others about {typical:.2f} s."
                break


def _compute_work_ratio(node: dict[str, Any], other: dict[str, Any], unit: str) -> float:
    """Return the work of `node` relative to `other`, at least 1. Map time may scale with files or with input bytes."""
    ratios = [1, node[unit] / other[unit]]
    if unit == "files" and "input" in node.get("bytes", ()):  # absent from older reports
        ratios.append(node["bytes"]["input"] / max(other["bytes"]["input"], 1))
    return float(max(ratios))


def _describe_skew(run: dict[str, Any]) -> Iterator[str]:
    largest = run.get("largest_function")
    if largest and is_skewed(largest["bytes"], run["bytes"]["values"], run["functions"]):
        mean_bytes = (run["bytes"]["values"] - largest["bytes"]) / (run["functions"] - 1)
        key = run.get("largest_key")
        yield (
            f"Skew: function {largest['function']} got {format_bytes(largest['bytes'])} of values, "
            f"and the others {format_bytes(mean_bytes)} on average."
            + (f" Its largest key is {key['key']}, with {format_bytes(key['bytes'])}." if key else "")
        )


def _suggest_faster_map(run: dict[str, Any]) -> Iterator[str]:
    """Suggest workers for idle cores, and `--scheme auto` if the replicas may have cost more time than they saved."""
    for node in sorted(run["nodes"], key=lambda node: -node["seconds"]["map"]):
        if node["seconds"]["map"] > 2 * MIN_ADVICE_SECONDS and node.get("cores", 0) >= 2 and not node["workers"]:
            yield f"Idle cores: {node['name']} mapped on one of its {node['cores']:.0f}; --workers auto uses them all."
            break
    seconds, replicas = run["seconds"], max(1, run["bytes"]["mapped"] / max(run["bytes"]["values"], 1))
    is_map_wasteful = seconds["map"] * (1 - 1 / replicas) > max(MIN_ADVICE_SECONDS, replicas * seconds["shuffle"])
    if is_map_wasteful and not run.get("auto") and not has_waves(run):
        yield f"Map dominates with {replicas:.2g} replicas. --scheme auto would map further ones only where they pay."
