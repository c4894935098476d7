"""Compute a comparison's JSON fields from the reports of its runs, and upgrade those that earlier releases stored.

The table, the page and the figures therefore handle only the current fields.
"""

import re
from collections.abc import Sequence
from statistics import median
from typing import Any, NamedTuple

from cdcmr.errors import InputError, JobError
from cdcmr.report import FORMAT_VERSION, group_by

SPEEDUP_TIMES = ("shuffle", "total")  # the times for which speed-ups are given
# Two ranges of times differ only if separated by this ratio, since a few runs can agree closely by chance.
MIN_GAP_RATIO = 1.02
CONTROL_CHARACTER = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff]")  # or a byte of a name that is not UTF-8

VariantRow = dict[str, Any]  # one entry of a comparison's `runs`


class VariantRuns(NamedTuple):
    """The reports of all runs of one variant."""

    name: str
    split_key: object  # variants with equal keys split the input identically, and must have identical output
    reports: list[dict[str, Any]]
    baseline_name: str | None = None  # of plain MapReduce under the same conditions, if that is not the first variant


def summarize_runs(
    variants: Sequence[VariantRuns],
    warm_ups: Sequence[VariantRuns],
    command: str,
    baseline_name: str | None = None,
    is_labelled: bool = False,
) -> dict[str, Any]:
    """Return a comparison's fields. The first variant is plain MapReduce: uncoded, with one replica.

    Without `baseline_name`, each variant's baseline is plain MapReduce under the same conditions.
    """
    _check_outputs_agree([*variants, *warm_ups])
    rows = [_build_variant_row(variant.name, variant.reports) for variant in variants]
    rows_by_name = {row["name"]: row for row in rows}
    emulated_row = max(rows, key=lambda row: bool(row["emulated"]))
    repeat_count = len(variants[0].reports)
    for variant, row in zip(variants, rows, strict=True):
        row["baseline"] = baseline_name or variant.baseline_name or variants[0].name
        baseline = rows_by_name[row["baseline"]]
        row["speedup"] = {name: baseline["seconds"][name] / row["seconds"][name] for name in SPEEDUP_TIMES}
        row["beyond_spread"] = _compare_spreads(baseline, row, repeat_count)
    return {
        "format": FORMAT_VERSION,
        "command": command,
        "baseline": rows[0]["baseline"],
        "repeats": repeat_count,
        **{name: emulated_row[name] for name in ("emulated_link_bits", "emulated")},
        "output_digest": warm_ups[0].reports[0]["output_digest"],
        "labelled": is_labelled,
        "runs": rows,
    }


def _check_outputs_agree(variants: Sequence[VariantRuns]) -> None:
    """Raise `JobError` unless all runs with the same `split_key` have the same output digest."""
    plain_names = {variants[0].name, *(variant.baseline_name for variant in variants)}
    # With one replica, a combiner may combine different sets of files, which changes values and floating-point sums.
    replicated = {_get_values_key(variant) for variant in variants if variant.name not in plain_names}
    first_by_key: dict[object, VariantRuns] = {}
    for variant in variants:
        first = first_by_key.setdefault((variant.split_key, _get_values_key(variant) in replicated), variant)
        if any(run["output_digest"] != first.reports[0]["output_digest"] for run in variant.reports):
            raise JobError(
                f"a run of '{variant.name}' gave other output than the first run of '{first.name}'; "
                "the job is not deterministic, or its input changed"
            )


def _get_values_key(variant: VariantRuns) -> tuple[object, int]:
    return variant.split_key, variant.reports[0]["bytes"]["values"]


def _compare_spreads(baseline: VariantRow, row: VariantRow, repeat_count: int) -> dict[str, bool | None]:
    """Return the `beyond_spread` field of `row`. Its entries are None for a single run, which has no spread."""
    return {name: is_beyond_spread(baseline, row, name) if repeat_count > 1 else None for name in SPEEDUP_TIMES}


def is_beyond_spread(first: VariantRow, second: VariantRow, time_name: str) -> bool:
    """Return True if the two variants' ranges of the time `time_name` are over `MIN_GAP_RATIO` apart."""
    (_, end_of_faster), (start_of_slower, _) = sorted([first["spread"][time_name], second["spread"][time_name]])
    return bool(end_of_faster * MIN_GAP_RATIO < start_of_slower)


def format_variant_label(row: VariantRow) -> str:
    """Return a variant's display name. The stored name has `auto`'s maximum replica count, not the chosen one.

    >>> format_variant_label({"name": "auto, 3 replicas", "auto": {"replicas": 1}})
    'auto, 1 of 3 replicas'
    """
    name = CONTROL_CHARACTER.sub(lambda match: ascii(match[0])[1:-1], row["name"])
    replicas_match = re.search(r", (\d+) replicas", name)
    if row["auto"] and replicas_match and (chosen := row["auto"]["replicas"]) < int(replicas_match[1]):
        return name.replace(replicas_match[0], f", {chosen} of {replicas_match[1]} replicas")
    return name


def group_by_setting(runs: list[VariantRow], name: str) -> dict[str, VariantRow]:
    """Return one variant for each distinct value of the setting `name`, keyed by the labels of all that have it."""
    groups = group_by(runs, lambda row: repr(row["setting"][name])).values()
    return {"; ".join(map(format_variant_label, rows)): rows[0] for rows in groups}


def compute_reducer_count(row: VariantRow) -> float:
    """Return S, the mean number of reducers per reduce function."""
    return float(sum(node["functions"] for node in row["nodes"]) / row["functions"])


def _build_variant_row(name: str, runs: Sequence[dict[str, Any]]) -> VariantRow:
    """Return the report of the run with the median shuffle, with every time replaced by its median."""
    times = {phase: [run["seconds"][phase] for run in runs] for phase in runs[0]["seconds"]}
    median_run = sorted(runs, key=lambda run: run["seconds"]["shuffle"])[len(runs) // 2]
    return {
        "name": name,
        **median_run,
        "exclusive_seconds": median_run["seconds"],
        "seconds": {phase: median(samples) for phase, samples in times.items()},
        "spread": {phase: [min(samples), max(samples)] for phase, samples in times.items()},
        "repeat_seconds": [run["seconds"] for run in runs],
    }


def upgrade_fields(stored: dict[str, Any]) -> dict[str, Any]:
    """Return a comparison with the fields that its version did not write. Those that cannot be derived are empty.

    Raises:
        InputError: The fields are not those of a comparison, or are in a later format.
    """
    if not isinstance(stored, dict) or not stored.get("runs"):
        raise InputError("this is not a comparison: give the parsed JSON that `cdcmr compare --report` wrote")
    if stored.get("format", FORMAT_VERSION) != FORMAT_VERSION:
        raise InputError(
            f"this comparison has format {stored['format']}, and this cdcmr reads {FORMAT_VERSION}; upgrade cdcmr"
        )
    rows = [_derive_missing_fields(row, stored) | row for row in stored["runs"]]
    return {"command": None, "labelled": False, "emulated": bool(stored["emulated_link_bits"]), **stored, "runs": rows}


def _derive_missing_fields(row: VariantRow, comparison: dict[str, Any]) -> VariantRow:
    """Return defaults for the fields of `row` that earlier releases did not write."""
    byte_counts = row["bytes"]
    return {
        "baseline": comparison["baseline"],
        "auto": None,
        "compress": "none",
        "emulated": bool(row["emulated_link_bits"]),
        "replicas": byte_counts["mapped"] / byte_counts["values"] if byte_counts["values"] else 1.0,
        "exclusive_seconds": row["seconds"],  # the medians are the closest stored approximation
        "repeat_seconds": [],
        "beyond_spread": _compare_spreads(comparison["runs"][0], row, comparison["repeats"]),
        "setting": {"versions": {}, "network": None, "replicas": None, "held": None},
    }
