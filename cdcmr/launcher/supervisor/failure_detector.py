"""Send a node's heartbeats, and detect lost nodes from the heartbeats of the others.

Each node has a counter that increases while its supervisor runs. A datagram carries the latest counters that its sender
knows for all nodes. A node therefore sends to only a few peers at a time, and updates bypass a congested or lossy link.
"""

import socket
import time
from collections.abc import Iterable
from contextlib import suppress

from cdcmr.runtime.heartbeat import HeartbeatConfig, send_heartbeat
from cdcmr.runtime.protocol import Event, Failed, Progress, WarningEvent
from cdcmr.utils.timeouts import IdleTimer

NEVER_RECEIVED = 0
ABORTED, DIED, FINISHED = 2**32 - 3, 2**32 - 2, 2**32 - 1  # terminal counter values
FAN_OUT = 8  # the number of peers that receive each heartbeat
HEARTBEATS_PER_TIMEOUT = 20  # this many consecutive heartbeats must be lost before a node times out
MAX_INTERVAL_SECONDS = 1.0
# A node that receives no heartbeats at all is probably the lost one. It waits longer, so that the others report first.
ISOLATED_TIMEOUT_FACTOR = 1.25
# Once one node has timed out, all that have reached this fraction of the timeout are reported with it.
CORRELATED_TIMEOUT_FACTOR = 0.6

DetectorEvent = Failed | WarningEvent | Event  # `PEER_LOST` if a node has aborted, and reports the reason itself


class FailureDetector:
    """One node's endpoint of the gossip protocol. Call `poll` when `socket` is readable, and at `next_send_time`."""

    def __init__(self, udp_socket: socket.socket, config: HeartbeatConfig) -> None:
        udp_socket.setblocking(False)
        self.socket, self.next_send_time = udp_socket, 0.0
        self._config, self._rank, self._addresses = config, config.rank, list(config.addresses)
        rank_count = len(config.addresses)
        self._peers = [(config.rank + offset) % rank_count for offset in range(1, rank_count)]
        self._counters = [NEVER_RECEIVED] * rank_count
        # The time since a peer's counter has increased. This rank's own entry is the time since any datagram.
        self._timers = [IdleTimer(config.timeout_seconds / 5) for _ in range(rank_count)]
        self._has_warned = False

    def poll(self, progress: Progress, is_suspended: bool) -> DetectorEvent | None:
        """Receive heartbeats, send one if it is due, and return any detected failure.

        While `is_suspended`, this node appears lost to the others, and none of them times out here.
        """
        event = self._receive_heartbeats(progress)
        for timer in self._timers if is_suspended else ():
            timer.reset()
        was_due = self.send_if_due(is_alive=not is_suspended)
        return event or (self._detect_timeout(progress, timeout_factor=1.0) if was_due else None)

    def find_earlier_loss(self, progress: Progress) -> DetectorEvent | None:
        """Return a loss that may explain the local rank's death, since mpiexec reacts to one by killing all ranks."""
        event = self._receive_heartbeats(progress) or self._detect_timeout(progress, CORRELATED_TIMEOUT_FACTOR)
        return None if isinstance(event, WarningEvent) else event

    def send_if_due(self, is_alive: bool = True) -> bool:
        """Send the counters to the next `FAN_OUT` peers. The local counter increases only if `is_alive`."""
        if (now := time.monotonic()) < self.next_send_time:
            return False
        interval_seconds = min(self._config.timeout_seconds / HEARTBEATS_PER_TIMEOUT, MAX_INTERVAL_SECONDS)
        self.next_send_time = now + interval_seconds
        if is_alive and self._counters[self._rank] < ABORTED:
            # Derived from the clock, so that a replacement supervisor continues its predecessor's sequence.
            self._counters[self._rank] = 1 + int((now - self._config.start_time) / interval_seconds)
        self._send_counters(self._peers[:FAN_OUT])
        self._peers = self._peers[FAN_OUT:] + self._peers[:FAN_OUT]
        return True

    def announce_end(self, terminal_value: int) -> None:
        """Send ABORTED, DIED or FINISHED to all peers, repeatedly because datagrams may be lost."""
        self._counters[self._rank] = terminal_value
        self._send_counters(3 * self._peers)

    def _send_counters(self, ranks: Iterable[int]) -> None:
        send_heartbeat(self.socket, self._config, self._counters, [self._addresses[rank] for rank in ranks])

    def _receive_heartbeats(self, progress: Progress) -> DetectorEvent | None:
        """Merge the counters of all pending datagrams, and return any failure that a peer has announced."""
        layout = self._config.datagram_layout
        with suppress(OSError):
            while True:
                data, source = self.socket.recvfrom(layout.size + 1)
                if len(data) == layout.size and data.startswith(self._config.key):
                    _, sender, *counters = layout.unpack(data)
                    if sender in self._peers:
                        self._addresses[sender] = [source]  # this candidate is known to work
                        self._merge_counters(counters)
        if dead_ranks := sorted(rank for rank in self._peers if self._counters[rank] == DIED):
            return Failed(progress.create_loss_error(dead_ranks, "has died"), is_fatal=True, is_reporter=False)
        return Event.PEER_LOST if any(self._counters[rank] == ABORTED for rank in self._peers) else None

    def _merge_counters(self, counters: list[int]) -> None:
        self._timers[self._rank].reset()
        for rank in self._peers:
            if counters[rank] > self._counters[rank]:
                self._counters[rank] = counters[rank]
                self._timers[rank].reset()

    def _detect_timeout(self, progress: Progress, timeout_factor: float) -> DetectorEvent | None:
        """Report the peers that have sent no heartbeat for `timeout_factor` times the timeout."""
        counters, timeout_seconds = self._counters, self._config.timeout_seconds
        idle_fractions = [timer.get_idle_seconds() / timeout_seconds for timer in self._timers]
        is_isolated = idle_fractions[self._rank] > 0.5
        threshold = ISOLATED_TIMEOUT_FACTOR if is_isolated else timeout_factor
        running_ranks = sorted(rank for rank in self._peers if counters[rank] < ABORTED)
        overdue_ranks = [rank for rank in running_ranks if idle_fractions[rank] > threshold]
        if progress.are_heartbeats_confirmed:  # a peer that MPI reaches, but no heartbeat, is behind a firewall
            running_ranks = [rank for rank in running_ranks if counters[rank] != NEVER_RECEIVED]
        if set(overdue_ranks).isdisjoint(running_ranks):
            return self._warn_once(progress.node_names[overdue_ranks[0]]) if overdue_ranks else None

        lost_ranks = [rank for rank in running_ranks if idle_fractions[rank] > CORRELATED_TIMEOUT_FACTOR]
        seconds = timeout_factor * timeout_seconds
        duration = f"{seconds:.0f} s" if seconds >= 10 else f"{seconds:.1f} s"
        if is_isolated and len(lost_ranks) == len(self._peers) > 1:
            reason = f"is unreachable, or else all others are lost: it has received no heartbeat for {duration}"
            return Failed(progress.create_loss_error([self._rank], reason, is_isolated=True), is_fatal=True)
        survivors = (rank for rank, counter in enumerate(counters) if counter != FINISHED and rank not in lost_ranks)
        reason = f"is dead, frozen or unreachable: no heartbeat has arrived from it for {duration}"
        error = progress.create_loss_error(lost_ranks, reason)
        return Failed(error, is_fatal=True, is_reporter=next(survivors, self._rank) == self._rank)

    def _warn_once(self, name: str) -> WarningEvent | None:
        if self._has_warned:
            return None
        self._has_warned = True
        return WarningEvent(
            f"the heartbeats of {name} do not arrive, so its loss would not be noticed; let UDP pass between the hosts"
        )
