"""Build the charts of a comparison, as `cdcmr.report.charts.model` objects."""

from itertools import accumulate
from math import inf
from typing import Any

from cdcmr.report import PHASES, group_by
from cdcmr.report.charts import model
from cdcmr.report.charts.model import LOAD_LABEL, THEORY_STYLES, Bar, BarChart, Chart, Line, LineChart, Segment
from cdcmr.report.comparison.summary import VariantRow, compute_reducer_count, format_variant_label
from cdcmr.report.comparison.table import format_range, has_unequal_values
from cdcmr.report.run_view import has_waves, is_emulated
from cdcmr.topology.symmetric_loads import compute_symmetric_loads
from cdcmr.utils.units import format_bytes, format_count

MEGABYTE = 1e6
BYTE_UNITS = {"bytes": 1.0, "kB": 1e3, "MB": MEGABYTE, "GB": 1e9, "TB": 1e12}  # for an axis, smallest first
LOAD_TITLE = "Measured load (and delivered)"
MAX_X_TICKS = 17  # more labels would overlap
MAX_ROUND_BARS = 24
MIN_GAP_FRACTION = 1 / 500  # of the whole shuffle; a shorter gap between rounds would be invisible


def build_main_charts(comparison: dict[str, Any]) -> list[Chart]:
    """Return the traffic chart and the time chart."""
    rows = comparison["runs"]
    # A line for each scheme would not show the labels of a variants file.
    may_use_lines = not comparison.get("labelled") and not has_unequal_values(rows)
    traffic_chart = (may_use_lines and _build_trade_off_chart(rows)) or _build_traffic_bars(rows)
    return [traffic_chart, _build_phases_chart(rows, comparison["repeats"])]


def _build_traffic_bars(rows: list[VariantRow]) -> BarChart:
    """Return a chart of what each variant broadcast and delivered: as loads, or in bytes if loads would mislead."""
    if has_unequal_values(rows):
        max_bytes = max(row["bytes"]["delivered"] for row in rows)
        unit = next((name for name in reversed(BYTE_UNITS) if BYTE_UNITS[name] <= max_bytes), "bytes")
        bars = [_build_traffic_bar(format_variant_label(row), row, row["bytes"], BYTE_UNITS[unit]) for row in rows]
        return BarChart(f"Bytes broadcast (and delivered), {_format_parameters(rows)}", unit, bars)
    bars = []
    for row in rows:
        bar = _build_traffic_bar(format_variant_label(row), row, row["bytes"], row["bytes"]["values"] or 1)
        delivered, broadcast = (segment.length for segment in bar.segments)
        bars.append(bar._replace(annotation=f"{broadcast:.3f} ({delivered:.3f})", bound=row["lower_bound"]))
    return BarChart(f"{LOAD_TITLE}, {_format_parameters(rows)}", LOAD_LABEL, bars)


def _build_traffic_bar(label: str, row: VariantRow, byte_counts: dict[str, int], unit_bytes: float) -> Bar:
    """Return a bar of the bytes delivered, with the bytes broadcast, which are never more, drawn on top of it."""
    segments = [Segment(kind, 0, byte_counts[kind] / unit_bytes) for kind in ("delivered", "broadcast")]
    annotation = f"{format_bytes(byte_counts['broadcast'])} ({format_bytes(byte_counts['delivered'])})"
    return Bar(label, segments, annotation, _get_variant_color(row))


def _build_trade_off_chart(rows: list[VariantRow]) -> LineChart | None:
    """Return a chart of measured load against replicas, beside the theory for an even placement.

    A scheme that delivered more than it broadcast gets a line for that too. Return None unless fixed schemes ran with
    several numbers of replicas.
    """
    measured = group_by((row for row in rows if row["auto"] is None), lambda row: row["scheme"])
    if len({row["setting"]["replicas"] for row in rows}) < 2 or not measured:
        return None

    node_count, reducer_count = _count_working_nodes(rows[-1]), compute_reducer_count(rows[-1])
    replica_range = range(1, min(node_count, round(max(row["replicas"] for row in rows))) + 1)
    # The formulas cover only placements in which all reduce functions have the same number of reducers.
    lines = _build_theory_lines(node_count, replica_range, int(reducer_count)) if reducer_count.is_integer() else []
    line_styles = model.assign_scheme_styles(measured)
    for name, scheme_rows in measured.items():
        ordered = sorted({row["replicas"]: row for row in reversed(scheme_rows)}.items())  # the first for each r
        lines.append(Line(name, [(r, row["load"]) for r, row in ordered], line_styles[name]._replace(dashes=None)))
        if any(row["bytes"]["delivered"] > row["bytes"]["broadcast"] for _, row in ordered):
            points = [(r, row["bytes"]["delivered"] / (row["bytes"]["values"] or 1)) for r, row in ordered]
            lines.append(Line(f"{name}, delivered", points, line_styles[name]))
    x_ticks = replica_range[:: 1 + len(replica_range) // MAX_X_TICKS]
    return LineChart(f"{LOAD_TITLE}, {_format_parameters(rows)}", "computation load r", LOAD_LABEL, lines, x_ticks)


def _build_theory_lines(node_count: int, replica_range: range, reducer_count: int) -> list[Line]:
    """Return the curves of an even placement's load, without and with coding."""
    names = ("uncoded, 1 − r/K", "coded, (1 − r/K)/r") if reducer_count == 1 else ("uncoded", "coded")
    loads = {r: compute_symmetric_loads(node_count, r, reducer_count) for r in replica_range}
    return [
        Line(f"theory: {names[0]}", [(r, load.uncoded) for r, load in loads.items()], THEORY_STYLES[0]),
        Line(f"theory: {names[1]}", [(r, load.coded) for r, load in loads.items()], THEORY_STYLES[1]),
    ]


def _build_phases_chart(rows: list[VariantRow], repeat_count: int) -> BarChart:
    """Return a chart of each variant's median time by phase, with a whisker from its minimum to its maximum total."""
    bars = []
    for row in rows:
        lengths = [row["seconds"][phase] for phase in PHASES]
        segments = list(map(Segment, PHASES, accumulate(lengths, initial=0.0), lengths))
        total, (minimum, maximum) = row["seconds"]["total"], row["spread"]["total"]
        spread = (minimum, total, maximum) if repeat_count > 1 else None
        bars.append(Bar(format_variant_label(row), segments, f"{total:.2f} s", _get_variant_color(row), spread))
    runs = f"median of {repeat_count} runs" if repeat_count > 1 else "one run"
    return BarChart(f"Time by phase, {runs}, {_format_parameters(rows)}", _format_seconds_label(*rows), bars)


def build_timeline_chart(row: VariantRow, min_axis_end: float) -> BarChart:
    """Return a chart of each node's phases, on an axis that reaches `min_axis_end` seconds.

    Phases begin together on all nodes, so a gap is a wait for the others. Waves get an extra bar.
    """
    lengths, color, bars = [row["exclusive_seconds"][phase] for phase in PHASES], _get_variant_color(row), []
    for node in row["nodes"]:
        node_lengths = map(min, lengths, (node["seconds"].get(phase, inf) for phase in PHASES))  # it times only some
        segments = list(map(Segment, PHASES, accumulate(lengths, initial=0.0), node_lengths))
        bars.append(Bar(node["name"], segments, color=color))
    if has_waves(row):
        waves = [Segment("shuffle", wave["start"], wave["seconds"]) for wave in row["waves"] if wave["bytes"]]
        bars.append(Bar(format_count(len(row["waves"]), "wave"), waves, color=color))
    return BarChart("Timeline of each node; gaps are waits", _format_seconds_label(row), bars, min_axis_end)


def build_rounds_chart(row: VariantRow) -> BarChart:
    """Return a timeline with a bar per round, or per (cluster size, z) if there are over `MAX_ROUND_BARS` rounds."""

    def format_label(entry: dict[str, Any]) -> str:
        is_grouped = len(row["rounds"]) > MAX_ROUND_BARS
        cluster = f"clusters of {len(entry['cluster'])}" if is_grouped else " ".join(map(str, entry["cluster"]))
        return f"{cluster}, z = {entry['z']}" if entry["z"] else cluster

    bars = []
    rounds = sorted(row["rounds"], key=lambda entry: (len(entry["cluster"]), entry["z"] or 0))
    min_gap_seconds = MIN_GAP_FRACTION * max(entry["start"] + entry["seconds"] for entry in rounds)
    for label, group in group_by(rounds, format_label).items():
        size = format_bytes(sum(entry["bytes"] for entry in group))
        bars.append(Bar(label, _merge_intervals(group, min_gap_seconds), size, _get_variant_color(row)))
    title = "Each cluster's time in the shuffle, from its first send to its last decode"
    return BarChart(title, _format_seconds_label(row), bars)


def _merge_intervals(rounds: list[dict[str, Any]], min_gap_seconds: float) -> list[Segment]:
    """Return the times in which any of `rounds` is under way, ignoring gaps below `min_gap_seconds`.

    >>> rounds = [{"start": 0, "seconds": 2}, {"start": 1, "seconds": 2}, {"start": 5, "seconds": 1}]
    >>> [(segment.start, segment.length) for segment in _merge_intervals(rounds, 1)]
    [(0, 3), (5, 1)]
    """
    intervals: list[list[float]] = []
    for start, end in sorted((entry["start"], entry["start"] + entry["seconds"]) for entry in rounds):
        if intervals and start < intervals[-1][1] + min_gap_seconds:
            intervals[-1][1] = max(intervals[-1][1], end)
        else:
            intervals.append([start, end])
    return [Segment("shuffle", start, end - start) for start, end in intervals]


def build_traffic_chart(row: VariantRow, min_axis_end: float) -> BarChart:
    """Return a chart of the bytes that each node sent, on an axis that reaches `min_axis_end` megabytes."""
    bars = [_build_traffic_bar(node["name"], row, node["bytes"], MEGABYTE) for node in row["nodes"]]
    return BarChart("Each node's bytes broadcast (and delivered)", "MB", bars, min_axis_end)


def build_placement_chart(row: VariantRow, title: str) -> BarChart:
    """Return a chart of the ranges of the values that each node maps."""
    bars = []
    for node, ranges in zip(row["nodes"], row["setting"]["held"], strict=True):
        segments = [Segment("held", 100 * start, 100 * (stop - start)) for start, stop in ranges]
        bars.append(Bar(node["name"], segments, f"reduces {node['functions']:,} of {row['functions']:,}"))
    return BarChart(title, "% of all values, sorted by the nodes that map them", bars, 100)


def _get_variant_color(row: VariantRow) -> str:
    """Return the color of a variant's scheme. `auto` has a fixed color, whichever scheme it chose."""
    return model.get_scheme_style("auto" if row["auto"] else row["scheme"]).color


def _count_working_nodes(row: VariantRow) -> int:
    """Return K, which excludes relay-only nodes."""
    return sum(1 for node in row["nodes"] if node["files"] or node["functions"])


def _format_parameters(rows: list[VariantRow]) -> str:
    """Return K for a title, and S if it is above 1."""
    reducer_counts = list(map(compute_reducer_count, rows))
    name = "S" if all(count.is_integer() for count in reducer_counts) else "mean S"
    reducers_text = f", {name} = {format_range(reducer_counts)}" if max(reducer_counts) > 1 else ""
    return f"K = {format_range(map(_count_working_nodes, rows))}{reducers_text}"


def _format_seconds_label(*rows: VariantRow) -> str:
    return "time (emulated seconds)" if any(map(is_emulated, rows)) else "time (seconds)"
