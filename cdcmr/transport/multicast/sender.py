"""The sending side of the multicast protocol. It does no I/O, and takes the current time as an argument."""

from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass
from math import inf

from cdcmr.errors import JobError
from cdcmr.transport.multicast import wire_format
from cdcmr.transport.multicast.congestion_window import LOG_INTERVAL_SECONDS, CongestionWindow
from cdcmr.transport.multicast.wire_format import BurstHeader, ControlKind, ControlMessage
from cdcmr.utils.logs import Logger
from cdcmr.utils.nodeset import NodeSet, get_members, has_node

logger = Logger(__name__)

MAX_BURST_DATAGRAMS = 64  # the kernel's limit for one segmented send, and the width of a control message's mask
MAX_BURST_BYTES = 65_000  # one segmented send must fit the 64 kB of an IP packet
# Each receiver reports on each burst, so for many receivers the window is split into fewer and larger bursts.
MANY_RECEIVERS = 5
BURSTS_PER_WINDOW, BURSTS_PER_WINDOW_FOR_MANY = 4, 2
# A report is overdue after this many round trips, and a margin for a receiver that is slow to poll.
TIMEOUT_ROUND_TRIPS, TIMEOUT_MARGIN_SECONDS = 2, 0.020
PACING_CREDIT_SECONDS = 0.005  # how far a sender that pauses between bursts may catch up after a late poll
# A receiver is unreachable if it misses every burst for this long, and so many in a row that it cannot be chance.
BLACKOUT_SECONDS, BLACKOUT_BURSTS = 5.0, 20


@dataclass
class _OutgoingMessage:
    id: int
    receivers: NodeSet
    data: memoryview
    skip_mask: int
    unconfirmed_count: int  # of datagrams that some receiver has yet to report on
    next_index: int = 0  # of the first datagram that has not been sent


@dataclass
class _Burst:
    number: int  # counts all bursts of this sender
    message: _OutgoingMessage
    length: int  # in datagrams
    size: int  # in bytes of payload
    sent_at: float
    unreported: NodeSet  # the receivers whose reports are outstanding
    queried: NodeSet = 0  # the receivers that were asked for their reports
    is_timing_valid: bool = True  # False if a report had to wait for a query
    overflowed: bool = False  # its losses look like those of a full queue
    timed_out: bool = False  # it was queried for the timeout alone: the receiver had reported on no later burst


class Sender:
    """Sends messages in bursts, as fast as the window allows, and repairs what the receivers report as lost."""

    def __init__(
        self,
        key: int,
        payload_bytes: int,
        window: CongestionWindow,
        max_rate: float | None,
        send_datagrams: Callable[[NodeSet, list[bytes]], bool],
        send_control: Callable[[int, ControlMessage], None],
    ) -> None:
        """Make a sender with nothing to send.

        Args:
            key: The job's seed for checksums.
            payload_bytes: What every datagram but a message's last carries.
            window: The congestion window.
            max_rate: A cap in bytes per second, if there is one.
            send_datagrams: Sends a burst to some ranks, or returns False if the socket is full.
            send_control: Sends a control message to a rank, reliably.
        """
        self._key = key
        self._payload_bytes = payload_bytes
        self._window = window
        self._max_rate = max_rate
        self._send_datagrams = send_datagrams
        self._send_control = send_control
        self.max_burst_length = min(MAX_BURST_DATAGRAMS, MAX_BURST_BYTES // (payload_bytes + wire_format.HEADER_BYTES))
        self._queue: deque[_OutgoingMessage] = deque()  # the messages that have datagrams left to send
        self._bursts: dict[tuple[int, int], _Burst] = {}  # in flight, by (message id, burst start), oldest first
        self._bursts_sent = 0
        self._highest_completed_number = 0  # the highest number of a burst that all its receivers have reported on
        self._highest_reported_numbers: dict[int, int] = defaultdict(int)  # the same for each receiver alone
        self._bytes_in_flight = 0
        self._paused_until = 0.0
        self._blackouts: dict[int, tuple[float, int]] = {}  # receiver → since when it misses all bursts, and how many
        self._next_log_at = -inf
        self.repair_bytes = 0
        self.finished: list[int] = []  # the ids of messages that all receivers have confirmed, for the caller to take

    def add(self, message_id: int, receivers: NodeSet, data: memoryview) -> None:
        """Queue a message. Its data must stay unchanged until its id is in `finished`."""
        datagram_count = -(-len(data) // self._payload_bytes)  # rounded up
        # Unless a short datagram ends the message, receive offload may merge it with the next, and a filter drop both.
        skip_mask = wire_format.compute_skip_mask(receivers) if len(data) % self._payload_bytes else 0
        self._queue.append(_OutgoingMessage(message_id, receivers, data, skip_mask, datagram_count))

    def advance(self, now: float) -> None:
        """Send as many bursts as the window and the rate allow, and ask for the reports that are overdue."""
        while self._queue and now >= self._paused_until:
            if not self._send_burst(self._queue[0], now):
                break
        timeout_threshold = now - TIMEOUT_ROUND_TRIPS * self._window.round_trip - TIMEOUT_MARGIN_SECONDS
        for (message_id, burst_start), burst in self._bursts.items():
            has_timed_out = burst.sent_at <= timeout_threshold
            if not has_timed_out and burst.number >= self._highest_completed_number:
                break  # the remaining bursts are more recent
            for receiver in get_members(burst.unreported & ~burst.queried):  # once is enough: MPI is reliable
                is_overtaken = burst.number < self._highest_reported_numbers[receiver]
                if is_overtaken or has_timed_out:
                    burst.queried |= 1 << receiver
                    burst.timed_out |= not is_overtaken
                    whole_burst = (1 << burst.length) - 1
                    self._send_control(
                        receiver, ControlMessage(ControlKind.QUERY, message_id, burst_start, whole_burst)
                    )

    @property
    def has_backlog(self) -> bool:
        """Whether some datagrams have yet to be sent."""
        return bool(self._queue)

    @property
    def max_ack_delay(self) -> float:
        """The seconds for which acknowledgements may wait unread. Infinite if none is outstanding."""
        return self._window.ack_delay if self._bursts else inf

    def get_pause_seconds(self, now: float) -> float:
        """Return the time until pacing lets the next burst go, or infinity if no burst is waiting for that."""
        return self._paused_until - now if self._queue and now < self._paused_until else inf

    def on_done(self, receiver: int, now: float) -> None:
        """Take all bursts in flight as acknowledged by `receiver`."""
        for message_id, burst_start in list(self._bursts):
            self.on_report(receiver, ControlMessage(ControlKind.REPORT, message_id, burst_start), now)

    def on_report(self, receiver: int, report: ControlMessage, now: float) -> None:
        """Process an acknowledgement or a report, and retransmit the datagrams that it lists."""
        burst = self._bursts.get((report.message_id, report.burst_start))
        if burst is None or not has_node(burst.unreported, receiver):
            return
        if has_node(burst.queried, receiver) and report.kind == ControlKind.REPORT:
            burst.is_timing_valid = False
        self._highest_reported_numbers[receiver] = max(self._highest_reported_numbers[receiver], burst.number)
        if report.mask:
            self._repair(receiver, burst, report, now)
        if report.mask or self._blackouts:
            self._check_for_blackout(receiver, report.mask.bit_count() == burst.length, now)
        burst.unreported &= ~(1 << receiver)
        if burst.unreported:
            return

        del self._bursts[report.message_id, report.burst_start]
        self._bytes_in_flight -= burst.size
        self._highest_completed_number = max(self._highest_completed_number, burst.number)
        self._window.on_burst_done(burst.sent_at, now, burst.size, burst.overflowed, burst.is_timing_valid)
        burst.message.unconfirmed_count -= burst.length
        if not burst.message.unconfirmed_count:
            self.finished.append(report.message_id)

    def _choose_burst_length(self, message: _OutgoingMessage) -> int:
        """Return the maximum number of datagrams in the next burst of `message`."""
        window_length = int(self._window.size) // self._payload_bytes
        if message.receivers.bit_count() < MANY_RECEIVERS:
            length = window_length // BURSTS_PER_WINDOW
        elif len(message.data) <= min(window_length, self.max_burst_length) * self._payload_bytes:
            length = window_length  # a message that fits one burst is not split
        else:
            length = window_length // BURSTS_PER_WINDOW_FOR_MANY
        return max(1, min(self.max_burst_length, length))

    def _send_burst(self, message: _OutgoingMessage, now: float) -> bool:
        """Send a message's next burst. Return False, with nothing sent, if the window or the socket is full."""
        start, payload_bytes = message.next_index, self._payload_bytes
        data = message.data[start * payload_bytes : (start + self._choose_burst_length(message)) * payload_bytes]
        size = len(data)
        if self._bytes_in_flight and self._bytes_in_flight + size > self._window.size:
            return False
        length = -(-size // payload_bytes)  # rounded up
        is_last = (start + length) * payload_bytes >= len(message.data)
        has_backlog = not is_last or len(self._queue) > 1
        # Receive offload may append later messages to a single datagram, and a filter would drop those with it.
        skip_mask = message.skip_mask if length > 1 else 0
        header = BurstHeader(message.id, start, length, int(self._window.ack_delay * 1000), has_backlog, skip_mask)
        if not self._send_datagrams(message.receivers, wire_format.pack_burst(self._key, header, data, payload_bytes)):
            return False

        self._bursts[message.id, start] = _Burst(self._bursts_sent, message, length, size, now, message.receivers)
        self._bursts_sent += 1
        self._bytes_in_flight += size
        message.next_index += length
        if is_last:
            self._queue.popleft()
        if pause := max(self._window.get_pacing_seconds(size), size / (self._max_rate or inf)):
            self._paused_until = max(self._paused_until, now - PACING_CREDIT_SECONDS) + pause
        return True

    def _repair(self, receiver: int, burst: _Burst, report: ControlMessage, now: float) -> None:
        """Send a receiver the datagrams that it has reported as lost."""
        lost = wire_format.list_datagram_indices(report.burst_start, report.mask)
        size = self._payload_bytes
        data = b"".join(burst.message.data[index * size : (index + 1) * size] for index in lost)
        repair = ControlMessage(ControlKind.REPAIR, report.message_id, report.burst_start, report.mask, data)
        self._send_control(receiver, repair)
        self.repair_bytes += len(data)
        if _is_queue_overflow(burst, report.mask):  # the repair joins that full queue, so new datagrams wait
            burst.overflowed = True
            self._paused_until = max(self._paused_until, now) + self._window.estimate_send_seconds(len(data))
        if now >= self._next_log_at:
            self._next_log_at = now + LOG_INTERVAL_SECONDS
            logger.debug(
                "Rank %d lost %d of a burst of %d datagrams. Repairs to all ranks have taken %d bytes so far.",
                receiver,
                len(lost),
                burst.length,
                self.repair_bytes,
            )

    def _check_for_blackout(self, receiver: int, missed_whole_burst: bool, now: float) -> None:
        """Raise `JobError` if datagrams no longer reach a receiver. Repairs would finish the job, but very slowly."""
        since, missed_bursts = self._blackouts.pop(receiver, (now, 0))
        if missed_whole_burst:
            self._blackouts[receiver] = since, missed_bursts + 1
            if now - since > BLACKOUT_SECONDS and missed_bursts > BLACKOUT_BURSTS:
                raise JobError(
                    f"datagrams have stopped reaching rank {receiver}; "
                    "give a snooping switch an IGMP querier, or use --transport mpi"
                )


def _is_queue_overflow(burst: _Burst, lost_mask: int) -> bool:
    """Return True if the losses in `lost_mask` indicate a full queue rather than random loss.

    A full queue drops several consecutive datagrams, or the last one that was sent. Random loss seldom does either.
    """
    lost_three_in_a_row = bool(lost_mask & (lost_mask >> 1) & (lost_mask >> 2))
    lost_the_last_sent = burst.timed_out and lost_mask.bit_length() == burst.length
    return lost_three_in_a_row or lost_the_last_sent
