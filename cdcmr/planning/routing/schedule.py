"""Schedule the routes of a plan: find each code's round, and assign each route to a turn.

A shuffle is a sequence of *turns*. All streams of a turn run concurrently, and a node starts its next turn when it has
finished its part of the current one. A parallel schedule has as few turns as possible, usually one. A serial schedule
has a turn for each cluster, round and sender. That sender waits for a handoff from every node of the previous turn.

MPI's broadcast needs a communicator for each *group*, which is a sender with its receivers. Communicators are limited,
so the turns are divided into *batches*, and only the communicators of one batch exist at a time.

OSCT and FSCT code within the paper's *rounds*. A round is identified by a *cluster*, the nodes that hold or need its
values, and by the number z of holders of each value. Other schemes have no z, and a code's cluster is then the set of
nodes that send or receive its messages.

>>> from cdcmr.planning.cells import Cell
>>> from cdcmr.planning.schemes import osct
>>> from cdcmr.utils.arrays import from_bitsets
>>> plan = osct.plan({Cell(0b011, 0b100): 80, Cell(0b101, 0b010): 80, Cell(0b110, 0b001): 80}, budget=1)
>>> rounds = find_rounds(plan)
>>> from_bitsets(rounds.cluster), rounds.z.tolist(), rounds.code_round.tolist()
([7], [2], [0, 0, 0])
>>> int(plan.message_sizes.sum()), compute_reference_costs(plan, rounds).tolist()
(120, [[240.0], [120.0]])
"""

from collections import defaultdict
from typing import NamedTuple, cast

import numpy as np

from cdcmr.planning.plan import MULTICAST, Batch, Plan, Turn
from cdcmr.utils.arrays import (
    BitsetArray,
    BoolArray,
    FloatArray,
    IntArray,
    count_members,
    from_bitsets,
    group_rows,
    make_singletons,
    union_by_group,
)
from cdcmr.utils.nodeset import NodeSet, get_members

NO_Z = 0  # the z of a scheme that has no rounds

# MPICH has about 2,000 context ids, and may hang when they run out or are fragmented. So stay far below that.
MAX_GROUPS_PER_BATCH = 256


class Rounds(NamedTuple):
    """The rounds of a plan, sorted by the size of their cluster, then by cluster, and then by z."""

    code_round: IntArray  # for each code, its round
    cluster: BitsetArray
    z: IntArray


def find_rounds(plan: Plan) -> Rounds:
    """Return the rounds of `plan`, by which a shuffle is ordered and measured."""
    if plan.has_rounds:
        # Padding has no symbols. It follows the other codes of its round, and so takes the symbol before it.
        cell = plan.spans.cell[plan.span_offsets[plan.symbol_offsets[1:] - 1]]
        holders = plan.cells.holders[cell]
        cluster, z = holders | plan.cells.needers[cell], count_members(holders)
    else:
        cluster = plan.find_participants()
        z = np.full(len(cluster), NO_Z)
    code_round, representatives = group_rows(count_members(cluster), cluster, z)
    return Rounds(code_round, cluster[representatives], z[representatives])


def compute_reference_costs(plan: Plan, rounds: Rounds) -> FloatArray:
    """Return two rows with a column for each round: the uncoded cost in bytes of what it delivers, and a lower bound.

    The bound is Lemma 1's. It counts all holders of a cell, even those outside the cluster, so it holds for any
    shuffle, and adds up over rounds and waves. If several codes deliver the same bytes to different needers, both
    costs are split in proportion to their needers.
    """
    code, cell = plan.symbol_codes[plan.spans.symbol], plan.spans.cell
    receivers = union_by_group(plan.messages.code, plan.messages.receivers, len(plan.widths))
    served = plan.cells.needers.take(cell, axis=0) & receivers.take(code, axis=0)
    delivered_bytes, span_round = plan.spans.length * count_members(served).astype(float), rounds.code_round[code]
    holder_counts, needer_counts = map(count_members, plan.cells)
    gains = needer_counts, holder_counts + needer_counts - 1  # the bytes delivered for each byte sent
    return np.array([np.bincount(span_round, delivered_bytes / gain[cell], len(rounds.z)) for gain in gains])


class ScheduleOptions(NamedTuple):
    """The options that determine the turns of a shuffle."""

    broadcast: bool = False  # whether `MULTICAST` routes use MPI's broadcast
    serial: bool = False  # whether only one node sends at a time


class TurnSchedule(NamedTuple):
    """The turns of one plan. The three arrays have an entry for each route."""

    turn: IntArray
    is_broadcast: BoolArray
    group: BitsetArray  # empty unless the route is a broadcast
    turns_per_batch: int
    is_serial: bool


def assign_turns(plan: Plan, options: ScheduleOptions, groups_per_batch: int = MAX_GROUPS_PER_BATCH) -> TurnSchedule:
    """Assign each route of `plan` to a turn, such that no batch has more than `groups_per_batch` groups."""
    message = plan.routes.message
    sender, receivers = plan.messages.sender[message], plan.messages.receivers[message]
    is_broadcast = (plan.routes.via == MULTICAST) & options.broadcast
    group = (receivers | make_singletons(sender, like=receivers)) * is_broadcast[:, None]

    if options.serial:
        round_ = find_rounds(plan).code_round[plan.messages.code[message]]
        turn, _ = group_rows(round_, sender, group)  # a turn has one group at most
        return TurnSchedule(turn, is_broadcast, group, groups_per_batch, is_serial=True)

    turn = np.zeros(len(message), np.int64)
    if is_broadcast.any():
        # Assign both groups and point-to-point sends round-robin, so that each turn has work for every node.
        group_index, groups = group_rows(group[is_broadcast])
        turn_count = -(-len(groups) // groups_per_batch)  # rounded up
        turn[is_broadcast] = group_index % turn_count
        turn[~is_broadcast] = group_rows(sender[~is_broadcast], receivers[~is_broadcast])[0] % turn_count
    return TurnSchedule(turn, is_broadcast, group, turns_per_batch=1, is_serial=False)


def make_node_batches(plan: Plan, schedule: TurnSchedule, turns_by_node: list[IntArray]) -> list[list[Batch]]:
    """Return each node's batches, given the numbers of its turns. In a serial schedule, handoffs link the turns."""
    if schedule.is_broadcast.any():
        turns_per_batch = schedule.turns_per_batch
        batch_count = int(schedule.turn.max()) // turns_per_batch + 1
        batches = [[Batch([], []) for _ in range(batch_count)] for _ in turns_by_node]
        batch, groups = schedule.turn[schedule.is_broadcast] // turns_per_batch, schedule.group[schedule.is_broadcast]
        _, distinct = group_rows(batch, groups)
        batch_starts = np.searchsorted(batch[distinct], np.arange(1, batch_count))
        for index, batch_groups in enumerate(np.split(groups[distinct], batch_starts)):
            for group in _order_for_creation(from_bitsets(batch_groups)):
                for node in get_members(group):
                    cast(list[NodeSet], batches[node][index].groups).append(group)
    else:
        turns_per_batch, batches = len(schedule.turn), [[Batch(None, [])] for _ in turns_by_node]

    senders = [*plan.messages.sender[plan.routes.message[group_rows(schedule.turn)[1]]].tolist(), None]
    previous_node_counts = [0, *np.bincount(np.concatenate(turns_by_node)).tolist()]
    for node, numbers in enumerate(turns_by_node):
        for number in numbers.tolist():
            handoff_count = previous_node_counts[number] if senders[number] == node else 0
            turn = Turn(number, handoff_count, senders[number + 1]) if schedule.is_serial else Turn(number)
            batches[node][number // turns_per_batch].turns.append(turn)
    return batches


def _order_for_creation(groups: list[NodeSet]) -> list[NodeSet]:
    """Return the groups of one batch in the order in which their members should create the communicators.

    Creation blocks all members of a group, so only disjoint groups proceed concurrently. In sorted order nearly every
    group overlaps the one before it. Here each takes the first step in which all its members are free.

    >>> [f"{group:04b}" for group in _order_for_creation([0b0011, 0b0101, 0b1010, 0b1100])]
    ['0011', '1100', '0101', '1010']
    """
    busy_steps: dict[int, int] = defaultdict(int)  # a bit mask for each node
    step_bits = {}
    for group in groups:
        members, occupied = get_members(group), 0
        for node in members:
            occupied |= busy_steps[node]
        step_bits[group] = step_bit = ~occupied & (occupied + 1)  # its lowest zero
        for node in members:
            busy_steps[node] |= step_bit
    return sorted(groups, key=step_bits.__getitem__)
