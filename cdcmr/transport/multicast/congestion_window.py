"""The congestion window, which limits a sender's bytes in flight and converges on the link's rate without tuning."""

from collections import deque
from math import inf

from cdcmr.utils.logs import Logger

logger = Logger(__name__)

TARGET_DELAY_SECONDS = 0.120  # of queueing: enough to keep a link busy between polls
# Starting values, which the first few reports replace.
INITIAL_BYTES = 32_000
INITIAL_ROUND_TRIP_SECONDS = 0.050
MIN_BYTES = 6000  # about four Ethernet datagrams, so that reports keep coming
MIN_LIMIT_BYTES = 1 << 16  # that a window may grow to, however small the receive buffers are
ADDITIVE_INCREASE_BYTES = 6000  # the minimum increase per TARGET_DELAY_SECONDS
PATH_INCREASE_FRACTION = 1 / 16  # of the bandwidth-delay product, if that is a larger increase
DECREASE_FACTOR = 0.7  # what is left of the window after an overflow
FIRST_DECREASE_FACTOR = 0.3  # lower, because the window has doubled again before the first overflow is reported
ROUND_TRIP_GAIN = 1 / 8  # the weight of a new sample in the smoothed round trip, as in TCP
MIN_USED_FRACTION = 1 / 4  # a window that is used less than this proves nothing about the link, and does not grow
INITIAL_PATH_FRACTION = 3 / 4  # a window starts at this fraction of the expected rate times round trip
PATH_GAIN = 2  # the window may exceed the known bandwidth-delay product by this factor, so that its rate can rise
# On a high-latency path a window is paced over the round trip, at this multiple of its rate. Unpaced, it would fill
# the queue, delay the reports that share that queue, and leave the link idle afterwards.
PACING_GAIN = 1.25
# Ranks may sleep for this fraction of the queueing delay, and then process several bursts in one poll. That delay
# includes two such sleeps, the receiver's and the sender's, so the fraction must stay well below one half.
ACK_DELAY_FRACTION = 1 / 3
MAX_ACK_DELAY_SECONDS = 0.040
SIZE_HISTORY_ROUNDS = 4096  # the most rounds that the next shuffle's initial size depends on
LOG_INTERVAL_SECONDS = 1.0  # the size changes with every round trip, which is too often to log


class CongestionWindow:
    """Grows fast while the path's queue is short, and shrinks as delay builds up.

    A shallow queue overflows before its delay shows. That shrinks the window too, and from then on it grows only
    additively. Scattered losses, which would halve TCP's window, leave it alone.

    The size changes once in each round. A round ends when a burst that was sent during it has been reported on.
    """

    def __init__(self, buffer_bytes: int, max_round_trip: float = inf) -> None:
        """Limit the window to `buffer_bytes`, plus an allowance for the path's bandwidth-delay product.

        `buffer_bytes` is one sender's share of a receive buffer, so that all windows fit a slow reader's buffer.
        `max_round_trip` bounds the round trip of the idle path, and is infinite if that is unknown.
        """
        self.max_bytes = max(buffer_bytes, MIN_LIMIT_BYTES)
        self.size = float(INITIAL_BYTES)
        self.round_trip = INITIAL_ROUND_TRIP_SECONDS  # smoothed, in seconds
        self.ack_delay = 0.0  # the seconds by which acknowledgements may be late while the link stays busy
        self._buffer_bytes = buffer_bytes
        self._path_round_trip = 0.0  # 0 unless the path is known to have high latency
        self._path_bytes = 0.0  # the bandwidth-delay product
        self._delivered_path_bytes = 0.0  # the same, at the rate of the last round alone
        self._base_delay = inf  # the shortest round trip ever seen, assumed to include no queueing
        # That is false if other senders filled the queue first, and the window would then grow until it overflows.
        self._max_base_delay = max_round_trip + INITIAL_ROUND_TRIP_SECONDS
        self._last_overflow_at = -inf
        self._next_log_at = -inf
        self._sizes: deque[float] = deque(maxlen=SIZE_HISTORY_ROUNDS)
        self._round_start_time = -inf
        self._round_delay = inf  # the shortest round trip in this round
        self._round_bytes = 0  # that were reported on in this round

    def set_path_estimate(self, round_trip: float, rate: float) -> None:
        """Initialize the window from a high-latency path's `round_trip` and `rate`, which may be 0 if unknown."""
        self._path_round_trip, self._path_bytes = round_trip, rate * round_trip
        self.round_trip = max(self.round_trip, round_trip)
        self.size = max(self.size, INITIAL_PATH_FRACTION * self._path_bytes)

    def restart(self) -> None:
        """Start a shuffle at half the previous one's median size, which is one round of slow start below it.

        The final size would not do: the last active sender has exceeded its fair share.
        """
        median_size = sorted(self._sizes)[len(self._sizes) // 2] if self._sizes else 0.0
        self._sizes.clear()
        self.size = min(self.size, max(INITIAL_BYTES, INITIAL_PATH_FRACTION * self._path_bytes, median_size / 2))
        self.ack_delay = 0.0
        self._last_overflow_at = -inf
        self._begin_round(-inf)

    @property
    def _has_overflowed(self) -> bool:
        return self._last_overflow_at > -inf

    @property
    def _queue_delay(self) -> float:
        base_delay = min(self._base_delay, self._max_base_delay + self._path_round_trip)
        return self._round_delay - base_delay if self._round_delay < inf else 0.0

    def estimate_send_seconds(self, size: int) -> float:
        """Return how long `size` bytes take at the present rate, which is one window in each round trip."""
        return size * self.round_trip / self.size

    def get_pacing_seconds(self, size: int) -> float:
        """Return the pause after a burst of `size` bytes. Only a high-latency path needs pacing."""
        return self.estimate_send_seconds(size) / PACING_GAIN if self._path_round_trip else 0.0

    def on_burst_done(self, sent_at: float, now: float, size: int, overflowed: bool, is_timing_valid: bool) -> None:
        """Update the window for a burst of `size` bytes on which all receivers have reported."""
        elapsed = now - sent_at
        self._round_bytes += size
        if is_timing_valid:
            self.round_trip += (elapsed - self.round_trip) * ROUND_TRIP_GAIN
            self._round_delay = min(self._round_delay, elapsed)  # the least, as receivers are often slow to poll
            self._base_delay = min(self._base_delay, self._round_delay)
            self.ack_delay = min(
                ACK_DELAY_FRACTION * self._queue_delay,
                self.estimate_send_seconds(self._buffer_bytes // 2),  # a sleeping rank's buffer must not overflow
                MAX_ACK_DELAY_SECONDS,
            )
        # A burst that was sent before the last decrease met the same overflow, which must not count twice.
        if overflowed and sent_at > self._last_overflow_at:
            factor = DECREASE_FACTOR if self._has_overflowed else FIRST_DECREASE_FACTOR
            # A window below the bandwidth-delay product would drain no queue, and take long to recover.
            self._resize(max(self.size * factor, min(self._delivered_path_bytes, self.size * DECREASE_FACTOR)), now)
            self._last_overflow_at = now
        elif sent_at >= self._round_start_time:
            if self._path_round_trip:
                rate = self._round_bytes / max(now - self._round_start_time, self._path_round_trip)
                self._delivered_path_bytes = rate * self._path_round_trip
                self._path_bytes = max(self._path_bytes, self._delivered_path_bytes)
            self._resize(self._compute_next_size(elapsed), now)

    def _compute_next_size(self, seconds: float) -> float:
        """Return the size for the next round, after one of `seconds` with no overflow."""
        queue_delay = self._queue_delay
        if queue_delay > TARGET_DELAY_SECONDS:  # go halfway to the size that would give the target
            return self.size * (1 + TARGET_DELAY_SECONDS / queue_delay) / 2
        if self._round_bytes < self.size * MIN_USED_FRACTION:
            return self.size
        # With no queue the window doubles, as in TCP's slow start. That growth fades as the delay nears the target.
        slow_start = 0 if self._has_overflowed else self.size * (1 - queue_delay / TARGET_DELAY_SECONDS) ** 2
        increase = max(ADDITIVE_INCREASE_BYTES, PATH_INCREASE_FRACTION * self._delivered_path_bytes)
        return self.size + slow_start + increase * min(1, seconds / TARGET_DELAY_SECONDS)

    def _resize(self, size: float, now: float) -> None:
        previous = self.size
        self._sizes.append(previous)
        self.size = min(max(size, MIN_BYTES), self.max_bytes + PATH_GAIN * self._path_bytes)
        self._begin_round(now)
        if now >= self._next_log_at and self.size != previous:
            self._next_log_at = now + LOG_INTERVAL_SECONDS
            logger.debug(
                "The multicast window went from %d to %d bytes, with a round trip of %.1f ms.",
                previous,
                self.size,
                self.round_trip * 1000,
            )

    def _begin_round(self, now: float) -> None:
        self._round_start_time = now
        self._round_delay = inf
        self._round_bytes = 0
