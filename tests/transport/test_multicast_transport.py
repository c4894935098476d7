"""The multicast transport's decisions, with mocks for its sockets and for MPI."""

import socket
import sys
import time
from math import inf
from unittest.mock import Mock

import pytest

from cdcmr.transport.multicast import transport as multicast
from cdcmr.transport.multicast import wire_format
from cdcmr.transport.multicast.sockets import Sockets
from cdcmr.transport.multicast.wire_format import BurstHeader
from cdcmr.transport.waiting import READY

KEY, ADDRESSES = 7, [("127.0.0.1", port) for port in (1, 2, 3)]


@pytest.fixture
def transport(monkeypatch):
    """Return the transport of rank 0 of three, whose clock stands still."""
    monkeypatch.setattr(multicast, "time", Mock(monotonic=Mock(return_value=time.monotonic())))
    sockets = Mock(has_backlog=False, files=(3, 4), group=("127.0.0.1", 4))
    monkeypatch.setattr(multicast.MulticastTransport, "check_delivery", Mock())
    monkeypatch.setattr(multicast.interfaces, "choose_interface", Mock())
    monkeypatch.setattr(multicast, "Sockets", Mock(return_value=sockets))
    world = Mock(rank=0, size=3, call_on_root=lambda action: (KEY, action()[1]))
    world.call_on_all_ranks.return_value = [(address, 1500, 1 << 22, 0.0) for address in ADDRESSES]
    world.create_mailbox().receive_all.return_value = []
    return multicast.MulticastTransport(world, ["a", "b", "c"])


def receive_bursts(transport, ack_delays_ms, idle_ranks=()):
    """Deliver one burst from each of the ranks 1, 2, ..., with its delay. `idle_ranks` have no backlog."""
    reads = []
    for rank, ack_delay_ms in enumerate(ack_delays_ms, 1):
        transport._receiver.expect(rank, rank, 4)
        transport._receiver.add(rank, memoryview(bytearray(4)), 0)
        header = BurstHeader(rank, 0, 1, ack_delay_ms, has_backlog=rank not in idle_ranks)
        (datagram,) = wire_format.pack_burst(KEY, header, b"data", 4)
        reads.append((ADDRESSES[rank], memoryview(datagram), len(datagram)))
    transport._sockets.receive.return_value = reads
    assert len(transport.poll()) == len(reads)


@pytest.mark.parametrize(
    "ack_delays_ms, expected_wait", [([], (0.025, (3, 4))), ([10, 20], (0.01, ())), ([20, 0], (0.025, (3, 4)))]
)
def test_a_rank_sleeps_only_as_long_as_every_sender_allows(transport, ack_delays_ms, expected_wait):
    receive_bursts(transport, ack_delays_ms)
    assert transport.get_wait()[:2] == expected_wait


@pytest.mark.parametrize("idle_ranks, expected_files", [([1], ()), ([1, 2], (3, 4))])
def test_a_rank_sleeps_only_while_some_sender_has_a_backlog(transport, idle_ranks, expected_files):
    receive_bursts(transport, [10, 20], idle_ranks)
    assert transport.get_wait().files == expected_files


def test_a_datagram_from_another_rank_than_the_sender_is_ignored(transport):
    transport._receiver.expect(1, 1, 4)
    transport._receiver.add(1, memoryview(bytearray(4)), 0)
    (datagram,) = wire_format.pack_burst(KEY, BurstHeader(1, 0, 1), b"data", 4)
    transport._sockets.receive.return_value = [(ADDRESSES[2], memoryview(datagram), len(datagram))]
    assert not transport.poll()


@pytest.mark.skipif(sys.platform != "linux", reason="socket filters need Linux")
@pytest.mark.parametrize("rank", [1, 9, 18])
def test_the_kernel_drops_bursts_for_other_ranks(rank):
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.bind(("127.0.0.1", 0))
        udp.settimeout(5)
        bit_index = 8 * wire_format.SKIP_MASK_OFFSET + rank % wire_format.SKIP_MASK_BITS
        Sockets.drop_flagged_datagrams(Mock(_multicast=udp), bit_index)
        for receivers in 1 << rank + 1, 1 << rank:
            header = BurstHeader(1, 0, 1, skip_mask=wire_format.compute_skip_mask(receivers))
            (datagram,) = wire_format.pack_burst(KEY, header, b"data", 4)
            udp.sendto(datagram, udp.getsockname())
        assert udp.recv(100) == datagram


def test_a_rank_with_unread_datagrams_does_not_sleep(transport):
    receive_bursts(transport, [20])
    transport._sockets.has_backlog = True
    assert transport.get_wait() == READY


@pytest.mark.parametrize("is_socket_full", [False, True])
def test_acknowledgements_use_mpi_only_if_the_socket_is_full(transport, is_socket_full):
    transport._sockets.send.return_value = not is_socket_full
    receive_bursts(transport, [0])
    assert transport._mailbox.send.called == is_socket_full


@pytest.mark.parametrize("is_stale, is_peer_stale", [(False, False), (False, True), (True, False)])
def test_all_ranks_join_again_if_any_has_been_idle(transport, is_stale, is_peer_stale):
    transport._last_use_time = transport._last_test_time = -inf if is_stale else multicast.time.monotonic()
    transport._world.allgather = lambda item: [item, is_peer_stale, False]
    transport.check_delivery = Mock()
    transport.prepare()
    steps = transport._sockets.leave, transport._world.barrier, transport._sockets.join, transport.check_delivery
    assert [step.call_count for step in steps] == [is_stale or is_peer_stale] * 4
