"""Data structures on byte strings, for the record codec and the word counter.

They are a growable buffer, a reader, a hash table and a k-way merge. Compiled, none of them creates a Python object for
each string, and their methods can be called only from other compiled modules. `byte_strings.pxd` declares the C types,
and `cdcmr.utils.cython_shim` explains how the same source runs uncompiled.

Strings are ordered bytewise. For UTF-8, that is the order of the code points, and so the order of Python's `str`.
"""

from __future__ import annotations

import mmap
import struct
import zlib
from contextlib import suppress
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import cython
    from cython import Py_ssize_t, bint, p_uchar, uchar
else:
    from cdcmr.utils import cython_shim as cython

if cython.compiled:
    from cython.cimports.cpython.buffer import PyBUF_SIMPLE, PyBuffer_Release, PyObject_GetBuffer
    from cython.cimports.cpython.exc import PyErr_Clear
    from cython.cimports.libc.stdint import UINT32_MAX, UINT64_MAX
    from cython.cimports.libc.stdlib import free, realloc
    from cython.cimports.libc.string import memcmp, memset

    # The remainder of each byte value, for a CRC-32 that equals zlib's.
    _CRC_TABLE = cython.declare(uint32_t[256], [zlib.crc32(bytes([n]), UINT32_MAX) ^ UINT32_MAX for n in range(256)])
    _table_being_sorted = cython.declare(cython.p_void)  # qsort has no portable context argument. The GIL guards it

MALFORMED_MESSAGE = "these bytes are not encoded values"


def copy_bytes(target: p_uchar, offset: Py_ssize_t, source: p_uchar, start: Py_ssize_t, size: Py_ssize_t):
    """Copy `size` bytes from `source[start]` to `target[offset]`."""
    if size == 1:
        target[offset] = source[start]
    elif cython.compiled:
        memcpy(target + offset, source + start, size)
    else:
        target[offset : offset + size] = source[start : start + size]


class ByteBuffer:
    """A growable buffer whose content is `data[:size]`. Lowering `size` truncates it, and any write may move `data`."""

    def __init__(self) -> None:
        self.size = self._capacity = 0
        if not cython.compiled:
            self.data = bytearray()

    def __dealloc__(self) -> None:
        if cython.compiled:
            free(self.data)

    def _grow_capacity(self, extra_size: Py_ssize_t) -> None:
        capacity = self.size + extra_size + self.size // 2 + 64
        if cython.compiled:
            data = cython.cast(p_uchar, realloc(self.data, capacity))
            if not data:
                raise MemoryError
            self.data = data
        else:
            self.data = self.data.ljust(capacity, b"\0")  # a copy, since a bytearray with views cannot be resized
        self._capacity = capacity

    def allocate(self, size: Py_ssize_t) -> Py_ssize_t:
        """Append `size` uninitialised bytes, and return their offset."""
        if self.size + size >= self._capacity:
            self._grow_capacity(size)
        offset = self.size
        self.size = offset + size
        return offset

    def write_zeros(self, size: Py_ssize_t) -> None:
        offset = self.allocate(size)
        if cython.compiled:
            memset(self.data + offset, 0, size)
        else:
            self.data[offset : self.size] = bytes(size)

    def write(self, source: p_uchar, start: Py_ssize_t, size: Py_ssize_t) -> None:
        """Append `size` bytes from `source[start]`."""
        offset = self.allocate(size)
        copy_bytes(self.data, offset, source, start, size)

    def write_bytes(self, source: bytes) -> None:
        self.write(source, 0, len(source))

    def write_byte(self, byte: uchar) -> None:
        if self.size == self._capacity:
            self._grow_capacity(1)
        self.size += 1
        self.data[self.size - 1] = byte

    def write_varint(self, number: uint64_t) -> None:
        """Append `number` in groups of seven bits, lowest first. The top bit is set in all bytes but the last."""
        while number >= 0x80:
            self.write_byte(number & 0x7F | 0x80)
            number >>= 7
        self.write_byte(number)

    def write_sized(self, source: p_uchar, start: Py_ssize_t, size: Py_ssize_t) -> None:
        """Append `size` as a varint, and then that many bytes from `source[start]`."""
        if size < 0x80:
            self.write_prefixed(size, source, start, size)
        else:
            self.write_varint(size)
            self.write(source, start, size)

    def write_prefixed(self, byte: uchar, source: p_uchar, start: Py_ssize_t, size: Py_ssize_t) -> None:
        """Append `byte`, and then `size` bytes from `source[start]`."""
        offset = self.allocate(1 + size)
        self.data[offset] = byte
        copy_bytes(self.data, offset + 1, source, start, size)

    def write_count_line(self, source: p_uchar, start: Py_ssize_t, size: Py_ssize_t, count: uint64_t) -> None:
        """Append the line `word<TAB>count`, whose word is the `size` bytes at `source[start]`."""
        digit_count: Py_ssize_t = 1
        quotient = count
        while quotient >= 10:
            quotient //= 10
            digit_count += 1
        offset = self.allocate(size + digit_count + 2)
        copy_bytes(self.data, offset, source, start, size)
        data, tab_offset = self.data, offset + size
        data[tab_offset], data[tab_offset + digit_count + 1] = 0x09, 0x0A
        for offset in range(tab_offset + digit_count, tab_offset, -1):
            data[offset] = 0x30 + count % 10
            count //= 10

    def write_double(self, number: float) -> None:
        """Append the 8 bytes of `number` in native byte order."""
        if cython.compiled:
            self.write(cython.cast(p_uchar, cython.address(number)), 0, 8)
        else:
            self.write_bytes(struct.pack("d", number))

    def view_uint32(self):
        """Return the content as an array of uint32, which is valid until the next write."""
        if cython.compiled:
            return cython.cast(cython.pointer(uint32_t), self.data)
        return memoryview(self.data)[: self.size].cast("I")

    def view_int64(self):
        """Return the content as an array of int64, which is valid until the next write."""
        if cython.compiled:
            return cython.cast(cython.pointer(int64_t), self.data)
        return memoryview(self.data)[: self.size].cast("q")

    def compute_crc32(self) -> uint32_t:
        """Return `zlib.crc32` of the content."""
        if not cython.compiled:
            return zlib.crc32(self.data[: self.size])
        crc: uint32_t = UINT32_MAX
        for index in range(self.size):
            crc = crc >> 8 ^ _CRC_TABLE[(crc ^ self.data[index]) & 0xFF]
        return ~crc

    def to_bytes(self) -> bytes:
        return bytes(self.data[: self.size])


def drain_buffers(buffers: list) -> list:
    """Empty a list of ByteBuffers, and return their bytes. Each is freed once it is copied, to limit peak memory."""
    contents = []
    while buffers:
        buffer: ByteBuffer = buffers.pop()
        contents.append(buffer.to_bytes())
    contents.reverse()
    return contents


class ByteReader:
    """A cursor over `data[offset:stop]`. A read beyond `stop` raises ValueError."""

    def __dealloc__(self) -> None:
        if cython.compiled:
            PyBuffer_Release(cython.address(self._view))

    def open(self, source: Any) -> None:
        """Start to read a contiguous buffer, without copying it. A reader opens at most one buffer."""
        self.offset = 0
        if cython.compiled:
            PyObject_GetBuffer(source, cython.address(self._view), PyBUF_SIMPLE)
            self.data, self.stop = cython.cast(p_uchar, self._view.buf), self._view.len
        else:
            self.data = source if type(source) is bytes else memoryview(source).cast("B")
            self.stop = len(self.data)

    def open_text(self, text: str) -> None:
        """Start to read the UTF-8 encoding of `text`, including any lone surrogates. The caller keeps `text` alive."""
        self.offset = 0
        if cython.compiled:
            self.data = cython.cast(p_uchar, PyUnicode_AsUTF8AndSize(text, cython.address(self.stop)))
        if not cython.compiled or not self.data:
            if cython.compiled:
                PyErr_Clear()
            self._encoded_text = text.encode("utf-8", "surrogatepass")
            self.data, self.stop = self._encoded_text, len(self._encoded_text)

    def skip(self, size: uint64_t) -> Py_ssize_t:
        """Consume `size` bytes, and return their offset."""
        start = self.offset
        remaining_size: uint64_t = self.stop - start
        if size > remaining_size:
            raise ValueError(MALFORMED_MESSAGE)
        self.offset += size
        return start

    def read_varint(self) -> uint64_t:
        if self.offset < self.stop and self.data[self.offset] < 0x80:
            self.offset += 1
            return self.data[self.offset - 1]
        number: uint64_t = 0
        shift: cython.int = 0
        while self.offset < self.stop and shift < 64:
            byte: uint64_t = self.data[self.offset]
            self.offset += 1
            number |= (byte & 0x7F) << shift
            if byte < 0x80:
                return number
            shift += 7
        raise ValueError(MALFORMED_MESSAGE)

    def read_double(self) -> float:
        start = self.skip(8)
        number: float = 0
        if cython.compiled:
            memcpy(cython.address(number), self.data + start, 8)
        else:
            (number,) = struct.unpack_from("d", self.data, start)
        return number

    def read_bytes(self, size: uint64_t) -> bytes:
        start = self.skip(size)
        return bytes(self.data[start : self.offset])

    def read_text(self, size: uint64_t) -> str:
        start = self.skip(size)
        if cython.compiled:
            return self.data[start : self.offset].decode("utf-8", "surrogatepass")
        return str(self.data[start : self.offset], "utf-8", "surrogatepass")


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def _load_prefix(data: p_uchar, start: Py_ssize_t, length: Py_ssize_t, stop: Py_ssize_t) -> uint64_t:
    """Return a sort key for the `length` bytes at `data[start]`: the first 8 as a zero-padded big-endian integer.

    Bytes up to `data[stop]` may be read. Uncompiled, return the whole string, since the interpreter slices that faster
    than it assembles an integer.
    """
    if not cython.compiled:
        return bytes(data[start : start + length])
    if stop - start >= 8:  # the usual case has no branch on `length`, which would be mispredicted
        half_bit_count = 4 * min(length, 8)  # a single shift by 64 bits would be undefined
        return swap_bytes(load_little_endian(data + start)) & ~(UINT64_MAX >> half_bit_count >> half_bit_count)
    prefix: uint64_t = 0
    for index in range(length):
        prefix |= cython.cast(uint64_t, data[start + index]) << (56 - 8 * index)
    return prefix


class StringTable:
    """Assigns each distinct string an id, counting from 0 in the order of first occurrence.

    Compiled, this is a hash table with linear probing, in which a string of up to 8 bytes is stored in its slot. A
    lookup then costs one cache miss, which exceeds all its other costs. So `append` only prefetches the slot, and
    `flush` looks up a batch of strings. Uncompiled, the hash table is a dict.

    Attributes:
        ids: The id of each string that was appended and flushed, as uint32. The caller may truncate it.
        count: The number of distinct strings that were flushed.
        pending_count: The number of strings that were appended and not yet flushed.
    """

    def __init__(self) -> None:
        self.ids = ByteBuffer()
        self.count = self.pending_count = 0
        if cython.compiled:
            self._pending_bytes, self._long_strings, self._offsets = ByteBuffer(), ByteBuffer(), ByteBuffer()
            self._offsets.write_zeros(8)  # the string with id n is _long_strings[_offsets[n] : _offsets[n + 1]]
            self._resize(10)
        else:
            self._ids_by_string: dict[bytes, int] = {}

    def append(self, source: p_uchar, start: Py_ssize_t, length: Py_ssize_t, stop: Py_ssize_t) -> None:
        """Queue the lookup of the `length` bytes at `source[start]`, in a buffer of `stop` bytes."""
        if not cython.compiled:
            string_id = self._ids_by_string.setdefault(bytes(source[start : start + length]), self.count)
            self.count = len(self._ids_by_string)
            offset = self.ids.allocate(4)
            struct.pack_into("I", self.ids.data, offset, string_id)
            return
        lookup = cython.address(self._pending[self.pending_count])
        lookup.prefix, lookup.length = _load_prefix(source, start, length, stop), length
        lookup.hash = _compute_hash(lookup.prefix, source + start, length)
        prefetch(self._slots + (lookup.hash >> (64 - self._capacity_bits)))
        if length > 8:
            lookup.start = self._pending_bytes.size
            self._pending_bytes.write(source, start, length)
        self.pending_count += 1
        if self.pending_count == BATCH_SIZE:
            self.flush()

    def flush(self) -> None:
        """Look up the pending strings, and append their ids to `ids`."""
        if not cython.compiled:
            return
        offset = self.ids.allocate(4 * self.pending_count)
        ids = self.ids.view_uint32() + offset // 4
        for index in range(self.pending_count):
            slot = self._find_slot(cython.address(self._pending[index]))
            if slot.id_plus_one:
                ids[index] = slot.id_plus_one - 1
            else:
                ids[index] = self.count
                self._insert(slot, cython.address(self._pending[index]))
        self.pending_count = self._pending_bytes.size = 0

    def sort(self) -> None:
        """Sort the distinct strings, for `get_sorted_id` and `copy_sorted_string`."""
        if not cython.compiled:
            self._sorted_strings = sorted(self._ids_by_string)
            return
        self._sort_buffer = ByteBuffer()
        self._sort_buffer.allocate((2 * self.count + 1) * cython.sizeof(Slot))
        slots = self._sorted_slots = cython.cast(cython.pointer(Slot), self._sort_buffer.data)
        stop: Py_ssize_t = 0
        for index in range(self._capacity):  # without a branch, which would be mispredicted
            slots[stop] = self._slots[index]
            stop += self._slots[index].id_plus_one != 0
        self._sort_range(slots, self.count, 0)

    def get_sorted_id(self, position: Py_ssize_t) -> Py_ssize_t:
        """Return the id of the string at `position` in the sorted order."""
        if cython.compiled:
            return self._sorted_slots[position].id_plus_one - 1
        return self._ids_by_string[self._sorted_strings[position]]

    def copy_sorted_string(self, position: Py_ssize_t, target: ByteBuffer) -> None:
        """Replace the content of `target` with the string at `position` in the sorted order."""
        target.size = 0
        if not cython.compiled:
            target.write_bytes(self._sorted_strings[position])
            return
        slot = self._sorted_slots + position
        if slot.length > 8:
            target.write(self._get_long_string(slot), 0, self._get_length(slot))
        else:
            target.allocate(8)
            data, prefix = target.data, slot.prefix
            for index in range(8):
                data[index] = prefix >> (56 - 8 * index)
            target.size = slot.length

    # The remaining methods, and the functions below them, run only in compiled code.

    def _find_slot(self, lookup):
        """Return the slot of a pending string, or the empty slot in which to insert it."""
        mask = self._capacity - 1
        index: Py_ssize_t = lookup.hash >> (64 - self._capacity_bits)
        while True:
            slot = self._slots + (index & mask)
            if not slot.id_plus_one:
                return slot
            if slot.prefix == lookup.prefix and self._get_length(slot) == lookup.length:
                if lookup.length <= 8:
                    return slot
                if not memcmp(self._get_long_string(slot), self._pending_bytes.data + lookup.start, lookup.length):
                    return slot
            index += 1

    def _insert(self, slot, lookup) -> None:
        """Store a pending string in the empty `slot`, and grow the table once it is 5/8 full."""
        if lookup.length > 8:
            self._long_strings.write(self._pending_bytes.data, lookup.start, lookup.length)
        self._offsets.allocate(8)
        self.count += 1
        self._offsets.view_int64()[self.count] = self._long_strings.size
        slot.prefix, slot.length, slot.id_plus_one = lookup.prefix, min(lookup.length, UINT32_MAX), self.count
        if 8 * self.count > 5 * self._capacity:
            self._resize(self._capacity_bits + (2 if self._capacity_bits < 18 else 1))

    def _resize(self, capacity_bits) -> None:
        """Rehash into 2 ** `capacity_bits` slots. A hash's top bits are the index, so the writes are sequential."""
        if capacity_bits > 31:  # ids have 32 bits
            raise MemoryError
        capacity: Py_ssize_t = cython.cast(Py_ssize_t, 1) << capacity_bits
        memory = _allocate_zeros(capacity * cython.sizeof(Slot))
        slots, mask = cython.cast(cython.pointer(Slot), memory.data), capacity - 1
        for old_index in range(self._capacity):
            slot = self._slots + old_index
            if slot.id_plus_one:
                string = self._get_long_string(slot) if slot.length > 8 else cython.NULL
                index: Py_ssize_t = _compute_hash(slot.prefix, string, self._get_length(slot)) >> (64 - capacity_bits)
                while slots[index & mask].id_plus_one:
                    index += 1
                slots[index & mask] = slot[0]
        self._slot_memory, self._slots, self._capacity, self._capacity_bits = memory, slots, capacity, capacity_bits

    def _sort_range(self, slots, count, depth) -> None:
        """Sort `count` slots whose strings share `depth` bytes, and whose prefixes hold the next 8 bytes."""
        _sort_by_prefix(slots, self._sorted_slots + self.count, count)
        start: Py_ssize_t = 0
        for stop in range(1, count + 1):
            if stop == count or slots[stop].prefix != slots[start].prefix:
                if stop - start > 1:
                    self._sort_ties(slots + start, stop - start, depth + 8)
                start = stop

    def _sort_ties(self, slots, count, depth) -> None:
        """Sort `count` slots whose strings share `depth` bytes. Comparing many would miss the cache at every step."""
        global _table_being_sorted
        if count < MIN_RADIX_COUNT or depth > MAX_RADIX_DEPTH:
            _table_being_sorted = cython.cast(cython.p_void, self)
            qsort(slots, count, cython.sizeof(Slot), _compare_slots)
        else:
            prefix = slots.prefix
            for index in range(count):
                string, length = self._get_long_string(slots + index), self._get_length(slots + index)
                slots[index].prefix = _load_prefix(string, depth, length - depth, length) if length > depth else 0
            self._sort_range(slots, count, depth)
            for index in range(count):
                slots[index].prefix = prefix

    def _get_long_string(self, slot):
        return self._long_strings.data + self._offsets.view_int64()[slot.id_plus_one - 1]

    def _get_length(self, slot):
        if slot.length < UINT32_MAX:
            return slot.length
        offsets = self._offsets.view_int64()
        return offsets[slot.id_plus_one] - offsets[slot.id_plus_one - 1]


@cython.cfunc
@cython.exceptval(check=False)
def _compare_slots(left: cython.p_const_void, right: cython.p_const_void) -> cython.int:
    """Compare two slots with equal prefixes. If either string is stored in its slot, it is a prefix of the other."""
    table = cython.cast(StringTable, _table_being_sorted)
    left_slot, right_slot = cython.cast(cython.pointer(Slot), left), cython.cast(cython.pointer(Slot), right)
    left_length, right_length = table._get_length(left_slot), table._get_length(right_slot)
    length = min(left_length, right_length)
    order = memcmp(table._get_long_string(left_slot), table._get_long_string(right_slot), length) if length > 8 else 0
    return order or (left_length > right_length) - (left_length < right_length)


@cython.cfunc
def _sort_by_prefix(slots: cython.pointer(Slot), spare: cython.pointer(Slot), count: Py_ssize_t) -> None:
    """Radix-sort `slots`, 11 bits at a time. The number of passes is even, so the result is not in `spare`."""
    starts = cython.declare(uint32_t[2049])
    shift: cython.int
    digit: cython.int
    for shift in range(0, 64, 11):
        memset(starts, 0, cython.sizeof(starts))
        for index in range(count):
            starts[(slots[index].prefix >> shift & 2047) + 1] += 1
        for digit in range(2048):
            starts[digit + 1] += starts[digit]
        for index in range(count):
            digit = slots[index].prefix >> shift & 2047
            spare[starts[digit]] = slots[index]
            starts[digit] += 1
        slots, spare = spare, slots


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def _compute_hash(prefix: uint64_t, string: p_uchar, length: Py_ssize_t) -> uint64_t:
    """Return a hash with well-mixed top bits. `string` is read only beyond the 8 bytes of `prefix`."""
    multiplier: uint64_t = 0x9E3779B97F4A7C15
    state = prefix
    start: Py_ssize_t
    for start in range(8, length, 8):
        state = (state ^ state >> 29) * multiplier + _load_prefix(string, start, length - start, length)
    state = (state ^ state >> 32) * multiplier + length
    return (state ^ state >> 32) * multiplier


@cython.cfunc
def _allocate_zeros(size: Py_ssize_t) -> ByteReader:
    """Use huge pages if possible. In small pages, most lookups in a hash table would also miss the TLB."""
    try:
        pages, memory = mmap.mmap(-1, size, mmap.MAP_PRIVATE), ByteReader()
    except OSError:
        raise MemoryError from None
    with suppress(AttributeError, OSError):
        pages.madvise(mmap.MADV_HUGEPAGE)
    memory.open(pages)
    return memory


class SortedRun(ByteReader):
    """A reader of entries in ascending key order. A subclass implements `parse_entry` for its format.

    After `advance`, either `is_exhausted` is true, or the current key is the `key_size` bytes at `data[key_start]`.
    """

    def parse_entry(self) -> None:
        """Consume the entry at `offset`, and set `key_start` and `key_size`."""
        raise NotImplementedError

    def advance(self) -> None:
        """Move to the next entry."""
        self.is_exhausted = self.offset == self.stop
        if not self.is_exhausted:
            self.parse_entry()
            self.key_prefix = _load_prefix(self.data, self.key_start, self.key_size, self.stop)

    def compare_key(self, prefix: uint64_t, data: p_uchar, start: Py_ssize_t, size: Py_ssize_t) -> cython.int:
        """Return a negative number, 0 or a positive number if the current key is below, at or above another key."""
        if self.key_prefix != prefix:
            return -1 if self.key_prefix < prefix else 1
        if cython.compiled:
            common_size = min(self.key_size, size)
            order = memcmp(self.data + self.key_start, data + start, common_size) if common_size > 8 else 0
            return order or (self.key_size > size) - (self.key_size < size)
        return 0


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def _is_before(run: SortedRun, other: SortedRun) -> bint:
    """Return True if the current entry of `run` comes before that of `other` in the merge."""
    if run.is_exhausted or other.is_exhausted:
        return other.is_exhausted
    if run.key_prefix != other.key_prefix:
        return run.key_prefix < other.key_prefix
    order = run.compare_key(other.key_prefix, other.data, other.key_start, other.key_size)
    return order < 0 if order else run._index < other._index


class _Match:
    """An inner node of a tournament tree. It holds the run that lost there."""

    def __init__(self, parent: _Match | None) -> None:
        self.parent = parent
        self.loser = None


class RunMerger:
    """A stable k-way merge of sorted runs, by a tournament tree of losers.

    Attributes:
        winner: The run with the lowest current key, and the earliest of those.
        is_exhausted: Whether all entries have been consumed.
    """

    def __init__(self, runs: list[SortedRun]) -> None:
        self.is_exhausted = True
        matches = [None]  # numbered from 1 as in a binary heap, whose leaves are the runs
        for index in range(1, len(runs)):
            matches.append(_Match(matches[index // 2]))
        self._first_matches = [matches[(len(runs) + index) // 2] for index in range(len(runs))]
        run: SortedRun
        for index, run in enumerate(runs):
            run._index = index
            run.advance()
            self._play_matches(run)

    def advance(self) -> bint:
        """Consume the current entry of `winner`, and return True if the next entry of the merge has the same key."""
        run = self.winner
        prefix, start, size = run.key_prefix, run.key_start, run.key_size
        run.advance()
        self._play_matches(run)
        return not self.is_exhausted and self.winner.compare_key(prefix, run.data, start, size) == 0

    def _play_matches(self, run: SortedRun) -> None:
        """Play the matches from the leaf of `run` to the root. While the tree is built, stop at an empty match."""
        match: _Match = self._first_matches[run._index]
        while match is not None and match.loser is not None:
            if _is_before(match.loser, run):
                match.loser, run = run, match.loser
            match = match.parent
        if match is None:
            self.winner, self.is_exhausted = run, run.is_exhausted
        else:
            match.loser = run
