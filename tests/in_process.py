"""Simulate a shuffle in one process. Each node sees only the cells that it holds and the messages addressed to it."""

import random
from collections import Counter, defaultdict
from functools import partial

import numpy as np

from cdcmr.planning.check import check_plan
from cdcmr.planning.plan import to_cell_table
from cdcmr.planning.routing.packets import make_node_plans, split_into_packets
from cdcmr.planning.routing.schedule import ScheduleOptions
from cdcmr.runtime.arena import Arena, get_coder_slabs
from cdcmr.shuffle.coding_tables import CellLayout
from cdcmr.shuffle.executor import Executor
from cdcmr.transport.base import Transport
from cdcmr.transport.waiting import READY
from cdcmr.utils.arrays import to_int_array
from cdcmr.utils.nodeset import get_members, has_node


class LoopbackTransport(Transport):
    """An in-memory transport. Like MPI, it matches by sender, stream and order. Transfers complete in random order."""

    def __init__(self, rank, mailbox, rng, stalled_hops):
        self.rank, self.mailbox, self.rng, self.stalled_hops = rank, mailbox, rng, stalled_hops
        self.sequence_numbers, self.pending_receives, self.pending_sends = Counter(), {}, []
        self.peak_buffer_bytes = 0

    def allocate_slot(self, sender, receiver, stream):
        self.sequence_numbers[sender, receiver, stream] += 1
        return sender, receiver, stream, self.sequence_numbers[sender, receiver, stream]

    def send(self, transfer, data):
        assert transfer.sender == self.rank and len(data) == transfer.size > 0
        slots = [
            self.allocate_slot(self.rank, receiver, transfer.stream) for receiver in get_members(transfer.receivers)
        ]
        self.mailbox.update(dict.fromkeys(slots, data))
        self.pending_sends.append((transfer.id, slots, len(data)))

    def receive(self, transfer, into):
        self.pending_receives[self.allocate_slot(transfer.sender, self.rank, transfer.stream)] = transfer.id, into

    def poll(self):
        buffers = {packet: size for packet, _, size in self.pending_sends}
        buffers |= {packet: len(into) for packet, into in self.pending_receives.values()}
        self.peak_buffer_bytes = max(self.peak_buffer_bytes, sum(buffers.values()))
        completed_sends = [send for send in self.pending_sends if not any(slot in self.mailbox for slot in send[1])]
        self.pending_sends = [send for send in self.pending_sends if send not in completed_sends]
        finished = [packet for packet, _, _ in completed_sends]
        arrived = [slot for slot in self.pending_receives if slot in self.mailbox and slot[:2] not in self.stalled_hops]
        for slot in self.rng.sample(arrived, (len(arrived) + 1) // 2):
            packet, into = self.pending_receives.pop(slot)
            into[:] = self.mailbox.pop(slot)
            finished.append(packet)
        return finished

    def close(self):
        pass


class HandoffChannel:
    """An in-memory channel for the handoffs between the turns of a serial schedule."""

    def __init__(self, rank, inboxes):
        self.rank, self.inboxes = rank, inboxes

    def send(self, destination, data):
        self.inboxes[destination].append(data)

    def receive_all(self):
        return self.inboxes.pop(self.rank, [])


class SimulatedCluster:
    """Executors that run a verified plan on random bytes. The (sender, receiver) hops in `stalled_hops` are blocked."""

    def __init__(
        self, plan, cells, node_count, buffer_bytes=1 << 20, memory_budget=float("inf"), broadcast=False, serial=False
    ):
        plan = plan.with_broadcast_routes() if broadcast else plan
        check_plan(plan, cells, node_count)
        rng, self.stalled_hops = random.Random(1), set()
        self.mailboxes = ({}, {})  # for the unicast and the group transport
        self.expected_data = [np.frombuffer(rng.randbytes(size), np.uint8) for size in cells.values()]
        self.layouts, self.arenas, self.transports, self.nodes = [], [], [], []
        self.packets = split_into_packets(plan, node_count, buffer_bytes, schedule=ScheduleOptions(broadcast, serial))
        self.steps, self.groups, inboxes = [], [[] for _ in range(node_count)], defaultdict(list)
        for rank, node_plan in enumerate(make_node_plans(plan, self.packets, node_count)):
            arena, rows = Arena(memory_budget), []
            for cell_index, (cell, data) in enumerate(zip(cells, self.expected_data, strict=True)):
                # Store each cell in several extents, split differently on each node.
                for piece in np.split(data, sorted(rng.choices(range(len(data)), k=2))):
                    if len(piece) and has_node(cell.holders | cell.needers, rank):
                        address = arena.put([piece]) if has_node(cell.holders, rank) else arena.allocate(len(piece))
                        rows += cell_index, *address, len(piece)
            columns = to_int_array(rows).reshape(-1, 4).T
            self.layouts.append(CellLayout(to_cell_table(cells)[0], *columns, get_coder_slabs(arena.slabs)))
            self.arenas.append(arena)
            self.transports.append(
                [LoopbackTransport(rank, mailbox, rng, self.stalled_hops) for mailbox in self.mailboxes]
            )
            self.nodes.append(Executor(rank, node_plan, self.layouts[-1], *self.transports[-1]))
            connect = partial(self.connect, rank)
            self.steps.append(self.nodes[-1].run(connect, HandoffChannel(rank, inboxes)))

    def connect(self, rank, groups):
        self.groups[rank].append(groups)
        yield READY

    def run(self):
        """Step all nodes until none makes progress."""
        idle_passes = 0
        while idle_passes < 2:  # a node may send a handoff in a step that is otherwise idle
            idle_passes = 0 if sum(next(steps, None) is READY for steps in self.steps) else idle_passes + 1

    def finish(self):
        """Run the shuffle, assert that every needer has the expected bytes, and return each node's traffic."""
        self.run()
        assert all(node.finished_bytes == node.total_bytes for node in self.nodes), "deadlock"
        assert not any(self.mailboxes)
        for layout, arena in zip(self.layouts, self.arenas, strict=True):
            actual = defaultdict(bytes)
            for cell, slab_index, offset, length in zip(*layout[1:5], strict=True):
                actual[cell] += bytes(layout.slabs[slab_index][offset : offset + length])
            assert all(data == self.expected_data[cell].tobytes() for cell, data in actual.items())
            arena.close()
        return [node.traffic for node in self.nodes]


def run_shuffle(*arguments, **options):
    """Simulate a shuffle to completion, and return each node's traffic."""
    return SimulatedCluster(*arguments, **options).finish()
