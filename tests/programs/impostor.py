"""A word count in which each burst is preceded by two invalid ones: with a wrong key, and from another socket."""

import socket

from cdcmr.transport.multicast import wire_format
from cdcmr.transport.multicast.transport import MulticastTransport

real_send_datagrams = MulticastTransport._send_datagrams


def send_datagrams(self, receivers, datagrams, by_group=False):
    def forge_datagrams(key):
        data, size = memoryview(b"".join(datagrams)), len(datagrams[0])
        for burst, _, payload in wire_format.unpack_fragments(self._key, data, size):
            yield from wire_format.pack_burst(key, burst, bytes(len(payload)), self._payload_bytes)

    real_send_datagrams(self, receivers, list(forge_datagrams(self._key ^ 1)), by_group)
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as foreign_socket:
        foreign_socket.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton(self._sockets.address[0]))
        for datagram in forge_datagrams(self._key):
            foreign_socket.sendto(datagram, self._sockets.group)
    return real_send_datagrams(self, receivers, datagrams, by_group)


MulticastTransport._send_datagrams = send_datagrams


def mapper(line):
    return [(word, 1) for word in line.split()]


def reducer(word, counts):
    yield word, sum(counts)
