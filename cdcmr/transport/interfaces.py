"""Query this host's network interfaces, and the round-trip times of this process's TCP connections."""

import os
import socket
import struct
import sys
from contextlib import suppress
from typing import NamedTuple

from cdcmr.errors import InputError
from cdcmr.utils.routes import look_up_route


class Interface(NamedTuple):
    name: str
    address: str
    mtu: int

    @property
    def is_loopback(self) -> bool:
        return self.address.startswith("127.")


def get_machine_id() -> str:
    """Return a string that is equal for ranks that share a kernel, and so its cores."""
    with suppress(OSError), open("/proc/sys/kernel/random/boot_id") as boot:
        return boot.read().strip()
    return socket.gethostname()


def get_host_id() -> str:
    """Return a string that is equal for ranks that share their network interfaces.

    A host name would not do: containers may share a name, or a kernel, and still have interfaces of their own.
    """
    with suppress(OSError):
        return get_machine_id() + os.readlink("/proc/self/ns/net")
    return get_machine_id()


def list_interfaces() -> list[Interface]:
    """Return the interfaces that are up and have an IPv4 address."""
    import psutil

    statistics = psutil.net_if_stats()
    return [
        Interface(name, address.address, statistics[name].mtu)
        for name, addresses in psutil.net_if_addrs().items()
        for address in addresses
        if address.family == socket.AF_INET and name in statistics and statistics[name].isup
    ]


def choose_interface(name_or_address: str | None, group: str, one_host: bool) -> Interface:
    """Return the interface for datagrams, or raise `InputError` if there is none.

    It is the one whose name or address is `name_or_address`. The default is loopback if all ranks are on one
    host, and otherwise the interface of the route to `group`.
    """
    interfaces = list_interfaces()
    if name_or_address:
        candidates = [interface for interface in interfaces if name_or_address in (interface.name, interface.address)]
    else:
        candidates = [interface for interface in interfaces if interface.is_loopback == one_host]
    if not candidates:
        available = ", ".join(f"{interface.name} ({interface.address})" for interface in interfaces) or "none"
        raise InputError(
            f"no interface {name_or_address or 'for multicast'} is up with an IPv4 address; this host has {available}. "
            "Name one with --interface, or use --transport mpi"
        )
    if len(candidates) > 1:
        with suppress(OSError):
            source_address, _ = look_up_route(group)
            candidates.sort(key=lambda interface: interface.address != source_address)
    return candidates[0]


def read_bytes_sent() -> int:
    """Return the kernel's count of the bytes that this host has sent, on all interfaces but loopback."""
    import psutil

    counters = psutil.net_io_counters(pernic=True)
    return sum(
        counters[name].bytes_sent
        for name in {interface.name for interface in list_interfaces() if not interface.is_loopback}
    )


NEGLIGIBLE_ROUND_TRIP = 0.002  # seconds; the ordinary windows cover this, and ranks poll no more precisely

_MIN_RTT = struct.Struct("=148xI")  # `struct tcp_info` in linux/tcp.h, up to tcpi_min_rtt, which is in microseconds
_NOT_MEASURED = 2**32 - 1


def read_longest_round_trip(default: float = 0.0) -> float:
    """Return the largest minimum round-trip time to any peer: 0 if it is negligible, and `default` if it is unknown.

    MPI does not identify its connections, so those that the job has opened count too. That can only enlarge the
    windows. It is unknown off Linux, and on a fabric that does not use TCP.
    """
    if sys.platform != "linux":
        return default
    longest = 0.0
    with suppress(OSError):  # there is no /proc
        longest = max(_read_round_trip(int(name)) for name in os.listdir("/proc/self/fd"))
    if not longest:
        return default
    return longest if longest > NEGLIGIBLE_ROUND_TRIP else 0.0


def _read_round_trip(descriptor: int) -> float:
    """Return the shortest round trip that a connection has seen, or 0 if the descriptor is no TCP connection."""
    try:
        # With this type, Python leaves the descriptor's blocking mode alone, whatever the default timeout is.
        connection = socket.socket(socket.AF_INET, socket.SOCK_STREAM | socket.SOCK_NONBLOCK, 0, descriptor)
    except OSError:
        return 0.0
    try:
        (microseconds,) = _MIN_RTT.unpack(connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _MIN_RTT.size))
    except (OSError, struct.error):
        return 0.0
    finally:
        connection.detach()
    return 0.0 if microseconds == _NOT_MEASURED else float(microseconds) / 1e6
