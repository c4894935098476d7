"""Compute the start and end of each message and each round of a shuffle, from the nodes' packet logs.

`planning.cells` defines clusters and rounds.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np

from cdcmr.planning.plan import Messages
from cdcmr.planning.routing.schedule import NO_Z, compute_reference_costs, find_rounds
from cdcmr.shuffle.executor import PacketLog
from cdcmr.shuffle.global_plan import GlobalPlan
from cdcmr.utils.arrays import FloatArray, IntArray, concat_tables, from_bitsets, sum_by_group
from cdcmr.utils.nodeset import NodeSet, get_members

DECIMALS = 6  # times are given to the microsecond


class Timeline:
    """The rounds and messages of one or more shuffles. Small messages that share a packet share its times."""

    def __init__(self, keeps_messages: bool) -> None:
        self._keeps_messages = keeps_messages
        # By cluster and z, a row for each shuffle: the bytes, uncoded bytes, lower bound, start and end.
        self._rounds: dict[tuple[NodeSet, int], list[list[float]]] = defaultdict(list)
        self._shuffles: list[tuple[int, float | None, float]] = []
        self._traces: list[Iterable[str]] = [["cluster,z,sender,receivers,bytes,start,end"]]  # formatted after the run
        self.failed_conditions = Counter(deficit=0, feasible=0)  # a round counts once for each shuffle

    def add_shuffle(self, global_plan: GlobalPlan, logs: Sequence[PacketLog]) -> None:
        """Add a shuffle. `logs` has one log per node, and all must have the same time origin."""
        plan, pieces, log = global_plan.plan, global_plan.packets.pieces, concat_tables(logs)
        packet_start, packet_end = _compute_time_spans(log.packet, log.sent, log.decoded)
        start, end = _compute_time_spans(pieces.message, packet_start[pieces.packet], packet_end[pieces.packet])
        piece_bytes = plan.messages.rows[pieces.message] * (pieces.stop - pieces.start)
        sizes = sum_by_group(pieces.message, piece_bytes, len(start))
        self._shuffles.append(
            (int(sizes.sum()), float(start.min()), float(end.max() - start.min())) if len(sizes) else (0, None, 0.0)
        )
        self.failed_conditions.update(plan.failed_conditions)

        rounds = find_rounds(plan)
        keys = list(zip(from_bitsets(rounds.cluster), rounds.z.tolist(), strict=True))
        round_index = rounds.code_round[plan.messages.code]
        round_sizes, costs = sum_by_group(round_index, sizes, len(keys)), compute_reference_costs(plan, rounds)
        rows = np.column_stack([round_sizes, *costs, *_compute_time_spans(round_index, start, end)])
        for key, row in zip(keys, rows.tolist(), strict=True):
            self._rounds[key].append(row)

        if self._keeps_messages:
            self._traces.append(_format_messages(plan.messages, keys, round_index, sizes, start, end))

    def summarize_shuffles(self) -> list[tuple[int, float | None, float]]:
        """Return each shuffle's bytes, its first send if any, and the seconds from then to its last decode."""
        return self._shuffles

    def summarize_rounds(self) -> list[dict[str, Any]]:
        """Return the report's entry for each round. A round that occurs in several shuffles spans all of them."""
        entries = []
        for cluster, z in sorted(self._rounds, key=lambda key: (key[0].bit_count(), key)):
            sizes, uncoded_sizes, lower_bounds, starts, ends = zip(*self._rounds[cluster, z], strict=True)
            start = round(min(starts), DECIMALS)
            entries.append(
                {
                    "cluster": list(get_members(cluster)),
                    "z": None if z == NO_Z else z,
                    "bytes": round(sum(sizes)),
                    "uncoded_bytes": round(sum(uncoded_sizes)),
                    "lower_bound_bytes": round(sum(lower_bounds)),
                    "start": start,
                    "seconds": round(max(ends) - start, DECIMALS),
                }
            )
        return entries

    def format_trace(self) -> str:
        """Return a CSV file with a row for each message, in the order in which they began."""
        return "\n".join(chain.from_iterable(self._traces)) + "\n"


def _format_messages(
    messages: Messages,
    rounds: list[tuple[NodeSet, int]],
    round_index: IntArray,
    sizes: IntArray,
    start: FloatArray,
    end: FloatArray,
) -> Iterator[str]:
    """Yield the trace's row for each of `messages`. The arrays have an entry for each."""
    receivers = from_bitsets(messages.receivers)
    for index in np.argsort(start, kind="stable").tolist():
        cluster, z = rounds[round_index[index]]
        yield (
            f"{_format_ranks(cluster)},{'' if z == NO_Z else z},{messages.sender[index]},"
            f"{_format_ranks(receivers[index])},{sizes[index]},{start[index]:.6f},{end[index]:.6f}"
        )


def _compute_time_spans(group: IntArray, starts: FloatArray, ends: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the earliest start and the latest end in each group. A NaN does not count."""
    first, last = np.full((2, group.max(initial=-1) + 1), np.nan)
    np.fmin.at(first, group, starts)
    np.fmax.at(last, group, ends)
    return first, last


def _format_ranks(nodes: NodeSet) -> str:
    return " ".join(map(str, get_members(nodes)))
