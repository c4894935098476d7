"""The receiving side of the multicast protocol. It does no I/O, and takes the current time as an argument."""

from collections.abc import Callable
from dataclasses import dataclass, field

from cdcmr.transport.multicast import wire_format
from cdcmr.transport.multicast.wire_format import ControlKind, ControlMessage, Fragment

REORDER_SECONDS = 0.004  # how late a reordered datagram may be before it counts as lost


@dataclass
class _IncomingMessage:
    sender: int
    received: bytearray  # a flag for each datagram
    buffer: memoryview | None = None
    # The fragments that arrived before the buffer. They are not acknowledged yet, which applies backpressure.
    early_fragments: list[Fragment] = field(default_factory=list)


class Receiver:
    """Puts datagrams and repairs into their messages' buffers, and reports on each burst to its sender."""

    def __init__(self, payload_bytes: int, send_control: Callable[[int, ControlMessage], None]) -> None:
        """Every datagram but a message's last carries `payload_bytes`. `send_control` sends to a rank."""
        self._payload_bytes = payload_bytes
        self._send_control = send_control
        self._messages: dict[int, _IncomingMessage] = {}  # by id, until they are complete
        # The bursts that may have losses: (message id, burst start) → (when to report, sender, the whole burst's mask).
        self._pending_reports: dict[tuple[int, int], tuple[float, int, int]] = {}
        self._senders: set[int] = set()  # of this shuffle
        self.finished: list[int] = []  # the ids of complete messages, for the caller to take

    def expect(self, message_id: int, sender: int, size: int) -> None:
        """Register a message, so that datagrams which arrive before its buffer are kept."""
        datagram_count = -(-size // self._payload_bytes)  # rounded up
        self._messages[message_id] = _IncomingMessage(sender, bytearray(datagram_count))
        self._senders.add(sender)

    def add(self, message_id: int, buffer: memoryview, now: float) -> None:
        """Attach `buffer` to a registered message, and copy in the datagrams that have already arrived."""
        message = self._messages[message_id]
        message.buffer = buffer
        for fragment in message.early_fragments:
            self.on_fragment(message.sender, fragment, now)
        message.early_fragments.clear()

    def on_fragment(self, sender: int, fragment: Fragment, now: float) -> None:
        """Store a fragment, if it is new and expected from `sender`, and acknowledge its burst if that is complete."""
        (message_id, burst_start, burst_length, _, _, _), position, payload = fragment
        message = self._messages.get(message_id)
        if not message or message.sender != sender:
            return
        start, burst_stop = burst_start + position, burst_start + burst_length
        stop = start - (-len(payload) // self._payload_bytes)  # rounded up
        if not stop <= burst_stop <= len(message.received) or message.received.find(0, start, stop) < 0:
            return
        if message.buffer is None:
            message.early_fragments.append(fragment)
            return
        self._store(message_id, message, start, stop, payload)
        if message.received.find(0, burst_start, burst_stop) < 0:
            self._send_control(message.sender, ControlMessage(ControlKind.ACK, message_id, burst_start))
        elif stop == burst_stop:  # the last datagram has arrived, so the others are lost or reordered
            self._schedule_report(message.sender, message_id, burst_start, (1 << burst_length) - 1, now)

    def on_query(self, sender: int, query: ControlMessage, now: float) -> None:
        """Schedule the report that `sender` has asked for. The query may have overtaken the datagrams."""
        self._schedule_report(sender, query.message_id, query.burst_start, query.mask, now)

    def _schedule_report(self, sender: int, message_id: int, burst_start: int, whole_burst: int, now: float) -> None:
        self._pending_reports.setdefault((message_id, burst_start), (now + REORDER_SECONDS, sender, whole_burst))

    def on_repair(self, repair: ControlMessage) -> None:
        """Store the datagrams of `repair` that are still missing."""
        for number, index in enumerate(wire_format.list_datagram_indices(repair.burst_start, repair.mask)):
            message = self._messages.get(repair.message_id)  # it is gone as soon as it is complete
            if message and not message.received[index]:
                payload = repair.payload[number * self._payload_bytes : (number + 1) * self._payload_bytes]
                self._store(repair.message_id, message, index, index + 1, payload)

    def advance(self, now: float) -> bool:
        """Send the reports that are due, and return whether a burst of several datagrams was lost whole."""
        lost_whole_burst = False
        for (message_id, burst_start), (due, sender, whole_burst) in list(self._pending_reports.items()):
            message = self._messages.get(message_id)
            if message and (now < due or message.buffer is None):
                continue
            del self._pending_reports[message_id, burst_start]
            burst = wire_format.list_datagram_indices(burst_start, whole_burst)
            missing = sum(1 << (index - burst_start) for index in burst if message and not message.received[index])
            self._send_control(sender, ControlMessage(ControlKind.REPORT, message_id, burst_start, missing))
            lost_whole_burst |= missing == whole_burst and len(burst) > 1
        return lost_whole_burst

    def finish(self) -> None:
        """Confirm all messages of the shuffle reliably, since the last acknowledgements may have been lost."""
        self._pending_reports.clear()
        while self._senders:
            self._send_control(self._senders.pop(), ControlMessage(ControlKind.DONE))

    def _store(self, message_id: int, message: _IncomingMessage, start: int, stop: int, payload: bytes) -> None:
        """Copy the `payload` of the datagrams [start, stop) into the message's buffer."""
        assert message.buffer is not None
        offset = start * self._payload_bytes
        message.buffer[offset : offset + len(payload)] = payload
        message.received[start:stop] = b"\1" * (stop - start)
        if 0 not in message.received:
            del self._messages[message_id]
            self.finished.append(message_id)
