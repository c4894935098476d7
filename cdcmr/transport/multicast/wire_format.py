"""The formats of datagrams and of control messages. Both are fixed structs: nothing is unpickled."""

import struct
from collections.abc import Iterator
from enum import IntEnum
from functools import lru_cache, partial
from itertools import count
from operator import add, eq
from typing import NamedTuple

from xxhash import xxh3_64_intdigest

from cdcmr.utils.nodeset import NodeSet

# A datagram is its burst's header, its position in the burst, a checksum and a payload.
# The checksum covers the payload, and its seed covers the job's key, the header and the position. So consecutive
# datagrams have consecutive seeds, and a receiver verifies them all after reading only the first header.
_BURST_HEADER = struct.Struct("<QIBB?H")  # a `BurstHeader`
_HEADER = struct.Struct(f"<{_BURST_HEADER.size}sBQ")
SKIP_MASK_BITS = 16
SKIP_MASK_OFFSET = _BURST_HEADER.size - SKIP_MASK_BITS // 8
_CONTROL_HEADER = struct.Struct("<BQIQI")  # the first four fields of a `ControlMessage`, and its payload's size
HEADER_BYTES = _HEADER.size
CONTROL_HEADER_BYTES = _CONTROL_HEADER.size
IP_AND_UDP_BYTES = 28  # 20 for IPv4's header and 8 for UDP's
# No transfer has these ids.
TEST_MESSAGE_ID = 2**64 - 1  # marks the datagrams that test whether multicast arrives
ACK_MESSAGE_ID = 2**64 - 2  # marks the datagrams whose payload is control messages


class BurstHeader(NamedTuple):
    """The fields that all datagrams of a burst share."""

    message_id: int
    start: int  # the index, in the message, of the burst's first datagram
    length: int  # in datagrams
    ack_delay_ms: int = 0  # how long a receiver may sleep before it acknowledges, without slowing the sender
    has_backlog: bool = False  # whether the sender has more bursts queued
    skip_mask: int = 0  # see `compute_skip_mask`


class Fragment(NamedTuple):
    """Consecutive datagrams of one burst. Without loss, and with receive offload, that is the whole burst."""

    burst: BurstHeader
    position: int  # of the first datagram in the burst
    payload: bytes  # of all the datagrams


def compute_skip_mask(receivers: NodeSet) -> int:
    """Return the mask in which bit i is set unless one of `receivers` is i modulo `SKIP_MASK_BITS`.

    >>> bin(compute_skip_mask(1 << 0 | 1 << 18))
    '0b1111111111111010'
    """
    mask = (1 << SKIP_MASK_BITS) - 1
    for shift in range(0, receivers.bit_length(), SKIP_MASK_BITS):
        mask &= ~(receivers >> shift)
    return mask


def pack_burst(key: int, burst: BurstHeader, data: bytes | memoryview, payload_bytes: int) -> list[bytes]:
    """Return the datagrams that carry `data`. Their checksums depend on the job's `key`, so other jobs reject them."""
    header = _BURST_HEADER.pack(*burst)
    payloads = [data[start : start + payload_bytes] for start in range(0, len(data), payload_bytes)]
    checksums = map(xxh3_64_intdigest, payloads, count(_compute_seed(key, header)))
    return list(map(add, map(partial(_HEADER.pack, header), count(), checksums), payloads))


def unpack_fragments(key: int, data: memoryview, datagram_bytes: int) -> Iterator[Fragment]:
    """Yield the intact datagrams in `data`, where all but the last have `datagram_bytes`."""
    while len(data) > HEADER_BYTES < datagram_bytes:
        header, position, _ = _HEADER.unpack_from(data)
        burst = BurstHeader._make(_BURST_HEADER.unpack(header))
        size = min(len(data), max(1, burst.length - position) * datagram_bytes)
        fields = _compile_layout(size, datagram_bytes).unpack_from(data)
        expected, payloads = fields[::2], fields[1::2]
        actual = tuple(map(xxh3_64_intdigest, payloads, count(_compute_seed(key, header) + position)))
        if actual != expected:
            payloads = payloads[: list(map(eq, actual, expected)).index(False)]
        if payloads:
            yield Fragment(burst, position, b"".join(payloads))
        data = data[max(1, len(payloads)) * datagram_bytes :]


def _compute_seed(key: int, header: bytes) -> int:
    """Return the seed of a burst's first checksum. It has 63 bits, so that adding a position cannot overflow."""
    return xxh3_64_intdigest(header, key) >> 1


@lru_cache(maxsize=256)
def _compile_layout(size: int, datagram_bytes: int) -> struct.Struct:
    """Return a struct that splits `size` bytes of datagrams into their checksums and payloads, in one call."""
    full_count, last_bytes = divmod(size, datagram_bytes)
    full, last = (f"{_BURST_HEADER.size}xxQ{length - HEADER_BYTES}s" for length in (datagram_bytes, last_bytes))
    return struct.Struct("<" + full * full_count + last * (last_bytes > HEADER_BYTES))


class ControlKind(IntEnum):
    ACK = 0  # receiver to sender: the burst is complete. Only this kind is sent as a datagram, and may be lost
    REPORT = 1  # receiver to sender: these datagrams of the burst are missing, or none if it answers a query
    QUERY = 2  # sender to receiver: report on these datagrams
    REPAIR = 3  # sender to receiver: the retransmitted datagrams
    DONE = 4  # receiver to sender: all messages of the shuffle are complete, and queries are no longer answered


class ControlMessage(NamedTuple):
    """A message about some datagrams of one burst."""

    kind: int  # a `ControlKind`
    message_id: int = 0
    burst_start: int = 0
    mask: int = 0  # bit i stands for datagram burst_start + i
    payload: bytes = b""  # in a repair, the payloads of those datagrams in order


def pack_controls(controls: list[ControlMessage]) -> bytes:
    """Return several control messages as one string of bytes."""
    return b"".join(
        _CONTROL_HEADER.pack(kind, message_id, burst_start, mask, len(payload)) + payload
        for kind, message_id, burst_start, mask, payload in controls
    )


def unpack_controls(data: bytes | bytearray) -> Iterator[ControlMessage]:
    """Yield the control messages that `pack_controls` joined."""
    offset = 0
    while offset < len(data):
        kind, message_id, burst_start, mask, payload_bytes = _CONTROL_HEADER.unpack_from(data, offset)
        payload_start = offset + _CONTROL_HEADER.size
        offset = payload_start + payload_bytes
        yield ControlMessage(kind, message_id, burst_start, mask, bytes(data[payload_start:offset]))


def list_datagram_indices(burst_start: int, mask: int) -> list[int]:
    """Return the indices, in their message, of the datagrams that a mask stands for.

    >>> list_datagram_indices(64, 0b1001)
    [64, 67]
    """
    return [burst_start + position for position in range(mask.bit_length()) if mask >> position & 1]
