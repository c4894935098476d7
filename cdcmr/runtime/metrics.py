"""Collect the metrics of one rank for the report. docs/report.md defines the fields."""

import os
import socket
from collections.abc import Mapping
from typing import Any, NamedTuple

from cdcmr.runtime.job_setup import ShuffleStrategy
from cdcmr.runtime.session import Session
from cdcmr.runtime.stages.map import MapResult
from cdcmr.runtime.stages.reduce import ReduceStage
from cdcmr.runtime.stages.start import StartResult
from cdcmr.runtime.tasks import Assignment, select_reporting_holder
from cdcmr.shuffle.kernel import DEFAULT_KERNEL

SHUFFLE_TIMERS = ("encode", "decode", "communicators")
LOCAL_TIMERS = ("map", "shuffle", *SHUFFLE_TIMERS, "reduce")


class StageResults(NamedTuple):
    """The results of the stages of a run on one rank."""

    start: StartResult
    map_result: MapResult
    strategy: ShuffleStrategy
    assignment: Assignment
    traffic: Mapping[str, Any]
    reduce_stage: ReduceStage


def collect_node_metrics(session: Session, results: StageResults) -> dict[str, Any]:
    """Return this rank's entry in the report, with its share of the counters."""
    rank, assignment, output = session.world.rank, results.assignment, results.map_result.output
    parts, counters = results.reduce_stage.parts, results.reduce_stage.sum_counters()
    for task, holders in zip(assignment.tasks, assignment.holders, strict=True):
        if select_reporting_holder(holders) == rank:
            counters.update(output.tasks[task].counters)
    return {
        "rank": rank,
        "name": assignment.node_names[rank],
        "host": socket.gethostname(),
        "kernel": DEFAULT_KERNEL,
        "largest_keys": {index: part.largest_key for index, part in parts.items()},
        "output": session.spec.output and os.path.abspath(results.start.committer.output.path),
        "files": len({split.file_index for task in output.tasks for split in task.splits}),
        "functions": len(assignment.list_functions(rank)),
        "workers": results.start.setup.loader.runner.worker_count,
        "cores": round(results.start.setup.nodes.cores[rank], 2),
        "seconds": {name: session.local_seconds[name] for name in LOCAL_TIMERS},
        "bytes": {
            "input": sum(split.size for task in output.tasks for split in task.splits),
            "mapped": sum(int(task_output.blocks.value_index.sizes.sum()) for task_output in output.tasks.values()),
            **results.traffic,
            "control": session.world.control_bytes - results.traffic["repair"],
            "spilled": output.arena.spilled_bytes,
            "output": sum(parts[index].size for index in results.reduce_stage.staged_versions),
        },
        "recovery": _collect_recovery_metrics(session, results),
        "counters": counters,
        "start_counters": session.start_counters,
        "warnings": session.status.node_warnings,
    }


def _collect_recovery_metrics(session: Session, results: StageResults) -> dict[str, int] | None:
    checkpoint = results.start.checkpoint
    if not (checkpoint.history.is_resuming or session.spec.lost_nodes):
        return None
    counters = checkpoint.counters
    return {
        "tasks_kept": counters.restored_tasks,
        "tasks_mapped": counters.mapped_tasks,
        "tasks_mapped_again": counters.remapped_tasks,
        "bytes_kept": counters.restored_bytes,
        "bytes_received": results.traffic["received"],
        "parts_kept": counters.restored_parts,
        "parts_reduced": len(results.reduce_stage.parts) - counters.restored_parts,
    }
