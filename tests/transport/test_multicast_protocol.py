"""The reliable multicast protocol on a simulated link, with no sockets and no clock."""

import heapq
import itertools
import random
from math import inf
from unittest.mock import Mock

import pytest

from cdcmr import JobError
from cdcmr.transport import interfaces
from cdcmr.transport.multicast import wire_format
from cdcmr.transport.multicast.congestion_window import CongestionWindow
from cdcmr.transport.multicast.receiver import Receiver
from cdcmr.transport.multicast.sender import Sender
from cdcmr.transport.multicast.transport import _compute_max_round_trip
from cdcmr.transport.multicast.wire_format import BurstHeader, ControlKind

KEY, PAYLOAD_BYTES, RECEIVERS = 12345, 1400, (1, 2, 3)
DATAGRAM_BYTES = wire_format.HEADER_BYTES + PAYLOAD_BYTES


def unpack_read(datagrams, key=KEY):
    """Return the fragments of `datagrams`, merged into one read as by receive offload."""
    return list(wire_format.unpack_fragments(key, memoryview(b"".join(datagrams)), DATAGRAM_BYTES))


def simulate_transfer(
    sizes,
    rate=12.5e6,
    queue_seconds=0.2,
    loss=0.0,
    duplicate=0.0,
    jitter=0.0,
    max_rate=None,
    receiver_lag=0.0,
    delay=0.0,
    window=None,
    ack_loss=0.0,
    finishes_early=False,
):
    """Send messages from rank 0 to three receivers. Return the simulated seconds and the repair bytes.

    With `finishes_early`, a receiver that has all messages calls `finish`, and then ignores queries.
    """
    rng, events, sequence_numbers = random.Random(0), [], itertools.count()
    now = link_free_time = 0.0

    def schedule_event(event_time, *event):
        heapq.heappush(events, (event_time, next(sequence_numbers), *event))

    def send_datagrams(receivers, datagrams):
        nonlocal link_free_time
        for datagram in datagrams:
            if link_free_time - now > queue_seconds:
                continue
            link_free_time = max(link_free_time, now) + len(datagram) / rate
            for rank in RECEIVERS:
                for _ in range((rng.random() >= loss) + (rng.random() < duplicate)):
                    schedule_event(link_free_time + delay + jitter * rng.random(), rank, None, datagram)
        return True

    def make_control_sender(source):
        def send_control(rank, control):
            nonlocal link_free_time
            if control.kind == ControlKind.ACK and rng.random() < max(loss, ack_loss):
                return
            link_free_time = max(link_free_time, now) + len(control.payload) / rate
            schedule_event(link_free_time + delay + 0.0002, rank, source, wire_format.pack_controls([control]))

        return send_control

    sender = Sender(
        KEY, PAYLOAD_BYTES, window or CongestionWindow(1 << 22), max_rate, send_datagrams, make_control_sender(0)
    )
    receivers = {rank: Receiver(PAYLOAD_BYTES, make_control_sender(rank)) for rank in RECEIVERS}
    sent = [rng.randbytes(size) for size in sizes]
    received = {rank: [bytearray(size) for size in sizes] for rank in RECEIVERS}
    for message, data in enumerate(sent):
        sender.add(message, 0b1110, memoryview(data))
        for rank, receiver in receivers.items():
            receiver.expect(message, 0, len(data))
            schedule_event(receiver_lag * (rank == 2), rank, None, message)

    while any(len(endpoint.finished) < len(sent) for endpoint in (sender, *receivers.values())):
        now += 0.0005
        assert now < 60, "the transfer did not finish in 60 simulated seconds"
        while events and events[0][0] <= now:
            _, _, rank, source, data = heapq.heappop(events)
            if isinstance(data, int):
                receivers[rank].add(data, memoryview(received[rank][data]), now)
            elif source is None:
                receivers[rank].on_fragment(0, *unpack_read([data]), now)
            elif (control := next(wire_format.unpack_controls(data))).kind in (ControlKind.ACK, ControlKind.REPORT):
                sender.on_report(source, control, now)
            elif control.kind == ControlKind.DONE:
                sender.on_done(source, now)
            elif control.kind == ControlKind.QUERY:
                receivers[rank].on_query(source, control, now)
            else:
                receivers[rank].on_repair(control)
        sender.advance(now)
        for receiver in receivers.values():
            if finishes_early and len(receiver.finished) == len(sent):
                receiver.finish()
            receiver.advance(now)
    assert sorted(sender.finished) == list(range(len(sent)))
    assert all(buffers == sent for buffers in received.values())
    return now, sender.repair_bytes


@pytest.mark.parametrize("loss", [0, 0.01, 0.1, 0.5])
@pytest.mark.parametrize("receiver_lag", [0, 0.5])
def test_every_byte_arrives_through_loss_duplicates_and_reordering(loss, receiver_lag):
    sizes = [1, PAYLOAD_BYTES - 1, PAYLOAD_BYTES, PAYLOAD_BYTES + 1, 300_000, 5, 70_000]
    _, repair_bytes = simulate_transfer(sizes, loss=loss, duplicate=0.1, jitter=0.002, receiver_lag=receiver_lag)
    assert (repair_bytes > 0) == (loss > 0)


@pytest.mark.parametrize(
    "rate, queue_seconds, max_slowdown",
    [(1.25e6, 0.2, 1.05), (12.5e6, 0.2, 1.05), (12.5e6, 0.005, 1.25), (25e6, 0.05, 1.25)],
)
def test_the_rate_adapts_to_the_link(rate, queue_seconds, max_slowdown):
    """If the queue is too short to add measurable delay, the sender detects congestion only by loss."""
    size = int(2 * rate)
    seconds, repair_bytes = simulate_transfer([size], rate, queue_seconds)
    assert size / rate < seconds < max_slowdown * size / rate
    assert repair_bytes < 0.1 * size * len(RECEIVERS)


@pytest.mark.parametrize("expected_rate, round_trips", [(2.5e6, 4), (0, 6), (1e5, 6)])
def test_the_window_covers_a_long_path_however_small_the_receive_buffers(expected_rate, round_trips):
    rate, round_trip, window = 2.5e6, 0.16, CongestionWindow(1 << 16)
    window.set_path_estimate(round_trip, expected_rate)
    seconds, repair_bytes = simulate_transfer([int(3 * rate)], rate, delay=round_trip / 2, window=window)
    assert seconds < 1.1 * 3 + round_trips * round_trip and repair_bytes < 0.1 * 3 * rate


@pytest.mark.parametrize("finishes_early", [False, True])
def test_lost_acknowledgements_cause_no_repairs(finishes_early):
    assert simulate_transfer([100_000, 5], ack_loss=1, finishes_early=finishes_early)[1] == 0


@pytest.mark.parametrize(
    "buffer_bytes, queue_seconds, expected_delay",
    [(1 << 22, 0, 0), (1 << 22, 0.03, 0.01), (1 << 22, 1, 0.04), (3200, 0.04, 0.0025)],
    ids=["no queue", "queue", "very long queue", "small receive buffer"],
)
def test_ack_delay_is_limited_by_the_queue_and_the_receive_buffer(buffer_bytes, queue_seconds, expected_delay):
    window = CongestionWindow(buffer_bytes)
    window.on_burst_done(0, 0.01, 1000, overflowed=False, is_timing_valid=True)
    window.on_burst_done(1, 1.01 + queue_seconds, 1000, overflowed=False, is_timing_valid=True)
    assert window.ack_delay == pytest.approx(expected_delay, rel=0.1, abs=1e-6)


@pytest.mark.parametrize("max_round_trip, expects_growth", [(0, False), (0.3, True)])
def test_a_queue_that_is_full_from_the_start_is_not_taken_for_latency(max_round_trip, expects_growth):
    window = CongestionWindow(1 << 22, max_round_trip)
    initial_size = window.size
    window.on_burst_done(0, 0.3, int(initial_size), overflowed=False, is_timing_valid=True)
    assert (window.size > initial_size) == expects_growth


@pytest.mark.parametrize("platform", ["darwin", "linux"])
@pytest.mark.parametrize("hosts, expects_growth", [("ab", True), ("aa", False)])
def test_unknown_latency_between_hosts_is_not_taken_for_a_queue(monkeypatch, platform, hosts, expects_growth):
    monkeypatch.setattr("sys.platform", platform)
    monkeypatch.setattr(interfaces, "_read_round_trip", lambda descriptor: 0.0)  # no TCP connection
    round_trips = [interfaces.read_longest_round_trip(default=inf)] * 2
    window = CongestionWindow(1 << 22, _compute_max_round_trip(round_trips, hosts))
    initial_size = window.size
    window.on_burst_done(0, 0.2, int(initial_size), overflowed=False, is_timing_valid=True)
    assert (window.size > initial_size) == expects_growth


def test_restart_carries_over_half_the_median_window_size():
    window = CongestionWindow(1 << 22)
    simulate_transfer([20_000_000], 12.5e6, window=window)
    final_size = window.size
    window.restart()
    assert final_size / 4 < window.size <= final_size / 2


@pytest.mark.parametrize("receivers, size, expected_length", [(0b1110, 21, 5), (0b111110, 21, 21), (0b111110, 30, 11)])
def test_a_message_for_many_receivers_is_one_burst_if_it_fits_the_window(receivers, size, expected_length):
    send_datagrams = Mock()
    sender = Sender(KEY, PAYLOAD_BYTES, CongestionWindow(1 << 22), None, send_datagrams, Mock())
    sender.add(0, receivers, memoryview(bytes(size * PAYLOAD_BYTES)))
    sender.advance(0)
    assert len(send_datagrams.call_args_list[0].args[1]) == expected_length


@pytest.mark.parametrize(
    "size, expected_mask", [(2 * PAYLOAD_BYTES - 1, 0xFFF1), (2 * PAYLOAD_BYTES, 0), (PAYLOAD_BYTES - 1, 0)]
)
def test_skip_mask_requires_several_datagrams_and_a_short_last_one(size, expected_mask):
    send_datagrams = Mock()
    sender = Sender(KEY, PAYLOAD_BYTES, CongestionWindow(1 << 22), None, send_datagrams, Mock())
    sender.add(0, 0b1110, memoryview(bytes(size)))
    sender.advance(0)
    assert unpack_read(send_datagrams.call_args.args[1])[0].burst.skip_mask == expected_mask


def test_the_rate_can_be_capped():
    assert simulate_transfer([1_000_000], max_rate=1e6)[0] == pytest.approx(1, rel=0.1)


def test_total_loss_raises_job_error():
    with pytest.raises(JobError, match="--transport mpi"):
        simulate_transfer([10**7], loss=1)


def test_datagrams_with_a_wrong_key_or_checksum_are_dropped():
    (datagram,) = wire_format.pack_burst(KEY, BurstHeader(7, 0, 1), b"payload", PAYLOAD_BYTES)
    assert unpack_read([datagram]) == [(BurstHeader(7, 0, 1), 0, b"payload")]
    assert not unpack_read([datagram], KEY + 1)
    for index in range(len(datagram)):
        corrupted = bytearray(datagram)
        corrupted[index] ^= 1
        assert not unpack_read([corrupted])
        assert not unpack_read([datagram[:index]])


@pytest.mark.parametrize("size", [8 * PAYLOAD_BYTES, 7 * PAYLOAD_BYTES + 1, 20 * PAYLOAD_BYTES - 1])
def test_a_burst_is_one_fragment_only_if_it_is_intact(size):
    data = random.Random(0).randbytes(size)
    header = BurstHeader(7, 0, -(-size // PAYLOAD_BYTES))
    datagrams = wire_format.pack_burst(KEY, header, data, PAYLOAD_BYTES)
    damaged = [*datagrams[:2], datagrams[2][:-1] + bytes([datagrams[2][-1] ^ 1]), *datagrams[3:]]
    swapped = [datagrams[0], datagrams[2], datagrams[1], *datagrams[3:]]
    for read, expected_positions in (damaged, [0, 3]), (swapped, [0, 2, 1, 3]):
        assert [fragment.position for fragment in unpack_read(read)] == expected_positions
    assert not unpack_read(datagrams, KEY + 1)
    assert unpack_read(datagrams) == [(header, 0, data)]


def test_a_merged_read_is_split_only_at_bursts_gaps_and_damage():
    data = random.Random(0).randbytes(6 * PAYLOAD_BYTES)
    headers = [BurstHeader(message_id, 0, 6) for message_id in range(3)]
    first, second, damaged = (wire_format.pack_burst(KEY, header, data, PAYLOAD_BYTES) for header in headers)
    damaged[3] = damaged[3][:-1] + bytes([damaged[3][-1] ^ 1])
    damaged[5] = wire_format.pack_burst(KEY, headers[2], data[:-9], PAYLOAD_BYTES)[5]
    del damaged[1]
    assert unpack_read(first + second + damaged) == [
        (headers[0], 0, data),
        (headers[1], 0, data),
        (headers[2], 0, data[:PAYLOAD_BYTES]),
        (headers[2], 2, data[2 * PAYLOAD_BYTES : 3 * PAYLOAD_BYTES]),
        (headers[2], 4, data[4 * PAYLOAD_BYTES : -9]),
    ]
