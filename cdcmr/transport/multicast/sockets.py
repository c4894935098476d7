"""A rank's two UDP sockets: one that has joined the run's multicast group, and one for unicast and for sending."""

import ctypes
import errno
import socket
import struct
import sys
from collections.abc import Iterator
from contextlib import suppress

from cdcmr.errors import JobError
from cdcmr.transport.interfaces import Interface
from cdcmr.utils.logs import Logger

logger = Logger(__name__)

# From linux/udp.h. With them one system call sends or receives a whole burst.
UDP_SEGMENT = 103
UDP_GRO = 104
IP_MULTICAST_ALL = 49  # from linux/in.h
SO_ATTACH_FILTER = 26  # from asm-generic/socket.h
BPF_LOAD_BYTE, BPF_JUMP_IF_SET, BPF_RETURN = 0x30, 0x45, 0x06  # classic BPF opcodes, from linux/bpf_common.h
UDP_HEADER_BYTES = 8  # a socket filter sees them before the payload
BUFFER_BYTES = 1 << 24  # requested; net.core.rmem_max may allow less
MAX_READS_PER_POLL = 256  # so that a flood cannot starve a rank's other work
MAX_READ_BYTES = 1 << 16  # the largest IP packet, and so the most that the kernel merges into one read
ANCILLARY_BYTES = 64  # enough for the one ancillary message that we ask for, UDP_GRO

Address = tuple[str, int]


class Sockets:
    def __init__(self, interface: Interface, group: str, port: int, loop: bool) -> None:
        """Open both sockets and join the group.

        Port 0 takes a free port. With `loop`, our datagrams also reach the other ranks on this host.
        """
        self._has_offload = sys.platform == "linux"
        self._read_buffer = memoryview(bytearray(MAX_READ_BYTES))
        self.has_backlog = False  # whether the last `receive` stopped at MAX_READS_PER_POLL
        self._ttl: int | None = None  # as last set on the socket
        self._unicast, self._multicast = self._open_socket(), self._open_socket()
        self.files = self._multicast, self._unicast
        try:
            interface_address = socket.inet_aton(interface.address)
            self._unicast.bind((interface.address, 0))
            self._unicast.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, interface_address)
            self._unicast.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_LOOP, loop)
            self._multicast.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            if sys.platform == "linux":  # by default it also receives the group on interfaces where others joined it
                self._multicast.setsockopt(socket.IPPROTO_IP, IP_MULTICAST_ALL, 0)
            self._multicast.bind((group, port or self._unicast.getsockname()[1]))
            self._membership = socket.inet_aton(group) + interface_address
            self.join()
        except OSError as error:
            self.close()
            raise JobError(
                f"cannot join the multicast group {group} on {interface.name}: {error.strerror}; "
                "set --interface or --port, or use --transport mpi"
            ) from None
        self.interface = interface
        self.address: Address = self._unicast.getsockname()
        self.group: Address = self._multicast.getsockname()
        # Linux reports twice the size that was set, and keeps the other half for its own bookkeeping.
        self.buffer_bytes = self._multicast.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) // 2

    def join(self) -> None:
        self._multicast.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, self._membership)

    def leave(self) -> None:
        self._multicast.setsockopt(socket.IPPROTO_IP, socket.IP_DROP_MEMBERSHIP, self._membership)

    def drop_flagged_datagrams(self, bit_index: int) -> None:
        """Make Linux drop the group's datagrams in which bit `bit_index` is set, which saves a wake-up and a copy."""
        instructions = [  # each is an opcode, the jump offsets if true and if false, and an operand
            (BPF_LOAD_BYTE, 0, 0, UDP_HEADER_BYTES + bit_index // 8),
            (BPF_JUMP_IF_SET, 0, 1, 1 << bit_index % 8),
            (BPF_RETURN, 0, 0, 0),
            (BPF_RETURN, 0, 0, 2**32 - 1),  # the maximum number of bytes to keep
        ]
        code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *fields) for fields in instructions))
        if sys.platform == "linux":
            with suppress(OSError):  # without the filter, `Receiver` ignores those datagrams
                program = struct.pack("HP", len(instructions), ctypes.addressof(code))
                self._multicast.setsockopt(socket.SOL_SOCKET, SO_ATTACH_FILTER, program)

    def _open_socket(self) -> socket.socket:
        """Return a non-blocking UDP socket with large buffers, and with receive offload if the kernel has it."""
        udp = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        udp.setblocking(False)
        for option in (socket.SO_RCVBUF, socket.SO_SNDBUF):
            with suppress(OSError):
                udp.setsockopt(socket.SOL_SOCKET, option, BUFFER_BYTES)
        if self._has_offload:
            try:
                udp.setsockopt(socket.IPPROTO_UDP, UDP_GRO, 1)
            except OSError:
                self._has_offload = False
        return udp

    def send(self, destination: Address, datagrams: list[bytes], leave_host: bool) -> bool:
        """Send datagrams, all but the last of one size. Return False if none was sent, so the caller must try again."""
        if self._ttl != leave_host:  # a time to live of 1 stops at the first router, and 0 at this host
            self._ttl = int(leave_host)
            self._unicast.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, self._ttl)
        has_sent_any = False
        try:
            if self._has_offload and len(datagrams) > 1:
                segment = (socket.IPPROTO_UDP, UDP_SEGMENT, struct.pack("H", len(datagrams[0])))
                self._unicast.sendmsg(datagrams, [segment], 0, destination)
            else:
                for datagram in datagrams:
                    self._unicast.sendto(datagram, destination)
                    has_sent_any = True
        except OSError as error:
            # The device cannot segment (EIO), or the route's MTU is below the interface's: EMSGSIZE since
            # Linux 6.14, and EINVAL before. Datagrams sent singly are fragmented to fit.
            if self._has_offload and error.errno in (errno.EIO, errno.EINVAL, errno.EMSGSIZE):
                logger.debug("Segmentation offload failed (%s), so datagrams now go singly.", error.strerror)
                self._has_offload = False
                return False
            if error.errno in (errno.EAGAIN, errno.ENOBUFS):
                return has_sent_any  # a burst goes out only once, so the rest of one counts as lost
            if error.errno != errno.EPERM:  # a local firewall dropped it, which is a loss like any other
                raise JobError(
                    f"cannot send datagrams to {destination[0]}: {error.strerror}; use --transport mpi"
                ) from None
        return True

    def receive(self) -> Iterator[tuple[Address, memoryview, int]]:
        """Yield the source, the data and the datagram size of each read. A view is valid only until the next.

        The kernel may merge datagrams into one read. All but the last of them then have that size.
        """
        self.has_backlog = False
        for source in self.files:
            for _ in range(MAX_READS_PER_POLL):
                try:
                    size, ancillary, _, address = source.recvmsg_into([self._read_buffer], ANCILLARY_BYTES)
                except BlockingIOError:
                    break
                datagram_bytes = int.from_bytes(ancillary[0][2], sys.byteorder) if ancillary else size
                yield address, self._read_buffer[:size], datagram_bytes
            else:
                self.has_backlog = True

    def close(self) -> None:
        self._unicast.close()
        self._multicast.close()
