"""One node's entry point to the shuffle. It owns the transports, drives the executor, and counts bytes on the wire."""

import time
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

from cdcmr.errors import Error
from cdcmr.planning.plan import NodePlan
from cdcmr.shuffle.coding_tables import CellLayout, CodingTables
from cdcmr.shuffle.executor import Executor, PacketLog, Traffic
from cdcmr.transport import interfaces
from cdcmr.transport.broadcast import BroadcastTransport
from cdcmr.transport.control import ControlCommunicator
from cdcmr.transport.mpi import MpiTransport
from cdcmr.transport.waiting import READY, Backoff, Coroutine, poll_until
from cdcmr.utils.nodeset import NodeSet

if TYPE_CHECKING:
    from cdcmr.transport.multicast.transport import MulticastTransport

BUSY_POLL_SECONDS = 1e-4  # a poll that takes this long has moved data, even if no transfer finished
MAX_SLEEP_SECONDS = 0.002
MAX_SERIAL_SLEEP_SECONDS = 0.0002  # every turn begins with nodes that have been idle, and all others wait for them

# Its arguments are a function that returns the number of finished bytes, and the total number of bytes.
ProgressCallback = Callable[[Callable[[], int], int], None]


class MulticastOptions(NamedTuple):
    """The values of `--interface`, `--group`, `--port` and `--max-rate`."""

    interface: str | None = None
    group: str | None = None
    port: int | None = None
    max_rate: float | None = None


class ShuffleMetrics(NamedTuple):
    """One node's measurements of one shuffle."""

    traffic: Traffic
    mpi_broadcast_bytes: int  # the part of `traffic.broadcast` that MPI's broadcast carried
    seconds: dict[str, float]  # to "encode", to "decode", and to make "communicators"
    log: PacketLog


class ShuffleClient:
    """One node's transports, for any number of shuffles."""

    def __init__(self, world: ControlCommunicator, hosts: Sequence[str]) -> None:
        """Collective. `hosts` has the identity of each rank's host."""
        self._world, self._hosts = world, list(hosts)
        self._unicast, self._broadcast = MpiTransport(world), BroadcastTransport(world)
        self._multicast: MulticastTransport | None = None
        self._handoffs = world.create_mailbox()
        self._initial_interface_bytes: int | None = None

    def try_multicast(self, options: MulticastOptions) -> Error | None:
        """Open the multicast transport, or return the error that prevents it. This is collective."""
        from cdcmr.transport.multicast.transport import MulticastTransport

        try:
            self._multicast = self._multicast or MulticastTransport(self._world, self._hosts, *options)
        except Error as error:
            return error
        return None

    @property
    def multicast(self) -> "MulticastTransport":
        """The transport that `try_multicast` has opened."""
        assert self._multicast
        return self._multicast

    def synchronize(self) -> float:
        """Prepare the transports after an idle period, and return a common start time. This is collective."""
        if self._multicast:
            self._multicast.prepare()
        start_time = self._world.synchronize_clocks()
        has_own_interfaces = len(set(self._hosts)) == len(self._hosts) > 1  # ranks on one host share their counters
        if has_own_interfaces and self._initial_interface_bytes is None:
            self._initial_interface_bytes = interfaces.read_bytes_sent()
        return start_time

    def run_shuffle(
        self,
        node_plan: NodePlan,
        layout: CellLayout,
        track_progress: ProgressCallback | None = None,
        tables: CodingTables | None = None,
    ) -> Coroutine[ShuffleMetrics]:
        """Send this node's messages of `node_plan`, and decode its needed cells into `layout`. This is collective."""
        group_transport = self._broadcast if node_plan.uses_broadcast else self._multicast
        executor = Executor(self._world.rank, node_plan, layout, self._unicast, group_transport, tables)
        if track_progress:
            track_progress(lambda: executor.finished_bytes, executor.total_bytes)
        seconds = {"communicators": 0.0}

        def connect(groups: Sequence[NodeSet]) -> Coroutine[None]:
            seconds["communicators"] += yield from self._broadcast.connect(groups)

        backoff = Backoff(MAX_SERIAL_SLEEP_SECONDS if node_plan.is_serial else MAX_SLEEP_SECONDS)
        step_start_time = time.thread_time()
        for wait in executor.run(connect, self._handoffs):
            if wait or time.thread_time() - step_start_time > BUSY_POLL_SECONDS:
                backoff.reset()
                yield wait or READY
            else:
                yield backoff.get_next_wait()
            step_start_time = time.thread_time()
        yield from poll_until(self._handoffs.is_flushed)
        if group_transport:
            yield from group_transport.finish()
        seconds.update(encode=executor.encode_seconds, decode=executor.decode_seconds)
        broadcast_bytes = executor.multicast_bytes if node_plan.uses_broadcast else 0
        return ShuffleMetrics(executor.traffic, broadcast_bytes, seconds, executor.get_packet_log())

    @property
    def repair_bytes(self) -> int:
        return self._multicast.repair_bytes if self._multicast else 0

    def get_wire_bytes(self) -> dict[str, int | None]:
        """Return what the transports and the kernel have counted so far. Call it after all ranks have finished."""
        initial_bytes = self._initial_interface_bytes
        return {
            "repair": self.repair_bytes,
            "interface": None if initial_bytes is None else interfaces.read_bytes_sent() - initial_bytes,
        }

    def close(self) -> None:
        for transport in filter(None, [self._unicast, self._broadcast, self._multicast]):
            transport.close()
