"""On rank 0, merge the metrics of all nodes into the report of the run. docs/report.md defines the fields."""

import os
from collections import Counter
from typing import Any

from cdcmr.planning.schemes import ROUND_SCHEMES
from cdcmr.report import FORMAT_VERSION, is_skewed
from cdcmr.report.model import Report
from cdcmr.runtime.checkpoint.base import Checkpoint
from cdcmr.runtime.layout import has_planned_reducers
from cdcmr.runtime.metrics import SHUFFLE_TIMERS, StageResults
from cdcmr.runtime.session import Session
from cdcmr.runtime.stages.shuffle import ShuffleManager
from cdcmr.shuffle.timeline import DECIMALS
from cdcmr.spec import Spec
from cdcmr.version import VERSION


def build_report(session: Session, results: StageResults, nodes: list[dict[str, Any]], output_digest: str) -> Report:
    """Return the report. `nodes` has each rank's metrics, and loses the entries that are merged into totals."""
    spec, strategy, setup, shuffle = session.spec, results.strategy, results.start.setup, results.start.shuffle
    timeline, fields, placement = shuffle.planner.timeline, shuffle.planner.report_fields, setup.placement
    totals = fields["bytes"]
    for name, first in nodes[0]["bytes"].items():
        if name != "received":  # its total is `delivered`
            totals[name] = None if first is None else sum(node["bytes"][name] for node in nodes)
    shuffle_seconds = {name: max(node["seconds"][name] for node in nodes) for name in SHUFFLE_TIMERS}
    value_bytes = max(totals["values"], 1)
    replicas = round(totals["mapped"] / value_bytes, 3)
    report = Report(
        {
            "format": FORMAT_VERSION,
            "version": VERSION,
            "job": spec.job_name,
            "scheme": strategy.scheme_name,
            "uncoded_fallback": spec.uncoded_fallback and spec.scheme in ROUND_SCHEMES,
            "transport": strategy.transport,
            "schedule": spec.schedule or "parallel",
            "compress": "zstd" if results.map_result.output.compressed else "none",
            "kernel": ", ".join(sorted({node["kernel"] for node in nodes})),
            "emulated_link_bits": spec.link_rate and round(spec.link_rate * 8),
            "emulated": spec.is_emulated,
            "files": len(placement.holders),
            "functions": placement.function_count,
            "replicas": int(replicas) if replicas.is_integer() else replicas,
            "local_defaults": spec.has_local_defaults,
            "load": totals["broadcast"] / value_bytes,
            **fields,
            "seconds": session.phases.seconds | shuffle_seconds,
            "nodes": nodes,
            "rounds": timeline.summarize_rounds(),
            "failed_conditions": dict(timeline.failed_conditions) if spec.scheme == "fsct" else None,
            "waves": _summarize_waves(shuffle),
            "waves_note": results.start.waves.note
            or _explain_single_wave(spec, shuffle, strategy.auto, totals["broadcast"]),
            "counters": _pop_counters(nodes),
            "assign": "planned" if has_planned_reducers(spec) else "fixed",
            "better_functions": results.assignment.recommended_function_count,
            "auto": strategy.auto,
            "largest_key": _pop_largest_key(nodes, fields, placement.function_count),
            "warnings": [*session.warnings, *(warning for node in nodes for warning in node.pop("warnings"))],
            "recovery": _summarize_recovery(session, results.start.checkpoint, nodes),
            "excluded": list(spec.exclude),
            "output": spec.output and os.path.abspath(spec.output),
            "output_format": spec.output_format or setup.traits.default_output_format or "pairs",
            "output_digest": output_digest,
        }
    )
    report._trace = timeline.format_trace() if spec.trace else None
    return report


def _explain_single_wave(
    spec: Spec, shuffle: ShuffleManager, auto: dict[str, Any] | None, broadcast_bytes: int
) -> str | None:
    """Return why the run had one wave although more were requested, or None if that does not apply."""
    if spec.waves in (None, 1) or len(shuffle.plan_seconds) > 1:
        return None
    if auto and auto["replicas"] == 1:
        return "--scheme auto maps everything once before it chooses, and it chose no further replicas"
    if not broadcast_bytes:
        return "there were no values to send"
    return "no values were ready to go before Map had ended"


def _summarize_waves(shuffle: ShuffleManager) -> list[dict[str, Any]]:
    waves = zip(shuffle.planner.timeline.summarize_shuffles(), shuffle.plan_seconds, strict=True)
    return [
        {
            "bytes": size,
            "plan_seconds": round(plan_seconds, DECIMALS),
            "start": None if start is None else round(shuffle.timeline_offset + start, DECIMALS),
            "seconds": round(seconds, DECIMALS),
        }
        for (size, start, seconds), plan_seconds in waves
    ]


def _summarize_recovery(session: Session, checkpoint: Checkpoint, nodes: list[dict[str, Any]]) -> dict[str, Any] | None:
    if not (first := nodes[0]["recovery"]):
        return None
    lost = [*(node._asdict() for node in session.spec.lost_nodes), *checkpoint.history.lost_nodes]
    return {"lost": lost, **{name: sum(node["recovery"][name] for node in nodes) for name in first}}


def _pop_counters(nodes: list[dict[str, Any]]) -> dict[str, int]:
    """Remove the counters from the entries of `nodes`, and return their sums."""
    counters: Counter[str] = Counter()
    start_counters: dict[str, int] = {}
    for node in nodes:
        counters.update(node.pop("counters"))
        start_counters = dict(node.pop("start_counters")) | start_counters  # `setup` runs everywhere, but counts once
    counters.update(start_counters)
    return dict(sorted(counters.items()))


def _pop_largest_key(nodes: list[dict[str, Any]], fields: dict[str, Any], function_count: int) -> dict[str, Any] | None:
    """Remove the largest keys from `nodes`. Return that of a skewed function, so that other reports hold no data."""
    keys_by_function = {index: key for node in nodes for index, key in node.pop("largest_keys").items()}
    largest = fields["largest_function"]
    key = keys_by_function.get(largest["function"])
    if not (key and is_skewed(largest["bytes"], fields["bytes"]["values"], function_count)):
        return None
    text = "".join(character if character.isprintable() else ascii(character)[1:-1] for character in key[0])
    return {"key": text, "bytes": key[1]}
