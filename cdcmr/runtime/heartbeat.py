"""Set up the UDP heartbeats between the nodes.

The ranks exchange their addresses through MPI, and then pass their sockets to their supervisors' failure detectors.
"""

import os
import socket
import struct
import time
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, closing, suppress
from itertools import chain
from typing import TYPE_CHECKING, NamedTuple

from cdcmr.errors import translate_os_error

if TYPE_CHECKING:  # a supervisor must not import MPI
    from cdcmr.transport.control import ControlCommunicator

LOOPBACK_ADDRESS = "127.0.0.1"

Address = tuple[str, int]


class HeartbeatConfig(NamedTuple):
    rank: int
    key: bytes  # random and equal on all ranks, to reject the datagrams of other runs
    addresses: Sequence[Sequence[Address]]  # the candidate addresses of each rank
    start_time: float  # by this host's monotonic clock
    timeout_seconds: float  # without a heartbeat, after which a node is lost

    @property
    def datagram_layout(self) -> struct.Struct:
        """The key, the sender's rank, and a counter for each rank."""
        return struct.Struct(f"!{len(self.key)}sH{len(self.addresses)}I")


def send_heartbeat(
    udp_socket: socket.socket, config: HeartbeatConfig, counters: Sequence[int], peers: Iterable[Sequence[Address]]
) -> None:
    """Send `counters` to every candidate address of `peers`."""
    datagram = config.datagram_layout.pack(config.key, config.rank, *counters)
    for address in chain.from_iterable(peers):
        with suppress(OSError):  # the link is down or congested, which the peers detect by timeout
            udp_socket.sendto(datagram, socket.MSG_DONTWAIT, address)


def set_up_heartbeats(world: "ControlCommunicator", timeout_seconds: float) -> tuple[socket.socket, HeartbeatConfig]:
    """Send this node's first heartbeat, and return what its supervisor needs to continue. Collective."""
    udp_socket, addresses, key = _exchange_addresses(world)
    config = HeartbeatConfig(world.rank, key, addresses, time.monotonic(), timeout_seconds)
    counters = [int(rank == world.rank) for rank in range(world.size)]
    peers = addresses[: world.rank] + addresses[world.rank + 1 :]
    send_heartbeat(udp_socket, config, counters, peers)  # a newly spawned supervisor may still be starting
    return udp_socket, config


def _exchange_addresses(world: "ControlCommunicator") -> tuple[socket.socket, list[list[Address]], bytes]:
    """Return this rank's socket, the addresses of all ranks, and the run's key. Collective.

    If all ranks share one host, they listen only on loopback. That is unknown before the exchange, so each rank offers
    both a loopback port and a public one.
    """
    from cdcmr.transport.interfaces import get_host_id, list_interfaces

    with ExitStack() as stack:
        loopback, public = (stack.enter_context(closing(_bind_socket(address))) for address in (LOOPBACK_ADDRESS, ""))
        local_host = get_host_id()
        local_addresses = [interface.address for interface in list_interfaces() if not interface.is_loopback]
        offer = local_host, local_addresses, loopback.getsockname()[1], public.getsockname()[1], os.urandom(8)
        hosts, addresses_by_rank, loopback_ports, public_ports, keys = zip(*world.allgather(offer), strict=True)
        if len(set(hosts)) == 1:
            return loopback.dup(), [[(LOOPBACK_ADDRESS, port)] for port in loopback_ports], keys[0]
        candidates = []
        for host, addresses, port in zip(hosts, addresses_by_rank, public_ports, strict=True):
            # An address that both hosts have, such as that of Docker's bridge, would route back to this host.
            distinct = [address for address in addresses if address not in local_addresses]
            candidates.append([(address, port) for address in ([LOOPBACK_ADDRESS] if host == local_host else distinct)])
        return public.dup(), candidates, keys[0]


def _bind_socket(address: str) -> socket.socket:
    with translate_os_error("open a socket for heartbeats"):
        udp_socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        udp_socket.bind((address, 0))
    return udp_socket
