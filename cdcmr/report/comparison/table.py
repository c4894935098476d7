"""Render a comparison as tables with notes, which the terminal, the HTML page and LaTeX all show.

The load is the bytes broadcast divided by the bytes of intermediate values. A job with a combiner produces more values
when its input has more splits, as it does with more replicas. Its load can then fall while its traffic rises, so in
that case the table leads with bytes and warns about the load.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from cdcmr.report.comparison.summary import VariantRow, compute_reducer_count, format_variant_label, is_beyond_spread
from cdcmr.report.layout import Table, render_text
from cdcmr.report.run_view import generate_caveats, has_waves, is_emulated
from cdcmr.utils.units import format_bytes

NOISE_MARK = "~"  # before a speed-up that the runs do not tell from noise
TIME_COLUMNS = {  # those of the table that papers print, by the key in `seconds`
    "plan": "plan", "map": "Map", "encode": "encode", "shuffle": "shuffle", "decode": "decode", "reduce": "Reduce"
}  # fmt: skip
MAX_SECONDS_IN_MILLISECONDS = 10  # a table with longer times has two decimals instead of three
# Sizes of values within this ratio count as equal. With compression, they vary slightly with the input splits.
EQUAL_VALUES_RATIO = 1.01


def format_comparison_text(comparison: dict[str, Any]) -> str:
    """Return the text that `cdcmr compare` prints."""
    return render_text(format_title(comparison), build_blocks(comparison))


def build_blocks(comparison: dict[str, Any]) -> list[str | Table]:
    """Return any warning, the two tables and the notes."""
    warning, notes = describe_misleading_loads(comparison["runs"]), _generate_notes(comparison)
    blocks: list[str | Table] = [_build_traffic_table(comparison), build_time_table(comparison), "\n".join(notes)]
    return [warning, *blocks] if warning else blocks


def format_title(comparison: dict[str, Any]) -> str:
    runs = comparison["runs"]
    transports = " and ".join(dict.fromkeys(row["transport"] for row in runs))
    nodes, reducers = format_range(len(row["nodes"]) for row in runs), format_range(map(compute_reducer_count, runs))
    reducers_text = f", {reducers} reducers for each function" * (reducers != "1")
    return (
        f"{runs[-1]['job']} on {nodes} node{'s' * (nodes != '1')}{reducers_text}: "
        f"{_format_value_bytes(runs)} of values, transport {transports}, kernel {runs[-1]['kernel']}"
    )


def format_range(values: Iterable[float]) -> str:
    """Return the range of `values` as text, or the value if they are all equal."""
    ordered = sorted(values)
    return " to ".join(dict.fromkeys(f"{round(value, 2):g}" for value in (ordered[0], ordered[-1])))


def _build_traffic_table(comparison: dict[str, Any]) -> Table:
    """Return the table of the shuffle's bytes and time.

    The load is the first column, unless the variants differ in bytes of values. Then the byte counts come first, and
    the load follows its denominator.
    """
    runs = comparison["runs"]
    names = ["broadcast", "delivered"]
    if any(row["bytes"].get("relayed") for row in runs):
        names.append("relayed")
    if all(row["bytes"]["interface"] is not None for row in runs):
        names.append("interface")
    columns = {
        name: [f"{row['load']:.3f}" if name == "load" else format_bytes(row["bytes"][name]) for row in runs]
        for name in ([*names, "values", "load"] if has_unequal_values(runs) else ["load", *names])
    }
    if all(row.get("predicted") for row in runs):
        columns["predicted\nshuffle s"] = [f"{row['predicted']['shuffle_seconds']:.2f}" for row in runs]
    prefix = "emulated\n" * is_emulated(comparison)
    columns[f"{prefix}shuffle s"] = _format_seconds(comparison, "shuffle", shows_spread=True)
    columns["shuffle\nspeed-up"] = [_format_speedup(row, "shuffle") for row in runs]
    return Table.from_columns({"run": list(map(format_variant_label, runs))} | columns)


def build_time_table(comparison: dict[str, Any]) -> Table:
    """Return the table that papers print: the seconds of each step, their total, and the speed-up."""
    runs = comparison["runs"]
    columns = {"emulated seconds" if is_emulated(comparison) else "seconds": list(map(format_variant_label, runs))}
    columns |= {title: _format_seconds(comparison, name) for name, title in TIME_COLUMNS.items()}
    columns["total"] = _format_seconds(comparison, "total", shows_spread=True)
    columns["speed-up"] = [_format_speedup(row, "total") for row in runs]
    return Table.from_columns(columns)


def _format_seconds(comparison: dict[str, Any], name: str, shows_spread: bool = False) -> list[str]:
    """Return each variant's median of the time `name`. The spread is half the range of its repeats."""
    runs = comparison["runs"]
    decimals = 3 if all(row["seconds"]["total"] < MAX_SECONDS_IN_MILLISECONDS for row in runs) else 2
    texts = []
    for row in runs:
        minimum, maximum = row["spread"][name]
        spread = f" ±{(maximum - minimum) / 2:.{decimals}f}" if shows_spread and comparison["repeats"] > 1 else ""
        texts.append(f"{row['seconds'][name]:.{decimals}f}{spread}")
    return texts


def _format_speedup(row: VariantRow, name: str) -> str:
    is_certain = row["beyond_spread"][name] or row["name"] == row["baseline"]
    return f"{'' if is_certain else NOISE_MARK}{row['speedup'][name]:.2f}x"


def generate_time_notes(comparison: dict[str, Any], quote: Callable[[str], str] = "'{}'".format) -> Iterator[str]:
    """Yield the sentences that a reader of the table of times needs. `quote` puts a label in quotation marks."""
    runs, repeat_count = comparison["runs"], comparison["repeats"]
    baseline, *others = (row for row in runs if any(row["name"] == other["baseline"] for other in runs))
    if others:
        yield "Speed-ups are over uncoded with 1 replica and the same waves, nodes and network."
    else:
        yield f"Speed-ups are over {quote(format_variant_label(baseline))}."
    if repeat_count > 1:
        yield f"Times are medians of {repeat_count} runs ± half their range."
        yield f"{NOISE_MARK} marks a speed-up within the noise: the runs do not tell the two apart."
    else:
        yield f"{NOISE_MARK} marks a ratio of single runs: it takes --repeats to tell a speed-up from noise."
    yield "The shuffle includes encode and decode, and the total includes start and commit."
    if any(map(has_waves, runs)):
        yield "With waves, the shuffle's time is only what is left of it after Map, so judge by the total."


def _generate_notes(comparison: dict[str, Any]) -> Iterator[str]:
    """Yield the sentences below the table."""
    runs = comparison["runs"]
    yield from _describe_fastest(comparison)
    if len({row["output_digest"] for row in runs}) == 1:
        yield "All outputs are identical."
    else:
        yield "Outputs are identical for each way of splitting the input. Between those they differ, as the tasks do."
    last = runs[-1]
    if has_unequal_values(runs):
        bound_bytes = format_bytes(last["lower_bound"] * last["bytes"]["values"])
        yield f"The lower bound on what '{format_variant_label(last)}' broadcasts is {bound_bytes}."
    else:
        yield f"The lower bound on the load of '{format_variant_label(last)}' is {last['lower_bound']:.3f}."
    yield from generate_time_notes(comparison)
    yield from dict.fromkeys(note for row in runs for note in generate_caveats(row))


def _is_coded(row: VariantRow) -> bool:
    """Return True if coding saved bytes in this variant. A coding scheme may fall back to the uncoded plan."""
    return bool(row["scheme"] != "uncoded" and row["load"] < row["uncoded_load"])


def find_fastest_variants(comparison: dict[str, Any]) -> list[VariantRow]:
    """Return the fastest coded variant, if there is one, after the fastest uncoded with its nodes and network."""
    runs = sorted(comparison["runs"], key=lambda row: row["seconds"]["total"])
    coded = list(filter(_is_coded, runs))[:1]
    uncoded = [row for row in runs if not _is_coded(row)]
    rivals = [row for row in uncoded if coded and _get_cluster_key(row) == _get_cluster_key(coded[0])]
    return (rivals or uncoded)[:1] + coded


def _get_cluster_key(row: VariantRow) -> object:
    return len(row["nodes"]), row.get("setting", {}).get("network")


def _describe_fastest(comparison: dict[str, Any]) -> Iterator[str]:
    """Yield a sentence that compares the fastest coded variant with the fastest uncoded, if there are both."""
    uncoded, *others = find_fastest_variants(comparison)
    if not others:
        return
    (coded,) = others
    subject = f"The fastest coded job, '{format_variant_label(coded)}',"
    kind = "uncoded" if uncoded["scheme"] == "uncoded" else "that saved no bytes by coding"
    reference = f"the fastest {kind}, '{format_variant_label(uncoded)}'"
    if comparison["repeats"] > 1 and not is_beyond_spread(uncoded, coded, "total"):
        yield f"{subject} is within the spread of {reference}."
    else:
        fraction = coded["seconds"]["total"] / uncoded["seconds"]["total"]
        yield f"{subject} took {fraction:.0%} of the time of {reference}."


def describe_misleading_loads(rows: list[VariantRow]) -> str:
    """Return a warning against comparing loads, or "" if all variants have equal bytes of values.

    `rows[0]` is plain MapReduce. Of the variants with a lower load but more traffic, the lowest is named as an example.
    """
    if not has_unequal_values(rows):
        return ""
    warning = (
        "Compare bytes here, not loads.\nThe load is bytes broadcast over bytes of values, and these variants have "
        f"{_format_value_bytes(rows)} of values, so a lower load need not mean fewer bytes."
    )
    plain, plain_bytes = rows[0], rows[0]["bytes"]["broadcast"]
    if misleading := [row for row in rows if row["load"] < plain["load"] and row["bytes"]["broadcast"] > plain_bytes]:
        worst = min(misleading, key=lambda row: row["load"])
        warning += (
            f"\n'{format_variant_label(worst)}' has a lower load than '{format_variant_label(plain)}', "
            f"but broadcasts {format_bytes(worst['bytes']['broadcast'])} against {format_bytes(plain_bytes)}."
        )
    return warning


def has_unequal_values(rows: list[VariantRow]) -> bool:
    """Return True if the variants differ in bytes of values, so that their loads have different denominators."""
    sizes: list[int] = [row["bytes"]["values"] for row in rows]
    return max(sizes) > min(sizes) * EQUAL_VALUES_RATIO


def _format_value_bytes(rows: list[VariantRow]) -> str:
    """Return the bytes of values as text, or their range if the variants differ."""
    sizes = [row["bytes"]["values"] for row in rows]
    return " to ".join(map(format_bytes, (min(sizes), max(sizes)) if has_unequal_values(rows) else sizes[-1:]))
