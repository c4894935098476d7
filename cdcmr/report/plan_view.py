"""Render the output of `cdcmr plan`, including that of --explain, as text or as HTML.

`plan` is always the JSON fields that `cdcmr plan --json` prints.
"""

from collections.abc import Iterator
from fractions import Fraction
from functools import lru_cache
from itertools import groupby
from math import ceil
from typing import Any

from cdcmr.report.layout import Table, render_html, render_text
from cdcmr.utils.nodeset import format_nodeset, to_nodeset
from cdcmr.utils.units import format_bytes, format_count, format_seconds

THEOREMS = {
    "theorem_2": "Theorem 2 (OSCT is optimal: every round fits exactly)",
    "theorem_4": "Theorem 4 (FSCT is optimal: deficit and feasible conditions everywhere)",
}
ROUNDS_LEGEND = (
    "Nodes count from 0; the paper's count from 1. Sizes are in {unit}. tau is what OSCT's segments leave of a cell.\n"
    "n is FSCT's designed number of combinations, and `n sent` the number after the update.\n"
    "The rounds with the largest gap to their lower bound come first."
)
GAP_REASONS = {
    "padding": "padding",
    "remainder": "an uncoded remainder",
    "deficit": "the deficit condition fails",
    "feasible": "the feasible condition fails",
}
JOINT_LEGEND = (
    "joint sends {sent} in all. It codes all rounds of a cluster together.\n"
    "A cluster may take part of a cell with holders outside it, as though only those inside held it."
)
UNDECIDED = "Whether coding pays here is undecided, because joint did not finish. A higher --plan-budget may decide it."
# A fraction with larger terms is harder to read than a decimal.
MAX_DENOMINATOR, MAX_NUMERATOR = 1000, 100_000
FRACTION_TOLERANCE = 2e-9  # inputs are rounded to nine decimals; a match this close is not a coincidence
MAX_RANGES = 3  # of function indices per node in the table; the JSON lists all
GAP_DECIMALS = 6  # further digits of a gap or a saving are solver round-off


def format_plan_text(plan: dict[str, Any]) -> str:
    return render_text(*_build_view(plan))


def format_plan_html(plan: dict[str, Any]) -> str:
    return render_html(*_build_view(plan))


def build_symmetric_view(plan: dict[str, Any]) -> tuple[str, list[str | Table]]:
    """Return the title and the blocks of `cdcmr plan --nodes`."""
    counts = ", ".join(format_count(count, name.removesuffix("s")) for name, count in plan["symmetric"].items())
    loads = [(name, f"{load:.6f}" if load >= 1e-4 else f"{load:.3g}") for name, load in plan["loads"].items()]
    blocks: list[str | Table] = [Table(["scheme", "predicted load"], loads)]
    if seconds := plan.get("shuffle_seconds"):
        rows = [(name, transport, format_seconds(row[transport])) for name, row in seconds.items() for transport in row]
        blocks.append(f"The shuffle on this network, for {format_bytes(plan['bytes'])} of values:")
        blocks.append(Table(["scheme", "transport", "predicted seconds"], rows, left_column_count=2))
    if "predicted" in plan:
        blocks += _build_job_blocks(plan["predicted"], plan["best_replicas"])
    if plan["note"]:
        blocks.append(f"Note: {plan['note']}.")
    return f"A symmetric placement with {counts} of each function. All values have one size.", blocks


def _build_job_blocks(predictions: list[dict[str, Any]], best_replicas: int) -> list[str | Table]:
    """Return the table of the job's predicted seconds by number of replicas, and a sentence on the best."""
    phases, best = ("map", "shuffle", "total"), predictions[best_replicas - 1]
    rows = [
        (row["replicas"], row["transport"], *(format_seconds(row[f"{phase}_seconds"]) for phase in phases))
        for row in predictions
    ]
    speedup = predictions[0]["total_seconds"] / best["total_seconds"]
    return [
        "The job with joint. Start-up and Reduce are left out, since the replicas do not change them.",
        Table(["replicas", "transport", *(f"predicted\n{phase} s" for phase in phases)], rows, left_column_count=2),
        f"The best is predicted to be --replicas {best_replicas} with --transport {best['transport']}: "
        f"{format_seconds(best['total_seconds'])} s" + f", {speedup:.2f}x as fast as one replica" * (speedup > 1) + ".",
    ]


def _build_view(plan: dict[str, Any]) -> tuple[str, list[str | Table]]:
    """Return the title, and the tables and paragraphs below it."""
    weights = "Values weigh as their files do." if plan["weighted"] else "All values have one size."
    title = (
        f"{format_count(len(plan['nodes']), 'node')}, {format_count(plan['files'], 'file')}, "
        f"{format_count(plan['functions'], 'function')}, computation load {plan['computation_load']:.3f}. {weights}"
    )
    blocks: list[str | Table] = [_build_loads_table(plan), _build_nodes_table(plan), "\n".join(_generate_notes(plan))]
    if "reducers" in plan:
        blocks += _describe_reducers(plan)
    if "shuffle_seconds" in plan:
        blocks += _describe_network(plan)
    if "rounds" in plan:
        blocks += _explain_rounds(plan)
    return title, blocks


def _format_upper_bound(gap: float) -> str:
    """Return `gap` as a percentage, rounded up so that it remains an upper bound."""
    return f"{ceil(round(gap * 1000, 3)) / 1000:.1%}"


def _build_loads_table(plan: dict[str, Any]) -> Table:
    loads, tight_gaps = plan["loads"], plan["gaps_at_most"]
    columns = {"scheme": list(loads), "predicted load": [f"{load:.6f}" for load in loads.values()]}
    gaps = [f"+{round(plan['gaps'][name], GAP_DECIMALS) or 0.0:.1%}" for name in loads]  # never -0.0%
    if loads.get("tight_bound", 0) > loads["lower_bound"]:
        columns["above lower_bound"] = gaps
        columns["above tight_bound"] = [
            f"+{_format_upper_bound(tight_gaps[name])}" if name in tight_gaps else "" for name in loads
        ]
    else:
        columns["above the bound"] = gaps
    if "rounds" in plan:  # with --explain
        columns["as a fraction"] = [_format_fraction(load) or "" for load in loads.values()]
    return Table.from_columns(columns)


def _build_nodes_table(plan: dict[str, Any]) -> Table:
    rows = [
        (node["name"], node["files"], node["functions"], f"{node['mapping_load']:.3f}", f"{node['reducing_load']:.3f}")
        for node in plan["nodes"]
    ]
    return Table(["node", "files", "functions", "mapping load", "reducing load"], rows)


def _generate_notes(plan: dict[str, Any]) -> Iterator[str]:
    """Yield the sentences on the theorems, the gain of coding, and the distance from the optimum."""
    loads, gaps = plan["loads"], plan["gaps_at_most"]
    for name, theorem in THEOREMS.items():
        yield f"{theorem} {'holds' if plan['optimal'][name] else 'does not hold'}."
    if plan.get("uncoded_fallback"):
        yield "With --uncoded-fallback, osct and fsct send a round uncoded where that is cheaper."
    if loads["uncoded"] and "shuffle_seconds" not in plan:
        if round(saving := 1 - loads["joint"] / loads["uncoded"], GAP_DECIMALS) > 0:
            amount = f"{saving:.0%}" if saving >= 0.01 else "under 1%"
            remark = " A longer search may save more." if plan["note"] else ""
            yield f"joint sends {amount} less than uncoded, where one transmission reaches many nodes.{remark}"
        else:
            yield UNDECIDED if plan["note"] else "Coding gains nothing here: joint sends as much as uncoded."
    bound = "tight_bound" if "tight_bound" in loads else "lower_bound"
    if optimal := plan["proved_optimal"]:
        yield f"Proved optimal by {bound}: {', '.join(optimal)}. With these reducers, no shuffle sends less."
    else:
        best = min(gaps, key=lambda name: (gaps[name], name != "joint"))  # ties go to the default scheme
        gap = _format_upper_bound(gaps[best])
        yield f"No scheme is proved optimal. By {bound}, {best} is at most {gap} above the least possible load."
    yield from (f"Note: {note}." for note in (plan["note"], plan["tight_bound_note"]) if note)
    if "verified" in plan:
        counts = ", ".join(f"{count:,} in {name}" for name, count in plan["verified"].items())
        yield f"Verified with galois: every receiver's system has full rank ({counts})."


def _describe_reducers(plan: dict[str, Any]) -> Iterator[str | Table]:
    """Yield a heading, the table of each node's functions, and any advice on the number of functions."""
    # Schemes with the same reducers share a column.
    names_by_column: dict[tuple[str, ...], list[str]] = {}
    for name, row in plan["reducers"].items():
        columns = {transport: tuple(map(_format_ranges, by_node)) for transport, by_node in row.items()}
        for transport, column in columns.items():
            label = f"{name} ({transport})" if len(set(columns.values())) > 1 else name
            names_by_column.setdefault(column, []).append(label)
    header = ["node", *("\n".join(dict.fromkeys(names)) for names in names_by_column.values())]
    rows = list(zip((node["name"] for node in plan["nodes"]), *names_by_column, strict=True))
    yield (
        "The functions that each node reduces, with --assign planned. The loads above use those of joint (mpi).\n"
        f"Each scheme's reducers are chosen to {'save time' if 'shuffle_seconds' in plan else 'even out the work'}, "
        "so the load may be higher than with --assign fixed."
    )
    yield Table(header, rows, left_column_count=len(header))
    if count := plan["better_functions"]:
        functions = format_count(plan["functions"], "function is", "functions are")
        yield f"{functions} too few to share the work well. Use {count}, as with `cdcmr place --functions {count}`."


def _format_ranges(numbers: list[int]) -> str:
    """Return ascending numbers as a short list of ranges. A long list is truncated, and ends with the count.

    >>> _format_ranges([0, 1, 2, 7]), _format_ranges([]), _format_ranges(list(range(0, 20, 2)))
    ('0-2, 7', 'none', '0, 2, 4, ... (10)')
    """
    runs = [[number for _, number in run] for _, run in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])]
    ranges = [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    if len(ranges) > MAX_RANGES:
        ranges[MAX_RANGES:] = [f"... ({len(numbers):,})"]
    return ", ".join(ranges) or "none"


def _describe_network(plan: dict[str, Any]) -> Iterator[str | Table]:
    """Yield a heading, the table of predicted seconds, and whether coding is worthwhile."""
    seconds, coding = plan["shuffle_seconds"], plan["coding"]
    rows = [
        (name, transport, plan["limits"][name][transport] or "no link", format_seconds(predicted))
        for name, row in seconds.items()
        for transport, predicted in row.items()
    ]
    yield f"On this network, for {format_bytes(plan['bytes'])} of values:"
    yield Table(["scheme", "transport", "limited by", "predicted seconds"], rows, left_column_count=3)
    speed = "no faster than" if round(coding["speedup"], 2) == 1 else f"{coding['speedup']:.2f}x as fast as"
    prediction = f"is predicted to shuffle {speed} the best uncoded plan"
    conclusions = {
        None: UNDECIDED,
        True: f"Coding is worth it here: joint with --transport {coding['transport']} {prediction}.",
        False: f"Coding is not worth it here: joint {prediction}. Use --scheme uncoded, with --network.",
    }
    yield conclusions[coding["worth_it"]] + (f"\nNote: {coding['note']}." if coding["note"] else "")


def _explain_rounds(plan: dict[str, Any]) -> Iterator[str]:
    """Yield the paragraphs that explain a plan: one for each round, and one for each cluster of `joint`."""
    yield ROUNDS_LEGEND.format(unit="bytes of input" if plan["weighted"] else "values")
    yield from map(_format_round, plan["rounds"])
    joint = plan["joint"]
    yield JOINT_LEGEND.format(sent=_format_number(joint["sent"]))
    for cluster in joint["clusters"]:
        senders = (f"node {sender['node']} sends {_format_number(sender['size'])}" for sender in cluster["senders"])
        heading = f"joint, cluster {_format_nodes(cluster['cluster'])}: {', '.join(senders)}"
        yield "\n".join([heading, *map(_format_cell_part, cluster["cells"])])
    if joint["plain"]:
        yield "\n".join(["joint, uncoded:", *map(_format_cell_part, joint["plain"])])


@lru_cache(maxsize=4096)
def _format_fraction(number: float) -> str | None:
    """Return `number` as a fraction such as 8/3, or None if it is neither an integer nor a small fraction."""
    nearest = Fraction(number).limit_denominator(MAX_DENOMINATOR)
    is_small = nearest.denominator == 1 or abs(nearest.numerator) < MAX_NUMERATOR
    return str(nearest) if is_small and abs(nearest - number) < FRACTION_TOLERANCE else None


def _format_number(number: float) -> str:
    return _format_fraction(number) or f"{number:.6g}"


def _format_round(round_: dict[str, Any]) -> str:
    """Return a round's heading, its cells and its nodes. This avoids `Table`, which is too slow for thousands."""
    sent = ", ".join(f"{name} {_format_number(size)}" for name, size in round_["sent"].items())
    lines = [f"cluster {_format_nodes(round_['cluster'])}, z = {round_['z']}: sent {sent}"]
    lines += [
        f"  {name} is {_format_number(round_['gaps'][name])} above the lower bound of "
        f"{_format_number(round_['lower_bound'])}: {', and '.join(GAP_REASONS[reason] for reason in reasons)}"
        for name, reasons in round_["reasons"].items()
        if round_["gaps"][name]
    ]
    lines += [
        f"{_format_cell(cell)}: size {_format_number(cell['size'])}, tau {_format_number(cell['tau'])}"
        for cell in round_["cells"]
    ]
    format_row = "  {:>4} {:>13} {:>11} {:>11} {:>11} {:>8} {:>9}".format
    lines.append(format_row("node", "deficit ratio", "alpha", "n", "n sent", "deficit", "feasible"))
    for node in round_["nodes"]:
        ratio = "inf" if node["deficit_ratio"] is None else _format_number(node["deficit_ratio"])
        numbers = (_format_number(node[name]) for name in ("alpha", "n", "n_sent"))
        conditions = ("holds" if node[name] else "fails" for name in ("deficit_condition", "feasible_condition"))
        lines.append(format_row(node["node"], ratio, *numbers, *conditions))
    return "\n".join(lines)


def _format_cell_part(part: dict[str, Any]) -> str:
    return f"{_format_cell(part)}: {_format_number(part['size'])} of {_format_number(part['of'])}"


def _format_cell(cell: dict[str, Any]) -> str:
    return f"  cell {_format_nodes(cell['holders'])} -> {_format_nodes(cell['needers'])}"


def _format_nodes(nodes: list[int]) -> str:
    return format_nodeset(to_nodeset(nodes))
